"""From a formula and data to a `Specification`: the outcome, the terms and their values.

This is the entry to the folder. `parse` reads the text into terms, each a product of *factors* such
as x or C(firm). An `Evaluator` then gives each factor's *variable*: its `Numeric` or `Categorical`
values on the rows. `scope` holds the user's variables and functions that the formula names. In
"y ~ x | worker + firm", the terms right of the *bar* are *absorbed*, and always categorical.

`Parsed` has the texts of the `outcomes`, the `terms`, the factors that are bare `names` and not
expressions, and as `ratios` the pairs written a / b. A `Categorical` has its column's `name`, its
distinct `levels`, and each row's position in them, `codes`. A `Frame` is the data. `on_disk`
returns the same variable, with its long array perhaps in a memory-mapped file.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from kssreg._base.checks import first_few
from kssreg._data.frame import Frame
from kssreg._data.input_checks import refuse_numbers_as_text
from kssreg._formula.evaluator import Evaluator
from kssreg._formula.specification import Specification, Term, on_disk
from kssreg._formula.syntax import Parsed, parse
from kssreg._formula.variables import Categorical, Numeric, Variable
from kssreg.errors import KSSError

_MANY_FLOAT_LEVELS = 50  # a category with more levels, some fractional, is likely a covariate


def from_formula(formula: str, frame: Frame, scope: Mapping[str, Any]) -> Specification:
    """The specification of a formula with one outcome, on all rows of `frame`."""
    return for_each_outcome(parse(formula, frame.names), frame, scope)[0]


def for_each_outcome(
    parsed: Parsed, frame: Frame, scope: Mapping[str, Any], treatment: str | None = None
) -> list[Specification]:
    """A specification for each outcome of the formula. All share their terms and variables.

    With instruments, one of the outcomes is the `treatment`, and errors call it so.
    """
    placeholder = Numeric(np.empty((0, 1)), [""])
    for name in set(parsed.outcomes) & set(parsed.names) - set(scope):
        frame.column(name)  # so that a misspelt outcome is reported before any other mistake
    spec = specify(parsed, placeholder, Evaluator(frame, scope))
    evaluator = Evaluator(
        frame, scope, check_input=False, id_columns=_id_columns(spec.variables, frame)
    )
    frame = evaluator.frame
    # `parsing` gives a frame that reads text of plain numbers as numbers, or else None.
    evaluator = replace(evaluator, frame=frame.parsing(parsed.outcomes) or frame)
    specs = []
    for text in parsed.outcomes:
        role = "treatment" if text == treatment else "outcome"
        outcome = as_outcome(text, evaluator.factor(text, text in parsed.names), role)
        specs.append(replace(spec, outcome=on_disk(outcome)))
    return specs


def specify(parsed: Parsed, outcome: Numeric, evaluator: Evaluator) -> Specification:
    """The specification of the parsed terms with this outcome, each factor evaluated once.

    Spellings of one categorical, such as `firm` and `C(firm)`, become the first of them. Terms that
    are then equal become one, which is absorbed if any of them is.
    """
    factors = list(dict.fromkeys(factor for term in parsed.terms for factor in term.factors))
    # Lags come last, since the other factors tell which id a lag stays within.
    unlagged = {
        f: on_disk(evaluator.factor(f, f in parsed.names)) for f in factors if "lag(" not in f
    }
    evaluator = replace(evaluator, id_columns=_id_columns(unlagged, evaluator.frame))
    variables: dict[str, Variable] = {}
    first_spelling: dict[str, str] = {}  # by the name of the categorical's column
    canonical = {}  # the spelling that stands for each factor
    for factor in factors:
        variable = unlagged.get(factor) or evaluator.factor(factor, factor in parsed.names)
        canonical[factor] = factor
        if isinstance(variable, Categorical):
            canonical[factor] = first_spelling.setdefault(variable.name, factor)
        variables.setdefault(canonical[factor], variable)
    unique_terms: dict[frozenset[str], Term] = {}
    for term in parsed.terms:
        term = replace(term, factors=tuple(dict.fromkeys(canonical[f] for f in term.factors)))
        if term.absorbed or frozenset(term.factors) not in unique_terms:
            unique_terms[frozenset(term.factors)] = term
    spec = Specification(outcome, tuple(unique_terms.values()), variables, parsed.names)
    return replace(spec, notes=(*parsed.notes, *_doubtful_uses(parsed, spec)))


def _id_columns(variables: Mapping[str, Variable], frame: Frame) -> tuple[str, ...]:
    """The names of the categorical columns, most levels first: the first is likely the worker."""
    columns = [v for v in variables.values() if isinstance(v, Categorical) and v.name in frame]
    return tuple(v.name for v in sorted(columns, key=lambda v: -len(v.levels)))


def _doubtful_uses(parsed: Parsed, spec: Specification) -> Iterator[str]:
    """Warnings on likely mistakes that show only once the factors' types are known."""
    for a, b in parsed.ratios:
        if all(isinstance(spec.variables.get(name), Numeric) for name in (a, b)):
            yield f"In a formula, {a} / {b} is {a} + {a}:{b}. For the ratio, write I({a} / {b})."
    absorbed_factors = {factor for term in spec.terms if term.absorbed for factor in term.factors}
    for factor, variable in spec.variables.items():
        if not isinstance(variable, Categorical):
            continue
        levels = variable.levels
        if (
            factor in absorbed_factors
            and levels.dtype.kind == "f"
            and len(levels) > _MANY_FLOAT_LEVELS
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


def as_outcome(text: str, variable: Variable, role: str = "outcome") -> Numeric:
    """The variable as one numeric column. Booleans become 0 and 1; other categories raise."""
    if isinstance(variable, Numeric):
        if len(variable.labels) > 1:
            raise KSSError(f"The {role} {text} has several columns. Fit one at a time.")
        return variable
    if variable.is_boolean:  # a boolean; the appended NaN is what the missing code, -1, looks up
        values = np.append(variable.levels.to_numpy(float), np.nan)[variable.codes]
        return Numeric(values[:, None], [text])
    try:
        refuse_numbers_as_text(text, variable.levels)
        advice = "Convert it to numbers first: for example, to 1 for one label and 0 for the rest."
    except KSSError as error:
        advice = str(error).split(" If it is a category")[0]  # which an outcome cannot be
    raise KSSError(
        f"The {role} {text!r} is not numeric: it has {first_few(variable.levels, 3)}. {advice}"
    )
