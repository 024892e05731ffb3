"""Two checks of a worker-firm model: outcomes around moves, and fits with fewer movers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kssreg._api.analysis import Analysis
from kssreg._api.result_table import ResultTable
from kssreg._api.tables import table_of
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
        For each two groups: the `gain` on moving up and the `loss` on moving down, net of the
        change for moves within a group; their `sum`, its `se`, and the `pvalue` that it is zero.
    """

    _metadata = ["se", "moves", "symmetry"]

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
        last = self.index[-1][0]
        chosen = [1, last] if origins is None else list(origins)
        for origin in chosen:
            require_count("origins", origin, 1, last)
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
    estimation, pieces = analysis.estimation, analysis.pieces([time])
    outcome, controls = estimation.design.spec.outcome.labels[0], estimation.predictors.controls
    if adjusted and controls is not None:
        estimation.require_rows("adjusted=True")
        fit, table = estimation.main, estimation.decomposition
        if np.isnan(table.statistics["var(controls)"].values[0, 0]):
            raise KSSError("The data do not identify the controls' part. Leave out adjusted=True.")
        known = estimation.predictors.known_controls
        part = fit.system.values(controls, fit.coefficients) + (0 if known is None else known)
        pieces = replace(pieces, y=pieces.y - table.averager.deviations(part))
        outcome += " less the controls"
    found = events(estimation, pieces, pieces.frame.aligned(time, "time"), window, groups)
    out = EventStudy(found.means)
    out.se, out.moves, out.symmetry = found.errors, found.moves, found.symmetry
    out.attrs = {"outcome": outcome, "notes": found.notes}
    return out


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
        name, known = name or self.attrs["main"], self.index.unique(1)
        if name not in known:
            raise KSSError(f"The table has no row {name!r}. {suggest(name, known)}")
        return figures.thinning(self.xs(name, level=1), name, ax)


def limited_mobility(
    estimation: Estimation, dropped: Sequence[float], se: bool, alpha: float, seed: int
) -> LimitedMobility:
    require_count("seed", seed, 0)
    shares = sorted(set(np.ravel(dropped).tolist()))
    tables, samples = [], []
    notes = ["The firms are the same throughout, and each keeps its weight in the moments."]
    for component_set, movers in thinned(estimation, shares, seed):
        # The decomposition starts with the effects' variances, covariances and correlations.
        names = list(component_set.table.statistics)[: len(estimation.design.effects) ** 2]
        rows, sample = (
            {name: component_set.component(name) for name in names},
            component_set.estimation.sample,
        )
        table = table_of(rows, "", np.nan, [], alpha if se else None, False)
        notes += table.attrs["notes"]
        tables.append(pd.DataFrame(table.to_numpy(), table.index, table.columns))
        samples.append([sample.n, movers, sample.role_codes()[1].max() + 1])
    out = LimitedMobility(pd.concat(tables, keys=shares, names=["dropped", None]))
    out.samples = pd.DataFrame(
        samples, pd.Index(shares, name="dropped"), ["rows", "movers", "firms"]
    )
    out.attrs = {"main": estimation.main_component, "notes": list(dict.fromkeys(notes))}
    return out
