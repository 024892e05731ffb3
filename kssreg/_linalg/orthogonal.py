"""Orthonormal bases: of dense columns, and of a block's slots within each level."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import linalg

from kssreg._base.arrays import EPS, Array
from kssreg._linalg.products import dense_times
from kssreg._linalg.regressors import Block


def orthonormalizer(columns: Array, floor: Array) -> tuple[Array, Array]:
    return orthonormalizer_by_rows(lambda: [columns], floor)


def orthonormalizer_by_rows(
    chunks: Callable[[], Iterable[Array]], floor: Array
) -> tuple[Array, Array]:
    """Which columns add to the span of those before, and T that makes columns @ T orthonormal.

    A column is kept if the norm of what it adds exceeds its `floor`. T is triangular, with
    zero rows for the others. `chunks` gives the columns, some rows at a time.
    """
    p = len(floor)
    gram = sum((dense_times(chunk, chunk, True) for chunk in chunks()), np.zeros((p, p)))
    norms = np.sqrt(np.diag(gram))
    try:
        triangle = np.linalg.cholesky(gram).T
        # The Gram matrix squares the condition number, so trust it only far from collinearity.
        if (np.diag(triangle) > np.maximum(floor, 0.02 * norms)).all():
            inverse = linalg.solve_triangular(triangle, np.eye(p)) if p else triangle
            if (np.abs(inverse) * norms[:, None]).max(initial=0) < 100:
                return np.ones(p, bool), inverse
    except np.linalg.LinAlgError:
        pass
    triangle = np.zeros((p, p))
    for chunk in chunks():
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, chunk]), mode="r"))
    keep, basis, transform = np.zeros(p, bool), np.zeros_like(triangle), np.zeros((p, p))
    for j in range(p):
        left, mix = triangle[:, j].copy(), np.eye(1, p, j)[0]
        for _ in range(2):
            share = basis[:, :j].T @ left
            left -= basis[:, :j] @ share
            mix -= transform[:, :j] @ share
        norm = np.linalg.norm(left)
        # A sum of large, nearly cancelling columns carries the rounding of each of them.
        if norm > max(floor[j], 8 * EPS * (np.abs(mix) @ norms)):
            keep[j], basis[:, j], transform[:, j] = True, left / norm, mix / norm
    return keep, transform[:, keep]


def within_levels(block: Block, root: Array | None) -> tuple[Array, Array]:
    """Gram-Schmidt on the weighted slots of every level at once.

    Returns Q, n x m, and T, levels x m x m, with Q = values @ T in each level. A slot that a
    level's earlier slots span gets zeros in both.
    """
    codes, m = block.codes, len(block.slots)
    basis = np.empty((m, len(codes)))
    transform = np.zeros((block.levels, m, m))

    def total(values: Array | None) -> Array:
        return np.bincount(codes, values, block.levels)

    for j, slot in enumerate(block.slots):
        left = slot if root is None else root if slot is None else slot * root
        raw = square = total(None if left is None else left * left)
        transform[:, j, j] = 1
        if left is not None and j:
            for i in [*range(j)] * 2:
                share = total(basis[i] * left)
                left = left - share[codes] * basis[i]
                transform[:, :, j] -= share[:, None] * transform[:, :, i]
            square = total(left * left)
        scale = np.zeros(block.levels)
        np.divide(1, np.sqrt(square), out=scale, where=square > 1e-22 * raw)
        transform[:, :, j] *= scale[:, None]
        np.take(scale, codes, out=basis[j], mode="clip")
        if left is not None:
            basis[j] *= left
    return basis.T, transform
