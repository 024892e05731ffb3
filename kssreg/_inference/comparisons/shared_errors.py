"""Whether two fits have errors in common."""

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array
from kssreg._components.estimation import Estimation
from kssreg._formula.variables import Categorical


def share_errors(first: Estimation, second: Estimation) -> bool:
    """Rows are the same if their worker and firm are, and their label or their outcome too. Where
    either fit leaves out more than rows, a cluster in common is enough."""
    samples = first.sample, second.sample
    columns = [[s.cluster_column] if s.cluster_column else [] for s in samples]
    if all(columns):
        return _meet(columns[0], columns[1])
    ids = [[v for term in s.roles.effects[:2] for v in s.spec.factors(term)[:1]] for s in samples]
    kinds = {s.data.leave_out for s in samples}
    depth = min(*map(len, ids), 1 if any(columns) or "worker" in kinds else 2)
    ids = [own[:depth] for own in ids]
    if depth and (
        kinds != {"observation"} or any(e.main.rule.is_collapsed for e in (first, second))
    ):
        return _meet(ids[0], ids[1])
    labels = [pd.util.hash_pandas_object(s.frame.index).to_numpy() for s in samples]
    return _meet(ids[0], ids[1], first.design.y, second.design.y) or _meet(
        ids[0], ids[1], labels[0], labels[1]
    )


def _meet(a: list[Categorical], b: list[Categorical], *more: Array) -> bool:
    """Whether some row has the same ids in both, and the same value of `more`."""
    places = [x.codes_of(y).astype(np.intp) for x, y in zip(a, b, strict=True)]
    keys = [
        pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(columns))), index=False)
        for columns in ([*(x.codes.astype(np.intp) for x in a), *more[:1]], [*places, *more[1:]])
    ]
    return bool(keys[1].isin(keys[0]).any())
