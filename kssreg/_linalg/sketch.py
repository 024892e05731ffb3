"""One batch of random projections. This is all that a worker receives and runs."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._arrays import Array, Sparse, column_blocks, rademacher, row_dots
from .._compile import compiled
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
    border: Array
    upper: Sparse
    seed: int
    top: Array

    def _random(self, *key: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *key])

    def along_top(self) -> tuple[Array, Array]:
        """In the directions of `top`: each unit's leverage, and its B_ii for a variance."""
        out = np.zeros((self.rest.shape[0], 2))
        weights = np.column_stack([np.ones(self.top.shape[1]), row_dots(self.top.T, self.top.T)])
        for block in column_blocks(len(weights), len(out)):
            out += np.square(self.rest @ self.top[:, block]) @ weights[block]
        return out[:, 0], out[:, 1]

    def solved_leverage(self, units: Array) -> Array:
        """The leverage of some units in the reduced system, at a solve each."""
        right = self.rest[units].toarray()
        return row_dots(right, self.solver.solve(right.T, _TOLERANCE / 100).T)

    def _draw(self, signs: Array) -> tuple[Array, Array]:
        """Z rest' signs, and its part in Z*."""
        right = self.rest.T @ signs
        solved = self.solver.solve(right, _TOLERANCE)
        return solved, solved - self.top @ (self.top.T @ right)

    def leverage_batch(self, number: int, draws: int) -> Array:
        """Means of u², v², u⁴, v⁴ and u²v², where u = P* r and v = M r for random signs r."""
        rng, (units, p) = self._random(1, number), self.border.shape
        # The other rows reach these only through the border, so p more signs stand for them all.
        values, vectors = np.linalg.eigh(np.eye(p) - self.border.T @ self.border)
        elsewhere = vectors * np.sqrt(np.maximum(values, 0))
        out = np.zeros((5, units))
        for block in column_blocks(draws, units, 32):
            v = rademacher(rng, units, block.stop - block.start)
            solved, drawn = self._draw(v)
            share = self.border.T @ v + elsewhere @ rademacher(rng, p, v.shape[1])
            v -= self.head @ (self.head.T @ v)
            if p:
                v -= self.border @ share
            v -= self.rest @ solved
            _add_moments(self.rest @ drawn, v, out)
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
