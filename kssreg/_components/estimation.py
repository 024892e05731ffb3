"""From a factored design and the options of `fit` to its fits and their decomposition."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.caching import cached
from kssreg._base.checks import needs_rows
from kssreg._base.parallel import together
from kssreg._components.decomposition import Decomposition, NamedPredictors
from kssreg._components.fit import Fit
from kssreg._components.moments import Averager
from kssreg._components.partial import partial_out
from kssreg._components.similar_matches import similar_matches
from kssreg._design.design import Design
from kssreg._design.fit_options import FitOptions, most_directions
from kssreg._design.problem import FactoredDesign, cannot_leave_out
from kssreg._leaveout.clusters import LeaveOutClusters
from kssreg._leaveout.collapsed_rows import CollapsedRule
from kssreg._leaveout.error_variances import ErrorVarianceRule
from kssreg._leaveout.hat import Hat
from kssreg._leaveout.jla.leverages import JLASettings
from kssreg._leaveout.stayers import StayerRule
from kssreg._linalg.cholesky.factor import Cholesky
from kssreg._linalg.system import System
from kssreg._sample.sample import Sample, stayers_apart

_MOST_DRAWS = 4096
_TOLERANCE = 0.0015  # of each effect's variance, or of 2% of var(y) if that is larger


@dataclass(frozen=True, eq=False)
class Estimation:
    """`joint` is the fit of the whole design. `main` gives the components: it is the same,
    or under controls="partial" the fit of the effects alone to y less the fitted controls.

    In `options`, the method, draws and directions are those that ran.
    """

    factored: FactoredDesign
    options: FitOptions
    predictors: NamedPredictors
    main: Fit
    decomposition: Decomposition
    notes: tuple[str, ...] = ()

    @property
    def sample(self) -> Sample:
        return self.factored.sample

    @property
    def design(self) -> Design:
        return self.factored.design

    @property
    def system(self) -> System:
        return self.factored.system

    def require_rows(self, what: str) -> None:
        if isinstance(self.main.rule, CollapsedRule):
            raise needs_rows(what)

    def has_design_of(self, other: "Estimation") -> bool:
        """Whether the two differ in their outcome alone."""

        def settings(own: Estimation) -> tuple[object, ...]:
            return (
                own.system.n,
                own.system.rank,
                list(own.design.effects),
                own.sample.data.stayers,
                own.options.controls,
                own.options.center,
            )

        if settings(self) != settings(other) or other.main.rule.is_collapsed:
            return False
        if self.system is other.system:
            return True
        trial = np.random.default_rng(0).standard_normal(self.system.n)
        first, second = (np.asarray(own.sample.clusters) for own in (self, other))
        return bool(
            self.sample.frame.index.equals(other.sample.frame.index)
            and np.array_equal(first, second)
            and np.allclose(self.system.residual(trial), other.system.residual(trial), atol=1e-6)
        )

    @property
    def jla_settings(self) -> JLASettings | None:
        return self.options.jla_settings(self.system)

    @cached
    def joint(self) -> Fit:
        if self.main.system is self.system:
            return self.main
        return _fit(self.sample, self.factored.hat(self.jla_settings), self.design.y, self.options)

    @cached
    def residual(self) -> Array:
        """Of the whole design, weighted. It needs no leverages, unlike `joint`."""
        if self.main.system is self.system:
            return self.main.residual
        return self.system.fit(self.system.regressors.weigh(self.design.y))[1]

    @property
    def degeneracy(self) -> list[str]:
        """The note that there are no standard errors or tests, if so."""
        if not self.main.is_exact:
            return []
        outcome = self.design.spec.outcome.labels[0]
        cause = (
            f"The model fits {outcome} exactly"
            if self.decomposition.total[0]
            else f"{outcome} is constant"
        )
        return [f"{cause}, so there is no error variance: standard errors and tests are NaN."]

    @property
    def main_component(self) -> str:
        """The variance of the firm effects, or of the nearest thing to them."""
        effects = self.design.roles.effects[:2]
        return f"var({self.design.spec.name(effects[-1]) if effects else 'fitted'})"

    @cached
    def hat_by_rows(self) -> Hat:
        """With matches left out, but stayers' rows one at a time."""
        clusters, moving = self.sample.clusters, self.sample.moving
        assert clusters is not None and moving is not None
        left_out = LeaveOutClusters.of(self.system, stayers_apart(clusters, moving))
        return Hat.of(self.system, left_out, self.jla_settings)

    def restricted_hat(self, system: System, left_out: LeaveOutClusters | None) -> Hat:
        """That of a smaller model: from independent draws, or from none if it is cheap."""
        options = replace(self.options, seed=int(self.options.seed) + 2**64)
        return Hat.of(system, left_out, None if system.factored else options.jla_settings(system))

    def decompose(
        self, weights: Array | None, groups: Array | None = None, total: Array | None = None
    ) -> Decomposition:
        averager = Averager(self.system.n, weights, groups)
        return Decomposition(self.main, self.predictors, self.design.y, averager, total)


def run_estimation(factored: FactoredDesign, options: FitOptions) -> Estimation:
    return to_tolerance(factored.system, options, partial(_once, factored))


def to_tolerance(
    system: System, options: FitOptions, once: Callable[[FitOptions], Estimation]
) -> Estimation:
    """Exactly, or with as many directions and draws as the tolerance needs."""
    jla_settings = options.jla_settings(system)
    if jla_settings is None:
        return once(replace(options, method="exact", draws=None))
    draws, top, most = jla_settings.draws, jla_settings.top, most_directions(system)
    while True:
        found = once(replace(options, method="jla", draws=draws, top=top))
        excess = _excess_error(found) if options.draws is None else 0.0
        if excess <= 1:
            return found
        if draws == _MOST_DRAWS:
            return replace(found, notes=("The simulation error is not negligible. Raise draws=.",))
        del found
        if draws < 64:
            draws = 64
        elif top < most:  # bottlenecks are the usual cause
            top = most if excess > 3 else min(4 * top, most)
        else:
            draws = min(_MOST_DRAWS, 32 * int(np.ceil(1.3 * excess**2 * draws / 32)))


def _once(factored: FactoredDesign, options: FitOptions) -> Estimation:
    design, system, clusters = factored.design, factored.system, factored.sample.clusters
    predictors, y = NamedPredictors.of(design), design.y
    if options.controls == "partial" and design.effects and design.controls:
        predictors, system = partial_out(design, system, options.method)
        y = y - predictors.known_controls
    if system is factored.system:
        hat = factored.hat(options.jla_settings(system))
    elif system.elimination is factored.system.elimination:
        hat = factored.hat(options.jla_settings(system)).on(system)
    else:
        left_out = None if clusters is None else LeaveOutClusters.of(system, clusters)
        hat = Hat.of(system, left_out, options.jla_settings(system))
    fit = _for_totals(hat, partial(_fit, factored.sample, hat, y, options))
    decomposition = Decomposition(fit, predictors, design.y, Averager(system.n, design.weights))
    decomposition.require_adding_up()
    return Estimation(factored, options, predictors, fit, decomposition)


def _for_totals(hat: Hat, make: Callable[[], Fit]) -> Fit:
    """The fit, made while the factor gives the derivative that moments over all rows need."""
    solver = hat.system.solver
    if hat.draws or not (isinstance(solver, Cholesky) and hat.inverse.shares_derivative):
        return make()

    def with_covariance() -> Fit:
        fit = make()
        _ = fit.covariance, hat.inverse.entries
        return fit

    solver.inverse()  # both need it
    return together(with_covariance, lambda: solver.square, hat.system.n)[0]


def tolerance(values: Array, estimation: Estimation) -> Array:
    """The simulation error that is negligible in moments of this size."""
    return _TOLERANCE * np.maximum(np.abs(values), 0.02 * estimation.decomposition.total[0])


def _excess_error(estimation: Estimation) -> float:
    table, worst = estimation.decomposition, 0.0
    for variance in (table.statistics[f"var({name})"] for name in estimation.design.effects):
        if (limit := float(tolerance(variance.values[0, 2], estimation))) > 0:
            worst = max(worst, table.simulation_error(variance) / limit)
    return worst


def _fit(sample: Sample, hat: Hat, y: Array, options: FitOptions) -> Fit:
    if len(hat.singular_units):
        raise cannot_leave_out(sample, hat.singular_units)
    rule = ErrorVarianceRule(hat)
    if sample.by_match and hat.left_out is not None and hat.left_out.has_nested_levels:
        imputes = sample.data.stayers == "impute"
        rule = StayerRule(hat, similar_matches(sample, hat.left_out, y) if imputes else None)
    return Fit(rule, y, bool(options.center))
