"""The Cholesky factor of a sparse matrix R: solves, selected inversion and its exact derivative.

R is symmetric and positive semi-definite, with r columns; in a fit, it is what is left of X'X once
the largest effect is eliminated. Z is its generalised inverse. Z is dense, but leverages need it
only on the *pattern*, where R can be nonzero, and sandwich covariances need Z D Z only there, for a
symmetric D on the pattern. *Entries* are a matrix's values on the pattern's upper triangle, in a
flat array.

The factor is stored in *panels*, which are dense blocks of adjacent columns. Its *dense block* is
the largest run of columns that is stored as a full triangle, and the other columns are the
*fringe*. This module holds the arrays and drives the compiled loops, or *kernels*, of
`supernodal.py`.

The *selected inverse* is Z wherever the factor can be nonzero. A `Symbolic` is the factor's plan:
`order` is the order of elimination; `first`, `width`, `height` and `offset` are each panel's first
column, shape and start in the flat array; `cost` is in flops; and `layout` is the panels'
structure, with the position in them of each entry of the pattern. `upper` is the pattern's upper
triangle, as CSR. `dense_block` is a number of columns, and `dense_block_layout` lists them, with
the starts of their panels. `nonzeros` counts the factor's entries under the diagonal.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk

from kssreg._base.arrays import Array, csr
from kssreg._base.caching import Frozen, cached
from kssreg._base.running import bar
from kssreg._linalg.cholesky import supernodal
from kssreg._linalg.cholesky.fringe import cost_through_fringe, through_fringe
from kssreg._linalg.cholesky.symbolic import Symbolic

_FLOPS_PER_CALL = 4e10  # a kernel returns to Python this often, as only there is Ctrl-C heard
_SMALL = 5e9  # flops, under which looking for a cheaper derivative takes longer than it saves
_DERIVATIVE_SHARE = 2 / 3  # of `Symbolic.cost`: factor, inverse and derivative cost 1 : 2 : 6


class _Fringe(NamedTuple):
    """R on the fringe alone."""

    factor: "Cholesky"  # the factor of that part of R
    columns: Array  # the fringe's columns in R, sorted
    positions: Array  # where the entries of that part lie among the entries of R


class Cholesky(Frozen):
    """The factor of the matrix R that has these `entries` on the pattern `symbolic.upper`.

    A column whose pivot does not exceed its `floor`, (r,), is collinear with earlier ones.

    Attributes
    ----------
    symbolic
        The order of the columns and the shape of the panels.
    skipped
        (r,). Marks the collinear columns. Their rows and columns of Z are zero.
    """

    def __init__(self, symbolic: Symbolic, entries: Array, floor: Array) -> None:
        self.symbolic = symbolic
        self._entries = entries
        self._floor = floor
        self._structure, self._positions = symbolic.layout
        self._factor = self._to_panels(entries)
        skipped_in_order = np.zeros(len(floor), bool)
        arrays = (self._factor, floor[symbolic.order], skipped_in_order)
        self._sweep("Factoring", supernodal.factor, arrays)
        self.skipped = np.empty_like(skipped_in_order)
        self.skipped[symbolic.order] = skipped_in_order

    def __getstate__(self) -> dict[str, object]:
        """The state without the selected inverse, which is as large as the factor."""
        return {key: value for key, value in vars(self).copy().items() if key != "_inverse"}

    def solve(self, right: Array, tolerance: float = 0.0) -> Array:
        """Z times the right-hand sides `right`, (r, any). A direct solve meets any `tolerance`."""
        order = self.symbolic.order
        x = np.ascontiguousarray(right[order], dtype=float)
        if x.size:
            scratch = np.empty(self.symbolic.height.max() * x.shape[1])
            supernodal.solve(self._structure, self._factor, x.ravel(), x.shape[1], scratch)
        solution = np.empty_like(x)
        solution[order] = x
        return solution

    def inverse(self) -> Array:
        """The entries of Z."""
        return self._inverse[self._positions]

    def sandwich(self, entries: Array) -> Array:
        """The entries of Z D Z, from those of D: minus the derivative of Z as R moves along D."""
        fringe = self._fringe
        if fringe is None:
            return self._differentiate(entries)
        dense_columns, dense_offsets = self.symbolic.dense_block_layout
        sandwich = through_fringe(
            upper=self.symbolic.upper,
            entries=self._entries,
            meat=entries,
            fringe=fringe.columns[fringe.factor.symbolic.order],
            dense=dense_columns,
            panels=(self._inverse, dense_offsets, self.symbolic.panel_width),
        )
        # `through_fringe` omits one term: the same sandwich, for the fringe alone.
        sandwich[fringe.positions] += fringe.factor.sandwich(entries[fringe.positions])
        return sandwich

    @cached
    def _fringe(self) -> _Fringe | None:
        """The factored fringe, or None unless the way through it is the cheaper one to Z D Z."""
        symbolic = self.symbolic
        upper = symbolic.upper
        if symbolic.cost <= _SMALL or not upper.nnz:
            return None
        dense_columns, _ = symbolic.dense_block_layout
        is_fringe = ~self.skipped
        is_fringe[dense_columns] = False
        columns = np.flatnonzero(is_fringe)
        direct_cost = _DERIVATIVE_SHARE * symbolic.cost
        if not len(columns) or cost_through_fringe(symbolic, 0) > direct_cost:
            return None
        # Positions count from 1 here, as a sparse matrix would drop a zero.
        numbered = csr((np.arange(1.0, upper.nnz + 1), upper.indices, upper.indptr), upper.shape)
        fringe_upper = numbered[columns][:, columns]
        fringe_symbolic = Symbolic(fringe_upper)
        positions = fringe_upper.data.astype(int) - 1
        cost = cost_through_fringe(symbolic, fringe_symbolic.nonzeros) + fringe_symbolic.cost
        if cost > direct_cost:
            return None
        factor = Cholesky(fringe_symbolic, self._entries[positions], self._floor[columns])
        return None if factor.skipped.any() else _Fringe(factor, columns, positions)

    def _differentiate(self, entries: Array) -> Array:
        """The entries of Z D Z, by differentiating the factor and then the selected inverse."""
        inverse = self._inverse
        derivative = self._to_panels(entries)
        self._sweep("Differentiating 1/2", supernodal.factor_derivative, (self._factor, derivative))
        arrays = (self._factor, inverse, derivative)
        self._sweep("Differentiating 2/2", supernodal.invert_derivative, arrays, backward=True)
        return -derivative[self._positions]

    @cached
    def square(self) -> Array:
        """The entries of Z Z."""
        if self.symbolic.dense_block == len(self.skipped):
            return self._dense_square()
        identity = np.zeros(self.symbolic.upper.nnz)
        identity[self.symbolic.upper.indptr[:-1]] = 1  # the diagonal comes first in each row
        return self.sandwich(identity)

    def _dense_square(self) -> Array:
        """`square` if the dense block is all of R: one product, at half a derivative's cost."""
        symbolic = self.symbolic
        size, upper = len(symbolic.order), symbolic.upper
        z = np.empty((size, size))
        for panel, (lo, hi) in enumerate(pairwise(symbolic.first)):
            columns = self._inverse[symbolic.offset[panel] : symbolic.offset[panel + 1]]
            z[lo:, lo:hi] = columns.reshape(-1, hi - lo)
            z[lo:hi, hi:] = z[hi:, lo:hi].T
        square = dsyrk(1.0, z.T, lower=True)  # only that triangle
        del z
        place = np.argsort(symbolic.order).astype(np.int32)
        i, j = np.repeat(place, np.diff(upper.indptr)), place[upper.indices]
        return square[np.maximum(i, j), np.minimum(i, j)]

    @cached
    def _inverse(self) -> Array:
        """The selected inverse: Z wherever the factor can be nonzero, in panels."""
        z = np.zeros_like(self._factor)
        self._sweep("Inverting", supernodal.invert, (self._factor, z), backward=True)
        return z

    def _to_panels(self, entries: Array) -> Array:
        """The matrix with these entries, laid out in panels like the factor."""
        panels = np.zeros(self.symbolic.offset[-1])
        panels[self._positions] = entries
        return panels

    def _sweep(
        self,
        label: str,
        kernel: Callable[..., None],
        arrays: tuple[Array, ...],
        backward: bool = False,
    ) -> None:
        """Run a kernel on its `arrays` over all panels, some at a time, under a progress bar."""
        symbolic = self.symbolic
        n_panels = len(symbolic.width)
        if not n_panels:
            return
        scratch = supernodal.make_scratch(symbolic.height.max(), symbolic.width.max())
        cost_before = np.append(0, symbolic.cumulative_cost)
        milestones = np.arange(0, cost_before[-1], _FLOPS_PER_CALL)
        cuts = np.unique([*np.searchsorted(cost_before, milestones), n_panels])
        spans = list(zip(cuts[:-1], cuts[1:], strict=True))
        if backward:
            spans.reverse()
        with bar(cost_before[-1], label) as advance:
            for lo, hi in spans:
                kernel(lo, hi, self._structure, *arrays, scratch)
                advance(cost_before[hi] - cost_before[lo])
