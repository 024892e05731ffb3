"""The losses of pruning that change whom the sample stands for."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._checks import first_few
from . import careers
from .fates import Fates
from .model_data import ModelData
from .specification import Specification
from .variables import Categorical

_LARGE_SET = 0.1  # of the complete rows
_WAY_OUT = "To study such groups, fit each on its own, or use kssreg.compare_effects."


def loss_notes(data: ModelData, fates: Fates, kept: Specification) -> list[str]:
    notes = [*_lost_levels(data, fates, kept), *_lost_set(data, fates)]
    if 2 * np.count_nonzero(fates.fate) > len(fates.fate):
        notes.append(
            "More than half of the rows were dropped, so the sample may not stand for the "
            "data. model.sample shows each step, and model.dropped each row's reason."
        )
    return notes


def _lost_levels(data: ModelData, fates: Fates, kept: Specification) -> list[str]:
    """Of any factor but the worker and the firm, which pruning is expected to thin out."""
    terms = list(data.effects)
    expected = kept.factors(terms[0]) if terms else []
    if data.has_graph:
        factors = kept.factors(terms[1])
        if len(factors) > 1:
            factors = careers.employer(factors, data.effects[terms[0]][0][fates.rows])
        expected += factors
    lost = []
    for factor, left in kept.variables.items():
        given = data.spec.variables[factor]
        if not (isinstance(left, Categorical) and isinstance(given, Categorical)):
            continue
        if len(left.levels) < len(given.levels) and not any(left is own for own in expected):
            seen, stays = (
                np.bincount(given.codes[rows], minlength=len(given.levels)) > 0
                for rows in (fates.complete, fates.fate == 0)
            )
            if (seen & ~stays).any():
                lost.append(f"{given.name} = {first_few(given.levels[seen & ~stays])}")
    return [f"Pruning dropped every row with {'; '.join(lost)}. {_WAY_OUT}"] if lost else []


def _lost_set(data: ModelData, fates: Fates) -> list[str]:
    if "connected" not in fates.steps:
        return []
    rows, total = fates.at("connected"), np.count_nonzero(fates.complete)
    if len(rows) < _LARGE_SET * total:
        return []
    (worker, workers), (firm, firms) = list(data.effects.values())[:2]
    ends = (worker[rows], firm[rows] + workers)
    graph = sparse.csr_matrix((np.ones(len(rows)), ends), (workers + firms,) * 2)
    largest = np.bincount(connected_components(graph, directed=False)[1][ends[0]]).max()
    note = (
        f"Pruning dropped a connected set of {largest:,} rows, {largest / total:.0%} of the data, "
        f"which no mover joins to the rest. {_WAY_OUT}"
    )
    return [note] if largest >= _LARGE_SET * total else []
