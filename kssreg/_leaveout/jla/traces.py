"""Estimate S⁻¹ and the leave-out covariance V by random projections, with their simulation error.

X is the weighted regressors, S = X'X, Σ̂ the leave-out estimate of the errors' covariance, and
V = S⁻¹ X'Σ̂X S⁻¹. A component β'Aβ needs tr(A S⁻¹) and tr(A V), and so the *entries* of these two
matrices on the *pattern*, the places where the sparse columns' X'X can be nonzero. KSS project
each A in turn (Algorithm 3); here the entries are estimated once, and serve every A.

The largest block of columns, usually the workers, is *eliminated* in closed form. That *reduces*
any symmetric matrix to three parts: `eliminated`, `cross`, and the *meat* on the remaining columns.
Only Z, the inverse of the reduced S, and Z meat Z need *draws*, or random vectors; and only beyond
Z's leading directions W. The *border* K, which brings in the dense columns, is exact.

Draws come in *batches*. Each batch of draws for the traces takes, to first order, the leverages of
one batch alone. The batches' mean stays unbiased, and their spread holds both kinds of noise.
`blocks` are the diagonal blocks of the rows or clusters that are left out, in one flat array.

In `elimination`, `reduce` gives those parts (workers by workers, workers by firms, and the entries
from which `reduced_matrix` makes the meat), and `expand` goes back to the entries of the sandwich.
An `ImplicitMatrix` holds the reduced parts of a k x k matrix, and as `estimates` the pair Z and Z
meat Z, each a `LowRank` sum of products u v'. `jla` is the estimated leverages: `layout` does
arithmetic on their blocks, `basis` takes vectors to the blocks' coordinates, `tasks` groups the
batches that run together, and `sketch` runs them. A *shift* is the change if one batch alone were
used. `system.cell_fit(b)` is X b on the rows of `jla`, each of which pools the data's rows that
are equal in the sparse columns.

JLA is the Johnson-Lindenstrauss approximation. A *sandwich* is S⁻¹ D S⁻¹ for a symmetric D.
`LinkedMatrix.of(C, F, values)` is H = C - (F'G + G'F) / 2, for sparse C and F, where G has these
values at F's nonzeros; its `paired(u, v)` is u'Hv for each column. A is the sum of a part on the
pattern and a *remainder* of low rank, such as the product of means that centres a variance. A
*stayer* is a worker with one firm, and a *mover* has several.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from kssreg._base.arrays import Array, Sparse, column_blocks, csr, dot, group_sums
from kssreg._base.memory import release_memory
from kssreg._base.running import bar
from kssreg._leaveout.jla.leverages import JLALeverages
from kssreg._leaveout.jla.sketch import Batch, Sketch
from kssreg._linalg.implicit_matrix import ImplicitMatrix
from kssreg._linalg.linked_matrix import LinkedMatrix
from kssreg._linalg.low_rank import LowRank
from kssreg._linalg.system import System

_ERROR_TOLERANCE = 1e-4  # of a solve that serves only the simulation error, and can be loose


@dataclass(frozen=True, eq=False)
class BatchShifts:
    """How Σ̂ would change if its leverages came from one batch alone.

    Σ̂ is y times the leave-out residuals, and only the latter change. Vectors are in `jla.basis`.

    Attributes
    ----------
    jla : JLALeverages
        The estimated leverages, and their shifts by batch.
    y, residual : (basis vectors,) arrays
        The outcome and its residuals.
    imputed : callable or None
        If stayers' variances are imputed from movers', takes a change of the leave-out residuals
        to the change of each worker's diagonal entry of X'Σ̂X.
    """

    jla: JLALeverages
    y: Array
    residual: Array
    imputed: Callable[[Array], Array] | None = None

    def leave_out(self, batch: int) -> Array:
        """The change of the leave-out residuals, (basis vectors,)."""
        return self.jla.leave_out_change(batch, self.residual)

    def blocks(self, batch: int) -> Array:
        """The blocks of the change of Σ̂."""
        return self.jla.layout.outer(self.y[:, None], self.leave_out(batch)[:, None])

    def entries(self, batch: int) -> Array:
        """The entries of the change of X'Σ̂X, on the pattern."""
        change = self.leave_out(batch)
        layout, pattern = self.jla.layout, self.jla.system.pattern
        x = self.jla.solved_columns()
        if layout.is_diagonal:
            return pattern.outer(x, x, self.y * change)
        a, b = (csr(group_sums(layout.owner, len(layout.rank), v)) @ x for v in (self.y, change))
        return pattern.outer(a, b)

    def against(self, blocks: Array) -> Array:
        """The change of tr(blocks Σ̂) in each batch, (batches,)."""
        blocks_y = self.jla.layout.times(blocks, self.y)
        if self.jla.layout.is_diagonal:  # then the product's order is free, and saves passes
            blocks_y *= self.residual
            return np.array([np.einsum("i,i", blocks_y, shift) for shift in self.jla.shifts])
        return np.array([dot(blocks_y, self.leave_out(b)) for b in range(len(self.jla.shifts))])

    def paired(self, first: Array, second: Array) -> Array:
        """The change of tr(first' Σ̂ second) in each batch, for (basis vectors, any) arrays."""
        return self.against(self.jla.layout.outer(first, second))


@dataclass(frozen=True, eq=False)
class TraceBatches:
    """What is kept of each batch, to give the simulation error of any tr(A V) afterwards.

    Each public method takes one part of A, and returns that part of the trace as each batch alone
    would have it, (batches,), up to a constant that all batches share.

    Attributes
    ----------
    covariance : ImplicitMatrix
        V, with its estimated entries.
    shifts : BatchShifts
        The noise of the leverages.
    u, v : (remaining columns, draws) arrays
        The draws, batch after batch. The means of uu' and uv' estimate Z and Z meat Z beyond W.
    """

    covariance: ImplicitMatrix
    shifts: BatchShifts
    u: Array
    v: Array

    @property
    def system(self) -> System:
        return self.covariance.system

    def traces(self, entries: Array) -> Array:
        """The batches' traces for the A with these entries on the pattern."""
        elimination = self.system.elimination
        covariance, shifts, jla = self.covariance, self.shifts, self.shifts.jla
        assert covariance.cross is not None and covariance.estimates is not None
        eliminated, cross, remaining = elimination.reduce(entries)
        del entries
        # What multiplies Z meat Z in the trace, and what multiplies Z.
        on_sandwich = elimination.reduced_matrix(eliminated, cross, remaining)
        by_draw = on_sandwich.paired(self.u, self.v)
        exact_part = jla.sketch.exact_sandwich_part(on_sandwich)
        del on_sandwich
        zero = csr((len(self.u), len(self.u)))
        # This is A_c' V_c + V_c' A_c, where A_c is `cross` and V_c is `covariance.cross`.
        on_inverse = LinkedMatrix.of(zero, elimination.on_cross(-2 * cross), covariance.cross)
        by_draw += on_inverse.paired(self.u, self.u)
        del on_inverse
        # The number of draws in each batch.
        draws = jla.jla_settings.batches
        traces = np.bincount(np.repeat(np.arange(len(draws)), draws), by_draw) / draws
        # The part of the trace that needs no draws still has the leverages' noise.
        # The estimate of Z.
        inverse, _ = covariance.estimates
        entries = elimination.expand(eliminated, cross, inverse, exact_part)
        del cross
        blocks = jla.solved_blocks(entries)
        del entries
        traces += shifts.against(blocks)
        if shifts.imputed is not None:
            traces += [
                # `eliminated` has a block for each worker, and [0, 0] is the intercept's.
                dot(eliminated[:, 0, 0], shifts.imputed(shifts.leave_out(b)))
                for b in range(len(traces))
            ]
        return traces

    def of_remainder(self, left: Sparse, right: Sparse) -> Array:
        """The batches' traces for A = left' right, where each has a few rows of coefficients.

        That part is found by solves, so it has only the leverages' noise.
        """
        traces = np.zeros(len(self.shifts.jla.shifts))
        for rows in column_blocks(left.shape[0], self.system.n):
            first = self._image(left[rows])
            are_opposite = not (left[rows] + right[rows]).nnz  # as in centring a variance
            traces += self.shifts.paired(
                first, -first if are_opposite else self._image(right[rows])
            )
        return traces

    def of_columns(self, u: Array, v: Array) -> Array:
        """The leverages' noise in the batches' traces, for the A with S⁻¹ A S⁻¹ = u v'."""
        basis, fit = self.shifts.jla.basis, self.system.cell_fit
        first = basis @ fit(u)
        return self.shifts.paired(first, first if v is u else basis @ fit(v))

    def of_border(self, partner: Array) -> Array:
        """The leverages' noise in the batches' traces, for the border's part of S⁻¹ A S⁻¹.

        That part is K Y' + Y K', and `partner` is Y.
        """
        system = self.system
        traces = np.zeros(len(self.shifts.jla.shifts))
        for columns in column_blocks(partner.shape[1], system.n):
            traces += 2 * self.of_columns(system.border[:, columns], partner[:, columns])
        return traces

    def _image(self, functions: Sparse) -> Array:
        """X S⁻¹ functions' in the basis of the shifts, (basis vectors, functions)."""
        release_memory(self.system.n)
        solved = self.system.solve(functions.toarray().T, _ERROR_TOLERANCE)
        return self.shifts.jla.basis @ self.system.cell_fit(solved)


@dataclass(frozen=True, eq=False)
class Sandwiches:
    """The two matrices that bias corrections need, with entries that are exact or estimated."""

    inverse: ImplicitMatrix  # S⁻¹
    covariance: ImplicitMatrix  # V
    batches: TraceBatches | None = None  # None if the entries are exact


def _task_columns(
    meat: LinkedMatrix, jla: JLALeverages, shifts: BatchShifts | None
) -> Iterator[tuple[Array, Array]]:
    """Yield the u and v, (remaining columns, draws), of each of `jla.tasks`.

    The means of uu' and uv' estimate Z and Z meat Z beyond W. With `shifts`, each batch's meat
    has the leverages of that batch alone.
    """

    def changes(task: list[Batch]) -> Array | None:
        if shifts is None:
            return None
        blocks = np.empty((len(task), jla.layout.size), np.float32)
        for row, (number, _) in zip(blocks, task, strict=True):
            row[:] = shifts.blocks(number)
        return blocks

    arguments = ((task, meat, changes(task)) for task in jla.tasks)
    with bar(len(jla.tasks), "Projecting traces") as advance, jla.pool() as pool:
        for columns in pool.map(Sketch.trace_batches, arguments):
            yield columns
            advance(1)


def estimate_sandwiches(
    inverse: ImplicitMatrix, covariance: ImplicitMatrix, shifts: BatchShifts
) -> Sandwiches:
    """S⁻¹ and V, with entries that are estimated from all the draws."""
    jla, sketch = shifts.jla, shifts.jla.sketch
    meat = covariance.meat_matrix
    u, v = map(np.hstack, zip(*_task_columns(meat, jla, shifts), strict=True))
    share = 1 / jla.jla_settings.draws
    z = sketch.exact_inverse_part() + LowRank.of(u, u, share)
    z_meat_z = sketch.exact_sandwich_part(meat) + LowRank.of(u, v, share)
    covariance = replace(covariance, estimates=(z, z_meat_z))
    return Sandwiches(
        inverse=replace(inverse, estimates=(z, z)),
        covariance=covariance,
        batches=TraceBatches(covariance, shifts, u, v),
    )


def batch_matrices(
    matrix: ImplicitMatrix, jla: JLALeverages, shifts: BatchShifts | None
) -> Iterator[tuple[float, ImplicitMatrix]]:
    """Yield each batch's share of the draws, and `matrix` as that batch alone would estimate it.

    `matrix` is S⁻¹, whose `cross` is None, or a sandwich. Pass `shifts` if its meat is X'Σ̂X.
    """
    columns = _task_columns(matrix.meat_matrix, jla, shifts)
    for task, (task_u, task_v) in zip(jla.tasks, columns, strict=True):
        cuts = np.cumsum([draws for _, draws in task])[:-1]
        for (number, draws), u, v in zip(
            task, np.hsplit(task_u, cuts), np.hsplit(task_v, cuts), strict=True
        ):
            z = jla.sketch.exact_inverse_part() + LowRank.of(u, u, 1 / draws)
            if matrix.cross is None:
                alone = replace(matrix, estimates=(z, z))  # the meat of S⁻¹ is the inverse of Z
            else:
                alone = matrix if shifts is None else _shifted(matrix, shifts, number)
                exact_part = jla.sketch.exact_sandwich_part(alone.meat_matrix)
                alone = replace(alone, estimates=(z, exact_part + LowRank.of(u, v, 1 / draws)))
            yield draws / jla.jla_settings.draws, alone


def _shifted(covariance: ImplicitMatrix, shifts: BatchShifts, batch: int) -> ImplicitMatrix:
    """V with the leverages of one batch alone."""
    eliminated, cross, remaining = covariance.system.elimination.reduce(shifts.entries(batch))
    if shifts.imputed is not None:
        # `eliminated` has a block for each worker, and [0, 0] is the intercept's.
        eliminated[:, 0, 0] += shifts.imputed(shifts.leave_out(batch))
    return replace(
        covariance,
        eliminated=covariance.eliminated + eliminated,
        cross=cross + covariance.cross,
        remaining=covariance.remaining + remaining,
    )
