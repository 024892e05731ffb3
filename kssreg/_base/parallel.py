"""Run numbered tasks on one shared object: here, on an executor, or on a Dask cluster."""

import os
import pickle
import tempfile
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle

Task = Callable[..., Any]
Item = TypeVar("Item")
Result = TypeVar("Result")
_THREAD, _WORTH = "kssreg", 10_000
_loaded: dict[str, Any] = {}  # in a worker process: the shared object of the latest run


class _NotLoaded(Exception):
    """The worker cannot see the file that holds the shared object."""


def cores() -> int:
    """The cores that this process may use, as far as more threads still help."""
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    return min(len(allowed) or os.cpu_count() or 1, 4)


def in_threads(
    task: Callable[[Item], Result], items: Sequence[Item], size: int = _WORTH
) -> list[Result]:
    """`task` on each item, on all cores if each has rows enough, given by `size`, to gain by it."""
    return list(each_in_threads(task, items, size))


def together(
    first: Callable[[], Item], second: Callable[[], Result], size: int
) -> tuple[Item, Result]:
    """The results of two independent calls. The `second` stays in this thread, where it has its
    progress bar and hears Ctrl-C."""
    if _threads(size) == 1:
        return first(), second()
    with ThreadPoolExecutor(1, _THREAD) as pool:
        one, other = pool.submit(first), second()
        return one.result(), other


def _threads(size: int) -> int:
    is_busy = threading.current_thread().name.startswith(_THREAD)
    return 1 if is_busy or size < _WORTH else cores()


def each_in_threads(
    task: Callable[[Item], Result], items: Sequence[Item], size: int = _WORTH
) -> Iterator[Result]:
    with Workers(None, None, min(_threads(size), len(items))) as pool:
        yield from pool.map(lambda _, item: task(item), ((item,) for item in items))


class Workers:
    """Calls `task(shared, *arguments)`. `shared` travels to each worker once.

    Results come back in the order of the arguments, so that sums over them do not depend on
    who ran what. Without an executor, `threads` local threads do the work.
    """

    def __init__(self, shared: Any, executor: Any = None, threads: int = 1) -> None:
        self._shared = shared
        self._own = (
            ThreadPoolExecutor(threads, _THREAD) if executor is None and threads > 1 else None
        )
        self._executor: Any = self._own or executor
        self._window = threads + 1 if executor is None else 64
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._handle: Any = None

    def __enter__(self) -> "Workers":
        if hasattr(self._executor, "scatter"):
            self._scatter()
        elif self._executor is not None and not isinstance(self._executor, ThreadPoolExecutor):
            self._folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
            self._handle = Path(self._folder.name) / uuid.uuid4().hex
            with self._handle.open("wb") as file:
                pickle.dump(self._shared, file, pickle.HIGHEST_PROTOCOL)
        return self

    def __exit__(self, *_: object) -> None:
        self._handle = None
        if self._own is not None:
            self._own.shutdown(wait=True, cancel_futures=True)
        if self._folder is not None:
            self._folder.cleanup()

    def map(self, task: Task, arguments: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        if self._executor is None:
            yield from (task(self._shared, *item) for item in arguments)
            return
        running: deque[tuple[Any, ...]] = deque()
        try:
            for item in arguments:
                running.append((self._submit(task, item), task, item))
                if len(running) >= self._window:
                    yield self._result(*running.popleft())
            while running:
                yield self._result(*running.popleft())
        finally:
            for future, *_ in running:
                future.cancel()

    def _scatter(self) -> None:
        """As a task, not by `scatter`: an adaptive cluster starts a worker only for a task, and
        Dask can make a task's result again if its worker dies."""
        content = cloudpickle.dumps(self._shared, pickle.HIGHEST_PROTOCOL)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self._handle = self._executor.submit(pickle.loads, content, pure=False)

    def _submit(self, task: Task, item: tuple[Any, ...]) -> Any:
        if self._folder is not None:
            return self._executor.submit(_run_from_file, task, self._handle, None, item)
        if self._handle is not None:
            return self._executor.submit(task, self._handle, *item, pure=False)
        return self._executor.submit(task, self._shared, *item)

    def _result(self, future: Any, task: Task, item: tuple[Any, ...]) -> Any:
        try:
            return future.result()
        except _NotLoaded:
            content = self._handle.read_bytes()
            return self._executor.submit(_run_from_file, task, self._handle, content, item).result()


def _run_from_file(task: Task, path: Path, content: bytes | None, item: tuple[Any, ...]) -> Any:
    if path.name not in _loaded:
        if content is None and not path.exists():
            raise _NotLoaded
        _loaded.clear()
        _loaded[path.name] = pickle.loads(content or path.read_bytes())
    return task(_loaded[path.name], *item)
