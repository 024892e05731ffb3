"""The variance of a component from error variances that are smoothed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kssreg._base.arrays import Array, column_blocks, rademacher
from kssreg._base.memory import require_memory
from kssreg._components.fit import Fit
from kssreg._inference.intervals.weak_identification import unexplained
from kssreg._inference.variance.error_model import ErrorModel, Grid
from kssreg._inference.variance.leave_out_matrix import LeaveOutMatrix, squared_norm
from kssreg._leaveout.collapsed_rows import CollapsedRule

Summing = Callable[[ErrorModel, float], float]


@dataclass(frozen=True, eq=False)
class VarianceEstimate:
    """The covariance of (b_1, ..., b_q, θ_q), and how conservative it is."""

    covariance: Array
    notes: tuple[str, ...] = ()
    conservative_rows: float = 0.0
    conservative_pairs: float = 0.0


def double_sum(
    kernel: LeaveOutMatrix, seed: int, probes: int, errors: ErrorModel, beside: float
) -> float:
    """Σ C² s s, by random probes."""

    def scaled(values: Array) -> Array:
        return errors.root_times(kernel.times(errors.root_times(values)))

    rng = np.random.default_rng([seed, 6])
    return squared_norm(scaled, kernel.hat.system.n, rng, beside, probes)


def rough_sum(kernel: LeaveOutMatrix, seed: int, probes: int) -> Summing:
    """From these probes and no more, however they scatter."""
    return lambda errors, _: double_sum(kernel, seed, probes, errors, np.inf)


def estimate(
    fit: Fit, kernel: LeaveOutMatrix, vectors: Array, grid: Grid, summing: Summing
) -> VarianceEstimate:
    """4 Σ (Cy)² s - 2 Σ C² s s, and no less than 2 Σ C² s s."""
    errors = ErrorModel(fit, grid)
    scores = errors.root_times(np.column_stack([vectors, kernel.gradient(fit)]))
    covariance, notes = scores.T @ scores, []
    linear = unexplained(covariance)
    noise = 2 * summing(errors, linear / 4)
    covariance[-1, -1] += max(linear - noise, noise) - linear
    if kernel.of_total:
        covariance[-1, -1] += _heavy_tails(fit, kernel.of_total, errors.of_rows)
    if isinstance(fit.rule, CollapsedRule):
        covariance[-1, -1] += _within_rows(fit.rule, kernel, grid.cells)
    if linear < 2 * noise and not vectors.size:  # after its leading directions, little may be left
        notes.append("The variance is at its floor, that of an estimate with no signal.")
    if errors.replaced:
        notes.append(
            "Some smoothed error variances were not positive; squared residuals stand in there."
        )
    return VarianceEstimate(covariance, tuple(notes))


def correlations(fit: Fit, components: list[tuple[LeaveOutMatrix, Grid]], seed: int) -> Array:
    """Those of several estimates, by the same formula and floor, as matrices."""
    n, rng = fit.system.n, np.random.default_rng([seed, 6])
    require_memory(48.0 * n * len(components), "This covariance", "Ask for fewer components.")
    roots = [(kernel, ErrorModel(fit, grid).root_times) for kernel, grid in components]
    scores = np.array([root(kernel.gradient(fit)) for kernel, root in roots])
    noise, count = np.zeros((len(roots),) * 2), 4 if n > 2**18 else 32
    for block in column_blocks(count, n * len(roots)):
        signs = rademacher(rng, n, block.stop - block.start)
        images = np.array([root(kernel.times(root(signs))).ravel() for kernel, root in roots])
        noise += 2 * images @ images.T / count
    both = less_noise(scores @ scores.T, noise, np.linalg.norm(scores, axis=1))
    return both / np.sqrt(np.outer(np.diag(both), np.diag(both)))


def less_noise(linear: Array, noise: Array, units: Array) -> Array:
    """linear - noise, and no less than noise, for every combination of some estimates."""
    scale = np.outer(units, units)
    values, vectors = np.linalg.eigh((linear - 2 * noise) / scale)
    return noise + scale * ((vectors * np.maximum(values, 0)) @ vectors.T)


def _heavy_tails(fit: Fit, of_total: float, variance: Array) -> float:
    """var(y) has each error's square in it, so its variance has their fourth cumulant too."""
    p = fit.hat.leverage
    m = 1 - p
    cumulant = np.sum((fit.residual**4 - 3 * (m * variance) ** 2) / (m**4 + (m * p) ** 2).mean())
    total = len(p) if fit.weights is None else fit.weights.sum()
    return float((of_total / total) ** 2 * max(cumulant, 0))


def _within_rows(rule: CollapsedRule, kernel: LeaveOutMatrix, cells: Array) -> float:
    """What the sums of squares within collapsed rows add to the variance, as if they were
    normal."""
    share = rule.share
    variance = np.bincount(cells, rule.given) / np.maximum(np.bincount(cells, share), 1e-12)
    terms = rule.weights(kernel.blocks) * share * np.maximum(variance, 0)[cells]
    return float(2 * np.sum(terms**2 / np.maximum(rule.length - 1, 1)))
