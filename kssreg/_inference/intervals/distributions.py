"""The two distributions that SciPy lacks: the curvature-adjusted one, and a mixture of F's."""

import numpy as np
from scipy import integrate, optimize, special, stats

from kssreg._base.arrays import Array
from kssreg._base.checks import require_level
from kssreg.errors import KSSError

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)


def critical_value(kappa: float, q: int = 1, alpha: float = 0.05) -> float:
    """Compute Andrews and Mikusheva's critical value z for a given curvature.

    It is the 1 - alpha quantile of sqrt(chi2_q + (chi_1 + 1/kappa)**2) - 1/kappa, found by
    integration. It rises from the normal quantile at kappa = 0 to the root of the chi2_{q+1}
    quantile.

    Parameters
    ----------
    kappa : float
        The curvature, from 0 to infinity.
    q : int
        The number of weakly identified directions.
    alpha : float
        The significance level.

    Returns
    -------
    float
        z, not its square.

    Examples
    --------
    >>> round(critical_value(0.0), 3), round(critical_value(float("inf")), 3)
    (1.96, 2.448)
    """
    require_level(alpha)
    if not (kappa >= 0 and q >= 0 and q == int(q)):
        raise KSSError(f"kappa={kappa!r} and q={q!r} must not be negative, and q must be whole.")
    low, high = -special.ndtri(alpha / 2), np.sqrt(special.chdtri(q + 1, alpha))
    if q == 0 or kappa < 1e-10:
        return float(low)
    if kappa > 1e12:
        return float(high)

    def excess(z: float) -> float:
        # Given chi_1 = z - t², chi2_q must exceed t² (2z - t² + 2/kappa). Substituting t removes
        # the root at the end, and the range stops where that tail has died out.
        end = np.sqrt(min(z, special.chdtri(q, 1e-17) / (z + 2 / kappa)))
        t = end * (_NODES + 1) / 2
        tail = special.chdtrc(q, t * t * (2 * z - t * t + 2 / kappa))
        density = np.sqrt(2 / np.pi) * np.exp(-((z - t * t) ** 2) / 2)
        return float(2 * special.ndtr(-z) + end * _WEIGHTS @ (t * density * tail) - alpha)

    return float(optimize.brentq(excess, 0.99 * low, 1.01 * high, xtol=1e-12))


def mixture_tail(value: float, weights: Array, df: float) -> float:
    """P(Σ w_l chi2_1 > value · chi2_df / df), for weights that sum to one."""
    if value <= 0:
        return 1.0
    if np.ptp(weights) < 1e-9:
        return float(stats.f.sf(value, len(weights), df))
    scales, counts = np.append(weights, -value / df), np.append(np.ones(len(weights)), df)
    # Invert the moment generating function along the line through its saddle point, where the
    # integrand does not cancel, so that tiny tails keep their digits.
    edge = 0.5 / weights.max()
    start = optimize.brentq(
        lambda s: counts @ (scales / (1 - 2 * s * scales)) - 1 / s, 1e-12 * edge, (1 - 1e-14) * edge
    )
    height = -counts @ np.log1p(-2 * start * scales) / 2
    tilted = scales / (1 - 2 * start * scales)
    width = 1 / np.sqrt(2 * counts @ tilted**2 + start**-2)

    def integrand(t: float) -> float:
        step = 1j * t * width
        return float((np.exp(-counts @ np.log(1 - 2 * step * tilted) / 2) / (start + step)).real)

    area = integrate.quad(integrand, 0, np.inf, epsabs=0, epsrel=1e-4, limit=200, full_output=1)[0]
    return float(np.clip(np.exp(height) * area * width / np.pi, 0, 1))
