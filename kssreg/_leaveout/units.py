"""The diagonal blocks of n x n matrices, for rows or for clusters of them."""

from typing import Any

import numpy as np

from kssreg._base.arrays import Array, column_blocks, csr, row_dots, scale_rows
from kssreg._base.caching import Frozen, cached
from kssreg._base.jit import compiled
from kssreg._base.memory import require_memory
from kssreg._leaveout.cluster_bases import cluster_bases
from kssreg._leaveout.clusters import LeaveOutClusters
from kssreg._linalg.block_diagonal import BlockLayout
from kssreg._linalg.implicit_matrix import ImplicitMatrix
from kssreg._linalg.pattern import find
from kssreg._linalg.system import System


class RowUnits(Frozen):
    """Rows one at a time. The diagonal blocks of an n x n matrix are its diagonal."""

    codes: Array | None

    def __init__(self, system: System) -> None:
        self.system, self.codes, self.count = system, None, system.n

    def solved_blocks(self, entries: Array) -> Array:
        """The diagonal blocks of X M X', for an M that lies on the pattern."""
        x = self.system.elimination.x
        return self.system.pattern.row_forms(entries, x, x)

    def blocks(self, form: ImplicitMatrix) -> Array:
        """The diagonal blocks of X M X'."""
        return form.diagonal(self.system.x)

    def outer(self, first: Array, second: Array) -> Array:
        """The diagonal blocks of the symmetric part of first @ second', for columns in X's span."""
        return row_dots(first, second)

    def diagonal(self, blocks: Array) -> Array:
        """Each row's own entry."""
        return blocks

    def inverse_of_complement(self, blocks: Array, power: float = 1.0) -> Array:
        """(I - block) ** -power."""
        return 1 / (1 - blocks) if power == 1 else (1 - blocks) ** -power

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


class ClusterUnits(RowUnits):
    """Clusters of rows. Each block is taken after Q, the projection off the held levels.

    A block of X M X' lives in the span of the cluster's own columns of X. It is stored in an
    orthonormal `basis` of that span, so its size follows the coefficients that the cluster
    touches, not its rows. Without the `border`, the basis spans the solved columns alone.
    """

    codes: Array

    def __init__(self, system: System, left_out: LeaveOutClusters, border: bool) -> None:
        self.system, self.left_out, self.codes = system, left_out, left_out.codes
        self.count = left_out.members.shape[0]
        x, p = left_out.within_columns(system.elimination.x), system.border.shape[1] * border
        rank, self.basis = cluster_bases(x, left_out.members, self._border_rows if p else None, p)
        self.layout, self.x = BlockLayout(rank), csr(self.basis @ x)

    def _border_rows(self) -> Array:
        system = self.system
        size = 8.0 * system.n * system.border.shape[1]
        require_memory(size, "The controls within clusters", "Use controls='partial'.")
        return system.x.times(system.border)

    def solved_blocks(self, entries: Array) -> Array:
        x, out = self.x, np.zeros(self.layout.size)
        work = np.zeros(x.shape[1]), np.full((2, x.shape[1]), -1)
        parts = (x.indptr, x.indices, x.data)
        _block_forms(self.system.pattern.spec, parts, self.layout.first, entries, out, *work)
        return out

    def blocks(self, form: ImplicitMatrix) -> Array:
        out, system = self.solved_blocks(form.entries), self.system
        for own in column_blocks(form.partner.shape[1], system.n):
            images = (system.x.times(m[:, own]) for m in (system.border, form.partner))
            out += 2 * form.share * self.outer(*images)
        return out

    def outer(self, first: Array, second: Array) -> Array:
        left = self.basis @ self.left_out.within(first)
        right = left if second is first else self.basis @ self.left_out.within(second)
        return self.layout.outer(left, right)

    def rebased(self, blocks: Array, other: "ClusterUnits") -> Array:
        """Blocks in the basis of `other`, whose span lies within this one's."""
        if other is self:
            return blocks
        change = csr(self.basis @ other.basis.T)
        return self.layout.blocks(change @ other.layout.matrix(blocks) @ change.T)

    def diagonal(self, blocks: Array) -> Array:
        basis = self.basis
        if self.layout.is_diagonal:
            return basis.power(2).T @ blocks
        return np.asarray(basis.multiply(self.layout.matrix(blocks) @ basis).sum(axis=0)).ravel()

    def inverse_of_complement(self, blocks: Array, power: float = 1.0) -> Array:
        return self.layout.inverse_of_complement(blocks, power)

    def product(self, first: Array, second: Array) -> Array:
        return self.layout.product(first, second)

    def times(self, blocks: Array, values: Array, transposed: bool = False) -> Array:
        return self.basis.T @ self.layout.times(blocks, self.basis @ values, transposed)

    def inflate(self, inverse: Array, values: Array) -> Array:
        own = self.basis @ values
        return values + self.basis.T @ (self.layout.times(inverse, own) - own)

    def traces(self, blocks: Array) -> Array:
        return self.layout.traces(blocks)

    def sums(self, values: Array) -> Array:
        return self.left_out.members @ np.asarray(values, float)

    def spread(self, values: Array) -> Array:
        return values[self.codes]

    @cached
    def mean_direction(self) -> Array:
        """In each cluster, the unit vector along which its rows' errors are all the same."""
        root = self.system.regressors.weigh(np.ones(self.system.n))
        return root / np.sqrt(self.spread(self.sums(root * root)))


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
