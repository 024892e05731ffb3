"""Exported keys merge back into the file that they came from, and no column is replaced."""

import datetime
import decimal
import uuid

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from kssreg._cli.export import export

from ..designs import fit

FORMULA = "y ~ x | worker + firm"
READ = {"csv": pd.read_csv, "parquet": pd.read_parquet, "dta": pd.read_stata}
DAY = datetime.date(2001, 3, 31)
STAMP = pd.Timestamp("2001-12-31 23:30")


@pytest.mark.parametrize(
    ("values", "dtype", "expected"),
    [
        ([decimal.Decimal(7), None], object, [7, None]),
        ([decimal.Decimal("7.25")], object, [7.25]),
        ([decimal.Decimal(10**20 + 1), None], object, [str(10**20 + 1), ""]),
        ([7, None], "Int64", [7, None]),
        ([7, None], "int64[pyarrow]", [7, None]),
        ([2**53 + 1, None], "Int64", [str(2**53 + 1), ""]),
        ([2**40], "uint64", [2**40]),
        ([True, None], object, [1, None]),
        ([True, None], "boolean", [1, None]),
        ([0.5, None], "Float64", [0.5, None]),
        ([0.5, np.inf], float, ["0.5", "inf"]),
        ([None, None], object, [None, None]),
        (["a ", None], "string", ["a ", ""]),
        (["a", None], "category", ["a", ""]),
        ([7, 9], "category", [7, 9]),
        ([DAY, None], object, [pd.Timestamp(DAY), None]),
        ([DAY, None], "date32[pyarrow]", [pd.Timestamp(DAY), None]),
        ([STAMP, None], "datetime64[ns]", [STAMP, None]),
        ([STAMP, None], "datetime64[ns, Asia/Tokyo]", [STAMP, None]),
        ([uuid.UUID(int=7)], object, [str(uuid.UUID(int=7))]),
        ([b"\x07"], object, ["07"]),
    ],
)
def test_any_key_is_written_for_stata(values, dtype, expected, tmp_path):
    export([pd.DataFrame({"key": pd.Series(values, dtype=dtype)})], tmp_path / "rows.dta", 2)
    written = pd.read_stata(tmp_path / "rows.dta")["key"]
    assert list(written.astype(object).where(written.notna(), None)) == expected


def test_a_name_that_stata_takes_keeps_its_column(tmp_path):
    long = "n" * 40
    table = pd.DataFrame([[1, 2, 3, 4]], columns=["a b", "a_b", long, f"{long}x"])
    export([table], tmp_path / "rows.dta", 1)
    written = pd.read_stata(tmp_path / "rows.dta").iloc[0]
    assert list(written) == [1, 2, 3, 4] and written["a_b"] == 2


def padded(data):
    return data.assign(firm=data.firm.astype(str).radd("F").str.ljust(6))


def padded_in_two_ways(data):
    return padded(data).assign(firm=lambda d: d.firm.mask(d.year > 2000, d.firm + " "))


def one_in_scientific_notation(data):
    return data.assign(firm=(data.firm + 99_995).astype(str).replace("100000", "1e+05"))


def signed(data):
    return data.assign(firm=data.firm.astype(str).str.zfill(3).radd("-"))


@pytest.mark.parametrize(
    ("kind", "exported", "change"),
    [
        ("dta", "dta", padded),
        ("csv", "csv", padded),
        ("csv", "parquet", padded_in_two_ways),
        ("parquet", "parquet", padded),
        ("csv", "dta", one_in_scientific_notation),
        ("csv", "csv", one_in_scientific_notation),
        ("csv", "csv", signed),
    ],
)
def test_keys_merge_back(data, kind, exported, change, run, tmp_path):
    path = tmp_path / f"panel.{kind}"
    write = change(data).to_stata if kind == "dta" else getattr(change(data), f"to_{kind}")
    write(path, **{"write_index" if kind == "dta" else "index": False})
    words = ["--export-effects", exported, "--export-rows", exported, "--keys", "year"]
    out, res = run(path, FORMULA, *words).folder, fit(FORMULA, data)
    source = READ[kind](path).loc[res.resid.index]
    firms, rows = (READ[exported](out / f"{name}.{exported}") for name in ("effects-firm", "rows"))
    merged = source.merge(firms, on="firm", validate="m:1")
    merged = merged.merge(rows, on=["worker", "firm", "year"], validate="1:1")
    assert len(merged) == res.nobs
    assert_allclose(merged.effect, merged.firm_effect)
    assert_allclose(np.sort(merged.resid), np.sort(res.resid), atol=1e-9)


def test_the_users_columns_stay(data, run, tmp_path):
    data = data.rename(columns={"x": "leverage", "firm": "effect"})
    data.to_parquet(path := tmp_path / "panel.parquet")
    formula = "y ~ leverage | worker + effect"
    done = run(path, formula, "--export-rows", "parquet", "--export-effects", "parquet")
    res, rows = fit(formula, data), pd.read_parquet(done.folder / "rows.parquet")
    assert_allclose(rows.leverage, data.leverage[res.resid.index])
    assert_allclose(rows.kss_leverage, res.leverage)
    effects = pd.read_parquet(done.folder / "effects-effect.parquet").set_index("effect")
    assert_allclose(effects.kss_effect, res.effects("effect").effect)
    assert "written as kss_leverage" in done.err
