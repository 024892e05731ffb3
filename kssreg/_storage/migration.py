"""Bring the contents of a saved file from an earlier format version up to the present one.

The contents are a `State`: a dict of plain values. Its entry "problem" has the model and its
estimation sample, or is None if the rows were removed before saving. A *match* is the rows of one
worker at one firm, and a *stayer* is a worker with a single firm.

Other words in these files: a *source* is a file or query that was fitted without being held in
memory; the *recipe* has the controls' terms and levels, and `slopes` their coefficients; a
*predictor*, or forecaster, is what `predict` needs without any row. A *cluster* is a set of rows
that is left out together, and the *employer* is each row's firm.
"""

from operator import itemgetter

import pandas as pd

from kssreg._base.groups import pair_codes
from kssreg._data.levels import cross
from kssreg._sample.drop_reasons import movers
from kssreg._sample.sample import stayers_apart
from kssreg._storage.matches import controls
from kssreg._storage.saved import State, forecaster_state


def migrate(state: State, version: int) -> State:
    """The contents of a file of this format version, in the present format."""
    for step in (_from_version_1, _from_version_2)[version - 1 :]:
        state = step(state)
    return state


def _from_version_2(state: State) -> State:
    """Version 2 had no frequency weights, and saved rows only from a frame in memory. From a source
    it saved the matches, or after `remove_data` a predictor of another form. It drew its random
    projections row by row."""
    state = {**state, "from_source": False}
    if state["problem"]:
        # "shares_cells" lets rows with equal effects be stored as one. That would change the random
        # draws, so only an exact fit, which has no "draws", gets it.
        added = {"repeats": None, "source": None, "shares_cells": not state["settings"]["draws"]}
        state["problem"] = state["problem"] | added
    elif "collapsed" in state:
        # A source's fit, with one record for each match; where its rows are, or None; and the meats
        # of the controls' sandwich covariance, by `cov_type`.
        state["matches"] = {key: state.pop(key) for key in ("collapsed", "path", "middles")}
    elif "recipe_predictor" in state:
        recipe, slopes, effects = itemgetter("recipe", "coefficients", "effects")(
            state.pop("recipe_predictor")
        )
        # `effects` has each effect's estimates by its name, and `centring` is the number that
        # centring the controls' columns took off the fit.
        # Those effects went with centred columns, so the last of them takes up the difference.
        *_, firm = effects
        effects = {**effects, firm: effects[firm] - controls.centring(recipe, slopes)}
        state["predictor"] = forecaster_state(controls.forecaster(recipe, slopes, effects))
    return state


def _from_version_1(state: State) -> State:
    """Version 1 had no `stayers` option, and saved neither the formula's constants ("scope") nor
    whether `use_t` was left at its default, which None stands for."""
    use_t_is_default = state["use_t"] == (state["cov_type"] == "nonrobust")
    problem = state["problem"]
    if problem:
        problem = {**problem, "stayers": "rows"}  # a stayer's rows are left out one at a time
        if problem["leave_out"] == "match":
            problem |= _matches_of_version_1(problem)
    return {
        **state,
        "scope": {},
        "use_t": None if use_t_is_default else state["use_t"],
        "problem": problem,
    }


def _matches_of_version_1(problem: State) -> State:
    """The entries "clusters" and "employer" with which a refit gives the saved figures.

    In version 1 a match was a pair of levels of the first two effects, even if the second was an
    interaction such as firm:year, and each row of a stayer was a cluster of its own.
    """
    spec = problem["spec"]
    effect_codes = []
    for label in problem["effects"][:2]:
        factors = next(factors for factors, *_ in spec["terms"] if ":".join(factors) == label)
        variables = [spec["variables"][factor] for factor in factors]
        # One code for each combination of the factors' levels.
        effect_codes.append(cross([(v["codes"], len(v["levels"])) for v in variables])[0])
    worker, firm = effect_codes
    # `pair_codes` numbers the matches, and `movers` marks the workers with several firms.
    clusters = stayers_apart(pair_codes(worker, firm), movers(worker, firm)[worker])
    return {"clusters": pd.Series(clusters, problem["data"].index), "employer": firm}
