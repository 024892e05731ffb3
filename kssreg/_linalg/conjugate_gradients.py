"""Solves with the reduced matrix when its factor is too large: preconditioned CG."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from kssreg._base.arrays import Array, Sparse, aligned_zeros, csr, rademacher
from kssreg._base.caching import cached, without_caches
from kssreg._base.jit import compiled_vector
from kssreg._base.parallel import in_threads
from kssreg._linalg.elimination import Elimination
from kssreg.errors import KSSError

MAX_ITERATIONS = 5000
EXACT = 1e-11  # a relative residual
ROUGH = 1e-5  # enough for a random probe, or for a standard error
LANES = 8  # right-hand sides at a time: a line of the cache
_QUICK = 120  # steps to a residual of 1e-7, within which the diagonal is preconditioner enough


@dataclass(frozen=True)
class ConjugateGradients:
    """It gives the same generalised inverse as `Cholesky`: zero at the `skipped` columns.

    A well-connected graph needs only its diagonal as preconditioner. Behind bottlenecks, each of
    the `laplacians`, given by its columns, gets an approximate Cholesky factor; `scale` undoes
    their scaling. SciPy's CG takes one right-hand side, and would read the matrix for each.
    """

    whole: Sparse
    laplacians: list[Array]
    scale: Array
    skipped: Array
    is_connected: bool = False  # a Laplacian with just one null vector, 1 / scale

    @classmethod
    def of(cls, elimination: Elimination) -> "ConjugateGradients":
        whole = elimination.pattern.symmetric(elimination.schur)
        scale = elimination.basis.diagonal()[elimination.n_eliminated :]
        skipped = whole.diagonal() <= elimination.floor
        is_connected = elimination.is_laplacian and skipped.sum() == 1
        solver = cls(whole, [], scale, skipped, bool(is_connected))
        trial = whole @ rademacher(np.random.default_rng(0), len(scale), 1)
        if not solver.attempt(trial, 1e-7, _QUICK)[1]:
            solver = replace(solver, laplacians=elimination.laplacians, is_connected=False)
        return solver if elimination.is_laplacian else _without_dependent_columns(solver)

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)

    @cached
    def _matrix(self) -> Sparse:
        """A connected Laplacian stays singular: fixing one level would slow the steps down."""
        if self.is_connected:
            return self.whole
        keep = sparse.diags((~self.skipped).astype(float))
        return csr(keep @ self.whole @ keep)

    @cached
    def _jacobi(self) -> Array:
        diagonal = self._matrix.diagonal()
        return np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)

    @cached
    def _factors(self) -> list[tuple[Array, Array, Any]]:
        factors = []
        for columns in self.laplacians:
            columns = columns[~self.skipped[columns]]
            if len(columns) < 2:
                continue
            root = 1 / self.scale[columns]
            block = sparse.diags(root) @ self._matrix[columns][:, columns] @ sparse.diags(root)
            links = -sparse.triu(block, 1)
            links = csr(links + links.T).maximum(0)
            # Rounding must not cost the block its diagonal dominance.
            degree = np.maximum(block.diagonal(), np.asarray(links.sum(axis=1)).ravel())
            matrix = sparse.csr_array(sparse.diags(degree * (1 + 1e-9)) - links)
            factors.append((columns, root, _approximate_factor(matrix)))
        return factors

    def solve(self, right: Array, tolerance: float = EXACT) -> Array:
        """Solve for each column of `right`, to a relative residual of about `tolerance`."""
        out, busy = np.zeros(right.shape), np.flatnonzero(right.any(axis=0))

        def run(columns: Array) -> None:
            out[:, columns], converged = self.attempt(right[:, columns], tolerance, MAX_ITERATIONS)
            if not converged:
                raise KSSError(
                    f"The iterative solver did not converge in {MAX_ITERATIONS:,} steps: the "
                    "effects are nearly collinear. Use method='exact', or drop the overlapping "
                    "term."
                )

        if len(busy):
            in_threads(run, np.array_split(busy, -(-len(busy) // LANES)), len(right))
        return out

    def attempt(self, right: Array, tolerance: float, most: int) -> tuple[Array, bool]:
        """Up to `LANES` solutions, and whether they converged in so many steps."""
        matrix, (size, count) = self._matrix, right.shape
        lanes, multiply = (1, _multiply_one) if count == 1 else (LANES, _multiply)
        residual, solution, direction, image = aligned_zeros(4, size, lanes)
        residual[:, :count] = right * ~self.skipped[:, None]
        if self.is_connected:  # the skipped level takes up the balance
            residual[self.skipped] = (
                -np.einsum("i,ij->j", 1 / self.scale, residual) * self.scale[self.skipped]
            )
        parts, (step, sums) = (matrix.indptr, matrix.indices, matrix.data), np.zeros((2, lanes))
        goal, before = None, np.full(lanes, np.inf)
        for _ in range(most + 1):
            _advance(tuple(step), direction, self._jacobi, solution, residual, image, sums)
            goal = tolerance**2 * sums if goal is None else goal
            if (done := sums <= goal).all() or not np.isfinite(sums).all():
                break
            for columns, root, factor in self._factors:
                scaled = np.multiply(residual[columns, :count].T, root, order="C")
                image[columns, :count] = (np.array([factor.solve(row) for row in scaled]) * root).T
            now = np.einsum("ij,ij->j", residual, image) if self._factors else sums.copy()
            _turn(tuple(np.divide(now, before, out=np.zeros(lanes), where=~done)), image, direction)
            multiply(*parts, direction, image, sums)
            step, before = np.divide(now, sums, out=np.zeros(lanes), where=~done & (sums > 0)), now
        if self.is_connected:
            solution -= np.outer(self.scale[self.skipped] / self.scale, solution[self.skipped])
            solution[self.skipped] = 0
        return solution[:, :count], bool(done.all())


def _approximate_factor(matrix: Sparse) -> Any:
    try:
        import approx_chol

        return approx_chol.factorize(matrix, approx_chol.Config(seed=0))
    except (ImportError, AttributeError, TypeError) as error:
        raise KSSError(
            f"This design has bottlenecks, and their preconditioner failed ({error}). Install "
            "approx-chol 0.6, or use method='exact'."
        ) from error


def _without_dependent_columns(solver: ConjugateGradients) -> ConjugateGradients:
    """What a solve does not give back of a random vector is a null vector."""
    rng = np.random.default_rng(0)
    for width in (4, 16, 64, 256):
        trial = rng.standard_normal((len(solver.skipped), width)) * ~solver.skipped[:, None]
        null = trial - solver.solve(solver.whole @ trial, 1e-12)
        triangle, pivots = linalg.qr(null.T, mode="r", pivoting=True)
        found = int((np.abs(np.diag(triangle)) > 1e-5).sum())
        if found:
            skipped = solver.skipped.copy()
            skipped[pivots[:found]] = True
            solver = replace(solver, skipped=skipped)
        if found < width:
            return solver
    raise KSSError(
        "More than 340 levels are collinear beyond the connected sets, which is too many for "
        "the iterative solver to find. Use method='exact', or drop the overlapping term."
    )


@compiled_vector
def _advance(
    step: tuple[float, ...],  # a tuple's length is known when it is compiled
    direction: Array,
    jacobi: Array,
    solution: Array,
    residual: Array,
    image: Array,
    sums: Array,
) -> None:
    """Take the step. `image` comes as R direction, and leaves as the residual over the diagonal."""
    sums[:] = 0
    for i in range(len(jacobi)):
        for c in range(len(step)):
            solution[i, c] += step[c] * direction[i, c]
            left = residual[i, c] - step[c] * image[i, c]
            residual[i, c], image[i, c] = left, left * jacobi[i]
            sums[c] += left * left * jacobi[i]


@compiled_vector
def _turn(share: tuple[float, ...], image: Array, direction: Array) -> None:
    for i in range(len(image)):
        for c in range(len(share)):
            direction[i, c] = image[i, c] + share[c] * direction[i, c]


@compiled_vector
def _multiply(start: Array, column: Array, value: Array, x: Array, out: Array, sums: Array) -> None:
    """out = R x, and the sums of x times that. The eight totals are named to stay in registers."""
    sums[:] = 0
    for i in range(len(out)):
        t0 = t1 = t2 = t3 = t4 = t5 = t6 = t7 = 0.0
        for a in range(np.uint64(start[i]), np.uint64(start[i + 1])):
            j, v = np.uint64(column[a]), value[a]
            t0, t1, t2, t3 = t0 + v * x[j, 0], t1 + v * x[j, 1], t2 + v * x[j, 2], t3 + v * x[j, 3]
            t4, t5, t6, t7 = t4 + v * x[j, 4], t5 + v * x[j, 5], t6 + v * x[j, 6], t7 + v * x[j, 7]
        out[i, 0], out[i, 1], out[i, 2], out[i, 3] = t0, t1, t2, t3
        out[i, 4], out[i, 5], out[i, 6], out[i, 7] = t4, t5, t6, t7
        for c in range(LANES):
            sums[c] += x[i, c] * out[i, c]


@compiled_vector
def _multiply_one(
    start: Array, column: Array, value: Array, x: Array, out: Array, sums: Array
) -> None:
    """The same for one column, which stays in the cache where eight would not."""
    sums[0] = 0
    for i in range(len(out)):
        total = 0.0
        for a in range(np.uint64(start[i]), np.uint64(start[i + 1])):
            total += value[a] * x[np.uint64(column[a]), 0]
        out[i, 0] = total
        sums[0] += x[i, 0] * total
