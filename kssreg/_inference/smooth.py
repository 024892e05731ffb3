"""The variance of a component from error variances smoothed on (P_ii, B_ii)."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, scale_rows
from .._components.fit import Fit
from .._linalg.collapsed import CollapsedRule
from .._linalg.stayers import StayerRule
from .._linalg.units import Clusters, SingleRows
from .._linalg.variance_rule import Outcome
from .._values import Frozen
from .interval import unexplained
from .kernel import Kernel, squared_norm

_BINS, _PER_BIN = 6, 50


@dataclass(frozen=True, eq=False)
class VarianceEstimate:
    """The covariance of (b_1, ..., b_q, θ_q), and how conservative it is."""

    covariance: Array
    notes: tuple[str, ...] = ()
    conservative_rows: float = 0.0
    conservative_pairs: float = 0.0


def bins(kernel: Kernel, moving: Array | None) -> Array:
    """Each unit's cell in a grid of quantiles of P and B; stayers have a grid of their own."""
    hat = kernel.hat
    features = hat.units.traces(hat.blocks), kernel.rule.traces(kernel.blocks)
    mover = np.zeros(hat.units.count, bool) if moving is None else hat.units.sums(moving * 1.0) > 0
    cells = mover.astype(np.int64)
    for members in (np.flatnonzero(mover), np.flatnonzero(~mover)):
        count = int(np.clip(np.sqrt(len(members) / _PER_BIN), 1, _BINS))
        for feature in features if count > 1 else ():
            values = feature[members]
            edges = np.quantile(values, np.arange(1, count) / count, method="lower")
            # Values that are equal but for rounding must share a bin.
            edges += 1e-7 * np.abs(edges) + 1e-10 * np.abs(values).mean()
            cells[members] = cells[members] * _BINS + np.searchsorted(edges, values)
        cells[members] = 2 * cells[members] + mover[members]
    return np.unique(cells, return_inverse=True)[1]


class ErrorModel(Frozen):
    """A smoothed covariance of the errors: one variance along each unit's mean, one across it."""

    def __init__(self, fit: Fit, cells: Array) -> None:
        hat, replaced = fit.hat, []
        self.units: SingleRows = hat.units
        direction: Array | None = None
        sums, y, e, out = (
            hat.units.sums,
            hat.within(fit.centered),
            fit.residual,
            fit.leave_out_residual,
        )

        def smooth(unbiased: Array, positive: Array, size: Array) -> Array:
            total = np.maximum(np.bincount(cells, size), 1e-12)
            means = np.bincount(cells, unbiased) / total
            bad = (means <= 0) & (total > 1e-9)
            replaced.append(bad.any())
            means = np.where(means > 0, means, np.abs(np.bincount(cells, positive)) / total)
            return hat.units.spread(means[cells])

        if not isinstance(hat.units, Clusters):
            positive = fit.rule.row_variances(Outcome(e, e, out))
            self.across = smooth(fit.error_variance, positive, np.ones(len(y)))
        elif (
            fit.rule.unknown is not None
        ):  # the variance in the directions that move the coefficients
            size = np.maximum(hat.units.traces(hat.blocks), 0)
            self.across = smooth(sums(y * (out - e)), sums(e * (out - e)), size)
        else:
            direction = d = hat.units.mean_direction
            along = sums(d * y) * sums(d * out), sums(d * e) * sums(d * out)
            whole = along
            if isinstance(fit.rule, StayerRule):
                squares = sums(d * d * e * e / (1 - hat.leverage) * fit.rule.staying)
                whole = along[0] + fit.rule.along_means(fit.vectors), along[1] + squares
            self.along = smooth(*whole, np.ones(len(cells)))
            size = sums(np.ones(len(y))) - 1
            self.across = smooth(sums(y * out) - along[0], sums(e * out) - along[1], size)
        self.direction, self.replaced = direction, any(replaced)

    def root_times(self, values: Array) -> Array:
        out = scale_rows(np.sqrt(self.across), values)
        if self.direction is not None:
            means = self.units.spread(self.units.sums(scale_rows(self.direction, values)))
            out += scale_rows((np.sqrt(self.along) - np.sqrt(self.across)) * self.direction, means)
        return out


def estimate(fit: Fit, kernel: Kernel, vectors: Array, cells: Array, seed: int) -> VarianceEstimate:
    """4 Σ (Cy)² s - 2 Σ C² s s, and no less than 2 Σ C² s s."""
    errors = ErrorModel(fit, cells)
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
        covariance[-1, -1] += _within_rows(fit.rule, kernel, cells)
    if linear < 2 * noise:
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
