"""statsmodels' influence measures in closed form, for `KSSResults.get_influence`.

statsmodels refits the model without each row. Here no refit is needed. With regressors X, rows
x_i, S = X'X, residuals e_i and leverages P_ii = x_i'S⁻¹x_i, the leave-out residual is
e_i / (1 - P_ii) (KSS, equation 3), which statsmodels calls `resid_press`. Leaving row i out then
lowers the coefficients by S⁻¹x_i times that residual.

In shapes, n is the number of rows and p the length of `params`.

`coefficients` links `params` to the fit, and its `estimation.joint` is the least-squares fit of all
terms. That includes the *absorbed* ones, right of the formula's bar, which are not in `params`.
`system` is the normal equations, in the solver's own coefficients: `x` is X, `solve` applies S⁻¹,
and `basis` takes those coefficients to the design's. `hat` holds the leverages.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.stats.outliers_influence import OLSInfluence

from kssreg._base.arrays import Array, column_blocks, csr
from kssreg._base.caching import cached
from kssreg._base.memory import require_dense
from kssreg._inference.coefficients.terms import TermCoefficients

# `summary_frame` leaves `dfbetas` out beyond this many params, as each adds a dense column.
_MAX_DFBETAS_COLUMNS = 100


class Influence(OLSInfluence):
    """statsmodels' `OLSInfluence`, for rows left out one at a time.

    Under weights, the measures are for the rows times the root of their weight.

    Attributes
    ----------
    results : KSSResults
        The fit that is examined.
    nobs, k_vars : int
        The number of rows, and the rank of the design with its absorbed terms.
    endog, resid : ndarray, shape (n,)
        The outcome, and the residuals times the root of the weights.
    scale : float
        The estimate of a common error variance; NaN if the model fits y exactly.
    """

    def __init__(self, results: Any, coefficients: TermCoefficients) -> None:
        fit = coefficients.estimation.joint
        self.results = results
        self._coefficients = coefficients
        self.nobs = fit.system.n
        self.k_vars = fit.system.rank
        self.endog = fit.y.copy()
        self.resid = fit.residual.copy()
        # `fit.scale` is the residual sum of squares over its degrees of freedom.
        self.scale = np.nan if fit.is_perfect else fit.scale

    @property
    def hat_matrix_diag(self) -> Array:
        """The leverages P_ii, shape (n,). Under random projections they are estimates."""
        return self._coefficients.estimation.joint.hat.leverage.copy()

    @property
    def sigma2_not_obsi(self) -> Array:
        """The common error variance of the fit without each row, shape (n,)."""
        df = self.results.df_resid
        return (df * self.scale - self.resid * self.resid_press) / (df - 1)

    @property
    def cov_ratio(self) -> Array:
        """The determinant of the classical covariance without each row, over that with it."""
        return (self.sigma2_not_obsi / self.scale) ** self.k_vars / (1 - self.hat_matrix_diag)

    @cached
    def _sensitivities(self) -> Array:
        """The change in `params` for a unit of each row's outcome: S⁻¹x_i, shape (n, p).

        The columns of params that the data do not identify are NaN.
        """
        coefficients = self._coefficients
        system = coefficients.estimation.system
        param_count = coefficients.labels.count
        require_dense(system.n, param_count, "dfbeta", "Put the effects right of a bar.")
        # Each of params is a linear function, a sparse row, of the design's coefficients, and so of
        # those that the solver works in. `identified` is a mask of params, (p,).
        functions, identified = coefficients.functions(csr(sparse.identity(param_count)))
        internal_functions = csr(functions @ system.basis)
        sensitivities = np.empty((system.n, param_count))
        # A few columns at a time, to bound the memory.
        for columns in column_blocks(param_count, system.n):
            sensitivities[:, columns] = system.x.times(
                system.solve(internal_functions[columns].toarray().T)
            )
        return np.where(identified, sensitivities, np.nan)

    @property
    def dfbeta(self) -> Array:
        """`params` less the params of the fit without each row, shape (n, p)."""
        return self._sensitivities * self.resid_press[:, None]

    @property
    def dfbetas(self) -> Array:
        """`dfbeta` in classical standard errors, shape (n, p)."""
        inverse_diagonal = (self._sensitivities**2).sum(axis=0)  # of S⁻¹, over params
        return self.dfbeta / np.sqrt(np.outer(self.sigma2_not_obsi, inverse_diagonal))

    @property
    def params_not_obsi(self) -> Array:
        """The params of the fit without each row, shape (n, p)."""
        return self._coefficients.params.to_numpy() - self.dfbeta

    @property
    def det_cov_params_not_obsi(self) -> Array:
        """The determinant of the classical covariance of params without each row, shape (n,)."""
        sensitivities = self._sensitivities
        inverse = sensitivities.T @ sensitivities  # S⁻¹, over params
        # Leaving a row out adds a term of rank one to S⁻¹. By the matrix determinant lemma, that
        # multiplies the determinant by 1 + growth.
        growth = (sensitivities * np.linalg.solve(inverse, sensitivities.T).T).sum(axis=1)
        growth = growth / (1 - self.hat_matrix_diag)
        return self.sigma2_not_obsi ** len(inverse) * np.linalg.det(inverse) * (1 + growth)

    def summary_frame(self) -> pd.DataFrame:
        """Tabulate the measures by row; with `dfbetas` if there are at most 100 params."""
        index = self._coefficients.estimation.sample.frame.index
        columns = {
            # statsmodels gives these as pairs: [0] is the measure, [1] its p-value or threshold.
            "cooks_d": self.cooks_distance[0],
            "standard_resid": self.resid_studentized_internal,
            "hat_diag": self.hat_matrix_diag,
            "dffits_internal": self.dffits_internal[0],
            "student_resid": self.resid_studentized_external,
            "dffits": self.dffits[0],
        }
        if self._coefficients.labels.count <= _MAX_DFBETAS_COLUMNS:
            labels = [f"dfb_{label}" for label in self._coefficients.params.index]
            columns = dict(zip(labels, self.dfbetas.T, strict=True)) | columns
        return pd.DataFrame(columns, index)
