"""Two independent predictions of each mover's wage change, from disjoint paths (KSS, Algorithm 4).

In a panel of two periods, a *mover* is a worker who changes firms. Firms are the vertices of a
graph, and an *edge* holds all the movers between two firms. The other movers on any path between a
mover's two firms predict that mover's wage change without bias. Short paths are dealt in turn to
two *samples*, which share no mover. Row g of the matrix P_s has the least-squares weights with
which sample s predicts mover g; the split-sample variance is built of P_1 and P_2.

While one mover's samples are built, an edge's *spare* movers are those in neither sample, that
mover apart. Unlike the paper's, the samples take movers in rotation and not at random, and their
size is capped before a path is added and not after.
"""

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, csr
from kssreg._base.jit import compiled, compiled_allocating
from kssreg._base.running import bar

MAX_SAMPLE = 100  # members of a sample, which bounds time and memory (KSS, appendix B.4)
_MOVERS_PER_STEP = 2000  # between updates of the progress bar
_ZERO_WEIGHT = 1e-12  # a smaller weight is rounding, and must not count as a use of that row

Entries = tuple[Array, Array, Array, Array]
"""For each entry of P_1 and P_2: its sample (0 or 1), row, column and weight."""

Graph = tuple[Array, Array, Array, Array]
"""(start, neighbour, edge, ends). Firm v has the links start[v] to start[v + 1], each with a
`neighbour` and an `edge`. `ends`, (2, edges), has each edge's firms."""

Movers = tuple[Array, Array, Array, Array, Array, Array]
"""(origin, destination, edge, place, edge_start, by_edge). The first four have each mover's firms,
edge, and place in that edge's list. Edge e's list is by_edge[edge_start[e] : edge_start[e + 1]]."""


def path_predictions(origin: Array, destination: Array) -> list[Sparse]:
    """P_1 and P_2, (movers, movers), from each mover's two firms.

    A row of P_2 is empty if there was no second path.
    """
    n_movers = len(origin)
    n_firms = int(max(origin.max(), destination.max())) + 1
    low, high = np.minimum(origin, destination), np.maximum(origin, destination)
    keys, edge = np.unique(low.astype(np.int64) * n_firms + high, return_inverse=True)
    ends = np.array([keys // n_firms, keys % n_firms])
    by_edge = np.argsort(edge, kind="stable")
    edge_start = np.append(0, np.cumsum(np.bincount(edge)))
    place = np.empty(n_movers, np.int64)
    place[by_edge] = np.arange(n_movers) - edge_start[edge[by_edge]]
    link_edges = np.tile(np.arange(len(keys)), 2)  # an edge is a link in each direction
    links = sparse.csr_matrix((link_edges, (ends.ravel(), ends[::-1].ravel())), (n_firms, n_firms))
    graph = (links.indptr.astype(np.int64), links.indices.astype(np.int64), links.data, ends)
    movers = (
        origin.astype(np.int64),
        destination.astype(np.int64),
        edge,
        place,
        edge_start,
        by_edge,
    )

    steps = []
    with bar(n_movers, "Finding paths") as advance:
        for lo in range(0, n_movers, _MOVERS_PER_STEP):
            hi = min(lo + _MOVERS_PER_STEP, n_movers)
            steps.append(two_matrices(_predict(lo, hi, graph, movers), (hi - lo, n_movers)))
            advance(hi - lo)
    return [csr(sparse.vstack(parts, format="csr")) for parts in zip(*steps, strict=True)]


def two_matrices(entries: Entries, shape: tuple[int, int]) -> list[Sparse]:
    """P_1 and P_2 from their entries."""
    sample, row, column, weight = entries
    masks = [(sample == s) & (np.abs(weight) > _ZERO_WEIGHT) for s in (0, 1)]
    return [csr((weight[mask], (row[mask], column[mask])), shape) for mask in masks]


@compiled
def _shortest_path(
    graph: Graph, spare: Array, source: int, target: int, work: Array, path: Array
) -> int:
    """Write the edges of a shortest path with spare movers to `path`, in no order, and return
    their number: 0 if there is no path. The search is breadth first, from both ends.

    `work` is (5, firms + 6). Its rows hold the search that has reached each firm (0 or 1, and -1
    between calls), the edge by which it did, the two searches' queues, and six counters.
    """
    start, neighbour, edge, ends = graph
    reached_by, via = work[0], work[1]
    reached_by[source], reached_by[target], work[2, 0], work[3, 0] = 0, 1, source, target
    via[source] = via[target] = -1
    # Each search's frontier is begin to end of its queue, and `effort` counts its links.
    begin, end, effort = work[4, :2], work[4, 2:4], work[4, 4:6]
    for s in range(2):
        begin[s], end[s] = 0, 1
        effort[s] = start[work[2 + s, 0] + 1] - start[work[2 + s, 0]]
    length = 0
    while length == 0 and begin[0] < end[0] and begin[1] < end[1]:
        s = 0 if effort[0] <= effort[1] else 1
        queue, stop = work[2 + s], end[s]
        effort[s] = 0
        while begin[s] < stop and length == 0:
            v = queue[begin[s]]
            begin[s] += 1
            for a in range(start[v], start[v + 1]):
                w = neighbour[a]
                if reached_by[w] == s or spare[edge[a]] == 0:
                    continue
                if reached_by[w] < 0:
                    reached_by[w], via[w], queue[end[s]] = s, edge[a], w
                    end[s] += 1
                    effort[s] += start[w + 1] - start[w]
                    continue
                # The searches meet: walk back from both sides of this edge.
                path[0], length = edge[a], 1
                for tip in (v, w):
                    while via[tip] >= 0:
                        path[length] = via[tip]
                        length += 1
                        tip = ends[0, via[tip]] + ends[1, via[tip]] - tip  # the edge's other firm
                break
    for s in range(2):
        for t in range(end[s]):
            reached_by[work[2 + s, t]] = -1
    return length


@compiled_allocating
def _take(
    g: int, path: Array, per_edge: int, spare: Array, movers: Movers, sample: list[int]
) -> None:
    """Move up to `per_edge` spare movers from each edge of `path` into a sample of mover g.

    Each g starts at another place in an edge's list, which stands in for picking at random. On g's
    own edge the start is just after g, who is therefore never taken.
    """
    _, _, edge, place, edge_start, by_edge = movers
    for e in path:
        size, offset = edge_start[e + 1] - edge_start[e], place[g] if e == edge[g] else g
        for _ in range(min(per_edge, spare[e])):
            sample.append(by_edge[edge_start[e] + (offset + size - spare[e]) % size])
            spare[e] -= 1


@compiled_allocating
def _weights(g: int, sample: list[int], origin: Array, destination: Array, local: Array) -> Array:
    """The least-squares weight of each of a sample's movers in the prediction of mover g.

    With movers as resistors, it is the current through each when a unit flows between g's firms.
    `local`, (firms,), numbers the sample's firms, and is -1 between calls. Number 0 is grounded.
    """
    firms = [origin[g]]
    local[origin[g]] = 0
    for w in sample:
        for firm in (origin[w], destination[w]):
            if local[firm] < 0:
                local[firm] = len(firms)
                firms.append(firm)
    laplacian, potential = np.zeros((len(firms), len(firms))), np.zeros(len(firms))
    for w in sample:
        a, b = local[origin[w]], local[destination[w]]
        laplacian[a, a] += 1
        laplacian[b, b] += 1
        laplacian[a, b] -= 1
        laplacian[b, a] -= 1
    potential[local[destination[g]]] = 1  # the right-hand side, which is solved in place
    for j in range(len(firms) - 1, 0, -1):  # eliminate, skipping zeros: paths are mostly chains
        for i in range(1, j):
            if laplacian[j, i] != 0:
                ratio = laplacian[j, i] / laplacian[j, j]
                potential[i] -= ratio * potential[j]
                for c in range(1, i + 1):
                    laplacian[i, c] -= ratio * laplacian[j, c]
    for j in range(1, len(firms)):
        for i in range(1, j):
            potential[j] -= laplacian[j, i] * potential[i]
        potential[j] /= laplacian[j, j]
    currents = np.array(
        [potential[local[destination[w]]] - potential[local[origin[w]]] for w in sample]
    )
    for firm in firms:
        local[firm] = -1
    return currents


@compiled_allocating
def _predict(lo: int, hi: int, graph: Graph, movers: Movers) -> Entries:
    """The entries of rows lo to hi of P_1 and P_2, with those rows numbered from 0."""
    origin, destination, edge, _, edge_start, _ = movers
    n_firms = len(graph[0]) - 1
    spare = edge_start[1:] - edge_start[:-1]
    work, local = np.full((5, n_firms + 6), -1), np.full(n_firms, -1)
    path, first_path = np.empty(n_firms, np.int64), np.empty(n_firms, np.int64)
    # [0][:0] is an empty list whose type numba can infer.
    sample_numbers, rows, columns, weights = [0][:0], [0][:0], [0][:0], [0.0][:0]
    for g in range(lo, hi):
        samples = ([0][:0], [0][:0])
        spare[edge[g]] -= 1
        # One mover an edge at first, so that the second path may share its edges. numba would
        # compile `_take` once more for a literal 1, which g - g + 1 is not.
        first_length = _shortest_path(graph, spare, origin[g], destination[g], work, first_path)
        _take(g, first_path[:first_length], g - g + 1, spare, movers, samples[0])
        s, turn = 1, 0
        while first_length:
            length = _shortest_path(graph, spare, origin[g], destination[g], work, path)
            per_edge = (MAX_SAMPLE - len(samples[s])) // max(length, 1)
            # The second sample's first path is taken even if it is longer than the cap.
            _take(g, path[:length], max(per_edge, 1 - turn), spare, movers, samples[s])
            if turn == 0:  # what is still spare on the first path goes to the first sample
                _take(
                    g,
                    first_path[:first_length],
                    MAX_SAMPLE // first_length - 1,
                    spare,
                    movers,
                    samples[0],
                )
            is_full = max(len(samples[0]), len(samples[1])) >= MAX_SAMPLE
            if length == 0 or (per_edge == 0 and turn) or is_full:
                break
            s, turn = 1 - s, turn + 1
        spare[edge[g]] += 1
        for s in range(2):
            if len(samples[s]):
                currents = _weights(g, samples[s], origin, destination, local)
                for t, w in enumerate(samples[s]):
                    spare[edge[w]] += 1  # all are spare again for the next mover
                    sample_numbers.append(s)
                    rows.append(g - lo)
                    columns.append(w)
                    weights.append(currents[t])
    return np.array(sample_numbers), np.array(rows), np.array(columns), np.array(weights)
