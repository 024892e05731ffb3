"""Keep what rests on too few workers or firms out of the files of `--out`.

A *section* is one table with its notes and figures. A line of it is *withheld* if it rests on a
*small* group of rows, one with fewer workers or fewer firms than `--min-cell`, or if its label
names a small level of a column. A note is cut where it names one, and an option that names one is
not echoed. The screen is not filtered.

Those files may leave an enclave, the secure site that holds confidential data. A *level* is a value
of a column, and the *main effects* are worker and firm. A section has its printed tables and notes
in `summary`, and its lines in the DataFrame `numbers`. Its `support` says what lines rest on, in
parts (`RestsOn` or `Counted`) whose `labels` name the lines, or are None for the whole table. It
`is_exempt` if the user asked for small groups. `blanked`, if it has one, makes the section with NaN
in the withheld lines. Its `figures` map each figure's name to the function that draws it.

A `TextTable` has its rows of text cells in `body`, each with its label first. Its own `labels` are
the positions of the columns that hold labels. `mentions.first` gives the position in a text of the
first small level, or None; `is_note` adds the wordings of notes, such as "firm = 7". A label has
its level in brackets, as in C(firm)[T.7].
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.caller import warn
from kssreg._cli.mentions import Mentions
from kssreg._cli.sections import Section
from kssreg._cli.support import Counted, RestsOn, UnitCounter
from kssreg._report.tables import Summary, TextTable, label_of, number
from kssreg._sample.sample import Sample

WITHHELD = "(withheld)"


@dataclass(frozen=True, eq=False)
class Privacy:
    """The rule of `--min-cell` for one fit.

    Attributes
    ----------
    counter : UnitCounter
        Counts the workers and firms of groups of the sample's rows.
    mentions : Mentions
        Finds the small levels that a text names.
    is_sample_small : bool
        Whether the whole sample is small, and every line with it.
    """

    counter: UnitCounter
    mentions: Mentions
    is_sample_small: bool

    @classmethod
    def of(cls, sample: Sample, minimum: int, outcomes: Iterable[str]) -> "Privacy":
        """The rule for a fit's sample, where `minimum` is `--min-cell`.

        `outcomes` names the run's outcomes, if it has several, so that hours in var(firm[hours])
        is not taken for a level.
        """
        counter = UnitCounter.of(sample, minimum)
        # `whole_size` is the lesser of the sample's numbers of workers and of firms.
        return cls(counter, Mentions(sample, counter, outcomes), counter.whole_size() < minimum)

    def names_small_level(self, text: str) -> bool:
        return self.mentions.first(text) is not None

    def echo(self, value: Any) -> Any:
        """An option's value, which may be a list of lists, without texts that name small levels."""
        if isinstance(value, list):
            return list(map(self.echo, value))
        return WITHHELD if isinstance(value, str) and self.names_small_level(value) else value

    def withheld(self, labels: Iterable[str], support: Iterable[RestsOn | Counted]) -> set[str]:
        """The labels of the withheld lines, among `labels` and those that `support` has."""
        labels = set(labels)
        if self.is_sample_small:
            return labels
        small_labels: set[str] = set()
        for part in support:
            is_small = self.counter.small_lines(part)
            if part.labels is None and is_small.any():
                return labels
            small_labels.update(np.array(part.labels or [""], object)[is_small])
        return small_labels | set(filter(self.names_small_level, labels - small_labels))

    def screened(self, name: str, section: Section) -> tuple[str, Section]:
        """The name and the section as they may be written, with a note on what is withheld."""
        if section.is_exempt:
            return name, section
        lines = [label_of(label) for label in section.numbers.index]
        printed = {row[0] for table in section.summary.tables for row in table.body}
        if self.names_small_level(name):
            withheld = set(lines)
            name = f"{self.echo(name.split()[0])} {WITHHELD}"
        else:
            withheld = self.withheld([*lines, *printed], section.support())
            withheld &= {*lines, *printed, *section.figures}
        remaining = section
        if withheld:
            is_wholly_withheld = withheld >= set(lines)
            reason = (
                f"{'All' if is_wholly_withheld else 'Some'} of this is withheld, for resting on "
                f"fewer than {self.counter.minimum} levels of a main effect (--min-cell). The "
                "screen shows it."
            )
            warn(f"In --out, {name}: {reason}")
            remaining = _without(section, withheld, is_wholly_withheld)
        notes = [self._note(note, withheld) for note in remaining.summary.notes]
        tables = list(map(self._table, remaining.summary.tables))
        summary = Summary(tables, [*notes, reason] if withheld else notes)
        return name, replace(remaining, summary=summary)

    def _note(self, note: str, withheld: set[str]) -> str:
        """A note up to where it names a small level, or a withheld label that has a level."""
        starts = [note.index(label) for label in withheld if "[" in label and label in note]
        if (start := self.mentions.first(note, is_note=True)) is not None:
            starts.append(start)
        if not starts:
            return note
        return f"{note[: min(starts)]}... (The rest is withheld; the screen shows it.)"

    def _table(self, table: TextTable) -> TextTable:
        """A table without any title, heading or value that names a small level."""
        has_pairs = len(table.labels) > 1  # each row is then label, value, label, value
        body = self.echo(table.body)
        return TextTable(body, self.echo(table.header), self.echo(table.title), has_pairs)


def _without(section: Section, withheld: set[str], is_wholly_withheld: bool) -> Section:
    """A section without the lines that have these labels, and without figures that show them."""
    if section.blanked is not None:
        return section.blanked(withheld)
    if is_wholly_withheld:
        return Section(Summary([TextTable([[WITHHELD]])]), section.numbers.iloc[:0])
    lines = [label_of(label) for label in section.numbers.index]
    numbers = section.numbers[[line not in withheld for line in lines]]
    printed = {row[0] for table in section.summary.tables for row in table.body}
    if withheld.intersection(lines) <= printed:
        tables = [
            TextTable(rows, table.header, table.title, len(table.labels) > 1)
            for table in section.summary.tables
            if (rows := [row for row in table.body if row[0] not in withheld])
        ]
    else:  # the print is laid out otherwise, as a matrix is, so the lines are listed instead
        tables = [TextTable.of(pd.DataFrame(numbers).apply(lambda column: column.map(_cell)))]
    is_whole = len(numbers) == len(lines)
    figures = {n: draw for n, draw in section.figures.items() if is_whole and n not in withheld}
    return Section(Summary(tables, section.summary.notes), numbers, figures)


def _cell(value: object) -> str:
    return number(value, digits=5) if isinstance(value, float) else str(value)
