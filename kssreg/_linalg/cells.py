"""Store some columns of the design once for each *cell*: a set of rows in which they are equal.

A worker's years at one firm have the same worker and firm dummies, and millions of rows share a few
hundred pairs of year and age. Let U be the n x cells matrix whose column for a cell holds its rows'
root weights, scaled to unit length. Then U'U = I, and the weighted columns are U times a short
matrix with one row for each cell, weighted by the cell's total weight. That matrix has the same
X'X, so all the linear algebra of those columns is done on it, and U carries the results to the
rows.

There are two kinds of cell: rows with the same effects, such as a *match* of worker and firm; and
*profiles*, rows with the same controls. `Regressors` is the design, n x k. Its `blocks` are the
categorical terms, each with `codes`, the rows' levels, and `slots`, an intercept (None) and any
slopes. The first `solved` blocks go to the sparse solver, and are called *factored* here; the
others and the `dense` columns are the controls. `extra` is any other sparse columns, and `root`
the root weights. A `RowMatrix` is sparse columns beside dense ones. `spilled` returns the same
array, on disk if it is large.

A *cluster* is a group of rows that are left out together. `is_constant_within(a, b)` says that rows
with the same b have the same a. `totals(codes, count, values, scale)` sums `values` times `scale`
by code, and `look_up(table, codes, scale, out)` is `table[codes]` times `scale`, added to any
`out`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, csr, is_constant_within, scale_rows
from kssreg._base.caching import cached
from kssreg._base.groups import (
    example_rows,
    few_distinct,
    look_up,
    membership,
    pair_codes,
    rows_by_group,
    totals,
)
from kssreg._base.spill import spilled
from kssreg._linalg.regressors import Regressors, RowMatrix

_WORTHWHILE = 0.8  # cells to a row; with more, carrying vectors to and fro costs more than it saves
_MOST_PROFILES = 2**13  # distinct rows of the controls: their products should stay in the cache
_LEAST_PROFILE_ROWS = 4  # rows to a profile, on average


@dataclass(frozen=True, eq=False)
class Cells:
    """The matrix U. This base class has each of `n` rows as a cell of its own, so U is I.

    Vectors on rows or cells may have several columns.
    """

    n: int

    @property
    def count(self) -> int:
        """The number of cells."""
        return self.n

    @property
    def row_codes(self) -> Array:
        """Each row's cell, (n,)."""
        return np.arange(self.n, dtype=np.int32)

    def to_cells(self, values: Array) -> Array:
        """U' times weighted `values`: each cell's mean, times the root of its weight."""
        return values

    def to_rows(self, values: Array, out: Array | None = None) -> Array:
        """U times the cells' `values`; added to `out`, if that is given."""
        return values if out is None else np.add(out, values, out=out)

    def sums(self, values: Array) -> Array:
        """Each cell's plain sum of the rows' `values`."""
        return values

    def spread(self, values: Array) -> Array:
        """Give each row the value of its cell."""
        return values

    def pick(self, values: Array) -> Array:
        """Each cell's value, of `values` on the rows that are constant within cells."""
        return values

    def shared_out(self, diagonal: Array) -> Array:
        """The diagonal of U T U', (n,), from T's: each row's share of its cell's entry."""
        return diagonal

    def times(self, matrix: Sparse) -> Sparse:
        """U times a sparse matrix with a row for each cell."""
        return matrix

    def after(self, matrix: Sparse) -> Sparse:
        """A sparse matrix with a column for each row, times U."""
        return matrix

    def take(self, rows: Array | slice, matrix: RowMatrix) -> tuple["Cells", RowMatrix]:
        """Some rows of U `matrix`, again as such a product, without the cells that they lack."""
        taken = matrix.span(rows.start, rows.stop) if isinstance(rows, slice) else matrix.take(rows)
        return Cells(taken.sparse.shape[0]), taken

    def entries_of(self, rows: Array) -> tuple[Array, Array]:
        """The cell of each of some rows, and the row's entry of U in that column."""
        return rows, np.ones(len(rows))

    def runs(self, length: int) -> Iterator[Array | slice]:
        """All rows, `length` at a time, in the order of their cells."""
        return (slice(lo, lo + length) for lo in range(0, self.n, length))

    def regressors_of(self, regressors: Regressors) -> Regressors:
        """One row of `regressors` for each cell, with the cell's total weight."""
        return regressors

    def unweighted(self) -> "Cells":
        """The matrix of ones that gives each row its cell's values, in place of U."""
        return self

    def equals(self, other: "Cells") -> bool:
        """Whether two sets of cells on the same weighted rows are the same, and numbered alike."""
        if self is other or self.count != other.count:
            return self is other
        return self.count == self.n or np.array_equal(self.row_codes, other.row_codes)

    def hold_equal(self, codes: Array) -> bool:
        """Whether `codes`, (n,), are constant within every cell."""
        return True


@dataclass(frozen=True, eq=False)
class SharedCells(Cells):
    """Cells of several rows. Row i of U has root[i] / cell_root[c] in the column of its cell c."""

    codes: Array  # (n,): each row's cell
    root: Array | None  # (n,): the root of each row's weight; None without weights
    cell_root: Array  # (cells,): the root of each cell's total weight

    @classmethod
    def of(cls, codes: Array, root: Array | None) -> "SharedCells":
        """The cells with these `codes`, (n,), for rows with these root weights."""
        count = int(codes.max()) + 1
        weights = np.ones(len(codes)) if root is None else root
        return cls(len(codes), codes, root, np.sqrt(totals(codes, count, weights, root)))

    @property
    def count(self) -> int:
        return len(self.cell_root)

    @property
    def row_codes(self) -> Array:
        return self.codes

    @cached
    def members(self) -> Sparse:
        """(cells, n): ones at each cell's rows."""
        order, start = rows_by_group(self.codes, self.count)
        return membership(spilled(order), start)

    @property
    def _examples(self) -> Array:
        """One row of each cell, (cells,)."""
        return example_rows(self.codes, self.count)

    def to_cells(self, values: Array) -> Array:
        sums = totals(self.codes, self.count, values, self.root)
        return np.divide(sums.T, self.cell_root, out=sums.T).T

    def to_rows(self, values: Array, out: Array | None = None) -> Array:
        return look_up(scale_rows(1 / self.cell_root, values), self.codes, self.root, out)

    def sums(self, values: Array) -> Array:
        return totals(self.codes, self.count, values)

    def spread(self, values: Array) -> Array:
        return look_up(values, self.codes) if values.dtype == float else values[self.codes]

    def pick(self, values: Array) -> Array:
        return values[self._examples]

    def shared_out(self, diagonal: Array) -> Array:
        weights = None if self.root is None else self.root**2
        return look_up(diagonal / self.cell_root**2, self.codes, weights)

    def times(self, matrix: Sparse) -> Sparse:
        rows = csr(matrix[self.codes])
        rows.data *= np.repeat(self.entries_of(slice(None))[1], np.diff(rows.indptr))
        return rows

    def after(self, matrix: Sparse) -> Sparse:
        columns = self.codes[matrix.indices]
        values = matrix.data / self.cell_root[columns]
        if self.root is not None:
            values *= self.root[matrix.indices]
        product = csr((values, columns, matrix.indptr.copy()), (matrix.shape[0], self.count))
        product.sum_duplicates()
        return product

    def take(self, rows: Array | slice, matrix: RowMatrix) -> tuple[Cells, RowMatrix]:
        codes = self.codes[rows]
        root = None if self.root is None else self.root[rows]
        lo, hi = int(codes.min(initial=self.count - 1)), int(codes.max(initial=0)) + 1
        if 0 < hi - lo <= len(codes):
            cells = SharedCells(len(codes), codes - np.int32(lo), root, self.cell_root[lo:hi])
            return cells, matrix.span(lo, hi)
        places = np.arange(len(codes), dtype=np.int32)  # scattered rows take a cell each
        return SharedCells(len(codes), places, root, self.cell_root[codes]), matrix.take(codes)

    def entries_of(self, rows: Array | slice) -> tuple[Array, Array]:
        codes = self.codes[rows]
        return codes, (1 if self.root is None else self.root[rows]) / self.cell_root[codes]

    def runs(self, length: int) -> Iterator[Array | slice]:
        return (self.members.indices[lo : lo + length] for lo in range(0, self.n, length))

    def regressors_of(self, regressors: Regressors) -> Regressors:
        return replace(replace(regressors, root=None).take(self._examples), root=self.cell_root)

    def unweighted(self) -> Cells:
        return replace(self, root=None, cell_root=np.broadcast_to(1.0, self.count))

    def hold_equal(self, codes: Array) -> bool:
        return codes is self.codes or is_constant_within(codes, self.codes)


def can_share_cells(regressors: Regressors) -> bool:
    """Whether the columns that are factored are plain dummies, which a row's levels decide."""
    blocks = regressors.blocks[: regressors.solved]
    is_plain = all(len(block.slots) == 1 and block.has_intercept for block in blocks)
    return bool(blocks) and is_plain and regressors.extra is None


def cells_of_effects(regressors: Regressors, clusters: Array | None) -> Cells:
    """The rows that share their level of each factored block, and any cluster."""
    if not can_share_cells(regressors):
        return Cells(regressors.n)
    keys = [block.codes for block in regressors.blocks[: regressors.solved]]
    if clusters is not None and all(is_constant_within(key, clusters) for key in keys):
        codes = clusters  # as when matches are left out
    else:
        codes = keys[0]
        for key in keys[1:] if clusters is None else [*keys[1:], clusters]:
            if not is_constant_within(key, codes):
                # A code for each combination that occurs.
                codes = spilled(pair_codes(codes, key))
    if codes.max() + 1 > _WORTHWHILE * regressors.n:
        return Cells(regressors.n)
    cells = SharedCells.of(codes, regressors.root)
    return cells if cells.cell_root.all() else Cells(regressors.n)  # some levels may have no row


def cells_of_controls(regressors: Regressors) -> Cells:
    """The rows that are equal in all other columns, if there are few such *profiles*."""
    blocks = regressors.blocks[regressors.solved :]
    most = min(_MOST_PROFILES, regressors.n // _LEAST_PROFILE_ROWS)
    # A block with an `anchor` is solved with its slots less their means within each level of
    # another block, such as the worker. Rows with equal controls then have unequal columns.
    if any(block.anchor is not None for block in blocks):
        return Cells(regressors.n)
    columns = [slot for block in blocks for slot in block.slots if slot is not None]
    # A code for each distinct row of these columns, or None if there are more than `most`.
    codes = few_distinct([*regressors.dense.T, *columns, *(b.codes for b in blocks)], most)
    return Cells(regressors.n) if codes is None else SharedCells.of(spilled(codes), regressors.root)


class GatheredRows(RowMatrix):
    """An n x k matrix that is a sum of products U M, each of some cells and a matrix M on them.

    `parts` lists the pairs (U, M). It multiplies without being formed. Reading `sparse` or `dense`
    forms those columns. `take` and `span` select rows, and `premultiplied(A)` is A times it.
    """

    def __init__(self, parts: list[tuple[Cells, RowMatrix]]) -> None:
        self.parts = parts

    @property
    def width(self) -> int:
        return self.parts[0][1].width

    @property
    def sparse(self) -> Sparse:
        return _sum_of([cells.times(matrix.sparse) for cells, matrix in self.parts])

    @property
    def dense(self) -> Array | None:
        cells, matrix = self.parts[-1]  # only the last part has dense columns
        return None if matrix.dense is None else cells.to_rows(matrix.dense)

    @property
    def n(self) -> int:
        return self.parts[0][0].n

    def times(self, coefficients: Array) -> Array:
        product = None
        for cells, matrix in self.parts:
            product = cells.to_rows(matrix.times(coefficients), product)
            product = np.ascontiguousarray(product)
        assert product is not None
        return product

    def transposed_times(self, values: Array) -> Array:
        (cells, matrix), *others = self.parts
        product = np.ascontiguousarray(matrix.transposed_times(cells.to_cells(values)))
        columns = values.reshape(len(values), -1)
        GatheredRows(others).add_transposed_times(columns, product.reshape(len(product), -1))
        return product

    def add_transposed_times(self, values: Array, out: Array) -> None:
        for cells, matrix in self.parts:
            matrix.add_transposed_times(cells.to_cells(values), out)

    def take(self, rows: Array | slice) -> "GatheredRows":
        return GatheredRows([cells.take(rows, matrix) for cells, matrix in self.parts])

    def span(self, lo: int, hi: int) -> "GatheredRows":
        return self.take(slice(lo, hi))

    def premultiplied(self, left: Sparse) -> RowMatrix:
        left = csr(left)
        products = [matrix.premultiplied(cells.after(left)) for cells, matrix in self.parts]
        return RowMatrix(_sum_of([p.sparse for p in products]), products[-1].dense, self.width)


def _sum_of(matrices: list[Sparse]) -> Sparse:
    """The sum of CSR matrices, of which the narrower ones lack some last columns."""
    shape = (matrices[0].shape[0], max(matrix.shape[1] for matrix in matrices))
    first, *others = (sparse.csr_matrix((m.data, m.indices, m.indptr), shape) for m in matrices)
    return csr(sum((matrix for matrix in others if matrix.nnz), first))
