"""Run a fit: from a factored design and the options of `fit` to the table of variance components.

The steps are the *hat*, which holds the leverages; the rule for the leave-out error variances; the
least-squares `Fit`; and its `Decomposition` into plug-in, homoscedastic and leave-out (KSS) values.

Leverages and traces are exact, or come from random projections (JLA; KSS, section 1.2). Those take
`draws` random vectors, after the `top` leading directions of the inverse of X'X, which are the
bottlenecks of the mobility graph, are taken exactly. Unless the user fixed the draws, the fit is
repeated with more of both until its simulation error is negligible.

A *factored design* is the sample, its regressors X, and their normal equations (a `System`), ready
for solves. The *rule* makes the errors' covariance from the outcome and its leave-out residuals. A
*match* is the rows of one worker at one firm; a *mover* has several, and a *stayer* one. The draws
come in *batches*, whose spread is the simulation error. `decomposition.total[0]` is var(y); the
first axis of a decomposition's arrays is for groups of rows, and here all rows are one group.

`options.center` is a flag: whether the rule takes y less its mean. `system.factored` is also a
flag: whether solves use a Cholesky factor, and not iterations. A hat's `draws` is None if it is
exact, and its `singular_units` are the rows or clusters that cannot be left out. An *effect* is a
categorical term whose variance is reported; all other terms are *controls*.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.caching import cached
from kssreg._base.parallel import together
from kssreg._components.decomposition import Decomposition, NamedPredictors
from kssreg._components.estimator import KSS_COLUMN
from kssreg._components.fit import Fit
from kssreg._components.moments import Averager
from kssreg._components.partial import partial_out
from kssreg._components.rules import choose_rule
from kssreg._design.design import Design
from kssreg._design.fit_options import FitOptions, most_directions
from kssreg._design.problem import FactoredDesign, cannot_leave_out
from kssreg._leaveout.clusters import LeaveOutClusters
from kssreg._leaveout.hat import Hat
from kssreg._leaveout.jla.leverages import JLASettings
from kssreg._linalg.cholesky.factor import Cholesky
from kssreg._linalg.system import System
from kssreg._sample.sample import Sample, stayers_apart

_TOLERANCE = 0.0015  # a simulation error under this share of a component is negligible
_SMALL_COMPONENT = 0.02  # of var(y); smaller ones count as this, or a zero would never be settled

# How a fit that misses the tolerance is repeated.
_USUAL_DRAWS = 64  # large samples start with fewer, and first go up to this
_DIRECTION_GROWTH = 4  # then the directions are multiplied by this
_FAR_OFF = 3  # or, at so many times the tolerance, go straight to their most
_DRAW_MARGIN = 1.3  # then the draws rise, with a margin, as the error is itself an estimate
_DRAW_MULTIPLE = 32  # to a multiple of the most batches, so that the batches are equal
_MOST_DRAWS = 4096  # where the search stops, and leaves a note

_RESTRICTED_SEED = 2**64  # added to the seed, so that a smaller model's draws are independent
_SAME_RESIDUAL = 1e-6  # residuals of standard normals that are this close come from one design


@dataclass(frozen=True, eq=False)
class Estimation:
    """A finished fit with its table of components.

    Attributes
    ----------
    factored : FactoredDesign
        The sample, its design, and the normal equations of the whole design.
    options : FitOptions
        The options, with the method, draws and directions that actually ran.
    predictors : NamedPredictors
        The effects, slopes and controls by name, in the coefficients of `main`.
    main : Fit
        The fit that gives the components. It is `joint`, except under controls="partial", where
        it is the fit of the effects alone to y less the fitted controls.
    decomposition : Decomposition
        The components over all rows.
    notes : tuple of str
        Warnings for the user.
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
        """The normal equations of the whole design, controls included."""
        return self.factored.system

    def has_design_of(self, other: "Estimation") -> bool:
        """Whether the two estimations differ in their outcome alone."""

        def settings(estimation: Estimation) -> tuple[object, ...]:
            return (
                estimation.system.n,
                estimation.system.rank,
                list(estimation.design.effects),
                estimation.sample.data.stayers,
                estimation.options.controls,
                estimation.options.center,
            )

        if settings(self) != settings(other):
            return False
        if self.system is other.system:
            return True
        # Two designs span the same space if they leave the same residual of a random outcome.
        trial = np.random.default_rng(0).standard_normal(self.system.n)
        return bool(
            self.sample.frame.index.equals(other.sample.frame.index)
            and np.array_equal(np.asarray(self.sample.clusters), np.asarray(other.sample.clusters))
            and np.allclose(
                self.system.residual(trial), other.system.residual(trial), atol=_SAME_RESIDUAL
            )
        )

    @property
    def jla_settings(self) -> JLASettings | None:
        """The settings of the random projections, or None if the fit is exact."""
        return self.options.jla_settings(self.system)

    @cached
    def joint(self) -> Fit:
        """The fit of the whole design, with the effects and controls together."""
        if self.main.system is self.system:
            return self.main
        return _fit(self.sample, self.factored.hat(self.jla_settings), self.design.y, self.options)

    @cached
    def residual(self) -> Array:
        """The whole design's residuals, each times the root of its weight, (n,).

        Unlike `joint`, they need no leverages.
        """
        if self.main.system is self.system:
            return self.main.residual
        return self.system.fit(self.system.regressors.weigh(self.design.y))[1]

    @property
    def degeneracy(self) -> list[str]:
        """A note that there are no standard errors or tests, if y is fitted perfectly; or none."""
        if not self.main.is_perfect:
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
        """The name of the component of most interest: the variance of the second effect, usually
        the firm's; or else of the only effect; or else of the fitted values."""
        effects = self.design.roles.effects[:2]
        return f"var({self.design.spec.name(effects[-1]) if effects else 'fitted'})"

    @cached
    def hat_by_rows(self) -> Hat:
        """The hat that leaves out movers' matches whole, but stayers' rows one at a time.

        It serves tests of stayers' effects, which leaving out a whole match would not identify.
        """
        clusters, is_mover = self.sample.clusters, self.sample.is_mover
        assert clusters is not None and is_mover is not None
        left_out = LeaveOutClusters.of(self.system, stayers_apart(clusters, is_mover))
        return Hat.of(self.system, left_out, self.jla_settings)

    def restricted_hat(self, system: System, left_out: LeaveOutClusters | None) -> Hat:
        """The hat of a smaller model: exact if it is factored, or else from independent draws."""
        options = replace(self.options, seed=int(self.options.seed) + _RESTRICTED_SEED)
        return Hat.of(system, left_out, None if system.factored else options.jla_settings(system))

    def decompose(self, weights: Array | None, groups: Array | None = None) -> Decomposition:
        """The components of the same fit under other `weights`, or within `groups`, each (n,)."""
        averager = Averager(self.system.n, weights, groups)
        return Decomposition(self.main, self.predictors, self.design.y, averager)


def run_estimation(factored: FactoredDesign, options: FitOptions) -> Estimation:
    """Fit a design, and decompose the variance of its outcome."""
    return to_tolerance(factored.system, options, partial(_estimate_once, factored))


def to_tolerance(
    system: System, options: FitOptions, once: Callable[[FitOptions], Estimation]
) -> Estimation:
    """Run the estimation `once`: exactly, or with rising directions and draws until the
    simulation error of every effect's variance is within `tolerance`."""
    jla_settings = options.jla_settings(system)
    if jla_settings is None:
        return once(replace(options, method="exact", draws=None))
    draws, top = jla_settings.draws, jla_settings.top
    most_top = most_directions(system)
    while True:
        estimation = once(replace(options, method="jla", draws=draws, top=top))
        # The error as a multiple of the tolerance. Draws that the user fixed are never raised.
        excess = _excess_error(estimation) if options.draws is None else 0.0
        if excess <= 1:
            return estimation
        if draws == _MOST_DRAWS:
            note = "The simulation error is not negligible. Raise draws=."
            return replace(estimation, notes=(note,))
        del estimation
        if draws < _USUAL_DRAWS:
            draws = _USUAL_DRAWS
        elif top < most_top:  # bottlenecks are the usual cause
            top = most_top if excess > _FAR_OFF else min(_DIRECTION_GROWTH * top, most_top)
        else:
            needed = _DRAW_MARGIN * excess**2 * draws  # the error falls as the root of the draws
            draws = min(_MOST_DRAWS, _DRAW_MULTIPLE * int(np.ceil(needed / _DRAW_MULTIPLE)))


def _estimate_once(factored: FactoredDesign, options: FitOptions) -> Estimation:
    """The estimation with exactly the method, draws and directions in `options`."""
    design, system, clusters = factored.design, factored.system, factored.sample.clusters
    predictors = NamedPredictors.of(design)
    y = design.y
    if options.controls == "partial" and design.effects and design.controls:
        predictors, system = partial_out(design, system, options.method)
        y = y - predictors.partialled_controls
    if system is factored.system:
        hat = factored.hat(options.jla_settings(system))
    elif system.elimination is factored.system.elimination:  # no control was among those factored
        # The smaller model shares the factored sparse columns, so `on` reuses their leverages.
        hat = factored.hat(options.jla_settings(system)).on(system)
    else:
        left_out = None if clusters is None else LeaveOutClusters.of(system, clusters)
        hat = Hat.of(system, left_out, options.jla_settings(system))
    fit = _fit_beside_derivative(hat, partial(_fit, factored.sample, hat, y, options))
    decomposition = Decomposition(fit, predictors, design.y, Averager(system.n, design.weights))
    decomposition.require_adding_up()
    return Estimation(factored, options, predictors, fit, decomposition)


def _fit_beside_derivative(hat: Hat, make_fit: Callable[[], Fit]) -> Fit:
    """`make_fit()`, in a second thread if this one has a costly derivative to compute meanwhile.

    Z is the inverse of the factored matrix R. Exact traces need products Z D Z, each found as minus
    the *derivative* of Z as R moves along D. With two effects and a large factor, all variances and
    covariances over all rows share Z Z, `solver.square`, which does not depend on the outcome.
    """
    solver = hat.system.solver
    if hat.draws or not (isinstance(solver, Cholesky) and hat.inverse.shares_derivative):
        return make_fit()

    def fit_and_fill_caches() -> Fit:
        fit = make_fit()
        _ = fit.covariance, hat.inverse.entries
        return fit

    solver.inverse()  # both threads need it
    fit, _ = together(fit_and_fill_caches, lambda: solver.square, hat.system.n)
    return fit


def tolerance(values: Array, estimation: Estimation) -> Array:
    """The simulation error that is negligible in components that have these `values`."""
    smallest = _SMALL_COMPONENT * estimation.decomposition.total[0]
    return _TOLERANCE * np.maximum(np.abs(values), smallest)


def _excess_error(estimation: Estimation) -> float:
    """The largest ratio of simulation error to tolerance among the effects' variances."""
    table = estimation.decomposition
    worst = 0.0
    for name in estimation.design.effects:
        variance = table.statistics[f"var({name})"]
        limit = float(tolerance(variance.values[0, KSS_COLUMN], estimation))
        if limit > 0:
            worst = max(worst, table.simulation_error(variance) / limit)
    return worst


def _fit(sample: Sample, hat: Hat, y: Array, options: FitOptions) -> Fit:
    """Fit y under the rule for error variances that the sample calls for.

    Raises if a row or cluster cannot be left out (KSS, Lemma 1).
    """
    if len(hat.singular_units):
        raise cannot_leave_out(sample, hat.singular_units)
    return Fit(choose_rule(sample, hat, y), y, bool(options.center))
