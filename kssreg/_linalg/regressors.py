"""The design matrix X, n rows by k coefficients, held in parts and never as one array.

The parts are the blocks, any other sparse columns, and the dense columns. A *block* holds the
coefficients of one categorical term, such as firm, whose values are its *levels*. Each level has
one coefficient for each of the block's m *slots*: its intercept and its slopes. A *linear
predictor* is one value for each row that is linear in the coefficients, such as the row's firm
effect. This module only describes and multiplies; `system.py` solves.

The solver *eliminates* the first block in closed form, and *factors* the next ones with the other
sparse columns. The last, small blocks and the dense columns are *bordered*: added afterwards, as a
term of low rank. A *cluster* is a group of rows that are left out together.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, csr, regular_rows, scale_rows
from kssreg._base.caching import Frozen, cached
from kssreg._base.groups import look_up
from kssreg._linalg.products import add_transposed, dense_times, times

_ROWS_PER_SUM = 2**20  # rows added at a time, so that a sum needs no second array of all rows
_CHUNK_ENTRIES = 2**19  # entries of a chunk's product: 4 MB, to stay in the cache
_LEAST_CHUNK_COLUMNS = 8  # a narrower product counts as this wide, which caps a chunk's rows
_LEAST_CHUNK_ROWS = 2**12  # so that the overhead of a chunk stays small beside its work


def chunk_length(columns: int) -> int:
    """So many rows that their product with this many `columns` stays in the cache."""
    return max(_CHUNK_ENTRIES // max(columns, _LEAST_CHUNK_COLUMNS), _LEAST_CHUNK_ROWS)


@dataclass(frozen=True)
class Anchor:
    """The means of a block's slots within each level of another block, the anchoring block.

    The solver works with the slots less these means, so that a trend in calendar years loses no
    digits. The anchoring block's intercepts absorb the means, and the fit is unchanged. For
    example, a trend for each birth cohort is anchored by the workers, who each lie in one cohort.

    Attributes
    ----------
    block
        The number of the anchoring block, which has an intercept.
    means
        (anchoring levels, m). The mean of each slot in each anchoring level.
    owner
        (anchoring levels,). The level of the anchored block that each anchoring level lies in.
    """

    block: int
    means: Array
    owner: Array


@dataclass(frozen=True)
class Block:
    """The columns of one categorical term: one coefficient for each level and slot.

    Attributes
    ----------
    codes
        (n,). Each row's level, from 0.
    levels
        The number of levels.
    slots
        The m variables that the level dummies multiply, each (n,). None stands for all ones, the
        intercept, and comes first.
    pinned
        (levels, m). Marks the coefficients that are zero by convention; None if there are none.
    anchor
        The means that are taken off the slots before solving, if any.
    leaves_with_cluster
        Whether a level that lies wholly inside a cluster is left out with that cluster.
    """

    codes: Array
    levels: int
    slots: tuple[Array | None, ...] = (None,)
    pinned: Array | None = None
    anchor: Anchor | None = None
    leaves_with_cluster: bool = False

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.levels * len(self.slots)

    @property
    def has_intercept(self) -> bool:
        return self.slots[0] is None

    @property
    def spans_constant(self) -> bool:
        """Whether the intercepts' columns sum to a column of ones: slot 0 has none pinned."""
        return self.has_intercept and (self.pinned is None or not self.pinned[:, 0].any())

    def take(self, rows: Array | slice) -> "Block":
        """The block on some of the rows, with all its levels."""
        slots = tuple(None if slot is None else slot[rows] for slot in self.slots)
        return replace(self, codes=self.codes[rows], slots=slots)


@dataclass(frozen=True)
class LinearPredictor:
    """One value for each row, linear in the coefficients: the sum of some parts of the fit.

    Attributes
    ----------
    slots
        The slots that are summed, each as (number of the block, number of the slot).
    ungrouped
        Whether the columns outside the blocks, sparse and dense, are in the sum.
    bare
        Whether a slot adds its level's coefficient alone, and not that times the row's value: for
        a worker's trend in years, the slope itself in place of slope times year.
    """

    slots: tuple[tuple[int, int], ...]
    ungrouped: bool = False
    bare: bool = False


@dataclass(frozen=True)
class RowMatrix:
    """A matrix [sparse, dense] with one column for each coefficient.

    Attributes
    ----------
    sparse
        (rows, s). The leading columns, as CSR.
    dense
        (rows, width - s). The other columns; None if they are zero, or if there are none.
    width
        The number of columns, k.
    """

    sparse: Sparse
    dense: Array | None
    width: int

    @property
    def n(self) -> int:
        """The number of rows."""
        return int(self.sparse.shape[0])

    def times(self, coefficients: Array) -> Array:
        """This matrix times `coefficients`, which is (k,) or (k, columns)."""
        n_sparse = self.sparse.shape[1]
        if self.dense is not None and not self.sparse.nnz:
            return dense_times(self.dense, coefficients[n_sparse:])
        product = times(self.sparse, coefficients[:n_sparse])
        if self.dense is not None:
            for lo in range(0, len(product), _ROWS_PER_SUM):
                rows = slice(lo, lo + _ROWS_PER_SUM)
                product[rows] += dense_times(self.dense[rows], coefficients[n_sparse:])
        return product

    def transposed_times(self, values: Array) -> Array:
        """This matrix's transpose times `values`, which is (rows,) or (rows, columns)."""
        of_sparse = times(self.sparse, values, transposed=True)
        n_dense = self.width - len(of_sparse)
        if not n_dense:
            return of_sparse
        if self.dense is None:
            return np.concatenate([of_sparse, np.zeros((n_dense, *of_sparse.shape[1:]))])
        return np.concatenate([of_sparse, dense_times(self.dense, values, transposed=True)])

    def add_transposed_times(self, values: Array, out: Array) -> None:
        """Add `transposed_times(values)` to `out`, without another array of its size."""
        add_transposed(self.sparse, values, out)
        if self.dense is not None:
            out[self.sparse.shape[1] :] += dense_times(self.dense, values, transposed=True)

    def take(self, rows: Array) -> "RowMatrix":
        """The rows that an array of indices or a mask selects."""
        return RowMatrix(
            self.sparse[rows], None if self.dense is None else self.dense[rows], self.width
        )

    def chunks(self, columns: int) -> Iterator[tuple[slice, "RowMatrix"]]:
        """Runs of rows, each as (its slice, its matrix).

        A run is so short that its product with this many `columns` stays in the cache.
        """
        step = chunk_length(columns)
        for lo in range(0, self.n, step):
            yield slice(lo, lo + step), self.span(lo, lo + step)

    def premultiplied(self, left: Sparse) -> "RowMatrix":
        """The product `left` @ this matrix, whose rows are combinations of this matrix's rows."""
        dense = None if self.dense is None else left @ self.dense
        return RowMatrix(csr(csr(left) @ self.sparse), dense, self.width)

    def span(self, lo: int, hi: int) -> "RowMatrix":
        """The rows from `lo` up to `hi`, which may lie beyond the end."""
        matrix = self.sparse
        if lo == 0 and hi >= matrix.shape[0]:
            return self
        pointer = matrix.indptr[lo : hi + 1]
        entries = slice(pointer[0], pointer[-1])
        shape = (len(pointer) - 1, matrix.shape[1])
        rows = csr((matrix.data[entries], matrix.indices[entries], pointer - pointer[0]), shape)
        return RowMatrix(rows, None if self.dense is None else self.dense[lo:hi], self.width)

    def joined(self) -> Sparse:
        """All k columns as one sparse matrix."""
        n_rows, n_sparse = self.sparse.shape
        dense = csr((n_rows, self.width - n_sparse)) if self.dense is None else csr(self.dense)
        return csr(sparse.hstack([self.sparse, dense], format="csr"))


class CrossProduct(Frozen):
    """The symmetric part of a' diag(scale) b, k x k, summed over the rows once for many uses."""

    def __init__(self, a: RowMatrix, b: RowMatrix, scale: Array) -> None:
        corner = csr(csr(a.sparse.T) @ (sparse.diags(scale) @ b.sparse))
        self._sparse_corner = corner if a is b else csr((corner + corner.T) / 2)
        # The columns of the dense coefficients, whole. By symmetry they are those rows too.
        dense_columns = np.zeros((a.width, a.width - corner.shape[0]))
        for first, second in ((a, b), (b, a)):
            if second.dense is not None:
                dense_columns += first.transposed_times(scale_rows(scale / 2, second.dense))
        self._dense_columns = dense_columns

    def times(self, coefficients: Array) -> Array:
        """This matrix times `coefficients`, which is (k,) or (k, columns)."""
        n_sparse = self._sparse_corner.shape[0]
        sparse_rows = times(self._sparse_corner, coefficients[:n_sparse])
        if n_sparse == len(coefficients):
            return sparse_rows
        sparse_rows += dense_times(self._dense_columns[:n_sparse], coefficients[n_sparse:])
        dense_rows = dense_times(self._dense_columns, coefficients, transposed=True)
        return np.concatenate([sparse_rows, dense_rows])


@dataclass(frozen=True)
class Regressors:
    """The unweighted X, with a column for every level of every block, and the rows' weights.

    Coefficients run block by block (level by level, and by slot within a level), then `extra`,
    then `dense`.

    Attributes
    ----------
    blocks
        The categorical terms.
    extra
        (n, any). Sparse columns that belong to no block, or None.
    dense
        (n, any). The dense columns, of which there may be none.
    root
        (n,). The square root of each row's weight; None without weights.
    eliminate
        Whether the solver takes the first block out of the normal equations in closed form.
    bordered
        How many of the last blocks are so small that the solver does not factor them, but adds
        them with the dense columns as a term of low rank, the border.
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
        """The first coefficient of each block, of `extra` and of `dense`; and last of all, k.

        So it always ends in the start of `extra`, the start of `dense`, and k, even if those parts
        are empty.
        """
        sizes = [block.size for block in self.blocks]
        sizes += [0 if self.extra is None else self.extra.shape[1], self.dense.shape[1]]
        return [0, *np.cumsum(sizes).tolist()]

    @property
    def extra_start(self) -> int:
        """The first coefficient of `extra`."""
        return self.offsets[-3]  # `offsets` ends in (extra_start, dense_start, width)

    @property
    def dense_start(self) -> int:
        """The first coefficient of `dense`."""
        return self.offsets[-2]

    @property
    def width(self) -> int:
        """The number of coefficients, k."""
        return self.offsets[-1]

    @property
    def solved(self) -> int:
        """The number of leading blocks that are eliminated or factored, and not bordered."""
        return len(self.blocks) - self.bordered

    @cached
    def pinned(self) -> Array:
        """A mask, (k,), of the coefficients that are zero by convention."""
        is_pinned = np.zeros(self.width, bool)
        for block, offset in zip(self.blocks, self.offsets, strict=False):
            if block.pinned is not None:
                is_pinned[offset : offset + block.size] = block.pinned.ravel()
        return is_pinned

    def without_border(self) -> "Regressors":
        """The columns that are eliminated or factored, without the bordered and dense ones."""
        return replace(self, blocks=self.blocks[: self.solved], dense=self.dense[:, :0], bordered=0)

    def as_solved(self, number: int) -> Block:
        """A block as the solver sees it: its slots less the anchor's means, and zero if pinned."""
        block = self.blocks[number]
        slots = list(block.slots)
        for s, slot in enumerate(slots):
            if block.anchor is not None:
                slot = slot - block.anchor.means[:, s][self.blocks[block.anchor.block].codes]
            if block.pinned is not None and block.pinned[:, s].any():
                unpinned = (1.0 - block.pinned[:, s])[block.codes]
                slot = unpinned if slot is None else slot * unpinned
            slots[s] = slot
        return Block(block.codes, block.levels, tuple(slots))

    @cached
    def shifts(self) -> Sparse | None:
        """The k x k matrix that undoes the anchors, or None if no block has one.

        If b are the coefficients of the blocks `as_solved`, then b - shifts @ b are those of X.
        """
        total = None
        for b, block in enumerate(self.blocks):
            anchor = block.anchor
            if anchor is not None:
                m = len(block.slots)
                # Slot 0 is the anchoring block's intercept, which absorbed the means.
                rows = np.repeat(self.columns(anchor.block, 0), m)
                columns = (self.offsets[b] + anchor.owner[:, None] * m + np.arange(m)).ravel()
                shift = csr((anchor.means.ravel(), (rows, columns)), (self.width, self.width))
                total = shift if total is None else total + shift
        return total

    @property
    def everything(self) -> LinearPredictor:
        """The linear predictor whose values are the fitted values."""
        slots = [(b, s) for b, block in enumerate(self.blocks) for s in range(len(block.slots))]
        return LinearPredictor(tuple(slots), ungrouped=True)

    def weigh(self, values: Array) -> Array:
        """Each row of `values` times the root of its weight."""
        return values if self.root is None else scale_rows(self.root, values)

    def unweigh(self, values: Array) -> Array:
        """Each row of `values` over the root of its weight."""
        return values if self.root is None else scale_rows(1 / self.root, values)

    def columns(self, block: int, slot: int) -> Array:
        """The positions, (levels,), of one slot's coefficients among all k."""
        step = len(self.blocks[block].slots)
        return np.arange(self.offsets[block] + slot, self.offsets[block + 1], step)

    def rows(self, predictor: LinearPredictor) -> RowMatrix:
        """The n x k matrix that takes the coefficients to a linear predictor's values."""
        columns = np.empty((self.n, len(predictor.slots)), np.int32)
        values = np.ones(columns.shape)
        for position, (b, s) in enumerate(sorted(predictor.slots)):
            block = self.blocks[b]
            columns[:, position] = block.codes * len(block.slots) + (self.offsets[b] + s)
            if block.slots[s] is not None and not predictor.bare:
                values[:, position] = block.slots[s]
        matrix = regular_rows(columns, values, self.dense_start)
        if predictor.ungrouped and self.extra is not None:
            matrix = csr(sparse.hstack([matrix[:, : self.extra_start], self.extra], format="csr"))
        dense = self.dense if predictor.ungrouped and self.dense.size else None
        return RowMatrix(matrix, dense, self.width)

    def values(self, predictor: LinearPredictor, coefficients: Array) -> Array:
        """A linear predictor's values, (n,), at a vector of coefficients, without its matrix."""
        values = np.zeros(self.n)
        for b, s in predictor.slots:
            block = self.blocks[b]
            slot = None if predictor.bare else block.slots[s]
            # Add each row's coefficient, times its value of the slot, to `values`.
            look_up(coefficients[self.columns(b, s)], block.codes, slot, out=values)
        if predictor.ungrouped and self.extra is not None:
            values += self.extra @ coefficients[self.extra_start : self.dense_start]
        if predictor.ungrouped and self.dense.size:
            values += dense_times(self.dense, coefficients[self.dense_start :])
        return values

    def take(self, rows: Array | slice) -> "Regressors":
        """The regressors on some of the rows, with all k coefficients."""
        return replace(
            self,
            blocks=tuple(block.take(rows) for block in self.blocks),
            extra=None if self.extra is None else self.extra[rows],
            dense=self.dense[rows],
            root=None if self.root is None else self.root[rows],
        )
