"""The command's tables on what the answer assumes."""

import pytest
from numpy.testing import assert_allclose

from kssreg import KSSModel, simulate

MODEL = "y ~ x | worker + firm"


@pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
def test_sensitivity_and_the_slope(run, tmp_path):
    pytest.importorskip("matplotlib")
    data = simulate.panel(500, 15, 5, match_share=0.7)
    data.to_parquet(path := tmp_path / "rows.parquet")
    done = run(path, MODEL, "--sensitivity", "--move-slope", "year", "--figures", "svg")
    res, tables = KSSModel.from_formula(MODEL, data).fit(), done.results["tables"]
    assert done.code == 0 and "Errors persist within matches" in done.err
    estimates = [line["estimate"] for line in tables["sensitivity"]["rows"].values()]
    assert_allclose([e or float("nan") for e in estimates], res.sensitivity().to_numpy().ravel())
    slope = tables["move slope year"]["rows"]["slope"]["estimate"]
    assert_allclose(slope, res.move_slope("year").slope)
    # The outermost bins of the slope's figure have moves between too few firms.
    assert (done.folder / "sensitivity.svg").exists() and not list(done.folder.glob("move*.svg"))
    done = run(path, MODEL, "--move-slope", "year", "--figures", "svg", "--min-cell", 1)
    assert list(done.folder.glob("move*.svg"))
