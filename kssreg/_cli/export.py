"""Write effects and rows as CSV, Parquet or Stata files, with keys that merge back into the data.

Parquet keeps every type. CSV and Stata's format keep every value: where they lack its type, it is
written as a number if that is exact, and otherwise as text.

An *effect* is a categorical term such as firm, and a *level* is one of its values. The *keys* are
the data's columns that name a level. A long table comes in *parts*: DataFrames of consecutive rows.
"""

import csv
import itertools
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api import types

from kssreg._api.results import KSSResults, analysis_of
from kssreg._base.caller import warn
from kssreg._base.memory import require_memory
from kssreg._inference.coefficients.effects import find_effect
from kssreg._report.tables import LIKE_A_FORMULA
from kssreg._storage.rows import beside, write_rows

_ROWS_AT_A_TIME = 1_000_000  # so that a column of text is never in memory whole
_STATA_BYTES_PER_ROW = 400.0  # pandas writes the file from several copies of the whole table
_STATA_VERSION = 118  # the first with Unicode, from Stata 14
_LONGEST_STATA_NAME = 32
_STATA_LONG_LIMIT = 2**31 - 28  # Stata's missing values take the integers above it
_EXACT_DOUBLE_LIMIT = 2**53  # from here on, a double skips some integers
_SIGNED_NUMBER = r"\s*[+-][\d.]+\s*"  # starts like a formula, and is none


def effects_with_keys(res: KSSResults, name: str, effects: pd.DataFrame) -> pd.DataFrame:
    """A table by the levels of the effect `name`, after those levels as the data's file has them.

    A level that the file pads in several ways has a line for each, so that every row merges.
    """
    estimation = analysis_of(res).estimation
    # `frame` has the data's columns on the estimation sample. Its `verbatim` gives one with the
    # spaces around its text that the file has.
    frame, design = estimation.sample.frame, estimation.design
    keys = effects.index.to_frame(index=False)
    level = np.arange(len(keys))
    text_keys = [key for key in keys if key in frame and _kind(keys[key]) == "string"]
    if text_keys:
        # The effect's `family` is the terms with its categorical factors, and their `block` of
        # coefficients has in `codes` each row's level: its position in the table `effects`.
        _, predictor = find_effect(design, name)
        level_of_row = design.family_of(predictor).block.codes
        parts = []
        for start in range(0, len(frame), _ROWS_AT_A_TIME):
            rows = np.arange(start, min(start + _ROWS_AT_A_TIME, len(frame)))
            columns = [level_of_row[rows], *map(frame.take(rows).verbatim, text_keys)]
            parts.append(pd.DataFrame(dict(enumerate(columns))).drop_duplicates())
        spellings = pd.concat(parts).drop_duplicates().sort_values(0, kind="stable")
        level = spellings.pop(0).to_numpy()
        keys = keys.iloc[level].reset_index(drop=True)
        keys[text_keys] = spellings.to_numpy(object)
    # `beside` adds the columns to `keys`, and renames one whose name is taken.
    return beside(keys, {label: column.to_numpy()[level] for label, column in effects.items()})


def export(parts: Iterable[pd.DataFrame], path: Path, n_rows: int) -> None:
    """Write the parts of a table of at most `n_rows`, in the format that `path` ends in."""
    if path.suffix == ".parquet":
        write_rows(parts, path)
    elif path.suffix == ".csv":
        with path.open("w", encoding="utf-8", newline="") as file:
            for number, part in enumerate(map(_without_formulas, parts)):
                part.to_csv(file, header=not number, index=False, quoting=csv.QUOTE_NONNUMERIC)
    else:
        what = f"A Stata file of {n_rows:,} rows"
        require_memory(_STATA_BYTES_PER_ROW * n_rows, what, "Export parquet or csv.")
        _write_stata(pd.concat(parts, ignore_index=True), path)


def _kind(column: pd.Series) -> str:
    """pandas' word for the values of a column, such as "string" or "date", however it is stored."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return types.infer_dtype(column.dtype.categories)
    is_arrow = isinstance(column.dtype, pd.ArrowDtype)
    return types.infer_dtype(column.astype(object) if is_arrow else column)


def _without_formulas(part: pd.DataFrame) -> pd.DataFrame:
    """The part with an apostrophe before any text that a spreadsheet would run as a formula."""
    columns = {}
    for name, column in part.items():
        if _kind(column) == "string":
            is_formula = column.str.match(LIKE_A_FORMULA, na=False).astype(bool)
            is_formula &= ~column.str.fullmatch(_SIGNED_NUMBER, na=False).astype(bool)
            if is_formula.any():
                warn(
                    f"Some values of {name} start like a spreadsheet's formula, so in CSV they "
                    "have an apostrophe in front. Parquet and dta keep them as they are."
                )
                column = column.astype(object).mask(is_formula, "'" + column.astype(str))
        columns[f"'{name}" if re.match(LIKE_A_FORMULA, str(name)) else str(name)] = column
    return pd.DataFrame(columns)


def _write_stata(table: pd.DataFrame, path: Path) -> None:
    """Write a table under names that Stata takes. Those that it takes as they are have priority."""
    columns: dict[str, pd.Series] = {}
    date_formats = {}
    for name, column in table.items():
        stem = stata_name = re.sub(r"^(?=\d)|\W", "_", str(name))[:_LONGEST_STATA_NAME]
        suffixes = (f"_{number}" for number in itertools.count(len(columns)))
        while stata_name in columns or (stata_name != name and stata_name in table):
            suffix = next(suffixes)
            stata_name = stem[: _LONGEST_STATA_NAME - len(suffix)] + suffix
        columns[stata_name] = _for_stata(column)
        if _kind(column) == "date":
            date_formats[stata_name] = "td"  # days, as Stata's dates are; times get milliseconds
    pd.DataFrame(columns).to_stata(
        path, convert_dates=date_formats, write_index=False, version=_STATA_VERSION
    )


def _for_stata(column: pd.Series) -> pd.Series:
    """A column in a type that Stata has."""
    kind = _kind(column)
    present = column.dropna()
    if not isinstance(column.dtype, np.dtype):
        present = present.astype(object).infer_objects()
    if kind in ("datetime", "datetime64") and len(present):
        return pd.to_datetime(present).dt.tz_localize(None).reindex(column.index)  # the local time
    if kind == "date":
        return pd.Series(np.array(present, "datetime64[s]"), present.index).reindex(column.index)
    if kind in ("integer", "boolean", "decimal", "floating", "mixed-integer-float", "empty"):
        numbers = present.astype(float)
        largest = numbers.abs().max() if len(numbers) else 0
        is_whole = kind in ("integer", "boolean") and len(present) == len(column)
        if is_whole and largest < _STATA_LONG_LIMIT:
            return present.astype(np.int8 if kind == "boolean" else np.int32)
        if largest < (np.inf if kind == "floating" else _EXACT_DOUBLE_LIMIT):
            return numbers.reindex(column.index)
    return present.astype(object).map(_as_text).reindex(column.index, fill_value="").astype(object)


def _as_text(value: object) -> str:
    return value.hex() if isinstance(value, bytes) else str(value)
