"""All that can be computed from a fit that still has its rows, each part on request."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array
from kssreg._base.caching import cached, memoized
from kssreg._base.options import Progress
from kssreg._base.running import running
from kssreg._components.estimation import Estimation, run_estimation
from kssreg._design.fit_options import FitOptions
from kssreg._design.parameters import Parameters
from kssreg._design.prediction import Forecaster
from kssreg._design.problem import Problem
from kssreg._inference.coefficients.effects import effect_table, estimated_effects
from kssreg._inference.coefficients.projection import ProjectionEstimate, RowGroups, project
from kssreg._inference.coefficients.terms import ByTerm, TermCoefficients
from kssreg._inference.components import user_form
from kssreg._inference.components.component_set import ComponentSet
from kssreg._inference.components.derived import joint_covariance
from kssreg._inference.components.estimate import ComponentEstimate
from kssreg._inference.covariance import Covariance
from kssreg._report.notes import fit_notes
from kssreg._report.record import FitStatistics, SummaryRecord, shown_coefficients, statistics_of
from kssreg._streaming.plan import columns_in
from kssreg._streaming.prediction import StreamedForecaster
from kssreg._tables.grouping import GroupedRows, cut

_WRITTEN_ROWS = 1_000_000


class Analysis(ABC):
    """A loaded result has no `fitted` estimation, and factors its design when first it must."""

    options: FitOptions
    progress: Progress
    fitted: Estimation | None

    @abstractmethod
    def _refit(self) -> Estimation: ...

    @cached
    def estimation(self) -> Estimation:
        return self.fitted or self._refit()

    @cached
    def component_set(self) -> ComponentSet:
        return ComponentSet.of(self.estimation)

    @abstractmethod
    def regrouped(self, by: Any, weights: Any) -> Iterator[ComponentSet]: ...

    def components(
        self, by: Any, weights: Any, shares: bool, se: bool, alpha: float
    ) -> pd.DataFrame:
        with running(self.progress):
            if by is None and weights is None:
                return self.component_set.frame(shares, se, alpha)
            parts = [own.frame(shares, se, alpha) for own in self.regrouped(by, weights)]
        table = pd.concat(parts)
        table.attrs = {
            "notes": list(dict.fromkeys(n for part in parts for n in part.attrs["notes"]))
        }
        return table

    def groups(self, by: Any, weights: Any) -> dict[Any, ComponentSet]:
        """A catalogue for each group, or for None if there are no groups."""
        tables = (
            [self.component_set] if by is None and weights is None else self.regrouped(by, weights)
        )
        return {
            None if own.labels is None else own.labels[own.group]: own
            for table in tables
            for own in table.each_group()
        }

    def cov_components(self, names: Any, by: Any, weights: Any) -> pd.DataFrame:
        with running(self.progress):
            found = {
                (label, own.resolve(name)): own.component(name)
                for label, own in self.groups(by, weights).items()
                for name in ([names] if isinstance(names, str) else names or own.table.statistics)
            }
            index = pd.MultiIndex.from_tuples(list(found))
            index = index.droplevel(0) if by is None else index
            return pd.DataFrame(joint_covariance(list(found.values())), index, index)

    @abstractmethod
    def pieces(self, columns: list[Any]) -> RowGroups:
        """The rows, as far as these columns tell them apart."""

    def cut(self, by: Any) -> GroupedRows:
        return cut(self.estimation, by, self.pieces)

    @abstractmethod
    def quadratic_form(self, given: Any) -> ComponentEstimate: ...

    @abstractmethod
    def effects(self, name: str, cov_type: str) -> tuple[pd.DataFrame, list[str]]: ...

    @abstractmethod
    def project(
        self, name: str, formula: str, scope: Mapping[str, Any], cov_type: str
    ) -> ProjectionEstimate: ...

    @abstractmethod
    def coefficients(self, cov_type: str) -> ByTerm: ...

    @abstractmethod
    def rows(self, formula: str | None, more: list[str]) -> Generator[pd.DataFrame, None, None]:
        """Those of `to_parquet`, some at a time."""

    @abstractmethod
    def labels(self) -> list[str]:
        """Those of `params`."""

    @abstractmethod
    def facts(self) -> FitStatistics: ...

    @abstractmethod
    def record(self, cov_type: str) -> SummaryRecord: ...

    @abstractmethod
    def forecaster(self) -> Forecaster | StreamedForecaster: ...


@dataclass(frozen=True, eq=False)
class InMemoryAnalysis(Analysis):
    """Of rows that are in memory."""

    problem: Problem
    options: FitOptions
    progress: Progress = False
    fitted: Estimation | None = None

    def _refit(self) -> Estimation:
        return run_estimation(self.problem.factored(self.options), self.options)

    @cached
    def parameters(self) -> Parameters:
        return Parameters(self.estimation.design)

    def regrouped(self, by: Any, weights: Any) -> Iterator[ComponentSet]:
        yield self.component_set.regrouped(by, weights)

    def pieces(self, columns: list[Any]) -> RowGroups:
        sample, ones = self.estimation.sample, np.ones(self.estimation.sample.n)
        weight = ones if sample.weights is None else sample.weights
        return RowGroups(
            sample.frame, np.arange(sample.n), ones, weight, ones, self.estimation.design.y
        )

    def quadratic_form(self, given: Any) -> ComponentEstimate:
        return user_form.quadratic_form(self.component_set, given, self.parameters)

    @memoized
    def covariance(self, cov_type: str) -> Covariance:
        with running(self.progress):
            return Covariance(self.estimation.joint, cov_type)

    def effects(self, name: str, cov_type: str) -> tuple[pd.DataFrame, list[str]]:
        return effect_table(self.estimation.design, self.covariance(cov_type), name)

    def project(
        self, name: str, formula: str, scope: Mapping[str, Any], cov_type: str
    ) -> ProjectionEstimate:
        return project(self.estimation, self.covariance(cov_type), name, formula, scope)

    @memoized
    def coefficients(self, cov_type: str) -> TermCoefficients:
        return TermCoefficients(self.estimation, self.covariance(cov_type), self.parameters)

    def rows(self, formula: str | None, more: list[str]) -> Generator[pd.DataFrame, None, None]:
        estimation = self.estimation
        design, frame = estimation.design, estimation.sample.frame
        used = columns_in(formula or "", [name for name in frame.names if isinstance(name, str)])
        computed: dict[str, Array] = {
            f"{name}_effect": estimated_effects(design, estimation.joint, predictor).to_numpy()[
                design.family_of(predictor).block.codes
            ]
            for name, predictor in design.effects.items()
        }
        computed["resid"] = design.regressors.unweigh(estimation.residual)
        computed["leverage"] = estimation.main.hat.leverage
        for lo in range(0, len(frame), _WRITTEN_ROWS):
            rows = np.arange(lo, min(lo + _WRITTEN_ROWS, len(frame)))
            part = frame.take(rows)
            keys = pd.DataFrame(
                {name: part.column(name) for name in dict.fromkeys([*used, *more])},
                pd.RangeIndex(len(rows)),
            )
            yield keys.assign(**{name: values[rows] for name, values in computed.items()})

    def labels(self) -> list[str]:
        return self.parameters.all_labels()

    @memoized
    def facts(self) -> FitStatistics:
        return statistics_of(self.estimation)

    @memoized
    def record(self, cov_type: str) -> SummaryRecord:
        attrition, estimation = self.problem.attrition, self.estimation
        with running(self.progress):
            shown, own_notes = shown_coefficients(
                self.coefficients(cov_type), estimation.design.roles
            )
            notes = fit_notes(estimation, attrition.losses, cov_type) + own_notes
        return SummaryRecord(
            self.facts(), attrition.steps, shown, self.component_set.frame(), notes
        )

    @memoized
    def forecaster(self) -> Forecaster:
        estimation = self.estimation
        columns = [estimation.joint.design_coefficients, estimation.system.null]
        return Forecaster.of(estimation.design, np.column_stack(columns))


def analyse(
    problem: Problem, options: FitOptions, executor: Any = None, progress: Progress = "auto"
) -> InMemoryAnalysis:
    with running(progress, executor):
        estimation = run_estimation(problem.factored(options), options)
    return InMemoryAnalysis(problem, estimation.options, progress, estimation)
