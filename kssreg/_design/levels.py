"""Integer codes for ids, and the checks that catch ids and numbers which were misread."""

import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._arrays import Array, renumber
from ..errors import KSSError, _warn

_MISSING_TEXT = {"", ".", "na", "n/a", "nan", "null", "none", "-", "#n/a", "?"}
_INVISIBLE = re.compile("[\x00-\x1f\u200b\ufeff]")
_NUMBER_TEXT = re.compile(
    r"[(+\-−]?[$€£]?\s*(\d[\d.,'’\s]*|[.,]\d+)(e[+-]?\d+)?\s*[%$€£)\-]?|\.[a-z]"
)


def encode(values: pd.Series) -> tuple[Array, pd.Index]:
    """Codes, -1 for missing or blank, and the levels that occur: sorted, or in category order."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, levels = values.cat.codes.to_numpy(np.int32), values.cat.categories
    elif isinstance(values.dtype, np.dtype) and values.dtype.kind == "i" and _is_compact(values):
        low = int(values.min())
        shifted = np.subtract(values.to_numpy(), low, dtype=np.int64).astype(np.int32)
        codes, used = renumber(shifted, int(values.max()) - low + 1)
        return codes, pd.Index(used + low)
    else:
        if isinstance(values.dtype, pd.ArrowDtype) and "dictionary" in str(values.dtype):
            values = values.astype(pd.ArrowDtype(values.dtype.pyarrow_dtype.value_type))
        try:
            codes, levels = pd.factorize(values, sort=True)
        except TypeError:  # mixed types that have no order
            codes, levels = pd.factorize(values)
    levels = _plain(levels)
    blank = np.asarray(levels.isna())
    if types.infer_dtype(levels) == "string":
        blank = np.asarray(levels.str.strip() == "")
    return drop_unused(np.where(np.append(blank, True)[codes], -1, codes).astype(np.int32), levels)


def _is_compact(values: pd.Series) -> bool:
    return len(values) > 0 and int(values.max()) - int(values.min()) < min(4 * len(values), 2**30)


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
    used[codes] = True
    if used[:-1].all():
        return codes, levels
    new = np.cumsum(used, dtype=np.int32) - np.int32(1)
    new[-1] = -1
    return new[codes], levels[used[:-1]]


def cross(parts: list[tuple[Array, int]]) -> tuple[Array, list[Array]]:
    """Codes for the combinations that occur of (codes, size) parts, and each one's part codes."""
    codes, size = parts[0]
    members = [np.arange(size)]
    for more, more_size in parts[1:]:
        codes, cells = pd.factorize(codes.astype(np.int64) * more_size + more, sort=True)
        members = [member[cells // more_size] for member in members] + [cells % more_size]
    return codes.astype(np.int32, copy=False), members


def is_constant_within(values: Array, groups: Array) -> bool:
    """Whether each group has a single value."""
    seen = np.zeros(groups.max() + 1, values.dtype)
    for rows in (slice(10_000), slice(None)):  # the first rows usually settle it
        seen[groups[rows]] = values[rows]
        if not np.array_equal(seen[groups[rows]], values[rows]):
            return False
    return True


def refuse_numbers_as_text(name: str, levels: pd.Index) -> None:
    """Text that is largely numbers was misread, and would become a dummy for each value."""
    sample = [str(level).strip() for level in levels[:: max(len(levels) // 500, 1)]]
    words = [text for text in sample if text.lower() not in _MISSING_TEXT]
    numbers = [text for text in words if _NUMBER_TEXT.fullmatch(text.lower())]
    # A few real categories may be mostly digits, as in 1, 2 and "other".
    if not numbers or len(numbers) < (0.8 if len(words) <= 20 else 0.25) * len(words):
        return
    unread = levels[pd.to_numeric(pd.Series(levels.astype(str)), errors="coerce").isna().to_numpy()]
    shown = f"{numbers[0]!r}" + (f" and {unread[0]!r}" if len(unread) else "")
    if len(unread) and unread[0] == numbers[0]:
        shown = repr(numbers[0])
    raise KSSError(
        f"Column {name!r} is text that looks like numbers, such as {shown}. If it is a number, "
        "convert it: pd.read_csv takes decimal=',', thousands= and na_values=['.'], or use "
        f"pd.to_numeric. If it is a category, write C({name})."
    )


def warn_of_unsafe_ids(name: str, levels: pd.Index) -> None:
    """Ids that may split one unit in two, or merge two into one."""
    if levels.dtype.kind == "f" and len(levels):
        limit = 2.0 ** (np.finfo(levels.dtype).nmant + 1)
        if np.abs(levels.to_numpy()).max() >= limit:
            _warn(
                f"Column {name!r} holds ids as {levels.dtype}, which is not exact from "
                f"{limit:,.0f} up, so different ids may have merged. Read it as text or as Int64."
            )
    elif types.infer_dtype(levels) in ("string", "mixed", "mixed-integer"):
        folded = _as_it_reads(levels.astype(str))
        if not folded.is_unique:
            first, second = levels[folded == folded[folded.duplicated()][0]][:2]
            _warn(
                f"Column {name!r} has ids that differ only in case, spaces, type or encoding, such "
                f"as {first!a} and {second!a}, and they count as different. If they are the same, "
                "clean the column with .astype(str).str.normalize('NFKC').str.strip().str.lower()."
            )


def _as_it_reads(ids: pd.Index) -> pd.Index:
    """Without what a reader would not see: outer spaces, case, and how an accent is encoded."""
    unusual = np.asarray(ids.str.contains("[^ -~]"))
    if unusual.any():
        plain = ids[unusual].str.normalize("NFKC").str.replace(_INVISIBLE, "", regex=True)
        ids = ids[~unusual].append(plain)[np.argsort(np.argsort(unusual, kind="stable"))]
    return ids.str.strip().str.lower()


_WORKER = r"worker|person|employee|individual|pers|pid"
_FIRM = r"firm|employer|establishment|estab|plant|company|fid"
_OTHER = r"id|school|teacher|student|class|classroom|household|county|zip|code|nr"


def _named(name: str, words: str) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
    return re.fullmatch(rf"(.*[_\W])?({words})s?_?(id|no|nr|code)?", spaced) is not None


def are_workers_and_firms(first: str, second: str) -> bool:
    """Whether two columns' names say that they are a worker's id and an employer's."""
    return _named(first, _WORKER + "|id|i") and _named(second, _FIRM + "|j")


def warn_of_id_as_number(name: str, values: Array) -> None:
    """A bare numeric column gets one slope, which is never what is wanted of an id."""
    if _named(name, "|".join([_WORKER, _FIRM, _OTHER])):
        sample = values[:: max(len(values) // 10_000, 1)]
        sample = sample[np.isfinite(sample)]
        if (sample == np.round(sample)).all() and len(np.unique(sample)) > 2:
            _warn(
                f"Column {name!r} looks like an id, but enters as a number with one slope. "
                f"Write C({name}) for an effect of each, or I({name}) if the slope is meant."
            )
