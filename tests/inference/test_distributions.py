import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from kssreg import KSSError, critical_value
from kssreg._inference.intervals.distributions import mixture_tail
from kssreg._inference.intervals.weak_identification import (
    by_quartic,
    by_trust_region,
    curvature,
    interval,
)


@pytest.mark.parametrize("q", [1, 2, 5])
@pytest.mark.parametrize("kappa", [0.02, 0.5, 30])
def test_critical_value_against_simulation(q, kappa):
    rng, draws = np.random.default_rng(0), 400_000
    rho = np.sqrt(rng.chisquare(q, draws) + (np.abs(rng.standard_normal(draws)) + 1 / kappa) ** 2)
    rate = np.mean(rho - 1 / kappa > critical_value(kappa, q, 0.1))
    assert abs(rate - 0.1) < 4 * np.sqrt(0.09 / draws)


def test_critical_value_at_its_limits():
    for kappa in (0, 1e-9):
        assert_allclose(critical_value(kappa, 3), stats.norm.isf(0.025), 1e-7)
    for kappa in (np.inf, 1e9):
        assert_allclose(critical_value(kappa, 3), np.sqrt(stats.chi2.isf(0.05, 4)), 1e-7)
    with pytest.raises(KSSError, match="negative"):
        critical_value(-1)


def ellipsoid(seed, q):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((q + 1, q + 2))
    b = rng.standard_normal(q) * rng.choice([0, 0.3, 3])
    return rng.standard_normal(q) * rng.choice([0.1, 3]), b, 0.7, root @ root.T, 2.2


def by_grid(values, b, theta, covariance, z):
    angle = np.linspace(0, 2 * np.pi, 20_000 if len(b) == 1 else 900)
    sphere = np.array([np.cos(angle), np.sin(angle)])
    if len(b) == 2:
        sphere = np.vstack([np.kron(sphere, np.sin(angle)), np.tile(np.cos(angle), len(angle))])
    points = np.append(b, theta)[:, None] + z * np.linalg.cholesky(covariance) @ sphere
    found = values @ points[:-1] ** 2 + points[-1]
    return np.array([found.min(), found.max()])


@settings(max_examples=100)
@given(st.integers(0, 10**6))
def test_quartic_general_solver_and_grid_agree(seed):
    problem = ellipsoid(seed, 1)
    grid = by_grid(*problem)
    assert_allclose(by_quartic(*problem), by_trust_region(*problem), atol=1e-8 * np.ptp(grid))
    assert_allclose(by_quartic(*problem), grid, atol=1e-6 * np.ptp(grid))


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_general_solver_and_grid_agree_for_two_directions(seed):
    grid = by_grid(*ellipsoid(seed, 2))
    assert_allclose(by_trust_region(*ellipsoid(seed, 2)), grid, atol=1e-4 * np.ptp(grid))


def test_the_hard_case_of_the_trust_region():
    problem = (np.array([2.0]), np.zeros(1), 0.0, np.eye(2), 2.0)
    assert_allclose(by_trust_region(*problem), [-2, 8.125])
    assert_allclose(by_quartic(*problem), [-2, 8.125])


def test_curvature_is_the_papers_for_one_direction():
    covariance = np.array([[4.0, 3.0], [3.0, 9.0]])
    assert_allclose(curvature(np.array([-0.5]), covariance), 2 * 0.5 * 4 / (3 * np.sqrt(1 - 0.25)))


@pytest.mark.parametrize("value", [0.05, 1, 3, 25])
def test_mixture_tail(value):
    nearly_equal = np.array([0.5 + 1e-7, 0.5 - 1e-7])
    assert_allclose(mixture_tail(value, nearly_equal, 40), stats.f.sf(value, 2, 40), 1e-3)
    rng, weights = np.random.default_rng(0), np.array([0.7, 0.2, 0.1])
    rate = np.mean(rng.chisquare(1, (400_000, 3)) @ weights > value * rng.chisquare(9, 400_000) / 9)
    assert abs(mixture_tail(value, weights, 9) - rate) < 4 * np.sqrt(rate * (1 - rate) / 400_000)


@pytest.mark.parametrize(("kappa", "b"), [(0.5, 0), (1, 0), (3, 1), (30, 2)])
def test_coverage_in_the_normal_limit(kappa, b):
    """With 200 draws, a rate of 95% has a standard error of 1.5 points."""
    values, covered = np.array([kappa / 2]), 0
    for own, rest in np.random.default_rng(0).standard_normal((200, 2)):
        lower, upper = interval(values, np.array([b + own]), rest, np.eye(2), 0.05)
        covered += lower <= values[0] * b**2 <= upper
    assert 0.915 <= covered / 200 <= 0.985
