"""Standard errors and intervals for the slope and correlation between two groups' effects.

The groups, such as older and younger workers, are fitted apart, and here share no cluster.
Over the levels that both have, the three `moments` are the covariance of the two sets of effects,
the first group's leave-out variance, and the second's. The slope is the covariance over the second
variance. The paper gives no standard error for these ratios.

The moments' 3 x 3 `covariance` is linear - noise, and no less than noise, with smoothed error
variances in both. `noise` is the covariance of the terms that are quadratic in the errors. `linear`
is the delta-method covariance at the estimated effects, which has `noise` in it twice, not once.

A *level* is one value of the effect, such as one firm, and a *cluster* is a group of rows that are
left out together. `estimation.main` is a group's fit, and its `system` has the weighted regressors
`x` and solves with X'X. An `ErrorModel`'s `root_times` multiplies by the root of the errors'
covariance. `mc_error` is the simulation error of random projections, or 0.

A component's `sampling_variance` holds the `c_matrix` C of its estimate y'Cy, whose `gradient` is
2Cy, and the `grid` of bins in which its error variances are smoothed. `less_noise` takes linear -
noise with the floor above.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from kssreg._base.arrays import Array, rademacher
from kssreg._base.caching import cached
from kssreg._inference.components.estimate import ComponentEstimate
from kssreg._inference.variance import smooth
from kssreg._inference.variance.error_model import ErrorModel
from kssreg._inference.variance.leave_out_matrix import USUAL_PROBES
from kssreg._linalg.regressors import RowMatrix

_PROBES = 32  # random draws for the noise of the covariance; each costs a solve in both groups
_STREAM = 7  # joins the seed, so that these draws are independent of the package's others


@dataclass(frozen=True, eq=False)
class Group:
    """One group's fit, as far as the common levels go."""

    variance: ComponentEstimate  # the variance of its effects over those levels
    levels: RowMatrix  # (levels, k) takes the solver's k coefficients to those effects

    @cached
    def errors(self) -> ErrorModel:
        """The smoothed covariance of the group's errors."""
        return ErrorModel(self.variance.estimation.main, self.variance.sampling_variance.grid)

    def influence(self, weights: Array) -> Array:
        """How each row's outcome moves the sum of the effects times `weights`, (levels,) or
        (levels, any)."""
        system = self.variance.estimation.main.system
        return system.x.times(system.solve(self.levels.transposed_times(weights)))

    def effects_of(self, outcomes: Array) -> Array:
        """The effects that are fitted to other outcomes, (n,) or (n, any)."""
        return self.levels.times(self.variance.estimation.main.system.coefficients(outcomes))

    def scores(self, weights: Array) -> Array:
        """How each standardised error, (n,), moves the sum of the effects times `weights`."""
        return self.errors.root_times(self.influence(weights))

    def draw_noise(self, rng: np.random.Generator) -> Array:
        """A draw of the effects' estimation error, (levels,)."""
        signs = rademacher(rng, self.variance.estimation.sample.n, 1)[:, 0]
        return self.effects_of(self.errors.root_times(signs))


def moment_covariance(groups: list[Group], effects: Array, shares: Array, seed: int) -> Array:
    """The 3 x 3 covariance of the moments, with any simulation error of the two variances.

    `effects`, (2, levels), are centred under the levels' `shares`, which sum to one.
    """
    linear = np.zeros((3, 3))
    noise = np.zeros(3)  # its diagonal, as the three quadratic terms are uncorrelated
    rng = np.random.default_rng([seed, _STREAM])
    # Group g's errors move moment 0, the covariance, and moment g, its own variance.
    for g, (group, other_effects) in enumerate(zip(groups, effects[::-1], strict=True), 1):
        fit = group.variance.estimation.main
        c_matrix = group.variance.sampling_variance.c_matrix  # that variance is y'Cy
        scores = np.array(
            [group.scores(shares * other_effects), group.errors.root_times(c_matrix.gradient(fit))]
        )
        linear[np.ix_([0, g], [0, g])] += scores @ scores.T
        # 2 Σ C_il² s_i s_l, for the smoothed error variances s.
        noise[g] = 2 * smooth.double_sum(c_matrix, seed, USUAL_PROBES, group.errors, 0.0)
    for _ in range(_PROBES):  # the covariance has the product of both groups' estimation errors
        first_noise = groups[0].draw_noise(rng)
        scores = groups[1].scores(shares * (first_noise - shares @ first_noise))
        noise[0] += scores @ scores / _PROBES
    simulation = [0, *(group.variance.mc_error**2 for group in groups)]
    return smooth.less_noise(linear, np.diag(noise), np.sqrt(noise)) + np.diag(simulation)


def standard_errors(moments: Array, covariance: Array) -> list[float]:
    """The delta-method standard errors of the slope and of the correlation.

    Each is NaN if a variance that it divides by is not positive.
    """
    cross = moments[0]
    first, second = np.where(moments[1:] > 0, moments[1:], np.nan)
    gradients = (
        np.array([1, 0, -cross / second]) / second,
        np.array([1, -cross / first / 2, -cross / second / 2]) / np.sqrt(first * second),
    )
    return [float(np.sqrt(gradient @ covariance @ gradient)) for gradient in gradients]


def intervals(moments: Array, covariance: Array, alpha: float) -> list[tuple[float, float]]:
    """Fieller's intervals for the slope and the correlation, whose denominator is linearised."""
    slope = fieller(moments[::2], covariance[::2, ::2], alpha)  # moments 0 and 2
    if not (moments[1:] > 0).all():
        return [slope, (np.nan, np.nan)]
    denominator = np.sqrt(moments[1] * moments[2])
    jacobian = np.array([[1, 0, 0], [0, *(denominator / moments[1:] / 2)]])
    corr = fieller(np.array([moments[0], denominator]), jacobian @ covariance @ jacobian.T, alpha)
    return [slope, corr]


def fieller(estimates: Array, covariance: Array, alpha: float) -> tuple[float, float]:
    """The ends of the ratios of two `estimates`, (numerator, denominator), that a test does not
    reject; the whole line if those are not bounded."""
    # A ratio r is not rejected if a r² - 2 b r + c ≤ 0.
    (c, b), (_, a) = np.outer(estimates, estimates) - stats.norm.isf(alpha / 2) ** 2 * covariance
    if a <= 0:
        return -np.inf, np.inf
    root = np.sqrt(b * b - a * c)
    return float((b - root) / a), float((b + root) / a)
