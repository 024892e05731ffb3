"""For each cluster of rows, an orthonormal basis of what some columns span on those rows.

A cluster's diagonal block of the hat matrix lies in that span, which is often far smaller than the
cluster: under worker and firm effects, a match of any length has one dimension. Blocks are
therefore stored in these bases. The columns are sparse ones, and optionally a dense *border*,
which is a few dense columns that stand for the controls. A cluster *touches* a column that has an
entry in one of its rows. There are n rows.
"""

from collections.abc import Callable

import numpy as np

from kssreg._base.arrays import Array, Sparse, csr
from kssreg._base.jit import compiled
from kssreg._base.memory import require_memory

# Rows of a cluster that touches as many columns. Beyond it, a dense basis is not worth finding.
_FEW_ROWS = 16
# A column that keeps less of its squared length than this is spanned by those before it.
_DEPENDENT = 1e-22


def cluster_bases(
    x: Sparse,
    members: Sparse,
    border: Callable[[], Array] | None = None,
    n_border: int = 0,
    minimal: bool = False,
) -> tuple[Array, Sparse]:
    """The dimension of each cluster's basis, (clusters,); and all basis vectors, (vectors, n).

    `members`, (clusters, n), marks each cluster's rows. A basis spans those rows of the columns of
    `x` and of the (n, n_border) array that `border()` makes, if it is needed. Unless a `minimal`
    basis is asked for, columns of the identity serve wherever little would be gained.
    """
    sizes = np.diff(members.indptr).astype(np.int64)
    cluster_rows = (members.indptr, members.indices)
    touched = np.zeros(len(sizes), np.int64)
    _count_columns((x.indptr, x.indices), cluster_rows, touched, np.full(x.shape[1], -1))
    touched += n_border

    uses_unit_vectors = sizes == 1
    if not minimal:
        uses_unit_vectors |= (sizes > _FEW_ROWS) | (n_border > 0)
    uses_unit_vectors &= sizes <= touched
    dense = np.zeros((x.shape[0], 0)) if border is None or uses_unit_vectors.all() else border()

    most_vectors = int(np.where(uses_unit_vectors, sizes, np.minimum(sizes, touched)).sum())
    most_entries = int(np.where(uses_unit_vectors, sizes, sizes * np.minimum(sizes, touched)).sum())
    scratch_size = int((sizes * touched)[~uses_unit_vectors].max(initial=0))
    n_bytes = 12.0 * most_entries + 8.0 * scratch_size  # an entry is an int32 and a float
    require_memory(n_bytes, "The clusters' bases", "Use smaller clusters.")

    rank = np.zeros(len(sizes), np.int64)
    pointer = np.zeros(most_vectors + 1, np.int64)
    rows, values = np.empty(most_entries, np.int32), np.empty(most_entries)
    _gram_schmidt(
        (x.indptr, x.indices, x.data),
        np.ascontiguousarray(dense),
        cluster_rows,
        uses_unit_vectors,
        rank,
        (pointer, rows, values),
        np.empty(scratch_size),
        np.full((2, x.shape[1]), -1),
    )
    pointer = pointer[: rank.sum() + 1]
    basis = (values[: pointer[-1]], rows[: pointer[-1]], pointer)
    return rank, csr(basis, (len(pointer) - 1, x.shape[0]))


@compiled
def _count_columns(
    x: tuple[Array, Array], cluster_rows: tuple[Array, Array], touched: Array, seen: Array
) -> None:
    """Count into `touched` the columns of each cluster. `seen` is each column's last cluster."""
    start, column = x
    first, member = cluster_rows
    for c in range(len(touched)):
        for row in member[first[c] : first[c + 1]]:
            for a in range(start[row], start[row + 1]):
                touched[c] += seen[column[a]] != c
                seen[column[a]] = c


@compiled
def _gram_schmidt(
    x: tuple[Array, Array, Array],
    dense: Array,
    cluster_rows: tuple[Array, Array],
    uses_unit_vectors: Array,
    rank: Array,
    out: tuple[Array, Array, Array],
    local: Array,
    seen: Array,
) -> None:
    """Write each cluster's basis vectors to the CSR arrays `out`, and their number to `rank`.

    The last two are scratch. `local` is one cluster's columns of `dense` and `x`, one after
    another. seen[0] is the last cluster to touch each column, and seen[1] its place in `local`.
    """
    start, column, value = x
    first, member = cluster_rows
    pointer, out_row, out_value = out
    n_vectors = 0
    for c in range(len(uses_unit_vectors)):
        rows = member[first[c] : first[c + 1]]
        size, columns = len(rows), dense.shape[1]
        if uses_unit_vectors[c]:
            for row in rows:
                out_row[pointer[n_vectors]], out_value[pointer[n_vectors]] = row, 1.0
                pointer[n_vectors + 1] = pointer[n_vectors] + 1
                n_vectors += 1
            rank[c] = size
            continue
        for i in range(size):
            for j in range(dense.shape[1]):
                local[j * size + i] = dense[rows[i], j]
            for a in range(start[rows[i]], start[rows[i] + 1]):
                if seen[0, column[a]] != c:
                    seen[0, column[a]], seen[1, column[a]] = c, columns
                    for t in range(size):
                        local[columns * size + t] = 0.0
                    columns += 1
                local[seen[1, column[a]] * size + i] = value[a]
        for j in range(columns):
            v = local[j * size : (j + 1) * size]
            square_before, square_after = 0.0, 0.0
            for i in range(size):
                square_before += v[i] * v[i]
            # Twice over the cluster's vectors so far: the second pass takes off the rounding.
            for turn in range(2 * rank[c]):
                q = out_value[pointer[n_vectors - 1 - turn % rank[c]] :]
                overlap = 0.0
                for i in range(size):
                    overlap += q[i] * v[i]
                for i in range(size):
                    v[i] -= overlap * q[i]
            for i in range(size):
                square_after += v[i] * v[i]
            if square_after > _DEPENDENT * square_before and rank[c] < size:
                for i in range(size):
                    out_row[pointer[n_vectors] + i] = rows[i]
                    out_value[pointer[n_vectors] + i] = v[i] * square_after**-0.5
                pointer[n_vectors + 1] = pointer[n_vectors] + size
                n_vectors += 1
                rank[c] += 1
