"""Products of a tall matrix, sparse or dense, with a vector or a few columns.

Every pass over the rows of a design is such a product, and there the overhead of SciPy and BLAS
exceeds the work. Each function picks a numba kernel or the library by the shapes. Sparse matrices
are CSR, and a kernel takes one as `start`, `column` and `value`: its indptr, indices and data.
"""

import numpy as np

from kssreg._base.arrays import Array, Sparse
from kssreg._base.jit import compiled, compiled_vector

_VECTOR_COLUMNS = 8  # from this many columns on, a row is long enough for vector instructions
_TALL = 4096  # rows; a shorter dense product is too small for BLAS's threads to matter
_FEW_PRODUCTS = 64  # multiplications per row; a dense product with more is left to BLAS
_CHUNK = 512  # rows of a dense product at a time, which stay in the cache for all pairs of columns
_unsigned = np.uint64  # spares an inner loop numba's test for negative indices


def times(matrix: Sparse, values: Array, transposed: bool = False) -> Array:
    """The sparse `matrix`, or its transpose, times a vector or the columns of `values`."""
    if values.ndim == 1 or values.shape[1] <= 1:
        return (matrix.T if transposed else matrix) @ values
    n_rows, n_summed = _shape(matrix, transposed)
    n_columns = values.shape[1]
    product = np.zeros((n_rows, n_columns))
    csr_arrays = (matrix.indptr, matrix.indices, matrix.data)
    contiguous = np.ascontiguousarray(values, dtype=float)
    if n_columns >= _VECTOR_COLUMNS:
        assert len(values) == n_summed, "the kernel checks no bounds"
        _add_rows(*csr_arrays, contiguous, product, transposed)
    else:
        _multiply_narrow(*csr_arrays, contiguous.ravel(), product.ravel(), n_columns, transposed)
    return product


def add_transposed(matrix: Sparse, values: Array, out: Array) -> None:
    """Add matrix' values to the leading rows of `out`, which must be C-ordered. Both are 2-D."""
    assert out.flags.c_contiguous and len(values) == matrix.shape[0] and len(out) >= matrix.shape[1]
    _add_rows(matrix.indptr, matrix.indices, matrix.data, np.ascontiguousarray(values), out, True)


def add_product(matrix: Sparse, values: Array, out: Array) -> None:
    """Add a CSR `matrix` times the columns `values` to the C-ordered `out`."""
    assert out.flags.c_contiguous and (len(out), len(values)) == matrix.shape, "no bounds checks"
    if values.shape[1] == 1:
        out[:, 0] += matrix @ values[:, 0]
    else:
        parts = matrix.indptr, matrix.indices, matrix.data
        _add_rows(*parts, np.ascontiguousarray(values), out, False)


def dense_times(matrix: Array, values: Array, transposed: bool = False) -> Array:
    """The dense `matrix`, or its transpose, times a vector or the columns of `values`.

    A tall, narrow product avoids NumPy's BLAS, whose threads spin after each call and so slow
    SciPy's threads and ours.
    """
    columns = values if values.ndim == 2 else values[:, None]
    if len(matrix) < _TALL or not 0 < matrix.shape[1] * columns.shape[1] <= _FEW_PRODUCTS:
        return (matrix.T if transposed else matrix) @ values
    n_rows, n_summed = _shape(matrix, transposed)
    assert len(values) == n_summed, "the kernel checks no bounds"
    product = np.zeros((n_rows, *values.shape[1:]))
    sizes = (*matrix.shape, columns.shape[1])
    _multiply_dense(*_flat(matrix), *_flat(columns), product.ravel(), sizes, transposed)
    return product


def _shape(matrix: Sparse | Array, transposed: bool) -> tuple[int, int]:
    """The shape of `matrix`, or of its transpose."""
    n_rows, n_columns = matrix.shape
    return (n_columns, n_rows) if transposed else (n_rows, n_columns)


def _flat(matrix: Array) -> tuple[Array, tuple[int, int]]:
    """The flat entries, uncopied if possible, and their steps (row to row, column to column)."""
    if matrix.flags.f_contiguous:
        return np.asarray(matrix, float).ravel("F"), (1, len(matrix))
    return np.asarray(matrix, float).ravel(), (matrix.shape[1], 1)


@compiled
def _multiply_dense(
    a: Array,
    a_step: tuple[int, int],
    x: Array,
    x_step: tuple[int, int],
    out: Array,
    sizes: tuple[int, int, int],
    transposed: bool,
) -> None:
    """Add a x, or a' x, to the flat, row-major `out`.

    `a` and `x` come from `_flat`. `sizes` is (n, p, q): `a` is n x p, and `x` has q columns.
    """
    n, p, q = sizes
    for lo in range(0, n, _CHUNK):
        hi = lo + _CHUNK if lo + _CHUNK < n else n
        for j in range(p):
            for c in range(q):
                a_column, x_column = j * a_step[1], c * x_step[1]
                if transposed:
                    total = 0.0
                    for i in range(lo, hi):
                        entry = a[_unsigned(i * a_step[0] + a_column)]
                        total += entry * x[_unsigned(i * x_step[0] + x_column)]
                    out[j * q + c] += total
                else:
                    factor = x[j * x_step[0] + x_column]
                    for i in range(lo, hi):
                        out[_unsigned(i * q + c)] += factor * a[_unsigned(i * a_step[0] + a_column)]


@compiled
def _multiply_narrow(
    start: Array, column: Array, value: Array, x: Array, out: Array, p: int, transposed: bool
) -> None:
    """Fill `out`, which comes as zeros, with a CSR matrix or its transpose times `x`.

    `x` and `out` are flat and row-major, with p columns.
    """
    for row in range(len(start) - 1):
        lo, hi = _unsigned(start[row]), _unsigned(start[row + 1])
        for c in range(p):
            in_row = _unsigned(row * p + c)
            if transposed:
                for a in range(lo, hi):
                    out[_unsigned(column[a] * p + c)] += value[a] * x[in_row]
            else:
                total = 0.0
                for a in range(lo, hi):
                    total += value[a] * x[_unsigned(column[a] * p + c)]
                out[in_row] = total


@compiled_vector
def _add_rows(
    start: Array, column: Array, value: Array, x: Array, out: Array, transposed: bool
) -> None:
    """Add a CSR matrix, or its transpose, times `x` to `out`, a whole row of `x` at a time."""
    for row in range(_unsigned(len(start) - 1)):
        for a in range(_unsigned(start[row]), _unsigned(start[row + 1])):
            j, factor = _unsigned(column[a]), value[a]
            target, source = (out[j], x[row]) if transposed else (out[row], x[j])
            for c in range(len(source)):
                target[c] += factor * source[c]
