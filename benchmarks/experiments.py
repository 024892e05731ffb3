"""What the simulations share: heavy-tailed errors, and a process for each design."""

import argparse
import multiprocessing
import os
import re
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from kssreg import KSSModel, simulate

AKM = "y ~ C(worker) + C(firm)"
POWERS = {"leverage": 1, "leverage²": 2, "leverage³": 3}


def shocks(rng, count):
    """Student's t with 6 degrees of freedom and a variance of one."""
    return rng.standard_t(6, count) * np.sqrt(4 / 6)


class Errors:
    """Errors of a given variance; `share` of it is common to a cluster."""

    def __init__(self, variance, clusters=None, share=0.0):
        self.sd, self.share = np.sqrt(np.asarray(variance)), share
        self.clusters = np.arange(len(variance)) if clusters is None else np.asarray(clusters)

    def __call__(self, rng):
        own, common = shocks(rng, len(self.sd)), shocks(rng, self.clusters.max() + 1)
        return self.sd * (
            np.sqrt(1 - self.share) * own + np.sqrt(self.share) * common[self.clusters]
        )

    def covariance(self):
        same = self.clusters[:, None] == self.clusters
        correlation = self.share * same + (1 - self.share) * np.eye(len(same))
        return correlation * np.outer(self.sd, self.sd)


def worker_firm(data, variance, share=0.0, formula=AKM, **options):
    """A fit, its rows, and errors whose variance goes with leverage or is the panel's own."""
    res = KSSModel.from_formula(formula, data, **options).fit()
    data = data.loc[res.resid.index]
    spread = data["variance"]
    if variance in POWERS:
        shape = res.leverage ** POWERS[variance]
        spread = shape * spread.mean() / shape.mean()
    return res, data, Errors(spread, data.groupby(["worker", "firm"]).ngroup(), share)


def panel(variance, *arguments, **options):
    """simulate.panel, with the POWERS as more kinds of variance for `worker_firm`."""
    kind = "constant" if variance in POWERS else variance
    return simulate.panel(*arguments, variance=kind, **options)


def dense(n, k, seed=0):
    """Log-normal regressors, so that leverages differ, and a variance that rises with leverage."""
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 0.6, (n, k)) * rng.uniform(0.5, 1.5, (n, 1))
    x[:, 0] = 1
    leverage = np.einsum("ij,ji->i", x, np.linalg.pinv(x))
    return x, Errors(leverage**2 / np.mean(leverage**2))


def _quietly(task, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return task(*arguments)


def run_all(description, task, designs, header, draws):
    """Print `task(name, draws)` for each design whose name matches --only."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--draws", type=int, default=draws)
    parser.add_argument("--only", default="", help="a pattern for the designs' names")
    given = parser.parse_args()
    error = 100 * np.sqrt(0.05 * 0.95 / given.draws)
    print(f"{given.draws:,} draws; a rate of 5% or 95% has a standard error of {error:.2f} points.")
    print(header, flush=True)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the new processes, which are one a core
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        names = [name for name in designs if re.search(given.only, name)]
        for future in [pool.submit(_quietly, task, name, given.draws) for name in names]:
            print(future.result(), flush=True)
