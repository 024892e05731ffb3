"""All that can be computed from a fit that still has its rows, each part on request."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._components.estimation import Estimation, run_estimation
from .._design.fit_options import FitOptions
from .._design.parameters import Parameters
from .._design.prediction import Predictor
from .._design.problem import Problem
from .._inference.catalogue import Catalogue
from .._inference.covariance import Covariance
from .._inference.terms import TermCoefficients
from .._report.notes import fit_notes
from .._report.record import Facts, Record, facts_of, shown_coefficients
from .._running import Progress, running
from .._values import cached, memoized


@dataclass(frozen=True, eq=False)
class Analysis:
    """A loaded result has no `fitted` estimation, and factors its design when first it must."""

    problem: Problem
    options: FitOptions
    progress: Progress = False
    fitted: Estimation | None = None

    @cached
    def estimation(self) -> Estimation:
        if self.fitted is not None:
            return self.fitted
        return run_estimation(self.problem.factored(self.options), self.options)

    @cached
    def catalogue(self) -> Catalogue:
        return Catalogue.of(self.estimation)

    @cached
    def parameters(self) -> Parameters:
        return Parameters(self.estimation.design)

    @memoized
    def covariance(self, cov_type: str) -> Covariance:
        with running(self.progress):
            return Covariance(self.estimation.joint, cov_type)

    @memoized
    def coefficients(self, cov_type: str) -> TermCoefficients:
        return TermCoefficients(self.estimation, self.covariance(cov_type), self.parameters)

    @cached
    def facts(self) -> Facts:
        return facts_of(self.estimation)

    @memoized
    def record(self, cov_type: str) -> Record:
        attrition = self.problem.attrition
        with running(self.progress):
            shown, own_notes = shown_coefficients(self.coefficients(cov_type))
            notes = fit_notes(self.estimation, attrition.losses, cov_type) + own_notes
        return Record(self.facts, attrition.steps, shown, self.catalogue.frame(), notes)

    @cached
    def predictor(self) -> Predictor:
        estimation = self.estimation
        columns = [estimation.joint.design_coefficients, estimation.system.null]
        return Predictor.of(estimation.design, np.column_stack(columns))


def analyse(
    problem: Problem, executor: Any = None, progress: Progress = "auto", **chosen: Any
) -> Analysis:
    """Fit a problem. `chosen` are the fields of `FitOptions`."""
    options = FitOptions(**chosen)
    with running(progress, executor):
        estimation = run_estimation(problem.factored(options), options)
    return Analysis(problem, estimation.options, progress, estimation)
