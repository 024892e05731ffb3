"""Predictions with their standard errors, for `KSSResults.get_prediction`.

A prediction x'β̂ is a linear *function* of the coefficients, with variance x'Vx, for V their
covariance under the fit's `cov_type`. For the leave-out V, this is KSS, equation 7. Functions are
the rows of a sparse matrix of shape (predictions, coefficients of the design).

A level that lies wholly inside one left-out cluster is *nested*. The leave-out variance of a
prediction that involves one cannot be estimated, and is NaN.

`state.analysis` computes from the fit's data. The design has a coefficient for every level, while
`params` has statsmodels' coding, and lacks the *absorbed* terms right of the formula's bar.
`regressors.everything` selects all terms, and `joined` makes their rows one sparse matrix.
`unweigh` divides each row by the root of its weight. V is `covariance.factor` times
`covariance.form`. `fit.hat.draws` is None unless random projections approximate the leverages.
`fit.scale` is the common error variance, ssr / df_resid. `state.scope` has the caller's names, for
evaluating the formula on new data.
"""

from typing import Any

import numpy as np
from scipy import sparse
from statsmodels.regression.linear_model import PredictionResults

from kssreg._api.state import FitState
from kssreg._base.arrays import csr
from kssreg._base.caller import warn
from kssreg._design.presentation import first_copies
from kssreg.errors import KSSError

_ARRAYS = 20  # of a float for each row, that predictions for the whole sample need at once


def get_prediction(
    state: FitState, exog: Any, transform: bool, weights: Any, row_labels: Any, use_t: bool
) -> PredictionResults:
    """Predict the mean of y, with its variance and the error variance of a new observation.

    `exog` is None for the estimation sample; new data if `transform`; and otherwise a matrix with
    a column for each of `params`. The error variance is the fit's common one over `weights`.
    """
    analysis = state.analysis
    covariance = analysis.covariance(state.cov_type)
    estimation = analysis.estimation
    fit, regressors = covariance.fit, estimation.system.regressors
    if exog is None:
        analysis.require_room("get_prediction", _ARRAYS)
        shown = first_copies(estimation.sample.frame)  # under frequency weights, each row once
        mean = analysis.by_row(fit.y - regressors.unweigh(fit.residual), "mean")
        functions = regressors.rows(regressors.everything).joined()[shown]
        if weights is None and estimation.sample.weights is not None:
            weights = estimation.sample.weights[shown]
    elif transform:
        # The new data's predictions, and its rows of the design.
        mean, design_rows = analysis.forecaster().rows(exog, state.scope)
        functions = design_rows.joined()
    else:
        matrix = csr(exog if sparse.issparse(exog) else np.atleast_2d(np.asarray(exog, float)))
        has_bar = any(term.absorbed for term in analysis.parameters.spec.terms)
        if matrix.shape[1] != analysis.parameters.count or has_bar:
            raise KSSError(
                "transform=False takes a column for each of params, and no bar. Pass a DataFrame."
            )
        coefficients = analysis.coefficients(state.cov_type)
        # From rows over `params` to rows over the design, with a mask of those that are identified.
        functions, identified = coefficients.functions(matrix)
        mean = coefficients.values(functions, identified)

    # A prediction is NaN for a missing value, an unseen level, or if it is not identified.
    finite_rows = np.flatnonzero(np.isfinite(np.asarray(mean)))
    variances = np.full(len(mean), np.nan)
    functions = functions[finite_rows]
    if exog is None and fit.hat.draws is None:
        # An exact fit has x'Vx for all its own rows at once. Each x holds the root of its row's
        # weight, so that root is divided out twice.
        # `form` is a matrix that is never built; `diagonal(X)` gives x' form x for each row x of X.
        unscaled = regressors.unweigh(regressors.unweigh(covariance.form.diagonal(fit.system.x)))
        variances = np.where(
            covariance.involves_nested_level(functions), np.nan, covariance.factor * unscaled[shown]
        )
    else:
        variances[finite_rows] = covariance.variances(functions)
    # `explain` gives the reasons for any standard errors that are NaN.
    warn(*covariance.explain(variances[finite_rows], functions, "the predictions"))
    if np.ndim(weights) and np.shape(weights) != (len(mean),):
        raise KSSError(f"weights= must have one value for each of the {len(mean):,} predictions.")
    return PredictionResults(
        np.asarray(mean),
        np.where(variances >= 0, variances, np.nan),  # a leave-out variance can be negative
        fit.scale / (1 if weights is None else np.asarray(weights, float)),
        df=fit.df_resid,
        dist="t" if use_t else "norm",
        row_labels=getattr(mean, "index", None) if row_labels is None else row_labels,
    )
