"""All that can be computed from a fit that read its rows a block at a time."""

from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from kssreg._api.analysis import Analysis
from kssreg._base.arrays import Array
from kssreg._base.caching import cached, memoized
from kssreg._base.checks import needs_rows
from kssreg._base.options import Progress
from kssreg._base.running import running
from kssreg._components.estimation import Estimation
from kssreg._data.sources.source import Source
from kssreg._design.fit_options import FitOptions
from kssreg._inference.coefficients.effects import effect_table, find_effect, unidentified_note
from kssreg._inference.coefficients.projection import ProjectionEstimate, RowGroups, project
from kssreg._inference.components.component_set import ComponentSet
from kssreg._inference.components.estimate import ComponentEstimate
from kssreg._inference.covariance import Covariance
from kssreg._report.notes import streamed_notes
from kssreg._report.record import FitStatistics, SummaryRecord, shown_coefficients, streamed_facts
from kssreg._streaming.coefficients import SlopeCoefficients
from kssreg._streaming.collapsed import Collapsed, estimate, factor
from kssreg._streaming.prediction import StreamedForecaster
from kssreg._streaming.revisiting import Revisits
from kssreg.errors import KSSError


@dataclass(frozen=True, eq=False)
class StreamedAnalysis(Analysis):
    """`meats` are those of `SlopeCoefficients` that were saved, by their `cov_type`."""

    collapsed: Collapsed
    source: Source | None
    spill: str | None
    options: FitOptions
    progress: Progress = False
    fitted: Estimation | None = None
    meats: dict[str, Array] = field(default_factory=dict)

    def _refit(self) -> Estimation:
        collapsed = self.collapsed
        return estimate(
            collapsed, factor(collapsed.matches, collapsed.plan, self.options.method), self.options
        )

    @cached
    def _revisits(self) -> Revisits:
        return Revisits(self.source, self.spill, self.collapsed, self.estimation)

    def regrouped(self, by: Any, weights: Any) -> Iterator[ComponentSet]:
        return self._revisits.regrouped(self.component_set, by, weights)

    def pieces(self, columns: list[Any]) -> RowGroups:
        if columns:
            return self._revisits.pieces(columns)
        estimation, length = self.estimation, self.collapsed.matches.length
        weight = self.collapsed.matches.weight
        # A match's rows have one weight if none was given; otherwise that is not known here.
        even = 1 / length if self.collapsed.plan.options.weights is None else np.ones(len(length))
        rows = np.arange(len(length))
        return RowGroups(estimation.sample.frame, rows, length, weight, even, estimation.design.y)

    def quadratic_form(self, given: Any) -> ComponentEstimate:
        raise needs_rows("quadratic_form")

    def _covariance(self, cov_type: str) -> Covariance:
        if cov_type not in ("KSS", "nonrobust"):
            raise needs_rows(f"The {cov_type} covariance of effects")
        return Covariance(self.estimation.main, cov_type)

    def _is_open(self, name: str) -> bool:
        return find_effect(self.estimation.design, name)[0] in self.collapsed.slopes.unidentified

    def effects(self, name: str, cov_type: str) -> tuple[pd.DataFrame, list[str]]:
        length = self.collapsed.matches.length
        table, notes = effect_table(
            self.estimation.design, self._covariance(cov_type), name, length
        )
        if self._is_open(name):
            table, notes = table.assign(effect=np.nan, se=np.nan), [unidentified_note(name)]
        return table.sort_index(), notes

    def project(
        self, name: str, formula: str, scope: Mapping[str, Any], cov_type: str
    ) -> ProjectionEstimate:
        covariance = self._covariance(cov_type)
        if self._is_open(name):
            raise KSSError(
                f"The data do not identify the effects of {name}, so there is no projection."
            )
        return project(
            self.estimation, covariance, name, formula, scope, self._revisits.observables(formula)
        )

    @memoized
    def meat(self, cov_type: str) -> Array:
        if (
            cov_type in self.meats
            or cov_type == "nonrobust"
            or not self.collapsed.slopes.transform.size
        ):
            return self.meats.get(cov_type, np.empty((0, 0)))
        facts = self.facts()
        with running(self.progress):
            return self._revisits.meat(cov_type) * (
                facts.nobs / facts.df_resid if cov_type == "HC1" else 1
            )

    @memoized
    def coefficients(self, cov_type: str) -> SlopeCoefficients:
        facts = self.facts()
        scale = np.nan if self.estimation.main.is_exact else facts.ssr / facts.df_resid
        meat = partial(self.meat, cov_type)
        return SlopeCoefficients(self.collapsed, cov_type, facts.df_resid, scale, meat)

    def rows(self, formula: str | None, more: list[str]) -> Generator[pd.DataFrame, None, None]:
        return self._revisits.rows(more)

    def labels(self) -> list[str]:
        return self.collapsed.plan.recipe.labels

    @memoized
    def facts(self) -> FitStatistics:
        return streamed_facts(self.estimation, self.collapsed)

    @memoized
    def record(self, cov_type: str) -> SummaryRecord:
        estimation, steps = self.estimation, self.collapsed.attrition.steps
        shown, own_notes = shown_coefficients(self.coefficients(cov_type), estimation.design.roles)
        notes = streamed_notes(estimation, self.collapsed, cov_type) + own_notes
        return SummaryRecord(self.facts(), steps, shown, self.component_set.frame(), notes)

    @memoized
    def forecaster(self) -> StreamedForecaster:
        collapsed, design, effects = self.collapsed, self.estimation.design, {}
        values = self.estimation.main.design_coefficients
        for own in (collapsed.matches.worker, collapsed.matches.firm):
            columns = design.regressors.columns(*design.effects[own.name].slots[0])
            effects[own.name] = pd.Series(values[columns], own.levels)
        effects[collapsed.plan.firm] += collapsed.level
        return StreamedForecaster(collapsed.plan.recipe, collapsed.slopes.values, effects)
