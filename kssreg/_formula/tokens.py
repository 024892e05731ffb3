"""Cut a formula into operators, operands and groups in parentheses."""

import re
from dataclasses import dataclass
from typing import Union

from kssreg.errors import KSSError

QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`"""
_OPERATOR = re.compile(r"%in%|\*\*|[-+*/:~|^]")
# What an operator cannot end: quoted text, a number with an exponent, and floor division.
_WHOLE = re.compile(QUOTED + r"|(?<![\w.])(\d+\.?\d*|\.\d+)[eE][-+]?\d+|//")
_DEEPEST = 50


@dataclass(frozen=True)
class Operand:
    """A name, a number or a Python expression."""

    text: str


Token = Union[str, Operand, list["Token"]]  # noqa: UP007  # a recursive alias


def tokens_of(formula: str) -> list[Token]:
    stack: list[list[Token]] = [[]]
    at = 0
    while at < len(formula):
        end = at + 1
        if found := _OPERATOR.match(formula, at):
            stack[-1].append(found[0])
            end = found.end()
        elif formula[at] == "(" and len(stack) < _DEEPEST:
            stack.append([])
        elif formula[at] == ")" and len(stack) > 1:
            group = stack.pop()
            stack[-1].append(group)
        elif formula[at] in "()":
            raise unreadable(formula, "its parentheses do not match")
        elif not formula[at].isspace():
            end = _end_of_operand(formula, at)
            stack[-1].append(Operand(formula[at:end].strip()))
        at = end
    if len(stack) > 1:
        raise unreadable(formula, "its parentheses do not match")
    return stack[0]


def _end_of_operand(formula: str, at: int) -> int:
    depth = 0
    while at < len(formula):
        if found := _WHOLE.match(formula, at):
            at = found.end()
            continue
        if not depth and (formula[at] == ")" or _OPERATOR.match(formula, at)):
            break
        depth += (formula[at] in "([{") - (formula[at] in ")]}")
        if depth < 0 or formula[at] in "'\"`":
            raise unreadable(formula, f"its {formula[at]} has no partner")
        at += 1
    if depth:
        raise unreadable(formula, "its parentheses do not match")
    return at


def split(tokens: list[Token], operator: str) -> list[list[Token]]:
    parts: list[list[Token]] = [[]]
    for token in tokens:
        if token == operator:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def operands(tokens: list[Token]) -> list[str]:
    return [
        text
        for token in tokens
        if not isinstance(token, str)
        for text in ([token.text] if isinstance(token, Operand) else operands(token))
    ]


def text_of(token: Token) -> str:
    if isinstance(token, list):
        return f"({' '.join(map(text_of, token))})"
    return token if isinstance(token, str) else token.text


def unreadable(formula: str, cause: str) -> KSSError:
    return KSSError(
        f"The formula {formula!r} does not parse: {cause}. Write it like "
        "'y ~ x + C(year) | worker + firm', with unusual column names in backticks."
    )
