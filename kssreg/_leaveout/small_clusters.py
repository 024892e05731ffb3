"""Leave-out residuals of small clusters, in a model with controls, without storing their blocks.

M is the identity less the hat matrix, and M_cc is its diagonal block for cluster c. The leave-out
residuals are M_cc⁺ e_c, for residuals e (KSS, appendix B.3.1). The hat matrix has two parts. The
blocks of the *solved columns*, the sparse ones that are factored, are small and are stored. The
controls add X K K' X', for the regressors X and their *border* K, which would make every block as
large as its cluster. So each M_cc is built here, solved with and discarded, one at a time.

Levels with all their rows in the cluster are in neither part. The matrix that is built is the
identity along them, so on residuals its inverse acts as the pseudo-inverse M_cc⁺.

`units.left_out.members`, (clusters, n), marks each cluster's rows. Cluster c has the basis vectors
from `layout.first[c]` on, and its stored block starts at `layout.offset[c]`. A row's *share* is
its part of its cell's weight. A cluster's *basis vectors* are orthonormal, and span its rows of the
solved columns, net of the levels with all their rows in it.
"""

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.jit import compiled_inline, compiled_vector
from kssreg._base.memory import release_memory
from kssreg._base.parallel import in_threads
from kssreg._leaveout.clusters import runs_of
from kssreg._leaveout.units import ClusterUnits
from kssreg._linalg.regressors import chunk_length
from kssreg._linalg.system import System

MOST_ROWS = 256  # of a cluster that counts as small; the work for each row grows with their square
_LEAST_PIVOT = 1e-16  # stands in for a smaller pivot, so that a singular block divides by no zero
_SUSPECT_PIVOT = 1e-2  # under this a block may be singular, and its least pivot is refined

# A layout's `first` and `offset`, the blocks, and the CSR pointer, indices and data of their basis.
_SolvedBlocks = tuple[Array, Array, Array, Array, Array, Array]


def solve_each(
    units: ClusterUnits, blocks: Array, system: System, right: Array
) -> tuple[Array, Array]:
    """M_cc⁺ right_c on the rows, (n,); and an upper bound on each M_cc's least eigenvalue.

    `blocks` are the solved columns' blocks of the hat matrix, in the basis of `units`. That basis
    has one entry for each *cell*, a set of rows that are equal in the solved columns.
    """
    members, basis, layout = units.left_out.members, units.basis, units.layout
    solution = np.empty(len(right))
    least_eigenvalues = np.empty(units.count)
    longest = int(np.diff(members.indptr).max())
    solved_blocks = (layout.first, layout.offset, blocks, basis.indptr, basis.indices, basis.data)

    def solve_run(run: slice) -> None:
        pointer = members.indptr[run.start : run.stop + 1]
        rows = members.indices[pointer[0] : pointer[-1]]
        values = right[rows]
        _solve_run(
            (run.start, pointer - pointer[0]),
            # Each row's cell, and the root of its share in it.
            units.cells.entries_of(rows),
            solved_blocks,
            system.x.take(rows).times(system.border),
            values,
            least_eigenvalues,
            np.empty((2 * longest + 1, longest)),
        )
        solution[rows] = values

    in_threads(solve_run, runs_of(members, chunk_length(system.border.shape[1])))
    release_memory(system.n)
    return solution, least_eigenvalues


@compiled_vector
def _solve_run(
    clusters: tuple[int, Array],
    cells: tuple[Array, Array],
    solved_blocks: _SolvedBlocks,
    border: Array,
    values: Array,
    least_eigenvalues: Array,
    work: Array,
) -> None:
    """Solve `values` in place, and fill `least_eigenvalues`, for a run of consecutive clusters.

    `clusters` holds the first one's number, and where each starts in the run's rows. For those
    rows, `cells` holds the cell and the root of the share in it, and `border` is X K. `work` has
    room for one vector, one block and one basis.
    """
    first_cluster, pointer = clusters
    cell, root_share = cells
    longest = work.shape[1]
    scratch, matrix, basis = work[0], work[1 : longest + 1], work[longest + 1 :]
    for number in range(len(pointer) - 1):
        at, size = pointer[number], pointer[number + 1] - pointer[number]
        for i in range(size):
            for j in range(i + 1):
                total = 0.0
                for t in range(border.shape[1]):
                    total += border[at + i, t] * border[at + j, t]
                matrix[i, j] = (i == j) - total
        c = first_cluster + number
        _expand_basis(solved_blocks, c, cell[at : at + size], root_share[at:], basis)
        _subtract_solved_block(solved_blocks, c, basis, size, scratch, matrix)
        least_eigenvalues[c] = _factor_and_solve(matrix, values[at:], size, scratch)


@compiled_inline
def _expand_basis(
    solved_blocks: _SolvedBlocks, c: int, cell: Array, root_share: Array, out: Array
) -> None:
    """Write cluster c's basis vectors, with an entry for each of its rows, to the rows of `out`."""
    first, _, _, start, column, value = solved_blocks
    for a in range(first[c + 1] - first[c]):
        for i in range(len(cell)):
            out[a, i] = 0.0
        for e in range(start[first[c] + a], start[first[c] + a + 1]):
            for i in range(len(cell)):
                if cell[i] == column[e]:
                    out[a, i] = value[e] * root_share[i]


@compiled_inline
def _subtract_solved_block(
    solved_blocks: _SolvedBlocks, c: int, basis: Array, size: int, image: Array, matrix: Array
) -> None:
    """Take basis' block basis, for cluster c, off the lower triangle of `matrix`.

    `image` is scratch for one row of block @ basis.
    """
    first, offset, blocks, _, _, _ = solved_blocks
    rank = first[c + 1] - first[c]
    for a in range(rank):
        for i in range(size):
            image[i] = 0.0
        for b in range(rank):
            for i in range(size):
                image[i] += blocks[offset[c] + a * rank + b] * basis[b, i]
        for i in range(size):
            if basis[a, i] != 0:
                for j in range(i + 1):
                    matrix[i, j] -= basis[a, i] * image[j]


@compiled_inline
def _factor_and_solve(matrix: Array, vector: Array, size: int, null: Array) -> float:
    """Overwrite `vector` with matrix⁻¹ vector, by an LDL' factorisation of the lower triangle.

    Returns an upper bound on the least eigenvalue: the least pivot or, if that is small, the
    Rayleigh quotient of the nearly null vector that goes with it, which is built in `null`.
    """
    least = 0  # the place of the least pivot
    for j in range(size):
        if not matrix[j, j] > _LEAST_PIVOT:
            matrix[j, j] = _LEAST_PIVOT
        if matrix[j, j] < matrix[least, least]:
            least = j
        for i in range(j + 1, size):
            factor = matrix[i, j] / matrix[j, j]
            vector[i] -= factor * vector[j]
            for k in range(j + 1, i + 1):
                matrix[i, k] -= factor * matrix[k, j]
    for j in range(size - 1, -1, -1):
        for i in range(j + 1, size):
            vector[j] -= matrix[i, j] * vector[i]
        vector[j] /= matrix[j, j]
    square, null[least] = 1.0, 1.0
    for j in range(least - 1 if matrix[least, least] < _SUSPECT_PIVOT else -1, -1, -1):
        null[j] = 0.0
        for i in range(j + 1, least + 1):
            null[j] -= matrix[i, j] / matrix[j, j] * null[i]
        square += null[j] * null[j]
    return matrix[least, least] / square
