"""The user's data frame, of any library, read one column at a time and never changed.

`Frame` is how formulas, weights and clusters reach the data, whether it came from pandas, Polars,
PyArrow or a *source*: data outside memory, such as a file, of which only some columns were read.
Selecting rows only records their positions; a column is converted and cut when it is asked for.

A source's `Reading` holds its *columns in use*, which were read at the start, and fetches any other
by reading the source again. Its `Traits` say of a column whether it is text that is all numbers,
such as 007 (`is_numerals`), and with which decimal `mark`. A *loaded* result is one that was saved
and read back. `plain` makes a column an ordinary Series, with NaN for Stata's and SPSS's missing
codes.

A `Spill` is the folder in which a large source's columns wait on disk. A `Log` has the reader's
guesses and warnings.
"""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from kssreg._base.arrays import Array
from kssreg._base.caching import cached
from kssreg._base.caller import warn
from kssreg._base.checks import first_few, suggest
from kssreg._base.spill import Spill
from kssreg._data.containers import from_arrow, from_native, plain, to_arrow
from kssreg._data.reader.numerals import plain_numbers, to_numbers, trimmed
from kssreg._data.reader.reading import Reading
from kssreg._data.reader.settling import Traits
from kssreg._data.reader.source import Log, Source
from kssreg.errors import KSSError

# From pandas 3, a shallow copy is safe from the user's later changes to the original.
_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


@dataclass(frozen=True, eq=False)
class Frame:
    """Some or all rows of the user's data, whose columns are read as pandas Series.

    Attributes
    ----------
    native : DataFrame, Table or None
        A snapshot of the data as it was given, in its own library; None for a source.
    whole_index : Index
        The labels of all rows. They are positions, from 0, if the data has no index.
    names : list
        The names of all columns, read or not, and of any named levels of the index.
    rows : ndarray of int, (len(self),), or None
        The positions among all rows of the selected ones. None selects all.
    reading : Reading or None
        A source's columns, and the means to fetch others. In a loaded result it has only those
        means, and `native` has the rows that were saved.
    parsed : frozenset of str
        The columns of text that `numbers` gives as numbers; see `parsing`.
    """

    native: Any
    whole_index: pd.Index
    names: list[Any]
    rows: Array | None = None
    reading: Reading | None = None
    parsed: frozenset[str] = frozenset()

    @classmethod
    def of_source(
        cls, source: Source, columns: list[str], spill_folder: str | os.PathLike[str] | None = None
    ) -> "Frame":
        """All rows of a source, of which `columns` are read now, and others when asked for."""
        reading = Reading.of(source, columns, spill_folder)
        return cls(None, pd.RangeIndex(reading.rows), reading.names, reading=reading)

    @classmethod
    def of(cls, data: Any) -> "Frame":
        """All rows of a data frame, an Arrow table, a mapping of columns or a structured array."""
        if isinstance(data, Frame):
            return data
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
                "or a PyArrow Table. A model also takes a path or a lazy frame."
            ) from error
        # A Polars frame can be changed in place; a clone shares its columns until then.
        native = data.clone() if hasattr(data, "clone") else data
        return cls(native, pd.RangeIndex(len(frame)), list(frame.columns))

    def source_state(self) -> dict[str, Any] | None:
        """Plain values for `reconnected`; None unless the rows came from a source."""
        return None if self.reading is None else self.reading.state()

    def reconnected(self, state: dict[str, Any]) -> "Frame":
        """This loaded frame, able to fetch further columns from the source of `source_state`.

        The labels of its rows must be their positions in that source.
        """
        reading = Reading.restored(state)
        return replace(self, names=reading.names, reading=reading)

    @property
    def source(self) -> Source | None:
        """The source of the rows; None if they were in memory, or from a query and then saved."""
        return None if self.reading is None else self.reading.source

    @property
    def spill(self) -> Spill | None:
        """Where the columns wait, if they are on disk."""
        return None if self.reading is None else self.reading.spill

    @property
    def log(self) -> Log:
        """What the user is to be told of how the source was read."""
        return Log() if self.reading is None else self.reading.log

    @property
    def in_memory(self) -> list[Any]:
        """The names of the columns that are at hand: of a source, the columns in use."""
        if self.reading is not None and self.native is None:
            return self.reading.in_use
        return self.names if self.reading is None else list(self.native.columns)

    def __len__(self) -> int:
        return len(self.whole_index if self.rows is None else self.rows)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    @cached
    def index(self) -> pd.Index:
        """The user's labels of the selected rows."""
        return self.whole_index if self.rows is None else self.whole_index[self.rows]

    def take(self, rows: Array) -> "Frame":
        """The frame of the rows at these positions among the selected rows."""
        return replace(self, rows=rows if self.rows is None else self.rows[rows])

    def subset(self, subset: Any) -> "Frame":
        """The rows that a mask, index labels or a slice of them select, as in statsmodels."""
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
        """A column on the selected rows, indexed from 0."""
        if name not in self.names:
            raise KSSError(f"The data has no column {name!r}. {self.advice(name)}")
        if self.reading is not None and (self.native is None or name not in self.native.columns):
            positions = self.rows if self.native is None else self.index.to_numpy()
            return plain(self.reading.series(name, positions).rename(name))
        if not isinstance(self.native, pd.DataFrame):
            values = from_native(self.native, name)
        elif name in self.native.columns:
            values = self.native[name]
            if isinstance(values, pd.DataFrame):
                raise KSSError(f"The data has several columns named {name!r}. Rename all but one.")
        else:
            values = self.whole_index.get_level_values(name).to_series()
        array = values.array if self.rows is None else values.array.take(self.rows)
        return plain(pd.Series(array, name=name, copy=False))

    def verbatim(self, name: Any) -> pd.Series:
        """`column`, but with the padding that its text has in a file, for exports to merge on."""
        if self.reading is None or self.native is not None or name not in self.names:
            return self.column(name)
        return plain(self.reading.series(name, self.rows, verbatim=True).rename(name))

    def traits(self, name: Any) -> Traits:
        """How a column was written in its source; the defaults if the data was in memory."""
        is_read = self.reading is not None and name in self.names
        return self.reading.traits_of(name) if self.reading is not None and is_read else Traits()

    def numbers(self, name: Any) -> pd.Series:
        """`column` for calculating with: text such as 007 in a file without types is a number."""
        column, traits = self.column(name), self.traits(name)
        if name in self.parsed:
            return from_arrow(_plain_numbers(column)).rename(name)
        if not traits.is_numerals:
            return column
        text = to_arrow(column, pa.large_string())
        return from_arrow(to_numbers(name, text, traits.mark)).rename(name)

    def parsing(self, names: Iterable[str]) -> "Frame | None":
        """The frame in which those of `names` that are text of plain numbers count as numbers, with
        a warning; None if there is no such column."""
        columns = {name: self.numbers(name) for name in sorted(names) if name in self}
        found = [name for name, column in columns.items() if _plain_numbers(column) is not None]
        for name in found:
            warn(
                f"Column {name!r} is text, and was read as numbers. If it is a category, write "
                f"C({name}). If not, store it as numbers, or write pd.to_numeric({name})."
            )
        return replace(self, parsed=self.parsed | set(found)) if found else None

    def advice(self, name: Any) -> str:
        """A sentence to end the error about a column `name` that the data lacks."""
        for separator in ";\t":
            headers = [str(column) for column in self.names if separator in str(column)]
            if any(name in header.split(separator) for header in headers):
                return f"The file was not split into columns: read it with sep={separator!r}."
        advice = suggest(name, self.names)
        if re.fullmatch(r"Did you mean '.*\W.*'\?", advice):  # not a Python name
            return advice + " In a formula, put such a name in backticks."
        return advice

    def indexed(self, name: Any) -> pd.Series:
        """A column on the selected rows, with the user's row labels as its index."""
        return pd.Series(self.column(name).array, self.index, name=name, copy=False)

    def aligned(self, values: Any, role: str) -> pd.Series:
        """An argument such as weights= as a column on the selected rows, indexed from 0.

        `values` is a column's name, or has a value for each row of the whole data or of the
        selection. Beside pandas data a Series is matched by label; all else goes by position.
        `role` names the argument in errors.
        """
        if isinstance(values, str):
            return self.column(values)
        is_labelled = isinstance(values, pd.Series)
        has_labels = is_labelled and isinstance(self.native, pd.DataFrame)
        if has_labels and not any(
            values.index.equals(index) for index in (self.whole_index, self.index)
        ):
            is_comparable = values.index.nlevels == self.index.nlevels and values.index.is_unique
            if not (is_comparable and self.index.isin(values.index).all()):
                raise KSSError(
                    f"The index of {role} does not match the data's. "
                    "Give a column name, or .to_numpy() to match rows by position."
                )
            values = values.reindex(self.index)
        if not isinstance(values, pd.Series):
            if np.ndim(values) != 1:
                raise KSSError(f"{role} must be a column name or have one value per row.")
            values = pd.Series(np.asarray(values))
        array = values.array
        # Where rows are repeated, the selection can be as long as the whole.
        is_selected = is_labelled and len(array) == len(self) and values.index.equals(self.index)
        if self.rows is not None and len(array) == len(self.whole_index) and not is_selected:
            array = array.take(self.rows)
        if len(array) != len(self):
            raise KSSError(
                f"{role} has {len(array):,} values, but the data has {len(self.whole_index):,} "
                "rows. Give one value per row, or a column name."
            )
        return plain(pd.Series(array, name=values.name or role))


def as_numbers(values: pd.Series) -> Array | None:
    """A column as floats, with NaN for missing, or None if it does not hold numbers."""
    values = plain(values)
    if values.dtype == object:
        kind = types.infer_dtype(values)
        if kind.startswith("mixed"):  # such as decimals among which a 0 was filled in
            holds_numbers = all(
                issubclass(t, Real | Decimal) for t in {*map(type, values.dropna())}
            )
        else:
            holds_numbers = kind in ("integer", "floating", "decimal", "boolean", "empty")
        if not holds_numbers:
            return None
        return values.where(values.notna(), np.nan).to_numpy().astype(float)
    if values.dtype.kind in "biuf" or (types.is_numeric_dtype(values) and values.dtype.kind != "c"):
        if isinstance(values.dtype, np.dtype):
            return values.to_numpy(dtype=float)
        return values.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
    return None


def _plain_numbers(column: pd.Series) -> pa.Array | None:
    """Text such as 7 or -0.5 as numbers, with blanks missing; None for any other column."""
    if types.infer_dtype(column) != "string":
        return None
    return plain_numbers(trimmed(to_arrow(column.astype(object), pa.large_string())))


def read_weights(frame: Frame, argument: Any) -> Array:
    """The argument weights= as floats, (len(frame),), with NaN for missing ones."""
    is_name = isinstance(argument, str)
    frame = (frame.parsing([argument]) if is_name else None) or frame
    column = frame.numbers(argument) if is_name else frame.aligned(argument, "weights")
    weights = as_numbers(column)
    if weights is None:
        raise KSSError(f"The weights {column.name!r} are not numeric. Convert them to numbers.")
    invalid = np.flatnonzero((weights < 0) | np.isinf(weights))
    if len(invalid):
        raise KSSError(
            f"The weights {column.name!r} are negative or infinite in rows "
            f"{first_few(frame.index[invalid])}. Correct them, or set them to 0 to drop those "
            "rows."
        )
    return weights.copy()
