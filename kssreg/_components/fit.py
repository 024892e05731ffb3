"""Least squares of one outcome on a design, with its leave-out error variances."""

import numpy as np

from .._arrays import Array, dot
from .._linalg.hat import Hat, Sandwiches
from .._values import Frozen, cached


class Fit(Frozen):
    """`y` is on the caller's scale; every other row-level array is times the root weight."""

    def __init__(self, hat: Hat, y: Array, center: bool) -> None:
        self.hat, self.system, self.y, self.center = hat, hat.system, y, center
        regressors = self.system.regressors
        self.weights = None if regressors.root is None else regressors.root**2
        self.mean = float(np.average(y, weights=self.weights))
        self.outcome = regressors.weigh(y)
        self.coefficients = self.system.coefficients(self.outcome)
        self.residual = self.outcome - self.system.x.times(self.coefficients)
        self.df_resid = self.system.n - self.system.rank
        self.ssr = dot(self.residual, self.residual)
        self.scale = self.ssr / self.df_resid

    @property
    def centered(self) -> Array:
        """The y that multiplies the leave-out residual."""
        y = self.system.regressors.weigh(self.y - self.mean) if self.center else self.outcome
        return self.hat.within(y)

    @cached
    def leave_out_residual(self) -> Array:
        """y_i less its prediction from a fit without row i, or without its cluster."""
        return self.hat.units.inflate(self.hat.inflation, self.residual)

    @property
    def error_variance(self) -> Array:
        """The paper's sigma-hat squared."""
        return self.centered * self.leave_out_residual

    @cached
    def sandwiches(self) -> Sandwiches:
        return self.hat.sandwiches(self.centered, self.leave_out_residual)

    @cached
    def design_coefficients(self) -> Array:
        """Those of the regressors, as opposed to the internal ones."""
        return self.system.basis @ self.coefficients
