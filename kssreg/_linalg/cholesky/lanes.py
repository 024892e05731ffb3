"""Sparse products and triangular solves on `LANES` vectors at once, in vector instructions.

The vectors are the columns, or *lanes*, of a matrix x that is stored flat and row-major; x[i] is
its row i. The sparse matrices, which come from `fringe.py`, have a few entries to a row. numba's
loop over a row of x, and its test of each row for overlap, would cost more than the arithmetic. So
the two operations here are numba intrinsics: they emit LLVM code, and only a function that numba
compiles can call them.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kssreg._base.arrays import Array, Sparse

LANES = 16  # a row is two lines of the cache. It must be a power of two, to be summed by halves
_ROW = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)
_FUSED = ("contract",)  # lets LLVM fuse a multiplication with an addition


class Steps(NamedTuple):
    """Assignments x[i] = Σ_j a_ij x[j], made one after another, as a flat list of the a_ij.

    Adjacent entries with the same `row` make one assignment. A later assignment reads what the
    earlier ones wrote, so the steps can be a triangular solve as well as a product.
    """

    row: Array  # (entries,), uint32. The row i of x that is assigned
    column: Array  # (entries,), uint32. The row j of x that is read
    value: Array  # (entries,). The factor a_ij

    @classmethod
    def of(cls, matrix: Sparse, targets: Array) -> "Steps":
        """The steps x[targets[t]] = matrix[t] @ x, for each row t of a CSR matrix in turn.

        An empty row assigns nothing. A row that reads its own target must do so in its first entry.
        """
        rows = np.repeat(targets.astype(np.uint32), np.diff(matrix.indptr))
        return cls(rows, matrix.indices.astype(np.uint32), matrix.data.astype(float))


def _row_pointer(builder: Any, data: Any, number: Any) -> Any:
    """Emit the address of a row of the flat array that starts at `data`."""
    return builder.gep(builder.bitcast(data, _ROW.as_pointer()), [number])


def _pick(builder: Any, vector: Any, positions: list[int]) -> Any:
    """Emit vector[positions]."""
    mask = ir.Constant(ir.VectorType(_INDEX, len(positions)), positions)
    return builder.shuffle_vector(vector, vector, mask)


def _broadcast(builder: Any, scalar: Any) -> Any:
    """Emit a vector that has `scalar` in every lane."""
    single = builder.insert_element(ir.VectorType(scalar.type, LANES)(None), scalar, _INDEX(0))
    return _pick(builder, single, [0] * LANES)


def _run_steps(typing_context: Any, steps: Any, x: Any) -> Any:
    """The intrinsic `run_steps(steps, x)`, which carries out `Steps` on x, in place.

    A row's sum stays in registers, and is stored after every entry, so that no branch ends a row.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows, columns, factors = (
            context.make_array(kind)(context, builder, builder.extract_value(values[0], position))
            for position, kind in enumerate(steps)
        )
        data = context.make_array(x)(context, builder, values[1]).data
        total = cgutils.alloca_once_value(builder, _ROW(None))  # _ROW(None) is a row of zeros
        last_row = cgutils.alloca_once_value(builder, cgutils.intp_t(-1))
        with cgutils.for_range(builder, rows.nitems) as loop:
            i, j, factor = (
                builder.load(builder.gep(array.data, [loop.index]))
                for array in (rows, columns, factors)
            )
            i, j = builder.zext(i, cgutils.intp_t), builder.zext(j, cgutils.intp_t)
            # x[i] = total = (total if i == last_row else 0) + factor * x[j]
            same_row = builder.icmp_signed("==", i, builder.load(last_row))
            so_far = builder.select(_broadcast(builder, same_row), builder.load(total), _ROW(None))
            source = builder.load(_row_pointer(builder, data, j), align=8)
            term = builder.fmul(_broadcast(builder, factor), source, flags=_FUSED)
            so_far = builder.fadd(so_far, term, flags=_FUSED)
            builder.store(so_far, _row_pointer(builder, data, i), align=8)
            builder.store(so_far, total)
            builder.store(i, last_row)
        return context.get_dummy_value()

    return types.void(steps, x), generate


def _crossed_dots(typing_context: Any, x: Any, y: Any, i: Any, j: Any) -> Any:
    """The intrinsic `crossed_dots(x, y, i, j)`, which is x[i] @ y[j] + x[j] @ y[i]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def load(array: int, number: int) -> Any:
            """Emit a row of an array. Both are given by their place in (x, y, i, j)."""
            data = context.make_array(signature.args[array])(context, builder, values[array]).data
            return builder.load(_row_pointer(builder, data, values[number]), align=8)

        products = (builder.fmul(load(0, a), load(1, b), flags=_FUSED) for a, b in ((2, 3), (3, 2)))
        total, width = builder.fadd(*products, flags=_FUSED), LANES
        while width := width // 2:  # add the two halves of the lanes until one lane is left
            halves = (_pick(builder, total, list(range(lo, lo + width))) for lo in (0, width))
            total = builder.fadd(*halves)
        return builder.extract_element(total, _INDEX(0))

    return types.float64(x, y, types.intp, types.intp), generate


run_steps: Any = intrinsic(_run_steps)
crossed_dots: Any = intrinsic(_crossed_dots)
