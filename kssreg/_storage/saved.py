"""What a saved file holds of a model. The keys here are the format; the classes may change."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .._design.design import Column
from .._design.prediction import Predictor
from .._design.problem import Options, Problem
from .._design.specification import Specification, Term
from .._design.table import Table
from .._design.variables import Categorical, Contrast, Numeric, Variable
from ..errors import _warn
from .archive import Unsupported, pack

State = dict[str, Any]


def _variable_state(variable: Variable) -> State:
    if isinstance(variable, Numeric):
        return {"values": variable.values, "labels": variable.labels, "state": variable.state}
    contrast = variable.contrast()
    return {
        "name": variable.name,
        "codes": variable.codes,
        "levels": variable.levels,
        "contrast": (contrast.base, contrast.matrix, contrast.labels),
        "flag": variable.flag,
        "state": variable.state,
    }


def _restore_variable(state: State) -> Variable:
    if "values" in state:
        return Numeric(state["values"], state["labels"], state["state"])
    contrast = Contrast(*state["contrast"])
    return Categorical(
        state["name"], state["codes"], state["levels"], contrast, state["flag"], state["state"]
    )


def _term_state(term: Term) -> tuple[Any, ...]:
    return term.factors, term.absorbed, term.constant_label


def _spec_state(spec: Specification) -> State:
    return {
        "outcome": _variable_state(spec.outcome),
        "terms": [_term_state(term) for term in spec.terms],
        "variables": {name: _variable_state(v) for name, v in spec.variables.items()},
        "names": spec.names,
    }


def _restore_spec(state: State) -> Specification:
    outcome = _restore_variable(state["outcome"])
    assert isinstance(outcome, Numeric)
    variables = {name: _restore_variable(v) for name, v in state["variables"].items()}
    terms = tuple(Term(*term) for term in state["terms"])
    return Specification(outcome, terms, variables, state["names"])


def problem_state(problem: Problem) -> State:
    """The estimation sample, with every column of the data, for `by=` and `project`."""
    table, columns = problem.table, {}
    for name in table.names:
        try:
            column = table.column(name)
            if column.dtype.kind == "O":
                pack(column, {})
            columns[name] = column
        except Unsupported as error:
            _warn(f"Column {name!r} is left out of the saved file. {error}")
    clusters = problem.cluster_column()
    return {
        "spec": _spec_state(problem.spec),
        "data": pd.DataFrame(columns, pd.RangeIndex(len(table))).set_axis(table.index),
        "effects": [term.label for term in problem.roles.effects],
        "weights": problem.weights,
        "leave_out": problem.leave_out,
        "clusters": None if clusters is None else pd.Series(clusters, table.index),
        "dropped": problem.dropped,
        "losses": problem.losses,
        "notes": problem.notes,
    }


def restore_problem(state: State, sample: pd.DataFrame, scope: Mapping[str, Any]) -> Problem:
    leave_out = state["leave_out"] if state["clusters"] is None else state["clusters"]
    options = Options(state["effects"], state["weights"], leave_out, prune=None)
    problem = Problem(_restore_spec(state["spec"]), Table(state["data"]), scope, options, True)
    problem.leave_out, problem.notes = state["leave_out"], state["notes"]
    problem.sample_table, problem.dropped, problem.losses = (
        sample,
        state["dropped"],
        state["losses"],
    )
    return problem


def predictor_state(predictor: Predictor) -> State:
    return {
        "spec": _spec_state(predictor.spec),
        "families": predictor.families,
        "columns": [(_term_state(c.term), c.slot, c.level) for c in predictor.columns],
        "means": predictor.means,
        "transform": predictor.transform,
        "coefficients": predictor.coefficients,
    }


def restore_predictor(state: State) -> Predictor:
    columns = [Column(Term(*term), slot, level) for term, slot, level in state["columns"]]
    arrays = (state[name] for name in ("means", "transform", "coefficients"))
    return Predictor(_restore_spec(state["spec"]), state["families"], columns, *arrays)
