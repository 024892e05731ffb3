"""One batch of random projections. This is all that a worker receives and runs."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._arrays import Array, Sparse, column_blocks, rademacher, row_dots
from .._compile import compiled
from .blocks import Layout
from .system import Solver

_TOLERANCE = 1e-5  # of a draw's solve: far below the noise of the draw itself


@dataclass(frozen=True)
class Sketch:
    """The units that need draws, in the reduced system, where Z inverts R = rest' rest.

    `top` is W, with W'RW = I. Z = WW' + Z*: the first part is known, and only Z* is drawn.
    """

    solver: Solver
    head: Sparse
    rest: Sparse  # orthogonal to the head
    layout: Layout  # of the units' blocks; any rows beyond it are those of held levels
    upper: Sparse
    seed: int
    top: Array

    def _random(self, *key: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *key])

    def along_top(self) -> tuple[Array, Array]:
        """In the directions of `top`: each unit's block of P, and its B_ii for a variance."""
        layout, rest = self.layout, self.rest[: self.layout.first[-1]]
        blocks, influence = np.zeros(layout.size), np.zeros(rest.shape[0])
        weights = row_dots(self.top.T, self.top.T)
        for own in column_blocks(len(weights), rest.shape[0]):
            image = rest @ self.top[:, own]
            blocks += layout.outer(image, image)
            influence += np.square(image, out=image) @ weights[own]
        return blocks, np.bincount(layout.owner, influence, len(layout.rank))

    def solved_entries(self, rows: Array) -> tuple[Array, Array]:
        """Some rows of the blocks of rest Z rest', at a solve each: positions, and values."""
        layout, owner = self.layout, self.layout.owner[rows]
        solved = self.solver.solve(self.rest[rows].toarray().T)
        rank = layout.rank[owner]
        turn = np.repeat(np.arange(len(rows)), rank)
        columns = np.arange(len(turn)) + (layout.first[owner] - np.cumsum(rank) + rank)[turn]
        used, place = np.unique(columns, return_inverse=True)
        return layout.position(rows[turn], columns), (self.rest[used] @ solved)[place, turn]

    def _draw(self, signs: Array) -> tuple[Array, Array]:
        """Z rest' signs, and its part in Z*."""
        right = self.rest.T @ signs
        solved = self.solver.solve(right, _TOLERANCE)
        return solved, solved - self.top @ (self.top.T @ right)

    def leverage_batch(self, number: int, draws: int) -> Array:
        """Moments of u = P* r and v = M r, for random r.

        If every block is one number, r is signs, and they are the means of u², v², u⁴, v⁴ and
        u²v². Otherwise r is normal, and they are the blocks of the means of uu' and vv'.
        """
        rng, layout, count = self._random(1, number), self.layout, self.rest.shape[0]
        out, own = np.zeros((5 if layout.is_diagonal else 2, layout.size)), slice(layout.first[-1])
        for block in column_blocks(draws, count, 32):
            shape = (count, block.stop - block.start)
            v = rademacher(rng, *shape) if layout.is_diagonal else rng.standard_normal(shape)
            solved, drawn = self._draw(v)
            v -= self.head @ (self.head.T @ v)
            v -= self.rest @ solved
            u, v = (self.rest @ drawn)[own], v[own]
            if layout.is_diagonal:
                _add_moments(u, v, out)
            else:
                out += [layout.outer(u, u), layout.outer(v, v)]
        return out / draws

    def trace_batch(self, number: int, draws: int, middle: Sparse) -> tuple[Array, Array]:
        """Unbiased estimates of Z and of Z middle Z, on the pattern."""
        rng, top = self._random(2, number), self.top
        inverse, sandwich = np.zeros((2, self.upper.nnz))
        self._add_outer(top, top, inverse)
        self._add_outer(top, top @ (top.T @ (middle @ top)), sandwich)
        for block in column_blocks(draws, self.rest.shape[0], 32):
            _, drawn = self._draw(rademacher(rng, self.rest.shape[0], block.stop - block.start))
            pushed = middle @ drawn
            image = self.solver.solve(pushed, _TOLERANCE) + top @ (top.T @ pushed)
            self._add_outer(drawn, drawn / draws, inverse)
            self._add_outer(drawn, image / draws, sandwich)
        return inverse, sandwich

    def _add_outer(self, a: Array, b: Array, out: Array) -> None:
        a, b = np.ascontiguousarray(a), np.ascontiguousarray(b)
        _add_outer(self.upper.indptr, self.upper.indices, a, b, out)


def bottlenecks(solver: Solver, reduced: Sparse, count: int, seed: int) -> Array:
    """W near Z's leading eigenvectors, by two power steps.

    Any W with W'RW = I leaves the estimates unbiased, so it need not have converged.
    """
    top = np.random.default_rng([seed, 0]).standard_normal((reduced.shape[0], count))
    for _ in range(2 if count else 0):
        top = solver.solve(top, 1e-3)
        values, vectors = linalg.eigh(top.T @ (reduced @ top))
        keep = values > 1e-9 * values[-1]
        top = top @ (vectors[:, keep] / np.sqrt(values[keep]))
    return np.ascontiguousarray(top @ np.linalg.eigh(top.T @ top)[1])


@compiled
def _add_moments(u: Array, v: Array, out: Array) -> None:
    for i in range(u.shape[0]):
        for d in range(u.shape[1]):
            uu, vv = u[i, d] * u[i, d], v[i, d] * v[i, d]
            out[0, i] += uu
            out[1, i] += vv
            out[2, i] += uu * uu
            out[3, i] += vv * vv
            out[4, i] += uu * vv


@compiled
def _add_outer(start: Array, column: Array, a: Array, b: Array, out: Array) -> None:
    for i in range(len(start) - 1):
        for at in range(start[i], start[i + 1]):
            j, total = column[at], 0.0
            for d in range(a.shape[1]):
                total += a[i, d] * b[j, d] + a[j, d] * b[i, d]
            out[at] += total / 2
