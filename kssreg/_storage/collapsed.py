"""What a saved file holds of a fit on a source: its matches, and none of its rows."""

import pandas as pd

from .._design.attrition import Attrition
from .._design.model_data import ModelOptions
from .._design.scope import Scope
from .._design.specification import Term
from .._design.variables import Categorical
from .._sources.collapsed import Collapsed
from .._sources.matches import Matches
from .._sources.passes import Partialled
from .._sources.plan import Plan
from .._sources.prediction import RecipePredictor
from .._sources.recipe import Recipe
from .._sources.slopes import Slopes
from .saved import State, restore_spec, spec_state, term_state

_OPTIONS = ("weights", "leave_out", "prune", "missing", "stayers")
_MATCHES = ("length", "weight", "mean", "squares")
_SLOPES = ("values", "dropped", "null", "on_firms", "transform", "mean", "notes")
_PARTIALLED = ("known", "within", "squares", "control_squares", "log_weights", "heaviest")


def _some(value: object, names: tuple[str, ...]) -> State:
    return {name: getattr(value, name) for name in names}


def _recipe_state(recipe: Recipe) -> State:
    hidden = [term_state(term) for term in recipe.hidden]
    return {"spec": spec_state(recipe.spec), "hidden": hidden, "centres": recipe.centres}


def _restore_recipe(state: State, scope: Scope) -> Recipe:
    hidden = tuple(Term(*term) for term in state["hidden"])
    return Recipe(restore_spec(state["spec"]), hidden, scope, state["centres"], {})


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
        "open": sorted(collapsed.slopes.open),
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
        Slopes(open=frozenset(state["open"]), **state["slopes"]),
        Partialled(**state["partialled"]),
        state["center"],
        Attrition(steps, None, state["losses"]),
        state["notes"],
    )


def recipe_predictor_state(predictor: RecipePredictor) -> State:
    return {
        "recipe": _recipe_state(predictor.recipe),
        **_some(predictor, ("coefficients", "effects")),
    }


def restore_recipe_predictor(state: State, scope: Scope) -> RecipePredictor:
    return RecipePredictor(
        _restore_recipe(state["recipe"], scope), state["coefficients"], state["effects"]
    )
