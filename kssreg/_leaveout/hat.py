"""The diagonal blocks of the hat matrix, and the leave-out residuals that they give.

P = X S⁻¹ X' is the hat matrix of the weighted regressors X, with S = X'X, and M = I - P. A *unit*
c is the row or cluster that is left out at a time, and P_cc and M_cc are its diagonal blocks. With
e the residuals, the unit's error of prediction from the other units is M_cc⁻¹ e_c (KSS, equation 3;
for clusters, appendix B.3.1).

P is the sum of two parts: the hat matrix of the *solved columns*, the sparse ones that are
factored; and X K K' X', where the *border* K brings in the other columns. The border's part is
always exact. The solved columns' part may be estimated by random projections (JLA). It is
found for *cells*, sets of rows such as matches that are equal in those columns, and then shared
out.

A *nested level* is a level of an effect with all its rows in one cluster. M_cc is singular along
its columns, so blocks are taken after Q, the projection off those columns, and the pseudo-inverse
M_cc⁺ stands for the inverse.

A units object (`RowUnits`, `ClusterUnits`) does the arithmetic on all blocks, which lie in one
flat array; a cluster's block is stored in an orthonormal *basis* of the span of its rows of X. A
row's *share* is its part of its cell's weight, and `cells.shared_out` gives each row that share of
its cell's value. `system.border` is K, and `system.border_leverage` the diagonal of X K K' X'. A
*draw* is one random projection. `spilled` returns the same array, on disk if it is large.

`inverse.entries` is the solved columns' inverse wherever their X'X can be nonzero, and
`solved_blocks` makes blocks of P from it. `jla.uncorrected_blocks` estimates those blocks, and
`jla.blocks` is the same, adjusted for the bias of inverting. `units.inflate(inverse, values)`
multiplies by inverse blocks, and `rebased` changes the blocks' basis. `system.over(cells, codes)`
is the same design, stored on those cells if it can be, and otherwise on single rows.
"""

import numpy as np

from kssreg._base.arrays import Array, column_blocks, dot
from kssreg._base.caching import Frozen, cached
from kssreg._base.spill import spilled
from kssreg._leaveout import small_clusters
from kssreg._leaveout.clusters import LeaveOutClusters
from kssreg._leaveout.jla.leverages import JLALeverages, JLASettings
from kssreg._leaveout.meat import meat_times_border
from kssreg._leaveout.units import ClusterUnits, RowUnits
from kssreg._linalg.implicit_matrix import inverse
from kssreg._linalg.system import System

SINGULAR = 1e-9  # an eigenvalue of M_cc under this is zero, but for rounding
_CLEARLY_REGULAR = 1e-6  # an eigenvalue of M_cc above this is not zero, whatever the rounding
_LARGE = (
    100_000  # rows, from which standard errors may ignore the border: see `for_standard_errors`
)
_SLIGHT_LEVERAGE = 0.01  # but not if it adds more than this to any row's leverage


class Hat(Frozen):
    """Everything about leaving out that depends on the design alone, and not on the outcome.

    Attributes
    ----------
    system : System
        The normal equations.
    solved_units : RowUnits
        The units, with a basis that need span only the solved columns.
    jla : JLALeverages or None
        The estimates of the solved columns' blocks, or None if those are exact. If rows are left
        out, they are by cell.
    includes_border : bool
        Whether `blocks` and `units` cover the border too. `leverage` always does.
    left_out : LeaveOutClusters or None
        The clusters, or None if rows are left out one at a time.
    inverse : ImplicitMatrix
        S⁻¹.
    """

    def __init__(
        self,
        system: System,
        solved_units: RowUnits,
        jla: JLALeverages | None,
        includes_border: bool = True,
    ) -> None:
        self.system = system
        self.solved_units = solved_units
        self.jla = jla
        self.includes_border = includes_border
        self.left_out = solved_units.left_out if isinstance(solved_units, ClusterUnits) else None
        self.inverse = inverse(system)

    @classmethod
    def of(
        cls,
        system: System,
        left_out: LeaveOutClusters | None,
        jla_settings: JLASettings | None = None,
    ) -> "Hat":
        """The hat for leaving out these clusters, or else rows; exact without `jla_settings`."""
        if left_out is not None and not left_out.cells.equals(system.cells):
            # The clusters come from a larger model, or cut through this one's cells.
            system = system.over(left_out.cells, left_out.codes)
            left_out = left_out if left_out.cells.equals(system.cells) else left_out.on_rows()
        solved_units = (
            RowUnits(system) if left_out is None else ClusterUnits(system, left_out, border=False)
        )
        if jla_settings is None:
            return cls(system, solved_units, None)
        jla = JLALeverages(
            solved_units.on_cells, jla_settings, system.cells.sums(system.border_leverage)
        )
        return cls(system, solved_units, jla)

    def on(self, system: System) -> "Hat":
        """The hat of a system that has the same solved columns, and part of this one's border."""
        return Hat(system, self.solved_units, self.jla)

    def for_standard_errors(self) -> "Hat":
        """The hat to use for standard errors: in a large sample, one without the border's blocks.

        There the controls' part in the blocks moves a standard error by about their number over
        the number of rows, and costs more than everything else.
        """
        system = self.system
        if (
            system.n < _LARGE
            or not system.border.size
            or system.border_leverage.max() > _SLIGHT_LEVERAGE
        ):
            return self
        return self.without_border_blocks()

    @property
    def draws(self) -> int | None:
        """The number of random projections, or None if the hat is exact."""
        return None if self.jla is None else self.jla.jla_settings.draws

    @property
    def clustered(self) -> bool:
        """Whether clusters are left out, rather than rows."""
        return self.left_out is not None

    @cached
    def units(self) -> RowUnits:
        """The units in whose basis `blocks` is stored, which spans the border too.

        A fit can do without this larger basis; tests and intervals cannot.
        """
        if self.left_out is None:
            return RowUnits(self.system)
        if not self.includes_border or (
            self.solved_units.system is self.system and not self.system.border.size
        ):
            return self.solved_units
        return ClusterUnits(self.system, self.left_out, border=True)

    @cached
    def _solved_blocks(self) -> Array:
        """The solved columns' part of each P_cc, in the basis of `solved_units`."""
        jla, cells = self.jla, self.system.cells
        if jla is None:
            return spilled(self.solved_units.solved_blocks(self.inverse.entries))
        if self.left_out is not None or cells.count == cells.n:
            return jla.blocks
        # A row has a share s of its cell's leverage h. JLA's blocks are corrected for the variance
        # v of h, by v / (1 - h), so that 1 / (1 - h) is unbiased. For 1 / (1 - s h) to be so, s h
        # needs the correction s² v / (1 - s h).
        h, v = jla.uncorrected_blocks, jla.block_variances
        unbiased = jla.blocks + np.divide(v, 1 - h, out=np.zeros(len(h)), where=v > 0)
        shares = cells.shared_out(np.ones(cells.count))
        correction = shares**2 * cells.spread(v.astype(float))
        np.divide(correction, 1 - cells.shared_out(h), out=correction, where=correction > 0)
        return spilled(cells.shared_out(unbiased) - correction)

    @cached
    def leverage(self) -> Array:
        """The leverages P_ii, (n,), with the parts of the nested levels and the border."""
        if self.jla is not None and self.left_out is None:
            leverage = self.system.cells.shared_out(self.jla.uncorrected_blocks)
        elif self.jla is not None:
            leverage = self.solved_units.diagonal(self.jla.uncorrected_blocks)
        elif self.left_out is not None:
            leverage = self.solved_units.diagonal(self._solved_blocks)
        else:
            leverage = self._solved_blocks
        if self.left_out is not None and self.left_out.has_nested_levels:
            leverage += self.left_out.nested_leverage
        if self.system.border.size:
            leverage = leverage + self.system.border_leverage
        return spilled(leverage)

    @cached
    def blocks(self) -> Array:
        """All P_cc in one flat array, in the basis of `units`.

        JLA's estimates are adjusted so that the inverse of M_cc has no bias of order 1/draws.
        """
        return self.blocks_in(self.units) if self.includes_border else self._solved_blocks

    def blocks_in(self, units: RowUnits) -> Array:
        """All P_cc in the basis of `units`, which may belong to a larger model on the same rows."""
        system, solved_units, jla = self.system, self.solved_units, self.jla
        if not (isinstance(units, ClusterUnits) and isinstance(solved_units, ClusterUnits)):
            if jla is None:
                return self.leverage
            blocks = self._solved_blocks
            return spilled(blocks + system.border_leverage) if system.border.size else blocks
        blocks = units.rebased(self._solved_blocks, solved_units)
        if not self.includes_border:
            return blocks
        for columns in column_blocks(system.border.shape[1], system.n):
            border_rows = system.x.times(system.border[:, columns])
            blocks = blocks + units.outer(border_rows, border_rows)
        return blocks

    @cached
    def inflation(self) -> Array:
        """The blocks (I - P_cc)⁻¹, which take residuals to leave-out residuals."""
        return spilled(self.units.inverse_of_complement(self.blocks))

    @cached
    def _solved_inflation(self) -> Array:
        """`inflation` for the solved columns alone, in the basis of `solved_units`."""
        return self.solved_units.inverse_of_complement(self._solved_blocks)

    def _solve(self, values: Array) -> tuple[Array, Array]:
        """M_cc⁺ values_c on the rows, (n,); and about the least eigenvalue of each unit's M_cc."""
        solved_units = self.solved_units
        if not isinstance(solved_units, ClusterUnits):
            return values * self.inflation, 1 - self.blocks
        members = solved_units.left_out.members
        if not self.system.border.size:
            units: RowUnits = solved_units
            inflation = self._solved_inflation
        elif np.diff(members.indptr).max() <= small_clusters.MOST_ROWS:
            return small_clusters.solve_each(solved_units, self._solved_blocks, self.system, values)
        else:
            units, inflation = self.units, self.inflation
        return units.inflate(inflation, values), 1 / np.maximum(np.abs(units.traces(inflation)), 1)

    def leave_out(self, residual: Array) -> Array:
        """The leave-out residuals M_cc⁺ e_c, (n,) (KSS, equation 3).

        Each is y less its prediction from a fit without its unit, projected off nested levels.
        """
        return self._solve(residual)[0]

    @cached
    def singular_units(self) -> Array:
        """The numbers of the units that cannot be left out (KSS, Lemma 1).

        Their M_cc is singular, apart from nested levels: the other units cannot predict them.
        """
        # The comparisons are negated so that NaN counts as singular.
        if self.left_out is None:
            return np.flatnonzero(~(self.blocks < 1 - SINGULAR))
        # A block's trace bounds its eigenvalues, which usually settles the matter without a solve.
        units = self.solved_units
        traces = units.traces(self._solved_blocks) + units.sums(self.system.border_leverage)
        if (traces < 1 - _CLEARLY_REGULAR).all():
            return np.empty(0, int)
        least_eigenvalues = self._solve(np.zeros(self.system.n))[1]
        return np.flatnonzero(~(least_eigenvalues > SINGULAR))

    def block_product(self, left: Array, right: Array) -> float:
        """The sum over clusters of left_c' P_cc right_c, with the border's part of P_cc.

        That part is never formed. Both vectors are (n,), and orthogonal to the nested levels.
        """
        assert self.left_out is not None
        # X' G X K, where G has the symmetric part of left_c right_c' as its blocks.
        of_border = meat_times_border(self.system, self.left_out, [(left, right)])
        of_solved = dot(left, self.solved_units.times(self._solved_blocks, right))
        return of_solved + dot(self.system.border, of_border)

    def without_border_blocks(self) -> "Hat":
        """The same hat, whose `blocks` and `units` cover the solved columns alone."""
        return Hat(self.system, self.solved_units, self.jla, includes_border=False)

    def by_jla_cell(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Two vectors on the cells that stand for two on the rows, where JLA's noise is concerned.

        A change of JLA's inverse blocks moves the sum of left_c' M_cc⁻¹ right_c alike for both.
        """
        cells = self.system.cells
        if self.left_out is not None or cells.count == cells.n:
            return cells.to_cells(left), cells.to_cells(right)
        assert self.jla is not None
        # The derivative of 1 / (1 - s h) in 1 / (1 - h), for a row's share s of its cell's h.
        slope = cells.shared_out((1 - self.jla.blocks) ** 2) / (1 - self._solved_blocks) ** 2
        return cells.sums(left * right * slope), np.ones(cells.count)

    def within(self, values: Array) -> Array:
        """Q times `values`, (n,) or (n, columns)."""
        return values if self.left_out is None else self.left_out.within(values)
