"""Leave-out residuals of small clusters, in a model with controls, without storing their blocks.

M is the identity less the hat matrix, and M_cc is its diagonal block for cluster c. The leave-out
residuals are M_cc⁺ e_c, for residuals e (KSS, appendix B.3.1). The hat matrix has two parts. The
blocks of the *solved columns*, the sparse ones that are factored, are small and are stored. The
controls add X K K' X', for the regressors X and their *border* K, which would make every block as
large as its cluster. So each M_cc is built here, solved with and discarded, one at a time.

Levels with all their rows in the cluster are in neither part. The matrix that is built is the
identity along them, so on residuals its inverse acts as the pseudo-inverse M_cc⁺.
"""

import numpy as np

from kssreg._base.arrays import Array, Sparse
from kssreg._base.jit import compiled_inline, compiled_vector
from kssreg._base.parallel import in_threads
from kssreg._leaveout.clusters import runs_of
from kssreg._linalg.block_diagonal import BlockLayout
from kssreg._linalg.regressors import RowMatrix

MOST_ROWS = 256  # of a cluster that counts as small; the work for each row grows with their square
_RUN_ENTRIES = 2**20  # of X K in a thread at a time, which bounds its memory
_FEWEST_RUN_ROWS = 2**12  # so that a wide border does not make the runs too short to pay
_LEAST_PIVOT = 1e-16  # stands in for a smaller pivot, so that a singular block divides by no zero
_SUSPECT_PIVOT = 1e-2  # under this a block may be singular, and its least pivot is refined

# A layout's `first` and `offset`, the blocks, and the CSR pointer, indices and data of their basis.
_SolvedBlocks = tuple[Array, Array, Array, Array, Array, Array]


def solve_each(
    members: Sparse,
    basis: Sparse,
    layout: BlockLayout,
    blocks: Array,
    border: RowMatrix,
    columns: Array,
    right: Array,
) -> tuple[Array, Array]:
    """M_cc⁺ right_c on the rows, (n,); and an upper bound on each M_cc's least eigenvalue.

    `members`, (clusters, n), marks each cluster's rows. `blocks` are the solved columns' blocks of
    the hat matrix, laid out by `layout` in the orthonormal rows of `basis`. `border` times
    `columns` is X K.
    """
    solution = np.empty(len(right))
    least_eigenvalues = np.empty(members.shape[0])
    place = np.empty(len(right), np.int32)  # of each row, within its cluster
    longest = int(np.diff(members.indptr).max())
    solved_blocks = (layout.first, layout.offset, blocks, basis.indptr, basis.indices, basis.data)

    def solve_run(run: slice) -> None:
        pointer = members.indptr[run.start : run.stop + 1]
        rows = members.indices[pointer[0] : pointer[-1]]
        _solve_run(
            (run.start, pointer - pointer[0], rows),
            solved_blocks,
            border.take(rows).times(columns),
            right,
            solution,
            least_eigenvalues,
            place,
            np.empty((longest + 2, longest)),
        )

    in_threads(solve_run, runs_of(members, max(_RUN_ENTRIES // columns.shape[1], _FEWEST_RUN_ROWS)))
    return solution, least_eigenvalues


@compiled_vector
def _solve_run(
    clusters: tuple[int, Array, Array],
    solved_blocks: _SolvedBlocks,
    border: Array,
    right: Array,
    out: Array,
    least_eigenvalues: Array,
    place: Array,
    work: Array,
) -> None:
    """Fill `out` and `least_eigenvalues` for a run of consecutive clusters.

    `clusters` holds the first one's number, where each starts in the run's rows, and those rows.
    `border` is X K on those rows. `work` has room for two vectors and one block.
    """
    first_cluster, pointer, rows = clusters
    matrix, vector = work[2:], work[0]
    for number in range(len(pointer) - 1):
        at, size = pointer[number], pointer[number + 1] - pointer[number]
        for i in range(size):
            place[rows[at + i]], vector[i] = i, right[rows[at + i]]
            for j in range(i + 1):
                total = 0.0
                for t in range(border.shape[1]):
                    total += border[at + i, t] * border[at + j, t]
                matrix[i, j] = (i == j) - total
        _subtract_solved_block(solved_blocks, first_cluster + number, place, size, work[1], matrix)
        least_eigenvalues[first_cluster + number] = _factor_and_solve(matrix, vector, size, work[1])
        for i in range(size):
            out[rows[at + i]] = vector[i]


@compiled_inline
def _subtract_solved_block(
    solved_blocks: _SolvedBlocks, c: int, place: Array, size: int, image: Array, matrix: Array
) -> None:
    """Take basis' block basis, for cluster c, off the lower triangle of `matrix`.

    `image` is scratch for one row of block @ basis.
    """
    first, offset, blocks, start, row, value = solved_blocks
    rank = first[c + 1] - first[c]
    for a in range(rank):
        for i in range(size):
            image[i] = 0.0
        for b in range(rank):
            for e in range(start[first[c] + b], start[first[c] + b + 1]):
                image[place[row[e]]] += blocks[offset[c] + a * rank + b] * value[e]
        for e in range(start[first[c] + a], start[first[c] + a + 1]):
            for j in range(place[row[e]] + 1):
                matrix[place[row[e]], j] -= value[e] * image[j]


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
