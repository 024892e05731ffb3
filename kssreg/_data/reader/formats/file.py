"""What a single file of any format gives: its columns' names, and their values in pieces.

A `Piece` is consecutive values of one column, as an Arrow array, with the name of their file,
`origin`, and for text how they were written, `spelling`. A *batch* is a piece of each column on the
same rows. A `Log` gathers what the user is told of the reading. A *mark* is the decimal mark, "."
or ",", or None if it is unclear.

`numerals.parse` and `keep_as_text` give a piece's values and their spelling. `trimmed` takes the
padding off text, and `without_codes` makes text such as NA missing. `Stream` says whether the
columns wait on disk or in memory.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Literal, get_args

import pyarrow as pa
import pyarrow.compute as pc

from kssreg._data.reader import numerals
from kssreg._data.reader.source import Log, Mark, Piece, Stream

Format = Literal["csv", "parquet", "stata", "sas", "spss", "excel"]
FORMATS: tuple[Format, ...] = get_args(Format)
FILLERS = "empty rows or repeated headers skipped"  # how the log counts them

_ROWS_OF_ALL_COLUMNS = 200  # show the decimal mark where a column's own values do not


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `kssreg.read`, which describes them. What is None is detected."""

    sep: str | None = None
    decimal: Mark | None = None
    encoding: str | None = None
    sheet: str | None = None
    header: int | None = None
    format: Format | None = None
    stream: Stream = "auto"


class File(ABC):
    """One file, whose header has been read.

    Attributes
    ----------
    path : Path
        Where it is.
    label : str
        What messages call it.
    names : list of str
        The names of its columns, by position. One that is empty is no column.
    detected : list of str
        Phrases on how it is read, for the user.
    """

    path: Path
    label: str
    names: list[str]
    detected: list[str]

    @abstractmethod
    def batches(
        self, positions: list[int], as_text: Collection[object], log: Log
    ) -> Iterator[list[Piece]]:
        """Yield the columns at `positions`. Those whose position is in `as_text` stay text."""


def text_piece(text: pa.Array, origin: str, mark: Mark | None, as_text: bool) -> Piece:
    """A piece of a file that has no types: as numbers if it allows that, unless `as_text`."""
    values, spelling = (numerals.keep_as_text if as_text else numerals.parse)(text, mark)
    return Piece(values, origin, spelling)


def decimal_marks(
    first_rows: Sequence[Sequence[str]], positions: list[int], sep: str, stated: Mark | None
) -> list[Mark | None]:
    """The decimal mark of each column at `positions`: the `stated` one, or what its rows show."""
    if stated is not None:
        return [stated] * len(positions)
    cells = [cell for row in first_rows[:_ROWS_OF_ALL_COLUMNS] for cell in row]
    all_cells = pa.array(cells, pa.string())
    columns = ([row[j] for row in first_rows if j < len(row)] for j in positions)
    return [numerals.choose_mark(pa.array(c, pa.string()), all_cells, sep) for c in columns]


def is_filler(columns: Sequence[pa.Array], names: Sequence[str]) -> pa.Array:
    """A mask of the rows in which these columns of text are all empty, or repeat their names.

    A code for a missing number counts as empty, as in a row of dashes below the header.
    """
    trimmed = [numerals.trimmed(column) for column in columns]
    is_empty = reduce(pc.and_, (numerals.without_codes(column).is_null() for column in trimmed))
    is_name = (
        pc.equal(pc.fill_null(column, ""), name)
        for column, name in zip(trimmed, names, strict=True)
    )
    return pc.or_(is_empty, reduce(pc.and_, is_name))
