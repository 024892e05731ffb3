"""Find the caller's own line, and warn there."""

import os
import sys
import warnings
from types import FrameType

from kssreg.errors import KSSWarning


def caller() -> tuple[FrameType, int]:
    """The first frame outside this package, and how many frames up from the caller it is."""
    package = os.path.dirname(__file__) + os.sep
    frame, depth = sys._getframe(1), 0  # noqa: SLF001  # documented, despite its name
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(*messages: str) -> None:
    """Warn at the caller's own line, however deep the call is."""
    for message in messages:
        warnings.warn(message, KSSWarning, stacklevel=caller()[1] + 1)
