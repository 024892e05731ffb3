"""Refuse bad arguments and oversized requests, with messages that give the way out."""

import ctypes
from collections.abc import Iterable, Iterator
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from .errors import KSSError

_ROOT = Path("/")


def free_memory() -> float:
    """Bytes that can be allocated now, within a container's limit if there is one."""
    free = float(psutil.virtual_memory().available)
    own = psutil.Process().memory_info().rss
    return min([free, *(limit - own for limit in _cgroup_limits(_ROOT))])


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Those of this process's groups and of all above them. Slurm's is in a nested one."""
    try:
        lines = [
            line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()
        ]
    except OSError:
        lines = []
    groups = {kind: Path(path.lstrip("/")) for _, kinds, path in lines for kind in kinds.split(",")}
    for kind, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = groups.get(kind, Path())
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # "max" is no limit
                yield int((root / "sys/fs/cgroup" / kind / group / name).read_text())


def give_back(rows: int) -> None:
    """After a stage on many rows, glibc keeps what was freed, and a job's limit counts it."""
    if rows > 2_500_000:
        with suppress(OSError, AttributeError, TypeError):
            ctypes.CDLL(None).malloc_trim(0)


def has_room(size: float) -> bool:
    """Whether a choice that needs `size` bytes leaves enough for the rest of the work."""
    return size <= 1e8 or size <= 0.6 * free_memory()


def require_memory(size: float, what: str, way_out: str, limit: float = np.inf) -> None:
    """Refuse an allocation of `size` bytes beyond the free memory or `limit`."""
    if size < 1e7:
        return
    room = min(free_memory(), limit)
    if size > room:
        raise KSSError(
            f"{what} needs {size / 1e9:,.2f} GB, and the limit is {room / 1e9:,.2f} GB. {way_out}"
        )


def require_dense(rows: int, columns: int, what: str, way_out: str) -> None:
    """Refuse a dense matrix of more than 2 GB."""
    require_memory(8.0 * rows * columns, f"{what} ({rows:,} x {columns:,})", way_out, 2e9)


def require_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse an argument that is not one of `choices`."""
    options = list(choices)
    if not isinstance(value, str | int | np.integer | None) or value not in options:
        listed = ", ".join(map(repr, options))
        raise KSSError(f"{name}={value!r} is not known. Choose one of {listed}.")


def require_count(name: str, value: object, least: int, most: float = np.inf) -> None:
    """Refuse an argument that is not a whole number in a range."""
    if not (isinstance(value, int | np.integer) and least <= value <= most):
        bounds = f"{least} or more" if np.isinf(most) else f"from {least} to {most}"
        raise KSSError(f"{name}={value!r} must be a whole number, {bounds}.")


def require_level(alpha: float) -> None:
    """Refuse a significance level outside (0, 1)."""
    if not 0 < alpha < 1:
        raise KSSError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives a 95% interval.")


def suggest(name: object, known: Iterable[object]) -> str:
    """The end of an error message: the nearest known name, or else the first few."""
    names = [str(item) for item in known]
    lowered = {item.lower(): item for item in names}
    near = get_close_matches(str(name).lower(), list(lowered)[:5000], n=1)
    if near:
        return f"Did you mean {lowered[near[0]]!r}?"
    return f"Choose from: {first_few(names, 12)}." if names else "There are none."


def first_few(items: Any, most: int = 5) -> str:
    """The first items of a sequence, and how many more there are."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(str(item) for item in items[:most]) + more


def needs_rows(what: str) -> KSSError:
    return KSSError(
        f"{what} needs all rows in memory, and this fit read them a block at a time. Write them "
        "out with to_parquet, or fit a DataFrame."
    )
