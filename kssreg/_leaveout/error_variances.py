"""How Σ̂, the estimate of the errors' block-diagonal covariance Σ, is made of y and the residuals.

X is the n x k matrix of weighted regressors, S = X'X, M is the identity less the hat matrix, and
e = My. A *unit* c is the row or cluster that is left out at a time. For a row, the estimate is
σ̂_i² = y_i e_i / M_ii (KSS, section 1.1 and equation 3). For a cluster it is the symmetric part of
(Q y)_c (M_cc⁺ e_c)', which extends KSS, Remark 3, to *nested levels*: those with all their rows in
one cluster. Q is the projection off their columns. The estimate is unbiased for Q Σ Q, which is
all that is needed by a target that does not involve nested levels.

A component β'Aβ has the bias correction tr(B Σ̂), with B = X S⁻¹ A S⁻¹ X'. `blocks` always means
the units' diagonal blocks of such an n x n matrix, in one flat array. Subclasses of the rule add
the variance along stayers' effects.

A *rule* is one such recipe for Σ̂. A *stayer* is a worker with one firm, a *mover* has several,
and a *match* is a worker's rows at one firm. A `Hat` holds the hat matrix's blocks: `left_out` is
its clusters, or None if rows are left out; `units` does arithmetic on `blocks`; `inflation` is the
blocks of M_cc⁻¹; `within` applies Q; and `jla` is its random projections, whose draws come in
*batches*. An `ImplicitMatrix` is a k x k matrix that is never formed. A *cell* is a set of rows
whose sparse columns are equal and stored once; a row's *share* is its part of the cell's weight.

This base rule serves unless nested levels call for `StayerRule` or `WholeWorkerRule`.
`system.elimination.x` is the sparse columns by cell, and `pattern.outer(x, x, s)` is x' diag(s) x
where X'X can be nonzero. `system.border` is the K, (k, p), for which the other columns add KK' to
S⁻¹, and `weighted_times(s, K)` is X' diag(s) X K. `hat.solved_units.sums` adds rows up by unit.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kssreg._base.arrays import Array, dot, scale_rows
from kssreg._base.caching import Frozen
from kssreg._base.memory import release_memory
from kssreg._base.spill import spilled
from kssreg._leaveout.hat import Hat
from kssreg._leaveout.jla.traces import BatchShifts
from kssreg._leaveout.meat import meat_entries, meat_times_border
from kssreg._leaveout.units import RowUnits
from kssreg._linalg.implicit_matrix import (
    ImplicitMatrix,
    sandwich,
)


@dataclass(frozen=True, eq=False)
class OutcomeVectors:
    """The three vectors of which Σ̂ is made. Each is (n,), and times the root of any weights."""

    y: Array  # the outcome, centred if the fit centres it
    residual: Array  # e
    leave_out: Array  # the leave-out residual M_cc⁺ e_c


@dataclass(frozen=True, eq=False)
class CorrectionWeights:
    """The block-diagonal L, with blocks B_cc M_cc⁻¹, that makes a bias correction y'Le."""

    units: RowUnits  # the layout and basis of `blocks`
    blocks: Array  # L's blocks, in one flat array
    diagonal: Array | None = None  # (n,): a further diagonal part of L, for stayers' rows

    def times(self, values: Array, transposed: bool = False) -> Array:
        """L, or L', times `values`, (n,) or (n, columns)."""
        product = self.units.times(self.blocks, values, transposed)
        return product if self.diagonal is None else product + scale_rows(self.diagonal, values)


class ErrorVarianceRule(Frozen):
    """The rule that makes Σ̂ of any outcome on one design.

    A rule decides what it needs to know of B. Callers get that from `blocks` or `outer`, may add
    and scale the results, as both are linear in B, and hand them back to `traces` or
    `correction_weights`.

    Attributes
    ----------
    hat : Hat
        The units and their blocks of the hat matrix.
    system : System
        The hat's normal equations.
    """

    def __init__(self, hat: Hat) -> None:
        self.hat = hat
        self.system = hat.system

    def on(self, hat: Hat) -> "ErrorVarianceRule":
        """The rule on another hat for the same rows."""
        return self if hat is self.hat else ErrorVarianceRule(hat)

    @property
    def unestimable(self) -> Array | None:
        """A (k,) mask of the coefficients whose part of Σ is not estimated; None if all are."""
        left_out = self.hat.left_out
        return left_out.unestimable if left_out is not None and left_out.has_nested_levels else None

    @property
    def has_stayers(self) -> bool:
        """Whether some matches cannot be left out, and are treated by `stayers=`."""
        return False

    @property
    def imputes(self) -> bool:
        """Whether the variance of a stayer's mean error is taken from movers."""
        return False

    def leave_out(self, residual: Array) -> Array:
        """The leave-out residuals, (n,), which multiply y in Σ̂."""
        return self.hat.leave_out(residual)

    def blocks(self, matrix: ImplicitMatrix) -> Array:
        """The blocks of X `matrix` X'."""
        return self.hat.units.blocks(matrix)

    def outer(self, first: Array, second: Array) -> Array:
        """The blocks of the symmetric part of first @ second', for two (n, columns) arrays."""
        return self.hat.units.outer(first, second)

    def traces(self, blocks: Array) -> Array:
        """tr(B_cc) for each unit, from B's `blocks`."""
        return self.hat.units.traces(blocks)

    def correction_weights(self, blocks: Array) -> CorrectionWeights:
        """The L for which tr(B Σ̂) is y'Le, from B's `blocks` (KSS, appendix B.3.1)."""
        units = self.hat.units
        return CorrectionWeights(units, units.product(blocks, self.hat.inflation))

    def row_variances(self, outcome: OutcomeVectors) -> Array:
        """The leave-out error variances σ̂_i², (n,) (KSS, section 1.1)."""
        return self.hat.within(outcome.y) * outcome.leave_out

    def variance_along(self, vector: Array, outcome: OutcomeVectors) -> float:
        """vector' Σ̂ vector, for a vector on the rows."""
        if self.hat.left_out is None:
            return dot(vector * vector, self.row_variances(outcome))
        sums = self.hat.solved_units.sums
        return sum(dot(sums(vector * a), sums(vector * b)) for a, b in self._pairs(outcome))

    def covariance(self, outcome: OutcomeVectors) -> ImplicitMatrix:
        """The coefficients' covariance V = S⁻¹ Ω S⁻¹, with the meat Ω = X'Σ̂X (KSS, Remark 1)."""
        # A sandwich takes Ω in two parts: its entries between the factored sparse columns, and its
        # product with the border, the term of low rank that brings in the other columns.
        system, left_out = self.system, self.hat.left_out
        if left_out is None:
            variances, x = self.row_variances(outcome), system.elimination.x
            shares = system.cells.shared_out(np.ones(system.cells.count))
            entries = system.pattern.outer(x, x, system.cells.sums(shares * variances))
            return sandwich(system, entries, system.weighted_times(variances, system.border))
        pairs = [(spilled(a), spilled(b)) for a, b in self._pairs(outcome)]
        release_memory(system.n)
        entries = meat_entries(system, left_out, pairs)
        times_border = meat_times_border(system, left_out, pairs)
        del pairs
        release_memory(system.n)
        return sandwich(system, entries, times_border)

    def _pairs(self, outcome: OutcomeVectors) -> Iterator[tuple[Array, Array]]:
        """Pairs of (n,) vectors a and b. Σ̂_cc is the sum of the symmetric parts of a_c b_c'."""
        yield self.hat.within(outcome.y), outcome.leave_out

    def shifts(self, outcome: OutcomeVectors) -> BatchShifts:
        """How Σ̂ would change if its leverages came from one batch of random projections alone."""
        jla = self.hat.jla
        assert jla is not None
        y = self.hat.within(outcome.y)
        if self.hat.left_out is None:  # a row's variance enters its cell's by the row's share
            y = y * self.system.cells.shared_out(np.ones(self.system.cells.count))
        # Two vectors on the cells whose product has the same noise as that of these on the rows.
        y, residual = self.hat.by_jla_cell(y, outcome.residual)
        # `jla.basis` takes vectors on the cells to the basis in which its blocks are stored.
        return BatchShifts(jla, y=jla.basis @ y, residual=jla.basis @ residual)
