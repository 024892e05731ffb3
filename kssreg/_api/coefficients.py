"""Standard errors, intervals and tests for labelled linear functions of a fit."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.stats.contrast import ContrastResults

from .._arrays import Array, Sparse, csr, selection
from .._checks import first_few, require_choice, require_dense, require_level, suggest
from .._inference.constraints import read_restrictions
from .._inference.covariance import IN_PARTS, MOST_SOLVES, blank, root
from .._inference.hypothesis import from_functions
from .._inference.wald import RestrictionTest, given_covariance_test, run_test
from .._report.summary import distribution
from ..errors import KSSError, _warn

NEGATIVE_VARIANCE = (
    "The KSS variance of {} is negative, so the standard error is NaN. The covariance is "
    "unbiased, not positive definite; cov_type='HC3' is the conservative choice."
)


class Coefficients:
    """The part of statsmodels' results that a fit and a projection of its effects share."""

    use_t: bool
    params: Any
    bse: Any
    df_resid: Any
    _estimation: Any
    _covariance: Any

    @property
    def _count(self) -> int:
        raise NotImplementedError

    def _positions_in(self, text: str) -> Mapping[str, int]:
        raise NotImplementedError

    def _combine(self, weights: Sparse) -> tuple[Sparse, Array]:
        """`weights` @ params as functions of the design's coefficients, and which exist."""
        raise NotImplementedError

    def _functions(self, weights: Sparse) -> tuple[Sparse, Array]:
        functions, exists = self._combine(weights)
        return functions, exists & self._covariance.system.identifies(functions)

    def _values(self, functions: Sparse, identified: Array) -> Array:
        return np.where(identified, functions @ self._covariance.fit.design_coefficients, np.nan)

    def _variances(self, functions: Sparse, identified: Array) -> Array:
        variances = np.full(len(identified), np.nan)
        variances[identified] = self._covariance.variances(functions[identified])
        return variances

    def _errors(self, functions: Sparse, identified: Array, what: str) -> Array:
        variances = self._variances(functions, identified)
        return self._explained_roots(variances, functions[identified], what)

    def _explained_roots(self, variances: Array, functions: Sparse, what: str) -> Array:
        """Standard errors, with a warning for each kind of NaN."""
        covariance = self._covariance
        if covariance.too_many(functions.shape[0]):
            _warn(
                f"Standard errors of {what} are NaN: random projections are too noisy for single "
                f"effects. Fit with method='exact', or ask t_test for up to {MOST_SOLVES}."
            )
        elif covariance.involves_left_out_worker(functions).any():
            _warn(f"Standard errors of {what} are NaN: the whole worker is left out.")
        if negative := int((variances < 0).sum()):
            _warn(
                NEGATIVE_VARIANCE.format(f"{negative:,} of {what}" if len(variances) > 1 else what)
            )
        return root(variances)

    @property
    def _reference(self) -> Any:
        return distribution(self.use_t, self.df_resid)

    @cached_property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: normal, or Student's if `use_t`."""
        return pd.Series(2 * self._reference.sf(np.abs(self.tvalues)), self.params.index)

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Compute confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float
            The significance level.
        cols : list of str or int, optional
            Only these coefficients, by label or position.

        Returns
        -------
        DataFrame
            The lower ends in column 0 and the upper ends in column 1.
        """
        require_level(alpha)
        if cols is None:
            params, bse = self.params, self.bse
        else:
            picks, labels = self._pick(cols)
            found = self._functions(picks)
            params = pd.Series(self._values(*found), labels)
            bse = self._errors(*found, "the coefficients")
        half = self._reference.isf(alpha / 2) * bse
        return pd.DataFrame({0: params - half, 1: params + half})

    def _pick(self, columns: Any) -> tuple[Sparse, list[Any]]:
        """Rows of the identity for labels or positions, and the labels."""
        columns = [columns] if np.ndim(columns) == 0 else list(columns)
        known = self._positions_in(" ".join(c for c in columns if isinstance(c, str)))
        for column in columns:
            if column not in (
                known if isinstance(column, str) else range(-self._count, self._count)
            ):
                raise KSSError(f"{column!r} is not in params. {suggest(column, known)}")
        places = [known[c] if isinstance(c, str) else c % self._count for c in columns]
        labels = [c if isinstance(c, str) else self.params.index[c] for c in columns]
        return selection(places, self._count), labels

    def _covariance_of(self, weights: Sparse) -> Array:
        require_dense(weights.shape[0], weights.shape[0], "The covariance matrix", IN_PARTS)
        functions, identified = self._functions(weights)
        return blank(self._covariance.matrix(functions), ~identified)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Compute the covariance of the coefficients, or of a part of them.

        Parameters
        ----------
        r_matrix : array_like, sparse or str, optional
            Give the covariance of `r_matrix` @ params.
        column : str, int or list, optional
            Only these coefficients. A single one gives its variance.
        scale : float, optional
            Replaces the error variance of the "nonrobust" covariance.
        cov_p : array_like, optional
            A covariance of params to use instead.
        other : array_like, optional
            With `r_matrix`, give its covariance with `other` @ params.

        Returns
        -------
        DataFrame, ndarray or float
        """
        if (column is not None and r_matrix is not None) or (
            other is not None and r_matrix is None
        ):
            raise KSSError("Give column=, or r_matrix= with or without other=.")
        if scale is not None and self._covariance.cov_type != "nonrobust":
            raise KSSError("scale= applies to cov_type='nonrobust' only. Leave it out.")
        labels = None
        if r_matrix is not None:
            parts = [self._read(m)[0] for m in (r_matrix, other) if m is not None]
            weights = csr(sparse.vstack(parts))
        elif column is not None:
            weights, labels = self._pick(column)
        else:
            weights = csr(sparse.identity(self._count))
        if cov_p is not None:
            matrix = weights @ (weights @ np.asarray(cov_p, float).T).T
        else:
            matrix = self._covariance_of(weights) * (
                scale / self._covariance.factor if scale else 1
            )
        if r_matrix is not None:
            return matrix[: parts[0].shape[0], -parts[-1].shape[0] :]
        if column is not None and np.ndim(column) == 0:
            return float(matrix[0, 0])
        index = self.params.index if labels is None else labels
        return pd.DataFrame(matrix, index, index)

    def _read(self, r_matrix: Any) -> tuple[Sparse, Array, list[str] | None]:
        return read_restrictions(r_matrix, self._count, self._positions_in)

    def _identified(self, weights: Sparse, names: list[str] | None) -> Sparse:
        functions, identified = self._functions(weights)
        if not identified.all():
            bad = [names[i] if names else f"row {i}" for i in np.flatnonzero(~identified)]
            raise KSSError(
                f"The data do not identify the restriction {first_few(bad)}: it involves an "
                "absorbed coefficient, or compares levels that are not connected. Leave it out."
            )
        return functions

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear restrictions one at a time.

        Parameters
        ----------
        r_matrix : str, list of str, array_like, sparse or (R, q)
            Such as "x = 0, a - b = 1".
        cov_p : array_like, optional
            A covariance of params to use instead.
        use_t : bool, optional
            Student's distribution rather than the normal. By default as in the fit.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        weights, target, names = self._read(r_matrix)
        functions, every = self._identified(weights, names), np.ones(len(target), bool)
        effect = self._values(functions, every)
        if cov_p is None:
            sd = self._errors(functions, every, "the restrictions")
        else:
            sd = root(np.diag(self.cov_params(weights, cov_p=cov_p)))
        common = {"effect": effect, "sd": sd, "df_denom": self.df_resid}
        if self.use_t if use_t is None else use_t:
            return ContrastResults(t=(effect - target) / sd, **common)
        return ContrastResults(statistic=(effect - target) / sd, distribution="norm", **common)

    def _test_matrix(
        self, r_matrix: Any, method: str, use_f: bool, cov_p: Any = None, invcov: Any = None
    ) -> RestrictionTest:
        require_choice("method", method, ("auto", "wald", "leave_out"))
        weights, target, names = self._read(r_matrix)
        functions = self._identified(weights, names)
        text = first_few(names) if names else f"R params = q, in {len(target):,} rows"
        estimation, covariance = self._estimation, self._covariance
        if cov_p is not None or invcov is not None:
            gap = functions @ covariance.fit.design_coefficients - target
            if invcov is None:
                invcov = np.linalg.pinv(self.cov_params(weights, cov_p=cov_p))
            rank = int(np.linalg.matrix_rank(np.atleast_2d(invcov)))
            return given_covariance_test(
                gap, np.atleast_2d(invcov), text, rank, self.df_resid, use_f
            )
        hypothesis = from_functions(covariance.fit, functions, target, estimation.settings.method)
        return run_test(estimation, covariance, hypothesis, text, method, use_f)
