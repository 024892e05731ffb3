"""Keep long columns on disk, where they read like arrays but need no memory of their own.

A spilled column is a memory map of a temporary file that has no name. The system frees such a
file when its last array is gone or the process ends, however it ends, so nothing can be left
behind. Pages of a map that were read count as the process's memory until `drop_pages`.
"""

import errno
import mmap
import os
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import IO

import numpy as np

from kssreg._base.arrays import Array
from kssreg.errors import KSSError

_LEAST_BYTES = 2**24  # a smaller array is not worth a file
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_maps: "weakref.WeakSet[mmap.mmap]" = weakref.WeakSet()


@dataclass(frozen=True)
class Spill:
    """A place for spilled columns: a `folder`, or with None the system's temporary one."""

    folder: str | None = None

    def map_of(self, write: Callable[[IO[bytes]], object]) -> mmap.mmap:
        """A memory map of the bytes that `write` puts into a new, nameless file."""
        try:
            if self.folder is not None:
                os.makedirs(self.folder, exist_ok=True)
            file = tempfile.TemporaryFile(dir=self.folder)  # noqa: SIM115  # closed below
        except OSError as error:
            raise KSSError(
                f"No file can be made in spill={self.folder!r} ({error}). Name another folder."
            ) from error
        try:
            with file:
                write(file)
                file.flush()
                mapped = mmap.mmap(file.fileno(), 0)
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise
            raise KSSError(
                f"The disk of {self.folder or tempfile.gettempdir()} is full. The columns in use "
                "wait there during the fit; name a folder with more room as spill=."
            ) from error
        _maps.add(mapped)
        return mapped


_current: ContextVar[Spill | None] = ContextVar("spill", default=None)


@contextmanager
def spilling(spill: Spill | None) -> Iterator[None]:
    """Within this call and thread, `spilled` writes to `spill`; with None it writes nothing."""
    token = _current.set(spill)
    try:
        yield
    finally:
        _current.reset(token)


def is_spilling() -> bool:
    """Whether `spilled` moves large arrays to disk in this call."""
    return _current.get() is not None


def spilled(array: Array) -> Array:
    """The same values on disk, if the array is large and the call is `spilling`."""
    spill = _current.get()
    if spill is None or array.nbytes < _LEAST_BYTES:
        return array
    is_by_columns = array.flags.f_contiguous
    flat = array.ravel("F" if is_by_columns else "C")
    mapped = spill.map_of(lambda file: file.write(flat.view(np.uint8).data))
    return np.frombuffer(mapped, array.dtype).reshape(
        array.shape, order="F" if is_by_columns else "C"
    )


def drop_pages() -> None:
    """Give back the memory of all spilled pages. They are read again when they are next used."""
    if hasattr(mmap, "MADV_DONTNEED"):  # Windows trims a process's pages by itself
        for mapped in list(_maps):
            mapped.madvise(mmap.MADV_DONTNEED)
