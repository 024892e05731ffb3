"""The sampling variance of a component from smoothed error variances: method="smooth".

The estimate is y'Cy for the n x n leave-out matrix C, a `c_matrix` here. With μ = E[y] and error
variances σ_i², its variance is 4 Σ (Cμ)_i² σ_i² + 2 Σ C_il² σ_i² σ_l² (KSS, section 4.2). Where
the paper splits the sample, this module puts in the variances s_i of an `ErrorModel`:

    linear = 4 Σ (Cy)_i² s_i,    noise = 2 Σ C_il² s_i s_l,    variance = linear - noise.

With y in place of μ, `linear` is too large by twice `noise`, hence the minus. The variance is never
taken below `noise`, its value at μ = 0. The *double sum* in `noise` comes from *probes*, which are
vectors of random signs. Under clusters, blocks of the errors' covariance take the place of s_i.

With q weakly identified directions w_l, b_l = w_l'y is the estimate along each and θ_q is what
they leave of the component. C is then θ_q's, and the result is the covariance of all q + 1
(KSS, section 5.2). A `Grid` has the cells in which the s_i are scaled for one component.

`errors.root_times` multiplies by the root of the errors' smoothed covariance. `c_matrix.gradient`
is 2Cy, and `c_matrix.of_total` is the multiple of var(y) that the component has in it, as
var(residual) does.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kssreg._base.arrays import Array, column_blocks, positive_part, rademacher
from kssreg._base.memory import require_memory
from kssreg._components.fit import Fit
from kssreg._inference.intervals.weak_identification import conditional_variance
from kssreg._inference.variance.career_errors import error_model
from kssreg._inference.variance.error_model import ErrorModel, Grid
from kssreg._inference.variance.leave_out_matrix import LeaveOutMatrix, squared_norm

DOUBLE_SUM_STREAM = 6  # joins the seed, so that these probes are independent of other draws
MANY_ROWS = 2**18  # beyond it, a probe is costly and averages over so much that a few will do
_CORRELATION_PROBES = 32  # a fixed number, as all the components must share their probes
_CORRELATION_PROBES_MANY_ROWS = 4
_BYTES_PER_SCORE = 48.0  # for each row and component: room for six arrays

DoubleSum = Callable[[ErrorModel, float], float]
"""Gives Σ C_il² s_i s_l, from the s_i and a size beside which its error should be small."""


@dataclass(frozen=True, eq=False)
class VarianceEstimate:
    """The estimated sampling variance of a component, under any method."""

    covariance: Array  # (q + 1, q + 1), of (b_1, ..., b_q, θ_q); the paper's Σ_q
    notes: tuple[str, ...] = ()  # each fallback that was taken, for the user
    conservative_rows: float = 0.0  # the share of rows whose terms are biased upwards
    conservative_pairs: float = 0.0  # the share of pairs of rows whose terms are


def double_sum(
    c_matrix: LeaveOutMatrix, seed: int, first_probes: int, errors: ErrorModel, reference: float
) -> float:
    """Σ C_il² s_i s_l, by probes, to an error that is small beside it or beside `reference`."""

    def scaled_times(values: Array) -> Array:
        return errors.root_times(c_matrix.times(errors.root_times(values)))

    rng = np.random.default_rng([seed, DOUBLE_SUM_STREAM])
    return squared_norm(scaled_times, c_matrix.hat.system.n, rng, reference, first_probes)


def rough_double_sum(c_matrix: LeaveOutMatrix, seed: int, probes: int) -> DoubleSum:
    """A double sum that takes so many probes and no more, however they scatter."""
    return lambda errors, _: double_sum(c_matrix, seed, probes, errors, np.inf)


def estimate(
    fit: Fit,
    c_matrix: LeaveOutMatrix,
    weak_directions: Array,
    grid: Grid,
    find_double_sum: DoubleSum,
) -> VarianceEstimate:
    """The covariance of (b, θ_q), for `weak_directions` (n, q) and the C that they leave.

    The floor applies to the variance of θ_q given b, which keeps the matrix positive definite.
    """
    errors = error_model(fit, grid)
    scores = errors.root_times(np.column_stack([weak_directions, c_matrix.gradient(fit)]))
    covariance = scores.T @ scores
    # The variance of the last estimate, θ_q, given the others; at q = 0, the only entry.
    linear = conditional_variance(covariance)
    noise = 2 * find_double_sum(errors, linear / 4)
    covariance[-1, -1] += max(linear - noise, noise) - linear
    if c_matrix.of_total:
        covariance[-1, -1] += _kurtosis_term(fit, c_matrix.of_total, errors.row_variances)
    notes = []
    # Weak directions may well leave little signal, so the floor is news only without them.
    if linear < 2 * noise and not weak_directions.size:
        notes.append("The variance is at its floor, that of an estimate with no signal.")
    # In such a cell of the grid, the leave-out variances did not have a positive sum.
    if errors.has_unscaled_cells:
        notes.append(
            "Some smoothed error variances were not positive; squared residuals stand in there."
        )
    return VarianceEstimate(covariance, tuple(notes))


def correlations(fit: Fit, components: list[tuple[LeaveOutMatrix, Grid]], seed: int) -> Array:
    """The correlation matrix of several estimates of one fit, by the same formula and floor."""
    n = fit.system.n
    rng = np.random.default_rng([seed, DOUBLE_SUM_STREAM])
    require_memory(
        _BYTES_PER_SCORE * n * len(components), "This covariance", "Ask for fewer components."
    )
    with_roots = [(c_matrix, error_model(fit, grid).root_times) for c_matrix, grid in components]
    scores = np.array([root(c_matrix.gradient(fit)) for c_matrix, root in with_roots])
    noise = np.zeros((len(components), len(components)))
    probes = _CORRELATION_PROBES_MANY_ROWS if n > MANY_ROWS else _CORRELATION_PROBES
    for block in column_blocks(probes, n * len(components)):
        signs = rademacher(rng, n, block.stop - block.start)
        images = np.array(
            [root(c_matrix.times(root(signs))).ravel() for c_matrix, root in with_roots]
        )
        noise += 2 * images @ images.T / probes
    covariance = less_noise(scores @ scores.T, noise, np.linalg.norm(scores, axis=1))
    return covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))


def less_noise(linear: Array, noise: Array, sizes: Array) -> Array:
    """The matrix linear - noise, raised so that no combination of the estimates is below `noise`.

    `sizes` has a typical size for each estimate, so that their units do not matter.
    """
    scale = np.outer(sizes, sizes)
    return noise + scale * positive_part((linear - 2 * noise) / scale)


def _kurtosis_term(fit: Fit, of_total: float, row_variances: Array) -> float:
    """What the errors' fourth cumulants add to the variance of `of_total` times var(y).

    Unlike a leave-out estimate, var(y) has each error's square in it.
    """
    p = fit.hat.leverage
    m = 1 - p
    excess = fit.residual**4 - 3 * (m * row_variances) ** 2  # over that of normal errors
    cumulant = np.sum(excess / (m**4 + (m * p) ** 2).mean())
    total_weight = len(p) if fit.weights is None else fit.weights.sum()
    return float((of_total / total_weight) ** 2 * max(cumulant, 0))
