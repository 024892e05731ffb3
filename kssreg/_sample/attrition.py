"""What became of the rows that were given: the account that `model.sample` prints."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array
from kssreg._sample.drop_reasons import DropReasons, movers
from kssreg._sample.model_data import ModelData


@dataclass(frozen=True, eq=False)
class Attrition:
    """A line for each step, the reason of each dropped row, and the count of each reason."""

    steps: pd.DataFrame
    dropped: pd.Series | None  # None if the rows were never held
    losses: dict[str, int]


def attrition(data: ModelData, drops: DropReasons) -> Attrition:
    complete, y = drops.complete, data.spec.outcome.values[:, 0]
    roles = [codes for codes, _ in data.effects.values()][:2]

    def describe(rows: Array) -> dict[str, Any]:
        line: dict[str, Any] = {"rows": len(rows)}
        coded = rows[complete[rows]]  # only these rows have codes
        for term, (codes, size) in data.effects.items():
            line[data.spec.name(term)] = np.count_nonzero(np.bincount(codes[coded], minlength=size))
        if len(roles) == 2:
            line["movers"] = int(movers(*(codes[coded] for codes in roles)).sum())
        weights = None if data.weights is None else data.weights[coded]
        line["mean y"] = mean = np.average(y[coded], weights=weights)
        line["var y"] = np.average((y[coded] - mean) ** 2, weights=weights)
        return line

    return Attrition(drops.table(describe), drops.reasons(data.frame.index), drops.losses())
