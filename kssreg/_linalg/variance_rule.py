"""How Σ̂, the estimate of the errors' covariance, is made of y and the residuals.

In each unit it is the symmetric part of (Q y)(M⁺ e)', which is unbiased for Q Σ Q. Nothing that
does not load on held levels needs more.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, dot, scale_rows
from .._checks import give_back
from .._values import Frozen
from .forms import Form, add_times_border, sandwich, weighted_sandwich
from .hat import Hat
from .leaving import runs_of
from .regressors import Rows
from .traces import Shifts
from .units import SingleRows


@dataclass(frozen=True, eq=False)
class Outcome:
    """Weighted: the y that multiplies the leave-out residual, the residual, and that one."""

    y: Array
    residual: Array
    leave_out: Array


@dataclass(frozen=True, eq=False)
class Ratio:
    """The block-diagonal L that makes the correction of a component y' L e."""

    units: SingleRows
    blocks: Array
    diagonal: Array | None = None

    def times(self, values: Array, transposed: bool = False) -> Array:
        out = self.units.times(self.blocks, values, transposed)
        return out if self.diagonal is None else out + scale_rows(self.diagonal, values)


class VarianceRule(Frozen):
    """It reads a symmetric n x n matrix B only through `blocks` or `outer`, which are linear."""

    def __init__(self, hat: Hat) -> None:
        self.hat, self.system = hat, hat.system

    def on(self, hat: Hat) -> "VarianceRule":
        return self if hat is self.hat else VarianceRule(hat)

    @property
    def unknown(self) -> Array | None:
        """The coefficients whose part of Σ is not estimated, if there are any."""
        leaving = self.hat.leaving
        return leaving.loaded if leaving is not None and leaving.holds else None

    @property
    def has_stayers(self) -> bool:
        """Whether some matches cannot be left out, and are treated by `stayers=`."""
        return False

    @property
    def imputes(self) -> bool:
        return False

    @property
    def hidden(self) -> tuple[int, float]:
        """The rows beyond the system's own that these stand for, and their residuals' squares."""
        return 0, 0.0

    def leave_out(self, residual: Array) -> Array:
        return self.hat.leave_out(residual)

    def blocks(self, form: Form) -> Array:
        """Those of X M X'."""
        return self.hat.units.blocks(form)

    def outer(self, first: Array, second: Array) -> Array:
        """Those of the symmetric part of first @ second'."""
        return self.hat.units.outer(first, second)

    def traces(self, blocks: Array) -> Array:
        """tr(B_cc) for each unit."""
        return self.hat.units.traces(blocks)

    def ratio(self, blocks: Array) -> Ratio:
        units = self.hat.units
        return Ratio(units, units.product(blocks, self.hat.inflation))

    def row_variances(self, outcome: Outcome) -> Array:
        """The paper's σ̂²."""
        return self.hat.within(outcome.y) * outcome.leave_out

    def variance_along(self, vector: Array, outcome: Outcome) -> float:
        """vector' Σ̂ vector."""
        if self.hat.leaving is None:
            return dot(vector * vector, self.row_variances(outcome))
        sums = self.hat.core.sums
        return sum(dot(sums(vector * a), sums(vector * b)) for a, b in self._pairs(outcome))

    def covariance(self, outcome: Outcome) -> Form:
        """G X' Σ̂ X G."""
        system, leaving = self.system, self.hat.leaving
        if leaving is None:
            return weighted_sandwich(system, system.x, system.x, self.row_variances(outcome))
        entries, product = np.zeros(system.pattern.size), np.zeros(system.border.shape)
        is_within = leaving.holds  # the first pair's: zero on held levels, but for rounding
        for pair in self._pairs(outcome):
            for own in runs_of(leaving.members, 2**20):
                a, b = (system.x.mixed(leaving.weighted_sums(values, own)) for values in pair)
                if is_within:
                    a, b = (_without(rows, leaving.columns) for rows in (a, b))
                system.pattern.add_outer(a.sparse, b.sparse, None, entries)
                add_times_border(system, a, b, np.ones(a.sparse.shape[0]), product)
            is_within = False
            del pair, a, b
            give_back(system.n)
        return sandwich(system, entries, product)

    def _pairs(self, outcome: Outcome) -> Iterator[tuple[Array, Array]]:
        """Σ̂ is the sum of the symmetric parts of these products, within clusters."""
        yield self.hat.within(outcome.y), outcome.leave_out

    def shifts(self, outcome: Outcome) -> Shifts:
        drawn = self.hat.projections
        assert drawn is not None
        return Shifts(
            drawn, drawn.gather @ self.hat.within(outcome.y), drawn.gather @ outcome.residual
        )


def _without(rows: Rows, columns: Array) -> Rows:
    rows.sparse.data[columns[rows.sparse.indices]] = 0
    rows.sparse.eliminate_zeros()
    return rows
