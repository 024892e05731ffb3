"""A symmetric matrix of the form D - (A'B + B'A) / 2, applied without forming the product.

That is what eliminating the workers makes of a matrix on workers and firms: the Schur complement
is F'F - E'E. A and B are sparse and have one structure, with a row for each worker and a *link* for
each of the worker's firms. A row of k links would put k² entries into the product, but applying it
takes time in proportion to k.

There F is the firms' columns and E the workers' cross-products with them. A row is *formed* if its
part of the product is multiplied out and taken off D. A *stayer* is a row with one link.

Vectors come as *lines*: a (rows, lanes) array with a right-hand side in each *lane*. In the
compiled loops, `load(a, i, like)` is row i of `a`, all lanes at once, in the precision of `like`;
`store` writes such a row; and `multiply_add(a, b, c)` is a b + c in each lane.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, csr
from kssreg._base.jit import compiled
from kssreg._base.parallel import cores, in_threads
from kssreg._linalg.pattern import CsrArrays, csr_arrays
from kssreg._linalg.simd import as_columns, as_lines, line_slices, load, multiply_add, store, zeros

_MOST_FORMED_LINKS = 8  # in a row; up to here, its entries are about as quick to read as its links
_THREADED_ENTRIES = 2**19  # a product with fewer is over before a thread has started
_CACHED_COLUMNS = 2**15  # up to so many lines stay in the cache in any order
_LABEL_ROUNDS = 3  # of the search for markets; further rounds no longer speed up a product
_unsigned = np.uint64  # spares an inner loop numba's test for negative indices


@dataclass(frozen=True, eq=False)
class LinkedMatrix:
    """The r x r matrix base - (A'B + B'A) / 2, for r firms. Make one with `of`; apply it by `@`.

    Attributes
    ----------
    base
        (r, r). D, with both triangles, less the part of any rows that were formed.
    first
        (rows, r). The rows of A that were not formed.
    second
        (first.nnz,). The values of B on the structure of `first`.
    order
        The columns in the order in which the three fields above have them.
    """

    base: Sparse
    first: Sparse
    second: Array
    order: Array

    @classmethod
    def of(cls, base: Sparse, first: Sparse, second: Array) -> "LinkedMatrix":
        """The matrix for D = `base`, A = `first` and B's values. Stayers go into the diagonal."""
        size = base.shape[0]
        if not (second.any() and first.data.any()):
            return cls.formed(base)
        lengths = np.diff(first.indptr)
        lone = first.indptr[:-1][lengths == 1]
        stayers = np.bincount(first.indices[lone], first.data[lone] * second[lone], size)
        base = csr(base - sparse.diags(stayers, dtype=float))
        return cls(base, *_rows(first, second, lengths > 1), np.arange(size))

    @classmethod
    def formed(cls, matrix: Sparse) -> "LinkedMatrix":
        """A matrix that is at hand whole, with both triangles."""
        size = matrix.shape[0]
        return cls(matrix, csr((0, size)), np.empty(0), np.arange(size))

    def for_many_products(self) -> "LinkedMatrix":
        """The same matrix, in a form that is slower to make and quicker to apply. B must be A.

        Short rows are formed, and the columns of a large matrix are grouped by market: a set of
        firms with many movers between them. Ids need say nothing of markets.
        """
        is_short = np.diff(self.first.indptr) <= _MOST_FORMED_LINKS
        short, long = (
            _rows(self.first, self.first.data, kept)[0] for kept in (is_short, ~is_short)
        )
        base, order = csr(self.base - csr(short.T) @ short), self.order
        if len(order) > _CACHED_COLUMNS:
            order = np.argsort(markets(base), kind="stable")
            place = np.argsort(order).astype(np.int32)
            base, long = (
                csr((part.data, place[part.indices], part.indptr), part.shape)
                for part in (base[order], long)
            )
        return LinkedMatrix(base, long, long.data, order)

    def in_single_precision(self) -> "LinkedMatrix":
        """The same matrix with its values rounded. B must be A."""
        base, first = (
            sparse.csr_matrix((part.data.astype(np.float32), part.indices, part.indptr), part.shape)
            for part in (self.base, self.first)
        )
        return replace(self, base=base, first=first, second=first.data)

    def __matmul__(self, columns: Array) -> Array:
        """This matrix times `columns`, (r, any)."""
        product = np.empty(columns.shape)
        for some in line_slices(columns.shape[1], float):
            x = as_lines(columns[self.order, some], float)
            image = np.empty_like(x)
            self.multiply(x, image)
            product[self.order, some] = as_columns(image, some.stop - some.start)
        return product

    def paired(self, u: Array, v: Array) -> Array:
        """The number u_d' H v_d for each column d of `u` and `v`, (r, any); H is this matrix."""
        products = np.zeros(u.shape[1])
        for some in line_slices(u.shape[1] if self.base.nnz or self.first.nnz else 0, float):
            products[some] = np.einsum("ij,ij->j", u[:, some], self @ v[:, some])
        return products

    def multiply(self, x: Array, out: Array) -> None:
        """Set the lines `out` to this matrix times the lines `x`. Their rows are in `order`."""
        start, column, value = csr_arrays(self.base)
        parts = cores() if len(value) > _THREADED_ENTRIES else 1
        cuts = [0, *np.searchsorted(start, np.arange(1, parts) * len(value) // parts), len(x)]

        def fill(part: int) -> None:
            lo, hi = cuts[part], cuts[part + 1]
            multiply_lines((start[lo : hi + 1], column, value), x, out[lo:hi])

        in_threads(fill, range(parts))
        if self.first.nnz:
            _subtract_rows(csr_arrays(self.first), self.second, x, out)


def _rows(first: Sparse, second: Array, is_kept: Array) -> tuple[Sparse, Array]:
    """The rows of `first` that `is_kept` marks, and the values of `second` in them."""
    if is_kept.all():
        return first, second
    lengths = np.diff(first.indptr)
    links = np.repeat(is_kept, lengths)
    start = np.append(0, np.cumsum(lengths[is_kept]))
    kept = csr((first.data[links], first.indices[links], start), (len(start) - 1, first.shape[1]))
    return kept, kept.data if second is first.data else second[links]


@compiled
def multiply_lines(matrix: CsrArrays, x: Array, out: Array) -> None:
    """Set the lines `out` to a CSR matrix times the lines `x`."""
    start, column, value = matrix
    zero = zeros(x)
    for row in range(len(out)):
        total = zero
        for a in range(_unsigned(start[row]), _unsigned(start[row + 1])):
            total = multiply_add(value[a], load(x, column[a], zero), total)
        store(out, row, total)


@compiled
def _subtract_rows(first: CsrArrays, second: Array, x: Array, out: Array) -> None:
    """Take (A'B + B'A) x / 2 off the lines `out`, a row of A and B at a time."""
    start, column, value = first
    zero = zeros(x)
    for row in range(len(start) - 1):
        lo, hi = _unsigned(start[row]), _unsigned(start[row + 1])
        a_x, b_x = zero, zero
        for a in range(lo, hi):
            line = load(x, column[a], zero)
            a_x, b_x = multiply_add(value[a], line, a_x), multiply_add(second[a], line, b_x)
        a_x, b_x = multiply_add(-0.5, a_x, zero), multiply_add(-0.5, b_x, zero)
        for a in range(lo, hi):
            line = multiply_add(value[a], b_x, load(out, column[a], zero))
            store(out, column[a], multiply_add(second[a], a_x, line))


def markets(laplacian: Sparse) -> Array:
    """A label for each column, shared by those with strong ties, by label propagation."""
    market = np.arange(laplacian.shape[0], dtype=np.int32)
    for _ in range(_LABEL_ROUNDS):
        _join_neighbours(csr_arrays(laplacian), market, np.zeros(len(market)))
    return market


@compiled
def _join_neighbours(laplacian: CsrArrays, market: Array, ties: Array) -> None:
    """Move each column in turn to the `market` that it is most tied to. `ties` is zeros."""
    start, column, value = laplacian
    for i in range(len(market)):
        lo, hi = _unsigned(start[i]), _unsigned(start[i + 1])
        best, strongest = market[i], 0.0
        for a in range(lo, hi):
            other = market[_unsigned(column[a])]
            ties[_unsigned(other)] -= value[a] * (column[a] != i)
            if ties[_unsigned(other)] > strongest:
                best, strongest = other, ties[_unsigned(other)]
        for a in range(lo, hi):
            ties[_unsigned(market[_unsigned(column[a])])] = 0.0
        market[i] = best
