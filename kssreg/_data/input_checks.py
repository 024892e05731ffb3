"""Catch ids and numbers that were misread, or that a formula takes for the wrong kind."""

import re
import string

import numpy as np
import pandas as pd
from pandas.api import types

from kssreg._base.arrays import Array
from kssreg._base.caller import warn
from kssreg._data.column_names import is_named_as_id
from kssreg.errors import KSSError

_MISSING_TEXT = {"", ".", "na", "n/a", "nan", "null", "none", "-", "#n/a", "?"}
_INVISIBLE = re.compile("[\x00-\x1f\u200b\ufeff]")
_NUMBER_TEXT = re.compile(
    r"[(+\-−]?[$€£]?\s*(\d[\d.,'’\s]*|[.,]\d+)(e[+-]?\d+)?\s*[%$€£)\-]?|\.[a-z]"
)
_ACROSS_ROWS = re.compile(
    r"\b(lag|shift|diff|cum\w+|rank|qcut|groupby|rolling|unique|len|"
    r"(nan)?(mean|median|std|var|sum|min|max|quantile|percentile))\("
)


def spans_rows(expression: str) -> bool:
    """Whether it looks as if its value in a row depends on other rows."""
    return _ACROSS_ROWS.search(expression) is not None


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
    if code := _missing_code(name, levels):
        warn(
            f"Column {name!r} has the value {code}, which looks like a code for missing, and "
            "counts as one level like any other. If it is missing, use "
            f"data.replace({{{name!r}: {{{code}: None}}}})."
        )
    if levels.dtype.kind == "f" and len(levels):
        limit = 2.0 ** (np.finfo(levels.dtype).nmant + 1)
        if np.abs(levels.to_numpy()).max() >= limit:
            warn(
                f"Column {name!r} holds ids as {levels.dtype}, which is not exact from "
                f"{limit:,.0f} up, so different ids may have merged. Read it as text or as Int64."
            )
    elif types.infer_dtype(levels) in ("string", "mixed", "mixed-integer"):
        folded = _as_it_reads(levels.astype(str))
        if not folded.is_unique:
            first, second = levels[folded == folded[folded.duplicated()][0]][:2]
            warn(
                f"Column {name!r} has ids that differ only in case, spaces, type or encoding, such "
                f"as {first!a} and {second!a}, and they count as different. If they are the same, "
                "clean the column with .astype(str).str.normalize('NFKC').str.strip().str.lower(), "
                "and remove any invisible character that is shown here as an escape."
            )


def _missing_code(name: str, levels: pd.Index) -> str:
    """As Stata, SAS and SPSS write them, or as registers do."""
    if levels.dtype.kind in "if":
        below = levels[levels < 0] if is_named_as_id(name) and len(levels) > 20 else []
        return (
            f"{below[0]:.0f}"
            if len(below) == 1 and re.fullmatch(r"-(1|9+8?)", f"{below[0]:.0f}")
            else ""
        )
    kind = types.infer_dtype(levels)
    if kind not in ("string", "mixed", "mixed-integer"):
        return ""
    codes = (
        [".", "NA", "N/A", "n/a", "#N/A", "<NA>", "nan", "NaN", "NULL"]
        if len(levels) > 20
        else ["."]
    )
    codes += [f".{letter}" for letter in string.ascii_letters + "_"]
    codes += [] if kind == "string" else list(string.ascii_letters)  # among numbers
    found = levels[levels.isin(codes)]
    return repr(found[0]) if len(found) else ""


def _as_it_reads(ids: pd.Index) -> pd.Index:
    """Without what a reader would not see: outer spaces, case, and how an accent is encoded."""
    text = pd.Series(ids, copy=True)
    unusual = text.str.contains("[^ -~]")  # the rest need not pay for normalising
    text[unusual] = text[unusual].str.normalize("NFKC").str.replace(_INVISIBLE, "", regex=True)
    return pd.Index(text.str.strip().str.lower())


def warn_of_id_as_number(name: str, values: Array) -> None:
    """A bare numeric column gets one slope, which is never what is wanted of an id."""
    if is_named_as_id(name):
        sample = values[:: max(len(values) // 10_000, 1)]
        sample = sample[np.isfinite(sample)]
        if (sample == np.round(sample)).all() and len(np.unique(sample)) > 2:
            warn(
                f"Column {name!r} looks like an id, but enters as a number with one slope. "
                f"Write C({name}) for an effect of each, or I({name}) if the slope is meant."
            )
