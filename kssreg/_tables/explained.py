"""The variance that some terms add: the mean square of what a smaller model misses of Xβ."""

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
from kssreg._linalg.system import System
from kssreg.errors import KSSError


class _Missed(QuadraticForm):
    """A = X' M̃ X over the total weight, so that B is P - P̃ over it."""

    def __init__(self, hat: Hat, restricted: System, total: float, blocks: Array) -> None:
        self.system, self._restricted, self._total = hat.system, restricted, total
        self._blocks, self._clustered = blocks, hat.clustered

    def times(self, coefficients: Array) -> Array:
        x = self.system.x
        return x.transposed_times(self._restricted.residual(x.times(coefficients))) / self._total

    def value(self, coefficients: Array) -> float:
        missed = self._restricted.residual(self.system.x.times(coefficients))
        return dot(missed, missed) / self._total

    def blocks(self, rule: ErrorVarianceRule, seed: int, is_rough: bool = False) -> Array:
        if rule.hat.clustered != self._clustered:
            raise KSSError(
                "With clusters, explained has no jackknife by rows. Use its KSS estimate."
            )
        return self._blocks / self._total


def explained(
    estimation: Estimation,
    terms: str | Sequence[str] | None,
    formula: str | None,
    scope: Mapping[str, Any],
) -> ComponentEstimate:
    estimation.require_rows("explained")
    if terms is None:
        name, hypothesis = f"var(beyond {formula})", from_restricted(estimation, formula, scope)
    else:
        found = find_terms(estimation.design.spec, terms)
        name = f"var(added by {' + '.join(map(estimation.design.spec.name, found))})"
        hypothesis = without_terms(estimation, found)
    fit, restricted = estimation.joint, hypothesis.restricted
    assert restricted is not None
    rule, left_out, removed = (
        fit.rule,
        fit.hat.left_out,
        RemovedBlocks(estimation, hypothesis, fit.hat),
    )
    loads = False
    if left_out is not None and left_out.has_nested_levels:
        nested_basis = left_out.nested_basis.T @ np.random.default_rng(0).uniform(
            1, 2, left_out.nested_basis.shape[0]
        )
        loads = bool(
            np.linalg.norm(restricted.residual(nested_basis)) > 1e-6 * np.linalg.norm(nested_basis)
        )
    blocks = removed.blocks
    if isinstance(rule, StayerRule) and removed.directions is not None:
        blocks = rule.outer(removed.directions, removed.directions)
    elif isinstance(rule, StayerRule):
        if loads and not restricted.factored:
            raise KSSError(
                "The smaller model lacks the worker effects and is too large to factor. Use "
                "stayers='drop', or keep the worker effects in it."
            )
        blocks = rule.of_removed(blocks, removed.smaller if loads else None)
    total = fit.system.n if fit.weights is None else float(fit.weights.sum())
    form = _Missed(fit.hat, restricted, total, blocks)
    plug_in, _, corrected = LeaveOutMatrix(rule, [(1.0, form)], blocks / total).estimates(fit)
    values = np.array([plug_in, plug_in - fit.scale * hypothesis.rank / total, corrected])
    reasons: tuple[str, ...] = ()
    if loads and rule.has_stayers:
        reasons = (
            stayers_caveat(rule, estimation.design.spec.name(estimation.design.roles.effects[0])),
        )
    elif loads:
        values[2], reasons = np.nan, (NESTED_LEVELS,)
    batches = removed.batches(fit.hat.within(fit.centered), fit.residual)
    shared_inference = SharedInference(
        rule, estimation.sample.moving, estimation.options.seed, is_rough=False
    )
    return ComponentEstimate(
        name,
        values,
        {kind: own / total for kind, own in batches.items()},
        reasons,
        estimation if fit is estimation.main else replace(estimation, main=fit),
        shared_inference,
        partial(Linearization, [(1.0, QuadraticPart(form, shared_inference))]),
        loads and rule.has_stayers and not rule.imputes,
    )
