"""The paper's closed forms, invariances, unbiasedness, and what is NaN when."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from kssreg import KSSError, KSSWarning, simulate

from ..designs import AKM, fit, kept, small_panel
from ..reference import dummies, least_squares


def test_ho_r2_is_the_adjusted_r2(data):
    res = fit("y ~ x + size + C(year)", data)
    assert_allclose(
        res.component("R2").ho, smf.ols("y ~ x + size + C(year)", data).fit().rsquared_adj
    )


def test_one_way_anova_formula(data):
    groups, n = data.groupby("firm").y, len(data)
    sizes = groups.size()
    terms = sizes * (groups.mean() - data.y.mean()) ** 2 - (1 - sizes / n) * groups.var()
    assert_allclose(fit("y ~ C(firm)", data).component("var(firm)").kss, terms.sum() / n, 1e-10)


def test_two_periods_equal_first_differences():
    data = simulate.panel(200, 8, move_rate=0.6)
    res = fit(AKM, data)
    data = kept(res, data)
    f = dummies(data, "firm")[:, 1:]
    change, dy = f[1::2] - f[::2], np.diff(data.y)[::2]
    pull = change @ np.linalg.solve(change.T @ change, np.cov(f.T, ddof=0))
    others = ~np.eye(len(dy), dtype=bool)
    expected = sum(dy[g] * pull[g] @ least_squares(change[o], dy[o]) for g, o in enumerate(others))
    assert_allclose(res.component("var(firm)").kss, expected, 1e-10)


@given(seed=st.integers(0, 10**6), leave_out=st.sampled_from(["observation", "match"]))
def test_invariances(seed, leave_out):
    data, rng = small_panel(seed, workers=40, move=0.8), np.random.default_rng(seed)
    base = fit(AKM + " + x + C(job)", data, leave_out=leave_out, effects=["worker", "firm"])
    names = rng.permutation([f"é{i}" for i in range(40)])
    other = data.assign(worker=names[data.worker], y=data.y + 1e4, x=data.x * 1e7 + 3e9)
    formula = "y ~ C(worker) + C(firm, Treatment(2)) + x + C(job, Sum)"
    moved = fit(formula, other[::-1], leave_out=leave_out, effects=["worker", "firm"])
    assert_allclose(moved.variance_components(), base.variance_components(), 1e-7, 1e-9)
    assert_allclose(moved.cov_params(column="x") * 1e14, base.cov_params(column="x"), 1e-6)


def test_a_raw_cubic_in_calendar_year_does_no_harm():
    data = simulate.panel(500, 20, periods=6).astype({"year": "int16"})
    raw = fit(AKM + " + year + I(year**2) + I(year**3)", data)
    tame = fit(AKM + " + t + I(t**2) + I(t**3)", data.assign(t=data.year - 2002))
    assert_allclose(raw.variance_components(), tame.variance_components(), 1e-7, 1e-10)
    assert_allclose(raw.params.iloc[-1], tame.params.iloc[-1], 1e-6)
    assert_allclose(raw.bse.iloc[-1], tame.bse.iloc[-1], 1e-6)
    joint = raw.wald_test("year = 0, I(year ** 2) = 0, I(year ** 3) = 0")
    assert joint.rank == 3
    assert_allclose(joint.statistic, tame.wald_test(restricted=AKM).statistic, 1e-3)


def biases(data, draws, errors, **options):
    """Of var(firm), in standard errors of the mean over draws. Each draw is a whole new fit."""
    data, rng = kept(fit(AKM, data), data), np.random.default_rng(0)
    outcomes = (data.alpha + data.psi + errors(rng, data) for _ in range(draws))
    tables = [
        fit(AKM, data.assign(y=y), center=False, **options).variance_components() for y in outcomes
    ]
    found = pd.DataFrame([table.loc["var(firm)"] for table in tables])
    return (found.mean() - data.psi.var(ddof=0)) / found.sem()


def test_kss_is_unbiased_where_pi_and_ho_are_not():
    def errors(rng, data):
        mover = data.groupby("worker").firm.transform("nunique") > 1
        return np.where(mover, 0.4, 0.1) * rng.standard_normal(len(data))

    bias = biases(simulate.panel(800, 40), 80, errors)
    assert abs(bias["KSS"]) < 3 and bias["HO"] > 6 and bias["PI"] > 6


def test_correlated_matches_bias_rows_but_not_matches():
    def errors(rng, data):
        match = data.groupby(["worker", "firm"]).ngroup()
        return 0.3 * rng.standard_normal(len(data))[match] + 0.1 * rng.standard_normal(len(data))

    data = simulate.panel(400, 40, periods=6, move_rate=0.15)
    assert biases(data, 60, errors)["KSS"] > 6
    assert abs(biases(data, 60, errors, leave_out="match")["KSS"]) < 3


def test_an_absorbed_covariate_is_nan_and_the_rest_stands(data, res):
    data = data.assign(sex=data.worker % 2, twice=2 * data.x, zero=0.0)
    with pytest.warns(KSSWarning, match="sex, twice|twice.*sex|zero") as caught:
        other = fit(AKM + " + sex + x + twice + zero", data)
    assert all(name in str(caught[0].message) for name in ("sex", "twice", "zero"))
    assert other.params[["sex", "twice", "zero"]].isna().all()
    assert_allclose(other.params.dropna(), res.params, atol=1e-10)
    assert_allclose(other.variance_components(), res.variance_components(), atol=1e-12)


def test_a_nested_term_is_dropped_and_prunes_nothing(data):
    data = data.assign(classroom=data.worker // 3, school=data.worker // 30)
    with pytest.warns(KSSWarning, match="school is nested in classroom"):
        res = fit("y ~ C(school) + C(classroom) + x", data)
    assert res.nobs == len(data) and res.params.filter(like="school").isna().all()
    assert_allclose(
        res.variance_components(), fit("y ~ C(classroom) + x", data).variance_components()
    )


def test_several_connected_sets_are_nan_with_the_reason(data):
    both = pd.concat([data, data.assign(worker=data.worker + 999, firm=data.firm + 99, block=1)])
    res = fit(AKM + " + x", both.reset_index(), prune="leverage")
    table = res.variance_components()
    assert res.nobs == len(both)
    assert table.loc[["var(worker)", "var(firm)", "cov(worker, firm)"]].isna().all(axis=None)
    assert table.loc[["var(controls)", "R2"]].notna().all(axis=None)
    assert "do not identify firm" in " ".join(res.notes)
    assert np.isnan(res.params["C(firm)[T.100]"]) and np.isfinite(res.params["C(firm)[T.1]"])
    assert res.variance_components(by="block").notna().all(axis=None)
    a = np.diag(res.params.index == "C(firm)[T.100]")
    assert np.isnan(res.quadratic_form(a).kss)


@pytest.mark.parametrize("effects", [["worker", "firm"], ["worker", "firm", "age"]])
def test_age_period_cohort_leaves_the_firm_variance_alone(data, effects):
    data = data.assign(age=data.year - 1970 - data.worker % 6)
    res = fit(AKM + " + C(year) + C(age)", data, effects=effects)
    x = np.hstack([dummies(data, name) for name in ("worker", "firm", "year", "age")])
    assert res.df_resid == len(data) - np.linalg.matrix_rank(x)
    assert np.isnan(res.component("var(worker)").pi) and np.isfinite(res.component("var(firm)").kss)
    with pytest.raises(KSSError, match="is NaN"):
        res.component("var(worker)").se()


def test_a_group_with_no_variation_leaves_the_slopes_unidentified(data):
    res = fit("y ~ C(firm) + C(firm):x", data.assign(x=data.x.where(data.firm != 3, 2.0)))
    assert np.isnan(res.component("var(firm:x)").kss) and np.isfinite(res.component("R2").kss)
    assert np.isnan(res.params["C(firm)[3]:x"]) and np.isfinite(res.params["C(firm)[4]:x"])


def test_a_negative_variance_is_shown_with_a_note(data):
    noise = np.random.default_rng(0).standard_normal((8, len(data)))
    fits = (fit(AKM, data.assign(y=data.alpha + e)) for e in noise)
    res = next(res for res in fits if res.component("var(firm)").kss < 0)
    assert np.isnan(res.component("corr(firm, worker)").kss)
    assert "Negative estimate of var(firm)" in " ".join(res.notes)


def test_a_cluster_that_cannot_be_left_out_is_named(data):
    data = data.assign(plant="p" + (data.worker // 30).astype(str))
    with pytest.raises(KSSError, match="Cannot leave out plant p1:"):
        fit(AKM + " + I(x * (plant == 'p1'))", data, leave_out="plant", prune=None)


def test_a_sub_panel_that_loses_identification_is_reported():
    component = fit(AKM, simulate.panel(300, 10)).component("var(firm)")
    with pytest.raises(KSSError, match="sub-panel without 2000 does not identify"):
        component.jackknife("panel", "year")


def test_rows_with_a_missing_group_form_one_of_their_own(data):
    res = fit(AKM, data.assign(region=data.year.where(data.year > 2000)))
    table = res.variance_components(by="region")
    assert_allclose(table.iloc[-4:], res.variance_components(by="year").loc[2000])
