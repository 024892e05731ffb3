"""Covariances of sides, over all rows or within groups of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from kssreg._base.arrays import Array, Sparse, column_blocks, csr, group_sums
from kssreg._base.caching import Frozen, cached
from kssreg._base.jit import compiled_vector
from kssreg._base.memory import release_memory
from kssreg._base.parallel import each_in_threads, in_threads, together
from kssreg._linalg.implicit_matrix import ImplicitMatrix, SolvedContrasts
from kssreg._linalg.regressors import LinearPredictor, RowMatrix
from kssreg._linalg.system import System

_SPAN = 2**20  # rows whose sides are in memory together
_CHUNK = 2**16  # rows at a time, so that the temporaries stay in the cache


class Averager(Frozen):
    """Weighted means of row-level values, within groups; `shares` sum to one in each."""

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
        return values if self.groups is None else values[self.groups]

    def mean(self, values: Array, rows: slice = slice(None)) -> Array:
        """The means, or the part of them that `rows` contribute."""
        if self.groups is None:
            return np.einsum("i,i", self.shares[rows], values)[None]
        return np.bincount(self.groups[rows], self.shares[rows] * values, self.count)

    def of_rows(self, predictor: RowMatrix) -> Sparse | Array:
        """The mean row of a matrix in each group."""
        if self.groups is None:
            return predictor.transposed_times(self.shares)[None]
        return predictor.mixed(csr(group_sums(self.groups, self.count, self.shares))).joined()

    def product(self, first: Array, second: Array) -> Array:
        if self.groups is None:
            return np.einsum("i,i,i", self.shares, first, second)[None]
        return self.mean(first * second)

    def deviations(self, values: Array) -> Array:
        return values - self.spread(self.mean(values))

    def variance(self, values: Array) -> Array:
        return self.mean(self.deviations(values) ** 2)


class _Span(Averager):
    """Gives the part of each mean that some rows contribute."""

    def __init__(self, whole: Averager, rows: slice) -> None:
        self.count, self.empty, self.shares = whole.count, whole.empty, whole.shares[rows]
        self.groups = None if whole.groups is None else whole.groups[rows]


@dataclass(frozen=True, eq=False)
class Moments:
    """The covariances of `pairs` of sides: an `Estimand` of pairs x groups.

    `known` is added to each side's values.
    """

    system: System
    predictors: Sequence[LinearPredictor]
    known: Sequence[Array | None]
    pairs: Sequence[tuple[int, int]]
    averager: Averager

    def value(self, coefficients: Array) -> Array:
        values = [self.system.values(predictor, coefficients) for predictor in self.predictors]
        for own, offset in zip(values, self.known, strict=True):
            if offset is not None:
                own += offset
            own -= self.averager.spread(self.averager.mean(own))
        return np.array([self.averager.product(values[a], values[b]) for a, b in self.pairs])

    @cached
    def _is_total(self) -> bool:
        root = self.system.regressors.root
        ratio = self.averager.shares if root is None else self.averager.shares / root**2
        return self.averager.groups is None and bool(np.ptp(ratio) <= 1e-13 * ratio.max())

    def traces(self, forms: Sequence[ImplicitMatrix]) -> Array:
        def read() -> list[Array]:
            return [form.entries_for_totals if self._is_total else form.entries for form in forms]

        def centre() -> tuple[list[RowMatrix], Array]:
            predictors = [self.system.predictor_matrix(predictor) for predictor in self.predictors]
            return predictors, _of_means(
                forms, [self.averager.of_rows(s) for s in predictors], self.pairs
            )

        if self.system.n > _SPAN or self.averager.count > 1:
            return self._by_spans(forms, read)
        centred, entries = together(centre, read, self.system.n)
        predictors, centring = centred
        return _uncentered(forms, entries, predictors, self.pairs, self.averager) - centring

    def _by_spans(self, forms: Sequence[ImplicitMatrix], read: Callable[[], list[Array]]) -> Array:
        entries = read()  # their peak of memory passes before the sides are made
        traces, means = np.zeros(()), list[Sparse | Array]()
        release_memory(self.system.n)
        for lo in range(0, self.system.n, _SPAN):
            span = slice(lo, lo + _SPAN)
            predictors, by = (
                [self.system.predictor_matrix(predictor, span) for predictor in self.predictors],
                _Span(self.averager, span),
            )
            traces = traces + _uncentered(forms, entries, predictors, self.pairs, by)
            means = [
                by.of_rows(predictor) + means[s] if lo else by.of_rows(predictor)
                for s, predictor in enumerate(predictors)
            ]
            del predictors
            release_memory(self.system.n)
        del entries
        return traces - _of_means(forms, means, self.pairs)


def _uncentered(
    forms: Sequence[ImplicitMatrix],
    entries: list[Array],
    predictors: Sequence[RowMatrix],
    pairs: Sequence[tuple[int, int]],
    by: Averager,
) -> Array:
    """The mean of a_i' M b_i, for M = G and M = V."""
    system = forms[0].system
    p = system.border.shape[1]

    def chunk(rows: slice) -> Array:
        out, shares = np.zeros((len(pairs), 2, by.count)), np.array(by.shares[rows])
        groups = np.array([] if by.groups is None else by.groups[rows], np.int32)
        parts = [predictor.span(rows.start, rows.stop) for predictor in predictors]
        for position, (a, b) in enumerate(pairs):
            first, second = parts[a].sparse, parts[b].sparse
            if first.nnz and second.nnz:
                system.pattern.mean_forms(
                    (entries[0], entries[1]), first, second, shares, groups, out[position]
                )
        out = out.transpose(1, 0, 2)
        if p:
            out += _low_rank(
                [(part.times(system.border), part.times(forms[1].partner)) for part in parts],
                pairs,
                by,
                rows,
            )
        return out

    step = _CHUNK // max(p // 8, 1)
    chunks = [slice(start, start + step) for start in range(0, len(by.shares), step)]
    return reduce(np.add, each_in_threads(chunk, chunks))


def _low_rank(
    images: list[tuple[Array, Array]], pairs: Sequence[tuple[int, int]], by: Averager, rows: slice
) -> Array:
    """The border's part for G, which is K K', and for V, which is K Y' + Y K'.

    `images` are the sides times K and Y.
    """
    out = np.zeros((2, len(pairs), by.count))
    groups = np.zeros(len(images[0][0]), np.int32) if by.groups is None else by.groups[rows]
    for position, (a, b) in enumerate(pairs):
        _add_products(images[a], images[b], np.array(by.shares[rows]), groups, out, position)
    return out


@compiled_vector
def _add_products(a: Any, b: Any, shares: Array, groups: Array, out: Array, at: int) -> None:
    (a_border, a_partner), (b_border, b_partner) = a, b
    for i in range(len(shares)):
        plain, mixed = 0.0, 0.0
        for c in range(a_border.shape[1]):
            plain += a_border[i, c] * b_border[i, c]
            mixed += a_border[i, c] * b_partner[i, c] + a_partner[i, c] * b_border[i, c]
        out[0, at, groups[i]] += shares[i] * plain
        out[1, at, groups[i]] += shares[i] * mixed


def _of_means(
    forms: Sequence[ImplicitMatrix],
    means: Sequence[Sparse | Array],
    pairs: Sequence[tuple[int, int]],
) -> Array:
    """mean(a)' M mean(b): what centring takes off."""
    system, groups = forms[0].system, means[0].shape[0]
    out = np.empty((len(forms), len(pairs), groups))

    def between(probes: list[SolvedContrasts], form: ImplicitMatrix) -> list[Array]:
        images = form.images(probes)
        return [form.between(images[a], images[b]) for a, b in pairs]

    for block in column_blocks(groups, system.pattern.upper.shape[0]):
        has_blas_threads = system.factored and groups > 1
        probes = in_threads(
            partial(SolvedContrasts, system),
            [mean[block] for mean in means],
            0 if has_blas_threads else system.n,
        )
        is_small = system.width * len(probes) * groups < _SPAN * 4
        out[:, :, block] = in_threads(partial(between, probes), forms, system.n * is_small)
    return out
