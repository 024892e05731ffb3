"""Find where a text names a small level, for `--min-cell`.

A *level* is a value of a column, and it is *small* if its rows have too few workers or too few
firms; a single firm always is. The texts are labels, notes and the command's options. A number
alone names nothing, so a level is looked for where it is tied to its column:

- in a label's brackets: C(firm)[T.7], firm:year[2001];
- in a comparison or a coding: firm != 7, firm.isin([7, 8]), C(firm, Treatment(7));
- in a note: "every row with firm = 7", "The base level 7 of firm".

Whether it is small is counted on the input rows, since a note may be about rows that were pruned.
A value that `--subset` removed is counted on the whole file, and one that is nowhere is small if
most of its column's levels are. An id of the main effects that is not a number, such as ACME3, is
found wherever it stands.

The *input rows* are those that meet `--subset` and have no missing value, before any is *pruned*
(dropped because it cannot be left out). The *main effects* are the first two: worker and firm. A
`UnitCounter` counts the workers and firms in groups of its `rows`; its `units` are each row's codes
for the two, and its `minimum` is `--min-cell`. A *factor* is a variable as the formula spells it,
such as C(firm). `frame` has the data's columns, and `frame.rows` is None if it has all the file's
rows.

`sample.data` is the model on the rows before pruning, of which `complete.rows` are the positions of
the input rows, and `effects` the categorical terms that are decomposed. Its `spec` has the
formula's `terms` and each factor's values, and `numerics` names a term's numeric factors.
`unit_factors` names the factors that tell workers and firms apart.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array, selection
from kssreg._cli.support import UnitCounter, unit_factors
from kssreg._data.levels import encode
from kssreg._formula.tokens import QUOTED
from kssreg._formula.variables import Categorical
from kssreg._sample.sample import Sample

_SHORTEST_ID = 3  # characters; a shorter id, such as A, cannot be told from a word
_WORDS = (r"\w+", r"\w+(?:[-./]\w+)+", r"(?<=['\"])[^'\"]+(?=['\"])")

# The patterns below have {name} for any column's name, and the group "values" for the levels.
_OPEN, _CLOSE = r"(?:Q\(['\"]|`)?", r"(?:['\"]\)|`)?"  # the quotes around an unusual name
_VALUES = rf"(?P<values>(?:{QUOTED}|[^&|;)\]])*)"
_METHODS = r"(?:\.\w+(?:\([^()]*\)|\[[^\]]*\])?)*?"  # as in firm.astype(str).str[:2]
_TESTS = r"\.(?:isin|eq|ne|startswith|endswith|contains|match|fullmatch)\("
_IN_LABELS = (
    r"{name}\[(?P<values>[^\]]*)",
    rf"C\({_OPEN}{{name}}{_CLOSE}(?:,[^\[\]]*)?\)\[(?P<values>[^\]]*)",
)
_IN_CODE = (
    rf"{{name}}{_CLOSE}\)?{_METHODS}(?:\s*[=!]=|\s+(?:not\s+)?in\s*[(\[{{]|{_TESTS}){_VALUES}",
    rf"(?P<values>{QUOTED}|[\w.]+)\s*[=!]=\s*{_OPEN}{{name}}",
    rf"\b(?:C|isin|equal|not_equal)\({_OPEN}{{name}}{_CLOSE},(?=[^)]*['\"\d]){_VALUES}",
)
_IN_NOTES = (r"{name} = (?P<values>[^;]*)", r"The base level (?=.* of {name} )(?P<values>.*)")


class _Levels(NamedTuple):
    """A column's levels."""

    is_small: Array  # (levels,)
    texts: Array  # (levels,): each as text; empty if all are small, as they may be millions

    @classmethod
    def of(cls, codes: Array, levels: pd.Index, counter: UnitCounter) -> "_Levels":
        """Count the `levels` of a column. `codes` has each row's, or -1 if it is missing."""
        is_small = np.ones(max(len(levels), 1), bool)
        if len(levels) and not any(codes is unit for unit in counter.units):
            rows = counter.rows[codes[counter.rows] >= 0]
            on_rows = replace(counter, rows=rows)
            # `selection` marks each row's level in a (rows, levels) matrix. A level's size is the
            # lesser of its numbers of workers and of firms.
            sizes = on_rows.sizes(lambda at: selection(codes[rows[at]], len(levels)))
            is_small = sizes < counter.minimum
        texts = (levels[:0] if is_small.all() else levels).astype(str)
        texts = texts.str.removesuffix(".0") if levels.dtype.kind == "f" else texts
        return cls(is_small, np.asarray(texts, str))

    def are_small(self, text: str, start: int, end: int) -> list[bool]:
        """For each level that begins within text[start:end], whether it is small."""
        candidates = np.flatnonzero(np.char.find(text[start:], self.texts) >= 0)
        by_text = {str(self.texts[j]): bool(self.is_small[j]) for j in candidates}
        pattern = re.compile(rf"(?<!\w)({_any_of(by_text)})(?:\.0)?(?!\w)")
        return [by_text[m[1]] for m in pattern.finditer(text, start) if m.start() < end]


class Mentions:
    """Searches texts for the small levels of one fit's columns."""

    def __init__(self, sample: Sample, counter: UnitCounter, outcomes: Iterable[str]) -> None:
        """`outcomes` are those that the run compares, which stand in brackets as levels do."""
        data, spec = sample.data, sample.data.spec
        self._frame = data.frame
        self._counter = replace(counter, rows=data.complete.rows)
        self._not_levels = {*outcomes, *(f for term in spec.terms for f in spec.numerics(term))}
        self._factors = {  # the model's categorical factors, under both C(firm) and firm
            name: variable
            for factor, variable in spec.variables.items()
            if isinstance(variable, Categorical)
            for name in (factor, variable.name)
        }
        self._interactions = {
            spec.name(term): term.factors for term in data.effects if len(term.factors) > 1
        }
        main_factors = [f for term in list(data.effects)[:2] for f in term.factors]
        self._text_ids = [f for f in main_factors if self._factors[f].levels.dtype.kind == "O"]
        self._unit_names = [self._factors[factor].name for factor in unit_factors(sample)]
        self._counted: dict[tuple[str, bool], _Levels] = {}
        columns = [name for name in self._frame.names if isinstance(name, str)]
        self._patterns = [
            *_compiled(_IN_LABELS, [*columns, *self._factors, *self._interactions]),
            *_compiled(_IN_CODE, columns),
        ]
        self._note_patterns = [*self._patterns, *_compiled(_IN_NOTES, self._factors)]

    def first(self, text: str, is_note: bool = False) -> int | None:
        """The position in `text` of the first small level; None if it names none."""
        if self._counter.minimum <= 1:
            return None
        starts = [
            match.start("values")
            for pattern in (self._note_patterns if is_note else self._patterns)
            for match in pattern.finditer(text)
            if self._names_small_level(match)
        ]
        return min([*starts, *self._starts_of_ids(text)], default=None)

    def _names_small_level(self, match: re.Match[str]) -> bool:
        """Whether the values that a pattern found are, or may be, small levels of their column."""
        start, end = match.span("values")
        bracketed = {word.strip("[ ") for word in match["values"].split(",")}
        is_in_brackets = match.string[:start].endswith(f"{match['name']}[")
        if is_in_brackets and (
            bracketed <= self._not_levels or match["values"] in self._not_levels
        ):
            return False  # slopes, as in firm[x], or an outcome, as in var(firm[hours])
        # The brackets of firm:year[2001] hold a level of either factor.
        columns = self._interactions.get(match["name"], [match["name"]])
        for is_before_subset in (False, True):
            all_levels = [self._levels(column, is_before_subset) for column in columns]
            verdicts = [levels.are_small(match.string, start, end) for levels in all_levels]
            if any(verdicts):
                return all(any(verdict) for verdict in verdicts if verdict)
            if any(levels.is_small.all() for levels in all_levels):
                return True
        return any(levels.is_small.mean() > 0.5 for levels in all_levels)

    def _starts_of_ids(self, text: str) -> Iterator[int]:
        """The positions of the words that are small levels of the main effects, and not numbers."""
        words = [
            word
            for pattern in _WORDS
            for word in re.finditer(pattern, text)
            if len(word[0]) >= _SHORTEST_ID
            and re.search(r"[^\d.,\s]", word[0])
            and word[0] not in self._frame
        ]
        for factor in self._text_ids if words else []:
            # Each word's position among the factor's levels, or -1.
            codes = self._factors[factor].find(pd.Index([word[0] for word in words]))
            for word, code in zip(words, codes, strict=True):
                if code >= 0 and self._levels(factor).is_small[code]:
                    yield word.start()

    def _levels(self, column: str, is_before_subset: bool = False) -> _Levels:
        """The levels of a factor or a column, which are counted when they are first needed.

        They are those of the input rows, or if `is_before_subset`, of all rows of the file.
        """
        frame = self._frame
        can_widen = frame.rows is not None and all(n in frame for n in [column, *self._unit_names])
        is_whole_file = is_before_subset and can_widen and bool(self._unit_names)
        key = column, is_whole_file
        if key not in self._counted:
            counter = self._counter
            if is_whole_file:
                frame = replace(frame, rows=None)
                units = [encode(frame.column(name))[0] for name in self._unit_names]
                counter = replace(counter, units=units, rows=np.flatnonzero(np.min(units, 0) >= 0))
            if column in self._factors and not is_whole_file:
                codes, levels = self._factors[column].codes, self._factors[column].levels
            else:
                codes, levels = encode(frame.column(column))
            self._counted[key] = _Levels.of(codes, levels, counter)
        return self._counted[key]


def _any_of(texts: Iterable[str]) -> str:
    """A pattern for any of the texts, which prefers the longest."""
    return "|".join(map(re.escape, sorted(texts, key=len, reverse=True))) or "(?!)"


def _compiled(patterns: Iterable[str], names: Iterable[str]) -> list[re.Pattern[str]]:
    """The patterns with any of `names`, as a whole word, in the place of {name}."""
    any_name = rf"(?<!\w)(?P<name>{_any_of(names)})(?!\w)"
    return [re.compile(pattern.replace("{name}", any_name)) for pattern in patterns]
