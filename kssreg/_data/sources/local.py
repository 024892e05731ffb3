"""Parquet files, DuckDB relations and Polars LazyFrames. DuckDB deals their rows out by worker."""

import errno
import glob
import os
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from kssreg._base.caching import cached
from kssreg._base.memory import free_memory
from kssreg._base.parallel import cores
from kssreg._base.running import bar
from kssreg._data.containers import from_native
from kssreg._data.sources import source
from kssreg._data.sources.source import Blocks, LocalBlocks, Prepared, Source, scratch
from kssreg.errors import KSSError

try:
    import duckdb
except ImportError as missing:
    raise KSSError(
        "Fitting from files or lazy frames needs DuckDB. Install the extra "
        "kssreg[files], or pass a DataFrame."
    ) from missing

_BLOCK = "kssreg_block"


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _to_pandas(table: Any) -> pd.DataFrame:
    """Integers beside missing values stay exact."""
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        exact = pa.types.is_integer(column.type) and column.null_count
        columns[name] = column.to_pandas(types_mapper=pd.ArrowDtype if exact else None)
    return pd.DataFrame(columns, copy=False)


def _to_arrow(relation: Any) -> Any:
    return relation.to_arrow_table()


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except duckdb.InterruptException as error:
        raise KeyboardInterrupt from error
    except duckdb.Error as error:
        if any(words in str(error) for words in ("No space left", "quota exceeded", "too large")):
            raise OSError(errno.ENOSPC, str(error)) from error
        raise KSSError(f"The data cannot be read. DuckDB says: {error}") from error
    except RuntimeError as error:
        if "interrupted" in str(error):
            raise KeyboardInterrupt from error
        raise


@contextmanager
def _parquet(files: list[str], folder: Path | None = None) -> Iterator[Any]:
    """A relation on a connection of our own, which spills into `folder` alone."""
    memory = int(min(max(free_memory() / 4, 2e8), 4e9))
    settings: dict[str, Any] = {
        "threads": cores(),
        "memory_limit": f"{memory}B",
        "temp_directory": str(folder or ""),
    }
    with _explained(), duckdb.connect(config=settings) as connection:
        connection.execute("SET enable_progress_bar = false")
        connection.execute(f"SET preserve_insertion_order = {folder is None}")
        yield connection.read_parquet(files, union_by_name=True)


class Queried(Source):
    """Whatever can be had as a DuckDB relation."""

    @abstractmethod
    def _relation(
        self, columns: list[str], folder: Path | None = None
    ) -> AbstractContextManager[Any]: ...

    def count(self) -> int:
        with self._relation([]) as relation:
            return int(relation.aggregate("count(*)").fetchall()[0][0])

    def distinct(self, columns: list[str]) -> list[int]:
        counts = ", ".join(f"approx_count_distinct({_quoted(name)})" for name in columns)
        with self._relation(columns) as relation:
            return list(relation.aggregate(counts).fetchall()[0])

    def read(self, columns: list[str], most: int | None = None) -> pd.DataFrame:
        with self._relation(columns) as relation:
            chosen = relation.project(", ".join(map(_quoted, columns)))
            return _to_pandas(_to_arrow(chosen if most is None else chosen.limit(most)))

    @contextmanager
    def blocks(
        self,
        columns: list[str],
        worker: str,
        prepare: Callable[[pd.DataFrame], Prepared],
        spill: str | None,
    ) -> Iterator[Blocks[Prepared]]:
        count = max(-(-self.count() // source.BLOCK_ROWS), 1)
        chosen = [*map(_quoted, columns), f"hash({_quoted(worker)}) % {count} AS {_BLOCK}"]
        with scratch(spill) as folder:
            with self._relation(columns, folder) as relation, bar(1, "Sorting by worker"):
                relation.project(", ".join(chosen)).write_parquet(
                    str(folder / "rows"), compression="uncompressed", partition_by=[_BLOCK]
                )
            parts = sorted((folder / "rows").glob("*"))
            yield LocalBlocks(
                [partial(_read_part, part, columns, prepare) for part in parts], folder
            )
        pa.default_memory_pool().release_unused()


def _read_part(
    part: Path, columns: list[str], prepare: Callable[[pd.DataFrame], Prepared]
) -> Prepared:
    tables = []
    for path in sorted(part.iterdir()):
        with pq.ParquetFile(path) as file:
            tables.append(file.read(columns, use_threads=False))
        path.unlink()
    return prepare(_to_pandas(pa.concat_tables(tables)))


class ParquetFiles(Queried):
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = os.path.abspath(os.path.expanduser(path))

    @cached
    def _schemas(self) -> dict[str, Any]:
        path = str(self.path)
        pattern = (
            os.path.join(glob.escape(path), "**", "*.parquet") if os.path.isdir(path) else path
        )
        files = [path] if os.path.isfile(path) else sorted(glob.glob(pattern, recursive=True))
        if not files:
            raise KSSError(f"There is no Parquet file at {path}. Check the path or its pattern.")
        schemas = {}
        for file in files:
            try:
                schemas[file] = pq.read_schema(file)
            except (OSError, pa.ArrowException) as error:
                raise KSSError(
                    f"{file} is not a whole Parquet file: it may be truncated, or of another "
                    "format. Write it again, or read it yourself and pass the DataFrame."
                ) from error
        return schemas

    @cached
    def _names(self) -> list[str]:
        with self._relation([]) as relation:
            return list(relation.columns)

    @property
    def names(self) -> list[str]:
        return self._names

    def _relation(
        self, columns: list[str], folder: Path | None = None
    ) -> AbstractContextManager[Any]:
        for name in columns:
            kinds = {_kind(schema, name): file for file, schema in self._schemas.items()}
            if len(kinds.keys() - {"empty"}) > 1:
                (one, first), (other, second) = [k for k in kinds.items() if k[0] != "empty"][:2]
                raise KSSError(
                    f"The files have different schemas: column {name!r} is {one} in {first}, and "
                    f"{other} in {second}. Write them alike, or leave one out."
                )
        return _parquet(list(self._schemas), folder)

    def read(self, columns: list[str], most: int | None = None) -> pd.DataFrame:
        """DuckDB reads a categorical column as text, so its declared order is put back."""
        data, (file, schema) = super().read(columns, most), next(iter(self._schemas.items()))
        for name in columns:
            if name in schema.names and pa.types.is_dictionary(schema.field(name).type):
                with pq.ParquetFile(file) as opened:
                    first = next(opened.iter_batches(1, columns=[name]), None)
                order = pd.Index([] if first is None else first[0].dictionary.to_pylist())
                others = pd.Index(data[name].dropna().unique()).difference(order)
                data[name] = pd.Categorical(data[name], order.append(others))
        return data


def _kind(schema: Any, name: str) -> str:
    if name not in schema.names:
        return "absent"
    kind = schema.field(name).type
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return "numbers"
    return (
        "empty"
        if pa.types.is_null(kind)
        else "text"
        if "string" in str(kind)
        else str(kind).split("[")[0]
    )


class DuckRelation(Queried):
    """It runs on the caller's connection, whose settings are left alone."""

    def __init__(self, relation: Any) -> None:
        self.relation = relation

    @property
    def names(self) -> list[str]:
        return list(self.relation.columns)

    @contextmanager
    def _relation(self, columns: list[str], folder: Path | None = None) -> Iterator[Any]:
        with _explained():
            yield self.relation


class PolarsQuery(Queried):
    def __init__(self, query: Any) -> None:
        self.query = query

    @property
    def names(self) -> list[str]:
        return list(self.query.collect_schema().names())

    @contextmanager
    def _polars(self) -> Iterator[Any]:
        import polars

        try:
            yield polars
        except polars.exceptions.PolarsError as error:
            raise KSSError(f"The data cannot be read. Polars says: {error}") from error

    def count(self) -> int:
        with self._polars() as polars:
            return int(self.query.select(polars.len()).collect().item())

    def distinct(self, columns: list[str]) -> list[int]:
        with self._polars() as polars:
            counts = (polars.col(name).to_physical().approx_n_unique() for name in columns)
            return list(self.query.select(counts).collect().row(0))

    def read(self, columns: list[str], most: int | None = None) -> pd.DataFrame:
        with self._polars():
            query = self.query.select(columns)
            frame = (query if most is None else query.head(most)).collect()
        return pd.DataFrame({name: from_native(frame, name) for name in columns})

    @contextmanager
    def _relation(self, columns: list[str], folder: Path | None = None) -> Iterator[Any]:
        assert folder is not None
        path = folder / "query.parquet"
        with self._polars():
            self.query.select(columns).sink_parquet(path, compression="lz4")
        with _parquet([str(path)], folder) as relation:
            yield relation
        path.unlink()
