"""Turn the `by=` argument of `between` and `coworkers` into groups of a fit's rows.

An *effect* is a categorical term that has rows in the variance decomposition, such as firm.

`estimation.main` is the fit behind the components: that of the whole design, or under
controls="partial" that of the effects alone. An effect's *block* has each row's level as `codes`,
and their number as `levels`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array, Sparse, csr
from kssreg._components.estimation import Estimation
from kssreg._data.levels import cross, encode_groups
from kssreg._linalg.regressors import RowMatrix
from kssreg.errors import KSSError


@dataclass(frozen=True, eq=False)
class GroupedRows:
    """A fit's rows, in groups.

    Attributes
    ----------
    weight : ndarray of shape (n,)
        Each row's weight.
    groups : ndarray of shape (n,)
        Each row's group, numbered from 0.
    missing : ndarray of bool, of shape (n,)
        Whether a row lacks a value of a `by` column. It is grouped as if that were a value.
    label : str
        The grouping in words, such as "firm and year".
    """

    weight: Array
    groups: Array
    missing: Array
    label: str

    @property
    def count(self) -> int:
        """The number of groups."""
        return int(self.groups.max()) + 1

    def means(self) -> Sparse:
        """The matrix, groups x rows, that takes the rows' values to weighted means by group."""
        shares = self.weight / np.bincount(self.groups, self.weight)[self.groups]
        return csr((shares, (self.groups, np.arange(len(shares)))))


def effect_matrix(estimation: Estimation, effect: str) -> RowMatrix:
    """The matrix, rows x coefficients, that gives an effect's value in each row."""
    return estimation.main.system.predictor_matrix(estimation.predictors.effects[effect])


def cut(estimation: Estimation, by: Any) -> GroupedRows:
    """Group a fit's rows by every combination of the keys in `by`.

    A key is a column's name, an effect's name or a value for each row, and `by` is one key or a
    list of them.
    """
    design, sample = estimation.design, estimation.sample
    # A list as long as the sample is a value for each row.
    is_list_of_keys = isinstance(by, list | tuple) and len(by) < sample.n
    keys = list(by) if is_list_of_keys else [by]
    if not keys or any(key is None for key in keys):
        raise KSSError("by= is empty. Name a column, a list of columns or an effect.")
    effect_blocks = {}
    column_keys = []
    for key in keys:
        # `spec.find` gives the formula's term of that name, and `roles.effects` lists the terms
        # that are effects.
        term = design.spec.find(key) if isinstance(key, str) else None
        if term is not None and term in design.roles.effects:
            effect_blocks[key] = design.family_of(design.effects[design.spec.name(term)]).block
        else:
            column_keys.append(key)
    coded_keys = [(block.codes, block.levels) for block in effect_blocks.values()]
    names = list(effect_blocks)
    missing = np.zeros(sample.n, bool)
    for key in column_keys:
        # `aligned` gives the key's values on the sample's rows.
        codes, labels = encode_groups(sample.frame.aligned(key, "by"))
        coded_keys.append((codes, len(labels)))
        missing |= pd.isna(labels)[codes]
        names.append(str(labels.name))
    label = " and ".join(keys if all(isinstance(key, str) for key in keys) else names)
    weight = np.ones(sample.n) if sample.weights is None else sample.weights
    # `cross` numbers the combinations of the keys that occur.
    return GroupedRows(weight, cross(coded_keys)[0], missing, label)
