"""The diagonal blocks of the hat matrix, and the leave-out residuals that they give."""

import numpy as np

from kssreg._base.arrays import Array, column_blocks
from kssreg._base.caching import Frozen, cached
from kssreg._leaveout import small_clusters
from kssreg._leaveout.clusters import LeaveOutClusters
from kssreg._leaveout.jla.leverages import JLALeverages, JLASettings
from kssreg._leaveout.units import ClusterUnits, RowUnits
from kssreg._linalg.implicit_matrix import inverse
from kssreg._linalg.system import System

SINGULAR = 1e-9  # of M_cc
_LARGE, _SLIGHT = 100_000, 0.01  # rows, and a leverage


class Hat(Frozen):
    """Everything about leaving out that depends on the design alone.

    P is that of the solved columns, the *core*, plus that of the border. The border is always
    exact; with `jla`, the core's blocks are estimates. Unless it `includes_border`, its blocks
    are the core's alone.
    """

    def __init__(
        self,
        system: System,
        solved_units: RowUnits,
        jla: JLALeverages | None,
        includes_border: bool = True,
    ) -> None:
        self.system, self.solved_units, self.jla = system, solved_units, jla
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
        solved_units = (
            RowUnits(system) if left_out is None else ClusterUnits(system, left_out, border=False)
        )
        if jla_settings is None:
            return cls(system, solved_units, None)
        return cls(
            system, solved_units, JLALeverages(solved_units, jla_settings, system.border_leverage)
        )

    def on(self, system: System) -> "Hat":
        """That of a system with the same solved columns, and a part of this one's border."""
        return Hat(system, self.solved_units, self.jla)

    def for_variances(self) -> "Hat":
        """In a large sample, the controls' part in the blocks moves a standard error by about
        their number over that of the rows, and costs more than all the rest."""
        system = self.system
        if system.n < _LARGE or not system.border.size or system.border_leverage.max() > _SLIGHT:
            return self
        return Hat(system, self.solved_units, self.jla, includes_border=False)

    @property
    def draws(self) -> int | None:
        return None if self.jla is None else self.jla.jla_settings.draws

    @property
    def clustered(self) -> bool:
        return self.left_out is not None

    @cached
    def units(self) -> RowUnits:
        """With a basis for the border too. A fit can do without; tests and intervals cannot."""
        if self.left_out is None:
            return RowUnits(self.system)
        if not self.includes_border or (
            self.solved_units.system is self.system and not self.system.border.size
        ):
            return self.solved_units
        return ClusterUnits(self.system, self.left_out, border=True)

    @cached
    def _core_blocks(self) -> Array:
        if self.jla is not None:
            return self.jla.blocks
        return self.solved_units.solved_blocks(self.inverse.entries)

    @cached
    def leverage(self) -> Array:
        """P_ii."""
        jla = self.jla
        if jla is None and self.left_out is None:
            own = self._core_blocks
        else:
            own = self.solved_units.diagonal(self._core_blocks if jla is None else jla.plain_blocks)
        if self.left_out is not None and self.left_out.has_nested_levels:
            nested_basis = self.left_out.nested_basis
            own = own + np.bincount(nested_basis.indices, nested_basis.data**2, self.system.n)
        return own + self.system.border_leverage if self.system.border.size else own

    @cached
    def blocks(self) -> Array:
        """P_cc. If it is estimated, its leave-out residuals are free of the bias of 1/draws."""
        return self.blocks_in(self.units) if self.includes_border else self._core_blocks

    def blocks_in(self, units: RowUnits) -> Array:
        """P_cc in the basis of `units`, which may be those of a larger model on the same rows."""
        system, solved_units, jla = self.system, self.solved_units, self.jla
        if not (isinstance(units, ClusterUnits) and isinstance(solved_units, ClusterUnits)):
            if jla is None:
                return self.leverage
            return jla.blocks + system.border_leverage if system.border.size else jla.blocks
        out = units.rebased(self._core_blocks, solved_units)
        for own in column_blocks(system.border.shape[1], system.n):
            rows = system.x.times(system.border[:, own])
            out = out + units.outer(rows, rows)
        return out

    @cached
    def inflation(self) -> Array:
        """(I - P_cc)^-1, which takes residuals to leave-out residuals."""
        return self.units.inverse_of_complement(self.blocks)

    @cached
    def _core_inflation(self) -> Array:
        return self.solved_units.inverse_of_complement(self._core_blocks)

    def _solve(self, right: Array) -> tuple[Array, Array]:
        """M_cc⁺ right_c, and a number near the least eigenvalue of each M_cc."""
        solved_units = self.solved_units
        if not isinstance(solved_units, ClusterUnits):
            return right * self.inflation, 1 - self.blocks
        if not self.system.border.size:
            units: RowUnits = solved_units
            inflation = self._core_inflation
        elif np.diff(solved_units.left_out.members.indptr).max() <= small_clusters.MOST_ROWS:
            own = (
                solved_units.left_out.members,
                solved_units.basis,
                solved_units.layout,
                self._core_blocks,
            )
            return small_clusters.solve_each(*own, self.system.x, self.system.border, right)
        else:
            units, inflation = self.units, self.inflation
        return units.inflate(inflation, right), 1 / np.maximum(np.abs(units.traces(inflation)), 1)

    def leave_out(self, residual: Array) -> Array:
        """y less its prediction from a fit without its row or cluster, and without held levels."""
        return self._solve(residual)[0]

    @cached
    def singular_units(self) -> Array:
        """The units without which a fitted value of theirs, held levels apart, is unknown."""
        if self.left_out is None:
            return np.flatnonzero(~(self.blocks < 1 - SINGULAR))
        return np.flatnonzero(~(self._solve(np.zeros(self.system.n))[1] > SINGULAR))

    def within(self, values: Array) -> Array:
        """Q times a vector or columns."""
        return values if self.left_out is None else self.left_out.within(values)
