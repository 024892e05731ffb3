"""Other libraries' lazy tables as sources: a DuckDB relation, a Polars query and a Dask frame.

Each runs on the caller's own connection or cluster, whose settings are left alone. A library is
imported only once the caller has passed one of its objects.

A *source* is a table that is not in memory. Its `batches` runs the query once, and yields for each
run of rows a `Piece` of each of `columns`: an Arrow array, with its origin for messages. `as_text`
names columns that must stay text, which matters here only for very wide integers. `log` is unused.
"""

import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import pandas as pd
import pyarrow as pa

from kssreg._data.containers import plain, to_arrow
from kssreg._data.reader import numerals
from kssreg._data.reader.source import BATCH_ROWS, Log, Piece, Source, Spelling
from kssreg.errors import KSSError

# Integers that Arrow has no type for. They travel as text, and become 64-bit ones if they fit.
_WIDE_INTEGERS = ("HUGEINT", "UHUGEINT", "VARINT", "BIGNUM", "Int128", "UInt128")
_PARTITIONS_AT_A_TIME = 8  # of a Dask frame: enough to keep its threads busy


def _piece(values: Any, origin: str, stored: str, as_text: bool) -> Piece:
    """A piece of a column whose type is called `stored` in its own library."""
    if isinstance(values, pa.ChunkedArray):  # as from old versions of Polars
        values = values.combine_chunks()
    if stored in _WIDE_INTEGERS:
        text = values.cast(pa.string())  # a `Spelling` marks the piece as read from text
        return Piece(text if as_text else numerals.parse(text, ".")[0], origin, Spelling("."))
    if stored.upper().startswith("ENUM"):  # whose order is declared, which Arrow is not told
        values = pa.DictionaryArray.from_arrays(values.indices, values.dictionary, ordered=True)
    return Piece(values, origin)


class DuckRelation(Source):
    """A `duckdb.DuckDBPyRelation`."""

    label = "The DuckDB relation"

    def __init__(self, relation: Any) -> None:
        self._relation = relation

    @property
    def names(self) -> list[str]:
        with self._explained():
            return list(self._relation.columns)

    def batches(
        self, columns: list[str], as_text: Collection[str], log: Log
    ) -> Iterator[list[Piece]]:
        with self._explained():
            stored = dict(zip(self.names, map(str, self._relation.types), strict=True))
            selected = [
                '"{}"'.format(name.replace('"', '""'))
                + ("::VARCHAR" if stored[name] in _WIDE_INTEGERS else "")
                for name in columns
            ]
            query = self._relation.project(", ".join(selected))
            # DuckDB renamed this method after version 1.4.
            open_reader = getattr(type(query), "to_arrow_reader", None)
            for batch in (open_reader or type(query).fetch_arrow_reader)(query, BATCH_ROWS):
                yield [
                    _piece(values, "the relation", stored[name], name in as_text)
                    for name, values in zip(columns, batch.columns, strict=True)
                ]

    @contextmanager
    def _explained(self) -> Iterator[None]:
        import duckdb

        try:
            yield
        except (duckdb.Error, RuntimeError, OSError, pa.ArrowException) as error:
            if isinstance(error, duckdb.InterruptException) or "Query interrupted" in str(error):
                raise KeyboardInterrupt from error
            raise KSSError(f"The data cannot be read. DuckDB says: {error}") from error


class PolarsQuery(Source):
    """A `polars.LazyFrame`."""

    label = "The Polars query"

    def __init__(self, query: Any) -> None:
        self._query = query

    @property
    def names(self) -> list[str]:
        with self._explained():
            return list(self._query.collect_schema().names())

    def batches(
        self, columns: list[str], as_text: Collection[str], log: Log
    ) -> Iterator[list[Piece]]:
        import polars

        with self._explained():
            schema = self._query.collect_schema()
            stored = {name: str(schema[name]) for name in columns}
            # By position, as Polars takes some names for patterns.
            selected = [polars.nth(schema.names().index(name)) for name in columns]
            # The order of a Categorical, unlike an Enum's, is an accident of the rows' order.
            query = self._query.select(
                column.cast(polars.String)
                if stored[name].startswith((*_WIDE_INTEGERS, "Categorical"))
                else column
                for name, column in zip(columns, selected, strict=True)
            )
            if hasattr(query, "collect_batches"):
                frames = query.collect_batches(chunk_size=BATCH_ROWS)
            else:  # before version 1.34
                frames = query.collect().iter_slices(BATCH_ROWS)
            for frame in frames:
                yield [
                    _piece(series.to_arrow(), "the query", stored[name], name in as_text)
                    for name, series in zip(columns, frame.get_columns(), strict=True)
                ]

    @contextmanager
    def _explained(self) -> Iterator[None]:
        import polars

        try:
            yield
        except (polars.exceptions.PolarsError, OSError) as error:
            raise KSSError(f"The data cannot be read. Polars says: {error}") from error


class DaskFrame(Source):
    """A `dask.dataframe.DataFrame`. A named index counts as a column."""

    label = "The Dask frame"

    def __init__(self, frame: Any) -> None:
        self._frame = frame if frame.index.name in (None, *frame.columns) else frame.reset_index()

    @property
    def names(self) -> list[str]:
        return list(self._frame.columns)

    def batches(
        self, columns: list[str], as_text: Collection[str], log: Log
    ) -> Iterator[list[Piece]]:
        for number, partition in enumerate(_partitions(self._frame[columns])):
            origin = f"partition {number}"
            yield [Piece(_of_one_type(partition[name]), origin) for name in columns]


def _partitions(frame: Any) -> Iterator[pd.DataFrame]:
    """The partitions of a Dask frame in their order, a few in memory at a time."""
    import dask

    client = None
    if "distributed" in sys.modules:
        with suppress(ValueError):  # there is no client
            client = sys.modules["distributed"].default_client()
    tasks = frame.to_delayed()
    if client is not None:
        # One graph, so that shared work is done once and a lost worker's is done again. A later
        # graph on persisted partitions would be cancelled if some of those were lost.
        yield from (future.result() for future in client.compute(tasks))
        return
    for start in range(0, len(tasks), _PARTITIONS_AT_A_TIME):
        yield from dask.compute(*tasks[start : start + _PARTITIONS_AT_A_TIME])


def _of_one_type(column: pd.Series) -> pa.Array:
    """A partition's column as an Arrow array. A column of mixed types is refused."""
    try:
        return to_arrow(plain(column))
    except (pa.ArrowException, OverflowError) as error:
        raise KSSError(
            f"Column {column.name!r} of the Dask frame has values of no one type ({error}). "
            "Convert it with astype."
        ) from error
