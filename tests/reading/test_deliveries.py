"""Conditions, dates and yearly files that would give a wrong sample or wrong levels in silence."""

import shutil

import numpy as np
import pandas as pd
import pytest

from kssreg._cli.folder import NotWritten, drafted
from kssreg._formula.inputs import frame_for
from kssreg.errors import KSSError, KSSWarning
from tests.reading.ways import FORMULA, by_python, by_year, every_way

DATES = pd.Series(pd.to_datetime(["2001-12-31", "2002-03-01", None, "2003-01-02"]))
LOCAL = DATES.dt.strftime("%d.%m.%Y")
DAYS = (DATES - pd.Timestamp("1960-01-01")).dt.days
SECONDS = (DATES - np.datetime64("1970-01-01")).dt.days * 86400 + 12_219_379_200  # as in SPSS


def rows(test, **columns):
    return list(frame_for(pd.DataFrame(columns), "", subset=test).index)


@pytest.mark.parametrize(
    ("test", "advice"),
    [
        ("a >= 25 & b", "parentheses"),
        ("b == 0 | (a > 30)", "parentheses"),
        ("a >= 25 & b == 1", "parentheses"),
        ("a >= 25 and b == 1", "for and, or and not"),
        ("a in [20, 30]", "isin"),
        ("25 <= a <= 50", "one pair at a time"),
    ],
)
def test_conditions_that_python_reads_otherwise(test, advice):
    with pytest.raises(KSSError, match=advice):
        rows(test, a=[20, 30, 40], b=[1, 0, 1])


def test_bits_can_still_be_meant():
    columns = {"a": [20, 30, 41], "b": [1, 0, 1]}
    assert rows("a & 4 == 4", **columns) == [0, 1]
    assert rows("b == (a & 1)", **columns) == [1, 2]
    for test in ("(a > 25) & b == 0", "b == a & 1"):
        with pytest.warns(KSSWarning, match="parentheses"):
            rows(test, **columns)


@pytest.mark.parametrize("test", ["t >= '2002-03-01'", "t.dt.year > 2001"])
@pytest.mark.parametrize("t", [DATES, DATES.dt.date, DATES.dt.strftime("%Y-%m-%d")])
def test_dates_in_every_type(test, t):
    assert rows(test, t=t) == [1, 3]


@pytest.mark.parametrize(
    ("test", "t", "cause"),
    [
        ("t < '2002-03-01'", LOCAL, "order of time"),
        ("t.between('01.03.2002', '01.03.2003')", LOCAL, "order of time"),
        ("t != '2002-03-01'", LOCAL, "order of time"),
        ("t < '2002-03-01'", DAYS, "holds numbers"),
        ("t < '01.03.2002'", DATES, "swapped"),
    ],
)
def test_dates_that_cannot_be_compared(test, t, cause):
    with pytest.raises(KSSError, match=cause):
        rows(test, t=t)


def test_the_advised_conversions_of_dates():
    since_1960 = "pd.to_datetime({}, unit='D', origin='1960-01-01') == '2002-03-01'"
    assert rows(since_1960.format("t"), t=DAYS) == [1]
    assert rows(since_1960.format("t / 86400 - 137775"), t=SECONDS) == [1]
    assert rows("pd.to_datetime(t, dayfirst=True) == '2002-03-01'", t=LOCAL) == [1]
    assert rows("t == '01.03.2002'", t=LOCAL) == [1]


@pytest.mark.parametrize("dtype", [object, "string", "category", "large_string[pyarrow]"])
def test_missing_text_compares_alike_in_every_type(dtype):
    text = pd.Series(["a", None, "b", ""], dtype=dtype)
    assert rows("s != 'a'", s=text) == [1, 2, 3]
    assert rows("s != ''", s=text) == [0, 2]


def test_true_or_false_with_gaps_can_be_negated():
    assert rows("~b", b=[True, None, False]) == [2]


@pytest.mark.parametrize("spelling", ["{:04d}", "{}.0"])
def test_ids_that_differ_in_zeros(d, spelling):
    firm = d.firm.map(spelling.format)
    assert not by_python(d.assign(firm=firm)).warnings
    mixed = d.assign(firm=firm.where(d.year < 2002, d.firm.astype(str)))
    assert "differ only in zeros" in " ".join(by_python(mixed).warnings)


def test_a_file_that_is_there_twice(d, tmp_path):
    folder = by_year(d, tmp_path / "p")
    for name in ("empty-1", "empty-2"):
        d[:0].to_parquet(folder / f"{name}.parquet")
    assert not by_python(folder).warnings
    shutil.copy(folder / "2001.parquet", folder / "backup.parquet")
    for seen in every_way(folder):
        assert "count twice: 2001.parquet = backup.parquet" in " ".join(seen.warnings)


@pytest.mark.parametrize(("town", "code_page"), [("Plzeň", "cp1250"), ("Malmö", "cp1252")])
def test_files_in_two_encodings(d, tmp_path, town, code_page):
    for year, part in d.assign(town=town).groupby("year"):
        part.to_csv(tmp_path / f"{year}.csv", encoding=code_page if year < 2002 else "utf-8")
    frame = frame_for(tmp_path, FORMULA)
    if code_page == "cp1252":  # which is the guess
        assert set(frame.column("town")) == {town}
    else:
        with pytest.raises(KSSError, match=f"different encodings.*{town}"):
            frame.column("town")


def test_out_is_a_file(tmp_path):
    (path := tmp_path / "panel.dta").write_text("mine")
    with pytest.raises(NotWritten, match="it is a file"), drafted(path):
        pass
    assert path.read_text() == "mine"
