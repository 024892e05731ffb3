"""Least squares of one outcome on a design, with its leave-out error variances and covariance.

X is the n x k matrix of regressors, each row times the root of its weight, and S = X'X. Σ̂ is the
leave-out estimate of the errors' covariance. The *internal* coefficients belong to columns that
were made orthonormal within each level of an effect; the solver works in those.

V is the leave-out covariance of those coefficients. An `ImplicitMatrix` stands for a k x k matrix
that is never formed. `hat.draws` is the number of random projections, or None if the leverages are
exact. `spilled` may move a long array to disk, and changes no value.

`regressors.weigh` multiplies each row by the root of its weight, `regressors.root`. `Sandwiches`
holds S⁻¹ as `inverse` and V as `covariance`. `release_memory` hands freed memory back to the
operating system.
"""

import numpy as np

from kssreg._base.arrays import Array, dot
from kssreg._base.caching import Frozen, cached
from kssreg._base.memory import release_memory
from kssreg._base.spill import spilled
from kssreg._leaveout.error_variances import ErrorVarianceRule, OutcomeVectors
from kssreg._leaveout.jla.traces import Sandwiches, estimate_sandwiches
from kssreg._linalg.implicit_matrix import ImplicitMatrix

# A residual sum of squares is rounding alone within these shares of y's sum of squares.
_SOLVE_ROUNDING = 1e-20  # of the sum about the mean, for the error of the solve
_LEVEL_ROUNDING = 1e-28  # of the sum about zero, for the digits that a large mean takes from y


class Fit(Frozen):
    """One outcome's fit. Outcomes and residuals, but for `y` itself, are times the root weight.

    Attributes
    ----------
    rule : ErrorVarianceRule
        How Σ̂ is made of the outcome and its residuals.
    hat : Hat
        The leverages, which other outcomes on the design share.
    system : System
        The normal equations.
    y : (n,) array
        The outcome, unweighted.
    center : bool
        Whether Σ̂ takes y less its mean. KSS do not centre it.
    mean : float
        The weighted mean of y.
    coefficients : (k,) array
        The internal coefficients.
    residual : (n,) array
        The least-squares residuals.
    df_resid, ssr : int, float
        The residual degrees of freedom and sum of squares.
    scale : float
        ssr / df_resid, the error variance under homoscedasticity (KSS, equation 4).
    """

    def __init__(self, rule: ErrorVarianceRule, y: Array, center: bool) -> None:
        self.rule = rule
        self.hat = rule.hat
        self.system = rule.system
        self.y = y
        self.center = center
        release_memory(self.system.n)
        self.mean = float(np.average(y, weights=self.weights))
        self.coefficients, residual = self.system.fit(self.system.regressors.weigh(y))
        self.residual = spilled(residual)
        self.df_resid = self.system.n - self.system.rank
        self.ssr = dot(self.residual, self.residual)
        self.scale = self.ssr / self.df_resid

    @cached
    def is_perfect(self) -> bool:
        """Whether the model fits y perfectly, so that the residuals are rounding alone."""
        outcome = self.outcome
        squares = float(np.einsum("i,i", outcome, outcome))
        del outcome
        if self.ssr > _SOLVE_ROUNDING * squares:
            return False
        deviations = self.system.regressors.weigh(self.y - self.mean)
        rounding = _SOLVE_ROUNDING * dot(deviations, deviations) + _LEVEL_ROUNDING * squares
        return bool(self.ssr <= rounding)

    @property
    def outcome(self) -> Array:
        """y times the root weight, (n,)."""
        return self.system.regressors.weigh(self.y)

    @property
    def weights(self) -> Array | None:
        """The rows' weights, (n,), or None if there are none."""
        root = self.system.regressors.root
        return None if root is None else root**2

    @property
    def centered(self) -> Array:
        """The outcome that multiplies the leave-out residual, (n,): less its mean if `center`."""
        return self.system.regressors.weigh(self.y - self.mean) if self.center else self.outcome

    @cached
    def leave_out_residual(self) -> Array:
        """y_i less its prediction from a fit without its row or cluster (KSS, equation 3)."""
        return spilled(self.rule.leave_out(self.residual))

    @property
    def vectors(self) -> OutcomeVectors:
        """The three vectors of which the rule makes Σ̂."""
        return OutcomeVectors(self.centered, self.residual, self.leave_out_residual)

    @property
    def error_variance(self) -> Array:
        """The leave-out error variances σ̂_i², (n,) (KSS, section 1.1)."""
        return self.rule.row_variances(self.vectors)

    @cached
    def covariance(self) -> ImplicitMatrix:
        """V = S⁻¹ X'Σ̂X S⁻¹, the covariance of the internal coefficients (KSS, Remark 1)."""
        return self.rule.covariance(self.vectors)

    @cached
    def sandwiches(self) -> Sandwiches:
        """S⁻¹ and V with entries that can be read: exact, or estimated by random projections."""
        if self.hat.draws is None:
            return Sandwiches(self.hat.inverse, self.covariance)
        # `shifts` is how Σ̂ varies between batches of draws, for the simulation error.
        sandwiches = estimate_sandwiches(
            self.hat.inverse, self.covariance, self.rule.shifts(self.vectors)
        )
        release_memory(self.system.n)
        return sandwiches

    @cached
    def design_coefficients(self) -> Array:
        """The coefficients of the regressors themselves, rather than the internal ones, (k,)."""
        return self.system.basis @ self.coefficients
