"""The first step of a solve: take the largest effect out of the normal equations in closed form.

A *block* is the columns of one categorical term: m for each level, one for each *slot* (the
intercept and the slopes). Each block's weighted columns are made orthonormal within its levels,
which is the *internal basis*. The first block, typically the workers, is the *eliminated block*,
and the other sparse columns F are the *remaining columns*. Together they are the *solved columns*,
and their X'X is

    [[I, E], [E', F'F]],    with the *coupling* E and the Schur complement R = F'F - E'E.

Only R is left to factor. In the two-way model (KSS, equation 6) it is a graph Laplacian on the
firms, up to a scaling of its rows and columns. Small blocks and dense columns are *bordered* on
later, by `System`. Symmetric matrices are stored as flat *entries* on the *pattern*, which is where
this X'X can be nonzero.

R is nonzero at every *pair* of remaining columns that share an eliminated level, and a worker with
k firms makes k² pairs. They are visited only if R is to be factored.

A *link* is an eliminated level and a remaining column that share a row; a *mover* is a level with
several links. `Regressors` is the design: its first `solved` blocks and its `extra` sparse columns
are the solved columns, and `root` is the root weights. A block `spans_constant` if its intercepts
sum to a column of ones, and a *pinned* coefficient is zero by convention. `pattern.upper` and
`pairs.upper` are the structures of two upper triangles on the remaining columns: the pattern's,
and R's.

A *cluster* is a group of rows that are left out together. `regressors.columns(b, 0)` is the
positions of block b's slot 0, which is its intercept if it has one. `as_solved(b)` is that block
with its pinned columns zeroed and, in some models, its slots centred within another block's levels.
`regressors.bordered` counts the bordered blocks. A `LinkedMatrix` applies R without multiplying E'E
out.
"""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from kssreg._base.arrays import EPS, Array, Sparse, csr, dot, is_constant_within, regular_rows
from kssreg._base.caching import cached
from kssreg._base.jit import compiled
from kssreg._base.parallel import together
from kssreg._linalg.cholesky.symbolic import Symbolic
from kssreg._linalg.linked_matrix import LinkedMatrix
from kssreg._linalg.orthogonal import within_levels
from kssreg._linalg.pairs import Pairs
from kssreg._linalg.pattern import Pattern
from kssreg._linalg.reduction import Reduction
from kssreg._linalg.regressors import Regressors

_LARGE = 2**24  # nonzeros; beyond it, a second copy of the solved columns is not worth its memory
# The links that the search for an order may read, which takes some seconds. A graph that needs
# more has a dense block too large to factor.
_PATIENCE = 5e8
_FEW_CLUSTERS = 200  # so few can be given solves of their own, however large they are
_FEW_PAIRS_PER_LINK = 16  # as for 30 firms to a worker; so few cost little beside the rows
# In a well-connected graph, the factor's dense block has about as many columns as there are firms
# with this many movers, and seldom fewer.
_BUSY_MOVERS = 16
_MOST_BUSY = 14_000  # such a block costs four times what `method="auto"` will spend

# Pivots under these floors count as zero. The columns have unit length, so no pivot exceeds 1.
_PIVOT_FLOOR = 1e-10  # well above rounding, as the pivots alone must reveal collinear columns
_LAPLACIAN_PIVOT_FLOOR = 1e-14  # can be lower, as the connected sets reveal every null vector
# A null vector gathers the rounding of the whole sample. So a level's floor rises by this much
# times the total weight over the level's weight,
_PIVOT_ROUNDING = 30 * EPS
_MOST_PIVOT_ROUNDING = 1e-7  # but by no more than this, lest a true pivot be taken for zero.


class Elimination(Reduction):
    """The solved columns in the internal basis, with their coupling E and Schur complement R.

    `clusters`, (n,), widens the pattern to every pair of columns that one cluster touches. If
    `to_factor`, the order of R's factor is sought while E is computed. `Reduction` has the
    attributes `pattern`, `pairs`, `links`, `coupling`, `m` and `n_eliminated`. If no block is
    eliminated, `n_eliminated` is zero and R is the whole X'X.

    Where R is likely to be factored and its pairs are few, the pattern holds them too. The inverse
    can then be read there, as for one firm's effects in two years.

    Attributes
    ----------
    basis
        (solved columns, solved columns). Takes internal coefficients to the blocks' own.
    is_laplacian
        Whether the solved columns are just two blocks of intercepts, so that R is a scaled graph
        Laplacian.
    has_few_pairs
        Whether the pairs are within a small multiple of the links.
    has_many_busy
        Whether so many remaining columns have many movers that, if they are well connected, R is
        far too costly to factor.
    remaining_gram
        (pattern.upper.nnz,). The entries of F'F.
    floor
        (remaining columns,). A column whose pivot does not exceed this is collinear.
    laplacians
        The columns of each diagonal block of R that is a graph Laplacian once the columns' scaling
        is undone. They are counted from the first remaining column.
    cluster_size
        The number of rows that all but a few clusters stay within; 1 without clusters.
    """

    def __init__(
        self, regressors: Regressors, clusters: Array | None = None, to_factor: bool = True
    ) -> None:
        if clusters is not None and clusters.max() + 1 == len(clusters):
            clusters = None  # single rows join no further columns
        self.cluster_size = 1 if clusters is None else _usual_size(clusters)
        blocks = regressors.blocks[: regressors.solved]
        eliminated = blocks[0] if blocks and regressors.eliminate else None
        self._build_columns = partial(
            orthonormal_columns, regressors, range(len(blocks)), regressors.extra
        )
        x, self.basis = self._build_columns()
        # Beside bordered blocks, `System` has these columns too, in a matrix of its own.
        self._x = None if regressors.bordered and x.nnz > _LARGE else x

        self.is_laplacian = (
            eliminated is not None
            and regressors.extra is None
            and len(blocks) == 2
            and all(len(block.slots) == 1 and block.spans_constant for block in blocks)
        )
        if eliminated is None:
            m, links = 1, csr((0, x.shape[1]))
        else:
            m = len(eliminated.slots)
            links = _links(x, eliminated.size, eliminated.codes, eliminated.levels)
        # So far, `coupling` has only E's structure.
        coupling = links if m == 1 else links[np.repeat(np.arange(links.shape[0]), m)]
        pairs = Pairs(coupling)
        self.has_few_pairs = pairs.count <= _FEW_PAIRS_PER_LINK * coupling.nnz
        is_mover = np.diff(links.indptr) > 1
        movers = links if is_mover.all() else links[is_mover]
        self.has_many_busy = (np.bincount(movers.indices) >= _BUSY_MOVERS).sum() > _MOST_BUSY
        # `holds_levels`: no level is eliminated, or clusters hold whole levels, so that the
        # columns that rows or clusters join include every pair.
        holds_levels = eliminated is None or (
            clusters is not None and not is_constant_within(eliminated.codes, clusters)
        )
        holds_pairs = holds_levels or (self.has_few_pairs and not self.has_many_busy)
        if holds_pairs and not holds_levels:
            upper = pairs.upper
        elif self.is_laplacian and clusters is None:
            upper = csr(sparse.identity(links.shape[1]))
        else:
            upper = _joined_columns(x, coupling.shape[0], clusters)
            pairs = Pairs(coupling, upper) if holds_levels else pairs
        pattern = Pattern(m, cross=coupling, upper=upper)
        super().__init__(pattern, links, coupling, pairs, holds_pairs)

        def compute_entries() -> tuple[Array, Array]:
            """Fill in the values of E. Returns the entries of F'F and the pivots' floor."""
            # `outer(x, x)` is the entries of X'X, and `split` gives those of I, E and F'F.
            _, cross, remaining = pattern.split(pattern.outer(x, x))
            coupling.data = cross.copy()
            return remaining.copy(), self._pivot_floor(regressors, movers)

        if to_factor and holds_pairs:
            gram_and_floor, _ = together(compute_entries, lambda: self.symbolic, x.shape[0])
        else:
            gram_and_floor = compute_entries()
        self.remaining_gram, self.floor = gram_and_floor

        self.laplacians: list[Array] = []
        if eliminated is not None and eliminated.spans_constant and m == 1:
            for b in range(1, len(blocks)):
                if blocks[b].has_intercept:
                    self.laplacians.append(regressors.columns(b, 0) - self.n_eliminated)

    @cached
    def symbolic(self) -> Symbolic:
        """The shape and cost of the Cholesky factor of R."""
        return Symbolic(self.pairs.upper, _PATIENCE)

    @cached
    def schur(self) -> Array:
        """The entries of R on `pairs.upper`, for its factor."""
        # The arguments are the parts of X'X: I, None for the coupling E itself, and F'F.
        return self.reduced_entries(self.identity, None, self.remaining_gram)

    @property
    def schur_matrix(self) -> LinkedMatrix:
        """R, for products with it."""
        return self.reduced_matrix(self.identity, None, self.remaining_gram)

    @cached
    def schur_diagonal(self) -> Array:
        """The diagonal of R, (remaining columns,)."""
        coupling = self.coupling
        removed = np.bincount(coupling.indices, coupling.data**2, coupling.shape[1])
        # The diagonal comes first in each row of `upper`.
        return self.remaining_gram[self.pattern.upper.indptr[:-1]] - removed

    @property
    def product_size(self) -> int:
        """About how many entries a product with R reads."""
        return self.pattern.upper.nnz + (0 if self.holds_pairs else self.coupling.nnz)

    @property
    def x(self) -> Sparse:
        """The weighted solved columns in the internal basis, with n rows; rebuilt if not kept."""
        return self._build_columns()[0] if self._x is None else self._x

    def _pivot_floor(self, regressors: Regressors, movers: Sparse) -> Array:
        """The floor of each remaining column's pivot.

        `movers` has the rows of `links` that connect several remaining columns. In each
        connected set of a block's intercepts, one is known to be collinear. An infinite floor
        drops it whatever the rounding.
        """
        least = _LAPLACIAN_PIVOT_FLOOR if self.is_laplacian else _PIVOT_FLOOR
        floor = np.full(self.pattern.upper.shape[0], least)
        root = regressors.root
        total_weight = regressors.n if root is None else dot(root, root)
        scale = self.basis.diagonal()
        for b, block in enumerate(regressors.blocks[: regressors.solved]):
            if not block.has_intercept or (b == 0 and self.n_eliminated):
                continue
            columns = regressors.columns(b, 0)
            remaining = columns - self.n_eliminated
            inverse_weight = scale[columns] ** 2
            if not self.is_laplacian:
                floor[remaining] += np.minimum(
                    _PIVOT_ROUNDING * total_weight * inverse_weight, _MOST_PIVOT_ROUNDING
                )
            if self.n_eliminated and regressors.blocks[0].spans_constant:
                links = movers if self.is_laplacian else movers[:, remaining]
                connected_set = _connected_sets(links)
                # Each set drops its heaviest level. A level that is pinned to zero has an inverse
                # weight of zero, and so is dropped in its place.
                heaviest_first = np.argsort(inverse_weight, kind="stable")
                _, first_of_set = np.unique(connected_set[heaviest_first], return_index=True)
                floor[remaining[heaviest_first[first_of_set]]] = np.inf
        return floor


def orthonormal_columns(
    regressors: Regressors, numbers: range, extra: Sparse | None = None
) -> tuple[Sparse, Sparse]:
    """The weighted columns of the blocks with these `numbers`, orthonormal within each level.

    Any `extra` sparse columns follow, weighted and scaled to unit length. Returns the columns,
    (n, c), and the basis, (c, c), that takes the original columns to them. A column that is pinned
    to zero, or that adds nothing within its level, is zero in both.
    """
    n_slots = sum(len(regressors.blocks[b].slots) for b in numbers)
    columns = np.empty((regressors.n, n_slots), np.int32)
    values = np.empty(columns.shape)
    bases = []
    first_slot = 0
    for b in numbers:
        block = regressors.as_solved(b)
        m = len(block.slots)
        offset = regressors.offsets[b] - regressors.offsets[numbers.start]
        values[:, first_slot : first_slot + m], transform = within_levels(block, regressors.root)
        for slot in range(m):
            np.add(block.codes * m, offset + slot, out=columns[:, first_slot + slot])
        bases.append(block_diagonal(transform))
        first_slot += m
    x = regular_rows(columns, values, sum(basis.shape[0] for basis in bases))
    if extra is not None:
        if regressors.root is not None:
            extra = sparse.diags(regressors.root) @ extra
        norms = np.sqrt(np.bincount(extra.indices, extra.data**2, extra.shape[1]))
        scale = np.divide(1, norms, out=np.zeros(len(norms)), where=norms > 0)
        bases.append(block_diagonal(scale[:, None, None]))
        x = csr(sparse.hstack([x, extra @ bases[-1]], format="csr"))
    return x, stack_diagonal(bases)


def _usual_size(clusters: Array) -> int:
    """The size that at most `_FEW_CLUSTERS` of the clusters exceed."""
    clusters_of_size = np.bincount(np.bincount(clusters))
    at_least = np.cumsum(clusters_of_size[::-1])[::-1]
    return int(np.flatnonzero(at_least > _FEW_CLUSTERS).max(initial=1))


def _links(x: Sparse, n_eliminated: int, codes: Array, n_groups: int) -> Sparse:
    """A matrix, groups by remaining columns, with a one where a group's rows touch a column.

    `codes`, (n,), is the group of each row of `x`.
    """
    group_start = np.zeros(n_groups + 2, np.int32)
    linked = np.empty(x.nnz, np.int32)
    last_group = np.full(x.shape[1], -1, np.int32)
    _list_links(
        x.indptr,
        x.indices,
        n_eliminated,
        codes.astype(np.int32, copy=False),
        group_start,
        linked,
        last_group,
    )
    n_links = group_start[n_groups]
    shape = (n_groups, x.shape[1] - n_eliminated)
    links = csr((np.ones(n_links), linked[:n_links].copy(), group_start[:-1]), shape)
    links.sort_indices()
    return links


@compiled
def _list_links(
    row_start: Array,
    column: Array,
    n_eliminated: int,
    codes: Array,
    group_start: Array,
    linked: Array,
    last_group: Array,
) -> None:
    """Fill `group_start[:-1]` and `linked` with the indptr and indices of `_links`.

    `row_start` and `column` are the indptr and indices of x. `last_group` is scratch: the last
    group in which each column was met.
    """
    # A counting sort of the entries by group. Counts are stored two places up, so that the cursors
    # of the second pass end as the groups' starts.
    for row in range(len(codes)):
        for a in range(row_start[row], row_start[row + 1]):
            group_start[codes[row] + 2] += column[a] >= n_eliminated
    for group in range(2, len(group_start)):
        group_start[group] += group_start[group - 1]
    for row in range(len(codes)):
        for a in range(row_start[row], row_start[row + 1]):
            if column[a] >= n_eliminated:
                linked[group_start[codes[row] + 1]] = column[a] - n_eliminated
                group_start[codes[row] + 1] += 1
    # Keep each group's distinct columns, in place.
    lo, n_kept = 0, 0
    for group in range(len(group_start) - 2):
        hi = group_start[group + 1]
        for a in range(lo, hi):
            j = linked[n_kept] = linked[a]
            n_kept += last_group[j] != group
            last_group[j] = group
        lo, group_start[group + 1] = hi, n_kept


def block_diagonal(blocks: Array) -> Sparse:
    """The sparse matrix that has the stack `blocks`, (count, m, m), on its diagonal."""
    count, m, _ = blocks.shape
    rows = np.arange(count * m, dtype=np.int32)
    columns = rows[:, None] if m == 1 else (rows // m * m)[:, None] + np.arange(m, dtype=np.int32)
    return regular_rows(columns, blocks.reshape(-1, m), count * m)


def stack_diagonal(parts: list[Sparse]) -> Sparse:
    """SciPy's block_diag for square CSR parts, without its detour through COO."""
    starts = np.cumsum([0] + [part.shape[0] for part in parts]).tolist()
    shifted = [
        csr((part.data, part.indices + start, part.indptr), (part.shape[0], starts[-1]))
        for part, start in zip(parts, starts, strict=False)
    ]
    return csr(sparse.vstack(shifted, format="csr")) if parts else csr((0, 0))


def _joined_columns(x: Sparse, n_eliminated: int, clusters: Array | None) -> Sparse:
    """The upper triangle that joins every two remaining columns of `x` in a cluster, or a row."""
    if clusters is None:
        groups = x[:, n_eliminated:] if n_eliminated else x
        groups.sort_indices()
    else:
        groups = _links(x, n_eliminated, clusters, clusters.max() + 1)
    return Pairs(groups).upper


def _connected_sets(links: Sparse) -> Array:
    """The connected set of each column of `links`, where a row connects all its columns."""
    size = links.shape[1]
    # In this graph the columns are the first nodes, and the rows follow.
    start = np.append(np.zeros(size, np.int32), links.indptr)
    graph = csr((links.data, links.indices, start), (len(start) - 1,) * 2)
    return connected_components(graph, directed=False)[1][:size]
