"""The confidence interval of a component with q weakly identified directions (KSS, section 6.1).

The component is Σ λ_l b_l² + θ, over l ≤ q, where the `eigenvalues` λ, (q,), are known. The
estimates `b`, (q,), and `theta` (the paper's θ_q) are jointly normal. Their `covariance` is
(q + 1, q + 1), with θ last. The interval is the range of the component over the ellipsoid of
radius z around those estimates (KSS, Lemma 7).

The points with one value of the component form a paraboloid. The critical value z grows with its
curvature κ, in coordinates where the covariance is the identity. The paper takes κ at the vertex,
where it is largest. Here each end of the interval takes it near the point where the ellipsoid
touches, which gives shorter intervals. That rule is checked by simulation, not proved.

A *component* is a quadratic form in a regression's coefficients, such as the variance of the firm
effects. A direction is *weakly identified* if its eigenvalue is so large that the square of its
estimate is far from normal. `critical_value(κ, q, alpha)` gives z.
"""

from functools import partial

import numpy as np
from scipy import optimize, special

from kssreg._base.arrays import Array
from kssreg._inference.intervals.distributions import critical_value

_REFINEMENTS = 2  # z sets the point of contact and that sets z, so they are found in turn
_STEP = 0.01  # of z, for the central difference of an end
_BRACKET = 1.01  # times the normal quantile: just above the root that is sought

# The multiplier in `_minimum_on_ball` is found to rounding. These are shares of its upper bound.
_LEAST_SHIFT = 1e-14  # keeps it off the pole at zero
_MOST_SHIFT = 1.001  # just above the bound, so that the root is strictly inside
_SHIFT_TOLERANCE = 1e-15
_SHIFT_RELATIVE_TOLERANCE = 1e-13  # of the multiplier itself


def conditional_variance(covariance: Array) -> float:
    """The variance of the estimate of θ, given the estimates b."""
    cross = covariance[:-1, -1]
    return float(covariance[-1, -1] - cross @ np.linalg.solve(covariance[:-1, :-1], cross))


def curvature(eigenvalues: Array, covariance: Array) -> float:
    """The paraboloid's largest curvature κ (KSS, appendix C.6.1); 0 if q is 0."""
    if not len(eigenvalues):
        return 0.0
    root = np.linalg.cholesky(covariance[:-1, :-1])
    largest = np.abs(np.linalg.eigvalsh(root.T @ (eigenvalues[:, None] * root))).max()
    return float(2 * largest / np.sqrt(conditional_variance(covariance)))


def interval(
    eigenvalues: Array, b: Array, theta: float, covariance: Array, alpha: float
) -> tuple[float, float]:
    """The lower and upper end at the level 1 - alpha, each with a critical value of its own."""
    q = len(b)
    kappa = curvature(eigenvalues, covariance)
    z_at_vertex = critical_value(kappa, q, alpha)
    if not q:
        half_length = z_at_vertex * np.sqrt(covariance[0, 0])
        return float(theta - half_length), float(theta + half_length)
    ends_at = partial(by_quartic if q == 1 else by_trust_region, eigenvalues, b, theta, covariance)
    conditional_sd = np.sqrt(conditional_variance(covariance))
    ends = []
    for end in (0, 1):
        z = z_at_vertex
        for _ in range(_REFINEMENTS):
            # An end moves with z by the length of the component's gradient at the point of
            # contact. In units of `conditional_sd`, that is the root of 1 + slope².
            change = abs(ends_at((1 + _STEP) * z)[end] - ends_at((1 - _STEP) * z)[end])
            gradient_length = change / (2 * _STEP * z * conditional_sd)
            z = local_critical_value(kappa, max(gradient_length**2 - 1, 0), q, alpha)
        ends.append(ends_at(z)[end])
    return ends[0], ends[1]


def local_critical_value(kappa: float, squared_slope: float, q: int, alpha: float) -> float:
    """z for the largest curvature within a standard error of a point on the paraboloid.

    `kappa` is the curvature at the vertex, and `squared_slope` places the point.
    """
    flattening = 1 + max(squared_slope - 2 * kappa, 0)
    # A paraboloid flattens more slowly around its axis than a parabola does along its length.
    z = critical_value(kappa / flattening ** (1.5 if q == 1 else 0.5), q, alpha)
    if q > 1 or not kappa:
        return z
    # Inside a narrow parabola no point is far from it, so the outside may have more of alpha.
    depth = np.sqrt(1 + squared_slope) / kappa  # from the point to the axis, along the normal
    z_normal = critical_value(0.0, 1, alpha)

    def excess(c: float) -> float:
        """The chance of falling more than c from both branches, 2 * depth apart, less alpha."""
        inside = max(special.ndtr(-c) - special.ndtr(c - 2 * depth), 0)
        return float(special.ndtr(-c) + special.ndtr(-c - 2 * depth) + inside - alpha)

    return z - z_normal + float(optimize.brentq(excess, 0, _BRACKET * z_normal))


def by_quartic(
    eigenvalues: Array, b: Array, theta: float, covariance: Array, z: float
) -> tuple[float, float]:
    """The component's least and largest value on the ellipse of radius z, for q = 1.

    With b moved by u standard errors, the component moves by a u² + c u ± s sqrt(z² - u²), where s
    is θ's standard error given b. The extremes are at roots of a quartic (KSS, equations 15-17).
    """
    b_sd = np.sqrt(covariance[0, 0])
    s = np.sqrt(conditional_variance(covariance))
    a = eigenvalues[0] * b_sd**2
    c = 2 * eigenvalues[0] * b[0] * b_sd + covariance[0, 1] / b_sd
    quartic = np.convolve([4 * a * a, 4 * a * c, c * c], [-1, 0, z * z]) - [0, 0, s**2, 0, 0]
    roots = np.roots(quartic)
    # Every point tried is in the ellipse, so a complex or spurious root does no harm.
    u = np.clip([*roots.real, -z, 0, z], -z, z)
    centre = np.polyval([a, c, eigenvalues[0] * b[0] ** 2 + theta], u)
    reach = s * np.sqrt(z * z - u**2)
    return float((centre - reach).min()), float((centre + reach).max())


def by_trust_region(
    eigenvalues: Array, b: Array, theta: float, covariance: Array, z: float
) -> tuple[float, float]:
    """The component's least and largest value on the ellipsoid of radius z, for any q.

    In whitened coordinates, each is the extreme of a quadratic on a ball.
    """
    root = np.linalg.cholesky(covariance)
    diagonal = np.append(eigenvalues, 0.0)  # θ enters linearly
    quadratic, axes = np.linalg.eigh(root.T @ (diagonal[:, None] * root))
    linear = axes.T @ root.T @ np.append(2 * eigenvalues * b, 1.0)
    centre = float(eigenvalues @ b**2 + theta)
    return (
        centre + _minimum_on_ball(quadratic, linear, z),
        centre - _minimum_on_ball(-quadratic, -linear, z),
    )


def _minimum_on_ball(quadratic: Array, linear: Array, radius: float) -> float:
    """The minimum of Σ (quadratic_j u_j² + linear_j u_j) over |u| ≤ radius.

    It equals the maximum of the concave dual. The Lagrange multiplier is `shift` more than the
    least one that makes the problem convex.
    """
    convex = quadratic - min(quadratic.min(), 0.0)
    bound = float(np.linalg.norm(linear)) / (2 * radius)  # at this shift, u is inside the ball

    def excess(shift: float) -> float:
        return float(np.linalg.norm(linear / (2 * (convex + shift))) - radius)

    shift = _LEAST_SHIFT * bound
    if excess(shift) > 0:
        shift = optimize.brentq(
            excess,
            shift,
            _MOST_SHIFT * bound,
            xtol=_SHIFT_TOLERANCE * bound,
            rtol=_SHIFT_RELATIVE_TOLERANCE,
        )
    multiplier = shift - min(quadratic.min(), 0)
    return float(-(linear**2 / (4 * (convex + shift))).sum() - multiplier * radius**2)
