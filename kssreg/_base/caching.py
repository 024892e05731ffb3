"""Objects that never change, and caches of pure functions of them.

Each stage of the package is a frozen object whose costly parts are computed when first asked for.
A result is stored in the `__dict__` of that object, its *owner*, and so is freed with it.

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
_STORE_LOCK = threading.RLock()


class Frozen:
    """A base for classes whose `__init__` computes their attributes: each can be set only once."""

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self) or hasattr(type(self), name):
            raise FrozenInstanceError(f"cannot assign to {name!r}")
        super().__setattr__(name, value)


def _store(owner: object, key: str, value: Any, *, overwrite: bool) -> Any:
    """Store `value` on `owner`, and return what `key` then holds, which may be an earlier value."""
    with _STORE_LOCK:
        if overwrite or key not in vars(owner):
            # A new dict, as another thread may be iterating over the old one to pickle it.
            object.__setattr__(owner, "__dict__", {**vars(owner), key: value})
        return vars(owner)[key]


def remembered(owner: object, key: str, compute: Callable[[], Result]) -> Result:
    """The result of `compute()`, which is computed once and stored on `owner` under `key`."""
    if key in vars(owner):
        return vars(owner)[key]
    return _store(owner, key, compute(), overwrite=False)


def latest(owner: object, key: str, argument: object, compute: Callable[[], Result]) -> Result:
    """The result of `compute()`, stored on `owner` until a call has another `argument`.

    This cache of one entry is for results that are too large to keep several of.
    """
    entry = vars(owner).get(key)  # (argument, result)
    if entry is None or entry[0] != argument:
        entry = _store(owner, key, None, overwrite=True)  # free the old before making the new
        entry = _store(owner, key, (argument, compute()), overwrite=True)
    return entry[1]


class cached(Generic[Result]):
    """A property that is computed once for each object.

    It replaces `functools.cached_property`, which up to Python 3.11 locks the whole class.
    """

    def __init__(self, function: Callable[[Any], Result]) -> None:
        self.function = function
        self.__doc__ = function.__doc__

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
    """Make a method compute once for each set of arguments, which are told apart by their repr."""

    @wraps(method)
    def lookup(self: Owner, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        key = f"{method.__name__}{args!r}{kwargs!r}"
        return remembered(self, key, lambda: method(self, *args, **kwargs))

    return lookup


def without_caches(value: Any) -> dict[str, Any]:
    """A dataclass's fields by name: the state for a pickle that leaves cached results behind."""
    return {field.name: getattr(value, field.name) for field in fields(value)}
