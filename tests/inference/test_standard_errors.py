import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from kssreg import KSSError, KSSModel, simulate
from kssreg._inference.variance import spectrum, split

from ..designs import AKM, dense_design, fit, kept, small_panel
from ..reference import Dense, dummies, matches, split_variance, three_out_variance

seeds = st.integers(0, 10**6)


def two_way(data, **options):
    return Dense({name: dummies(data, name) for name in ("worker", "firm")}, data.y, **options)


def check_predictions(predictions, x):
    """Each is unbiased, independent of its own row, and independent of the other."""
    first, second = predictions
    assert not (first * second).any() and not np.diag(first + second).any()
    assert_allclose(first @ x, x, atol=1e-9)
    assert_allclose(second @ x, x * second.any(axis=1)[:, None], atol=1e-9)


@pytest.mark.parametrize("stored", [0, 4000])
@settings(max_examples=5)
@given(seed=seeds)
def test_split_in_first_differences(stored, seed):
    data = small_panel(seed, workers=60, firms=14, rows=(2, 3), move=0.7)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(split, "_KEPT", stored)
        res = fit(AKM, data)
        component = res.component("var(firm)")
        found = {q: component._estimate.variance("split", q) for q in (0, 1)}
    dense, samples = (
        two_way(kept(res, data)),
        res._analysis.component_set.shared_inference.predictions,
    )
    units, predictions = samples.units.toarray(), [p.toarray() for p in samples.matrices]
    check_predictions(predictions, units @ dense.x)
    a, y = dense.moment(dense.side("firm"), dense.side("firm")), units @ dense.y
    values, vectors = np.linalg.eigh(dense.pinv.T @ a @ dense.pinv)
    top = dense.x.T @ vectors[:, -1]
    for q, own in ((0, a), (1, a - values[-1] * np.outer(top, top))):
        variance, biased = split_variance(units @ dense.kernel(own) @ units.T, y, predictions, y**2)
        assert round(found[q].conservative_pairs * len(y) * (len(y) - 1)) == biased
        if not found[q].notes:
            assert_allclose(found[q].covariance[-1, -1], variance, 1e-7)
        elif not q:
            assert variance <= 0 < component.se("split")


@pytest.mark.parametrize(
    ("formula", "least"), [("y ~ C(worker)", 4), ("y ~ C(worker) + C(worker):x", 7)]
)
@settings(max_examples=4)
@given(seed=seeds, large=st.booleans())
def test_split_in_groups(formula, least, seed, large):
    data = small_panel(
        seed, workers=9, rows=(least, least + 6) if large else (least // 2, least + 2)
    )
    res = fit(formula, data, weights="w")
    data, component = kept(res, data), res.component("var(worker)")
    d = dummies(data, "worker")
    dense = Dense({"d": d, "slopes": d * data[["x"]].to_numpy() * (least == 7)}, data.y, data.w)
    predictions = [
        p.toarray() for p in res._analysis.component_set.shared_inference.predictions.matrices
    ]
    check_predictions(predictions, dense.x)
    c = dense.kernel(dense.moment(dense.side("d"), dense.side("d")))
    variance, biased = split_variance(c, dense.centered, predictions, dense.centered**2)
    assert not (large and biased)
    if variance > 0:
        assert_allclose(component.se("split") ** 2, variance, 1e-7)
    else:
        assert component.se("split") > 0 and "upward-biased" in " ".join(component.notes)


def test_leave_three_out():
    x, y = dense_design(2, 20, 5)
    dense = Dense({"x": x}, y)
    c = dense.kernel(dense.moment(x, x))
    component = KSSModel(y, x).fit().component("var(fitted)")
    expected = three_out_variance(x, y, dense.centered, 2 * c, -2 * c * c)
    assert_allclose(component.se("leave_three_out") ** 2, expected, 1e-8)
    assert component.se_method == "leave_three_out"


@pytest.mark.parametrize("method", ["split", "leave_three_out", "smooth"])
def test_variance_estimators_are_unbiased(method):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(120) // 6})
    data = data.assign(mean=2 * rng.standard_normal(20)[data.g], variance=0.3, y=rng.random(120))
    if method != "smooth":  # which is unbiased only where the variance follows the leverages
        data["variance"] = rng.uniform(0.1, 0.6, 120)
    dense = Dense({"g": dummies(data, "g")}, data.y)
    c, s = dense.kernel(dense.moment(dense.x, dense.x)), data.variance.to_numpy()
    truth = 4 * (c @ data["mean"]) ** 2 @ s + 2 * s @ c**2 @ s
    res = fit("y ~ C(g)", data, center=False)
    found = simulate.monte_carlo(
        res, draws=300, mean="mean", variance="variance", method=method, q=[]
    )
    variances = found.draws["se"] ** 2
    assert abs(variances.mean() - truth) < 3.5 * variances.sem() < 0.2 * truth


@pytest.mark.parametrize("leave_out", ["observation", "match", "cluster"])
@pytest.mark.parametrize("by_lanczos", [False, True])
def test_kernel_and_spectrum(leave_out, by_lanczos, monkeypatch):
    monkeypatch.setattr(spectrum, "_DENSE", 0 if by_lanczos else 300)
    data = small_panel(1, workers=50, firms=15, rows=(4, 6), move=0.9)
    res = fit(AKM + " + x", data, weights="w", leave_out=leave_out)
    data = kept(res, data)
    groups = {"worker": dummies(data, "worker"), "firm": dummies(data, "firm"), "x": data[["x"]]}
    dense = Dense(
        groups, data.y, data.w, matches(data) if leave_out == "match" else data.get(leave_out)
    )
    own = np.diag(np.linspace(-1, 2, len(res.params)))
    to_params = np.linalg.lstsq(res.model.exog, dense.raw, rcond=None)[0]
    for component, a in (
        (
            res.component("cov(worker, firm)"),
            dense.moment(dense.side("worker"), dense.side("firm")),
        ),
        (res.component("var(fitted)"), dense.moment(dense.raw, dense.raw)),
        (res.quadratic_form(own), to_params.T @ own @ to_params),
    ):
        assert_allclose(
            component._estimate.sampling_variance.c_matrix.times(np.eye(dense.n)),
            dense.kernel(a),
            atol=1e-9,
        )
        values, vectors = np.linalg.eigh(dense.pinv.T @ a @ dense.pinv)
        top, found = np.argsort(-np.abs(values))[:3], component.diagnostics()
        assert_allclose(found.eigenvalues[:3], values[top], 1e-4)
        assert_allclose(found.eigenvalue_shares[:3], values[top] ** 2 / (values @ values), 1e-3)
        if component.name != "var(fitted)":  # whose eigenvalues are all equal
            assert_allclose(found.lindeberg[0], np.max(vectors[:, top[0]] ** 2), 1e-2)


def test_intervals_cover():
    """With 150 draws, a rate of 95% has a standard error of 1.8 points."""
    res = fit(AKM, simulate.panel(2000, 100, move_rate=0.6, variance="firm"))
    names = ["var(worker)", "var(firm)", "cov(worker, firm)"]
    table = simulate.monte_carlo(res, names, 150, variance="variance", df=6, q=[0])
    assert (table.loc["coverage, q=0"] > 0.89).all()
    assert_allclose(table.loc["mean se"], table.loc["sd KSS"], 0.2)
    assert (
        abs(table.loc["mean KSS"] - table.loc["truth"]) < 3.5 * table.loc["error of mean KSS"]
    ).all()
    assert table.loc["mean PI", "var(firm)"] > table.loc["mean KSS", "var(firm)"]
    assert "150 draws" in str(table.summary())


def test_monte_carlo_draws_are_whole_fits(data, res):
    noise = np.random.default_rng(5).standard_normal(len(data))
    table = simulate.monte_carlo(res, draws=2, mean="mean", errors=lambda _: noise, q=[1])
    again = fit(AKM + " + x", data.assign(y=data["mean"] + noise)).component("var(firm)")
    expected = [again.pi, again.ho, again.kss, again.se(), *again.conf_int(q=1)]
    assert_allclose(table.draws.iloc[0], expected, 1e-8)
    assert_allclose(table.loc["truth"], simulate.truth(data)["var(firm)"])


@pytest.mark.parametrize("leave_out", ["observation", "match"])
def test_delta_method_errors_match_the_spread(leave_out):
    """With 60 draws, a standard deviation has a relative error of 9%."""
    data, rng = simulate.panel(500, 12, periods=3, move_rate=0.7), np.random.default_rng(0)
    outcomes = (data["mean"] + 0.2 * rng.standard_t(8, len(data)) for _ in range(60))
    fits = [fit(AKM + " + x", data.assign(y=y), leave_out=leave_out) for y in outcomes]
    spread = pd.DataFrame([res.variance_components(shares=True).KSS for res in fits]).std()
    errors = sum(res.variance_components(shares=True, se=True).se for res in fits[:3]) / 3
    assert_allclose(errors, spread, rtol=0.3)


def test_a_bottleneck_gets_q_of_one_and_a_note():
    res = fit(AKM, simulate.stochastic_blocks(between=0.001, seed=1))
    component = res.component("var(firm)")
    found = component.diagnostics()
    assert found.q == found["q"] == 1 and found.curvature > 0
    assert component.conf_int() == component.conf_int(q=1) != component.conf_int(q=0)
    assert_allclose(
        component.conf_int(q=0), component.kss + np.array([-1, 1]) * 1.959964 * component.se(), 1e-6
    )
    for text in (component.summary().extra_txt, res.summary(se=True).extra_txt):
        assert "weakly identified" in text and "Lindeberg" in text


def test_a_form_of_rank_one_has_the_square_of_an_interval(res):
    pick = 1.0 * (res.params.index == "x")
    component = res.quadratic_form(np.outer(pick, pick))
    assert component.diagnostics().q == 1
    assert_allclose(component.conf_int(), res.conf_int().loc["x"] ** 2, rtol=0.03)
    with pytest.raises(KSSError, match="exceeds the rank"):
        component.conf_int(q=2)


def test_errors_within_groups(res):
    table = res.variance_components(se=True, by="older")
    whole = res.variance_components(se=True)
    assert (table.se > 0).all() and table.se[True, "var(worker)"] > whole.se["var(worker)"]


@pytest.mark.parametrize(
    ("formula", "periods", "options", "name", "method", "message"),
    [
        (AKM, 3, {}, "var(firm)", "split", "exactly two rows"),
        (AKM, 2, {}, "var(worker)", "split", "only var.firm. is left"),
        (AKM + " + x", 2, {}, "var(firm)", "split", "controls='partial'"),
        (AKM, 2, {"leave_out": "match"}, "var(firm)", "leave_three_out", "independent rows"),
        (AKM + " + x", 2, {"controls": "partial"}, "var(controls)", "auto", "controls='joint'"),
        (AKM, 2, {}, "var(firm)", "bootstrap", "not known"),
    ],
)
def test_a_method_that_does_not_apply_says_why(formula, periods, options, name, method, message):
    with pytest.raises(KSSError, match=message):
        fit(formula, simulate.panel(200, 8, periods), **options).component(name).se(method)


def test_a_perfect_fit_has_no_standard_error(data):
    with pytest.raises(KSSError, match="fits the outcome exactly"):
        fit(AKM, data.assign(y=data.alpha + data.psi)).component("var(firm)").se()


def test_what_is_zero_by_design_has_no_error_and_no_correlation(data):
    res = fit(AKM + " + C(year)", data)
    table = res.variance_components(se=True)
    assert list(table.index[table.se.isna()]) == ["cov(worker, controls)"]
    assert "zero by design" in " ".join(table.attrs["notes"])
    within = res.variance_components(by="firm")
    assert within.xs("corr(worker, firm)", level=1).isna().all(axis=None)
