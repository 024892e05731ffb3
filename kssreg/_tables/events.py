"""The event study of Card, Heining and Kline: mean outcomes around moves between firms.

It checks the two-way model informally, for `KSSResults.event_study`, and uses no estimated effect.
Firms are ranked into G *groups* by the mean outcome of a worker's coworkers. An *event* is a move
with `window` consecutive periods at the old firm and as many at the new. Its *cell* is the pair of
groups, coded as origin * G + destination. If effects are additive and moves exogenous, the gain
from moving up between two groups mirrors the loss from moving down.

The rows come as *pieces*: sets of data rows with the same worker, firm and period. For a fit in
memory each piece is one row, and in any fit only pieces of one row enter an event.
"""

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

_MOST_GROUPS = 100  # the table has a row for each pair of groups
_QUANTILE_SLACK = 1e-12  # so that rounding cannot push a cumulative share just below its quantile
_TIE_TOLERANCE = 1e-9  # of the standard deviation: means that differ by rounding share a group


@dataclass(frozen=True, eq=False)
class Events:
    """The results of an event study.

    Attributes
    ----------
    means : DataFrame of shape (G², 2 * window)
        The mean outcome by (origin, destination), and by the periods since the move.
    errors : DataFrame of shape (G², 2 * window)
        The standard errors of `means`, clustered by worker; NaN with fewer than two moves.
    moves : Series of length G²
        The number of events in each cell.
    symmetry : DataFrame
        For each (lower, higher) pair of groups: the `gain` on moving up, the `loss` on moving down,
        their `sum`, its `se`, and the `pvalue` of a zero sum.
    notes : list of str
        How to read the tables, and what was left out.
    """

    means: pd.DataFrame
    errors: pd.DataFrame
    moves: pd.Series
    symmetry: pd.DataFrame
    notes: list[str]


def events(
    estimation: Estimation, pieces: RowGroups, time: pd.Series, window: int, groups: int
) -> Events:
    """Run the event study on a fit's sample. `time` has each piece's period, and `groups` is G."""
    require_count("window", window, 1)
    require_count("groups", groups, 2, _MOST_GROUPS)
    if estimation.sample.data.employer is None:
        raise KSSError("event_study needs a worker and a firm effect. Add them to the formula.")
    worker, firm = (codes[pieces.row] for codes in estimation.sample.match_codes())
    group = _firm_groups(worker, firm, pieces, groups)
    event_rows, n_skipped = _event_rows(worker, firm, encode_periods(time)[0], pieces.count, window)
    # Column window - 1 is the last period at the old firm, and the next is the first at the new.
    has_groups = (group[event_rows[:, window - 1 : window + 1]] >= 0).all(axis=1)
    event_rows = event_rows[has_groups]
    if not len(event_rows):
        raise KSSError(
            f"No move has {window} periods of {time.name} in a row at each of its firms. Lower "
            "window=, or check that time= names the period."
        )
    cell = group[event_rows[:, window - 1]] * groups + group[event_rows[:, window]]
    y = pieces.y[event_rows]
    weight = pieces.weight[event_rows].mean(axis=1)
    mover = worker[event_rows[:, 0]]

    index = pd.MultiIndex.from_product([range(1, groups + 1)] * 2, names=["origin", "destination"])
    times = pd.RangeIndex(-window, window, name="periods since the move")
    by_period = [_cell_means(column, weight, cell, mover, len(index)) for column in y.T]
    moves = pd.Series(np.bincount(cell, minlength=len(index)), index, name="moves")
    means = pd.DataFrame(np.transpose([mean for mean, _ in by_period]), index, times)
    errors = pd.DataFrame(
        np.transpose([_standard_errors(scores) for _, scores in by_period]), index, times
    )
    change = y[:, window:].mean(axis=1) - y[:, :window].mean(axis=1)
    notes = [
        f"Firms are in {groups} groups by the mean outcome of their other workers, without the "
        "mover's own rows. Standard errors are clustered by worker.",
        "Gains and losses are net of the change for moves within a group. With additive effects "
        "and exogenous moves, their sum is near zero.",
    ]
    if n_skipped:
        notes.append(
            f"{n_skipped:,} rows have no {time.name}, or share it with another of their worker's, "
            "and are in no event."
        )
    if not has_groups.all():
        notes.append(f"{(~has_groups).sum():,} moves are left out, as a firm has no other worker.")
    symmetry = _symmetry(change, weight, cell, mover, groups)
    return Events(means, errors.where(moves > 1, axis=0), moves, symmetry, notes)


def _firm_groups(worker: Array, firm: Array, pieces: RowGroups, groups: int) -> Array:
    """Each piece's group, from 0: the weighted quantile of the mean outcome of the firm's other
    workers, over all periods. It is -1 if the firm has no other worker."""
    match = pair_codes(worker, firm)
    weight = pieces.weight

    def sum_over_coworkers(values: Array) -> Array:
        return np.bincount(firm, values)[firm] - np.bincount(match, values)[match]

    has_coworkers = sum_over_coworkers(pieces.count) > 0.5  # a count, held as a float
    coworker_mean = (
        sum_over_coworkers(weight * pieces.y)[has_coworkers]
        / sum_over_coworkers(weight)[has_coworkers]
    )
    group = np.full(len(has_coworkers), -1)
    if has_coworkers.any():
        order = np.argsort(coworker_mean)
        cumulative = np.cumsum(weight[has_coworkers][order])
        quantiles = np.arange(1, groups) / groups - _QUANTILE_SLACK
        edges = coworker_mean[order][np.searchsorted(cumulative, cumulative[-1] * quantiles)]
        tolerance = _TIE_TOLERANCE * coworker_mean.std()
        group[has_coworkers] = np.searchsorted(edges + tolerance, coworker_mean)
    return group


def _event_rows(
    worker: Array, firm: Array, period: Array, count: Array, window: int
) -> tuple[Array, int]:
    """The pieces of each event in order of time, of shape (events, 2 * window); and the number of
    data rows that are skipped, as their period is missing (-1) or occurs twice for the worker."""
    worker_period = pair_codes(worker, period + np.int32(1))
    is_usable = (period >= 0) & (np.bincount(worker_period, count)[worker_period] == 1)
    order = np.flatnonzero(is_usable)[np.argsort(worker_period[is_usable])]
    # A step goes from one piece in `order` to the next.
    is_consecutive = (np.diff(worker[order]) == 0) & (np.diff(period[order]) == 1)
    stays_so_far = np.append(0, np.cumsum(is_consecutive & (np.diff(firm[order]) == 0)))
    before_move = np.flatnonzero(is_consecutive & (np.diff(firm[order]) != 0))
    before_move = before_move[(before_move >= window - 1) & (before_move + window < len(order))]
    # In an event, every step but the move itself is a stay.
    stays = stays_so_far[before_move + window] - stays_so_far[before_move + 1 - window]
    before_move = before_move[stays == 2 * (window - 1)]
    event_rows = order[before_move[:, None] + np.arange(1 - window, window + 1)]
    return event_rows, int(count[~is_usable].sum())


def _cell_means(
    values: Array, weight: Array, cell: Array, worker: Array, n_cells: int
) -> tuple[Array, Sparse]:
    """Each cell's weighted mean of one value per event, NaN if it has none; and the scores, of
    shape (cells, workers): each worker's part in the error of each mean."""
    totals = np.bincount(cell, weight, n_cells)
    means = np.bincount(cell, weight * values, n_cells) / np.where(totals > 0, totals, np.nan)
    scores = weight * (values - means[cell]) / totals[cell]
    return means, csr((scores, (cell, worker)), (n_cells, worker.max() + 1))


def _standard_errors(scores: Sparse) -> Array:
    """The standard error, clustered by worker, for each row of scores; NaN in place of zero."""
    errors = np.sqrt(np.asarray(scores.power(2).sum(axis=1)).ravel())
    return np.where(errors > 0, errors, np.nan)


def _symmetry(
    change: Array, weight: Array, cell: Array, worker: Array, groups: int
) -> pd.DataFrame:
    """The table `Events.symmetry`, from each event's mean outcome after the move less before."""
    # All moves within a group are pooled in cell 0, the baseline of every gain and loss.
    pooled_cell = np.where(cell // groups == cell % groups, 0, cell)
    means, scores = _cell_means(change, weight, pooled_cell, worker, groups**2)
    low, high = np.array(list(itertools.combinations(range(groups), 2))).T
    up, down = low * groups + high, high * groups + low
    index = pd.MultiIndex.from_arrays([low + 1, high + 1], names=["lower", "higher"])
    table = pd.DataFrame({"gain": means[up] - means[0], "loss": means[down] - means[0]}, index)
    table["sum"] = table["gain"] + table["loss"]
    counts = np.bincount(pooled_cell, minlength=groups**2)
    errors = _standard_errors(scores[up] + scores[down] - 2 * scores[np.zeros_like(up)])
    table["se"] = np.where(np.minimum(counts[up], counts[down]) > 1, errors, np.nan)
    return table.assign(pvalue=2 * stats.norm.sf(np.abs(table["sum"] / table["se"])))
