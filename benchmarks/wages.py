"""Standard errors where error variances look like those of real wages.

    python -m benchmarks.wages

The design is that of a two-period panel, or of the CSV file that KSSREG_PANEL names, which has
the columns worker, firm and y. Errors are skewed, with a kurtosis of 9. The standard deviation of
KSS comes from all draws, and the root mean estimated variance from the first fiftieth.
"""

import os

import numpy as np
import pandas as pd

from kssreg import KSSModel, compare_effects, simulate

from .experiments import AKM, run_all

NAMES = ["var(worker)", "var(firm)", "cov(worker, firm)", "var(fitted)"]
PATTERNS = ["tenth of pay", "own residuals", "firm effect²", "weights of 10 to 1"]


def skewed(rng, count):
    return 1 - rng.exponential(size=count)


def error_ratios(data, pattern, draws):
    """se/sd of each component."""
    heavy = data.groupby("firm").ngroup() % 10 == 0
    data = data.assign(w=np.where(heavy & (pattern == PATTERNS[3]), 10.0, 1.0))
    res = KSSModel.from_formula(AKM, data, weights="w" if pattern == PATTERNS[3] else None).fit()
    data, squares = data.loc[res.resid.index], res.resid**2 / (1 - res.leverage)
    tenth = pd.qcut(res.fittedvalues.groupby(data.worker).transform("mean"), 10, labels=False)
    variance = {
        "tenth of pay": squares.groupby(tenth).transform("mean"),
        "own residuals": squares.groupby(data.worker).transform("mean"),
        "firm effect²": data.firm.map(res.effects("firm").effect) ** 2,
    }.get(pattern, 1 + 0 * squares)
    sd = np.sqrt(variance * squares.mean() / variance.mean()).to_numpy()

    def errors(rng):
        return sd * skewed(rng, len(sd))

    spread = simulate.monte_carlo(res, NAMES, draws, errors=errors, method=None).loc["sd KSS"]
    some = simulate.monte_carlo(res, NAMES, max(draws // 50, 2), errors=errors, q=[0]).draws
    return np.sqrt((some["se"] ** 2).groupby("component").mean())[NAMES] / spread


def slope_coverage(draws, workers=1200):
    """How often the intervals of `compare_effects` cover the slope and the correlation."""
    rng, data = np.random.default_rng(0), simulate.panel(workers, workers // 40, move_rate=0.7)
    data["older"] = data.worker % 2 == 0
    own = data.psi + data.psi.std() * rng.standard_normal(data.firm.max() + 1)[data.firm] / 2
    data["effect"] = data.psi.where(data.older, own)

    def compare(y):
        return compare_effects(AKM, data.assign(y=data.alpha + data.effect + y))

    exact, covered = compare(1e-6 * skewed(rng, len(data))), []
    for _ in range(draws):
        ends = compare(np.sqrt(data.variance) * skewed(rng, len(data))).conf_int()
        truth = [exact.slope["PI"], exact.corr["PI"]]
        covered.append((ends.lower <= truth) & (ends.upper >= truth))
    return pd.DataFrame(covered).mean()


def experiment(name, draws):
    if name == "two groups":
        return f"compare_effects covers: {(100 * slope_coverage(draws)).round(1).to_dict()}"
    path = os.environ.get("KSSREG_PANEL")
    data = pd.read_csv(path) if path else simulate.panel(20_000, 2_000)
    return f"| {name} | " + " | ".join(f"{r:.2f}" for r in error_ratios(data, name, draws)) + " |"


if __name__ == "__main__":
    header = f"| the variance follows | {' | '.join(NAMES)} |"
    run_all(__doc__, experiment, ["two groups", *PATTERNS], header, 1000)
