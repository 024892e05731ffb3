"""The hat matrix and the leave-out covariance by random projections."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._arrays import Array, Sparse, column_blocks, csr, group_sums, renumber, row_dots, selection
from .._parallel import Workers, cores
from .._running import bar, executor
from .._values import cached
from ..errors import KSSError
from .hat import Hat, Sandwiches
from .reduction import Reduction
from .sketch import Sketch, bottlenecks
from .system import System
from .units import SingleRows

FEW_DIRECTIONS = 16


@dataclass(frozen=True)
class Drawing:
    """How to draw. `top` is the number of directions that are taken exactly."""

    draws: int
    top: int
    seed: int

    @property
    def solved(self) -> int:
        """How many units get an exact leverage. Behind bottlenecks, the few that cross them carry
        nearly all the noise; with few directions there is no sign of one."""
        return 4 * self.top if self.top > FEW_DIRECTIONS else 0

    @property
    def batches(self) -> list[int]:
        """Draws per batch. The spread of the batches measures the simulation error."""
        count = int(np.clip(self.draws // 8, min(8, self.draws // 2), 32))
        return [len(part) for part in np.array_split(np.arange(self.draws), count)]


class ProjectedHat(Hat):
    """Only Z, the inverse of the reduced matrix, is estimated: the head and border stay exact.

    A unit is a row, or a cluster whose rows share all their effects and so act as one row.
    Stayers' units are orthogonal to the rest, and need no draws.
    """

    def __init__(self, system: System, clusters: Array | None, drawing: Drawing) -> None:
        super().__init__(system, clusters)
        self.drawing = drawing
        elimination = system.elimination
        self._pick_units()
        x, m = csr(self._gather @ elimination.x), elimination.m
        head, rest = x[:, : elimination.heads], x[:, elimination.heads :]
        # The batches differ only where there are draws, so they work on those groups alone.
        groups, self._groups = renumber(head.indices // m, elimination.heads // m)
        self._part, self._positions = elimination.part(self._groups)
        head = csr(
            (head.data, groups * m + head.indices % m, head.indptr), (x.shape[0], self._part.heads)
        )
        self._x = csr(sparse.hstack([head, rest], format="csr"))
        rest = csr(rest - head @ self._part.coupling)
        reduced = system.pattern.symmetric(elimination.reduced)
        border = self._gather @ system.border_rows
        top = bottlenecks(system.solver, reduced, drawing.top, drawing.seed)
        upper = system.pattern.upper
        self._sketch = Sketch(system.solver, head, rest, border, upper, drawing.seed, top)
        with self._workers() as workers:
            self._draw_leverages(workers)

    @property
    def draws(self) -> int:
        return self.drawing.draws

    def _workers(self) -> Workers:
        return Workers(self._sketch, executor(), 1 if self.system.factored else cores())

    def _pick_units(self) -> None:
        """Set `_gather`, whose rows are the unit vectors of the units that need draws."""
        regressors, elimination = self.system.regressors, self.system.elimination
        blocks, n = regressors.blocks, self.system.n
        plain = [block.has_intercept and len(block.slots) == 1 for block in blocks]
        moving = np.ones(n, bool)
        only_effects = regressors.extra is None and all(plain[1:])
        if elimination.heads and blocks[0].has_intercept and only_effects:
            moving = (np.diff(elimination.links.indptr) >= len(blocks))[blocks[0].codes]
        rows, codes = np.flatnonzero(moving), self.units.codes
        if codes is None:
            self._unit_numbers = rows
            self._gather = selection(rows, n)
            return
        member = np.empty(self.units.count, np.int64)
        member[codes] = np.arange(n)
        alike = all(np.array_equal(b.codes[member][codes], b.codes) for b in blocks)
        if not (alike and all(plain) and regressors.extra is None):
            raise KSSError(
                "Random projections estimate one leverage per cluster, so the rows of a cluster "
                "must share all their effects and have no slopes, as those of a match do. "
                "Use method='exact', or leave out rows or matches."
            )
        root = regressors.weigh(np.ones(n))
        root = root / np.sqrt(np.bincount(codes, root * root))[codes]
        self._unit_numbers = np.flatnonzero(moving[member])
        self._gather = csr(group_sums(codes, self.units.count, root))[self._unit_numbers]

    def _draw_leverages(self, workers: Workers) -> None:
        sketch, batches = self._sketch, self.drawing.batches
        moments, parts = np.zeros((5, sketch.rest.shape[0])), []
        with bar(len(batches), "Projecting leverages") as advance:
            results = workers.map(Sketch.leverage_batch, enumerate(batches))
            for size, result in zip(batches, results, strict=True):
                moments += result * (size / self.drawing.draws)
                parts.append(result[:2].copy())
                advance(1)
        uu, vv, u4, v4, uv = moments
        if not (vv > 1e-14).all():
            raise KSSError(f"draws={self.draws} left a leverage at 1 by chance. Use more draws.")
        total = uu + vv
        p, m = uu / total, vv / total
        variance = (m * m * u4 + p * p * v4 - 2 * p * m * uv) / total**2
        bias = (m * u4 - p * v4 + (m - p) * uv) / total**2
        # To order 1/draws this is 1 - V/M² + b/M, and unlike that it is always positive.
        correction = np.exp((bias / m - variance / m**2) / self.drawing.draws)
        top, influence = sketch.along_top()
        known = np.asarray(sketch.head.power(2).sum(axis=1)).ravel()
        room = 1 - known - row_dots(sketch.border, sketch.border) - top
        self._drawn, self._corrected = top + room * p, top + room * (1 - m / correction)
        # By how much, to first order, each batch alone would change 1 / (1 - leverage).
        self.shifts = [(part[0] - uu * part[1] / vv) / total for part in parts]
        self._solve_for(workers, _largest(influence, self.drawing.solved))

    def _solve_for(self, workers: Workers, units: Array) -> None:
        """Replace some drawn leverages by exact ones."""
        blocks = [(units[b],) for b in column_blocks(len(units), self._sketch.rest.shape[1], 32)]
        results = workers.map(Sketch.solved_leverage, blocks)
        for (block,), leverage in zip(blocks, results, strict=True):
            self._drawn[block] = self._corrected[block] = leverage
        for shift in self.shifts:
            shift[units] = 0

    @cached
    def leverage(self) -> Array:
        known = self._head_alone(True).diagonal(self.system.x)
        return known + self._gather.power(2).T @ self._drawn

    def blocks_in(self, units: SingleRows) -> Array:
        """P_cc, set so that its leave-out residuals are free of the bias of order 1/draws."""
        if units.codes is None:
            return self.leverage + self._gather.T @ (self._corrected - self._drawn)
        direction = self._gather.T @ np.ones(len(self._corrected))
        drawn = units.outer(direction[:, None], (self._gather.T @ self._corrected)[:, None])
        return units.blocks(self._head_alone(True)) + drawn

    def shifted_totals(self, values: Array) -> Array:
        """The sum of one value per unit, each times a batch's shift, for every batch."""
        return np.array([shift @ values[self._unit_numbers] for shift in self.shifts])

    def sandwiches(self, y: Array, leave_out_residual: Array) -> Sandwiches:
        """Each batch of draws for the traces also takes the leverages of one batch alone.

        The batches' mean is unbiased all the same, and their spread has both kinds of noise.
        """
        form = self.units.covariance(y, leave_out_residual)
        part, batches = self._part, self.drawing.batches
        variance = (self._gather @ y) * (self._gather @ leave_out_residual)
        assert form.cross is not None
        pooled, changes = form.cross[self._positions], []

        def tasks() -> Iterator[tuple[Any, ...]]:
            for number, size in enumerate(batches):
                change = part.pattern.outer(self._x, self._x, variance * self.shifts[number])
                head, cross, middle = part.reduce(change)
                changes.append((head, pooled + cross))
                yield number, size, part.pattern.symmetric(form.middle + middle)

        (inverse, middle), parts = np.zeros((2, len(form.middle))), []
        with bar(len(batches), "Projecting traces") as advance, self._workers() as workers:
            results = workers.map(Sketch.trace_batch, tasks())
            for size, (own_inverse, own_middle) in zip(batches, results, strict=True):
                inverse = inverse + own_inverse * (size / self.drawing.draws)
                middle = middle + own_middle * (size / self.drawing.draws)
                head, cross = changes.pop(0)
                through = part.pattern.rest.masked_product(part.on_cross(cross), own_inverse)
                parts.append(np.concatenate([head.ravel(), through, own_middle]))
                advance(1)
        places = (self._groups, self._positions)
        return Sandwiches(
            replace(self.inverse, drawn=(inverse, inverse)),
            replace(form, drawn=(inverse, middle)),
            _Batches(self.system, part, *places, self._gather, parts, self.shifts, variance),
        )


@dataclass(frozen=True)
class _Batches:
    """Each batch's entries on the `part` of the system that has draws."""

    system: System
    part: Reduction
    groups: Array
    positions: Array
    gather: Sparse
    entries: list[Array]
    shifts: list[Array]
    variance: Array

    def __call__(self, entries: Array, left: Sparse, right: Sparse) -> Array:
        head, cross, rest = self.system.elimination.reduce(entries)
        own = np.concatenate([head[self.groups].ravel(), cross[self.positions], rest])
        out = np.array([self.part.pattern.trace(own, batch) for batch in self.entries])
        # The remainder is solved for, not drawn, but it has the leverages' noise too.
        for block in column_blocks(left.shape[0], self.system.n):
            first = self._image(left[block])
            is_square = not (left[block] + right[block]).nnz
            second = -first if is_square else self._image(right[block])
            products = self.variance * row_dots(first, second)
            out += [shift @ products for shift in self.shifts]
        return out

    def _image(self, functions: Sparse) -> Array:
        return self.gather @ self.system.x.times(self.system.solve(functions.toarray().T))


def _largest(values: Array, count: int) -> Array:
    """Where the largest values are: up to `count`, so that rounding never breaks a tie."""
    if not 0 < count < len(values):
        return np.arange(min(count, len(values)))
    return np.flatnonzero(values > (1 + 1e-6) * np.partition(values, -count - 1)[-count - 1])
