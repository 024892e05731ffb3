"""The clusters that are left out one at a time, and the levels that are left out with them.

Leaving out a cluster allows its errors to be correlated (KSS, Remark 3). A level of an effect is
*nested* if all its rows are in one cluster: a stayer's own effect when matches are left out, or
every worker's when whole workers are. No other cluster says anything of that level, so the
cluster's block of M, the identity less the hat matrix, is singular along it.

N is an orthonormal basis of the nested levels' weighted columns, and Q = I - NN'. All that
concerns a cluster is taken after Q. This generalises the demeaning by worker of KSS, appendix
B.3.1.

There are n rows and k coefficients. A *cell* is a set of rows, such as a match, for which the
sparse columns are stored once. A *block* is the coefficients of one categorical term, with one for
each level and *slot* (its intercept or a slope). The largest block is *eliminated* in closed form,
and its columns come first. A *pinned* coefficient is zero by convention.

A *match* is a worker's rows at one firm, and a *stayer* has only one. `Cells` is the n x cells
matrix U of the rows' root weights, with columns of unit length: `to_cells` applies U', `to_rows`
and `times` apply U, `after(A)` is A U, and `shared_out(d)` is the diagonal of U diag(d) U'. `pick`
reads one row of each cell. A plain `Cells(n)` is the identity.

Of the `System`, which is the design's normal equations, `coefficients(y)` is a least-squares fit,
and `on_cells` has one row for each cell. `cells.hold_equal(codes)` says that no cell has two of the
codes. `cluster_bases` gives each cluster's dimension and an orthonormal basis, as rows, of what
some columns span in it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, csr, without_rounding
from kssreg._base.caching import cached
from kssreg._base.groups import membership, rows_by_group, totals
from kssreg._base.spill import spilled
from kssreg._leaveout.cluster_bases import cluster_bases
from kssreg._linalg.cells import Cells, SharedCells
from kssreg._linalg.regressors import Block, Regressors
from kssreg._linalg.system import System

_ZERO_COEFFICIENT = 1e-7  # under this, a coefficient in a fit of unit columns is rounding


@dataclass(frozen=True, eq=False)
class LeaveOutClusters:
    """A partition of the rows into clusters, with the levels that are nested in them.

    Attributes
    ----------
    codes : (n,) array
        The cluster of each row.
    members : (clusters, n) sparse matrix
        Ones at each cluster's rows, so that it adds rows up by cluster.
    cells : Cells
        Sets of rows within a cluster that are equal in the sparse columns, or the single rows.
    cell_basis : (nested directions, cells) sparse matrix
        N' with one weighted entry for each cell. The eliminated block's columns come first.
    columns : (k,) bool array
        The coefficients of the nested levels.
    unestimable : (k,) bool array
        `columns`, and also the coefficients that take up a nested level because it is pinned.
    """

    codes: Array
    members: Sparse
    cells: Cells
    cell_basis: Sparse
    columns: Array
    unestimable: Array

    @classmethod
    def of(cls, system: System, codes: Array) -> "LeaveOutClusters":
        """Find the levels of `system` that are nested in the clusters `codes`, and build N."""
        regressors = system.regressors
        n_eliminated = system.pattern.n_eliminated
        # `x` is the weighted sparse columns, with a row for each cell.
        cells, x = system.cells, system.elimination.x
        if not cells.hold_equal(codes):  # a cell straddles clusters, so go back to single rows
            cells, x = Cells(system.n), cells.times(x)

        is_nested = np.zeros(system.width, bool)
        for number, block in enumerate(regressors.blocks):
            if block.leaves_with_cluster:  # the model lets this term's levels be nested
                # The first `regressors.solved` blocks are constant within cells.
                is_by_cell = cells is system.cells and number < regressors.solved
                by_level = (
                    _nested_levels(system.on_cells.regressors.blocks[number], cells.pick(codes))
                    if is_by_cell
                    else _nested_levels(block, codes)
                )
                offset = regressors.offsets[number]
                is_nested[offset : offset + block.size] = np.repeat(by_level, len(block.slots))
        nested = np.flatnonzero(is_nested)
        # The eliminated block's columns are orthonormal already.
        nested_basis = csr(x[:, nested[nested < n_eliminated]].T)

        pinned = _pinned_columns(regressors, np.flatnonzero(is_nested & regressors.pinned))
        unestimable = is_nested
        if pinned.shape[1]:
            # One fit of a random mix finds every coefficient that any of them needs.
            mix = np.random.default_rng(0).uniform(1, 2, pinned.shape[1])
            is_needed = np.abs(system.coefficients(pinned @ mix)) > _ZERO_COEFFICIENT
            unestimable = is_nested | is_needed
        if (nested >= n_eliminated).any() or pinned.shape[1]:
            pinned = cells.after(csr(pinned.T)).T
            others = csr(
                sparse.hstack([x[:, nested[nested >= n_eliminated]], pinned], format="csr")
            )
            others = without_rounding(others - nested_basis.T @ (nested_basis @ others))
            _, other_basis = cluster_bases(others, _members(cells.pick(codes)), minimal=True)
            nested_basis = csr(sparse.vstack([nested_basis, other_basis], format="csr"))
        are_cells = isinstance(cells, SharedCells) and cells.codes is codes
        members = cells.members if are_cells else _members(codes)  # type: ignore[attr-defined]
        return cls(codes, members, cells, nested_basis, is_nested, unestimable)

    @cached
    def _on_shared_cells(self) -> "LeaveOutClusters":
        codes = self.cells.pick(self.codes)
        return replace(self, codes=codes, members=_members(codes), cells=Cells(len(codes)))

    @property
    def on_cells(self) -> "LeaveOutClusters":
        """The same clusters, with each cell as one row."""
        return self._on_shared_cells if isinstance(self.cells, SharedCells) else self

    def on_rows(self) -> "LeaveOutClusters":
        """The same clusters, with each row as a cell of its own."""
        return replace(self, cells=Cells(len(self.codes)), cell_basis=self.nested_basis)

    @property
    def nested_basis(self) -> Sparse:
        """N' on the rows, (nested directions, n). It is formed on each call."""
        return basis_on_rows(self.cell_basis, self.cells)

    @property
    def nested_leverage(self) -> Array:
        """The diagonal of NN', (n,)."""
        basis = self.cell_basis
        return self.cells.shared_out(totals(basis.indices, self.cells.count, basis.data**2))

    @property
    def has_nested_levels(self) -> bool:
        """Whether any cluster has a nested level, so that Q is not the identity."""
        return self.cell_basis.shape[0] > 0

    def within(self, values: Array) -> Array:
        """Q times `values`, (n,) or (n, columns)."""
        if not self.has_nested_levels:
            return values
        return self.cells.to_rows(-self._along(values), out=np.array(values, float, order="C"))

    def _along(self, values: Array) -> Array:
        """NN' times `values`, by cell."""
        return self.cell_basis.T @ (self.cell_basis @ self.cells.to_cells(values))

    def along_nested(self, values: Array) -> Array:
        """NN' times `values`, (n,) or (n, columns)."""
        return self.cells.to_rows(self._along(values))

    def within_columns(self, x: Sparse) -> Sparse:
        """Q times sparse columns of unit length that have one row for each cell."""
        if not self.has_nested_levels:
            return x
        return without_rounding(x - csr(self.cell_basis.T) @ (self.cell_basis @ x))

    @cached
    def nests_a_level(self) -> Array:
        """Whether each cluster has a nested level, (clusters,)."""
        nests = np.zeros(self.members.shape[0], bool)
        nests[self.on_cells.codes[self.cell_basis.indices]] = True
        return nests

    def weighted_sums(self, values: Array, clusters: slice = slice(None)) -> Sparse:
        """The (clusters, n) matrix that adds rows up by cluster, each row times its value."""
        lo, hi, _ = clusters.indices(self.members.shape[0])
        pointer = self.members.indptr[lo : hi + 1]
        rows = self.members.indices[pointer[0] : pointer[-1]]
        return csr((values[rows], rows, pointer - pointer[0]), (hi - lo, len(self.codes)))


def basis_on_rows(basis: Sparse, cells: Cells) -> Sparse:
    """Basis vectors with an entry for each cell, as vectors with an entry for each row."""
    return csr(cells.times(csr(basis.T)).T) if isinstance(cells, SharedCells) else basis


def _members(codes: Array) -> Sparse:
    """The (groups, rows) matrix with ones at each group's rows, from each row's group."""
    order, start = rows_by_group(codes, int(codes.max()) + 1)
    return membership(spilled(order), start)


def runs_of(members: Sparse, rows: int) -> list[slice]:
    """Cut the clusters into slices of consecutive ones, with about `rows` rows in each slice."""
    pointer = members.indptr
    cuts = np.searchsorted(pointer, np.arange(0, pointer[-1], rows))
    cuts = np.unique(np.append(cuts, len(pointer) - 1))
    return [slice(int(lo), int(hi)) for lo, hi in zip(cuts[:-1], cuts[1:], strict=True)]


def _pinned_columns(regressors: Regressors, pinned: Array) -> Sparse:
    """The weighted columns of the coefficients numbered `pinned`, scaled to unit length.

    The solver has zeros in their place, though the other columns span them.
    """
    if not len(pinned):
        return csr((regressors.n, 0))
    columns = regressors.rows(regressors.everything).sparse[:, pinned]
    columns = csr(sparse.diags(regressors.weigh(np.ones(regressors.n))) @ columns)
    norms = np.sqrt(np.bincount(columns.indices, columns.data**2, len(pinned)))
    return csr(columns @ sparse.diags(1 / norms))


def _nested_levels(block: Block, clusters: Array) -> Array:
    """Whether each level of `block` has all its rows in one cluster, (levels,)."""
    some_cluster = np.zeros(block.levels, clusters.dtype)
    some_cluster[block.codes] = clusters
    is_nested = np.ones(block.levels, bool)
    is_nested[block.codes[some_cluster[block.codes] != clusters]] = False
    return is_nested
