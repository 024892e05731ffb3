"""The event study of Card, Heining and Kline: mean outcomes around moves between firms.

It checks the two-way model, for `KSSResults.event_study`. Firms are ranked into G *groups* by the
mean outcome of a worker's coworkers. An *event* is a move with `window` consecutive periods at the
old firm and as many at the new. Its *cell* is the pair of groups, coded as origin * G +
destination, and its *change* is the mean outcome after the move less that before. A *stay* is as
many consecutive periods with no move.

If effects are additive and moves exogenous, the gain from moving up between two firms mirrors the
loss from moving down. Between two groups it need not: on a job ladder, the moves up span more than
the moves down. So the test takes off what the fitted model predicts of the gain plus the loss. What
is left is a sum of residuals, whose mean is zero whoever moves where.

A `Timeline` lists the n rows by worker and time (`order`), and marks each *step* from one to the
next that stays with a worker (`same_worker`) and is also one period long (`is_consecutive`).
`estimation.degeneracy` is empty unless the model fits y perfectly.

`sample.match_codes()` is each row's worker and firm, and `data.employer` is None if the model lacks
either. `estimation.residual` is the residuals of the whole model, controls included.
`WorkerResiduals.scores` takes weights on those residuals, (n, sums), and gives two (workers, sums)
arrays.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from kssreg._base.arrays import Array, Sparse, column_blocks, csr, row_dots
from kssreg._base.checks import require_count
from kssreg._base.groups import pair_codes
from kssreg._components.estimation import Estimation
from kssreg._tables.timeline import Timeline
from kssreg._tables.worker_residuals import WorkerResiduals, clustering_notes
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
        their `sum`, its `se`, the `pvalue` of a zero sum, and the `composition`: the part of the
        plain sum that the model predicts, of which half is taken off each of the two.
    lost : Series
        The number of moves that are no event, by the reason.
    rows : (events, 2 * window) int array
        Each event's positions in the sample, in order of time.
    cell : (events,) int array
        Each event's cell, which is its position in `means`.
    notes, warnings : list of str
        How to read the tables, and what was left out; and those notes that deserve a warning.
    """

    means: pd.DataFrame
    errors: pd.DataFrame
    moves: pd.Series
    symmetry: pd.DataFrame
    lost: pd.Series
    rows: Array
    cell: Array
    notes: list[str]
    warnings: list[str]


def events(
    estimation: Estimation, outcome: Array, time: pd.Series, window: int, groups: int
) -> Events:
    """Run the event study of `outcome`, (n,), on a fit's sample. `groups` is G."""
    require_count("window", window, 1)
    require_count("groups", groups, 2, _MOST_GROUPS)
    sample = estimation.sample
    if sample.data.employer is None:
        raise KSSError("event_study needs a worker and a firm effect. Add them to the formula.")
    worker, firm = sample.match_codes()
    row_weight = np.ones(sample.n) if sample.weights is None else sample.weights
    group = _firm_groups(worker, firm, outcome, row_weight, groups)
    timeline = Timeline.of(worker, time)
    event_rows, stay_starts, lost = _windows(timeline, firm, window)
    # Column window - 1 is the last period at the old firm, and the next is the first at the new.
    has_groups = (group[event_rows[:, window - 1 : window + 1]] >= 0).all(axis=1)
    event_rows = event_rows[has_groups]
    lost["a firm with no other worker"] = int((~has_groups).sum())
    if not len(event_rows):
        raise KSSError(
            f"No move has {window} periods of {time.name} in a row at each of its firms. Lower "
            f"window=, or check that time= names the period. {' '.join(timeline.warnings)}".strip()
        )
    cell = group[event_rows[:, window - 1]] * groups + group[event_rows[:, window]]
    y = outcome[event_rows]
    weight = row_weight[event_rows].mean(axis=1)
    mover = worker[event_rows[:, 0]]

    index = pd.MultiIndex.from_product([range(1, groups + 1)] * 2, names=["origin", "destination"])
    times = pd.RangeIndex(-window, window, name="periods since the move")
    by_period = [_cell_means(column, weight, cell, mover, len(index)) for column in y.T]
    moves = pd.Series(np.bincount(cell, minlength=len(index)), index, name="moves")
    means = pd.DataFrame(np.transpose([mean for mean, _ in by_period]), index, times)
    errors = pd.DataFrame(
        np.transpose([_standard_errors(scores) for _, scores in by_period]), index, times
    )

    changes = _mean_changes(event_rows, cell, row_weight, groups**2)
    if len(stay_starts):
        baseline = _mean_change_of_stays(timeline.order, stay_starts, row_weight, window)
    else:
        within_group = event_rows[cell // groups == cell % groups]
        baseline = _mean_changes(within_group, np.zeros(len(within_group), int), row_weight, 1)
        baseline = baseline.toarray()[0]
    symmetry = _symmetry(estimation, outcome, changes, baseline, moves.to_numpy(), groups)
    notes = [
        f"Firms are in {groups} groups by the mean outcome of their other workers, without the "
        "mover's own rows. Standard errors are clustered by worker.",
        "Gains and losses are net of the change for "
        + ("workers who do not move" if len(stay_starts) else "moves within a group")
        + ", and of the composition: what the model predicts of their sum, as moves up and down "
        "join different firms. With additive effects and exogenous moves, the sum is near zero.",
        *clustering_notes(estimation),
        *timeline.notes,
        *timeline.warnings,
    ]
    if n_lost := sum(lost.values()):
        listed = "; ".join(f"{count:,} for {reason}" for reason, count in lost.items() if count)
        notes.append(f"{n_lost:,} of {n_lost + len(cell):,} moves are left out: {listed}.")
    return Events(
        means=means,
        errors=errors.where(moves > 1, axis=0),
        moves=moves,
        symmetry=symmetry,
        lost=pd.Series(lost, name="moves"),
        rows=event_rows,
        cell=cell,
        notes=notes,
        warnings=timeline.warnings,
    )


def _firm_groups(worker: Array, firm: Array, outcome: Array, weight: Array, groups: int) -> Array:
    """Each row's group, from 0: the weighted quantile of the mean outcome of the firm's other
    workers, over all periods. It is -1 if the firm has no other worker."""
    match = pair_codes(worker, firm)

    def sum_over_coworkers(values: Array) -> Array:
        return np.bincount(firm, values)[firm] - np.bincount(match, values)[match]

    has_coworkers = sum_over_coworkers(np.ones(len(firm))) > 0.5  # a count, held as a float
    coworker_mean = (
        sum_over_coworkers(weight * outcome)[has_coworkers]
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


def _windows(timeline: Timeline, firm: Array, window: int) -> tuple[Array, Array, dict[str, int]]:
    """The rows of each event in order of time, (events, 2 * window); the place in the timeline at
    which each stay starts; and the number of moves that are no event, by the reason."""
    order = timeline.order
    is_move = timeline.same_worker & (np.diff(firm[order]) != 0)
    n_steps = 2 * window - 1
    n_windows = max(len(order) - n_steps, 0)

    def in_window(is_marked: Array) -> Array:
        """How many steps are marked, in the window that starts at each place."""
        so_far = np.append(0, np.cumsum(is_marked))
        return so_far[n_steps:] - so_far[:n_windows]

    n_moves = in_window(is_move)
    is_unbroken = in_window(timeline.is_consecutive) == n_steps
    # In an event, the middle step is a move, and every other step is a stay of one worker.
    has_room = (in_window(timeline.same_worker) == n_steps) & (n_moves == 1)
    has_room &= is_move[window - 1 : window - 1 + n_windows]
    lost = {
        f"fewer than {window} rows at a firm": int(is_move.sum() - has_room.sum()),
        "a gap in time": int((has_room & ~is_unbroken).sum()),
    }
    event_rows = order[np.flatnonzero(has_room & is_unbroken)[:, None] + np.arange(2 * window)]
    return event_rows, np.flatnonzero(is_unbroken & (n_moves == 0)), lost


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


def _mean_changes(event_rows: Array, cell: Array, row_weight: Array, n_cells: int) -> Sparse:
    """The (cells, n) matrix that takes the rows' values to each cell's weighted mean change."""
    window = event_rows.shape[1] // 2
    weight = row_weight[event_rows].mean(axis=1)
    shares = weight / np.bincount(cell, weight, n_cells)[cell]
    values = np.outer(shares, np.repeat([-1, 1], window) / window)
    places = (np.repeat(cell, 2 * window), event_rows.ravel())
    return csr((values.ravel(), places), (n_cells, len(row_weight)))


def _mean_change_of_stays(order: Array, starts: Array, row_weight: Array, window: int) -> Array:
    """The (n,) vector that takes the rows' values to the weighted mean change of the stays.

    They overlap, and are as many as the rows, so they are never listed as events are.
    """
    weight = np.sum([row_weight[order[starts + step]] for step in range(2 * window)], axis=0)
    shares = weight / weight.sum() / window
    contrast = np.zeros(len(row_weight))
    for step in range(2 * window):
        contrast[order[starts + step]] += shares if step >= window else -shares
    return contrast


def _symmetry(
    estimation: Estimation,
    outcome: Array,
    changes: Sparse,
    baseline: Array,
    counts: Array,
    groups: int,
) -> pd.DataFrame:
    """The table `Events.symmetry`.

    `changes`, (cells, n), and `baseline`, (n,), take the rows' values to the mean change in each
    cell, and to the change that is taken off them. `counts` has each cell's number of events.
    """
    low, high = np.array(list(itertools.combinations(range(groups), 2))).T
    up, down = low * groups + high, high * groups + low
    # `unweigh` divides by the root weight, which the fit's residuals are multiplied by.
    unweigh = estimation.system.regressors.unweigh

    def net_changes(values: Array) -> Array:
        is_known = (counts > 0) & baseline.any()
        return np.where(is_known, changes @ values - baseline @ values, np.nan)

    plain, unexplained = net_changes(outcome), net_changes(unweigh(estimation.residual))
    total = unexplained[up] + unexplained[down]
    composition = plain[up] + plain[down] - total

    variances = np.full(len(up), np.nan)
    testable = np.flatnonzero((np.minimum(counts[up], counts[down]) > 1) & np.isfinite(total))
    if len(testable) and not estimation.degeneracy:
        residuals = WorkerResiduals.of(estimation)
        for some in column_blocks(len(testable), len(outcome)):
            pairs = testable[some]
            contrasts = (changes[up[pairs]] + changes[down[pairs]]).toarray() - 2 * baseline
            # Two versions of each worker's part in the error, whose product is its variance.
            first, second = residuals.scores(unweigh(contrasts.T))
            variances[pairs] = row_dots(first.T, second.T)
    errors = np.sqrt(np.where(variances > 0, variances, np.nan))
    # A gain with no loss to set against it has no composition, and is shown as it is.
    half = np.nan_to_num(composition) / 2
    columns = {
        "gain": plain[up] - half,
        "loss": plain[down] - half,
        "sum": total,
        "se": errors,
        "pvalue": 2 * stats.norm.sf(np.abs(total / errors)),
        "composition": composition,
    }
    index = pd.MultiIndex.from_arrays([low + 1, high + 1], names=["lower", "higher"])
    return pd.DataFrame(columns, index)
