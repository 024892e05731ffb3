"""`controls="partial"`: treat the fitted controls as known, as the authors' MATLAB package does.

The whole model is fitted once. Its fitted controls are then taken off y, and the components come
from a smaller model of the effects and their slopes alone.

A *block* is the coefficients of one categorical term, and a *slot* is its intercept or one of its
slopes, written (block, slot). A *linear predictor* is one value for each row that is linear in
the coefficients, such as the row's firm effect; it is given by its slots.

An *effect* is a categorical term whose variance is reported. A predictor is `ungrouped` if it also
has the columns that are in no block, and `bare` if it is the coefficient itself, not times its
variable. The dense regressors are (raw columns - `design.means`) @ `design.transform`.

`regressors.offsets` has the position of the first coefficient of each block, then of any other
sparse columns, then of the dense ones, and last their total number. Slot 0 is a block's intercept
if it has one. `regressors.everything` is the predictor of the fitted values, and `bordered` counts
the last blocks, which are so small that the solver takes them with the dense columns.
"""

from dataclasses import replace

from kssreg._base.options import Method
from kssreg._components.decomposition import NamedPredictors
from kssreg._design.design import Design
from kssreg._linalg.regressors import LinearPredictor
from kssreg._linalg.system import System


def partial_out(design: Design, system: System, method: Method) -> tuple[NamedPredictors, System]:
    """The smaller model's linear predictors, which carry the fitted controls; and its system.

    `system` is the normal equations of the whole design.
    """
    regressors = system.regressors
    # `slots[0][0]` is the number of an effect's block.
    effect_blocks = sorted(predictor.slots[0][0] for predictor in design.effects.values())
    control_slots = tuple(
        (block, slot) for block, slot in regressors.everything.slots if block not in effect_blocks
    )
    # `basis` takes the solver's coefficients to those of the regressors themselves.
    coefficients = system.basis @ system.fit(regressors.weigh(design.y))[0]
    # With center=False the level of y matters: as in statsmodels, the controls are zero
    # where the covariates are zero and each category is at its first level.
    first_dense = regressors.dense_start
    origin = -design.means @ design.transform @ coefficients[first_dense:]
    origin += sum(
        coefficients[regressors.offsets[block]]
        for block, slot in control_slots
        if slot == 0 and regressors.blocks[block].has_intercept
    )
    controls = LinearPredictor(control_slots, ungrouped=True)
    fitted_controls = regressors.values(controls, coefficients) - origin

    def renumbered(predictor: LinearPredictor) -> LinearPredictor:
        """The part of a predictor that is in the smaller model, with that model's block numbers."""
        slots = tuple(
            (effect_blocks.index(block), slot)
            for block, slot in predictor.slots
            if block in effect_blocks
        )
        return LinearPredictor(slots, bare=predictor.bare)

    assert design.controls is not None
    joint_predictors = NamedPredictors.of(design)
    predictors = NamedPredictors(
        effects={name: renumbered(effect) for name, effect in design.effects.items()},
        slopes={
            effect: {name: renumbered(slope) for name, slope in slopes.items()}
            for effect, slopes in design.slopes.items()
        },
        controls=renumbered(design.controls),
        partialled_controls=fitted_controls,
        joint=(system, joint_predictors),
        has_slopes=joint_predictors.has_slopes,
    )
    effects_only = replace(
        regressors,
        blocks=tuple(regressors.blocks[block] for block in effect_blocks),
        dense=regressors.dense[:, :0],
        bordered=0,
    )
    return predictors, System.build(effects_only, method, design.clustering.clusters, like=system)
