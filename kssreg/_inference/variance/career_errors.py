"""The variance of a worker's mean error, for standard errors when whole workers are left out.

An error that lasts through a whole career looks like a worker effect, so the data do not identify
that variance. The estimate of cov(worker, firm) does not need it, but its standard error does. It
is extrapolated here from the differences within careers, under a model that is not in the paper:

    error = the job's error + a passing error,

where jobs that are h apart in a career have the correlation ρ^h. A *job* is a worker's rows at one
level of the second effect. With the variance τ² of a job's error, half the mean squared difference
between two jobs is τ² (1 - ρ^h), and its rise with h gives ρ. Where no worker has three jobs, ρ is
taken as zero. Squares are products of the residuals e and the leave-out residuals u.

The *passing* error is independent from row to row. `regressors.blocks` are the categorical terms,
workers first and then firms, and their `codes` have each row's level; `regressors.solved` counts
the large ones. An `ErrorModel` is a smoothed covariance of the errors, scaled in the bins of a
`Grid`, and its `root_times` multiplies by that covariance's root. Its `units` are the clusters that
are left out, whose `mean_direction` is their root weights, scaled to unit length.

A fit's `rule` is a `WholeWorkerRule` if whole workers are left out, one to a cluster, as under
leave_out="worker"; every other fit gets the plain `ErrorModel`. `units.sums` adds rows up by
cluster, and `units.spread` gives each row its cluster's value. `weigh` multiplies rows by the root
of any weights, which the residuals already have once.
"""

from typing import NamedTuple

import numpy as np

from kssreg._base.arrays import Array, dot, scale_rows
from kssreg._base.caching import remembered
from kssreg._base.groups import pair_codes
from kssreg._components.fit import Fit
from kssreg._inference.variance.error_model import ErrorModel, Grid, quantile_bins
from kssreg._leaveout.units import ClusterUnits
from kssreg._leaveout.whole_workers import WholeWorkerRule
from kssreg._linalg.regressors import LinearPredictor

_LAGS = 5  # between the jobs that are compared; more distant pairs are rare
_CORRELATIONS = np.linspace(0, 0.9, 91)  # tried for ρ; beyond, τ² would be mostly noise
_FEWEST_PAIRS = 30  # of jobs at one lag, for its mean to count
_CLEAR = 2  # standard errors; jobs that differ by less have no error of their own to extrapolate
_NEGLIGIBLE_CORRELATION = 1e-3  # ends the sum over distant jobs
_BINS = 10  # at most, of the firm effect, in which the variance gets a level of its own
_LEAST_SHARE = 0.05  # of the mean bin's information; a bin with less takes the common level
_PER_BIN = 150  # workers at least, so that a bin's level is not mostly noise


def error_model(fit: Fit, grid: Grid) -> ErrorModel:
    """The smoothed covariance of a fit's errors, for the component whose cells are `grid`."""
    if isinstance(fit.rule, WholeWorkerRule):
        return _CareerErrorModel(fit, grid)
    return ErrorModel(fit, grid)


class _CareerErrorModel(ErrorModel):
    """An `ErrorModel` with a further variance, along the mean of each whole worker."""

    def __init__(self, fit: Fit, grid: Grid) -> None:
        super().__init__(fit, grid)
        clusters = self.units
        assert isinstance(clusters, ClusterUnits)
        # `nests_a_level` marks the clusters that hold all the rows of a level, here of a worker.
        is_whole_worker = clusters.spread(clusters.left_out.nests_a_level)
        self._worker_direction = clusters.mean_direction * is_whole_worker
        variances = remembered(fit, "career_variances", lambda: _variances_along_means(fit))
        self._worker_root = np.sqrt(variances)[fit.system.regressors.blocks[0].codes]

    def root_times(self, values: Array) -> Array:
        direction = self._worker_direction
        coordinates = self.units.spread(self.units.sums(scale_rows(direction, values)))
        along_mean = scale_rows(direction, coordinates)
        return super().root_times(values - along_mean) + scale_rows(self._worker_root, along_mean)


class _Jobs(NamedTuple):
    """The jobs, by worker and then in order of time. Each field is (jobs,)."""

    worker: Array
    weight: Array  # the total weight of the job's rows
    residual: Array  # their weighted mean residual
    leave_out: Array  # and leave-out residual

    def pairs(self, lag: int) -> tuple[Array, Array]:
        """The positions of the earlier and of the later of two jobs that are `lag` apart."""
        earlier = np.flatnonzero(self.worker[lag:] == self.worker[:-lag])
        return earlier, earlier + lag


def _jobs(fit: Fit) -> _Jobs:
    """The fit's jobs, in the order of the model's periods, or else in that of the rows."""
    regressors, rule = fit.system.regressors, fit.rule
    assert isinstance(rule, WholeWorkerRule)
    worker = regressors.blocks[0].codes
    row_numbers = np.arange(fit.system.n)
    job = pair_codes(worker, regressors.blocks[1].codes) if regressors.solved > 1 else row_numbers
    start = np.full(job.max() + 1, fit.system.n)
    np.minimum.at(start, job, row_numbers if rule.period is None else rule.period)
    worker_of_job = np.empty(len(start), worker.dtype)
    worker_of_job[job] = worker
    order = np.lexsort((start, worker_of_job))
    weight = np.bincount(job, fit.weights)
    residual, leave_out = (
        np.bincount(job, regressors.weigh(values)) / weight
        for values in (fit.residual, fit.leave_out_residual)
    )
    return _Jobs(worker_of_job[order], weight[order], residual[order], leave_out[order])


def _job_errors(jobs: _Jobs, passing: float) -> tuple[float, float]:
    """τ² and ρ, by least squares on the lags. `passing` is the variance of the passing error."""
    by_lag: list[Array] = []  # for each lag, each pair's estimate of τ² (1 - ρ^lag)
    for lag in range(1, _LAGS + 1):
        a, b = jobs.pairs(lag)
        if len(a) < (_FEWEST_PAIRS if by_lag else 1):
            break
        squares = (jobs.residual[a] - jobs.residual[b]) * (jobs.leave_out[a] - jobs.leave_out[b])
        by_lag.append((squares - passing * (1 / jobs.weight[a] + 1 / jobs.weight[b])) / 2)
    if not by_lag:
        return 0.0, 0.0
    means = np.array([estimates.mean() for estimates in by_lag])
    counts = np.array([len(estimates) for estimates in by_lag])
    if len(by_lag) == 1 or means[0] <= _CLEAR * by_lag[0].std() / np.sqrt(counts[0]):
        return max(float(means[0]), 0.0), 0.0
    shapes = 1 - _CORRELATIONS[:, None] ** np.arange(1, len(by_lag) + 1)  # (correlations, lags)
    variances = shapes @ (counts * means) / (shapes**2 @ counts)
    best = np.argmin((means - variances[:, None] * shapes) ** 2 @ counts)
    return max(float(variances[best]), 0.0), float(_CORRELATIONS[best])


def _variances_along_means(fit: Fit) -> Array:
    """Each worker's total weight times the variance of the worker's mean error, (workers,)."""
    system, jobs = fit.system, _jobs(fit)
    worker = system.regressors.blocks[0].codes
    squares = fit.residual * fit.leave_out_residual
    within_jobs = squares.sum() - dot(jobs.weight * jobs.residual, jobs.leave_out)
    passing = max(within_jobs, 0.0) / max(system.n - len(jobs.worker), 1)
    job_variance, correlation = _job_errors(jobs, passing)

    # The sum over a worker's pairs of jobs of their weights times their correlation.
    overlap: Array = np.bincount(jobs.worker, jobs.weight**2.0)
    lag = 1
    while correlation**lag > _NEGLIGIBLE_CORRELATION:
        a, b = jobs.pairs(lag)
        products = jobs.weight[a] * jobs.weight[b]
        overlap += 2 * correlation**lag * np.bincount(jobs.worker[a], products, len(overlap))
        lag += 1
    weight = np.bincount(jobs.worker, jobs.weight)
    along_mean = passing + job_variance * overlap / weight
    if system.regressors.solved < 2:
        return along_mean

    # The mean errors of workers at extreme firms count most, so the level follows the firm effect.
    expected = passing * np.bincount(worker) + job_variance * weight - along_mean
    # Each row's firm effect: the coefficient of block 1 in slot 0, its intercept.
    firm_effect = system.values(LinearPredictor(((1, 0),), bare=True), fit.coefficients)
    mean_effect = np.bincount(worker, firm_effect) / np.bincount(worker)
    bins = quantile_bins(mean_effect, min(len(weight) // _PER_BIN, _BINS))
    observed, expected = np.bincount(bins[worker], squares), np.bincount(bins, expected)
    is_informed = (observed > 0) & (expected > _LEAST_SHARE * expected.mean())
    return (
        along_mean * np.divide(observed, expected, np.ones(len(observed)), where=is_informed)[bins]
    )
