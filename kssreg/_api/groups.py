"""Compare one effect across two groups: the test of equality, and the corrected slope."""

from typing import Any

import numpy as np
import pandas as pd

from kssreg._api.analysis import analyse
from kssreg._api.model import model_of
from kssreg._api.results import KSSResults, analysis_of
from kssreg._base.caller import warn
from kssreg._base.checks import first_few
from kssreg._data.frame import Frame, read_weights
from kssreg._design.fit_options import FitOptions
from kssreg._design.problem import pose
from kssreg._formula.evaluator import Evaluator
from kssreg._formula.formula import from_formula
from kssreg._formula.scope import caller_scope
from kssreg._inference.coefficients.effects import find_effect
from kssreg._inference.comparisons.corrected_slope import CorrectedSlope, corrected_slope, pool
from kssreg._inference.restrictions.restricted import nested
from kssreg._inference.restrictions.wald import RestrictionTest, run_test
from kssreg._report import figures
from kssreg._report.tables import ShownAsSummary, Summary, TextTable, numbers
from kssreg._sample.model_data import ModelOptions
from kssreg._sample.roles import cells
from kssreg.errors import KSSError

_UNBOUNDED = (
    "The variance of the second group's effects cannot be told from zero, so the slope has no "
    "bounded interval, and that of the correlation is unreliable."
)


class EffectComparison(ShownAsSummary):
    """The outcome of `compare_effects`.

    Attributes
    ----------
    test : RestrictionTest
        Of the hypothesis that the effects are the same in both groups, up to a constant.
    slope, corr : Series
        `PI` and `KSS`. The slope is of the first group's effects on the second's; groups are in
        sorted order, so with `by="older"` it is of the younger workers' on the older workers'.
    effects : DataFrame
        Each group's estimates for the levels that both have, centred, and their `weight`: the
        rows of both groups.
    results : dict
        Each group's own `KSSResults`.
    notes : list of str
    """

    def __init__(
        self,
        effect: str,
        results: dict[Any, KSSResults],
        test: RestrictionTest,
        found: CorrectedSlope,
        notes: list[str],
    ) -> None:
        self.test, self.results, self._effect, self._found = test, results, effect, found
        self.effects, self.slope, self.corr = found.effects, found.slope, found.corr
        self.notes = [*test.notes, *found.notes, *notes]

    @property
    def se(self) -> pd.Series:
        """The standard errors of the KSS `slope` and `corr`, from smoothed error variances."""
        return self._found.errors()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Compute intervals for the KSS `slope` and `corr`, by Fieller's method.

        Parameters
        ----------
        alpha : float
            The significance level.

        Returns
        -------
        DataFrame
            Columns `lower` and `upper`. The slope's is infinite, with a warning, if the variance
            that it divides by cannot be told from zero.
        """
        table = self._found.intervals(alpha)
        if np.isinf(table.loc["slope"]).any():
            warn(_UNBOUNDED)
        return table

    def summary(self) -> Summary:
        """Tabulate the slope, the correlation, their 95% intervals, and the test.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        first, second, _ = self.effects.columns
        table = pd.DataFrame([self.slope, self.corr]).join([self.se, self._found.intervals(0.05)])
        cells = numbers(table)
        notes = self.notes + [_UNBOUNDED] * bool(np.isinf(table.loc["slope"]).any())
        title = f"{self._effect} effects: {first} on {second}, {len(self.effects):,} in common"
        test = self.test
        rows = [
            ["Test of equal effects", test.method],
            ["Restrictions", f"{test.rank:,}"],
            ["Statistic", f"{test.statistic:.4f}"],
            ["p-value", f"{test.pvalue:.4g}"],
            ["Classical F (p-value)", f"{test.classical_f:.4f} ({test.classical_pvalue:.4g})"],
        ]
        return Summary([TextTable.of(cells, title), TextTable(rows)], notes)

    def plot(self, ax: Any = None, bins: int = 50) -> Any:
        """Draw the binned scatter of the two groups' effects (the paper's Figure 2).

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        bins : int
            The number of bins of equal weight.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return figures.binned_effects(self.effects, self.slope, self._effect, bins, ax)


def compare_effects(
    formula: str,
    data: Any,
    effect: str = "firm",
    by: str = "older",
    *,
    effects: list[str] | None = None,
    weights: Any = None,
    leave_out: Any = "observation",
    prune: str | None = "leave_one_out",
    stayers: str = "rows",
    **fit_options: Any,
) -> EffectComparison:
    """Test whether two groups face the same effects, and measure how alike they are.

    Each group is pruned and fitted on its own. All other coefficients may differ between them.

    Parameters
    ----------
    formula : str
        The model of each group, such as "y ~ C(worker) + C(firm)".
    data : DataFrame
    effect : str
        The effect to compare.
    by : str
        A column with two values.
    effects, weights, leave_out, prune, stayers
        As in `KSSModel.from_formula`.
    **fit_options
        Passed to `KSSModel.fit`.

    Returns
    -------
    EffectComparison
    """
    frame = Frame.of(data)
    scope = caller_scope(formula, columns=frame)
    spec = from_formula(formula, frame, scope)
    group = Evaluator(frame, scope).categorical(by, frame.indexed(by), {})
    if len(group.levels) != 2:
        raise KSSError(
            f"by={by!r} must have two values, and has {first_few(group.levels) or 'none'}. "
            "Make a column such as data['age'] >= 35."
        )
    if weights is not None:
        weights = read_weights(frame, weights)

    results, fits, kept = {}, {}, []
    for code, label in enumerate(group.levels):
        rows = np.flatnonzero(group.codes == code)
        options = ModelOptions(
            effects, None if weights is None else weights[rows], leave_out, prune, stayers=stayers
        )
        problem = pose(spec.take(rows), frame.take(rows), scope, options)
        warn(*problem.pruned.notes)
        results[label] = model_of(formula, problem).fit(**fit_options)
        fits[f"{by} = {label}"] = fit = analysis_of(results[label]).estimation
        effect = find_effect(fit.design, effect)[0]
        kept.append(rows[fit.sample.rows])

    rows, roles = np.sort(np.concatenate(kept)), fit.design.roles
    pooled = pool(spec, roles, group, effect, rows)
    if isinstance(leave_out, str) and leave_out == spec.name(roles.effects[0]):
        leave_out = cells(pooled.apart, pooled.effects[0].factors)[0]
    names = [term.label for term in pooled.effects]
    options = ModelOptions(names, None if weights is None else weights[rows], leave_out, None)
    problem = pose(pooled.apart, frame.take(rows), scope, options)
    tested = results[label]
    # Tests are on the whole design, whatever controls= says.
    chosen = {k: fit_options[k] for k in ("method", "center", "draws", "seed") if k in fit_options}
    how = {k: fit_options[k] for k in ("executor", "progress") if k in fit_options}
    both = analyse(problem, FitOptions(**chosen), **how)
    text = f"the effects of {effect} are the same for both values of {by}"
    hypothesis, covariance = (
        nested(both.estimation, pooled.in_common),
        both.covariance(tested.cov_type),
    )
    test = run_test(both.estimation, covariance, hypothesis, text, "auto", tested.use_t)
    lost = int(group.missing.sum())
    notes = [f"{lost:,} rows with no {by} are left out."] if lost else []
    return EffectComparison(effect, results, test, corrected_slope(effect, fits), notes)
