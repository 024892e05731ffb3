"""Lay the mobility network out on the two sides of its tightest bottleneck."""

import numpy as np

from kssreg._base.arrays import Array

_MOST_LINKS = 50_000


def lay_out(vectors: Array, edges: Array, sizes: Array) -> tuple[Array, Array]:
    """Each firm's place and side, from its values in the two leading eigenvectors."""
    ranks = vectors.argsort(axis=0).argsort(axis=0)
    side, places = ranks[:, 0] >= _best_cut(ranks[:, 0], edges, sizes), np.empty(ranks.shape)
    # Each side gets a disc of its own, in which the order of the firms is kept.
    for which, members in enumerate((~side, side)):
        square = (ranks[members].argsort(axis=0).argsort(axis=0) + 0.5) / members.sum() * 2 - 1
        radius = max(np.sqrt(members.mean()), 0.15)
        places[members] = radius * square * np.sqrt(1 - square[:, ::-1] ** 2 / 2)
        places[members, 0] += (2 * which - 1) * (radius + 0.2)
    return places, side


def thin_out(edges: Array, side: Array) -> tuple[Array, int]:
    """All links across the bottleneck, and one in `step` of the others; and that step."""
    step = -(-len(edges) // _MOST_LINKS)
    crossing = side[edges[:, 0]] != side[edges[:, 1]]
    return edges[crossing | (np.arange(len(edges)) % step == 0)], step


def _best_cut(rank: Array, edges: Array, sizes: Array) -> int:
    """The rank at which to split: where the rows on both sides weigh most per link across."""
    count, ends = len(rank), np.sort(rank[edges], axis=1)
    across = np.cumsum(
        np.bincount(ends[:, 0], minlength=count) - np.bincount(ends[:, 1], minlength=count)
    )
    left = np.cumsum(sizes[np.argsort(rank)]) / sizes.sum()
    return int(np.argmax((left * (1 - left))[:-1] / across[:-1])) + 1
