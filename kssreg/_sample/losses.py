"""Notes for the user on losses of rows that change whom the sample stands for.

*Pruning* keeps one set of workers and firms that is well connected by *movers*, the workers with
several firms. It always loses some workers and firms. A note is made only if it loses a whole level
of another factor (a region, say), a large connected set, or most of the rows. A row is *complete*
if it has all its values and a positive weight. Each function returns a list of notes, often empty.

`data` is the model on all input rows. Its `effects` are the categorical terms whose variances are
reported, the worker first, and `has_graph` says that workers move between the second one's levels.
`drops.dropped_at` has the step that dropped each input row, or 0 if it is kept.

`data.effects` maps each such term to its codes on the input rows and its number of levels.
`drops.rows` has the positions of the kept rows, and `drops.at("connected")` of those outside the
largest connected set. A *factor* is a column or expression of the formula; `kept.factors(term)`
gives a term's categorical ones, each with its `levels` and each row's position in them, `codes`.
`careers.employer` picks the firm out of an interaction such as firm:year.
"""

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

_LARGE_SET = 0.1  # of the complete rows: a lost set this large is a group, not stray small firms
HALF_LOST = (
    "More than half of the rows were dropped, so the sample may not stand for the data. "
    "model.sample shows each step, and model.dropped each row's reason."
)
_WAY_OUT = "To study such groups, fit each on its own, or use kssreg.compare_effects."


def loss_notes(data: ModelData, drops: DropReasons, kept: Specification) -> list[str]:
    """All notes on what `drops` took from `data`. `kept` has the variables on the kept rows."""
    notes = [
        *_lost_levels(data, drops, kept),
        *lost_set_note(list(data.effects.values())[:2], drops),
    ]
    if 2 * np.count_nonzero(drops.dropped_at) > len(drops.dropped_at):
        notes.append(HALF_LOST)
    return notes


def _lost_levels(data: ModelData, drops: DropReasons, kept: Specification) -> list[str]:
    """A note on levels that lost all their rows, in any factor but the worker and the firm."""
    exempt = _worker_and_firm(data, drops, kept)
    lost = []
    for factor, after in kept.variables.items():
        before = data.spec.variables[factor]
        if not (isinstance(after, Categorical) and isinstance(before, Categorical)):
            continue
        if len(after.levels) < len(before.levels) and not any(after is v for v in exempt):
            is_lost = _occurs(before, drops.complete) & ~_occurs(before, drops.dropped_at == 0)
            if is_lost.any():
                lost.append(f"{before.name} = {first_few(before.levels[is_lost])}")
    return lost_levels_note(lost)


def _worker_and_firm(data: ModelData, drops: DropReasons, kept: Specification) -> list[Categorical]:
    """The variables of `kept` whose levels pruning is expected to thin out."""
    terms = list(data.effects)
    variables = kept.factors(terms[0]) if terms else []
    if data.has_graph:
        firm_factors = kept.factors(terms[1])
        if len(firm_factors) > 1:
            worker, _ = data.effects[terms[0]]
            firm_factors = careers.employer(firm_factors, worker[drops.rows])
        variables += firm_factors
    return variables


def _occurs(variable: Categorical, row_mask: Array) -> Array:
    """Whether each level occurs on the masked rows, (levels,)."""
    return np.bincount(variable.codes[row_mask], minlength=len(variable.levels)) > 0


def lost_levels_note(lost: list[str]) -> list[str]:
    """A note on the `lost` levels, given for each factor as text like "region = north, east"."""
    return [f"Pruning dropped every row with {'; '.join(lost)}. {_WAY_OUT}"] if lost else []


def lost_set_note(effects: list[Effect], drops: DropReasons) -> list[str]:
    """A note if a large connected set was dropped because it is not the largest.

    `effects` are the worker and the firm, each as its codes on the input rows and its number of
    levels.
    """
    if "connected" not in drops.steps:
        return []
    lost_rows = drops.at("connected")
    total = np.count_nonzero(drops.complete)
    if len(lost_rows) < _LARGE_SET * total:
        return []
    (worker, n_workers), (firm, n_firms) = effects
    n_vertices = n_workers + n_firms
    worker_vertex, firm_vertex = worker[lost_rows], firm[lost_rows] + n_workers
    graph = sparse.csr_matrix(
        (np.ones(len(lost_rows)), (worker_vertex, firm_vertex)), (n_vertices, n_vertices)
    )
    _, component = connected_components(graph, directed=False)
    largest = int(np.bincount(component[worker_vertex]).max())
    note = (
        f"Pruning dropped a connected set of {largest:,} rows, {largest / total:.0%} of the data, "
        f"which no mover joins to the rest. {_WAY_OUT}"
    )
    return [note] if largest >= _LARGE_SET * total else []
