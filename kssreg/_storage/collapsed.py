"""What a saved file holds of a streamed fit: its matches, and none of its rows.

A *streamed* fit reads a lazy source a block at a time, and *collapses* the rows to *matches*: one
record for each pair of a worker and a firm. Its `Plan` says what to read, its `Recipe` how to build
the controls' columns, and its `Slopes` has their coefficients. `Partialled` has the sums that are
left once the fitted controls are taken off y.

Each `..._state` function turns a value into a `State`, a dict of plain values that can be written,
and each `restore_...` function is its inverse. The keys are the file format, so they never change.
A `Scope` has the caller's variables and functions that the formula uses, and is saved elsewhere.
"""

import pandas as pd

from kssreg._formula.scope import Scope
from kssreg._formula.specification import Term
from kssreg._formula.variables import Categorical
from kssreg._sample.attrition import Attrition
from kssreg._sample.model_data import ModelOptions
from kssreg._storage.saved import State, restore_spec, spec_state, term_state
from kssreg._streaming.collapsed import Collapsed
from kssreg._streaming.matches import Matches
from kssreg._streaming.passes import Partialled
from kssreg._streaming.plan import Plan
from kssreg._streaming.prediction import StreamedForecaster
from kssreg._streaming.recipe import Recipe
from kssreg._streaming.slopes import Slopes

# The fields that are saved under their own names. To rename one is to change the file format.
_OPTION_FIELDS = ("weights", "leave_out", "prune", "missing", "stayers")
_MATCH_FIELDS = ("length", "weight", "mean", "squares")
_SLOPE_FIELDS = ("values", "dropped", "null", "on_firms", "transform", "mean", "notes")
_PARTIALLED_FIELDS = ("known", "within", "squares", "control_squares", "log_weights", "heaviest")
_FORECASTER_FIELDS = ("coefficients", "effects")


def _fields(value: object, names: tuple[str, ...]) -> State:
    return {name: getattr(value, name) for name in names}


def _recipe_state(recipe: Recipe) -> State:
    return {
        "spec": spec_state(recipe.spec),
        "hidden": [term_state(term) for term in recipe.absorbed],  # the controls right of the bar
        "centres": recipe.centres,
    }


def _restore_recipe(state: State, scope: Scope) -> Recipe:
    return Recipe(
        spec=restore_spec(state["spec"]),
        absorbed=tuple(Term(*term) for term in state["hidden"]),
        scope=scope,
        centres=state["centres"],
        orders={},  # the saved levels are in their order already
    )


def collapsed_state(collapsed: Collapsed) -> State:
    """All that a streamed fit keeps of its rows, from which it can be fitted again."""
    plan, matches = collapsed.plan, collapsed.matches
    return {
        "columns": plan.columns,
        "effects": [term_state(term) for term in plan.effects],
        "in_order": [term_state(term) for term in plan.in_order],
        "ids": [(ids.name, ids.codes, ids.levels) for ids in (matches.worker, matches.firm)],
        "recipe": _recipe_state(plan.recipe),
        "centre": plan.centre,  # a number near the mean of y, which was taken off it
        "options": _fields(plan.options, _OPTION_FIELDS),
        "matches": _fields(matches, _MATCH_FIELDS),
        "slopes": _fields(collapsed.slopes, _SLOPE_FIELDS),
        "open": sorted(collapsed.slopes.unidentified),
        "partialled": _fields(collapsed.partialled, _PARTIALLED_FIELDS),
        "center": collapsed.center,  # the option of `fit`
        "losses": collapsed.attrition.losses,
        "notes": collapsed.notes,
    }


def restore_collapsed(state: State, steps: pd.DataFrame, scope: Scope) -> Collapsed:
    """The inverse of `collapsed_state`. `steps` is the summary's table of the sample."""
    worker, firm = (Categorical(name, codes, levels) for name, codes, levels in state["ids"])
    recipe = _restore_recipe(state["recipe"], scope)
    worker_term, firm_term = (Term(*term) for term in state["effects"])
    plan = Plan(
        columns=state["columns"],
        outcome=recipe.spec.outcome,
        effects=(worker_term, firm_term),
        in_order=tuple(Term(*term) for term in state["in_order"]),
        worker=worker.name,
        firm=firm.name,
        recipe=recipe,
        centre=state["centre"],
        options=ModelOptions(**state["options"]),
    )
    return Collapsed(
        plan=plan,
        matches=Matches(worker, firm, **state["matches"]),
        slopes=Slopes(unidentified=frozenset(state["open"]), **state["slopes"]),
        partialled=Partialled(**state["partialled"]),
        center=state["center"],
        attrition=Attrition(steps, dropped=None, losses=state["losses"]),
        notes=state["notes"],
    )


def streamed_forecaster_state(forecaster: StreamedForecaster) -> State:
    """What prediction needs of a streamed fit, which is saved once its matches are removed."""
    return {"recipe": _recipe_state(forecaster.recipe), **_fields(forecaster, _FORECASTER_FIELDS)}


def restore_streamed_forecaster(state: State, scope: Scope) -> StreamedForecaster:
    return StreamedForecaster(
        _restore_recipe(state["recipe"], scope), state["coefficients"], state["effects"]
    )
