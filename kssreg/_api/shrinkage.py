"""`ShrunkenEffects`: the table that `KSSResults.shrink` returns, with its summary and figure.

An *effect* is a categorical term such as firm, and a *level* one of its values. Each level has a
raw estimate, a prior mean, and a *shrunken* estimate: its posterior mean, given all the estimates.

A `Shrinkage` is the computed posterior. Its `table` is by level, with the raw `effect`, the `prior`
mean, `shrunk` with its `se`, and the level's rows, `nobs`. Its `warnings` and `remarks` are notes
for the user. "KSS" marks a leave-out estimate, which is corrected for the raw effects' noise.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from kssreg._api.result_table import ResultTable
from kssreg._effects.shrinkage import Shrinkage
from kssreg._report import effect_figures
from kssreg._report.tables import Summary, TextTable, number, numbers

_COVERAGE = (
    "Intervals cover the true effects on average over the levels, and less often for a level that "
    "is far from its prior."
)


class ShrunkenEffects(ResultTable):
    """A DataFrame by level, with `effect`, `prior`, `shrunk`, `se`, `lower`, `upper` and `nobs`.

    `attrs["notes"]` says why any entry is NaN, and what is assumed or approximated.

    Attributes
    ----------
    prior_variance : float
        The KSS variance of the true effects about the prior's mean, with each level counted once.
    prior_params : DataFrame
        The `coef` and `se` of each observable in the prior's mean.
    """

    _metadata = [
        "prior_variance",
        "prior_params",
        "_effect",  # its name
        "_alpha",  # the significance level of the intervals
    ]

    @classmethod
    def of(cls, shrinkage: Shrinkage, alpha: float) -> "ShrunkenEffects":
        """The table of a posterior, with intervals at the significance level `alpha`."""
        table = cls(shrinkage.table)
        half_length = stats.norm.isf(alpha / 2) * table["se"]
        after_se = table.columns.get_loc("se") + 1
        table.insert(after_se, "lower", table["shrunk"] - half_length)
        table.insert(after_se + 1, "upper", table["shrunk"] + half_length)
        table.prior_variance = shrinkage.variance
        table.prior_params = shrinkage.coefficients
        table._effect = shrinkage.name
        table._alpha = alpha
        table.attrs["notes"] = [*shrinkage.warnings, *shrinkage.remarks]
        return table

    def summary(self) -> Summary:
        """Tabulate how far the effects were shrunk, and the prior. It names no level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With `as_text`, `as_html`, `as_latex` and `as_csv`.
        """
        share = ((self["lower"] > 0) | (self["upper"] < 0)).mean()
        rows = [[label, number(value)] for label, value in self.spreads().items()]
        rows.append(
            [
                f"{100 * (1 - self._alpha):g}% intervals that exclude zero",
                "nan" if self["se"].isna().all() else f"{share:.1%}",
            ]
        )
        title = f"Shrunken {self._effect} effects, over {len(self):,} levels"
        tables = [TextTable(rows, title=title)]
        if len(self.prior_params):
            tables.append(TextTable.of(numbers(self.prior_params), "The prior's mean"))
        return Summary(tables, [_COVERAGE, *self.attrs["notes"]])

    def spreads(self) -> pd.Series:
        """Give the standard deviations of the summary, with each level counted once.

        Returns
        -------
        Series
        """
        about_prior = np.sqrt(self.prior_variance) if self.prior_variance >= 0 else np.nan
        return pd.Series(
            {
                "sd of the raw effects": self["effect"].std(),
                "sd of the shrunken effects": self["shrunk"].std(),
                # Less its first value, so that a constant prior gives exactly 0.
                "sd of the prior's mean": (self["prior"] - self["prior"].iloc[0]).std(),
                "sd of the true effects about it (KSS)": about_prior,
                "root mean square of se": np.sqrt((self["se"] ** 2).mean()),
            },
            name="value",
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the levels in the order of their shrunken effects, with intervals and raw effects.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return effect_figures.ranked(pd.DataFrame(self), self._effect, ax)
