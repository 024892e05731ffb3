"""The leave-two-out connected set (KSS, Algorithm 2), in near-linear time.

In the mobility graph, *movers* (workers with several firms) and firms are vertices, and their
*matches* are edges. The leave-two-out set stays connected without any two workers. A *cutting pair*
is two workers without whom it would not. A set of movers is a boolean mask of shape (movers,).

The paper finds cutting pairs by a search of the graph for each worker. This module hashes instead.
Give each match outside a spanning tree a random 64-bit label, and each match in the tree the XOR of
the labels of the cycles through it. A set of matches is then a cut exactly when its labels XOR to
zero, but for a chance of 2**-64. So two workers are a cutting pair when a subset of one's matches
has the same XOR as a subset of the other's.

`graph.matches` is a CSR matrix, (movers, firms). `graph.starts` and `graph.neighbours` are
adjacency lists, with the movers numbered first. A *cut worker* alone holds a set together:
`largest_connected` gives a set and its cut workers, and `leave_one_out` prunes until it has none.
`depth_first` marks them in `is_cut`, and skips the movers whose entry time in its scratch array
`work` is `EXCLUDED`.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from kssreg._base.arrays import Array
from kssreg._base.jit import compiled, compiled_allocating
from kssreg._sample.graph import ENTRY_TIME, EXCLUDED, WORK_ROWS, MobilityGraph, depth_first

_MOST_FIRMS = 10  # a mover with more has too many subsets to hash, and gets the paper's search
_LABEL_SEED = 0  # fixed, so that pruning never depends on the user's seed


def leave_two_out(graph: MobilityGraph, movers: Array) -> Array:
    """Prune a leave-one-out connected set of movers until it has no cutting pair."""
    while movers.any():
        in_pair = _in_a_cutting_pair(graph, movers)
        if not in_pair.any():
            break
        connected, cut = graph.largest_connected(movers & ~in_pair)
        movers = graph.leave_one_out(connected, cut)
    return movers


def _in_a_cutting_pair(graph: MobilityGraph, movers: Array) -> Array:
    """A mask of those movers of a leave-one-out connected set who belong to a cutting pair."""
    # The subgraph numbers these movers from 0, then all firms. `worker` and `firm` are the two
    # vertices of each match.
    members = np.flatnonzero(movers)
    matches = graph.matches[members]
    degree = np.diff(matches.indptr)
    n_vertices = len(members) + graph.n_firms
    worker = np.repeat(np.arange(len(members)), degree)
    firm = matches.indices + len(members)
    subgraph = sparse.csr_matrix((matches.data, (worker, firm)), (n_vertices, n_vertices))
    order, parent = breadth_first_order(subgraph, 0, directed=False)

    label = np.random.default_rng(_LABEL_SEED).integers(1, 2**64, len(worker), np.uint64)
    child = np.where(parent[firm] == worker, firm, np.where(parent[worker] == firm, worker, -1))
    _label_tree(worker, firm, child, order, parent, label)

    is_hashed = degree <= _MOST_FIRMS
    n_subsets = np.where(is_hashed, 2 ** (np.minimum(degree, _MOST_FIRMS) - 1) - 1, 0)
    subset_xor = np.empty(n_subsets.sum(), np.uint64)
    _xor_subsets(matches.indptr, label, n_subsets, subset_xor)
    by_xor = np.argsort(subset_xor)
    ties = np.flatnonzero(subset_xor[by_xor[1:]] == subset_xor[by_xor[:-1]])
    in_pair = np.zeros(len(graph.starts) - 1, bool)  # over the whole graph's vertices
    # The repeat gives the mover of each subset; both sides of a tie are marked.
    in_pair[np.repeat(members, n_subsets)[by_xor[np.append(ties, ties + 1)]]] = True
    if not is_hashed.all():
        _search_without(graph.starts, graph.neighbours, movers, members[~is_hashed], in_pair)
    return in_pair[: len(movers)]


@compiled_allocating
def _label_tree(
    worker: Array, firm: Array, child: Array, order: Array, parent: Array, label: Array
) -> None:
    """Overwrite the `label` of each match in the spanning tree with the XOR of its cycles' labels.

    `child`, (matches,), is a match's end that is further from the root, or -1 outside the tree.
    `order` lists the vertices from the root down, and `parent` has each vertex's parent.
    """
    leaving = np.zeros(len(parent), np.uint64)  # XOR of the matches that leave each subtree
    for edge in range(len(label)):
        if child[edge] < 0:
            leaving[worker[edge]] ^= label[edge]
            leaving[firm[edge]] ^= label[edge]
    for t in range(len(order) - 1, 0, -1):
        leaving[parent[order[t]]] ^= leaving[order[t]]
    for edge in range(len(label)):
        if child[edge] >= 0:
            label[edge] = leaving[child[edge]]


@compiled
def _xor_subsets(starts: Array, label: Array, n_subsets: Array, out: Array) -> None:
    """Fill `out`, mover by mover, with the XOR of each nonempty subset of the mover's matches.

    Mover w's labels begin at `starts[w]`. Subsets with the last match are skipped: all of a
    mover's labels XOR to zero, so a subset has the XOR of its complement.
    """
    offset = 0
    for w in range(len(n_subsets)):
        made, edge = 0, starts[w]
        while made < n_subsets[w]:
            # This match alone, and then added to each earlier subset.
            out[offset + made] = label[edge]
            for earlier in range(made):
                out[offset + made + 1 + earlier] = out[offset + earlier] ^ label[edge]
            made, edge = 2 * made + 1, edge + 1
        offset += made


@compiled_allocating
def _search_without(
    starts: Array, neighbours: Array, movers: Array, unhashed: Array, in_pair: Array
) -> None:
    """Take out each `unhashed` mover in turn, and mark `in_pair` with any cut workers that result.

    The mover is then marked too. `starts` and `neighbours` are the graph's adjacency lists.
    """
    work, is_cut = np.empty((WORK_ROWS, len(in_pair)), np.int32), np.empty(len(in_pair), np.bool_)
    for absent in unhashed:
        work[:], is_cut[:] = 0, False
        for w in range(len(movers)):
            work[ENTRY_TIME, w] = 0 if movers[w] and w != absent else EXCLUDED
        depth_first(starts, neighbours, len(movers), work, is_cut)
        for w in range(len(movers)):
            if is_cut[w]:
                in_pair[w] = in_pair[absent] = True
