"""The meat Ω = X'Σ̂X of the leave-out covariance, when clusters are left out (KSS, Remarks 1, 3).

X is the n x k matrix of weighted regressors. The errors' estimated covariance Σ̂ is block diagonal,
and given as `pairs` of (n,) vectors a and b: each cluster's block is the sum of the symmetric parts
of a_c b_c'. Ω is never formed. A sandwich needs its entries between the *solved columns*, the
sparse ones that are factored, and its product with the *border* K, (k, p), which brings in the
others. The solved columns are stored once for each *cell*, a set of rows within a cluster, such as
a match.

For the covariance, the first pair is the outcome, net of the nested levels, and its leave-out
residuals. K is such that S⁻¹ is the solved columns' own inverse plus KK'.
`to_cells` gives each cell's weighted mean, times the root of the cell's weight.

The sandwich is S⁻¹ Ω S⁻¹, with S = X'X. The *pattern* is where the solved columns' X'X can be
nonzero, and *entries* are a matrix's values there, in a flat array; `pattern.outer(a, b, s)` gives
those of the symmetric part of a' diag(s) b. `left_out` is the clusters: `members`, (clusters, n),
marks their rows, `on_cells` treats each cell as a row, and `columns` marks the coefficients of
*nested* levels, whose rows are all in one cluster. A *run* is a slice of consecutive clusters.

`left_out.codes` is each row's cluster, `nests_a_level` marks the clusters that have a nested level,
and `weighted_sums(v, run)` is the matrix that adds rows up by cluster, each times its v. `system.x`
is all of X, and `take(rows)` some of its rows.
"""

import numpy as np

from kssreg._base.arrays import Array, Sparse, csr
from kssreg._base.jit import compiled_vector
from kssreg._base.parallel import each_in_threads
from kssreg._leaveout.clusters import LeaveOutClusters, runs_of
from kssreg._linalg.cells import GatheredRows
from kssreg._linalg.regressors import chunk_length
from kssreg._linalg.system import System

Pairs = list[tuple[Array, Array]]

_RUN_CELLS = 2**20  # cells whose sums by cluster are in memory at a time


def meat_entries(system: System, left_out: LeaveOutClusters, pairs: Pairs) -> Array:
    """Ω between the solved columns, as entries on the system's pattern.

    The first pair must be orthogonal to the levels that are nested in a cluster.
    """
    # `x` is the solved columns by cell, and `to_cells` takes a vector to the same rows.
    x, clusters = system.elimination.x, left_out.on_cells
    on_cells = [(system.cells.to_cells(a), system.cells.to_cells(b)) for a, b in pairs]
    if clusters.members.shape[0] == system.cells.count:  # each cluster is one cell
        variances = [a * b for a, b in on_cells]
        variances[0][clusters.nests_a_level[clusters.codes]] = 0  # it is only rounding there
        return system.pattern.outer(x, x, sum(variances[1:], variances[0]))
    entries = np.zeros(system.pattern.size)
    for number, pair in enumerate(on_cells):
        for run in runs_of(clusters.members, _RUN_CELLS):
            a, b = (csr(clusters.weighted_sums(values, run) @ x) for values in pair)
            if number == 0:  # two nested levels of one cluster need not meet on the pattern
                a, b = (_without_columns(sums, left_out.columns) for sums in (a, b))
            system.pattern.add_outer(a, b, None, entries)
    return entries


def meat_times_border(system: System, left_out: LeaveOutClusters, pairs: Pairs) -> Array:
    """Ω K, (k, p), in one pass over the rows."""
    product, members = np.zeros(system.border.shape), left_out.members
    if not product.size:
        return product

    def of_run(run: slice) -> tuple[GatheredRows, Array]:
        """Some clusters' rows of X, and of Σ̂ X K."""
        pointer = members.indptr[run.start : run.stop + 1]
        rows = members.indices[pointer[0] : pointer[-1]]
        x = system.x.take(rows)
        x_border = x.times(system.border)
        values, sums = np.zeros(x_border.shape), np.empty((2, x_border.shape[1]))
        for a, b in pairs:
            _add_block_products(pointer - pointer[0], a[rows], b[rows], x_border, sums, values)
        return x, values

    for x, values in each_in_threads(
        of_run, runs_of(members, chunk_length(system.border.shape[1]))
    ):
        x.add_transposed_times(values, product)
    return product


def _without_columns(matrix: Sparse, mask: Array) -> Sparse:
    """Drop, in place, the entries in the columns that `mask` marks; return the matrix."""
    matrix.data[mask[matrix.indices]] = 0
    matrix.eliminate_zeros()
    return matrix


@compiled_vector
def _add_block_products(
    start: Array, a: Array, b: Array, values: Array, sums: Array, out: Array
) -> None:
    """Add (a_c b_c' + b_c a_c') values_c / 2 to `out`, for the clusters that begin at `start`."""
    a_sum, b_sum = sums[0], sums[1]
    for c in range(len(start) - 1):
        rows = range(np.uint64(start[c]), np.uint64(start[c + 1]))
        for t in range(len(a_sum)):
            a_sum[t], b_sum[t] = 0.0, 0.0
        for i in rows:
            for t in range(len(a_sum)):
                a_sum[t] += a[i] * values[i, t]
                b_sum[t] += b[i] * values[i, t]
        for i in rows:
            for t in range(len(a_sum)):
                out[i, t] += (a[i] * b_sum[t] + b[i] * a_sum[t]) / 2
