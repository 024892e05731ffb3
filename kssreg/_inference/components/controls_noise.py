"""What the noise in the controls' coefficients adds to a component's variance, if they were
partialled out. This is not in KSS.

Under controls="partial", a component is y'Cy for the outcome less its fitted controls, (I - G)y.
G = Z S⁻¹X' takes y to those, where X is the whole design, S = X'X, and Z is X with zeros in the
effects' columns. The variance estimators take (I - G)y for the data, and so use the gradient
g = 2Cy. The gradient in y itself is g - G'g. To first order the variance therefore gains

    (g - G'g)' Σ (g - G'g) - g'Σg,

which has both the controls' own noise and its covariance with the rest. Σ is the errors'
covariance, by the smooth `ErrorModel`. In G'g, g is taken as 2By, the gradient of the plug-in
estimate y'By: the rest is of second order. The same holds for the estimate w'y along a weakly
identified direction w of B, whose gradient is w. All vectors are times the root of any weights.

`estimation.system` is the normal equations of the whole design, and `estimation.main` is the fit of
the effects alone to (I - G)y. `variance.leading(q)` gives the q weak directions, and
`variance.remainder(q)` the C of what they leave. A *block* is the columns of one categorical term,
and a *slot*, held as (block, position), is its intercept or one of its slopes.
"""

import numpy as np

from kssreg._base.arrays import Array
from kssreg._components.estimation import Estimation
from kssreg._inference.variance.career_errors import error_model
from kssreg._inference.variance.sampling_variance import SamplingVariance
from kssreg._linalg.conjugate_gradients import ROUGH_TOLERANCE
from kssreg._linalg.regressors import LinearPredictor

_ROUNDING = 1e-12  # of an eigenvalue of a correlation matrix, as where one estimate repeats another
# If the controls add more than this share of a variance, the bias from their noise may matter too.
NOTABLE_SHARE = 0.25
NOISY_CONTROLS = (
    "Much of the standard error of {} is noise in the controls' coefficients. That noise also "
    "biases the estimate, and controls='partial' does not correct for it. Use controls='joint'."
)


def are_partialled(estimation: Estimation) -> bool:
    """Whether controls were taken off y by a fit whose normal equations are at hand."""
    # `joint` is the whole model that fitted the partialled controls, or else None.
    return estimation.predictors.joint is not None


def scores(estimation: Estimation, variance: SamplingVariance, q: int) -> tuple[Array, Array]:
    """The root of Σ times g, and times G'g. Each is (n, q + 1), with a column for each of q weak
    directions and a last one for what they leave of the component."""
    fit, system, controls = estimation.main, estimation.system, estimation.design.controls
    assert controls is not None
    c_matrix = variance.remainder(q)
    # The eigenvalues of B, and its eigenvectors w, (n, q). `plug_in_times` applies the rest of B.
    _, weak_directions = variance.leading(q)
    plug_in = np.column_stack([weak_directions, 2 * c_matrix.plug_in_times(fit.outcome)])
    # Slopes on an effect stay in the smaller model, and are not taken off y.
    # `slots[0][0]` is the number of an effect's block. `controls` sums all of the fit but the
    # effects' intercepts.
    effect_blocks = {effect.slots[0][0] for effect in estimation.design.effects.values()}
    slots = tuple(slot for slot in controls.slots if slot[0] not in effect_blocks)
    # Z without the weights. `ungrouped` adds the columns that are in no block.
    z = system.predictor_matrix(LinearPredictor(slots, ungrouped=True))
    root_weights = system.regressors.weigh(np.ones(system.n))
    in_coefficients = z.transposed_times(root_weights[:, None] * plug_in)
    through_controls = system.x.times(system.solve(in_coefficients, ROUGH_TOLERANCE))
    errors = error_model(fit, variance.grid)
    gradients = np.column_stack([weak_directions, c_matrix.gradient(fit)])
    return errors.root_times(gradients), errors.root_times(through_controls)


def added_covariance(known: Array, direct: Array, through_controls: Array) -> Array:
    """What to add to `known`, the (m, m) covariance of m estimates that takes the controls as
    known. The other two are their `scores`, each (n, m)."""
    squares = through_controls.T @ through_controls
    cross = direct.T @ through_controls
    added = squares - cross - cross.T
    # `known` is not made of these scores, so in a tiny sample the sum could fail to be positive.
    sizes = np.sqrt(np.diag(known + squares))
    least = np.linalg.eigvalsh((known + added) / np.outer(sizes, sizes))[0]
    return added if least > -_ROUNDING else squares


def correlations(estimation: Estimation, variances: list[SamplingVariance], known: Array) -> Array:
    """The correlation matrix of components, from the one that takes the controls as known."""
    squares = [each.estimate(estimation.main, "smooth", 0).covariance[0, 0] for each in variances]
    covariance = known * np.sqrt(np.outer(squares, squares))
    direct, through_controls = zip(
        *(scores(estimation, each, 0) for each in variances), strict=True
    )
    covariance += added_covariance(covariance, np.hstack(direct), np.hstack(through_controls))
    return covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
