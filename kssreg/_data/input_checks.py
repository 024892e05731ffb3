"""Catch ids and numbers that were misread, or that a formula takes for the wrong kind.

These checks run when a formula is evaluated. They are heuristics for mistakes that would otherwise
give a wrong fit in silence. `name` is a column's name, and its `levels` are its distinct values.

`worded` picks the advice for a caller in Python or for a user of the command line. In a formula,
C(x) makes x a category, and I(x) takes it as a number.
"""

import re
import string

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from kssreg._base.arrays import Array
from kssreg._base.caller import warn
from kssreg._data.column_names import is_named_as_id
from kssreg._data.containers import to_arrow
from kssreg._data.wording import worded
from kssreg.errors import KSSError

# A whole number as a spreadsheet or Stata shortens it, such as 1.23457E+11.
ROUNDED_ID = r"^\d[.,]\d+[eE]\+?(0?[5-9]|[1-9]\d)$"
# What programs write for a missing id.
_MISSING_WORDS = ("NA", "N/A", "n/a", "#N/A", "<NA>", "nan", "NaN", "NULL", "null", "None")
# Text that says nothing of whether its column holds numbers, in lower case.
_MISSING_TEXT = {"", ".", "na", "n/a", "nan", "null", "none", "-", "#n/a", "?"}
# Control characters, the zero-width space and the byte-order mark.
_INVISIBLE = re.compile("[\x00-\x1f\u200b\ufeff]")
# A number with any sign, currency, separators or percent; or Stata's missing values, such as .a.
_NUMBER_TEXT = re.compile(
    r"[(+\-−]?[$€£]?\s*(\d[\d.,'’\s]*|[.,]\d+)(e[+-]?\d+)?\s*[%$€£)\-]?|\.[a-z]"
)
# What pandas infers for levels of which some or all are text.
_TEXT_KINDS = ("string", "mixed", "mixed-integer")

_SAMPLED_LEVELS = 500  # about this many are matched against `_NUMBER_TEXT`, to bound the cost
_SAMPLED_ROWS = 10_000  # about this many are tested for whole numbers, to bound the cost
_FEW_LEVELS = 20  # so few are likely real categories, among which -1 or "NA" may be meant
_NUMBER_SHARE = 0.25  # of many levels: if this share looks like numbers, the column is refused
_NUMBER_SHARE_OF_FEW = 0.8  # higher, as real categories may be mostly digits: 1, 2 and "other"


class NumbersAsTextError(KSSError):
    """A column is text that looks like numbers."""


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
    way_out = worded(
        python="convert it: pd.read_csv takes decimal=',', thousands= and na_values=['.'], or "
        f"write pd.to_numeric({name}, errors='coerce'), which takes all other text as missing",
        command=f"correct it in the file, or write pd.to_numeric({name}, errors='coerce'), which "
        "takes all other text as missing",
    )
    raise NumbersAsTextError(
        f"Column {name!r} is text that looks like numbers, such as {examples}. If it is a number, "
        f"{way_out}. If it is a category, write C({name})."
    )


def warn_of_unsafe_ids(name: str, levels: pd.Index, source_warning: str | None = None) -> None:
    """Warn of ids that may split one worker or firm in two, or merge several into one.

    `source_warning` is what the reader found in a file, and the levels no longer show.
    """
    if code := _missing_code(name, levels):
        way_out = worded(
            python=f"set it to None, or leave its rows out with subset={f'{name} != {code}'!r}",
            command=f'leave its rows out with --subset "{name} != {code}"',
        )
        warn(
            f"Column {name!r} has the value {code}, which looks like a code for missing, and "
            f"counts as one level like any other. If it is missing, {way_out}."
        )
    rounding = source_warning
    if levels.dtype.kind == "f" and len(levels):
        largest = np.abs(levels.to_numpy()).max()
        rounding = inexact_ids_warning(name, levels.dtype, largest) or rounding
    elif types.infer_dtype(levels) in _TEXT_KINDS:
        text = to_arrow(levels.astype(str), pa.large_string())
        with_plus = text.filter(pc.match_substring(text, "+"))
        if rounded := with_plus.filter(pc.match_substring_regex(with_plus, ROUNDED_ID)):
            rounding = rounded_ids_warning(name, rounded[0].as_py())
        _warn_of_lookalikes(name, levels, text)
        _warn_of_lost_zeros(name, text)
    if rounding:
        warn(rounding)


def inexact_ids_warning(name: str, dtype: np.dtype, largest: float) -> str | None:
    """The warning on ids that were stored as floats, if the `largest` is too large for those."""
    limit = 2.0 ** (np.finfo(dtype).nmant + 1)
    if largest < limit:
        return None
    return (
        f"Column {name!r} holds ids as {dtype}, which is not exact from {limit:,.0f} up, so "
        "different ids may have merged. Store them as text or as 64-bit integers from the start."
    )


def rounded_ids_warning(name: str, example: str) -> str:
    """The warning on ids that are written like the `example` 1.23457E+11."""
    return (
        f"Column {name!r} has ids such as {example!r}, which a spreadsheet may have rounded, so "
        "different ids may have merged. Export them as text."
    )


def _warn_of_lookalikes(name: str, levels: pd.Index, text: pa.Array) -> None:
    """Warn of levels, given as `text` too, that a reader would take for the same."""
    normalized = _normalized(text)
    if normalized.equals(text) and types.infer_dtype(levels) == "string":
        return
    is_repeat = pd.Series(pc.dictionary_encode(normalized).indices).duplicated().to_numpy()
    if is_repeat.any():
        repeated = normalized[int(is_repeat.argmax())]
        first, second = levels[pc.equal(normalized, repeated).to_numpy(zero_copy_only=False)][:2]
        cleaning = ".str.normalize('NFKC').str.strip().str.lower()"
        way_out = worded(
            python=f"clean the column with .astype(str){cleaning}",
            command=f"clean them in the file or write C({name}{cleaning})",
        )
        warn(
            f"Column {name!r} has ids that differ only in case, spaces, type or encoding, such as "
            f"{first!a} and {second!a}, and they count as different. If they are the same, "
            f"{way_out}, and remove any invisible character that is shown here as an escape."
        )


def _warn_of_lost_zeros(name: str, ids: pa.Array) -> None:
    """Warn of ids such as 007, 7 and 7.0, as when one year's file has passed through a number."""
    lengths = pc.min_max(pc.binary_length(ids))
    if lengths["min"] == lengths["max"]:
        return
    digits = pc.if_else(pc.ends_with(ids, ".0"), pc.utf8_slice_codeunits(ids, 0, -2), ids)
    is_number = pc.ascii_is_decimal(digits)
    written, numbers = ids.filter(is_number), pc.ascii_ltrim(digits.filter(is_number), "0")
    if numbers.equals(written):
        return
    counts = numbers.value_counts()
    for repeated in counts.field("values").filter(pc.greater(counts.field("counts"), 1)):
        spellings = written.filter(pc.equal(numbers, repeated)).unique().to_pylist()
        if len(spellings) > 1:  # and not 7 beside "7", which is a lookalike
            warn(
                f"Column {name!r} has ids that differ only in zeros, such as {spellings[0]!r} and "
                f"{spellings[1]!r}, and they count as different. If they are the same, write them "
                "alike in all rows and files."
            )
            return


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
    codes = [".", "\\N", *(f".{letter}" for letter in string.ascii_letters + "_")]
    if kind != "string":  # a single letter is a code only among numbers
        codes += list(string.ascii_letters)
    suspects = levels[levels.isin([*codes, *_MISSING_WORDS])]
    # Among a few names, NA may be a place. Among numbers it never is.
    if len(suspects) and not has_many_levels:
        others = pd.Series(levels.difference(suspects, sort=False).astype(str))
        if others.empty or pd.to_numeric(others, errors="coerce").isna().any():
            suspects = suspects[suspects.isin(codes)]
    return repr(suspects[0]) if len(suspects) else None


def _normalized(ids: pa.Array) -> pa.Array:
    """Text ids without what a reader overlooks: outer spaces, case, and how accents are encoded."""
    is_unusual = pc.invert(pc.ascii_is_printable(ids))  # the others need not pay for normalising
    if is_unusual.true_count:
        unusual = pd.Series(ids.filter(is_unusual).to_pylist(), dtype=object)
        cleaned = unusual.str.normalize("NFKC").str.replace(_INVISIBLE, "", regex=True)
        ids = pc.replace_with_mask(ids, is_unusual, pa.array(cleaned, ids.type))
    return pc.utf8_lower(pc.utf8_trim_whitespace(ids))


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
