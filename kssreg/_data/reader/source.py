"""What every source gives: the names of its columns, and their values in pieces.

A *source* is a table that is not in memory. One *pass* over it yields *batches* of consecutive
rows, and a batch has a *piece* of each column that was asked for. The pieces of one column may
differ in type, as they do when each year's file was written by itself.

The *columns in use* are those that a model's formula and options name. A *code page* is an encoding
from before Unicode, such as cp1252.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import pyarrow as pa

Stream = Literal["auto", "yes", "no"]
"""Whether the columns in use wait on disk rather than in memory; "auto" goes by their length."""

Mark = Literal[".", ","]
"""The decimal mark of numbers in text. The other of the two may group thousands."""

BATCH_ROWS = 500_000  # enough to hide the cost of a call, and a few megabytes a column


@dataclass(frozen=True)
class Spelling:
    """How a piece was written in a text file; kept lest ids such as 10.1 and 10.10 merge.

    Attributes
    ----------
    mark : {".", ",", None}
        The column's decimal mark; None if its numbers could be read with either.
    decimals : frozenset of int
        The least and the greatest count of decimals among the numbers that are not whole.
    has_final_zero : bool
        Whether such a number ends in 0, as 10.10 does.
    is_decorated : bool
        Whether the numbers had a currency or grouped thousands.
    is_padded : bool
        Whether the piece is text, and has padding or quotes that are yet to be trimmed.
    rounded : str or None
        A whole number that was written like 1.23E+11, and so may have lost digits.
    """

    mark: Mark | None
    decimals: frozenset[int] = frozenset()
    has_final_zero: bool = False
    is_decorated: bool = False
    is_padded: bool = False
    rounded: str | None = None


@dataclass(frozen=True, eq=False)
class Piece:
    """Consecutive values of one column.

    Attributes
    ----------
    values : pyarrow.Array
        The values, in the type that they have in this piece alone.
    origin : str
        The file or query that they are from, for messages.
    spelling : Spelling or None
        How they were written; None if the origin has types of its own.
    floats_may_be_integers : bool
        Whether the origin stores whole numbers as floats, as Stata, SAS and SPSS do.
    guessed_code_page : str or None
        The code page in which their text was read, if that is a guess.
    """

    values: pa.Array
    origin: str
    spelling: Spelling | None = None
    floats_may_be_integers: bool = False
    guessed_code_page: str | None = None


@dataclass
class Log:
    """What one pass found, for the user.

    Attributes
    ----------
    detected : list of str
        Phrases on how the source was read, such as "separated by commas".
    skipped : Counter
        The number of lines that were no rows, by a phrase for their kind.
    warnings : list of str
        What the user must hear of, such as a file that was left out.
    files_read, files_left_out : list of str
        The files under a folder or a pattern, relative to it.
    """

    detected: list[str] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    files_read: list[str] = field(default_factory=list)
    files_left_out: list[str] = field(default_factory=list)


class Source(ABC):
    """A table that is not in memory. `label` names it in messages."""

    label: str
    stream: Stream = "auto"

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The names of all its columns."""

    @abstractmethod
    def batches(
        self, columns: list[str], as_text: Collection[str], log: Log
    ) -> Iterator[list[Piece]]:
        """One pass over `columns`. Those in `as_text` that are written as text stay text."""

    def seeking(self, words: Collection[str], loose_words: Collection[str]) -> "Source":
        """The source, told which `words` may be columns, by which a header is found.

        Those in `loose_words` also name a column that is spelt in another case or spacing.
        """
        return self

    def reopened(self) -> "Source":
        """The source for a later pass, without what it remembers of an earlier one."""
        return self

    def state(self) -> dict[str, Any] | None:
        """Plain values that open the source again; None if nothing does, as for a query."""
        return None

    @property
    def paths(self) -> list[str]:
        """The files that it is known to read."""
        return []
