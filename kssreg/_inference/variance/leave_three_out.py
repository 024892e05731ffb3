"""Anatolyev and Sølvsten's leave-three-out variance of a leave-out quadratic form."""

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.caching import Frozen, cached
from kssreg._base.jit import compiled, compiled_inline
from kssreg._leaveout.hat import Hat
from kssreg.errors import KSSError

MOST_ROWS = 2000
_PAIR, _TRIPLE = 1e-4, 1e-6  # determinants under which rows cannot be left out together


class ThreeOut(Frozen):
    """Unbiased estimates of products of error variances, from dense M, in time n³."""

    def __init__(self, hat: Hat) -> None:
        n = hat.system.n
        if hat.clustered or hat.draws is not None or n > MOST_ROWS:
            raise KSSError(
                "'leave_three_out' takes time n³, and needs independent rows and exact leverages: "
                f"at most {MOST_ROWS:,} rows (there are {n:,}), leave_out='observation' and "
                "method='exact'. Use 'smooth'."
            )
        self.m = np.ascontiguousarray(np.eye(n) - hat.system.project(np.eye(n)))

    @cached
    def pairs_can_be_left_out(self) -> bool:
        diagonal = np.diag(self.m)
        determinants = np.outer(diagonal, diagonal) - self.m**2 + np.eye(len(diagonal))
        return bool(determinants.min() > _PAIR)

    def estimate(
        self, y: Array, residual: Array, linear: Array, quadratic: Array
    ) -> tuple[float, float]:
        """Σ U_ij y_j U_ik y_k s(i|jk) + Σ V_ij π(i, j), for U = `linear` and V = `quadratic`;
        and the share of rows that had to fall back on y_i² somewhere."""
        n = len(y)
        out = np.zeros((3, n))
        weights = np.ascontiguousarray(linear * y), np.ascontiguousarray(quadratic)
        _sums(self.m, y, residual, *weights, out, np.empty((3, n)))
        return float(out[0].sum() + np.maximum(out[1], 0) @ y**2), float(out[2].mean())

    def without_each(self, y: Array, residual: Array) -> Array:
        """s(i|j): y_i times its residual without rows i and j; y_i² where there is none."""
        m, diagonal = self.m, np.diag(self.m)
        determinants = np.outer(diagonal, diagonal) - m**2
        able = determinants > _PAIR
        top = np.outer(residual, diagonal) - m * residual
        return y[:, None] * np.where(able, top / np.where(able, determinants, 1), y[:, None])


@compiled_inline
def _triple(m: Array, e: Array, i: int, j: int, k: int) -> tuple[float, float, float]:
    """Row i's residual without i, j and k, as a numerator and a determinant; and det M[jk]."""
    both = m[j, j] * m[k, k] - m[j, k] * m[j, k]
    on_j = m[i, j] * m[k, k] - m[i, k] * m[j, k]
    on_k = m[i, k] * m[j, j] - m[i, j] * m[j, k]
    determinant = m[i, i] * both - m[i, j] * on_j - m[i, k] * on_k
    return e[i] * both - e[j] * on_j - e[k] * on_k, determinant, both


@compiled
def _sums(m: Array, y: Array, e: Array, u: Array, v: Array, out: Array, work: Array) -> None:
    """out[0]: each row's unbiased terms. out[1]: its weight on y_i². out[2]: whether it has any."""
    n = len(y)
    pair, residual, determinant = work[0], work[1], work[2]
    for i in range(n):
        for j in range(n):
            pair[j] = m[i, i] * m[j, j] - m[i, j] * m[i, j]
        for j in range(n):
            if j == i:
                continue
            for k in range(n):  # apart from the rest, so that the divisions are vectorised
                top, determinant[k], _ = _triple(m, e, i, j, k)
                residual[k] = top / determinant[k]
            product, unbiased, total, fallback = 0.0, pair[j] > _PAIR, 0.0, 0.0
            for k in range(n):
                value = residual[k]
                if determinant[k] <= _TRIPLE:
                    if k == i:
                        continue
                    if _triple(m, e, i, j, k)[2] <= _PAIR < pair[j] and pair[k] > _PAIR:
                        # j and k are lost together, and i needs neither
                        value = (m[j, j] * e[i] - m[i, j] * e[j]) / pair[j]
                    else:
                        fallback += u[i, k]
                        unbiased &= pair[k] <= _PAIR  # then k has no weight in the product
                        out[2, i] = 1.0
                        continue
                total += u[i, k] * value
                product += (m[i, i] * m[j, k] - m[i, j] * m[i, k]) * y[k] * value
            out[0, i] += u[i, j] * total * y[i]
            out[1, i] += u[i, j] * fallback
            if unbiased:
                out[0, i] += v[i, j] * y[j] * y[i] * product / pair[j]
            elif v[i, j] > 0:
                other = y[j]
                if pair[j] > _PAIR:
                    other = (m[i, i] * e[j] - m[i, j] * e[i]) / pair[j]
                out[0, i] += v[i, j] * y[i] * y[i] * y[j] * other
