"""Mean outcomes around moves, by the rank of the two firms (Card, Heining and Kline)."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from kssreg._base.arrays import Array, Sparse, csr
from kssreg._base.checks import require_count
from kssreg._components.estimation import Estimation
from kssreg._data.levels import encode_periods, pair_codes
from kssreg._inference.coefficients.projection import RowGroups
from kssreg.errors import KSSError


@dataclass(frozen=True, eq=False)
class Events:
    means: pd.DataFrame
    errors: pd.DataFrame
    moves: pd.Series
    symmetry: pd.DataFrame
    notes: list[str]


def events(
    estimation: Estimation, pieces: RowGroups, time: pd.Series, window: int, groups: int
) -> Events:
    require_count("window", window, 1)
    require_count("groups", groups, 2, 100)
    if estimation.sample.data.employer is None:
        raise KSSError("event_study needs a worker and a firm effect. Add them to the formula.")
    worker, firm = (codes[pieces.row] for codes in estimation.sample.match_codes())
    rank = _ranks(worker, firm, pieces, groups)
    rows, skipped = _windows(worker, firm, encode_periods(time)[0], pieces.count, window)
    ranked = (rank[rows[:, window - 1 : window + 1]] >= 0).all(axis=1)
    rows = rows[ranked]
    if not len(rows):
        raise KSSError(
            f"No move has {window} periods of {time.name} in a row at each of its firms. Lower "
            "window=, or check that time= names the period."
        )
    cell = rank[rows[:, window - 1]] * groups + rank[rows[:, window]]
    y, weight, mover = pieces.y[rows], pieces.weight[rows].mean(axis=1), worker[rows[:, 0]]
    index = pd.MultiIndex.from_product([range(1, groups + 1)] * 2, names=["origin", "destination"])
    times = pd.RangeIndex(-window, window, name="periods since the move")
    found = [_means(column, weight, cell, mover, len(index)) for column in y.T]
    moves = pd.Series(np.bincount(cell, minlength=len(index)), index, name="moves")
    means = pd.DataFrame(np.transpose([mean for mean, _ in found]), index, times)
    errors = pd.DataFrame(np.transpose([_errors(scores) for _, scores in found]), index, times)
    change = y[:, window:].mean(axis=1) - y[:, :window].mean(axis=1)
    notes = [
        f"Firms are in {groups} groups by the mean outcome of their other workers, without the "
        "mover's own rows. Standard errors are clustered by worker.",
        "Gains and losses are net of the change for moves within a group. With additive effects "
        "and exogenous moves, their sum is near zero.",
    ]
    if skipped:
        notes.append(
            f"{skipped:,} rows have no {time.name}, or share it with another of their worker's, "
            "and are in no event."
        )
    if not ranked.all():
        notes.append(f"{(~ranked).sum():,} moves are left out, as a firm has no other worker.")
    symmetry = _symmetry(change, weight, cell, mover, groups)
    return Events(means, errors.where(moves > 1, axis=0), moves, symmetry, notes)


def _ranks(worker: Array, firm: Array, pieces: RowGroups, groups: int) -> Array:
    """Each row's quantile of its coworkers' mean outcome, or -1."""
    match, weight = pair_codes(worker, firm), pieces.weight

    def of_others(values: Array) -> Array:
        return np.bincount(firm, values)[firm] - np.bincount(match, values)[match]

    has = of_others(pieces.count) > 0.5
    pay = of_others(weight * pieces.y)[has] / of_others(weight)[has]
    order, rank = np.argsort(pay), np.full(len(has), -1)
    if has.any():
        below = np.cumsum(weight[has][order])
        edges = pay[order][
            np.searchsorted(below, below[-1] * (np.arange(1, groups) / groups - 1e-12))
        ]
        rank[has] = np.searchsorted(edges + 1e-9 * pay.std(), pay)
    return rank


def _windows(
    worker: Array, firm: Array, period: Array, count: Array, window: int
) -> tuple[Array, int]:
    """The rows around each move, and how many rows have no period of their own."""
    units = pair_codes(worker, period + np.int32(1))
    usable = (period >= 0) & (np.bincount(units, count)[units] == 1)
    order = np.flatnonzero(usable)[np.argsort(units[usable])]
    follows = (np.diff(worker[order]) == 0) & (np.diff(period[order]) == 1)
    stays = np.append(0, np.cumsum(follows & (np.diff(firm[order]) == 0)))
    last = np.flatnonzero(follows & (np.diff(firm[order]) != 0))
    last = last[(last >= window - 1) & (last + window < len(order))]
    last = last[stays[last + window] - stays[last + 1 - window] == 2 * (window - 1)]
    return order[last[:, None] + np.arange(1 - window, window + 1)], int(count[~usable].sum())


def _means(
    values: Array, weight: Array, cell: Array, worker: Array, size: int
) -> tuple[Array, Sparse]:
    """Each cell's mean, and each worker's part in its error."""
    totals = np.bincount(cell, weight, size)
    means = np.bincount(cell, weight * values, size) / np.where(totals > 0, totals, np.nan)
    scores = weight * (values - means[cell]) / totals[cell]
    return means, csr((scores, (cell, worker)), (size, worker.max() + 1))


def _errors(scores: Sparse) -> Array:
    errors = np.sqrt(np.asarray(scores.power(2).sum(axis=1)).ravel())
    return np.where(errors > 0, errors, np.nan)


def _symmetry(
    change: Array, weight: Array, cell: Array, worker: Array, groups: int
) -> pd.DataFrame:
    pooled = np.where(cell // groups == cell % groups, 0, cell)
    means, scores = _means(change, weight, pooled, worker, groups**2)
    low, high = np.array(list(itertools.combinations(range(groups), 2))).T
    up, down = low * groups + high, high * groups + low
    index = pd.MultiIndex.from_arrays([low + 1, high + 1], names=["lower", "higher"])
    table = pd.DataFrame({"gain": means[up] - means[0], "loss": means[down] - means[0]}, index)
    table["sum"] = table["gain"] + table["loss"]
    counts = np.bincount(pooled, minlength=groups**2)
    errors = _errors(scores[up] + scores[down] - 2 * scores[np.zeros_like(up)])
    table["se"] = np.where(np.minimum(counts[up], counts[down]) > 1, errors, np.nan)
    return table.assign(pvalue=2 * stats.norm.sf(np.abs(table["sum"] / table["se"])))
