"""The command's options, its folder and its exit codes."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kssreg
from kssreg._cli import report
from kssreg._cli.main import main

from ..designs import fit

FORMULA = "y ~ x + C(year) | worker + firm"


@pytest.fixture(scope="module")
def rows():
    data = kssreg.simulate.panel(500, 12, 5, move_rate=0.25)
    data = data.assign(hours=data.psi + data.x.to_numpy()[::-1] / 9, kind=data.firm % 3)
    return data.assign(
        worker=data.worker + 7_654_000, firm="=F" + data.firm.astype(str).str.zfill(3)
    )


@pytest.fixture
def path(rows, tmp_path):
    rows.to_csv(tmp_path / "panel.csv", index=False)
    return tmp_path / "panel.csv"


def test_help_and_a_misspelt_column_need_nothing_slow(path):
    def loaded(*words):
        code = (
            f"import sys; from kssreg._cli.main import main; print(main({list(words)}), "
            "*sys.modules)"
        )
        return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout

    helped, refused = loaded("--help"), loaded(str(path), "y ~ 1 | worker + frim").split()
    assert "examples:" in helped and not {"pandas", "numba"} & set(helped.split())
    assert refused[0] == "3" and not {"statsmodels", "numba"} & set(refused)
    version = subprocess.run(
        [sys.executable, "-m", "kssreg", "--version"], capture_output=True, text=True
    )
    assert version.stdout.split() == ["kssreg", kssreg.__version__]


def test_every_table(rows, path, run):
    found = run(
        *(path, FORMULA, "--leave-out", "match", "--weights", "size", "--se", "--figures", "png"),
        *("--by", "older", "--between", "kind", "--coworkers", "firm,year", "--explained", "firm"),
        *(
            "--component",
            "var(worker + firm)",
            "--difference",
            "var(firm)",
            "older",
            "--test",
            "x = 0",
        ),
        *("--terms", "firm", "--restricted", "y ~ x | worker", "--project", "firm", "log(size)"),
        *("--compare-effects", "firm", "older", "--event-study", "year", "--limited-mobility"),
    )
    assert found.code == 0, found.err
    res, tables = fit(FORMULA, rows, leave_out="match", weights="size"), found.results["tables"]
    assert str(res.summary(se=True)) in found.out and len(tables) == 13
    assert_allclose(
        pd.DataFrame(tables["between kind"]["rows"], dtype=float).T, res.between("kind", se=True)
    )
    assert tables["test x = 0"]["rows"]["x = 0"]["statistic"] == pytest.approx(
        res.wald_test("x = 0").statistic
    )
    assert found.results["coefficients"]["x"]["se"] == pytest.approx(res.bse["x"])
    files = {own.name for own in found.folder.iterdir()}
    assert files == {*found.results["files"], "results.json"}
    assert {"summary.txt", "summary.tex", "components.png", "event-study-year.png"} <= files


def test_outcomes_and_years(rows, path, run):
    found = run(path, "y + hours ~ x | worker + firm:year", "--across", "year").results["tables"]
    both = kssreg.compare_outcomes("y + hours ~ x | worker + firm:year", rows)
    assert_allclose(pd.DataFrame(found["outcomes"]["rows"], dtype=float).T, both.table())
    assert list(found) == ["summary hours", "outcomes", "across year"]


@pytest.mark.parametrize(
    "words",
    [
        ["y ~ C(firm) + C(worker) + C(firm):x", "--project", "worker", "C(firm)"],
        ["y ~ C(firm) + x | worker + year", "--effects", "worker,year"],
        ["y ~ C(year):C(firm) | worker + firm", "--effects", "worker,firm"],
        ["y ~ C(firm, Treatment('=F099')) | worker"],
    ],
)
def test_the_folder_names_no_worker_or_firm(rows, words, run, tmp_path):
    lone = rows[:2].assign(worker=7_654_999, firm="=F099")
    pd.concat([rows, lone]).to_csv(path := tmp_path / "panel.csv", index=False)
    found = run(path, *words)
    assert found.code == 0, found.err
    for file in found.folder.iterdir():
        assert not re.search(
            r"F0\d\d|7654\d{3}\b(?<!\d{8})", file.read_text("utf-8").replace(words[0], "")
        ), file.name


@pytest.mark.parametrize("kind", ["csv", "parquet", "dta"])
def test_exports_merge_back_and_do_not_linger(rows, kind, path, run):
    found = run(
        path,
        "y ~ x | worker + firm",
        "--export-effects",
        kind,
        "--export-rows",
        kind,
        "--keys",
        "year",
        "--save",
    )
    read, res = (
        getattr(pd, f"read_{kind.replace('dta', 'stata')}"),
        fit("y ~ x | worker + firm", rows),
    )
    firms, each = read(found.folder / f"effects-firm.{kind}"), read(found.folder / f"rows.{kind}")
    assert list(firms.firm) == list("'" * (kind == "csv") + res.effects("firm").index)
    assert_allclose(firms.effect, res.effects("firm").effect)
    assert_allclose(
        rows.merge(each, on=["worker", "year"], validate="1:1").resid, res.resid, atol=1e-9
    )
    assert kssreg.KSSResults.load(found.folder / "fit.npz").nobs == res.nobs
    (found.folder / "mine.txt").write_text("stays")
    left = {own.stem for own in run(path, FORMULA).folder.iterdir()}
    assert left == {"summary", "results", "mine"}


@pytest.mark.parametrize(
    ("failure", "code"),
    [
        (OSError(28, "No space left"), 4),
        (KeyboardInterrupt(), 130),
        (MemoryError(), 4),
        (ImportError("a.so: failed to map segment from shared object"), 4),
    ],
)
def test_a_failed_run_leaves_earlier_output_whole(path, failure, code, run, monkeypatch):
    def fail(*_):
        raise failure

    before = {own.name: own.read_bytes() for own in run(path, FORMULA).folder.iterdir()}
    monkeypatch.setattr(report, "_write_index", fail)
    found = run(path, "y ~ 1 | firm", "--quiet")
    assert found.code == code and found.err.count("\n") == 1
    assert {own.name: own.read_bytes() for own in found.folder.iterdir()} == before


@pytest.mark.parametrize(
    "words",
    [["--sed", "1"], ["--alpha", "5"], ["--save"], ["--method", "fast"], ["--min-cell", "0"]],
)
def test_a_mistake_in_the_options(path, words, capsys):
    assert main([str(path), FORMULA, *words]) == 2 and capsys.readouterr().err.count("\n") == 1


def test_a_comparison_of_effects_follows_alpha(rows, path, tmp_path):
    words = ["--compare-effects", "firm", "older", "--alpha", "0.5", "--out", str(tmp_path / "o")]
    assert main([str(path), FORMULA, *words]) == 0
    tables = json.loads((tmp_path / "o" / "results.json").read_text())["tables"]
    expected = kssreg.compare_effects(FORMULA, rows).conf_int(0.5)
    assert tables["compare firm older"]["rows"]["slope"]["upper"] == pytest.approx(
        expected.loc["slope", "upper"]
    )


def test_warm_up_reaches_every_kernel():
    """In a new process, a kernel has a signature only if it ran. Those that it calls are compiled
    into it, and have none when it comes from the cache."""
    code = """if True:
        import importlib, json, pkgutil, numba.extending, kssreg
        from kssreg._cli.main import main
        assert main(["warm-up"]) == 0
        modules = pkgutil.walk_packages(kssreg.__path__, "kssreg.")
        spaces = [vars(importlib.import_module(module.name)) for module in modules]
        kernels = {k for space in spaces for k in space.values() if numba.extending.is_jitted(k)}
        reached = [kernel for kernel in kernels if kernel.signatures]
        for caller in reached:
            named = caller.py_func.__code__.co_names
            reached += [k for k in kernels if k.__name__ in named and k not in reached]
        print(json.dumps([len(kernels), [k.__name__ for k in kernels if k not in reached]]))
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "The kernels are in" in done.stderr, done.stderr
    count, missed = json.loads(done.stdout)
    assert count > 30 and missed == []


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_the_example_for_r(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "stata-and-r.md").read_text("utf-8")
    (tmp_path / "example.R").write_text(re.search(r"```r\n(.*?)```", page, re.DOTALL)[1])
    done = subprocess.run(["Rscript", "example.R"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    expected = fit(
        "y ~ C(year) | worker + firm", pd.read_csv(tmp_path / "panel.csv"), leave_out="match"
    )
    printed = [float(word) for word in re.findall(r"-?\d\.\d+", done.stdout.split("PI")[-1])]
    assert np.allclose(printed[:3], expected.variance_components().loc["var(firm)"], atol=1e-6)


def test_frequency_weights_and_the_jackknife(rows, run, tmp_path):
    counted = rows.assign(count=1 + rows.index % 2)
    counted.to_parquet(path := tmp_path / "counted.parquet")
    results = run(path, FORMULA, "--freq-weights", "count", "--cov-type", "jackknife").results
    res = fit(FORMULA, counted.loc[counted.index.repeat(counted["count"])], cov_type="jackknife")
    assert results["components"]["var(firm)"]["KSS"] == pytest.approx(
        res.component("var(firm)").kss
    )
    assert results["coefficients"]["x"]["se"] == pytest.approx(res.bse["x"])
