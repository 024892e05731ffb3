"""A cheaper way to Z D Z, for a factor whose dense block hangs on a fringe that is nearly a forest.

R is a sparse positive semi-definite matrix, Z its generalised inverse, and the *meat* D a symmetric
matrix. Z D Z is wanted only on the *pattern*, where R and D can be nonzero. The Cholesky factor of
R has a *dense block* of m columns (in a mobility graph, the well-connected firms), and the other
columns are the *fringe*.

Differentiating the factor costs 2m³ flops. But nearly all of the factor's fill lies in the dense
block's rows, and the fringe alone has a very sparse factor. Let

    Z_f  be the inverse of R's fringe block, padded with zeros,
    Z_d  be the m x m part of Z on the dense block, which the selected inverse has whole,
    J    extend a vector on the dense block to all columns, so that R J is zero on the fringe.

With Y = J Z_d and U = Z_f D J + J (J' D Y)' / 2,

    Z = Z_f + J Z_d J'    and    Z D Z = Z_f D Z_f + U Y' + Y U'.

This module computes U Y' + Y U', and the caller adds the first term. Each of the m columns of Y and
U takes five sparse solves with the fringe, and `LANES` columns are solved at a time.

*Fill* is the entries that factoring adds, and the *selected inverse* is Z wherever the factor can
be nonzero. `Steps` are a list of assignments x[i] = Σ_j a_ij x[j] on the rows of a work array,
which `run_steps` carries out in order. `crossed_dots(u, y, i, j)` is u[i] @ y[j] + u[j] @ y[i].

A `Symbolic` is the plan of R's factor: its `dense_block` is m, and its `upper` is the pattern's
upper triangle. Costs are in flops at the speed of dgemm, the dense matrix product.
"""

from functools import reduce
from math import ceil
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kssreg._base.arrays import Array, Sparse, aligned_zeros, csr, regular_rows
from kssreg._base.jit import compiled
from kssreg._base.parallel import each_in_threads
from kssreg._base.running import bar
from kssreg._linalg.cholesky.lanes import LANES, Steps, crossed_dots, run_steps
from kssreg._linalg.cholesky.symbolic import Symbolic

# Z_d as the factor stores it: the flat selected inverse, the position in it of each of the dense
# block's panels, and their width. A panel is row-major, and has the rows from its first column on.
Panels = tuple[Array, Array, int]

_COLUMNS_PER_TASK = 12 * LANES  # of the dense block; they share one thread's work array
_STEP_COST = 11.0  # of one entry of a sparse product, in dgemm flops
_STEPS_PER_FILL = 10.0  # five solves, each forward and back through the fringe's factor
_STEPS_PER_ENTRY = 4.0  # about how often the products with R and D read an entry of the pattern
_unsigned = np.uint64  # spares an inner loop numba's test for negative indices


class _Solves(NamedTuple):
    """The sparse solves, as steps on a work array x that has `LANES` columns.

    The rows of x are a vector y, a vector u, and one row of zeros. Each vector has the fringe's
    rows first, and then the dense block's: y_d and u_d.
    """

    extend: Steps  # y = J y_d
    project: Steps  # u_d = J' D y, with the fringe's rows of u as scratch
    combine: Steps  # u = Z_f D y + J u_d
    n_fringe: int  # the number of columns in the fringe
    n_dense: int  # the number of columns in the dense block, m


def cost_through_fringe(symbolic: Symbolic, fill: int) -> float:
    """The cost in dgemm flops, if the fringe's own factor has `fill` entries under its diagonal."""
    steps_per_column = _STEPS_PER_FILL * fill + _STEPS_PER_ENTRY * symbolic.upper.nnz
    return _STEP_COST * symbolic.dense_block * steps_per_column


def through_fringe(
    upper: Sparse, entries: Array, meat: Array, fringe: Array, dense: Array, panels: Panels
) -> Array:
    """The entries of U Y' + Y U' on `upper`, the upper triangle of the pattern.

    `entries` and `meat` are R and D on `upper`. `fringe` and `dense` list columns in their order of
    elimination. A column that is in neither list is zero in Z.
    """
    matrix = _symmetric(upper, entries)
    # With no pivoting, SuperLU's factor is a Cholesky factor with the pivots taken out.
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    factor = splu(matrix[fringe][:, fringe].T, "NATURAL", **options)
    fringe = fringe[np.argsort(factor.perm_c)]
    pivot_root = np.sqrt(factor.U.diagonal())
    # So scaled, the fringe's block is T T', for a lower triangle T with ones on its diagonal.
    kept = np.append(fringe, dense)
    scale = np.append(1 / pivot_root, np.ones(len(dense)))
    pick_scaled = regular_rows(kept[:, None], scale[:, None], upper.shape[0])
    solves = _plan_solves(
        lower=sparse.diags(-1 / pivot_root) @ sparse.tril(factor.L, -1) @ sparse.diags(pivot_root),
        links=-pick_scaled[: len(fringe)] @ matrix[:, dense],
        meat=pick_scaled @ _symmetric(upper, meat) @ pick_scaled.T,
    )
    # Each entry of the pattern as (i, j), i <= j, among the kept columns. The others are -1.
    place = np.full(upper.shape[0], -1)
    place[kept] = np.arange(len(kept))
    i, j = np.repeat(place, np.diff(upper.indptr)), place[upper.indices]
    i, j = np.minimum(i, j), np.maximum(i, j)
    wanted = np.argsort(i, kind="stable")[np.count_nonzero(i < 0) :]
    i, j = i[wanted], j[wanted]
    products = np.zeros(upper.nnz)
    products[wanted] = _sum_over_columns(solves, panels, i, j) * scale[i] * scale[j]
    return products


def _symmetric(upper: Sparse, entries: Array) -> Sparse:
    """The symmetric matrix whose upper triangle has the structure `upper` and these `entries`."""
    half = csr((entries, upper.indices, upper.indptr), upper.shape)
    return half + sparse.triu(half, 1).T


def _plan_solves(lower: Sparse, links: Sparse, meat: Sparse) -> _Solves:
    """The steps of the three solves, where the fringe's block of R is T T'.

    `lower` is I - T, `links` is minus R's block of fringe by dense columns, and `meat` is D.
    """
    n_fringe, n_dense = links.shape
    lower, meat = csr(lower), csr(meat)
    # Where each part of the work array starts.
    y_fringe = 0
    y_dense = n_fringe
    u_fringe = n_fringe + n_dense
    u_dense = u_fringe + n_fringe
    zero_row = u_dense + n_dense

    # Back substitution with T', from the last row up, in those rows that it changes.
    backward = csr(lower.T + sparse.identity(n_fringe))
    backward.sort_indices()
    changed_rows = np.flatnonzero(np.diff(backward.indptr) > 1)[::-1]
    backward = backward[changed_rows]

    def assign(targets: Array, *terms: tuple[Sparse, int]) -> Steps:
        """Steps that set the rows `targets` to a sum of terms (a, start), each a @ x[start:]."""
        shape = (len(targets), zero_row + 1)
        matrix = reduce(
            add, (csr((a.data, a.indices + start, a.indptr), shape) for a, start in terms)
        )
        # An empty row would assign nothing, so it reads the row of zeros.
        is_empty = np.diff(matrix.indptr) == 0
        n_empty = is_empty.sum()
        zeros = (np.ones(n_empty), np.full(n_empty, zero_row), np.append(0, is_empty.cumsum()))
        return Steps.of(matrix + csr(zeros, shape), targets)

    def chain(*parts: Steps) -> Steps:
        return Steps(*(np.concatenate(field) for field in zip(*parts, strict=True)))

    links = csr(links)
    fringe_meat = meat[:n_fringe]
    fringe_rows = np.arange(n_fringe)
    back_y = Steps.of(backward, changed_rows)
    shift = np.uint32(u_fringe)
    back_u = Steps(row=back_y.row + shift, column=back_y.column + shift, value=back_y.value)
    # A term with `lower` reads the rows that were just assigned: that is forward substitution.
    extend = chain(assign(fringe_rows, (lower, y_fringe), (links, y_dense)), back_y)
    project = chain(
        assign(u_fringe + fringe_rows, (fringe_meat, y_fringe), (lower, u_fringe)),
        back_u,
        assign(np.arange(u_dense, zero_row), (meat[n_fringe:], y_fringe), (csr(links.T), u_fringe)),
    )
    combine = chain(
        assign(
            u_fringe + fringe_rows, (fringe_meat, y_fringe), (lower, u_fringe), (links, u_dense)
        ),
        back_u,
    )
    return _Solves(extend, project, combine, n_fringe=n_fringe, n_dense=n_dense)


def _sum_over_columns(solves: _Solves, panels: Panels, i: Array, j: Array) -> Array:
    """The entries (i, j) of U Y' + Y U', summed over the m columns of U and Y in threads.

    A column of U needs a row of J' D Y, so a first pass computes that whole matrix.
    """
    m = solves.n_dense
    spans = [(lo, min(lo + _COLUMNS_PER_TASK, m)) for lo in range(0, m, _COLUMNS_PER_TASK)]
    projected = np.empty(m * ceil(m / LANES) * LANES)  # J' D Y, in row-major blocks of m x LANES
    work_size = (2 * (solves.n_fringe + m) + 1) * LANES

    def project(span: tuple[int, int]) -> None:
        _project(span, solves, panels, projected, aligned_zeros(work_size))

    def sum_products(span: tuple[int, int]) -> Array:
        x = aligned_zeros(work_size)
        sums = np.zeros(len(i))
        _add_products(span, solves, panels, projected, x, (i, j), sums)
        return sums

    total = np.zeros(len(i))
    with bar(3 * len(spans), "Differentiating") as advance:  # the second pass counts double
        for _ in each_in_threads(project, spans):
            advance(1)
        for sums in each_in_threads(sum_products, spans):
            total += sums
            advance(2)
    return total


@compiled
def _project(
    span: tuple[int, int], solves: _Solves, panels: Panels, projected: Array, x: Array
) -> None:
    """Fill the columns of J' D Y from span[0] up to span[1] into `projected`."""
    m = solves.n_dense
    for lo in range(span[0], span[1], LANES):
        _columns_of_y(solves, panels, lo, x)
        run_steps(solves.project, x)
        u_dense, target = x[(2 * solves.n_fringe + m) * LANES :], projected[lo * m :]
        for a in range(m * LANES):
            target[a] = u_dense[a]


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
    """Add to `sums` what a `span` of columns gives to the `wanted` entries of U Y' + Y U'."""
    m, dense_start, (i, j) = solves.n_dense, solves.n_fringe * LANES, wanted
    u = x[dense_start + m * LANES :]
    for lo in range(span[0], span[1], LANES):
        count = LANES if lo + LANES < m else m - lo
        # y_d becomes columns of the identity, and u_d the same columns of (J' D Y)' / 2.
        for k in range(m):
            source = (k - k % LANES) * m + lo * LANES + k % LANES  # entry (lo, k) of J' D Y
            for c in range(count):
                at = _unsigned(dense_start + k * LANES + c)
                x[at], u[at] = k == lo + c, projected[_unsigned(source + c * LANES)] / 2
        run_steps(solves.extend, x)  # y holds columns of J
        run_steps(solves.combine, x)  # u holds columns of U
        _columns_of_y(solves, panels, lo, x)
        for a in range(len(sums)):
            sums[a] += crossed_dots(u, x, i[a], j[a])


@compiled
def _columns_of_y(solves: _Solves, panels: Panels, lo: int, x: Array) -> None:
    """Set the vector y in `x` to the `LANES` columns of Y from `lo` on; zeros beyond the last."""
    (z, offset, panel_width), m, y_dense = panels, solves.n_dense, x[solves.n_fringe * LANES :]
    count = LANES if lo + LANES < m else m - lo
    for a in range(m * LANES if count < LANES else 0):
        y_dense[a] = 0.0
    for first in range(0, lo + 1, panel_width):
        width = panel_width if first + panel_width < m else m - first
        at = offset[first // panel_width]
        if first + width <= lo:  # an earlier panel has these rows of Z_d as its columns
            for c in range(count):
                row = at + (lo + c - first) * width
                for k in range(width):
                    y_dense[_unsigned((first + k) * LANES + c)] = z[_unsigned(row + k)]
        else:  # the columns' own panel has all the rows from its first on
            for k in range(first, m):
                row = at + (k - first) * width + lo - first
                for c in range(count):
                    y_dense[_unsigned(k * LANES + c)] = z[_unsigned(row + c)]
    run_steps(solves.extend, x)
