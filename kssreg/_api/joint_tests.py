"""The joint tests of a fit: by matrix, by terms, or against a smaller formula."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import WaldTestResults

from .._arrays import Sparse, selection
from .._checks import require_choice
from .._design.formula import caller_scope
from .._design.specification import Term
from .._inference.wald import RestrictionTest, run_test
from ..errors import KSSError
from . import restricted as smaller
from .coefficients import Coefficients


class JointTests(Coefficients):
    """A part of `KSSResults`."""

    _parameters: Any
    k_constant: Any

    def wald_test(
        self,
        r_matrix: Any = None,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = None,
        *,
        terms: str | Sequence[str] | None = None,
        restricted: str | None = None,
        method: str = "auto",
    ) -> RestrictionTest:
        """Test linear restrictions jointly, from one to many thousands.

        Give exactly one of `r_matrix`, `terms` and `restricted`.

        Parameters
        ----------
        r_matrix : str, list of str, array_like, sparse or (R, q)
            The hypothesis R params = q. Redundant rows count once.
        cov_p, invcov : array_like, optional
            A covariance of params, or the inverse covariance of R params, to use instead.
        use_f : bool, optional
            Report a Wald test as F rather than chi-squared. By default `use_t`.
        df_constraints : int, optional
            The rank is found exactly; if this is given, it must agree.
        scalar : bool, optional
            Ignored: the statistic is always a scalar.
        terms : str or list of str
            The hypothesis that these terms of the formula are zero.
        restricted : str
            The hypothesis that this nested formula suffices, on the same rows.
        method : {"auto", "wald", "leave_out"}
            Under `cov_type="KSS"`, "auto" is the Wald test for up to 3 restrictions, if their
            covariance is positive definite and rests on enough residual degrees of freedom, and
            the leave-out test otherwise. Under any other `cov_type` it is the Wald test, as in
            statsmodels.

        Returns
        -------
        RestrictionTest
        """
        require_choice("method", method, ("auto", "wald", "leave_out"))
        if sum(given is not None for given in (r_matrix, terms, restricted)) != 1:
            raise KSSError("Give exactly one of r_matrix, terms= and restricted=.")
        if r_matrix is None and (cov_p is not None or invcov is not None):
            raise KSSError("cov_p= and invcov= go with r_matrix. Give the hypothesis that way.")
        use_f = self.use_t if use_f is None else use_f
        estimation = self._estimation
        if terms is not None:
            result = self._test_terms(
                smaller.find_terms(estimation.design.spec, terms), method, use_f
            )
        elif restricted is not None:
            hypothesis = smaller.from_restricted(estimation, restricted, caller_scope(restricted))
            text = f"{restricted} suffices"
            result = run_test(estimation, self._covariance, hypothesis, text, method, use_f)
        else:
            result = self._test_matrix(r_matrix, method, use_f, cov_p, invcov)
        if df_constraints not in (None, result.rank):
            raise KSSError(
                f"df_constraints={df_constraints}, but the rank is {result.rank}. Omit it."
            )
        return result

    def _selection(self, terms: Sequence[Term]) -> Sparse:
        spans = self._parameters.coding.spans
        if any(term.absorbed for term in terms):
            raise KSSError("Another term spans this one. Test them together, or use restricted=.")
        places = np.concatenate([np.asarray(spans[term], int) for term in terms])
        return selection(places, self._count)

    def _test_terms(self, terms: list[Term], method: str, use_f: bool) -> RestrictionTest:
        estimation = self._estimation
        design, text = estimation.design, " and ".join(f"{term.label} = 0" for term in terms)
        if not smaller.owns_its_columns(design.spec, terms, design.roles.spanned):
            result = self._test_matrix(self._selection(terms), method, use_f)
            result.hypothesis = text
            return result
        hypothesis = smaller.without_terms(estimation, terms)
        return run_test(estimation, self._covariance, hypothesis, text, method, use_f)

    def f_test(
        self,
        r_matrix: Any = None,
        cov_p: Any = None,
        invcov: Any = None,
        *,
        terms: str | Sequence[str] | None = None,
        restricted: str | None = None,
        method: str = "auto",
    ) -> RestrictionTest:
        """Run `wald_test`, and report a Wald test as F.

        Parameters
        ----------
        r_matrix, cov_p, invcov, terms, restricted, method
            As in `wald_test`.

        Returns
        -------
        RestrictionTest
        """
        return self.wald_test(
            r_matrix, cov_p, invcov, use_f=True, terms=terms, restricted=restricted, method=method
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool | None = None,
        *,
        method: str = "auto",
    ) -> WaldTestResults:
        """Run `wald_test` on each term of the formula.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one coefficient.
        extra_constraints : list of (name, r_matrix), optional
            Further tests to add.
        combine_terms : list of str, optional
            For each, a joint test of all the terms whose label contains it.
        scalar : bool, optional
            Ignored.
        method : str
            As in `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its `table` also says which method ran, or why a term has no test.
        """
        require_choice("method", method, ("auto", "wald", "leave_out"))
        spec, spans = self._estimation.design.spec, self._parameters.coding.spans
        terms = [*spans, *(term for term in spec.terms if term.absorbed and term.factors)]
        groups = {t.label: [t] for t in terms if not (skip_single and len(spans.get(t, "")) == 1)}
        for part in combine_terms or ():
            found = [term for term in terms if part in term.label]
            groups[f"{part} (combined)" if part in groups else part] = found or smaller.find_terms(
                spec, part
            )
        rows = {}
        for name, group in groups.items():
            try:
                rows[name] = _row(self._test_terms(group, method, self.use_t))
            except KSSError as error:
                rows[name] = [np.nan, np.nan, 0, str(error)]
        for name, r_matrix in extra_constraints or ():
            rows[name] = _row(self.wald_test(r_matrix, method=method))
        columns = ["statistic", "pvalue", "df_constraint", "method"]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
        if self.use_t:
            table.insert(3, "df_denom", self.df_resid)
        return _TermTests(None, "F" if self.use_t else "chi2", None, table=table)

    @cached_property
    def _overall(self) -> RestrictionTest:
        estimation = self._estimation
        spec = replace(estimation.design.spec, terms=(Term(()),) * self.k_constant)
        hypothesis = smaller.nested(estimation, spec)
        return run_test(estimation, self._covariance, hypothesis, "no slopes", "auto", True)

    @property
    def fvalue(self) -> float:
        """The `f_test` that all but the constant are zero, on the scale of F."""
        return float(self._overall.fvalue)

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return float(self._overall.pvalue)


def _row(test: RestrictionTest) -> list[Any]:
    return [test.statistic, test.pvalue, test.rank, test.method]


class _TermTests(WaldTestResults):
    """Keeps the table's own headings: not every statistic in it is chi-squared."""

    def summary_frame(self) -> pd.DataFrame:
        return self.table
