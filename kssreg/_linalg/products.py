"""Tall matrices times a few columns, where the libraries' overhead exceeds the work."""

from typing import Any

import numpy as np

from kssreg._base.arrays import Array, Sparse
from kssreg._base.jit import compiled, compiled_vector

_NARROW = range(2, 9)
_TALL, _FEW_PRODUCTS, _CHUNK = 4096, 64, 512
_unsigned = np.uint64


def times(matrix: Sparse, values: Array, transposed: bool = False) -> Array:
    if values.ndim == 2 and values.shape[1] >= _NARROW.stop - 1:
        out = np.zeros((matrix.shape[transposed], values.shape[1]))
        assert len(values) == matrix.shape[not transposed], "the kernel checks no bounds"
        parts = (matrix.indptr, matrix.indices, matrix.data)
        _add_rows(*parts, np.ascontiguousarray(values, dtype=float), out, transposed)
        return out
    if values.ndim == 1 or values.shape[1] not in _NARROW:
        return (matrix.T if transposed else matrix) @ values
    out = np.zeros((matrix.shape[transposed], values.shape[1]))
    flat = np.ascontiguousarray(values, dtype=float).ravel()
    parts = (matrix.indptr, matrix.indices, matrix.data)
    _multiply(*parts, flat, out.ravel(), values.shape[1], transposed)
    return out


def add_transposed(matrix: Sparse, values: Array, out: Array) -> None:
    """out += matrix' values, for the leading rows of a C-ordered `out`."""
    assert out.flags.c_contiguous and len(values) == matrix.shape[0] and len(out) >= matrix.shape[1]
    _add_rows(matrix.indptr, matrix.indices, matrix.data, np.ascontiguousarray(values), out, True)


def dense_times(matrix: Array, values: Array, transposed: bool = False) -> Array:
    """NumPy's BLAS would wake threads that then spin, and slow SciPy's and ours for a while."""
    columns = values if values.ndim == 2 else values[:, None]
    if len(matrix) < _TALL or not 0 < matrix.shape[1] * columns.shape[1] <= _FEW_PRODUCTS:
        return (matrix.T if transposed else matrix) @ values
    assert len(values) == matrix.shape[not transposed], "the kernel checks no bounds"
    out = np.zeros((matrix.shape[transposed], *values.shape[1:]))
    sizes = (*matrix.shape, columns.shape[1])
    _multiply_dense(*_flat(matrix), *_flat(columns), out.ravel(), sizes, transposed)
    return out


def _flat(matrix: Array) -> tuple[Array, tuple[int, int]]:
    """The entries, uncopied if possible, and the steps from row to row and column to column."""
    if matrix.flags.f_contiguous:
        return np.asarray(matrix, float).ravel("F"), (1, len(matrix))
    return np.asarray(matrix, float).ravel(), (matrix.shape[1], 1)


@compiled
def _multiply_dense(
    a: Array, a_step: Any, x: Array, x_step: Any, out: Array, sizes: Any, transposed: bool
) -> None:
    n, p, q = sizes
    for lo in range(0, n, _CHUNK):
        hi = lo + _CHUNK if lo + _CHUNK < n else n
        for j in range(p):
            for c in range(q):
                left, right = j * a_step[1], c * x_step[1]
                if transposed:
                    total = 0.0
                    for i in range(lo, hi):
                        entry = a[_unsigned(i * a_step[0] + left)]
                        total += entry * x[_unsigned(i * x_step[0] + right)]
                    out[j * q + c] += total
                else:
                    factor = x[j * x_step[0] + right]
                    for i in range(lo, hi):
                        out[_unsigned(i * q + c)] += factor * a[_unsigned(i * a_step[0] + left)]


@compiled
def _multiply(
    start: Array, column: Array, value: Array, x: Array, out: Array, p: int, transposed: bool
) -> None:
    for row in range(len(start) - 1):
        lo, hi = _unsigned(start[row]), _unsigned(start[row + 1])
        for c in range(p):
            own = _unsigned(row * p + c)
            if transposed:
                for a in range(lo, hi):
                    out[_unsigned(column[a] * p + c)] += value[a] * x[own]
            else:
                total = 0.0
                for a in range(lo, hi):
                    total += value[a] * x[_unsigned(column[a] * p + c)]
                out[own] = total


@compiled_vector
def _add_rows(
    start: Array, column: Array, value: Array, x: Array, out: Array, transposed: bool
) -> None:
    for row in range(_unsigned(len(start) - 1)):
        for a in range(_unsigned(start[row]), _unsigned(start[row + 1])):
            other, factor = _unsigned(column[a]), value[a]
            target, source = (out[other], x[row]) if transposed else (out[row], x[other])
            for c in range(len(source)):
                target[c] += factor * source[c]
