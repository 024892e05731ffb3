"""Refit with fewer and fewer movers on the same firms, for `KSSResults.limited_mobility`.

A *mover* is a worker with several firms. The fewer there are, the noisier the firm effects, and the
larger the bias of the plug-in variance. The target is held fixed as movers are dropped at random,
so an unbiased estimate should stay level while the plug-in one rises.

An `Estimation` is a finished fit, and a `ComponentSet` its table of variance components.
`sample.rows` are the kept rows' positions in the input. `drop_and_prune` drops rows and keeps the
leave-out connected set of the rest; `settle` then drops what still cannot be left out, and sets up
the normal equations.

`sample.is_mover` marks movers' rows, and `role_codes()[0]` is each row's worker. `sample.data` is
the model on all the input rows; its `effects` has each effect's codes and number of levels, the
worker's and then the firm's. `PRUNING_LEVEL` has the values of `prune` that keep the graph of
workers and firms connected. `options.top` is the number of directions that random projections take
exactly.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from kssreg._components.estimation import Estimation, run_estimation
from kssreg._design.problem import settle
from kssreg._inference.components.component_set import ComponentSet
from kssreg._sample.model_data import PRUNING_LEVEL
from kssreg._sample.sample import drop_and_prune
from kssreg.errors import KSSError


def thinned(
    estimation: Estimation, shares: Sequence[float], seed: int
) -> Iterator[tuple[ComponentSet, int]]:
    """For each share of movers to drop, the refit's components and its number of movers.

    Every refit's moments are over the same rows, those that survive the largest share, and under
    the same weights, which give each firm its weight in the full sample. So the true value of every
    component is the same in all of them.
    """
    sample = estimation.sample
    options = replace(estimation.options, top=None)  # each refit tunes its own random projections
    if not len(shares) or not all(isinstance(s, int | float) and 0 <= s < 1 for s in shares):
        raise KSSError(f"dropped={shares!r} must be shares from 0 to under 1, such as [0, 0.5].")
    # `has_graph`: workers move between the second effect's levels, as between firms.
    if sample.is_mover is None or not sample.data.has_graph:
        raise KSSError("limited_mobility needs workers who move between firms. Add both effects.")
    data = sample.data
    if data.prune not in PRUNING_LEVEL:  # dropping movers can cut the graph
        sample = replace(sample, data=replace(data, prune="leave_one_out"))

    # A worker is dropped once the share exceeds the worker's threshold, so the samples are nested.
    # Movers' thresholds are spread evenly over [0, 1) in random order; stayers' are 1.
    worker = sample.role_codes()[0]
    movers = np.flatnonzero(np.bincount(worker, estimation.sample.is_mover))
    threshold = np.ones(worker.max() + 1)
    threshold[movers] = np.random.default_rng(seed).permutation(len(movers)) / len(movers)

    firm, _ = list(data.effects.values())[1]  # on the input rows, so the same codes in every sample
    thinnest = drop_and_prune(sample, np.flatnonzero(threshold[worker] < max(shares)), "thinned")
    core = settle(thinnest, options).sample
    core_firm = firm[core.rows]
    at_lost_firm = ~np.isin(firm[sample.rows], core_firm)
    full_firm_weight = np.bincount(firm[sample.rows], sample.weights)
    moment_weights = np.zeros(len(firm))
    moment_weights[core.rows] = (
        (1.0 if core.weights is None else core.weights)
        * full_firm_weight[core_firm]
        / np.bincount(core_firm, core.weights)[core_firm]
    )
    for share in shares:
        dropped = np.flatnonzero(at_lost_firm | (threshold[worker] < share))
        refit = run_estimation(settle(drop_and_prune(sample, dropped, "thinned"), options), options)
        n_movers = np.count_nonzero(
            np.bincount(refit.sample.role_codes()[0], refit.sample.is_mover)
        )
        decomposition = refit.decompose(moment_weights[refit.sample.rows])
        yield replace(ComponentSet.of(refit), decomposition=decomposition), int(n_movers)
