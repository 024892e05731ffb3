"""The names that a formula takes from its caller, as they were when it was given."""

import copy
import pickle
import re
from collections import ChainMap
from collections.abc import Container, Iterator, Mapping
from contextlib import suppress
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from kssreg._base.caching import Frozen
from kssreg._base.caller import caller, warn

_CONTAINERS = (list, dict, set, np.ndarray, pd.Series)


class Scope(Frozen, Mapping[str, Any]):
    """Modules and functions among the values survive a pickle too."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = dict(values)

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __deepcopy__(self, _: object) -> "Scope":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        packed = {}
        for name, value in self.items():
            try:
                packed[name] = cloudpickle.dumps(value)
            except (pickle.PicklingError, TypeError, AttributeError, ValueError):
                warn(f"{name!r} of the formula cannot be pickled, so predict will lack it.")
        return _unpickle, (packed,)


def _unpickle(packed: dict[str, bytes]) -> Scope:
    values = {}
    for name, content in packed.items():
        with suppress(ImportError, AttributeError):  # only predict needs it, and then names it
            values[name] = pickle.loads(content)
    return Scope(values)


def caller_scope(formula: Any, eval_env: Any = 0, columns: Container[str] = ()) -> Scope:
    """The names that a formula uses, from a mapping or the first frame outside this package.

    `eval_env` counts further frames up; -1 takes none, as in statsmodels. `columns` hide the
    caller's variables of the same name.
    """
    if isinstance(eval_env, int):
        frame: Any = caller()[0]
        for _ in range(eval_env):
            frame = frame.f_back or frame
        eval_env = {} if eval_env < 0 else ChainMap(frame.f_locals, frame.f_globals)
    visible = getattr(eval_env, "namespace", eval_env)
    values = {}
    for name in set(re.findall(r"[^\W\d]\w*", str(formula))):
        with suppress(KeyError):
            if name not in columns:
                value = visible[name]
                values[name] = copy.copy(value) if isinstance(value, _CONTAINERS) else value
    return Scope(values)
