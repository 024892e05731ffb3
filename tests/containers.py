"""The same rows in each kind of container that a model takes."""

from contextlib import contextmanager

import numpy as np
import pytest

from kssreg._base import spill
from kssreg._data.reader import reading

KINDS = ["pandas", "parquet", "spilled", "polars", "duckdb", "dask"]


def write_parts(data, folder, files=3, row_group=40):
    """Several Parquet files of several row groups, which keep the rows' order. Returns the glob."""
    folder.mkdir(parents=True, exist_ok=True)
    for number, rows in enumerate(np.array_split(np.arange(len(data)), files)):
        path = folder / f"part-{number}.parquet"
        data.iloc[rows].to_parquet(path, index=False, row_group_size=row_group)
    return str(folder / "*.parquet")


@contextmanager
def held_in(kind, data, folder):
    """`data` as that kind. Within the block, "spilled" puts even the shortest array on disk."""
    if kind == "pandas":
        yield data.reset_index(drop=True)
        return
    glob = write_parts(data, folder, row_group=max(40, len(data) // 10))
    with pytest.MonkeyPatch.context() as patch:
        if kind == "spilled":
            patch.setattr(reading, "MANY_ROWS", 0)
            patch.setattr(spill, "_LEAST_BYTES", 1)
        if kind == "polars":
            yield pytest.importorskip("polars").scan_parquet(glob)
        elif kind == "duckdb":
            yield pytest.importorskip("duckdb").read_parquet(glob)
        elif kind == "dask":
            yield pytest.importorskip("dask.dataframe").read_parquet(glob)
        else:
            yield glob
