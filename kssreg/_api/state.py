"""The values behind a `KSSModel` and a `KSSResults`, with or without their rows."""

from dataclasses import dataclass

import pandas as pd

from kssreg._api.analysis import Analysis, InMemoryAnalysis
from kssreg._design.fit_options import FitOptions
from kssreg._design.prediction import Forecaster
from kssreg._design.problem import Problem
from kssreg._formula.scope import Scope
from kssreg._report.record import FitStatistics, SummaryRecord
from kssreg._streaming.prediction import StreamedForecaster
from kssreg.errors import KSSError

NO_ROWS = (
    "This needs the rows, which remove_data dropped or which were never held. Fit a DataFrame."
)


@dataclass(frozen=True, eq=False)
class ModelRemains:
    """What `remove_data` keeps of a model."""

    scope: Scope
    steps: pd.DataFrame
    outcome: str
    labels: pd.Index


@dataclass(frozen=True, eq=False)
class FitRemains:
    """What `remove_data` keeps of a fit, beside its record."""

    options: FitOptions
    params: pd.Series
    bse: pd.Series
    forecaster: Forecaster | StreamedForecaster


@dataclass(frozen=True, eq=False)
class FitState:
    """A fit under one covariance. If it was loaded or stripped, its record is `recorded`."""

    source: Analysis | FitRemains
    cov_type: str
    scope: Scope
    recorded: SummaryRecord | None = None

    @property
    def analysis(self) -> Analysis:
        if isinstance(self.source, FitRemains):
            raise KSSError(NO_ROWS)
        return self.source

    @property
    def facts(self) -> FitStatistics:
        return self.recorded.facts if self.recorded else self.analysis.facts()

    @property
    def record(self) -> SummaryRecord:
        return self.recorded or self.analysis.record(self.cov_type)

    @property
    def components(self) -> pd.DataFrame:
        return (
            self.recorded.components.copy()
            if self.recorded
            else self.analysis.component_set.frame()
        )

    @property
    def params(self) -> pd.Series:
        source = self.source
        if isinstance(source, FitRemains):
            return source.params
        return source.coefficients(self.cov_type).params

    @property
    def bse(self) -> tuple[pd.Series, list[str]]:
        source = self.source
        if isinstance(source, FitRemains):
            return source.bse, []
        return source.coefficients(self.cov_type).bse

    @property
    def forecaster(self) -> Forecaster | StreamedForecaster:
        source = self.source
        return source.forecaster if isinstance(source, FitRemains) else source.forecaster()

    def stripped(self) -> "FitState":
        source = self.source
        remains = FitRemains(source.options, self.params, self.bse[0], self.forecaster)
        return FitState(remains, self.cov_type, self.scope, self.record)

    @property
    def model_source(self) -> Problem | ModelRemains:
        if isinstance(self.source, InMemoryAnalysis):
            return self.source.problem
        source = self.source
        labels = source.params.index if isinstance(source, FitRemains) else source.labels()
        return ModelRemains(self.scope, self.record.sample, self.facts.outcome, pd.Index(labels))
