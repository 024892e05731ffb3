"""Least squares on a design: a generalised inverse G of X'X, and what it identifies."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._arrays import Array, Sparse, csr
from .._checks import has_room, require_memory
from .._values import Frozen, cached
from .cholesky import Cholesky
from .conjugate import ConjugateGradients
from .elimination import Elimination, stack_diagonal
from .orthogonal import orthonormalizer
from .products import dense_times, times
from .regressors import Product, Regressors, Rows, Side

Solver = Cholesky | ConjugateGradients

EXACT_COST = 2e12  # "auto" stays exact up to here: under a minute on two cores
_FACTOR_COST = 2e5  # per entry of R; beyond it projections are quicker by conjugate gradients
ABSORBED = 1e-6  # a unit column with less than this outside the effects' span lies in it


def choose_solver(elimination: Elimination, method: str, made: Solver | None = None) -> Solver:
    """Decide from the symbolic factorisation, before anything large is allocated.

    A solver that was `made` before is reused if it is of the chosen kind.
    """
    symbolic = elimination.symbolic
    memory = 0.0 if isinstance(made, Cholesky) else symbolic.memory
    if method == "exact":
        require_memory(
            memory,
            f"The exact method, with a dense block of {symbolic.dense_block:,} effects,",
            "Use method='jla' or 'auto', or a machine with more memory.",
        )
    else:
        limit = EXACT_COST if method == "auto" else max(2e9, _FACTOR_COST * symbolic.upper.nnz)
        if symbolic.cost > limit or not has_room(memory):
            is_made = isinstance(made, ConjugateGradients)
            return made if made and is_made else ConjugateGradients.of(elimination)
    if isinstance(made, Cholesky):
        return made
    return Cholesky(symbolic, elimination.reduced, elimination.floor)


class System(Frozen):
    """The sparse columns, solved, with the dense ones bordered on: G = G0 + K K'.

    Everything here is in the internal basis and on weighted rows. `border` is K, and
    `border_rows` is X K, an orthonormal basis of what the dense columns add.
    """

    def __init__(
        self,
        regressors: Regressors,
        elimination: Elimination,
        solver: Solver,
        noise: Array | float = 0.0,
    ) -> None:
        self.regressors, self.elimination, self.solver = regressors, elimination, solver
        self.pattern = elimination.pattern
        self.n, self.width = regressors.n, regressors.width
        self.split = elimination.x.shape[1]
        dense = regressors.weigh(regressors.dense)
        self.x = Rows(elimination.x, dense if dense.size else None, self.width)

        fit, left = np.zeros((self.split, dense.shape[1])), dense
        kept, transform = np.ones(dense.shape[1], bool), np.eye(dense.shape[1])
        for _ in range(2 if dense.size else 0):
            step = self.solve_sparse(times(elimination.x, left, transposed=True))
            fit += step
            fitted = times(elimination.x, step)
            left = np.subtract(left, fitted, out=fitted)
            kept, transform = orthonormalizer(left, np.full(len(kept), ABSORBED) + noise)
            if kept.all() and np.abs(transform).max() < 100:
                break  # otherwise much has cancelled, and a second pass restores the digits
        self.kept, self.border_rows = kept, dense_times(left, transform)
        self.border = np.vstack([dense_times(fit, -transform), transform])
        self.live = np.concatenate([elimination.basis.diagonal() != 0, self.kept])
        self.live[elimination.heads : self.split] &= ~solver.skipped
        self.rank = int(self.live.sum())

    @classmethod
    def build(
        cls,
        regressors: Regressors,
        method: str,
        clusters: Array | None = None,
        like: "System | None" = None,
        noise: Array | float = 0.0,
    ) -> "System":
        """Factor a design, or reuse the factor of `like` if the sparse columns are its own.

        `noise` is the rounding error that each dense column, of unit length, already has.
        """
        if clusters is not None and regressors.blocks:
            head = regressors.blocks[0].codes
            owner = np.zeros(clusters.max() + 1, head.dtype)
            owner[clusters] = head
            regressors = replace(regressors, eliminate=np.array_equal(owner[clusters], head))
        if like is not None and _same_sparse_columns(like.regressors, regressors):
            return cls(regressors, like.elimination, like.solver, noise)
        elimination = Elimination(regressors, clusters)
        return cls(regressors, elimination, choose_solver(elimination, method), noise)

    def solved_by(self, method: str) -> "System":
        """The same design, with the kind of solver that `method` calls for."""
        solver = choose_solver(self.elimination, method, self.solver)
        return self if solver is self.solver else System(self.regressors, self.elimination, solver)

    @property
    def factored(self) -> bool:
        return isinstance(self.solver, Cholesky)

    def solve_sparse(self, right: Array) -> Array:
        """G0 times the columns of `right`."""
        heads, coupling = self.elimination.heads, self.elimination.coupling
        out = np.empty(right.shape)
        out[heads:] = self.solver.solve(right[heads:] - times(coupling, right[:heads], True))
        np.subtract(right[:heads], times(coupling, out[heads:]), out=out[:heads])
        return out

    def solve(self, right: Array) -> Array:
        """G times a vector or the columns of a matrix."""
        if right.ndim == 1:
            return self.solve(right[:, None])[:, 0]
        if self.split == self.width:
            return self.solve_sparse(right)
        out = dense_times(self.border, dense_times(self.border, right, True))
        out[: self.split] += self.solve_sparse(right[: self.split])
        return out

    def coefficients(self, y: Array) -> Array:
        """G X'y."""
        return self.solve(self.x.transposed_times(y))

    def project(self, y: Array) -> Array:
        """P y."""
        return self.x.times(self.coefficients(y))

    @cached
    def gram(self) -> Product:
        """X'X."""
        return Product(self.x, self.x, np.ones(self.n))

    @cached
    def spans_constant(self) -> bool:
        if any(block.has_intercept for block in self.regressors.blocks):
            return True
        ones = self.regressors.weigh(np.ones(self.n))
        return bool(np.abs(ones - self.project(ones)).max() < 1e-7 * ones.max())

    @cached
    def basis(self) -> Sparse:
        """Takes internal coefficients to those of the regressors."""
        if self.split == self.width:
            return self.elimination.basis
        identity = csr(sparse.identity(self.width - self.split))
        return stack_diagonal([self.elimination.basis, identity])

    def side(self, side: Side) -> Rows:
        """Takes internal coefficients to a side's values, on unweighted rows."""
        rows, basis = self.regressors.rows(side), self.elimination.basis
        if basis.nnz != basis.shape[0]:
            return replace(rows, sparse=csr(rows.sparse @ basis))
        rows.sparse.data *= basis.data[rows.sparse.indices]
        return rows

    def values(self, side: Side, coefficients: Array) -> Array:
        """A side's value in each row, without its matrix."""
        return self.regressors.values(side, self.basis @ coefficients)

    @cached
    def scale(self) -> Array:
        """A natural size for each of the regressors' coefficients: one that moves y by one."""
        regressors, scale = self.regressors, np.ones(self.width)
        for b, block in enumerate(regressors.blocks):
            for s, slot in enumerate(block.slots):
                if slot is not None and slot.any():
                    scale[regressors.columns(b, s)] = np.sqrt(self.n / (slot @ slot))
        if regressors.extra is not None:
            largest = abs(regressors.extra).max(axis=0).toarray().ravel()
            scale[regressors.offsets[-3] : self.split] = 1 / np.where(largest > 0, largest, 1)
        if self.x.dense is not None:
            largest = np.maximum(regressors.dense.max(axis=0), -regressors.dense.min(axis=0))
            scale[self.split :] = 1 / np.where(largest > 0, largest, 1)
        return scale

    @cached
    def null(self) -> Array:
        """Two random combinations of the coefficient changes that leave the fit as it is.

        A linear function is identified if it is zero on them, but for a null set of draws.
        """
        null = np.zeros((self.width, 2))
        free = np.flatnonzero(~self.live)
        if not len(free):
            return null
        null[free] = np.random.default_rng(0).uniform(1, 2, (len(free), 2)) * self.scale[free, None]
        regressors = self.regressors
        values = regressors.weigh(regressors.rows(regressors.everything).times(null))
        if not self.kept.all():
            return null - self.basis @ self.coefficients(values)
        fit = self.solve_sparse(self.elimination.x.T @ values)
        null[: self.split] -= self.elimination.basis @ fit
        return null

    @property
    def only_levels_are_free(self) -> bool:
        """Whether all that is unidentified is a constant passed between intercept blocks."""
        intercepts = sum(block.has_intercept for block in self.regressors.blocks)
        return self.width - self.rank == max(intercepts - 1, 0)

    def identifies(self, functions: Sparse) -> Array:
        """Whether each row, a linear function of the regressors' coefficients, is identified."""
        # Dense columns are never free, and their entries can be huge, as those of a raw cubic are.
        size = abs(functions[:, : self.split]) @ self.scale[: self.split]
        return np.abs(functions @ self.null).max(axis=1) <= 1e-6 * size

    def saturated(self) -> Array:
        """The rows of leverage 1: those that fit any outcome exactly."""
        rng = np.random.default_rng(0)
        stuck = np.ones(self.n, bool)
        for _ in range(3):  # one draw can leave a residual near zero by chance
            residual = rng.random(self.n) - 0.5
            for _ in range(1 if self.factored else 2):
                residual -= self.project(residual)
            stuck &= np.abs(residual) < 1e-8
            if not stuck.any():
                break
        return stuck


def _same_sparse_columns(a: Regressors, b: Regressors) -> bool:
    return (
        a.extra is b.extra
        and a.root is b.root
        and (a.n, a.eliminate, len(a.blocks)) == (b.n, b.eliminate, len(b.blocks))
        and all(
            x.codes is y.codes
            and len(x.slots) == len(y.slots)
            and all(s is t for s, t in zip(x.slots, y.slots, strict=True))
            for x, y in zip(a.blocks, b.blocks, strict=True)
        )
    )
