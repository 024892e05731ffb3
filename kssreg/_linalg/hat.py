"""The diagonal blocks of the hat matrix, and the leave-out residuals that they give."""

import numpy as np

from .._arrays import Array, column_blocks
from .._values import Frozen, cached
from . import small_clusters
from .forms import inverse
from .leaving import Leaving
from .projected import Drawing, Projections
from .system import System
from .units import Clusters, SingleRows

SINGULAR = 1e-9  # of M_cc
_LARGE, _SLIGHT = 100_000, 0.01  # rows, and a leverage


class Hat(Frozen):
    """Everything about leaving out that depends on the design alone.

    P is that of the solved columns, the *core*, plus that of the border. The border is always
    exact; with `projections`, the core's blocks are estimates. Unless it `sees_border`, its blocks
    are the core's alone.
    """

    def __init__(
        self,
        system: System,
        core: SingleRows,
        projections: Projections | None,
        sees_border: bool = True,
    ) -> None:
        self.system, self.core, self.projections = system, core, projections
        self.sees_border = sees_border
        self.leaving = core.leaving if isinstance(core, Clusters) else None
        self.inverse = inverse(system)

    @classmethod
    def of(cls, system: System, leaving: Leaving | None, drawing: Drawing | None = None) -> "Hat":
        core = SingleRows(system) if leaving is None else Clusters(system, leaving, border=False)
        if drawing is None:
            return cls(system, core, None)
        return cls(system, core, Projections(core, drawing, system.border_leverage))

    def on(self, system: System) -> "Hat":
        """That of a system with the same solved columns, and a part of this one's border."""
        return Hat(system, self.core, self.projections)

    def for_variances(self) -> "Hat":
        """In a large sample, the controls' part in the blocks moves a standard error by about
        their number over that of the rows, and costs more than all the rest."""
        system = self.system
        if system.n < _LARGE or not system.border.size or system.border_leverage.max() > _SLIGHT:
            return self
        return Hat(system, self.core, self.projections, sees_border=False)

    @property
    def draws(self) -> int | None:
        return None if self.projections is None else self.projections.drawing.draws

    @property
    def clustered(self) -> bool:
        return self.leaving is not None

    @cached
    def units(self) -> SingleRows:
        """With a basis for the border too. A fit can do without; tests and intervals cannot."""
        if self.leaving is None:
            return SingleRows(self.system)
        if not self.sees_border or (
            self.core.system is self.system and not self.system.border.size
        ):
            return self.core
        return Clusters(self.system, self.leaving, border=True)

    @cached
    def _core_blocks(self) -> Array:
        if self.projections is not None:
            return self.projections.blocks
        return self.core.solved_blocks(self.inverse.entries)

    @cached
    def leverage(self) -> Array:
        """P_ii."""
        drawn = self.projections
        if drawn is None and self.leaving is None:
            own = self._core_blocks
        else:
            own = self.core.diagonal(self._core_blocks if drawn is None else drawn.plain_blocks)
        if self.leaving is not None and self.leaving.holds:
            held = self.leaving.held
            own = own + np.bincount(held.indices, held.data**2, self.system.n)
        return own + self.system.border_leverage if self.system.border.size else own

    @cached
    def blocks(self) -> Array:
        """P_cc. If it is estimated, its leave-out residuals are free of the bias of 1/draws."""
        return self.blocks_in(self.units) if self.sees_border else self._core_blocks

    def blocks_in(self, units: SingleRows) -> Array:
        """P_cc in the basis of `units`, which may be those of a larger model on the same rows."""
        system, core, drawn = self.system, self.core, self.projections
        if not (isinstance(units, Clusters) and isinstance(core, Clusters)):
            if drawn is None:
                return self.leverage
            return drawn.blocks + system.border_leverage if system.border.size else drawn.blocks
        out = units.rebased(self._core_blocks, core)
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
        return self.core.inverse_of_complement(self._core_blocks)

    def _solve(self, right: Array) -> tuple[Array, Array]:
        """M_cc⁺ right_c, and a number near the least eigenvalue of each M_cc."""
        core = self.core
        if not isinstance(core, Clusters):
            return right * self.inflation, 1 - self.blocks
        if not self.system.border.size:
            units: SingleRows = core
            inflation = self._core_inflation
        elif np.diff(core.leaving.members.indptr).max() <= small_clusters.MOST_ROWS:
            own = (core.leaving.members, core.basis, core.layout, self._core_blocks)
            return small_clusters.solve_each(*own, self.system.x, self.system.border, right)
        else:
            units, inflation = self.units, self.inflation
        return units.inflate(inflation, right), 1 / np.maximum(np.abs(units.traces(inflation)), 1)

    def leave_out(self, residual: Array) -> Array:
        """y less its prediction from a fit without its row or cluster, and without held levels."""
        return self._solve(residual)[0]

    @cached
    def stuck(self) -> Array:
        """The units without which a fitted value of theirs, held levels apart, is unknown."""
        if self.leaving is None:
            return np.flatnonzero(~(self.blocks < 1 - SINGULAR))
        return np.flatnonzero(~(self._solve(np.zeros(self.system.n))[1] > SINGULAR))

    def within(self, values: Array) -> Array:
        """Q times a vector or columns."""
        return values if self.leaving is None else self.leaving.within(values)
