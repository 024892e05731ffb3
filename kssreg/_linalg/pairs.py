"""Products over the *pairs* of a sparse matrix: every two columns that share one of its rows.

The matrix is the coupling E of workers to firms, or has its structure. A worker with k firms makes
k(k + 1) / 2 pairs, and E'E is nonzero at each. Exact leverages need such products; random
projections never do.

The kernels go firm by firm, and hold that firm's row of the symmetric matrix as a dense vector. So
a pair costs a multiplication and no search, and nothing is stored for it. *Entries* are a symmetric
matrix's values on its upper triangle, in a flat array.

E is the workers-by-firms part of X'X. A *kernel* is a function that numba compiles. A *leader* is
a nonzero with others after it in its row: the first member of some pairs.
"""

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, csr, dot
from kssreg._base.caching import Frozen, cached
from kssreg._base.jit import compiled
from kssreg._base.memory import has_room, require_memory
from kssreg._linalg.pattern import Pattern

# For each column, the nonzeros in it that have others after them in their row, as kernels take it:
#   first     (columns + 1,)  where each column's list starts
#   position  (listed,)       the nonzero's position in the CSR arrays
#   row_end   (listed,)       the position after the last of its row
#   column    (nonzeros,)     the CSR indices
Leaders = tuple[Array, Array, Array, Array]

BYTES_PER_ENTRY = 60  # at the peak of a fit: six symmetric matrices, and their indices
_MOST_ENTRIES = 2**31 - 1  # for indices of 32 bits
_SCAN_SHARE = 8  # a row that is fuller than one in so many is quicker to scan for than to sort
_unsigned = np.uint64  # spares an inner loop numba's test for negative indices


class Pairs(Frozen):
    """Products of sparse matrices that have the structure of `rows`, each given by its data alone.

    The indices of `rows` must be sorted. Symmetric matrices go in and come out as entries on
    `upper`. If that is passed, it must hold every pair, and may hold more.

    Attributes
    ----------
    count
        The number of pairs, in which two columns count once for each row that they share.
    """

    def __init__(self, rows: Sparse, upper: Sparse | None = None) -> None:
        self._start, self._column, self._size = rows.indptr, rows.indices, rows.shape[1]
        self._upper = upper
        lengths = np.diff(rows.indptr).astype(float)
        self.count = dot(lengths, lengths + 1) / 2

    @property
    def most_entries(self) -> float:
        """A bound on the entries of `upper`, which is known without visiting a pair."""
        if self._upper is not None:
            return self._upper.nnz
        return min(self.count + self._size, self._size * (self._size + 1) / 2)

    @cached
    def upper(self) -> Sparse:
        """The upper triangle that has the pairs, with sorted indices and a full diagonal."""
        if self._upper is not None:
            return self._upper
        size = self._size
        lengths = np.empty(size, np.int64)
        scratch = np.empty(size + 1, np.int32)
        _list_pairs(self._leaders, np.zeros(size, np.int64), np.full(size, -1), lengths, scratch)
        n_entries = int(lengths.sum())
        if n_entries > _MOST_ENTRIES or not has_room(BYTES_PER_ENTRY * n_entries):
            require_memory(
                BYTES_PER_ENTRY * n_entries,
                f"Linking the {n_entries:,} pairs of coefficients that share a level or a cluster",
                "Use method='jla', smaller clusters, or fewer interacted effects.",
                limit=BYTES_PER_ENTRY * _MOST_ENTRIES,
            )
        start = np.append(0, np.cumsum(lengths))
        columns = np.empty(start[-1] + 1, np.int32)
        _list_pairs(self._leaders, start, np.full(size, -1), lengths, columns)
        ones = np.ones(start[-1], np.int8)
        upper = sparse.csr_matrix((ones, columns[:-1], start.astype(np.int32)), (size, size))
        upper.sort_indices()
        return upper

    @cached
    def pattern(self) -> Pattern:
        """`upper`, with the methods that read entries on it."""
        # A `Pattern` can also describe the workers' own columns, `m` for each. Here it has none.
        return Pattern(m=1, cross=csr((0, self._size)), upper=self.upper)

    @cached
    def _leaders(self) -> Leaders:
        row_end = np.repeat(self._start[1:], np.diff(self._start))
        listed = np.flatnonzero(np.arange(1, len(row_end) + 1, dtype=np.int32) < row_end)
        one_each = np.arange(len(listed) + 1, dtype=np.int32)
        by_column = sparse.csr_matrix(  # its change of format is a counting sort
            (listed.astype(np.int32), self._column[listed], one_each), (len(listed), self._size)
        ).tocsc()
        return by_column.indptr, by_column.data, row_end[by_column.data], self._column

    def outer(self, a: Array, b: Array) -> Array:
        """The entries of the symmetric part of a' b."""
        upper = self.upper
        entries = np.empty(upper.nnz)
        _outer(self._leaders, upper.indptr, upper.indices, a, b, np.zeros(self._size), entries)
        # The diagonal comes first in each row of `upper`.
        entries[upper.indptr[:-1]] = np.bincount(self._column, a * b, self._size)
        return entries

    def masked_product(self, a: Array, entries: Array) -> Array:
        """The product a H on the structure of `a` alone, where H has these `entries`."""
        upper = self.upper
        product = entries[upper.indptr[:-1]].take(self._column)
        product *= a
        dense_row = np.empty(self._size)
        _add_product(self._leaders, upper.indptr, upper.indices, a, entries, dense_row, product)
        return product


@compiled
def _list_pairs(leaders: Leaders, start: Array, seen: Array, lengths: Array, out: Array) -> None:
    """Write each row i of the upper triangle to `out` from start[i] on, and fill its `lengths`.

    With all starts at zero this only counts. `seen`, which comes as -1, is the last row that met
    each column. `out` needs one place to spare.
    """
    first, position, row_end, column = leaders
    size = len(lengths)
    for i in range(size):
        out[start[i]] = i
        at = start[i] + 1
        for t in range(first[i], first[i + 1]):
            for q in range(_unsigned(position[t] + 1), _unsigned(row_end[t])):
                j = out[_unsigned(at)] = column[q]
                at += seen[_unsigned(j)] != i
                seen[_unsigned(j)] = i
        lengths[i] = at - start[i]
        if _SCAN_SHARE * lengths[i] > size - i:
            at = start[i] + 1
            for j in range(i + 1, size):
                out[at] = j
                at += seen[j] == i


@compiled
def _outer(
    leaders: Leaders, start: Array, other: Array, a: Array, b: Array, dense_row: Array, out: Array
) -> None:
    """`Pairs.outer` off the diagonal. `start` and `other` are the indptr and indices of `upper`."""
    first, position, row_end, column = leaders
    for i in range(len(dense_row)):
        for t in range(first[i], first[i + 1]):
            a_i, b_i = a[position[t]], b[position[t]]
            for q in range(_unsigned(position[t] + 1), _unsigned(row_end[t])):
                dense_row[_unsigned(column[q])] += a_i * b[q] + b_i * a[q]
        for at in range(_unsigned(start[i]), _unsigned(start[i + 1])):
            j = _unsigned(other[at])
            out[at], dense_row[j] = dense_row[j] / 2, 0.0


@compiled
def _add_product(
    leaders: Leaders,
    start: Array,
    other: Array,
    a: Array,
    entries: Array,
    dense_row: Array,
    out: Array,
) -> None:
    """Add to `out` what the entries off the diagonal give to `Pairs.masked_product`."""
    first, position, row_end, column = leaders
    for i in range(len(dense_row)):
        for at in range(_unsigned(start[i]), _unsigned(start[i + 1])):
            dense_row[_unsigned(other[at])] = entries[at]
        for t in range(first[i], first[i + 1]):
            a_i, total = a[position[t]], 0.0
            for q in range(_unsigned(position[t] + 1), _unsigned(row_end[t])):
                entry = dense_row[_unsigned(column[q])]
                out[q] += a_i * entry
                total += a[q] * entry
            out[position[t]] += total
