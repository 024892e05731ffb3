"""Store and multiply the diagonal blocks of n x n matrices, for rows or for clusters of rows.

A *unit* is what is left out at a time: one row, or one cluster. The leave-out estimator needs only
each unit's diagonal block of matrices such as the hat matrix P (KSS, section 1.2 and appendix
B.3.1). `RowUnits` and `ClusterUnits` keep all those blocks in one flat array, called `blocks`,
behind one interface.

X is the n x k matrix of weighted regressors, and T is any symmetric k x k matrix. The *solved
columns* of X are the sparse ones that are factored. The others enter through the *border* K, for
which X K is an orthonormal basis of what they add. The *pattern* is where the solved columns' X'X
can be nonzero, and `entries` are a matrix's values there. A *nested level* is a level of an effect
with all its rows in one cluster, and Q is the projection off the columns of such levels.
"""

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
    """Units that are single rows, so that `blocks` is a matrix's diagonal, of shape (n,).

    Attributes
    ----------
    system : System
        The normal equations of X.
    codes : (n,) array or None
        The unit of each row; None here, as each row is its own.
    count : int
        The number of units.
    """

    codes: Array | None

    def __init__(self, system: System) -> None:
        self.system = system
        self.codes = None
        self.count = system.n

    def solved_blocks(self, entries: Array) -> Array:
        """The diagonal blocks of X T X' over the solved columns, for the T with these entries."""
        x = self.system.elimination.x
        return self.system.pattern.row_products(entries, x, x)

    def blocks(self, matrix: ImplicitMatrix) -> Array:
        """The diagonal blocks of X T X' over all columns, for T = `matrix`."""
        return matrix.diagonal(self.system.x)

    def outer(self, first: Array, second: Array) -> Array:
        """The diagonal blocks of the symmetric part of first @ second'.

        Both are (n, columns), with columns in the span of X.
        """
        return row_dots(first, second)

    def diagonal(self, blocks: Array) -> Array:
        """The diagonal of the block-diagonal matrix, (n,)."""
        return blocks

    def inverse_of_complement(self, blocks: Array, power: float = 1.0) -> Array:
        """The blocks (I - block) ** -power."""
        return 1 / (1 - blocks) if power == 1 else (1 - blocks) ** -power

    def product(self, first: Array, second: Array) -> Array:
        """The blocks of the product of two block-diagonal matrices."""
        return first * second

    def times(self, blocks: Array, values: Array, transposed: bool = False) -> Array:
        """The block-diagonal matrix, or its transpose, times `values`, (n,) or (n, columns)."""
        return scale_rows(blocks, values)

    def inflate(self, inverse: Array, values: Array) -> Array:
        """A result of `inverse_of_complement` times `values`, (n,) or (n, columns).

        Unlike `times`, this acts as the identity on what lies outside a cluster's basis.
        """
        return scale_rows(inverse, values)

    def traces(self, blocks: Array) -> Array:
        """The trace of each unit's block, (count,)."""
        return blocks

    def sums(self, values: Array) -> Array:
        """The sums within units of `values`, (n,) or (n, columns)."""
        return values

    def spread(self, values: Array) -> Array:
        """Give each row the value of its unit."""
        return values


class ClusterUnits(RowUnits):
    """Units that are clusters of rows. Each block is that of Q X T X' Q.

    A block lies in the span of the cluster's own rows of Q X. It is stored in an orthonormal basis
    of that span, so its size follows the coefficients that the cluster touches, not its rows.
    With `border=False` the basis need span only the solved columns.

    Attributes
    ----------
    left_out : LeaveOutClusters
        The clusters and their nested levels.
    codes : (n,) array
        The cluster of each row.
    basis : (basis vectors, n) sparse matrix
        The clusters' basis vectors as rows, one cluster after another.
    layout : BlockLayout
        The size of each cluster's block, and its place in the flat array.
    x : (basis vectors, solved columns) sparse matrix
        The solved columns of Q X, in `basis`.
    """

    codes: Array

    def __init__(self, system: System, left_out: LeaveOutClusters, border: bool) -> None:
        self.system = system
        self.left_out = left_out
        self.codes = left_out.codes
        self.count = left_out.members.shape[0]
        x = left_out.within_columns(system.elimination.x)
        n_border = system.border.shape[1] if border else 0
        rank, self.basis = cluster_bases(
            x, left_out.members, self._border_rows if n_border else None, n_border
        )
        self.layout = BlockLayout(rank)
        self.x = csr(self.basis @ x)

    def _border_rows(self) -> Array:
        """X K as a dense (n, border columns) array."""
        system = self.system
        n_bytes = 8.0 * system.n * system.border.shape[1]
        require_memory(n_bytes, "The controls within clusters", "Use controls='partial'.")
        return system.x.times(system.border)

    def solved_blocks(self, entries: Array) -> Array:
        x = self.x
        blocks = np.zeros(self.layout.size)
        _add_solved_blocks(
            self.system.pattern.spec,
            (x.indptr, x.indices, x.data),
            self.layout.first,
            entries,
            blocks,
            np.zeros(x.shape[1]),
            np.full((2, x.shape[1]), -1),
        )
        return blocks

    def blocks(self, matrix: ImplicitMatrix) -> Array:
        system = self.system
        blocks = self.solved_blocks(matrix.entries)
        # The border's part of T is K Y' + Y K', where Y is `share` times `partner`.
        for columns in column_blocks(matrix.partner.shape[1], system.n):
            images = (system.x.times(part[:, columns]) for part in (system.border, matrix.partner))
            blocks += 2 * matrix.share * self.outer(*images)
        return blocks

    def outer(self, first: Array, second: Array) -> Array:
        a = self.basis @ self.left_out.within(first)
        b = a if second is first else self.basis @ self.left_out.within(second)
        return self.layout.outer(a, b)

    def rebased(self, blocks: Array, other: "ClusterUnits") -> Array:
        """Take blocks from the basis of `other` to this basis, whose span must contain it."""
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
        coordinates = self.basis @ values
        return values + self.basis.T @ (self.layout.times(inverse, coordinates) - coordinates)

    def traces(self, blocks: Array) -> Array:
        return self.layout.traces(blocks)

    def sums(self, values: Array) -> Array:
        return self.left_out.members @ np.asarray(values, float)

    def spread(self, values: Array) -> Array:
        return values[self.codes]

    @cached
    def mean_direction(self) -> Array:
        """The root weights, scaled to unit length in each cluster, (n,).

        An error that all of a cluster's rows share lies along this vector.
        """
        root = self.system.regressors.weigh(np.ones(self.system.n))
        return root / np.sqrt(self.spread(self.sums(root * root)))


@compiled
def _add_solved_blocks(
    spec: Any,
    x: tuple[Array, Array, Array],
    first: Array,
    entries: Array,
    out: Array,
    product: Array,
    seen: Array,
) -> None:
    """Add x_c T x_c' to `out` for each cluster c, which has rows first[c]:first[c + 1] of `x`.

    `x` is CSR, and `spec` locates T's `entries`. The last two are scratch: `product` is one row of
    x_c T; seen[0] is the last cluster to touch each column, and seen[1] lists this one's columns.
    """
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
