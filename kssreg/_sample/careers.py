"""How a factor changes over a worker's rows: never, as a clock does, or by moves."""

from collections.abc import Sequence

import numpy as np

from kssreg._base.arrays import Array, is_constant_within
from kssreg._data.column_names import is_named_as_firm, is_named_as_id, is_named_as_time
from kssreg._formula.variables import Categorical

_SAMPLED_WORKERS, _MOST_PERIODS = 5000, 1000


def is_trait(factor: Categorical, worker: Array) -> bool:
    """Whether each worker has one level of it, as of sex."""
    return is_constant_within(factor.codes, worker)


def is_clock(factor: Categorical, worker: Array) -> bool:
    """Whether it tells the time, as year, age and event time do: by its name or type, or because
    a worker's levels are nearly always neighbours."""
    if is_named_as_id(factor.name) or is_named_as_firm(factor.name):
        return False
    if is_named_as_time(factor.name) or factor.levels.dtype.kind in "Mm":
        return True
    count = len(factor.levels)
    if not 2 < count <= _MOST_PERIODS:
        return count == 2  # before and after
    rows = np.flatnonzero(worker % -(-(int(worker.max()) + 1) // _SAMPLED_WORKERS) == 0)
    steps = np.diff(np.unique(worker[rows].astype(np.int64) * 2 * count + factor.codes[rows]))
    steps = steps[steps < count]
    return len(steps) > 0 and bool(np.mean(steps == 1) >= 0.9)


def moving_factors(factors: Sequence[Categorical], worker: Array) -> list[Categorical]:
    """Those that workers move between. A term with none has no mobility graph."""
    return [f for f in factors if not (is_clock(f, worker) or is_trait(f, worker))]


def employer(factors: Sequence[Categorical], worker: Array) -> list[Categorical]:
    """The factors of the second effect that make a match: the firm of firm:year."""
    moving = moving_factors(factors, worker) if len(factors) > 1 else []
    if not moving:
        return list(factors)
    return [max(moving, key=lambda f: (is_named_as_firm(f.name), len(f.levels)))]


def is_profile(factors: Sequence[Categorical], worker: Array, is_control: bool) -> bool:
    """Whether an interaction gives each kind of worker a profile of its own, as year:female does.

    As an effect it would cut the graph in pieces, one for each kind. `is_control` says that the
    formula has it left of a bar.
    """
    others = [f for f in factors if not is_trait(f, worker)]
    if not 0 < len(others) < len(factors) or any(is_named_as_firm(f.name) for f in others):
        return False
    return is_control or not moving_factors(others, worker)
