"""A fit's rows, cut into groups."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array, Sparse, csr
from kssreg._components.estimation import Estimation
from kssreg._data.levels import cross, encode_groups
from kssreg._inference.coefficients.projection import RowGroups
from kssreg._linalg.regressors import RowMatrix
from kssreg.errors import KSSError


@dataclass(frozen=True, eq=False)
class GroupedRows:
    """The group of each of the `pieces`. Those with a `missing` value have groups of their own."""

    pieces: RowGroups
    groups: Array
    missing: Array
    label: str

    @property
    def count(self) -> int:
        return int(self.groups.max()) + 1

    def rows_of(self, estimation: Estimation, effect: str) -> RowMatrix:
        """An effect's value in each piece."""
        system = estimation.main.system
        return system.predictor_matrix(estimation.predictors.effects[effect]).take(self.pieces.row)

    def means(self, weight: Array) -> Sparse:
        """Takes pieces' values to their groups' means."""
        totals = np.bincount(self.groups, weight)
        shares = weight / np.where(totals > 0, totals, 1)[self.groups]
        return csr((shares, (self.groups, np.arange(len(shares)))))


def cut(estimation: Estimation, by: Any, read: Callable[[list[Any]], RowGroups]) -> GroupedRows:
    """`by` is a column, an effect's name or a value for each row; or a list of those."""
    is_list = isinstance(by, list | tuple) and len(by) < estimation.sample.n
    keys, design = list(by) if is_list else [by], estimation.design
    if not keys or any(key is None for key in keys):
        raise KSSError("by= is empty. Name a column, a list of columns or an effect.")
    effects = {}
    for key in (key for key in keys if isinstance(key, str)):
        term = design.spec.find(key)
        if term is not None and term in design.roles.effects:
            effects[key] = design.family_of(design.effects[design.spec.name(term)]).block
    others = [key for key in keys if not (isinstance(key, str) and key in effects)]
    pieces = read(others)
    parts = [(block.codes[pieces.row], block.levels) for block in effects.values()]
    missing, names = np.zeros(len(pieces.row), bool), list(effects)
    for key in others:
        codes, labels = encode_groups(pieces.frame.aligned(key, "by"))
        parts.append((codes, len(labels)))
        missing |= pd.isna(labels)[codes]
        names.append(str(labels.name))
    label = " and ".join(keys if all(isinstance(key, str) for key in keys) else names)
    return GroupedRows(pieces, cross(parts)[0], missing, label)
