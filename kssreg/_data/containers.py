"""Convert a column of any library or storage to a plain pandas Series with the same meaning.

Later stages then need not know of sparse columns, Arrow dictionaries (Arrow's categorical type),
Polars types, or the codes that Stata and SPSS use for missing values.
"""

from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types
from pandas.io.stata import StataMissingValue

from kssreg._base.arrays import Array

# A finite float of this magnitude means missing: Stata's codes start here, and SPSS's code is the
# lowest float.
_MISSING_CODE = 2.0**1023


def plain(values: pd.Series) -> pd.Series:
    """The column made dense, with its declared order kept, and with NaN for missing codes."""
    dtype = values.dtype
    if isinstance(dtype, pd.SparseDtype):
        return plain(values.sparse.to_dense())
    if isinstance(dtype, pd.ArrowDtype):
        arrow_type = dtype.pyarrow_dtype
        if getattr(arrow_type, "ordered", False):
            return (
                _from_ordered_dictionary(values.array.__arrow_array__())
                .set_axis(values.index)
                .rename(values.name)
            )
        if hasattr(arrow_type, "value_type") and "dictionary" in str(arrow_type):
            return values.astype(pd.ArrowDtype(arrow_type.value_type))
        return values.astype(object) if "decimal" in str(arrow_type) else values
    if isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype == object:
        is_missing = _is_stata_missing(dtype.categories.to_numpy())
        return (
            values.cat.remove_categories(dtype.categories[is_missing])
            if is_missing.any()
            else values
        )
    if dtype == np.dtype(object) and types.infer_dtype(values) in ("mixed", "mixed-integer"):
        is_missing = _is_stata_missing(values.to_numpy())
        return values.mask(is_missing) if is_missing.any() else values
    if dtype == np.dtype(float) and len(values):
        array = values.to_numpy()
        if max(np.fmax.reduce(array), -np.fmin.reduce(array)) >= _MISSING_CODE:
            return values.mask((np.abs(array) >= _MISSING_CODE) & np.isfinite(array))
    return values


def _is_stata_missing(values: Array) -> Array:
    """A mask of the objects with which pandas represents Stata's missing values, such as .a."""
    return np.fromiter(map(type, values), object, len(values)) == StataMissingValue


def _from_ordered_dictionary(column: Any) -> pd.Series:
    """An Arrow column of ordered dictionary type, as an ordered categorical Series."""
    return column.unify_dictionaries().to_pandas()


def to_arrow(values: pd.Series | pd.Index, arrow_type: pa.DataType | None = None) -> pa.Array:
    """A pandas column as a single Arrow array, in which NaN is missing."""
    array = pa.array(values, arrow_type, from_pandas=True)
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def from_arrow(values: pa.Array | pa.ChunkedArray) -> pd.Series:
    """An Arrow column as pandas holds it, but with integers exact beside missing values."""
    if pa.types.is_integer(values.type) and values.null_count:
        is_missing = values.is_null().to_numpy(zero_copy_only=False)
        integers = np.array(values.fill_null(0).to_numpy(), copy=True)
        return pd.Series(pd.arrays.IntegerArray(integers, is_missing), copy=False)
    return values.to_pandas()


def from_native(frame: Any, name: str) -> pd.Series:
    """The column `name` of a frame that is not pandas', such as a Polars frame or an Arrow table.

    Polars' own conversion needs PyArrow, and would round large integers beside missing values.
    """
    series = nw.from_native(frame, eager_only=True)[name]
    native = series.to_native()
    missing = np.asarray(series.is_null().to_numpy(), bool)
    if getattr(getattr(native, "type", None), "ordered", False):
        return _from_ordered_dictionary(native)
    if series.dtype == nw.Enum:
        codes = native.to_physical().cast(int).fill_null(-1).to_numpy()
        categories = native.dtype.categories.to_list()
        return pd.Series(pd.Categorical.from_codes(codes, categories, ordered=True))
    if str(getattr(native, "dtype", "")) in ("Int128", "UInt128"):  # which NumPy and Arrow lack
        digits = native.cast(str).to_arrow()
        try:
            return from_arrow(digits.cast(pa.int64()))
        except pa.ArrowInvalid:
            return pd.Series(native.to_list(), dtype=object)
    if series.dtype == nw.Categorical and hasattr(native, "type"):  # Arrow, not Polars
        return plain(native.to_pandas(types_mapper=pd.ArrowDtype))
    if series.dtype == nw.Categorical:
        series = series.cast(nw.String)
    if series.dtype.is_integer() and missing.any():
        return pd.Series(pd.arrays.IntegerArray(np.array(series.fill_null(0).to_numpy()), missing))
    values = series.to_numpy()
    return pd.Series(values if values.ndim == 1 else series.to_list())  # a struct has two axes
