"""A Dask DataFrame. Dask shuffles it by worker, and the passes run where the blocks are."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import dask
import pandas as pd

from kssreg._data.sources import source
from kssreg._data.sources.source import Blocks, Prepared, Result, Source

_AT_A_TIME = 32  # blocks whose results are in the caller's memory together


class DaskBlocks(Blocks[Prepared]):
    """They are kept as tasks with their history, so a worker that dies is made good."""

    def __init__(self, parts: list[Any]) -> None:
        self.count, self._parts = len(parts), parts

    def _map(
        self, task: Callable[..., Result], arguments: Callable[[int], tuple[Any, ...]]
    ) -> Iterator[Result]:
        for lo in range(0, self.count, _AT_A_TIME):
            numbers = range(lo, min(lo + _AT_A_TIME, self.count))
            calls = [dask.delayed(_Call(task, arguments(n)))(self._parts[n]) for n in numbers]
            yield from dask.compute(*calls)


class _Call:
    """Hides the arguments from Dask, which would search and hash them."""

    def __init__(self, task: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.task, self.arguments = task, arguments

    def __call__(self, block: Any) -> Any:
        return self.task(block, *self.arguments)


class DaskFrame(Source):
    def __init__(self, frame: Any) -> None:
        self.frame = frame if frame.index.name in (None, *frame.columns) else frame.reset_index()

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    def count(self) -> int:
        return len(self.frame)

    def distinct(self, columns: list[str]) -> list[int]:
        counts = dask.compute(*(self.frame[name].nunique_approx() for name in columns))
        return [round(count) for count in counts]

    def read(self, columns: list[str], most: int | None = None) -> pd.DataFrame:
        frame = self.frame[columns]
        if most is None:
            return frame.compute().reset_index(drop=True)
        n_eliminated = frame.map_partitions(pd.DataFrame.head, -(-most // frame.npartitions))
        return n_eliminated.compute().reset_index(drop=True)

    @contextmanager
    def blocks(
        self,
        columns: list[str],
        worker: str,
        prepare: Callable[[pd.DataFrame], Prepared],
        spill: str | None,
    ) -> Iterator[Blocks[Prepared]]:
        count = max(-(-self.count() // source.BLOCK_ROWS), 1)
        parts = (
            self.frame[columns].shuffle(worker, npartitions=count, ignore_index=True).to_delayed()
        )
        yield DaskBlocks(list(dask.persist(*(dask.delayed(_Call(prepare, ()))(p) for p in parts))))
