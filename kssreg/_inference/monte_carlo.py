"""Redraw the errors on a fitted design, and see how the estimators and intervals fare."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._checks import require_level
from .._components.estimation import Estimation
from .._components.fit import Fit
from .._design.frame import as_numbers
from .._parallel import Workers
from .._running import bar, executor
from ..errors import KSSError
from .catalogue import Catalogue
from .error_model import ErrorModel
from .uncertainty import Uncertainty, choose_method

_BATCH = 25


@dataclass(frozen=True, eq=False)
class _Experiment:
    """The factored design and each component's kernel: all that a worker needs."""

    uncertainties: list[Uncertainty]
    qs: list[list[int]]
    mean: Array
    errors: Callable[[np.random.Generator], Array]
    center: bool
    method: str | None
    alpha: float
    seed: int

    def run(self, numbers: range) -> Array:
        rule = self.uncertainties[0].kernel.rule
        out = np.full((len(numbers), len(self.uncertainties), 4 + 2 * len(self.qs[0])), np.nan)
        for row, number_ in zip(out, numbers, strict=True):
            errors = np.asarray(self.errors(np.random.default_rng([self.seed, number_])), float)
            if errors.shape != self.mean.shape or not np.isfinite(errors).all():
                raise KSSError(f"errors= must return {len(self.mean):,} finite numbers, one a row.")
            fit = Fit(rule, self.mean + errors, self.center)
            for line, uncertainty, qs in zip(row, self.uncertainties, self.qs, strict=True):
                line[:3] = uncertainty.kernel.estimates(fit)
                if self.method is None:
                    continue
                found = {q: uncertainty.estimate(fit, self.method, q).covariance for q in {0, *qs}}
                line[3] = np.sqrt(found[0][0, 0])
                line[4:] = np.ravel(
                    [uncertainty.interval(fit, line[2], found[q], self.alpha) for q in qs]
                )
        return out


@dataclass(frozen=True, eq=False)
class _Shocks:
    """Errors with a given root covariance, from Student's t scaled to a variance of one."""

    root: Callable[[Array], Array]
    unweigh: Callable[[Array], Array]
    n: int
    df: float

    def __call__(self, rng: np.random.Generator) -> Array:
        if np.isinf(self.df):
            return self.unweigh(self.root(rng.standard_normal(self.n)))
        return self.unweigh(self.root(rng.standard_t(self.df, self.n) * np.sqrt(1 - 2 / self.df)))


def redraw(
    catalogue: Catalogue,
    components: str | Sequence[str] | None,
    draws: int,
    *,
    mean: Any,
    variance: Any,
    errors: Callable[[np.random.Generator], Array] | None,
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
    estimation, q = catalogue.estimation, [q] if isinstance(q, int | str) else list(q)
    estimation.require_rows("monte_carlo")
    fit, regressors = estimation.main, estimation.main.system.regressors
    names = (
        [components] if isinstance(components, str) else components or [estimation.main_component]
    )
    found = [catalogue.component(name) for name in names]
    for component in found:
        if not component.definition.is_quadratic:
            raise KSSError(f"{component.name} is not a quadratic form. Simulate its parts instead.")
    uncertainties = [component.uncertainty for component in found]
    if mean is None:
        mean = _shrunken_fit(estimation)
    else:
        mean = regressors.unweigh(
            fit.system.project(regressors.weigh(_column(estimation, mean, "mean")))
        )
    if errors is None and variance is None:
        root = ErrorModel(fit, uncertainties[0].grid).root_times
        errors = _Shocks(root, regressors.unweigh, fit.system.n, df)
    elif errors is None:
        variance = _column(estimation, variance, "variance")
        if (variance < 0).any():
            raise KSSError("variance= has negative values. Smooth sigma2 first, or leave it out.")
        errors = _Shocks(partial(np.multiply, np.sqrt(variance)), np.asarray, fit.system.n, df)
    method = None if method is None else choose_method(method)
    q = q if method else []
    qs = [[uncertainty.choose_q(value) for value in q] for uncertainty in uncertainties]
    for uncertainty, own in zip(uncertainties, qs, strict=True):
        for value in {0, *own} if method else ():  # built once here, not on every worker
            uncertainty.estimate(fit, str(method), value)
    experiment = _Experiment(uncertainties, qs, mean, errors, fit.center, method, alpha, seed)

    batches = [(range(lo, min(lo + _BATCH, draws)),) for lo in range(0, draws, _BATCH)]
    parts = []
    with bar(len(batches), "Monte Carlo") as advance, Workers(experiment, executor()) as pool:
        for part in pool.map(_Experiment.run, batches):
            parts.append(part)
            advance(1)
    true = fit.system.coefficients(regressors.weigh(mean))
    truths = {c.name: c.uncertainty.kernel.value(true) for c in found}
    return _tabulate(np.concatenate(parts), truths, q)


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
                fit.system.values(table.sides[name], fit.coefficients)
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
