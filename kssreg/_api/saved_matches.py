"""The analysis of a fit that release 0.2 saved from a file or a lazy frame.

Such a file holds *matches*, one record for the rows of each worker at each firm, and the fit took
its controls as known. `kssreg._storage.matches` gives the saved figures from those. Anything else
is computed as for any fit, on the rows, which are read from the saved path on first use.

The *effects* are the worker and firm terms, and the *controls* the others. `Analysis`, the base
class, computes from the rows; `_on_matches` is a refit with one row for each match and the effects
alone. In either, `main` is the fit behind the variance *components*, such as var(firm). The
`record` has the numbers of the saved summary, and its `facts` the counts and sums of squares.

`_matches` is the file's entry "collapsed", with

- "matches": each match's "length" in rows, and its "weight";
- "options": the model's options;
- "open": the effects that the controls overlap, so that the data do not identify them;
- "slopes" and "recipe": the controls' coefficients, and their terms and levels;
- "partialled": what was kept of taking the controls off y. Its "control_squares" is the sum of
  squares of the fitted controls within matches.

"KSS" is the leave-out covariance. A *meat* is the middle of a sandwich covariance. `by` and
`weights` ask for components within groups or under other weights, and so need the rows. The
methods that have no docstring give what those of `Analysis` do: `project` regresses an effect on
observables, `effects` tabulates one by level, and `forecaster` predicts y for new rows.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kssreg._api.analysis import Analysis
from kssreg._api.inputs import read_inputs
from kssreg._base.caching import cached, memoized
from kssreg._base.options import CovType
from kssreg._components.estimation import Estimation
from kssreg._design.fit_options import FitOptions
from kssreg._design.prediction import Forecaster
from kssreg._design.presentation import Presentation
from kssreg._design.problem import Problem, pose
from kssreg._formula.formula import from_formula
from kssreg._formula.scope import Scope
from kssreg._inference.coefficients.effects import effect_table, find_effect, unidentified_note
from kssreg._inference.coefficients.projection import ProjectionEstimate, project
from kssreg._inference.coefficients.terms import ByTerm, TermCoefficients
from kssreg._inference.components.component_set import ComponentSet
from kssreg._inference.covariance import Covariance
from kssreg._report.record import FitStatistics, SummaryRecord
from kssreg._sample.model_data import ModelOptions
from kssreg._storage.matches import components, controls
from kssreg._storage.saved import State
from kssreg.errors import KSSError

_SAME_OUTCOME = 1e-9  # the relative rounding in the sum of squares of y, if y is unchanged
_SAME_RESIDUALS = 1e-5  # looser, as that release fitted a large sample's splines on its quantiles
_KNOWN_CONTROLS = (
    "This fit was saved with its controls partialled out, and these standard errors take them as "
    "known. Fit the model again to count their noise."
)


class SavedMatches(Analysis):
    """The computations behind such results.

    Attributes
    ----------
    state : dict
        From the file: "collapsed", the matches; "path", where the rows are, or None; and "middles",
        the meats of the controls' sandwich covariance, by `cov_type`.
    """

    def __init__(
        self, state: State, formula: str, scope: Scope, options: FitOptions, record: SummaryRecord
    ) -> None:
        self.state = state
        self.options = options
        self.presentation = Presentation(from_source=True)
        self.progress = False
        self._ready_estimation = self._saved_table = None
        self._matches = state["collapsed"]
        self._formula, self._scope, self._record = formula, scope, record

    # On the rows

    @property
    def spill(self) -> None:
        return None

    @property
    def input_paths(self) -> list[str]:
        return [] if self.state["path"] is None else [self.state["path"]]

    @cached
    def problem(self) -> Problem:
        """The pruned rows, checked to be those of the saved fit. This evaluates the formula."""
        if self.state["path"] is None:
            raise KSSError(
                "This needs the rows, and a result that release 0.2 saved can read them again only "
                "from a path. Fit the model again."
            )
        effects = list(components.effect_variables(self._matches))
        options = ModelOptions(effects=effects, **self._matches["options"])
        frame = read_inputs(self._formula, self.state["path"], options, eval_env=self._scope).frame
        problem = pose(from_formula(self._formula, frame, self._scope), frame, self._scope, options)
        system, design = (factored := problem.factored(self.options)).system, factored.design
        y, facts = system.regressors.weigh(design.y), self._record.facts
        if not (
            system.n == facts.nobs
            and np.isclose(y @ y, facts.uncentered_tss, _SAME_OUTCOME, 0)
            and np.isclose(np.square(system.residual(y)).sum(), facts.ssr, _SAME_RESIDUALS)
        ):
            raise KSSError("The data has changed since the fit. Fit the model again.")
        return problem

    def project(
        self, name: str, formula: str, scope: Mapping[str, Any], cov_type: CovType
    ) -> ProjectionEstimate:
        estimation = self.estimation
        if estimation.predictors.partialled_controls is None or self._matches["open"]:
            return super().project(name, formula, scope, cov_type)
        # The effects' columns come first both in `main` and in the fit with the controls, so their
        # coefficients have the same positions in each.
        estimate = project(estimation, Covariance(estimation.main, cov_type), name, formula, scope)
        return replace(estimate, notes=(*estimate.notes, _KNOWN_CONTROLS))

    # On the matches

    @cached
    def _on_matches(self) -> Estimation:
        return components.refit(self._matches, self.options, self._record)

    @cached
    def _saved_components(self) -> ComponentSet:
        matches, estimation = self._matches, self._on_matches
        return components.SavedComponents(
            estimation,
            estimation.decomposition,
            # The work that the components' standard errors share.
            ComponentSet.of(estimation).shared_inference,
            saved=self._record.components,
            within_variance=matches["partialled"]["control_squares"]
            / matches["matches"]["weight"].sum(),
            unidentified=frozenset(matches["open"]),
        )

    def components(self, by: Any = None, weights: Any = None) -> ComponentSet:
        if by is None and weights is None:
            return self._saved_components
        return super().components(by, weights)

    def effects(self, name: str, cov_type: CovType) -> tuple[pd.DataFrame, list[str]]:
        if cov_type not in ("KSS", "nonrobust"):  # the others need each row's residual
            return super().effects(name, cov_type)
        design = self._on_matches.design
        table, notes = effect_table(design, Covariance(self._on_matches.main, cov_type), name)
        name, predictor = find_effect(design, name)
        codes = design.family_of(predictor).block.codes  # each match's level of the effect
        table["nobs"] = np.bincount(codes, self._matches["matches"]["length"]).astype(np.int64)
        if name in self._matches["open"]:
            table, notes = table.assign(effect=np.nan, se=np.nan), [unidentified_note(name)]
        elif len(self._matches["slopes"]["values"]):
            notes.append(_KNOWN_CONTROLS)
        return table.sort_index(), notes

    @memoized
    def coefficients(self, cov_type: CovType) -> ByTerm:
        def on_rows() -> ByTerm:
            return TermCoefficients(self.estimation, self.covariance(cov_type), self.parameters)

        # The classical covariance needs no meat, so an empty one stands in.
        meats = {"nonrobust": np.empty((0, 0)), **self.state["middles"]}
        if cov_type not in meats:
            return on_rows()
        return controls.SavedControls(
            self._matches, meats[cov_type], cov_type, self._record.facts, on_rows
        )

    @memoized
    def forecaster(self) -> Forecaster:
        design, fit = self._on_matches.design, self._on_matches.main
        # Each effect's coefficients by level. An effect has one slot: the pair (number of its
        # term's block, number of its intercept within that block), which locates their columns.
        effects = {
            variable.name: pd.Series(
                fit.design_coefficients[
                    design.regressors.columns(*design.effects[variable.name].slots[0])
                ],
                variable.levels,
            )
            for variable in components.effect_variables(self._matches).values()
        }
        slopes = self._matches["slopes"]["values"]
        return controls.forecaster(self._matches["recipe"], slopes, effects)

    def statistics(self) -> FitStatistics:
        return self._record.facts

    def record(self, cov_type: CovType) -> SummaryRecord:
        errors, _ = self.coefficients(cov_type).bse
        table = self._record.coefficients
        return replace(self._record, coefficients=table.assign(**{"std err": errors[table.index]}))
