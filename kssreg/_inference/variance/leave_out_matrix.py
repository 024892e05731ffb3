"""The kernel C of a leave-out estimate y'Cy, as an operator on the rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kssreg._base.arrays import Array, column_blocks, rademacher, scale_rows
from kssreg._base.caching import cached
from kssreg._components.fit import Fit
from kssreg._components.quadratic import QuadraticForm
from kssreg._leaveout.error_variances import CorrectionWeights, ErrorVarianceRule
from kssreg._leaveout.hat import Hat
from kssreg._linalg.conjugate_gradients import ROUGH

_EXACT_COLUMNS = 300


@dataclass(frozen=True, eq=False)
class LeaveOutMatrix:
    """C = B - (L M + M L') / 2, where B = X G A G X' and L is block diagonal, B_cc M_cc^-1.

    A is a sum of `parts`, each a coefficient and a quadratic. `removed` are eigenvalues and
    eigenvectors of B that are taken out of it. `of_total` adds that multiple of var(y).
    """

    rule: ErrorVarianceRule
    parts: Sequence[tuple[float, QuadraticForm]]
    blocks: Array
    of_total: float = 0.0
    removed: tuple[Array, Array] | None = field(default=None, repr=False)

    @property
    def hat(self) -> Hat:
        return self.rule.hat

    @cached
    def _ratio(self) -> CorrectionWeights:
        return self.rule.ratio(self.blocks)

    def pushed(self, coefficients: Array) -> Array:
        """A times coefficients."""
        (first, *others) = (factor * part.times(coefficients) for factor, part in self.parts)
        return sum(others, first)

    def _less_removed(self, image: Array, values: Array) -> Array:
        if self.removed is not None:
            eigenvalues, vectors = self.removed
            image -= vectors @ scale_rows(eigenvalues, vectors.T @ values)
        return image

    def plug_in_times(self, values: Array) -> Array:
        """B times a vector or columns."""
        system = self.hat.system
        image = system.x.times(system.solve(self.pushed(system.coefficients(values, ROUGH)), ROUGH))
        return self._less_removed(image, values)

    def times(self, values: Array) -> Array:
        """C times a vector or columns."""
        system = self.hat.system
        coefficients = system.coefficients(values, ROUGH)
        return self._times(values, values, coefficients, values - system.x.times(coefficients))

    def gradient(self, fit: Fit) -> Array:
        """That of the estimate: 2 C y, with y centred where the estimate centres it."""
        return 2 * self._times(fit.centered, fit.outcome, fit.coefficients, fit.residual)

    def _times(self, values: Array, outcome: Array, coefficients: Array, residual: Array) -> Array:
        system = self.hat.system
        half = self._ratio.times(values, transposed=True) / 2
        right = self.pushed(coefficients) + system.x.transposed_times(half)
        half += self._ratio.times(residual) / 2
        out = self._less_removed(system.x.times(system.solve(right, ROUGH)) - half, outcome)
        if self.of_total:
            root = system.regressors.weigh(np.ones(system.n))
            mean = np.multiply.outer(root, root @ outcome) / (root @ root)
            out += self.of_total / (root @ root) * (outcome - mean)
        return out

    def value(self, coefficients: Array) -> float:
        return sum(factor * part.value(coefficients) for factor, part in self.parts)

    def estimates(self, fit: Fit) -> tuple[float, float, float]:
        """PI, HO and KSS for another outcome on the design, with no further factorisation."""
        plug_in = self.value(fit.coefficients)
        correction = float(fit.centered @ self._ratio.times(fit.residual))
        return (
            plug_in,
            plug_in - fit.scale * self.rule.traces(self.blocks).sum(),
            plug_in - correction,
        )

    def without(self, eigenvalues: Array, vectors: Array) -> "LeaveOutMatrix":
        """The kernel of what is left of the estimate after its leading directions."""
        if not len(eigenvalues):
            return self
        blocks = self.blocks - self.rule.outer(vectors * eigenvalues, vectors)
        return replace(self, blocks=blocks, removed=(eigenvalues, vectors))


def mean_square(
    squares: Callable[[Array], Array],
    size: int,
    rng: np.random.Generator,
    beside: float,
    top: Array,
) -> float:
    """The trace of a quadratic form, given as its value on each column of a matrix.

    It is exact if the form is small. Otherwise random signs are drawn until the standard
    error is within 2% of the trace or of `beside`, whichever is larger. The part along the
    orthonormal columns `top` is taken exactly: dominant directions would slow the draws down.
    """
    if size <= _EXACT_COLUMNS:
        return float(squares(np.eye(size)).sum())
    values, known = np.empty(0), float(squares(top).sum()) if top.size else 0.0
    while len(values) < 512:
        for block in column_blocks(max(len(values), 8), 4 * size):
            signs = rademacher(rng, size, block.stop - block.start)
            values = np.append(values, known + squares(signs - top @ (top.T @ signs)))
        if _is_precise(values, beside):
            break
    return float(values.mean())


def _is_precise(values: Array, beside: float) -> bool:
    error = values.std(ddof=1) / np.sqrt(len(values))
    error *= 1 if len(values) >= 8 else 3  # so few values show their spread but roughly
    return bool(error <= 0.02 * max(abs(values.mean()), beside))


def squared_norm(
    times: Callable[[Array], Array],
    size: int,
    rng: np.random.Generator,
    beside: float,
    first: int = 8,
) -> float:
    """The sum of the squared entries of a symmetric operator: from the `first` probes, or by
    `mean_square` if need be."""
    top = np.empty((size, 0))
    if size > _EXACT_COLUMNS:
        images = times(rademacher(rng, size, first))
        if first < 8 and not _is_precise(column_squares(images), beside):
            images = np.hstack([images, times(rademacher(rng, size, 8 - first))])
        if _is_precise(column_squares(images), beside):
            return float(column_squares(images).mean())
        top = np.linalg.qr(times(images))[0]
    return mean_square(lambda signs: column_squares(times(signs)), size, rng, beside, top)


def column_squares(columns: Array) -> Array:
    return np.einsum("ij,ij->j", columns, columns)
