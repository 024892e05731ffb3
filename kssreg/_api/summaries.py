"""The printed summaries of a fit."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._checks import first_few
from .._inference.covariance import root
from .._report import summary as report
from .._report.tables import Summary, Summary2
from ..errors import KSSError
from . import reporting
from .coefficients import NEGATIVE_VARIANCE, Coefficients


class Summaries(Coefficients):
    """A part of `KSSResults`."""

    model: Any
    cov_type: str
    variance_components: Any
    _facts: Any
    _parameters: Any
    _catalogue: Any
    _term_functions: Any

    @cached_property
    def _report(self) -> report.Report:
        estimation, coding = self._estimation, self._parameters.coding
        design, notes = estimation.design, reporting.fit_notes(estimation, self.cov_type)
        spec, effects = design.spec, [set(term.factors) for term in design.roles.effects]
        room, hidden, labels, values, variances = report.MOST_COEFFICIENTS, 0, [], [], []
        for term in sorted(coding.pieces, key=lambda term: bool(spec.categoricals(term))):
            count, factors = len(coding.spans[term]), set(spec.categoricals(term))
            of_an_effect = any(factors <= effect for effect in effects)
            if of_an_effect and (factors or not term.factors):
                continue
            if count > room and (factors or not room):
                hidden += count
                continue
            functions, identified = (part[:room] for part in self._term_functions(term))
            labels += coding.labels(term)[:room]
            values += list(self._values(functions, identified))
            variances += list(self._variances(functions, identified))
            hidden, room = hidden + count - len(identified), room - len(identified)
        table = pd.DataFrame(
            {"coef": values, "std err": root(np.array(variances))}, labels, dtype=float
        )
        negative = table.index[np.array(variances) < 0]
        if len(negative):
            notes.append(NEGATIVE_VARIANCE.format(first_few(negative)))
        if table["coef"].isna().any():
            notes.append("A coefficient that is NaN is not identified.")
        if hidden:
            notes.append(f"{hidden:,} more coefficients of controls are in params.")
        components = self._catalogue.frame(False, False, 0.05, None)
        return report.Report(self._facts, self.model.sample, table, components, notes)

    def _to_print(self, se: bool, alpha: float, xname: Any) -> tuple[report.Report, dict[str, str]]:
        facts = {**self._facts, "cov_type": self.cov_type, "use_t": self.use_t}
        shown = replace(self._report, facts=facts)
        if se:
            table = self.variance_components(se=True, alpha=alpha)
            notes = list(dict.fromkeys([*shown.notes, *table.attrs["notes"]]))
            shown = replace(shown, components=table, notes=notes)
        if xname is None:
            return shown, {}
        labels = shown.coefficients.index
        if len(xname) != len(labels):
            labels = self.params.index
        if len(xname) != len(labels):
            raise KSSError("xname must have a name for each of params, or for each one shown.")
        return shown, dict(zip(labels, xname, strict=True))

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        se: bool = False,
    ) -> Summary:
        """Summarise the sample, the covariates' coefficients and the decomposition.

        Parameters
        ----------
        yname, xname, title : optional
            Replace the name of the outcome, the coefficients' labels, and the title.
        alpha : float
            The significance level of the intervals.
        se : bool
            Add standard errors and intervals of the components.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With `as_text`, `as_html`, `as_latex` and `as_csv`.
        """
        shown, names = self._to_print(se, alpha, xname)
        return Summary(*report.parts(shown, yname, names, title, alpha)[1:])

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        se: bool = False,
    ) -> Summary2:
        """Summarise as `summary` does, with `tables` as DataFrames of numbers.

        Parameters
        ----------
        yname, xname, title, alpha, se
            As in `summary`.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
        """
        shown, names = self._to_print(se, alpha, xname)
        return Summary2(*report.parts(shown, yname, names, title, alpha))
