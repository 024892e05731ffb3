"""A linear hypothesis as the part of the fit that it removes: P less the restricted P̃."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from kssreg._base.arrays import Array, Sparse, column_blocks, csr
from kssreg._base.memory import require_dense, require_memory
from kssreg._components.fit import Fit
from kssreg._linalg.cholesky.factor import Cholesky
from kssreg._linalg.cholesky.symbolic import Symbolic
from kssreg._linalg.regressors import Regressors
from kssreg._linalg.system import System
from kssreg.errors import KSSError

FEW = 50  # up to this rank, a hypothesis is held as directions in the rows
_INCONSISTENT = "The restrictions contradict each other. Remove or correct one of them."


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """`y` is the weighted outcome less a fit that meets the restrictions, so their value is 0.

    Either `functions` holds `rank` internal functions f with f G f' = I, or `restricted`
    is the smaller model, or both.
    """

    fit: Fit
    rank: int
    y: Array
    functions: Array | None = None
    restricted: System | None = None

    def removed(self, values: Array) -> Array:
        """(P - P̃) times a vector or columns."""
        system = self.fit.system
        if self.restricted is not None:
            return self.restricted.residual(values) - system.residual(values)
        assert self.functions is not None
        gap = self.functions @ system.coefficients(values)
        return system.x.times(system.solve(self.functions.T @ gap))

    def with_functions(self) -> "Hypothesis":
        """Find `functions` from the images of a few more random vectors than the rank."""
        if self.functions is not None:
            return self
        system = self.fit.system
        require_dense(system.n, self.rank + 5, "A Wald test", "Use method='leave_out'.")
        images = self.removed(np.random.default_rng(0).standard_normal((system.n, self.rank + 5)))
        directions = linalg.svd(images, full_matrices=False)[0][:, : self.rank]
        return replace(self, functions=system.x.transposed_times(directions).T)


def from_nested(fit: Fit, restricted: System) -> Hypothesis:
    """The hypothesis that a smaller model on the same rows suffices."""
    trial = restricted.project(np.random.default_rng(0).standard_normal(restricted.n))
    if np.linalg.norm(trial - fit.system.project(trial)) > 1e-6 * np.linalg.norm(trial):
        raise KSSError(
            "The restricted model is not nested in this one: it has a term that this one's "
            "columns do not span. Leave that term out of it, or add it to the larger model."
        )
    return _checked(
        Hypothesis(fit, fit.system.rank - restricted.rank, fit.outcome, None, restricted)
    )


def from_functions(fit: Fit, functions: Sparse, target: Array, method: str) -> Hypothesis:
    """The hypothesis that identified functions of the regressors' coefficients equal `target`."""
    count = functions.shape[0]
    if count <= FEW or (count <= 2000 and count * max(fit.system.n, fit.system.width) <= 2e7):
        return _checked(_whiten(fit, functions, target))
    system = fit.system
    free, particular = _null_space(functions @ sparse.diags(system.scale), target)
    free, particular = (
        sparse.diags(system.scale * ~system.regressors.pinned) @ free,
        system.scale * particular,
    )
    regressors = system.regressors
    shift = regressors.weigh(regressors.rows(regressors.everything).times(particular))
    smaller = _restrict(regressors, functions, csr(free))
    restricted = System.build(smaller, method, clusters=fit.hat.solved_units.codes)
    return _checked(
        Hypothesis(fit, system.rank - restricted.rank, fit.outcome - shift, None, restricted)
    )


def _checked(hypothesis: Hypothesis) -> Hypothesis:
    if hypothesis.rank < 1:
        raise KSSError(
            "The hypothesis restricts nothing that the data identify: the restricted model fits "
            "exactly as this one does. Test a term or a function that the others do not absorb."
        )
    return hypothesis


def _whiten(fit: Fit, functions: Sparse, target: Array) -> Hypothesis:
    system, count = fit.system, functions.shape[0]
    require_memory(24.0 * count * system.width, "This test", "Use terms= or restricted=.")
    internal = csr(functions @ system.basis)
    gram = fit.hat.inverse.full(internal)
    size = np.sqrt(np.maximum(np.diag(gram), 0))
    size[size == 0] = 1
    values, vectors = linalg.eigh(gram / np.outer(size, size))
    if values[0] > 1e-6:
        mix = (vectors / np.sqrt(values)).T / size
        rows = (internal.T @ mix.T).T
    else:
        # Rounding hides the difference between nearly collinear rows, such as those of a raw
        # polynomial, in their Gram matrix; the rows themselves still show it.
        rows, mix = _whiten_rows(system, internal, size)
    whitened = mix @ target
    shift = system.solve(rows.T @ whitened)
    if np.abs((internal @ shift - target) / size).max() > 1e-6 * np.abs(target / size).max():
        raise KSSError(_INCONSISTENT)
    return Hypothesis(fit, len(rows), fit.outcome - system.x.times(shift), rows)


def _whiten_rows(system: System, internal: Sparse, size: Array) -> tuple[Array, Array]:
    left, singular, right = linalg.svd(internal.toarray() / size[:, None], full_matrices=False)
    keep = singular > 1e-13 * singular[0] * np.sqrt(len(size))
    rows, mix = right[keep], (left[:, keep] / singular[keep]).T / size
    values, vectors = np.linalg.eigh(rows @ system.solve(rows.T))
    turn = (vectors / np.sqrt(values)).T
    return turn @ rows, turn @ mix


def _null_space(functions: Sparse, target: Array) -> tuple[Sparse, Array]:
    """A sparse N and a b such that b + N c are the solutions of F b = target.

    The columns that a Cholesky factor of F'F skips are the free ones.
    """
    norms = np.sqrt(np.asarray(functions.power(2).sum(axis=1)).ravel())
    norms[norms == 0] = 1
    functions, target = csr(sparse.diags(1 / norms) @ functions), target / norms
    width, counts = functions.shape[1], np.diff(functions.indptr).astype(float)
    touched = np.flatnonzero(np.bincount(functions.indices, minlength=width))
    require_memory(
        40 * min(counts @ counts, float(len(touched)) ** 2),
        f"Imposing a restriction on {int(counts.max()):,} coefficients beside many others",
        "Test it on its own, or write the hypothesis as restricted=.",
    )
    part = functions[:, touched]
    gram = csr(part.T @ part)
    upper = csr(sparse.triu(gram))
    upper.sort_indices()
    solver = Cholesky(Symbolic(upper), upper.data, 1e-10 * gram.diagonal())
    particular = np.zeros(width)
    particular[touched] = solver.solve((part.T @ target)[:, None])[:, 0]
    if np.abs(functions @ particular - target).max() > 1e-7 * np.abs(target).max():
        raise KSSError(_INCONSISTENT)
    free, identity = np.flatnonzero(solver.skipped), sparse.identity(width, format="csc")
    columns = [identity[:, np.setdiff1d(np.arange(width), touched)]]
    for block in column_blocks(len(free), len(touched)):
        solved = -solver.solve(gram[free[block]].toarray().T)
        solved[free[block], np.arange(solved.shape[1])] = 1
        solved[np.abs(solved) < 1e-11] = 0
        columns.append(identity[:, touched] @ sparse.csc_matrix(solved))
    return sparse.hstack(columns, format="csr"), particular


def _restrict(regressors: Regressors, functions: Sparse, free: Sparse) -> Regressors:
    """X N. Blocks that no restriction touches stay blocks, and untouched dense columns dense."""
    touched = np.bincount(functions.indices, minlength=regressors.width) > 0
    blocks, offsets = [], regressors.offsets
    for b, block in enumerate(regressors.blocks):
        own = slice(offsets[b], offsets[b + 1])
        touched[own] = touched[own].any()
        if not touched[own].any():
            blocks.append(replace(block, anchor=None))
    touched[offsets[-3] : offsets[-2]] = True
    moved = free[:, np.unique(free[touched].indices)]
    rows = regressors.rows(regressors.everything)
    if not touched[offsets[-2] :].any():
        rows = replace(rows, dense=None)
    extra = csr(rows.joined() @ moved)
    extra.sort_indices()
    dense = regressors.dense[:, ~touched[offsets[-2] :]]
    return Regressors(tuple(blocks), extra if extra.shape[1] else None, dense, regressors.root)
