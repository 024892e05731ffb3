"""From a file to its fit and its output."""

import argparse
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from pathlib import Path

from kssreg._cli.columns import Needs, words_of
from kssreg._cli.folder import drafted
from kssreg._data.files.file import Hints
from kssreg._data.files.formats import open_file
from kssreg._data.files.reading import Reading, explained
from kssreg._data.sources.source import scratch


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
    from kssreg._cli.report import report
    from kssreg._cli.subset import row_filter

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
