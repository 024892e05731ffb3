"""One estimated variance component, with its standard error, interval and diagnostics.

A component is a quadratic form θ = β'Aβ in the coefficients, or a smooth function of such forms and
of var(y), such as a correlation. It has three estimates: the plug-in (PI), the one corrected for
errors of one variance (HO), and the leave-out one (KSS). Inference is on KSS, and waits until it is
asked for. The component is then linearised, and handed to `SamplingVariance`.

With regressors X and S = X'X, B_ii is the diagonal of B = XS⁻¹AS⁻¹X'. q is the number of *weakly
identified* directions: eigenvectors of B whose eigenvalues dominate, as behind a bottleneck in the
mobility network. At q = 0 the interval is the normal one (KSS, Theorem 2); above, it is curved
(KSS, section 6.1). Under random projections (JLA), the draws come in independent *batches*, whose
spread gives the simulation error.

`estimation.main` is the least-squares fit that gives the components. Its *hat* holds the leverages,
and a *rule* makes leave-out error variances of them. The KSS estimate is y'Cy for a
`LeaveOutMatrix` C. Controls are *partialled* if they were fitted first and taken off y. `method`
names the estimator of the sampling variance, and "auto" is "smooth".

`SamplingVariance.leading(q)` gives the q leading eigenvalues of B and their eigenvectors, (n, q). A
`VarianceEstimate.covariance` is (q + 1, q + 1): the estimates along those directions, and last the
part of the component that they leave, which at q = 0 is all of it. A `PatternQuadratic` is a kind
of `QuadraticForm`, an operator for A.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.caching import cached, memoized
from kssreg._base.checks import require_alpha, require_choice
from kssreg._base.options import JackknifeKind, SEMethod, WeakDirections
from kssreg._components import jackknife
from kssreg._components.estimation import Estimation
from kssreg._components.estimator import estimate, simulation_error
from kssreg._components.quadratic import PatternQuadratic, QuadraticForm
from kssreg._data.levels import encode
from kssreg._inference.components import controls_noise
from kssreg._inference.intervals.weak_identification import curvature
from kssreg._inference.variance.leave_out_matrix import LeaveOutMatrix
from kssreg._inference.variance.sampling_variance import (
    SamplingVariance,
    SharedInference,
    VarianceMethod,
    choose_method,
)
from kssreg._inference.variance.smooth import VarianceEstimate
from kssreg._inference.variance.spectrum import USUAL_COUNT
from kssreg._leaveout.error_variances import ErrorVarianceRule
from kssreg._leaveout.hat import Hat
from kssreg.errors import KSSError

# Weak identification earns a note if it moves an end of the usual interval by enough to matter.
_USUAL_ALPHA = 0.05
_NOTABLE_SHIFT = 0.1  # of the normal interval's length
_LINDEBERG = 0.1  # a larger squared weight of one row is an effective sample of under ten rows

SMOOTH_NOTE = (
    "Standard errors of components rest on a model of the error variances ('smooth'). "
    "plots.error_variances shows how well it fits."
)


class NoStandardError(KSSError):
    """A component has an estimate but no inference. `reason` ends a sentence about it."""

    def __init__(self, reason: str, name: str = "The component") -> None:
        super().__init__(reason, name)
        self.reason, self.name = reason, name

    def __str__(self) -> str:
        return f"{self.name} has no standard error: {self.reason}"


@dataclass(frozen=True)
class Diagnostics:
    """How well the normal approximation suits a component. Also readable as a mapping.

    Attributes
    ----------
    eigenvalues : ndarray
        The leading eigenvalues of A relative to X'X, by size.
    eigenvalue_shares : ndarray
        Each one's square over the sum of all squares. One of 0.1 or more is weakly identified.
    lindeberg : ndarray
        The largest squared weight of a row in each direction: one over its effective sample.
    curvature : float
        Kappa at the chosen q; 0 if q is 0.
    q : int
        The number of weakly identified directions.
    conservative_rows, conservative_pairs : float
        The shares of rows and of pairs of rows whose part in the variance is biased upwards
        (KSS, Remark 8).
    sum_squared_eigenvalues : float
        The sum over all eigenvalues, which must be small for the estimate to be consistent
        (KSS, Lemma 3).
    method : str
        The variance estimator that ran.
    """

    eigenvalues: Array
    eigenvalue_shares: Array
    lindeberg: Array
    curvature: float
    q: int
    conservative_rows: float
    conservative_pairs: float
    sum_squared_eigenvalues: float
    method: VarianceMethod

    def keys(self) -> list[str]:
        """List the names of the fields."""
        return [field.name for field in fields(self)]

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __contains__(self, name: str) -> bool:
        return name in vars(self)


@dataclass(frozen=True, eq=False)
class QuadraticPart:
    """A quadratic form with its B_ii, which are costly and which components share."""

    quadratic: QuadraticForm  # the matrix A
    shared_inference: SharedInference  # says what is left out, and how exact B_ii must be

    @cached
    def blocks(self) -> Array:
        """B_ii, (n,); or if clusters are left out, their diagonal blocks of B in one flat array."""
        shared = self.shared_inference
        return self.quadratic.blocks(shared.rule, shared.seed, shared.is_rough)


@dataclass(frozen=True, eq=False)
class Linearization:
    """A component to first order: a sum of multiples of quadratic forms and of var(y)."""

    parts: list[tuple[float, QuadraticPart]]  # each form with the component's derivative in it
    of_total: float = 0.0  # the derivative in var(y)
    is_ratio: bool = False  # whether it is only an approximation, which allows q = 0 alone

    @property
    def is_zero(self) -> bool:
        """Whether the component is zero by design, whatever the outcome."""
        return not (self.parts or self.of_total)

    @property
    def is_quadratic(self) -> bool:
        """Whether the component is exactly some β'Aβ."""
        return not (self.is_ratio or self.of_total)

    @property
    def quadratics(self) -> list[tuple[float, QuadraticForm]]:
        """The parts without their B_ii."""
        return [(factor, part.quadratic) for factor, part in self.parts]


@dataclass(frozen=True, eq=False)
class ComponentEstimate:
    """A component's three estimates, and the inference on the KSS one.

    Attributes
    ----------
    name
        Its label, such as "var(firm)".
    values
        (3,) PI, HO and KSS.
    batches
        For each independent kind of JLA draw, KSS as each batch alone would have it, up to a
        constant: (batches,), and empty if the method is exact.
    reasons
        Notes for the user: why a value is NaN, or what it rests on.
    estimation
        The fit that it comes from.
    shared_inference
        The work that the variances of that fit's components share.
    linearize
        Builds the linearisation, which holds arrays as long as the data. It raises
        `NoStandardError` if there can be none.
    is_bound
        Whether KSS is only an upper bound, should the errors of workers with one firm persist.
    numerator
        For a share of var(y), the component itself, by which weak identification is judged.
    """

    name: str
    values: Array
    batches: dict[str, Array]
    reasons: tuple[str, ...]
    estimation: Estimation
    shared_inference: SharedInference
    linearize: Callable[[], Linearization]
    is_bound: bool = False
    numerator: "ComponentEstimate | None" = None

    @classmethod
    def of(
        cls,
        name: str,
        quadratic: PatternQuadratic,
        estimation: Estimation,
        shared_inference: SharedInference,
    ) -> "ComponentEstimate":
        """Estimate any quadratic form on the design."""
        fit = estimation.main
        return cls(
            name=name,
            values=estimate(fit, quadratic),
            batches={"projections": quadratic.batches(fit)},
            reasons=(),
            estimation=estimation,
            shared_inference=shared_inference,
            linearize=partial(Linearization, [(1.0, QuadraticPart(quadratic, shared_inference))]),
        )

    @property
    def kss(self) -> float:
        return float(self.values[2])

    @property
    def mc_error(self) -> float:
        """The standard deviation of KSS over the seeds of JLA; 0 if the method is exact."""
        errors = [simulation_error(batches) for batches in self.batches.values()]
        return float(np.linalg.norm(errors))

    @cached
    def linearization(self) -> Linearization:
        """The component to first order. Raises `NoStandardError` if it has no such form."""
        try:
            return self.linearize()
        except NoStandardError as error:
            raise NoStandardError(error.reason, self.name) from None

    def require_inference(self) -> Linearization:
        """`linearization`, if the component has a standard error; or else `NoStandardError`."""
        if self.linearization.is_zero:
            raise NoStandardError("it is zero by design, whatever the outcome.", self.name)
        return self.linearization

    @cached
    def sampling_variance(self) -> SamplingVariance:
        """The inference that does not depend on y. It raises if the component has none."""
        if np.isnan(self.kss):
            raise KSSError(f"{self.name} is NaN, so it has no inference. {' '.join(self.reasons)}")
        linearization = self.require_inference()
        blocks = np.asarray(sum(factor * part.blocks for factor, part in linearization.parts))
        c_matrix = LeaveOutMatrix(
            self.shared_inference.rule, linearization.quadratics, blocks, linearization.of_total
        )
        return SamplingVariance(self.shared_inference, c_matrix)

    def on(self, shared_inference: SharedInference) -> "ComponentEstimate":
        """The same component, with its B_ii found anew under another `SharedInference`."""
        parts = [
            (factor, QuadraticPart(part.quadratic, shared_inference))
            for factor, part in self.linearization.parts
        ]
        linearize = partial(replace, self.linearization, parts=parts)
        return replace(self, shared_inference=shared_inference, linearize=linearize)

    def variance(self, method: SEMethod, q: int) -> VarianceEstimate:
        """The covariance of the estimates along q weak directions, and of the part they leave."""
        return self._variance(choose_method(method), q)

    @memoized
    def _variance(self, method: VarianceMethod, q: int) -> VarianceEstimate:
        known = self.sampling_variance.estimate(self.estimation.main, method, q)
        if not controls_noise.are_partialled(self.estimation):
            return known
        scores = controls_noise.scores(self.estimation, self.sampling_variance, q)
        added = controls_noise.added_covariance(known.covariance, *scores)
        covariance = known.covariance + added
        is_notable = added[-1, -1] > controls_noise.NOTABLE_SHARE * covariance[-1, -1]
        notes = (controls_noise.NOISY_CONTROLS.format("it"),) if is_notable and not q else ()
        return replace(known, covariance=covariance, notes=known.notes + notes)

    @property
    def has_noisy_controls(self) -> bool:
        """Whether partialled controls make up a notable share of the variance."""
        return controls_noise.NOISY_CONTROLS.format("it") in self.variance("auto", 0).notes

    def variance_notes(self, method: SEMethod, q: int) -> list[str]:
        """A note for each fallback that the variance took."""
        return [f"{self.name}: {note}" for note in self.variance(method, q).notes]

    def choose_q(self, q: WeakDirections) -> int:
        """q as a checked number. It is 0 unless the component is exactly a quadratic form."""
        sampling_variance = self.sampling_variance  # raises first if there is no inference
        if self.linearization.is_quadratic:
            return sampling_variance.choose_q(q)
        if q not in ("auto", 0):
            raise KSSError(f"{self.name} has a delta-method interval, which has q=0 only.")
        return 0

    def _is_curved(self, q: int) -> bool:
        """Whether the interval at q differs notably from the normal one. It need not: a contrast
        that is far from zero, as a control's is, enters its square almost linearly."""
        curved = np.array(self.interval(_USUAL_ALPHA, q, "auto"))
        normal = np.array(self.interval(_USUAL_ALPHA, 0, "auto"))
        return bool(np.abs(curved - normal).max() > _NOTABLE_SHIFT * np.ptp(normal))

    def weaknesses(self, q: WeakDirections) -> tuple[int, float]:
        """The number of weak directions, or 0 if they hardly change the interval; and their
        Lindeberg statistic, a row's largest squared weight in them, or 0 if it is small."""
        chosen = self.choose_q(q)
        if not (chosen and self._is_curved(chosen)):
            return 0, 0.0
        _, weak_directions = self.sampling_variance.leading(chosen)
        lindeberg = float(np.square(weak_directions).max())
        return chosen, (lindeberg if lindeberg > _LINDEBERG else 0.0)

    def identification_notes(self, q: WeakDirections) -> list[str]:
        """A note for each of the `weaknesses`."""
        chosen, lindeberg = self.weaknesses(q)
        notes = []
        if q == "auto" and chosen:
            share = self.sampling_variance.spectrum().shares[:chosen].sum()
            plural = "s" if chosen > 1 else ""
            notes.append(
                f"{self.name} is weakly identified: {share:.0%} of its noise comes from {chosen} "
                f"contrast{plural} of the coefficients, as behind a bottleneck. "
                f"Use its interval (q = {chosen}), not 1.96 standard errors."
            )
        if lindeberg:
            notes.append(
                f"The q = {chosen} interval of {self.name} leans on about {1 / lindeberg:.0f} rows "
                f"(Lindeberg statistic {lindeberg:.2f}), too few for the normal approximation."
            )
        return notes

    def interval_notes(self, q: WeakDirections, method: SEMethod) -> list[str]:
        return self.identification_notes(q) + self.variance_notes(method, self.choose_q(q))

    def se(self, method: SEMethod) -> float:
        """The standard error of KSS, with the simulation error in it."""
        return float(np.sqrt(self.variance(method, 0).covariance[0, 0] + self.mc_error**2))

    def interval(self, alpha: float, q: WeakDirections, method: SEMethod) -> tuple[float, float]:
        """The ends of the 1 - alpha interval, widened for the noise and the bias of JLA."""
        require_alpha(alpha)
        covariance = self.variance(method, self.choose_q(q)).covariance.copy()
        covariance[-1, -1] += self.mc_error**2
        fit = self.estimation.main
        lower, upper = self.sampling_variance.interval(fit, self.kss, covariance, alpha)
        bias = self._bias_bound()
        return lower - bias, upper + bias

    def _bias_bound(self) -> float:
        """The bound on the bias of JLA (KSS, Lemma 4)."""
        return self.sampling_variance.projection_bias(self.estimation.main)

    def diagnostics(self, method: SEMethod) -> Diagnostics:
        """The diagnostics at the automatic q, with an eigenvalue beyond the weak ones."""
        q = self.choose_q("auto")
        spectrum = self.sampling_variance.spectrum()
        variance = self.variance(method, q)
        shown = max(q + 1, USUAL_COUNT)
        return Diagnostics(
            eigenvalues=spectrum.values[:shown].copy(),
            eigenvalue_shares=spectrum.shares[:shown],
            lindeberg=np.square(spectrum.vectors[:, :shown]).max(axis=0),
            curvature=curvature(spectrum.values[:q], variance.covariance),
            q=q,
            conservative_rows=variance.conservative_rows,
            conservative_pairs=variance.conservative_pairs,
            sum_squared_eigenvalues=spectrum.total,
            method=choose_method(method),
        )

    def jackknife(self, kind: JackknifeKind, time: Any) -> float:
        """A jackknife correction of PI, for comparison with KSS (KSS, section 1.3).

        `time` is the column of periods or its name, which the two kinds for panels need.
        """
        require_choice("kind", kind, ("observation", "panel", "split_panel"))
        if np.isnan(self.values[0]):
            raise KSSError(f"{self.name} is NaN, so it has no jackknife. {' '.join(self.reasons)}")
        linearization, fit = self.require_inference(), self.estimation.main
        if not linearization.is_quadratic:
            raise KSSError(f"{self.name} is not a quadratic form. Jackknife its parts instead.")
        if kind == "observation":
            hat = fit.hat
            if hat.clustered:  # this jackknife leaves out rows, whatever the fit does
                jla_settings = None if hat.jla is None else hat.jla.jla_settings
                hat = Hat.of(fit.system, None, jla_settings)
            rule = ErrorVarianceRule(hat)
            seed = self.shared_inference.seed
            return sum(
                factor * jackknife.by_observation(fit, hat, part, part.blocks(rule, seed))
                for factor, part in linearization.quadratics
            )
        if time is None:
            raise KSSError(f"kind={kind!r} needs time=, the column of periods.")
        codes, periods = encode(self.estimation.sample.frame.aligned(time, "time"))
        if (codes < 0).any():
            raise KSSError("time= has missing values in the estimation sample. Fill them in.")
        return sum(
            factor * jackknife.by_period(fit, part, codes, periods, kind == "split_panel")
            for factor, part in linearization.quadratics
        )
