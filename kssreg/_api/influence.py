"""statsmodels' influence measures, in closed form from the leverages."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.stats.outliers_influence import OLSInfluence

from kssreg._base.arrays import Array, column_blocks, csr
from kssreg._base.caching import cached
from kssreg._base.memory import require_dense
from kssreg._inference.coefficients.terms import TermCoefficients

_MOST_SHOWN = 100  # coefficients, for summary_frame


class Influence(OLSInfluence):
    """As in statsmodels, for rows left out one at a time; on weighted rows if there are weights."""

    def __init__(self, results: Any, coefficients: TermCoefficients) -> None:
        fit = coefficients.estimation.joint
        self.results, self._coefficients = results, coefficients
        self.nobs, self.k_vars = fit.system.n, fit.system.rank
        self.endog, self.resid = fit.y.copy(), fit.residual.copy()
        self.scale = np.nan if fit.is_exact else fit.scale

    @property
    def hat_matrix_diag(self) -> Array:
        """The leverages; estimates under random projections."""
        return self._coefficients.estimation.joint.hat.leverage.copy()

    @property
    def sigma2_not_obsi(self) -> Array:
        """The common error variance of the fit without each row."""
        df = self.results.df_resid
        return (df * self.scale - self.resid * self.resid_press) / (df - 1)

    @property
    def cov_ratio(self) -> Array:
        """The determinant of the classical covariance without each row, over that with it."""
        return (self.sigma2_not_obsi / self.scale) ** self.k_vars / (1 - self.hat_matrix_diag)

    @cached
    def _scores(self) -> Array:
        """The change of each of params for a unit of each row's outcome."""
        coefficients = self._coefficients
        system, count = coefficients.estimation.system, coefficients.labels.count
        require_dense(system.n, count, "dfbeta", "Put the effects right of a bar.")
        functions, identified = coefficients.functions(csr(sparse.identity(count)))
        internal, out = csr(functions @ system.basis), np.empty((system.n, count))
        for own in column_blocks(count, system.n):
            out[:, own] = system.x.times(system.solve(internal[own].toarray().T))
        return np.where(identified, out, np.nan)

    @property
    def dfbeta(self) -> Array:
        """params less those of the fit without each row."""
        return self._scores * self.resid_press[:, None]

    @property
    def dfbetas(self) -> Array:
        """`dfbeta` in classical standard errors."""
        return self.dfbeta / np.sqrt(np.outer(self.sigma2_not_obsi, (self._scores**2).sum(axis=0)))

    @property
    def params_not_obsi(self) -> Array:
        """params of the fit without each row."""
        return self._coefficients.params.to_numpy() - self.dfbeta

    @property
    def det_cov_params_not_obsi(self) -> Array:
        """The determinant of the classical covariance of params without each row."""
        gram, scores = self._scores.T @ self._scores, self._scores
        own = (scores * np.linalg.solve(gram, scores.T).T).sum(axis=1) / (1 - self.hat_matrix_diag)
        return self.sigma2_not_obsi ** len(gram) * np.linalg.det(gram) * (1 + own)

    def summary_frame(self) -> pd.DataFrame:
        """Tabulate the measures by row; with `dfbetas` if there are at most 100 params."""
        index = self._coefficients.estimation.sample.frame.index
        columns = {
            "cooks_d": self.cooks_distance[0],
            "standard_resid": self.resid_studentized_internal,
            "hat_diag": self.hat_matrix_diag,
            "dffits_internal": self.dffits_internal[0],
            "student_resid": self.resid_studentized_external,
            "dffits": self.dffits[0],
        }
        if self._coefficients.labels.count <= _MOST_SHOWN:
            labels = [f"dfb_{label}" for label in self._coefficients.params.index]
            columns = dict(zip(labels, self.dfbetas.T, strict=True)) | columns
        return pd.DataFrame(columns, index)
