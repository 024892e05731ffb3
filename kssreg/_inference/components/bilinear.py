"""Inference on components of two outcomes, whose errors are correlated within a unit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.caching import Frozen, cached, memoized
from kssreg._components.fit import Fit
from kssreg._components.quadratic import DirectedMoment, Moment, QuadraticForm
from kssreg._inference.components.estimate import ComponentEstimate, Linearization, QuadraticPart
from kssreg._inference.variance.error_model import ErrorModel, Grid, residual_products
from kssreg._inference.variance.leave_out_matrix import LeaveOutMatrix, squared_norm
from kssreg._inference.variance.sampling_variance import require_errors
from kssreg._inference.variance.smooth import VarianceEstimate
from kssreg.errors import KSSError


@dataclass(frozen=True, eq=False)
class CrossPart(QuadraticPart):
    """A moment whose first side is of the first of its `fits`, and whose second of the second."""

    shared: QuadraticPart
    fits: tuple[Fit, Fit]

    @classmethod
    def of(cls, part: QuadraticPart, first: Fit, second: Fit) -> "CrossPart":
        return cls(part.quadratic, part.shared_inference, part, (first, second))

    @cached
    def blocks(self) -> Array:
        return self.shared.blocks


class _JointErrors(Frozen):
    """A root R of the covariance of one or two outcomes' errors, which are stacked in a list."""

    def __init__(self, fits: list[Fit], grid: Grid) -> None:
        self.models = [ErrorModel(fit, grid) for fit in fits]
        first, second = fits[0], fits[-1]
        pairs = [(first, second), (second, first), (first, first), (second, second)]
        correlations = []
        for products in zip(*(residual_products(*pair) for pair in pairs), strict=True):
            one, other, x, y = (np.bincount(grid.cells, own) for own in products)
            own = (one + other) / 2 / np.sqrt(np.maximum(x * y, 1e-300))
            correlations.append(self.models[0].units.spread(np.clip(own, -1, 1)[grid.cells]))
        self._shared = correlations
        self._own = [np.sqrt(1 - own**2) for own in correlations]

    def times(self, values: list[Array]) -> list[Array]:
        scaled = self.models[0].scaled
        mixed = [
            values[0],
            *(scaled(self._shared, values[0]) + scaled(self._own, v) for v in values[1:]),
        ]
        return [model.root_times(v) for model, v in zip(self.models, mixed, strict=True)]

    def transposed_times(self, values: list[Array]) -> Array:
        scaled = self.models[0].scaled
        first, *others = (m.root_times(v) for m, v in zip(self.models, values, strict=True))
        first = sum((scaled(self._shared, v) for v in others), first)
        return np.concatenate([first, *(scaled(self._own, v) for v in others)])


@dataclass(frozen=True, eq=False)
class CrossEstimate(ComponentEstimate):
    """The smoothed variance of a quadratic form in the stacked outcomes. Its intervals are
    normal."""

    def _kernels(self) -> tuple[list[Fit], dict[tuple[int, int], LeaveOutMatrix]]:
        """The outcomes, and the blocks of the stacked kernel."""
        parts = [(f, p) for f, p in self.definition.parts if isinstance(p, CrossPart)]
        fits = list({id(fit): fit for _, part in parts for fit in part.fits}.values())
        terms: dict[tuple[int, int], list[tuple[float, QuadraticForm, Array]]] = {}
        for factor, part in parts:
            (i, j), form = map(fits.index, part.fits), part.quadratic
            assert isinstance(form, Moment)
            for place, predictors in (((i, j), (form.a, form.b)), ((j, i), (form.b, form.a))):
                own = (
                    form
                    if form.a is form.b
                    else DirectedMoment(form.system, *predictors, form.shares)
                )
                terms.setdefault(place, []).append((factor / 2, own, part.blocks))
        rule = self.shared_inference.rule
        return fits, {
            place: LeaveOutMatrix(
                rule, [term[:2] for term in own], np.sum([f * b for f, _, b in own], axis=0)
            )
            for place, own in terms.items()
        }

    @memoized
    def _variance(self, method: str, q: int) -> VarianceEstimate:
        if method != "smooth":
            raise KSSError("A component across outcomes needs method='smooth'.")
        grid, (fits, kernels) = self.sampling_variance.grid, self._kernels()
        for fit in fits:
            require_errors(fit)
        errors = _JointErrors(fits, grid)

        def stacked(apply: Callable[[LeaveOutMatrix, int], Array]) -> Array:
            rows = [
                [apply(k, j) for (i, j), k in kernels.items() if i == row]
                for row in range(len(fits))
            ]
            return errors.transposed_times([sum(row[1:], row[0]) for row in rows])

        def scaled(values: Array) -> Array:
            shocks = errors.times(np.split(values, len(fits)))
            return stacked(lambda kernel, j: kernel.times(shocks[j]))

        scores = stacked(lambda kernel, j: kernel.gradient(fits[j]))
        linear, rng = float(scores @ scores), np.random.default_rng([self.shared_inference.seed, 6])
        noise = 2 * squared_norm(
            scaled, len(scores), rng, linear / 4, self.sampling_variance.first_probes
        )
        return VarianceEstimate(np.array([[max(linear - noise, noise)]]))

    def _bias_bound(self) -> float:
        return 0.0  # the paper's is for one outcome

    def identification_notes(self, q: int | str) -> list[str]:
        define = partial(Linearization, [(1.0, self.definition.parts[0][1])])
        own = ComponentEstimate(
            "", self.values, {}, (), self.estimation, self.shared_inference, define
        )
        if not own.weaknesses("auto")[0]:  # judged by the first outcome
            return []
        return [
            f"{self.name} is weakly identified, as behind a bottleneck. Across outcomes, intervals "
            "do not allow for that."
        ]
