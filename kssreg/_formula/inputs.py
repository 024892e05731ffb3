"""From whatever the caller passed as data to the `Frame` that a model is fitted on."""

import os
import re
from collections.abc import Iterable
from typing import Any

from kssreg._data.frame import Frame
from kssreg._data.sources.opening import as_source
from kssreg._formula.syntax import has_dot


def frame_for(
    data: Any,
    formula: str,
    arguments: Iterable[Any] = (),
    *,
    subset: Any = None,
    spill: str | os.PathLike[str] | None = None,
    eval_env: Any = 0,
) -> Frame:
    """The rows of `data` that `subset` selects, with the columns that a model needs at hand."""
    if isinstance(data, Frame):
        frame = data
    elif (source := as_source(data)) is None:
        frame = Frame.of(data)
    else:
        named = [argument for argument in arguments if isinstance(argument, str)]
        columns = [
            name
            for name in source.names
            if has_dot(formula)
            or name in named
            or re.search(rf"(?<!\w){re.escape(name)}(?!\w)", str(formula))
        ]
        frame = Frame.of_source(source, columns or source.names[:1], spill)
    return frame if subset is None else frame.subset(subset)
