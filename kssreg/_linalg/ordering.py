"""Fill-reducing orders: CHOLMOD's where scikit-sparse imports, else our own."""

import os
from typing import Any

import numpy as np
from scipy import sparse

from .._arrays import Array, Sparse
from .._checks import require_choice
from .._compile import kernel
from ..errors import KSSError

_VARIABLE, _ELEMENT, _GONE = 0, 1, 2


def backend() -> str:
    """ "cholmod" or "numba". The environment variable KSSREG_BACKEND overrides the choice."""
    wanted = os.environ.get("KSSREG_BACKEND") or "auto"
    require_choice("KSSREG_BACKEND", wanted, ("auto", "cholmod", "numba"))
    if wanted == "numba":
        return wanted
    try:
        import sksparse.cholmod  # noqa: F401
    except (ImportError, ValueError) as error:  # ValueError: built against another NumPy
        if wanted == "cholmod":
            raise KSSError(
                f"KSSREG_BACKEND is 'cholmod', but scikit-sparse does not import ({error}). "
                "Install kssreg[cholmod], or unset the variable."
            ) from error
        return "numba"
    return "cholmod"


def fill_reducing_order(graph: Sparse, library: str) -> Array:
    """An elimination order for a symmetric pattern that includes its diagonal."""
    size = graph.shape[0]
    # Hubs end in the dense block anyway, and rescanning their lists dominates the search.
    degree = np.diff(graph.indptr)
    most = int(2 * np.sqrt(size))
    hubs = np.argsort(-degree, kind="stable")[:most]
    hubs = hubs[degree[hubs] > max(most, 16)]
    rest = np.setdiff1d(np.arange(size), hubs, assume_unique=True)
    if len(rest) > 1:
        inner = graph[rest][:, rest] if len(hubs) else graph
        rest = rest[_cholmod_order(inner) if library == "cholmod" else _minimum_degree(inner)]
    return np.concatenate([rest, hubs[::-1]])


def _cholmod_order(graph: Sparse) -> Array:
    from sksparse import cholmod

    module: Any = cholmod
    matrix = sparse.csc_matrix((np.ones(graph.nnz), graph.indices, graph.indptr), graph.shape)
    matrix.sort_indices()
    if hasattr(module, "analyze"):  # scikit-sparse 0.4
        return np.array(module.analyze(matrix, mode="simplicial", ordering_method="amd").P())
    factor = module.CholeskyFactor(
        sparse.csc_array(matrix), order="amd", supernodal_mode="simplicial"
    )
    return np.array(factor.get_perm())


def _minimum_degree(graph: Sparse) -> Array:
    """Approximate minimum degree (Amestoy, Davis and Duff), stopped once the rest is dense.

    SciPy exposes only SuperLU's exact-degree search, which on a mobility graph takes longer
    than the factorisation that it prepares.
    """
    n = graph.shape[0]
    work = np.zeros((16, n + 1), np.int32)
    length, degree, weight, owner, bucket, _, _, step = work[:8]
    length[:n] = np.diff(graph.indptr)
    degree[:n] = length[:n] - 1
    weight[:], bucket[:], step[:], work[8] = 1, -1, n, -1
    owner[:] = np.arange(n + 1)
    pool = np.empty(2 * graph.nnz + 2 * n, np.int32)
    _eliminate(graph.indptr, graph.indices.copy(), pool, np.zeros((2, n + 1), np.int64), work)
    while not np.array_equal(owner, owner[owner]):
        owner = owner[owner]
    return np.argsort(step[owner[:n]], kind="stable")


@kernel
def _eliminate(first: Array, links: Array, pool: Array, wide: Array, work: Array) -> None:
    """Eliminate on the quotient graph. A pivot becomes an element, whose members sit in `pool`."""
    n = len(first) - 1
    length, degree, weight, owner = work[0], work[1], work[2], work[3]
    bucket, after, before, step = work[4], work[5], work[6], work[7]
    twins, state, seen, outside = work[8], work[9], work[10], work[11]
    pivots, key, next_twin, size = work[12], work[13], work[14], work[15]
    start, mark = wide[0], wide[1]
    for i in range(n):
        after[i], before[i] = bucket[degree[i]], -1
        before[after[i]] = i  # -1 lands on the spare last slot
        bucket[degree[i]] = i
    left, low, top, turn, tag = n, 0, 0, 0, 0
    while left > 0:
        while bucket[low] < 0:
            low += 1
        if 2 * low > left + 16:
            return
        p = bucket[low]
        bucket[low] = after[p]
        before[after[p]] = -1
        if top + n > len(pool):  # reclaim the space of absorbed elements
            top = 0
            for t in range(turn):
                e = pivots[t]
                if state[e] == _ELEMENT:
                    for a in range(length[e]):
                        pool[top + a] = pool[start[e] + a]
                    start[e] = top
                    top += length[e]
        pivots[turn], step[p] = p, turn
        turn += 1
        seen[p], state[p] = turn, _GONE
        left -= weight[p]
        end, total = top, 0
        for a in range(first[p], first[p] + length[p]):
            e = links[a]
            element = state[e] == _ELEMENT
            for b in range(length[e] if element else 1):
                i = pool[start[e] + b] if element else e
                if state[i] == _VARIABLE and seen[i] != turn:
                    seen[i], pool[end] = turn, i
                    end += 1
                    total += weight[i]
                    before[after[i]] = before[i]
                    if before[i] < 0:
                        bucket[degree[i]] = after[i]
                    else:
                        after[before[i]] = after[i]
            if element:
                state[e] = _GONE
        for a in range(top, end):  # how much of each element lies outside the new one
            i = pool[a]
            for b in range(first[i], first[i] + length[i]):
                e = links[b]
                if state[e] == _ELEMENT:
                    if seen[e] != turn:
                        seen[e], outside[e] = turn, size[e]
                    outside[e] -= weight[i]
        for a in range(top, end):
            i = pool[a]
            put, reach, digest = np.int64(first[i]), 0, 0
            for b in range(first[i], first[i] + length[i]):
                e = links[b]
                gain = 0
                if state[e] == _ELEMENT:
                    gain = outside[e]
                    if gain == 0:
                        state[e] = _GONE
                elif state[e] == _VARIABLE and seen[e] != turn:
                    gain = weight[e]
                if gain > 0:
                    links[put] = e
                    put += 1
                    reach += gain
                    digest += e
            if reach == 0:  # eliminating it with the pivot adds no fill
                state[i], owner[i] = _GONE, p
                left -= weight[i]
                total -= weight[i]
            else:
                links[put] = p
                length[i] = put + 1 - first[i]
                if reach < degree[i]:
                    degree[i] = reach
                key[i] = digest % n
                next_twin[i] = twins[key[i]]
                twins[key[i]] = i
        for a in range(top, end):  # merge variables with the same neighbours
            i = twins[key[pool[a]]]
            twins[key[pool[a]]] = -1
            while i >= 0:
                j = next_twin[i]
                if j >= 0 and state[i] == _VARIABLE:
                    tag += 1
                    for b in range(first[i], first[i] + length[i]):
                        mark[links[b]] = tag
                    while j >= 0:
                        b, stop = first[j], first[j] + length[j]
                        if state[j] == _VARIABLE and length[j] == length[i]:
                            while b < stop and mark[links[b]] == tag:
                                b += 1
                            if b == stop:
                                weight[i] += weight[j]
                                state[j], owner[j] = _GONE, i
                        j = next_twin[j]
                i = next_twin[i]
        state[p], start[p], size[p] = _ELEMENT, top, total
        for a in range(start[p], end):
            i = pool[a]
            if state[i] == _VARIABLE:
                pool[top] = i
                top += 1
                d = (degree[i] + total if degree[i] + total < left else left) - weight[i]
                degree[i], after[i], before[i] = d, bucket[d], -1
                before[after[i]] = i
                bucket[d] = i
                if d < low:
                    low = d
        length[p] = top - start[p]
