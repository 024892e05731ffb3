"""Which files a path stands for, and which it leaves out.

Folders are read as pandas, Spark and Hive write them: through all subfolders, in the order of the
files' names, and without what starts with "_" or ".". A folder named like year=2003 is a
*partition*, and gives its files a column of that one value.

A *pattern* is a path with wildcards. A *marker* is a file without rows that a program leaves beside
the data, such as _SUCCESS. Files that kssreg itself wrote are left out too, unless a pattern
matches nothing else. `stated_format` is the format that the caller gave, such as "csv", if any.
"""

import glob
import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from urllib.parse import unquote

from kssreg._base.checks import suggest
from kssreg._data.reader.formats.detection import format_by_content, format_by_name
from kssreg._data.reader.formats.file import Format
from kssreg._data.reader.formats.parquet import is_our_export
from kssreg._data.wording import read_option
from kssreg.errors import KSSError

# What writers and desktops leave beside the data, and never holds rows.
_MARKER = re.compile(
    r"_SUCCESS|_(common_)?metadata|_(committed|started)_\w+|.*\.crc|.*_\$folder\$|"
    r"\.DS_Store|\._.*|\.gitkeep|\.gitignore|Thumbs\.db|desktop\.ini|~\$.*"
)
_MISSING_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_OUTPUT_INDEX = "results.json"  # in which the command lists the files that it wrote
_MOST_NEIGHBOURS = 1000  # names that are searched for one like a mistyped file's


@dataclass(frozen=True)
class LeftOut:
    """A file that is not read. It `is_routine` if it is a marker, which merits no warning."""

    path: str
    reason: str
    is_routine: bool = False


@dataclass(frozen=True)
class Listing:
    """The files under a path.

    Attributes
    ----------
    root : Path
        The folder below which partitions count.
    files : list of Path
        Those that are read, in order.
    left_out : list of LeftOut
        The others.
    """

    root: Path
    files: list[Path]
    left_out: list[LeftOut]

    def partitions(self, file: Path) -> dict[str, str | None]:
        """The columns that a file's folders give it, each with its value as text."""
        pairs = (part.partition("=") for part in file.relative_to(self.root).parts[:-1])
        return {
            unquote(name): None if value == _MISSING_PARTITION else unquote(value)
            for name, equals, value in pairs
            if name and equals
        }


def list_files(path: Path, label: str, stated_format: Format | None) -> Listing:
    """The listing of an absolute path, which messages call `label`.

    A name that exists is never a pattern, whatever characters it has.
    """
    if path.exists() and not path.is_dir():
        return Listing(_above_partitions(path.parent), [path], [])
    is_folder = path.is_dir()
    folder = path if is_folder else next((p for p in path.parents if p.is_dir()), path.parent)
    candidates = _walk(folder) if is_folder else _matches(folder, str(path.relative_to(folder)))
    files, ours, left_out = [], [], []
    outputs_in = cache(_our_outputs)
    for file in sorted(set(candidates), key=str):
        if _MARKER.fullmatch(file.name):
            left_out.append(LeftOut(str(file), "a marker", is_routine=True))
        elif any(_is_hidden(part, path) for part in file.relative_to(folder).parts):
            left_out.append(LeftOut(str(file), "its name or its folder's starts with _ or ."))
        elif file.name in outputs_in(file.parent) or is_our_export(file):
            ours.append(file)
        else:
            files.append(file)
    if not (files or is_folder):  # a pattern that matches nothing else asks for them
        files, ours = ours, []
    left_out += [LeftOut(str(file), "kssreg wrote it") for file in ours]
    taken = _of_one_format(files, label, stated_format, is_folder)
    if not taken:
        raise _nothing_there(path, label, len(files) + len(left_out))
    reason = "it is not of the format of the data"
    left_out += [LeftOut(str(file), reason) for file in sorted(set(files) - set(taken))]
    return Listing(_above_partitions(folder), taken, left_out)


def _above_partitions(folder: Path) -> Path:
    """The nearest folder that is no partition, so that p/year=2003 keeps the column year."""
    return next(above for above in (folder, *folder.parents) if "=" not in above.name)


def _walk(folder: Path) -> Iterator[Path]:
    """All files in a folder and below it. One that cannot be listed is an error, not empty."""

    def refuse(error: OSError) -> None:
        raise KSSError(
            f"{error.filename} cannot be read: {error.strerror}. Check its permissions."
        ) from error

    visited = set()
    for parent, subfolders, names in os.walk(folder, onerror=refuse, followlinks=True):
        if (real := os.path.realpath(parent)) in visited:  # a link must not repeat rows
            subfolders.clear()
            continue
        visited.add(real)
        subfolders.sort()
        yield from (Path(parent, name) for name in names)


def _matches(folder: Path, pattern: str) -> Iterator[Path]:
    """The files that match a pattern within `folder`, and those in the folders that match it."""
    for name in glob.glob(pattern, root_dir=folder, recursive=True):
        match = folder / name
        yield from _walk(match) if match.is_dir() else [match]


def _is_hidden(name: str, path: Path) -> bool:
    """Whether writers' conventions hide this file or folder, and `path` does not ask for it."""
    is_asked_for = name in path.parts or (name[0] == path.name[:1] and Path(name).match(path.name))
    return name.startswith(("_", ".")) and "=" not in name and not is_asked_for


def _our_outputs(folder: Path) -> set[str]:
    """The names of the files that the command wrote into a folder."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        index = json.loads((folder / _OUTPUT_INDEX).read_text("utf-8"))
        if "kssreg" in index["versions"]:
            return {_OUTPUT_INDEX, *index["files"]}
    return set()


def _of_one_format(
    files: list[Path], label: str, stated_format: Format | None, is_folder: bool
) -> list[Path]:
    """The files that are the data: those of Parquet if there are any, or else of the one format.

    In a folder, text counts only under a name like a table's. A pattern takes it under any name.
    """
    by_format: dict[Format, list[Path]] = {}
    for file in files:
        file_format = format_by_name(file) or format_by_content(file)
        if file_format is None and not is_folder:
            file_format = "csv"
        if file_format is not None:
            by_format.setdefault(file_format, []).append(file)
    if stated_format is not None:
        return by_format.get(stated_format, files)
    if "parquet" in by_format:
        return by_format["parquet"]
    if len(by_format) > 1:
        first, second, *_ = (paths[0].name for paths in by_format.values())
        raise KSSError(
            f"{label} has files of several formats, such as {first} and {second}. Give a pattern "
            f"that matches the data alone, or {read_option('format')}."
        )
    return next(iter(by_format.values()), [])


def _nothing_there(path: Path, label: str, other_files: int) -> KSSError:
    """The error for a path without a table, under which `other_files` were passed over."""
    if path.is_dir() or re.search(r"[*?]", label):
        return KSSError(
            f"There is no Parquet file or other table at {label}"
            + (f", only {other_files:,} other files" if other_files else "")
            + ". Check the path, or give a pattern such as 'folder/*.txt'."
        )
    neighbours = [file.name for file in path.parent.glob("*.*")][:_MOST_NEIGHBOURS]
    advice = suggest(path.name, neighbours)
    return KSSError(
        f"There is no file {label}. " + (advice if advice.startswith("Did") else "Check the path.")
    )
