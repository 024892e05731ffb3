import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats

import kssreg
from kssreg import KSSError, KSSModel, KSSWarning, simulate

from ..designs import AKM, dense_design, fit, kept, small_panel
from ..reference import Dense, dummies, matches, stayers_apart, three_out_variance

seeds = st.integers(0, 10**6)


def kernels(dense, smaller):
    """C and W of the hypothesis that the columns `smaller` suffice, and the restricted M."""
    smaller = np.sqrt(dense.w)[:, None] * smaller
    hat, one = smaller @ np.linalg.pinv(smaller, rcond=1e-10), np.eye(dense.n)
    b, m = dense.hat - hat, one - dense.hat
    ratio = (b * dense.same) @ np.linalg.pinv(m * dense.same, rcond=1e-10)
    return b - (ratio @ m + m @ ratio.T) / 2, m @ ratio.T - ratio @ m, one - hat


@pytest.mark.parametrize("leave_out", ["observation", "match", "cluster"])
@pytest.mark.parametrize(("term", "stays"), [("C(firm)", "worker"), ("C(worker)", "firm")])
@settings(max_examples=3)
@given(seed=seeds)
def test_the_statistic_from_restricted_residuals(term, stays, leave_out, seed):
    data = small_panel(seed, workers=55, firms=8, rows=(4, 6), move=0.6)
    res = fit(AKM + " + x", data, weights="w", leave_out=leave_out)
    data = kept(res, data)
    groups = {"worker": dummies(data, "worker"), "firm": dummies(data, "firm"), "x": data[["x"]]}
    clusters = data.get(leave_out)
    if leave_out == "match":  # a test of the worker effects takes stayers' rows one at a time
        clusters = matches(data) if stays == "worker" else stayers_apart(data)
    dense = Dense(groups, data.y, data.w, clusters)
    c, w, m = kernels(dense, np.hstack([groups[stays], groups["x"]]))
    roots = (
        linalg.fractional_matrix_power(m * dense.same + np.eye(dense.n) - dense.q, -0.5).real
        @ m
        @ dense.wy
    )
    y, rss = dense.centered, dense.wy @ m @ dense.wy
    s = (
        np.outer(roots, roots)
        * dense.same
        * max(rss - y @ c @ y, dense.residual @ dense.residual)
        / rss
    )
    variance = (w @ y) @ s @ (w @ y) + 2 * np.trace(c @ s @ c @ s) - np.trace(w @ s @ w.T @ s)
    test = res.wald_test(terms=term)
    assert (test.method, test.rank) == ("leave_out", round(np.trace(m)) - dense.df)
    assert_allclose(test.statistic, y @ c @ y / np.sqrt(variance), 1e-7)


def test_the_leave_three_out_statistic():
    x, y = dense_design(1, 22, 8)
    dense = Dense({"x": x}, y)
    c, w, _ = kernels(dense, x[:, :2])
    variance = three_out_variance(x, y, dense.centered, w, 2 * c * c - w * w)
    test = KSSModel(y, x).fit().wald_test(np.eye(8)[2:])
    assert test.variance == "leave-three-out"
    assert_allclose(test.statistic, dense.centered @ c @ dense.centered / np.sqrt(variance), 1e-8)


@pytest.mark.parametrize("leave_out", ["observation", "match", "worker"])
def test_every_way_to_state_a_hypothesis_agrees(leave_out):
    data = simulate.panel(90, 60, periods=3, move_rate=1, variance="constant", seed=4)
    res = fit(AKM + " + x", data, leave_out=leave_out)
    labels = [label for label in res.params.index if label.startswith("C(firm)")]
    r = sparse.identity(len(res.params), format="csr")[res.params.index.isin(labels)]
    expected = res.wald_test(terms="firm")
    ways = [
        {"restricted": "y ~ x | worker"},
        {"r_matrix": labels},
        {"r_matrix": sparse.vstack([r, r[:3]])},
    ]
    for way in ways:
        test = res.wald_test(**way)
        assert test.rank == expected.rank == len(labels)
        assert_allclose(
            [test.statistic, test.classical_f], [expected.statistic, expected.classical_f], 1e-7
        )
    smaller, larger = (
        smf.ols(f, kept(res, data)).fit() for f in ("y ~ C(worker) + x", AKM + " + x")
    )
    assert_allclose(
        [expected.classical_f, expected.classical_pvalue], larger.compare_f_test(smaller)[:2], 1e-7
    )
    for line in (
        "Hypothesis:   C(firm) = 0",
        "Rank:",
        "leave-out test",
        "p-value:",
        "Classical F:",
    ):
        assert line in str(expected)


def test_thousands_of_sparse_restrictions_with_values():
    data = simulate.panel(30_000, 2_600, move_rate=0.9, seed=1)
    res = fit(AKM, data)
    data, places = kept(res, data), np.flatnonzero(res.params.index.str.startswith("C(firm)"))
    r = sparse.identity(len(res.params), format="csr")[places]
    psi = data.groupby("firm").psi.first().to_numpy()
    test = res.wald_test((r[1:] - r[:-1], np.diff(psi)[1:]))
    assert test.rank == len(places) - 1 > 2_000 and abs(test.statistic) < 3
    shifted = fit(AKM, data.assign(y=data.y - data.psi))
    expected = shifted.wald_test(r[1:] - r[:-1]).classical_f
    assert_allclose(test.classical_f, expected, 1e-6)
    assert_allclose(shifted.wald_test(r).statistic, shifted.wald_test(terms="firm").statistic, 1e-6)
    assert res.wald_test(r).pvalue < 1e-10
    with pytest.raises(KSSError, match="contradict"):
        res.wald_test((sparse.vstack([r, r[:1]]), np.append(np.zeros(len(places)), 1)))


def test_few_restrictions_use_the_kss_covariance(res):
    test = res.wald_test("x = 0.04, 2 * x = 0.08")
    z = (res.params["x"] - 0.04) / res.bse["x"]
    assert (test.method, test.rank) == ("wald", 1)
    assert_allclose([test.statistic, test.pvalue], [z * z, stats.chi2.sf(z * z, 1)])
    assert res.f_test("x = 0").distribution == "F"
    assert res.wald_test_terms().table.method.tolist() == ["wald", "leave_out", "leave_out", "wald"]


def test_a_negative_variance_gives_nan_and_another_test():
    x, y = dense_design(0, 33, 22)
    res = KSSModel(y + 5 * x[:, 2], x).fit()
    with pytest.warns(KSSWarning, match="negative.*jackknife"):
        label = res.bse.index[res.bse.isna()][0]
    assert res.cov_params(column=label) < 0 and "jackknife" in " ".join(res.notes)
    test = res.wald_test(label)
    assert (
        test.method == "leave_out" and 0 < test.pvalue <= 1 and "not positive definite" in str(test)
    )
    with pytest.raises(KSSError, match="not positive definite"):
        res.wald_test(label, method="wald")


@pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
@pytest.mark.parametrize(
    ("way", "message"),
    [
        ({"r_matrix": "x = 0, x = 1"}, "contradict"),
        ({"r_matrix": "sex = 0"}, "do not identify the restriction sex = 0"),
        ({"r_matrix": "xx = 0"}, "'xx', which is not in params"),
        ({"r_matrix": "x * x = 0"}, "not a linear restriction"),
        ({"r_matrix": np.ones((1, 3))}, "a column for each"),
        ({"terms": "C(frim)"}, r"Did you mean 'C\(firm\)'"),
        ({"terms": "sex"}, "restricts nothing"),
        ({"restricted": "y ~ C(worker) + C(year)"}, "not nested"),
        ({"restricted": "x ~ C(worker)"}, "not nested"),
        ({}, "exactly one"),
    ],
)
def test_bad_hypotheses(data, way, message):
    with pytest.raises(KSSError, match=message):
        fit(AKM + " + x + sex", data.assign(sex=data.worker % 2)).wald_test(**way)


def test_worker_effects_cannot_be_tested_with_the_worker_left_out(data):
    with pytest.raises(KSSError, match="whole worker left out"):
        fit(AKM, data, leave_out="worker").wald_test(terms="C(worker)")


def test_size_where_the_f_test_fails():
    """With 150 draws, a rate of 5% has a standard error of 1.8 points."""
    data, rng = simulate.panel(600, 60, move_rate=0.4), np.random.default_rng(0)
    scale = np.where(data.groupby("worker").firm.transform("nunique") > 1, 0.3, 0.15)
    outcomes = (data.alpha + scale * rng.standard_t(6, len(data)) for _ in range(150))
    tests = [fit(AKM, data.assign(y=y)).wald_test(terms="C(firm)") for y in outcomes]
    assert np.mean([test.pvalue < 0.05 for test in tests]) < 0.1
    assert 0.35 < np.mean([test.pvalue < 0.5 for test in tests]) < 0.65
    assert np.mean([test.classical_pvalue < 0.05 for test in tests]) > 0.5


@given(seed=seeds, match=st.booleans(), name=st.sampled_from(["worker", "firm"]))
@pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
def test_projection(seed, match, name):
    data = small_panel(seed, move=0.8)
    res = fit(AKM + " + x", data, weights="w", leave_out="match" if match else "observation")
    data = kept(res, data)
    groups = {"worker": dummies(data, "worker"), "firm": dummies(data, "firm"), "x": data[["x"]]}
    dense = Dense(groups, data.y, data.w, matches(data) if match else None)
    side = dense.side(name) - np.average(dense.side(name), 0, data.w)
    second = smf.wls(
        "effect ~ z * C(half)", data.assign(effect=side @ dense.beta), weights=data.w
    ).fit(cov_type="HC0")
    rows = np.linalg.pinv(second.model.wexog) @ (np.sqrt(dense.w)[:, None] * side)
    found, covariance = res.project(name, "z * C(half)"), rows @ dense.covariance @ rows.T
    assert list(found.params.index) == list(second.params.index)
    assert_allclose(found.params, second.params, 1e-8, 1e-11)
    assert_allclose(found.bse_naive, second.bse, 1e-8)
    assert_allclose(found.cov_params(), covariance, 1e-7, 1e-12)
    if found.bse["z"] > 0:
        assert_allclose(found.bse["z"] ** 2, covariance[2, 2], 1e-7)
        assert_allclose(found.wald_test("z = 0").statistic, found.t_test("z").tvalue.item() ** 2)
    assert "naive se" in str(found.summary())


def test_projection_intervals_cover_where_naive_ones_do_not():
    """With 100 draws, a rate of 95% has a standard error of 2.2 points."""
    data, rng = simulate.panel(1500, 40), np.random.default_rng(0)
    data = kept(fit(AKM, data), data)
    truth, hits = np.polyfit(np.log(data["size"]), data.psi, 1)[0], []
    for _ in range(100):
        y = data.alpha + data.psi + np.sqrt(data.variance) * rng.standard_normal(len(data))
        found = fit(AKM, data.assign(y=y)).project("firm", "np.log(size)")
        hits.append(
            abs(found.params.iloc[1] - truth)
            < 1.96 * np.array([found.bse.iloc[1], found.bse_naive.iloc[1]])
        )
    assert np.mean(hits, axis=0)[0] > 0.88 and np.mean(hits, axis=0)[1] < 0.7


@pytest.mark.parametrize("leave_out", ["observation", "match", "worker"])
def test_compare_effects(leave_out):
    data = simulate.panel(3000, 60, periods=3, move_rate=0.4, noise=0.25, seed=5)
    same = kssreg.compare_effects(AKM + " + x", data, leave_out=leave_out)
    assert same.test.rank == len(same.effects) - 1 and same.test.pvalue > 0.01
    assert same.slope["PI"] < same.slope["KSS"] == pytest.approx(1, abs=0.15)
    assert same.corr["PI"] < same.corr["KSS"] == pytest.approx(1, abs=0.15)
    other = kssreg.compare_effects(
        AKM + " + x", data.assign(y=data.y - 1.5 * data.psi * ~data.older)
    )
    assert other.test.pvalue < 0.01 and other.slope["KSS"] == pytest.approx(-0.5, abs=0.15)
    assert "slope" in str(same.summary())


def test_compare_effects_against_dense_algebra():
    data = small_panel(0, workers=70, firms=6, move=0.9).eval("older = worker % 2")
    found = kssreg.compare_effects(AKM, data)
    rows = data.loc[np.concatenate([res.resid.index for res in found.results.values()])]
    joint = fit("y ~ C(worker) + C(firm):C(older)", rows, prune="leverage")
    assert_allclose(found.test.statistic, joint.wald_test(restricted=AKM).statistic)
    weight, effects, variances = rows.firm.value_counts().sort_index(), [], []
    for _, part in rows.groupby("older"):
        dense = Dense({name: dummies(part, name) for name in ("worker", "firm")}, part.y)
        levels = np.eye(dense.k)[dense.columns["firm"]]
        effects.append(levels @ dense.beta)
        variances.append(dense.estimates(dense.moment(levels, levels, weight))[[0, 2]])
    covariance = np.cov(effects, aweights=weight, ddof=0)[0, 1]
    assert_allclose(found.slope, covariance / variances[1])
    assert_allclose(found.corr, covariance / np.sqrt(variances[0] * variances[1]))
    with pytest.raises(KSSError, match="must have two values"):
        kssreg.compare_effects(AKM, data, by="job")
