"""Refuse bad arguments, with messages that give the way out."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np

from kssreg.errors import KSSError


def require_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse an argument that is not one of `choices`."""
    options = list(choices)
    if not isinstance(value, str | int | np.integer | None) or value not in options:
        listed = ", ".join(map(repr, options))
        raise KSSError(f"{name}={value!r} is not known. Choose one of {listed}.")


def require_count(name: str, value: object, least: int, most: float = np.inf) -> None:
    """Refuse an argument that is not a whole number in a range."""
    if not (isinstance(value, int | np.integer) and least <= value <= most):
        bounds = f"{least} or more" if np.isinf(most) else f"from {least} to {most}"
        raise KSSError(f"{name}={value!r} must be a whole number, {bounds}.")


def require_level(alpha: float) -> None:
    """Refuse a significance level outside (0, 1)."""
    if not 0 < alpha < 1:
        raise KSSError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives a 95% interval.")


def suggest(name: object, known: Iterable[object]) -> str:
    """The end of an error message: the nearest known name, or else the first few."""
    names = [str(item) for item in known]
    lowered = {item.lower(): item for item in names}
    near = get_close_matches(str(name).lower(), list(lowered)[:5000], n=1)
    if near:
        return f"Did you mean {lowered[near[0]]!r}?"
    return f"Choose from: {first_few(names, 12)}." if names else "There are none."


def first_few(items: Any, most: int = 5) -> str:
    """The first items of a sequence, and how many more there are."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(str(item) for item in items[:most]) + more


def needs_rows(what: str) -> KSSError:
    return KSSError(
        f"{what} needs all rows in memory, and this fit read them a block at a time. Write them "
        "out with to_parquet, or fit a DataFrame."
    )
