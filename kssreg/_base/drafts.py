"""Write files so that a failure leaves the old ones whole, and a killed run is tidied up.

A *draft* is a hidden folder beside the files' destination, which only its owner can open. Its run
holds a lock on one file in it. The system releases a lock however a process ends, so a draft whose
lock can be taken is *abandoned*, and the next run that writes to the same folder removes it.

The entry for one file is `replacing`, which writes into a draft and then moves the file into place.
"""

import errno
import os
import re
import shutil
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Literal

from kssreg.errors import KSSError

PathLike = str | os.PathLike[str]
DraftKind = Literal["file", "folder"]  # what the draft will replace

_LOCK_FILE = "lock"
_HELD_ELSEWHERE = (errno.EAGAIN, errno.EACCES)
# Some network file systems have no locks. There a draft is abandoned if it has not changed for
# longer than any job runs.
_IDLE_SECONDS_WITHOUT_LOCKS = 30 * 24 * 3600
# This process's drafts. Over NFS a lock keeps other processes out, but not other threads.
_live_names: set[str] = set()


@contextmanager
def new_draft(folder: Path, kind: DraftKind, undo: Callable[[Path], None]) -> Iterator[Path]:
    """A new draft in `folder`, which is removed at the end.

    `undo` first gets the draft, to take back any step that was left half done. If it raises an
    OSError, the draft stays for a later run.
    """
    name = f".kssreg-{kind}-{uuid.uuid4().hex}"
    draft = folder / name
    _live_names.add(name)
    try:
        with _made_and_locked(draft):
            try:
                yield draft
            finally:
                with suppress(OSError):
                    _empty(draft, undo)
    finally:
        _remove_emptied(draft)
        _live_names.discard(name)


@contextmanager
def _made_and_locked(draft: Path) -> Iterator[None]:
    """Make the draft and hold its lock. Until then it looks abandoned, and may be removed."""
    while True:
        draft.mkdir(mode=0o700, exist_ok=True)
        try:
            lock = (draft / _LOCK_FILE).open("ab")
        except FileNotFoundError:
            continue
        with lock:
            try:
                is_mine = _take_lock(lock) and (draft / _LOCK_FILE).exists()
            except OSError:  # the file system has no locks
                is_mine = True
            if is_mine:
                yield
                return


def _take_lock(file: IO[bytes]) -> bool:
    """Lock an open file until it is closed. False if another process has the lock."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in _HELD_ELSEWHERE:
            raise
        return False
    return True


def remove_abandoned(folder: Path, kind: DraftKind, undo: Callable[[Path], None]) -> None:
    """Remove the abandoned drafts in `folder`, each after `undo`. Those of other users stay."""
    for draft in list(folder.glob(f".kssreg-{kind}-*")):
        is_draft = re.fullmatch(rf"\.kssreg-{kind}-[0-9a-f]{{32}}", draft.name)
        if not is_draft or draft.name in _live_names or draft.is_symlink():
            continue
        with suppress(OSError), (draft / _LOCK_FILE).open("ab") as lock:
            try:
                is_abandoned = _take_lock(lock)
            except OSError:
                is_abandoned = idle_seconds(draft) > _IDLE_SECONDS_WITHOUT_LOCKS
            if is_abandoned:
                _empty(draft, undo)
                if sys.platform == "win32":  # which removes no open file
                    lock.close()
                _remove_emptied(draft)


def idle_seconds(folder: Path) -> float:
    """The time since anything in a folder last changed."""
    return time.time() - max(path.lstat().st_mtime for path in [folder, *folder.rglob("*")])


def _empty(draft: Path, undo: Callable[[Path], None]) -> None:
    """Call `undo` on a draft, and then remove all that it holds but its lock."""
    undo(draft)
    for path in list(draft.iterdir()):
        if path.is_dir():
            shutil.rmtree(path)
        elif path.name != _LOCK_FILE:
            path.unlink()


def _remove_emptied(draft: Path) -> None:
    """Remove a draft if it holds nothing but its lock."""
    with suppress(OSError):
        if set(os.listdir(draft)) <= {_LOCK_FILE}:
            (draft / _LOCK_FILE).unlink(missing_ok=True)
            draft.rmdir()


def nothing_to_undo(draft: Path) -> None:
    """The `undo` of a single file's draft, which takes its place in one step."""


def is_among(path: Path, files: Iterable[PathLike]) -> bool:
    """Whether `path` is one of `files`, however each is spelt or linked."""
    return path.exists() and any(os.path.exists(file) and path.samefile(file) for file in files)


@contextmanager
def replacing(target: PathLike, inputs: Iterable[PathLike] = ()) -> Iterator[IO[bytes]]:
    """Open a file that replaces `target` only once it is whole. None of `inputs` is replaced."""
    path = Path(target).resolve()
    if is_among(path, inputs):
        raise KSSError(f"{target} holds the data of this fit. Write to another file.")
    remove_abandoned(path.parent, "file", nothing_to_undo)
    try:
        with new_draft(path.parent, "file", nothing_to_undo) as draft:
            new_file = draft / "new"
            with new_file.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if path.exists():  # keep its permissions, as it may hold confidential rows
                shutil.copymode(path, new_file)
            os.replace(new_file, path)
    except OSError as error:
        if error.errno and (error.filename is None or ".kssreg-file-" in str(error.filename)):
            raise OSError(error.errno, error.strerror, os.fspath(target)) from error
        raise
