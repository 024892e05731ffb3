"""Write a table to Parquet in parts, for `KSSResults.to_parquet` and the command line's export."""

import os
from collections.abc import Iterable

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from kssreg._storage.archive import replacing


def write_rows(parts: Iterable[pd.DataFrame], path: str | os.PathLike[str]) -> None:
    """Write DataFrames with the same columns as one file, holding one in memory at a time.

    The first part that has rows sets the columns' types, and there must be such a part. The index
    and pandas' metadata are left out. An existing file is replaced only once the new one is whole.
    """
    nonempty = (part for part in parts if len(part))
    with replacing(path) as file:
        first = pa.Table.from_pandas(next(nonempty), preserve_index=False)
        with pq.ParquetWriter(file, first.schema.remove_metadata()) as writer:
            writer.write_table(first.replace_schema_metadata())
            for part in nonempty:
                table = pa.Table.from_pandas(part, preserve_index=False).replace_schema_metadata()
                writer.write_table(table.cast(writer.schema))
