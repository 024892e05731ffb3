"""Classify a categorical factor by how it changes over a worker's rows.

A *trait*, such as sex, never changes. A *clock*, such as year or age, advances with time. Workers
*move* between the levels (values) of any other factor, such as firm. These heuristics decide which
terms are effects by default, whether the graph of workers' moves is pruned, and which factor of an
interaction such as firm:year is the employer.

Throughout, `worker` is each row's worker as an integer code, (n,), on the same rows as the factors.

A `Categorical` has its column's `name`, its distinct values as `levels`, and each row's position in
them as `codes`. An *effect* is a categorical term whose variance is reported. The `is_named_as_`
tests go by the last word of a column's name.
"""

from collections.abc import Sequence

import numpy as np

from kssreg._base.arrays import Array, is_constant_within
from kssreg._data.column_names import is_named_as_firm, is_named_as_id, is_named_as_time
from kssreg._formula.variables import Categorical

_SAMPLED_WORKERS = 5000  # at most this many careers are examined, to bound the cost of sorting
_MOST_PERIODS = 1000  # a factor with more levels is a clock only by its name or type
_ADJACENT_SHARE = 0.9  # of a clock's steps go to the next level; the others are gaps in careers


def is_trait(factor: Categorical, worker: Array) -> bool:
    """Whether each worker has a single level of the factor."""
    return is_constant_within(factor.codes, worker)


def is_clock(factor: Categorical, worker: Array) -> bool:
    """Whether the factor tells the time, as year, age and event time do.

    Its name or type may say so. Otherwise it does if a worker's levels are nearly always adjacent.
    """
    if is_named_as_id(factor.name) or is_named_as_firm(factor.name):
        return False
    if is_named_as_time(factor.name) or factor.levels.dtype.kind in "Mm":
        return True
    n_levels = len(factor.levels)
    if not 2 < n_levels <= _MOST_PERIODS:
        return n_levels == 2  # before and after
    stride = int(worker.max()) // _SAMPLED_WORKERS + 1
    rows = np.flatnonzero(worker % stride == 0)
    # Workers' keys are spaced so widely that a step from one worker to the next exceeds n_levels.
    steps = np.diff(np.unique(worker[rows].astype(np.int64) * 2 * n_levels + factor.codes[rows]))
    steps = steps[steps < n_levels]
    return len(steps) > 0 and bool(np.mean(steps == 1) >= _ADJACENT_SHARE)


def moving_factors(factors: Sequence[Categorical], worker: Array) -> list[Categorical]:
    """The factors that are neither clocks nor traits. A term with none has no mobility graph."""
    return [f for f in factors if not (is_clock(f, worker) or is_trait(f, worker))]


def employer(factors: Sequence[Categorical], worker: Array) -> list[Categorical]:
    """The factors of the firm effect that identify the employer, such as the firm of firm:year.

    Of the moving factors, this is one that is named as a firm, or else the one with the most
    levels. If none is moving, it is all the factors.
    """
    is_mover = moving_factors(factors, worker) if len(factors) > 1 else []
    if not is_mover:
        return list(factors)
    return [max(is_mover, key=lambda f: (is_named_as_firm(f.name), len(f.levels)))]


def is_profile(factors: Sequence[Categorical], worker: Array, is_control: bool) -> bool:
    """Whether an interaction gives each kind of worker a separate profile, as year:female does.

    A profile crosses traits with clocks. As an effect it would cut the mobility graph in pieces,
    one for each kind. `is_control` says that the formula has the term left of its bar, `|`, and
    effects right of it; then any factors but a firm may take the place of the clocks.
    """
    varying = [f for f in factors if not is_trait(f, worker)]
    if not 0 < len(varying) < len(factors) or any(is_named_as_firm(f.name) for f in varying):
        return False
    return is_control or not moving_factors(varying, worker)
