"""The design matrix in parts: grouped blocks, other sparse columns, and dense columns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, csr, regular_rows, scale_rows
from kssreg._base.caching import Frozen, cached
from kssreg._linalg.products import add_transposed, dense_times, times

_RUN = 2**20  # rows at a time, so that a sum needs no second array of them all


@dataclass(frozen=True)
class Anchor:
    """The means of a block's slots in each level of another `block`, which has an intercept.

    The solver works with the slots less these, so a trend in calendar years loses no digits.
    """

    block: int
    means: Array  # the other block's levels x slots
    owner: Array  # this block's level in each of them


@dataclass(frozen=True)
class Block:
    """One coefficient per level and slot. A slot is a column of values; None is all ones.

    `pinned`, levels x slots, marks coefficients that are zero by convention. If it `leaves_with_cluster`, a
    level that lies wholly inside a cluster is left out with that cluster.
    """

    codes: Array
    levels: int
    slots: tuple[Array | None, ...] = (None,)
    pinned: Array | None = None
    anchor: Anchor | None = None
    leaves_with_cluster: bool = False

    @property
    def size(self) -> int:
        return self.levels * len(self.slots)

    @property
    def has_intercept(self) -> bool:
        return self.slots[0] is None

    @property
    def spans_constant(self) -> bool:
        return self.has_intercept and (self.pinned is None or not self.pinned[:, 0].any())

    def take(self, rows: Array | slice) -> "Block":
        slots = tuple(None if slot is None else slot[rows] for slot in self.slots)
        return replace(self, codes=self.codes[rows], slots=slots)


@dataclass(frozen=True)
class LinearPredictor:
    """One value per row, linear in the coefficients: a side of a covariance.

    It is the sum of the fitted parts of `slots`, given as (block, slot), and of the ungrouped
    columns if `ungrouped`. With `bare`, a slot gives its coefficient, not that times its value.
    """

    slots: tuple[tuple[int, int], ...]
    ungrouped: bool = False
    bare: bool = False


@dataclass(frozen=True)
class RowMatrix:
    """A matrix [sparse, dense] with one column per coefficient. No `dense` means zeros."""

    sparse: Sparse
    dense: Array | None
    width: int

    def times(self, coefficients: Array) -> Array:
        split = self.sparse.shape[1]
        if self.dense is not None and not self.sparse.nnz:
            return dense_times(self.dense, coefficients[split:])
        out = times(self.sparse, coefficients[:split])
        if self.dense is not None:
            for lo in range(0, len(out), _RUN):
                out[lo : lo + _RUN] += dense_times(self.dense[lo : lo + _RUN], coefficients[split:])
        return out

    def transposed_times(self, values: Array) -> Array:
        top = times(self.sparse, values, transposed=True)
        if self.width == len(top):
            return top
        if self.dense is None:
            return np.concatenate([top, np.zeros((self.width - len(top), *top.shape[1:]))])
        return np.concatenate([top, dense_times(self.dense, values, True)])

    def add_transposed_times(self, values: Array, out: Array) -> None:
        """Add `transposed_times(values)` to `out`, without another array of its size."""
        add_transposed(self.sparse, values, out)
        if self.dense is not None:
            out[self.sparse.shape[1] :] += dense_times(self.dense, values, True)

    def take(self, rows: Array) -> "RowMatrix":
        return RowMatrix(
            self.sparse[rows], None if self.dense is None else self.dense[rows], self.width
        )

    def chunks(self, columns: int) -> Iterator[tuple[slice, "RowMatrix"]]:
        """Runs of rows, so short that their product with `columns` stays in the cache."""
        step = max(2**19 // max(columns, 8), 2**12)
        for lo in range(0, self.sparse.shape[0], step):
            yield slice(lo, lo + step), self.span(lo, lo + step)

    def mixed(self, left: Sparse) -> "RowMatrix":
        """`left` times this matrix."""
        dense = None if self.dense is None else left @ self.dense
        return RowMatrix(csr(csr(left) @ self.sparse), dense, self.width)

    def span(self, lo: int, hi: int) -> "RowMatrix":
        """Rows lo to hi."""
        whole = self.sparse
        if lo == 0 and hi >= whole.shape[0]:
            return self
        pointer = whole.indptr[lo : hi + 1]
        part = slice(pointer[0], pointer[-1])
        shape = (len(pointer) - 1, whole.shape[1])
        block = csr((whole.data[part], whole.indices[part], pointer - pointer[0]), shape)
        return RowMatrix(block, None if self.dense is None else self.dense[lo:hi], self.width)

    def joined(self) -> Sparse:
        """As one sparse matrix."""
        n, split = self.sparse.shape
        dense = csr((n, self.width - split)) if self.dense is None else csr(self.dense)
        return csr(sparse.hstack([self.sparse, dense], format="csr"))


class CrossProduct(Frozen):
    """The symmetric part of a' diag(scale) b, summed over the rows once for many uses."""

    def __init__(self, a: RowMatrix, b: RowMatrix, scale: Array) -> None:
        top = csr(csr(a.sparse.T) @ (sparse.diags(scale) @ b.sparse))
        self._top = top if a is b else csr((top + top.T) / 2)
        columns = np.zeros((a.width, a.width - top.shape[0]))  # those of the dense part
        for first, second in ((a, b), (b, a)):
            if second.dense is not None:
                columns += first.transposed_times(scale_rows(scale / 2, second.dense))
        self._columns = columns

    def times(self, coefficients: Array) -> Array:
        split = self._top.shape[0]
        top = times(self._top, coefficients[:split])
        if split == len(coefficients):
            return top
        top += dense_times(self._columns[:split], coefficients[split:])
        return np.concatenate([top, dense_times(self._columns, coefficients, True)])


@dataclass(frozen=True)
class Regressors:
    """X, unweighted, with every level of every block; `root` is the root of the weights.

    Coefficients run block by block (level by level, then by slot), then `extra`, then
    `dense`. With `eliminate`, the first block is taken out in closed form. The last `bordered`
    blocks are small, and are not factored but bordered on with the dense columns.
    """

    blocks: tuple[Block, ...]
    extra: Sparse | None
    dense: Array
    root: Array | None
    eliminate: bool = True
    bordered: int = 0

    @property
    def n(self) -> int:
        return len(self.dense)

    @cached
    def offsets(self) -> list[int]:
        """Where each block starts, then `extra`, `dense`, and the end."""
        sizes = [block.size for block in self.blocks]
        sizes += [0 if self.extra is None else self.extra.shape[1], self.dense.shape[1]]
        return [0, *np.cumsum(sizes).tolist()]

    @property
    def width(self) -> int:
        return self.offsets[-1]

    @property
    def solved(self) -> int:
        """How many blocks are factored."""
        return len(self.blocks) - self.bordered

    @cached
    def pinned(self) -> Array:
        """Which coefficients are zero by convention."""
        out = np.zeros(self.width, bool)
        for block, offset in zip(self.blocks, self.offsets, strict=False):
            if block.pinned is not None:
                out[offset : offset + block.size] = block.pinned.ravel()
        return out

    def as_solved(self, number: int) -> Block:
        """A block with its slots less their anchor's means, and zero where they are pinned."""
        block = self.blocks[number]
        slots = list(block.slots)
        for s, slot in enumerate(slots):
            if block.anchor is not None:
                slot = slot - block.anchor.means[:, s][self.blocks[block.anchor.block].codes]
            if block.pinned is not None and block.pinned[:, s].any():
                free = (1.0 - block.pinned[:, s])[block.codes]
                slot = free if slot is None else slot * free
            slots[s] = slot
        return Block(block.codes, block.levels, tuple(slots))

    @cached
    def shifts(self) -> Sparse | None:
        """What the anchors' intercepts give up for a unit of each anchored coefficient."""
        total = None
        for b, block in enumerate(self.blocks):
            if (anchor := block.anchor) is not None:
                m = len(block.slots)
                rows = np.repeat(self.columns(anchor.block, 0), m)
                columns = (self.offsets[b] + anchor.owner[:, None] * m + np.arange(m)).ravel()
                own = csr((anchor.means.ravel(), (rows, columns)), (self.width, self.width))
                total = own if total is None else total + own
        return total

    @property
    def everything(self) -> LinearPredictor:
        """The side whose values are the fitted values."""
        blocks = enumerate(self.blocks)
        return LinearPredictor(
            tuple((b, s) for b, block in blocks for s in range(len(block.slots))), True
        )

    def weigh(self, values: Array) -> Array:
        return values if self.root is None else scale_rows(self.root, values)

    def unweigh(self, values: Array) -> Array:
        return values if self.root is None else scale_rows(1 / self.root, values)

    def columns(self, block: int, slot: int) -> Array:
        """The coefficients of one slot, level by level."""
        step = len(self.blocks[block].slots)
        return np.arange(self.offsets[block] + slot, self.offsets[block + 1], step)

    def rows(self, predictor: LinearPredictor) -> RowMatrix:
        """The matrix that takes coefficients to a side's values."""
        columns = np.empty((self.n, len(predictor.slots)), np.int32)
        values = np.ones(columns.shape)
        for position, (b, s) in enumerate(sorted(predictor.slots)):
            block = self.blocks[b]
            columns[:, position] = block.codes * len(block.slots) + (self.offsets[b] + s)
            if block.slots[s] is not None and not predictor.bare:
                values[:, position] = block.slots[s]
        matrix = regular_rows(columns, values, self.offsets[-2])
        if predictor.ungrouped and self.extra is not None:
            matrix = csr(sparse.hstack([matrix[:, : self.offsets[-3]], self.extra], format="csr"))
        return RowMatrix(
            matrix, self.dense if predictor.ungrouped and self.dense.size else None, self.width
        )

    def values(self, predictor: LinearPredictor, coefficients: Array) -> Array:
        """`rows(side)` times a vector, without the matrix."""
        parts = []
        for b, s in predictor.slots:
            block = self.blocks[b]
            parts.append(coefficients[self.columns(b, s)].take(block.codes))
            if block.slots[s] is not None and not predictor.bare:
                parts[-1] *= block.slots[s]
            if len(parts) > 1:
                parts[0] += parts.pop()
        if predictor.ungrouped and self.extra is not None:
            parts.append(self.extra @ coefficients[self.offsets[-3] : self.offsets[-2]])
        if predictor.ungrouped and self.dense.size:
            parts.append(dense_times(self.dense, coefficients[self.offsets[-2] :]))
        return sum(parts[1:], parts[0]) if parts else np.zeros(self.n)

    def take(self, rows: Array | slice) -> "Regressors":
        """The same coefficients on some of the rows."""
        return replace(
            self,
            blocks=tuple(block.take(rows) for block in self.blocks),
            extra=None if self.extra is None else self.extra[rows],
            dense=self.dense[rows],
            root=None if self.root is None else self.root[rows],
        )
