"""Write a tree of plain values to a NumPy .npz file, and read it again. Nothing is pickled, so
reading a file runs no code.

A *tree* is nested dicts, lists and tuples of numbers, text, dates, arrays, CSR matrices and pandas
objects. The file has one entry "manifest", which is JSON with the format version and the tree, and
entries "a0", "a1", ... for the arrays. In the JSON, whatever JSON lacks is a *tagged* value,
{kind: [contents]}, such as {"tuple": [1, 2]} or {"array": ["a0"]}. Every dict is tagged too.

The kinds, and the order of their contents, are part of the file format.

`KSSResults` and `JIVEResults` are the two kinds of fit that are saved: a variance decomposition,
and a fit with instruments.
"""

import datetime
import decimal
import json
import os
import re
import uuid
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from kssreg._base.arrays import Array, csr
from kssreg._base.drafts import PathLike, replacing
from kssreg.errors import KSSError

FORMAT_VERSION = 3  # a change of format raises it, and adds a step to `migration.py`

# What the tree of a `KSSResults` has in every version, and that of a `JIVEResults`.
_KEYS_OF_FITS = ({"settings", "cov_type", "use_t", "formula", "report"}, {"instruments"})
_ColumnKind = Literal["plain", "category", "zoned", "masked", "objects"]


class Unsupported(KSSError):
    """A value that the file format cannot hold."""


def write(tree: Any, target: Any, inputs: Iterable[PathLike] = ()) -> None:
    """Save a tree to `target`: an open binary file, or a path. A path among `inputs`, the files
    of the user's data, is refused. An existing file is replaced only once the new one is whole."""
    arrays: dict[str, Any] = {}
    manifest = {"package": "kssreg", "format_version": FORMAT_VERSION, "tree": pack(tree, arrays)}
    arrays["manifest"] = np.frombuffer(json.dumps(manifest).encode(), np.uint8)
    if hasattr(target, "write"):
        np.savez(target, **arrays)
        return
    with replacing(target, inputs) as file:
        np.savez(file, **arrays)


def read(source: Any) -> tuple[Any, int]:
    """The tree in `source`, which is a path or an open binary file, and its format version."""
    if not hasattr(source, "read"):
        with open(os.fspath(source), "rb") as file:
            return read(file)
    name = getattr(source, "name", "The file")
    try:
        arrays = np.load(source, allow_pickle=False)
        manifest = json.loads(arrays["manifest"].tobytes())
        version = manifest["format_version"]
        if manifest["package"] != "kssreg" or type(version) is not int or version < 1:
            raise ValueError("The manifest is another program's.")
        if version <= FORMAT_VERSION:
            tree = _unpack(manifest["tree"], arrays)
            if not any(tree.keys() >= keys for keys in _KEYS_OF_FITS):
                raise ValueError("The tree is not that of a fit.")
            return tree, version
    except MemoryError:
        raise
    except Exception as error:  # NumPy, zipfile, json and pandas each have errors of their own
        raise KSSError(
            f"{name} is damaged, or was not written by KSSResults.save. Save the results again; "
            "a pickle opens with pickle.load."
        ) from error
    raise KSSError(
        f"{name} has format version {version}, from a newer kssreg; this one reads up to version "
        f"{FORMAT_VERSION}. Upgrade kssreg."
    )


def require_round_trip(value: Any) -> None:
    """Raise `Unsupported` unless a value can be both written and read again."""
    arrays: dict[str, Any] = {}
    try:
        _unpack(json.loads(json.dumps(pack(value, arrays))), arrays)
    except Unsupported:
        raise
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:
        raise Unsupported(f"It has no plain form ({error}). Convert it to text.") from error


def pack(value: Any, arrays: dict[str, Any]) -> Any:
    """A value as what `json.dumps` takes. Its arrays are added to `arrays`, under new names."""

    def tagged(kind: str, *contents: Any) -> dict[str, Any]:
        return {kind: [pack(item, arrays) for item in contents]}

    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, list):
        return [pack(item, arrays) for item in value]
    if isinstance(value, np.ndarray) and value.dtype != object:
        name = f"a{len(arrays)}"
        arrays[name] = value
        return {"array": [name]}
    for value_type, kind, contents_of in _PACKERS:
        if isinstance(value, value_type):
            return tagged(kind, *contents_of(value))
    if sparse.issparse(value):
        return tagged("csr", value.data, value.indices, value.indptr, *value.shape)
    raise Unsupported(
        f"A value of type {type(value).__name__} cannot be saved. Convert it to text."
    )


def _column(values: pd.Series | pd.Index) -> tuple[Any, ...]:
    """A column's values as a tuple of their kind and their parts, which is one of

    - "plain", a NumPy array;
    - "category", the codes, the categories, and whether they are ordered;
    - "zoned", the times in UTC, and the name of their time zone;
    - "masked", nullable numbers or booleans, and whether each is missing;
    - "objects", codes with -1 for a missing value, and the distinct values.
    """
    if isinstance(values.dtype, pd.SparseDtype):
        values = pd.Series(np.asarray(values))
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "category", np.asarray(values.array.codes), dtype.categories, bool(dtype.ordered)
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return "plain", values.to_numpy()
    if isinstance(dtype, pd.DatetimeTZDtype):
        stamps = pd.DatetimeIndex(values)
        return "zoned", stamps.tz_convert(None).to_numpy(), _zone_name(stamps.tz)
    missing = np.asarray(values.isna())
    if dtype.kind in "biuf":
        return "masked", values.to_numpy(dtype=dtype.numpy_dtype, na_value=0), missing
    try:
        codes, distinct = pd.factorize(np.asarray(values, object))
    except TypeError as error:
        raise Unsupported("A column of lists cannot be saved. Convert it to text.") from error
    return "objects", codes, list(distinct)


def _from_column(kind: _ColumnKind, *parts: Any) -> Any:
    """The NumPy or pandas array that `_column` took apart."""
    if kind == "category":
        return pd.Categorical.from_codes(*parts)
    if kind == "zoned":
        utc_times, zone_name = parts
        return pd.DatetimeIndex(utc_times).tz_localize("UTC").tz_convert(_zone(zone_name)).array
    if kind == "masked":
        values, missing = parts
        classes = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
        return classes.get(values.dtype.kind, pd.arrays.IntegerArray)(values, missing)
    if kind == "objects":
        codes, distinct = parts
        by_code: Array = pd.Series([*distinct, None], dtype=object).to_numpy()  # -1 picks None
        return pd.Series(by_code[codes]).infer_objects().array
    return parts[0]


def _zone_name(zone: datetime.tzinfo) -> str:
    """A time zone as text: its name, or for a fixed offset the like of "UTC+01:00"."""
    offset = zone.utcoffset(None)
    return str(zone) if offset is None else str(datetime.timezone(offset))


def _zone(name: str) -> datetime.tzinfo:
    """The time zone that `_zone_name` named, or UTC if this machine lacks it."""
    # dateutil's zones print as the path of their file, which ends in the zone's name.
    file_match = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", name)
    try:
        return pd.Timestamp(0, tz=file_match[1] if file_match else name).tz
    except (KeyError, ValueError, OSError):
        return datetime.timezone.utc


def _timestamp_parts(value: datetime.datetime) -> tuple[str, str | None]:
    """A time as ISO text, and the name of its time zone if it has one."""
    return pd.Timestamp(value).isoformat(), _zone_name(value.tzinfo) if value.tzinfo else None


# A type, its kind, and the function that gives a value's contents. The first match is taken, so a
# subclass comes before its base.
_PACKERS: list[tuple[type, str, Callable[[Any], Any]]] = [
    (tuple, "tuple", lambda v: v),
    (dict, "dict", lambda v: v.items()),
    (np.ndarray, "objects", lambda v: [v.tolist()]),
    (pd.RangeIndex, "range", lambda v: (v.start, v.stop, v.step, v.name)),
    (pd.MultiIndex, "multiindex", lambda v: [v.get_level_values(i) for i in range(v.nlevels)]),
    (pd.Index, "index", lambda v: (v.name, _column(v))),
    (pd.Series, "series", lambda v: (v.name, v.index, _column(v))),
    (pd.DataFrame, "frame", lambda v: (v.index, {name: _column(c) for name, c in v.items()})),
    (pd.Interval, "interval", lambda v: (v.left, v.right, v.closed)),
    (pd.Period, "period", lambda v: (v.ordinal, v.freqstr)),
    (datetime.datetime, "timestamp", _timestamp_parts),
    (datetime.date, "date", lambda v: [v.isoformat()]),
    (datetime.timedelta, "timedelta", lambda v: [pd.Timedelta(v).value]),
    (decimal.Decimal, "decimal", lambda v: [str(v)]),
    (datetime.time, "time", lambda v: [v.isoformat()]),
    (uuid.UUID, "uuid", lambda v: [v.hex]),
    (bytes, "bytes", lambda v: [v.hex()]),
]
# For each kind, the function that rebuilds a value from its unpacked contents.
_UNPACKERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: items,
    "dict": lambda *items: dict(items),
    "objects": lambda items: np.array(items, object),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multiindex": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "index": lambda name, column: pd.Index(_from_column(*column), name=name, tupleize_cols=False),
    "series": lambda name, index, column: pd.Series(_from_column(*column), index, name=name),
    "frame": lambda index, columns: pd.DataFrame(
        {name: _from_column(*column) for name, column in columns.items()}, index
    ),
    "interval": pd.Interval,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "timestamp": lambda text, zone: (
        pd.Timestamp(text).tz_convert(_zone(zone)) if zone else pd.Timestamp(text)
    ),
    "date": datetime.date.fromisoformat,
    "timedelta": pd.Timedelta,
    "decimal": decimal.Decimal,
    "time": datetime.time.fromisoformat,
    "uuid": uuid.UUID,
    "bytes": bytes.fromhex,
    "csr": lambda data, indices, indptr, *shape: csr((data, indices, indptr), shape),
}


def _unpack(node: Any, arrays: Mapping[str, Any]) -> Any:
    """The value that `pack` turned into this node of the JSON."""
    if isinstance(node, list):
        return [_unpack(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    ((kind, contents),) = node.items()
    return arrays[contents[0]] if kind == "array" else _UNPACKERS[kind](*_unpack(contents, arrays))
