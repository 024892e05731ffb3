"""Catch ids and numbers that were misread, or that a formula takes for the wrong kind.

These checks run when a formula is evaluated. They are heuristics for mistakes that would otherwise
give a wrong fit in silence. `name` is a column's name, and its `levels` are its distinct values.
"""

import re
import string

import numpy as np
import pandas as pd
from pandas.api import types

from kssreg._base.arrays import Array
from kssreg._base.caller import warn
from kssreg._data.column_names import is_named_as_id
from kssreg.errors import KSSError

# Text that says nothing of whether its column holds numbers, in lower case.
_MISSING_TEXT = {"", ".", "na", "n/a", "nan", "null", "none", "-", "#n/a", "?"}
# Control characters, the zero-width space and the byte-order mark.
_INVISIBLE = re.compile("[\x00-\x1f\u200b\ufeff]")
# A number with any sign, currency, separators or percent; or Stata's missing values, such as .a.
_NUMBER_TEXT = re.compile(
    r"[(+\-−]?[$€£]?\s*(\d[\d.,'’\s]*|[.,]\d+)(e[+-]?\d+)?\s*[%$€£)\-]?|\.[a-z]"
)
# A call of a function that combines rows.
_ACROSS_ROWS = re.compile(
    r"\b(lag|shift|diff|cum\w+|rank|qcut|groupby|rolling|unique|len|"
    r"(nan)?(mean|median|std|var|sum|min|max|quantile|percentile))\("
)
# What pandas infers for levels of which some or all are text.
_TEXT_KINDS = ("string", "mixed", "mixed-integer")

_SAMPLED_LEVELS = 500  # about this many are matched against `_NUMBER_TEXT`, to bound the cost
_SAMPLED_ROWS = 10_000  # about this many are tested for whole numbers, to bound the cost
_FEW_LEVELS = 20  # so few are likely real categories, among which -1 or "NA" may be meant
_NUMBER_SHARE = 0.25  # of many levels: if this share looks like numbers, the column is refused
_NUMBER_SHARE_OF_FEW = 0.8  # higher, as real categories may be mostly digits: 1, 2 and "other"


def spans_rows(expression: str) -> bool:
    """Whether an expression's value in a row seems to depend on other rows, as a lag's does."""
    return _ACROSS_ROWS.search(expression) is not None


def refuse_numbers_as_text(name: str, levels: pd.Index) -> None:
    """Refuse a text column that is largely numbers: it would become a dummy for each value."""
    sample = [str(level).strip() for level in levels[:: max(len(levels) // _SAMPLED_LEVELS, 1)]]
    present = [text for text in sample if text.lower() not in _MISSING_TEXT]
    numbers = [text for text in present if _NUMBER_TEXT.fullmatch(text.lower())]
    least_share = _NUMBER_SHARE_OF_FEW if len(present) <= _FEW_LEVELS else _NUMBER_SHARE
    if not numbers or len(numbers) < least_share * len(present):
        return
    is_unparsed = pd.to_numeric(pd.Series(levels.astype(str)), errors="coerce").isna().to_numpy()
    unparsed = levels[is_unparsed]
    if len(unparsed) == 0 or unparsed[0] == numbers[0]:
        examples = repr(numbers[0])
    else:
        examples = f"{numbers[0]!r} and {unparsed[0]!r}"
    raise KSSError(
        f"Column {name!r} is text that looks like numbers, such as {examples}. If it is a number, "
        "convert it: pd.read_csv takes decimal=',', thousands= and na_values=['.'], or use "
        f"pd.to_numeric. If it is a category, write C({name})."
    )


def warn_of_unsafe_ids(name: str, levels: pd.Index) -> None:
    """Warn of ids that may split one worker or firm in two, or merge several into one."""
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
    elif types.infer_dtype(levels) in _TEXT_KINDS:
        normalized = _normalized(levels.astype(str))
        if not normalized.is_unique:
            first, second = levels[normalized == normalized[normalized.duplicated()][0]][:2]
            warn(
                f"Column {name!r} has ids that differ only in case, spaces, type or encoding, such "
                f"as {first!a} and {second!a}, and they count as different. If they are the same, "
                "clean the column with .astype(str).str.normalize('NFKC').str.strip().str.lower(), "
                "and remove any invisible character that is shown here as an escape."
            )


def _missing_code(name: str, levels: pd.Index) -> str | None:
    """A level that looks like a code for missing, as a Python literal; None if there is none.

    The codes are those of Stata, SAS and SPSS, and of registers: a lone -1, -99 or -998 among ids.
    """
    has_many_levels = len(levels) > _FEW_LEVELS
    if levels.dtype.kind in "if":
        if not (is_named_as_id(name) and has_many_levels):
            return None
        negative = levels[levels < 0]
        if len(negative) != 1:
            return None
        literal = f"{negative[0]:.0f}"
        return literal if re.fullmatch(r"-(1|9+8?)", literal) else None
    kind = types.infer_dtype(levels)
    if kind not in _TEXT_KINDS:
        return None
    codes = ["."]
    if has_many_levels:
        codes += ["NA", "N/A", "n/a", "#N/A", "<NA>", "nan", "NaN", "NULL"]
    codes += [f".{letter}" for letter in string.ascii_letters + "_"]
    if kind != "string":  # a single letter is a code only among numbers
        codes += list(string.ascii_letters)
    suspects = levels[levels.isin(codes)]
    return repr(suspects[0]) if len(suspects) else None


def _normalized(ids: pd.Index) -> pd.Index:
    """Text ids without what a reader overlooks: outer spaces, case, and how accents are encoded."""
    text = pd.Series(ids, copy=True)
    unusual = text.str.contains("[^ -~]")  # printable ASCII need not pay for normalising
    text[unusual] = text[unusual].str.normalize("NFKC").str.replace(_INVISIBLE, "", regex=True)
    return pd.Index(text.str.strip().str.lower())


def warn_of_id_as_number(name: str, values: Array) -> None:
    """Warn if a column that enters a formula as a number, with one slope, seems to be an id."""
    if is_named_as_id(name):
        sample = values[:: max(len(values) // _SAMPLED_ROWS, 1)]
        sample = sample[np.isfinite(sample)]
        is_whole = (sample == np.round(sample)).all()
        if is_whole and len(np.unique(sample)) > 2:  # with two values, a slope is a dummy
            warn(
                f"Column {name!r} looks like an id, but enters as a number with one slope. "
                f"Write C({name}) for an effect of each, or I({name}) if the slope is meant."
            )
