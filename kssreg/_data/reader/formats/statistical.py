"""The files of Stata, SAS and SPSS.

Values are taken as those programs compute with them: without their labels or date formats. What a
file declares to be missing is missing.

As for every `File`, `names` lists the columns, and `detected` has phrases for the user. `batches`
yields, for each run of rows, a `Piece` of each column at `positions`: an Arrow array with the
file's `label`. Only formats without types need `as_text` and `log`. ReadStat is the library behind
pyreadstat.
"""

import mmap
import re
from collections.abc import Collection, Iterator
from pathlib import Path

import pandas as pd

from kssreg._data.containers import to_arrow
from kssreg._data.reader.formats.file import File, Format
from kssreg._data.reader.source import BATCH_ROWS, Log, Piece
from kssreg.errors import KSSError

_STATA_CELLS = 10 * BATCH_ROWS  # in a batch: Stata's rows are read whole, with every column
_CARD = 80  # a SAS transport file is made of records of this many bytes
_MEMBER_HEADER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8) +HEADER RECORD!{7}")
_ROWS_HEADER = re.compile(rb"HEADER RECORD\*{7}OBS(V8)? +HEADER RECORD!{7} *(\d{0,15})")


def _pieces(frame: pd.DataFrame, names: list[str], origin: str) -> list[Piece]:
    return [Piece(to_arrow(frame[name]), origin, floats_may_be_integers=True) for name in names]


class Stata(File):
    """A .dta file of any version, read in chunks."""

    def __init__(self, path: Path, label: str) -> None:
        self.path, self.label, self.detected = path, label, ["Stata"]
        with pd.read_stata(path, iterator=True) as reader:
            self.names = list(reader.variable_labels())

    def batches(
        self, positions: list[int], as_text: Collection[object], log: Log
    ) -> Iterator[list[Piece]]:
        names = [self.names[j] for j in positions]
        with pd.read_stata(
            self.path,
            columns=names,
            chunksize=max(min(_STATA_CELLS // len(self.names), BATCH_ROWS), 1),
            convert_dates=False,
            convert_categoricals=False,
        ) as reader:
            for frame in reader:
                yield _pieces(frame, names, self.label)


class SasOrSpss(File):
    """A SAS or SPSS file. The wanted columns are read whole, as ReadStat cannot resume in one."""

    def __init__(self, path: Path, label: str, file_format: Format, encoding: str | None) -> None:
        import pyreadstat

        self.path, self.label, self.detected = path, label, [file_format.upper()]
        if file_format == "sas":
            with path.open("rb") as file:
                variant = "xport" if file.read(6) == b"HEADER" else "sas7bdat"
        else:
            variant = "por" if path.suffix.lower() == ".por" else "sav"
        self._read = getattr(pyreadstat, f"read_{variant}")
        self._options = {"encoding": encoding} if encoding and variant != "por" else {}
        _, metadata = self._read(str(path), metadataonly=True, **self._options)
        self.names = metadata.column_names
        if variant == "xport":
            _require_one_whole_table(path, label, sum(metadata.variable_storage_width.values()))

    def batches(
        self, positions: list[int], as_text: Collection[object], log: Log
    ) -> Iterator[list[Piece]]:
        names = [self.names[j] for j in positions]
        frame, _ = self._read(
            str(self.path), usecols=names, disable_datetime_conversion=True, **self._options
        )
        yield _pieces(frame, names, self.label)


def _require_one_whole_table(path: Path, label: str, row_bytes: int) -> None:
    """Refuse a SAS transport file that is cut short or has several data sets.

    ReadStat would read the first as fewer rows, and the second as rows of garbage.
    """
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        members = sum(1 for _ in _MEMBER_HEADER.finditer(content))
        if members > 1:
            raise KSSError(f"{label} holds {members} data sets. Export the one to use by itself.")
        header = _ROWS_HEADER.search(content)
        is_whole = header is not None and len(content) % _CARD == 0
        if header is not None and is_whole:
            rows, spare_bytes = divmod(len(content) - header.start() - _CARD, row_bytes)
            stated_rows = int(header[2] or 0) if header[1] else 0  # only version 8 counts them
            # After the last row, only blanks fill up the last record.
            padding = content[len(content) - spare_bytes :]
            is_whole = spare_bytes < _CARD and not padding.strip(b" \0") and rows >= stated_rows
    if not is_whole:
        raise KSSError(f"{label} is truncated: it ends before its last row does. Copy it again.")
