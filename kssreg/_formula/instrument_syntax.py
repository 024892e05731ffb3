"""Parse a formula with instruments, in linearmodels' spelling or in fixest's.

    y ~ x + C(cell) + [treated ~ C(judge)]
    y ~ x | cell | treated ~ judge

Either is cut into two ordinary formulas: the outcome on the *controls*, and the *treatment* on the
*instruments*. A *token* is an operator, an `Operand`, or a list of tokens in parentheses.

A *bar* is a |, and `cell` above is just a column's name. `Parsed` is an ordinary formula: its
`outcomes` and `terms`, the factors that are plain `names`, and `notes` and `ratios` for warnings. A
`Term` is a product of factors, and the intercept has none.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from kssreg._formula.syntax import Parsed, has_dot, parse
from kssreg._formula.term import Term
from kssreg._formula.tokens import Operand, Token, split, text_of, tokens_of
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
    texts = [text_of(tokens)[1:-1] for tokens in (controls, instruments)]  # no outer ( )
    if any("+" in split(tokens, "~")[0] for tokens in (controls, instruments)):
        raise KSSError(
            f"The formula {formula!r} has several outcomes or treatments. Give one of each; "
            "with_outcome on the results fits further outcomes."
        )
    if any(map(has_dot, texts)):
        raise KSSError("With instruments, '.' cannot stand for the other columns. Name them.")
    return ParsedInstruments(parse(texts[0], columns), parse(texts[1], columns), follows_bar)
