"""`compare_outcomes`: several outcomes on one design, and how their effects go together.

An *effect* is a categorical term such as firm, and "firm[hours]" is that effect in the fit of the
outcome hours. A *moment* is a variance, covariance or correlation of two such effects. A row's
errors in two outcomes are correlated, so the plug-in (PI) moments are biased across outcomes as
well as within them. HO corrects that bias for errors of one covariance, and KSS by leaving out.
This extends the paper's estimator from β'Aβ to β₁'Aβ₂, for the coefficients of two outcomes.

`Outcomes` computes the moments. This module fits the outcomes alike, and lays the moments out.

An `estimation` is one outcome's finished fit, and its `main_component` the name of the variance of
most interest, usually "var(firm)". The *controls* are the terms that are not effects; under
controls="partial" they are *partialled*: fitted first, taken off y, and treated as known. A
*component set* finds one fit's moments by name. A `Problem` is an outcome's rows after *pruning*,
which drops those that cannot be left out. A `spec` is a formula's terms with their values.

`analysis_of` gives the computations behind a result. `running` sets the progress bars, the executor
and the `spill`, where long columns wait on disk. A `scope` has the caller's variables that the
formula names. A `presentation` says whether the data was a path or a lazy frame, and which rows had
no frequency weight. An estimate's `reasons` are its notes for the user.
"""

import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from kssreg._api.component import VarianceComponent
from kssreg._api.inputs import Inputs, read_inputs
from kssreg._api.model import KSSModel, choose_method, model_of
from kssreg._api.results import KSSResults, analysis_of
from kssreg._api.tables import ComponentTable, caveats, table_of
from kssreg._base.caching import cached
from kssreg._base.caller import warn
from kssreg._base.checks import require_choice, suggest
from kssreg._base.options import Estimator
from kssreg._base.running import running
from kssreg._components.estimator import ESTIMATORS
from kssreg._design.fit_options import FitOptions
from kssreg._design.problem import Problem, pose
from kssreg._formula.formula import for_each_outcome
from kssreg._formula.syntax import parse
from kssreg._inference.coefficients.effects import find_effect
from kssreg._inference.components.derived import has_inference
from kssreg._inference.components.estimate import ComponentEstimate
from kssreg._report import figures
from kssreg._report.summary import is_ratio
from kssreg._report.tables import ShownAsSummary, Summary
from kssreg._sample.model_data import ModelOptions, complete_rows
from kssreg._tables.outcomes import Outcomes
from kssreg.errors import KSSError

# The names of an effect and of an outcome, such as ("firm", "hours").
_EffectOnOutcome = tuple[str, str]
_INPUT_OPTIONS = ("subset", "freq_weights", "eval_env", "spill")  # of `read_inputs`
_KNOWN_CONTROLS = (
    "Across outcomes, standard errors take the partialled controls as known, and may be far too "
    "small. Use controls='joint'."
)


class OutcomeComparison(ShownAsSummary):
    """The effects of several outcomes, from `compare_outcomes` or from results that were saved.

    Parameters
    ----------
    results : dict of KSSResults
        The fits, by outcome. They must have the same rows, right-hand side and options.

    Attributes
    ----------
    results : dict of KSSResults
        Each outcome's own fit.
    """

    def __init__(self, results: Mapping[str, KSSResults]) -> None:
        fits = list(results.values()) if isinstance(results, Mapping) else []
        if len(fits) < 2 or not all(isinstance(fit, KSSResults) for fit in fits):
            raise KSSError("OutcomeComparison takes a dict of two or more KSSResults, by outcome.")
        first, *others = (analysis_of(fit).estimation for fit in fits)
        for name, estimation in zip(list(results)[1:], others, strict=True):
            if not first.has_design_of(estimation):
                raise KSSError(
                    f"The fit of {name} has other rows, terms, weights or options than the first. "
                    "Use compare_outcomes, which fits them alike."
                )
        if not first.design.effects:
            raise KSSError("Outcomes are compared by their effects, and this model has none.")
        self.results = dict(results)
        self._progress = analysis_of(fits[0]).progress
        self._running = analysis_of(fits[0]).running

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the fits alone. The moments are computed again on request."""
        return type(self), (self.results,)

    @cached
    def _outcomes(self) -> Outcomes:
        """The estimator of the moments, which caches each one."""
        return Outcomes(
            {str(name): analysis_of(fit).component_set for name, fit in self.results.items()}
        )

    @property
    def _partialled_notes(self) -> list[str]:
        """A note if standard errors across outcomes leave out the noise of the controls."""
        estimation = analysis_of(next(iter(self.results.values()))).estimation
        return [] if estimation.predictors.partialled_controls is None else [_KNOWN_CONTROLS]

    def _matrix(
        self,
        moment_of: Callable[[_EffectOnOutcome, _EffectOnOutcome], ComponentEstimate],
        effect: str | None,
        other: str | None,
        estimator: Estimator,
    ) -> pd.DataFrame:
        """One estimator's moments of `effect` in each row's outcome and `other` in each column's.

        `effect` is by default the firm's, and `other` by default `effect`.
        """
        require_choice("estimator", estimator, ESTIMATORS)
        estimation = analysis_of(next(iter(self.results.values()))).estimation
        outcome_names = list(self._outcomes.component_sets)
        effect = effect or estimation.main_component.removeprefix("var(").removesuffix(")")
        row_effect, _ = find_effect(estimation.design, effect)
        column_effect, _ = find_effect(estimation.design, other or effect)
        for name in (row_effect, column_effect):
            # `find_effect` also finds slopes on an effect, such as school:ses, which are not
            # compared.
            if name not in self._outcomes.effects:
                raise KSSError(f"{name} are slopes. {suggest('', self._outcomes.effects)}")
        with self._running():
            entries = [
                moment_of((row_effect, row_outcome), (column_effect, column_outcome))
                for row_outcome in outcome_names
                for column_outcome in outcome_names
            ]
        values = [entry.values[ESTIMATORS.index(estimator)] for entry in entries]
        matrix = np.reshape(values, (len(outcome_names), -1))
        table = pd.DataFrame(matrix, outcome_names, outcome_names)
        table.attrs["notes"] = caveats(entries)
        return table

    def covariance(
        self, effect: str | None = None, estimator: Estimator = "KSS", *, other: str | None = None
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
        self, effect: str | None = None, estimator: Estimator = "KSS", *, other: str | None = None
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
        with self._running():
            estimate = self._outcomes.named(name)
        estimate = replace(estimate, reasons=(*estimate.reasons, *self._partialled_notes))
        return VarianceComponent(estimate, self._progress)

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
        outcomes = self._outcomes
        effects = outcomes.effects
        outcome_names = list(outcomes.component_sets)
        # An effect with itself comes before two different effects.
        effect_pairs = sorted(
            itertools.product(effects, effects), key=lambda pair: pair[0] != pair[1]
        )
        across_outcomes = [
            ((first_effect, first_outcome), (second_effect, second_outcome))
            for first_outcome, second_outcome in itertools.combinations(outcome_names, 2)
            for first_effect, second_effect in effect_pairs
        ]
        with self._running():
            rows = [
                outcomes.covariance((effect, outcome), (effect, outcome))
                for effect, outcome in itertools.product(effects, outcome_names)
            ]
            rows += [outcomes.covariance(first, second) for first, second in across_outcomes]
            rows += [outcomes.correlation(first, second) for first, second in across_outcomes]
            weak_identification_notes = []
            for row in rows:
                # Of the rows that have a standard error, note those where a few directions carry
                # much of the noise, so that the estimate is not normal. Only the first note is
                # shown.
                if se and has_inference(row):
                    weak_identification_notes += row.identification_notes("auto")
            return table_of(
                {row.name: row for row in rows},
                title=f"Effects on {', '.join(outcome_names)}",
                notes=weak_identification_notes[:1] + (self._partialled_notes if se else []),
                alpha=alpha if se else None,
                progress=self._progress,
            )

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
        # `is_ratio` picks the correlations.
        return figures.components(table[is_ratio(table.index)], "correlation", ax)


def compare_outcomes(formula: str, data: Any, **options: Any) -> OutcomeComparison:
    """Fit several outcomes on the rows that all have, with one factorisation.

    Parameters
    ----------
    formula : str
        Such as "y + hours ~ x | worker + firm".
    data : DataFrame, path or lazy frame
        As in `KSSModel.from_formula`.
    **options
        The options of `KSSModel.from_formula` and of `KSSModel.fit`.

    Returns
    -------
    OutcomeComparison
    """
    fit_option_names = list(inspect.signature(KSSModel.fit).parameters)[1:]  # all but self
    model_option_names = [field.name for field in fields(ModelOptions)]
    if unknown := options.keys() - {*fit_option_names, *model_option_names, *_INPUT_OPTIONS}:
        name = next(iter(unknown))
        hint = suggest(name, [*model_option_names, *_INPUT_OPTIONS, *fit_option_names])
        raise KSSError(f"compare_outcomes has no option {name!r}. {hint}")

    def options_among(names: Iterable[str]) -> dict[str, Any]:
        return {name: options[name] for name in names if name in options}

    fit_settings = options_among(field.name for field in fields(FitOptions))
    fit_settings["method"] = choose_method(options.get("method", "auto"))
    fit_options = FitOptions(**fit_settings)
    progress = options.get("progress", "auto")
    with running(progress):
        model_options = ModelOptions(**options_among(model_option_names))
        inputs = read_inputs(formula, data, model_options, **options_among(_INPUT_OPTIONS))
    with running(progress, options.get("executor"), inputs.frame.spill):
        problems = _problem_of_each_outcome(formula, inputs, fit_options)
    return OutcomeComparison(
        {
            name: model_of(text, problem, inputs.presentation).fit(
                **options_among(fit_option_names)
            )
            for name, (text, problem) in problems.items()
        }
    )


def _problem_of_each_outcome(
    formula: str, inputs: Inputs, fit_options: FitOptions
) -> dict[str, tuple[str, Problem]]:
    """For each outcome, its own formula and its pruned rows. All share one factorisation."""
    frame, scope, model_options = inputs.frame, inputs.scope, inputs.options
    parsed = parse(formula, frame.names, 2)  # 2 asks for two or more outcomes
    specs = for_each_outcome(parsed, frame, scope)  # they differ in their outcome alone
    outcomes = [spec.outcome for spec in specs]

    # Each outcome's results get a formula of their own.
    right_side = formula.partition("~")[2]
    formulas = {}
    for name in parsed.outcomes:
        # `parsed.names` has the plain columns, as opposed to expressions such as np.log(y).
        needs_quotes = name in parsed.names and not name.isidentifier()
        formulas[name] = f"`{name}` ~{right_side}" if needs_quotes else f"{name} ~{right_side}"

    # A row that lacks one outcome is made to lack them all, so that all have the same sample.
    lacks_an_outcome = np.zeros(len(frame), bool)
    for outcome in outcomes:
        outcome_only = replace(specs[0], outcome=outcome, variables={})
        # The two Nones are for weights and clusters. `complete` masks the rows with no missing
        # value.
        lacks_an_outcome |= ~complete_rows(
            outcome_only, frame, None, None, model_options.missing
        ).complete
    first_outcome, *other_outcomes = (
        replace(outcome, values=np.where(lacks_an_outcome[:, None], np.nan, outcome.values))
        for outcome in outcomes
    )

    # The first outcome's rows are pruned and factored, and the others share that work.
    first_problem = pose(replace(specs[0], outcome=first_outcome), frame, scope, model_options)
    warn(*first_problem.pruned.notes)
    others = [first_problem.with_outcome(outcome, fit_options) for outcome in other_outcomes]
    return {
        name: (text, problem)
        for (name, text), problem in zip(formulas.items(), [first_problem, *others], strict=True)
    }
