"""The paper's split-sample variance, in its conservative form, streaming the columns of C."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, column_blocks, csr, scale_rows
from kssreg._base.caching import Frozen, cached
from kssreg._base.jit import compiled_allocating
from kssreg._base.parallel import Workers, cores
from kssreg._base.running import bar
from kssreg._components.fit import Fit
from kssreg._components.quadratic import Moment
from kssreg._inference.variance.group_predictions import group_predictions
from kssreg._inference.variance.leave_out_matrix import LeaveOutMatrix
from kssreg._inference.variance.path_predictions import path_predictions
from kssreg._inference.variance.smooth import VarianceEstimate
from kssreg._leaveout.hat import Hat
from kssreg.errors import KSSError

_KEPT = 4000  # C is stored, for further outcomes, up to this many units


@dataclass(frozen=True, eq=False)
class Predictions:
    """The units, as orthonormal rows over the data's, and P_1 and P_2 on them."""

    units: Sparse
    matrices: list[Sparse]
    differenced: bool

    @cached
    def lone(self) -> Array:
        """The paper's Q: the units with no second prediction."""
        return np.diff(self.matrices[1].indptr) == 0


def refuse_unless_applicable(kernel: LeaveOutMatrix) -> None:
    hat = kernel.hat
    regressors, elimination = hat.system.regressors, hat.system.elimination
    why = ""
    if hat.draws is not None:
        why = "it needs exact leverages (method='exact')"
    elif hat.clustered or kernel.of_total:
        why = "it needs independent rows, and a component that does not involve var(y)"
    elif hat.system.border.size or regressors.extra is not None or len(regressors.blocks) > 2:
        why = "it needs one or two effects and no controls; controls='partial' takes those out"
    elif len(regressors.blocks) == 2:
        worker, root = regressors.blocks[0], regressors.root
        parts = [part for _, part in kernel.parts]
        if not elimination.is_laplacian or (np.bincount(worker.codes) != 2).any():
            why = "with two effects it needs exactly two rows for each worker, and no slopes"
        elif root is not None and np.ptp(root) > 0:
            why = "its paths need equal weights"
        elif not all(
            isinstance(p, Moment)
            and min(p.a.sparse.indices.min(), p.b.sparse.indices.min()) >= worker.size
            for p in parts
        ):
            why = "first differences remove the worker effects, so only var(firm) is left"
    if why:
        raise KSSError(f"method='split' does not apply here: {why}. Use method='smooth'.")


def predictions(hat: Hat) -> Predictions:
    system = hat.system
    head, *others = system.regressors.blocks
    if not others:
        basis = system.x.sparse.data.reshape(system.n, -1)
        identity = csr(sparse.identity(system.n))
        return Predictions(identity, group_predictions(head.codes, basis), False)
    rows = np.argsort(head.codes, kind="stable").reshape(-1, 2)
    firms = others[0].codes[rows]
    rows, firms = (array[firms[:, 0] != firms[:, 1]] for array in (rows, firms))
    # From the lower firm to the higher, so that nothing depends on the order of the rows.
    rows, firms = np.take_along_axis(rows, firms.argsort(axis=1), 1), np.sort(firms)
    values = np.tile([-(0.5**0.5), 0.5**0.5], len(rows))
    units = csr((values, rows.ravel(), 2 * np.arange(len(rows) + 1)), (len(rows), system.n))
    return Predictions(units, path_predictions(firms[:, 0], firms[:, 1]), True)


class Split(Frozen):
    """What depends on the design and the kernel alone, so that it serves any outcome."""

    def __init__(self, kernel: LeaveOutMatrix, predictions: Predictions) -> None:
        self.kernel, self.predictions = kernel, predictions
        self.size = predictions.units.shape[0]
        self._is_stored = self.size <= _KEPT
        # G_s = C times P_s, entry by entry, which the cross term of C-tilde is made of.
        found = list(self._stream(self._on_predictions, "Kernel, pass 1 of 2"))
        self._lists: list[tuple[Array, ...]] = []
        for s, p in enumerate(predictions.matrices):
            g = csr(
                (np.concatenate([part[s] for part in found]) * p.data, p.indices, p.indptr), p.shape
            )
            self._lists.extend((m.indptr, m.indices, m.data) for m in (g, g.tocsc()))

    def _on_predictions(self, block: slice, rows: Array) -> list[Array]:
        parts = (p[block] for p in self.predictions.matrices)
        return [rows[np.repeat(np.arange(len(rows)), np.diff(p.indptr)), p.indices] for p in parts]

    @cached
    def _stored(self) -> Array:
        return np.vstack(list(self._in_blocks(lambda _, rows: rows, "Forming the kernel")))

    def _stream(self, task: Callable[[slice, Array], Any], label: str) -> Iterable[Any]:
        if self._is_stored:
            return [task(slice(0, self.size), self._stored)]
        return self._in_blocks(task, label)

    def _in_blocks(self, task: Callable[[slice, Array], Any], label: str) -> Iterator[Any]:
        height = self.size if self.predictions.differenced else self.kernel.hat.system.n
        blocks = [(block,) for block in column_blocks(self.size, height)]
        threads = cores() if self.size > _KEPT else 1
        with bar(len(blocks), label) as advance, Workers(self, None, threads) as pool:
            for result in pool.map(lambda _, block: task(block, self._rows(block)), blocks):
                yield result
                advance(1)

    @cached
    def _differences(self) -> tuple[Sparse, Array, list[tuple[float, Sparse, Array, Array]]]:
        """The model in first differences: its rows, B / M, and A on the firms alone."""
        system, units = self.kernel.hat.system, self.predictions.units
        n_eliminated, parts = system.pattern.n_eliminated, []
        for factor, part in self.kernel.parts:
            assert isinstance(part, Moment)
            a, b = part.a.sparse[:, n_eliminated:], part.b.sparse[:, n_eliminated:]
            second = csr(a.T @ b.multiply(part.shares[:, None]))
            parts.append((factor, second, a.T @ part.shares, b.T @ part.shares))
        ratio = units.power(2) @ (self.kernel.blocks * self.kernel.hat.inflation)
        return csr(units @ system.x.sparse[:, n_eliminated:]), ratio, parts

    def _rows(self, block: slice) -> Array:
        """Some rows of C on the units."""
        units, own = self.predictions.units, np.arange(block.stop - block.start)
        if not self.predictions.differenced:
            return np.ascontiguousarray(self.kernel.times(units[block].toarray().T).T)
        (x, ratio, parts), solver = self._differences, self.kernel.hat.system.solver
        solved = solver.solve(x[block].toarray().T)
        pushed = sum(f * (second @ solved - np.outer(a, b @ solved)) for f, second, a, b in parts)
        both = np.hstack([solver.solve(np.asarray(pushed)) + solved * (ratio[block] / 2), solved])
        out = np.empty((len(own), self.size))
        _differenced_rows(x.indices, x.data, both, ratio, out)
        out[own, own + block.start] -= ratio[block]
        if self.kernel.removed is not None:
            values, vectors = self.kernel.removed[0], units @ self.kernel.removed[1]
            out -= (vectors[block] * values) @ vectors.T
        return out

    def estimate(self, fit: Fit, vectors: Array) -> VarianceEstimate:
        predictions, lone = self.predictions, self.predictions.lone
        y, w = predictions.units @ fit.centered, predictions.units @ vectors
        gaps = np.array([y - p @ y for p in predictions.matrices])
        # A difference has no natural sign, so its mean is taken as zero.
        mean = (
            0.0
            if predictions.differenced
            else fit.system.regressors.weigh(fit.mean * np.ones(len(y)))
        )
        rough = (predictions.units @ fit.outcome - mean) ** 2
        crossed = np.where(lone, rough, gaps[0] * gaps[1])
        own = np.where(lone, rough, y * (predictions.units @ fit.leave_out_residual))
        arguments = (tuple(self._lists), lone, y * gaps, crossed, rough)
        parts = self._stream(
            lambda b, rows: _pairs(b.start, rows, *arguments), "Kernel, pass 2 of 2"
        )
        correction, conservative = np.sum(list(parts), axis=0)

        scores = np.column_stack([w, predictions.units @ self.kernel.gradient(fit)])
        covariance = scores.T @ scale_rows(crossed, scores)
        covariance[:-1, :-1] = w.T @ scale_rows(own, w)
        covariance[-1, -1] -= 2 * correction
        pairs = conservative / max(self.size * (self.size - 1), 1)
        return VarianceEstimate(covariance, (), float(lone.mean()), float(pairs))


@compiled_allocating
def _differenced_rows(firms: Array, values: Array, both: Array, ratio: Array, out: Array) -> None:
    width = len(out)
    for mover in range(len(ratio)):
        a, b = both[firms[2 * mover]], both[firms[2 * mover + 1]]
        u, v, half = values[2 * mover], values[2 * mover + 1], ratio[mover] / 2
        for c in range(width):
            out[c, mover] = u * (a[c] + half * a[width + c]) + v * (b[c] + half * b[width + c])


@compiled_allocating
def _pairs(
    first: int, rows: Array, lists: Any, lone: Array, single: Array, crossed: Array, rough: Array
) -> tuple[float, float]:
    """Σ C-tilde times the estimate of σ_i² σ_l², over some i and all l; and how many are biased.

    `lists` holds G_1 by row and by column, then G_2. `single[s]` is y times its gap from P_s.
    """
    size = rows.shape[1]
    cross = np.zeros(size)
    # Bits 0-1: the samples of i that hold l. 2-3: those of l that hold i. 4-7: which overlap.
    marks = np.zeros(size, np.uint8)
    total, biased = 0.0, 0.0
    for i in range(first, first + len(rows)):
        for s in range(2):
            start, member, _ = lists[2 * s]
            for m in member[start[i] : start[i + 1]]:
                marks[m] |= 1 << s
                for t in range(2):
                    user_start, user, _ = lists[2 * t + 1]
                    for other in user[user_start[m] : user_start[m + 1]]:
                        marks[other] |= 16 << (2 * s + t)
            user_start, user, weight = lists[2 * s + 1]
            start, member, other_weight = lists[2 - 2 * s]
            for a in range(user_start[i], user_start[i + 1]):
                m = user[a]
                marks[m] |= 4 << s
                for b in range(start[m], start[m + 1]):
                    cross[member[b]] += 2 * weight[a] * other_weight[b]
        row = rows[i - first]
        for j in range(size):
            mark = marks[j]
            tilde = row[j] * row[j] + cross[j]
            marks[j], cross[j] = 0, 0.0
            if j == i:
                continue
            s, t = mark & 1, (mark >> 2) & 1  # the sample that each uses to avoid the other
            i_has, j_has = not (s and lone[i]), not (t and lone[j])
            if i_has and j_has and not mark & (16 << (2 * s + t)):
                total += tilde * single[s, i] * single[t, j]
            elif j_has and not lone[i] and not mark & 3:
                total += tilde * crossed[i] * single[t, j]
            elif i_has and not lone[j] and not mark & 12:
                total += tilde * single[s, i] * crossed[j]
            else:
                biased += 1
                if tilde < 0:
                    left = single[s, i] if i_has else rough[i]
                    total += tilde * left * (single[t, j] if j_has and not i_has else rough[j])
    return total, biased
