"""The mobility graph: connected sets, and those that survive the loss of any one worker."""

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array
from kssreg._base.caching import Frozen
from kssreg._base.jit import compiled


class MobilityGraph(Frozen):
    """Workers and firms, joined by matches. A set is a boolean mask over workers.

    Only movers are searched: a stayer hangs off one firm and follows its fate.
    """

    def __init__(
        self, worker: Array, firm: Array, workers: int, firms: int, length: Array | None = None
    ) -> None:
        self.firms = firms
        self.rows = np.bincount(worker, length, workers)
        self.home, self.mover = np.zeros(workers, np.int32), np.zeros(workers, bool)
        find_movers(worker, firm, self.home, self.mover)
        self.movers = np.flatnonzero(self.mover)
        moving = np.flatnonzero(self.mover.take(worker))
        number = np.cumsum(self.mover, dtype=np.int32) - 1
        self.matches = sparse.csr_matrix(
            (np.ones(len(moving)), (number.take(worker.take(moving)), firm.take(moving))),
            shape=(len(self.movers), firms),
        )
        stay = np.where(self.mover, 0, self.rows)
        self._stayer_rows = np.bincount(self.home, stay, firms)
        # Vertices are the movers, then the firms.
        count, back = len(self.movers), self.matches.T.tocsr()
        self.first = np.append(self.matches.indptr, self.matches.nnz + back.indptr[1:])
        self.links = np.append(self.matches.indices + count, back.indices)

    def search(self, movers: Array) -> tuple[Array, Array]:
        """The largest connected set that these movers make, and who alone holds it together.

        Both are masks over movers. The largest set has the most rows, then the most firms.
        """
        count, size = len(movers), len(self.first) - 1
        work = np.zeros((5, size), np.int32)
        work[0, :count] = np.where(movers, 0, -1)
        cut = np.zeros(size, bool)
        depth_first(self.first, self.links, count, work, cut)
        part = work[4]
        rows = np.bincount(part[:count], self.rows[self.movers] * movers, size)
        if not rows.any():
            return np.zeros(count, bool), np.zeros(count, bool)
        rows += (rows > 0) * np.bincount(part[count:], self._stayer_rows, size)
        best = np.flatnonzero(rows == rows.max())
        best = best[np.argmax(np.bincount(part[count:], minlength=size)[best])]
        inside = movers & (part[:count] == best)
        return inside, inside & cut[:count]

    def leave_one_out(self, movers: Array, cut: Array) -> Array:
        """Delete cut workers from a connected set until none is left: each loss can make more."""
        while cut.any():
            movers, cut = self.search(movers & ~cut)
        return movers

    def workers(self, movers: Array) -> Array:
        """These movers and the stayers at their firms."""
        firms = self.matches.T @ movers.astype(float) > 0
        keep = firms[self.home] & (self.rows > 0)
        keep[self.movers] = movers
        return keep


@compiled
def find_movers(worker: Array, firm: Array, home: Array, mover: Array) -> None:
    """Set each worker's last firm, and whether he has another."""
    for row in range(len(worker)):
        home[worker[row]] = firm[row]
    for row in range(len(worker)):
        mover[worker[row]] |= home[worker[row]] != firm[row]


@compiled
def depth_first(first: Array, links: Array, movers: int, work: Array, cut: Array) -> None:
    """Hopcroft and Tarjan's search for cut vertices. Roots are firms, so need no special case."""
    entered, low, parent, done, part = work[0], work[1], work[2], work[3], work[4]
    clock = 0
    for root in range(movers, len(first) - 1):
        if entered[root]:
            continue
        clock += 1
        entered[root], low[root], parent[root], part[root] = clock, clock, -1, root
        v = root
        while v >= 0:
            if first[v] + done[v] < first[v + 1]:
                w = links[first[v] + done[v]]
                done[v] += 1
                if entered[w] == 0:
                    clock += 1
                    entered[w], low[w], parent[w], part[w] = clock, clock, v, root
                    v = w
                elif 0 < entered[w] < low[v]:
                    low[v] = entered[w]
            else:
                up = parent[v]
                if up >= 0:
                    if low[v] >= entered[up]:
                        cut[up] = True
                    if low[v] < low[up]:
                        low[up] = low[v]
                v = up
