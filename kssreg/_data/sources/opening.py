"""Tell a source from a frame in memory, without importing any library that is not in use."""

import os
from typing import Any

from kssreg._data.sources.source import Source


def as_source(data: Any) -> Source | None:
    library, kind = type(data).__module__.split(".")[0].lstrip("_"), type(data).__name__
    if library in ("dask", "dask_expr") and kind == "DataFrame":
        from kssreg._data.sources.cluster import DaskFrame

        return DaskFrame(data)
    if not (isinstance(data, str | os.PathLike) or kind in ("DuckDBPyRelation", "LazyFrame")):
        return None
    from kssreg._data.sources.local import DuckRelation, ParquetFiles, PolarsQuery

    if kind == "LazyFrame":
        return PolarsQuery(data) if library == "polars" else None
    return DuckRelation(data) if kind == "DuckDBPyRelation" else ParquetFiles(data)
