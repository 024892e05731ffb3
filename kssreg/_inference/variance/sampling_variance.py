"""The sampling variance of one component, and its intervals, for any outcome on its design."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kssreg._base.arrays import Array, rademacher, scale_rows
from kssreg._base.caching import cached, memoized
from kssreg._base.checks import require_choice
from kssreg._components.fit import Fit
from kssreg._inference.intervals.weak_identification import interval, unexplained
from kssreg._inference.variance import smooth, split
from kssreg._inference.variance.error_model import Grid
from kssreg._inference.variance.leave_out_matrix import LeaveOutMatrix
from kssreg._inference.variance.leave_three_out import ThreeOut
from kssreg._inference.variance.smooth import VarianceEstimate
from kssreg._inference.variance.spectrum import Spectrum, is_small, is_spread, spectrum
from kssreg._leaveout.error_variances import ErrorVarianceRule
from kssreg._linalg.conjugate_gradients import ROUGH
from kssreg.errors import KSSError

METHODS = ("auto", "split", "smooth", "leave_three_out")
_MANY_ROWS = 2**18
_NO_VARIANCE = "The model fits the outcome exactly, so there is no error variance to estimate."


def choose_method(method: str) -> str:
    """'auto' is 'smooth': it applies everywhere, and the others are noisier or wider."""
    require_choice("method", method, METHODS)
    return "smooth" if method == "auto" else method


def require_errors(fit: Fit) -> None:
    if fit.is_exact:
        raise KSSError(_NO_VARIANCE)


@dataclass(frozen=True, eq=False)
class SharedInference:
    """What the variances of all the components of one design can share."""

    exact_rule: ErrorVarianceRule
    moving: Array | None
    seed: int
    is_rough: bool = True  # good enough for standard errors, but not for estimates

    @cached
    def rule(self) -> ErrorVarianceRule:
        own = self.exact_rule
        return own.on(own.hat.for_variances()) if self.is_rough else own

    @cached
    def probes(self) -> Array:
        """G X' times random signs."""
        system, rng = self.rule.system, np.random.default_rng([self.seed, 8])
        return system.coefficients(rademacher(rng, system.n, 8), ROUGH)

    @cached
    def predictions(self) -> split.Predictions:
        return split.predictions(self.rule.hat)

    @cached
    def three_out(self) -> ThreeOut:
        return ThreeOut(self.rule.hat)


@dataclass(frozen=True, eq=False)
class SamplingVariance:
    """Holds all that does not depend on the outcome, so that Monte Carlo draws can share it."""

    shared_inference: SharedInference
    kernel: LeaveOutMatrix

    @memoized
    def _spectrum(self, count: int) -> Spectrum:
        return spectrum(self.kernel, count, self.shared_inference.seed)

    def spectrum(self, count: int = 3) -> Spectrum:
        usual = self._spectrum(3)
        return usual if count <= max(3, len(usual.values)) else self._spectrum(int(count))

    @cached
    def _is_spread(self) -> bool:
        return not is_small(self.kernel.hat.system) and is_spread(
            self.kernel, self.shared_inference.probes
        )

    @property
    def first_probes(self) -> int:
        """If no direction dominates, each probe of many rows is precise."""
        return 2 if self.kernel.hat.system.n > _MANY_ROWS and self._is_spread else 8

    def choose_q(self, q: int | str) -> int:
        if q == "auto":
            return 0 if self._is_spread else self.spectrum().q
        if not isinstance(q, int | np.integer) or q < 0:
            raise KSSError(f"q={q!r} must be 'auto' or a whole number, 0 or more.")
        if q and q > (rank := len(self.spectrum(q).values)):
            raise KSSError(f"q={q} exceeds the rank of this component, {rank}. Lower it.")
        return int(q)

    def leading(self, q: int) -> tuple[Array, Array]:
        if not q:
            return np.empty(0), np.empty((self.kernel.hat.system.n, 0))
        found = self.spectrum(q)
        return found.values[:q], found.vectors[:, :q]

    @memoized
    def rest(self, q: int) -> LeaveOutMatrix:
        return self.kernel.without(*self.leading(q))

    @memoized
    def _split(self, q: int) -> split.Split:
        split.refuse_unless_applicable(self.kernel)
        return split.Split(self.rest(q), self.shared_inference.predictions)

    @cached
    def grid(self) -> Grid:
        return Grid.of(self.kernel, self.shared_inference.moving)

    def rough_sum(self, q: int, seed: int) -> smooth.Summing:
        """For one of many outcomes, over which the probes' errors average out."""
        return smooth.rough_sum(self.rest(q), seed, min(self.first_probes, 4))

    def estimate(
        self, fit: Fit, method: str, q: int, summing: smooth.Summing | None = None
    ) -> VarianceEstimate:
        require_errors(fit)
        kernel, vectors = self.rest(q), self.leading(q)[1]
        if method == "smooth":
            summing = summing or partial(
                smooth.double_sum, kernel, self.shared_inference.seed, self.first_probes
            )
            result = smooth.estimate(fit, kernel, vectors, self.grid, summing)
        elif method == "split":
            result = self._split(q).estimate(fit, vectors)
        else:
            result = self._three_out(fit, kernel, vectors)
        covariance = result.covariance
        definite = not q or np.linalg.eigvalsh(covariance[:-1, :-1])[0] > 0
        if method != "smooth" and not (definite and unexplained(covariance) > 0):
            # The squared leave-out residual exceeds the error variance on average.
            squares = fit.leave_out_residual**2
            scores = np.column_stack([vectors, kernel.gradient(fit)])
            covariance = scores.T @ scale_rows(squares, scores)
            note = (
                f"The {method!r} variance was not positive, so an upward-biased form stands in: "
                "its first term alone, with squared leave-out residuals."
            )
            result = replace(result, covariance=covariance, notes=(*result.notes, note))
        if q:  # if q is the rank, nothing is left; a trace of variance keeps the ellipsoid whole
            values = self.leading(q)[0]
            covariance[-1, -1] += 1e-12 * float(np.abs(values) @ np.diag(covariance)[:-1]) ** 2
        return result

    def _three_out(self, fit: Fit, kernel: LeaveOutMatrix, vectors: Array) -> VarianceEstimate:
        if kernel.of_total:
            raise KSSError("A component that involves var(y) needs method='smooth'.")
        three, y = self.shared_inference.three_out, fit.centered
        c = kernel.times(np.eye(len(y)))
        np.fill_diagonal(c, 0)
        level = kernel.plug_in_times(fit.outcome - y)
        if np.abs(level).max() > 1e-7 * np.abs(c @ y).max():
            raise KSSError(
                "This form depends on the level of y. Use method='smooth' or center=False."
            )
        variance, lost = three.estimate(y, fit.residual, 2 * c, -2 * c * c)
        cross = vectors.T @ (2 * (c * three.without_each(y, fit.residual)) @ y)
        top = vectors.T @ scale_rows(fit.error_variance, vectors)
        covariance = np.block([[top, cross[:, None]], [cross, np.array([variance])]])
        return VarianceEstimate(covariance, conservative_rows=lost)

    def interval(
        self, fit: Fit, kss: float, covariance: Array, alpha: float
    ) -> tuple[float, float]:
        values, vectors = self.leading(len(covariance) - 1)
        b = vectors.T @ fit.outcome
        variances = np.array([fit.rule.variance_along(vector, fit.vectors) for vector in vectors.T])
        return interval(values, b, kss - values @ (b * b - variances), covariance, alpha)

    def projection_bias(self, fit: Fit) -> float:
        """The bound after Lemma 4 on the bias that random projections leave."""
        hat = self.kernel.hat
        if hat.draws is None:
            return 0.0
        p, b = hat.units.traces(hat.blocks), self.kernel.rule.traces(self.kernel.blocks)
        variance = hat.units.sums(fit.error_variance)
        return abs(float(np.minimum(p, 1) ** 2 * np.abs(b) @ variance)) / hat.draws
