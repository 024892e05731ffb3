"""How an effect such as firm:year is correlated over the years."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from kssreg._api.component import VarianceComponent
from kssreg._api.tables import ComponentTable, caveats, table_of
from kssreg._base.checks import require_choice, suggest
from kssreg._base.options import Progress
from kssreg._base.running import running
from kssreg._components.estimator import ESTIMATORS
from kssreg._report import figures
from kssreg._report.tables import ShownAsSummary, Summary, TextTable, numbers
from kssreg._tables.across import Periods
from kssreg.errors import KSSError


class Autocovariances(ShownAsSummary):
    """The covariances of an effect between periods. Get one from `KSSResults.across`.

    Each entry is over the rows, in either period, of the firms that have both. So are the two
    variances in a correlation.

    Attributes
    ----------
    effect : str
    counts : DataFrame
        The number of firms behind each entry.
    """

    def __init__(self, periods: Periods, progress: Progress) -> None:
        self._periods, self._progress, self.effect = periods, progress, periods.effect
        self.counts = pd.DataFrame(periods.counts, periods.labels, periods.labels)

    def _entries(self, kind: int) -> dict[tuple[int, int], Any]:
        places = itertools.combinations_with_replacement(range(len(self.counts)), 2)
        with running(self._progress):
            return {(s, t): self._periods.entry(s, t)[kind] for s, t in places}

    def _matrix(self, kind: int, estimator: str) -> pd.DataFrame:
        require_choice("estimator", estimator, ESTIMATORS)
        out, entries = np.empty(self.counts.shape), self._entries(kind)
        for (s, t), entry in entries.items():
            out[s, t] = out[t, s] = entry.values[ESTIMATORS.index(estimator)]
        table = pd.DataFrame(out, self.counts.index, self.counts.columns)
        table.attrs["notes"] = caveats(list(entries.values()))
        return table

    def covariance(self, estimator: str = "KSS") -> pd.DataFrame:
        """Tabulate the covariances, period by period.

        Parameters
        ----------
        estimator : {"KSS", "HO", "PI"}

        Returns
        -------
        DataFrame
        """
        return self._matrix(0, estimator)

    def correlation(self, estimator: str = "KSS") -> pd.DataFrame:
        """Tabulate the correlations, period by period.

        Parameters
        ----------
        estimator : {"KSS", "HO", "PI"}

        Returns
        -------
        DataFrame
        """
        return self._matrix(1, estimator)

    def component(self, s: Any, t: Any, correlation: bool = False) -> VarianceComponent:
        """Get one entry, for its standard error, interval and diagnostics.

        Parameters
        ----------
        s, t
            Two periods, such as 2001 and 2003.
        correlation : bool
            The correlation rather than the covariance.

        Returns
        -------
        VarianceComponent
        """
        labels = self.counts.index
        for period in (s, t):
            if period not in labels:
                raise KSSError(f"{labels.name} has no level {period!r}. {suggest(period, labels)}")
        with running(self._progress):
            entry = self._periods.entry(int(labels.get_loc(s)), int(labels.get_loc(t)))
        return VarianceComponent(entry[bool(correlation)], self._progress)

    def table(self, se: bool = False, alpha: float = 0.05) -> ComponentTable:
        """List every covariance and correlation, with PI, HO and KSS.

        Parameters
        ----------
        se, alpha
            As in `KSSResults.variance_components`.

        Returns
        -------
        ComponentTable
        """
        rows = [*self._entries(0).values(), *(e for (s, t), e in self._entries(1).items() if s < t)]
        title = f"{self.effect} effects across {self.counts.index.name}"
        with running(self._progress):
            named = {row.name: row for row in rows}
            return table_of(named, title, np.nan, [], alpha if se else None, self._progress)

    def summary(self, se: bool = False, alpha: float = 0.05) -> Summary:
        """Tabulate the KSS covariances, and the KSS and plug-in correlations.

        Parameters
        ----------
        se : bool
            List every entry with its standard error and interval instead.
        alpha : float
            The significance level of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        if se:
            return self.table(se, alpha).summary()
        shown = {
            f"Covariances of {self.effect} effects, KSS": (self.covariance(), 5),
            "Correlations, KSS": (self.correlation(), 4),
            "Correlations, PI": (self.correlation("PI"), 4),
        }
        notes = ["Each entry is over the rows, in either period, of the levels that have both."]
        notes += [note for table, _ in shown.values() for note in table.attrs["notes"]]
        tables = [TextTable.of(numbers(*own), title) for title, own in shown.items()]
        return Summary(tables, list(dict.fromkeys(notes)))

    def plot(self, ax: Any = None) -> Any:
        """Draw the PI, HO and KSS correlations against the periods between them.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return figures.by_lag({own: self.correlation(own) for own in ESTIMATORS}, self.effect, ax)
