"""The coverage of 95% intervals from a file, with log firm size among the controls.

    python -m benchmarks.controls

Log size varies mostly between firms (sd 1, against 0.05 over a firm's years), so its coefficient is
noisy, and that noise is most of the noise in the firm effects. Each draw is written to a Parquet
file and fitted from there. Errors are Student's t with 6 degrees of freedom. "bias" is in standard
deviations of the estimate, and "se/sd" is the root of the mean squared standard error over that.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from kssreg import KSSModel, simulate

from .experiments import Errors, run_all

FORMULA = "y ~ lsize | worker + firm"
COMPONENTS = ["var(worker)", "var(firm)", "cov(worker, firm)"]
PROJECTION = "firm on lsize"
SIZE_SLOPE = 0.05
# For each design: the options of the model, those of the fit, and the errors' share by match.
DESIGNS = {
    "joint, rows left out": ({}, {}, 0.0),
    "joint, matches left out, movers": ({"leave_out": "match", "stayers": "drop"}, {}, 0.4),
    "partial, rows left out": ({}, {"controls": "partial"}, 0.0),
}


def sized_panel(workers=800, firms=40, periods=6, seed=11):
    """A panel with `lsize` in its `mean`, and the errors' `variance`."""
    data = simulate.panel(workers, firms, periods, seed=seed)
    drift = np.random.default_rng(seed).standard_normal((firms, periods))
    lsize = np.log(data["size"]) + 0.05 * drift[data["firm"], data["year"] - data["year"].min()]
    mean = data["alpha"] + data["psi"] + SIZE_SLOPE * lsize
    return data.assign(lsize=lsize, mean=mean, y=data["y"] - data["mean"] + mean)


def truths(rows):
    covariance = np.cov(rows["alpha"], rows["psi"], bias=True)
    slope = np.polyfit(rows["lsize"], rows["psi"], 1)[0]
    return np.array([covariance[0, 0], covariance[1, 1], covariance[0, 1], slope])


def experiment(data, design, draws, folder):
    """For each target, the bias, se/sd and coverage over draws of the errors."""
    of_model, of_fit, match_share = DESIGNS[design]
    rows = data.loc[KSSModel.from_formula(FORMULA, data, **of_model).fit().resid.index]
    errors = Errors(rows["variance"], rows.groupby(["worker", "firm"]).ngroup(), match_share)
    path, results = Path(folder) / "draw.parquet", []
    for draw in range(draws):
        y = rows["mean"] + errors(np.random.default_rng([2, draw]))
        rows[["worker", "firm", "lsize"]].assign(y=y).to_parquet(path, index=False)
        res = KSSModel.from_formula(FORMULA, path, **of_model).fit(**of_fit)
        lines = [(c.kss, c.se(), *c.conf_int()) for c in map(res.component, COMPONENTS)]
        slope = res.project("firm", "lsize")
        lines.append((slope.params["lsize"], slope.bse["lsize"], *slope.conf_int().loc["lsize"]))
        results.append(lines)
    estimate, se, lower, upper = np.moveaxis(np.array(results), 2, 0)
    truth, sd = truths(rows), estimate.std(axis=0, ddof=1)
    columns = {
        "bias": (estimate.mean(axis=0) - truth) / sd,
        "se/sd": np.sqrt(np.nanmean(se**2, axis=0)) / sd,
        "coverage": ((lower <= truth) & (truth <= upper)).mean(axis=0),  # a NaN counts as a miss
    }
    return pd.DataFrame(columns, [*COMPONENTS, PROJECTION])


def run(design, draws):
    with tempfile.TemporaryDirectory() as folder:
        table = experiment(sized_panel(), design, draws, folder)
    return "\n".join(
        f"| {design} | {name} | {bias:+.2f} | {ratio:.2f} | {coverage:.1%} |"
        for name, (bias, ratio, coverage) in table.iterrows()
    )


if __name__ == "__main__":
    run_all(__doc__, run, DESIGNS, "| fit | target | bias | se/sd | coverage |", 1000)
