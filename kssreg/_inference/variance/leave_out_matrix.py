"""The leave-out matrix C, with which the KSS estimate of θ = β'Aβ is y'Cy (KSS, equation 8).

Standard errors are sums over C. It is n x n, so it is only ever applied to vectors, and such sums
are estimated from *probes*: vectors of random signs.

X is the n x k regressors and y the outcome, both times the root of any weights. S = X'X,
M = I - XS⁻¹X', e = My, and the plug-in estimate is y'By with B = XS⁻¹AS⁻¹X'. A *unit* c is the
row or cluster that is left out at a time. L is block diagonal, with the blocks B_cc M_cc⁻¹, so
that the bias correction is y'Le. Then C = B - (LM + ML') / 2.

`hat.system` is the normal equations: its `x` is X, `solve` applies S⁻¹, and `coefficients` applies
S⁻¹X'. `ROUGH_TOLERANCE` lets an iterative solver stop early, which suffices for standard errors.
`fit.centered` is y, less its mean if the fit centres it, and `fit.scale` is the error variance
under homoscedasticity.

A `QuadraticForm`'s `times` applies its A, and `value` is β'Aβ. `rule.traces` gives each unit's
tr(B_cc), and `rule.outer(U, V)` the diagonal blocks of the symmetric part of UV'. `fit.outcome` is
y itself. `weigh` multiplies rows by the root of any weights.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kssreg._base.arrays import Array, column_blocks, rademacher, scale_rows
from kssreg._base.caching import cached
from kssreg._components.fit import Fit
from kssreg._components.quadratic import QuadraticForm
from kssreg._leaveout.error_variances import CorrectionWeights, ErrorVarianceRule
from kssreg._leaveout.hat import Hat
from kssreg._linalg.conjugate_gradients import ROUGH_TOLERANCE

USUAL_PROBES = 8  # the first round of probes, and the fewest whose spread is taken at face value
_MOST_PROBES = 512  # bounds the time; the estimate then stands, however imprecise
_EXACT_COLUMNS = 300  # up to this size, the columns of the identity cost no more than probes might
_RELATIVE_ERROR = 0.02  # of a probed sum; it moves a standard error by about half of that
_FEW_PROBES_MARGIN = 3  # on the standard error of fewer probes, which show their spread roughly


@dataclass(frozen=True, eq=False)
class LeaveOutMatrix:
    """The C of one component, as an operator on vectors (n,) or columns (n, m).

    Attributes
    ----------
    rule
        The rule for the leave-out error variances, which turns the blocks of B into L.
    parts
        Pairs (factor, quadratic form); A is the sum of their products.
    blocks
        The diagonal blocks B_cc in one flat array, as `rule` lays them out: (n,) if units are rows.
    of_total
        The multiple of var(y) that the component has beside β'Aβ, as var(residual) does.
    removed_eigenpairs
        Eigenvalues (q,) and eigenvectors (n, q) that are taken out of B, if there are any.
    """

    rule: ErrorVarianceRule
    parts: Sequence[tuple[float, QuadraticForm]]
    blocks: Array
    of_total: float = 0.0
    removed_eigenpairs: tuple[Array, Array] | None = field(default=None, repr=False)

    @property
    def hat(self) -> Hat:
        return self.rule.hat

    @cached
    def _correction_weights(self) -> CorrectionWeights:
        """The matrix L."""
        return self.rule.correction_weights(self.blocks)

    def a_times(self, coefficients: Array) -> Array:
        """A times a vector (k,) or columns of coefficients."""
        (first, *others) = (factor * part.times(coefficients) for factor, part in self.parts)
        return sum(others, first)

    def _less_removed(self, image: Array, values: Array) -> Array:
        """`image`, less the removed part of B times `values`, in place."""
        if self.removed_eigenpairs is not None:
            eigenvalues, eigenvectors = self.removed_eigenpairs
            image -= eigenvectors @ scale_rows(eigenvalues, eigenvectors.T @ values)
        return image

    def plug_in_times(self, values: Array) -> Array:
        """B times a vector or columns."""
        system = self.hat.system
        image = system.x.times(
            system.solve(
                self.a_times(system.coefficients(values, ROUGH_TOLERANCE)), ROUGH_TOLERANCE
            )
        )
        return self._less_removed(image, values)

    def times(self, values: Array) -> Array:
        """C times a vector or columns."""
        system = self.hat.system
        coefficients = system.coefficients(values, ROUGH_TOLERANCE)
        return self._times(values, values, coefficients, values - system.x.times(coefficients))

    def gradient(self, fit: Fit) -> Array:
        """2Cy, (n,): the estimate's gradient in y, with y centred where the estimate centres it."""
        return 2 * self._times(fit.centered, fit.outcome, fit.coefficients, fit.residual)

    def _times(self, centered: Array, y: Array, coefficients: Array, residual: Array) -> Array:
        """Cy, given y's coefficients and residuals. `centered` stands for y in the term ML'y."""
        system = self.hat.system
        correction = self._correction_weights.times(centered, transposed=True) / 2
        # By and the projection of L'y / 2 on X share one solve.
        right = self.a_times(coefficients) + system.x.transposed_times(correction)
        correction += self._correction_weights.times(residual) / 2
        product = self._less_removed(
            system.x.times(system.solve(right, ROUGH_TOLERANCE)) - correction, y
        )
        if self.of_total:
            root_weight = system.regressors.weigh(np.ones(system.n))
            mean = np.multiply.outer(root_weight, root_weight @ y) / (root_weight @ root_weight)
            product += self.of_total / (root_weight @ root_weight) * (y - mean)
        return product

    def value(self, coefficients: Array) -> float:
        """β'Aβ at these coefficients."""
        return sum(factor * part.value(coefficients) for factor, part in self.parts)

    def estimates(self, fit: Fit) -> tuple[float, float, float]:
        """The plug-in, homoscedastic and leave-out estimates (KSS, equations 4 and 1) for any
        outcome on the design, with no further factorisation."""
        plug_in = self.value(fit.coefficients)
        correction = float(fit.centered @ self._correction_weights.times(fit.residual))
        return (
            plug_in,
            plug_in - fit.scale * self.rule.traces(self.blocks).sum(),
            plug_in - correction,
        )

    def without(self, eigenvalues: Array, eigenvectors: Array) -> "LeaveOutMatrix":
        """The C of θ_q, the component less q eigenpairs of B, (q,) and (n, q) (KSS, section 5)."""
        if not len(eigenvalues):
            return self
        blocks = self.blocks - self.rule.outer(eigenvectors * eigenvalues, eigenvectors)
        return replace(self, blocks=blocks, removed_eigenpairs=(eigenvalues, eigenvectors))


def estimate_trace(
    quadratic_form: Callable[[Array], Array],
    size: int,
    rng: np.random.Generator,
    reference: float,
    dominant: Array,
) -> float:
    """The trace of a size x size matrix T, where `quadratic_form` gives z'Tz for each column z.

    It is exact if T is small. Otherwise the probes are doubled until the standard error is small
    beside the trace or `reference`, whichever is larger. The part along the orthonormal columns
    `dominant`, (size, any), is taken exactly, as such directions would make the probes noisy.
    """
    if size <= _EXACT_COLUMNS:
        return float(quadratic_form(np.eye(size)).sum())
    exact_part = float(quadratic_form(dominant).sum()) if dominant.size else 0.0
    estimates = np.empty(0)
    while len(estimates) < _MOST_PROBES:
        for block in column_blocks(max(len(estimates), USUAL_PROBES), 4 * size):
            signs = rademacher(rng, size, block.stop - block.start)
            probed_part = quadratic_form(signs - dominant @ (dominant.T @ signs))
            estimates = np.append(estimates, exact_part + probed_part)
        if _is_precise(estimates, reference):
            break
    return float(estimates.mean())


def _is_precise(estimates: Array, reference: float) -> bool:
    """Whether the error of the probes' mean is small beside that mean, or beside `reference`."""
    error = estimates.std(ddof=1) / np.sqrt(len(estimates))
    if len(estimates) < USUAL_PROBES:
        error *= _FEW_PROBES_MARGIN
    return bool(error <= _RELATIVE_ERROR * max(abs(estimates.mean()), reference))


def squared_norm(
    times: Callable[[Array], Array],
    size: int,
    rng: np.random.Generator,
    reference: float,
    first_probes: int = USUAL_PROBES,
) -> float:
    """The sum of the squared entries of the symmetric size x size matrix that `times` applies.

    The first probes settle it if their error is small beside the sum or `reference`. Otherwise
    their images show the dominant directions, with which `estimate_trace` takes over.
    """
    dominant = np.empty((size, 0))
    if size > _EXACT_COLUMNS:
        images = times(rademacher(rng, size, first_probes))
        if first_probes < USUAL_PROBES and not _is_precise(column_squares(images), reference):
            images = np.hstack([images, times(rademacher(rng, size, USUAL_PROBES - first_probes))])
        if _is_precise(column_squares(images), reference):
            return float(column_squares(images).mean())
        dominant = np.linalg.qr(times(images))[0]
    return estimate_trace(
        lambda signs: column_squares(times(signs)), size, rng, reference, dominant
    )


def column_squares(columns: Array) -> Array:
    """Each column's sum of squares."""
    return np.einsum("ij,ij->j", columns, columns)
