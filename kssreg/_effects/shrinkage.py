"""Shrunken effects: the joint linear posterior of all J levels of one effect ψ.

The prior is ψ ~ (Wγ, τ²I), with observables W and the leave-out variance τ². The other effects and
γ have flat priors. The estimates' errors are correlated, so each level's posterior draws on its
neighbours'. This goes beyond KSS.

A `Ridge` gives the posterior mean ψ₀ and covariance G for a prior mean of zero and known controls.
The rest is of low rank. The *border* K has the controls' part in the inverse of X'X, so their noise
moves the effects by Kξ, where ξ has uncorrelated entries with the errors' mean variance σ². With
U = [W, -K], the coefficients θ = (γ, ξ) have the posterior precision and mean

    T = U'(I - G / τ²)U / τ² + diag(0, 1 / σ²),    θ̂ = T⁻¹ U'ψ₀ / τ².

With A = GU / τ² + [0, K], the effects have the mean ψ₀ + Aθ̂ and the covariance G + A T⁻¹ A'.

τ² is itself estimated. As in Prasad and Rao's mean squared error, each variance gains twice the
square of what a standard error of τ² moves the level's mean by.

An *effect* is a categorical term such as firm. An `Effect` has each row's level (`codes`), and the
levels' `estimates` and `shares` of the weight; `centred` takes off the mean under those shares. A
*unit* is the row or cluster that is left out at a time. A *mover* has several firms, and a *stayer*
one.

ψ₀ is `ridge.effects`, and `ridge.times` multiplies by G. `effect.functions` takes the fit's
coefficients to ψ. `mean.basis` is W made orthonormal, with the constant first, and `mean.transform`
takes its coefficients to those of the observables. An `ErrorModel` has smoothed error variances by
unit; `variances[-1]` are those along each unit's mean. `hat.solved_units` are the units, with each
row's as `codes`, or None if they are rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array, row_dots
from kssreg._components.estimation import Estimation
from kssreg._effects.effect import Effect
from kssreg._effects.left_out import holds_a_level
from kssreg._effects.prior import PriorMean, prior_variance
from kssreg._effects.ridge import Ridge
from kssreg._inference.variance.error_model import ErrorModel, Grid, quantile_bins

# If the data have less than this share of the precision on the effects' common constant, another
# effect absorbs that constant, and the share is only the error of the solve.
_ABSORBED_CONSTANT = 1e-6
_UNITS_PER_BIN = 200  # rows or clusters, so that a sum of leave-out variances is not mostly noise
_MOST_BINS = 6  # of the levels' size, before the smallest are cut finer


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """An effect's posterior, level by level."""

    name: str  # of the effect
    # By level: "effect", "prior", "shrunk", "se" and "nobs"; and if "se" is simulated, "mc_error".
    table: pd.DataFrame
    variance: float  # τ²
    coefficients: pd.DataFrame  # "coef" and "se" of each observable in the prior's mean
    warnings: tuple[str, ...]  # why anything is NaN, left out or not shrunk
    remarks: tuple[str, ...]  # what is assumed or approximated


def shrink(estimation: Estimation, name: str, prior: str, scope: Mapping[str, Any]) -> Shrinkage:
    """Shrink an effect towards the formula `prior`, whose other names are found in `scope`."""
    effect = Effect.of(estimation, name)
    mean = PriorMean.of(estimation, effect, prior, scope)
    table = effect.estimates.to_frame().assign(prior=np.nan, shrunk=np.nan, se=np.nan)
    table["nobs"] = np.bincount(effect.codes).astype(np.int64)
    coefficients = pd.DataFrame(np.nan, mean.labels[1:], ["coef", "se"])
    warnings = [*mean.notes, *effect.why_no_variance]
    if effect.why_no_variance:
        return Shrinkage(effect.name, table, np.nan, coefficients, tuple(warnings), ())

    # τ², its standard error, and its simulation error, which is 0 without random projections.
    variance, variance_se, variance_error = prior_variance(effect, mean)
    if variance > 0 and not effect.fit.is_perfect:
        columns, gamma, covariance = _posterior(
            estimation, effect, mean.basis, variance, variance_se
        )
        table = table.assign(**columns)
        coefficients["se"] = np.sqrt(row_dots(mean.transform @ covariance, mean.transform)[1:])
    else:
        gamma = mean.basis.T @ effect.estimates.to_numpy()
        table["prior"] = effect.centred(mean.basis @ gamma)
        table["shrunk"] = table["effect" if effect.fit.is_perfect else "prior"]
        warnings += estimation.degeneracy or [
            f"The KSS variance of the effects of {effect.name} about the prior's mean is "
            f"{variance:.3g}, which is not positive: the data cannot tell the levels apart. So "
            "shrunk is the prior, and it has no standard error."
        ]
    coefficients["coef"] = (mean.transform @ gamma)[1:]
    remarks = _remarks(effect, table, variance_error)
    return Shrinkage(effect.name, table, variance, coefficients, tuple(warnings), remarks)


def smoothed_errors(estimation: Estimation, effect: Effect) -> ErrorModel:
    """The smoothed error variances, scaled to the leave-out ones in bins of the level's size.

    Small levels are shrunk the most, and their errors are often larger. Movers have their own bins.
    """
    units, is_mover = effect.fit.hat.solved_units, estimation.sample.is_mover
    mover = np.zeros(units.count, bool) if is_mover is None else units.sums(is_mover * 1.0) > 0
    smallness = np.empty(units.count)
    smallness[slice(None) if units.codes is None else units.codes] = 1 / effect.shares[effect.codes]
    bins = np.zeros(units.count, np.intp)
    for members in (mover, ~mover):
        count = min(int(members.sum()) // _UNITS_PER_BIN, _MOST_BINS)
        bins[members] = quantile_bins(smallness[members], count, "top")
    # "top" cuts the last bin finer. A `Grid` takes each unit's bin, and whether it has a mover.
    return ErrorModel(effect.fit, Grid(2 * bins + mover, mover))


def _posterior(
    estimation: Estimation, effect: Effect, basis: Array, variance: float, variance_se: float
) -> tuple[dict[str, Array], Array, Array]:
    """The table's columns; and γ̂ and its covariance, where W is the orthonormal `basis`, (J, q)."""
    errors = smoothed_errors(estimation, effect)
    ridge = Ridge.of(effect, variance, errors)
    rank = basis.shape[1]
    border = effect.functions @ effect.fit.system.border
    u = np.hstack([basis, -border])
    a = ridge.times(u) / variance
    precision = u.T @ (u - a) / variance
    precision[rank:, rank:] += np.eye(border.shape[1]) / errors.variances[-1].mean()
    a[:, rank:] += border
    # 1 if another effect absorbs the constant, whose coefficient θ[0] is then held at zero.
    first = int(precision[0, 0] * variance < _ABSORBED_CONSTANT)
    covariance = np.zeros(precision.shape)
    covariance[first:, first:] = np.linalg.inv(precision[first:, first:])
    theta = covariance @ (u.T @ ridge.effects) / variance

    shrunk, prior = ridge.effects + a @ theta, basis @ theta[:rank]

    # The mean's derivative in τ² is the covariance of ψ with ψ - Wγ, times that difference / τ⁴.
    deviation = shrunk - prior
    on_theta = a.T @ deviation
    on_theta[:rank] -= basis.T @ deviation
    derivative = (ridge.times(deviation[:, None])[:, 0] + a @ covariance @ on_theta) / variance**2
    reach = effect.centred(effect.estimates.to_numpy() - prior)  # no τ² moves a mean much further
    moves = np.minimum(np.abs(effect.centred(derivative)) * variance_se, np.abs(reach))

    draws, seed = effect.fit.hat.draws, estimation.options.seed
    variances, simulation_error = ridge.variances(effect.shares, draws, seed)
    a = effect.centred(a)
    se = np.sqrt(variances + row_dots(a @ covariance, a) + 2 * moves**2)
    constant = effect.shares @ shrunk
    columns = {"prior": prior - constant, "shrunk": shrunk - constant, "se": se}
    if simulation_error is not None:
        columns["mc_error"] = simulation_error / (2 * se)  # by the delta method
    return columns, theta[:rank], covariance[:rank, :rank]


def _remarks(effect: Effect, table: pd.DataFrame, variance_error: float) -> tuple[str, ...]:
    """What the table assumes of stayers, and what in it is simulated."""
    remarks = []
    # `rule` estimates the error variances, and `imputes` under stayers="impute". `holds_a_level`
    # marks the rows whose cluster has all the rows of some level of the effect.
    if effect.fit.rule.has_stayers and not effect.fit.rule.imputes and holds_a_level(effect).any():
        remarks.append(
            "If stayers' errors persist, the prior's variance is too large, the effects are shrunk "
            "too little, and stayers' intervals are far too short. Fit with stayers='impute'."
        )
    if variance_error:
        remarks.append(
            "The prior's variance comes from random projections, with a simulation error of "
            f"{variance_error:.1e}."
        )
    if "mc_error" in table:
        remarks.append(
            "The standard errors come from random probes. mc_error is the simulation error of "
            f"each, typically {(table['mc_error'] / table['se']).median():.0%} of it; more draws "
            "lower it."
        )
    return tuple(remarks)
