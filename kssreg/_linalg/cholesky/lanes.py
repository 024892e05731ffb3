"""Sparse products on a flat array whose rows are `LANES` wide, in vector instructions.

The matrices have a few entries to a row. numba's loop over a row, and its test of each for overlap,
would cost more than the arithmetic.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kssreg._base.arrays import Array, Sparse

LANES = 16
_ROW = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)
_FUSED = ("contract",)


class Steps(NamedTuple):
    """Assignments x[i] = a[i] @ x, one row after another, as a flat list of the entries of a."""

    row: Array
    column: Array
    value: Array

    @classmethod
    def of(cls, matrix: Sparse, targets: Array) -> "Steps":
        """Empty rows assign nothing. A row that reads its own target must do so first."""
        rows = np.repeat(targets.astype(np.uint32), np.diff(matrix.indptr))
        return cls(rows, matrix.indices.astype(np.uint32), matrix.data.astype(float))


def _row(builder: Any, data: Any, number: Any) -> Any:
    return builder.gep(builder.bitcast(data, _ROW.as_pointer()), [number])


def _pick(builder: Any, vector: Any, positions: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(positions)), positions)
    return builder.shuffle_vector(vector, vector, mask)


def _take(typing_context: Any, steps: Any, x: Any) -> Any:
    """Carry out `Steps`. The sum of a row stays in registers, and no branch ends it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows, columns, factors = (
            context.make_array(kind)(context, builder, builder.extract_value(values[0], position))
            for position, kind in enumerate(steps)
        )
        data = context.make_array(x)(context, builder, values[1]).data
        total = cgutils.alloca_once_value(builder, _ROW(None))
        last = cgutils.alloca_once_value(builder, cgutils.intp_t(-1))
        with cgutils.for_range(builder, rows.nitems) as loop:
            i, j, factor = (
                builder.load(builder.gep(own.data, [loop.index]))
                for own in (rows, columns, factors)
            )
            i, j = builder.zext(i, cgutils.intp_t), builder.zext(j, cgutils.intp_t)
            goes_on = builder.icmp_signed("==", i, builder.load(last))
            so_far = builder.select(_spread(builder, goes_on), builder.load(total), _ROW(None))
            source = builder.load(_row(builder, data, j), align=8)
            term = builder.fmul(_spread(builder, factor), source, flags=_FUSED)
            so_far = builder.fadd(so_far, term, flags=_FUSED)
            builder.store(so_far, _row(builder, data, i), align=8)
            builder.store(so_far, total)
            builder.store(i, last)
        return context.get_dummy_value()

    return types.void(steps, x), generate


def _spread(builder: Any, scalar: Any) -> Any:
    single = builder.insert_element(ir.VectorType(scalar.type, LANES)(None), scalar, _INDEX(0))
    return _pick(builder, single, [0] * LANES)


def _crossed(typing_context: Any, x: Any, y: Any, i: Any, j: Any) -> Any:
    """x[i] @ y[j] + x[j] @ y[i]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def load(array: int, number: int) -> Any:
            data = context.make_array(signature.args[array])(context, builder, values[array]).data
            return builder.load(_row(builder, data, values[number]), align=8)

        products = (builder.fmul(load(0, a), load(1, b), flags=_FUSED) for a, b in ((2, 3), (3, 2)))
        total, width = builder.fadd(*products, flags=_FUSED), LANES
        while width := width // 2:
            halves = (_pick(builder, total, list(range(lo, lo + width))) for lo in (0, width))
            total = builder.fadd(*halves)
        return builder.extract_element(total, _INDEX(0))

    return types.float64(x, y, types.intp, types.intp), generate


take: Any = intrinsic(_take)
crossed: Any = intrinsic(_crossed)
