"""The moments of the coworkers' mean worker effect, for `KSSResults.coworkers`.

A row's *coworkers* are the other rows of its group, such as its firm and year. The table has the
variance of their mean worker effect, and its covariance with each of the row's own *effects*: the
categorical terms that have rows in the variance decomposition, the worker first. It is not in the
paper, but each moment is a quadratic form in the coefficients, with a plug-in, a homoscedastic and
a leave-out estimate (KSS, equation 1).

With w a row's weight, T its group's total weight, α its worker effect and m the group's mean of α,
the coworkers' mean is (1 + p) m - p α, where p = w / (T - w).

A `ComponentSet` holds a finished fit (`estimation`) and its table of moments (`decomposition`).
`grouped` has each row's group and weight. A `PooledPredictor` is a value for each row, linear in
the coefficients: a part from the row's own, plus `spread` times groups' means. A *probe* is a
random vector that estimates a trace.

An estimate's `values` are (3,): plug-in, homoscedastic and leave-out. A `Statistic` has them as (1,
3). `decomposition.qualified` gives a raw estimate its NaNs and caveats; it takes each side as a
tuple of effects' names. `null_directions` are random changes of an effect's values, (changes, n),
that leave the fit as it is. `grouped.missing` marks the rows that lack a value to be grouped by.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from kssreg._base.arrays import regular_rows
from kssreg._base.groups import pair_codes
from kssreg._base.options import Method
from kssreg._components.decomposition import varies
from kssreg._components.moments import Averager
from kssreg._components.pooled import PooledPredictor
from kssreg._components.statistic import Statistic
from kssreg._inference.components.component_set import ComponentSet
from kssreg._inference.components.derived import correlation
from kssreg._inference.components.estimate import ComponentEstimate
from kssreg._tables.group_mean_traces import pooled_moments
from kssreg._tables.grouping import GroupedRows, effect_matrix
from kssreg.errors import KSSError

_COWORKERS = " coworkers"  # the key of their mean; with the space, no effect has this name


def coworkers(
    component_set: ComponentSet, grouped: GroupedRows, method: Method
) -> tuple[dict[str, ComponentEstimate], list[str]]:
    """The table's rows by name, and its notes.

    `method` says whether the corrections for group means come from solves or from random probes.
    """
    estimation = component_set.estimation
    design = estimation.design
    weight, groups = grouped.weight, grouped.groups
    effects = [design.spec.name(term) for term in design.roles.effects]
    if not effects:
        raise KSSError("coworkers needs a worker effect, and this model has none.")
    worker = effects[0]
    has_coworkers = (np.bincount(groups)[groups] > 1) & ~grouped.missing
    if not has_coworkers.any():
        raise KSSError(f"No two rows have the same {grouped.label}. Use coarser groups.")

    group_weight = np.bincount(groups, weight)[groups]
    p = np.divide(weight, group_weight - weight, out=np.zeros(len(groups)), where=has_coworkers)
    spread = regular_rows(groups[:, None], (1 + p)[:, None], grouped.count)  # m to (1 + p) m
    to_means = grouped.means()  # (groups, n): takes the rows' values to their groups' means
    effect_rows = {name: effect_matrix(estimation, name) for name in effects}
    predictors = {name: PooledPredictor.of(effect_rows[name]) for name in effects}
    predictors[_COWORKERS] = PooledPredictor.of(
        effect_rows[worker].premultiplied(sparse.diags(-p)),
        spread,
        effect_rows[worker].premultiplied(to_means).joined(),
    )
    pairs = [(_COWORKERS, _COWORKERS), (worker, worker), *((name, _COWORKERS) for name in effects)]
    averager = Averager(len(groups), weight * has_coworkers)
    raw_moments = pooled_moments(component_set, predictors, pairs, averager.shares, method)

    # A moment is not identified if one of its two terms varies under changes of the coefficients
    # that leave the fitted values as they are.
    null_changes = {name: component_set.decomposition.null_directions((name,)) for name in effects}
    worker_changes = null_changes[worker]
    null_changes[_COWORKERS] = (spread @ (to_means @ worker_changes.T)).T - p * worker_changes
    unidentified = {name for name in null_changes if varies(null_changes[name], averager).any()}

    def effect_behind(name: str) -> str:
        return worker if name == _COWORKERS else name

    worker_in_group = pair_codes(design.family_of(design.effects[worker]).block.codes, groups)
    has_repeats = bool((np.bincount(worker_in_group, has_coworkers) > 1).any())

    def moment(a: str, b: str) -> ComponentEstimate:
        """The moment with its name, and the NaNs and caveats of the effects behind it."""
        raw = raw_moments[a, b]
        statistic = component_set.decomposition.qualified(
            Statistic(raw.values[None], {}),
            (effect_behind(a),),
            (effect_behind(b),),
            {(effect_behind(name),): np.array([True]) for name in (a, b) if name in unidentified},
            squares_levels=a == b or has_repeats,  # only then is a worker paired with the same one
        )
        return replace(
            raw,
            name=f"var({a.strip()})" if a == b else f"cov({a}, coworkers)",
            values=statistic.values[0],
            reasons=statistic.reasons,
            is_bound=statistic.is_bound,
        )

    var_coworkers, var_worker, cov_worker, *other_covariances = (moment(*pair) for pair in pairs)
    corr_worker = correlation(f"corr({worker}, coworkers)", [cov_worker, var_worker, var_coworkers])
    rows = [var_coworkers, cov_worker, corr_worker, *other_covariances]

    notes = []
    if has_repeats:
        notes.append(
            f"Some workers have several rows with the same {grouped.label}, and count among their "
            "own coworkers. Add the period to by= to avoid that."
        )
    if n_alone := int((~has_coworkers).sum()):
        notes.append(f"{n_alone:,} rows are alone in their group, or have none, and do not count.")
    return {row.name: row for row in rows}, notes
