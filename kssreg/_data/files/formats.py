"""Tell a file's format, and read those that have types."""

import datetime
import glob
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from kssreg._base.checks import suggest
from kssreg._data.files.delimited import Delimited
from kssreg._data.files.file import CHUNK_ROWS, File, Hints, find_header
from kssreg.errors import KSSError

_STARTS = {
    b"PAR1": "parquet",
    b"<stata_dta>": "stata",
    b"$FL": "spss",
    b"HEADER RECORD*": "sas",
    bytes(12) + b"\xc2\xea\x81\x60": "sas",
    b"\xd0\xcf\x11\xe0": "excel",
}
_ENDINGS = {".dta": "stata", ".por": "spss", ".parquet": "parquet"}


def open_file(name: str, hints: Hints) -> File:
    path = Path(name).expanduser()
    if not path.is_file():
        pattern = f"{glob.escape(str(path))}/**/*.parquet" if path.is_dir() else str(path)
        files = sorted(glob.glob(pattern, recursive=True))
        if not files:
            near = [own.name for own in path.parent.glob("*.*")][:1000]
            advice = suggest(path.name, near)
            raise KSSError(
                f"There is no file {name}. "
                + (advice if advice.startswith("Did") else "Check the path.")
            )
        if any(_format_of(Path(own)) != "parquet" for own in files):
            raise KSSError(
                f"{name} matches files that are not Parquet. Name one file, or append them first."
            )
        return Parquet(files)
    kind = hints.format or _format_of(path)
    if kind == "parquet":
        return Parquet([str(path)])
    readers: dict[str, Any] = {"csv": Delimited, "stata": Stata, "excel": Sheet}
    return readers[kind](path, hints) if kind in readers else ByReadStat(path, kind, hints)


def _format_of(path: Path) -> str:
    """By its content first: a spreadsheet is often text, and text a spreadsheet."""
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith(b"PK") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return (
                "excel" if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()) else "csv"
            )
    known = (kind for mark, kind in _STARTS.items() if start.startswith(mark))
    return next(known, _ENDINGS.get(path.suffix.lower(), "csv"))


def _arrays(frame: pd.DataFrame, names: list[str]) -> list[Any]:
    return [pa.array(frame[name], from_pandas=True) for name in names]


class Parquet(File):
    def __init__(self, files: list[str]) -> None:
        self.files, self.names = files, list(pq.read_schema(files[0]).names)
        self.detected = ["Parquet" if len(files) == 1 else f"{len(files):,} Parquet files"]

    @property
    def rows(self) -> int:
        return sum(pq.read_metadata(file).num_rows for file in self.files)

    def chunks(self, columns: list[int]) -> Iterator[list[Any]]:
        names = [self.names[j] for j in columns]
        for path in self.files:
            with pq.ParquetFile(path) as file:
                for name in set(names) - set(file.schema_arrow.names):
                    raise KSSError(
                        f"{path} has no column {name!r}. Write the files alike, or leave it out."
                    )
                for batch in file.iter_batches(CHUNK_ROWS, columns=list(dict.fromkeys(names))):
                    yield [batch[name] for name in names]


class Stata(File):
    """Values are taken as Stata computes with them: without their labels or date formats."""

    def __init__(self, path: Path, hints: Hints) -> None:
        self._path, self.detected = path, ["Stata"]
        with pd.read_stata(path, iterator=True) as reader:
            self.names = list(reader.variable_labels())

    def chunks(self, columns: list[int]) -> Iterator[list[Any]]:
        names = [self.names[j] for j in columns]
        options = {"convert_dates": False, "convert_categoricals": False}
        step = max(CHUNK_ROWS * 20 // max(len(self.names), 20), 1000)  # rows are read whole
        with pd.read_stata(
            self._path, columns=list(dict.fromkeys(names)), chunksize=step, **options
        ) as reader:
            for frame in reader:
                yield _arrays(frame, names)


class ByReadStat(File):
    """SAS and SPSS. Values that the file declares as missing are missing."""

    def __init__(self, path: Path, kind: str, hints: Hints) -> None:
        import pyreadstat

        with path.open("rb") as file:
            is_export = file.read(6) == b"HEADER"
        name = (
            ("xport" if is_export else "sas7bdat")
            if kind == "sas"
            else "por"
            if path.suffix.lower() == ".por"
            else "sav"
        )
        self._read, self._path = getattr(pyreadstat, f"read_{name}"), str(path)
        self._options = {"encoding": hints.encoding} if hints.encoding and name != "por" else {}
        self.names = self._read(self._path, metadataonly=True, **self._options)[1].column_names
        self.detected = [kind.upper()]

    def chunks(self, columns: list[int]) -> Iterator[list[Any]]:
        names = [self.names[j] for j in columns]
        found = self._read(
            self._path, usecols=names, disable_datetime_conversion=True, **self._options
        )
        yield _arrays(found[0], names)


class Sheet(File):
    """Cells may be of any type, so they come as text, as in a CSV file."""

    is_typed = False

    def __init__(self, path: Path, hints: Hints) -> None:
        from python_calamine import CalamineWorkbook

        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        if hints.sheet is not None and hints.sheet not in book.sheet_names:
            raise KSSError(
                f"{path} has no sheet {hints.sheet!r}. {suggest(hints.sheet, book.sheet_names)}"
            )
        sheets = {
            name: book.get_sheet_by_name(name)
            for name in ([hints.sheet] if hints.sheet else book.sheet_names)
        }
        heads = {
            name: [list(map(_text, row)) for row in own.to_python(False, 100)]
            for name, own in sheets.items()
        }
        found = {name: find_header(rows, hints) for name, rows in heads.items()}
        name = max(found, key=lambda own: found[own][0])
        (score, _), place = found[name]
        if score < 0:
            raise KSSError(f"{path} is empty. Check the file, or --sheet.")
        if score and (
            others := [own for own in found if own != name and found[own][0][0] == score]
        ):
            raise KSSError(
                f"The sheets {name!r} and {others[0]!r} both have these columns. Name one with "
                "--sheet."
            )
        self._sheet, self._start, self.names = sheets[name], place + 1, heads[name][place]
        self.detected = ["Excel", f"sheet {name!r}", f"header in row {place + 1}"]

    def chunks(self, columns: list[int]) -> Iterator[list[Any]]:
        rows = self._sheet.to_python(False)
        for (top, left), (bottom, right) in self._sheet.merged_cell_ranges or ():
            for row in rows[top + 1 : bottom + 1] if left == right and top >= self._start else ():
                row[left] = rows[top][left]
        yield [
            pa.array([_text(row[j]) for row in rows[self._start :]], pa.string()) for j in columns
        ]


def _text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    if isinstance(cell, float):
        # With an exponent, its point cannot be taken for a separator of thousands.
        return f"{Decimal(repr(cell)):E}"
    return cell.isoformat() if isinstance(cell, datetime.date | datetime.time) else str(cell)
