"""Array aliases, argument checks and the kernel decorator that every layer shares."""

from collections.abc import Callable, Iterable, Iterator
from difflib import get_close_matches
from typing import Any

import numba
import numpy as np
import psutil
from numpy.typing import NDArray
from scipy import sparse

from .errors import KSSError

Array = NDArray[Any]
Sparse = Any  # scipy.sparse ships no types
EPS = float(np.finfo(float).eps)


def kernel(function: Callable[..., Any], **options: bool) -> Any:
    """Compile on first use. numba caches beside the source, or else in the user's cache.

    Without reference counts, which only a kernel that makes arrays needs, a call between
    kernels is several times faster and compilation is shorter.
    """
    settings: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
    settings.update(no_cfunc_wrapper=True, **options)
    try:
        return numba.njit(cache=True, **settings)(function)
    except RuntimeError:  # no folder is writable
        return numba.njit(**settings)(function)


def allocating_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that makes arrays of its own."""
    return kernel(function, _nrt=True)


def inlined_kernel(function: Callable[..., Any]) -> Any:
    """A kernel so short that a call to it would cost more than its work."""
    return kernel(function, forceinline=True, no_cpython_wrapper=True)


def csr(matrix: Any, shape: tuple[int, int] | None = None) -> Sparse:
    """A CSR matrix with 32-bit indices, so that each kernel compiles once."""
    out = sparse.csr_matrix(matrix, shape=shape, dtype=float)
    if out.indices.dtype != np.int32:
        raise KSSError("The design has more than 2**31 nonzero entries. Fit a part of the data.")
    return out


def regular_rows(columns: Array, values: Array, width: int) -> Sparse:
    """A CSR matrix with equally many entries in each row, given as two n x m arrays."""
    n, m = columns.shape
    pointer = np.arange(n + 1, dtype=np.int32 if n * m < 2**31 else np.int64) * m
    return csr((values.ravel(), columns.ravel(), pointer), (n, width))


def group_sums(codes: Array, size: int, values: Array | None = None) -> Sparse:
    """The size x n matrix that adds rows up by group, each times its value."""
    values = np.ones(len(codes)) if values is None else values
    return regular_rows(codes[:, None], values[:, None], size).T


def renumber(codes: Array, size: int) -> tuple[Array, Array]:
    """Codes without gaps, and the old code of each new one."""
    used = np.zeros(size, bool)
    used[codes] = True
    if used.all():
        return codes, np.arange(size)
    return (np.cumsum(used, dtype=np.int32) - np.int32(1))[codes], np.flatnonzero(used)


def scale_rows(scale: Array, values: Array) -> Array:
    """Multiply a vector, or each column of a matrix, by `scale`."""
    return scale * values if values.ndim == 1 else scale[:, None] * values


def row_dots(a: Array, b: Array) -> Array:
    """The inner product of each row of `a` with that row of `b`."""
    return np.einsum("ij,ij->i", a, b)


def column_blocks(total: int, rows: int, most: int = 128) -> Iterator[slice]:
    """Cut `total` columns into blocks that each take about 130 MB at this many rows."""
    step = int(np.clip(2**24 // max(rows, 1), 1, most))
    return (slice(start, min(start + step, total)) for start in range(0, total, step))


def rademacher(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """Independent random signs."""
    bits = np.unpackbits(rng.integers(0, 256, (rows * columns + 7) // 8, dtype=np.uint8))
    return (bits[: rows * columns].view(np.int8) * 2 - 1).astype(float).reshape(rows, columns)


def free_memory() -> float:
    """Bytes that can be allocated now, within a container's limit if there is one."""
    free = float(psutil.virtual_memory().available)
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            with open(path) as file:
                free = min(free, int(file.read()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):
            continue
    return free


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
