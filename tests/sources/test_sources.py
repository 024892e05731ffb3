"""A file or a lazy frame gives the answer of the DataFrame, by every member."""

import io
import os
import pickle
import signal
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kssreg
from benchmarks import controls
from kssreg import KSSError, KSSResults, simulate
from kssreg._api.results import analysis_of
from kssreg._base import memory
from kssreg._inference.variance.error_model import ErrorModel

from ..containers import held_in, write_parts
from ..designs import fit
from ..reference import Dense, dummies

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
AKM = " | worker + firm"
MODEL = "y ~ C(year) + I((age - 40)**2) + hours" + AKM


@pytest.fixture(scope="module")
def rows(village):
    """By year, with text ids, weights that vary within matches, and gaps."""
    data = village[(village.market == 1) & (village.worker % 2 == 0)]
    data = data.sort_values("year", kind="stable").reset_index(drop=True)
    return data.assign(
        worker=("é" + data.worker.astype(str)).where(data.index % 301 > 0),
        y=data.y.where(data.index % 97 > 0),
        w=(data.job % 4) * 0.5,
    )


@pytest.fixture(scope="module")
def files(rows, tmp_path_factory):
    return write_parts(rows, tmp_path_factory.mktemp("parts"), row_group=500)


def reopened(res, **options):
    file = io.BytesIO()
    res.save(file, **options)
    return KSSResults.load(io.BytesIO(file.getvalue()))


def numbers(test):
    return [test.statistic, test.pvalue, test.rank]


MEMBERS = {
    "se": lambda res: res.variance_components(se=True),
    "by": lambda res: res.variance_components(by="female", weights="educ"),
    "coefficients": lambda res: [res.params, res.bse, res.HC3_se],
    "effects": lambda res: res.effects("firm"),
    "project": lambda res: res.project("firm", "center(age) * female").bse,
    "between": lambda res: res.between("educ"),
    "coworkers": lambda res: res.coworkers(["firm", "year"]),
    "explained": lambda res: res.explained("firm").kss,
    "zero effects": lambda res: numbers(res.wald_test(terms="firm")),
    "restricted": lambda res: numbers(res.wald_test(restricted="y ~ hours" + AKM)),
    "overall": lambda res: res.fvalue,
    "rows": lambda res: [res.resid, res.fittedvalues, res.leverage, res.sigma2],
    "model": lambda res: [res.model.df_resid, res.model.rank, *res.model.dropped.index],
    "form": lambda res: res.quadratic_form(np.eye(len(res.params))).kss,
    "prediction": lambda res: res.get_prediction().se_mean,
    "influence": lambda res: res.get_influence().cooks_distance[0],
    "mobility": lambda res: res.limited_mobility([0, 0.2]),
    "monte carlo": lambda res: simulate.monte_carlo(res, draws=2, method=None),
}


def test_every_member_from_columns_on_disk(rows, tmp_path):
    options = {"leave_out": "match", "weights": "w"}
    expected = fit(MODEL, rows, **options)
    with held_in("spilled", rows, tmp_path / "data") as path:
        res = fit(MODEL, path, spill=tmp_path / "spill", **options)
        assert analysis_of(res).spill is not None and not list((tmp_path / "spill").iterdir())
        assert str(res.summary()) == str(expected.summary())
        for name, ask in MEMBERS.items():
            assert_allclose(ask(res), ask(expected), 1e-7, 1e-12, err_msg=name)
        table = res.variance_components(se=True)
        assert table["se"].notna().all() and "R2" in table.index
        for name, results in (("file", res), ("frame", expected)):
            results.to_parquet(tmp_path / f"{name}.parquet", ["job"])
    exported, wanted = (pd.read_parquet(tmp_path / f"{name}.parquet") for name in ("file", "frame"))
    pd.testing.assert_frame_equal(exported, wanted, check_dtype=False, check_categorical=False)


def test_several_outcomes_and_two_groups(rows, files):
    formula = "y + hours ~ C(year)" + AKM
    tables = [kssreg.compare_outcomes(formula, data, method="qr").table() for data in (files, rows)]
    assert_allclose(*tables, 1e-9)
    groups = [kssreg.compare_effects("y ~ hours" + AKM, d, by="female") for d in (files, rows)]
    assert_allclose(*([*numbers(each.test), each.slope["KSS"]] for each in groups), 1e-9)


@pytest.mark.parametrize("constant", ["", "0 + "])
def test_params_of_a_source_are_the_controls_alone(rows, files, constant):
    res = fit(f"y ~ {constant}C(year) + C(worker) + C(firm) + hours", files)
    barred = fit("y ~ C(year) + hours" + AKM, rows)
    for loaded in (res, reopened(res), reopened(res, remove_data=True)):
        pd.testing.assert_series_equal(loaded.params, barred.params)
        assert loaded.model.exog_names == list(barred.params.index)
    in_memory = fit(res.model.formula, rows)
    assert_allclose(*(numbers(r.wald_test(terms="firm")) for r in (res, in_memory)), 1e-7)
    assert_allclose(*(r.t_test(np.ones(len(r.params))).sd for r in (res, barred)))


def test_params_are_whole_with_one_effect(rows, files):
    res, expected = (fit("y ~ C(firm) + hours", data) for data in (files, rows))
    pd.testing.assert_series_equal(res.params, expected.params)
    assert "Intercept" in res.params


def test_a_saved_fit_has_its_rows_and_reads_other_columns_from_its_path(rows, tmp_path):
    path = tmp_path / "rows.parquet"
    rows.to_parquet(path)
    res = fit(MODEL, path, subset=rows.year > rows.year.min())
    for loaded in (reopened(reopened(res)), pickle.loads(pickle.dumps(res))):
        assert_allclose(*(r.variance_components(by="educ") for r in (loaded, res)))
    for write in (res.save, res.to_parquet):
        with pytest.raises(KSSError, match="rows.parquet"):
            write(path)
    loaded = reopened(res)
    rows.assign(hours=rows.hours[::-1].to_numpy()).to_parquet(path)
    with pytest.raises(KSSError, match="has changed"):
        loaded.variance_components(by="educ")
    path.unlink()
    loaded = reopened(reopened(res))
    loaded.to_parquet(tmp_path / "effects.parquet")
    assert_allclose(pd.read_parquet(tmp_path / "effects.parquet").resid, res.resid)
    pd.testing.assert_series_equal(loaded.resid, res.resid)
    assert_allclose(*(r.variance_components(by="year") for r in (loaded, res)))


def test_a_saved_fit_of_a_query_has_only_its_columns_in_use(files):
    res = fit(MODEL, pytest.importorskip("duckdb").read_parquet(files))
    loaded = reopened(res)
    assert_allclose(loaded.component("var(firm)").conf_int(), res.component("var(firm)").conf_int())
    with pytest.raises(KSSError, match="only from a path"):
        loaded.variance_components(by="educ")


def test_a_member_that_would_not_fit_is_refused_with_its_size(files, monkeypatch):
    res = fit(MODEL, files)
    monkeypatch.setattr(memory, "_NEVER_REFUSED", 0)
    monkeypatch.setattr(memory, "free_memory", lambda: 1e3)
    for name in ("rows", "prediction", "influence", "mobility", "monte carlo"):
        with pytest.raises(KSSError, match=f"on {res.nobs:,} rows, needs .* GB"):
            MEMBERS[name](res)


@pytest.fixture(scope="module")
def sized():
    return controls.sized_panel(workers=300, firms=15, periods=4)


def test_intervals_from_a_file_cover_with_firm_size_as_a_control(sized, tmp_path):
    """In 30 draws, se/sd has an error of about 0.15. With the control taken as known, it was 0.3
    for var(firm), and the projection's intervals covered 15%."""
    table = controls.experiment(sized, "joint, rows left out", 30, tmp_path)
    assert (table["coverage"] >= 0.83).all() and table["se/sd"].between(0.65, 1.6).all()


@pytest.mark.parametrize("weights", [None, "w"])
def test_partialled_controls_add_their_noise(sized, weights, monkeypatch):
    """The errors are tiny, so only terms of first order matter, and those are the joint fit's.
    Both fits are given the errors' true variance, as each would smooth it in cells of its own."""
    monkeypatch.setattr(ErrorModel, "root_times", lambda _, values: 0.002 * values)
    rng = np.random.default_rng(0)
    data = sized.assign(w=rng.uniform(0.5, 2, len(sized)))
    data["y"] = data["mean"] + 0.002 * rng.standard_normal(len(data)) / data.get(weights, 1) ** 0.5
    partial_fit, joint = (
        fit(controls.FORMULA, data, weights=weights, controls=how) for how in ("partial", "joint")
    )
    names = controls.COMPONENTS
    expected = joint.cov_components(names).to_numpy()
    sizes = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(partial_fit.cov_components(names) / sizes, expected / sizes, atol=0.01)
    known = fit("I(y - slope * lsize) ~ 1" + AKM, data.assign(slope=joint.params["lsize"]))
    assert known.component("var(firm)").se() < 0.6 * partial_fit.component("var(firm)").se()
    for ask in (lambda r: r.effects("firm")["se"], lambda r: r.project("firm", "lsize").bse):
        assert_allclose(ask(partial_fit), ask(joint))
    notes = " ".join(partial_fit.variance_components(se=True).attrs["notes"])
    assert "var(firm)" in notes and "noise in the controls' coefficients" in notes
    harmless = fit("y ~ x" + AKM, data, controls="partial").variance_components(se=True)
    assert "noise in the controls'" not in " ".join(harmless.attrs["notes"])


def test_many_dummies_from_a_file_are_fitted_jointly(tmp_path):
    data = simulate.panel(workers=100, firms=8, periods=4, move_rate=0.5, seed=3)
    data["occupation"] = np.random.default_rng(0).permutation(len(data)) % 40
    options = {"effects": ["worker", "firm"]}
    res = fit("y ~ C(occupation)" + AKM, write_parts(data, tmp_path), **options)
    data = data.loc[res.resid.index]
    dense = Dense({name: dummies(data, name) for name in ("worker", "firm", "occupation")}, data.y)
    worker, firm = dense.side("worker"), dense.side("firm")
    table = res.variance_components()
    assert_allclose(table.loc["var(firm)"], dense.estimates(dense.moment(firm, firm)), 1e-7)
    assert_allclose(
        table.loc["cov(worker, firm)"], dense.estimates(dense.moment(worker, firm)), 1e-7
    )
    partialled = fit("y ~ C(occupation)" + AKM, data, controls="partial", **options)
    assert partialled.component("var(firm)").kss > 1.005 * res.component("var(firm)").kss


def test_a_match_of_thousands_of_rows_needs_no_square_matrix(tmp_path):
    data = simulate.panel(workers=100, firms=8, periods=4, move_rate=0.5, seed=3)
    is_mover = data.groupby("worker").firm.transform("nunique") > 1
    rng, length = np.random.default_rng(0), 4000
    long = data[is_mover].iloc[[0] * length].assign(x=rng.standard_normal(length))
    data = pd.concat([data, long.assign(y=long.y + 0.1 * rng.standard_normal(length))])
    expected = str(fit("y ~ x" + AKM, data, leave_out="match").summary())
    path = write_parts(data, tmp_path, row_group=1000)
    tracemalloc.start()
    try:
        text = str(fit("y ~ x" + AKM, path, leave_out="match").summary())
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert text == expected and peak < 8 * length**2 / 4


def test_the_limit_of_a_nested_cgroup_counts(tmp_path, monkeypatch):
    job = tmp_path / "sys/fs/cgroup/slurm/job_7"
    (job / "step_0").mkdir(parents=True)
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text("0::/slurm/job_7/step_0\n")
    (job / "step_0/memory.max").write_text("max\n")
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    assert memory.free_memory() > 0
    (job / "memory.max").write_text("1000\n")
    assert memory.free_memory() < 0


def test_a_cluster_that_loses_a_worker_gives_the_same_fit(rows, tmp_path):
    distributed, frames = pytest.importorskip("distributed"), pytest.importorskip("dask.dataframe")
    marker, caller, last_row = tmp_path / "killed", os.getpid(), len(rows) - 1
    files = write_parts(rows.assign(row=rows.index), tmp_path / "data", files=20, row_group=500)

    def dies_once(part):
        """Passes a partition on, but ends the first worker that gets the last row."""
        if os.getpid() != caller and last_row in part["row"].to_numpy() and not marker.exists():
            marker.write_text(str(os.getpid()))
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return part

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, **local) as cluster, distributed.Client(cluster):
        data = frames.read_parquet(files)
        res = fit(MODEL, data.map_partitions(dies_once, meta=data), leave_out="match")
    assert int(marker.read_text()) != caller
    assert str(res.summary()) == str(fit(MODEL, rows, leave_out="match").summary())
