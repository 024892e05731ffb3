"""One estimated component, and the inference on it."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.caching import cached, memoized
from kssreg._base.checks import require_choice, require_level
from kssreg._components import jackknife
from kssreg._components.estimation import Estimation
from kssreg._components.estimator import estimate, simulation_error
from kssreg._components.quadratic import PatternQuadratic, QuadraticForm
from kssreg._data.levels import encode
from kssreg._inference.intervals.weak_identification import curvature
from kssreg._inference.variance.leave_out_matrix import LeaveOutMatrix
from kssreg._inference.variance.sampling_variance import (
    SamplingVariance,
    SharedInference,
    choose_method,
)
from kssreg._inference.variance.smooth import VarianceEstimate
from kssreg._leaveout.error_variances import ErrorVarianceRule
from kssreg._leaveout.hat import Hat
from kssreg.errors import KSSError

_BENT = 0.1  # of the normal interval's length
_LINDEBERG = 0.1  # an effective sample of fewer than ten rows
ZERO = "it is zero by design, whatever the outcome."
SMOOTH_NOTE = (
    "Standard errors of components rest on a model of the error variances ('smooth'). "
    "plots.error_variances shows how well it fits."
)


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
        The shares of rows and of pairs of rows whose part in the variance is biased upwards.
    sum_squared_eigenvalues : float
        It must be small for the estimate to be consistent.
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
    method: str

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

    quadratic: QuadraticForm
    shared_inference: SharedInference

    @cached
    def blocks(self) -> Array:
        work = self.shared_inference
        return self.quadratic.blocks(work.rule, work.seed, work.is_rough)


@dataclass(frozen=True, eq=False)
class Linearization:
    """A component to first order: a sum of multiples of parts, and a multiple of var(y)."""

    parts: list[tuple[float, QuadraticPart]]
    of_total: float = 0.0
    is_ratio: bool = False
    obstacle: str = ""  # why there can be no inference

    @property
    def is_quadratic(self) -> bool:
        return not (self.is_ratio or self.of_total)

    @property
    def quadratics(self) -> list[tuple[float, QuadraticForm]]:
        return [(factor, part.quadratic) for factor, part in self.parts]


@dataclass(frozen=True, eq=False)
class ComponentEstimate:
    """`values` are PI, HO and KSS, and `reasons` what a reader must know of them. `batches` has
    the KSS value by batch, up to a constant, for each independent kind of random draw."""

    name: str
    values: Array
    batches: dict[str, Array]
    reasons: tuple[str, ...]
    estimation: Estimation
    shared_inference: SharedInference
    define: Callable[[], Linearization]
    is_bound: bool = False
    numerator: "ComponentEstimate | None" = None  # of a share, which is as weakly identified

    @classmethod
    def of(
        cls,
        name: str,
        quadratic: PatternQuadratic,
        estimation: Estimation,
        shared_inference: SharedInference,
    ) -> "ComponentEstimate":
        """Estimate any quadratic form on the design."""
        fit, parts = estimation.main, [(1.0, QuadraticPart(quadratic, shared_inference))]
        values, batches = estimate(fit, quadratic), {"projections": quadratic.batches(fit)}
        return cls(
            name, values, batches, (), estimation, shared_inference, partial(Linearization, parts)
        )

    @property
    def kss(self) -> float:
        return float(self.values[2])

    @property
    def mc_error(self) -> float:
        return float(np.linalg.norm([simulation_error(own) for own in self.batches.values()]))

    @cached
    def definition(self) -> Linearization:
        return self.define()

    @cached
    def sampling_variance(self) -> SamplingVariance:
        if np.isnan(self.kss):
            raise KSSError(f"{self.name} is NaN, so it has no inference. {' '.join(self.reasons)}")
        definition = self.definition
        if definition.obstacle:
            raise KSSError(f"{self.name} has no standard error: {definition.obstacle}")
        blocks = np.asarray(sum(factor * part.blocks for factor, part in definition.parts))
        kernel = LeaveOutMatrix(
            self.shared_inference.rule, definition.quadratics, blocks, definition.of_total
        )
        return SamplingVariance(self.shared_inference, kernel)

    def on(self, shared_inference: SharedInference) -> "ComponentEstimate":
        parts = [
            (f, QuadraticPart(part.quadratic, shared_inference))
            for f, part in self.definition.parts
        ]
        define = partial(replace, self.definition, parts=parts)
        return replace(self, shared_inference=shared_inference, define=define)

    def variance(self, method: str, q: int) -> VarianceEstimate:
        return self._variance(choose_method(method), q)

    @memoized
    def _variance(self, method: str, q: int) -> VarianceEstimate:
        if method != "smooth":
            self.estimation.require_rows(f"method={method!r}")
        return self.sampling_variance.estimate(self.estimation.main, method, q)

    def variance_notes(self, method: str, q: int) -> list[str]:
        return [f"{self.name}: {note}" for note in self.variance(method, q).notes]

    def choose_q(self, q: int | str) -> int:
        sampling_variance = self.sampling_variance
        if self.definition.is_quadratic:
            return sampling_variance.choose_q(q)
        if q not in ("auto", 0):
            raise KSSError(f"{self.name} has a delta-method interval, which has q=0 only.")
        return 0

    def _is_curved(self, q: int) -> bool:
        """Whether it matters to a reader. A contrast that is far from zero, as a control's is,
        enters its square almost linearly."""
        curved, normal = (np.array(self.interval(0.05, own, "auto")) for own in (q, 0))
        return bool(np.abs(curved - normal).max() > _BENT * np.ptp(normal))

    def weaknesses(self, q: int | str) -> tuple[int, float]:
        """The directions that bend the interval, and the Lindeberg statistic if it is too large."""
        chosen = self.choose_q(q)
        if not (chosen and self._is_curved(chosen)):
            return 0, 0.0
        largest = float(np.square(self.sampling_variance.leading(chosen)[1]).max())
        return chosen, largest * (largest > _LINDEBERG)

    def identification_notes(self, q: int | str) -> list[str]:
        (chosen, largest), notes = self.weaknesses(q), []
        if q == "auto" and chosen:
            share = self.sampling_variance.spectrum().shares[:chosen].sum()
            notes.append(
                f"{self.name} is weakly identified: {share:.0%} of its noise comes from {chosen} "
                f"contrast{'s' * (chosen > 1)} of the coefficients, as behind a bottleneck. "
                f"Use its interval (q = {chosen}), not 1.96 standard errors."
            )
        if largest:
            notes.append(
                f"The q = {chosen} interval of {self.name} leans on about {1 / largest:.0f} rows "
                f"(Lindeberg statistic {largest:.2f}), too few for the normal approximation."
            )
        return notes

    def interval_notes(self, q: int | str, method: str) -> list[str]:
        return self.identification_notes(q) + self.variance_notes(method, self.choose_q(q))

    def se(self, method: str) -> float:
        return float(np.sqrt(self.variance(method, 0).covariance[0, 0] + self.mc_error**2))

    def interval(self, alpha: float, q: int | str, method: str) -> tuple[float, float]:
        require_level(alpha)
        covariance, fit = (
            self.variance(method, self.choose_q(q)).covariance.copy(),
            self.estimation.main,
        )
        covariance[-1, -1] += self.mc_error**2
        lower, upper = self.sampling_variance.interval(fit, self.kss, covariance, alpha)
        bias = self._bias_bound()
        return lower - bias, upper + bias

    def _bias_bound(self) -> float:
        return self.sampling_variance.projection_bias(self.estimation.main)

    def diagnostics(self, method: str) -> Diagnostics:
        q, found = self.choose_q("auto"), self.sampling_variance.spectrum()
        variance, shown = self.variance(method, q), max(q + 1, 3)
        return Diagnostics(
            eigenvalues=found.values[:shown].copy(),
            eigenvalue_shares=found.shares[:shown],
            lindeberg=np.square(found.vectors[:, :shown]).max(axis=0),
            curvature=curvature(found.values[:q], variance.covariance),
            q=q,
            conservative_rows=variance.conservative_rows,
            conservative_pairs=variance.conservative_pairs,
            sum_squared_eigenvalues=found.total,
            method=choose_method(method),
        )

    def jackknife(self, kind: str, time: Any) -> float:
        require_choice("kind", kind, ("observation", "panel", "split_panel"))
        self.estimation.require_rows("A jackknife")
        if np.isnan(self.values[0]):
            raise KSSError(f"{self.name} is NaN, so it has no jackknife. {' '.join(self.reasons)}")
        definition, fit = self.definition, self.estimation.main
        if not definition.is_quadratic or definition.obstacle:
            raise KSSError(f"{self.name} is not a quadratic form. Jackknife its parts instead.")
        if kind == "observation":
            hat = fit.hat
            jla_settings = None if hat.jla is None else hat.jla.jla_settings
            rows = ErrorVarianceRule(
                Hat.of(fit.system, None, jla_settings) if hat.clustered else hat
            )
            return sum(
                factor
                * jackknife.by_observation(
                    fit, rows.hat, part, part.blocks(rows, self.shared_inference.seed)
                )
                for factor, part in definition.quadratics
            )
        if time is None:
            raise KSSError(f"kind={kind!r} needs time=, the column of periods.")
        codes, periods = encode(self.estimation.sample.frame.aligned(time, "time"))
        if (codes < 0).any():
            raise KSSError("time= has missing values in the estimation sample. Fill them in.")
        return sum(
            factor * jackknife.by_period(fit, part, codes, periods, kind == "split_panel")
            for factor, part in definition.quadratics
        )
