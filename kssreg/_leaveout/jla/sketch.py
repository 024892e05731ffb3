"""The work on a batch of random projections: all that a thread or remote process receives and runs.

The largest block of regressors, usually the workers, is *eliminated* in closed form. F is the
*remaining* sparse columns, usually the firms, less their projection on that block. R = F'F is the
Schur complement, Z its inverse, and F Z F' the only part of the hat matrix P that is costly. M is
I - P for these sparse columns. W holds a few leading directions of Z, with W'RW = I, so that
Z = WW' + Z*. The first part is exact; Z*, and with it P* = F Z* F', is estimated.

This is the Johnson-Lindenstrauss approximation of KSS, section 1.2 and Algorithm 3, but the paper
projects all of P. A *draw* is one random vector r, and a *batch* a seeded group of draws. A *unit*
is the row or cluster that is left out at a time, and `blocks` are the units' diagonal blocks of a
matrix, in one flat array.

F is never formed, as a worker with k firms would give it k² entries. With X the sparse columns and
E the *coupling* of the eliminated ones to the remaining ones, F = X T for T = [-E; I]. Draws are
worked on a *line* at a time: as many as fill a line of the cache, one in each *lane*.

An array of *lines* is (rows, lanes). In the compiled loops, `load(a, i, like)` is row i of `a`,
all lanes at once, in the precision of `like`; `store` writes such a row; and
`multiply_add(a, b, c)` is a b + c in each lane. `layout.first[-1]` is the number of rows in all
units' blocks, and `layout.outer(a, b)` the blocks of the symmetric part of a b'. A *meat* is the
middle of a sandwich Z D Z. A graph of firms is *well connected* if it has no *bottleneck*, a group
of firms that few movers join to the others.

A `LinkedMatrix` is a symmetric matrix on the remaining columns that is applied by `@`; its `order`
has an entry for each column. `LowRank.of(u, v)` is the symmetric part of uv', kept as factors.
`layout.owner` is the unit of each row of the blocks, `rank` is each block's size, and `is_diagonal`
says that none exceeds 1 x 1.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from kssreg._base.arrays import Array, Sparse, column_blocks, random_signs, row_dots
from kssreg._base.jit import compiled
from kssreg._base.parallel import in_threads
from kssreg._linalg.block_diagonal import BlockLayout
from kssreg._linalg.conjugate_gradients import ROUGH_TOLERANCE, ConjugateGradients
from kssreg._linalg.linked_matrix import LinkedMatrix, multiply_lines
from kssreg._linalg.low_rank import LowRank
from kssreg._linalg.pattern import CsrArrays, csr_arrays
from kssreg._linalg.products import times
from kssreg._linalg.simd import lane_sum, lanes_of, load, multiply_add, store, zero_lines, zeros
from kssreg._linalg.solver import Solver, is_well_connected

Batch = tuple[int, int]  # the batch's number, which seeds it; and how many draws it has

# Each use of the seed has a random stream of its own, so that they are independent.
_DIRECTION_STREAM = 0
_LEVERAGE_STREAM = 1
_TRACE_STREAM = 2

_ROWS_PER_TASK = 2**18  # enough to be worth handing to a thread
_PIECE = 8  # a batch is drawn so many at a time, which fit in a line of either precision
# The residual of the traces' solves on a well-connected graph. The leverages' stay tighter, as
# they must show which units cannot be left out.
_LOOSE_TOLERANCE = 3e-4
_unsigned = np.uint64  # spares an inner loop numba's test for negative indices
_POWER_STEPS = 2  # few will do, as any W leaves the estimates unbiased
_POWER_TOLERANCE = 1e-3  # of the solves in those steps, loose for the same reason
_DEPENDENT = 1e-9  # of the largest eigenvalue of W'RW: a direction under this repeats the others


@dataclass(frozen=True)
class Sketch:
    """The part of a design that the draws need.

    Attributes
    ----------
    solver : Solver
        Multiplies by Z.
    x : (rows, eliminated columns in use + remaining columns) sparse matrix
        X. Its rows are the basis vectors of the units that need draws. Any rows beyond `layout`
        belong to levels that lie within one cluster, and only complete R.
    coupling : (eliminated columns in use, remaining columns) sparse matrix
        E.
    layout : BlockLayout
        The size and place of each unit's block.
    seed : int
        The seed of all draws.
    directions : (remaining columns, directions) array
        W. Its columns are orthogonal.
    """

    solver: Solver
    x: Sparse
    coupling: Sparse
    layout: BlockLayout
    seed: int
    directions: Array

    @property
    def precision(self) -> Any:
        """The type of float of the draws: single, unless bottlenecks could magnify its rounding."""
        return np.float32 if is_well_connected(self.solver) else np.float64

    def _image(self, columns: Array) -> Array:
        """F times `columns`, (remaining columns, any), on the units' rows."""
        coefficients = np.vstack([times(self.coupling, -columns), columns])
        return times(self.x, coefficients)[: self.layout.first[-1]]

    def along_directions(self, power: int = 1) -> Array:
        """The blocks of F (WW')^power F'."""
        lengths = np.sqrt(row_dots(self.directions.T, self.directions.T))
        blocks = np.zeros(self.layout.size)
        for columns in column_blocks(len(lengths), self.x.shape[0], _PIECE):
            image = self._image(self.directions[:, columns] * lengths[columns] ** (power - 1))
            blocks += self.layout.outer(image, image)
        return blocks

    def exact_rows(self, rows: Array) -> tuple[Array, Array]:
        """Some rows of the blocks of F Z F', at one solve each: places in `blocks`, and values."""
        layout = self.layout
        units = layout.owner[rows]
        solved = self.solver.solve(self._rows_of_f(rows).toarray().T)
        rank = layout.rank[units]
        # For each value: which of `rows` it is in, and its column among the rows of that unit.
        which = np.repeat(np.arange(len(rows)), rank)
        columns = np.arange(len(which)) + (layout.first[units] - np.cumsum(rank) + rank)[which]
        used, place = np.unique(columns, return_inverse=True)
        return layout.position(rows[which], columns), (self._rows_of_f(used) @ solved)[place, which]

    def _rows_of_f(self, rows: Array) -> Sparse:
        x, n_eliminated = self.x[rows], self.coupling.shape[0]
        return x[:, n_eliminated:] - x[:, :n_eliminated] @ self.coupling

    def _lines(self, rows: int) -> Array:
        """Zeros, (rows, lanes)."""
        return zero_lines(rows, lanes_of(self.precision), self.precision)

    def _draws(
        self, stream: int, batches: Sequence[Batch], signs: bool
    ) -> Iterator[tuple[Array, Array]]:
        """Yield lines of draws, (rows, lanes), of signs or normals; and the lanes of each batch.

        The latter is (batches, lanes), with ones in the lanes that hold the batch's draws. Small
        batches come together, so that they share a solve. Spare lanes come last, and are zero.
        """
        n_rows, lanes = self.x.shape[0], lanes_of(self.precision)

        def empty() -> tuple[Array, Array]:
            draws = np.zeros((n_rows, lanes), np.int8) if signs else self._lines(n_rows)
            return draws, self._lines(len(batches))

        (draws, in_batch), used = empty(), 0
        for index, (number, count) in enumerate(batches):
            rng = np.random.default_rng([self.seed, stream, number])
            for width in np.diff([*range(0, count, _PIECE), count]):
                if used + width > lanes:
                    yield draws, in_batch
                    (draws, in_batch), used = empty(), 0
                piece = draws[:, used : used + width]
                if signs:  # copied a row at a time, as one item, which is several times as fast
                    piece.view(f"V{width}")[:] = random_signs(rng, n_rows, width).view(f"V{width}")
                else:
                    piece[:] = rng.standard_normal((n_rows, width))
                in_batch[index, used : used + width] = 1
                used += width
        yield draws, in_batch

    def _reduced_sums(self, draws: Array) -> tuple[Array, Array]:
        """X' draws, whose eliminated part is the draws' fit on that block; and F' draws."""
        sums = self._lines(self.x.shape[1])
        _add_transposed(csr_arrays(self.x), draws, sums)
        return sums, self._reduce(sums)

    def _reduce(self, sums: Array) -> Array:
        """T' times the lines `sums`."""
        n_eliminated, n_remaining = self.coupling.shape
        reduced = self._lines(n_remaining)
        _add_transposed(csr_arrays(self.coupling), sums, reduced)
        return np.subtract(sums[n_eliminated:], reduced, out=reduced)

    def _lift(self, solved: Array) -> Array:
        """T times `solved`, (remaining columns, lanes), as lines."""
        n_eliminated = self.coupling.shape[0]
        lifted = self._lines(self.x.shape[1])
        eliminated, remaining = lifted[:n_eliminated], lifted[n_eliminated:]
        np.negative(solved, out=remaining)
        multiply_lines(csr_arrays(self.coupling), remaining, eliminated)
        np.negative(remaining, out=remaining)
        return lifted

    def _exact_times(self, right: Array) -> Array:
        """WW' times `right`."""
        return self.directions @ (self.directions.T @ right)

    def leverage_batches(self, batches: Sequence[Batch]) -> tuple[Array, Array, Array]:
        """Sums over draws of the moments of u = P* r and v = M r.

        If every block is one number, r is signs, and the moments are u², v², u⁴, v⁴ and u²v².
        Otherwise r is normal, and they are the blocks of uu' and vv'. Returns the sums over all
        `batches`, (moments, layout.size); and the first two by batch, each (batches, layout.size).
        """
        layout, x = self.layout, csr_arrays(self.x)
        n_eliminated = self.coupling.shape[0]
        total = np.zeros((5 if layout.is_diagonal else 2, layout.size), self.precision)
        by_batch = tuple(np.zeros((len(batches), layout.size), np.float32) for _ in "uv")
        for draws, in_batch in self._draws(_LEVERAGE_STREAM, batches, layout.is_diagonal):
            # X `star` becomes u, and X `fit` becomes P r.
            fit, right = self._reduced_sums(draws)
            solved = self.solver.solve(right, ROUGH_TOLERANCE)
            fit[n_eliminated:] = 0
            fit += self._lift(solved)
            solved -= self._exact_times(right)
            star = self._lift(solved)
            del solved, right
            if layout.is_diagonal:
                add_moments = partial(_add_moments, x, draws, fit, star, in_batch, total, by_batch)
                in_threads(add_moments, range(0, layout.size, _ROWS_PER_TASK))
                continue
            unit_rows = slice(layout.first[-1])
            for moment, u_or_v in enumerate((times(self.x, star), draws - times(self.x, fit))):
                for batch in np.flatnonzero(in_batch.any(axis=1)):
                    blocks = _blocks_of_square(layout, u_or_v[unit_rows, in_batch[batch] > 0])
                    total[moment] += blocks
                    by_batch[moment][batch] += blocks
        return total, by_batch[0], by_batch[1]

    def trace_batches(
        self, batches: Sequence[Batch], meat: LinkedMatrix, changes: Array | None
    ) -> tuple[Array, Array]:
        """Columns u and v that estimate Z and Z D Z, where D is the symmetric `meat`.

        Both are (remaining columns, draws), batch after batch, in single precision. The expectation
        of uu' is Z*, and that of the symmetric part of uv' is Z D Z - WW' D WW'. `changes`,
        (batches, layout.size), has blocks for each batch, which then works with D + F' blocks F.
        """
        tolerance = _LOOSE_TOLERANCE if is_well_connected(self.solver) else ROUGH_TOLERANCE
        u_parts, v_parts = [], []
        for draws, in_batch in self._draws(_TRACE_STREAM, batches, signs=True):
            right = self._reduced_sums(draws)[1]
            del draws
            u = self.solver.solve(right, tolerance) - self._exact_times(right)
            meat_u = meat @ u
            if changes is not None:
                meat_u += self._change_times(changes, in_batch, u)
            v = self.solver.solve(meat_u, tolerance) + self._exact_times(meat_u)
            used = slice(np.count_nonzero(in_batch))
            u_parts.append(u[:, used].astype(np.float32))
            v_parts.append(v[:, used].astype(np.float32))
        return np.hstack(u_parts), np.hstack(v_parts)

    def _change_times(self, changes: Array, in_batch: Array, u: Array) -> Array:
        """F' blocks F times each lane of `u`, with the blocks that `changes` has for its batch."""
        sums = self._lines(self.x.shape[1])
        if self.layout.is_diagonal:
            _add_scaled(csr_arrays(self.x), changes, in_batch, self._lift(u), sums)
            return self._reduce(sums)
        image, scaled = self._image(u), self._lines(self.x.shape[0])
        for blocks, lanes in zip(changes, in_batch > 0, strict=True):
            scaled[: len(image), lanes] = self.layout.times(blocks, image[:, lanes])
        return self._reduced_sums(scaled)[1]

    def exact_inverse_part(self) -> LowRank:
        """WW', the part of Z that needs no draws."""
        return LowRank.of(self.directions, self.directions)

    def exact_sandwich_part(self, meat: LinkedMatrix) -> LowRank:
        """WW' meat WW', the part of Z meat Z that needs no draws."""
        w = self.directions
        return LowRank.of(w, w @ (w.T @ (meat @ w)))


def _blocks_of_square(layout: BlockLayout, columns: Array) -> Array:
    """The blocks of columns @ columns'."""
    return layout.outer(columns, columns)


def leading_directions(solver: Solver, schur: LinkedMatrix, count: int, seed: int) -> Array:
    """W: up to `count` orthogonal columns near Z's leading eigenvectors, by power iteration.

    `schur` is R. These directions are the bottlenecks of the mobility graph. Any W with W'RW = I
    leaves the estimates unbiased, so the iteration need not converge.
    """
    w = np.random.default_rng([seed, _DIRECTION_STREAM]).standard_normal((len(schur.order), count))
    for _ in range(_POWER_STEPS if count else 0):
        w = _normalised(solver.solve(w, _POWER_TOLERANCE), schur)
    return np.ascontiguousarray(w @ np.linalg.eigh(w.T @ w)[1])


def mean_direction(solver: ConjugateGradients) -> Array:
    """W for a graph without bottlenecks: the one direction along which the mean firm effect varies.

    Z holds one firm at zero, so all the others share that firm's noise.
    """
    # 1 / `scale` is the root of each firm's total weight: a constant, in the scaled columns.
    return _normalised(solver.solve(1 / solver.scale[:, None], _POWER_TOLERANCE), solver.schur)


def _normalised(w: Array, schur: LinkedMatrix) -> Array:
    """Columns W with the span of `w`, for which W'RW = I."""
    values, vectors = linalg.eigh(w.T @ (schur @ w))
    keep = values > _DEPENDENT * values[-1]
    return w @ (vectors[:, keep] / np.sqrt(values[keep]))


@compiled
def _add_transposed(matrix: CsrArrays, x: Array, out: Array) -> None:
    """Add the transpose of a CSR matrix times the leading rows of `x` to the lines `out`."""
    start, column, value = matrix
    zero = zeros(out)
    for i in range(len(start) - 1):
        line = load(x, i, zero)
        for a in range(_unsigned(start[i]), _unsigned(start[i + 1])):
            store(out, column[a], multiply_add(value[a], line, load(out, column[a], zero)))


@compiled
def _add_scaled(x: CsrArrays, scales: Array, in_batch: Array, lifted: Array, out: Array) -> None:
    """Add X' diag(scale) X `lifted` to `out`, where each lane takes its batch's row of `scales`."""
    start, column, value = x
    zero = zeros(out)
    for i in range(scales.shape[1]):
        scale, line = zero, zero
        for batch in range(len(in_batch)):
            scale = multiply_add(scales[batch, i], load(in_batch, batch, zero), scale)
        for a in range(_unsigned(start[i]), _unsigned(start[i + 1])):
            line = multiply_add(value[a], load(lifted, column[a], zero), line)
        line = multiply_add(scale, line, zero)
        for a in range(_unsigned(start[i]), _unsigned(start[i + 1])):
            store(out, column[a], multiply_add(value[a], line, load(out, column[a], zero)))


@compiled
def _add_moments(
    x: CsrArrays,
    signs: Array,
    fit: Array,
    star: Array,
    in_batch: Array,
    total: Array,
    by_batch: tuple[Array, Array],
    first_row: int,
) -> None:
    """Add each row's u², v², u⁴, v⁴ and u²v² to `total`, and the first two to `by_batch`.

    u is X `star`, and v is `signs` - X `fit`. It does one task's rows, from `first_row` on.
    """
    start, column, value = x
    zero = zeros(fit)
    for i in range(first_row, min(first_row + _ROWS_PER_TASK, total.shape[1])):
        u, v = zero, load(signs, i, zero)
        for a in range(_unsigned(start[i]), _unsigned(start[i + 1])):
            u = multiply_add(value[a], load(star, column[a], zero), u)
            v = multiply_add(-value[a], load(fit, column[a], zero), v)
        uu, vv = multiply_add(u, u, zero), multiply_add(v, v, zero)
        for batch in range(len(in_batch)):
            lanes = load(in_batch, batch, zero)
            by_batch[0][batch, i] += lane_sum(multiply_add(lanes, uu, zero))
            by_batch[1][batch, i] += lane_sum(multiply_add(lanes, vv, zero))
        total[0, i] += lane_sum(uu)
        total[1, i] += lane_sum(vv)
        total[2, i] += lane_sum(multiply_add(uu, uu, zero))
        total[3, i] += lane_sum(multiply_add(vv, vv, zero))
        total[4, i] += lane_sum(multiply_add(uu, vv, zero))
