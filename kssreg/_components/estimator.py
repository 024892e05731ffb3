"""The estimator of Kline, Saggio and Sølvsten."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from kssreg._base.arrays import Array
from kssreg._components.fit import Fit
from kssreg._linalg.implicit_matrix import ImplicitMatrix

ESTIMATORS = ["PI", "HO", "KSS"]


class Estimand(Protocol):
    """A quadratic form θ = β'Aβ, or an array of them that share their work."""

    def value(self, coefficients: Array) -> Array | float:
        """β'Aβ."""

    def traces(self, forms: Sequence[ImplicitMatrix]) -> Array:
        """tr(A M) for each M."""


def estimate(fit: Fit, estimand: Estimand) -> Array:
    """PI, HO and KSS, along the last axis, in the model y_i = x_i'β + ε_i with S = Σ x_i x_i'.

    The plug-in estimate is too large by Σ B_ii σ_i², where B_ii = x_i'S⁻¹AS⁻¹x_i. Summed as
    traces, that needs no single B_ii.
    """
    coefficients = fit.coefficients  # β̂ = S⁻¹ Σ x_i y_i
    plug_in = estimand.value(coefficients)  # β̂'Aβ̂
    inverse = fit.sandwiches.inverse  # S⁻¹, which gives the leverages P_ii = x_i'S⁻¹x_i
    # S⁻¹ (Σ x_i x_i' σ̂_i²) S⁻¹, with the error variances σ̂_i² = y_i (y_i - x_i'β̂) / (1 - P_ii)
    covariance = fit.sandwiches.covariance
    noise, bias = estimand.traces([inverse, covariance])  # Σ B_ii and Σ B_ii σ̂_i²
    homoscedastic = plug_in - fit.scale * noise
    leave_out = plug_in - bias
    return np.stack([plug_in, homoscedastic, leave_out], axis=-1)


def simulation_error(batches: Array) -> float:
    """The standard error of the mean of independent batches of draws; 0 if there are none."""
    return float(np.std(batches, ddof=1) / np.sqrt(len(batches))) if len(batches) else 0.0
