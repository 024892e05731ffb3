"""Anatolyev and Sølvsten's leave-three-out variance of a leave-out quadratic form.

It is from "Testing many restrictions under heteroskedasticity", not from KSS. The variance of such
a form has products of an error variance σ_i² with other rows' outcomes or variances. They are
estimated without bias by leaving those rows out too:

    s(i|j), s(i|jk)   y_i times its residual from a fit without rows i and j, or i, j and k
    π(i, j)           an estimate of σ_i² σ_j² that is built of these

All such residuals follow from the ordinary residuals e and the dense n x n matrix M = I - P, where
P is the hat matrix. Rows can be left out together if their block of M is not singular. Where they
cannot, y_i² stands in for σ_i², in the terms where that biases the variance upwards.
"""

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.caching import Frozen, cached
from kssreg._base.jit import compiled, compiled_inline
from kssreg._leaveout.hat import Hat
from kssreg.errors import KSSError

MOST_ROWS = 2000  # the time grows as n³
# Determinants of a block of M, under which its rows count as impossible to leave out together.
_SINGULAR_PAIR = 1e-4
_SINGULAR_TRIPLE = 1e-6


class ThreeOut(Frozen):
    """The leave-three-out estimates on one design, for any outcome. `m` is M, (n, n)."""

    def __init__(self, hat: Hat) -> None:
        n = hat.system.n
        # `hat` describes the design. Its `draws` is None unless its leverages are approximate.
        if hat.clustered or hat.draws is not None or n > MOST_ROWS:
            raise KSSError(
                "'leave_three_out' takes time n³, and needs independent rows and exact leverages: "
                f"at most {MOST_ROWS:,} rows (there are {n:,}), leave_out='observation' and "
                "method='exact'. Use 'smooth'."
            )
        # `project` applies P.
        self.m = np.ascontiguousarray(np.eye(n) - hat.system.project(np.eye(n)))

    @cached
    def pairs_can_be_left_out(self) -> bool:
        """Whether any two rows can be left out together."""
        diagonal = np.diag(self.m)
        determinants = np.outer(diagonal, diagonal) - self.m**2 + np.eye(len(diagonal))
        return bool(determinants.min() > _SINGULAR_PAIR)

    def estimate(
        self, y: Array, residual: Array, linear: Array, quadratic: Array
    ) -> tuple[float, float]:
        """The variance, and the share of rows i for which y_i² had to stand in somewhere.

        With the n x n weights U = `linear` and T = `quadratic`, the variance is
        Σ U_ij y_j U_ik y_k s(i|jk) + Σ T_ij π(i, j).
        """
        n = len(y)
        sums = np.zeros((3, n))
        linear_times_y = np.ascontiguousarray(linear * y)
        quadratic = np.ascontiguousarray(quadratic)
        _row_sums(self.m, y, residual, linear_times_y, quadratic, sums, np.empty((3, n)))
        terms, weight_on_square, is_conservative = sums
        variance = terms.sum() + np.maximum(weight_on_square, 0) @ y**2
        return float(variance), float(is_conservative.mean())

    def leave_two_out_variances(self, y: Array, residual: Array) -> Array:
        """The (n, n) matrix of s(i|j), with y_i² where the pair cannot be left out."""
        m, diagonal = self.m, np.diag(self.m)
        determinants = np.outer(diagonal, diagonal) - m**2
        is_regular = determinants > _SINGULAR_PAIR
        numerators = np.outer(residual, diagonal) - m * residual
        return y[:, None] * np.where(
            is_regular, numerators / np.where(is_regular, determinants, 1), y[:, None]
        )


@compiled_inline
def _triple(m: Array, e: Array, i: int, j: int, k: int) -> tuple[float, float, float]:
    """The numerator and denominator of row i's residual without i, j and k, by Cramer's rule; and
    the determinant of M on j and k. The denominator is the determinant of M on all three."""
    minor_i = m[j, j] * m[k, k] - m[j, k] * m[j, k]
    minor_j = m[i, j] * m[k, k] - m[i, k] * m[j, k]
    minor_k = m[i, k] * m[j, j] - m[i, j] * m[j, k]
    determinant = m[i, i] * minor_i - m[i, j] * minor_j - m[i, k] * minor_k
    return e[i] * minor_i - e[j] * minor_j - e[k] * minor_k, determinant, minor_i


@compiled
def _row_sums(m: Array, y: Array, e: Array, uy: Array, t: Array, out: Array, work: Array) -> None:
    """Add each row i's terms of `ThreeOut.estimate` to `out`, (3, n). `uy` is U_ij y_j; `t` is T.

    out[0, i] gets the terms as they stand, and out[1, i] the weight on y_i² in the first sum, which
    counts only if it is positive. out[2, i] is 1 if there is such a weight. `work` is (3, n).
    """
    n = len(y)
    # pair[j] is the determinant of M on i and j. The other two are over k, for the triple i, j, k.
    pair, residual, determinant = work[0], work[1], work[2]
    for i in range(n):
        for j in range(n):
            pair[j] = m[i, i] * m[j, j] - m[i, j] * m[i, j]
        for j in range(n):
            if j == i:
                continue
            for k in range(n):  # in a loop of their own, so that the divisions are vectorised
                numerator, determinant[k], _ = _triple(m, e, i, j, k)
                residual[k] = numerator / determinant[k]
            # π(i, j) is y_j y_i product / pair[j], if that is unbiased.
            product, is_unbiased, linear, fallback = 0.0, pair[j] > _SINGULAR_PAIR, 0.0, 0.0
            for k in range(n):
                residual_i = residual[k]
                if determinant[k] <= _SINGULAR_TRIPLE:
                    if k == i:
                        continue
                    if (
                        _triple(m, e, i, j, k)[2] <= _SINGULAR_PAIR < pair[j]
                        and pair[k] > _SINGULAR_PAIR
                    ):
                        # The fault is in j and k alone, as when k is j, and i needs neither.
                        residual_i = (m[j, j] * e[i] - m[i, j] * e[j]) / pair[j]
                    else:
                        fallback += uy[i, k]
                        is_unbiased &= pair[k] <= _SINGULAR_PAIR  # then k has no weight in π
                        out[2, i] = 1.0
                        continue
                linear += uy[i, k] * residual_i
                product += (m[i, i] * m[j, k] - m[i, j] * m[i, k]) * y[k] * residual_i
            out[0, i] += uy[i, j] * linear * y[i]
            out[1, i] += uy[i, j] * fallback
            if is_unbiased:
                out[0, i] += t[i, j] * y[j] * y[i] * product / pair[j]
            elif t[i, j] > 0:  # y_i² s(j|i), which is too large on average
                residual_j = y[j]
                if pair[j] > _SINGULAR_PAIR:
                    residual_j = (m[i, i] * e[j] - m[i, j] * e[i]) / pair[j]
                out[0, i] += t[i, j] * y[i] * y[i] * y[j] * residual_j
