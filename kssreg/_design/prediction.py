"""Fitted values for new rows."""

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


@dataclass(frozen=True)
class Forecaster:
    """What prediction needs of a fit, with no row of its data.

    `coefficients` has the estimates, then null vectors. Each family is its factors, its cells'
    levels and its slots.
    """

    spec: Specification
    families: list[tuple[tuple[str, ...], list[Array], tuple[Slot, ...]]]
    columns: list[Column]
    means: Array
    transform: Array
    coefficients: Array

    @classmethod
    def of(cls, design: Design, coefficients: Array) -> "Forecaster":
        spec, none = design.spec, np.empty(0, int)
        terms = tuple(term for term in spec.terms if term not in design.roles.dropped)
        variables = {
            name: v.take(none) if isinstance(v, Numeric) else replace(v, codes=v.codes[none])
            for name, v in spec.variables.items()
            if any(name in term.factors for term in terms)
        }
        spec = Specification(spec.outcome.take(none), terms, variables, spec.names)
        families = [(family.factors, family.members, family.slots) for family in design.families]
        return cls(spec, families, design.columns, design.means, design.transform, coefficients)

    def predict(self, data: Any, scope: Mapping[str, Any]) -> pd.Series | Array:
        return self.rows(data, scope)[0]

    def rows(self, data: Any, scope: Mapping[str, Any]) -> tuple[pd.Series | Array, RowMatrix]:
        """The predictions, and the matrix that takes the regressors' coefficients to them."""
        unseen: list[str] = []
        variables, n, index = read_rows(self.spec, data, scope, unseen)
        spec = replace(self.spec, variables=variables)
        known = ~np.any([np.zeros(n, bool), *(v.missing for v in variables.values())], axis=0)
        blocks = []
        for factors, members, slots in self.families:
            parts = [spec.categorical(factor).codes for factor in factors]
            codes = parts[0] if parts else np.zeros(n, np.int32)
            if len(parts) > 1:
                seen = pd.MultiIndex.from_arrays(members)
                codes = seen.get_indexer(pd.MultiIndex.from_arrays(parts))
                if (known & (codes < 0)).any():
                    unseen.append(f"combinations of {' and '.join(factors)}")
            known &= codes >= 0
            values = tuple(slot_values(spec, slot) for slot in slots)
            blocks.append(Block(np.maximum(codes, 0), len(members[0]) if parts else 1, values))
        if unseen:
            warn(f"Predictions are NaN for levels unseen in the sample: {'; '.join(unseen)}.")
        dense = (raw_columns(spec, self.columns, n) - self.means) @ self.transform
        regressors = Regressors(tuple(blocks), spec.sparse_columns, dense, None)
        rows = regressors.rows(regressors.everything)
        out = rows.times(self.coefficients)
        loose = known & (np.abs(out[:, 1:]).max(axis=1) > 1e-6)
        if loose.any():
            warn(
                f"{loose.sum():,} predictions are NaN because the data do not identify them, as "
                "for a worker and a firm from different connected sets."
            )
        fitted = np.where(known & ~loose, out[:, 0], np.nan)
        return (fitted if index is None else pd.Series(fitted, index)), rows


def read_rows(
    spec: Specification, data: Any, scope: Mapping[str, Any], unseen: list[str]
) -> tuple[dict[str, Variable], int, Any]:
    """The factors on new data, in the fit's levels; the number of rows; their index, if any."""
    if spec.names is None:
        return _from_array(spec, data)
    frame = new_rows(data)
    return _from_frame(spec, frame, scope, unseen), len(frame), frame.index


def new_rows(data: Any) -> Frame:
    if isinstance(data, pd.Series):
        data = data.to_frame().T.infer_objects()
    elif isinstance(data, Mapping) and all(np.ndim(value) == 0 for value in data.values()):
        data = pd.DataFrame([data])
    return Frame.of(data)


def _from_frame(
    spec: Specification, frame: Frame, scope: Mapping[str, Any], unseen: list[str]
) -> dict[str, Variable]:
    evaluator, variables = Evaluator(frame, scope, checked=False), {}
    for factor, old in spec.variables.items():
        is_name = factor in (spec.names or ())
        if is_name and isinstance(old, Categorical):
            new: Variable = evaluator.categorical(factor, frame.indexed(factor), {})
        else:
            new = evaluator.factor(factor, is_name, old.state)
        if type(new) is not type(old):
            kind = "numbers" if isinstance(old, Numeric) else "categories"
            raise KSSError(f"{factor} held {kind} in the fit, but not in the new data. Convert it.")
        if isinstance(new, Categorical) and isinstance(old, Categorical):
            place = old.find(new.levels)
            if (place < 0).any():
                unseen.append(f"{old.name} {first_few(new.levels[place < 0])}")
            new = replace(old, codes=np.append(place, -1)[new.codes])
        variables[factor] = new
    return variables


def _from_array(spec: Specification, exog: Any) -> tuple[dict[str, Variable], int, Any]:
    index = exog.index if isinstance(exog, pd.DataFrame) else None
    labels = [term.label for term in spec.terms]
    is_sparse = spec.sparse_columns is not None
    width = len(spec.numeric("exog").labels) if is_sparse else len(labels)
    if index is not None and set(labels) <= set(map(str, exog.columns)):
        exog = exog.rename(columns=str)[labels]
    if not sparse.issparse(exog):
        exog = np.asarray(exog, float)
        exog = exog.reshape(-1, 1) if width == 1 and exog.ndim < 2 else np.atleast_2d(exog)
    if exog.shape[1] != width:
        raise KSSError(f"exog has {exog.shape[1]} columns. Give the {width} that the model has.")
    if is_sparse:
        return {"exog": replace(spec.numeric("exog"), values=csr(exog))}, exog.shape[0], index
    exog = exog.toarray() if sparse.issparse(exog) else exog
    variables: dict[str, Variable] = {}
    for term, column in zip(spec.terms, exog.T, strict=True):
        if term.factors:
            variables[term.label] = Numeric(column[:, None], [term.label])
        elif not (column == 1).all():
            raise KSSError(f"Column {term.label!r} is the constant. Set it to 1 in every row.")
    return variables, len(exog), index
