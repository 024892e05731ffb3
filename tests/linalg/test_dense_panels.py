"""Workers with many firms: the products that avoid their pairs, and the plans that count them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from kssreg import KSSError, simulate
from kssreg._api.results import analysis_of
from kssreg._base import memory
from kssreg._base.arrays import csr
from kssreg._leaveout.jla import sketch
from kssreg._linalg import elimination, linked_matrix, solver
from kssreg._linalg.cholesky.symbolic import Symbolic
from kssreg._linalg.linked_matrix import LinkedMatrix
from kssreg._linalg.low_rank import LowRank
from kssreg._linalg.pairs import Pairs

from ..designs import fit
from ..reference import dummies

EFFECTS = "y ~ 1 | worker + firm"
MOMENTS = ["var(worker)", "var(firm)", "cov(worker, firm)"]

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")


def rated(workers, firms, most, seed=0):
    """Each worker rates from one to `most` firms, some of them twice."""
    rng = np.random.default_rng(seed)
    worker = np.repeat(np.arange(workers), rng.integers(2, most, workers))
    firm, n = rng.integers(firms, size=len(worker)), len(worker)
    y = rng.normal(size=workers)[worker] + rng.normal(size=firms)[firm] + rng.normal(size=n)
    columns = {"x": rng.normal(size=n), "w": rng.uniform(0.5, 2, n)}
    return pd.DataFrame({"worker": worker, "firm": firm, "y": y, **columns})


def system_of(res):
    return analysis_of(res).estimation.system


@given(st.integers(0, 10**6), st.sampled_from([1, 5, 90]), st.sampled_from([1, 7, 19]))
def test_the_products_are_those_of_dense_matrices(seed, size, count):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(30, size)) * (rng.random((30, size)) < rng.random((30, 1)) ** 4)
    b, base = rng.normal(size=a.shape) * (a != 0), np.diag(rng.random(size))
    rows, product = csr(a), (a.T @ b + b.T @ a) / 2
    u, v = rng.normal(size=(2, size, count)).astype(np.float32).astype(float)
    h = 0.3 * (u @ v.T + v @ u.T) / 2

    pairs = Pairs(rows)
    upper = pairs.upper.nonzero()
    joined = np.triu(np.abs(a).T @ np.abs(a) + np.eye(size)) > 0
    assert np.array_equal(upper, joined.nonzero()) and len(upper[0]) <= pairs.most_entries
    assert_allclose(pairs.outer(rows.data, b[a != 0]), product[upper], atol=1e-12)
    assert_allclose(pairs.masked_product(rows.data, h[upper]), (a @ h)[a != 0], atol=1e-12)
    assert_allclose(LowRank.of(u, v, 0.3).entries(pairs.upper), h[upper], atol=1e-12)
    assert_allclose(LowRank.of(u, v, 0.3).masked_product(rows), (a @ h)[a != 0], atol=1e-12)

    matrix = LinkedMatrix.of(csr(base), rows, b[a != 0])
    assert_allclose(matrix @ u, (base - product) @ u, atol=1e-11)
    assert_allclose(matrix.paired(u, v), np.diag(u.T @ (base - product) @ v), atol=1e-10)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(linked_matrix, "_CACHED_COLUMNS", 0)
        patch.setattr(linked_matrix, "_THREADED_ENTRIES", 0)
        quick = LinkedMatrix.of(csr(base), rows, rows.data).for_many_products()
        assert_allclose(quick @ u, (base - a.T @ a) @ u, atol=1e-11)


def test_the_order_finds_markets_whatever_the_ids(monkeypatch):
    monkeypatch.setattr(linked_matrix, "_CACHED_COLUMNS", 0)
    rng = np.random.default_rng(0)
    ids = rng.permutation(400).reshape(20, 20)  # a row for each market
    ends = ids[rng.integers(20, size=(3000, 1)), rng.integers(20, size=(3000, 2))]
    moves = csr((np.ones(6000), (np.repeat(np.arange(3000), 2), ends.ravel())))
    order = LinkedMatrix.of(csr(sparse.identity(400)), moves, moves.data).for_many_products().order
    market = (np.argsort(ids.ravel()) // 20)[order]
    assert (np.diff(market) != 0).sum() < 80  # 380 in the order of the ids


def test_exact_on_a_dense_panel_is_the_literal_estimator():
    data = rated(80, 70, 120)
    res = fit("y ~ x | worker + firm", data, method="exact")
    assert not system_of(res).elimination.holds_pairs and res.nobs == len(data)
    workers, firms = dummies(data, "worker"), dummies(data, "firm")
    x, y = np.column_stack([workers, firms[:, 1:], data.x]), data.y.to_numpy()
    to_coefficients = np.linalg.solve(x.T @ x, x.T)
    variances = (
        (y - y.mean()) * (y - x @ to_coefficients @ y) / (1 - (x * to_coefficients.T).sum(1))
    )
    alpha, psi = workers @ to_coefficients[:80], firms[:, 1:] @ to_coefficients[80:-1]
    alpha, psi = alpha - alpha.mean(axis=0), psi - psi.mean(axis=0)
    expected = [
        ((a @ y) @ (b @ y) - (a * b).sum(axis=0) @ variances) / len(y)
        for a, b in ((alpha, alpha), (psi, psi), (alpha, psi))
    ]
    assert_allclose(res.variance_components().KSS[MOMENTS], expected, 1e-9)


@pytest.mark.parametrize("method", ["exact", "jla"])
@pytest.mark.parametrize(
    "formula",
    ["y ~ hours + C(year) | worker + firm", "y ~ C(worker):hours + C(worker) + C(firm)"],
)
def test_a_pattern_without_the_pairs_changes_nothing(village, formula, method, monkeypatch):
    data = village[village.worker % 4 == 0].assign(weight=lambda rows: 1 + rows.year % 3)

    def figures():
        res = fit(formula, data, leave_out="match", weights="weight", method=method, draws=16)
        firm = res.component("var(firm)")
        numbers = np.r_[res.variance_components(by="educ").KSS, firm.kss, firm.mc_error, firm.se()]
        return np.r_[numbers, res.effects("firm").se], system_of(res).elimination.holds_pairs

    expected, held = figures()
    monkeypatch.setattr(elimination, "_MOST_BUSY", -1)
    actual, still_held = figures()
    assert held and not still_held
    assert_allclose(actual, expected, 1e-6)


@pytest.mark.parametrize("options", [{}, {"leave_out": "match", "weights": "w"}])
def test_projections_visit_no_pair(options, monkeypatch):
    data = rated(300, 150, 120)
    exact = fit("y ~ x | worker + firm", data, method="exact", **options)
    res = fit("y ~ x | worker + firm", data, method="jla", draws=64, **options)
    for name in MOMENTS:
        drawn = res.component(name)
        assert abs(drawn.kss - exact.component(name).kss) < 5 * drawn.mc_error
        assert_allclose(drawn.se(), exact.component(name).se(), 0.05)
    assert_allclose(res.effects("firm").se, exact.effects("firm").se, 0.6)
    assert not {"upper", "_leaders"} & set(vars(system_of(res).elimination.pairs))


def test_the_error_without_directions_matches_the_spread_over_seeds():
    data = rated(150, 100, 120)
    fits = [fit(EFFECTS, data, method="jla", draws=32, seed=seed) for seed in range(30)]
    assert system_of(fits[0]).solver.is_well_connected
    firm = [res.component("var(firm)") for res in fits]
    values, errors = np.transpose([(component.kss, component.mc_error) for component in firm])
    assert 1 / 1.5 < values.std(ddof=1) / np.sqrt(np.mean(errors**2)) < 1.5  # 3 standard errors
    exact = fit(EFFECTS, data, method="exact").component("var(firm)").kss
    assert abs(values.mean() - exact) < 3.5 * values.std() / np.sqrt(30)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_single_precision_and_early_stops_are_far_within_the_error(unit, monkeypatch):
    monkeypatch.setattr(Symbolic, "cost", np.inf)
    data = simulate.panel(3000, 200, periods=3, move_rate=0.5, seed=4)
    data["y"] *= unit
    quick = fit(EFFECTS, data, method="jla", draws=32)
    assert system_of(quick).solver.is_well_connected
    errors = [quick.component(name).mc_error for name in MOMENTS]
    monkeypatch.setattr(sketch, "is_well_connected", lambda _: False)
    monkeypatch.setattr(sketch, "ROUGH_TOLERANCE", 1e-11)
    careful = fit(EFFECTS, data, method="jla", draws=32)
    change = (quick.variance_components() - careful.variance_components()).KSS[MOMENTS].abs()
    assert (change > 0).all() and (change < 0.05 * np.array(errors)).all()


@pytest.mark.parametrize("trial_steps", [120, 1])
def test_one_bottleneck_between_dense_markets_is_seen(trial_steps, monkeypatch):
    """With one step for the trial, the preconditioner has the busy workers as nodes."""
    monkeypatch.setattr(Symbolic, "cost", np.inf)
    monkeypatch.setattr("kssreg._linalg.conjugate_gradients._TRIAL_STEPS", trial_steps)
    first, second = rated(80, 100, 120), rated(80, 100, 120, seed=1)
    second[["worker", "firm"]] += 100
    bridges = second.drop_duplicates("worker").head(3).assign(firm=[0, 1, 2])
    data = pd.concat([first, second, bridges], ignore_index=True)
    res, exact = fit(EFFECTS, data, method="jla", draws=128), fit(EFFECTS, data, method="exact")
    iterative = system_of(res).solver
    assert not iterative.is_well_connected and bool(iterative.laplacians) == (trial_steps == 1)
    assert_allclose(res.variance_components().PI, exact.variance_components().PI, 1e-7)
    firm = res.component("var(firm)")
    assert abs(firm.kss - exact.component("var(firm)").kss) < 5 * firm.mc_error


def test_auto_counts_the_pairs(monkeypatch):
    data = rated(300, 150, 120)
    planned = system_of(fit(EFFECTS, data)).elimination
    entries = solver._ENTRY_COST * planned.pairs.upper.nnz
    monkeypatch.setattr(solver, "EXACT_COST", 1.01 * (planned.symbolic.cost + entries))
    assert fit(EFFECTS, data, draws=16).method == "jla"
    monkeypatch.setattr(solver, "_PAIR_COST", 0)
    assert fit(EFFECTS, data, draws=16).method == "exact"


def test_auto_seeks_no_order_for_many_busy_firms_unless_there_are_bottlenecks(monkeypatch):
    monkeypatch.setattr(elimination, "_MOST_BUSY", 10)
    joined = fit(EFFECTS, simulate.panel(3000, 200, move_rate=0.9), draws=16)
    assert joined.method == "jla" and "symbolic" not in vars(system_of(joined).elimination)
    apart = simulate.panel(3000, 200, move_rate=0.9, blocks=4, between=0.004)
    assert fit(EFFECTS, apart).method == "exact"


def test_pairs_beyond_the_memory_are_refused_with_their_size_and_auto_projects(monkeypatch):
    data = rated(1600, 1500, 130)
    monkeypatch.setattr(memory, "free_memory", lambda: 5e7)
    monkeypatch.setattr(memory, "_ALWAYS_AFFORDABLE", 0)
    with pytest.raises(KSSError, match=r"pairs of coefficients.*needs 0\.\d+ GB.*method='jla'"):
        fit(EFFECTS, data, method="exact")
    assert fit(EFFECTS, data, draws=16).method == "jla"
