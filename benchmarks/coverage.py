"""Bias, standard errors and the coverage of 95% intervals (the paper's Table 6).

    python -m benchmarks.coverage

Biases are in standard deviations of KSS. "se/sd" is the root of the mean estimated variance
over that standard deviation. Errors are Student's t with 6 degrees of freedom.
"""

from functools import partial

import numpy as np
import pandas as pd

from kssreg import KSSModel, simulate

from .experiments import AKM, Errors, dense, panel, run_all, worker_firm

THREE = ["var(firm)", "var(worker)", "cov(worker, firm)"]


def two_periods(variance, prune):
    firms = 300 if prune == "leave_two_out" else 700
    res, data, errors = worker_firm(
        panel(variance, 4000, firms, move_rate=0.5), variance, prune=prune
    )
    return res, data.alpha + data.psi, errors


def six_periods(variance, leave_out):
    data = panel(variance, 1200, 150, 6, move_rate=0.25)
    movers = data[data.groupby("worker").firm.transform("nunique") > 1]
    res, data, errors = worker_firm(movers, variance, 0.6, leave_out=leave_out)
    return res, data.alpha + data.psi, errors


def bottleneck(variance):
    data = panel(variance, 2500, 40, move_rate=1, blocks=2, between=0.008, noise=0.3, seed=1)
    res, data, errors = worker_firm(data, variance, prune="leave_two_out")
    # The blocks differ by about two standard errors, which is when the bottleneck matters.
    psi = 0.3 * (data.psi - data.groupby("block").psi.transform("mean")) + 0.2 * data.block
    return res, data.alpha + psi, errors


def groups(count):
    rng, group = np.random.default_rng(0), np.arange(6 * count) // 6
    data = pd.DataFrame({"group": group, "y": rng.random(len(group))})
    res = KSSModel.from_formula("y ~ C(group)", data).fit()
    return res, rng.standard_normal(count)[group], Errors(rng.lognormal(0, 0.8, len(group)))


def small_dense():
    x, errors = dense(160, 80)
    mean = x @ np.random.default_rng(1).standard_normal(80)
    mean /= mean.std()
    return KSSModel(mean + errors(np.random.default_rng(2)), x).fit(), mean, errors


KINDS = ("leverage³", "firm")
# Each design: how to make it, the components, the method, and the values of q.
DESIGNS = {
    **{
        f"{prune.replace('_', '-')}, by {v}{label}": (partial(two_periods, v, prune), names, m, [0])
        for prune in ("leave_two_out", "leave_one_out")
        for v in KINDS
        for label, names, m in (("", THREE, "smooth"), (", split", THREE[:1], "split"))
        if m == "smooth" or v == "firm"
    },
    **{
        f"6 periods, matches, by {v}": (partial(six_periods, v, "match"), THREE, "smooth", [0])
        for v in KINDS
    },
    "6 periods, rows, by firm": (
        partial(six_periods, "firm", "observation"),
        THREE[:1],
        "smooth",
        [0],
    ),
    **{f"bottleneck, by {v}": (partial(bottleneck, v), THREE[:1], "smooth", [0, 1]) for v in KINDS},
    "120 groups of 6": (partial(groups, 120), ["var(group)"], "smooth", [0]),
    "120 groups of 6, split": (partial(groups, 120), ["var(group)"], "split", [0]),
    "40 groups of 6, three-out": (partial(groups, 40), ["var(group)"], "leave_three_out", [0]),
    "dense n=160 k=80": (small_dense, ["var(fitted)"], "smooth", [0]),
    "dense n=160 k=80, three-out": (small_dense, ["var(fitted)"], "leave_three_out", [0]),
    **{f"projection, by {v}": None for v in KINDS},
}


def projection(name, draws):
    variance, rng = name.split()[-1], np.random.default_rng(0)
    _, data, errors = worker_firm(panel(variance, 3000, 150, move_rate=0.4), variance)
    truth, found = np.polyfit(np.log(data["size"]), data.psi, 1)[0], []
    for _ in range(draws):
        res = KSSModel.from_formula(AKM, data.assign(y=data.alpha + data.psi + errors(rng))).fit()
        line = res.project("firm", "np.log(size)")
        found.append([line.params.iloc[1] - truth, line.bse.iloc[1], line.bse_naive.iloc[1]])
    error, *ses = np.transpose(found)
    ours, naive = (100 * np.mean(np.abs(error) < 1.959964 * se) for se in ses)
    return f"{name}: the slope on log size is covered {ours:.1f}% by KSS, {naive:.1f}% by naive"


def experiment(name, draws):
    if DESIGNS[name] is None:
        return projection(name, draws)
    make, components, method, qs = DESIGNS[name]
    res, mean, errors = make()
    table = simulate.monte_carlo(
        res, components, draws, mean=np.asarray(mean), errors=errors, method=method, q=qs
    )
    lines = []
    for component, column in table.items():
        sd = column["sd KSS"]
        biases = [
            f"{(column[f'mean {e}'] - column['truth']) / sd:.2f}" for e in ("PI", "HO", "KSS")
        ]
        ratio = np.sqrt(np.mean(table.draws.loc[component, "se"] ** 2)) / sd
        covered = [f"{100 * column[f'coverage, q={q}']:.1f}" if q in qs else "" for q in (0, 1)]
        lines.append("| " + " | ".join([name, component, *biases, f"{ratio:.2f}", *covered]) + " |")
    return "\n".join(lines)


if __name__ == "__main__":
    columns = "design | component | bias: PI | HO | KSS | se/sd | coverage: q=0 | q=1"
    run_all(__doc__, experiment, DESIGNS, f"| {columns} |\n|{' --- |' * 8}", 1000)
