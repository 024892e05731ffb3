"""Redraw the errors on a fitted design, and see how the estimators and intervals fare."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array
from kssreg._base.checks import require_choice, require_level
from kssreg._base.parallel import Workers
from kssreg._base.running import bar, executor
from kssreg._components.estimation import Estimation
from kssreg._components.fit import Fit
from kssreg._data.frame import as_numbers
from kssreg._inference.components.component_set import ComponentSet
from kssreg._inference.components.estimate import ComponentEstimate
from kssreg._inference.variance.error_model import ErrorModel
from kssreg._inference.variance.sampling_variance import SamplingVariance, choose_method
from kssreg.errors import KSSError

_BATCH = 25
_MANY_ROWS = 20_000  # beyond which each draw takes few probes for its double sum


@dataclass(frozen=True, eq=False)
class _Experiment:
    """The factored design and each component's kernel: all that a worker needs."""

    sampling_variances: list[SamplingVariance]
    qs: list[list[int]]
    mean: Array
    errors: Callable[[np.random.Generator], Array]
    center: bool
    method: str | None
    alpha: float
    seed: int

    def fit(self, number: int) -> Fit:
        errors = np.asarray(self.errors(np.random.default_rng([self.seed, number])), float)
        if errors.shape != self.mean.shape or not np.isfinite(errors).all():
            raise KSSError(f"errors= must return {len(self.mean):,} finite numbers, one a row.")
        return Fit(self.sampling_variances[0].kernel.rule, self.mean + errors, self.center)

    def _covariance(
        self, sampling_variance: SamplingVariance, fit: Fit, q: int, number: int
    ) -> Array:
        is_large = fit.system.n > _MANY_ROWS
        summing = sampling_variance.rough_sum(q, self.seed + number) if is_large else None
        return sampling_variance.estimate(fit, str(self.method), q, summing).covariance

    def run(self, numbers: range) -> Array:
        out = np.full((len(numbers), len(self.sampling_variances), 4 + 2 * len(self.qs[0])), np.nan)
        for row, number in zip(out, numbers, strict=True):
            fit = self.fit(number)
            for line, sampling_variance, qs in zip(
                row, self.sampling_variances, self.qs, strict=True
            ):
                line[:3] = sampling_variance.kernel.estimates(fit)
                if self.method is None:
                    continue
                found = {q: self._covariance(sampling_variance, fit, q, number) for q in {0, *qs}}
                line[3] = np.sqrt(found[0][0, 0])
                line[4:] = np.ravel(
                    [sampling_variance.interval(fit, line[2], found[q], self.alpha) for q in qs]
                )
        return out


@dataclass(frozen=True, eq=False)
class _Shocks:
    """Errors with a given root covariance, from a `pool` or Student's t with a variance of one."""

    root: Callable[[Array], Array]
    unweigh: Callable[[Array], Array]
    n: int
    df: float
    pool: Array | None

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
    errors: Callable[[np.random.Generator], Array] | str | None,
    df: float,
    method: str | None,
    q: Sequence[int | str],
    alpha: float,
    seed: int,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table of `simulate.monte_carlo`, and every draw."""
    require_level(alpha)
    if not (isinstance(draws, int | np.integer) and draws > 1 and df > 2):
        raise KSSError(f"draws={draws!r} must be a whole number above 1, and df={df!r} above 2.")
    estimation = component_set.estimation
    estimation.require_rows("monte_carlo")
    fit, regressors = estimation.main, estimation.main.system.regressors
    found = [
        own if isinstance(own, ComponentEstimate) else component_set.component(own)
        for own in components or [estimation.main_component]
    ]
    if any(own.estimation.main is not fit for own in found):
        raise KSSError("A component belongs to another fit. Take it from these results.")
    # Here the kernel gives the estimates too.
    shared_inference = replace(component_set.shared_inference, is_rough=False)
    found = [own.on(shared_inference) for own in found]
    for component in found:
        if not component.definition.is_quadratic:
            raise KSSError(f"{component.name} is not a quadratic form. Simulate its parts instead.")
    sampling_variances = [component.sampling_variance for component in found]
    if mean is None:
        mean = _shrunken_fit(estimation)
    else:
        mean = regressors.unweigh(
            fit.system.project(regressors.weigh(_column(estimation, mean, "mean")))
        )
    smoothed, pool = ErrorModel(fit, sampling_variances[0].grid), None
    if not callable(errors):
        require_choice("errors", errors, (None, "residuals"))
        pool = _standardised_residuals(fit, smoothed) if errors else None
    if not callable(errors) and variance is None:
        errors = _Shocks(smoothed.root_times, regressors.unweigh, fit.system.n, df, pool)
    elif not callable(errors):
        variance = _column(estimation, variance, "variance")
        if (variance < 0).any():
            raise KSSError("variance= has negative values. Smooth sigma2 first, or leave it out.")
        errors = _Shocks(
            partial(np.multiply, np.sqrt(variance)), np.asarray, fit.system.n, df, pool
        )
    method = None if method is None else choose_method(method)
    tried: list[int | str] = [] if not method else [q] if isinstance(q, int | str) else list(q)
    qs = [
        [sampling_variance.choose_q(value) for value in tried]
        for sampling_variance in sampling_variances
    ]
    for sampling_variance, own in zip(sampling_variances, qs, strict=True):
        for value in {0, *own} if method else ():  # built once here, not on every worker
            sampling_variance.estimate(fit, str(method), value)
    experiment = _Experiment(sampling_variances, qs, mean, errors, fit.center, method, alpha, seed)

    batches = [(range(lo, min(lo + _BATCH, draws)),) for lo in range(0, draws, _BATCH)]
    parts = []
    with bar(len(batches), "Monte Carlo") as advance, Workers(experiment, executor()) as workers:
        for part in workers.map(_Experiment.run, batches):
            parts.append(part)
            advance(1)
    true = fit.system.coefficients(regressors.weigh(mean))
    truths = {c.name: c.sampling_variance.kernel.value(true) for c in found}
    return _tabulate(np.concatenate(parts), truths, tried)


def _standardised_residuals(fit: Fit, smoothed: ErrorModel) -> Array:
    size = np.sqrt(smoothed.of_rows * (1 - fit.hat.leverage))
    pool = fit.residual[size > 0] / size[size > 0]
    if not (len(pool) and pool.std() > 0):
        raise KSSError("The model fits the outcome exactly, so there are no residuals to resample.")
    return (pool - pool.mean()) / pool.std()


def _column(estimation: Estimation, given: Any, role: str) -> Array:
    values = as_numbers(estimation.sample.frame.aligned(given, role))
    if values is None or not np.isfinite(values).all():
        raise KSSError(f"{role}= must be a finite number in every row of the sample.")
    return values


def _shrunken_fit(estimation: Estimation) -> Array:
    """The estimated effects are noisy, so as the truth they would overstate every variance."""
    fit, table = estimation.main, estimation.decomposition
    mean = fit.y - fit.system.regressors.unweigh(fit.residual)
    for name in estimation.design.effects or [""]:
        plug_in, _, corrected = table.statistics[f"var({name or 'fitted'})"].values[0]
        if plug_in > 0 and corrected < plug_in:
            values = table.averager.deviations(
                fit.system.values(table.predictors[name], fit.coefficients)
            )
            mean -= (1 - np.sqrt(max(corrected, 0) / plug_in)) * values
    return mean


def _tabulate(
    values: Array, truths: dict[str, float], qs: list[int | str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    labels = ["PI", "HO", "KSS", "se", *(f"{end}, q={q}" for q in qs for end in ("lower", "upper"))]
    frames = {name: pd.DataFrame(values[:, c], columns=labels) for c, name in enumerate(truths)}
    table = {}
    for name, draws in frames.items():
        column = {"truth": truths[name], **{f"mean {e}": draws[e].mean() for e in labels[:3]}}
        column["error of mean KSS"] = draws["KSS"].sem()
        column["sd KSS"] = draws["KSS"].std()
        if draws["se"].notna().all():
            column["mean se"] = draws["se"].mean()
        for q in qs:
            inside = (draws[f"lower, q={q}"] <= truths[name]) & (
                truths[name] <= draws[f"upper, q={q}"]
            )
            column[f"coverage, q={q}"] = inside.mean()
        table[name] = column
    return pd.DataFrame(table), pd.concat(frames, names=["component", "draw"])
