"""Each further table against the dense reference, on drawn panels and options."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from kssreg import compare_outcomes
from kssreg._linalg import implicit_matrix

from ..designs import fit, kept, small_panel
from ..reference import Dense, dummies, left_out

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
drawn = given(
    seed=st.integers(0, 10**6),
    leave_out=st.sampled_from(["observation", "match", "cluster", "worker"]),
    weights=st.sampled_from([None, "w"]),
    controls=st.booleans(),
)
few = settings(max_examples=12)


def dense_model(data, leave_out, weights, controls, y="y", firm=("firm",)):
    groups = {"worker": dummies(data, "worker"), "firm": dummies(data, *firm)}
    groups |= {"x": data[["x"]].to_numpy()} if controls else {}
    return Dense(groups, data[y], weights and data[weights], left_out(data, leave_out))


def both(seed, leave_out, weights, controls, firm=("firm",), **sizes):
    data = small_panel(seed, **({"workers": 36, "firms": 4} | sizes))
    formula = f"y ~ {'x' if controls else 1} | worker + {':'.join(firm)}"
    res = fit(
        formula, data, leave_out=leave_out, weights=weights, effects=["worker", ":".join(firm)]
    )
    data = kept(res, data)
    return res, data, dense_model(data, leave_out, weights, controls, firm=firm)


def check(found, expected, name, dense):
    """If a whole worker is left out, what squares the worker's effect has no KSS estimate. Nor has
    any moment of it, if a cluster has several workers."""
    is_lost = np.trace(dense.q) < dense.n - 0.5 and not dense.by_rows.any() and "worker" in name
    if is_lost and name.startswith("cov(") and ("firm" in name or "other workers" in name):
        same_worker = dense.side("worker") @ dense.side("worker").T > 0
        is_lost = not same_worker[dense.same].all()
    expected = expected * [1, 1, np.nan if is_lost else 1]
    assert_allclose(np.asarray(found, float), expected, 1e-7, 1e-10, err_msg=name)


def values(component):
    return [component.pi, component.ho, component.kss]


@few
@drawn
@pytest.mark.parametrize("by", [["job"], ["firm"], ["firm", "half"]])
def test_between(by, seed, leave_out, weights, controls):
    res, data, dense = both(seed, leave_out, weights, controls)
    member = dummies(data, *by)
    to_means = member @ (member * dense.w[:, None] / (dense.w @ member)).T
    table, whole = res.between(by), res.variance_components()
    for a, b in itertools.combinations_with_replacement(["worker", "firm"], 2):
        name = f"var({a})" if a == b else f"cov({a}, {b})"
        for kind, part in (("between", to_means), ("within", np.eye(dense.n) - to_means)):
            form = dense.moment(part @ dense.side(a), part @ dense.side(b))
            label = name if np.abs(form).max() > 1e-12 else "zero by design"
            check(table.loc[kind, name], dense.estimates(form), label, dense)
        assert_allclose(table.loc["between", name] + table.loc["within", name], whole.loc[name])
    part = table.loc["between"]
    with np.errstate(invalid="ignore"):
        corr = part.iloc[2] / np.sqrt(part.iloc[0]) / np.sqrt(part.iloc[1])
    assert_allclose(part.loc["corr(worker, firm)"], corr)


@few
@drawn
@pytest.mark.parametrize("by", [["firm", "year"], ["firm"]])
def test_coworkers(by, seed, leave_out, weights, controls):
    res, data, dense = both(seed, leave_out, weights, controls)
    member = dummies(data, *by)
    others = (member @ member.T - np.eye(dense.n)) * dense.w
    counted = others.sum(axis=1) > 0
    peers = others / np.where(counted, others.sum(axis=1), 1)[:, None] @ dense.side("worker")
    table, found = res.coworkers(by), {}
    for name, a, b in (
        ("var(worker)", dense.side("worker"), dense.side("worker")),
        ("var(coworkers)", peers, peers),
        ("cov(worker, coworkers)", dense.side("worker"), peers),
        ("cov(firm, coworkers)", dense.side("firm"), peers),
    ):
        found[name] = dense.estimates(dense.moment(a, b, dense.w * counted))
    with np.errstate(invalid="ignore"):
        roots = np.sqrt(found.pop("var(worker)")) * np.sqrt(found["var(coworkers)"])
    found["corr(worker, coworkers)"] = found["cov(worker, coworkers)"] / roots
    assert sorted(table.index) == sorted(found)
    has_repeats = data.duplicated(["worker", *by]).any()
    for name, expected in found.items():
        label = name if has_repeats else name.replace("coworkers", "other workers")
        check(table.loc[name], expected, label, dense)


@few
@drawn
def test_sums_and_explained(seed, leave_out, weights, controls):
    res, _, dense = both(seed, leave_out, weights, controls, workers=70)
    total, firm = dense.side("worker", "firm"), dense.side("firm")
    for name, form in (
        ("var(worker + firm)", dense.moment(total, total)),
        ("cov(firm, firm+worker)", dense.moment(total, firm)),
    ):
        check(values(res.component(name)), dense.estimates(form), name, dense)
    for term in dense.columns:
        smaller = dense.x[:, np.delete(np.arange(dense.k), dense.columns[term])]
        missed = dense.x - smaller @ np.linalg.pinv(smaller, rcond=1e-10) @ dense.x
        expected = dense.estimates(missed.T @ missed / dense.w.sum())
        check(values(res.explained(term)), expected, term, dense)


@pytest.mark.parametrize("stayers", ["rows", "impute"])
def test_what_everything_explains_is_the_variance_of_the_fit(data, stayers):
    res = fit("y ~ x | worker + firm", data, leave_out="match", stayers=stayers)
    found, whole = res.explained(restricted="y ~ 1"), res.component("var(fitted)")
    assert_allclose([*values(found), found.se()], [*values(whole), whole.se()], 1e-6)
    assert found.notes[0] == whole.notes[0]


def test_match_effects():
    data = small_panel(3, workers=60, rows=(5, 9), move=0.3)
    res = fit("y ~ 1 | worker:firm", data, weights="w")
    data = kept(res, data)
    dense = Dense({"match": dummies(data, "worker", "firm")}, data.y, data.w)
    smaller = dense_model(data, "observation", "w", False)
    missed = dense.x - smaller.hat @ dense.x
    found = res.explained(restricted="y ~ 1 | worker + firm")
    check(values(found), dense.estimates(missed.T @ missed / data.w.sum()), "", dense)


@settings(max_examples=8)
@drawn
def test_across(seed, leave_out, weights, controls):
    sizes = {"workers": 60, "firms": 8, "rows": (2, 4), "move": 0.8}
    res, data, dense = both(seed, leave_out, weights, controls, ("firm", "year"), **sizes)
    found, side = res.across("year"), dense.side("firm")
    first = (
        pd.Series(np.arange(len(data)))
        .groupby([data.firm.to_numpy(), data.year.to_numpy()])
        .first()
    )
    for s, t in itertools.product(found.counts.index, repeat=2):
        firms = set(data.firm[data.year == s]) & set(data.firm[data.year == t])
        assert found.counts.loc[s, t] == len(firms)
        rows = (data.firm.isin(firms) & data.year.isin([s, t])).to_numpy()
        a, b = (side[[first[firm, year] for firm in data.firm[rows]]] for year in (s, t))
        cov, x, y = (
            dense.estimates(dense.moment(*p, dense.w[rows])) for p in ((a, b), (a, a), (b, b))
        )
        check(values(found.component(s, t)), cov, "", dense)
        assert found.covariance("HO").loc[s, t] == found.component(s, t).ho
        with np.errstate(invalid="ignore"):
            assert_allclose(found.correlation().loc[s, t], (cov / np.sqrt(x) / np.sqrt(y))[2], 1e-6)


@few
@drawn
@pytest.mark.parametrize("firm", [("firm",), ("firm", "half")])
def test_outcomes(firm, seed, leave_out, weights, controls):
    data = small_panel(seed, workers=40, firms=4)
    data["hours"] = (1000 * (data.z + 0.3 * data.y)).where(data.cluster != 0)
    name = ":".join(firm)
    formula = f"y + hours ~ {'x' if controls else 1} | worker + {name}"
    found = compare_outcomes(
        formula, data, leave_out=leave_out, weights=weights, effects=["worker", name]
    )
    data = kept(found.results["y"], data)
    assert data.hours.notna().all()
    y, hours = (
        dense_model(data, leave_out, weights, controls, own, firm) for own in ("y", "hours")
    )
    assert_allclose(found.results["hours"].resid, hours.residual / np.sqrt(hours.w), atol=1e-6)
    along = y.q if y.by_rows.any() else 2 * np.eye(y.n) - y.q
    sigma = np.outer(along @ y.centered, hours.left_out)
    sigma += np.outer(y.left_out, along @ hours.centered)
    sigma = sigma * y.same / 2
    rows = np.diag(
        y.by_rows
        * (y.centered * hours.residual + hours.centered * y.residual)
        / 2
        / (1 - np.diag(y.hat))
    )
    sigma += rows - y.q @ rows @ y.q
    for (a, left), (b, right) in itertools.product(
        {"worker": "worker", name: "firm"}.items(), repeat=2
    ):
        shares = y.w / y.w.sum()
        form = (y.side(left) - shares @ y.side(left)).T @ (shares[:, None] * y.side(right))
        kernel, plug_in = y.pinv.T @ form @ y.pinv, y.beta @ form @ hours.beta
        biases = [0, y.residual @ hours.residual / y.df * np.trace(kernel), np.sum(kernel * sigma)]
        label = f"cov({a}[y], {b}[hours])"
        check(values(found.component(label)), plug_in - np.array(biases), label, y)
        assert_allclose(found.covariance(b, other=a).loc["hours", "y"], found.component(label).kss)
    own = hours.estimates(hours.moment(hours.side("firm"), hours.side("firm")))
    check(values(found.component(f"var({name}[hours])")), own, "", y)


@settings(max_examples=6)
@drawn
def test_one_derivative_serves_every_moment(seed, leave_out, weights, controls):
    def table():
        res = both(seed, leave_out, weights, controls)[0]
        return pd.concat([res.variance_components(se=True), res.variance_components(by="half")])

    plain = table()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(implicit_matrix, "_COSTLY", 0)
        assert_allclose(table(), plain, 1e-7, 1e-11)
