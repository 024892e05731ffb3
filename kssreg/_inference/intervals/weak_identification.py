"""The range of Σ λ b² + θ over a confidence ellipsoid for (b, θ)."""

from functools import partial

import numpy as np
from scipy import optimize, special

from kssreg._base.arrays import Array
from kssreg._inference.intervals.distributions import critical_value


def unexplained(covariance: Array) -> float:
    """The variance of θ, the last entry, given b."""
    cross = covariance[:-1, -1]
    return float(covariance[-1, -1] - cross @ np.linalg.solve(covariance[:-1, :-1], cross))


def curvature(eigenvalues: Array, covariance: Array) -> float:
    """The paper's κ."""
    if not len(eigenvalues):
        return 0.0
    root = np.linalg.cholesky(covariance[:-1, :-1])
    bend = np.abs(np.linalg.eigvalsh(root.T @ (eigenvalues[:, None] * root))).max()
    return float(2 * bend / np.sqrt(unexplained(covariance)))


def interval(
    eigenvalues: Array, b: Array, theta: float, covariance: Array, alpha: float
) -> tuple[float, float]:
    """Each end has the critical value of the surface where the ellipsoid touches it."""
    q, kappa = len(b), curvature(eigenvalues, covariance)
    widest = critical_value(kappa, q, alpha)
    if not q:
        half = widest * np.sqrt(covariance[0, 0])
        return float(theta - half), float(theta + half)
    ends = partial(by_quartic if q == 1 else by_trust_region, eigenvalues, b, theta, covariance)
    spread, found = np.sqrt(unexplained(covariance)), []
    for predictor in (0, 1):
        z = widest
        for _ in range(2):
            # An end moves with z by the length of the gradient there, which gives the slope.
            speed = abs(ends(1.01 * z)[predictor] - ends(0.99 * z)[predictor]) / (0.02 * z * spread)
            z = local_critical_value(kappa, max(speed**2 - 1, 0), q, alpha)
        found.append(ends(z)[predictor])
    return found[0], found[1]


def local_critical_value(kappa: float, squared_slope: float, q: int, alpha: float) -> float:
    """The paper takes the curvature at the vertex, its largest. This takes the largest within a
    standard error of a point on the paraboloid."""
    flattening = 1 + max(squared_slope - 2 * kappa, 0)
    z = critical_value(kappa / flattening ** (1.5 if q == 1 else 0.5), q, alpha)
    if q > 1 or not kappa:
        return z
    # Inside a narrow parabola no point is far from it, so the outside may have more of alpha.
    depth, normal = np.sqrt(1 + squared_slope) / kappa, critical_value(0.0, 1, alpha)

    def excess(c: float) -> float:
        inside = max(special.ndtr(-c) - special.ndtr(c - 2 * depth), 0)
        return float(special.ndtr(-c) + special.ndtr(-c - 2 * depth) + inside - alpha)

    return z - normal + float(optimize.brentq(excess, 0, 1.01 * normal))


def by_quartic(
    eigenvalues: Array, b: Array, theta: float, covariance: Array, z: float
) -> tuple[float, float]:
    """For q = 1. With b moved by u standard errors, θ moves by cu ± s sqrt(z² - u²)."""
    sd, spread = np.sqrt(covariance[0, 0]), np.sqrt(unexplained(covariance))
    a = eigenvalues[0] * sd**2
    c = 2 * eigenvalues[0] * b[0] * sd + covariance[0, 1] / sd
    middle = partial(np.polyval, [a, c, eigenvalues[0] * b[0] ** 2 + theta])
    quartic = np.convolve([4 * a * a, 4 * a * c, c * c], [-1, 0, z * z]) - [0, 0, spread**2, 0, 0]
    roots = np.roots(quartic)
    # Every point tried is in the ellipse, so a complex or spurious root does no harm.
    points = np.clip([*roots.real, -z, 0, z], -z, z)
    reach = spread * np.sqrt(z * z - points**2)
    return float((middle(points) - reach).min()), float((middle(points) + reach).max())


def by_trust_region(
    eigenvalues: Array, b: Array, theta: float, covariance: Array, z: float
) -> tuple[float, float]:
    """For any q. In whitened coordinates each end is a quadratic's extreme on a ball."""
    root, bend = np.linalg.cholesky(covariance), np.append(eigenvalues, 0.0)
    values, vectors = np.linalg.eigh(root.T @ (bend[:, None] * root))
    slope = vectors.T @ root.T @ np.append(2 * eigenvalues * b, 1.0)
    centre = float(eigenvalues @ b**2 + theta)
    return centre + _least(values, slope, z), centre - _least(-values, -slope, z)


def _least(bend: Array, slope: Array, radius: float) -> float:
    """The minimum of Σ bend u² + slope u on a ball. Its dual is concave and has no gap."""
    gaps = bend - min(bend.min(), 0.0)
    top = float(np.linalg.norm(slope)) / (2 * radius)

    def excess(shift: float) -> float:
        return float(np.linalg.norm(slope / (2 * (gaps + shift))) - radius)

    shift = 1e-14 * top
    if excess(shift) > 0:
        shift = optimize.brentq(excess, shift, 1.001 * top, xtol=1e-15 * top, rtol=1e-13)
    return float(
        -(slope**2 / (4 * (gaps + shift))).sum() - (shift - min(bend.min(), 0)) * radius**2
    )
