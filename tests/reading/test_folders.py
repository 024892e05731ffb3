"""Which files are read, how their columns are matched, and what is refused as damaged."""

import json

import pandas as pd
import pyreadstat
import pytest

import kssreg
from kssreg import KSSError
from kssreg._cli.main import main
from kssreg._data.reader.formats import delimited

from .ways import FORMULA, assert_like_frame, assert_refused, by_command, by_python, by_year

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")


def test_partitions_are_columns(d, tmp_path):
    data = d.assign(region=(d.year - 2000).map({0: "a/b c", 1: "07", 2: None}))
    data.to_parquet(tmp_path / "p", partition_cols=["year", "region"])
    formula = "y ~ C(year) | worker + firm"
    assert_like_frame(tmp_path / "p", data, formula)
    subset = "region.isin(['a/b c', '07'])"
    assert_like_frame(tmp_path / "p/year=*", data, formula, subset, mask=data.year < 2002)
    assert by_python(tmp_path / "p", formula).model.exog_names[-1] == "C(year)[T.2002]"


@pytest.mark.parametrize("name", ["{}.parquet/part-0.parquet", "{}/000000_0", "{}.PARQUET"])
def test_parts_as_spark_and_hive_name_them(d, tmp_path, name):
    for year, rows in d.groupby("year"):
        (path := tmp_path / name.format(year)).parent.mkdir(exist_ok=True)
        rows.to_parquet(path)
        (path.parent / "_SUCCESS").touch()
        (path.parent / f".{path.name}.crc").write_bytes(b"crc")
    assert_like_frame(tmp_path, d)


def test_what_is_left_out_is_named(d, tmp_path, capsys):
    folder = by_year(d, tmp_path / "p")
    (folder / "_temporary/0").mkdir(parents=True)
    d.to_parquet(folder / "_temporary/0/part-0.parquet")
    (folder / "notes.txt").write_text("by year")
    options = ["--out", str(folder / "out"), "--export-rows", "parquet", "--figures", "none"]
    assert main([str(folder), FORMULA, *options]) == 0
    assert "Read: 2000.parquet, 2001.parquet, 2002.parquet" in capsys.readouterr().err
    assert "3 files" in json.loads((folder / "out/results.json").read_text())["detected"]
    by_python(d).model.fit().to_parquet(folder / "effects.parquet")
    for seen in assert_like_frame(folder, d, other_warnings=3):
        for name in ("_temporary/0/part-0.parquet", "notes.txt", "effects.parquet"):
            assert name in " ".join(seen.warnings)
    assert_like_frame(folder / "**/*.parquet", d, other_warnings=2)
    files = kssreg.read(folder)
    assert files.files == [str(folder / f"{year}.parquet") for year in (2000, 2001, 2002)]
    assert files.left_out[str(folder / "out/rows.parquet")] == "kssreg wrote it"
    assert files.columns == list(d.columns)
    assert_like_frame(folder / "_temporary", d)


def test_a_name_that_exists_is_no_pattern(d, tmp_path):
    folder = by_year(d, tmp_path / "p[1]")
    d[:200].to_parquet(tmp_path / "a1.parquet")
    d.to_parquet(tmp_path / "a[1].parquet")
    for path in (tmp_path / "a[1].parquet", folder, folder / "*.parquet"):
        assert_like_frame(path, d)


def test_a_folder_of_text_files(d, tmp_path):
    for year, rows in d.groupby("year"):
        rows.rename(columns=str.upper if year == 2001 else str).to_csv(
            tmp_path / f"{year}.csv.gz", sep=";", decimal=","
        )
    assert_like_frame(tmp_path, d)
    d.to_stata(tmp_path / "all.dta")
    assert_refused(tmp_path, "several formats, such as 2000.csv.gz and all.dta")


def test_names_that_differ_only_in_case(d, tmp_path):
    data = d.assign(Y=d.y * 2 + d.x)
    folder = by_year(data, tmp_path, lambda year, rows: rows.iloc[:, :: -1 if year % 2 else 1])
    for formula in (FORMULA, "Y ~ y | worker + firm"):
        assert_like_frame(folder, data, formula)
    d[d.year == 2001].to_parquet(folder / "2001.parquet")
    assert_refused(folder, "'Y' is in .*2000.parquet, and absent in .*2001", "Y ~ 1 | firm")


def test_a_column_in_another_case_hides_no_variable(d, tmp_path):
    d.assign(k=1.0).to_parquet(path := tmp_path / "panel.parquet")
    fits = [
        kssreg.KSSModel.from_formula("y ~ I(K * x) | firm", data, eval_env={"K": 3}).fit()
        for data in (path, d)
    ]
    pd.testing.assert_series_equal(fits[0].params, fits[1].params)
    assert "'firm' taken for Firm" in " ".join(by_python(path, "y ~ x | Firm").warnings)


@pytest.mark.parametrize("block", [500, 2**20])
@pytest.mark.parametrize(
    "notes", [{99: '"5 inch'}, {99: '"5 inch', 250: '"7 inch'}, {99: '"', 250: '"'}]
)
def test_a_quote_that_is_not_closed(d, tmp_path, monkeypatch, notes, block):
    monkeypatch.setattr(delimited, "HEAD_BYTES", block)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", block)
    header, *lines = d.to_csv(index=False, lineterminator="\n").splitlines()
    lines = [f"{line},{notes.get(j, 'ok')}" for j, line in enumerate(lines)]
    (path := tmp_path / "panel.csv").write_text("\n".join([header + ",note", *lines]))
    assert_refused(path, "quote on line 101 that is not closed")


def test_quotes_that_are_closed(d, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "HEAD_BYTES", 2000)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 2999)
    text = d.assign(note='a, "b"\r\nc', size="INCH").to_csv(index=False)
    (path := tmp_path / "panel.csv").write_bytes(text.replace("INCH", '5" disk').encode())
    assert_like_frame(path, d)


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_that_is_cut_or_has_two_data_sets(d, tmp_path, version):
    path = tmp_path / "panel.xpt"
    pyreadstat.write_xport(d.assign(z=1.0), str(path), file_format_version=version)
    whole = path.read_bytes()
    assert by_python(path).sample.equals(by_python(pyreadstat.read_xport(str(path))[0]).sample)
    for cut in (37, 80, 160):
        path.write_bytes(whole[:-cut])
        assert_refused(path, "is truncated")
    path.write_bytes(whole + whole[240:])
    assert_refused(path, "holds 2 data sets")


def test_options_are_named_as_the_caller_would_give_them(tmp_path):
    (path := tmp_path / "panel.csv").write_text('y,firm\n"1,234",2\n"1,235",2\n')
    assert "Give decimal= in kssreg.read" in by_python(path, "y ~ 1 | firm").refusal
    assert "Give --decimal" in by_command(path, "y ~ 1 | firm").refusal
    for decimal, mean in ((".", 1234.5), (",", 1.2345)):
        seen = by_python(kssreg.read(path, decimal=decimal), "y ~ 1 | firm")
        assert seen.model.endog.mean() == pytest.approx(mean)
    assert "There is no file" in by_python(kssreg.read(tmp_path / "absent.csv")).refusal
    for option in ({"format": "word"}, {"header": 0}, {"stream": "maybe"}, {"sheet": 1}):
        with pytest.raises(KSSError, match=f"{next(iter(option))}="):
            kssreg.read(path, **option)
