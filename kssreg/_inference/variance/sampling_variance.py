"""The sampling variance of one component, and its intervals, for any outcome on its design.

This module chooses among the three estimators of the variance, and keeps what they need.

A component θ = β'Aβ is estimated by y'Cy, where C is its n x n leave-out matrix. With the n x k
regressors X and S = X'X, the plug-in estimate is y'By for B = XS⁻¹AS⁻¹X', and P = XS⁻¹X'. If q
eigenvalues λ_l of B dominate, their eigenvectors w_l are *weak directions*, and the estimate is not
normal. It is then split as Σ λ_l (b_l² - var b_l) + θ_q, where the b_l = w_l'y and the *remainder*
θ_q are jointly normal (KSS, Theorem 3). Every variance here is the covariance of (b, θ_q), which is
1 x 1 if q is 0. A *probe* is a vector of random signs that estimates a trace.

The estimators are "smooth", which models the error variances; "split", the paper's split-sample
one; and "leave_three_out". A *hat* holds the diagonal blocks of P, one for each row or cluster that
is left out; its `draws` counts the random projections that approximate them, and is None if they
are exact. A *rule* makes leave-out error variances of them. `c_matrix.of_total` is the multiple of
var(y) in the component, and `fit.centered` is y, less its mean if the fit centres it.

The remainder is the whole component less its q weak directions, and `remainder(q)` is its C.
`c_matrix.gradient` is 2Cy, and `plug_in_times` applies B. `conditional_variance` is that of θ_q
given b. `center` is the fit's flag for centring y, and `fit.outcome` is y uncentred.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from kssreg._base.arrays import Array, rademacher, scale_rows
from kssreg._base.caching import cached, memoized
from kssreg._base.checks import require_choice
from kssreg._base.options import SEMethod, WeakDirections
from kssreg._components.fit import Fit
from kssreg._inference.intervals.weak_identification import conditional_variance, interval
from kssreg._inference.variance import smooth, split
from kssreg._inference.variance.error_model import Grid
from kssreg._inference.variance.leave_out_matrix import USUAL_PROBES, LeaveOutMatrix
from kssreg._inference.variance.leave_three_out import ThreeOut
from kssreg._inference.variance.smooth import VarianceEstimate
from kssreg._inference.variance.spectrum import (
    SPREAD_PROBES,
    USUAL_COUNT,
    Spectrum,
    is_small,
    is_spread,
    spectrum,
)
from kssreg._leaveout.error_variances import ErrorVarianceRule
from kssreg._linalg.conjugate_gradients import ROUGH_TOLERANCE
from kssreg.errors import KSSError

VarianceMethod = Literal["smooth", "split", "leave_three_out"]
"""An `SEMethod` once "auto" is settled."""

METHODS = ("auto", "split", "smooth", "leave_three_out")
_STREAM = 8  # joins the seed, so that the shared probes are independent of other draws
_FEWEST_PROBES = 2  # that still show a spread
_MONTE_CARLO_PROBES = 4  # at most, for one of many outcomes, over which their errors average out
# If q is the rank of A, no remainder is left. This share of the weak directions' squared noise
# is added to its variance, so that the covariance stays positive definite.
_RIDGE = 1e-12
_LEVEL_TOLERANCE = 1e-7  # of Cy; a smaller effect of the mean of y on By is rounding
_NO_VARIANCE = "The model fits the outcome exactly, so there is no error variance to estimate."


def choose_method(method: SEMethod) -> VarianceMethod:
    """The estimator to run. "auto" is "smooth": it applies everywhere, and the others are noisier
    or wider."""
    require_choice("method", method, METHODS)
    return "smooth" if method == "auto" else method


def require_errors(fit: Fit) -> None:
    """Raise if the residuals are all zero."""
    if fit.is_perfect:
        raise KSSError(_NO_VARIANCE)


@dataclass(frozen=True, eq=False)
class SharedInference:
    """What the variances of all the components of one design can share.

    Attributes
    ----------
    exact_rule
        The fit's rule for its leave-out error variances.
    is_mover
        (n,) which rows are of workers with several firms; None without workers and firms.
    seed
        The seed of all probes.
    is_rough
        Whether B_ii may be approximate: good enough for standard errors, but not for estimates.
    """

    exact_rule: ErrorVarianceRule
    is_mover: Array | None
    seed: int
    is_rough: bool = True

    @cached
    def rule(self) -> ErrorVarianceRule:
        """The rule to use. If rough, it may leave the controls out of a large sample's B_ii."""
        exact = self.exact_rule
        return exact.on(exact.hat.for_standard_errors()) if self.is_rough else exact

    @cached
    def solved_probes(self) -> Array:
        """S⁻¹X' times probes, (k, SPREAD_PROBES), which start the search for weak directions."""
        system = self.rule.system
        rng = np.random.default_rng([self.seed, _STREAM])
        return system.coefficients(rademacher(rng, system.n, SPREAD_PROBES), ROUGH_TOLERANCE)

    @cached
    def predictions(self) -> split.Predictions:
        """The split-sample predictions of method="split"."""
        return split.predictions(self.rule.hat)

    @cached
    def three_out(self) -> ThreeOut:
        return ThreeOut(self.rule.hat)


@dataclass(frozen=True, eq=False)
class SamplingVariance:
    """All of a component's inference that does not depend on y, so Monte Carlo draws share it."""

    shared_inference: SharedInference  # the work that other components share too
    c_matrix: LeaveOutMatrix  # the whole component's leave-out matrix C

    @memoized
    def _spectrum(self, count: int) -> Spectrum:
        return spectrum(self.c_matrix, count, self.shared_inference.seed)

    def spectrum(self, count: int = USUAL_COUNT) -> Spectrum:
        """At least `count` leading eigenpairs of B, if it has so many, and all the weak ones."""
        usual = self._spectrum(USUAL_COUNT)
        return usual if count <= max(USUAL_COUNT, len(usual.values)) else self._spectrum(int(count))

    @cached
    def _is_spread(self) -> bool:
        """Whether a cheap bound shows that no direction is weak. Small designs do not try it."""
        if is_small(self.c_matrix.hat.system):
            return False
        return is_spread(self.c_matrix, self.shared_inference.solved_probes)

    @property
    def first_probes(self) -> int:
        """How many probes a sum over C starts with. With many rows and no weak direction, each one
        is precise."""
        if self.c_matrix.hat.system.n > smooth.MANY_ROWS and self._is_spread:
            return _FEWEST_PROBES
        return USUAL_PROBES

    def choose_q(self, q: WeakDirections) -> int:
        """The caller's q, checked; or for "auto", the rule of KSS, section 6.2."""
        if q == "auto":
            return 0 if self._is_spread else self.spectrum().q
        if not isinstance(q, int | np.integer) or q < 0:
            raise KSSError(f"q={q!r} must be 'auto' or a whole number, 0 or more.")
        if q and q > (rank := len(self.spectrum(q).values)):
            raise KSSError(f"q={q} exceeds the rank of this component, {rank}. Lower it.")
        return int(q)

    def leading(self, q: int) -> tuple[Array, Array]:
        """The q leading eigenvalues of B, (q,), and their eigenvectors, (n, q)."""
        if not q:
            return np.empty(0), np.empty((self.c_matrix.hat.system.n, 0))
        eigenpairs = self.spectrum(q)
        return eigenpairs.values[:q], eigenpairs.vectors[:, :q]

    @memoized
    def remainder(self, q: int) -> LeaveOutMatrix:
        """The leave-out matrix of θ_q."""
        return self.c_matrix.without(*self.leading(q))

    @memoized
    def _split(self, q: int) -> split.Split:
        split.refuse_unless_applicable(self.c_matrix)
        return split.Split(self.remainder(q), self.shared_inference.predictions)

    @cached
    def grid(self) -> Grid:
        """The cells of P_ii and B_ii in which "smooth" sets the level of the error variances."""
        return Grid.of(self.c_matrix, self.shared_inference.is_mover)

    def rough_double_sum(self, q: int, seed: int) -> smooth.DoubleSum:
        """A cheap way to the second term of the "smooth" variance, for one of many outcomes."""
        return smooth.rough_double_sum(
            self.remainder(q), seed, min(self.first_probes, _MONTE_CARLO_PROBES)
        )

    def estimate(
        self,
        fit: Fit,
        method: VarianceMethod,
        q: int,
        double_sum: smooth.DoubleSum | None = None,
    ) -> VarianceEstimate:
        """The covariance of (b, θ_q) for the outcome of `fit`.

        `double_sum` replaces the usual, precise way to the second term of "smooth".
        """
        require_errors(fit)
        c_matrix = self.remainder(q)
        eigenvalues, weak_directions = self.leading(q)
        if method == "smooth":
            double_sum = double_sum or partial(
                smooth.double_sum, c_matrix, self.shared_inference.seed, self.first_probes
            )
            result = smooth.estimate(fit, c_matrix, weak_directions, self.grid, double_sum)
        elif method == "split":
            result = self._split(q).estimate(fit, weak_directions)
        else:
            result = self._three_out(fit, c_matrix, weak_directions)
        covariance = result.covariance
        b_is_definite = not q or np.linalg.eigvalsh(covariance[:-1, :-1])[0] > 0
        if method != "smooth" and not (b_is_definite and conditional_variance(covariance) > 0):
            # The squared leave-out residual exceeds the error variance on average.
            squares = fit.leave_out_residual**2
            scores = np.column_stack([weak_directions, c_matrix.gradient(fit)])
            covariance = scores.T @ scale_rows(squares, scores)
            note = (
                f"The {method!r} variance was not positive, so an upward-biased form stands in: "
                "its first term alone, with squared leave-out residuals."
            )
            result = replace(result, covariance=covariance, notes=(*result.notes, note))
        if q:
            weak_noise = float(np.abs(eigenvalues) @ np.diag(covariance)[:-1])
            covariance[-1, -1] += _RIDGE * weak_noise**2
        return result

    def _three_out(
        self, fit: Fit, c_matrix: LeaveOutMatrix, weak_directions: Array
    ) -> VarianceEstimate:
        """The covariance of (b, θ_q) by Anatolyev and Sølvsten's method, from a dense C."""
        if c_matrix.of_total:
            raise KSSError("A component that involves var(y) needs method='smooth'.")
        three_out = self.shared_inference.three_out
        y = fit.centered
        c = c_matrix.times(np.eye(len(y)))
        np.fill_diagonal(c, 0)
        b_times_mean = c_matrix.plug_in_times(fit.outcome - y)
        if np.abs(b_times_mean).max() > _LEVEL_TOLERANCE * np.abs(c @ y).max():
            raise KSSError(
                "This form depends on the level of y. Use method='smooth' or center=False."
            )
        variance, conservative_rows = three_out.estimate(y, fit.residual, 2 * c, -2 * c * c)
        cross = weak_directions.T @ (
            2 * (c * three_out.leave_two_out_variances(y, fit.residual)) @ y
        )
        b_covariance = weak_directions.T @ scale_rows(fit.error_variance, weak_directions)
        covariance = np.block([[b_covariance, cross[:, None]], [cross, np.array([variance])]])
        return VarianceEstimate(covariance, conservative_rows=conservative_rows)

    def interval(
        self, fit: Fit, kss: float, covariance: Array, alpha: float
    ) -> tuple[float, float]:
        """The ends of the interval for θ, from its estimate `kss` and the covariance of (b, θ_q),
        whose size gives q (KSS, section 6.1)."""
        eigenvalues, weak_directions = self.leading(len(covariance) - 1)
        b = weak_directions.T @ fit.outcome
        # Each w'Σ̂w, for the leave-out estimate Σ̂ of the errors' covariance.
        b_variances = np.array([fit.rule.variance_along(w, fit.vectors) for w in weak_directions.T])
        theta_q = kss - eigenvalues @ (b * b - b_variances)
        return interval(eigenvalues, b, theta_q, covariance, alpha)

    def projection_bias(self, fit: Fit) -> float:
        """An estimate of Σ P_ii² |B_ii| σ_i² / draws, which bounds the bias that random projections
        leave (KSS, Lemma 4); 0 if the leverages are exact."""
        hat = self.c_matrix.hat
        if hat.draws is None:
            return 0.0
        # For each row or cluster that is left out, its sums of P_ii, of B_ii and of σ̂_i².
        p = hat.units.traces(hat.blocks)
        b = self.c_matrix.rule.traces(self.c_matrix.blocks)
        variance = hat.units.sums(fit.error_variance)
        return abs(float(np.minimum(p, 1) ** 2 * np.abs(b) @ variance)) / hat.draws
