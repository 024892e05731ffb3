"""Size and power of wald_test at 5%, beside the F test and the HC1 Wald test.

    python -m benchmarks.size

"KSS Wald" is the chi-squared test on the KSS covariance, where that is positive definite.
"Oracle" is our statistic with the true variance. The alternative is set for a power near 50%.
"""

from functools import partial

import numpy as np
from scipy import stats

from kssreg import KSSModel
from kssreg._components.fit import Fit
from kssreg._inference.restrictions import restricted
from kssreg._inference.restrictions.leave_out_test import LeaveOutTest, tail
from kssreg._inference.restrictions.wald import suits_wald

from .experiments import AKM, POWERS, dense, panel, run_all, worker_firm


def dense_case(n, k, r):
    x, errors = dense(n, k)
    mean = x[:, : k - r] @ np.random.default_rng(1).standard_normal(k - r)
    mean *= 0.5 / mean.std()  # an R² of 0.2
    res = KSSModel(mean + errors(np.random.default_rng(2)), x).fit()
    spec = res._estimation.design.spec
    return res, restricted.without_terms(res._estimation, list(spec.terms[k - r :])), mean, errors


def no_firm_effects(periods, variance, share=0.0):
    workers, rate = (1200, 0.7) if periods == 2 else (450, 0.3)
    data = panel(variance, workers, 150, periods, move_rate=rate)
    res, data, errors = worker_firm(
        data, variance, share, leave_out="match" if share else "observation"
    )
    return res, restricted.from_restricted(res._estimation, "y ~ C(worker)", {}), data.alpha, errors


def equal_effects(variance):
    data = panel(variance, 1400, 100, move_rate=0.9)
    rows = [KSSModel.from_formula(AKM, part).fit().resid.index for _, part in data.groupby("older")]
    formula, data = "y ~ C(worker) + C(firm):C(older)", data.loc[np.concatenate(rows)]
    res, data, errors = worker_firm(data, variance, formula=formula, prune=None)
    return res, restricted.from_restricted(res._estimation, AKM, {}), data.alpha + data.psi, errors


DESIGNS = {
    **{
        f"dense n={n} k={k} r={r}": partial(dense_case, n, k, r)
        for n, ks, ranks in ((160, (80, 128), (1, 3, 5, 20)), (500, (250, 400), (1, 3, 5, 20, 200)))
        for k in ks
        for r in ranks
    },
    **{
        f"{periods} periods, variance by {variance}": partial(no_firm_effects, periods, variance)
        for periods in (2, 6)
        for variance in (*POWERS, "firm")
    },
    **{f"two groups, variance by {v}": partial(equal_effects, v) for v in (*POWERS, "firm")},
    "6 periods, correlated matches": partial(no_firm_effects, 6, "firm", 0.6),
}


def experiment(name, draws):
    res, hypothesis, mean, errors = DESIGNS[name]()
    estimation, hat, rank = res._estimation, res._estimation.joint.hat, hypothesis.rank
    mean, sigma = np.asarray(mean), errors.covariance()
    test, system = LeaveOutTest(estimation, hypothesis, hat), hat.system
    directions = system.x.times(system.solve(hypothesis.with_functions().functions.T))
    c, w = test.c_and_w_times(np.eye(system.n))
    true = directions.T @ sigma @ directions
    variance = (w @ mean) @ sigma @ (w @ mean) + 2 * np.sum((c @ sigma) * (sigma @ c))
    weights = np.linalg.eigvalsh(true) / true.trace() if rank <= 50 else np.full(1, 1 / rank)
    critical, critical_f = stats.chi2.isf(0.05, rank), stats.f.isf(0.05, rank, res.df_resid)
    shift = directions @ np.random.default_rng(3).standard_normal(rank)
    shift *= np.sqrt(2 * np.sqrt(variance)) / np.linalg.norm(shift)

    by_wald = suits_wald(rank, system.n, res.df_resid)
    if system.n <= 500:

        class Stored(LeaveOutTest):
            def kernels(self, values):  # the same operators, but quicker to apply
                return c @ values, w @ values

        test = Stored(estimation, hypothesis, hat)

    def wald(gap, variances):
        covariance = (directions.T * variances) @ directions
        if rank <= 20 and np.linalg.eigvalsh(covariance)[0] <= 0:
            return np.nan
        return gap @ np.linalg.solve(covariance, gap) > critical

    def rejections(y):
        fit, gap = Fit(estimation.joint.rule, y, True), directions.T @ y
        kss = wald(gap, fit.error_variance) if rank <= 20 else np.nan
        ours = kss if by_wald and not np.isnan(kss) else test.run(y).pvalue < 0.05
        if by_wald:
            oracle = gap @ np.linalg.solve(true, gap) > critical
        else:
            statistic = fit.centered @ c @ fit.centered / np.sqrt(variance)
            oracle = tail(statistic, np.broadcast_to(weights, rank), res.df_resid) < 0.05
        classical = gap @ gap / rank / fit.scale > critical_f
        return ours, classical, wald(gap, fit.residual**2 * system.n / fit.df_resid), kss, oracle

    rng = np.random.default_rng(4)
    size, power = (
        100 * np.nanmean([rejections(mean + moved + errors(rng)) for _ in range(draws)], axis=0)
        for moved in (0, shift)
    )
    cells = " | ".join(f"{rate:.1f}" for rate in (*size[:4], *power[[0, 4, 1, 2]]))
    return f"| {name.split(' r=')[0]} | {rank} | {cells} |".replace("nan", "")


if __name__ == "__main__":
    columns = "design | r | size: ours | F | HC1 | KSS Wald | power: ours | oracle | F | HC1"
    run_all(__doc__, experiment, DESIGNS, f"| {columns} |\n|{' --- |' * 10}", 2000)
