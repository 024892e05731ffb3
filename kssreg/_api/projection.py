"""An effect regressed on observables, with standard errors that allow for its estimation."""

from typing import Any

import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from kssreg._inference.coefficients.linear_functions import distribution, intervals, pvalues
from kssreg._inference.coefficients.projection import ProjectionEstimate
from kssreg._inference.restrictions.wald import RestrictionTest
from kssreg._report.summary import coefficient_table, format_coefficients
from kssreg._report.tables import ShownAsSummary, Summary, TextTable


class Projection(ShownAsSummary):
    """The regression of an effect on observables, over rows (the paper's Table 4).

    Get one from `KSSResults.project`. The effect has a row-weighted mean of zero.

    Attributes
    ----------
    params : Series
    bse : Series
        Standard errors under the fit's `cov_type`, KSS by default.
    bse_naive : Series
        HC0 standard errors that take the estimated effects for independent data. They are too
        small, and are there for comparison.
    nobs : int
        The rows used: those of the sample that have all the observables.
    notes : list of str
    """

    def __init__(self, estimate: ProjectionEstimate, use_t: bool) -> None:
        self._coefficients, self.use_t = estimate.coefficients, use_t
        self.name, self.nobs, self.notes = estimate.name, estimate.nobs, list(estimate.notes)
        self.df_resid = estimate.coefficients.covariance.fit.df_resid
        self.params, self.bse, self.bse_naive = (c.rename(None) for _, c in estimate.table.items())

    @property
    def _reference(self) -> Any:
        return distribution(self.use_t, self.df_resid)

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: normal, or Student's if `use_t`."""
        return pvalues(self.tvalues, self._reference)

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """As `KSSResults.conf_int`."""
        params, bse = (self.params, self.bse) if cols is None else self._coefficients.some(cols)
        return intervals(params, bse, self._reference, alpha)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """As `KSSResults.cov_params`."""
        return self._coefficients.cov_params(r_matrix, column, scale, cov_p, other)

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """As `KSSResults.t_test`."""
        return self._coefficients.t_test(r_matrix, cov_p, self.use_t if use_t is None else use_t)

    def wald_test(
        self, r_matrix: Any, use_f: bool | None = None, *, method: str = "auto"
    ) -> RestrictionTest:
        """Test linear restrictions on the projection's coefficients jointly.

        Parameters
        ----------
        r_matrix, use_f, method
            As in `KSSResults.wald_test`.

        Returns
        -------
        RestrictionTest
        """
        return self._coefficients.wald_test(
            r_matrix, method, self.use_t if use_f is None else use_f
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """Tabulate the coefficients with both standard errors.

        Parameters
        ----------
        alpha : float
            The significance level of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        table = coefficient_table(self.params, self.bse, self._reference, self.use_t, alpha)
        table = table.rename(columns={"std err": f"{self._coefficients.covariance.cov_type} se"})
        table.insert(2, "naive se", self.bse_naive)
        title = f"Projection of {self.name} effects, {self.nobs:,} rows"
        note = "The naive standard errors take the estimated effects for independent data."
        return Summary([TextTable.of(format_coefficients(table), title)], [note, *self.notes])
