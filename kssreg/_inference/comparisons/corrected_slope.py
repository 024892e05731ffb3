"""One effect in two groups: the test of equality, and the corrected slope."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array, csr
from kssreg._base.caching import cached
from kssreg._base.checks import require_level, suggest
from kssreg._components.estimation import Estimation
from kssreg._formula.specification import Specification, Term
from kssreg._formula.variables import Categorical
from kssreg._inference.coefficients.effects import estimated_effects, find_effect, unidentified_note
from kssreg._inference.comparisons.slope_errors import (
    Group,
    intervals,
    moment_covariance,
    standard_errors,
)
from kssreg._inference.components.component_set import ComponentSet
from kssreg._linalg.regressors import RowMatrix
from kssreg._sample.roles import Roles, cells
from kssreg.errors import KSSError


@dataclass(frozen=True, eq=False)
class CorrectedSlope:
    """The effects that both groups have, with their weight; and PI and KSS slopes and corr.

    `moments` are their KSS covariance and two variances, and `find_covariance` gives that of those.
    """

    effects: pd.DataFrame
    slope: pd.Series
    corr: pd.Series
    notes: tuple[str, ...]
    moments: Array
    find_covariance: Callable[[], Array]

    @cached
    def covariance(self) -> Array:
        return np.full((3, 3), np.nan) if np.isnan(self.moments).any() else self.find_covariance()

    def errors(self) -> pd.Series:
        return pd.Series(
            standard_errors(self.moments, self.covariance), ["slope", "corr"], name="se"
        )

    def intervals(self, alpha: float) -> pd.DataFrame:
        require_level(alpha)
        return pd.DataFrame(
            intervals(self.moments, self.covariance, alpha), ["slope", "corr"], ["lower", "upper"]
        )


def _covariance(
    effect: str,
    component_sets: list[ComponentSet],
    places: list[Array],
    effects: Array,
    shares: Array,
) -> Array:
    groups = []
    for component_set, own in zip(component_sets, places, strict=True):
        system, predictor = (
            component_set.estimation.main.system,
            component_set.estimation.predictors.effects[effect],
        )
        levels = csr(system.basis[system.regressors.columns(*predictor.slots[0])[own]])
        groups.append(
            Group(component_set.component(f"var({effect})"), RowMatrix(levels, None, system.width))
        )
    return moment_covariance(groups, effects, shares, component_sets[0].estimation.options.seed)


def corrected_slope(effect: str, groups: dict[str, Estimation]) -> CorrectedSlope:
    estimates, codes, totals = [], [], []
    for estimation in groups.values():
        design = estimation.design
        predictor = find_effect(design, effect)[1]
        estimates.append(estimated_effects(design, estimation.joint, predictor))
        codes.append(design.family_of(predictor).block.codes)
        totals.append(pd.Series(np.bincount(codes[-1], design.weights), estimates[-1].index, float))
    common = estimates[0].index.intersection(estimates[1].index)
    weight = totals[0].loc[common] + totals[1].loc[common]
    table, variances, component_sets = pd.DataFrame(index=common), [], []
    for (label, estimation), values, code, total in zip(
        groups.items(), estimates, codes, totals, strict=True
    ):
        table[label] = values.loc[common] - np.average(values.loc[common], weights=weight)
        per_row = (weight.reindex(total.index, fill_value=0) / total).to_numpy()[code]
        own = estimation.design.weights
        moments = estimation.decompose(per_row if own is None else per_row * own)
        component_sets.append(replace(ComponentSet.of(estimation), table=moments))
        variances.append(
            pd.Series(moments.statistics[f"var({effect})"].values[0, ::2], ["PI", "KSS"])
        )
    # The groups' errors are independent, so the covariance needs no correction.
    covariance = np.average(table.prod(axis=1, skipna=False), weights=weight)
    first, second = (variance.where(variance > 0) for variance in variances)
    slope, corr, notes = covariance / second, covariance / np.sqrt(first * second), []
    if np.isnan(covariance):
        notes.append(unidentified_note(effect))
    elif corr.isna().any():
        notes.append("A corrected variance is not positive, so what divides by it is NaN.")
    elif abs(corr["KSS"]) > 1:
        notes.append("The corrected correlation exceeds 1 by noise; it is shown as it is.")
    places, shares = [own.index.get_indexer(common) for own in estimates], weight / weight.sum()
    return CorrectedSlope(
        *(table.assign(weight=weight), slope.rename("slope"), corr.rename("corr"), tuple(notes)),
        np.array([covariance, *(variance["KSS"] for variance in variances)]),
        partial(_covariance, effect, component_sets, places, table.to_numpy().T, shares.to_numpy()),
    )


@dataclass(frozen=True, eq=False)
class PooledModel:
    """Both groups in one model: with all terms `apart`, and with one effect `in_common`."""

    apart: Specification
    in_common: Specification
    effects: list[Term]


def pool(
    spec: Specification, roles: Roles, group: Categorical, effect: str, rows: Array
) -> PooledModel:
    term = next((t for t in roles.effects if spec.name(t) == effect), None)
    if term is None:
        raise KSSError(
            f"effect={effect!r} must be intercepts. {suggest('', map(spec.name, roles.effects))}"
        )
    key = f"C({group.name}, group)"
    spec = replace(spec, variables={**spec.variables, key: group}).take(rows)
    apart = {t: Term((*t.factors, key), True) for t in spec.terms}
    if len(cells(spec, apart[term].factors)[1][0]) < len(cells(spec, term.factors)[1][0]) + 2:
        raise KSSError(
            f"The groups have fewer than two levels of {effect} in common after pruning."
        )
    terms = (Term((key,), True), *(t if t == term else apart[t] for t in spec.terms if t.factors))
    return PooledModel(
        replace(spec, terms=tuple(apart.values())),
        replace(spec, terms=terms),
        [apart[t] for t in roles.effects],
    )
