"""A file's columns with their types: in memory, or in a Parquet file if they are many."""

import importlib.util
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from kssreg._base.caller import warn
from kssreg._data.files import values
from kssreg._data.files.file import Again, File
from kssreg._data.files.formats import Parquet
from kssreg.errors import KSSError

MANY_ROWS = 5_000_000
_SAMPLE = 20_000


@contextmanager
def explained(name: str) -> Iterator[None]:
    """Each library has its own errors for a damaged file."""
    try:
        yield
    except (KSSError, Again, MemoryError):
        raise
    except PermissionError as error:
        raise KSSError(
            f"{name} cannot be read: {error.strerror}. Check its permissions."
        ) from error
    except Exception as error:
        raise KSSError(
            f"{name} cannot be read ({type(error).__name__}: {error}). It may be truncated, or of "
            "another format: see --format."
        ) from error


@dataclass
class Reading:
    """`places` are the columns in use, by the caller's names. Those in `ids` are never retyped.

    A column's kind is what its first rows allow, and loosens if later ones do not.
    """

    name: str
    file: File
    places: Mapping[str, int]
    ids: Collection[str]
    decimal: str | None = None
    keep: Callable[[Any], Any] | None = None
    _kinds: dict[str, list[str]] = field(default_factory=dict)
    _decimals: dict[str, str] = field(default_factory=dict)
    _types: dict[str, Any] = field(default_factory=dict)
    _counts: dict[str, int] = field(default_factory=dict)

    @property
    def detected(self) -> list[str]:
        found, kinds = list(self.file.detected), {name: own[0] for name, own in self._kinds.items()}
        if any(kinds[name] == "number" and own == "," for name, own in self._decimals.items()):
            found.append("decimal commas")
        for name, place in self.places.items():
            if self.file.names[place].strip() != name:
                found.append(f"{self.file.names[place].strip()!r} taken for {name}")
        if texts := [name for name, kind in kinds.items() if kind == "text"]:
            found.append(f"{', '.join(texts)} kept as text")
        return found + [f"{count:,} {what}" for what, count in self._counts.items() if count]

    def read(self, stream: str, folder: Callable[[], Path]) -> Any:
        """A table, or the path of a Parquet file. `folder` makes a place for that."""
        limit = {"yes": 0, "no": float("inf"), "auto": MANY_ROWS}[stream]
        if stream == "auto" and not importlib.util.find_spec("duckdb"):
            limit = float("inf")
        is_as_named = all(self.file.names[place] == name for name, place in self.places.items())
        if (
            isinstance(self.file, Parquet)
            and is_as_named
            and not self.keep
            and self.file.rows > limit
        ):
            self._counts = {"rows": self.file.rows}
            return self.name
        while True:
            try:
                return self._gather(limit, folder)
            except Again:
                continue

    def _gather(self, limit: float, folder: Callable[[], Path]) -> Any:
        held, tables = [], self._tables()
        for table in tables:
            held.append(table)
            if self._counts["rows"] > limit:
                break
        else:
            if not self._counts["rows"]:
                raise KSSError(
                    f"{self.name} has no rows"
                    + (
                        " that meet --subset. Check it."
                        if self.keep
                        else " under its header. Check it, or --header."
                    )
                )
            return pa.concat_tables(held).combine_chunks()
        path = folder() / "rows.parquet"
        with pq.ParquetWriter(path, held[0].schema, compression="lz4") as writer:
            while held:
                writer.write_table(held.pop(0))
            for table in tables:
                writer.write_table(table)
        pa.default_memory_pool().release_unused()
        return str(path)

    def _raw(self) -> Iterator[dict[str, Any]]:
        columns = sorted(set(self.places.values()))
        with explained(self.name):
            for arrays in self.file.chunks(columns):
                yield {name: arrays[columns.index(place)] for name, place in self.places.items()}

    def _tables(self) -> Iterator[Any]:
        self._counts = {
            "rows": 0,
            "empty rows or repeated headers skipped": 0,
            "rows outside --subset": 0,
        }
        for chunk in self._raw():
            chunk = {
                name: values.trimmed(own) if values.is_text(own) else own
                for name, own in chunk.items()
            }
            table = pa.table(chunk)
            if not self.file.is_typed:
                table = self._without_blanks(table)
            if not len(table):
                continue
            chunk = {name: table[name].combine_chunks() for name in chunk}
            self._kinds = self._kinds or self._first_kinds(chunk)
            table = pa.table({name: self._typed(name, own) for name, own in chunk.items()})
            kept = table.filter(self.keep(table)) if self.keep else table
            self._counts["rows"] += len(kept)
            self._counts["rows outside --subset"] += len(table) - len(kept)
            yield kept

    def _without_blanks(self, table: Any) -> Any:
        blank = reduce(pc.and_, (pc.is_null(values.without_codes(own)) for own in table.columns))
        headings = (
            pc.equal(table[name], self.file.names[j].strip()) for name, j in self.places.items()
        )
        skipped = pc.or_(blank, pc.fill_null(reduce(pc.and_, headings), False))
        count = pc.sum(skipped).as_py() or 0
        self._counts["empty rows or repeated headers skipped"] += count
        return table.filter(pc.invert(skipped)) if count else table

    def _first_kinds(self, chunk: dict[str, Any]) -> dict[str, list[str]]:
        """For each column, the kinds to try in turn."""
        texts = {name: own[:_SAMPLE] for name, own in chunk.items() if values.is_text(own)}
        evidence = {
            name: values.Evidence.of(own) for name, own in texts.items() if name not in self.ids
        }
        numeric = {name: own for name, own in evidence.items() if 2 * own.numbers >= own.values}
        kinds = {}
        for name, own in chunk.items():
            if name in numeric:
                others = list(numeric.values())
                self._decimals[name] = self.decimal or values.choose_decimal(
                    name, numeric[name], others, self.file.sep
                )
                kinds[name] = ["integer", "number"]
            elif name in texts:
                loose = ["integer", "integer.0", "flag"] if not self.file.is_typed else []
                kinds[name] = [*loose, "text"]
            elif pa.types.is_floating(own.type) or (
                pa.types.is_integer(own.type) and own.type != pa.uint64()
            ):
                kinds[name] = ["integer", "float"]
            else:
                kinds[name] = ["as it is"]
            if name in self.ids:
                self._check_ids(name, own)
        return kinds

    def _check_ids(self, name: str, own: Any) -> None:
        if own.type == pa.float32() and (pc.max(pc.abs(own)).as_py() or 0) >= 2**24:
            warn(
                f"Column {name!r} holds ids as float, which is not exact from 16,777,216 up, so "
                "different ids may have merged."
            )
        if values.is_text(own):
            rounded = own.filter(
                pc.match_substring_regex(own, r"^\d[.,]\d+[eE]\+?(0?[5-9]|[1-9]\d)$")
            )
            if 100 * len(rounded) > len(own) or (
                len(rounded) and re.search(r"\+", rounded[0].as_py())
            ):
                warn(
                    f"Column {name!r} has ids such as {rounded[0].as_py()!r}, which a spreadsheet "
                    "may have rounded, so different ids may have merged. Export them as text."
                )

    def _typed(self, name: str, own: Any) -> Any:
        kinds = self._kinds[name]
        while (out := self._converted(name, own, kinds[0])) is None:
            kinds.pop(0)
            if self._types.pop(name, None) is not None:
                raise Again
        with explained(self.name):
            return out.cast(self._types.setdefault(name, out.type))

    def _converted(self, name: str, own: Any, kind: str) -> Any:
        if kind.startswith("integer"):
            return values.to_integers(own, kind.removeprefix("integer"))
        if kind == "flag":
            return values.to_flags(own)
        if kind == "number":
            return values.to_numbers(name, own, self._decimals[name])
        return (
            own.cast(pa.float64(), safe=False)
            if kind == "float" and not values.is_text(own)
            else own
        )
