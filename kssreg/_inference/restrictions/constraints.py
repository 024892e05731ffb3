"""Read restrictions R b = q in any of statsmodels' forms, without a dense R."""

import ast
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, csr
from kssreg._base.checks import first_few, suggest
from kssreg.errors import KSSError

Linear = dict[int, float]  # coefficients by position; the constant is at -1


def read_restrictions(
    given: Any, count: int, positions_in: Callable[[str], Mapping[str, int]]
) -> tuple[Sparse, Array, list[str] | None]:
    """R, q, and the text of each restriction if it was given as text."""
    if isinstance(given, Mapping):
        given = [f"{label} = {value}" for label, value in given.items()]
    if isinstance(given, str):
        given = [given]
    if not sparse.issparse(given) and np.iterable(given) and not isinstance(given, np.ndarray):
        texts = list(given) if not hasattr(given, "columns") else []
        if texts and all(isinstance(text, str) for text in texts):
            return _from_text(texts, count, positions_in(" ".join(texts)))
    target: Any = 0.0
    if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0:
        given, target = given
    try:
        matrix = csr(given if sparse.issparse(given) else np.atleast_2d(np.asarray(given, float)))
        target = np.broadcast_to(np.ravel(np.asarray(target, float)), matrix.shape[0])
    except (TypeError, ValueError) as error:
        raise KSSError(
            "r_matrix must be a string, a matrix R, or a pair (R, q) with a value for each row."
        ) from error
    if matrix.shape[1] != count or not matrix.shape[0]:
        raise KSSError(
            f"r_matrix is {matrix.shape[0]:,} x {matrix.shape[1]:,}. Give it at least one row, and "
            f"a column for each of the {count:,} params."
        )
    if not (np.isfinite(matrix.data).all() and np.isfinite(target).all()):
        raise KSSError("r_matrix has missing or infinite entries. Replace them with numbers.")
    return matrix, target, None


def _from_text(
    texts: list[str], count: int, positions: Mapping[str, int]
) -> tuple[Sparse, Array, list[str]]:
    lengths = sorted({len(label) for label in positions}, reverse=True)
    rows: list[Linear] = []
    names = []
    for text in texts:
        code, labels = _substitute(text, positions, lengths)
        for part in filter(str.strip, code.split(",")):
            predictors = re.split("==?", part.strip().removeprefix("(").removesuffix(")"))
            if any(predictor.count("(") != predictor.count(")") for predictor in predictors):
                predictors = re.split("==?", part)
            try:
                parsed = [_linear(ast.parse(s.strip(), mode="eval").body) for s in predictors]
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
            shown = re.sub(r"__(\d+)__", lambda m: labels[int(m[1])], part).strip()  # noqa: B023
            for left, right in zip(parsed, parsed[1:] or [{}], strict=False):
                rows.append(_sum(left, right, -1))
                names.append(shown if len(parsed) > 1 else f"{shown} = 0")
    if not rows:
        raise KSSError("The restriction is empty. Write it like 'x = 0'.")
    target = np.array([-row.pop(-1, 0.0) for row in rows])
    pointer = np.cumsum([0, *map(len, rows)])
    columns, values = [j for row in rows for j in row], [v for row in rows for v in row.values()]
    return csr((values, columns, pointer), (len(rows), count)), target, names


def _substitute(
    text: str, positions: Mapping[str, int], lengths: list[int]
) -> tuple[str, dict[int, str]]:
    """Replace each label, longest first, by a name that Python can parse."""

    def joins(at: int) -> bool:
        return 0 < at < len(text) and re.fullmatch(r"[\w.]\w", text[at - 1 : at + 1]) is not None

    out, labels, at = [], {}, 0
    while at < len(text):
        candidates = (text[at : at + size] for size in (() if joins(at) else lengths))
        label = next((c for c in candidates if c in positions and not joins(at + len(c))), "")
        if label:
            labels[positions[label]] = label
        out.append(f"__{positions[label]}__" if label else text[at])
        at += len(label) or 1
    return "".join(out), labels


def _sum(first: Linear, second: Linear, factor: float) -> Linear:
    return {j: first.get(j, 0.0) + factor * second.get(j, 0.0) for j in {*first, *second}}


def _linear(node: ast.expr) -> Linear:
    match node:
        case ast.Constant(value=int() | float() as value):
            return {-1: float(value)}
        case ast.Name(id=name) if re.fullmatch(r"__\d+__", name):
            return {int(name[2:-2]): 1.0}
        case ast.Name() | ast.Call() | ast.Subscript():
            raise NameError(ast.unparse(node))
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
            return _sum({}, _linear(node.operand), -1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(op=ast.Add() | ast.Sub() as sign):
            return _sum(_linear(node.left), _linear(node.right), 1 - 2 * isinstance(sign, ast.Sub))
        case ast.BinOp(op=ast.Mult() | ast.Div() as operator):
            left, right = _linear(node.left), _linear(node.right)
            if set(right) == {-1}:
                return _sum({}, left, right[-1] ** (-1 if isinstance(operator, ast.Div) else 1))
            if set(left) == {-1} and isinstance(operator, ast.Mult):
                return _sum({}, right, left[-1])
    raise TypeError
