"""An orthonormal basis of the span of each cluster's own columns."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kssreg._base.arrays import Array, Sparse, csr
from kssreg._base.jit import compiled
from kssreg._base.memory import require_memory


def cluster_bases(
    x: Sparse,
    members: Sparse,
    border: Callable[[], Array] | None = None,
    p: int = 0,
    least: bool = False,
) -> tuple[Array, Sparse]:
    """The dimension of each cluster's basis, and all basis vectors as the rows of one matrix.

    They span the cluster's rows of `x` and of the `p` columns of `border`. Unless the `least`
    basis is asked for, the rows themselves serve wherever little would be gained.
    """
    sizes = np.diff(members.indptr).astype(np.int64)
    touched = np.zeros(len(sizes), np.int64)
    _count_columns(
        (x.indptr, x.indices), (members.indptr, members.indices), touched, np.full(x.shape[1], -1)
    )
    touched += p
    room = sizes * np.minimum(sizes, touched)
    plain = (sizes <= touched) & ((sizes == 1) | (not least) & ((sizes > 16) | (p > 0)))
    dense = np.zeros((x.shape[0], 0)) if border is None or plain.all() else border()
    total = int(np.where(plain, sizes, room).sum())
    scratch = int((sizes * touched)[~plain].max(initial=0))
    require_memory(12.0 * total + 8.0 * scratch, "The clusters' bases", "Use smaller clusters.")
    rank = np.zeros(len(sizes), np.int64)
    pointer = np.zeros(int(np.where(plain, sizes, np.minimum(sizes, touched)).sum()) + 1, np.int64)
    out = (pointer, np.empty(total, np.int32), np.empty(total))
    work = (np.empty(scratch), np.full((2, x.shape[1]), -1))
    parts, groups = (x.indptr, x.indices, x.data), (members.indptr, members.indices)
    _gram_schmidt(parts, np.ascontiguousarray(dense), groups, plain, rank, out, *work)
    pointer = pointer[: rank.sum() + 1]
    basis = (out[2][: pointer[-1]], out[1][: pointer[-1]], pointer)
    return rank, csr(basis, (len(pointer) - 1, x.shape[0]))


@compiled
def _count_columns(x: Any, groups: Any, touched: Array, seen: Array) -> None:
    start, column = x
    first, member = groups
    for c in range(len(touched)):
        for row in member[first[c] : first[c + 1]]:
            for a in range(start[row], start[row + 1]):
                touched[c] += seen[column[a]] != c
                seen[column[a]] = c


@compiled
def _gram_schmidt(
    x: Any,
    dense: Array,
    groups: Any,
    plain: Array,
    rank: Array,
    out: Any,
    local: Array,
    seen: Array,
) -> None:
    start, column, value = x
    first, member = groups
    pointer, out_row, out_value = out
    made = 0
    for c in range(len(plain)):
        rows = member[first[c] : first[c + 1]]
        size, columns = len(rows), dense.shape[1]
        if plain[c]:
            for row in rows:
                out_row[pointer[made]], out_value[pointer[made]] = row, 1.0
                pointer[made + 1] = pointer[made] + 1
                made += 1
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
            before, after = 0.0, 0.0
            for i in range(size):
                before += v[i] * v[i]
            for turn in range(2 * rank[c]):
                q = out_value[pointer[made - 1 - turn % rank[c]] :]
                share = 0.0
                for i in range(size):
                    share += q[i] * v[i]
                for i in range(size):
                    v[i] -= share * q[i]
            for i in range(size):
                after += v[i] * v[i]
            if after > 1e-22 * before and rank[c] < size:
                for i in range(size):
                    out_row[pointer[made] + i] = rows[i]
                    out_value[pointer[made] + i] = v[i] * after**-0.5
                pointer[made + 1] = pointer[made] + size
                made += 1
                rank[c] += 1
