"""Small random panels, and shorthands that the tests share."""

import numpy as np
import pandas as pd

from kssreg import KSSModel

AKM = "y ~ C(worker) + C(firm)"


def fit(formula, data, **options):
    """`options` go to the model or to `fit`, whichever takes them."""
    names = ("subset", "effects", "weights", "leave_out", "prune", "missing", "stayers")
    names += ("freq_weights", "spill")
    given = {name: options.pop(name) for name in names if name in options}
    return KSSModel.from_formula(formula, data, eval_env=1, **given).fit(**options)


def kept(res, data):
    return data.loc[res.resid.index]


def small_panel(seed, workers=24, firms=5, rows=(2, 6), move=0.5):
    """Unbalanced and shuffled, with a third effect, covariates, weights and clusters."""
    rng = np.random.default_rng(seed)
    worker = np.repeat(np.arange(workers), rng.integers(*rows, workers))
    n = len(worker)
    firm = rng.integers(firms, size=n)
    for i in np.flatnonzero((np.diff(worker) == 0) & (rng.random(n - 1) > move)):
        firm[i + 1] = firm[i]
    data = pd.DataFrame({"worker": worker, "firm": firm, "job": rng.integers(4, size=n)})
    data["year"] = data.groupby("worker").cumcount()
    data["half"] = rng.integers(2, size=n)
    data["x"], data["z"] = rng.standard_normal((2, n))
    data["w"] = rng.uniform(0.3, 3, n)
    data["cluster"] = rng.integers(n // 2, size=n)
    effects = rng.standard_normal(workers)[worker] + rng.standard_normal(firms)[firm]
    data["y"] = 5 + effects + data.x + rng.uniform(0.1, 0.6, n) * rng.standard_normal(n)
    return data.sample(frac=1, random_state=seed % 2**32)


def dense_design(seed, n, k):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, k)) * rng.uniform(0.5, 1.5, (n, 1))
    x[:, 0] = 1
    return x, x @ rng.standard_normal(k) / np.sqrt(k) + np.abs(x[:, 1]) * rng.standard_normal(n)
