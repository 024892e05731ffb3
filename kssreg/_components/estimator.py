"""The estimator of Kline, Saggio and Sølvsten (KSS), and the two that it is compared with.

The model is y_i = x_i'β + ε_i, with independent errors of variances σ_i², and S = Σ x_i x_i'. The
target is a quadratic form θ = β'Aβ, such as the variance of firm effects. Its three estimates are
the plug-in (PI), the one corrected for homoscedastic errors (HO), and the leave-out one (KSS).

`fit.sandwiches` has the two matrices below, exact or estimated by random projections, and
`fit.scale` is the residual variance.

An `ImplicitMatrix` stands for a square matrix over the coefficients that is too large to form.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.options import Estimator
from kssreg._components.fit import Fit
from kssreg._linalg.implicit_matrix import ImplicitMatrix

ESTIMATORS: list[Estimator] = [
    "PI",
    "HO",
    "KSS",
]  # the order along the last axis of every array of estimates
PI_COLUMN = ESTIMATORS.index("PI")
KSS_COLUMN = ESTIMATORS.index("KSS")


class Estimand(Protocol):
    """A quadratic form θ = β'Aβ, or an array of them that share their work."""

    def value(self, coefficients: Array) -> Array | float:
        """β'Aβ at these coefficients."""

    def traces(self, matrices: Sequence[ImplicitMatrix]) -> Array:
        """The trace of A times each of `matrices`, along the first axis."""


def estimate(fit: Fit, estimand: Estimand) -> Array:
    """The PI, HO and KSS estimates, along the last axis.

    The plug-in estimate is too large by Σ B_ii σ_i², where B_ii = x_i'S⁻¹AS⁻¹x_i. Summed as
    traces, that needs no single B_ii.
    """
    coefficients = fit.coefficients  # β̂ = S⁻¹ Σ x_i y_i
    plug_in = estimand.value(coefficients)  # β̂'Aβ̂
    inverse = fit.sandwiches.inverse  # S⁻¹, which gives the leverages P_ii = x_i'S⁻¹x_i
    # S⁻¹ (Σ x_i x_i' σ̂_i²) S⁻¹, with σ̂_i² = y_i (y_i - x_i'β̂) / (1 - P_ii) (KSS, Remark 1)
    covariance = fit.sandwiches.covariance
    sum_of_b, bias = estimand.traces([inverse, covariance])  # Σ B_ii and Σ B_ii σ̂_i²
    homoscedastic = plug_in - fit.scale * sum_of_b  # KSS, equation 4
    leave_out = plug_in - bias  # KSS, equation 1
    return np.stack([plug_in, homoscedastic, leave_out], axis=-1)


def simulation_error(batches: Array) -> float:
    """The standard error of the mean of `batches`, which are one estimate as each independent
    batch of random projections gives it; 0 if there are none."""
    return float(np.std(batches, ddof=1) / np.sqrt(len(batches))) if len(batches) else 0.0
