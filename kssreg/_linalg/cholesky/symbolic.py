"""The shape and cost of a sparse Cholesky factor, found before any of it is allocated.

Only the *pattern* of the symmetric n x n matrix is read: where it can be nonzero. Its columns are
put in an order with little fill, and grouped into *supernodes*: runs of columns that are stored
with the same rows below them, so that dense matrix products (dgemm) can do the work. The largest
supernode is the *dense block*. Each supernode is cut into *panels* of bounded width. A panel is
stored row-major: its square pivot block, and then its rows below that.

In the *elimination tree*, a column's parent is the first row under the diagonal at which its column
of the factor is nonzero. Costs are in flops at dgemm's speed. They cover the factor, its *selected
inverse* (the inverse where the factor can be nonzero), and one derivative of both.
"""

import numpy as np

from kssreg._base.arrays import Array, Sparse
from kssreg._base.caching import Frozen, cached
from kssreg._base.jit import compiled
from kssreg._linalg.cholesky.ordering import backend, fill_reducing_order

# The panels as kernels take them, with columns and rows counted in the order of elimination:
#   first      (panels + 1,)  each panel's first column
#   row_start  (panels + 1,)  where each panel's list starts in `rows`
#   rows       (all heights,) each panel's rows, sorted, so that its own columns come first
#   offset     (panels + 1,)  where each panel starts in the flat array of values
#   panel_of   (n,)           the panel of each column
Structure = tuple[Array, Array, Array, Array, Array]

_WIDE_PANEL = 256  # columns: enough for dgemm's full speed
# A pivot block is inverted without BLAS, which in a small factor would be most of the work.
_NARROW_PANEL = 64
_SMALL_DENSE_BLOCK = 2 * _WIDE_PANEL  # columns, up to which the panels are narrow
_FULL_SHARE = 0.6  # of the triangle; a fuller pattern fills in all but entirely, in any order

_FLOPS_MULTIPLE = 9  # of the factor's flops: 1 for itself, 2 for the inverse, 6 for the derivative
_ENTRY_COST = 350.0  # of moving one entry of a panel's update to a later panel
_PANEL_COST = 1e5  # the fixed overhead of one more panel
_BYTES_PER_ENTRY = 32.0  # the factor, the inverse and a derivative, and as much as one to spare
_BYTES_PER_ROW = 8.0  # in the panels' lists of rows


class Symbolic(Frozen):
    """The plan of a factor: its order and panels, in supernodes merged wherever that saves time.

    The dense block needs no rule of its own: a supernode grows for as long as taking in a child is
    cheaper than scattering that child's update. The search for an order reads at most `patience`
    links of the pattern.

    Attributes
    ----------
    upper
        (n, n). The upper triangle of the pattern, with its diagonal, as CSR.
    backend
        The library that found the order.
    is_finished
        Whether the search ended within its patience. If not, the factor is valid but too large.
    order
        (n,). The columns of `upper` in their order of elimination. The fields below count columns
        in this order.
    dense_block
        The number of columns in the largest supernode.
    panel_width
        The most columns that a panel has.
    first
        (panels + 1,). The first column of each panel, and then n.
    width, height
        (panels,). The numbers of each panel's columns, and of its rows with the pivot block's.
    supernode_end
        (panels,). The column after the last of each panel's supernode.
    offset
        (panels + 1,). Where each panel starts in the flat array of values, and then its length.
    nonzeros
        The factor's entries under the diagonal, without the zeros that merging supernodes adds.
    flops
        The arithmetic alone of the factor, its selected inverse and one derivative.
    cumulative_cost
        (panels,). The cost, with overheads, of all panels up to and including each.
    """

    def __init__(self, upper: Sparse, patience: float = np.inf) -> None:
        self.upper = upper
        self.backend = backend()
        n = upper.shape[0]
        if n > _SMALL_DENSE_BLOCK and upper.nnz > _FULL_SHARE * n * n / 2:
            order, self.is_finished = np.arange(n), True
            n_below, last_column = order[::-1], np.full(n, n - 1)
        else:
            graph = (upper + upper.T).tocsr()
            order, self.is_finished = fill_reducing_order(graph, self.backend, patience)
            n_below, last_column = _supernodes(graph, order)

        # Make the columns of each supernode adjacent.
        regroup = np.argsort(last_column, kind="stable")
        self.order = order[regroup]
        last_column = last_column[regroup]
        supernode_start = np.searchsorted(last_column, last_column)
        supernode_end = np.searchsorted(last_column, last_column, "right")
        self.dense_block = int((supernode_end - supernode_start).max(initial=0))

        self.panel_width = _WIDE_PANEL if self.dense_block > _SMALL_DENSE_BLOCK else _NARROW_PANEL
        starts = np.flatnonzero((np.arange(n) - supernode_start) % self.panel_width == 0)
        self.first = np.append(starts, n)
        self.width = np.diff(self.first)
        self.height = supernode_end[starts] - starts + n_below[last_column[starts]]
        self.supernode_end = supernode_end[starts]
        self.nonzeros = int(n_below.sum())
        self.offset = np.append(0, np.cumsum(self.width * self.height))
        width = self.width.astype(float)
        below = (self.height - self.width).astype(float)
        self.flops = float(_FLOPS_MULTIPLE * (width * below * (below + width) + width**3 / 3).sum())
        self.cumulative_cost = np.cumsum(_cost.py_func(width, below))

    @property
    def cost(self) -> float:
        """The cost of the factor, its selected inverse and one derivative, in dgemm flops."""
        return float(self.cumulative_cost[-1]) if len(self.cumulative_cost) else 0.0

    @property
    def memory(self) -> float:
        """The bytes that the factor, its selected inverse and one derivative need."""
        return _BYTES_PER_ENTRY * self.offset[-1] + _BYTES_PER_ROW * self.height.sum()

    @property
    def dense_block_layout(self) -> tuple[Array, Array]:
        """The dense block's columns in `upper`, and `offset` from the block's first panel on."""
        panel = int(np.argmax(self.supernode_end - self.first[:-1]))
        return self.order[self.first[panel] : self.supernode_end[panel]], self.offset[panel:]

    @cached
    def layout(self) -> tuple[Structure, Array]:
        """The panels' structure, and the position in the panels of each entry of `upper`."""
        n = len(self.order)
        n_panels = len(self.width)
        place = np.empty(n, np.int32)
        place[self.order] = np.arange(n)
        panel_of = np.repeat(np.arange(n_panels), self.width)
        # The lower triangle in the order of elimination. Its values number the entries of `upper`.
        i = np.repeat(place, np.diff(self.upper.indptr))
        j = place[self.upper.indices]
        column, row = np.minimum(i, j), np.maximum(i, j, out=i)
        numbers = np.arange(len(row), dtype=np.int32)
        lower = self.upper.__class__((numbers, (row, column)), shape=(n, n))
        del i, j, column, row, numbers
        row_start = np.append(0, np.cumsum(self.height))
        rows = np.empty(row_start[-1], np.int64)
        positions = np.empty(lower.nnz, np.int64)
        structure = (self.first, row_start, rows, self.offset, panel_of)
        work = np.full((3, n_panels), -1, np.int64)
        next_free, _, parent = work
        next_free[:] = row_start[:-1]
        # The later panels of a supernode hold its rows whether or not an entry reaches them.
        has_next = np.flatnonzero(self.first[1:] < self.supernode_end)
        parent[has_next] = has_next + 1
        last_panel = panel_of[self.supernode_end - 1]
        first_panel = np.searchsorted(last_panel, last_panel)
        _fill_rows(lower.indptr, lower.indices, lower.data, structure, first_panel, work, positions)
        return structure, positions


def _supernodes(graph: Sparse, order: Array) -> tuple[Array, Array]:
    """For each column in `order`: its nonzeros under the diagonal, and its supernode's last column.

    `graph` is the pattern with both triangles.
    """
    n = len(order)
    place = np.empty(n, np.int64)
    place[order] = np.arange(n)
    work = np.full((8, n + 1), -1, np.int64)  # two rows of results, and six of scratch
    _count_columns(graph.indptr, graph.indices, order, place, work)
    parent, n_below, last_column = work[0, :n], work[1, :n] - 1, np.arange(n)
    _merge_columns(parent, n_below, last_column, np.ones(n), np.zeros(n, np.int64))
    return n_below, last_column


@compiled
def _cost(width: float, below: float) -> float:
    """The cost of a panel or supernode with `width` columns and so many rows `below` them."""
    flops = _FLOPS_MULTIPLE * (width * below * (below + width) + width * width * width / 3)
    return flops + _ENTRY_COST * below * below / 2 + _PANEL_COST


@compiled
def _count_columns(start: Array, links: Array, order: Array, place: Array, work: Array) -> None:
    """Find the elimination tree, and then column counts by the method of Gilbert, Ng and Peyton.

    `start` and `links` are the CSR structure of the whole pattern, and `place` inverts `order`.
    `work`, (8, n + 1), comes filled with -1. Its row 0 gets each column's parent, and row 1 each
    column's nonzeros in the factor, with the diagonal. The parent -1 indexes a spare last place.
    """
    n = len(order)
    parent, count, ancestor, subtree_size = work[0], work[1], work[2], work[3]
    # `lowest` is where a subtree starts in the postorder. For each row, the columns that reach it
    # form a subtree: `last_leaf` is its latest leaf, and `last_lowest` that leaf's `lowest`.
    lowest, postorder, last_lowest, last_leaf = work[4], work[5], work[6], work[7]
    for j in range(n):  # the tree, with `ancestor` as a shortcut towards the root
        subtree_size[j] = 1
        for a in range(start[order[j]], start[order[j] + 1]):
            i = place[links[a]]
            while 0 <= i < j:
                up = ancestor[i]
                ancestor[i] = j
                if up < 0:
                    parent[i] = j
                    subtree_size[j] += subtree_size[i]
                i = up
    ancestor[n] = 0  # in the next loop, `ancestor` is each subtree's next free place in postorder
    for j in range(n - 1, -1, -1):
        lowest[j] = ancestor[j] = ancestor[parent[j]]
        ancestor[parent[j]] += subtree_size[j]
        postorder[lowest[j] + subtree_size[j] - 1] = j
        count[j] = subtree_size[j] == 1
    for j in range(n):  # from here on, `ancestor` is a union-find forest of the visited columns
        ancestor[j] = j
    for t in range(n):  # `count` gathers differences, whose sum over a subtree is the count
        j = postorder[t]
        count[parent[j]] -= 1
        for a in range(start[order[j]], start[order[j] + 1]):
            i = place[links[a]]
            if i > j and lowest[j] > last_lowest[i]:
                leaf = last_leaf[i]
                last_lowest[i], last_leaf[i] = lowest[j], j
                count[j] += 1
                if leaf >= 0:  # row i would count twice from the two leaves' common ancestor up
                    while ancestor[leaf] != leaf:
                        ancestor[leaf] = ancestor[ancestor[leaf]]
                        leaf = ancestor[leaf]
                    count[leaf] -= 1
        if parent[j] >= 0:
            ancestor[j] = parent[j]
    for j in range(n):
        count[parent[j]] += count[j]


@compiled
def _merge_columns(
    parent: Array, n_below: Array, last_column: Array, width: Array, has_chain: Array
) -> None:
    """Set `last_column`, which comes as 0 to n - 1, to the last column of each column's supernode.

    `n_below` is each column's nonzeros under the diagonal. `width` (ones) and `has_chain` (zeros)
    are scratch: a supernode's width, and whether a column has taken in a child without fill.
    """
    n = len(parent)
    for j in range(n):  # chains that merge without fill
        p = parent[j]
        if p >= 0 and n_below[j] == n_below[p] + 1 and not has_chain[p]:
            has_chain[p], last_column[j] = 1, p
            width[p] += width[j]
    # Each sweep follows the pointers to their ends. The first then merges wherever that is cheaper.
    for sweep in range(2):
        for j in range(n - 1, -1, -1):
            last_column[j] = last_column[last_column[j]]
        for j in range(n if sweep == 0 else 0):
            if last_column[j] == j and parent[j] >= 0:
                p = last_column[parent[j]]
                apart = _cost(width[j], 1.0 * n_below[j]) + _cost(width[p], 1.0 * n_below[p])
                if _cost(width[j] + width[p], 1.0 * n_below[p]) < apart:
                    last_column[j] = p
                    width[p] += width[j]


@compiled
def _fill_rows(
    start: Array,
    columns: Array,
    entry: Array,
    structure: Structure,
    first_panel: Array,
    work: Array,
    positions: Array,
) -> None:
    """Fill the structure's `rows`, and `positions`, by walking every row up the tree of panels.

    `start`, `columns` and `entry` are the CSR arrays of the pattern's lower triangle, whose values
    number its entries. `first_panel` is the first panel of each panel's supernode. For each panel,
    `work` has the next free place in its list, the last row listed, and its parent or -1.
    """
    first, row_start, rows, offset, panel_of = structure
    next_free, last_row, parent = work[0], work[1], work[2]
    for i in range(len(panel_of)):
        for a in range(start[i], start[i + 1]):
            panel = panel_of[columns[a]]
            walk = first_panel[panel]
            while last_row[walk] != i:
                last_row[walk], rows[next_free[walk]] = i, i
                next_free[walk] += 1
                if walk == panel_of[i]:
                    break
                if parent[walk] < 0:
                    parent[walk] = first_panel[panel_of[i]]
                walk = parent[walk]
            row = next_free[panel] - 1 - row_start[panel]
            width = first[panel + 1] - first[panel]
            positions[entry[a]] = offset[panel] + row * width + columns[a] - first[panel]
