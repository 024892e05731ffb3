"""The command's options on single effects give what Python does, and name no level unasked."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from kssreg import KSSModel, compare_effects

FORMULA = "y ~ x | worker + firm"
PRIOR = "log(nobs) + stayers_pay"
STAGE = "later ~ firm_effect + C(sector)"


@pytest.fixture
def file(data, tmp_path):
    data = data.assign(second=data.worker % 2, low=1 * (data.firm < 4), later=data.psi + data.x)
    data["sector"] = (data.firm % 2).mask(data.firm == 14, 2)  # one firm is a sector of its own
    data.to_parquet(tmp_path / "rows.parquet")
    return tmp_path / "rows.parquet"


@pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
def test_tables_and_exports(run, file):
    done = run(
        *(file, FORMULA, "--shrink", "firm", "--prior", PRIOR, "--second-stage", STAGE),
        *("--cluster", "worker", "--compare-effects", "firm", "second", "--gap", "--zero", "low"),
        *("--export-effects", "csv", "--export-rows", "parquet", "--leave-out-effects", "firm"),
    )
    assert done.code == 0, done.err
    data = pd.read_parquet(file)
    res, tables = KSSModel.from_formula(FORMULA, data).fit(), done.results["tables"]
    shrunk = pd.read_csv(done.folder / "shrunk-firm.csv", index_col="firm")
    assert_allclose(shrunk, res.shrink("firm", PRIOR), 1e-7)
    rows = pd.read_parquet(done.folder / "rows.parquet")
    assert_allclose(rows["firm_leave_out_effect"], res.leave_out_effects("firm"), 1e-7)
    stage, lines = res.second_stage(STAGE, "worker"), tables[f"second stage {STAGE}"]["rows"]
    assert_allclose(lines["firm_effect"]["se"], stage.bse["firm_effect"], 1e-7)
    assert "C(sector)[T.1]" in lines and "C(sector)[T.2]" not in lines
    gap = compare_effects(FORMULA, data, "firm", "second").gap(range(4))
    assert_allclose(pd.DataFrame(tables["gap firm second"]["rows"]).T[gap.columns], gap, 1e-7)


def test_single_levels_stay_out_of_the_default_folder(run, file):
    done = run(file, FORMULA, "--shrink", "firm", "--prior", "C(sector)")
    assert sorted(p.name for p in done.folder.glob("shr*")) == [
        f"shrink-firm.{ending}" for ending in ("csv", "tex", "txt")
    ]
    written = (done.folder / "shrink-firm.txt").read_text("utf-8")
    assert "[T.2]" in done.out and "[T.2]" not in written and "[T.1]" in written


def test_mistakes(run, file):
    assert "no column 'latr'" in run(file, FORMULA, "--second-stage", "latr ~ firm_effect").err
    gap = ("--compare-effects", "firm", "second", "--gap")
    assert "must be 1 in all the rows" in run(file, FORMULA, *gap, "--zero", "second").err
    assert "--prior needs --shrink" in run(file, FORMULA, "--prior", "x").err
