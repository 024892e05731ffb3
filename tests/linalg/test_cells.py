"""Storing rows by cell, and the shortcuts of large samples, against the plain computation."""

import numpy as np
import pytest

from kssreg import KSSModel, simulate
from kssreg._api.results import analysis_of
from kssreg._leaveout import hat
from kssreg._linalg import cells

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")


@pytest.fixture(scope="module")
def panel():
    data = simulate.panel(workers=1_500, firms=250, periods=6, seed=3)
    rng = np.random.default_rng(0)
    return data.assign(w=rng.uniform(0.5, 2, len(data)), late=(data["year"] % 3 == 0) * 1.0)


def figures(res):
    table = res.variance_components(se=True)[["PI", "HO", "KSS", "se"]].to_numpy().ravel()
    return np.concatenate([table, res.bse, res.leverage, res.sigma2])


@pytest.mark.parametrize(
    ("leave_out", "weights"), [("observation", "w"), ("match", None), ("worker", "w")]
)
def test_cells_give_the_figures_of_single_rows(panel, monkeypatch, leave_out, weights):
    def fit():
        formula = "y ~ C(year) | worker + firm"
        return KSSModel.from_formula(formula, panel, leave_out=leave_out, weights=weights).fit()

    by_cell = fit()
    expected = figures(by_cell)
    monkeypatch.setattr(cells, "can_share_cells", lambda regressors: False)
    monkeypatch.setattr(cells, "_MOST_PROFILES", 0)
    by_row = fit()
    assert analysis_of(by_cell).estimation.system.cells.count < by_cell.nobs / 2
    assert analysis_of(by_row).estimation.system.cells.count == by_row.nobs
    np.testing.assert_allclose(figures(by_row), expected, rtol=1e-6, atol=1e-10)


def test_large_samples_spare_the_controls_blocks_only_in_variances(panel, monkeypatch):
    def found():
        res = KSSModel.from_formula("y ~ late | worker + firm", panel, leave_out="match").fit()
        test = res.wald_test(terms="firm")
        return res.component("var(firm)").se(), test.statistic

    in_full = found()
    monkeypatch.setattr(hat, "_LARGE", 0)
    spared = found()
    assert all(a != b for a, b in zip(spared, in_full, strict=True))
    np.testing.assert_allclose(spared, in_full, rtol=2e-3)


def test_clusters_of_many_cells_start_with_enough_draws(monkeypatch):
    monkeypatch.setattr("kssreg._design.fit_options._FIRST_DRAWS", ((0, 8), (0, 32)))
    data = simulate.panel(workers=1_000, firms=20, periods=6)

    def first_draws(formula):
        model = KSSModel.from_formula(formula, data, leave_out="match")
        estimation = analysis_of(model.fit(method="exact")).estimation
        options = type(estimation.options)(method="jla")
        return options.jla_settings(estimation.system).draws

    assert first_draws("y ~ 1 | worker + firm") == 8
    assert first_draws("y ~ 1 | worker + firm:year") == 32
