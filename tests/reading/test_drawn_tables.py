"""A drawn table with awkward columns gives the DataFrame's answer in every format and way.

Set KSSREG_EXAMPLES to draw more tables than the suite has time for.
"""

import os
import tempfile
from decimal import Decimal
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pyreadstat
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from kssreg import simulate
from kssreg._data.reader.formats import delimited, parquet, statistical

from .ways import assert_same, by_python, every_way

WRITERS = {
    "parquet": lambda data, path: data.to_parquet(path, index=False),
    "csv": lambda data, path: data.to_csv(path, index=False),
    "tsv": lambda data, path: data.to_csv(path, index=False, sep="\t", decimal=","),
    "xlsx": lambda data, path: data.to_excel(path, index=False),
    "dta": lambda data, path: data.to_stata(path, write_index=False, version=118),
    "sav": lambda data, path: pyreadstat.write_sav(data, str(path)),
}
ALL = set(WRITERS)
TEXT = {"csv", "tsv"}
TYPED = {"parquet", "dta", "sav"}
# Each kind of id, from the integers 0, 1, ..., and the formats that can hold it.
IDS = {
    "small": (lambda i: i, ALL),
    "big": (lambda i: i + 10**17, {"parquet", *TEXT}),
    "unsigned": (lambda i: i.astype("uint64") + np.uint64(2**63), {"parquet", *TEXT}),
    "doubles": (lambda i: 2.0**54 + 4 * i, ALL - {"xlsx"}),
    "floats": (lambda i: (2**24 - 6 + 2 * i).astype("float32"), {"parquet", "dta"}),
    "zeros": (lambda i: np.where(i % 2, "0", "00") + (i // 2).astype(str), ALL),
    "spaces": (lambda i: np.where(i % 2, " É", "É") + (i // 2).astype(str), TYPED),
    "cases": (lambda i: np.where(i % 2, "f", "F") + (i // 2).astype(str), ALL),
    "words": (lambda i: i.astype(str).mask(i == 2, "nan"), TYPED),
    "decimals": (lambda i: i.map(lambda j: Decimal(j) / 4), {"parquet", "csv"}),
    "categories": (lambda i: ("c" + i.astype(str)).astype("category"), {"parquet", "xlsx", *TEXT}),
}
# Each control, its column, and the formats that can hold that.
CONTROLS = {
    "x": ({}, ALL),
    "Y": ({"Y": lambda d: d.x * 3}, ALL - {"sav"}),
    "cost": ({"cost": lambda d: d.x.map(lambda x: Decimal(f"{x:.2f}"))}, {"parquet", "csv"}),
    "code": (
        {"code": lambda d: d.x.astype(str)},
        TYPED,
    ),  # which is read as numbers, with a warning
    "C(t.dt.year)": (
        {"t": lambda d: pd.to_datetime(d.year.astype(str)).dt.tz_localize("Asia/Tokyo")},
        {"parquet"},
    ),
    "I(edu >= 'mid')": (
        {"edu": lambda d: pd.Categorical.from_codes(d.year % 3, ["low", "mid", "high"], True)},
        {"parquet"},
    ),
}
SUBSETS = {
    None: lambda d: None,
    "sector != '11'": lambda d: d.sector != "11",
    "(big % 4 > 0) | (year == 2001)": lambda d: (d.big.map(int) % 4 > 0) | (d.year == 2001),
}


def narrowed(rows):
    """A file's own rows in the narrowest types, as a writer that saw no others would choose."""
    rows = rows.copy()
    for name, column in rows.items():
        if isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered:
            rows[name] = column.cat.remove_unused_categories()
        elif column.dtype.kind == "i" and name != "big" and column.abs().max() < 2**24:
            rows[name] = column.astype("float32" if column.hasnans else "int16")
    return rows


@st.composite
def tables(draw):
    """A table, its formula, and the formats that can hold it."""
    data = simulate.panel(36, 6, 3, move_rate=0.7, seed=draw(st.integers(0, 99)))
    data = data[["worker", "firm", "year", "x", "y"]].sort_values("year", kind="stable").round(6)
    data = data.reset_index(drop=True)
    control = draw(st.sampled_from(list(CONTROLS)) | st.just("x"))
    columns, formats = CONTROLS[control]
    data = data.assign(
        **columns,
        sector=(11 + data.worker % 3).astype(str),
        big=(data.worker + 10**17).astype(str),
    )
    for name in ("worker", "firm"):
        spell, holders = IDS[draw(st.sampled_from(list(IDS)))]
        ids, formats = spell(data[name]), formats & holders
        gaps = draw(st.lists(st.integers(0, len(data) - 1), max_size=3))
        if gaps and ids.dtype.kind in "iu":
            ids = ids.convert_dtypes()
            formats = formats - {"sav"}
        data[name] = ids.mask(data.index.isin(gaps))
    return data, f"y ~ {control} | worker + firm", sorted(formats)


@settings(
    max_examples=int(os.environ.get("KSSREG_EXAMPLES", 8)),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(tables(), st.sampled_from(list(SUBSETS)), st.booleans())
def test_every_format_and_way(table, subset, is_split):
    data, formula, formats = table
    expected = by_python(data, formula, SUBSETS[subset](data))
    with (
        tempfile.TemporaryDirectory() as scratch,
        mock.patch.multiple(delimited, HEAD_BYTES=2500, BLOCK_BYTES=4000),
        mock.patch.object(parquet, "BATCH_ROWS", 50),
        mock.patch.object(statistical, "BATCH_ROWS", 50),
    ):
        for ending in formats:
            (folder := Path(scratch, ending)).mkdir()
            parts = [narrowed(rows) for _, rows in data.groupby("year")] if is_split else [data]
            for number, rows in enumerate(parts):
                if ending in ("dta", "sav"):  # whose missing text is empty
                    rows = rows.fillna(dict.fromkeys(rows.select_dtypes(exclude="number"), ""))
                WRITERS[ending](rows.iloc[:, :: (-1) ** number], folder / f"{number}.{ending}")
            for seen in every_way(folder if is_split else folder / f"0.{ending}", formula, subset):
                assert_same(seen, expected)
