"""How work is run: progress bars and the caller's executor. Neither affects a number.

They hold for the length of a call, in its own thread, so no value needs to carry them.
"""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

from kssreg._base.checks import require_choice
from kssreg._base.options import Progress
from kssreg.errors import KSSError

_current: ContextVar[tuple[Progress, Any]] = ContextVar("running", default=(False, None))


@contextmanager
def running(progress: Progress, executor: Any = None) -> Iterator[None]:
    require_choice("progress", progress, ("auto", True, False))
    if not (executor is None or isinstance(executor, Executor) or hasattr(executor, "scatter")):
        raise KSSError(
            "executor= takes a concurrent.futures executor or a dask.distributed.Client, "
            f"not {type(executor).__name__}."
        )
    token = _current.set((progress, executor))
    try:
        yield
    finally:
        _current.reset(token)


def executor() -> Any:
    return _current.get()[1]


@contextmanager
def bar(total: float, label: str) -> Iterator[Callable[[float], object]]:
    """Gives a function that advances a bar. Under "auto" the bar shows after two seconds, in a
    terminal or a notebook."""
    progress = _current.get()[0]
    watched = "ipykernel" in sys.modules or all(
        stream is not None and stream.isatty() for stream in (sys.stdout, sys.stderr)
    )
    if not (watched if progress == "auto" else progress):
        yield lambda _: None  # even a disabled tqdm starts a monitoring thread
        return
    style = "{l_bar}{bar}| {elapsed}<{remaining}"
    delay = 2 if progress == "auto" else 0
    with tqdm(total=total, desc=label, delay=delay, leave=False, bar_format=style) as meter:
        yield meter.update
