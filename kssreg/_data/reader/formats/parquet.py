"""A Parquet file. Its values keep their types: text stays text, and a time keeps its zone.

As for every `File`, `names` lists the columns, with "" for one to ignore, and `detected` has
phrases that tell the user how it is read. `label` is what messages call the file. `batches` yields,
for each run of rows, a `Piece` of each column at `positions` in `names`: an Arrow array with that
label. Only formats without types need `as_text`, the positions of the columns that must stay text,
and `log`, which gathers what the user is told of the reading.
"""

import re
from collections.abc import Collection, Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from kssreg._data.reader.formats.file import File
from kssreg._data.reader.source import BATCH_ROWS, Log, Piece
from kssreg.errors import KSSError

_EXPORT_KEY = b"kssreg"  # in the metadata of the rows that this package exports
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")  # as pandas stores one
_BUFFER_BYTES = 2**20  # without a buffer, a whole column of a row group is read at once


def is_our_export(path: Path) -> bool:
    """Whether this is a Parquet file of rows and their effects that this package wrote."""
    try:
        with path.open("rb") as file:
            return file.read(4) == b"PAR1" and _EXPORT_KEY in (pq.read_schema(file).metadata or {})
    except (OSError, pa.ArrowException):  # what is wrong with it is told when it is read
        return False


class Parquet(File):
    """A file whose footer has been read. An unnamed index of pandas' is no column."""

    def __init__(self, path: Path, label: str) -> None:
        self.path, self.label, self.detected = path, label, ["Parquet"]
        with path.open("rb") as file:
            try:
                self._stored_names = pq.read_schema(file).names
            except (OSError, pa.ArrowException) as error:
                raise KSSError(
                    f"{label} is not a whole Parquet file: it may be truncated, or of another "
                    "format. Write it again."
                ) from error
        self.names = ["" if _UNNAMED_INDEX.fullmatch(n) else n for n in self._stored_names]

    def batches(
        self, positions: list[int], as_text: Collection[object], log: Log
    ) -> Iterator[list[Piece]]:
        names = [self._stored_names[j] for j in positions]
        with pq.ParquetFile(self.path, buffer_size=_BUFFER_BYTES, pre_buffer=False) as file:
            for batch in file.iter_batches(BATCH_ROWS, columns=names):
                yield [Piece(batch[name], self.label) for name in names]
