"""Estimate covariances that involve groups' mean effects, for the further tables.

A *pooled predictor* has one value for each row, linear in the coefficients: a *local* part from the
row's own coefficients, plus multiples of groups' means. A *moment* is the covariance of two such
predictors, which is a quadratic form β'Aβ. With S = X'X, s² the residual variance and V the
leave-out covariance of the coefficients (KSS, Remark 1), its three estimates are

    plug-in         β̂'Aβ̂
    homoscedastic   β̂'Aβ̂ - s² tr(A S⁻¹)    (KSS, equation 4)
    leave-out       β̂'Aβ̂ - tr(A V)         (KSS, equation 1)

A fit keeps S⁻¹ and V only where X'X can be nonzero, but a group's mean joins coefficients that
share no row. So the two traces take either a solve for each group, which is exact, or *probes*:
vectors of random signs, each of which gives an unbiased estimate.

A `ComponentSet` holds a finished fit (`estimation`) and its table of moments (`decomposition`).
`estimation.main` is the fit behind the components: that of the whole design, or under
controls="partial" that of the effects alone. A *batch* is a group of a fit's random projections;
the spread between batches is the simulation error. An estimate's `linearize` builds, on request,
what its standard error needs.

A predictor's local part is its `sparse` columns, and `means` has a row for each group. A `Fit` has
S⁻¹ as `hat.inverse`, V as `covariance` and s² as `scale`; `hat.draws` is None if it is exact. A
`Linearization` is a list of (multiple, quadratic form) that add up to the estimate.
"""

from collections.abc import Mapping
from functools import partial
from typing import get_args

import numpy as np

from kssreg._base.arrays import Array, column_blocks
from kssreg._base.checks import require_choice
from kssreg._base.options import Method
from kssreg._components.estimation import Estimation, tolerance
from kssreg._components.pooled import PooledMoment, PooledPredictor, cost_of_solves, probed_traces
from kssreg._components.statistic import Pair
from kssreg._inference.components.component_set import ComponentSet
from kssreg._inference.components.estimate import (
    ComponentEstimate,
    Linearization,
    QuadraticPart,
)

AFFORDABLE = 2e10  # operations, or some seconds: up to here "auto" takes exact traces
_FEW_GROUPS = 8  # so few solves cost less than the first probes, whatever the size of the design
_FEWEST_PROBES = 16  # to start with: enough to measure the simulation error
_MOST_PROBES = 512  # bounds the time; the simulation error that is left is reported
_PROBES_AT_ONCE = 32  # at most, to bound the memory
_PROBE_STREAM = 10  # sets these draws apart from others that have the same seed


def pooled_moments(
    component_set: ComponentSet,
    predictors: Mapping[str, PooledPredictor],
    pairs: list[Pair],
    shares: Array,
    method: Method,
    budget: float = AFFORDABLE,
) -> dict[Pair, ComponentEstimate]:
    """The moment of each pair of named predictors. It is for the caller to name the estimates, and
    to check that the data identify them.

    `shares` are the weights of the predictors' rows, and sum to one. Under method="auto", the
    traces are exact if that takes no more than `budget` operations.
    """
    require_choice("method", method, get_args(Method))
    if not pairs:
        return {}
    estimation, shared_inference = component_set.estimation, component_set.shared_inference
    fit = estimation.main
    used = {name: predictors[name] for pair in pairs for name in pair}
    quadratics = {
        (a, b): PooledMoment(fit.system, predictors[a], predictors[b], shares) for a, b in pairs
    }
    has_few_groups = all(predictor.means.shape[0] <= _FEW_GROUPS for predictor in used.values())
    is_cheap = has_few_groups or cost_of_solves(fit.system, list(used.values())) <= budget
    wants_exact = method == "exact" or (method == "auto" and is_cheap)
    # The exact traces of a local part read the kept entries of S⁻¹ and V. In a fit by random
    # projections, those are only estimates.
    has_local_part = any(predictor.sparse.nnz for predictor in used.values())
    can_be_exact = fit.hat.draws is None or not has_local_part
    plug_ins = np.array([quadratic.value(fit.coefficients) for quadratic in quadratics.values()])
    if wants_exact and can_be_exact:
        matrices = [fit.hat.inverse, fit.covariance]
        by_pair = [quadratic.traces(matrices) for quadratic in quadratics.values()]
        traces = np.array(by_pair).T[:, :, None]  # shaped as if from one probe
    else:
        traces = _probe_to_tolerance(estimation, used, pairs, shares, plug_ins)

    inverse_traces, covariance_traces = traces
    estimates = {}
    for j, (pair, quadratic) in enumerate(quadratics.items()):
        plug_in, corrections = plug_ins[j], covariance_traces[j]
        homoscedastic = plug_in - fit.scale * inverse_traces[j].mean()
        batches = {"projections": quadratic.batches(fit)}  # they give the simulation error
        if len(corrections) > 1:
            batches["probes"] = corrections
        estimates[pair] = ComponentEstimate(
            name="",
            values=np.array([plug_in, homoscedastic, plug_in - corrections.mean()]),
            batches=batches,
            reasons=(),
            estimation=estimation,
            shared_inference=shared_inference,
            linearize=partial(_linearization, QuadraticPart(quadratic, shared_inference)),
        )
    return estimates


def _probe_to_tolerance(
    estimation: Estimation,
    predictors: Mapping[str, PooledPredictor],
    pairs: list[Pair],
    shares: Array,
    plug_ins: Array,
) -> Array:
    """Each probe's estimates of tr(A S⁻¹) and tr(A V), of shape (2, pairs, probes). The probes are
    doubled until the simulation error of every leave-out estimate is negligible."""
    fit = estimation.main
    rng = np.random.default_rng([estimation.options.seed, _PROBE_STREAM])
    probe_length = max(len(shares), fit.system.width)
    traces = np.empty((2, len(pairs), 0))
    while traces.shape[2] < _MOST_PROBES:
        n_new = max(traces.shape[2], _FEWEST_PROBES)
        for block in column_blocks(n_new, probe_length, _PROBES_AT_ONCE):
            new_traces = probed_traces(
                fit, predictors, pairs, shares, rng, block.stop - block.start
            )
            traces = np.concatenate([traces, new_traces], axis=2)
        corrections = traces[1]
        errors = corrections.std(axis=1, ddof=1) / np.sqrt(traces.shape[2])
        if (errors <= tolerance(plug_ins - corrections.mean(axis=1), estimation)).all():
            break
    return traces


def _linearization(part: QuadraticPart) -> Linearization:
    """The moment as inference needs it. One that is zero by design has no standard error."""
    return Linearization([] if part.quadratic.vanishes() else [(1.0, part)])
