"""Estimates, standard errors and tests of labelled coefficients, as statsmodels offers them.

The user sees `params`: labelled coefficients, of the model or of a projection of its effects. Each
is a linear function of the k coefficients of the regressors, which keep every level. Throughout,

    weights      is a sparse (rows, params) matrix, with a combination of params in each row
    functions    is a sparse (rows, k) matrix: the same rows, over the regressors' coefficients
    identified   is a (rows,) mask of those that the data identify; the others are NaN

`Labelled` reads statsmodels' arguments and shapes its results. A subclass supplies the numbers:
`Coefficients` does so from a fit. Standard errors follow KSS, equation 7.

An *absorbed* coefficient belongs to a term right of the formula's bar, which is fitted but has no
params. In a joint test, `method` chooses the Wald test or the leave-out test of many restrictions,
and `use_f` refers a Wald statistic to F, not chi-squared. `root` is the square root, but NaN for a
negative variance, and `blank` sets some rows and columns to NaN.

`selection(positions, count)` is those rows of the identity. `fit.design_coefficients` are the k
coefficients, and `system.identifies` marks the functions that the data identify.
`covariance.explain` gives notes on why standard errors are NaN.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import sparse, stats
from statsmodels.stats.contrast import ContrastResults

from kssreg._base.arrays import Array, Sparse, csr, selection
from kssreg._base.caller import warn
from kssreg._base.checks import first_few, require_alpha, require_choice, suggest
from kssreg._base.memory import require_dense
from kssreg._base.options import CovType, TestMethod
from kssreg._components.estimation import Estimation
from kssreg._inference.covariance import ASK_IN_PARTS, Covariance, blank, root
from kssreg._inference.restrictions.constraints import Restrictions, read_restrictions
from kssreg._inference.restrictions.hypothesis import from_functions
from kssreg._inference.restrictions.wald import (
    HypothesisSummary,
    RestrictionTest,
    run_test,
    wald_test,
)
from kssreg.errors import KSSError


class Labels(Protocol):
    """The labels of params, and the way from params to functions."""

    @property
    def count(self) -> int:
        """The number of params."""

    def all_labels(self) -> list[str]: ...

    def positions_in(self, text: str) -> Mapping[str, int]:
        """The positions of at least those labels that occur in `text`."""

    def combine(self, weights: Sparse) -> tuple[Sparse, Array]:
        """`weights` @ params as functions, and which rows use only coefficients that exist."""


def distribution(use_t: bool, df_resid: float) -> Any:
    """The frozen SciPy distribution that t statistics are referred to."""
    return stats.t(df_resid) if use_t else stats.norm()


def pvalues(tvalues: pd.Series, reference: Any) -> pd.Series:
    """Two-sided p-values under the `reference` distribution."""
    return pd.Series(2 * reference.sf(np.abs(tvalues)), tvalues.index)


def intervals(params: pd.Series, bse: pd.Series, reference: Any, alpha: float) -> pd.DataFrame:
    """Intervals at the level 1 - alpha, with their ends in columns 0 and 1 as in statsmodels."""
    require_alpha(alpha)
    half_length = reference.isf(alpha / 2) * bse
    return pd.DataFrame({0: params - half_length, 1: params + half_length})


class Labelled(ABC):
    """Inference on params. Methods that share a name with statsmodels' take its arguments."""

    labels: Labels  # the names of params, and their functions

    @property
    @abstractmethod
    def cov_type(self) -> CovType: ...

    @property
    @abstractmethod
    def df_resid(self) -> int: ...

    @property
    @abstractmethod
    def scale(self) -> float:
        """The common error variance of the "nonrobust" covariance."""

    @abstractmethod
    def functions(self, weights: Sparse) -> tuple[Sparse, Array]:
        """`weights` @ params as functions, and which of them the data identify."""

    @abstractmethod
    def values(self, functions: Sparse, identified: Array) -> Array:
        """The functions' estimates, (rows,)."""

    @abstractmethod
    def errors(self, functions: Sparse, identified: Array, what: str) -> tuple[Array, list[str]]:
        """The functions' standard errors; and the reason for each kind of NaN, naming `what`."""

    @abstractmethod
    def _matrix(self, functions: Sparse) -> Array:
        """The functions' covariance, (rows, rows), whether or not they are identified."""

    @abstractmethod
    def _test(
        self, functions: Sparse, target: Array, text: str, method: TestMethod, use_f: bool
    ) -> RestrictionTest:
        """The test that identified functions equal `target`. `text` says so in words."""

    def params_and_errors(self, columns: Any) -> tuple[pd.Series, pd.Series]:
        """The estimates and standard errors of some params, given by label or position."""
        weights, labels = self._pick(columns)
        functions, identified = self.functions(weights)
        errors, notes = self.errors(functions, identified, "the coefficients")
        warn(*notes)
        return pd.Series(self.values(functions, identified), labels), pd.Series(errors, labels)

    def _pick(self, columns: Any) -> tuple[Sparse, list[Any]]:
        """The weights that pick one or more params by label or position, and their labels."""
        columns = [columns] if np.ndim(columns) == 0 else list(columns)
        count = self.labels.count
        by_label = self.labels.positions_in(" ".join(c for c in columns if isinstance(c, str)))
        positions, labels = [], []
        for column in columns:
            if isinstance(column, str) and column in by_label:
                positions.append(by_label[column])
                labels.append(column)
            elif not isinstance(column, str) and column in range(-count, count):
                positions.append(column % count)
                labels.append(self.labels.all_labels()[column])
            else:
                raise KSSError(f"{column!r} is not in params. {suggest(column, by_label)}")
        return selection(positions, count), labels

    def _covariance_of(self, weights: Sparse) -> Array:
        """The covariance of `weights` @ params, (rows, rows); NaN where they are unidentified."""
        require_dense(weights.shape[0], weights.shape[0], "The covariance matrix", ASK_IN_PARTS)
        functions, identified = self.functions(weights)
        return blank(self._matrix(functions), ~identified)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of all params or of those in `column`, as a DataFrame or one float; or
        the covariance of `r_matrix` @ params with itself or with `other` @ params, as an array.

        `cov_p` replaces the covariance of params, and `scale` the error variance.
        """
        if (column is not None and r_matrix is not None) or (
            other is not None and r_matrix is None
        ):
            raise KSSError("Give column=, or r_matrix= with or without other=.")
        if scale is not None and self.cov_type != "nonrobust":
            raise KSSError("scale= applies to cov_type='nonrobust' only. Leave it out.")
        labels = None
        if r_matrix is not None:
            parts = [self._read(part).weights for part in (r_matrix, other) if part is not None]
            weights = csr(sparse.vstack(parts))
        elif column is not None:
            weights, labels = self._pick(column)
        else:
            weights = csr(sparse.identity(self.labels.count))
        if cov_p is not None:
            matrix = weights @ (weights @ np.asarray(cov_p, float).T).T
        else:
            matrix = self._covariance_of(weights) * (scale / self.scale if scale else 1)
        if r_matrix is not None:  # its rows, and the columns of `other` if that is stacked below
            return matrix[: parts[0].shape[0], -parts[-1].shape[0] :]
        if column is not None and np.ndim(column) == 0:
            return float(matrix[0, 0])
        index = self.labels.all_labels() if labels is None else labels
        return pd.DataFrame(matrix, index, index)

    def _read(self, r_matrix: Any) -> Restrictions:
        return read_restrictions(r_matrix, self.labels.count, self.labels.positions_in)

    def _identified_functions(self, weights: Sparse, names: list[str] | None) -> Sparse:
        """`weights` @ params as functions. It raises, citing `names`, if any is unidentified."""
        functions, identified = self.functions(weights)
        if not identified.all():
            culprits = [names[i] if names else f"row {i}" for i in np.flatnonzero(~identified)]
            raise KSSError(
                f"The data do not identify the restriction {first_few(culprits)}: it involves an "
                "absorbed coefficient, or compares levels that are not connected. Leave it out."
            )
        return functions

    def t_test(self, r_matrix: Any, cov_p: Any, use_t: bool) -> ContrastResults:
        """A test of each restriction on its own."""
        weights, target, names = self._read(r_matrix)
        functions = self._identified_functions(weights, names)
        identified = np.ones(len(target), bool)
        effect = self.values(functions, identified)
        if cov_p is None:
            sd, notes = self.errors(functions, identified, "the restrictions")
            warn(*notes)
        else:
            sd = root(np.diag(self.cov_params(weights, cov_p=cov_p)))
        common = {"effect": effect, "sd": sd, "df_denom": self.df_resid}
        if use_t:
            return ContrastResults(t=(effect - target) / sd, **common)
        return ContrastResults(statistic=(effect - target) / sd, distribution="norm", **common)

    def wald_test(
        self,
        r_matrix: Any,
        method: TestMethod,
        use_f: bool,
        cov_p: Any = None,
        invcov: Any = None,
        text: str = "",
    ) -> RestrictionTest:
        """The joint test of the restrictions. `text` replaces their description.

        Given the covariance of params `cov_p`, or the inverse covariance of the restrictions
        `invcov`, it is the Wald test on that, whatever the `method`.
        """
        require_choice("method", method, ("auto", "wald", "leave_out"))
        weights, target, names = self._read(r_matrix)
        functions = self._identified_functions(weights, names)
        if not text:
            text = first_few(names) if names else f"R params = q, in {len(target):,} rows"
        if cov_p is None and invcov is None:
            return self._test(functions, target, text, method, use_f)
        if invcov is None:
            invcov = np.linalg.pinv(self.cov_params(weights, cov_p=cov_p))
        gap = self.values(functions, np.ones(len(target), bool)) - target
        invcov = np.atleast_2d(invcov)
        summary = HypothesisSummary(text, int(np.linalg.matrix_rank(invcov)), self.df_resid)
        return wald_test(summary, float(gap @ invcov @ gap), "given", use_f)


@dataclass(frozen=True, eq=False)
class Coefficients(Labelled):
    """Inference on the params of a fit whose normal equations are at hand."""

    estimation: Estimation  # the sample, design and options
    covariance: Covariance  # the coefficients' covariance, with the fit that it belongs to
    labels: Labels  # the names of params, and their functions

    @property
    def cov_type(self) -> CovType:
        return self.covariance.cov_type

    @property
    def df_resid(self) -> int:
        return self.covariance.fit.df_resid

    @property
    def scale(self) -> float:
        return self.covariance.fit.scale

    def functions(self, weights: Sparse) -> tuple[Sparse, Array]:
        functions, exists = self.labels.combine(weights)
        return functions, exists & self.covariance.system.identifies(functions)

    def values(self, functions: Sparse, identified: Array) -> Array:
        return np.where(identified, functions @ self.covariance.fit.design_coefficients, np.nan)

    def variances(self, functions: Sparse, identified: Array) -> Array:
        """The functions' variances, (rows,). A leave-out one may be negative."""
        variances = np.full(len(identified), np.nan)
        variances[identified] = self.covariance.variances(functions[identified])
        return variances

    def errors(self, functions: Sparse, identified: Array, what: str) -> tuple[Array, list[str]]:
        variances = self.variances(functions, identified)
        return root(variances), self.covariance.explain(variances, functions[identified], what)

    def _matrix(self, functions: Sparse) -> Array:
        return self.covariance.matrix(functions)

    def _test(
        self, functions: Sparse, target: Array, text: str, method: TestMethod, use_f: bool
    ) -> RestrictionTest:
        fit, options = self.covariance.fit, self.estimation.options
        hypothesis = from_functions(fit, functions, target, options.method)
        return run_test(self.estimation, self.covariance, hypothesis, text, method, use_f)
