"""Predict the outcome for new rows, from a fit whose own rows may be gone.

The new data are coded as the estimation sample was, and multiplied by the k fitted coefficients. A
*family* is the terms that share their categorical factors. It has a coefficient for each *cell* (a
combination of their levels) and *slot* (the intercept, or a slope's product of numeric columns).
Terms with numbers alone are *dense columns*.

A prediction is NaN if the row has a missing value or a cell that the fit did not see, or if it is
not identified. The last is tested on random *null vectors*: changes of the coefficients that leave
every fitted value of the estimation sample as it is. n is the number of new rows.

A `Frame` is the package's view of any table. A formula's *factor* evaluates to a `Numeric` or to a
`Categorical`, whose `codes` number its `levels`, with -1 for a missing value.

A factor's `state` is what transforms such as center(x) fitted. `spec.names` lists the factors that
are bare column names, and is None for a model from arrays. `Block(codes, levels, slots)` is a
family's columns: each row's cell, the number of cells, and each slot's values. `Regressors` joins
the blocks, any sparse `exog` and the dense columns. A `RowMatrix` is X, held as a sparse and a
dense part side by side.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from kssreg._base.arrays import Array, csr
from kssreg._base.caller import warn
from kssreg._base.checks import first_few
from kssreg._data.frame import Frame
from kssreg._design.design import Column, Design, Slot, raw_columns, slot_values
from kssreg._formula.evaluator import Evaluator
from kssreg._formula.specification import Specification
from kssreg._formula.variables import Categorical, Numeric, Variable
from kssreg._linalg.regressors import Block, Regressors, RowMatrix
from kssreg.errors import KSSError

# A family's factors; each factor's level in each cell, of shape (cells,); and its slots.
FamilyLayout = tuple[tuple[str, ...], list[Array], tuple[Slot, ...]]

_NULL_TOLERANCE = 1e-6  # a null vector, of order 1, moves an identified prediction by rounding only


@dataclass(frozen=True)
class Forecaster:
    """What prediction needs of a fit, with no row of its data.

    Attributes
    ----------
    spec : Specification
        The model's terms, with their factors' levels and fitted transforms, on zero rows.
    families : list of FamilyLayout
        In the order of their coefficients.
    columns : list of Column
        The p dense columns.
    means, transform : ndarray of shape (p,) and (p, p)
        The dense regressors are (raw columns - `means`) @ `transform`.
    coefficients : ndarray of shape (k, 1 + null vectors)
        The estimates in the first column, and a null vector in each of the others.
    """

    spec: Specification
    families: list[FamilyLayout]
    columns: list[Column]
    means: Array
    transform: Array
    coefficients: Array

    @classmethod
    def of(cls, design: Design, coefficients: Array) -> "Forecaster":
        """Strip a design of its rows and of its dropped terms."""
        spec = design.spec
        no_rows = np.empty(0, int)
        terms = tuple(term for term in spec.terms if term not in design.roles.dropped)
        # `take` would cost a categorical factor its levels.
        variables = {
            name: v.take(no_rows) if isinstance(v, Numeric) else replace(v, codes=v.codes[no_rows])
            for name, v in spec.variables.items()
            if any(name in term.factors for term in terms)
        }
        return cls(
            spec=Specification(spec.outcome.take(no_rows), terms, variables, spec.names),
            families=[(family.factors, family.members, family.slots) for family in design.families],
            columns=design.columns,
            means=design.means,
            transform=design.transform,
            coefficients=coefficients,
        )

    def predict(self, data: Any, scope: Mapping[str, Any]) -> pd.Series | Array:
        """The n predictions; a Series if `data` has an index. `scope` has the caller's variables
        and functions that the formula uses."""
        return self.rows(data, scope)[0]

    def rows(self, data: Any, scope: Mapping[str, Any]) -> tuple[pd.Series | Array, RowMatrix]:
        """The predictions, and the new rows of X, of shape (n, k). A row of X means nothing where
        the prediction is NaN."""
        unseen: list[str] = []
        variables, n, index = _read_rows(self.spec, data, scope, unseen)
        spec = replace(self.spec, variables=variables)
        is_usable = ~np.any([np.zeros(n, bool), *(v.missing for v in variables.values())], axis=0)
        blocks = []
        for factors, members, slots in self.families:
            factor_codes = [spec.categorical(factor).codes for factor in factors]
            cell_codes = factor_codes[0] if factors else np.zeros(n, np.int32)
            if len(factors) > 1:
                fitted_cells = pd.MultiIndex.from_arrays(members)
                cell_codes = fitted_cells.get_indexer(pd.MultiIndex.from_arrays(factor_codes))
                if (is_usable & (cell_codes < 0)).any():
                    unseen.append(f"combinations of {' and '.join(factors)}")
            is_usable &= cell_codes >= 0
            n_cells = len(members[0]) if factors else 1
            values = tuple(slot_values(spec, slot) for slot in slots)
            blocks.append(Block(np.maximum(cell_codes, 0), n_cells, values))
        if unseen:
            warn(f"Predictions are NaN for levels unseen in the sample: {'; '.join(unseen)}.")
        dense = (raw_columns(spec, self.columns, n) - self.means) @ self.transform
        regressors = Regressors(tuple(blocks), spec.sparse_columns, dense, None)
        x = regressors.rows(regressors.everything)  # X with all its terms, unweighted
        products = x.times(self.coefficients)
        estimates, null_changes = products[:, 0], products[:, 1:]
        is_unidentified = is_usable & (np.abs(null_changes).max(axis=1) > _NULL_TOLERANCE)
        if is_unidentified.any():
            warn(
                f"{is_unidentified.sum():,} predictions are NaN because the data do not identify "
                "them, as for a worker and a firm from different connected sets."
            )
        predictions = np.where(is_usable & ~is_unidentified, estimates, np.nan)
        return (predictions if index is None else pd.Series(predictions, index)), x


def _read_rows(
    spec: Specification, data: Any, scope: Mapping[str, Any], unseen: list[str]
) -> tuple[dict[str, Variable], int, pd.Index | None]:
    """The factors' values on new data, the number of rows, and their index if they have one.

    A level that the fit did not see gets the code -1, and is described in `unseen`.
    """
    if spec.names is None:  # the model came from arrays, not from a formula
        return _from_array(spec, data)
    frame = new_rows(data)
    return _from_frame(spec, frame, scope, unseen), len(frame), frame.index


def new_rows(data: Any) -> Frame:
    """The data as a frame. A Series, or a mapping of scalars, is a single row."""
    if isinstance(data, pd.Series):
        data = data.to_frame().T.infer_objects()
    elif isinstance(data, Mapping) and all(np.ndim(value) == 0 for value in data.values()):
        data = pd.DataFrame([data])
    return Frame.of(data)


def _from_frame(
    spec: Specification, frame: Frame, scope: Mapping[str, Any], unseen: list[str]
) -> dict[str, Variable]:
    """Evaluate a formula's factors on a frame, with the fit's levels and fitted transforms."""
    evaluator = Evaluator(frame, scope, check_input=False)
    variables = {}
    for factor, fitted in spec.variables.items():
        is_column_name = factor in (spec.names or ())
        if is_column_name and isinstance(fitted, Categorical):
            new: Variable = evaluator.categorical(factor, frame.indexed(factor), {})
        else:
            new = evaluator.factor(factor, is_column_name, fitted.state)
        if isinstance(fitted, Numeric) and isinstance(new, Categorical) and new.is_boolean:
            by_code = np.append(new.levels.to_numpy(float), np.nan)  # the code -1 picks NaN
            new = replace(fitted, values=by_code[new.codes, None])
        if type(new) is not type(fitted):
            kind = "numbers" if isinstance(fitted, Numeric) else "categories"
            raise KSSError(f"{factor} held {kind} in the fit, but not in the new data. Convert it.")
        if isinstance(new, Categorical) and isinstance(fitted, Categorical):
            fitted_codes = fitted.find(new.levels)  # each new level's code in the fit, or -1
            if (fitted_codes < 0).any():
                unseen.append(f"{fitted.name} {first_few(new.levels[fitted_codes < 0])}")
            # The appended entry keeps the code of a missing value at -1.
            new = replace(fitted, codes=np.append(fitted_codes, -1)[new.codes])
        variables[factor] = new
    return variables


def _from_array(spec: Specification, exog: Any) -> tuple[dict[str, Variable], int, pd.Index | None]:
    """The variables in a new regressor matrix, its number of rows, and its index if it has one."""
    index = exog.index if isinstance(exog, pd.DataFrame) else None
    labels = [term.label for term in spec.terms]
    is_sparse_model = spec.sparse_columns is not None
    width = len(spec.numeric("exog").labels) if is_sparse_model else len(labels)
    if index is not None and set(labels) <= set(map(str, exog.columns)):
        exog = exog.rename(columns=str)[labels]
    if not sparse.issparse(exog):
        exog = np.asarray(exog, float)
        exog = exog.reshape(-1, 1) if width == 1 and exog.ndim < 2 else np.atleast_2d(exog)
    if exog.shape[1] != width:
        raise KSSError(f"exog has {exog.shape[1]} columns. Give the {width} that the model has.")
    if is_sparse_model:
        return {"exog": replace(spec.numeric("exog"), values=csr(exog))}, exog.shape[0], index
    exog = exog.toarray() if sparse.issparse(exog) else exog
    variables: dict[str, Variable] = {}
    for term, column in zip(spec.terms, exog.T, strict=True):
        if term.factors:
            variables[term.label] = Numeric(column[:, None], [term.label])
        elif not (column == 1).all():
            raise KSSError(f"Column {term.label!r} is the constant. Set it to 1 in every row.")
    return variables, len(exog), index
