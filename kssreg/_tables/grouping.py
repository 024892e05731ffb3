"""Turn the `by=` argument of `between` and `coworkers` into groups of a fit's rows.

The groups are made of *pieces*: sets of data rows that share a row of the fit and their values of
the `by` columns. For a fit in memory each piece is one row. A fit on a lazy source has a row for
each worker-firm match, which the `by` columns may cut into several pieces.

An *effect* is a categorical term that has rows in the variance decomposition, such as firm.
"""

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
    """A fit's rows, in groups.

    Attributes
    ----------
    pieces : RowGroups
        Each piece's row of the fit, number of data rows, and weight.
    groups : ndarray of shape (pieces,)
        Each piece's group, numbered from 0.
    missing : ndarray of bool, of shape (pieces,)
        Whether a piece lacks a value of a `by` column. It is grouped as if that were a value.
    label : str
        The grouping in words, such as "firm and year".
    """

    pieces: RowGroups
    groups: Array
    missing: Array
    label: str

    @property
    def count(self) -> int:
        """The number of groups."""
        return int(self.groups.max()) + 1

    def rows_of(self, estimation: Estimation, effect: str) -> RowMatrix:
        """The matrix, pieces x coefficients, that gives an effect's value in each piece."""
        system = estimation.main.system
        return system.predictor_matrix(estimation.predictors.effects[effect]).take(self.pieces.row)

    def means(self, weight: Array) -> Sparse:
        """The matrix, groups x pieces, that takes pieces' values to weighted means by group."""
        totals = np.bincount(self.groups, weight)
        shares = weight / np.where(totals > 0, totals, 1)[self.groups]
        return csr((shares, (self.groups, np.arange(len(shares)))))


def cut(
    estimation: Estimation, by: Any, read_pieces: Callable[[list[Any]], RowGroups]
) -> GroupedRows:
    """Group a fit's rows by every combination of the keys in `by`.

    A key is a column's name, an effect's name or a value for each row, and `by` is one key or a
    list of them. `read_pieces` gives the pieces for the keys that are not effects.
    """
    design = estimation.design
    # A list as long as the sample is a value for each row.
    is_list_of_keys = isinstance(by, list | tuple) and len(by) < estimation.sample.n
    keys = list(by) if is_list_of_keys else [by]
    if not keys or any(key is None for key in keys):
        raise KSSError("by= is empty. Name a column, a list of columns or an effect.")
    effect_blocks = {}
    column_keys = []
    for key in keys:
        term = design.spec.find(key) if isinstance(key, str) else None
        if term is not None and term in design.roles.effects:
            effect_blocks[key] = design.family_of(design.effects[design.spec.name(term)]).block
        else:
            column_keys.append(key)
    pieces = read_pieces(column_keys)
    coded_keys = [(block.codes[pieces.row], block.levels) for block in effect_blocks.values()]
    names = list(effect_blocks)
    missing = np.zeros(len(pieces.row), bool)
    for key in column_keys:
        codes, labels = encode_groups(pieces.frame.aligned(key, "by"))
        coded_keys.append((codes, len(labels)))
        missing |= pd.isna(labels)[codes]
        names.append(str(labels.name))
    label = " and ".join(keys if all(isinstance(key, str) for key in keys) else names)
    return GroupedRows(pieces, cross(coded_keys)[0], missing, label)
