"""`EffectGap`: the table that `EffectComparison.gap` returns, with its summary and figure.

The *gap* is the first group's mean effect, such as its mean firm effect, less the second group's.
*Sorting* is the part that comes from the groups' being at different firms, and *pay setting* the
part that comes from their having different effects at the same firm.

The table arrives computed: `ResultTable` is a DataFrame that keeps the attributes in `_metadata`.
The function `numbers` formats a table's entries as text.
"""

from typing import Any

import pandas as pd
from scipy import stats

from kssreg._api.result_table import ResultTable
from kssreg._inference.coefficients.linear_functions import intervals
from kssreg._report import effect_figures
from kssreg._report.tables import Summary, TextTable, numbers

_VALUATION = (
    "Sorting is valued at the first group's effects, and pay setting at the second group's shares. "
    "The standard errors take those shares as given."
)


class EffectGap(ResultTable):
    """A DataFrame of the `estimate` and `se` of the rows `gap`, `sorting` and `pay setting`.

    `attrs["notes"]` says why any entry is NaN.
    """

    _metadata = ["_title"]  # of the summary and the figure

    @classmethod
    def of(cls, numbers: pd.DataFrame, title: str, notes: list[str]) -> "EffectGap":
        """The table with these `numbers`."""
        table = cls(numbers)
        table._title = title
        table.attrs["notes"] = list(notes)
        return table

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Compute normal intervals.

        Parameters
        ----------
        alpha : float
            The significance level.

        Returns
        -------
        DataFrame
            Columns `lower` and `upper`.
        """
        ends = intervals(self["estimate"], self["se"], stats.norm(), alpha)
        return ends.set_axis(["lower", "upper"], axis=1)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Format the table for print, with intervals.

        Parameters
        ----------
        alpha : float
            The significance level of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With `as_text`, `as_html`, `as_latex` and `as_csv`.
        """
        cells = numbers(self.join(self.conf_int(alpha)))
        return Summary([TextTable.of(cells, self._title)], [_VALUATION, *self.attrs["notes"]])

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw the gap and its two parts, with their intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        alpha : float
            The significance level of the intervals.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return effect_figures.estimates(self.join(self.conf_int(alpha)), self._title, ax)
