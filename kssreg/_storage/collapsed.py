"""What a saved file holds of a fit on a source: its matches, and none of its rows."""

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

_OPTIONS = ("weights", "leave_out", "prune", "missing", "stayers")
_MATCHES = ("length", "weight", "mean", "squares")
_SLOPES = ("values", "dropped", "null", "on_firms", "transform", "mean", "notes")
_PARTIALLED = ("known", "within", "squares", "control_squares", "log_weights", "heaviest")


def _some(value: object, names: tuple[str, ...]) -> State:
    return {name: getattr(value, name) for name in names}


def _recipe_state(recipe: Recipe) -> State:
    absorbed = [term_state(term) for term in recipe.absorbed]
    return {"spec": spec_state(recipe.spec), "hidden": absorbed, "centres": recipe.centres}


def _restore_recipe(state: State, scope: Scope) -> Recipe:
    absorbed = tuple(Term(*term) for term in state["hidden"])
    return Recipe(restore_spec(state["spec"]), absorbed, scope, state["centres"], {})


def collapsed_state(collapsed: Collapsed) -> State:
    plan, matches = collapsed.plan, collapsed.matches
    return {
        "columns": plan.columns,
        "effects": [term_state(term) for term in plan.effects],
        "in_order": [term_state(term) for term in plan.in_order],
        "ids": [(own.name, own.codes, own.levels) for own in (matches.worker, matches.firm)],
        "recipe": _recipe_state(plan.recipe),
        "centre": plan.centre,
        "options": _some(plan.options, _OPTIONS),
        "matches": _some(matches, _MATCHES),
        "slopes": _some(collapsed.slopes, _SLOPES),
        "open": sorted(collapsed.slopes.unidentified),
        "partialled": _some(collapsed.partialled, _PARTIALLED),
        "center": collapsed.center,
        "losses": collapsed.attrition.losses,
        "notes": collapsed.notes,
    }


def restore_collapsed(state: State, steps: pd.DataFrame, scope: Scope) -> Collapsed:
    worker, firm = (Categorical(*own) for own in state["ids"])
    recipe, (first, second) = _restore_recipe(state["recipe"], scope), state["effects"]
    plan = Plan(
        state["columns"],
        recipe.spec.outcome,
        (Term(*first), Term(*second)),
        tuple(Term(*term) for term in state["in_order"]),
        worker.name,
        firm.name,
        recipe,
        state["centre"],
        ModelOptions(**state["options"]),
    )
    return Collapsed(
        plan,
        Matches(worker, firm, **state["matches"]),
        Slopes(unidentified=frozenset(state["open"]), **state["slopes"]),
        Partialled(**state["partialled"]),
        state["center"],
        Attrition(steps, None, state["losses"]),
        state["notes"],
    )


def streamed_forecaster_state(forecaster: StreamedForecaster) -> State:
    return {
        "recipe": _recipe_state(forecaster.recipe),
        **_some(forecaster, ("coefficients", "effects")),
    }


def restore_streamed_forecaster(state: State, scope: Scope) -> StreamedForecaster:
    return StreamedForecaster(
        _restore_recipe(state["recipe"], scope), state["coefficients"], state["effects"]
    )
