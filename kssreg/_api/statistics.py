"""statsmodels' fit statistics, as its OLS and WLS define them."""

from typing import Any

import numpy as np


class FitStatistics:
    """All of them follow from a few sums, which outlive the data."""

    _facts: Any

    @property
    def nobs(self) -> int:
        """The number of rows in the estimation sample."""
        return int(self._facts["nobs"])

    @property
    def k_constant(self) -> int:
        """1 if the columns span a constant, else 0."""
        return int(self._facts["k_constant"])

    @property
    def df_resid(self) -> int:
        """The rows less the rank of the design, absorbed terms included."""
        return int(self._facts["df_resid"])

    @property
    def df_model(self) -> int:
        """The rank of the design, less one for a constant."""
        return self.nobs - self.df_resid - self.k_constant

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return float(self._facts["ssr"])

    @property
    def centered_tss(self) -> float:
        """The weighted sum of squares of y about its mean."""
        return float(self._facts["centered_tss"])

    @property
    def uncentered_tss(self) -> float:
        """The weighted sum of squares of y."""
        return float(self._facts["uncentered_tss"])

    @property
    def ess(self) -> float:
        """The explained sum of squares."""
        return (self.centered_tss if self.k_constant else self.uncentered_tss) - self.ssr

    @property
    def scale(self) -> float:
        """The estimate of a common error variance, `ssr` / `df_resid`."""
        return self.ssr / self.df_resid

    mse_resid = scale

    @property
    def mse_model(self) -> float:
        """`ess` / `df_model`."""
        return self.ess / self.df_model if self.df_model else np.nan

    @property
    def mse_total(self) -> float:
        """The total sum of squares over its degrees of freedom."""
        return (self.ess + self.ssr) / (self.nobs - self.k_constant)

    @property
    def rsquared(self) -> float:
        """The plug-in R². The leave-out one is `component("R2").kss`."""
        total = self.ess + self.ssr
        return self.ess / total if total else np.nan

    @property
    def rsquared_adj(self) -> float:
        """R² corrected for errors of one variance."""
        return 1 - (self.nobs - self.k_constant) / self.df_resid * (1 - self.rsquared)

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood, with one error variance."""
        fit = (
            -self.nobs / 2 * (np.log(2 * np.pi * self.ssr / self.nobs) + 1) if self.ssr else np.inf
        )
        return float(fit + self._facts["log_weights"] / 2)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return -2 * self.llf + 2 * (self.nobs - self.df_resid)

    @property
    def bic(self) -> float:
        """Schwarz's information criterion."""
        return -2 * self.llf + float(np.log(self.nobs)) * (self.nobs - self.df_resid)
