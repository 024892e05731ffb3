"""Lay new rows out as a fitted design laid out its own."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._base import Array, csr, first_few
from .._linalg.regressors import Block, Regressors
from ..errors import KSSError, _warn
from .design import Design, raw_columns, slot_values
from .formula import Specification
from .table import Table
from .variables import Categorical, Evaluator, Numeric, Variable


def new_rows(design: Design, data: Any, scope: Mapping[str, Any]) -> tuple[Regressors, Array, Any]:
    """Regressors for new data, which of its rows can be predicted, and its index if it has one."""
    unseen: list[str] = []
    if design.spec.names is None:
        variables, n, index = _from_array(design.spec, data)
    else:
        table = Table(data.to_frame().T.infer_objects() if isinstance(data, pd.Series) else data)
        variables, n, index = _from_table(design.spec, table, scope, unseen), len(table), table.index
    spec = replace(design.spec, variables=variables)
    gaps = {factor: variable.missing for factor, variable in variables.items()}
    used = {f for term in spec.terms if term not in design.roles.dropped for f in term.factors}
    known = ~np.any([np.zeros(n, bool), *(gaps[factor] for factor in used)], axis=0)
    blocks = []
    for family in design.families:
        parts = [spec.categorical(factor).codes for factor in family.factors]
        codes = parts[0]
        if len(parts) > 1:
            seen = pd.MultiIndex.from_arrays(family.members)
            codes = seen.get_indexer(pd.MultiIndex.from_arrays(parts))
            if (known & (codes < 0)).any():
                unseen.append(f"combinations of {' and '.join(family.factors)}")
        known &= codes >= 0
        slots = tuple(slot_values(spec, slot) for slot in family.slots)
        blocks.append(Block(np.maximum(codes, 0), family.block.levels, slots))
    if unseen and not known.all():
        _warn(f"Predictions are NaN for levels unseen in the estimation sample: {'; '.join(unseen)}.")
    dense = (raw_columns(spec, design.columns, n) - design.means) @ design.transform
    extra = None if design.regressors.extra is None else spec.numeric("exog").values
    return Regressors(tuple(blocks), extra, dense, None), known, index


def _from_table(
    spec: Specification, table: Table, scope: Mapping[str, Any], unseen: list[str]
) -> dict[str, Variable]:
    evaluator, variables = Evaluator(table, scope, checked=False), {}
    for factor, old in spec.variables.items():
        is_name = factor in (spec.names or ())
        if is_name and isinstance(old, Categorical):
            new: Variable = evaluator.categorical(factor, table.column(factor), {})
        else:
            new = evaluator.factor(factor, is_name, old.state)
        if type(new) is not type(old):
            kind = "numbers" if isinstance(old, Numeric) else "categories"
            raise KSSError(f"{factor} held {kind} in the fit, but not in the new data. Convert it.")
        if isinstance(new, Categorical) and isinstance(old, Categorical):
            place = old.levels.get_indexer(new.levels)
            if (place < 0).any():
                unseen.append(f"{old.name} {first_few(new.levels[place < 0])}")
            new = replace(old, codes=np.append(place, -1)[new.codes])
        variables[factor] = new
    return variables


def _from_array(spec: Specification, exog: Any) -> tuple[dict[str, Variable], int, Any]:
    index = exog.index if isinstance(exog, pd.DataFrame) else None
    labels = [term.label for term in spec.terms]
    whole = spec.variables.get("exog")
    is_sparse = isinstance(whole, Numeric) and sparse.issparse(whole.values)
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
