"""The controls as a recipe: what makes their columns from any block of rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array, Sparse, regular_rows
from kssreg._base.caching import cached
from kssreg._data.frame import Frame
from kssreg._formula.coding import Coding
from kssreg._formula.evaluator import Evaluator
from kssreg._formula.scope import Scope
from kssreg._formula.specification import Specification, Term
from kssreg._formula.variables import Categorical, Numeric, Variable


@dataclass(frozen=True, eq=False)
class Recipe:
    """`spec` has no rows, but the levels and the fitted transforms. Its terms are the controls in
    statsmodels' coding, under treatment contrasts, of which `absorbed` ones are right of the bar.

    `centres` are taken off the columns of terms without a categorical factor.
    """

    spec: Specification
    absorbed: tuple[Term, ...]
    scope: Scope
    centres: dict[str, Array]
    orders: dict[str, pd.Index]  # of the factors whose levels were declared

    @cached
    def coding(self) -> Coding:
        return Coding(self.spec)

    @property
    def labels(self) -> list[str]:
        """Those of `params`: the last of the columns."""
        shown = [term for term in self.coding.pieces if term not in self.absorbed]
        return [label for term in shown for label in self.coding.labels(term)]

    def evaluate(self, rows: pd.DataFrame | Frame, fitted: bool = True) -> dict[str, Variable]:
        """Each factor on some rows, with the levels that occur in those."""
        frame = rows if isinstance(rows, Frame) else Frame.of(rows)
        evaluator, names = Evaluator(frame, self.scope, check_input=False), self.spec.names or ()
        found: dict[str, Variable] = {}
        for factor, known in self.spec.variables.items():
            if factor in names and isinstance(known, Categorical):
                found[factor] = evaluator.categorical(factor, frame.column(factor).array, {})
            else:
                found[factor] = evaluator.factor(
                    factor, factor in names, known.state if fitted else None
                )
        return found

    def in_levels(self, variables: Mapping[str, Variable]) -> dict[str, Variable]:
        """With the recipe's levels; -1 for any other."""
        out = dict(variables)
        for factor, own in variables.items():
            if isinstance(own, Categorical):
                known = self.spec.categorical(factor)
                out[factor] = replace(known, codes=known.codes_of(own))
        return out

    def matrix(self, variables: Mapping[str, Variable], last: Array) -> Sparse:
        """The controls' columns, and `last` as one more. A row has one entry for each slot."""
        coding, spec = self.coding, replace(self.spec, variables=dict(variables))
        count = 1 + sum(
            prod(len(spec.numeric(f).labels) for f in spec.numerics(term)) * len(pieces)
            for term, pieces in coding.pieces.items()
        )
        columns, values = np.zeros((len(last), count), np.int32), np.ones((len(last), count))
        start, at = 0, 0
        for term, pieces in coding.pieces.items():
            for piece in pieces:
                widths = coding.widths(term, piece)
                steps = dict(zip(widths, np.cumprod([1, *widths.values()]).tolist(), strict=False))
                place, present = np.full(len(last), start, np.int32), True
                for factor, full in piece.items():
                    codes = spec.categorical(factor).codes
                    base = (
                        len(spec.categorical(factor).levels)
                        if full
                        else coding.contrast(factor).base
                    )
                    present = present & (codes != base)
                    place += steps[factor] * (codes - (codes > base))
                numerics = spec.numerics(term)
                for picks in np.ndindex(*(widths[f] for f in numerics)):
                    own, shift = np.asarray(present, float), 0
                    for factor, pick in zip(numerics, picks, strict=True):
                        own, shift = (
                            own * spec.numeric(factor).values[:, pick],
                            shift + steps[factor] * pick,
                        )
                    if term.label in self.centres:
                        own = own - self.centres[term.label][shift]
                    columns[:, at], values[:, at] = (place + shift) * present, own
                    at += 1
                start += prod(widths.values())
        columns[:, -1], values[:, -1] = start, last
        return regular_rows(columns, values, start + 1)

    @cached
    def offsets(self) -> Array:
        """What `matrix` takes off each column."""
        out = np.zeros(self.coding.count)
        for term, span in self.coding.spans.items():
            out[span.start : span.stop] = self.centres.get(term.label, 0.0)
        return out

    def references(self, term: Term) -> Array:
        """How many factors of each of a term's columns are at their reference level."""
        out = []
        for piece in self.coding.pieces[term]:
            count = np.zeros(1)
            for factor, width in self.coding.widths(term, piece).items():
                is_base = np.zeros(width)
                if piece.get(factor):
                    is_base[self.coding.contrast(factor).base] = 1
                count = np.add.outer(is_base, count).ravel()
            out.append(count)
        return np.concatenate([np.empty(0), *out])


def without_rows(variable: Variable) -> Variable:
    if isinstance(variable, Numeric):
        return variable.take(np.empty(0, int))
    return replace(variable, codes=variable.codes[:0])
