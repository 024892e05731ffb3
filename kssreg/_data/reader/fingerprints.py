"""A 64-bit hash of each row, by which a later pass is compared with the first.

The hash depends on the values and their type alone, not on how the column was cut into pieces.
Checksums of it are saved with results, so it must never change.

A *pass* is one reading of a file or query. A column that is fetched by a later one must belong to
the same rows. A *piece* is consecutive values of a column. `mix` folds one more column's hashes
into the rows', in place.
"""

import hashlib
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
from pyarrow import types

from kssreg._base.arrays import Array
from kssreg._data.byte_strings import hash_values, mix

_MISSING = np.uint64(0)  # stands for the hash of a missing value


def row_hashes(columns: Iterable[Iterable[pa.Array]], rows: int) -> Array:
    """The hash of each of the `rows` rows, (rows,), of columns that are each given in pieces."""
    hashes = np.zeros(rows, np.uint64)
    for pieces in columns:
        start = 0
        for values in pieces:
            mix(hashes[start : start + len(values)], _value_hashes(values))
            start += len(values)
    return hashes


def checksum(hashes: Array) -> str:
    """A short text that changes with any row's hash, and with their order."""
    return hashlib.sha256(hashes.astype("<u8", copy=False).data).hexdigest()


def _value_hashes(values: pa.Array) -> Array:
    if isinstance(values, pa.ExtensionArray):
        values = values.storage
    if types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if types.is_boolean(values.type):
        values = values.cast(pa.uint8())
    if types.is_nested(values.type) or len(values) == 0:  # no formula can use a list or a struct
        return np.zeros(len(values), np.uint64)
    hashes = hash_values(values)
    if values.null_count:
        hashes[values.is_null().to_numpy(zero_copy_only=False)] = _MISSING
    return hashes
