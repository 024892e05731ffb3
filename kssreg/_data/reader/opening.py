"""Tell a source, which is a table that is not in memory, from a data frame.

A source is a path, the `DataFiles` that `kssreg.read` returns, or a lazy table of Dask, Polars or
DuckDB. A `Source` reads any of them alike: it gives the columns' names, and their rows in batches.
"""

import os
from typing import Any

from kssreg._data.reader.data_files import DataFiles, source_of
from kssreg._data.reader.queries import DaskFrame, DuckRelation, PolarsQuery
from kssreg._data.reader.source import Source


def as_source(data: Any) -> Source | None:
    """The source that `data` stands for, or None if it is none. Nothing is read yet."""
    if isinstance(data, Source):
        return data
    if isinstance(data, str | os.PathLike):
        data = DataFiles(data)
    if isinstance(data, DataFiles):
        return source_of(data)
    # By name, so that no library is imported that is not in use.
    library, kind = type(data).__module__.split(".")[0].lstrip("_"), type(data).__name__
    if library in ("dask", "dask_expr") and kind == "DataFrame":
        return DaskFrame(data)
    if library == "polars" and kind == "LazyFrame":
        return PolarsQuery(data)
    return DuckRelation(data) if kind == "DuckDBPyRelation" else None
