"""One batch of random projections. This is all that a worker receives and runs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from kssreg._base.arrays import Array, Sparse, column_blocks, csr, random_signs, row_dots
from kssreg._base.jit import compiled_vector
from kssreg._linalg.block_diagonal import BlockLayout
from kssreg._linalg.conjugate_gradients import LANES, ROUGH
from kssreg._linalg.products import add_transposed, times
from kssreg._linalg.regressors import RowMatrix
from kssreg._linalg.system import Solver

Batch = tuple[int, int]  # its number, which seeds it, and its draws


@dataclass(frozen=True)
class Sketch:
    """The units that need draws, in the reduced system, where Z inverts R = rest' rest.

    `top` is W, with W'RW = I. Z = WW' + Z*: the first part is known, and only Z* is drawn.
    """

    solver: Solver
    eliminated: Sparse
    remaining: Sparse  # orthogonal to the head
    layout: BlockLayout  # of the units' blocks; any rows beyond it are those of held levels
    upper: Sparse
    seed: int
    top: Array
    mirror: tuple[Sparse, Array]  # the pattern of all of R, and where `upper` has each entry

    def _random(self, *key: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *key])

    def along_top(self) -> tuple[Array, Array]:
        """In the directions of `top`: each unit's block of P, and its B_ii for a variance."""
        layout, remaining = self.layout, RowMatrix(self.remaining, None, self.remaining.shape[1])
        weights, end = row_dots(self.top.T, self.top.T), layout.first[-1]
        blocks, influence = np.zeros(layout.size), np.zeros(end)
        if layout.is_diagonal:
            for rows, part in remaining.span(0, end).chunks(len(weights)):
                squares = np.square(part.times(self.top))
                blocks[rows], influence[rows] = (
                    squares.sum(axis=1),
                    np.einsum("ij,j", squares, weights),
                )
        for own in () if layout.is_diagonal else column_blocks(len(weights), end):
            image = times(self.remaining, self.top[:, own])[:end]
            blocks += layout.outer(image, image)
            influence += np.square(image, out=image) @ weights[own]
        return blocks, np.bincount(layout.owner, influence, len(layout.rank))

    def solved_entries(self, rows: Array) -> tuple[Array, Array]:
        """Some rows of the blocks of rest Z rest', at a solve each: positions, and values."""
        layout, owner = self.layout, self.layout.owner[rows]
        solved = self.solver.solve(self.remaining[rows].toarray().T)
        rank = layout.rank[owner]
        turn = np.repeat(np.arange(len(rows)), rank)
        columns = np.arange(len(turn)) + (layout.first[owner] - np.cumsum(rank) + rank)[turn]
        used, place = np.unique(columns, return_inverse=True)
        return layout.position(rows[turn], columns), (self.remaining[used] @ solved)[place, turn]

    def _columns(
        self, stream: int, batches: Sequence[Batch], signs: bool
    ) -> Iterator[tuple[Array, Array]]:
        """Random columns, some at a time, and the batch of each. Small batches share a solve."""
        count = self.remaining.shape[0]
        step = int(np.clip(2**24 // max(count, 1), LANES if signs else 1, 32))
        parts: list[Array] = []
        owners: list[int] = []
        for own, (number, draws) in enumerate(batches):
            rng = self._random(stream, number)
            for width in np.diff([*range(0, draws, step), draws]):
                if len(owners) + width > step:
                    yield np.hstack(parts), np.array(owners)
                    parts, owners = [], []
                parts.append(
                    random_signs(rng, count, width)
                    if signs
                    else rng.standard_normal((count, width))
                )
                owners += [own] * width
        yield np.hstack(parts), np.array(owners)

    def _solve(self, columns: Array) -> tuple[Array, Array]:
        """Z rest' columns, and its part in Z*."""
        right = _transposed_times(self.remaining, columns)
        solved = self.solver.solve(right, ROUGH)
        return solved, solved - self.top @ (self.top.T @ right)

    def leverage_batches(self, batches: Sequence[Batch]) -> tuple[Array, Array]:
        """Sums of moments of u = P* r and v = M r, for random r; and of the first two by batch.

        If every block is one number, r is signs, and they are u², v², u⁴, v⁴ and u²v². Otherwise
        r is normal, and they are the blocks of uu' and vv'.
        """
        layout, own = self.layout, slice(self.layout.first[-1])
        total = np.zeros((5 if layout.is_diagonal else 2, layout.size))
        apart = np.zeros((len(batches), 2, layout.size), np.float32)
        for columns, owners in self._columns(1, batches, layout.is_diagonal):
            solved, beyond_top = self._solve(columns)
            means = _transposed_times(self.eliminated, columns)
            if layout.is_diagonal:
                parts = (_parts(self.eliminated), _parts(self.remaining))
                _add_moments(
                    *parts,
                    (columns, means, solved, beyond_top),
                    owners,
                    total,
                    apart,
                    np.empty((2, len(owners))),
                )
                continue
            v = (columns - times(self.eliminated, means) - times(self.remaining, solved))[own]
            for moment, values in enumerate((times(self.remaining, beyond_top)[own], v)):
                for batch in np.unique(owners):
                    blocks = layout.outer(*[values[:, owners == batch]] * 2)
                    total[moment] += blocks
                    apart[batch, moment] += blocks
        return total, apart

    def trace_batches(
        self, batches: Sequence[Batch], meat: Array, changes: Sequence[Array] | None
    ) -> tuple[Array, Array]:
        """Columns u and v, batch by batch. The mean of uu' is Z*, and that of uv' is what
        Z middle Z has beyond WW' middle WW'. Each batch adds rest' change rest to the middle."""
        whole, places = self.mirror
        matrix, found = csr((meat[places], whole.indices, whole.indptr), whole.shape), []
        for columns, owners in self._columns(2, batches, signs=True):
            beyond_top = self._solve(columns)[1]
            pushed = times(matrix, beyond_top)
            for batch, change in enumerate(changes or ()):
                own = owners == batch
                pushed[:, own] += self._changed(change, beyond_top[:, own])
            image = self.solver.solve(pushed, ROUGH) + self.top @ (self.top.T @ pushed)
            found.append((beyond_top, image))
        return np.hstack([u for u, _ in found]), np.hstack([v for _, v in found])

    def _changed(self, blocks: Array, columns: Array) -> Array:
        """rest' blocks rest, times columns."""
        remaining = (
            RowMatrix(self.remaining, None, len(columns)).span(0, self.layout.first[-1]).sparse
        )
        out = np.empty(columns.shape)
        for own in column_blocks(columns.shape[1], 8 * remaining.shape[0]):
            out[:, own] = times(
                remaining, self.layout.times(blocks, times(remaining, columns[:, own])), True
            )
        return out

    def outer(self, a: Array, b: Array) -> Array:
        """The entries of the symmetric part of ab' on the pattern."""
        out, a, b = np.zeros(self.upper.nnz), *(np.ascontiguousarray(m, float) for m in (a, b))
        _outer(self.upper.indptr, self.upper.indices, a, b, out)
        return out

    def on_top(self, meat: Sparse) -> Array:
        """Those of WW' middle WW'."""
        return self.outer(self.top, self.top @ (self.top.T @ times(meat, self.top)))


def _parts(matrix: Sparse) -> tuple[Array, Array, Array]:
    return matrix.indptr, matrix.indices, matrix.data


def _transposed_times(matrix: Sparse, columns: Array) -> Array:
    out = np.zeros((matrix.shape[1], columns.shape[1]))
    add_transposed(matrix, columns, out)
    return out


def bottlenecks(solver: Solver, schur: Sparse, count: int, seed: int) -> Array:
    """W near Z's leading eigenvectors, by two power steps.

    Any W with W'RW = I leaves the estimates unbiased, so it need not have converged.
    """
    top = np.random.default_rng([seed, 0]).standard_normal((schur.shape[0], count))
    for _ in range(2 if count else 0):
        top = solver.solve(top, 1e-3)
        values, vectors = linalg.eigh(top.T @ times(schur, top))
        keep = values > 1e-9 * values[-1]
        top = top @ (vectors[:, keep] / np.sqrt(values[keep]))
    return np.ascontiguousarray(top @ np.linalg.eigh(top.T @ top)[1])


@compiled_vector
def _add_moments(
    eliminated: Any,
    remaining: Any,
    draws: Any,
    owners: Array,
    total: Array,
    apart: Array,
    work: Array,
) -> None:
    signs, means, solved, beyond_top = draws
    u, v = work[0], work[1]
    for i in range(total.shape[1]):
        for d in range(len(owners)):
            u[d], v[d] = 0.0, signs[i, d]
        for a in range(eliminated[0][i], eliminated[0][i + 1]):
            value, mean = eliminated[2][a], means[eliminated[1][a]]
            for d in range(len(owners)):
                v[d] -= value * mean[d]
        for a in range(remaining[0][i], remaining[0][i + 1]):
            value, whole, part = (
                remaining[2][a],
                solved[remaining[1][a]],
                beyond_top[remaining[1][a]],
            )
            for d in range(len(owners)):
                v[d] -= value * whole[d]
                u[d] += value * part[d]
        for d in range(len(owners)):
            uu, vv = u[d] * u[d], v[d] * v[d]
            apart[owners[d], 0, i] += uu
            apart[owners[d], 1, i] += vv
            total[0, i] += uu
            total[1, i] += vv
            total[2, i] += uu * uu
            total[3, i] += vv * vv
            total[4, i] += uu * vv


@compiled_vector
def _outer(start: Array, column: Array, a: Array, b: Array, out: Array) -> None:
    for i in range(len(start) - 1):
        for at in range(start[i], start[i + 1]):
            j, total = column[at], 0.0
            for d in range(a.shape[1]):
                total += a[i, d] * b[j, d] + a[j, d] * b[i, d]
            out[at] = total / 2
