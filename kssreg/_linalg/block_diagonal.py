"""Arithmetic on block-diagonal matrices with many square blocks of different sizes.

Leaving out a cluster c takes its diagonal blocks of the hat matrix P and of similar matrices (KSS,
appendix B.3.1). Such a matrix is stored as one flat array, called `blocks` here, that has the
blocks one after another, each row-major. A `BlockLayout` says where they lie, and does the
arithmetic.
"""

from math import ceil

import numpy as np

from kssreg._base.arrays import Array, Sparse, csr, row_dots
from kssreg._base.caching import Frozen, cached
from kssreg._base.jit import compiled
from kssreg._base.memory import require_memory

_BYTES_PER_ENTRY = 48.0  # room for six matrices of one layout
_STACK_ENTRIES = 2**22  # bounds the copies that NumPy's stacked routines work on, at 32 MB each
_LEAST_EIGENVALUE = 1e-16  # a guard against division by zero


class BlockLayout(Frozen):
    """Where each block lies, in the matrix and in the flat array.

    Attributes
    ----------
    rank
        (blocks,). The number of rows of each block, which may be zero. A block may be singular.
    is_diagonal
        Whether no block is larger than 1 x 1, so that the flat array is the diagonal.
    first
        (blocks + 1,). The first row of each block, and then the number of rows.
    offset
        (blocks + 1,). The position of each block's first entry, and then `size`.
    size
        The length of the flat array.
    """

    def __init__(self, rank: Array) -> None:
        self.rank = rank
        self.is_diagonal = bool(rank.max(initial=0) <= 1)
        self.first = np.append(0, np.cumsum(rank))
        self.offset = self.first if self.is_diagonal else np.append(0, np.cumsum(rank**2))
        self.size = int(self.offset[-1])
        require_memory(
            _BYTES_PER_ENTRY * self.size, "The clusters' blocks", "Use smaller clusters."
        )

    @cached
    def owner(self) -> Array:
        """The block of each row, (rows,)."""
        return np.repeat(np.arange(len(self.rank), dtype=np.int32), self.rank)

    def position(self, rows: Array, columns: Array) -> Array:
        """The position in the flat array of each entry (row, column), which must be in a block."""
        owner = self.owner[rows]
        first = self.first[owner]
        return self.offset[owner] + (rows - first) * self.rank[owner] + columns - first

    @property
    def diagonal(self) -> Array:
        """The positions of the diagonal in the flat array, (rows,)."""
        rows = np.arange(self.first[-1])
        return rows if self.is_diagonal else self.position(rows, rows)

    def matrix(self, blocks: Array) -> Sparse:
        """The sparse matrix that a flat array stands for."""
        width = self.rank[self.owner]
        pointer = np.append(0, np.cumsum(width))
        columns = np.arange(self.size) + np.repeat(self.first[self.owner] - pointer[:-1], width)
        n_rows = self.first[-1]
        return csr((blocks, columns, pointer), (n_rows, n_rows))

    def blocks(self, matrix: Sparse) -> Array:
        """The flat array of a sparse matrix that has no entries outside the blocks."""
        blocks = np.zeros(self.size)
        entries = matrix.tocoo()
        blocks[self.position(entries.row, entries.col)] = entries.data
        return blocks

    def stacks(self) -> list[tuple[Array, Array]]:
        """The blocks in batches of one size, for NumPy's routines on stacks of matrices.

        A batch is the numbers of its blocks, (count,), and the positions of their entries,
        (count, size, size). Empty blocks are in no batch.
        """
        stacks = []
        for size in np.flatnonzero(np.bincount(self.rank)[1:]) + 1:
            of_size = np.flatnonzero(self.rank == size)
            within_block = np.arange(size * size)
            most_blocks = max(_STACK_ENTRIES // int(size) ** 2, 1)
            for batch in np.array_split(of_size, ceil(len(of_size) / most_blocks)):
                positions = self.offset[batch, None] + within_block
                stacks.append((batch, positions.reshape(-1, size, size)))
        return stacks

    def outer(self, first: Array, second: Array) -> Array:
        """The diagonal blocks of the symmetric part of first @ second'. Both are (rows, any)."""
        if self.is_diagonal:
            return row_dots(first, second)
        blocks = np.zeros(self.size)
        _outer(self.first, np.ascontiguousarray(first), np.ascontiguousarray(second), blocks)
        return blocks

    def times(self, blocks: Array, values: Array, transposed: bool = False) -> Array:
        """The matrix `blocks`, or its transpose, times `values`, (rows,) or (rows, any)."""
        columns = np.ascontiguousarray(values if values.ndim == 2 else values[:, None])
        if self.is_diagonal:
            return (blocks[:, None] * columns).reshape(values.shape)
        product = np.zeros(columns.shape)
        _times(self.first, np.asarray(blocks, float), columns, transposed, product)
        return product.reshape(values.shape)

    def product(self, first: Array, second: Array) -> Array:
        """The matrix product of two flat arrays, as a flat array."""
        if self.is_diagonal:
            return first * second
        product = np.empty_like(first)
        for _, stack in self.stacks():
            product[stack] = first[stack] @ second[stack]
        return product

    def inverse_of_complement(self, blocks: Array, power: float = 1.0) -> Array:
        """The matrix power (I - block) ** -power of each symmetric block, as a flat array.

        For the blocks of P, this takes residuals to leave-out residuals (KSS, equation 3 and
        appendix B.3.1). Where I - block is singular, the result is huge but finite.
        """
        if self.is_diagonal:
            return np.maximum(1 - blocks, _LEAST_EIGENVALUE) ** -power
        inverse = np.empty_like(blocks)
        for _, stack in self.stacks():
            complement = np.eye(stack.shape[1]) - blocks[stack]
            if power == 1:
                try:
                    inverse[stack] = np.linalg.inv(complement)
                    continue
                except np.linalg.LinAlgError:
                    pass
            eigenvalues, vectors = np.linalg.eigh(complement)
            scaled = vectors * np.maximum(eigenvalues, _LEAST_EIGENVALUE)[:, None, :] ** -power
            inverse[stack] = scaled @ vectors.transpose(0, 2, 1)
        return inverse

    def traces(self, blocks: Array) -> Array:
        """The trace of each block, (blocks,)."""
        diagonal = blocks if self.is_diagonal else blocks[self.diagonal]
        return np.bincount(self.owner, diagonal, len(self.rank))


@compiled
def _outer(first_row: Array, a: Array, b: Array, out: Array) -> None:
    """Add the diagonal blocks of (a b' + b a') / 2 to the flat array `out`."""
    at = 0
    for c in range(len(first_row) - 1):
        for i in range(first_row[c], first_row[c + 1]):
            for j in range(first_row[c], first_row[c + 1]):
                total = 0.0
                for t in range(a.shape[1]):
                    total += a[i, t] * b[j, t] + a[j, t] * b[i, t]
                out[at] += total / 2
                at += 1


@compiled
def _times(first_row: Array, blocks: Array, x: Array, transposed: bool, out: Array) -> None:
    """Add the matrix `blocks`, or its transpose, times `x` to `out`."""
    at = 0
    for c in range(len(first_row) - 1):
        for i in range(first_row[c], first_row[c + 1]):
            for j in range(first_row[c], first_row[c + 1]):
                target, source = (j, i) if transposed else (i, j)
                for t in range(x.shape[1]):
                    out[target, t] += blocks[at] * x[source, t]
                at += 1
