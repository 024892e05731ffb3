"""A file as people save it gives the clean file's answer, or one line with the cause."""

import gzip
import re

import openpyxl
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

from kssreg import simulate
from kssreg._data.reader import reading
from kssreg._data.reader.formats import delimited

from ..designs import fit

FORMULA = "y ~ x + C(year) | worker + firm"
WRITERS = {
    "csv": lambda data, path: data.to_csv(path, index=False),
    "csv.gz": lambda data, path: data.to_csv(path, index=False),
    "csv.bz2": lambda data, path: data.to_csv(path, index=False),
    "csv.xz": lambda data, path: data.to_csv(path, index=False),
    "zip": lambda data, path: data.to_csv(path, index=False),
    "parquet": lambda data, path: data.to_parquet(path),
    "dta": lambda data, path: data.to_stata(path, write_index=False),
    "xpt": lambda data, path: pyreadstat.write_xport(data, str(path)),
    "sav": lambda data, path: pyreadstat.write_sav(data, str(path)),
    "xlsx": lambda data, path: data.to_excel(path, index=False),
}


@pytest.fixture(scope="module")
def rows():
    data = simulate.panel(120, 8, 3, move_rate=0.6)[["worker", "firm", "year", "x", "y"]]
    data = data.assign(x=1000 * data.x, firm="Ü" + data.firm.astype(str)).round(4)
    return data.assign(x=data.x.mask(data.index == 7))


def assert_answer(found, data, **options):
    assert found.code == 0, found.err
    expected = fit(FORMULA, data, **options)
    assert_allclose(
        pd.DataFrame(found.results["components"]).T, expected.variance_components(), 1e-8
    )
    assert_allclose(found.results["coefficients"]["x"]["coef"], expected.params["x"], 1e-8)


@pytest.mark.parametrize("ending", WRITERS)
def test_each_format(rows, ending, run, tmp_path):
    WRITERS[ending](rows, path := tmp_path / f"panel.{ending}")
    assert_answer(run(path, FORMULA), rows)
    path.write_bytes(
        path.read_bytes()[: path.stat().st_size // 2 + 3].rstrip(b"0123456789.,-")
        + b"7,1" * (ending == "csv")
    )
    found = run(path, FORMULA, "--quiet")
    assert (found.code, found.err.count("\n")) == (3, 1), found.err


@pytest.mark.parametrize("ending", ["csv", "parquet", "dta", "xpt", "sav"])
def test_published_figures(veneto, ending, run, tmp_path):
    WRITERS[ending](veneto, path := tmp_path / f"veneto.{ending}")
    found = run(path, "y ~ C(worker) + C(firm)").results["components"]
    assert_allclose(
        list(found["var(firm)"].values()), [0.0198210544, 0.0135548439, 0.0102885906], atol=1e-10
    )


def european(text):
    text = re.sub(r"(\d)(\d{3},\d)", r"\1.\2", text.replace(",", ";").replace(".", ","))
    return text.encode("cp1252")


@pytest.mark.parametrize(
    ("change", "detected"),
    [
        (lambda text: text.encode("utf-8-sig"), "utf-8"),
        (lambda text: text.replace(",", "\t").encode("utf-16"), "utf-16; separated by tabs"),
        (lambda text: text.encode("utf-16-le"), "utf-16-le"),
        (european, "cp1252.*semicolons.*decimal commas"),
        (
            lambda text: f"Wages of each worker, by firm\n\n{text}\n,,,,\nSource: made up".encode(),
            "header on line 3",
        ),
        (
            lambda text: text.replace("worker,firm,year,x,y", " Worker , FIRM,Year,X,Y ").encode(),
            "'FIRM' taken for firm",
        ),
        (lambda text: text.replace("\n", "\r").replace(",,", ",NA,").encode(), "commas"),
        (lambda text: text.replace(",,", ",.,").replace(",", "   ").encode(), "spaces"),
        (
            lambda text: gzip.compress((text + text.partition("\n")[0]).encode()),
            "1 empty rows or repeated headers",
        ),
    ],
)
def test_as_people_save_it(rows, change, detected, run, tmp_path):
    (path := tmp_path / "panel.txt").write_bytes(
        change(rows.to_csv(index=False, lineterminator="\n"))
    )
    found = run(path, FORMULA)
    assert_answer(found, rows)
    assert re.search(detected, found.err)


def test_a_workbook_with_a_title_and_merged_cells(rows, run, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["wages"]}).to_excel(book, sheet_name="Notes")
        rows.set_index(["worker", "year"]).to_excel(book, sheet_name="Data", startrow=2, startcol=1)
    assert openpyxl.load_workbook(path)["Data"].merged_cells.ranges
    assert_answer(run(path, FORMULA), rows)


@pytest.mark.parametrize("stream", ["no", "yes"])
def test_what_shows_only_late_in_a_file(rows, stream, run, tmp_path, monkeypatch):
    """An id with a leading zero, another encoding, and a first decimal."""
    monkeypatch.setattr(delimited, "HEAD_BYTES", 600)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 900)
    late = rows.index > 250
    firm = (
        rows.firm.str[1:]
        .mask(late & (rows.firm == "Ü3"), "03")
        .mask(late & (rows.firm == "Ü4"), "é")
    )
    data = rows.assign(firm=firm, x=rows.x.where(late, rows.x.round()))
    data.to_csv(
        path := tmp_path / "panel.csv", index=False, encoding="cp1252", float_format="%.10g"
    )
    found = run(
        path, FORMULA, "--stream", stream, "--controls", "partial", "--spill", tmp_path / "spill"
    )
    assert_answer(found, data, controls="partial")
    assert found.results["sample"]["input"]["firm"] == 10
    assert ("streamed" in found.err) == (stream == "yes") and not list(tmp_path.glob("spill/*"))


@pytest.mark.parametrize("ending", ["parquet", "dta"])
def test_large_files_are_streamed(rows, ending, run, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "MANY_ROWS", 100)
    WRITERS[ending](rows, path := tmp_path / f"panel.{ending}")
    found = run(path, FORMULA)
    assert_answer(found, rows)
    assert "streamed" in found.results["detected"]
    assert_answer(run(path, FORMULA, "--subset", "worker > 9"), rows[rows.worker > 9])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("y,firm\n", "no rows"),
        ("y,firm\n1,Ü\n2,Ü\n3,\udcdc\n", "not all utf-8"),
        ("y,frim\n1,2\n", "no column 'firm'. Did you mean 'frim'"),
        ("y,Firm,FIRM\n1,2,3\n", "several columns"),
        ("y,firm\n1.5,2\n1,5,2\n2,2\n", "A row has 3 fields"),
        ('y,firm\n"1,234",2\n', "--decimal"),
        ("y;firm\n1.234;2\n", "--decimal"),
        (
            "y,firm\n1.5,2\n2.5,2\n3,2\n4,2\nabout 3,2\n",
            "looks like numbers, such as '1.5' and 'about 3'",
        ),
        ("y;firm\n1,5;2\n2,5;2\n3.5;2\n", "numbers alike"),
    ],
)
def test_one_line_names_the_cause(text, message, run, tmp_path):
    (path := tmp_path / "panel.csv").write_text(text, "utf-8", "surrogateescape")
    found = run(path, "y ~ 1 | firm", "--quiet")
    assert found.code == 3 and re.fullmatch(f"kssreg: .*{message}.*\n", found.err)
    assert not found.folder.exists()
