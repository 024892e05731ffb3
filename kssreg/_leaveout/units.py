"""Store and multiply the diagonal blocks of n x n matrices, for rows or for clusters of rows.

A *unit* is what is left out at a time: one row, or one cluster. The leave-out estimator needs only
each unit's diagonal block of matrices such as the hat matrix P (KSS, section 1.2 and appendix
B.3.1). `RowUnits` and `ClusterUnits` keep all those blocks in one flat array, called `blocks`,
behind one interface.

X is the n x k matrix of weighted regressors, and T is any symmetric k x k matrix. The *solved
columns* of X are the sparse ones that are factored. The others enter through the *border* K, for
which X K is an orthonormal basis of what they add. The *pattern* is where the solved columns' X'X
can be nonzero, and `entries` are a matrix's values there. A *nested level* is a level of an effect
with all its rows in one cluster, and Q is the projection off the columns of such levels. A *cell*
is a set of rows, such as a match, for which the solved columns are stored once.

`system.elimination.x` is the solved columns, with a row for each cell, and `system.x` is all of X.
`cells.to_cells` and `to_rows` carry weighted vectors between rows and cells, and `shared_out`
splits a cell's value among its rows by their weights. `left_out.within` applies Q. The methods of
`ClusterUnits` mean what those of `RowUnits` do.

An `ImplicitMatrix` is a T that is never formed. Its `entries` are the solved columns' part, its
`partner` is a (k, p) array, and its `share` is the number 1/2 or 1. `system.border_products(Y)` is
the diagonal of X K Y' X', and `border_leverage` is that for Y = K. `cluster_bases` gives each
cluster's dimension, and its basis vectors as rows.
"""

import copy
from typing import Any

import numpy as np

from kssreg._base.arrays import Array, column_blocks, csr, row_dots, scale_rows
from kssreg._base.caching import Frozen, cached
from kssreg._base.groups import look_up, totals
from kssreg._base.jit import compiled
from kssreg._base.memory import require_memory
from kssreg._base.spill import spilled
from kssreg._leaveout.cluster_bases import cluster_bases
from kssreg._leaveout.clusters import LeaveOutClusters, basis_on_rows
from kssreg._linalg.block_diagonal import BlockLayout
from kssreg._linalg.cells import Cells
from kssreg._linalg.implicit_matrix import ImplicitMatrix
from kssreg._linalg.pattern import find
from kssreg._linalg.system import System


def row_diagonal(matrix: ImplicitMatrix) -> Array:
    """The diagonal of X T X' over all columns, (n,), for T = `matrix`."""
    system = matrix.system
    diagonal = RowUnits(system).solved_blocks(matrix.entries)
    # The border's part of T is K Y' + Y K', where Y is `share` times `partner`.
    if matrix.partner is system.border:
        diagonal += 2 * matrix.share * system.border_leverage
    elif matrix.partner.size:
        diagonal += 2 * matrix.share * system.border_products(matrix.partner)
    return diagonal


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

    @property
    def on_cells(self) -> "RowUnits":
        """The same kind of units for the system that has one row for each cell."""
        return RowUnits(self.system.on_cells)

    def solved_blocks(self, entries: Array) -> Array:
        """The diagonal blocks of X T X' over the solved columns, for the T with these entries."""
        x = self.system.elimination.x
        return self.system.cells.shared_out(self.system.pattern.row_products(entries, x, x))

    def blocks(self, matrix: ImplicitMatrix) -> Array:
        """The diagonal blocks of X T X' over all columns, for T = `matrix`."""
        return row_diagonal(matrix)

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
    cells : Cells
        The sets of rows on which every basis vector is constant, but for the weights.
    basis : (basis vectors, cells) sparse matrix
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
        if n_border:  # the controls vary within cells
            self.cells = Cells(system.n)
            x = system.cells.times(x)
            rank, self.basis = cluster_bases(x, left_out.members, self._border_rows, n_border)
        else:
            self.cells = system.cells
            rank, self.basis = cluster_bases(x, left_out.on_cells.members)
        self.layout = BlockLayout(rank)
        self.x = csr(self.basis @ x)

    @property
    def on_cells(self) -> "ClusterUnits":
        """These units, which must be without the border, for the system of the cells."""
        left_out = self.left_out.on_cells
        units = copy.copy(self)  # its attributes are frozen, hence `vars`
        vars(units).update(
            system=self.system.on_cells,
            left_out=left_out,
            codes=left_out.codes,
            cells=left_out.cells,
        )
        return units

    def coordinates(self, values: Array) -> Array:
        """`values`, (n,) or (n, columns), along each basis vector."""
        return self.basis @ self.cells.to_cells(values)

    def combination(self, coordinates: Array) -> Array:
        """The sum of the basis vectors times their `coordinates`, on the rows."""
        return self.cells.to_rows(self.basis.T @ coordinates)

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
        a = self.coordinates(first)  # the basis lies in the range of Q already
        b = a if second is first else self.coordinates(second)
        return self.layout.outer(a, b)

    def rebased(self, blocks: Array, other: "ClusterUnits") -> Array:
        """Take blocks from the basis of `other` to this basis, whose span must contain it."""
        if other is self:
            return blocks
        if self.cells.equals(other.cells):
            change = csr(self.basis @ other.basis.T)
        else:
            change = csr(other.cells.after(basis_on_rows(self.basis, self.cells)) @ other.basis.T)
        return self.layout.blocks(change @ other.layout.matrix(blocks) @ change.T)

    def diagonal(self, blocks: Array) -> Array:
        basis = self.basis
        if self.layout.is_diagonal:
            return self.cells.shared_out(basis.power(2).T @ blocks)
        products = basis.multiply(self.layout.matrix(blocks) @ basis)
        return self.cells.shared_out(np.asarray(products.sum(axis=0)).ravel())

    def inverse_of_complement(self, blocks: Array, power: float = 1.0) -> Array:
        return self.layout.inverse_of_complement(blocks, power)

    def product(self, first: Array, second: Array) -> Array:
        return self.layout.product(first, second)

    def times(self, blocks: Array, values: Array, transposed: bool = False) -> Array:
        return self.combination(self.layout.times(blocks, self.coordinates(values), transposed))

    def inflate(self, inverse: Array, values: Array) -> Array:
        coordinates = self.coordinates(values)
        return values + self.combination(self.layout.times(inverse, coordinates) - coordinates)

    def traces(self, blocks: Array) -> Array:
        return self.layout.traces(blocks)

    def sums(self, values: Array) -> Array:
        return totals(self.codes, self.count, values)

    def spread(self, values: Array) -> Array:
        return look_up(values, self.codes) if values.dtype == float else values[self.codes]

    @cached
    def mean_direction(self) -> Array:
        """The root weights, scaled to unit length in each cluster, (n,).

        An error that all of a cluster's rows share lies along this vector.
        """
        root = self.system.regressors.weigh(np.ones(self.system.n))
        return spilled(root / np.sqrt(self.spread(self.sums(root * root))))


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
