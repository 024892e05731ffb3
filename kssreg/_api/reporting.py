"""Gather the figures and notes that a summary prints."""

from typing import Any

import numpy as np

from .._components.estimation import Estimation
from .._linalg.cholesky import Cholesky


def fit_facts(estimation: Estimation) -> dict[str, Any]:
    """The plain numbers of a fit. Sums of squares are weighted, as in statsmodels' WLS."""
    design, system, settings = estimation.design, estimation.system, estimation.settings
    regressors, solver = system.regressors, system.solver
    y, ones = regressors.weigh(design.y), regressors.weigh(np.ones(system.n))
    residual = estimation.residual
    total = float(estimation.decomposition.total[0])
    return {
        "outcome": design.spec.outcome.labels[0],
        "nobs": system.n,
        "df_resid": system.n - system.rank,
        "k_constant": int(system.spans_constant),
        "ssr": float(residual @ residual),
        "var_y": total,
        "centered_tss": total * float(ones @ ones),
        "uncentered_tss": float(y @ y),
        "log_weights": 2 * float(np.log(ones).sum()),
        "max_leverage": float(estimation.main.hat.leverage.max()),
        "method": settings.method,
        "backend": solver.symbolic.backend if isinstance(solver, Cholesky) else "cg",
        "draws": settings.draws,
        "leave_out": estimation.problem.leave_out,
    }


def fit_notes(estimation: Estimation, cov_type: str) -> list[str]:
    problem, table = estimation.problem, estimation.decomposition
    notes = ["PI: plug-in. HO: corrected for errors of one variance. KSS: leave-out. %: of var(y)."]
    if problem.losses:
        listed = "; ".join(f"{count:,} {why}" for why, count in problem.losses.items())
        notes.append(f"Rows dropped: {listed}.")
    notes += [*problem.notes, *estimation.notes, *table.notes(), *_leave_out_notes(estimation)]
    if problem.clusters is not None and cov_type != "KSS":
        notes.append(
            f"The {cov_type} standard errors ignore the clusters; cov_type='KSS' does not."
        )
    if problem.weights is not None:
        notes.append("The fit and the moments are weighted.")
    if estimation.sides.known is not None:
        notes.append(
            "The controls were partialled out of y first, and their part is not corrected."
        )
    if estimation.settings.method == "jla":
        names = [name for name in table.lines if name.startswith(("var(", "cov("))]
        errors = [f"{n} {table.simulation_error(table.lines[n]):.1e}" for n in names[:3]]
        notes.append(f"Approximated by random projections. Simulation error: {', '.join(errors)}.")
    return notes


def _leave_out_notes(estimation: Estimation) -> list[str]:
    problem, moving = estimation.problem, estimation.problem.moving
    if moving is None:
        return []
    if problem.leave_out == "match" and not moving.all():
        return [
            "A stayer's match cannot be left out, so stayers' rows go one at a time. Errors "
            "correlated within those matches still raise the worker variance."
        ]
    worker, firm = problem.role_codes()
    matches = worker[moving].astype(np.int64) * (firm.max() + 1) + firm[moving]
    if problem.leave_out == "observation" and (np.diff(np.sort(matches)) == 0).any():
        return [
            "Some movers have several rows in a match. If errors are correlated within a match, "
            "use leave_out='match'."
        ]
    return []
