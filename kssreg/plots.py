"""Figures. Each takes `ax=` and returns the matplotlib figure; they need the extra `plot`."""

from typing import Any

import numpy as np
from scipy import sparse

from kssreg._api.groups import EffectComparison
from kssreg._api.monte_carlo import MonteCarlo
from kssreg._api.results import KSSResults, analysis_of
from kssreg._base.arrays import csr
from kssreg._components.decomposition import UPPER_BOUND
from kssreg._inference.components.error_check import binned_variances
from kssreg._inference.variance.spectrum import THRESHOLD
from kssreg._report import figures
from kssreg._report.network import lay_out, thin_out
from kssreg._report.summary import is_ratio
from kssreg.errors import KSSError

__all__ = [
    "components",
    "effect_comparison",
    "eigenvalues",
    "error_variances",
    "leverages",
    "monte_carlo",
    "network",
]


def components(
    results: KSSResults, se: bool = True, shares: bool = False, alpha: float = 0.05, ax: Any = None
) -> Any:
    """Draw PI, HO and KSS for each variance and covariance, with intervals for KSS.

    Parameters
    ----------
    results : KSSResults
    se, shares, alpha
        As in `KSSResults.variance_components`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    table = results.variance_components(shares, se, alpha)
    table = table[~is_ratio(table.index)]
    if len(table) > 2:
        table = table.drop("var(fitted)")
    outcome = results.model.endog_names
    label = f"share of var({outcome})" if shares else "estimate"
    if any(note.startswith(UPPER_BOUND[:40]) for note in table.attrs["notes"]):
        label += f"\n{table.index[0]} is an upper bound if errors persist within stayers' matches"
    return figures.components(table, label, ax)


def leverages(results: KSSResults, ax: Any = None) -> Any:
    """Draw the distribution of the leverages, movers apart from stayers.

    Parameters
    ----------
    results : KSSResults
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    values, moving = results.leverage.to_numpy(), analysis_of(results).estimation.sample.moving
    if moving is None or moving.all():
        return figures.leverages({"all rows": values}, ax)
    return figures.leverages({"movers": values[moving], "stayers": values[~moving]}, ax)


def error_variances(
    results: KSSResults, by: Any = None, name: str | None = None, bins: int = 20, ax: Any = None
) -> Any:
    """Draw the error variances that standard errors of components use, against the leave-out ones.

    Parameters
    ----------
    results : KSSResults
    by : str or array_like, optional
        Numbers to bin the rows by, such as a column or `results.leverage`. By default pay: the
        worker's mean fitted value.
    name : str, optional
        The component; by default the variance of the firm effects.
    bins : int
        From 2 to 100.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    analysis = analysis_of(results)
    component = analysis.component_set.component(name or analysis.estimation.main_component)
    return figures.error_variances(*binned_variances(component, by, bins), ax)


def eigenvalues(
    results: KSSResults, name: str | None = None, count: int = 10, ax: Any = None
) -> Any:
    """Draw the leading eigenvalue shares of a component, against the one-in-ten rule.

    Parameters
    ----------
    results : KSSResults
    name : str, optional
        The component; by default the variance of the firm effects.
    count : int
        How many to show.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    analysis = analysis_of(results)
    component = analysis.component_set.component(name or analysis.estimation.main_component)
    shares = component.sampling_variance.spectrum(count).shares[:count]
    return figures.eigenvalues(shares, component.name, THRESHOLD, ax)


def network(results: KSSResults, ax: Any = None) -> Any:
    """Draw the firms, linked by movers, and colour the two sides of the tightest bottleneck.

    Firms are placed by their rank in the two leading eigenvectors of the firm variance, and the
    bottleneck is the split along the first that has the fewest links for its size.

    Parameters
    ----------
    results : KSSResults
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    component_set = analysis_of(results).component_set
    estimation = component_set.estimation
    moving, name = estimation.sample.moving, estimation.main_component
    if moving is None:
        raise KSSError("The mobility network needs two effects, a worker's and a firm's.")
    worker, firm = estimation.sample.role_codes()
    found, sizes = component_set.component(name).sampling_variance.spectrum(), np.bincount(firm)
    leading, vectors = found.vectors[:, :2], np.zeros((len(sizes), 2))
    rows = estimation.main.system.predictor_matrix(
        estimation.predictors.effects[name.removeprefix("var(")[:-1]]
    )
    vectors[firm, : leading.shape[1]] = rows.times(estimation.main.system.coefficients(leading))
    matches = csr((np.ones(moving.sum()), (worker[moving], firm[moving])))
    edges = np.column_stack(sparse.triu(matches.T @ matches, 1).nonzero())
    places, side = lay_out(vectors, edges, sizes)
    edges, step = thin_out(edges, side)
    title = f"{name}: top eigenvalue share {found.shares[0]:.2f}"
    title += f" (one link in {step} drawn)" * (step > 1)
    return figures.network(places, sizes, side, edges, title, ax)


def effect_comparison(comparison: EffectComparison, bins: int = 50, ax: Any = None) -> Any:
    """Draw the binned scatter of two groups' effects, with the PI and KSS slopes.

    Parameters
    ----------
    comparison : EffectComparison
        From `kssreg.compare_effects`.
    bins : int
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    return comparison.plot(ax, bins)


def monte_carlo(simulation: MonteCarlo, name: str | None = None, ax: Any = None) -> Any:
    """Draw the histograms of PI, HO and KSS over Monte Carlo draws, with the truth.

    Parameters
    ----------
    simulation : MonteCarlo
        From `kssreg.simulate.monte_carlo`.
    name : str, optional
        The component; by default the first that was simulated.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    return simulation.histogram(name, ax)
