"""Two groups whose clusters have rows in both."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kssreg
from benchmarks import assumptions
from kssreg import compare_effects
from kssreg._inference.comparisons import shared_noise

from ..designs import small_panel
from ..reference import Dense, dummies, left_out

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
MODEL = "y ~ x | worker + firm"


@pytest.fixture(scope="module")
def data():
    data = small_panel(0, workers=50, firms=5, rows=(6, 9), move=0.6)
    return data.assign(late=data.year >= 3, firm_year=10 * data.firm + data.job)


@pytest.mark.parametrize("leave_out", ["match", "worker", "firm_year"])
def test_against_dense_algebra(data, leave_out, monkeypatch):
    both = compare_effects(MODEL, data, by="late", leave_out=leave_out, weights="w")
    shares = (both.effects.weight / both.effects.weight.sum()).to_numpy()
    parts, models, levels = [data.loc[res.resid.index] for res in both.results.values()], [], []
    for part in parts:
        groups = {name: dummies(part, name) for name in ("worker", "firm")}
        dense = Dense({**groups, "x": part[["x"]]}, part.y, part.w, left_out(part, leave_out))
        models.append(dense)
        levels.append(dense.pinv[dense.columns["firm"]])
    b = levels[0].T @ (np.diag(shares) - np.outer(shares, shares)) @ levels[1]
    ids = [part[["worker", "firm"] if leave_out == "match" else [leave_out]] for part in parts]
    same = (ids[0].to_numpy()[:, None] == ids[1].to_numpy()).all(axis=2)
    first, second = models
    sigma = np.outer(first.centered, second.left_out) + np.outer(first.left_out, second.centered)
    bias = np.sum(b * same * sigma) / 2
    assert_allclose(both._corrected_slope.moments[0], first.wy @ b @ second.wy - bias, 1e-8)
    assert "rows in both groups" in " ".join(both.notes)

    monkeypatch.setattr(shared_noise, "_AFFORDABLE", 0)
    monkeypatch.setattr(shared_noise, "_FEWEST_PROBES", 4)
    probed = compare_effects(MODEL, data, by="late", leave_out=leave_out, weights="w")
    assert 0 < abs(probed.slope["KSS"] - both.slope["KSS"]) < both.se["slope"]
    assert "simulation error" in " ".join(probed.notes)


@pytest.mark.parametrize("kind", ["firm_year", "match"])
def test_shared_shocks_do_not_inflate_the_correlation(kind):
    table = assumptions.shared_clusters(kind, 5, workers=350, firms=20)
    corr, uncorrected = table["mean"]["corr"], table["mean"]["corr, not corrected for sharing"]
    assert abs(corr - 1) < 3 * table["sem"]["corr"] + 0.01 and uncorrected > corr + 0.005
    assert table["mean"]["slope covered"] >= 0.8 and table["mean"]["test rejects"] <= 0.2


def test_any_container_and_frequency_weights(data, tmp_path):
    data = data.assign(copies=data.half + 1).reset_index(drop=True)
    data.to_parquet(tmp_path / "rows.parquet")
    options = {"by": "late", "leave_out": "match"}
    repeated = data.loc[data.index.repeat(data.copies)].reset_index(drop=True)
    expected = compare_effects(MODEL, repeated, weights="w", **options)
    for source, weights in ((tmp_path / "rows.parquet", "w"), (data, data.w.to_numpy())):
        both = compare_effects(
            MODEL, source, weights=weights, freq_weights="copies", method="qr", **options
        )
        assert_allclose([*both.corr, both.test.pvalue], [*expected.corr, expected.test.pvalue])


def test_fits_of_the_same_rows_under_other_clusters_are_not_independent(data):
    data = data.assign(team=data.worker % 60, crew="c" + (data.worker % 50).astype(str))
    fits = {
        name: kssreg.KSSModel.from_formula("y ~ 1 | worker + firm", data, leave_out=name).fit()
        for name in ("team", "crew")
    }
    assert "in common" in " ".join(kssreg.compare(fits).difference("var(firm)").notes)
