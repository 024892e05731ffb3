"""From whatever the caller passed as data to the `Frame` that a model is fitted on.

A *source* is a table that is not in memory, such as a file. Only its *columns in use* are read:
those that the formula, the subset and the other arguments name.

A `Frame` is the package's read-only view of a table of any library. `Words` are the parts of the
formula and options that could be columns' names: `exact` has all, and `loose` those that may match
in another case or spacing. `seeking` hands them to the source, which finds its header by them.
"""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.caller import warn
from kssreg._data.frame import Frame
from kssreg._data.reader.opening import as_source
from kssreg._data.wording import worded
from kssreg._formula.evaluator import Evaluator
from kssreg._formula.scope import caller_scope
from kssreg._formula.variables import Categorical
from kssreg._formula.words import Words
from kssreg.errors import KSSError


def frame_for(
    data: Any,
    formula: str,
    arguments: Iterable[Any] = (),
    *,
    subset: Any = None,
    spill: str | os.PathLike[str] | None = None,
    eval_env: Any = 0,
) -> Frame:
    """The rows of `data` that `subset` selects, with the columns that a model needs at hand.

    Those of the `arguments`, such as the weights, that are text may name columns. `spill` is the
    folder in which a large source's columns wait. `eval_env` says where the user's variables are:
    a mapping, or as in statsmodels a number of stack frames above the user's call.
    """
    if isinstance(data, Frame):
        frame = data
    elif (source := as_source(data)) is None:
        frame = Frame.of(data)
    else:
        names = [argument for argument in arguments if isinstance(argument, str)]
        words = Words.of(formula, [subset] if isinstance(subset, str) else [], names, eval_env)
        source = source.seeking(words.exact, words.loose)
        frame = Frame.of_source(source, words.columns_of(source), spill)
        warn(*frame.log.warnings)  # those that arose in reading the source
    if subset is None:
        return frame
    is_label = isinstance(subset, str) and frame.index.dtype.kind == "O" and subset in frame.index
    if isinstance(subset, str) and not is_label:
        return rows_meeting(frame, subset, {"np": np, "pd": pd, **caller_scope(subset, eval_env)})
    return frame.subset(subset)  # by a mask, index labels or a slice of them


def rows_meeting(frame: Frame, test: str, scope: Mapping[str, Any]) -> Frame:
    """The rows in which an expression such as "age >= 25" is true."""
    # The option as the caller spelt it: in Python, or on the command line.
    option = worded(python=f"subset={test!r}", command=f"--subset {test!r}")
    variable = Evaluator(frame, scope, check_input=False).factor(test, is_name=test in frame)
    if isinstance(variable, Categorical):  # as booleans are: distinct `levels`, and row `codes`
        outcomes = pd.Series(variable.levels)
        # The appended entry is what the code of a missing value, -1, looks up.
        is_met = np.append((outcomes == 1).to_numpy(bool), False)[variable.codes]
    else:
        outcomes = pd.Series(variable.values[:, 0]).dropna()
        is_met = variable.values[:, 0] == 1
    if not outcomes.isin([0, 1]).all():
        raise KSSError(f'{option} must be true or false, as in "(age >= 25) & (female == 1)".')
    if not is_met.any():
        raise KSSError(f"The data has no rows that meet {option}. Check it.")
    return frame.take(np.flatnonzero(is_met))
