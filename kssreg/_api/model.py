"""`KSSModel`: a linear model from a formula or arrays, with statsmodels' interface.

Building a model reads and *prunes* the data: it drops the rows without which a leave-out estimate
would not exist (KSS, Lemma 1). `fit` then returns `KSSResults`. The class itself computes nothing,
and wraps one of three *sources*:

- a `Problem`: the pruned rows, in memory;
- a `Streamed` model, whose rows are in files or behind a query. They are read a block of workers
  at a time and *collapsed* to one row for each match. If the model does not allow that, its
  methods give the reason as a string, and the rows are collected into a `Problem`;
- the `ModelRemains`: the few names and counts that are left after `remove_data`.

An *effect* is a categorical term whose variance is reported, such as firm, and the other terms are
*controls*. A *match* is the rows of one worker at one firm. A *mover* has several firms, and a
*stayer* one. A term right of the formula's bar is *absorbed*: fitted, but not listed in `params`.
"""

import os
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.base.model import Model

from kssreg._api import refusals
from kssreg._api.analysis import analyse
from kssreg._api.anova import TermLayout
from kssreg._api.defaults import Default
from kssreg._api.results import KSSResults
from kssreg._api.state import NO_ROWS, FitState, ModelRemains
from kssreg._api.streamed import StreamedAnalysis
from kssreg._base.arrays import Array
from kssreg._base.caller import warn
from kssreg._base.checks import needs_rows
from kssreg._base.memory import require_dense
from kssreg._base.options import Controls, CovType, Method, Missing, Progress, Prune, Stayers
from kssreg._base.running import running
from kssreg._data.frame import Frame
from kssreg._data.sources.opening import as_source
from kssreg._design.fit_options import FitOptions
from kssreg._design.problem import Problem, pose
from kssreg._formula.arrays import from_arrays
from kssreg._formula.formula import from_formula
from kssreg._formula.scope import Scope, caller_scope
from kssreg._inference.covariance import choose_cov_type
from kssreg._sample.model_data import ModelOptions
from kssreg._sample.sample import Sample
from kssreg._streaming.collapsed import Collapsed
from kssreg._streaming.streamed import Streamed
from kssreg.errors import KSSError

# The default of `controls`. Unlike the caller's own "joint", it lets a streamed fit use "partial".
_JOINT = cast(Controls, Default("joint"))
# The values of `method` in statsmodels' OLS, which both mean an exact fit here.
_STATSMODELS_METHODS = ("pinv", "qr")


class KSSModel(Model):
    """A linear model with many coefficients, for leave-out estimation.

    Use `from_formula` for worker and firm effects. Arrays give a model with no effects:
    KSS standard errors, tests, R² and `quadratic_form`.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like or sparse
        The regressors. No constant is added.
    weights, leave_out, prune, missing
        As in `from_formula`; `weights` and clusters are arrays.

    Attributes
    ----------
    formula : str or None
        The formula as it was given; None for a model from arrays.

    Examples
    --------
    >>> from kssreg import KSSModel, simulate
    >>> data = simulate.panel(workers=2000, firms=100)
    >>> res = KSSModel.from_formula("y ~ C(worker) + C(firm) + x", data).fit()
    >>> list(res.variance_components().columns)
    ['PI', 'HO', 'KSS']
    """

    formula: str | None = None
    _source: Problem | Streamed | ModelRemains

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        weights: Any = None,
        leave_out: Any = "observation",
        prune: Prune = "leave_one_out",
        missing: Missing = "drop",
    ) -> None:
        options = ModelOptions(weights=weights, leave_out=leave_out, prune=prune, missing=missing)
        spec, frame = from_arrays(endog, exog)
        self._source = pose(spec, frame, Scope({}), options)
        warn(*self._source.pruned.notes)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        effects: Sequence[str] | None = None,
        weights: Any = None,
        leave_out: Any = "observation",
        prune: Prune = "leave_one_out",
        missing: Missing = "drop",
        eval_env: Any = 0,
        stayers: Stayers = "rows",
        spill: str | os.PathLike[str] | None = None,
    ) -> "KSSModel":
        """Build a model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            Such as "y ~ C(worker) + C(firm) + x". Terms right of a bar, as in
            "y ~ x | worker + firm", are categorical and left out of `params`.
        data : DataFrame, path or lazy frame
            From pandas or Polars, or a PyArrow Table. The data is never changed. A path or glob of
            Parquet files, a Polars LazyFrame, a DuckDB relation or a Dask DataFrame is read a
            block of workers at a time, when first it is needed.
        subset : array_like, optional
            A boolean mask, or labels of the index, of the rows to use.
        effects : list of str, optional
            The terms that get rows in the decomposition, the worker first. By default the two
            categorical terms with the most levels.
        weights : str or array_like, optional
            WLS weights. They also weight the components.
        leave_out : str or array_like
            "observation", "match", or a column of clusters, within which errors may be
            correlated (KSS, Remark 3).
        prune : {"leave_one_out", "leave_two_out", "leverage", None}
            Keep the largest set that stays connected without any one or two workers (KSS,
            Algorithms 1 and 2); or all rows but those of leverage 1; or all rows.
        missing : {"drop", "raise"}
            What to do about rows with missing values.
        eval_env : int or mapping
            Where the formula's functions come from: so many frames above the caller, or a mapping.
        stayers : {"rows", "impute", "drop"}
            With matches left out, a stayer's match cannot show the variance of its mean error.
            "rows" takes the stayer's rows as independent for that, so var(worker) is an upper
            bound if errors persist. "impute" takes the variance from similar movers' matches.
            "drop" keeps movers only.
        spill : str or path, optional
            The folder in which data that is not in memory is sorted; by default the system's
            temporary one. Whatever is written there is removed before each call returns.

        Returns
        -------
        KSSModel
        """
        options = ModelOptions(
            effects=effects,
            weights=weights,
            leave_out=leave_out,
            prune=prune,
            missing=missing,
            stayers=stayers,
        )
        if (source := as_source(data)) is not None:
            if subset is not None:
                raise KSSError("subset= needs a frame in memory. Filter the query instead.")
            scope = caller_scope(formula, eval_env, source.names)
            return model_of(formula, Streamed.of(formula, source, scope, options, spill), cls)
        frame = Frame.of(data) if subset is None else Frame.of(data).subset(subset)
        scope = caller_scope(formula, eval_env, frame)
        problem = pose(from_formula(formula, frame, scope), frame, scope, options)
        warn(*problem.pruned.notes)
        return model_of(formula, problem, cls)

    @property
    def _pruned_source(self) -> Problem | Collapsed | ModelRemains:
        """The source with its sample known. For a streamed model, this reads the rows once."""
        source = self._source
        if not isinstance(source, Streamed):
            return source
        with running("auto"):
            matches_or_reason = source.reduced(FitOptions())
        if isinstance(matches_or_reason, str):
            return source.collected(matches_or_reason)
        collapsed, _ = matches_or_reason
        return collapsed

    @property
    def _has_data(self) -> bool:
        return not isinstance(self._source, ModelRemains)

    @property
    def _problem(self) -> Problem:
        """The pruned rows in memory. Raises `KSSError` if they were removed, or are streamed."""
        source = self._source
        if isinstance(source, ModelRemains):
            raise KSSError(NO_ROWS)
        if not isinstance(source, Streamed):
            return source
        # A string in place of the plan is the reason why the model cannot be streamed.
        if not isinstance(source.plan, str):
            raise needs_rows("This")
        return source.collected(source.plan)

    @property
    def _sample(self) -> Sample:
        """The estimation sample. Finding rows of leverage 1 may take a factorisation."""
        with running("auto"):
            return self._problem.sample

    def fit(
        self,
        cov_type: CovType = "KSS",
        *,
        method: Method = "auto",
        controls: Controls = _JOINT,
        center: bool = True,
        draws: int | None = None,
        seed: int = 0,
        executor: Any = None,
        progress: Progress = "auto",
        use_t: bool | None = None,
        cov_kwds: dict[str, Any] | None = None,
    ) -> KSSResults:
        """Fit the model and decompose the variance of y.

        Parameters
        ----------
        cov_type : {"KSS", "nonrobust", "HC0", "HC1", "HC2", "HC3"}
            The covariance behind `bse` and the tests, which never affects the components. "KSS"
            is the leave-out covariance (KSS, Remark 1).
        method : {"auto", "exact", "jla"}
            "jla" is the Johnson-Lindenstrauss approximation by random projections (KSS, section
            1.2). "auto" is exact up to about a minute's work on two cores, if memory allows.
        controls : {"joint", "partial"}
            "partial" subtracts the fitted controls from y first, as the MATLAB package does. It is
            the default for data that is not in memory, which "joint" must read in whole.
        center : bool
            Centre y in the error variances, so that a constant added to y changes nothing, at a
            bias of order 1/n. False is the paper's exactly unbiased formula.
        draws : int, optional
            The number of random projections. By default, enough that the simulation error of
            each effect's variance is under 0.15%.
        seed : int
            The seed of every random draw, here and in later tests and standard errors.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Spreads the random projections.
        progress : bool or "auto"
            Progress bars. "auto" shows them on long work, in a terminal or a notebook.
        use_t : bool, optional
            Use Student's distribution. By default for "nonrobust" only, as in statsmodels.
        cov_kwds : dict, optional
            No covariance here has options. For clusters, use `leave_out=`.

        Returns
        -------
        KSSResults
        """
        cov_type = choose_cov_type(cov_type, cov_kwds)
        if method in _STATSMODELS_METHODS:
            method = "exact"
        options = FitOptions(
            method=method,
            controls=cast(Controls, str(controls)),  # a plain str, without the mark of a default
            center=center,
            draws=draws,
            seed=seed,
        )
        model = self
        source = self._source
        if isinstance(source, Streamed):
            must_be_joint = controls == "joint" and not isinstance(controls, Default)
            with running(progress, executor):
                fit_or_reason = source.fit(options, must_be_joint)
            if not isinstance(fit_or_reason, str):
                collapsed, estimation = fit_or_reason
                warn(*collapsed.notes, *estimation.degeneracy)
                streamed = StreamedAnalysis(
                    collapsed=collapsed,
                    source=source.source,
                    spill=source.spill,
                    options=estimation.options,
                    progress=progress,
                    ready_estimation=estimation,
                )
                return KSSResults(self, FitState(streamed, cov_type, source.scope), use_t)
            # The model cannot be streamed, so its results get a model whose rows are in memory.
            reason = fit_or_reason
            problem = source.collected(reason)
            model = model_of(self.formula, problem, type(self))
            warn(f"All rows are read into memory, as {reason}.", *problem.pruned.notes)
        else:
            problem = self._problem
        analysis = analyse(problem, options, executor, progress)
        warn(
            *problem.factorisation_notes(analysis.estimation.factored),
            *analysis.estimation.degeneracy,
        )
        return KSSResults(model, FitState(analysis, cov_type, problem.pruned.data.scope), use_t)

    @property
    def sample(self) -> pd.DataFrame:
        """The rows, levels, movers, and mean and variance of y after each step of pruning."""
        source = self._pruned_source
        if isinstance(source, ModelRemains):
            return source.steps.copy()
        with running("auto"):
            return source.attrition.steps.copy()

    @property
    def dropped(self) -> pd.Series:
        """The reason for each dropped row, on the caller's index."""
        with running("auto"):
            warn(*self._problem.factorisation_notes())
            dropped = self._problem.attrition.dropped
        assert dropped is not None
        return dropped.copy()

    @property
    def nobs(self) -> int:
        """The number of rows in the estimation sample."""
        if isinstance(self._source, Problem):
            return self._sample.n
        return int(self.sample["rows"].iloc[-1])

    @property
    def endog(self) -> Array | None:
        """The outcome on the estimation sample; None after `remove_data`."""
        return self._sample.spec.outcome.values[:, 0].copy() if self._has_data else None

    @property
    def weights(self) -> Array:
        """The weights on the estimation sample."""
        weights = self._sample.weights
        return np.ones(self.nobs) if weights is None else weights.copy()

    @property
    def exog(self) -> Any:
        """The columns of `params`, built on request: dense, unless they were given as sparse."""
        if not self._has_data:
            return None
        spec = self._sample.spec
        if spec.sparse_columns is not None:
            return spec.sparse_columns.copy()
        coding = self._sample.coding
        require_dense(self.nobs, coding.count, "exog", "Use predict, leverage or effects instead.")
        return coding.matrix(self.nobs).toarray()

    @property
    def endog_names(self) -> str:
        """The name of the outcome."""
        source = self._source
        if isinstance(source, Problem):
            return source.pruned.spec.outcome.labels[0]
        return source.outcome

    @property
    def exog_names(self) -> list[str]:
        """The labels of `params`."""
        source = self._pruned_source
        if isinstance(source, Problem):
            return source.sample.coding.all_labels()
        return source.plan.recipe.labels if isinstance(source, Collapsed) else list(source.labels)

    @property
    def data(self) -> SimpleNamespace:
        """The names that statsmodels' own tools look up."""
        in_memory = isinstance(self._source, Problem)
        row_labels = self._sample.frame.index if in_memory else None
        names = self.exog_names
        layout = TermLayout(self._sample.coding) if in_memory else None
        return SimpleNamespace(
            xnames=names,
            param_names=names,
            ynames=self.endog_names,
            row_labels=row_labels,
            design_info=layout,
            model_spec=layout,
        )

    @property
    def rank(self) -> int:
        """The rank of the design, absorbed terms included."""
        return self._problem.factored().system.rank

    @property
    def k_constant(self) -> int:
        """1 if the columns span a constant, else 0."""
        return int(self._problem.factored().system.spans_constant)

    @property
    def df_model(self) -> int:
        """`rank`, less one for a constant."""
        return self.rank - self.k_constant

    @property
    def df_resid(self) -> int:
        """The rows less `rank`."""
        return self.nobs - self.rank

    def whiten(self, x: Any) -> Any:
        """Multiply each row by the root of its weight.

        Parameters
        ----------
        x : array_like or sparse

        Returns
        -------
        ndarray or sparse
        """
        return sparse.diags(np.sqrt(self.weights)) @ (x if sparse.issparse(x) else np.asarray(x))

    @property
    def wendog(self) -> Array:
        """`endog` times the root of the weights."""
        return self.whiten(self.endog)

    @property
    def wexog(self) -> Any:
        """`exog` times the root of the weights."""
        return self.whiten(self.exog)

    def __getattr__(self, name: str) -> Any:
        return refusals.refuse(self, name, refusals.MODEL_ADVICE)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Multiply a design matrix by coefficients. `KSSResults.predict` takes new data.

        Parameters
        ----------
        params : array_like
            A value for each of `exog_names`. NaN, as for an absorbed covariate, counts as 0.
        exog : array_like or sparse, optional
            By default the design matrix of the estimation sample.

        Returns
        -------
        ndarray
        """
        params = np.asarray(params, float)
        if self._has_data:
            spec = self._sample.spec
            if any(term.absorbed for term in spec.terms):
                raise KSSError(
                    "params lacks the terms right of the bar. Use results.predict(data)."
                )
            if (
                np.isnan(params).any()
                and not self._problem.factored().system.only_constants_unidentified
            ):
                raise KSSError("Some params are not identified. Use results.predict(data).")
        if exog is None:
            exog = self._sample.coding.matrix(self.nobs)
        exog = exog if sparse.issparse(exog) else np.atleast_2d(np.asarray(exog, float))
        if exog.shape[1] != len(params):
            raise KSSError(f"exog has {exog.shape[1]:,} columns. Give one for each of params.")
        return exog @ np.where(np.isnan(params), 0, params)


def model_of(
    formula: str | None,
    source: Problem | Streamed | ModelRemains,
    model_class: type[KSSModel] = KSSModel,
) -> KSSModel:
    """Wrap a source as a model, for the package's own use: `__init__` takes arrays."""
    model = model_class.__new__(model_class)
    model.formula = formula
    model._source = source  # noqa: SLF001
    return model


# Loaded results must build a model, and their module cannot import this one without a circle.
KSSResults._make_model = model_of  # noqa: SLF001
