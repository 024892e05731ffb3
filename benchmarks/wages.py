"""Standard errors where error variances look like those of real wages.

    python -m benchmarks.wages

The design is that of a two-period panel, or of each CSV file that KSSREG_PANELS names, with the
columns worker, firm and y. Errors are skewed, with a kurtosis of 9. In a panel of more than two
periods, half their variance is common to a match, and matches are left out. Each cell has se/sd,
which is the root of the mean estimated variance over the true one, and the coverage.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from kssreg import KSSModel, VarianceComponent, compare, compare_effects, simulate
from kssreg._api.results import analysis_of
from kssreg._inference.components.derived import combination

from .experiments import AKM, run_all
from .tables import fitted

NAMES = ["var(worker)", "var(firm)", "cov(worker, firm)", "var(fitted)"]
WEIGHTED = "equal, with weights of 10 to 1"
NORMAL = "exp(pay / its sd), with normal errors"


def by_firm(rows):
    draws = np.random.default_rng(0).lognormal(0, 0.8, len(rows))
    return draws[rows.groupby("firm").ngroup()]


def rising(values):
    return np.exp(np.clip((values - values.mean()) / values.std(), -2.5, 2.5))


PATTERNS = {
    "tenth of pay": lambda rows: rows.groupby(pd.qcut(rows.pay, 10, labels=False)).square.transform(
        "mean"
    ),
    "own residuals": lambda rows: rows.groupby("worker").square.transform("mean"),
    "firm effect²": lambda rows: rows.effect**2,
    "leverage³": lambda rows: rows.leverage**3,
    "a draw for each firm": by_firm,
    WEIGHTED: lambda rows: np.ones(len(rows)),
    "exp(pay / its sd)": lambda rows: rising(rows.pay),
    NORMAL: lambda rows: rising(rows.pay),
    # These had no part in the choice of the variance model.
    "held back: 1 / √firm size": lambda rows: rows.groupby("firm").y.transform("size") ** -0.5,
    "held back: 4 in the first row": lambda rows: 1 + 3 * (rows.groupby("worker").cumcount() == 0),
    "held back: exp(-firm effect / its sd)": lambda rows: rising(-rows.effect),
}


def skewed(rng, count):
    return 1 - rng.exponential(size=count)


def error_ratios(data, pattern, draws):
    """se/sd and the coverage of each component."""
    is_long = data.groupby("worker").size().max() > 2
    res = KSSModel.from_formula(
        AKM,
        data.assign(w=np.where(data.groupby("firm").ngroup() % 10, 1.0, 10.0)),
        weights="w" if pattern == WEIGHTED else None,
        leave_out="match" if is_long else "observation",
    ).fit()
    rows = data.loc[res.resid.index].assign(
        square=res.resid**2 / (1 - res.leverage),
        leverage=res.leverage,
        pay=lambda rows: res.fittedvalues.groupby(rows.worker).transform("mean"),
        effect=lambda rows: rows.firm.map(res.effects("firm").effect),
    )
    variance = np.asarray(PATTERNS[pattern](rows), float)
    sd = np.sqrt(variance * rows.square.mean() / variance.mean())
    match = rows.groupby(["worker", "firm"]).ngroup().to_numpy()
    shocks = np.random.Generator.standard_normal if pattern == NORMAL else skewed

    def errors(rng):
        own = shocks(rng, len(sd))
        return sd * ((own + shocks(rng, match.max() + 1)[match]) / np.sqrt(2) if is_long else own)

    table = simulate.monte_carlo(res, NAMES, draws, errors=errors, q=["auto"])
    ratios = np.sqrt((table.draws["se"] ** 2).groupby("component").mean()) / table.loc["sd KSS"]
    return [f"{ratios[name]:.2f}, {100 * table[name].iloc[-1]:.1f}" for name in NAMES]


def two_fits(draws, workers=1200):
    """How often intervals cover the slope and correlation of two groups' effects, and their
    difference in var(firm)."""
    rng, data = np.random.default_rng(0), simulate.panel(workers, workers // 40, move_rate=0.7)
    data["older"] = data.worker % 2 == 0
    own = data.psi + data.psi.std() * rng.standard_normal(data.firm.max() + 1)[data.firm] / 2
    data["effect"] = data.psi.where(data.older, own)

    def estimates(errors):
        apart = compare_effects(AKM, data.assign(y=data.alpha + data.effect + errors))
        gap = compare(apart.results).difference("var(firm)")
        return [apart.slope["KSS"], apart.corr["KSS"], gap.kss], np.vstack(
            [apart.conf_int(), gap.conf_int()]
        ).T

    truth, covered = estimates(1e-6 * skewed(rng, len(data)))[0], []
    for _ in range(draws):
        lower, upper = estimates(np.sqrt(data.variance) * skewed(rng, len(data)))[1]
        covered.append((lower <= truth) & (upper >= truth))
    return pd.DataFrame(covered, columns=["slope", "corr", "difference"]).mean()


def one_fit(draws, data=None):
    """The same for differences between women and men, from one fit of a register with matches
    left out. Its draws share the factor, which the public calls would find again."""
    data = simulate.register("village") if data is None else data
    res, rows, errors = fitted(data, stayers="impute")
    groups, names = list(analysis_of(res).groups("female", None).values()), NAMES[:3]
    gaps = [
        VarianceComponent(
            combination(
                name, list(zip((1, -1), (own.component(name) for own in groups), strict=True))
            )
        )
        for name in names
    ]
    table = simulate.monte_carlo(
        res, gaps, draws, mean=rows.alpha + rows.psi, errors=errors, q=["auto"]
    )
    return table.iloc[-1]


GROUPS = {"two fits": two_fits, "one fit": one_fit}


def panels():
    paths = filter(None, os.environ.get("KSSREG_PANELS", "").split(os.pathsep))
    return {Path(path).stem: path for path in paths} or {"simulated": None}


def experiment(name, draws):
    if name in GROUPS:
        return f"{name}: {(100 * GROUPS[name](draws)).round(1).to_dict()}"
    panel, pattern = name.split(" | ")
    data = pd.read_csv(path) if (path := panels()[panel]) else simulate.panel(20_000, 2_000)
    return "| " + " | ".join([name, *error_ratios(data, pattern, draws)]) + " |"


if __name__ == "__main__":
    names = [f"{panel} | {pattern}" for panel in panels() for pattern in PATTERNS]
    header = f"| design | the variance follows | {' | '.join(NAMES)} |"
    run_all(__doc__, experiment, [*names, *GROUPS], header, 1000)
