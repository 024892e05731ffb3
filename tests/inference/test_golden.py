"""Standard errors, intervals, diagnostics and tests, against those that a release gave.

These values show that nothing has moved, not that it is right. Each case returns its numbers by
name. A change that is meant to move some must replace those alone, and say why.
"""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import kssreg
from kssreg import KSSModel, plots, simulate

from ..designs import dense_design, fit, small_panel

GOLDEN = Path(__file__).parents[1] / "data" / "inference_1.json"
EFFECTS, CONTROLLED = "y ~ 1 | worker + firm", "y ~ x | worker + firm"
MOMENTS = ["var(worker)", "var(firm)", "cov(worker, firm)"]

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")


def panel(workers, firms=25, rows=(2, 6), move=0.4, seed=0):
    """With heavy tails, and larger errors at some firms and among low earners."""
    data = small_panel(seed, workers, firms, rows, move)
    pay = data.groupby("worker").y.transform("mean")
    spread = 0.2 * (1 + data.firm % 3) * np.exp(0.3 * (pay.mean() - pay))
    shocks = spread * np.random.default_rng(seed).standard_t(5, len(data))
    return data.assign(y=data.y + shocks, hours=0.3 * data.y + 0.5 * shocks + 0.3 * data.z)


def of_table(table):
    columns = ["KSS", "se", "lower", "upper", "q"]
    return {str(name): row for name, row in table[columns].iterrows()}


def of_component(component, method="auto", qs=("auto",)):
    name, found = f"{component.name}, {method}", component.diagnostics(method)
    out = {f"{name}, q={q}": component.conf_int(q=q, method=method) for q in qs}
    return out | {
        f"{name}: se": [component.se(method), component.mc_error],
        f"{name}: spectrum": [*found.eigenvalues[:3], found.sum_squared_eigenvalues, found.q],
        f"{name}: leading": [found.eigenvalue_shares[0], found.lindeberg[0], found.curvature],
        f"{name}: conservative": [found.conservative_rows, found.conservative_pairs],
    }


def of_test(test):
    return [
        test.statistic,
        test.pvalue,
        test.fvalue,
        test.rank,
        test.classical_f,
        test.classical_pvalue,
    ]


def of_projection(found):
    return [*found.params, *found.bse, *found.bse_naive, *found.pvalues]


def decomposition(workers, move=0.4, **options):
    res = fit(CONTROLLED, panel(workers, move=move), **options)
    return of_table(res.variance_components(se=True))


def shares_and_groups():
    res = fit(CONTROLLED, panel(150), leave_out="match", weights="w")
    gap = res.difference("var(firm)", "half")
    return {
        **of_table(res.variance_components(shares=True, se=True, alpha=0.1).loc[MOMENTS]),
        **of_table(res.variance_components(se=True, by="half")),
        "difference": [gap.kss, gap.se, gap.pvalue, *gap.conf_int()],
        "covariance": res.cov_components([*MOMENTS, "R2"]),
    }


def no_signal():
    res = fit(EFFECTS, panel(120).assign(y=lambda data: data.z))
    table = res.variance_components(se=True).loc[MOMENTS]
    return {**of_table(table), "covariance": res.cov_components(MOMENTS)}


def many_workers():
    """Enough for the finest bins, and for a few powers to rule out a bottleneck."""
    res = fit(CONTROLLED, panel(9_000, firms=150, rows=(2, 5), move=0.6))
    return of_table(res.variance_components(se=True).loc[[*MOMENTS, "R2"]])


def from_a_file(folder, workers, level=0, **options):
    """With no folder, from the DataFrame."""
    data = panel(workers, firms=14, rows=(2, 7))
    data = data.assign(y=data.y + level)
    if folder is not None:
        data.to_parquet(folder / "rows.parquet")
    res = fit(EFFECTS, data if folder is None else folder / "rows.parquet", **options)
    return {
        **of_table(res.variance_components(se=True).loc[[*MOMENTS, "corr(worker, firm)"]]),
        "effects": res.effects("firm").se.sort_index(),
        "projection": of_projection(res.project("firm", "half")),
    }


def bottleneck(blocks, workers=240, **options):
    data = simulate.stochastic_blocks(workers, 8 * blocks, blocks, between=0.04, seed=2)
    component = fit(EFFECTS, data, **options).component("var(firm)")
    out = of_component(component, qs=(0, 1, 2, "auto"))
    notes = " ".join(component.notes)
    return out | {"notes": ["weakly identified" in notes, "Lindeberg" in notes]}


def split_in_differences():
    res = fit(EFFECTS, panel(110, firms=30, rows=(2, 3), move=0.8))
    return of_component(res.component("var(firm)"), "split", (0, 1))


def groups_of_rows():
    """The eigenvalues of var(worker) are all equal, so q=1 needs a form with distinct ones."""
    res = fit("y ~ C(worker)", panel(14, rows=(2, 12)), weights="w")
    form, out = res.quadratic_form(np.diag(np.arange(14.0)) / 100), {}
    for method in ("smooth", "split", "leave_three_out"):
        out |= of_component(form, method, (0, 1))
        out[f"var(worker), {method}"] = [res.component("var(worker)").se(method)]
    return out


def negative_variances():
    """Without signal, the unbiased variances are often negative, and another form stands in."""
    out = {}
    for seed in range(6):
        res = fit("z ~ 1 | worker", panel(8, rows=(4, 8), seed=seed))
        for method in ("split", "leave_three_out"):
            component = res.component("var(worker)")
            error = component.se(method)
            out[f"{seed}, {method}"] = [error, "upward-biased" in " ".join(component.notes)]
    return out


def further_tables(**options):
    data = panel(130, firms=12, move=0.6)
    res = fit(CONTROLLED, data, **options)
    drift = fit("y ~ x | worker + firm:half", data, **options).across("half")
    added, moves = res.explained("firm"), res.event_study("year", window=1, groups=2)
    return {
        **of_table(res.between("firm", se=True)),
        **of_table(res.coworkers(["firm", "year"], se=True)),
        **of_table(drift.table(se=True)),
        "explained": [added.kss, added.se(), *added.conf_int(q=0)],
        "moves": moves.se,
    }


def drawn_difference():
    res = fit(CONTROLLED, panel(130), method="jla", draws=32)
    gap, within = res.difference("var(firm)", "half"), res.between("firm")
    return {
        "difference": [gap.kss, gap.se],
        "within": [within.component("within", "var(worker)").mc_error],
    }


def two_outcomes(**options):
    found = kssreg.compare_outcomes("y + hours ~ x | worker + firm", panel(170), **options)
    names = [
        "cov(firm[y], firm[hours])",
        "cov(worker[y], firm[hours])",
        "corr(firm[y], firm[hours])",
    ]
    components = {name: found.component(name) for name in names}
    return {name: [own.kss, own.se(), *own.conf_int()] for name, own in components.items()}


def two_groups(**options):
    data = panel(200, firms=12).assign(older=lambda data: data.worker % 2)
    found = kssreg.compare_effects(CONTROLLED, data, **options)
    return {
        "test": of_test(found.test),
        "likeness": [*found.slope, *found.corr, *found.se],
        "intervals": found.conf_int(),
    }


def separate_fits():
    data = panel(120, firms=8)
    parts = {"even": data[data.worker % 2 == 0], "odd": data[data.worker % 2 == 1], "all": data}
    table = kssreg.compare({name: fit(EFFECTS, rows) for name, rows in parts.items()})
    return {other: [table.difference("var(firm)", "even", other).se] for other in ("odd", "all")}


def restrictions(firms=15, **options):
    """The outcome has little to do with the firms, so that p-values are not zero."""
    data = panel(200, firms, move=0.6).assign(y=lambda data: data.z + np.sin(data.worker))
    res = fit("y ~ x + w + C(job) + C(firm) | worker", data, **options)
    projection = res.project("firm", "x + half")
    return {
        "firms": of_test(res.wald_test(terms="C(firm)")),
        "jobs": of_test(res.wald_test(terms="C(job)")),
        "jobs, leave-out": of_test(res.wald_test(terms="C(job)", method="leave_out")),
        "values": of_test(res.f_test("x = 0.05, w = -0.02")),
        "restricted": of_test(res.wald_test(restricted="y ~ x | worker")),
        "coefficients": [*res.bse[["x", "w"]], *res.pvalues[["x", "w"]], *res.conf_int().loc["x"]],
        "others": [res.get_robustcov_results(kind).bse["x"] for kind in ("HC1", "HC2", "HC3")],
        "effects": res.effects("firm").drop(columns="nobs").head(5),
        "projection": of_projection(projection),
        "its test": of_test(projection.wald_test("x = 0, half = 0")),
    }


def arrays():
    x, y = dense_design(0, 70, 20)
    res = KSSModel(y, x).fit()
    form = res.quadratic_form(np.triu(np.outer(np.arange(20), np.ones(20))) / 200)
    tests = {f"{r} slopes": of_test(res.wald_test(np.eye(20)[-r:])) for r in (1, 3, 5, 6)}
    tests["overall"] = [res.fvalue, res.f_pvalue]
    return tests | of_component(form) | of_component(form, "leave_three_out")


def simulations(**options):
    res, out = fit(CONTROLLED, panel(70, firms=10), **options), {}
    for name, way in (("normal", {}), ("t", {"df": 5}), ("residuals", {"errors": "residuals"})):
        table = simulate.monte_carlo(res, draws=3, **way)
        out |= {name: table, f"{name}: first draw": table.draws.iloc[0]}
    ax = plots.error_variances(res, bins=4, ax=Figure().subplots()).axes[0]
    return out | {
        "figure": [line.get_ydata() for line in ax.lines],
        "bars": ax.collections[0].get_segments(),
    }


MATCHES = {"leave_out": "match", "weights": "w"}
DRAWN = {"method": "jla", "draws": 32}
CASES = {
    "rows": partial(decomposition, 250),
    "rows, drawn": partial(decomposition, 250, **DRAWN),
    "matches": partial(decomposition, 250, **MATCHES),
    "matches, drawn": partial(decomposition, 250, **MATCHES, **DRAWN),
    "imputed stayers": partial(decomposition, 1_200, 0.25, **MATCHES, stayers="impute"),
    "workers": partial(decomposition, 250, leave_out="worker"),
    "clusters": partial(decomposition, 250, leave_out="cluster", weights="w"),
    "shares and groups": shares_and_groups,
    "no signal": no_signal,
    "many workers": many_workers,
    "two markets": partial(bottleneck, 2),
    "three markets": partial(bottleneck, 3),
    "two markets, drawn": partial(bottleneck, 2, **DRAWN),
    "two markets, by search": partial(bottleneck, 2, 400),
    "split in differences": split_in_differences,
    "groups of rows": groups_of_rows,
    "negative variances": negative_variances,
    "further tables, matches": partial(further_tables, **MATCHES),
    "difference, drawn": drawn_difference,
    "two outcomes": two_outcomes,
    "two outcomes, matches": partial(two_outcomes, **MATCHES),
    "two groups": two_groups,
    "two groups, matches, drawn": partial(two_groups, **MATCHES, **DRAWN),
    "separate fits": separate_fits,
    "restrictions": restrictions,
    "restrictions, matches": partial(restrictions, **MATCHES),
    "restrictions, drawn": partial(restrictions, 60, **DRAWN),
    "arrays": arrays,
    "simulations": simulations,
    "simulations, imputed stayers": partial(simulations, **MATCHES, stayers="impute"),
}
FILE_CASES = {
    "file, rows": partial(from_a_file, workers=130),
    "file, rows, weights": partial(from_a_file, workers=70, weights="w"),
    "file, matches": partial(from_a_file, workers=130, **MATCHES),
    # So far from zero, the stayers' uncentred variances add up to less than zero.
    "file, uncentred": partial(from_a_file, workers=130, level=-1_000, center=False, **MATCHES),
    "file, imputed stayers": partial(from_a_file, workers=130, leave_out="match", stayers="impute"),
}


def check(case, found):
    expected = json.loads(GOLDEN.read_text())["cases"][case]
    # The search for eigenvalues stops early, and carries rounding into their sum of squares.
    tolerance = 1e-4 if case.endswith("by search") else 1e-6
    for name, values in expected.items():
        own = np.asarray(found[name], float).ravel()
        assert_allclose(own, np.array(values, float), tolerance, 1e-12, err_msg=name)


@pytest.mark.parametrize("case", CASES)
def test_in_memory(case):
    check(case, CASES[case]())


@pytest.mark.parametrize("case", FILE_CASES)
def test_from_a_file(case, tmp_path):
    """That release smoothed a file's error variances by match, and gave other standard errors."""
    from_file, from_frame = FILE_CASES[case](tmp_path), FILE_CASES[case](None)
    pinned = json.loads(GOLDEN.read_text())["cases"][case]
    for name, values in from_frame.items():
        assert_allclose(np.asarray(from_file[name], float), np.asarray(values, float), err_msg=name)
    for name in ("effects", "projection"):
        assert_allclose(np.ravel(from_file[name]), np.array(pinned[name], float), 1e-6, 1e-12)
