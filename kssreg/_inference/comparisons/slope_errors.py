"""The sampling variance of the slope and correlation between two independent fits' effects."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from kssreg._base.arrays import Array, rademacher
from kssreg._base.caching import cached
from kssreg._inference.components.estimate import ComponentEstimate
from kssreg._inference.variance import smooth
from kssreg._inference.variance.error_model import ErrorModel
from kssreg._linalg.regressors import RowMatrix

_PROBES = 32


@dataclass(frozen=True, eq=False)
class Group:
    """The `variance` of one group's effects over the common levels, which `levels` picks."""

    variance: ComponentEstimate
    levels: RowMatrix

    @cached
    def errors(self) -> ErrorModel:
        return ErrorModel(self.variance.estimation.main, self.variance.sampling_variance.grid)

    def scores(self, weights: Array) -> Array:
        """How each standardised error moves weights' effects."""
        system = self.variance.estimation.main.system
        influence = system.x.times(system.solve(self.levels.transposed_times(weights)))
        return self.errors.root_times(influence)

    def noise(self, rng: np.random.Generator) -> Array:
        """A draw of the effects' estimation error."""
        system = self.variance.estimation.main.system
        shocks = self.errors.root_times(rademacher(rng, system.n, 1)[:, 0])
        return self.levels.times(system.coefficients(shocks))


def moment_covariance(groups: list[Group], effects: Array, shares: Array, seed: int) -> Array:
    """Of the effects' covariance and their two variances. `effects` has a centred row a group."""
    linear, noise, rng = np.zeros((3, 3)), np.zeros(3), np.random.default_rng([seed, 7])
    for g, (group, other) in enumerate(zip(groups, effects[::-1], strict=True), 1):
        fit, kernel = group.variance.estimation.main, group.variance.sampling_variance.kernel
        scores = np.array(
            [group.scores(shares * other), group.errors.root_times(kernel.gradient(fit))]
        )
        linear[np.ix_([0, g], [0, g])] += scores @ scores.T
        noise[g] = 2 * smooth.double_sum(kernel, seed, 8, group.errors, 0.0)
    for _ in range(_PROBES):  # the product of both groups' noise
        own = groups[0].noise(rng)
        scores = groups[1].scores(shares * (own - shares @ own))
        noise[0] += scores @ scores / _PROBES
    drawn = [0, *(group.variance.mc_error**2 for group in groups)]
    return smooth.less_noise(linear, np.diag(noise), np.sqrt(noise)) + np.diag(drawn)


def standard_errors(moments: Array, covariance: Array) -> list[float]:
    """Of the slope and the correlation, by the delta method; NaN if a variance is not positive."""
    both, (first, second) = moments[0], np.where(moments[1:] > 0, moments[1:], np.nan)
    slope = np.array([1, 0, -both / second]) / second
    corr = np.array([1, -both / first / 2, -both / second / 2]) / np.sqrt(first * second)
    return [float(np.sqrt(gradient @ covariance @ gradient)) for gradient in (slope, corr)]


def intervals(moments: Array, covariance: Array, alpha: float) -> list[tuple[float, float]]:
    """Of the slope and of the correlation, whose denominator is linearised."""
    slope = _fieller(moments[::2], covariance[::2, ::2], alpha)
    if not (moments[1:] > 0).all():
        return [slope, (np.nan, np.nan)]
    root = np.sqrt(moments[1] * moments[2])
    gradient = np.array([[1, 0, 0], [0, *(root / moments[1:] / 2)]])
    return [
        slope,
        _fieller(np.array([moments[0], root]), gradient @ covariance @ gradient.T, alpha),
    ]


def _fieller(both: Array, covariance: Array, alpha: float) -> tuple[float, float]:
    """The ratios that a test does not reject; the whole line if they are not bounded."""
    (c, b), (_, a) = np.outer(both, both) - stats.norm.isf(alpha / 2) ** 2 * covariance
    if a <= 0:
        return -np.inf, np.inf
    half = np.sqrt(b * b - a * c)
    return float((b - half) / a), float((b + half) / a)
