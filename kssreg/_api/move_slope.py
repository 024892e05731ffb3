"""`MoveSlope`: whether movers gain what the firm effects, estimated without them, forecast.

A *move* takes a worker from one firm to the next. Its *forecast* is the change in the firm effect,
from the fit without that worker, and its *change* is that in the worker's mean outcome, less the
model's other terms. The numbers come from `kssreg._tables.move_slope`.

A `MoveLine` is that regression of changes on forecasts, already fitted. Its `table` has the rows
"slope" and "gain", in that order. Its `rows`, (moves, 2), are positions in the estimation sample:
the worker's last row at the old firm, and the first at the new one.
"""

from typing import Any

import pandas as pd
from scipy import stats

from kssreg._base.arrays import Array
from kssreg._base.checks import require_alpha, require_count
from kssreg._report import figures
from kssreg._report.tables import ShownAsSummary, Summary, TextTable, number, numbers
from kssreg._tables.move_slope import MoveLine

BINS = 20  # in the figure, by default


class MoveSlope(ShownAsSummary):
    """Movers' changes in the outcome against their forecasts. Get one from `KSSResults.move_slope`.

    With additive effects and exogenous moves, the line has a slope of 1 and no gain.

    Attributes
    ----------
    slope : float
        The slope of the change on the forecast, corrected for the noise in the forecast.
    plain_slope : float
        The least-squares slope, which that noise flattens.
    gain : float
        The mean change less forecast.
    table : DataFrame
        For `slope` and `gain`: the `estimate`, its `se`, its `null` value, and the `pvalue`.
    pvalue : float
        Of the joint test that the slope is 1 and the gain 0.
    moves : DataFrame
        Each move's `forecast`, `change` and `weight`.
    notes : list of str
        How to read the test, and what was left out.
    """

    def __init__(self, line: MoveLine, outcome: str) -> None:
        self._outcome = outcome
        self._rows = line.rows
        self.table = line.table
        self.slope, self.gain = map(float, line.table["estimate"])
        self.plain_slope = line.plain_slope
        self.pvalue = line.pvalue
        self.moves = line.moves
        self.notes = line.notes

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Compute intervals for the slope and the gain.

        Their standard errors are those under the model, so they serve the tests, and are too short
        where the model fails by much.

        Parameters
        ----------
        alpha : float
            The significance level.

        Returns
        -------
        DataFrame
            Columns `lower` and `upper`.
        """
        require_alpha(alpha)
        estimate = self.table["estimate"]
        half_width = stats.norm.isf(alpha / 2) * self.table["se"]
        return pd.DataFrame({"lower": estimate - half_width, "upper": estimate + half_width})

    def summary(self) -> Summary:
        """Tabulate the slope, the gain and their tests.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        title = f"Movers' change in {self._outcome} against its forecast"
        rows = [
            ["Moves", f"{len(self.moves):,}"],
            ["Slope, not corrected", number(self.plain_slope)],
            ["p-value of both", f"{self.pvalue:.4g}"],
        ]
        return Summary([TextTable.of(numbers(self.table), title), TextTable(rows)], self.notes)

    def plot(self, ax: Any = None, bins: int = BINS) -> Any:
        """Draw the mean change in bins of the forecast, with both lines.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        bins : int
            The number of bins of equal weight.

        Returns
        -------
        matplotlib.figure.Figure
        """
        require_count("bins", bins, 2)
        return figures.move_slope(self.moves, self.plain_slope, self.slope, self._outcome, bins, ax)


def moves_by_bin(check: MoveSlope) -> tuple[Array, Array]:
    """Each move's sample rows on either side, (moves, 2), and its bin in the usual figure."""
    forecast, weight = check.moves[["forecast", "weight"]].to_numpy().T
    return check._rows, figures.equal_bins(forecast, weight, BINS)  # noqa: SLF001
