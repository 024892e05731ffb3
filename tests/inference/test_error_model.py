"""Standard errors where the error variances follow pay or weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.wages import one_fit, two_fits
from kssreg import KSSError, KSSWarning, compare, compare_effects, plots, simulate
from kssreg._inference.components import monte_carlo
from kssreg._inference.components.error_check import binned_variances
from kssreg._inference.variance import error_model, spectrum
from kssreg._leaveout import hat

from ..designs import AKM, fit


@pytest.mark.parametrize("pattern", ["weights", "pay"])
def test_against_the_exact_variance_of_a_one_way_design(pattern):
    """With normal errors, y'Cy has the variance 4 μ'CΣCμ + 2 tr(CΣCΣ). The mean over twenty
    draws is good to about 3%."""
    rng, group = np.random.default_rng(0), np.arange(2000) // 5
    effect = rng.standard_normal(400)[group]
    w = np.where((group % 10 == 0) & (pattern == "weights"), 10.0, 1.0)
    sd = np.where((effect < -1.3) & (pattern == "pay"), 1.2, 0.4)
    root, same = np.sqrt(w), (group[:, None] == group) / 5
    b = (same - np.outer(root, root) / w.sum()) / w.sum()
    ratio = np.diag(b)[:, None] / 0.8 * (np.eye(2000) - same)
    c, variance = b - (ratio + ratio.T) / 2, w * sd**2
    mean = root * (effect - np.average(effect, weights=w))
    truth = np.sqrt(4 * (c @ mean) ** 2 @ variance + 2 * variance @ c**2 @ variance)
    data = pd.DataFrame({"group": group, "w": w})
    errors = [
        fit("y ~ C(group)", data.assign(y=effect + sd * rng.standard_normal(2000)), weights="w")
        .component("var(group)")
        .se()
        for _ in range(20)
    ]
    assert_allclose(np.mean(errors), truth, 0.1)


def test_a_variance_that_keeps_rising_among_the_top_earners():
    """The exact variance of var(group) for equal groups, to a part in their number. The mean over
    ten draws is good to about 1%."""
    rng, group = np.random.default_rng(0), np.arange(60_000) // 4
    effect = rng.standard_normal(15_000)
    variance = 0.02 * np.exp(1.5 * effect.clip(max=3))
    truth = np.sqrt(np.sum((effect - effect.mean()) ** 2 * variance + variance**2 / 6)) / 15_000
    draws = effect[group] + np.sqrt(variance)[group] * rng.standard_normal((10, 60_000))
    errors = [
        fit("y ~ C(group)", pd.DataFrame({"group": group, "y": y})).component("var(group)").se()
        for y in draws
    ]
    assert_allclose(np.mean(errors), truth, 0.04)


@pytest.mark.parametrize("leave_out", ["observation", "match"])
def test_only_a_movers_pay_is_shrunk_and_by_its_noise(village, leave_out):
    data = village.assign(w=1 + village.educ)
    res = fit(AKM, data, weights="w", leave_out=leave_out)
    rows, own = data.loc[res.resid.index], res.component("var(firm)")._estimate
    main, mover = own.estimation.main, own.sampling_variance.grid.mover
    pay = res.fittedvalues.groupby(rows.worker).transform("mean") - np.average(rows.y, None, rows.w)
    noise = (2 / rows.w).groupby(rows.worker).transform(lambda v: v.mean() / len(v))
    noise *= rows.groupby("worker").firm.transform("nunique") > 1
    found = error_model._shrunken_pay(main, mover, np.full(len(mover), 2.0))
    assert_allclose(found, pay / (1 + noise / np.mean(pay**2)), atol=1e-8)


def test_a_precise_control_is_no_bottleneck(veneto):
    notes = fit(AKM + " + C(year)", veneto).variance_components(se=True).attrs["notes"]
    assert not [
        note
        for note in notes
        if note.startswith("var(controls)") and ("floor" in note or "bottleneck" in note)
    ]


def test_intervals_for_two_groups_cover(village):
    """Twenty-five draws have a standard error of 4.4 points."""
    assert (two_fits(25) >= 0.83).all()
    assert (one_fit(25, village[village.firm.isin(village.firm.unique()[:150])]) >= 0.83).all()


@pytest.mark.parametrize(
    "options", [{}, {"leave_out": "match", "controls": "partial", "method": "jla"}]
)
def test_fieller_is_the_delta_method_where_the_variance_is_clear(village, options):
    data = village.assign(w=1 + village.educ)
    found = compare_effects(
        "y ~ C(year) | worker + firm", data, by="female", weights="w", **options
    )
    ends = found.conf_int()
    assert_allclose(ends.upper - ends.lower, 2 * 1.96 * found.se, 0.05)
    assert ends.lower["slope"] < found.slope["KSS"] < ends.upper["slope"]
    if options:  # the errors persist within matches
        assert abs(found.slope["KSS"] - 1) < 3 * found.se["slope"] < 0.3


def test_no_variance_leaves_the_slope_unbounded():
    data = simulate.panel(1200, 30, move_rate=0.7)
    found = compare_effects(AKM, data.assign(y=data.y - data.psi, older=data.worker % 2 == 0))
    with pytest.warns(KSSWarning, match="no bounded interval"):
        assert np.isinf(found.conf_int().loc["slope"]).all()
    assert "no bounded interval" in " ".join(str(found.summary()).split())


def test_the_joint_covariance_is_that_of_the_draws(data):
    """With 400 draws, a correlation has a standard error of 0.05 at most."""
    res, names = fit(AKM, data), ["var(worker)", "var(firm)", "cov(worker, firm)"]
    covariance = res.cov_components(names)
    draws = simulate.monte_carlo(res, names, 400, method=None).draws["KSS"].unstack(0)[names]
    errors = np.array([res.component(name).se() for name in names])
    assert_allclose(np.diag(covariance), errors**2)
    assert_allclose(covariance / np.outer(errors, errors), draws.corr(), atol=0.15)
    apart = res.cov_components("var(firm)", by="older").to_numpy()
    gap = res.difference("var(firm)", "older")
    assert_allclose(gap.se**2, [1, -1] @ apart @ [1, -1], 0.25)
    assert_allclose(
        gap.estimates.iloc[:2], res.variance_components(by="older").xs("var(firm)", level=1)
    )
    assert f"{gap.pvalue:.4g}" in str(gap.summary())
    with pytest.raises(KSSError, match="Name two of 2000, 2001, 2002"):
        res.difference("var(firm)", "year")


@pytest.mark.parametrize("leave_out", ["observation", "match"])
def test_two_fits_are_independent_unless_they_share_errors(village, leave_out):
    parts = {"women": village.female, "men": ~village.female, "early": village.year < 2004}
    parts["late"] = ~parts["early"]
    fits = {name: fit(AKM, village[rows], leave_out=leave_out) for name, rows in parts.items()}
    for a, b, is_shared in (
        ("women", "men", False),
        ("men", "late", True),
        ("early", "late", leave_out == "match"),
    ):
        gap = compare(fits).difference("var(firm)", a, b)
        errors = [fits[name].component("var(firm)").se() for name in (a, b)]
        if is_shared and leave_out == "match":
            assert gap.se < np.hypot(*errors) and "rows in both fits" in " ".join(gap.notes)
        else:
            assert_allclose(gap.se, sum(errors) if is_shared else np.hypot(*errors))
            assert ("upper bound" in " ".join(gap.notes)) == is_shared


@pytest.mark.parametrize("between", [0.0005, 0.004, 0.02, 0.5])
def test_a_few_powers_rule_out_only_what_the_search_does_not_find(between, monkeypatch):
    monkeypatch.setattr(spectrum, "_DENSE", 0)
    res = fit(AKM, simulate.stochastic_blocks(8000, 250, between=between, seed=1))
    for name in ("var(worker)", "var(firm)"):
        found = res.component(name)._estimate.sampling_variance
        share = found.spectrum().shares[0]
        assert share < 0.1 if found._is_spread else share > 0.05


def test_shortcuts_for_large_samples_change_little(village, monkeypatch):
    def errors():
        res = fit("y ~ C(year) + I((age - 40)**2) | worker + firm", village, leave_out="match")
        draws = simulate.monte_carlo(res, draws=8, errors="residuals", q=[0]).draws
        return [*res.variance_components(se=True).se, *draws.se]

    monkeypatch.setattr(monte_carlo, "_MANY_ROWS", np.inf)
    plain = errors()
    monkeypatch.setattr(monte_carlo, "_MANY_ROWS", 0)
    monkeypatch.setattr(hat, "_LARGE", 0)
    assert_allclose(errors(), plain, 0.04)


def test_resampled_residuals_keep_the_variances(data, res):
    spread = [
        simulate.monte_carlo(res, draws=300, method=None, errors=e).loc["sd KSS"]
        for e in (None, "residuals")
    ]
    assert_allclose(*spread, 0.2)


def test_the_figure_shows_that_low_earners_are_noisy(veneto):
    pytest.importorskip("matplotlib")
    res = fit(AKM + " + C(year)", veneto)
    fitted = plots.error_variances(res).axes[0].lines[-1].get_ydata()
    assert fitted[0] > 4 * np.median(fitted)
    assert len(res.variance_components(se=True).attrs["notes"]) <= 3


@pytest.mark.parametrize("stayers", ["rows", "impute"])
def test_the_figure_compares_like_with_like(village, stayers):
    res = fit(AKM, village, leave_out="match", stayers=stayers)
    table = binned_variances(res.component("var(firm)")._estimate, None, 10)[0]
    assert_allclose(table["fitted"].mean(), table["leave-out"].mean(), 0.02)
