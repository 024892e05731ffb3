"""Several outcomes on one design, and how their effects go together."""

import inspect
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from kssreg._api.component import VarianceComponent
from kssreg._api.model import KSSModel, model_of
from kssreg._api.results import KSSResults, analysis_of
from kssreg._api.tables import ComponentTable, caveats, table_of
from kssreg._base.caching import cached
from kssreg._base.caller import warn
from kssreg._base.checks import require_choice, suggest
from kssreg._base.running import running
from kssreg._components.estimator import ESTIMATORS
from kssreg._data.frame import Frame
from kssreg._data.sources.opening import as_source
from kssreg._design.fit_options import FitOptions
from kssreg._design.problem import pose
from kssreg._formula.formula import for_each_outcome
from kssreg._formula.scope import caller_scope
from kssreg._formula.syntax import parse
from kssreg._inference.coefficients.effects import find_effect
from kssreg._inference.components.derived import has_inference
from kssreg._report import figures
from kssreg._report.summary import is_ratio
from kssreg._report.tables import ShownAsSummary, Summary
from kssreg._sample.model_data import ModelOptions, complete_rows
from kssreg._streaming.plan import columns_used
from kssreg._streaming.streamed import read_whole
from kssreg._tables.outcomes import Outcomes
from kssreg.errors import KSSError


class OutcomeComparison(ShownAsSummary):
    """The effects of several outcomes, from `compare_outcomes` or from results that were saved.

    Parameters
    ----------
    results : dict of KSSResults
        By outcome. They must have the same rows, right-hand side and options.

    Attributes
    ----------
    results : dict of KSSResults
    """

    def __init__(self, results: Mapping[str, KSSResults]) -> None:
        fits = list(results.values()) if isinstance(results, Mapping) else []
        if len(fits) < 2 or not all(isinstance(fit, KSSResults) for fit in fits):
            raise KSSError("OutcomeComparison takes a dict of two or more KSSResults, by outcome.")
        first, *others = (analysis_of(fit).estimation for fit in fits)
        first.require_rows("OutcomeComparison")
        for name, own in zip(list(results)[1:], others, strict=True):
            if not first.has_design_of(own):
                raise KSSError(
                    f"The fit of {name} has other rows, terms, weights or options than the first. "
                    "Use compare_outcomes, which fits them alike."
                )
        if not first.design.effects:
            raise KSSError("Outcomes are compared by their effects, and this model has none.")
        self.results, self._progress = dict(results), analysis_of(fits[0]).progress

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.results,)

    @cached
    def _outcomes(self) -> Outcomes:
        return Outcomes(
            {str(name): analysis_of(fit).component_set for name, fit in self.results.items()}
        )

    def _matrix(
        self, find: Any, effect: str | None, other: str | None, estimator: str
    ) -> pd.DataFrame:
        require_choice("estimator", estimator, ESTIMATORS)
        estimation, names = (
            analysis_of(next(iter(self.results.values()))).estimation,
            list(self._outcomes.component_sets),
        )
        effect = effect or estimation.main_component[4:-1]
        a, b = (find_effect(estimation.design, own)[0] for own in (effect, other or effect))
        for own in (a, b):
            if own not in self._outcomes.effects:
                raise KSSError(f"{own} are slopes. {suggest('', self._outcomes.effects)}")
        with running(self._progress):
            entries = [find((a, one), (b, second)) for one in names for second in names]
        values = [entry.values[ESTIMATORS.index(estimator)] for entry in entries]
        table = pd.DataFrame(np.reshape(values, (len(names), -1)), names, names)
        table.attrs["notes"] = caveats(entries)
        return table

    def covariance(
        self, effect: str | None = None, estimator: str = "KSS", *, other: str | None = None
    ) -> pd.DataFrame:
        """Tabulate the covariances of an effect, outcome by outcome.

        Parameters
        ----------
        effect : str, optional
            By default the firm's.
        estimator : {"KSS", "HO", "PI"}
        other : str, optional
            Another effect, for the columns.

        Returns
        -------
        DataFrame
        """
        return self._matrix(self._outcomes.covariance, effect, other, estimator)

    def correlation(
        self, effect: str | None = None, estimator: str = "KSS", *, other: str | None = None
    ) -> pd.DataFrame:
        """Tabulate the correlations of an effect, outcome by outcome.

        Parameters
        ----------
        effect, estimator, other
            As in `covariance`.

        Returns
        -------
        DataFrame
        """
        return self._matrix(self._outcomes.correlation, effect, other, estimator)

    def component(self, name: str) -> VarianceComponent:
        """Get one moment, for its standard error and interval.

        Parameters
        ----------
        name : str
            Such as "cov(worker[y], firm[hours])" or "corr(firm[y], firm[hours])".

        Returns
        -------
        VarianceComponent
        """
        with running(self._progress):
            return VarianceComponent(self._outcomes.named(name), self._progress)

    def table(self, se: bool = False, alpha: float = 0.05) -> ComponentTable:
        """List the effects' variances, and their covariances and correlations across outcomes.

        Parameters
        ----------
        se, alpha
            As in `KSSResults.variance_components`.

        Returns
        -------
        ComponentTable
        """
        found = self._outcomes
        effects, names = found.effects, list(found.component_sets)
        couples = sorted(itertools.product(effects, effects), key=lambda pair: pair[0] != pair[1])
        pairs = [((a, x), (b, y)) for x, y in itertools.combinations(names, 2) for a, b in couples]
        with running(self._progress):
            rows = [found.covariance(own, own) for own in itertools.product(effects, names)]
            rows += [
                find(*pair) for find in (found.covariance, found.correlation) for pair in pairs
            ]
            notes = [
                n
                for row in rows
                if se and has_inference(row)
                for n in row.identification_notes("auto")
            ]
            title = f"Effects on {', '.join(names)}"
            named = {row.name: row for row in rows}
            return table_of(named, title, np.nan, notes[:1], alpha if se else None, self._progress)

    def summary(self, se: bool = False, alpha: float = 0.05) -> Summary:
        """Format `table` for print.

        Parameters
        ----------
        se, alpha
            As in `KSSResults.variance_components`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return self.table(se, alpha).summary()

    def plot(self, ax: Any = None, se: bool = False) -> Any:
        """Draw the PI, HO and KSS correlations across outcomes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        se : bool
            Add 95% intervals.

        Returns
        -------
        matplotlib.figure.Figure
        """
        table = self.table(se)
        return figures.components(table[is_ratio(table.index)], "correlation", ax)


def compare_outcomes(formula: str, data: Any, **options: Any) -> OutcomeComparison:
    """Fit several outcomes on the rows that all have, with one factorisation.

    Parameters
    ----------
    formula : str
        Such as "y + hours ~ x | worker + firm".
    data : DataFrame, path or lazy frame
        Its columns in use are read into memory.
    **options
        Those of `KSSModel.from_formula` and of `KSSModel.fit`.

    Returns
    -------
    OutcomeComparison
    """
    of_fit = list(inspect.signature(KSSModel.fit).parameters)[1:]
    of_model = [field.name for field in fields(ModelOptions)]
    for name in options.keys() - {*of_fit, *of_model, "subset", "eval_env"}:
        raise KSSError(
            f"compare_outcomes has no option {name!r}. {suggest(name, of_model + of_fit)}"
        )

    def among(names: Iterable[str]) -> dict[str, Any]:
        return {name: options[name] for name in names if name in options}

    given = ModelOptions(**among(of_model))
    if (source := as_source(data)) is not None:
        columns = columns_used(formula, source.names, given)
        frame = read_whole(source, columns, "it has several outcomes")
    else:
        frame = Frame.of(data)
    frame = frame if options.get("subset") is None else frame.subset(options["subset"])
    scope = caller_scope(formula, options.get("eval_env", 0), frame)
    parsed = parse(formula, frame.names, 2)
    specs = for_each_outcome(parsed, frame, scope)
    spec, outcomes = specs[0], [own.outcome for own in specs]
    right = formula.partition("~")[2]
    each = {
        name: f"`{name}` ~{right}"
        if name in parsed.names and not name.isidentifier()
        else f"{name} ~{right}"
        for name in parsed.outcomes
    }
    lost = np.zeros(len(frame), bool)
    for own in outcomes:
        alone = replace(spec, outcome=own, variables={})
        lost |= ~complete_rows(alone, frame, None, None, given.missing).complete
    first, *others = (
        replace(own, values=np.where(lost[:, None], np.nan, own.values)) for own in outcomes
    )
    problem = pose(replace(spec, outcome=first), frame, scope, given)
    warn(*problem.pruned.notes)
    chosen = FitOptions(**among(field.name for field in fields(FitOptions)))
    with running(options.get("progress", "auto"), options.get("executor")):
        problems = [problem, *(problem.with_outcome(own, chosen) for own in others)]
    return OutcomeComparison(
        {
            name: model_of(text, own).fit(**among(of_fit))
            for (name, text), own in zip(each.items(), problems, strict=True)
        }
    )
