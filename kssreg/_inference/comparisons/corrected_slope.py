"""One effect in two groups, such as the firm effects of older and of younger workers.

This serves `compare_effects`, after KSS, section 8.5. Each group is fitted on its own rows, and the
*common* levels are those that both fits have. Over these, `corrected_slope` regresses the first
group's effects on the second's. Noise in the second's attenuates the plug-in (PI) slope; the
leave-out (KSS) slope divides by their corrected variance instead. If clusters have rows in both
groups, it also takes their shared noise off the covariance. `pool` sets up the two models whose
comparison tests that the effects are equal (KSS, appendix B.5).

An *effect* is a categorical term, a *level* is one of its values, and a *cluster* is a group of
rows that are left out together. An `Estimation` is a finished fit: `joint` is its least squares on
all terms, and `main` is the one that gives the variance components, which differs only if the
controls were partialled out of y first. Its `decompose` gives those components under other row
weights, and a `ComponentSet` gives their standard errors.

A `Group` is one fit's variance of the effect, with the matrix that gives the common levels'
effects. `SharedClusters.of` is None if the fits share no cluster. A `Specification` is a formula's
terms with their variables' values; a `Term`'s *factors* are its variables, and an `absorbed` one is
fitted but not reported. `roles.effects` are the terms that are effects.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array, csr
from kssreg._base.caching import cached
from kssreg._base.checks import require_alpha, suggest
from kssreg._components.decomposition import NESTED_LEVELS
from kssreg._components.estimation import Estimation
from kssreg._formula.specification import Specification, Term
from kssreg._formula.variables import Categorical
from kssreg._inference.coefficients.effects import estimated_effects, find_effect, unidentified_note
from kssreg._inference.comparisons.shared_clusters import SharedClusters
from kssreg._inference.comparisons.shared_noise import SharedNoise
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
    """The slope and the correlation between two groups' effects."""

    effects: pd.DataFrame  # for each common level: both groups' centred effects, and its "weight"
    slope: pd.Series  # by "PI" and "KSS"
    corr: pd.Series  # by "PI" and "KSS"
    notes: tuple[str, ...]  # why a value is NaN or out of range, for the user
    moments: Array  # (3,) the effects' covariance, and each group's KSS variance
    find_covariance: Callable[[], Array]  # computes the moments' covariance, which is costly

    @cached
    def covariance(self) -> Array:
        """The sampling covariance of `moments`, (3, 3)."""
        return np.full((3, 3), np.nan) if np.isnan(self.moments).any() else self.find_covariance()

    def errors(self) -> pd.Series:
        """The standard errors of the KSS slope and correlation."""
        return pd.Series(
            standard_errors(self.moments, self.covariance), ["slope", "corr"], name="se"
        )

    def intervals(self, alpha: float) -> pd.DataFrame:
        """Fieller's 1 - alpha intervals for the slope and the correlation."""
        require_alpha(alpha)
        return pd.DataFrame(
            intervals(self.moments, self.covariance, alpha), ["slope", "corr"], ["lower", "upper"]
        )


def _group(effect: str, component_set: ComponentSet, common: Array) -> Group:
    """A fit as far as the common levels go. `common` finds them among its own levels."""
    system = component_set.estimation.main.system
    predictor = component_set.estimation.predictors.effects[effect]
    # The rows of `basis` that take the solver's coefficients to the common levels' effects.
    # `columns(*slots[0])` are the positions of all the effect's coefficients, one for each level.
    levels = csr(system.basis[system.regressors.columns(*predictor.slots[0])[common]])
    return Group(component_set.component(f"var({effect})"), RowMatrix(levels, None, system.width))


def corrected_slope(effect: str, groups: dict[str, Estimation]) -> CorrectedSlope:
    """Compare `effect` in two fits, given by label. A level weighs as its rows in both do."""
    estimates, row_levels, level_weights = [], [], []
    for estimation in groups.values():
        design = estimation.design
        _, predictor = find_effect(design, effect)
        effects = estimated_effects(design, estimation.joint, predictor)
        # Each row's level, as a position in `effects`.
        codes = design.family_of(predictor).block.codes
        estimates.append(effects)
        row_levels.append(codes)
        level_weights.append(pd.Series(np.bincount(codes, design.weights), effects.index, float))
    common = estimates[0].index.intersection(estimates[1].index)
    weight = level_weights[0].loc[common] + level_weights[1].loc[common]

    table = pd.DataFrame(index=common)
    variances, component_sets = [], []
    for (label, estimation), effects, codes, level_weight in zip(
        groups.items(), estimates, row_levels, level_weights, strict=True
    ):
        table[label] = effects.loc[common] - np.average(effects.loc[common], weights=weight)
        # Reweight the rows, so that each common level has `weight` and the others have none.
        factor = (weight.reindex(level_weight.index, fill_value=0) / level_weight).to_numpy()[codes]
        row_weights = estimation.design.weights
        reweighted = estimation.decompose(factor if row_weights is None else factor * row_weights)
        component_sets.append(replace(ComponentSet.of(estimation), decomposition=reweighted))
        # The value between them is the correction that assumes homoscedastic errors.
        plug_in, _, kss = reweighted.statistics[f"var({effect})"].values[0]
        variances.append(pd.Series([plug_in, kss], ["PI", "KSS"]))

    shares = (weight / weight.sum()).to_numpy()
    centred = table.to_numpy().T
    seed = component_sets[0].estimation.options.seed
    both = [
        _group(effect, component_set, effects.index.get_indexer(common))
        for component_set, effects in zip(component_sets, estimates, strict=True)
    ]
    covariance = pd.Series(shares @ centred.prod(axis=0), ["PI", "KSS"])
    find_covariance = partial(moment_covariance, both, centred, shares, seed)
    notes = []
    if (clusters := SharedClusters.of(*groups.values())) is not None:
        shared = SharedNoise.of(clusters, both, shares, seed)
        covariance["KSS"] -= shared.bias
        find_covariance = partial(shared.moment_covariance, centred, seed)
        error = f" (simulation error {shared.mc_error:.1e})" if shared.mc_error else ""
        notes.append(
            f"{clusters.n_shared:,} clusters have rows in both groups. Their shared noise, "
            f"{shared.bias:.3g}{error}, is taken off the covariance of the effects."
        )
    first, second = (variance.where(variance > 0) for variance in variances)
    slope = covariance / second
    corr = covariance / np.sqrt(first * second)
    if covariance.isna().any():
        notes.append(unidentified_note(effect))
    elif any(variance.isna().any() for variance in variances):
        # A level with all its rows in one cluster has no leave-out variance.
        notes.append(NESTED_LEVELS)
    elif corr.isna().any():
        notes.append("A corrected variance is not positive, so what divides by it is NaN.")
    elif abs(corr["KSS"]) > 1:
        notes.append(
            "The corrected correlation exceeds 1, and is shown as it is. The cause is noise, or "
            "errors that are correlated beyond the rows or clusters that are left out."
        )
    if any(estimation.predictors.partialled_controls is not None for estimation in groups.values()):
        notes.append("The standard errors take the partialled controls as known.")
    return CorrectedSlope(
        effects=table.assign(weight=weight),
        slope=slope.rename("slope"),
        corr=corr.rename("corr"),
        notes=tuple(notes),
        moments=np.array([covariance["KSS"], *(variance["KSS"] for variance in variances)]),
        find_covariance=find_covariance,
    )


@dataclass(frozen=True, eq=False)
class PooledModel:
    """The two models of the test of equal effects, on both groups' rows (KSS, equations 9-10)."""

    apart: Specification  # unrestricted: every term is crossed with the group
    in_common: Specification  # restricted: the groups share one effect, up to a constant
    effects: list[Term]  # the terms of `apart` that stand for the original model's effects


def pool(
    spec: Specification, roles: Roles, group: Categorical, effect: str, rows: Array
) -> PooledModel:
    """The models that test whether `effect` differs by `group`, on the kept `rows`."""
    tested = next((term for term in roles.effects if spec.name(term) == effect), None)
    if tested is None:
        raise KSSError(
            f"effect={effect!r} must be intercepts. {suggest('', map(spec.name, roles.effects))}"
        )
    group_factor = f"C({group.name}, group)"
    spec = replace(spec, variables={**spec.variables, group_factor: group}).take(rows)
    crossed = {term: Term((*term.factors, group_factor), absorbed=True) for term in spec.terms}
    # Crossing with the group counts each common level twice.
    if _count_levels(spec, crossed[tested]) < _count_levels(spec, tested) + 2:
        raise KSSError(
            f"The groups have fewer than two levels of {effect} in common after pruning."
        )
    intercepts = Term((group_factor,), absorbed=True)
    others = [term if term == tested else crossed[term] for term in spec.terms if term.factors]
    return PooledModel(
        apart=replace(spec, terms=tuple(crossed.values())),
        in_common=replace(spec, terms=(intercepts, *others)),
        effects=[crossed[term] for term in roles.effects],
    )


def _count_levels(spec: Specification, term: Term) -> int:
    """How many combinations of the levels of a term's factors occur."""
    _, levels_by_factor = cells(spec, term.factors)
    return len(levels_by_factor[0])
