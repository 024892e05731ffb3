"""Single quadratic forms β'Aβ, with all that their estimates and standard errors need of A.

β is the k *internal* coefficients, those that the solver works in. X is the n x k weighted
regressors, S = X'X, and B = X S⁻¹ A S⁻¹ X', whose diagonal weighs the error variances in the bias
of the plug-in estimate (KSS, section 1.1). `blocks` are B's diagonal blocks for the rows or
clusters that are left out, in one flat array.

The *pattern* is where the factored sparse columns' X'X can be nonzero, and *entries* are a matrix's
values there. The other columns enter S⁻¹ as KK', where K is the *border*. A *linear predictor* is
one value for each row that is linear in β, such as the row's firm effect, and is given as its n x k
matrix. Under random projections (JLA), the random vectors, or *draws*, come in *batches*, whose
spread measures the simulation error.

A `rule` is the fit's way to estimate the errors' covariance. Here it only lays blocks out:
`rule.blocks(T)` are those of X T X', and `rule.outer(u, v)` those of the symmetric part of u v'.
`rule.hat.draws` is None if the fit is exact. An `ImplicitMatrix` is a k x k matrix that is never
formed, such as S⁻¹ or the coefficients' covariance; `sandwich` makes S⁻¹ A S⁻¹ as one.

A `RowMatrix` is a matrix held as its `sparse` and `dense` columns, and `system.width` is k. The
first `system.n_solved` columns are the factored ones. `matrix.paired(left, right)` is a'Tb for each
pair of their rows a and b, where T is `matrix`. `hat.includes_border` says whether the blocks cover
the border's part too.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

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
from kssreg._linalg.conjugate_gradients import ROUGH_TOLERANCE
from kssreg._linalg.implicit_matrix import ImplicitMatrix, sandwich, times_border
from kssreg._linalg.regressors import CrossProduct, RowMatrix
from kssreg._linalg.system import System

_ROUGH_DRAWS = 64  # for blocks that serve only a standard error
_CHEAP_SOLVES = 1e7  # rows times solves, up to which exact blocks are cheap enough anyway
_BLOCK_STREAM = 3  # of the seed; 0 to 2 are those of the directions, leverages and traces
_MOST_AT_ONCE = 32  # draws in one solve, which bounds its memory
_MOST_COUNTED_ROWS = 2**21  # more rows would cut a solve to under eight draws, and waste its lanes
_ZERO_COVARIANCE = 1e-24  # a squared covariance under this share of its bound is rounding


class QuadraticForm(Frozen, ABC):
    """All that inference needs of a symmetric A."""

    system: System  # the normal equations, on whose internal coefficients A acts

    @abstractmethod
    def times(self, coefficients: Array) -> Array:
        """A times `coefficients`, (k,) or (k, columns)."""

    @abstractmethod
    def blocks(self, rule: ErrorVarianceRule, seed: int, is_rough: bool = False) -> Array:
        """The B_ii, or under clusters the diagonal blocks of B, as `rule` lays them out.

        With `is_rough` they serve only a standard error, and may be estimated even in an exact fit.
        """

    def value(self, coefficients: Array) -> float:
        """β'Aβ at these coefficients."""
        return float(coefficients @ self.times(coefficients))

    def vanishes(self) -> bool:
        """Whether β'Aβ is known to be zero for every β."""
        return False


class PatternQuadratic(QuadraticForm):
    """An A that is the sum of a main part and a *remainder* of low rank.

    Between the factored sparse columns, the main part lies on the pattern, so it needs no solves.
    The remainder is the symmetric part of left' right, and takes solves for each of their rows.
    """

    @abstractmethod
    def entries(self) -> Array:
        """The main part's entries on the pattern."""

    @abstractmethod
    def remainder(self) -> tuple[Sparse, Sparse]:
        """The remainder's factors `left` and `right`, each (rank, k)."""

    @abstractmethod
    def _random_factors(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Random u and v, each (k, count). For each column, the symmetric part of u v' has the
        expectation S⁻¹ A S⁻¹."""

    @abstractmethod
    def _times_border(self) -> Array:
        """The main part times K, (k, border columns)."""

    @abstractmethod
    def _reaches_border(self) -> bool:
        """Whether the main part involves the columns that are in the border."""

    def traces(self, matrices: Sequence[ImplicitMatrix]) -> Array:
        """The trace of A times each of `matrices`."""
        entries = self.entries()
        a_times_border = self._times_border()
        left, right = self.remainder()
        # The border's part of a matrix is K Y' + Y K', where Y is `share` times `partner`.
        return np.array(
            [
                self.system.pattern.trace(entries, matrix.entries)
                + 2 * matrix.share * np.vdot(a_times_border, matrix.partner)
                + matrix.paired(left, right).sum()
                for matrix in matrices
            ]
        )

    def batches(self, fit: Fit) -> Array:
        """The bias correction as each batch alone would have it, up to a constant, (batches,).

        It is empty if the fit is exact.
        """
        batches = fit.sandwiches.batches
        if batches is None:
            return np.empty(0)
        corrections = batches.traces(self.entries()) + batches.of_remainder(*self.remainder())
        # For any other A, this part is smaller by the ratio of the border's columns to the rows.
        if self._reaches_border():
            corrections += batches.of_border(
                sandwich(self.system, self.entries(), self._times_border()).partner
            )
        return corrections

    def blocks(self, rule: ErrorVarianceRule, seed: int, is_rough: bool = False) -> Array:
        if rule.hat.draws is not None:
            return self._estimated_blocks(rule, rule.hat.draws, seed)
        system = self.system
        left, right = self.remainder()
        rank = left.shape[0]
        if is_rough and rank > max(2 * _ROUGH_DRAWS, _CHEAP_SOLVES / system.n):
            return self._estimated_blocks(rule, _ROUGH_DRAWS, seed)
        a_times_border = (
            self._times_border() if rule.hat.includes_border else np.empty((system.width, 0))
        )
        blocks = rule.blocks(sandwich(system, self.entries(), a_times_border))
        for rows in column_blocks(rank, system.n):
            blocks += rule.outer(
                system.x.times(system.solve(left[rows].toarray().T)),
                system.x.times(system.solve(right[rows].toarray().T)),
            )
        return blocks

    def _estimated_blocks(self, rule: ErrorVarianceRule, draws: int, seed: int) -> Array:
        """B's blocks by random projections. For a moment, this is KSS, Algorithm 3."""
        system = self.system
        rng = np.random.default_rng([seed, _BLOCK_STREAM])
        total = np.zeros(1)
        for some in column_blocks(draws, min(system.n, _MOST_COUNTED_ROWS), _MOST_AT_ONCE):
            u, v = self._random_factors(rng, some.stop - some.start)
            x_u = system.x.times(u)
            total = total + rule.outer(x_u, x_u if v is u else system.x.times(v))
        return total / draws


class Moment(PatternQuadratic):
    """The covariance over rows of two linear predictors (KSS, Examples 2 to 4).

    The main part of A gives the mean of their product, and the remainder takes off the product of
    their means.

    Attributes
    ----------
    a, b : (rows, k) RowMatrix
        The predictors' matrices. For a variance they are one object.
    shares : (rows,) array
        The rows' weights, which sum to one.
    """

    def __init__(self, system: System, a: RowMatrix, b: RowMatrix, shares: Array) -> None:
        self.system = system
        self.a, self.b = a, b
        self.shares = shares

    @cached
    def _product(self) -> CrossProduct:
        """The main part of A: the symmetric part of a' diag(shares) b."""
        return CrossProduct(self.a, self.b, self.shares)

    @cached
    def _means(self) -> Array:
        """The mean rows of a and b, (2, k); or (1, k) for a variance."""
        predictors = (self.a,) if self.a is self.b else (self.a, self.b)
        return np.array([predictor.transposed_times(self.shares) for predictor in predictors])

    def times(self, coefficients: Array) -> Array:
        product = self._product.times(coefficients)
        means = self._means
        # Each predictor's mean row goes with the other's mean value, hence the reversal.
        # Not by BLAS: in Lanczos, NumPy's idle threads would spin against SciPy's.
        mean_values = np.einsum("si,i...->s...", means, coefficients)[::-1] / len(means)
        product -= np.einsum("si,s...->i...", means, mean_values)
        return product

    def value(self, coefficients: Array) -> float:
        a, b = self.a.times(coefficients), self.b.times(coefficients)
        return dot(self.shares * (a - dot(self.shares, a)), b - dot(self.shares, b))

    def vanishes(self) -> bool:
        """Whether the covariance is zero for every β, as that of worker and year effects is in a
        balanced panel. One random β decides it."""
        trial = np.random.default_rng(0).standard_normal(self.system.width)
        a, b = self.a.times(trial), self.b.times(trial)
        covariance = self.shares @ ((a - self.shares @ a) * (b - self.shares @ b))
        return bool(covariance**2 <= _ZERO_COVARIANCE * (self.shares @ a**2) * (self.shares @ b**2))

    def entries(self) -> Array:
        return self.system.pattern.outer(self.a.sparse, self.b.sparse, self.shares)

    def _times_border(self) -> Array:
        return times_border(self.system, self.a, self.b, self.shares)

    def _reaches_border(self) -> bool:
        n_solved = self.system.n_solved
        return any(
            predictor.dense is not None or predictor.sparse.indices.max(initial=-1) >= n_solved
            for predictor in (self.a, self.b)
        )

    def remainder(self) -> tuple[Sparse, Sparse]:
        return -csr(self._means[:1]), csr(self._means[-1:])

    def _random_factors(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        signs = centred_signs(rng, self.shares, count)
        u = self.system.solve(self.a.transposed_times(signs), ROUGH_TOLERANCE)
        if self.a is self.b:
            return u, u
        return u, self.system.solve(self.b.transposed_times(signs), ROUGH_TOLERANCE)


class DirectedMoment(Moment):
    """A moment between two outcomes, β₁'Aβ₂: predictor a takes β₁, and predictor b takes β₂.

    Only `times` differs from `Moment`: it multiplies by this A, and not by its symmetric part.
    """

    def times(self, coefficients: Array) -> Array:
        return directed_times(self.a, self.b, self.shares, coefficients)


def directed_times(a: RowMatrix, b: RowMatrix, shares: Array, coefficients: Array) -> Array:
    """A times `coefficients`, for the unsymmetric A = a' (diag(shares) - shares shares') b."""
    values = b.times(coefficients)
    values -= np.einsum("i,i...", shares, values)
    return a.transposed_times(scale_rows(shares, values))


def centred_signs(rng: np.random.Generator, shares: Array, count: int) -> Array:
    """Random columns c, (rows, count), such that for any vectors a and b the expectation of
    (c'a)(c'b) is their covariance under `shares`."""
    values = scale_rows(np.sqrt(shares), random_signs(rng, len(shares), count))
    values -= np.outer(shares, values.sum(axis=0))
    return values


class _SparseParts(NamedTuple):
    """A sparse A, split into its main part and its remainder."""

    entries: Array  # the main part's, on the pattern
    left: Sparse  # (rank, k): rows of the identity
    right: Sparse  # (rank, k): the values off the pattern in those rows of A
    main: Sparse  # (k, k): the main part as a matrix


class SparseQuadratic(PatternQuadratic):
    """Any sparse symmetric A. Its values off the pattern cost solves for each row that they need.

    Attributes
    ----------
    matrix : (k, k) sparse matrix
        A.
    """

    def __init__(self, system: System, matrix: Sparse) -> None:
        self.system = system
        self.matrix = csr(matrix)

    def times(self, coefficients: Array) -> Array:
        return self.matrix @ coefficients

    @cached
    def _parts(self) -> _SparseParts:
        upper = sparse.triu(self.matrix).tocoo()
        k = self.system.width
        place = self.system.pattern.locate(upper.row, upper.col)
        on_pattern = place >= 0
        entries = np.zeros(self.system.pattern.size)
        entries[place[on_pattern]] = upper.data[on_pattern]
        # Each other value goes to the row of its busier index, to keep the rank low: one row then
        # takes all the values of a base level.
        i, j, value = upper.row[~on_pattern], upper.col[~on_pattern], upper.data[~on_pattern]
        uses = np.bincount(np.append(i, j), minlength=k)
        i, j = np.where(uses[i] >= uses[j], (i, j), (j, i))
        rows, row_of_value = np.unique(i, return_inverse=True)
        left = selection(rows, k)
        right = csr((np.where(i == j, value, 2 * value), (row_of_value, j)), left.shape)
        main = csr(self.matrix - (left.T @ right + right.T @ left) / 2)
        return _SparseParts(entries, left, right, main)

    def entries(self) -> Array:
        return self._parts.entries

    def _times_border(self) -> Array:
        return self._parts.main @ self.system.border

    def _reaches_border(self) -> bool:
        return False  # those columns are off the pattern, and so in the remainder

    def remainder(self) -> tuple[Sparse, Sparse]:
        return self._parts.left, self._parts.right

    def _random_factors(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        u = self.system.coefficients(rademacher(rng, self.system.n, count))
        return u, self.system.solve(self.matrix @ u)
