"""The k x k matrices G and G D G, held without ever being formed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kssreg._base.arrays import Array, Sparse, column_blocks, csr, row_dots
from kssreg._base.caching import Frozen, remembered
from kssreg._linalg.cholesky.factor import Cholesky
from kssreg._linalg.conjugate_gradients import EXACT
from kssreg._linalg.elimination import block_diagonal
from kssreg._linalg.products import dense_times
from kssreg._linalg.regressors import RowMatrix
from kssreg._linalg.system import System

Image = tuple[list[Any], list[Any]]
_COSTLY = 1e10  # flops, beyond which a derivative of the factor is worth sharing


class SolvedContrasts(Frozen):
    """Linear functions of the internal coefficients, one per row, solved against R once."""

    def __init__(self, system: System, functions: Sparse | Array, tolerance: float = EXACT) -> None:
        elimination = system.elimination
        self.functions = functions
        self.eliminated = self.functions[:, : elimination.n_eliminated]
        right = self.functions[:, elimination.n_eliminated : system.split]
        self.solved = system.solver.solve(
            _dense(right - self.eliminated @ elimination.coupling).T, tolerance
        )

    def times(self, columns: Array) -> Array:
        if isinstance(self.functions, np.ndarray):
            return dense_times(self.functions.T, columns, True)
        return self.functions @ columns


@dataclass(frozen=True)
class ImplicitMatrix:
    """A symmetric matrix M = G0 D G0 + K Y' + Y K', where K is the system's border.

    `eliminated`, `cross` and `meat` are D after `Elimination.reduce`, and `partner` is Y. There are
    two ways in. `entries` holds the first term on the pattern, and serves every row at once.
    A `SolvedContrasts` costs a solve, is exact also under random projections, and reaches anywhere.
    """

    system: System
    eliminated: Array
    cross: Array | None
    meat: Array
    partner: Array  # for G itself, whose `cross` is None, this is K, and Y is half of it
    jla_entries: tuple[Array, Array] | None = (
        None  # estimates of Z and Z dR Z, in place of the factor's
    )

    @property
    def share(self) -> float:
        """Y over `partner`."""
        return 0.5 if self.cross is None else 1.0

    @property
    def entries(self) -> Array:
        """Drawn ones are not kept: they are large, and one pass makes them again."""
        return (
            remembered(self, "exact", self._expand) if self.jla_entries is None else self._expand()
        )

    def _expand(self) -> Array:
        return self.system.elimination.expand(self.eliminated, self.cross, *self._selected())

    def _selected(self) -> tuple[Array, Array]:
        solver = self.system.solver
        if self.jla_entries is not None:
            return self.jla_entries
        assert isinstance(solver, Cholesky), "selected entries need the factor"
        inverse = solver.inverse()
        if self.cross is None:
            return inverse, inverse
        if self.shares_derivative:
            schur, trace = self.system.elimination.schur, self.system.pattern.remaining.trace
            a, b = self._mix([trace(own, self.meat) for own in (schur, self._identity)])
            left = self.meat - a * schur - b * self._identity
            if np.abs(left).max() <= 1e-11 * np.abs(self.meat).max():
                return inverse, a * inverse + b * solver.square
        return inverse, solver.sandwich(self.meat)

    @property
    def shares_derivative(self) -> bool:
        """Over all rows, the moments of two effects reduce to mixes of R and the identity. As
        Z R Z is Z, the one derivative Z Z serves them all."""
        solver = self.system.solver
        is_costly = isinstance(solver, Cholesky) and solver.symbolic.cost > _COSTLY
        return is_costly and self.system.elimination.is_laplacian and self.jla_entries is None

    @property
    def _identity(self) -> Array:
        out = np.zeros(len(self.meat))
        out[self.system.pattern.upper.indptr[:-1]] = 1
        return out

    def _mix(self, products: list[float]) -> Array:
        """The multiples of R and the identity whose sum has these inner products with the two."""
        basis, trace = (
            (self.system.elimination.schur, self._identity),
            self.system.pattern.remaining.trace,
        )
        return np.linalg.solve([[trace(a, b) for a in basis] for b in basis], products)

    @property
    def entries_for_totals(self) -> Array:
        """In place of `entries`, for moments over all rows, under the model's own weights."""
        solver, elimination = self.system.solver, self.system.elimination
        if self.cross is None or not self.shares_derivative:
            return self.entries
        assert isinstance(solver, Cholesky)
        inverse, trace = solver.inverse(), self.system.pattern.remaining.trace
        a, b = self._mix([trace(inverse, self.meat), trace(solver.square, self.meat)])
        stand_in = a * elimination.schur + b * self._identity
        return elimination.expand(self.eliminated, self.cross, inverse, stand_in)

    def diagonal(self, rows: RowMatrix) -> Array:
        """x_i' M x_i for each row."""
        out = self.system.pattern.row_forms(self.entries, rows.sparse, rows.sparse)
        for own, part in rows.chunks(self.partner.shape[1]) if self.partner.size else ():
            border = part.times(self.system.border)
            out[own] += row_dots(
                border, border if self.cross is None else 2 * part.times(self.partner)
            )
        return out

    @property
    def _matrices(self) -> tuple[Sparse, Sparse | None, Sparse]:
        cross = None if self.cross is None else self.system.elimination.on_cross(self.cross)
        return block_diagonal(self.eliminated), cross, self.system.pattern.symmetric(self.meat)

    def images(self, probes: list[SolvedContrasts]) -> list[Image]:
        """Factors `left` and `right` of each probe: a' M b is the sum of left(a) right(b)'."""
        matrices = self._matrices
        return [self._image(probe, *matrices) for probe in probes]

    def _image(
        self, probe: SolvedContrasts, eliminated: Sparse, cross: Sparse | None, meat: Sparse
    ) -> Image:
        solved = probe.solved.T
        left, right = (
            [probe.eliminated @ eliminated, solved],
            [probe.eliminated, (meat @ probe.solved).T],
        )
        if cross is not None:
            through = _dense(probe.eliminated @ cross)
            left, right = [*left, through], [right[0], right[1] + through, solved]
        if self.partner.size:
            border, partner = (
                probe.times(self.system.border),
                probe.times(self.partner) * self.share,
            )
            left, right = [*left, border, partner], [*right, partner, border]
        return left, right

    @staticmethod
    def between(a: Image, b: Image) -> Array:
        """a_j' M b_j for each j."""
        return np.sum([_paired(x, y) for x, y in zip(a[0], b[1], strict=True)], axis=0)

    def paired(self, a: Sparse, b: Sparse | None = None) -> Array:
        """a_j' M b_j for any number of rows, a block of solves at a time."""
        out = np.empty(a.shape[0])
        for block in column_blocks(len(out), self.system.pattern.upper.shape[0]):
            found = self.images(
                [SolvedContrasts(self.system, m[block]) for m in (a, b) if m is not None]
            )
            out[block] = self.between(found[0], found[-1])
        return out

    def full(self, functions: Sparse) -> Array:
        """The dense matrix of f_j' M f_l."""
        left, right = self.images([SolvedContrasts(self.system, functions)])[0]
        out = np.sum([_dense(x @ y.T) for x, y in zip(left, right, strict=True)], axis=0)
        return (out + out.T) / 2

    def variances(self, functions: Sparse) -> Array:
        """f' M f for each of very many rows, with a solve only for each widely shared column.

        A dummy's coefficient is a level less the base level: one entry of its own, and one that
        all rows share. Rows whose own entries are not all on the pattern take a solve each.
        """
        system, count = self.system, functions.shape[0]
        uses = np.bincount(functions.indices, minlength=system.width)
        shared = uses > 16
        shared[system.split :] = uses[system.split :] > 0
        hubs = np.flatnonzero(shared)
        if count <= 64 or len(hubs) > min(count // 2, 512):
            return self.paired(functions)
        own = functions.copy()
        own.data[shared[own.indices]] = 0
        own.eliminate_zeros()
        own.sort_indices()
        counts, filled = np.diff(own.indptr), np.flatnonzero(np.diff(own.indptr))
        ends = own.indices[own.indptr[filled]], own.indices[own.indptr[filled + 1] - 1]
        hard = np.zeros(count, bool)
        within_head = (ends[1] < system.pattern.n_eliminated) | (counts[filled] <= 2)
        hard[filled] = ~within_head | (system.pattern.locate(*ends) < 0)
        out = np.empty(count)
        out[hard] = self.paired(functions[hard])
        own, weights = own[~hard], functions[~hard][:, hubs]
        easy = self.diagonal(RowMatrix(csr(own[:, : system.split]), None, system.width))
        both = own + functions[~hard]
        for block in column_blocks(len(hubs), max(system.width, count)):
            units = np.zeros((system.width, block.stop - block.start))
            units[hubs[block], np.arange(units.shape[1])] = 1
            easy += row_dots(both @ self.times(units), weights[:, block].toarray())
        out[~hard] = easy
        return out

    def times(self, columns: Array) -> Array:
        """M times dense columns."""
        system, (eliminated, cross, meat) = self.system, self._matrices
        n_eliminated, probe = system.pattern.n_eliminated, SolvedContrasts(system, columns.T)
        top, bottom = eliminated @ columns[:n_eliminated], meat @ probe.solved
        if cross is not None:
            top, bottom = top + cross @ probe.solved, bottom + cross.T @ columns[:n_eliminated]
        out = system.border @ (self.partner.T @ columns)
        out += self.partner @ (system.border.T @ columns)
        out *= self.share
        bottom = system.solver.solve(bottom)
        out[:n_eliminated] += top - system.elimination.coupling @ bottom
        out[n_eliminated : system.split] += bottom
        return out


def _dense(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _paired(x: Any, y: Any) -> Array:
    if isinstance(x, np.ndarray) and isinstance(y, np.ndarray):
        return row_dots(x, y)
    return np.asarray(csr(x).multiply(y).sum(axis=1)).ravel()


def inverse(system: System) -> ImplicitMatrix:
    """G itself."""
    elimination = system.elimination
    eliminated, meat = elimination.identity, elimination.schur
    return ImplicitMatrix(system, eliminated, None, meat, system.border)


def sandwich(system: System, entries: Array, times_border: Array) -> ImplicitMatrix:
    """G D G, from the entries of D's sparse by sparse part and the product D K, which is lost."""
    partner = times_border
    if partner.size:
        inner = dense_times(system.border, partner, True) / 2
        partner[: system.split] = system.solve_sparse(partner[: system.split])
        partner[system.split :] = 0
        partner += dense_times(system.border, inner)
    return ImplicitMatrix(system, *system.elimination.reduce(entries), partner)


def weighted_sandwich(system: System, a: RowMatrix, b: RowMatrix, scale: Array) -> ImplicitMatrix:
    """G D G, where D is the symmetric part of a' diag(scale) b."""
    entries = system.pattern.outer(a.sparse, b.sparse, scale)
    return sandwich(system, entries, times_border(system, a, b, scale))


def times_border(system: System, a: RowMatrix, b: RowMatrix, scale: Array) -> Array:
    """D K, for that D."""
    out = np.zeros(system.border.shape)
    add_times_border(system, a, b, scale, out)
    return out


def add_times_border(system: System, a: RowMatrix, b: RowMatrix, scale: Array, out: Array) -> None:
    for rows, first in a.chunks(out.shape[1]) if out.size else ():
        second = first if a is b else b.span(rows.start, rows.stop)
        for left, right in [(first, second)] if a is b else [(first, second), (second, first)]:
            values = right.times(system.border)
            values *= scale[rows, None] / (1 if a is b else 2)
            left.add_transposed_times(values, out)
