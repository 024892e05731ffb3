"""Two independent predictions of each mover's wage change, from disjoint paths (Algorithm 4)."""

from typing import Any

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, csr
from kssreg._base.jit import compiled, compiled_allocating
from kssreg._base.running import bar

MOST_WORKERS = 100


def path_predictions(origin: Array, destination: Array) -> list[Sparse]:
    """P_1 and P_2, movers by movers. A row of P_2 is empty if there was no second path."""
    count, firms = len(origin), int(max(origin.max(), destination.max())) + 1
    low, high = np.minimum(origin, destination), np.maximum(origin, destination)
    keys, edge = np.unique(low.astype(np.int64) * firms + high, return_inverse=True)
    ends = np.array([keys // firms, keys % firms])
    workers = np.argsort(edge, kind="stable")
    first = np.append(0, np.cumsum(np.bincount(edge)))
    rank = np.empty(count, np.int64)
    rank[workers] = np.arange(count) - first[edge[workers]]
    numbers = np.tile(np.arange(len(keys)), 2)
    links = sparse.csr_matrix((numbers, (ends.ravel(), ends[::-1].ravel())), (firms, firms))
    graph = (links.indptr.astype(np.int64), links.indices.astype(np.int64), links.data, ends)
    movers = (origin.astype(np.int64), destination.astype(np.int64), edge, rank, first, workers)

    parts = []
    with bar(count, "Finding paths") as advance:
        for lo in range(0, count, 2000):
            hi = min(lo + 2000, count)
            parts.append(two_matrices(_predict(lo, hi, graph, movers), (hi - lo, count)))
            advance(hi - lo)
    return [csr(sparse.vstack(predictor, format="csr")) for predictor in zip(*parts, strict=True)]


def two_matrices(entries: tuple[Array, ...], shape: tuple[int, int]) -> list[Sparse]:
    """P_1 and P_2 from the side, row, column and weight of each entry."""
    predictor, row, column, weight = entries
    keep = [(predictor == s) & (np.abs(weight) > 1e-12) for s in (0, 1)]
    return [csr((weight[k], (row[k], column[k])), shape) for k in keep]


@compiled
def _shortest(graph: Any, spare: Array, source: int, target: int, work: Array, path: Array) -> int:
    """Breadth first from both ends, over edges with `spare` workers. Returns the path's length."""
    start, neighbour, edge, ends = graph
    predictor, via = work[0], work[1]
    predictor[source], predictor[target], work[2, 0], work[3, 0] = 0, 1, source, target
    via[source] = via[target] = -1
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
                if predictor[w] == s or spare[edge[a]] == 0:
                    continue
                if predictor[w] < 0:
                    predictor[w], via[w], queue[end[s]] = s, edge[a], w
                    end[s] += 1
                    effort[s] += start[w + 1] - start[w]
                    continue
                path[0], length = edge[a], 1
                for tip in (v, w):
                    while via[tip] >= 0:
                        path[length] = via[tip]
                        length += 1
                        tip = ends[0, via[tip]] + ends[1, via[tip]] - tip
                break
    for s in range(2):
        for t in range(end[s]):
            predictor[work[2 + s, t]] = -1
    return length


@compiled_allocating
def _take(g: int, path: Array, most: int, spare: Array, movers: Any, chosen: Any) -> None:
    """Move up to `most` spare workers of each edge into a sample.

    Each mover starts at another place in an edge's list, which stands in for picking at random.
    """
    _, _, edge, rank, first, workers = movers
    for e in path:
        size, offset = first[e + 1] - first[e], rank[g] if e == edge[g] else g
        for _ in range(min(most, spare[e])):
            chosen.append(workers[first[e] + (offset + size - spare[e]) % size])
            spare[e] -= 1


@compiled_allocating
def _weights(g: int, chosen: Any, origin: Array, destination: Array, local: Array) -> Array:
    """Least squares on a sample: the current through each worker if a unit crosses g's firms."""
    firms = [origin[g]]
    local[origin[g]] = 0
    for w in chosen:
        for firm in (origin[w], destination[w]):
            if local[firm] < 0:
                local[firm] = len(firms)
                firms.append(firm)
    laplacian, right = np.zeros((len(firms), len(firms))), np.zeros(len(firms))
    for w in chosen:
        a, b = local[origin[w]], local[destination[w]]
        laplacian[a, a] += 1
        laplacian[b, b] += 1
        laplacian[a, b] -= 1
        laplacian[b, a] -= 1
    right[local[destination[g]]] = 1
    for j in range(len(firms) - 1, 0, -1):  # eliminate, skipping zeros: paths are mostly chains
        for i in range(1, j):
            if laplacian[j, i] != 0:
                ratio = laplacian[j, i] / laplacian[j, j]
                right[i] -= ratio * right[j]
                for c in range(1, i + 1):
                    laplacian[i, c] -= ratio * laplacian[j, c]
    for j in range(1, len(firms)):
        for i in range(1, j):
            right[j] -= laplacian[j, i] * right[i]
        right[j] /= laplacian[j, j]
    out = np.array([right[local[destination[w]]] - right[local[origin[w]]] for w in chosen])
    for firm in firms:
        local[firm] = -1
    return out


@compiled_allocating
def _predict(lo: int, hi: int, graph: Any, movers: Any) -> Any:
    origin, destination, edge, _, first, _ = movers
    firms = len(graph[0]) - 1
    spare = first[1:] - first[:-1]
    work, local = np.full((5, firms + 6), -1), np.full(firms, -1)
    path, first_path = np.empty(firms, np.int64), np.empty(firms, np.int64)
    predictors, rows, columns, weights = [0][:0], [0][:0], [0][:0], [0.0][:0]
    for g in range(lo, hi):
        samples = ([0][:0], [0][:0])
        spare[edge[g]] -= 1
        # One worker an edge at first, so that the second path may share its edges.
        count = _shortest(graph, spare, origin[g], destination[g], work, first_path)
        _take(g, first_path[:count], g - g + 1, spare, movers, samples[0])
        s, turn = 1, 0
        while count:
            length = _shortest(graph, spare, origin[g], destination[g], work, path)
            most = (MOST_WORKERS - len(samples[s])) // max(length, 1)
            _take(g, path[:length], max(most, 1 - turn), spare, movers, samples[s])
            if turn == 0:
                _take(g, first_path[:count], MOST_WORKERS // count - 1, spare, movers, samples[0])
            full = max(len(samples[0]), len(samples[1])) >= MOST_WORKERS
            if length == 0 or (most == 0 and turn) or full:
                break
            s, turn = 1 - s, turn + 1
        spare[edge[g]] += 1
        for s in range(2):
            if len(samples[s]):
                current = _weights(g, samples[s], origin, destination, local)
                for t, w in enumerate(samples[s]):
                    spare[edge[w]] += 1
                    predictors.append(s)
                    rows.append(g - lo)
                    columns.append(w)
                    weights.append(current[t])
    return np.array(predictors), np.array(rows), np.array(columns), np.array(weights)
