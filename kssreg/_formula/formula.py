"""Evaluate a formula's terms into a specification of the model."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from kssreg._base.checks import first_few
from kssreg._data.frame import Frame
from kssreg._data.input_checks import refuse_numbers_as_text
from kssreg._formula.evaluator import Evaluator
from kssreg._formula.specification import Specification, Term
from kssreg._formula.syntax import Parsed, parse
from kssreg._formula.variables import Categorical, Numeric, Variable
from kssreg.errors import KSSError


def from_formula(formula: str, frame: Frame, scope: Mapping[str, Any]) -> Specification:
    return for_each_outcome(parse(formula, frame.names), frame, scope)[0]


def for_each_outcome(parsed: Parsed, frame: Frame, scope: Mapping[str, Any]) -> list[Specification]:
    """They differ in nothing else."""
    none = Numeric(np.empty((0, 1)), [""])
    for name in set(parsed.outcomes) & set(parsed.names) - set(scope):
        frame.column(name)  # a mistake in the first word is the first to be told
    spec = specify(parsed, none, Evaluator(frame, scope))
    evaluator = Evaluator(frame, scope, checked=False, units=_units(spec.variables, frame))
    return [
        replace(spec, outcome=_outcome(text, evaluator.factor(text, text in parsed.names)))
        for text in parsed.outcomes
    ]


def specify(parsed: Parsed, outcome: Numeric, evaluator: Evaluator) -> Specification:
    """Evaluate each factor once. `firm` right of the bar is the same factor as `C(firm)`."""
    factors = list(dict.fromkeys(factor for term in parsed.terms for factor in term.factors))
    found = {f: evaluator.factor(f, f in parsed.names) for f in factors if "lag(" not in f}
    evaluator = replace(evaluator, units=_units(found, evaluator.frame))
    variables: dict[str, Variable] = {}
    first_spelling: dict[str, str] = {}
    same = {}
    for factor in factors:
        variable = found.get(factor) or evaluator.factor(factor, factor in parsed.names)
        same[factor] = factor
        if isinstance(variable, Categorical):
            same[factor] = first_spelling.setdefault(variable.name, factor)
        variables.setdefault(same[factor], variable)
    unique: dict[frozenset[str], Term] = {}
    for term in parsed.terms:
        term = replace(term, factors=tuple(dict.fromkeys(same[f] for f in term.factors)))
        if term.absorbed or frozenset(term.factors) not in unique:
            unique[frozenset(term.factors)] = term
    spec = Specification(outcome, tuple(unique.values()), variables, parsed.names)
    return replace(spec, notes=(*parsed.notes, *_doubts(parsed, spec)))


def _units(variables: Mapping[str, Variable], frame: Frame) -> tuple[str, ...]:
    """The categorical columns, from the most levels down: the first is the likely worker."""
    found = [v for v in variables.values() if isinstance(v, Categorical) and v.name in frame]
    return tuple(v.name for v in sorted(found, key=lambda v: -len(v.levels)))


def _doubts(parsed: Parsed, spec: Specification) -> Iterator[str]:
    for a, b in parsed.ratios:
        if all(isinstance(spec.variables.get(name), Numeric) for name in (a, b)):
            yield f"In a formula, {a} / {b} is {a} + {a}:{b}. For the ratio, write I({a} / {b})."
    barred = {factor for term in spec.terms if term.absorbed for factor in term.factors}
    for factor, variable in spec.variables.items():
        if not isinstance(variable, Categorical):
            continue
        levels = variable.levels
        if (
            factor in barred
            and levels.dtype.kind == "f"
            and len(levels) > 50
            and (levels % 1 != 0).any()
        ):
            yield (
                f"Right of the bar every name is a category, so {variable.name} has an effect for "
                f"each of its {len(levels):,} values. For slopes, write {variable.name} or "
                f"C(firm):{variable.name} left of the bar."
            )
        if factor in parsed.names and levels.inferred_type in ("datetime64", "datetime", "date"):
            yield (
                f"{factor} holds dates, so it gets a dummy for each of its {len(levels):,} values, "
                "and can take the place of an effect; effects= names the effects. Write "
                f"C({factor}) if the dummies are meant, or {factor}.dt.year for a trend."
            )


def _outcome(text: str, variable: Variable) -> Numeric:
    if isinstance(variable, Numeric):
        if len(variable.labels) > 1:
            raise KSSError(f"The outcome {text} has several columns. Fit one at a time.")
        return variable
    if variable.flag:
        values = np.append(variable.levels.to_numpy(float), np.nan)[variable.codes]
        return Numeric(values[:, None], [text])
    try:
        refuse_numbers_as_text(text, variable.levels)
        advice = "Convert it to numbers first, for example with pd.to_numeric."
    except KSSError as error:
        advice = str(error).split(" If it is a category")[0]
    raise KSSError(
        f"The outcome {text!r} is not numeric: it has {first_few(variable.levels, 3)}. {advice}"
    )
