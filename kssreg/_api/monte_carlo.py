"""`simulate.monte_carlo`: redraw the errors on a fitted design, and see how the estimators fare.

This is the experiment of KSS, section 8.7. A *draw* is one simulated outcome: a fixed mean plus
new errors. In each draw a variance *component*, such as var(firm), gets its plug-in (PI),
homoscedastic (HO) and leave-out (KSS) estimates, a standard error, and an interval for each q, the
number of directions that the interval treats as weakly identified. `redraw` does the work.

The *design* is the fit's regressors and weights, which stay fixed. An *effect* is a categorical
term such as firm. A direction is *weakly identified* if it alone carries much of the component's
noise, so that the estimate is not normal. `analysis_of` gives the computations behind the results,
and its `component_set` finds their components by name.

"smooth" is the default estimator of a component's standard error, which models each row's error
variance. `spill` is where a large table's columns wait on disk.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from kssreg._api.component import VarianceComponent, estimate_of
from kssreg._api.result_table import ResultTable
from kssreg._api.results import KSSResults, analysis_of
from kssreg._base.arrays import Array
from kssreg._base.checks import suggest
from kssreg._base.options import Progress, SEMethod, WeakDirections
from kssreg._base.running import running
from kssreg._inference.components.monte_carlo import redraw
from kssreg._report import figures
from kssreg._report.tables import Summary, TextTable, numbers
from kssreg.errors import KSSError

# The variance of whether a 95% interval covers the truth in one draw.
_COVERAGE_VARIANCE = 0.95 * 0.05
_ARRAYS = 40  # of a float for each row, that a draw with its intervals needs at once


class MonteCarlo(ResultTable):
    """A DataFrame of Monte Carlo results, with a column for each component (KSS, Table 6).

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
        draw_count = len(self.draws) // len(self.columns)
        coverage_se = np.sqrt(_COVERAGE_VARIANCE / draw_count)
        note = f"A coverage near 0.95 has a standard error of {coverage_se:.3f}."
        title = f"Monte Carlo, {draw_count:,} draws"
        return Summary([TextTable.of(numbers(self, 5), title)], [note])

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


def monte_carlo(
    res: KSSResults,
    components: str | VarianceComponent | Sequence[str | VarianceComponent] | None = None,
    draws: int = 1000,
    *,
    mean: Any = None,
    variance: Any = None,
    errors: Callable[[np.random.Generator], Array] | Literal["residuals"] | None = None,
    df: float = np.inf,
    method: SEMethod | None = "auto",
    q: Sequence[WeakDirections] = (0, 1),
    alpha: float = 0.05,
    seed: int = 0,
    executor: Any = None,
    progress: Progress = "auto",
) -> MonteCarlo:
    """Redraw the errors on the design of a fit, reusing its factorisation (KSS, Table 6).

    Parameters
    ----------
    res : KSSResults
    components : str, VarianceComponent or a list of them, optional
        Variances and covariances, also of further tables; by default the variance of the firm
        effects.
    draws : int
        The number of simulated outcomes.
    mean : str or array_like, optional
        The true E[y], which is projected on the design. By default the fit, with each effect
        shrunk so that its variance is the KSS estimate.
    variance : str or array_like, optional
        Each row's error variance. By default the fit's own, as `"smooth"` models it, and
        correlated within the clusters that it leaves out.
    errors : callable or "residuals", optional
        "residuals" resamples the fit's own, standardised, in place of Student's t. A function
        takes a NumPy Generator and returns one error for each row of the sample; it replaces
        `variance` too.
    df : float
        The degrees of freedom of Student's t errors, above 2; by default they are normal.
    method : str or None
        As in `VarianceComponent.se`. None skips standard errors and intervals.
    q : list of int or "auto"
        The intervals to try, by their number of weakly identified directions.
    alpha : float
        The significance level of the intervals.
    seed : int
        Draws are seeded by their number, so the result does not depend on `executor`.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
    progress : bool or "auto"

    Returns
    -------
    MonteCarlo
    """
    requested = [components] if isinstance(components, str | VarianceComponent) else components
    names_or_estimates = [
        component if isinstance(component, str) else estimate_of(component)
        for component in requested or ()
    ]
    analysis = analysis_of(res)
    # Raises unless so many arrays fit in memory.
    analysis.require_room("monte_carlo", _ARRAYS)
    with running(progress, executor, analysis.spill):
        table, every_draw = redraw(
            analysis.component_set,
            names_or_estimates,
            draws,
            mean=mean,
            variance=variance,
            errors=errors,
            df=df,
            method=method,
            q=q,
            alpha=alpha,
            seed=seed,
        )
    simulation = MonteCarlo(table)
    simulation.draws = every_draw
    return simulation
