"""What the Python interface writes and reads back, and what it refuses to start."""

import datetime
import decimal
import errno
import json
import os
import subprocess
import sys
import uuid

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kssreg
from kssreg import KSSError, KSSResults, KSSWarning
from kssreg._base import drafts, jit, memory
from kssreg._formula import size
from kssreg._formula.evaluator import Evaluator
from kssreg._formula.syntax import parse
from kssreg._formula.tokens import tokens_of
from kssreg._storage.rows import beside, write_rows

from ..designs import fit

FORMULA = "y ~ x | worker + firm"
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit")


@pytest.mark.parametrize("term", ["flag", "C(flag)", "flag:x"])
@pytest.mark.parametrize(
    ("fitted", "new"),
    [(bool, int), (bool, float), ("boolean", "Int8"), (object, int), (int, bool), (float, object)],
)
def test_predict_takes_0_and_1_for_false_and_true(data, term, fitted, new):
    flag = data.x > 0
    res = fit(f"y ~ {term} | worker + firm", data.assign(flag=flag.astype(fitted)))
    rows = data.assign(flag=flag.astype(new)).loc[res.resid.index]
    assert_allclose(res.predict(rows), res.fittedvalues)


def test_predict_takes_no_other_number_for_true(data):
    res = fit("y ~ flag | worker + firm", data.assign(flag=data.x > 0))
    with pytest.warns(KSSWarning, match="unseen in the sample: flag 2"):
        assert res.predict(data.assign(flag=2)).isna().all()


@pytest.mark.parametrize("to_id", [lambda n: uuid.UUID(int=n), lambda n: datetime.time(n)])
def test_unusual_ids_are_saved_and_exported(data, to_id, tmp_path):
    data = data.assign(firm=data.firm.map(to_id))
    res = fit(FORMULA, data)
    res.save(tmp_path / "fit.npz")
    loaded = KSSResults.load(tmp_path / "fit.npz")
    pd.testing.assert_frame_equal(loaded.effects("firm"), res.effects("firm"))
    assert_allclose(loaded.predict(data.loc[res.resid.index]), res.fittedvalues)
    res.to_parquet(tmp_path / "rows.parquet")
    written = pq.read_table(tmp_path / "rows.parquet")["firm"].to_pylist()
    as_uuids = [uuid.UUID(bytes=v) if isinstance(v, bytes) else v for v in written]
    assert as_uuids == list(data.firm[res.resid.index])


@pytest.mark.parametrize(
    "manifest",
    [
        [1, 2],
        "text",
        {"format_version": "1"},
        {"format_version": 99, "package": "other"},
        {"format_version": 1, "package": "kssreg", "tree": 7},
        {"format_version": 1, "package": "kssreg", "tree": {"dict": []}},
        {"format_version": 2, "package": "kssreg", "tree": {"frame": [1]}},
    ],
)
def test_a_foreign_manifest(manifest, tmp_path):
    np.savez(tmp_path / "a.npz", manifest=np.frombuffer(json.dumps(manifest).encode(), np.uint8))
    with pytest.raises(KSSError, match="not written by KSSResults.save"):
        KSSResults.load(tmp_path / "a.npz")


NAMES = [f"v{j}" for j in range(200)]


@pytest.mark.parametrize(
    "right_side",
    [
        "*".join(NAMES[:20]),
        f"({'+'.join(NAMES[:30])})**30",
        f"({'+'.join(NAMES[:30])})^999999999",
        "1 | " + "*".join(NAMES[:20]),
        ".**2",
        ".:.:.",
        ":".join(f"(v{j} + v{j + 1})" for j in range(0, 60, 2)),
        "*".join(NAMES[:20]) + " - " + "*".join(NAMES[:20]),
        "(" * 30 + "v0 + v1 + v2" + ")**3" * 30,
    ],
    ids=lambda text: text[-20:],
)
def test_a_formula_that_would_explode(right_side):
    with pytest.raises(KSSError, match="limit of 10,000 terms"):
        parse(f"y ~ {right_side}", ["y", *NAMES])


def test_a_term_that_would_explode(data):
    columns = {name: (data.x > j / 30) for j, name in enumerate(NAMES[:30])}
    with pytest.raises(KSSError, match="30 categorical factors, and the limit is 9"):
        fit(f"y ~ {':'.join(columns)} | worker + firm", data.assign(**columns)).summary()


def test_a_high_power_of_few_terms_is_accepted():
    assert len(parse("y ~ (v0 + v1 + v2)**999", NAMES).terms) == 8


@given(
    st.recursive(
        st.sampled_from(NAMES[:6]),
        lambda inner: st.one_of(
            st.tuples(inner, st.sampled_from(["+", "*", ":", "/", " %in% "]), inner).map("".join),
            inner.map("({})".format),
            inner.map("({})**2".format),
        ),
        max_leaves=8,
    )
)
def test_terms_are_counted_as_they_are_expanded(text):
    expanded = {frozenset(term.factors) for term in parse(f"y ~ 0 + {text}", NAMES).terms}
    assert size._Counter([]).terms(tokens_of(text)) == expanded


@on_linux
@pytest.mark.parametrize(("limit", "maps_count"), [("RLIMIT_AS", True), ("RLIMIT_DATA", False)])
def test_free_memory_respects_ulimit(limit, maps_count):
    import resource

    from kssreg._base.spill import Spill

    kind, room, mapped_bytes = getattr(resource, limit), 400e6, 200_000_000
    before = resource.getrlimit(kind)
    in_use = memory._sizes_in_use(memory._ROOT)["VmSize" if maps_count else "VmData"]
    resource.setrlimit(kind, (int(in_use + room), before[1]))
    try:
        free = memory.free_memory()
        with Spill().map_of(lambda file: file.truncate(mapped_bytes)):
            free_with_map = memory.free_memory()
        with pytest.raises(KSSError, match="needs 0.50 GB"):
            memory.require_memory(5e8, "It", "")
        with pytest.raises(MemoryError):  # so the refusal was right
            np.empty(int(2e9), np.uint8)
    finally:
        resource.setrlimit(kind, before)
    assert free == pytest.approx(room, rel=0.1)
    assert free - free_with_map == pytest.approx(maps_count * mapped_bytes, abs=2e7)


@on_linux
def test_a_cgroup_does_not_lack_the_pages_of_mapped_files(tmp_path, monkeypatch):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "sys/fs/cgroup").mkdir(parents=True)
    (tmp_path / "sys/fs/cgroup/memory.max").write_text("1000\n")
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    without = memory.free_memory()
    (tmp_path / "proc/self/status").write_text("RssFile:\t  100000 kB\n")
    assert memory.free_memory() - without == pytest.approx(1.024e8, rel=0.05)


def test_a_full_cache_of_kernels_stops_nothing(monkeypatch, tmp_path):
    import numba
    from numba.core.caching import IndexDataCacheFile

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)
    monkeypatch.setattr(jit, "cache_failures", [])
    with pytest.warns(KSSWarning, match="No space left on device.*NUMBA_CACHE_DIR"):
        assert jit.compiled(lambda x: x + 1)(1) == 2
    assert not list(tmp_path.rglob("*.nbi"))


def test_a_computed_column_gives_way():
    data = pd.DataFrame({"leverage": [1], "KSS_leverage": [2]})
    with pytest.warns(KSSWarning, match="written as kss_kss_leverage"):
        table = beside(data, {"leverage": [3], "resid": [4]})
    assert table.iloc[0].to_dict() == {**data.iloc[0], "kss_kss_leverage": 3, "resid": 4}
    assert data.shape == (1, 2)


@pytest.mark.parametrize(
    "parts",
    [
        [],
        [[], []],
        [[], ["a"]],
        [[None], [datetime.date(2001, 1, 1)], [None]],
        [[decimal.Decimal(7)], [decimal.Decimal(10**30)]],
    ],
)
def test_parts_that_do_not_show_their_type(parts, tmp_path):
    frames = [pd.DataFrame({"key": pd.Series(part, dtype=object)}) for part in parts]
    write_rows(frames, tmp_path / "rows.parquet")
    expected = {"key": sum(parts, [])} if parts else {}
    assert pq.read_table(tmp_path / "rows.parquet").to_pydict() == expected


def test_an_input_is_not_replaced(tmp_path):
    (tmp_path / "panel").write_text("mine")
    with pytest.raises(KSSError, match="holds the data"):
        write_rows([], tmp_path / "panel", inputs=[f"{tmp_path}/./panel"])
    assert (tmp_path / "panel").read_text() == "mine"


def test_a_failed_write_names_the_file(res, tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere.rows.parquet"):
        res.to_parquet(tmp_path / "nowhere" / "rows.parquet")


@pytest.mark.parametrize("ending", ["terminate", "kill"])
def test_the_next_write_removes_what_a_killed_one_left(res, ending, tmp_path):
    code = """if True:
        import sys
        from kssreg._base.drafts import replacing
        with replacing(sys.argv[1]) as file:
            print(file.write(b"rows"), flush=True)
            sys.stdin.read()
    """
    root = os.path.dirname(os.path.dirname(kssreg.__file__))
    words = [sys.executable, "-c", code, tmp_path / "a"]
    with subprocess.Popen(words, cwd=root, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        res.to_parquet(tmp_path / "b")
        assert len(list(tmp_path.glob(".kssreg-*/new"))) == 1  # it is alive
        getattr(other, ending)()
    res.to_parquet(tmp_path / "b")
    assert os.listdir(tmp_path) == ["b"]


def test_without_locks_only_an_old_draft_is_removed(tmp_path, monkeypatch):
    def unsupported(_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(drafts, "_take_lock", unsupported)
    recent, old = (tmp_path / f".kssreg-file-{digit * 32}" for digit in "01")
    for draft in (recent, old):
        draft.mkdir()
        (draft / "lock").touch()
    for path in (old / "lock", old):
        os.utime(path, (0, 0))
    write_rows([], tmp_path / "a")
    assert set(os.listdir(tmp_path)) == {recent.name, "a"}


@pytest.mark.parametrize("write", ["to_parquet", "save"])
def test_the_file_that_was_fitted_is_not_replaced(data, write, tmp_path):
    data.to_parquet(path := tmp_path / "panel.parquet")
    before = path.read_bytes()
    with pytest.raises(KSSError, match="holds the data of this fit"):
        getattr(fit(FORMULA, path), write)(path)
    assert path.read_bytes() == before


def test_which_calls_evaluate_a_saved_formula(data, tmp_path, monkeypatch):
    """The manual promises that loading runs none of the file's code, and warns of the others."""
    data.to_parquet(path := tmp_path / "panel.parquet")
    fit("y ~ center(x) | worker + firm", path).save(tmp_path / "fit.npz")
    evaluated, real = [], Evaluator.factor
    monkeypatch.setattr(
        Evaluator, "factor", lambda *a, **k: evaluated.append(a[1]) or real(*a, **k)
    )
    loaded = KSSResults.load(tmp_path / "fit.npz")
    loaded.summary(se=True)
    loaded.variance_components(by="older")
    loaded.project("firm", "size")
    loaded.to_parquet(tmp_path / "rows.parquet")
    assert "center(x)" not in evaluated
    loaded.predict(data.loc[loaded.resid.index])
    assert "center(x)" in evaluated
