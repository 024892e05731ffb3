"""Measure shrunken effects, the second stage and the gap: coverage, forecasts and cost.

    python -m benchmarks.single_effects shrink | stage | gap [--draws N] [--cases NAME ...]
    python -m benchmarks.single_effects forecast veneto.csv
    python -m benchmarks.single_effects cost state.parquet [--leave-out UNIT]

The panels of the simulations are those of `simulate.panel`, with effects and errors drawn anew in
every draw. Each figure is a mean over draws, and is followed by its standard error.
"""

import argparse
import itertools
import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from kssreg import KSSModel, SecondStage, simulate
from kssreg._api.results import analysis_of
from kssreg._components.fit import Fit
from kssreg._effects.gap import gap
from kssreg._effects.second_stage import second_stage
from kssreg._effects.shrinkage import shrink

TWO_WAY = "y ~ x | worker + firm"
Z = stats.norm.isf(0.025)
SLOPES = {"firm_effect": -0.8, "worker_effect": 0.5, "x": 0.1}


class Economy:
    """A panel's careers, on which effects and errors are drawn anew. Small firms pay less and are
    noisier. `persistent` is the share of the errors' variance that is common to a match."""

    def __init__(self, size, skewed=False, persistent=0.0, shocks=0.0, noise=1.0):
        self.panel = simulate.panel(**size, periods=3, seed=101)
        self.panel["firm_year"] = self.panel.groupby(["firm", "year"]).ngroup()
        self.match = self.panel.groupby(["worker", "firm"]).ngroup().to_numpy()
        self.firm, self.worker = (pd.factorize(self.panel[c])[0] for c in ("firm", "worker"))
        self.skewed, self.persistent, self.shocks, self.noise = skewed, persistent, shocks, noise

    def draw(self, rng):
        """Each row's y, true effects and error, and a shock of its firm that is not in y."""
        firm, worker, n = self.firm, self.worker, len(self.firm)
        size = stats.zscore(np.log(np.bincount(firm)))
        spread = rng.exponential if self.skewed else rng.normal
        psi = (0.05 * size + 0.12 * spread(size=len(size)))[firm]
        alpha = 0.3 * rng.normal(size=n)[worker]
        alpha += 0.5 * (np.bincount(worker, psi) / np.bincount(worker))[worker]
        error = (1 - self.persistent) ** 0.5 * rng.standard_t(8, n) / (8 / 6) ** 0.5
        error += self.persistent**0.5 * rng.normal(size=n)[self.match]
        error *= self.noise * 0.2 * np.exp(-0.2 * size[firm])
        error += self.shocks * rng.normal(size=n)[self.panel["firm_year"]]
        y = 3 + alpha + psi + 0.05 * self.panel["x"].to_numpy() + error
        shock = rng.normal(size=n)[firm]
        return {"y": y, "firm": psi, "worker": alpha, "error": error, "shock": shock}


class Refits:
    """Fits of new outcomes on some rows of a panel, which share the design and its leverages."""

    def __init__(self, rows, leave_out, formula=TWO_WAY):
        res = KSSModel.from_formula(formula, rows, leave_out=leave_out).fit()
        self.first = analysis_of(res).estimation
        self.kept = rows.loc[res.resid.index]
        self.rows = self.kept.index.to_numpy()

    def of(self, y):
        return replace(self.first, main=Fit(self.first.main.rule, y[self.rows], center=True))


def shrink_draws(economy, rng, effect="firm", prior="1", formula=TWO_WAY, leave_out="observation"):
    refits = Refits(economy.panel, leave_out, formula)
    while True:
        drawn = economy.draw(rng)
        y = drawn["y"] - ("worker" not in formula) * drawn["worker"]
        table = shrink(refits.of(y), effect, prior, {"np": np}).table
        truth = pd.Series(drawn[effect][refits.rows], refits.kept[effect])
        truth = (truth - truth.mean()).groupby(level=0).first()
        shrunk, raw = table["shrunk"] - truth, table["effect"] - truth
        covers = shrunk.abs() <= Z * table["se"]
        yield {
            "covers": covers.mean(),
            "smaller half": covers[table["nobs"] <= table["nobs"].median()].mean(),
            "squared error over raw": (shrunk @ shrunk) / (raw @ raw),
        }


def stage_draws(economy, rng, both=False, cluster=None, leave_out="observation"):
    """The new outcome has half of each row's error in it, and is missing in a fifth of the rows."""
    refits, n = Refits(economy.panel, leave_out), len(economy.panel)
    formula = "z ~ firm_effect + x" + both * " + worker_effect"
    while True:
        drawn = economy.draw(rng)
        z = SLOPES["firm_effect"] * drawn["firm"] + both * SLOPES["worker_effect"] * drawn["worker"]
        z += SLOPES["x"] * economy.panel["x"] + 0.5 * drawn["error"] + 0.2 * rng.normal(size=n)
        z = (z + 0.05 * bool(cluster) * drawn["shock"]).mask(rng.random(n) < 0.2)
        stage = SecondStage(second_stage(refits.of(drawn["y"]), formula, cluster, {"z": z}))
        ends, figures = stage.conf_int(), {"Fieller": float(bool(stage.weak))}
        figures["unbounded"] = float(np.isinf(ends[0]).any())
        for label in stage.params.index[1:]:
            figures[f"{label}: covers"] = float(ends[0][label] <= SLOPES[label] <= ends[1][label])
            if label != "x":
                figures[f"{label}: bias"] = stage.params[label] - SLOPES[label]
                figures[f"{label}: squared error"] = figures[f"{label}: bias"] ** 2
                figures[f"{label}: squared se"] = stage.bse[label] ** 2
                figures[f"{label}: naive bias"] = stage.params_naive[label] - SLOPES[label]
        yield figures


def gap_draws(economy, rng, leave_out="observation"):
    """The second group is likelier to start at a small firm, and gets 0.8 of each firm's effect."""
    panel = economy.panel
    size = panel.groupby("firm")["y"].transform("size").groupby(panel["worker"]).transform("first")
    second = (
        (panel["worker"] % 5 < 2) | ((panel["worker"] % 5 == 2) & (size < size.median()))
    ).values
    groups = [Refits(rows, leave_out) for _, rows in panel.groupby(second)]
    sizes = pd.concat([group.kept["firm"].value_counts() for group in groups], axis=1).dropna()
    zero = sizes.sum(axis=1).nsmallest(len(sizes) // 2).index
    s1, s2 = (sizes / sizes.sum()).to_numpy().T
    while True:
        drawn = economy.draw(rng)
        y = drawn["y"] - 0.2 * drawn["firm"] * second
        psi = pd.Series(drawn["firm"]).groupby(panel["firm"]).first()[sizes.index].to_numpy()
        psi1, psi2 = (
            share * (psi - np.average(psi, weights=s * sizes.index.isin(zero)))
            for share, s in ((1, s1), (0.8, s2))
        )
        truth = [s1 @ psi1 - s2 @ psi2, (s1 - s2) @ psi1, s2 @ (psi1 - psi2)]
        table, _ = gap("firm", [group.of(y) for group in groups], zero, "KSS")
        covers = (table["estimate"] - truth).abs() <= Z * table["se"]
        yield {**covers.add_suffix(": covers").astype(float), "NaN": table["se"].isna().mean()}


SPARSE = {"workers": 1500, "firms": 150, "move_rate": 0.3}
DENSE = {"workers": 1500, "firms": 40, "move_rate": 0.5}  # so that both groups have most firms
MATCHES = {"persistent": 0.5}, {"leave_out": "match"}
FIRM_YEARS = {"shocks": 0.05}, {"leave_out": "firm_year"}
PRIOR = {"prior": "np.log(nobs) + stayers_pay", "leave_out": "match"}
# For each simulation: what yields its draws, and its panel's size. Each case has the options
# of the economy and of the estimation.
SIMULATIONS = {
    "shrink": (shrink_draws, SPARSE),
    "stage": (stage_draws, SPARSE),
    "gap": (gap_draws, DENSE),
}
CASES = {
    "shrink": {
        "normal": ({}, {}),
        "skewed": ({"skewed": True}, {}),
        "matches": MATCHES,
        "matches, skewed, prior": ({"persistent": 0.5, "skewed": True}, PRIOR),
        "workers left out": ({"persistent": 0.5}, {"leave_out": "worker"}),
        "firm-years": FIRM_YEARS,
        "worker effects": ({}, {"effect": "worker"}),
        "one effect": ({"noise": 2.0}, {"formula": "y ~ x | firm"}),
    },
    "stage": {
        "rows": ({}, {}),
        "matches": MATCHES,
        "both effects": ({}, {"both": True}),
        "clustered by firm": ({}, {"cluster": "firm"}),
        "weak": ({"noise": 2.0}, {}),
    },
    "gap": {"rows": ({}, {}), "matches": MATCHES, "firm-years": FIRM_YEARS},
}


def draws_of(name, case, seed=2024):
    """The endless draws of one case, each as a dict of figures."""
    (draws, size), (economy, options) = SIMULATIONS[name], CASES[name][case]
    return draws(Economy(size, **economy), np.random.default_rng(seed), **options)


def simulate_cases(name, draws, chosen):
    for case in chosen or CASES[name]:
        figures = pd.DataFrame(itertools.islice(draws_of(name, case), draws))
        print(f"{name}, {case}: {draws} draws")
        for label, values in figures.items():
            print(f"    {label:28} {values.mean():8.4f} ({values.sem():.4f})", flush=True)


def forecast(path, folds=10):
    """Forecast the wage changes of held-out movers, in a panel of two periods."""
    data = pd.read_csv(path).sort_values(["worker", "year"])
    data["y"] -= data.groupby("year")["y"].transform("mean")
    first, last = data.groupby("worker").first(), data.groupby("worker").last()
    fold = np.random.default_rng(0).integers(folds, size=len(first))
    parts = []
    for k in range(folds):
        is_out = (first["firm"] != last["firm"]) & (fold == k)
        res = KSSModel.from_formula(
            "y ~ 1 | worker + firm", data[~data["worker"].map(is_out)]
        ).fit()
        priors = ("1", "np.log(nobs)", "np.log(nobs) + stayers_pay")
        effects = pd.DataFrame({prior: res.shrink("firm", prior)["shrunk"] for prior in priors})
        effects = effects.assign(raw=res.effects("firm")["effect"], zero=0.0)
        old, new = (effects.reindex(job["firm"][is_out]).to_numpy() for job in (first, last))
        change = (last["y"] - first["y"])[is_out].to_numpy()
        parts.append(pd.DataFrame((change[:, None] - new + old) ** 2, columns=effects.columns))
    losses = pd.concat(parts).dropna()
    for label, loss in losses.items():
        ratio, error = np.array([loss.mean(), (loss - losses["raw"]).sem()]) / losses["raw"].mean()
        print(f"{label:28} squared error over raw {ratio:.3f} ({error:.3f})")


def cost(path, leave_out, method):
    """Time a register's fit, and then each of the two uses on a fit of its own."""
    formula = "y ~ C(year) + I((age - 40)**2) + I((age - 40)**3) | worker + firm"
    uses = {
        "shrink": lambda res: res.shrink("firm").summary(),
        "second_stage": lambda res: res.second_stage("hours ~ firm_effect + C(year)").summary(),
    }

    def timed(label, work, *arguments):
        start = time.perf_counter(), time.process_time()
        result = work(*arguments)
        seconds = time.perf_counter() - start[0], time.process_time() - start[1]
        if label:
            print(f"{label:14} {seconds[0]:6.1f} s, {seconds[1]:6.1f} s of CPU", flush=True)
        return result

    def fit(data):
        return KSSModel.from_formula(formula, data, leave_out=leave_out).fit(method=method)

    columns = ["worker", "firm", "year", "age", "y", "hours"]
    for data, is_timed in ((simulate.register("village"), False), (path, True)):
        data = pd.read_parquet(data, columns=columns) if is_timed else data
        for name, use in uses.items():
            timed(is_timed and name, use, timed(is_timed and "fit", fit, data))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=[*SIMULATIONS, "forecast", "cost"])
    parser.add_argument("file", nargs="?")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--cases", nargs="+")
    parser.add_argument("--leave-out", default="match")
    parser.add_argument("--method", default="auto")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.what == "forecast":
        forecast(options.file)
    elif options.what == "cost":
        cost(options.file, options.leave_out, options.method)
    else:
        simulate_cases(options.what, options.draws, options.cases)


if __name__ == "__main__":
    main()
