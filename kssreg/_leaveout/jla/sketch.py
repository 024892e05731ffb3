"""The work on a batch of random projections: all that a thread or remote process receives and runs.

The largest block of regressors, usually the workers, is *eliminated* in closed form. F is the
*remaining* sparse columns, usually the firms, less their projection on that block. R = F'F is the
Schur complement, Z its inverse, and F Z F' the only part of the hat matrix P that is costly. M is
I - P for these sparse columns. W holds a few leading directions of Z, with W'RW = I, so that
Z = WW' + Z*. The first part is exact; Z*, and with it P* = F Z* F', is estimated.

This is the Johnson-Lindenstrauss approximation of KSS, section 1.2 and Algorithm 3, but the paper
projects all of P. A *draw* is one random vector r, and a *batch* a seeded group of draws. A *unit*
is the row or cluster that is left out at a time, and `blocks` are the units' diagonal blocks of a
matrix, in one flat array. *Entries* are the values of a matrix like R at the places of `upper`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from kssreg._base.arrays import Array, Sparse, column_blocks, csr, random_signs, row_dots
from kssreg._base.jit import compiled_vector
from kssreg._linalg.block_diagonal import BlockLayout
from kssreg._linalg.conjugate_gradients import LANES, ROUGH_TOLERANCE
from kssreg._linalg.products import add_transposed, times
from kssreg._linalg.regressors import RowMatrix
from kssreg._linalg.solver import Solver

Batch = tuple[int, int]  # the batch's number, which seeds it; and how many draws it has
_CSRArrays = tuple[Array, Array, Array]  # row pointer, column indices, values

# Each use of the seed has a random stream of its own, so that they are independent.
_DIRECTION_STREAM = 0
_LEVERAGE_STREAM = 1
_TRACE_STREAM = 2

_DRAW_ENTRIES = 2**24  # rows times draws in memory at a time: about 130 MB as floats
MOST_AT_ONCE = 32  # right-hand sides of one solve, which bounds its memory
_NARROWING = 8  # so many times fewer columns than usual, where the draws are in memory too
_POWER_STEPS = 2  # few will do, as any W leaves the estimates unbiased
_POWER_TOLERANCE = 1e-3  # of the solves in those steps, loose for the same reason
_DEPENDENT = 1e-9  # of the largest eigenvalue of W'RW: a direction under this repeats the others


@dataclass(frozen=True)
class Sketch:
    """The part of a design that the draws need.

    The rows of `eliminated` and `remaining` are the basis vectors of the units that need draws.
    Any rows beyond `layout` belong to levels that lie within one cluster, and only complete R.

    Attributes
    ----------
    solver : Solver
        Multiplies by Z.
    eliminated : (rows, eliminated columns in use) sparse matrix
        The eliminated block's columns, which are orthonormal.
    remaining : (rows, remaining columns) sparse matrix
        F.
    layout : BlockLayout
        The size and place of each unit's block.
    upper : sparse matrix
        The places in the upper triangle where R can be nonzero.
    seed : int
        The seed of all draws.
    directions : (remaining columns, directions) array
        W. Its columns are orthogonal.
    mirror : (sparse matrix, array)
        The places of R in both triangles, and the position of each among the entries.
    """

    solver: Solver
    eliminated: Sparse
    remaining: Sparse
    layout: BlockLayout
    upper: Sparse
    seed: int
    directions: Array
    mirror: tuple[Sparse, Array]

    def along_directions(self) -> tuple[Array, Array]:
        """The blocks of F W W' F'; and each unit's influence, (units,).

        The influence is the trace of the unit's block of F (WW')² F'. That is its weight B_ii in
        the bias of the remaining coefficients' sum of squares, as far as W shows it.
        """
        layout = self.layout
        n_rows = layout.first[-1]
        squared_lengths = row_dots(self.directions.T, self.directions.T)
        blocks, influence = np.zeros(layout.size), np.zeros(n_rows)
        if layout.is_diagonal:
            remaining = RowMatrix(self.remaining, None, self.remaining.shape[1])
            for rows, part in remaining.span(0, n_rows).chunks(len(squared_lengths)):
                squares = np.square(part.times(self.directions))
                blocks[rows] = squares.sum(axis=1)
                influence[rows] = np.einsum("ij,j", squares, squared_lengths)
        else:
            for columns in column_blocks(len(squared_lengths), n_rows):
                image = times(self.remaining, self.directions[:, columns])[:n_rows]
                blocks += layout.outer(image, image)
                influence += np.square(image, out=image) @ squared_lengths[columns]
        return blocks, np.bincount(layout.owner, influence, len(layout.rank))

    def exact_rows(self, rows: Array) -> tuple[Array, Array]:
        """Some rows of the blocks of F Z F', at one solve each: places in `blocks`, and values."""
        layout = self.layout
        units = layout.owner[rows]
        solved = self.solver.solve(self.remaining[rows].toarray().T)
        rank = layout.rank[units]
        # For each value: which of `rows` it is in, and its column among the rows of that unit.
        which = np.repeat(np.arange(len(rows)), rank)
        columns = np.arange(len(which)) + (layout.first[units] - np.cumsum(rank) + rank)[which]
        used, place = np.unique(columns, return_inverse=True)
        return layout.position(rows[which], columns), (self.remaining[used] @ solved)[place, which]

    def _draws(
        self, stream: int, batches: Sequence[Batch], signs: bool
    ) -> Iterator[tuple[Array, Array]]:
        """Yield draws, (rows, some), of signs or normals; and each one's index in `batches`.

        Small batches come together, so that they share a solve.
        """
        n_rows = self.remaining.shape[0]
        # Signs take a byte each, so there is always room to fill the solver's lanes with them.
        step = int(np.clip(_DRAW_ENTRIES // max(n_rows, 1), LANES if signs else 1, MOST_AT_ONCE))
        parts: list[Array] = []
        batch_of_draw: list[int] = []
        for index, (number, count) in enumerate(batches):
            rng = np.random.default_rng([self.seed, stream, number])
            for width in np.diff([*range(0, count, step), count]):
                if len(batch_of_draw) + width > step:
                    yield np.hstack(parts), np.array(batch_of_draw)
                    parts, batch_of_draw = [], []
                if signs:
                    parts.append(random_signs(rng, n_rows, width))
                else:
                    parts.append(rng.standard_normal((n_rows, width)))
                batch_of_draw += [index] * width
        yield np.hstack(parts), np.array(batch_of_draw)

    def _solve(self, draws: Array) -> tuple[Array, Array]:
        """Z F' draws and Z* F' draws, each (remaining columns, draws)."""
        right = _transposed_times(self.remaining, draws)
        solved = self.solver.solve(right, ROUGH_TOLERANCE)
        return solved, solved - self.directions @ (self.directions.T @ right)

    def leverage_batches(self, batches: Sequence[Batch]) -> tuple[Array, Array]:
        """Sums over draws of the moments of u = P* r and v = M r.

        If every block is one number, r is signs, and the moments are u², v², u⁴, v⁴ and u²v².
        Otherwise r is normal, and they are the blocks of uu' and vv'. Returns the sums over all
        `batches`, (moments, layout.size); and the first two by batch, (batches, 2, layout.size).
        """
        layout = self.layout
        unit_rows = slice(layout.first[-1])
        total = np.zeros((5 if layout.is_diagonal else 2, layout.size))
        by_batch = np.zeros((len(batches), 2, layout.size), np.float32)
        for draws, batch_of_draw in self._draws(_LEVERAGE_STREAM, batches, layout.is_diagonal):
            solved, solved_star = self._solve(draws)
            eliminated_fit = _transposed_times(self.eliminated, draws)
            if layout.is_diagonal:
                _add_moments(
                    _csr_arrays(self.eliminated),
                    _csr_arrays(self.remaining),
                    (draws, eliminated_fit, solved, solved_star),
                    batch_of_draw,
                    total,
                    by_batch,
                    np.empty((2, len(batch_of_draw))),
                )
                continue
            v = draws - times(self.eliminated, eliminated_fit) - times(self.remaining, solved)
            v = v[unit_rows]
            for moment, u_or_v in enumerate((times(self.remaining, solved_star)[unit_rows], v)):
                for batch in np.unique(batch_of_draw):
                    blocks = _blocks_of_square(layout, u_or_v[:, batch_of_draw == batch])
                    total[moment] += blocks
                    by_batch[batch, moment] += blocks
        return total, by_batch

    def trace_batches(
        self, batches: Sequence[Batch], meat: Array, changes: Sequence[Array] | None
    ) -> tuple[Array, Array]:
        """Columns u and v that estimate Z and Z D Z, for the symmetric D with the entries `meat`.

        Both are (remaining columns, draws), batch after batch. The expectation of uu' is Z*, and
        that of the symmetric part of uv' is Z D Z - WW' D WW'. `changes` has blocks for each
        batch, which then works with D + F' blocks F.
        """
        both_triangles, places = self.mirror
        meat_matrix = csr(
            (meat[places], both_triangles.indices, both_triangles.indptr), both_triangles.shape
        )
        u_parts, v_parts = [], []
        for draws, batch_of_draw in self._draws(_TRACE_STREAM, batches, signs=True):
            u = self._solve(draws)[1]
            meat_u = times(meat_matrix, u)
            if changes is not None:
                for batch, change in enumerate(changes):
                    in_batch = batch_of_draw == batch
                    meat_u[:, in_batch] += self._change_times(change, u[:, in_batch])
            v = self.solver.solve(meat_u, ROUGH_TOLERANCE) + self.directions @ (
                self.directions.T @ meat_u
            )
            u_parts.append(u)
            v_parts.append(v)
        return np.hstack(u_parts), np.hstack(v_parts)

    def _change_times(self, blocks: Array, columns: Array) -> Array:
        """F' blocks F times `columns`, (remaining columns, any)."""
        layout = self.layout
        remaining = RowMatrix(self.remaining, None, len(columns)).span(0, layout.first[-1]).sparse
        out = np.empty(columns.shape)
        for some in column_blocks(columns.shape[1], _NARROWING * remaining.shape[0]):
            out[:, some] = times(
                remaining, layout.times(blocks, times(remaining, columns[:, some])), True
            )
        return out

    def outer(self, a: Array, b: Array) -> Array:
        """The entries of the symmetric part of ab', for two (remaining columns, any) arrays."""
        entries = np.zeros(self.upper.nnz)
        a, b = np.ascontiguousarray(a, float), np.ascontiguousarray(b, float)
        _outer(self.upper.indptr, self.upper.indices, a, b, entries)
        return entries

    def exact_inverse_part(self) -> Array:
        """The entries of WW', the part of Z that needs no draws."""
        return self.outer(self.directions, self.directions)

    def exact_sandwich_part(self, meat: Sparse) -> Array:
        """The entries of WW' meat WW', the part of Z meat Z that needs no draws."""
        w = self.directions
        return self.outer(w, w @ (w.T @ times(meat, w)))


def _csr_arrays(matrix: Sparse) -> _CSRArrays:
    return matrix.indptr, matrix.indices, matrix.data


def _blocks_of_square(layout: BlockLayout, columns: Array) -> Array:
    """The blocks of columns @ columns'."""
    return layout.outer(columns, columns)


def _transposed_times(matrix: Sparse, columns: Array) -> Array:
    out = np.zeros((matrix.shape[1], columns.shape[1]))
    add_transposed(matrix, columns, out)
    return out


def leading_directions(solver: Solver, schur: Sparse, count: int, seed: int) -> Array:
    """W: up to `count` orthogonal columns near Z's leading eigenvectors, by power iteration.

    `schur` is R. These directions are the bottlenecks of the mobility graph. Any W with W'RW = I
    leaves the estimates unbiased, so the iteration need not converge.
    """
    w = np.random.default_rng([seed, _DIRECTION_STREAM]).standard_normal((schur.shape[0], count))
    if count:
        for _ in range(_POWER_STEPS):
            w = solver.solve(w, _POWER_TOLERANCE)
            values, vectors = linalg.eigh(w.T @ times(schur, w))
            keep = values > _DEPENDENT * values[-1]
            w = w @ (vectors[:, keep] / np.sqrt(values[keep]))
    return np.ascontiguousarray(w @ np.linalg.eigh(w.T @ w)[1])


@compiled_vector
def _add_moments(
    eliminated: _CSRArrays,
    remaining: _CSRArrays,
    draws: tuple[Array, Array, Array, Array],
    batch_of_draw: Array,
    total: Array,
    by_batch: Array,
    work: Array,
) -> None:
    """Add each row's u², v², u⁴, v⁴ and u²v² to `total`, and the first two to `by_batch`.

    `draws` holds r, its coefficients on the eliminated block, Z F'r and Z* F'r, with a column for
    each draw. `work` has room for one row of u and of v.
    """
    signs, eliminated_fit, solved, solved_star = draws
    u, v = work[0], work[1]
    for i in range(total.shape[1]):
        for d in range(len(batch_of_draw)):
            u[d], v[d] = 0.0, signs[i, d]
        for a in range(eliminated[0][i], eliminated[0][i + 1]):
            value, coefficient = eliminated[2][a], eliminated_fit[eliminated[1][a]]
            for d in range(len(batch_of_draw)):
                v[d] -= value * coefficient[d]
        for a in range(remaining[0][i], remaining[0][i + 1]):
            value, by_z, by_z_star = (
                remaining[2][a],
                solved[remaining[1][a]],
                solved_star[remaining[1][a]],
            )
            for d in range(len(batch_of_draw)):
                v[d] -= value * by_z[d]
                u[d] += value * by_z_star[d]
        for d in range(len(batch_of_draw)):
            uu, vv = u[d] * u[d], v[d] * v[d]
            by_batch[batch_of_draw[d], 0, i] += uu
            by_batch[batch_of_draw[d], 1, i] += vv
            total[0, i] += uu
            total[1, i] += vv
            total[2, i] += uu * uu
            total[3, i] += vv * vv
            total[4, i] += uu * vv


@compiled_vector
def _outer(start: Array, column: Array, a: Array, b: Array, out: Array) -> None:
    """Write the symmetric part of ab' to `out`, at the CSR places `start` and `column`."""
    for i in range(len(start) - 1):
        for at in range(start[i], start[i + 1]):
            j, total = column[at], 0.0
            for d in range(a.shape[1]):
                total += a[i, d] * b[j, d] + a[j, d] * b[i, d]
            out[at] = total / 2
