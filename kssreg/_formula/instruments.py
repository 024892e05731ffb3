"""Evaluate a formula with instruments, such as "y ~ x + C(cell) + [treated ~ C(judge)]".

Here y is the outcome, treated the *treatment*, C(judge) the *instruments*, and the other terms are
*controls*. The *first stage* regresses the treatment on the controls and instruments together. A
*term* is a product of *factors*, and a factor's *variable* is its values on the rows.

`parse_instruments` gives two ordinary formulas: `controls`, the outcome on the controls, and
`instruments`, the treatment on the instruments. `joined` has both outcomes and all terms. Each has
`outcomes`, `terms`, and as `names` the factors that are bare column names. `follows_bar` says that
the formula is spelt "y ~ x | cell | treated ~ judge", in which a *bar* is a |. A `Specification` is
an outcome, terms and their variables; `scope` holds the user's own names.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kssreg._data.frame import Frame
from kssreg._formula.evaluator import Evaluator
from kssreg._formula.formula import for_each_outcome, specify
from kssreg._formula.instrument_syntax import ParsedInstruments, parse_instruments
from kssreg._formula.specification import Specification, Term
from kssreg._formula.variables import Numeric, Variable
from kssreg.errors import KSSError


@dataclass(frozen=True)
class InstrumentTerms:
    """The part that each term of the first stage plays.

    Attributes
    ----------
    treatment : str
        The treatment's key among the variables. It is in no term, but drops rows with the others.
    controls, instruments : tuple of Term
        Any intercept is a control, and so is a term that was listed as both.
    remarks : tuple of str
        How the formula was read, where it could be read in two ways.
    """

    treatment: str
    controls: tuple[Term, ...]
    instruments: tuple[Term, ...]
    remarks: tuple[str, ...]


def first_stage_of(
    formula: Any, frame: Frame, scope: Mapping[str, Any]
) -> tuple[Specification, InstrumentTerms]:
    """The outcome on the terms of the first stage, on all rows; and the part of each term."""
    parsed = parse_instruments(formula, frame.names)
    parsed, remarks = _settle_whole_numbers(parsed, frame)
    for text in parsed.joined.outcomes:
        if any(text in term.factors for term in parsed.joined.terms):
            raise KSSError(f"{text} is on both sides of the formula. Take it out of the right.")
    (treatment,) = parsed.instruments.outcomes
    spec, treatment_spec = for_each_outcome(parsed.joined, frame, scope, treatment)
    evaluator = Evaluator(frame, scope, check_input=False, evaluated=spec.variables)
    control_keys = {
        frozenset(term.factors) for term in specify(parsed.controls, spec.outcome, evaluator).terms
    }
    controls = tuple(term for term in spec.terms if frozenset(term.factors) in control_keys)
    instruments = tuple(term for term in spec.terms if term not in controls)
    if not instruments:
        raise KSSError("The formula has no instrument that is not also a control. Add one.")
    spec = replace(spec, variables={**spec.variables, treatment: treatment_spec.outcome})
    return spec, InstrumentTerms(treatment, controls, instruments, tuple(remarks))


def _settle_whole_numbers(
    parsed: ParsedInstruments, frame: Frame
) -> tuple[ParsedInstruments, list[str]]:
    """Decide whether instruments that are whole numbers are categories, with a remark on each.

    Right of a bar, `judge` names judges as `cell` names cells, but `distance` is still a number.
    In brackets, only C() makes a category of numbers.
    """
    instruments = parsed.instruments
    evaluator = Evaluator(frame, {}, check_input=False)
    bare = [f for term in instruments.terms for f in term.factors if f in instruments.names]
    category_of = {
        name: f"C({name})" if name.isidentifier() else f"C(`{name}`)"
        for name in dict.fromkeys(bare)
        if name in frame and _could_be_ids(evaluator.factor(name, is_name=True))
    }
    if not parsed.follows_bar:
        return parsed, [
            f"{name} is one instrument, with a slope. For one for each value, write {category}."
            for name, category in category_of.items()
        ]
    terms = [Term(tuple(category_of.get(f, f) for f in term.factors)) for term in instruments.terms]
    remarks = [
        f"{name} holds whole numbers and stands right of a bar, so each of its values is an "
        f"instrument. For a single slope, write I({name})."
        for name in category_of
    ]
    return replace(parsed, instruments=replace(instruments, terms=terms)), remarks


def _could_be_ids(variable: Variable) -> bool:
    """Whether a variable is whole numbers, and no dummy, for which a slope is all that there is."""
    if not isinstance(variable, Numeric):
        return False
    values = variable.values[~variable.missing]
    return bool((values == np.round(values)).all() and not np.isin(values, (0, 1)).all())
