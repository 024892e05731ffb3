"""Read a source's columns in one pass, and fetch further ones by later passes.

A *source* is a table that is not in memory. The *columns in use* are read when a model is built.
They stay in memory if they are short. Otherwise they are *streamed*: written to a nameless file as
they come, which is then mapped, so that only a few batches of rows are ever in memory.

A *pass* is one reading of the source. It yields *batches* of consecutive rows, each with a `Piece`
of every column, whose `spelling` says how it was written if the file has only text. `settle` joins
a column's pieces into a `Column` of one type. `Traits` are what its values no longer show, such as
its decimal mark. A `Spill` is the folder for the nameless files, and `drop_pages` gives back the
memory of their mapped pages. A *loaded* result is one that was saved and read back.
"""

import itertools
import os
from collections.abc import Collection, Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from kssreg._base.arrays import Array
from kssreg._base.caching import without_caches
from kssreg._base.spill import Spill, drop_pages
from kssreg._data.reader import fingerprints, numerals
from kssreg._data.reader.across_files import refuse_garbled_labels
from kssreg._data.reader.files import FileSource
from kssreg._data.reader.settling import Column, Traits, settle
from kssreg._data.reader.source import Log, Piece, Source
from kssreg.errors import KSSError

MANY_ROWS = 5_000_000  # beyond this, the columns in use are worth the time that the disk costs


@dataclass(frozen=True, eq=False)
class Reading:
    """The columns that were read of a source, and the means to read others on the same rows.

    Attributes
    ----------
    source : Source or None
        None after pickling, unless the source is a path.
    names : list of str
        The names of all the source's columns.
    rows : int
        The number of its rows.
    in_use : list of str
        The columns of the first pass.
    traits : dict
        The `Traits` of each column that was ever read.
    columns : dict
        The columns that are at hand; later passes add theirs. Empty in a loaded result.
    spill : Spill or None
        Where the columns wait, if they are streamed.
    log : Log
        What the first pass found, for the user.
    saved_checksum : str or None
        In a loaded result, the checksum that the columns in use had.
    """

    source: Source | None
    names: list[str]
    rows: int
    in_use: list[str]
    traits: dict[str, Traits]
    columns: dict[str, Column] = field(default_factory=dict)
    spill: Spill | None = None
    log: Log = field(default_factory=Log)
    saved_checksum: str | None = None

    @classmethod
    def of(
        cls, source: Source, in_use: list[str], spill_folder: str | os.PathLike[str] | None = None
    ) -> "Reading":
        """The first pass over a source. Streamed columns wait in `spill_folder`."""
        spill = Spill(None if spill_folder is None else os.path.abspath(spill_folder))
        columns, is_streamed, log = _read(source, in_use, spill)
        rows = _length(columns)
        if rows == 0:
            raise KSSError(f"{source.label} has no rows. Check it.")
        traits = {name: column.traits for name, column in columns.items()}
        place = spill if is_streamed else None
        return cls(source, source.names, rows, in_use, traits, columns, place, log)

    def state(self) -> dict[str, Any]:
        """Plain values for `restored`, which hold no rows. A query's "path" is None."""
        source_state = None if self.source is None else self.source.state()
        checksum = source_state and (self.saved_checksum or self._checksum(self.columns))
        return {
            **(source_state or {"path": None}),
            "names": self.names,
            "rows": self.rows,
            "in_use": self.in_use,
            "traits": {name: asdict(self.traits[name]) for name in self.in_use},
            "checksum": checksum,
        }

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Reading":
        """The inverse of `state`. Nothing is opened until a column is asked for."""
        traits = {name: Traits(**fields) for name, fields in state["traits"].items()}
        return cls(
            None if state["path"] is None else FileSource.restored(state),
            list(state["names"]),
            state["rows"],
            list(state["in_use"]),
            traits,
            saved_checksum=state["checksum"],
        )

    def __getstate__(self) -> dict[str, Any]:
        """A query is tied to this process, so a pickle has only the columns that were read."""
        is_path = self.source is not None and self.source.state() is not None
        source = self.source.reopened() if self.source is not None and is_path else None
        return without_caches(self) | {"source": source, "columns": dict(self.columns)}

    def traits_of(self, name: str) -> Traits:
        """The traits of a column, which is fetched if it was never read."""
        if name not in self.traits:
            self._fetch(name)
        return self.traits[name]

    def series(self, name: str, rows: Array | None, verbatim: bool = False) -> pd.Series:
        """A column at the positions `rows`, or on all. It is fetched if it is not at hand.

        If `verbatim`, text keeps the padding that it has in the file.
        """
        if name not in self.columns:
            self._fetch(name)
        column = self.columns[name]
        # A column that `is_padded` trims its text on the way out, so clearing that keeps the
        # padding.
        values = (replace(column, is_padded=False) if verbatim else column).series(rows)
        if self.spill is not None:
            drop_pages()
        return values

    def _fetch(self, name: str) -> None:
        """Read a further column beside the earlier ones, which show that the rows are the same."""
        if self.source is None:
            raise KSSError(
                f"Column {name!r} was not read for the fit, and a saved result can read further "
                "columns only from a path. Fit the model again."
            )
        source = self.source.reopened()
        # Columns that were fetched before tell apart rows that the columns in use do not.
        earlier = self.in_use if self.saved_checksum else list(self.columns)
        wanted = list(dict.fromkeys([*earlier, name]))
        if not set(wanted) <= set(source.names):
            raise _changed(source)
        columns, _, _ = _read(source, wanted, self.spill or Spill())
        if _length(columns) != self.rows:
            raise _changed(source)
        column = columns[name]
        if self.saved_checksum:
            if self._checksum(columns) != self.saved_checksum:
                raise _changed(source)
        else:
            before, now = self._hashes(self.columns, earlier), self._hashes(columns, earlier)
            if not np.array_equal(before, now):
                column = _in_first_order(column, before, now, source)
        self.columns[name], self.traits[name] = column, column.traits

    def _hashes(self, columns: dict[str, Column], names: list[str]) -> Array:
        hashes = fingerprints.row_hashes((columns[name].arrays() for name in names), self.rows)
        drop_pages()
        return hashes

    def _checksum(self, columns: dict[str, Column]) -> str:
        return fingerprints.checksum(self._hashes(columns, self.in_use))


def _changed(source: Source) -> KSSError:
    return KSSError(
        f"The data has changed since the fit: {source.label} no longer has the same rows in the "
        "columns in use. Fit the model again; if a query gives other values each time it runs, "
        "write it to a file first."
    )


def _in_first_order(column: Column, before: Array, now: Array, source: Source) -> Column:
    """A column of a pass whose rows have the hashes `now`, in the order of those `before`.

    A query may give its rows in another order each time. Rows with one hash agree in every column
    that was read so far, so it does not matter which of them is which.
    """
    order_before, order_now = np.argsort(before, kind="stable"), np.argsort(now, kind="stable")
    if not np.array_equal(before[order_before], now[order_now]):
        raise _changed(source)
    positions = np.empty(len(before), np.int64)
    positions[order_before] = order_now
    arrays = replace(column, is_padded=False).arrays()
    values = pa.chunked_array(list(arrays), column.type).take(positions)
    return replace(column, pieces=values.chunks)


def _length(columns: dict[str, Column]) -> int:
    return sum(map(len, next(iter(columns.values())).pieces))


def _read(source: Source, names: list[str], spill: Spill) -> tuple[dict[str, Column], bool, Log]:
    """The settled columns, whether they are streamed, and what the pass found."""
    as_text: set[str] = set()
    while True:
        log = Log()
        batches, is_streamed = _one_pass(source, names, as_text, spill, log)
        pieces = {name: [batch[j] for batch in batches] for j, name in enumerate(names)}
        # Where a column of a text file proves to be text, its earlier pieces were taken for
        # numbers, and have lost their spelling. A second pass then reads it as it is written.
        mistaken = {
            name
            for name in set(names) - as_text
            if any(not pa.types.is_string(piece.values.type) for piece in pieces[name])
            and numerals.must_stay_text(pieces[name])
        }
        if not mistaken:
            break
        as_text |= mistaken
        del batches, pieces
    columns = {}
    for name in names:
        refuse_garbled_labels(name, pieces[name])
        columns[name] = settle(name, pieces[name])
        log.detected += _phrases(name, columns[name], pieces[name])
        drop_pages()
    pa.default_memory_pool().release_unused()
    return columns, is_streamed, log


def _phrases(name: str, column: Column, pieces: list[Piece]) -> list[str]:
    """What the user is told of how a column of a text file was taken."""
    spellings = [piece.spelling for piece in pieces if piece.spelling is not None]
    if pa.types.is_floating(column.type) and any(spelling.mark == "," for spelling in spellings):
        return ["decimal commas"]
    if spellings and pa.types.is_large_string(column.type):
        return [f"{name} kept as text" + ", without its padding" * column.is_padded]
    return []


def _one_pass(
    source: Source, names: list[str], as_text: Collection[str], spill: Spill, log: Log
) -> tuple[list[list[Piece]], bool]:
    """All batches of a pass, and whether they are on disk."""
    most_rows = {"yes": 0, "no": np.inf, "auto": MANY_ROWS}[source.stream]
    batches = (batch for batch in source.batches(names, as_text, log) if len(batch[0].values))
    first: list[list[Piece]] = []
    rows = 0
    for batch in batches:
        first.append(batch)
        rows += len(batch[0].values)
        if rows > most_rows:
            taken = (first.pop(0) for _ in range(len(first)))  # each is freed once it is written
            return _on_disk(itertools.chain(taken, batches), names, spill), True
    return first, False


def _on_disk(batches: Iterator[list[Piece]], names: list[str], spill: Spill) -> list[list[Piece]]:
    """The same batches, with values that are views of one mapped file.

    Each batch is an Arrow stream of its own, since its types may differ from the others'.
    """
    written: list[tuple[int, list[Piece]]] = []  # each batch's offset, and its emptied pieces

    def write(file: IO[bytes]) -> None:
        for batch in batches:
            written.append((file.tell(), [replace(piece, values=None) for piece in batch]))
            record = pa.record_batch([piece.values for piece in batch], names=names)
            with pa.ipc.new_stream(file, record.schema) as writer:
                writer.write_batch(record)

    # `map_of` has `write` fill a nameless file, and gives that file mapped into memory.
    content = pa.py_buffer(spill.map_of(write))
    mapped = []
    for start, batch in written:
        record = pa.ipc.open_stream(content[start:]).read_next_batch()
        mapped.append([replace(piece, values=record[j]) for j, piece in enumerate(batch)])
    return mapped
