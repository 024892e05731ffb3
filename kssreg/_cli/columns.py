"""Which columns a run needs, and which of them are ids; from the file's header alone."""

import argparse
import ast
import builtins
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from kssreg._base.checks import suggest
from kssreg._data.column_names import is_named_as_id
from kssreg._data.files.file import match_names
from kssreg._formula.expressions import Expression
from kssreg._formula.hints import spelling_hint
from kssreg._formula.syntax import has_dot, parse
from kssreg._formula.tokens import QUOTED, split, tokens_of
from kssreg.errors import KSSError

SCOPE = {"np": np, "pd": pd}


def _formulas(given: argparse.Namespace) -> list[str]:
    smaller = [text for text in given.explained if "~" in text]
    return [*given.restricted, *smaller, *(text for _, text in given.project)]


def _groups(given: argparse.Namespace) -> list[str]:
    """The columns that options name, whose values are labels."""
    lists = [*given.between, *given.coworkers, given.by, given.keys]
    lists += [[column for _, column in (*given.difference, *given.compare_effects)]]
    lists += [[given.leave_out] * (given.leave_out not in ("observation", "match"))]
    return [name for names in lists for name in names]


def words_of(given: argparse.Namespace) -> frozenset[str]:
    """All that could be the name of a column."""
    words = {*_groups(given), *given.event_study, *filter(None, [given.weights])}
    for text in [given.formula, given.subset or "", *_formulas(given)]:
        words |= {quoted[1:-1] for quoted in re.findall(QUOTED, text)}
        for name, call in re.findall(r"([^\W\d][\w.]*)(\s*[(=](?!=))?", re.sub(QUOTED, " ", text)):
            parts = name.split(".")
            words |= {".".join(parts[:end]) for end in range(1, len(parts) + (not call))}
    return frozenset(words)


def has_several_outcomes(formula: str) -> bool:
    parts = split(tokens_of(formula), "~")
    return len(parts) > 1 and "+" in parts[0]


@dataclass(frozen=True)
class Needs:
    places: dict[str, int]
    ids: frozenset[str]

    @classmethod
    def of(cls, given: argparse.Namespace, header: list[str]) -> "Needs":
        places = match_names(header, words_of(given))
        if has_dot(given.formula):
            places |= {
                n.strip(): j for j, n in enumerate(header) if n.strip() and j not in places.values()
            }
        names = list(places)
        parsed = [parse(given.formula, names, 2 if has_several_outcomes(given.formula) else 1)]
        parsed += [parse(text, names, None) for text in _formulas(given)]
        uses = [(given.weights, False, "--weights")] * bool(given.weights)
        uses += [(name, True, "An option") for name in given.event_study]
        uses += [
            (name, True, "An option")
            for name in _groups(given)
            if ":" not in name or name in places
        ]
        uses += _uses(given.subset, names) if given.subset else []
        for own in parsed:
            for factor in dict.fromkeys(
                [*own.outcomes, *(f for term in own.terms for f in term.factors)]
            ):
                uses += (
                    [(factor, False, "The formula")]
                    if factor in own.names
                    else _uses(factor, names)
                )
        known = {*TRANSFORMS, *SCOPE, *vars(builtins)} - {
            "id",
            "type",
            "min",
            "max",
        }
        for name, _, where in uses:
            is_other = name in known and where not in ("The formula", "An option", "--weights")
            is_other |= name == given.leave_out == "worker" and where == "An option"
            if name not in places and not is_other:
                advice = spelling_hint(where) or suggest(
                    name, [own.strip() for own in header if own.strip()]
                )
                raise KSSError(f"{given.file} has no column {name!r}. {advice}")
        labels, numbers = (
            {name for name, is_id, _ in uses if is_id == kind} for kind in (True, False)
        )
        ids = {name for name in labels if name not in numbers or is_named_as_id(name)}
        used = {
            name: place
            for name, place in places.items()
            if name in labels | numbers or _is_quoted(name, given)
        }
        return cls(used, frozenset(ids))


def _is_quoted(name: str, given: argparse.Namespace) -> bool:
    """As in Q('hourly wage')."""
    return any(
        f"{q}{name}{q}" in text for q in "'\"" for text in [given.formula, *_formulas(given)]
    )


def _uses(text: str, names: list[str]) -> Iterator[tuple[str, bool, str]]:
    """Each name in an expression, whether it is a category there, and the expression."""
    expression = Expression.of(text, names)
    tree, category = expression.tree, None
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C" and tree.args:
        first = tree.args[0]
        category = ast.unparse(first)
        if isinstance(first, ast.Call) and first.args and isinstance(first.args[0], ast.Constant):
            yield (category := str(first.args[0].value)), True, text
        category = expression.aliases.get(category, category)
    for name in sorted(expression.names):
        yield name, name == category, text
