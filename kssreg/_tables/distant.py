"""Estimate moments of pooled sides: by a solve for each group, or by random probes."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from .._arrays import Array, column_blocks
from .._checks import require_choice
from .._components.estimation import tolerance
from .._components.pooled import Pooled, PooledMoment, cost_of_solves, probed_traces
from .._components.statistic import Pair
from .._inference.catalogue import Catalogue
from .._inference.component import ZERO, ComponentEstimate, Definition, Part

AFFORDABLE = 2e10  # operations: some seconds
_FEWEST, _MOST, _FEW_GROUPS = 16, 512, 8


def pooled_moments(
    catalogue: Catalogue,
    sides: Mapping[str, Pooled],
    pairs: list[Pair],
    shares: Array,
    method: str,
    budget: float = AFFORDABLE,
) -> dict[Pair, ComponentEstimate]:
    """They have no names yet, and are not checked for what the data leave open."""
    require_choice("method", method, ("auto", "exact", "jla"))
    estimation, fit = catalogue.estimation, catalogue.estimation.main
    used = {name: sides[name] for pair in pairs for name in pair}
    forms = {(a, b): PooledMoment(fit.system, sides[a], sides[b], shares) for a, b in pairs}
    is_cheap = all(side.means.shape[0] <= _FEW_GROUPS for side in used.values())
    is_cheap |= cost_of_solves(fit.system, list(used.values())) <= budget
    reads_draws = fit.hat.draws is not None and any(side.sparse.nnz for side in used.values())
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
        define = partial(_define, Part(form, catalogue.groundwork))
        out[pair] = ComponentEstimate(
            "", values, batches, (), estimation, catalogue.groundwork, define
        )
    return out


def _define(part: Part) -> Definition:
    return Definition([(1.0, part)], obstacle=ZERO * part.quadratic.vanishes())
