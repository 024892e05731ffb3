"""The package's exception and warning."""

import os
import sys
import warnings
from types import FrameType


class KSSError(ValueError):
    """Input that cannot be used, or a request that the design cannot answer."""


class KSSWarning(UserWarning):
    """Something was dropped, is not identified, or looks like a mistake."""


def _caller() -> tuple[FrameType, int]:
    """The first frame outside this package, and how many frames up from the caller it is."""
    package = os.path.dirname(__file__) + os.sep
    frame, depth = sys._getframe(1), 0
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_globals.get("__name__") == "functools"
    ):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def _warn(message: str) -> None:
    """Warn at the caller's own line, however deep the call is."""
    warnings.warn(message, KSSWarning, stacklevel=_caller()[1] + 1)
