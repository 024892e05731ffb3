"""Split the effects' variances and covariances into parts between and within groups of rows.

This is the table of `KSSResults.between`; it is not in the paper. An *effect* is a categorical term
that has rows in the variance decomposition, such as worker or firm, and a *moment* is the
covariance over rows of two effects. Its between part is the covariance of the two effects' group
means, and its within part is the whole less that. Each is a quadratic form in the coefficients,
with a plug-in, a homoscedastic and a leave-out estimate (KSS, equation 1).

A `ComponentSet` holds a finished fit (`estimation`) and its table of moments (`decomposition`). Its
`qualified` gives a raw estimate its NaNs and caveats. `grouped` has each row's group and weight,
and `family_of(predictor).block.codes` each row's level of an effect. A *probe* is a random vector
that estimates a trace.

An estimate's `values` are (3,): plug-in, homoscedastic and leave-out. `decomposition.raw` is a
moment over all rows, whether or not it is identified. `null_directions` are random changes of an
effect's values, (changes, n), that leave the fit as it is. `pooled_moments` estimates covariances
of groups' means. `combination` is a weighted sum of estimates, and `zero` one that is zero by
design; the "" passed to them is a name to be set later.
"""

import itertools
from dataclasses import replace
from typing import Literal

import numpy as np

from kssreg._base.arrays import is_constant_within
from kssreg._base.options import Method
from kssreg._components.decomposition import varies
from kssreg._components.moments import Averager
from kssreg._components.pooled import PooledPredictor
from kssreg._inference.components.component_set import ComponentSet
from kssreg._inference.components.derived import combination, correlation, zero
from kssreg._inference.components.estimate import ComponentEstimate
from kssreg._tables.group_mean_traces import pooled_moments
from kssreg._tables.grouping import GroupedRows, effect_matrix
from kssreg.errors import KSSError

_Part = Literal["between", "within"]


def between(
    component_set: ComponentSet, grouped: GroupedRows, method: Method
) -> tuple[dict[tuple[str, str], ComponentEstimate], list[str]]:
    """The table's rows, under keys such as ("within", "var(worker)"), and its notes.

    `method` says whether the between parts' corrections come from solves or from random probes.
    """
    estimation, decomposition = component_set.estimation, component_set.decomposition
    design = estimation.design
    effects = list(design.effects)
    if not effects:
        raise KSSError("between splits the moments of effects, and this model has none.")
    distinct_pairs = list(itertools.combinations(effects, 2))
    pairs = [(name, name) for name in effects] + distinct_pairs

    # A moment is all between if one of its effects is constant within the groups, and all within
    # if there is one group. Only the other moments need estimating.
    constant_within = {
        name
        for name, predictor in design.effects.items()
        if is_constant_within(design.family_of(predictor).block.codes, grouped.groups)
    }
    to_means = grouped.means()  # (groups, n): takes the rows' values to their groups' means
    group_weight = np.bincount(grouped.groups, grouped.weight)
    group_means = {
        name: PooledPredictor.of_groups(
            effect_matrix(estimation, name).premultiplied(to_means).joined()
        )
        for name in effects
        if name not in constant_within
    }
    to_estimate = [pair for pair in pairs if grouped.count > 1 and constant_within.isdisjoint(pair)]
    between_moments = pooled_moments(
        component_set, group_means, to_estimate, group_weight / group_weight.sum(), method
    )

    # A part is not identified if it varies under changes that leave the fitted values as they are.
    null_changes = {name: decomposition.null_directions((name,)) for name in effects}
    over_groups = Averager(grouped.count, group_weight)
    within_groups = Averager(estimation.sample.n, grouped.weight, grouped.groups)
    unidentified = {
        "between": {
            e for e in effects if varies((to_means @ null_changes[e].T).T, over_groups).any()
        },
        "within": {e for e in effects if varies(null_changes[e], within_groups).any()},
    }

    moments: dict[_Part, dict[tuple[str, str], ComponentEstimate]] = {"between": {}, "within": {}}
    for a, b in pairs:
        whole = component_set.estimate_of("", decomposition.raw((a,), (b,)))
        if (a, b) in between_moments:
            between_part = between_moments[a, b]
            within_part = combination("", [(1.0, whole), (-1.0, between_part)])
        elif grouped.count == 1:
            between_part, within_part = zero("", whole), whole
        else:
            between_part, within_part = whole, zero("", whole)
        for part, raw in zip(moments, (between_part, within_part), strict=True):
            is_zero = not raw.values.any()  # by design, so it needs no NaN or caveat
            moments[part][a, b] = (
                raw if is_zero else component_set.qualified(raw, a, b, unidentified[part])
            )

    rows: dict[tuple[str, str], ComponentEstimate] = {}
    for part, by_pair in moments.items():
        for (a, b), moment in by_pair.items():
            name = f"var({a})" if a == b else f"cov({a}, {b})"
            rows[part, name] = replace(moment, name=f"{part} {name}")
        for a, b in distinct_pairs:
            name = f"corr({a}, {b})"
            rows[part, name] = correlation(
                f"{part} {name}", [by_pair[a, b], by_pair[a, a], by_pair[b, b]]
            )
    notes = []
    if n_missing := int(grouped.missing.sum()):
        notes.append(
            f"{n_missing:,} rows with no {grouped.label} are grouped as if that were a value."
        )
    return rows, notes
