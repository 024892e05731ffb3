"""A sheet of an Excel or OpenDocument workbook.

The cells of one column may have any mix of types, so all are read as text, as in a CSV file.

The caller's *words* are the likely names of columns. `find_header` gives a header's `row`, and how
many words it `matches`, or -1 in an empty sheet. A *filler* is a row that is empty or repeats the
header. `batches` yields all rows at once, as a `Piece` for each column at `positions`: an Arrow
array, of numbers where that loses nothing and the position is not in `as_text`.
"""

import datetime
from collections.abc import Collection, Iterator
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from kssreg._base.checks import suggest
from kssreg._data.reader.formats.file import (
    FILLERS,
    File,
    ReadOptions,
    decimal_marks,
    is_filler,
    text_piece,
)
from kssreg._data.reader.formats.header import find_header
from kssreg._data.reader.source import Log, Piece
from kssreg._data.wording import read_option
from kssreg.errors import KSSError

_HEADER_ROWS = 100  # the header is sought among so many
_MARK_ROWS = 5000  # and the decimal mark of numbers that were typed as text among so many
_EXACT_IN_A_CELL = 1e15  # a spreadsheet keeps 15 digits


class Sheet(File):
    """The sheet that the options name, or else the one that has the most of the caller's words."""

    def __init__(
        self, path: Path, label: str, options: ReadOptions, words: Collection[str]
    ) -> None:
        from python_calamine import CalamineWorkbook

        self.path, self.label, self._decimal = path, label, options.decimal
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        if options.sheet is not None and options.sheet not in book.sheet_names:
            advice = suggest(options.sheet, book.sheet_names)
            raise KSSError(f"{label} has no sheet {options.sheet!r}. {advice}")
        titles = [options.sheet] if options.sheet else book.sheet_names
        sheets = {title: book.get_sheet_by_name(title) for title in titles}
        # The arguments of `to_python` are whether to skip empty leading cells, and the most rows.
        first_rows = {
            title: [list(map(_as_text, row)) for row in sheet.to_python(False, _HEADER_ROWS)]
            for title, sheet in sheets.items()
        }
        # A sheet of notes may be too short to have the header's row.
        titles = [t for t in titles if len(first_rows[t]) >= (options.header or 0)] or titles
        headers = {title: find_header(first_rows[title], words, options.header) for title in titles}
        title = max(titles, key=lambda title: headers[title][:2])  # by matches, then by width
        header = headers[title]
        if header.matches < 0:
            raise KSSError(f"{label} is empty. Check the file, or {read_option('sheet')}.")
        rivals = [t for t in titles if t != title and headers[t].matches == header.matches > 0]
        if rivals:
            raise KSSError(
                f"The sheets {title!r} and {rivals[0]!r} both have these columns. Name one with "
                f"{read_option('sheet')}."
            )
        self._sheet, self._first_row = sheets[title], header.row + 1
        self.names = [name.strip() for name in first_rows[title][header.row]]
        self.detected = ["Excel", f"sheet {title!r}", f"header in row {header.row + 1}"]

    def batches(
        self, positions: list[int], as_text: Collection[object], log: Log
    ) -> Iterator[list[Piece]]:
        cells = self._sheet.to_python(False)
        for (top, left), (bottom, right) in self._sheet.merged_cell_ranges or ():
            if left == right and top >= self._first_row:  # an id that was merged downwards
                for row in cells[top + 1 : bottom + 1]:
                    row[left] = cells[top][left]
        rows = [list(map(_as_text, row)) for row in cells[self._first_row :]]
        columns = [pa.array([row[j] for row in rows], pa.string()) for j in range(len(self.names))]
        is_row = pc.invert(is_filler(columns, self.names))
        log.skipped[FILLERS] += is_row.false_count
        marks = decimal_marks(rows[:_MARK_ROWS], positions, "", self._decimal)
        yield [
            text_piece(columns[j].filter(is_row), self.label, mark, j in as_text)
            for j, mark in zip(positions, marks, strict=True)
        ]


def _as_text(cell: object) -> str:
    """A cell as text: whole numbers as digits, other floats with an exponent, dates as ISO."""
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < _EXACT_IN_A_CELL:
            return str(int(cell))
        # With an exponent, its point cannot be taken for a separator of thousands.
        return f"{Decimal(repr(cell)):E}"
    return cell.isoformat() if isinstance(cell, datetime.date | datetime.time) else str(cell)
