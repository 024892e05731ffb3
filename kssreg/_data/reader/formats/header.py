"""Find the header among the first rows of a text file or a sheet, which may start with a title.

The header is the row of the columns' names. The caller's *words* are whatever in the formula and
options could be such a name. Each row is given as the text of its cells.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from kssreg._data.wording import read_option
from kssreg.errors import KSSError


class Header(NamedTuple):
    """The likeliest header.

    Attributes
    ----------
    matches : int
        How many of the caller's words it has; -1 if all rows are empty.
    width : int
        Its number of cells that are not empty, up to the commonest such number among the rows.
    row : int
        Its position among the rows, from 0.
    """

    matches: int
    width: int
    row: int


def folded(name: str) -> str:
    """A name without case, spaces, quotes, the marks _ - #, or zero-width spaces."""
    text = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_\-\"'#\u200b\ufeff]", "", text)


def find_header(
    rows: Sequence[Sequence[str]], words: Collection[str], stated: int | None
) -> Header:
    """The row with the most of the `words`, or the row that is `stated`, counted from 1.

    Ties go to the greater `Header.width`, and then to the earlier row.
    """
    widths = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(widths):
        return Header(-1, 0, 0)
    usual_width = Counter(filter(None, widths)).most_common(1)[0][0]
    if stated is not None and not 1 <= stated <= len(rows):
        raise KSSError(
            f"Row {stated} is not among the file's first rows. As {read_option('header')}, give "
            "the number of the header's row, from 1."
        )
    wanted = set(map(folded, words)) - {""}
    candidates = []
    for row in range(len(rows)) if stated is None else [stated - 1]:
        # A title may have the words in it too, but is seldom as wide as the data.
        is_wide = 2 * widths[row] > usual_width
        matches = len(wanted.intersection(map(folded, rows[row]))) if is_wide else 0
        candidates.append(Header(matches, min(widths[row], usual_width), row))
    return max(candidates, key=lambda header: (header.matches, header.width, -header.row))
