"""Sort matches into cells of similar ones, for `stayers="impute"`.

A *match* is the rows of one worker at one firm. A stayer's only match cannot be left out, so the
variance of its mean error is borrowed from the *donors*: the movers' matches in the same cell.
Cells are cut by the match's length, then by its mean weight if weights vary, the size of the firm,
and the worker's mean pay. This is not in KSS.

The result is an `Imputation`: each match's cell, whether it is a donor, its length in rows and its
total weight.
"""

import numpy as np

from kssreg._base.arrays import Array
from kssreg._leaveout.clusters import LeaveOutClusters
from kssreg._leaveout.stayers import Imputation
from kssreg._sample.sample import Sample

_DONORS = 100  # about the fewest in a cell, as each one's estimate is very noisy
_MOST_BINS = 5  # into which one feature cuts a cell, so that large samples have few cells too
_SAME_WEIGHT = 1e-9  # mean weights within this ratio differ by rounding alone


def similar_matches(sample: Sample, left_out: LeaveOutClusters, y: Array) -> Imputation:
    """The cells of a sample whose clusters, `left_out`, are its matches. `y` is (n,)."""
    worker, firm = sample.match_codes()
    members = left_out.members  # (matches, n): ones at each match's rows
    first_row = members.indices[members.indptr[:-1]]
    length = np.diff(members.indptr)
    weight = length * 1.0 if sample.weights is None else members @ sample.weights
    mean = members @ (y if sample.weights is None else y * sample.weights) / weight
    # A match that has all the rows of a level, its worker's, is a stayer's.
    return cells_of_matches(
        worker[first_row], firm[first_row], length, weight, y=mean, donor=~left_out.nests_a_level
    )


def cells_of_matches(
    worker: Array, firm: Array, length: Array, weight: Array, y: Array, donor: Array
) -> Imputation:
    """The cells, from each match's worker, firm, rows, total weight, mean outcome, and whether
    it is a mover's. All are (matches,)."""
    pay = np.bincount(worker, y * weight) / np.bincount(worker, weight)
    features = [np.bincount(firm, length)[firm], pay[worker]]  # the firm's size, the worker's pay
    if np.ptp(weight / length) > _SAME_WEIGHT * (weight / length).max():
        features.insert(0, weight / length)
    cells = _by_length(length, donor)
    for n_used, feature in enumerate(features):
        cells = _split(cells, feature, donor, len(features) - n_used)
    return Imputation(cells, donor, length, weight)


def _by_length(length: Array, donor: Array) -> Array:
    """Each match's cell by length. From the longest down, lengths join until donors suffice."""
    at_least = np.cumsum(np.bincount(length[donor])[::-1])[::-1]  # donors of each length or more
    n_donors = at_least[0]
    edges = []
    n_placed = 0
    while n_donors - n_placed >= 2 * _DONORS:  # enough for this cell and one more
        edge = np.flatnonzero(at_least - n_placed >= _DONORS)[-1]
        if n_donors - at_least[edge] < _DONORS:
            break
        edges.append(edge)
        n_placed = at_least[edge]
    return np.searchsorted(edges[::-1], length, "right")


def _split(cells: Array, feature: Array, donor: Array, n_features: int) -> Array:
    """Each match's new cell, once every cell is cut at quantiles of its donors' `feature`.

    The bins are so few that `n_features`, this one and those to come, can each cut as finely.
    """
    new_cells = np.empty_like(cells)
    n_cells = 0
    for members in np.split(np.argsort(cells, kind="stable"), np.cumsum(np.bincount(cells))[:-1]):
        values = feature[members[donor[members]]]
        bins = int(np.clip((len(values) / _DONORS) ** (1 / n_features), 1, _MOST_BINS))
        edges = np.unique(np.quantile(values, np.arange(1, bins) / bins, method="lower"))
        edges = edges[edges > values.min()]  # so that no bin is without donors
        new_cells[members] = n_cells + np.searchsorted(edges, feature[members], "right")
        n_cells += len(edges) + 1
    return new_cells
