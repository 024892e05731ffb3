"""Two distributions that SciPy lacks.

`critical_value` is for the interval of a weakly identified component, and depends on a curvature
(KSS, appendix C.6.1). `mixture_tail` gives the p-value of a test of many restrictions, whose
numerator is a weighted sum of chi-squares; the paper refers that test to the normal instead.

chi2_q is a chi-squared variate with q degrees of freedom, and chi_1 the root of an independent
chi2_1.
"""

import numpy as np
from scipy import integrate, optimize, special, stats

from kssreg._base.arrays import Array
from kssreg._base.checks import require_alpha
from kssreg.errors import KSSError

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)  # on (-1, 1), for a smooth integrand
_FLAT = 1e-10  # a smaller curvature is taken as zero
_SHARP = 1e12  # a larger curvature is taken as infinite
_NEGLIGIBLE_TAIL = 1e-17  # a probability that is lost in rounding
_BRACKET_MARGIN = 0.01  # widens the bounds on z, so that the root lies strictly between them
_Z_TOLERANCE = 1e-12  # z is found almost to rounding

_EQUAL_WEIGHTS = 1e-9  # weights within this of each other give the F distribution
# The saddle point lies between two poles. Its bracket stops short of each by a share of their gap.
_OFF_LOWER_POLE = 1e-12
_OFF_UPPER_POLE = 1e-14
_TAIL_TOLERANCE = 1e-4  # relative, as a p-value is shown to four digits
_MOST_SUBINTERVALS = 200  # of the quadrature, whose best value then stands


def critical_value(kappa: float, q: int = 1, alpha: float = 0.05) -> float:
    """Compute Andrews and Mikusheva's critical value z for a given curvature.

    It is the 1 - alpha quantile of sqrt(chi2_q + (chi_1 + 1/kappa)**2) - 1/kappa, found by
    integration. It rises from the normal quantile at kappa = 0 to the root of the chi2_{q+1}
    quantile (KSS, section 6.1).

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
    require_alpha(alpha)
    if not (kappa >= 0 and q >= 0 and q == int(q)):
        raise KSSError(f"kappa={kappa!r} and q={q!r} must not be negative, and q must be whole.")
    z_flat = -special.ndtri(alpha / 2)
    z_sharp = np.sqrt(special.chdtri(q + 1, alpha))
    if q == 0 or kappa < _FLAT:
        return float(z_flat)
    if kappa > _SHARP:
        return float(z_sharp)

    def excess(z: float) -> float:
        """The probability of exceeding z, less alpha."""
        # A chi_1 above z always exceeds it. Given chi_1 = z - t², chi2_q must be above
        # t² (2z - t² + 2/kappa). Integrating over t removes a square-root singularity at
        # chi_1 = z, and the range stops where that tail has died out.
        end = np.sqrt(min(z, special.chdtri(q, _NEGLIGIBLE_TAIL) / (z + 2 / kappa)))
        t = end * (_NODES + 1) / 2
        tail = special.chdtrc(q, t * t * (2 * z - t * t + 2 / kappa))
        density = np.sqrt(2 / np.pi) * np.exp(-((z - t * t) ** 2) / 2)
        return float(2 * special.ndtr(-z) + end * _WEIGHTS @ (t * density * tail) - alpha)

    low, high = (1 - _BRACKET_MARGIN) * z_flat, (1 + _BRACKET_MARGIN) * z_sharp
    return float(optimize.brentq(excess, low, high, xtol=_Z_TOLERANCE))


def mixture_tail(value: float, weights: Array, df: float) -> float:
    """The probability that Σ w_l chi2_1 exceeds value · chi2_df / df, all being independent.

    The `weights` w_l sum to one. If they are equal, it is the tail of F.
    """
    if value <= 0:
        return 1.0
    if np.ptp(weights) < _EQUAL_WEIGHTS:
        return float(stats.f.sf(value, len(weights), df))
    # The event is that a sum of chi-squares, with these scales and degrees, is positive.
    scales = np.append(weights, -value / df)
    degrees = np.append(np.ones(len(weights)), df)
    # Invert the sum's moment generating function along the line through its saddle point, where
    # the integrand does not cancel, so that tiny tails keep their digits.
    pole = 0.5 / weights.max()
    saddle = optimize.brentq(
        lambda s: degrees @ (scales / (1 - 2 * s * scales)) - 1 / s,
        _OFF_LOWER_POLE * pole,
        (1 - _OFF_UPPER_POLE) * pole,
    )
    log_height = -degrees @ np.log1p(-2 * saddle * scales) / 2
    tilted = scales / (1 - 2 * saddle * scales)
    width = 1 / np.sqrt(2 * degrees @ tilted**2 + saddle**-2)

    def integrand(t: float) -> float:
        step = 1j * t * width
        return float((np.exp(-degrees @ np.log(1 - 2 * step * tilted) / 2) / (saddle + step)).real)

    area = integrate.quad(
        integrand,
        0,
        np.inf,
        epsabs=0,
        epsrel=_TAIL_TOLERANCE,
        limit=_MOST_SUBINTERVALS,
        full_output=1,  # which also keeps SciPy from warning
    )[0]
    return float(np.clip(np.exp(log_height) * area * width / np.pi, 0, 1))
