"""Give a column one type over all its pieces: one that loses nothing, or else a refusal.

A *piece* is consecutive values of a column, from one file or one chunk of it. The type depends on
the values alone: never on the column's name, on its use, or on where the pieces were cut.
*Numerals* are text that is all numbers, such as 007, in a file that has no types.

That one type is the *settled* type. A `Piece` has Arrow `values` and the name of their file,
`origin`. Its `spelling` is None unless it was parsed from text; it then has the decimal `mark`,
whether the text `is_padded`, and any number that was `rounded` like 1.23E+11.
`floats_may_be_integers` marks Stata, SAS and SPSS, which store whole numbers as floats.
`numerals.without_codes` makes text such as NA missing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from kssreg._base.arrays import Array
from kssreg._data.containers import from_arrow
from kssreg._data.input_checks import inexact_ids_warning, rounded_ids_warning
from kssreg._data.reader import numerals
from kssreg._data.reader.source import Mark, Piece
from kssreg.errors import KSSError

_DECIMAL_DIGITS = 38  # the most that Arrow's usual decimal type holds
_TIME_UNITS = ("s", "ms", "us", "ns")  # from the coarsest


@dataclass(frozen=True)
class Traits:
    """What was seen of a column in reading it, and its settled values no longer show.

    Attributes
    ----------
    is_numerals : bool
        Whether it is numerals, which a formula may calculate with.
    mark : {".", ",", None}
        The decimal mark of numerals; None if it is not clear.
    id_warning : str or None
        The warning that is due if it is used as ids, since the source may have rounded it.
    """

    is_numerals: bool = False
    mark: Mark | None = None
    id_warning: str | None = None


@dataclass(frozen=True, eq=False)
class Column:
    """A column as it was read. Its pieces are converted only when it is asked for.

    Attributes
    ----------
    pieces : list of pyarrow.Array
        The values, each piece in the type that it came in.
    type : pyarrow.DataType
        The settled type.
    traits : Traits
        What else is known of it.
    categories : pyarrow.Array or None
        The categories in their order, if the type is categorical (a *dictionary*, to Arrow).
    is_padded : bool
        Whether it is text from a file without types, and has padding that is no part of it.
    """

    pieces: list[pa.Array]
    type: pa.DataType
    traits: Traits = Traits()
    categories: pa.Array | None = None
    is_padded: bool = False

    def arrays(self) -> Iterator[pa.Array]:
        """The pieces in the settled type."""
        for values in self.pieces:
            if self.categories is not None:
                yield _recoded(values, self.categories, self.type.ordered)
                continue
            values = _converted(values, self.type)
            if self.is_padded:
                values = numerals.trimmed(values)
            yield numerals.without_codes(values) if self.traits.is_numerals else values

    def series(self, rows: Array | None) -> pd.Series:
        """The values at the positions `rows`, or all. Pieces outside their span are not touched."""
        if rows is None:
            return from_arrow(pa.chunked_array(list(self.arrays()), self.type))
        ends = np.cumsum([len(values) for values in self.pieces])
        extremes = [rows.min(), rows.max()] if len(rows) else [0, 0]
        first, last = np.searchsorted(ends, extremes, "right")
        span = replace(self, pieces=self.pieces[first : last + 1]).series(None)
        start = ends[first - 1] if first else 0
        return pd.Series(span.array.take(rows - start if start else rows), copy=False)


def settle(name: str, pieces: Sequence[Piece]) -> Column:
    """The column `name` that these pieces make."""
    arrays = [piece.values for piece in pieces]
    present = [piece for piece in pieces if not _is_all_missing(piece.values)]
    if not present:
        return Column(arrays, pa.float64())
    kind = _kind(present[0].values.type)
    for piece in present:
        if _kind(piece.values.type) != kind:
            raise _refusal(name, (kind, present[0]), (_kind(piece.values.type), piece))
    if all(types.is_dictionary(piece.values.type) for piece in present):
        is_ordered = any(piece.values.type.ordered for piece in present)
        categories = _common_categories(name, present, is_ordered)
        categorical = pa.dictionary(pa.int32(), categories.type, is_ordered)
        return Column(arrays, categorical, categories=categories)
    if kind == "numbers":
        number_type = _common_number_type(name, present)
        traits = Traits(id_warning=_id_warning(name, present, number_type))
        return Column(arrays, number_type, traits)
    if kind == "text":
        is_padded = any(piece.spelling and piece.spelling.is_padded for piece in present)
        return Column(arrays, pa.large_string(), _traits_of_text(present), is_padded=is_padded)
    stored = _value_type(present[0].values.type)
    is_time = types.is_timestamp(stored) or types.is_date(stored)
    return Column(arrays, _common_time_type(name, present) if is_time else stored)


def _is_all_missing(values: pa.Array) -> bool:
    """Such a piece fits any type; pandas writes a column of None as floats, or with no type."""
    return values.null_count == len(values)


def _value_type(stored: pa.DataType) -> pa.DataType:
    return stored.value_type if types.is_dictionary(stored) else stored


def _kind(stored: pa.DataType) -> str:
    """Words for a family of types, within which a common one may exist."""
    stored = _value_type(stored)
    if types.is_integer(stored) or types.is_floating(stored) or types.is_decimal(stored):
        return "numbers"
    if str(stored) in ("string", "large_string", "string_view"):
        return "text"
    if types.is_timestamp(stored) and stored.tz:
        return f"times in the zone {stored.tz}"
    if types.is_timestamp(stored) or types.is_date(stored):
        return "dates"
    return "true or false" if types.is_boolean(stored) else str(stored)


def _refusal(name: str, first: tuple[str, Piece], second: tuple[str, Piece]) -> KSSError:
    """The error for two pieces, each with words for what it is, that no one type holds."""
    return KSSError(
        f"The files have different schemas: column {name!r} is {first[0]} in {first[1].origin}, "
        f"and {second[0]} in {second[1].origin}. No one type holds both without loss. Write them "
        "alike, or leave one out."
    )


def _converted(values: pa.Array, target: pa.DataType) -> pa.Array:
    """The same values in the type `target`. Raises `ArrowInvalid` if that would change one."""
    if values.type == target:
        return values
    if _is_all_missing(values):
        return pa.nulls(len(values), target)
    if types.is_dictionary(values.type):
        return _converted(values.dictionary_decode(), target)
    if types.is_floating(values.type):
        values = values.cast(pa.float64())
        values = pc.if_else(pc.is_nan(values), None, values)
    elif types.is_floating(target):
        # By way of text, a decimal gets the nearest double, which Arrow's own cast can miss.
        floats = (values.cast(pa.string()) if types.is_decimal(values.type) else values).cast(
            target
        )
        if types.is_decimal(values.type):
            restored = floats.cast(pa.string()).cast(values.type)
            if not restored.equals(values):
                raise pa.ArrowInvalid("A decimal has more digits than a double.")
        return floats
    return values.cast(target)


def _first_misfit(pieces: Sequence[Piece], target: pa.DataType) -> Piece | None:
    """A piece that the type `target` cannot hold; None if it holds all."""
    for piece in pieces:
        try:
            _converted(piece.values[:1], target)  # most failures show here, and cheaply
            _converted(piece.values, target)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return piece
    return None


def _common_number_type(name: str, pieces: Sequence[Piece]) -> pa.DataType:
    """The pieces' own type if they agree; else integers, decimals or doubles, as they fit."""
    stored_types = {_value_type(piece.values.type) for piece in pieces}
    decimals = [stored for stored in stored_types if types.is_decimal(stored)]
    scale = max((stored.scale for stored in decimals), default=0)
    has_floats = any(map(types.is_floating, stored_types))
    candidates = [pa.int64(), pa.uint64()]
    if len(stored_types) == 1:
        (stored,) = stored_types
        may_be_integers = pieces[0].floats_may_be_integers if has_floats else decimals and not scale
        candidates = [pa.int64(), stored] if may_be_integers else [stored]
    elif has_floats:
        candidates.append(pa.float64())
    else:
        candidates = [*(() if scale else candidates), pa.decimal128(_DECIMAL_DIGITS, scale)]
    for candidate in candidates:
        if (misfit := _first_misfit(pieces, candidate)) is None:
            return candidate
    assert misfit is not None
    other = next(piece for piece in pieces if piece.values.type != misfit.values.type)
    raise _refusal(name, *((str(piece.values.type), piece) for piece in (misfit, other)))


def _id_warning(name: str, pieces: Sequence[Piece], settled: pa.DataType) -> str | None:
    """The warning on ids that a piece held too coarsely, where the settled type would hide it."""
    for piece in pieces:
        stored = piece.values.type
        if piece.spelling is not None and piece.spelling.rounded is not None:
            return rounded_ids_warning(name, piece.spelling.rounded)
        if types.is_floating(stored) and stored != settled:
            largest = numerals.largest_magnitude(piece.values.cast(pa.float64()))
            if warning := inexact_ids_warning(name, np.dtype(stored.to_pandas_dtype()), largest):
                return warning
    return None


def _traits_of_text(pieces: Sequence[Piece]) -> Traits:
    """The traits of a column of text: numerals only if every piece is."""
    marks: set[Mark | None] = set()
    for piece in pieces:
        if piece.spelling is None:
            return Traits()
        text = numerals.trimmed(piece.values) if piece.spelling.is_padded else piece.values
        if not numerals.are_numerals(text):
            return Traits()
        marks.add(piece.spelling.mark)
    return Traits(is_numerals=True, mark=marks.pop() if len(marks) == 1 else None)


def _common_time_type(name: str, pieces: Sequence[Piece]) -> pa.DataType:
    """The finest of the pieces' types, which all have one time zone or none."""

    def fineness(piece: Piece) -> int:
        stored = _value_type(piece.values.type)
        return _TIME_UNITS.index(stored.unit) if types.is_timestamp(stored) else -1

    finest = max(pieces, key=fineness)
    time_type = _value_type(finest.values.type)
    if (misfit := _first_misfit(pieces, time_type)) is not None:
        raise _refusal(name, *((str(piece.values.type), piece) for piece in (misfit, finest)))
    return time_type


def _common_categories(name: str, pieces: Sequence[Piece], is_ordered: bool) -> pa.Array:
    """All pieces' categories: in the one order that agrees with each piece's, or else sorted.

    Categories that are declared to be ordered are refused if there is no such order.
    """
    distinct: list[Piece] = []
    for piece in pieces:
        if not any(piece.values.dictionary.equals(seen.values.dictionary) for seen in distinct):
            distinct.append(piece)
    lists = [piece.values.dictionary for piece in distinct]
    if len(lists) == 1:
        return lists[0].drop_null()
    value_type = settle(name, [Piece(p.values.dictionary, p.origin) for p in distinct]).type
    lists = [_converted(categories, value_type).drop_null() for categories in lists]
    longest = max(lists, key=len)
    places = (pc.index_in(categories, longest) for categories in lists)
    if all(not place.null_count and (np.diff(place.to_numpy()) > 0).all() for place in places):
        return longest
    if not is_ordered:
        return pc.unique(pa.concat_arrays(lists)).sort()
    order = _only_order([categories.to_pylist() for categories in lists])
    if order is None:
        raise KSSError(
            f"The files have different schemas: the ordered categories of column {name!r} in "
            f"{distinct[0].origin} and {distinct[-1].origin} do not make one order. Write every "
            "file with the whole list of categories."
        )
    return pa.array(order, value_type)


def _only_order(orders: list[list[object]]) -> list[object] | None:
    """The order of all items that agrees with each of `orders`; None unless there is just one."""
    sorter = TopologicalSorter({item: list[object]() for order in orders for item in order})
    steps = {pair for order in orders for pair in pairwise(order)}
    for earlier, later in steps:
        sorter.add(later, earlier)
    try:
        merged = list(sorter.static_order())
    except CycleError:
        return None
    return merged if steps.issuperset(pairwise(merged)) else None


def _recoded(values: pa.Array, categories: pa.Array, is_ordered: bool) -> pa.Array:
    """A categorical piece, with codes that refer to the whole column's `categories`."""
    if _is_all_missing(values):
        codes = pa.nulls(len(values), pa.int32())
    elif values.dictionary.equals(categories):
        codes = values.indices.cast(pa.int32())
    else:
        new_code_of = pc.index_in(_converted(values.dictionary, categories.type), categories)
        codes = new_code_of.take(values.indices)
    return pa.DictionaryArray.from_arrays(codes, categories, ordered=is_ordered)
