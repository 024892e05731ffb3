"""The first pass: collapse the rows to cells, and prune those."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array
from kssreg._base.memory import require_memory
from kssreg._data.input_checks import warn_of_unsafe_ids
from kssreg._data.levels import encode
from kssreg._data.sources.source import Blocks, Source
from kssreg._formula.variables import Categorical
from kssreg._sample import careers
from kssreg._sample.attrition import Attrition
from kssreg._sample.drop_reasons import STEPS, DropReasons, Step, movers
from kssreg._sample.losses import HALF_LOST, lost_set_note
from kssreg._sample.model_data import PRUNING_LEVEL
from kssreg._streaming import passes
from kssreg._streaming.plan import NeedsRows, Plan, columns_in
from kssreg.errors import KSSError

_BYTES = 450  # for each cell, at the peak of a projected fit


@dataclass(frozen=True, eq=False)
class Matches:
    """The kept cells: their worker, firm, rows, weight and mean y, less the plan's centre."""

    worker: Categorical
    firm: Categorical
    length: Array
    weight: Array
    mean: Array
    squares: float  # of y within them


@dataclass(frozen=True, eq=False)
class Visit:
    """Open blocks. For each, `keep` marks its kept cells, `places` says which of the matches those
    are, and `firms` gives its own firms' codes; -1 for one that was pruned."""

    blocks: Blocks[passes.Block]
    keep: list[Array]
    places: list[Array | slice]
    firms: list[Array]


@contextmanager
def opened(
    source: Source, plan: Plan, spill: str | None, more: list[str] | None = None
) -> Iterator[Blocks[passes.Block]]:
    """With `more` columns beside those that the controls need."""
    more = more or []
    needed = columns_in(" ".join(plan.recipe.spec.variables), plan.columns)
    prepare = partial(passes.prepare, plan, list(dict.fromkeys([*more, *needed])))
    with source.blocks(
        list(dict.fromkeys([*plan.columns, *more])), plan.worker, prepare, spill
    ) as blocks:
        yield blocks


def _all_cells(blocks: Blocks[passes.Block]) -> Iterator[passes.Cells]:
    return blocks.map("Finding matches", passes.cells_of, lambda _: ())


def _joined(levels: list[pd.Index]) -> pd.Index:
    filled = [own for own in levels if len(own)] or levels
    return filled[0].append(filled[1:])


def collapse(
    blocks: Blocks[passes.Block], plan: Plan
) -> tuple[Matches, Visit, dict[str, pd.Index], Attrition, list[str]]:
    """The matches, where the blocks have them, the controls' levels, the account and its notes."""
    found = []
    for cells in _all_cells(blocks):
        found.append(cells)
        if len(found) == 1:
            size = _BYTES * len(cells.length) * blocks.count
            require_memory(
                size,
                "Holding the matches",
                "Fit fewer years or a sample of firms, or use a larger machine.",
            )
    if not any(len(cells.length) for cells in found):
        raise KSSError(
            "No rows are left: each lacks a value or a weight. Check the columns in use."
        )
    workers = _joined([cells.workers for cells in found])
    firm_codes, firms = encode(pd.Series(_joined([cells.firms for cells in found])))
    if not workers.is_unique:
        raise KSSError(
            f"{plan.worker} has different types in different parts of the data. Cast it to one."
        )
    for name, levels in ((plan.worker, workers), (plan.firm, firms)):
        warn_of_unsafe_ids(name, levels)
    own_firms = np.split(firm_codes, np.cumsum([len(cells.firms) for cells in found])[:-1])
    starts = np.cumsum([0, *(len(cells.workers) for cells in found)]).tolist()
    worker = np.concatenate(
        [cells.worker + start for cells, start in zip(found, starts, strict=False)]
    )
    firm = np.concatenate(
        [codes[cells.firm] for cells, codes in zip(found, own_firms, strict=True)]
    )
    cuts = np.cumsum([len(cells.length) for cells in found])[:-1]
    levels = {
        f: _joined([c.levels[f] for c in found if c.levels]).unique()
        for f in max((c.levels for c in found), key=len)
    }
    lost = {step: sum(cells.lost[step] for cells in found) for step in found[0].lost}
    length, weight, mean, squares = (
        np.concatenate([getattr(cells, name) for cells in found])
        for name in ("length", "weight", "mean", "squares")
    )
    del found, cells
    whole = Matches(
        Categorical(plan.worker, worker, workers),
        Categorical(plan.firm, firm, firms),
        length,
        weight,
        mean,
        0.0,
    )
    drops = _prune(whole, plan)
    attrition = _account(whole, squares, drops, lost, plan)
    effects = [(worker, len(workers)), (firm, len(firms))]
    notes = lost_set_note(effects, drops, length)
    if 2 * attrition.steps["rows"].iloc[-1] < attrition.steps["rows"].iloc[0]:
        notes.append(HALF_LOST)

    keep = drops.dropped_at == 0
    rows = np.flatnonzero(keep)
    matches = Matches(
        whole.worker.take(rows),
        whole.firm.take(rows),
        length[rows],
        weight[rows],
        mean[rows],
        float(squares[rows].sum()),
    )
    if len(matches.firm.levels) > len(matches.worker.levels):
        raise NeedsRows("it has more firms than workers")
    renamed = np.full(len(firms), -1, np.int32)
    renamed[firm[rows]] = matches.firm.codes
    masks = np.split(keep, cuts)
    ends = np.cumsum([0, *map(np.count_nonzero, masks)]).tolist()
    places: list[Array | slice] = [slice(lo, hi) for lo, hi in zip(ends, ends[1:], strict=False)]
    return (
        matches,
        Visit(blocks, masks, places, [renamed[own] for own in own_firms]),
        levels,
        attrition,
        notes,
    )


def _prune(matches: Matches, plan: Plan) -> DropReasons:
    worker, firm = matches.worker, matches.firm
    if not careers.moving_factors([firm], worker.codes):
        raise NeedsRows(
            f"no {plan.worker} moves between levels of {plan.firm}, as workers do between firms"
        )
    drops = DropReasons.of(len(worker.codes))
    if plan.options.stayers == "drop":
        drops = drops.drop(~movers(worker.codes, firm.codes)[worker.codes], "stayers")
    effects = [(own.codes, len(own.levels)) for own in (worker, firm)]
    drops = drops.prune(effects, PRUNING_LEVEL[str(plan.options.prune)], matches.length)
    drops.require_rows(matches.length)
    return drops.ran("leverage")


def _account(
    matches: Matches, squares: Array, drops: DropReasons, lost: dict[Step, int], plan: Plan
) -> Attrition:
    def describe(rows: Array) -> dict[str, Any]:
        worker, firm, weight = (
            matches.worker.codes[rows],
            matches.firm.codes[rows],
            matches.weight[rows],
        )
        mean = np.average(matches.mean[rows], weights=weight)
        between = np.average((matches.mean[rows] - mean) ** 2, weights=weight)
        return {
            "rows": int(matches.length[rows].sum()),
            plan.worker: np.count_nonzero(np.bincount(worker)),
            plan.firm: np.count_nonzero(np.bincount(firm)),
            "movers": int(movers(worker, firm).sum()),
            "mean y": mean + plan.centre,
            "var y": between + squares[rows].sum() / weight.sum(),
        }

    steps = drops.table(describe)
    before = ["input", "missing", *["zero weight"] * (plan.options.weights is not None)]
    first = steps.iloc[[0] * len(before)].set_axis(before)
    first["rows"] += np.array([sum(lost.values()), lost["zero weight"], 0])[: len(before)]
    losses = {STEPS[step]: count for step, count in lost.items() if count} | drops.losses(
        matches.length
    )
    return Attrition(pd.concat([first, steps[1:]]).rename_axis("step"), None, losses)


def revisit(blocks: Blocks[passes.Block], matches: Matches) -> Visit:
    """Find the matches in blocks that were read anew, and check that nothing has changed."""
    codes = matches.worker.codes
    first = np.searchsorted(codes, np.arange(len(matches.worker.levels)))
    count, visit, seen = np.diff(np.append(first, len(codes))), Visit(blocks, [], [], []), 0
    for cells in _all_cells(blocks):
        worker = matches.worker.find(cells.workers)[cells.worker]
        firms = matches.firm.find(cells.firms)
        keep = worker >= 0
        # A worker is kept whole, and his cells come in the same order as before.
        turn = (np.arange(len(worker)) - np.searchsorted(cells.worker, cells.worker))[keep]
        places = first[worker[keep]] + np.minimum(turn, count[worker[keep]] - 1)
        seen += len(places)
        if not (
            np.array_equal(firms[cells.firm[keep]], matches.firm.codes[places])
            and np.array_equal(cells.length[keep], matches.length[places])
            and np.allclose(cells.mean[keep], matches.mean[places], 1e-9, 1e-9)
        ):
            break
        visit.keep.append(keep)
        visit.places.append(places)
        visit.firms.append(firms)
    if len(visit.keep) != blocks.count or seen != len(codes):
        raise KSSError("The data has changed since the fit. Fit the model again.")
    return visit
