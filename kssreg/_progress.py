"""Progress bars that appear only on long work that somebody is watching."""

import sys
from typing import Any

from tqdm import tqdm

Progress = bool | str


def bar(progress: Progress, total: float, label: str) -> Any:
    """A tqdm bar. Under "auto" it shows after two seconds, in a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or all(
        stream is not None and stream.isatty() for stream in (sys.stdout, sys.stderr)
    )
    if not (watched if progress == "auto" else progress):
        return _Silent()
    return tqdm(
        total=total,
        desc=label,
        delay=2 if progress == "auto" else 0,
        leave=False,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
    )


class _Silent:
    """Stands in for a bar; even a disabled tqdm starts a monitoring thread."""

    def __enter__(self) -> "_Silent":
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def update(self, amount: float = 1) -> None:
        return None
