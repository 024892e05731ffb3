"""Sparse Cholesky with solves, selected inversion and its exact derivative."""

from collections.abc import Callable

import numpy as np

from kssreg._base.arrays import Array, csr
from kssreg._base.caching import Frozen, cached
from kssreg._base.running import bar
from kssreg._linalg.cholesky import supernodal
from kssreg._linalg.cholesky.fringe import cost_through_fringe, through_fringe
from kssreg._linalg.cholesky.symbolic import Symbolic

_STEP = 4e10  # flops between returns to Python, where Ctrl-C is heard
_SMALL = 5e9  # flops, under which looking for a cheaper derivative takes longer than it saves


class Cholesky(Frozen):
    """A generalised inverse Z of a positive semi-definite matrix.

    A column whose pivot is under its `floor` depends on earlier ones. It is `skipped`: its
    row and column of Z are zero. Entries go in and out on the pattern `symbolic.upper`.
    """

    def __init__(self, symbolic: Symbolic, entries: Array, floor: Array) -> None:
        self.symbolic, self._entries, self._floor = symbolic, entries, floor
        self._shape, self._position = symbolic.layout
        self._factor = self._load(entries)
        skipped = np.zeros(len(floor), bool)
        arguments = (self._factor, floor[symbolic.order], skipped)
        self._sweep("Factoring", supernodal.factor, arguments)
        self.skipped = np.empty_like(skipped)
        self.skipped[symbolic.order] = skipped

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).copy().items() if key != "_inverse"}

    def solve(self, right: Array, tolerance: float = 0.0) -> Array:
        """Z times the columns of `right`. A direct solve meets any `tolerance`."""
        order = self.symbolic.order
        x = np.ascontiguousarray(right[order], dtype=float)
        if x.size:
            work = np.empty(self.symbolic.height.max() * x.shape[1])
            supernodal.solve(self._shape, self._factor, x.ravel(), x.shape[1], work)
        out = np.empty_like(x)
        out[order] = x
        return out

    def inverse(self) -> Array:
        """Z on the pattern."""
        return self._inverse[self._position]

    def sandwich(self, entries: Array) -> Array:
        """Z D Z on the pattern, for D on the pattern: minus the derivative of Z along D."""
        if self._fringe is None:
            return self._differentiate(entries)
        factor, columns, inside = self._fringe
        upper, (core, offsets) = self.symbolic.upper, self.symbolic.core
        order = columns[factor.symbolic.order]
        panels = (self._inverse, offsets, self.symbolic.panel)
        out = through_fringe(upper, self._entries, entries, order, core, panels)
        out[inside] += factor.sandwich(entries[inside])
        return out

    @cached
    def _fringe(self) -> "tuple[Cholesky, Array, Array] | None":
        """The factor of all but the dense block, with its columns and its entries' positions,
        if that makes for a cheaper derivative."""
        symbolic, upper = self.symbolic, self.symbolic.upper
        if symbolic.cost <= _SMALL or not upper.nnz:
            return None
        is_fringe = ~self.skipped
        is_fringe[symbolic.core[0]] = False
        columns, cost = np.flatnonzero(is_fringe), 2 / 3 * symbolic.cost
        if not len(columns) or cost_through_fringe(symbolic, 0) > cost:
            return None
        numbered = csr((np.arange(1.0, upper.nnz + 1), upper.indices, upper.indptr), upper.shape)
        part = numbered[columns][:, columns]
        own, inside = Symbolic(part), part.data.astype(int) - 1
        if cost_through_fringe(symbolic, own.nonzeros) + own.cost > cost:
            return None
        factor = Cholesky(own, self._entries[inside], self._floor[columns])
        return None if factor.skipped.any() else (factor, columns, inside)

    def _differentiate(self, entries: Array) -> Array:
        inverse, d = self._inverse, self._load(entries)
        self._sweep("Differentiating 1/2", supernodal.factor_derivative, (self._factor, d))
        arguments = (self._factor, inverse, d)
        self._sweep("Differentiating 2/2", supernodal.invert_derivative, arguments, True)
        return -d[self._position]

    @cached
    def square(self) -> Array:
        """Z Z on the pattern."""
        entries = np.zeros(self.symbolic.upper.nnz)
        entries[self.symbolic.upper.indptr[:-1]] = 1
        return self.sandwich(entries)

    @cached
    def _inverse(self) -> Array:
        z = np.zeros_like(self._factor)
        self._sweep("Inverting", supernodal.invert, (self._factor, z), True)
        return z

    def _load(self, entries: Array) -> Array:
        panels = np.zeros(self.symbolic.offset[-1])
        panels[self._position] = entries
        return panels

    def _sweep(
        self, label: str, step: Callable[..., None], data: tuple[Array, ...], back: bool = False
    ) -> None:
        symbolic = self.symbolic
        if not len(symbolic.width):
            return
        tallest, widest = symbolic.height.max(), symbolic.width.max()
        sizes = (widest**2, 2 * tallest * widest, 2 * tallest * widest, tallest * widest)
        scratch = (*(np.empty(size) for size in sizes), np.empty(tallest, np.int64))
        done = np.append(0, symbolic.work)
        cuts = np.unique([*np.searchsorted(done, np.arange(0, done[-1], _STEP)), len(done) - 1])
        spans = list(zip(cuts[:-1], cuts[1:], strict=True))
        with bar(done[-1], label) as advance:
            for lo, hi in spans[::-1] if back else spans:
                step(lo, hi, self._shape, *data, scratch)
                advance(done[hi] - done[lo])
