"""The user's variables and functions that a formula names, captured when it is given.

In "y ~ f(x) + bs(age, knots=knots)", f and knots come from the code that called the package. A
model keeps them as its *scope*, to evaluate the formula again in `predict`, and on the rows that
remain once those that cannot be left out are dropped.
"""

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

# Values of these types are copied, so that the user's later changes do not alter the model.
_CONTAINERS = (list, dict, set, np.ndarray, pd.Series)


class Scope(Frozen, Mapping[str, Any]):
    """A read-only mapping from names to the user's values.

    Each value is pickled apart, by cloudpickle, so that modules and lambdas survive and a value
    that cannot be pickled costs only itself. `Frozen` lets each attribute be set only once.
    """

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
        pickles = {}
        for name, value in self.items():
            try:
                pickles[name] = cloudpickle.dumps(value)
            except (pickle.PicklingError, TypeError, AttributeError, ValueError):
                warn(f"{name!r} of the formula cannot be pickled, so predict will lack it.")
        return _unpickle, (pickles,)


def _unpickle(pickles: dict[str, bytes]) -> Scope:
    """Rebuild a scope from each value's pickle. Saved pickles refer to this function by name."""
    values = {}
    for name, content in pickles.items():
        with suppress(ImportError, AttributeError):  # only predict needs it, and will say so
            values[name] = pickle.loads(content)
    return Scope(values)


def caller_scope(formula: Any, eval_env: Any = 0, columns: Container[str] = ()) -> Scope:
    """The scope of a formula: the values of those of the user's names that occur in its text.

    `eval_env` is a mapping, a patsy environment, or as in statsmodels a number of stack frames
    above the first one outside this package; -1 takes no names. `columns` are the data's, and hide
    the user's variables of the same name.
    """
    if isinstance(eval_env, int):
        frame, _ = caller()  # the first stack frame outside this package
        for _ in range(eval_env):
            frame = frame.f_back or frame
        visible: Any = {} if eval_env < 0 else ChainMap(frame.f_locals, frame.f_globals)
    else:
        visible = getattr(eval_env, "namespace", eval_env)
    values = {}
    for name in set(re.findall(r"[^\W\d]\w*", str(formula))):
        with suppress(KeyError):
            if name not in columns:
                value = visible[name]
                values[name] = copy.copy(value) if isinstance(value, _CONTAINERS) else value
    return Scope(values)
