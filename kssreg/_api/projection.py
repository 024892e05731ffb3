"""An effect regressed on observables, with standard errors that allow for its estimation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import EPS, Array, Sparse, csr, group_sums, selection
from .._checks import first_few, require_dense
from .._components.decomposition import unidentified
from .._components.estimation import Estimation
from .._components.moments import Averager
from .._design import formula
from .._design.coding import Coding
from .._design.specification import Specification
from .._inference.covariance import Covariance
from .._inference.wald import RestrictionTest
from .._linalg.orthogonal import orthonormalizer
from .._linalg.regressors import Side
from .._report.summary import coefficient_table, format_coefficients
from .._report.tables import ShownAsSummary, Summary, Table
from ..errors import KSSError, _warn
from .coefficients import Coefficients


class Projection(Coefficients, ShownAsSummary):
    """The regression of an effect on observables, over rows (the paper's Table 4).

    Get one from `KSSResults.project`. The effect has a row-weighted mean of zero.

    Attributes
    ----------
    params : Series
    bse : Series
        Standard errors under the fit's `cov_type`, KSS by default.
    bse_naive : Series
        HC0 standard errors that take the estimated effects for independent data. They are too
        small, and are there for comparison.
    nobs : int
        The rows used: those of the sample that have all the observables.
    notes : list of str
    """

    def __init__(
        self,
        estimation: Estimation,
        covariance: Covariance,
        use_t: bool,
        effect: tuple[str, Side],
        text: str,
        scope: Mapping[str, Any],
    ) -> None:
        self._estimation, self._covariance, self.use_t = estimation, covariance, use_t
        (self.name, side), fit = effect, covariance.fit
        self.df_resid = fit.df_resid
        self.notes: list[str] = []
        everyone = Averager(fit.system.n, fit.weights)
        if unidentified(fit, side, everyone).any():
            raise KSSError(
                f"The data do not identify the effects of {self.name}, so there is no projection. "
                "Use prune='leave_one_out', or drop the collinear term."
            )
        rows, labels, z = self._observables(text, scope)
        self.nobs, shares = len(rows), everyone.shares[rows]
        weighted = np.sqrt(shares)[:, None] * z
        keep, transform = orthonormalizer(weighted, 100 * EPS * np.linalg.norm(weighted, axis=0))
        if not keep.all():
            raise KSSError(
                f"In the projection, {first_few(np.array(labels)[~keep])} is collinear with "
                "earlier columns. Leave it out."
            )
        basis = z @ transform
        influence = (
            shares[:, None]
            * basis
            @ np.linalg.solve(basis.T @ (shares[:, None] * basis), transform.T)
        )

        regressors = fit.system.regressors
        block, columns = regressors.blocks[side.slots[0][0]], regressors.columns(*side.slots[0])
        level_shares = np.bincount(block.codes, everyone.shares)
        sums = group_sums(block.codes[rows], block.levels)
        by_level, size = sums @ influence, sums @ np.abs(influence)
        by_level -= np.outer(level_shares, influence.sum(axis=0))
        by_level[:, np.abs(by_level).sum(axis=0) < 1e-10 * size.sum(axis=0)] = 0  # zero by design
        self._rows = csr(by_level.T) @ selection(columns, regressors.width)

        values = fit.design_coefficients[columns]
        self.params = pd.Series(by_level.T @ values, labels)
        residual = (values - level_shares @ values)[block.codes[rows]] - z @ self.params.to_numpy()
        self.bse_naive = pd.Series(np.sqrt(residual**2 @ influence**2), labels)
        errors = self._errors(
            self._rows, np.ones(len(labels), bool), "the projection's coefficients"
        )
        self.bse = pd.Series(errors, labels)

    def _observables(self, text: str, scope: Mapping[str, Any]) -> tuple[Array, list[str], Array]:
        estimation = self._estimation
        right = text.rpartition("~")[2] if isinstance(text, str) else text
        _, terms, names = formula.parse(right, with_outcome=False)
        if any(term.absorbed for term in terms):
            raise KSSError("A projection's formula takes no bar. Write its categories as C(name).")
        evaluated = formula.evaluate_terms(terms, names, estimation.problem.evaluator(scope, {}))
        spec = Specification(estimation.design.spec.outcome, *evaluated, names)
        complete = np.ones(estimation.system.n, bool)
        for name, variable in spec.variables.items():
            complete &= ~variable.missing
            if np.any(getattr(variable, "infinite", False)):
                raise KSSError(
                    f"{name} is infinite in some rows. Correct them, or set them to NaN."
                )
        if not complete.any():
            raise KSSError(f"No row of the sample has all of {text!r}. Check those columns.")
        if not complete.all():
            self.notes.append(f"{(~complete).sum():,} rows with missing observables are left out.")
            _warn(self.notes[-1])
        rows = np.flatnonzero(complete)
        coding = Coding(spec.take(rows))
        require_dense(len(rows), coding.count, "The projection's design", "Use fewer columns.")
        return rows, coding.all_labels(), coding.matrix(len(rows)).toarray()

    @property
    def _count(self) -> int:
        return len(self.params)

    def _positions_in(self, text: str) -> Mapping[str, int]:
        return {label: j for j, label in enumerate(self.params.index)}

    def _combine(self, weights: Sparse) -> tuple[Sparse, Array]:
        return csr(weights @ self._rows), np.ones(weights.shape[0], bool)

    def wald_test(
        self, r_matrix: Any, use_f: bool | None = None, *, method: str = "auto"
    ) -> RestrictionTest:
        """Test linear restrictions on the projection's coefficients jointly.

        Parameters
        ----------
        r_matrix, use_f, method
            As in `KSSResults.wald_test`.

        Returns
        -------
        RestrictionTest
        """
        return self._test_matrix(r_matrix, method, self.use_t if use_f is None else use_f)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Tabulate the coefficients with both standard errors.

        Parameters
        ----------
        alpha : float
            The significance level of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        table = coefficient_table(self.params, self.bse, self._reference, self.use_t, alpha)
        table = table.rename(columns={"std err": f"{self._covariance.cov_type} se"})
        table.insert(2, "naive se", self.bse_naive)
        title = f"Projection of {self.name} effects, {self.nobs:,} rows"
        note = "The naive standard errors take the estimated effects for independent data."
        return Summary([Table.of(format_coefficients(table), title)], [note, *self.notes])
