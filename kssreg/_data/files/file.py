"""What every format gives, and how a header is told from a title."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from kssreg.errors import KSSError

CHUNK_ROWS = 500_000


@dataclass(frozen=True)
class Hints:
    """What the caller said about a file. `words` may be the names of its columns."""

    words: frozenset[str] = frozenset()
    format: str | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    header: int | None = None
    sheet: str | None = None


class File(ABC):
    """`detected` says how it is read. Unless it `is_typed`, its columns come as text."""

    names: list[str]
    detected: list[str]
    is_typed = True
    sep = ""

    @abstractmethod
    def chunks(self, columns: list[int]) -> Iterator[list[Any]]:
        """Arrow arrays of some columns, by position."""


class Again(Exception):
    """The file must be read from its start, as something turned out otherwise than it began."""


def folded(name: str) -> str:
    """Without case, spaces or invisible characters."""
    text = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_\-\"'#\u200b\ufeff]", "", text)


def find_header(rows: Sequence[Sequence[str]], hints: Hints) -> tuple[tuple[int, int], int]:
    """How sure it is, and the place of the first row with the most of the wanted names."""
    wanted = set(map(folded, hints.words))
    widths = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(widths):
        return (-1, 0), 0
    usual = Counter(width for width in widths if width).most_common(1)[0][0]
    places = (
        range(len(rows))
        if hints.header is None
        else range(len(rows))[hints.header - 1 : hints.header]
    )
    if not places:
        raise KSSError(
            f"--header {hints.header} is not among the file's first rows. Give the number of the "
            "header's row."
        )
    scores = {
        # A title may have the names in it too, but is seldom as wide as the data.
        place: (
            len(wanted & set(map(folded, rows[place]))) * (2 * widths[place] > usual),
            min(widths[place], usual),
        )
        for place in places
    }
    best = max(scores, key=lambda place: (scores[place], -place))
    return scores[best], best


def match_names(names: Sequence[str], words: Collection[str]) -> dict[str, int]:
    """The position of each word that is a column: as it is spelt, or else in any case or
    spacing."""
    found, plain = {}, [name.strip() for name in names]
    for word in sorted(words, key=lambda word: (word not in plain, word)):
        places = [j for j, name in enumerate(plain) if name == word]
        if not places and folded(word):
            places = [j for j, name in enumerate(plain) if folded(name) == folded(word)]
            places = [j for j in places if plain[j] not in found]
        if len(places) > 1:
            listed = " and ".join(repr(names[j]) for j in places[:2])
            raise KSSError(
                f"The file has several columns that {word!r} could be: {listed}. Rename one."
            )
        if places:
            found[word] = places[0]
    return found
