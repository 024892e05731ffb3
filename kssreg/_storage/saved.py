"""What a saved file holds of a fit.

Each `..._state` function turns a value into a `State`, a dict of plain values that `archive.py` can
write, and each `restore_...` function is its inverse. The keys are the file format, so they never
change; the classes may.

A file has the printed numbers (a `SummaryRecord`). It also has either the model with its estimation
sample (a `Problem`), which is fitted again when more is asked for, or, if the rows were removed,
only what prediction needs (a `Forecaster`). A `Specification` is a formula's terms and their
variables' values. A `Scope` has the caller's variables and functions that the formula uses.

A `Sample` is the rows that remain after *pruning*, which drops those that cannot be left out. Its
`frame` has the data's columns on them, its `data` has the model on all input rows, and `Attrition`
is the account of the dropped ones. A *match* is the rows of one worker at one firm.

A *factor* is a variable of the formula, and a `Term` a product of factors, which is `absorbed` if
it is right of the formula's bar. A categorical factor has each row's position among its `levels` in
`codes`, and its `Contrast` turns levels into columns. `roles.effects` has the terms that are
decomposed, such as worker and firm. `Attrition` has each `dropped` row's reason, and in `losses`
their counts by reason.
"""

from collections.abc import Sized
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.caller import warn
from kssreg._data.frame import Frame
from kssreg._design.design import Column
from kssreg._design.prediction import Forecaster
from kssreg._design.presentation import first_copies
from kssreg._design.problem import Problem
from kssreg._formula.scope import Scope
from kssreg._formula.specification import Specification, Term
from kssreg._formula.variables import Categorical, Contrast, Numeric, Variable
from kssreg._report.record import FitStatistics, SummaryRecord
from kssreg._sample.attrition import Attrition
from kssreg._sample.model_data import ModelOptions, read_model
from kssreg._sample.sample import Sample, prune
from kssreg._storage.archive import Unsupported, require_round_trip
from kssreg.errors import KSSError

State = dict[str, Any]

_TRIAL_ROWS = 1000  # of a column of one fixed type, which are enough to show that it can be saved


def variable_state(variable: Variable) -> State:
    """A numeric or categorical variable. Its "state" is what a transform, such as a spline, learnt
    from the data. Only a numeric variable has "values"."""
    if isinstance(variable, Numeric):
        return {"values": variable.values, "labels": variable.labels, "state": variable.state}
    contrast = variable.contrast()
    return {
        "name": variable.name,
        "codes": variable.codes,
        "levels": variable.levels,
        "contrast": (contrast.base, contrast.matrix, contrast.labels, contrast.full_labels),
        "flag": variable.is_boolean,
        "state": variable.state,
    }


def restore_variable(state: State) -> Variable:
    if "values" in state:
        return Numeric(state["values"], state["labels"], state["state"])
    contrast = Contrast(*state["contrast"])
    return Categorical(
        state["name"],
        state["codes"],
        state["levels"],
        contrast,
        is_boolean=state["flag"],
        state=state["state"],
    )


def term_state(term: Term) -> tuple[tuple[str, ...], bool, str]:
    """A term's fields in their order, so that `Term(*fields)` restores it."""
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


def problem_state(sample: Sample, attrition: Attrition) -> State:
    """The model on its estimation sample, and the account of the dropped rows.

    Every column in memory is saved, as `by=` and `project` may need it later; one that cannot be is
    left out with a warning. Of a file those are the columns in use, and "source" says how to read
    the others. A row that frequency weights repeat is in "data" once, with its count in "repeats".
    """
    frame, repeats = sample.frame, None
    # `first` has the position of each row's first copy; it is a slice if no row is repeated.
    if not isinstance(first := first_copies(frame), slice):
        frame, repeats = frame.take(first), np.diff(first, append=sample.n)
    columns = {}
    for name in frame.in_memory:
        try:
            column = frame.column(name)
            holds_objects = column.dtype.kind in "OV"  # then any one row could fail
            require_round_trip((name, column if holds_objects else column[:_TRIAL_ROWS]))
            columns[name] = column
        except KSSError as error:
            warn(f"Column {name!r} is left out of the saved file. {error}")
    clusters = None
    if (coded := sample.cluster_column) is not None:
        clusters = pd.Series(
            pd.Categorical.from_codes(coded.codes, coded.levels), sample.frame.index
        )
    return {
        "spec": spec_state(sample.spec),
        "data": pd.DataFrame(columns, pd.RangeIndex(len(frame))).set_axis(frame.index),
        "repeats": repeats,
        "source": frame.source_state(),
        "effects": [term.label for term in sample.roles.effects],
        "weights": sample.weights,
        "leave_out": sample.data.leave_out,
        "stayers": sample.data.stayers,
        "shares_cells": sample.data.shares_cells,  # whether equal rows may be stored as one
        "employer": None if sample.data.employer is None else sample.data.employer[sample.rows],
        "clusters": clusters,
        "dropped": attrition.dropped,
        "losses": attrition.losses,
        "notes": list(sample.notes),
    }


def restore_problem(state: State, steps: pd.DataFrame, scope: Scope) -> Problem:
    """The inverse of `problem_state`. `steps` is the summary's table of the sample."""
    leave_out = state["leave_out"] if state["clusters"] is None else state["clusters"]
    frame = Frame.of(state["data"])
    if state["source"] is not None:
        frame = frame.reconnected(state["source"])
    if state["repeats"] is not None:
        frame = frame.take(np.repeat(np.arange(len(frame)), state["repeats"]))
    weights = None if state["weights"] is None else pd.Series(state["weights"], frame.index)
    # The saved rows are the final sample, so none is to be pruned.
    options = ModelOptions(
        effects=state["effects"], weights=weights, leave_out=leave_out, prune=None
    )
    data = read_model(restore_spec(state["spec"]), frame, scope, options)
    data = replace(data, **{key: state[key] for key in ("leave_out", "stayers", "shares_cells")})
    # "employer", the firm of each row's match, is absent from most files of version 1.
    sample = prune(replace(data, employer=state.get("employer", data.employer)))
    attrition = Attrition(steps, state["dropped"], state["losses"])
    return Problem(replace(sample, role_notes=tuple(state["notes"])), saved_attrition=attrition)


def scope_state(scope: Scope, rows: int) -> State:
    """The formula's constants by name. Functions and other unsupported values are left out. So is
    anything as long as the sample's number of `rows`, which is data rather than a constant."""
    constants = {}
    for name, value in scope.items():
        # An array of no dimensions is `Sized`, but has no length.
        has_length = isinstance(value, Sized) and getattr(value, "ndim", 1) > 0
        if isinstance(value, str) or not has_length or len(value) < rows:
            with suppress(Unsupported):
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
        "component_notes": record.components.attrs["notes"],  # a saved frame loses its attrs
    }


def restore_record(state: State) -> SummaryRecord:
    components = state["components"]
    components.attrs["notes"] = state["component_notes"]
    return SummaryRecord(
        facts=FitStatistics(**state["facts"]),
        sample=state["sample"],
        coefficients=state["coefficients"],
        components=components,
        notes=state["notes"],
    )


def forecaster_state(forecaster: Forecaster) -> State:
    """What prediction needs. "families" lays out the coefficients of the categorical terms. The
    other regressors are ("columns" - "means") @ "transform"; a column's `slot` names the numeric
    columns whose product it is."""
    return {
        "spec": spec_state(forecaster.spec),
        "families": forecaster.families,
        "columns": [(term_state(c.term), c.slot, c.level) for c in forecaster.columns],
        "means": forecaster.means,
        "transform": forecaster.transform,
        "coefficients": forecaster.coefficients,
    }


def restore_forecaster(state: State) -> Forecaster:
    return Forecaster(
        spec=restore_spec(state["spec"]),
        families=state["families"],
        columns=[Column(Term(*term), slot, level) for term, slot, level in state["columns"]],
        means=state["means"],
        transform=state["transform"],
        coefficients=state["coefficients"],
    )
