"""A symmetric matrix on the firms that is known by its factors, as random projections give it.

Its products with the coupling E of workers to firms, which has a *link* for each firm of each
worker, take time in proportion to the links: no two firms of a worker are ever paired. E is the
workers-by-firms part of X'X, and there are r firms. The matrix is typically an estimated inverse,
which would be dense.

*Lines* are a few columns of a factor, the *lanes*, laid out for vector instructions.
`load(u, i, like)` is row i of them, `multiply_add(a, b, c)` is a b + c in each lane, and
`lane_sum` adds the lanes up.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, csr
from kssreg._base.caching import cached
from kssreg._base.jit import compiled, compiled_vector
from kssreg._linalg.simd import as_lines, double_zeros, lane_sum, line_slices, load, multiply_add

_unsigned = np.uint64  # spares an inner loop numba's test for negative indices


@dataclass(frozen=True, eq=False)
class LowRank:
    """The r x r sum, over `terms` (weight, u, v), of the weight times the symmetric part of uv'.

    u and v are (r, any), in single precision. Sums are taken in double precision, so the result is
    that of the rounded factors, however much cancels in it.
    """

    terms: tuple[tuple[float, Array, Array], ...] = ()

    @classmethod
    def of(cls, u: Array, v: Array, weight: float = 1.0) -> "LowRank":
        """The matrix of one term."""
        rounded = np.ascontiguousarray(u, np.float32)
        return cls(((weight, rounded, rounded if v is u else np.ascontiguousarray(v, np.float32)),))

    def __add__(self, other: "LowRank") -> "LowRank":
        return LowRank(self.terms + other.terms)

    @property
    def size(self) -> int:
        """The number of values in the factors."""
        return sum(u.size + v.size for _, u, v in self.terms)

    def entries(self, upper: Sparse) -> Array:
        """The matrix's values at the nonzeros of the CSR structure `upper`."""
        entries = np.zeros(upper.nnz)
        for weight, u, v in self.terms:
            _add_entries(upper.indptr, upper.indices, weight / 2, u, v, entries)
        return entries

    @cached
    def _diagonal(self) -> Array:
        """(r,). It is all that a row of one link needs."""
        return self.entries(csr(sparse.identity(len(self.terms[0][1]))))

    def masked_product(self, rows: Sparse) -> Array:
        """The product of `rows` and this matrix, on the structure of `rows` alone, (rows.nnz,)."""
        product = np.zeros(rows.nnz)
        if not (self.terms and rows.data.any()):
            return product
        lengths = np.diff(rows.indptr)
        # The place of each lone link, which is a row's only one; and the rows with several.
        lone, linking = rows.indptr[:-1][lengths == 1], np.flatnonzero(lengths > 1)
        product[lone] = rows.data[lone] * self._diagonal[rows.indices[lone]]
        for weight, u, v in self.terms:
            for some in line_slices(u.shape[1], np.float32):
                u_lines = as_lines(u[:, some], np.float32)
                factors = (u_lines, u_lines if v is u else as_lines(v[:, some], np.float32))
                _add_product(
                    rows.indptr, rows.indices, rows.data, linking, weight / 2, factors, product
                )
        return product


@compiled_vector
def _add_entries(
    start: Array, column: Array, weight: float, u: Array, v: Array, out: Array
) -> None:
    """Add weight (uv' + vu') to `out`, at the CSR places `start` and `column`."""
    for i in range(len(start) - 1):
        for at in range(start[i], start[i + 1]):
            j, total = column[at], 0.0
            for d in range(u.shape[1]):
                total += np.float64(u[i, d]) * v[j, d] + np.float64(u[j, d]) * v[i, d]
            out[at] += weight * total


@compiled
def _add_product(
    start: Array,
    column: Array,
    value: Array,
    rows: Array,
    weight: float,
    factors: tuple[Array, Array],
    out: Array,
) -> None:
    """Add some `rows` of a CSR matrix times weight (uv' + vu') to `out`, at their own nonzeros.

    `factors` are u and v as lines.
    """
    u, v = factors
    zero = double_zeros(u)
    for row in rows:
        lo, hi = _unsigned(start[row]), _unsigned(start[row + 1])
        row_u, row_v = zero, zero
        for a in range(lo, hi):
            row_u = multiply_add(value[a], load(u, column[a], zero), row_u)
            row_v = multiply_add(value[a], load(v, column[a], zero), row_v)
        for a in range(lo, hi):
            terms = multiply_add(row_u, load(v, column[a], zero), zero)
            out[a] += weight * lane_sum(multiply_add(row_v, load(u, column[a], zero), terms))
