"""Refit with fewer and fewer movers, on the same firms."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from kssreg._components.estimation import Estimation, run_estimation
from kssreg._design.problem import settle
from kssreg._inference.components.component_set import ComponentSet
from kssreg._sample.model_data import PRUNING_LEVEL
from kssreg._sample.sample import without
from kssreg.errors import KSSError


def thinned(
    estimation: Estimation, shares: Sequence[float], seed: int
) -> Iterator[tuple[ComponentSet, int]]:
    """For each share of movers to drop, the moments and the movers that are left.

    The firms are those that the largest share leaves. Each keeps its first weight in the moments,
    so that the true variance of their effects stays as it is.
    """
    estimation.require_rows("limited_mobility")
    sample, options = estimation.sample, replace(estimation.options, top=None)
    if not len(shares) or not all(isinstance(s, int | float) and 0 <= s < 1 for s in shares):
        raise KSSError(f"dropped={shares!r} must be shares from 0 to under 1, such as [0, 0.5].")
    if sample.moving is None or not sample.data.has_graph:
        raise KSSError("limited_mobility needs workers who move between firms. Add both effects.")
    data = sample.data
    if data.prune not in PRUNING_LEVEL:
        sample = replace(sample, data=replace(data, prune="leave_one_out"))
    worker = sample.role_codes()[0]
    moving = np.flatnonzero(np.bincount(worker, estimation.sample.moving))
    turn = np.ones(worker.max() + 1)
    turn[moving] = np.random.default_rng(seed).permutation(len(moving)) / len(moving)
    level = list(data.effects.values())[1][0]
    thinnest = without(sample, np.flatnonzero(turn[worker] < max(shares)), "thinned")
    outside = ~np.isin(level[sample.rows], level[settle(thinnest, options).sample.rows])
    size = np.bincount(level[sample.rows], sample.weights)
    for share in shares:
        rows = np.flatnonzero(outside | (turn[worker] < share))
        own = run_estimation(settle(without(sample, rows, "thinned"), options), options)
        kept, weights = level[own.sample.rows], own.sample.weights
        fixed = size[kept] / np.bincount(kept, weights)[kept] * (1 if weights is None else weights)
        movers = np.count_nonzero(np.bincount(own.sample.role_codes()[0], own.sample.moving))
        yield ComponentSet.of(own).regrouped(None, fixed), int(movers)
