"""Find the movers' matches that are like each stayer's: in length, size of firm, pay and weight."""

import numpy as np

from kssreg._base.arrays import Array
from kssreg._leaveout.clusters import LeaveOutClusters
from kssreg._leaveout.stayers import Imputation
from kssreg._sample.sample import Sample

_DONORS, _MOST_BINS = 100, 5  # movers' matches in a cell, at least; and bins of one feature


def similar_matches(sample: Sample, left_out: LeaveOutClusters, y: Array) -> Imputation:
    (worker, firm), members = sample.match_codes(), left_out.members
    first, length = members.indices[members.indptr[:-1]], np.diff(members.indptr)
    weight = length * 1.0 if sample.weights is None else members @ sample.weights
    mean = members @ (y if sample.weights is None else y * sample.weights) / weight
    return cells_of_matches(
        worker[first], firm[first], length, weight, mean, ~left_out.has_nested_level
    )


def cells_of_matches(
    worker: Array, firm: Array, length: Array, weight: Array, y: Array, donor: Array
) -> Imputation:
    """From one value of each for every match."""
    pay = np.bincount(worker, y * weight) / np.bincount(worker, weight)
    features = [np.bincount(firm, length)[firm], pay[worker]]
    if np.ptp(weight / length) > 1e-9 * (weight / length).max():
        features.insert(0, weight / length)
    cells = _by_length(length, donor)
    for done, feature in enumerate(features):
        cells = _split(cells, feature, donor, len(features) - done)
    return Imputation(cells, donor, length, weight)


def _by_length(length: Array, donor: Array) -> Array:
    """Each length on its own, or with the next shorter ones until there are enough donors."""
    longer = np.cumsum(np.bincount(length[donor])[::-1])[::-1]
    edges, taken = [], 0
    while longer[0] - taken >= 2 * _DONORS:  # a turn for each cell
        edge = np.flatnonzero(longer - taken >= _DONORS)[-1]
        if longer[0] - longer[edge] < _DONORS:
            break
        edges.append(edge)
        taken = longer[edge]
    return np.searchsorted(edges[::-1], length, "right")


def _split(cells: Array, feature: Array, donor: Array, features_left: int) -> Array:
    """Cut each cell at quantiles of its donors, and leave enough for the features to come."""
    out, made = np.empty_like(cells), 0
    for members in np.split(np.argsort(cells, kind="stable"), np.cumsum(np.bincount(cells))[:-1]):
        values = feature[members[donor[members]]]
        count = int(np.clip((len(values) / _DONORS) ** (1 / features_left), 1, _MOST_BINS))
        edges = np.unique(np.quantile(values, np.arange(1, count) / count, method="lower"))
        edges = edges[edges > values.min()]
        out[members] = made + np.searchsorted(edges, feature[members], "right")
        made += len(edges) + 1
    return out
