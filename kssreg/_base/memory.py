"""Measure free memory, and refuse work that would not fit in it before it starts.

Sizes are in bytes. On Linux, containers and job schedulers limit memory through *cgroups* or
`ulimit`, which the machine's own figure of free memory does not reflect.

A *spilled* column is kept on disk, as a memory-mapped file. `drop_pages` gives back the memory of
the parts of such files that were read.
"""

import ctypes
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from kssreg._base.spill import drop_pages
from kssreg.errors import KSSError

_ROOT = Path("/")  # of the file system that holds /proc and /sys; tests replace it
# The controller's name and the file of its limit, in versions 2 and 1 of cgroups.
_LIMIT_FILES = (("", "memory.max"), ("memory", "memory.limit_in_bytes"))
_TRIM_ROWS = 2_500_000  # with fewer rows, a stage frees too little to be worth returning
_ALWAYS_AFFORDABLE = 1e8  # an optional allocation this small is made without measuring
_AFFORDABLE_SHARE = 0.6  # of the free memory; the later stages need the remainder
_NEVER_REFUSED = 1e7  # a required allocation this small is not worth measuring for
_LARGEST_DENSE = 2e9  # bounds a dense matrix even on a machine that has room for more
_FLOAT_BYTES = 8.0
_GB = 1e9


def free_memory() -> float:
    """The bytes that can be allocated at this moment, within the limits of cgroups and `ulimit`."""
    available = float(psutil.virtual_memory().available)
    in_use = _sizes_in_use(_ROOT)
    # The system takes back the pages of mapped files, such as spilled columns, when it needs them.
    resident = psutil.Process().memory_info().rss - in_use.get("RssFile", 0)
    within_cgroups = [limit - resident for limit in _cgroup_limits(_ROOT)]
    return min([available, *within_cgroups, *_room_within_ulimits(in_use)])


def _sizes_in_use(root: Path) -> dict[str, int]:
    """This process's sizes, by Linux's names for them; none on other systems."""
    try:
        status = (root / "proc/self/status").read_text(errors="replace")
    except OSError:
        return {}
    sizes = re.findall(r"^(\w+):\s+(\d+) kB$", status, re.MULTILINE)
    return {name: 1024 * int(kilobytes) for name, kilobytes in sizes}


def _room_within_ulimits(in_use: dict[str, int]) -> Iterator[int]:
    """The room under `ulimit -v`, which counts mapped files, and `ulimit -d`, which does not."""
    if sys.platform == "linux":  # Windows has no such limits, and macOS does not enforce them
        import resource

        for kind, size_name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            limit, _ = resource.getrlimit(kind)
            if limit != resource.RLIM_INFINITY:
                yield max(limit - in_use.get(size_name, 0), 0)


def _cgroup_limits(root: Path) -> Iterator[int]:
    """The memory limits of this process's cgroups and their ancestors; Slurm nests its limit."""
    try:
        lines = [
            line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()
        ]
    except OSError:
        lines = []
    group_of = {
        controller: Path(path.lstrip("/"))
        for _, controllers, path in lines
        for controller in controllers.split(",")
    }
    for controller, file_name in _LIMIT_FILES:
        innermost = group_of.get(controller, Path())
        for group in (innermost, *innermost.parents):
            with suppress(OSError, ValueError):  # "max" is no limit
                yield int((root / "sys/fs/cgroup" / controller / group / file_name).read_text())


def release_memory(rows: int) -> None:
    """Return freed memory to the system after a stage of work, if it was on many `rows`.

    glibc would keep that memory, and a job's limit would count it. The limit would also count the
    pages of spilled columns that the stage read, so those are dropped too.
    """
    if rows > _TRIM_ROWS:
        drop_pages()
        with suppress(OSError, AttributeError, TypeError):  # other C libraries lack the call
            ctypes.CDLL(None).malloc_trim(0)


def has_room(size: float) -> bool:
    """Whether an optional allocation of `size` bytes leaves enough for the remaining work."""
    return size <= _ALWAYS_AFFORDABLE or size <= _AFFORDABLE_SHARE * free_memory()


def require_memory(size: float, what: str, way_out: str, limit: float = np.inf) -> None:
    """Refuse an allocation of `size` bytes beyond the free memory or `limit`.

    In the message, `what` names the work and `way_out` tells the user what to do instead.
    """
    if size < _NEVER_REFUSED:
        return
    room = min(free_memory(), limit)
    if size > room:
        raise KSSError(
            f"{what} needs {size / _GB:,.2f} GB, and the limit is {room / _GB:,.2f} GB. {way_out}"
        )


def require_dense(rows: int, columns: int, what: str, way_out: str) -> None:
    """Refuse a dense matrix of floats beyond the free memory or 2 GB."""
    size = _FLOAT_BYTES * rows * columns
    require_memory(size, f"{what} ({rows:,} x {columns:,})", way_out, limit=_LARGEST_DENSE)
