"""UJIVE's bias and coverage in simulated courts; and its time and memory.

python -m benchmarks.instruments coverage [draws] [part of a name]
python -m benchmarks.instruments patents path/to/fhl.parquet
python -m benchmarks.instruments large [courts|sessions|nationwide]
"""

import sys
import time
import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

from benchmarks.runner import peak_memory
from kssreg import JIVEModel, KSSModel, simulate
from kssreg._instruments.estimator import estimate

COVARIATES = [f"x{j}" for j in range(10)]


@dataclass(frozen=True)
class Courts:
    """Courts of 20 judges, whose cases fall in cells of court by period.

    A case is treated if its rank in an unseen merit is under its judge's and cell's threshold. The
    effect falls with that rank, so each pair of judges has compliers with an effect of their own.
    """

    judges: int = 200
    cases: int = 15  # of each judge
    cell_size: int = 10  # cases, on average
    leniency: float = 0.3  # the most that a judge adds to the threshold, or takes from it
    session_size: int = 1  # cases that are assigned together, and share half their errors' variance
    selection: float = 1.0  # the slope of the untreated outcome on merit
    leave_out_sessions: bool = True


SCENARIOS = {
    "200 judges of 15 cases": Courts(),
    "in sessions of 3": Courts(session_size=3),
    "in sessions of 3, but rows left out": Courts(session_size=3, leave_out_sessions=False),
    "cells of 3 cases": Courts(cell_size=3),
    "leniency 0.2": Courts(leniency=0.2),
    "leniency 0.15": Courts(leniency=0.15),
    "leniency 0.1": Courts(leniency=0.1),
    "leniency 0.02": Courts(leniency=0.02),
    "leniency 0.1, in sessions of 3": Courts(leniency=0.1, session_size=3),
    "2 judges of 500, leniency 0.02": Courts(judges=2, cases=500, leniency=0.02, selection=5.0),
}


def run(courts, draws=1000, seed=0):
    """Draw treatments and outcomes on one design, which is factored once."""
    rng = np.random.default_rng(seed)
    n = courts.judges * courts.cases
    session = np.arange(n) // courts.session_size
    judge = np.arange(n) // courts.cases
    periods = min(courts.judges, 20) * courts.cases // courts.cell_size
    cell = judge // 20 * periods + rng.integers(periods, size=n)[session]
    data = pd.DataFrame(rng.standard_normal((n, 12)), columns=["y", "d", *COVARIATES])
    data = data.assign(judge=judge, cell=cell, session=session)
    is_clustered = courts.session_size > 1 and courts.leave_out_sessions
    formula = f"y ~ {' + '.join(COVARIATES)} | cell | d ~ C(judge)"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        leave_out = "session" if is_clustered else "observation"
        stage = JIVEModel.from_formula(formula, data, leave_out=leave_out).fit()._stage
    rows = stage.factored.sample.rows

    def shock():
        return ((rng.standard_normal(n)[session] + rng.standard_normal(n)) / np.sqrt(2))[rows]

    lenient = rng.permutation(np.linspace(-1, 1, courts.judges))[judge[rows]]
    of_cell = rng.uniform(-1, 1, cell.max() + 1)[cell[rows]]
    threshold = 0.5 + courts.leniency * lenient + 0.15 * of_cell
    untreated = of_cell / 2 + data[COVARIATES].to_numpy()[rows].sum(axis=1) / 10
    # The effect is 2 - 2 rank, so its integral up to the threshold is the mean gain. The estimand
    # is that of 2SLS with the true first stage.
    signal = stage.residuals(lenient, "leniency").on_controls
    truth = signal @ (2 * threshold - threshold**2) / (signal @ threshold)

    fits = []
    for _ in range(draws):
        merit = shock()
        rank = special.ndtr(merit)
        d = (rank < threshold).astype(float)
        noise = (0.75 + of_cell / 4 + lenient / 4) * shock()
        y = untreated + (2 - 2 * rank) * d + courts.selection * merit + noise
        drawn = replace(stage, treatment=stage.residuals(d, "d"))
        fits.append(estimate(drawn, stage.residuals(y, "y"), center=False))
    return summarise(fits, truth)


def redrawn(draws=1000, **options):
    """Draw whole data sets by `simulate.cases`, in which effects are independent of selection."""
    leave_out = "session" if "session_size" in options else "observation"
    fits = []
    for seed in range(draws):
        data = simulate.cases(200, 15, seed=seed, **options)
        model = JIVEModel.from_formula("y ~ x | cell | treated ~ judge", data, leave_out=leave_out)
        fits.append(model.fit()._record.estimates)
    return summarise(fits, 1.0)


def summarise(fits, truth):
    """Median biases are in standard deviations, from the quartiles, as UJIVE has no moments."""
    row = {"strength": np.median([fit.strength for fit in fits])}
    is_robust = np.array([fit.needs_robust for fit in fits])
    for name, field in (("2SLS", "tsls"), ("UJIVE", "ujive")):
        errors = np.array([getattr(fit, field).coef for fit in fits]) - truth
        row[f"{name} bias"] = np.median(errors) / stats.iqr(errors, scale="normal")
    critical = stats.norm.isf(0.025)
    normal = np.abs(errors) <= critical * np.array([fit.ujive.se for fit in fits])
    homogeneous = np.abs(errors) <= critical * np.array([fit.ujive.se_homogeneous for fit in fits])
    robust = [fit.robust.accepted(0.05) for fit in fits]
    in_hull = np.array([pieces[0][0] <= truth <= pieces[-1][1] for pieces in robust])
    return row | {
        "robust": is_robust.mean(),
        "conf_int": np.where(is_robust, in_hull, normal).mean(),
        "normal": normal.mean(),
        "homogeneous": homogeneous.mean(),
        "robust set": np.mean([fit.robust.pvalue(truth) >= 0.05 for fit in fits]),
    }


def coverage(draws=1000, part=""):
    """Print the scenarios that have `part` in their names."""
    draws = int(draws)
    print(
        f"Errors: {1.2533 / draws**0.5:.3f} of a bias, {(0.0475 / draws) ** 0.5:.3f} of a coverage"
    )
    runs = {name: partial(run, courts) for name, courts in SCENARIOS.items()}
    runs |= {
        "simulate.cases": redrawn,
        "simulate.cases, sessions": partial(redrawn, session_size=3),
    }
    for name in (name for name in runs if part in name):
        figures = (f"{key} {value:.3f}" for key, value in runs[name](draws).items())
        print(f"{name}: {', '.join(figures)}", flush=True)


def cpu_seconds(work, runs=5):
    """The least CPU time of some runs, of which the first also loads the kernels."""
    times = []
    for _ in range(runs):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def patents(path):
    data = pd.read_parquet(path)
    formula = "ln_total_patents_appl ~ C(ind_year) + [dallowed ~ C(examiner)]"
    first_stage = "dallowed ~ C(ind_year) + C(examiner)"
    ujive = cpu_seconds(lambda: JIVEModel.from_formula(formula, data).fit())
    plain = cpu_seconds(lambda: KSSModel.from_formula(first_stage, data).fit())
    print(f"UJIVE {ujive:.2f} s; its first stage alone {plain:.2f} s; ratio {ujive / plain:.2f}")


def large(design="courts"):
    """Five million cases and 20,000 judges. The peak includes the DataFrame."""
    options = {"courts": {}, "sessions": {"leave_out": "session"}, "nationwide": {}}[design]
    data = simulate.cases(20_000, 250, session_size=5 if design == "sessions" else 1)
    if design == "nationwide":  # any judge can sit in any cell, so no factor is affordable
        data["cell"] = np.random.default_rng(0).integers(100_000, size=len(data))
    start = time.process_time()
    res = JIVEModel.from_formula("y ~ x | cell | treated ~ judge", data, **options).fit()
    seconds, peak = time.process_time() - start, peak_memory() / 1e9
    print(f"{res.params.item():.4f} ({res.method}): {seconds:.1f} CPU-seconds, peak {peak:.2f} GB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"coverage": coverage, "patents": patents, "large": large}[sys.argv[1]](*sys.argv[2:])
