"""Redraw the errors on a fitted design, and see how the estimators and intervals fare.

This is the work behind `simulate.monte_carlo`, after the experiment in KSS, section 8.7. Each
*draw* adds new errors to a fixed true mean, and refits on the same factored design. For each
component, it records the plug-in (PI), homoscedastic (HO) and leave-out (KSS) estimates, the
standard error, and an interval for each q: the number of directions taken as weakly identified.
Draws are seeded by their number, so it does not matter which process runs them.

`estimation.main` is the fit, and its `system` the normal equations. `weigh` multiplies rows by the
root of any weights, and `unweigh` undoes it. A component's `SamplingVariance` is all of its
inference that does not depend on y, and its `c_matrix` is the C of the estimate y'Cy. The variance
has a costly *double sum* over C, which *probes*, vectors of random signs, estimate. A *rough* C
takes shortcuts that suit standard errors only.

`Fit(rule, y, center)` fits another outcome: the `rule` holds the design and its leverages, and
`center` is a flag. `system.project` gives fitted values. An `ErrorModel` is the smoothed covariance
of the errors, and `root_times` multiplies by its root.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array
from kssreg._base.checks import require_alpha, require_choice
from kssreg._base.options import SEMethod, WeakDirections
from kssreg._base.parallel import TaskPool
from kssreg._base.running import bar, executor
from kssreg._components.estimation import Estimation
from kssreg._components.fit import Fit
from kssreg._data.frame import as_numbers
from kssreg._inference.components.component_set import ComponentSet
from kssreg._inference.components.estimate import ComponentEstimate
from kssreg._inference.variance.error_model import ErrorModel
from kssreg._inference.variance.sampling_variance import (
    SamplingVariance,
    VarianceMethod,
    choose_method,
)
from kssreg.errors import KSSError

_DRAWS_PER_TASK = 25  # sent to a process at a time, and one step of the progress bar
_MANY_ROWS = 20_000  # beyond it, each draw's variance takes few random probes, to save time

# The columns of a draw's results. After these come the lower and upper end for each q.
_ESTIMATES = slice(0, 3)  # PI, HO and KSS
_KSS = 2
_SE = 3
_FIRST_END = 4

ErrorSampler = Callable[[np.random.Generator], Array]
"""Draws an error for each row, (n,), on the scale of y."""


@dataclass(frozen=True, eq=False)
class _Experiment:
    """All that a process needs to run draws."""

    sampling_variances: list[SamplingVariance]  # one for each component; they hold the design
    qs: list[list[int]]  # for each component, the q of each interval
    mean: Array  # (n,) the true E[y]
    errors: ErrorSampler  # gives each draw's errors
    center: bool  # whether y is centred in the leave-out error variances
    method: VarianceMethod | None  # None skips standard errors and intervals
    alpha: float  # the intervals' level is 1 - alpha
    seed: int  # with a draw's number, it seeds that draw

    def fit(self, number: int) -> Fit:
        """The fit of the outcome of one draw."""
        errors = np.asarray(self.errors(np.random.default_rng([self.seed, number])), float)
        if errors.shape != self.mean.shape or not np.isfinite(errors).all():
            raise KSSError(f"errors= must return {len(self.mean):,} finite numbers, one a row.")
        return Fit(self.sampling_variances[0].c_matrix.rule, self.mean + errors, self.center)

    def _covariance(
        self, sampling_variance: SamplingVariance, fit: Fit, q: int, number: int
    ) -> Array:
        """A component's (q + 1, q + 1) covariance in one draw; at q = 0, its variance."""
        assert self.method is not None
        double_sum = None
        if fit.system.n > _MANY_ROWS:
            double_sum = sampling_variance.rough_double_sum(q, self.seed + number)
        return sampling_variance.estimate(fit, self.method, q, double_sum).covariance

    def run(self, numbers: range) -> Array:
        """The results of some draws, (draws, components, columns)."""
        columns = _FIRST_END + 2 * len(self.qs[0])
        results = np.full((len(numbers), len(self.sampling_variances), columns), np.nan)
        for draw, number in zip(results, numbers, strict=True):
            fit = self.fit(number)
            for row, variance, qs in zip(draw, self.sampling_variances, self.qs, strict=True):
                row[_ESTIMATES] = variance.c_matrix.estimates(fit)
                if self.method is None:
                    continue
                covariances = {q: self._covariance(variance, fit, q, number) for q in {0, *qs}}
                row[_SE] = np.sqrt(covariances[0][0, 0])
                row[_FIRST_END:] = np.ravel(
                    [variance.interval(fit, row[_KSS], covariances[q], self.alpha) for q in qs]
                )
        return results


@dataclass(frozen=True, eq=False)
class _Shocks:
    """An `ErrorSampler` that scales independent shocks with a variance of one."""

    root: Callable[[Array], Array]  # multiplies by a root of the errors' covariance
    unweigh: Callable[[Array], Array]  # takes its result to the scale of y
    n: int  # the number of rows
    df: float  # the shocks are Student's t with these degrees of freedom; normal if infinite
    pool: Array | None  # (any,) values that are resampled instead, if there are any

    def __call__(self, rng: np.random.Generator) -> Array:
        if self.pool is not None:
            return self.unweigh(self.root(rng.choice(self.pool, self.n)))
        if np.isinf(self.df):
            return self.unweigh(self.root(rng.standard_normal(self.n)))
        return self.unweigh(self.root(rng.standard_t(self.df, self.n) * np.sqrt(1 - 2 / self.df)))


def redraw(
    component_set: ComponentSet,
    components: Sequence[str | ComponentEstimate] | None,
    draws: int,
    *,
    mean: Any,
    variance: Any,
    errors: ErrorSampler | Literal["residuals"] | None,
    df: float,
    method: SEMethod | None,
    q: Sequence[WeakDirections] | WeakDirections,
    alpha: float,
    seed: int,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The summary, with a column for each component; and the results by (component, draw).

    `mean` and `variance` are columns, or their names, with each row's true E[y] and error variance.
    If None, they come from the fit. `errors` resamples the residuals or draws the errors itself;
    if None, they are Student's t with `df` degrees of freedom. `q` lists the intervals to try.
    """
    require_alpha(alpha)
    if not (isinstance(draws, int | np.integer) and draws > 1 and df > 2):
        raise KSSError(f"draws={draws!r} must be a whole number above 1, and df={df!r} above 2.")
    estimation = component_set.estimation
    fit, regressors = estimation.main, estimation.main.system.regressors
    simulated = _simulated_components(component_set, components or [estimation.main_component])
    sampling_variances = [component.sampling_variance for component in simulated]
    if mean is None:
        true_mean = _shrunken_fit(estimation)
    else:
        true_mean = regressors.unweigh(
            fit.system.project(regressors.weigh(_read_column(estimation, mean, "mean")))
        )
    smoothed = ErrorModel(fit, sampling_variances[0].grid)
    sampler = errors if callable(errors) else _shocks(estimation, smoothed, variance, errors, df)

    variance_method = None if method is None else choose_method(method)
    requested_qs: list[WeakDirections] = []
    if variance_method is not None:
        requested_qs = [q] if isinstance(q, int | str) else list(q)
    qs = [
        [sampling_variance.choose_q(value) for value in requested_qs]
        for sampling_variance in sampling_variances
    ]
    if variance_method is not None:  # fill the caches once here, not in every process
        for sampling_variance, component_qs in zip(sampling_variances, qs, strict=True):
            for value in {0, *component_qs}:
                sampling_variance.estimate(fit, variance_method, value)
    experiment = _Experiment(
        sampling_variances=sampling_variances,
        qs=qs,
        mean=true_mean,
        errors=sampler,
        center=fit.center,
        method=variance_method,
        alpha=alpha,
        seed=seed,
    )

    tasks = [
        (range(lo, min(lo + _DRAWS_PER_TASK, draws)),) for lo in range(0, draws, _DRAWS_PER_TASK)
    ]
    results = []
    with bar(len(tasks), "Monte Carlo") as advance, TaskPool(experiment, executor()) as workers:
        for result in workers.map(_Experiment.run, tasks):
            results.append(result)
            advance(1)
    true_coefficients = fit.system.coefficients(regressors.weigh(true_mean))
    truths: dict[str, float] = {}
    for component in simulated:
        # Components may share a name, as all of `quadratic_form` do. Later ones get a number.
        names = (f"{component.name} ({number})" for number in itertools.count(2))
        name = next(n for n in itertools.chain([component.name], names) if n not in truths)
        truths[name] = component.sampling_variance.c_matrix.value(true_coefficients)
    return _tabulate(np.concatenate(results), truths, requested_qs)


def _simulated_components(
    component_set: ComponentSet, requested: Sequence[str | ComponentEstimate]
) -> list[ComponentEstimate]:
    """The components, checked to be quadratic forms of this fit, and set up to serve any y."""
    components = [
        item if isinstance(item, ComponentEstimate) else component_set.component(item)
        for item in requested
    ]
    fit = component_set.estimation.main
    if any(component.estimation.main is not fit for component in components):
        raise KSSError("A component belongs to another fit. Take it from these results.")
    # The leave-out matrix gives each draw's estimates too, so it must not be rough.
    shared_inference = replace(component_set.shared_inference, is_rough=False)
    components = [component.on(shared_inference) for component in components]
    nonlinear = next((c for c in components if not c.linearization.is_quadratic), None)
    if nonlinear is not None:
        raise KSSError(f"{nonlinear.name} is not a quadratic form. Simulate its parts instead.")
    return components


def _shocks(
    estimation: Estimation,
    smoothed: ErrorModel,
    variance: Any,
    errors: Literal["residuals"] | None,
    df: float,
) -> _Shocks:
    """Errors with the `smoothed` covariance, or independent ones with the column `variance`."""
    fit = estimation.main
    require_choice("errors", errors, (None, "residuals"))
    pool = _standardised_residuals(fit, smoothed) if errors else None
    n = fit.system.n
    if variance is None:
        unweigh = fit.system.regressors.unweigh
        return _Shocks(root=smoothed.root_times, unweigh=unweigh, n=n, df=df, pool=pool)
    row_variances = _read_column(estimation, variance, "variance")
    if (row_variances < 0).any():
        raise KSSError("variance= has negative values. Smooth sigma2 first, or leave it out.")
    root = partial(np.multiply, np.sqrt(row_variances))  # already on the scale of y
    return _Shocks(root=root, unweigh=np.asarray, n=n, df=df, pool=pool)


def _standardised_residuals(fit: Fit, smoothed: ErrorModel) -> Array:
    """The residuals over their modelled standard deviations, with a mean of 0 and variance of 1."""
    sd = np.sqrt(smoothed.row_variances * (1 - fit.hat.leverage))
    pool = fit.residual[sd > 0] / sd[sd > 0]
    if not (len(pool) and pool.std() > 0):
        raise KSSError("The model fits the outcome exactly, so there are no residuals to resample.")
    return (pool - pool.mean()) / pool.std()


def _read_column(estimation: Estimation, column: Any, argument: str) -> Array:
    """A column, or the one of that name, on the sample's rows. Errors cite `argument`."""
    values = as_numbers(estimation.sample.frame.aligned(column, argument))
    if values is None or not np.isfinite(values).all():
        raise KSSError(f"{argument}= must be a finite number in every row of the sample.")
    return values


def _shrunken_fit(estimation: Estimation) -> Array:
    """The fitted values, (n,), with each effect shrunk until its variance is the KSS estimate.

    The estimated effects are noisy, so as the truth they would overstate every variance.
    """
    fit, table = estimation.main, estimation.decomposition
    mean = fit.y - fit.system.regressors.unweigh(fit.residual)
    # With no effects, the whole fit is the controls, whose predictor has the empty name.
    for name in estimation.design.effects or [""]:
        plug_in, _, corrected = table.statistics[f"var({name or 'fitted'})"].values[0]
        if plug_in > 0 and corrected < plug_in:
            # Each row's value of this effect, less the mean over rows.
            deviations = table.averager.deviations(
                fit.system.values(table.predictors[name], fit.coefficients)
            )
            mean -= (1 - np.sqrt(max(corrected, 0) / plug_in)) * deviations
    return mean


def _tabulate(
    results: Array, truths: dict[str, float], qs: list[WeakDirections]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The summary and the table of all draws, from `results`, (draws, components, columns)."""
    labels = ["PI", "HO", "KSS", "se", *(f"{end}, q={q}" for q in qs for end in ("lower", "upper"))]
    frames = {name: pd.DataFrame(results[:, c], columns=labels) for c, name in enumerate(truths)}
    summary = {}
    for name, draws in frames.items():
        truth = truths[name]
        column = {"truth": truth}
        for estimator in labels[_ESTIMATES]:
            column[f"mean {estimator}"] = draws[estimator].mean()
        column["error of mean KSS"] = draws["KSS"].sem()
        column["sd KSS"] = draws["KSS"].std()
        if draws["se"].notna().all():
            column["mean se"] = draws["se"].mean()
        for q in qs:
            covers = (draws[f"lower, q={q}"] <= truth) & (truth <= draws[f"upper, q={q}"])
            column[f"coverage, q={q}"] = covers.mean()
        summary[name] = column
    # Left to itself, pandas may sort the rows of columns that do not all have the same ones.
    rows = max((list(column) for column in summary.values()), key=len)
    return pd.DataFrame(summary, rows), pd.concat(frames, names=["component", "draw"])
