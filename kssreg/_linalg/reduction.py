"""Carry matrices on the pattern to the reduced system, and their sandwiches back."""

from typing import Any

import numpy as np

from kssreg._base.arrays import Array, Sparse, csr
from kssreg._base.caching import Frozen, cached
from kssreg._linalg.pattern import Pairs, Pattern


class Reduction(Frozen):
    """X'X = [[I, C], [C', F'F]]. `coupling` is C, and `links` its pattern for each head level."""

    def __init__(self, pattern: Pattern, links: Sparse, coupling: Sparse) -> None:
        self.pattern, self.links, self.coupling = pattern, links, coupling
        self.m, self.n_eliminated = pattern.m, pattern.n_eliminated

    @cached
    def pairs(self) -> Pairs:
        """For matrices with the pattern of the coupling."""
        return self.pattern.remaining.pairs(self.coupling)

    def on_cross(self, values: Array) -> Sparse:
        """The head by rest matrix with these entries."""
        cross = self.pattern.cross
        return csr((values, cross.indices, cross.indptr), cross.shape)

    @property
    def identity(self) -> Array:
        """The head's blocks of X'X."""
        return np.broadcast_to(np.eye(self.m), (self.n_eliminated // self.m, self.m, self.m))

    def reduce(self, entries: Array) -> tuple[Array, Array, Array]:
        """A matrix on the pattern, in the basis in which the rest is orthogonal to the head."""
        eliminated, cross, remaining = self.pattern.split(entries)
        carried = self._head_times(eliminated, self.coupling.data)
        cross = np.subtract(cross, carried, out=carried)
        # C'(2 cross - carried), of which the difference is at hand.
        taken = self.pairs.outer(self.coupling.data, self.pattern.split(entries)[1] + cross)
        return eliminated.copy(), cross, np.subtract(remaining, taken, out=taken)

    def expand(self, eliminated: Array, cross: Array | None, inverse: Array, meat: Array) -> Array:
        """The entries of G D G, where G inverts X'X and `reduce` took D to (head, cross, dR).

        `inverse` is Z, the inverse of R, and `meat` is Z dR Z.
        """
        coupling, pairs, out = self.coupling.data, self.pairs, np.empty(self.pattern.size)
        own_head, own_cross, own_rest = np.split(out, self.pattern.cuts)
        own_rest[:] = meat
        pull = np.negative(pairs.masked_product(coupling, meat), out=own_cross)
        if cross is not None:
            pull = pairs.masked_product(cross, inverse)
            own_cross += pull
            pull += own_cross
        product = self._head_products(pull, coupling)
        if self.m > 1:
            product = (product + product.transpose(0, 2, 1)) / 2
        np.subtract(eliminated, product, out=own_head.reshape(product.shape))
        return out

    @cached
    def _layout(self) -> tuple[Array, list[Any]]:
        """The group of each link, and the link's position in each of the group's m rows."""
        counts = np.diff(self.links.indptr)
        group = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        first = np.arange(len(group)) + (self.m - 1) * self.links.indptr[group]
        return group, [first + slot * counts[group] for slot in range(self.m)]

    def _head_times(self, eliminated: Array, values: Array) -> Array:
        if self.m == 1:
            out = np.repeat(eliminated.ravel(), np.diff(self.links.indptr))
            return np.multiply(out, values, out=out)
        group, rows = self._layout
        out = np.zeros(len(values))
        for a, b in np.ndindex(self.m, self.m):
            out[rows[a]] += eliminated[:, a, b][group] * values[rows[b]]
        return out

    def _head_products(self, first: Array, second: Array) -> Array:
        if self.m == 1:
            ones = np.ones(self.coupling.shape[1])
            return (self.on_cross(first * second) @ ones).reshape(-1, 1, 1)
        group, rows = self._layout
        out = np.empty((self.n_eliminated // self.m, self.m, self.m))
        for a, b in np.ndindex(self.m, self.m):
            out[:, a, b] = np.bincount(group, first[rows[a]] * second[rows[b]], len(out))
        return out
