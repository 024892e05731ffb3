"""Moments of sides that pool the effects of a group, and so join coefficients off the pattern."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, csr
from kssreg._components.fit import Fit
from kssreg._components.quadratic import Moment, centred_signs, directed_times
from kssreg._components.statistic import Pair
from kssreg._linalg.cholesky.factor import Cholesky
from kssreg._linalg.conjugate_gradients import ROUGH
from kssreg._linalg.implicit_matrix import SolvedContrasts, times_border
from kssreg._linalg.products import times
from kssreg._linalg.regressors import RowMatrix
from kssreg._linalg.system import System

_FEW, _NOISE_DRAWS = 32, 8


@dataclass(frozen=True)
class PooledPredictor(RowMatrix):
    """The rows of its base class, plus `spread` times the groups' `means`."""

    spread: Sparse
    means: Sparse

    @classmethod
    def of(
        cls, local: RowMatrix, spread: Sparse | None = None, means: Sparse | None = None
    ) -> "PooledPredictor":
        if spread is None:
            spread, means = csr((local.sparse.shape[0], 0)), csr((0, local.width))
        return cls(local.sparse, local.dense, local.width, csr(spread), csr(means))

    @classmethod
    def of_groups(cls, means: Sparse) -> "PooledPredictor":
        count, width = means.shape
        return cls.of(RowMatrix(csr((count, width)), None, width), sparse.identity(count), means)

    @property
    def local(self) -> RowMatrix:
        return RowMatrix(self.sparse, self.dense, self.width)

    def times(self, coefficients: Array) -> Array:
        out = self.local.times(coefficients)
        if self.spread.nnz:
            out += times(self.spread, times(self.means, coefficients))
        return out

    def transposed_times(self, values: Array) -> Array:
        out = self.local.transposed_times(values)
        if self.spread.nnz:
            out += times(self.means, times(self.spread, values, True), True)
        return out


class PooledMoment(Moment):
    """The product of the local parts lies on the pattern. The rest costs a solve for each group."""

    a: PooledPredictor
    b: PooledPredictor

    def times(self, coefficients: Array) -> Array:
        out = directed_times(self.a, self.b, self.shares, coefficients)
        if self.a is self.b:
            return out
        return (out + directed_times(self.b, self.a, self.shares, coefficients)) / 2

    def _times_border(self) -> Array:
        return times_border(self.system, self.a.local, self.b.local, self.shares)

    def remainder(self) -> tuple[Sparse, Sparse]:
        a, b, scale = self.a, self.b, sparse.diags(self.shares)
        of_a, of_b = csr(a.spread.T @ scale), csr(b.spread.T @ scale)
        right = [of_a @ b.joined() + (of_a @ b.spread) @ b.means, of_b @ a.joined()]
        left, right = ([a.means], [right[0] + right[1]]) if a is b else ([a.means, b.means], right)
        centring = super().remainder()
        rows = [
            csr(sparse.vstack([*m, own])) for m, own in zip((left, right), centring, strict=True)
        ]
        used = np.diff(rows[1].indptr) > 0
        return rows[0][used], rows[1][used]

    def batches(self, fit: Fit) -> Array:
        """The noise of the leverages alone, as no drawn entry is read."""
        batches = fit.sandwiches.batches
        if batches is None:
            return np.empty(0)
        if not self.a.sparse.nnz and self.a.means.shape[0] <= _FEW:
            return batches.of_remainder(*self.remainder())
        u, v = self._draw(np.random.default_rng(0), _NOISE_DRAWS)
        return batches.of_columns(u, v) / _NOISE_DRAWS


def cost_of_solves(system: System, predictors: Sequence[PooledPredictor]) -> float:
    """About the operations that exact traces take."""
    upper, solver = system.pattern.upper, system.solver
    each = 20.0 * upper.shape[0] + 4 * upper.nnz
    each += solver.symbolic.offset[-1] / 6 if isinstance(solver, Cholesky) else 100 * upper.nnz
    return 4 * each * sum(predictor.means.shape[0] for predictor in predictors)


def probed_traces(
    fit: Fit,
    predictors: Mapping[str, PooledPredictor],
    pairs: Sequence[Pair],
    shares: Array,
    rng: np.random.Generator,
    count: int,
) -> Array:
    """Unbiased estimates of tr(A G) and tr(A V), as forms x pairs x probes."""
    signs = centred_signs(rng, shares, count)
    probes = [
        SolvedContrasts(fit.system, predictor.transposed_times(signs).T, ROUGH)
        for predictor in predictors.values()
    ]
    out = []
    for form in (fit.hat.inverse, fit.covariance):
        images = dict(zip(predictors, form.images(probes), strict=True))
        out.append([form.between(images[a], images[b]) for a, b in pairs])
    return np.array(out)
