"""`KSSModel`: a linear model from a formula or arrays, with statsmodels' interface.

Building a model reads and *prunes* the data: it drops the rows without which a leave-out estimate
would not exist (KSS, Lemma 1). `fit` then returns `KSSResults`. The class itself computes nothing.
It wraps a `Problem`, which is the pruned rows, whatever held them; or after `remove_data` the
`ModelRemains`, a few names and counts.

An *effect* is a categorical term whose variance is reported, such as firm, and the other terms are
*controls*. A *match* is the rows of one worker at one firm. A *mover* has several firms, and a
*stayer* one. A term right of the formula's bar is *absorbed*: fitted, but not listed in `params`.

`_source` is that `Problem` or `ModelRemains`; elsewhere a *source* is data given as a path or a
lazy frame. `pose` makes a problem from a `spec`, the formula's terms with their values, and a
`frame`, the caller's table. Its `pruned` has the rows that stay connected through movers, and its
`sample` the final rows, which may take a factorisation to find. A `Presentation` says which terms
`params` lists, and which rows frequency weights dropped. `running` sets the progress bars, and
where a large source's columns wait on disk.
"""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.base.model import Model

from kssreg._api import refusals
from kssreg._api.analysis import analyse
from kssreg._api.anova import TermLayout
from kssreg._api.inputs import read_inputs
from kssreg._api.results import KSSResults
from kssreg._api.state import NO_ROWS, FitState, ModelRemains
from kssreg._base.arrays import Array
from kssreg._base.caller import warn
from kssreg._base.memory import require_dense
from kssreg._base.options import Controls, CovType, Method, Missing, Progress, Prune, Stayers
from kssreg._base.running import running
from kssreg._design.fit_options import FitOptions
from kssreg._design.presentation import Presentation, repeat_rows
from kssreg._design.problem import FactoredDesign, Problem, pose
from kssreg._formula.arrays import from_arrays
from kssreg._formula.coding import Coding
from kssreg._formula.formula import from_formula
from kssreg._formula.scope import Scope
from kssreg._inference.covariance import choose_cov_type
from kssreg._report.assumptions import persistence_warnings
from kssreg._sample.model_data import ModelOptions
from kssreg._sample.sample import Sample
from kssreg.errors import KSSError

# The values of `method` in statsmodels' OLS, which both mean an exact fit here.
_STATSMODELS_METHODS = ("pinv", "qr")


def choose_method(method: Any) -> Method:
    """The `method` of a fit, for any of statsmodels' names too."""
    return "exact" if isinstance(method, str) and method in _STATSMODELS_METHODS else method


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
    weights, freq_weights, leave_out, prune, missing
        As in `from_formula`; weights and clusters are arrays.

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
    _source: Problem | ModelRemains
    _presentation = Presentation()

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        weights: Any = None,
        leave_out: Any = "observation",
        prune: Prune = "leave_one_out",
        missing: Missing = "drop",
        freq_weights: Any = None,
    ) -> None:
        options = ModelOptions(weights=weights, leave_out=leave_out, prune=prune, missing=missing)
        spec, frame = from_arrays(endog, exog)
        if freq_weights is not None:
            frame, options, positions, uncounted = repeat_rows(frame, options, freq_weights)
            spec = spec.take(positions)
            self._presentation = Presentation(uncounted=uncounted)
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
        freq_weights: Any = None,
    ) -> "KSSModel":
        """Build a model from a formula and a table.

        Parameters
        ----------
        formula : str
            Such as "y ~ C(worker) + C(firm) + x". Terms right of a bar, as in
            "y ~ x | worker + firm", are categorical and left out of `params`.
        data : DataFrame, path or lazy frame
            A pandas or Polars DataFrame, or a PyArrow Table; the path of a file, folder or glob, or
            `kssreg.read` of one; a Polars LazyFrame, a DuckDB relation or a Dask DataFrame. All
            give the same fit, and the data is never changed. Of a path or a lazy frame only the
            columns in use are read, and with two or more effects `params` has the controls alone.
        subset : array_like or str, optional
            The rows to use: a boolean mask, labels of the index, or a test such as "age >= 25".
        effects : list of str, optional
            The terms that get rows in the decomposition, the worker first. By default the two
            categorical terms with the most levels.
        weights : str or array_like, optional
            WLS weights. They also weight the components.
        leave_out : str or array_like
            "observation", "match", or a column of clusters, within which errors may be
            correlated (KSS, Remark 3). With rows left out, `fit` warns if the data show that errors
            persist within matches; `KSSResults.sensitivity` compares the choices.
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
            The folder in which a large source's columns wait on disk; by default the system's
            temporary one. The files have no name, and go when the model and its results do.
        freq_weights : str or array_like, optional
            How many observations each row stands for. Every result is that of the repeated rows,
            which are in one cluster if clusters are left out. Series such as `resid` have each
            row once.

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
        with running("auto"):
            inputs = read_inputs(
                formula,
                data,
                options,
                subset=subset,
                freq_weights=freq_weights,
                eval_env=eval_env,
                spill=spill,
            )
        frame, scope = inputs.frame, inputs.scope
        with running("auto", spill=frame.spill):
            problem = pose(from_formula(formula, frame, scope), frame, scope, inputs.options)
            warn(*problem.pruned.notes)
        return model_of(formula, problem, inputs.presentation, cls)

    @property
    def _has_data(self) -> bool:
        return not isinstance(self._source, ModelRemains)

    @property
    def _problem(self) -> Problem:
        """The pruned rows. Raises `KSSError` if they were removed."""
        if isinstance(self._source, ModelRemains):
            raise KSSError(NO_ROWS)
        return self._source

    def _running(self) -> AbstractContextManager[None]:
        """The context of work on the rows before a fit, which may take a factorisation."""
        return running("auto", spill=self._problem.pruned.frame.spill)

    @property
    def _sample(self) -> Sample:
        """The estimation sample."""
        with self._running():
            return self._problem.sample

    @property
    def _factored(self) -> FactoredDesign:
        """The design of the estimation sample, with its normal equations."""
        with self._running():
            return self._problem.factored()

    @property
    def _coding(self) -> Coding:
        """The labels and columns of `params`."""
        return Coding(self._presentation.listed(self._sample))

    def fit(
        self,
        cov_type: CovType = "KSS",
        *,
        method: Method = "auto",
        controls: Controls = "joint",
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
        cov_type : {"KSS", "nonrobust", "HC0", "HC1", "HC2", "HC3", "jackknife"}
            The covariance behind `bse` and the tests, which never affects the components. "KSS"
            is the leave-out covariance (KSS, Remark 1). "jackknife" sums the squared changes in the
            coefficients as each unit of `leave_out` is left out: never negative, and conservative.
        method : {"auto", "exact", "jla"}
            "jla" is the Johnson-Lindenstrauss approximation by random projections (KSS, section
            1.2). "auto" is exact up to about a minute's work on two cores, if memory allows.
        controls : {"joint", "partial"}
            "partial" subtracts the fitted controls from y first, as the MATLAB package does. The
            components are then not corrected for the noise in the controls' coefficients.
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
        options = FitOptions(
            method=choose_method(method), controls=controls, center=center, draws=draws, seed=seed
        )
        problem = self._problem
        analysis = analyse(problem, options, executor, progress, self._presentation)
        with analysis.running():
            # Each is a list of texts, often empty: on what the factorisation found, on a perfect
            # fit, and on signs that errors persist within matches.
            warn(
                *problem.factorisation_notes(analysis.estimation.factored),
                *analysis.estimation.degeneracy,
                *persistence_warnings(analysis.estimation),
            )
        return KSSResults(self, FitState(analysis, cov_type, problem.pruned.data.scope), use_t)

    @property
    def sample(self) -> pd.DataFrame:
        """The rows, levels, movers, and mean and variance of y after each step of pruning."""
        if isinstance(self._source, ModelRemains):
            return self._source.steps.copy()
        with self._running():
            return self._source.attrition.steps.copy()

    @property
    def dropped(self) -> pd.Series:
        """The reason for each dropped row, on the caller's index; for a source, by position."""
        with self._running():
            warn(*self._problem.factorisation_notes())
            dropped = self._presentation.attrition(self._problem).dropped
        assert dropped is not None
        return dropped.copy()

    @property
    def nobs(self) -> int:
        """The number of rows in the estimation sample, each as often as `freq_weights` says."""
        return self._sample.n if self._has_data else int(self.sample["rows"].iloc[-1])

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
        # The caller's own `exog`, if it was given as a sparse matrix.
        if spec.sparse_columns is not None:
            return spec.sparse_columns.copy()
        coding = self._coding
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
        source = self._source
        return self._coding.all_labels() if isinstance(source, Problem) else list(source.labels)

    @property
    def data(self) -> SimpleNamespace:
        """The names that statsmodels' own tools look up."""
        row_labels = self._sample.frame.index if self._has_data else None
        names = self.exog_names
        layout = TermLayout(self._coding) if self._has_data else None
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
        return self._factored.system.rank

    @property
    def k_constant(self) -> int:
        """1 if the columns span a constant, else 0."""
        return int(self._factored.system.spans_constant)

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
            if any(term.absorbed for term in self._coding.spec.terms):
                raise KSSError(
                    "params lacks the terms right of the bar, and the effects of a fit from a "
                    "file. Use results.predict(data)."
                )
            # NaN may count as 0 only if the data leave nothing but constants unidentified.
            if np.isnan(params).any() and not self._factored.system.only_constants_unidentified:
                raise KSSError("Some params are not identified. Use results.predict(data).")
        if exog is None:
            exog = self._coding.matrix(self.nobs)
        exog = exog if sparse.issparse(exog) else np.atleast_2d(np.asarray(exog, float))
        if exog.shape[1] != len(params):
            raise KSSError(f"exog has {exog.shape[1]:,} columns. Give one for each of params.")
        return exog @ np.where(np.isnan(params), 0, params)


def model_of(
    formula: str | None,
    source: Problem | ModelRemains,
    presentation: Presentation | None = None,
    model_class: type[KSSModel] = KSSModel,
) -> KSSModel:
    """Wrap a source as a model, for the package's own use: `__init__` takes arrays."""
    model = model_class.__new__(model_class)
    model.formula = formula
    model._source = source  # noqa: SLF001
    model._presentation = presentation or Presentation()  # noqa: SLF001
    return model


# Loaded results must build a model, and their module cannot import this one without a circle.
KSSResults._make_model = model_of  # noqa: SLF001
