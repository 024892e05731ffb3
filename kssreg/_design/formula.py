"""Parse a formula into terms, and evaluate them into a specification of the model."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError

from .._checks import first_few
from ..errors import KSSError
from .evaluator import Evaluator
from .frame import Frame
from .misread import refuse_numbers_as_text
from .specification import Specification, Term
from .variables import Categorical, Numeric, Variable


def parse(formula: str, with_outcome: bool = True) -> tuple[str | None, list[Term], list[str]]:
    """The outcome, the terms, and the factors that are bare names."""
    example = "'y ~ C(worker) + C(firm) + x'" if with_outcome else "'np.log(size) + x'"
    if not isinstance(formula, str):
        raise KSSError(f"The formula must be a string, such as {example}.")
    try:
        parsed: Any = Formula(formula, _ordering="none")
    except (FormulaicError, SyntaxError, ValueError) as error:
        cause = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).split("\n")[0]
        raise KSSError(
            f"The formula {formula!r} does not parse: {cause} Write it like {example}."
        ) from error
    left = getattr(parsed, "lhs", None)
    if left is not None:
        right = parsed.rhs
    else:
        right = parsed if isinstance(parsed, SimpleFormula) else parsed.root
    parts = right if isinstance(right, tuple) else (right,)
    if len(parts) > 2 or isinstance(left, tuple):
        raise KSSError(f"The formula {formula!r} has too many bars. Write 'y ~ x | worker + firm'.")
    if with_outcome and (left is None or len(left) != 1 or len(left[0].factors) != 1):
        raise KSSError(f"The formula {formula!r} needs one outcome left of '~', as in {example}.")

    names: list[str] = []

    def spell(factor: Any, absorbed: bool = False) -> str:
        text, is_name = factor.expr, factor.eval_method.value == "lookup"
        if factor.eval_method.value == "literal":
            raise KSSError(f"The formula has the number {text} as a factor. Write I({text} * x).")
        for quoted in re.findall(r"'([^'\"]*)'", text):  # statsmodels keeps the caller's quotes
            if f'"{quoted}"' in formula:
                text = text.replace(f"'{quoted}'", f'"{quoted}"')
        if absorbed and (is_name or not text.startswith("C(")):
            return f"C(`{text}`)" if is_name and not text.isidentifier() else f"C({text})"
        if is_name:
            names.append(text)
        return text

    terms = []
    for absorbed, part in zip((False, True), parts, strict=False):
        for term in part:
            factors = tuple(spell(f, absorbed) for f in term.factors if f.expr != "1")
            if factors or not absorbed:
                terms.append(Term(factors, absorbed))
    if any(term.absorbed for term in terms):
        terms = [Term((), True), *(term for term in terms if term.factors)]
    return (spell(left[0].factors[0]) if left else None), terms, names


def evaluate_terms(
    terms: list[Term], names: list[str], evaluator: Evaluator
) -> tuple[tuple[Term, ...], dict[str, Variable]]:
    """Evaluate each factor once. `firm` right of the bar is the same factor as `C(firm)`."""
    variables: dict[str, Variable] = {}
    first_spelling: dict[str, str] = {}
    same = {}
    for factor in dict.fromkeys(factor for term in terms for factor in term.factors):
        variable = evaluator.factor(factor, factor in names)
        same[factor] = factor
        if isinstance(variable, Categorical):
            same[factor] = first_spelling.setdefault(variable.name, factor)
        variables.setdefault(same[factor], variable)
    unique: dict[frozenset[str], Term] = {}
    for term in terms:
        term = replace(term, factors=tuple(dict.fromkeys(same[f] for f in term.factors)))
        if term.absorbed or frozenset(term.factors) not in unique:
            unique[frozenset(term.factors)] = term
    return tuple(unique.values()), variables


def from_formula(formula: str, frame: Frame, scope: Mapping[str, Any]) -> Specification:
    _, terms, names = parse(formula)
    outcome = outcome_of(formula, frame, scope)
    return Specification(outcome, *evaluate_terms(terms, names, Evaluator(frame, scope)), names)


def outcome_of(formula: str, frame: Frame, scope: Mapping[str, Any]) -> Numeric:
    text, _, names = parse(formula)
    assert text is not None
    return _outcome(text, Evaluator(frame, scope, checked=False).factor(text, text in names))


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


def one_for_each_outcome(formula: str) -> dict[str, str]:
    """The formulas of y and of hours, from 'y + hours ~ x'."""
    left, tilde, right = str(formula).partition("~")
    terms = [term for term in parse(left, with_outcome=False)[1] if term.factors] if tilde else []
    if len(terms) < 2 or any(len(term.factors) > 1 or term.absorbed for term in terms):
        raise KSSError(
            f"The formula {formula!r} needs two or more outcomes left of '~', as in "
            "'y + hours ~ x | worker + firm'."
        )
    names = parse(left, with_outcome=False)[2]
    texts = [term.factors[0] for term in terms]
    return {
        text: f"`{text}` ~{right}"
        if text in names and not text.isidentifier()
        else f"{text} ~{right}"
        for text in texts
    }
