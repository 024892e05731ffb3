"""Which input rows are kept, and the step that dropped each of the others.

The leave-out estimator exists only if every row can be left out (KSS, Lemma 1), so the sample is
*pruned* in steps. Workers and firms form a graph, joined by the rows that they share. Its
leave-one-out (leave-two-out) connected set stays connected without any one (two) workers (KSS,
Algorithms 1 and 2). A *mover* is a worker with several firms, and a *stayer* has one.

*Codes* number the levels of an id from 0, and `encode` gives -1 for a missing id. A `MobilityGraph`
takes and gives sets of movers as masks over its `mover_codes`. Its `largest_connected` also marks
the *cut* workers, each of whom holds the set together. `with_stayers` gives a mask over all
workers: those movers, and the stayers at their firms. `worker_rows` is each worker's number of
rows.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array
from kssreg._base.checks import require_choice
from kssreg._data.levels import encode
from kssreg._formula.inputs import frame_for
from kssreg._sample.graph import MobilityGraph, find_movers
from kssreg._sample.leave_two_out import leave_two_out
from kssreg.errors import KSSError

Step = Literal[
    "input",
    "missing",
    "zero weight",
    "stayers",
    "connected",
    "leave-one-out",
    "leave-two-out",
    "singletons",
    "leverage",
    "identified",
    "clusters",
    "thinned",
]
# The steps in the order of the sample table, each with the reason that it gives a dropped row.
STEPS: dict[Step, str] = {
    "input": "",
    "missing": "missing value",
    "zero weight": "zero weight",
    "stayers": "stayer",
    "connected": "outside the largest connected set",
    "leave-one-out": "outside the leave-one-out connected set",
    "leave-two-out": "outside the leave-two-out connected set",
    "singletons": "seen once",
    "leverage": "leverage of 1",
    "identified": "outside the largest set in which all effects are identified",
    "clusters": "in a cluster that cannot be left out",
    "thinned": "dropped to thin the movers out",  # on purpose, to refit with fewer movers
}
_STEP_NUMBER = {step: number for number, step in enumerate(STEPS)}
Effect = tuple[Array, int]  # a categorical term's codes, (input rows,), and its number of levels


@dataclass(frozen=True, eq=False)
class DropReasons:
    """The record of which step dropped each input row. Dropping more returns a new record.

    Attributes
    ----------
    dropped_at : ndarray of int8, (input rows,)
        The position in `STEPS` of the step that dropped each row; 0 for a row that is kept.
    steps : frozenset of str
        The steps that ran, whether or not they dropped anything.
    """

    dropped_at: Array
    steps: frozenset[Step] = frozenset({"input"})

    @classmethod
    def of(cls, n: int) -> "DropReasons":
        """The record of `n` input rows that are all kept."""
        return cls(np.zeros(n, np.int8))

    @property
    def rows(self) -> Array:
        """The positions of the kept rows."""
        return np.flatnonzero(self.dropped_at == 0)

    @property
    def complete(self) -> Array:
        """A mask of the input rows that have all their values and a positive weight."""
        return (self.dropped_at == 0) | (self.dropped_at > _STEP_NUMBER["zero weight"])

    def drop(self, rows: Array, step: Step) -> "DropReasons":
        """Drop rows, given by position or mask, that no earlier step has taken."""
        if rows.dtype == bool:
            rows = np.flatnonzero(rows)
        dropped_at = self.dropped_at.copy()
        dropped_at[rows[dropped_at[rows] == 0]] = _STEP_NUMBER[step]
        return DropReasons(dropped_at, self.steps | {step})

    def ran(self, step: Step) -> "DropReasons":
        """Record a step that dropped nothing."""
        return replace(self, steps=self.steps | {step})

    def prune(self, effects: list[Effect], level: int) -> "DropReasons":
        """Keep the leave-`level`-out connected set, less the workers who have a single row.

        `effects` are the worker and the firm; `level` is 1 or 2. With the worker alone there is no
        graph, and only the workers with a single row go.
        """
        rows = self.rows if self.dropped_at.any() else None  # None saves copies of whole columns
        kept_codes = [codes if rows is None else codes[rows] for codes, _ in effects[:2]]
        worker = kept_codes[0]
        _, n_workers = effects[0]
        survivors: dict[Step, Array] = {}  # for each step, a mask of the workers that pass it
        if len(effects) > 1:
            _, n_firms = effects[1]
            graph = MobilityGraph(worker, kept_codes[1], n_workers, n_firms)
            kept_movers, cut = graph.largest_connected(np.ones(len(graph.mover_codes), bool))
            survivors["connected"] = graph.with_stayers(kept_movers)
            kept_movers = graph.leave_one_out(kept_movers, cut)
            survivors["leave-one-out"] = graph.with_stayers(kept_movers)
            if level == 2:
                survivors["leave-two-out"] = graph.with_stayers(leave_two_out(graph, kept_movers))
            worker_rows = graph.worker_rows
        else:
            worker_rows = np.bincount(worker, minlength=n_workers)
        survivors["singletons"] = worker_rows > 1
        worker_dropped_at = np.zeros(n_workers, np.int8)
        for step, survives in reversed(survivors.items()):  # so that the earliest step counts
            worker_dropped_at[~survives] = _STEP_NUMBER[step]
        dropped_at = self.dropped_at.copy()
        dropped_at[slice(None) if rows is None else rows] = worker_dropped_at.take(worker)
        return DropReasons(dropped_at, self.steps.union(survivors))

    def require_rows(self) -> None:
        """Raise if every row was dropped, with advice that suits the steps that ran."""
        if not self.dropped_at.all():
            return
        losses = "; ".join(f"{n:,} {why}" for why, n in self.losses().items())
        advice = "Check the data and subset=."
        if "clusters" in self.steps:
            advice = (
                "Each cluster has a coefficient to itself: use smaller clusters or fewer terms."
            )
        elif "connected" in self.steps:
            advice = "A firm needs at least two movers: use more periods or coarser firms."
        elif self.steps & {"singletons", "leverage"}:
            advice = "Every coefficient needs at least two rows: use a smaller model."
        raise KSSError(f"No rows are left after pruning ({losses or 'no data'}). {advice}")

    def at(self, step: Step) -> Array:
        """The positions of the rows that a step dropped."""
        return np.flatnonzero(self.dropped_at == _STEP_NUMBER[step])

    def reasons(self, index: pd.Index) -> pd.Series:
        """The reason for each dropped row, under its label in the input's `index`."""
        dropped = np.flatnonzero(self.dropped_at)
        reasons = np.array(list(STEPS.values()), object)[self.dropped_at[dropped]]
        return pd.Series(reasons, index[dropped], name="reason")

    def losses(self) -> dict[str, int]:
        """The number of dropped rows for each reason that has any."""
        counts = np.bincount(self.dropped_at[self.dropped_at > 0], minlength=len(STEPS)).tolist()
        return {reason: n for reason, n in zip(STEPS.values(), counts, strict=True) if n and reason}

    @property
    def survival(self) -> Array:
        """For each input row, how many of `STEPS` it outlasts: all of them if it is kept."""
        return np.where(self.dropped_at == 0, np.int8(len(STEPS)), self.dropped_at)

    def step_numbers(self) -> dict[Step, int]:
        """The steps that ran, in order, each with its position in `STEPS`."""
        return {step: number for step, number in _STEP_NUMBER.items() if step in self.steps}


def movers(worker: Array, firm: Array) -> Array:
    """A mask over worker codes of those with several firms, from the rows' codes, each (n,)."""
    last_firm = np.zeros(worker.max(initial=0) + 1, firm.dtype)
    is_mover = np.zeros(len(last_firm), bool)
    find_movers(worker, firm, last_firm, is_mover)
    return is_mover


def leave_out_set(data: Any, worker: str, firm: str, level: int = 1) -> pd.Series:
    """Find the rows of the leave-one-out or leave-two-out connected set.

    Parameters
    ----------
    data : DataFrame, path or lazy frame
        As in `KSSModel.from_formula`.
    worker, firm : str
        The columns of ids.
    level : {1, 2}
        The number of workers, whichever they are, that the set can lose and stay connected
        (KSS, Algorithms 1 and 2).

    Returns
    -------
    Series of bool
        On the index of `data`. Workers seen once and rows with a missing id are False.

    Examples
    --------
    >>> data = pd.DataFrame({"worker": [1, 1, 2, 2, 3, 3], "firm": list("abbabc")})
    >>> leave_out_set(data, "worker", "firm").tolist()
    [True, True, True, True, False, False]
    """
    require_choice("level", level, (1, 2))
    frame = frame_for(data, "", [worker, firm])
    if worker == firm:
        raise KSSError(f"worker and firm are both {worker!r}. Name two different columns.")
    worker_codes, workers = encode(frame.column(worker))
    firm_codes, firms = encode(frame.column(firm))
    drops = DropReasons.of(len(frame)).drop((worker_codes < 0) | (firm_codes < 0), "missing")
    if len(drops.rows):
        drops = drops.prune([(worker_codes, len(workers)), (firm_codes, len(firms))], level)
    return pd.Series(drops.dropped_at == 0, frame.index, name="leave_out_set")
