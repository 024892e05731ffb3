"""The core of the hat matrix by random projections."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kssreg._base.arrays import (
    Array,
    Sparse,
    column_blocks,
    csr,
    renumber,
    selection,
    without_rounding,
)
from kssreg._base.caching import Frozen
from kssreg._base.memory import release_memory, require_memory
from kssreg._base.parallel import Workers, cores
from kssreg._base.running import bar, executor
from kssreg._leaveout.jla.bias_correction import JLABlocks, from_normals, from_signs
from kssreg._leaveout.jla.sketch import Batch, Sketch, bottlenecks
from kssreg._leaveout.units import ClusterUnits, RowUnits
from kssreg._linalg.block_diagonal import BlockLayout
from kssreg._linalg.conjugate_gradients import LANES
from kssreg._linalg.system import System

FEW_DIRECTIONS = 16
_FEW_SINGULAR = 64  # units are solved for, in case they are only nearly so
_BORDER_SHARE = 0.1  # of M_cc; the draws do not see the border, so beyond it a unit is solved for


@dataclass(frozen=True)
class JLASettings:
    """How to draw. `top` is the number of directions that are taken exactly."""

    draws: int
    top: int
    seed: int
    fewest_batches: int = 8

    @property
    def solved(self) -> int:
        """How many units get an exact leverage. Behind bottlenecks, the few that cross them carry
        nearly all the noise; with few directions there is no sign of one."""
        return 4 * self.top if self.top > FEW_DIRECTIONS else 0

    @property
    def batches(self) -> list[int]:
        """Draws per batch. The spread of the batches measures the simulation error."""
        count = int(np.clip(self.draws // 8, min(self.fewest_batches, self.draws // 2), 32))
        return [len(part) for part in np.array_split(np.arange(self.draws), count)]

    @property
    def tasks(self) -> list[list[Batch]]:
        """Batches, as many together as fill the lanes of a solve."""
        batches = list(enumerate(self.batches))
        step = max(LANES // self.batches[0], 1)
        return [batches[lo : lo + step] for lo in range(0, len(batches), step)]


class JLALeverages(Frozen):
    """Only Z, the inverse of the reduced matrix, is estimated: the head and border stay exact.

    The rows of `gather` are the basis vectors that need draws; stayers' are orthogonal to the
    rest, and have none.
    """

    def __init__(
        self, solved_units: RowUnits, jla_settings: JLASettings, border_leverage: Array
    ) -> None:
        self.system, self.jla_settings, system = (
            solved_units.system,
            jla_settings,
            solved_units.system,
        )
        self._core, elimination = solved_units, system.elimination
        if isinstance(solved_units, ClusterUnits):
            self.gather, self.layout, x = solved_units.basis, solved_units.layout, solved_units.x
            self.units = np.arange(solved_units.count, dtype=np.int32)
            if solved_units.left_out.has_nested_levels:
                x = csr(
                    sparse.vstack(
                        [x, _beyond_the_head(system, solved_units.left_out.nested_basis)],
                        format="csr",
                    )
                )
        else:
            self.units = _moving_rows(system).astype(np.int32)
            self.gather, x = selection(self.units, system.n), self.rows()
            self.layout = BlockLayout(np.ones(len(self.units), np.int32))
        eliminated, remaining = x[:, : elimination.n_eliminated], x[:, elimination.n_eliminated :]
        del x
        remaining = csr(
            remaining - eliminated @ elimination.coupling
        ).copy()  # a difference keeps room for both
        columns, used = renumber(eliminated.indices, elimination.n_eliminated)
        eliminated = csr(
            (eliminated.data, columns, eliminated.indptr), (eliminated.shape[0], len(used))
        )
        schur = system.pattern.symmetric(elimination.schur)
        top = bottlenecks(system.solver, schur, jla_settings.top, jla_settings.seed)
        upper = system.pattern.upper
        self.sketch = Sketch(
            system.solver,
            eliminated,
            remaining,
            self.layout,
            upper,
            jla_settings.seed,
            top,
            system.pattern.mirror,
        )

        nothing = np.zeros(upper.nnz)
        known = solved_units.solved_blocks(
            elimination.expand(elimination.identity, None, nothing, nothing)
        )
        own = slice(None) if isinstance(solved_units, ClusterUnits) else self.units
        del schur, nothing
        release_memory(system.n)
        with self.workers() as workers:
            found = self._estimate(
                workers, known[own], solved_units.sums(border_leverage)[self.units]
            )
        self.blocks, self.plain_blocks, self.shifts = known, known.copy(), found.shifts
        self.blocks[own] += found.blocks
        self.plain_blocks[own] += found.plain

    def rows(self) -> Sparse:
        """The solved columns in the basis `gather`."""
        solved_units = self._core
        return (
            solved_units.x
            if isinstance(solved_units, ClusterUnits)
            else self.system.elimination.x[self.units]
        )

    def own_blocks(self, entries: Array) -> Array:
        """The blocks of X M X' in that basis, for an M that lies on the pattern."""
        blocks = self._core.solved_blocks(entries)
        return blocks if isinstance(self._core, ClusterUnits) else blocks[self.units]

    def workers(self) -> Workers:
        return Workers(self.sketch, executor(), 1 if self.system.factored else cores())

    def _estimate(self, workers: Workers, known: Array, border: Array) -> JLABlocks:
        """The blocks of rest Z rest'."""
        layout, jla_settings = self.layout, self.jla_settings
        size = 4.0 * layout.size * (3 * len(jla_settings.batches) + 24)
        require_memory(
            size, "Projecting the clusters' blocks", "Use fewer draws, or smaller clusters."
        )
        moments, batches = np.zeros(()), []
        with bar(len(jla_settings.tasks), "Projecting leverages") as advance:
            results = workers.map(Sketch.leverage_batches, [(task,) for task in jla_settings.tasks])
            for task, (total, apart) in zip(jla_settings.tasks, results, strict=True):
                total /= jla_settings.draws
                moments = np.add(moments, total, out=total)
                batches += [
                    np.divide(own, draws, out=own)
                    for own, (_, draws) in zip(apart, task, strict=True)
                ]
                advance(1)
        top, influence = self.sketch.along_top()
        room = -known - top
        room[layout.diagonal] += 1
        estimate = from_signs if layout.is_diagonal else from_normals
        found = estimate(layout, room, moments, batches, jla_settings.draws)
        del moments, batches, total, apart
        blocks, plain = top + found.blocks, top + found.plain

        wanted = (layout.rank > 0) & (border >= _BORDER_SHARE * found.least)
        singular = np.isnan(found.least)
        wanted |= singular & (singular.sum() <= _FEW_SINGULAR)
        wanted[_largest(influence, jla_settings.solved)] = True
        rows = np.flatnonzero(wanted[layout.owner])
        tasks = [
            (rows[own],) for own in column_blocks(len(rows), self.sketch.remaining.shape[1], 32)
        ]
        with bar(len(tasks), "Solving for leverages") as advance:
            for places, values in workers.map(Sketch.solved_entries, tasks):
                blocks[places] = plain[places] = values
                for shift in found.shifts:
                    shift[places] = 0
                advance(1)
        return JLABlocks(blocks, plain, found.shifts, found.least)

    def shifted(self, batch: int, own: Array) -> Array:
        """By how much one batch alone would move the leave-out residuals, given the residuals.
        Both are in the basis `gather`."""
        return self.layout.times(self.shifts[batch], own)

    def totals(self, left: Array, right: Array) -> Array:
        """By how much each batch alone would move left' M⁻¹ right, for two vectors on the rows."""
        left, right = self.gather @ left, self.gather @ right
        return np.array([left @ self.shifted(b, right) for b in range(len(self.shifts))])


def _moving_rows(system: System) -> Array:
    """The rows that the head does not make orthogonal to the rest."""
    regressors, elimination = system.regressors, system.elimination
    blocks = regressors.blocks[: regressors.solved]
    plain = all(block.has_intercept and len(block.slots) == 1 for block in blocks[1:])
    if elimination.n_eliminated and blocks[0].spans_constant and plain and regressors.extra is None:
        return np.flatnonzero((np.diff(elimination.links.indptr) >= len(blocks))[blocks[0].codes])
    return np.arange(system.n)


def _beyond_the_head(system: System, nested_basis: Sparse) -> Sparse:
    """The design along the held directions that are not just columns of the head."""
    n_eliminated, x = (
        system.pattern.n_eliminated,
        without_rounding(nested_basis @ system.elimination.x),
    )
    whole = np.zeros(x.shape[0], bool)
    owner = np.repeat(np.arange(x.shape[0]), np.diff(x.indptr))
    whole[owner[(x.indices < n_eliminated) & (np.abs(x.data) > 1 - 1e-10)]] = True
    return x[~whole]


def _largest(values: Array, count: int) -> Array:
    """Where the largest values are: up to `count`, so that rounding never breaks a tie."""
    if not 0 < count < len(values):
        return np.arange(min(count, len(values)))
    return np.flatnonzero(values > (1 + 1e-6) * np.partition(values, -count - 1)[-count - 1])
