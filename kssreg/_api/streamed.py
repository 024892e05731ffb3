"""What `KSSResults` can compute from a fit that read its rows a block at a time.

Such a *streamed* fit has a worker and a firm effect. Its controls are taken off y first, and its
rows are *collapsed* to one for each *match*, a worker at a firm. The effects and their variance
components are then estimated on the matches. Whatever needs single rows either *revisits* the
source, by reading it again, or raises the error `needs_rows`.

The *meat* is the middle of the sandwich covariance of the controls' coefficients, Ω = X'Σ̂X, for
X the controls net of the effects and Σ̂ the errors' estimated covariance.
"""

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
from kssreg._base.options import CovType, Progress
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
from kssreg._report.record import (
    FitStatistics,
    SummaryRecord,
    shown_coefficients,
    streamed_statistics,
)
from kssreg._streaming.coefficients import SlopeCoefficients
from kssreg._streaming.collapsed import Collapsed, estimate, factor
from kssreg._streaming.prediction import StreamedForecaster
from kssreg._streaming.revisiting import Revisits
from kssreg.errors import KSSError


@dataclass(frozen=True, eq=False)
class StreamedAnalysis(Analysis):
    """The computations behind the `KSSResults` of a streamed fit.

    Attributes
    ----------
    collapsed : Collapsed
        All that is kept of the rows: the matches, and the controls' coefficients (`slopes`).
    source : Source or None
        Where the rows can be read again. Loaded results have one only if it was a path.
    spill : str or None
        The folder in which the rows are sorted; None for the system's temporary one.
    options : FitOptions
        The options of the fit, with the method and the number of draws that ran.
    progress : bool or "auto"
        Whether later computations show progress bars.
    ready_estimation : Estimation or None
        The fit on the matches. Loaded results have None, and refit when they must.
    saved_meats : dict
        The meats that came from a saved file, by `cov_type`. Each saves a pass over the rows.
    """

    collapsed: Collapsed
    source: Source | None
    spill: str | None
    options: FitOptions
    progress: Progress = False
    ready_estimation: Estimation | None = None
    saved_meats: dict[CovType, Array] = field(default_factory=dict)

    def _refit(self) -> Estimation:
        collapsed = self.collapsed
        return estimate(
            collapsed, factor(collapsed.matches, collapsed.plan, self.options.method), self.options
        )

    @cached
    def _revisits(self) -> Revisits:
        """The computations that read the source again."""
        return Revisits(self.source, self.spill, self.collapsed, self.estimation)

    def regrouped(self, by: Any, weights: Any) -> Iterator[ComponentSet]:
        """Component sets that cover the groups of the column `by`, under the column `weights`."""
        return self._revisits.regrouped(self.component_set, by, weights)

    def row_groups(self, columns: list[Any]) -> RowGroups:
        """The matches, split by their rows' values of `columns`. Without any, nothing is read."""
        if columns:
            return self._revisits.pieces(columns)
        estimation, matches = self.estimation, self.collapsed.matches
        count = matches.length
        # Σw² / (Σw)² over a match's rows. Under weights it is not known here, and 1 is its bound.
        is_weighted = self.collapsed.plan.options.weights is not None
        concentration = np.ones(len(count)) if is_weighted else 1 / count
        fit_row = np.arange(len(count))
        frame, y = estimation.sample.frame, estimation.design.y
        return RowGroups(frame, fit_row, count, matches.weight, concentration, y)

    def quadratic_form(self, matrix: Any) -> ComponentEstimate:
        raise needs_rows("quadratic_form")

    def _covariance(self, cov_type: CovType) -> Covariance:
        """The covariance of the effects. HC0 to HC3 would need each row's residual."""
        if cov_type not in ("KSS", "nonrobust"):
            raise needs_rows(f"The {cov_type} covariance of effects")
        return Covariance(self.estimation.main, cov_type)

    def _is_unidentified(self, name: str) -> bool:
        """Whether the effect cannot be told apart from the controls."""
        effect, _ = find_effect(self.estimation.design, name)
        return effect in self.collapsed.slopes.unidentified

    def effects(self, name: str, cov_type: CovType) -> tuple[pd.DataFrame, list[str]]:
        """The table of one effect's estimates by level, and the notes to warn of."""
        rows_per_match = self.collapsed.matches.length
        table, notes = effect_table(
            self.estimation.design, self._covariance(cov_type), name, rows_per_match
        )
        if self._is_unidentified(name):
            table = table.assign(effect=np.nan, se=np.nan)
            notes = [unidentified_note(name)]
        return table.sort_index(), notes

    def project(
        self, name: str, formula: str, scope: Mapping[str, Any], cov_type: CovType
    ) -> ProjectionEstimate:
        """The regression of an effect on `formula`, whose columns are read from the source."""
        covariance = self._covariance(cov_type)
        if self._is_unidentified(name):
            raise KSSError(
                f"The data do not identify the effects of {name}, so there is no projection."
            )
        return project(
            self.estimation, covariance, name, formula, scope, self._revisits.observables(formula)
        )

    @memoized
    def meat(self, cov_type: CovType) -> Array:
        """The meat under `cov_type`, which takes a pass over the rows unless it was saved.

        Its shape is (r, r) for controls of rank r, or (0, 0) if the covariance has no meat.
        """
        if cov_type in self.saved_meats:
            return self.saved_meats[cov_type]
        if cov_type == "nonrobust" or not self.collapsed.slopes.transform.size:
            return np.empty((0, 0))
        statistics = self.statistics()
        df_correction = statistics.nobs / statistics.df_resid if cov_type == "HC1" else 1
        with running(self.progress):
            return self._revisits.meat(cov_type) * df_correction

    @memoized
    def coefficients(self, cov_type: CovType) -> SlopeCoefficients:
        """The controls' coefficients. Their meat is computed only if a variance is asked for."""
        statistics = self.statistics()
        fits_exactly = self.estimation.main.is_perfect
        scale = np.nan if fits_exactly else statistics.ssr / statistics.df_resid
        find_meat = partial(self.meat, cov_type)
        return SlopeCoefficients(self.collapsed, cov_type, statistics.df_resid, scale, find_meat)

    def rows(
        self, formula: str | None, extra_columns: list[str]
    ) -> Generator[pd.DataFrame, None, None]:
        """Frames of rows with their effects, residual and leverage, a block of workers each."""
        return self._revisits.rows(extra_columns)

    def param_labels(self) -> list[str]:
        return self.collapsed.plan.recipe.labels

    @memoized
    def statistics(self) -> FitStatistics:
        """The counts and sums of squares of the data's rows, not of their matches."""
        return streamed_statistics(self.estimation, self.collapsed)

    @memoized
    def record(self, cov_type: CovType) -> SummaryRecord:
        """The plain numbers that `summary` prints and that a saved file keeps."""
        estimation = self.estimation
        pruning_steps = self.collapsed.attrition.steps
        coefficient_table, coefficient_notes = shown_coefficients(
            self.coefficients(cov_type), estimation.design.roles
        )
        notes = streamed_notes(estimation, self.collapsed, cov_type) + coefficient_notes
        return SummaryRecord(
            self.statistics(), pruning_steps, coefficient_table, self.component_set.frame(), notes
        )

    @memoized
    def forecaster(self) -> StreamedForecaster:
        """The controls' coefficients and each level's effect, which predict y for new rows."""
        collapsed, design = self.collapsed, self.estimation.design
        coefficients = self.estimation.main.design_coefficients
        effects = {}
        for variable in (collapsed.matches.worker, collapsed.matches.firm):
            intercepts = design.effects[variable.name].slots[0]
            columns = design.regressors.columns(*intercepts)
            effects[variable.name] = pd.Series(coefficients[columns], variable.levels)
        # The firm effects take up the constant that centring took off the fitted controls.
        effects[collapsed.plan.firm] += collapsed.level
        return StreamedForecaster(collapsed.plan.recipe, collapsed.slopes.values, effects)
