"""The covariance of a second stage's coefficients, with the noise of the effects in it.

The model is z = Gγ + Wδ + v, for d true effects G and p orthonormal controls W. The estimates Ĝ
have the noise η, which is linear in the fit's errors ε. The *instruments* Z are the leave-out
effects net of W, and W itself. The error of the normal equations is Z'(v - ηγ), less its estimated
mean. Its covariance is the sum of four terms:

1. *Own*: that of Z'v, from the residuals' sums in each cluster. The residuals have -ηγ in them too,
   so the part of terms 2 and 3 that lies within clusters is taken off.
2. *Noise*: that of Z'ηγ and of the estimated mean, which are h'ε. It is summed over the *units*
   that the fit leaves out, so it counts the correlation of η across levels.
3. *Shared*: twice the covariance of those two, as v and ε may be correlated within a unit.
4. *Quadratic*: the instruments have η in them, so Z'(v - ηγ) has products of errors, of whose
   variance terms 1 to 3 hold only half. The rest is tr(C²), for the covariance C of η with v - ηγ.

The parts within clusters and term 4 come from *probes*: residuals with a random sign for each unit.

A unit is a row or cluster of the first fit, and the *leave-out effects* are each row's effects
without its unit. `clusters` are the second stage's own. In `Equations`, `moments` is the corrected
G'G net of W, `forms` are the quadratic forms behind it, and `root` is the root of each row's share
of the weight. `restored` residuals are scaled up for leverage, as in HC2. `in_runs(task, values)`
calls `task` on some groups at a time, with the matrix that sums their rows times `values`.

`slopes` is γ̂. `equations.estimates` and `outcome` are Ĝ and z net of W, and `by_level` has each
effect's sums of Z by level. The first fit has the regressors X, and `system.solve` multiplies by
the inverse of S = X'X. `effect.functions` takes its coefficients to the levels' effects, and
`effect.combined(w)` is the weights on them that sum the centred effects times w. `fit.centered` is
its weighted y, less the mean if it centres y, and its `rule` estimates the errors' covariance.
`look_up(table, codes, scale)` is `table[codes]` with each row times `scale`.
"""

from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from kssreg._base.arrays import EPS, Array, Sparse, positive_part, rademacher, row_dots
from kssreg._base.groups import look_up
from kssreg._base.parallel import together
from kssreg._effects.row_groups import RowGroups
from kssreg._effects.stage_equations import Equations, LeftOut
from kssreg._inference.variance.error_model import TINY
from kssreg._linalg.conjugate_gradients import ROUGH_TOLERANCE
from kssreg._linalg.products import times

_STREAM = 22  # joins the seed, so that these probes are independent of other draws
_PROBE_ROWS = 2**22  # probes times rows. In a large sample each probe averages over many levels
_PROBE_RANGE = (4, 64)  # term 4 needs some pairs of probes; more would not move a standard error
_CLUSTER_PROBE_SHARE = 4  # one probe in so many is also summed by cluster, which costs the most
_MANY_CLUSTERS = 2**17  # beyond it their leverages are negligible, and not worth a pass
_MANY_DEGREES = 50  # of freedom; from here on, a normal 95% interval covers 94.4% or more
_MOST_LEVERAGE = 0.75  # so that a cluster that alone decides a coefficient has a finite score
_CANCELLED = (
    "The estimated covariance of the new outcome's errors with the effects' noise cancels all "
    "their variance. The standard errors leave it out."
)


@dataclass(frozen=True, eq=False)
class StageErrors:
    """The sampling errors of a second stage."""

    covariance: Array  # (d + p, d + p) of the labelled coefficients
    freedom: Array  # (d + p,) the degrees of freedom of their variances; infinite if many
    # For each effect, the 2 x 2 covariance of its coefficient and of the relative error in what the
    # coefficient divides by: the effect's variance net of all other regressors.
    ratios: list[Array]
    notes: list[str]  # any fallback that was taken, for the user


def covariance_of(
    equations: Equations, left_out: LeftOut, clusters: RowGroups, labelled: Array, seed: int
) -> StageErrors:
    """The errors of the corrected coefficients, if v is independent across `clusters`.

    `labelled` takes γ and δ to the coefficients that the caller sees.
    """
    d, width = len(equations.effects), equations.instruments.shape[1]
    slopes, inverse = equations.corrected()[:d], np.linalg.inv(equations.moments)
    # Column a has effect a net of the other effects, scaled to a variance of 1.
    directions = inverse / np.sqrt(np.diag(inverse))
    residual = equations.outcome - equations.estimates @ slopes
    restored = left_out.restored(left_out.fit.residual), left_out.restored(residual)

    (noise, shared), (within, quadratic, excess) = together(
        partial(_unit_terms, equations, left_out, restored, slopes, directions, seed),
        partial(_probed_terms, equations, left_out, restored, slopes, directions, clusters, seed),
        len(residual),
    )
    own = _own_term(equations, residual, clusters)
    # With Ĝ in place of G, a variance's own variance has its quadratic term twice.
    divisors = np.arange(width, width + d)
    noise[divisors, divisors] -= np.minimum(excess, noise[divisors, divisors] / 2)
    noise[:d, :d] += quadratic + np.diag(equations.simulation_error**2 @ slopes**2)

    # The equations' errors move γ̂, and δ̂ both directly and through γ̂. The last d rows and
    # columns are those of the variances that the coefficients divide by.
    jacobian = np.eye(width + d)
    jacobian[:d, :d] = inverse
    jacobian[d:width, :d] = -equations.effects_on_controls @ inverse
    apart = _positive(noise)
    apart[:width, :width] += _positive(own - within)
    covariance = jacobian @ (apart + shared + shared.T) @ jacobian.T
    notes = []
    if (np.diag(covariance) < 0).any():
        covariance = jacobian @ apart @ jacobian.T
        notes.append(_CANCELLED)
    ratios = [covariance[np.ix_([a, width + a], [a, width + a])] for a in range(d)]
    covariance = labelled @ covariance[:width, :width] @ labelled.T
    influence = labelled @ jacobian[:width, :width]
    own_variances = row_dots(influence @ own, influence)
    # Only the own term rests on few clusters, so its share of a variance scales their number.
    share = np.clip(own_variances / np.maximum(np.diag(covariance), TINY), EPS, 1)
    freedom = _effective_clusters(equations, clusters, influence) / share**2
    return StageErrors(
        covariance, np.where(freedom < _MANY_DEGREES, freedom.round(), np.inf), ratios, notes
    )


def _effective_clusters(equations: Equations, clusters: RowGroups, influence: Array) -> Array:
    """For each coefficient, how many equal clusters would give its own variance as precisely.

    This is Satterthwaite's number, for independent errors of one variance. Each row of `influence`
    takes the errors of the equations to a coefficient's.
    """
    if clusters.count > _MANY_CLUSTERS:
        return np.full(len(influence), np.inf)

    def powers(_: slice, sums: Sparse) -> Array:
        squares = (equations.instruments[sums.indices] @ influence.T) ** 2
        by_cluster = np.add.reduceat(squares, sums.indptr[:-1])
        return np.array([by_cluster.sum(axis=0), (by_cluster**2).sum(axis=0)])

    total, of_squares = np.sum(clusters.in_runs(powers, equations.root), axis=0)
    return total**2 / of_squares


def _positive(matrix: Array) -> Array:
    """A symmetric matrix without its negative eigenvalues, in units in which its diagonal is ±1."""
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.outer(sizes, sizes)
    return scale * positive_part(matrix / np.where(scale > 0, scale, 1))


def _own_term(equations: Equations, residual: Array, clusters: RowGroups) -> Array:
    """The sum of the clusters' squared *scores*, (d + p, d + p): their sums of Z times `residual`.

    A large cluster pulls the fit towards itself. As in the jackknife, its score is divided by one
    less its leverage, which is taken along that score. For single rows, that is HC3.
    """
    instruments, d = equations.instruments, len(equations.effects)
    inverse_gram = np.eye(instruments.shape[1])
    inverse_gram[:d, :d] = np.linalg.pinv(instruments[:, :d].T @ instruments[:, :d])

    def squares(_: slice, sums: Sparse) -> Array:
        scores = times(sums, instruments)
        if clusters.count <= _MANY_CLUSTERS:
            cluster = np.repeat(np.arange(len(scores)), np.diff(sums.indptr))
            pulls = scores @ inverse_gram
            moved = row_dots(instruments[sums.indices], pulls[cluster])
            sizes = row_dots(scores, pulls)
            leverage = np.bincount(cluster, moved**2, len(scores)) / np.where(sizes > 0, sizes, 1)
            scores /= 1 - np.minimum(leverage, _MOST_LEVERAGE)[:, None]
        return scores.T @ scores

    return np.sum(clusters.in_runs(squares, residual), axis=0)


def _unit_terms(
    equations: Equations,
    left_out: LeftOut,
    restored: tuple[Array, Array],
    slopes: Array,
    directions: Array,
    seed: int,
) -> tuple[Array, Array]:
    """Term 2, and one of the two halves of term 3. `restored` has the two fits' residuals.

    Both are (2d + p) square: after the equations come the variances of Ĝ times `directions`.
    """
    fit, effects, instruments = left_out.fit, equations.effects, equations.instruments
    system, d, width = fit.system, len(effects), instruments.shape[1]
    # Each error is h'ε, with h = X S⁻¹ `functions` - `direct` for the fit's regressors X.
    functions = np.zeros((system.width, width + d))
    for b, (effect, sums) in enumerate(zip(effects, equations.by_level, strict=True)):
        variances = 2 * directions[b] * (sums[:, :d] @ directions)
        functions += effect.combined(np.hstack([-slopes[b] * sums, variances]))
    # A moment's bias correction is y'Le, for a block-diagonal L and the fit's residuals e.
    rule = fit.rule.on(fit.hat.for_standard_errors())
    corrected = [*range(d), *range(width, width + d)]
    direct = np.zeros((system.n, 2 * d))
    for (a, b), form in equations.forms.items():
        weights = rule.correction_weights(form.blocks(rule, seed, is_rough=True))
        on_residuals = weights.times(fit.centered, transposed=True)
        for i, j in {(a, b), (b, a)}:
            direct[:, i] -= slopes[j] * on_residuals
            direct[:, d:] += np.outer(on_residuals, directions[i] * directions[j])
    functions[:, corrected] += system.x.transposed_times(direct)
    solved = system.solve(functions, ROUGH_TOLERANCE)

    def products(_: slice, of_errors: Sparse, of_outcome: Sparse) -> Array:
        scores = system.x.premultiplied(of_errors).times(solved)
        scores[:, corrected] -= times(of_errors, direct)
        return np.vstack([scores.T @ scores, times(of_outcome, instruments).T @ scores])

    noise, shared = np.split(
        np.sum(left_out.units.in_runs(products, *restored), axis=0), [width + d]
    )
    return noise, np.pad(shared, ((0, d), (0, 0)))


def _probed_terms(
    equations: Equations,
    left_out: LeftOut,
    restored: tuple[Array, Array],
    slopes: Array,
    directions: Array,
    clusters: RowGroups,
    seed: int,
) -> tuple[Array, Array, Array]:
    """What term 1 has of the other terms, (d + p, d + p); term 4, (d, d); and the variance of each
    squared norm of η times `directions`, (d,)."""
    system, units = left_out.fit.system, left_out.units
    effects, root, instruments = equations.effects, equations.root, equations.instruments
    d = len(effects)
    count = 2 * int(np.clip(_PROBE_ROWS // system.n, *_PROBE_RANGE) // 2)
    rng = np.random.default_rng([seed, _STREAM])
    signs = rademacher(rng, units.count, count)
    coefficients = system.coefficients(look_up(signs, units.codes, restored[0]), ROUGH_TOLERANCE)
    by_level = [effect.centred(effect.functions @ coefficients) for effect in effects]
    by_row = [look_up(eta, e.codes, root) for e, eta in zip(effects, by_level, strict=True)]
    noise = reduce(np.add, (slope * eta for slope, eta in zip(slopes, by_row, strict=True)))  # ηγ
    errors = look_up(signs, units.codes, restored[1])  # v

    def added_squares(_: slice, of_noise: Sparse, of_errors: Sparse) -> Array:
        scores = times(of_noise, instruments)
        return scores.T @ (scores - 2 * times(of_errors, instruments))

    summed = count // _CLUSTER_PROBE_SHARE
    runs = (clusters.in_runs(added_squares, noise[:, j], errors[:, j]) for j in range(summed))
    within = np.sum([added for probe in runs for added in probe], axis=0)
    within = (within + within.T) / (2 * summed)

    errors -= noise
    errors -= instruments[:, d:] @ (instruments[:, d:].T @ errors)
    # A cluster's sum of residuals has two products of errors that are no part of term 1: a mean,
    # and its own share of term 4. Each half of the probes gives one factor of their squares.
    half = count // 2
    for values in (noise, errors):
        first, second = (
            np.array([np.bincount(clusters.codes, row_dots(e[:, h], values[:, h])) for e in by_row])
            for h in (slice(half), slice(half, None))
        )
        within[:d, :d] += (first @ second.T + second @ first.T) / (2 * half**2)

    # Entry (a, i, j) is probe i's noise in effect a, times probe j's v - ηγ. Only distinct probes
    # are independent.
    is_pair, pairs = 1 - np.eye(count), count * (count - 1)
    products = is_pair * np.array([eta.T @ errors for eta in by_row])
    grams = is_pair * np.array([[first.T @ second for second in by_row] for first in by_row])
    squares = np.einsum("ac,bc,abij->cij", directions, directions, grams) ** 2
    quadratic = np.einsum("aij,bji->ab", products, products) / pairs
    return within, quadratic, 2 * squares.sum(axis=(1, 2)) / pairs
