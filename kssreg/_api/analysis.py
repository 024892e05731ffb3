"""What `KSSResults` can compute from a fit that still has its data, each part on request.

`Analysis` only wires the lower layers together, and caches what they return.

- A *problem* is a model's data after pruning, before any fit.
- An *estimation* is the least-squares fit with its variance decomposition.
- A *component* is one row of that decomposition, such as var(firm), and a *component set* finds
  the components of one decomposition by name. Each has a plug-in (PI), a homoscedastic (HO) and a
  leave-out (KSS) estimate.
- An *effect* is a categorical term that has rows in the decomposition, such as firm.
- `by` and `weights` are the caller's column names or arrays: the groups within which the
  components are taken, and weights of the components that replace the model's.

The objects of the lower layers:

- `estimation.joint` is the fit of all terms together, and `estimation.system` its normal equations.
  `estimation.main` is the fit that gives the components: `joint`, except under controls="partial",
  where it has the effects alone. A fit's `hat` holds its leverages.
- The *design* is the regressors, with a coefficient for every level of an effect. A *predictor*
  picks one effect's part of the fitted values. Residuals are kept times the root of the weights,
  which `unweigh` undoes.
- A `frame` is the caller's table on the sample's rows, and its *source* is the file or query, if
  any, that it was read from. Frequency weights repeat rows; `first_copies` picks each once.
- *Pruning* drops the rows that cannot be left out, and *attrition* is the account of them. To
  *factor* a problem is to build and factorise its normal equations.
- *Projections* and *draws* are the random vectors that approximate leverages in a large fit.
  `project` is unrelated: it regresses an effect on observables.
"""

import re
from collections.abc import Generator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array
from kssreg._base.caching import Frozen, cached, memoized
from kssreg._base.memory import require_memory
from kssreg._base.options import CovType, Progress
from kssreg._base.running import running
from kssreg._base.spill import Spill
from kssreg._components.estimation import Estimation, run_estimation
from kssreg._design.fit_options import FitOptions
from kssreg._design.parameters import Parameters
from kssreg._design.prediction import Forecaster
from kssreg._design.presentation import Presentation, first_copies
from kssreg._design.problem import Problem
from kssreg._inference.coefficients.effects import effect_table, estimated_effects
from kssreg._inference.coefficients.projection import ProjectionEstimate, project
from kssreg._inference.coefficients.terms import ByTerm, TermCoefficients
from kssreg._inference.components import user_form
from kssreg._inference.components.component_set import ComponentSet
from kssreg._inference.components.derived import joint_covariance
from kssreg._inference.components.estimate import ComponentEstimate
from kssreg._inference.covariance import Covariance
from kssreg._report.notes import fit_notes
from kssreg._report.record import FitStatistics, SummaryRecord, shown_coefficients, statistics_of
from kssreg._storage.rows import beside
from kssreg._tables.grouping import GroupedRows, cut
from kssreg.errors import KSSError

# Rows are exported in frames of this length, so that the data is never copied whole.
_EXPORT_CHUNK_ROWS = 1_000_000
_FLOAT_BYTES = 8.0


class Analysis(Frozen):
    """The computations behind `KSSResults`.

    Attributes
    ----------
    problem : Problem
        The pruned data, which the model shares.
    options : FitOptions
        The options of the fit, with the method and the number of draws that ran.
    presentation : Presentation
        Which terms `params` lists, and which rows stand for frequency weights.
    progress : bool or "auto"
        Whether later computations show progress bars.
    """

    def __init__(
        self,
        problem: Problem,
        options: FitOptions,
        presentation: Presentation,
        progress: Progress = False,
        estimation: Estimation | None = None,
        saved_components: pd.DataFrame | None = None,
    ) -> None:
        """Results that were loaded from a file have no `estimation`, and refit when they must.
        Their `saved_components` stand, even if this release would draw other projections."""
        self._saved_table = saved_components
        self.problem = problem
        self.options = options
        self.presentation = presentation
        self.progress = progress
        self._ready_estimation = estimation

    @property
    def spill(self) -> Spill | None:
        """Where the data's long columns wait on disk; None if they are in memory."""
        return self.problem.pruned.frame.spill

    @property
    def input_paths(self) -> list[str]:
        """The files that the rows were read from, which no output may replace."""
        source = self.problem.pruned.frame.source
        try:
            return [] if source is None else source.paths
        except KSSError:  # a loaded fit lists them anew, and they may be gone
            return []

    def running(self) -> AbstractContextManager[None]:
        """The context of any later work on this fit: its progress bars, and its place on disk."""
        return running(self.progress, spill=self.spill)

    def require_room(self, what: str, arrays: float) -> None:
        """Refuse `what` unless so many `arrays` of a float for each row would fit in memory."""
        rows = self.problem.pruned.n
        require_memory(
            _FLOAT_BYTES * arrays * rows,
            f"{what}, on {rows:,} rows,",
            "Fit a part of the data with subset=, or use a machine with more memory.",
        )

    @cached
    def estimation(self) -> Estimation:
        """The fit with its decomposition."""
        if self._ready_estimation is not None:
            return self._ready_estimation
        with self.running():
            return run_estimation(self.problem.factored(self.options), self.options)

    # Components

    @cached
    def component_set(self) -> ComponentSet:
        """The components over the whole sample, under the model's weights."""
        # `saved` is None, or a loaded fit's PI, HO and KSS, which replace those of the refit.
        return replace(ComponentSet.of(self.estimation), saved=self._saved_table)

    def components(self, by: Any = None, weights: Any = None) -> ComponentSet:
        """The components within the groups of `by` and under `weights`, if either is given."""
        if by is None and weights is None:
            return self.component_set
        return self.component_set.regrouped(by, weights)

    def groups(self, by: Any, weights: Any) -> dict[Any, ComponentSet]:
        """A component set for each group, by its label. Without `by`, the one label is None."""
        return {
            # `labels` names all the groups, and `group` is this one's position among them.
            None if group_set.labels is None else group_set.labels[group_set.group]: group_set
            for group_set in self.components(by, weights).each_group()
        }

    def cov_components(
        self, names: str | Sequence[str] | None, by: Any, weights: Any
    ) -> pd.DataFrame:
        """The joint covariance of the named KSS estimates, or of all; by (group, name) if `by`."""
        requested = [names] if isinstance(names, str) else names
        estimates = {
            (label, component_set.resolve(name)): component_set.component(name)
            for label, component_set in self.groups(by, weights).items()
            # `statistics` is a dict of the decomposition's rows, by name.
            for name in requested or component_set.decomposition.statistics
        }
        index = pd.MultiIndex.from_tuples(list(estimates))
        if by is None:
            index = index.droplevel(0)
        return pd.DataFrame(joint_covariance(list(estimates.values())), index, index)

    def grouped_rows(self, by: Any) -> GroupedRows:
        """The rows with their group under `by`: a column, an effect's name, or a list of them."""
        return cut(self.estimation, by)

    def quadratic_form(self, matrix: Any) -> ComponentEstimate:
        """The estimate of params' A params, for the caller's `matrix` A."""
        return user_form.quadratic_form(self.component_set, matrix, self.parameters)

    # Coefficients

    @cached
    def parameters(self) -> Parameters:
        """The map from the design's coefficients to `params`, which has statsmodels' coding."""
        estimation = self.estimation
        # The formula's terms, with those that `params` omits marked as absorbed.
        listed = self.presentation.listed(estimation.sample)
        return Parameters(replace(estimation.design, spec=listed))

    @memoized
    def covariance(self, cov_type: CovType) -> Covariance:
        """The covariance of the coefficients of the whole design, controls included."""
        with self.running():
            return Covariance(self.estimation.joint, cov_type)

    @memoized
    def coefficients(self, cov_type: CovType) -> ByTerm:
        """`params`, with their standard errors and tests under `cov_type`."""
        return TermCoefficients(self.estimation, self.covariance(cov_type), self.parameters)

    def effects(self, name: str, cov_type: CovType) -> tuple[pd.DataFrame, list[str]]:
        """The table of one effect's estimates by level, and the notes to warn of."""
        return effect_table(self.estimation.design, self.covariance(cov_type), name)

    def project(
        self, name: str, formula: str, scope: Mapping[str, Any], cov_type: CovType
    ) -> ProjectionEstimate:
        """The regression of an effect on `formula`. `scope` has the caller's names in it."""
        return project(self.estimation, self.covariance(cov_type), name, formula, scope)

    @memoized
    def forecaster(self) -> Forecaster:
        """The part of the fit that predicts y for new rows. It holds no row of the data."""
        estimation = self.estimation
        with self.running():
            # The null vectors v, with Xv = 0, tell which predictions the data do not identify.
            columns = [estimation.joint.design_coefficients, estimation.system.null]
        return Forecaster.of(estimation.design, np.column_stack(columns))

    # Rows

    def by_row(self, values: Array, name: str) -> pd.Series:
        """A copy of `values`, (n,), on the caller's index. A repeated row is there once."""
        frame = self.estimation.sample.frame
        shown = first_copies(frame)
        return pd.Series(values[shown], frame.index[shown], name=name, copy=True)

    def rows(
        self, formula: str | None, extra_columns: list[str]
    ) -> Generator[pd.DataFrame, None, None]:
        """Frames of rows for export, with the columns that `KSSResults.to_parquet` writes."""
        estimation = self.estimation
        design, frame = estimation.design, estimation.sample.frame
        formula_columns = [name for name in frame.names if _is_named_in(formula or "", name)]
        data_columns = list(dict.fromkeys([*formula_columns, *extra_columns]))
        with self.running():
            # For each effect, its value at each level, and each row's level.
            effects = {
                # An effect's `block` is its coefficients, one for each level.
                f"{name}_effect": (
                    estimated_effects(design, estimation.joint, predictor).to_numpy(),
                    design.family_of(predictor).block.codes,
                )
                for name, predictor in design.effects.items()
            }
            by_row = {
                "resid": design.regressors.unweigh(estimation.residual),
                "leverage": estimation.main.hat.leverage,
            }
        # A source's other columns take a pass each, so they are read once and not for each chunk.
        # `verbatim` gives a column with any padding that its text has in the file.
        fetched = {
            name: frame.verbatim(name) for name in data_columns if name not in frame.in_memory
        }
        shown = np.arange(len(frame), dtype=np.int32)[first_copies(frame)]
        for start in range(0, len(shown), _EXPORT_CHUNK_ROWS):
            rows = shown[start : start + _EXPORT_CHUNK_ROWS]
            chunk = frame.take(rows)
            columns: dict[str, Any] = {
                name: fetched[name].array.take(rows) if name in fetched else chunk.verbatim(name)
                for name in data_columns
            }
            computed = {name: values[codes[rows]] for name, (values, codes) in effects.items()}
            computed |= {name: values[rows] for name, values in by_row.items()}
            # `beside` adds the computed columns, with a prefix on any whose name is taken.
            yield beside(pd.DataFrame(columns, pd.RangeIndex(len(rows))), computed)

    # What is printed

    @memoized
    def statistics(self) -> FitStatistics:
        """The counts and sums of squares behind `nobs`, `ssr`, `rsquared` and their kin."""
        with self.running():
            return statistics_of(self.estimation)

    @memoized
    def record(self, cov_type: CovType) -> SummaryRecord:
        """The plain numbers that `summary` prints and that a saved file keeps."""
        with self.running():
            attrition = self.presentation.attrition(self.problem)
            coefficient_table, coefficient_notes = shown_coefficients(
                self.coefficients(cov_type), self.estimation.design.roles
            )
            notes = fit_notes(self.estimation, attrition.losses, cov_type) + coefficient_notes
            components = self.component_set.frame()
        return SummaryRecord(
            self.statistics(), attrition.steps, coefficient_table, components, notes
        )


def _is_named_in(formula: str, column: Any) -> bool:
    """Whether the column's name is a whole word of the formula."""
    return isinstance(column, str) and bool(
        re.search(rf"(?<!\w){re.escape(column)}(?!\w)", formula)
    )


def analyse(
    problem: Problem,
    options: FitOptions,
    executor: Any = None,
    progress: Progress = "auto",
    presentation: Presentation | None = None,
) -> Analysis:
    """Factor and fit a problem. `executor` spreads any random projections of this call."""
    with running(progress, executor, problem.pruned.frame.spill):
        estimation = run_estimation(problem.factored(options), options)
    presentation = presentation or Presentation()
    return Analysis(problem, estimation.options, presentation, progress, estimation)
