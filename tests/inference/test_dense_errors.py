"""The default standard errors, and the variances of leave-out tests, against dense algebra.

Up to 300 rows their double sum is exact. Some bins need more rows than that; there the fitted error
variances are read from their figure.
"""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import kssreg
from kssreg import plots, simulate

from .. import reference_errors as reference
from ..designs import fit, kept, small_panel
from ..reference import dummies, left_out

EFFECTS, CONTROLLED = "y ~ 1 | worker + firm", "y ~ x | worker + firm"


def panel(seed, workers, firms=8, rows=(2, 5), move=0.6):
    """With heavy tails, or the fourth cumulant would be at its floor."""
    data = small_panel(seed, workers, firms, rows, move)
    return data.assign(y=data.y + 0.5 * np.random.default_rng(seed).standard_t(4, len(data)))


def both(formula, data, **options):
    """A fit, and its dense twin."""
    res = fit(formula, data, **options)
    data = kept(res, data)
    groups = {name: dummies(data, name) for name in ("worker", "firm") if name in formula}
    groups |= {"x": data[["x"]].to_numpy()} if " x " in formula else {}
    return res, reference.Smooth(
        data,
        groups,
        data[formula.split()[0]],
        data.get(options.get("weights")),
        left_out(data, options.get("leave_out")),
        options.get("center", True),
        options.get("stayers") == "impute",
    )


def moment(dense, first, second=None):
    """The B of a variance or covariance."""
    sides = (dense.raw if own == "fitted" else dense.side(own) for own in (first, second or first))
    return dense.pinv.T @ dense.moment(*sides) @ dense.pinv


def expected_errors(dense):
    """By the delta method, where a component is not quadratic."""
    worker, firm, fitted = (moment(dense, name) for name in ("worker", "firm", "fitted"))
    cross, total = moment(dense, "worker", "firm"), dense.wy @ dense.total @ dense.wy
    a, b, c = map(dense.kss, (worker, firm, cross))
    corr = (cross - c / a * worker / 2 - c / b * firm / 2) / np.sqrt(a * b)
    return {
        "var(worker)": dense.se(worker),
        "var(firm)": dense.se(firm),
        "cov(worker, firm)": dense.se(cross),
        "corr(worker, firm)": dense.se(corr),
        "var(fitted)": dense.se(fitted),
        "var(residual)": dense.se(-fitted, 1),
        "R2": dense.se(fitted / total, -dense.kss(fitted) / total**2),
    }


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (EFFECTS, {}),
        (CONTROLLED, {"weights": "w"}),
        (CONTROLLED, {"center": False}),
        (CONTROLLED, {"leave_out": "match", "weights": "w"}),
        (CONTROLLED, {"leave_out": "match", "weights": "w", "stayers": "impute"}),
        (CONTROLLED, {"leave_out": "match", "stayers": "drop"}),
        (CONTROLLED, {"leave_out": "team", "weights": "w"}),
    ],
    ids=str,
)
def test_the_decomposition(formula, options):
    data = panel(0, 92)
    # No team holds a whole worker.
    data["team"] = np.arange(len(data))[data.sort_values("worker").index.argsort()] % 97
    res, dense = both(formula, data, **options)
    assert dense.terms(moment(dense, "fitted"), 1)[2] > 0
    expected = pd.Series(expected_errors(dense))
    assert_allclose([res.component(name).se() for name in expected.index], expected, 1e-7)


@pytest.mark.parametrize("leave_out", ["worker", "cluster"])
def test_clusters_that_hold_whole_workers(leave_out):
    data = panel(1, 95, move=0.8)
    data["cluster"] = np.where(data.worker < 30, -1 - data.worker // 2, data.cluster)
    res, dense = both(CONTROLLED, data, leave_out=leave_out, weights="w")
    assert dense.lacks_means
    assert_allclose(res.component("var(firm)").se(), dense.se(moment(dense, "firm")), 1e-7)


def test_shares_groups_and_sums():
    data = panel(2, 60)
    res, dense = both(CONTROLLED, data, weights="w", leave_out="match")
    firm, total = moment(dense, "firm"), dense.wy @ dense.total @ dense.wy
    share = dense.se(firm / total, -dense.kss(firm) / total**2)
    assert_allclose(res.variance_components(shares=True, se=True).se["var(firm)"], share, 1e-7)

    side, half = dense.side("firm"), kept(res, data).half
    one, other = (dense.plug_in(dense.moment(side, side, dense.w * (half == h))) for h in (0, 1))
    table = res.variance_components(by="half", se=True)
    assert_allclose(table.se[1, "var(firm)"], dense.se(other), 1e-7)
    assert_allclose(res.difference("var(firm)", "half", 0, 1).se, dense.se(one - other), 1e-7)

    side = dense.side("worker", "firm")
    summed = dense.se(dense.plug_in(dense.moment(side, side)))
    assert_allclose(res.component("var(worker + firm)").se(), summed, 1e-7)


def test_one_effect_with_light_tails():
    data = panel(3, 65, rows=(3, 6))
    data["y"] = np.sin(data.worker) + np.random.default_rng(0).uniform(-1, 1, len(data))
    res, dense = both("y ~ 1 | worker", data)
    b = moment(dense, "worker")
    assert dense.terms(-b, 1)[2] == 0
    assert_allclose(res.component("var(worker)").se(), dense.se(b), 1e-7)
    assert_allclose(res.component("var(residual)").se(), dense.se(-b, 1), 1e-7)


def test_without_signal_the_variance_is_at_its_floor():
    res, dense = both(EFFECTS, panel(0, 60).assign(y=lambda data: data.z))
    linear, noise, _ = dense.terms(moment(dense, "firm"))
    component = res.component("var(firm)")
    assert linear < 2 * noise
    assert_allclose(component.se() ** 2, noise, 1e-7)
    assert "at its floor" in " ".join(component.notes)


def test_squared_residuals_stand_in_for_a_negative_sum():
    data = panel(0, 60)
    res, dense = both(EFFECTS, data.assign(y=data.y + 1_000), center=False)
    assert dense.sigma2[dense.mover].sum() < 0
    component = res.component("var(firm)")
    assert_allclose(component.se(), dense.se(moment(dense, "firm")), 1e-7)
    assert "squared residuals stand in" in " ".join(component.notes)


@pytest.mark.parametrize("leave_out", ["observation", "match"])
def test_curvature(leave_out):
    res, dense = both(CONTROLLED, panel(4, 70, firms=9), weights="w", leave_out=leave_out)
    found = res.component("var(firm)").diagnostics()
    assert found.q > 1
    assert_allclose(found.curvature, dense.curvature(moment(dense, "firm"), found.q), 1e-6)


@pytest.mark.parametrize("effect", ["firm", "worker"])
def test_two_outcomes(effect):
    data = panel(6, 45)
    data["hours"] = 0.5 * data.y + 0.5 * data.z
    first, second = (both(f"{y} ~ x | worker + firm", data, weights="w")[1] for y in ("y", "hours"))
    shares = first.w / first.w.sum()
    left, right = (first.side(name) @ first.pinv for name in (effect, "firm"))
    b = (left - shares @ left).T * shares @ right
    found = kssreg.compare_outcomes("y + hours ~ x | worker + firm", data, weights="w")
    error = found.component(f"cov({effect}[y], firm[hours])").se()
    assert_allclose(error, reference.se_across(first, second, b), 1e-7)


def check_figure(res, name, variances, by=None, pay=None):
    """It has the mean fitted variance in a hundred bins of `by`, or else of pay."""
    ax = plots.error_variances(res, by, name, 100, Figure().subplots()).axes[0]
    (line,) = (own for own in ax.lines if own.get_label() == "fitted")
    expected = pd.Series(variances).groupby(
        reference.bins(np.array(pay if by is None else by), 100)
    )
    assert_allclose(line.get_ydata(), expected.mean(), 1e-7)


@pytest.mark.parametrize(("leave_out", "workers"), [("observation", 330), ("match", 480)])
def test_bins_of_pay_and_of_the_firm_effect(leave_out, workers):
    data = panel(8, workers, firms=40, rows=(2, 4), move=0.25)
    res, dense = both(CONTROLLED, data, weights="w", leave_out=leave_out)
    assert min(dense.mover.sum(), (~dense.mover).sum()) >= 300
    variances = np.diag(dense.errors(moment(dense, "worker")))
    check_figure(res, "var(worker)", variances, kept(res, data).z)


def test_finer_bins_in_the_tails():
    """These need 9,000 movers' rows, so the workers are taken out by their means."""
    data = panel(10, 4_800, firms=60, rows=(2, 5), move=0.7)
    res = fit(EFFECTS, data)
    data = kept(res, data).reset_index(drop=True)
    firms = pd.DataFrame(dummies(data, "firm"))
    x, y = (
        (own - own.groupby(data.worker).transform("mean")).to_numpy() for own in (firms, data.y)
    )
    inverse, mover, ones = np.linalg.pinv(x.T @ x, 1e-10), reference.is_mover(data), np.ones(len(y))
    effects = inverse @ x.T @ y
    e = y - x @ effects
    length = data.groupby("worker").y.transform("size").to_numpy()
    p = 1 / length + (x @ inverse * x).sum(axis=1)
    # A row moves its worker's effect by 1 / length, and all workers' through the firms' effects.
    careers, moved, n = (firms - x - firms.mean()).to_numpy(), x @ inverse, len(y)
    b = (moved @ (careers.T @ careers) * moved - 2 * careers * moved).sum(axis=1) / n
    b += (1 / length - 1 / n) / n
    effect = reference.shrunken_squares(data, ones, firms.values @ effects, e @ e / (1 - p).sum())
    rows = data[["worker"]].assign(
        unit=data.index, mover=mover, w=1, length=1, leverage=p, fitted=data.y - e, effect=effect
    )
    margins = reference.margins_of(rows, e**2 / (1 - p), ones)
    assert [len(set(own[mover])) for own in margins[3:]] == [12, 7, 6]
    shape = reference.product_of_factors(e**2 / (1 - p), ones, margins, mover)
    unbiased = ((data.y - data.y.mean()) * e / (1 - p)).to_numpy()
    variances = reference.scaled(shape, ones, unbiased, reference.grid(p, b, mover))
    check_figure(res, "var(worker)", variances, data.z.to_numpy())


@pytest.mark.parametrize(
    ("leave_out", "workers", "periods"), [("match", 130, 2), ("worker", 30, 9)]
)
def test_random_projections_widen_an_interval_by_their_bias(leave_out, workers, periods):
    """The bound is Σ P² |B| σ² over the draws, with a cluster's P taken as 1 at most. The fit
    simulates P and B, hence the tolerance."""
    data = simulate.panel(workers, 70, periods, move_rate=1, variance="constant", seed=1)
    res, dense = both(EFFECTS, data, leave_out=leave_out, method="jla", draws=128)
    component, q = res.component("var(firm)"), dense.q
    p, b = (np.diag(q @ own @ q) @ dense.members for own in (dense.hat, moment(dense, "firm")))
    assert (p.max() > 2) == (leave_out == "worker")
    bound = np.minimum(p, 1) ** 2 * np.abs(b) @ (dense.sigma2 @ dense.members) / 128
    ends = np.array(component.conf_int(q=0)) - component.kss
    assert_allclose(ends * [-1, 1] - stats.norm.ppf(0.975) * component.se(), bound, 0.1)


def test_a_share_between_groups():
    data = panel(2, 60)
    res, dense = both(CONTROLLED, data)
    groups, total = dummies(kept(res, data), "job"), dense.wy @ dense.total @ dense.wy
    means = groups @ np.linalg.pinv(groups) @ dense.side("worker")
    b = dense.plug_in(dense.moment(means, means))
    error = res.between("job", shares=True, se=True).se["between", "var(worker)"]
    assert_allclose(error, dense.se(b / total, -dense.kss(b) / total**2), 1e-7)


def null_variance(dense):
    """For the leave-out test of x: the estimate, the plug-in, and the variance's three terms."""
    others = dense.x[:, :-1]
    smaller = np.eye(dense.n) - others @ np.linalg.pinv(others, 1e-10)
    b, e = smaller - dense.m, smaller @ dense.wy
    ratio, y = dense.q @ (b * dense.same) @ dense.inflation, dense.centered
    c, w = dense.corrected(b), dense.m @ ratio.T - ratio @ dense.m
    values, vectors = np.linalg.eigh(smaller * dense.same + np.eye(dense.n) - dense.q)
    roots, estimate, plug_in = vectors / np.sqrt(values) @ vectors.T @ e, y @ c @ y, e @ b @ e
    s = np.outer(roots, roots) * dense.same * (1 - min(estimate, plug_in) / (e @ e))
    terms = (w @ y) @ s @ (w @ y), 2 * reference.squared(c, s), np.trace(w @ s @ w.T @ s)
    return estimate, plug_in, terms


def test_a_leave_out_test_takes_no_more_signal_out_than_the_plug_in():
    res, dense = both(CONTROLLED, panel(0, 30).assign(y=lambda data: data.y - 600), center=False)
    estimate, plug_in, (linear, noise, less) = null_variance(dense)
    assert estimate > plug_in
    test = res.wald_test(terms="x", method="leave_out")
    assert_allclose(test.statistic, estimate / np.sqrt(linear + noise - less), 1e-7)


@pytest.mark.filterwarnings("ignore:Pruning dropped")
def test_a_leave_out_test_drops_the_term_that_makes_its_variance_negative():
    res, dense = both("z ~ x | worker + firm", small_panel(80, 6, 3), leave_out="cluster")
    estimate, _, (linear, noise, less) = null_variance(dense)
    assert linear + noise < less
    test = res.wald_test(terms="x", method="leave_out")
    assert_allclose(test.statistic, estimate / np.sqrt(linear + noise), 1e-7)
    assert "upward-biased" in " ".join(test.notes)
