"""Values that never change, and caches of pure functions of them.

No lock is held during work. Two threads may do the same work, and both then get the first result.
"""

import threading
from collections.abc import Callable
from dataclasses import FrozenInstanceError, fields
from functools import wraps
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar, overload

Result = TypeVar("Result")
Owner = TypeVar("Owner")
Arguments = ParamSpec("Arguments")
_KEEPING = threading.RLock()


class Frozen:
    """For a value that its `__init__` computes: each attribute can be set only once."""

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self) or hasattr(type(self), name):
            raise FrozenInstanceError(f"cannot assign to {name!r}")
        super().__setattr__(name, value)


def _keep(owner: object, key: str, value: Any, overwrite: bool) -> Any:
    """In a new dict, as another thread may be going through the old one for a pickle."""
    with _KEEPING:
        if overwrite or key not in vars(owner):
            object.__setattr__(owner, "__dict__", {**vars(owner), key: value})
        return vars(owner)[key]


def remembered(owner: object, key: str, compute: Callable[[], Result]) -> Result:
    """`compute()`, kept with `owner`."""
    return vars(owner)[key] if key in vars(owner) else _keep(owner, key, compute(), False)


def latest(owner: object, key: str, argument: object, compute: Callable[[], Result]) -> Result:
    """`compute()`, kept with `owner` for the last `argument` alone, as it is large."""
    found = vars(owner).get(key)
    if found is None or found[0] != argument:
        found = _keep(owner, key, None, True)  # freed before the next is made
        found = _keep(owner, key, (argument, compute()), True)
    return found[1]


class cached(Generic[Result]):
    """A property that is computed once. Up to Python 3.11, that of functools locks the class."""

    def __init__(self, function: Callable[[Any], Result]) -> None:
        self.function, self.__doc__ = function, function.__doc__

    @overload
    def __get__(self, owner: None, kind: type) -> "cached[Result]": ...

    @overload
    def __get__(self, owner: object, kind: type) -> Result: ...

    def __get__(self, owner: object, kind: type) -> "Result | cached[Result]":
        if owner is None:
            return self
        return remembered(owner, self.function.__name__, lambda: self.function(owner))


def memoized(
    method: Callable[Concatenate[Owner, Arguments], Result],
) -> Callable[Concatenate[Owner, Arguments], Result]:
    """A method that is computed once for each set of arguments, which their repr tells apart."""

    @wraps(method)
    def lookup(self: Owner, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        key = f"{method.__name__}{args!r}{kwargs!r}"
        return remembered(self, key, lambda: method(self, *args, **kwargs))

    return lookup


def without_caches(value: Any) -> dict[str, Any]:
    """The state of a dataclass, for a pickle that should not carry what can be computed again."""
    return {field.name: getattr(value, field.name) for field in fields(value)}
