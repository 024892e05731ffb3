"""Turn columns of ids into integer codes, and combine the codes of several columns.

The *levels* of a column are its distinct values, as a pandas Index. Its *codes* are an int32 array
of shape (n,) with each row's position in the levels, or -1 for a missing value. All later stages
work on codes, and use levels only as labels.
"""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from kssreg._base.arrays import Array
from kssreg._base.jit import compiled
from kssreg._data import ranking
from kssreg.errors import KSSError

# Integer ids are coded by subtraction, without hashing, if their range is short enough.
_RANGE_PER_ROW = 4  # keeps the table of the range within a small multiple of the column's size
_LONGEST_RANGE = 2**30  # keeps the codes within 32 bits
_LARGEST_INT64 = 2**63 - 1  # the end of the range, one past the largest id, must fit too


def encode(values: pd.Series) -> tuple[Array, pd.Index]:
    """The codes (-1 if missing or blank) and the levels that occur, sorted or as categories are."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, levels = np.array(values.cat.codes, np.int32), values.cat.categories
    elif span := _compact_range(values):
        codes = np.empty(len(values), np.int32)
        np.subtract(values.to_numpy(), span.start, codes, dtype=np.int64, casting="unsafe")
        return drop_unused(codes, pd.Index(np.arange(span.start, span.stop)))
    else:
        codes, levels = _factorized(values)
    levels = _on_numpy_dtype(levels)
    blank = np.asarray(levels.isna())
    if types.infer_dtype(levels) == "string":
        blank = np.asarray(levels.str.strip() == "")
    if blank.any():  # the appended entry is what a code of -1 looks up
        codes = np.where(np.append(blank, True)[codes], np.int32(-1), codes)
    return drop_unused(codes, levels)


def _factorized(values: pd.Series) -> tuple[Array, Any]:
    """Codes, and sorted levels. The usual kinds of ids have ways that are faster than pandas'."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i" and len(values):
        return ranking.rank_integers(values.to_numpy(np.int64))
    if isinstance(values.array, pd.arrays.ArrowExtensionArray) and types.is_string_dtype(values):
        ranked = ranking.rank_text(values.array.__arrow_array__())
        if ranked is not None:
            codes, levels = ranked
            return codes, pd.Series(levels.to_pandas())
    try:
        codes, levels = pd.factorize(values, sort=True)
    except TypeError:  # mixed types that have no order
        codes, levels = pd.factorize(values)
    return codes.astype(np.int32), levels


def encode_groups(values: pd.Series) -> tuple[Array, pd.Index]:
    """The codes and levels of a grouping, in which missing values form a last group, NaN."""
    codes, labels = encode(values)
    if (codes < 0).any():
        codes = np.where(codes < 0, len(labels), codes).astype(np.int32)
        labels = labels.append(pd.Index([np.nan]))
    return codes, labels.rename(values.name)


def encode_periods(values: pd.Series) -> tuple[Array, pd.Index]:
    """The codes and levels of a time column, in the order of time.

    Text is refused unless it sorts that way: it must start with the year, and have one length.
    """
    codes, levels = encode(values)
    is_text = types.infer_dtype(levels) == "string" and not isinstance(
        values.dtype, pd.CategoricalDtype
    )
    if is_text and not (levels.str.match(r"\d{4}").all() and levels.str.len().nunique() == 1):
        raise KSSError(
            f"{values.name} is text, such as {levels[0]!r}, so the order of its periods is not "
            "known. Convert it to numbers or dates, or write it like 2001-03-31."
        )
    return codes, levels


def _compact_range(values: pd.Series) -> range | None:
    """The range of an integer column, if it is short enough to code by offset; else None."""
    if not (isinstance(values.dtype, np.dtype) and values.dtype.kind == "i" and len(values)):
        return None
    low, high = int(values.to_numpy().min()), int(values.to_numpy().max())
    is_compact = (
        high - low < min(_RANGE_PER_ROW * len(values), _LONGEST_RANGE) and high < _LARGEST_INT64
    )
    return range(low, high + 1) if is_compact else None


def _on_numpy_dtype(levels: Any) -> pd.Index:
    """Levels on a NumPy type, so that labels do not depend on how the frame stored them."""
    levels = pd.Index(levels)
    if isinstance(levels.dtype, pd.ArrowDtype) or levels.dtype.kind in "biuf":
        dtype = getattr(levels.dtype, "numpy_dtype", levels.dtype)
        levels = pd.Index(levels.to_numpy(dtype=dtype if dtype.kind in "biuf" else object))
    return levels.infer_objects()


def drop_unused(codes: Array, levels: pd.Index) -> tuple[Array, pd.Index]:
    """The codes and levels without the levels that no row has. A code of -1 stays -1."""
    used = np.zeros(len(levels) + 1, bool)  # the last entry takes the code -1
    _mark_used(codes, used)
    if used[:-1].all():
        return codes, levels
    new_code_of = np.cumsum(used, dtype=np.int32) - np.int32(1)
    new_code_of[-1] = -1
    new_codes = np.empty(len(codes), np.int32)
    _look_up(codes, new_code_of, new_codes)
    return new_codes, levels[used[:-1]]


@compiled
def _mark_used(codes: Array, used: Array) -> None:
    """Set `used[codes] = True`, for which NumPy would first widen the codes to 64 bits."""
    for code in codes:
        used[code] = True


@compiled
def _look_up(codes: Array, table: Array, out: Array) -> None:
    """Set `out[:] = table[codes]`, without widening the codes."""
    for row in range(len(codes)):
        out[row] = table[codes[row]]


def cross(parts: list[tuple[Array, int]]) -> tuple[Array, list[Array]]:
    """Code the combinations of several columns' levels that occur, here called *cells*.

    Each part is a column's codes, none missing, and its number of levels. Returns each row's cell,
    (n,), and for each part the code that it has in each cell, (cells,). Cells are sorted by the
    first part, then the second, and so on. With a single part, every level is a cell.
    """
    codes, size = parts[0]
    members = [np.arange(size)]
    for part_codes, part_size in parts[1:]:
        codes, keys = pd.factorize(codes.astype(np.int64) * part_size + part_codes, sort=True)
        members = [member[keys // part_size] for member in members] + [keys % part_size]
    return codes.astype(np.int32, copy=False), members
