"""Two independent predictions of each row from other rows of its group.

The split-sample variance (KSS, section 4.2) needs them, as n x n matrices P_1 and P_2: row i of
P_s has the weights on y that predict y_i from its *sample* s. The two samples share no row, and
neither has row i. This module serves models with one effect, in which each group has its own
intercept and any slopes (KSS, Examples 2 and 3). The paper gives no scheme for those.

With a group's rows on a circle, a row's samples are the next quarter of them and the quarter after
that. Of any two rows, one is then predicted without the other or their first samples are apart, so
the product of their error variances has an unbiased estimate. With halves of the whole group as
samples, half of the pairs would have a conservative one.

An *effect* is a categorical term, whose values are the groups. A *conservative* estimate is too
large on average. `Entries` are four arrays, with each entry's sample (0 or 1), row, column and
weight; `two_matrices` makes P_1 and P_2 of them. `MAX_SAMPLE` caps the rows of a sample.
"""

import numpy as np

from kssreg._base.arrays import Array, Sparse
from kssreg._base.jit import compiled_allocating
from kssreg._inference.variance.path_predictions import MAX_SAMPLE, Entries, two_matrices

_RANK_CUTOFF = 1e-9  # of a sample's largest singular value; smaller ones are rounding
_PREDICTION_GAP = 1e-8  # of the row's regressors; a sample that misses more does not span them


def group_predictions(codes: Array, basis: Array) -> list[Sparse]:
    """P_1 and P_2, given each row's group, (n,), and its regressors in the group's orthonormal
    basis, (n, regressors per group).

    If either sample cannot predict a row, P_1 uses all its group's other rows and P_2 has none.
    """
    n = len(codes)
    order = np.argsort(codes, kind="stable")
    group_start = np.append(0, np.cumsum(np.bincount(codes)))
    return two_matrices(_predict(order, group_start, np.ascontiguousarray(basis)), (n, n))


@compiled_allocating
def _weights(members: Array, i: int, lo: int, hi: int, basis: Array) -> tuple[Array, Array, bool]:
    """The rows from lo to hi places after a group's i-th, their least-squares weights for
    predicting it, and whether that prediction is unbiased."""
    sample = members[(i + np.arange(lo, hi)) % len(members)]
    x, target = basis[sample], basis[members[i]]
    weights = target @ np.linalg.pinv(x, _RANK_CUTOFF)
    return (
        sample,
        weights,
        np.abs(weights @ x - target).max() <= _PREDICTION_GAP * np.abs(target).max(),
    )


@compiled_allocating
def _predict(order: Array, group_start: Array, basis: Array) -> Entries:
    """The entries of P_1 and P_2. Group g is order[group_start[g] : group_start[g + 1]]."""
    # [0][:0] is an empty list whose type numba can infer.
    sample_numbers, rows, columns, weights = [0][:0], [0][:0], [0][:0], [0.0][:0]
    for g in range(len(group_start) - 1):
        members = order[group_start[g] : group_start[g + 1]]
        size = len(members)
        sample_size = max(basis.shape[1], min(size // 4, MAX_SAMPLE))
        for i in range(size):
            n_samples = 1
            if 2 * sample_size < size:
                first = _weights(members, i, 1, 1 + sample_size, basis)
                second = _weights(members, i, 1 + sample_size, 1 + 2 * sample_size, basis)
                n_samples += first[2] and second[2]  # both are unbiased
            if n_samples == 1:
                first = _weights(members, i, 1, size, basis)
            for s in range(n_samples):
                sample, sample_weights, _ = second if s else first
                for t in range(len(sample)):
                    sample_numbers.append(s)
                    rows.append(members[i])
                    columns.append(sample[t])
                    weights.append(sample_weights[t])
    return np.array(sample_numbers), np.array(rows), np.array(columns), np.array(weights)
