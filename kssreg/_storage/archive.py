"""A tree of plain values as a NumPy .npz file: one JSON manifest, and the arrays that it names."""

import datetime
import decimal
import json
import os
import re
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
from scipy import sparse

from kssreg._base.arrays import Array, csr
from kssreg.errors import KSSError

FORMAT_VERSION = 2


class Unsupported(KSSError):
    """A value that has no plain form."""


def write(tree: Any, target: Any) -> None:
    arrays: dict[str, Any] = {}
    manifest = {"package": "kssreg", "format_version": FORMAT_VERSION, "tree": pack(tree, arrays)}
    arrays["manifest"] = np.frombuffer(json.dumps(manifest).encode(), np.uint8)
    if hasattr(target, "write"):
        np.savez(target, **arrays)
        return
    with replacing(target) as file:
        np.savez(file, **arrays)


@contextmanager
def replacing(target: Any) -> Iterator[IO[bytes]]:
    """A draft that takes the place of `target` only once it is whole."""
    path = Path(target).resolve()
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            if path.exists():  # the file may hold confidential rows
                draft.chmod(path.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def read(source: Any) -> tuple[Any, int]:
    """The tree, and its format version."""
    name = getattr(source, "name", "The file") if hasattr(source, "read") else os.fspath(source)
    if not hasattr(source, "read"):
        with open(source, "rb") as file:
            return read(file)
    try:
        arrays = np.load(source, allow_pickle=False)
        manifest = json.loads(arrays["manifest"].tobytes())
        version = manifest["format_version"]
        if version <= FORMAT_VERSION:
            return _unpack(manifest["tree"], arrays), version
    except (ValueError, KeyError, IndexError, EOFError, zipfile.BadZipFile) as error:
        raise KSSError(
            f"{name} is damaged, or was not written by KSSResults.save. Save the results again; "
            "a pickle opens with pickle.load."
        ) from error
    raise KSSError(
        f"{name} has format version {version}, from a newer kssreg; this one reads up to version "
        f"{FORMAT_VERSION}. Upgrade kssreg."
    )


def require_round_trip(value: Any) -> None:
    """Refuse a value that could be written, but not read again."""
    arrays: dict[str, Any] = {}
    try:
        _unpack(json.loads(json.dumps(pack(value, arrays))), arrays)
    except Unsupported:
        raise
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:
        raise Unsupported(f"It has no plain form ({error}). Convert it to text.") from error


def pack(value: Any, arrays: dict[str, Any]) -> Any:
    """JSON for a value. Whatever JSON lacks becomes {kind: contents}."""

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
        arrays[f"a{len(arrays)}"] = value
        return {"array": [f"a{len(arrays) - 1}"]}
    for kinds, kind, contents in _PACKERS:
        if isinstance(value, kinds):
            return tagged(kind, *contents(value))
    if sparse.issparse(value):
        return tagged("csr", value.data, value.indices, value.indptr, *value.shape)
    raise Unsupported(
        f"A value of type {type(value).__name__} cannot be saved. Convert it to text."
    )


def _column(values: pd.Series | pd.Index) -> tuple[Any, ...]:
    """A column as its kind and its parts."""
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


def _from_column(kind: str, *parts: Any) -> Any:
    if kind == "category":
        return pd.Categorical.from_codes(*parts)
    if kind == "zoned":
        return pd.DatetimeIndex(parts[0]).tz_localize("UTC").tz_convert(_zone(parts[1])).array
    if kind == "masked":
        classes = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
        return classes.get(parts[0].dtype.kind, pd.arrays.IntegerArray)(*parts)
    if kind == "objects":
        distinct: Array = pd.Series([*parts[1], None], dtype=object).to_numpy()
        return pd.Series(distinct[parts[0]]).infer_objects().array
    return parts[0]


def _zone_name(zone: datetime.tzinfo) -> str:
    offset = zone.utcoffset(None)
    return str(zone) if offset is None else str(datetime.timezone(offset))


def _zone(name: str) -> datetime.tzinfo:
    """dateutil's zones show their file. Under one that this machine lacks, times are in UTC."""
    found = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", name)
    try:
        return pd.Timestamp(0, tz=found[1] if found else name).tz
    except (KeyError, ValueError, OSError):
        return datetime.timezone.utc


def _moment(value: datetime.datetime) -> tuple[str, str | None]:
    return pd.Timestamp(value).isoformat(), _zone_name(value.tzinfo) if value.tzinfo else None


_PACKERS: list[tuple[Any, str, Any]] = [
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
    (datetime.datetime, "timestamp", _moment),
    (datetime.date, "date", lambda v: [v.isoformat()]),
    (datetime.timedelta, "timedelta", lambda v: [pd.Timedelta(v).value]),
    (decimal.Decimal, "decimal", lambda v: [str(v)]),
    (bytes, "bytes", lambda v: [v.hex()]),
]
_UNPACKERS: dict[str, Any] = {
    "tuple": lambda *items: items,
    "dict": lambda *items: dict(items),
    "objects": lambda items: np.array(items, object),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multiindex": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "index": lambda name, c: pd.Index(_from_column(*c), name=name, tupleize_cols=False),
    "series": lambda name, index, c: pd.Series(_from_column(*c), index, name=name),
    "frame": lambda index, cs: pd.DataFrame({n: _from_column(*c) for n, c in cs.items()}, index),
    "interval": pd.Interval,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "timestamp": lambda text, zone: (
        pd.Timestamp(text).tz_convert(_zone(zone)) if zone else pd.Timestamp(text)
    ),
    "date": datetime.date.fromisoformat,
    "timedelta": pd.Timedelta,
    "decimal": decimal.Decimal,
    "bytes": bytes.fromhex,
    "csr": lambda data, indices, indptr, *shape: csr((data, indices, indptr), shape),
}


def _unpack(node: Any, arrays: Any) -> Any:
    if isinstance(node, list):
        return [_unpack(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    ((kind, contents),) = node.items()
    return arrays[contents[0]] if kind == "array" else _UNPACKERS[kind](*_unpack(contents, arrays))
