"""Whether two fits have errors in common, in which case their estimates are not independent.

The standard error of a difference between two fits' components needs to know. The fits may come
from different tables, so rows are matched by their *ids*: the worker, and then the firm.

A *cluster* is a group of rows whose errors may be correlated. A sample's `data.leave_out` names the
kind: "observation" for none, "match" for a worker's rows at one firm, "worker", or else a column of
the user's, whose values are then its `cluster_column`, a `Categorical` (otherwise None).
`roles.effects` are the model's categorical terms, worker first, and a term's *factors* are its
variables. An `Estimation` is a finished fit, and its `sample` the rows that it kept.

A `Categorical` has each row's integer `codes`. `a.codes_of(b)` gives b's rows in a's codes, with -1
for a value that a lacks. `design.y` is the outcome.
"""

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array
from kssreg._components.estimation import Estimation
from kssreg._formula.variables import Categorical
from kssreg._sample.sample import Sample


def share_errors(first: Estimation, second: Estimation) -> bool:
    """Whether the two samples have a row in common, or a cluster if either leaves out clusters.

    Rows are the same if their worker and firm are, and their index label or their outcome too.
    If both fits have the same column of clusters, only its values are compared.
    """
    a, b = first.sample, second.sample
    if a.cluster_column and b.cluster_column:
        share_cluster = _have_common_row([a.cluster_column], [b.cluster_column])
        if share_cluster or a.cluster_column.name == b.cluster_column.name:
            return share_cluster
    kinds = {a.data.leave_out, b.data.leave_out}
    worker_suffices = a.cluster_column or b.cluster_column or "worker" in kinds
    ids_a, ids_b = _ids(a), _ids(b)
    id_count = min(len(ids_a), len(ids_b), 1 if worker_suffices else 2)
    ids_a, ids_b = ids_a[:id_count], ids_b[:id_count]
    if id_count and kinds != {"observation"}:
        return _have_common_row(ids_a, ids_b)
    labels_a, labels_b = (pd.util.hash_pandas_object(s.frame.index).to_numpy() for s in (a, b))
    if _have_common_row(ids_a, ids_b, (first.design.y, second.design.y)):
        return True
    return _have_common_row(ids_a, ids_b, (labels_a, labels_b))


def _ids(sample: Sample) -> list[Categorical]:
    """The worker and the firm, as far as the model has them: the first factor of each effect."""
    return [factor for term in sample.roles.effects[:2] for factor in sample.spec.factors(term)[:1]]


def _have_common_row(
    ids_a: list[Categorical], ids_b: list[Categorical], values: tuple[Array, Array] | None = None
) -> bool:
    """Whether a row of one sample has the ids of a row of the other, and its entry in `values`."""
    # Both samples' ids are put in the first one's codes.
    columns_a = [a.codes.astype(np.intp) for a in ids_a]
    columns_b = [a.codes_of(b).astype(np.intp) for a, b in zip(ids_a, ids_b, strict=True)]
    if values is not None:
        columns_a.append(values[0])
        columns_b.append(values[1])
    keys_a, keys_b = (
        pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(columns))), index=False)
        for columns in (columns_a, columns_b)
    )
    return bool(keys_b.isin(keys_a).any())
