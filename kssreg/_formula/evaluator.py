"""Evaluate the factors of a formula on data."""

import ast
import copy
from collections import ChainMap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from kssreg._data.frame import Frame, as_numbers
from kssreg._data.input_checks import (
    refuse_numbers_as_text,
    warn_of_id_as_number,
    warn_of_unsafe_ids,
)
from kssreg._data.levels import drop_unused, encode
from kssreg._formula import transforms
from kssreg._formula.expressions import Expression
from kssreg._formula.hints import spelling_hint
from kssreg._formula.transforms import CategoricalCall
from kssreg._formula.variables import Categorical, Numeric, Variable
from kssreg.errors import KSSError


class _Columns(Mapping[str, Any]):
    """Columns as expressions see them: on NumPy types, and too wide to overflow.

    `integers` become "float", or stay "exact" in 64 bits; "stored" converts nothing.
    """

    def __init__(self, frame: Frame, integers: str, aliases: Mapping[str, str]) -> None:
        self._frame, self._integers, self._aliases = frame, integers, aliases

    def __iter__(self) -> Iterator[str]:
        return iter(self._frame.names)

    def __len__(self) -> int:
        return len(self._frame.names)

    def __contains__(self, name: object) -> bool:
        return self._aliases.get(str(name), name) in self._frame

    def __getitem__(self, name: str) -> pd.Series:
        name = self._aliases.get(name, name)
        if name not in self._frame:
            raise KeyError(name)
        column = self._frame.indexed(name)
        if self._integers == "stored":
            return column
        column = column.copy()  # the caller's functions may work in place
        numbers, whole = as_numbers(column), not column.hasnans
        if whole and types.is_bool_dtype(column):
            return column.astype(bool)
        if whole and self._integers == "exact" and column.dtype.kind in "iu":
            return column.astype("uint64" if str(column.dtype).lower() == "uint64" else "int64")
        return column if numbers is None else pd.Series(numbers, column.index, name=name)


@dataclass(frozen=True, eq=False)
class Evaluator:
    """Evaluates factors on a frame, then in the caller's scope, then among the transforms.

    `checked` looks for misread columns, which is needless on rows that were seen before.
    Factors that are `known` on these rows are not evaluated again. A lag stays within the first of
    the `units` that is not its time.
    """

    frame: Frame
    scope: Mapping[str, Any]
    checked: bool = True
    known: Mapping[str, Variable] = field(default_factory=dict)
    units: tuple[str, ...] = ()

    def factor(self, text: str, is_name: bool, state: Mapping[str, Any] | None = None) -> Variable:
        """Evaluate one factor. `state` replays stateful transforms as they were fitted."""
        if text in self.known:
            return self.known[text]
        memory = copy.deepcopy(dict(state or {}))
        if is_name:
            return self._variable(text, self._lookup(text), memory, bare=True)
        expression = Expression.of(text, self.frame)
        try:
            return self._evaluate(text, expression, memory, state is None)
        except KSSError:
            raise
        except Exception as error:  # the caller's own code ran, and may raise anything
            raise self._failure(text, expression, error) from error

    def _evaluate(
        self, text: str, expression: Expression, state: dict[str, Any], is_new: bool
    ) -> Variable:
        call = expression.tree
        if not (isinstance(call, ast.Call) and ast.unparse(call.func) == "C" and call.args):
            try:
                value = self._run(expression, state, "float")
            except (TypeError, IndexError):  # a & b, and a subscript, need whole numbers
                value = self._run(expression, state, "exact")
            variable = self._variable(text, value, state)
            if is_new and any(state.values()) and variable.missing.all():
                return self._around_gaps(text, expression.names) or variable
            return variable

        first = call.args[0]
        name = ast.unparse(first)
        if isinstance(first, ast.Call) and ast.unparse(first.func) == "Q":
            name = ast.literal_eval(first.args[0])
        name = expression.aliases.get(name, name)
        # A bare column goes in as stored, so that large ids beside missing ones stay exact.
        if name in self.frame and len(call.args) == 1 and not call.keywords:
            return self.categorical(name, self.frame.column(name).array, state)
        marked = self._run(expression, state, "stored" if name in self.frame else "exact")
        return self.categorical(name, marked, state)

    def _around_gaps(self, text: str, names: set[str]) -> Numeric | None:
        """One missing value makes center(x) missing throughout, so fit it on the other rows."""
        gaps = [self.frame.column(name).isna() for name in names if name in self.frame]
        rows = np.flatnonzero(~np.any(gaps, axis=0)) if gaps else np.empty(0, int)
        if not 0 < len(rows) < len(self.frame):
            return None
        part = Evaluator(self.frame.take(rows), self.scope, checked=False).factor(text, False)
        if not isinstance(part, Numeric):
            return None
        values = np.full((len(self.frame), len(part.labels)), np.nan)
        values[rows] = part.values
        return replace(part, values=values)

    def categorical(self, name: str, marked: Any, state: dict[str, Any]) -> Categorical:
        marked = marked if isinstance(marked, CategoricalCall) else CategoricalCall(marked)
        codes, levels = encode(self._series(name, marked.data))
        if self.checked:
            warn_of_unsafe_ids(name, levels)
        if marked.levels is not None:
            wanted = pd.Index(list(marked.levels))
            place = wanted.get_indexer(levels)
            if (place < 0).any() and self.checked:
                raise KSSError(
                    f"{name} has the value {levels[place < 0][0]!r}, which levels= does not list. "
                    "Add it, or leave its rows out with subset=."
                )
            codes, levels = drop_unused(np.append(place, -1).astype(np.int32)[codes], wanted)
        return Categorical(name, codes, levels, marked.contrasts, state=state)

    def _lookup(self, name: str) -> Any:
        if name not in self.frame and np.ndim(value := self.scope.get(name, 0)) > 0:
            return value if np.ndim(value) == 2 else self.frame.aligned(value, name).array
        return self.frame.column(name).array

    def _run(self, expression: Expression, state: dict[str, Any], integers: str) -> Any:
        columns: Any = _Columns(self.frame, integers, expression.aliases)
        known = transforms.functions(self.scope, self.frame, self.units, state)
        # No variable of the caller's hides these three, and no column hides a function.
        known |= {
            "C": transforms.categorical,
            "I": lambda x: x,
            "Q": ChainMap(columns, known).__getitem__,
        }
        called = {name: known[name] for name in expression.functions if name in known}
        return transforms.run(expression.quick_code, ChainMap(called, columns, known), state)

    def _failure(self, text: str, expression: Expression, error: Exception) -> KSSError:
        if isinstance(error, NameError | KeyError):
            name = getattr(error, "name", None) or next(iter(error.args), "")
            name = expression.aliases.get(str(name), name)
            return KSSError(
                f"{text} uses {name!r}, which is neither a column nor a name in the caller's "
                f"scope. {spelling_hint(text) or self.frame.advice(name)}"
            )
        for name in sorted(name for name in expression.names if name in self.frame):
            if as_numbers(self.frame.column(name)) is None:
                refuse_numbers_as_text(name, encode(self.frame.column(name))[1])
        return KSSError(
            f"{text} cannot be evaluated ({type(error).__name__}: {error}). "
            + (spelling_hint(text) or "Correct it, or compute it as a column first.")
        )

    def _series(self, text: str, value: Any) -> pd.Series:
        value = getattr(value, "__wrapped__", value)
        if isinstance(value, pd.api.extensions.ExtensionArray):
            return pd.Series(value, copy=False)
        if np.ndim(value) != 1:
            raise KSSError(f"{text} must have one value per row of the data.")
        index, plain = self.frame.index, pd.RangeIndex(len(self.frame))
        if isinstance(value, pd.Series) and value.index.equals(plain) and not index.equals(plain):
            if index.nlevels == 1 and index.isin(plain).all():
                raise KSSError(
                    f"{text} comes back on another index than the data's, so its rows could match "
                    "by label or by position. Compute it as a column first."
                )
            return value
        return self.frame.aligned(value, text)

    def _variable(
        self, text: str, value: Any, state: dict[str, Any], bare: bool = False
    ) -> Variable:
        keys = getattr(getattr(value, "__formulaic_metadata__", None), "column_names", None)
        value = getattr(value, "__wrapped__", value)
        if isinstance(value, CategoricalCall):
            return self.categorical(text, value, state)
        if isinstance(value, Mapping | pd.DataFrame):
            keys = [key for key in value if not str(key).startswith("__")]
            value = np.column_stack([np.asarray(value[key]) for key in keys])
        if np.ndim(value) == 2:
            parts = [as_numbers(self._series(text, part)) for part in np.asarray(value).T]
            if any(part is None for part in parts):
                raise KSSError(f"{text} has several columns, which must all be numbers.")
            if keys is None or text.startswith(("bs(", "cr(", "cc(")):  # as statsmodels counts
                keys = range(len(parts))
            return Numeric(np.array(parts).T, [f"{text}[{key}]" for key in keys], state)
        series = self._series(text, value)
        if types.infer_dtype(series) == "boolean":
            return replace(self.categorical(text, series.array, state), flag=True)
        numbers = as_numbers(series)
        if numbers is not None:
            if bare and self.checked:
                warn_of_id_as_number(text, numbers)
            return Numeric(numbers[:, None], [text], state)
        variable = self.categorical(text, series.array, state)
        labelled = isinstance(series.dtype, pd.CategoricalDtype)
        # Stata's labels for a few values, such as "refused", leave a mix of text and numbers.
        declared = labelled and not types.infer_dtype(variable.levels).startswith("mixed")
        if self.checked and variable.levels.dtype.kind == "O" and not declared:
            refuse_numbers_as_text(text, variable.levels)
        return variable
