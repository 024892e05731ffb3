"""A column of any library or storage as a plain pandas Series with the same meaning."""

from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue

_MISSING_CODE = 2.0**1023  # Stata's missing values start here, and SPSS's is the lowest float


def plain(values: pd.Series) -> pd.Series:
    """Dense, with its declared order, and with NaN for the missing values of other programs."""
    kind = values.dtype
    if isinstance(kind, pd.SparseDtype):
        return plain(values.sparse.to_dense())
    if isinstance(kind, pd.ArrowDtype):
        own = kind.pyarrow_dtype
        if getattr(own, "ordered", False):
            return (
                _from_arrow(values.array.__arrow_array__())
                .set_axis(values.index)
                .rename(values.name)
            )
        if hasattr(own, "value_type") and "dictionary" in str(own):
            return values.astype(pd.ArrowDtype(own.value_type))
        return values.astype(object) if "decimal" in str(own) else values
    if isinstance(kind, pd.CategoricalDtype) and kind.categories.dtype == object:
        is_code = _is_stata_missing(kind.categories.to_numpy())
        return values.cat.remove_categories(kind.categories[is_code]) if is_code.any() else values
    if kind == np.dtype(object) and types.infer_dtype(values) in ("mixed", "mixed-integer"):
        is_code = _is_stata_missing(values.to_numpy())
        return values.mask(is_code) if is_code.any() else values
    if kind == np.dtype(float) and len(values):
        array = values.to_numpy()
        if max(np.fmax.reduce(array), -np.fmin.reduce(array)) >= _MISSING_CODE:
            return values.mask((np.abs(array) >= _MISSING_CODE) & np.isfinite(array))
    return values


def _is_stata_missing(values: Any) -> Any:
    return np.fromiter(map(type, values), object, len(values)) == StataMissingValue


def _from_arrow(column: Any) -> pd.Series:
    """An ordered dictionary."""
    return column.unify_dictionaries().to_pandas()


def from_native(frame: Any, name: str) -> pd.Series:
    """Without PyArrow, which Polars' own conversion needs, and without rounding integers."""
    series = nw.from_native(frame, eager_only=True)[name]
    own, missing = series.to_native(), np.asarray(series.is_null().to_numpy(), bool)
    if getattr(getattr(own, "type", None), "ordered", False):
        return _from_arrow(own)
    if series.dtype == nw.Enum:
        codes = own.to_physical().cast(int).fill_null(-1).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, own.dtype.categories.to_list()))
    if series.dtype == nw.Categorical and hasattr(own, "type"):
        return plain(own.to_pandas(types_mapper=pd.ArrowDtype))
    if series.dtype == nw.Categorical:
        series = series.cast(nw.String)
    if series.dtype.is_integer() and missing.any():
        return pd.Series(pd.arrays.IntegerArray(np.array(series.fill_null(0).to_numpy()), missing))
    values = series.to_numpy()
    return pd.Series(values if values.ndim == 1 else series.to_list())  # a struct has two axes
