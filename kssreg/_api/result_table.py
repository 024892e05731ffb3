"""The base of the results that are DataFrames with methods and attributes of their own.

A subclass, such as `ComponentTable` or `EventStudy`, lists its extra attributes in pandas'
`_metadata`, which lets them be set and pickled.
"""

import copy
from typing import TypeVar

import pandas as pd

Table = TypeVar("Table", bound="ResultTable")


class ResultTable(pd.DataFrame):
    """A DataFrame whose class and extra attributes survive `copy.copy` and `copy.deepcopy`.

    A slice of it, or any other result of a pandas method, is a plain DataFrame.
    """

    def __copy__(self: Table, deep: bool = True) -> Table:
        duplicate = type(self)(self.copy())
        duplicate.attrs = copy.deepcopy(self.attrs)
        for name in self._metadata:
            setattr(duplicate, name, copy.copy(getattr(self, name)))
        return duplicate

    def __deepcopy__(self: Table, memo: object = None) -> Table:
        return self.__copy__()
