"""The account of what became of the input rows, behind `model.sample` and `model.dropped`.

Rows are dropped in *steps*, such as for missing values or by pruning to a connected set. An
*effect* is a categorical term such as the worker or the firm, and a *mover* has several firms.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array
from kssreg._sample.drop_reasons import DropReasons, movers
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
    is_complete = drops.complete
    y = data.spec.outcome.values[:, 0]
    worker_and_firm = [codes for codes, _ in data.effects.values()][:2]

    def describe(rows: Array) -> dict[str, Any]:
        line: dict[str, Any] = {"rows": len(rows)}
        complete_rows = rows[is_complete[rows]]  # a row with a missing value has no valid codes
        for term, (codes, n_levels) in data.effects.items():
            line[data.spec.name(term)] = np.count_nonzero(
                np.bincount(codes[complete_rows], minlength=n_levels)
            )
        if len(worker_and_firm) == 2:
            worker, firm = worker_and_firm
            line["movers"] = int(movers(worker[complete_rows], firm[complete_rows]).sum())
        weights = None if data.weights is None else data.weights[complete_rows]
        mean = np.average(y[complete_rows], weights=weights)
        line["mean y"] = mean
        line["var y"] = np.average((y[complete_rows] - mean) ** 2, weights=weights)
        return line

    return Attrition(
        steps=drops.table(describe), dropped=drops.reasons(data.frame.index), losses=drops.losses()
    )
