"""SciPy's dgemm, callable on pieces of flat arrays from cached numba kernels."""

import sys
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

# A named symbol, unlike a ctypes pointer, survives in numba's disk cache.
_SYMBOL = "kssreg_dgemm"
# SciPy's BLAS takes integers of 32 or 64 bits, by reference. Where the low half comes first, one of
# 64 bits serves both.
_INTEGER = types.int64 if sys.byteorder == "little" else types.int32
_ONE_THREAD, _WORTH_THREADS = 2**18, 2**25  # multiplications; the first is OpenBLAS's limit
binding.add_symbol(_SYMBOL, get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


def _tile(m: int, n: int, k: int) -> tuple[int, int]:
    """The rows and columns of C for each call. A middling product gains less from BLAS threads
    than their spinning afterwards costs ours, so it goes in pieces too small to wake them."""
    if not _ONE_THREAD < m * n * k < _WORTH_THREADS:
        return m + 1, n + 1
    wide = n if n < 64 else 64
    return _ONE_THREAD // (wide * k) + 1, wide


def _gemm(typing_context: Any, shape: Any, alpha: Any, a: Any, b: Any, beta: Any, c: Any) -> Any:
    """C = alpha op(A) op(B) + beta C, on row-major matrices.

    `shape` is (m, n, k): C is m x n and k is summed over. A and B are tuples
    (array, offset, row stride, transposed); C is (array, offset, row stride).
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        byte = ir.IntType(8)

        def reference(value: Any) -> Any:
            return builder.bitcast(cgutils.alloca_once_value(builder, value), byte.as_pointer())

        def integer(value: Any) -> Any:
            return reference(context.cast(builder, value, types.intp, _INTEGER))

        def member(argument: int, position: int, kind: Any = types.intp) -> Any:
            value = builder.extract_value(values[argument], position)
            return context.cast(builder, value, signature.args[argument][position], kind)

        def matrix(argument: int, row: Any, column: Any) -> list[Any]:
            """From an entry of op(A), op(B) or C on."""
            array = context.make_array(signature.args[argument][0])(
                context, builder, builder.extract_value(values[argument], 0)
            )
            if argument != 5:
                flag = member(argument, 3, types.boolean)
                row, column = builder.select(flag, column, row), builder.select(flag, row, column)
            stride = member(argument, 2)
            start = builder.add(builder.add(member(argument, 1), column), builder.mul(row, stride))
            entry = builder.gep(array.data, [start])
            return [builder.bitcast(entry, byte.as_pointer()), integer(stride)]

        def transposed(argument: int) -> Any:
            flag = member(argument, 3, types.boolean)
            return reference(builder.select(flag, byte(ord("T")), byte(ord("N"))))

        def left(size: Any, done: Any, most: Any) -> Any:
            rest = builder.sub(size, done)
            return integer(builder.select(builder.icmp_signed("<", rest, most), rest, most))

        m, n, k = (member(0, position) for position in range(3))
        sizes = types.UniTuple(types.intp, 2)(types.intp, types.intp, types.intp)
        tile = context.compile_internal(builder, _tile, sizes, [m, n, k])
        (high, wide), zero = cgutils.unpack_tuple(builder, tile), cgutils.intp_t(0)
        prototype = ir.FunctionType(ir.VoidType(), [byte.as_pointer()] * 13)
        function = cgutils.get_or_insert_function(builder.module, prototype, _SYMBOL)
        with (
            cgutils.for_range_slice(builder, zero, m, high) as (i, _),
            cgutils.for_range_slice(builder, zero, n, wide) as (j, _),
        ):
            # Fortran sees the transposes, so the factors swap places.
            arguments = [transposed(3), transposed(2), left(n, j, wide), left(m, i, high)]
            arguments += [integer(k), reference(values[1]), *matrix(3, zero, j)]
            arguments += [*matrix(2, i, zero), reference(values[4]), *matrix(5, i, j)]
            builder.call(function, arguments)
        return context.get_dummy_value()

    return types.void(shape, types.float64, a, b, types.float64, c), generate


gemm: Any = intrinsic(_gemm)
