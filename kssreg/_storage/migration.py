"""Bring the contents of a file from an earlier format up to the present one."""

import pandas as pd

from kssreg._data.levels import cross, pair_codes
from kssreg._sample.drop_reasons import movers
from kssreg._sample.sample import stayers_apart
from kssreg._storage.saved import State


def migrate(state: State, version: int) -> State:
    return _from_version_1(state) if version == 1 else state


def _from_version_1(state: State) -> State:
    """It kept no constants of the formula, nor whether `use_t` was the default."""
    is_default = state["use_t"] == (state["cov_type"] == "nonrobust")
    problem = state["problem"] and {**state["problem"], "stayers": "rows"}
    if problem and problem["leave_out"] == "match":
        problem |= _matches_of_version_1(problem)
    return {
        **state,
        "scope": {},
        "use_t": None if is_default else state["use_t"],
        "problem": problem,
    }


def _matches_of_version_1(problem: State) -> State:
    """A match was a pair of the first two effects, and a stayer's rows went one at a time. As a
    column of clusters, they give the figures that were saved."""
    spec, effects = problem["spec"], []
    for label in problem["effects"][:2]:
        factors = next(factors for factors, *_ in spec["terms"] if ":".join(factors) == label)
        parts = [spec["variables"][factor] for factor in factors]
        effects.append(cross([(part["codes"], len(part["levels"])) for part in parts])[0])
    codes = stayers_apart(pair_codes(*effects), movers(*effects)[effects[0]])
    return {"clusters": pd.Series(codes, problem["data"].index), "employer": effects[1]}
