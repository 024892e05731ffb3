"""Write rows to Parquet, some at a time."""

import os
from collections.abc import Iterable

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from kssreg._storage.archive import replacing


def write_rows(parts: Iterable[pd.DataFrame], path: str | os.PathLike[str]) -> None:
    filled = (part for part in parts if len(part))
    with replacing(path) as file:
        first = pa.Table.from_pandas(next(filled), preserve_index=False)
        with pq.ParquetWriter(file, first.schema.remove_metadata()) as writer:
            writer.write_table(first.replace_schema_metadata())
            for part in filled:
                table = pa.Table.from_pandas(part, preserve_index=False).replace_schema_metadata()
                writer.write_table(table.cast(writer.schema))
