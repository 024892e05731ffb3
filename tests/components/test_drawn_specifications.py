"""A specification is drawn at random, and must be right by both methods, from any container."""

import io
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kssreg
from kssreg import KSSResults

from ..containers import KINDS, held_in
from ..designs import fit, kept, small_panel
from ..reference import Dense, dummies, left_out

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")


def times(columns, *values):
    return np.hstack([columns * np.asarray(value)[:, None] for value in values])


def cubic_spline(d):
    """The span of bs(u, df=4), which is zero at the least u and has a knot at the median."""
    u = d.u - d.u.min()
    return np.column_stack([u, u**2, u**3, np.maximum(d.u - d.u.median(), 0) ** 3])


CONTROLS = {
    "x": lambda d: d[["x"]].to_numpy(),
    "bs(u, df=4)": cubic_spline,
    "C(kind):(v + I(v**2))": lambda d: times(dummies(d, "kind"), d.v, d.v**2),
    "C(year):C(kind)": lambda d: times(dummies(d, "year")[:, 1:], d.kind == 0, d.kind == 1),
    "C(firm):z": lambda d: times(dummies(d, "firm"), d.z),
    "C(worker):s": lambda d: times(dummies(d, "worker"), d.s),
}
EFFECTS = [["worker", "firm"], ["worker", "firm", "job"], ["worker", "firm:half"]]
specifications = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 10**6),
        "controls": st.lists(st.sampled_from(list(CONTROLS)), max_size=3, unique=True),
        "effects": st.sampled_from(EFFECTS),
        "leave_out": st.sampled_from(["observation", "match", "worker", "team"]),
        "weights": st.sampled_from([None, "w"]),
    }
)


def panel(seed):
    data, rng = (
        small_panel(seed, workers=45, firms=5, rows=(5, 8), move=0.45),
        np.random.default_rng(seed),
    )
    u, v, s = rng.uniform(-1, 1, (3, len(data)))
    return data.assign(
        u=u, v=v, s=s, kind=data.worker % 2, team=data.worker // 3, year=data.year % 4
    )


def run(data, controls, effects, seed, how="joint", **options):
    formula = f"y ~ {' + '.join(controls) or 1} | {' + '.join(effects)}"
    return fit(formula, data, effects=effects, controls=how, **options)


def counted_panel(seed, is_counted):
    """The shuffled panel with a column of counts; and its rows, repeated that often."""
    data = panel(seed).reset_index(drop=True)
    counts = np.random.default_rng(seed).choice(3, len(data), p=[0.1, 0.7, 0.2])
    data["count"] = counts if is_counted else 1
    return data, data.loc[data.index.repeat(data["count"])]


def run_from(container, data, is_counted, **drawn):
    """A fit of the rows in that container, made while its files exist."""
    with tempfile.TemporaryDirectory() as folder, held_in(container, data, Path(folder)) as source:
        return run(source, freq_weights="count" if is_counted else None, **drawn)


def assert_same_inference(res, expected, effect):
    """The summary with its notes, standard errors, and a test of many restrictions."""

    def answers(fit):
        component = fit.component(f"var({effect})")
        try:
            test = fit.wald_test(terms=effect).statistic
        except kssreg.KSSError:  # as for a hypothesis on levels that lie inside a cluster
            test = np.nan
        return [*fit.bse, np.nan if np.isnan(component.kss) else component.se(), test]

    assert str(res.summary()) == str(expected.summary())
    assert_allclose(answers(res), answers(expected), 1e-7)


@settings(max_examples=24)
@given(specifications, st.sampled_from(KINDS), st.booleans())
def test_exact_equals_dense(drawn, container, is_counted):
    effects, slopes = drawn["effects"], ["s"] * ("C(worker):s" in drawn["controls"])
    data, repeated = counted_panel(drawn["seed"], is_counted)
    res = run_from(container, data, is_counted, **drawn)
    assert_same_inference(res, run(repeated, **drawn), effects[1])
    data = kept(res, repeated).reset_index(drop=True)
    groups = {name: dummies(data, *name.split(":")) for name in effects}
    groups |= {term: CONTROLS[term](data) for term in drawn["controls"]}
    clusters = left_out(data, drawn["leave_out"], slopes)
    dense = Dense(groups, data.y, data.get(drawn["weights"]), clusters)
    sides = {name: dense.side(name) for name in effects} | {"fitted": dense.raw}
    sides |= {"controls": dense.side(*drawn["controls"])} if drawn["controls"] else {}
    found = res.variance_components()
    for name, side in sides.items():
        expected = dense.estimates(dense.moment(side, side))
        is_held = name in ("worker", "fitted") or (name == "controls" and slopes)
        if is_held and drawn["leave_out"] in ("worker", "team"):
            expected[2] = np.nan
        assert_allclose(found.loc[f"var({name})"], expected, 1e-7, 1e-10, err_msg=name)
    assert res.df_resid == dense.df
    if "x" in drawn["controls"]:
        at = dense.columns["x"].start
        assert_allclose(res.cov_params(column="x"), dense.covariance[at, at], 1e-7)


@settings(max_examples=24)
@given(specifications, st.sampled_from(["joint", "partial"]), st.sampled_from(KINDS), st.booleans())
def test_projected_is_within_its_error(drawn, how, container, is_counted):
    data, repeated = counted_panel(drawn["seed"], is_counted)
    exact = run(repeated, how=how, method="exact", **drawn)
    res = run_from(container, data, is_counted, how=how, method="jla", draws=256, **drawn)
    # A correlation is NaN by one method alone if a variance is within mc_error of zero.
    found, expected = (
        r.variance_components().filter(regex="^(?!corr)", axis=0) for r in (res, exact)
    )
    assert res.nobs == exact.nobs and found.isna().equals(expected.isna())
    for name in expected.dropna().index:
        assert abs(found.KSS[name] - expected.KSS[name]) < 5 * res.component(name).mc_error + 1e-5
    file = io.BytesIO()
    res.save(file)
    assert str(KSSResults.load(io.BytesIO(file.getvalue())).summary()) == str(res.summary())


@settings(max_examples=24)
@given(specifications, st.sampled_from(list("yxuvzs")), st.sampled_from([3, 2000]))
def test_recentring_and_reordering_change_nothing_unless_it_warns(drawn, column, shift):
    data = panel(drawn["seed"])
    base = run(data, **drawn)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        reordered = {**drawn, "controls": drawn["controls"][::-1]}
        moved = run(data.assign(**{column: data[column] + shift})[::-1], **reordered)
    found, expected = moved.variance_components(), base.variance_components()
    named = [
        n
        for n in drawn["effects"]
        if any(f"var({n}) and its cov" in str(w.message) for w in caught)
    ]
    affected = [*named, "controls"] if named else []
    names = [name for name in expected.index if not any(word in name for word in affected)]
    assert_allclose(found.loc[names], expected.loc[names], 1e-6, 1e-8)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (
            "y ~ C(educ):I((age - 40)**2) + C(year):C(educ) | worker + firm",
            {"leave_out": "match", "stayers": "impute"},
        ),
        ("y_job ~ 1 | worker + firm + job", {"leave_out": "match"}),
        ("y ~ 1 | worker + firm:year", {"leave_out": "match"}),
        ("y ~ hours | worker + firm", {"leave_out": "worker"}),
    ],
)
def test_the_reported_error_matches_the_spread_over_seeds(village, formula, options):
    """With 16 seeds, a standard deviation has a relative error of 18%."""
    years = village.year < (2004 if "firm:year" in formula else 2100)  # long blocks are slow
    model = kssreg.KSSModel.from_formula(formula, village[(village.market == 1) & years], **options)
    exact = model.fit().variance_components().KSS[:2].dropna()
    fits = [model.fit(method="jla", draws=64, seed=seed) for seed in range(16)]
    for name, expected in exact.items():
        values, errors = np.array(
            [(r.component(name).kss, r.component(name).mc_error) for r in fits]
        ).T
        assert 0.5 < values.std(ddof=1) / np.sqrt(np.mean(errors**2)) < 1.6
        assert abs(values.mean() - expected) < 3.5 * errors.mean() / 4


@pytest.mark.parametrize("name", ["firm", "worker"])
@pytest.mark.parametrize("cov_type", ["KSS", "nonrobust", "HC3"])
def test_projected_effects_state_the_error_of_their_errors(village, name, cov_type):
    model = kssreg.KSSModel.from_formula("y ~ hours | worker + firm", village, leave_out="match")
    exact, found = (
        model.fit(cov_type, method=m, draws=256).effects(name) for m in ("exact", "jla")
    )
    assert_allclose(found.effect, exact.effect, atol=1e-8)
    score = ((found.se - exact.se) / found.mc_error)[found.mc_error > 1e-9].dropna()
    assert len(score) > 0.6 * len(found) and (score.abs() < 2.1).mean() > 0.85
    assert score.abs().median() > 0.3 and "mc_error" in found.attrs["notes"][0]


def test_compare_effects_with_matches_projected_and_a_control(village):
    exact, drawn = (
        kssreg.compare_effects(
            "y ~ C(year) | worker + firm",
            village,
            by="female",
            leave_out="match",
            method=m,
            draws=256,
        )
        for m in ("exact", "jla")
    )
    assert_allclose(drawn.slope, exact.slope, 0.01)
    assert_allclose(drawn.test.statistic, exact.test.statistic, atol=0.5)
