"""Refit with fewer and fewer movers on the same firms, for `KSSResults.limited_mobility`.

A *mover* is a worker with several firms. The fewer there are, the noisier the firm effects, and the
larger the bias of the plug-in variance. The target is held fixed as movers are dropped at random,
so an unbiased estimate should stay level while the plug-in one rises.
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

    The firms are those that survive pruning under the largest share. Each keeps the weight in the
    moments that it has in the full sample, so that the true variance of their effects is unchanged.
    """
    estimation.require_rows("limited_mobility")
    sample = estimation.sample
    options = replace(estimation.options, top=None)  # each refit chooses its exact JLA directions
    if not len(shares) or not all(isinstance(s, int | float) and 0 <= s < 1 for s in shares):
        raise KSSError(f"dropped={shares!r} must be shares from 0 to under 1, such as [0, 0.5].")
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
    at_lost_firm = ~np.isin(firm[sample.rows], firm[settle(thinnest, options).sample.rows])
    full_firm_weight = np.bincount(firm[sample.rows], sample.weights)
    for share in shares:
        dropped = np.flatnonzero(at_lost_firm | (threshold[worker] < share))
        refit = run_estimation(settle(drop_and_prune(sample, dropped, "thinned"), options), options)
        kept_firm, weights = firm[refit.sample.rows], refit.sample.weights
        moment_weights = full_firm_weight[kept_firm] / np.bincount(kept_firm, weights)[kept_firm]
        if weights is not None:
            moment_weights = moment_weights * weights
        n_movers = np.count_nonzero(
            np.bincount(refit.sample.role_codes()[0], refit.sample.is_mover)
        )
        yield ComponentSet.of(refit).regrouped(None, moment_weights), int(n_movers)
