"""Which rows are kept, and why each of the others is not."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array
from kssreg._base.checks import require_choice
from kssreg._data.frame import Frame
from kssreg._data.levels import encode
from kssreg._sample.graph import MobilityGraph, find_movers
from kssreg._sample.leave_two_out import leave_two_out
from kssreg.errors import KSSError

# Each step's name in the sample table, and the reason that it gives a dropped row.
STEPS = {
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
    "thinned": "dropped to thin the movers out",
}
_NUMBER = {step: number for number, step in enumerate(STEPS)}
Effect = tuple[Array, int]  # codes on the input rows, and the number of levels


@dataclass(frozen=True, eq=False)
class DropReasons:
    """The step that dropped each input row, 0 for a row that is kept; and the steps that ran."""

    dropped_at: Array
    steps: frozenset[str] = frozenset({"input"})

    @classmethod
    def of(cls, n: int) -> "DropReasons":
        return cls(np.zeros(n, np.int8))

    @property
    def rows(self) -> Array:
        return np.flatnonzero(self.dropped_at == 0)

    @property
    def complete(self) -> Array:
        """Whether each row has all its values and a positive weight."""
        return (self.dropped_at == 0) | (self.dropped_at > _NUMBER["zero weight"])

    def drop(self, rows: Array, step: str) -> "DropReasons":
        """Drop rows, given by position or mask, that no earlier step has taken."""
        rows, dropped_at = (
            np.flatnonzero(rows) if rows.dtype == bool else rows,
            self.dropped_at.copy(),
        )
        dropped_at[rows[dropped_at[rows] == 0]] = _NUMBER[step]
        return DropReasons(dropped_at, self.steps | {step})

    def ran(self, step: str) -> "DropReasons":
        """Record a step that dropped nothing."""
        return replace(self, steps=self.steps | {step})

    def prune(
        self, effects: list[Effect], level: int, length: Array | None = None
    ) -> "DropReasons":
        """Keep the leave-`level`-out connected set of two effects, less workers seen once.

        With a `length`, each row stands for so many.
        """
        rows = None if not self.dropped_at.any() else self.rows
        worker, *others = (codes if rows is None else codes[rows] for codes, _ in effects[:2])
        length = length if length is None or rows is None else length[rows]
        steps: list[tuple[str, Array]] = []
        if others:
            graph = MobilityGraph(worker, others[0], effects[0][1], effects[1][1], length)
            movers, cut = graph.search(np.ones(len(graph.movers), bool))
            steps.append(("connected", graph.workers(movers)))
            movers = graph.leave_one_out(movers, cut)
            steps.append(("leave-one-out", graph.workers(movers)))
            if level == 2:
                steps.append(("leave-two-out", graph.workers(leave_two_out(graph, movers))))
        counts = graph.rows if others else np.bincount(worker, minlength=effects[0][1])
        steps.append(("singletons", counts > 1))
        dropped_at = np.zeros(effects[0][1], np.int8)
        for step, keep in reversed(steps):
            dropped_at[~keep] = _NUMBER[step]
        whole = self.dropped_at.copy()
        whole[slice(None) if rows is None else rows] = dropped_at.take(worker)
        return DropReasons(whole, self.steps | {step for step, _ in steps})

    def require_rows(self, length: Array | None = None) -> None:
        if not self.dropped_at.all():
            return
        losses = "; ".join(f"{n:,} {why}" for why, n in self.losses(length).items())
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

    def at(self, step: str) -> Array:
        """The rows that a step dropped."""
        return np.flatnonzero(self.dropped_at == _NUMBER[step])

    def reasons(self, index: pd.Index) -> pd.Series:
        gone = np.flatnonzero(self.dropped_at)
        reasons = np.array(list(STEPS.values()), object)[self.dropped_at[gone]]
        return pd.Series(reasons, index[gone], name="reason")

    def losses(self, length: Array | None = None) -> dict[str, int]:
        counts = np.bincount(self.dropped_at, length, len(STEPS)).astype(int).tolist()
        return {reason: n for reason, n in zip(STEPS.values(), counts, strict=True) if n and reason}

    def table(self, describe: Callable[[Array], dict[str, Any]]) -> pd.DataFrame:
        """One row per step: `describe` of the rows that are left after it."""
        counts = np.bincount(self.dropped_at, minlength=len(STEPS))
        table: dict[str, dict[str, Any]] = {}
        for step in sorted(self.steps, key=_NUMBER.__getitem__):
            if not table or counts[_NUMBER[step]]:
                line = describe(
                    np.flatnonzero((self.dropped_at == 0) | (self.dropped_at > _NUMBER[step]))
                )
            table[step] = line
        return pd.DataFrame.from_dict(table, orient="index").rename_axis("step")


def movers(worker: Array, firm: Array) -> Array:
    """Whether each worker has more than one firm."""
    home = np.zeros(worker.max(initial=0) + 1, firm.dtype)
    out = np.zeros(len(home), bool)
    find_movers(worker, firm, home, out)
    return out


def leave_out_set(data: Any, worker: str, firm: str, level: int = 1) -> pd.Series:
    """Find the rows of the leave-one-out or leave-two-out connected set.

    Parameters
    ----------
    data : DataFrame
        A pandas or Polars DataFrame, or a PyArrow Table.
    worker, firm : str
        The columns of ids.
    level : {1, 2}
        The set stays connected without any this many workers.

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
    frame = Frame.of(data)
    if worker == firm:
        raise KSSError(f"worker and firm are both {worker!r}. Name two different columns.")
    coded = [encode(frame.column(name)) for name in (worker, firm)]
    drops = DropReasons.of(len(frame)).drop((coded[0][0] < 0) | (coded[1][0] < 0), "missing")
    if len(drops.rows):
        drops = drops.prune([(codes, len(levels)) for codes, levels in coded], level)
    return pd.Series(drops.dropped_at == 0, frame.index, name="leave_out_set")
