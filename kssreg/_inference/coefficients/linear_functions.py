"""Estimates, standard errors and tests of labelled linear functions of a fit."""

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
from kssreg._base.checks import first_few, require_choice, require_level, suggest
from kssreg._base.memory import require_dense
from kssreg._components.estimation import Estimation
from kssreg._inference.covariance import IN_PARTS, Covariance, blank, root
from kssreg._inference.restrictions.constraints import read_restrictions
from kssreg._inference.restrictions.hypothesis import from_functions
from kssreg._inference.restrictions.wald import (
    HypothesisSummary,
    RestrictionTest,
    run_test,
    wald_test,
)
from kssreg.errors import KSSError


class Labels(Protocol):
    """Names for linear functions of the regressors' coefficients: `params`, or a projection's."""

    @property
    def count(self) -> int: ...

    def all_labels(self) -> list[str]: ...

    def positions_in(self, text: str) -> Mapping[str, int]:
        """The positions of at least those labels that occur in `text`."""

    def combine(self, weights: Sparse) -> tuple[Sparse, Array]:
        """`weights` @ params as functions, and which rows use only coefficients that exist."""


def distribution(use_t: bool, df_resid: float) -> Any:
    return stats.t(df_resid) if use_t else stats.norm()


def pvalues(tvalues: pd.Series, reference: Any) -> pd.Series:
    return pd.Series(2 * reference.sf(np.abs(tvalues)), tvalues.index)


def intervals(params: pd.Series, bse: pd.Series, reference: Any, alpha: float) -> pd.DataFrame:
    require_level(alpha)
    half = reference.isf(alpha / 2) * bse
    return pd.DataFrame({0: params - half, 1: params + half})


class Labelled(ABC):
    """Methods that share a name with statsmodels' take its arguments."""

    labels: Labels

    @property
    @abstractmethod
    def cov_type(self) -> str: ...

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
    def values(self, functions: Sparse, identified: Array) -> Array: ...

    @abstractmethod
    def errors(self, functions: Sparse, identified: Array, what: str) -> tuple[Array, list[str]]:
        """Standard errors, and the reason for each kind of NaN."""

    @abstractmethod
    def _matrix(self, functions: Sparse) -> Array: ...

    @abstractmethod
    def _test(
        self, functions: Sparse, target: Array, text: str, method: str, use_f: bool
    ) -> RestrictionTest: ...

    def some(self, columns: Any) -> tuple[pd.Series, pd.Series]:
        """The estimates and standard errors of some labels or positions."""
        picks, labels = self._pick(columns)
        found = self.functions(picks)
        errors, notes = self.errors(*found, "the coefficients")
        warn(*notes)
        return pd.Series(self.values(*found), labels), pd.Series(errors, labels)

    def _pick(self, columns: Any) -> tuple[Sparse, list[Any]]:
        """Rows of the identity for labels or positions, and the labels."""
        columns = [columns] if np.ndim(columns) == 0 else list(columns)
        known = self.labels.positions_in(" ".join(c for c in columns if isinstance(c, str)))
        for column in columns:
            if column not in (
                known if isinstance(column, str) else range(-self.labels.count, self.labels.count)
            ):
                raise KSSError(f"{column!r} is not in params. {suggest(column, known)}")
        places = [known[c] if isinstance(c, str) else c % self.labels.count for c in columns]
        labels = [c if isinstance(c, str) else self.labels.all_labels()[c] for c in columns]
        return selection(places, self.labels.count), labels

    def _covariance_of(self, weights: Sparse) -> Array:
        require_dense(weights.shape[0], weights.shape[0], "The covariance matrix", IN_PARTS)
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
        if (column is not None and r_matrix is not None) or (
            other is not None and r_matrix is None
        ):
            raise KSSError("Give column=, or r_matrix= with or without other=.")
        if scale is not None and self.cov_type != "nonrobust":
            raise KSSError("scale= applies to cov_type='nonrobust' only. Leave it out.")
        labels = None
        if r_matrix is not None:
            parts = [self._read(m)[0] for m in (r_matrix, other) if m is not None]
            weights = csr(sparse.vstack(parts))
        elif column is not None:
            weights, labels = self._pick(column)
        else:
            weights = csr(sparse.identity(self.labels.count))
        if cov_p is not None:
            matrix = weights @ (weights @ np.asarray(cov_p, float).T).T
        else:
            matrix = self._covariance_of(weights) * (scale / self.scale if scale else 1)
        if r_matrix is not None:
            return matrix[: parts[0].shape[0], -parts[-1].shape[0] :]
        if column is not None and np.ndim(column) == 0:
            return float(matrix[0, 0])
        index = self.labels.all_labels() if labels is None else labels
        return pd.DataFrame(matrix, index, index)

    def _read(self, r_matrix: Any) -> tuple[Sparse, Array, list[str] | None]:
        return read_restrictions(r_matrix, self.labels.count, self.labels.positions_in)

    def _identified(self, weights: Sparse, names: list[str] | None) -> Sparse:
        functions, identified = self.functions(weights)
        if not identified.all():
            bad = [names[i] if names else f"row {i}" for i in np.flatnonzero(~identified)]
            raise KSSError(
                f"The data do not identify the restriction {first_few(bad)}: it involves an "
                "absorbed coefficient, or compares levels that are not connected. Leave it out."
            )
        return functions

    def t_test(self, r_matrix: Any, cov_p: Any, use_t: bool) -> ContrastResults:
        weights, target, names = self._read(r_matrix)
        functions, every = self._identified(weights, names), np.ones(len(target), bool)
        effect = self.values(functions, every)
        if cov_p is None:
            sd, notes = self.errors(functions, every, "the restrictions")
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
        method: str,
        use_f: bool,
        cov_p: Any = None,
        invcov: Any = None,
        text: str = "",
    ) -> RestrictionTest:
        require_choice("method", method, ("auto", "wald", "leave_out"))
        weights, target, names = self._read(r_matrix)
        functions = self._identified(weights, names)
        text = text or (first_few(names) if names else f"R params = q, in {len(target):,} rows")
        if cov_p is None and invcov is None:
            return self._test(functions, target, text, method, use_f)
        if invcov is None:
            invcov = np.linalg.pinv(self.cov_params(weights, cov_p=cov_p))
        gap, invcov = (
            self.values(functions, np.ones(len(target), bool)) - target,
            np.atleast_2d(invcov),
        )
        posed = HypothesisSummary(text, int(np.linalg.matrix_rank(invcov)), self.df_resid)
        return wald_test(posed, float(gap @ invcov @ gap), "given", use_f)


@dataclass(frozen=True, eq=False)
class Coefficients(Labelled):
    """Those of a factored design."""

    estimation: Estimation
    covariance: Covariance
    labels: Labels

    @property
    def cov_type(self) -> str:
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
        variances = np.full(len(identified), np.nan)
        variances[identified] = self.covariance.variances(functions[identified])
        return variances

    def errors(self, functions: Sparse, identified: Array, what: str) -> tuple[Array, list[str]]:
        variances = self.variances(functions, identified)
        return root(variances), self.covariance.explain(variances, functions[identified], what)

    def _matrix(self, functions: Sparse) -> Array:
        return self.covariance.matrix(functions)

    def _test(
        self, functions: Sparse, target: Array, text: str, method: str, use_f: bool
    ) -> RestrictionTest:
        fit, options = self.covariance.fit, self.estimation.options
        hypothesis = from_functions(fit, functions, target, options.method)
        return run_test(self.estimation, self.covariance, hypothesis, text, method, use_f)
