"""Cut the text of a formula into tokens: the first step of parsing it.

A *token* is an operator, as a str; an `Operand`; or a group in parentheses, as a list of tokens. So
"y ~ (a + log(b - 1))" is [Operand("y"), "~", [Operand("a"), "+", Operand("log(b - 1)")]]. An
operator inside an operand's own brackets or quotes belongs to the operand.
"""

import re
from dataclasses import dataclass
from typing import Union

from kssreg.errors import KSSError

# A string in single or double quotes, or a name in backticks.
QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`"""
_OPERATOR = re.compile(r"%in%|\*\*|[-+*/:~|^]")
# Text whose signs are not operators: quoted text, a number with an exponent, and floor division.
_UNBREAKABLE = re.compile(QUOTED + r"|(?<![\w.])(\d+\.?\d*|\.\d+)[eE][-+]?\d+|//")
_DEEPEST_NESTING = 50  # of parentheses; later steps recurse into groups, and must not overflow


@dataclass(frozen=True)
class Operand:
    """A name, a number or a Python expression."""

    text: str  # as written, without outer spaces


Token = Union[str, Operand, list["Token"]]  # noqa: UP007  # a recursive alias


def tokens_of(formula: str) -> list[Token]:
    """The tokens of a formula. Unbalanced brackets or quotes raise."""
    stack: list[list[Token]] = [[]]  # the whole formula, then each group that is not yet closed
    position = 0
    while position < len(formula):
        end = position + 1
        if match := _OPERATOR.match(formula, position):
            stack[-1].append(match[0])
            end = match.end()
        elif formula[position] == "(" and len(stack) < _DEEPEST_NESTING:
            stack.append([])
        elif formula[position] == ")" and len(stack) > 1:
            group = stack.pop()
            stack[-1].append(group)
        elif formula[position] in "()":
            raise unreadable(formula, "its parentheses do not match")
        elif not formula[position].isspace():
            end = _end_of_operand(formula, position)
            stack[-1].append(Operand(formula[position:end].strip()))
        position = end
    if len(stack) > 1:
        raise unreadable(formula, "its parentheses do not match")
    return stack[0]


def _end_of_operand(formula: str, position: int) -> int:
    """The position just past the operand that starts at `position`."""
    depth = 0
    while position < len(formula):
        if match := _UNBREAKABLE.match(formula, position):
            position = match.end()
            continue
        if not depth and (formula[position] == ")" or _OPERATOR.match(formula, position)):
            break
        if formula[position] in "([{":
            depth += 1
        elif formula[position] in ")]}":
            depth -= 1
        if depth < 0 or formula[position] in "'\"`":
            raise unreadable(formula, f"its {formula[position]} has no partner")
        position += 1
    if depth:
        raise unreadable(formula, "its parentheses do not match")
    return position


def split(tokens: list[Token], operator: str) -> list[list[Token]]:
    """The runs of tokens between the uses of `operator` outside parentheses."""
    parts: list[list[Token]] = [[]]
    for token in tokens:
        if token == operator:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def operands(tokens: list[Token]) -> list[str]:
    """The text of every operand, at any depth of parentheses, in order."""
    texts = []
    for token in tokens:
        if isinstance(token, Operand):
            texts.append(token.text)
        elif isinstance(token, list):
            texts += operands(token)
    return texts


def text_of(token: Token) -> str:
    """A token as text again; a group comes with its parentheses."""
    if isinstance(token, list):
        return f"({' '.join(map(text_of, token))})"
    return token if isinstance(token, str) else token.text


def unreadable(formula: str, cause: str) -> KSSError:
    """The error to raise for a formula that does not parse because of `cause`."""
    return KSSError(
        f"The formula {formula!r} does not parse: {cause}. Write it like "
        "'y ~ x + C(year) | worker + firm', with unusual column names in backticks."
    )
