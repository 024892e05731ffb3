"""statsmodels' summary classes, with renderers that keep users' names as text in every format."""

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

WIDTH = 78
LIKE_A_FORMULA = r"\s*[=+\-@]"
_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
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
    """Fixed decimals, or scientific where those would hide the value."""
    if np.isnan(value):
        return "nan"
    if value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e7:
        return f"{value:.{digits}f}"
    return f"{value:.{max(digits - 3, 2)}e}"


def label_of(label: Any) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def numbers(table: pd.DataFrame, digits: int = 4) -> pd.DataFrame:
    return pd.DataFrame(table).apply(lambda column: [number(value, digits) for value in column])


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def _is_number(text: str) -> bool:
    return re.fullmatch(r"-?[\d.,]+(e[+-]\d+)?%?|nan", text) is not None


def _csv(rows: Sequence[Sequence[str]]) -> str:
    """A spreadsheet would run a cell that starts like a formula; an apostrophe makes it text."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(
        ["'" + c if re.match(LIKE_A_FORMULA, c) and not _is_number(c) else c for c in row]
        for row in rows
    )
    return out.getvalue().rstrip("\n")


class TextTable(SimpleTable):
    """Cells of text. The first column, and with `pairs` the third too, holds labels."""

    def __init__(
        self,
        rows: list[list[str]],
        header: list[str] | None = None,
        title: str = "",
        pairs: bool = False,
    ) -> None:
        self.body, self.header, self.labels = rows, header, (0, 2) if pairs else (0,)
        super().__init__([*([header] if header else []), *rows], title=title)

    @classmethod
    def of(cls, cells: pd.DataFrame, title: str = "") -> "TextTable":
        rows = [[label_of(label), *map(str, row)] for label, row in cells.iterrows()]
        corner = ", ".join(str(name) for name in cells.index.names if name)
        return cls(rows, [corner, *map(str, cells.columns)], title)

    @property
    def _all(self) -> list[list[str]]:
        return [*([self.header] if self.header else []), *self.body]

    def _widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self._all, strict=True)]

    @property
    def width(self) -> int:
        return max(sum(self._widths()) + 2 * (len(self._widths()) - 1), WIDTH)

    def lines(self, width: int) -> list[str]:
        widths = self._widths()
        spare, columns = width - sum(widths) - 2 * (len(widths) - 1), len(widths)
        share = min(spare // columns, spare if len(self.labels) > 1 else 6)
        widths = [size + share for size in widths]
        widths[0] += spare - share * columns
        lines = [
            "  ".join(
                cell.ljust(size) if j in self.labels else cell.rjust(size)
                for j, (cell, size) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in self._all
        ]
        if self.header:
            lines.insert(1, "-" * width)
        return [*([self.title.center(width).rstrip()] if self.title else []), "=" * width, *lines]

    def as_text(self, **_: Any) -> str:
        return "\n".join([*self.lines(self.width), "=" * self.width])

    def as_csv(self, **_: Any) -> str:
        return _csv([*([[self.title]] if self.title else []), *self._all])

    def as_html(self, **_: Any) -> str:
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{html.escape(self.title)}</caption>")
        for row in self._all:
            tags = [
                "th" if row is self.header or j in self.labels else "td" for j in range(len(row))
            ]
            cells = (f"<{t}>{html.escape(cell)}</{t}>" for t, cell in zip(tags, row, strict=True))
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        """Plain LaTeX: it needs no package."""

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
        for row in self._all:
            lines.append(" & ".join(map(cell, row)) + r" \\" + r" \hline" * (row is self.header))
        lines += [r"\hline", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def _repr_latex_(self) -> None:
        """Notebooks cannot render a tabular, so they get the HTML."""


def _as_table(table: Any, title: str = "", float_format: str | None = None) -> Any:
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
    """Renders `tables` and the notes in `extra_txt`."""

    tables: list[Any]
    extra_txt: Any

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
    """A statsmodels `Summary`, with `as_text`, `as_html`, `as_latex` and `as_csv`."""

    def __init__(self, tables: Sequence[TextTable], notes: Sequence[str] = ()) -> None:
        summary.Summary.__init__(self)
        self.tables, self.notes = list(tables), list(notes)
        self.extra_txt = "\n".join(_numbered(notes)) or None


class ShownAsSummary:
    """For a result that a console or a notebook should display as its `summary()`."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class Summary2(_Rendered, summary2.Summary):
    """The same text as `Summary`, with `tables` as DataFrames of numbers. Edits to them show."""

    def __init__(
        self,
        frames: Sequence[pd.DataFrame],
        shown: Sequence[TextTable],
        notes: Sequence[str],
        float_format: str | None = None,
    ) -> None:
        summary2.Summary.__init__(self)
        self.tables, self.extra_txt, self.title = list(frames), _numbered(notes), shown[0].title
        self.settings = [{"float_format": float_format} for _ in frames]
        self._known = [(frame.copy(), own) for frame, own in zip(frames, shown, strict=True)]

    def _tables(self) -> list[Any]:
        out = []
        for place, table in enumerate(self.tables):
            title = str(self.title or "") * (place == 0)
            style = self.settings[place].get("float_format") if place < len(self.settings) else None
            own = next((own for frame, own in self._known if frame.equals(table)), None)
            if own is not None and (style is None or len(own.labels) > 1):
                out.append(TextTable(own.body, own.header, title, len(own.labels) > 1))
            else:
                out.append(_as_table(table, title, style))
        return out
