"""The estimators against dense algebra, published figures and a known truth."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from benchmarks import instruments as simulation
from kssreg import JIVEModel, simulate

from ..conftest import public
from . import dense
from .dense import dummies

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")


def ones(t):
    return np.ones((len(t), 1))


# Each is its text in a formula, and its columns.
CONTROLS = {
    "1": ones,
    "0 + x": lambda t: t[["x"]].to_numpy(),
    "x + C(cell)": lambda t: np.c_[t.x, dummies(t.cell)],
    "C(cell) + C(shift)": lambda t: np.c_[dummies(t.cell), dummies(t["shift"])],
    "C(court) + C(court):x": lambda t: np.c_[dummies(t.court), dummies(t.court) * t[["x"]].values],
}
INSTRUMENTS = {
    "z": lambda t: t[["z"]].to_numpy(),
    "C(judge)": lambda t: dummies(t.judge),
    "C(judge) + z": lambda t: np.c_[dummies(t.judge), t.z],
    "C(judge):C(shift)": lambda t: dummies(t.judge, t["shift"]),
    "C(judge) + C(clerk)": lambda t: np.c_[dummies(t.judge), dummies(t.clerk)],
    "C(cell):z": lambda t: dummies(t.cell) * t[["z"]].to_numpy(),
}


def docket(seed, n=110):
    """Two courts that share nothing, with rare judges and cells, some within one session."""
    rng = np.random.default_rng(seed)
    session = np.sort(rng.integers(n // 3, size=n))
    court = session % 2
    judge = 2 * np.minimum(rng.geometric(0.35, n), 8) + court
    cell = 2 * rng.integers(4, size=n) + court
    cell[session == session[0]] = 99
    judge[(session == session[-1]) & (rng.random(n) < 0.7)] = 99
    x, z, merit, noise = rng.standard_normal((4, n))
    d = rng.standard_normal(100)[judge] + z + merit
    return pd.DataFrame(
        {
            "y": 3 + d * (1 + x / 2) + merit + noise + cell % 3,
            "d": d,
            "x": x,
            "z": z,
            "judge": judge,
            "court": court,
            "cell": cell,
            "session": session,
            "shift": rng.integers(2, size=n),
            "clerk": rng.integers(4, size=n),
            "w": rng.uniform(0.3, 3, n),
        }
    ).sample(frac=1, random_state=0)


@settings(max_examples=36)
@given(
    seed=st.integers(0, 10**6),
    controls=st.sampled_from(list(CONTROLS)),
    instruments=st.sampled_from(list(INSTRUMENTS)),
    leave_out=st.sampled_from(["observation", "session", "cell"]),
    weights=st.sampled_from([None, "w"]),
    center=st.booleans(),
)
def test_drawn_models(seed, controls, instruments, leave_out, weights, center):
    if leave_out == "cell" and "cell" in instruments:
        leave_out = "session"
    center = center and not controls.startswith("0")
    data = docket(seed)
    formula = f"y ~ {controls} + [d ~ {instruments}]"
    model = JIVEModel.from_formula(formula, data, leave_out=leave_out, weights=weights)
    res = model.fit(center)
    t = data.drop(model.dropped.index)
    assert res.nobs == len(t)
    z, w = INSTRUMENTS[instruments](t), CONTROLS[controls](t)
    table, statistic = dense.ujive(t.y, t.d, z, w, t.get(weights), t.get(leave_out), center)
    pd.testing.assert_frame_equal(res.estimates, table, rtol=1e-7)
    assert res.first_stage["strength"] == pytest.approx(statistic(None), rel=1e-3)
    assert res.robust_pvalue(1) == pytest.approx(2 * stats.norm.sf(abs(statistic(1))), abs=1e-3)
    for end in filter(np.isfinite, np.ravel(res.robust_set(0.1))):
        assert res.robust_pvalue(end) == pytest.approx(0.1)
    if leave_out == "observation":  # exactly the rows of leverage 1 are dropped
        x = np.c_[INSTRUMENTS[instruments](data), CONTROLS[controls](data)]
        assert set(data.index[np.diag(dense.hat(x)) > 1 - 1e-9]) == set(model.dropped.index)


@pytest.mark.parametrize("leave_out", ["observation", "session"])
def test_the_instrument_comes_from_refits_without_each_unit(leave_out):
    data = docket(1)
    model = JIVEModel.from_formula("y ~ x | cell | d ~ judge", data, leave_out=leave_out)
    t = data.drop(model.dropped.index)
    clusters = np.asarray(t.get(leave_out, t.index))
    w = np.c_[t.x, dummies(t.cell)]
    z = dense.refitted_instrument(t.d.to_numpy(), dummies(t.judge), w, clusters)
    assert model.fit().params["d"] == pytest.approx(z @ t.y / (z @ t.d))


def test_a_judge_of_one_session_goes_but_its_other_cases_and_a_cell_of_one_session_stay():
    data = simulate.cases(20, 30, session_size=5)
    data.loc[:1, "judge"] = 99
    data.loc[5:9, "cell"] = 99
    model = JIVEModel.from_formula("y ~ 1 | cell | treated ~ judge", data, leave_out="session")
    assert list(model.dropped.index) == [0, 1]


def figures(res):
    return [res.nobs, res.params.item(), res.bse_homogeneous.item(), res.bse.item()]


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (1000, [725, 2.452386784, 2.151379876, 3.170662565]),  # as in ManyIV's tests
        (None, [32_515, 0.32317946, 0.080113614, 0.099592762]),
    ],
)
def test_patent_examiners(rows, expected):
    data = pd.read_parquet(public("fhl.parquet"))[:rows]
    formula = "ln_total_patents_appl ~ C(ind_year) + [dallowed ~ C(examiner)]"
    assert figures(JIVEModel.from_formula(formula, data).fit()) == pytest.approx(expected, abs=1e-8)


def test_bail_judges():
    formula = "guilt ~ black + white | bailDate | jail3 ~ judge_pre"
    res = JIVEModel.from_formula(formula, public("stevenson.parquet")).fit()
    assert figures(res)[1:] == pytest.approx([0.158857972, 0.070565483, 0.071106707], abs=1e-8)


@pytest.mark.parametrize("session_size", [1, 3])
def test_ujive_is_centred_and_covers_where_2sls_is_not(session_size):
    """With 100 draws, a median has an error of 0.13 sd, and a coverage one of 0.022."""
    row = simulation.run(simulation.Courts(session_size=session_size), draws=100, seed=1)
    assert abs(row["UJIVE bias"]) < 0.4 < 2 < abs(row["2SLS bias"])
    assert row["conf_int"] > 0.885


def test_the_interval_covers_with_one_irrelevant_instrument():
    """With 200 draws, a coverage has an error of 0.015."""
    courts = simulation.Courts(judges=2, cases=200, leniency=0.001, selection=5.0)
    row = simulation.run(courts, draws=200, seed=1)
    assert row["robust"] == 1 and row["conf_int"] > 0.93
