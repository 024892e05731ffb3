"""Type aliases and small helpers for dense and sparse arrays, which every layer uses.

*Codes* are integers from 0 that give each row's group. CSR is SciPy's compressed sparse row
format. A *kernel* is a function that numba compiles.
"""

from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from kssreg.errors import KSSError

Array = NDArray[Any]
Sparse = Any  # scipy.sparse ships no types
EPS = float(np.finfo(float).eps)

_INT32_LIMIT = 2**31  # the first count that a 32-bit index cannot hold
_CACHE_LINE_BYTES = 64  # on common processors
_FLOAT_BYTES = 8
_BLOCK_FLOATS = 2**24  # bounds the memory of a block of columns, at about 130 MB
_BLOCK_COLUMNS = 128  # bounds the width of a block where the rows are few
_FIRST_ROWS = 10_000  # a cheap first look, which usually shows a value that varies in its group
_ROUNDING = 1e-13  # beside columns of unit length, a smaller entry is rounding error


def csr(matrix: Any, shape: tuple[int, int] | None = None) -> Sparse:
    """A CSR matrix of floats, from any arguments that `scipy.sparse.csr_matrix` takes.

    Its indices always have 32 bits, so that each kernel compiles once.
    """
    converted = sparse.csr_matrix(matrix, shape=shape, dtype=float)
    if converted.indices.dtype != np.int32 or converted.indptr.dtype != np.int32:
        if max(converted.nnz, *converted.shape) >= _INT32_LIMIT:
            raise KSSError(
                "The design has more than 2**31 nonzero entries. Fit a part of the data."
            )
        converted.indices = converted.indices.astype(np.int32)
        converted.indptr = converted.indptr.astype(np.int32)
    return converted


def regular_rows(columns: Array, values: Array, width: int) -> Sparse:
    """An (n, width) CSR matrix with m entries in each row; `columns` and `values` are (n, m)."""
    n, m = columns.shape
    row_starts = np.arange(n + 1, dtype=np.int32 if n * m < _INT32_LIMIT else np.int64) * m
    return csr((values.ravel(), columns.ravel(), row_starts), (n, width))


def selection(places: Any, width: int) -> Sparse:
    """Rows of the identity: the (len(places), width) matrix that picks `places` from a vector."""
    columns = np.asarray(places, np.int32)[:, None]
    return regular_rows(columns, np.ones(columns.shape), width)


def group_sums(codes: Array, size: int, values: Array | None = None) -> Sparse:
    """The (size, n) matrix that adds n rows up into `size` groups, each row times its value."""
    values = np.ones(len(codes)) if values is None else values
    return regular_rows(codes[:, None], values[:, None], size).T


def renumber(codes: Array, size: int) -> tuple[Array, Array]:
    """Close the gaps in codes below `size`: each row's new code, and each new code's old one."""
    used = np.zeros(size, bool)
    used[codes] = True
    if used.all():
        return codes, np.arange(size)
    return (np.cumsum(used, dtype=np.int32) - np.int32(1)).take(codes), np.flatnonzero(used)


def aligned_zeros(*shape: int) -> Array:
    """Zeros that start a cache line, so that no row of eight floats straddles two lines."""
    count = prod(shape)
    padded = np.zeros(count + _CACHE_LINE_BYTES // _FLOAT_BYTES)
    start = (-padded.ctypes.data % _CACHE_LINE_BYTES) // _FLOAT_BYTES
    return padded[start : start + count].reshape(shape)


def scale_rows(scale: Array, values: Array) -> Array:
    """Multiply each row of `values`, (n,) or (n, m), by its entry of `scale`, (n,)."""
    return scale * values if values.ndim == 1 else scale[:, None] * values


def dot(a: Array, b: Array) -> float:
    """The inner product of two long vectors, without waking NumPy's BLAS threads."""
    return float((a * b).sum())


def row_dots(a: Array, b: Array) -> Array:
    """The inner product of each row of `a` with the same row of `b`: (n,) from two (n, m)."""
    return np.einsum("ij,ij->i", a, b)


def column_blocks(total: int, rows: int, most: int = _BLOCK_COLUMNS) -> Iterator[slice]:
    """Cut `total` columns of `rows` floats into slices of bounded memory, at most `most` wide."""
    step = int(np.clip(_BLOCK_FLOATS // max(rows, 1), 1, most))
    return (slice(start, min(start + step, total)) for start in range(0, total, step))


def random_signs(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """A (rows, columns) array of independent signs, +1 or -1, as int8."""
    bits = np.unpackbits(rng.integers(0, 256, (rows * columns + 7) // 8, dtype=np.uint8))
    return (bits[: rows * columns].view(np.int8) * 2 - 1).reshape(rows, columns)


def rademacher(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """A (rows, columns) array of independent signs, +1 or -1, as floats."""
    return random_signs(rng, rows, columns).astype(float)


def is_constant_within(values: Array, groups: Array) -> bool:
    """Whether the rows of each group all have one value. `values` and the codes are (n,)."""
    group_value = np.zeros(groups.max() + 1, values.dtype)
    for rows in (slice(_FIRST_ROWS), slice(None)):
        group_value[groups[rows]] = values[rows]
        if not np.array_equal(group_value[groups[rows]], values[rows]):
            return False
    return True


def without_rounding(matrix: Sparse) -> Sparse:
    """Drop the residue of entries that cancelled, in a matrix made from columns of unit length.

    A CSR `matrix` may be changed in place.
    """
    matrix = csr(matrix)
    matrix.data[np.abs(matrix.data) < _ROUNDING] = 0
    matrix.eliminate_zeros()
    return matrix


def positive_part(matrix: Array) -> Array:
    """A small symmetric matrix with its negative eigenvalues set to zero."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)) @ vectors.T
