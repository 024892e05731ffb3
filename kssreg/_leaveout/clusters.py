"""What is left out at a time, and the levels that go with it.

A stayer's match, a worker, and a state with its workers inside each *hold* whole levels. M_cc is
singular along those, so all that concerns the cluster is taken after Q, the projection off them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, csr, group_sums, without_rounding
from kssreg._base.caching import cached
from kssreg._leaveout.cluster_bases import cluster_bases
from kssreg._linalg.regressors import Block, Regressors
from kssreg._linalg.system import System


@dataclass(frozen=True, eq=False)
class LeaveOutClusters:
    """`members` adds rows up by cluster. The rows of `nested_basis` are an orthonormal basis, N, of the
    held levels' columns, and `columns` marks their coefficients. `unestimable` marks those too that
    stand for a held level because it is pinned."""

    codes: Array
    members: Sparse
    nested_basis: Sparse
    columns: Array
    unestimable: Array

    @classmethod
    def of(cls, system: System, codes: Array) -> "LeaveOutClusters":
        regressors, x, n_eliminated = (
            system.regressors,
            system.elimination.x,
            system.pattern.n_eliminated,
        )
        members = csr(group_sums(codes, int(codes.max()) + 1))
        members.data = members.data.astype(np.int8)  # ones, which need no eight bytes a row
        columns = np.zeros(system.width, bool)
        for block, offset in zip(regressors.blocks, regressors.offsets, strict=False):
            if block.leaves_with_cluster:
                inside = levels_inside(block, codes)
                columns[offset : offset + block.size] = np.repeat(inside, len(block.slots))
        places = np.flatnonzero(columns)
        nested_basis = csr(x[:, places[places < n_eliminated]].T)
        pinned = _pinned_columns(regressors, np.flatnonzero(columns & regressors.pinned))
        unestimable = columns
        if pinned.shape[1]:
            mix = np.random.default_rng(0).uniform(1, 2, pinned.shape[1])
            unestimable = columns | (np.abs(system.coefficients(pinned @ mix)) > 1e-7)
        if (places >= n_eliminated).any() or pinned.shape[1]:
            others = csr(
                sparse.hstack([x[:, places[places >= n_eliminated]], pinned], format="csr")
            )
            others = without_rounding(others - nested_basis.T @ (nested_basis @ others))
            more = cluster_bases(others, members, least=True)[1]
            nested_basis = csr(sparse.vstack([nested_basis, more], format="csr"))
        return cls(codes, members, nested_basis, columns, unestimable)

    @property
    def has_nested_levels(self) -> bool:
        return self.nested_basis.shape[0] > 0

    def within(self, values: Array) -> Array:
        """Q times a vector or columns."""
        if not self.has_nested_levels:
            return values
        along = self.nested_basis.T @ (self.nested_basis @ values)
        return np.subtract(values, along, out=along)

    def within_columns(self, x: Sparse) -> Sparse:
        """Q times sparse columns of unit length."""
        return (
            without_rounding(x - csr(self.nested_basis.T) @ (self.nested_basis @ x))
            if self.has_nested_levels
            else x
        )

    @cached
    def has_nested_level(self) -> Array:
        """Which clusters hold a level."""
        out = np.zeros(self.members.shape[0], bool)
        out[self.codes[self.nested_basis.indices]] = True
        return out

    def weighted_sums(self, values: Array, clusters: slice = slice(None)) -> Sparse:
        """The matrix that adds some clusters' rows up, each times its value."""
        sums = self.members[clusters]
        return csr((values[sums.indices], sums.indices, sums.indptr), sums.shape)


def runs_of(members: Sparse, rows: int) -> list[slice]:
    """Consecutive clusters, with about so many rows at a time."""
    pointer = members.indptr
    cuts = np.searchsorted(pointer, np.arange(0, pointer[-1], rows))
    cuts = np.unique(np.append(cuts, len(pointer) - 1))
    return [slice(int(lo), int(hi)) for lo, hi in zip(cuts[:-1], cuts[1:], strict=True)]


def _pinned_columns(regressors: Regressors, places: Array) -> Sparse:
    """The solver has zeros for these, though the other columns span them. Of unit length."""
    if not len(places):
        return csr((regressors.n, 0))
    columns = regressors.rows(regressors.everything).sparse[:, places]
    columns = csr(sparse.diags(regressors.weigh(np.ones(regressors.n))) @ columns)
    norms = np.sqrt(np.bincount(columns.indices, columns.data**2, len(places)))
    return csr(columns @ sparse.diags(1 / norms))


def levels_inside(block: Block, clusters: Array) -> Array:
    """Which levels have all their rows in one cluster."""
    home, inside = np.zeros(block.levels, clusters.dtype), np.ones(block.levels, bool)
    home[block.codes] = clusters
    inside[block.codes[home[block.codes] != clusters]] = False
    return inside
