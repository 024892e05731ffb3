"""`Autocovariances`: how an effect such as firm:year is correlated over the years.

The effect has a value for each firm in each *period*, a level of the factor given to
`KSSResults.across`. An *entry* (s, t) is the covariance or correlation, across firms, of the
effects of periods s and t. Each has three estimates: plug-in (PI), corrected for errors of one
variance (HO), and leave-out (KSS). `Periods` computes them, and this module lays them out.
The paper has no such table, but each covariance is a quadratic form of the kind that it estimates.

An entry comes as a `ComponentEstimate`, whose `values` are PI, HO and KSS in that order. `caveats`
gives the notes on entries that are NaN, approximated or upper bounds. "Firm" stands for a level of
the effect's other factor, whatever that is.
"""

import itertools
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import pandas as pd

from kssreg._api.component import VarianceComponent
from kssreg._api.tables import ComponentTable, caveats, table_of
from kssreg._base.checks import require_choice, suggest
from kssreg._base.options import Estimator, Progress
from kssreg._base.running import running
from kssreg._components.estimator import ESTIMATORS
from kssreg._inference.components.estimate import ComponentEstimate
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
        The name of the effect, such as "firm:year".
    counts : DataFrame
        The number of firms behind each entry, period by period.
    """

    def __init__(self, periods: Periods, progress: Progress) -> None:
        self._periods = periods
        self._progress = progress
        self.effect = periods.effect
        self.counts = pd.DataFrame(periods.counts, periods.labels, periods.labels)

    def _running(self) -> AbstractContextManager[None]:
        """The context of later work: its progress bars, and the data's place on disk."""
        # The fit's rows. `spill` is where a large table's columns wait on disk, or None.
        sample = self._periods.component_set.estimation.sample
        return running(self._progress, spill=sample.frame.spill)

    def _entry(self, s: int, t: int, is_correlation: bool) -> ComponentEstimate:
        """The covariance or the correlation between the periods at positions s and t."""
        covariance, correlation = self._periods.entry(s, t)
        return correlation if is_correlation else covariance

    def _entries(self, is_correlation: bool) -> dict[tuple[int, int], ComponentEstimate]:
        """All covariances or all correlations, by the periods' positions (s, t) with s <= t."""
        pairs = itertools.combinations_with_replacement(range(len(self.counts)), 2)
        with self._running():
            return {(s, t): self._entry(s, t, is_correlation) for s, t in pairs}

    def _matrix(self, estimator: Estimator, is_correlation: bool) -> pd.DataFrame:
        """One estimator's symmetric table, period by period, with its notes in `attrs`."""
        require_choice("estimator", estimator, ESTIMATORS)
        entries = self._entries(is_correlation)
        matrix = np.empty(self.counts.shape)
        for (s, t), entry in entries.items():
            matrix[s, t] = matrix[t, s] = entry.values[ESTIMATORS.index(estimator)]
        table = pd.DataFrame(matrix, self.counts.index, self.counts.columns)
        table.attrs["notes"] = caveats(list(entries.values()))
        return table

    def covariance(self, estimator: Estimator = "KSS") -> pd.DataFrame:
        """Tabulate the covariances, period by period.

        Parameters
        ----------
        estimator : {"KSS", "HO", "PI"}

        Returns
        -------
        DataFrame
        """
        return self._matrix(estimator, is_correlation=False)

    def correlation(self, estimator: Estimator = "KSS") -> pd.DataFrame:
        """Tabulate the correlations, period by period.

        Parameters
        ----------
        estimator : {"KSS", "HO", "PI"}

        Returns
        -------
        DataFrame
        """
        return self._matrix(estimator, is_correlation=True)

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
        with self._running():
            entry = self._entry(int(labels.get_loc(s)), int(labels.get_loc(t)), bool(correlation))
        return VarianceComponent(entry, self._progress)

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
        covariances = self._entries(is_correlation=False)
        correlations = self._entries(is_correlation=True)
        rows = list(covariances.values())
        rows += [entry for (s, t), entry in correlations.items() if s < t]
        with self._running():
            return table_of(
                {row.name: row for row in rows},
                title=f"{self.effect} effects across {self.counts.index.name}",
                # None leaves out the standard errors and intervals.
                alpha=alpha if se else None,
                progress=self._progress,
            )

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
        matrices_and_digits = {
            f"Covariances of {self.effect} effects, KSS": (self.covariance(), 5),
            "Correlations, KSS": (self.correlation(), 4),
            "Correlations, PI": (self.correlation("PI"), 4),
        }
        notes = ["Each entry is over the rows, in either period, of the levels that have both."]
        tables = []
        for title, (matrix, digits) in matrices_and_digits.items():
            tables.append(TextTable.of(numbers(matrix, digits), title))
            notes += matrix.attrs["notes"]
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
        return figures.by_lag(
            {estimator: self.correlation(estimator) for estimator in ESTIMATORS}, self.effect, ax
        )
