"""Preconditioned conjugate gradients, for a Schur complement R that is too costly to factor.

R is what is left of X'X once the largest effect is eliminated. For workers and firms it is a graph
Laplacian on the firms, with its rows and columns scaled. A well-connected graph needs only R's
diagonal as its preconditioner. A graph with *bottlenecks*, which are groups of firms that few
movers join, gets an approximate Cholesky factor from the package approx-chol. KSS also solve by
conjugate gradients, with another preconditioner (appendix B.3).

Several right-hand sides advance together, each in a *lane*: a column of the work arrays. SciPy's
routine takes one right-hand side, and would read the matrix once for each.
"""

from dataclasses import dataclass, replace
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from kssreg._base.arrays import Array, Sparse, aligned_zeros, csr, rademacher
from kssreg._base.caching import cached, without_caches
from kssreg._base.jit import compiled_vector
from kssreg._base.parallel import in_threads
from kssreg._linalg.elimination import Elimination
from kssreg.errors import KSSError

MAX_ITERATIONS = 5000  # a solve that needs more steps is taken to be on nearly collinear effects
EXACT_TOLERANCE = 1e-11  # the relative residual of a solve that stands in for a direct one
ROUGH_TOLERANCE = (
    1e-5  # a relative residual that is enough for a random probe, or for a standard error
)
LANES = 8  # right-hand sides at a time: a line of the cache. `_multiply_lanes` spells out all eight

# The diagonal is preconditioner enough if a trial solve with it
_TRIAL_TOLERANCE = 1e-7  # reaches this relative residual
_TRIAL_STEPS = 120  # within so many steps.
_DOMINANCE_MARGIN = 1e-9  # a Laplacian's diagonal grows by this share, to stay strictly dominant

_NULL_SEARCH_WIDTHS = (4, 16, 64, 256)  # random vectors in each round; few designs need a second
_NULL_SEARCH_TOLERANCE = 1e-12  # tight, as the error of the solve must not pass for a null vector
_LEAST_NULL_PIVOT = 1e-5  # between that error and the size of a true null vector, which is near 1


class _LaplacianFactor(NamedTuple):
    """The preconditioner of one diagonal block of R."""

    columns: Array  # (c,). The block's columns in R, without the skipped ones
    unscale: Array  # (c,). Multiplies the block's rows and columns to make it a plain Laplacian
    factor: Any  # approx-chol's factor of that Laplacian


@dataclass(frozen=True)
class ConjugateGradients:
    """An iterative solver for R, which has r columns. Make one with `of`.

    Like `Cholesky`, it applies the generalised inverse that is zero at the `skipped` columns.

    Attributes
    ----------
    whole
        (r, r). R, with both triangles.
    laplacians
        The columns of each diagonal block of R that gets an approximate Cholesky factor. Empty if
        the diagonal is the only preconditioner.
    scale
        (r,). The factor by which each column of the design was scaled to unit length.
    skipped
        (r,). Marks the columns that are collinear with others.
    is_connected
        Whether R is a Laplacian with the one null vector 1 / scale, and is iterated on as it is,
        singular. Fixing one level at zero would slow the convergence.
    """

    schur: Sparse
    laplacians: list[Array]
    scale: Array
    skipped: Array
    is_connected: bool = False

    @classmethod
    def of(cls, elimination: Elimination) -> "ConjugateGradients":
        """The solver for an elimination's R. A trial solve chooses the preconditioner."""
        schur = elimination.pattern.symmetric(elimination.schur)
        scale = elimination.basis.diagonal()[elimination.n_eliminated :]
        skipped = schur.diagonal() <= elimination.floor
        is_connected = bool(elimination.is_laplacian and skipped.sum() == 1)
        solver = cls(schur, laplacians=[], scale=scale, skipped=skipped, is_connected=is_connected)
        trial = schur @ rademacher(np.random.default_rng(0), len(scale), 1)
        _, converged = solver.attempt(trial, _TRIAL_TOLERANCE, _TRIAL_STEPS)
        if not converged:
            solver = replace(solver, laplacians=elimination.laplacians, is_connected=False)
        # The floor has marked all of a Laplacian's collinear columns, one in each connected set.
        return solver if elimination.is_laplacian else _skip_collinear_columns(solver)

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)

    @cached
    def _matrix(self) -> Sparse:
        """The matrix that is iterated on: R, zero at the skipped columns unless `is_connected`."""
        if self.is_connected:
            return self.schur
        keep = sparse.diags((~self.skipped).astype(float))
        return csr(keep @ self.schur @ keep)

    @cached
    def _jacobi(self) -> Array:
        """The diagonal preconditioner, (r,): one over the diagonal, or zero where that is zero."""
        diagonal = self._matrix.diagonal()
        return np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)

    @cached
    def _factors(self) -> list[_LaplacianFactor]:
        """The preconditioners that replace the diagonal one on the columns of `laplacians`."""
        factors = []
        for all_columns in self.laplacians:
            columns = all_columns[~self.skipped[all_columns]]
            if len(columns) < 2:
                continue
            unscale = 1 / self.scale[columns]
            unscaling = sparse.diags(unscale)
            block = unscaling @ self._matrix[columns][:, columns] @ unscaling
            links = -sparse.triu(block, 1)
            links = csr(links + links.T).maximum(0)
            # Rounding must not cost the block its diagonal dominance.
            degree = np.maximum(block.diagonal(), np.asarray(links.sum(axis=1)).ravel())
            laplacian = sparse.csr_array(sparse.diags(degree * (1 + _DOMINANCE_MARGIN)) - links)
            factors.append(_LaplacianFactor(columns, unscale, _approximate_factor(laplacian)))
        return factors

    def solve(self, right: Array, tolerance: float = EXACT_TOLERANCE) -> Array:
        """Solve for each column of `right`, (r, any), to a relative residual near `tolerance`."""
        solution = np.zeros(right.shape)
        nonzero = np.flatnonzero(right.any(axis=0))

        def solve_columns(columns: Array) -> None:
            solution[:, columns], converged = self.attempt(
                right[:, columns], tolerance, MAX_ITERATIONS
            )
            if not converged:
                raise KSSError(
                    f"The iterative solver did not converge in {MAX_ITERATIONS:,} steps: the "
                    "effects are nearly collinear. Use method='exact', or drop the overlapping "
                    "term."
                )

        if len(nonzero):
            batches = np.array_split(nonzero, ceil(len(nonzero) / LANES))
            in_threads(solve_columns, batches, len(right))
        return solution

    def attempt(self, right: Array, tolerance: float, max_steps: int) -> tuple[Array, bool]:
        """Iterate on `right`, (r, at most `LANES`), for up to `max_steps` steps.

        Returns the solutions, shaped like `right`, and whether all of them converged. Residuals
        are measured in the norm of the diagonal preconditioner.
        """
        matrix = self._matrix
        size, count = right.shape
        lanes = 1 if count == 1 else LANES
        multiply = _multiply_one if count == 1 else _multiply_lanes
        # Within a step, `work` holds first the preconditioned residual and then R direction.
        residual, solution, direction, work = aligned_zeros(4, size, lanes)
        residual[:, :count] = right * ~self.skipped[:, None]
        if self.is_connected:
            # A singular system needs a right-hand side that is orthogonal to its null vector.
            # The skipped level takes up the balance.
            residual[self.skipped] = (
                -np.einsum("i,ij->j", 1 / self.scale, residual) * self.scale[self.skipped]
            )
        # Each of these has a number for each lane. In the usual notation of the method, rho is
        # residual' preconditioned residual, alpha the length of a step, and beta the share of the
        # last direction in the next. Lanes that have converged take steps of length zero.
        alpha = np.zeros(lanes)
        squared_norm = np.zeros(lanes)
        curvature = np.zeros(lanes)
        last_rho = np.full(lanes, np.inf)
        goal = None
        for _ in range(max_steps + 1):  # the first pass, with alpha = 0, only measures `right`
            _advance(tuple(alpha), direction, self._jacobi, solution, residual, work, squared_norm)
            if goal is None:
                goal = tolerance**2 * squared_norm
            done = squared_norm <= goal
            if done.all() or not np.isfinite(squared_norm).all():
                break
            for columns, unscale, factor in self._factors:
                rows = np.multiply(residual[columns, :count].T, unscale, order="C")
                work[columns, :count] = (np.array([factor.solve(row) for row in rows]) * unscale).T
            rho = np.einsum("ij,ij->j", residual, work) if self._factors else squared_norm.copy()
            beta = np.divide(rho, last_rho, out=np.zeros(lanes), where=~done)
            _update_direction(tuple(beta), work, direction)
            multiply(matrix.indptr, matrix.indices, matrix.data, direction, work, curvature)
            alpha = np.divide(rho, curvature, out=np.zeros(lanes), where=~done & (curvature > 0))
            last_rho = rho
        if self.is_connected:  # move along the null vector until the skipped level is zero
            solution -= np.outer(self.scale[self.skipped] / self.scale, solution[self.skipped])
            solution[self.skipped] = 0
        return solution[:, :count], bool(done.all())


def _approximate_factor(matrix: Sparse) -> Any:
    """approx-chol's seeded factor of a diagonally dominant matrix; it has a method `solve`."""
    try:
        import approx_chol

        return approx_chol.factorize(matrix, approx_chol.Config(seed=0))
    except (ImportError, AttributeError, TypeError) as error:
        raise KSSError(
            f"This design has bottlenecks, and their preconditioner failed ({error}). Install "
            "approx-chol 0.6, or use method='exact'."
        ) from error


def _skip_collinear_columns(solver: ConjugateGradients) -> ConjugateGradients:
    """The solver with one more column skipped for each null vector that R still has.

    For a random v, the difference between v and the solution for R v is a null vector. A pivoted QR
    of several such vectors counts the independent ones, and picks a column for each.
    """
    rng = np.random.default_rng(0)
    for width in _NULL_SEARCH_WIDTHS:
        trial = rng.standard_normal((len(solver.skipped), width)) * ~solver.skipped[:, None]
        null = trial - solver.solve(solver.schur @ trial, _NULL_SEARCH_TOLERANCE)
        triangle, pivots = linalg.qr(null.T, mode="r", pivoting=True)
        n_null = int((np.abs(np.diag(triangle)) > _LEAST_NULL_PIVOT).sum())
        if n_null:
            skipped = solver.skipped.copy()
            skipped[pivots[:n_null]] = True
            solver = replace(solver, skipped=skipped)
        if n_null < width:
            return solver
    raise KSSError(  # 340 is the sum of the widths
        "More than 340 levels are collinear beyond the connected sets, which is too many for "
        "the iterative solver to find. Use method='exact', or drop the overlapping term."
    )


@compiled_vector
def _advance(
    alpha: tuple[float, ...],  # a tuple's length is known when it is compiled
    direction: Array,
    jacobi: Array,
    solution: Array,
    residual: Array,
    work: Array,
    squared_norm: Array,
) -> None:
    """Move `solution` and `residual` by `alpha` times `direction`, and measure the new residual.

    `work` comes as R direction, and leaves as the residual over R's diagonal.
    """
    squared_norm[:] = 0
    for i in range(len(jacobi)):
        for c in range(len(alpha)):
            solution[i, c] += alpha[c] * direction[i, c]
            updated = residual[i, c] - alpha[c] * work[i, c]
            residual[i, c], work[i, c] = updated, updated * jacobi[i]
            squared_norm[c] += updated * updated * jacobi[i]


@compiled_vector
def _update_direction(beta: tuple[float, ...], preconditioned: Array, direction: Array) -> None:
    for i in range(len(preconditioned)):
        for c in range(len(beta)):
            direction[i, c] = preconditioned[i, c] + beta[c] * direction[i, c]


@compiled_vector
def _multiply_lanes(
    start: Array, column: Array, value: Array, x: Array, out: Array, curvature: Array
) -> None:
    """Set `out` to R x and `curvature` to x' R x in each lane. R comes as its three CSR arrays."""
    curvature[:] = 0
    for i in range(len(out)):
        t0 = t1 = t2 = t3 = t4 = t5 = t6 = t7 = 0.0  # named one by one, to stay in registers
        for a in range(np.uint64(start[i]), np.uint64(start[i + 1])):
            j, v = np.uint64(column[a]), value[a]
            t0, t1, t2, t3 = t0 + v * x[j, 0], t1 + v * x[j, 1], t2 + v * x[j, 2], t3 + v * x[j, 3]
            t4, t5, t6, t7 = t4 + v * x[j, 4], t5 + v * x[j, 5], t6 + v * x[j, 6], t7 + v * x[j, 7]
        out[i, 0], out[i, 1], out[i, 2], out[i, 3] = t0, t1, t2, t3
        out[i, 4], out[i, 5], out[i, 6], out[i, 7] = t4, t5, t6, t7
        for c in range(LANES):
            curvature[c] += x[i, c] * out[i, c]


@compiled_vector
def _multiply_one(
    start: Array, column: Array, value: Array, x: Array, out: Array, curvature: Array
) -> None:
    """`_multiply_lanes` for a single lane, which stays in the cache where eight would not."""
    curvature[0] = 0
    for i in range(len(out)):
        total = 0.0
        for a in range(np.uint64(start[i]), np.uint64(start[i + 1])):
            total += value[a] * x[np.uint64(column[a]), 0]
        out[i, 0] = total
        curvature[0] += x[i, 0] * total
