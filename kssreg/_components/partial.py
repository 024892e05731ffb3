"""Take the fitted controls as known, as the authors' MATLAB package does."""

from dataclasses import replace

from .._design.design import Design
from .._linalg.regressors import Side
from .._linalg.system import System
from .decomposition import Sides


def partial_out(design: Design, system: System, method: str) -> tuple[Sides, System]:
    """The sides, with the controls known, and the system of the effects and their slopes alone."""
    regressors = system.regressors
    blocks = sorted(side.slots[0][0] for side in design.effects.values())
    others = tuple(slot for slot in regressors.everything.slots if slot[0] not in blocks)
    coefficients = system.basis @ system.fit(regressors.weigh(design.y))[0]
    # With center=False the level of y matters: as in statsmodels, the controls are zero
    # where the covariates are zero and each category is at its first level.
    level = -design.means @ design.transform @ coefficients[regressors.offsets[-2] :]
    level += sum(
        coefficients[regressors.offsets[b]]
        for b, slot in others
        if slot == 0 and regressors.blocks[b].has_intercept
    )
    known = regressors.values(Side(others, rest=True), coefficients) - level

    def moved(side: Side) -> Side:
        slots = tuple((blocks.index(b), s) for b, s in side.slots if b in blocks)
        return Side(slots, bare=side.bare)

    assert design.controls is not None
    whole = Sides.of(design)
    effects = {name: moved(side) for name, side in design.effects.items()}
    slopes = {e: {n: moved(s) for n, s in own.items()} for e, own in design.slopes.items()}
    alone = replace(
        regressors,
        blocks=tuple(regressors.blocks[b] for b in blocks),
        dense=regressors.dense[:, :0],
        bordered=0,
    )
    smaller = System.build(alone, method, design.grouping.clusters, like=system)
    return Sides(
        effects, slopes, moved(design.controls), known, (system, whole), whole.has_slopes
    ), smaller
