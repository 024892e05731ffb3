"""The checks on movers, and fits with fewer of them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks import assumptions
from kssreg import KSSError, KSSWarning, simulate

from ..designs import fit, kept
from ..reference import dummies

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
MODEL = "y ~ C(year) | worker + firm"


@pytest.fixture(scope="module")
def ladder():
    data = assumptions.careers(0, workers=120, firms=8, ladder=1.0)
    return data.assign(y=data["mean"] + data.sd * np.random.default_rng(0).normal(size=len(data)))


@pytest.fixture(scope="module")
def panel():
    data = simulate.panel(400, 15, 6, move_rate=0.2)
    return data, fit("y ~ 1 | worker + firm", data)


def without_each_worker(data):
    """The weighted design; each worker's coefficients from the others' rows; and the residuals."""
    x = np.hstack([dummies(data, name) for name in ("firm", "year", "worker")])
    root = np.sqrt(data.w.to_numpy())
    x, y = root[:, None] * x, root * data.y.to_numpy()
    inverse = np.linalg.pinv(x, 1e-10)
    m = np.eye(len(y)) - x @ inverse
    same = data.worker.to_numpy()[:, None] == data.worker.to_numpy()
    return root, inverse @ y, m, np.linalg.pinv(m * same, 1e-9, hermitian=True), same


def test_the_slope_against_a_loop(ladder):
    res = fit(MODEL, ladder, weights="w")
    data, check = kept(res, ladder).reset_index(drop=True), res.move_slope("year")
    root, beta, m, inflation, same = without_each_worker(data)
    y, n_firms = root * data.y.to_numpy(), data.firm.nunique()
    stayers = data[data.groupby("worker").firm.transform("nunique") == 1]
    pay = stayers.w * (stayers.y - np.average(stayers.y, weights=stayers.w))
    one = stayers.w.sum() / stayers.worker.nunique()
    pay = pay.groupby(stayers.firm).sum() / (stayers.w.groupby(stayers.firm).sum() + one)
    spells = dummies(data.assign(job=assumptions.job_numbers(data)), "job") * data[["w"]].to_numpy()
    owner, total = data.worker.to_numpy()[spells.argmax(axis=0)], spells.sum(axis=0)
    old = np.flatnonzero(owner[1:] == owner[:-1])
    d = (spells / total)[:, old + 1] - (spells / total)[:, old]
    weight = 1 / (1 / total[old] + 1 / total[old + 1])
    change = (dummies(data, "firm") @ beta[:n_firms] + m @ y / root) @ d
    forecast = change - (inflation @ m @ y / root) @ d
    z = data.firm.map(pay).fillna(0).to_numpy() @ d
    z = weight * (z - np.average(z, weights=weight))
    assert_allclose(check.moves, np.column_stack([forecast, change, weight]), atol=1e-9)
    assert_allclose(check.slope, z @ change / (z @ forecast))
    assert_allclose(check.plain_slope, np.polyfit(forecast, change, 1, w=np.sqrt(weight))[0])
    loading = m @ inflation @ (d @ z / (z @ forecast) / root)
    variance = (loading * (m @ y)) @ same @ (loading * (inflation @ m @ y))
    assert_allclose(check.table.se["slope"] ** 2, variance)

    # The forecast is that of a refit, but for the year effects, which hardly move.
    first = fit(MODEL, ladder[ladder.worker != owner[old[0]]], weights="w").effects("firm").effect
    assert_allclose(data.firm.map(first).to_numpy() @ d[:, 0], forecast[0], atol=0.005)
    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    assert check.plot(ax).axes[0].has_data() and f"{check.pvalue:.4g}" in str(check)
    assert check.conf_int().lower["slope"] < check.slope


def test_a_ladder_alone_makes_no_asymmetry():
    """With no noise the model predicts all of the plain sum, which is far from zero."""
    data = assumptions.careers(0, workers=1000, ladder=1.0)
    symmetry = fit(MODEL, data.assign(y=data["mean"])).event_study("year").symmetry
    assert_allclose(symmetry.gain + symmetry.loss, 0, atol=1e-10)
    assert symmetry.composition.mean() > 0.01 and symmetry.pvalue.isna().all()


def test_level_and_power():
    """Over 20 draws, six pairs of groups give a rate with a standard error of 2 points."""
    exact = assumptions.exact_model(20, workers=700, firms=40, ladder=1.0)["mean"]
    assert exact["symmetry, all pairs"] < 0.12 and exact["slope"] <= 0.15
    assert exact["mean plain slope"] < 0.97 < exact["mean slope"] < 1.03
    driven = assumptions.driven_moves(3, ladder=1.0)["mean"]
    assert driven["symmetry, all pairs"] > 0.7 and driven["slope"] == driven["gain"] == 1


def test_the_checks_are_the_same_whatever_the_fit_leaves_out(ladder):
    expected = fit(MODEL, ladder)
    for options in ({"leave_out": "match"}, {"controls": "partial"}, {"method": "jla"}):
        res, tolerance = fit(MODEL, ladder, **options), 0.1 if "method" in options else 1e-7
        for errors in (
            lambda res: res.move_slope("year").table.se,
            lambda res: res.event_study("year", 1, 2).symmetry.se,
        ):
            assert_allclose(errors(res), errors(expected), tolerance)


def test_what_the_slope_cannot_do_it_says(ladder):
    check = fit(MODEL, ladder, stayers="drop").move_slope("year")
    assert np.isnan(check.slope) and check.pvalue > 0 and "needs stayers" in " ".join(check.notes)
    shared = fit(MODEL, ladder, leave_out=10 * ladder.firm + ladder.year).move_slope("year")
    assert "too often" in " ".join(shared.notes) and "too often" not in " ".join(check.notes)
    with pytest.raises(KSSError, match="too few"):
        fit(MODEL, ladder).move_slope(np.zeros(len(ladder)))


def test_periods_in_any_spelling(panel):
    data, res = panel
    expected, step = res.event_study("year"), data.year - 2000
    dates = pd.to_datetime(data.year.astype(str))
    months = pd.Series(pd.period_range("2001-10", periods=6, freq="M")[step], data.index)
    for time in (
        dates + pd.to_timedelta(1 * (data.index == 3), "D"),  # one date is a day late
        dates.dt.strftime("%Y-%m-%d"),
        dates.dt.date,
        months,
        months.dt.strftime("%Y%m").astype(int),
        months.dt.strftime("%Y%m%d").astype(int),
        (2001 + (step + 2) // 4) * 10 + (step + 2) % 4 + 1,
        pd.Series(pd.Categorical.from_codes(step, list("fedcba"), ordered=True), data.index),
        2 * data.year,
    ):
        assert_allclose(res.event_study(time), expected)
    n_moves = (data.groupby("worker").firm.diff().fillna(0) != 0).sum()
    assert expected.moves.sum() + expected.lost.sum() == n_moves


def test_a_hole_in_the_calendar_is_not_bridged(panel):
    data, res = panel
    whole = res.event_study("year", window=1)
    with pytest.warns(KSSWarning, match="skips periods for every worker: 2002 to 2013"):
        holed = res.event_study(data.year + 10 * (data.year > 2002), window=1)
    across = (data.groupby("worker").firm.diff()[data.year == 2003] != 0).sum()
    assert holed.lost["a gap in time"] == across == whole.moves.sum() - holed.moves.sum()
    assert f"{across} for a gap in time" in " ".join(holed.attrs["notes"])


def test_fewer_movers_leave_every_truth_as_it_is():
    """Stayers are more sorted than movers, and there is no noise."""
    data = simulate.panel(1000, 30, 3)
    is_stayer = data.groupby("worker").firm.transform("nunique") == 1
    data["y"] = data.alpha + data.psi * (1 + is_stayer)
    table = fit("y ~ 1 | worker + firm", data).limited_mobility([0, 0.4, 0.8])
    for share in (0.4, 0.8):
        assert_allclose(table.loc[share], table.loc[0], 1e-9)
    assert table.samples.movers.is_monotonic_decreasing
