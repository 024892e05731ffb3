"""The variance that some terms add: the mean square of what a smaller model misses of Xβ."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array, dot
from .._components.decomposition import HELD_LEVELS, stayers_caveat
from .._components.estimation import Estimation
from .._components.quadratic import Estimable
from .._inference.component import ComponentEstimate, Definition, Part
from .._inference.kernel import Kernel
from .._inference.leave_out_test import Removed
from .._inference.restricted import find_terms, from_restricted, without_terms
from .._inference.uncertainty import Groundwork
from .._linalg.hat import Hat
from .._linalg.stayers import StayerRule
from .._linalg.system import System
from .._linalg.variance_rule import VarianceRule
from ..errors import KSSError


class _Missed(Estimable):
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

    def blocks(self, rule: VarianceRule, seed: int, is_rough: bool = False) -> Array:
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
    rule, leaving, removed = fit.rule, fit.hat.leaving, Removed(estimation, hypothesis, fit.hat)
    loads = False
    if leaving is not None and leaving.holds:
        held = leaving.held.T @ np.random.default_rng(0).uniform(1, 2, leaving.held.shape[0])
        loads = bool(np.linalg.norm(restricted.residual(held)) > 1e-6 * np.linalg.norm(held))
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
    plug_in, _, corrected = Kernel(rule, [(1.0, form)], blocks / total).estimates(fit)
    values = np.array([plug_in, plug_in - fit.scale * hypothesis.rank / total, corrected])
    reasons: tuple[str, ...] = ()
    if loads and rule.has_stayers:
        reasons = (
            stayers_caveat(rule, estimation.design.spec.name(estimation.design.roles.effects[0])),
        )
    elif loads:
        values[2], reasons = np.nan, (HELD_LEVELS,)
    batches = removed.batches(fit.hat.within(fit.centered), fit.residual)
    groundwork = Groundwork(rule, estimation.sample.moving, estimation.options.seed, is_rough=False)
    return ComponentEstimate(
        name,
        values,
        {kind: own / total for kind, own in batches.items()},
        reasons,
        estimation if fit is estimation.main else replace(estimation, main=fit),
        groundwork,
        partial(Definition, [(1.0, Part(form, groundwork))]),
        loads and rule.has_stayers and not rule.imputes,
    )
