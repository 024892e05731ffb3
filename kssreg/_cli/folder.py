"""The folder of `--out`, which changes all at once or not at all.

A run writes its files to a hidden *draft* inside the folder. The last file is the *index*,
results.json, which has the checksum of each. A file is *ours* if the folder's index has its name
and its checksum, and only our files are ever replaced or removed.

To *publish*, the run moves our files from the folder to draft/old, and then those of draft/new
into the folder. The index is the first to leave and the last to arrive, so a folder that has one
is whole. Until it arrives, every move can be taken back: by this run, or by the next if this one
is killed.

`inputs` are the paths of the data that the run reads. `new_draft` and `remove_abandoned` delete a
draft, this run's or a killed one's, after passing it to the function that they are given. Their
"folder" or "file" is what the draft will replace. `is_among` compares files, not their spellings.
"""

import hashlib
import json
import os
import re
import shutil
import sys
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from kssreg._base.caller import warn
from kssreg._base.drafts import (
    PathLike,
    idle_seconds,
    is_among,
    new_draft,
    nothing_to_undo,
    remove_abandoned,
)

INDEX = "results.json"
_ALWAYS_WRITTEN = (INDEX, "summary.csv", "summary.tex", "summary.txt")
_BLOCK_BYTES = 2**20  # read at a time for a checksum
# Release 0.2.0 kept no checksums, and wrote its index last. So a file that is newer than the index
# was changed since, unless by so little that copying the folder or a coarse clock explains it.
_CLOCK_SLACK_SECONDS = 5
# Nor did it lock its drafts. One that is being written changes more often than this.
_IDLE_SECONDS = 600


class NotWritten(Exception):
    """The output could not be put in its place. The message gives the cause and the way out."""


@contextmanager
def drafted(out: Path, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """An empty folder whose files are published to `out` at the end. `inputs` are never touched."""
    inputs = list(inputs)
    if os.path.isfile(out):
        raise NotWritten(f"--out {out} cannot be written: it is a file. Name a folder.")
    missing_folders = [folder for folder in (out, *out.parents) if not folder.exists()]
    try:
        with ExitStack() as stack:
            with writing_to(out):
                out.mkdir(parents=True, exist_ok=True)
                with _one_run_at_a_time(out):
                    _tidy_up(out)
                draft = stack.enter_context(new_draft(out, "folder", _take_back))
                (draft / "new").mkdir(mode=0o700)
                ours = _our_files(out, inputs, among=_ALWAYS_WRITTEN)
            if obstacle := _obstacle(out, _ALWAYS_WRITTEN, ours, inputs):
                warn(f"{obstacle}. Move it before the run ends, or the results go elsewhere.")
            yield draft / "new"
            with _one_run_at_a_time(out):
                _publish_or_keep(draft, inputs)
    finally:
        for folder in missing_folders:
            with suppress(OSError):  # fails, as it should, if the folder has the results
                folder.rmdir()


@contextmanager
def writing_to(out: PathLike) -> Iterator[None]:
    """Name `out` in any error of the file system, in place of the draft or of no file at all."""
    try:
        yield
    except OSError as error:
        raise NotWritten(
            f"--out {out} cannot be written: {error.strerror or error}. It is as it was. Make "
            "room there, or name another folder."
        ) from error


def write_index(folder: Path, contents: dict[str, Any]) -> None:
    """Write the index, with `contents` and the names and checksums of the files in `folder`.

    `contents["versions"]` must have the key "kssreg", by which a later run knows the index as ours.
    """
    names = sorted(path.name for path in folder.iterdir())
    checksums = {name: _checksum(folder / name) for name in names}
    index = contents | {"files": names, "checksums": checksums}
    index["checksum"] = _checksum_of_index(index)
    text = json.dumps(index, indent=2, ensure_ascii=False, allow_nan=False)
    (folder / INDEX).write_text(text + "\n", encoding="utf-8", errors="backslashreplace")


def _checksum(path: Path) -> str:
    """The SHA-256 of a file's contents, in hexadecimal."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            digest.update(block)
    return digest.hexdigest()


def _checksum_of_index(index: dict[str, Any]) -> str:
    """The checksum of all that an index holds but this checksum itself."""
    contents = {key: value for key, value in index.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(contents).encode()).hexdigest()


def _read_index(folder: Path) -> dict[str, Any]:
    """The folder's index; empty if it has none, or if that file is another program's."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        index = json.loads((folder / INDEX).read_text(encoding="utf-8"))
        has_lists = isinstance(index["files"], list) and isinstance(
            index.get("checksums", {}), dict
        )
        if has_lists and "kssreg" in index["versions"]:
            return dict(index)
    return {}


def _is_as_written(path: Path, index: dict[str, Any]) -> bool:
    """Whether a file is the index or one that it lists, with the contents that we wrote."""
    is_listed = bool(index) and path.name in (INDEX, *index["files"])
    if not is_listed or path.is_symlink() or not path.is_file():
        return False
    if "checksums" not in index:
        written_by = path.with_name(INDEX).stat().st_mtime + _CLOCK_SLACK_SECONDS
        return path.stat().st_mtime <= written_by
    if path.name == INDEX:
        return bool(index.get("checksum") == _checksum_of_index(index))
    return bool(index["checksums"].get(path.name) == _checksum(path))


def _our_files(out: Path, inputs: list[PathLike], among: Iterable[str]) -> list[str]:
    """Those names of `among` that are our files in `out`. A file that is read is the user's."""
    index = _read_index(out)
    return [n for n in among if _is_as_written(out / n, index) and not is_among(out / n, inputs)]


def _obstacle(
    out: Path, names: Iterable[str], ours: Collection[str], inputs: list[PathLike]
) -> str:
    """In words, the first of the user's files that has one of `names`; empty if there is none."""
    for name in names:
        if is_among(out / name, inputs):
            return f"{out / name} is the input, and is not replaced"
        if os.path.lexists(out / name) and name not in ours:
            return f"{out / name} was not written by kssreg or has changed, and is not replaced"
    return ""


def _index_last(folder: Path) -> list[str]:
    """The names in a folder, sorted, but with the index at the end."""
    return sorted(os.listdir(folder), key=lambda name: (name == INDEX, name))


def _publish_or_keep(draft: Path, inputs: list[PathLike]) -> None:
    """Publish a draft. If that cannot be done, keep its files elsewhere and say where."""
    out = draft.parent
    try:
        try:
            _publish(draft, inputs)
            return
        except NotWritten as error:
            cause = str(error)
        except OSError as error:
            name = Path(error.filename or "").name
            cause = f"{out / name} cannot be replaced ({error.strerror or error}); it may be open"
        finally:
            _take_back(draft)
        kept = _keep(draft)
    except OSError as error:
        raise NotWritten(
            f"--out {out} cannot be changed: {error.strerror or error}. Any file that is missing "
            f"from it is in {draft}, and the next run there puts it back."
        ) from error
    raise NotWritten(f"{cause}. So {out} is as it was, and the results are in {kept}")


def _publish(draft: Path, inputs: list[PathLike]) -> None:
    """Move our files out of the draft's parent, and the new ones in."""
    out, old, new = draft.parent, draft / "old", draft / "new"
    _tidy_up(out)  # another run may have been killed meanwhile
    present, new_names = _index_last(out), _index_last(new)
    # All of ours go: an earlier run's exports of single workers must not be shared with these.
    ours = _our_files(out, inputs, among=present)
    if obstacle := _obstacle(out, new_names, ours, inputs):
        raise NotWritten(obstacle)
    staying = [name for name in _read_index(out).get("files", []) if name in {*present} - {*ours}]
    old.mkdir()
    for name in reversed(ours):
        os.rename(out / name, old / name)
    for name in new_names:
        os.replace(new / name, out / name)
    if staying:
        warn(
            f"{out} still has {', '.join(staying)} of an earlier run: the input, or changed since."
        )


def _take_back(draft: Path) -> None:
    """Undo the moves of a draft whose publishing began and did not end."""
    out, old, new = draft.parent, draft / "old", draft / "new"
    if not (old.exists() and (new / INDEX).exists()):
        return
    index = _read_index(new)
    for name in os.listdir(out):
        if name != INDEX and not (new / name).exists() and _is_as_written(out / name, index):
            os.rename(out / name, new / name)
    for name in _index_last(old):
        if not os.path.lexists(out / name):
            os.rename(old / name, out / name)


def _keep(draft: Path) -> Path:
    """Move a draft's new files to a folder beside `--out`, or else inside it, and return that."""
    out = draft.parent.resolve()
    name = f"{out.name}-kept-{time.strftime('%Y%m%d-%H%M%S')}-{draft.name[-4:]}"
    try:
        return (draft / "new").rename(out.parent / name)
    except OSError:
        return (draft / "new").rename(out / name)


def _tidy_up(out: Path) -> None:
    """Remove what killed runs left in the folder."""
    remove_abandoned(out, "folder", _take_back)
    remove_abandoned(out, "file", nothing_to_undo)
    for draft in list(out.glob(".kssreg-*")):
        with suppress(OSError):
            if _is_released_draft(draft) and idle_seconds(draft) > _IDLE_SECONDS:
                shutil.rmtree(draft)


def _is_released_draft(draft: Path) -> bool:
    """Whether a folder has the name of a draft of release 0.2.0, and the first file of one."""
    has_name = re.fullmatch(r"\.kssreg-[a-z0-9_]{8}", draft.name) is not None
    return has_name and b"KSS Leave-Out Regression" in (draft / "summary.txt").read_bytes()


@contextmanager
def _one_run_at_a_time(out: Path) -> Iterator[None]:
    """Wait until no other run moves files in `out`, where the system can lock a folder."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                descriptor = os.open(out, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
