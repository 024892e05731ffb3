"""What a saved file holds of a model. The keys here are the format; the classes may change."""

from collections.abc import Sized
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import pandas as pd

from kssreg._base.caller import warn
from kssreg._data.frame import Frame
from kssreg._design.design import Column
from kssreg._design.prediction import Forecaster
from kssreg._design.problem import Problem
from kssreg._formula.scope import Scope
from kssreg._formula.specification import Specification, Term
from kssreg._formula.variables import Categorical, Contrast, Numeric, Variable
from kssreg._report.record import FitStatistics, SummaryRecord
from kssreg._sample.attrition import Attrition
from kssreg._sample.model_data import ModelOptions, read_model
from kssreg._sample.sample import prune
from kssreg._storage.archive import Unsupported, require_round_trip
from kssreg.errors import KSSError

State = dict[str, Any]


def variable_state(variable: Variable) -> State:
    if isinstance(variable, Numeric):
        return {"values": variable.values, "labels": variable.labels, "state": variable.state}
    contrast = variable.contrast()
    return {
        "name": variable.name,
        "codes": variable.codes,
        "levels": variable.levels,
        "contrast": (contrast.base, contrast.matrix, contrast.labels, contrast.full_labels),
        "flag": variable.flag,
        "state": variable.state,
    }


def restore_variable(state: State) -> Variable:
    if "values" in state:
        return Numeric(state["values"], state["labels"], state["state"])
    contrast = Contrast(*state["contrast"])
    return Categorical(
        state["name"], state["codes"], state["levels"], contrast, state["flag"], state["state"]
    )


def term_state(term: Term) -> tuple[Any, ...]:
    return term.factors, term.absorbed, term.constant_label


def spec_state(spec: Specification) -> State:
    return {
        "outcome": variable_state(spec.outcome),
        "terms": [term_state(term) for term in spec.terms],
        "variables": {name: variable_state(v) for name, v in spec.variables.items()},
        "names": spec.names,
    }


def restore_spec(state: State) -> Specification:
    outcome = restore_variable(state["outcome"])
    assert isinstance(outcome, Numeric)
    variables = {name: restore_variable(v) for name, v in state["variables"].items()}
    terms = tuple(Term(*term) for term in state["terms"])
    return Specification(outcome, terms, variables, state["names"])


def problem_state(problem: Problem) -> State:
    """The estimation sample, with every column of the data, for `by=` and `project`."""
    sample, columns = problem.sample, {}
    frame, clusters = sample.frame, sample.cluster_column
    for name in frame.in_memory:
        try:
            column = frame.column(name)
            require_round_trip((name, column if column.dtype.kind in "OV" else column[:1000]))
            columns[name] = column
        except KSSError as error:
            warn(f"Column {name!r} is left out of the saved file. {error}")
    given = clusters and pd.Categorical.from_codes(clusters.codes, clusters.levels)
    return {
        "spec": spec_state(sample.spec),
        "data": pd.DataFrame(columns, pd.RangeIndex(len(frame))).set_axis(frame.index),
        "effects": [term.label for term in sample.roles.effects],
        "weights": sample.weights,
        "leave_out": sample.data.leave_out,
        "stayers": sample.data.stayers,
        "employer": None if sample.data.employer is None else sample.data.employer[sample.rows],
        "clusters": None if given is None else pd.Series(given, frame.index),
        "dropped": problem.attrition.dropped,
        "losses": problem.attrition.losses,
        "notes": list(sample.notes),
    }


def restore_problem(state: State, steps: pd.DataFrame, scope: Scope) -> Problem:
    leave_out = state["leave_out"] if state["clusters"] is None else state["clusters"]
    options = ModelOptions(state["effects"], state["weights"], leave_out, prune=None)
    data = read_model(restore_spec(state["spec"]), Frame.of(state["data"]), scope, options)
    data = replace(data, leave_out=state["leave_out"], stayers=state["stayers"])
    sample = prune(replace(data, employer=state.get("employer", data.employer)))
    attrition = Attrition(steps, state["dropped"], state["losses"])
    return Problem(replace(sample, role_notes=tuple(state["notes"])), attrition)


def scope_state(scope: Scope, rows: int) -> State:
    """The formula's constants. Functions are code, and a value for each of the `rows` is data."""
    constants = {}
    for name, value in scope.items():
        with suppress(Unsupported):
            if not (isinstance(value, Sized) and not isinstance(value, str) and len(value) >= rows):
                require_round_trip(value)
                constants[name] = value
    return constants


def record_state(record: SummaryRecord) -> State:
    return {
        "facts": asdict(record.facts),
        "sample": record.sample,
        "coefficients": record.coefficients,
        "components": record.components,
        "notes": record.notes,
        "component_notes": record.components.attrs["notes"],
    }


def restore_record(state: State) -> SummaryRecord:
    components = state["components"]
    components.attrs["notes"] = state["component_notes"]
    return SummaryRecord(
        FitStatistics(**state["facts"]),
        state["sample"],
        state["coefficients"],
        components,
        state["notes"],
    )


def forecaster_state(forecaster: Forecaster) -> State:
    return {
        "spec": spec_state(forecaster.spec),
        "families": forecaster.families,
        "columns": [(term_state(c.term), c.slot, c.level) for c in forecaster.columns],
        "means": forecaster.means,
        "transform": forecaster.transform,
        "coefficients": forecaster.coefficients,
    }


def restore_forecaster(state: State) -> Forecaster:
    columns = [Column(Term(*term), slot, level) for term, slot, level in state["columns"]]
    arrays = (state[name] for name in ("means", "transform", "coefficients"))
    return Forecaster(restore_spec(state["spec"]), state["families"], columns, *arrays)
