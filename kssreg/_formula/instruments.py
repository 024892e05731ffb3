"""Read a formula with instruments, in linearmodels' spelling or in fixest's.

    y ~ x + C(cell) + [treated ~ C(judge)]
    y ~ x | cell | treated ~ judge

Either is cut into two ordinary formulas: the outcome on the *controls*, and the *treatment* on the
*instruments*. The *first stage* regresses the treatment on the controls and instruments together.
A *term* is a product of *factors*, and a factor's *variable* is its values on the rows.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kssreg._data.frame import Frame
from kssreg._formula.evaluator import Evaluator
from kssreg._formula.formula import for_each_outcome, specify
from kssreg._formula.specification import Specification, Term
from kssreg._formula.syntax import Parsed, has_dot, parse
from kssreg._formula.tokens import Operand, Token, split, text_of, tokens_of
from kssreg._formula.variables import Numeric, Variable
from kssreg.errors import KSSError

_EXAMPLES = "'y ~ x + C(cell) + [treated ~ C(judge)]' or 'y ~ x | cell | treated ~ judge'"


@dataclass(frozen=True)
class ParsedInstruments:
    """A formula with instruments, parsed.

    Attributes
    ----------
    controls : Parsed
        The outcome on the controls.
    instruments : Parsed
        The treatment on the instruments.
    follows_bar : bool
        Whether the instruments stand right of a bar, as in fixest, and not in brackets.
    """

    controls: Parsed
    instruments: Parsed
    follows_bar: bool

    @property
    def joined(self) -> Parsed:
        """The outcome and the treatment, on the controls and then the instruments."""
        first, second = self.controls, self.instruments
        return Parsed(
            outcomes=[*first.outcomes, *second.outcomes],
            terms=[*first.terms, *(Term(term.factors) for term in second.terms if term.factors)],
            names=[*first.names, *second.names],
            notes=[*first.notes, *second.notes],
            ratios=[*first.ratios, *second.ratios],
        )


@dataclass(frozen=True)
class InstrumentTerms:
    """The part that each term of the first stage plays.

    Attributes
    ----------
    treatment : str
        The treatment's key among the variables. It is in no term, but is pruned with the others.
    controls, instruments : tuple of Term
        Any intercept is a control, and so is a term that was listed as both.
    remarks : tuple of str
        How the formula was read, where it could be read in two ways.
    """

    treatment: str
    controls: tuple[Term, ...]
    instruments: tuple[Term, ...]
    remarks: tuple[str, ...]


def _bracketed(token: Token) -> list[Token] | None:
    """The tokens inside an operand such as [treated ~ z]; None for any other token."""
    if not (isinstance(token, Operand) and token.text[0] + token.text[-1] == "[]"):
        return None
    inner = tokens_of(token.text[1:-1])
    return inner if "~" in inner else None


def has_instruments(formula: str) -> bool:
    """Whether a formula has a second ~, in brackets or not."""
    tokens = tokens_of(formula)
    return tokens.count("~") > 1 or any(map(_bracketed, tokens))


def _cut(formula: Any) -> tuple[list[Token], list[Token], bool]:
    """The tokens of the two ordinary formulas, and whether the second stood right of a bar."""
    tokens = tokens_of(formula) if isinstance(formula, str) else []
    brackets = [(at, inner) for at, token in enumerate(tokens) if (inner := _bracketed(token))]
    if len(brackets) == 1 and tokens.count("~") == 1:
        ((at, inner),) = brackets
        before, after = tokens[:at], tokens[at + 1 :]
        if before[-1:] == ["+"] and after[:1] in ([], ["+"], ["-"], ["|"]):
            return [*before[:-1], *after], inner, False
        if before[-1:] == ["~"] and after[:1] in ([], ["+"], ["-"], ["|"]):
            return [*before, Operand("1"), *after], inner, False
    elif not brackets and tokens.count("~") == 2:
        second_tilde = tokens.index("~", tokens.index("~") + 1)
        bars = [at for at in range(tokens.index("~"), second_tilde) if tokens[at] == "|"]
        if bars:
            return tokens[: bars[-1]], tokens[bars[-1] + 1 :], True
    raise KSSError(
        f"The formula {formula!r} needs one treatment with its instruments, as in {_EXAMPLES}."
    )


def parse_instruments(formula: Any, columns: Sequence[Any]) -> ParsedInstruments:
    """Parse a formula with instruments, given the names of the data's columns."""
    controls, instruments, follows_bar = _cut(formula)
    texts = [text_of(tokens)[1:-1] for tokens in (controls, instruments)]
    if any("+" in split(tokens, "~")[0] for tokens in (controls, instruments)):
        raise KSSError(
            f"The formula {formula!r} has several outcomes or treatments. Give one of each; "
            "with_outcome on the results fits further outcomes."
        )
    if any(map(has_dot, texts)):
        raise KSSError("With instruments, '.' cannot stand for the other columns. Name them.")
    return ParsedInstruments(parse(texts[0], columns), parse(texts[1], columns), follows_bar)


def first_stage_of(
    formula: Any, frame: Frame, scope: Mapping[str, Any]
) -> tuple[Specification, InstrumentTerms]:
    """The outcome on the terms of the first stage, on all rows; and the part of each term."""
    parsed = parse_instruments(formula, frame.names)
    remarks: list[str] = []
    if parsed.follows_bar:
        parsed, remarks = _with_ids_as_categories(parsed, frame)
    for text in parsed.joined.outcomes:
        if any(text in term.factors for term in parsed.joined.terms):
            raise KSSError(f"{text} is on both sides of the formula. Take it out of the right.")
    spec, treatment_spec = for_each_outcome(parsed.joined, frame, scope)
    evaluator = Evaluator(frame, scope, check_input=False, evaluated=spec.variables)
    control_keys = {
        frozenset(term.factors) for term in specify(parsed.controls, spec.outcome, evaluator).terms
    }
    controls = tuple(term for term in spec.terms if frozenset(term.factors) in control_keys)
    instruments = tuple(term for term in spec.terms if term not in controls)
    if not instruments:
        raise KSSError(f"The formula has no instrument that is not a control. Write {_EXAMPLES}.")
    (treatment,) = parsed.instruments.outcomes
    spec = replace(spec, variables={**spec.variables, treatment: treatment_spec.outcome})
    return spec, InstrumentTerms(treatment, controls, instruments, tuple(remarks))


def _with_ids_as_categories(
    parsed: ParsedInstruments, frame: Frame
) -> tuple[ParsedInstruments, list[str]]:
    """Take the instruments that are columns of whole numbers for categories, with a remark on each.

    Right of a bar, `judge` names judges as `cell` names cells, but `distance` is still a number.
    """
    instruments = parsed.instruments
    evaluator = Evaluator(frame, {}, check_input=False)
    bare = [f for term in instruments.terms for f in term.factors if f in instruments.names]
    category_of = {
        name: f"C({name})" if name.isidentifier() else f"C(`{name}`)"
        for name in dict.fromkeys(bare)
        if name in frame and _could_be_ids(evaluator.factor(name, is_name=True))
    }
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
