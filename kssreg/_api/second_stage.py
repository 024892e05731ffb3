"""`SecondStage`: a regression with estimated effects on the right, corrected for their noise.

An *effect* is a categorical term such as firm. The public class gives a `SecondStageEstimate` the
interface of statsmodels' results. An effect's coefficient is a ratio, whose denominator is the
effect's leave-out variance net of the other regressors. Where that is *weak*, or known only
roughly, the coefficient is not normal, and its interval is Fieller's.

Fieller's interval has the values of a ratio that a test on its two parts does not reject. For each
effect, `estimate.ratios` has the 2 x 2 covariance of its coefficient and of the relative error in
that denominator, or None if the denominator is not positive. The estimate's `warnings` and
`remarks` are notes for the user. `root` is the square root, but NaN for a negative variance.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from statsmodels.stats.contrast import ContrastResults

from kssreg._base.arrays import Array, Sparse, csr, row_dots
from kssreg._base.caller import warn
from kssreg._base.checks import first_few
from kssreg._base.options import CovType, TestMethod
from kssreg._effects.second_stage import SecondStageEstimate
from kssreg._inference.coefficients.linear_functions import Labelled, intervals, pvalues
from kssreg._inference.coefficients.projection import LabelledFunctions
from kssreg._inference.comparisons.slope_errors import fieller
from kssreg._inference.covariance import root
from kssreg._inference.restrictions.wald import HypothesisSummary, RestrictionTest, wald_test
from kssreg._report import effect_figures
from kssreg._report.summary import coefficient_table, format_coefficients
from kssreg._report.tables import ShownAsSummary, Summary, TextTable

# A variance is weak if its standard error exceeds this share of it. Below that, each end of a 95%
# interval of Fieller's is within about a quarter of the half-length of the normal one.
_WEAK = 0.1


@dataclass(frozen=True, eq=False)
class _Coefficients(Labelled):
    """Inference on a few coefficients whose covariance is at hand.

    `Labelled` reads statsmodels' arguments for tests, and asks these methods for the numbers.
    `weights` and `functions` are both sparse (rows, params) matrices here, with a linear
    combination of the coefficients in each row. `identified`, a mask of those rows, is not needed.
    """

    estimate: SecondStageEstimate  # the coefficients and their covariance
    labels: LabelledFunctions  # their names, with an identity matrix that maps each to itself
    freedom: float = np.inf  # the degrees of freedom of the test at hand

    @property
    def cov_type(self) -> CovType:
        return "KSS"

    @property
    def df_resid(self) -> int:
        return int(min(self.freedom, self.estimate.nobs - self.labels.count))

    @property
    def scale(self) -> float:
        return np.nan  # there is no common error variance

    def testing(self, r_matrix: Any) -> "_Coefficients":
        """These coefficients, with the fewest degrees of freedom of those in the restrictions."""
        # `_read` gives R, as `weights`, of R params = q. Its nonzero columns are the coefficients
        # tested.
        involved = self._read(r_matrix).weights.nonzero()[1]
        return replace(self, freedom=self.estimate.freedom[involved].min(initial=np.inf))

    def functions(self, weights: Sparse) -> tuple[Sparse, Array]:
        return self.labels.combine(weights)

    def values(self, functions: Sparse, identified: Array) -> Array:
        return functions @ self.estimate.params.to_numpy()

    def errors(self, functions: Sparse, identified: Array, what: str) -> tuple[Array, list[str]]:
        return root(row_dots(functions @ self.estimate.covariance, functions.toarray())), []

    def _matrix(self, functions: Sparse) -> Array:
        return functions @ (functions @ self.estimate.covariance).T

    def _test(
        self, functions: Sparse, target: Array, text: str, method: TestMethod, use_f: bool
    ) -> RestrictionTest:
        gap = functions @ self.estimate.params.to_numpy() - target
        chi2 = (
            np.nan if np.isnan(gap).any() else gap @ np.linalg.pinv(self._matrix(functions)) @ gap
        )
        rank = int(np.linalg.matrix_rank(functions.toarray()))
        return wald_test(HypothesisSummary(text, rank, self.df_resid), float(chi2), "KSS", use_f)


class SecondStage(ShownAsSummary):
    """A regression of a new outcome on the true effects. Get one from `KSSResults.second_stage`.

    Attributes
    ----------
    params : Series
        The corrected coefficients. Each effect has a row-weighted mean of zero.
    bse : Series
        Their standard errors, which count the new outcome's errors and the effects' noise.
    params_naive : Series
        The coefficients of least squares on the estimated effects. They are biased, and are there
        for comparison.
    nobs : int
        The rows used: those of the sample that have all the formula's columns.
    freedom : Series
        The degrees of freedom of each coefficient's t distribution. They are infinite, so that it
        is normal, unless fewer than 50 clusters in effect decide the coefficient.
    weak : list of str
        The effects whose variance is so weakly estimated that their intervals are Fieller's.
    notes : list of str
        Which rows were left out, what is assumed or approximated, and why anything is NaN.
    """

    def __init__(self, estimate: SecondStageEstimate) -> None:
        labels = list(estimate.params.index)
        identity = LabelledFunctions(labels, csr(sparse.identity(len(labels))))
        self._estimate = estimate
        self._coefficients = _Coefficients(estimate, identity)
        self.params = estimate.params.copy()
        self.params_naive = estimate.naive.copy()
        self.bse = pd.Series(root(np.diag(estimate.covariance)), labels)
        self.freedom = pd.Series(estimate.freedom, labels)
        self.nobs = estimate.nobs
        self.weak = [
            label
            for label, covariance in estimate.ratios.items()
            # [1, 1] is the variance of the denominator's relative error.
            if covariance is None or covariance[1, 1] > _WEAK**2
        ]
        self.notes = [*estimate.warnings, *estimate.remarks]
        if len(few := self.freedom[np.isfinite(self.freedom)]):
            degrees = first_few([f"{label} {count:.0f}" for label, count in few.items()])
            self.notes.append(
                "Few clusters decide some coefficients, so their tests and intervals use Student's "
                f"distribution. The degrees of freedom: {degrees}."
            )
        if self.weak and self.params.notna().all():
            self.notes.append(
                f"The variance of {first_few(self.weak)} is weakly estimated, so the interval is "
                "Fieller's. Trust it over the standard error and the p-value."
            )

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from Student's distribution with `freedom` degrees of freedom."""
        return pvalues(self.tvalues, stats.t(self.freedom))

    def _intervals(self, alpha: float) -> pd.DataFrame:
        table = intervals(self.params, self.bse, stats.t(self.freedom), alpha)
        for label in self.weak:
            covariance = self._estimate.ratios[label]
            if covariance is None:
                table.loc[label] = -np.inf, np.inf
            else:  # the coefficient's error is a ratio whose two parts are estimated as 0 and 1
                # `fieller` uses the normal, so find the level at which that has Student's quantile.
                level = 2 * stats.norm.sf(stats.t.isf(alpha / 2, self.freedom[label]))
                ends = fieller(np.array([0.0, 1.0]), covariance, level)
                table.loc[label] = np.add(self.params[label], ends)
        return table

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Compute confidence intervals: symmetric ones, but Fieller's for the effects in `weak`.

        Parameters
        ----------
        alpha : float
            The significance level.
        cols : list of str or int, optional
            Only these coefficients, by label or position.

        Returns
        -------
        DataFrame
            The lower ends in column 0 and the upper ends in column 1. They are infinite, with a
            warning, if an effect's variance cannot be told from zero.
        """
        table = self._intervals(alpha)
        if cols is not None:
            table = table.loc[self._coefficients.params_and_errors(cols)[0].index]
        warn(*_unbounded(table))
        return table

    def cov_params(self, r_matrix: Any = None, column: Any = None, other: Any = None) -> Any:
        """Compute the covariance of the coefficients, as `KSSResults.cov_params` does."""
        return self._coefficients.cov_params(r_matrix, column, other=other)

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear restrictions one at a time, as `KSSResults.t_test` does."""
        tested = self._coefficients.testing(r_matrix)
        return tested.t_test(r_matrix, cov_p, tested.freedom < np.inf if use_t is None else use_t)

    def wald_test(self, r_matrix: Any, use_f: bool | None = None) -> RestrictionTest:
        """Test linear restrictions jointly, by the Wald test of `KSSResults.wald_test`."""
        tested = self._coefficients.testing(r_matrix)
        return tested.wald_test(
            r_matrix, "wald", tested.freedom < np.inf if use_f is None else use_f
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """Tabulate the corrected coefficients beside the naive ones.

        Parameters
        ----------
        alpha : float
            The significance level of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With `as_text`, `as_html`, `as_latex` and `as_csv`.
        """
        ends = self._intervals(alpha)
        table = coefficient_table(
            self.params,
            self.bse,
            stats.t(self.freedom),
            bool(np.isfinite(self.freedom).any()),
            alpha,
        )
        # The last two columns are the interval's ends.
        table[table.columns[-2:]] = ends.to_numpy()
        table.insert(0, "naive", self.params_naive)
        title = f"Second stage of {self._estimate.outcome}, {self.nobs:,} rows"
        note = (
            "The naive coefficients take the estimated effects for the true ones. Standard errors "
            f"count the effects' noise, and are clustered by {self._estimate.clusters}."
        )
        cells = format_coefficients(table)
        return Summary([TextTable.of(cells, title)], [note, *self.notes, *_unbounded(ends)])

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw the effects' naive and corrected coefficients, with the intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        alpha : float
            The significance level of the intervals.

        Returns
        -------
        matplotlib.figure.Figure
        """
        table = self._intervals(alpha).set_axis(["lower", "upper"], axis=1)
        table = table.assign(estimate=self.params, naive=self.params_naive)
        label = f"coefficient in the regression of {self._estimate.outcome}"
        return effect_figures.estimates(table.loc[list(self._estimate.effects)], label, ax)


def _unbounded(ends: pd.DataFrame) -> list[str]:
    """A note on the intervals that are infinite, if any are."""
    labels = list(ends.index[np.isinf(ends[0])])
    note = "cannot be told from zero, so its coefficient has no bounded interval."
    return [f"The variance of {first_few(labels)} {note}"] if labels else []
