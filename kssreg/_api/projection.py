"""`Projection`: an effect regressed on observables, with standard errors that allow for its noise.

An *effect* is a categorical term such as firm. Its estimates are correlated with each other, so a
second regression that takes them for data gets its standard errors wrong. But that regression's
coefficients are linear functions v'β̂ of the first fit's coefficients β̂, and have the variance
v'Vv, for V the covariance of β̂ (KSS, equation 7 and section 8.5).

The public class gives a `ProjectionEstimate` the interface of statsmodels' results. (This is not
the random projections that approximate leverages.)

The estimate's `coefficients` computes the covariances and tests, from the first fit's V. That fit's
`cov_type` chooses V, and "KSS" is the leave-out covariance. The regression is *over rows*: each row
of the sample has its level's effect for the outcome.
"""

from typing import Any

import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from kssreg._base.options import TestMethod
from kssreg._inference.coefficients.linear_functions import distribution, intervals, pvalues
from kssreg._inference.coefficients.projection import ProjectionEstimate
from kssreg._inference.restrictions.wald import RestrictionTest
from kssreg._report.summary import coefficient_table, format_coefficients
from kssreg._report.tables import ShownAsSummary, Summary, TextTable


class Projection(ShownAsSummary):
    """The regression of an effect on observables, over rows (KSS, Table 4).

    Get one from `KSSResults.project`. The effect has a row-weighted mean of zero.

    Attributes
    ----------
    name : str
        The effect, such as "firm".
    params : Series
        The coefficients of the observables.
    bse : Series
        Standard errors under the fit's `cov_type`, KSS by default.
    bse_naive : Series
        HC0 standard errors that take the estimated effects for independent data. They are too
        small, and are there for comparison.
    nobs : int
        The rows used: those of the sample that have all the observables.
    df_resid : int
        The residual degrees of freedom of the fit that estimated the effects.
    use_t : bool
        Whether p-values and intervals use Student's distribution.
    notes : list of str
        Which rows were left out, and why any standard error is NaN.
    """

    def __init__(self, estimate: ProjectionEstimate, use_t: bool) -> None:
        self._coefficients = estimate.coefficients
        self.use_t = use_t
        self.name = estimate.name
        self.nobs = estimate.nobs
        self.notes = list(estimate.notes)
        self.df_resid = estimate.coefficients.covariance.fit.df_resid
        # `table` has a row for each column of the observables.
        self.params = estimate.table["coef"].rename(None)
        self.bse = estimate.table["se"].rename(None)
        self.bse_naive = estimate.table["naive"].rename(None)

    @property
    def _distribution(self) -> Any:
        """SciPy's distribution of a t-value: Student's if `use_t`, and otherwise the normal."""
        return distribution(self.use_t, self.df_resid)

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: normal, or Student's if `use_t`."""
        return pvalues(self.tvalues, self._distribution)

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Compute confidence intervals for the coefficients, as `KSSResults.conf_int` does."""
        params, bse = (
            (self.params, self.bse) if cols is None else self._coefficients.params_and_errors(cols)
        )
        return intervals(params, bse, self._distribution, alpha)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Compute the covariance of the coefficients, as `KSSResults.cov_params` does."""
        return self._coefficients.cov_params(r_matrix, column, scale, cov_p, other)

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear restrictions one at a time, as `KSSResults.t_test` does."""
        return self._coefficients.t_test(r_matrix, cov_p, self.use_t if use_t is None else use_t)

    def wald_test(
        self, r_matrix: Any, use_f: bool | None = None, *, method: TestMethod = "auto"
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
        table = coefficient_table(self.params, self.bse, self._distribution, self.use_t, alpha)
        table = table.rename(columns={"std err": f"{self._coefficients.covariance.cov_type} se"})
        # After the coefficient and its valid standard error.
        table.insert(2, "naive se", self.bse_naive)
        title = f"Projection of {self.name} effects, {self.nobs:,} rows"
        note = "The naive standard errors take the estimated effects for independent data."
        return Summary([TextTable.of(format_coefficients(table), title)], [note, *self.notes])
