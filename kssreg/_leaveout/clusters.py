"""The clusters that are left out one at a time, and the levels that are left out with them.

Leaving out a cluster allows its errors to be correlated (KSS, Remark 3). A level of an effect is
*nested* if all its rows are in one cluster: a stayer's own effect when matches are left out, or
every worker's when whole workers are. No other cluster says anything of that level, so the
cluster's block of M, the identity less the hat matrix, is singular along it.

N is an orthonormal basis of the nested levels' weighted columns, and Q = I - NN'. All that
concerns a cluster is taken after Q. This generalises the demeaning by worker of KSS, appendix
B.3.1.

There are n rows and k coefficients. A *block* is the coefficients of one categorical term, with
one for each level and *slot* (its intercept or a slope). The largest block is *eliminated* in
closed form, and its columns come first. A *pinned* coefficient is zero by convention.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, csr, group_sums, without_rounding
from kssreg._base.caching import cached
from kssreg._leaveout.cluster_bases import cluster_bases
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
    nested_basis : (nested directions, n) sparse matrix
        N'. The eliminated block's columns come first.
    columns : (k,) bool array
        The coefficients of the nested levels.
    unestimable : (k,) bool array
        `columns`, and also the coefficients that take up a nested level because it is pinned.
    """

    codes: Array
    members: Sparse
    nested_basis: Sparse
    columns: Array
    unestimable: Array

    @classmethod
    def of(cls, system: System, codes: Array) -> "LeaveOutClusters":
        """Find the levels of `system` that are nested in the clusters `codes`, and build N."""
        regressors = system.regressors
        x = system.elimination.x
        n_eliminated = system.pattern.n_eliminated
        members = csr(group_sums(codes, int(codes.max()) + 1))
        members.data = members.data.astype(np.int8)  # ones, which need no eight bytes a row

        is_nested = np.zeros(system.width, bool)
        for block, offset in zip(regressors.blocks, regressors.offsets, strict=False):
            if block.leaves_with_cluster:
                by_level = _nested_levels(block, codes)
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
            others = csr(
                sparse.hstack([x[:, nested[nested >= n_eliminated]], pinned], format="csr")
            )
            others = without_rounding(others - nested_basis.T @ (nested_basis @ others))
            _, other_basis = cluster_bases(others, members, minimal=True)
            nested_basis = csr(sparse.vstack([nested_basis, other_basis], format="csr"))
        return cls(codes, members, nested_basis, columns=is_nested, unestimable=unestimable)

    @property
    def has_nested_levels(self) -> bool:
        """Whether any cluster has a nested level, so that Q is not the identity."""
        return self.nested_basis.shape[0] > 0

    def within(self, values: Array) -> Array:
        """Q times `values`, (n,) or (n, columns)."""
        if not self.has_nested_levels:
            return values
        projection = self.nested_basis.T @ (self.nested_basis @ values)
        return np.subtract(values, projection, out=projection)

    def within_columns(self, x: Sparse) -> Sparse:
        """Q times sparse columns of unit length."""
        if not self.has_nested_levels:
            return x
        return without_rounding(x - csr(self.nested_basis.T) @ (self.nested_basis @ x))

    @cached
    def nests_a_level(self) -> Array:
        """Whether each cluster has a nested level, (clusters,)."""
        nests = np.zeros(self.members.shape[0], bool)
        nests[self.codes[self.nested_basis.indices]] = True
        return nests

    def weighted_sums(self, values: Array, clusters: slice = slice(None)) -> Sparse:
        """The (clusters, n) matrix that adds rows up by cluster, each row times its value."""
        sums = self.members[clusters]
        return csr((values[sums.indices], sums.indices, sums.indptr), sums.shape)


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
