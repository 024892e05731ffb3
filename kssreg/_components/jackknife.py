"""The three jackknives of the plug-in estimator that KSS compare with theirs (section 1.3).

The plug-in estimate of a quadratic form is β̂'Aβ̂. X is the weighted regressors, with rows x_i,
S = X'X, and B_ii = x_i'S⁻¹AS⁻¹x_i. A acts on the *internal* coefficients, which belong to columns
that were made orthonormal on the whole sample, and so differ from those of a sub-panel.

`quadratic` is A. A `System` is the normal equations: its `x` is X, `solve` multiplies by S⁻¹,
`basis` takes internal coefficients to the regressors' own, and `null` has random changes of those
that leave the fitted values as they are. A *pinned* coefficient is zero by convention.

`system.coefficients(y)` is least squares of a weighted y, in internal coefficients, and
`system.scale`, (k,), is the change in each of the regressors' coefficients that moves y by about 1.
`regressors.rows(regressors.everything)` is the unweighted X, in the regressors' own coefficients,
and `weigh` multiplies rows by the root weight.
"""

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array
from kssreg._components.fit import Fit
from kssreg._components.quadratic import QuadraticForm
from kssreg._leaveout.hat import Hat
from kssreg._linalg.system import System
from kssreg.errors import KSSError

_ZERO = 1e-7  # of A times typical coefficients: under this, A times a null vector is rounding


def by_observation(fit: Fit, rows: Hat, quadratic: QuadraticForm, b_diagonal: Array) -> float:
    """The jackknife that leaves out one row at a time, in closed form.

    Without row i, β̂ moves by -S⁻¹x_i times that row's leave-out residual. `rows` supplies the
    leverages of single rows, and `b_diagonal` is the B_ii, (n,).
    """
    system = fit.system
    a_beta = quadratic.times(fit.coefficients)
    leave_out = fit.residual / (1 - rows.leverage)
    total_change = b_diagonal @ leave_out**2 - 2 * system.x.times(system.solve(a_beta)) @ leave_out
    return float(quadratic.value(fit.coefficients) - (system.n - 1) / system.n * total_change)


def by_period(
    fit: Fit, quadratic: QuadraticForm, codes: Array, periods: pd.Index, split: bool
) -> float:
    """The panel jackknife, which leaves out a period at a time; or, with `split`, the split-panel
    jackknife, which fits each half of the periods. `codes`, (n,), index the sorted `periods`."""
    count = len(periods)
    if count < 2:
        raise KSSError("A panel jackknife needs at least two periods, and time= has one.")
    plug_in = quadratic.value(fit.coefficients)
    if not split:
        refits = [
            _refit(fit, quadratic, codes != code, f"without {period}")
            for code, period in enumerate(periods)
        ]
        return count * plug_in - (count - 1) * float(np.mean(refits))
    # With an odd number of periods, both ways to halve them count alike (Dhaene and Jochmans).
    refits = []
    for cut in sorted({count // 2, (count + 1) // 2}):
        for rows, label in ((codes < cut, "before"), (codes >= cut, "from")):
            refits.append(_refit(fit, quadratic, rows, f"{label} {periods[cut]}"))
    return 2 * plug_in - float(np.mean(refits))


def _refit(fit: Fit, quadratic: QuadraticForm, keep: Array, label: str) -> float:
    """The whole sample's quadratic form, at coefficients fitted on the rows that `keep` marks.

    Raises if that sub-panel, which `label` names, does not identify it.
    """
    rows = np.flatnonzero(keep)
    regressors = fit.system.regressors
    sub_regressors = regressors.take(rows)
    sub_system = System.build(sub_regressors, "auto")
    estimate = sub_system.basis @ sub_system.coefficients(sub_regressors.weigh(fit.y[rows]))
    typical = (
        np.random.default_rng(0).standard_normal(regressors.width)
        * fit.system.scale
        * ~regressors.pinned
    )
    # The estimate, coefficients of a natural size, and changes that the sub-panel cannot see.
    columns = np.column_stack([estimate, typical, sub_system.null])
    # Each as the whole sample's internal coefficients with the same fitted values.
    internal = fit.system.coefficients(
        regressors.weigh(regressors.rows(regressors.everything).times(columns))
    )
    images = quadratic.times(internal)
    of_typical, of_null = images[:, 1], images[:, 2:]
    if np.abs(of_null).max() > _ZERO * np.abs(of_typical).max():
        raise KSSError(
            f"The sub-panel {label} does not identify this component: it loses levels or falls "
            "apart into several connected sets. Use kind='observation', or the KSS estimate."
        )
    return quadratic.value(internal[:, 0])
