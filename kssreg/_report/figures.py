"""Draw figures from plain numbers. matplotlib is imported only here, and only when needed."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from kssreg._base.arrays import Array
from kssreg._report.tables import label_of
from kssreg.errors import KSSError

COLORS = {"PI": "#999999", "HO": "#E69F00", "KSS": "#0072B2"}


def axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise KSSError("Plots need matplotlib. Install the extra kssreg[plot].") from error
    ax = pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _text(name: object) -> str:
    return label_of(name).replace("$", r"\$")  # two dollar signs would start a formula


def components(table: pd.DataFrame, label: str, ax: Any) -> Any:
    ax, rows = axes(ax), np.arange(len(table))
    for shift, (name, color) in zip((-0.26, 0, 0.26), COLORS.items(), strict=True):
        ax.barh(rows + shift, table[name], 0.24, color=color, label=name)
    if "lower" in table:
        ax.hlines(rows + 0.26, table["lower"], table["upper"], color="black", label="interval")
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_yticks(rows, [_text(name) for name in table.index])
    ax.set(xlabel=_text(label), ylim=(len(table) - 0.5, -0.5))
    ax.legend(frameon=False)
    return ax.figure


def leverages(groups: dict[str, Array], ax: Any) -> Any:
    ax = axes(ax)
    colors = [COLORS["KSS"], COLORS["PI"]]
    for (label, values), color in zip(groups.items(), colors, strict=False):
        # Edges beside the round values, such as 1/2, that rounding would otherwise split.
        ax.hist(values, np.linspace(0, 1, 51) - 1e-9, color=color, alpha=0.7, label=label, log=True)
    ax.set(xlabel="leverage", ylabel="rows", xlim=(0, 1))
    ax.legend(frameon=False)
    return ax.figure


def error_variances(table: pd.DataFrame, label: str, ax: Any) -> Any:
    ax = axes(ax)
    ax.errorbar(
        table["x"],
        table["leave-out"],
        2 * table["se"],
        fmt="o",
        color="black",
        markersize=4,
        linewidth=0.8,
        label="leave-out, with two standard errors",
    )
    ax.plot(table["x"], table["fitted"], color=COLORS["KSS"], label="fitted")
    ax.set(xlabel=_text(label), ylabel="mean error variance")
    ax.set_ylim(min(ax.get_ylim()[0], 0), 1.25 * ax.get_ylim()[1])
    ax.legend(frameon=False)
    return ax.figure


def eigenvalues(shares: Array, name: str, threshold: float, ax: Any) -> Any:
    ax, ranks = axes(ax), np.arange(1, len(shares) + 1)
    ax.bar(ranks, shares, color=np.where(shares >= threshold, COLORS["HO"], COLORS["KSS"]))
    ax.axhline(threshold, color="black", linestyle="--", label="weakly identified above")
    ax.set(
        xlabel="eigenvalue", ylabel="share of the sum of squares", xticks=ranks, title=_text(name)
    )
    ax.legend(frameon=False)
    return ax.figure


def network(places: Array, sizes: Array, side: Array, edges: Array, title: str, ax: Any) -> Any:
    from matplotlib.collections import LineCollection

    ax, crossing = axes(ax), side[edges[:, 0]] != side[edges[:, 1]]
    ax.add_collection(
        LineCollection(places[edges[~crossing]], color="0.8", linewidth=0.3, zorder=1)
    )
    cut = LineCollection(places[edges[crossing]], color="#D55E00", linewidth=0.7, zorder=2)
    cut.set_label(f"{crossing.sum():,} links across the tightest bottleneck")
    ax.add_collection(cut)
    area, colors = 4 + 120 * sizes / sizes.max(), np.where(side, COLORS["HO"], COLORS["KSS"])
    ax.scatter(*places.T, s=area, c=colors, linewidths=0, zorder=3)
    ax.set_title(_text(title))
    ax.set_axis_off()
    ax.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, 0.02))
    return ax.figure


def binned_effects(effects: pd.DataFrame, slope: pd.Series, name: str, bins: int, ax: Any) -> Any:
    ax, (first, second, _) = axes(ax), effects.columns
    y, x, weight = effects.sort_values(second).to_numpy().T
    middles = np.cumsum(weight) - weight / 2
    cell = np.unique(middles * bins // weight.sum(), return_inverse=True)[1]
    x, y = (np.bincount(cell, weight * v) / np.bincount(cell, weight) for v in (x, y))
    ax.scatter(x, y, s=16, color="black", zorder=3)
    ends = np.array([x.min(), x.max()])
    ax.plot(ends, ends, "--", color="black", linewidth=0.8, label="equal effects")
    for estimator, value in slope.items():
        label = f"{estimator} slope {value:.2f}"
        ax.plot(ends, value * ends, color=COLORS[estimator], label=label)
    ax.set(xlabel=_text(f"{name} effect, {second}"), ylabel=_text(f"{name} effect, {first}"))
    ax.legend(frameon=False)
    return ax.figure


def monte_carlo(draws: pd.DataFrame, truth: float, name: str, ax: Any) -> Any:
    ax = axes(ax)
    edges = np.histogram_bin_edges(draws[list(COLORS)].to_numpy(), 60)
    for estimator, color in COLORS.items():
        ax.hist(draws[estimator], edges, density=True, color=color, alpha=0.6, label=estimator)
    grid = np.linspace(edges[0], edges[-1], 300)
    curve = stats.norm.pdf(grid, truth, draws["KSS"].std())
    ax.plot(grid, curve, color=COLORS["KSS"], label="normal approximation")
    ax.axvline(truth, color="black", linestyle="--", label="truth")
    ax.set(xlabel=_text(name), ylabel="density")
    ax.legend(frameon=False)
    return ax.figure


def by_lag(correlations: dict[str, pd.DataFrame], effect: str, ax: Any) -> Any:
    ax = axes(ax)
    for estimator, table in correlations.items():
        lags = np.arange(len(table))
        values = [pd.Series(np.diag(table, lag)) for lag in range(len(table))]
        color = COLORS[estimator]
        ax.plot(lags, [own.mean() for own in values], "o-", color=color, label=estimator)
        ax.scatter(np.repeat(lags, len(lags) - lags), np.concatenate(values), 6, color, alpha=0.5)
    ax.set(
        xlabel=_text(f"distance in {table.index.name}"),
        ylabel=_text(f"correlation of {effect} effects"),
    )
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)
    return ax.figure


def events(means: pd.DataFrame, origins: list[int], outcome: str, ax: Any) -> Any:
    from matplotlib import colormaps

    ax, last = axes(ax), means.index[-1][1]
    for (origin, destination), row in means.loc[origins].dropna().iterrows():
        style = ["o-", "s--", "^:", "D-."][origins.index(origin) % 4]
        color = colormaps["viridis"](0.85 * (destination - 1) / (last - 1))
        ax.plot(
            row.index, row, style, color=color, markersize=4, label=f"{origin} to {destination}"
        )
    ax.axvline(-0.5, color="0.7", linewidth=0.6)
    ax.set(xlabel=means.columns.name, ylabel=_text(f"mean {outcome}"), xticks=means.columns)
    ax.legend(frameon=False, title="firms' groups", loc="center left", bbox_to_anchor=(1, 0.5))
    return ax.figure


def symmetry(table: pd.DataFrame, ax: Any) -> Any:
    ax, table = axes(ax), table.dropna(subset="sum")
    ax.errorbar(
        table["gain"],
        table["loss"],
        2 * table["se"],
        fmt="o",
        color=COLORS["KSS"],
        linewidth=0.8,
        label="with two standard errors of the sum",
    )
    for (low, high), row in table.iterrows():
        ax.annotate(
            f"{low}, {high}",
            (row["gain"], row["loss"]),
            (6, 6),
            textcoords="offset points",
            fontsize=8,
        )
    ax.axline((0, 0), slope=-1, color="black", linestyle="--", linewidth=0.8, label="symmetry")
    ax.set(xlabel="change on moving up", ylabel="change on moving down")
    ax.margins(0.12)
    ax.legend(frameon=False)
    return ax.figure


def thinning(table: pd.DataFrame, name: str, ax: Any) -> Any:
    ax = axes(ax)
    for estimator, color in COLORS.items():
        ax.plot(table.index, table[estimator], "o-", color=color, label=estimator)
    if "lower" in table:
        ax.fill_between(
            table.index,
            table["lower"],
            table["upper"],
            color=COLORS["KSS"],
            alpha=0.15,
            linewidth=0,
            label="interval",
        )
    ax.set(xlabel="share of movers dropped", ylabel=_text(name))
    ax.legend(frameon=False)
    return ax.figure
