"""Catch conditions that Python reads otherwise than Stata, R and SQL do.

In Python, & and | bind more tightly than a comparison, so `age >= 25 & female` is
`age >= (25 & female)`, which holds for everyone. And `and`, `or`, `not`, `in` and `a < x < b` do
not work on columns.

An `Expression` is one operand of a formula, or a subset, as Python: its `code` and its syntax
`tree`. `text` is the same as the user wrote it, for messages.
"""

import ast
from itertools import pairwise

from kssreg._base.caller import warn
from kssreg._formula.expressions import Expression
from kssreg.errors import KSSError

_PARENTHESES = "Put each comparison in parentheses, as in (age >= 25) & (female == 1)."


def check_precedence(text: str, expression: Expression) -> None:
    """Warn of an & or | that stands beside a comparison without parentheses.

    Raise where it takes the constant that is compared with, as in age >= 25 & female, or stands
    between two comparisons.
    """
    code = expression.code.encode()  # the tree's offsets count bytes
    message = f"In {text}, Python takes & and | before it compares. {_PARENTHESES}"
    is_doubtful = False
    for node in ast.walk(expression.tree):
        if not isinstance(node, ast.Compare):
            continue
        first = node.left
        if isinstance(first, ast.BinOp) and _joins(first) and first.col_offset == node.col_offset:
            is_doubtful |= not isinstance(first.right, ast.Constant)  # flags & 4 == 4 tests a bit
        for before, side in pairwise([first, *node.comparators]):
            if _joins(side) and b"(" not in code[before.end_col_offset : side.col_offset]:
                while isinstance(side, ast.BinOp) and _joins(side):
                    side = side.left
                if isinstance(side, ast.Constant) or len(node.ops) > 1:
                    raise KSSError(message)
                is_doubtful = True
    if is_doubtful:
        warn(message)


def _joins(node: ast.expr) -> bool:
    """Whether the node is a & b or a | b."""
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def condition_hint(expression: Expression) -> str:
    """How to write the condition of a failed expression on columns; empty if it has none."""
    for node in ast.walk(expression.tree):
        if isinstance(node, ast.BoolOp | ast.Not):
            return f"Write &, | and ~ for and, or and not. {_PARENTHESES}"
        if isinstance(node, ast.In | ast.NotIn):
            return "Write year.isin([2001, 2002]) for in, with ~ before it for not in."
        if isinstance(node, ast.Compare) and len(node.ops) > 1:
            return "Compare one pair at a time, as in (age >= 25) & (age <= 50)."
    return ""
