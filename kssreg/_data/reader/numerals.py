"""From text to numbers, without a guess that could change a value or merge two ids.

A CSV file or a sheet has no types. `parse` types one piece of a column by its values alone, and
`must_stay_text` then judges the pieces together. A column becomes numbers only if that loses
nothing. Otherwise it stays text, as the ids 07 and 7 must. Text that is all numbers is called
*numerals*, and `to_numbers` reads it where a formula calculates with it.

A *mark* is the decimal mark, "." or ",". A number is *decorated* if it has a currency, grouped
thousands or an accountant's sign. A *code* is text that stands for a missing number, such as NA.

A *piece* is consecutive values of a column. Its `Spelling` records what parsing hides: the mark,
the least and greatest count of `decimals`, any final zero, decoration or padding, and an example of
a whole number that was `rounded` like 1.23E+11. It is None in a file with types. A *bare* number
has lost its currency, spaces and accountant's sign; a *plain* one is what Arrow can cast.
"""

import string
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kssreg._data.input_checks import ROUNDED_ID
from kssreg._data.reader.source import Mark, Piece, Spelling
from kssreg._data.wording import read_option
from kssreg.errors import KSSError

EXACT_IN_DOUBLE = 2**53  # from here up, a double cannot tell neighbouring integers apart

_BLANK = " \t\r\n\0\xa0\u202f\u200b\ufeff"
_EMPTY = pa.array(["", "\\N"])  # missing in a column of any kind; databases write the second
_CODES = pa.array(
    [
        *[".", "NA", "N/A", "n/a", "na", "<NA>", "NaN", "nan", "NULL", "null", "None"],
        *["-", "–", "—", "?", "#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!"],
        *[f".{letter}" for letter in string.ascii_lowercase],
    ]
)
_FLAGS = {"true": True, "false": False, "wahr": True, "falsch": False, "vrai": True, "faux": False}
_TRIAL_VALUES = 64  # are tried before a whole piece is, since Arrow is slow to fail


def parse(text: pa.Array, mark: Mark | None) -> tuple[pa.Array, Spelling]:
    """A piece of text as integers, floats or booleans if it is such; else as it is."""
    spelling = Spelling(mark)
    digits = _with_point(text, mark)
    numbers = plain_numbers(digits)
    if numbers is None:  # the usual piece is clean, and is spared all this
        present = without_codes(trimmed(text))
        digits = _with_point(present, mark)
        numbers = plain_numbers(digits)
        if numbers is None and mark is not None and _all_match(present, _pattern(mark)):
            digits = _undecorated(present, mark)
            numbers = plain_numbers(digits)
            spelling = Spelling(mark, is_decorated=True)
        if numbers is None:
            flags = _to_flags(present)
            return keep_as_text(text, mark) if flags is None else (flags, spelling)
    if _has_leading_zeros(digits):
        return keep_as_text(text, mark)
    if pa.types.is_integer(numbers.type):
        return numbers, spelling
    return _judge_floats(text, digits, numbers, spelling)


def keep_as_text(text: pa.Array, mark: Mark | None) -> tuple[pa.Array, Spelling]:
    """A piece that stays text. Its padding stays too, so that exports match the file."""
    return text, Spelling(mark, is_padded=not trimmed(text).equals(text))


def _judge_floats(
    text: pa.Array, digits: pa.Array, numbers: pa.Array, spelling: Spelling
) -> tuple[pa.Array, Spelling]:
    """What `parse` gives for `numbers` that were cast from `digits`, the plain form of `text`."""
    values = numbers.to_numpy(zero_copy_only=False)
    is_huge = np.abs(values) >= EXACT_IN_DOUBLE
    # No program writes a double with all these digits, so they are an id's, and would be lost.
    if is_huge.any() and _any_match(digits.filter(is_huge), r"^[-+]?(\d+|\d{17,}\.\d*)$"):
        return keep_as_text(text, spelling.mark)
    is_missing = np.isnan(values)
    is_fraction = (np.floor(values) != values) & ~is_missing
    has_exponent = pc.or_(pc.match_substring(digits, "e"), pc.match_substring(digits, "E"))
    if not (is_fraction.any() or is_huge.any()):
        shortened = digits.filter(has_exponent)
        rounded = shortened.filter(pc.match_substring_regex(shortened, ROUNDED_ID))
        integers = pa.array(np.where(is_missing, 0, values).astype(np.int64), mask=is_missing)
        example = rounded[0].as_py() if len(rounded) else None
        return integers, replace(spelling, rounded=example)
    # A number with an exponent is a measurement, and says nothing of how codes are written.
    fractions = digits.filter(pc.and_not(pa.array(is_fraction), has_exponent))
    if len(fractions) == 0 or spelling.is_decorated:
        return numbers, spelling
    decimals = pc.subtract(pc.binary_length(fractions), pc.find_substring(fractions, "."))
    extremes = frozenset(count - 1 for count in pc.min_max(decimals).as_py().values())
    return numbers, Spelling(spelling.mark, extremes, _any(pc.ends_with(fractions, "0")))


def must_stay_text(pieces: Sequence[Piece]) -> bool:
    """Whether a column's parsed pieces cannot all be numbers, or all booleans, without loss."""
    present = [piece for piece in pieces if piece.values.null_count < len(piece.values)]
    spellings = [piece.spelling for piece in present if piece.spelling is not None]
    if not spellings or len(spellings) < len(present):  # some files have types, which then decide
        return False
    types = {piece.values.type for piece in present}
    if not types <= {pa.int64(), pa.float64()}:
        return types != {pa.bool_()}
    if types == {pa.int64()}:  # 123 456 789 may be an id, which an export must spell that way
        return any(spelling.is_decorated for spelling in spellings)
    integers = [piece.values for piece in present if piece.values.type == pa.int64()]
    if any(largest_magnitude(values) > EXACT_IN_DOUBLE for values in integers):
        return True
    # The codes 10.1 and 10.10 differ. Numbers have a fixed count of decimals, or no final zeros.
    counts = frozenset[int]().union(*(spelling.decimals for spelling in spellings))
    return len(counts) > 1 and any(spelling.has_final_zero for spelling in spellings)


def largest_magnitude(numbers: pa.Array) -> float:
    """The largest absolute value, exactly; 0 if there is none."""
    return max(abs(extreme or 0) for extreme in pc.min_max(numbers).as_py().values())


def are_numerals(text: pa.Array) -> bool:
    """Whether all values of trimmed text are numbers, with either mark, or codes."""
    present = without_codes(text)
    if not _any(pc.invert(pc.ascii_is_decimal(present))):
        return True
    return _all_match(present, f"{_pattern('.')}|{_pattern(',')}")


def to_numbers(name: str, text: pa.Array, mark: Mark | None) -> pa.Array:
    """The numerals of the column `name`, as integers if all are written so, or else as floats."""
    present = without_codes(text)
    numbers = plain_numbers(_with_point(present, mark))
    if numbers is not None:
        return numbers
    bare = _bare(present)
    if mark is None:
        unclear = present.filter(pc.match_substring_regex(bare, "[.,]"))
        if len(unclear):
            raise KSSError(
                f"Column {name!r} has {unclear[0].as_py()!r}, whose mark may be that of decimals "
                f"or of thousands. Give {read_option('decimal')}, as . or ,"
            )
        mark = "."
    wrong = present.filter(pc.invert(pc.match_substring_regex(bare, _pattern(mark))))
    if len(wrong):
        raise KSSError(
            f"Column {name!r} has {wrong[0].as_py()!r} among its numbers. Write the column's "
            f"numbers alike, or give {read_option('decimal')}; for a category, write C({name})."
        )
    return plain_numbers(_undecorated(present, mark))


def choose_mark(column: pa.Array, all_cells: pa.Array, sep: str) -> Mark | None:
    """A column's mark, from its first values; else from the first cells of all columns.

    Failing both, a comma goes with semicolons as the separator `sep`, and a point with any other.
    None says that the column has a value such as 1,234, which contradicts that.
    """
    points, commas, unclear = _count_marks(column)
    if not (points or commas):
        points, commas, _ = _count_marks(all_cells)
        if points and commas:  # other columns disagree, so they show nothing
            points = commas = 0
    if points or commas:
        return "," if commas > points else "."
    usual: Mark = "," if sep == ";" else "."
    return usual if unclear is None or usual in unclear else None


def _count_marks(text: pa.Array) -> tuple[int, int, str | None]:
    """How many values are numbers only with a point, and only with a comma, as the mark; and one
    that is a different number with each."""
    marked = text.filter(pc.match_substring_regex(text, r"\d[.,]|[.,]\d"))
    if len(marked) == 0:
        return 0, 0, None
    bare = _bare(trimmed(marked))
    by_point, by_comma = (pc.match_substring_regex(bare, _pattern(mark)) for mark in (".", ","))
    has_exponent = pc.match_substring(bare, "e", ignore_case=True)
    unclear = bare.filter(pc.and_not(pc.and_(by_point, by_comma), has_exponent))
    return (
        pc.sum(pc.and_not(by_point, by_comma)).as_py() or 0,
        pc.sum(pc.and_not(by_comma, by_point)).as_py() or 0,
        unclear[0].as_py() if len(unclear) else None,
    )


def trimmed(text: pa.Array) -> pa.Array:
    """Text without padding, or the quotes that padding or a spreadsheet left. Empty is missing."""
    text = pc.utf8_trim(text, _BLANK)
    if _any(pc.invert(pc.string_is_ascii(text))):
        text = pc.replace_substring(text, "\xa0", " ")
    if _any(pc.ends_with(text, '"')):
        text = pc.utf8_trim(pc.replace_substring_regex(text, '^=?"([^"]*)"$', r"\1"), _BLANK)
    return _nullified(text, _EMPTY)


def without_codes(text: pa.Array) -> pa.Array:
    """Text in which the codes for a missing number are missing."""
    return _nullified(text, _CODES)


def _nullified(text: pa.Array, values: pa.Array) -> pa.Array:
    is_listed = pc.is_in(text, values.cast(text.type))
    return pc.if_else(is_listed, None, text) if _any(is_listed) else text


def _any(mask: pa.Array) -> bool:
    return bool(pc.any(mask).as_py())


def _any_match(text: pa.Array, pattern: str) -> bool:
    return _any(pc.match_substring_regex(text, pattern))


def _all_match(text: pa.Array, pattern: str) -> bool:
    """Whether all values match the pattern of a number, once they are bare."""
    return not any(
        _any(pc.invert(pc.match_substring_regex(_bare(part), pattern)))
        for part in (text[:_TRIAL_VALUES], text[_TRIAL_VALUES:])
    )


def _pattern(mark: str) -> str:
    """The regular expression of a bare number with this mark."""
    point, group = (r"\.", ",") if mark == "." else (",", r"\.")
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}})"
    # Whatever has an exponent has no thousands, so either mark is its decimal one.
    return rf"^[-+]?({whole}({point}\d*)?|{point}\d+|\d+[.,]?\d*[eE][-+]?\d+|(?i:inf|infinity))$"


def _bare(text: pa.Array) -> pa.Array:
    """Numbers without currencies, spaces between thousands, or an accountant's signs."""
    currency = "EUR|USD|GBP|CHF"
    text = pc.replace_substring_regex(pc.utf8_normalize(text, "NFKC"), "[−–]", "-")
    text = pc.replace_substring_regex(text, f"^'|[$€£¥]|^({currency})|({currency})$", "")
    text = pc.replace_substring_regex(text, r"[ \x{a0}\x{202f}\x{2009}'’](\d{3})", r"\1")
    return pc.replace_substring_regex(
        pc.utf8_trim(text, _BLANK), r"^\((.*)\)$|^([\d.,]+)-$", r"-\1\2"
    )


def _undecorated(text: pa.Array, mark: Mark) -> pa.Array:
    """Numbers that match the mark's pattern, as Arrow reads them."""
    bare = _bare(text)
    ungrouped = pc.replace_substring(bare, "," if mark == "." else ".", "")
    ungrouped = pc.if_else(pc.match_substring_regex(bare, "[eE]"), bare, ungrouped)
    return pc.utf8_ltrim(pc.replace_substring(ungrouped, ",", "."), "+")


def _with_point(text: pa.Array, mark: Mark | None) -> pa.Array:
    """Text in which a point stands for the mark, and any other point is no part of a number."""
    if mark == ".":
        return text
    text = pc.replace_substring(text, ".", ";")
    return text if mark is None else pc.replace_substring(text, ",", ".")


def plain_numbers(text: pa.Array) -> pa.Array | None:
    """Plain numbers as integers, or else as floats; None if there is any other text."""
    for number_type in (pa.int64(), pa.float64()):
        try:
            text[:_TRIAL_VALUES].cast(number_type)
            return text.cast(number_type)
        except pa.ArrowInvalid:
            continue
    return None


def _has_leading_zeros(digits: pa.Array) -> bool:
    """Whether a number is padded, as 07 is. Arrow's hexadecimal integers start that way too."""
    starts = pc.and_not(pc.starts_with(digits, "0"), pc.starts_with(digits, "0."))
    return _any(starts) and _any_match(digits.filter(starts), r"^0[\dxXeE]")


def _to_flags(text: pa.Array) -> pa.Array | None:
    """Booleans, if all values are a word for true or false."""
    for part in (text[:_TRIAL_VALUES], text):
        places = pc.index_in(pc.utf8_lower(part), pa.array(list(_FLAGS), part.type))
        if places.null_count > part.null_count:
            return None
    return pa.array(list(_FLAGS.values())).take(places)
