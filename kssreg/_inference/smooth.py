"""The variance of a component from error variances that are smoothed."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._components.fit import Fit
from .._linalg.collapsed import CollapsedRule
from .error_model import ErrorModel, Grid
from .interval import unexplained
from .kernel import Kernel, squared_norm


@dataclass(frozen=True, eq=False)
class VarianceEstimate:
    """The covariance of (b_1, ..., b_q, θ_q), and how conservative it is."""

    covariance: Array
    notes: tuple[str, ...] = ()
    conservative_rows: float = 0.0
    conservative_pairs: float = 0.0


def estimate(fit: Fit, kernel: Kernel, vectors: Array, grid: Grid, seed: int) -> VarianceEstimate:
    """4 Σ (Cy)² s - 2 Σ C² s s, and no less than 2 Σ C² s s."""
    errors = ErrorModel(fit, grid)
    gradient = 2 * kernel.times(fit.centered, fit.outcome)
    scores = errors.root_times(np.column_stack([vectors, gradient]))
    covariance, notes = scores.T @ scores, []

    def scaled(values: Array) -> Array:
        return errors.root_times(kernel.times(errors.root_times(values)))

    linear, rng = unexplained(covariance), np.random.default_rng([seed, 6])
    noise = 2 * squared_norm(scaled, fit.system.n, rng, linear / 4)
    covariance[-1, -1] += max(linear - noise, noise) - linear
    if kernel.of_total:
        covariance[-1, -1] += _heavy_tails(fit, kernel.of_total, errors.across)
    if isinstance(fit.rule, CollapsedRule):
        covariance[-1, -1] += _within_rows(fit.rule, kernel, grid.cells)
    if linear < 2 * noise and not vectors.size:  # after its leading directions, little may be left
        notes.append("The variance is at its floor, that of an estimate with no signal.")
    if errors.replaced:
        notes.append(
            "Some smoothed error variances were not positive; squared residuals stand in there."
        )
    return VarianceEstimate(covariance, tuple(notes))


def _heavy_tails(fit: Fit, of_total: float, variance: Array) -> float:
    """var(y) has each error's square in it, so its variance has their fourth cumulant too."""
    p = fit.hat.leverage
    m = 1 - p
    cumulant = np.sum((fit.residual**4 - 3 * (m * variance) ** 2) / (m**4 + (m * p) ** 2).mean())
    total = len(p) if fit.weights is None else fit.weights.sum()
    return float((of_total / total) ** 2 * max(cumulant, 0))


def _within_rows(rule: CollapsedRule, kernel: Kernel, cells: Array) -> float:
    """What the sums of squares within collapsed rows add to the variance, as if they were
    normal."""
    share = rule.share
    variance = np.bincount(cells, rule.given) / np.maximum(np.bincount(cells, share), 1e-12)
    terms = rule.weights(kernel.blocks) * share * np.maximum(variance, 0)[cells]
    return float(2 * np.sum(terms**2 / np.maximum(rule.length - 1, 1)))
