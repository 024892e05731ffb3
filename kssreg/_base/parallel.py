"""Run independent tasks on local threads, on the user's executor, or on a Dask cluster.

Results come back in the order of the tasks, so that sums over them do not depend on what ran
where. In this module a *worker* is a thread or process that runs tasks, never a person in the
data. `size` is the number of data rows that one task covers: small tasks are not worth a thread.
"""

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

_THREAD_PREFIX = "kssreg"  # names our threads, so that a task in one starts no more of them
_THREADED_ROWS = 10_000  # a task on fewer rows gains less from a thread than the thread costs
_MOST_THREADS = 4  # further threads no longer help
_EXECUTOR_PENDING = 64  # tasks submitted ahead to the user's executor, whose size is unknown

_loaded: dict[str, Any] = {}  # in a worker process: the shared object of the latest run


class _NotLoaded(Exception):
    """The worker cannot see the file that holds the shared object."""


def cores() -> int:
    """The number of threads to use: the cores that this process may run on, up to a cap."""
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    return min(len(allowed) or os.cpu_count() or 1, _MOST_THREADS)


def in_threads(
    task: Callable[[Item], Result], items: Sequence[Item], size: int = _THREADED_ROWS
) -> list[Result]:
    """The list of `task(item)` for each item, computed on threads if `size` makes that pay."""
    return list(each_in_threads(task, items, size))


def together(
    first: Callable[[], Item], second: Callable[[], Result], size: int
) -> tuple[Item, Result]:
    """The results of `first()` and `second()`, computed side by side if `size` makes that pay.

    `second` stays in the calling thread, where it has its progress bar and receives Ctrl-C.
    """
    if _thread_count(size) == 1:
        return first(), second()
    with ThreadPoolExecutor(1, _THREAD_PREFIX) as pool:
        first_future = pool.submit(first)
        second_result = second()
        return first_future.result(), second_result


def _thread_count(size: int) -> int:
    """The number of threads for tasks of `size` rows; 1 inside one of our own threads."""
    is_nested = threading.current_thread().name.startswith(_THREAD_PREFIX)
    return 1 if is_nested or size < _THREADED_ROWS else cores()


def each_in_threads(
    task: Callable[[Item], Result], items: Sequence[Item], size: int = _THREADED_ROWS
) -> Iterator[Result]:
    """Yield `task(item)` for each item, as `in_threads` does, with few results alive at once."""
    with TaskPool(shared=None, threads=min(_thread_count(size), len(items))) as pool:
        yield from pool.map(lambda _, item: task(item), ((item,) for item in items))


class TaskPool:
    """A context manager that runs tasks on one large object, which travels to each worker once.

    Parameters
    ----------
    shared : object
        The first argument of every task. Threads use it as it is, a pool of processes reads it
        from a temporary file, and Dask holds it as a future.
    executor : concurrent.futures.Executor, dask.distributed.Client or None
        Where tasks run. It is the user's, and is not shut down.
    threads : int
        Without an executor, the number of local threads; 1 runs tasks in the calling thread.
    """

    def __init__(self, shared: Any, executor: Any = None, threads: int = 1) -> None:
        self._shared = shared
        self._local_pool = (
            ThreadPoolExecutor(threads, _THREAD_PREFIX)
            if executor is None and threads > 1
            else None
        )
        self._executor: Any = self._local_pool or executor
        self._most_pending = threads + 1 if executor is None else _EXECUTOR_PENDING
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._handle: Any = None  # the shared object's file in `_folder`, or its Dask future

    def __enter__(self) -> "TaskPool":
        if hasattr(self._executor, "scatter"):  # a Dask client
            self._send_to_dask()
        elif self._executor is not None and not isinstance(self._executor, ThreadPoolExecutor):
            self._folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
            self._handle = Path(self._folder.name) / uuid.uuid4().hex
            with self._handle.open("wb") as file:
                pickle.dump(self._shared, file, pickle.HIGHEST_PROTOCOL)
        return self

    def __exit__(self, *_: object) -> None:
        self._handle = None
        if self._local_pool is not None:
            self._local_pool.shutdown(wait=True, cancel_futures=True)
        if self._folder is not None:
            self._folder.cleanup()

    def map(self, task: Task, arguments: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        """Yield `task(shared, *item)` for each item of `arguments`, in their order."""
        if self._executor is None:
            yield from (task(self._shared, *item) for item in arguments)
            return
        pending: deque[tuple[Any, Task, tuple[Any, ...]]] = deque()  # (future, task, item)
        try:
            for item in arguments:
                pending.append((self._submit(task, item), task, item))
                if len(pending) >= self._most_pending:
                    yield self._result(*pending.popleft())
            while pending:
                yield self._result(*pending.popleft())
        finally:
            for future, *_ in pending:
                future.cancel()

    def _send_to_dask(self) -> None:
        """Put the shared object on the cluster as the result of a task.

        `Client.scatter` would not do: an adaptive cluster starts a worker only for a task, and
        Dask can make only a task's result again if its worker dies.
        """
        content = cloudpickle.dumps(self._shared, pickle.HIGHEST_PROTOCOL)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self._handle = self._executor.submit(pickle.loads, content, pure=False)

    def _submit(self, task: Task, item: tuple[Any, ...]) -> Any:
        """Start one task, and return its future."""
        if self._folder is not None:
            return self._executor.submit(_run_from_file, task, self._handle, None, item)
        if self._handle is not None:
            return self._executor.submit(task, self._handle, *item, pure=False)
        return self._executor.submit(task, self._shared, *item)

    def _result(self, future: Any, task: Task, item: tuple[Any, ...]) -> Any:
        """Wait for a task. If its worker cannot see the file, resubmit it with the file's bytes."""
        try:
            return future.result()
        except _NotLoaded:
            content = self._handle.read_bytes()
            return self._executor.submit(_run_from_file, task, self._handle, content, item).result()


def _run_from_file(task: Task, path: Path, content: bytes | None, item: tuple[Any, ...]) -> Any:
    """In a worker process, run a task on the shared object, pickled in `content` or at `path`."""
    if path.name not in _loaded:
        if content is None and not path.exists():
            raise _NotLoaded
        _loaded.clear()
        _loaded[path.name] = pickle.loads(content or path.read_bytes())
    return task(_loaded[path.name], *item)
