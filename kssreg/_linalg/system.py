"""Least squares on a design: a generalised inverse G of X'X, and what it identifies."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, csr, dot, is_constant_within, regular_rows, row_dots
from kssreg._base.caching import Frozen, cached
from kssreg._base.memory import has_room, require_memory
from kssreg._base.parallel import in_threads
from kssreg._linalg.cholesky.factor import Cholesky
from kssreg._linalg.cholesky.symbolic import Symbolic
from kssreg._linalg.conjugate_gradients import EXACT, ConjugateGradients
from kssreg._linalg.elimination import Elimination, orthonormal_columns, stack_diagonal
from kssreg._linalg.orthogonal import orthonormalizer_by_rows
from kssreg._linalg.products import add_transposed, dense_times, times
from kssreg._linalg.regressors import CrossProduct, LinearPredictor, Regressors, RowMatrix

Solver = Cholesky | ConjugateGradients

EXACT_COST = 2e12  # "auto" stays exact up to here: under a minute on two cores
_FACTOR_COST = 2e5  # per entry of R; beyond it projections are quicker by conjugate gradients
_WIDE = 10_000  # columns of R; beyond it a trial solve costs much less than finding an order
ABSORBED = 1e-6  # a unit column with less than this outside the effects' span lies in it


def choose_solver(elimination: Elimination, method: str, made: Solver | None = None) -> Solver:
    """Decide from the symbolic factorisation, before anything large is allocated.

    A solver that was `made` before is reused if it is of the chosen kind.
    """
    iterative = made if isinstance(made, ConjugateGradients) else None
    if method == "jla" and elimination.is_laplacian and len(elimination.floor) > _WIDE:
        iterative = iterative or ConjugateGradients.of(elimination)
        if not iterative.laplacians:  # well connected, so its factor would be dense
            return iterative
    symbolic = elimination.symbolic
    if method == "exact" and not (symbolic.is_finished or isinstance(made, Cholesky)):
        symbolic = Symbolic(symbolic.upper)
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
            return iterative or ConjugateGradients.of(elimination)
    if isinstance(made, Cholesky):
        return made
    return Cholesky(symbolic, elimination.schur, elimination.floor)


class System(Frozen):
    """The first `split` columns, solved, with the others bordered on: G = G0 + K K'.

    Everything here is in the internal basis and on weighted rows. `border` is K. X K is an
    orthonormal basis of what the other columns add, and is only ever made some rows at a time.
    `live` marks the coefficients that are estimated; the others are zero.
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
        self.split = elimination.basis.shape[0]
        grouped, self._bases = elimination.x, [elimination.basis]
        if regressors.bordered:
            numbers = range(regressors.solved, len(regressors.blocks))
            narrow, basis = orthonormal_columns(regressors, numbers)
            grouped = _side_by_side(grouped, narrow)
            self._bases.append(basis)
        dense = regressors.weigh(regressors.dense)
        self.x = RowMatrix(grouped, dense if dense.size else None, self.width)
        live = np.concatenate(
            [*(b.diagonal() != 0 for b in self._bases), np.ones(dense.shape[1], bool)]
        )
        live[elimination.n_eliminated : self.split] &= ~solver.skipped
        floor = np.full(self.width, ABSORBED)
        floor[grouped.shape[1] :] += noise
        others = self.split + np.flatnonzero(live[self.split :])
        live[others], self.border = self._border(others, floor[others])
        self.live, self.rank = live, int(live.sum())

    def _border(self, columns: Array, floor: Array) -> tuple[Array, Array]:
        """Which of these columns add to the span of those before, and K."""
        left = np.zeros((self.width, len(columns)))
        left[columns, np.arange(len(columns))] = 1
        kept, transform = np.ones(0, bool), np.zeros((0, 0))

        def chunks() -> Iterator[Array]:
            return (part.times(left) for _, part in self.x.chunks(len(columns)))

        for _ in range(2 if len(columns) else 0):
            cross = np.zeros(left.shape)
            for _, part in self.x.chunks(len(columns)):
                add_transposed(part.sparse, part.times(left), cross)
            left[: self.split] -= self.solve_sparse(cross[: self.split])
            del cross
            kept, transform = orthonormalizer_by_rows(chunks, floor)
            if kept.all() and np.abs(transform).max() < 100:
                break  # otherwise much has cancelled, and a second pass restores the digits
        return kept, dense_times(left, transform)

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
            fits = can_be_eliminated(regressors.blocks[0].codes, clusters)
            regressors = replace(regressors, eliminate=fits)
        if like is not None and _same_sparse_columns(like.regressors, regressors):
            return cls(regressors, like.elimination, like.solver, noise)
        elimination = Elimination(regressors, clusters, method != "jla")
        return cls(regressors, elimination, choose_solver(elimination, method), noise)

    def solved_by(self, method: str) -> "System":
        """The same design, with the kind of solver that `method` calls for."""
        solver = choose_solver(self.elimination, method, self.solver)
        return self if solver is self.solver else System(self.regressors, self.elimination, solver)

    @property
    def factored(self) -> bool:
        return isinstance(self.solver, Cholesky)

    def solve_sparse(self, right: Array, tolerance: float = EXACT) -> Array:
        """G0 times the columns of `right`."""
        n_eliminated, coupling = self.elimination.n_eliminated, self.elimination.coupling
        out = np.empty(right.shape)
        out[n_eliminated:] = self.solver.solve(
            right[n_eliminated:] - times(coupling, right[:n_eliminated], True), tolerance
        )
        np.subtract(
            right[:n_eliminated], times(coupling, out[n_eliminated:]), out=out[:n_eliminated]
        )
        return out

    def solve(self, right: Array, tolerance: float = EXACT) -> Array:
        """G times a vector or the columns of a matrix."""
        if right.ndim == 1:
            return self.solve(right[:, None], tolerance)[:, 0]
        if self.split == self.width:
            return self.solve_sparse(right, tolerance)
        out = dense_times(self.border, dense_times(self.border, right, True))
        out[: self.split] += self.solve_sparse(right[: self.split], tolerance)
        return out

    def coefficients(self, y: Array, tolerance: float = EXACT) -> Array:
        """G X'y."""
        return self.solve(self.x.transposed_times(y), tolerance)

    def fit(self, y: Array) -> tuple[Array, Array]:
        """G X'y and M y. The mean goes straight to an intercept, so its size costs no digits."""
        if not self.spans_constant:
            coefficients = self.coefficients(y)
            return coefficients, y - self.x.times(coefficients)
        root = self.regressors.root
        mean = y.mean() if root is None else dot(root, y) / dot(root, root)
        residual = y - (mean if root is None else mean * root)
        coefficients = self.coefficients(residual)
        residual -= self.x.times(coefficients)
        return coefficients + mean * self._of_ones, residual

    @cached
    def _of_ones(self) -> Array:
        """Coefficients whose fitted value is 1."""
        regressors = self.regressors
        for b, block in enumerate(regressors.blocks[: regressors.solved]):
            if block.spans_constant:
                out, columns = np.zeros(self.width), regressors.columns(b, 0)
                scale = self.elimination.basis.diagonal()[columns]
                out[columns] = np.divide(1, scale, out=np.zeros(len(scale)), where=scale != 0)
                return out
        return self.coefficients(regressors.weigh(np.ones(self.n)))

    def residual(self, y: Array) -> Array:
        """M times a vector or columns."""
        return self.fit(y)[1] if y.ndim == 1 else y - self.project(y)

    def project(self, y: Array) -> Array:
        """P y."""
        return self.x.times(self.coefficients(y))

    @property
    def border_leverage(self) -> Array:
        """What the border adds to each P_ii. It is not kept, as the hat has it in its leverages."""
        if not self.border.size:
            return np.broadcast_to(0.0, self.n)
        out = np.empty(self.n)

        def fill(rows: slice) -> None:
            for own, part in self.x.span(rows.start, rows.stop).chunks(self.border.shape[1]):
                image = part.times(self.border)
                out[rows][own] = row_dots(image, image)

        in_threads(fill, [slice(lo, lo + 2**19) for lo in range(0, self.n, 2**19)])
        return out

    @cached
    def gram(self) -> CrossProduct:
        """X'X."""
        return CrossProduct(self.x, self.x, np.ones(self.n))

    @cached
    def spans_constant(self) -> bool:
        if any(block.has_intercept for block in self.regressors.blocks):
            return True
        ones = self.regressors.weigh(np.ones(self.n))
        return bool(np.abs(ones - self.project(ones)).max() < 1e-7 * ones.max())

    @cached
    def basis(self) -> Sparse:
        """Takes internal coefficients to those of the regressors."""
        bases, shifts = self._bases, self.regressors.shifts
        if self.x.dense is not None:
            bases = [*bases, csr(sparse.identity(self.x.dense.shape[1]))]
        basis = bases[0] if len(bases) == 1 else stack_diagonal(bases)
        basis = basis if shifts is None else csr(basis - shifts @ basis)
        basis.sort_indices()
        return basis

    def predictor_matrix(
        self, predictor: LinearPredictor, span: slice | Array | None = None
    ) -> RowMatrix:
        """Takes internal coefficients to a side's values, on unweighted rows, or some of them."""
        regressors = self.regressors if span is None else self.regressors.take(span)
        if predictor == regressors.everything:  # with nothing to cancel between the blocks
            x = self.x
            if span is not None:
                x = x.span(span.start, span.stop) if isinstance(span, slice) else x.take(span)
            return x.mixed(sparse.diags(regressors.unweigh(np.ones(regressors.n))))
        rows, basis = regressors.rows(predictor), self.basis
        if basis.nnz != basis.shape[0] or self.regressors.shifts is not None:
            end = rows.sparse.shape[1]
            return replace(rows, sparse=csr(rows.sparse @ basis[:end, :end]))
        rows.sparse.data *= basis.data.take(rows.sparse.indices)
        return rows

    def values(self, predictor: LinearPredictor, coefficients: Array) -> Array:
        """A side's value in each row, without its matrix."""
        if predictor == self.regressors.everything:
            return self.regressors.unweigh(self.x.times(coefficients))
        return self.regressors.values(predictor, self.basis @ coefficients)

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
            scale[regressors.offsets[-2] :] = 1 / np.where(largest > 0, largest, 1)
        return scale

    @cached
    def null(self) -> Array:
        """Two random combinations of the coefficient changes that leave the fit as it is.

        A linear function is identified if it is zero on them, but for a null set of draws.
        """
        null = np.zeros((self.width, 2))
        free = np.flatnonzero(~self.live & ~self.regressors.pinned)
        if not len(free):
            return null
        null[free] = np.random.default_rng(0).uniform(1, 2, (len(free), 2)) * self.scale[free, None]
        regressors = self.regressors
        values = [regressors.weigh(regressors.values(regressors.everything, v)) for v in null.T]
        null -= self.basis @ self.coefficients(np.column_stack(values))
        null[np.abs(null) < 1e-9 * self.scale[:, None]] = 0
        return null

    @property
    def only_levels_are_free(self) -> bool:
        """Whether all that is unidentified is a constant passed between intercept blocks."""
        regressors = self.regressors
        intercepts = sum(block.spans_constant for block in regressors.blocks)
        return self.width - self.rank - regressors.pinned.sum() == max(intercepts - 1, 0)

    def identifies(self, functions: Sparse) -> Array:
        """Whether each row, a linear function of the regressors' coefficients, is identified."""
        # Entries on dense columns can be huge, as those of a raw cubic are, so they count only
        # as far as the null vectors move those columns.
        size = self.scale.copy()
        dense = slice(self.regressors.offsets[-2], None)
        size[dense] = np.abs(self.null[dense]).max(axis=1, initial=0)
        return np.abs(functions @ self.null).max(axis=1) <= 1e-6 * (abs(functions) @ size)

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


def can_be_eliminated(codes: Array, clusters: Array) -> bool:
    """Whether each cluster lies within one level of a block, or each level within one cluster."""
    return is_constant_within(codes, clusters) or is_constant_within(clusters, codes)


def _side_by_side(left: Sparse, right: Sparse) -> Sparse:
    """Like scipy's hstack, for two matrices that each have equally many entries in every row."""
    n, split = left.shape
    columns = np.hstack([left.indices.reshape(n, -1), right.indices.reshape(n, -1) + split])
    values = np.hstack([left.data.reshape(n, -1), right.data.reshape(n, -1)])
    return regular_rows(columns, values, split + right.shape[1])


def _same_sparse_columns(a: Regressors, b: Regressors) -> bool:
    return (
        a.extra is b.extra
        and a.root is b.root
        and (a.n, a.eliminate, a.solved) == (b.n, b.eliminate, b.solved)
        and all(
            x.codes is y.codes
            and x.anchor is y.anchor
            and np.array_equal(np.asarray(x.pinned), np.asarray(y.pinned))
            and len(x.slots) == len(y.slots)
            and all(s is t for s, t in zip(x.slots, y.slots, strict=True))
            for x, y in zip(a.blocks[: a.solved], b.blocks, strict=False)
        )
    )
