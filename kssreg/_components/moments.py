"""Many moments at once, over all rows or within groups of rows: their values and their traces.

A *linear predictor* is one value for each row that is linear in the k coefficients, such as the
row's firm effect. A *moment* is the covariance over rows of two of them, and so a quadratic form
β'Aβ (KSS, Example 4). Its bias corrections are tr(A T) for two matrices T: S⁻¹, the inverse of X'X
for the regressors X, and the coefficients' leave-out covariance V. If a_i and b_i are the rows of
the two predictors' matrices, then

    tr(A T) = mean(a_i' T b_i) - mean(a_i)' T mean(b_i).

The first term reads T's *entries*, its values where the sparse columns' X'X can be nonzero, and
adds the part of the *border* K, which brings in the other columns: KK' for S⁻¹, and KY' + YK' for
V, whose `partner` is Y. The second term takes a solve for each predictor and group.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from kssreg._base.arrays import Array, Sparse, column_blocks, csr, group_sums
from kssreg._base.caching import Frozen, cached
from kssreg._base.jit import compiled_vector
from kssreg._base.memory import release_memory
from kssreg._base.parallel import each_in_threads, in_threads, together
from kssreg._linalg.implicit_matrix import ImplicitMatrix, SolvedContrasts
from kssreg._linalg.regressors import LinearPredictor, RowMatrix
from kssreg._linalg.system import System

_SPAN = 2**20  # rows for which the predictors' matrices are in memory together
_CHUNK = 2**16  # rows at a time, so that the temporaries stay in the cache
_CHUNK_COLUMNS = 8  # of the border; a wider one shortens the chunk in proportion
_THREADED_SPANS = 4  # S⁻¹ and V go to two threads while each needs under so many `_SPAN`s of floats
_SAME_WEIGHTS = 1e-13  # weights whose ratios differ by less are proportional, but for rounding


class Averager(Frozen):
    """Takes weighted means of (n,) arrays within groups of rows. Results are (count,).

    Attributes
    ----------
    groups : (n,) int array or None
        The group of each row, or None if all rows are one group.
    count : int
        The number of groups.
    empty : (count,) bool array
        Which groups have no weight.
    shares : (n,) array
        Each row's share of its group's weight.
    """

    def __init__(self, n: int, weights: Array | None, groups: Array | None = None) -> None:
        self.groups = groups
        self.count = 1 if groups is None else int(groups.max()) + 1
        if groups is None:
            totals = np.array([n if weights is None else weights.sum()], float)
        else:
            totals = np.bincount(groups, weights).astype(float)
        self.empty = totals == 0
        totals[self.empty] = 1
        shares = (1.0 if weights is None else weights) / self.spread(totals)
        self.shares = shares if len(shares) == n else np.broadcast_to(shares, n)

    def spread(self, values: Array) -> Array:
        """Give each row its group's value. A single group's is left to broadcast."""
        return values if self.groups is None else values[self.groups]

    def mean(self, values: Array, rows: slice = slice(None)) -> Array:
        """The groups' means; or, given the `values` of some `rows`, those rows' part of them."""
        if self.groups is None:
            return np.einsum("i,i", self.shares[rows], values)[None]
        return np.bincount(self.groups[rows], self.shares[rows] * values, self.count)

    def of_rows(self, predictor: RowMatrix) -> Sparse | Array:
        """The mean row of a predictor's matrix in each group, (count, k)."""
        if self.groups is None:
            return predictor.transposed_times(self.shares)[None]
        return predictor.premultiplied(
            csr(group_sums(self.groups, self.count, self.shares))
        ).joined()

    def product(self, first: Array, second: Array) -> Array:
        """The groups' means of first * second."""
        if self.groups is None:
            return np.einsum("i,i,i", self.shares, first, second)[None]
        return self.mean(first * second)

    def deviations(self, values: Array) -> Array:
        """Each value less its group's mean, (n,)."""
        return values - self.spread(self.mean(values))

    def variance(self, values: Array) -> Array:
        return self.mean(self.deviations(values) ** 2)


class _SpanAverager(Averager):
    """An averager on consecutive rows, which gives their part of each mean of the `whole`."""

    def __init__(self, whole: Averager, rows: slice) -> None:
        self.groups = None if whole.groups is None else whole.groups[rows]
        self.count = whole.count
        self.empty = whole.empty
        self.shares = whole.shares[rows]


@dataclass(frozen=True, eq=False)
class Moments:
    """An array of moments, (pairs, groups), for `estimate` to work on.

    Attributes
    ----------
    system : System
        The normal equations.
    predictors : sequence of LinearPredictor
        The predictors that the moments involve.
    offsets : sequence of (n,) arrays or None
        For each predictor, any values that are added to it and treated as known.
    pairs : sequence of (int, int)
        For each moment, the indices of its two predictors.
    averager : Averager
        The weights and groups of the rows.
    """

    system: System
    predictors: Sequence[LinearPredictor]
    offsets: Sequence[Array | None]
    pairs: Sequence[tuple[int, int]]
    averager: Averager

    def value(self, coefficients: Array) -> Array:
        """The moments at these coefficients, (pairs, groups)."""
        centred = [self.system.values(predictor, coefficients) for predictor in self.predictors]
        for values, offset in zip(centred, self.offsets, strict=True):
            if offset is not None:
                values += offset
            values -= self.averager.spread(self.averager.mean(values))
        return np.array([self.averager.product(centred[a], centred[b]) for a, b in self.pairs])

    @cached
    def _is_total(self) -> bool:
        """Whether the moments are over all rows, under the model's own weights.

        A cheaper stand-in for V's entries may then give the same traces.
        """
        root = self.system.regressors.root
        ratio = self.averager.shares if root is None else self.averager.shares / root**2
        return self.averager.groups is None and bool(np.ptp(ratio) <= _SAME_WEIGHTS * ratio.max())

    def traces(self, matrices: Sequence[ImplicitMatrix]) -> Array:
        """tr(A S⁻¹) and tr(A V), (2, pairs, groups). `matrices` must be those two, in order."""

        def read_entries() -> list[Array]:
            return [
                matrix.entries_for_totals if self._is_total else matrix.entries
                for matrix in matrices
            ]

        def predictors_and_centring() -> tuple[list[RowMatrix], Array]:
            predictors = [self.system.predictor_matrix(predictor) for predictor in self.predictors]
            means = [self.averager.of_rows(predictor) for predictor in predictors]
            return predictors, _centring(matrices, means, self.pairs)

        if self.system.n > _SPAN or self.averager.count > 1:
            return self._traces_by_spans(matrices, read_entries)
        prepared, entries = together(predictors_and_centring, read_entries, self.system.n)
        predictors, centring = prepared
        return _uncentred(matrices, entries, predictors, self.pairs, self.averager) - centring

    def _traces_by_spans(
        self, matrices: Sequence[ImplicitMatrix], read_entries: Callable[[], list[Array]]
    ) -> Array:
        """`traces` in less memory, with the predictors' matrices made `_SPAN` rows at a time."""
        entries = read_entries()  # first, so that its peak of memory has passed
        traces = np.zeros(())
        means: list[Sparse | Array] = []
        release_memory(self.system.n)
        for lo in range(0, self.system.n, _SPAN):
            span = slice(lo, lo + _SPAN)
            predictors = [
                self.system.predictor_matrix(predictor, span) for predictor in self.predictors
            ]
            averager = _SpanAverager(self.averager, span)
            traces = traces + _uncentred(matrices, entries, predictors, self.pairs, averager)
            if lo == 0:
                means = [averager.of_rows(predictor) for predictor in predictors]
            else:
                means = [
                    averager.of_rows(predictor) + so_far
                    for predictor, so_far in zip(predictors, means, strict=True)
                ]
            del predictors
            release_memory(self.system.n)
        del entries
        return traces - _centring(matrices, means, self.pairs)


def _uncentred(
    matrices: Sequence[ImplicitMatrix],
    entries: list[Array],
    predictors: Sequence[RowMatrix],
    pairs: Sequence[tuple[int, int]],
    averager: Averager,
) -> Array:
    """mean(a_i' T b_i) for `matrices` S⁻¹ and V, which have these `entries`: (2, pairs, groups)."""
    inverse, covariance = matrices
    system = inverse.system
    n_border = system.border.shape[1]

    def of_chunk(rows: slice) -> Array:
        sums = np.zeros((len(pairs), 2, averager.count))
        shares = np.array(averager.shares[rows])
        groups = np.array([] if averager.groups is None else averager.groups[rows], np.int32)
        parts = [predictor.span(rows.start, rows.stop) for predictor in predictors]
        for position, (a, b) in enumerate(pairs):
            first, second = parts[a].sparse, parts[b].sparse
            if first.nnz and second.nnz:
                system.pattern.add_group_products(
                    (entries[0], entries[1]), first, second, shares, groups, sums[position]
                )
        sums = sums.transpose(1, 0, 2)
        if n_border:
            images = [(part.times(system.border), part.times(covariance.partner)) for part in parts]
            sums += _border_part(images, pairs, averager, rows)
        return sums

    step = _CHUNK // max(n_border // _CHUNK_COLUMNS, 1)
    chunks = [slice(start, start + step) for start in range(0, len(averager.shares), step)]
    return reduce(np.add, each_in_threads(of_chunk, chunks))


def _border_part(
    images: list[tuple[Array, Array]],
    pairs: Sequence[tuple[int, int]],
    averager: Averager,
    rows: slice,
) -> Array:
    """What some `rows` add to mean(a_i' T b_i) through the border, (2, pairs, groups).

    `images` holds, for each predictor, those rows of its matrix times K and times Y.
    """
    sums = np.zeros((2, len(pairs), averager.count))
    n_rows = len(images[0][0])
    groups = np.zeros(n_rows, np.int32) if averager.groups is None else averager.groups[rows]
    for position, (a, b) in enumerate(pairs):
        _add_products(images[a], images[b], np.array(averager.shares[rows]), groups, sums, position)
    return sums


@compiled_vector
def _add_products(
    a: tuple[Array, Array],
    b: tuple[Array, Array],
    shares: Array,
    groups: Array,
    out: Array,
    position: int,
) -> None:
    """Add each row's share of a_i'KK'b_i to out[0, position], and of a_i'(KY' + YK')b_i to
    out[1, position], at the row's group."""
    (a_border, a_partner), (b_border, b_partner) = a, b
    for i in range(len(shares)):
        of_inverse, of_covariance = 0.0, 0.0
        for c in range(a_border.shape[1]):
            of_inverse += a_border[i, c] * b_border[i, c]
            of_covariance += a_border[i, c] * b_partner[i, c] + a_partner[i, c] * b_border[i, c]
        out[0, position, groups[i]] += shares[i] * of_inverse
        out[1, position, groups[i]] += shares[i] * of_covariance


def _centring(
    matrices: Sequence[ImplicitMatrix],
    means: Sequence[Sparse | Array],
    pairs: Sequence[tuple[int, int]],
) -> Array:
    """mean(a_i)' T mean(b_i) for each T of `matrices`, (matrices, pairs, groups).

    `means` holds each predictor's mean rows, (groups, k).
    """
    system = matrices[0].system
    n_groups = means[0].shape[0]
    centring = np.empty((len(matrices), len(pairs), n_groups))

    def of_pairs(contrasts: list[SolvedContrasts], matrix: ImplicitMatrix) -> list[Array]:
        images = matrix.images(contrasts)
        return [matrix.between(images[a], images[b]) for a, b in pairs]

    # A size of 0 keeps `in_threads` in this thread.
    for some in column_blocks(n_groups, system.pattern.upper.shape[0]):
        has_blas_threads = system.factored and n_groups > 1
        contrasts = in_threads(
            partial(SolvedContrasts, system),
            [mean[some] for mean in means],
            0 if has_blas_threads else system.n,
        )
        is_small = system.width * len(contrasts) * n_groups < _SPAN * _THREADED_SPANS
        centring[:, :, some] = in_threads(
            partial(of_pairs, contrasts), matrices, system.n if is_small else 0
        )
    return centring
