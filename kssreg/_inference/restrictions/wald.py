"""Choose a test for a linear hypothesis, run it, and present the outcome.

The Wald test uses the covariance of the restrictions under the chosen `cov_type`; on the leave-out
covariance, "KSS", it suits few restrictions (KSS, section 3). The leave-out test divides the
leave-out estimate of what the restrictions remove from the fit by its standard error, and suits
many (KSS, Remark 6). A hypothesis's *rank* is its number of independent restrictions. `use_f`
refers a Wald statistic to F, not chi-squared.

A *nested level* has all its rows in one cluster and is left out with it. With matches left out,
such a level is the effect of a *stayer*: a worker with one firm.

A *match* is a worker's rows at one firm. `hypothesis.y` is the outcome less fitted values that meet
the restrictions, `hypothesis.removed` gives the part of an outcome's fit that they remove, and
`hypothesis.functions` has them as rows over the coefficients. A *hat* holds the leverages and the
clusters, and its `within` projects off the nested levels. `fit.rule` makes the leave-out error
variances; its `unestimable` is None unless some nested levels have none.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from kssreg._base.options import CovType, TestMethod
from kssreg._components.estimation import Estimation
from kssreg._inference.covariance import LEAVE_OUT_TYPES, Covariance
from kssreg._inference.restrictions.hypothesis import Hypothesis
from kssreg._inference.restrictions.leave_out_test import LeaveOutTest, TestOutcome
from kssreg.errors import KSSError

Distribution = Literal["F", "chi2", "leave-out"]
"""What a statistic is referred to."""

# Beyond these, the Wald test on the KSS covariance over-rejects; docs/tests.md has the simulations.
_WALD_RANK = 3
_WALD_DF_PER_RESTRICTION = 100
_WALD_ROWS_PER_DF = 3  # one restriction needs only a third of the rows as residual degrees

_SINGULAR = 1e-12  # of a covariance's largest eigenvalue; a smaller one is rounding
_ON_NESTED_LEVELS = 1e-6  # of a vector's length; a smaller part along nested levels is rounding
_STAYERS = "It involves stayers' own effects, so it rests on how their errors are treated."


def suits_wald(rank: int, n: int, df_resid: int) -> bool:
    """Whether the chi-squared test on the KSS covariance holds its size, on n rows."""
    if rank == 1 and _WALD_ROWS_PER_DF * df_resid >= n:
        return True
    return rank <= _WALD_RANK and df_resid >= _WALD_DF_PER_RESTRICTION * rank


@dataclass(frozen=True)
class HypothesisSummary:
    """What is known of a hypothesis before a test is chosen."""

    text: str  # the restrictions, in words
    rank: int  # the number of independent restrictions
    df_resid: int  # the fit's residual degrees of freedom
    classical_f: float = np.nan  # the F statistic for independent errors of one variance


class RestrictionTest(ContrastResults):
    """The outcome of `wald_test` or `f_test`.

    Attributes
    ----------
    statistic, pvalue : float
        The statistic and p-value of the test that ran. The leave-out statistic is the estimate
        over its standard error.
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
    fvalue : float
        The statistic on the scale of F, whichever test ran.
    distribution : {"F", "chi2", "leave-out"}
        What the statistic is referred to. `df_denom`, `dist` and `dist_args` are as in statsmodels.
    """

    def __init__(
        self, summary: HypothesisSummary, outcome: TestOutcome, distribution: Distribution
    ) -> None:
        super().__init__()
        rank, df_resid = summary.rank, summary.df_resid
        self.hypothesis = summary.text
        self.rank = self.df_num = rank
        self.classical_f = summary.classical_f
        self.classical_pvalue = float(stats.f.sf(summary.classical_f, rank, df_resid))
        self.statistic = outcome.statistic
        self.pvalue = outcome.pvalue
        self.variance = outcome.variance
        self.notes = list(outcome.notes)
        self.distribution = distribution
        self.method = "leave_out" if distribution == "leave-out" else "wald"
        # statsmodels keeps the degrees of freedom of chi-squared in df_denom
        self.df_denom = rank if distribution == "chi2" else df_resid
        self.dist_args: tuple[int, ...] = ()
        if distribution == "F":
            self.fvalue = outcome.statistic
            self.dist, self.dist_args = stats.f, (rank, df_resid)
        elif distribution == "chi2":
            self.fvalue = outcome.statistic / rank
            self.dist, self.dist_args = stats.chi2, (rank,)
        else:  # undo the standardisation: F has a mean near 1, and about this standard deviation
            self.fvalue = 1 + outcome.statistic * np.sqrt(2 / rank + 2 / df_resid)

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
    method: TestMethod,
    use_f: bool,
) -> RestrictionTest:
    """Test a hypothesis, which `text` puts in words.

    Under "KSS", method="auto" is the Wald test if the restrictions are few and their covariance is
    positive definite, and else the leave-out test. Under any other `cov_type` it is the Wald test.
    """
    fit, rank, cov_type = hypothesis.fit, hypothesis.rank, covariance.cov_type
    if fit.is_perfect:
        return no_test(HypothesisSummary(text, rank, fit.df_resid), cov_type, use_f)
    removed = hypothesis.removed(hypothesis.y)
    # `scale` is the residual variance, the sum of squares over its degrees of freedom.
    classical_f = float(removed @ removed / rank / fit.scale)
    summary = HypothesisSummary(text, rank, fit.df_resid, classical_f)
    if cov_type == "nonrobust" and method != "leave_out":
        return wald_test(summary, classical_f * rank, cov_type, use_f)

    notes = []
    leaves_out = cov_type in LEAVE_OUT_TYPES or method == "leave_out"
    involves_nested = leaves_out and _involves_nested_levels(hypothesis)
    if involves_nested:
        # Only stayers' levels have a rule for their errors, and the jackknife does without it.
        if fit.rule.unestimable is not None or (cov_type == "jackknife" and method != "leave_out"):
            raise KSSError(
                "The hypothesis involves the worker effects, the intercept or other levels that "
                "lie inside clusters, which cannot be estimated with the whole worker left out, "
                "or the whole cluster. leave_out='match' with cov_type='KSS' tests it, by assuming "
                "more of the errors."
            )
        notes.append(_STAYERS)

    prefers_wald = suits_wald(rank, fit.system.n, fit.df_resid)
    if method == "wald" or (method == "auto" and (prefers_wald or cov_type != "KSS")):
        hypothesis = hypothesis.with_functions()
        assert hypothesis.functions is not None
        # The covariance of the restrictions, (rank, rank).
        matrix = covariance.form.full(hypothesis.functions)
        eigenvalues = np.linalg.eigvalsh(matrix)
        if eigenvalues[0] > _SINGULAR * eigenvalues[-1] > 0:
            gap = hypothesis.functions @ fit.system.coefficients(hypothesis.y)
            chi2 = float(gap @ np.linalg.solve(matrix, gap))
            return wald_test(summary, chi2, cov_type, use_f, notes)
        problem = f"The {cov_type} covariance of these restrictions is not positive definite"
        if method == "wald" or cov_type != "KSS":
            raise KSSError(f"{problem}, so there is no Wald test. Use method='leave_out'.")
        notes.append(f"{problem}, so the leave-out test was used.")

    # A stayer's match cannot be left out, so a test of stayers' effects leaves out their rows.
    hat = estimation.hat_by_rows if involves_nested else fit.hat
    outcome = LeaveOutTest(estimation, hypothesis, hat).run(hypothesis.y)
    return RestrictionTest(summary, replace(outcome, notes=[*notes, *outcome.notes]), "leave-out")


def _involves_nested_levels(hypothesis: Hypothesis) -> bool:
    """Whether what the hypothesis removes from a random outcome has a part along nested levels."""
    hat = hypothesis.fit.hat
    # `left_out` is the clusters, or None if rows are left out one at a time.
    if hat.left_out is None or not hat.left_out.has_nested_levels:
        return False
    removed = hypothesis.removed(np.random.default_rng(0).standard_normal(len(hypothesis.y)))
    along_nested = np.linalg.norm(removed - hat.within(removed))
    return bool(along_nested > _ON_NESTED_LEVELS * np.linalg.norm(removed))


def no_test(summary: HypothesisSummary, covariance: CovType, use_f: bool) -> RestrictionTest:
    """The NaN outcome for a model that fits exactly, with a note that says so."""
    note = "The model fits the outcome exactly, so there is no error variance to test against."
    return wald_test(summary, np.nan, covariance, use_f, [note])


def wald_test(
    summary: HypothesisSummary,
    chi2: float,
    covariance: CovType | Literal["given"],
    use_f: bool,
    notes: Sequence[str] = (),
) -> RestrictionTest:
    """The outcome of a Wald test from its chi-squared statistic, and the name of its covariance."""
    statistic = chi2 / summary.rank if use_f else chi2
    reference = stats.f(summary.rank, summary.df_resid) if use_f else stats.chi2(summary.rank)
    outcome = TestOutcome(statistic, float(reference.sf(statistic)), covariance, list(notes))
    return RestrictionTest(summary, outcome, "F" if use_f else "chi2")
