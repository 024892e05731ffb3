"""Integer codes for ids."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from kssreg._base.arrays import Array
from kssreg._base.jit import compiled
from kssreg._linalg.pattern import search
from kssreg.errors import KSSError


def encode(values: pd.Series) -> tuple[Array, pd.Index]:
    """Codes, -1 for missing or blank, and the levels that occur: sorted, or in category order."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, levels = values.cat.codes.to_numpy(np.int32), values.cat.categories
    elif span := _compact_range(values):
        codes = np.empty(len(values), np.int32)
        np.subtract(values.to_numpy(), span.start, codes, dtype=np.int64, casting="unsafe")
        return drop_unused(codes, pd.Index(np.arange(span.start, span.stop)))
    else:
        try:
            codes, levels = pd.factorize(values, sort=True)
        except TypeError:  # mixed types that have no order
            codes, levels = pd.factorize(values)
    levels = _plain(levels)
    blank = np.asarray(levels.isna())
    if types.infer_dtype(levels) == "string":
        blank = np.asarray(levels.str.strip() == "")
    return drop_unused(np.where(np.append(blank, True)[codes], -1, codes).astype(np.int32), levels)


def encode_groups(values: pd.Series) -> tuple[Array, pd.Index]:
    """Rows with a missing value are a group of their own, not dropped."""
    codes, labels = encode(values)
    if (codes < 0).any():
        codes = np.where(codes < 0, len(labels), codes).astype(np.int32)
        labels = labels.append(pd.Index([np.nan]))
    return codes, labels.rename(values.name)


def encode_periods(values: pd.Series) -> tuple[Array, pd.Index]:
    """Text is in the order of time only if it starts with the year and has one length."""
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
    """That of whole numbers which fill enough of it to be their own codes."""
    if not (isinstance(values.dtype, np.dtype) and values.dtype.kind == "i" and len(values)):
        return None
    low, high = int(values.to_numpy().min()), int(values.to_numpy().max())
    is_compact = high - low < min(4 * len(values), 2**30) and high < 2**63 - 1
    return range(low, high + 1) if is_compact else None


def _plain(levels: Any) -> pd.Index:
    """Levels on a NumPy type, so that labels do not depend on how the frame stored them."""
    levels = pd.Index(levels)
    if isinstance(levels.dtype, pd.ArrowDtype) or levels.dtype.kind in "biuf":
        kind = getattr(levels.dtype, "numpy_dtype", levels.dtype)
        levels = pd.Index(levels.to_numpy(dtype=kind if kind.kind in "biuf" else object))
    return levels.infer_objects()


def drop_unused(codes: Array, levels: pd.Index) -> tuple[Array, pd.Index]:
    """Keep the levels that occur; -1 stays -1."""
    used = np.zeros(len(levels) + 1, bool)
    _mark(codes, used)
    if used[:-1].all():
        return codes, levels
    new, out = np.cumsum(used, dtype=np.int32) - np.int32(1), np.empty(len(codes), np.int32)
    new[-1] = -1
    _look_up(codes, new, out)
    return out, levels[used[:-1]]


@compiled
def _mark(codes: Array, used: Array) -> None:
    """NumPy would first widen the codes to 64 bits."""
    for code in codes:
        used[code] = True


@compiled
def _look_up(codes: Array, table: Array, out: Array) -> None:
    for row in range(len(codes)):
        out[row] = table[codes[row]]


def cross(parts: list[tuple[Array, int]]) -> tuple[Array, list[Array]]:
    """Codes for the combinations that occur of (codes, size) parts, and each one's part codes."""
    codes, size = parts[0]
    members = [np.arange(size)]
    for more, more_size in parts[1:]:
        codes, cells = pd.factorize(codes.astype(np.int64) * more_size + more, sort=True)
        members = [member[cells // more_size] for member in members] + [cells % more_size]
    return codes.astype(np.int32, copy=False), members


def pair_codes(first: Array, second: Array) -> Array:
    """The codes of `cross` for two parts, by counting rather than hashing."""
    shape = (int(first.max()) + 1, int(second.max()) + 1)
    pairs = sparse.csr_matrix((np.ones(len(first), bool), (first, second)), shape)
    pairs.sort_indices()
    codes = np.empty(len(first), np.int32)
    _find_pairs(pairs.indptr, pairs.indices, first, second, codes)
    return codes


@compiled
def _find_pairs(start: Array, column: Array, first: Array, second: Array, codes: Array) -> None:
    for i in range(len(codes)):
        codes[i] = search(column, second[i], np.int64(start[first[i]]), start[first[i] + 1] - 1)
