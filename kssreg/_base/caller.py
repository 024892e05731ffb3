"""Find the stack frame of the user's code that called into this package.

Warnings are attributed to that line, and a formula takes the user's variables from that frame.
"""

import os
import sys
import warnings
from types import FrameType

from kssreg.errors import KSSWarning


def caller() -> tuple[FrameType, int]:
    """The first frame outside this package, and how many frames above our caller's it is."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame = sys._getframe(1)  # noqa: SLF001  # documented, despite its name
    depth = 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        depth += 1
    return frame, depth


def warn(*messages: str) -> None:
    """Issue each message as a `KSSWarning` at the user's line, however deep the call is."""
    for message in messages:
        _, depth = caller()
        warnings.warn(message, KSSWarning, stacklevel=depth + 1)
