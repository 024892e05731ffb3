"""Build a model's `Specification` (its outcome, terms and values) from arrays, without a formula.

As in statsmodels, `endog` is the outcome, (n,), and `exog` holds the regressors, (n, k).

A `Term` is a product of named factors: here one factor, or none for the intercept. `Numeric` holds
a factor's values, (n, columns), and their labels. In the `Specification`, `variables` maps each
factor to those, and `names=None` marks a model without a formula. A `Frame` wraps a table.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from kssreg._base.arrays import Array, csr
from kssreg._data.frame import Frame, as_numbers
from kssreg._formula.specification import Specification, Term
from kssreg._formula.variables import Numeric, Variable
from kssreg.errors import KSSError


def from_arrays(endog: Any, exog: Any) -> tuple[Specification, Frame]:
    """The specification, and a frame that holds the row labels and any dense columns of `exog`.

    Each column of a dense `exog` is a term, and its first column of ones is the intercept. A sparse
    `exog` is a single term, "exog". An `exog` of None is an intercept alone.
    """
    if np.ndim(endog) == 2 and np.shape(endog)[1] == 1:
        endog = endog.iloc[:, 0] if isinstance(endog, pd.DataFrame) else np.asarray(endog)[:, 0]
    if np.ndim(endog) != 1:
        raise KSSError("endog must have one value per row. Fit one outcome at a time.")
    name = str(getattr(endog, "name", None) or "y")
    outcome = Numeric(_numeric_column(name, pd.Series(endog)), [name])
    if exog is None:
        exog = np.ones(len(endog))
    if np.shape(exog)[:1] != (len(endog),) or len(np.shape(exog)) > 2:
        raise KSSError(
            f"endog has {len(endog):,} rows, but exog has the shape {np.shape(exog)}. "
            "Give exog one row per observation."
        )
    indexes = [x.index for x in (endog, exog) if isinstance(x, pd.Series | pd.DataFrame)]
    if len(indexes) == 2 and not indexes[0].equals(indexes[1]):
        raise KSSError("endog and exog have different indexes. Align them first.")
    index = indexes[0] if indexes else pd.RangeIndex(len(endog))
    if sparse.issparse(exog):
        matrix = csr(exog).copy()
        matrix.sum_duplicates()
        labels = [f"x{j + 1}" for j in range(matrix.shape[1])]
        variables: dict[str, Variable] = {"exog": Numeric(matrix, labels)}
        empty = Frame.of(pd.DataFrame(index=index))
        return Specification(outcome, (Term(("exog",)),), variables, names=None), empty

    has_names = isinstance(exog, pd.DataFrame) or getattr(exog, "name", None) is not None
    frame = pd.DataFrame(exog if has_names else np.asarray(exog)).set_axis(index)
    terms: list[Term] = []
    variables = {}
    for column_name, column in frame.items():
        label = str(column_name) if has_names else f"x{len(variables) + 1}"
        values = _numeric_column(label, column)
        has_intercept = any(not term.factors for term in terms)
        if (values == 1).all() and not has_intercept:
            terms.append(Term((), constant_label=label if has_names else "const"))
        elif label in variables:
            raise KSSError(f"exog has several columns named {label!r}. Rename all but one.")
        else:
            terms.append(Term((label,)))
            variables[label] = Numeric(values, [label])
    return Specification(outcome, tuple(terms), variables, names=None), Frame.of(frame)


def _numeric_column(name: str, column: pd.Series) -> Array:
    """A copy of the column as floats, (n, 1)."""
    values = as_numbers(column)
    if values is None:
        raise KSSError(
            f"Column {name!r} is not numeric: it has {column.iloc[0]!r}. Convert it to numbers, "
            "or use KSSModel.from_formula, which takes categories."
        )
    return values[:, None].copy()
