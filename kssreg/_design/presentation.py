"""How a fit is shown to its caller, where that differs from what was fitted. No estimate changes.

- From a path or a lazy frame, a model with two or more *effects* (the categorical terms whose
  variances are reported, such as worker and firm) lists only its other terms in `params`. The
  effects and the constant are shown as *absorbed*, as if they stood right of the formula's bar.
- Under frequency weights, the model is fitted on *copies*: each of the caller's rows, repeated as
  often as its count says. The copies of a row are adjacent, and the caller sees one of them.

A `Frame` is the package's view of a table; its `rows` are the positions that it selects, or None
for all. A `Problem` is a model with its sample, and an `Attrition` the account of the rows dropped.
`drops.dropped_at` is 0 for each input row that is kept.

An `Attrition` has a table of `steps`, the reason for each `dropped` row by its label, and the count
for each reason, `losses`. `sample.data.frame` has all the input rows, here the copies.
`frame.aligned` turns a column's name or an array into a Series on the frame's rows. A `Term` with
no factors is the constant.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array
from kssreg._base.checks import first_few
from kssreg._base.memory import require_memory
from kssreg._data.frame import Frame, as_numbers
from kssreg._design.problem import Problem
from kssreg._formula.specification import Specification, Term
from kssreg._sample.attrition import Attrition
from kssreg._sample.model_data import ModelOptions
from kssreg._sample.sample import Sample
from kssreg.errors import KSSError

_BYTES_PER_COPY = 150.0  # about the least that a fit needs for each row, at its peak
_MOST_COPIES = 2**31 - 1  # rows are numbered by 32-bit integers
_ZERO_COUNT = "zero frequency weight"
_MISSING_COUNT = "missing frequency weight"


@dataclass(frozen=True, eq=False)
class Presentation:
    """What the caller's view of a model needs beside the model itself.

    Attributes
    ----------
    from_source : bool
        Whether the data was given as a path or a lazy frame.
    uncounted : Series or None
        For each row that has no copy, by its label, the reason: its count is zero or missing.
    """

    from_source: bool = False
    uncounted: pd.Series | None = None

    def listed(self, sample: Sample) -> Specification:
        """The sample's terms, of which those that are not absorbed have entries in `params`."""
        spec, effects = sample.spec, sample.roles.effects
        if not self.from_source or len(effects) < 2:
            return spec
        terms = [replace(t, absorbed=True) if t in effects else t for t in spec.terms if t.factors]
        return replace(spec, terms=(Term((), absorbed=True), *terms))

    def attrition(self, problem: Problem) -> Attrition:
        """The account of the dropped rows. Its counts are of copies, and it lists each row once."""
        account = problem.attrition
        if self.uncounted is None:
            return account
        sample = problem.sample
        is_first = np.zeros(len(sample.data.frame), bool)
        is_first[first_copies(sample.data.frame)] = True
        assert account.dropped is not None
        parts = [self.uncounted, account.dropped[is_first[sample.drops.dropped_at > 0]]]
        dropped = pd.concat([part.astype(object) for part in parts]).astype("category")
        n_missing = int((self.uncounted == _MISSING_COUNT).sum())
        losses = ({_MISSING_COUNT: n_missing} if n_missing else {}) | account.losses
        return Attrition(account.steps, dropped.rename(account.dropped.name), losses)


def first_copies(frame: Frame) -> Array | slice:
    """The position in `frame` of the first copy of each row; a whole slice if none is repeated."""
    if frame.rows is None or not (is_repeat := frame.rows[1:] == frame.rows[:-1]).any():
        return slice(None)
    return np.flatnonzero(np.append(True, ~is_repeat))


def repeat_rows(
    frame: Frame, options: ModelOptions, freq_weights: Any
) -> tuple[Frame, ModelOptions, Array, pd.Series]:
    """Apply frequency weights, which are a column's name or a count for each row.

    Returns the frame of copies; the options, with any arrays repeated alike; each copy's position
    in `frame`; and the `uncounted` rows of a `Presentation`.
    """
    counts = _read_counts(frame, freq_weights, may_be_missing=options.missing == "drop")
    has_no_copy = ~(counts > 0)
    reasons = np.where(np.isnan(counts[has_no_copy]), _MISSING_COUNT, _ZERO_COUNT)
    positions = np.repeat(np.arange(len(frame)), np.nan_to_num(counts).astype(np.int64))
    copies = frame.take(positions)

    def repeated(argument: Any, role: str) -> Any:
        if argument is None or isinstance(argument, str):
            return argument
        return frame.aligned(argument, role).take(positions).set_axis(copies.index)

    options = replace(
        options,
        weights=repeated(options.weights, "weights"),
        leave_out=repeated(options.leave_out, "leave_out"),
    )
    return copies, options, positions, pd.Series(reasons, frame.index[has_no_copy], dtype=object)


def _read_counts(frame: Frame, freq_weights: Any, may_be_missing: bool) -> Array:
    """The counts as floats, (len(frame),), checked to be whole and to give copies that fit."""
    column = frame.aligned(freq_weights, "freq_weights")
    counts = as_numbers(column)
    subject = f"The frequency weights {column.name!r}"
    if counts is None:
        raise KSSError(f"{subject} are not numeric. Convert them to whole numbers.")
    is_missing = np.isnan(counts)
    if is_missing.any() and not may_be_missing:
        raise KSSError(
            f"{subject} are missing in rows {first_few(frame.index[is_missing])}. "
            "Fill them in, or pass missing='drop'."
        )
    is_invalid = ~is_missing & ((counts < 0) | np.isinf(counts) | (counts != np.floor(counts)))
    if is_invalid.any():
        raise KSSError(
            f"{subject} are not counts in rows {first_few(frame.index[is_invalid])}: each must be "
            "a whole number, 0 or more. For other weights, use weights=."
        )
    total = float(np.nansum(counts))
    if not total:
        raise KSSError(f"{subject} are zero or missing in every row, so no rows are left.")
    require_memory(
        _BYTES_PER_COPY * total,
        f"Fitting the {total:,.0f} rows that freq_weights= stands for",
        "If each row is a mean of its observations, pass the counts as weights= instead.",
        limit=_BYTES_PER_COPY * _MOST_COPIES,
    )
    return counts
