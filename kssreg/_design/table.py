"""The caller's data frame, of any library, read one column at a time and never changed."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from pandas.api import types

from .._arrays import Array
from .._checks import suggest
from ..errors import KSSError


class Table:
    """Columns, and named levels of the index, as pandas Series on a plain range.

    `rows` are positions in the frame; None is all of them.
    """

    def __init__(self, data: Any, rows: Array | None = None) -> None:
        if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
            data = pd.DataFrame(data)
        if isinstance(data, pd.DataFrame):
            self._frame: Any = data.copy(deep=False)
            self._index = data.index
            self.names = list(dict.fromkeys([*data.columns, *filter(None, data.index.names)]))
        else:
            try:
                self._frame = nw.from_native(data, eager_only=True)
            except TypeError as error:
                raise KSSError(
                    f"data is a {type(data).__name__}, but must be a pandas or Polars DataFrame "
                    "or a PyArrow Table. Call .collect() or .compute() on a lazy frame."
                ) from error
            self._index = pd.RangeIndex(len(self._frame))
            self.names = list(self._frame.columns)
        self._rows = rows

    def __len__(self) -> int:
        return len(self._index if self._rows is None else self._rows)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    @cached_property
    def index(self) -> pd.Index:
        return self._index if self._rows is None else self._index[self._rows]

    def take(self, rows: Array) -> "Table":
        table = Table.__new__(Table)
        vars(table).update(vars(self), _rows=rows if self._rows is None else self._rows[rows])
        vars(table).pop("index", None)
        return table

    def subset(self, subset: Any) -> "Table":
        """The rows that a boolean mask or a list of index labels selects, as in statsmodels."""
        if isinstance(subset, slice):
            return self.take(pd.Series(np.arange(len(self)), self.index).loc[subset].to_numpy())
        chosen = subset if isinstance(subset, pd.Series) else pd.Series(np.asarray(subset))
        if types.infer_dtype(chosen) == "boolean":
            mask = self.aligned(subset, "subset").astype("boolean").fillna(False)
            return self.take(np.flatnonzero(mask.to_numpy(bool)))
        unknown = chosen[~chosen.isin(self.index)]
        if len(unknown):
            raise KSSError(
                f"subset has {unknown.iloc[0]!r}, which is not in the index. "
                "Give a boolean mask or labels of the index."
            )
        return self.take(np.flatnonzero(self.index.isin(chosen)))

    def column(self, name: Any) -> pd.Series:
        if name not in self.names:
            raise KSSError(f"The data has no column {name!r}. {self.advice(name)}")
        if not isinstance(self._frame, pd.DataFrame):
            values = _from_narwhals(self._frame[name])
        elif name in self._frame.columns:
            values = self._frame[name]
            if isinstance(values, pd.DataFrame):
                raise KSSError(f"The data has several columns named {name!r}. Rename all but one.")
        else:
            values = self._index.get_level_values(name).to_series()
        array = values.array if self._rows is None else values.array.take(self._rows)
        return pd.Series(array, name=name, copy=False)

    def advice(self, name: Any) -> str:
        """The end of the message about a column that is not there."""
        for separator in ";\t":
            headers = [str(known) for known in self.names if separator in str(known)]
            if any(name in header.split(separator) for header in headers):
                return f"The file was not split into columns: read it with sep={separator!r}."
        return suggest(name, self.names)

    def indexed(self, name: Any) -> pd.Series:
        """A column on the caller's index."""
        return pd.Series(self.column(name).array, self.index, name=name, copy=False)

    def aligned(self, given: Any, role: str) -> pd.Series:
        """A column name, or one value per row of the frame or of this table, as a column."""
        if isinstance(given, str):
            return self.column(given)
        labelled = isinstance(given, pd.Series) and isinstance(self._frame, pd.DataFrame)
        if labelled and not any(given.index.equals(index) for index in (self._index, self.index)):
            alike = given.index.nlevels == self.index.nlevels and given.index.is_unique
            if not (alike and self.index.isin(given.index).all()):
                raise KSSError(
                    f"The index of {role} does not match the data's. "
                    "Give a column name, or .to_numpy() to match rows by position."
                )
            given = given.reindex(self.index)
        if not isinstance(given, pd.Series):
            if np.ndim(given) != 1:
                raise KSSError(f"{role} must be a column name or have one value per row.")
            given = pd.Series(np.asarray(given))
        array = given.array
        if self._rows is not None and len(array) == len(self._index):
            array = array.take(self._rows)
        if len(array) != len(self):
            raise KSSError(
                f"{role} has {len(array):,} values, but the data has {len(self._index):,} rows. "
                "Give one value per row, or a column name."
            )
        return pd.Series(array, name=given.name or role)


def _from_narwhals(series: Any) -> pd.Series:
    """Without PyArrow, which Polars' own conversion needs, and without rounding integers."""
    missing = np.asarray(series.is_null().to_numpy(), bool)
    if series.dtype == nw.Enum:
        return pd.Series(pd.Categorical(series.to_list(), series.cat.get_categories().to_list()))
    if series.dtype == nw.Categorical:
        series = series.cast(nw.String)
    if series.dtype.is_integer() and missing.any():
        return pd.Series(pd.arrays.IntegerArray(np.array(series.fill_null(0).to_numpy()), missing))
    return pd.Series(series.to_numpy())


def as_numbers(values: pd.Series) -> Array | None:
    """A column as floats, with NaN for missing, or None if it does not hold numbers."""
    if values.dtype == object:
        kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
        if types.infer_dtype(values) not in kinds:
            return None
        return values.where(values.notna(), np.nan).to_numpy().astype(float)
    if values.dtype.kind in "biuf" or types.is_numeric_dtype(values) and values.dtype.kind != "c":
        if isinstance(values.dtype, np.dtype):
            return values.to_numpy(dtype=float)
        return values.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
    return None
