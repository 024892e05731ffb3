"""Read linear restrictions on `params` in any of statsmodels' forms, without a dense matrix.

In statsmodels' letters they are R params = q. They may come as R alone, as a pair (R, q), as a
mapping from labels to values, or as text such as "a = 0, b - 2 * c = 1". Labels such as
C(year)[T.2001] are not Python, so in text each becomes a *placeholder*, its position between double
underscores. Python's parser then reads each side of an equation, and nothing is evaluated.
"""

import ast
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, csr
from kssreg._base.checks import first_few, suggest
from kssreg.errors import KSSError

Linear = dict[int, float]
"""A linear expression: its coefficients by position in params, and its constant at `_CONSTANT`."""

_CONSTANT = -1


class Restrictions(NamedTuple):
    """The restrictions `weights` @ params = `target`."""

    weights: Sparse  # (restrictions, params) R
    target: Array  # (restrictions,) q
    names: list[str] | None  # each one's text, if they were given as text


def read_restrictions(
    r_matrix: Any, count: int, positions_in: Callable[[str], Mapping[str, int]]
) -> Restrictions:
    """Read restrictions on `count` params. `positions_in` finds the labels that a text may use."""
    if isinstance(r_matrix, Mapping):
        r_matrix = [f"{label} = {value}" for label, value in r_matrix.items()]
    if isinstance(r_matrix, str):
        r_matrix = [r_matrix]
    is_array = sparse.issparse(r_matrix) or isinstance(r_matrix, np.ndarray)
    # A DataFrame is a matrix too, though it iterates over its labels.
    if not is_array and np.iterable(r_matrix) and not hasattr(r_matrix, "columns"):
        texts = list(r_matrix)
        if texts and all(isinstance(text, str) for text in texts):
            return _from_text(texts, count, positions_in(" ".join(texts)))
    target: Any = 0.0
    if isinstance(r_matrix, tuple) and len(r_matrix) == 2 and np.ndim(r_matrix[0]) > 0:
        r_matrix, target = r_matrix
    try:
        weights = csr(
            r_matrix if sparse.issparse(r_matrix) else np.atleast_2d(np.asarray(r_matrix, float))
        )
        target = np.broadcast_to(np.ravel(np.asarray(target, float)), weights.shape[0])
    except (TypeError, ValueError) as error:
        raise KSSError(
            "r_matrix must be a string, a matrix R, or a pair (R, q) with a value for each row."
        ) from error
    if weights.shape[1] != count or not weights.shape[0]:
        raise KSSError(
            f"r_matrix is {weights.shape[0]:,} x {weights.shape[1]:,}. Give it at least one row, "
            f"and a column for each of the {count:,} params."
        )
    if not (np.isfinite(weights.data).all() and np.isfinite(target).all()):
        raise KSSError("r_matrix has missing or infinite entries. Replace them with numbers.")
    return Restrictions(weights, target, None)


def _from_text(texts: list[str], count: int, positions: Mapping[str, int]) -> Restrictions:
    """Read equations that commas separate. a = b = c is two restrictions, and a alone is a = 0."""
    lengths = sorted({len(label) for label in positions}, reverse=True)
    rows: list[Linear] = []
    names = []
    for text in texts:
        code, labels = _substitute(text, positions, lengths)
        for equation in filter(str.strip, code.split(",")):
            sides = _read_sides(equation, text, positions)
            shown = _restore(equation, labels).strip()
            if len(sides) == 1:
                sides.append({})
                shown = f"{shown} = 0"
            for left, right in zip(sides[:-1], sides[1:], strict=True):
                rows.append(_add(left, right, -1))
                names.append(shown)
    if not rows:
        raise KSSError("The restriction is empty. Write it like 'x = 0'.")
    target = np.array([-row.pop(_CONSTANT, 0.0) for row in rows])
    pointer = np.cumsum([0, *map(len, rows)])
    columns = [position for row in rows for position in row]
    values = [value for row in rows for value in row.values()]
    return Restrictions(csr((values, columns, pointer), (len(rows), count)), target, names)


def _read_sides(equation: str, text: str, positions: Mapping[str, int]) -> list[Linear]:
    """The sides of one equation in placeholders. Errors cite the caller's `text`."""
    # Parentheses around the whole equation go, unless they turn out to belong to its sides.
    sides = re.split("==?", equation.strip().removeprefix("(").removesuffix(")"))
    if any(side.count("(") != side.count(")") for side in sides):
        sides = re.split("==?", equation)
    try:
        return [_linear(ast.parse(side.strip(), mode="eval").body) for side in sides]
    except NameError as error:
        raise KSSError(
            f"{text!r} uses {error.args[0]!r}, which is not in params. "
            + suggest(error.args[0], positions)
        ) from error
    except (SyntaxError, TypeError, ZeroDivisionError) as error:
        raise KSSError(
            f"{text!r} is not a linear restriction on the labels in params. "
            f"Write it like 'a = 0, b - 2 * c = 1', with {first_few(list(positions), 3)}."
        ) from error


def _substitute(
    text: str, positions: Mapping[str, int], lengths: list[int]
) -> tuple[str, dict[int, str]]:
    """The text with a placeholder for each label, and those labels by position.

    `lengths` has the labels' lengths, longest first, so that the longest label that fits is taken.
    """

    def is_inside_word(at: int) -> bool:
        return 0 < at < len(text) and re.fullmatch(r"[\w.]\w", text[at - 1 : at + 1]) is not None

    def label_at(at: int) -> str | None:
        if is_inside_word(at):
            return None
        for length in lengths:
            candidate = text[at : at + length]
            if candidate in positions and not is_inside_word(at + len(candidate)):
                return candidate
        return None

    pieces = []
    labels = {}
    at = 0
    while at < len(text):
        if label := label_at(at):
            labels[positions[label]] = label
            pieces.append(f"__{positions[label]}__")
            at += len(label)
        else:
            pieces.append(text[at])
            at += 1
    return "".join(pieces), labels


def _restore(code: str, labels: Mapping[int, str]) -> str:
    """The text with each placeholder turned back into its label."""
    return re.sub(r"__(\d+)__", lambda placeholder: labels[int(placeholder[1])], code)


def _add(first: Linear, second: Linear, factor: float) -> Linear:
    """first + factor * second."""
    return {j: first.get(j, 0.0) + factor * second.get(j, 0.0) for j in {*first, *second}}


def _linear(node: ast.expr) -> Linear:
    """A parsed expression in placeholders, as a linear one.

    It raises NameError for what looks like an unknown label, and TypeError for what is not linear.
    """
    match node:
        case ast.Constant(value=int() | float() as value):
            return {_CONSTANT: float(value)}
        case ast.Name(id=name) if re.fullmatch(r"__\d+__", name):
            return {int(name[2:-2]): 1.0}
        case ast.Name() | ast.Call() | ast.Subscript():
            raise NameError(ast.unparse(node))
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as operator):
            return _add({}, _linear(node.operand), -1 if isinstance(operator, ast.USub) else 1)
        case ast.BinOp(op=ast.Add() | ast.Sub() as operator):
            sign = -1 if isinstance(operator, ast.Sub) else 1
            return _add(_linear(node.left), _linear(node.right), sign)
        case ast.BinOp(op=ast.Mult() | ast.Div() as operator):
            left, right = _linear(node.left), _linear(node.right)
            if set(right) == {_CONSTANT}:
                power = -1 if isinstance(operator, ast.Div) else 1
                return _add({}, left, right[_CONSTANT] ** power)
            if set(left) == {_CONSTANT} and isinstance(operator, ast.Mult):
                return _add({}, right, left[_CONSTANT])
    raise TypeError
