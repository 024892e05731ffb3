"""Moments of linear predictors that contain group means, such as the mean effect of coworkers.

A *linear predictor* is one value for each row that is linear in the k coefficients, and a *moment*
is the covariance over rows of two of them: a quadratic form β'Aβ. Its bias corrections are
tr(A S⁻¹) and tr(A V), where S = X'X for the regressors X, and V is the coefficients' leave-out
covariance. Those matrices are at hand only on the *pattern*, where the sparse columns' X'X can be
nonzero. A group mean joins coefficients that share no row, so its part of A lies off the pattern.
That part, the *remainder*, takes a solve for each group, or else random vectors called *probes*.

A predictor is *pooled* if it has such means. A `RowMatrix` is its (rows, k) matrix, in `sparse` and
`dense` columns. The *border* is the low-rank term by which the other columns enter S⁻¹. A *batch*
is a group of a fit's random projections; the spread between batches is the simulation error.

The remainder is of low rank, and is held as two thin factors. It also has the product of the two
predictors' overall means, which centres the moment. From `Moment` come `a`, `b`, `shares`, which
sum to one, and `_random_factors`: random columns u and v such that the symmetric part of u v' has
the expectation S⁻¹AS⁻¹. A `Fit` has S⁻¹ as `hat.inverse` and V as `covariance`; its
`sandwiches.batches` is None if it is exact.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, csr
from kssreg._components.fit import Fit
from kssreg._components.quadratic import Moment, centred_signs, directed_times
from kssreg._components.statistic import Pair
from kssreg._linalg.cholesky.factor import Cholesky
from kssreg._linalg.conjugate_gradients import ROUGH_TOLERANCE
from kssreg._linalg.implicit_matrix import SolvedContrasts, times_border
from kssreg._linalg.products import times
from kssreg._linalg.regressors import RowMatrix
from kssreg._linalg.system import System

_FEW_GROUPS = 32  # up to so many, the simulation error can afford a solve for each
_NOISE_PROBES = 8  # otherwise it takes these probes; few, as it need only be rough

# A rough model of the operations in exact traces, which only has to choose them or probes.
_SOLVES_PER_GROUP = 4
_COST_PER_COLUMN = 20.0  # of the matrix that is solved with
_COST_PER_ENTRY = 4  # of that matrix
_ITERATIVE_COST_PER_ENTRY = 100  # further, for the many steps of conjugate gradients
_FACTOR_ENTRIES_PER_COST = 6  # or else for the factor, whose dense blocks are quick to multiply


@dataclass(frozen=True)
class PooledPredictor(RowMatrix):
    """The matrix of a linear predictor, as `local` + `spread` @ `means`.

    The inherited fields hold the local part, in which a row involves only its own coefficients.
    Only `times` and `transposed_times` include the means; inherited methods see the local part.
    """

    spread: Sparse  # (rows, groups): the multiple of each group's mean that each row takes
    means: Sparse  # (groups, k): takes coefficients to the groups' means

    @classmethod
    def of(
        cls, local: RowMatrix, spread: Sparse | None = None, means: Sparse | None = None
    ) -> "PooledPredictor":
        """`local` plus `spread` @ `means`; without those two, `local` with no groups."""
        if spread is None:
            spread, means = csr((local.sparse.shape[0], 0)), csr((0, local.width))
        return cls(local.sparse, local.dense, local.width, csr(spread), csr(means))

    @classmethod
    def of_groups(cls, means: Sparse) -> "PooledPredictor":
        """The predictor with one row for each group, whose value is the group's mean."""
        count, width = means.shape
        return cls.of(RowMatrix(csr((count, width)), None, width), sparse.identity(count), means)

    @property
    def local(self) -> RowMatrix:
        """The part without the groups' means."""
        return RowMatrix(self.sparse, self.dense, self.width)

    def times(self, coefficients: Array) -> Array:
        values = self.local.times(coefficients)
        if self.spread.nnz:
            values += times(self.spread, times(self.means, coefficients))
        return values

    def transposed_times(self, values: Array) -> Array:
        sums = self.local.transposed_times(values)
        if self.spread.nnz:
            sums += times(self.means, times(self.spread, values, True), True)
        return sums


class PooledMoment(Moment):
    """The covariance of two pooled predictors, `a` and `b`, over rows with `shares` as weights.

    The product of their local parts lies on the pattern. All else is in the remainder.
    """

    a: PooledPredictor
    b: PooledPredictor

    def times(self, coefficients: Array) -> Array:
        product = directed_times(self.a, self.b, self.shares, coefficients)
        if self.a is self.b:
            return product
        return (product + directed_times(self.b, self.a, self.shares, coefficients)) / 2

    def _times_border(self) -> Array:
        return times_border(self.system, self.a.local, self.b.local, self.shares)

    def remainder(self) -> tuple[Sparse, Sparse]:
        """`left` and `right`, each (rows, k), with a row for each group and one for centring.

        The part of A off the pattern is the symmetric part of left' right.
        """
        a, b = self.a, self.b
        shares = sparse.diags(self.shares)
        a_sums, b_sums = csr(a.spread.T @ shares), csr(b.spread.T @ shares)
        # a's means meet all of b. b's means meet only a's local part, so that nothing counts twice.
        rights = [a_sums @ b.joined() + (a_sums @ b.spread) @ b.means, b_sums @ a.joined()]
        if a is b:
            lefts = [a.means]
            rights = [rights[0] + rights[1]]
        else:
            lefts = [a.means, b.means]
        centring_left, centring_right = super().remainder()
        left = csr(sparse.vstack([*lefts, centring_left]))
        right = csr(sparse.vstack([*rights, centring_right]))
        is_nonzero = np.diff(right.indptr) > 0
        return left[is_nonzero], right[is_nonzero]

    def batches(self, fit: Fit) -> Array:
        """The bias correction under each batch of random projections, up to a constant.

        Only the leverages' noise counts, as this moment's traces read no estimated entry of V.
        """
        batches = fit.sandwiches.batches
        if batches is None:
            return np.empty(0)
        if not self.a.sparse.nnz and self.a.means.shape[0] <= _FEW_GROUPS:
            return batches.of_remainder(*self.remainder())
        u, v = self._random_factors(np.random.default_rng(0), _NOISE_PROBES)
        return batches.of_columns(u, v) / _NOISE_PROBES


def cost_of_solves(system: System, predictors: Sequence[PooledPredictor]) -> float:
    """About how many operations exact traces take, with solves for every group of `predictors`."""
    # `upper` is as wide as the matrix that is solved with: one column a firm, with two effects.
    upper, solver = system.pattern.upper, system.solver
    one_solve = (
        _COST_PER_COLUMN * upper.shape[0] + _COST_PER_ENTRY * system.elimination.product_size
    )
    # `product_size` counts the entries in a product with that matrix, and `symbolic.offset[-1]`
    # those stored in its factor.
    if isinstance(solver, Cholesky):
        one_solve += solver.symbolic.offset[-1] / _FACTOR_ENTRIES_PER_COST
    else:
        one_solve += _ITERATIVE_COST_PER_ENTRY * system.elimination.product_size
    n_groups = sum(predictor.means.shape[0] for predictor in predictors)
    return _SOLVES_PER_GROUP * one_solve * n_groups


def probed_traces(
    fit: Fit,
    predictors: Mapping[str, PooledPredictor],
    pairs: Sequence[Pair],
    shares: Array,
    rng: np.random.Generator,
    count: int,
) -> Array:
    """Unbiased estimates of tr(A S⁻¹) and tr(A V) from each of `count` probes, (2, pairs, count).

    Each of `pairs` names the two predictors of a moment, and `shares` weigh the rows.
    """
    probes = centred_signs(rng, shares, count)
    contrasts = [
        SolvedContrasts(fit.system, predictor.transposed_times(probes).T, ROUGH_TOLERANCE)
        for predictor in predictors.values()
    ]
    # The probes are solved with S once. `between` gives a'Tb from two images, for T = S⁻¹ or V.
    traces = []
    for matrix in (fit.hat.inverse, fit.covariance):
        images = dict(zip(predictors, matrix.images(contrasts), strict=True))
        traces.append([matrix.between(images[a], images[b]) for a, b in pairs])
    return np.array(traces)
