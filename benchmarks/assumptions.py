"""The checks and corrections that concern what is assumed of the errors.

    python -m benchmarks.assumptions

Each experiment gives a rate or a mean with its standard error. Where moves do not depend on the
errors, a design is drawn once, and its factorisation serves every draw.
"""

from functools import partial

import numpy as np
import pandas as pd

import kssreg
from kssreg import KSSModel, simulate
from kssreg._api.model import model_of
from kssreg._api.results import analysis_of
from kssreg._formula.variables import Numeric
from kssreg._inference.persistent_errors import persistence

from .experiments import run_all, shocks

MODEL = "y ~ C(year) | worker + firm"


def careers(seed, workers=1200, firms=60, years=6, offers=0.25, ladder=0.0, match_sd=0.0):
    """Careers that start in any early year, with offers that are taken at random or for their pay.

    An offer is taken if `ladder` times its gain in the firm effect, plus its gain in the match
    effect, exceeds a taste. `mean` has no match effect in it, and `sd` is larger in small firms.
    """
    rng = np.random.default_rng(seed)
    size = rng.gamma(1.5, size=firms) + 0.1
    psi = 0.15 * rng.standard_normal(firms)
    draw_firms = partial(rng.choice, firms, workers, p=size / size.sum())
    firm, match = [draw_firms()], [match_sd * rng.standard_normal(workers)]
    for _ in range(years - 1):
        offer, new_match = draw_firms(), match_sd * rng.standard_normal(workers)
        gain = ladder * (psi[offer] - psi[firm[-1]]) + new_match - match[-1]
        is_taken = (rng.random(workers) < 2 * offers) & (gain > 0.1 * rng.logistic(size=workers))
        is_taken &= offer != firm[-1]
        firm.append(np.where(is_taken, offer, firm[-1]))
        match.append(np.where(is_taken, new_match, match[-1]))
    alpha = 0.3 * rng.standard_normal(workers) + 0.6 * psi[firm[0]]
    entry = rng.integers(-years, years // 2, workers)
    worker, year = np.nonzero(np.arange(years) >= entry[:, None])
    data = pd.DataFrame({"worker": worker, "firm": np.array(firm)[year, worker], "year": year})
    data = data.assign(alpha=alpha[worker], psi=psi[data.firm], w=rng.uniform(0.5, 2, len(data)))
    return data.assign(
        mean=data.alpha + data.psi + 0.02 * year,
        match=np.array(match)[year, worker],
        sd=0.08 + 0.06 / np.sqrt(size[data.firm]),
        female=worker % 2,
    )


def job_numbers(data):
    """Each row's job, numbered through the data. A worker's rows must be in order of time."""
    return (data[["worker", "firm"]].diff() != 0).any(axis=1).cumsum().to_numpy() - 1


def job_errors(data, correlation, passing=0.3):
    """A function from a generator to errors that are AR(1) across a worker's jobs, with a share
    `passing` of their variance drawn anew in every row."""
    job = job_numbers(data)
    rank = pd.Series(job).groupby(data.worker.to_numpy()).rank(method="dense").groupby(job).first()
    later_jobs = [np.flatnonzero(rank == number) for number in range(2, int(rank.max()) + 1)]
    sd = data.sd.to_numpy()

    def draw(rng):
        of_job = shocks(rng, len(rank))
        for jobs in later_jobs:
            innovation = np.sqrt(1 - correlation**2) * of_job[jobs]
            of_job[jobs] = correlation * of_job[jobs - 1] + innovation
        return sd * (np.sqrt(1 - passing) * of_job[job] + np.sqrt(passing) * shocks(rng, len(job)))

    return draw


def refits(formula, data, errors, draws, **options):
    """The results for `mean` plus each draw of `errors`, all on one factorisation."""
    rng = np.random.default_rng(1)
    first = KSSModel.from_formula(formula, data.assign(y=data["mean"] + errors(rng)), **options)
    analysis = analysis_of(first.fit())
    for _ in range(draws):
        y = Numeric((data["mean"].to_numpy() + errors(rng))[:, None], ["y"])
        yield model_of(formula, analysis.problem.with_outcome(y, analysis.options)).fit()


def means(rows):
    """The mean of each column and its standard error, over rows that are dicts."""
    return pd.DataFrame(list(rows)).astype(float).agg(["mean", "sem"]).T


def balanced(**options):
    """`simulate.panel`, with the columns that `careers` has."""
    data = simulate.panel(**options)
    return data.assign(sd=np.sqrt(data.variance), mean=data.alpha + data.psi)


def village():
    """The design of village, with errors of about its own size."""
    data = simulate.register("village")
    rows = data.groupby("firm").y.transform("size")
    sd = 0.07 + 0.14 / np.sqrt(np.maximum(rows / rows.quantile(0.02), 1))
    return data.assign(sd=sd, mean=data.alpha + data.psi)


def warning_rate(make_data, draws, passing=1.0, formula=MODEL, **options):
    """How often the fit warns that errors persist, and its statistic passes the 5% point."""
    data = make_data()
    results = refits(formula, data, job_errors(data, 0, passing), draws, **options)
    tests = [persistence(analysis_of(res).estimation) for res in results]
    return means({"warns": test.matters, "z > 1.645": test.statistic > 1.645} for test in tests)


def whole_workers(make_data, draws, correlation=0.7, passing=0.3, formula=MODEL, **options):
    """With workers left out: the bias in standard deviations, se over sd, and the coverage."""
    data = make_data()
    data = data.assign(y=data["mean"] + job_errors(data, 0)(np.random.default_rng(1)))
    res = KSSModel.from_formula(formula, data, leave_out="worker", **options).fit()
    data = data.loc[res.resid.index]
    table = simulate.monte_carlo(
        res,
        ["var(firm)", "cov(worker, firm)"],
        draws,
        mean=data["mean"],
        errors=job_errors(data, correlation, passing),
        q=[0],
    )
    sd = table.loc["sd KSS"]
    columns = {
        "bias PI": (table.loc["mean PI"] - table.loc["truth"]) / sd,
        "bias KSS": (table.loc["mean KSS"] - table.loc["truth"]) / sd,
        "se/sd": table.loc["mean se"] / sd,
        "coverage": table.loc["coverage, q=0"],
    }
    return pd.DataFrame(columns)


def _move_tests(res):
    symmetry, line = res.event_study("year").symmetry, res.move_slope("year")
    return {
        "symmetry, all pairs": (symmetry.pvalue.dropna() < 0.05).mean(),
        **{f"symmetry, {a} and {b}": p < 0.05 for (a, b), p in symmetry.pvalue.items()},
        "slope": line.table.pvalue["slope"] < 0.05,
        "gain": line.table.pvalue["gain"] < 0.05,
        "slope and gain": line.pvalue < 0.05,
        "mean plain slope": line.plain_slope,
        "mean slope": line.slope,
    }


def exact_model(draws, leave_out="observation", **design):
    """How often the 5% tests on moves reject, where errors persist but do not drive moves."""
    data = careers(1, **design)
    errors = job_errors(data, 0.3, 0.5)
    return means(map(_move_tests, refits(MODEL, data, errors, draws, leave_out=leave_out)))


def driven_moves(draws, **design):
    """How often they reject where match effects drive moves. Every draw has new careers."""

    def one(seed):
        data = careers(seed, match_sd=0.1, **design)
        noise = 0.7 * data.sd * shocks(np.random.default_rng([seed, 1]), len(data))
        data["y"] = data["mean"] + data.match + noise
        return _move_tests(KSSModel.from_formula(MODEL, data).fit())

    return means(map(one, range(draws)))


def shared_clusters(kind, draws, workers=800, firms=30):
    """Two groups with shocks in common: women and men in a firm and year, or a match's early and
    late years. The groups' firm effects are the same, so the slope is 1 and var(firm) is too."""
    data = careers(2, workers, firms, years=8, offers=0.3)
    data["late"] = data.year >= 4
    data["firm_year"] = data.groupby(["firm", "year"]).ngroup()
    by = "female" if kind == "firm_year" else "late"
    rng, match = np.random.default_rng(1), data.groupby(["worker", "firm"]).ngroup()
    cluster = data.firm_year if kind == "firm_year" else match

    def one():
        errors = 0.2 * shocks(rng, cluster.max() + 1)[cluster] + data.sd * shocks(rng, len(data))
        rows = data.assign(y=data.alpha + data.psi + errors)
        both = kssreg.compare_effects("y ~ 1 | worker + firm", rows, by=by, leave_out=kind)
        ends = both.conf_int()
        gap = kssreg.compare(both.results).difference("var(firm)")
        truths = [data.psi[res.resid.index].var(ddof=0) for res in both.results.values()]
        lower, upper = gap.conf_int()
        return {
            "slope": both.slope["KSS"],
            "corr": both.corr["KSS"],
            "corr, not corrected for sharing": both.corr["KSS"]
            * np.average(both.effects.iloc[:, :2].prod(axis=1), weights=both.effects.weight)
            / both._corrected_slope.moments[0],
            "slope covered": ends.lower["slope"] <= 1 <= ends.upper["slope"],
            "corr covered": ends.lower["corr"] <= 1 <= ends.upper["corr"],
            "test rejects": both.test.pvalue < 0.05,
            "difference covered": lower <= truths[0] - truths[1] <= upper,
        }

    return means(one() for _ in range(draws))


def firm_year_control(draws):
    """A control that varies by firm and year, with shocks to each firm-year, which are left out."""
    rng, data = np.random.default_rng(3), balanced(workers=600, firms=30, periods=6)
    data["cell"] = cell = data.groupby(["firm", "year"]).ngroup().to_numpy()
    data["z"] = rng.standard_normal(cell.max() + 1)[cell]
    data["mean"] += 0.5 * data.z

    def errors(rng):
        return 0.1 * shocks(rng, cell.max() + 1)[cell] + data.sd.to_numpy() * shocks(rng, len(cell))

    rows = []
    for res in refits("y ~ z | worker + firm", data, errors, draws, leave_out="cell"):
        robust = {name: res.get_robustcov_results(name).bse["z"] for name in ("HC3", "jackknife")}
        rows.append({"error": res.params["z"] - 0.5, "KSS": res.bse["z"], **robust})
    table = pd.DataFrame(rows)
    error = table.pop("error")
    columns = {
        "NaN": table.isna().mean(),
        "se/sd": np.sqrt((table**2).mean()) / error.std(),
        "coverage": table.gt(error.abs() / 1.96, axis=0).mean(),
    }
    return pd.DataFrame(columns)


SIX_PERIODS = partial(balanced, workers=1000, firms=60, periods=6, seed=7)
SPARSE = partial(careers, 5, workers=1500, firms=240, years=8, offers=0.12)
DENSE = partial(careers, 6, workers=1200, firms=40, years=8, offers=0.35)
EXPERIMENTS = {
    "warning: six periods": partial(warning_rate, SIX_PERIODS),
    "warning: sparse, weighted": partial(warning_rate, SPARSE, weights="w"),
    "warning: firm:year": partial(warning_rate, DENSE, formula="y ~ 1 | worker + firm:year"),
    "warning: village, persistent": partial(warning_rate, village, passing=0.5),
    "workers: sparse": partial(whole_workers, SPARSE),
    "workers: dense": partial(whole_workers, DENSE),
    "workers: six periods": partial(whole_workers, SIX_PERIODS, passing=0),
    "workers: dense, independent jobs": partial(whole_workers, DENSE, correlation=0),
    "workers: two periods": partial(whole_workers, partial(balanced, workers=2000, firms=100)),
    "moves: no ladder": exact_model,
    "moves: ladder": partial(exact_model, ladder=1.0, workers=2500),
    "moves: driven, no ladder": driven_moves,
    "moves: driven, ladder": partial(driven_moves, ladder=1.0),
    "shared: firm_year": partial(shared_clusters, "firm_year"),
    "shared: match": partial(shared_clusters, "match"),
    "jackknife": firm_year_control,
}


def experiment(name, draws):
    return f"{name}\n{EXPERIMENTS[name](draws).round(4).to_string()}\n"


if __name__ == "__main__":
    run_all(__doc__, experiment, EXPERIMENTS, "", 1000)
