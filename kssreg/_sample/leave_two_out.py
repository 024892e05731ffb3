"""The leave-two-out connected set (the paper's Algorithm 2), in near-linear time.

Give each match outside a spanning tree a random 64-bit label, and each match in the tree the
XOR of the labels of the cycles through it. A set of matches is then a cut exactly when its
labels XOR to zero, but for a chance of 2**-64. So two workers disconnect the graph when a part
of one's matches has the same XOR as a part of the other's.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from kssreg._base.arrays import Array
from kssreg._base.jit import compiled, compiled_allocating
from kssreg._sample.graph import MobilityGraph, depth_first

_MOST_FIRMS = 10  # a worker with more has too many parts, and gets a search of its own


def leave_two_out(graph: MobilityGraph, movers: Array) -> Array:
    """Prune a leave-one-out set of movers until no two of them hold it together."""
    while movers.any():
        weak = _in_a_cutting_pair(graph, movers)
        if not weak.any():
            break
        movers = graph.leave_one_out(*graph.search(movers & ~weak))
    return movers


def _in_a_cutting_pair(graph: MobilityGraph, movers: Array) -> Array:
    members = np.flatnonzero(movers)
    matches = graph.matches[members]
    degree, size = np.diff(matches.indptr), len(members) + graph.firms
    worker, firm = np.repeat(np.arange(len(members)), degree), matches.indices + len(members)
    links = sparse.csr_matrix((matches.data, (worker, firm)), (size, size))
    order, parent = breadth_first_order(links, 0, directed=False)

    label = np.random.default_rng(0).integers(1, 2**64, len(worker), np.uint64)
    child = np.where(parent[firm] == worker, firm, np.where(parent[worker] == firm, worker, -1))
    _label_tree(worker, firm, child, order, parent, label)

    few = degree <= _MOST_FIRMS
    counts = np.where(few, 2 ** (np.minimum(degree, _MOST_FIRMS) - 1) - 1, 0)
    parts = np.empty(counts.sum(), np.uint64)
    _part_labels(matches.indptr, label, counts, parts)
    ranked = np.argsort(parts)
    twins = np.flatnonzero(parts[ranked[1:]] == parts[ranked[:-1]])
    weak = np.zeros(len(graph.first) - 1, bool)
    weak[np.repeat(members, counts)[ranked[np.append(twins, twins + 1)]]] = True
    if not few.all():
        _search_without(graph.first, graph.links, movers, members[~few], weak)
    return weak[: len(movers)]


@compiled_allocating
def _label_tree(
    worker: Array, firm: Array, child: Array, order: Array, parent: Array, label: Array
) -> None:
    leaving = np.zeros(len(parent), np.uint64)  # XOR of the matches that leave each subtree
    for e in range(len(label)):
        if child[e] < 0:
            leaving[worker[e]] ^= label[e]
            leaving[firm[e]] ^= label[e]
    for t in range(len(order) - 1, 0, -1):
        leaving[parent[order[t]]] ^= leaving[order[t]]
    for e in range(len(label)):
        if child[e] >= 0:
            label[e] = leaving[child[e]]


@compiled
def _part_labels(start: Array, label: Array, counts: Array, parts: Array) -> None:
    """The XOR of each part that leaves out the last match; its complement has the same."""
    at = 0
    for w in range(len(counts)):
        made, e = 0, start[w]
        while made < counts[w]:
            parts[at + made] = label[e]
            for earlier in range(made):
                parts[at + made + 1 + earlier] = parts[at + earlier] ^ label[e]
            made, e = 2 * made + 1, e + 1
        at += made


@compiled_allocating
def _search_without(first: Array, links: Array, movers: Array, busy: Array, weak: Array) -> None:
    work, cut = np.empty((5, len(weak)), np.int32), np.empty(len(weak), np.bool_)
    for absent in busy:
        work[:], cut[:] = 0, False
        for w in range(len(movers)):
            work[0, w] = 0 if movers[w] and w != absent else -1
        depth_first(first, links, len(movers), work, cut)
        for w in range(len(movers)):
            if cut[w]:
                weak[w] = weak[absent] = True
