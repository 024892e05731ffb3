"""Orthonormal bases: of a few dense columns, and of a categorical term's columns in each level.

The solver works in these bases, which keep the normal equations well conditioned and show which
columns are collinear. Columns are taken in order, so of two collinear ones the later is dropped.
T is the triangular matrix that takes the columns to the basis.

A `Block` is a categorical term: `codes`, (n,), is each row's level, and `slots` are the m
variables that its dummies multiply, each (n,), with None for the intercept.
"""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import linalg

from kssreg._base.arrays import EPS, Array
from kssreg._linalg.products import dense_times
from kssreg._linalg.regressors import Block

# The Gram matrix squares the condition number, so it is trusted only far from collinearity:
_GRAM_LEAST_SHARE = 0.02  # each column has this share of its length outside the earlier ones,
_GRAM_MOST_GROWTH = 100  # and no entry of T, for columns of unit length, is as large as this.
_SUM_ROUNDING = 8 * EPS  # bounds the rounding of a sum of columns, relative to their summed lengths
_SPANNED_SQUARE = 1e-22  # a slot that keeps less of its sum of squares in a level is only rounding
_GRAM_SCHMIDT_PASSES = 2  # the second pass removes what rounding left of the first


def orthonormalizer(columns: Array, floor: Array) -> tuple[Array, Array]:
    """The result of `orthonormalizer_by_rows` for `columns`, (n, p), that come in one array."""
    return orthonormalizer_by_rows(lambda: [columns], floor)


def orthonormalizer_by_rows(
    chunks: Callable[[], Iterable[Array]], floor: Array, gram: Array | None = None
) -> tuple[Array, Array]:
    """Find which of p columns add to the span of the earlier ones, and make those orthonormal.

    Each call of `chunks` yields the columns anew, some rows at a time. A column is kept if the
    length of what it adds exceeds its `floor`, (p,). Returns the mask of kept columns, (p,), and
    T, (p, kept), such that columns @ T is orthonormal. T's rows for the other columns are zero.
    A caller who has the columns' inner products, `gram`, spares a pass.
    """
    p = len(floor)
    if gram is None:
        chunk_grams = (dense_times(chunk, chunk, transposed=True) for chunk in chunks())
        gram = sum(chunk_grams, np.zeros((p, p)))
    gram = (gram + gram.T) / 2
    norms = np.sqrt(np.diag(gram))
    try:
        triangle = np.linalg.cholesky(gram).T
        if (np.diag(triangle) > np.maximum(floor, _GRAM_LEAST_SHARE * norms)).all():
            inverse = linalg.solve_triangular(triangle, np.eye(p)) if p else triangle
            if (np.abs(inverse) * norms[:, None]).max(initial=0) < _GRAM_MOST_GROWTH:
                return np.ones(p, bool), inverse
    except np.linalg.LinAlgError:
        pass
    # Near collinearity, QR gives a p x p triangle with the columns' inner products, to full
    # precision. Gram-Schmidt on that triangle then decides column by column.
    triangle = np.zeros((p, p))
    for chunk in chunks():
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, chunk]), mode="r"))
    is_kept = np.zeros(p, bool)
    basis = np.zeros_like(triangle)
    transform = np.zeros((p, p))
    for j in range(p):
        residual = triangle[:, j].copy()
        combination = np.eye(1, p, j)[0]  # of the columns, that gives `residual`
        for _ in range(_GRAM_SCHMIDT_PASSES):
            overlaps = basis[:, :j].T @ residual
            residual -= basis[:, :j] @ overlaps
            combination -= transform[:, :j] @ overlaps
        norm = np.linalg.norm(residual)
        # A sum of large, nearly cancelling columns carries the rounding of each of them.
        if norm > max(floor[j], _SUM_ROUNDING * (np.abs(combination) @ norms)):
            is_kept[j] = True
            basis[:, j] = residual / norm
            transform[:, j] = combination / norm
    return is_kept, transform[:, is_kept]


def within_levels(block: Block, root: Array | None) -> tuple[Array, Array]:
    """Gram-Schmidt on a categorical term's m slots (intercept and slopes), in every level at once.

    `root`, (n,), is the root of the rows' weights, if any. Returns the basis, (n, m), and T,
    (levels, m, m): on a level's rows, the basis is the weighted slots times that level's T. A slot
    that the earlier slots span within a level gets zeros there in both.
    """
    codes = block.codes
    m = len(block.slots)
    basis = np.empty((m, len(codes)))
    transform = np.zeros((block.levels, m, m))

    def level_sums(values: Array | None) -> Array:
        return np.bincount(codes, values, block.levels)

    for j, slot in enumerate(block.slots):
        residual = _weighted(slot, root)
        raw_square = level_sums(None if residual is None else residual * residual)
        square = raw_square
        transform[:, j, j] = 1
        if residual is not None and j > 0:
            for _ in range(_GRAM_SCHMIDT_PASSES):
                for i in range(j):
                    overlap = level_sums(basis[i] * residual)
                    residual = residual - overlap[codes] * basis[i]
                    transform[:, :, j] -= overlap[:, None] * transform[:, :, i]
            square = level_sums(residual * residual)
        scale = np.zeros(block.levels)
        np.divide(1, np.sqrt(square), out=scale, where=square > _SPANNED_SQUARE * raw_square)
        transform[:, :, j] *= scale[:, None]
        np.take(scale, codes, out=basis[j], mode="clip")  # the default mode would buffer `out`
        if residual is not None:
            basis[j] *= residual
    return basis.T, transform


def _weighted(slot: Array | None, root: Array | None) -> Array | None:
    """The product slot * root, where None stands for all ones."""
    if root is None:
        return slot
    return root if slot is None else slot * root
