"""Put each worker's rows in order of time, and tell which of them are one period apart.

The length of a *period* is not asked of the user: it is the median time between a worker's
successive rows. Two rows are *consecutive* if the time between them rounds to one period. So a date
that is a day late changes nothing, months may differ in length, and a hole in the calendar is not
bridged even if it is there for every worker.

It serves the event study and the other checks of workers' moves between firms.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from kssreg._base.arrays import Array
from kssreg._base.checks import first_few
from kssreg._base.groups import pair_codes
from kssreg._data.levels import encode_periods

_YEARS = (1800, 2200)  # a whole number that starts with one of these may be a packed date
# Such as 20013 and 200112: the multiple of the year, and the number of parts in a year.
_PACKED_PERIODS = ((10, 4), (100, 12))
_PACKED_DAY = 10_000  # the multiple of the year in 20011231


@dataclass(frozen=True, eq=False)
class Timeline:
    """The rows that have a place in time. A *step* goes from one of them to the next."""

    order: Array  # (placed rows,) their positions in the sample, by worker and then by time
    same_worker: Array  # (steps,) whether a step stays within one worker
    is_consecutive: Array  # (steps,) whether it does, and is one period long
    notes: list[str]  # on rows that have no place, for the user
    warnings: list[str]  # on a calendar that is uneven for all workers

    @classmethod
    def of(cls, worker: Array, time: pd.Series) -> "Timeline":
        """Order the rows, given each one's worker, (n,), and its value of the time column."""
        period, labels = encode_periods(time)  # codes in order of time; -1 if missing
        worker_period = pair_codes(worker, period + np.int32(1))
        has_place = (period >= 0) & (np.bincount(worker_period)[worker_period] == 1)
        order = np.flatnonzero(has_place)[np.argsort(worker_period[has_place])]
        same_worker = np.diff(worker[order]) == 0
        clock = _clock(labels, time)
        elapsed = np.diff(clock[period[order]])
        length = np.quantile(elapsed[same_worker], 0.5, method="lower") if same_worker.any() else 1
        notes = []
        if n_skipped := int((~has_place).sum()):
            notes.append(
                f"{n_skipped:,} rows have no {time.name}, or share it with another of their "
                "worker's, and are in no move."
            )
        holes = np.flatnonzero(np.diff(clock) / length >= 1.5)
        warnings = []
        if len(holes):
            spans = first_few([f"{labels[j]} to {labels[j + 1]}" for j in holes])
            warnings.append(
                f"{time.name} skips periods for every worker: {spans}. No event spans such a hole. "
                "If its values are meant to be consecutive, pass their ranks."
            )
        is_one_period = np.floor(elapsed / length + 0.5) == 1
        return cls(order, same_worker, same_worker & is_one_period, notes, warnings)


def _clock(labels: pd.Index, time: pd.Series) -> Array:
    """The distinct values `labels` of `time` as numbers that rise evenly with time, (labels,)."""
    if isinstance(labels, pd.PeriodIndex | pd.DatetimeIndex | pd.TimedeltaIndex):
        clock = labels.asi8 - labels.asi8[:1]
    elif types.is_numeric_dtype(labels):
        clock = _unpacked(labels.to_numpy(float))
    else:
        clock = _dates(labels.astype(str), "ISO8601")
    if (np.diff(clock) > 0).all() and np.isfinite(clock).all():
        return np.asarray(clock, float)
    # The labels are only names, such as waves. A category that no row has is still a period.
    if isinstance(time.dtype, pd.CategoricalDtype):
        return time.cat.categories.get_indexer(labels).astype(float)
    return np.arange(len(labels), dtype=float)


def _dates(texts: pd.Index, layout: str) -> Array:
    """Days since 1970; NaN for text that is no date."""
    dates = pd.to_datetime(texts, format=layout, errors="coerce", utc=True)
    return ((dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)).to_numpy(float)


def _unpacked(values: Array) -> Array:
    """Quarters, months or days that are written as 20014, 200112 or 20011231, on an even scale.

    Any other numbers are returned as they are.
    """

    def starts_with_year(multiple: int) -> bool:
        years = values // multiple
        return bool(((years >= _YEARS[0]) & (years <= _YEARS[1]) & (values % 1 == 0)).all())

    for multiple, parts in _PACKED_PERIODS:
        part = values % multiple
        if starts_with_year(multiple) and ((part >= 1) & (part <= parts)).all():
            return values // multiple * parts + part
    if starts_with_year(_PACKED_DAY):
        days = _dates(pd.Index(values.astype(np.int64).astype(str)), "%Y%m%d")
        return days if np.isfinite(days).all() else values
    return values
