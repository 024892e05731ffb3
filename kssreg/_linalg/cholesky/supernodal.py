"""Kernels of a sparse block factorisation, its selected inverse, and the derivatives of both.

A positive semi-definite matrix is factored as R = U T U', with T block diagonal and U block lower
triangular with identities on its diagonal. Z is the generalised inverse of R. The *selected
inverse* is Z wherever U can be nonzero. A leading d marks a derivative as R moves along dR.
Leverages need the selected inverse, and sandwich covariances its derivative, dZ = -Z dR Z. A
*kernel* is a function that numba compiles.

Each matrix is one flat array of *panels*. A panel has s adjacent columns, and is row-major: the
s x s *pivot block* starts at `top`, and the r x s block of the rows below it at `below`. Subscripts
s and r stand for those columns and rows. A factored panel holds T⁻¹ on top and U below.

`structure` is (first, row_start, rows, offset, panel_of): each panel's first column; where its list
starts in `rows`; the sorted lists of the panels' rows; where each panel starts in the flat array;
and the panel of each column. A kernel with `lo` and `hi` does only the panels from lo up to hi.

`gemm((m, n, k), alpha, a, b, beta, c)` sets the m x n matrix c to alpha a b + beta c. Each matrix
is (flat array, offset, row stride), and `a` and `b` end in a flag for their transposes.
"""

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.jit import compiled
from kssreg._linalg.cholesky.blas import gemm
from kssreg._linalg.cholesky.symbolic import Structure
from kssreg._linalg.pattern import search

Scratch = tuple[Array, Array, Array, Array, Array]
_unsigned = np.uint64  # spares an inner loop numba's test for negative indices


def make_scratch(height: int, width: int) -> Scratch:
    """Flat work arrays for the kernels, for panels up to this height and width."""
    square = np.empty(width**2)  # s x s
    tall = np.empty(2 * height * width)  # r x 2s
    other_tall = np.empty(2 * height * width)
    block = np.empty(height * width)  # this and the next are for `_exchange`
    row_at = np.empty(height, np.int64)
    return square, tall, other_tall, block, row_at


@compiled
def _exchange(
    structure: Structure,
    panel: int,
    data: Array,
    x_and_start: tuple[Array, int],
    y_and_start: tuple[Array, int],
    depth: int,
    push: int,
    block: Array,
    row_at: Array,
) -> None:
    """Update or read H, the symmetric r x r part of `data` on the rows below a panel.

    If the flag `push` is 1, H -= x y'; if it is 0, x -= H y. Both x and y are r x depth, and come
    as (flat array, offset). H is spread over later panels, so it is worked on one such target panel
    at a time. `block` and `row_at` are scratch, for a target's part of H and for where its rows are
    in `data`.
    """
    first, row_start, rows, offset, panel_of = structure
    x, x_start = x_and_start
    y, y_start = y_and_start
    base = row_start[panel] + first[panel + 1] - first[panel]
    r = row_start[panel + 1] - base
    a = 0
    while a < r:
        # The target has H's columns from a up to b, with the rows from a on: an m x n block.
        target = panel_of[rows[base + a]]
        first_column, width = first[target], first[target + 1] - first[target]
        b = a
        while b < r and rows[base + b] < first_column + width:
            b += 1
        m, n = r - a, b - a
        start, end = row_start[target], row_start[target + 1]
        in_place = m == end - start  # the block is the whole target, and needs no copy
        if not in_place:
            at = start
            for i in range(m):
                wanted = rows[base + a + i]
                guess = at + wanted - rows[at]  # right at once where the rows have no gaps
                if guess >= end or rows[guess] != wanted:
                    # A binary search of the sorted `rows`, between those two places.
                    guess = search(rows, wanted, at, end - 1 if guess >= end else guess)
                at = guess
                row_at[i] = offset[target] + (at - start) * width - first_column
        h, h_at = (data, offset[target]) if in_place else (block, 0)
        x_at, y_at = x_start + a * depth, y_start + a * depth
        columns = rows[base + a : base + b]
        if push:
            beta = 1.0 if in_place else 0.0
            gemm((m, n, depth), -1.0, (x, x_at, depth, 0), (y, y_at, depth, 1), beta, (h, h_at, n))
            for i in range(0 if in_place else m):
                for j in range(n):
                    data[_unsigned(row_at[i] + columns[j])] += block[_unsigned(i * n + j)]
        else:
            for i in range(0 if in_place else m):
                for j in range(n):
                    block[_unsigned(i * n + j)] = data[_unsigned(row_at[i] + columns[j])]
            gemm((m, depth, n), -1.0, (h, h_at, n, 0), (y, y_at, depth, 0), 1.0, (x, x_at, depth))
            if m > n:  # the mirror image of the block's lower rows, which is not stored
                mirror, y_lower = (h, h_at + n * n, n, 1), (y, y_at + n * depth, depth, 0)
                gemm((n, depth, m - n), -1.0, mirror, y_lower, 1.0, (x, x_at, depth))
        a = b


@compiled
def _invert_pivot(data: Array, top: int, s: int, floor: Array, skipped: Array, out: Array) -> None:
    """Set `out`, s x s, to the inverse of the Cholesky factor of a pivot block, which is destroyed.

    A column whose pivot does not exceed its `floor` is marked in `skipped`, and gets a zero row.
    """
    for i in range(s):
        for j in range(s):
            out[i * s + j] = i == j
    for j in range(s):
        pivot = data[top + j * s + j]
        skipped[j] = not pivot > floor[j]
        scale = 0.0 if skipped[j] else pivot**-0.5
        for c in range(j + 1):
            out[j * s + c] *= scale
        for i in range(j + 1, s):
            # The factor's column j is kept in row j, where the next loop reads it contiguously.
            multiplier = data[top + j * s + i] = data[top + i * s + j] * scale
            for c in range(j + 1, i + 1):
                data[_unsigned(top + i * s + c)] -= multiplier * data[_unsigned(top + j * s + c)]
            for c in range(j + 1):
                out[_unsigned(i * s + c)] -= multiplier * out[_unsigned(j * s + c)]


@compiled
def factor(
    lo: int,
    hi: int,
    structure: Structure,
    data: Array,
    floor: Array,
    skipped: Array,
    scratch: Scratch,
) -> None:
    """Turn the panels of R's lower triangle in `data` into T⁻¹ and U, first panel first.

    A column whose pivot does not exceed its `floor` is marked in `skipped`, and is zero in both.
    """
    first, row_start, _, offset, _ = structure
    root, tall, _, block, row_at = scratch
    zero = lo - lo  # not a literal, for which numba would compile _exchange again
    for panel in range(lo, hi):
        s, top = first[panel + 1] - first[panel], offset[panel]
        r, below = row_start[panel + 1] - row_start[panel] - s, top + s * s
        # T⁻¹ = root' root
        _invert_pivot(data, top, s, floor[first[panel] :], skipped[first[panel] :], root)
        gemm((s, s, s), 1.0, (root, 0, s, 1), (root, 0, s, 0), 0.0, (data, top, s))
        if r:
            # With tall = R_rs root', the later panels lose tall tall', and U = tall root.
            gemm((r, s, s), 1.0, (data, below, s, 0), (root, 0, s, 1), 0.0, (tall, 0, s))
            _exchange(
                structure, panel, data, (tall, zero), (tall, zero), s, zero + 1, block, row_at
            )
            gemm((r, s, s), 1.0, (tall, 0, s, 0), (root, 0, s, 0), 0.0, (data, below, s))


@compiled
def invert(
    lo: int, hi: int, structure: Structure, factored: Array, z: Array, scratch: Scratch
) -> None:
    """Fill `z`, which comes as zeros, with the selected inverse, last panel first.

    This is Takahashi's recurrence: Z_rs = -Z_rr U and Z_ss = T⁻¹ - U' Z_rs.
    """
    first, row_start, _, offset, _ = structure
    _, _, _, block, row_at = scratch
    for panel in range(hi - 1, lo - 1, -1):
        s, top = first[panel + 1] - first[panel], offset[panel]
        r, below = row_start[panel + 1] - row_start[panel] - s, top + s * s
        for i in range(top, below):
            z[i] = factored[i]
        if r:
            # lo - lo is not a literal, for which numba would compile _exchange again.
            _exchange(structure, panel, z, (z, below), (factored, below), s, lo - lo, block, row_at)
            gemm((s, s, r), -1.0, (factored, below, s, 1), (z, below, s, 0), 1.0, (z, top, s))


@compiled
def factor_derivative(
    lo: int, hi: int, structure: Structure, factored: Array, d: Array, scratch: Scratch
) -> None:
    """Turn the panels of dR's lower triangle in `d` into d(T⁻¹) and dU, first panel first."""
    first, row_start, _, offset, _ = structure
    square, yu, uy, block, row_at = scratch
    zero = lo - lo  # not a literal, for which numba would compile _exchange again
    for panel in range(lo, hi):
        s, top = first[panel + 1] - first[panel], offset[panel]
        r, below = row_start[panel + 1] - row_start[panel] - s, top + s * s
        for i in range(s):
            for j in range(i):
                d[top + j * s + i] = d[top + i * s + j]
        if r:
            # With Y = dR_rs - U dR_ss / 2, the later panels lose Y U' + U Y'. That is one product,
            # 2s deep, of yu = [Y, U] and uy = [U, Y].
            gemm((r, s, s), -0.5, (factored, below, s, 0), (d, top, s, 0), 1.0, (d, below, s))
            for i in range(r):
                for j in range(s):
                    yu[2 * i * s + j] = uy[2 * i * s + s + j] = d[below + i * s + j]
                    uy[2 * i * s + j] = yu[2 * i * s + s + j] = factored[below + i * s + j]
            _exchange(structure, panel, d, (yu, zero), (uy, zero), 2 * s, zero + 1, block, row_at)
            # dU = (Y - U dR_ss / 2) T⁻¹
            gemm((r, s, s), -0.5, (factored, below, s, 0), (d, top, s, 0), 1.0, (yu, 0, 2 * s))
            gemm((r, s, s), 1.0, (yu, 0, 2 * s, 0), (factored, top, s, 0), 0.0, (d, below, s))
        # d(T⁻¹) = -T⁻¹ dR_ss T⁻¹
        gemm((s, s, s), 1.0, (d, top, s, 0), (factored, top, s, 0), 0.0, (square, 0, s))
        gemm((s, s, s), -1.0, (factored, top, s, 0), (square, 0, s, 0), 0.0, (d, top, s))


@compiled
def invert_derivative(
    lo: int, hi: int, structure: Structure, factored: Array, z: Array, d: Array, scratch: Scratch
) -> None:
    """Turn d(T⁻¹) and dU in `d` into dZ, last panel first, by the product rule on `invert`."""
    first, row_start, _, offset, _ = structure
    _, du, _, block, row_at = scratch
    zero = lo - lo  # not a literal, for which numba would compile _exchange again
    for panel in range(hi - 1, lo - 1, -1):
        s, top = first[panel + 1] - first[panel], offset[panel]
        r, below = row_start[panel + 1] - row_start[panel] - s, top + s * s
        if r:
            for i in range(r * s):
                du[i], d[below + i] = d[below + i], 0.0
            # dZ_rs = -dZ_rr U - Z_rr dU
            _exchange(structure, panel, d, (d, below), (factored, below), s, zero, block, row_at)
            _exchange(structure, panel, z, (d, below), (du, zero), s, zero, block, row_at)
            # dZ_ss = d(T⁻¹) - dU' Z_rs - U' dZ_rs
            gemm((s, s, r), -1.0, (du, 0, s, 1), (z, below, s, 0), 1.0, (d, top, s))
            gemm((s, s, r), -1.0, (factored, below, s, 1), (d, below, s, 0), 1.0, (d, top, s))


@compiled
def solve(structure: Structure, factored: Array, x: Array, p: int, work: Array) -> None:
    """Overwrite the p right-hand sides in the flat, row-major `x` with Z x.

    The panels are visited forward and then backward. `work` has room for p columns of any panel.
    """
    first, row_start, rows, offset, _ = structure
    n_panels = len(first) - 1
    for turn in range(2 * n_panels):
        forward = turn < n_panels
        panel = turn if forward else 2 * n_panels - 1 - turn
        s, top, x_at = first[panel + 1] - first[panel], offset[panel], first[panel] * p
        base, below = row_start[panel] + s, top + s * s
        r = row_start[panel + 1] - base
        if forward:
            # x_r -= U x_s and x_s = T⁻¹ x_s. T⁻¹ sits on top of U, so one product gives both.
            gemm((s + r, p, s), 1.0, (factored, top, s, 0), (x, x_at, p, 0), 0.0, (work, 0, p))
            for c in range(s * p):
                x[_unsigned(x_at + c)] = work[c]
            for i in range(r):
                row, source = rows[base + i] * p, (s + i) * p
                for c in range(p):
                    x[_unsigned(row + c)] -= work[_unsigned(source + c)]
        elif r:
            # x_s -= U' x_r
            for i in range(r):
                row = rows[base + i] * p
                for c in range(p):
                    work[_unsigned(i * p + c)] = x[_unsigned(row + c)]
            gemm((s, p, r), -1.0, (factored, below, s, 1), (work, 0, p, 0), 1.0, (x, x_at, p))
