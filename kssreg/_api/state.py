"""The frozen values behind a `KSSModel` and a `KSSResults`, with or without their rows.

Results hold a `FitState`, whose source is an `Analysis` while the data is at hand: that computes
anything on request. `remove_data` *strips* the state, and leaves only the *remains* that are
defined here. A *record* is the plain numbers that `summary` prints. A *scope* holds the caller's
variables and functions that the formula uses.

*Pruning* drops the rows that cannot be left out, and a `Problem` is the model on those that remain.
A `Presentation` says how the fit is shown, such as which terms `params` lists. `SavedMatches` is
the `Analysis` of a file from release 0.2, which holds no rows. A record's `facts` are the fit's
counts and sums of squares, and its `sample` the sizes after each step of pruning. *Draws* are the
random projections that approximate a large fit. `running` sets the progress bars, and where a large
table's columns wait on disk.
"""

from dataclasses import dataclass

import pandas as pd

from kssreg._api.analysis import Analysis
from kssreg._api.saved_matches import SavedMatches
from kssreg._base.options import CovType
from kssreg._design.fit_options import FitOptions
from kssreg._design.prediction import Forecaster
from kssreg._design.presentation import Presentation
from kssreg._design.problem import Problem
from kssreg._formula.scope import Scope
from kssreg._report.record import FitStatistics, SummaryRecord
from kssreg.errors import KSSError

NO_ROWS = "This needs the rows, which remove_data dropped or the saved file lacks. Fit it again."


@dataclass(frozen=True, eq=False)
class ModelRemains:
    """What a model keeps without its rows: after `remove_data`, or from a file that has none.

    Attributes
    ----------
    scope : Scope
        The caller's names that the formula uses.
    steps : DataFrame
        `KSSModel.sample`: the size of the sample after each step of pruning.
    outcome : str
        The name of y.
    labels : Index
        The labels of `params`.
    """

    scope: Scope
    steps: pd.DataFrame
    outcome: str
    labels: pd.Index


@dataclass(frozen=True, eq=False)
class FitRemains:
    """What `remove_data` keeps of a fit, beside its record.

    Attributes
    ----------
    options : FitOptions
        The options of the fit, with the method and the number of draws that ran.
    params, bse : Series
        The coefficients, and their standard errors under the state's `cov_type`.
    forecaster : Forecaster
        Predicts y for new rows.
    """

    options: FitOptions
    params: pd.Series
    bse: pd.Series
    forecaster: Forecaster


@dataclass(frozen=True, eq=False)
class FitState:
    """A fit under one covariance of its coefficients.

    Attributes
    ----------
    source : Analysis or FitRemains
        Where the numbers come from.
    cov_type : str
        The covariance behind `bse` and the tests.
    scope : Scope
        The caller's names that the formula uses, which `predict` needs again.
    stored_record : SummaryRecord or None
        The record of a fit that was loaded or stripped. It answers without a refit.
    """

    source: Analysis | FitRemains
    cov_type: CovType
    scope: Scope
    stored_record: SummaryRecord | None = None

    @property
    def analysis(self) -> Analysis:
        """The source, for what needs the data. Raises `KSSError` if the fit was stripped."""
        if isinstance(self.source, FitRemains):
            raise KSSError(NO_ROWS)
        return self.source

    @property
    def statistics(self) -> FitStatistics:
        """The counts and sums of squares of the fit."""
        return self.stored_record.facts if self.stored_record else self.analysis.statistics()

    @property
    def record(self) -> SummaryRecord:
        """The stored record, or else one that is computed from the data."""
        return self.stored_record or self.analysis.record(self.cov_type)

    @property
    def components(self) -> pd.DataFrame:
        """The variance decomposition, as a new table that the caller may change."""
        if self.stored_record:
            return self.stored_record.components.copy()
        # `frame` lays the variance components, such as var(firm), out as a DataFrame.
        return self.analysis.components().frame()

    @property
    def params(self) -> pd.Series:
        """The coefficients. This is the cached Series, not a copy."""
        source = self.source
        if isinstance(source, FitRemains):
            return source.params
        with source.running():
            return source.coefficients(self.cov_type).params

    @property
    def bse_and_notes(self) -> tuple[pd.Series, list[str]]:
        """The standard errors of `params`, and the notes that say why any is NaN."""
        source = self.source
        if isinstance(source, FitRemains):
            return source.bse, []
        with source.running():
            return source.coefficients(self.cov_type).bse

    @property
    def forecaster(self) -> Forecaster:
        """The part of the fit that predicts y for new rows."""
        source = self.source
        return source.forecaster if isinstance(source, FitRemains) else source.forecaster()

    def stripped(self) -> "FitState":
        """A state with the same coefficients and record, and nothing as long as the data."""
        params = self.params
        bse, _ = self.bse_and_notes
        remains = FitRemains(self.source.options, params, bse, self.forecaster)
        return FitState(remains, self.cov_type, self.scope, self.record)

    @property
    def model_source(self) -> tuple[Problem | ModelRemains, Presentation]:
        """What to rebuild `results.model` from: the pruned rows if they are at hand."""
        source = self.source
        if not isinstance(source, FitRemains | SavedMatches):
            return source.problem, source.presentation
        remains = ModelRemains(
            scope=self.scope,
            steps=self.record.sample,
            outcome=self.statistics.outcome,
            labels=self.params.index,
        )
        return remains, Presentation()
