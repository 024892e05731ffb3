"""What an expression does with each column, so that it sees the values that the data has.

Columns enter an expression as floats, which cannot overflow. That would make `worker % 2` wrong
for ids above 2^53. And Python finds the text "11" unequal to the number 11 without complaint, so
`sector != 11` would hold in every row of a column of text. The *use* of a column prevents both:

- "text": it is compared with text, or text methods are called on it;
- "number": it is compared with a number, or divided with % or //;
- "exact": it is compared with something else, so its integers must not be rounded;
- "id": it defines groups, as in lag(x, by=worker), or is made text; it is not converted at all;
- "blank": it is compared with "", which some formats store for missing text and others do not;
- "negated": ~ is taken of it;
- a `DateUse`: it is taken for dates, or put in order.

`uses_of` finds the uses in an `Expression`: a syntax `tree`, with `aliases` for columns that Python
cannot name, and the names that are `functions`. `operand` then converts one column. In a `Frame`,
the data, `column` is a column as stored, and `numbers` has a file's text such as 007 as numbers.
`scope` holds the user's variables, and Q("a b") quotes a column's name.

`as_numbers` gives a column as floats, or None if it does not hold numbers. `date_uses` says whether
a constant looks like a date, and `as_dates` converts or refuses a column that is used as one.
"""

import ast
import numbers
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from kssreg._data.containers import from_arrow, to_arrow
from kssreg._data.frame import Frame, as_numbers
from kssreg._data.reader import numerals
from kssreg._formula.dates import DateUse, as_dates, date_uses
from kssreg._formula.expressions import Expression
from kssreg.errors import KSSError

Use = Literal["text", "number", "exact", "id", "blank", "negated"] | DateUse

_ON_WHOLE_NUMBERS = (ast.Mod, ast.FloorDiv, ast.BitAnd, ast.RShift)
_ORDERING_OPERATORS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_ORDERING_METHODS = ("between", "lt", "le", "gt", "ge")
_COMPARING_METHODS = ("isin", "eq", "ne", "map", *_ORDERING_METHODS)
_COMPARING_FUNCTIONS = ("np.isin", "np.mod", "np.remainder", "np.equal", "np.not_equal")


def uses_of(expression: Expression, frame: Frame, scope: Mapping[str, Any]) -> dict[str, set[Use]]:
    """The uses of each column of `frame` that has any."""

    def column_of(node: ast.AST) -> str | None:
        if isinstance(node, ast.Name) and node.id not in expression.functions:
            name = expression.aliases.get(node.id, node.id)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" and node.args:
            name = getattr(node.args[0], "value", "")
        else:
            return None
        return name if name in frame else None

    def constant_of(node: ast.AST) -> object:
        """The value of a literal or of a variable of the caller's; None for anything else."""
        if isinstance(node, ast.Name):
            return None if column_of(node) else scope.get(node.id)
        try:
            return ast.literal_eval(node)
        except (ValueError, TypeError):
            return None

    def compared(node: ast.AST, partner: ast.AST) -> Iterator[tuple[ast.AST, Use]]:
        """`node` with each use that it has from being compared with `partner`."""
        constant = constant_of(partner)
        yield node, _kind_of(constant)
        yield from ((node, use) for use in date_uses(constant))
        if isinstance(constant, str) and not constant:
            yield node, "blank"

    def operands(node: ast.AST) -> Iterator[tuple[ast.AST, Use]]:
        """The parts of `node` that it puts to a use."""
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            for left, operator, right in zip(sides, node.ops, sides[1:], strict=False):
                names = [column_of(left), column_of(right)]
                are_ids = all(names) and isinstance(operator, ast.Eq | ast.NotEq)
                if are_ids and any(_is_text(frame.column(name)) for name in names):
                    yield from ((left, "text"), (right, "text"))
                else:
                    yield from (*compared(left, right), *compared(right, left))
                if isinstance(operator, _ORDERING_OPERATORS):
                    yield from ((left, "order"), (right, "order"))
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
            yield node.operand, "negated"
        elif isinstance(node, ast.Attribute) and node.attr == "dt":
            yield node.value, "date parts"
        elif isinstance(node, ast.BinOp) and isinstance(node.op, _ON_WHOLE_NUMBERS):
            yield from (*compared(node.left, node.right), (node.right, "exact"))
        elif isinstance(node, ast.Attribute) and node.attr in ("str", "astype"):
            yield node.value, "text" if node.attr == "str" else "exact"
        elif isinstance(node, ast.Call):
            yield from ((keyword.value, "id") for keyword in node.keywords if keyword.arg == "by")
            if ast.unparse(node.func) in _COMPARING_FUNCTIONS and len(node.args) > 1:
                yield from compared(node.args[0], node.args[1])
            elif isinstance(node.func, ast.Attribute) and node.args:
                if node.func.attr in _ORDERING_METHODS:
                    yield node.func.value, "order"
                if node.func.attr in _COMPARING_METHODS:
                    yield from compared(node.func.value, node.args[0])
                elif node.func.attr == "groupby":
                    yield from ((key, "id") for key in getattr(node.args[0], "elts", node.args))

    uses: dict[str, set[Use]] = {}
    pending = [pair for node in ast.walk(expression.tree) for pair in operands(node)]
    while pending:
        operand, use = pending.pop()
        if name := column_of(operand):
            uses.setdefault(name, set()).add(use)
        elif use not in ("text", "number", "exact", "id"):
            continue  # it says nothing of the parts: days may be added to a date
        elif isinstance(operand, ast.BinOp) and isinstance(operand.op, ast.Add | ast.Sub):
            pending += [(operand.left, use), (operand.right, use)]  # as in id - 1 > 0
        elif use == "text" and isinstance(operand, ast.Call) and hasattr(operand.func, "value"):
            pending.append((operand.func.value, "id"))  # as in id.astype(str) == "7", never "7.0"
    return uses


def _kind_of(constant: object) -> Use:
    """The use of a column that is compared with a constant, or with any of a collection."""
    values = constant if isinstance(constant, list | tuple | set | dict) else [constant]
    if values and all(isinstance(value, str) for value in values):
        return "text"
    are_numbers = all(isinstance(v, numbers.Real) and not isinstance(v, bool) for v in values)
    return "number" if values and are_numbers else "exact"


def _is_text(column: pd.Series) -> bool:
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    return types.infer_dtype(values) == "string"


def operand(frame: Frame, name: str, uses: set[Use], keeps_integers: bool) -> pd.Series:
    """A column as an expression with these `uses` of it sees it: a copy, indexed from 0.

    With `keeps_integers`, as within C(), integers stay 64-bit ones and text stays text.
    """
    is_as_stored = "text" in uses or "id" in uses or (keeps_integers and "number" not in uses)
    column = frame.column(name) if is_as_stored else frame.numbers(name)
    if {"text", "number"} <= uses and (_is_text(column) or as_numbers(column) is not None):
        raise KSSError(f"{name} is compared both with text and with a number. Choose one.")
    column = as_dates(name, column, uses)
    if "negated" in uses and column.hasnans and types.infer_dtype(column) == "boolean":
        return column.astype("boolean")
    if "text" in uses:
        column = _with_plain_gaps(_as_text(name, column), "blank" in uses)
    elif "number" in uses and _is_text(column):
        column = _text_as_numbers(name, column)
    if "id" in uses:
        return column.copy()
    is_complete = not column.hasnans
    if is_complete and types.is_bool_dtype(column):
        return column.astype(bool)
    if column.dtype.kind in "iu":
        is_huge = bool(uses or keeps_integers) and _is_beyond_floats(column)
        integer = "UInt64" if str(column.dtype).lower() == "uint64" else "Int64"
        if is_huge or (keeps_integers and is_complete):
            return column.astype(integer.lower() if is_complete else integer)
    values = as_numbers(column)
    if values is None:
        return column.copy()  # the user's functions may work in place
    is_huge = bool(uses) and column.dtype == object and _is_beyond_floats(pd.Series(values))
    if is_huge and types.infer_dtype(column) in ("integer", "decimal"):
        return column.where(column.notna(), np.nan)  # Python's own numbers are exact at any size
    return pd.Series(values, name=name, copy=True)


def _is_beyond_floats(column: pd.Series) -> bool:
    """Whether any magnitude is 2^53 or more, where floats no longer hold every integer."""
    limit = numerals.EXACT_IN_DOUBLE
    return bool(column.notna().any() and (column.max() >= limit or column.min() <= -limit))


def _as_text(name: str, column: pd.Series) -> pd.Series:
    """Integers as their digits, since a file of text cannot say that 11 is text."""
    values = as_numbers(column)
    if values is None:
        return column
    is_present = ~np.isnan(values)
    if types.is_bool_dtype(column) or (values[is_present] != np.floor(values[is_present])).any():
        raise KSSError(f"{name} is not text, but is compared with text. Leave out the quotes.")
    integers = column[is_present]
    digits = integers.astype(str) if integers.dtype.kind in "iu" else integers.map("{:.0f}".format)
    return digits.reindex(column.index)


def _with_plain_gaps(column: pd.Series, are_blank: bool) -> pd.Series:
    """Text whose missing values compare alike in every type: as NaN does, or else as "" does."""
    is_nullable = getattr(column.dtype, "na_value", None) is pd.NA
    if (are_blank or is_nullable) and column.hasnans and _is_text(column):
        return column.astype(object).where(column.notna(), "" if are_blank else np.nan)
    return column


def _text_as_numbers(name: str, column: pd.Series) -> pd.Series:
    """Text of digits as numbers. Any other text would differ from every number, in silence."""
    text = numerals.trimmed(to_arrow(column.astype(object), pa.large_string()))
    values = numerals.plain_numbers(text)
    if values is None:
        raise KSSError(
            f"{name} is text, such as {column.dropna().iloc[0]!r}, but is compared with a number. "
            "Put that in quotes, or make the column one of numbers."
        )
    return from_arrow(values).rename(name)
