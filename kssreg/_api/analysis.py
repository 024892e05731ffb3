"""What `KSSResults` can compute from a fit that still has its data, each part on request.

`Analysis` is the interface, and `InMemoryAnalysis` implements it for rows that are in memory.
(`StreamedAnalysis` does so for data that was read a block at a time.) Both only wire the lower
layers together and cache what they return.

- A *problem* is a model's data after pruning, before any fit.
- An *estimation* is the least-squares fit with its variance decomposition.
- A *component* is one row of that decomposition, such as var(firm), and a *component set* finds
  the components of one decomposition by name. Each has a plug-in (PI), a homoscedastic (HO) and a
  leave-out (KSS) estimate.
- An *effect* is a categorical term that has rows in the decomposition, such as firm.
- `by` and `weights` are the caller's column names or arrays: the groups within which the
  components are taken, and weights of the components that replace the model's.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array
from kssreg._base.caching import cached, memoized
from kssreg._base.options import CovType, Progress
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

# Rows are exported in frames of this length, so that the data is never copied whole.
_EXPORT_CHUNK_ROWS = 1_000_000


class Analysis(ABC):
    """The computations behind `KSSResults`, wherever the rows are kept.

    Attributes
    ----------
    options : FitOptions
        The options of the fit, with the method and the number of draws that ran.
    progress : bool or "auto"
        Whether later computations show progress bars.
    ready_estimation : Estimation or None
        The estimation that `fit` made. Results that were loaded from a file have None, and refit
        when `estimation` is first needed.
    """

    options: FitOptions
    progress: Progress
    ready_estimation: Estimation | None

    @abstractmethod
    def _refit(self) -> Estimation:
        """Factor the design and fit it again, under the saved options."""

    @cached
    def estimation(self) -> Estimation:
        """The fit with its decomposition."""
        return self.ready_estimation or self._refit()

    @cached
    def component_set(self) -> ComponentSet:
        """The components over the whole sample, under the model's weights."""
        return ComponentSet.of(self.estimation)

    @abstractmethod
    def regrouped(self, by: Any, weights: Any) -> Iterator[ComponentSet]:
        """Component sets that together cover the groups of `by`. One may hold several groups."""

    def component_table(
        self, by: Any, weights: Any, shares: bool, se: bool, alpha: float
    ) -> pd.DataFrame:
        """The table of `KSSResults.variance_components`, with its notes in `attrs`."""
        with running(self.progress):
            if by is None and weights is None:
                return self.component_set.frame(shares, se, alpha)
            parts = [
                component_set.frame(shares, se, alpha)
                for component_set in self.regrouped(by, weights)
            ]
        table = pd.concat(parts)
        notes = [note for part in parts for note in part.attrs["notes"]]
        table.attrs = {"notes": list(dict.fromkeys(notes))}
        return table

    def groups(self, by: Any, weights: Any) -> dict[Any, ComponentSet]:
        """A component set for each group, by its label. Without `by`, the one label is None."""
        component_sets = (
            [self.component_set] if by is None and weights is None else self.regrouped(by, weights)
        )
        by_label = {}
        for component_set in component_sets:
            for group_set in component_set.each_group():
                label = None if group_set.labels is None else group_set.labels[group_set.group]
                by_label[label] = group_set
        return by_label

    def cov_components(
        self, names: str | Sequence[str] | None, by: Any, weights: Any
    ) -> pd.DataFrame:
        """The joint covariance of the named KSS estimates, or of all; by (group, name) if `by`."""
        requested = [names] if isinstance(names, str) else names
        with running(self.progress):
            estimates = {
                (label, component_set.resolve(name)): component_set.component(name)
                for label, component_set in self.groups(by, weights).items()
                for name in requested or component_set.decomposition.statistics
            }
            index = pd.MultiIndex.from_tuples(list(estimates))
            if by is None:
                index = index.droplevel(0)
            return pd.DataFrame(joint_covariance(list(estimates.values())), index, index)

    @abstractmethod
    def row_groups(self, columns: list[Any]) -> RowGroups:
        """The data's rows, merged where they share a row of the fit and their values of `columns`.

        Rows merge only in a streamed fit, whose own rows are worker-firm matches.
        """

    def grouped_rows(self, by: Any) -> GroupedRows:
        """The rows with their group under `by`: a column, an effect's name, or a list of them."""
        return cut(self.estimation, by, self.row_groups)

    @abstractmethod
    def quadratic_form(self, matrix: Any) -> ComponentEstimate:
        """The estimate of params' A params, for the caller's `matrix` A."""

    @abstractmethod
    def effects(self, name: str, cov_type: CovType) -> tuple[pd.DataFrame, list[str]]:
        """The table of one effect's estimates by level, and the notes to warn of."""

    @abstractmethod
    def project(
        self, name: str, formula: str, scope: Mapping[str, Any], cov_type: CovType
    ) -> ProjectionEstimate:
        """The regression of an effect on `formula`. `scope` has the caller's names in it."""

    @abstractmethod
    def coefficients(self, cov_type: CovType) -> ByTerm:
        """`params`, with their standard errors and tests under `cov_type`."""

    @abstractmethod
    def rows(
        self, formula: str | None, extra_columns: list[str]
    ) -> Generator[pd.DataFrame, None, None]:
        """Frames of rows for export, with the columns that `KSSResults.to_parquet` writes."""

    @abstractmethod
    def param_labels(self) -> list[str]:
        """The labels of `params`."""

    @abstractmethod
    def statistics(self) -> FitStatistics:
        """The counts and sums of squares behind `nobs`, `ssr`, `rsquared` and their kin."""

    @abstractmethod
    def record(self, cov_type: CovType) -> SummaryRecord:
        """The plain numbers that `summary` prints and that a saved file keeps."""

    @abstractmethod
    def forecaster(self) -> Forecaster | StreamedForecaster:
        """The part of the fit that predicts y for new rows. It holds no row of the data."""


@dataclass(frozen=True, eq=False)
class InMemoryAnalysis(Analysis):
    """The analysis of a fit whose rows are all in memory.

    Attributes
    ----------
    problem : Problem
        The pruned data, which the model shares.
    options, progress, ready_estimation
        As in `Analysis`.
    """

    problem: Problem
    options: FitOptions
    progress: Progress = False
    ready_estimation: Estimation | None = None

    def _refit(self) -> Estimation:
        return run_estimation(self.problem.factored(self.options), self.options)

    @cached
    def parameters(self) -> Parameters:
        """The map from the design's coefficients to `params`, which has statsmodels' coding."""
        return Parameters(self.estimation.design)

    def regrouped(self, by: Any, weights: Any) -> Iterator[ComponentSet]:
        yield self.component_set.regrouped(by, weights)

    def row_groups(self, columns: list[Any]) -> RowGroups:
        sample = self.estimation.sample
        # Each row is a group of its own, so its count and the concentration of its weight are 1.
        count = concentration = np.ones(sample.n)
        weight = count if sample.weights is None else sample.weights
        fit_row = np.arange(sample.n)
        return RowGroups(
            sample.frame, fit_row, count, weight, concentration, self.estimation.design.y
        )

    def quadratic_form(self, matrix: Any) -> ComponentEstimate:
        return user_form.quadratic_form(self.component_set, matrix, self.parameters)

    @memoized
    def covariance(self, cov_type: CovType) -> Covariance:
        """The covariance of the coefficients of the whole design, controls included."""
        with running(self.progress):
            return Covariance(self.estimation.joint, cov_type)

    def effects(self, name: str, cov_type: CovType) -> tuple[pd.DataFrame, list[str]]:
        return effect_table(self.estimation.design, self.covariance(cov_type), name)

    def project(
        self, name: str, formula: str, scope: Mapping[str, Any], cov_type: CovType
    ) -> ProjectionEstimate:
        return project(self.estimation, self.covariance(cov_type), name, formula, scope)

    @memoized
    def coefficients(self, cov_type: CovType) -> TermCoefficients:
        return TermCoefficients(self.estimation, self.covariance(cov_type), self.parameters)

    def _effect_by_row(self, name: str) -> Array:
        """The estimated effect of each row's level, shape (rows,)."""
        design = self.estimation.design
        predictor = design.effects[name]
        by_level = estimated_effects(design, self.estimation.joint, predictor).to_numpy()
        return by_level[design.family_of(predictor).block.codes]

    def rows(
        self, formula: str | None, extra_columns: list[str]
    ) -> Generator[pd.DataFrame, None, None]:
        estimation = self.estimation
        design, frame = estimation.design, estimation.sample.frame
        column_names = [name for name in frame.names if isinstance(name, str)]
        formula_columns = columns_in(formula or "", column_names)
        computed = {f"{name}_effect": self._effect_by_row(name) for name in design.effects}
        computed["resid"] = design.regressors.unweigh(estimation.residual)
        computed["leverage"] = estimation.main.hat.leverage
        data_columns = list(dict.fromkeys([*formula_columns, *extra_columns]))
        for start in range(0, len(frame), _EXPORT_CHUNK_ROWS):
            rows = np.arange(start, min(start + _EXPORT_CHUNK_ROWS, len(frame)))
            chunk = frame.take(rows)
            data = pd.DataFrame(
                {name: chunk.column(name) for name in data_columns}, pd.RangeIndex(len(rows))
            )
            yield data.assign(**{name: values[rows] for name, values in computed.items()})

    def param_labels(self) -> list[str]:
        return self.parameters.all_labels()

    @memoized
    def statistics(self) -> FitStatistics:
        return statistics_of(self.estimation)

    @memoized
    def record(self, cov_type: CovType) -> SummaryRecord:
        attrition = self.problem.attrition
        estimation = self.estimation
        with running(self.progress):
            coefficient_table, coefficient_notes = shown_coefficients(
                self.coefficients(cov_type), estimation.design.roles
            )
            notes = fit_notes(estimation, attrition.losses, cov_type) + coefficient_notes
        return SummaryRecord(
            self.statistics(), attrition.steps, coefficient_table, self.component_set.frame(), notes
        )

    @memoized
    def forecaster(self) -> Forecaster:
        estimation = self.estimation
        # The design's null vectors go along, to tell which predictions the data do not identify.
        columns = [estimation.joint.design_coefficients, estimation.system.null]
        return Forecaster.of(estimation.design, np.column_stack(columns))


def analyse(
    problem: Problem, options: FitOptions, executor: Any = None, progress: Progress = "auto"
) -> InMemoryAnalysis:
    """Factor and fit a problem. `executor` spreads any random projections of this call."""
    with running(progress, executor):
        estimation = run_estimation(problem.factored(options), options)
    return InMemoryAnalysis(problem, estimation.options, progress, ready_estimation=estimation)
