"""The plain numbers that a fit prints and saves, which outlive its data.

A `SummaryRecord` is all that `summary` needs, so it still works after `remove_data`, and on a
loaded result without a refit.

An *effect* is a categorical term that has rows in the variance decomposition, such as worker or
firm; the other terms are *controls*.

An `Estimation` is a finished fit. Its `system` is the normal equations of the whole design, and its
`main.hat` has the leverages of the fit that gives the components. *Pruning* drops the rows that
cannot be left out. `ByTerm` gives the coefficients term by term: `spans` has each term's positions
in `params`, and `of_term` has its coefficients as linear functions of the fit, with a mask of those
that the data identify.

`main` is the fit on `system`, except under controls="partial", where it is the fit of the effects
alone to y less the fitted controls. `roles.effects` has the effects' terms. A term is a product of
`factors`, of which `spec.categoricals` names the categorical ones.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from kssreg._base.checks import first_few
from kssreg._base.options import Method
from kssreg._components.estimation import Estimation
from kssreg._inference.coefficients.terms import ByTerm
from kssreg._inference.covariance import NEGATIVE_VARIANCE, root
from kssreg._linalg.cholesky.factor import Cholesky
from kssreg._sample.roles import Roles

_MOST_COEFFICIENTS = 16  # in a summary, to keep it short; the others are in `params`


@dataclass(frozen=True)
class FitStatistics:
    """A fit's scalar statistics, defined as in statsmodels' WLS. Sums of squares are weighted.
    The fields are saved in files by name.

    Attributes
    ----------
    outcome : str
        The name of y.
    nobs : int
        The number of rows in the estimation sample.
    df_resid : int
        `nobs` less the rank of the regressors.
    k_constant : int
        1 if the regressors span a constant, else 0.
    ssr : float
        The sum of squared residuals.
    var_y : float
        The weighted variance of y, with no correction for degrees of freedom.
    centered_tss, uncentered_tss : float
        The sums of squares of y about its mean, and about zero.
    log_weights : float
        The sum of the logarithms of the weights, which the likelihood needs.
    max_leverage : float
        The largest diagonal entry of the hat matrix.
    method : {"exact", "jla"}
        The method that ran; "jla" is random projections.
    backend : str
        The back end of the Cholesky factor, or "cg" for conjugate gradients.
    draws : int or None
        The number of random projections; None if the fit is exact.
    leave_out : str
        What is left out at a time: "observation", "match", "worker", or the clusters' name.
    """

    outcome: str
    nobs: int
    df_resid: int
    k_constant: int
    ssr: float
    var_y: float
    centered_tss: float
    uncentered_tss: float
    log_weights: float
    max_leverage: float
    method: Method
    backend: str
    draws: int | None
    leave_out: str

    @property
    def tss(self) -> float:
        """The total sum of squares of R²: centred if the model has a constant."""
        return self.centered_tss if self.k_constant else self.uncentered_tss

    @property
    def rsquared(self) -> float:
        return (self.tss - self.ssr) / self.tss if self.tss else np.nan

    @property
    def rsquared_adj(self) -> float:
        return 1 - (self.nobs - self.k_constant) / self.df_resid * (1 - self.rsquared)

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood at its maximum."""
        if not self.ssr:
            return np.inf
        unweighted = -self.nobs / 2 * (np.log(2 * np.pi * self.ssr / self.nobs) + 1)
        return float(unweighted + self.log_weights / 2)

    def criterion(self, penalty: float) -> float:
        """An information criterion with this penalty for each coefficient."""
        return -2 * self.llf + float(penalty) * (self.nobs - self.df_resid)


@dataclass(frozen=True, eq=False)
class SummaryRecord:
    """All that `summary` prints.

    Attributes
    ----------
    facts : FitStatistics
        The scalar statistics.
    sample : DataFrame
        The size of the sample after each step of pruning.
    coefficients : DataFrame
        `coef` and `std err` of the first few coefficients of the controls.
    components : DataFrame
        The plug-in (PI), homoscedastic (HO) and leave-out (KSS) estimates of each component.
    notes : list of str
        What is printed under the tables.
    """

    facts: FitStatistics
    sample: pd.DataFrame
    coefficients: pd.DataFrame
    components: pd.DataFrame
    notes: list[str]


def statistics_of(estimation: Estimation) -> FitStatistics:
    """The statistics of a fit."""
    design, system, options = estimation.design, estimation.system, estimation.options
    regressors, solver = system.regressors, system.solver
    weighted_y = regressors.weigh(design.y)  # times the root of the weights, as is `residual`
    root_weights = regressors.weigh(np.ones(system.n))
    residual = estimation.residual
    # `total` has var(y) for each group of rows, and here all rows are one group.
    var_y = float(estimation.decomposition.total[0])
    return FitStatistics(
        outcome=design.spec.outcome.labels[0],
        nobs=system.n,
        df_resid=system.n - system.rank,
        k_constant=int(system.spans_constant),
        ssr=float(residual @ residual),
        var_y=var_y,
        centered_tss=var_y * float(root_weights @ root_weights),
        uncentered_tss=float(weighted_y @ weighted_y),
        log_weights=2 * float(np.log(root_weights).sum()),
        max_leverage=float(estimation.main.hat.leverage.max()),
        method=options.method,
        backend=solver.symbolic.backend if isinstance(solver, Cholesky) else "cg",
        draws=options.draws,
        leave_out=estimation.sample.data.leave_out,
    )


def shown_coefficients(coefficients: ByTerm, roles: Roles) -> tuple[pd.DataFrame, list[str]]:
    """The table of the first few coefficients of the controls, and its notes.

    Numeric terms come first, and may be cut short. A categorical term is shown whole or not at all.
    """
    spec, spans = coefficients.spec, coefficients.spans
    effect_factors = [set(term.factors) for term in roles.effects]
    free_lines = _MOST_COEFFICIENTS
    n_omitted = 0
    labels, values, variances = [], [], []
    for term in sorted(spans, key=lambda term: bool(spec.categoricals(term))):
        count = len(spans[term])
        categoricals = set(spec.categoricals(term))
        is_intercept = not term.factors
        # The effects, the slopes on them, and the intercept that they absorb are not controls.
        within_an_effect = any(categoricals <= factors for factors in effect_factors)
        if within_an_effect and (categoricals or is_intercept):
            continue
        if count > free_lines and (categoricals or not free_lines):
            n_omitted += count
            continue
        functions, identified = (part[:free_lines] for part in coefficients.of_term(term))
        labels += coefficients.term_labels(term)[:free_lines]
        values += list(coefficients.values(functions, identified))
        variances += list(coefficients.variances(functions, identified))
        n_shown = len(identified)
        n_omitted += count - n_shown
        free_lines -= n_shown
    # `root` is the square root, with NaN for a negative variance.
    table = pd.DataFrame(
        {"coef": values, "std err": root(np.array(variances))}, labels, dtype=float
    )
    notes = []
    negative = table.index[np.array(variances) < 0]  # a leave-out variance can be negative
    if len(negative):
        notes.append(NEGATIVE_VARIANCE.format(first_few(negative)))
    if table["coef"].isna().any():
        notes.append("A coefficient that is NaN is not identified.")
    if n_omitted:
        notes.append(f"{n_omitted:,} more coefficients of controls are in params.")
    return table, notes
