"""Solve with each M_cc as it is made, so that no block with the controls in it is stored."""

from typing import Any

import numpy as np

from kssreg._base.arrays import Array, Sparse
from kssreg._base.jit import compiled_inline, compiled_vector
from kssreg._base.parallel import in_threads
from kssreg._leaveout.clusters import runs_of
from kssreg._linalg.block_diagonal import BlockLayout
from kssreg._linalg.regressors import RowMatrix

MOST_ROWS = 256  # of a cluster; the work grows with their square


def solve_each(
    members: Sparse,
    basis: Sparse,
    layout: BlockLayout,
    blocks: Array,
    border: RowMatrix,
    columns: Array,
    right: Array,
) -> tuple[Array, Array]:
    """M_cc⁺ right_c on the rows, and a bound on the least eigenvalue of each M_cc.

    `blocks` are those of the hat matrix of the solved columns, in `basis`. `border` times
    `columns` are the rows of X K.
    """
    out, least = np.empty(len(right)), np.empty(members.shape[0])
    place = np.empty(len(right), np.int32)  # of each row, within its cluster
    longest = int(np.diff(members.indptr).max())
    solved_units = (layout.first, layout.offset, blocks, basis.indptr, basis.indices, basis.data)

    def run(own: slice) -> None:
        pointer = members.indptr[own.start : own.stop + 1]
        rows = members.indices[pointer[0] : pointer[-1]]
        work = np.empty((longest + 2, longest))
        clusters = (own.start, pointer - pointer[0], rows)
        _solve_each(
            clusters, solved_units, border.take(rows).times(columns), right, out, least, place, work
        )

    runs = runs_of(members, max(2**20 // columns.shape[1], 2**12))
    in_threads(run, runs)
    return out, least


@compiled_vector
def _solve_each(
    clusters: Any,
    solved_units: Any,
    border: Array,
    right: Array,
    out: Array,
    least: Array,
    place: Array,
    work: Array,
) -> None:
    lowest, pointer, rows = clusters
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
        _subtract_core(solved_units, lowest + number, place, size, work[1], matrix)
        least[lowest + number] = _factor_and_solve(matrix, vector, size, work[1])
        for i in range(size):
            out[rows[at + i]] = vector[i]


@compiled_inline
def _subtract_core(
    solved_units: Any, c: int, place: Array, size: int, image: Array, matrix: Array
) -> None:
    """matrix -= E block E', in its lower triangle, for the cluster's basis E."""
    first, offset, blocks, start, row, value = solved_units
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
    """By L D L', in place. Returns the Rayleigh quotient that goes with the least pivot."""
    least = 0
    for j in range(size):
        if not matrix[j, j] > 1e-16:
            matrix[j, j] = 1e-16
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
    for j in range(least - 1 if matrix[least, least] < 1e-2 else -1, -1, -1):
        null[j] = 0.0
        for i in range(j + 1, least + 1):
            null[j] -= matrix[i, j] / matrix[j, j] * null[i]
        square += null[j] * null[j]
    return matrix[least, least] / square
