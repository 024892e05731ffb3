"""A file, a folder or a pattern of files as one source, with columns matched by their names.

The *header* is the names that the files themselves have. A *word* is anything in the caller's
formula or options that could be a column's name. A *loose* word also finds a column that is spelt
in another case or spacing, and is then that column's *alias*: firm_id for "Firm ID".
A *partition* is a folder named like year=2001, which gives its files that column. A *piece* is
consecutive values of one column.

A *source* is a table that is not in memory, and a *pattern* a path with wildcards. A `File` is one
opened file of any format, with its columns' `names`. `folded` strips a name of case, spaces and
separators. `explained` turns a failure to read into a `KSSError`. A `Log` gathers what the user is
told, and `worded` picks the text for Python or for the command line.
"""

from collections.abc import Collection, Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from kssreg._base.caching import cached
from kssreg._base.checks import first_few
from kssreg._data.reader.across_files import copies
from kssreg._data.reader.formats.detection import explained, open_file
from kssreg._data.reader.formats.file import File, ReadOptions, text_piece
from kssreg._data.reader.formats.header import folded
from kssreg._data.reader.listing import Listing, list_files
from kssreg._data.reader.source import Log, Piece, Source, Stream
from kssreg._data.wording import worded
from kssreg.errors import KSSError


@dataclass(frozen=True, eq=False)
class FileSource(Source):
    """The files under a path.

    Attributes
    ----------
    label : str
        The path as the caller wrote it.
    path : str
        The same, made absolute.
    options : ReadOptions
        What the caller said of how to read it.
    words, loose_words : frozenset of str
        The caller's words, and those of them that are loose.
    """

    label: str
    path: str
    options: ReadOptions
    words: frozenset[str] = frozenset()
    loose_words: frozenset[str] = frozenset()

    def seeking(self, words: Collection[str], loose_words: Collection[str]) -> "FileSource":
        """The same source, told the caller's words."""
        return replace(self, words=frozenset(words), loose_words=frozenset(loose_words))

    def reopened(self) -> "FileSource":
        """The same source without its cached listing and headers, so that it looks again."""
        return replace(self)

    def state(self) -> dict[str, Any]:
        """Plain values from which `restored` makes the source again."""
        return {
            "path": self.path,
            "options": asdict(self.options),
            "words": sorted(self.words),
            "loose_words": sorted(self.loose_words),
        }

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "FileSource":
        """The inverse of `state`."""
        source = cls(state["path"], state["path"], ReadOptions(**state["options"]))
        return source.seeking(state["words"], state["loose_words"])

    @property
    def stream(self) -> Stream:  # type: ignore[override]
        return self.options.stream

    @cached
    def listing(self) -> Listing:
        """The files that are read, and those that are left out."""
        with explained(self.label):
            return list_files(Path(self.path), self.label, self.options.format)

    @property
    def paths(self) -> list[str]:
        return [str(path) for path in self.listing.files]

    @property
    def names(self) -> list[str]:
        alias_of = {name: alias for alias, name in self._aliases.items()}
        return [alias_of.get(name, name) for name in self._header]

    @cached
    def _files(self) -> list[File]:
        is_single = self.paths == [self.path]
        return [
            open_file(path, self.label if is_single else str(path), self.options, self.words)
            for path in self.listing.files
        ]

    @cached
    def _header(self) -> dict[str, File]:
        """The first file that has each column. Files may spell a name in different ways."""
        header: dict[str, File] = {}
        for file in self._files:
            names = [*file.names, *self.listing.partitions(file.path)]
            spelt_otherwise = {folded(name) for name in header.keys() - set(names)}
            for name in filter(None, names):
                if folded(name) not in spelt_otherwise:
                    header.setdefault(name, file)
        return header

    @cached
    def _aliases(self) -> dict[str, str]:
        """The header's name for each alias."""
        aliases: dict[str, str] = {}
        for word in sorted(self.loose_words - self._header.keys()):
            taken = {*self.words, *aliases.values()}
            near = [name for name in self._header if folded(name) == folded(word) != ""]
            near = [name for name in near if name not in taken]
            if len(near) > 1:
                raise _several_columns(self.label, word, near)
            if near:
                aliases[word] = near[0]
        return aliases

    def _place(self, file: File, column: str) -> int | str:
        """Where a file has a column: its position, or else the name of its partition."""
        name = self._aliases.get(column, column)
        places: list[tuple[str, int | str]] = [(n, j) for j, n in enumerate(file.names)]
        places += [(n, n) for n in self.listing.partitions(file.path) if n not in file.names]
        matches = [(n, place) for n, place in places if n == name] or [
            (n, place) for n, place in places if folded(n) == folded(name) and n not in self._header
        ]
        if len(matches) > 1:
            raise _several_columns(file.label, column, [n for n, _ in matches])
        if not matches:
            raise KSSError(
                f"The files have different schemas: column {column!r} is in "
                f"{self._header[name].label}, and absent in {file.label}. Write them alike, or "
                "leave one out."
            )
        return matches[0][1]

    def batches(
        self, columns: list[str], as_text: Collection[str], log: Log
    ) -> Iterator[list[Piece]]:
        """Yield a piece of each of `columns` for each run of rows, file after file.

        Those in `as_text` that are written as text are not turned into numbers.
        """
        # For all files at once, so that a missing column shows before any long work.
        places_by_file = [[self._place(file, name) for name in columns] for file in self._files]
        with_rows: dict[Path, None] = {}
        for file, places in zip(self._files, places_by_file, strict=True):
            text_places = {places[j] for j, name in enumerate(columns) if name in as_text}
            # If only partitions are asked for, the first column tells how many rows there are.
            positions = [place for place in places if isinstance(place, int)] or [0]
            partitions = self.listing.partitions(file.path)
            with explained(file.label):
                for pieces in file.batches(positions, text_places, log):
                    piece_at: dict[int | str, Piece] = dict(zip(positions, pieces, strict=True))
                    for name in partitions.keys() & places:
                        value = pa.array([partitions[name]], pa.string())
                        piece = text_piece(value, file.label, ".", name in text_places)
                        repeated = pa.repeat(piece.values[0], len(pieces[0].values))
                        piece_at[name] = replace(piece, values=repeated)
                    if len(pieces[0].values):
                        with_rows[file.path] = None
                    yield [piece_at[place] for place in places]
        self._report(columns, log)
        self._report_copies(with_rows, log)

    def _report_copies(self, paths: Collection[Path], log: Log) -> None:
        """Warn of equal files. In different partitions they have different rows."""
        by_partition: dict[str, list[Path]] = {}
        for path in paths:
            by_partition.setdefault(repr(self.listing.partitions(path)), []).append(path)
        with explained(self.label):
            pairs = [pair for group in by_partition.values() if group[1:] for pair in copies(group)]
        if pairs:
            names = [" = ".join(self._relative(str(path)) for path in pair) for pair in pairs]
            log.warnings.append(
                f"Of {self.label}, some files are copies of others, so their rows count twice: "
                f"{first_few(names)}. Move the copies away, or give a pattern that leaves them out."
            )

    def _report(self, columns: list[str], log: Log) -> None:
        """Add to the log which files were read and how, and which were not."""
        log.detected[:0] = [phrase for file in self._files for phrase in file.detected]
        if self.paths != [self.path]:
            names = [self._relative(path) for path in self.paths]
            log.detected.insert(0, f"{len(names):,} file{'s' * (len(names) > 1)}")
            log.files_read = names
        for alias in (name for name in columns if name in self._aliases):
            phrase = f"{self._aliases[alias]!r} taken for {alias}"
            log.detected.append(phrase)
            log.warnings += filter(None, [worded(python=f"{self.label}: {phrase}.", command="")])
        by_reason: dict[str, list[str]] = {}
        for entry in self.listing.left_out:
            log.files_left_out.append(self._relative(entry.path))
            if not entry.is_routine:
                by_reason.setdefault(entry.reason, []).append(self._relative(entry.path))
        for reason, names in by_reason.items():
            way_out = worded(python=" kssreg.read(path).left_out lists all.", command="")
            log.warnings.append(
                f"Of {self.label}, a file is not read if {reason}: {first_few(names)}.{way_out}"
            )
        if any("_delta_log" in Path(entry.path).parts for entry in self.listing.left_out):
            log.warnings.append(
                f"{self.label} is a Delta table, whose files may hold rows that were deleted or "
                "replaced, and all are read. Export its current rows to Parquet first."
            )

    def _relative(self, path: str) -> str:
        return Path(path).relative_to(self.listing.root).as_posix()


def _several_columns(label: str, word: str, names: list[str]) -> KSSError:
    return KSSError(
        f"{label} has several columns that {word!r} could be: {names[0]!r} and {names[1]!r}. "
        "Rename one."
    )
