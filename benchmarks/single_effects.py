"""Measure shrunken effects, the second stage and the gap: coverage, forecasts and cost.

    python -m benchmarks.single_effects shrink | stage | gap [--draws N] [--cases NAME ...]
    python -m benchmarks.single_effects forecast veneto.csv
    python -m benchmarks.single_effects cost state.parquet [--leave-out UNIT]

The panels of the simulations are those of `simulate.panel`, with effects and errors drawn anew in
every draw. Each figure is a mean over draws, and is followed by its standard error.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats

from kssreg import KSSModel, simulate
from kssreg._api.results import analysis_of
from kssreg._effects.gap import gap

TWO_WAY = "y ~ x | worker + firm"
SLOPES = {"firm_effect": -0.8, "worker_effect": 0.5, "x": 0.1}


def outcomes(panel, rng, skewed=False, persistent=0.0, shocks=0.0, noise=1.0):
    """New effects and errors on a panel's careers. Small firms pay less and are noisier."""
    firm, worker = (pd.factorize(panel[name])[0] for name in ("firm", "worker"))
    size = np.log(np.bincount(firm))
    size = (size - size.mean()) / size.std()
    count, n = len(size), len(panel)
    psi = 0.05 * size + 0.12 * (rng.exponential(size=count) if skewed else rng.normal(size=count))
    alpha = 0.3 * rng.normal(size=worker.max() + 1)
    alpha += 0.5 * np.bincount(worker, psi[firm]) / np.bincount(worker)

    def shared_by(*names):
        codes = panel.groupby(list(names)).ngroup().to_numpy()
        return rng.normal(size=codes.max() + 1)[codes]

    error = (1 - persistent) ** 0.5 * rng.standard_t(8, n) / (8 / 6) ** 0.5
    error += persistent**0.5 * shared_by("worker", "firm")
    error = noise * 0.2 * np.exp(-0.2 * size[firm]) * error + shocks * shared_by("firm", "year")
    psi, alpha = psi[firm], alpha[worker]
    y = 3 + alpha + psi + 0.05 * panel["x"] + error
    return panel.assign(psi=psi, alpha=alpha, error=error, y=y, firm_shock=shared_by("firm"))


def careers(workers=1500, firms=150, periods=3, move_rate=0.3):
    panel = simulate.panel(workers, firms, periods, move_rate=move_rate, seed=101)
    panel["firm_year"] = panel.groupby(["firm", "year"]).ngroup()
    return panel[["worker", "firm", "year", "x", "firm_year"]]


def shrink_draw(
    panel, rng, effect="firm", prior="1", formula=TWO_WAY, leave_out="observation", **errors
):
    data = outcomes(panel, rng, **errors)
    if "worker" not in formula:
        data["y"] -= data["alpha"]
    res = KSSModel.from_formula(formula, data, leave_out=leave_out).fit()
    table = res.shrink(effect, prior)
    kept = data.loc[res.resid.index]
    truth = kept["psi" if effect == "firm" else "alpha"]
    truth = (truth - truth.mean()).groupby(kept[effect]).first()
    covers = (table["lower"] <= truth) & (truth <= table["upper"])
    is_small = table["nobs"] <= table["nobs"].median()
    return {
        "covers": covers.mean(),
        "small levels": covers[is_small].mean(),
        "squared error over raw": ((table["shrunk"] - truth) ** 2).sum()
        / ((table["effect"] - truth) ** 2).sum(),
    }


def stage_draw(
    panel, rng, both=False, cluster=None, leave_out="observation", missing=0.2, **errors
):
    data = outcomes(panel, rng, **errors)
    z = SLOPES["firm_effect"] * data["psi"] + SLOPES["x"] * data["x"] + 0.5 * data["error"]
    z += 0.2 * rng.normal(size=len(data)) + both * SLOPES["worker_effect"] * data["alpha"]
    if cluster:
        z += 0.05 * data["firm_shock"]
    data["z"] = z.mask(rng.random(len(data)) < missing)
    res = KSSModel.from_formula(TWO_WAY, data, leave_out=leave_out).fit()
    stage = res.second_stage("z ~ firm_effect + x" + both * " + worker_effect", cluster)
    ends, figures = stage.conf_int(), {"Fieller": float(bool(stage.weak))}
    for label in stage.params.index[1:]:
        figures[f"{label}: covers"] = float(ends[0][label] <= SLOPES[label] <= ends[1][label])
        if label != "x":
            figures[f"{label}: bias"] = stage.params[label] - SLOPES[label]
            figures[f"{label}: naive bias"] = stage.params_naive[label] - SLOPES[label]
    return figures


def gap_draw(panel, rng, leave_out="observation", **errors):
    data = outcomes(panel, rng, **errors)
    # The second group is likelier to start at a small firm, and gets 0.8 of each firm's effect.
    size = data.groupby("firm")["y"].transform("size").groupby(data["worker"]).transform("first")
    data["second"] = (data["worker"] % 5 < 2) | ((data["worker"] % 5 == 2) & (size < size.median()))
    data["y"] -= 0.2 * data["psi"] * data["second"]
    # These are the fits of compare_effects, without its costly test of equal effects.
    fits = [
        KSSModel.from_formula(TWO_WAY, rows, leave_out=leave_out).fit()
        for _, rows in data.groupby("second")
    ]
    sizes = pd.concat([data.loc[res.resid.index, "firm"].value_counts() for res in fits], axis=1)
    sizes = sizes.dropna()
    zero = sizes.sum(axis=1).nsmallest(len(sizes) // 2).index
    psi = data.groupby("firm")["psi"].first()[sizes.index]
    s1, s2 = sizes.iloc[:, 0], sizes.iloc[:, 1]
    psi1, psi2 = (
        k * (psi - np.average(psi[zero], weights=s[zero])) for k, s in ((1, s1), (0.8, s2))
    )
    s1, s2 = s1 / s1.sum(), s2 / s2.sum()
    truth = [s1 @ psi1 - s2 @ psi2, (s1 - s2) @ psi1, s2 @ (psi1 - psi2)]
    table, _ = gap("firm", [analysis_of(res).estimation for res in fits], zero, "KSS")
    covers = (table["estimate"] - truth).abs() <= stats.norm.isf(0.025) * table["se"]
    return {**covers.add_suffix(": covers").astype(float), "NaN": table["se"].isna().mean()}


MATCHES = {"leave_out": "match", "persistent": 0.5}
FIRM_YEARS = {"leave_out": "firm_year", "shocks": 0.05}
# For each simulation: its function of one draw, the size of its panel, and its cases.
SIMULATIONS = {
    "shrink": (
        shrink_draw,
        {},
        {
            "normal": {},
            "skewed": {"skewed": True},
            "matches": MATCHES,
            "matches, skewed, prior": {
                **MATCHES,
                "skewed": True,
                "prior": "np.log(nobs) + stayers_pay",
            },
            "workers left out": {"leave_out": "worker", "persistent": 0.5},
            "firm-years": FIRM_YEARS,
            "worker effects": {"effect": "worker"},
            "one effect": {"formula": "y ~ x | firm", "noise": 2.0},
        },
    ),
    "stage": (
        stage_draw,
        {},
        {
            "rows": {},
            "matches": MATCHES,
            "both effects": {"both": True},
            "clustered by firm": {"cluster": "firm"},
            "weak": {"noise": 2.0},
        },
    ),
    "gap": (
        gap_draw,
        {"firms": 40, "move_rate": 0.5},
        {"rows": {}, "matches": MATCHES, "firm-years": FIRM_YEARS},
    ),
}


def simulate_cases(name, draws, chosen):
    draw, size, cases = SIMULATIONS[name]
    panel = careers(**size)
    for case in chosen or cases:
        rng = np.random.default_rng(2024)
        figures = pd.DataFrame([draw(panel, rng, **cases[case]) for _ in range(draws)])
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
