"""Take the largest effect out of the sparse columns, in closed form.

Each block is made orthonormal within its levels, so X'X = [[I, C], [C', F'F]]: the head and
the rest. What is left to factor is R = F'F - C'C, a Laplacian if there are two effects.
"""

import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._arrays import EPS, Array, Sparse, csr, dot, group_sums, regular_rows
from .._checks import require_memory
from .orthogonal import within_levels
from .pattern import Pattern
from .regressors import Regressors


class Elimination:
    """The weighted sparse columns `x` in their internal basis, and the reduced matrix.

    Coefficients of the regressors are `basis` times internal ones. `clusters` widens the
    pattern to every pair of columns that one cluster touches.
    """

    def __init__(self, regressors: Regressors, clusters: Array | None = None) -> None:
        blocks = regressors.blocks
        head = blocks[0] if blocks and regressors.eliminate else None
        self.m = len(head.slots) if head else 1
        self.heads = head.size if head else 0
        self._orthonormalize(regressors)
        if head:
            links = self._links(head.codes, head.levels)
            cross = links if self.m == 1 else links[np.repeat(np.arange(head.levels), self.m)]
            self.links = links
        else:
            links = self.x if clusters is None else self._links(clusters, clusters.max() + 1)
            cross = self.links = csr((0, self.x.shape[1]))
        self.pattern = Pattern(self.m, cross, _cliques(links))
        _, coupling, rest = self.pattern.split(self.pattern.outer(self.x, self.x))
        self.coupling = self.on_cross(coupling.copy())
        self.reduced = rest - self.pattern.rest.outer(self.coupling, self.coupling)
        self.is_laplacian = (
            head is not None
            and regressors.extra is None
            and [(len(block.slots), block.has_intercept) for block in blocks] == [(1, True)] * 2
        )
        self.floor = self._pivot_floor(regressors)
        # Blocks of R that are graph Laplacians once the columns' scaling is undone.
        self.laplacians = [
            regressors.columns(b, 0) - self.heads
            for b, block in enumerate(blocks)
            if b and head and head.has_intercept and self.m == 1 and block.has_intercept
        ]

    def _orthonormalize(self, regressors: Regressors) -> None:
        slots = sum(len(block.slots) for block in regressors.blocks)
        columns = np.empty((regressors.n, slots), np.int32)
        values = np.empty(columns.shape)
        bases, at = [], 0
        for block, offset in zip(regressors.blocks, regressors.offsets, strict=False):
            m = len(block.slots)
            values[:, at : at + m], transform = within_levels(block, regressors.root)
            for slot in range(m):
                np.add(block.codes * m, offset + slot, out=columns[:, at + slot])
            bases.append(block_diagonal(transform))
            at += m
        self.x = regular_rows(columns, values, regressors.offsets[-3])
        if regressors.extra is not None:
            extra = regressors.extra
            if regressors.root is not None:
                extra = sparse.diags(regressors.root) @ extra
            norms = np.sqrt(np.bincount(extra.indices, extra.data**2, extra.shape[1]))
            scale = np.divide(1, norms, out=np.zeros(len(norms)), where=norms > 0)
            bases.append(block_diagonal(scale[:, None, None]))
            self.x = csr(sparse.hstack([self.x, extra @ bases[-1]], format="csr"))
        self.basis = stack_diagonal(bases)

    def _links(self, codes: Array, groups: int) -> Sparse:
        """Which columns beyond the head each group touches."""
        rest = self.x[:, self.heads :] if self.heads else self.x.copy()
        rest.data[:] = 1
        links = csr(csr(group_sums(codes, groups)) @ rest)
        links.sort_indices()
        return links

    def _pivot_floor(self, regressors: Regressors) -> Array:
        """Pivots under this count as zero. It is infinite at one level of each connected set."""
        floor = np.full(self.pattern.upper.shape[0], 1e-14 if self.is_laplacian else 1e-10)
        total = regressors.n if regressors.root is None else dot(regressors.root, regressors.root)
        diagonal = self.basis.diagonal()
        for b, block in enumerate(regressors.blocks):
            if not block.has_intercept or (b == 0 and self.heads):
                continue
            columns = regressors.columns(b, 0)
            rest, inverse_weight = columns - self.heads, diagonal[columns] ** 2
            if not self.is_laplacian:  # a null vector gathers the rounding of the whole sample
                floor[rest] += np.minimum(30 * EPS * total * inverse_weight, 1e-7)
            if self.heads and regressors.blocks[0].has_intercept:
                upper = self.pattern.upper
                graph = upper if self.is_laplacian else upper[rest][:, rest]
                part = connected_components(graph, directed=False)[1]
                order = np.argsort(inverse_weight, kind="stable")
                floor[rest[order[np.unique(part[order], return_index=True)[1]]]] = np.inf
        return floor

    def on_cross(self, values: Array) -> Sparse:
        """The head by rest matrix with these entries."""
        cross = self.pattern.cross
        return csr((values, cross.indices, cross.indptr), cross.shape)

    @cached_property
    def head_basis(self) -> Sparse:
        """The head's orthonormal columns."""
        return self.x[:, : self.heads]

    @property
    def identity(self) -> Array:
        """The head's blocks of X'X."""
        return np.broadcast_to(np.eye(self.m), (self.heads // self.m, self.m, self.m))

    def part(self, groups: Array) -> "tuple[Elimination, Array]":
        """The same with only some of the head's groups, and where its cross entries sit here."""
        rows = (groups[:, None] * self.m + np.arange(self.m)).ravel()
        positions = self.on_cross(np.arange(self.coupling.nnz, dtype=float))[rows]
        other = copy.copy(self)
        other.heads, other.links, other.coupling = (
            len(rows),
            self.links[groups],
            self.coupling[rows],
        )
        other.pattern = Pattern(self.m, other.coupling, self.pattern.upper)
        vars(other).pop("_layout", None)
        return other, positions.data.astype(np.int64)

    def reduce(self, entries: Array) -> tuple[Array, Array, Array]:
        """A matrix on the pattern, in the basis in which the rest is orthogonal to the head."""
        head, cross, rest = self.pattern.split(entries)
        carried = self._head_times(head, self.coupling.data)
        half = self.on_cross(2 * cross - carried)
        return head.copy(), cross - carried, rest - self.pattern.rest.outer(self.coupling, half)

    def expand(self, head: Array, cross: Array | None, inverse: Array, middle: Array) -> Array:
        """The entries of G D G, where G inverts X'X and `reduce` took D to (head, cross, dR).

        `inverse` is Z, the inverse of R, and `middle` is Z dR Z.
        """
        coupling, rest = self.coupling, self.pattern.rest
        out = -rest.masked_product(coupling, middle)
        pull = out
        if cross is not None:
            through = rest.masked_product(self.on_cross(cross), inverse)
            out, pull = out + through, out + 2 * through
        product = self._head_products(pull, coupling.data)
        if self.m > 1:
            product = (product + product.transpose(0, 2, 1)) / 2
        return np.concatenate([(head - product).ravel(), out, middle])

    @cached_property
    def _layout(self) -> tuple[Array, list[Any]]:
        """The group of each link, and the link's position in each of the group's m rows."""
        counts = np.diff(self.links.indptr)
        group = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        if self.m == 1:
            return group, [slice(None)]
        first = np.arange(len(group)) + (self.m - 1) * self.links.indptr[group]
        return group, [first + slot * counts[group] for slot in range(self.m)]

    def _head_times(self, head: Array, values: Array) -> Array:
        group, rows = self._layout
        if self.m == 1:
            return head.ravel()[group] * values
        out = np.zeros(len(values))
        for a, b in np.ndindex(self.m, self.m):
            out[rows[a]] += head[:, a, b][group] * values[rows[b]]
        return out

    def _head_products(self, first: Array, second: Array) -> Array:
        group, rows = self._layout
        out = np.empty((self.heads // self.m, self.m, self.m))
        for a, b in np.ndindex(self.m, self.m):
            out[:, a, b] = np.bincount(group, first[rows[a]] * second[rows[b]], len(out))
        return out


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
