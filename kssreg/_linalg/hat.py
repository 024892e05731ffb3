"""The diagonal blocks of the hat matrix, and the leave-out residuals that they give."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from .._arrays import Array, Sparse
from .._values import Frozen, cached
from .forms import Form, inverse
from .system import System
from .units import Clusters, SingleRows


class Replicates(Protocol):
    def __call__(self, entries: Array, left: Sparse, right: Sparse) -> Array:
        """tr(A V) as each batch of draws alone would have it, up to a constant.

        A is given as its entries on the pattern, and a remainder left' right.
        """


@dataclass(frozen=True)
class Sandwiches:
    """The inverse of X'X and the leave-out covariance, with entries that can be read."""

    inverse: Form
    covariance: Form
    replicates: Replicates | None = None  # if the entries were drawn


class Hat(Frozen):
    """Everything about leaving out that depends on the design alone, computed exactly.

    With `demeaned`, the clusters are the head's own groups. Their effects cannot be estimated
    without them, so the hat matrix is that of the data less the head's fit.
    """

    @property
    def draws(self) -> int | None:
        return None

    def __init__(self, system: System, clusters: Array | None, demeaned: bool = False) -> None:
        self.system, self.demeaned = system, demeaned
        self.units = SingleRows(system) if clusters is None else Clusters(system, clusters)
        self.inverse = inverse(system)

    @property
    def clustered(self) -> bool:
        return self.units.codes is not None

    @cached
    def leverage(self) -> Array:
        """P_ii."""
        return self.inverse.diagonal(self.system.x)

    @property
    def blocks(self) -> Array:
        """P_cc."""
        return self._cluster_blocks if self.clustered else self.blocks_in(self.units)

    @cached
    def _cluster_blocks(self) -> Array:
        return self.blocks_in(self.units)

    def blocks_in(self, units: SingleRows) -> Array:
        """P_cc in the basis of `units`, which may be those of a larger model on the same rows."""
        if units.codes is None:
            return self.leverage
        blocks = units.blocks(self.inverse)
        return blocks - units.blocks(self._head_alone(False)) if self.demeaned else blocks

    def _head_alone(self, with_border: bool) -> Form:
        zero = np.zeros_like(self.inverse.middle)
        partner = self.inverse.partner if with_border else self.inverse.partner[:, :0]
        return replace(self.inverse, partner=partner, drawn=(zero, zero))

    @cached
    def inflation(self) -> Array:
        """(I - P_cc)^-1, which takes residuals to leave-out residuals."""
        return self.units.inverse_of_complement(self.blocks)

    def stuck(self) -> Array:
        """The units without which some fitted value of theirs cannot be estimated."""
        size = np.abs(self.units.traces(self.inflation))
        return np.flatnonzero(~(size < 1e9))

    def within(self, y: Array) -> Array:
        """y less the head's fit if `demeaned`, else y."""
        if not self.demeaned:
            return y
        head = self.system.elimination.head_basis
        return y - head @ (head.T @ y)

    def sandwiches(self, y: Array, leave_out_residual: Array) -> Sandwiches:
        return Sandwiches(self.inverse, self.units.covariance(y, leave_out_residual))
