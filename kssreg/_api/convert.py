"""From a fitted statsmodels regression to KSS results."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import WLS

from kssreg._api.defaults import Default
from kssreg._api.model import KSSModel, model_of
from kssreg._api.results import KSSResults
from kssreg._base.caller import warn
from kssreg._data.frame import Frame
from kssreg._design.problem import pose
from kssreg._formula.coding import Coding
from kssreg._formula.formula import from_formula
from kssreg._formula.scope import caller_scope
from kssreg._sample.model_data import ModelOptions
from kssreg.errors import KSSError

_AS_FITTED = Default("observation")


def from_statsmodels(
    results: Any, *, leave_out: Any = _AS_FITTED, prune: str | None = None, **fit_options: Any
) -> KSSResults:
    """Refit a statsmodels OLS or WLS on the same rows, with KSS standard errors.

    Parameters
    ----------
    results : statsmodels RegressionResults
        From a formula or from arrays. A formula's categorical terms become effects, provided
        that it gives the same columns here.
    leave_out : str or array_like
        As in `KSSModel.from_formula`. By default the clusters of `results`, if it has
        `cov_type="cluster"`, and otherwise rows.
    prune : str, optional
        By default no row is dropped, and a leverage of 1 is an error. "leverage" drops those rows.
    **fit_options
        Passed to `KSSModel.fit`.

    Returns
    -------
    KSSResults

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> from kssreg import simulate
    >>> ols = smf.ols("y ~ x", simulate.panel(workers=200, firms=10)).fit()
    >>> from_statsmodels(ols).cov_type
    'KSS'
    """
    source = getattr(results, "model", None)
    if not isinstance(source, WLS):
        kind = type(source or results).__name__
        raise KSSError(
            f"from_statsmodels takes the results of OLS or WLS, not of {kind}. "
            "Fit a linear model, or use KSSModel.from_formula."
        )
    if source.exog is None:
        raise KSSError("These results have had remove_data called on them. Fit the model again.")
    if isinstance(leave_out, Default):
        leave_out = _clusters(results)
    weights = np.broadcast_to(source.weights, len(source.endog))
    options = ModelOptions(None, None if (weights == 1).all() else weights, leave_out, prune)
    frame = _rows_used(source)
    model = None if frame is None else _by_formula(source, frame, options)
    if model is None:
        index = source.data.row_labels
        if isinstance(leave_out, str) and frame is not None and leave_out in frame:
            leave_out = frame[leave_out].to_numpy()
        model = KSSModel(
            pd.Series(source.endog, index, name=source.endog_names),
            pd.DataFrame(source.exog, index, source.exog_names),
            weights=options.weights,
            leave_out=leave_out,
            prune=prune,
        )
    return model.fit(**fit_options)


def _clusters(results: Any) -> Any:
    kind = str(getattr(results, "cov_type", "")).lower()
    groups = np.asarray(results.cov_kwds["groups"]).squeeze() if kind == "cluster" else None
    if groups is not None and groups.ndim == 1:
        return groups
    if kind == "cluster" or kind.startswith(("hac", "nw-")):
        warn(
            f"The {'two-way clustered' if kind == 'cluster' else kind.upper()} covariance of these "
            "results has no leave-out version, so errors are taken as independent. Pass "
            "leave_out= with one set of clusters."
        )
    return "observation"


def _rows_used(source: WLS) -> pd.DataFrame | None:
    frame, labels = getattr(source.data, "frame", None), source.data.row_labels
    if not isinstance(frame, pd.DataFrame) or labels is None:
        return None
    if len(frame) == len(labels):
        return frame
    used = np.delete(np.arange(len(frame)), getattr(source.data, "missing_row_idx", []))
    if frame.index[used].equals(labels):
        return frame.iloc[used]
    return frame.loc[labels] if frame.index.is_unique else None


def _by_formula(source: WLS, frame: pd.DataFrame, options: ModelOptions) -> KSSModel | None:
    """The model from its formula, if that gives statsmodels' own outcome and columns."""
    formula, columns = getattr(source, "formula", None), Frame.of(frame)
    scope = caller_scope(formula, columns=columns)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            spec = from_formula(formula, columns, scope)  # type: ignore[arg-type]
        coding = Coding(spec)
        if sorted(coding.all_labels()) != sorted(source.exog_names):
            return None
        order = pd.Index(source.exog_names).get_indexer(coding.all_labels())
        same = np.allclose(coding.matrix(len(frame)).toarray(), source.exog[:, order], 1e-12, 1e-12)
    except KSSError:
        return None
    if not (same and np.array_equal(spec.outcome.values[:, 0], source.endog)):
        return None
    problem = pose(spec, columns, scope, options)
    warn(*problem.pruned.notes)
    return model_of(formula, problem)
