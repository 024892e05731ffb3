"""Further tables of components."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from kssreg._api.component import VarianceComponent
from kssreg._api.result_table import ResultTable
from kssreg._base.checks import first_few, require_level, suggest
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


class ComponentTable(ResultTable):
    """A DataFrame with the columns of `KSSResults.variance_components`.

    `attrs["notes"]` says why any entry is NaN, and what is approximated or an upper bound.
    """

    _metadata = ["_rows", "_title", "_total", "_progress"]

    @classmethod
    def _of(
        cls,
        rows: Mapping[Any, ComponentEstimate],
        title: str,
        total: float,
        notes: Sequence[str],
        alpha: float | None,
        progress: Progress,
    ) -> "ComponentTable":
        table = cls([row.values for row in rows.values()], pd.Index(list(rows)), ESTIMATORS)
        table._rows, table._title, table._total, table._progress = (
            dict(rows),
            title,
            total,
            progress,
        )
        notes = [*notes, *caveats(list(rows.values()))]
        if alpha is not None:
            require_level(alpha)
            table[INFERENCE], more = inference(rows.values(), alpha)
            notes += more
        table.attrs["notes"] = list(dict.fromkeys(notes))
        return table

    def component(self, *name: Any) -> VarianceComponent:
        """Get one row, for its standard error, interval and diagnostics.

        Parameters
        ----------
        *name : str
            Its label, such as "var(coworkers)", or "between", "var(worker)".

        Returns
        -------
        VarianceComponent
        """
        text = " ".join(map(str, name[0] if name and isinstance(name[0], tuple) else name))
        for row in self._rows.values():
            if name_key(row.name) == name_key(text):
                return VarianceComponent(row, self._progress)
        known = [row.name for row in self._rows.values()]
        raise KSSError(f"The table has no row {text!r}. {suggest(text, known)}")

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
        table = self[~is_ratio(self.index)]
        bounds = [row.name for row in self._rows.values() if row.is_bound]
        label = self._title + f"\nUpper bounds if errors persist: {first_few(bounds, 2)}" * bool(
            bounds
        )
        return figures.components(table[table[ESTIMATORS].any(axis=1)], label, ax)


def table_of(
    rows: Mapping[Any, ComponentEstimate],
    title: str,
    total: float,
    notes: Sequence[str],
    alpha: float | None,
    progress: Progress,
) -> ComponentTable:
    """Its shares are of `total`, unless that is NaN. With an `alpha` it has intervals."""
    return ComponentTable._of(rows, title, total, notes, alpha, progress)  # noqa: SLF001


def caveats(rows: Sequence[ComponentEstimate]) -> list[str]:
    notes = [reason for row in rows for reason in row.reasons]
    if bounds := [row.name for row in rows if row.is_bound]:
        notes.append(f"Upper bounds if stayers' errors persist: {first_few(bounds)}.")
    drawn = sorted(
        (r for r in rows if r.mc_error > 0 and "corr(" not in r.name), key=lambda r: -r.mc_error
    )
    if drawn:
        errors = ", ".join(f"{row.name} {row.mc_error:.1e}" for row in drawn[:3])
        notes.append(f"Approximated by random draws. The largest simulation errors: {errors}.")
    negative = [
        row.name
        for row in rows
        if "var(" in row.name and np.min(row.values) < -1e-12 * abs(row.values[0]) < 0
    ]
    if negative:
        notes.append(NEGATIVE.format(first_few(negative)))
    return list(dict.fromkeys(notes))
