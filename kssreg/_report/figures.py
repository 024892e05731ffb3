"""Draw figures from plain numbers, for `kssreg.plots` and the results' `plot` methods.

Each public function draws on `ax`, a matplotlib Axes or None for a new one, and returns the Figure.
matplotlib is optional, so it is imported only here, and only when needed.

PI, HO and KSS are the three estimates of a variance component: plug-in, corrected for errors of one
variance, and leave-out. Columns `lower` and `upper`, where a table has them, bound the interval of
KSS. A *mover* is a worker with several firms.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from kssreg._base.arrays import Array
from kssreg._report.tables import label_of
from kssreg.errors import KSSError

COLORS = {"PI": "#999999", "HO": "#E69F00", "KSS": "#0072B2"}

_BAR_SPACING = 0.26  # between the three bars of a component; components are 1 apart
_BAR_HEIGHT = 0.24
_LEVERAGE_BINS = 50
# Moves the bins' edges off round leverages, such as 1/2, whose rows rounding would otherwise split.
_EDGE_SHIFT = 1e-9
_SMALLEST_DOT = 4  # the area of a firm's dot, in square points, so that every firm shows
_DOT_RANGE = 120  # the area that the largest firm has on top of that
_DRAW_BINS = 60  # of a Monte Carlo histogram
_CURVE_POINTS = 300
_PANEL_WIDTH = 2.1  # in inches, of each of several panels side by side
_PANEL_HEIGHT = 3.0
_ORIGIN_STYLES = ("o-", "s--", "^:", "D-.")
_VIRIDIS_RANGE = 0.85  # stops short of the pale yellow, which is hard to see on white


def axes_of(ax: Any) -> Any:
    """The caller's Axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise KSSError("Plots need matplotlib. Install the extra kssreg[plot].") from error
    ax = pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(name: object) -> str:
    """A name as text that matplotlib shows literally."""
    return label_of(name).replace("$", r"\$")  # two dollar signs would start a formula


def components(table: pd.DataFrame, label: str, ax: Any) -> Any:
    """Bars of PI, HO and KSS for each row of a table of components; `label` names the x axis."""
    ax = axes_of(ax)
    rows = np.arange(len(table))
    shifts = (-_BAR_SPACING, 0, _BAR_SPACING)
    for shift, (estimator, color) in zip(shifts, COLORS.items(), strict=True):
        ax.barh(rows + shift, table[estimator], _BAR_HEIGHT, color=color, label=estimator)
    if "lower" in table:
        kss_bars = rows + _BAR_SPACING
        ax.hlines(kss_bars, table["lower"], table["upper"], color="black", label="interval")
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_yticks(rows, [literal(name) for name in table.index])
    ax.set(xlabel=literal(label), ylim=(len(table) - 0.5, -0.5))
    ax.legend(frameon=False)
    return ax.figure


def leverages(groups: dict[str, Array], ax: Any) -> Any:
    """Histograms of the leverages P_ii of one or two named groups of rows."""
    ax = axes_of(ax)
    colors = [COLORS["KSS"], COLORS["PI"]]
    edges = np.linspace(0, 1, _LEVERAGE_BINS + 1) - _EDGE_SHIFT
    for (label, values), color in zip(groups.items(), colors, strict=False):
        ax.hist(values, edges, color=color, alpha=0.7, label=label, log=True)
    ax.set(xlabel="leverage", ylabel="rows", xlim=(0, 1))
    ax.legend(frameon=False)
    return ax.figure


def error_variances(table: pd.DataFrame, label: str, ax: Any) -> Any:
    """The modelled error variances against the leave-out ones. For each bin of a variable named
    `label`, `table` has the means `x`, `fitted` and `leave-out`, and the `se` of their gap."""
    ax = axes_of(ax)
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
    ax.set(xlabel=literal(label), ylabel="mean error variance")
    ax.set_ylim(min(ax.get_ylim()[0], 0), 1.25 * ax.get_ylim()[1])
    ax.legend(frameon=False)
    return ax.figure


def eigenvalues(shares: Array, name: str, threshold: float, ax: Any) -> Any:
    """Bars of a component's leading squared eigenvalues, as shares of the sum of all. Those from
    `threshold` up are marked as weakly identified (KSS, Section 6.2)."""
    ax = axes_of(ax)
    ranks = np.arange(1, len(shares) + 1)
    ax.bar(ranks, shares, color=np.where(shares >= threshold, COLORS["HO"], COLORS["KSS"]))
    ax.axhline(threshold, color="black", linestyle="--", label="weakly identified above")
    ax.set(
        xlabel="eigenvalue", ylabel="share of the sum of squares", xticks=ranks, title=literal(name)
    )
    ax.legend(frameon=False)
    return ax.figure


def network(places: Array, sizes: Array, side: Array, edges: Array, title: str, ax: Any) -> Any:
    """The firms as dots, linked by movers, and coloured by their side of a bottleneck.

    `places` has the coordinates, of shape (firms, 2). `sizes` has each firm's number of rows, and
    `side` a boolean for each. `edges` has the two firms of each link, of shape (links, 2).
    """
    from matplotlib.collections import LineCollection

    ax = axes_of(ax)
    crossing = side[edges[:, 0]] != side[edges[:, 1]]
    ax.add_collection(
        LineCollection(places[edges[~crossing]], color="0.8", linewidth=0.3, zorder=1)
    )
    cut = LineCollection(places[edges[crossing]], color="#D55E00", linewidth=0.7, zorder=2)
    cut.set_label(f"{crossing.sum():,} links across the tightest bottleneck")
    ax.add_collection(cut)
    area = _SMALLEST_DOT + _DOT_RANGE * sizes / sizes.max()
    colors = np.where(side, COLORS["HO"], COLORS["KSS"])
    ax.scatter(*places.T, s=area, c=colors, linewidths=0, zorder=3)
    ax.set_title(literal(title))
    ax.set_axis_off()
    ax.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, 0.02))
    return ax.figure


def equal_bins(x: Array, weight: Array, bins: int) -> Array:
    """Each value's bin, from 0, among up to `bins` of about equal weight."""
    order = np.argsort(x, kind="stable")
    midpoints = np.cumsum(weight[order]) - weight[order] / 2
    codes = np.empty(len(x), np.intp)
    codes[order] = np.unique(midpoints * bins // weight.sum(), return_inverse=True)[1]
    return codes


def _binned_means(x: Array, y: Array, weight: Array, bins: int) -> tuple[Array, Array]:
    """The weighted means of x and of y, in `equal_bins` of x."""
    codes = equal_bins(x, weight, bins)
    bin_weight = np.bincount(codes, weight)
    return np.bincount(codes, weight * x) / bin_weight, np.bincount(codes, weight * y) / bin_weight


def binned_effects(effects: pd.DataFrame, slope: pd.Series, name: str, bins: int, ax: Any) -> Any:
    """A binned scatter of one group's estimates of the effect `name` against another group's.

    `effects` has a row for each level, and three columns: the two groups' centred estimates, and a
    weight. The bins have about equal weight. `slope` has the slope of a line for each estimator.
    """
    ax = axes_of(ax)
    first, second, _ = effects.columns
    y, x, weight = effects.to_numpy().T
    mean_x, mean_y = _binned_means(x, y, weight, bins)
    ax.scatter(mean_x, mean_y, s=16, color="black", zorder=3)
    ends = np.array([mean_x.min(), mean_x.max()])
    ax.plot(ends, ends, "--", color="black", linewidth=0.8, label="equal effects")
    for estimator, value in slope.items():
        label = f"{estimator} slope {value:.2f}"
        ax.plot(ends, value * ends, color=COLORS[estimator], label=label)
    ax.set(xlabel=literal(f"{name} effect, {second}"), ylabel=literal(f"{name} effect, {first}"))
    ax.legend(frameon=False)
    return ax.figure


def monte_carlo(draws: pd.DataFrame, truth: float, name: str, ax: Any) -> Any:
    """Histograms of a component's PI, HO and KSS over Monte Carlo draws, with its true value."""
    ax = axes_of(ax)
    edges = np.histogram_bin_edges(draws[list(COLORS)].to_numpy(), _DRAW_BINS)
    for estimator, color in COLORS.items():
        ax.hist(draws[estimator], edges, density=True, color=color, alpha=0.6, label=estimator)
    grid = np.linspace(edges[0], edges[-1], _CURVE_POINTS)
    curve = stats.norm.pdf(grid, truth, draws["KSS"].std())
    ax.plot(grid, curve, color=COLORS["KSS"], label="normal approximation")
    ax.axvline(truth, color="black", linestyle="--", label="truth")
    ax.set(xlabel=literal(name), ylabel="density")
    ax.legend(frameon=False)
    return ax.figure


def by_lag(correlations: dict[str, pd.DataFrame], effect: str, ax: Any) -> Any:
    """An effect's correlations between periods against their distance, with the mean at each
    distance. `correlations` has a table of periods x periods for each estimator."""
    ax = axes_of(ax)
    for estimator, table in correlations.items():
        lags = np.arange(len(table))
        diagonals = [pd.Series(np.diag(table, lag)) for lag in range(len(table))]
        color = COLORS[estimator]
        means = [diagonal.mean() for diagonal in diagonals]
        ax.plot(lags, means, "o-", color=color, label=estimator)
        entry_lags = np.repeat(lags, len(lags) - lags)
        ax.scatter(entry_lags, np.concatenate(diagonals), 6, color, alpha=0.5)
    ax.set(
        xlabel=literal(f"distance in {table.index.name}"),
        ylabel=literal(f"correlation of {effect} effects"),
    )
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)
    return ax.figure


def events(means: pd.DataFrame, origins: list[int], outcome: str, ax: Any) -> Any:
    """The mean outcome around a move between firms, for moves out of the groups in `origins`.

    `means` has a row for each (origin, destination) pair of groups of firms, numbered from 1, and a
    column for each period since the move.
    """
    from matplotlib import colormaps

    ax = axes_of(ax)
    _, n_groups = means.index[-1]
    for (origin, destination), row in means.loc[origins].dropna().iterrows():
        style = _ORIGIN_STYLES[origins.index(origin) % len(_ORIGIN_STYLES)]
        color = colormaps["viridis"](_VIRIDIS_RANGE * (destination - 1) / (n_groups - 1))
        ax.plot(
            row.index, row, style, color=color, markersize=4, label=f"{origin} to {destination}"
        )
    ax.axvline(-0.5, color="0.7", linewidth=0.6)
    ax.set(xlabel=means.columns.name, ylabel=literal(f"mean {outcome}"), xticks=means.columns)
    ax.legend(frameon=False, title="firms' groups", loc="center left", bbox_to_anchor=(1, 0.5))
    return ax.figure


def symmetry(table: pd.DataFrame, ax: Any) -> Any:
    """The `loss` on moving down against the `gain` on moving up, for each pair of groups of firms.
    Additive effects make their `sum`, whose standard error is `se`, zero."""
    ax = axes_of(ax)
    table = table.dropna(subset="sum")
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


def move_slope(
    moves: pd.DataFrame, plain: float, corrected: float, outcome: str, bins: int, ax: Any
) -> Any:
    """A binned scatter of movers' `change` against its `forecast`, two columns of `moves` beside
    their `weight`, with lines of the two slopes through the means."""
    ax = axes_of(ax)
    x, y, weight = moves[["forecast", "change", "weight"]].to_numpy().T
    mean_x, mean_y = _binned_means(x, y, weight, bins)
    ax.scatter(mean_x, mean_y, s=16, color="black", zorder=3)
    ends = np.array([mean_x.min(), mean_x.max()])
    ax.plot(ends, ends, "--", color="black", linewidth=0.8, label="the model", zorder=3)
    centre_x, centre_y = np.average([x, y], axis=1, weights=weight)
    for label, slope, color in (("plain", plain, "PI"), ("corrected", corrected, "KSS")):
        line = centre_y + slope * (ends - centre_x)
        ax.plot(ends, line, color=COLORS[color], label=f"{label} slope {slope:.2f}")
    ax.set(
        xlabel="change in the firm effect, estimated without the mover",
        ylabel=literal(f"change in {outcome}"),
    )
    ax.legend(frameon=False)
    return ax.figure


def sensitivity(
    values: pd.DataFrame, is_bound: pd.DataFrame, ends: tuple[pd.DataFrame, ...], ax: Any
) -> Any:
    """A panel for each column of `values`, a component, with a dot for each row, an assumption.

    A figure that `is_bound` marks is drawn as an arrowhead. `ends` is empty, or has the lower and
    the upper ends of intervals. The panels take the place of `ax`.
    """
    whole = axes_of(ax)
    if ax is None:
        whole.figure.set_size_inches(2 + _PANEL_WIDTH * values.shape[1], _PANEL_HEIGHT)
    grid = whole.get_subplotspec().subgridspec(1, values.shape[1])
    whole.remove()
    panels = np.ravel(grid.subplots(sharey=True))
    rows = np.arange(len(values))
    # The first two rows are PI and HO, and the others are leave-out estimates.
    colors = np.array([COLORS["PI"], COLORS["HO"], *[COLORS["KSS"]] * (len(values) - 2)])
    for ax, name in zip(panels, values, strict=True):
        bounds = is_bound[name].to_numpy()
        ax.scatter(values[name][~bounds], rows[~bounds], c=colors[~bounds], zorder=3)
        if bounds.any():
            style = {"marker": "<", "facecolors": "white", "edgecolors": COLORS["KSS"]}
            ax.scatter(values[name][bounds], rows[bounds], zorder=3, **style)
        for place in zip(values[name][bounds], rows[bounds], strict=True):
            ax.annotate("at most", place, (0, 6), textcoords="offset points", ha="center", size=8)
        if ends:
            ax.hlines(rows, ends[0][name], ends[1][name], color="black", linewidth=0.8)
        ax.set_yticks(rows, values.index)
        ax.set(xlabel=literal(name), ylim=(len(values) - 0.5, -0.5))
        ax.locator_params(axis="x", nbins=3)
        ax.grid(axis="y", color="0.92")
        ax.spines[["top", "right"]].set_visible(False)
    return ax.figure


def thinning(table: pd.DataFrame, name: str, ax: Any) -> Any:
    """A component's PI, HO and KSS against the share of movers dropped, the index of `table`."""
    ax = axes_of(ax)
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
    ax.set(xlabel="share of movers dropped", ylabel=literal(name))
    ax.legend(frameon=False)
    return ax.figure
