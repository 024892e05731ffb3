"""Refuse a formula that would expand to too many terms, before it is expanded.

Products grow fast: a*b*c has 7 terms, and twenty operands joined by * have a million. Here a *term*
is the set of its operands' texts, and counting stops as soon as the limit is passed. Terms that a
minus sign takes out count too, as they are expanded first. A *token* is an operator (a str), an
`Operand`, or a group in parentheses (a list of tokens).
"""

import re
from collections.abc import Iterable, Iterator, Sequence

from kssreg._formula.tokens import Operand, Token
from kssreg.errors import KSSError

MOST_TERMS = 10_000  # allows all pairs of 140 columns; later stages compare every two terms
_MOST_PRODUCTS = 20 * MOST_TERMS  # of two terms in a whole formula, with repeats: seconds of work
_Terms = set[frozenset[str]]
# From the loosest to the tightest. Each operator joins two sets of terms.
_PRECEDENCE = (("+", "-"), ("*", "/", "%in%"), (":",), ("**", "^"))


def exponent(token: Token | None) -> int:
    """The whole number that a token is, as an exponent; 0, which is none, for any other token."""
    if isinstance(token, Operand) and re.fullmatch("[0-9]{1,9}", token.text):
        return int(token.text)
    return 0


def too_large() -> KSSError:
    """The error to raise for a formula beyond the limit."""
    return KSSError(
        f"The formula expands to more than the limit of {MOST_TERMS:,} terms, or of "
        f"{_MOST_PRODUCTS:,} with repeats. List the interactions that are meant, as a:b, or lower "
        "the power."
    )


def require_few_terms(tokens: list[Token], dot_columns: Sequence[str]) -> None:
    """Refuse one side of a formula if it is too large. "." stands for `dot_columns`."""
    _Counter(dot_columns).terms(tokens)


class _Counter:
    """Expands tokens to sets of terms within the limits. It leaves mistakes to the parser."""

    def __init__(self, dot_columns: Sequence[str]) -> None:
        self._dot_columns = dot_columns
        self._products = 0  # formed so far

    def terms(self, tokens: list[Token], depth: int = 0) -> _Terms:
        """The terms of tokens that have no operator looser than `_PRECEDENCE[depth]`."""
        if depth == len(_PRECEDENCE):
            return set().union(*map(self._terms_of_one, tokens))
        (_, first), *others = _runs(tokens, _PRECEDENCE[depth])
        terms = self.terms(first, depth + 1)
        for operator, run in others:
            if operator in ("**", "^") and (power := exponent(run[0] if run else None)):
                terms = self._power(terms, power)
            else:
                terms = self._joined(operator, terms, self.terms(run, depth + 1))
            if len(terms) > MOST_TERMS:
                raise too_large()
        return terms

    def _terms_of_one(self, token: Token) -> _Terms:
        if isinstance(token, list):
            return self.terms(token)
        if isinstance(token, str) or token.text in ("0", "1"):
            return set()
        return {frozenset([t]) for t in (self._dot_columns if token.text == "." else [token.text])}

    def _joined(self, operator: str, left: _Terms, right: _Terms) -> _Terms:
        """The terms of `left operator right`. `left` may be changed."""
        if operator in ("+", "-"):
            left |= right
            return left
        if operator == "*":
            return left | right | self._product(left, right)
        if operator in ("/", "%in%"):  # a / b is a + a:b, with all of a's operands in each product
            outer, inner = (left, right) if operator == "/" else (right, left)
            return outer | self._product({frozenset().union(*outer)}, inner)
        return self._product(left, right)

    def _power(self, base: _Terms, power: int) -> _Terms:
        """The terms of base**power: all products of up to `power` terms of `base`."""
        terms = base
        for _ in range(power - 1):
            higher = self._product(base, terms)
            if len(higher) > MOST_TERMS:
                raise too_large()
            if higher == terms:
                break
            terms = higher
        return terms

    def _product(self, left: _Terms, right: _Terms) -> _Terms:
        """The terms of left:right, which count towards the limit on products."""
        if not (left and right):  # one side is the intercept
            return left | right
        self._products += len(left) * len(right)
        if self._products > _MOST_PRODUCTS:
            raise too_large()
        return {a | b for a in left for b in right}


def _runs(tokens: Iterable[Token], operators: Sequence[str]) -> Iterator[tuple[str, list[Token]]]:
    """The runs of tokens between `operators`, each with the operator before it."""
    before = ""
    run: list[Token] = []
    for token in tokens:
        if isinstance(token, str) and token in operators:
            yield before, run
            before, run = token, []
        else:
            run.append(token)
    yield before, run
