"""Estimate moments of pooled sides: by a solve for each group, or by random probes."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from kssreg._base.arrays import Array, column_blocks
from kssreg._base.checks import require_choice
from kssreg._components.estimation import tolerance
from kssreg._components.pooled import PooledMoment, PooledPredictor, cost_of_solves, probed_traces
from kssreg._components.statistic import Pair
from kssreg._inference.components.component_set import ComponentSet
from kssreg._inference.components.estimate import (
    ZERO,
    ComponentEstimate,
    Linearization,
    QuadraticPart,
)

AFFORDABLE = 2e10  # operations: some seconds
_FEWEST, _MOST, _FEW_GROUPS = 16, 512, 8


def pooled_moments(
    component_set: ComponentSet,
    predictors: Mapping[str, PooledPredictor],
    pairs: list[Pair],
    shares: Array,
    method: str,
    budget: float = AFFORDABLE,
) -> dict[Pair, ComponentEstimate]:
    """They have no names yet, and are not checked for what the data leave open."""
    require_choice("method", method, ("auto", "exact", "jla"))
    estimation, fit = component_set.estimation, component_set.estimation.main
    used = {name: predictors[name] for pair in pairs for name in pair}
    forms = {
        (a, b): PooledMoment(fit.system, predictors[a], predictors[b], shares) for a, b in pairs
    }
    is_cheap = all(predictor.means.shape[0] <= _FEW_GROUPS for predictor in used.values())
    is_cheap |= cost_of_solves(fit.system, list(used.values())) <= budget
    reads_draws = fit.hat.draws is not None and any(
        predictor.sparse.nnz for predictor in used.values()
    )
    plug_in = np.array([form.value(fit.coefficients) for form in forms.values()])
    if not pairs:
        return {}
    if not reads_draws and (method == "exact" or (method == "auto" and is_cheap)):
        both = [fit.hat.inverse, fit.covariance]
        traces = np.array([form.traces(both) for form in forms.values()]).T[:, :, None]
    else:
        rng, traces = (
            np.random.default_rng([estimation.options.seed, 10]),
            np.empty((2, len(pairs), 0)),
        )
        while traces.shape[2] < _MOST:
            for block in column_blocks(
                max(traces.shape[2], _FEWEST), max(len(shares), fit.system.width), 32
            ):
                more = probed_traces(fit, used, pairs, shares, rng, block.stop - block.start)
                traces = np.concatenate([traces, more], axis=2)
            error = traces[1].std(axis=1, ddof=1) / np.sqrt(traces.shape[2])
            if (error <= tolerance(plug_in - traces[1].mean(axis=1), estimation)).all():
                break
    out = {}
    for (pair, form), value, noise, bias in zip(forms.items(), plug_in, *traces, strict=True):
        values = np.array([value, value - fit.scale * noise.mean(), value - bias.mean()])
        batches = {"projections": form.batches(fit)} | ({"probes": bias} if len(bias) > 1 else {})
        define = partial(_define, QuadraticPart(form, component_set.shared_inference))
        out[pair] = ComponentEstimate(
            "", values, batches, (), estimation, component_set.shared_inference, define
        )
    return out


def _define(part: QuadraticPart) -> Linearization:
    return Linearization([(1.0, part)], obstacle=ZERO * part.quadratic.vanishes())
