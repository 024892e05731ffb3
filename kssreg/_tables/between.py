"""The effects' moments, split into those of their means by group and the rest."""

import itertools
from dataclasses import replace

import numpy as np

from kssreg._base.arrays import is_constant_within
from kssreg._components.decomposition import varies
from kssreg._components.moments import Averager
from kssreg._components.pooled import PooledPredictor
from kssreg._inference.components.component_set import ComponentSet
from kssreg._inference.components.derived import combination, correlation, zero
from kssreg._inference.components.estimate import ComponentEstimate
from kssreg._tables.group_mean_traces import pooled_moments
from kssreg._tables.grouping import GroupedRows
from kssreg.errors import KSSError


def between(
    component_set: ComponentSet, cut: GroupedRows, method: str
) -> tuple[dict[tuple[str, str], ComponentEstimate], list[str]]:
    """The rows of the table, and its own notes."""
    estimation, table, pieces = component_set.estimation, component_set.table, cut.pieces
    design, names = estimation.design, list(estimation.design.effects)
    if not names:
        raise KSSError("between splits the moments of effects, and this model has none.")
    couples = list(itertools.combinations(names, 2))
    pairs = [(name, name) for name in names] + couples
    nested = {
        name
        for name, predictor in design.effects.items()
        if is_constant_within(design.family_of(predictor).block.codes[pieces.row], cut.groups)
    }
    means, weight = cut.means(pieces.weight), np.bincount(cut.groups, pieces.weight)
    predictors = {
        name: PooledPredictor.of_groups(cut.rows_of(estimation, name).mixed(means).joined())
        for name in names
        if name not in nested
    }
    needed = [pair for pair in pairs if cut.count > 1 and nested.isdisjoint(pair)]
    found = pooled_moments(component_set, predictors, needed, weight / weight.sum(), method)

    changes = {name: table.null_directions((name,))[:, pieces.row] for name in names}
    by_group, inside = (
        Averager(cut.count, weight),
        Averager(len(pieces.row), pieces.weight, cut.groups),
    )
    is_open = {
        "between": {n for n in names if varies((means @ changes[n].T).T, by_group).any()},
        "within": {n for n in names if varies(changes[n], inside).any()},
    }
    parts: dict[str, dict[tuple[str, str], ComponentEstimate]] = {"between": {}, "within": {}}
    for a, b in pairs:
        whole = component_set.estimate_of("", table.raw((a,), (b,)))
        if (a, b) in found:
            own = found[a, b], combination("", [(1.0, whole), (-1.0, found[a, b])])
        else:
            own = (zero("", whole), whole) if cut.count == 1 else (whole, zero("", whole))
        for kind, raw in zip(parts, own, strict=True):
            is_zero = not raw.values.any()
            parts[kind][a, b] = (
                raw if is_zero else component_set.qualified(raw, a, b, is_open[kind])
            )

    rows = {}
    for kind, own_parts in parts.items():
        for (a, b), moment in own_parts.items():
            name = f"var({a})" if a == b else f"cov({a}, {b})"
            rows[kind, name] = replace(moment, name=f"{kind} {name}")
        for a, b in couples:
            name, moments = f"corr({a}, {b})", (own_parts[p] for p in ((a, b), (a, a), (b, b)))
            rows[kind, name] = correlation(f"{kind} {name}", list(moments))
    lost = int(pieces.count[cut.missing].sum())
    return rows, [f"{lost:,} rows with no {cut.label} are grouped as if that were a value."] * bool(
        lost
    )
