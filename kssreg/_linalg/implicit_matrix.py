"""The k x k matrices S⁻¹ and S⁻¹ D S⁻¹, used without ever being formed.

S is X'X, and the *meat* D is any symmetric matrix. The leverage P_ii is x_i' S⁻¹ x_i. With a
component's matrix A as the meat, the same product gives B_ii (KSS, section 1.1); with the meat
Σ x_i x_i' σ̂_i², the sandwich is the coefficients' covariance V (KSS, Remark 1). The paper solves
once for each row (appendix B.3). Here one selected inverse, and its derivative, serve all rows.

The columns are an eliminated block, the remaining sparse columns, and some others:

    E     the coupling of the eliminated block to the remaining columns
    R, Z  the Schur complement on the remaining columns, and its inverse
    dR    what the elimination makes of D, as it makes R of S
    S₀⁻¹  the inverse for the eliminated and remaining columns alone, which are the *solved columns*
    K     the *border*, of p columns, that adds the others: S⁻¹ = S₀⁻¹ + K K'
    H     either of the two implicit matrices, written as S₀⁻¹ D S₀⁻¹ + K Y' + Y K'

The *pattern* is where the solved columns' X'X can be nonzero, and *entries* are a matrix's values
there, in a flat array. JLA is the approximation by random projections. All coefficients are in the
system's internal basis.

That basis makes each categorical term's columns orthonormal within its levels. The eliminated
block is the largest such term, usually the workers, and the *selected inverse* is Z where R's
Cholesky factor can be nonzero. A *function*, or *contrast*, is a row of k weights on the
coefficients. In `system.elimination`, `reduce` takes D's entries to three parts, `expand` takes
those and Z and Z dR Z to the entries of S₀⁻¹ D S₀⁻¹, and `schur` is R's entries. A `RowMatrix` is
sparse columns beside dense ones, and a `LowRank` a sum of products u v'.

dR as a `LinkedMatrix` serves for products by `@`, and need not be multiplied out. `system.factored`
says that `system.solver` is R's `Cholesky`, whose `inverse()`, `square` and `sandwich(dR)` are Z, Z
Z and Z dR Z at R's nonzeros. Those are the *pairs*, `elimination.pairs.upper`; `holds_pairs` says
that the pattern has them all. `is_laplacian` means two effects without slopes. A graph of firms is
*well connected* if no group of them hangs on a few movers.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kssreg._base.arrays import Array, Sparse, column_blocks, csr, row_dots
from kssreg._base.caching import Frozen, cached, remembered
from kssreg._base.spill import spilled
from kssreg._linalg.cholesky.factor import Cholesky
from kssreg._linalg.conjugate_gradients import EXACT_TOLERANCE, ROUGH_TOLERANCE
from kssreg._linalg.elimination import block_diagonal
from kssreg._linalg.linked_matrix import LinkedMatrix
from kssreg._linalg.low_rank import LowRank
from kssreg._linalg.products import dense_times
from kssreg._linalg.reduction import RemainingMatrix
from kssreg._linalg.regressors import RowMatrix, chunk_length
from kssreg._linalg.solver import is_well_connected
from kssreg._linalg.system import System

_COSTLY = 1e10  # flops of the factor, beyond which one derivative of it is worth sharing
_MIX_TOLERANCE = 1e-11  # dR is a mix of R and I if the misfit, relative to dR, is only rounding

# `ImplicitMatrix.variances` saves solves by treating the widely shared columns, or hubs, apart.
_HUB_USES = 16  # a column in more functions than this is worth a solve of its own
_FEW_FUNCTIONS = 64  # up to here, a solve for each function is cheap enough
_MOST_HUBS = 512  # each hub takes a dense product with all functions, so their number is bounded


class Image(NamedTuple):
    """Factors of H for some linear functions, with a row for each function in every factor.

    For two sets of functions a and b, the matrix a H b' is the sum over t of
    a.left[t] @ b.right[t]'.
    """

    left: list[Array | Sparse]
    right: list[Array | Sparse]


class SolvedContrasts(Frozen):
    """Linear functions of the coefficients, with the solves against R that every H needs of them.

    Attributes
    ----------
    functions
        (count, k). One function in each row, sparse or dense.
    eliminated
        (count, eliminated columns). The functions' part on the eliminated block.
    solved
        (remaining columns, count). The remaining columns' rows of S₀⁻¹ functions'.
    """

    def __init__(
        self, system: System, functions: Sparse | Array, tolerance: float = EXACT_TOLERANCE
    ) -> None:
        elimination = system.elimination
        self.functions = functions
        self.eliminated = functions[:, : elimination.n_eliminated]
        remaining = functions[:, elimination.n_eliminated : system.n_solved]
        self.solved = system.solver.solve(
            _dense(remaining - self.eliminated @ elimination.coupling).T, tolerance
        )

    def times(self, columns: Array) -> Array:
        """The functions' values, (count, any), at `columns` of coefficients, (k, any)."""
        if isinstance(self.functions, np.ndarray):
            return dense_times(self.functions.T, columns, transposed=True)
        return self.functions @ columns


@dataclass(frozen=True)
class ImplicitMatrix:
    """The symmetric matrix H = S₀⁻¹ D S₀⁻¹ + K Y' + Y K'. Make one with `inverse` or `sandwich`.

    There are two ways to read it. `entries` has the first term on the pattern, which serves all
    rows of the data at once. `SolvedContrasts` cost a solve for each function, but reach any entry
    and are exact under JLA too.

    Attributes
    ----------
    system
        The design.
    eliminated
        (levels, m, m). D's diagonal blocks on the eliminated block, which has m columns a level.
    cross
        (pattern.cross.nnz,). D's entries of eliminated by remaining columns, after
        `Elimination.reduce`. None marks S⁻¹ itself, for which they are zero.
    remaining
        (pattern.upper.nnz,). D's entries on the remaining columns.
    partner
        (k, p). Y. For S⁻¹ itself, Y is K / 2, and this field holds K to spare a copy.
    estimates
        JLA's estimates of Z and of Z dR Z. If None, exact entries come from the Cholesky factor.
    """

    system: System
    eliminated: Array
    cross: Array | None
    remaining: Array
    partner: Array
    estimates: tuple[LowRank, LowRank] | None = None

    @property
    def _is_inverse(self) -> bool:
        """Whether H is S⁻¹ itself."""
        return self.cross is None

    @property
    def share(self) -> float:
        """The number by which `partner` is multiplied to give Y."""
        return 0.5 if self._is_inverse else 1.0

    @property
    def entries(self) -> Array:
        """The entries of S₀⁻¹ D S₀⁻¹ on the pattern.

        JLA's estimates are cached only if they are smaller than their factors. Otherwise they are
        large, and a few passes make them again.
        """
        if self.estimates is None or self.system.pattern.size < self.estimates[1].size:
            return remembered(self, "on_pattern", self._compute_entries)
        return self._compute_entries()

    @property
    def meat_matrix(self) -> LinkedMatrix:
        """dR, for products with it."""
        elimination = self.system.elimination
        if self.system.factored and elimination.holds_pairs:  # then its entries are few
            entries = elimination.schur if self._is_inverse else self._meat
            return LinkedMatrix.formed(elimination.pattern.symmetric(entries))
        return elimination.reduced_matrix(self.eliminated, self.cross, self.remaining)

    @cached
    def _meat(self) -> Array:
        """The entries of dR where the factor has R's."""
        return self.system.elimination.reduced_entries(self.eliminated, self.cross, self.remaining)

    def _compute_entries(self) -> Array:
        z, z_meat_z = self._remaining_entries()
        return self.system.elimination.expand(self.eliminated, self.cross, z, z_meat_z)

    def _remaining_entries(self) -> tuple[RemainingMatrix, RemainingMatrix]:
        """Z and Z dR Z."""
        solver = self.system.solver
        if self.estimates is not None:
            return self.estimates
        assert isinstance(solver, Cholesky), "selected entries need the factor"
        z = solver.inverse()
        if self._is_inverse:  # dR is R, and Z R Z is Z
            return z, z
        if self.shares_derivative:
            schur = self.system.elimination.schur
            trace = self.system.elimination.pairs.pattern.trace
            a, b = self._mix(trace(schur, self._meat), trace(self._identity, self._meat))
            misfit = self._meat - a * schur - b * self._identity
            if np.abs(misfit).max() <= _MIX_TOLERANCE * np.abs(self._meat).max():
                return z, a * z + b * solver.square
        return z, solver.sandwich(self._meat)

    @property
    def shares_derivative(self) -> bool:
        """Whether to take Z dR Z from the cached Z Z where possible, and spare a costly derivative.

        With two effects, the matrix of any variance or covariance over all rows reduces to a mix
        a R + b I. Its sandwich is a Z + b Z Z, so the one derivative Z Z serves them all.
        """
        solver = self.system.solver
        is_costly = isinstance(solver, Cholesky) and solver.symbolic.cost > _COSTLY
        return is_costly and self.system.elimination.is_laplacian and self.estimates is None

    @property
    def _identity(self) -> Array:
        """The entries of the identity on the remaining columns."""
        upper = self.system.elimination.pairs.upper
        entries = np.zeros(upper.nnz)
        entries[upper.indptr[:-1]] = 1  # the diagonal comes first in each row
        return entries

    def _mix(self, trace_with_schur: float, trace_with_identity: float) -> Array:
        """The (a, b) for which a R + b I, times R and times I, has these two traces."""
        basis = (self.system.elimination.schur, self._identity)
        trace = self.system.elimination.pairs.pattern.trace
        gram = [[trace(first, second) for first in basis] for second in basis]
        return np.linalg.solve(gram, [trace_with_schur, trace_with_identity])

    @property
    def entries_for_totals(self) -> Array:
        """A cheaper stand-in for `entries`, right only in traces against some matrices.

        Those are the matrices of variances and covariances over all rows, under the model's own
        weights. If `shares_derivative`, they reduce to mixes of R and I. So Z dR Z can give way to
        the mix that has the same traces against R and I, which are tr(Z dR) and tr(Z Z dR).
        """
        solver = self.system.solver
        elimination = self.system.elimination
        if self._is_inverse or not self.shares_derivative:
            return self.entries
        assert isinstance(solver, Cholesky)
        z = solver.inverse()
        trace = self.system.elimination.pairs.pattern.trace
        a, b = self._mix(trace(z, self._meat), trace(solver.square, self._meat))
        stand_in = a * elimination.schur + b * self._identity
        return elimination.expand(self.eliminated, self.cross, z, stand_in)

    def diagonal(self, rows: RowMatrix) -> Array:
        """The number x_i' H x_i for each of the `rows`, which must stay within the pattern."""
        diagonal = self.system.pattern.row_products(self.entries, rows.sparse, rows.sparse)
        if not self.partner.size:
            return diagonal
        for span, chunk in rows.chunks(self.partner.shape[1]):
            x_border = chunk.times(self.system.border)
            diagonal[span] += row_dots(
                x_border, x_border if self._is_inverse else 2 * chunk.times(self.partner)
            )
        return diagonal

    @property
    def _sparse_parts(self) -> tuple[Sparse, Sparse | None, LinkedMatrix]:
        """The fields `eliminated` and `cross` as sparse matrices, and dR."""
        cross = None if self.cross is None else self.system.elimination.on_cross(self.cross)
        return block_diagonal(self.eliminated), cross, self.meat_matrix

    def images(self, contrasts: list[SolvedContrasts]) -> list[Image]:
        """The factors of H for each set of solved contrasts, to be combined by `between`."""
        eliminated, cross, meat = self._sparse_parts
        return [self._image(one_set, eliminated, cross, meat) for one_set in contrasts]

    def _image(
        self,
        contrasts: SolvedContrasts,
        eliminated: Sparse,
        cross: Sparse | None,
        meat: LinkedMatrix,
    ) -> Image:
        """The factors of H for one set of contrasts, given the `_sparse_parts`."""
        solved = contrasts.solved.T
        left = [contrasts.eliminated @ eliminated, solved]
        right = [contrasts.eliminated, (meat @ contrasts.solved).T]
        if cross is not None:
            times_cross = _dense(contrasts.eliminated @ cross)
            right[1] = right[1] + times_cross  # the cross term whose left factor is `solved` too
            left.append(times_cross)
            right.append(solved)
        if self.partner.size:
            times_k = contrasts.times(self.system.border)
            times_y = contrasts.times(self.partner) * self.share
            left += [times_k, times_y]
            right += [times_y, times_k]
        return Image(left, right)

    @staticmethod
    def between(a: Image, b: Image) -> Array:
        """The number a_j' H b_j for each j, from the images of two equally long sets."""
        return np.sum([_row_dots(x, y) for x, y in zip(a.left, b.right, strict=True)], axis=0)

    def paired(self, a: Sparse, b: Sparse | None = None) -> Array:
        """The number a_j' H b_j for each row j of `a` and `b`, by solves. `b` defaults to `a`."""
        products = np.empty(a.shape[0])
        matrices = [a] if b is None else [a, b]
        for batch in column_blocks(len(products), self.system.pattern.upper.shape[0]):
            images = self.images([SolvedContrasts(self.system, rows[batch]) for rows in matrices])
            products[batch] = self.between(images[0], images[-1])
        return products

    def full(self, functions: Sparse) -> Array:
        """The dense matrix functions @ H @ functions', (count, count), by a solve for each row."""
        left, right = self.images([SolvedContrasts(self.system, functions)])[0]
        product = np.sum([_dense(x @ y.T) for x, y in zip(left, right, strict=True)], axis=0)
        return (product + product.T) / 2

    def variances(self, functions: Sparse) -> Array:
        """The number f' H f for each row f of `functions`, with few solves for very many rows.

        A dummy's coefficient is a level less the base level: one column of its own, and one that
        all rows share. So each f is split into a local part u and a part h on the *hubs*, which
        are the widely shared columns and those of the border. Then f' H f = u' H u + (u + f)' H h.
        The first term is read from `entries`, and the second takes solves only for each hub. A row
        whose local part may leave the pattern is solved for on its own.
        """
        system = self.system
        count = functions.shape[0]
        uses = np.bincount(functions.indices, minlength=system.width)
        is_hub = uses > _HUB_USES
        is_hub[system.n_solved :] = uses[system.n_solved :] > 0
        hubs = np.flatnonzero(is_hub)
        if count <= _FEW_FUNCTIONS or len(hubs) > min(count // 2, _MOST_HUBS):
            return self.paired(functions)
        local = functions.copy()
        local.data[is_hub[local.indices]] = 0
        local.eliminate_zeros()
        local.sort_indices()
        needs_solve = self._may_leave_pattern(local)
        variances = np.empty(count)
        variances[needs_solve] = self.paired(functions[needs_solve])

        local = local[~needs_solve]
        on_hubs = functions[~needs_solve][:, hubs]
        total = self.diagonal(RowMatrix(csr(local[:, : system.n_solved]), None, system.width))
        local_plus_whole = local + functions[~needs_solve]
        for batch in column_blocks(len(hubs), max(system.width, count)):
            unit_vectors = np.zeros((system.width, batch.stop - batch.start))
            unit_vectors[hubs[batch], np.arange(unit_vectors.shape[1])] = 1
            total += row_dots(
                local_plus_whole @ self.times(unit_vectors), on_hubs[:, batch].toarray()
            )
        variances[~needs_solve] = total
        return variances

    def _may_leave_pattern(self, rows: Sparse) -> Array:
        """A mask of the rows, with sorted indices, that may pair two columns off the pattern.

        Only a row's first and last columns are looked up. That settles it if the row has no others,
        or if both are in the eliminated block: they are on the pattern only within one level.
        """
        pattern = self.system.pattern
        counts = np.diff(rows.indptr)
        filled = np.flatnonzero(counts)
        first = rows.indices[rows.indptr[filled]]
        last = rows.indices[rows.indptr[filled + 1] - 1]
        ends_settle_it = (last < pattern.n_eliminated) | (counts[filled] <= 2)
        may_leave = np.zeros(len(counts), bool)
        # `locate` is -1 for an entry that is off the pattern.
        may_leave[filled] = ~ends_settle_it | (pattern.locate(first, last) < 0)
        return may_leave

    def times(self, columns: Array) -> Array:
        """H times dense `columns`, (k, any), by two solves for each."""
        system = self.system
        eliminated, cross, meat = self._sparse_parts
        n_eliminated = system.pattern.n_eliminated
        contrasts = SolvedContrasts(system, columns.T)
        # The rows of the product on the eliminated block, and on the remaining columns.
        top = eliminated @ columns[:n_eliminated]
        bottom = meat @ contrasts.solved
        if cross is not None:
            top = top + cross @ contrasts.solved
            bottom = bottom + cross.T @ columns[:n_eliminated]
        product = system.border @ (self.partner.T @ columns)
        product += self.partner @ (system.border.T @ columns)
        product *= self.share
        bottom = system.solver.solve(bottom)
        product[:n_eliminated] += top - system.elimination.coupling @ bottom
        product[n_eliminated : system.n_solved] += bottom
        return product


def _dense(matrix: Array | Sparse) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _row_dots(x: Array | Sparse, y: Array | Sparse) -> Array:
    """The inner product of each row of `x` with that row of `y`; either may be sparse."""
    if isinstance(x, np.ndarray) and isinstance(y, np.ndarray):
        return row_dots(x, y)
    return np.asarray(csr(x).multiply(y).sum(axis=1)).ravel()


def inverse(system: System) -> ImplicitMatrix:
    """The inverse S⁻¹, as the implicit matrix whose meat is the solved columns' own X'X."""
    elimination = system.elimination
    return ImplicitMatrix(
        system,
        eliminated=elimination.identity,
        cross=None,
        remaining=elimination.remaining_gram,
        partner=system.border,
    )


def sandwich(system: System, entries: Array, times_border: Array) -> ImplicitMatrix:
    """The sandwich S⁻¹ D S⁻¹, from D's `entries` on the pattern and the product D K, (k, p).

    `times_border`, which is D K, is overwritten with Y = S₀⁻¹ D K + K (K' D K) / 2.
    """
    partner = times_border
    if partner.size:
        half_kdk = dense_times(system.border, partner, transposed=True) / 2
        # The controls' own covariance does not depend on this solve; the effects' only slightly.
        tolerance = ROUGH_TOLERANCE if is_well_connected(system.solver) else EXACT_TOLERANCE
        solved = slice(system.n_solved)
        partner[solved] = system.solve_without_border(partner[solved], tolerance)
        partner[system.n_solved :] = 0
        step = chunk_length(len(half_kdk))
        for lo in range(0, len(partner), step):  # so that no second k x p array is made
            partner[lo : lo + step] += dense_times(system.border[lo : lo + step], half_kdk)
    eliminated, cross, remaining = system.elimination.reduce(entries)
    return ImplicitMatrix(system, eliminated, cross, remaining, spilled(partner))


def weighted_sandwich(system: System, a: RowMatrix, b: RowMatrix, scale: Array) -> ImplicitMatrix:
    """The sandwich S⁻¹ D S⁻¹, where D is the symmetric part of a' diag(scale) b."""
    entries = system.pattern.outer(a.sparse, b.sparse, scale)
    return sandwich(system, entries, times_border(system, a, b, scale))


def times_border(system: System, a: RowMatrix, b: RowMatrix, scale: Array) -> Array:
    """The product D K, (k, p), where D is the symmetric part of a' diag(scale) b."""
    product = np.zeros(system.border.shape)
    add_times_border(system, a, b, scale, product)
    return product


def add_times_border(system: System, a: RowMatrix, b: RowMatrix, scale: Array, out: Array) -> None:
    """Add `times_border(system, a, b, scale)` to `out`, some rows of `a` and `b` at a time."""
    if not out.size:
        return
    for rows, a_chunk in a.chunks(out.shape[1]):
        if a is b:
            terms = [(a_chunk, a_chunk)]
        else:  # the symmetric part is the mean of two terms
            b_chunk = b.span(rows.start, rows.stop)
            terms = [(a_chunk, b_chunk), (b_chunk, a_chunk)]
        for first, second in terms:
            values = second.times(system.border)
            values *= scale[rows, None] / len(terms)
            first.add_transposed_times(values, out)
