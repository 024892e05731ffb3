"""Lay the mobility network out on the two sides of its tightest bottleneck, for `plots.network`.

The nodes are firms, and a *link* joins two firms that share a worker. A *bottleneck* is a split of
the firms into two large *sides* with few links across. The gap between the two sides' effects is
then weakly identified, and shows as the leading eigenvector of S⁻¹A, where S = X'X and β'Aβ is the
variance of the firm effects.

Throughout, `edges` has the two firms of each link, of shape (links, 2), and `sizes` has each firm's
number of rows.
"""

import math

import numpy as np

from kssreg._base.arrays import Array

_MOST_LINKS = 50_000  # about so many are drawn, to keep the figure quick and legible
_SMALLEST_RADIUS = 0.15  # so that a side with very few firms still shows; all firms would have 1
_HALF_GAP = 0.2  # between the two sides' discs, where the links across can be seen


def lay_out(vectors: Array, edges: Array, sizes: Array) -> tuple[Array, Array]:
    """Each firm's coordinates, of shape (firms, 2), and its side, as a boolean.

    `vectors` has the firms' values in the two leading eigenvectors, of shape (firms, 2).
    """
    ranks = _ranks(vectors)
    side = ranks[:, 0] >= _best_cut(ranks[:, 0], edges, sizes)
    places = np.empty(ranks.shape)
    # Each side gets a disc whose area follows its number of firms. The firms' ranks fill the square
    # [-1, 1]², which is then mapped onto the disc.
    for direction, members in ((-1, ~side), (1, side)):
        square = (_ranks(ranks[members]) + 0.5) / members.sum() * 2 - 1
        radius = max(np.sqrt(members.mean()), _SMALLEST_RADIUS)
        places[members] = radius * square * np.sqrt(1 - square[:, ::-1] ** 2 / 2)
        places[members, 0] += direction * (radius + _HALF_GAP)
    return places, side


def thin_out(edges: Array, side: Array) -> tuple[Array, int]:
    """The links to draw, and `step`: all links across are kept, and one in `step` of the others."""
    step = math.ceil(len(edges) / _MOST_LINKS)
    crossing = side[edges[:, 0]] != side[edges[:, 1]]
    return edges[crossing | (np.arange(len(edges)) % step == 0)], step


def _ranks(values: Array) -> Array:
    """The rank, from 0, of each entry within its column."""
    return values.argsort(axis=0).argsort(axis=0)


def _best_cut(rank: Array, edges: Array, sizes: Array) -> int:
    """The lowest rank of the second side. The cut maximises the product of the two sides' shares of
    the rows, over the number of links across."""
    n_firms = len(rank)
    low, high = np.sort(rank[edges], axis=1).T
    # Entry j of these is for the cut just after rank j.
    links_across = np.cumsum(
        np.bincount(low, minlength=n_firms) - np.bincount(high, minlength=n_firms)
    )
    share_below = np.cumsum(sizes[np.argsort(rank)]) / sizes.sum()
    return int(np.argmax((share_below * (1 - share_below))[:-1] / links_across[:-1])) + 1
