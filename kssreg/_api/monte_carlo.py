"""Redraw the errors on a fitted design, and see how the estimators and intervals fare."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._checks import require_level, suggest
from .._components.fit import Fit
from .._design.table import as_numbers
from .._inference.sampling import Sampling
from .._inference.smooth import Errors
from .._parallel import Workers
from .._progress import bar
from .._report import figures
from .._report.tables import Summary, Table, number
from ..errors import KSSError
from .results import KSSResults

_BATCH = 25


class MonteCarlo(pd.DataFrame):
    """The paper's Table 6: a DataFrame with a column for each component.

    Its rows are the truth; the mean of each estimator, and the standard error of the KSS mean;
    the standard deviation of KSS; the mean standard error; and each interval's coverage.

    Attributes
    ----------
    draws : DataFrame
        Every draw's estimates, standard error and intervals, by (component, draw).
    """

    _metadata = ["draws"]

    def summary(self) -> Summary:
        """Format the table for print.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        count = len(self.draws) // self.shape[1]
        cells = self.apply(lambda column: [number(value, 5) for value in column])
        note = f"A coverage near 0.95 has a standard error of {np.sqrt(0.95 * 0.05 / count):.3f}."
        return Summary([Table.of(cells, f"Monte Carlo, {count:,} draws")], [note])

    def histogram(self, name: str | None = None, ax: Any = None) -> Any:
        """Draw the distribution of PI, HO and KSS.

        Parameters
        ----------
        name : str, optional
            The component; by default the first.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        name = self.columns[0] if name is None else name
        if name not in self.columns:
            raise KSSError(f"{name!r} was not simulated. {suggest(name, self.columns)}")
        return figures.monte_carlo(self.draws.loc[name], self.loc["truth", name], name, ax)


@dataclass
class _Experiment:
    """The factored design and each component's kernel: all that a worker needs."""

    samplings: list[Sampling]
    qs: list[list[int]]
    mean: Array
    errors: Callable[[np.random.Generator], Array]
    center: bool
    method: str | None
    alpha: float
    seed: int

    def run(self, numbers: range) -> Array:
        hat = self.samplings[0].kernel.hat
        out = np.full((len(numbers), len(self.samplings), 4 + 2 * len(self.qs[0])), np.nan)
        for row, number_ in zip(out, numbers, strict=True):
            errors = np.asarray(self.errors(np.random.default_rng([self.seed, number_])), float)
            if errors.shape != self.mean.shape or not np.isfinite(errors).all():
                raise KSSError(f"errors= must return {len(self.mean):,} finite numbers, one a row.")
            fit = Fit(hat, self.mean + errors, self.center)
            for line, sampling, qs in zip(row, self.samplings, self.qs, strict=True):
                line[:3] = sampling.kernel.estimates(fit)
                if self.method is None:
                    continue
                found = {q: sampling.estimate(fit, self.method, q).covariance for q in {0, *qs}}
                line[3] = np.sqrt(found[0][0, 0])
                line[4:] = np.ravel(
                    [sampling.interval(fit, line[2], found[q], self.alpha) for q in qs]
                )
        return out


@dataclass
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


def monte_carlo(
    res: KSSResults,
    components: str | Sequence[str] | None = None,
    draws: int = 1000,
    *,
    mean: Any = None,
    variance: Any = None,
    errors: Callable[[np.random.Generator], Array] | None = None,
    df: float = np.inf,
    method: str | None = "auto",
    q: Sequence[int | str] = (0, 1),
    alpha: float = 0.05,
    seed: int = 0,
    executor: Any = None,
    progress: bool | str = "auto",
) -> MonteCarlo:
    """Redraw the errors on the design of a fit, reusing its factorisation (Table 6).

    Parameters
    ----------
    res : KSSResults
    components : str or list of str, optional
        Variances and covariances; by default the variance of the firm effects.
    draws : int
    mean : str or array_like, optional
        The true E[y], which is projected on the design. By default the fit, with each effect
        shrunk so that its variance is the KSS estimate.
    variance : str or array_like, optional
        Each row's error variance. By default the fit's own, smoothed on the leverages, and
        correlated within the clusters that it leaves out.
    errors : callable, optional
        Takes a NumPy Generator and returns one error for each row of the sample. It replaces
        `variance` and `df`.
    df : float
        The degrees of freedom of Student's t errors, above 2; by default they are normal.
    method : str or None
        As in `VarianceComponent.se`. None skips standard errors and intervals.
    q : list of int or "auto"
        The intervals to try.
    alpha : float
    seed : int
        Draws are seeded by their number, so the result does not depend on `executor`.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
    progress : bool or "auto"

    Returns
    -------
    MonteCarlo
    """
    require_level(alpha)
    if not (isinstance(draws, int | np.integer) and draws > 1 and df > 2):
        raise KSSError(f"draws={draws!r} must be a whole number above 1, and df={df!r} above 2.")
    estimation, q = res._estimation, [q] if isinstance(q, int | str) else list(q)
    fit, regressors = estimation.main, estimation.main.system.regressors
    names = (
        [components] if isinstance(components, str) else components or [estimation.main_component]
    )
    found = [res.component(name) for name in names]
    for component in found:
        if component._definition.is_ratio or component._definition.of_total:
            raise KSSError(f"{component.name} is not a quadratic form. Simulate its parts instead.")
    samplings = [component._sampling for component in found]
    if mean is None:
        mean = _shrunken_fit(res)
    else:
        mean = regressors.unweigh(fit.system.project(regressors.weigh(_column(res, mean, "mean"))))
    if errors is None and variance is None:
        root = Errors(fit, samplings[0].cells).root_times
        errors = _Shocks(root, regressors.unweigh, fit.system.n, df)
    elif errors is None:
        variance = _column(res, variance, "variance")
        if (variance < 0).any():
            raise KSSError("variance= has negative values. Smooth sigma2 first, or leave it out.")
        errors = _Shocks(np.sqrt(variance).__mul__, np.asarray, fit.system.n, df)
    method = None if method is None else Sampling.choose_method(method)
    q = q if method else []
    qs = [[sampling.choose_q(value) for value in q] for sampling in samplings]
    for sampling, own in zip(samplings, qs, strict=True):
        for value in {0, *own} if method else ():  # built once here, not on every worker
            sampling.estimate(fit, str(method), value)
    experiment = _Experiment(samplings, qs, mean, errors, fit.center, method, alpha, seed)

    batches = [(range(lo, min(lo + _BATCH, draws)),) for lo in range(0, draws, _BATCH)]
    parts = []
    with bar(progress, len(batches), "Monte Carlo") as meter, Workers(experiment, executor) as pool:
        for part in pool.map(_Experiment.run, batches):
            parts.append(part)
            meter.update()
    true = fit.system.coefficients(regressors.weigh(mean))
    truths = {c.name: float(true @ c._sampling.kernel.pushed(true)) for c in found}
    return _tabulate(np.concatenate(parts), truths, q)


def _column(res: KSSResults, given: Any, role: str) -> Array:
    values = as_numbers(res._estimation.problem.table.aligned(given, role))
    if values is None or not np.isfinite(values).all():
        raise KSSError(f"{role}= must be a finite number in every row of the sample.")
    return values


def _shrunken_fit(res: KSSResults) -> Array:
    """The estimated effects are noisy, so as the truth they would overstate every variance."""
    estimation = res._estimation
    fit, table = estimation.main, estimation.decomposition
    mean = fit.y - fit.system.regressors.unweigh(fit.residual)
    for name in estimation.design.effects or [""]:
        plug_in, _, corrected = table.lines[f"var({name or 'fitted'})"].values[0]
        if plug_in > 0 and corrected < plug_in:
            values = table.averager.deviations(table.rows(name).times(fit.coefficients))
            mean -= (1 - np.sqrt(max(corrected, 0) / plug_in)) * values
    return mean


def _tabulate(values: Array, truths: dict[str, float], qs: list[int | str]) -> MonteCarlo:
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
    out = MonteCarlo(table)
    out.draws = pd.concat(frames, names=["component", "draw"])
    return out
