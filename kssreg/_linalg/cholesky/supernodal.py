"""Kernels of the block factorisation S = U D U', its selected inverse and the derivative.

A panel is row-major: its s x s pivot block, then r x s below. A factored panel holds the
inverse of the pivot block, K, and the multipliers U. `shape` comes from `Symbolic.layout`.
"""

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.jit import compiled
from kssreg._linalg.cholesky.blas import gemm
from kssreg._linalg.pattern import search

Shape = tuple[Array, ...]
_unsigned = np.uint64  # spares an inner loop numba's test for negative indices


@compiled
def _exchange(
    shape: Shape,
    node: int,
    data: Array,
    left: tuple[Array, int],
    right: tuple[Array, int],
    depth: int,
    push: int,
    block: Array,
    where: Array,
) -> None:
    """Work on M, the part of `data` whose rows and columns are the r rows below `node`.

    With `push`, M -= left right'; otherwise left -= M right. Both are r x depth.
    """
    first, row_start, rows, offset, owner = shape
    x, x0 = left
    y, y0 = right
    base = row_start[node] + first[node + 1] - first[node]
    r = row_start[node + 1] - base
    a = 0
    while a < r:
        target = owner[rows[base + a]]
        low, width = first[target], first[target + 1] - first[target]
        b = a
        while b < r and rows[base + b] < low + width:
            b += 1
        m, n = r - a, b - a
        top, end = row_start[target], row_start[target + 1]
        in_place = m == end - top
        if not in_place:
            at = top
            for i in range(m):
                wanted = rows[base + a + i]
                high = at + wanted - rows[at]  # right at once where the rows have no gaps
                if high >= end or rows[high] != wanted:
                    high = search(rows, wanted, at, end - 1 if high >= end else high)
                at = high
                where[i] = offset[target] + (at - top) * width - low
        store, s0 = (data, offset[target]) if in_place else (block, 0)
        xa, ya = x0 + a * depth, y0 + a * depth
        columns = rows[base + a : base + b]
        if push:
            keep = 1.0 if in_place else 0.0
            gemm((m, n, depth), -1.0, (x, xa, depth, 0), (y, ya, depth, 1), keep, (store, s0, n))
            for i in range(0 if in_place else m):
                for j in range(n):
                    data[_unsigned(where[i] + columns[j])] += block[_unsigned(i * n + j)]
        else:
            for i in range(0 if in_place else m):
                for j in range(n):
                    block[_unsigned(i * n + j)] = data[_unsigned(where[i] + columns[j])]
            gemm((m, depth, n), -1.0, (store, s0, n, 0), (y, ya, depth, 0), 1.0, (x, xa, depth))
            if m > n:
                lower, rest = (store, s0 + n * n, n, 1), (y, ya + n * depth, depth, 0)
                gemm((n, depth, m - n), -1.0, lower, rest, 1.0, (x, xa, depth))
        a = b


@compiled
def _invert_pivot(data: Array, at: int, s: int, floor: Array, skipped: Array, out: Array) -> None:
    """out = inverse Cholesky factor of a pivot block; pivots under `floor` give zero rows."""
    for i in range(s):
        for j in range(s):
            out[i * s + j] = i == j
    for j in range(s):
        pivot = data[at + j * s + j]
        skipped[j] = not pivot > floor[j]
        scale = 0.0 if skipped[j] else pivot**-0.5
        for c in range(j + 1):
            out[j * s + c] *= scale
        for i in range(j + 1, s):
            factor = data[at + j * s + i] = data[at + i * s + j] * scale
            for c in range(j + 1, i + 1):
                data[_unsigned(at + i * s + c)] -= factor * data[_unsigned(at + j * s + c)]
            for c in range(j + 1):
                out[_unsigned(i * s + c)] -= factor * out[_unsigned(j * s + c)]


@compiled
def factor(
    lo: int, hi: int, shape: Shape, data: Array, floor: Array, skipped: Array, scratch: Shape
) -> None:
    """Factor panels lo to hi in place."""
    first, row_start, _, offset, _ = shape
    small, tall, _, block, where = scratch
    zero = lo - lo  # not a literal, for which numba would compile _exchange again
    for node in range(lo, hi):
        s, at = first[node + 1] - first[node], offset[node]
        r, under = row_start[node + 1] - row_start[node] - s, at + s * s
        _invert_pivot(data, at, s, floor[first[node] :], skipped[first[node] :], small)
        gemm((s, s, s), 1.0, (small, 0, s, 1), (small, 0, s, 0), 0.0, (data, at, s))
        if r:
            gemm((r, s, s), 1.0, (data, under, s, 0), (small, 0, s, 1), 0.0, (tall, 0, s))
            _exchange(shape, node, data, (tall, zero), (tall, zero), s, zero + 1, block, where)
            gemm((r, s, s), 1.0, (tall, 0, s, 0), (small, 0, s, 0), 0.0, (data, under, s))


@compiled
def invert(lo: int, hi: int, shape: Shape, lu: Array, z: Array, scratch: Shape) -> None:
    """Takahashi's recurrence, last panel first: Z_rs = -Z_rr U and Z_ss = K - U' Z_rs."""
    first, row_start, _, offset, _ = shape
    _, _, _, block, where = scratch
    for node in range(hi - 1, lo - 1, -1):
        s, at = first[node + 1] - first[node], offset[node]
        r, under = row_start[node + 1] - row_start[node] - s, at + s * s
        for i in range(at, under):
            z[i] = lu[i]
        if r:
            _exchange(shape, node, z, (z, under), (lu, under), s, lo - lo, block, where)
            gemm((s, s, r), -1.0, (lu, under, s, 1), (z, under, s, 0), 1.0, (z, at, s))


@compiled
def factor_derivative(lo: int, hi: int, shape: Shape, lu: Array, d: Array, scratch: Shape) -> None:
    """Turn panels of a direction dS into the derivatives dK and dU."""
    first, row_start, _, offset, _ = shape
    small, tall, other, block, where = scratch
    zero = lo - lo
    for node in range(lo, hi):
        s, at = first[node + 1] - first[node], offset[node]
        r, under = row_start[node + 1] - row_start[node] - s, at + s * s
        for i in range(s):
            for j in range(i):
                d[at + j * s + i] = d[at + i * s + j]
        if r:
            # With W = dS_rs - U dS_ss / 2, the update is W U' + U W': one product, 2s deep.
            gemm((r, s, s), -0.5, (lu, under, s, 0), (d, at, s, 0), 1.0, (d, under, s))
            for i in range(r):
                for j in range(s):
                    tall[2 * i * s + j] = other[2 * i * s + s + j] = d[under + i * s + j]
                    other[2 * i * s + j] = tall[2 * i * s + s + j] = lu[under + i * s + j]
            _exchange(shape, node, d, (tall, zero), (other, zero), 2 * s, zero + 1, block, where)
            gemm((r, s, s), -0.5, (lu, under, s, 0), (d, at, s, 0), 1.0, (tall, 0, 2 * s))
            gemm((r, s, s), 1.0, (tall, 0, 2 * s, 0), (lu, at, s, 0), 0.0, (d, under, s))
        gemm((s, s, s), 1.0, (d, at, s, 0), (lu, at, s, 0), 0.0, (small, 0, s))
        gemm((s, s, s), -1.0, (lu, at, s, 0), (small, 0, s, 0), 0.0, (d, at, s))


@compiled
def invert_derivative(
    lo: int, hi: int, shape: Shape, lu: Array, z: Array, d: Array, scratch: Shape
) -> None:
    """Turn dK and dU into dZ in place, by the product rule on `invert`."""
    first, row_start, _, offset, _ = shape
    _, tall, _, block, where = scratch
    zero = lo - lo
    for node in range(hi - 1, lo - 1, -1):
        s, at = first[node + 1] - first[node], offset[node]
        r, under = row_start[node + 1] - row_start[node] - s, at + s * s
        if r:
            for i in range(r * s):
                tall[i], d[under + i] = d[under + i], 0.0
            _exchange(shape, node, d, (d, under), (lu, under), s, zero, block, where)
            _exchange(shape, node, z, (d, under), (tall, zero), s, zero, block, where)
            gemm((s, s, r), -1.0, (tall, 0, s, 1), (z, under, s, 0), 1.0, (d, at, s))
            gemm((s, s, r), -1.0, (lu, under, s, 1), (d, under, s, 0), 1.0, (d, at, s))


@compiled
def solve(shape: Shape, lu: Array, x: Array, p: int, work: Array) -> None:
    """Overwrite the p right-hand sides in the flat, row-major `x` with the solutions."""
    first, row_start, rows, offset, _ = shape
    nodes = len(first) - 1
    for turn in range(2 * nodes):
        forward = turn < nodes
        node = turn if forward else 2 * nodes - 1 - turn
        s, at, own = first[node + 1] - first[node], offset[node], first[node] * p
        base, under = row_start[node] + s, at + s * s
        r = row_start[node + 1] - base
        if forward:
            # K sits on top of U, so one product gives both the pivot's share and the update.
            gemm((s + r, p, s), 1.0, (lu, at, s, 0), (x, own, p, 0), 0.0, (work, 0, p))
            for c in range(s * p):
                x[_unsigned(own + c)] = work[c]
            for i in range(r):
                row, source = rows[base + i] * p, (s + i) * p
                for c in range(p):
                    x[_unsigned(row + c)] -= work[_unsigned(source + c)]
        elif r:
            for i in range(r):
                row = rows[base + i] * p
                for c in range(p):
                    work[_unsigned(i * p + c)] = x[_unsigned(row + c)]
            gemm((s, p, r), -1.0, (lu, under, s, 1), (work, 0, p, 0), 1.0, (x, own, p))
