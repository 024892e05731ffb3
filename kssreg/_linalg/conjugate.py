"""Solves with the reduced matrix when its factor is too large: preconditioned CG."""

from dataclasses import dataclass, replace
from typing import Any

import approx_chol
import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from .._arrays import Array, Sparse, column_blocks, csr
from .._values import cached, without_caches
from ..errors import KSSError
from .elimination import Elimination

MAX_ITERATIONS = 5000


@dataclass(frozen=True)
class ConjugateGradients:
    """SciPy's CG, with an approximate Cholesky factor of each Laplacian block as preconditioner.

    It gives the same generalised inverse as `Cholesky`: zero at the `skipped` columns.
    `laplacians` are the columns of each such block, and `scale` undoes their scaling.
    """

    whole: Sparse
    laplacians: list[Array]
    scale: Array
    skipped: Array

    @classmethod
    def of(cls, elimination: Elimination) -> "ConjugateGradients":
        whole = elimination.pattern.symmetric(elimination.reduced)
        scale = elimination.basis.diagonal()[elimination.heads :]
        solver = cls(whole, elimination.laplacians, scale, whole.diagonal() <= elimination.floor)
        return solver if elimination.is_laplacian else _without_dependent_columns(solver)

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)

    @cached
    def _matrix(self) -> Sparse:
        keep = sparse.diags((~self.skipped).astype(float))
        return csr(keep @ self.whole @ keep)

    @cached
    def _jacobi(self) -> Array:
        return (~self.skipped) / np.where(self.skipped, 1, self.whole.diagonal())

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
            factor = approx_chol.factorize(matrix, approx_chol.Config(seed=0))
            factors.append((columns, root, factor))
        return factors

    def solve(self, right: Array, tolerance: float = 1e-11) -> Array:
        """Solve for each column of `right`, to a relative residual of about `tolerance`."""
        right = right * ~self.skipped[:, None]
        norms = np.linalg.norm(right, axis=0)
        out, busy = np.zeros(right.shape), np.flatnonzero(norms)
        for block in column_blocks(len(busy), len(right), 8):
            columns = busy[block]
            out[:, columns] = self._solve_together(right[:, columns] / norms[columns], tolerance)
        return out * norms

    def _solve_together(self, right: Array, tolerance: float) -> Array:
        """One run on the stacked columns: their spectrum is that of one, and so is the count."""
        shape, factors = right.shape, self._factors

        def precondition(flat: Array) -> Array:
            residual = flat.reshape(shape)
            out = self._jacobi[:, None] * residual
            for columns, root, factor in factors:
                scaled = np.multiply(residual[columns].T, root, order="C")
                out[columns] = (np.array([factor.solve(row) for row in scaled]) * root).T
            return out.ravel()

        def operator(function: Any) -> LinearOperator:
            return LinearOperator((right.size, right.size), function, dtype=float)

        product = operator(lambda flat: (self._matrix @ flat.reshape(shape)).ravel())
        solution, failed = cg(
            product, right.ravel(), rtol=tolerance, maxiter=MAX_ITERATIONS, M=operator(precondition)
        )
        if failed or not np.isfinite(solution).all():
            raise KSSError(
                f"The iterative solver did not converge in {MAX_ITERATIONS:,} steps: the effects "
                "are nearly collinear. Use method='exact', or drop the overlapping term."
            )
        return solution.reshape(shape)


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
