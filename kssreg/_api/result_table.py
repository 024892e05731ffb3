"""A DataFrame with methods of its own."""

import copy
from typing import TypeVar

import pandas as pd

Own = TypeVar("Own", bound="ResultTable")


class ResultTable(pd.DataFrame):
    """A copy keeps its class and `_metadata`. A part of it is a plain DataFrame."""

    def __copy__(self: Own, deep: bool = True) -> Own:
        other = type(self)(self.copy())
        other.attrs = copy.deepcopy(self.attrs)
        for name in self._metadata:
            setattr(other, name, copy.copy(getattr(self, name)))
        return other

    def __deepcopy__(self: Own, memo: object = None) -> Own:
        return self.__copy__()
