"""Approximate minimum degree (Amestoy, Davis and Duff), stopped once the rest is dense.

A variable is ranked by the fill that it would cause: its squared degree, less the square of the
newest clique that it is in.

SciPy exposes only SuperLU's exact-degree search, which on a mobility graph takes longer than the
factorisation that it prepares. The search runs on the quotient graph: a pivot becomes an
*element*, which stands for the clique of its members, the *variables* that it was linked to.
"""

from typing import NamedTuple

import numpy as np

from kssreg._base.arrays import Array, Sparse
from kssreg._base.jit import compiled, compiled_inline

_VARIABLE, _ELEMENT, _GONE = 0, 1, 2


class _Graph(NamedTuple):
    first: Array  # where each variable's links start
    links: Array  # to variables and elements
    start: Array  # where each element's members start
    members: Array
    length: Array  # of a variable's links, or an element's members
    state: Array
    weight: Array  # how many variables a variable stands for, or an element holds
    owner: Array  # the variable or pivot that it was merged into
    seen: Array  # the last turn that reached it
    outside: Array  # an element's weight outside the newest one


class _Buckets(NamedTuple):
    """A doubly linked list of the variables of each rank. -1 lands on a spare last slot."""

    degree: Array
    rank: Array
    head: Array
    after: Array
    before: Array


class _Twins(NamedTuple):
    """A hash table of the variables, by their links."""

    key: Array
    head: Array
    after: Array
    mark: Array


def minimum_degree(pattern: Sparse, patience: float = np.inf) -> tuple[Array, bool]:
    """An elimination order for a symmetric pattern that includes its diagonal, and whether the
    search was finished before it had read `patience` links."""
    n = pattern.shape[0]

    def filled(value: int, kind: type = np.int32) -> Array:
        return np.full(n + 1, value, kind)

    length = np.append(np.diff(pattern.indptr), 0).astype(np.int32)
    graph = _Graph(
        first=pattern.indptr,
        links=pattern.indices.copy(),
        start=filled(0, np.int64),
        members=np.empty(2 * pattern.nnz + 2 * n, np.int32),
        length=length,
        state=filled(_VARIABLE),
        weight=filled(1),
        owner=np.arange(n + 1, dtype=np.int32),
        seen=filled(0),
        outside=filled(0),
    )
    buckets = _Buckets(
        length - np.int32(1),
        length - np.int32(1),
        head=filled(-1),
        after=filled(0),
        before=filled(0),
    )
    twins = _Twins(key=filled(0), head=filled(-1), after=filled(0), mark=filled(0, np.int64))
    pivots = filled(0)
    turns, is_finished = _eliminate(graph, buckets, twins, pivots, float(patience))
    turn, owner = filled(n), graph.owner
    turn[pivots[:turns]] = np.arange(turns)
    while not np.array_equal(owner, owner[owner]):
        owner = owner[owner]
    return np.argsort(turn[owner[:n]], kind="stable"), is_finished


@compiled
def _eliminate(
    graph: _Graph, buckets: _Buckets, twins: _Twins, pivots: Array, patience: float
) -> tuple[int, bool]:
    """Fill `pivots` in order. Returns how many there are, and whether patience sufficed."""
    n = len(graph.first) - 1
    for i in range(n):
        _file(buckets, i)
    left, lowest, top, turn, tag = n, 0, 0, 0, 0
    while left > 0 and patience > 0:
        while buckets.head[lowest] < 0:
            lowest += 1
        pivot = int(buckets.head[lowest])
        if 2 * buckets.degree[pivot] > left + 16:
            break
        _unfile(buckets, pivot)
        if top + n > len(graph.members):
            top = _reclaim(graph, pivots[:turn])
        pivots[turn] = pivot
        turn += 1
        members = graph.members[top : _gather_members(graph, buckets, pivot, turn, top)]
        for i in members:
            patience -= graph.length[i]
        _weigh_elements(graph, members, turn)
        left -= graph.weight[pivot] + _update_links(graph, buckets, twins, members, pivot, turn)
        tag = _merge_twins(graph, twins, members, tag)
        lowest = _close_element(graph, buckets, members, pivot, left, lowest)
        graph.start[pivot] = top
        top += graph.length[pivot]
    return turn, patience > 0


@compiled_inline
def _file(buckets: _Buckets, i: int) -> None:
    buckets.after[i], buckets.before[i] = buckets.head[buckets.rank[i]], -1
    buckets.before[buckets.after[i]] = i
    buckets.head[buckets.rank[i]] = i


@compiled_inline
def _unfile(buckets: _Buckets, i: int) -> None:
    buckets.before[buckets.after[i]] = buckets.before[i]
    if buckets.before[i] < 0:
        buckets.head[buckets.rank[i]] = buckets.after[i]
    else:
        buckets.after[buckets.before[i]] = buckets.after[i]


@compiled_inline
def _reclaim(graph: _Graph, pivots: Array) -> int:
    """Close the gaps that absorbed elements left in `members`. Returns its new end."""
    top = 0
    for element in pivots:
        if graph.state[element] == _ELEMENT:
            for a in range(graph.length[element]):
                graph.members[top + a] = graph.members[graph.start[element] + a]
            graph.start[element] = top
            top += graph.length[element]
    return top


@compiled_inline
def _gather_members(graph: _Graph, buckets: _Buckets, pivot: int, turn: int, end: int) -> int:
    """List the pivot's variables from `end` on, and absorb its elements. Returns the new end."""
    graph.seen[pivot], graph.state[pivot] = turn, _GONE
    for a in range(graph.first[pivot], graph.first[pivot] + graph.length[pivot]):
        link = graph.links[a]
        is_element = graph.state[link] == _ELEMENT
        for b in range(graph.length[link] if is_element else 1):
            i = int(graph.members[graph.start[link] + b] if is_element else link)
            if graph.state[i] == _VARIABLE and graph.seen[i] != turn:
                graph.seen[i], graph.members[end] = turn, i
                end += 1
                _unfile(buckets, i)
        if is_element:
            graph.state[link] = _GONE
    return end


@compiled_inline
def _weigh_elements(graph: _Graph, members: Array, turn: int) -> None:
    """Find how much of each of the members' elements lies outside the new one."""
    for i in members:
        for a in range(graph.first[i], graph.first[i] + graph.length[i]):
            link = graph.links[a]
            if graph.state[link] == _ELEMENT:
                if graph.seen[link] != turn:
                    graph.seen[link], graph.outside[link] = turn, graph.weight[link]
                graph.outside[link] -= graph.weight[i]


@compiled_inline
def _update_links(
    graph: _Graph, buckets: _Buckets, twins: _Twins, members: Array, pivot: int, turn: int
) -> int:
    """Replace the links that the new element covers by one to it, and hash what is left.

    A member with no other link adds no fill, and goes with the pivot. Returns their weight.
    """
    gone = 0
    for i in members:
        put, reach, digest = np.int64(graph.first[i]), 0, 0
        for a in range(graph.first[i], graph.first[i] + graph.length[i]):
            link, gain = graph.links[a], 0
            if graph.state[link] == _ELEMENT:
                gain = graph.outside[link]
                if gain == 0:
                    graph.state[link] = _GONE
            elif graph.state[link] == _VARIABLE and graph.seen[link] != turn:
                gain = graph.weight[link]
            if gain > 0:
                graph.links[put] = link
                put, reach, digest = put + 1, reach + gain, digest + link
        if reach == 0:
            graph.state[i], graph.owner[i] = _GONE, pivot
            gone += graph.weight[i]
            continue
        graph.links[put], graph.length[i] = pivot, put + 1 - graph.first[i]
        if reach < buckets.degree[i]:
            buckets.degree[i] = reach
        twins.key[i] = digest % (len(graph.first) - 1)
        twins.after[i] = twins.head[twins.key[i]]
        twins.head[twins.key[i]] = i
    return gone


@compiled_inline
def _merge_twins(graph: _Graph, twins: _Twins, members: Array, tag: int) -> int:
    """Merge the members that have the same links. Returns the last `tag` used for a mark."""
    for member in members:
        i = twins.head[twins.key[member]]
        twins.head[twins.key[member]] = -1
        while i >= 0:
            j = twins.after[i]
            if j >= 0 and graph.state[i] == _VARIABLE:
                tag += 1
                for a in range(graph.first[i], graph.first[i] + graph.length[i]):
                    twins.mark[graph.links[a]] = tag
                while j >= 0:
                    a, stop = graph.first[j], graph.first[j] + graph.length[j]
                    if graph.state[j] == _VARIABLE and graph.length[j] == graph.length[i]:
                        while a < stop and twins.mark[graph.links[a]] == tag:
                            a += 1
                        if a == stop:
                            graph.weight[i] += graph.weight[j]
                            graph.state[j], graph.owner[j] = _GONE, i
                    j = twins.after[j]
            i = twins.after[i]
    return tag


@compiled_inline
def _close_element(
    graph: _Graph, buckets: _Buckets, members: Array, pivot: int, left: int, lowest: int
) -> int:
    """Keep the members that remain, and file them by their new degrees. Returns the lowest."""
    count, total = 0, 0
    for i in members:
        if graph.state[i] == _VARIABLE:
            members[count] = i
            count, total = count + 1, total + graph.weight[i]
    graph.state[pivot], graph.length[pivot], graph.weight[pivot] = _ELEMENT, count, total
    for i in members[:count]:
        bound = buckets.degree[i] + total
        buckets.degree[i] = (bound if bound < left else left) - graph.weight[i]
        degree, clique = 1.0 * buckets.degree[i], 1.0 * (total - graph.weight[i])
        # At least a third of the degree, or one large clique could end the search too soon.
        fill, least = degree * degree - clique * clique, degree * degree / 9
        buckets.rank[i] = int((fill if fill > least else least) ** 0.5)
        _file(buckets, int(i))
        if buckets.rank[i] < lowest:
            lowest = buckets.rank[i]
    return lowest
