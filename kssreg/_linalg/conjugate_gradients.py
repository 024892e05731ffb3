"""Preconditioned conjugate gradients, for a Schur complement R that is too costly to factor.

R is what is left of X'X once the largest effect is eliminated. For workers and firms it is a graph
Laplacian on the firms, with its rows and columns scaled. A well-connected graph needs only R's
diagonal as its preconditioner. A graph with *bottlenecks*, which are groups of firms that few
movers join, gets an approximate Cholesky factor from the package approx-chol. KSS also solve by
conjugate gradients, with another preconditioner (appendix B.3).

Several right-hand sides advance together, each in a *lane*: a column of the work arrays, whose rows
are lines of the cache. SciPy's routine takes one right-hand side, and would read the matrix once
for each. A line has 8 lanes, or 16 in single precision, which serves rough solves on a
well-connected graph.

An array of *lines* is thus (rows, lanes). In the compiled loops, `load(a, i, like)` is row i of
`a`, all lanes at once, in the precision of `like`; `store` writes such a row; and
`multiply_add(a, b, c)` is a b + c in each lane.

R comes as a `LinkedMatrix`: R = D - A'A, with the sparse fields `base` (D) and `first` (A), whose
columns are permuted by `order`. A has a row for each worker whose part of R is *unformed*: applied,
but never multiplied out. `@` works in R's own order, and `multiply(x, out)` on lines in `order`.

An `Elimination` supplies R. Its `is_laplacian` says that the sparse columns are just two effects
without slopes, and its `laplacians` list the columns of R's diagonal blocks that are scaled
Laplacians. The diagonal of its `basis` scales each column to unit length; the first `n_eliminated`
columns are the largest effect's, and the others are R's.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from kssreg._base.arrays import Array, Sparse, csr, rademacher
from kssreg._base.caching import cached, without_caches
from kssreg._base.jit import compiled
from kssreg._base.parallel import in_threads
from kssreg._linalg.elimination import Elimination
from kssreg._linalg.linked_matrix import LinkedMatrix
from kssreg._linalg.simd import (
    as_columns,
    as_lines,
    double_zeros,
    lanes_of,
    line_slices,
    load,
    multiply_add,
    store,
    zero_lines,
    zeros,
)
from kssreg.errors import KSSError

MAX_ITERATIONS = 5000  # a solve that needs more steps is taken to be on nearly collinear effects
EXACT_TOLERANCE = 1e-11  # the relative residual of a solve that stands in for a direct one
ROUGH_TOLERANCE = 1e-5  # one that is enough for a random probe, or for a standard error
LANES = lanes_of(np.float64)  # right-hand sides at a time, in double precision

# The diagonal is preconditioner enough if a trial solve with it
_TRIAL_TOLERANCE = 1e-7  # reaches this relative residual
_TRIAL_STEPS = 120  # within so many steps.
_DOMINANCE_MARGIN = 1e-9  # a Laplacian's diagonal grows by this share, to stay strictly dominant

# A graph is well connected if R over its diagonal has no nonzero eigenvalue under this. The
# relative error of a solution is then at most a hundred times its relative residual.
_LEAST_EIGENVALUE = 0.02
_MOST_CANCELLATION = 100  # in R's diagonal, as its unformed rows are taken off in single precision

_NULL_SEARCH_WIDTHS = (4, 16, 64, 256)  # random vectors in each round; few designs need a second
_NULL_SEARCH_TOLERANCE = 1e-12  # tight, as the error of the solve must not pass for a null vector
_LEAST_NULL_PIVOT = 1e-5  # between that error and the size of a true null vector, which is near 1


class _LaplacianFactor(NamedTuple):
    """The preconditioner of one diagonal block of R."""

    columns: Array  # (c,). The block's rows in the work arrays, without the skipped ones
    unscale: Array  # (c,). Multiplies the block's rows and columns to make it a plain Laplacian
    factor: Any  # approx-chol's factor of that Laplacian, with `n_workers` nodes after the firms
    n_workers: int  # the workers with so many firms that they are nodes, and are not eliminated

    def solve(self, right: Array) -> Array:
        """The preconditioner times one right-hand side, (c,)."""
        on_all_nodes = np.append(right * self.unscale, np.zeros(self.n_workers))
        return self.factor.solve(on_all_nodes)[: len(right)] * self.unscale


class _Attempt(NamedTuple):
    """The outcome of some steps."""

    solution: Array  # (r, right-hand sides)
    converged: bool  # whether all of them did
    alphas: Array  # (steps,). The first lane's lengths of step
    betas: Array  # (steps,). Its shares of each direction in the next, of which the first is zero

    @property
    def least_eigenvalue(self) -> float:
        """That of the preconditioned matrix, as far as the steps show it (Lanczos's method)."""
        alphas, betas = self.alphas, self.betas
        diagonal = 1 / alphas + np.append(0, betas[1:] / alphas[:-1])
        return linalg.eigvalsh_tridiagonal(diagonal, np.sqrt(betas[1:]) / alphas[:-1])[0]


@dataclass(frozen=True)
class ConjugateGradients:
    """An iterative solver for R, which has r columns. Make one with `of`.

    Like `Cholesky`, it applies the generalised inverse that is zero at the `skipped` columns.

    Attributes
    ----------
    schur
        R. The work arrays have their rows in its `order`.
    diagonal
        (r,). R's diagonal.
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
    is_well_connected
        Whether R is such a Laplacian and has no bottleneck, so that little precision is lost.
    """

    schur: LinkedMatrix
    diagonal: Array
    laplacians: list[Array]
    scale: Array
    skipped: Array
    is_connected: bool = False
    is_well_connected: bool = False

    @classmethod
    def of(cls, elimination: Elimination) -> "ConjugateGradients":
        """The solver for an elimination's R. A trial solve chooses the preconditioner."""
        schur, diagonal = elimination.schur_matrix.for_many_products(), elimination.schur_diagonal
        scale = elimination.basis.diagonal()[elimination.n_eliminated :]
        # `floor` is the pivot up to which a column is collinear. It is infinite for one level of
        # each connected set.
        skipped = diagonal <= elimination.floor
        is_connected = bool(elimination.is_laplacian and skipped.sum() == 1)
        solver = cls(schur, diagonal, [], scale, skipped, is_connected)
        signs = rademacher(np.random.default_rng(0), len(scale), 1)
        # Random signs on the right show even one bottleneck, but may have no solution if columns
        # are collinear. R times them always has one.
        right = signs * np.sqrt(diagonal.clip(0))[:, None] if is_connected else schur @ signs
        trial = solver._attempt(right, _TRIAL_TOLERANCE, _TRIAL_STEPS, float)
        if not trial.converged:
            solver = replace(solver, laplacians=elimination.laplacians, is_connected=False)
        elif is_connected and len(trial.alphas) and trial.least_eigenvalue > _LEAST_EIGENVALUE:
            keeps_digits = schur.base.diagonal() < _MOST_CANCELLATION * diagonal[schur.order]
            solver = replace(solver, is_well_connected=bool(keeps_digits.all()))
        # The floor has marked all of a Laplacian's collinear columns, one in each connected set.
        return solver if elimination.is_laplacian else _skip_collinear_columns(solver)

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)

    @cached
    def _single_schur(self) -> LinkedMatrix:
        return self.schur.in_single_precision()

    @cached
    def _jacobi(self) -> Array:
        """The diagonal preconditioner, in the order of the work arrays.

        It is zero at the skipped columns unless `is_connected`, which holds the solution at zero.
        """
        is_live = (self.diagonal > 0) & (self.is_connected | ~self.skipped)
        jacobi = np.divide(1, self.diagonal, out=np.zeros(len(is_live)), where=is_live)
        return jacobi[self.schur.order]

    @cached
    def _factors(self) -> list[_LaplacianFactor]:
        """The preconditioners that replace the diagonal one on the columns of `laplacians`."""
        blocks = [columns[~self.skipped[columns]] for columns in self.laplacians]
        return [
            _factor_laplacian(self.schur, np.argsort(self.schur.order)[kept], 1 / self.scale[kept])
            for kept in blocks
            if len(kept) > 1
        ]

    def solve(self, right: Array, tolerance: float = EXACT_TOLERANCE) -> Array:
        """Solve for each column of `right`, (r, any), to a relative residual near `tolerance`."""
        solution = np.zeros(right.shape)
        nonzero = np.flatnonzero(right.any(axis=0))
        is_rough = self.is_well_connected and tolerance >= ROUGH_TOLERANCE
        precision = np.float32 if is_rough and len(nonzero) > LANES else np.float64

        def solve_line(some: slice) -> None:
            # A slice is much quicker to copy than a list of columns.
            columns = some if len(nonzero) == right.shape[1] else nonzero[some]
            attempt = self._attempt(right[:, columns], tolerance, MAX_ITERATIONS, precision)
            if not attempt.converged:
                raise KSSError(
                    f"The iterative solver did not converge in {MAX_ITERATIONS:,} steps: the "
                    "effects are nearly collinear. Use method='exact', or drop the overlapping "
                    "term."
                )
            solution[:, columns] = attempt.solution

        in_threads(solve_line, list(line_slices(len(nonzero), precision)), len(right))
        return solution

    def _attempt(self, right: Array, tolerance: float, max_steps: int, precision: Any) -> _Attempt:
        """Iterate on `right`, (r, at most a line's lanes), for up to `max_steps` steps."""
        right = np.array(right, float, order="C")
        right[self.skipped] = 0
        null = 1 / self.scale if self.is_connected else None
        if null is not None:
            # A singular system needs a right-hand side that is orthogonal to its null vector.
            # The skipped level takes up the balance.
            right[self.skipped] = -np.einsum("i,ij->j", null, right) / null[self.skipped]
        # At unit length, no outcome is too large or too small for single precision.
        length = np.sqrt(np.einsum("ij,ij->j", right, right))
        right /= np.where(length > 0, length, 1)
        order = self.schur.order
        attempt = self._iterate(
            as_lines(right.take(order, axis=0), precision), right.shape[1], tolerance, max_steps
        )
        solution = right  # its memory
        solution[order] = attempt.solution
        if null is not None:  # move along the null vector until the skipped level is zero
            solution -= np.outer(null / null[self.skipped], solution[self.skipped])
            solution[self.skipped] = 0
        solution *= length
        return attempt._replace(solution=solution)

    def _iterate(self, residual: Array, count: int, tolerance: float, max_steps: int) -> _Attempt:
        """The steps for `count` right-hand sides, which come as the lines `residual`.

        Residuals are measured in the norm of the diagonal preconditioner.
        """
        matrix = self.schur if residual.dtype == float else self._single_schur
        # Within a step, `work` holds first the preconditioned residual and then R direction.
        solution, direction, work = (
            zero_lines(len(residual), count, residual.dtype) for _ in range(3)
        )
        # Each of these has a number for each lane. In the usual notation of the method, rho is
        # residual' preconditioned residual, alpha the length of a step, and beta the share of the
        # last direction in the next. Lanes that have converged take steps of length zero.
        lanes = 1 if count == 1 else residual.shape[1]
        alpha, squared_norm, curvature = np.zeros((3, lanes))
        last_rho = np.full(lanes, np.inf)
        goal = None
        alphas, betas = [], []
        for _ in range(max_steps + 1):  # the first pass, with alpha = 0, only measures `residual`
            _advance(alpha, direction, self._jacobi, solution, residual, work, squared_norm)
            if goal is None:
                goal = tolerance**2 * squared_norm
            done = squared_norm <= goal
            if done.all() or not np.isfinite(squared_norm).all():
                break
            rho = squared_norm.copy()
            for block in self._factors:
                right = as_columns(residual, count)[block.columns]
                as_columns(work, count)[block.columns] = np.transpose([*map(block.solve, right.T)])
                _lane_dots(residual, work, rho)
            beta = np.divide(rho, last_rho, out=np.zeros(lanes), where=~done)
            _update_direction(beta, work, direction)
            matrix.multiply(direction, work)
            _lane_dots(direction, work, curvature)
            alpha = np.divide(rho, curvature, out=np.zeros(lanes), where=~done & (curvature > 0))
            last_rho = rho
            alphas.append(alpha[0])
            betas.append(beta[0])
        columns = as_columns(solution, count)
        return _Attempt(columns, bool(done.all()), np.array(alphas), np.array(betas))


def _factor_laplacian(schur: LinkedMatrix, columns: Array, unscale: Array) -> _LaplacianFactor:
    """The preconditioner of R's block on `columns`, which `unscale` makes a plain Laplacian.

    Each row that `schur` has not formed becomes a node, whose elimination would give R back.
    """
    unscaling = sparse.diags(unscale)
    block = unscaling @ schur.base[columns][:, columns] @ unscaling
    workers = csr(schur.first[:, columns] @ unscaling)
    root_degree = np.asarray(workers.sum(axis=1)).ravel()
    workers = (sparse.diags(root_degree) @ workers)[root_degree > 0]
    n_workers = workers.shape[0]
    links = sparse.bmat([[-sparse.triu(block, 1), None], [workers, csr((n_workers, n_workers))]])
    links = csr(links + links.T).maximum(0)
    # Rounding must not cost the block its diagonal dominance.
    degree = np.asarray(links.sum(axis=1)).ravel()
    degree[: len(columns)] = np.maximum(block.diagonal(), degree[: len(columns)])
    laplacian = sparse.csr_array(sparse.diags(degree * (1 + _DOMINANCE_MARGIN)) - links)
    return _LaplacianFactor(columns, unscale, _approximate_factor(laplacian), n_workers)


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


@compiled
def _advance(
    alpha: Array,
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
    zero, total = zeros(work), double_zeros(work)
    step = load(alpha, 0, zero)
    step_back = multiply_add(-1.0, step, zero)
    for i in range(len(jacobi)):
        store(solution, i, multiply_add(step, load(direction, i, zero), load(solution, i, zero)))
        updated = multiply_add(step_back, load(work, i, zero), load(residual, i, zero))
        preconditioned = multiply_add(jacobi[i], updated, zero)
        store(residual, i, updated)
        store(work, i, preconditioned)
        total = multiply_add(updated, preconditioned, total)
    store(squared_norm, 0, total)


@compiled
def _update_direction(beta: Array, preconditioned: Array, direction: Array) -> None:
    zero = zeros(direction)
    share = load(beta, 0, zero)
    for i in range(len(direction)):
        turned = multiply_add(share, load(direction, i, zero), load(preconditioned, i, zero))
        store(direction, i, turned)


@compiled
def _lane_dots(a: Array, b: Array, out: Array) -> None:
    """Set `out`, (lanes,), to the inner product of the lines `a` and `b` in each lane."""
    total = double_zeros(a)
    for i in range(len(a)):
        total = multiply_add(load(a, i, total), load(b, i, total), total)
    store(out, 0, total)
