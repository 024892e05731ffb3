"""Least squares on a design: solves with S = X'X, and what the design identifies.

X is n x k, and each of its rows is multiplied by the root of its weight. P = X S⁻¹ X' is the hat
matrix, and M = I - P. KSS assume that S has full rank (section 1). Here every level of every
categorical term (a *block*) has a column, and S⁻¹ is a generalised inverse that is zero at the
collinear ones. It is built in three steps:

1. The largest block is eliminated in closed form. E is its coupling to the remaining sparse columns
   F, and what is left is the Schur complement R = F'F - E'E.
2. A `Solver` inverts R, by a Cholesky factor or by conjugate gradients. That gives S₀⁻¹, the
   inverse for these *solved columns* alone, padded with zeros.
3. Small blocks and dense columns are added as a term of low rank, the *border* K:
   S⁻¹ = S₀⁻¹ + K K'.

Coefficients are *internal* unless they are called the regressors': they belong to columns that were
made orthonormal within each level. `System.basis` takes the first kind to the second.

A block's *slots* are its intercept and slopes. The first `regressors.solved` blocks and the
`extra` sparse columns are the solved columns; `root` is the root weights. A *cluster* is a group
of rows that are left out together. Where that pays, X is stored without repeated rows, as
`x.parts`: the solved columns once for each *cell*, and any others once for each *profile*, a set
of rows that are equal in them. Each part is a `Cells`, whose `to_rows` and `to_cells` carry
weighted vectors to and fro, and a matrix on those cells. `spilled` returns the same array, on disk
if it is large.

A *pinned* coefficient is zero by convention. A block's `anchor`, if any, holds its slots' means
within the levels of another block, which are taken off before solving. Step 1 is skipped unless
`regressors.eliminate`. `is_laplacian` says that the solved columns are just two blocks of
intercepts. A `RowMatrix` is [sparse, dense], with k columns. The `method` "exact" factors R; "auto"
and "jla" (leverages by random projections) may iterate instead.

Coefficients run block by block, then `extra`, then dense. `regressors.columns(b, s)` is the
positions of block b's slot s; slot 0 is the intercept, if there is one. A *predictor* is a part of
the fit: its `slots` are (block, slot) numbers, and the flag `ungrouped` adds the `extra` and dense
columns. `regressors.everything` is the whole fit. `solver.skipped` marks R's collinear columns.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import compress
from typing import TypeVar

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, csr, dot, is_constant_within, row_dots
from kssreg._base.caching import Frozen, cached
from kssreg._base.groups import look_up
from kssreg._base.memory import release_memory, require_memory
from kssreg._base.options import Method
from kssreg._base.parallel import each_in_threads
from kssreg._base.spill import is_spilling, spilled
from kssreg._linalg.cells import (
    Cells,
    GatheredRows,
    can_share_cells,
    cells_of_controls,
    cells_of_effects,
)
from kssreg._linalg.cholesky.factor import Cholesky
from kssreg._linalg.conjugate_gradients import EXACT_TOLERANCE
from kssreg._linalg.elimination import Elimination, orthonormal_columns, stack_diagonal
from kssreg._linalg.orthogonal import orthonormalizer_by_rows
from kssreg._linalg.products import add_product, dense_times, times
from kssreg._linalg.regressors import (
    CrossProduct,
    LinearPredictor,
    Regressors,
    RowMatrix,
    chunk_length,
)
from kssreg._linalg.solver import Solver, choose_solver

Result = TypeVar("Result")

ABSORBED = 1e-6  # a column of unit length with less than this outside a span lies in that span
_LEAST_REMAINING = 1e-3  # of a sum of squares, so that the difference loses three digits at most
_MOST_GROWTH = 100  # if making the border orthonormal magnifies a column more, much has cancelled

# The least that a fit adds to the memory in use, from the peaks on the benchmarks' panels.
_BYTES_PER_CELL = 200
_BYTES_PER_ROW = 60
_BYTES_PER_SPILLED_ROW = 20
_BYTES_PER_BORDER_ENTRY = 16

# What rounding and an iterative solve may leave of a zero:
_CONSTANT_TOLERANCE = 1e-7  # in the residual of a constant, relative to that constant
_NULL_TOLERANCE = 1e-9  # in an entry of a null vector, relative to the coefficient's scale
_IDENTIFIED_TOLERANCE = 1e-6  # in a function of a null vector, relative to the size of its terms
_SATURATED_TOLERANCE = 1e-8  # in the residual of a random outcome that has a range of 1
_SATURATED_DRAWS = 3  # one draw can leave a residual near zero by chance


class System(Frozen):
    """A design that is ready for solves with S⁻¹ = S₀⁻¹ + K K'. Make one with `build`.

    Vectors over the rows, such as y, go in and come out weighted, unless a method says otherwise.
    A `tolerance` is the relative residual at which conjugate gradients stop.

    Attributes
    ----------
    regressors
        The unweighted design.
    elimination
        The solved columns, with E and R.
    solver
        The solver for R.
    pattern
        Where the solved columns' X'X can be nonzero.
    n, width
        The numbers of rows and of coefficients, n and k.
    n_solved
        The number of solved columns, which come first.
    x
        (n, k). X, weighted and in the internal basis.
    cells
        The sets of rows that are equal in the solved columns and lie in one cluster, such as
        matches; or the single rows.
    on_cells
        The system of the solved columns alone, with one weighted row for each cell. It has the
        same `elimination` and `solver`.
    border
        (k, p). K. The p columns of X K are an orthonormal basis of what the other columns add to
        the solved ones. X K is only ever formed some rows at a time.
    live
        (k,). Marks the coefficients that are estimated. The others are zero, because their columns
        are collinear or because they are pinned to zero by convention.
    rank
        The rank of X.
    """

    def __init__(
        self,
        regressors: Regressors,
        elimination: Elimination,
        solver: Solver,
        cells: Cells,
        cell_regressors: Regressors,
        noise: Array | float = 0.0,
    ) -> None:
        self.regressors = regressors
        self.elimination = elimination
        self.solver = solver
        self.cells = cells
        self._cell_regressors = cell_regressors
        self._noise = noise
        self.pattern = elimination.pattern
        self.n = regressors.n
        self.width = regressors.width
        self.n_solved = elimination.basis.shape[0]

        parts = [(cells, RowMatrix(elimination.x, None, self.width))]
        self._bases = [elimination.basis]
        if self.width > self.n_solved:
            profiles = cells_of_controls(regressors)
            controls, basis = _border_columns(profiles.regressors_of(regressors))
            parts.append((profiles, controls))
            self._bases.append(basis)
        self.x = GatheredRows(parts)

        live = np.concatenate([basis.diagonal() != 0 for basis in self._bases])
        live[elimination.n_eliminated : self.n_solved] &= ~solver.skipped
        floor = np.full(self.width, ABSORBED)
        floor[regressors.dense_start :] += noise
        candidates = self.n_solved + np.flatnonzero(live[self.n_solved :])
        is_kept, border = self._find_border(candidates, floor[candidates])
        self.border = spilled(border)
        del border
        release_memory(self.n)
        live[candidates] = is_kept
        self.live = live
        self.rank = int(live.sum())

    @cached
    def _solved_system(self) -> "System":
        regressors = self._cell_regressors
        return System(regressors, self.elimination, self.solver, Cells(regressors.n), regressors)

    @property
    def on_cells(self) -> "System":
        """The system of the solved columns alone, with one weighted row for each cell."""
        is_plain = self.cells.count == self.n and self.width == self.n_solved
        return self if is_plain else self._solved_system

    def in_runs(
        self, task: Callable[[Array | slice, GatheredRows], Result], columns: int
    ) -> Iterator[Result]:
        """`task(rows, those rows of X)` for runs of rows, in threads.

        The runs follow the cells, so that each reads neighbouring coefficients, and are so short
        that their product with this many `columns` stays in the cache.
        """
        runs = list(self.cells.runs(chunk_length(columns)))
        yield from each_in_threads(lambda rows: task(rows, self.x.take(rows)), runs)
        release_memory(self.n)

    def weighted_times(self, scale: Array | None, coefficients: Array) -> Array:
        """X' diag(scale) X times `coefficients`, (k, columns). No `scale` stands for ones."""

        def scaled_fit(rows: Array | slice, x: GatheredRows) -> tuple[GatheredRows, Array]:
            fit = x.times(coefficients)
            return x, fit if scale is None else np.multiply(fit, scale[rows, None], out=fit)

        product = np.zeros(coefficients.shape)
        if product.size:
            for x, values in self.in_runs(scaled_fit, coefficients.shape[1]):
                x.add_transposed_times(values, product)
        return product

    def _find_border(self, columns: Array, floor: Array) -> tuple[Array, Array]:
        """A mask of the `columns` that add more than their `floor` to the earlier ones; and K."""
        if not len(columns):
            return np.ones(0, bool), np.zeros((self.width, 0))
        # X @ combinations starts as these columns, and becomes their residuals on the solved ones.
        combinations = np.zeros((self.width, len(columns)))
        combinations[columns, np.arange(len(columns))] = 1

        def residuals() -> Iterator[Array]:
            return self.in_runs(lambda _, x: x.times(combinations), len(columns))

        solved = slice(self.n_solved)
        for is_first in (True, False):
            inner_products = self.weighted_times(None, combinations)
            combinations[solved] -= self.solve_without_border(inner_products[solved])
            gram = dense_times(combinations, inner_products, transposed=True)
            # That Gram matrix is a difference, so it serves only if little of a column cancelled.
            is_sound = (
                is_first
                and (np.diag(gram) > _LEAST_REMAINING * inner_products[columns].diagonal()).all()
            )
            del inner_products
            is_kept, transform = orthonormalizer_by_rows(
                residuals, floor, gram if is_sound else None
            )
            if is_kept.all() and np.abs(transform).max() < _MOST_GROWTH:
                break  # otherwise much has cancelled, and a second pass restores the digits
        if not is_kept.all():
            return is_kept, dense_times(combinations, transform)
        step = chunk_length(len(columns))
        for lo in range(0, self.width, step):  # in place
            combinations[lo : lo + step] = dense_times(combinations[lo : lo + step], transform)
        return is_kept, combinations

    @classmethod
    def build(
        cls,
        regressors: Regressors,
        method: Method,
        clusters: Array | None = None,
        like: "System | None" = None,
        noise: Array | float = 0.0,
    ) -> "System":
        """The system of a design, with the kind of solver that `method` calls for.

        `clusters`, (n,), codes the groups of rows that will be left out together. If `like`, a
        system with the same clusters, has the same solved columns, its solver is reused. `noise` is
        the rounding error that each dense column, of unit length, already has.
        """
        if clusters is not None and regressors.blocks:
            eliminate = can_be_eliminated(regressors.blocks[0].codes, clusters)
            regressors = replace(regressors, eliminate=eliminate)
        if like is not None and _same_solved_columns(like.regressors, regressors):
            return like._with(regressors, like.solver, noise)  # noqa: SLF001  # of this class
        cells = cells_of_effects(regressors, clusters)
        _require_room(regressors, cells)
        cell_regressors, elimination = _eliminate(regressors, cells, clusters, method != "jla")
        solver = choose_solver(elimination, method)
        return cls(regressors, elimination, solver, cells, cell_regressors, noise)

    def _with(self, regressors: Regressors, solver: Solver, noise: Array | float) -> "System":
        """A system with this one's solved columns."""
        return System(
            regressors, self.elimination, solver, self.cells, self._cell_regressors, noise
        )

    def solved_by(self, method: Method) -> "System":
        """The system of the same design, with the kind of solver that `method` calls for."""
        solver = choose_solver(self.elimination, method, self.solver)
        return self if solver is self.solver else self._with(self.regressors, solver, self._noise)

    def over(self, cells: Cells, clusters: Array) -> "System":
        """The same design and solver on these `cells`, or on single rows if they are too coarse.

        `clusters` are those that the system was built for.
        """
        regressors = self.regressors
        is_fine_enough = can_share_cells(regressors) and all(
            cells.hold_equal(block.codes) for block in regressors.blocks[: regressors.solved]
        )
        cells = cells if is_fine_enough else Cells(self.n)
        if cells.equals(self.cells):
            return self
        cell_regressors, elimination = _eliminate(regressors, cells, clusters, False)
        return System(regressors, elimination, self.solver, cells, cell_regressors, self._noise)

    @property
    def factored(self) -> bool:
        """Whether R has a Cholesky factor, which exact leverages need."""
        return isinstance(self.solver, Cholesky)

    def solve_without_border(self, right: Array, tolerance: float = EXACT_TOLERANCE) -> Array:
        """S₀⁻¹ times the right-hand sides `right`, (n_solved, any)."""
        coupling = self.elimination.coupling
        eliminated = slice(self.elimination.n_eliminated)
        remaining = slice(self.elimination.n_eliminated, None)
        reduced = right[remaining] - times(coupling, right[eliminated], transposed=True)
        solution = np.array(right, float, order="C")
        solution[remaining] = self.solver.solve(reduced, tolerance)
        add_product(coupling, -solution[remaining], solution[eliminated])
        return solution

    def solve(self, right: Array, tolerance: float = EXACT_TOLERANCE) -> Array:
        """S⁻¹ times the right-hand sides `right`, (k,) or (k, any)."""
        if right.ndim == 1:
            return self.solve(right[:, None], tolerance)[:, 0]
        if self.n_solved == self.width:
            return self.solve_without_border(right, tolerance)
        solution = dense_times(self.border, dense_times(self.border, right, transposed=True))
        solution[: self.n_solved] += self.solve_without_border(right[: self.n_solved], tolerance)
        return solution

    def coefficients(self, y: Array, tolerance: float = EXACT_TOLERANCE) -> Array:
        """The least-squares coefficients S⁻¹ X'y, for y of shape (n,) or (n, any)."""
        return self.solve(self.x.transposed_times(y), tolerance)

    def fit(self, y: Array) -> tuple[Array, Array]:
        """The coefficients S⁻¹ X'y, (k,), and the residuals M y, (n,), of one outcome.

        The outcome's mean goes straight to the intercepts, so that its size costs no digits.
        """
        if not self.spans_constant:
            coefficients = self.coefficients(y)
            return coefficients, y - self.x.times(coefficients)
        root = self.regressors.root
        mean = y.mean() if root is None else dot(root, y) / dot(root, root)
        residual = y - (mean if root is None else mean * root)
        coefficients = self.coefficients(residual)
        residual -= self.x.times(coefficients)
        return coefficients + mean * self._constant_coefficients, residual

    @cached
    def _constant_coefficients(self) -> Array:
        """Coefficients, (k,), whose unweighted fitted value is 1 in every row."""
        regressors = self.regressors
        for b, block in enumerate(regressors.blocks[: regressors.solved]):
            if block.spans_constant:
                coefficients = np.zeros(self.width)
                columns = regressors.columns(b, 0)
                scale = self.elimination.basis.diagonal()[columns]
                coefficients[columns] = np.divide(
                    1, scale, out=np.zeros(len(scale)), where=scale != 0
                )
                return coefficients
        return self.coefficients(regressors.weigh(np.ones(self.n)))

    def cell_fit(self, coefficients: Array) -> Array:
        """X times `coefficients`, with one weighted row for each cell."""
        (_, solved), *others = self.x.parts
        fit = solved.times(coefficients)
        for profiles, controls in others:
            fit += self.cells.to_cells(profiles.to_rows(controls.times(coefficients)))
        return fit

    def residual(self, y: Array) -> Array:
        """The residuals M y, for y of shape (n,) or (n, any)."""
        if y.ndim == 1:
            return self.fit(y)[1]
        fitted = self.project(y)
        return np.subtract(y, fitted, out=fitted)

    def project(self, y: Array) -> Array:
        """The fitted values P y, for y of shape (n,) or (n, any)."""
        return self.x.times(self.coefficients(y))

    @cached
    def border_leverage(self) -> Array:
        """The border's part x_i' K K' x_i of each leverage P_ii, (n,)."""
        if not self.border.size:
            return np.broadcast_to(0.0, self.n)
        return spilled(self.border_products(self.border))

    def border_products(self, partner: Array) -> Array:
        """x_i' K Y' x_i for each row, (n,), where Y is the (k, p) matrix `partner`."""
        products = np.empty(self.n)

        def fill(rows: Array | slice, x: GatheredRows) -> None:
            x_border = x.times(self.border)
            products[rows] = row_dots(
                x_border, x_border if partner is self.border else x.times(partner)
            )

        list(self.in_runs(fill, self.border.shape[1]))
        return products

    @cached
    def gram(self) -> CrossProduct:
        """The matrix S = X'X, for products with it."""
        x = RowMatrix(self.x.sparse, self.x.dense, self.width)
        return CrossProduct(x, x, np.ones(self.n))

    @cached
    def spans_constant(self) -> bool:
        """Whether the regressors fit a constant outcome exactly."""
        if any(block.has_intercept for block in self.regressors.blocks):
            return True
        ones = self.regressors.weigh(np.ones(self.n))
        return bool(np.abs(ones - self.project(ones)).max() < _CONSTANT_TOLERANCE * ones.max())

    @cached
    def basis(self) -> Sparse:
        """The k x k matrix that takes internal coefficients to the regressors' coefficients."""
        bases = self._bases
        # Some slopes were centred before solving; `shifts` takes that back out of the intercepts.
        shifts = self.regressors.shifts
        basis = bases[0] if len(bases) == 1 else stack_diagonal(bases)
        if shifts is not None:
            basis = csr(basis - shifts @ basis)
        basis.sort_indices()
        return basis

    def predictor_matrix(
        self, predictor: LinearPredictor, span: slice | Array | None = None
    ) -> RowMatrix:
        """The matrix that takes internal coefficients to a linear predictor's unweighted values.

        A linear predictor is a part of the fit, such as each row's firm effect. `span` selects
        some of the rows.
        """
        regressors = self.regressors if span is None else self.regressors.take(span)
        if predictor == regressors.everything:
            # X itself serves, and has none of the terms that would cancel between the blocks.
            x = self.x if span is None else self.x.take(span)
            return x.premultiplied(sparse.diags(regressors.unweigh(np.ones(regressors.n))))
        return self._in_internal_basis(regressors.rows(predictor))

    def gathered_predictor(self, predictor: LinearPredictor) -> GatheredRows:
        """`predictor_matrix` on all rows, by cells. The solved columns are its first part."""
        regressors = self.regressors
        if predictor == regressors.everything:
            roots = [self._cell_regressors.root]
            roots += [cells.regressors_of(regressors).root for cells, _ in self.x.parts[1:]]
            return GatheredRows(
                [
                    (cells.unweighted(), matrix.premultiplied(sparse.diags(1 / root)))
                    if root is not None
                    else (cells, matrix)
                    for (cells, matrix), root in zip(self.x.parts, roots, strict=True)
                ]
            )
        is_solved = [block < regressors.solved for block, _ in predictor.slots]
        solved = replace(predictor, slots=tuple(compress(predictor.slots, is_solved)))
        rows = self._cell_regressors.rows(solved).sparse
        rows = RowMatrix(_widened(rows, 0, regressors.dense_start), None, self.width)
        parts = [(self.cells.unweighted(), self._in_internal_basis(rows))]
        others = replace(
            predictor, slots=tuple(s for s in predictor.slots if s not in solved.slots)
        )
        if others.slots or (others.ungrouped and regressors.dense.size):
            # The `Cells` of the last part, which has the controls.
            profiles = self.x.parts[-1][0]
            rows = profiles.regressors_of(regressors).rows(others)
            if regressors.extra is not None:  # those columns are solved, and in the first part
                rows = replace(rows, sparse=csr(rows.sparse.shape))
            parts.append((profiles.unweighted(), self._in_internal_basis(rows)))
        return GatheredRows(parts)

    def _in_internal_basis(self, rows: RowMatrix) -> RowMatrix:
        """A matrix over the regressors' coefficients times `basis`. It may be overwritten."""
        basis = self.basis
        is_diagonal = basis.nnz == basis.shape[0] and self.regressors.shifts is None
        if not is_diagonal:
            n_sparse = rows.sparse.shape[1]
            return replace(rows, sparse=csr(rows.sparse @ basis[:n_sparse, :n_sparse]))
        rows.sparse.data *= look_up(basis.data, rows.sparse.indices)
        return rows

    def values(self, predictor: LinearPredictor, coefficients: Array) -> Array:
        """A linear predictor's unweighted values, (n,), at these internal coefficients."""
        if predictor == self.regressors.everything:
            return self.regressors.unweigh(self.x.times(coefficients))
        return self.regressors.values(predictor, self.basis @ coefficients)

    @cached
    def scale(self) -> Array:
        """A natural size, (k,), for each of the regressors' coefficients: it moves y by about 1."""
        regressors = self.regressors
        scale = np.ones(self.width)
        for b, block in enumerate(regressors.blocks):
            for s, slot in enumerate(block.slots):
                if slot is not None and slot.any():
                    scale[regressors.columns(b, s)] = np.sqrt(self.n / (slot @ slot))
        if regressors.extra is not None:
            largest = abs(regressors.extra).max(axis=0).toarray().ravel()
            scale[regressors.extra_start : self.n_solved] = 1 / np.where(largest > 0, largest, 1)
        if regressors.dense.size:
            # One row for each profile.
            dense = self.x.parts[-1][0].pick(regressors.dense)
            largest = np.maximum(dense.max(axis=0), -dense.min(axis=0))
            scale[regressors.dense_start :] = 1 / np.where(largest > 0, largest, 1)
        return scale

    @cached
    def null(self) -> Array:
        """Two random changes, (k, 2), of the regressors' coefficients that leave the fit as it is.

        With probability 1, a linear function is identified if and only if it is zero on them.
        """
        regressors = self.regressors
        null = np.zeros((self.width, 2))
        collinear = np.flatnonzero(~self.live & ~regressors.pinned)
        if not len(collinear):
            return null
        # Move the collinear coefficients at random, and let the others undo the change in the fit.
        rng = np.random.default_rng(0)
        intercepts = [b for b, block in enumerate(regressors.blocks) if block.spans_constant]
        if (
            self.only_constants_unidentified
            and self.elimination.is_laplacian
            and len(intercepts) == 2
        ):
            shift = rng.uniform(1, 2, 2)  # from the worker's intercepts to the firm's: no solve
            null[regressors.columns(0, 0)], null[regressors.columns(1, 0)] = -shift, shift
            return null
        null[collinear] = rng.uniform(1, 2, (len(collinear), 2)) * self.scale[collinear, None]
        fitted = [regressors.weigh(regressors.values(regressors.everything, v)) for v in null.T]
        null -= self.basis @ self.coefficients(np.column_stack(fitted))
        null[np.abs(null) < _NULL_TOLERANCE * self.scale[:, None]] = 0
        return null

    @property
    def only_constants_unidentified(self) -> bool:
        """Whether all that is unidentified is a constant passed between blocks of intercepts."""
        regressors = self.regressors
        n_intercept_blocks = sum(block.spans_constant for block in regressors.blocks)
        n_collinear = self.width - self.rank - regressors.pinned.sum()
        return n_collinear == max(n_intercept_blocks - 1, 0)

    def identifies(self, functions: Sparse) -> Array:
        """Whether each row, a linear function of the regressors' coefficients, is identified."""
        # Entries on dense columns can be huge, as those of a raw cubic are, so they count only
        # as far as the null vectors move those columns.
        size = self.scale.copy()
        dense = slice(self.regressors.dense_start, None)
        size[dense] = np.abs(self.null[dense]).max(axis=1, initial=0)
        on_null = np.abs(functions @ self.null).max(axis=1)
        return on_null <= _IDENTIFIED_TOLERANCE * (abs(functions) @ size)

    def saturated(self) -> Array:
        """A mask, (n,), of the rows with leverage 1, which cannot be left out (KSS, Lemma 1).

        Such a row has a zero residual whatever the outcome, so a few random outcomes reveal it.
        """
        rng = np.random.default_rng(0)
        is_saturated = np.ones(self.n, bool)
        n_projections = 1 if self.factored else 2  # the second removes an iterative solve's error
        for _ in range(_SATURATED_DRAWS):
            residual = rng.random(self.n) - 0.5
            for _ in range(n_projections):
                residual -= self.project(residual)
            is_saturated &= np.abs(residual) < _SATURATED_TOLERANCE
            if not is_saturated.any():
                break
        return is_saturated


def can_be_eliminated(codes: Array, clusters: Array) -> bool:
    """Whether each cluster lies within one level of a block, or each level within one cluster.

    Only then can the block be eliminated when those clusters are left out. Both arrays are (n,).
    """
    return is_constant_within(codes, clusters) or is_constant_within(clusters, codes)


def _require_room(regressors: Regressors, cells: Cells) -> None:
    """Refuse, before the long work, a fit whose least peak of memory would not be free."""
    n_border = regressors.width - regressors.without_border().width
    require_memory(
        _BYTES_PER_CELL * cells.count
        + (_BYTES_PER_SPILLED_ROW if is_spilling() else _BYTES_PER_ROW) * regressors.n
        + _BYTES_PER_BORDER_ENTRY * regressors.width * n_border,
        f"A fit of {regressors.n:,} rows",
        "Fit a part of the data, or use a machine with more memory.",
    )


def _eliminate(
    regressors: Regressors, cells: Cells, clusters: Array | None, to_factor: bool
) -> tuple[Regressors, Elimination]:
    """The solved columns with one weighted row for each cell, and their elimination."""
    on_cells = cells.regressors_of(regressors.without_border())
    cell_clusters = None if clusters is None else cells.pick(clusters)
    return on_cells, Elimination(on_cells, cell_clusters, to_factor)


def _border_columns(regressors: Regressors) -> tuple[RowMatrix, Sparse]:
    """The weighted columns that are not solved, and the basis that makes them internal."""
    dense = regressors.weigh(regressors.dense)
    bases = [csr(sparse.identity(dense.shape[1]))] if dense.size else []
    small_blocks = csr((regressors.n, regressors.dense_start))
    if regressors.bordered:
        numbers = range(regressors.solved, len(regressors.blocks))
        columns, basis = orthonormal_columns(regressors, numbers)
        small_blocks = _widened(columns, regressors.offsets[numbers.start], regressors.dense_start)
        bases.insert(0, basis)
    rows = RowMatrix(small_blocks, dense if dense.size else None, regressors.width)
    return rows, stack_diagonal(bases)


def _widened(matrix: Sparse, start: int, width: int) -> Sparse:
    """A CSR matrix of `width` columns, of which those from `start` on begin with `matrix`."""
    columns = matrix.indices + start if start else matrix.indices
    return csr((matrix.data, columns, matrix.indptr), (matrix.shape[0], width))


def _same_solved_columns(a: Regressors, b: Regressors) -> bool:
    """Whether two designs' solved columns and weights are made of the very same arrays."""
    return (
        a.extra is b.extra
        and a.root is b.root
        and (a.n, a.eliminate, a.solved) == (b.n, b.eliminate, b.solved)
        and all(
            in_a.codes is in_b.codes
            and in_a.anchor is in_b.anchor
            and np.array_equal(np.asarray(in_a.pinned), np.asarray(in_b.pinned))
            and len(in_a.slots) == len(in_b.slots)
            and all(s is t for s, t in zip(in_a.slots, in_b.slots, strict=True))
            for in_a, in_b in zip(a.blocks[: a.solved], b.blocks, strict=False)
        )
    )
