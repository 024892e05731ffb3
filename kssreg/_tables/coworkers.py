"""Moments of the mean worker effect over the other rows of a row's group."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from kssreg._base.arrays import regular_rows
from kssreg._base.checks import needs_rows
from kssreg._components.decomposition import varies
from kssreg._components.moments import Averager
from kssreg._components.pooled import PooledPredictor
from kssreg._data.levels import pair_codes
from kssreg._inference.components.component_set import ComponentSet
from kssreg._inference.components.derived import correlation
from kssreg._inference.components.estimate import ComponentEstimate
from kssreg._tables.group_mean_traces import pooled_moments
from kssreg._tables.grouping import GroupedRows
from kssreg.errors import KSSError

_PEERS = " coworkers"  # no effect has this name


def coworkers(
    component_set: ComponentSet, cut: GroupedRows, method: str
) -> tuple[dict[str, ComponentEstimate], list[str]]:
    """The rows of the table, and its own notes."""
    estimation, pieces, groups = component_set.estimation, cut.pieces, cut.groups
    design = estimation.design
    effects = [design.spec.name(term) for term in design.roles.effects]
    if not effects:
        raise KSSError("coworkers needs a worker effect, and this model has none.")
    if np.abs(pieces.concentration * pieces.count - 1).max() > 1e-9:
        raise needs_rows("coworkers, with weights that differ within a worker's rows in a group,")
    counted = (np.bincount(groups, pieces.count)[groups] > 1) & ~cut.missing
    if not counted.any():
        raise KSSError(f"No two rows have the same {cut.label}. Use coarser groups.")
    worker, own = effects[0], pieces.weight / pieces.count
    total = np.bincount(groups, pieces.weight)[groups]
    # The others' mean is the group's, less this much of the row's own gap from it.
    pull = np.divide(own, total - own, out=np.zeros(len(own)), where=counted)
    spread, means = (
        regular_rows(groups[:, None], (1 + pull)[:, None], cut.count),
        cut.means(pieces.weight),
    )
    rows = {name: cut.rows_of(estimation, name) for name in effects}
    predictors = {name: PooledPredictor.of(rows[name]) for name in effects}
    predictors[_PEERS] = PooledPredictor.of(
        rows[worker].mixed(sparse.diags(-pull)), spread, rows[worker].mixed(means).joined()
    )
    pairs = [(_PEERS, _PEERS), (worker, worker), *((name, _PEERS) for name in effects)]
    averager = Averager(len(own), pieces.weight * counted)
    found = pooled_moments(component_set, predictors, pairs, averager.shares, method)

    changes = {
        name: component_set.table.null_directions((name,))[:, pieces.row] for name in effects
    }
    changes[_PEERS] = (spread @ (means @ changes[worker].T)).T - pull * changes[worker]
    free = {name for name in changes if varies(changes[name], averager).any()}

    def moment(a: str, b: str) -> ComponentEstimate:
        first, second = (worker if name == _PEERS else name for name in (a, b))
        is_open = {effect for effect, name in ((first, a), (second, b)) if name in free}
        name = f"var({a.strip()})" if a == b else f"cov({a}, coworkers)"
        return component_set.qualified(replace(found[a, b], name=name), first, second, is_open)

    variance, of_worker, both, *others = (moment(*pair) for pair in pairs)
    units = pair_codes(design.family_of(design.effects[worker]).block.codes[pieces.row], groups)
    repeats = (np.bincount(units, pieces.count * counted) > 1).any()
    if not repeats and estimation.main.rule.has_stayers:  # no error meets itself in it
        both = replace(both, reasons=both.reasons[:-1], is_bound=False)
    listed = [
        variance,
        both,
        correlation(f"corr({worker}, coworkers)", [both, of_worker, variance]),
        *others,
    ]
    notes = [
        f"Some workers have several rows with the same {cut.label}, and count among their own "
        "coworkers. Add the period to by= to avoid that."
    ] * bool(repeats)
    if lost := int(pieces.count[~counted].sum()):
        notes.append(f"{lost:,} rows are alone in their group, or have none, and do not count.")
    return {row.name: row for row in listed}, notes
