"""Take the largest effect out of the sparse columns, in closed form.

Each block is made orthonormal within its levels, so X'X = [[I, C], [C', F'F]]: the head and
the rest. What is left to factor is R = F'F - C'C, a Laplacian if there are two effects.
"""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from kssreg._base.arrays import EPS, Array, Sparse, csr, dot, is_constant_within, regular_rows
from kssreg._base.caching import cached
from kssreg._base.jit import compiled
from kssreg._base.memory import require_memory
from kssreg._base.parallel import together
from kssreg._linalg.cholesky.symbolic import Symbolic
from kssreg._linalg.orthogonal import within_levels
from kssreg._linalg.pattern import Pattern
from kssreg._linalg.reduction import Reduction
from kssreg._linalg.regressors import Regressors

_LARGE = 2**24
_PATIENCE = 5e8  # links, or some seconds: a graph that takes more has a core too large to factor


class Elimination(Reduction):
    """The weighted sparse columns `x` in their internal basis, and the reduced matrix.

    Coefficients of the regressors are `basis` times internal ones. `clusters` widens the
    pattern to every pair of columns that one cluster touches. If `to_factor`, the order of the
    factor is found meanwhile.
    """

    def __init__(
        self, regressors: Regressors, clusters: Array | None = None, to_factor: bool = True
    ) -> None:
        blocks = regressors.blocks[: regressors.solved]
        eliminated = blocks[0] if blocks and regressors.eliminate else None
        m, n_eliminated = (len(eliminated.slots), eliminated.size) if eliminated else (1, 0)
        self._columns = partial(
            orthonormal_columns, regressors, range(len(blocks)), regressors.extra
        )
        x, self.basis = self._columns()
        # Beside bordered blocks, the system has these columns too, in a matrix of its own.
        self._x = None if regressors.bordered and x.nnz > _LARGE else x
        if eliminated:
            joined = links = _links(x, n_eliminated, eliminated.codes, eliminated.levels)
            if clusters is not None and not is_constant_within(eliminated.codes, clusters):
                joined = _links(x, n_eliminated, clusters, clusters.max() + 1)
            cross = links if m == 1 else links[np.repeat(np.arange(eliminated.levels), m)]
        else:
            joined = x if clusters is None else _links(x, 0, clusters, clusters.max() + 1)
            cross = links = csr((0, x.shape[1]))
        pattern = Pattern(m, cross, _cliques(joined))
        super().__init__(pattern, links, cross)
        self.is_laplacian = (
            eliminated is not None
            and regressors.extra is None
            and [(len(block.slots), block.spans_constant) for block in blocks] == [(1, True)] * 2
        )
        linked = pattern.upper if joined is links or not eliminated else _cliques(links)

        def numbers() -> tuple[Array, Array]:
            _, coupling, remaining = pattern.split(pattern.outer(x, x))
            cross.data = coupling.copy()
            schur = remaining - self.pairs.outer(coupling, coupling)
            return schur, self._pivot_floor(regressors, linked)

        self.schur, self.floor = (
            together(numbers, lambda: self.symbolic, x.shape[0])[0] if to_factor else numbers()
        )
        # Blocks of R that are graph Laplacians once the columns' scaling is undone.
        self.laplacians = [
            regressors.columns(b, 0) - self.n_eliminated
            for b, block in enumerate(blocks)
            if b
            and eliminated
            and eliminated.spans_constant
            and self.m == 1
            and block.has_intercept
        ]

    @cached
    def symbolic(self) -> Symbolic:
        """The shape and cost of the factor of R."""
        return Symbolic(self.pattern.upper, _PATIENCE)

    @property
    def x(self) -> Sparse:
        return self._columns()[0] if self._x is None else self._x

    def _pivot_floor(self, regressors: Regressors, linked: Sparse) -> Array:
        """Pivots under this count as zero. It is infinite at one level of each connected set."""
        floor = np.full(self.pattern.upper.shape[0], 1e-14 if self.is_laplacian else 1e-10)
        total = regressors.n if regressors.root is None else dot(regressors.root, regressors.root)
        diagonal = self.basis.diagonal()
        for b, block in enumerate(regressors.blocks[: regressors.solved]):
            if not block.has_intercept or (b == 0 and self.n_eliminated):
                continue
            columns = regressors.columns(b, 0)
            remaining, inverse_weight = columns - self.n_eliminated, diagonal[columns] ** 2
            if not self.is_laplacian:  # a null vector gathers the rounding of the whole sample
                floor[remaining] += np.minimum(30 * EPS * total * inverse_weight, 1e-7)
            if self.n_eliminated and regressors.blocks[0].spans_constant:
                graph = linked if self.is_laplacian else linked[remaining][:, remaining]
                part = connected_components(graph, directed=False)[1]
                # A pinned level has an inverse weight of zero, and so is the one of its set.
                order = np.argsort(inverse_weight, kind="stable")
                floor[remaining[order[np.unique(part[order], return_index=True)[1]]]] = np.inf
        return floor


def orthonormal_columns(
    regressors: Regressors, numbers: range, extra: Sparse | None = None
) -> tuple[Sparse, Sparse]:
    """Some blocks' weighted columns, orthonormal within levels, and what makes them so."""
    slots = sum(len(regressors.blocks[b].slots) for b in numbers)
    columns = np.empty((regressors.n, slots), np.int32)
    values = np.empty(columns.shape)
    bases, at = [], 0
    for b in numbers:
        block = regressors.as_solved(b)
        m, offset = len(block.slots), regressors.offsets[b] - regressors.offsets[numbers.start]
        values[:, at : at + m], transform = within_levels(block, regressors.root)
        for slot in range(m):
            np.add(block.codes * m, offset + slot, out=columns[:, at + slot])
        bases.append(block_diagonal(transform))
        at += m
    x = regular_rows(columns, values, sum(basis.shape[0] for basis in bases))
    if extra is not None:
        if regressors.root is not None:
            extra = sparse.diags(regressors.root) @ extra
        norms = np.sqrt(np.bincount(extra.indices, extra.data**2, extra.shape[1]))
        scale = np.divide(1, norms, out=np.zeros(len(norms)), where=norms > 0)
        bases.append(block_diagonal(scale[:, None, None]))
        x = csr(sparse.hstack([x, extra @ bases[-1]], format="csr"))
    return x, stack_diagonal(bases)


def _links(x: Sparse, n_eliminated: int, codes: Array, groups: int) -> Sparse:
    """Which columns beyond the head each group touches."""
    start, out = np.zeros(groups + 2, np.int32), np.empty(x.nnz, np.int32)
    seen = np.full(x.shape[1], -1, np.int32)
    _list_links(
        x.indptr, x.indices, n_eliminated, codes.astype(np.int32, copy=False), start, out, seen
    )
    count = start[groups]
    links = csr(
        (np.ones(count), out[:count].copy(), start[:-1]), (groups, x.shape[1] - n_eliminated)
    )
    links.sort_indices()
    return links


@compiled
def _list_links(
    first: Array,
    column: Array,
    n_eliminated: int,
    codes: Array,
    start: Array,
    out: Array,
    seen: Array,
) -> None:
    """A counting sort of the entries by group, and then each group's distinct columns."""
    for row in range(len(codes)):
        for a in range(first[row], first[row + 1]):
            start[codes[row] + 2] += column[a] >= n_eliminated
    for group in range(2, len(start)):
        start[group] += start[group - 1]
    for row in range(len(codes)):
        for a in range(first[row], first[row + 1]):
            if column[a] >= n_eliminated:
                out[start[codes[row] + 1]] = column[a] - n_eliminated
                start[codes[row] + 1] += 1
    lo, put = 0, 0
    for group in range(len(start) - 2):
        hi = start[group + 1]
        for a in range(lo, hi):
            own = out[put] = out[a]
            put += seen[own] != group
            seen[own] = group
        lo, start[group + 1] = hi, put


def block_diagonal(blocks: Array) -> Sparse:
    """The sparse matrix with a stack of m x m blocks on its diagonal."""
    count, m, _ = blocks.shape
    first = np.arange(count * m, dtype=np.int32)
    columns = first[:, None] if m == 1 else (first // m * m)[:, None] + np.arange(m, dtype=np.int32)
    return regular_rows(columns, blocks.reshape(-1, m), count * m)


def stack_diagonal(parts: list[Sparse]) -> Sparse:
    """Like scipy's block_diag for square CSR parts, without its detour through COO."""
    starts = np.cumsum([0] + [part.shape[0] for part in parts]).tolist()
    shifted = [
        csr((part.data, part.indices + start, part.indptr), (part.shape[0], starts[-1]))
        for part, start in zip(parts, starts, strict=False)
    ]
    return csr(sparse.vstack(shifted, format="csr")) if parts else csr((0, 0))


def _cliques(links: Sparse) -> Sparse:
    """The upper triangle of the pattern that joins every two columns that share a row."""
    size, counts = links.shape[1], np.diff(links.indptr)
    require_memory(
        min(dot(counts.astype(float), counts), float(size) ** 2) * 40,
        f"Linking the {counts.max(initial=0):,} coefficients that one level or cluster touches",
        "Use smaller clusters, or fewer interacted effects.",
    )
    shared = links[counts > 1]
    shared.data[:] = 1
    upper = csr(sparse.triu(csr(shared.T) @ shared, format="csr") + sparse.identity(size))
    upper.sort_indices()
    return upper
