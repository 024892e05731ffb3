"""Tests and intervals for an instrumented effect that stay valid if the first stage is weak.

The estimate β̂ = z'Y / z'D is far from normal if its denominator is noisy. But at the true β the
numerator z'(Y - βD) has mean zero and is about normal, however weak the instruments are. So each
value b is tested by that numerator, with its variance taken at b and not at β̂, and the interval is
the values that are not rejected. This is Fieller's interval for a ratio.

With δ = b - β̂ and u = Y - β̂D, the numerator over z'D is -δ. Its variance is a quadratic in δ,
whose coefficients are the covariance of z'u and z'D, over (z'D)².

Y is the outcome, D the treatment, and z the leave-out prediction of D from the instruments, net of
the controls. The first stage's *strength* is z'D over its standard error.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from kssreg._base.arrays import Array
from kssreg._base.checks import require_alpha

# With a strength under this, the first stage counts as weak. The robust 95% interval is unbounded
# under 1.96; from twice that on, the normal one keeps its level (benchmarks/instruments.py).
WEAK_STRENGTH = 4.0


@dataclass(frozen=True, eq=False)
class RobustTest:
    """The test of any value of the effect.

    Attributes
    ----------
    estimate : float
        β̂.
    covariance : (2, 2) array
        The covariance of z'u and z'D, over (z'D)².
    """

    estimate: float
    covariance: Array

    def pvalue(self, value: float) -> float:
        """The two-sided p-value of the hypothesis that the effect is `value`."""
        gap = value - self.estimate
        combination = np.array([1.0, -gap])
        variance = combination @ self.covariance @ combination
        if not variance > 0:  # the outcome is fitted exactly
            return float(gap == 0)
        return float(2 * stats.norm.sf(abs(gap) / np.sqrt(variance)))

    def accepted(self, alpha: float) -> list[tuple[float, float]]:
        """The values that are not rejected: an interval, two rays, or the whole line."""
        require_alpha(alpha)
        (uu, ud), (_, dd) = stats.norm.isf(alpha / 2) ** 2 * self.covariance
        # δ² ≤ uu - 2 ud δ + dd δ², which δ = 0 always satisfies.
        curvature = 1 - dd
        discriminant = ud**2 + curvature * uu
        if curvature <= 0 and (curvature == 0 or discriminant <= 0):
            return [(-np.inf, np.inf)]
        roots = (-ud + np.array([-1, 1]) * np.sqrt(discriminant)) / curvature
        lower, upper = sorted(map(float, self.estimate + roots))
        return [(lower, upper)] if curvature > 0 else [(-np.inf, lower), (upper, np.inf)]
