"""Lay out the tables of a fit's summary, and format their numbers as text.

A summary has up to four tables: a header of scalar statistics, the controls' coefficients, the
variance components, and the sample after each step of pruning.

A table of components has the columns PI, HO and KSS: the plug-in, homoscedastic and leave-out
estimates. With inference it also has the `se` of KSS, its interval `lower` and `upper`, and `q`,
the number of weakly identified directions that the interval allows for.

A `SummaryRecord` has the last three tables as DataFrames, the notes, and the scalars in `facts`.
There, the method "jla" is the approximation by `draws` random projections, and `backend` names the
solver. *Pruning* drops the rows that cannot be left out. A `TextTable` is a table of text cells.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array
from kssreg._base.checks import require_alpha
from kssreg._base.options import CovType
from kssreg._inference.coefficients.linear_functions import distribution
from kssreg._report.record import FitStatistics, SummaryRecord
from kssreg._report.tables import TextTable, number

_SIGNIFICANT_DIGITS = 5  # of var(y); they fix the decimals of every variance and covariance
_MOST_DECIMALS = 9
_DEFAULT_DECIMALS = 5  # if var(y) is zero
# Fixed decimals suit a var(y) between these. Outside, they would be all zeros or too long.
_SMALLEST_FIXED = 1e-6
_LARGEST_FIXED = 1e12


def coefficient_table(
    params: pd.Series, bse: pd.Series, reference: Any, use_t: bool, alpha: float
) -> pd.DataFrame:
    """statsmodels' table of coefficients, with tests and intervals of level 1 - alpha.

    `bse` has the standard errors, and `reference` is SciPy's frozen t or normal distribution.
    """
    require_alpha(alpha)
    letter = "t" if use_t else "z"
    half_width = reference.isf(alpha / 2) * bse
    columns = {
        "coef": params,
        "std err": bse,
        letter: params / bse,
        f"P>|{letter}|": 2 * reference.sf(np.abs(params / bse)),
        f"[{alpha / 2:g}": params - half_width,
        f"{1 - alpha / 2:g}]": params + half_width,
    }
    return pd.DataFrame(columns)


def format_coefficients(table: pd.DataFrame) -> pd.DataFrame:
    """A table of coefficients as text, with three decimals for test statistics and p-values."""
    cells = table.apply(lambda column: column.map(number)).astype(object)
    for name in table.columns:
        if name in ("t", "z") or name.startswith("P>"):
            cells[name] = table[name].map("{:.3f}".format)
    return cells


def is_ratio(names: pd.Index) -> Array:
    """For each component's name, whether it is a correlation or R², and so has no unit."""
    names = names.get_level_values(-1)
    return names.str.startswith("corr(") | (names == "R2")


def format_components(table: pd.DataFrame, total: float) -> pd.DataFrame:
    """A table of components as text, with further columns of percentages of `total`, var(y).

    All variances and covariances have the same decimals, so that a column lines up and adds up. If
    `total` is NaN there are no percentages, and the largest plug-in estimate sets the decimals.
    """
    has_shares = not np.isnan(total)
    has_inference = "q" in table
    ratio_rows = is_ratio(table.index)
    scale = total if has_shares else float(table.loc[~ratio_rows, "PI"].abs().max())
    decimals = _DEFAULT_DECIMALS
    if scale > 0:
        needed = _SIGNIFICANT_DIGITS - 1 - np.floor(np.log10(scale))
        decimals = int(np.clip(needed, 0, _MOST_DECIMALS))

    def cell(value: float, in_ratio_row: bool) -> str:
        if in_ratio_row or np.isnan(value):
            return f"{value:.4f}"
        if _SMALLEST_FIXED < scale < _LARGEST_FIXED:
            return f"{round(value, decimals) + 0.0:.{decimals}f}"  # adding 0.0 turns -0.0 into 0.0
        return f"{value:.3e}"

    cells = pd.DataFrame(index=table.index)
    for name, column in table.items():
        cells[name] = list(map(cell, column, ratio_rows))
    if has_inference:
        rounds_to_zero = (table["se"] < 0.5 * 10.0**-decimals) & ~ratio_rows
        cells["se"] = cells["se"].mask(rounds_to_zero, table["se"].map("{:.1e}".format))
        cells["q"] = table["q"].map("{:.0f}".format)
    if has_shares:
        estimators = ["KSS"] if has_inference else table.columns
        for name in estimators:
            percentages = np.round(100 * table[name] / (total or np.nan), 1) + 0.0
            cells[f"{name} %"] = np.where(ratio_rows, "", percentages.map("{:.1f}".format))
    return cells


def _header_rows(facts: FitStatistics, cov_type: CovType, yname: str | None) -> list[list[str]]:
    """The header table. Each row has a label and its value, and then another such pair."""
    method = f"exact ({facts.backend})"
    if facts.method == "jla":
        method = f"jla, {facts.draws:,} draws ({facts.backend})"
    left_column = {
        "Dep. Variable:": yname or facts.outcome,
        "Method:": method,
        "Left out:": facts.leave_out,
        "Covariance Type:": cov_type,
    }
    right_column = {
        "No. Observations:": f"{facts.nobs:,}",
        "Df Residuals:": f"{facts.df_resid:,}",
        "Largest leverage:": f"{facts.max_leverage:.4f}",
        "Variance of y:": f"{facts.var_y:.6g}",
    }
    return [[*a, *b] for a, b in zip(left_column.items(), right_column.items(), strict=True)]


def parts(
    record: SummaryRecord,
    cov_type: CovType,
    use_t: bool,
    yname: str | None,
    xname: Mapping[str, str] | None,
    title: str | None,
    alpha: float,
) -> tuple[list[pd.DataFrame], list[TextTable], list[str]]:
    """The summary's tables as DataFrames, the same tables as text, and its notes.

    `yname` replaces the outcome's name, and `xname` maps coefficients' labels to new ones.
    """
    facts = record.facts
    header = _header_rows(facts, cov_type, yname)
    frames = [pd.DataFrame(header)]
    tables = [TextTable(header, title=title or "KSS Leave-Out Regression Results", pairs=True)]

    if len(record.coefficients):
        params, bse = record.coefficients["coef"], record.coefficients["std err"]
        reference = distribution(use_t, facts.df_resid)
        coefficients = coefficient_table(params, bse, reference, use_t, alpha)
        coefficients = coefficients.rename(index=xname or {})
        frames.append(coefficients)
        tables.append(TextTable.of(format_coefficients(coefficients)))

    frames.append(record.components.copy())
    tables.append(TextTable.of(format_components(record.components, facts.var_y)))

    # The first step, the input, is always shown; a later one only if it dropped rows.
    sample = record.sample[record.sample["rows"].diff() != 0].rename_axis("Sample")
    cells = sample.apply(lambda c: c.map(number if c.dtype.kind == "f" else "{:,}".format))
    frames.append(sample)
    tables.append(TextTable.of(cells))
    return frames, tables, list(record.notes)
