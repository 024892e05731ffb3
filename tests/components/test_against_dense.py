"""Every choice of design and of A, alone and combined, against refits without each row."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from kssreg import KSSModel

from ..designs import AKM, dense_design, fit, kept, small_panel
from ..reference import Dense, dummies, least_squares, left_out, matches

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
seeds = st.integers(0, 10**6)
TERMS = {
    "C(worker)": lambda d: dummies(d, "worker"),
    "C(firm)": lambda d: dummies(d, "firm"),
    "C(job)": lambda d: dummies(d, "job"),
    "C(firm):C(half)": lambda d: dummies(d, "firm", "half"),
    "C(firm):z": lambda d: dummies(d, "firm") * d[["z"]].to_numpy(),
    "C(worker):z": lambda d: dummies(d, "worker") * d[["z"]].to_numpy(),
    "x": lambda d: d[["x"]].to_numpy(),
}
# The terms, and the effects among them.
MODELS = [
    (["C(worker)"], ["worker"]),
    (["C(worker)", "C(firm)"], ["worker", "firm"]),
    (["C(worker)", "C(firm)", "x"], ["worker", "firm"]),
    (["C(worker)", "C(firm)", "C(job)", "x"], ["worker", "firm"]),
    (["C(worker)", "C(firm)", "C(job)", "x"], ["worker", "firm", "job"]),
    (["C(worker)", "C(firm):C(half)", "x"], ["worker", "firm:half"]),
    (["C(worker)", "C(firm)", "C(firm):z"], ["worker", "firm"]),
    (["C(worker)", "C(firm)", "C(worker):z", "x"], ["worker", "firm"]),
]


def term_of(effect):
    return ":".join(f"C({part})" for part in effect.split(":"))


def expected_table(dense, data, terms, effects, weights=None):
    sides = {name: dense.side(term_of(name)) for name in effects}
    others = [term for term in terms if term not in map(term_of, effects)]
    if others:
        sides["controls"] = dense.side(*others)
    pairs = list(itertools.combinations_with_replacement(sides, 2))
    for name in ("worker", "firm"):
        if f"C({name}):z" in terms:
            sides[f"{name}:z"] = dense.side(f"C({name}):z", bare=dummies(data, name))
            pairs += [(f"{name}:z",) * 2, (name, f"{name}:z")]
    sides["fitted"] = dense.raw
    table = {
        f"var({a})" if a == b else f"cov({a}, {b})": dense.estimates(
            dense.moment(sides[a], sides[b], weights)
        )
        for a, b in [*pairs, ("fitted", "fitted")]
    }
    return pd.DataFrame(table).T


@pytest.mark.parametrize("leave_out", ["observation", "match", "worker", "cluster"])
@pytest.mark.parametrize(("terms", "effects"), MODELS, ids=lambda v: "+".join(v))
@settings(max_examples=3)
@given(seed=seeds, weighted=st.booleans(), center=st.booleans())
def test_decomposition(terms, effects, leave_out, seed, weighted, center):
    if leave_out == "match" and len(effects) == 1:
        leave_out = "observation"
    data = small_panel(seed, rows=(6, 10) if "C(worker):z" in terms else (3, 7), move=0.8)
    options = {"effects": effects, "leave_out": leave_out, "weights": "w" if weighted else None}
    res = fit("y ~ " + " + ".join(terms), data, center=center, **options)
    data = kept(res, data)
    groups = {term: TERMS[term](data) for term in terms}
    clusters = left_out(data, leave_out, ["z"] * ("C(worker):z" in terms))
    dense = Dense(groups, data.y, data.w if weighted else None, clusters, center)
    expected = expected_table(dense, data, terms, effects)
    own = leave_out != "match" and np.trace(dense.q) < dense.n - 0.5
    if own:
        unknown = "worker|fitted" + "|controls" * ("C(worker):z" in terms)
        if leave_out == "worker":  # only what has a worker's coefficient on both sides
            unknown = rf"var\((?:{unknown})|\((?:{unknown}), (?:{unknown})"
        expected.loc[expected.index.str.contains(unknown), 2] = np.nan
    found = res.variance_components()
    assert_allclose(found.loc[expected.index], expected, rtol=1e-8, atol=1e-10)
    assert_allclose(res.leverage, np.diag(dense.hat), atol=1e-10)
    assert_allclose(res.sigma2, dense.sigma2, rtol=1e-8, atol=1e-9)
    assert res.df_resid == dense.df
    if "x" in terms:
        at = dense.columns["x"].start
        assert_allclose(res.params["x"], dense.beta[at], rtol=1e-8)
        assert_allclose(res.cov_params(column="x"), dense.covariance[at, at], rtol=1e-8)
    if not own:
        additive = found[~found.index.str.contains("corr|fitted|R2|:z")]
        total = np.where(additive.index.str.startswith("cov"), 2, 1) @ additive
        assert_allclose(total, np.cov(data.y, aweights=dense.w, ddof=0), rtol=1e-10)


@given(seed=seeds, leave_out=st.sampled_from(["observation", "match"]), weighted=st.booleans())
def test_groups_and_moment_weights(seed, leave_out, weighted):
    data = small_panel(seed, move=0.8)
    terms, effects = MODELS[2]
    res = fit(AKM + " + x", data, leave_out=leave_out, weights="w" if weighted else None)
    rows = kept(res, data)
    clusters = matches(rows) if leave_out == "match" else None
    dense = Dense(
        {t: TERMS[t](rows) for t in terms}, rows.y, rows.w if weighted else None, clusters
    )
    once = 1 / rows.groupby("firm").y.transform("size")
    expected = expected_table(dense, rows, terms, effects, once)
    assert_allclose(
        res.variance_components(weights=once).loc[expected.index], expected, 1e-8, 1e-10
    )
    for weights, given_weights in ((dense.w, None), (once, once)):
        found = res.variance_components(by="job", weights=given_weights)
        for job in rows.job.unique():
            expected = expected_table(dense, rows, terms, effects, weights * (rows.job == job))
            names = ["var(worker)", "var(firm)", "cov(worker, firm)"]
            assert_allclose(found.loc[job].loc[names], expected.loc[names], 1e-8, 1e-10)


@given(seed=seeds, center=st.booleans(), weighted=st.booleans())
def test_partialled_controls(seed, center, weighted):
    data = small_panel(seed, move=0.8)
    options = {"effects": ["worker", "firm"], "weights": "w" if weighted else None}
    res = fit(AKM + " + C(job) + x", data, controls="partial", center=center, **options)
    data = kept(res, data)
    weights = data.w if weighted else None
    groups = {term: TERMS[term](data) for term in ("C(worker)", "C(firm)")}
    controls = np.column_stack([dummies(data, "job")[:, 1:], data.x])
    joint = Dense({**groups, "controls": controls}, data.y, weights)
    known = joint.side("controls") @ joint.beta
    dense = Dense(groups, data.y - known, weights, center=center)
    expected = expected_table(dense, data, list(groups), ["worker", "firm"])[:3]
    found = res.variance_components()
    assert_allclose(found.loc[expected.index], expected, 1e-8, 1e-10)
    assert_allclose(found.loc["var(controls)"], np.cov(known, aweights=weights, ddof=0), 1e-8)
    assert_allclose(res.params["x"], joint.beta[-1], 1e-8)


@pytest.mark.parametrize("leave_out", ["observation", "match", "cluster"])
@settings(max_examples=1)
@given(seed=seeds)
def test_effects_and_their_errors(seed, leave_out):
    data = small_panel(seed, workers=70, firms=6, rows=(4, 6), move=0.8)
    res = fit(AKM + " + x + C(firm):z", data, leave_out=leave_out, weights="w")
    data = kept(res, data)
    clusters = matches(data) if leave_out == "match" else data.get(leave_out)
    groups = {term: TERMS[term](data) for term in ("C(worker)", "C(firm)", "x", "C(firm):z")}
    dense = Dense(groups, data.y, data.w, clusters)
    for name, term in (("worker", "C(worker)"), ("firm", "C(firm)"), ("firm:z", "C(firm):z")):
        ids = data[name.split(":")[0]]
        side = dense.side(term, bare=dummies(data, ids.name))
        side = (side - np.average(side, 0, data.w))[np.unique(ids, return_index=True)[1]]
        variance = np.diag(side @ dense.covariance @ side.T)
        found = res.effects(name)
        assert_allclose(found.effect, side @ dense.beta, 1e-8, 1e-10)
        assert_allclose(found.se**2, np.where(variance < 0, np.nan, variance), 1e-7, 1e-11)
        assert found.nobs.to_dict() == ids.value_counts().to_dict()


@given(
    seed=seeds, form=st.sampled_from(["dense", "sparse", "pair", "labelled"]), match=st.booleans()
)
def test_own_quadratic_form(seed, form, match):
    data, rng = small_panel(seed, move=0.8), np.random.default_rng(seed)
    res = fit(AKM + " + x", data, leave_out="match" if match else "observation")
    data, k = kept(res, data), len(res.params)
    dense = Dense({"all": res.model.exog}, data.y, clusters=matches(data) if match else None)
    first, second = rng.standard_normal((2, 7, k)) * (rng.random((2, 7, k)) < 0.2)
    a = first.T @ second + np.diag(rng.random(k)) * (form != "pair")
    labelled = pd.DataFrame(a, res.params.index, res.params.index).iloc[::-1, ::-1]
    given_a = {
        "dense": a,
        "sparse": sparse.csr_matrix(a),
        "pair": (first, second),
        "labelled": labelled,
    }
    found = res.quadratic_form(given_a[form])
    assert_allclose([found.pi, found.ho, found.kss], dense.estimates((a + a.T) / 2), 1e-8, 1e-9)


@given(seed=seeds, as_sparse=st.booleans(), clustered=st.booleans())
def test_arrays(seed, as_sparse, clustered):
    x, y = dense_design(seed, 60, 12)
    clusters = np.arange(60) // 3 if clustered else None
    exog = sparse.csr_array(x) if as_sparse else x
    res = KSSModel(y, exog, leave_out=clusters if clustered else "observation").fit()
    dense = Dense({"all": x}, y, clusters=clusters)
    assert_allclose(res.params, dense.beta, 1e-8)
    assert_allclose(res.cov_params(), dense.covariance, 1e-8, 1e-12)
    fitted = dense.estimates(dense.moment(x, x))
    assert_allclose(res.variance_components().loc["R2"], fitted / y.var(), 1e-8)


def test_large_clusters_work_in_the_span_of_their_columns():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.integers(5, size=60_000), "c": rng.integers(4, size=60_000)})
    data["x"], data["y"] = rng.standard_normal((2, len(data)))
    res = fit("y ~ C(g) + x", data, leave_out="c")  # a block of 15,000 rows squared would be 1.8 GB
    x, y = np.column_stack([dummies(data, "g"), data.x]), data.y.to_numpy()
    weights, expected = np.linalg.pinv(x)[-1], 0.0
    for out in (data.c.to_numpy() == c for c in range(4)):
        gap = y[out] - x[out] @ least_squares(x[~out], y[~out])
        expected += (weights[out] @ (y[out] - y.mean())) * (weights[out] @ gap)
    assert_allclose(res.cov_params(column="x"), expected, 1e-8)


@given(seed=seeds, weighted=st.booleans(), leave_out=st.sampled_from(["observation", "worker"]))
def test_jackknives(seed, weighted, leave_out):
    data = small_panel(seed, workers=30, firms=3, rows=(4, 5), move=1)
    res = fit(AKM + " + x", data, weights="w" if weighted else None, leave_out=leave_out)
    data = kept(res, data)
    dense = Dense({t: TERMS[t](data) for t in MODELS[2][0]}, data.y, data.w if weighted else None)
    a, n, year = dense.moment(dense.side("C(worker)"), dense.side("C(firm)")), len(data), data.year

    def plug_in(rows):
        beta = least_squares(dense.x[rows], dense.wy[rows])
        return beta @ a @ beta

    whole, component = plug_in(year >= 0), res.component("cov(worker, firm)")
    rows = n * whole - (n - 1) * np.mean([plug_in(np.arange(n) != i) for i in range(n)])
    panel = 4 * whole - 3 * np.mean([plug_in(year != t) for t in range(4)])
    split = 2 * whole - (plug_in(year < 2) + plug_in(year >= 2)) / 2
    found = [component.jackknife(kind, "year") for kind in ("observation", "panel", "split_panel")]
    assert_allclose(found, [rows, panel, split], 1e-7, 1e-9)
