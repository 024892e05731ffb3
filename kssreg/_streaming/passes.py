"""What each pass does with one block of whole workers. This is all that a Dask worker runs.

A *cell* is a match; with rows left out under weights, the rows of a match that share a weight.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, csr, group_sums, row_dots, selection
from kssreg._base.jit import compiled
from kssreg._data.frame import Frame, as_numbers, read_weights
from kssreg._data.levels import encode, pair_codes
from kssreg._formula.variables import Categorical, Numeric
from kssreg._leaveout.hat import SINGULAR
from kssreg._leaveout.small_clusters import solve_each
from kssreg._linalg.block_diagonal import BlockLayout
from kssreg._linalg.products import add_transposed, times
from kssreg._linalg.regressors import RowMatrix
from kssreg._sample.drop_reasons import Step
from kssreg._streaming.plan import Plan
from kssreg._streaming.recipe import Recipe
from kssreg.errors import KSSError


@dataclass(frozen=True, eq=False)
class Cells:
    """A block's cells, by worker: their codes in the block's own levels, rows, weight, mean y and
    sum of squares about that; the levels of its controls; and the rows lost, by step."""

    worker: Array
    firm: Array
    workers: pd.Index
    firms: pd.Index
    length: Array
    weight: Array
    mean: Array
    squares: Array
    levels: dict[str, pd.Index]
    lost: dict[Step, int]


@dataclass(frozen=True, eq=False)
class Block:
    """Its complete rows: their columns, cell, outcome less the plan's centre, and weight."""

    data: pd.DataFrame
    cell: Array
    y: Array
    weight: Array | None
    cells: Cells

    def kept(self, keep: Array) -> "Kept":
        rows, length = np.flatnonzero(keep[self.cell]), self.cells.length[keep]
        cell = (np.cumsum(keep, dtype=np.int32) - 1)[self.cell[rows]]
        weight = np.ones(len(rows)) if self.weight is None else self.weight[rows]
        worker = np.cumsum(np.diff(self.cells.worker[keep], prepend=-1) > 0, dtype=np.int32) - 1
        return Kept(
            Frame.of(self.data).take(rows),
            cell,
            self.y[rows],
            weight,
            worker,
            length,
            self.cells.weight[keep],
        )


@dataclass(frozen=True, eq=False)
class Kept:
    """The rows that pruning keeps. `worker`, `length` and `total`, the weight, are by cell."""

    frame: Frame
    cell: Array
    y: Array
    weight: Array
    worker: Array
    length: Array
    total: Array

    def matrix(self, recipe: Recipe) -> Sparse:
        return recipe.matrix(recipe.in_levels(recipe.evaluate(self.frame)), self.y)

    def means(self, values: Array) -> Array:
        return np.bincount(self.cell, self.weight * values, len(self.total)) / self.total

    def sums(self, matrix: Sparse) -> Array:
        out = np.zeros((len(self.total), matrix.shape[1]))
        _add_cells(matrix.indptr, matrix.indices, matrix.data, self.weight, self.cell, out)
        return out

    def worker_means(self, sums: Array) -> Array:
        """From sums over cells."""
        totals = np.bincount(self.worker, self.total)
        return _add_up(self.worker, len(totals), sums) / totals[:, None]


@compiled
def _add_cells(
    start: Array, column: Array, value: Array, weight: Array, cell: Array, out: Array
) -> None:
    for row in range(len(weight)):
        for a in range(np.uint64(start[row]), np.uint64(start[row + 1])):
            out[np.uint64(cell[row]), np.uint64(column[a])] += weight[row] * value[a]


def _add_up(codes: Array, size: int, values: Array) -> Array:
    out = np.zeros((size, values.shape[1]))
    add_transposed(group_sums(codes, size).T, values, out)
    return out


def prepare(plan: Plan, keep: list[str], data: pd.DataFrame) -> Block:
    """Drop incomplete rows and find the cells. The columns `keep` stay even if they are ids."""
    frame = Frame.of(data.reset_index(drop=True))
    (worker, workers), (firm, firms) = (encode(frame.column(n)) for n in (plan.worker, plan.firm))
    y, weight = plan.y(frame), _weights(plan, frame)
    variables = plan.recipe.evaluate(frame, fitted=False) if len(frame) else {}
    gaps = {plan.outcome.labels[0]: np.isnan(y), plan.worker: worker < 0, plan.firm: firm < 0}
    gaps |= {getattr(v, "name", factor): v.missing for factor, v in variables.items()}
    gaps |= {} if weight is None else {"the weights": np.isnan(weight)}
    for name, gap in gaps.items():
        if plan.options.missing != "drop" and gap.any():
            raise KSSError(f"{name} is missing in some rows. Fill them in, or pass missing='drop'.")
    complete = ~np.logical_or.reduce(list(gaps.values()))
    used = complete if weight is None else complete & (weight != 0)
    for name, variable in {plan.outcome.labels[0]: Numeric(y[:, None], []), **variables}.items():
        if isinstance(variable, Numeric) and (variable.infinite & used).any():
            raise KSSError(
                f"{name} is infinite in some rows. Correct them, or set them to NaN to drop them; "
                "the log of zero is a common cause."
            )
    lost: dict[Step, int] = {
        "missing": int((~complete).sum()),
        "zero weight": int((complete & ~used).sum()),
    }
    rows = slice(None) if used.all() else np.flatnonzero(used)
    worker, firm, y = worker[rows], firm[rows], y[rows] - plan.centre
    weight = None if weight is None else weight[rows]
    cell = pair_codes(worker, firm) if len(y) else worker
    if weight is not None and not plan.by_match and len(y):
        cell = pair_codes(cell, np.unique(weight, return_inverse=True)[1].astype(np.int32))
    length = np.bincount(cell).astype(np.int32)
    total = length * 1.0 if weight is None else np.bincount(cell, weight)
    own = 1.0 if weight is None else weight
    mean = np.bincount(cell, own * y) / total
    first = np.empty(len(length), np.int64)
    first[cell] = np.arange(len(cell))
    levels = {
        factor: v.levels[np.bincount(v.codes[rows], minlength=len(v.levels)) > 0]
        for factor, v in variables.items()
        if isinstance(v, Categorical)
    }
    squares = np.bincount(cell, own * (y - mean[cell]) ** 2)
    cells = Cells(
        worker[first], firm[first], workers, firms, length, total, mean, squares, levels, lost
    )
    return Block(frame.native[keep].iloc[rows], cell, y, weight, cells)


def _weights(plan: Plan, frame: Frame) -> Array | None:
    name = plan.options.weights
    if name is None:
        return None
    weight = as_numbers(frame.column(name))
    if weight is None or ((weight < 0) | np.isinf(weight)).any():
        raise KSSError(
            f"The weights {name!r} are negative, infinite or not numeric in some rows. Correct "
            "them, or set them to 0 to drop those rows."
        )
    return weight


def cells_of(block: Block) -> Cells:
    return block.cells


def values_of(
    block: Block, keep: Array, columns: list[str], most: int | None
) -> tuple[pd.DataFrame, Array]:
    """The distinct values of some columns on the kept rows, and how often each comes. Beyond
    `most`, evenly spaced ones stand for their neighbours."""
    frame = block.kept(keep).frame
    counts = (
        pd.DataFrame({name: frame.column(name) for name in columns})
        .value_counts(sort=False)
        .sort_index()
    )
    values, times_seen = counts.index.to_frame(index=False), counts.to_numpy()
    if most is None or len(values) <= most:
        return values, times_seen
    picks = np.linspace(0, len(values) - 1, most).round().astype(int)
    return values.iloc[picks], np.add.reduceat(
        times_seen, np.append(0, (picks[:-1] + picks[1:] + 1) // 2)
    )


@dataclass(frozen=True, eq=False)
class Products:
    """Of Z, the controls and y: Z'Z; that less the workers' means; the sums of Z, and of that,
    for each of the block's firms; and the levels of each factor that occur."""

    gram: Array
    within: Array
    by_firm: Array
    across: Array
    seen: dict[str, Array]


def products_of(block: Block, keep: Array, recipe: Recipe) -> Products | None:
    if not keep.any():
        return None
    kept, firm, firms = block.kept(keep), block.cells.firm[keep], len(block.cells.firms)
    variables = recipe.in_levels(recipe.evaluate(kept.frame))
    z = recipe.matrix(variables, kept.y)
    gram = np.zeros((z.shape[1],) * 2)
    _add_gram(z.indptr, z.indices, z.data, kept.weight, gram)
    sums = kept.sums(z)
    means = kept.worker_means(sums)
    between = means.T @ (np.bincount(kept.worker, kept.total)[:, None] * means)
    by_firm = _add_up(firm, firms, sums)
    sums -= kept.total[:, None] * means[kept.worker]
    seen = {
        factor: np.bincount(v.codes, minlength=len(v.levels)) > 0
        for factor, v in variables.items()
        if isinstance(v, Categorical)
    }
    return Products(gram, gram - between, by_firm, _add_up(firm, firms, sums), seen)


@compiled
def _add_gram(start: Array, column: Array, value: Array, weight: Array, out: Array) -> None:
    for row in range(len(weight)):
        lo, hi = np.uint64(start[row]), np.uint64(start[row + 1])
        for a in range(lo, hi):
            line, left = np.uint64(column[a]), weight[row] * value[a]
            for b in range(lo, hi):
                out[line, np.uint64(column[b])] += left * value[b]


@dataclass(frozen=True, eq=False)
class Partialled:
    """By cell: the controls' mean, and `within`, as `CollapsedRule` takes it. Over all cells: the
    sums of squares within them of y less the controls, and of the controls."""

    known: Array
    within: Array
    squares: float
    control_squares: float
    log_weights: float
    heaviest: Array  # the largest share of a cell's weight that one row has


def partial_out(
    block: Block, keep: Array, recipe: Recipe, slopes: Array, mean: float, by_match: bool
) -> Partialled:
    """`mean` is taken off y less the controls where that multiplies a residual."""
    kept = block.kept(keep)
    known = (
        kept.matrix(recipe) @ np.append(slopes, 0)
        if len(slopes) and len(kept.y)
        else np.zeros(len(kept.y))
    )
    y, means = kept.y - known, kept.means(known)
    left = y - kept.means(y)[kept.cell]
    squares, share = kept.weight * left * left, kept.weight / kept.total[kept.cell]
    within, heaviest = np.bincount(kept.cell, squares, len(means)), 1 / kept.length
    if block.weight is not None:
        np.maximum.at(heaviest, kept.cell, share)
    if by_match:
        staying = (np.bincount(kept.worker) == 1)[kept.worker][kept.cell]
        by_rows = np.divide(
            share * kept.weight * (y - mean) * left, 1 - share, out=np.zeros(len(y)), where=staying
        )
        within = np.bincount(kept.cell, by_rows, len(means))
    control_squares = float((kept.weight * (known - means[kept.cell]) ** 2).sum())
    return Partialled(
        means,
        within,
        float(squares.sum()),
        control_squares,
        float(np.log(kept.weight).sum()),
        heaviest,
    )


@dataclass(frozen=True, eq=False)
class Fitted:
    """What a block is told of the fit: by kept cell, the effects' fit and leverage; and the
    controls' coefficients and their own fit on the block's firms."""

    fit: Array
    leverage: Array
    slopes: Array
    on_firms: Array


def residuals(kept: Kept, z: Sparse, fitted: Fitted) -> Array:
    return z @ np.append(-fitted.slopes, 1) - fitted.fit[kept.cell]


def meat_of(
    block: Block,
    keep: Array,
    recipe: Recipe,
    fitted: Fitted,
    transform: Array,
    mean: float,
    cov_type: str,
    by_match: bool,
) -> Array:
    """The block's part of K'Σ̂K, where K is the controls less their fit on the effects, times
    `transform`, which makes it orthonormal."""
    size = transform.shape[1]
    if not keep.any():
        return np.zeros((size, size))
    kept = block.kept(keep)
    root = np.sqrt(kept.weight)
    z, on_firms = kept.matrix(recipe), fitted.on_firms[block.cells.firm[keep]]
    on_cells = (
        on_firms
        + kept.worker_means(kept.sums(z)[:, :-1] - kept.total[:, None] * on_firms)[kept.worker]
    )
    # K is [controls, cell] times these columns, and is made a few thousand rows at a time.
    columns = np.vstack([transform, np.zeros(size), -on_cells @ transform])
    joined = csr(sparse.hstack([z, selection(kept.cell, len(on_cells))], format="csr"))
    joined.data *= np.repeat(root, np.diff(joined.indptr))
    border = RowMatrix(joined, None, joined.shape[1])
    y, residual = root * (kept.y - mean), root * residuals(kept, z, fitted)
    share = kept.weight / kept.total[kept.cell]
    if cov_type == "KSS" and by_match:
        members, is_mover = (
            csr(group_sums(kept.cell, len(on_cells))),
            (np.bincount(kept.worker) > 1)[kept.worker],
        )
        basis = csr(group_sums(kept.cell, len(on_cells), np.sqrt(share)))[is_mover]
        core = (basis, BlockLayout(is_mover.astype(np.int64)), fitted.leverage[is_mover])
        leave_out, least = solve_each(members, *core, border, columns, residual)
        _require_room(least)
        a, b = (
            times(csr(group_sums(kept.cell, len(on_cells), v)) @ joined, columns)
            for v in (y, leave_out)
        )
        return (a.T @ b + b.T @ a) / 2
    out = np.zeros((size, size))
    for rows, part in border.chunks(size):
        k, own = part.times(columns), residual[rows]
        room = 1 - fitted.leverage[kept.cell[rows]] * share[rows] - row_dots(k, k)
        _require_room(room)
        power = {"HC0": 0, "HC1": 0, "HC2": 1, "HC3": 2}.get(cov_type, 1)
        out += k.T @ (k * ((y[rows] if cov_type == "KSS" else own) * own / room**power)[:, None])
    return out


def _require_room(room: Array) -> None:
    if not (room > SINGULAR).all():
        raise KSSError(
            "A control rests on a single row or match, which therefore cannot be left out. Drop "
            "that control or those rows, or fit with controls='joint', which prunes them."
        )


def rows_of(
    block: Block, keep: Array, recipe: Recipe, fitted: Fitted, effects: dict[str, Array]
) -> pd.DataFrame:
    kept = block.kept(keep)
    columns = {name: kept.frame.column(name) for name in kept.frame.names}
    if not len(kept.y):
        return pd.DataFrame()
    computed = {name: values[kept.cell] for name, values in effects.items()}
    computed["resid"] = residuals(kept, kept.matrix(recipe), fitted)
    computed["leverage"] = (fitted.leverage / kept.total)[kept.cell] * kept.weight
    return pd.DataFrame(columns).assign(**computed)


def split_cells(block: Block, keep: Array, columns: list[str], weights: str | None) -> pd.DataFrame:
    """Cut the kept cells by the values of some columns. Each piece has its `cell`, rows, and sums
    of the weight, its square, and it times y and y²; the columns come first, by position."""
    kept = block.kept(keep)
    weight = kept.weight if weights is None else read_weights(kept.frame, weights)
    if np.isnan(weight).any():
        raise KSSError("weights= is missing in the sample. Fill it in.")
    piece = kept.cell
    for name in columns if len(piece) else ():
        piece = pair_codes(piece, encode(kept.frame.column(name))[0] + np.int32(1))
    first = np.empty(piece.max(initial=-1) + 1, np.int64)
    first[piece] = np.arange(len(piece))
    sums = {
        "rows": None,
        "weight": weight,
        "square": weight**2,
        "y": weight * kept.y,
        "yy": weight * kept.y**2,
    }
    own = kept.frame.take(first)
    values: dict[int | str, Any] = {number: own.column(name) for number, name in enumerate(columns)}
    values["cell"] = kept.cell[first]
    values.update({name: np.bincount(piece, own) for name, own in sums.items()})
    return pd.DataFrame(values)
