"""CSV and its kin, plain or compressed."""

import bz2
import codecs
import csv
import gzip
import itertools
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
import pyarrow.csv

from kssreg._data.files.file import Again, File, Hints, find_header
from kssreg.errors import KSSError

_HEAD, _BLOCK, _HEAD_ROWS = 2**20, 2**24, 200
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Any of these keeps ids apart. The first under which the header has the wanted names is taken.
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp932",
    "gb18030",
    "cp949",
    "cp1253",
    "cp1254",
    "cp850",
    "mac_roman",
    "latin-1",
]
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    with path.open("rb") as file:
        start = file.peek(6)[:6]
        if start.startswith(b"PK"):
            with zipfile.ZipFile(file) as archive:
                names = [
                    n
                    for n in archive.namelist()
                    if not (n.endswith("/") or n.startswith("__MACOSX"))
                ]
                if len(names) != 1:
                    raise KSSError(f"{path} holds {len(names)} files. Unpack it, and name one.")
                yield archive.open(names[0])
        elif start.startswith(b"\x28\xb5\x2f\xfd"):
            yield pa.CompressedInputStream(str(path), "zstd")
        else:
            kinds: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
            yield next(
                (own.open(file) for mark, own in kinds.items() if start.startswith(mark)), file
            )


def _encodings(head: bytes) -> list[str]:
    if marked := [name for mark, name in _MARKS.items() if head.startswith(mark)]:
        return marked[:1]
    if 3 * head[:1000].count(0) > len(head[:1000]):
        return ["utf-16-le" if head[1:1000:2].count(0) > head[:1000:2].count(0) else "utf-16-be"]
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    invalid = text.count("\ufffd")
    is_mostly = len(text) - len(text.encode("ascii", "ignore")) >= 2 * invalid
    return ["utf-8-sig"] if is_mostly else _CODE_PAGES


def _decoded(head: bytes, encoding: str) -> str:
    """Empty if it cannot be. Faults in UTF-8 are told later, with their line."""
    try:
        return codecs.getincrementaldecoder(encoding)(
            "replace" if encoding == "utf-8-sig" else "strict"
        ).decode(head)
    except UnicodeError:
        return ""
    except LookupError as error:
        raise KSSError(
            f"--encoding {encoding} is not known. Give one such as utf-8 or cp1252."
        ) from error


class Delimited(File):
    is_typed = False

    def __init__(self, path: Path, hints: Hints) -> None:
        self._path, self._is_told = path, hints.encoding is not None
        with _opened(path) as file:
            head = file.read(_HEAD)
        sep = {"tab": "\t", "\\t": "\t", "space": " "}.get(hints.sep or "", hints.sep)
        if sep is not None and len(sep.encode()) != 1:
            raise KSSError(f"--sep {sep} must be one character, or tab or space.")
        tried = []
        for encoding in [hints.encoding] if hints.encoding else _encodings(head):
            lines = [
                m[0] for m in itertools.islice(_LINE.finditer(_decoded(head, encoding)), _HEAD_ROWS)
            ]
            for own in [sep] if sep else _SEPARATORS:
                with suppress(csv.Error):
                    reader = csv.reader(
                        (_tidy(line, own) for line in lines), delimiter=own, skipinitialspace=True
                    )
                    found = [(row, reader.line_num) for row in reader]
                    score, place = find_header([row for row, _ in found], hints)
                    rank = (score[0], score[1] > 1 and own != " ", score[1])
                    tried.append((rank, encoding, own, found[place:], lines))
        best = max(tried, key=lambda own: own[0], default=None)
        if best is None or best[0][0] < 0 or "\0" in "".join(best[3][0][0]):
            cause = (
                "is empty"
                if not head.strip()
                else "is not text in that encoding"
                if hints.encoding
                else "is not a table of text"
            )
            raise KSSError(f"{path} {cause}. If it is data, give --format or --encoding.")
        _, self._encoding, self.sep, rows, lines = best
        self.names, self._line = _fitted(rows[0][0], [row for row, _ in rows[1:-1]]), rows[0][1]
        self._skipped, self._strays = len("".join(lines[: self._line])), 0

    @property
    def detected(self) -> list[str]:  # type: ignore[override]
        encoding = self._encoding.removesuffix("-sig")
        guess = "" if self._is_told or encoding.startswith("utf") else " (a guess; see --encoding)"
        kind = _SEPARATORS.get(self.sep, repr(self.sep))
        found = [
            f"text in {encoding}{guess}",
            f"separated by {kind}",
            f"header on line {self._line}",
        ]
        return found + [f"{self._strays:,} lines with no separator skipped"] * bool(self._strays)

    def _blocks(self) -> Iterator[str]:
        """Whole rows."""
        decoder, rest, skip = codecs.getincrementaldecoder(self._encoding)(), "", self._skipped
        with _opened(self._path) as file:
            size = _HEAD
            while True:
                content = file.read(size)
                text, size = rest + decoder.decode(content, not content), _BLOCK
                text, skip = text[skip:], 0
                if not content:
                    yield text.rstrip("\x1a\0") + "\n"
                    return
                end = max(text.rfind("\n"), text.rfind("\r")) + 1
                end *= text.count('"', 0, end) % 2 == 0
                rest = text[end:]
                yield text[:end]

    def chunks(self, columns: list[int]) -> Iterator[list[Any]]:
        self._strays, labels = 0, list(map(str, range(len(self.names))))
        wanted, odd = [labels[j] for j in columns], list[Any]()

        def on_odd_row(row: Any) -> str:
            odd.append(row)
            return "skip"

        is_plain = True
        try:
            for block in filter(str.strip, self._blocks()):
                is_plain &= block.isascii()
                table = pyarrow.csv.read_csv(
                    pa.BufferReader(_tidy(block, self.sep).encode()),
                    pyarrow.csv.ReadOptions(
                        column_names=labels, use_threads=False, block_size=2**30
                    ),
                    pyarrow.csv.ParseOptions(
                        delimiter=self.sep, newlines_in_values=True, invalid_row_handler=on_odd_row
                    ),
                    pyarrow.csv.ConvertOptions(
                        include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())
                    ),
                )
                for row in (row for row in odd if row.text.strip(self.sep + ' \t\xa0"')):
                    self._skip(row)
                odd.clear()
                yield [column.combine_chunks() for column in table.columns]
        except UnicodeDecodeError as error:
            # In a mix of encodings, one id would be read in two ways.
            is_mixed = self._encoding == "utf-8-sig" and not (
                is_plain and _encodings(bytes(error.object)) == _CODE_PAGES
            )
            if is_mixed or self._is_told or self._encoding not in ("utf-8-sig", *_CODE_PAGES[:-1]):
                near = error.object[max(error.start - 20, 0) : error.end + 20]
                raise KSSError(
                    f"{self._path} is not all {self._encoding.removesuffix('-sig')}: see "
                    f"{bytes(near)!r}. Mend that, or give its --encoding."
                ) from error
            self._encoding = "cp1252" if self._encoding == "utf-8-sig" else "latin-1"
            raise Again from error

    def _skip(self, row: Any) -> None:
        """A note or a comment. Any other row of another width would shift its values."""
        if (row.actual_columns > 1 and not row.text.startswith("#")) or re.fullmatch(
            r"[\d\s.]+", row.text
        ):
            raise KSSError(
                f"A row has {row.actual_columns} fields, and the header {row.expected_columns}: "
                f"{row.text[:80]!r}. Mend that row, quote values that hold the separator, or give "
                "--sep."
            )
        self._strays += 1


def _tidy(text: str, sep: str) -> str:
    """Columns that are aligned with spaces have one between them."""
    return re.sub(r"(?m)^[ \t]+|[ \t]+(?=[ \t\r\n]|$)", "", text) if sep == " " else text


def _fitted(header: list[str], rows: list[list[str]]) -> list[str]:
    """R gives its row names no heading, and some programs end only one kind of row with a
    separator."""
    rows, header = [row for row in rows if len(row) > 1], [n.lstrip("\ufeff") for n in header]
    widths = {len(row) for row in rows}
    if widths == {len(header) + 1}:
        if not any(row[-1] for row in rows):
            return [*header, ""]
        if [row[0] for row in rows] == [str(j + 1) for j in range(len(rows))]:
            return ["", *header]
    return header[:-1] if widths == {len(header) - 1} and not header[-1] else header
