"""Block-diagonal matrices, with the blocks one after another, row-major, in a flat array."""

import numpy as np

from kssreg._base.arrays import Array, Sparse, csr, row_dots
from kssreg._base.caching import Frozen, cached
from kssreg._base.jit import compiled
from kssreg._base.memory import require_memory


class BlockLayout(Frozen):
    """`rank` is the size of each block, `first` its first row, and `offset` its first entry."""

    def __init__(self, rank: Array) -> None:
        self.rank, self.is_diagonal = rank, bool(rank.max(initial=0) <= 1)
        self.first = np.append(0, np.cumsum(rank))
        self.offset = self.first if self.is_diagonal else np.append(0, np.cumsum(rank**2))
        self.size = int(self.offset[-1])
        require_memory(48.0 * self.size, "The clusters' blocks", "Use smaller clusters.")

    @cached
    def owner(self) -> Array:
        """The block of each row."""
        return np.repeat(np.arange(len(self.rank), dtype=np.int32), self.rank)

    def position(self, rows: Array, columns: Array) -> Array:
        owner = self.owner[rows]
        first = self.first[owner]
        return self.offset[owner] + (rows - first) * self.rank[owner] + columns - first

    @property
    def diagonal(self) -> Array:
        rows = np.arange(self.first[-1])
        return rows if self.is_diagonal else self.position(rows, rows)

    def matrix(self, blocks: Array) -> Sparse:
        width = self.rank[self.owner]
        pointer = np.append(0, np.cumsum(width))
        columns = np.arange(self.size) + np.repeat(self.first[self.owner] - pointer[:-1], width)
        return csr((blocks, columns, pointer), (self.first[-1],) * 2)

    def blocks(self, matrix: Sparse) -> Array:
        """Those of a matrix that has no other entries."""
        out, entries = np.zeros(self.size), matrix.tocoo()
        out[self.position(entries.row, entries.col)] = entries.data
        return out

    def stacks(self, most: int = 2**22) -> list[tuple[Array, Array]]:
        """Blocks of one size, and the positions of their entries as a stack of matrices."""
        out = []
        for size in np.flatnonzero(np.bincount(self.rank)[1:]) + 1:
            members, square = np.flatnonzero(self.rank == size), np.arange(size * size)
            for own in np.array_split(members, -(-len(members) // max(most // int(size) ** 2, 1))):
                out.append((own, (self.offset[own, None] + square).reshape(-1, size, size)))
        return out

    def outer(self, first: Array, second: Array) -> Array:
        """The blocks of the symmetric part of first @ second'."""
        if self.is_diagonal:
            return row_dots(first, second)
        out = np.zeros(self.size)
        _outer(self.first, np.ascontiguousarray(first), np.ascontiguousarray(second), out)
        return out

    def times(self, blocks: Array, values: Array, transposed: bool = False) -> Array:
        columns = np.ascontiguousarray(values if values.ndim == 2 else values[:, None])
        if self.is_diagonal:
            return (blocks[:, None] * columns).reshape(values.shape)
        out = np.zeros(columns.shape)
        _times(self.first, np.asarray(blocks, float), columns, transposed, out)
        return out.reshape(values.shape)

    def product(self, first: Array, second: Array) -> Array:
        if self.is_diagonal:
            return first * second
        out = np.empty_like(first)
        for _, stack in self.stacks():
            out[stack] = first[stack] @ second[stack]
        return out

    def inverse_of_complement(self, blocks: Array, power: float = 1.0) -> Array:
        """(I - block) ** -power; a block that is singular comes back huge."""
        if self.is_diagonal:
            return np.maximum(1 - blocks, 1e-16) ** -power
        out = np.empty_like(blocks)
        for _, stack in self.stacks():
            complement = np.eye(stack.shape[1]) - blocks[stack]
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

    def traces(self, blocks: Array) -> Array:
        own = blocks if self.is_diagonal else blocks[self.diagonal]
        return np.bincount(self.owner, own, len(self.rank))


@compiled
def _outer(first: Array, a: Array, b: Array, out: Array) -> None:
    at = 0
    for c in range(len(first) - 1):
        for i in range(first[c], first[c + 1]):
            for j in range(first[c], first[c + 1]):
                total = 0.0
                for t in range(a.shape[1]):
                    total += a[i, t] * b[j, t] + a[j, t] * b[i, t]
                out[at] += total / 2
                at += 1


@compiled
def _times(first: Array, blocks: Array, x: Array, transposed: bool, out: Array) -> None:
    at = 0
    for c in range(len(first) - 1):
        for i in range(first[c], first[c + 1]):
            for j in range(first[c], first[c + 1]):
                target, source = (j, i) if transposed else (i, j)
                for t in range(x.shape[1]):
                    out[target, t] += blocks[at] * x[source, t]
                at += 1
