"""Tell a file's format, open it, and turn a library's failure on it into a clear error.

A format's *mark* is the bytes that its files start with. `label` is a file's name in messages, and
`options` are the caller's arguments to `kssreg.read`. A `File` has its columns' names, and reads
their values on demand.
"""

import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from kssreg._data.reader.formats.delimited import Delimited
from kssreg._data.reader.formats.file import File, Format, ReadOptions
from kssreg._data.reader.formats.parquet import Parquet
from kssreg._data.reader.formats.sheet import Sheet
from kssreg._data.reader.formats.statistical import SasOrSpss, Stata
from kssreg._data.wording import read_option
from kssreg.errors import KSSError

_FIRST_BYTES: dict[bytes, Format] = {
    b"PAR1": "parquet",
    b"<stata_dta>": "stata",
    b"$FL": "spss",
    b"HEADER RECORD*": "sas",
    bytes(12) + b"\xc2\xea\x81\x60": "sas",
    b"\xd0\xcf\x11\xe0": "excel",
}
_ENDINGS: dict[Format, tuple[str, ...]] = {
    "parquet": (".parquet", ".parq", ".pq"),
    "csv": (".csv", ".tsv", ".psv", ".tab"),
    "stata": (".dta",),
    "sas": (".sas7bdat", ".xpt"),
    "spss": (".sav", ".zsav", ".por"),
    "excel": (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
}
_COMPRESSED = (".gz", ".bz2", ".xz", ".zst", ".zip")
# Old Stata files and SPSS's portable ones have no mark, and a Parquet file without one is damaged.
_TRUSTED_ENDINGS = (".dta", ".por", ".parquet")


def format_by_name(path: Path) -> Format | None:
    """The format that a file's ending names, in any case and under any compression."""
    ending = (path.with_suffix("") if path.suffix.lower() in _COMPRESSED else path).suffix.lower()
    return next((name for name, endings in _ENDINGS.items() if ending in endings), None)


def format_by_content(path: Path) -> Format | None:
    """The format that a file's first bytes show; None for text, which has no mark."""
    with path.open("rb") as file:
        start = file.read(max(map(len, _FIRST_BYTES)))
    if start.startswith(b"PK") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            is_workbook = {"xl/workbook.xml", "xl/workbook.bin", "mimetype"} & {*archive.namelist()}
        return "excel" if is_workbook else None
    return next((name for mark, name in _FIRST_BYTES.items() if start.startswith(mark)), None)


def open_file(path: Path, label: str, options: ReadOptions, words: Collection[str]) -> File:
    """Read a file's header, which in text is found by the `words` that may be its columns."""
    with explained(label):
        if not path.is_file():
            raise KSSError(f"{label} is not a plain file. Write its content to one first.")
        # The content comes before the name: a "spreadsheet" is often text, and text a spreadsheet.
        file_format = options.format or format_by_content(path)
        if file_format is None and path.suffix.lower() in _TRUSTED_ENDINGS:
            file_format = format_by_name(path)
        match file_format:
            case "parquet":
                return Parquet(path, label)
            case "stata":
                return Stata(path, label)
            case "sas" | "spss":
                return SasOrSpss(path, label, file_format, options.encoding)
            case "excel":
                return Sheet(path, label, options, words)
        return Delimited(path, label, options, words)


@contextmanager
def explained(label: str) -> Iterator[None]:
    """Raise a `KSSError` for whatever goes wrong in reading the file `label`."""
    try:
        yield
    except (KSSError, MemoryError):
        raise
    except PermissionError as error:
        raise KSSError(
            f"{error.filename or label} cannot be read: {error.strerror}. Check its permissions."
        ) from error
    except Exception as error:  # each library has its own errors for a damaged file
        raise KSSError(
            f"{label} cannot be read ({type(error).__name__}: {error}). It may be truncated, or of "
            f"another format: see {read_option('format')}."
        ) from error
