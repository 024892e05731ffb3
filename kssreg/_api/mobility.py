"""Two checks of a worker-firm model: outcomes around moves, and fits with fewer movers.

A *mover* is a worker with several firms. Neither check is in Kline, Saggio and Sølvsten (KSS).

- `EventStudy` is the check of Card, Heining and Kline. Firms are ranked into groups, from 1 for
  the lowest, by the mean outcome of the worker's coworkers. Movers' mean outcomes are followed from
  their *origin* group to their *destination*. If worker and firm effects add up, the gain from
  moving up mirrors the loss from moving down.
- `LimitedMobility` refits the model as movers are dropped. The bias of the plug-in (PI) estimates
  of the effects' variances grows, beside the homoscedastic (HO) and leave-out (KSS) corrections.

The numbers come from `kssreg._tables`; this module wraps them as DataFrames that print and plot.

An `Estimation` is a finished fit. Its `main` is the least-squares fit behind its `decomposition`,
the table of *components* such as var(firm), whose `statistics` are the rows by name. A *moment* is
a variance, covariance or correlation of the worker and firm effects. `predictors.controls` picks
the other terms' part of the fitted values, and `averager.deviations` takes off the weighted mean. A
*component set* finds one fit's components by name. A *stayer* has one firm. An `Analysis` holds the
computations behind `KSSResults`, among them its `estimation`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from kssreg._api.analysis import Analysis
from kssreg._api.result_table import ResultTable
from kssreg._api.tables import table_of
from kssreg._base.arrays import Array
from kssreg._base.caller import warn
from kssreg._base.checks import require_count, suggest
from kssreg._components.estimation import Estimation
from kssreg._report import figures
from kssreg._report.summary import format_components
from kssreg._report.tables import Summary, TextTable, numbers
from kssreg._tables.events import events
from kssreg._tables.thinning import thinned
from kssreg.errors import KSSError


class EventStudy(ResultTable):
    """A DataFrame of mean outcomes: by (origin, destination), and by the periods since the move.

    Get one from `KSSResults.event_study`. Period 0 is the first at the new firm.

    Attributes
    ----------
    se : DataFrame
        The standard errors of the means.
    moves : Series
        The number of moves behind each row.
    symmetry : DataFrame
        For each two groups: the `gain` on moving up and the `loss` on moving down; their `sum`,
        its `se`, and the `pvalue` that it is zero. Both are net of the change for workers who do
        not move, and of half the `composition`: what the model predicts of their sum, as the moves
        up and down join different firms. Each is a change in the outcome, so a loss is negative.
    lost : Series
        The number of moves that are in no row, by the reason.
    """

    _metadata = ["se", "moves", "symmetry", "lost", "_moves_behind"]

    def summary(self) -> Summary:
        """Tabulate the means and the check of symmetry.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        cells = numbers(self).assign(moves=self.moves.map("{:,}".format))
        title = f"Mean {self.attrs['outcome']} by {self.columns.name}"
        tables = [
            TextTable.of(cells, title),
            TextTable.of(numbers(self.symmetry), "Gains and losses"),
        ]
        return Summary(tables, self.attrs["notes"])

    def plot(self, ax: Any = None, origins: Sequence[int] | None = None) -> Any:
        """Draw the mean outcomes around a move.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        origins : list of int, optional
            By default the lowest and the highest group.

        Returns
        -------
        matplotlib.figure.Figure
        """
        highest_group, _ = self.index[-1]
        chosen = [1, highest_group] if origins is None else list(origins)
        for origin in chosen:
            require_count("origins", origin, 1, highest_group)
        return figures.events(pd.DataFrame(self), chosen, self.attrs["outcome"], ax)

    def plot_symmetry(self, ax: Any = None) -> Any:
        """Draw the losses against the gains.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return figures.symmetry(self.symmetry, ax)


def event_study(
    analysis: Analysis, time: Any, window: int, groups: int, adjusted: bool
) -> EventStudy:
    """Build the table of `KSSResults.event_study`.

    `time` is a column's name, or has a value for each row. A mover must spend `window` of its
    periods at each firm, and firms are ranked into `groups` quantiles. If `adjusted`, the fitted
    controls are taken off the outcome.
    """
    estimation = analysis.estimation
    outcome = estimation.design.y
    outcome_name = estimation.design.spec.outcome.labels[0]
    controls = estimation.predictors.controls
    if adjusted and controls is not None:
        fit, decomposition = estimation.main, estimation.decomposition
        # `values` is (groups, 3), for PI, HO and KSS; the whole sample is the only group.
        plug_in_variance = decomposition.statistics["var(controls)"].values[0, 0]
        if np.isnan(plug_in_variance):
            raise KSSError("The data do not identify the controls' part. Leave out adjusted=True.")
        # Under controls="partial", the controls were taken off y before this fit, and these are
        # their fitted values, (n,). Otherwise this is None.
        partialled = estimation.predictors.partialled_controls
        offset = 0 if partialled is None else partialled
        # `values` evaluates the controls' part on each row, (n,).
        fitted_controls = fit.system.values(controls, fit.coefficients) + offset
        outcome = outcome - decomposition.averager.deviations(fitted_controls)
        outcome_name += " less the controls"
    estimates = events(
        estimation, outcome, estimation.sample.frame.aligned(time, "time"), window, groups
    )
    warn(*estimates.warnings)
    study = EventStudy(estimates.means)
    study.se = estimates.errors
    study.moves = estimates.moves
    study.symmetry = estimates.symmetry
    study.lost = estimates.lost
    # `cell` is each move's line of the table, and `rows` its positions in the sample.
    study._moves_behind = (estimates.rows, estimates.cell)  # noqa: SLF001  # pandas owns __init__
    study.attrs = {"outcome": outcome_name, "notes": estimates.notes}
    return study


def moves_behind(study: EventStudy) -> tuple[Array, Array, Array]:
    """Each move's positions in the estimation sample, (moves, 2 * window); its line, as a position
    in the study's index; and whether it enters `symmetry`, as all moves between groups do."""
    rows, line = study._moves_behind  # noqa: SLF001
    origin, destination = (study.index.get_level_values(level)[line] for level in (0, 1))
    return rows, line, np.asarray(origin != destination)


class LimitedMobility(ResultTable):
    """A DataFrame of the effects' moments, by the share of movers that is dropped.

    Get one from `KSSResults.limited_mobility`.

    Attributes
    ----------
    samples : DataFrame
        The rows, movers and firms at each share.
    """

    _metadata = ["samples"]

    def summary(self) -> Summary:
        """Format the table for print.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        tables = [
            TextTable.of(format_components(self, np.nan), "The estimates with fewer movers"),
            TextTable.of(self.samples.apply(lambda column: column.map("{:,}".format))),
        ]
        return Summary(tables, self.attrs["notes"])

    def plot(self, name: str | None = None, ax: Any = None) -> Any:
        """Draw PI, HO and KSS against the share of movers that is dropped.

        Parameters
        ----------
        name : str, optional
            The component; by default the variance of the firm effects.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        # "main" is the default component's name. The index is (share dropped, component).
        name = name or self.attrs["main"]
        component_names = self.index.unique(level=1)
        if name not in component_names:
            raise KSSError(f"The table has no row {name!r}. {suggest(name, component_names)}")
        return figures.thinning(self.xs(name, level=1), name, ax)


def limited_mobility(
    estimation: Estimation, dropped: Sequence[float], se: bool, alpha: float, seed: int
) -> LimitedMobility:
    """Build the table of `KSSResults.limited_mobility`, with a refit for each share in `dropped`.

    `seed` fixes the order in which movers go. `se` adds intervals with coverage 1 - `alpha`.
    """
    require_count("seed", seed, 0)
    shares = sorted(set(np.ravel(dropped).tolist()))
    tables, sample_sizes = [], []
    notes = [
        "Every fit's moments are over the rows that the largest share leaves, with each firm at "
        "its weight in the full sample. So the truth is the same throughout, though not the full "
        "sample's: stayers count for more."
    ]
    # A decomposition starts with the variances of its m effects, and a covariance and a
    # correlation for each pair of them: m² rows in all.
    moment_count = len(estimation.design.effects) ** 2
    # `thinned` refits once for each share, and counts the movers that remain.
    for component_set, mover_count in thinned(estimation, shares, seed):
        names = list(component_set.decomposition.statistics)[:moment_count]
        estimates = {name: component_set.component(name) for name in names}
        sample = component_set.estimation.sample
        table = table_of(estimates, alpha=alpha if se else None)
        notes += table.attrs["notes"]
        # Only the numbers are kept: a ComponentTable would keep each refit in memory.
        tables.append(pd.DataFrame(table.to_numpy(), table.index, table.columns))
        # `role_codes` gives each row's worker [0] and firm [1], numbered from 0.
        firm_count = sample.role_codes()[1].max() + 1
        sample_sizes.append([sample.n, mover_count, firm_count])
    by_share = LimitedMobility(pd.concat(tables, keys=shares, names=["dropped", None]))
    by_share.samples = pd.DataFrame(
        sample_sizes, pd.Index(shares, name="dropped"), ["rows", "movers", "firms"]
    )
    by_share.attrs = {"main": estimation.main_component, "notes": list(dict.fromkeys(notes))}
    return by_share
