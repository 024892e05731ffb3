"""A further formula on the estimation sample, as the columns that statsmodels would give it.

It gives the regressors of a second stage, and the observables in the prior of shrunken effects.
`parsed` is the formula's syntax, in which a term is `absorbed` if it stands right of a bar, `|`. A
`Specification` is its terms with their values, and `Coding` turns those into columns.

A *factor* is a variable or expression in the formula. `parsed.outcomes` are those left of the ~,
and `parsed.names` those that are plain names. A `Variable` is a factor's values, with a mask
`missing`. The sample's `evaluator` computes them from its `frame`, the caller's data on the rows
that the fit kept; `id_columns` name the columns that identify the model's effects.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kssreg._base.arrays import Array, Sparse
from kssreg._formula.coding import Coding
from kssreg._formula.formula import as_outcome, specify
from kssreg._formula.specification import Specification
from kssreg._formula.syntax import Parsed
from kssreg._formula.variables import Numeric, Variable
from kssreg._sample.sample import Sample
from kssreg.errors import KSSError


@dataclass(frozen=True, eq=False)
class Observables:
    """A formula's values on the rows of the sample that have all of them."""

    rows: Array  # the positions of those rows in the sample, ascending
    labels: list[str]  # of the columns
    columns: Sparse  # (rows, labels) the right side
    outcome: Array  # (rows,) the left side; zeros if the formula has none
    notes: tuple[str, ...]  # warnings that the formula may not mean what its writer meant

    @classmethod
    def of(
        cls,
        sample: Sample,
        parsed: Parsed,
        scope: Mapping[str, Any],
        computed: Mapping[str, Variable],
    ) -> "Observables":
        """Evaluate a formula. `scope` has the caller's names, and `computed` the values of any
        factors that are not the data's."""
        if any(term.absorbed for term in parsed.terms):
            raise KSSError("This formula takes no bar. Write its categories as C(name).")
        rows, spec = complete_rows(sample, parsed, scope, computed)
        coding = Coding(spec)
        columns = coding.matrix(len(rows))
        return cls(rows, coding.all_labels(), columns, spec.outcome.values[:, 0], spec.notes)


def complete_rows(
    sample: Sample, parsed: Parsed, scope: Mapping[str, Any], computed: Mapping[str, Variable]
) -> tuple[Array, Specification]:
    """The positions of the sample's rows that have all a formula's values, and those values."""
    evaluator = sample.evaluator(scope, computed)
    outcome = Numeric(np.zeros((sample.n, 1)), [""])
    # A lag, such as later earnings, stays within the model's first effect: the worker.
    ids = [v.name for term in sample.roles.effects for v in sample.spec.factors(term)]
    with_ids = replace(evaluator, id_columns=tuple(name for name in ids if name in sample.frame))
    for text in parsed.outcomes:
        outcome = as_outcome(text, with_ids.factor(text, text in parsed.names))
    spec = specify(parsed, outcome, evaluator)
    is_complete = np.ones(sample.n, bool)
    for name, variable in [(outcome.labels[0], outcome), *spec.variables.items()]:
        is_missing = variable.missing
        if is_missing.all():
            raise KSSError(f"{name} is missing in every row of the sample. Check that column.")
        if isinstance(variable, Numeric) and variable.infinite.any():
            raise KSSError(f"{name} is infinite in some rows. Correct them, or set them to NaN.")
        is_complete &= ~is_missing
    rows = np.flatnonzero(is_complete)
    if not len(rows):
        raise KSSError("No row of the sample has all the formula's columns. Use fewer of them.")
    return rows, spec if len(rows) == sample.n else spec.take(rows)
