"""The further tables on the register `village`: their biases, and their intervals' coverage.

    python -m benchmarks.tables

Half the error variance is common to a match, and matches are left out. Biases are in standard
deviations of KSS. "se/sd" is the root of the mean estimated variance over that standard deviation.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from kssreg import KSSModel, simulate
from kssreg._api.results import analysis_of
from kssreg._components.estimation import run_estimation
from kssreg._formula.variables import Numeric
from kssreg._inference.components.component_set import ComponentSet
from kssreg._tables.outcomes import Outcomes
from kssreg.simulate import register

from .experiments import Errors, run_all

MODEL = "y ~ C(year) + I((age - 40)**2) | worker + firm"
ESTIMATORS = ["PI", "HO", "KSS"]


def fitted(data, formula=MODEL, share=0.5, **options):
    """A fit, its rows, and errors that are larger in small firms."""
    res = KSSModel.from_formula(formula, data, **({"leave_out": "match"} | options)).fit()
    rows = data.loc[res.resid.index]
    scale = 0.07 + 0.5 / np.sqrt(rows.groupby("firm").y.transform("size"))
    return res, rows, Errors(scale**2, rows.groupby(["worker", "firm"]).ngroup(), share)


def verdict(draws, truth):
    sd, inside = draws["KSS"].std(), (draws.iloc[:, 4] <= truth) & (truth <= draws.iloc[:, 5])
    figures = {"se/sd": np.sqrt(np.mean(draws["se"] ** 2)) / sd, "coverage": 100 * inside.mean()}
    return pd.concat([(draws[ESTIMATORS].mean() - truth) / sd, pd.Series(figures)])


def simulated(res, rows, errors, components, draws):
    mean = rows.alpha + rows.psi
    table = simulate.monte_carlo(res, components, draws, mean=mean, errors=errors, q=["auto"])
    return pd.DataFrame({n: verdict(table.draws.loc[n], table.loc["truth", n]) for n in table}).T


def table_experiment(data, draws, stayers="drop"):
    res, rows, errors = fitted(data, stayers=stayers)
    peers = res.coworkers(["firm", "year"])
    components = [
        res.between("firm").component("between", "var(worker)"),
        peers.component("var(coworkers)"),
        res.component("var(worker + firm)"),
    ]
    return simulated(res, rows, errors, components, draws)


def others_experiment(data, draws):
    """Those that stayers do not bias."""
    res, rows, errors = fitted(data)
    industry, peers = res.between("industry"), res.coworkers(["firm", "year"])
    components = [
        industry.component("between", "var(firm)"),
        industry.component("within", "cov(worker, firm)"),
        peers.component("cov(worker, coworkers)"),
        peers.component("cov(firm, coworkers)"),
        res.explained("firm"),
    ]
    return simulated(res, rows, errors, components, draws)


def across_experiment(data, draws):
    res, rows, errors = fitted(data, "y ~ I((age - 40)**2) | worker + firm:year")
    found = res.across("year")
    return simulated(res, rows, errors, [found.component(2003, t) for t in (2004, 2007)], draws)


def match_experiment(data, draws):
    """A match effect is a persistent error, so here the errors are independent."""
    res, rows, errors = fitted(data, "y ~ 1 | worker:firm", 0.0, leave_out="observation")
    effect = 0.05 * np.random.default_rng(1).standard_normal(len(rows))[errors.clusters]
    found = res.explained(restricted="y ~ 1 | worker + firm")
    return simulated(res, rows.assign(psi=rows.psi + effect), errors, [found], draws)


def outcomes_experiment(data, draws):
    """The draws share one factor and its B_ii, which the public calls would find again."""
    res, rows, errors = fitted(data)
    analysis, rng = analysis_of(res), np.random.default_rng(0)
    factored, options = analysis.estimation.factored, analysis.options
    means = np.array([rows.alpha + rows.psi, 0.2 * rows.alpha + rows.psi_hours])

    def component_set(y):
        spec = replace(factored.design.spec, outcome=Numeric(y[:, None], ["y"]))
        own = replace(factored, design=replace(factored.design, spec=spec), hat_source=factored)
        return ComponentSet.of(run_estimation(own, options))

    shared, found = analysis.component_set, {}
    truth = {
        "cov(firm[y], firm[hours])": np.cov(rows.psi, rows.psi_hours, ddof=0)[0, 1],
        "cov(worker[y], firm[hours])": np.cov(rows.alpha, rows.psi_hours, ddof=0)[0, 1],
        "corr(firm[y], firm[hours])": np.corrcoef(rows.psi, rows.psi_hours)[0, 1],
    }
    for _ in range(draws):
        first = errors(rng)
        y, hours = (
            component_set(means[0] + first),
            component_set(means[1] + 0.6 * first + 0.6 * errors(rng)),
        )
        both = Outcomes({"": shared, "y": y, "hours": hours})
        for name in truth:
            own = both.named(name)
            line = [*own.values, own.se("auto"), *own.interval(0.05, 0, "auto")]
            found.setdefault(name, []).append(line)
    columns = [*ESTIMATORS, "se", "lower", "upper"]
    return pd.DataFrame(
        {n: verdict(pd.DataFrame(found[n], columns=columns), truth[n]) for n in truth}
    ).T


DESIGNS = {
    "two outcomes": outcomes_experiment,
    **{
        f"stayers={how}": lambda data, draws, how=how: table_experiment(data, draws, how)
        for how in ("rows", "impute", "drop")
    },
    "default": others_experiment,
    "firm:year": across_experiment,
    "rows left out": match_experiment,
}


def experiment(name, draws):
    table = DESIGNS[name](register("village"), draws)
    return "\n".join(
        f"| {name} | {label} | " + " | ".join(f"{v:.2f}" for v in row[:4]) + f" | {row[4]:.1f} |"
        for label, *row in table.itertuples()
    )


if __name__ == "__main__":
    header = "| design | component | bias: PI | HO | KSS | se/sd | coverage |"
    run_all(__doc__, experiment, DESIGNS, header, 1000)
