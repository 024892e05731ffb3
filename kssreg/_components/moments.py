"""Many moments at once, over all rows or within groups of rows: their values and their traces.

A *linear predictor* is one value for each row that is linear in the k coefficients, such as the
row's firm effect. A *moment* is the covariance over rows of two of them, and so a quadratic form
β'Aβ (KSS, Example 4). Its bias corrections are tr(A T) for two matrices T: S⁻¹, the inverse of X'X
for the regressors X, and the coefficients' leave-out covariance V. If a_i and b_i are the rows of
the two predictors' matrices, then

    tr(A T) = mean(a_i' T b_i) - mean(a_i)' T mean(b_i).

The first term reads T's *entries*, its values where the sparse columns' X'X can be nonzero, and
adds the part of the *border* K, which brings in the other columns: KK' for S⁻¹, and KY' + YK' for
V, whose `partner` is Y. The second term takes a solve for each predictor and group. The
sparse columns are stored once for each *cell*, a set of rows in which they are equal.

The places of those entries are `system.pattern`. A predictor's matrix, n x k, takes the
coefficients to its values. As `GatheredRows` it is a sum of `parts`, each a set of cells and a
matrix with one row for each cell; the first part has the sparse columns.

A `RowMatrix` is a matrix held as its `sparse` and `dense` columns: `premultiplied(L)` is L times
it, `joined()` is all of it as one sparse matrix, and `span` is a range of its rows. `together` and
`in_threads` run tasks side by side if their last argument, a size, makes that pay.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import product

import numpy as np

from kssreg._base.arrays import Array, Sparse, column_blocks, csr, group_sums
from kssreg._base.caching import Frozen, cached
from kssreg._base.jit import compiled_vector
from kssreg._base.memory import release_memory
from kssreg._base.parallel import each_in_threads, in_threads, together
from kssreg._linalg.cells import GatheredRows
from kssreg._linalg.implicit_matrix import ImplicitMatrix, SolvedContrasts
from kssreg._linalg.regressors import LinearPredictor, RowMatrix, chunk_length
from kssreg._linalg.system import System

_SPAN = 2**20  # rows up to which two stages may run side by side
_CHUNK = 2**16  # rows at a time, so that the temporaries stay in the cache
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

        system, averager = self.system, self.averager
        predictors = [system.gathered_predictor(predictor) for predictor in self.predictors]

        def centring() -> Array:
            means = [averager.of_rows(predictor) for predictor in predictors]
            return _centring(matrices, means, self.pairs)

        # A size of 0 keeps both in this thread, so that their peaks of memory do not add up.
        is_small = system.n <= _SPAN and averager.count == 1
        of_means, entries = together(centring, read_entries, system.n if is_small else 0)
        release_memory(system.n)
        traces = self._pattern_part(entries, predictors) - of_means
        del entries
        return traces + self._border_part(matrices[1].partner, predictors)

    def _pattern_part(self, entries: list[Array], predictors: list[GatheredRows]) -> Array:
        """mean(a_i' T b_i) over the sparse columns, (2, pairs, groups), for both T's `entries`."""
        system, averager = self.system, self.averager
        matrices: list[RowMatrix] = list(predictors)
        shares, groups = averager.shares, averager.groups
        if groups is None:  # a cell then counts once, with the total share of its rows
            matrices = [predictor.parts[0][1] for predictor in predictors]
            shares = system.cells.sums(shares)

        def of_chunk(rows: slice) -> Array:
            sums = np.zeros((len(self.pairs), 2, averager.count))
            weights = (
                np.array(shares[rows]),
                np.array([] if groups is None else groups[rows], np.int32),
            )
            parts = [matrix.span(rows.start, rows.stop).sparse for matrix in matrices]
            for position, (a, b) in enumerate(self.pairs):
                if parts[a].nnz and parts[b].nnz:
                    system.pattern.add_group_products(
                        (entries[0], entries[1]), parts[a], parts[b], *weights, sums[position]
                    )
            return sums.transpose(1, 0, 2)

        chunks = [slice(lo, lo + _CHUNK) for lo in range(0, len(shares), _CHUNK)]
        return reduce(np.add, each_in_threads(of_chunk, chunks))

    def _border_part(self, partner: Array, predictors: list[GatheredRows]) -> Array | float:
        """What the border adds to mean(a_i' T b_i), (2, pairs, groups). `partner` is Y."""
        system, averager = self.system, self.averager
        if not system.border.size:
            return 0.0

        def of_run(rows: Array | slice) -> Array:
            """The part of some `rows`, which are few enough to bound the memory."""
            # Each part of a predictor is multiplied once for a cell, and looked up by its rows.
            images = [
                [
                    (cells.row_codes, matrix.times(system.border), matrix.times(partner))
                    for cells, matrix in predictor.take(rows).parts
                ]
                for predictor in nonzero_parts
            ]
            shares = np.array(averager.shares[rows])
            groups = np.zeros(len(shares), np.int32)
            if averager.groups is not None:
                groups[:] = averager.groups[rows]
            sums = np.zeros((2, len(self.pairs), averager.count))
            for position, (a, b) in enumerate(self.pairs):
                for first, second in product(images[a], images[b]):
                    _add_products(first, second, shares, groups, sums, position)
            return sums

        nonzero_parts = [
            GatheredRows(
                [(c, m) for c, m in predictor.parts if m.sparse.nnz or m.dense is not None]
            )
            for predictor in predictors
        ]
        runs = system.cells.runs(chunk_length(system.border.shape[1]))
        return reduce(np.add, each_in_threads(of_run, list(runs)))


@compiled_vector
def _add_products(
    a: tuple[Array, Array, Array],
    b: tuple[Array, Array, Array],
    shares: Array,
    groups: Array,
    out: Array,
    position: int,
) -> None:
    """Add each row's share of a_i'KK'b_i to out[0, position], and of a_i'(KY' + YK')b_i to
    out[1, position], at the row's group. `a` has each row's cell, and the cells' a'K and a'Y."""
    (a_cell, a_border, a_partner), (b_cell, b_border, b_partner) = a, b
    of_inverse, of_covariance = 0.0, 0.0
    for row in range(len(shares)):
        if row == 0 or a_cell[row] != a_cell[row - 1] or b_cell[row] != b_cell[row - 1]:
            i, j = np.uint64(a_cell[row]), np.uint64(b_cell[row])
            of_inverse, of_covariance = 0.0, 0.0
            for c in range(a_border.shape[1]):
                of_inverse += a_border[i, c] * b_border[j, c]
                of_covariance += a_border[i, c] * b_partner[j, c] + a_partner[i, c] * b_border[j, c]
        out[0, position, groups[row]] += shares[row] * of_inverse
        out[1, position, groups[row]] += shares[row] * of_covariance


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

    # `contrasts` are the mean rows, solved with S. `between` gives a'Tb from two of their images.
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
