"""The three jackknives of the plug-in estimator that the paper compares itself with."""

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array
from kssreg._components.fit import Fit
from kssreg._components.quadratic import QuadraticForm
from kssreg._leaveout.hat import Hat
from kssreg._linalg.system import System
from kssreg.errors import KSSError


def by_observation(fit: Fit, rows: Hat, quadratic: QuadraticForm, b_diagonal: Array) -> float:
    """In closed form: leaving row i out moves the coefficients by -G x_i times its residual."""
    n, pushed = fit.system.n, quadratic.times(fit.coefficients)
    residual = fit.residual / (1 - rows.leverage)
    change = b_diagonal @ residual**2 - 2 * fit.system.x.times(fit.system.solve(pushed)) @ residual
    return float(quadratic.value(fit.coefficients) - (n - 1) / n * change)


def by_period(
    fit: Fit, quadratic: QuadraticForm, codes: Array, periods: pd.Index, split: bool
) -> float:
    """Leave out a period at a time; or, with `split`, fit each half of the periods."""
    count = len(periods)
    if count < 2:
        raise KSSError("A panel jackknife needs at least two periods, and time= has one.")
    whole = quadratic.value(fit.coefficients)
    if not split:
        parts = [_refit(fit, quadratic, codes != t, f"without {p}") for t, p in enumerate(periods)]
        return count * whole - (count - 1) * float(np.mean(parts))
    # With an odd number of periods, both ways to halve them count alike (Dhaene and Jochmans).
    parts = []
    for cut in sorted({count // 2, (count + 1) // 2}):
        for rows, label in ((codes < cut, "before"), (codes >= cut, "from")):
            parts.append(_refit(fit, quadratic, rows, f"{label} {periods[cut]}"))
    return 2 * whole - float(np.mean(parts))


def _refit(fit: Fit, quadratic: QuadraticForm, keep: Array, label: str) -> float:
    """The whole sample's quadratic form, at the coefficients of some of its rows."""
    rows = np.flatnonzero(keep)
    regressors = fit.system.regressors.take(rows)
    part = System.build(regressors, "auto")
    estimate = part.basis @ part.coefficients(regressors.weigh(fit.y[rows]))
    # The whole sample's internal coefficients with the same fitted values.
    whole = fit.system.regressors
    typical = (
        np.random.default_rng(0).standard_normal(whole.width) * fit.system.scale * ~whole.pinned
    )
    columns = np.column_stack([estimate, typical, part.null])
    coefficients = fit.system.coefficients(whole.weigh(whole.rows(whole.everything).times(columns)))
    pushed = quadratic.times(coefficients)
    if np.abs(pushed[:, 2:]).max() > 1e-7 * np.abs(pushed[:, 1]).max():
        raise KSSError(
            f"The sub-panel {label} does not identify this component: it loses levels or falls "
            "apart into several connected sets. Use kind='observation', or the KSS estimate."
        )
    return quadratic.value(coefficients[:, 0])
