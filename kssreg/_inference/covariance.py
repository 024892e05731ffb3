"""Covariances of linear functions of the coefficients, under each `cov_type`.

With regressors X and S = X'X, each is a k x k matrix S⁻¹ (X' Σ̂ X) S⁻¹ for some estimate Σ̂ of the
errors' covariance. "KSS" takes the leave-out one (KSS, Remark 1 and equation 7), HC0 to HC3 take
squared residuals, and "nonrobust" is s² S⁻¹. "jackknife" takes u_c u_c', for the leave-out
residuals u of each row or cluster c that is left out; without c, the coefficients move by
-S⁻¹X_c'u_c. The matrix is *implicit*: it is never formed.

`functions` is always a sparse (count, k) matrix, with one linear function of the regressors'
coefficients in each row. The solver works in other, *internal* coefficients. A *nested level* has
all its rows in one cluster and is left out with it, so its effect has no leave-out variance. Under
random projections (JLA), the matrix's entries are noisy, but a function can be solved for exactly.

A fit's `system` is its normal equations, and its `hat` holds the leverages; `hat.draws` and
`hat.jla` are None if those are exact. Its `rule` makes the leave-out Σ̂ of the outcome and the
residuals. A *stayer* is a worker with one firm, and a *match* is a worker's rows at one firm.

An `ImplicitMatrix` V gives FVF' for functions F by `full`, and its diagonal by `variances` or
`paired`. `weighted_sandwich` is the V of a diagonal Σ̂. A plain `ErrorVarianceRule` makes Σ̂ of the
first and last of its `OutcomeVectors`, which are usually the outcome and the leave-out residual.
"""

from collections.abc import Mapping
from typing import Any, cast, get_args

import numpy as np

from kssreg._base.arrays import Array, Sparse, csr
from kssreg._base.caching import Frozen, cached
from kssreg._base.checks import require_choice
from kssreg._base.memory import require_dense
from kssreg._base.options import CovType
from kssreg._components.fit import Fit
from kssreg._leaveout.error_variances import ErrorVarianceRule, OutcomeVectors
from kssreg._leaveout.jla.traces import batch_matrices
from kssreg._linalg.implicit_matrix import ImplicitMatrix, weighted_sandwich
from kssreg.errors import KSSError

COV_TYPES = get_args(CovType)
LEAVE_OUT_TYPES = ("KSS", "jackknife")  # these follow the clusters of leave_out=
MOST_SOLVES = 200  # under JLA each variance costs a solve, so more than this are not given
_NESTED_SHARE = 1e-12  # a function with less of its weight on nested levels has only rounding there

ASK_IN_PARTS = "Ask for a part with cov_params(column=[...]), or use bse for the diagonal."
NESTED_REASON = "the whole worker is left out, or another level that lies wholly inside a cluster."
NEGATIVE_VARIANCE = (
    "The KSS variance of {} is negative, so the standard error is NaN. The covariance is "
    "unbiased, not positive definite; cov_type='jackknife' is never negative, follows the same "
    "rows or clusters, and is conservative."
)


def choose_cov_type(name: Any, options: Mapping[str, Any] | None = None) -> CovType:
    """The `CovType` that `name` spells, in any case. statsmodels' other types, and its `options`
    for them, are refused with the way out."""
    text = str(name).lower()
    if text.startswith(("cluster", "hac", "nw-")) or "groups" in (options or ()):
        raise KSSError(
            f"cov_type={name!r} with groups is not available. For errors that are correlated "
            "within clusters, pass leave_out= with their column to from_formula, and keep "
            "cov_type='KSS'."
        )
    chosen = next((cov_type for cov_type in COV_TYPES if cov_type.lower() == text), name)
    require_choice("cov_type", chosen, COV_TYPES)
    if options:
        raise KSSError(
            f"cov_type={name!r} takes no options, such as {next(iter(options))!r}. Leave them out."
        )
    return cast(CovType, str(chosen))


class Covariance(Frozen):
    """The covariance of one fit's coefficients. Functions that have no variance get NaN.

    Attributes
    ----------
    fit, system
        The least-squares fit, and its normal equations.
    cov_type
        Which covariance it is.
    factor
        The covariance is this times `form`: s² if "nonrobust", NaN for a perfect fit, else 1.
    """

    def __init__(self, fit: Fit, cov_type: CovType) -> None:
        self.fit = fit
        self.system = fit.system
        self.cov_type = cov_type
        if fit.is_perfect:
            self.factor = np.nan
        elif cov_type == "nonrobust":
            self.factor = fit.scale
        else:
            self.factor = 1.0

    @cached
    def form(self) -> ImplicitMatrix:
        """The covariance of the internal coefficients, but for `factor`."""
        fit, system = self.fit, self.system
        if self.cov_type == "KSS":
            return fit.covariance
        if self.cov_type == "nonrobust":
            # S⁻¹
            return fit.hat.inverse
        if self.cov_type == "jackknife":
            leave_out = fit.leave_out_residual
            vectors = OutcomeVectors(leave_out, fit.residual, leave_out)
            return ErrorVarianceRule(fit.hat).covariance(vectors)
        squares = fit.residual**2
        if self.cov_type == "HC1":
            squares *= system.n / fit.df_resid
        elif self.cov_type == "HC2":
            squares /= 1 - fit.hat.leverage
        elif self.cov_type == "HC3":
            squares /= (1 - fit.hat.leverage) ** 2
        return weighted_sandwich(system, system.x, system.x, squares)

    def internal(self, functions: Sparse) -> Sparse:
        """The same functions, as rows over the internal coefficients."""
        return csr(functions @ self.system.basis)

    def involves_nested_level(self, functions: Sparse) -> Array:
        """Which functions, (count,), have no variance because they depend on a nested level."""
        # The jackknife has no rule for stayers: without the match, a stayer has no effect.
        rule = self.fit.rule if self.cov_type == "KSS" else ErrorVarianceRule(self.fit.hat)
        # A (k,) mask of the coefficients whose error variance is not estimated; None if all are.
        is_nested = rule.unestimable
        if self.cov_type not in LEAVE_OUT_TYPES or is_nested is None:
            return np.zeros(functions.shape[0], bool)
        sizes = abs(functions)
        # The natural size of each coefficient, so that the units of the regressors do not matter.
        scale = self.system.scale.copy()
        scale[self.system.regressors.dense_start :] = 0  # the dense columns, which are not levels
        return sizes @ (scale * is_nested) > _NESTED_SHARE * (sizes @ scale)

    def too_many(self, count: int) -> bool:
        """Whether so many variances would have to rest on JLA entries, each far too noisy."""
        return self.fit.hat.draws is not None and count > MOST_SOLVES

    def variances(self, functions: Sparse) -> Array:
        """Each function's variance, (count,). Under "KSS" it may be negative."""
        if self.too_many(functions.shape[0]):
            return np.full(functions.shape[0], np.nan)
        # `variances` reads stored entries of the matrix; `paired` takes a solve for each function.
        compute = self.form.variances if self.fit.hat.draws is None else self.form.paired
        variances = self.factor * compute(self.internal(functions))
        variances[self.involves_nested_level(functions)] = np.nan
        return variances

    def deviation_variances(self, functions: Sparse, shares: Array) -> tuple[Array, Array | None]:
        """The variance of each function less their mean under `shares`, and that variance's
        simulation error, which is None unless JLA gave it. All arrays are (count,)."""
        fit = self.fit
        internal = self.internal(functions)
        mean = internal.T @ shares

        def variances(matrix: ImplicitMatrix, by_solves: bool = False) -> Array:
            times_mean = matrix.times(mean[:, None])[:, 0]
            uncentred = matrix.paired(internal) if by_solves else matrix.variances(internal)
            return self.factor * (uncentred - 2 * (internal @ times_mean) + mean @ times_mean)

        if self.involves_nested_level(functions).any():
            return np.full(len(shares), np.nan), None
        if fit.hat.jla is None:
            return variances(self.form), None
        # Each batch of JLA draws gives its own estimate, and their spread gives the error.
        # `shifts` is how Σ̂ would change if its leverages came from one batch alone.
        shifts = fit.rule.shifts(fit.vectors) if self.cov_type == "KSS" else None
        by_solves = len(shares) <= MOST_SOLVES
        weights, batches = [], []
        for weight, matrix in batch_matrices(self.form, fit.hat.jla, shifts):
            weights.append(weight)
            batches.append(variances(matrix, by_solves))
        del matrix  # it is large
        error = np.std(batches, axis=0, ddof=1) / np.sqrt(len(batches))
        return np.average(batches, axis=0, weights=weights), error

    def explain(
        self, variances: Array, functions: Sparse, what: str, allows_jla: bool = False
    ) -> list[str]:
        """The reason for each kind of standard error that is NaN. `what` names the functions.

        With `allows_jla`, the variances were given however many they are.
        """
        notes = []
        if self.too_many(functions.shape[0]) and not allows_jla:
            notes.append(
                f"Standard errors of {what} are NaN: random projections are too noisy for single "
                f"effects. effects() gives rough ones; or ask t_test for up to {MOST_SOLVES}, or "
                "fit with method='exact'."
            )
        elif self.involves_nested_level(functions).any():
            notes.append(f"Standard errors of {what} are NaN: {NESTED_REASON}")
        if negative := int((variances < 0).sum()):
            which = f"{negative:,} of {what}" if len(variances) > 1 else what
            notes.append(NEGATIVE_VARIANCE.format(which))
        return notes

    def matrix(self, functions: Sparse) -> Array:
        """The dense covariance of the functions, (count, count)."""
        count = functions.shape[0]
        require_dense(count, self.system.pattern.upper.shape[0], "Solving for it", ASK_IN_PARTS)
        covariance = self.factor * self.form.full(self.internal(functions))
        return blank(covariance, self.involves_nested_level(functions))


def blank(matrix: Array, mask: Array) -> Array:
    """The square `matrix`, with the rows and columns in `mask` set to NaN in place."""
    matrix[mask] = np.nan
    matrix[:, mask] = np.nan
    return matrix


def root(variances: Array) -> Array:
    """Standard errors: NaN, never zero, where the variance is negative."""
    return np.sqrt(np.where(variances >= 0, variances, np.nan))
