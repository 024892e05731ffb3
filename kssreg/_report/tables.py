"""Render tables and their notes as text, HTML, LaTeX and CSV.

The classes extend statsmodels' `SimpleTable` and its two `Summary` classes, so that code written
for statsmodels accepts them. They bring their own renderers, because a user's names of columns and
levels must stay plain text in every format: never markup, and never a spreadsheet formula.
"""

import csv
import html
import io
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

WIDTH = 78  # the least width of a table in characters, as in statsmodels' summaries
LIKE_A_FORMULA = r"\s*[=+\-@]"  # a spreadsheet would run a cell that starts like this
_COLUMN_GAP = "  "
_MOST_PADDING = 6  # added to a column to fill the width; more would set the numbers too far apart
_LARGEST_FIXED = 1e7  # from here on, a number is too long in fixed notation
_LATEX_ESCAPES = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, a bracket or a star would be read as its option
    "*": "{*}",
}


def number(value: float, digits: int = 4) -> str:
    """A number with `digits` decimals, or in scientific notation if it is very small or large."""
    if np.isnan(value):
        return "nan"
    if value == 0 or 10.0 ** (1 - digits) <= abs(value) < _LARGEST_FIXED:
        return f"{value:.{digits}f}"
    return f"{value:.{max(digits - 3, 2)}e}"


def label_of(label: Any) -> str:
    """An index label as text. The levels of a MultiIndex label are joined by commas."""
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def numbers(table: pd.DataFrame, digits: int = 4) -> pd.DataFrame:
    """A table with every value formatted by `number`."""
    return pd.DataFrame(table).apply(lambda column: [number(value, digits) for value in column])


def _latex(text: str) -> str:
    """Text with LaTeX's special characters escaped."""
    return "".join(_LATEX_ESCAPES.get(character, character) for character in text)


def _is_number(text: str) -> bool:
    """Whether a cell is a formatted number or percentage, as opposed to a name."""
    return re.fullmatch(r"-?[\d.,]+(e[+-]\d+)?%?|nan", text) is not None


def _csv(rows: Sequence[Sequence[str]]) -> str:
    """Rows as CSV. A cell that starts like a formula gets an apostrophe, which makes it text."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        ["'" + c if re.match(LIKE_A_FORMULA, c) and not _is_number(c) else c for c in row]
        for row in rows
    )
    return buffer.getvalue().rstrip("\n")


class TextTable(SimpleTable):
    """A table whose cells are already text. With `pairs`, each row is label, value, label, value.

    Attributes
    ----------
    body : list of list of str
        The rows below the header.
    header : list of str, or None
        The columns' headings.
    labels : tuple of int
        The positions of the columns of labels, which are aligned left; values are aligned right.
    """

    def __init__(
        self,
        rows: list[list[str]],
        header: list[str] | None = None,
        title: str = "",
        pairs: bool = False,
    ) -> None:
        self.body = rows
        self.header = header
        self.labels = (0, 2) if pairs else (0,)
        super().__init__(self._all_rows, title=title)

    @classmethod
    def of(cls, cells: pd.DataFrame, title: str = "") -> "TextTable":
        """The table of a DataFrame of text, with its index as the first column."""
        rows = [[label_of(label), *map(str, row)] for label, row in cells.iterrows()]
        corner = ", ".join(str(name) for name in cells.index.names if name)
        return cls(rows, [corner, *map(str, cells.columns)], title)

    @property
    def _all_rows(self) -> list[list[str]]:
        return [self.header, *self.body] if self.header else list(self.body)

    def _widths(self) -> list[int]:
        """The length of the longest cell in each column."""
        return [max(map(len, column)) for column in zip(*self._all_rows, strict=True)]

    def _unpadded_width(self) -> int:
        widths = self._widths()
        return sum(widths) + len(_COLUMN_GAP) * (len(widths) - 1)

    @property
    def width(self) -> int:
        """The width of the table as text, in characters."""
        return max(self._unpadded_width(), WIDTH)

    def lines(self, width: int) -> list[str]:
        """The table as lines of text, stretched to `width`, without a closing rule."""
        widths = self._widths()
        spare = width - self._unpadded_width()
        has_pairs = len(self.labels) > 1
        padding = min(spare // len(widths), spare if has_pairs else _MOST_PADDING)
        widths = [size + padding for size in widths]
        widths[0] += spare - padding * len(widths)
        lines = [
            _COLUMN_GAP.join(
                cell.ljust(size) if j in self.labels else cell.rjust(size)
                for j, (cell, size) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in self._all_rows
        ]
        if self.header:
            lines.insert(1, "-" * width)
        title_lines = [self.title.center(width).rstrip()] if self.title else []
        return [*title_lines, "=" * width, *lines]

    def as_text(self, **_: Any) -> str:
        return "\n".join([*self.lines(self.width), "=" * self.width])

    def as_csv(self, **_: Any) -> str:
        title_rows = [[self.title]] if self.title else []
        return _csv([*title_rows, *self._all_rows])

    def as_html(self, **_: Any) -> str:
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{html.escape(self.title)}</caption>")
        for row in self._all_rows:
            tags = [
                "th" if row is self.header or j in self.labels else "td" for j in range(len(row))
            ]
            cells = (f"<{t}>{html.escape(cell)}</{t}>" for t, cell in zip(tags, row, strict=True))
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        """The table as a LaTeX tabular that needs no package."""

        def cell(text: str) -> str:
            return (
                text.replace("-", "$-$").replace("%", r"\%") if _is_number(text) else _latex(text)
            )

        columns = len(self._widths())
        aligns = "".join("l" if j in self.labels else "r" for j in range(columns))
        lines = [rf"\begin{{tabular}}{{{aligns}}}"]
        if self.title:
            lines.append(rf"\multicolumn{{{columns}}}{{c}}{{{_latex(self.title)}}} \\")
        lines.append(r"\hline")
        for row in self._all_rows:
            ending = r" \\ \hline" if row is self.header else r" \\"
            lines.append(" & ".join(map(cell, row)) + ending)
        lines += [r"\hline", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def _repr_latex_(self) -> None:
        """Notebooks cannot render a tabular, so they get the HTML."""


def _as_table(table: Any, title: str = "", float_format: str | None = None) -> Any:
    """A DataFrame as a `TextTable`. Any other table, such as one that a user added, is returned as
    it is. `float_format` is in the % style."""

    def cell(value: Any) -> Any:
        if not isinstance(value, float):
            return value
        return number(value) if float_format is None else float_format % value

    if not isinstance(table, pd.DataFrame):
        return table
    return TextTable.of(
        table.apply(lambda column: pd.Series(map(cell, column), column.index, object)), title
    )


class _Rendered:
    """The renderers that `Summary` and `Summary2` share. The attributes have statsmodels' names."""

    tables: list[Any]  # each a TextTable, a DataFrame or a statsmodels SimpleTable
    extra_txt: Any  # the notes: a list, one string with a line for each, or None

    def _tables(self) -> list[Any]:
        return [_as_table(table) for table in self.tables]

    def _notes(self) -> list[str]:
        text = self.extra_txt or []
        return text.split("\n") if isinstance(text, str) else list(text)

    def as_text(self) -> str:
        tables = self._tables()
        width = max(getattr(table, "width", WIDTH) for table in tables)
        lines: list[str] = []
        for table in tables:
            lines += table.lines(width) if isinstance(table, TextTable) else [table.as_text()]
        notes = [textwrap.fill(note, width, subsequent_indent="    ") for note in self._notes()]
        return "\n".join([*lines, "=" * width, *notes])

    def as_html(self) -> str:
        notes = "<br/>\n".join(map(html.escape, self._notes()))
        return "\n".join([*(table.as_html() for table in self._tables()), f"<p>{notes}</p>"])

    def as_latex(self, label: str = "") -> str:
        notes = [r"\noindent " + _latex(note) for note in self._notes()]
        anchor = [rf"\label{{{label}}}"] if label else []
        return "\n\n".join([*(t.as_latex_tabular() for t in self._tables()), *anchor, *notes])

    def as_csv(self) -> str:
        notes = _csv([[note] for note in self._notes()])
        return "\n\n".join([*(table.as_csv() for table in self._tables()), notes]).rstrip() + "\n"

    def __str__(self) -> str:
        return self.as_text()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> None:
        """Notebooks cannot render a tabular, so they get the HTML."""


def _numbered(notes: Sequence[str]) -> list[str]:
    return [f"[{i}] {note}" for i, note in enumerate(notes, 1)]


class Summary(_Rendered, summary.Summary):
    """A statsmodels `Summary`, with `as_text`, `as_html`, `as_latex` and `as_csv`.

    Attributes
    ----------
    tables : list of statsmodels.iolib.table.SimpleTable
        The tables, as text.
    notes : list of str
        The notes under the tables.
    extra_txt : str or None
        The notes as they are printed: numbered, with a line for each.
    """

    def __init__(self, tables: Sequence[TextTable], notes: Sequence[str] = ()) -> None:
        summary.Summary.__init__(self)
        self.tables = list(tables)
        self.notes = list(notes)
        self.extra_txt = "\n".join(_numbered(notes)) or None


class ShownAsSummary:
    """A base class for a result that a console or a notebook should display as its `summary()`."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class Summary2(_Rendered, summary2.Summary):
    """A statsmodels `summary2.Summary`. It prints like `Summary`, and edits to its tables show.

    Attributes
    ----------
    tables : list of DataFrame
        The tables, as numbers.
    extra_txt : list of str
        The numbered notes.
    title : str
        The title of the first table.
    settings : list of dict
        Each table's `float_format`, in the % style; None keeps the format of `Summary`.
    """

    def __init__(
        self,
        frames: Sequence[pd.DataFrame],
        shown: Sequence[TextTable],
        notes: Sequence[str],
        float_format: str | None = None,
    ) -> None:
        summary2.Summary.__init__(self)
        self.tables = list(frames)
        self.extra_txt = _numbered(notes)
        self.title = shown[0].title
        self.settings = [{"float_format": float_format} for _ in frames]
        # Each table as it first was, with its formatted text, which serves until it is edited.
        self._originals = [(frame.copy(), text) for frame, text in zip(frames, shown, strict=True)]

    def _tables(self) -> list[Any]:
        rendered = []
        for j, table in enumerate(self.tables):
            title = str(self.title or "") if j == 0 else ""
            float_format = self.settings[j].get("float_format") if j < len(self.settings) else None
            text = next((text for frame, text in self._originals if frame.equals(table)), None)
            has_pairs = text is not None and len(text.labels) > 1  # the header, which has no floats
            if text is not None and (float_format is None or has_pairs):
                rendered.append(TextTable(text.body, text.header, title, has_pairs))
            else:
                rendered.append(_as_table(table, title, float_format))
        return rendered
