"""Effects and rows as CSV, Parquet or Stata files, ready to merge back."""

import csv
import re
from collections.abc import Iterable
from pathlib import Path

import pandas as pd
from pandas.api import types

from kssreg._base.caller import warn
from kssreg._base.memory import require_memory
from kssreg._report.tables import LIKE_A_FORMULA
from kssreg._storage.rows import write_rows


def export(parts: Iterable[pd.DataFrame], path: Path, rows: int) -> None:
    if path.suffix == ".parquet":
        write_rows(parts, path)
    elif path.suffix == ".csv":
        with path.open("w", encoding="utf-8", newline="") as file:
            for number, part in enumerate(parts):
                _inert(part).to_csv(
                    file, header=not number, index=False, quoting=csv.QUOTE_NONNUMERIC
                )
    else:
        require_memory(400.0 * rows, f"A Stata file of {rows:,} rows", "Export parquet or csv.")
        _for_stata(pd.concat(parts, ignore_index=True)).to_stata(
            path, write_index=False, version=118
        )


def _is_text(column: pd.Series) -> bool:
    return (
        types.infer_dtype(column.astype(object) if column.dtype == "category" else column)
        == "string"
    )


def _inert(part: pd.DataFrame) -> pd.DataFrame:
    """A spreadsheet would run a cell that starts like a formula; an apostrophe makes it text."""
    out = {}
    for name, column in part.items():
        if (
            _is_text(column)
            and (risky := column.str.match(LIKE_A_FORMULA, na=False).astype(bool)).any()
        ):
            warn(
                f"Some values of {name} start like a spreadsheet's formula, so in CSV they have an "
                "apostrophe in front. Parquet and dta keep them as they are."
            )
            column = column.astype(object).mask(risky, "'" + column.astype(str))
        out["'" * bool(re.match(LIKE_A_FORMULA, str(name))) + str(name)] = column
    return pd.DataFrame(out)


def _for_stata(table: pd.DataFrame) -> pd.DataFrame:
    """With names that Stata takes, and ids that a double would round as text."""
    out: dict[str, pd.Series] = {}
    for name, column in table.items():
        own = re.sub(r"^(?=\d)|\W", "_", str(name))[:32]
        while own in out:
            own = f"{own[:28]}_{len(out)}"
        is_huge = column.dtype.kind in "iu" and column.abs().max() >= 2**53
        if is_huge or _is_text(column):
            column = column.astype(str).astype(object).where(column.notna(), "")
        elif column.dtype.kind in "iub" and (column.hasnans or column.abs().max() >= 2**31 - 28):
            column = column.astype(float)
        out[own] = column
    return pd.DataFrame(out)
