"""A CSR matrix times a few dense columns, where SciPy's cost per entry exceeds the work."""

import numpy as np

from .._arrays import Array, Sparse
from .._compile import kernel

_NARROW = range(2, 9)
_unsigned = np.uint64


def times(matrix: Sparse, values: Array, transposed: bool = False) -> Array:
    if values.ndim == 1 or values.shape[1] not in _NARROW:
        return (matrix.T if transposed else matrix) @ values
    out = np.zeros((matrix.shape[transposed], values.shape[1]))
    flat = np.ascontiguousarray(values, dtype=float).ravel()
    parts = (matrix.indptr, matrix.indices, matrix.data)
    _multiply(*parts, flat, out.ravel(), values.shape[1], transposed)
    return out


@kernel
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
