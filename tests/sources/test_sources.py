"""Rows that come a block of workers at a time give the answer of the DataFrame."""

import io
import os
import pickle
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from kssreg import KSSError, KSSModel, KSSResults, KSSWarning, simulate
from kssreg._base import memory
from kssreg._data.sources import source
from kssreg._streaming import passes

from ..designs import fit

duckdb = pytest.importorskip("duckdb")
pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
AKM = " | worker + firm"
MODEL = "y ~ C(year) + I((age - 40)**2) + I((age - 40)**3)" + AKM


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(source, "BLOCK_ROWS", 9_000)


@pytest.fixture(scope="module")
def rows(village):
    """By year, with text ids, weights that vary within matches, and gaps."""
    data = village[village.worker < village.worker.quantile(0.5)].sort_values("year", kind="stable")
    data = data.assign(worker="é" + data.worker.astype(str), w=(data.job % 4) * 0.5).reset_index(
        drop=True
    )
    data["level"] = pd.Categorical.from_codes(data.job % 3, ["low", "mid", "high"])
    return data.assign(
        y=data.y.where(data.index % 97 > 0), worker=data.worker.where(data.index % 301 > 0)
    )


@pytest.fixture(scope="module")
def files(rows, tmp_path_factory):
    folder = tmp_path_factory.mktemp("years")
    for year, part in rows.groupby("year"):
        part.to_parquet(folder / f"{year}.parquet", index=False)
    return str(folder / "*.parquet")


def assert_same(found, expected):
    assert "a block of workers at a time" in " ".join(found.notes)
    table = expected.variance_components()
    assert list(found.variance_components().index) == list(table.index)
    assert_allclose(found.variance_components(), table, 1e-7, 1e-11)
    labels = found.params.index
    assert list(labels) == [label for label in expected.params.index if label in labels]
    assert_allclose(found.params, expected.params[labels], 1e-7)
    assert_allclose(found.bse, expected.bse[labels], 1e-6)
    pd.testing.assert_frame_equal(found.model.sample, expected.model.sample, rtol=1e-9)
    for name in ("nobs", "df_resid", "rsquared", "llf", "uncentered_tss"):
        assert_allclose(getattr(found, name), getattr(expected, name), 1e-9)


@pytest.mark.parametrize("kind", ["glob", "folder", "polars", "duckdb", "dask"])
def test_every_kind_of_source(rows, files, kind):
    data = {
        "glob": lambda: files,
        "folder": lambda: Path(files).parent,
        "polars": lambda: pytest.importorskip("polars").scan_parquet(files),
        "duckdb": lambda: duckdb.read_parquet(files),
        "dask": lambda: pytest.importorskip("dask.dataframe").read_parquet(files),
    }[kind]()
    found, expected = (
        fit(MODEL, data, leave_out="match"),
        fit(MODEL, rows, leave_out="match", controls="partial"),
    )
    assert_same(found, expected)
    assert "a block of workers at a time, with controls='partial'" in " ".join(found.notes)
    assert_allclose(*(res.variance_components(by="female") for res in (found, expected)), 1e-7)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("1" + AKM, {}),
        ("C(worker) + C(firm) + hours", {"weights": "w", "center": False}),
        (
            "C(educ):(I((age - 40)**2) + I((age - 40)**3)) + C(year):C(educ)" + AKM,
            {"leave_out": "match"},
        ),
        ("C(female):C(year, Treatment(2003)) + educ" + AKM, {"leave_out": "match", "weights": "w"}),
        (
            "bs(hours, df=5) + center(age) + level" + AKM,
            {"leave_out": "match", "stayers": "impute"},
        ),
        (
            "hours" + AKM + " + year",
            {"stayers": "drop", "prune": "leave_two_out", "cov_type": "HC3"},
        ),
        ("hours*job + I(2 * hours)" + AKM, {"cov_type": "HC1", "weights": "w"}),
        ("C(year):C(market)" + AKM, {"cov_type": "nonrobust"}),
    ],
)
def test_specifications(rows, files, terms, options):
    found, expected = (
        fit("y ~ " + terms, files, **options),
        fit("y ~ " + terms, rows, controls="partial", **options),
    )
    assert_same(found, expected)
    new = rows.loc[expected.resid.index[::50]]
    assert_allclose(found.predict(new), expected.fittedvalues[::50], 1e-8)


def test_age_and_year_are_open_here_too(rows, files):
    with pytest.warns(KSSWarning, match="only together"):
        found = fit("y ~ age + I(age**2) + C(year)" + AKM, files)
    expected = fit("y ~ age + I(age**2) + C(year)" + AKM, rows, controls="partial")
    assert found.variance_components().isna().equals(expected.variance_components().isna())
    assert_allclose(found.params, expected.params, 1e-7)
    assert found.effects("worker").effect.isna().all()


@pytest.mark.parametrize("options", [{}, {"leave_out": "match", "stayers": "impute"}])
def test_projected(rows, files, options):
    exact = fit(MODEL, files, **options)
    fits = [fit(MODEL, files, method="jla", draws=32, seed=seed, **options) for seed in range(3)]
    for name in ("var(worker)", "var(firm)"):
        scores = [
            (r.component(name).kss - exact.component(name).kss) / r.component(name).mc_error
            for r in fits
        ]
        assert 0.1 < np.abs(scores).max() < 4
    assert_allclose(fits[0].bse, exact.bse, 1e-2)  # the leverages are drawn


@pytest.mark.parametrize("options", [{}, {"leave_out": "match", "weights": "w"}])
def test_what_comes_after_the_fit(rows, files, options, tmp_path):
    """Without controls, the effects' covariance is that of the DataFrame too."""
    expected, fitted = fit("y ~ 1" + AKM, rows, **options), fit("y ~ 1" + AKM, files, **options)
    fitted.save(tmp_path / "fit.npz")
    for res in (fitted, KSSResults.load(tmp_path / "fit.npz")):
        assert str(res.summary()) == str(fitted.summary())
        for ask in (
            lambda r: r.variance_components(shares=True, by="year"),
            lambda r: r.variance_components(weights="age"),
            lambda r: r.effects("worker"),
            lambda r: r.effects("firm"),
            lambda r: [
                r.project("firm", "age * female").bse,
                r.project("firm", "age * female").bse_naive,
            ],
        ):
            assert_allclose(ask(res), ask(expected), 1e-6, 1e-10)
    errors = [r.variance_components(se=True).se[:3] for r in (fitted, expected)]
    assert_allclose(*errors, 0.1)


def test_rows_come_out_through_parquet(rows, files, tmp_path):
    expected = fit(MODEL, rows, leave_out="match", controls="partial")
    expected.to_parquet(tmp_path / "held.parquet")
    fit(MODEL, files, leave_out="match").to_parquet(tmp_path / "streamed.parquet", ["job"])
    held, streamed = (
        pd.read_parquet(tmp_path / f"{name}.parquet").sort_values(["year", "worker"])
        for name in ("held", "streamed")
    )
    names = ["firm", "worker_effect", "firm_effect", "resid", "leverage"]
    assert_allclose(streamed[names], held[names], atol=1e-9)
    assert_allclose(held.sort_index().resid, expected.resid)
    assert streamed.job.notna().all()


def test_tests_of_the_controls(rows, files):
    found, expected = (fit(MODEL, data, leave_out="match") for data in (files, rows))
    for way in ({"terms": "C(year)"}, {"r_matrix": "C(year)[T.2001] = 0.01"}):
        ours, theirs = found.wald_test(**way), expected.wald_test(**way, method="wald")
        assert_allclose(
            [ours.statistic, ours.classical_f], [theirs.statistic, theirs.classical_f], 1e-6
        )


def test_saving_without_the_source(rows, files):
    res, file = fit(MODEL, duckdb.read_parquet(files)), io.BytesIO()
    res.save(file, remove_data=True)
    loaded, stripped = pickle.loads(pickle.dumps(res)), KSSResults.load(io.BytesIO(file.getvalue()))
    assert_allclose(loaded.component("var(firm)").conf_int(), res.component("var(firm)").conf_int())
    for other in (loaded, stripped):
        assert_allclose(other.bse, res.bse)
        assert_allclose(other.predict(rows[:9]), res.predict(rows[:9]))
    with pytest.raises(KSSError, match="only from a path"):
        loaded.variance_components(by="year")


def test_what_needs_the_rows_says_so(files):
    res = fit(MODEL, files)
    for ask in (
        lambda: res.resid,
        lambda: res.leverage,
        lambda: res.model.endog,
        lambda: res.model.dropped,
        lambda: res.wald_test(terms="firm"),
        lambda: res.component("var(firm)").jackknife(),
        lambda: simulate.monte_carlo(res),
    ):
        with pytest.raises(KSSError, match="needs all rows in memory"):
            ask()


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("hours" + AKM, {"controls": "joint"}),
        ("hours | worker + year", {"leave_out": "worker"}),
        ("I(hours - hours.mean())" + AKM, {}),
        ("year + I(year**2) + I(year**3)" + AKM, {}),
        ("1 | worker + firm:female", {}),
    ],
)
def test_other_models_are_read_into_memory(rows, files, terms, options, monkeypatch):
    with pytest.warns(KSSWarning, match="All rows are read into memory, as"):
        found = fit("y ~ " + terms, files, **options)
    expected = fit("y ~ " + terms, rows, **options)
    assert_allclose(*(res.variance_components(by="educ") for res in (found, expected)), 1e-8, 1e-12)
    monkeypatch.setattr(memory, "free_memory", lambda: 1e6)
    with pytest.raises(KSSError, match="in memory|the matches"):
        fit("y ~ " + terms, files, **options)


def test_bad_files(rows, tmp_path):
    def attempt(second):
        rows[:9000].to_parquet(tmp_path / "a.parquet")
        second.to_parquet(tmp_path / "b.parquet")
        return KSSModel.from_formula(MODEL, tmp_path / "*.parquet")

    with pytest.raises(
        KSSError, match="different schemas: column 'firm' is numbers in .*a.parquet, and text"
    ):
        attempt(rows[9000:].astype({"firm": str}))
    with pytest.raises(KSSError, match="'age' is numbers .* absent in .*b.parquet"):
        attempt(rows[9000:].drop(columns="age"))
    res = attempt(rows[9000:].astype({"age": float})).fit()
    rows[9000:].assign(y=rows.y + 1).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(KSSError, match="has changed since the fit"):
        res.variance_components(by="year")
    (tmp_path / "b.parquet").write_bytes((tmp_path / "b.parquet").read_bytes()[:5000])
    with pytest.raises(KSSError, match="b.parquet is not a whole Parquet file"):
        KSSModel.from_formula(MODEL, tmp_path / "*.parquet")
    with pytest.raises(KSSError, match="no Parquet file"):
        KSSModel.from_formula(MODEL, tmp_path / "c*.parquet")
    with pytest.raises(KSSError, match="Did you mean 'firm'"):
        KSSModel.from_formula("y ~ 1 | worker + frim", tmp_path / "a.parquet")


def test_the_spill_folder_is_emptied_however_the_fit_ends(files, tmp_path, monkeypatch):
    model, used = KSSModel.from_formula(MODEL, files, spill=tmp_path), []

    def interrupt(*_):
        used.extend(tmp_path.rglob("*.block"))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(passes, "partial_out", interrupt)
        model.fit()
    assert used and not list(tmp_path.iterdir())
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, limits[1]))  # as if the disk were full
    try:
        with pytest.raises(KSSError, match="is full.*spill="):
            model.fit()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    model.fit().summary()
    assert not list(tmp_path.iterdir())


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


class DiesOnce:
    """Stands in for a pass, and kills the first worker that runs it."""

    def __init__(self, marker):
        self.marker, self.task = marker, passes.partial_out

    def __reduce__(self):
        return DiesOnce, (self.marker,)

    def __call__(self, *arguments):
        if not self.marker.exists():
            self.marker.write_text(str(os.getpid()))
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return self.task(*arguments)


def test_a_cluster_that_starts_empty_and_loses_a_worker(files, tmp_path, monkeypatch):
    distributed, frames = pytest.importorskip("distributed"), pytest.importorskip("dask.dataframe")
    options = {"leave_out": "match", "method": "jla", "draws": 16}
    expected = fit(MODEL, files, leave_out="match").component("var(firm)").kss
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=0, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        cluster.adapt(minimum=0, maximum=2, interval="200ms", wait_count=100)
        monkeypatch.setattr(passes, "partial_out", DiesOnce(tmp_path / "killed"))
        found = fit(MODEL, frames.read_parquet(files), executor=client, **options).component(
            "var(firm)"
        )
    assert int((tmp_path / "killed").read_text()) != os.getpid()
    assert abs(found.kss - expected) < 4 * found.mc_error
