"""CSV and its kin: text with a separator between fields, plain or compressed.

The encoding, the separator and the header's line are detected together, from the file's *head*: the
reading wins under which a row has the most of the caller's *words*, the likely names of columns.
The rest is then cut into blocks of whole rows, which Arrow parses side by side.

A `Header` has its `row`, its `width` in cells, and the number of words that it `matches`, or -1 if
all rows are empty. Two kinds of line are skipped and counted in the `Log`: a *filler*, which is
empty or repeats the header, and a *note*, which has another width and is one field or starts with
#. A `Piece` is one column of one block, and a *mark* is the decimal mark, "." or ",".

A `Block` has whole rows as UTF-8 bytes in `content`. A `Transcoder` turns the file's bytes into
UTF-8; its `guessed_code_page` is the encoding if that is a guess from before Unicode, such as
cp1252, and else None. `text_piece` makes a column's text numbers where that loses nothing.
"""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from kssreg._base.parallel import TaskPool, cores
from kssreg._data.reader.formats import encodings
from kssreg._data.reader.formats.blocks import Block, whole_rows
from kssreg._data.reader.formats.file import (
    FILLERS,
    File,
    ReadOptions,
    decimal_marks,
    is_filler,
    text_piece,
)
from kssreg._data.reader.formats.header import Header, find_header
from kssreg._data.reader.source import Log, Piece
from kssreg._data.wording import read_option
from kssreg.errors import KSSError

HEAD_BYTES = 2**20
BLOCK_BYTES = 2**23  # a few are in memory at a time, each with its parsed columns
_HEADER_LINES = 200  # the header is sought among so many
_MARK_LINES = 5000  # and the decimal mark among so many
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_SEPARATOR_WORDS = {"tab": "\t", "\\t": "\t", "space": " "}
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_ALIGNING_SPACES = r"(?m)^[ \t]+|[ \t]+(?=[ \t\r\n]|$)"
_NOTES = "lines with no separator skipped"  # how the log counts them


@dataclass(frozen=True)
class _Layout:
    """One way to read the head.

    Attributes
    ----------
    encoding, sep : str
        The encoding and the separator.
    header : Header
        The likeliest header under those.
    rows : list of list of str
        The fields of the first rows, from the header on.
    header_line : int
        The number of the line that the header ends on.
    """

    encoding: str
    sep: str
    header: Header
    rows: list[list[str]]
    header_line: int

    @property
    def merit(self) -> tuple[int, bool, int]:
        """The key by which layouts are ranked; the greatest wins.

        Spaces split any title into words, so they win only by having more of the names.
        """
        return self.header.matches, self.header.width > 1 and self.sep != " ", self.header.width


class Delimited(File):
    """A text file, in the layout that the options state, or else the likeliest."""

    def __init__(
        self, path: Path, label: str, options: ReadOptions, words: Collection[str]
    ) -> None:
        self.path, self.label, self._options = path, label, options
        head = self._head()
        layout = max(_layouts(head, options, words), key=lambda way: way.merit, default=None)
        if layout is None or layout.header.matches < 0 or "\0" in "".join(layout.rows[0]):
            cause = "is not text in that encoding" if options.encoding else "is not a table of text"
            raise KSSError(
                f"{label} {cause if head.strip() else 'is empty'}. If it is data, give "
                f"{read_option('format')} or {read_option('encoding')}."
            )
        self._encoding, self._sep, self._header_line = (
            layout.encoding,
            layout.sep,
            layout.header_line,
        )
        self.names = _names(layout.rows[0], layout.rows[1:-1])
        self.detected = [
            f"separated by {_SEPARATORS.get(layout.sep, repr(layout.sep))}",
            f"header on line {layout.header_line}",
        ]

    def _head(self) -> bytes:
        with encodings.decompressed(self.path) as file:
            return file.read(HEAD_BYTES)

    def batches(
        self, positions: list[int], as_text: Collection[object], log: Log
    ) -> Iterator[list[Piece]]:
        """Yield each block's columns at `positions`. Positions in `as_text` stay text."""
        lines = _lines(self._head(), self._encoding, self._header_line + _MARK_LINES)
        first_rows = [row for row, _ in _rows(lines[self._header_line :], self._sep)]
        marks = decimal_marks(first_rows, positions, self._sep, self._options.decimal)

        def parse(_: None, block: Block) -> tuple[list[Piece], Counter[str]]:
            columns, skipped = self._rows_of(block, positions)
            pieces = [
                text_piece(text, self.label, mark, position in as_text)
                for text, mark, position in zip(columns, marks, positions, strict=True)
            ]
            return pieces, skipped

        transcoder = encodings.Transcoder(self.label, self._encoding, not self._options.encoding)
        parts = self._after_header(transcoder)
        blocks = whole_rows(parts, self._header_line + 1, self._sep, len(self.names), self.label)
        # `pool.map` calls `parse(shared, block)` in threads, and yields the results in order.
        with TaskPool(shared=None, threads=cores()) as pool:
            tasks = ((block,) for block in blocks if block.content and not block.content.isspace())
            try:
                for pieces, skipped in pool.map(parse, tasks):
                    log.skipped.update(skipped)
                    code_page = transcoder.guessed_code_page
                    yield [replace(piece, guessed_code_page=code_page) for piece in pieces]
            except _RaggedRow as error:  # worded here, in the thread that knows the caller
                raise KSSError(f"{error} or give {read_option('sep')}.") from None
        is_sure = self._options.encoding or transcoder.encoding.startswith("utf")
        guess = "" if is_sure else f" (a guess; see {read_option('encoding')})"
        self.detected = [f"text in {transcoder.encoding}{guess}", *self.detected[-2:]]

    def _after_header(self, transcoder: encodings.Transcoder) -> Iterator[bytes]:
        """The file below its header, in UTF-8, in parts that may end anywhere."""
        with encodings.decompressed(self.path) as file:
            head = transcoder(file.read(HEAD_BYTES))
            yield b"".join(head.splitlines(keepends=True)[self._header_line :])
            while part := file.read(BLOCK_BYTES):
                yield transcoder(part)
            yield transcoder(b"")

    def _rows_of(self, block: Block, positions: list[int]) -> tuple[list[pa.Array], Counter[str]]:
        """The text of a block's columns at `positions`, and a count of the lines that are no rows.

        A row is judged by all its fields, so that every pass has the same rows.
        """
        columns, notes = self._fields(block, positions)
        skipped = Counter({_NOTES: notes})
        suspects = is_filler(columns[:1], [self.names[positions[0]]])
        if suspects.true_count:
            names = [self.names[j] for j in positions]
            if is_filler([column.filter(suspects) for column in columns], names).true_count:
                all_columns, _ = self._fields(block, list(range(len(self.names))))
                is_row = pc.invert(is_filler(all_columns, self.names))
                skipped[FILLERS] = is_row.false_count
                columns = [column.filter(is_row) for column in columns]
        return columns, skipped

    def _fields(self, block: Block, positions: list[int]) -> tuple[list[pa.Array], int]:
        """The fields at `positions` in each line of the header's width, and how many are notes."""
        odd_rows: list[Any] = []

        def on_odd_row(row: Any) -> str:
            odd_rows.append(row)
            return "skip"

        if self._sep == " ":
            block = block._replace(content=re.sub(_ALIGNING_SPACES.encode(), b"", block.content))
        labels = [str(j) for j in range(len(self.names))]
        wanted = [labels[j] for j in positions]
        table = pyarrow.csv.read_csv(
            pa.BufferReader(block.content),
            pyarrow.csv.ReadOptions(
                column_names=labels, use_threads=False, block_size=len(block.content) + 1
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self._sep, newlines_in_values=True, invalid_row_handler=on_odd_row
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                include_columns=wanted,
                column_types=dict.fromkeys(wanted, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
        notes = [row for row in odd_rows if row.text.strip(self._sep + ' \t\xa0"')]
        for row in notes:
            # A note or a comment may go. Any other row of another width would shift its values.
            is_note = row.actual_columns == 1 or row.text.startswith("#")
            if not is_note or re.fullmatch(r"[\d\s.]+", row.text):
                match = re.search(b"(?m)^" + re.escape(row.text.encode()) + b"\r?$", block.content)
                start = match.start() if match else block.content.find(row.text.encode())
                raise _RaggedRow(
                    f"A row has {row.actual_columns} fields, and the header "
                    f"{row.expected_columns}, on line {block.line_at(start):,} of {self.label}: "
                    f"{row.text[:80]!r}. Mend that row, quote values that hold the separator,"
                )
        return [column.combine_chunks() for column in table.columns], len(notes)


class _RaggedRow(Exception):
    """A row has another number of fields than the header."""


def _layouts(head: bytes, options: ReadOptions, words: Collection[str]) -> Iterator[_Layout]:
    """The ways to read a file's head that the options leave open."""
    stated_sep = _SEPARATOR_WORDS.get(options.sep or "", options.sep)
    if stated_sep is not None and (len(stated_sep.encode()) != 1 or stated_sep in '"\r\n'):
        raise KSSError(
            f"{read_option('sep')} must be one character, or tab or space, not {stated_sep!r}."
        )
    for encoding in [options.encoding] if options.encoding else encodings.likely_encodings(head):
        lines = _lines(head, encoding, _HEADER_LINES + (options.header or 0))
        for sep in [stated_sep] if stated_sep else _SEPARATORS:
            numbered = _rows(lines, sep)
            rows = [row for row, _ in numbered]
            if rows:
                header = find_header(rows, words, options.header)
                yield _Layout(encoding, sep, header, rows[header.row :], numbered[header.row][1])


def _lines(head: bytes, encoding: str, most: int) -> list[str]:
    text = encodings.decoded_head(head, encoding).removeprefix("\ufeff")
    return [match[0] for match in itertools.islice(_LINE.finditer(text), most)]


def _rows(lines: list[str], sep: str) -> list[tuple[list[str], int]]:
    """The fields of each row, with the number of the line that it ends on."""
    if sep == " ":
        lines = [re.sub(_ALIGNING_SPACES, "", line) for line in lines]
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    rows = []
    with suppress(csv.Error):  # a stray quote, which is told with its line when the rows are read
        for row in reader:
            rows.append((row, reader.line_num))
    return rows


def _names(header: list[str], rows: list[list[str]]) -> list[str]:
    """The columns' names, one for each field of the `rows` below the header.

    R gives its row names no heading, and some programs end only the header, or only the other
    rows, with a separator.
    """
    names = [name.lstrip("\ufeff").strip() for name in header]
    rows = [row for row in rows if len(row) > 1]
    widths = {len(row) for row in rows}
    if widths == {len(names) + 1}:
        if not any(row[-1] for row in rows):
            return [*names, ""]
        if [row[0] for row in rows] == [str(j + 1) for j in range(len(rows))]:
            return ["", *names]
    return names[:-1] if widths == {len(names) - 1} and not names[-1] else names
