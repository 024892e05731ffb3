"""Random projections against the exact method, on the factor and by conjugate gradients."""

import io
import multiprocessing
import os
import signal
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kssreg import KSSError, KSSModel, KSSResults, KSSWarning, compare_outcomes, simulate
from kssreg._api.results import analysis_of
from kssreg._base import memory, parallel
from kssreg._components import moments
from kssreg._design import fit_options
from kssreg._leaveout.jla.sketch import Sketch
from kssreg._linalg import conjugate_gradients, elimination, implicit_matrix
from kssreg._linalg.cholesky import factor
from kssreg._linalg.cholesky.symbolic import Symbolic

from ..designs import AKM, fit, kept


@pytest.fixture(scope="module")
def panel():
    data = simulate.panel(3000, 300, periods=3, blocks=4, between=0.02, seed=2)
    return data.assign(job=(data.worker * data.year) % 7, age=data.year - data.worker % 5)


@pytest.fixture
def iterative(monkeypatch):
    """A factor too costly for any method but "exact"."""
    monkeypatch.setattr(Symbolic, "cost", np.inf)


@pytest.fixture(params=["factor", "cg"])
def solver(request):
    if request.param == "cg":
        request.getfixturevalue("iterative")
    return request.param


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (AKM, {}),
        (AKM + " + x + C(year)", {"weights": "size", "leave_out": "match"}),
        (AKM + " + C(job) + x", {"effects": ["worker", "firm", "job"]}),
        (AKM + " + x", {"controls": "partial"}),
        ("y ~ C(firm) + C(firm):x + C(job)", {}),
        (AKM + " + C(year) + C(age)", {}),
        ("y ~ C(firm) + x", {}),
        ("y ~ x", {}),
    ],
)
def test_projections_agree_with_exact_within_their_error(panel, solver, formula, options):
    exact = fit(formula, panel, method="exact", **options)
    res = fit(formula, panel, method="jla", draws=256, **options)
    assert (res.method, res.draws, res.df_resid) == ("jla", 256, exact.df_resid)
    assert (res.backend == "cg") == (solver == "cg")
    found, expected = res.variance_components(), exact.variance_components()
    assert_allclose(found.PI, expected.PI, 1e-6, 1e-9)
    assert found.isna().equals(expected.isna())
    for name in expected.dropna().index:
        assert abs(found.KSS[name] - expected.KSS[name]) < 5 * res.component(name).mc_error + 2e-5
        assert exact.component(name).mc_error == 0
    assert res.leverage.between(0, 1).all() and np.abs(res.leverage - exact.leverage).mean() < 0.005
    assert "Simulation error" in " ".join(res.notes)


def test_the_reported_error_matches_the_spread_over_seeds(panel):
    found = [
        fit(AKM, panel, method="jla", draws=64, seed=s).component("var(firm)") for s in range(40)
    ]
    values, errors = np.array([(c.kss, c.mc_error) for c in found]).T
    assert 1 / 1.5 < values.std(ddof=1) / np.sqrt(np.mean(errors**2)) < 1.5
    exact = fit(AKM, panel).component("var(firm)").kss
    assert abs(values.mean() - exact) < 3.5 * values.std() / np.sqrt(40)


def test_the_rows_across_a_bottleneck_get_exact_leverages(solver, monkeypatch):
    monkeypatch.setattr(fit_options, "FEW_DIRECTIONS", 32)
    data = simulate.panel(20_000, 400, move_rate=0.8, blocks=8, between=0.002, seed=1)
    exact, res = fit(AKM, data, method="exact"), fit(AKM, data, method="jla")
    crossing = kept(res, data).groupby("worker").block.transform("nunique") > 1
    assert crossing.sum() > 40 and res.draws <= 256
    assert_allclose(res.leverage[crossing], exact.leverage[crossing], 1e-6)
    assert_allclose(res.component("var(firm)").kss, exact.component("var(firm)").kss, 0.005)


def test_default_draws_make_the_error_negligible(panel, solver):
    res = fit(AKM, panel.assign(y=panel.y + panel.psi), method="jla")
    component = res.component("var(firm)")
    assert res.draws > 64
    assert 0 < component.mc_error <= 0.0015 * component.kss


@pytest.mark.parametrize("leave_out", ["observation", "match"])
def test_inference_follows_on_the_projected_path(panel, solver, leave_out):
    data = panel.assign(y=panel.y - panel.psi * 0.9)
    exact = fit(AKM + " + x", data, method="exact", leave_out=leave_out)
    res = fit(AKM + " + x", data, method="jla", draws=256, leave_out=leave_out)

    def figures(res):
        firm = res.component("var(firm)")
        a = np.diag(res.params.index.str.startswith("C(firm)")) / 300
        return [
            res.t_test("x").sd.item(),
            res.project("firm", "np.log(size)").bse.iloc[1],
            res.variance_components(by="older").PI.iloc[1],
            res.quadratic_form(a).pi,
            firm.se(),
            np.diff(firm.conf_int()).item(),
            firm.diagnostics().eigenvalues[0],
        ]

    assert_allclose(figures(res), figures(exact), rtol=0.15)
    statistics = [r.wald_test(terms="C(firm)").statistic for r in (res, exact)]
    assert_allclose(*statistics, atol=0.5)
    with pytest.warns(KSSWarning, match="too noisy for single effects"):
        assert res.bse.filter(like="firm").isna().all()
    with pytest.raises(KSSError, match="exact"):
        res.component("var(firm)").se("split")


def test_auto_follows_the_cost(panel, iterative):
    res = fit(AKM, panel)
    assert res.method == "jla" and res.model.fit(method="exact").method == "exact"


def test_exact_beyond_the_memory_is_refused_and_auto_projects(panel, monkeypatch):
    monkeypatch.setattr(Symbolic, "memory", 7e9)
    monkeypatch.setattr(memory, "free_memory", lambda: 20e9)
    assert fit(AKM, panel).method == "exact"
    monkeypatch.setattr(memory, "free_memory", lambda: 6e9)
    with pytest.raises(KSSError, match="needs 7.00 GB.*6.00 GB.*method='jla'"):
        fit(AKM, panel, method="exact")
    assert fit(AKM, panel, draws=16).method == "jla"


def test_a_solver_that_has_not_converged_is_an_error(panel, iterative, monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "MAX_ITERATIONS", 2)
    with pytest.raises(KSSError, match="did not converge"):
        fit(AKM, panel)


def table(panel, executor=None):
    res = fit(AKM + " + x", panel, method="jla", draws=64, seed=3, executor=executor)
    drawn = simulate.monte_carlo(res, draws=30, method=None, executor=executor)
    return np.append(res.variance_components(), drawn)


def test_one_seed_gives_one_answer_on_any_executor(panel, solver):
    expected = table(panel)
    with ThreadPoolExecutor(3) as pool:
        assert_allclose(table(panel, pool), expected, 1e-9)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_allclose(table(panel, pool), expected, 1e-9)


class Counted:
    """Counts, in each process, how often it was unpickled there."""

    arrivals = 0

    def __reduce__(self):
        return arrive, ()


def arrive():
    Counted.arrivals += 1
    return Counted()


def arrivals(shared):
    return Counted.arrivals


def test_the_design_travels_once_per_worker():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, parallel.TaskPool(Counted(), pool) as workers:
        assert list(workers.map(arrivals, [()] * 6)) == [1] * 6


class DiesOnce:
    """Stands in for a batch of draws, and kills the first worker that gets to the fourth."""

    def __init__(self, marker):
        self.marker, self.task = marker, Sketch.leverage_batches

    def __reduce__(self):
        return DiesOnce, (self.marker,)

    def __call__(self, sketch, batches):
        if batches[0][0] == 3 and not self.marker.exists():
            self.marker.touch()
            os.kill(os.getpid(), signal.SIGKILL if hasattr(signal, "SIGKILL") else signal.SIGTERM)
        return self.task(sketch, batches)


@pytest.mark.parametrize("workers", [1, 2])
def test_dask_survives_a_killed_worker(panel, tmp_path, monkeypatch, workers):
    distributed = pytest.importorskip("distributed")
    expected = table(panel)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    cluster = distributed.LocalCluster(n_workers=workers, **options)
    with cluster, distributed.Client(cluster) as client:
        monkeypatch.setattr(Sketch, "leverage_batches", DiesOnce(tmp_path / "killed"))
        assert_allclose(table(panel, client), expected, 1e-9)
    assert (tmp_path / "killed").exists()


def test_an_interrupt_cancels_the_waiting_batches():
    started = []

    def task(_, number):
        started.append(number)
        if number == 0:
            raise KeyboardInterrupt
        time.sleep(0.05)

    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt):
        list(parallel.TaskPool(None, pool).map(task, [(n,) for n in range(60)]))
    assert len(started) < 30


def test_progress_is_silent_when_redirected_unless_asked_for(panel, capsys):
    fit(AKM, panel, method="jla", draws=16)
    assert capsys.readouterr() == ("", "")
    fit(AKM, panel, method="jla", draws=16, progress=True)
    assert "Projecting leverages" in capsys.readouterr().err


@pytest.mark.parametrize("options", [{}, {"method": "jla", "draws": 16}])
def test_the_savings_of_large_designs_change_nothing(village, options, monkeypatch):
    def tables():
        res = fit("y ~ hours + C(year) | worker + firm", village, leave_out="match", **options)
        whole, groups = res.variance_components(), res.variance_components(by="educ")
        return np.r_[whole.stack(), groups.stack(), res.component("var(firm)").mc_error]

    expected = tables()
    monkeypatch.setattr(moments, "_SPAN", 9_001)
    monkeypatch.setattr(elimination, "_LARGE", 0)
    assert_allclose(tables(), expected, 1e-8)


@pytest.mark.parametrize(
    "formula", ["y ~ hours + C(year) | worker + firm", "y ~ hours | worker + firm + age"]
)
def test_the_derivative_of_large_factors_changes_nothing(village, formula, monkeypatch):
    village = village[village.year < 2003]

    def figures():
        data = village.assign(weight=1 + village.worker % 3)
        res = fit(formula, data, leave_out="match", weights="weight")
        file = io.BytesIO()
        res.save(file)
        loaded = KSSResults.load(io.BytesIO(file.getvalue()))
        groups, firm = loaded.variance_components(by="educ"), res.component("var(firm)")
        found = np.r_[res.variance_components().KSS, groups.KSS, res.effects("firm").se, firm.se()]
        both = compare_outcomes("y + job ~ 1 | worker + firm", village, leave_out="match")
        found = np.append(found, both.covariance("firm"))
        return found, analysis_of(res).estimation.system.solver._fringe

    expected, fringe = figures()
    assert fringe is None
    monkeypatch.setattr(implicit_matrix, "_COSTLY", 0)
    monkeypatch.setattr(factor, "_SMALL", 0)
    monkeypatch.setattr(factor, "cost_through_fringe", lambda *_: -np.inf)
    found, fringe = figures()
    assert fringe is not None
    assert_allclose(found, expected, 1e-8)


def test_an_order_that_was_given_up_is_finished_for_the_exact_method(village, monkeypatch):
    monkeypatch.setenv("KSSREG_BACKEND", "numba")
    expected = fit("y ~ 1 | worker + firm", village)
    monkeypatch.setattr(elimination, "_PATIENCE", 100)
    for method, is_finished in (("auto", False), ("exact", True)):
        res = fit("y ~ 1 | worker + firm", village, method=method)
        assert analysis_of(res).estimation.system.solver.symbolic.is_finished == is_finished
        assert_allclose(res.variance_components(), expected.variance_components(), 1e-8)


def test_projections_on_a_wide_connected_graph_seek_no_order(village, monkeypatch):
    monkeypatch.setattr("kssreg._linalg.solver._TRIAL_FIRST_COLUMNS", 100)
    model = KSSModel.from_formula(AKM, village, leave_out="match")
    drawn = model.fit(method="jla")
    assert drawn.backend == "cg" and "symbolic" not in vars(drawn._estimation.system.elimination)
    exact, firm = model.fit(method="exact"), drawn.component("var(firm)")
    assert abs(firm.kss - exact.component("var(firm)").kss) < 4 * firm.mc_error
    assert model.fit(method="jla").component("var(firm)").kss == pytest.approx(firm.kss, rel=1e-9)
