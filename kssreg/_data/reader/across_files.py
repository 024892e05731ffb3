"""Faults that no one file shows: a file that is there twice, and labels in two encodings.

A `Piece` is consecutive `values` of one column, from the file `origin`. A *code page* is an
encoding from before Unicode, such as cp1252; `guessed_code_page` is None unless the piece was
decoded by a guessed one. A *label* here is a text value, such as a firm's name.
"""

import filecmp
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from kssreg._data.reader.formats.encodings import CODE_PAGES
from kssreg._data.reader.source import Piece
from kssreg.errors import KSSError

_END_BYTES = 4096  # read at each end: they tell most files apart, so that few are read whole


def copies(paths: Iterable[Path]) -> Iterator[tuple[Path, Path]]:
    """The pair (original, copy) for each file that has the same bytes as an earlier one."""
    alike: dict[tuple[int, int], list[Path]] = {}
    for path in paths:
        with path.open("rb") as file:
            start, size = file.read(_END_BYTES), file.seek(0, os.SEEK_END)
            file.seek(max(size - _END_BYTES, 0))
            earlier = alike.setdefault((size, hash(start + file.read())), [])
        if original := next((p for p in earlier if filecmp.cmp(p, path, shallow=False)), None):
            yield original, path
        else:
            earlier.append(path)


def refuse_garbled_labels(name: str, pieces: list[Piece]) -> None:
    """Refuse a column in which a wrongly guessed code page has made two labels of one.

    That shows where a label, read in another code page, is one that another file has.
    """
    texts = [p for p in pieces if p.values.type in (pa.string(), pa.large_string())]
    if len({piece.guessed_code_page for piece in texts}) < 2:
        return
    # For each guess, or None, the file of each label that has more than ASCII.
    origins: dict[str | None, dict[str, str]] = {}
    for piece in texts:
        accented = piece.values.filter(pc.invert(pc.string_is_ascii(piece.values)))
        labels = pc.utf8_trim_whitespace(accented.unique()).to_pylist()
        origins.setdefault(piece.guessed_code_page, {}).update(dict.fromkeys(labels, piece.origin))
    for guess in filter(None, origins):
        elsewhere = {k: v for other in origins.keys() - {guess} for k, v in origins[other].items()}
        for label in sorted(origins[guess].keys() - elsewhere.keys()):
            for meant in sorted(_readings(label, guess) & elsewhere.keys()):
                raise KSSError(
                    f"The files have different encodings: column {name!r} has {meant!r} in "
                    f"{elsewhere[meant]}, which reads as {label!r} in {origins[guess][label]}. "
                    "Save them all as UTF-8."
                )


def _readings(label: str, guess: str) -> set[str]:
    """What a label that was decoded as `guess` would be in each code page."""
    with suppress(UnicodeError):
        return {label.encode(guess).decode(code_page, "replace") for code_page in CODE_PAGES}
    return set()
