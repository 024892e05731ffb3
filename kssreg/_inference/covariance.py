"""Covariances of linear functions of the coefficients, under each `cov_type`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kssreg._base.arrays import Array, Sparse, csr
from kssreg._base.caching import Frozen, cached
from kssreg._base.checks import require_choice
from kssreg._base.memory import require_dense
from kssreg._components.fit import Fit
from kssreg._leaveout.jla.traces import batch_forms
from kssreg._linalg.implicit_matrix import ImplicitMatrix, weighted_sandwich
from kssreg.errors import KSSError

COV_TYPES = ("KSS", "nonrobust", "HC0", "HC1", "HC2", "HC3")
IN_PARTS = "Ask for a part with cov_params(column=[...]), or use bse for the diagonal."
HELD = "the whole worker is left out, or another level that lies wholly inside a cluster."
MOST_SOLVES = 200  # under random projections, more variances than this are not given
NEGATIVE_VARIANCE = (
    "The KSS variance of {} is negative, so the standard error is NaN. The covariance is "
    "unbiased, not positive definite; cov_type='HC3' is the conservative choice."
)


def choose_cov_type(name: Any, options: Mapping[str, Any] | None = None) -> str:
    """Ours by statsmodels' spelling, or the way out of one that is not."""
    text = str(name).lower()
    if text.startswith(("cluster", "hac", "nw-")) or "groups" in (options or ()):
        raise KSSError(
            f"cov_type={name!r} with groups is not available. For errors that are correlated "
            "within clusters, pass leave_out= with their column to from_formula, and keep "
            "cov_type='KSS'."
        )
    chosen = next((own for own in COV_TYPES if own.lower() == text), name)
    require_choice("cov_type", chosen, COV_TYPES)
    if options:
        raise KSSError(
            f"cov_type={name!r} takes no options, such as {next(iter(options))!r}. Leave them out."
        )
    return str(chosen)


class Covariance(Frozen):
    """Functions are rows over the regressors' coefficients; those without a variance get NaN."""

    def __init__(self, fit: Fit, cov_type: str) -> None:
        self.fit, self.system, self.cov_type = fit, fit.system, cov_type
        self.factor = np.nan if fit.is_exact else fit.scale if cov_type == "nonrobust" else 1.0

    @cached
    def form(self) -> ImplicitMatrix:
        fit, system = self.fit, self.system
        if self.cov_type == "KSS":
            return fit.covariance
        if self.cov_type == "nonrobust":
            return fit.hat.inverse
        squares = fit.residual**2
        if self.cov_type == "HC1":
            squares *= system.n / fit.df_resid
        elif self.cov_type != "HC0":
            squares /= (1 - fit.hat.leverage) ** (int(self.cov_type[-1]) - 1)
        return weighted_sandwich(system, system.x, system.x, squares)

    def internal(self, functions: Sparse) -> Sparse:
        return csr(functions @ self.system.basis)

    def involves_held_level(self, functions: Sparse) -> Array:
        """Which functions depend on a level that is left out with its own rows."""
        held = self.fit.rule.unknown
        if self.cov_type != "KSS" or held is None:
            return np.zeros(functions.shape[0], bool)
        sizes, scale = abs(functions), self.system.scale.copy()
        scale[self.system.regressors.offsets[-2] :] = 0
        return sizes @ (scale * held) > 1e-12 * (sizes @ scale)

    def too_many(self, count: int) -> bool:
        """Whether so many variances would rest on simulated entries, each far too noisy."""
        return self.fit.hat.draws is not None and count > MOST_SOLVES

    def variances(self, functions: Sparse) -> Array:
        if self.too_many(functions.shape[0]):
            return np.full(functions.shape[0], np.nan)
        compute = self.form.variances if self.fit.hat.draws is None else self.form.paired
        out = self.factor * compute(self.internal(functions))
        out[self.involves_held_level(functions)] = np.nan
        return out

    def of_deviations(self, functions: Sparse, shares: Array) -> tuple[Array, Array | None]:
        """The variance of each function less their mean under `shares`; and its simulation
        error."""
        internal, fit = self.internal(functions), self.fit
        mean = internal.T @ shares

        def variances(form: ImplicitMatrix, by_solves: bool = False) -> Array:
            image = form.times(mean[:, None])[:, 0]
            own = form.paired(internal) if by_solves else form.variances(internal)
            return self.factor * (own - 2 * (internal @ image) + mean @ image)

        if self.involves_held_level(functions).any():
            return np.full(len(shares), np.nan), None
        if fit.hat.jla is None:
            return variances(self.form), None
        shifts = fit.rule.shifts(fit.vectors) if self.cov_type == "KSS" else None
        by_solves = len(shares) <= MOST_SOLVES
        forms = batch_forms(self.form, fit.hat.jla, shifts)
        weights, batches = zip(*((w, variances(form, by_solves)) for w, form in forms), strict=True)
        error = np.std(batches, axis=0, ddof=1) / np.sqrt(len(batches))
        return np.average(batches, axis=0, weights=weights), error

    def explain(
        self, variances: Array, functions: Sparse, what: str, drawn: bool = False
    ) -> list[str]:
        """The reason for each kind of standard error that is NaN."""
        notes = []
        if self.too_many(functions.shape[0]) and not drawn:
            notes.append(
                f"Standard errors of {what} are NaN: random projections are too noisy for single "
                f"effects. effects() gives rough ones; or ask t_test for up to {MOST_SOLVES}, or "
                "fit with method='exact'."
            )
        elif self.involves_held_level(functions).any():
            notes.append(f"Standard errors of {what} are NaN: {HELD}")
        if negative := int((variances < 0).sum()):
            which = f"{negative:,} of {what}" if len(variances) > 1 else what
            notes.append(NEGATIVE_VARIANCE.format(which))
        return notes

    def matrix(self, functions: Sparse) -> Array:
        count = functions.shape[0]
        require_dense(count, self.system.pattern.upper.shape[0], "Solving for it", IN_PARTS)
        out = self.factor * self.form.full(self.internal(functions))
        return blank(out, self.involves_held_level(functions))


def blank(matrix: Array, which: Array) -> Array:
    """Set some rows and columns to NaN."""
    matrix[which], matrix[:, which] = np.nan, np.nan
    return matrix


def root(variances: Array) -> Array:
    """Standard errors: NaN, never zero, where the variance is negative."""
    return np.sqrt(np.where(variances >= 0, variances, np.nan))
