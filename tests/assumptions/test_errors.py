"""What the estimates assume of the errors: the warning, `sensitivity`, and whole workers."""

import copy
import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks import assumptions
from kssreg import KSSError, KSSResults, KSSWarning, simulate
from kssreg._inference import persistent_errors
from kssreg._inference.persistent_errors import persistence
from kssreg._linalg import system

from ..designs import fit, kept, small_panel
from ..reference import Dense, dummies, left_out

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
MODEL = "y ~ C(year) | worker + firm"
OPTIONS = {
    "rows": {},
    "matches": {"leave_out": "match"},
    "matches, stayers imputed": {"leave_out": "match", "stayers": "impute"},
    "workers": {"leave_out": "worker"},
}


@pytest.fixture(scope="module")
def rows(village):
    few = village[village.firm.isin(village.firm.unique()[:45])]
    return few.assign(w=1 + few.educ)


def dense_model(data, leave_out, weights=None, controls=("x",)):
    groups = {name: dummies(data, name) for name in ("worker", "firm")}
    groups |= {name: data[[name]].to_numpy() for name in controls}
    return Dense(groups, data.y, weights, left_out(data, leave_out))


def test_the_defaults_warn_on_a_register_with_figures(village, monkeypatch):
    with pytest.warns(KSSWarning, match="Errors persist within matches") as caught:
        res = fit(MODEL, village)
    test, table = persistence(res._estimation), res.sensitivity()
    assert str(caught[0].message) in res.notes
    for name, value in test.by_matches.items():
        assert f"{name} {value:.3g} for {table.loc['rows', name]:.3g}" in str(caught[0].message)
        assert_allclose(
            value - table.loc["rows", name], table[name].diff()["matches"], 0.2, err_msg=name
        )
    assert_allclose(test.imputed, table.loc["matches, stayers imputed", "var(worker)"], 0.03)
    monkeypatch.setattr(persistent_errors, "_MOST_ROWS", 25_000)
    on_a_third = persistent_errors._test(res._estimation)
    assert on_a_third.matters and on_a_third.statistic < 0.7 * test.statistic
    assert_allclose(list(on_a_third.by_matches.values()), list(test.by_matches.values()), 0.04)


def test_the_statistic_against_dense_algebra():
    """Its mean is zero under any heteroscedasticity, as the matrix of its sum has no diagonal."""
    data = small_panel(2, workers=60, rows=(4, 8))
    res = fit("y ~ 1 | worker + firm", data, weights="w")
    data = kept(res, data)
    dense = dense_model(data, "observation", data.w, ())
    match = dummies(data, "worker", "firm")
    d = match * np.sqrt(dense.w[:, None] / (dense.w @ match))
    m = np.eye(dense.n) - dense.hat
    room = np.diag(d.T @ m @ d)
    assert_allclose(np.diag(m @ d @ d.T @ m), d**2 @ room, atol=1e-12)
    excess = (dense.residual @ d) ** 2 - room * (dense.sigma2 @ d**2)
    owner = dummies(data, "worker").T @ match > 0
    by_mover = (owner @ excess)[owner.sum(axis=1) > 1]
    expected = by_mover.mean() / pd.Series(by_mover).sem()
    assert_allclose(persistence(res._estimation).statistic, expected, 1e-8)


@pytest.mark.parametrize("formula", [MODEL, "y ~ 1 | worker + firm:year"])
def test_the_warning_fires_only_where_errors_persist(formula):
    def data():
        return assumptions.careers(0, workers=400, firms=15)

    assert assumptions.warning_rate(data, 20, formula=formula)["mean"]["warns"] <= 0.1
    assert assumptions.warning_rate(data, 4, 0.3, formula)["mean"]["warns"] == 1


def test_no_warning_where_it_cannot_matter(rows):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Errors persist")
        fit(MODEL, rows, leave_out="match")
        fit(MODEL, simulate.panel(500, 20, 2, match_share=0.9))  # no mover has a long match
        res = fit(MODEL, simulate.panel(3000, 30, 6, noise=0.03, match_share=0.9))
    assert persistence(res._estimation).statistic > 3


@pytest.mark.parametrize("start", ["rows", "workers"])
def test_sensitivity_is_the_separate_fits_from_one_factor(rows, start, monkeypatch):
    res = fit(MODEL, rows, weights="w", **OPTIONS[start])
    with monkeypatch.context() as patch:
        patch.setattr(system, "choose_solver", None)
        table = res.sensitivity()
    assert list(table.index) == ["no noise", "one variance", *OPTIONS]
    for label, options in OPTIONS.items():
        expected = fit(MODEL, rows, weights="w", **options).variance_components().iloc[:4]
        assert_allclose(table.loc[label], expected.KSS, 1e-9)
        assert_allclose(table.iloc[:2], expected[["PI", "HO"]].T, 1e-9)
    assert list(table.loc["workers"].isna()) == [True, False, False, True]
    assert table.is_bound.to_numpy().sum() == table.is_bound.loc["matches", "var(worker)"] == 1


def test_sensitivity_in_combination(rows, tmp_path):
    res = fit(MODEL, rows, weights="w")
    table = res.sensitivity(se=True)
    by_worker = fit(MODEL, rows, weights="w", leave_out="worker").component("cov(worker, firm)")
    assert_allclose(table.se.loc["workers", by_worker.name], by_worker.se())
    assert ((table.lower < table) == table.se.notna()).all(axis=None)
    rows.to_parquet(tmp_path / "rows.parquet")
    res.save(file := io.BytesIO())
    loaded = KSSResults.load(io.BytesIO(file.getvalue()))
    for other in (loaded, fit(MODEL, tmp_path / "rows.parquet", weights="w")):
        assert_allclose(other.sensitivity(), table, 1e-8)
    projected = fit(MODEL, rows, weights="w", method="jla", draws=64).sensitivity()
    drawn = fit(MODEL, rows, weights="w", leave_out="worker", method="jla", draws=64)
    drawn = drawn.component(by_worker.name)
    assert_allclose(projected.loc["workers", drawn.name], drawn.kss)
    assert 0 < abs(drawn.kss - by_worker.kss) < 4 * drawn.mc_error
    assert "simulation errors" in str(projected.summary())
    for other in (copy.deepcopy(table), pickle.loads(pickle.dumps(table))):
        assert str(other.summary()) == str(table.summary())
    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    assert [panel.has_data() for panel in table.plot(ax).axes] == [True] * 3


def test_sensitivity_drops_a_worker_who_cannot_be_left_out(data):
    data = data.assign(z=data.x * (data.worker == 0))
    res = fit("y ~ z | worker + firm", data)
    table = res.sensitivity()
    assert table.nobs == res.nobs - 3 and "3 rows of the fit are dropped" in str(table.attrs)
    expected = fit("y ~ 1 | worker + firm", data[data.worker > 0]).sensitivity()
    assert_allclose(table, expected, 1e-8)
    with pytest.raises(KSSError, match="needs a worker and a firm"):
        fit("y ~ x | worker", data).sensitivity()


def test_the_user_sees_what_imputing_rests_on():
    """Movers' match effects are twice stayers', so imputing takes off too much."""
    rng, data = np.random.default_rng(0), assumptions.careers(0, workers=3000, offers=0.12)
    is_mover = data.groupby("worker").firm.transform("nunique") > 1
    shock = rng.standard_normal(len(data))[assumptions.job_numbers(data)]
    data["y"] = data["mean"] + 0.1 * (1 + is_mover) * shock + 0.05 * rng.standard_normal(len(data))
    res = fit(MODEL, data, leave_out="match", stayers="impute")
    table, truth = res.sensitivity(), simulate.truth(kept(res, data))["var(worker)"]
    variance, (share, imputed, ceiling) = table["var(worker)"], table.stayers
    assert variance["matches, stayers imputed"] < 0.92 * truth
    assert truth < variance["matches"] < ceiling and imputed > 2 * 0.1**2
    assert_allclose(variance["matches"] - share * 0.1**2, truth, 0.04)
    assert "sensitivity()" in " ".join(res.notes) and "removes" not in " ".join(res.notes)


def test_whole_workers_leave_only_the_variance_of_their_mean_error_out():
    """The package's own matrix C has the right mean, and no worker's errors in it."""
    data = small_panel(1, workers=30, move=0.8)
    res = fit("y ~ x | worker + firm", data, leave_out="worker", weights="w", center=False)
    data = kept(res, data)
    dense = dense_model(data, "worker", data.w)
    for other, name in (("firm", "cov(worker, firm)"), ("x", "cov(worker, controls)")):
        component = res.component(name)
        c = component._estimate.sampling_variance.c_matrix.times(np.eye(dense.n))
        assert_allclose(c * dense.same, 0, atol=1e-12)
        a = dense.moment(dense.side("worker"), dense.side(other))
        assert_allclose(dense.x.T @ c @ dense.x, a, atol=1e-10)
        assert_allclose(dense.wy @ c @ dense.wy, component.kss)
    assert np.isnan(res.component("var(worker)").kss) and "'match'" not in " ".join(res.notes)


def test_a_quadratic_form_is_nan_only_if_it_squares_a_worker(data):
    res = fit("y ~ C(worker) + C(firm)", data, leave_out="worker")
    x = res.model.exog - res.model.exog.mean(axis=0)
    worker, firm = (x * res.params.index.str.contains(name) for name in ("worker", "firm"))
    covariance = res.quadratic_form((worker, firm / len(x)))
    assert_allclose(covariance.kss, res.component("cov(worker, firm)").kss)
    assert np.isnan(res.quadratic_form((worker, worker)).kss)


def test_whole_workers_cover_when_errors_persist_across_jobs():
    """With 40 draws, a bias has a standard error of 0.16 sd, and a coverage one of 3.4 points."""
    table = assumptions.whole_workers(lambda: assumptions.careers(3, 500, 30, years=8), 40)
    assert (table["bias KSS"].abs() < 0.5).all() and (table.coverage >= 0.85).all()
    assert table["se/sd"].between(0.7, 1.4).all()


def test_the_order_of_rows_does_not_matter_if_the_model_has_a_clock():
    data = assumptions.careers(3, 500, 20, years=8)
    data["y"] = data["mean"] + assumptions.job_errors(data, 0.7)(np.random.default_rng(0))
    errors = [
        fit(MODEL, rows, leave_out="worker").component("cov(worker, firm)").se()
        for rows in (data, data.sample(frac=1, random_state=0))
    ]
    assert_allclose(*errors, 0.02)


@pytest.mark.parametrize("leave_out", ["observation", "match", "worker", "cluster"])
def test_the_jackknife_against_refits(leave_out):
    data = small_panel(0, workers=30, move=0.8)
    options = {"leave_out": leave_out, "weights": "w", "cov_type": "jackknife"}
    res = fit("y ~ x + z | worker + firm", data, **options)
    data = kept(res, data)
    dense = dense_model(data, leave_out, data.w, ("x", "z"))
    changes = [
        (np.linalg.pinv(dense.x[rest], 1e-10) @ dense.wy[rest] - dense.beta)[-2:]
        for rest in (dense.clusters != label for label in np.unique(dense.clusters))
    ]
    assert_allclose(res.cov_params(), np.transpose(changes) @ changes, 1e-7)
    assert "ignore the clusters" not in " ".join(res.notes)
    assert res.effects("worker").se.isna().all() == (np.trace(dense.q) < dense.n - 0.5)
    if leave_out == "observation":
        assert_allclose(res.bse, res.HC3_se)


def test_the_advice_for_a_negative_variance_follows_the_clusters():
    table = assumptions.firm_year_control(15)
    assert table["NaN"]["KSS"] > 0 == table["NaN"]["jackknife"]
    assert table["se/sd"]["HC3"] < 0.7 < 0.8 < table["se/sd"]["jackknife"]


def test_a_capped_outcome_has_a_note(data):
    def notes(y):
        return " ".join(fit("y ~ x | worker + firm", data.assign(y=y)).notes)

    assert "at the maximum of y" in notes(data.y.clip(upper=data.y.quantile(0.85)))
    for y in (data.y, data.y.round(2), 1.0 * (data.y > 3)):
        assert "maximum" not in notes(y)


def test_a_projected_difference_gives_its_simulation_error(data):
    exact, projected = (
        fit(MODEL, data, method=method).difference("var(firm)", "older")
        for method in ("exact", "jla")
    )
    assert exact.mc_error == 0 < abs(projected.kss - exact.kss) < 4 * projected.mc_error
    assert f"difference: {projected.mc_error:.1e}" in " ".join(projected.notes)
    assert "Simulation" not in " ".join(exact.notes)
