"""Rows that are not in memory, and how to pass over them in blocks of whole workers."""

import errno
import os
import pickle
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, Generic, TypeVar

import pandas as pd

from kssreg._base.parallel import each_in_threads
from kssreg._base.running import bar
from kssreg.errors import KSSError

Result = TypeVar("Result")
Prepared = TypeVar("Prepared")
BLOCK_ROWS = 500_000


class Blocks(ABC, Generic[Prepared]):
    """Blocks of whole workers, each prepared once."""

    count: int

    def map(
        self, label: str, task: Callable[..., Result], arguments: Callable[[int], tuple[Any, ...]]
    ) -> Iterator[Result]:
        """`task(block, *arguments(number))` for each block, in order."""
        with bar(self.count, label) as advance:
            for result in self._map(task, arguments):
                yield result
                advance(1)

    @abstractmethod
    def _map(
        self, task: Callable[..., Result], arguments: Callable[[int], tuple[Any, ...]]
    ) -> Iterator[Result]: ...


class LocalBlocks(Blocks[Prepared]):
    """A block is read and prepared in the first pass, and waits in `folder` for the next."""

    def __init__(self, readers: Sequence[Callable[[], Prepared]], folder: Path) -> None:
        self.count, self._readers, self._folder = len(readers), readers, folder

    def _block(self, number: int) -> Prepared:
        path = self._folder / f"{number}.block"
        if path.exists():
            return pickle.loads(path.read_bytes())
        block = self._readers[number]()
        with path.open("wb") as file:
            pickle.dump(block, file, pickle.HIGHEST_PROTOCOL)
        return block

    def _map(
        self, task: Callable[..., Result], arguments: Callable[[int], tuple[Any, ...]]
    ) -> Iterator[Result]:
        return each_in_threads(lambda n: task(self._block(n), *arguments(n)), range(self.count))


class Source(ABC):
    """`path` is what opens it again after a save, if anything does."""

    path: str | None = None

    @property
    @abstractmethod
    def names(self) -> list[str]: ...

    @abstractmethod
    def count(self) -> int: ...

    @abstractmethod
    def distinct(self, columns: list[str]) -> list[int]:
        """About how many values each column has."""

    @abstractmethod
    def read(self, columns: list[str], most: int | None = None) -> pd.DataFrame:
        """All rows, or the first."""

    @abstractmethod
    def blocks(
        self,
        columns: list[str],
        worker: str,
        prepare: Callable[[pd.DataFrame], Prepared],
        spill: str | None,
    ) -> AbstractContextManager[Blocks[Prepared]]: ...


@contextmanager
def scratch(spill: str | None) -> Iterator[Path]:
    """A private folder within `spill`, which is removed however the work ends."""
    try:
        if spill is not None:
            os.makedirs(spill, exist_ok=True)
        folder = tempfile.TemporaryDirectory(prefix="kssreg-", dir=spill)
    except OSError as error:
        raise KSSError(
            f"No folder can be made in spill={spill!r} ({error}). Name another."
        ) from error
    try:
        with folder:
            yield Path(folder.name)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise KSSError(
            f"The disk of {Path(folder.name).parent} is full. The columns in use are written there "
            "twice while they are sorted; name a folder with more room as spill=."
        ) from error
