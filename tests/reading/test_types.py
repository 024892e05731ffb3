"""A column's type is settled once, by its values alone, and loses nothing."""

import re
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import kssreg
from kssreg import KSSError, KSSModel, KSSResults
from kssreg._data import levels, ranking
from kssreg._data.reader.formats import delimited, statistical

from .ways import (
    FORMULA,
    assert_like_frame,
    assert_refused,
    assert_same,
    by_command,
    by_python,
    by_year,
)

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
WRITE = {
    "parquet": lambda data, path: data.to_parquet(path, index=False),
    "csv": lambda data, path: data.to_csv(path, index=False),
    "dta": lambda data, path: data.to_stata(path, write_index=False),
}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(delimited, "HEAD_BYTES", 5000)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 7000)
    monkeypatch.setattr(statistical, "BATCH_ROWS", 150)


@pytest.fixture
def written(tmp_path):
    def write(data, ending):
        WRITE[ending](data, path := tmp_path / f"panel.{ending}")
        return path

    return write


@pytest.mark.parametrize("ending", ["parquet", "csv"])
@pytest.mark.parametrize(
    "test",
    ["sector != '11'", "sector.isin([12, 13])", "sector % 11 > 0", "sector.astype(str) != '11'"],
)
def test_a_subset_on_text_of_digits(d, written, ending, test):
    data = d.assign(sector=(11 + d.worker % 3).astype(str))
    assert_like_frame(written(data, ending), data, subset=test, mask=data.sector != "11")


def test_a_comparison_that_could_never_hold_is_refused(d, written):
    path = written(d.assign(sector="a" + d.firm.astype(str)), "parquet")
    assert_refused(path, "sector is text, such as 'a.*compared with a number", subset="sector != 1")
    assert_refused(path, "x is not text", subset="x != '0.5'")
    assert_refused(path, "no rows that meet", subset="x > 100")


@pytest.mark.parametrize("ending", WRITE)
def test_a_type_depends_on_no_name_and_no_option(d, written, ending):
    padded = np.where(d.firm % 2, "0", "") + (d.firm // 2).astype(str)
    data = d.assign(orgnr=padded).drop(columns="firm")
    formula = "y ~ x | worker + orgnr"
    ways = assert_like_frame(written(data, ending), data, formula, subset="orgnr >= 0")
    assert ways[0].sample["orgnr"].iloc[0] == 12


def test_padded_numbers_in_text_are_numbers_where_a_formula_calculates(d, written, tmp_path):
    data = d.assign(month=1 + d.worker * d.year % 12)
    path = written(data.assign(month=data.month.map("{:02}".format)), "csv")
    formula = "y ~ month + I(month**2) | worker + firm"
    fits = [KSSModel.from_formula(formula, rows, weights="month").fit() for rows in (path, data)]
    assert_allclose(fits[0].params, fits[1].params)
    fits[0].save(tmp_path / "fit.npz")
    loaded = KSSResults.load(tmp_path / "fit.npz")
    assert_allclose(*(res.project("firm", "month").params for res in (loaded, fits[1])))


@pytest.mark.parametrize("ending", ["parquet", "csv"])
@pytest.mark.parametrize("has_gaps", [False, True])
def test_a_subset_sees_huge_ids_exactly(d, written, ending, has_gaps):
    data = d.assign(worker=(d.worker + 10**17).astype("Int64").mask(has_gaps & (d.index == 5)))
    mask = (d.worker % 2 == 0) & data.worker.notna()
    assert_like_frame(written(data, ending), data, subset="worker % 2 == 0", mask=mask)


@pytest.mark.parametrize("ending", WRITE)
def test_ids_that_doubles_may_have_merged(d, written, ending):
    data = d.assign(firm=2.0**54 + d.firm * 2)
    ways = assert_like_frame(written(data, ending), data)
    assert "holds ids as float64" in " ".join(ways[0].warnings)


def test_float32_ids_that_grow_too_large_only_later(d, written, tmp_path):
    data = d.assign(firm=(d.firm + 2**24 * (d.year == 2002)).astype("float32"))
    for path in (written(data, "dta"), by_year(data, tmp_path / "p")):
        assert "holds ids as float32" in " ".join(assert_like_frame(path, data)[0].warnings)


def test_integers_in_one_file_and_floats_in_another_stay_exact(d, tmp_path):
    data = d.assign(firm=d.firm + (2**24 + 1) * (d.year == 2000))
    types = {2000: "int32", 2001: "float32", 2002: "uint8"}
    folder = by_year(data, tmp_path, lambda year, rows: rows.astype({"firm": types[year]}))
    assert_like_frame(folder, data)


@pytest.mark.parametrize(
    ("first", "later", "message"),
    [
        (lambda f: (f + 10**13).astype(str), lambda f: f + 1e13, "text in .*2000.*numbers in"),
        (lambda f: f + 10**17, lambda f: f + 0.5, "int64 in .*2000.*double in .*2001"),
        (lambda f: f > 3, lambda f: f, "true or false in .*2000.*numbers in"),
        (
            lambda f: pd.to_datetime(f, utc=True),
            lambda f: pd.to_datetime(f, utc=True).dt.tz_convert("Asia/Tokyo"),
            "times in the zone UTC in .*2000.*zone Asia/Tokyo",
        ),
    ],
)
def test_files_that_no_one_type_fits(d, tmp_path, first, later, message):
    def change(year, rows):
        return rows.assign(firm=(first if year == 2000 else later)(rows.firm))

    assert_refused(by_year(d, tmp_path, change), f"column 'firm' is {message}")


def test_whole_numbers_written_in_several_ways(d, written):
    data = d.assign(firm=d.firm + 100_000)
    text = data.firm.astype(str) + np.where(d.index > 200, ".0", "")
    text = text.mask((data.firm == 100_000) & (d.year == 2000), "1e+05")
    ways = assert_like_frame(written(data.assign(firm=text), "csv"), data)
    assert ways[0].model.fit().effects("firm").index.dtype == np.int64


@pytest.mark.parametrize(
    "ids",
    [
        [f"{10 + j // 2}.1" + "0" * (j % 2) for j in range(12)],
        [str(10**20 + j) for j in range(12)],
        [f"{10**17 + j}.0" for j in range(12)],
        ["0x10", *map(str, range(16, 27))],
    ],
)
def test_ids_that_would_merge_as_numbers_stay_text(d, written, ids):
    data = d.assign(firm=np.array(ids)[d.firm])
    assert_like_frame(written(data, "csv"), data)


def test_ids_that_a_spreadsheet_rounded(d, written):
    path = written(d.assign(firm=[f"1.234{firm:02}E+11" for firm in d.firm]), "csv")
    assert "may have rounded" in " ".join(by_python(path).warnings)


@pytest.mark.parametrize(("prefix", "code"), [("00", "\\N"), ("00", "NA"), ("F", "\\N")])
def test_a_code_for_missing_among_ids(d, written, prefix, code):
    firm = (prefix + d.firm.astype(str)).mask(d.index % 50 == 49)
    assert_like_frame(written(d.assign(firm=firm.fillna(code)), "csv"), d.assign(firm=firm))


@pytest.mark.parametrize("code", ["nan", "None", "\\N"])
def test_a_code_in_typed_text_gets_a_warning_in_the_callers_terms(d, written, code):
    data = d.assign(firm=d.firm.astype(str).mask(d.index % 50 == 49, code))
    python, _, command, _ = assert_like_frame(path := written(data, "parquet"), data)
    (warning,) = (text for text in command.warnings if "code for missing" in text)
    assert "subset=" in " ".join(python.warnings) and "subset=" not in warning
    advised = warning.split("--subset ")[1].strip('".')
    assert by_command(path, FORMULA, advised).sample["firm"].iloc[0] == 12


@pytest.mark.parametrize("ending", ["parquet", "dta"])
def test_padding_in_typed_text_counts_as_in_a_frame(d, written, ending):
    data = d.assign(firm=np.where(d.year == 2001, " F", "F") + d.firm.astype(str))
    ways = assert_like_frame(written(data, ending), data)
    assert "differ only in case, spaces" in " ".join(ways[0].warnings)


def test_padding_in_a_text_file_is_dropped_but_exported(d, written):
    data = d.assign(firm="F" + d.firm.astype(str))
    padded = data.firm + np.where(d.year == 2001, "  ", "")
    path = written(data.assign(firm=padded), "csv")
    frame = assert_like_frame(path, data)[1].model._sample.frame
    assert list(frame.verbatim("firm")) == list(padded[frame.index])


def test_the_commands_ways_out_work(d, written):
    firm = np.where(d.year == 2001, " f", "F") + d.firm.astype(str)
    path = written(d.assign(firm=firm, x=d.x.astype(str).mask(d.index == 3, "about 3")), "parquet")
    number = re.search(r"write (pd.*?\))", by_command(path).refusal)[1]
    warnings = " ".join(by_command(path, f"y ~ {number} | worker + firm").warnings)
    cleaned = re.search(r"write C\((\S+)\),", warnings)[1]
    seen = by_command(path, f"y ~ {number} | worker + C({cleaned})")
    expected = by_python(d.assign(x=d.x.mask(d.index == 3)))
    assert_allclose(seen.sample, expected.sample)


def test_ids_of_rarer_types(d, tmp_path):
    kinds = {
        "uuid": pa.array([uuid.UUID(int=j).bytes for j in range(12)], pa.binary(16)),
        "bytes": pa.array([bytes([j, 255]) for j in range(12)]),
        "date": pa.array(range(12), pa.int32()).cast(pa.date32()),
        "decimal": pa.array([Decimal(10**25 + j) for j in range(12)]),
    }
    if hasattr(pa, "uuid"):
        kinds["uuid"] = kinds["uuid"].cast(pa.uuid())
    for kind, ids in kinds.items():
        table = pa.table(d).set_column(1, "firm", ids.take(d.firm.to_numpy()))
        pq.write_table(table, path := tmp_path / f"{kind}.parquet")
        frame = assert_like_frame(path, d)[1].model._sample.frame
        assert np.array_equal(frame.column("year"), d.year[frame.index])


def test_a_time_keeps_its_zone(d, written):
    data = d.assign(t=pd.to_datetime(d.year.astype(str)).dt.tz_localize("Asia/Tokyo"))
    ways = assert_like_frame(written(data, "parquet"), data, "y ~ C(t.dt.year) | worker + firm")
    assert all(way.model.exog_names[-1] == "C(t.dt.year)[T.2002]" for way in ways)


def test_types_that_widen_from_file_to_file(d, tmp_path):
    """No values at first; categories that outgrow 8 bits; decimals that change their scale."""
    data = d.assign(x=d.x.mask(d.year == 2000), y=d.y.round(1).where(d.year == 2000, d.y.round(4)))
    data["worker"] = "w" + d.worker.astype(str)

    def change(year, rows):
        spare = [f"spare{j}" for j in range(100 * (year - 2000))]
        return rows.assign(
            x=None if year == 2000 else rows.x,
            y=rows.y.map(lambda y: Decimal(repr(y))),
            worker=pd.Categorical(rows.worker, [*spare, *rows.worker.unique()[::-1]]),
        )

    assert_like_frame(by_year(data, tmp_path, change), data)


def test_ordered_categories_keep_their_order(d, tmp_path):
    order = ["low", "mid", "high"]
    data = d.assign(edu=pd.Categorical.from_codes(d.year - 2000, order, ordered=True))

    def written(categories):
        def change(year, rows):
            return rows.assign(edu=rows.edu.cat.set_categories(categories[year - 2000]))

        return by_year(data, tmp_path, change)

    formula = "y ~ I(edu >= 'mid') | worker + firm"
    expected = KSSModel.from_formula(formula, data).fit()
    folder = written([order[:2], order[1:], order[2:]])
    found = KSSModel.from_formula(formula, kssreg.read(folder, stream=True)).fit()
    assert_allclose(found.params, expected.params)
    assert str(found.event_study("edu", window=1).summary()) == str(
        expected.event_study("edu", window=1).summary()
    )
    assert_refused(written([order[:1], order[1:2], order[2:]]), "do not make one order", formula)


@pytest.mark.parametrize("offset", [2**53, 2**70])
def test_integers_of_128_bits(d, offset):
    duckdb, polars = pytest.importorskip("duckdb"), pytest.importorskip("polars")
    expected = by_python(d)
    query = f"select * replace (firm::hugeint + {offset} as firm) from rows"
    assert_same(by_python(duckdb.from_arrow(pa.table(d)).query("rows", query)), expected)
    wide = polars.Series("firm", [offset + firm for firm in d.firm.tolist()], polars.Int128)
    frame = polars.from_pandas(d).with_columns(wide)
    assert_same(by_python(frame), expected)
    assert_same(by_python(frame.lazy()), expected)


@pytest.mark.parametrize("zero", [0, 0.0])
def test_decimals_among_which_a_zero_was_filled_in(d, zero):
    x = pd.Series([Decimal(repr(x)) if x > 0 else zero for x in d.x], dtype=object)
    fits = [KSSModel.from_formula(FORMULA, d.assign(x=x)).fit() for x in (x, d.x.clip(0))]
    assert_allclose(fits[0].params, fits[1].params)
    with pytest.raises(KSSError, match="looks like numbers"):
        KSSModel.from_formula(FORMULA, d.assign(x=x.where(d.index > 0, "1.5")))


def test_ids_are_coded_as_pandas_codes_them(monkeypatch):
    monkeypatch.setattr(ranking, "_TASK_ROWS", 64)
    rng = np.random.default_rng(0)
    extremes = [-(2**63), 2**63 - 1, 0, 1, 2]
    integers = pd.Series(rng.choice([*rng.integers(-(2**62), 2**62, 90), *extremes], 900))
    text = ("é" + integers.astype(str)).mask(integers % 7 == 0).astype("string[pyarrow]")

    def assert_coded(values):
        (codes, names), (due_codes, due_names) = levels.encode(values), values.factorize(sort=True)
        assert codes.dtype == np.int32 and np.array_equal(codes, due_codes)
        assert list(names) == list(due_names)

    for values in (integers, text, text[5:], pd.Series([2**63 - 1])):
        assert_coded(values)
    monkeypatch.setattr(ranking, "hash_values", lambda part: np.zeros(len(part), np.uint64))
    assert_coded(text)
