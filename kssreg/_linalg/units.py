"""What is left out at a time, a row or a cluster, and the diagonal blocks that go with it."""

from typing import Any

import numpy as np

from .._arrays import Array, Sparse, csr, group_sums, row_dots, scale_rows
from .._checks import require_memory
from .._compile import compiled
from .._values import Frozen, cached
from .cluster_bases import cluster_bases
from .forms import Form, weighted_sandwich
from .pattern import find
from .regressors import Rows
from .system import System


class SingleRows(Frozen):
    """Rows one at a time. The diagonal blocks of an n x n matrix are its diagonal."""

    codes: Array | None

    def __init__(self, system: System) -> None:
        self.system, self.codes, self.count = system, None, system.n

    def on(self, system: System) -> "SingleRows":
        """The same units and bases, for a model that is nested in this one."""
        return SingleRows(system)

    def blocks(self, form: Form) -> Array:
        """The diagonal blocks of X M X'."""
        return form.diagonal(self.system.x)

    def outer(self, first: Array, second: Array) -> Array:
        """The diagonal blocks of the symmetric part of first @ second', for columns in X's span."""
        return row_dots(first, second)

    def inverse_of_complement(self, blocks: Array, power: float = 1.0) -> Array:
        """(I - block) ** -power."""
        return (1 - blocks) ** -power

    def product(self, first: Array, second: Array) -> Array:
        return first * second

    def times(self, blocks: Array, values: Array, transposed: bool = False) -> Array:
        """The block-diagonal matrix times a vector or columns."""
        return scale_rows(blocks, values)

    def inflate(self, inverse: Array, values: Array) -> Array:
        """Apply a result of `inverse_of_complement`."""
        return scale_rows(inverse, values)

    def traces(self, blocks: Array) -> Array:
        return blocks

    def sums(self, values: Array) -> Array:
        """Add a vector or columns up within units."""
        return values

    def spread(self, values: Array) -> Array:
        """Give each row the value of its unit."""
        return values

    def covariance(self, first: Array, second: Array) -> Form:
        """G X' S X G, where S has the symmetric part of first_c second_c' as its blocks."""
        return weighted_sandwich(self.system, self.system.x, self.system.x, first * second)


class Clusters(SingleRows):
    """Clusters of rows.

    A block of X M X' lives in the span of the cluster's own columns of X. It is stored in an
    orthonormal `basis` of that span, so its size follows the coefficients that the cluster
    touches, not its rows. Blocks lie one after another, row-major, in a flat array.
    """

    codes: Array

    def __init__(
        self, system: System, codes: Array, bases: tuple[Array, Sparse] | None = None
    ) -> None:
        self.system, self.codes = system, codes
        self.count = int(codes.max()) + 1
        self._sums = csr(group_sums(codes, self.count))
        self.rank, self.basis = bases or cluster_bases(system, self._sums)
        self._first = np.append(0, np.cumsum(self.rank))
        self._offset = np.append(0, np.cumsum(self.rank**2))
        require_memory(48.0 * self._offset[-1], "The clusters' blocks", "Use smaller clusters.")
        width = np.repeat(self.rank, self.rank)
        self._pointer = np.append(0, np.cumsum(width))
        self._row = np.repeat(np.arange(len(width)), width)
        start = np.repeat(self._first[:-1], self.rank) - self._pointer[:-1]
        self._column = np.arange(len(self._row)) + start[self._row]

    def on(self, system: System) -> "Clusters":
        return Clusters(system, self.codes, (self.rank, self.basis))

    @cached
    def _x(self) -> Rows:
        return self.system.x.mixed(self.basis)

    def blocks(self, form: Form) -> Array:
        x, out = self._x.sparse, np.zeros(self._offset[-1])
        work = np.zeros(x.shape[1]), np.full((2, x.shape[1]), -1)
        parts = (x.indptr, x.indices, x.data)
        _block_forms(self.system.pattern.spec, parts, self._first, form.entries, out, *work)
        if form.partner.size:
            out += 2 * self._outer(self._x.times(self.system.border), self._x.times(form.partner))
        return out

    def outer(self, first: Array, second: Array) -> Array:
        return self._outer(self.basis @ first, self.basis @ second)

    def _outer(self, first: Array, second: Array) -> Array:
        out = np.zeros(len(self._row))
        _block_outer(self._first, np.ascontiguousarray(first), np.ascontiguousarray(second), out)
        return out

    @cached
    def _stacks(self) -> list[Array]:
        """For each size of block, the positions of those blocks as a stack of matrices."""
        return [
            self._offset[:-1][self.rank == size, None, None]
            + np.arange(size * size).reshape(size, size)
            for size in np.flatnonzero(np.bincount(self.rank))
            if size
        ]

    def inverse_of_complement(self, blocks: Array, power: float = 1.0) -> Array:
        """(I - block) ** -power; a block that is singular comes back huge."""
        out = np.empty_like(blocks)
        for stack in self._stacks:
            size = stack.shape[1]
            complement = np.eye(size) - blocks[stack]
            if size == 1:
                out[stack] = np.maximum(complement, 1e-16) ** -power
                continue
            if power == 1:
                try:
                    out[stack] = np.linalg.inv(complement)
                    continue
                except np.linalg.LinAlgError:
                    pass
            values, vectors = np.linalg.eigh(complement)
            scaled = vectors * np.maximum(values, 1e-16)[:, None, :] ** -power
            out[stack] = scaled @ vectors.transpose(0, 2, 1)
        return out

    def product(self, first: Array, second: Array) -> Array:
        out = np.empty_like(first)
        for stack in self._stacks:
            out[stack] = first[stack] @ second[stack]
        return out

    def _matrix(self, blocks: Array) -> Sparse:
        return csr((blocks, *self._structure), (self._first[-1],) * 2)

    @cached
    def _structure(self) -> tuple[Array, Array]:
        return self._column.astype(np.int32), self._pointer.astype(np.int32)

    def times(self, blocks: Array, values: Array, transposed: bool = False) -> Array:
        matrix = self._matrix(blocks)
        return self.basis.T @ ((matrix.T if transposed else matrix) @ (self.basis @ values))

    def inflate(self, inverse: Array, values: Array) -> Array:
        return values + self.times(inverse - (self._row == self._column), values)

    def traces(self, blocks: Array) -> Array:
        owner = np.repeat(np.arange(self.count), self.rank)
        return np.bincount(owner, blocks[self._row == self._column], self.count)

    def sums(self, values: Array) -> Array:
        return self._sums @ values

    def spread(self, values: Array) -> Array:
        return values[self.codes]

    def covariance(self, first: Array, second: Array) -> Form:
        sums = self._sums
        a, b = (
            self.system.x.mixed(csr((values[sums.indices], sums.indices, sums.indptr), sums.shape))
            for values in (first, second)
        )
        return weighted_sandwich(self.system, a, b, np.ones(self.count))


@compiled
def _block_forms(
    spec: Any, x: Any, first: Array, entries: Array, out: Array, product: Array, seen: Array
) -> None:
    start, column, value = x
    at = 0
    for c in range(len(first) - 1):
        touched = 0
        for a in range(start[first[c]], start[first[c + 1]]):
            if seen[0, column[a]] != c:
                seen[0, column[a]], seen[1, touched] = c, column[a]
                touched += 1
        for row in range(first[c], first[c + 1]):
            for t in range(touched):
                total = 0.0
                for a in range(start[row], start[row + 1]):
                    total += value[a] * entries[find(spec, np.int64(column[a]), seen[1, t])]
                product[seen[1, t]] = total
            for other in range(first[c], first[c + 1]):
                for a in range(start[other], start[other + 1]):
                    out[at] += value[a] * product[column[a]]
                at += 1


@compiled
def _block_outer(first: Array, a: Array, b: Array, out: Array) -> None:
    at = 0
    for c in range(len(first) - 1):
        for i in range(first[c], first[c + 1]):
            for j in range(first[c], first[c + 1]):
                for t in range(a.shape[1]):
                    out[at] += (a[i, t] * b[j, t] + a[j, t] * b[i, t]) / 2
                at += 1
