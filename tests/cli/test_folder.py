"""--out changes all at once or not at all, and only our own files in it ever do."""

import errno
import itertools
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import pytest

import kssreg
from kssreg._cli import report
from kssreg._cli.folder import NotWritten, drafted, write_index

FORMULA = "y ~ x | worker + firm"
on_posix = pytest.mark.skipif(os.name != "posix", reason="Windows has no such signals")


@pytest.fixture
def path(data, tmp_path):
    data.to_csv(tmp_path / "panel.csv", index=False)
    return tmp_path / "panel.csv"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def publish(out, files, inputs=()):
    """What a run does with its folder, without a fit."""
    with drafted(out, inputs) as draft:
        for name, text in files.items():
            (draft / name).write_text(text)
        write_index(draft, {"versions": {"kssreg": "0"}})


def contents(out):
    return {path.name: path.is_file() and path.read_bytes() for path in out.iterdir()}


def kept_folder(message):
    return Path(re.search(r"the results are in (.*)", str(message))[1])


def test_the_input_is_never_touched(path, run):
    out = run(path, FORMULA, "--export-rows", "dta").folder
    rows = (out / "rows.dta").read_bytes()
    again = run(out / "rows.dta", FORMULA, "--export-rows", "dta")
    assert again.code == 4 and "is the input" in again.err
    assert (kept_folder(again.err) / "rows.dta").exists()
    without = run(out / "rows.dta", FORMULA)
    assert without.code == 0 and "still has rows.dta" in without.err
    assert run(path, FORMULA).code == 0 and (out / "rows.dta").read_bytes() == rows


@on_posix
def test_nor_is_an_input_that_a_link_leads_to(out, tmp_path):
    publish(out, {"rows.csv": "old"})
    (tmp_path / "link.csv").symlink_to(out / "rows.csv")
    with pytest.warns(kssreg.KSSWarning, match="still has rows.csv"):
        publish(out, {}, inputs=[tmp_path / "link.csv"])
    assert (out / "rows.csv").read_text() == "old"


@pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
@pytest.mark.parametrize("after_a_run", [False, True])
@pytest.mark.parametrize("name", ["summary.csv", "rows.parquet", "results.json"])
def test_a_file_of_the_user_is_not_replaced(out, name, after_a_run):
    files = {"summary.csv": "ours", "rows.parquet": "ours"}
    out.mkdir()
    if after_a_run:
        publish(out, files)
    (out / name).write_text("mine")
    before = contents(out)
    with pytest.raises(NotWritten, match="is not replaced") as error:
        publish(out, files)
    assert contents(out) == before
    assert set(contents(kept_folder(error.value))) == {*files, "results.json"}


def test_an_edited_file_is_the_users(out):
    publish(out, {"a.csv": "ours", "b.csv": "ours"})
    (out / "a.csv").write_text("mine")
    with pytest.warns(kssreg.KSSWarning, match="still has a.csv"):
        publish(out, {})
    assert set(contents(out)) == {"a.csv", "results.json"}
    index = json.loads((out / "results.json").read_text())
    (out / "results.json").write_text(json.dumps(index | {"remark": "mine"}))
    with pytest.warns(kssreg.KSSWarning, match="Move it before"), pytest.raises(NotWritten):
        publish(out, {})


def test_a_folder_of_release_2(out):
    """It has no checksums, and its drafts no locks."""
    drafts = {name: out / f".kssreg-{name}" for name in ("killed_0", "writing0", "my_notes")}
    for name, draft in drafts.items():
        draft.mkdir(parents=True)
        (draft / "summary.txt").write_text("mine" if "my" in name else "KSS Leave-Out Regression")
        for path in (draft, draft / "summary.txt") if name != "writing0" else ():
            os.utime(path, (0, 0))
    files = ["summary.txt", "rows.csv", "edited.csv", "../outside"]
    for name in [*files, "unlisted.csv"]:
        (out / name).write_text("old")
    (out / "results.json").write_text(json.dumps({"versions": {"kssreg": "0.2.0"}, "files": files}))
    os.utime(out / "edited.csv", (time.time() + 60,) * 2)
    with pytest.warns(kssreg.KSSWarning, match="still has edited.csv"):
        publish(out, {"summary.txt": "new"})
    assert {name.removeprefix(".kssreg-") for name in contents(out)} == {
        *("summary.txt", "results.json", "edited.csv", "unlisted.csv", "writing0", "my_notes")
    }
    assert (out / "summary.txt").read_text() == "new" and (out / "../outside").exists()


def failing_move(monkeypatch, step, fail):
    """Call `fail` in place of the move with this number."""
    steps = itertools.count()

    def move(real, source, target):
        return fail(source) if next(steps) == step else real(source, target)

    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, partial(move, getattr(os, name)))


OLD, NEW = {"a": "old", "b": "old"}, {"b": "new", "c": "new"}
MOVES = range(len(OLD) + len(NEW) + 2)  # with the two indexes


@pytest.mark.parametrize("step", MOVES)
def test_any_one_file_may_be_locked(out, step, monkeypatch):
    def refuse(source):
        raise PermissionError(errno.EACCES, "Permission denied", source)

    publish(out, OLD)
    before = contents(out)
    failing_move(monkeypatch, step, refuse)
    with pytest.raises(NotWritten, match="cannot be replaced .Permission denied") as error:
        publish(out, NEW)
    assert contents(out) == before
    kept = kept_folder(error.value)
    assert {name: (kept / name).read_text() for name in NEW} == NEW


@on_posix
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("step", MOVES)
def test_a_run_that_is_killed_between_two_moves(out, step, monkeypatch):
    publish(out, OLD)
    before = contents(out)
    if not (child := os.fork()):
        try:
            failing_move(monkeypatch, step, lambda _: os._exit(9))
            publish(out, NEW)
        finally:
            os._exit(1)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 9
    assert (out / "results.json").exists() == (step == 0)  # a mixed folder has no index
    with pytest.raises(ZeroDivisionError), drafted(out):
        raise ZeroDivisionError
    assert contents(out) == before


def test_a_killed_run_is_tidied_up_and_a_live_one_is_not(out):
    code = """if True:
        import pathlib, sys
        from kssreg._cli.folder import drafted
        with drafted(pathlib.Path(sys.argv[1])) as draft:
            print((draft / "rows.csv").write_text("rows"), flush=True)
            sys.stdin.read()
    """
    words, root = [sys.executable, "-c", code, out], Path(kssreg.__file__).parents[1]
    with subprocess.Popen(words, cwd=root, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        publish(out, NEW)
        assert len(list(out.rglob("rows.csv"))) == 1
        other.kill()
    publish(out, NEW)
    assert set(contents(out)) == {*NEW, "results.json"}


@on_posix
@pytest.mark.parametrize("is_disguised", [False, True])
@pytest.mark.parametrize(("name", "code"), [("SIGHUP", 129), ("SIGINT", 130), ("SIGTERM", 143)])
def test_a_signal_during_an_export(path, run, name, code, is_disguised, monkeypatch):
    def export(parts, target, n_rows):
        target.write_text("rows")
        try:
            signal.raise_signal(number)
        except BaseException:
            if is_disguised:  # as DuckDB does
                raise KeyboardInterrupt from None
            raise

    number = getattr(signal, name)
    monkeypatch.setattr(report, "export", export)
    before = signal.signal(number, lambda *_: pytest.fail("the command has no handler"))
    try:
        stopped = run(path, FORMULA, "--export-rows", "csv", "--quiet")
    finally:
        signal.signal(number, before)
    assert stopped.code == code and not stopped.folder.exists()


@on_posix
def test_a_run_under_nohup_outlasts_its_terminal(path, run, monkeypatch):
    monkeypatch.setattr(report, "export", lambda *_: signal.raise_signal(signal.SIGHUP))
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        assert run(path, FORMULA, "--export-rows", "csv").code == 0
    finally:
        signal.signal(signal.SIGHUP, before)


@on_posix
@pytest.mark.parametrize("words", [["--export-rows", kind] for kind in ("csv", "parquet", "dta")])
def test_a_full_out_is_named(path, run, words, monkeypatch):
    """A limit on the size of files fails a write as a full disk does."""
    import resource

    real, before = report._write_exports, resource.getrlimit(resource.RLIMIT_FSIZE)

    def within_limit(*arguments):
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, before[1]))
        try:
            real(*arguments)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    monkeypatch.setattr(report, "_write_exports", within_limit)
    full = run(path, FORMULA, *words, "--quiet")
    assert full.code == 4 and not full.folder.exists()
    assert f"--out {full.folder} cannot be written: File too large" in full.err
    assert "spill" not in full.err


def test_a_full_spill_is_named(path, run, monkeypatch, tmp_path):
    from kssreg._base.spill import Spill

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(report, "main_section", lambda *_: Spill(str(tmp_path)).map_of(full))
    stopped = run(path, FORMULA)
    assert stopped.code == 4 and f"The disk of {tmp_path} is full" in stopped.err


def test_a_streamed_fit_is_saved_without_a_temporary_path(path, run, data, tmp_path):
    spill = Path(tempfile.mkdtemp(dir=tmp_path))
    out = run(path, FORMULA, "--stream", "yes", "--spill", spill, "--save").folder
    assert os.listdir(spill) == [] and spill.name.encode() not in (out / "fit.npz").read_bytes()
    loaded = kssreg.KSSResults.load(out / "fit.npz")
    assert len(loaded.variance_components(by="older").index.levels[0]) == 2  # read from `path`
