"""Size and bias when errors persist within matches or states.

    python -m benchmarks.persistence

Errors are random walks within a match, or within a state. Every draw is a whole new fit.
"""

import numpy as np
import pandas as pd

from kssreg import KSSModel, simulate
from kssreg.simulate import register

from .experiments import run_all


def walks(rng, groups):
    """A random walk over the rows of each group, which are in order of time."""
    return (
        pd.Series(rng.standard_normal(len(groups))).groupby(np.asarray(groups)).cumsum().to_numpy()
    )


def rejections(design, draws, workers=1500):
    """How often a 5% test rejects a true zero of a treatment dummy: by clusters, and by rows."""
    rng, data = np.random.default_rng(0), simulate.panel(workers, 40, periods=8, move_rate=0.06)
    match = data.groupby(["worker", "firm"]).ngroup()
    data["state"] = data.worker % 30
    unit = data.worker if design == "stayers" else data.state
    start = rng.integers(2001, 2011, unit.max() + 1)
    data["treated"] = 1.0 * (data.year >= start[unit])
    scale = rng.uniform(0.5, 1.5, unit.max() + 1)[unit]
    cell = data.groupby(["state", "year"]).ngroup()
    formula, clusters = "y ~ treated + C(year) | worker + firm", "match"
    if design == "states":
        formula, clusters = "y ~ treated | worker + year", "state"
    found = []
    for _ in range(draws):
        error = walks(rng, match)
        if design == "states":
            error = error + walks(rng, np.arange(240) // 8)[cell]
        y = data.alpha + data.psi * (design == "stayers") + 0.05 * scale * error
        models = (
            KSSModel.from_formula(formula, data.assign(y=y), leave_out=c)
            for c in (clusters, "observation")
        )
        found.append([model.fit().wald_test("treated").pvalue < 0.05 for model in models])
    return np.mean(found, axis=0)


def _biases(formula, data, name, truth, outcomes, variants):
    """The mean error over the truth, and its standard error, for each variant of the options."""
    found = [
        [
            KSSModel.from_formula(formula, data.assign(y=y), **options).fit().component(name).kss
            for options in variants.values()
        ]
        for y in outcomes
    ]
    errors = pd.DataFrame(found, columns=list(variants)) / truth - 1
    return {variant: (own.mean(), own.sem()) for variant, own in errors.items()}


def firm_year_bias(draws, workers=3000):
    rng, formula = np.random.default_rng(0), "y ~ 1 | worker + firm:year"
    data = simulate.panel(workers, workers // 20, periods=6, move_rate=0.12)
    data = data.loc[KSSModel.from_formula(formula, data).fit().resid.index]
    match, cell = (data.groupby(pair).ngroup() for pair in (["worker", "firm"], ["firm", "year"]))
    effect = data.psi + 0.04 * rng.standard_normal(cell.max() + 1)[cell]
    outcomes = (data.alpha + effect + 0.1 * walks(rng, match) for _ in range(draws))
    variants = {choice: {"leave_out": choice} for choice in ("match", "observation")}
    return _biases(formula, data, "var(firm:year)", effect.var(ddof=0), outcomes, variants)


def worker_bias(draws):
    """On the design of village, with errors like its own: half of their variance is the match's."""
    rng, data, formula = np.random.default_rng(0), register("village"), "y ~ 1 | worker + firm"
    data = data.loc[KSSModel.from_formula(formula, data).fit().resid.index]
    match, rows = (
        data.groupby(["worker", "firm"]).ngroup(),
        data.groupby("firm").y.transform("size"),
    )
    scale = 0.7 * (0.07 + 0.14 / np.sqrt(rows / rows.quantile(0.02)))
    outcomes = (
        data.alpha
        + data.psi
        + scale * (rng.standard_normal(len(data))[match] + rng.standard_normal(len(data)))
        for _ in range(draws)
    )
    variants = {rule: {"leave_out": "match", "stayers": rule} for rule in ("impute", "rows")}
    return _biases(formula, data, "var(worker)", data.alpha.var(ddof=0), outcomes, variants)


def experiment(name, draws):
    if name in ("stayers", "states"):
        ours, by_rows = 100 * rejections(name, draws)
        return f"{name}: a 5% test rejects {ours:.1f}% by clusters, {by_rows:.1f}% by rows"
    found = (firm_year_bias if name == "firm:year" else worker_bias)(draws)
    return f"bias of var({name}): " + ", ".join(
        f"{v} {b:+.2%} +- {e:.2%}" for v, (b, e) in found.items()
    )


if __name__ == "__main__":
    run_all(__doc__, experiment, ["worker", "firm:year", "stayers", "states"], "", 2000)
