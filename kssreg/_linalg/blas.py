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
binding.add_symbol(_SYMBOL, get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


def _gemm(typing_context: Any, shape: Any, alpha: Any, a: Any, b: Any, beta: Any, c: Any) -> Any:
    """C = alpha op(A) op(B) + beta C, on row-major matrices.

    `shape` is (m, n, k): C is m x n and k is summed over. A and B are tuples
    (array, offset, row stride, transposed); C is (array, offset, row stride).
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        byte = ir.IntType(8)

        def reference(value: Any) -> Any:
            return builder.bitcast(cgutils.alloca_once_value(builder, value), byte.as_pointer())

        def member(argument: int, position: int, kind: Any) -> Any:
            value = builder.extract_value(values[argument], position)
            return context.cast(builder, value, signature.args[argument][position], kind)

        def matrix(argument: int) -> list[Any]:
            array = context.make_array(signature.args[argument][0])(
                context, builder, builder.extract_value(values[argument], 0)
            )
            start = builder.gep(array.data, [member(argument, 1, types.intp)])
            stride = reference(member(argument, 2, _INTEGER))
            return [builder.bitcast(start, byte.as_pointer()), stride]

        def transposed(argument: int) -> Any:
            flag = member(argument, 3, types.boolean)
            return reference(builder.select(flag, byte(ord("T")), byte(ord("N"))))

        m, n, k = (reference(member(0, position, _INTEGER)) for position in range(3))
        # Fortran sees the transposes, so the factors swap places.
        arguments = [transposed(3), transposed(2), n, m, k, reference(values[1])]
        arguments += [*matrix(3), *matrix(2), reference(values[4]), *matrix(5)]
        prototype = ir.FunctionType(ir.VoidType(), [byte.as_pointer()] * 13)
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, _SYMBOL), arguments)
        return context.get_dummy_value()

    return types.void(shape, types.float64, a, b, types.float64, c), generate


gemm: Any = intrinsic(_gemm)
