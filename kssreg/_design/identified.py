"""The largest set of rows in which three or more effects are all identified."""

import numpy as np

from kssreg._base.arrays import Array
from kssreg._data.levels import cross
from kssreg._design.design import Design
from kssreg._linalg.regressors import Block, Regressors
from kssreg._linalg.system import System
from kssreg._sample import careers

# The set must hold this share of the rows, or else the overlap is in the model, not in a few
# levels. A third term that is only right of the bar can be measured from a reference instead.
_MOST, _NEARLY_ALL = 0.5, 0.9


def unidentified_rows(design: Design, system: System, method: str) -> Array:
    """A random null vector gives each row a value for each effect. Rows that agree on all of them
    form a set in which the effects are identified; these are the rows outside the largest."""
    effects = [design.family_of(predictor).block for predictor in design.effects.values()]
    others = _barred_effects(design)
    is_open = not system.only_levels_are_free or any(_overlaps(block) for block in others)
    if len(effects) + len(others) < 3 or not is_open:
        return np.empty(0, int)
    for blocks, share in ((effects, _MOST), (effects + others, _NEARLY_ALL)):
        if len(blocks) >= 3 and (share == _MOST or others):
            inside = _largest_set(blocks, method)
            if share < inside.mean() < 1:
                return np.flatnonzero(~inside)
    return np.empty(0, int)


def _barred_effects(design: Design) -> list[Block]:
    if not design.roles.effects:
        return []
    worker = design.families[design.block_of(design.roles.effects[0])].block.codes
    return [
        family.block
        for family in design.families
        if family.terms[0].absorbed
        and family.terms[0] not in design.roles.effects
        and family.block.has_intercept
        and len(family.factors) == 1
        and careers.moving_factors(design.spec.factors(family.terms[0]), worker)
    ]


def _overlaps(block: Block) -> bool:
    return block.pinned is not None and block.pinned[:, 0].sum() > 1


def _largest_set(blocks: list[Block], method: str) -> Array:
    plain = sorted((Block(b.codes, b.levels) for b in blocks), key=lambda block: -block.levels)
    regressors = Regressors(tuple(plain), None, np.empty((len(plain[0].codes), 0)), None)
    null, parts = System.build(regressors, method).null, []
    for b, block in enumerate(plain):
        for values in null[regressors.columns(b, 0)].T:
            order, numbers = np.argsort(values), np.empty(block.levels, np.int32)
            numbers[order] = np.cumsum(np.diff(values[order], prepend=values.min()) > 1e-6)
            parts.append((numbers[block.codes], int(numbers.max()) + 1))
    sets = cross(parts)[0]
    return sets == np.bincount(sets).argmax()
