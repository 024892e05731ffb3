"""Find the rows outside the largest set in which three or more effects are all identified.

An *effect* is a categorical term with one coefficient for each level, such as worker, firm or
occupation. Two effects are identified, up to a constant, within a connected set of their graph.
Connectedness is not enough for three, so `settle` asks this module which further rows to drop.
This goes beyond the paper, which has two effects.

The test uses *null vectors*: changes of the coefficients that leave every fitted value as it is. A
random null vector gives each row a value for each effect. In a set of rows that agree on all those
values, each effect can only move by a constant, so it is identified.

A `Block` is a categorical term's dummies: each row's level as `codes`, and their number as
`levels`. A *pinned* dummy has a coefficient of zero by convention. A *family* is the terms that
share a block. A term is `absorbed` if it stands right of the bar in "y ~ x | worker + firm".
`settle` is the loop that drops rows until the model can be fitted.

`system` is the normal equations, and `method` chooses their solver. Its `null` has a random null
vector in each column, and `only_constants_unidentified` says that null vectors only pass constants
between terms. `roles.effects[0]` is the worker. A block's `pinned` is a mask, (levels, slots), or
None; *slot* 0 is the dummies themselves, and any others are slopes.
"""

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.options import Method
from kssreg._data.levels import cross
from kssreg._design.design import Design
from kssreg._linalg.regressors import Block, Regressors
from kssreg._linalg.system import System
from kssreg._sample import careers

# The set must hold more than this share of the rows. Otherwise the effects overlap by the form of
# the model, not in a few levels, and no rows are dropped.
_LEAST_SHARE = 0.5
# The share is higher if the third term is only a control, as that can instead be set to zero in
# reference levels, which costs no rows.
_LEAST_SHARE_WITH_CONTROLS = 0.9
_SAME_VALUE = 1e-6  # entries of a null vector, which are of order 1, that differ by rounding alone


def unidentified_rows(design: Design, system: System, method: Method) -> Array:
    """The positions of the rows outside the largest identified set; empty if none should go."""
    effects = [design.family_of(predictor).block for predictor in design.effects.values()]
    controls = _effect_like_controls(design)
    # A constant can always pass between the effects, and does no harm.
    is_unidentified = not system.only_constants_unidentified or any(
        map(_overlaps_an_effect, controls)
    )
    if len(effects) + len(controls) < 3 or not is_unidentified:
        return np.empty(0, int)
    attempts = []
    if len(effects) >= 3:
        attempts.append((effects, _LEAST_SHARE))
    if controls:
        attempts.append((effects + controls, _LEAST_SHARE_WITH_CONTROLS))
    for blocks, least_share in attempts:
        inside = _largest_set(blocks, method)
        if least_share < inside.mean() < 1:
            return np.flatnonzero(~inside)
    return np.empty(0, int)


def _effect_like_controls(design: Design) -> list[Block]:
    """The dummies of the controls that are effects in all but name: single factors, right of the
    formula's bar, between whose levels workers move."""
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


def _overlaps_an_effect(block: Block) -> bool:
    """Whether more of a control's dummies are pinned at zero than the one that a constant needs."""
    return block.pinned is not None and block.pinned[:, 0].sum() > 1


def _largest_set(blocks: list[Block], method: Method) -> Array:
    """Whether each row is in the largest set that identifies these blocks' dummies, in a model
    with no other regressor."""
    dummies = sorted((Block(b.codes, b.levels) for b in blocks), key=lambda block: -block.levels)
    # These blocks alone: no other sparse columns, no dense ones, and no weights.
    regressors = Regressors(tuple(dummies), None, np.empty((len(dummies[0].codes), 0)), None)
    null_vectors = System.build(regressors, method).null
    partitions = []  # of the rows, by their value of one block in one null vector
    for b, block in enumerate(dummies):
        # `columns(b, 0)` has the positions of block b's dummies among the coefficients.
        for values in null_vectors[regressors.columns(b, 0)].T:
            order = np.argsort(values)
            is_new_value = np.diff(values[order], prepend=values.min()) > _SAME_VALUE
            value_codes = np.empty(block.levels, np.int32)
            value_codes[order] = np.cumsum(is_new_value)
            partitions.append((value_codes[block.codes], int(value_codes.max()) + 1))
    set_codes = cross(partitions)[0]  # equal for the rows that agree in every partition
    return set_codes == np.bincount(set_codes).argmax()
