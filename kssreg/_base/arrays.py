"""Aliases and small helpers for dense and sparse arrays."""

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


def csr(matrix: Any, shape: tuple[int, int] | None = None) -> Sparse:
    """A CSR matrix with 32-bit indices, so that each kernel compiles once."""
    out = sparse.csr_matrix(matrix, shape=shape, dtype=float)
    if out.indices.dtype != np.int32 or out.indptr.dtype != np.int32:
        if max(out.nnz, *out.shape) >= 2**31:
            raise KSSError(
                "The design has more than 2**31 nonzero entries. Fit a part of the data."
            )
        out.indices, out.indptr = out.indices.astype(np.int32), out.indptr.astype(np.int32)
    return out


def regular_rows(columns: Array, values: Array, width: int) -> Sparse:
    """A CSR matrix with equally many entries in each row, given as two n x m arrays."""
    n, m = columns.shape
    pointer = np.arange(n + 1, dtype=np.int32 if n * m < 2**31 else np.int64) * m
    return csr((values.ravel(), columns.ravel(), pointer), (n, width))


def selection(places: Any, width: int) -> Sparse:
    """Rows of the identity: the matrix that picks `places` out of `width` values."""
    columns = np.asarray(places, np.int32)[:, None]
    return regular_rows(columns, np.ones(columns.shape), width)


def group_sums(codes: Array, size: int, values: Array | None = None) -> Sparse:
    """The size x n matrix that adds rows up by group, each times its value."""
    values = np.ones(len(codes)) if values is None else values
    return regular_rows(codes[:, None], values[:, None], size).T


def renumber(codes: Array, size: int) -> tuple[Array, Array]:
    """Codes without gaps, and the old code of each new one."""
    used = np.zeros(size, bool)
    used[codes] = True
    if used.all():
        return codes, np.arange(size)
    return (np.cumsum(used, dtype=np.int32) - np.int32(1)).take(codes), np.flatnonzero(used)


def aligned_zeros(*shape: int) -> Array:
    """Zeros that start a line of the cache, so that no row of eight straddles two."""
    room = np.zeros(prod(shape) + 8)
    return room[-room.ctypes.data % 64 // 8 :][: prod(shape)].reshape(shape)


def scale_rows(scale: Array, values: Array) -> Array:
    """Multiply a vector, or each column of a matrix, by `scale`."""
    return scale * values if values.ndim == 1 else scale[:, None] * values


def dot(a: Array, b: Array) -> float:
    """The inner product of two long vectors, without waking NumPy's BLAS threads."""
    return float((a * b).sum())


def row_dots(a: Array, b: Array) -> Array:
    """The inner product of each row of `a` with that row of `b`."""
    return np.einsum("ij,ij->i", a, b)


def column_blocks(total: int, rows: int, most: int = 128) -> Iterator[slice]:
    """Cut `total` columns into blocks that each take about 130 MB at this many rows."""
    step = int(np.clip(2**24 // max(rows, 1), 1, most))
    return (slice(start, min(start + step, total)) for start in range(0, total, step))


def random_signs(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """Independent random signs, a byte each."""
    bits = np.unpackbits(rng.integers(0, 256, (rows * columns + 7) // 8, dtype=np.uint8))
    return (bits[: rows * columns].view(np.int8) * 2 - 1).reshape(rows, columns)


def rademacher(rng: np.random.Generator, rows: int, columns: int) -> Array:
    return random_signs(rng, rows, columns).astype(float)


def is_constant_within(values: Array, groups: Array) -> bool:
    """Whether each group has a single value."""
    seen = np.zeros(groups.max() + 1, values.dtype)
    for rows in (slice(10_000), slice(None)):  # the first rows usually settle it
        seen[groups[rows]] = values[rows]
        if not np.array_equal(seen[groups[rows]], values[rows]):
            return False
    return True


def without_rounding(matrix: Sparse) -> Sparse:
    """Drop what is left of entries that cancelled, in a matrix of columns of unit length."""
    matrix = csr(matrix)
    matrix.data[np.abs(matrix.data) < 1e-13] = 0
    matrix.eliminate_zeros()
    return matrix
