"""Word the way out of an error in the caller's own terms: a Python argument, or an option."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_command: ContextVar[bool] = ContextVar("is_command", default=False)


@contextmanager
def as_command() -> Iterator[None]:
    """Within this call and thread, messages are for a user of the command."""
    token = _is_command.set(True)
    try:
        yield
    finally:
        _is_command.reset(token)


def worded(*, python: str, command: str) -> str:
    """The one of two wordings that suits the caller."""
    return command if _is_command.get() else python


def read_option(name: str) -> str:
    """An option of reading, such as "sep", as the caller would spell it."""
    return worded(python=f"{name}= in kssreg.read", command=f"--{name}")
