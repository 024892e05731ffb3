"""One run of the command: from a file to its fit and its output.

A `Source` is the data's file or files, not yet read, and a `Frame` is the columns that were read.
Data is *streamed* if those wait on disk (`frame.spill`) and not in memory. The output is written to
a *draft*, a hidden folder whose files move to --out only if the whole run succeeds.
"""

import argparse
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from kssreg._base.caller import warn
from kssreg._base.checks import first_few
from kssreg._cli.arguments import require_fitting_options
from kssreg._cli.columns import SCOPE, require_columns, words_in
from kssreg._cli.folder import drafted
from kssreg._data.reader.data_files import read, source_of
from kssreg._data.reader.source import Source
from kssreg._data.wording import as_command
from kssreg._formula.instrument_syntax import has_instruments

if TYPE_CHECKING:
    from kssreg._data.frame import Frame

_READ_OPTIONS = ("sep", "decimal", "encoding", "sheet", "header", "format", "stream")
_MOST_FILES_NAMED = 40  # a file for each year is listed in full


def run(options: argparse.Namespace, say: Callable[[str], None]) -> None:
    """Do what the parsed command line asks. `say` tells the user of each step."""
    with as_command():  # messages then speak of the command's options, not Python's arguments
        require_fitting_options(options, has_instruments(options.formula))
        files = read(options.file, **{name: getattr(options, name) for name in _READ_OPTIONS})
        # The words that may be columns help to find the file's header. The `loose` ones also match
        # in another case or spacing.
        words = words_in(options)
        source = source_of(files).seeking(words.exact, words.loose)
        require_columns(options, source)
        # Only now, as numba and statsmodels take a while to load.
        if has_instruments(options.formula):
            from kssreg._cli.instruments import report
        else:
            from kssreg._cli.report import report

        folder = nullcontext() if options.out is None else drafted(Path(options.out), source.paths)
        with folder as draft:
            frame, detected = _read(source, words.columns_of(source), options, say)
            report(options, frame, detected, draft, say)
    say("Done" if options.out is None else f"Written to {options.out}")


def _read(
    source: Source, columns: list[str], options: argparse.Namespace, say: Callable[[str], None]
) -> tuple["Frame", list[str]]:
    """The rows that meet --subset, and phrases on how they were read."""
    from kssreg._data.frame import Frame
    from kssreg._formula.inputs import rows_meeting

    say(f"Reading {', '.join(columns)} from {options.file}")
    whole = Frame.of_source(source, columns, options.spill)
    # `log` has what the reader found: its guesses (`detected`), its counts of the lines that were
    # no rows, by kind (`skipped`), its warnings, and the files' names.
    # Files may be named after firms, so their names stay out of `detected`, which --out holds.
    for verb, names in (("Read", whole.log.files_read), ("Not read", whole.log.files_left_out)):
        if names:
            say(f"{verb}: {first_few(names, _MOST_FILES_NAMED)}")
    warn(*whole.log.warnings)
    frame = rows_meeting(whole, options.subset, SCOPE) if options.subset else whole
    counts = {
        "rows": len(frame),
        **whole.log.skipped,
        "rows outside --subset": len(whole) - len(frame),
    }
    detected = list(dict.fromkeys(whole.log.detected))
    detected += [f"{count:,} {what}" for what, count in counts.items() if count]
    if frame.spill is not None:
        detected.append("streamed")
    say(f"Detected: {'; '.join(detected)}")
    return frame, detected
