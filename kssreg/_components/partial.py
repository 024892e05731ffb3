"""Take the fitted controls as known, as the authors' MATLAB package does."""

from dataclasses import replace

from kssreg._components.decomposition import NamedPredictors
from kssreg._design.design import Design
from kssreg._linalg.regressors import LinearPredictor
from kssreg._linalg.system import System


def partial_out(design: Design, system: System, method: str) -> tuple[NamedPredictors, System]:
    """The sides, with the controls known, and the system of the effects and their slopes alone."""
    regressors = system.regressors
    blocks = sorted(predictor.slots[0][0] for predictor in design.effects.values())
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
    known = regressors.values(LinearPredictor(others, ungrouped=True), coefficients) - level

    def moved(predictor: LinearPredictor) -> LinearPredictor:
        slots = tuple((blocks.index(b), s) for b, s in predictor.slots if b in blocks)
        return LinearPredictor(slots, bare=predictor.bare)

    assert design.controls is not None
    whole = NamedPredictors.of(design)
    effects = {name: moved(predictor) for name, predictor in design.effects.items()}
    slopes = {e: {n: moved(s) for n, s in own.items()} for e, own in design.slopes.items()}
    alone = replace(
        regressors,
        blocks=tuple(regressors.blocks[b] for b in blocks),
        dense=regressors.dense[:, :0],
        bordered=0,
    )
    smaller = System.build(alone, method, design.grouping.clusters, like=system)
    return NamedPredictors(
        effects, slopes, moved(design.controls), known, (system, whole), whole.has_slopes
    ), smaller
