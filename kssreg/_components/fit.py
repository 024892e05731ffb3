"""Least squares of one outcome on a design, with its leave-out error variances."""

import numpy as np

from kssreg._base.arrays import Array, dot
from kssreg._base.caching import Frozen, cached
from kssreg._base.memory import release_memory
from kssreg._leaveout.error_variances import ErrorVarianceRule, OutcomeVectors
from kssreg._leaveout.jla.traces import Sandwiches, draw_sandwiches
from kssreg._linalg.implicit_matrix import ImplicitMatrix


class Fit(Frozen):
    """`y` is on the caller's scale; every other row-level array is times the root weight."""

    def __init__(self, rule: ErrorVarianceRule, y: Array, center: bool) -> None:
        self.rule, self.hat, self.system, self.y, self.center = (
            rule,
            rule.hat,
            rule.system,
            y,
            center,
        )
        regressors = self.system.regressors
        release_memory(self.system.n)
        self.mean = float(np.average(y, weights=self.weights))
        self.coefficients, self.residual = self.system.fit(regressors.weigh(y))
        self.df_resid = self.system.n + rule.collapsed_rows - self.system.rank
        self.ssr = dot(self.residual, self.residual) + rule.collapsed_ssr
        self.scale = self.ssr / self.df_resid

    @cached
    def is_exact(self) -> bool:
        """Whether the residuals are rounding alone."""
        squares = float(np.einsum("i,i", *[self.outcome] * 2))
        if self.ssr > 1e-20 * squares:
            return False
        spread = self.system.regressors.weigh(self.y - self.mean)
        return bool(self.ssr <= 1e-20 * dot(spread, spread) + 1e-28 * squares)

    @property
    def outcome(self) -> Array:
        return self.system.regressors.weigh(self.y)

    @property
    def weights(self) -> Array | None:
        root = self.system.regressors.root
        return None if root is None else root**2

    @property
    def centered(self) -> Array:
        """The y that multiplies the leave-out residual."""
        return self.system.regressors.weigh(self.y - self.mean) if self.center else self.outcome

    @cached
    def leave_out_residual(self) -> Array:
        """y_i less its prediction from a fit without row i, or without its cluster."""
        return self.rule.leave_out(self.residual)

    @property
    def vectors(self) -> OutcomeVectors:
        return OutcomeVectors(self.centered, self.residual, self.leave_out_residual)

    @property
    def error_variance(self) -> Array:
        """The paper's sigma-hat squared."""
        return self.rule.row_variances(self.vectors)

    @cached
    def covariance(self) -> ImplicitMatrix:
        """The leave-out covariance of the coefficients."""
        return self.rule.covariance(self.vectors)

    @cached
    def sandwiches(self) -> Sandwiches:
        if self.hat.draws is None:
            return Sandwiches(self.hat.inverse, self.covariance)
        found = draw_sandwiches(self.hat.inverse, self.covariance, self.rule.shifts(self.vectors))
        release_memory(self.system.n)
        return found

    @cached
    def design_coefficients(self) -> Array:
        """Those of the regressors, as opposed to the internal ones."""
        return self.system.basis @ self.coefficients
