"""The mobility graph, and its leave-one-out connected set (KSS, Algorithm 1).

Workers and firms are the vertices of a bipartite graph, with an edge for each *match*: a worker
and a firm that share a row. A *mover* has several firms, and a *stayer* one. A *cut worker* is one
without whom a connected set would fall apart. The leave-out estimator needs every leverage below
1 (KSS, Lemma 1), which pruning secures by deleting cut workers.

A stayer connects nothing, so only movers are searched; a stayer is kept if the firm is. A set of
movers is passed around as a boolean mask of shape (movers,).
"""

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array
from kssreg._base.caching import Frozen
from kssreg._base.jit import compiled

# The rows of the work array of `depth_first`, and the two of them that its callers use.
WORK_ROWS = 5
ENTRY_TIME = 0
COMPONENT = 4
EXCLUDED = -1  # the entry time of a mover whom the search must not visit


class MobilityGraph(Frozen):
    """The graph of movers and firms. Its vertices are numbered with the movers first.

    Parameters
    ----------
    worker, firm : ndarray of int, (n,)
        Each row's worker and firm, as codes from 0.
    n_workers, n_firms : int
        The numbers of possible codes; some may have no rows.

    Attributes
    ----------
    n_firms : int
    worker_rows : ndarray, (n_workers,)
        Each worker's number of rows.
    mover_codes : ndarray of int, (movers,)
        Each mover's code as a worker.
    matches : CSR matrix, (movers, n_firms)
        Nonzero where a mover has a row at a firm.
    starts, neighbours : ndarray of int, (movers + n_firms + 1,) and (2 * matches.nnz,)
        The adjacency lists: vertex v is joined to `neighbours[starts[v] : starts[v + 1]]`.
    """

    def __init__(self, worker: Array, firm: Array, n_workers: int, n_firms: int) -> None:
        self.n_firms = n_firms
        self.worker_rows = np.bincount(worker, minlength=n_workers)
        self._last_firm = np.zeros(n_workers, np.int32)
        is_mover = np.zeros(n_workers, bool)
        find_movers(worker, firm, self._last_firm, is_mover)
        self.mover_codes = np.flatnonzero(is_mover)
        n_movers = len(self.mover_codes)
        mover_rows = np.flatnonzero(is_mover.take(worker))
        vertex_of_worker = np.cumsum(is_mover, dtype=np.int32) - 1
        self.matches = sparse.csr_matrix(
            (
                np.ones(len(mover_rows)),
                (vertex_of_worker.take(worker.take(mover_rows)), firm.take(mover_rows)),
            ),
            shape=(n_movers, n_firms),
        )
        rows_if_stayer = np.where(is_mover, 0, self.worker_rows)
        self._stayer_rows_of_firm = np.bincount(self._last_firm, rows_if_stayer, n_firms)
        by_firm = self.matches.T.tocsr()
        self.starts = np.append(self.matches.indptr, self.matches.nnz + by_firm.indptr[1:])
        self.neighbours = np.append(self.matches.indices + n_movers, by_firm.indices)

    def largest_connected(self, movers: Array) -> tuple[Array, Array]:
        """The largest connected set that these movers make, and its cut workers, as masks.

        The largest set has the most rows, stayers' included; a tie goes to the most firms.
        """
        n_movers = len(movers)
        n_vertices = len(self.starts) - 1
        work = np.zeros((WORK_ROWS, n_vertices), np.int32)
        work[ENTRY_TIME, :n_movers] = np.where(movers, 0, EXCLUDED)
        is_cut = np.zeros(n_vertices, bool)
        depth_first(self.starts, self.neighbours, n_movers, work, is_cut)
        mover_component, firm_component = work[COMPONENT, :n_movers], work[COMPONENT, n_movers:]
        rows = np.bincount(mover_component, self.worker_rows[self.mover_codes] * movers, n_vertices)
        if not rows.any():
            return np.zeros(n_movers, bool), np.zeros(n_movers, bool)
        # A firm without movers is no candidate, however many stayers it has.
        rows += (rows > 0) * np.bincount(firm_component, self._stayer_rows_of_firm, n_vertices)
        tied = np.flatnonzero(rows == rows.max())
        largest = tied[np.argmax(np.bincount(firm_component, minlength=n_vertices)[tied])]
        inside = movers & (mover_component == largest)
        return inside, inside & is_cut[:n_movers]

    def leave_one_out(self, movers: Array, cut: Array) -> Array:
        """The movers of the leave-one-out set, from a connected set and its `cut` workers.

        The paper's Algorithm 1 deletes cut workers once. This repeats it until there are none,
        since each deletion can make new ones.
        """
        while cut.any():
            movers, cut = self.largest_connected(movers & ~cut)
        return movers

    def with_stayers(self, movers: Array) -> Array:
        """A mask over all workers, (n_workers,), of these movers and the stayers at their firms."""
        has_mover = self.matches.T @ movers.astype(float) > 0
        keep = has_mover[self._last_firm] & (self.worker_rows > 0)
        keep[self.mover_codes] = movers
        return keep


@compiled
def find_movers(worker: Array, firm: Array, last_firm: Array, is_mover: Array) -> None:
    """Fill in each worker's last firm, and whether the worker has another; both start as zeros."""
    for row in range(len(worker)):
        last_firm[worker[row]] = firm[row]
    for row in range(len(worker)):
        is_mover[worker[row]] |= last_firm[worker[row]] != firm[row]


@compiled
def depth_first(
    starts: Array, neighbours: Array, n_movers: int, work: Array, is_cut: Array
) -> None:
    """Hopcroft and Tarjan's search for cut vertices, which it marks in `is_cut`, (vertices,).

    `work`, (WORK_ROWS, vertices), starts as zeros, but for an entry time of `EXCLUDED` for movers
    that are out of the graph. Its row `COMPONENT` ends with the root of each vertex's connected
    set. Roots are firms, and `is_cut` is read only for movers, so roots need no special case.
    """
    # entered: when the search reached a vertex. low: the earliest such time that an edge from its
    # subtree reaches. scanned: how many of its neighbours have been looked at.
    entered, low, parent, scanned, component = work[0], work[1], work[2], work[3], work[4]
    clock = 0
    for root in range(n_movers, len(starts) - 1):
        if entered[root]:
            continue
        clock += 1
        entered[root], low[root], parent[root], component[root] = clock, clock, -1, root
        v = root
        while v >= 0:
            if starts[v] + scanned[v] < starts[v + 1]:
                w = neighbours[starts[v] + scanned[v]]
                scanned[v] += 1
                if entered[w] == 0:
                    clock += 1
                    entered[w], low[w], parent[w], component[w] = clock, clock, v, root
                    v = w
                elif 0 < entered[w] < low[v]:
                    low[v] = entered[w]
            else:
                above = parent[v]
                if above >= 0:
                    if low[v] >= entered[above]:  # v's subtree has no way around its parent
                        is_cut[above] = True
                    if low[v] < low[above]:
                        low[above] = low[v]
                v = above
