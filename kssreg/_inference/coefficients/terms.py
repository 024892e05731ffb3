"""Inference on `params`, term by term of the formula."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.stats.contrast import WaldTestResults

from kssreg._base.arrays import Array, Sparse, csr, selection
from kssreg._base.caching import cached, memoized
from kssreg._base.checks import require_choice
from kssreg._design.parameters import Parameters
from kssreg._formula.specification import Specification, Term
from kssreg._inference.coefficients.linear_functions import Coefficients, Labelled
from kssreg._inference.restrictions import restricted
from kssreg._inference.restrictions.hypothesis import Hypothesis
from kssreg._inference.restrictions.wald import RestrictionTest, run_test
from kssreg.errors import KSSError


class ByTerm(Labelled):
    """The coefficients of a formula."""

    @property
    @abstractmethod
    def spec(self) -> Specification: ...

    @property
    @abstractmethod
    def spans(self) -> dict[Term, range]:
        """Each term's positions in `params`."""

    @abstractmethod
    def of_term(self, term: Term) -> tuple[Sparse, Array]:
        """A term's coefficients as functions, and which of them the data identify."""

    @abstractmethod
    def term_labels(self, term: Term) -> list[str]: ...

    @abstractmethod
    def variances(self, functions: Sparse, identified: Array) -> Array: ...

    @abstractmethod
    def test_terms(self, terms: list[Term], method: str, use_f: bool) -> RestrictionTest: ...

    @abstractmethod
    def test_formula(
        self, formula: str, scope: Mapping[str, Any], method: str, use_f: bool
    ) -> RestrictionTest: ...

    @abstractmethod
    def overall(self) -> RestrictionTest:
        """The test that all but the constant are zero."""

    @cached
    def params(self) -> pd.Series:
        values = [self.values(*self.of_term(term)) for term in self.spans]
        return pd.Series(np.concatenate([[], *values]), self.labels.all_labels(), float)

    @cached
    def bse(self) -> tuple[pd.Series, list[str]]:
        """The standard errors, and the reason for each kind of NaN."""
        if self.spec.names is None:  # a column each, so better all at once
            everything = self.functions(csr(sparse.identity(self.labels.count)))
            found = [self.errors(*everything, "the coefficients")]
        else:
            found = [self.errors(*self.of_term(t), t.label) for t in self.spans]
        errors = np.concatenate([[], *(errors for errors, _ in found)])
        return pd.Series(errors, self.params.index, float), [n for _, own in found for n in own]

    def test_each_term(
        self,
        skip_single: bool,
        extra: Sequence[tuple[str, Any]],
        combined: Sequence[str],
        method: str,
        use_f: bool,
    ) -> pd.DataFrame:
        require_choice("method", method, ("auto", "wald", "leave_out"))
        spec, spans = self.spec, self.spans
        terms = [*spans, *(term for term in spec.terms if term.absorbed and term.factors)]
        groups = {t.label: [t] for t in terms if not (skip_single and len(spans.get(t, "")) == 1)}
        for part in combined:
            found = [term for term in terms if part in term.label]
            groups[f"{part} (combined)" if part in groups else part] = (
                found or restricted.find_terms(spec, part)
            )
        rows = {}
        for name, group in groups.items():
            try:
                rows[name] = _row(self.test_terms(group, method, use_f))
            except KSSError as error:
                rows[name] = [np.nan, np.nan, 0, str(error)]
        for name, r_matrix in extra:
            rows[name] = _row(self.wald_test(r_matrix, method, use_f))
        columns = ["statistic", "pvalue", "df_constraint", "method"]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
        if use_f:
            table.insert(3, "df_denom", self.df_resid)
        return table


@dataclass(frozen=True, eq=False)
class TermCoefficients(Coefficients, ByTerm):
    labels: Parameters

    @property
    def spec(self) -> Specification:
        return self.estimation.design.spec

    @property
    def spans(self) -> dict[Term, range]:
        return self.labels.coding.spans

    def term_labels(self, term: Term) -> list[str]:
        return self.labels.coding.labels(term)

    def of_term(self, term: Term) -> tuple[Sparse, Array]:
        functions, missing = self.labels.functions(term)
        return functions, (missing == 0) & self.estimation.system.identifies(functions)

    def _run(self, hypothesis: Hypothesis, text: str, method: str, use_f: bool) -> RestrictionTest:
        return run_test(self.estimation, self.covariance, hypothesis, text, method, use_f)

    def test_terms(self, terms: list[Term], method: str, use_f: bool) -> RestrictionTest:
        design, text = self.estimation.design, " and ".join(f"{term.label} = 0" for term in terms)
        if restricted.owns_its_columns(design.spec, terms, design.roles.spanned):
            return self._run(restricted.without_terms(self.estimation, terms), text, method, use_f)
        if any(term.absorbed for term in terms):
            raise KSSError("Another term spans this one. Test them together, or use restricted=.")
        places = np.concatenate([np.asarray(self.labels.coding.spans[t], int) for t in terms])
        return self.wald_test(selection(places, self.labels.count), method, use_f, text=text)

    def test_formula(
        self, formula: str, scope: Mapping[str, Any], method: str, use_f: bool
    ) -> RestrictionTest:
        hypothesis = restricted.from_restricted(self.estimation, formula, scope)
        return self._run(hypothesis, f"{formula} suffices", method, use_f)

    @memoized
    def overall(self) -> RestrictionTest:
        constant = (Term(()),) * self.estimation.system.spans_constant
        smaller = replace(self.estimation.design.spec, terms=constant)
        return self._run(restricted.nested(self.estimation, smaller), "no slopes", "auto", True)


def _row(test: RestrictionTest) -> list[Any]:
    return [test.statistic, test.pvalue, test.rank, test.method]


class TermTests(WaldTestResults):
    """Keeps the table's own headings: not every statistic in it is chi-squared."""

    def summary_frame(self) -> pd.DataFrame:
        return self.table
