"""The losses of pruning that change whom the sample stands for."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from kssreg._base.arrays import Array
from kssreg._base.checks import first_few
from kssreg._formula.specification import Specification
from kssreg._formula.variables import Categorical
from kssreg._sample import careers
from kssreg._sample.drop_reasons import DropReasons, Effect
from kssreg._sample.model_data import ModelData

_LARGE_SET = 0.1  # of the complete rows
HALF_LOST = (
    "More than half of the rows were dropped, so the sample may not stand for the data. "
    "model.sample shows each step, and model.dropped each row's reason."
)
_WAY_OUT = "To study such groups, fit each on its own, or use kssreg.compare_effects."


def loss_notes(data: ModelData, drops: DropReasons, kept: Specification) -> list[str]:
    notes = [*_lost_levels(data, drops, kept), *lost_set(list(data.effects.values())[:2], drops)]
    if 2 * np.count_nonzero(drops.dropped_at) > len(drops.dropped_at):
        notes.append(HALF_LOST)
    return notes


def _lost_levels(data: ModelData, drops: DropReasons, kept: Specification) -> list[str]:
    """Of any factor but the worker and the firm, which pruning is expected to thin out."""
    terms = list(data.effects)
    expected = kept.factors(terms[0]) if terms else []
    if data.has_graph:
        factors = kept.factors(terms[1])
        if len(factors) > 1:
            factors = careers.employer(factors, data.effects[terms[0]][0][drops.rows])
        expected += factors
    lost = []
    for factor, left in kept.variables.items():
        given = data.spec.variables[factor]
        if not (isinstance(left, Categorical) and isinstance(given, Categorical)):
            continue
        if len(left.levels) < len(given.levels) and not any(left is own for own in expected):
            seen, stays = (
                np.bincount(given.codes[rows], minlength=len(given.levels)) > 0
                for rows in (drops.complete, drops.dropped_at == 0)
            )
            if (seen & ~stays).any():
                lost.append(f"{given.name} = {first_few(given.levels[seen & ~stays])}")
    return lost_levels_note(lost)


def lost_levels_note(lost: list[str]) -> list[str]:
    return [f"Pruning dropped every row with {'; '.join(lost)}. {_WAY_OUT}"] if lost else []


def lost_set(effects: list[Effect], drops: DropReasons, length: Array | None = None) -> list[str]:
    """With a `length`, each row stands for so many."""
    if "connected" not in drops.steps:
        return []
    rows, total = (
        drops.at("connected"),
        np.count_nonzero(drops.complete) if length is None else length.sum(),
    )
    own = np.ones(len(rows)) if length is None else length[rows]
    if own.sum() < _LARGE_SET * total:
        return []
    (worker, workers), (firm, firms) = effects
    ends = (worker[rows], firm[rows] + workers)
    graph = sparse.csr_matrix((np.ones(len(rows)), ends), (workers + firms,) * 2)
    largest = int(np.bincount(connected_components(graph, directed=False)[1][ends[0]], own).max())
    note = (
        f"Pruning dropped a connected set of {largest:,} rows, {largest / total:.0%} of the data, "
        f"which no mover joins to the rest. {_WAY_OUT}"
    )
    return [note] if largest >= _LARGE_SET * total else []
