"""Write a table to Parquet in parts, for `KSSResults.to_parquet` and the command's exports.

Such a table has columns of the user's data, and *computed* ones beside them, such as `leverage`.
"""

import itertools
import uuid
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from kssreg._base.caller import warn
from kssreg._base.drafts import PathLike, replacing
from kssreg.errors import KSSError

_PREFIX = "kss_"  # of a computed column whose name the user's data has
_OUR_MARK = {b"kssreg": b"rows"}  # in the file's metadata, so that it is never read as data
_MOST_DECIMAL_DIGITS = 38  # that 128 bits hold


def beside(data: pd.DataFrame, computed: Mapping[str, Any]) -> pd.DataFrame:
    """`data` with the `computed` columns added. One whose name is taken gets a prefix.

    Case makes no difference, as it makes none to SQL and SAS.
    """
    users_names = {str(name).lower() for name in data.columns}
    table = data.copy(deep=False)
    for name, values in computed.items():
        free_name = name
        while free_name.lower() in users_names:
            free_name = _PREFIX + free_name
        if free_name != name:
            warn(f"The data has a column {name}, so the computed one is written as {free_name}.")
        table[free_name] = values
    return table


def write_rows(
    parts: Iterable[pd.DataFrame], path: PathLike, inputs: Iterable[PathLike] = ()
) -> None:
    """Write DataFrames with the same columns as one file, without their index.

    Parts are held in memory only until every column has shown its type. An existing file is
    replaced once the new one is whole, and never if it is one of `inputs`.
    """
    tables = map(_to_arrow, parts)
    with replacing(path, inputs) as file:
        first_tables = []
        schema = pa.schema([])
        for table in tables:
            first_tables.append(table)
            schema = pa.unify_schemas([schema, table.schema], promote_options="permissive")
            if pa.null() not in schema.types:  # the type of Python objects that are all missing
                break
        schema = pa.schema(map(_widened, schema), _OUR_MARK)
        with pq.ParquetWriter(file, schema) as writer:
            for table in itertools.chain(first_tables, tables):
                if len(table):
                    writer.write_table(table.cast(schema))


def _to_arrow(part: pd.DataFrame) -> Any:
    """A part as an Arrow table. UUIDs become their 16 bytes, which is how Parquet holds them."""
    arrays = {}
    for name, column in part.items():
        is_objects = column.dtype == object
        if is_objects and isinstance(next(iter(column.dropna()), None), uuid.UUID):
            column = column.map(lambda value: value.bytes, na_action="ignore")
            uuid_type = pa.uuid() if hasattr(pa, "uuid") else pa.binary(16)  # from Arrow 18
            arrays[str(name)] = pa.array(column, pa.binary(16), from_pandas=True).cast(uuid_type)
            continue
        try:
            arrays[str(name)] = pa.array(column, from_pandas=True)
        except (pa.ArrowInvalid, pa.ArrowTypeError, OverflowError) as error:
            raise KSSError(
                f"Parquet has no type for the column {name!r} ({error}). Convert it to text."
            ) from error
    return pa.table(arrays)


def _widened(field: Any) -> Any:
    """An Arrow field with room for later parts, which may have more digits or more categories."""
    if pa.types.is_dictionary(field.type):
        return field.with_type(pa.dictionary(pa.int32(), field.type.value_type, field.type.ordered))
    if pa.types.is_decimal128(field.type):
        return field.with_type(pa.decimal128(_MOST_DECIMAL_DIGITS, field.type.scale))
    return field
