"""The specifications that papers fit: what is measured from a reference, NaN, or pruned."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import kssreg
from kssreg import KSSError, KSSModel, KSSWarning
from kssreg._components import moments

from ..designs import fit, kept
from ..reference import Dense, dummies, matches

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
AKM = " | worker + firm"
THREE = ["var(worker)", "var(firm)", "cov(worker, firm)"]


def dense_three(data, controls, clusters=None):
    groups = {name: dummies(data, name) for name in ("worker", "firm")}
    dense = Dense({**groups, "controls": controls}, data.y, clusters=clusters)
    worker, firm = dense.side("worker"), dense.side("firm")
    return [dense.estimates(dense.moment(*p)) for p in ((worker,) * 2, (firm,) * 2, (worker, firm))]


def later_years(data, base=2000):
    return dummies(data, "year")[:, np.unique(data.year) != base]


def products(first, second):
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)


@pytest.mark.parametrize(
    ("terms", "by"),
    [
        ("C(year):C(female)", "female"),
        ("C(year)*C(female)", "female"),
        ("C(female):C(year, Treatment(2003))", "female"),
        ("C(year)*educ", "educ"),
        ("C(year):C(market)", "market"),
    ],
)
def test_a_control_that_overlaps_an_effect_is_measured_from_its_reference(hamlet, terms, by):
    hamlet = hamlet.assign(market=hamlet.groupby("firm").ngroup() % 2)
    base = 2003 if "2003" in terms else 2000
    with pytest.warns(KSSWarning, match=f"overlaps the effects of .* zero where year = {base}"):
        res = fit("y ~ " + terms + AKM, hamlet, leave_out="match", effects=["worker", "firm"])
    data = kept(res, hamlet)
    kinds = np.column_stack([np.ones(len(data)), data.educ]) if by == "educ" else dummies(data, by)
    expected = dense_three(data, products(later_years(data, base), kinds), matches(data))
    assert_allclose(res.variance_components().loc[THREE], expected, 1e-8)


def test_a_large_overlapping_control_follows_the_same_rule(village):
    data = village.assign(cohort=village.year - village.age)
    res = fit("y ~ C(year):C(cohort)" + AKM, data)
    cells = data.groupby(["year", "cohort"]).ngroup().where(data.year > 2000, -1)
    by_hand = fit("y ~ C(cell)" + AKM, data.assign(cell=cells))
    assert_allclose(res.variance_components(), by_hand.variance_components(), 1e-7)


@pytest.mark.parametrize("kind", [bool, int])
def test_an_event_study_keeps_its_rows(village, kind):
    data = village.astype({"female": kind})
    res = fit("y ~ C(year, Treatment(2003)):female | worker + year", data, leave_out="worker")
    assert set(res.model.dropped) == {"seen once"}
    assert res.params.filter(like="[2003]").isna().all() and res.params.notna().sum() == 7
    years = [year for year in range(2000, 2008) if year != 2003]
    data = data.assign(**{f"in{year}": 1.0 * data.female * (data.year == year) for year in years})
    terms = " + ".join(f"in{year}" for year in years)
    by_hand = fit(f"y ~ {terms} | worker + year", data, leave_out="worker")
    assert_allclose(res.params.dropna(), by_hand.params, 1e-8)
    assert_allclose(res.bse.dropna(), by_hand.bse, 1e-8)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ age2 | worker + year:educ",
        "y ~ C(year):C(educ) | worker",
        "y ~ C(worker) + C(year)*C(female)",
        "y ~ post*female | worker + year",
        "y ~ C(since, Treatment(-1)) | worker + year",
        "y ~ C(since, Treatment(-1)):C(educ) | worker + year",
    ],
)
def test_no_rows_are_lost_to_a_graph_that_is_not_there(village, formula):
    since = (village.year - 2002 - village.educ).where(village.educ > 0, -1000)
    data = village.assign(post=village.year > 2003, age2=village.age**2.0, since=since)
    assert set(fit(formula, data).model.dropped) == {"seen once"}


def test_a_term_that_displaces_one_right_of_the_bar_warns(village):
    with pytest.warns(KSSWarning, match=r"job, left of the bar.*effects=\['worker', 'year'\]"):
        KSSModel.from_formula("y ~ C(job) | worker + year", village)


@pytest.mark.parametrize("controls", ["joint", "partial"])
@pytest.mark.parametrize(
    "terms",
    [
        "age + I(age**2) + C(year)",
        "year + age + I(age**2)",
        "bs(age, df=4) + C(year)",
        "C(year) + C(age)",
    ],
)
def test_controls_that_overlap_only_together_are_nan(village, terms, controls):
    with pytest.warns(KSSWarning, match="only together.*Leave out the linear term"):
        res = fit("y ~ " + terms + AKM, village, controls=controls)
    table = res.variance_components()
    assert table.loc[["var(worker)", "cov(worker, firm)", "var(controls)"]].isna().all(axis=None)
    assert res.params.filter(like="year").isna().all()
    if terms.startswith("age +"):
        identified = fit("y ~ I(age**2) + C(year)" + AKM, village)
        assert np.isnan(res.params["age"])
        for name in ("params", "bse"):
            assert_allclose(*(getattr(r, name)["I(age ** 2)"] for r in (res, identified)), 1e-7)
        expected = identified.variance_components().loc[["var(firm)", "R2"]]
        assert_allclose(table.loc[expected.index], expected, 1e-7 if controls == "joint" else 5e-3)


def test_age_beside_year_effects_is_open_too(village):
    res = fit("y ~ age + hours | worker + year", village)
    assert np.isnan(res.component("var(worker)").pi) and np.isnan(res.params["age"])
    assert_allclose(res.params["hours"], fit("y ~ hours | worker + year", village).params.item())


@pytest.mark.parametrize("method", ["exact", "jla"])
@pytest.mark.parametrize(
    "terms",
    [
        "C(educ):({0} + I({0}**2))",
        "C(educ):({0} + I({0}**2) + I({0}**3))",
        "sex:({0} + I({0}**2) + I({0}**3))",
        "C(job) + C(job):({0} + I({0}**2))",
        "C(market):({0} + I({0}**2))",
    ],
)
def test_calendar_years_in_interactions(village, terms, method):
    data = village.assign(t=village.year - 2000, sex=1.0 * village.female, job=village.job % 5)
    options = {"leave_out": "match", "method": method, "draws": 16}
    raw, tame = (fit("y ~ " + terms.format(name) + AKM, data, **options) for name in ("year", "t"))
    names = ["var(worker)" if "market" in terms else "var(firm)", "R2"]
    assert raw.df_resid == tame.df_resid
    assert_allclose(*(res.variance_components().loc[names] for res in (raw, tame)), 1e-6)
    assert_allclose(raw.resid, tame.resid, atol=1e-7)
    assert_allclose(raw.predict(data[:50]), tame.predict(data[:50]), atol=1e-5)
    assert_allclose(
        [raw.params.iloc[-1], raw.bse.iloc[-1]], [tame.params.iloc[-1], tame.bse.iloc[-1]], 1e-5
    )


def test_a_trend_from_year_zero_gets_a_note_on_the_centring(hamlet):
    with pytest.warns(KSSWarning, match="var.worker. .* at year = 0, which is far from the data"):
        res = fit("y ~ C(educ):year" + AKM, hamlet)
    data = kept(res, hamlet)
    expected = dense_three(data, dummies(data, "educ") * data[["year"]].to_numpy())
    assert_allclose(res.variance_components().loc[THREE], expected, 1e-6)
    notes = " ".join(res.variance_components().attrs["notes"])
    assert "centred far from the data" in notes and "overshoot" not in notes


@pytest.mark.parametrize("options", [{}, {"leave_out": "match", "controls": "partial"}])
def test_the_level_of_y_changes_nothing(one_market, options):
    data = one_market.assign(y=one_market.y + 1e7)
    moved, plain = (
        fit("y ~ C(year)" + AKM, d, **options) for d in (data, data.assign(y=data.y - 1e7))
    )
    assert_allclose(*(r.variance_components() for r in (moved, plain)), 1e-9, 1e-10)
    assert_allclose(*(r.variance_components(se=True) for r in (moved, plain)), 1e-4)
    assert_allclose(*(r.wald_test(terms="firm").statistic for r in (moved, plain)), 1e-6)


def test_parts_that_do_not_add_up_are_an_error(hamlet, monkeypatch):
    value = moments.Moments.value
    monkeypatch.setattr(moments.Moments, "value", lambda *given: 1.001 * value(*given))
    with pytest.raises(KSSError, match="miss the fit"):
        fit("y ~ 1" + AKM, hamlet)


def test_from_statsmodels_carries_clusters_over(hamlet):
    data = hamlet.assign(y=hamlet.y.where(np.arange(len(hamlet)) % 40 > 0)).set_axis(
        [1] * len(hamlet)
    )
    groups = data.dropna().worker
    theirs = smf.ols("y ~ C(firm) + hours", data).fit(
        cov_type="cluster", cov_kwds={"groups": groups}
    )
    ours = kssreg.from_statsmodels(theirs)
    direct = fit("y ~ C(firm) + hours", data, leave_out="worker", prune=None)
    assert_allclose(ours.bse, direct.bse)
    assert_allclose(
        ours.variance_components().loc["var(firm)"], direct.variance_components().loc["var(firm)"]
    )
    by_rows = kssreg.from_statsmodels(theirs, leave_out="observation")
    assert_allclose(by_rows.bse, fit("y ~ C(firm) + hours", data).bse)
    with pytest.warns(KSSWarning, match="HAC covariance.*independent"):
        kssreg.from_statsmodels(theirs.model.fit(cov_type="HAC", cov_kwds={"maxlags": 2}))


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("C(worker):I(year - 2003)" + AKM, {}),
        ("1" + AKM + " + rare", {"effects": ["worker", "firm", "rare"]}),
        ("1" + AKM, {"prune": "leverage"}),
    ],
)
def test_matches_that_cannot_be_left_out_are_pruned(village, terms, options):
    first = village.groupby("worker").firm.transform("first") == village.firm
    sizes = village.groupby(["worker", "firm"]).y.transform("size")
    rare = first & (
        village.worker
        == village.worker[
            first & (sizes == 3) & (village.worker.map(village.worker.value_counts()) > 5)
        ].iloc[0]
    )
    data = village.assign(rare=village.job.where(~rare, 999))
    exact, drawn = (
        fit("y ~ " + terms, data, leave_out="match", method=m, draws=48, **options)
        for m in ("exact", "jla")
    )
    assert "in a cluster that cannot be left out" in set(exact.model.dropped)
    assert exact.model.dropped.equals(drawn.model.dropped)
    assert np.isfinite(exact.component("R2").kss)
    again = fit("y ~ " + terms, kept(exact, data), leave_out="match", **{**options, "prune": None})
    assert_allclose(again.variance_components(), exact.variance_components(), 1e-8)


@pytest.mark.parametrize("effects", [None, ["worker", "firm", "job"]])
def test_a_level_of_a_third_effect_that_is_not_connected_is_pruned(village, effects):
    formula, sizes = "y_job ~ 1 | worker + firm + job", village.worker.value_counts()
    apart = village.worker.isin(sizes.index[:3])
    res = fit(formula, village.assign(job=village.job.where(~apart, 999)), effects=effects)
    reasons = res.model.dropped[apart[apart].index]
    assert set(reasons) == {"outside the largest set in which all effects are identified"}
    expected = fit(formula, village[~apart], effects=effects).variance_components()
    assert_allclose(res.variance_components(), expected, 1e-8)
    assert "Pruning dropped every row with job = 999" in " ".join(res.notes)


def test_losing_a_sex_or_a_large_set_warns(village):
    with pytest.warns(KSSWarning, match="female = True.*compare_effects"):
        KSSModel.from_formula("y ~ 1 | worker + firm:female", village)
    other = village[:20_000].assign(worker=lambda d: -d.worker, firm=lambda d: -d.firm)
    with pytest.warns(KSSWarning, match="a connected set of .* rows, 2.% of the data"):
        KSSModel.from_formula("y ~ 1" + AKM, pd.concat([village, other]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit("y ~ C(year) + I((age - 40)**2)" + AKM, village, leave_out="match").summary()
