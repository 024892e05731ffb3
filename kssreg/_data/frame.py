"""The caller's data frame, of any library, read one column at a time and never changed."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from pandas.api import types

from kssreg._base.arrays import Array
from kssreg._base.caching import cached
from kssreg._base.checks import first_few, suggest
from kssreg._data.containers import from_native, plain
from kssreg.errors import KSSError

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


@dataclass(frozen=True, eq=False)
class Frame:
    """Columns, and named levels of the index, as pandas Series on a plain range.

    `native` is the data as it was when it was given, and `whole_index` its index. `rows` are
    positions in it; None is all of them.
    """

    native: Any
    whole_index: pd.Index
    names: list[Any]
    rows: Array | None = None
    fetch: Callable[[str], pd.Series] | None = None  # a column of a source that was not read

    @classmethod
    def of(cls, data: Any) -> "Frame":
        if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
            data = pd.DataFrame(data)
        if isinstance(data, pd.DataFrame):
            names = list(dict.fromkeys([*data.columns, *filter(None, data.index.names)]))
            native = data.copy(deep=not _COPIES_ON_WRITE)
            return cls(native, native.index, names)
        try:
            frame = nw.from_native(data, eager_only=True)
        except TypeError as error:
            raise KSSError(
                f"data is a {type(data).__name__}, but must be a pandas or Polars DataFrame "
                "or a PyArrow Table. Call .collect() or .compute() on a lazy frame."
            ) from error
        # A Polars frame can be changed in place; a clone shares its columns until then.
        native = data.clone() if hasattr(data, "clone") else data
        return cls(native, pd.RangeIndex(len(frame)), list(frame.columns))

    @property
    def in_memory(self) -> list[Any]:
        """The names of the columns that are in memory."""
        return self.names if self.fetch is None else list(self.native.columns)

    def __len__(self) -> int:
        return len(self.whole_index if self.rows is None else self.rows)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    @cached
    def index(self) -> pd.Index:
        return self.whole_index if self.rows is None else self.whole_index[self.rows]

    def take(self, rows: Array) -> "Frame":
        return replace(self, rows=rows if self.rows is None else self.rows[rows])

    def subset(self, subset: Any) -> "Frame":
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
        if not isinstance(self.native, pd.DataFrame):
            values = from_native(self.native, name)
        elif name in self.native.columns:
            values = self.native[name]
            if isinstance(values, pd.DataFrame):
                raise KSSError(f"The data has several columns named {name!r}. Rename all but one.")
        elif self.fetch is not None:
            values = self.fetch(name)
        else:
            values = self.whole_index.get_level_values(name).to_series()
        array = values.array if self.rows is None else values.array.take(self.rows)
        return plain(pd.Series(array, name=name, copy=False))

    def advice(self, name: Any) -> str:
        """The end of the message about a column that is not there."""
        for separator in ";\t":
            headers = [str(known) for known in self.names if separator in str(known)]
            if any(name in header.split(separator) for header in headers):
                return f"The file was not split into columns: read it with sep={separator!r}."
        advice = suggest(name, self.names)
        is_unusual = re.fullmatch(r"Did you mean '.*\W.*'\?", advice)
        return advice + " In a formula, put such a name in backticks." * bool(is_unusual)

    def indexed(self, name: Any) -> pd.Series:
        """A column on the caller's index."""
        return pd.Series(self.column(name).array, self.index, name=name, copy=False)

    def aligned(self, given: Any, role: str) -> pd.Series:
        """A column name, or one value per row of the frame or of this frame, as a column."""
        if isinstance(given, str):
            return self.column(given)
        labelled = isinstance(given, pd.Series) and isinstance(self.native, pd.DataFrame)
        if labelled and not any(
            given.index.equals(index) for index in (self.whole_index, self.index)
        ):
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
        if self.rows is not None and len(array) == len(self.whole_index):
            array = array.take(self.rows)
        if len(array) != len(self):
            raise KSSError(
                f"{role} has {len(array):,} values, but the data has {len(self.whole_index):,} "
                "rows. Give one value per row, or a column name."
            )
        return plain(pd.Series(array, name=given.name or role))


def as_numbers(values: pd.Series) -> Array | None:
    """A column as floats, with NaN for missing, or None if it does not hold numbers."""
    values = plain(values)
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


def read_weights(frame: Frame, given: Any) -> Array:
    """Weights as floats, with NaN for missing ones."""
    column = frame.aligned(given, "weights")
    weights = as_numbers(column)
    if weights is None:
        raise KSSError(f"The weights {column.name!r} are not numeric. Convert them to numbers.")
    bad = np.flatnonzero((weights < 0) | np.isinf(weights))
    if len(bad):
        raise KSSError(
            f"The weights {column.name!r} are negative or infinite in rows "
            f"{first_few(frame.index[bad])}. Correct them, or set them to 0 to drop those rows."
        )
    return weights.copy()
