"""What each feature costs, as a ratio to the plain fit in the same run.

    python -m benchmarks.features [parts]

The part "split" takes long, so it runs only when named.
"""

import argparse
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats

from kssreg import KSSModel, leave_out_set
from kssreg._linalg.cholesky.factor import Cholesky
from kssreg._linalg.cholesky.symbolic import Symbolic

from .experiments import AKM
from .panels import panel
from .runner import peak_memory
from .speed import Bench, data_for


def fit(data, formula=AKM, leave_out="observation", **options):
    return KSSModel.from_formula(formula, data, leave_out=leave_out).fit(**options)


def timed(work, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return np.median(times)


def show(label, seconds, base):
    print(f"{label:<52}{seconds:8.2f} s {seconds / base:6.2f} x", flush=True)


def three_errors(data):
    res, start = fit(data), time.perf_counter()
    for name in res.variance_components().index[:3]:
        res.component(name).se()
        res.component(name).conf_int()
    return time.perf_counter() - start


def region():
    data, rng = panel("region"), np.random.default_rng(0)
    data["group"] = data.firm // 900
    res, base = fit(data), timed(lambda: fit(data))
    show("region: the fit", base, base)
    show(
        "  by= with 100 groups, after the fit",
        timed(lambda: res.variance_components(by="group")),
        base,
    )
    show(
        "  wald_test(terms='C(firm)'), after the fit",
        timed(lambda: res.wald_test(terms="firm")),
        base,
    )
    show("  three intervals, after the fit", three_errors(data), base)
    show("  leave-two-out set", timed(lambda: leave_out_set(data, "worker", "firm", 2)), base)
    schools = pd.DataFrame({"school": np.arange(1_200_000) // 12})
    schools["ses"], schools["y"] = rng.standard_normal((2, len(schools)))
    slopes = timed(lambda: fit(schools, "y ~ C(school) + C(school):ses"))
    show("  slopes for 100,000 groups of 12", slopes, base)


def covariates():
    """The two formulas take turns, so that a drift in the machine's speed hits both."""
    for name, repeats in (("town", 25), ("islands", 15), ("region", 7)):
        data, formulas = panel(name), (AKM, AKM + " + x + C(year)")
        turns = [[timed(partial(fit, data, f), 1) for f in formulas] for _ in range(repeats)]
        base, larger = np.median(turns, axis=0)
        show(f"{name}: with + x + C(year)", larger, base)


def long():
    data = panel("long")
    fit(data[:60_000], leave_out="match")
    base = timed(lambda: fit(data), 1)
    show("long: rows left out", base, base)
    show("  matches left out", timed(lambda: fit(data, leave_out="match"), 1), base)


def backends():
    """The two take turns. CHOLMOD changes only the order, so that is timed apart too."""
    if not importlib.util.find_spec("sksparse"):
        print("backends: scikit-sparse is not installed")
        return
    for name, repeats in {"InstEval": 9, "town": 41, "islands": 15, "region": 9, "long": 5}.items():
        data, turns = data_for(name), []
        upper = fit(data)._estimation.system.pattern.upper
        for turn in range(2 * repeats):
            with mock.patch.dict(os.environ, KSSREG_BACKEND=("numba", "cholmod")[turn % 2]):
                work = partial(fit, data), partial(Symbolic, upper)
                turns.append([*(timed(step, 1) for step in work), Symbolic(upper).cost])
        ratios = np.array(turns[1::2]) / turns[::2]
        whole, order, cost = ratios.mean(axis=0)
        print(
            f"{name}, CHOLMOD over wheels only: fit {whole:.2f} +- {stats.sem(ratios[:, 0]):.2f}, "
            f"ordering and symbolic factor {order:.2f}, counted work {cost:.2f}",
            flush=True,
        )


def seeds():
    """The spread of 40 seeds has a relative error of 11%; that of ten would have 24%."""
    data = panel("islands")
    exact = fit(data).component("var(firm)").kss
    fits = (fit(data, method="jla", seed=seed) for seed in range(40))
    found = [
        (r.component("var(firm)").kss, r.component("var(firm)").mc_error, r.draws) for r in fits
    ]
    values, errors, draws = np.transpose(found)
    print(
        f"islands, 40 seeds: largest miss {np.abs(values / exact - 1).max():.2%}; spread "
        f"{values.std(ddof=1):.2e}; mean mc_error {errors.mean():.2e}; "
        f"{draws.min():.0f} to {draws.max():.0f} draws"
    )


def scaling():
    with tempfile.TemporaryDirectory() as folder:
        bench, found = Bench(folder), []
        for scale in (0.1, 1):
            bench.use(panel("nation", scale=scale)[["worker", "firm", "year", "x", "y"]])
            found.append(bench.run("kssreg", extra=" + x", method="jla"))
            print(f"nation x {scale}: {found[-1]}", flush=True)
    ratios = [f"{key} {found[1][key] / found[0][key]:.1f} x" for key in ("rows", "seconds", "peak")]
    print("projections, larger over smaller:", ", ".join(ratios))


def anatomy():
    """Where an exact fit's time goes, against this machine's matrix-multiply rate."""
    square = np.random.default_rng(0).random((3000, 3000))
    rate = 54e9 / timed(lambda: square @ square)
    print(f"matrix multiplication: {rate / 1e9:.0f} Gflop/s")
    for name in ("region", "long", "nation"):
        data, start = panel(name), time.perf_counter()
        system = fit(data, method="exact")._estimation.system
        whole, symbolic, steps = time.perf_counter() - start, system.solver.symbolic, []
        parts = (symbolic, system.elimination.schur, system.elimination.floor)
        del data, system
        steps.append(time.perf_counter())
        factor = Cholesky(*parts)
        factor.inverse()
        steps.append(time.perf_counter())
        _ = factor.square
        inverse, derivative = np.diff([*steps, time.perf_counter()])
        del factor
        print(
            f"{name}: dense block {symbolic.dense_block:,} of {len(symbolic.order):,}; factor and "
            f"inverse {symbolic.flops / 3e9:.0f} Gflop in {inverse:.2f} s; derivative "
            f"{derivative:.2f} s; whole fit {whole:.2f} s"
        )


def first_fit():
    code = f"""
import time, kssreg
data, start = kssreg.simulate.panel(), time.perf_counter()
kssreg.KSSModel.from_formula("{AKM} + x", data).fit().summary()
print(f"fit and summary in a new process: {{time.perf_counter() - start:.1f}} s")
"""
    with tempfile.TemporaryDirectory() as cache:
        for _ in ("compiling", "from the cache"):
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", code], env=environment, check=True)


def split():
    component = fit(panel("region"), progress=True).component("var(firm)")
    seconds = timed(lambda: component.se("split"), 1)
    print(
        f"region, split: {seconds:.0f} s, {peak_memory() / 1e9:.2f} GB; standard error "
        f"{component.se('split'):.2e}, by smooth {component.se('smooth'):.2e}"
    )


def main():
    every = (first_fit, covariates, region, long, anatomy, backends, seeds, scaling, split)
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts)[:-1], help=", ".join(parts))
    warnings.simplefilter("ignore")
    three_errors(panel("town", scale=0.2))
    fit(panel("town", scale=0.2), AKM + " + x")
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
