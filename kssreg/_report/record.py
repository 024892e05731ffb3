"""What a fit prints and saves: plain numbers, which outlive the data."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from kssreg._base.checks import first_few
from kssreg._components.estimation import Estimation
from kssreg._inference.coefficients.terms import ByTerm
from kssreg._inference.covariance import NEGATIVE_VARIANCE, root
from kssreg._linalg.cholesky.factor import Cholesky
from kssreg._sample.roles import Roles
from kssreg._streaming.collapsed import Collapsed

_MOST_COEFFICIENTS = 16


@dataclass(frozen=True)
class FitStatistics:
    """Sums of squares are weighted, and the fit statistics are those of statsmodels' WLS."""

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
    method: str
    backend: str
    draws: int | None
    leave_out: str

    @property
    def tss(self) -> float:
        return self.centered_tss if self.k_constant else self.uncentered_tss

    @property
    def rsquared(self) -> float:
        return (self.tss - self.ssr) / self.tss if self.tss else np.nan

    @property
    def rsquared_adj(self) -> float:
        return 1 - (self.nobs - self.k_constant) / self.df_resid * (1 - self.rsquared)

    @property
    def llf(self) -> float:
        if not self.ssr:
            return np.inf
        fit = -self.nobs / 2 * (np.log(2 * np.pi * self.ssr / self.nobs) + 1)
        return float(fit + self.log_weights / 2)

    def criterion(self, penalty: float) -> float:
        """An information criterion with this penalty for each coefficient."""
        return -2 * self.llf + float(penalty) * (self.nobs - self.df_resid)


@dataclass(frozen=True, eq=False)
class SummaryRecord:
    """All that `summary` prints."""

    facts: FitStatistics
    sample: pd.DataFrame
    coefficients: pd.DataFrame  # coef and std err, of the terms that are not effects
    components: pd.DataFrame
    notes: list[str]


def statistics_of(estimation: Estimation) -> FitStatistics:
    design, system, options = estimation.design, estimation.system, estimation.options
    regressors, solver = system.regressors, system.solver
    y, ones = regressors.weigh(design.y), regressors.weigh(np.ones(system.n))
    residual = estimation.residual
    total = float(estimation.decomposition.total[0])
    return FitStatistics(
        outcome=design.spec.outcome.labels[0],
        nobs=system.n,
        df_resid=system.n - system.rank,
        k_constant=int(system.spans_constant),
        ssr=float(residual @ residual),
        var_y=total,
        centered_tss=total * float(ones @ ones),
        uncentered_tss=float(y @ y),
        log_weights=2 * float(np.log(ones).sum()),
        max_leverage=float(estimation.main.hat.leverage.max()),
        method=options.method,
        backend=solver.symbolic.backend if isinstance(solver, Cholesky) else "cg",
        draws=options.draws,
        leave_out=estimation.sample.data.leave_out,
    )


def streamed_facts(estimation: Estimation, collapsed: Collapsed) -> FitStatistics:
    """Those of the rows, where the estimation is on their matches."""
    fit, matches, parts = estimation.main, collapsed.matches, collapsed.partialled
    facts, total = statistics_of(estimation), matches.weight.sum()
    heaviest = parts.heaviest if len(parts.heaviest) else 1 / matches.length
    return replace(
        facts,
        nobs=int(matches.length.sum()),
        df_resid=fit.df_resid - collapsed.slopes.transform.shape[1],
        ssr=fit.ssr,
        centered_tss=float(facts.var_y * total),
        uncentered_tss=facts.uncentered_tss + matches.squares,
        log_weights=parts.log_weights,
        max_leverage=float((fit.hat.leverage * heaviest).max()),
        leave_out=str(collapsed.plan.options.leave_out),
    )


def shown_coefficients(coefficients: ByTerm, roles: Roles) -> tuple[pd.DataFrame, list[str]]:
    """The first few coefficients of the controls, numbers before dummies, and their notes."""
    spec, spans, notes = coefficients.spec, coefficients.spans, []
    effects = [set(term.factors) for term in roles.effects]
    room, hidden, labels, values, variances = _MOST_COEFFICIENTS, 0, [], [], []
    for term in sorted(spans, key=lambda term: bool(spec.categoricals(term))):
        count, factors = len(spans[term]), set(spec.categoricals(term))
        of_an_effect = any(factors <= effect for effect in effects)
        if of_an_effect and (factors or not term.factors):
            continue
        if count > room and (factors or not room):
            hidden += count
            continue
        functions, identified = (part[:room] for part in coefficients.of_term(term))
        labels += coefficients.term_labels(term)[:room]
        values += list(coefficients.values(functions, identified))
        variances += list(coefficients.variances(functions, identified))
        hidden, room = hidden + count - len(identified), room - len(identified)
    table = pd.DataFrame(
        {"coef": values, "std err": root(np.array(variances))}, labels, dtype=float
    )
    negative = table.index[np.array(variances) < 0]
    if len(negative):
        notes.append(NEGATIVE_VARIANCE.format(first_few(negative)))
    if table["coef"].isna().any():
        notes.append("A coefficient that is NaN is not identified.")
    if hidden:
        notes.append(f"{hidden:,} more coefficients of controls are in params.")
    return table, notes
