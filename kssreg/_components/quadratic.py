"""Quadratic forms β'Aβ in the internal coefficients: moments of sides, or a caller's own A."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from kssreg._base.arrays import (
    Array,
    Sparse,
    column_blocks,
    csr,
    dot,
    rademacher,
    random_signs,
    scale_rows,
    selection,
)
from kssreg._base.caching import Frozen, cached
from kssreg._components.fit import Fit
from kssreg._leaveout.error_variances import ErrorVarianceRule
from kssreg._linalg.conjugate_gradients import ROUGH
from kssreg._linalg.implicit_matrix import ImplicitMatrix, sandwich, times_border
from kssreg._linalg.regressors import CrossProduct, RowMatrix
from kssreg._linalg.system import System

_DRAWS, _CHEAP = 64, 1e7  # of rough blocks; and rows times solves


class QuadraticForm(Frozen, ABC):
    """All that inference needs of a symmetric A."""

    system: System

    @abstractmethod
    def times(self, coefficients: Array) -> Array:
        """A times a vector or columns."""

    @abstractmethod
    def blocks(self, rule: ErrorVarianceRule, seed: int, is_rough: bool = False) -> Array:
        """B_ii, or the diagonal blocks of B = X G A G X' under clusters. If they serve a standard
        error alone, they may be rough."""

    def value(self, coefficients: Array) -> float:
        return float(coefficients @ self.times(coefficients))

    def vanishes(self) -> bool:
        """Whether it is zero for any coefficients."""
        return False


class PatternQuadratic(QuadraticForm):
    """An A that is a part on the pattern, plus the symmetric part of left' right."""

    @abstractmethod
    def entries(self) -> Array:
        """The sparse part's entries on the pattern."""

    @abstractmethod
    def remainder(self) -> tuple[Sparse, Sparse]:
        """left and right."""

    @abstractmethod
    def _draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """u and v, from random signs, such that u v' has the mean G A G."""

    @abstractmethod
    def _times_border(self) -> Array:
        """A, without the remainder, times the system's border."""

    @abstractmethod
    def _reaches_border(self) -> bool:
        """Whether A has entries on the bordered coefficients."""

    def traces(self, forms: Sequence[ImplicitMatrix]) -> Array:
        entries, border, (left, right) = self.entries(), self._times_border(), self.remainder()
        return np.array(
            [
                self.system.pattern.trace(entries, form.entries)
                + 2 * form.share * np.vdot(border, form.partner)
                + form.paired(left, right).sum()
                for form in forms
            ]
        )

    def batches(self, fit: Fit) -> Array:
        """Its correction as each batch of draws alone would have it, up to a constant."""
        batches = fit.sandwiches.batches
        if batches is None:
            return np.empty(0)
        out = batches.traces(self.entries()) + batches.of_remainder(*self.remainder())
        if self._reaches_border():  # for any other A, that part is smaller by a factor of p/n
            out += batches.of_border(
                sandwich(self.system, self.entries(), self._times_border()).partner
            )
        return out

    def blocks(self, rule: ErrorVarianceRule, seed: int, is_rough: bool = False) -> Array:
        if rule.hat.draws is not None:
            return self._drawn_blocks(rule, rule.hat.draws, seed)
        system, remainder = self.system, self.remainder()
        if is_rough and remainder[0].shape[0] > max(2 * _DRAWS, _CHEAP / system.n):
            return self._drawn_blocks(rule, _DRAWS, seed)
        border = self._times_border() if rule.hat.includes_border else np.empty((system.width, 0))
        out = rule.blocks(sandwich(system, self.entries(), border))
        for block in column_blocks(remainder[0].shape[0], system.n):
            out += rule.outer(
                *(system.x.times(system.solve(m[block].toarray().T)) for m in remainder)
            )
        return out

    def _drawn_blocks(self, rule: ErrorVarianceRule, draws: int, seed: int) -> Array:
        system, rng, total = self.system, np.random.default_rng([seed, 3]), np.zeros(1)
        for block in column_blocks(draws, min(system.n, 2**21), 32):
            u, v = self._draw(rng, block.stop - block.start)
            first = system.x.times(u)
            total = total + rule.outer(first, first if v is u else system.x.times(v))
        return total / draws


class Moment(PatternQuadratic):
    """The covariance of two sides over rows, with `shares` that sum to one."""

    def __init__(self, system: System, a: RowMatrix, b: RowMatrix, shares: Array) -> None:
        self.system, self.a, self.b, self.shares = system, a, b, shares

    @cached
    def _product(self) -> CrossProduct:
        return CrossProduct(self.a, self.b, self.shares)

    @cached
    def _means(self) -> Array:
        """The mean row of each distinct side."""
        predictors = (self.a,) if self.a is self.b else (self.a, self.b)
        return np.array([predictor.transposed_times(self.shares) for predictor in predictors])

    def times(self, coefficients: Array) -> Array:
        out, means = self._product.times(coefficients), self._means
        # Not by BLAS: in Lanczos, NumPy's idle threads would spin against SciPy's.
        levels = np.einsum("si,i...->s...", means, coefficients)[::-1] / len(means)
        out -= np.einsum("si,s...->i...", means, levels)
        return out

    def value(self, coefficients: Array) -> float:
        a, b = self.a.times(coefficients), self.b.times(coefficients)
        return dot(self.shares * (a - dot(self.shares, a)), b - dot(self.shares, b))

    def vanishes(self) -> bool:
        """That of workers and years does, in a balanced panel."""
        trial = np.random.default_rng(0).standard_normal(self.system.width)
        a, b = self.a.times(trial), self.b.times(trial)
        covariance = self.shares @ ((a - self.shares @ a) * (b - self.shares @ b))
        return bool(covariance**2 <= 1e-24 * (self.shares @ a**2) * (self.shares @ b**2))

    def entries(self) -> Array:
        return self.system.pattern.outer(self.a.sparse, self.b.sparse, self.shares)

    def _times_border(self) -> Array:
        return times_border(self.system, self.a, self.b, self.shares)

    def _reaches_border(self) -> bool:
        predictors, split = (self.a, self.b), self.system.split
        return any(
            s.dense is not None or s.sparse.indices.max(initial=-1) >= split for s in predictors
        )

    def remainder(self) -> tuple[Sparse, Sparse]:
        return -csr(self._means[:1]), csr(self._means[-1:])

    def _draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        values = centred_signs(rng, self.shares, count)
        u = self.system.solve(self.a.transposed_times(values), ROUGH)
        return u, u if self.a is self.b else self.system.solve(
            self.b.transposed_times(values), ROUGH
        )


class DirectedMoment(Moment):
    """Its `times` is by the A that has side a on the left alone, as between two outcomes."""

    def times(self, coefficients: Array) -> Array:
        return directed_times(self.a, self.b, self.shares, coefficients)


def directed_times(a: RowMatrix, b: RowMatrix, shares: Array, coefficients: Array) -> Array:
    values = b.times(coefficients)
    values -= np.einsum("i,i...", shares, values)
    return a.transposed_times(scale_rows(shares, values))


def centred_signs(rng: np.random.Generator, shares: Array, count: int) -> Array:
    """Columns c for which the mean of (c'a)(c'b) is the covariance of any a and b."""
    values = scale_rows(np.sqrt(shares), random_signs(rng, len(shares), count))
    values -= np.outer(shares, values.sum(axis=0))
    return values


class SparseQuadratic(PatternQuadratic):
    """Any sparse symmetric A. Its entries off the pattern cost a solve for each row they need."""

    def __init__(self, system: System, matrix: Sparse) -> None:
        self.system, self.matrix = system, csr(matrix)

    def times(self, coefficients: Array) -> Array:
        return self.matrix @ coefficients

    @cached
    def _parts(self) -> tuple[Array, Sparse, Sparse, Sparse]:
        upper, size = sparse.triu(self.matrix).tocoo(), self.system.width
        place = self.system.pattern.locate(upper.row, upper.col)
        entries, inside = np.zeros(self.system.pattern.size), place >= 0
        entries[place[inside]] = upper.data[inside]
        # Each other entry goes with its busier end, so that a base level's row takes all of its.
        i, j, value = upper.row[~inside], upper.col[~inside], upper.data[~inside]
        uses = np.bincount(np.append(i, j), minlength=size)
        i, j = np.where(uses[i] >= uses[j], (i, j), (j, i))
        hubs, number = np.unique(i, return_inverse=True)
        left = selection(hubs, size)
        right = csr((np.where(i == j, value, 2 * value), (number, j)), left.shape)
        return entries, left, right, csr(self.matrix - (left.T @ right + right.T @ left) / 2)

    def entries(self) -> Array:
        return self._parts[0]

    def _times_border(self) -> Array:
        return self._parts[3] @ self.system.border

    def _reaches_border(self) -> bool:
        return False  # those entries are all in the remainder

    def remainder(self) -> tuple[Sparse, Sparse]:
        return self._parts[1:3]

    def _draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        u = self.system.coefficients(rademacher(rng, self.system.n, count))
        return u, self.system.solve(self.matrix @ u)
