"""The package's exception and warning."""

import os
import sys
import warnings


class KSSError(ValueError):
    """Input that cannot be used, or a request that the design cannot answer."""


class KSSWarning(UserWarning):
    """Something was dropped, is not identified, or looks like a mistake."""


def _warn(message: str) -> None:
    """Warn at the first line outside this package, however deep the call is."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_globals.get("__name__") == "functools"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, KSSWarning, stacklevel=level)
