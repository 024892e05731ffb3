"""Check the arguments of the public interface, and build the parts of error messages.

Each `require_*` raises a `KSSError` that tells the user what to do instead. Its `name` is the
argument's name, for the message.
"""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np

from kssreg.errors import KSSError

_MOST_COMPARED = 5000  # names searched for a near match: difflib is slow, and ids can be millions
_MOST_LISTED = 12  # names offered when none is near, so that the message stays short


def require_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse an argument that is not one of `choices`."""
    options = list(choices)
    if not isinstance(value, str | int | np.integer | None) or value not in options:
        listed = ", ".join(map(repr, options))
        raise KSSError(f"{name}={value!r} is not known. Choose one of {listed}.")


def require_count(name: str, value: object, least: int, most: float = np.inf) -> None:
    """Refuse an argument that is not a whole number from `least` to `most`, inclusive."""
    if not (isinstance(value, int | np.integer) and least <= value <= most):
        bounds = f"{least} or more" if np.isinf(most) else f"from {least} to {most}"
        raise KSSError(f"{name}={value!r} must be a whole number, {bounds}.")


def require_alpha(alpha: float) -> None:
    """Refuse a significance level outside (0, 1)."""
    if not 0 < alpha < 1:
        raise KSSError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives a 95% interval.")


def suggest(name: object, candidates: Iterable[object]) -> str:
    """A sentence to end an error about `name`: the nearest candidate, or else the first few."""
    names = [str(item) for item in candidates]
    lowered = {item.lower(): item for item in names}
    near = get_close_matches(str(name).lower(), list(lowered)[:_MOST_COMPARED], n=1)
    if near:
        return f"Did you mean {lowered[near[0]]!r}?"
    return f"Choose from: {first_few(names, _MOST_LISTED)}." if names else "There are none."


def first_few(items: Any, most: int = 5) -> str:
    """The first items of a sequence as text, such as "a, b, c and 12 more"."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(str(item) for item in items[:most]) + more
