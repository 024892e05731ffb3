"""An order for a sparse Cholesky factor, by approximate minimum degree (Amestoy, Davis and Duff).

The matrix is read as a graph whose nodes, the *variables*, are its columns. Eliminating a variable,
the *pivot*, links all its neighbours to each other, and the new links are the factor's *fill*. Each
*turn* takes the variable that would cause about the least fill: its squared degree, less the square
of the newest clique that it is in. The search stops once the graph that is left is dense.

The fill is never stored, as the search runs on the quotient graph: a pivot becomes an *element*,
which stands for the clique of its *members*, the variables that it was linked to. *Twins* are
variables with the same links. They are merged into one, whose *weight* counts them.

SciPy exposes only SuperLU's exact-degree search, which on a mobility graph takes longer than the
factorisation that it prepares.
"""

from typing import NamedTuple

import numpy as np

from kssreg._base.arrays import Array, Sparse
from kssreg._base.jit import compiled, compiled_inline

# The states of a node.
_VARIABLE = 0
_ELEMENT = 1
_GONE = 2  # merged into a twin or a pivot, or absorbed by a newer element

# The graph is dense once twice the pivot's degree exceeds the number of variables by this margin.
# With it, a small graph is ordered to the end.
_DENSE_MARGIN = 16
# A variable's fill counts as at least its squared degree over this, so that its rank is at least a
# third of its degree. Otherwise one large clique could end the search too soon.
_FILL_FLOOR_DIVISOR = 9


class _Graph(NamedTuple):
    """The quotient graph on n nodes. Every array but `links` and `members` is (n + 1,)."""

    link_start: Array  # where each variable's list starts in `links`
    links: Array  # the variables' lists of the variables and elements that they are linked to
    member_start: Array  # where each element's list starts in `members`
    members: Array  # the elements' lists of variables, with room for more
    length: Array  # the length of a variable's list of links, or of an element's list of members
    state: Array  # _VARIABLE, _ELEMENT or _GONE
    weight: Array  # how many columns a variable stands for, or an element's members do together
    merged_into: Array  # the twin or pivot that a variable was merged into; otherwise itself
    last_turn: Array  # the last turn that reached the node
    outside: Array  # the weight of an element's members that are not in the newest element


class _Buckets(NamedTuple):
    """A doubly linked list of the variables of each rank.

    Every array is (n + 1,). A list ends in -1, which as an index lands on the spare last place.
    """

    degree: Array  # an upper bound on the weight of each variable's neighbours
    rank: Array  # the root of each variable's estimated fill; the lowest is the next pivot
    first: Array  # the first variable of each rank
    after: Array  # the next variable in each variable's list
    before: Array  # the previous variable in that list


class _Twins(NamedTuple):
    """A hash table of the newest element's members, by their links. Every array is (n + 1,)."""

    key: Array  # the hash of each variable's links
    first: Array  # the first variable with each key, or -1
    after: Array  # the next variable with the same key, or -1
    mark: Array  # for each node, the tag of the last comparison whose first variable links to it


def minimum_degree(pattern: Sparse, patience: float = np.inf) -> tuple[Array, bool]:
    """The columns in their order of elimination, and whether the search was finished.

    `pattern` is a symmetric CSR structure with its diagonal. The search gives up once it has read
    `patience` links. The columns that it has not eliminated come last.
    """
    n = pattern.shape[0]

    def filled(value: int, kind: type = np.int32) -> Array:
        return np.full(n + 1, value, kind)

    length = np.append(np.diff(pattern.indptr), 0).astype(np.int32)
    graph = _Graph(
        link_start=pattern.indptr,
        links=pattern.indices.copy(),
        member_start=filled(0, np.int64),
        members=np.empty(2 * pattern.nnz + 2 * n, np.int32),
        length=length,
        state=filled(_VARIABLE),
        weight=filled(1),
        merged_into=np.arange(n + 1, dtype=np.int32),
        last_turn=filled(0),
        outside=filled(0),
    )
    buckets = _Buckets(
        degree=length - np.int32(1),
        rank=length - np.int32(1),
        first=filled(-1),
        after=filled(0),
        before=filled(0),
    )
    twins = _Twins(key=filled(0), first=filled(-1), after=filled(0), mark=filled(0, np.int64))
    pivots = filled(0)
    n_pivots, is_finished = _eliminate(graph, buckets, twins, pivots, float(patience))
    turn = filled(n)
    turn[pivots[:n_pivots]] = np.arange(n_pivots)
    # A merged variable takes the turn of the variable at the end of its chain of merges.
    merged_into = graph.merged_into
    while not np.array_equal(merged_into, merged_into[merged_into]):
        merged_into = merged_into[merged_into]
    return np.argsort(turn[merged_into[:n]], kind="stable"), is_finished


@compiled
def _eliminate(
    graph: _Graph, buckets: _Buckets, twins: _Twins, pivots: Array, patience: float
) -> tuple[int, bool]:
    """Fill `pivots` in order. Returns how many there are, and whether `patience` sufficed."""
    n = len(graph.link_start) - 1
    for i in range(n):
        _add_to_bucket(buckets, i)
    # `end` is the end of the used part of `graph.members`.
    n_remaining, lowest_rank, end, turn, tag = n, 0, 0, 0, 0
    while n_remaining > 0 and patience > 0:
        while buckets.first[lowest_rank] < 0:
            lowest_rank += 1
        pivot = int(buckets.first[lowest_rank])
        if 2 * buckets.degree[pivot] > n_remaining + _DENSE_MARGIN:
            break
        _remove_from_bucket(buckets, pivot)
        if end + n > len(graph.members):
            end = _compact_members(graph, pivots[:turn])
        pivots[turn] = pivot
        turn += 1
        members = graph.members[end : _gather_members(graph, buckets, pivot, turn, end)]
        for i in members:
            patience -= graph.length[i]
        _weigh_elements(graph, members, turn)
        n_remaining -= graph.weight[pivot] + _update_links(
            graph, buckets, twins, members, pivot, turn
        )
        tag = _merge_twins(graph, twins, members, tag)
        lowest_rank = _close_element(graph, buckets, members, pivot, n_remaining, lowest_rank)
        graph.member_start[pivot] = end
        end += graph.length[pivot]
    return turn, patience > 0


@compiled_inline
def _add_to_bucket(buckets: _Buckets, i: int) -> None:
    """Put variable i at the front of the list of its rank."""
    buckets.after[i], buckets.before[i] = buckets.first[buckets.rank[i]], -1
    buckets.before[buckets.after[i]] = i
    buckets.first[buckets.rank[i]] = i


@compiled_inline
def _remove_from_bucket(buckets: _Buckets, i: int) -> None:
    """Take variable i out of the list of its rank."""
    buckets.before[buckets.after[i]] = buckets.before[i]
    if buckets.before[i] < 0:
        buckets.first[buckets.rank[i]] = buckets.after[i]
    else:
        buckets.after[buckets.before[i]] = buckets.after[i]


@compiled_inline
def _compact_members(graph: _Graph, pivots: Array) -> int:
    """Close the gaps that absorbed elements left in `graph.members`. Returns its new end."""
    end = 0
    for element in pivots:
        if graph.state[element] == _ELEMENT:
            for a in range(graph.length[element]):
                graph.members[end + a] = graph.members[graph.member_start[element] + a]
            graph.member_start[element] = end
            end += graph.length[element]
    return end


@compiled_inline
def _gather_members(graph: _Graph, buckets: _Buckets, pivot: int, turn: int, end: int) -> int:
    """List the pivot's neighbours in `graph.members` from `end` on. Returns the new end.

    The neighbours leave their buckets, and the elements that the pivot was linked to are absorbed.
    """
    graph.last_turn[pivot], graph.state[pivot] = turn, _GONE
    for a in range(graph.link_start[pivot], graph.link_start[pivot] + graph.length[pivot]):
        link = graph.links[a]
        is_element = graph.state[link] == _ELEMENT
        # A link to an element leads to all its members; a link to a variable, to that one.
        for b in range(graph.length[link] if is_element else 1):
            i = int(graph.members[graph.member_start[link] + b] if is_element else link)
            if graph.state[i] == _VARIABLE and graph.last_turn[i] != turn:
                graph.last_turn[i], graph.members[end] = turn, i
                end += 1
                _remove_from_bucket(buckets, i)
        if is_element:
            graph.state[link] = _GONE
    return end


@compiled_inline
def _weigh_elements(graph: _Graph, members: Array, turn: int) -> None:
    """Set `graph.outside` for each element that the new element's `members` are linked to."""
    for i in members:
        for a in range(graph.link_start[i], graph.link_start[i] + graph.length[i]):
            link = graph.links[a]
            if graph.state[link] == _ELEMENT:
                if graph.last_turn[link] != turn:
                    graph.last_turn[link], graph.outside[link] = turn, graph.weight[link]
                graph.outside[link] -= graph.weight[i]


@compiled_inline
def _update_links(
    graph: _Graph, buckets: _Buckets, twins: _Twins, members: Array, pivot: int, turn: int
) -> int:
    """Replace each member's links that the new element covers by one to it, and hash the others.

    A member with no other link adds no fill, and is eliminated with the pivot. Returns the total
    weight of such members.
    """
    merged_weight = 0
    for i in members:
        end, outside_degree, link_sum = np.int64(graph.link_start[i]), 0, 0
        for a in range(graph.link_start[i], graph.link_start[i] + graph.length[i]):
            link, gain = graph.links[a], 0  # the weight that it reaches outside the new element
            if graph.state[link] == _ELEMENT:
                gain = graph.outside[link]
                if gain == 0:
                    graph.state[link] = _GONE
            elif graph.state[link] == _VARIABLE and graph.last_turn[link] != turn:
                gain = graph.weight[link]
            if gain > 0:
                graph.links[end] = link
                end, outside_degree, link_sum = end + 1, outside_degree + gain, link_sum + link
        if outside_degree == 0:
            graph.state[i], graph.merged_into[i] = _GONE, pivot
            merged_weight += graph.weight[i]
            continue
        graph.links[end], graph.length[i] = pivot, end + 1 - graph.link_start[i]
        if outside_degree < buckets.degree[i]:  # `_close_element` adds the new element's weight
            buckets.degree[i] = outside_degree
        twins.key[i] = link_sum % (len(graph.link_start) - 1)
        twins.after[i] = twins.first[twins.key[i]]
        twins.first[twins.key[i]] = i
    return merged_weight


@compiled_inline
def _merge_twins(graph: _Graph, twins: _Twins, members: Array, tag: int) -> int:
    """Merge the members that have the same links, and empty the hash table.

    Each comparison marks links with a new `tag`, so that no mark is ever cleared. Returns the last.
    """
    for member in members:
        i = twins.first[twins.key[member]]
        twins.first[twins.key[member]] = -1
        while i >= 0:
            j = twins.after[i]
            if j >= 0 and graph.state[i] == _VARIABLE:
                tag += 1
                for a in range(graph.link_start[i], graph.link_start[i] + graph.length[i]):
                    twins.mark[graph.links[a]] = tag
                while j >= 0:
                    a, stop = graph.link_start[j], graph.link_start[j] + graph.length[j]
                    if graph.state[j] == _VARIABLE and graph.length[j] == graph.length[i]:
                        while a < stop and twins.mark[graph.links[a]] == tag:
                            a += 1
                        if a == stop:
                            graph.weight[i] += graph.weight[j]
                            graph.state[j], graph.merged_into[j] = _GONE, i
                    j = twins.after[j]
            i = twins.after[i]
    return tag


@compiled_inline
def _close_element(
    graph: _Graph, buckets: _Buckets, members: Array, pivot: int, n_remaining: int, lowest_rank: int
) -> int:
    """Make the pivot the element of the members that are still variables, and rank those anew.

    Returns the new `lowest_rank`, under which every bucket is empty.
    """
    count, weight = 0, 0
    for i in members:
        if graph.state[i] == _VARIABLE:
            members[count] = i
            count, weight = count + 1, weight + graph.weight[i]
    graph.state[pivot], graph.length[pivot], graph.weight[pivot] = _ELEMENT, count, weight
    for i in members[:count]:
        bound = buckets.degree[i] + weight
        buckets.degree[i] = (bound if bound < n_remaining else n_remaining) - graph.weight[i]
        degree, clique = 1.0 * buckets.degree[i], 1.0 * (weight - graph.weight[i])
        fill, floor = degree * degree - clique * clique, degree * degree / _FILL_FLOOR_DIVISOR
        buckets.rank[i] = int((fill if fill > floor else floor) ** 0.5)
        _add_to_bucket(buckets, int(i))
        if buckets.rank[i] < lowest_rank:
            lowest_rank = buckets.rank[i]
    return lowest_rank
