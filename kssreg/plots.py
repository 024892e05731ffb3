"""Figures of a fit. Each takes `ax=` and returns the matplotlib figure; they need the extra `plot`.

A *component* is a row of the variance decomposition, such as var(firm). Each has a plug-in (PI),
a homoscedastic (HO) and a leave-out (KSS) estimate. A *mover* is a worker with several firms, and
a *stayer* has one. A *bottleneck* is a split of the firms that few movers cross.

A component is a quadratic form β'Aβ in the coefficients, and its *eigenvalues* are those of A
relative to X'X, for regressors X. An eigenvalue's *share* is its square over the sum of all their
squares. A large share, as behind a bottleneck, marks a direction that is weakly identified.

`analysis_of(results)` is what lies behind the public results. Its `estimation` is the finished fit,
where `main.system` is the normal equations and `main.hat` has the leverages. Its `component_set`
gives a component by name, whose `spectrum` has those shares and the eigenvectors.
"""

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

# The note that a variance is an upper bound names the effect, so it is known by its opening.
_UPPER_BOUND_OPENING = UPPER_BOUND[:40]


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
    if len(table) > 2:  # var(fitted) is drawn only if var(residual) is the one other row
        table = table.drop("var(fitted)")
    outcome = results.model.endog_names
    label = f"share of var({outcome})" if shares else "estimate"
    if any(note.startswith(_UPPER_BOUND_OPENING) for note in table.attrs["notes"]):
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
    leverage = analysis_of(results).estimation.main.hat.leverage
    is_mover = analysis_of(results).estimation.sample.is_mover  # by row; None without two effects
    if is_mover is None or is_mover.all():
        return figures.leverages({"all rows": leverage}, ax)
    return figures.leverages({"movers": leverage[is_mover], "stayers": leverage[~is_mover]}, ax)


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
        The number of bins, from 2 to 100.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    analysis = analysis_of(results)
    component = analysis.component_set.component(name or analysis.estimation.main_component)
    table, axis_label = binned_variances(component, by, bins)
    return figures.error_variances(table, axis_label, ax)


def eigenvalues(
    results: KSSResults, name: str | None = None, count: int = 10, ax: Any = None
) -> Any:
    """Draw the leading eigenvalue shares of a component, against the one-in-ten rule.

    A share of a tenth or more counts as weakly identified (KSS, section 6.2).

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
    is_mover = estimation.sample.is_mover  # by row
    name = estimation.main_component  # the variance of the firm effects
    if is_mover is None:
        raise KSSError("The mobility network needs two effects, a worker's and a firm's.")
    worker, firm = estimation.sample.role_codes()  # each row's, as integers from 0
    spectrum = component_set.component(name).sampling_variance.spectrum()
    firm_sizes = np.bincount(firm)

    # An eigenvector has a value for each row. Fitted as an outcome, its firm effects place the
    # firms. With a single eigenvector, the second coordinate stays zero.
    eigenvectors = spectrum.vectors[:, :2]
    coordinates = np.zeros((len(firm_sizes), 2))
    system = estimation.main.system
    effect = name.removeprefix("var(").removesuffix(")")
    # The matrix that takes coefficients to each row's firm effect.
    to_firm_effects = system.predictor_matrix(estimation.predictors.effects[effect])
    coordinates[firm, : eigenvectors.shape[1]] = to_firm_effects.times(
        system.coefficients(eigenvectors)
    )

    # Two firms are linked if a mover has worked at both.
    workers_by_firms = csr((np.ones(is_mover.sum()), (worker[is_mover], firm[is_mover])))
    links = np.column_stack(sparse.triu(workers_by_firms.T @ workers_by_firms, 1).nonzero())
    positions, bottleneck_side = lay_out(coordinates, links, firm_sizes)
    links, thinning = thin_out(links, bottleneck_side)
    title = f"{name}: top eigenvalue share {spectrum.shares[0]:.2f}"
    if thinning > 1:
        title += f" (one link in {thinning} drawn)"
    return figures.network(positions, firm_sizes, bottleneck_side, links, title, ax)


def effect_comparison(comparison: EffectComparison, bins: int = 50, ax: Any = None) -> Any:
    """Draw the binned scatter of two groups' effects, with the PI and KSS slopes.

    Parameters
    ----------
    comparison : EffectComparison
        From `kssreg.compare_effects`.
    bins : int
        The number of bins of equal weight.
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
