"""Choose a test for a hypothesis, run it, and present the outcome."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from kssreg._components.estimation import Estimation
from kssreg._inference.covariance import Covariance
from kssreg._inference.restrictions.hypothesis import Hypothesis
from kssreg._inference.restrictions.leave_out_test import LeaveOutTest, TestOutcome
from kssreg.errors import KSSError

_STAYERS = "It involves stayers' own effects, so it rests on how their errors are treated."


def suits_wald(rank: int, n: int, df_resid: int) -> bool:
    """Whether the chi-squared test on the KSS covariance holds its size; see docs/tests.md."""
    return rank <= 3 and (df_resid >= 100 * rank or (rank == 1 and 3 * df_resid >= n))


@dataclass(frozen=True)
class HypothesisSummary:
    """What is known of a hypothesis before a test is chosen."""

    text: str
    rank: int
    df_resid: int
    classical_f: float = np.nan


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

    def __init__(self, posed: HypothesisSummary, found: TestOutcome, distribution: str) -> None:
        super().__init__()
        rank, df_resid = posed.rank, posed.df_resid
        self.hypothesis, self.rank, self.df_num = posed.text, rank, rank
        self.classical_f = posed.classical_f
        self.classical_pvalue = float(stats.f.sf(posed.classical_f, rank, df_resid))
        self.statistic, self.pvalue = found.statistic, found.pvalue
        self.variance, self.notes = found.variance, list(found.notes)
        self.distribution = distribution
        self.method = "leave_out" if distribution == "leave-out" else "wald"
        # statsmodels keeps the degrees of freedom of chi-squared in df_denom
        self.df_denom = rank if distribution == "chi2" else df_resid
        self.dist_args: tuple[int, ...] = ()
        if distribution == "F":
            self.fvalue, self.dist, self.dist_args = found.statistic, stats.f, (rank, df_resid)
        elif distribution == "chi2":
            self.fvalue, self.dist, self.dist_args = found.statistic / rank, stats.chi2, (rank,)
        else:
            self.fvalue = 1 + found.statistic * np.sqrt(2 / rank + 2 / df_resid)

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
    if fit.is_exact:
        return no_test(HypothesisSummary(text, rank, fit.df_resid), kind, use_f)
    removed = hypothesis.removed(hypothesis.y)
    posed, notes = (
        HypothesisSummary(text, rank, fit.df_resid, float(removed @ removed / rank / fit.scale)),
        [],
    )
    if kind == "nonrobust" and method != "leave_out":
        return wald_test(posed, posed.classical_f * rank, kind, use_f)
    hat = fit.hat
    is_loaded = False
    if (
        hat.left_out is not None
        and hat.left_out.has_nested_levels
        and (kind == "KSS" or method == "leave_out")
    ):
        trial = hypothesis.removed(np.random.default_rng(0).standard_normal(len(removed)))
        is_loaded = bool(np.linalg.norm(trial - hat.within(trial)) > 1e-6 * np.linalg.norm(trial))
        if is_loaded and fit.rule.unknown is not None:
            raise KSSError(
                "The hypothesis involves the worker effects, the intercept or other levels that "
                "lie inside clusters, which cannot be estimated with the whole worker left out, "
                "or the whole cluster. Refit with leave_out='match'."
            )
        if is_loaded:
            notes.append(_STAYERS)
    few = suits_wald(rank, fit.system.n, fit.df_resid) or fit.rule.is_collapsed
    if method == "wald" or (method == "auto" and (few or kind != "KSS")):
        hypothesis = hypothesis.with_functions()
        assert hypothesis.functions is not None
        matrix = covariance.form.full(hypothesis.functions)
        values = np.linalg.eigvalsh(matrix)
        if values[0] > 1e-12 * values[-1] > 0:
            gap = hypothesis.functions @ fit.system.coefficients(hypothesis.y)
            return wald_test(posed, float(gap @ np.linalg.solve(matrix, gap)), kind, use_f, notes)
        problem = f"The {kind} covariance of these restrictions is not positive definite"
        if method == "wald" or kind != "KSS":
            raise KSSError(f"{problem}, so there is no Wald test. Use method='leave_out'.")
        notes.append(f"{problem}, so the leave-out test was used.")
    estimation.require_rows("The leave-out test")
    found = LeaveOutTest(estimation, hypothesis, estimation.hat_by_rows if is_loaded else hat).run(
        hypothesis.y
    )
    return RestrictionTest(posed, replace(found, notes=[*notes, *found.notes]), "leave-out")


def no_test(posed: HypothesisSummary, covariance: str, use_f: bool) -> RestrictionTest:
    note = "The model fits the outcome exactly, so there is no error variance to test against."
    return wald_test(posed, np.nan, covariance, use_f, [note])


def wald_test(
    posed: HypothesisSummary, chi2: float, covariance: str, use_f: bool, notes: Sequence[str] = ()
) -> RestrictionTest:
    statistic = chi2 / posed.rank if use_f else chi2
    reference = stats.f(posed.rank, posed.df_resid) if use_f else stats.chi2(posed.rank)
    found = TestOutcome(statistic, float(reference.sf(statistic)), covariance, list(notes))
    return RestrictionTest(posed, found, "F" if use_f else "chi2")
