"""Compare one effect across two groups: the test of equality, and the corrected slope."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._checks import first_few, suggest
from .._design.evaluator import Evaluator
from .._design.formula import caller_scope, from_formula
from .._design.problem import Options, Problem, read_weights
from .._design.roles import cells
from .._design.specification import Specification, Term
from .._design.table import Table
from .._inference.wald import RestrictionTest, run_test
from .._report import figures
from .._report.tables import ShownAsSummary, Summary, number
from .._report.tables import Table as TextTable
from ..errors import KSSError
from .model import KSSModel
from .restricted import nested
from .results import KSSResults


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
        self, effect: str, by: str, results: dict[Any, KSSResults], test: RestrictionTest
    ) -> None:
        self.test, self.results, self._effect = test, results, effect
        self.notes = list(test.notes)
        tables = [fit._effects(effect, with_errors=False) for fit in results.values()]
        common = tables[0].index.intersection(tables[1].index)
        codes, totals = [], []
        for fit, table in zip(results.values(), tables, strict=True):
            block = fit._side(effect)[1].slots[0][0]
            codes.append(fit._estimation.design.families[block].block.codes)
            totals.append(pd.Series(np.bincount(codes[-1], fit.model.weights), table.index))
        weight = totals[0].loc[common] + totals[1].loc[common]
        self.effects = pd.DataFrame(index=common)
        variances = []
        for (label, fit), table, code, total in zip(
            results.items(), tables, codes, totals, strict=True
        ):
            values = table["effect"].loc[common]
            self.effects[f"{by} = {label}"] = values - np.average(values, weights=weight)
            per_row = (weight.reindex(total.index, fill_value=0) / total).to_numpy()[code]
            moments = fit.variance_components(weights=per_row * fit.model.weights)
            variances.append(moments.loc[f"var({effect})", ["PI", "KSS"]])
        # The groups' errors are independent, so the covariance needs no correction.
        covariance = np.average(self.effects.prod(axis=1), weights=weight)
        self.effects["weight"] = weight
        first, second = (variance.where(variance > 0) for variance in variances)
        self.slope = (covariance / second).rename("slope")
        self.corr = (covariance / np.sqrt(first * second)).rename("corr")
        if self.corr.isna().any():
            self.notes.append("A corrected variance is not positive, so what divides by it is NaN.")
        elif abs(self.corr["KSS"]) > 1:
            self.notes.append("The corrected correlation exceeds 1 by noise; it is shown as it is.")

    def summary(self) -> Summary:
        """Tabulate the slope, the correlation and the test.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        first, second, _ = self.effects.columns
        cells = pd.DataFrame([self.slope, self.corr]).apply(lambda column: column.map(number))
        title = f"{self._effect} effects: {first} on {second}, {len(self.effects):,} in common"
        test = self.test
        rows = [
            ["Test of equal effects", test.method],
            ["Restrictions", f"{test.rank:,}"],
            ["Statistic", f"{test.statistic:.4f}"],
            ["p-value", f"{test.pvalue:.4g}"],
            ["Classical F (p-value)", f"{test.classical_f:.4f} ({test.classical_pvalue:.4g})"],
        ]
        return Summary([TextTable.of(cells, title), TextTable(rows)], self.notes)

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
    effects, weights, leave_out, prune
        As in `KSSModel.from_formula`.
    **fit_options
        Passed to `KSSModel.fit`.

    Returns
    -------
    EffectComparison
    """
    table, scope = Table(data), caller_scope(formula)
    spec = from_formula(formula, table, scope)
    group = Evaluator(table, scope).categorical(by, table.indexed(by), {})
    if len(group.levels) != 2:
        raise KSSError(
            f"by={by!r} must have two values, and has {first_few(group.levels) or 'none'}. "
            "Make a column such as data['age'] >= 35."
        )
    if weights is not None:
        weights = read_weights(table, weights)

    def fit(part: Specification, rows: Array, options: Options, quiet: bool) -> KSSResults:
        options = replace(options, weights=None if weights is None else weights[rows])
        problem = Problem(part, table.take(rows), scope, options, quiet)
        # The quiet fit is that of both groups, for a test, and tests are on the whole design.
        chosen = {**fit_options, "controls": "joint"} if quiet else fit_options
        return KSSModel._restore(problem, formula, scope).fit(**chosen)

    results, kept = {}, []
    for code, label in enumerate(group.levels):
        rows = np.flatnonzero(group.codes == code)
        results[label] = fit(spec.take(rows), rows, Options(effects, None, leave_out, prune), False)
        effect = results[label]._side(effect)[0]
        kept.append(rows[results[label].model._problem.rows])
    rows, roles = np.sort(np.concatenate(kept)), results[label].model._problem.roles
    term = next((t for t in roles.effects if spec.name(t) == effect), None)
    if term is None:
        raise KSSError(
            f"effect={effect!r} must be intercepts. {suggest('', map(spec.name, roles.effects))}"
        )

    key = f"C({by}, group)"
    spec = replace(spec, variables={**spec.variables, key: group}).take(rows)
    apart = {t: Term((*t.factors, key), True) for t in spec.terms}
    full = replace(spec, terms=tuple(apart.values()))
    if len(cells(spec, apart[term].factors)[1][0]) < len(cells(spec, term.factors)[1][0]) + 2:
        raise KSSError(
            f"The groups have fewer than two levels of {effect} in common after pruning."
        )
    names = [apart[t].label for t in roles.effects]
    if isinstance(leave_out, str) and leave_out == spec.name(roles.effects[0]):
        leave_out = cells(spec, apart[roles.effects[0]].factors)[0]
    both = fit(full, rows, Options(names, None, leave_out, None), True)
    terms = (Term((key,), True), *(t if t == term else apart[t] for t in spec.terms if t.factors))
    hypothesis = nested(both._estimation, replace(spec, terms=terms))
    text = f"the effects of {effect} are the same for both values of {by}"
    test = run_test(both._estimation, both._covariance, hypothesis, text, "auto", both.use_t)
    comparison = EffectComparison(effect, by, results, test)
    if (group.codes < 0).any():
        comparison.notes.append(f"{(group.codes < 0).sum():,} rows with no {by} are left out.")
    return comparison
