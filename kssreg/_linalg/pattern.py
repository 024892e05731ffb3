"""Symmetric matrices stored only where the sparse part of X'X can be nonzero."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, csr, dot
from kssreg._base.caching import Frozen, cached
from kssreg._base.jit import compiled, compiled_inline

_NONE = np.empty(0)
_unsigned = np.uint64  # spares an inner loop numba's test for negative indices


class Pattern(Frozen):
    """Positions in one flat array of entries: head by head, head by rest, rest by rest.

    The head is block diagonal with m x m blocks, `cross` is the pattern of head by rest, and
    `upper` is the upper triangle of the rest. Only entries (i, j) with i <= j are read, and
    columns beyond the rest are passed over.
    """

    def __init__(self, m: int, cross: Sparse, upper: Sparse) -> None:
        self.m, self.cross, self.upper = m, cross, upper
        self.n_eliminated = cross.shape[0]
        self.cuts = (self.n_eliminated * m, self.n_eliminated * m + cross.nnz)
        self.size = self.cuts[1] + upper.nnz
        self.spec = (self.n_eliminated, m, cross.indptr, cross.indices, upper.indptr, upper.indices)

    @cached
    def remaining(self) -> "Pattern":
        """The rest by rest part alone."""
        return Pattern(1, csr((0, self.upper.shape[0])), self.upper)

    def split(self, entries: Array) -> tuple[Array, Array, Array]:
        """The head's full blocks, and the entries of the other two parts."""
        eliminated, cross, remaining = np.split(entries, self.cuts)
        eliminated = eliminated.reshape(-1, self.m, self.m)
        if self.m > 1:
            eliminated = np.triu(eliminated) + np.triu(eliminated, 1).transpose(0, 2, 1)
        return eliminated, cross, remaining

    def outer(self, a: Sparse, b: Sparse, scale: Array | None = None) -> Array:
        """The entries of the symmetric part of a' diag(scale) b."""
        entries = np.zeros(self.size)
        self.add_outer(a, b, scale, entries)
        return entries

    def add_outer(self, a: Sparse, b: Sparse, scale: Array | None, entries: Array) -> None:
        scale = _NONE if scale is None else np.ascontiguousarray(scale)
        _scatter(self.spec, _parts(a), _parts(b), scale, a is b, entries)

    def row_forms(self, entries: Array, a: Sparse, b: Sparse) -> Array:
        """a_i' M b_i for each row i."""
        out = np.zeros(a.shape[0])
        _gather(self.spec, _parts(a), _parts(b), entries, out)
        return out

    def mean_forms(
        self,
        forms: tuple[Array, Array],
        a: Sparse,
        b: Sparse,
        shares: Array,
        groups: Array,
        out: Array,
    ) -> None:
        """Add share_i a_i' M b_i to `out`, two matrices by groups; no `groups` means one."""
        _add_forms(self.spec, _parts(a), _parts(b), forms, (shares, groups), out)

    def pairs(self, rows: Sparse) -> "Pairs":
        counts = np.diff(rows.indptr).astype(np.int64)
        total = int((counts * (counts + 1) // 2).sum())
        is_worth = total <= 12 * rows.nnz and self.size < 2**31
        places = np.empty(total * is_worth, np.int32)
        if is_worth:
            _list_pairs(self.spec, rows.indptr, rows.indices, places)
        return Pairs(self, rows.indptr, rows.indices, places)

    def trace(self, first: Array, second: Array) -> float:
        """The trace of the product of two symmetric matrices."""
        eliminated, cross, remaining = self.split(first)
        other_head, other_cross, other_rest = self.split(second)
        diagonal = self.upper.indptr[:-1]
        off = dot(cross, other_cross) + dot(remaining, other_rest)
        return (
            dot(eliminated, other_head) + 2 * off - dot(remaining[diagonal], other_rest[diagonal])
        )

    def locate(self, rows: Array, columns: Array) -> Array:
        """The position of each entry, or -1 where it lies outside the pattern."""
        out = np.empty(len(rows), np.int64)
        _locate(self.spec, rows.astype(np.int64), columns.astype(np.int64), out)
        return out

    def symmetric(self, entries: Array) -> Sparse:
        """The rest by rest matrix with these entries."""
        whole, places = self.mirror
        return csr((entries[places], whole.indices, whole.indptr), whole.shape)

    @cached
    def mirror(self) -> tuple[Sparse, Array]:
        """The pattern of the whole rest, and where each of its entries is stored."""
        upper = self.upper
        half = sparse.csr_matrix(
            (np.arange(1, upper.nnz + 1, dtype=np.int32), upper.indices, upper.indptr), upper.shape
        )
        whole = half.maximum(half.T).tocsr()
        whole.sort_indices()
        whole.data -= 1
        return whole, whole.data


@dataclass(frozen=True, eq=False)
class Pairs:
    """Products for matrices that share some sorted sparse rows. `places` has the position of each
    pair of a row's columns, found once; it is empty where long rows would make it too large."""

    pattern: Pattern
    start: Array
    column: Array
    places: Array

    def outer(self, a: Array, b: Array) -> Array:
        """The entries of the symmetric part of a' b."""
        entries = np.zeros(self.pattern.size)
        _pair_outer(self.pattern.spec, self.start, self.column, self.places, a, b, entries)
        return entries

    def masked_product(self, a: Array, entries: Array) -> Array:
        """a M, only where `a` has entries."""
        out = np.zeros(len(a))
        _pair_product(self.pattern.spec, self.start, self.column, self.places, a, entries, out)
        return out


def _parts(matrix: Sparse) -> tuple[Array, Array, Array]:
    return matrix.indptr, matrix.indices, matrix.data


@compiled_inline
def search(values: Array, wanted: int, lo: int, hi: int) -> int:
    """The first place from lo to hi at which sorted `values` reach `wanted`."""
    while lo < hi:
        middle = (lo + hi) >> 1
        if values[_unsigned(middle)] < wanted:
            lo = middle + 1
        else:
            hi = middle
    return lo


@compiled_inline
def find(spec: Any, i: int, j: int) -> int:
    """The position of entry (i, j), which the pattern must hold."""
    n_eliminated, m, cross_start, cross, upper_start, upper = spec
    if i > j:
        i, j = j, i
    if j < n_eliminated:
        return i if m == 1 else i * m + j % m
    j -= n_eliminated
    if i == j + n_eliminated:  # the diagonal comes first in its row
        return n_eliminated * m + len(cross) + upper_start[_unsigned(j)]
    if i < n_eliminated:
        lo, hi = np.int64(cross_start[_unsigned(i)]), cross_start[_unsigned(i + 1)] - 1
        return n_eliminated * m + search(cross, j, lo, hi)
    i -= n_eliminated
    lo, hi = np.int64(upper_start[_unsigned(i)]), upper_start[_unsigned(i + 1)] - 1
    # Columns are distinct, which leaves little to search in a nearly full row.
    near, far = hi - (len(upper_start) - 2 - j), lo + j - i
    lo, hi = near if near > lo else lo, far if far < hi else hi
    return n_eliminated * m + len(cross) + search(upper, j, lo, hi)


@compiled
def _scatter(spec: Any, a: Any, b: Any, scale: Array, same: bool, entries: Array) -> None:
    a_start, a_column, a_value = a
    b_start, b_column, b_value = b
    end = spec[0] + len(spec[4]) - 1
    for row in range(len(a_start) - 1):
        factor = scale[row] if len(scale) else 1.0
        for p in range(_unsigned(a_start[row]), _unsigned(a_start[row + 1])):
            i, value = np.int64(a_column[p]), factor * a_value[p]
            if i >= end:
                continue
            for q in range(p if same else _unsigned(b_start[row]), _unsigned(b_start[row + 1])):
                j = np.int64(b_column[q])
                if j < end:
                    share = 1.0 if same or i == j else 0.5
                    entries[_unsigned(find(spec, i, j))] += value * b_value[q] * share


@compiled
def _gather(spec: Any, a: Any, b: Any, entries: Array, out: Array) -> None:
    a_start, a_column, a_value = a
    b_start, b_column, b_value = b
    end = spec[0] + len(spec[4]) - 1
    for row in range(len(a_start) - 1):
        for q in range(_unsigned(b_start[row]), _unsigned(b_start[row + 1])):
            j, total = np.int64(b_column[q]), 0.0
            if j >= end:
                continue
            for p in range(_unsigned(a_start[row]), _unsigned(a_start[row + 1])):
                if a_column[p] < end:
                    total += a_value[p] * entries[_unsigned(find(spec, np.int64(a_column[p]), j))]
            out[row] += total * b_value[q]


@compiled
def _add_forms(spec: Any, a: Any, b: Any, forms: Any, weights: Any, out: Array) -> None:
    a_start, a_column, a_value = a
    b_start, b_column, b_value = b
    (first, second), (shares, groups) = forms, weights
    end = spec[0] + len(spec[4]) - 1
    for row in range(len(shares)):
        one, two = 0.0, 0.0
        for q in range(_unsigned(b_start[row]), _unsigned(b_start[row + 1])):
            for p in range(_unsigned(a_start[row]), _unsigned(a_start[row + 1])):
                i, j = np.int64(a_column[p]), np.int64(b_column[q])
                if i < end and j < end:
                    at, value = _unsigned(find(spec, i, j)), a_value[p] * b_value[q]
                    one, two = one + value * first[at], two + value * second[at]
        group = groups[row] if len(groups) else 0
        out[0, group] += shares[row] * one
        out[1, group] += shares[row] * two


@compiled
def _list_pairs(spec: Any, start: Array, column: Array, places: Array) -> None:
    at = 0
    for row in range(len(start) - 1):
        for p in range(_unsigned(start[row]), _unsigned(start[row + 1])):
            for q in range(p, _unsigned(start[row + 1])):
                places[at] = find(spec, np.int64(column[p]), np.int64(column[q]))
                at += 1


@compiled
def _pair_outer(
    spec: Any, start: Array, column: Array, places: Array, a: Array, b: Array, entries: Array
) -> None:
    at = 0
    for row in range(len(start) - 1):
        for p in range(_unsigned(start[row]), _unsigned(start[row + 1])):
            for q in range(p, _unsigned(start[row + 1])):
                place = (
                    places[at]
                    if len(places)
                    else find(spec, np.int64(column[p]), np.int64(column[q]))
                )
                entries[place] += (a[p] * b[q] + a[q] * b[p]) / 2
                at += 1


@compiled
def _pair_product(
    spec: Any, start: Array, column: Array, places: Array, a: Array, entries: Array, out: Array
) -> None:
    at = 0
    for row in range(len(start) - 1):
        for p in range(_unsigned(start[row]), _unsigned(start[row + 1])):
            for q in range(p, _unsigned(start[row + 1])):
                place = (
                    places[at]
                    if len(places)
                    else find(spec, np.int64(column[p]), np.int64(column[q]))
                )
                out[q] += a[p] * entries[place]
                out[p] += a[q] * entries[place] * (q > p)
                at += 1


@compiled
def _locate(spec: Any, rows: Array, columns: Array, out: Array) -> None:
    n_eliminated, m, cross_start, cross, upper_start, upper = spec
    for t in range(len(rows)):
        i, j = min(rows[t], columns[t]), max(rows[t], columns[t])
        if j >= n_eliminated + len(upper_start) - 1:
            out[t] = -1
            continue
        at = find(spec, i, j)
        if j < n_eliminated:
            found = i // m == j // m
        elif i < n_eliminated:
            found = (
                cross_start[i] < cross_start[i + 1]
                and cross[at - n_eliminated * m] == j - n_eliminated
            )
        else:
            found = upper[at - n_eliminated * m - len(cross)] == j - n_eliminated
        out[t] = at if found else -1
