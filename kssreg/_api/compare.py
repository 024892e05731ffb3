"""Decompositions side by side (the paper's Tables 2 and 3)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from kssreg._api.difference import Difference, of_fits, two_of
from kssreg._api.result_table import ResultTable
from kssreg._api.results import KSSResults, analysis_of, state_of
from kssreg._base.checks import require_choice
from kssreg._report.tables import Summary, TextTable, number
from kssreg.errors import KSSError


class Comparison(ResultTable):
    """A DataFrame of components by (model, estimator), which also renders as a table for print."""

    _metadata = ["_fits"]

    def difference(
        self, name: str, first: Any = None, second: Any = None, *, independent: bool | None = None
    ) -> Difference:
        """Test whether a component is the same in two of the fits.

        Fits that have no row or cluster in common are independent. If they have some, the
        standard error is an upper bound, and a note says so.

        Parameters
        ----------
        name : str
            Such as "var(firm)".
        first, second : str, optional
            The fits, if there are more than two.
        independent : bool, optional
            Say so yourself, as where two data sets use the same ids for different people.

        Returns
        -------
        Difference
        """
        labels = two_of(self._fits, first, second)
        return of_fits(
            name,
            {label: analysis_of(self._fits[label]).component_set for label in labels},
            independent,
        )

    def summary(self) -> Summary:
        """Lay the models out as columns, with a row for each component and estimator.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With `as_text`, `as_html`, `as_latex` and `as_csv`.
        """
        models, estimators = (list(self.columns.unique(level)) for level in (0, 1))
        rows = []
        for name, line in self.iterrows():
            for estimator in estimators:
                absent = [name in self.attrs.get("absent", {}).get(m, ()) for m in models]
                values = [number(line[model, estimator], 5) for model in models]
                label = str(name) * (estimator == estimators[0])
                rows.append([label, estimator, *np.where(absent, "", values).tolist()])
        for label, values in self.attrs.get("facts", {}).items():
            rows.append([label, "", *values])
        return Summary([TextTable(rows, ["", "", *map(str, models)])], self.attrs.get("notes", ()))

    def as_text(self) -> str:
        """Render as plain text."""
        return self.summary().as_text()

    def as_html(self) -> str:
        """Render as HTML."""
        return self.summary().as_html()

    def as_csv(self) -> str:
        """Render as CSV."""
        return self.summary().as_csv()

    def as_latex(self) -> str:
        """Render as LaTeX that needs no package."""
        return self.summary().as_latex()

    def to_latex(self, buf: Any = None, **options: Any) -> str | None:
        """Render as `as_latex` does; with any of pandas' options, as pandas does, escaped.

        Parameters
        ----------
        buf : str, path or text file, optional
            Write there, and return None.
        **options
            Those of `pandas.DataFrame.to_latex`.

        Returns
        -------
        str or None
        """
        if options:
            return super().to_latex(buf, **{"escape": True, **options})
        if buf is None:
            return self.as_latex()
        if hasattr(buf, "write"):
            buf.write(self.as_latex())
        else:
            with open(buf, "w", encoding="utf-8") as file:
                file.write(self.as_latex())
        return None


def compare(
    results: Mapping[str, KSSResults],
    shares: bool = False,
    estimators: Sequence[str] = ("PI", "HO", "KSS"),
) -> Comparison:
    """Set the decompositions of several fits side by side.

    Parameters
    ----------
    results : dict of KSSResults
        By the name of their column.
    shares : bool
        Divide by each fit's var(y).
    estimators : list of {"PI", "HO", "KSS"}

    Returns
    -------
    Comparison
        A DataFrame with `difference`, `summary`, `as_latex`, `as_html`, `as_csv` and `as_text`.
    """
    fits = results.values() if isinstance(results, Mapping) else ()
    if not fits or not all(isinstance(fit, KSSResults) for fit in fits):
        raise KSSError("compare takes a dict of KSSResults, such as {'pooled': a, 'young': b}.")
    estimators = [estimators] if isinstance(estimators, str) else list(estimators)
    for estimator in estimators:
        require_choice("estimators", estimator, ("PI", "HO", "KSS"))
    tables = {name: fit.variance_components(shares) for name, fit in results.items()}
    names = list(dict.fromkeys(name for table in tables.values() for name in table.index))
    names.sort(key=lambda name: name in ("var(fitted)", "var(residual)", "R2"))
    out = Comparison(
        pd.concat({m: t.reindex(names)[estimators] for m, t in tables.items()}, axis=1)
    )
    out._fits = dict(results)  # noqa: SLF001  # pandas owns the constructor
    out.attrs = {
        "absent": {
            model: [n for n in names if n not in table.index] for model, table in tables.items()
        },
        "notes": [f"{m}: {note}" for m, table in tables.items() for note in table.attrs["notes"]],
        "facts": {
            "var(y)": [number(state_of(fit).facts.var_y, 5) for fit in fits],
            "Rows": [f"{fit.nobs:,}" for fit in fits],
            "Left out": [state_of(fit).facts.leave_out for fit in fits],
            "Method": [fit.method for fit in fits],
        },
    }
    return out
