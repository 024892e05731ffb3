"""Predictions with their standard errors."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.regression.linear_model import PredictionResults

from kssreg._api.analysis import InMemoryAnalysis
from kssreg._api.state import FitState
from kssreg._base.arrays import csr
from kssreg._base.caller import warn
from kssreg._base.checks import needs_rows
from kssreg.errors import KSSError


def get_prediction(
    state: FitState, exog: Any, transform: bool, weights: Any, row_labels: Any, use_t: bool
) -> PredictionResults:
    analysis = state.analysis
    if not isinstance(analysis, InMemoryAnalysis):
        raise needs_rows("get_prediction")
    covariance, estimation = analysis.covariance(state.cov_type), analysis.estimation
    fit, regressors = covariance.fit, estimation.system.regressors
    if exog is None:
        mean = pd.Series(fit.y - regressors.unweigh(fit.residual), estimation.sample.frame.index)
        functions = regressors.rows(regressors.everything).joined()
        weights = estimation.sample.weights if weights is None else weights
    elif transform:
        mean, rows = analysis.forecaster().rows(exog, state.scope)
        functions = rows.joined()
    else:
        matrix = csr(exog if sparse.issparse(exog) else np.atleast_2d(np.asarray(exog, float)))
        if matrix.shape[1] != analysis.parameters.count or any(
            t.absorbed for t in estimation.design.spec.terms
        ):
            raise KSSError(
                "transform=False takes a column for each of params, and no bar. Pass a DataFrame."
            )
        coefficients = analysis.coefficients(state.cov_type)
        functions, identified = coefficients.functions(matrix)
        mean = coefficients.values(functions, identified)
    known, variances = np.flatnonzero(np.isfinite(np.asarray(mean))), np.full(len(mean), np.nan)
    functions = functions[known]
    if exog is None and fit.hat.draws is None:
        own = regressors.unweigh(regressors.unweigh(covariance.form.diagonal(fit.system.x)))
        variances = np.where(
            covariance.involves_held_level(functions), np.nan, covariance.factor * own
        )
    else:
        variances[known] = covariance.variances(functions)
    warn(*covariance.explain(variances[known], functions, "the predictions"))
    if np.ndim(weights) and np.shape(weights) != (len(mean),):
        raise KSSError(f"weights= must have one value for each of the {len(mean):,} predictions.")
    return PredictionResults(
        np.asarray(mean),
        np.where(variances >= 0, variances, np.nan),
        fit.scale / (1 if weights is None else np.asarray(weights, float)),
        df=fit.df_resid,
        dist="t" if use_t else "norm",
        row_labels=getattr(mean, "index", None) if row_labels is None else row_labels,
    )
