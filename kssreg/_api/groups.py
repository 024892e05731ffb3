"""`compare_effects`: whether two groups, such as older and younger workers, face the same effects.

An *effect* is a categorical term such as firm, and a *level* one of its values. Each group is
fitted on its own, and two things are reported (KSS, section 8.5):

- The slope and the correlation between the groups' effects, over the levels that both have. Noise
  in the estimated effects shrinks the plug-in (PI) versions. The *corrected* (KSS) versions divide
  by leave-out variances instead.
- The test that the effects are equal (KSS, appendix B.5). Both groups are *pooled* in one model in
  which every term is apart by group (equation 10), and that is tested against the model with the
  one effect in common (equation 9). The paper writes both in first differences.

A `spec` is a formula's terms with their values, and `pooled.apart` and `pooled.in_common` are those
two models. `pose` makes a `Problem` of a spec by *pruning*: dropping the rows that cannot be left
out. An `estimation` is a finished fit, and `roles.effects` its effects' terms, the worker first.
`SharedClusters.of` finds the left-out clusters that have rows in both groups, or gives None; its
`codes` number each group's rows by cluster. `cells` numbers the combinations of some factors'
levels. A `Presentation` says how a fit is shown, and changes no estimate.

`Inputs` has the table (`frame`), the caller's names that the formula uses (`scope`) and the model's
options. `leave_out` is what is left out at a time: a row, or a cluster of rows.
"""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kssreg._api.analysis import analyse
from kssreg._api.gap import EffectGap
from kssreg._api.inputs import Inputs, read_inputs
from kssreg._api.model import choose_method, model_of
from kssreg._api.results import KSSResults, analysis_of
from kssreg._base.arrays import Array
from kssreg._base.caller import warn
from kssreg._base.checks import first_few
from kssreg._base.options import Prune, Stayers
from kssreg._base.running import running
from kssreg._design.fit_options import FitOptions
from kssreg._design.presentation import Presentation
from kssreg._design.problem import Problem, pose
from kssreg._effects.gap import gap
from kssreg._formula.evaluator import Evaluator
from kssreg._formula.formula import from_formula
from kssreg._formula.specification import Specification
from kssreg._inference.coefficients.effects import find_effect
from kssreg._inference.comparisons.corrected_slope import CorrectedSlope, corrected_slope, pool
from kssreg._inference.comparisons.shared_clusters import SharedClusters
from kssreg._inference.restrictions.restricted import nested
from kssreg._inference.restrictions.wald import RestrictionTest, run_test
from kssreg._report import figures
from kssreg._report.tables import ShownAsSummary, Summary, TextTable, numbers
from kssreg._sample.model_data import ModelOptions
from kssreg._sample.roles import cells
from kssreg.errors import KSSError

_UNBOUNDED_NOTE = (
    "The variance of the second group's effects cannot be told from zero, so the slope has no "
    "bounded interval, and that of the correlation is unreliable."
)


class EffectComparison(ShownAsSummary):
    """How alike one effect is in two groups. Get one from `compare_effects`.

    Attributes
    ----------
    test : RestrictionTest
        The test that the effects are the same in both groups, up to a constant.
    slope, corr : Series
        `PI` and `KSS`. The slope is of the first group's effects on the second's; groups are in
        sorted order, so with `by="older"` it is of the younger workers' on the older workers'.
    effects : DataFrame
        Each group's estimates for the levels that both have, centred, and their `weight`: the
        rows of both groups.
    results : dict
        Each group's own `KSSResults`.
    notes : list of str
        The caveats of the test and of the slope, and any rows that were left out.
    """

    def __init__(
        self,
        effect: str,
        results: dict[Any, KSSResults],
        test: RestrictionTest,
        line: CorrectedSlope,
        notes: list[str],
    ) -> None:
        """`effect` is the name of the effect, and `line` its slope and correlation."""
        self.test = test
        self.results = results
        self._effect = effect
        self._corrected_slope = line
        self.effects = line.effects
        self.slope = line.slope
        self.corr = line.corr
        self.notes = [*test.notes, *line.notes, *notes]

    @property
    def se(self) -> pd.Series:
        """The standard errors of the KSS `slope` and `corr`, from smoothed error variances."""
        return self._corrected_slope.errors()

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
        table = self._corrected_slope.intervals(alpha)
        if np.isinf(table.loc["slope"]).any():
            warn(_UNBOUNDED_NOTE)
        return table

    def gap(self, zero: Any = None) -> EffectGap:
        """Split the gap between the groups' mean effects into sorting and pay setting.

        The gap is the first group's mean effect less the second's, over the levels that both have.
        Sorting is valued at the first group's effects, as Card, Cardoso and Kline do for men's.

        Parameters
        ----------
        zero : list, optional
            The levels over whose rows the mean effect is 0 in each group, such as the firms that
            have no rents to share. Without it, only sorting is identified.

        Returns
        -------
        EffectGap
            A DataFrame with the rows `gap`, `sorting` and `pay setting`, and the columns `estimate`
            and `se`.
        """
        fits = list(self.results.values())
        analyses = [analysis_of(results) for results in fits]
        with analyses[0].running():
            table, notes = gap(
                self._effect, [a.estimation for a in analyses], zero, fits[0].cov_type
            )
        warn(*notes)
        first, second, _ = self.effects.columns  # the two groups, and the weight
        return EffectGap.of(table, f"Mean {self._effect} effect: {first} less {second}", notes)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Tabulate the slope, the correlation, their intervals, and the test.

        Parameters
        ----------
        alpha : float
            The significance level of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        first, second, _ = self.effects.columns  # the two groups, and the weight
        table = pd.DataFrame([self.slope, self.corr]).join(
            [self.se, self._corrected_slope.intervals(alpha)]
        )
        notes = list(self.notes)
        if np.isinf(table.loc["slope"]).any():
            notes.append(_UNBOUNDED_NOTE)
        title = f"{self._effect} effects: {first} on {second}, {len(self.effects):,} in common"
        test = self.test
        rows = [
            ["Test of equal effects", test.method],
            ["Restrictions", f"{test.rank:,}"],
            ["Statistic", f"{test.statistic:.4f}"],
            ["p-value", f"{test.pvalue:.4g}"],
            ["Classical F (p-value)", f"{test.classical_f:.4f} ({test.classical_pvalue:.4g})"],
        ]
        return Summary([TextTable.of(numbers(table), title), TextTable(rows)], notes)

    def plot(self, ax: Any = None, bins: int = 50) -> Any:
        """Draw the binned scatter of the two groups' effects (KSS, Figure 2).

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
    prune: Prune = "leave_one_out",
    stayers: Stayers = "rows",
    subset: Any = None,
    freq_weights: Any = None,
    spill: str | os.PathLike[str] | None = None,
    **fit_options: Any,
) -> EffectComparison:
    """Test whether two groups face the same effects, and measure how alike they are.

    Each group is pruned and fitted on its own. All other coefficients may differ between them.
    If a cluster of `leave_out` has rows in both groups, the slope, the correlation and the test
    allow for the errors that they share.

    Parameters
    ----------
    formula : str
        The model of each group, such as "y ~ C(worker) + C(firm)".
    data : DataFrame, path or lazy frame
    effect : str
        The effect to compare.
    by : str
        A column with two values.
    effects, weights, leave_out, prune, stayers, subset, freq_weights, spill
        As in `KSSModel.from_formula`.
    **fit_options
        Passed to `KSSModel.fit`.

    Returns
    -------
    EffectComparison
    """
    options = ModelOptions(
        effects=effects, weights=weights, leave_out=leave_out, prune=prune, stayers=stayers
    )
    progress = fit_options.get("progress", "auto")
    with running(progress):
        inputs = read_inputs(
            formula,
            data,
            options,
            columns=[by],
            subset=subset,
            freq_weights=freq_weights,
            spill=spill,
        )
    with running(progress, spill=inputs.frame.spill):
        return _compare(formula, inputs, effect, by, fit_options)


def _problem_on(inputs: Inputs, rows: Array, spec: Specification, options: ModelOptions) -> Problem:
    """The model `spec`, which is on the `rows` of the inputs already, under these `options`."""
    frame = inputs.frame.take(rows)

    def on_rows(argument: Any, role: str) -> Any:
        """Weights or clusters that were given as a value for each input row, or as a name."""
        if argument is None or isinstance(argument, str):
            return argument
        # `aligned` makes it a Series on all the input rows; `role` names it in errors.
        return inputs.frame.aligned(argument, role).take(rows).set_axis(frame.index)

    options = replace(
        options,
        weights=on_rows(options.weights, "weights"),
        leave_out=on_rows(options.leave_out, "leave_out"),
    )
    return pose(spec, frame, inputs.scope, options)


def _compare(
    formula: str, inputs: Inputs, effect: str, by: str, fit_options: dict[str, Any]
) -> EffectComparison:
    """`compare_effects`, once the data is read."""
    frame, scope = inputs.frame, inputs.scope
    spec = from_formula(formula, frame, scope)
    # `levels` has the values of `by`, `codes` each row's position in it, and `missing` is a mask.
    group = Evaluator(frame, scope).categorical(by, frame.indexed(by), {})
    if len(group.levels) != 2:
        raise KSSError(
            f"by={by!r} must have two values, and has {first_few(group.levels) or 'none'}. "
            "Make a column such as data['age'] >= 35."
        )
    # Rows with a frequency weight of zero are in neither group.
    uncounted = None if inputs.presentation.uncounted is None else pd.Series(dtype=object)
    presentation = Presentation(inputs.presentation.from_source, uncounted)

    # Prune and fit each group on its own.
    results = {}
    estimations = {}
    kept_rows = []
    for code, label in enumerate(group.levels):
        group_rows = np.flatnonzero(group.codes == code)
        problem = _problem_on(inputs, group_rows, spec.take(group_rows), inputs.options)
        warn(*problem.pruned.notes)
        results[label] = model_of(formula, problem, presentation).fit(**fit_options)
        estimation = analysis_of(results[label]).estimation
        estimations[f"{by} = {label}"] = estimation
        effect, _ = find_effect(estimation.design, effect)  # in the model's own spelling
        # `sample.rows` has the positions, among the group's rows, of those that pruning kept.
        kept_rows.append(group_rows[estimation.sample.rows])
    # The last group's fit gives the terms' roles and the kind of test.
    roles = estimation.design.roles
    cov_type, use_t = results[label].cov_type, results[label].use_t

    # Pool the rows that the groups kept, and prune no further.
    pooled_rows = np.sort(np.concatenate(kept_rows))
    pooled = pool(spec, roles, group, effect, pooled_rows)
    leave_out = inputs.options.leave_out
    worker = spec.name(roles.effects[0])
    shared = SharedClusters.of(*estimations.values())
    clusters = np.zeros(len(frame), np.int64)
    if shared is not None and effect != worker:
        clusters[np.concatenate(kept_rows)] = np.concatenate(shared.codes)
        leave_out = clusters
    elif isinstance(leave_out, str) and leave_out == worker:
        # A worker who is in both groups has an effect in each, and is left out of each apart.
        # `pooled.effects[0]` is the term worker x group.
        clusters[pooled_rows], _ = cells(pooled.apart, pooled.effects[0].factors)
        leave_out = clusters
    pooled_options = ModelOptions(
        effects=[term.label for term in pooled.effects],
        weights=inputs.options.weights,
        leave_out=leave_out,
        prune=None,
    )
    pooled_problem = _problem_on(inputs, pooled_rows, pooled.apart, pooled_options)

    def fit_options_among(*names: str) -> dict[str, Any]:
        return {name: fit_options[name] for name in names if name in fit_options}

    # Tests are on the whole design, so controls= is not passed on.
    method = choose_method(fit_options.get("method", "auto"))
    analysis = analyse(
        pooled_problem,
        # `center` is a flag, to centre y in the error variances; `draws` counts random projections.
        FitOptions(method=method, **fit_options_among("center", "draws", "seed")),
        **fit_options_among("executor", "progress"),
    )
    description = f"the effects of {effect} are the same for both values of {by}"
    # The hypothesis that the smaller model, `in_common`, suffices.
    hypothesis = nested(analysis.estimation, pooled.in_common)
    covariance = analysis.covariance(cov_type)
    test = run_test(analysis.estimation, covariance, hypothesis, description, "auto", use_t)
    missing_count = int(group.missing.sum())
    notes = [f"{missing_count:,} rows with no {by} are left out."] if missing_count else []
    return EffectComparison(effect, results, test, corrected_slope(effect, estimations), notes)
