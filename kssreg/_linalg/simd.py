"""Arithmetic on a whole row of an array at once, in the processor's vector instructions.

Many right-hand sides or random vectors advance together, each in a *lane*: a column of an array
whose rows are *lines* of the cache, of 16 single or 8 double floats. A one-dimensional array has a
single lane. A sparse product spends a few instructions on each line, and numba's own loop over the
lanes, with its tests for overlap, would cost several times as much.

`zeros`, `double_zeros`, `load`, `store`, `multiply_add` and `lane_sum` are numba intrinsics: they
emit LLVM code, and only a *kernel*, a function that numba compiles, can call them. Their values,
*vectors*, live in registers.
"""

from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from kssreg._base.arrays import Array

_LINE_BYTES = 64  # on common processors
_INDEX = ir.IntType(32)


def lanes_of(precision: Any) -> int:
    """The number of floats of this type in a line."""
    return _LINE_BYTES // np.dtype(precision).itemsize


def zero_lines(rows: int, count: int, precision: Any) -> Array:
    """Zeros with room for `count` lanes: (rows,) for one, or else whole lines, (rows, lanes)."""
    shape = (rows,) if count == 1 else (rows, lanes_of(precision))
    padded = np.zeros(prod(shape) + lanes_of(precision), precision)
    start = (-padded.ctypes.data % _LINE_BYTES) // padded.itemsize  # no row straddles two lines
    return padded[start : start + prod(shape)].reshape(shape)


def as_lines(columns: Array, precision: Any) -> Array:
    """A copy of `columns`, (rows, at most a line's lanes), laid out as by `zero_lines`."""
    rows, count = columns.shape
    lines = zero_lines(rows, count, precision)
    as_columns(lines, count)[:] = columns
    return lines


def as_columns(lines: Array, count: int) -> Array:
    """A view of the first `count` lanes, (rows, count)."""
    return lines[:, None] if lines.ndim == 1 else lines[:, :count]


def line_slices(count: int, precision: Any) -> Iterator[slice]:
    """Cut `count` columns into slices that each fit in a line."""
    step = lanes_of(precision)
    return (slice(lo, min(lo + step, count)) for lo in range(0, count, step))


class _Vector(types.Type):
    """numba's type for `count` numbers of type `dtype` in registers."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"kssreg.Vector({dtype}, {count})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _lane_count(array: Any) -> int:
    """The lanes of an array of floats, from its numba type."""
    return 1 if array.ndim == 1 else 8 * _LINE_BYTES // array.dtype.bitwidth


def _pick(builder: Any, vector: Any, positions: list[int]) -> Any:
    """Emit vector[positions]."""
    mask = ir.Constant(ir.VectorType(_INDEX, len(positions)), positions)
    return builder.shuffle_vector(vector, vector, mask)


def _convert(context: Any, builder: Any, value: Any, kind: Any, wanted: _Vector) -> Any:
    """Emit a vector, or a number in every lane, as a vector of the `wanted` type."""
    target = context.get_value_type(wanted)
    if not isinstance(kind, _Vector):
        number = context.cast(builder, value, kind, wanted.dtype)
        return _pick(
            builder, builder.insert_element(target(None), number, _INDEX(0)), [0] * wanted.count
        )
    if isinstance(kind.dtype, types.Integer):
        return builder.sitofp(value, target)
    widens = kind.dtype.bitwidth < wanted.dtype.bitwidth
    return (builder.fpext if widens else builder.fptrunc)(value, target)


def _row_pointer(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, _Vector]:
    """For the arguments (array, row, vector), emit the row's address; and give the row's type."""
    array, row, vector = signature.args
    kind = _Vector(array.dtype, vector.count)
    data = context.make_array(array)(context, builder, values[0]).data
    first_row = builder.bitcast(data, context.get_value_type(kind).as_pointer())
    return builder.gep(first_row, [context.cast(builder, values[1], row, types.intp)]), kind


def _emit_zeros(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.get_value_type(signature.return_type)(None)


def _zeros(typing_context: Any, array: Any) -> Any:
    """`zeros(array)`: a vector of zeros, with the lanes and the precision of the array."""
    return _Vector(array.dtype, _lane_count(array))(array), _emit_zeros


def _double_zeros(typing_context: Any, array: Any) -> Any:
    """`double_zeros(array)`: a vector of zeros in double precision, with the array's lanes."""
    return _Vector(types.float64, _lane_count(array))(array), _emit_zeros


def _load(typing_context: Any, array: Any, row: Any, like: Any) -> Any:
    """`load(array, row, like)`: a row of a C-ordered array, as a vector of the type of `like`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, kind = _row_pointer(context, builder, signature, values)
        return _convert(context, builder, builder.load(pointer, align=1), kind, like)

    return like(array, row, like), generate


def _store(typing_context: Any, array: Any, row: Any, vector: Any) -> Any:
    """`store(array, row, vector)`: set a row of a C-ordered array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, kind = _row_pointer(context, builder, signature, values)
        builder.store(_convert(context, builder, values[2], vector, kind), pointer, align=1)
        return context.get_dummy_value()

    return types.void(array, row, vector), generate


def _multiply_add(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """`multiply_add(a, b, c)`: a b + c in each lane, in the precision of the vector c.

    a and b are vectors or numbers.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        factors = (_convert(context, builder, values[i], signature.args[i], c) for i in (0, 1))
        fused = ("contract",)
        return builder.fadd(builder.fmul(*factors, flags=fused), values[2], flags=fused)

    return c(a, b, c), generate


def _lane_sum(typing_context: Any, vector: Any) -> Any:
    """`lane_sum(vector)`: the sum of its lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total, width = values[0], vector.count
        while width := width // 2:  # add the two halves until one lane is left
            halves = (_pick(builder, total, list(range(lo, lo + width))) for lo in (0, width))
            total = builder.fadd(*halves)
        return builder.extract_element(total, _INDEX(0))

    return vector.dtype(vector), generate


zeros: Any = intrinsic(_zeros)
double_zeros: Any = intrinsic(_double_zeros)
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
multiply_add: Any = intrinsic(_multiply_add)
lane_sum: Any = intrinsic(_lane_sum)
