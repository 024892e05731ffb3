"""How much memory is free, and refusals of work that would not fit in it."""

import ctypes
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from kssreg.errors import KSSError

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


def release_memory(rows: int) -> None:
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
