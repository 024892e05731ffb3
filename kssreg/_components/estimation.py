"""From a problem and the options of `fit` to its fits and their decomposition."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from .._checks import require_choice
from .._design.problem import Problem
from .._linalg.hat import Hat
from .._linalg.projected import FEW_DIRECTIONS, Drawing, ProjectedHat
from .._linalg.regressors import Side
from .._linalg.system import System
from .._parallel import require_executor
from .._progress import Progress
from ..errors import KSSError
from .decomposition import Decomposition, Sides
from .fit import Fit
from .moments import Averager

_FIRST_DRAWS, _MOST_DRAWS = 64, 4096
_TOLERANCE = 0.0015  # of each effect's variance, or of 2% of var(y) if that is larger


@dataclass(frozen=True)
class Settings:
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


class Estimation:
    """`joint` is the fit of the whole design. `main` gives the components: it is the same,
    or under controls="partial" the fit of the effects alone to y less the fitted controls."""

    def __init__(
        self, problem: Problem, settings: Settings, executor: Any = None, progress: Progress = False
    ) -> None:
        require_executor(executor)
        require_choice("progress", progress, ("auto", True, False))
        self.problem, self.progress = problem, progress
        self.design, self.system = problem.resolve(settings.method, progress)
        if self.system.factored:
            self.system.solver.progress = progress  # type: ignore[union-attr]
        exact = settings.method != "jla" and self.system.factored
        self.settings = replace(settings, method="exact" if exact else "jla")
        self.notes: list[str] = []
        if exact:
            self.settings = replace(self.settings, draws=None)
            self._estimate(None)
            return
        size = self.system.pattern.upper.shape[0]
        top = min(256 if self.system.factored else FEW_DIRECTIONS, size // 8)
        top = top if settings.top is None else settings.top
        draws = int(settings.draws or _FIRST_DRAWS)
        while True:
            self.settings = replace(self.settings, draws=draws, top=top)
            self._estimate(executor)
            excess = self._excess_error() if settings.draws is None else 0.0
            if excess <= 1:
                return
            if draws == _MOST_DRAWS:
                self.notes.append("The simulation error is not negligible. Raise draws=.")
                return
            if top < (most := min(256, size // 8)):  # bottlenecks are the usual cause
                top = most if excess > 3 else min(4 * top, most)
                continue
            draws = min(_MOST_DRAWS, 32 * int(np.ceil(1.3 * excess**2 * draws / 32)))

    def _excess_error(self) -> float:
        table = self.decomposition
        worst = 0.0
        for line in (table.lines[f"var({name})"] for name in self.design.effects):
            size = max(abs(line.values[0, 2]), 0.02 * table.total[0])
            if size > 0:
                worst = max(worst, table.simulation_error(line) / (_TOLERANCE * size))
        return worst

    def hat(self, system: System, executor: Any = None, stream: int = 0) -> Any:
        """A context that gives the hat matrix of a system on this sample, by this method.

        Another `stream` is for a second model: its draws are independent, or none if it is cheap.
        """
        settings, problem = self.settings, self.problem
        if settings.method == "exact" or (stream and system.factored):
            if problem.exact_hat is not None and problem.exact_hat.system is system:
                return nullcontext(problem.exact_hat)
            return nullcontext(Hat(system, problem.clusters, problem.by_worker))
        if problem.by_worker:
            raise KSSError(
                "Random projections estimate one leverage per cluster, which is not enough for "
                "a worker with several firms. Use method='exact', or leave_out='match'."
            )
        assert settings.draws is not None
        top = min(settings.top or 0, system.pattern.upper.shape[0] // 8)
        seed = int(settings.seed) + stream * 2**64
        drawing = Drawing(settings.draws, top, seed, executor, self.progress)
        return ProjectedHat(system, problem.clusters, drawing)

    def _fit(self, system: System, y: Array, executor: Any) -> Fit:
        with self.hat(system, executor) as hat:
            stuck = hat.stuck() if hat.clustered or hat.draws is None else ()
            if len(stuck):
                raise KSSError(
                    f"Cannot leave out {self.problem.describe_units(np.asarray(stuck))}: without "
                    "it, a coefficient that it needs is not identified. Use smaller clusters, "
                    "drop the terms that only one cluster informs, or drop those rows."
                )
            fit = Fit(hat, y, bool(self.settings.center))
            if hat.draws is not None:
                fit.leave_out  # noqa: B018  # drawn now, while the workers hold the design
            return fit

    def _estimate(self, executor: Any) -> None:
        design = self.design
        for name in ("joint", "main", "decomposition"):  # free the last round's first
            vars(self).pop(name, None)
        self.sides, system, y = Sides.of(design), self.system, design.y
        if self.settings.controls == "partial" and design.effects and design.controls:
            self.sides, system = self._partial_out()
            y = y - self.sides.known
        self.main = self._fit(system, y, executor)
        self.decomposition = self.decompose(design.weights)

    @cached_property
    def joint(self) -> Fit:
        if self.main.system is self.system:
            return self.main
        return self._fit(self.system, self.design.y, None)

    @cached_property
    def residual(self) -> Array:
        """Of the whole design, weighted. It needs no leverages, unlike `joint`."""
        if self.main.system is self.system:
            return self.main.residual
        y = self.system.regressors.weigh(self.design.y)
        return y - self.system.project(y)

    def _partial_out(self) -> tuple[Sides, System]:
        """Take the fitted controls as known. Slopes on the effects stay in the design."""
        design, system, regressors = self.design, self.system, self.system.regressors
        blocks = sorted(side.slots[0][0] for side in design.effects.values())
        others = tuple(slot for slot in regressors.everything.slots if slot[0] not in blocks)
        rows = regressors.rows(Side(others, rest=True))
        if not system.only_levels_are_free and np.ptp(rows.times(system.null), axis=0).max() > 1e-6:
            raise KSSError(
                "controls='partial' needs the fitted controls, but the data do not tell them apart "
                "from the effects. Use controls='joint', or drop the collinear term."
            )
        coefficients = system.basis @ system.coefficients(regressors.weigh(design.y))
        # With center=False the level of y matters: as in statsmodels, the controls are zero
        # where the covariates are zero and each category is at its first level.
        level = -design.means @ design.transform @ coefficients[system.split :]
        level += sum(
            coefficients[regressors.offsets[b]]
            for b, slot in others
            if slot == 0 and regressors.blocks[b].has_intercept
        )
        known = rows.times(coefficients) - level

        def moved(side: Side) -> Side:
            slots = tuple((blocks.index(b), s) for b, s in side.slots if b in blocks)
            return Side(slots, bare=side.bare)

        assert design.controls is not None
        effects = {name: moved(side) for name, side in design.effects.items()}
        slopes = {e: {n: moved(s) for n, s in own.items()} for e, own in design.slopes.items()}
        alone = replace(
            regressors,
            blocks=tuple(regressors.blocks[b] for b in blocks),
            dense=regressors.dense[:, :0],
        )
        method, clusters = self.settings.method, self.problem.clusters
        smaller = System.build(alone, method, self.progress, clusters, like=system)
        return Sides(effects, slopes, moved(design.controls), known), smaller

    @property
    def main_component(self) -> str:
        """The variance of the firm effects, or of the nearest thing to them."""
        effects = self.design.roles.effects[:2]
        return f"var({self.design.spec.name(effects[-1]) if effects else 'fitted'})"

    def decompose(self, weights: Array | None, groups: Array | None = None) -> Decomposition:
        averager = Averager(self.system.n, weights, groups)
        return Decomposition(self.main, self.sides, self.design.y, averager)
