"""Which columns a run of the command needs; a misspelt one is refused before any row is read.

`options` is the parsed command line, and a `Source` is the data's file or files, of which only the
column `names` are used here. A `Parsed` formula has `outcomes` and `terms`. A term is a product of
*factors*, each a text: a column's name if it is in the formula's `names`, and otherwise a Python
expression. The last argument of `parse` is how many outcomes to expect, or None if the formula need
have none.

An *effect* is a categorical term such as firm, and a *level* is one of its values. --prior is the
formula for the mean towards which an effect is shrunk; --second-stage regresses on fitted effects.
"""

import argparse
import builtins
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from kssreg._base.checks import suggest
from kssreg._base.options import NOBS, STAYERS_PAY
from kssreg._data.reader.source import Source
from kssreg._formula.expressions import Expression
from kssreg._formula.hints import spelling_hint
from kssreg._formula.instrument_syntax import has_instruments, parse_instruments
from kssreg._formula.syntax import Parsed, parse
from kssreg._formula.tokens import split, tokens_of
from kssreg._formula.words import Words
from kssreg.errors import KSSError

SCOPE = {"np": np, "pd": pd}  # what a formula of the command can use, beside the columns
# Python's names that an expression is likelier to mean as columns.
_LIKELY_COLUMNS = {"id", "type", "min", "max"}
_NOT_COLUMNS = {*TRANSFORMS, *SCOPE, *vars(builtins)} - _LIKELY_COLUMNS


def has_several_outcomes(formula: str) -> bool:
    """Whether the formula is like "y + hours ~ ..."."""
    sides = split(tokens_of(formula), "~")
    return len(sides) > 1 and "+" in sides[0]


def words_in(options: argparse.Namespace) -> Words:
    """All that could be the name of a column, in the formula and in the options.

    The reader finds a file's header by these words, before any column's name is known.
    """
    expressions = [options.subset or "", *_further_formulas(options)]
    expressions += [options.prior, *options.second_stage]
    names = [*_named_columns(options), options.leave_out]
    return Words.of(options.formula, expressions, names, SCOPE)


def require_columns(options: argparse.Namespace, source: Source) -> None:
    """Refuse a formula or an option that names a column which the source lacks."""
    for name, expression in _required(options, source.names):
        if name not in source.names:
            advice = spelling_hint(expression) or suggest(name, source.names)
            raise KSSError(f"{source.label} has no column {name!r}. {advice}")


def without_computed(parsed: Parsed, columns: list[str]) -> Parsed:
    """A formula of --prior or --second-stage, without the terms that use what the fit computes,
    such as firm_effect, and not one of the data's `columns`."""

    def is_computed(factor: str) -> bool:
        words = set(re.findall(r"\w+", factor)) - set(columns)
        # NOBS names a level's number of rows. STAYERS_PAY names the mean outcome, net of controls,
        # of a firm's stayers: the workers who have no other firm.
        return any(word in (NOBS, STAYERS_PAY) or word.endswith("_effect") for word in words)

    return replace(parsed, terms=[t for t in parsed.terms if not any(map(is_computed, t.factors))])


def _further_formulas(options: argparse.Namespace) -> list[str]:
    """The formulas of --restricted, --explained, --project and --balance."""
    smaller = [text for text in options.explained if "~" in text]
    projections = [formula for _, formula in options.project]
    return [*options.restricted, *smaller, *projections, *options.balance]


def _named_columns(options: argparse.Namespace) -> list[str]:
    """The columns that options name outright."""
    lists = [*options.between, *options.coworkers, options.by, options.keys, options.event_study]
    names = [name for names in (*lists, options.move_slope) for name in names]
    names += [column for _, column in (*options.difference, *options.compare_effects)]
    if options.leave_out not in ("observation", "match", "worker"):
        names.append(options.leave_out)
    single = [options.weights, options.freq_weights, options.cluster, options.zero]
    return [*names, *filter(None, single)]


def _required(options: argparse.Namespace, columns: list[str]) -> Iterator[tuple[str, str]]:
    """Each name that must be a column, with the expression that it stands in, if any."""
    # A name with a colon, such as firm:year, is an effect's.
    yield from ((name, "") for name in _named_columns(options) if ":" not in name)
    if has_instruments(options.formula):
        # `joined` is one ordinary formula with the factors of all the parts.
        formulas = [parse_instruments(options.formula, columns).joined]
    else:
        n_outcomes: Literal[1, 2] = 2 if has_several_outcomes(options.formula) else 1
        formulas = [parse(options.formula, columns, n_outcomes)]
    formulas += [parse(text, columns, None) for text in _further_formulas(options)]
    formulas.append(without_computed(parse(options.prior, columns, None), columns))
    formulas += [without_computed(parse(text, columns), columns) for text in options.second_stage]
    expressions = [options.subset] if options.subset else []
    for formula in formulas:
        for factor in [*formula.outcomes, *(f for term in formula.terms for f in term.factors)]:
            if factor in formula.names:
                yield factor, ""
            else:
                expressions.append(factor)
    for text in expressions:
        # `names` is the set of the variables that the expression uses.
        names = Expression.of(text, columns).names - _NOT_COLUMNS
        yield from ((name, text) for name in sorted(names))
