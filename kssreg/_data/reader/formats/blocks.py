"""Cut delimited text into blocks of whole rows, and refuse a quote that is never closed.

A field that starts with a quote runs to the next undoubled one, and may hold line breaks. A stray
quote therefore swallows the rows after it, which a lenient parser would lose in silence.

`sep` is the separator between fields, `columns` the header's number of fields, and `label` the
file's name in messages.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from kssreg.errors import KSSError

_LONGEST_FIELD = 2**24  # bytes; a quote that is open for longer is taken to be stray
_END_OF_FILE = b"\x1a\0"  # what old programs pad a file with


class Block(NamedTuple):
    """Whole rows of a file, in UTF-8, and the number of the line that they start on."""

    content: bytes
    first_line: int

    def line_at(self, position: int) -> int:
        """The number of the line that has the byte at `position`."""
        ending = b"\n" if b"\n" in self.content else b"\r"
        return self.first_line + self.content.count(ending, 0, position)


def whole_rows(
    parts: Iterable[bytes], first_line: int, sep: str, columns: int, label: str
) -> Iterator[Block]:
    """The blocks of text that comes in arbitrary `parts`, with rows of so many `columns`."""
    rest = Block(b"", first_line)
    for part in parts:
        text = Block(rest.content + part, rest.first_line)
        end = _end_of_rows(text, sep, columns, label, is_last=False)
        yield Block(text.content[:end], text.first_line)
        rest = Block(text.content[end:], text.line_at(end))
    last = Block(rest.content.rstrip(_END_OF_FILE) + b"\n", rest.first_line)
    _end_of_rows(last, sep, columns, label, is_last=True)
    yield last


def _end_of_rows(text: Block, sep: str, columns: int, label: str, is_last: bool) -> int:
    """The position after the last whole row."""
    content = text.content
    if not is_last:  # a line feed may follow a final return, in the next part
        content = content.removesuffix(b"\r")
    if b'"' not in content:
        line_feed = content.rfind(b"\n")
        return max(line_feed, content.rfind(b"\r", line_feed + 1)) + 1
    # Only now, as numba takes a while to load, and a misspelt column is refused without it.
    from kssreg._data.reader.formats.quotes import scan

    # `open_quote` is the position of a quote that is unclosed or stray, or else -1.
    end, open_quote, is_stray = scan(np.frombuffer(content, np.uint8), ord(sep), columns)
    if open_quote >= 0 and (is_stray or is_last or len(content) - open_quote > _LONGEST_FIELD):
        start = content[open_quote : open_quote + 40].splitlines()[0].decode(errors="replace")
        raise KSSError(
            f"{label} has a quote on line {text.line_at(open_quote):,} that is not closed, so the "
            f"rows after it would be lost: {start!r}. Close it, or remove it."
        )
    return int(end)
