"""The range of Σ λ b² + θ over a confidence ellipsoid for (b, θ)."""

import numpy as np
from numpy.polynomial import Polynomial
from scipy import optimize

from .._arrays import Array
from .distributions import critical_value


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
    z = critical_value(curvature(eigenvalues, covariance), len(b), alpha)
    if not len(b):
        half = z * np.sqrt(covariance[0, 0])
        return float(theta - half), float(theta + half)
    solver = by_quartic if len(b) == 1 else by_trust_region
    return solver(eigenvalues, b, theta, covariance, z)


def by_quartic(
    eigenvalues: Array, b: Array, theta: float, covariance: Array, z: float
) -> tuple[float, float]:
    """For q = 1. With b moved by u standard errors, θ moves by cu ± s sqrt(z² - u²)."""
    sd, spread = np.sqrt(covariance[0, 0]), np.sqrt(unexplained(covariance))
    u = Polynomial([0.0, 1.0])
    middle = eigenvalues[0] * (b[0] + sd * u) ** 2 + covariance[0, 1] / sd * u + theta
    roots = (middle.deriv() ** 2 * (z * z - u**2) - spread**2 * u**2).roots()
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
