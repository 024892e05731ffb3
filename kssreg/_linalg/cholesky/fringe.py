"""Z D Z on the pattern, where a dense core hangs on a fringe that is nearly a forest.

Differentiating the factor costs 2m³ flops for a core of m columns. But nearly all of the factor's
fill lies in the core's rows, and the fringe alone has a very sparse factor. Let F be the inverse of
the fringe's block, padded with zeros, and H extend a vector on the core so that R H is zero on the
fringe. With C for the core's block of Z, and Y = H C,

    Z = F + H C H'    and    Z D Z = F D F + W Y' + Y W',    where W = F D H + H (H' D Y)' / 2.

Each column of Y and W takes some sparse solves, so all but F D F costs m times the entries of R.
"""

from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kssreg._base.arrays import Array, Sparse, aligned_zeros, csr, regular_rows
from kssreg._base.jit import compiled
from kssreg._base.parallel import each_in_threads
from kssreg._base.running import bar
from kssreg._linalg.cholesky.lanes import LANES, Steps, crossed, take
from kssreg._linalg.cholesky.symbolic import Symbolic

Panels = tuple[Array, Array, int]  # the selected inverse; the core's panels' starts, and width
_TASK = 12 * LANES  # columns of the core that a thread takes at a time
_STEP_COST = 11.0  # of one entry of a sparse product, in dgemm flops
_unsigned = np.uint64  # spares an inner loop numba's test for negative indices


class _Solves(NamedTuple):
    """Steps on two vectors, y above w. Each has its `fringe` rows first, and then the `core`."""

    extend: Steps  # y = H y, from its core
    project: Steps  # the core of w = H' D y
    combine: Steps  # w = F D y + H w, from its core
    fringe: int
    core: int


def cost_through_fringe(symbolic: Symbolic, fill: int) -> float:
    """In dgemm flops, if the fringe's own factor has `fill` entries under its diagonal."""
    return _STEP_COST * symbolic.dense_block * (10.0 * fill + 4.0 * symbolic.upper.nnz)


def through_fringe(
    upper: Sparse, entries: Array, direction: Array, fringe: Array, core: Array, panels: Panels
) -> Array:
    """W Y' + Y W' on the pattern of `upper`, where R has these `entries`.

    `fringe` and `core` list columns in the order of elimination; any others are zero in Z.
    """
    whole = _symmetric(upper, entries)
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    factor = splu(whole[fringe][:, fringe].T, "NATURAL", **options)
    fringe, root = fringe[np.argsort(factor.perm_c)], np.sqrt(factor.U.diagonal())
    # So scaled, the fringe's block is L L', with ones on the diagonal of L.
    kept, scale = np.append(fringe, core), np.append(1 / root, np.ones(len(core)))
    pick = regular_rows(kept[:, None], scale[:, None], upper.shape[0])
    solves = _solves(
        sparse.diags(-1 / root) @ sparse.tril(factor.L, -1) @ sparse.diags(root),
        -pick[: len(fringe)] @ whole[:, core],
        pick @ _symmetric(upper, direction) @ pick.T,
    )
    place = np.full(upper.shape[0], -1)
    place[kept] = np.arange(len(kept))
    i, j = np.repeat(place, np.diff(upper.indptr)), place[upper.indices]
    i, j = np.minimum(i, j), np.maximum(i, j)
    wanted = np.argsort(i, kind="stable")[np.count_nonzero(i < 0) :]
    i, j, out = i[wanted], j[wanted], np.zeros(upper.nnz)
    out[wanted] = _sum_over_core(solves, panels, i, j) * scale[i] * scale[j]
    return out


def _symmetric(upper: Sparse, entries: Array) -> Sparse:
    half = csr((entries, upper.indices, upper.indptr), upper.shape)
    return half + sparse.triu(half, 1).T


def _solves(lower: Sparse, links: Sparse, meat: Sparse) -> _Solves:
    """`lower` is I - L, `links` minus the block of fringe by core, and `meat` is D."""
    size, core = links.shape
    rows, lower, meat = size + core, csr(lower), csr(meat)
    ahead = np.arange(size)
    above = csr(lower.T + sparse.identity(size))
    above.sort_indices()
    back = np.flatnonzero(np.diff(above.indptr) > 1)[::-1]
    above = above[back]

    def steps(targets: Array, *parts: tuple[Sparse, int]) -> Steps:
        """Each part reads the rows from some offset on. The row after w stays zero."""
        shape = (len(targets), 2 * rows + 1)
        matrix = reduce(add, (csr((a.data, a.indices + at, a.indptr), shape) for a, at in parts))
        empty = np.diff(matrix.indptr) == 0
        zeros = (np.ones(empty.sum()), np.full(empty.sum(), 2 * rows), np.append(0, empty.cumsum()))
        return Steps.of(matrix + csr(zeros, shape), targets)

    def joined(*parts: Steps) -> Steps:
        return Steps(*(np.concatenate(own) for own in zip(*parts, strict=True)))

    links, top = csr(links), meat[:size]
    back_y = Steps.of(above, back)
    back_w = Steps(back_y.row + np.uint32(rows), back_y.column + np.uint32(rows), back_y.value)
    return _Solves(
        extend=joined(steps(ahead, (lower, 0), (links, size)), back_y),
        project=joined(
            steps(rows + ahead, (top, 0), (lower, rows)),
            back_w,
            steps(np.arange(rows + size, 2 * rows), (meat[size:], 0), (csr(links.T), rows)),
        ),
        combine=joined(steps(rows + ahead, (top, 0), (lower, rows), (links, rows + size)), back_w),
        fringe=size,
        core=core,
    )


def _sum_over_core(solves: _Solves, panels: Panels, i: Array, j: Array) -> Array:
    m = solves.core
    starts = range(0, m, _TASK)
    projected = np.empty(m * -(-m // LANES) * LANES)  # H' D Y, in blocks of columns

    def run(is_second: bool, lo: int) -> Array:
        span, x = (lo, min(lo + _TASK, m)), aligned_zeros((2 * (solves.fringe + m) + 1) * LANES)
        sums = np.zeros(len(i) * is_second)
        if is_second:
            _add_products(span, solves, panels, projected, x, (i, j), sums)
        else:
            _project(span, solves, panels, projected, x)
        return sums

    total = np.zeros(len(i))
    with bar(3 * len(starts), "Differentiating") as advance:
        for _ in each_in_threads(partial(run, False), starts):
            advance(1)
        for sums in each_in_threads(partial(run, True), starts):
            total += sums
            advance(2)
    return total


@compiled
def _project(
    span: tuple[int, int], solves: _Solves, panels: Panels, projected: Array, x: Array
) -> None:
    """Some columns of H' D Y."""
    m = solves.core
    for lo in range(span[0], span[1], LANES):
        _columns_of_y(solves, panels, lo, x)
        take(solves.project, x)
        source, target = x[(2 * solves.fringe + m) * LANES :], projected[lo * m :]
        for a in range(m * LANES):
            target[a] = source[a]


@compiled
def _add_products(
    span: tuple[int, int],
    solves: _Solves,
    panels: Panels,
    projected: Array,
    x: Array,
    wanted: tuple[Array, Array],
    sums: Array,
) -> None:
    """What some columns of W and Y add to W Y' + Y W'."""
    m, top, (i, j) = solves.core, solves.fringe * LANES, wanted
    w = x[top + m * LANES :]
    for lo in range(span[0], span[1], LANES):
        count = LANES if lo + LANES < m else m - lo
        for k in range(m):
            row = (k - k % LANES) * m + lo * LANES + k % LANES
            for c in range(count):
                at = _unsigned(top + k * LANES + c)
                x[at], w[at] = k == lo + c, projected[_unsigned(row + c * LANES)] / 2
        take(solves.extend, x)
        take(solves.combine, x)
        _columns_of_y(solves, panels, lo, x)
        for a in range(len(sums)):
            sums[a] += crossed(w, x, i[a], j[a])


@compiled
def _columns_of_y(solves: _Solves, panels: Panels, lo: int, x: Array) -> None:
    """A panel holds the rows from its own first on; those above are in the earlier panels."""
    (z, offset, panel), m, y = panels, solves.core, x[solves.fringe * LANES :]
    count = LANES if lo + LANES < m else m - lo
    for a in range(m * LANES if count < LANES else 0):
        y[a] = 0.0
    for first in range(0, lo + 1, panel):
        width, at = panel if first + panel < m else m - first, offset[first // panel]
        if first + width <= lo:
            for c in range(count):
                row = at + (lo + c - first) * width
                for k in range(width):
                    y[_unsigned((first + k) * LANES + c)] = z[_unsigned(row + k)]
        else:
            for k in range(first, m):
                row = at + (k - first) * width + lo - first
                for c in range(count):
                    y[_unsigned(k * LANES + c)] = z[_unsigned(row + c)]
    take(solves.extend, x)
