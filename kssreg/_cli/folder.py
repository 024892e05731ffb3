"""An output folder that changes only once a run is whole."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

INDEX = "results.json"


@contextmanager
def drafted(out: Path) -> Iterator[Path]:
    """A draft folder. Its files replace those of the run before, and other files stay."""
    made = [own for own in (out, *out.parents) if not own.exists()]
    out.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(prefix=".kssreg-", dir=out))
    try:
        yield draft
        names = sorted((own.name for own in draft.iterdir()), key=INDEX.__eq__)
        for name in (name for name in names if (out / name).is_dir()):
            raise IsADirectoryError(0, "it is a folder", str(out / name))
        # What an earlier run exported must not leave an enclave with this one's tables.
        for own in out.iterdir():
            if own.name in _listed(out) and own.name not in names:
                own.unlink()
        for name in names:
            os.replace(draft / name, out / name)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        for own in made:
            with suppress(OSError):
                own.rmdir()


def _listed(out: Path) -> list[str]:
    try:
        index = json.loads((out / INDEX).read_text(encoding="utf-8"))
        return list(index["files"]) if "kssreg" in index["versions"] else []
    except (OSError, ValueError, KeyError, TypeError):
        return []
