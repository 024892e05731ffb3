"""From a file to its fit and its output."""

import argparse
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from pathlib import Path

from .._files.file import Hints
from .._files.formats import open_file
from .._files.reading import Reading, explained
from .._sources.source import scratch
from .columns import Needs, words_of
from .folder import drafted


def run(given: argparse.Namespace, say: Callable[[str], None]) -> None:
    hints = Hints(
        words_of(given),
        given.format,
        given.encoding,
        given.sep,
        given.decimal,
        given.header,
        given.sheet,
    )
    with explained(given.file):
        file = open_file(given.file, hints)
    needs = Needs.of(given, file.names)
    # Only now, as numba and statsmodels take a while to load.
    from .report import report
    from .subset import row_filter

    keep = row_filter(given.subset) if given.subset else None
    reading = Reading(given.file, file, needs.places, needs.ids, given.decimal, keep)
    with ExitStack() as stack:
        draft = None if given.out is None else stack.enter_context(drafted(Path(given.out)))
        say(f"Reading {', '.join(needs.places)} from {given.file}")
        data = reading.read(given.stream, cache(lambda: stack.enter_context(scratch(given.spill))))
        detected = reading.detected + ["streamed"] * isinstance(data, str)
        say(f"Detected: {'; '.join(detected)}")
        report(given, data, detected, draft, say)
    say("Done" if draft is None else f"Written to {given.out}")
