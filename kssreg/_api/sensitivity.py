"""`Sensitivity`: the effects' components under each assumption on the errors, side by side.

A *component* is a variance, covariance or correlation of effects. A *match* is the rows of one
worker at one firm; a *mover* has several, and a *stayer* one. An error that lasts through a
stayer's only match cannot be told from the stayer's effect. So var(worker) falls one for one with
the variance that is assumed for that error, times the stayers' share of the rows.

The fits come from `kssreg._tables.sensitivity`; this module tabulates them.

An `Estimation` is a finished fit, and its `decomposition` the table of its components. `refits`
gives one for each choice of what is left out at a time: `ROWS`, `MATCHES`, `IMPUTED` (matches, with
the variance of stayers' errors taken from movers) and `WORKERS`. A component's `values` are its
plug-in, homoscedastic and leave-out estimates, the last at `KSS_COLUMN`. `decomposition.raw` is a
covariance whether or not the data identify it. `WORKER_MEANS` and `NEGATIVE` are notes' texts.
"""

from typing import Any

import numpy as np
import pandas as pd

from kssreg._api.result_table import ResultTable
from kssreg._api.tables import simulation_notes
from kssreg._base.checks import require_alpha
from kssreg._components.decomposition import NEGATIVE, WORKER_MEANS
from kssreg._components.estimation import Estimation
from kssreg._components.estimator import KSS_COLUMN
from kssreg._inference.components.component_set import ComponentSet
from kssreg._inference.components.derived import inference
from kssreg._report import figures
from kssreg._report.summary import is_ratio
from kssreg._report.tables import Summary, TextTable, number
from kssreg._tables.sensitivity import IMPUTED, MATCHES, ROWS, WORKERS, refits

_ASSUMPTIONS = ["no noise", "one variance", ROWS, MATCHES, IMPUTED, WORKERS]
_INFERENCE = ("se", "lower", "upper")  # the first columns that `inference` fills
_HOW_TO_READ = (
    "no noise: the plug-in estimate. one variance: errors are uncorrelated and alike. rows: they "
    "are uncorrelated. matches: they may persist within a mover's match. stayers imputed: within a "
    "stayer's too, as much as in like movers'. workers: they may depend in any way within a "
    "career. Every row takes different workers' errors to be uncorrelated."
)


class Sensitivity(ResultTable):
    """A DataFrame of the effects' components, by what is assumed of the errors.

    Get one from `KSSResults.sensitivity`. What an assumption does not identify is NaN.

    Attributes
    ----------
    is_bound : DataFrame
        Whether a figure is only an upper bound, should errors persist within matches.
    stayers : Series
        What the variance of the worker effects owes to stayers. It falls from the figure of
        "matches" by their `share` of the rows, times the variance of their persistent error.
        `imputed variance` is that variance as imputation has it. `upper bound` is the variance
        of the worker effects with workers' mean errors in it, under any dependence in a career.
    se, lower, upper : DataFrame or None
        The standard errors and the intervals, if they were asked for.
    nobs : int
        The number of rows, which all the figures share.
    """

    _metadata = ["is_bound", "stayers", "se", "lower", "upper", "nobs"]

    def summary(self) -> Summary:
        """Format the table for print, with any standard errors under the figures.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        # `is_ratio` picks the correlations.
        digits = np.where(is_ratio(self.columns), 4, 5)
        rows = []
        for label, values in self.iterrows():
            marks = np.where(self.is_bound.loc[label], "<= ", "")
            cells = map(number, values, digits)
            rows.append([label, *(mark + cell for mark, cell in zip(marks, cells, strict=True))])
            if self.se is not None and self.se.loc[label].notna().any():
                errors = map(number, self.se.loc[label], digits)
                rows.append(["", *("" if error == "nan" else f"({error})" for error in errors)])
        title = f"Components by what is assumed of the errors, on {self.nobs:,} rows"
        return Summary([TextTable(rows, ["", *self.columns], title)], self.attrs["notes"])

    def plot(self, ax: Any = None) -> Any:
        """Draw a panel for each variance and covariance, with any intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            A subplot, which the panels replace.

        Returns
        -------
        matplotlib.figure.Figure
        """
        names = list(self.columns[~is_ratio(self.columns)])
        ends = () if self.se is None else (self.lower, self.upper)
        return figures.sensitivity(self[names], self.is_bound, ends, ax)


def sensitivity(estimation: Estimation, se: bool, alpha: float) -> Sensitivity:
    """Build the table of `KSSResults.sensitivity`. `se` adds intervals of coverage 1 - `alpha`."""
    require_alpha(alpha)
    design = estimation.design
    # A decomposition starts with the variances of its m effects, and a covariance and a
    # correlation for each pair of them: m² rows in all.
    names = list(estimation.decomposition.statistics)[: len(design.effects) ** 2]
    blank = pd.DataFrame(np.nan, pd.Index(_ASSUMPTIONS, name="assumed"), names)
    table = Sensitivity(blank.copy())
    # All False to begin with.
    table.is_bound = blank.notna()
    inferred = {column: blank.copy() for column in _INFERENCE}
    notes = []
    for label, refit in refits(estimation):
        # The first effect is the worker's; this is its name in the table.
        worker = design.spec.name(design.roles.effects[0])
        component_set = ComponentSet.of(refit)
        components = [component_set.component(name) for name in names]
        values = np.array([component.values for component in components])
        table.loc[label] = values[:, KSS_COLUMN]
        table.is_bound.loc[label] = [component.is_bound for component in components]
        if label == ROWS:
            # "no noise" and "one variance" are this fit's plug-in and homoscedastic estimates.
            table.iloc[:2] = values[:, :KSS_COLUMN].T
            notes += [reason for component in components for reason in component.reasons]
        if label == WORKERS:
            # var(worker), as the worker effect's covariance with itself. Row 0 is the whole sample.
            ceiling = refit.decomposition.raw((worker,), (worker,)).values[0, KSS_COLUMN]
        notes += [f"{label}: {note}" for note in simulation_notes(components)]
        if se:
            # `columns` is (components, 4). Its last, the number of weak directions, is not used.
            columns, inference_notes = inference(components, alpha)
            for column, by_component in zip(_INFERENCE, columns.T, strict=False):
                inferred[column].loc[label] = by_component
            notes += [*inference_notes, WORKER_MEANS]
        sample = refit.sample
        del refit, component_set, components  # before the next fit is made

    variance = f"var({worker})"
    assert sample.is_mover is not None
    # `is_mover` is a mask of rows, so this is the stayers' weighted share of the rows.
    share = float(np.average(~sample.is_mover, weights=sample.weights))
    imputed_part = table.loc[MATCHES, variance] - table.loc[IMPUTED, variance]
    table.stayers = pd.Series(
        [share, imputed_part / (share or np.nan), ceiling],
        ["share", "imputed variance", "upper bound"],
        name=variance,
    )
    table.se, table.lower, table.upper = (inferred[c] if se else None for c in _INFERENCE)
    table.nobs = sample.n
    if lost := estimation.sample.n - sample.n:
        notes.append(f"{lost:,} rows of the fit are dropped, so that every worker can be left out.")
    variances = table[[name for name in names if name.startswith("var(")]]
    if negative := list(variances.columns[(variances < 0).any()]):
        notes.append(NEGATIVE.format(", ".join(negative)))
    notes = [_HOW_TO_READ, *_worker_notes(table.stayers), *notes]
    table.attrs = {"notes": list(dict.fromkeys(notes))}
    return table


def _worker_notes(stayers: pd.Series) -> list[str]:
    """What the variance of the worker effects rests on, from `Sensitivity.stayers`."""
    name = stayers.name
    share, imputed, ceiling = stayers
    notes = []
    if share:
        notes.append(
            f"Stayers have {share:.0%} of the rows, and an error that lasts through a stayer's "
            f"match counts as a worker effect. So under 'matches', {name} is an upper bound (<=), "
            f"too high by {share:.2f} times that error's variance. Imputing takes the variance to "
            f"be {imputed:.3g}, from movers; if it is off by half, {name} is off by "
            f"{abs(share * imputed) / 2:.2g}."
        )
    notes.append(
        f"Under 'workers', {name} is not identified, as an error that lasts through a career looks "
        f"like a worker effect. It is then at most {ceiling:.4g}, less the variance of a worker's "
        "mean error. If errors are correlated across jobs, imputing does not remove that."
    )
    return notes
