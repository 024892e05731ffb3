"""The option --subset."""

from typing import Any

import numpy as np
import pandas as pd

from kssreg._cli.columns import SCOPE
from kssreg._data.frame import Frame
from kssreg._data.input_checks import spans_rows
from kssreg._formula.evaluator import Evaluator
from kssreg._formula.variables import Categorical
from kssreg.errors import KSSError


def row_filter(test: str) -> Any:
    """Takes a table to the mask of the rows that meet a test."""
    if spans_rows(test):
        raise KSSError(f"--subset {test!r} depends on other rows. Compute it as a column first.")

    def keep(table: Any) -> Any:
        frame = Frame.of(table)
        found = Evaluator(frame, SCOPE, check_input=False).factor(test, test in frame)
        values = (
            np.append(found.levels, np.nan)[found.codes]
            if isinstance(found, Categorical)
            else found.values[:, 0]
        )
        if not pd.Series(values).dropna().isin([0, 1]).all():
            raise KSSError(
                f'--subset {test!r} must be true or false, as in "(age >= 25) & (female == 1)".'
            )
        return values == 1

    return keep
