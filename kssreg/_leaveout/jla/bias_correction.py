"""Turn the moments of random projections into leverages whose 1 / (1 - P_ii) is nearly unbiased.

P is the hat matrix, M = I - P, and M_cc is the diagonal block of a *unit* c, the row or cluster
that is left out at a time. Most of P is known exactly; P* is the part that is estimated. A *draw*
is a random vector r, and gives u = P* r and v = M r. Over draws, the means ⟨uu'⟩ and ⟨vv'⟩ estimate
P* and M. The sum P*_cc + M_cc, called the *room*, is known, so only the ratio of the two is
estimated. That keeps every M_cc positive.

Leave-out residuals need the inverse of M_cc, which noise in M_cc biases by an order of 1/draws. KSS
remove that bias in section 1.2 from ⟨u²⟩ alone. `from_signs` follows the authors' later refinement,
which uses v too; `from_normals`, for larger blocks, is not in the paper.

Draws come in *batches*, whose spread measures the simulation error. All units' blocks lie in one
flat array of `layout.size` entries.

A `BlockLayout` says where: `rank` is each block's number of rows, and `stacks()` groups the blocks
by size. A *moment* here is a mean over draws, of a product of u and v. `room` is such a flat array,
and `draws` is the number of draws in all batches together.
"""

from dataclasses import dataclass

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.parallel import in_threads
from kssreg._linalg.block_diagonal import BlockLayout

_SINGULAR = 1e-6  # M_cc over the room: under this it is zero, but for the tolerance of the solves
_DOUBTFUL = 1e-3  # M_cc over the room: under this it is too near zero for the draws to settle
_NO_ROOM = 1e-9  # a room under this is zero, but for rounding
_SURE_DRAWS = 40  # with fewer, signs can cancel in every draw by chance, and feign a singular unit
_MOST_LOG_CORRECTION = 5  # keeps the correction finite where its expansion in 1/draws fails
_LEAST_INVERSE = 0.5  # M_cc⁻¹ has no eigenvalue under 1, so an estimate under this is unsound
_TINY = 1e-300  # guards a division by zero
_CHUNK = 2**15  # units at a time, so that the temporaries stay small

BatchMoments = tuple[Array, Array]  # one batch's means of uu' and vv', each (layout.size,)


@dataclass(frozen=True, eq=False)
class JLABlocks:
    """Estimates of the units' blocks of a part of P.

    Attributes
    ----------
    blocks : (layout.size,) array
        The estimates, adjusted so that the inverse of the M_cc that they imply is unbiased.
    uncorrected : (layout.size,) array
        The estimates without that adjustment. `from_normals` gives `blocks` here too.
    shifts : list of (layout.size,) arrays
        For each batch, how that batch alone would change the inverse of M_cc, to first order.
    least_eigenvalue : (units,) array
        The least eigenvalue of each M_cc. It is 0 if the draws cannot settle the unit, NaN if they
        show it to be singular, and infinite if its block is empty.
    variances : (layout.size,) array
        The variance of each of `uncorrected` over seeds. `from_normals` gives zeros.
    """

    blocks: Array
    uncorrected: Array
    shifts: list[Array]
    least_eigenvalue: Array
    variances: Array


def from_signs(
    layout: BlockLayout, room: Array, moments: Array, batches: list[BatchMoments], draws: int
) -> JLABlocks:
    """The blocks of P* where each is a single number, and r is random signs.

    `moments`, (5, layout.size), are the means of u², v², u⁴, v⁴ and u²v² over all draws. Each of
    `batches` has the first two over one batch. They and `room` are overwritten.
    """
    blocks, uncorrected = room, np.empty(layout.size)
    settled_m, variances = (np.empty(layout.size, np.float32) for _ in range(2))

    def fill(lo: int) -> None:
        chunk = slice(lo, lo + _CHUNK)
        u2, v2, u4, v4, u2v2 = moments[:, chunk].astype(float)
        total = np.maximum(u2 + v2, _TINY)
        singular = (v2 < _SINGULAR * total) | (room[chunk] < _NO_ROOM)
        # Singular units get harmless values here, and their results are overwritten below.
        v2 = np.where(singular, 1, v2)
        total = np.where(singular, 1 + u2, total)
        p, m = u2 / total, v2 / total  # the shares of P* and M in the room
        # The variance and the bias of m, each times the number of draws.
        variance = (m * m * u4 + p * p * v4 - 2 * p * m * u2v2) / total**2
        bias = (m * u4 - p * v4 + (m - p) * u2v2) / total**2
        # The factor on 1/m. To order 1/draws it is 1 plus the exponent, but it is always positive.
        exponent = (bias / m - variance / m**2) / draws
        correction = np.exp(np.clip(exponent, -_MOST_LOG_CORRECTION, _MOST_LOG_CORRECTION))
        corrected_m = np.where(singular, 0, room[chunk] * m / correction)
        scale = np.divide(1, total * corrected_m, out=np.zeros(len(corrected_m)), where=~singular)
        for batch_u2, batch_v2 in batches:  # the first becomes the batch's shift
            batch_u2[chunk] = (batch_u2[chunk] - u2 * batch_v2[chunk] / v2) * scale
        uncorrected[chunk] = room[chunk] * np.where(singular, 1, p)
        variances[chunk] = np.where(singular, 0, room[chunk] ** 2 * variance / draws)
        settled_m[chunk] = np.where(
            singular, np.nan if draws >= _SURE_DRAWS else 0, corrected_m * (m > _DOUBTFUL)
        )
        blocks[chunk] -= corrected_m

    in_threads(fill, range(0, layout.size, _CHUNK))
    least_eigenvalue = np.full(len(layout.rank), np.inf, np.float32)
    least_eigenvalue[layout.rank > 0] = settled_m
    shifts = [shift for shift, _ in batches]
    return JLABlocks(blocks, uncorrected, shifts, least_eigenvalue, variances)


def from_normals(
    layout: BlockLayout, room: Array, moments: Array, batches: list[BatchMoments], draws: int
) -> JLABlocks:
    """The blocks of P* where they have any size, and r is standard normal.

    `moments`, (2, layout.size), are the blocks of ⟨uu'⟩ and ⟨vv'⟩ over all draws, and each of
    `batches` has them over one batch. The two are independent Wishart matrices, so
    room⁻¹ + room⁻¹ ⟨uu'⟩ ⟨vv'⟩⁻¹ (draws - size - 1) / draws is exactly unbiased for M_cc⁻¹.
    """
    uu, vv = moments.astype(float, copy=False)
    blocks = room.copy()  # M_cc is taken off below, and stays 0 where it cannot be estimated
    least_eigenvalue = np.full(len(layout.rank), np.inf)
    shifts = [np.zeros(layout.size, np.float32) for _ in batches]
    for units, stack in layout.stacks():  # `stack` indexes their blocks as (units, size, size)
        size = stack.shape[1]
        if 2 * size + 2 > draws:  # too few for a steady inverse of ⟨vv'⟩
            least_eigenvalue[units] = 0
            continue
        least_vv = np.linalg.eigvalsh(vv[stack])[:, 0]
        least_room = np.linalg.eigvalsh(room[stack])[:, 0]
        regular = (least_room > _NO_ROOM) & (least_vv > _SINGULAR * least_room / size)
        least_eigenvalue[units[~regular]] = np.nan
        units, stack, least_room = units[regular], stack[regular], least_room[regular]

        room_inverse = np.linalg.inv(room[stack])
        vv_inverse = np.linalg.inv(vv[stack])
        odds = uu[stack] @ vv_inverse
        factor = room_inverse * (draws - size - 1) / draws
        values, vectors = np.linalg.eigh(room_inverse + _symmetric(factor @ odds))  # of M_cc⁻¹
        is_sound = (values[:, 0] > _LEAST_INVERSE) & (values[:, -1] * least_room < 1 / _DOUBTFUL)
        least_eigenvalue[units] = is_sound / values[:, -1]  # 0 where it is not sound
        scaled = vectors / np.maximum(values, _LEAST_INVERSE)[:, None, :]
        blocks[stack] -= scaled @ vectors.transpose(0, 2, 1)
        for shift, (batch_uu, batch_vv) in zip(shifts, batches, strict=True):
            shift[stack] = _symmetric(
                factor @ (batch_uu[stack] - odds @ batch_vv[stack]) @ vv_inverse
            )
    variances = np.zeros(layout.size, np.float32)
    return JLABlocks(blocks, blocks.copy(), shifts, least_eigenvalue, variances)


def _symmetric(stack: Array) -> Array:
    """The symmetric part of each matrix in a stack."""
    return (stack + stack.transpose(0, 2, 1)) / 2
