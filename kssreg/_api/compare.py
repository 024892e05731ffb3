"""`compare`: the variance decompositions of several fits side by side (KSS, Tables 2 and 3).

A *component* is a row of a decomposition, such as var(firm). Each has a plug-in (PI), a
homoscedastic (HO) and a leave-out (KSS) estimate. A *model* is the name that the caller gave a fit.

`state_of(fit).statistics` has a fit's counts and sums of squares, and the name of what it leaves
out at a time: a row or a cluster. `analysis_of(fit).component_set` finds its components by name,
for inference, and needs the fit's rows.

A fit's `method` is "exact", or "jla" if random projections approximate it. `number` formats a value
as text, and `choose_two` picks the two names to compare.
"""

from collections.abc import Mapping, Sequence
from typing import Any, get_args

import numpy as np
import pandas as pd

from kssreg._api.difference import Difference, choose_two, difference_of_fits
from kssreg._api.result_table import ResultTable
from kssreg._api.results import KSSResults, analysis_of, state_of
from kssreg._base.checks import require_choice
from kssreg._base.options import Estimator
from kssreg._report.tables import Summary, TextTable, number
from kssreg.errors import KSSError

# These components describe the whole fit, and come last whichever effects the models have.
_LAST_ROWS = ("var(fitted)", "var(residual)", "R2")


class Comparison(ResultTable):
    """A DataFrame of components by (model, estimator), which also renders as a table for print.

    Get one from `compare`. Its `attrs` hold the "notes"; the components that are "absent" from
    each model; and the "facts" under the printed table, such as each fit's number of rows.
    """

    _metadata = ["_fits"]  # the KSSResults of each model, by its name

    def difference(
        self, name: str, first: Any = None, second: Any = None, *, independent: bool | None = None
    ) -> Difference:
        """Test whether a component is the same in two of the fits.

        Fits that have no row or cluster in common are independent. Clusters that both leave
        out are allowed for. If they share errors otherwise, the standard error is an upper bound.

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
        models = choose_two(self._fits, first, second)
        component_sets = {model: analysis_of(self._fits[model]).component_set for model in models}
        return difference_of_fits(name, component_sets, independent)

    def summary(self) -> Summary:
        """Lay the models out as columns, with a row for each component and estimator.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With `as_text`, `as_html`, `as_latex` and `as_csv`.
        """
        models = list(self.columns.unique(level=0))
        estimators = list(self.columns.unique(level=1))
        absent = self.attrs.get("absent", {})
        rows = []
        for name, estimates in self.iterrows():
            # A component that a model lacks is blank, unlike one that is NaN.
            is_absent = [name in absent.get(model, ()) for model in models]
            for estimator in estimators:
                values = [number(estimates[model, estimator], 5) for model in models]
                label = str(name) if estimator == estimators[0] else ""
                rows.append([label, estimator, *np.where(is_absent, "", values).tolist()])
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
            The options of `pandas.DataFrame.to_latex`.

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
    estimators: Estimator | Sequence[Estimator] = ("PI", "HO", "KSS"),
) -> Comparison:
    """Set the decompositions of several fits side by side.

    Parameters
    ----------
    results : dict of KSSResults
        The fits, by the name of their column.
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
    chosen = [estimators] if isinstance(estimators, str) else list(estimators)
    for estimator in chosen:
        require_choice("estimators", estimator, get_args(Estimator))
    tables = {model: fit.variance_components(shares) for model, fit in results.items()}
    names = list(dict.fromkeys(name for table in tables.values() for name in table.index))
    names.sort(key=lambda name: name in _LAST_ROWS)
    aligned = {model: table.reindex(names)[chosen] for model, table in tables.items()}
    comparison = Comparison(pd.concat(aligned, axis=1))
    comparison._fits = dict(results)  # noqa: SLF001  # pandas owns the constructor
    comparison.attrs = {
        "absent": {
            model: [name for name in names if name not in table.index]
            for model, table in tables.items()
        },
        "notes": [
            f"{model}: {note}" for model, table in tables.items() for note in table.attrs["notes"]
        ],
        "facts": {
            "var(y)": [number(state_of(fit).statistics.var_y, 5) for fit in fits],
            "Rows": [f"{fit.nobs:,}" for fit in fits],
            "Left out": [state_of(fit).statistics.leave_out for fit in fits],
            "Method": [fit.method for fit in fits],
        },
    }
    return comparison
