"""From a factored design and the options of `fit` to its fits and their decomposition."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .._checks import require_choice
from .._design.design import Design
from .._design.problem import Factored
from .._design.sample import Sample
from .._linalg.hat import Hat
from .._linalg.projected import FEW_DIRECTIONS, Drawing, ProjectedHat
from .._linalg.system import System
from .._values import cached
from ..errors import KSSError
from .decomposition import Decomposition, Sides
from .fit import Fit
from .moments import Averager
from .partial import partial_out

_FIRST_DRAWS, _MOST_DRAWS = 64, 4096
_TOLERANCE = 0.0015  # of each effect's variance, or of 2% of var(y) if that is larger


@dataclass(frozen=True)
class FitOptions:
    """The options of `fit` that decide the numbers."""

    method: str = "auto"
    controls: str = "joint"
    center: bool = True
    draws: int | None = None
    seed: int = 0
    top: int | None = None  # directions taken exactly; set once the draws are settled

    def __post_init__(self) -> None:
        require_choice("method", self.method, ("auto", "exact", "jla"))
        require_choice("controls", self.controls, ("joint", "partial"))
        for name, value, least in (("draws", self.draws, 8), ("seed", self.seed, 0)):
            whole = isinstance(value, int | np.integer) and value >= least
            if not (whole or (name == "draws" and value is None)):
                raise KSSError(f"{name}={value!r} must be a whole number, {least} or more.")


@dataclass(frozen=True, eq=False)
class Estimation:
    """`joint` is the fit of the whole design. `main` gives the components: it is the same,
    or under controls="partial" the fit of the effects alone to y less the fitted controls.

    In `options`, the method, draws and directions are those that ran.
    """

    factored: Factored
    options: FitOptions
    sides: Sides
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

    @cached
    def joint(self) -> Fit:
        if self.main.system is self.system:
            return self.main
        return _fit(self.factored, self.options, self.system, self.design.y)

    @cached
    def residual(self) -> Array:
        """Of the whole design, weighted. It needs no leverages, unlike `joint`."""
        if self.main.system is self.system:
            return self.main.residual
        y = self.system.regressors.weigh(self.design.y)
        return y - self.system.project(y)

    @property
    def main_component(self) -> str:
        """The variance of the firm effects, or of the nearest thing to them."""
        effects = self.design.roles.effects[:2]
        return f"var({self.design.spec.name(effects[-1]) if effects else 'fitted'})"

    def restricted_hat(self, system: System) -> Hat:
        """That of a smaller model: from independent draws, or from none if it is cheap."""
        return _hat(self.factored, self.options, system, stream=1)

    def decompose(self, weights: Array | None, groups: Array | None = None) -> Decomposition:
        averager = Averager(self.system.n, weights, groups)
        return Decomposition(self.main, self.sides, self.design.y, averager)


def run_estimation(factored: Factored, options: FitOptions) -> Estimation:
    """Exactly, or with as many directions and draws as the tolerance needs."""
    system = factored.system
    if options.method != "jla" and system.factored:
        return _once(factored, replace(options, method="exact", draws=None))
    most = min(256, system.pattern.upper.shape[0] // 8)
    top = most if system.factored else min(FEW_DIRECTIONS, most)
    top = top if options.top is None else options.top
    draws = int(options.draws or _FIRST_DRAWS)
    while True:
        found = _once(factored, replace(options, method="jla", draws=draws, top=top))
        excess = _excess_error(found) if options.draws is None else 0.0
        if excess <= 1:
            return found
        if draws == _MOST_DRAWS:
            return replace(found, notes=("The simulation error is not negligible. Raise draws=.",))
        del found
        if top < most:  # bottlenecks are the usual cause
            top = most if excess > 3 else min(4 * top, most)
        else:
            draws = min(_MOST_DRAWS, 32 * int(np.ceil(1.3 * excess**2 * draws / 32)))


def _once(factored: Factored, options: FitOptions) -> Estimation:
    design = factored.design
    sides, system, y = Sides.of(design), factored.system, design.y
    if options.controls == "partial" and design.effects and design.controls:
        sides, system = partial_out(design, system, options.method)
        y = y - sides.known
    fit = _fit(factored, options, system, y)
    decomposition = Decomposition(fit, sides, design.y, Averager(system.n, design.weights))
    return Estimation(factored, options, sides, fit, decomposition)


def _excess_error(estimation: Estimation) -> float:
    table, worst = estimation.decomposition, 0.0
    for variance in (table.statistics[f"var({name})"] for name in estimation.design.effects):
        size = max(abs(variance.values[0, 2]), 0.02 * table.total[0])
        if size > 0:
            worst = max(worst, table.simulation_error(variance) / (_TOLERANCE * size))
    return worst


def _hat(factored: Factored, options: FitOptions, system: System, stream: int = 0) -> Hat:
    sample = factored.sample
    if options.method == "exact" or (stream and system.factored):
        is_own = system is factored.system
        return factored.exact_hat if is_own else Hat(system, sample.clusters, sample.by_worker)
    if sample.by_worker:
        raise KSSError(
            "Random projections estimate one leverage per cluster, which is not enough for "
            "a worker with several firms. Use method='exact', or leave_out='match'."
        )
    assert options.draws is not None
    top = min(options.top or 0, system.pattern.upper.shape[0] // 8)
    drawing = Drawing(options.draws, top, int(options.seed) + stream * 2**64)
    return ProjectedHat(system, sample.clusters, drawing)


def _fit(factored: Factored, options: FitOptions, system: System, y: Array) -> Fit:
    hat = _hat(factored, options, system)
    if (hat.clustered or hat.draws is None) and len(stuck := hat.stuck()):
        raise KSSError(
            f"Cannot leave out {factored.sample.describe_units(stuck)}: without it, a coefficient "
            "that it needs is not identified. Use smaller clusters, drop the terms that only one "
            "cluster informs, or drop those rows."
        )
    return Fit(hat, y, bool(options.center))
