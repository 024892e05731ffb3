"""The paper's split-sample variance of a component: method="split".

It is the estimator of KSS, Lemmas 5 and 6, in the conservative form of appendix C.5.1. The
component's estimate is y'Cy for the leave-out matrix C, a `c_matrix` here. Its variance is taken as

    4 Σ (Cy)_i² σ̃_i² - 2 Σ C̃_il (an estimate of σ_i² σ_l²),
    C̃_il = C_il² + 2 Σ_m C_mi C_ml (P_1,mi P_2,ml + P_2,mi P_1,ml).

The sums are over *units*: the rows if there is one effect, and the movers' first differences if
there are worker and firm effects. Row i of P_1 and of P_2 predicts y_i from two disjoint *samples*
of other units. The two errors of prediction are its *gaps*, and their product is the *cross-fit*
variance σ̃_i². For a *lone* unit, which has no second sample, the *conservative* variance
(y_i - ȳ)² stands in. C is dense, so unless it is small its rows are made a block at a time.

X is the regressors, S = X'X, and the component is β'Aβ. With B = XS⁻¹AS⁻¹X', M = I - XS⁻¹X' and
the diagonal L_ii = B_ii / M_ii, C is B - (LM + ML) / 2. With q weakly identified directions w_l,
C is that of θ_q, the part of the component that they leave, and b_l = w_l'y.

An *effect* is a categorical term, and a *mover* is a worker who changes firms. `regressors.blocks`
are the effects' columns, workers first, and their `codes` have each row's level; elsewhere a
*block* is a slice of the rows of C. `c_matrix.parts` are the terms of A with their factors. A
`Moment` among them is the covariance over rows of aβ and bβ, for its matrices `a` and `b`, under
the weights `shares`. `c_matrix.blocks` has the B_ii, and `hat.inflation` the 1 / M_ii.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, column_blocks, csr, scale_rows
from kssreg._base.caching import Frozen, cached
from kssreg._base.jit import compiled_allocating
from kssreg._base.parallel import TaskPool, cores
from kssreg._base.running import bar
from kssreg._components.fit import Fit
from kssreg._components.quadratic import Moment
from kssreg._inference.variance.group_predictions import group_predictions
from kssreg._inference.variance.leave_out_matrix import LeaveOutMatrix
from kssreg._inference.variance.path_predictions import path_predictions
from kssreg._inference.variance.smooth import VarianceEstimate
from kssreg._leaveout.hat import Hat
from kssreg.errors import KSSError

_KEPT = 4000  # up to this many units C takes 128 MB at most, and is stored for further outcomes

# The bits with which `_pair_sums` marks how a unit j stands to unit i. Samples s and t are 0 or 1.
_J_IN_SAMPLE = 1  # shifted by s: sample s of i has j
_I_IN_SAMPLE = 4  # shifted by t: sample t of j has i
_OVERLAP = 16  # shifted by 2s + t: sample s of i and sample t of j share a unit
_J_IN_EITHER = 3
_I_IN_EITHER = 12

Result = TypeVar("Result")
Compressed = tuple[Array, Array, Array]  # the indptr, indices and data of a sparse matrix


@dataclass(frozen=True, eq=False)
class Predictions:
    """The units of a design and their split-sample predictions, which all components share."""

    units: Sparse  # (units, n) orthonormal rows that take the data's rows to the units
    matrices: list[Sparse]  # P_1 and P_2, each (units, units)
    differenced: bool  # whether the units are first differences, and not rows

    @cached
    def lone(self) -> Array:
        """Whether each unit has no second prediction: the paper's indicator Q_i."""
        return np.diff(self.matrices[1].indptr) == 0


def _not_applicable(why: str) -> KSSError:
    return KSSError(f"method='split' does not apply here: {why}. Use method='smooth'.")


def refuse_unless_applicable(c_matrix: LeaveOutMatrix) -> None:
    """Raise unless the design has one effect, or is a two-period panel of workers and firms."""
    hat = c_matrix.hat
    regressors, elimination = hat.system.regressors, hat.system.elimination
    if hat.draws is not None:
        raise _not_applicable("it needs exact leverages (method='exact')")
    if hat.clustered or c_matrix.of_total:
        raise _not_applicable(
            "it needs independent rows, and a component that does not involve var(y)"
        )
    # Controls are in the border if they are dense or small, and else in `extra` or further blocks.
    if hat.system.border.size or regressors.extra is not None or len(regressors.blocks) > 2:
        raise _not_applicable(
            "it needs one or two effects and no controls; controls='partial' takes those out"
        )
    if len(regressors.blocks) < 2:
        return
    # `root` is the root of the rows' weights, or None.
    worker, root_weight = regressors.blocks[0], regressors.root
    # `is_laplacian` says that the two effects have intercepts only.
    if not elimination.is_laplacian or (np.bincount(worker.codes) != 2).any():
        raise _not_applicable(
            "with two effects it needs exactly two rows for each worker, and no slopes"
        )
    if root_weight is not None and np.ptp(root_weight) > 0:
        raise _not_applicable("its paths need equal weights")
    # The workers' `size` columns come first, so a and b must have entries only beyond them.
    is_on_firms_alone = all(
        isinstance(part, Moment)
        and min(part.a.sparse.indices.min(), part.b.sparse.indices.min()) >= worker.size
        for _, part in c_matrix.parts
    )
    if not is_on_firms_alone:
        raise _not_applicable(
            "first differences remove the worker effects, so only var(firm) is left"
        )


def predictions(hat: Hat) -> Predictions:
    """The predictions from a row's own group if there is one effect, and else from paths."""
    system = hat.system
    worker, *others = system.regressors.blocks
    if not others:
        # X is stored orthonormal within each group, with equally many entries in every row.
        basis = system.x.sparse.data.reshape(system.n, -1)
        identity = csr(sparse.identity(system.n))
        return Predictions(identity, group_predictions(worker.codes, basis), differenced=False)
    rows = np.argsort(worker.codes, kind="stable").reshape(-1, 2)  # each worker's two
    firms = others[0].codes[rows]
    is_mover = firms[:, 0] != firms[:, 1]
    rows, firms = rows[is_mover], firms[is_mover]
    # From the lower firm to the higher, so that nothing depends on the order of the rows.
    rows = np.take_along_axis(rows, firms.argsort(axis=1), 1)
    firms = np.sort(firms)
    values = np.tile([-(0.5**0.5), 0.5**0.5], len(rows))
    units = csr((values, rows.ravel(), 2 * np.arange(len(rows) + 1)), (len(rows), system.n))
    return Predictions(units, path_predictions(firms[:, 0], firms[:, 1]), differenced=True)


class _FirmMoment(NamedTuple):
    """A term of A on the firms alone: factor * (second_moment - mean_a mean_b')."""

    factor: float
    second_moment: Sparse  # (firms, firms)
    mean_a: Array  # (firms,)
    mean_b: Array  # (firms,)

    def times(self, columns: Array) -> Array:
        centring = np.outer(self.mean_a, self.mean_b @ columns)
        return self.factor * (self.second_moment @ columns - centring)


class _DifferencedModel(NamedTuple):
    """The model in first differences, which has no worker effects."""

    x: Sparse  # (units, firms) the regressors, with two entries in each row
    correction_weights: Array  # (units,) the diagonal of L
    moments: list[_FirmMoment]  # their sum is A


class Split(Frozen):
    """The split-sample variance of one component, for any outcome on its design.

    Attributes
    ----------
    c_matrix
        The component's C, on the rows of the data.
    predictions
        The units, and P_1 and P_2.
    size
        The number of units.
    """

    def __init__(self, c_matrix: LeaveOutMatrix, predictions: Predictions) -> None:
        self.c_matrix = c_matrix
        self.predictions = predictions
        self.size = predictions.units.shape[0]
        self._is_stored = self.size <= _KEPT
        # The sum over m in C̃ is made of the entrywise products of C with P_1 and with P_2.
        by_block = list(self._map_rows(self._entries_on_samples, "Kernel, pass 1 of 2"))
        self._products: list[Compressed] = []
        for s, p in enumerate(predictions.matrices):
            entries = np.concatenate([block[s] for block in by_block]) * p.data
            product = csr((entries, p.indices, p.indptr), p.shape)
            for layout in (product, product.tocsc()):
                self._products.append((layout.indptr, layout.indices, layout.data))

    def _entries_on_samples(self, block: slice, rows: Array) -> list[Array]:
        """The entries of a block of `rows` of C where P_1 has entries, and where P_2 has."""
        parts = (p[block] for p in self.predictions.matrices)
        return [rows[np.repeat(np.arange(len(rows)), np.diff(p.indptr)), p.indices] for p in parts]

    @cached
    def _stored(self) -> Array:
        """All of C, (units, units)."""
        return np.vstack(list(self._map_new_rows(lambda _, rows: rows, "Forming the kernel")))

    def _map_rows(self, task: Callable[[slice, Array], Result], label: str) -> Iterable[Result]:
        """task(block, its rows of C) for blocks that cover all units. `label` names the pass."""
        if self._is_stored:
            return [task(slice(0, self.size), self._stored)]
        return self._map_new_rows(task, label)

    def _map_new_rows(self, task: Callable[[slice, Array], Result], label: str) -> Iterator[Result]:
        """task(block, its rows of C) for each block in turn, with those rows computed afresh."""
        height = self.size if self.predictions.differenced else self.c_matrix.hat.system.n
        blocks = [(block,) for block in column_blocks(self.size, height)]
        threads = cores() if self.size > _KEPT else 1
        with bar(len(blocks), label) as advance, TaskPool(self, None, threads) as pool:
            for result in pool.map(lambda _, block: task(block, self._rows(block)), blocks):
                yield result
                advance(1)

    @cached
    def _differenced_model(self) -> _DifferencedModel:
        c_matrix, units = self.c_matrix, self.predictions.units
        system = c_matrix.hat.system
        firms = slice(system.pattern.n_eliminated, None)  # the columns after the workers'
        moments = []
        for factor, part in c_matrix.parts:
            assert isinstance(part, Moment)
            a, b = part.a.sparse[:, firms], part.b.sparse[:, firms]
            second_moment = csr(a.T @ b.multiply(part.shares[:, None]))
            moments.append(_FirmMoment(factor, second_moment, a.T @ part.shares, b.T @ part.shares))
        correction_weights = units.power(2) @ (c_matrix.blocks * c_matrix.hat.inflation)
        x = csr(units @ system.x.sparse[:, firms])
        return _DifferencedModel(x, correction_weights, moments)

    def _rows(self, block: slice) -> Array:
        """A block of rows of C on the units, (rows in the block, units)."""
        units = self.predictions.units
        if not self.predictions.differenced:
            return np.ascontiguousarray(self.c_matrix.times(units[block].toarray().T).T)
        x, weights, moments = self._differenced_model
        solver = self.c_matrix.hat.system.solver  # on the firms, it applies the differences' S⁻¹
        solved = solver.solve(x[block].toarray().T)
        a_times = sum(moment.times(solved) for moment in moments)
        solutions = np.hstack(
            [solver.solve(np.asarray(a_times)) + solved * (weights[block] / 2), solved]
        )
        positions = np.arange(block.stop - block.start)
        rows = np.empty((len(positions), self.size))
        _differenced_rows(x.indices, x.data, solutions, weights, rows)
        rows[positions, positions + block.start] -= weights[block]
        # These are the q weak directions, (n, q), with their eigenvalues; None if q is 0.
        if self.c_matrix.removed_eigenpairs is not None:
            eigenvalues, eigenvectors = self.c_matrix.removed_eigenpairs
            on_units = units @ eigenvectors
            rows -= (on_units[block] * eigenvalues) @ on_units.T
        return rows

    def estimate(self, fit: Fit, weak_directions: Array) -> VarianceEstimate:
        """The covariance of (b, θ_q), for `weak_directions` (n, q). It need not be positive."""
        units, lone = self.predictions.units, self.predictions.lone
        y, w = units @ fit.centered, units @ weak_directions
        gaps = np.array([y - p @ y for p in self.predictions.matrices])
        mean: Array | float = 0.0  # unlike in the paper, as a difference has no natural sign
        if not self.predictions.differenced:
            mean = fit.system.regressors.weigh(fit.mean * np.ones(len(y)))
        conservative = (units @ fit.outcome - mean) ** 2
        cross_fit = np.where(lone, conservative, gaps[0] * gaps[1])
        leave_one_out = np.where(lone, conservative, y * (units @ fit.leave_out_residual))
        products = tuple(self._products)
        one_sample = y * gaps

        def pair_sums(block: slice, rows: Array) -> tuple[float, float]:
            return _pair_sums(
                block.start, rows, products, lone, one_sample, cross_fit, conservative
            )

        by_block = self._map_rows(pair_sums, "Kernel, pass 2 of 2")
        correction, biased_pairs = np.sum(list(by_block), axis=0)

        scores = np.column_stack([w, units @ self.c_matrix.gradient(fit)])
        covariance = scores.T @ scale_rows(cross_fit, scores)
        covariance[:-1, :-1] = w.T @ scale_rows(leave_one_out, w)
        covariance[-1, -1] -= 2 * correction
        return VarianceEstimate(
            covariance,
            conservative_rows=float(lone.mean()),
            conservative_pairs=float(biased_pairs / max(self.size * (self.size - 1), 1)),
        )


@compiled_allocating
def _differenced_rows(
    firms: Array, values: Array, solutions: Array, weights: Array, out: Array
) -> None:
    """Write a block of rows of C + L to `out`, (width, units). `weights` is the diagonal of L.

    `firms` and `values` are the two entries of each unit's x. For the block's unit c, column c of
    `solutions` is S⁻¹AS⁻¹x_c + S⁻¹x_c L_cc / 2, and column width + c is S⁻¹x_c.
    """
    width = len(out)
    for mover in range(len(weights)):
        a, b = solutions[firms[2 * mover]], solutions[firms[2 * mover + 1]]
        u, v, half = values[2 * mover], values[2 * mover + 1], weights[mover] / 2
        for c in range(width):
            out[c, mover] = u * (a[c] + half * a[width + c]) + v * (b[c] + half * b[width + c])


@compiled_allocating
def _pair_sums(
    first: int,
    rows: Array,
    products: tuple[Compressed, ...],
    lone: Array,
    one_sample: Array,
    cross_fit: Array,
    conservative: Array,
) -> tuple[float, float]:
    """Σ C̃_ij times the estimate of σ_i² σ_j², and the number of pairs whose estimate is biased.

    The sums are over all j, and the units i from `first` on whose `rows` of C are given.
    `products` is C times P_1 entrywise, by row and by column, and then C times P_2 likewise.
    `one_sample`, (2, units), is y_i times each of its gaps; the arrays beside it are (units,).
    """
    size = rows.shape[1]
    cross_term = np.zeros(size)  # C̃_ij - C_ij², for the i at hand
    marks = np.zeros(size, np.uint8)
    total, biased = 0.0, 0.0
    for i in range(first, first + len(rows)):
        # A unit's members are the units in its sample; its users have it in theirs.
        for s in range(2):
            start, member, _ = products[2 * s]
            for m in member[start[i] : start[i + 1]]:
                marks[m] |= _J_IN_SAMPLE << s
                for t in range(2):
                    user_start, user, _ = products[2 * t + 1]
                    for other in user[user_start[m] : user_start[m + 1]]:
                        marks[other] |= _OVERLAP << (2 * s + t)
            user_start, user, weight = products[2 * s + 1]
            start, member, other_weight = products[2 - 2 * s]  # the other sample, by row
            for a in range(user_start[i], user_start[i + 1]):
                m = user[a]
                marks[m] |= _I_IN_SAMPLE << s
                for b in range(start[m], start[m + 1]):
                    cross_term[member[b]] += 2 * weight[a] * other_weight[b]
        row = rows[i - first]
        for j in range(size):
            mark = marks[j]
            c_tilde = row[j] * row[j] + cross_term[j]
            marks[j], cross_term[j] = 0, 0.0
            if j == i:
                continue
            # Each avoids the other by its second sample if the first has the other in it.
            s, t = mark & 1, (mark >> 2) & 1
            i_avoids, j_avoids = not (s and lone[i]), not (t and lone[j])
            if i_avoids and j_avoids and not mark & (_OVERLAP << (2 * s + t)):
                total += c_tilde * one_sample[s, i] * one_sample[t, j]
            elif j_avoids and not lone[i] and not mark & _J_IN_EITHER:
                total += c_tilde * cross_fit[i] * one_sample[t, j]
            elif i_avoids and not lone[j] and not mark & _I_IN_EITHER:
                total += c_tilde * one_sample[s, i] * cross_fit[j]
            else:
                biased += 1
                if c_tilde < 0:  # only then does too large a product raise the variance
                    variance_i = one_sample[s, i] if i_avoids else conservative[i]
                    total += (
                        c_tilde
                        * variance_i
                        * (one_sample[t, j] if j_avoids and not i_avoids else conservative[j])
                    )
    return total, biased
