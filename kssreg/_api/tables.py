"""`ComponentTable`: a table of variance components other than the main decomposition.

`KSSResults.between` and `coworkers` return one, as do the `table` methods of `Autocovariances` and
`OutcomeComparison`. A row is a *component*: a variance, covariance or correlation of effects. The
columns are its plug-in (PI), homoscedastic (HO) and leave-out (KSS) estimates, and on request the
standard error and interval of KSS.

A *stayer* is a worker with one firm. If matches are left out and errors persist within them, a
component that involves stayers' effects is only an upper bound (`is_bound`).

A *match* is the rows of one worker at one firm. A `ComponentEstimate` has the `values` PI, HO and
KSS; the `reasons` for any NaN; and `mc_error`, the standard deviation of KSS over seeds if random
draws approximate it, or else 0. `INFERENCE` names the columns se, lower, upper and q, the number of
weakly identified directions that the interval allows for.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from kssreg._api.component import VarianceComponent
from kssreg._api.result_table import ResultTable
from kssreg._base.checks import first_few, require_alpha, suggest
from kssreg._base.options import Progress
from kssreg._components.decomposition import NEGATIVE
from kssreg._components.estimator import ESTIMATORS
from kssreg._inference.components.component_set import name_key
from kssreg._inference.components.derived import INFERENCE, inference
from kssreg._inference.components.estimate import ComponentEstimate
from kssreg._report import figures
from kssreg._report.summary import format_components, is_ratio
from kssreg._report.tables import Summary, TextTable
from kssreg.errors import KSSError

# A variance counts as negative only below this share of its plug-in value; less is rounding.
_ROUNDING = 1e-12
# The note on simulation errors lists this many of the largest, to stay one sentence.
_LISTED_ERRORS = 3


class ComponentTable(ResultTable):
    """A DataFrame with the columns of `KSSResults.variance_components`.

    `attrs["notes"]` says why any entry is NaN, and what is approximated or an upper bound.
    """

    _metadata = [
        "_rows",  # the ComponentEstimate behind each row, by the row's label
        "_title",  # of the summary and the figure
        "_total",  # var(y), of which the summary shows shares; NaN for no shares
        "_progress",  # whether later inference on a row shows progress bars
    ]

    @classmethod
    def _of(
        cls,
        rows: Mapping[Any, ComponentEstimate],
        title: str,
        var_y: float,
        notes: Sequence[str],
        alpha: float | None,
        progress: Progress,
    ) -> "ComponentTable":
        """The constructor behind `table_of`; pandas needs `__init__` for itself."""
        table = cls([row.values for row in rows.values()], pd.Index(list(rows)), ESTIMATORS)
        table._rows = dict(rows)
        table._title = title
        table._total = var_y
        table._progress = progress
        notes = [*notes, *caveats(list(rows.values()))]
        if alpha is not None:
            require_alpha(alpha)
            inference_columns, inference_notes = inference(rows.values(), alpha)
            table[INFERENCE] = inference_columns
            notes += inference_notes
        table.attrs["notes"] = list(dict.fromkeys(notes))
        return table

    def component(self, *name: Any) -> VarianceComponent:
        """Get one row, for its standard error, interval and diagnostics.

        Parameters
        ----------
        *name : str
            The row's label, such as "var(coworkers)", or "between", "var(worker)".

        Returns
        -------
        VarianceComponent
        """
        # A label of the two-level index may come as one tuple.
        words = name[0] if name and isinstance(name[0], tuple) else name
        text = " ".join(map(str, words))
        for row in self._rows.values():
            # `name_key` ignores spacing, and the order of a pair.
            if name_key(row.name) == name_key(text):
                return VarianceComponent(row, self._progress)
        row_names = [row.name for row in self._rows.values()]
        raise KSSError(f"The table has no row {text!r}. {suggest(text, row_names)}")

    def summary(self) -> Summary:
        """Format the table for print.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With `as_text`, `as_html`, `as_latex` and `as_csv`.
        """
        cells = format_components(self, self._total)
        return Summary([TextTable.of(cells, self._title)], self.attrs["notes"])

    def plot(self, ax: Any = None) -> Any:
        """Draw PI, HO and KSS for each variance and covariance, with any intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        # Without the correlations and R², which have no unit.
        moments = self[~is_ratio(self.index)]
        label = self._title
        if upper_bounds := [row.name for row in self._rows.values() if row.is_bound]:
            label += f"\nUpper bounds if errors persist: {first_few(upper_bounds, 2)}"
        is_nonzero = moments[ESTIMATORS].any(axis=1)
        return figures.components(moments[is_nonzero], label, ax)


def table_of(
    rows: Mapping[Any, ComponentEstimate],
    *,
    title: str = "",
    var_y: float = np.nan,
    notes: Sequence[str] = (),
    alpha: float | None = None,
    progress: Progress = False,
) -> ComponentTable:
    """Tabulate estimates, under their keys in `rows`.

    The table's summary shows shares of `var_y`, unless that is NaN. With a significance level
    `alpha`, the table has standard errors and intervals too.
    """
    return ComponentTable._of(rows, title, var_y, notes, alpha, progress)  # noqa: SLF001


def caveats(rows: Sequence[ComponentEstimate]) -> list[str]:
    """The notes on estimates that are NaN, upper bounds, simulated, or negative variances."""
    notes = [reason for row in rows for reason in row.reasons]
    if upper_bounds := [row.name for row in rows if row.is_bound]:
        notes.append(f"Upper bounds if stayers' errors persist: {first_few(upper_bounds)}.")
    notes += simulation_notes(rows)
    if negative := [row.name for row in rows if "var(" in row.name and _is_negative(row)]:
        # `NEGATIVE` is the text of the note on negative variances.
        notes.append(NEGATIVE.format(first_few(negative)))
    return list(dict.fromkeys(notes))


def simulation_notes(rows: Sequence[ComponentEstimate]) -> list[str]:
    """A note with the largest simulation errors, if any estimate rests on random draws; or none."""
    simulated = [
        row for row in rows if row.mc_error > 0 and "corr(" not in row.name and np.isfinite(row.kss)
    ]
    if not simulated:
        return []
    noisiest = sorted(simulated, key=lambda row: -row.mc_error)[:_LISTED_ERRORS]
    errors = ", ".join(f"{row.name} {row.mc_error:.1e}" for row in noisiest)
    return [f"Approximated by random draws. The largest simulation errors: {errors}."]


def _is_negative(row: ComponentEstimate) -> bool:
    """Whether any of PI, HO and KSS is negative beyond rounding; never if PI is zero."""
    plug_in = row.values[0]
    threshold = -_ROUNDING * abs(plug_in)
    return bool(np.min(row.values) < threshold < 0)
