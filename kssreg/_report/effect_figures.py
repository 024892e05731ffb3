"""Figures of single effects, drawn from plain numbers.

Each function draws on `ax`, a matplotlib Axes or None for a new one, and returns the Figure. An
*effect* is a categorical term such as firm, and a *level* one of its values. As in the package's
other figures, what is not corrected for noise is grey.
"""

from typing import Any

import numpy as np
import pandas as pd

from kssreg._report.figures import COLORS, axes_of, literal

_MOST_LEVELS = 300  # beyond it, intervals would run together, so evenly spaced ranks stand for all
_NAIVE_SHIFT = 0.15  # of a naive estimate above its corrected one; rows are 1 apart


def ranked(table: pd.DataFrame, name: str, ax: Any) -> Any:
    """The levels by the rank of `shrunk`, between `lower` and `upper`, with their raw `effect`."""
    ax = axes_of(ax)
    places = np.unique(np.linspace(0, len(table) - 1, _MOST_LEVELS).round().astype(int))
    shown, ranks = table.sort_values("shrunk").iloc[places], places + 1
    color = COLORS["KSS"]
    ax.vlines(ranks, shown["lower"], shown["upper"], color=color, alpha=0.3, label="interval")
    ax.plot(ranks, shown["effect"], ".", color=COLORS["PI"], markersize=4, label="raw")
    ax.plot(ranks, shown["shrunk"], ".", color=color, markersize=4, label="shrunken")
    ax.axhline(0, color="black", linewidth=0.6)
    part = f" ({len(shown):,} of {len(table):,} shown)" if len(shown) < len(table) else ""
    ax.set(xlabel=f"rank of the shrunken effect{part}", ylabel=f"{literal(name)} effect")
    ax.legend(frameon=False)
    return ax.figure


def estimates(table: pd.DataFrame, label: str, ax: Any) -> Any:
    """Each row's `estimate` between `lower` and `upper`, and its `naive` one if that is a column.

    `label` names the x axis. An infinite interval is a dotted line across the figure.
    """
    ax = axes_of(ax)
    rows, color = np.arange(len(table)), COLORS["KSS"]
    is_bounded = ~np.isinf(table["lower"].to_numpy())
    bounded = table[is_bounded]
    ax.hlines(rows[is_bounded], bounded["lower"], bounded["upper"], color=color)
    for row in rows[~is_bounded]:
        ax.axhline(row, color=color, linestyle=":")
    ax.plot(table["estimate"], rows, "o", color=color, label="corrected")
    if "naive" in table:
        ax.plot(table["naive"], rows - _NAIVE_SHIFT, "o", color=COLORS["PI"], label="naive")
        ax.legend(frameon=False)
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_yticks(rows, [literal(name) for name in table.index])
    ax.set(xlabel=literal(label), ylim=(len(table) - 0.5, -0.5))
    return ax.figure
