"""Choose a test for a hypothesis, run it, and present the outcome."""

from typing import Any

import numpy as np
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from .._arrays import Array
from .._components.estimation import Estimation
from ..errors import KSSError
from .covariance import Covariance
from .hypothesis import Hypothesis
from .leave_out_test import LeaveOutTest


def suits_wald(rank: int, n: int, df_resid: int) -> bool:
    """Whether the chi-squared test on the KSS covariance holds its size; see docs/tests.md."""
    return rank <= 3 and (df_resid >= 100 * rank or (rank == 1 and 3 * df_resid >= n))


class RestrictionTest(ContrastResults):
    """The outcome of `wald_test` or `f_test`.

    Attributes
    ----------
    statistic, pvalue : float
        Of the test that ran. The leave-out statistic is the estimate over its standard error.
    method : {"wald", "leave_out"}
        Which test that was.
    variance : str
        The covariance of a Wald test, or the variance estimator of a leave-out test.
    hypothesis : str
        The restrictions, in words.
    rank : int
        The number of restrictions, each redundant one counted once. Also `df_num`.
    classical_f, classical_pvalue : float
        The F test that assumes independent errors of one variance, for comparison.
    notes : list of str
        Any fallback that was taken.
    """

    def __init__(self, hypothesis: str, rank: int, df_resid: int, classical_f: float) -> None:
        super().__init__()
        self.hypothesis, self.rank, self.df_num, self.df_denom = hypothesis, rank, rank, df_resid
        self.classical_f = classical_f
        self.classical_pvalue = float(stats.f.sf(classical_f, rank, df_resid))
        self.method, self.variance, self.distribution = "wald", "", "leave-out"
        self.statistic = self.fvalue = self.pvalue = np.nan
        self.dist_args: tuple[int, ...] = ()
        self.notes: list[str] = []

    def _set_wald(self, chi2: float, variance: str, use_f: bool) -> "RestrictionTest":
        self.variance, self.fvalue = variance, chi2 / self.rank
        if use_f:
            self.distribution, self.statistic = "F", self.fvalue
            self.dist, self.dist_args = stats.f, (self.rank, self.df_denom)
        else:  # statsmodels keeps the degrees of freedom of chi-squared in df_denom
            self.distribution, self.statistic, self.df_denom = "chi2", chi2, self.rank
            self.dist, self.dist_args = stats.chi2, (self.rank,)
        self.pvalue = float(self.dist.sf(self.statistic, *self.dist_args))
        return self

    def summary(self, xname: Any = None, alpha: float = 0.05, title: str | None = None) -> str:
        """Describe the hypothesis, the test and the classical F.

        Parameters
        ----------
        xname, alpha
            Unused; statsmodels' signature has them.
        title : str, optional
            Replaces the first line.

        Returns
        -------
        str
        """
        method = f"Wald test ({self.distribution}) on the {self.variance} covariance"
        if self.method == "leave_out":
            method = f"leave-out test, variance from {self.variance}"
        lines = [
            title or f"Hypothesis:   {self.hypothesis}",
            f"Rank:         {self.rank:,}",
            f"Method:       {method}",
            f"Statistic:    {self.statistic:.4f}",
            f"p-value:      {self.pvalue:.4g}",
            f"Classical F:  {self.classical_f:.4f} (p-value {self.classical_pvalue:.4g}; "
            "assumes independent errors of one variance)",
        ]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])

    def __repr__(self) -> str:
        return self.summary()


def run_test(
    estimation: Estimation,
    covariance: Covariance,
    hypothesis: Hypothesis,
    text: str,
    method: str,
    use_f: bool,
) -> RestrictionTest:
    fit, rank, kind = hypothesis.fit, hypothesis.rank, covariance.cov_type
    removed = hypothesis.removed(hypothesis.y)
    result = RestrictionTest(text, rank, fit.df_resid, float(removed @ removed / rank / fit.scale))
    if kind == "nonrobust" and method != "leave_out":
        return result._set_wald(result.classical_f * rank, kind, use_f)
    if fit.hat.demeaned and (kind == "KSS" or method == "leave_out"):
        trial = hypothesis.removed(np.random.default_rng(0).standard_normal(len(removed)))
        if np.linalg.norm(trial - fit.hat.within(trial)) > 1e-6 * np.linalg.norm(trial):
            raise KSSError(
                "The hypothesis involves the worker effects or the intercept, which cannot be "
                "estimated with the whole worker left out. Refit with leave_out='match'."
            )
    few = suits_wald(rank, fit.system.n, fit.df_resid)
    if method == "wald" or (method == "auto" and (few or kind != "KSS")):
        hypothesis = hypothesis.with_functions()
        assert hypothesis.functions is not None
        matrix = covariance.form.full(hypothesis.functions)
        values = np.linalg.eigvalsh(matrix)
        if values[0] > 1e-12 * values[-1] > 0:
            gap = hypothesis.functions @ fit.system.coefficients(hypothesis.y)
            return result._set_wald(float(gap @ np.linalg.solve(matrix, gap)), kind, use_f)
        problem = f"The {kind} covariance of these restrictions is not positive definite"
        if method == "wald" or kind != "KSS":
            raise KSSError(f"{problem}, so there is no Wald test. Use method='leave_out'.")
        result.notes.append(f"{problem}, so the leave-out test was used.")
    outcome = LeaveOutTest(estimation, hypothesis).run(hypothesis.y)
    result.method, result.variance = "leave_out", outcome.variance
    result.statistic, result.pvalue = outcome.statistic, outcome.pvalue
    result.fvalue = 1 + outcome.statistic * np.sqrt(2 / rank + 2 / fit.df_resid)
    result.notes += outcome.notes
    return result


def given_covariance_test(
    gap: Array, inverse: Array, text: str, rank: int, df_resid: int, use_f: bool
) -> RestrictionTest:
    """The Wald test on a covariance that the caller supplies."""
    result = RestrictionTest(text, rank, df_resid, np.nan)
    return result._set_wald(float(gap @ inverse @ gap), "given", use_f)
