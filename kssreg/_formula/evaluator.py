"""Evaluate the factors of a formula on data.

A *factor* is one operand of a formula: a bare name, or a Python expression such as np.log(x) or
C(firm, Sum). Its values are a *variable*: `Numeric` columns, or `Categorical` integer codes with
their levels. Text, categories, booleans and anything in C() are categorical.

A *stateful transform*, such as center(x) or a spline, is fitted to the data. A factor's `state`
holds what each such call fitted, so that `predict` can replay it on new rows.

A `Frame` is the data on the selected rows. Its `column` is a column as stored, `numbers` the same
with a file's text such as 007 as numbers, and `parsing` a frame that takes other text of plain
numbers as numbers too, or None. An `Expression` is a factor as valid Python, with the `names` that
it reads and the `functions` that it calls. `uses_of` finds what it does with each column, such as
comparing it with text, and `operand` converts the column to suit.

A frame's `indexed` is a column under the user's row labels, and `aligned` turns an array into a
Series on the selected rows. C() returns a `CategoricalCall`, which only holds its arguments:
`data`, `contrasts` and `levels`. `encode` gives each row's code, -1 if missing, and the levels.
`as_numbers` gives floats, or None for a column that does not hold numbers.
"""

import ast
import copy
from collections import ChainMap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from kssreg._data.frame import Frame, as_numbers
from kssreg._data.input_checks import (
    NumbersAsTextError,
    refuse_numbers_as_text,
    warn_of_id_as_number,
    warn_of_unsafe_ids,
)
from kssreg._data.levels import drop_unused, encode
from kssreg._formula import transforms
from kssreg._formula.conditions import check_precedence, condition_hint
from kssreg._formula.expressions import Expression
from kssreg._formula.hints import spelling_hint
from kssreg._formula.operands import operand, uses_of
from kssreg._formula.transforms import CategoricalCall
from kssreg._formula.variables import Categorical, Numeric, Variable
from kssreg.errors import KSSError

# How an expression sees integer columns: as floats, as exact 64-bit integers, or as they are
# stored, in which case no column is converted or copied.
_Integers = Literal["float", "exact", "stored"]
_ARRAYS = (list, np.ndarray, pd.Series, pd.DataFrame)


class _Columns(Mapping[str, Any]):
    """The data's columns as an expression sees them: on NumPy types too wide to overflow.

    An *alias* stands in for a column's name that Python cannot spell.
    """

    def __init__(
        self, frame: Frame, integers: _Integers, expression: Expression, scope: Mapping[str, Any]
    ) -> None:
        self._frame = frame
        self._integers = integers
        self._aliases = expression.aliases
        self._uses = uses_of(expression, frame, scope)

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
        if self._integers == "stored":
            return self._frame.indexed(name)
        column = operand(self._frame, name, self._uses.get(name, set()), self._integers == "exact")
        return pd.Series(column.array, self._frame.index, name=name, copy=False)


@dataclass(frozen=True, eq=False)
class Evaluator:
    """Evaluates factors. A name is a column, or else the user's, or else a built-in transform.

    Attributes
    ----------
    frame : Frame
        The data, on the rows to evaluate.
    scope : mapping
        The user's variables and functions that the formula names.
    check_input : bool
        Whether to check for misread columns, which is needless on rows that were seen before.
    evaluated : mapping
        The variables of factors that were already evaluated on these rows, and are reused.
    id_columns : tuple of str
        Categorical columns, the likely worker first. By default a lag stays within the first of
        them that is not its time.
    """

    frame: Frame
    scope: Mapping[str, Any]
    check_input: bool = True
    evaluated: Mapping[str, Variable] = field(default_factory=dict)
    id_columns: tuple[str, ...] = ()

    def factor(self, text: str, is_name: bool, state: Mapping[str, Any] | None = None) -> Variable:
        """The variable of the factor `text`, which is a bare name or else an expression.

        With a `state`, stateful transforms are replayed as they were fitted; without, they are
        fitted here.
        """
        if text in self.evaluated:
            return self.evaluated[text]
        try:
            return self._factor(text, is_name, state)
        except NumbersAsTextError:  # try again, with columns of plain numbers read as numbers
            frame = self.frame.parsing([text] if is_name else Expression.of(text, self.frame).names)
            if frame is None:
                raise
        return replace(self, frame=frame)._factor(text, is_name, state)  # noqa: SLF001  # this class

    def _factor(self, text: str, is_name: bool, state: Mapping[str, Any] | None) -> Variable:
        working_state = copy.deepcopy(dict(state or {}))
        if is_name:
            return self._variable(text, self._lookup(text), working_state, is_name=True)
        expression = Expression.of(text, self.frame)
        if state is None:
            check_precedence(text, expression)
        try:
            return self._evaluate(text, expression, working_state, is_fitting=state is None)
        except KSSError:
            raise
        except Exception as error:  # the user's own code ran, and may raise anything
            raise self._explain_failure(text, expression, error) from error

    def _evaluate(
        self, text: str, expression: Expression, state: dict[str, Any], is_fitting: bool
    ) -> Variable:
        """The variable of an expression. `is_fitting` says that `state` is yet to be filled in."""
        call = expression.tree
        if not (isinstance(call, ast.Call) and ast.unparse(call.func) == "C" and call.args):
            try:
                value = self._run(expression, state, "float")
            except (TypeError, IndexError):  # a & b, and a subscript, need whole numbers
                value = self._run(expression, state, "exact")
            variable = self._variable(text, value, state)
            if is_fitting and any(state.values()) and variable.missing.all():
                return self._on_complete_rows(text, expression.names) or variable
            return variable

        # The factor is C(first, ...), and is named for `first`. patsy's Q("a b") quotes a name.
        first = call.args[0]
        name = ast.unparse(first)
        if isinstance(first, ast.Call) and ast.unparse(first.func) == "Q":
            name = ast.literal_eval(first.args[0])
        name = expression.aliases.get(name, name)
        # A bare column goes in as stored, so that large ids beside missing ones stay exact.
        if name in self.frame and len(call.args) == 1 and not call.keywords:
            return self.categorical(name, self.frame.column(name).array, state)
        values = self._run(expression, state, "stored" if name in self.frame else "exact")
        return self.categorical(name, values, state)

    def _on_complete_rows(self, text: str, names: set[str]) -> Numeric | None:
        """Evaluate a numeric factor where the columns `names` are present, with NaN elsewhere.

        One missing value would make center(x) missing throughout. Returns None if this does not
        apply: no row or every row is complete, or the factor is categorical.
        """
        missing = [self.frame.column(name).isna() for name in names if name in self.frame]
        rows = np.flatnonzero(~np.any(missing, axis=0)) if missing else np.empty(0, int)
        if not 0 < len(rows) < len(self.frame):
            return None
        evaluator = Evaluator(self.frame.take(rows), self.scope, check_input=False)
        variable = evaluator.factor(text, is_name=False)
        if not isinstance(variable, Numeric):
            return None
        values = np.full((len(self.frame), len(variable.labels)), np.nan)
        values[rows] = variable.values
        return replace(variable, values=values)

    def categorical(self, name: str, values: Any, state: dict[str, Any]) -> Categorical:
        """Code `values` as a categorical: one value for each row, or the result of C()."""
        call = values if isinstance(values, CategoricalCall) else CategoricalCall(values)
        codes, levels = encode(self._series(name, call.data))
        if self.check_input:
            warn_of_unsafe_ids(name, levels, self.frame.traits(name).id_warning)
        if call.levels is not None:
            listed = pd.Index(list(call.levels))
            new_code = listed.get_indexer(levels)
            if (new_code < 0).any() and self.check_input:
                raise KSSError(
                    f"{name} has the value {levels[new_code < 0][0]!r}, which levels= does not "
                    "list. Add it, or leave its rows out with subset=."
                )
            codes, levels = drop_unused(np.append(new_code, -1).astype(np.int32)[codes], listed)
        return Categorical(name, codes, levels, call.contrasts, state=state)

    def _lookup(self, name: str) -> Any:
        """The values of a bare name: a column, or else an array of the user's."""
        if name not in self.frame and np.ndim(value := self.scope.get(name, 0)) > 0:
            return value if np.ndim(value) == 2 else self.frame.aligned(value, name).array
        return self.frame.numbers(name).array

    def _run(self, expression: Expression, state: dict[str, Any], integers: _Integers) -> Any:
        """Whatever the expression returns when Python evaluates it on the columns."""
        columns: Any = _Columns(self.frame, integers, expression, self.scope)
        namespace = transforms.functions(self.scope, self.frame, self.id_columns, state)
        # No variable of the user's hides these three, and no column hides a function.
        namespace |= {
            "C": transforms.categorical,
            "I": lambda x: x,
            "Q": ChainMap(columns, namespace).__getitem__,
        }
        called = {name: namespace[name] for name in expression.functions if name in namespace}
        # `fast_code` is the expression's text, with cubes and fourth powers as products.
        return transforms.run(expression.fast_code, ChainMap(called, columns, namespace), state)

    def _explain_failure(self, text: str, expression: Expression, error: Exception) -> KSSError:
        """The error to raise for an expression that raised `error`.

        If the likely cause is a column of numbers that was read as text, that is raised instead.
        """
        if isinstance(error, NameError | KeyError):
            name = getattr(error, "name", None) or next(iter(error.args), "")
            name = expression.aliases.get(str(name), name)
            return KSSError(
                f"{text} uses {name!r}, which is neither a column nor a name in the caller's "
                f"scope. {spelling_hint(text) or self.frame.advice(name)}"
            )
        for name in sorted(name for name in expression.names if name in self.frame):
            if as_numbers(self.frame.numbers(name)) is None:
                refuse_numbers_as_text(name, encode(self.frame.column(name))[1])
        if "truth value" in str(error) and (hint := condition_hint(expression)):
            return KSSError(f"{text} cannot be evaluated on columns. {hint}")
        return KSSError(
            f"{text} cannot be evaluated ({type(error).__name__}: {error}). "
            + (spelling_hint(text) or "Correct it, or compute it as a column first.")
        )

    def _series(self, text: str, value: Any) -> pd.Series:
        """One column of the value of the factor `text`, as a Series in the order of the rows."""
        value = getattr(value, "__wrapped__", value)  # formulaic wraps its transforms' results
        if isinstance(value, pd.api.extensions.ExtensionArray):
            return pd.Series(value, copy=False)
        if np.ndim(value) != 1:
            raise KSSError(f"{text} must have one value per row of the data.")
        index, positions = self.frame.index, pd.RangeIndex(len(self.frame))
        # A Series that lost the data's index goes by position, unless its labels could be meant.
        if (
            isinstance(value, pd.Series)
            and value.index.equals(positions)
            and not index.equals(positions)
        ):
            if index.nlevels == 1 and index.isin(positions).all():
                raise KSSError(
                    f"{text} comes back on another index than the data's, so its rows could match "
                    "by label or by position. Compute it as a column first."
                )
            return value
        if not isinstance(value, pd.Series) and len(value) == len(index):
            arrays = [
                v for name, v in self.scope.items() if name in text and isinstance(v, _ARRAYS)
            ]
            if all(len(array) != len(value) for array in arrays):
                # It was computed from columns, so it is on the selected rows, though with
                # repeated rows those can be as many as all.
                value = pd.Series(np.asarray(value), index, copy=False)
        return self.frame.aligned(value, text)

    def _variable(
        self, text: str, value: Any, state: dict[str, Any], is_name: bool = False
    ) -> Variable:
        """Turn the value of the factor `text` into a variable of the kind that its type implies."""
        column_keys = getattr(getattr(value, "__formulaic_metadata__", None), "column_names", None)
        value = getattr(value, "__wrapped__", value)
        if isinstance(value, CategoricalCall):
            return self.categorical(text, value, state)
        if isinstance(value, Mapping | pd.DataFrame):
            column_keys = [key for key in value if not str(key).startswith("__")]
            value = np.column_stack([np.asarray(value[key]) for key in column_keys])
        if np.ndim(value) == 2:
            columns = [as_numbers(self._series(text, column)) for column in np.asarray(value).T]
            if any(column is None for column in columns):
                raise KSSError(f"{text} has several columns, which must all be numbers.")
            # statsmodels numbers a spline's columns from 0.
            if column_keys is None or text.startswith(("bs(", "cr(", "cc(")):
                column_keys = range(len(columns))
            return Numeric(np.array(columns).T, [f"{text}[{key}]" for key in column_keys], state)
        series = self._series(text, value)
        if types.infer_dtype(series) == "boolean":
            return replace(self.categorical(text, series.array, state), is_boolean=True)
        numbers = as_numbers(series)
        if numbers is not None:
            if is_name and self.check_input:
                warn_of_id_as_number(text, numbers)
            return Numeric(numbers[:, None], [text], state)
        variable = self.categorical(text, series.array, state)
        is_category = isinstance(series.dtype, pd.CategoricalDtype)
        # Stata's labels for a few values, such as "refused", leave a mix of text and numbers.
        is_declared = is_category and not types.infer_dtype(variable.levels).startswith("mixed")
        if self.check_input and variable.levels.dtype.kind == "O" and not is_declared:
            refuse_numbers_as_text(text, variable.levels)
        return variable
