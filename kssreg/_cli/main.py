"""Run the command, and turn each way of failing into one line and an exit code.

Nothing slow is imported until the options are read, so that `--help` and a mistake answer at once.

`warm-up` compiles the package's numba functions ahead of use. A `KSSError` is a refusal of the data
or the model, and `NotWritten` says that the folder of --out could not be written.
"""

import errno
import re
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from kssreg._cli import arguments
from kssreg._cli.folder import NotWritten
from kssreg.errors import KSSError, KSSWarning

BAD_INPUT = 3
NO_ROOM = 4
_SIGNAL_OFFSET = 128  # shells report a process that a signal ended as this plus its number
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# How the system's loader and Python say that no addresses are left for a library or a thread.
_NO_ADDRESSES = "failed to map segment|can't start new thread"
_SIGNAL_MESSAGES = {
    "SIGINT": "Interrupted.",
    "SIGTERM": "Terminated (SIGTERM), as by a scheduler.",
    "SIGHUP": "The terminal was closed (SIGHUP). Use nohup to outlast it.",
    "SIGXCPU": "The limit on processor time was reached (SIGXCPU).",
}


class _Stopped(BaseException):
    """Unwinds the run after a signal, so that its draft files are removed."""


def main(words: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default the process's, and return its exit code."""
    words = list(sys.argv[1:] if words is None else words)
    start = time.monotonic()

    def say(text: str) -> None:
        if "--quiet" not in words:
            _tell(f"[{time.monotonic() - start:5.0f} s] {text}")

    received: list[signal.Signals] = []
    try:
        with _stopped_by_signals(received), _warnings_as_lines():
            _run(words, say)
    except SystemExit as end:
        return int(end.code or 0)
    except BaseException as error:
        # A library may turn the exception of a signal into one of its own.
        failure = _of_signal(received[0]) if received else _of_error(error)
        if failure is None:  # a fault in the program, which deserves its traceback
            raise
        message, code = failure
        _tell(f"kssreg: {message}")
        return code
    return 0


def _run(words: list[str], say: Callable[[str], None]) -> None:
    """Do what the arguments ask. `say` reports progress."""
    if [word for word in words if word != "--quiet"] == ["warm-up"]:
        from kssreg._cli.warm_up import warm_up

        warm_up(say)
    else:
        options = arguments.read(words or ["--help"])
        from kssreg._cli.job import run

        run(options, say)


def _of_signal(number: signal.Signals) -> tuple[str, int]:
    """The message and the exit code after a signal."""
    return _SIGNAL_MESSAGES[number.name], _SIGNAL_OFFSET + number


def _of_error(error: BaseException) -> tuple[str, int] | None:
    """The message and the exit code for an error and its causes; None if it is unforeseen."""
    causes = [error]
    while (cause := causes[-1].__cause__) is not None and cause not in causes:
        causes.append(cause)
    numbers = [cause.errno for cause in causes if isinstance(cause, OSError)]
    if isinstance(error, KeyboardInterrupt):
        return _of_signal(signal.SIGINT)
    if errno.ENOMEM in numbers or any(isinstance(cause, MemoryError) for cause in causes):
        return "Memory ran out. Try --stream yes or --method jla, or ask for more.", NO_ROOM
    if isinstance(error, ImportError | RuntimeError) and re.search(_NO_ADDRESSES, str(error)):
        return f"Memory seems to have run out, as under ulimit -v: {error}.", NO_ROOM
    if isinstance(error, NotWritten):
        return str(error), NO_ROOM
    if isinstance(error, KSSError):
        return str(error), NO_ROOM if set(numbers) & set(_DISK_FULL) else BAD_INPUT
    if isinstance(error, OSError):
        return (
            f"{error.filename or 'A file'} cannot be written: {error.strerror or error}.",
            NO_ROOM,
        )
    return None


def _tell(text: str) -> None:
    """Print one line to standard error, unless the terminal is gone."""
    with suppress(OSError):
        print(" ".join(text.split("\n")), file=sys.stderr, flush=True)


@contextmanager
def _stopped_by_signals(received: list[signal.Signals]) -> Iterator[None]:
    """Add each signal to `received`. The first stops the run; later ones let it tidy up."""

    def stop(number: int, _: object) -> None:
        received.append(signal.Signals(number))
        if len(received) == 1 or not isinstance(sys.exc_info()[1], _Stopped):
            raise _Stopped

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for name in _SIGNAL_MESSAGES:
                number = getattr(signal, name, None)  # Windows lacks some
                # One that is ignored stays so, as SIGHUP is under nohup.
                if number is not None and signal.getsignal(number) not in (signal.SIG_IGN, None):
                    stack.callback(signal.signal, number, signal.signal(number, stop))
        yield


@contextmanager
def _warnings_as_lines() -> Iterator[None]:
    """Print each warning as one line, once."""
    told: set[str] = set()

    def tell_once(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in told:
            told.add(str(message))
            _tell(f"kssreg: warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", KSSWarning)
        warnings.showwarning = tell_once
        yield
