"""The model: a formula or arrays, and the sample that they leave."""

import os
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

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
from kssreg._base.options import Progress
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

_JOINT = Default("joint")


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
        prune: str | None = "leave_one_out",
        missing: str = "drop",
    ) -> None:
        options = ModelOptions(None, weights, leave_out, prune, missing)
        self._source = pose(*from_arrays(endog, exog), Scope({}), options)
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
        prune: str | None = "leave_one_out",
        missing: str = "drop",
        eval_env: Any = 0,
        stayers: str = "rows",
        spill: str | os.PathLike[str] | None = None,
    ) -> "KSSModel":
        """Build a model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            Such as "y ~ C(worker) + C(firm) + x". Terms right of a bar, as in
            "y ~ x | worker + firm", are categorical and left out of `params`.
        data : DataFrame, path or lazy frame
            From pandas or Polars, or a PyArrow Table. It is never changed. A path or glob of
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
            correlated.
        prune : {"leave_one_out", "leave_two_out", "leverage", None}
            Keep the largest set that stays connected without any one or two workers; or all
            rows but those of leverage 1; or all rows.
        missing : {"drop", "raise"}
            What to do about rows with missing values.
        eval_env : int or mapping
            Where the formula's functions come from: so many frames above the caller, or a mapping.
        stayers : {"rows", "impute", "drop"}
            With matches left out, a stayer's match cannot show the variance of its mean error.
            "rows" takes his rows as independent for that, so var(worker) is an upper bound if
            errors persist. "impute" takes it from similar movers' matches. "drop" keeps movers
            only.
        spill : str or path, optional
            The folder in which such data is sorted; by default the system's temporary one.
            Whatever is written there is removed before each call returns.

        Returns
        -------
        KSSModel
        """
        options = ModelOptions(effects, weights, leave_out, prune, missing, stayers)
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
    def _settled(self) -> Problem | Collapsed | ModelRemains:
        source = self._source
        if not isinstance(source, Streamed):
            return source
        with running("auto"):
            found = source.reduced(FitOptions())
        return source.collected(found) if isinstance(found, str) else found[0]

    @property
    def _has_data(self) -> bool:
        return not isinstance(self._source, ModelRemains)

    @property
    def _problem(self) -> Problem:
        source = self._source
        if isinstance(source, ModelRemains):
            raise KSSError(NO_ROWS)
        if not isinstance(source, Streamed):
            return source
        if not isinstance(source.plan, str):
            raise needs_rows("This")
        return source.collected(source.plan)

    @property
    def _sample(self) -> Sample:
        with running("auto"):
            return self._problem.sample

    def fit(
        self,
        cov_type: str = "KSS",
        *,
        method: str = "auto",
        controls: str = _JOINT,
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
            The covariance of `bse` and the tests. It never affects the components.
        method : {"auto", "exact", "jla"}
            "jla" is random projections. "auto" is exact up to about a minute's work on two
            cores, if memory allows.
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
            Of every random draw, here and in later tests and standard errors.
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
        method = "exact" if method in ("pinv", "qr") else method  # statsmodels' two
        options, model, source = (
            FitOptions(method, str(controls), center, draws, seed),
            self,
            self._source,
        )
        if isinstance(source, Streamed):
            with running(progress, executor):
                found = source.fit(
                    options, controls == "joint" and not isinstance(controls, Default)
                )
            if not isinstance(found, str):
                collapsed, estimation = found
                warn(*collapsed.notes, *estimation.degeneracy)
                streamed = StreamedAnalysis(
                    collapsed, source.source, source.spill, estimation.options, progress, estimation
                )
                return KSSResults(self, FitState(streamed, cov_type, source.scope), use_t)
            problem = source.collected(found)
            model = model_of(self.formula, problem, type(self))
            warn(f"All rows are read into memory, as {found}.", *problem.pruned.notes)
        else:
            problem = self._problem
        analysis = analyse(problem, options, executor, progress)
        warn(*problem.later_notes(analysis.estimation.factored), *analysis.estimation.degeneracy)
        return KSSResults(model, FitState(analysis, cov_type, problem.pruned.data.scope), use_t)

    @property
    def sample(self) -> pd.DataFrame:
        """The rows, levels, movers, and mean and variance of y after each step of pruning."""
        source = self._settled
        with running("auto"):
            return (source if isinstance(source, ModelRemains) else source.attrition).steps.copy()

    @property
    def dropped(self) -> pd.Series:
        """The reason for each dropped row, on the caller's index."""
        with running("auto"):
            warn(*self._problem.later_notes())
            dropped = self._problem.attrition.dropped
        assert dropped is not None
        return dropped.copy()

    @property
    def nobs(self) -> int:
        """The number of rows in the estimation sample."""
        return (
            self._sample.n
            if isinstance(self._source, Problem)
            else int(self.sample["rows"].iloc[-1])
        )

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
        return (
            source.pruned.spec.outcome.labels[0] if isinstance(source, Problem) else source.outcome
        )

    @property
    def exog_names(self) -> list[str]:
        """The labels of `params`."""
        source = self._settled
        if isinstance(source, Problem):
            return source.sample.coding.all_labels()
        return source.plan.recipe.labels if isinstance(source, Collapsed) else list(source.labels)

    @property
    def data(self) -> SimpleNamespace:
        """The names that statsmodels' own tools look up."""
        labels = self._sample.frame.index if isinstance(self._source, Problem) else None
        names = self.exog_names
        layout = TermLayout(self._sample.coding) if isinstance(self._source, Problem) else None
        return SimpleNamespace(
            xnames=names,
            param_names=names,
            ynames=self.endog_names,
            row_labels=labels,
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
        """`endog`, whitened."""
        return self.whiten(self.endog)

    @property
    def wexog(self) -> Any:
        """`exog`, whitened."""
        return self.whiten(self.exog)

    def __getattr__(self, name: str) -> Any:
        return refusals.refuse(self, name, refusals.OF_MODEL)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Multiply a design matrix by coefficients. `KSSResults.predict` takes new data.

        Parameters
        ----------
        params : array_like
            A value for each of `exog_names`. NaN, as for an absorbed covariate, counts as 0.
        exog : array_like or sparse, optional
            By default that of the estimation sample.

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
            if np.isnan(params).any() and not self._problem.factored().system.only_levels_are_free:
                raise KSSError("Some params are not identified. Use results.predict(data).")
        if exog is None:
            exog = self._sample.coding.matrix(self.nobs)
        exog = exog if sparse.issparse(exog) else np.atleast_2d(np.asarray(exog, float))
        if exog.shape[1] != len(params):
            raise KSSError(f"exog has {exog.shape[1]:,} columns. Give one for each of params.")
        return exog @ np.where(np.isnan(params), 0, params)


def model_of(
    formula: str | None, source: Problem | Streamed | ModelRemains, kind: type[KSSModel] = KSSModel
) -> KSSModel:
    """A second constructor, for the package's own use."""
    model = kind.__new__(kind)
    model.formula, model._source = formula, source  # noqa: SLF001
    return model


KSSResults._make_model = model_of  # noqa: SLF001
