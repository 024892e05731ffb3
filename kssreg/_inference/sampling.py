"""The sampling variance of one component, and its intervals, for any outcome on its design."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._arrays import Array, scale_rows
from .._checks import require_choice
from .._components.fit import Fit
from .._linalg.hat import Hat
from .._progress import Progress
from ..errors import KSSError
from . import smooth, split
from .interval import interval, unexplained
from .kernel import Kernel
from .smooth import Estimate
from .spectrum import Spectrum, spectrum
from .three_out import ThreeOut

METHODS = ("auto", "split", "smooth", "leave_three_out")
_NO_VARIANCE = "The model fits the outcome exactly, so there is no error variance to estimate."


@dataclass
class Shared:
    """What every component of one design can use."""

    hat: Hat
    moving: Array | None
    seed: int
    progress: Progress = False

    @cached_property
    def samples(self) -> split.Samples:
        return split.samples(self.hat, self.progress)

    @cached_property
    def three_out(self) -> ThreeOut:
        return ThreeOut(self.hat)


@dataclass
class Sampling:
    """Holds all that does not depend on the outcome, so that Monte Carlo draws can share it."""

    shared: Shared
    kernel: Kernel
    _spectrum: Spectrum | None = None
    _asked: int = 0
    _splits: dict[int, split.Split] = field(default_factory=dict)
    _rests: dict[int, Kernel] = field(default_factory=dict)

    def spectrum(self, count: int = 3) -> Spectrum:
        if self._spectrum is None or count > max(self._asked, len(self._spectrum.values)):
            self._spectrum = spectrum(self.kernel, max(count, 3), self.shared.seed)
            self._asked = max(count, 3)
        return self._spectrum

    def choose_q(self, q: int | str) -> int:
        if q == "auto":
            return self.spectrum().q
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

    def rest(self, q: int) -> Kernel:
        if q not in self._rests:
            self._rests[q] = self.kernel.without(*self.leading(q))
        return self._rests[q]

    @cached_property
    def cells(self) -> Array:
        return smooth.bins(self.kernel, self.shared.moving)

    @staticmethod
    def choose_method(method: str) -> str:
        """'auto' is 'smooth': it applies everywhere, and the others are noisier or wider."""
        require_choice("method", method, METHODS)
        return "smooth" if method == "auto" else method

    def estimate(self, fit: Fit, method: str, q: int) -> Estimate:
        if fit.ssr <= 1e-24 * (fit.outcome @ fit.outcome):
            raise KSSError(_NO_VARIANCE)
        kernel, vectors = self.rest(q), self.leading(q)[1]
        if method == "smooth":
            result = smooth.estimate(fit, kernel, vectors, self.cells, self.shared.seed)
        elif method == "split":
            split.refuse_unless_applicable(kernel)
            if q not in self._splits:
                self._splits[q] = split.Split(kernel, self.shared.samples, self.shared.progress)
            result = self._splits[q].estimate(fit, vectors)
        else:
            result = self._three_out(fit, kernel, vectors)
        covariance = result.covariance
        definite = not q or np.linalg.eigvalsh(covariance[:-1, :-1])[0] > 0
        if method != "smooth" and not (definite and unexplained(covariance) > 0):
            # The squared leave-out residual exceeds the error variance on average.
            squares = fit.leave_out_residual**2
            scores = np.column_stack([vectors, 2 * kernel.times(fit.centered, fit.outcome)])
            result.covariance = covariance = scores.T @ scale_rows(squares, scores)
            result.notes.append(
                f"The {method!r} variance was not positive, so an upward-biased form stands in: "
                "its first term alone, with squared leave-out residuals."
            )
        if q:  # if q is the rank, nothing is left; a trace of variance keeps the ellipsoid whole
            values = self.leading(q)[0]
            covariance[-1, -1] += 1e-12 * float(np.abs(values) @ np.diag(covariance)[:-1]) ** 2
        return result

    def _three_out(self, fit: Fit, kernel: Kernel, vectors: Array) -> Estimate:
        if kernel.of_total:
            raise KSSError("A component that involves var(y) needs method='smooth'.")
        three, y = self.shared.three_out, fit.centered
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
        return Estimate(covariance, conservative_rows=lost)

    def interval(
        self, fit: Fit, kss: float, covariance: Array, alpha: float
    ) -> tuple[float, float]:
        values, vectors = self.leading(len(covariance) - 1)
        b, sums = vectors.T @ fit.outcome, fit.hat.units.sums
        factors = (sums(scale_rows(v, vectors)) for v in (fit.centered, fit.leave_out_residual))
        variances = np.einsum("ij,ij->j", *factors)
        return interval(values, b, kss - values @ (b * b - variances), covariance, alpha)

    def projection_bias(self, fit: Fit) -> float:
        """The bound after Lemma 4 on the bias that random projections leave."""
        hat = fit.hat
        if hat.draws is None:
            return 0.0
        p, b = hat.units.traces(hat.blocks), hat.units.traces(self.kernel.blocks)
        variance = hat.units.sums(fit.error_variance)
        return abs(float(np.minimum(p, 1) ** 2 * np.abs(b) @ variance)) / hat.draws
