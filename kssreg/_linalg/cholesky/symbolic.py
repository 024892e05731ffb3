"""The shape and cost of a Cholesky factor, found before any of it is allocated."""

import numpy as np

from kssreg._base.arrays import Array, Sparse
from kssreg._base.caching import Frozen, cached
from kssreg._base.jit import compiled
from kssreg._linalg.cholesky.ordering import backend, fill_reducing_order

_PANEL = 256  # widest block of columns: enough for dgemm's full speed
# Costs in dgemm flops: of moving one entry of an update, and of one more supernode.
_ENTRY_COST, _NODE_COST = 350.0, 1e5


class Symbolic(Frozen):
    """Supernodes of the factor of a symmetric pattern, merged wherever that saves time.

    The dense trailing block needs no rule of its own: it is the last supernode, and grows
    for as long as taking in a child is cheaper than scattering that child's update.
    If the search for an order ran out of `patience`, the factor is valid but needlessly large.
    """

    def __init__(self, upper: Sparse, patience: float = np.inf) -> None:
        self.upper = upper
        self.backend = backend()
        n = upper.shape[0]
        graph = (upper + upper.T).tocsr()
        order, self.is_finished = fill_reducing_order(graph, self.backend, patience)
        place = np.empty(n, np.int64)
        place[order] = np.arange(n)
        work = np.full((8, n + 1), -1, np.int64)
        _count_columns(graph.indptr, graph.indices, order, place, work)
        parent, below = work[0, :n], work[1, :n] - 1
        top = np.arange(n)
        _merge_columns(parent, below, top, np.ones(n), np.zeros(n, np.int64))

        regroup = np.argsort(top, kind="stable")
        self.order = order[regroup]
        top = top[regroup]
        group_start = np.searchsorted(top, top)
        group_end = np.searchsorted(top, top, "right")
        self.dense_block = int((group_end - group_start).max(initial=0))
        # A pivot block is inverted without BLAS, which in a small factor would be most of the work.
        self.panel = _PANEL if self.dense_block > 2 * _PANEL else _PANEL // 4
        starts = np.flatnonzero((np.arange(n) - group_start) % self.panel == 0)
        self.first = np.append(starts, n)
        self.width = np.diff(self.first)
        self.height = group_end[starts] - starts + below[top[starts]]
        self.group_end = group_end[starts]
        self.nonzeros = int(below.sum())  # under the diagonal, before supernodes were merged
        self.offset = np.append(0, np.cumsum(self.width * self.height))
        width, rest = self.width.astype(float), (self.height - self.width).astype(float)
        self.flops = float(9 * (width * rest * (rest + width) + width**3 / 3).sum())
        self.work = np.cumsum(_cost.py_func(width, rest))

    @property
    def cost(self) -> float:
        """Of the factor, its selected inverse and one derivative, in dgemm flops."""
        return float(self.work[-1]) if len(self.work) else 0.0

    @property
    def memory(self) -> float:
        """Bytes of the factor, its selected inverse and one derivative."""
        return 32.0 * self.offset[-1] + 4.0 * self.height.sum()

    @property
    def core(self) -> tuple[Array, Array]:
        """The columns of the dense block, and where each of its panels starts."""
        node = int(np.argmax(self.group_end - self.first[:-1]))
        return self.order[self.first[node] : self.group_end[node]], self.offset[node:]

    @cached
    def layout(self) -> tuple[tuple[Array, ...], Array]:
        """The kernels' description of the panels, and where each entry of `upper` sits."""
        n, nodes = len(self.order), len(self.width)
        place = np.empty(n, np.int64)
        place[self.order] = np.arange(n)
        owner = np.repeat(np.arange(nodes), self.width)
        a = np.repeat(place, np.diff(self.upper.indptr))
        b = place[self.upper.indices]
        column, row = np.minimum(a, b), np.maximum(a, b)
        by_row = self.upper.__class__((np.arange(len(row)), (row, column)), shape=(n, n))
        row_start = np.append(0, np.cumsum(self.height))
        rows = np.empty(row_start[-1], np.int64)
        position = np.empty(len(row), np.int64)
        shape = (self.first, row_start, rows, self.offset, owner)
        work = np.full((3, nodes), -1, np.int64)
        work[0] = row_start[:-1]
        # The later panels of a supernode hold its rows whether or not an entry reaches them.
        inner = np.flatnonzero(self.first[1:] < self.group_end)
        work[2, inner] = inner + 1
        leader = owner[self.group_end - 1]
        leader = np.searchsorted(leader, leader)
        _fill_rows(by_row.indptr, by_row.indices, by_row.data, shape, leader, work, position)
        return shape, position


@compiled
def _cost(width: float, rest: float) -> float:
    flops = 9 * (width * rest * (rest + width) + width * width * width / 3)
    return flops + _ENTRY_COST * rest * rest / 2 + _NODE_COST


@compiled
def _count_columns(first: Array, links: Array, order: Array, place: Array, work: Array) -> None:
    """The elimination tree, then column counts by the method of Gilbert, Ng and Peyton."""
    n = len(order)
    parent, count, root, size = work[0], work[1], work[2], work[3]
    lowest, visit, last_lowest, last_leaf = work[4], work[5], work[6], work[7]
    for j in range(n):
        size[j] = 1
        for a in range(first[order[j]], first[order[j] + 1]):
            i = place[links[a]]
            while 0 <= i < j:
                up = root[i]
                root[i] = j
                if up < 0:
                    parent[i] = j
                    size[j] += size[i]
                i = up
    root[n] = 0  # for now, each subtree's next free slot in the postorder
    for j in range(n - 1, -1, -1):
        lowest[j] = root[j] = root[parent[j]]
        root[parent[j]] += size[j]
        visit[lowest[j] + size[j] - 1] = j
        count[j] = size[j] == 1
    for j in range(n):
        root[j] = j
    for t in range(n):
        j = visit[t]
        count[parent[j]] -= 1
        for a in range(first[order[j]], first[order[j] + 1]):
            i = place[links[a]]
            if i > j and lowest[j] > last_lowest[i]:
                leaf = last_leaf[i]
                last_lowest[i], last_leaf[i] = lowest[j], j
                count[j] += 1
                if leaf >= 0:
                    while root[leaf] != leaf:
                        root[leaf] = root[root[leaf]]
                        leaf = root[leaf]
                    count[leaf] -= 1
        if parent[j] >= 0:
            root[j] = parent[j]
    for j in range(n):
        count[parent[j]] += count[j]


@compiled
def _merge_columns(parent: Array, below: Array, top: Array, width: Array, taken: Array) -> None:
    """Point each column at the last column of its supernode."""
    n = len(parent)
    for j in range(n):  # chains that merge without fill
        p = parent[j]
        if p >= 0 and below[j] == below[p] + 1 and not taken[p]:
            taken[p], top[j] = 1, p
            width[p] += width[j]
    for sweep in range(2):
        for j in range(n - 1, -1, -1):
            top[j] = top[top[j]]
        for j in range(n if sweep == 0 else 0):
            if top[j] == j and parent[j] >= 0:
                p = top[parent[j]]
                apart = _cost(width[j], 1.0 * below[j]) + _cost(width[p], 1.0 * below[p])
                if _cost(width[j] + width[p], 1.0 * below[p]) < apart:
                    top[j] = p
                    width[p] += width[j]


@compiled
def _fill_rows(
    first: Array,
    columns: Array,
    entry: Array,
    shape: tuple[Array, ...],
    leader: Array,
    work: Array,
    position: Array,
) -> None:
    """List each panel's rows in order, by walking every row up the tree of panels."""
    start, row_start, rows, offset, owner = shape
    free, last_row, parent = work[0], work[1], work[2]
    for i in range(len(owner)):
        for a in range(first[i], first[i + 1]):
            node = owner[columns[a]]
            walk = leader[node]
            while last_row[walk] != i:
                last_row[walk], rows[free[walk]] = i, i
                free[walk] += 1
                if walk == owner[i]:
                    break
                if parent[walk] < 0:
                    parent[walk] = leader[owner[i]]
                walk = parent[walk]
            row = free[node] - 1 - row_start[node]
            width = start[node + 1] - start[node]
            position[entry[a]] = offset[node] + row * width + columns[a] - start[node]
