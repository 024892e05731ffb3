"""`from_statsmodels`: refit a statsmodels regression, on the same rows, as a `KSSModel`.

The model is rebuilt from its formula where kssreg reads that formula into the very same columns,
since only a formula says which terms are categorical effects. Otherwise it is rebuilt from
statsmodels' arrays, and has no effects. `leave_out` is the unit that is left out at a time: a row
("observation"), or a cluster within which errors may be correlated.

A `Frame` wraps the data, and a `scope` has the caller's names that the formula uses. A `spec` is
the formula's outcome and terms with their values, and its `Coding` gives their columns and labels.
`pose` *prunes* the rows, dropping those that cannot be left out as `prune` says, and `model_of`
wraps the result as a model.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import WLS

from kssreg._api.model import KSSModel, model_of
from kssreg._api.results import KSSResults
from kssreg._base.caller import warn
from kssreg._base.options import Prune
from kssreg._data.frame import Frame
from kssreg._design.problem import pose
from kssreg._formula.coding import Coding
from kssreg._formula.formula import from_formula
from kssreg._formula.scope import caller_scope
from kssreg._sample.model_data import ModelOptions
from kssreg.errors import KSSError


class _Default(str):
    """An argument's default, equal to the same word from the caller but told apart by its type."""


# The default of `leave_out`, which gives way to the clusters of the statsmodels results.
_AS_FITTED = _Default("observation")
# Two codings of a formula give the same columns if they differ by no more than this rounding.
_SAME_COLUMNS_TOLERANCE = 1e-12


def from_statsmodels(
    results: Any, *, leave_out: Any = _AS_FITTED, prune: Prune = None, **fit_options: Any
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
    sm_model = getattr(results, "model", None)
    if not isinstance(sm_model, WLS):  # OLS is a subclass of WLS
        class_name = type(sm_model or results).__name__
        raise KSSError(
            f"from_statsmodels takes the results of OLS or WLS, not of {class_name}. "
            "Fit a linear model, or use KSSModel.from_formula."
        )
    if sm_model.exog is None:
        raise KSSError("These results have had remove_data called on them. Fit the model again.")
    if isinstance(leave_out, _Default):
        leave_out = _leave_out_of(results)
    weights = np.broadcast_to(sm_model.weights, len(sm_model.endog))
    options = ModelOptions(
        weights=None if (weights == 1).all() else weights, leave_out=leave_out, prune=prune
    )
    data = _rows_used(sm_model)
    model = None if data is None else _model_from_formula(sm_model, data, options)
    if model is None:
        index = sm_model.data.row_labels
        # A model from arrays has no columns to look a name up in.
        if isinstance(leave_out, str) and data is not None and leave_out in data:
            leave_out = data[leave_out].to_numpy()
        model = KSSModel(
            pd.Series(sm_model.endog, index, name=sm_model.endog_names),
            pd.DataFrame(sm_model.exog, index, sm_model.exog_names),
            weights=options.weights,
            leave_out=leave_out,
            prune=prune,
        )
    return model.fit(**fit_options)


def _leave_out_of(results: Any) -> Any:
    """Each row's cluster if the results are clustered one way, and otherwise "observation".

    Warns if their covariance allows for a dependence that cannot be left out.
    """
    cov_type = str(getattr(results, "cov_type", "")).lower()
    if cov_type == "cluster":
        groups = np.asarray(results.cov_kwds["groups"]).squeeze()
        if groups.ndim == 1:
            return groups
    if cov_type == "cluster" or cov_type.startswith(("hac", "nw-")):
        description = "two-way clustered" if cov_type == "cluster" else cov_type.upper()
        warn(
            f"The {description} covariance of these "
            "results has no leave-out version, so errors are taken as independent. Pass "
            "leave_out= with one set of clusters."
        )
    return "observation"


def _rows_used(sm_model: WLS) -> pd.DataFrame | None:
    """The rows of the model's data frame that statsmodels fitted.

    None if the model has no data frame, or if its index does not tell which rows those are.
    """
    data = getattr(sm_model.data, "frame", None)
    labels = sm_model.data.row_labels
    if not isinstance(data, pd.DataFrame) or labels is None:
        return None
    if len(data) == len(labels):
        return data
    complete_rows = np.delete(np.arange(len(data)), getattr(sm_model.data, "missing_row_idx", []))
    if data.index[complete_rows].equals(labels):
        return data.iloc[complete_rows]
    return data.loc[labels] if data.index.is_unique else None


def _model_from_formula(
    sm_model: WLS, data: pd.DataFrame, options: ModelOptions
) -> KSSModel | None:
    """The model from its formula, or None unless that gives statsmodels' outcome and columns."""
    formula = getattr(sm_model, "formula", None)
    frame = Frame.of(data)
    scope = caller_scope(formula, columns=frame)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # A formula of None raises a KSSError too.
            spec = from_formula(formula, frame, scope)  # type: ignore[arg-type]
        coding = Coding(spec)
        if sorted(coding.all_labels()) != sorted(sm_model.exog_names):
            return None
        order = pd.Index(sm_model.exog_names).get_indexer(coding.all_labels())
        same_columns = np.allclose(
            coding.matrix(len(data)).toarray(),
            sm_model.exog[:, order],
            rtol=_SAME_COLUMNS_TOLERANCE,
            atol=_SAME_COLUMNS_TOLERANCE,
        )
    except KSSError:
        return None
    # The outcome's values are a single column, (n, 1).
    if not (same_columns and np.array_equal(spec.outcome.values[:, 0], sm_model.endog)):
        return None
    problem = pose(spec, frame, scope, options)
    warn(*problem.pruned.notes)
    return model_of(formula, problem)
