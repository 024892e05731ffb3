"""Inference on components of two outcomes, such as the covariance of their firm effects.

This goes beyond the paper. Both outcomes are fitted on one design, and the component is β_1'Aβ_2,
or a function of such moments. Its leave-out estimate is a quadratic form y'Cy in the *stacked*
outcomes y = (y_1, y_2), so C has an n x n block for each pair of outcomes. With Σ the covariance of
the stacked errors, its variance is estimated as for one outcome under method="smooth":

    linear = 4 (Cy)'Σ(Cy),    noise = 2 tr(CΣCΣ),    variance = max(linear - noise, noise).

Each outcome has its own smoothed error variances. The two errors of a row or cluster are
correlated, with one correlation in each cell of a `Grid` of leverages and weights in the bias.

A *linear predictor* has one value for each row, such as the row's firm effect, and a *moment* is
the covariance over rows of two of them, its `a` and `b`. The base class `ComponentEstimate` holds
the estimates, and a `linearization` whose `parts` are the moments, each with the component's
derivative in it. A part's `blocks` are the diagonal blocks of its plug-in matrix, one for each row
or cluster that is left out. q is the number of weakly identified directions.

A `LeaveOutMatrix` applies one block of C. Its `gradient(fit)` is twice the block times that fit's
outcome. A `DirectedMoment` applies the moment's A itself, and not its symmetric part. `grid.cells`
has the bin of each *unit*, the row or cluster that is left out, and `units.spread` gives each row
its unit's value. `scale_parts` multiplies by one factor for each row; or under clusters by up to
two, across and along their means. `squared_norm` estimates a matrix's sum of squared entries.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.caching import Frozen, cached, memoized
from kssreg._base.options import WeakDirections
from kssreg._components.fit import Fit
from kssreg._components.quadratic import DirectedMoment, Moment
from kssreg._inference.components.estimate import ComponentEstimate, Linearization, QuadraticPart
from kssreg._inference.variance.career_errors import error_model
from kssreg._inference.variance.error_model import TINY, Grid, residual_products
from kssreg._inference.variance.leave_out_matrix import LeaveOutMatrix, squared_norm
from kssreg._inference.variance.sampling_variance import VarianceMethod, require_errors
from kssreg._inference.variance.smooth import DOUBLE_SUM_STREAM, VarianceEstimate
from kssreg.errors import KSSError


@dataclass(frozen=True, eq=False)
class CrossPart(QuadraticPart):
    """The covariance over rows of two linear predictors, each from the fit of its own outcome."""

    shared: QuadraticPart  # the same moment for one outcome, whose diagonal blocks serve here too
    fits: tuple[Fit, Fit]  # the fits of the first predictor and of the second

    @classmethod
    def of(cls, part: QuadraticPart, first: Fit, second: Fit) -> "CrossPart":
        """The moment `part`, taken between two fits on its design."""
        return cls(part.quadratic, part.shared_inference, shared=part, fits=(first, second))

    @cached
    def blocks(self) -> Array:
        return self.shared.blocks


class _JointErrors(Frozen):
    """A root T of the covariance of one or two outcomes' errors, with Σ = TT'.

    T makes errors of independent shocks u: u_1 for the first outcome and ρ u_1 + sqrt(1 - ρ²) u_2
    for the second, each then scaled by the root of its own entry in `models`.
    """

    def __init__(self, fits: list[Fit], grid: Grid) -> None:
        self.models = [error_model(fit, grid) for fit in fits]
        first, second = fits[0], fits[-1]
        pairs = [(first, second), (second, first), (first, first), (second, second)]
        # Each row's ρ: one array if rows are left out; for clusters, across and along their means.
        correlations = []
        for products in zip(*(residual_products(*pair) for pair in pairs), strict=True):
            s12, s21, s11, s22 = (np.bincount(grid.cells, product) for product in products)
            by_cell = (s12 + s21) / 2 / np.sqrt(np.maximum(s11 * s22, TINY))
            correlations.append(self.models[0].units.spread(np.clip(by_cell, -1, 1)[grid.cells]))
        self._on_first_shock = correlations
        self._on_second_shock = [np.sqrt(1 - rho**2) for rho in correlations]

    def times(self, shocks: list[Array]) -> list[Array]:
        """T times stacked shocks. Both lists have an (n,) or (n, m) array for each outcome."""
        scale = self.models[0].scale_parts
        mixed = [shocks[0]]
        if len(shocks) > 1:
            mixed.append(
                scale(self._on_first_shock, shocks[0]) + scale(self._on_second_shock, shocks[1])
            )
        return [model.root_times(u) for model, u in zip(self.models, mixed, strict=True)]

    def transposed_times(self, values: list[Array]) -> Array:
        """T' times stacked values, given as an array for each outcome, as one stacked array."""
        scale = self.models[0].scale_parts
        first, *others = (model.root_times(v) for model, v in zip(self.models, values, strict=True))
        first = sum((scale(self._on_first_shock, v) for v in others), first)
        return np.concatenate([first, *(scale(self._on_second_shock, v) for v in others)])


class _Term(NamedTuple):
    """A term of one block of C."""

    factor: float  # half of the component's derivative in the moment
    moment: Moment  # with the predictor of the block's row on the left
    blocks: Array  # the diagonal blocks of the moment's plug-in matrix, in one flat array


@dataclass(frozen=True, eq=False)
class CrossEstimate(ComponentEstimate):
    """A component whose parts are `CrossPart`s. Its intervals are normal."""

    def _stacked_matrix(self) -> tuple[list[Fit], dict[tuple[int, int], LeaveOutMatrix]]:
        """The distinct fits; and the nonzero blocks of C, by the positions of their two fits."""
        parts = [
            (factor, part)
            for factor, part in self.linearization.parts
            if isinstance(part, CrossPart)
        ]
        # Each fit once, in the order of first use.
        fits = list({id(fit): fit for _, part in parts for fit in part.fits}.values())
        terms: dict[tuple[int, int], list[_Term]] = {}
        for factor, part in parts:
            i, j = map(fits.index, part.fits)
            moment = part.quadratic
            assert isinstance(moment, Moment)
            # Half goes to each side of the diagonal, so that C is symmetric.
            for position, a, b in (((i, j), moment.a, moment.b), ((j, i), moment.b, moment.a)):
                directed = moment if a is b else DirectedMoment(moment.system, a, b, moment.shares)
                terms.setdefault(position, []).append(_Term(factor / 2, directed, part.blocks))
        rule = self.shared_inference.rule
        c_blocks = {
            position: LeaveOutMatrix(
                rule,
                parts=[(term.factor, term.moment) for term in block_terms],
                blocks=np.sum([term.factor * term.blocks for term in block_terms], axis=0),
            )
            for position, block_terms in terms.items()
        }
        return fits, c_blocks

    @memoized
    def _variance(self, method: VarianceMethod, q: int) -> VarianceEstimate:
        if method != "smooth":
            raise KSSError("A component across outcomes needs method='smooth'.")
        grid = self.sampling_variance.grid
        fits, c_blocks = self._stacked_matrix()
        for fit in fits:
            require_errors(fit)
        errors = _JointErrors(fits, grid)

        def stacked(apply: Callable[[LeaveOutMatrix, int], Array]) -> Array:
            """T'C times a stacked array. apply(block, j) is the block times outcome j's share."""
            rows = [
                [apply(block, j) for (i, j), block in c_blocks.items() if i == row]
                for row in range(len(fits))
            ]
            return errors.transposed_times([sum(row[1:], row[0]) for row in rows])

        def scaled_times(shocks: Array) -> Array:
            """T'CT times stacked shocks."""
            by_outcome = errors.times(np.split(shocks, len(fits)))
            return stacked(lambda block, j: block.times(by_outcome[j]))

        scores = stacked(lambda block, j: block.gradient(fits[j]))
        linear = float(scores @ scores)
        rng = np.random.default_rng([self.shared_inference.seed, DOUBLE_SUM_STREAM])
        noise = 2 * squared_norm(
            scaled_times, len(scores), rng, linear / 4, self.sampling_variance.first_probes
        )
        return VarianceEstimate(np.array([[max(linear - noise, noise)]]))

    def _bias_bound(self) -> float:
        return 0.0  # the paper bounds the bias of random projections for one outcome only

    def identification_notes(self, q: WeakDirections) -> list[str]:
        """A note if the first moment is weakly identified when it is taken of one outcome."""
        _, first_part = self.linearization.parts[0]
        one_outcome = ComponentEstimate(
            name="",
            values=self.values,
            batches={},
            reasons=(),
            estimation=self.estimation,
            shared_inference=self.shared_inference,
            linearize=partial(Linearization, [(1.0, first_part)]),
        )
        weak_directions, _ = one_outcome.weaknesses("auto")
        if not weak_directions:
            return []
        return [
            f"{self.name} is weakly identified, as behind a bottleneck. Across outcomes, intervals "
            "do not allow for that."
        ]
