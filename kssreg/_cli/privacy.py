"""Keep single workers and firms out of the files that may leave an enclave."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from kssreg._api.results import KSSResults, analysis_of
from kssreg._data.column_names import is_named_as_id, is_named_as_time
from kssreg._report.tables import Summary, TextTable, label_of


@dataclass(frozen=True)
class Privacy:
    """`columns` are those whose values name a worker, a firm or another single unit."""

    columns: frozenset[str]

    @classmethod
    def of(cls, res: KSSResults, names: Iterable[str]) -> "Privacy":
        design = analysis_of(res).estimation.design
        effects = {v.name for term in design.roles.effects for v in design.spec.factors(term)}
        found = {name for name in effects if not is_named_as_time(name)}
        return cls(frozenset(found | {name for name in names if is_named_as_id(name)}))

    def _mention(self, text: str) -> re.Match[str] | None:
        """As in firm = 7, C(firm)[T.7], or the base level 7 of firm."""
        if not self.columns:
            return None
        name = "|".join(map(re.escape, sorted(self.columns)))
        inside = rf"C\((?:Q\()?[`'\"]?(?:{name})(?!\w)[^\[\]:]*\)"
        return re.search(
            rf"(?<!\w)(?:(?:{name}) = |(?:{name}|{inside})\[)|The base level(?=.* of (?:{name}) )",
            text,
        )

    def names_one(self, label: object) -> bool:
        """Whether a row's label does. Components, such as var(firm[hours]), do not."""
        text = label_of(label)
        return not re.match(r"(var|cov|corr)\(", text) and self._mention(text) is not None

    def note(self, text: str) -> str:
        found = self._mention(re.sub(r"(var|cov|corr)\([^()]*\)", lambda m: "_" * len(m[0]), text))
        return (
            text
            if found is None
            else (
                f"{text[: found.end()]}... (The rest names single units, and is withheld; the "
                "screen shows it.)"
            )
        )

    def frame(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[[not self.names_one(label) for label in table.index]]

    def summary(self, summary: Summary) -> Summary:
        tables, notes = [], [self.note(note) for note in summary.notes]
        for table in summary.tables:
            rows = [row for row in table.body if not self.names_one(row[0])]
            if len(rows) < len(table.body):
                notes.append("Coefficients of single units are withheld.")
            if rows:
                tables.append(TextTable(rows, table.header, table.title, len(table.labels) > 1))
        return Summary(tables, list(dict.fromkeys(notes)))
