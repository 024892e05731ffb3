"""The variance that some terms add to a smaller model, for `KSSResults.explained`.

Let P be the hat matrix of the regressors X, P̃ that of the smaller (*restricted*) model, and
M̃ = I - P̃. The target is the mean square of the part of Xβ that the smaller model misses: β'Aβ with
A = X'M̃X / T, where T is the total weight of the rows. With S = X'X, the matrix B = X S⁻¹ A S⁻¹ X'
of the bias correction (KSS, equation 1) is then (P - P̃) / T. Up to scale, this is the quadratic
form of the test of many restrictions (KSS, Remark 6); the paper does not report it as a component.

The correction needs only the diagonal *blocks* of B, one for each row or cluster that is left out.
A *nested level* has all its rows in one cluster, as a stayer's worker effect has when matches are
left out. The errors' variance along such a level cannot be estimated by leaving its cluster out,
which matters if the smaller model lacks the level.

The *rule* is how the errors' covariance is estimated, the *hat* has the leverages, and a `System`
is a model's normal equations. `estimation.joint` is the fit of the whole design, controls included.
A *match* is the rows of one worker at one firm, and a *stayer* has only one.

A `WholeWorkerRule` applies if whole workers are left out, and a `StayerRule` if matches are and
there are stayers; it `imputes` if it borrows their error variance from movers. `fit.centered` is
the weighted outcome, less its mean if the fit centres it, and `fit.scale` is the residual variance.
`restricted.factored` says whether that model has a Cholesky factor. `removed.smaller` is P̃'s
blocks, or None. A `LeaveOutMatrix` is the C for which the leave-out estimate is y'Cy;
`SharedInference` and `linearize` serve the standard error.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kssreg._base.arrays import Array, dot
from kssreg._components.decomposition import NESTED_LEVELS, stayers_caveat
from kssreg._components.estimation import Estimation
from kssreg._components.quadratic import QuadraticForm
from kssreg._inference.components.estimate import ComponentEstimate, Linearization, QuadraticPart
from kssreg._inference.restrictions.leave_out_test import RemovedBlocks
from kssreg._inference.restrictions.restricted import find_terms, from_restricted, without_terms
from kssreg._inference.variance.leave_out_matrix import LeaveOutMatrix
from kssreg._inference.variance.sampling_variance import SharedInference
from kssreg._leaveout.error_variances import ErrorVarianceRule
from kssreg._leaveout.hat import Hat
from kssreg._leaveout.stayers import StayerRule
from kssreg._leaveout.whole_workers import WholeWorkerRule
from kssreg._linalg.system import System
from kssreg.errors import KSSError

_SPANNED = 1e-6  # a vector whose residual is a smaller share of it lies in the model's span


class _AddedVariance(QuadraticForm):
    """The quadratic form with A = X'M̃X / T. `blocks` are those of P - P̃ under `hat`."""

    def __init__(self, hat: Hat, restricted: System, total_weight: float, blocks: Array) -> None:
        self.system = hat.system
        self._restricted = restricted
        self._total_weight = total_weight
        self._blocks = blocks
        self._clustered = hat.clustered

    def times(self, coefficients: Array) -> Array:
        """A times a vector or columns."""
        x = self.system.x
        missed = self._restricted.residual(x.times(coefficients))
        return x.transposed_times(missed) / self._total_weight

    def value(self, coefficients: Array) -> float:
        """β'Aβ at these coefficients."""
        missed = self._restricted.residual(self.system.x.times(coefficients))
        return dot(missed, missed) / self._total_weight

    def blocks(self, rule: ErrorVarianceRule, seed: int, is_rough: bool = False) -> Array:
        """The diagonal blocks of B. They are known only for the fit's own rows or clusters."""
        if rule.hat.clustered != self._clustered:
            raise KSSError(
                "With clusters, explained has no jackknife by rows. Use its KSS estimate."
            )
        return self._blocks / self._total_weight


def explained(
    estimation: Estimation,
    terms: str | Sequence[str] | None,
    formula: str | None,
    scope: Mapping[str, Any],
) -> ComponentEstimate:
    """Estimate the variance that the fit adds to a smaller model.

    That model is the fit's without `terms`, or else `formula`, evaluated in the caller's `scope`.
    """
    spec = estimation.design.spec
    if terms is None:
        name = f"var(beyond {formula})"
        hypothesis = from_restricted(estimation, formula, scope)
    else:
        added_terms = find_terms(spec, terms)
        name = f"var(added by {' + '.join(map(spec.name, added_terms))})"
        hypothesis = without_terms(estimation, added_terms)
    restricted = hypothesis.restricted
    assert restricted is not None
    fit = estimation.joint
    # A smaller model without the workers gives NaN, and one with them needs nothing along them.
    rule = ErrorVarianceRule(fit.hat) if isinstance(fit.rule, WholeWorkerRule) else fit.rule

    removed = RemovedBlocks(estimation, hypothesis, fit.hat)  # the blocks of P - P̃
    loads_on_nested = _lacks_nested_levels(restricted, fit.hat)
    blocks = removed.blocks
    if isinstance(rule, StayerRule):  # it leaves stayers' rows out singly, so it needs their B_ii
        if removed.directions is not None:  # P - P̃ has a low rank, and these columns span it
            blocks = rule.outer(removed.directions, removed.directions)
        elif loads_on_nested and not restricted.factored:
            raise KSSError(
                "The smaller model lacks the worker effects and is too large to factor. Use "
                "stayers='drop', or keep the worker effects in it."
            )
        else:
            blocks = rule.blocks_of_difference(blocks, removed.smaller if loads_on_nested else None)

    total_weight = fit.system.n if fit.weights is None else float(fit.weights.sum())
    quadratic = _AddedVariance(fit.hat, restricted, total_weight, blocks)
    plug_in, _, kss = LeaveOutMatrix(rule, [(1.0, quadratic)], blocks / total_weight).estimates(fit)
    # tr(P - P̃) is the number of restrictions (KSS, equation 4).
    homoscedastic = plug_in - fit.scale * hypothesis.rank / total_weight
    reasons: tuple[str, ...] = ()
    if loads_on_nested and rule.has_stayers:
        worker = spec.name(estimation.design.roles.effects[0])
        reasons = (stayers_caveat(rule, worker),)
    elif loads_on_nested:
        kss = np.nan
        reasons = (NESTED_LEVELS,)

    # Under random projections: the correction by batch of draws, which gives the simulation error.
    # `within` takes off the part along nested levels.
    batches = removed.batches(fit.hat.within(fit.centered), fit.residual)
    shared_inference = SharedInference(
        rule, estimation.sample.is_mover, estimation.options.seed, is_rough=False
    )
    return ComponentEstimate(
        name=name,
        values=np.array([plug_in, homoscedastic, kss]),
        batches={kind: by_batch / total_weight for kind, by_batch in batches.items()},
        reasons=reasons,
        estimation=estimation if fit is estimation.main else replace(estimation, main=fit),
        shared_inference=shared_inference,
        linearize=partial(Linearization, [(1.0, QuadraticPart(quadratic, shared_inference))]),
        is_bound=loads_on_nested and rule.has_stayers and not rule.imputes,
    )


def _lacks_nested_levels(restricted: System, hat: Hat) -> bool:
    """Whether the smaller model fails to span the columns of the fit's nested levels. One random
    combination of those columns decides it."""
    clusters = hat.left_out
    if clusters is None or not clusters.has_nested_levels:
        return False
    basis = clusters.nested_basis
    trial = basis.T @ np.random.default_rng(0).uniform(1, 2, basis.shape[0])
    return bool(np.linalg.norm(restricted.residual(trial)) > _SPANNED * np.linalg.norm(trial))
