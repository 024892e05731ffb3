"""Run the command, and turn each way of failing into one line and an exit code."""

import contextlib
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from kssreg._cli import arguments
from kssreg.errors import KSSError, KSSWarning

BAD_INPUT, NO_ROOM, INTERRUPTED, TERMINATED = 3, 4, 130, 143


def main(words: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if words is None else words)
    start, is_quiet = time.monotonic(), "--quiet" in words

    def say(text: str) -> None:
        if not is_quiet:
            print(f"[{time.monotonic() - start:5.0f} s] {text}", file=sys.stderr, flush=True)

    try:
        with _as_a_batch_job():
            if [word for word in words if word != "--quiet"] == ["warm-up"]:
                from kssreg._cli.warm_up import warm_up

                warm_up(say)
            else:
                given = arguments.read(words or ["--help"])
                from kssreg._cli.job import run

                run(given, say)
    except SystemExit as end:
        return int(end.code or 0)
    except KSSError as error:
        return _fail(str(error), BAD_INPUT)
    except MemoryError:
        return _fail("Memory ran out. Try --stream yes or --method jla, or ask for more.", NO_ROOM)
    except OSError as error:
        return _fail(
            f"{error.filename or 'The output'} cannot be written: {error.strerror or error}. Check "
            "--out and --spill.",
            NO_ROOM,
        )
    except KeyboardInterrupt:
        return _fail("Interrupted.", INTERRUPTED)
    return 0


def _fail(message: str, code: int) -> int:
    print("kssreg:", " ".join(message.split("\n")), file=sys.stderr)
    return code


@contextlib.contextmanager
def _as_a_batch_job() -> Iterator[None]:
    """Each warning is one line, once. A scheduler's signal leaves no scratch files behind."""
    said: set[str] = set()

    def warn(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            print("kssreg: warning:", " ".join(str(message).split("\n")), file=sys.stderr)

    with warnings.catch_warnings(), contextlib.ExitStack() as stack:
        warnings.simplefilter("always", KSSWarning)
        warnings.showwarning = warn
        if threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(TERMINATED))
            stack.callback(signal.signal, signal.SIGTERM, before)
        yield
