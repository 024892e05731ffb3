"""Clusters that hold whole levels: stayers' matches, workers, and states with workers inside."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kssreg
from benchmarks import persistence
from kssreg import KSSError, KSSResults, plots

from ..designs import fit, kept
from ..reference import Dense, LeftOut, dummies, matches

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
AKM = " | worker + firm"


def test_a_match_is_a_worker_at_a_firm_under_firm_year_effects(hamlet):
    data = hamlet.assign(period=hamlet.year // 3)
    res = fit("y ~ hours | worker + firm:period", data, leave_out="match")
    data = kept(res, data)
    groups = {"worker": dummies(data, "worker"), "cell": dummies(data, "firm", "period")}
    dense = Dense({**groups, "hours": data[["hours"]]}, data.y, clusters=matches(data))
    for name, side in (("firm:period", dense.side("cell")), ("worker", dense.side("worker"))):
        found = res.variance_components().loc[f"var({name})"]
        assert_allclose(found, dense.estimates(dense.moment(side, side)), 1e-8)
    assert_allclose(res.cov_params(column="hours"), dense.covariance[-1, -1], 1e-8)


@pytest.mark.parametrize("method", ["exact", "jla"])
@pytest.mark.parametrize(
    "terms",
    [
        "| worker + year",
        "+ C(state):year | worker + year",
        "| worker + state:late",
        "| worker + firm",
    ],
)
def test_workers_nested_in_states(hamlet, terms, method):
    state = hamlet.groupby("worker").ngroup() % 9
    data = hamlet.assign(state=state, late=hamlet.year > 2002, year=hamlet.year - 2000)
    data = data.assign(treated=1.0 * (data.year > data.state), w=1 + data.educ)
    res = fit(
        f"y ~ treated {terms}", data, leave_out="state", weights="w", method=method, draws=2000
    )
    data = kept(res, data)
    held = [dummies(data, "worker")]
    held += [dummies(data, "state") * data[["year"]].to_numpy()] * ("C(state)" in terms)
    held += [dummies(data, "state", "late")] * ("late" in terms)
    others = dummies(data, "firm" if "firm" in terms else "year") * ("late" not in terms)
    groups = {"held": np.hstack(held), "others": others, "treated": data[["treated"]]}
    dense = Dense(groups, data.y, data.w, LeftOut(data.state, groups["held"]))
    assert_allclose(res.params["treated"], dense.beta[-1], 1e-8)
    tolerance = 1e-8 if method == "exact" else 0.05
    assert_allclose(res.cov_params(column="treated"), dense.covariance[-1, -1], tolerance)
    assert np.isnan(res.component("var(worker)").kss)
    assert np.isfinite(res.wald_test("treated", method="leave_out").pvalue)


def test_firms_as_clusters(hamlet):
    res = fit("y ~ hours" + AKM, hamlet, leave_out="firm")
    data = kept(res, hamlet)
    held = np.hstack([dummies(data, "worker"), dummies(data, "firm")])
    dense = Dense({"held": held, "x": data[["hours"]]}, data.y, clusters=LeftOut(data.firm, held))
    assert_allclose(res.cov_params(column="hours"), dense.covariance[-1, -1], 1e-8)
    assert np.isnan(res.component("var(firm)").kss) and res.effects("firm").se.isna().all()


def test_dropping_stayers(village):
    res = fit("y ~ hours" + AKM, village, leave_out="match", stayers="drop")
    movers = village[village.groupby("worker").firm.transform("nunique") > 1]
    expected = fit("y ~ hours" + AKM, movers, leave_out="match")
    assert_allclose(res.variance_components(), expected.variance_components())
    assert res.model.sample.rows["stayers"] == len(movers)
    assert "upper bound" not in " ".join(res.notes)


def test_imputing_against_dense_algebra(hamlet):
    """With so few movers, all their matches are one cell."""
    data = hamlet.assign(w=1 + hamlet.educ / 4)
    res = fit("y ~ hours" + AKM, data, leave_out="match", stayers="impute", weights="w")
    data = kept(res, data)
    groups = {name: dummies(data, name) for name in ("worker", "firm")}
    dense = Dense({**groups, "x": data[["hours"]]}, data.y, data.w, matches(data))
    match = dummies(data, "worker", "firm")
    length, weight, staying = match.sum(axis=0), dense.w @ match, dense.by_rows @ match > 0
    unit = match * np.sqrt(dense.w[:, None] / weight)
    along = np.diag(unit.T @ dense.sigma @ unit)
    borrowed = weight * np.mean((along / weight)[~staying])
    added = (borrowed - along * length * np.mean(1 / length[~staying])) * staying
    dense.covariance = dense.pinv @ (dense.sigma + (unit * added) @ unit.T) @ dense.pinv.T
    for name in groups:
        expected = dense.estimates(dense.moment(dense.side(name), dense.side(name)))
        assert_allclose(res.variance_components().loc[f"var({name})"], expected, 1e-8)
        kernel = res.component(f"var({name})")._estimate.sampling_variance.c_matrix
        assert_allclose(kernel.estimates(res._estimation.main), expected, 1e-8)


@pytest.mark.parametrize("options", [{}, {"method": "jla", "controls": "partial"}])
def test_imputing_survives_saving(village, options):
    res, file = (
        fit("y ~ C(year)" + AKM, village, leave_out="match", stayers="impute", **options),
        io.BytesIO(),
    )
    res.save(file)
    loaded = KSSResults.load(io.BytesIO(file.getvalue()))
    assert_allclose(*(r.component("var(worker)").conf_int() for r in (loaded, res)), 1e-8)
    with pytest.raises(KSSError, match="leave_out='match'"):
        fit("y ~ 1" + AKM, village, stayers="impute")


def test_every_place_that_shows_the_worker_variance_calls_it_a_bound(hamlet):
    res = fit("y ~ 1" + AKM, hamlet, leave_out="match")
    worker = res.component("var(worker)")
    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    plots.components(res, se=False, ax=ax)
    for shown in (
        res.summary().extra_txt,
        worker,
        worker.summary().extra_txt,
        res.variance_components(by="female").attrs,
        kssreg.compare({"a": res}).summary().extra_txt,
        ax.get_xlabel(),
    ):
        assert "upper bound" in str(shown)
    assert "bound" not in str(res.component("var(firm)").notes)


@pytest.mark.parametrize("design", ["stayers", "states"])
def test_size_under_persistent_errors(design):
    """With 60 draws, a rate of 5% has a standard error of 2.8 points."""
    ours, by_rows = persistence.rejections(design, 60, workers=600)
    assert ours < 0.13 and by_rows > 0.15


def test_unbiased_under_persistent_errors():
    cell = persistence.firm_year_bias(40, workers=1500)
    assert abs(cell["match"][0]) < 3 * cell["match"][1] < cell["observation"][0]
    worker = persistence.worker_bias(25)
    assert abs(worker["impute"][0]) < 0.01 and worker["rows"][0] > 0.04
