"""From text to numbers, without a guess that could change a value or merge two ids."""

import re
import string
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from kssreg.errors import KSSError

_BLANK = " \t\r\n\0\xa0\u202f\u200b\ufeff"
_CODES = ". NA N/A n/a na <NA> NaN nan NULL null None - – — ? \\N #N/A #DIV/0! #VALUE! #NUM! #REF!"
_MISSING = pa.array(_CODES.split() + [f".{letter}" for letter in string.ascii_lowercase])
_FLAGS = {"true": True, "false": False, "wahr": True, "falsch": False, "vrai": True, "faux": False}


def _style(decimal: str) -> str:
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}})"
    # Whatever has an exponent has no thousands, so either mark is its decimal one.
    return rf"^[-+]?({whole}({point}\d*)?|{point}\d+|\d+[.,]?\d*[eE][-+]?\d+|(?i:inf|infinity))$"


def is_text(array: Any) -> bool:
    return bool(pa.types.is_string(array.type) or pa.types.is_large_string(array.type))


def trimmed(array: Any) -> Any:
    """Without padding, or the quotes that padding or a spreadsheet left; empty is missing."""
    array = pc.utf8_trim(array.cast(pa.string()), _BLANK)
    array = pc.replace_substring(array, "\xa0", " ")
    if pc.any(pc.ends_with(array, '"')).as_py():
        array = pc.utf8_trim(pc.replace_substring_regex(array, '^=?"([^"]*)"$', r"\1"), _BLANK)
    return pc.if_else(pc.equal(array, ""), None, array)


def without_codes(array: Any) -> Any:
    return pc.if_else(pc.is_in(array, _MISSING), None, array)


def _bare(array: Any) -> Any:
    """Without currencies, spaced thousands, or an accountant's signs."""
    array = pc.replace_substring_regex(pc.utf8_normalize(array, "NFKC"), "[−–]", "-")
    array = pc.replace_substring_regex(array, "^'|[$€£¥]|^(EUR|USD|GBP|CHF)|(EUR|USD|GBP|CHF)$", "")
    array = pc.replace_substring_regex(array, r"[ \x{a0}\x{202f}\x{2009}'’](\d{3})", r"\1")
    return pc.replace_substring_regex(
        pc.utf8_trim(array, _BLANK), r"^\((.*)\)$|^([\d.,]+)-$", r"-\1\2"
    )


@dataclass(frozen=True)
class Evidence:
    """How many of a column's values are numbers: in either style, with a point alone, and with a
    comma alone; and one that is another number in each."""

    values: int
    numbers: int
    points: int
    commas: int
    ambiguous: str | None

    @classmethod
    def of(cls, array: Any) -> "Evidence":
        given = without_codes(array).drop_null()
        bare = _bare(given)
        point, comma = (pc.match_substring_regex(bare, _style(own)) for own in ".,")
        both = pc.and_(pc.and_(point, comma), pc.match_substring_regex(bare, r"^[^eE]*[.,][^eE]*$"))
        counts = (pc.or_(point, comma), pc.and_not(point, comma), pc.and_not(comma, point))
        numbers, points, commas = (pc.sum(own).as_py() or 0 for own in counts)
        return cls(
            len(given),
            numbers,
            points,
            commas,
            next(iter(given.filter(both)[:1].to_pylist()), None),
        )


def choose_decimal(name: str, own: Evidence, others: list[Evidence], sep: str) -> str:
    for found in ([own], others):
        points, commas = (sum(getattr(e, kind) for e in found) for kind in ("points", "commas"))
        if points or commas:
            return "," if commas > points else "."
    if own.ambiguous is None:
        return "," if sep == ";" else "."
    mark = "." if "." in own.ambiguous else ","
    if (mark == ",") == (sep == ";"):
        return mark
    raise KSSError(
        f"Column {name!r} has {own.ambiguous!r}, in which {mark!r} may mark the decimals or the "
        "thousands. Give --decimal . or --decimal ,"
    )


def to_numbers(name: str, array: Any, decimal: str) -> Any:
    array = without_codes(array)
    try:
        if decimal == ".":
            return array.cast(pa.float64())
    except pa.ArrowInvalid:
        pass
    bare = _bare(array)
    wrong = array.filter(pc.invert(pc.match_substring_regex(bare, _style(decimal))))
    if len(wrong):
        value = wrong[0].as_py()
        advice = "Correct it, or leave it empty if it is missing"
        if re.fullmatch(r"[-+]?[\d.,]+", value):
            advice = "Write the column's numbers alike, or give --decimal"
        raise KSSError(
            f"Column {name!r} has {value!r} among its numbers. {advice}; for a category, write "
            f"C({name})."
        )
    plain = pc.replace_substring(bare, "," if decimal == "." else ".", "")
    plain = pc.if_else(pc.match_substring_regex(bare, "[eE]"), bare, plain)
    return pc.utf8_ltrim(pc.replace_substring(plain, ",", "."), "+").cast(pa.float64())


def to_integers(array: Any, suffix: str = "") -> Any:
    """None unless each value is written in the one way that gives it back, so that none merge."""
    try:
        if not is_text(array):
            return array.cast(pa.int64())
        array = without_codes(array)
        digits = pc.utf8_slice_codeunits(array, 0, -len(suffix)) if suffix else array
        out = digits.cast(pa.int64())
    except pa.ArrowInvalid:
        return None
    written = out.cast(pa.string())
    written = pc.binary_join_element_wise(written, suffix, "") if suffix else written
    return out if pc.all(pc.equal(written, array)).as_py() is not False else None


def to_flags(array: Any) -> Any:
    """None unless all are true or false."""
    array = without_codes(array)
    places = pc.index_in(pc.utf8_lower(array), pa.array(list(_FLAGS)))
    return (
        pa.array(list(_FLAGS.values())).take(places)
        if places.null_count == array.null_count
        else None
    )
