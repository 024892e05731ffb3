"""`KSSResults`: what `KSSModel.fit` returns, with the interface of statsmodels' results.

The class computes almost nothing, and its docstrings are the reference manual. It holds a frozen
`FitState`, which has whatever survives `remove_data`. The state's `Analysis` computes the rest on
request, from the `Estimation`: the least-squares fit with its variance decomposition.

- The model is y = Xβ + ε, with S = X'X. A row's *leverage* is P_ii = x_i'S⁻¹x_i.
- An *effect* is a categorical term whose variance is reported, such as firm, and a *level* is one
  of its values. The other terms are *controls*. A *mover* is a worker with several firms.
- A term right of the formula's *bar*, as in "y ~ x | worker + firm", is *absorbed*: it is fitted,
  but not listed in `params`.
- A *component* is a quadratic form β'Aβ, such as var(firm), or a ratio of such forms; a *moment*
  is a variance or covariance of effects over rows. Each has three estimates: the plug-in β̂'Aβ̂
  (PI), that less a bias for errors of one variance (HO), and the leave-out one (KSS).
- A *unit* is the row or cluster that is left out at a time. A *match* is the rows of one worker at
  one firm, and a *stayer* is a worker with one firm.
- q is the number of directions of a component that its interval treats as weakly identified.
- "jla", or *random projections*, approximates the leverages and the bias where exact ones would
  cost too much. A *probe* is a random vector that estimates a trace.

`_state.source` is the `Analysis`, or what `remove_data` left of it; elsewhere a *source* is data
given as a path or a lazy frame. The state's `record` has the numbers that `summary` prints. An
estimation's `system` is the normal equations of all terms, and its `main` is the fit behind the
components, which has the effects alone under controls="partial". A fit's `hat` has its leverages.
Residuals are kept times the root of the weights, which `unweigh` undoes. A *scope* holds the
caller's names that a formula uses.

"KSS, equation 1" and the like cite Kline, Saggio and Sølvsten, arXiv:1806.01494.
"""

import io
import os
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any, ClassVar, Literal, get_args

import numpy as np
import pandas as pd
from scipy import sparse, stats
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.regression.linear_model import PredictionResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults
from statsmodels.stats.outliers_influence import outlier_test

from kssreg._api import persistence, refusals
from kssreg._api.across import Autocovariances
from kssreg._api.analysis import Analysis
from kssreg._api.anova import with_squares
from kssreg._api.component import VarianceComponent
from kssreg._api.difference import Difference, choose_two, difference_of_groups
from kssreg._api.influence import Influence
from kssreg._api.mobility import EventStudy, LimitedMobility, event_study, limited_mobility
from kssreg._api.move_slope import MoveSlope
from kssreg._api.prediction import get_prediction
from kssreg._api.projection import Projection
from kssreg._api.second_stage import SecondStage
from kssreg._api.sensitivity import Sensitivity, sensitivity
from kssreg._api.shrinkage import ShrunkenEffects
from kssreg._api.state import FitState
from kssreg._api.tables import ComponentTable, table_of
from kssreg._base.arrays import Array
from kssreg._base.caller import warn
from kssreg._base.checks import require_alpha, require_choice
from kssreg._base.memory import require_dense
from kssreg._base.options import CovType, Method, TestMethod
from kssreg._components.estimation import Estimation
from kssreg._effects.left_out import leave_out_effects
from kssreg._effects.second_stage import second_stage
from kssreg._effects.shrinkage import shrink
from kssreg._formula.scope import Scope, caller_scope
from kssreg._inference.coefficients.linear_functions import distribution, intervals, pvalues
from kssreg._inference.coefficients.terms import ByTerm, TermCoefficients, TermTests
from kssreg._inference.components.derived import share
from kssreg._inference.covariance import LEAVE_OUT_TYPES, choose_cov_type
from kssreg._inference.restrictions.restricted import find_terms
from kssreg._inference.restrictions.wald import RestrictionTest
from kssreg._report import summary as report
from kssreg._report.tables import Summary, Summary2, TextTable
from kssreg._storage.rows import write_rows
from kssreg._tables.across import Periods
from kssreg._tables.between import between
from kssreg._tables.coworkers import coworkers
from kssreg._tables.explained import explained
from kssreg._tables.move_slope import move_line
from kssreg.errors import KSSError, NotAvailable

InformationCriterion = Literal["aic", "bic", "hqic"]

# Residuals are rounding alone, and the model fits exactly, if their sum of squares is within these
# shares of the sums of squares of y. The second allows for the digits that a large mean costs.
_ROUNDING_OF_CENTERED_TSS = 1e-20
_ROUNDING_OF_UNCENTERED_TSS = 1e-28
# About how many floats for each row some members hold at once. They refuse if those would not fit.
_SERIES_ARRAYS = 4
_INFLUENCE_ARRAYS = 12
_REFIT_ARRAYS = 30


def _residuals(estimation: Estimation) -> Array:
    """The residuals on the scale of y, (n,)."""
    return estimation.system.regressors.unweigh(estimation.residual)


def _robust_errors(cov_type: CovType) -> property:
    """A property such as statsmodels' `HC0_se`: the standard errors under `cov_type`."""

    def read(self: "KSSResults") -> pd.Series:
        return self.get_robustcov_results(cov_type).bse

    return property(read, doc=f"The {cov_type} standard errors of params.")


def _robust_covariance(cov_type: CovType) -> property:
    """A property such as statsmodels' `cov_HC0`: the covariance matrix under `cov_type`."""

    def read(self: "KSSResults") -> Array:
        return self.get_robustcov_results(cov_type).cov_params().to_numpy()

    return property(read, doc=f"The {cov_type} covariance of params.")


class KSSResults(LikelihoodModelResults):
    """The results of `KSSModel.fit`.

    Attributes
    ----------
    model : KSSModel
        The model that was fitted.
    """

    # Makes the model of results that were loaded or stripped, from its formula and what is left
    # of its data. A model makes results, so the model's module imports this one and sets it.
    _make_model: ClassVar[Callable[..., Model]]

    def __init__(self, model: Model, state: FitState, use_t: bool | None) -> None:
        self.model = model
        self._state = state
        self._use_t = use_t  # None leaves the choice to `cov_type`
        # The components that were handed out, by name, so that each keeps its log of notes.
        self._components: dict[str, VarianceComponent] = {}

    @property
    def _analysis(self) -> Analysis:
        """The computations that need the data. Raises `KSSError` after `remove_data`."""
        return self._state.analysis

    @property
    def _estimation(self) -> Estimation:
        """The fit with its decomposition. Loaded results refit on first use."""
        return self._analysis.estimation

    @property
    def _coefficients(self) -> ByTerm:
        """`params`, with their standard errors and tests under `cov_type`."""
        return self._analysis.coefficients(self.cov_type)

    # How it was computed

    @property
    def cov_type(self) -> CovType:
        """The covariance behind `bse` and the tests, which never affects the components."""
        return self._state.cov_type

    @cov_type.setter
    def cov_type(self, name: CovType) -> None:
        self._state = state_of(self.get_robustcov_results(name))

    @property
    def use_t(self) -> bool:
        """Whether p-values and intervals use Student's distribution."""
        return self.cov_type == "nonrobust" if self._use_t is None else bool(self._use_t)

    @use_t.setter
    def use_t(self, choice: bool) -> None:
        self._use_t = choice

    @property
    def method(self) -> Method:
        """The method that ran: "exact", or "jla" for random projections."""
        return self._state.source.options.method

    @property
    def backend(self) -> str:
        """What ordered the Cholesky factor, "cholmod" or "numba"; "cg" for conjugate gradients."""
        return self._state.statistics.backend

    @property
    def draws(self) -> int | None:
        """The number of random projections, or None if the fit is exact."""
        return self._state.source.options.draws

    @property
    def notes(self) -> list[str]:
        """The notes under the summary: what was dropped, approximated or is NaN, and why."""
        return list(self._state.record.notes)

    # The decomposition

    def variance_components(
        self,
        shares: bool = False,
        se: bool = False,
        alpha: float = 0.05,
        *,
        by: Any = None,
        weights: Any = None,
    ) -> pd.DataFrame:
        """Decompose the variance of y.

        `PI` is the plug-in estimate, `HO` is corrected for errors of one variance (KSS, equation
        4), and `KSS` is the leave-out estimate (KSS, equation 1).

        Parameters
        ----------
        shares : bool
            Divide by var(y).
        se : bool
            Add the columns `se`, `lower`, `upper` and `q` for the KSS estimates.
        alpha : float
            The significance level of the intervals.
        by : str or array_like, optional
            Give the effects' moments within each group, from the one pooled fit.
        weights : str or array_like, optional
            Weights of the moments alone, in place of the model's.

        Returns
        -------
        DataFrame
            Columns `PI`, `HO` and `KSS`. `attrs["notes"]` says why any entry is NaN.
        """
        require_alpha(alpha)
        if by is None and weights is None and not se:
            table = self._state.components  # needs no rows, so it survives `remove_data`
            if shares:
                # Correlations and R² have no unit, and stay as they are.
                table[~report.is_ratio(table.index)] /= self._state.statistics.var_y or np.nan
            return table
        with self._analysis.running():
            return self._analysis.components(by, weights).frame(shares, se, alpha)

    def component(self, name: str) -> VarianceComponent:
        """Get one row of the decomposition, for its standard error, interval and diagnostics.

        Parameters
        ----------
        name : str
            Such as "var(firm)" or "cov(worker, firm)"; or with sums, as in "var(worker + firm)".

        Returns
        -------
        VarianceComponent
        """
        with self._analysis.running():
            estimate = self._analysis.components().component(name)
        return self._components.setdefault(
            estimate.name, VarianceComponent(estimate, self._analysis.progress)
        )

    def cov_components(
        self, names: str | Sequence[str] | None = None, *, by: Any = None, weights: Any = None
    ) -> pd.DataFrame:
        """Estimate the joint covariance of KSS components.

        Parameters
        ----------
        names : str or list of str, optional
            By default every row of the decomposition.
        by, weights
            As in `variance_components`.

        Returns
        -------
        DataFrame
            The covariance, whose diagonal has the squared standard errors; NaN where there is none.
        """
        with self._analysis.running():
            return self._analysis.cov_components(names, by, weights)

    def difference(
        self, name: str, by: Any, first: Any = None, second: Any = None, *, weights: Any = None
    ) -> Difference:
        """Test whether a component is the same in two groups, which share the fit's effects.

        Parameters
        ----------
        name : str
            Such as "var(firm)".
        by, weights
            As in `variance_components`.
        first, second : optional
            The values of `by` to compare, if it has more than two.

        Returns
        -------
        Difference
        """
        with self._analysis.running():
            groups = self._analysis.groups(by, weights)
            labels = choose_two(groups, first, second)
            return difference_of_groups(name, {label: groups[label] for label in labels})

    def quadratic_form(self, A: Any) -> VarianceComponent:
        """Estimate params' A params for a matrix of your own (KSS, equation 1).

        Parameters
        ----------
        A : array_like, sparse, DataFrame or (A1, A2)
            Square over `params`; a DataFrame may hold just some labels. A pair stands for the
            symmetric part of A1' A2.

        Returns
        -------
        VarianceComponent
        """
        return VarianceComponent(self._analysis.quadratic_form(A), self._analysis.progress)

    # statsmodels' `anova_lm` reads `effects**2`, which the decorator supplies.
    @partial(with_squares, analysis_of=attrgetter("_analysis"))
    def effects(self, name: str) -> pd.DataFrame:
        """Tabulate the estimated effects of one term.

        Parameters
        ----------
        name : str
            An effect, such as "firm", or its slopes, such as "school:ses".

        Returns
        -------
        DataFrame
            On the caller's labels: `effect`, with a row-weighted mean of zero; its `se` under
            `cov_type`; and `nobs`. Under random projections, `mc_error` is the simulation error
            of `se`.
        """
        with self._analysis.running():
            table, notes = self._analysis.effects(name, self.cov_type)
        warn(*notes)
        return table

    def project(self, name: str, formula: str) -> Projection:
        """Regress an effect on observables, over rows, with valid standard errors.

        The coefficients are linear functions of the estimated effects (KSS, equation 7).

        Parameters
        ----------
        name : str
            The effect, such as "firm".
        formula : str
            The right-hand side, such as "np.log(size) * older".

        Returns
        -------
        Projection
        """
        with self._analysis.running():
            estimate = self._analysis.project(name, formula, caller_scope(formula), self.cov_type)
        warn(*estimate.notes)
        return Projection(estimate, self.use_t)

    # Single effects

    def shrink(self, name: str, prior: str = "1", alpha: float = 0.05) -> ShrunkenEffects:
        """Shrink the effects of one term towards a prior, to rank the levels or to forecast.

        The result is the joint linear posterior, which allows for the correlation of the effects'
        errors. The prior's variance is the KSS variance of the effects about the prior's mean. If
        that is not positive, the result is the prior, with a warning.

        Parameters
        ----------
        name : str
            An effect, such as "firm", or its slopes.
        prior : str
            A formula for the effect's mean, such as "np.log(nobs) + stayers_pay + C(industry)".
            Its columns are averaged within each level, and it always has a constant. Beside the
            data's columns it may use `nobs`, the level's number of rows, and for firms
            `stayers_pay`, the mean pay of the workers who never move.
        alpha : float
            The significance level of the intervals.

        Returns
        -------
        ShrunkenEffects
            A DataFrame by level: the raw `effect`; the `prior` mean; `shrunk`, with its `se`,
            `lower` and `upper`; and `nobs`. `effect` and `shrunk` have a row-weighted mean of zero.
        """
        require_alpha(alpha)
        with self._analysis.running():
            shrinkage = shrink(self._estimation, name, prior, caller_scope(prior))
        warn(*shrinkage.warnings)
        return ShrunkenEffects.of(shrinkage, alpha)

    def leave_out_effects(self, name: str) -> pd.Series:
        """Give each row its level's effect, from the fit without that row's unit of `leave_out`.

        It takes no refit. Under random projections, the change from the full sample's effect is
        approximated, and `attrs["notes"]` says so.

        Parameters
        ----------
        name : str
            An effect, such as "firm", or its slopes.

        Returns
        -------
        Series
            On the caller's index. Levels are centred with the full sample's weights. It is NaN,
            with a warning, where a unit has all the rows of some level.
        """
        with self._analysis.running():
            name, values, notes = leave_out_effects(self._estimation, name)
        warn(*notes)
        if self.draws is not None:
            notes.append(
                f"The changes from the full sample's effects are approximated by {self.draws} "
                "random projections. More draws lower their error."
            )
        series = self._analysis.by_row(values, f"{name}_effect")
        series.attrs["notes"] = notes
        return series

    def second_stage(self, formula: str, cluster: Any = None) -> SecondStage:
        """Regress a new outcome on the true effects, and on controls.

        Least squares on the estimated effects is biased by their noise. This corrects for it, also
        if the new outcome's error is correlated with that of y in the same unit of `leave_out`.
        The regression is over the sample's rows that have every column, under the model's weights.

        Parameters
        ----------
        formula : str
            Such as "quit ~ firm_effect + C(year)". Effects are named as in `to_parquet`, and each
            must be a term of its own.
        cluster : str or array_like, optional
            The groups within which the new outcome's own errors may be correlated. By default
            they are the units of `leave_out`.

        Returns
        -------
        SecondStage
        """
        with self._analysis.running():
            estimate = second_stage(self._estimation, formula, cluster, caller_scope(formula))
        warn(*estimate.warnings)
        return SecondStage(estimate)

    # Further tables

    def between(
        self,
        by: Any,
        shares: bool = False,
        se: bool = False,
        alpha: float = 0.05,
        *,
        method: Method = "auto",
    ) -> ComponentTable:
        """Split the effects' moments into a part between the groups' means and a part within.

        Parameters
        ----------
        by : str, list of str or array_like
            A column, a list of columns or an effect's name. A missing value counts as a value.
        shares, se, alpha
            As in `variance_components`.
        method : {"auto", "exact", "jla"}
            "exact" takes some solves for each group, and "jla" random probes, whose error the
            notes give. "auto" is exact up to some seconds' work.

        Returns
        -------
        ComponentTable
            With the index ("between" or "within", component).
        """
        analysis = self._analysis
        with analysis.running():
            grouped_rows = analysis.grouped_rows(by)
            # var(y) as a component, not a number; its three estimates are the same.
            var_y = analysis.component_set.total
            estimates, notes = between(analysis.component_set, grouped_rows, method)
            title = f"Between and within {grouped_rows.label}"
            if shares:
                title += ", as shares of var(y)"
                estimates = {
                    (part, name): estimate if name.startswith("corr(") else share(estimate, var_y)
                    for (part, name), estimate in estimates.items()
                }
            return table_of(
                estimates,
                title=title,
                var_y=np.nan if shares else var_y.kss,
                notes=notes,
                alpha=alpha if se else None,
                progress=analysis.progress,
            )

    def coworkers(
        self, by: Any, se: bool = False, alpha: float = 0.05, *, method: Method = "auto"
    ) -> ComponentTable:
        """Relate each row's effects to the mean worker effect over the other rows of its group.

        Parameters
        ----------
        by : str, list of str or array_like
            Such as ["firm", "year"]. Rows that are alone in their group, or have none, do not
            count.
        se, alpha, method
            As in `between`. Under random projections, probes are always used.

        Returns
        -------
        ComponentTable
        """
        analysis = self._analysis
        with analysis.running():
            grouped_rows = analysis.grouped_rows(by)
            estimates, notes = coworkers(analysis.component_set, grouped_rows, method)
            return table_of(
                estimates,
                title=f"Coworkers by {grouped_rows.label}",
                var_y=self._state.statistics.var_y,
                notes=notes,
                alpha=alpha if se else None,
                progress=analysis.progress,
            )

    def across(
        self, factor: str, effect: str | None = None, *, method: Method = "auto"
    ) -> Autocovariances:
        """Estimate how an effect such as `firm:year` is correlated across the years.

        Parameters
        ----------
        factor : str
            Such as "year".
        effect : str, optional
            Needed if several effects have that factor.
        method : str
            As in `coworkers`.

        Returns
        -------
        Autocovariances
        """
        require_choice("method", method, get_args(Method))
        periods = Periods.of(self._analysis.component_set, factor, effect, method)
        return Autocovariances(periods, self._analysis.progress)

    def explained(
        self, terms: str | Sequence[str] | None = None, restricted: str | None = None
    ) -> VarianceComponent:
        """Estimate the variance that some terms add: the mean square of the part of Xβ that the
        model without them misses.

        Parameters
        ----------
        terms : str or list of str
            The terms to take out.
        restricted : str
            Or the smaller formula. "y ~ 1 | worker + firm", against a fit of `worker:firm`, gives
            the variance of match effects.

        Returns
        -------
        VarianceComponent
        """
        if (terms is None) == (restricted is None):
            raise KSSError("Give exactly one of terms= and restricted=.")
        with self._analysis.running():
            estimate = explained(self._estimation, terms, restricted, caller_scope(restricted))
        return VarianceComponent(estimate, self._analysis.progress)

    def event_study(
        self, time: Any, window: int = 2, groups: int = 4, *, adjusted: bool = False
    ) -> EventStudy:
        """Follow the mean outcome around moves, by the rank of the old and the new firm.

        This is the check of Card, Heining and Kline. A firm is ranked by the mean outcome of its
        other workers, so that the mover's own noise does not make the picture.

        Parameters
        ----------
        time : str or array_like
            The column of periods. One period is the usual time between a worker's rows, and no
            event spans a longer gap.
        window : int
            The periods that a mover must spend at each firm.
        groups : int
            The number of quantiles.
        adjusted : bool
            Take the fitted controls off the outcome.

        Returns
        -------
        EventStudy
        """
        with self._analysis.running():
            return event_study(self._analysis, time, window, groups, adjusted)

    def move_slope(self, time: Any) -> MoveSlope:
        """Set movers' changes in y against the changes in firm effects, estimated without them.

        With additive effects and exogenous moves, the slope is 1 once it is corrected for noise,
        and movers gain nothing more on average. The tests allow any dependence within a worker.

        Parameters
        ----------
        time : str or array_like
            The column of periods, which orders each worker's rows.

        Returns
        -------
        MoveSlope
        """
        self._analysis.require_room("move_slope", _REFIT_ARRAYS)
        with self._analysis.running():
            estimation = self._estimation
            line = move_line(estimation, estimation.sample.frame.aligned(time, "time"))
        return MoveSlope(line, self._state.statistics.outcome)

    def sensitivity(self, se: bool = False, alpha: float = 0.05) -> Sensitivity:
        """Tabulate the effects' components under each assumption on the errors.

        The rows are "no noise" (PI), "one variance" (HO), and the KSS estimates that leave out
        "rows", "matches", "matches, stayers imputed" and "workers". They share one sample and one
        factorisation, whatever this fit leaves out.

        Parameters
        ----------
        se, alpha
            As in `variance_components`. The figures go to the table's `se`, `lower` and `upper`.

        Returns
        -------
        Sensitivity
        """
        self._analysis.require_room("sensitivity", _REFIT_ARRAYS)
        with self._analysis.running():
            return sensitivity(self._estimation, se, alpha)

    def limited_mobility(
        self,
        dropped: Sequence[float] = (0, 0.2, 0.4, 0.6, 0.8),
        se: bool = False,
        alpha: float = 0.05,
        seed: int = 0,
    ) -> LimitedMobility:
        """Refit with a growing share of movers dropped, to show limited mobility bias.

        Every fit's moments are over the rows that the largest share leaves, with each firm at its
        first weight. So the true components stay as they are, and only an estimator's bias moves.

        Parameters
        ----------
        dropped : list of float
            The shares of movers to drop. Each costs a fit.
        se, alpha
            As in `variance_components`.
        seed : int
            The seed of the order in which movers are dropped.

        Returns
        -------
        LimitedMobility
        """
        self._analysis.require_room("limited_mobility", _REFIT_ARRAYS)
        with self._analysis.running():
            return limited_mobility(self._estimation, dropped, se, alpha, seed)

    # Coefficients

    @property
    def params(self) -> pd.Series:
        """The coefficients, under statsmodels' labels; NaN where they are not identified."""
        return self._state.params.copy()

    @property
    def bse(self) -> pd.Series:
        """Standard errors under `cov_type`; NaN where a KSS variance is negative."""
        errors, notes = self._state.bse_and_notes
        warn(*notes)
        return errors.copy()

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: normal, or Student's if `use_t`."""
        return pvalues(self.tvalues, distribution(self.use_t, self.df_resid))

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Compute confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float
            The significance level.
        cols : list of str or int, optional
            Only these coefficients, by label or position.

        Returns
        -------
        DataFrame
            The lower ends in column 0 and the upper ends in column 1.
        """
        params, bse = (
            (self.params, self.bse) if cols is None else self._coefficients.params_and_errors(cols)
        )
        return intervals(params, bse, distribution(self.use_t, self.df_resid), alpha)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Compute the covariance of the coefficients, or of a part of them.

        Under `cov_type="KSS"` this is the leave-out covariance (KSS, Remark 1).

        Parameters
        ----------
        r_matrix : array_like, sparse or str, optional
            Give the covariance of `r_matrix` @ params.
        column : str, int or list, optional
            Only these coefficients. A single one gives its variance.
        scale : float, optional
            Replaces the error variance of the "nonrobust" covariance.
        cov_p : array_like, optional
            A covariance of params to use instead.
        other : array_like, optional
            With `r_matrix`, give its covariance with `other` @ params.

        Returns
        -------
        DataFrame, ndarray or float
        """
        return self._coefficients.cov_params(r_matrix, column, scale, cov_p, other)

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The inverse of X'X over params."""
        return self._analysis.coefficients("nonrobust").cov_params(scale=1.0)

    def get_robustcov_results(
        self, cov_type: CovType = "HC1", use_t: bool | None = None, **kwargs: Any
    ) -> "KSSResults":
        """Switch to another covariance, without a refit.

        Parameters
        ----------
        cov_type : {"KSS", "nonrobust", "HC0", "HC1", "HC2", "HC3", "jackknife"}
            For clusters, refit with `leave_out=`.
        use_t : bool, optional
            By default as it was given to `fit`; if it was not, True for "nonrobust" only.
        **kwargs
            statsmodels' options, such as `groups`, get an error with the way out.

        Returns
        -------
        KSSResults
        """
        state = FitState(self._analysis, choose_cov_type(cov_type, kwargs), self._state.scope)
        return KSSResults(self.model, state, self._use_t if use_t is None else use_t)

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """A description of the covariance."""
        description = f"Standard errors are {self.cov_type}"
        if self.cov_type in LEAVE_OUT_TYPES:
            # `leave_out` is the unit's name, such as "observation" or "match".
            description += f", with each {self._state.statistics.leave_out} left out"
        return {"description": f"{description}.", "use_t": self.use_t}

    HC0_se = _robust_errors("HC0")
    HC1_se = _robust_errors("HC1")
    HC2_se = _robust_errors("HC2")
    HC3_se = _robust_errors("HC3")
    cov_HC0 = _robust_covariance("HC0")
    cov_HC1 = _robust_covariance("HC1")
    cov_HC2 = _robust_covariance("HC2")
    cov_HC3 = _robust_covariance("HC3")

    @property
    def eigenvals(self) -> Array:
        """The eigenvalues of X'X, from the largest down. They need a dense `exog`, and no bar."""
        if any(term.absorbed for term in self._analysis.parameters.spec.terms):
            raise NotAvailable(
                "eigenvals needs a column for every term. Write C(worker), not a bar, "
                "and fit a DataFrame."
            )
        exog = self.model.wexog
        require_dense(self.nobs, exog.shape[1], "exog", "Leave eigenvals and condition_number out.")
        dense_exog = exog.toarray() if sparse.issparse(exog) else exog
        return np.linalg.svd(dense_exog, compute_uv=False) ** 2

    @property
    def condition_number(self) -> float:
        """The root of the largest of `eigenvals` over the smallest."""
        eigenvalues = self.eigenvals
        largest, smallest = eigenvalues[0], eigenvalues[-1]
        return float(np.sqrt(largest / smallest)) if smallest else np.inf

    # Tests

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear restrictions one at a time.

        Parameters
        ----------
        r_matrix : str, list of str, array_like, sparse or (R, q)
            Such as "x = 0, a - b = 1".
        cov_p : array_like, optional
            A covariance of params to use instead.
        use_t : bool, optional
            Student's distribution rather than the normal. By default as in the fit.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self._coefficients.t_test(r_matrix, cov_p, self.use_t if use_t is None else use_t)

    def wald_test(
        self,
        r_matrix: Any = None,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = None,
        *,
        terms: str | Sequence[str] | None = None,
        restricted: str | None = None,
        method: TestMethod = "auto",
    ) -> RestrictionTest:
        """Test linear restrictions jointly, from one to many thousands.

        Give exactly one of `r_matrix`, `terms` and `restricted`. The leave-out test is that of
        KSS, Remark 6, but referred to an F distribution rather than the normal.

        Parameters
        ----------
        r_matrix : str, list of str, array_like, sparse or (R, q)
            The hypothesis R params = q. Redundant rows count once.
        cov_p, invcov : array_like, optional
            A covariance of params, or the inverse covariance of R params, to use instead.
        use_f : bool, optional
            Report a Wald test as F rather than chi-squared. By default `use_t`.
        df_constraints : int, optional
            The rank is found exactly; if this is given, it must agree.
        scalar : bool, optional
            Ignored: the statistic is always a scalar.
        terms : str or list of str
            The hypothesis that these terms of the formula are zero.
        restricted : str
            The hypothesis that this nested formula suffices, on the same rows.
        method : {"auto", "wald", "leave_out"}
            Under `cov_type="KSS"`, "auto" is the Wald test for up to 3 restrictions, if their
            covariance is positive definite and rests on enough residual degrees of freedom, and
            the leave-out test otherwise. Under any other `cov_type` it is the Wald test, as in
            statsmodels.

        Returns
        -------
        RestrictionTest
        """
        require_choice("method", method, get_args(TestMethod))
        if sum(hypothesis is not None for hypothesis in (r_matrix, terms, restricted)) != 1:
            raise KSSError("Give exactly one of r_matrix, terms= and restricted=.")
        if r_matrix is None and (cov_p is not None or invcov is not None):
            raise KSSError("cov_p= and invcov= go with r_matrix. Give the hypothesis that way.")
        use_f = self.use_t if use_f is None else use_f
        coefficients = self._coefficients
        with self._analysis.running():
            if terms is not None:
                tested_terms = find_terms(coefficients.spec, terms)
                result = coefficients.test_terms(tested_terms, method, use_f)
            elif restricted is not None:
                scope = caller_scope(restricted)
                result = coefficients.test_formula(restricted, scope, method, use_f)
            else:
                result = coefficients.wald_test(r_matrix, method, use_f, cov_p, invcov)
        if df_constraints not in (None, result.rank):
            raise KSSError(
                f"df_constraints={df_constraints}, but the rank is {result.rank}. Omit it."
            )
        return result

    def f_test(
        self,
        r_matrix: Any = None,
        cov_p: Any = None,
        invcov: Any = None,
        *,
        terms: str | Sequence[str] | None = None,
        restricted: str | None = None,
        method: TestMethod = "auto",
    ) -> RestrictionTest:
        """Run `wald_test`, and report a Wald test as F.

        Parameters
        ----------
        r_matrix, cov_p, invcov, terms, restricted, method
            As in `wald_test`.

        Returns
        -------
        RestrictionTest
        """
        return self.wald_test(
            r_matrix, cov_p, invcov, use_f=True, terms=terms, restricted=restricted, method=method
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool | None = None,
        *,
        method: TestMethod = "auto",
    ) -> WaldTestResults:
        """Run `wald_test` on each term of the formula.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one coefficient.
        extra_constraints : list of (name, r_matrix), optional
            Further tests to add.
        combine_terms : list of str, optional
            For each, a joint test of all the terms whose label contains it.
        scalar : bool, optional
            Ignored.
        method : str
            As in `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its `table` also says which method ran, or why a term has no test.
        """
        with self._analysis.running():
            table = self._coefficients.test_each_term(
                skip_single, extra_constraints or (), combine_terms or (), method, self.use_t
            )
        return TermTests(None, "F" if self.use_t else "chi2", None, table=table)

    def _require_comparable(self, restricted: Any) -> None:
        """Refuse a classical test against a fit that cannot be nested in this one.

        Warns if `cov_type` is robust, as the test is not.
        """
        if restricted.nobs != self.nobs or restricted.df_resid <= self.df_resid:
            raise KSSError(
                f"The restricted fit must be smaller, and on the same {self.nobs:,} rows; pruning "
                "may have made them differ. Use wald_test(restricted='its formula')."
            )
        if self.cov_type != "nonrobust":
            warn("This test assumes errors of one variance. wald_test(restricted=...) does not.")

    def _has_residuals(self) -> bool:
        """Whether the residuals are more than rounding, so that a classical test has an answer."""
        rounding = (
            _ROUNDING_OF_CENTERED_TSS * self.centered_tss
            + _ROUNDING_OF_UNCENTERED_TSS * self.uncentered_tss
        )
        return self.ssr > rounding

    def compare_f_test(self, restricted: Any) -> tuple[float, float, float]:
        """Run the classical F test against a nested fit of the same rows.

        Parameters
        ----------
        restricted : KSSResults or statsmodels results

        Returns
        -------
        f_value, p_value, df_diff : float
        """
        df = restricted.df_resid - self.df_resid
        self._require_comparable(restricted)
        scale = self.scale if self._has_residuals() else np.nan
        statistic = (restricted.ssr - self.ssr) / df / scale
        return statistic, float(stats.f.sf(statistic, df, self.df_resid)), float(df)

    def compare_lr_test(
        self, restricted: Any, large_sample: bool = False
    ) -> tuple[float, float, float]:
        """Run the Gaussian likelihood ratio test against a nested fit of the same rows.

        Parameters
        ----------
        restricted : KSSResults or statsmodels results
        large_sample : bool
            True is not available.

        Returns
        -------
        lr_stat, p_value, df_diff : float
        """
        if large_sample:
            refusals.refuse(self, "compare_lm_test", refusals.RESULTS_ADVICE)
        df = restricted.df_resid - self.df_resid
        self._require_comparable(restricted)
        statistic = 2 * (self.llf - restricted.llf) if self._has_residuals() else np.nan
        return statistic, float(stats.chi2.sf(statistic, df)), float(df)

    def outlier_test(
        self,
        method: str = "bonf",
        alpha: float = 0.05,
        labels: Any = None,
        order: bool = False,
        cutoff: float | None = None,
    ) -> pd.DataFrame:
        """Test each row's studentised residual, which assumes errors of one variance.

        Parameters
        ----------
        method, alpha, labels, order, cutoff
            As in statsmodels.

        Returns
        -------
        DataFrame
        """
        if labels is None:
            labels = self._estimation.sample.frame.index
        return outlier_test(self, method, alpha, labels=labels, order=order, cutoff=cutoff)

    @property
    def fvalue(self) -> float:
        """The `f_test` that all but the constant are zero, on the scale of F."""
        with self._analysis.running():
            return float(self._coefficients.overall().fvalue)

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        with self._analysis.running():
            return float(self._coefficients.overall().pvalue)

    # Rows

    def _by_row(self, name: str, values_of: Callable[[Estimation], Array]) -> pd.Series:
        """A Series on the caller's index, of what `values_of` gives for the rows of the fit."""
        analysis = self._analysis
        analysis.require_room(name, _SERIES_ARRAYS)
        with analysis.running():
            return analysis.by_row(values_of(analysis.estimation), name)

    @property
    def wresid(self) -> pd.Series:
        """The residuals times the root of the weights."""
        return self._by_row("wresid", attrgetter("residual"))

    @property
    def resid(self) -> pd.Series:
        """The residuals, on the caller's index."""
        return self._by_row("resid", _residuals)

    @property
    def resid_pearson(self) -> Array:
        """`wresid` over the root of `scale`."""
        residuals = self.wresid.to_numpy()
        # `degeneracy` holds a note if the model fits y perfectly, and is otherwise empty.
        fits_exactly = bool(self._estimation.degeneracy)
        return residuals / np.sqrt(np.nan if fits_exactly else self.scale)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted values, on the caller's index."""
        return self._by_row("fittedvalues", lambda fit: fit.design.y - _residuals(fit))

    @property
    def leverage(self) -> pd.Series:
        """The leverages P_ii. Under `controls="partial"`, the design has the effects alone."""
        return self._by_row("leverage", attrgetter("main.hat.leverage"))

    @property
    def sigma2(self) -> pd.Series:
        """The leave-out error variances (KSS, section 1.1). Single ones are noisy.

        Under weights, they are the variances of the errors times the root of the weights.
        """
        return self._by_row("sigma2", attrgetter("main.error_variance"))

    def to_parquet(self, path: str | os.PathLike[str], columns: Sequence[str] = ()) -> None:
        """Write each row's keys, effects, residual and leverage, without holding them all.

        The file has the columns that the formula uses, then one such as `firm_effect` for each
        effect, `resid` and `leverage`. The rows keep their order, and under frequency weights each
        is there once. If the data has a column of one of these names, ours gets the prefix `kss_`.
        A failure leaves an existing file whole.

        Parameters
        ----------
        path : str or path
        columns : list of str
            Further columns of the data, such as the keys to merge on.
        """
        extra_columns = [columns] if isinstance(columns, str) else list(columns)
        with (
            self._analysis.running(),
            closing(self._analysis.rows(self.model.formula, extra_columns)) as rows,
        ):
            write_rows(rows, path, self._analysis.input_paths)

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Predict y.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows; by default the estimation sample. A level that the sample lacks gives NaN
            and a warning.
        transform : bool
            If False, `exog` is a design matrix with a column for each of `params`.

        Returns
        -------
        Series or ndarray
        """
        if exog is None:
            return self.fittedvalues
        if not transform:
            return self.model.predict(self.params, exog)
        return self._state.forecaster.predict(exog, self._state.scope)

    def get_prediction(
        self, exog: Any = None, transform: bool = True, weights: Any = None, row_labels: Any = None
    ) -> PredictionResults:
        """Predict y, with standard errors of the mean under `cov_type`.

        Parameters
        ----------
        exog, transform
            As in `predict`.
        weights : array_like, optional
            The weights of the new rows. The interval for an observation adds `scale` over them.
        row_labels : list, optional

        Returns
        -------
        statsmodels.regression.linear_model.PredictionResults
        """
        with self._analysis.running():
            return get_prediction(self._state, exog, transform, weights, row_labels, self.use_t)

    def get_influence(self) -> Influence:
        """Measure each row's influence, with no refit.

        Under frequency weights, the measures have an entry for each of the repeated rows.

        Returns
        -------
        statsmodels.stats.outliers_influence.OLSInfluence
        """
        analysis = self._analysis
        analysis.require_room("get_influence", _INFLUENCE_ARRAYS)
        covariance = analysis.covariance(self.cov_type)
        return Influence(
            self, TermCoefficients(analysis.estimation, covariance, analysis.parameters)
        )

    # Fit statistics

    @property
    def nobs(self) -> int:
        """The number of rows in the estimation sample, each as often as `freq_weights` says."""
        return self._state.statistics.nobs

    @property
    def k_constant(self) -> int:
        """1 if the columns span a constant, else 0."""
        return self._state.statistics.k_constant

    @property
    def df_resid(self) -> int:
        """The rows less the rank of the design, absorbed terms included."""
        return self._state.statistics.df_resid

    @property
    def df_model(self) -> int:
        """The rank of the design, less one for a constant."""
        return self.nobs - self.df_resid - self.k_constant

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return self._state.statistics.ssr

    @property
    def centered_tss(self) -> float:
        """The weighted sum of squares of y about its mean."""
        return self._state.statistics.centered_tss

    @property
    def uncentered_tss(self) -> float:
        """The weighted sum of squares of y."""
        return self._state.statistics.uncentered_tss

    @property
    def ess(self) -> float:
        """The explained sum of squares."""
        return self._state.statistics.tss - self.ssr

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
        return self._state.statistics.tss / (self.nobs - self.k_constant)

    @property
    def rsquared(self) -> float:
        """The plug-in R². The leave-out one is `component("R2").kss`."""
        return self._state.statistics.rsquared

    @property
    def rsquared_adj(self) -> float:
        """R² corrected for errors of one variance."""
        return self._state.statistics.rsquared_adj

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood, with one error variance."""
        return self._state.statistics.llf

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        # -2 llf, plus this penalty for each independent coefficient.
        return self._state.statistics.criterion(2)

    @property
    def bic(self) -> float:
        """Schwarz's information criterion."""
        return self._state.statistics.criterion(np.log(self.nobs))

    def info_criteria(self, crit: InformationCriterion, dk_params: int = 0) -> float:
        """Compute an information criterion.

        Parameters
        ----------
        crit : {"aic", "bic", "hqic"}
        dk_params : int
            Further parameters to count, such as 1 for the error variance.

        Returns
        -------
        float
        """
        penalties = {"aic": 2.0, "bic": np.log(self.nobs), "hqic": 2 * np.log(np.log(self.nobs))}
        name = str(crit).lower()
        require_choice("crit", name, penalties)
        return self._state.statistics.criterion(penalties[name]) + penalties[name] * dk_params

    # Printing

    def _summary_parts(
        self, yname: str | None, xname: Any, title: str | None, alpha: float, se: bool
    ) -> tuple[list[pd.DataFrame], list[TextTable], list[str]]:
        """The summary's tables as numbers, the same tables as text, and the notes under them."""
        record = self._state.record
        if se:
            table = self.variance_components(se=True, alpha=alpha)
            notes = list(dict.fromkeys([*record.notes, *table.attrs["notes"]]))
            record = replace(record, components=table, notes=notes)
        new_labels = {}
        if xname is not None:
            # The summary shows only the first few coefficients of the controls.
            shown_labels = record.coefficients.index
            labels = shown_labels if len(xname) == len(shown_labels) else self.params.index
            if len(xname) != len(labels):
                raise KSSError("xname must have a name for each of params, or for each one shown.")
            new_labels = dict(zip(labels, xname, strict=True))
        return report.parts(record, self.cov_type, self.use_t, yname, new_labels, title, alpha)

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = False,
        *,
        se: bool = False,
    ) -> Summary:
        """Summarise the sample, the covariates' coefficients and the decomposition.

        Parameters
        ----------
        yname, xname, title : optional
            Replace the name of the outcome, the coefficients' labels, and the title.
        alpha : float
            The significance level of the intervals.
        slim : bool
            Leave out the table of the sample.
        se : bool
            Add standard errors and intervals of the components.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With `as_text`, `as_html`, `as_latex` and `as_csv`.
        """
        _, tables, notes = self._summary_parts(yname, xname, title, alpha, se)
        return Summary(tables[:-1] if slim else tables, notes)  # the sample's table is the last

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
        *,
        se: bool = False,
    ) -> Summary2:
        """Summarise as `summary` does, with `tables` as DataFrames of numbers.

        Parameters
        ----------
        yname, xname, title, alpha, se
            As in `summary`.
        float_format : str, optional
            Such as "%.3f", for every number that is not a count.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
        """
        frames, tables, notes = self._summary_parts(yname, xname, title, alpha, se)
        return Summary2(frames, tables, notes, float_format)

    def __repr__(self) -> str:
        outcome = self._state.statistics.outcome
        return f"<KSSResults of {outcome} on {self.nobs:,} rows; see summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    # Saving

    def remove_data(self) -> None:
        """Drop everything that is as long as the data.

        `params`, `bse`, the fit statistics, `predict`, `variance_components()` and `summary()`
        remain. Tests, intervals of components and row-level series then raise an error.
        """
        state = self._state.stripped()
        # `model_source` is a pair: what is left of the data, and how the fit is shown.
        self.model = KSSResults._make_model(self.model.formula, *state.model_source)
        self._state = state
        self._components = {}

    def save(self, fname: persistence.PathOrFile, remove_data: bool = False) -> None:
        """Save to a file of plain arrays, which later releases can open.

        The file has the sample's rows: every column of a DataFrame, or a source's columns in use
        with its path. A save that fails leaves an existing file whole.

        Parameters
        ----------
        fname : str, path or binary file
        remove_data : bool
            Leave the rows out of the file, as `remove_data` would. This object keeps them.
        """
        state = self._state.stripped() if remove_data else self._state
        source = self._state.source
        inputs = source.input_paths if isinstance(source, Analysis) else []
        fit = persistence.SavedFit(state, self.model.formula, self._use_t)
        persistence.write(fit, fname, inputs)

    @classmethod
    def load(cls, fname: persistence.PathOrFile) -> "KSSResults":
        """Open a file that `save` wrote. That runs no code, but the file holds the formula's text.

        `predict`, `get_prediction`, `limited_mobility` and `restricted=` may evaluate that text, so
        use them only on a file that you trust. So may whatever reads the rows again for a fit that
        release 0.2 saved from a path.

        Parameters
        ----------
        fname : str, path or binary file

        Returns
        -------
        KSSResults
        """
        return _load(cls, fname)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the file of `save`, which later releases can open, and the formula's functions."""
        file = io.BytesIO()
        self.save(file)
        return _unpickle, (type(self), file.getvalue(), self._state.scope)

    def __copy__(self) -> "KSSResults":
        return type(self)(self.model, self._state, self._use_t)

    def __deepcopy__(self, _: object) -> "KSSResults":
        return self.__copy__()  # all that the two share is immutable

    # What statsmodels has, and cannot be given here

    def __getattr__(self, name: str) -> Any:
        return refusals.refuse(self, name, refusals.RESULTS_ADVICE)

    def initialize(self, *args: Any, **kwargs: Any) -> None:
        """Not available: results come from `KSSModel.fit`."""
        raise KSSError("KSSResults cannot be initialised by hand. Use KSSModel.fit().")

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> None:
        """Not available: use `t_test` on the pairs of interest."""
        raise KSSError(
            "t_test_pairwise would test every pair of levels. Use t_test('C(a)[T.1] = C(a)[T.2]') "
            "for the pairs of interest, or wald_test(terms=...) for all at once."
        )


def state_of(results: KSSResults) -> FitState:
    """The frozen state behind the results, for the package's own functions."""
    return results._state  # noqa: SLF001


def analysis_of(results: KSSResults) -> Analysis:
    """The computations behind the results. Raises `KSSError` after `remove_data`."""
    return state_of(results).analysis


def _load(
    results_class: type[KSSResults],
    origin: persistence.PathOrFile,
    pickled_scope: Scope | None = None,
) -> KSSResults:
    """Read saved results, and rebuild their model. A pickle brings the formula's functions."""
    fit = persistence.read(origin, pickled_scope)
    model = KSSResults._make_model(fit.formula, *fit.state.model_source)  # noqa: SLF001
    return results_class(model, fit.state, fit.use_t)


def _unpickle(results_class: type[KSSResults], content: bytes, scope: Scope) -> KSSResults:
    """Rebuild results from `__reduce__`. Saved pickles name this function, so it must stay."""
    return _load(results_class, io.BytesIO(content), scope)
