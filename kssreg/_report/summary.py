"""The tables of a fit's summary, from plain figures."""

from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.checks import require_level
from kssreg._inference.coefficients.linear_functions import distribution
from kssreg._report.record import FitStatistics, SummaryRecord
from kssreg._report.tables import TextTable, number


def coefficient_table(
    params: pd.Series, bse: pd.Series, reference: Any, use_t: bool, alpha: float
) -> pd.DataFrame:
    require_level(alpha)
    letter, half = "t" if use_t else "z", reference.isf(alpha / 2) * bse
    columns = {
        "coef": params,
        "std err": bse,
        letter: params / bse,
        f"P>|{letter}|": 2 * reference.sf(np.abs(params / bse)),
        f"[{alpha / 2:g}": params - half,
        f"{1 - alpha / 2:g}]": params + half,
    }
    return pd.DataFrame(columns)


def format_coefficients(table: pd.DataFrame) -> pd.DataFrame:
    cells = table.apply(lambda column: column.map(number)).astype(object)
    for name in table.columns:
        if name in ("t", "z") or name.startswith("P>"):
            cells[name] = table[name].map("{:.3f}".format)
    return cells


def is_ratio(names: pd.Index) -> Any:
    names = names.get_level_values(-1)
    return names.str.startswith("corr(") | (names == "R2")


def format_components(table: pd.DataFrame, total: float) -> pd.DataFrame:
    """Enough decimals for five digits of var(y), so that a column lines up and adds up."""
    has_shares, ratio = not np.isnan(total), is_ratio(table.index)
    total = total if has_shares else float(table.loc[~ratio, "PI"].abs().max())
    digits = int(np.clip(4 - np.floor(np.log10(total)), 0, 9)) if total > 0 else 5

    def cell(value: float, is_ratio: bool) -> str:
        if is_ratio or np.isnan(value):
            return f"{value:.4f}"
        return f"{round(value, digits) + 0.0:.{digits}f}" if 1e-6 < total < 1e12 else f"{value:.3e}"

    cells = pd.DataFrame(index=table.index)
    for name, column in table.items():
        cells[name] = list(map(cell, column, ratio))
    if "q" in table:
        is_hidden = (table["se"] < 0.5 * 10.0**-digits) & ~ratio
        cells["se"] = cells["se"].mask(is_hidden, table["se"].map("{:.1e}".format))
        cells["q"] = table["q"].map("{:.0f}".format)
    for name in [] if not has_shares else ["KSS"] if "q" in table else table.columns:
        shares = np.round(100 * table[name] / (total or np.nan), 1) + 0.0
        cells[f"{name} %"] = np.where(ratio, "", shares.map("{:.1f}".format))
    return cells


def _head(facts: FitStatistics, cov_type: str, yname: str | None) -> list[list[str]]:
    method = f"exact ({facts.backend})"
    if facts.method == "jla":
        method = f"jla, {facts.draws:,} draws ({facts.backend})"
    left = {
        "Dep. Variable:": yname or facts.outcome,
        "Method:": method,
        "Left out:": facts.leave_out,
        "Covariance Type:": cov_type,
    }
    right = {
        "No. Observations:": f"{facts.nobs:,}",
        "Df Residuals:": f"{facts.df_resid:,}",
        "Largest leverage:": f"{facts.max_leverage:.4f}",
        "Variance of y:": f"{facts.var_y:.6g}",
    }
    return [[*a, *b] for a, b in zip(left.items(), right.items(), strict=True)]


def parts(
    record: SummaryRecord,
    cov_type: str,
    use_t: bool,
    yname: str | None,
    xname: Any,
    title: str | None,
    alpha: float,
) -> tuple[list[pd.DataFrame], list[TextTable], list[str]]:
    """The tables as numbers, the same as text, and the notes."""
    facts, notes = record.facts, list(record.notes)
    head = _head(facts, cov_type, yname)
    frames = [pd.DataFrame(head)]
    tables = [TextTable(head, None, title or "KSS Leave-Out Regression Results", pairs=True)]
    if len(record.coefficients):
        params, bse = record.coefficients["coef"], record.coefficients["std err"]
        reference = distribution(use_t, facts.df_resid)
        table = coefficient_table(params, bse, reference, use_t, alpha)
        frames.append(table.rename(index=xname or {}))
        tables.append(TextTable.of(format_coefficients(frames[-1])))
    frames.append(record.components.copy())
    tables.append(TextTable.of(format_components(record.components, facts.var_y)))
    sample = record.sample[record.sample["rows"].diff() != 0].rename_axis("Sample")
    cells = sample.apply(lambda c: c.map(number if c.dtype.kind == "f" else "{:,}".format))
    frames.append(sample)
    tables.append(TextTable.of(cells))
    return frames, tables, notes
