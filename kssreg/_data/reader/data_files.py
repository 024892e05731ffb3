"""`kssreg.read`: a path with the options by which it is to be read.

A *pattern* is a path with wildcards, such as wages-*.csv. `DataFiles` is the public handle, and
`FileSource` the private reader behind it, which lists and opens the files. The *columns in use* are
those that a model's formula and options name.
"""

import os
from dataclasses import asdict, dataclass
from typing import Any

from kssreg._base.checks import require_choice, require_count
from kssreg._data.reader.files import FileSource
from kssreg._data.reader.formats.file import FORMATS, Format, ReadOptions
from kssreg._data.reader.source import Mark, Stream
from kssreg.errors import KSSError


@dataclass(frozen=True, init=False, repr=False)
class DataFiles:
    """A file, a folder or a pattern, with how to read it. `kssreg.read` makes one.

    Pass it as `data`. Its members look at the disk each time, and read no rows.
    """

    _path: str
    _absolute_path: str
    _options: ReadOptions

    def __init__(self, path: str | os.PathLike[str], options: ReadOptions | None = None) -> None:
        path = os.fspath(path)
        object.__setattr__(self, "_path", path)
        object.__setattr__(self, "_absolute_path", os.path.abspath(os.path.expanduser(path)))
        object.__setattr__(self, "_options", options or ReadOptions())

    @property
    def files(self) -> list[str]:
        """The files that are read, in the order of their rows."""
        return source_of(self).paths

    @property
    def left_out(self) -> dict[str, str]:
        """The other files in the folder or under the pattern, each with the reason."""
        return {entry.path: entry.reason for entry in source_of(self).listing.left_out}

    @property
    def columns(self) -> list[str]:
        """The columns' names. If a title precedes them, a fit may find others by its formula."""
        return source_of(self).names

    def __repr__(self) -> str:
        defaults = asdict(ReadOptions())
        options: dict[str, Any] = asdict(self._options)
        chosen = [f", {key}={value!r}" for key, value in options.items() if value != defaults[key]]
        return f"kssreg.read({self._path!r}{''.join(chosen)})"


def source_of(files: DataFiles) -> FileSource:
    """A new reader of these files. It is a function so as to stay out of the public class."""
    return FileSource(files._path, files._absolute_path, files._options)  # noqa: SLF001


def read(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: Mark | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header: int | None = None,
    format: Format | None = None,
    stream: Stream | bool = "auto",
) -> DataFiles:
    """Name data files and how to read them, for use as `data`. Nothing is read yet.

    A plain path serves as `data` too. Each option overrules what would be detected.

    Parameters
    ----------
    path : str or path
        A file of Parquet, delimited text, Stata, SAS, SPSS or Excel; or a folder or a pattern of
        such files.
    sep : str, optional
        The character between the fields of a text file; also "tab" or "space".
    decimal : {".", ","}, optional
        The decimal mark of numbers in text.
    encoding : str, optional
        Of a text, SAS or SPSS file, such as "utf-8" or "cp1250".
    sheet : str, optional
        The name of a workbook's sheet.
    header : int, optional
        The row that has the columns' names, counted from 1 as an editor does.
    format : {"csv", "parquet", "stata", "sas", "spss", "excel"}, optional
        The format of the files.
    stream : {"auto", "yes", "no"} or bool
        Whether the columns in use wait on disk rather than in memory, which changes no number.
        "auto" does so beyond 5 million rows.

    Returns
    -------
    DataFiles

    Examples
    --------
    >>> import kssreg
    >>> kssreg.read("wages-*.csv", sep=";", decimal=",")
    kssreg.read('wages-*.csv', sep=';', decimal=',')
    """
    if not isinstance(path, str | os.PathLike):
        raise KSSError(f"path is a {type(path).__name__}, but must name a file, folder or pattern.")
    if isinstance(stream, bool):
        stream = "yes" if stream else "no"
    require_choice("stream", stream, ("auto", "yes", "no"))
    require_choice("decimal", decimal, (".", ",", None))
    require_choice("format", format, (*FORMATS, None))
    for name, value in (("sep", sep), ("encoding", encoding), ("sheet", sheet)):
        if not isinstance(value, str | None):
            raise KSSError(f"{name}={value!r} must be text.")
    if header is not None:
        require_count("header", header, 1)
        header = int(header)
    return DataFiles(path, ReadOptions(sep, decimal, encoding, sheet, header, format, stream))
