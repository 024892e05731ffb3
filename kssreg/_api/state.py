"""The values behind a `KSSModel` and a `KSSResults`, with or without their rows."""

from dataclasses import dataclass

import pandas as pd

from .._design.fit_options import FitOptions
from .._design.prediction import Predictor
from .._design.problem import Problem
from .._design.scope import Scope
from .._report.record import Facts, Record
from .._sources.prediction import RecipePredictor
from ..errors import KSSError
from .analysis import Analysis, HeldAnalysis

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
    predictor: Predictor | RecipePredictor


@dataclass(frozen=True, eq=False)
class FitState:
    """A fit under one covariance. If it was loaded or stripped, its record is `recorded`."""

    source: Analysis | FitRemains
    cov_type: str
    scope: Scope
    recorded: Record | None = None

    @property
    def analysis(self) -> Analysis:
        if isinstance(self.source, FitRemains):
            raise KSSError(NO_ROWS)
        return self.source

    @property
    def facts(self) -> Facts:
        return self.recorded.facts if self.recorded else self.analysis.facts()

    @property
    def record(self) -> Record:
        return self.recorded or self.analysis.record(self.cov_type)

    @property
    def components(self) -> pd.DataFrame:
        return self.recorded.components.copy() if self.recorded else self.analysis.catalogue.frame()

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
    def predictor(self) -> Predictor | RecipePredictor:
        source = self.source
        return source.predictor if isinstance(source, FitRemains) else source.predictor()

    def stripped(self) -> "FitState":
        source = self.source
        remains = FitRemains(source.options, self.params, self.bse[0], self.predictor)
        return FitState(remains, self.cov_type, self.scope, self.record)

    @property
    def model_source(self) -> Problem | ModelRemains:
        if isinstance(self.source, HeldAnalysis):
            return self.source.problem
        source = self.source
        labels = source.params.index if isinstance(source, FitRemains) else source.labels()
        return ModelRemains(self.scope, self.record.sample, self.facts.outcome, pd.Index(labels))
