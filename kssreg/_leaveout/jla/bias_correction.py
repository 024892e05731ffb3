"""From the moments of random projections to the blocks of P*, the part of P that is drawn.

With u = P* r and v = M r, the means of uu' and vv' add up to a known `room`, so only their ratio
is estimated. That keeps every M_cc positive.
"""

from dataclasses import dataclass

import numpy as np

from kssreg._base.arrays import Array
from kssreg._linalg.block_diagonal import BlockLayout

_SINGULAR = 1e-6  # of M over the room: zero, but for the tolerance of the solves
_DOUBTFUL, _CHUNK = 1e-3, 2**16
_SURE_DRAWS = 40  # with fewer, signs can cancel in every draw by chance


@dataclass(frozen=True, eq=False)
class JLABlocks:
    """`blocks` give an unbiased inverse of M_cc, and `plain` ones are not corrected for that.

    `shifts` say by how much, to first order, each batch alone would change that inverse.
    `least` is the least eigenvalue of each M_cc: 0 if the draws cannot settle the unit, and NaN if
    they show that it is singular.
    """

    blocks: Array
    plain: Array
    shifts: list[Array]
    least: Array


def from_signs(
    layout: BlockLayout, room: Array, moments: Array, batches: list[Array], draws: int
) -> JLABlocks:
    """For blocks that are single numbers. The `batches` are overwritten."""
    blocks, plain, settled = np.empty((3, layout.size))
    for lo in range(0, layout.size, _CHUNK):
        own = slice(lo, lo + _CHUNK)
        uu, vv, u4, v4, uv = moments[:, own]
        total = np.maximum(uu + vv, 1e-300)
        singular = (vv < _SINGULAR * total) | (room[own] < 1e-9)
        vv, total = np.where(singular, 1, vv), np.where(singular, 1 + uu, total)
        p, m = uu / total, vv / total
        variance = (m * m * u4 + p * p * v4 - 2 * p * m * uv) / total**2
        bias = (m * u4 - p * v4 + (m - p) * uv) / total**2
        # To order 1/draws this is 1 - V/M² + b/M, and unlike that it is always positive.
        correction = np.exp(np.clip((bias / m - variance / m**2) / draws, -5, 5))
        left = np.where(singular, 0, room[own] * m / correction)
        scale = np.divide(1, total * left, out=np.zeros(len(left)), where=~singular)
        for batch in batches:
            batch[0, own] = (batch[0, own] - uu * batch[1, own] / vv) * scale
        blocks[own], plain[own] = room[own] - left, room[own] * np.where(singular, 1, p)
        settled[own] = np.where(
            singular, np.nan if draws >= _SURE_DRAWS else 0, left * (m > _DOUBTFUL)
        )
    least = np.full(len(layout.rank), np.inf)
    least[layout.owner] = settled
    return JLABlocks(blocks, plain, [batch[0].copy() for batch in batches], least)


def from_normals(
    layout: BlockLayout, room: Array, moments: Array, batches: list[Array], draws: int
) -> JLABlocks:
    """For blocks of any size r. U and V are independent Wishart matrices, so with R the room,
    R⁻¹ + R⁻¹ U V⁻¹ (draws - r - 1) / draws is exactly unbiased for the inverse of M."""
    blocks, least = room.copy(), np.full(len(layout.rank), np.inf)  # M is 0 until it is set
    shifts = [np.zeros(layout.size, np.float32) for _ in batches]
    for members, stack in layout.stacks():
        size = stack.shape[1]
        if 2 * size + 2 > draws:
            least[members] = 0
            continue
        smallest = np.linalg.eigvalsh(moments[1][stack])[:, 0]
        own_room = np.linalg.eigvalsh(room[stack])[:, 0]
        regular = (own_room > 1e-9) & (smallest > _SINGULAR * own_room / size)
        least[members[~regular]] = np.nan
        members, stack, own_room = members[regular], stack[regular], own_room[regular]
        known, after = np.linalg.inv(room[stack]), np.linalg.inv(moments[1][stack])
        odds, before = moments[0][stack] @ after, known * (draws - size - 1) / draws
        values, vectors = np.linalg.eigh(known + _symmetric(before @ odds))
        sound = (values[:, 0] > 0.5) & (values[:, -1] * own_room < 1 / _DOUBTFUL)
        least[members] = sound / values[:, -1]
        scaled = vectors / np.maximum(values, 0.5)[:, None, :]
        blocks[stack] -= scaled @ vectors.transpose(0, 2, 1)
        for shift, (u, v) in zip(shifts, batches, strict=True):
            shift[stack] = _symmetric(before @ (u[stack] - odds @ v[stack]) @ after)
    return JLABlocks(blocks, blocks, shifts, least)


def _symmetric(stack: Array) -> Array:
    return (stack + stack.transpose(0, 2, 1)) / 2
