"""From the arguments of a public function to the rows that its model is fitted on.

This is the only place that knows what held the data. After it, a DataFrame, a file and a query are
the same `Frame`, and frequency weights are repeated rows.

A `Frame` gives the columns of the caller's table on selected rows. Its *source* is the file or
query that it was read from, or None if the table was in memory. `ModelOptions` has the choices that
shape the sample, such as `weights` and `leave_out`. `uncounted` lists the rows whose frequency
weight is zero or missing.
"""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from kssreg._data.frame import Frame
from kssreg._design.presentation import Presentation, repeat_rows
from kssreg._formula.inputs import frame_for
from kssreg._formula.scope import Scope, caller_scope
from kssreg._sample.model_data import ModelOptions, require_options


@dataclass(frozen=True, eq=False)
class Inputs:
    """A model's data and options, before its formula is evaluated.

    Attributes
    ----------
    frame : Frame
        The rows that `subset` selects, each repeated as often as `freq_weights` says.
    scope : Scope
        The caller's variables and functions that the formula names.
    options : ModelOptions
        The options, in which weights and clusters that were arrays match `frame`.
    presentation : Presentation
        How the fit is to be shown; `model_of` takes it.
    """

    frame: Frame
    scope: Scope
    options: ModelOptions
    presentation: Presentation


def read_inputs(
    formula: str,
    data: Any,
    options: ModelOptions,
    *,
    columns: Iterable[Any] = (),
    subset: Any = None,
    freq_weights: Any = None,
    eval_env: Any = 0,
    spill: str | os.PathLike[str] | None = None,
) -> Inputs:
    """Read the columns that the formula and the options name, and any further `columns`.

    The other arguments are those of `KSSModel.from_formula`.
    """
    require_options(options)  # before a long read
    arguments = [options.weights, options.leave_out, freq_weights, *columns]
    frame = frame_for(data, formula, arguments, subset=subset, spill=spill, eval_env=eval_env)
    # Whether the caller gave a path or a lazy frame. If so, and the model has two or more effects,
    # such as worker and firm, `params` will not list their levels.
    from_source = frame.source is not None and not isinstance(data, Frame)
    uncounted = None
    if freq_weights is not None:
        frame, options, _, uncounted = repeat_rows(frame, options, freq_weights)
    scope = caller_scope(formula, eval_env, frame)
    return Inputs(frame, scope, options, Presentation(from_source, uncounted))
