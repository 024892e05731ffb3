"""How Σ̂, the estimate of the errors' covariance, is made of y and the residuals.

In each unit it is the symmetric part of (Q y)(M⁺ e)', which is unbiased for Q Σ Q. Nothing that
does not load on held levels needs more.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kssreg._base.arrays import Array, dot, scale_rows
from kssreg._base.caching import Frozen
from kssreg._base.memory import release_memory
from kssreg._leaveout.clusters import runs_of
from kssreg._leaveout.hat import Hat
from kssreg._leaveout.jla.traces import BatchShifts
from kssreg._leaveout.units import RowUnits
from kssreg._linalg.implicit_matrix import (
    ImplicitMatrix,
    add_times_border,
    sandwich,
    weighted_sandwich,
)
from kssreg._linalg.regressors import RowMatrix


@dataclass(frozen=True, eq=False)
class OutcomeVectors:
    """Weighted: the y that multiplies the leave-out residual, the residual, and that one."""

    y: Array
    residual: Array
    leave_out: Array


@dataclass(frozen=True, eq=False)
class CorrectionWeights:
    """The block-diagonal L that makes the correction of a component y' L e."""

    units: RowUnits
    blocks: Array
    diagonal: Array | None = None

    def times(self, values: Array, transposed: bool = False) -> Array:
        out = self.units.times(self.blocks, values, transposed)
        return out if self.diagonal is None else out + scale_rows(self.diagonal, values)


class ErrorVarianceRule(Frozen):
    """It reads a symmetric n x n matrix B only through `blocks` or `outer`, which are linear."""

    def __init__(self, hat: Hat) -> None:
        self.hat, self.system = hat, hat.system

    def on(self, hat: Hat) -> "ErrorVarianceRule":
        return self if hat is self.hat else ErrorVarianceRule(hat)

    @property
    def unknown(self) -> Array | None:
        """The coefficients whose part of Σ is not estimated, if there are any."""
        left_out = self.hat.left_out
        return left_out.unestimable if left_out is not None and left_out.has_nested_levels else None

    @property
    def has_stayers(self) -> bool:
        """Whether some matches cannot be left out, and are treated by `stayers=`."""
        return False

    @property
    def imputes(self) -> bool:
        return False

    @property
    def collapsed_rows(self) -> int:
        """How many more rows the data have than the system, if its rows stand for several."""
        return 0

    @property
    def collapsed_ssr(self) -> float:
        """The residual sum of squares within the system's rows, if they stand for several."""
        return 0.0

    @property
    def is_collapsed(self) -> bool:
        """Whether any row of the system stands for several rows of the data."""
        return self.collapsed_rows > 0

    def leave_out(self, residual: Array) -> Array:
        return self.hat.leave_out(residual)

    def blocks(self, form: ImplicitMatrix) -> Array:
        """Those of X M X'."""
        return self.hat.units.blocks(form)

    def outer(self, first: Array, second: Array) -> Array:
        """Those of the symmetric part of first @ second'."""
        return self.hat.units.outer(first, second)

    def traces(self, blocks: Array) -> Array:
        """tr(B_cc) for each unit."""
        return self.hat.units.traces(blocks)

    def ratio(self, blocks: Array) -> CorrectionWeights:
        units = self.hat.units
        return CorrectionWeights(units, units.product(blocks, self.hat.inflation))

    def row_variances(self, outcome: OutcomeVectors) -> Array:
        """The paper's σ̂²."""
        return self.hat.within(outcome.y) * outcome.leave_out

    def variance_along(self, vector: Array, outcome: OutcomeVectors) -> float:
        """vector' Σ̂ vector."""
        if self.hat.left_out is None:
            return dot(vector * vector, self.row_variances(outcome))
        sums = self.hat.solved_units.sums
        return sum(dot(sums(vector * a), sums(vector * b)) for a, b in self._pairs(outcome))

    def covariance(self, outcome: OutcomeVectors) -> ImplicitMatrix:
        """G X' Σ̂ X G."""
        system, left_out = self.system, self.hat.left_out
        if left_out is None:
            return weighted_sandwich(system, system.x, system.x, self.row_variances(outcome))
        entries, product = np.zeros(system.pattern.size), np.zeros(system.border.shape)
        is_within = (
            left_out.has_nested_levels
        )  # the first pair's: zero on held levels, but for rounding
        for pair in self._pairs(outcome):
            for own in runs_of(left_out.members, 2**20):
                a, b = (system.x.mixed(left_out.weighted_sums(values, own)) for values in pair)
                if is_within:
                    a, b = (_without(rows, left_out.columns) for rows in (a, b))
                system.pattern.add_outer(a.sparse, b.sparse, None, entries)
                add_times_border(system, a, b, np.ones(a.sparse.shape[0]), product)
            is_within = False
            del pair, a, b
            release_memory(system.n)
        return sandwich(system, entries, product)

    def _pairs(self, outcome: OutcomeVectors) -> Iterator[tuple[Array, Array]]:
        """Σ̂ is the sum of the symmetric parts of these products, within clusters."""
        yield self.hat.within(outcome.y), outcome.leave_out

    def shifts(self, outcome: OutcomeVectors) -> BatchShifts:
        jla = self.hat.jla
        assert jla is not None
        return BatchShifts(
            jla, jla.gather @ self.hat.within(outcome.y), jla.gather @ outcome.residual
        )


def _without(rows: RowMatrix, columns: Array) -> RowMatrix:
    rows.sparse.data[columns[rows.sparse.indices]] = 0
    rows.sparse.eliminate_zeros()
    return rows
