"""The further tables on a register: projected, from a file, saved, printed and drawn."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.tables import outcomes_experiment, table_experiment
from kssreg import KSSError, KSSResults, OutcomeComparison, compare_outcomes, simulate

from ..designs import AKM, fit, kept, small_panel

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
MODEL = "y ~ C(year) + I((age - 40)**2) | worker + firm"
OPTIONS = {"leave_out": "match", "weights": "w"}


@pytest.fixture(scope="module")
def rows(village):
    few = village[village.firm.isin(village.firm.unique()[:150])]
    return few.assign(w=1 + few.educ, period=few.year // 4)


@pytest.fixture(scope="module")
def exact(rows):
    return fit(MODEL, rows, **OPTIONS)


def reloaded(res):
    file = io.BytesIO()
    res.save(file)
    return KSSResults.load(io.BytesIO(file.getvalue()))


def components(res, **method):
    between, peers = res.between("firm", **method), res.coworkers(["firm", "year"], **method)
    return [
        between.component("between", "var(worker)"),
        res.between("industry", **method).component("within", "cov(worker, firm)"),
        *map(peers.component, peers.index),
        res.component("var(worker + firm)"),
    ]


def assert_near(found, expected):
    for own, other in zip(found, expected, strict=True):
        assert 0 < own.mc_error < 0.5 * other.se(), own.name
        assert abs(own.kss - other.kss) < 4.5 * own.mc_error, own.name
        assert_allclose(own.se(), other.se(), 0.15, err_msg=own.name)


def test_probes_and_projections_are_within_their_errors(rows, exact):
    expected, projected = components(exact), fit(MODEL, rows, method="jla", **OPTIONS)
    assert not any(own.mc_error for own in expected)
    assert_near(components(exact, method="jla")[:-1], expected[:-1])
    assert_near(
        [*components(projected), projected.explained("firm")], [*expected, exact.explained("firm")]
    )
    assert "simulation errors" in str(exact.between("firm", method="jla").summary())


def test_across_and_outcomes_under_projections(rows):
    found = []
    for method in ("exact", "jla"):
        drift = fit("y ~ I((age - 40)**2) | worker + firm:period", rows, method=method, **OPTIONS)
        two = compare_outcomes(MODEL.replace("y ~", "y + hours ~"), rows, method=method, **OPTIONS)
        names = ["cov(worker[y], firm[hours])", "corr(firm[y], firm[hours])"]
        found.append([drift.across("period").component(500, 501), *map(two.component, names)])
        again = OutcomeComparison({name: reloaded(res) for name, res in two.results.items()})
        for other in (again, pickle.loads(pickle.dumps(two))):
            assert_allclose(other.table(), two.table(), 1e-7)
        assert_allclose(reloaded(drift).across("period").table(), drift.across("period").table())
    assert_near(found[1], found[0])


def test_after_load_and_from_a_file(rows, tmp_path):
    rows.to_parquet(tmp_path / "rows.parquet")
    held = fit(MODEL, rows, **OPTIONS)
    from_file = fit(MODEL, tmp_path / "rows.parquet", **OPTIONS)
    expected = [own.kss for own in components(held)]
    for res in (reloaded(held), from_file, reloaded(from_file)):
        assert_allclose([own.kss for own in components(res)], expected, 1e-7)
        assert_allclose(res.event_study("year"), held.event_study("year"))
    for res in (reloaded(held), from_file):
        assert_allclose(res.limited_mobility([0, 0.3]), held.limited_mobility([0, 0.3]))
        assert_allclose(res.move_slope("year").table, held.move_slope("year").table)
        assert res.explained("firm").kss == pytest.approx(held.explained("firm").kss)
    formula = MODEL.replace("y ~", "y + hours ~")
    tables = [compare_outcomes(formula, d).table() for d in (rows, tmp_path / "rows.parquet")]
    assert_allclose(*tables)


def test_an_outcome_with_itself_has_the_error_of_its_variance(rows):
    two = compare_outcomes("y + I(-3 * y) ~ C(year) | worker + firm", rows, **OPTIONS)
    for a, b in (("firm", "firm"), ("worker", "firm")):
        own, cross = (
            two.results["y"].component(f"cov({a}, {b})"),
            two.component(f"cov({a}[y], {b}[I(-3 * y)])"),
        )
        assert_allclose(cross.kss, -3 * own.kss)
        assert_allclose(cross.se(), 3 * own.se(), 0.03)
    assert_allclose(two.correlation("firm"), [[1, -1], [-1, 1]])


def test_every_table_prints_draws_and_copies(rows, exact):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    drift = fit("y ~ 1 | worker + firm:period", rows).across("period")
    for found in (
        exact.between("industry", shares=True, se=True),
        exact.coworkers(["firm", "year"]),
        exact.event_study("year", adjusted=True),
        exact.limited_mobility([0, 0.4], se=True),
        compare_outcomes("y + hours ~ 1 | worker + firm", rows),
        drift,
    ):
        summary = found.summary()
        assert "tabular" in summary.as_latex() and summary.as_csv().count("\n") > 4
        assert found.plot().axes[0].has_data()
        for other in (copy.deepcopy(found), pickle.loads(pickle.dumps(found))):
            assert str(other.summary()) == str(summary)
    assert exact.event_study("year").plot_symmetry().axes[0].has_data()
    pyplot.close("all")


def test_stayers_caveat_goes_with_the_rows_that_it_concerns(exact):
    between, peers = exact.between("firm"), exact.coworkers(["firm", "year"])
    assert "between var(worker), within var(worker)." in " ".join(between.attrs["notes"])
    assert "upper bound" in repr(peers.component("var(coworkers)"))
    assert "upper bound" in repr(exact.component("var(worker + firm)"))
    assert peers.component("cov(worker, coworkers)").notes == exact.explained("firm").notes == []


def test_groups_of_one_empty_and_missing(data, res):
    whole = res.variance_components().iloc[:3]
    assert_allclose(res.between(np.arange(len(data))).loc["between"].iloc[:3], whole)
    assert_allclose(res.between(np.zeros(len(data))).loc["within"].iloc[:3], whole)
    group = pd.Series(pd.Categorical(data.firm % 3).set_categories([0, 1, 7]), name="kind")
    table = res.between(group, se=True)
    assert_allclose(table, res.between(data.firm % 3, se=True))
    assert "rows with no kind" in table.attrs["notes"][0]
    assert "do not count" in " ".join(res.coworkers([group, "year"]).attrs["notes"])
    with pytest.raises(KSSError, match="No two rows"):
        res.coworkers(["worker", "year"])


def test_separate_markets_identify_what_lies_within_them():
    data = pd.concat(
        [
            small_panel(s)
            .assign(market=s)
            .eval("worker = worker + 99 * market\nfirm = firm + 99 * market")
            for s in (0, 1)
        ],
        ignore_index=True,
    )
    res = fit(AKM, data, prune="leverage")
    table = res.between("market")
    assert (
        table.loc["between"].isna().all(axis=None) and "do not identify" in table.attrs["notes"][0]
    )
    assert np.isfinite(table.loc["within", "PI"]).all()
    assert_allclose(res.component("var(worker + firm)").kss, res.component("var(fitted)").kss)
    assert res.coworkers(["firm", "year"]).isna().all(axis=None)


def test_event_study_against_a_loop(rows, exact):
    data, found = kept(exact, rows).assign(wy=lambda d: d.w * d.y), exact.event_study("year")
    firm, match = (
        data.groupby(by)[["wy", "w"]].transform("sum") for by in ("firm", ["firm", "worker"])
    )
    pay = (firm.wy - match.wy) / (firm.w - match.w)
    edges = np.quantile(np.repeat(pay, data.w), [0.25, 0.5, 0.75], method="inverted_cdf")
    data, moves = data.assign(rank=1 + np.searchsorted(edges + 1e-11, pay)), []
    data = data.sort_values("year")
    values = data[["year", "firm", "rank", "y", "w"]].to_numpy()
    for career in (values[at] for at in data.groupby("worker").indices.values()):
        for year, firm, rank, y, w in (career[t : t + 4].T for t in range(len(career) - 3)):
            if firm[0] == firm[1] != firm[2] == firm[3] and year[3] == year[0] + 3:
                moves.append([rank[1], rank[2], w[0], *(w[0] * y)])
    groups = pd.DataFrame(moves).groupby([0, 1])
    assert_allclose(found, groups.sum().iloc[:, 1:].div(groups.sum()[2], axis=0))
    assert list(found.moves) == list(groups.size())
    assert found.symmetry.loc[(1, 4), "gain"] > 0.1 and found.symmetry.pvalue.min() > 0.001


def test_noise_alone_makes_no_picture():
    """In firms of a few workers, ranks from the mover's own rows would show a gain."""
    data = simulate.panel(6000, 1500, 4, noise=1.0)
    gains = fit(AKM, data.assign(y=data.y - data["mean"])).event_study("year").symmetry
    assert (np.abs(gains.gain - gains.loss) < 3.5 * gains.se).all()


def test_fewer_movers_bias_the_plug_in_alone():
    found = fit(AKM, simulate.panel(8000, 300, noise=0.3)).limited_mobility([0, 0.6], se=True)
    firm = found.xs("var(firm)", level=1)
    assert found.samples.firms.nunique() == 1 and found.samples.movers.is_monotonic_decreasing
    assert firm.PI.diff().iloc[1] > 2 * firm.se.iloc[1] > abs(firm.KSS.diff().iloc[1])


@pytest.mark.parametrize("experiment", [table_experiment, outcomes_experiment])
def test_unbiased_and_covering(rows, experiment):
    """With 40 draws, a bias has a standard error of 0.16 sd, and a coverage one of 3.4 points."""
    table = experiment(rows, 40)
    assert (table["KSS"].abs() < 0.6).all() and (table["coverage"] >= 82).all()
    assert table["PI"].abs().max() > 1


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda res, _: res.between("frim"), "Did you mean 'firm'"),
        (lambda res, _: res.between([]), "empty"),
        (lambda res, _: res.across("year"), "firm:year"),
        (lambda res, _: res.explained(), "exactly one"),
        (lambda res, _: res.explained(restricted="y ~ C(year)"), "not nested"),
        (lambda res, _: res.event_study("year"), "Lower window"),
        (lambda res, _: res.limited_mobility([1]), "under 1"),
        (lambda res, _: res.component("var(worker + frim)"), "no component"),
        (lambda _, d: compare_outcomes(AKM, d), "two or more outcomes"),
        (lambda _, d: compare_outcomes("x + " + AKM, d, sed=1), "Did you mean 'seed'"),
        (lambda _, d: compare_outcomes("x + " + AKM, d).component("var(firm[z])"), "no component"),
        (lambda res, d: OutcomeComparison({"y": res, "z": fit(AKM, d)}), "other rows, terms"),
    ],
)
def test_mistakes(data, res, ask, message):
    with pytest.raises(KSSError, match=message):
        ask(res, data)
