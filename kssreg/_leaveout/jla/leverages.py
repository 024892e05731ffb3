"""Estimate the diagonal blocks of the hat matrix by random projections (JLA).

P is the hat matrix, M = I - P, and P_cc and M_cc are the diagonal blocks of a *unit* c, the row or
cluster that is left out at a time. `blocks` holds one for every unit, in a flat array. KSS estimate
all of P by random projections (section 1.2 and Algorithm 3). Here P is split, and most is exact:

- the part of the *eliminated block*, usually the workers, has a closed form;
- the part of the *border*, the dense and small controls, is exact too, and is added by the caller;
- F Z F' is left. F is the *remaining* sparse columns, usually the firms, less their projection on
  the eliminated block, and Z is the inverse of the Schur complement R = F'F. It is exact along a
  few leading directions W of Z, and is estimated from random vectors, the *draws*, beyond them.

Units for which the draws are not good enough get an exact block, at a solve for each row. Draws
come in seeded *batches*, whose spread measures the simulation error. The *solved columns* are the
eliminated and remaining ones. A *nested level* has all its rows in one cluster.

A *mover* works at several firms and a *stayer* at one; a *bottleneck* is a group of firms that few
movers join to the others. A `Sketch` runs the draws r, and returns the *moments*: sums of products
of v = M r and of u, the estimated part of P times r. A *task* is the batches that share one solve,
with a draw in each *lane*, or right-hand side. `solved_units` is the units with their solved
columns, and `system.elimination.x` is those columns, weighted, on all rows.

The system comes pooled where that pays: one *row* may stand for several data rows that are equal
in the solved columns. A `BlockLayout` has each block's size as `rank`, and `is_diagonal` if none
exceeds 1 x 1. `elimination.coupling` is the eliminated-by-remaining part of X'X, and `links` has an
entry for each eliminated level and remaining column that share a row. `system.factored` says that R
has a Cholesky factor. `from_signs` and `from_normals` turn moments into blocks.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kssreg._base.arrays import (
    Array,
    Sparse,
    column_blocks,
    csr,
    selection,
    without_rounding,
)
from kssreg._base.caching import Frozen
from kssreg._base.memory import release_memory, require_memory
from kssreg._base.parallel import TaskPool, cores
from kssreg._base.running import bar, executor
from kssreg._base.spill import spilled
from kssreg._leaveout.jla.bias_correction import BatchMoments, JLABlocks, from_normals, from_signs
from kssreg._leaveout.jla.sketch import Batch, Sketch, leading_directions, mean_direction
from kssreg._leaveout.units import ClusterUnits, RowUnits
from kssreg._linalg.block_diagonal import BlockLayout
from kssreg._linalg.conjugate_gradients import ConjugateGradients
from kssreg._linalg.simd import lanes_of
from kssreg._linalg.solver import is_well_connected
from kssreg._linalg.system import System

FEW_DIRECTIONS = 16  # columns of W while the mobility graph shows no sign of a bottleneck
_EXACT_PER_DIRECTION = 4  # units: the few that cross a bottleneck carry nearly all the noise
_BATCH_DRAWS = 8  # the usual size of a batch, which fills the lanes of one solve
_MOST_BATCHES = 32  # each keeps an array as long as the blocks
_MOST_AT_ONCE = 32  # right-hand sides of one solve, which bounds its memory
_FEW_SINGULAR = 64  # so many units that seem singular are solved for, in case they are nearly so
_BORDER_SHARE = 0.1  # of M_cc; the draws do not see the border, so beyond it a unit is solved for
_UNIT_ROUNDING = 1e-10  # two unit vectors with a product this near to 1 are the same
_TIE = 1e-6  # values within this ratio count as tied, so that rounding never picks among them

# The peak memory, in float32 arrays as long as the blocks.
_ARRAYS_PER_BATCH = 2  # two moments, of which one becomes the shift
_OTHER_ARRAYS = 18  # an allowance for the totals and temporaries


@dataclass(frozen=True)
class JLASettings:
    """The choices that decide the random projections."""

    draws: int  # random vectors for the leverages; the traces take as many again
    top: int  # the columns of W, the leading directions that are taken exactly
    seed: int  # of all draws
    fewest_batches: int = 8  # unless that would leave a batch under two draws

    @property
    def exact_units(self) -> int:
        """How many of the units with the most influence along W get an exact block."""
        return _EXACT_PER_DIRECTION * self.top if self.top > FEW_DIRECTIONS else 0

    @property
    def batches(self) -> list[int]:
        """The number of draws in each batch."""
        fewest = min(self.fewest_batches, self.draws // 2)
        count = int(np.clip(self.draws // _BATCH_DRAWS, fewest, _MOST_BATCHES))
        return [len(part) for part in np.array_split(np.arange(self.draws), count)]

    def tasks(self, lanes: int) -> list[list[Batch]]:
        """The batches as (number, draws), in groups that fill the `lanes` of one solve."""
        batches = list(enumerate(self.batches))
        step = max(lanes // self.batches[0], 1)
        return [batches[lo : lo + step] for lo in range(0, len(batches), step)]


class JLALeverages(Frozen):
    """The solved columns' part of each P_cc, estimated when this is constructed.

    `border_leverage`, (n,), is what the border adds to each row's leverage.

    Attributes
    ----------
    system : System
        The normal equations.
    jla_settings : JLASettings
        The draws, directions and seed.
    estimated_units : int array
        The numbers of the units that get draws: all clusters, or the rows on which F can be
        nonzero. A stayer's rows need none.
    basis : (basis vectors, n) sparse matrix
        Takes values on the rows to the orthonormal basis in which those units' blocks are stored.
    layout : BlockLayout
        The size and place of each of those units' blocks.
    sketch : Sketch
        F, W and the solver: what a task needs to run a batch.
    tasks : list of lists of (number, draws)
        The batches, in the groups that run together.
    blocks : array
        The blocks of all units, adjusted so that the inverse of M_cc has no bias of order 1/draws.
    uncorrected_blocks : array
        The blocks of all units without that adjustment, for the leverages themselves.
    block_variances : array
        The variance of each of `uncorrected_blocks` over seeds, if each block is one number.
    shifts : list of (layout.size,) arrays
        For each batch, how that batch alone would change the inverse of M_cc, to first order.
    """

    def __init__(
        self, solved_units: RowUnits, jla_settings: JLASettings, border_leverage: Array
    ) -> None:
        system = solved_units.system
        self.system = system
        self.jla_settings = jla_settings
        self._solved_units = solved_units
        if isinstance(solved_units, ClusterUnits):
            self.estimated_units = np.arange(solved_units.count, dtype=np.int32)
            self.basis = solved_units.basis
            self.layout = solved_units.layout
            x = solved_units.x
            if solved_units.left_out.has_nested_levels:
                nested_basis = solved_units.left_out.nested_basis
                x = csr(sparse.vstack([x, _nested_rows(system, nested_basis)], format="csr"))
        else:
            self.estimated_units = _moving_rows(system).astype(np.int32)
            self.basis = selection(self.estimated_units, system.n)
            x = self.solved_columns()
            self.layout = BlockLayout(np.ones(len(self.estimated_units), np.int32))

        self.sketch = _sketch(system, x, self.layout, jla_settings)
        self.tasks = jla_settings.tasks(lanes_of(self.sketch.precision))
        del x

        release_memory(system.n)
        with self.pool() as pool:
            estimates = self._estimate(pool, border_leverage)
        # The eliminated block's part is known for all units, with draws or without.
        blocks = self._eliminated_blocks()
        estimated = slice(None) if isinstance(solved_units, ClusterUnits) else self.estimated_units
        uncorrected, variances = blocks.copy(), np.zeros(len(blocks), np.float32)
        blocks[estimated] += estimates.blocks
        uncorrected[estimated] += estimates.uncorrected
        variances[estimated] = estimates.variances
        self.blocks = spilled(blocks)
        self.uncorrected_blocks = spilled(uncorrected)
        self.block_variances = spilled(variances)
        self.shifts = estimates.shifts

    def solved_columns(self) -> Sparse:
        """The solved columns of the regressors in `basis`, (basis vectors, solved columns)."""
        if isinstance(self._solved_units, ClusterUnits):
            return self._solved_units.x
        return self.system.elimination.x[self.estimated_units]

    def solved_blocks(self, entries: Array) -> Array:
        """The estimated units' blocks of X T X', where X is the solved columns, and the symmetric
        T has these `entries` at the places where X'X can be nonzero."""
        if not self.layout.is_diagonal:
            return self._solved_units.solved_blocks(entries)
        x = self.solved_columns()
        return self.system.pattern.row_products(entries, x, x)

    def _eliminated_blocks(self) -> Array:
        """The eliminated block's part of the blocks of P, for all units."""
        units, pattern = self._solved_units, self.system.pattern
        x = units.x if isinstance(units, ClusterUnits) else self.system.elimination.x
        if self.layout.is_diagonal:  # those columns are orthonormal, so these are sums of squares
            squares = csr((x.data**2, x.indices, x.indptr), x.shape)
            return squares @ (np.arange(x.shape[1]) < pattern.n_eliminated)
        # The entries of a T that is the identity on the eliminated block, and zero elsewhere.
        entries = np.zeros(pattern.size)
        # Entries start with the eliminated block's, which end at `cuts[0]`.
        entries[: pattern.cuts[0]] = self.system.elimination.identity.ravel()
        return units.solved_blocks(entries)

    def pool(self) -> TaskPool:
        """The threads, or the caller's executor, that run methods of `sketch`."""
        threads = 1 if self.system.factored else min(cores(), len(self.tasks))
        return TaskPool(self.sketch, executor(), threads)

    def _estimate(self, pool: TaskPool, border_leverage: Array) -> JLABlocks:
        """The estimated units' blocks of F Z F'."""
        layout, settings = self.layout, self.jla_settings
        n_bytes = 4.0 * layout.size * (_ARRAYS_PER_BATCH * len(settings.batches) + _OTHER_ARRAYS)
        way_out = "a machine with more memory" if layout.is_diagonal else "smaller clusters"
        require_memory(n_bytes, "Projecting the leverages", f"Use fewer draws, or {way_out}.")
        moments, batch_moments = self._moments(pool)
        direction_blocks = self.sketch.along_directions()
        # The identity less the exact parts: M_cc and the estimated part add up to it.
        room = self._eliminated_blocks()
        if not isinstance(self._solved_units, ClusterUnits):
            room = room[self.estimated_units]
        np.subtract(-direction_blocks, room, out=room)
        room[slice(None) if layout.is_diagonal else layout.diagonal] += 1
        from_moments = from_signs if layout.is_diagonal else from_normals
        estimates = from_moments(layout, room, moments, batch_moments, settings.draws)
        del moments, batch_moments
        blocks, uncorrected = estimates.blocks, estimates.uncorrected
        blocks += direction_blocks
        uncorrected += direction_blocks

        # A least eigenvalue of 0, which the draws could not settle, always passes this first test.
        least = estimates.least_eigenvalue
        border_traces = self._solved_units.sums(border_leverage)[self.estimated_units]
        needs_solve = (layout.rank > 0) & (border_traces >= _BORDER_SHARE * least)
        # NaN marks a unit whose M_cc seems singular.
        singular = np.isnan(least)
        if singular.sum() <= _FEW_SINGULAR:
            needs_solve |= singular
        if settings.exact_units:
            # A unit's weight B_ii in the bias of the remaining coefficients' sum of squares, as far
            # as W shows it.
            influence = layout.traces(self.sketch.along_directions(power=2))
            needs_solve[_largest(influence, settings.exact_units)] = True
        rows = np.flatnonzero(np.repeat(needs_solve, layout.rank))
        n_remaining = len(self.sketch.directions)
        tasks = [(rows[some],) for some in column_blocks(len(rows), n_remaining, _MOST_AT_ONCE)]
        with bar(len(tasks), "Solving for leverages") as advance:
            for places, values in pool.map(Sketch.exact_rows, tasks):
                blocks[places] = uncorrected[places] = values
                for shift in (*estimates.shifts, estimates.variances):
                    shift[places] = 0
                advance(1)
        return estimates

    def _moments(self, pool: TaskPool) -> tuple[Array, list[BatchMoments]]:
        """The means of `Sketch.leverage_batches`: over all draws, and over each batch."""
        moments = np.zeros((), np.float32)
        batch_moments: list[BatchMoments] = []
        with bar(len(self.tasks), "Projecting leverages") as advance:
            results = pool.map(Sketch.leverage_batches, [(task,) for task in self.tasks])
            for task, (total, uu, vv) in zip(self.tasks, results, strict=True):
                total /= self.jla_settings.draws
                moments = np.add(moments, total, out=total)
                for sums in (uu, vv):
                    sums /= np.array([[draws] for _, draws in task], np.float32)
                batch_moments += zip(uu, vv, strict=True)
                advance(1)
        return moments, batch_moments

    def leave_out_change(self, batch: int, residual: Array) -> Array:
        """How one batch alone would change the leave-out residuals. In and out are in `basis`."""
        return self.layout.times(self.shifts[batch], residual)

    def totals(self, left: Array, right: Array) -> Array:
        """How each batch alone would change the sum of left_c' M_cc⁻¹ right_c, (batches,).

        `left` and `right` are (n,).
        """
        left, right = self.basis @ left, self.basis @ right
        return np.array([left @ self.leave_out_change(b, right) for b in range(len(self.shifts))])


def _sketch(system: System, x: Sparse, layout: BlockLayout, settings: JLASettings) -> Sketch:
    """The sketch of the units whose solved columns are `x`. It has no place for stayers."""
    elimination, solver = system.elimination, system.solver
    is_used = np.ones(system.n_solved, bool)
    is_used[: elimination.n_eliminated] = False
    is_used[x.indices] = True
    if not is_used.all():
        columns = (np.cumsum(is_used, dtype=np.int32) - np.int32(1))[x.indices]
        x = csr((x.data, columns, x.indptr), (x.shape[0], int(is_used.sum())))
    coupling, is_mover = elimination.coupling, is_used[: elimination.n_eliminated]
    coupling = coupling if is_mover.all() else coupling[is_mover]
    if is_well_connected(solver) and settings.top <= FEW_DIRECTIONS:
        assert isinstance(solver, ConjugateGradients)
        directions = mean_direction(solver)
    else:
        directions = leading_directions(
            solver, elimination.schur_matrix, settings.top, settings.seed
        )
    return Sketch(solver, x, coupling, layout, settings.seed, directions)


def _moving_rows(system: System) -> Array:
    """The rows on which F can be nonzero: movers' rows if all terms are intercepts, or else all."""
    regressors, elimination = system.regressors, system.elimination
    # The categorical terms among the solved columns. Their `slots` are an intercept and any
    # slopes, and `extra` is sparse columns that belong to no term.
    terms = regressors.blocks[: regressors.solved]
    has_only_intercepts = all(term.has_intercept and len(term.slots) == 1 for term in terms[1:])
    if (
        elimination.n_eliminated
        and terms[0].spans_constant
        and has_only_intercepts
        and regressors.extra is None
    ):
        # A worker who never moves is linked to just one level of each other term.
        is_mover = np.diff(elimination.links.indptr) >= len(terms)
        return np.flatnonzero(is_mover[terms[0].codes])
    return np.arange(system.n)


def _nested_rows(system: System, nested_basis: Sparse) -> Sparse:
    """The solved columns along the nested levels' basis vectors, which the clusters' bases omit.

    F'F needs them to be R. Vectors that are columns of the eliminated block add nothing to it, and
    are dropped.
    """
    x = without_rounding(nested_basis @ system.elimination.x)
    row_of_entry = np.repeat(np.arange(x.shape[0]), np.diff(x.indptr))
    is_unit = (x.indices < system.pattern.n_eliminated) & (np.abs(x.data) > 1 - _UNIT_ROUNDING)
    is_eliminated_column = np.zeros(x.shape[0], bool)
    is_eliminated_column[row_of_entry[is_unit]] = True
    return x[~is_eliminated_column]


def _largest(values: Array, count: int) -> Array:
    """The indices of the `count` largest values, less any that tie with the next largest."""
    if not 0 < count < len(values):
        return np.arange(min(count, len(values)))
    return np.flatnonzero(values > (1 + _TIE) * np.partition(values, -count - 1)[-count - 1])
