"""The functions that a formula can call: formulaic's, patsy's, and a lag within workers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from formulaic import ModelSpec
from formulaic.transforms import TRANSFORMS, contrasts, stateful_transform

from kssreg._base.arrays import Array
from kssreg._data.frame import Frame, as_numbers
from kssreg._data.levels import encode, encode_periods
from kssreg.errors import KSSError


@dataclass(frozen=True)
class CategoricalCall:
    """What C() returns here: formulaic's own would build a column for every level."""

    data: Any
    contrasts: Any = None
    levels: Any = None


def categorical(
    data: Any, contrasts: Any = None, levels: Any = None, contrast: Any = None
) -> CategoricalCall:
    coding = contrast if contrasts is None else contrasts
    if isinstance(data, CategoricalCall):
        return CategoricalCall(
            data.data,
            data.contrasts if coding is None else coding,
            data.levels if levels is None else levels,
        )
    if isinstance(coding, pd.Series | str | int | float):
        raise KSSError(
            "The second argument of C() is its contrast, such as Treatment(2003). For the cells of "
            "two factors, write C(firm):C(year)."
        )
    return CategoricalCall(data, _as_formulaic(coding), levels)


def _as_formulaic(coding: Any) -> Any:
    """patsy's treatment contrasts would make a dense matrix of levels by levels."""
    coding = coding() if coding is patsy.Treatment else coding
    if type(coding) is not patsy.Treatment:
        return coding
    given = {} if coding.reference is None else {"base": coding.reference}
    return contrasts.TreatmentContrasts(**given)


def run(code: str, names: Mapping[str, Any], state: dict[str, Any]) -> Any:
    """Evaluate an expression, whose transforms read their `state` or else fill it in."""
    try:
        from formulaic.utils.stateful_transforms import stateful_eval
    except ImportError as error:
        raise KSSError(
            "This version of formulaic lacks stateful_eval, which evaluates expressions. Install "
            "formulaic 1.1 or 1.2, or compute the expression as a column."
        ) from error
    with np.errstate(all="ignore"):
        return stateful_eval(code, names, {}, state, ModelSpec(formula=[], output="pandas"))


def functions(
    scope: Mapping[str, Any], frame: Frame, units: tuple[str, ...], state: Mapping[str, Any]
) -> dict[str, Any]:
    """The caller's names hide the transforms. A `state` goes back to the library that made it."""
    known = {**TRANSFORMS, "lag": _lag_within(frame, units), "te": _remembering(patsy.te)}
    known |= {"Sum": patsy.Sum, "ContrastMatrix": patsy.ContrastMatrix}
    ours = dict(known)
    for name, value in scope.items():
        is_stateful = "__patsy_stateful_transform__" in getattr(value, "__dict__", ())
        known[name] = _remembering(value) if is_stateful else value
    for name, own in ((call.partition("(")[0], own) for call, own in state.items() if own):
        if "by patsy" not in own and name in ours and getattr(patsy, name, ours) is scope.get(name):
            known[name] = ours[name]
        elif "by patsy" in own and name not in scope and hasattr(patsy, name):
            known[name] = _remembering(getattr(patsy, name))
    return known


def _remembering(transform: Any) -> Callable[..., Any]:
    """Called as plain functions, patsy's transforms would be fitted anew in `predict`."""

    @stateful_transform
    def call(data: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        own, values = transform.__patsy_stateful_transform__(), [_plain(v) for v in (data, *args)]
        if not _state:
            own.memorize_chunk(*values, **options)
            own.memorize_finish()
            _state.update(vars(own), **{"by patsy": True})
        vars(own).update(_state)
        return own.transform(*values, **options)

    def on_columns(data: Any, *args: Any, **options: Any) -> Any:
        return call(_plain(data), *args, **options)  # formulaic would take a dict key by key

    vars(on_columns).update(vars(call))
    return on_columns


def _plain(value: Any) -> Any:
    value = getattr(value, "__wrapped__", value)
    return np.column_stack(list(value.values())) if isinstance(value, dict) else value


def _lag_within(frame: Frame, units: tuple[str, ...]) -> Callable[..., Any]:
    @stateful_transform
    def lag(
        data: Any, offset: Any = 1, time: Any = None, by: Any = None, _state: Any = None
    ) -> Any:
        if isinstance(offset, str | pd.Series):
            offset, time = 1, offset
        if time is None and by is None:
            return TRANSFORMS["lag"](data, offset)
        if time is None or not isinstance(offset, int):
            raise KSSError(
                "A lag takes a whole number of periods and time=, as in lag(x, 2, time=year)."
            )
        time = frame.aligned(time, "time")
        if by is None:
            by = _state.setdefault("by", next((name for name in units if name != time.name), None))
        if by is None:
            raise KSSError(
                "This lag has no worker to stay within. Write lag(x, time=year, by=worker)."
            )
        values = frame.aligned(data, "lag")
        numbers, earlier = as_numbers(values), _earlier(frame.aligned(by, "by"), time, offset)
        array = values.array if numbers is None else pd.array(numbers, float)
        return pd.Series(array.take(earlier, allow_fill=True), frame.index)

    return lag


def _earlier(unit: pd.Series, time: pd.Series, offset: int) -> Array:
    """The row of the same unit so many periods before, or -1. Whole numbers count in their common
    step, so a year that no one has is a gap; other periods count in their order."""
    (who, people), (when, periods) = encode(unit), encode_periods(time)
    rows, numbers = np.flatnonzero((who >= 0) & (when >= 0)), as_numbers(pd.Series(periods))
    steps = np.arange(len(periods))
    if numbers is not None and len(numbers) > 1 and (numbers % 1 == 0).all():
        steps = (numbers - numbers.min()).astype(np.int64)
        steps //= np.gcd.reduce(steps)
    before = pd.Index(steps).get_indexer(steps - offset)[when[rows]]
    keys = pd.Index(who[rows].astype(np.int64) * len(periods) + when[rows])
    if not keys.is_unique:
        row = rows[keys.duplicated()][0]
        raise KSSError(
            f"{unit.name} {people[who[row]]} has several rows in {time.name} {periods[when[row]]}, "
            "so a lag is not defined. Keep one row for each, or name the unit as by=."
        )
    found = np.where(before < 0, -1, keys.get_indexer(keys - when[rows] + before))
    out = np.full(len(unit), -1)
    out[rows] = np.append(rows, -1)[found]
    return out
