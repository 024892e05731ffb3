"""The settings of one public call that affect no number: progress bars, executor and spill.

A public method enters `running`, and code at any depth below it calls `bar` or `executor`. To
*spill* is to keep a long array on disk, which `spill.spilled` does in the folder of the call's
`Spill`. The settings live in context variables, so they hold only in the calling thread. Elsewhere
there is no bar and no executor, and all stays in memory.
"""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

from kssreg._base.checks import require_choice
from kssreg._base.options import Progress
from kssreg._base.spill import Spill, spilling
from kssreg.errors import KSSError

_AUTO_DELAY_SECONDS = 2  # under progress="auto", quick work shows no bar
_BAR_FORMAT = "{l_bar}{bar}| {elapsed}<{remaining}"

# The pair (progress, executor) of the call that is under way.
_current: ContextVar[tuple[Progress, Any]] = ContextVar("running", default=(False, None))


@contextmanager
def running(progress: Progress, executor: Any = None, spill: Spill | None = None) -> Iterator[None]:
    """Check the user's `progress` and `executor`, and apply them within a `with` block.

    `spill` is where the data's long columns wait on disk. None keeps an outer call's choice.
    """
    require_choice("progress", progress, ("auto", True, False))
    if not (executor is None or isinstance(executor, Executor) or hasattr(executor, "scatter")):
        raise KSSError(
            "executor= takes a concurrent.futures executor or a dask.distributed.Client, "
            f"not {type(executor).__name__}."
        )
    token = _current.set((progress, executor))
    try:
        with nullcontext() if spill is None else spilling(spill):
            yield
    finally:
        _current.reset(token)


def executor() -> Any:
    """The user's executor or Dask client for the current call, or None."""
    _, current_executor = _current.get()
    return current_executor


@contextmanager
def bar(total: float, label: str) -> Iterator[Callable[[float], object]]:
    """Open a progress bar, and yield a function that advances it by so much of `total`.

    Under progress="auto" the bar shows only after a delay, and only in a terminal or a notebook.
    """
    progress, _ = _current.get()
    is_interactive = "ipykernel" in sys.modules or all(
        stream is not None and stream.isatty() for stream in (sys.stdout, sys.stderr)
    )
    if not (is_interactive if progress == "auto" else progress):
        yield lambda _: None  # even a disabled tqdm starts a monitoring thread
        return
    delay = _AUTO_DELAY_SECONDS if progress == "auto" else 0
    with tqdm(total=total, desc=label, delay=delay, leave=False, bar_format=_BAR_FORMAT) as meter:
        yield meter.update
