"""Make a column that an expression takes for dates mean the same, however it was stored.

Dates arrive as timestamps, as Python's dates, as text, or as the counts of days or seconds that
Stata, SAS and SPSS keep. An *ISO* date starts with its year, as 2002-03-15 does, so it sorts in the
order of time. A *local* one, such as 15.03.2002 or 03/15/2002, does not, and does not say which
part is the month. Python would compare any of these with any other, without complaint.
"""

import re
from collections.abc import Collection
from typing import Literal

import pandas as pd
from pandas.api import types

from kssreg._data.frame import as_numbers
from kssreg.errors import KSSError

DateUse = Literal["ISO date", "local date", "date parts", "order"]
"""A column is compared with a date of either kind; has .dt taken of it; or stands beside < or >."""

_ISO = r"\d{4}-\d\d"
_LOCAL = r"\d\d?[./-] ?\d\d?[./-] ?\d{4}|\d\d?/\d\d?/\d\d\b|\d\d?[ -]?[A-Za-z]{3}[ -]?\d{4}\b"


def date_uses(constant: object) -> set[DateUse]:
    """The uses of a column that is compared with a constant, or with any of a collection."""
    values = constant if isinstance(constant, list | tuple | set | dict) else [constant]
    texts = [value for value in values if isinstance(value, str)]
    patterns: dict[DateUse, str] = {"ISO date": _ISO, "local date": _LOCAL}
    return {use for use, pattern in patterns.items() if any(re.match(pattern, t) for t in texts)}


def as_dates(name: str, column: pd.Series, uses: Collection[str]) -> pd.Series:
    """The column as its `uses` need it. One whose comparison would mean nothing is refused."""
    needs_dates = "ISO date" in uses or "date parts" in uses
    if not (needs_dates or "local date" in uses or "order" in uses):
        return column
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    if is_category and column.cat.ordered:
        return column
    kind = types.infer_dtype(column.cat.categories if is_category else column)
    if kind == "string":
        if needs_dates or "order" in uses:
            _refuse_local_dates(name, column)
        return pd.to_datetime(column, format="ISO8601") if "date parts" in uses else column
    if not (needs_dates or "local date" in uses):
        return column
    if as_numbers(column) is not None:
        raise KSSError(
            f"{name} holds numbers, but is used as a date. If it counts days from 1960, as in "
            f"Stata and SAS, write pd.to_datetime({name}, unit='D', origin='1960-01-01'). For "
            f"SPSS's seconds, put {name} / 86400 - 137775 in that call."
        )
    if "local date" in uses and kind.startswith("date"):
        raise KSSError(
            f"{name} is compared with a date that does not start with its year, so day and month "
            "could be swapped. Write it like '2002-03-15'."
        )
    return pd.to_datetime(column) if kind == "date" else column


def _refuse_local_dates(name: str, column: pd.Series) -> None:
    """Refuse a column of text that has any local date."""
    values = pd.Series(column.dropna().unique()).astype(str)
    local = values[values.str.match(f"(?:{_LOCAL})")]
    if len(local):
        raise KSSError(
            f"{name} is text, such as {local.iloc[0]!r}, which is not in the order of time. Write "
            f"pd.to_datetime({name}, dayfirst=True), or False if the month is first, and compare "
            "that with a date like '2002-03-15'."
        )
