"""Two independent predictions of each row from other rows of its group (Examples 2 and 3)."""

from typing import Any

import numpy as np

from kssreg._base.arrays import Array, Sparse
from kssreg._base.jit import compiled_allocating
from kssreg._inference.variance.path_predictions import MOST_WORKERS, two_matrices


def group_predictions(codes: Array, basis: Array) -> list[Sparse]:
    """P_1 and P_2, given each row's group and its regressors in the group's orthonormal basis.

    With a group's rows on a circle, a row is predicted from the next quarter of them and from
    the quarter after that. Of any two rows, one is then predicted without the other or their
    first samples are apart, so no pair is conservative. Halves of the whole group would make
    half of the pairs so. If a sample cannot predict, P_1 uses all other rows and P_2 is empty.
    """
    n = len(codes)
    order = np.argsort(codes, kind="stable")
    first = np.append(0, np.cumsum(np.bincount(codes)))
    return two_matrices(_predict(order, first, np.ascontiguousarray(basis)), (n, n))


@compiled_allocating
def _weights(members: Array, i: int, lo: int, hi: int, basis: Array) -> tuple[Array, Array, bool]:
    """Least squares on the rows lo to hi places after the i-th, and whether it predicts that."""
    sample = members[(i + np.arange(lo, hi)) % len(members)]
    x, own = basis[sample], basis[members[i]]
    weights = own @ np.linalg.pinv(x, 1e-9)
    return sample, weights, np.abs(weights @ x - own).max() <= 1e-8 * np.abs(own).max()


@compiled_allocating
def _predict(order: Array, first: Array, basis: Array) -> Any:
    predictors, rows, columns, weights = [0][:0], [0][:0], [0][:0], [0.0][:0]
    for g in range(len(first) - 1):
        members = order[first[g] : first[g + 1]]
        size = len(members)
        width = max(basis.shape[1], min(size // 4, MOST_WORKERS))
        for i in range(size):
            count = 1
            if 2 * width < size:
                one = _weights(members, i, 1, 1 + width, basis)
                two = _weights(members, i, 1 + width, 1 + 2 * width, basis)
                count += one[2] and two[2]
            if count == 1:
                one = _weights(members, i, 1, size, basis)
            for s in range(count):
                sample, values, _ = two if s else one
                for t in range(len(sample)):
                    predictors.append(s)
                    rows.append(members[i])
                    columns.append(sample[t])
                    weights.append(values[t])
    return np.array(predictors), np.array(rows), np.array(columns), np.array(weights)
