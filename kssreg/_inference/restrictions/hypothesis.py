"""A linear hypothesis, held as the part of the fit that it removes.

X is the n x k regressors, S = X'X, and P = XS⁻¹X' the hat matrix. If P̃ is the hat matrix of the
model under the restrictions, the tests need only P - P̃ (KSS, equation 12), whose rank is the number
of independent restrictions. Few restrictions are held as *whitened* linear functions F of the
coefficients, with FS⁻¹F' = I, so that P - P̃ = XS⁻¹F'FS⁻¹X'. Many are held as the restricted model
itself, which needs no matrix of restrictions by restrictions.

Restrictions arrive over the regressors' coefficients, one for each level and column. The solver
works in *internal* coefficients, which `system.basis` takes to those.

A `System` is a model's normal equations: `x` is the weighted X, `width` is k, `solve` applies S⁻¹,
and `coefficients`, `project` and `residual` apply S⁻¹X', P and I - P. `fit.hat.inverse.full(F)` is
FS⁻¹F'. A *block* of the regressors is the columns of one categorical term, and *pinned*
coefficients are zero by convention.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from kssreg._base.arrays import Array, Sparse, column_blocks, csr
from kssreg._base.memory import require_dense, require_memory
from kssreg._base.options import Method
from kssreg._components.fit import Fit
from kssreg._linalg.cholesky.factor import Cholesky
from kssreg._linalg.cholesky.symbolic import Symbolic
from kssreg._linalg.regressors import Regressors
from kssreg._linalg.system import System
from kssreg.errors import KSSError

FEW = 50  # up to this many restrictions are always whitened, at a solve each
_MOST_WHITENED = 2000  # and up to this many, if their dense arrays stay small:
_MOST_DENSE_ENTRIES = 2e7  # restrictions times rows or coefficients
_OVERSAMPLING = 5  # random vectors beyond the rank, so that their images span it accurately
_BYTES_PER_DENSE_ENTRY = 24.0  # room for three dense copies of the restrictions
_BYTES_PER_GRAM_ENTRY = 40  # room for the copies of their sparse Gram matrix

# Relative sizes that tell rounding from a real difference.
_OUTSIDE_SPAN = 1e-6  # what the larger model may miss of a fit of the smaller one
_WELL_CONDITIONED = 1e-6  # the least eigenvalue of a unit Gram matrix that keeps enough digits
_ZERO_SINGULAR_VALUE = 1e-13  # of the largest; the direction is then a redundant restriction
_WHITENED_MISS = 1e-6  # of the target, that consistent restrictions may miss once whitened
_SOLVED_MISS = 1e-7  # of the target, that they may miss when solved by the sparse factor
_ZERO_PIVOT = 1e-10  # of its diagonal entry; the column then depends on earlier ones
_ZERO_ENTRY = 1e-11  # in a null vector that has a 1; it is dropped to keep the vector sparse

_INCONSISTENT = "The restrictions contradict each other. Remove or correct one of them."


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """Linear restrictions on a fit. At least one of `functions` and `restricted` is given.

    Attributes
    ----------
    fit
        The unrestricted fit.
    rank
        The number of independent restrictions.
    y
        (n,) the weighted outcome, less fitted values that meet the restrictions. On this outcome,
        the hypothesis is that the functions are zero.
    functions
        (rank, k) the whitened functions F, over the internal coefficients.
    restricted
        The normal equations of the restricted model.
    """

    fit: Fit
    rank: int
    y: Array
    functions: Array | None = None
    restricted: System | None = None

    def removed(self, values: Array) -> Array:
        """(P - P̃) times a vector (n,) or columns."""
        system = self.fit.system
        if self.restricted is not None:
            return self.restricted.residual(values) - system.residual(values)
        assert self.functions is not None
        gap = self.functions @ system.coefficients(values)
        return system.x.times(system.solve(self.functions.T @ gap))

    def with_functions(self) -> "Hypothesis":
        """The hypothesis with its `functions`, found if need be from P - P̃ times random vectors."""
        if self.functions is not None:
            return self
        system = self.fit.system
        count = self.rank + _OVERSAMPLING
        require_dense(system.n, count, "A Wald test", "Use method='leave_out'.")
        images = self.removed(np.random.default_rng(0).standard_normal((system.n, count)))
        directions = linalg.svd(images, full_matrices=False)[0][:, : self.rank]
        return replace(self, functions=system.x.transposed_times(directions).T)


def from_nested(fit: Fit, restricted: System) -> Hypothesis:
    """The hypothesis that a smaller model on the same rows suffices."""
    random_fit = restricted.project(np.random.default_rng(0).standard_normal(restricted.n))
    missed = np.linalg.norm(random_fit - fit.system.project(random_fit))
    if missed > _OUTSIDE_SPAN * np.linalg.norm(random_fit):
        raise KSSError(
            "The restricted model is not nested in this one: it has a term that this one's "
            "columns do not span. Leave that term out of it, or add it to the larger model."
        )
    rank = fit.system.rank - restricted.rank
    return _checked(Hypothesis(fit, rank, fit.outcome, restricted=restricted))


def from_functions(fit: Fit, functions: Sparse, target: Array, method: Method) -> Hypothesis:
    """The hypothesis that identified `functions`, (count, k), of the regressors' coefficients equal
    `target`, (count,). If they are many, `method` chooses the restricted model's solver."""
    system, regressors = fit.system, fit.system.regressors
    count = functions.shape[0]
    dense_entries = count * max(system.n, system.width)
    if count <= FEW or (count <= _MOST_WHITENED and dense_entries <= _MOST_DENSE_ENTRIES):
        return _checked(_whiten(fit, functions, target))
    # Solve the restrictions with each coefficient in units of its natural size, and scale back.
    null_basis, particular = _solutions(functions @ sparse.diags(system.scale), target)
    null_basis = sparse.diags(system.scale * ~regressors.pinned) @ null_basis
    particular = system.scale * particular
    # X times `particular`: `rows(everything)` is the unweighted X, and `weigh` multiplies by the
    # root of any weights.
    shift = regressors.weigh(regressors.rows(regressors.everything).times(particular))
    smaller = _restrict(regressors, functions, csr(null_basis))
    # `solved_units.codes` has each row's cluster, if clusters are left out.
    restricted = System.build(smaller, method, clusters=fit.hat.solved_units.codes)
    rank = system.rank - restricted.rank
    return _checked(Hypothesis(fit, rank, fit.outcome - shift, restricted=restricted))


def _checked(hypothesis: Hypothesis) -> Hypothesis:
    """The hypothesis, unless it restricts nothing."""
    if hypothesis.rank < 1:
        raise KSSError(
            "The hypothesis restricts nothing that the data identify: the restricted model fits "
            "exactly as this one does. Test a term or a function that the others do not absorb."
        )
    return hypothesis


def _whiten(fit: Fit, functions: Sparse, target: Array) -> Hypothesis:
    """The hypothesis that `functions` equal `target`, as whitened functions with none redundant."""
    system = fit.system
    require_memory(
        _BYTES_PER_DENSE_ENTRY * functions.shape[0] * system.width,
        "This test",
        "Use terms= or restricted=.",
    )
    internal = csr(functions @ system.basis)
    gram = fit.hat.inverse.full(internal)
    norms = np.sqrt(np.maximum(np.diag(gram), 0))
    norms[norms == 0] = 1
    values, vectors = linalg.eigh(gram / np.outer(norms, norms))
    if values[0] > _WELL_CONDITIONED:
        transform = (vectors / np.sqrt(values)).T / norms
        whitened = (internal.T @ transform.T).T
    else:
        # Rounding hides the difference between nearly collinear rows, such as those of a raw
        # polynomial, in their Gram matrix; the rows themselves still show it.
        whitened, transform = _whiten_by_svd(system, internal, norms)
    whitened_target = transform @ target
    particular = system.solve(whitened.T @ whitened_target)  # coefficients that meet the target
    miss = np.abs((internal @ particular - target) / norms).max()
    if miss > _WHITENED_MISS * np.abs(target / norms).max():
        raise KSSError(_INCONSISTENT)
    y = fit.outcome - system.x.times(particular)
    return Hypothesis(fit, len(whitened), y, functions=whitened)


def _whiten_by_svd(system: System, internal: Sparse, norms: Array) -> tuple[Array, Array]:
    """The whitened functions, (rank, k); and the (rank, count) matrix that makes them of the
    `internal` ones, whose lengths under S⁻¹ are `norms`."""
    left, singular, right = linalg.svd(internal.toarray() / norms[:, None], full_matrices=False)
    keep = singular > _ZERO_SINGULAR_VALUE * singular[0] * np.sqrt(len(norms))
    orthonormal = right[keep]
    to_orthonormal = (left[:, keep] / singular[keep]).T / norms
    values, vectors = np.linalg.eigh(orthonormal @ system.solve(orthonormal.T))
    whitener = (vectors / np.sqrt(values)).T
    return whitener @ orthonormal, whitener @ to_orthonormal


def _solutions(functions: Sparse, target: Array) -> tuple[Sparse, Array]:
    """All solutions of `functions` @ β = `target`: a sparse basis of the null space, (k, free), and
    one particular solution, (k,).

    The free coefficients are those that no function touches, and those whose columns the Cholesky
    factor of the functions' Gram matrix skips as dependent.
    """
    norms = np.sqrt(np.asarray(functions.power(2).sum(axis=1)).ravel())
    norms[norms == 0] = 1
    functions = csr(sparse.diags(1 / norms) @ functions)
    target = target / norms
    width = functions.shape[1]
    row_entries = np.diff(functions.indptr).astype(float)
    touched = np.flatnonzero(np.bincount(functions.indices, minlength=width))
    require_memory(
        _BYTES_PER_GRAM_ENTRY * min(row_entries @ row_entries, float(len(touched)) ** 2),
        f"Imposing a restriction on {int(row_entries.max()):,} coefficients beside many others",
        "Test it on its own, or write the hypothesis as restricted=.",
    )
    on_touched = functions[:, touched]
    gram = csr(on_touched.T @ on_touched)
    upper = csr(sparse.triu(gram))
    upper.sort_indices()
    solver = Cholesky(Symbolic(upper), upper.data, _ZERO_PIVOT * gram.diagonal())
    particular = np.zeros(width)
    particular[touched] = solver.solve((on_touched.T @ target)[:, None])[:, 0]
    if np.abs(functions @ particular - target).max() > _SOLVED_MISS * np.abs(target).max():
        raise KSSError(_INCONSISTENT)
    free = np.flatnonzero(solver.skipped)
    identity = sparse.identity(width, format="csc")
    columns = [identity[:, np.setdiff1d(np.arange(width), touched)]]
    for block in column_blocks(len(free), len(touched)):
        null_vectors = -solver.solve(gram[free[block]].toarray().T)
        null_vectors[free[block], np.arange(null_vectors.shape[1])] = 1
        null_vectors[np.abs(null_vectors) < _ZERO_ENTRY] = 0
        columns.append(identity[:, touched] @ sparse.csc_matrix(null_vectors))
    return sparse.hstack(columns, format="csr"), particular


def _restrict(regressors: Regressors, functions: Sparse, null_basis: Sparse) -> Regressors:
    """The restricted model's regressors, X times `null_basis`.

    The columns of X are blocks of categorical terms, then extra sparse columns, then dense ones.
    Blocks and dense columns that no restriction touches stay so, which keeps the fit fast. All the
    others become extra columns.
    """
    offsets = regressors.offsets
    # `offsets` has the first column of each block, then of the extra columns at -3 and of the dense
    # ones at -2, and last k.
    extra_columns, dense_columns = slice(offsets[-3], offsets[-2]), slice(offsets[-2], None)
    touched = np.bincount(functions.indices, minlength=regressors.width) > 0
    blocks = []
    for b, block in enumerate(regressors.blocks):
        block_columns = slice(offsets[b], offsets[b + 1])
        if touched[block_columns].any():
            touched[block_columns] = True
        else:
            # An anchor has the means of the block's slope variables within the levels of another
            # block, which the solver takes off for accuracy. That block may be gone or renumbered.
            blocks.append(replace(block, anchor=None))
    touched[extra_columns] = True
    touched_basis = null_basis[:, np.unique(null_basis[touched].indices)]
    x = regressors.rows(regressors.everything)
    if not touched[dense_columns].any():
        x = replace(x, dense=None)
    # `joined` is the sparse and dense columns as one sparse matrix; `dense=None` zeroes the dense.
    extra = csr(x.joined() @ touched_basis)
    extra.sort_indices()
    dense = regressors.dense[:, ~touched[dense_columns]]
    # `root` is the root of the rows' weights, or None.
    return Regressors(tuple(blocks), extra if extra.shape[1] else None, dense, regressors.root)
