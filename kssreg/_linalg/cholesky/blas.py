"""SciPy's dgemm, the dense matrix product of BLAS, for numba kernels that are cached on disk.

`gemm` works on slices of flat arrays, which is how the Cholesky factor is stored. It is a numba
intrinsic: it emits LLVM code, and only a *kernel*, a function that numba compiles, can call it.
A, B and C are BLAS's names for the two factors and the product, and op(A) is A or its transpose.
"""

import sys
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

# A named symbol, unlike a ctypes pointer, survives in numba's disk cache.
_SYMBOL = "kssreg_dgemm"
_N_DGEMM_ARGUMENTS = 13  # all passed by reference
# SciPy's BLAS takes integers of 32 or 64 bits, by reference. Where the low half comes first, one of
# 64 bits serves both.
_INTEGER = types.int64 if sys.byteorder == "little" else types.int32

_ONE_THREAD = 2**18  # multiplications up to which OpenBLAS stays on one thread
_WORTH_THREADS = 2**25  # multiplications from which its threads gain more than they cost
_TILE_COLUMNS = 64  # the width of a tile; its height follows from `_ONE_THREAD`

# The places of `gemm`'s arguments, and of the members of a matrix's tuple.
_SHAPE, _ALPHA, _A, _B, _BETA, _C = range(6)
_ARRAY, _OFFSET, _STRIDE, _TRANSPOSED = range(4)

binding.add_symbol(_SYMBOL, get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


def _tile(m: int, n: int, k: int) -> tuple[int, int]:
    """The most rows and columns of C, which is m x n, that one call of dgemm should compute.

    A product of medium size gains less from BLAS's threads than their spinning afterwards costs
    ours, so it goes in tiles too small to wake them. Any other product is a single tile.
    """
    if not _ONE_THREAD < m * n * k < _WORTH_THREADS:
        return m + 1, n + 1
    columns = n if n < _TILE_COLUMNS else _TILE_COLUMNS
    return _ONE_THREAD // (columns * k) + 1, columns


def _gemm(typing_context: Any, shape: Any, alpha: Any, a: Any, b: Any, beta: Any, c: Any) -> Any:
    """The intrinsic `gemm`, which sets C = alpha op(A) op(B) + beta C, on row-major matrices.

    `shape` is (m, n, k): C is m x n and k is summed over. A and B are tuples
    (array, offset, row stride, transposed); C is (array, offset, row stride).
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        byte = ir.IntType(8)

        def reference(value: Any) -> Any:
            """A pointer to a copy of `value`, as Fortran takes every argument."""
            return builder.bitcast(cgutils.alloca_once_value(builder, value), byte.as_pointer())

        def integer(value: Any) -> Any:
            """A pointer to `value` as an integer of BLAS."""
            return reference(context.cast(builder, value, types.intp, _INTEGER))

        def member(argument: int, position: int, kind: Any = types.intp) -> Any:
            """A member of an argument that is a tuple, cast to `kind`."""
            value = builder.extract_value(values[argument], position)
            return context.cast(builder, value, signature.args[argument][position], kind)

        def matrix(argument: int, row: Any, column: Any) -> list[Any]:
            """Pointers to an entry of op(A), op(B) or C, and to that matrix's stride."""
            array = context.make_array(signature.args[argument][_ARRAY])(
                context, builder, builder.extract_value(values[argument], _ARRAY)
            )
            if argument != _C:
                flag = member(argument, _TRANSPOSED, types.boolean)
                row, column = builder.select(flag, column, row), builder.select(flag, row, column)
            stride = member(argument, _STRIDE)
            start = builder.add(
                builder.add(member(argument, _OFFSET), column), builder.mul(row, stride)
            )
            entry = builder.gep(array.data, [start])
            return [builder.bitcast(entry, byte.as_pointer()), integer(stride)]

        def transposed(argument: int) -> Any:
            """A pointer to BLAS's letter for whether A or B is transposed."""
            flag = member(argument, _TRANSPOSED, types.boolean)
            return reference(builder.select(flag, byte(ord("T")), byte(ord("N"))))

        def extent(size: Any, start: Any, most: Any) -> Any:
            """A pointer to min(size - start, most): a tile's extent, cut off at the edge of C."""
            to_edge = builder.sub(size, start)
            return integer(builder.select(builder.icmp_signed("<", to_edge, most), to_edge, most))

        m, n, k = (member(_SHAPE, position) for position in range(3))
        tile_signature = types.UniTuple(types.intp, 2)(types.intp, types.intp, types.intp)
        tile = context.compile_internal(builder, _tile, tile_signature, [m, n, k])
        (height, width), zero = cgutils.unpack_tuple(builder, tile), cgutils.intp_t(0)
        prototype = ir.FunctionType(ir.VoidType(), [byte.as_pointer()] * _N_DGEMM_ARGUMENTS)
        function = cgutils.get_or_insert_function(builder.module, prototype, _SYMBOL)
        with (
            cgutils.for_range_slice(builder, zero, m, height) as (i, _),
            cgutils.for_range_slice(builder, zero, n, width) as (j, _),
        ):
            # Fortran sees the transposes, so the factors swap places.
            arguments = [transposed(_B), transposed(_A), extent(n, j, width), extent(m, i, height)]
            arguments += [integer(k), reference(values[_ALPHA]), *matrix(_B, zero, j)]
            arguments += [*matrix(_A, i, zero), reference(values[_BETA]), *matrix(_C, i, j)]
            builder.call(function, arguments)
        return context.get_dummy_value()

    return types.void(shape, types.float64, a, b, types.float64, c), generate


gemm: Any = intrinsic(_gemm)
