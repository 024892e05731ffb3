"""The functions that a formula can call: formulaic's, patsy's, C(), and a lag within workers.

A *stateful transform*, such as center(x) or a spline, is fitted to the data, and must be replayed
unchanged on new rows. An expression's `state` maps the text of each such call to a dict of what was
fitted; formulaic passes that dict to the transform as `_state`, empty on first use. `scope` holds
the user's variables and functions that the formula names.

A `Frame` is the data, and its `aligned` turns a column's name or an array into a Series on its
rows. `encode` gives a column's sorted distinct values, its *levels*, and each row's position among
them, its *code*, which is -1 if missing. `as_numbers` gives a column as floats, or None if it does
not hold numbers.
"""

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

_BY_PATSY = "by patsy"  # the key that marks a state as fitted by patsy; saved files hold it


@dataclass(frozen=True)
class CategoricalCall:
    """What C() returns: its arguments, to be coded later.

    formulaic's own C() would build a column for every level.

    Attributes
    ----------
    data : array-like, (n,)
        The values, one for each row.
    contrasts : object or None
        The requested coding, such as Treatment(2003); None for the default.
    levels : iterable or None
        The requested levels, in their order; None for those that occur.
    """

    data: Any
    contrasts: Any = None
    levels: Any = None


def categorical(
    data: Any, contrasts: Any = None, levels: Any = None, contrast: Any = None
) -> CategoricalCall:
    """A formula's C(). The coding is `contrasts` in formulaic, and `contrast` in patsy."""
    coding = contrast if contrasts is None else contrasts
    if isinstance(data, CategoricalCall):  # C(C(x)): the outer arguments win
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
    """The coding, with patsy's treatment contrasts replaced by formulaic's.

    patsy's would make a dense matrix of levels by levels.
    """
    coding = coding() if coding is patsy.Treatment else coding
    if type(coding) is not patsy.Treatment:
        return coding
    if coding.reference is None:
        return contrasts.TreatmentContrasts()
    return contrasts.TreatmentContrasts(base=coding.reference)


def run(code: str, names: Mapping[str, Any], state: dict[str, Any]) -> Any:
    """Evaluate `code` among `names`. Its transforms replay their `state`, or else fill it in."""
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
    scope: Mapping[str, Any], frame: Frame, id_columns: tuple[str, ...], state: Mapping[str, Any]
) -> dict[str, Any]:
    """All names but columns that an expression can use: the transforms, then `scope`.

    patsy and formulaic share names such as center, but not the form of their states. So a
    transform that has a `state` is replayed by the library that fitted it, whatever the user has
    imported since. `id_columns` are the columns that a lag may stay within, the likeliest first.
    """
    built_in = {
        **TRANSFORMS,
        "lag": _lag_within(frame, id_columns),
        "te": _remembering(patsy.te),
        "Sum": patsy.Sum,
        "ContrastMatrix": patsy.ContrastMatrix,
    }
    namespace = dict(built_in)
    for name, value in scope.items():
        is_stateful = "__patsy_stateful_transform__" in getattr(value, "__dict__", ())
        namespace[name] = _remembering(value) if is_stateful else value
    for call, fitted in state.items():
        name = call.partition("(")[0]
        if not (fitted and hasattr(patsy, name)):
            continue
        if _BY_PATSY in fitted:
            if name not in scope:
                namespace[name] = _remembering(getattr(patsy, name))
        elif name in built_in and scope.get(name) is getattr(patsy, name):
            namespace[name] = built_in[name]
    return namespace


def _remembering(transform: Any) -> Callable[..., Any]:
    """Wrap a stateful transform of patsy's, so that formulaic stores and replays its state.

    Called as a plain function, it would be fitted anew in `predict`.
    """

    @stateful_transform
    def call(data: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        instance = transform.__patsy_stateful_transform__()
        values = [_unwrapped(v) for v in (data, *args)]
        if not _state:
            instance.memorize_chunk(*values, **options)
            instance.memorize_finish()
            _state.update(vars(instance), **{_BY_PATSY: True})
        vars(instance).update(_state)
        return instance.transform(*values, **options)

    def on_columns(data: Any, *args: Any, **options: Any) -> Any:
        return call(_unwrapped(data), *args, **options)  # formulaic would take a dict key by key

    vars(on_columns).update(vars(call))  # formulaic's mark of a stateful transform
    return on_columns


def _unwrapped(value: Any) -> Any:
    """A value without formulaic's wrapper, and a dict of columns as one (n, columns) array."""
    value = getattr(value, "__wrapped__", value)
    return np.column_stack(list(value.values())) if isinstance(value, dict) else value


def _lag_within(frame: Frame, id_columns: tuple[str, ...]) -> Callable[..., Any]:
    """Make a formula's lag(x, offset, time=, by=): x of the same `by`, `offset` periods before.

    `by` defaults to the first of `id_columns` that is not the time. With neither `time` nor `by`,
    it is formulaic's lag, which shifts rows.
    """

    @stateful_transform
    def lag(
        data: Any, offset: Any = 1, time: Any = None, by: Any = None, _state: Any = None
    ) -> Any:
        if isinstance(offset, str | pd.Series):  # lag(x, year)
            offset, time = 1, offset
        if time is None and by is None:
            return TRANSFORMS["lag"](data, offset)
        if time is None or not isinstance(offset, int):
            raise KSSError(
                "A lag takes a whole number of periods and time=, as in lag(x, 2, time=year)."
            )
        time = frame.aligned(time, "time")
        if by is None:
            likeliest = next((name for name in id_columns if name != time.name), None)
            by = _state.setdefault("by", likeliest)
        if by is None:
            raise KSSError(
                "This lag has no worker to stay within. Write lag(x, time=year, by=worker)."
            )
        values = frame.aligned(data, "lag")
        numbers = as_numbers(values)
        earlier = _earlier_rows(frame.aligned(by, "by"), time, offset)
        array = values.array if numbers is None else pd.array(numbers, float)
        return pd.Series(array.take(earlier, allow_fill=True), frame.index)

    return lag


def _earlier_rows(ids: pd.Series, time: pd.Series, offset: int) -> Array:
    """For each row, the position of the row with its id `offset` periods before, or -1; (n,).

    Whole-number periods count in their greatest common step, so a year that no one has is a gap.
    Other periods count in their order.
    """
    id_codes, id_levels = encode(ids)
    # As `encode`, with the levels in the order of time.
    period_codes, periods = encode_periods(time)
    rows = np.flatnonzero((id_codes >= 0) & (period_codes >= 0))
    numbers = as_numbers(pd.Series(periods))
    steps = np.arange(len(periods))  # each period's place in time
    if numbers is not None and len(numbers) > 1 and (numbers % 1 == 0).all():
        steps = (numbers - numbers.min()).astype(np.int64)
        steps //= np.gcd.reduce(steps)
    earlier_period = pd.Index(steps).get_indexer(steps - offset)[period_codes[rows]]
    keys = pd.Index(id_codes[rows].astype(np.int64) * len(periods) + period_codes[rows])
    if not keys.is_unique:
        row = rows[keys.duplicated()][0]
        raise KSSError(
            f"{ids.name} {id_levels[id_codes[row]]} has several rows in {time.name} "
            f"{periods[period_codes[row]]}, so a lag is not defined. Keep one row for each, or "
            "name the unit as by=."
        )
    place_in_rows = np.where(
        earlier_period < 0, -1, keys.get_indexer(keys - period_codes[rows] + earlier_period)
    )
    earlier = np.full(len(ids), -1)
    earlier[rows] = np.append(rows, -1)[place_in_rows]
    return earlier
