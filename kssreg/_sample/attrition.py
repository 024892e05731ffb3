"""The account of what became of the input rows, behind `model.sample` and `model.dropped`.

Rows are dropped in *steps*, such as for missing values or by pruning to a connected set. An
*effect* is a categorical term such as the worker or the firm, and a *mover* has several firms.

`STEPS` lists all steps in order. `data.effects` has each effect's codes by input row and its number
of levels, the worker first and the firm second. A row is *complete* if it has all its values and a
positive weight.

`drops.survival` has, for each input row, the position in `STEPS` of the step that dropped it, or
len(STEPS) if it is kept. `drops.complete` is a mask, and `drops.step_numbers()` maps the steps that
ran to their positions. `totals` gives the weighted sum of the values for each code.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array
from kssreg._base.groups import totals
from kssreg._base.jit import compiled
from kssreg._sample.drop_reasons import STEPS, DropReasons
from kssreg._sample.model_data import ModelData


@dataclass(frozen=True, eq=False)
class Attrition:
    """How many rows each step dropped, and which.

    Attributes
    ----------
    steps : DataFrame
        A line for each step that ran, on the rows that remain after it: their number, each
        effect's number of levels, the number of movers, and the outcome's mean and variance.
    dropped : Series or None
        The reason for each dropped row, by its label. None if the rows were never in memory.
    losses : dict
        The number of dropped rows for each reason.
    """

    steps: pd.DataFrame
    dropped: pd.Series | None
    losses: dict[str, int]


def attrition(data: ModelData, drops: DropReasons) -> Attrition:
    """The account of the input rows of `data`, of which `drops` says which were dropped."""
    # A row's survival is the number of steps that it outlasts. Sums by survival, and the longest
    # survival of each level and mover, give every step's line from one pass over the rows.
    survival, size = drops.survival, len(STEPS) + 1
    is_complete = drops.complete
    rows = slice(None) if is_complete.all() else is_complete  # the others have no valid codes
    lasting = survival[rows]

    def remaining(by_survival: Array) -> Array:
        """What is left after each step, from the amounts with each survival."""
        return np.cumsum(by_survival[::-1])[::-1][1:]

    def count(survivals: Array) -> Array:
        return remaining(np.bincount(survivals, minlength=size))

    columns = {"rows": count(survival)}
    coded = [(codes[rows], n_levels) for codes, n_levels in data.effects.values()]
    for term, (codes, n_levels) in zip(data.effects, coded, strict=True):
        longest = np.zeros(n_levels, np.int8)
        _longest_survival(codes, lasting, longest)
        columns[data.spec.name(term)] = count(longest)
    if len(coded) > 1:
        (worker, n_workers), (firm, _) = coded[:2]
        longest, second = np.zeros((2, n_workers), np.int8)
        _two_longest(worker, firm, lasting, np.full(n_workers, -1, np.int32), longest, second)
        columns["movers"] = count(second)

    y = data.spec.outcome.values[rows, 0]
    weights = None if data.weights is None else data.weights[rows]
    lasting = lasting.astype(np.int32)
    centre = np.average(y, weights=weights)  # squares about it lose no digits
    deviations = y - centre
    total = remaining(np.bincount(lasting, weights, size))
    first = remaining(totals(lasting, size, deviations, weights)) / total
    second_moment = remaining(totals(lasting, size, deviations**2, weights)) / total
    columns["mean y"] = centre + first
    columns["var y"] = np.maximum(second_moment - first**2, 0)

    numbers = drops.step_numbers()
    steps = pd.DataFrame(columns).iloc[list(numbers.values())]
    steps.index = pd.Index(list(numbers), name="step")
    return Attrition(steps, drops.reasons(data.frame.index), drops.losses())


@compiled
def _longest_survival(codes: Array, survival: Array, longest: Array) -> None:
    for row in range(len(codes)):
        longest[codes[row]] = max(longest[codes[row]], survival[row])


@compiled
def _two_longest(
    worker: Array, firm: Array, survival: Array, best_firm: Array, longest: Array, second: Array
) -> None:
    """Find each worker's `longest` survival, which is at `best_firm`, and the longest at any other
    firm. A worker stays a mover for that `second` one."""
    for row in range(len(worker)):
        w = worker[row]
        if firm[row] == best_firm[w]:
            longest[w] = max(longest[w], survival[row])
        elif survival[row] > longest[w]:
            best_firm[w], longest[w], second[w] = firm[row], survival[row], longest[w]
        else:
            second[w] = max(second[w], survival[row])
