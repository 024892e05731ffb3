"""Decide, from the first rows of a source, whether a model can be fitted a block at a time."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from formulaic.transforms import contrasts

from kssreg._data.column_names import is_named_as_time
from kssreg._data.frame import Frame
from kssreg._data.input_checks import spans_rows
from kssreg._data.sources.source import Source
from kssreg._formula.evaluator import Evaluator
from kssreg._formula.scope import Scope
from kssreg._formula.specification import Specification, Term
from kssreg._formula.syntax import has_dot
from kssreg._formula.variables import Categorical, Numeric, Variable
from kssreg._sample.model_data import PRUNING_LEVEL, ModelOptions
from kssreg._sample.roles import named_effects
from kssreg._streaming.recipe import Recipe, without_rows
from kssreg.errors import KSSError

_FIRST_ROWS, _FAR = 20_000, 50


class NeedsRows(Exception):
    """The model cannot be fitted a block at a time, for this reason."""


@dataclass(frozen=True, eq=False)
class Plan:
    """What a block must be read for. `centre` is near the mean of y."""

    columns: list[str]
    outcome: Numeric
    effects: tuple[Term, Term]
    in_order: tuple[Term, ...]  # of the formula
    worker: str
    firm: str
    recipe: Recipe
    centre: float
    options: ModelOptions

    @property
    def by_match(self) -> bool:
        return self.options.leave_out == "match"

    def y(self, frame: Frame) -> np.ndarray:
        text = self.outcome.labels[0]
        found = Evaluator(frame, self.recipe.scope, check_input=False).factor(text, text in frame)
        if isinstance(found, Categorical):
            return np.append(found.levels.to_numpy(float), np.nan)[found.codes]
        return found.values[:, 0]


def columns_in(text: str, names: list[str]) -> list[str]:
    return [name for name in names if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)]


def columns_used(formula: str, names: list[str], options: ModelOptions) -> list[str]:
    for role, given in (("weights", options.weights), ("leave_out", options.leave_out)):
        if not isinstance(given, str | None):
            raise KSSError(f"With data that is not in memory, {role}= must name a column.")
    if has_dot(formula):
        return names
    named = [name for name in (options.weights, options.leave_out) if name in names]
    return list(dict.fromkeys([*columns_in(str(formula), names), *named])) or names[:1]


def first_rows(source: Source, columns: list[str]) -> Frame:
    data = source.read(columns, _FIRST_ROWS)
    if data.empty:
        raise KSSError("The data has no rows. Check the path or the query.")
    return replace(
        Frame.of(data),
        names=source.names,
        fetch=lambda name: source.read([name], _FIRST_ROWS)[name],
    )


def make_plan(
    spec: Specification, source: Source, frame: Frame, scope: Scope, options: ModelOptions
) -> Plan:
    if options.prune not in PRUNING_LEVEL or options.leave_out not in ("observation", "match"):
        raise NeedsRows("it leaves out other clusters than matches, or does not prune the graph")
    effects = _effects(spec, source, options)
    controls = [term for term in spec.terms if term.factors and term not in effects]
    factors = list(dict.fromkeys(factor for term in controls for factor in term.factors))
    if {term.factors[0] for term in effects} & set(factors):
        raise NeedsRows("it has slopes on an effect, or an interaction with one")
    variables = {factor: spec.variables[factor] for factor in factors}
    _require_plain(spec, variables)
    absorbed = tuple(Term(term.factors) for term in controls if term.absorbed)
    terms = (Term((), True), *absorbed, *(term for term in controls if not term.absorbed))
    template = Specification(
        spec.outcome.take(np.empty(0, int)),
        terms,
        {f: without_rows(v) for f, v in variables.items()},
        spec.names,
    )
    centres = {
        term.label: _finite_mean(spec.numeric(term.factors[0]).values)
        for term in controls
        if spec.numerics(term) == term.factors and len(term.factors) == 1
    }
    named = {
        f: frame.column(v.name)
        for f, v in variables.items()
        if isinstance(v, Categorical) and v.name in frame.in_memory
    }
    orders = {
        f: own.cat.categories
        for f, own in named.items()
        if isinstance(own.dtype, pd.CategoricalDtype)
    }
    worker, firm = (spec.name(term) for term in effects)
    recipe, centre = (
        Recipe(template, absorbed, scope, centres, orders),
        _finite_mean(spec.outcome.values)[0],
    )
    plan = Plan(
        frame.in_memory,
        template.outcome,
        effects,
        tuple(t for t in spec.terms if t in effects),
        worker,
        firm,
        recipe,
        float(centre),
        options,
    )
    _require_row_by_row(plan, frame, spec)
    return plan


def _finite_mean(values: np.ndarray) -> np.ndarray:
    finite = np.isfinite(values)
    return np.where(finite, values, 0).sum(axis=0) / np.maximum(finite.sum(axis=0), 1)


def _effects(spec: Specification, source: Source, options: ModelOptions) -> tuple[Term, Term]:
    def is_column(term: Term) -> bool:
        return len(term.factors) == 1 and spec.name(term) in source.names

    terms = named_effects(spec, options.effects)
    if terms is None:
        terms = [
            t
            for t in spec.terms
            if t.factors and not spec.numerics(t) and (t.absorbed or is_column(t))
        ]
        if len(terms) >= 2 and all(map(is_column, terms)):
            counts = dict(zip(terms, source.distinct(list(map(spec.name, terms))), strict=True))
            terms = sorted(terms, key=lambda term: -counts[term])[:2]
    if len(terms) != 2 or not all(map(is_column, terms)) or is_named_as_time(spec.name(terms[1])):
        raise NeedsRows("its effects are not one column of workers and one of firms")
    return terms[0], terms[1]


def _require_plain(spec: Specification, variables: dict[str, Variable]) -> None:
    for variable in variables.values():
        if isinstance(variable, Categorical) and variable.coding is not None:
            kind = variable.coding if isinstance(variable.coding, type) else type(variable.coding)
            if not issubclass(kind, contrasts.TreatmentContrasts):
                raise NeedsRows(f"{variable.name} has other contrasts than Treatment")
    if any("levels=" in factor.replace(" ", "") for factor in variables):
        raise NeedsRows("it declares levels=")
    if any(spec.outcome.state.values()):
        raise NeedsRows("its outcome is a fitted transform")


def require_centred(recipe: Recipe, squares: np.ndarray, spread: np.ndarray) -> None:
    """Sums of squares cannot tell a cubic in calendar years from a collinear one."""
    far = [
        term.label
        for term, span in recipe.coding.spans.items()
        if recipe.spec.numerics(term)
        and any(1e-11 * squares[j] < spread[j] < squares[j] / _FAR**2 for j in span)
    ]
    if len(far) > 1:
        raise NeedsRows(f"{' and '.join(far[:2])} are centred far from the data")


def _require_row_by_row(plan: Plan, frame: Frame, spec: Specification) -> None:
    """An expression such as x - x.mean() would mean something else in each block."""
    for factor in (*plan.recipe.spec.variables, plan.outcome.labels[0]):
        if spans_rows(factor):  # the first rows may be too alike to show it
            raise NeedsRows(f"{factor} depends on other rows than its own")
    rows = np.flatnonzero(np.random.default_rng(0).random(len(frame)) < 0.5)[::-1]
    if not len(rows):
        return
    part = frame.take(rows)
    found = {
        **plan.recipe.evaluate(part),
        plan.outcome.labels[0]: Numeric(plan.y(part)[:, None], []),
    }
    for factor, own in found.items():
        whole = spec.variables.get(factor, spec.outcome)
        if isinstance(own, Numeric) and isinstance(whole, Numeric):
            same = np.allclose(own.values, whole.values[rows], 1e-10, 0, equal_nan=True)
        else:
            assert isinstance(own, Categorical) and isinstance(whole, Categorical)
            same = np.array_equal(whole.codes_of(own), whole.codes[rows])
        if not same:
            raise NeedsRows(f"{factor} depends on other rows than its own")
