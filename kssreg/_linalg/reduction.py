"""Carry matrices on the pattern to the reduced system, and their sandwiches back."""

from typing import Any

import numpy as np

from .._arrays import Array, Sparse, csr
from .._values import Frozen, cached
from .pattern import Pairs, Pattern


class Reduction(Frozen):
    """X'X = [[I, C], [C', F'F]]. `coupling` is C, and `links` its pattern for each head level."""

    def __init__(self, pattern: Pattern, links: Sparse, coupling: Sparse) -> None:
        self.pattern, self.links, self.coupling = pattern, links, coupling
        self.m, self.heads = pattern.m, pattern.heads

    @cached
    def pairs(self) -> Pairs:
        """For matrices with the pattern of the coupling."""
        return self.pattern.rest.pairs(self.coupling)

    def on_cross(self, values: Array) -> Sparse:
        """The head by rest matrix with these entries."""
        cross = self.pattern.cross
        return csr((values, cross.indices, cross.indptr), cross.shape)

    @property
    def identity(self) -> Array:
        """The head's blocks of X'X."""
        return np.broadcast_to(np.eye(self.m), (self.heads // self.m, self.m, self.m))

    def part(self, groups: Array) -> "tuple[Reduction, Array]":
        """The same with only some of the head's groups, and where its cross entries sit here."""
        rows = (groups[:, None] * self.m + np.arange(self.m)).ravel()
        positions = self.on_cross(np.arange(self.coupling.nnz, dtype=float))[rows]
        coupling = self.coupling[rows]
        pattern = Pattern(self.m, coupling, self.pattern.upper)
        return Reduction(pattern, self.links[groups], coupling), positions.data.astype(np.int64)

    def reduce(self, entries: Array) -> tuple[Array, Array, Array]:
        """A matrix on the pattern, in the basis in which the rest is orthogonal to the head."""
        head, cross, rest = self.pattern.split(entries)
        carried = self._head_times(head, self.coupling.data)
        return (
            head.copy(),
            cross - carried,
            rest - self.pairs.outer(self.coupling.data, 2 * cross - carried),
        )

    def expand(self, head: Array, cross: Array | None, inverse: Array, middle: Array) -> Array:
        """The entries of G D G, where G inverts X'X and `reduce` took D to (head, cross, dR).

        `inverse` is Z, the inverse of R, and `middle` is Z dR Z.
        """
        coupling, pairs = self.coupling, self.pairs
        out = -pairs.masked_product(coupling.data, middle)
        pull = out
        if cross is not None:
            through = pairs.masked_product(cross, inverse)
            out, pull = out + through, out + 2 * through
        product = self._head_products(pull, coupling.data)
        if self.m > 1:
            product = (product + product.transpose(0, 2, 1)) / 2
        return np.concatenate([(head - product).ravel(), out, middle])

    @cached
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
