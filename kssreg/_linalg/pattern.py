"""Symmetric matrices stored only on the *pattern*: where the sparse columns' X'X can be nonzero.

A row x_i of the design has few nonzeros, so x_i' H x_i reads a symmetric matrix H only on the
pattern, however dense H is. With H the inverse of X'X, that gives every leverage without the solve
for each row that KSS use (appendix B.3).

The columns are the *eliminated block*, which is the largest categorical term, with m columns for
each level, and then the *remaining columns*. A matrix's *entries* are its values on the pattern, in
one flat array of three parts:

1. eliminated by eliminated: an m x m block for each level, of which the upper triangle is used;
2. cross, which is eliminated by remaining, in CSR order;
3. remaining by remaining: the upper triangle, in CSR order.

Columns beyond the remaining ones, which belong to the design's small and dense terms, are ignored.
A *structure* is a CSR matrix of which only the places of the nonzeros count. A *kernel* is a
function that numba compiles.
"""

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, csr, dot
from kssreg._base.caching import Frozen, cached
from kssreg._base.jit import compiled, compiled_inline

# A pattern as kernels take it: n_eliminated, m, and the indptr and indices of `cross` and `upper`.
Spec = tuple[int, int, Array, Array, Array, Array]
CsrArrays = tuple[Array, Array, Array]  # indptr, indices and data

_NO_SCALE = np.empty(0)  # an array in place of None, so that a kernel compiles only once
_unsigned = np.uint64  # spares an inner loop numba's test for negative indices


class Pattern(Frozen):
    """The position of each entry in the flat array, and the products that read or fill it.

    Attributes
    ----------
    m
        The number of columns for each level of the eliminated block.
    cross
        (n_eliminated, r). The structure of the cross part, with sorted indices, for r remaining
        columns.
    upper
        (r, r). The structure of the remaining part's upper triangle, with sorted indices and a
        full diagonal. So `upper.indptr[:-1]` has the positions of the diagonal in that part.
    n_eliminated
        The number of eliminated columns.
    cuts
        The positions at which the cross part and the remaining part start.
    size
        The number of entries.
    spec
        The pattern as a plain tuple, for `find` and other kernels.
    """

    def __init__(self, m: int, cross: Sparse, upper: Sparse) -> None:
        self.m = m
        self.cross = cross
        self.upper = upper
        self.n_eliminated = cross.shape[0]
        self.cuts = (self.n_eliminated * m, self.n_eliminated * m + cross.nnz)
        self.size = self.cuts[1] + upper.nnz
        self.spec = (self.n_eliminated, m, cross.indptr, cross.indices, upper.indptr, upper.indices)

    def split(self, entries: Array) -> tuple[Array, Array, Array]:
        """The three parts of `entries`: symmetric blocks, (levels, m, m), and two flat views."""
        eliminated, cross, remaining = np.split(entries, self.cuts)
        eliminated = eliminated.reshape(-1, self.m, self.m)
        if self.m > 1:
            eliminated = np.triu(eliminated) + np.triu(eliminated, 1).transpose(0, 2, 1)
        return eliminated, cross, remaining

    def outer(self, a: Sparse, b: Sparse, scale: Array | None = None) -> Array:
        """The entries of the symmetric part of a' diag(scale) b, which must lie on the pattern."""
        entries = np.zeros(self.size)
        self.add_outer(a, b, scale, entries)
        return entries

    def add_outer(self, a: Sparse, b: Sparse, scale: Array | None, entries: Array) -> None:
        """Add `outer(a, b, scale)` to `entries`, in place."""
        scale = _NO_SCALE if scale is None else np.ascontiguousarray(scale)
        _add_outer(self.spec, csr_arrays(a), csr_arrays(b), scale, a is b, entries)

    def row_products(self, entries: Array, a: Sparse, b: Sparse) -> Array:
        """The number a_i' H b_i for each row i of `a` and `b`, where H has these `entries`."""
        products = np.zeros(a.shape[0])
        _add_row_forms(self.spec, csr_arrays(a), csr_arrays(b), a is b, entries, products)
        return products

    def add_group_products(
        self,
        entries: tuple[Array, Array],
        a: Sparse,
        b: Sparse,
        shares: Array,
        groups: Array,
        out: Array,
    ) -> None:
        """Add up shares_i a_i' H b_i by group, for two matrices H at once, given by `entries`.

        `shares` and `groups` have a value for each row; an empty `groups` means a single group.
        The sums are added to `out`, (2, number of groups).
        """
        _add_mean_forms(self.spec, csr_arrays(a), csr_arrays(b), entries, (shares, groups), out)

    def trace(self, first: Array, second: Array) -> float:
        """The trace of the product of two symmetric matrices, from their entries.

        One of the two must be zero off the pattern.
        """
        eliminated, cross, remaining = self.split(first)
        other_eliminated, other_cross, other_remaining = self.split(second)
        diagonal = self.upper.indptr[:-1]
        # These entries stand for their mirror images too, except on the diagonal.
        triangle = dot(cross, other_cross) + dot(remaining, other_remaining)
        counted_twice = dot(remaining[diagonal], other_remaining[diagonal])
        return dot(eliminated, other_eliminated) + 2 * triangle - counted_twice

    def locate(self, rows: Array, columns: Array) -> Array:
        """The position of each entry (row, column), or -1 where it lies off the pattern."""
        positions = np.empty(len(rows), np.int64)
        _locate(self.spec, rows.astype(np.int64), columns.astype(np.int64), positions)
        return positions

    def symmetric(self, entries: Array) -> Sparse:
        """The sparse r x r matrix, with both triangles, from the remaining part's `entries`."""
        structure, positions = self.mirror
        return csr((entries[positions], structure.indices, structure.indptr), structure.shape)

    @cached
    def mirror(self) -> tuple[Sparse, Array]:
        """The remaining part's structure with both triangles, and each entry's place in `upper`."""
        upper = self.upper
        # Positions count from 1 here, as a sparse matrix would drop a zero.
        numbered = sparse.csr_matrix(
            (np.arange(1, upper.nnz + 1, dtype=np.int32), upper.indices, upper.indptr), upper.shape
        )
        structure = numbered.maximum(numbered.T).tocsr()
        structure.sort_indices()
        structure.data -= 1
        return structure, structure.data


def csr_arrays(matrix: Sparse) -> CsrArrays:
    """A CSR matrix as kernels take it."""
    return matrix.indptr, matrix.indices, matrix.data


@compiled_inline
def search(values: Array, wanted: int, lo: int, hi: int) -> int:
    """The first index from lo on at which the sorted `values` reach `wanted`; hi at the most."""
    count = hi - lo
    while count > 0:  # with no branch on the values, which the processor could not predict
        half = (count + 1) >> 1
        lo += half * (values[_unsigned(lo + half - 1)] < wanted)
        count -= half
    return lo


@compiled_inline
def find(spec: Spec, i: int, j: int) -> int:
    """The position of entry (i, j) in the flat array. It is wrong if the pattern lacks (i, j)."""
    n_eliminated, m, cross_start, cross, upper_start, upper = spec
    if i > j:
        i, j = j, i
    if j < n_eliminated:
        return i if m == 1 else i * m + j % m
    j -= n_eliminated
    if i == j + n_eliminated:  # the diagonal comes first in its row
        return n_eliminated * m + len(cross) + upper_start[_unsigned(j)]
    if i < n_eliminated:
        lo, hi = np.int64(cross_start[_unsigned(i)]), cross_start[_unsigned(i + 1)] - 1
        return n_eliminated * m + search(cross, j, lo, hi)
    i -= n_eliminated
    lo, hi = np.int64(upper_start[_unsigned(i)]), upper_start[_unsigned(i + 1)] - 1
    # Columns are distinct, which leaves little to search in a nearly full row.
    earliest, latest = hi - (len(upper_start) - 2 - j), lo + j - i
    lo, hi = earliest if earliest > lo else lo, latest if latest < hi else hi
    return n_eliminated * m + len(cross) + search(upper, j, lo, hi)


@compiled
def _add_outer(
    spec: Spec, a: CsrArrays, b: CsrArrays, scale: Array, a_is_b: bool, entries: Array
) -> None:
    """The kernel of `Pattern.add_outer`. An empty `scale` stands for ones."""
    a_start, a_column, a_value = a
    b_start, b_column, b_value = b
    n_eliminated, _m, _cross_start, _cross, upper_start, _upper = spec
    n_columns = n_eliminated + len(upper_start) - 1
    for row in range(len(a_start) - 1):
        factor = scale[row] if len(scale) else 1.0
        for p in range(_unsigned(a_start[row]), _unsigned(a_start[row + 1])):
            i, value = np.int64(a_column[p]), factor * a_value[p]
            if i >= n_columns:
                continue
            # If a is b, each pair of columns is visited once. Otherwise (i, j) and (j, i) each
            # add a half to the entry that they share.
            for q in range(p if a_is_b else _unsigned(b_start[row]), _unsigned(b_start[row + 1])):
                j = np.int64(b_column[q])
                if j < n_columns:
                    share = 1.0 if a_is_b or i == j else 0.5
                    entries[_unsigned(find(spec, i, j))] += value * b_value[q] * share


@compiled
def _add_row_forms(
    spec: Spec, a: CsrArrays, b: CsrArrays, a_is_b: bool, entries: Array, out: Array
) -> None:
    """The kernel of `Pattern.row_products`."""
    a_start, a_column, a_value = a
    b_start, b_column, b_value = b
    n_eliminated, _m, _cross_start, _cross, upper_start, _upper = spec
    n_columns = n_eliminated + len(upper_start) - 1
    for row in range(len(a_start) - 1):
        for q in range(_unsigned(b_start[row]), _unsigned(b_start[row + 1])):
            j, total = np.int64(b_column[q]), 0.0
            if j >= n_columns:
                continue
            # If a is b, each pair of columns is visited once, and counts twice.
            for p in range(q if a_is_b else _unsigned(a_start[row]), _unsigned(a_start[row + 1])):
                if a_column[p] < n_columns:
                    entry = entries[_unsigned(find(spec, np.int64(a_column[p]), j))]
                    total += a_value[p] * entry * (2.0 if a_is_b and p != q else 1.0)
            out[row] += total * b_value[q]


@compiled
def _add_mean_forms(
    spec: Spec,
    a: CsrArrays,
    b: CsrArrays,
    entries: tuple[Array, Array],
    shares_and_groups: tuple[Array, Array],
    out: Array,
) -> None:
    """The compiled loop of `Pattern.add_group_products`."""
    a_start, a_column, a_value = a
    b_start, b_column, b_value = b
    (first, second), (shares, groups) = entries, shares_and_groups
    n_eliminated, _m, _cross_start, _cross, upper_start, _upper = spec
    n_columns = n_eliminated + len(upper_start) - 1
    for row in range(len(shares)):
        total_1, total_2 = 0.0, 0.0
        for q in range(_unsigned(b_start[row]), _unsigned(b_start[row + 1])):
            for p in range(_unsigned(a_start[row]), _unsigned(a_start[row + 1])):
                i, j = np.int64(a_column[p]), np.int64(b_column[q])
                if i < n_columns and j < n_columns:
                    at, value = _unsigned(find(spec, i, j)), a_value[p] * b_value[q]
                    total_1, total_2 = total_1 + value * first[at], total_2 + value * second[at]
        group = groups[row] if len(groups) else 0
        out[0, group] += shares[row] * total_1
        out[1, group] += shares[row] * total_2


@compiled
def _locate(spec: Spec, rows: Array, columns: Array, out: Array) -> None:
    """The kernel of `Pattern.locate`: `find`, and a check of what is stored at that position."""
    n_eliminated, m, cross_start, cross, upper_start, upper = spec
    for t in range(len(rows)):
        i, j = min(rows[t], columns[t]), max(rows[t], columns[t])
        if j >= n_eliminated + len(upper_start) - 1:
            out[t] = -1
            continue
        at = find(spec, i, j)
        if j < n_eliminated:
            is_stored = i // m == j // m
        elif i < n_eliminated:
            is_stored = (
                cross_start[i] < cross_start[i + 1]
                and cross[at - n_eliminated * m] == j - n_eliminated
            )
        else:
            is_stored = upper[at - n_eliminated * m - len(cross)] == j - n_eliminated
        out[t] = at if is_stored else -1
