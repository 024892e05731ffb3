"""Inference on `params`, the coefficients in statsmodels' coding, term by term of the formula.

Params are made a term at a time, as a term such as C(worker) may have millions. `functions` is a
sparse matrix that gives some of them, one in each row, from the regressors' coefficients, and
`identified` marks the rows that the data identify. An *absorbed* term, right of the formula's bar,
is fitted but has no params. In every test, `use_f` refers a Wald statistic to F, not chi-squared.

The base class `Labelled` supplies `labels`, the names of params; `values` and `errors`, the
estimates and standard errors of functions; and `wald_test`. `Coefficients` computes them from an
`estimation` and its `covariance`. A term's `factors` are its variables, and the intercept has none.
`method` chooses the Wald test or the leave-out test of many restrictions.

The method `self.functions(weights)` gives `functions` and `identified` for `weights` @ params. An
estimation's `system` is its normal equations, and `spans_constant` if it fits a constant exactly.
"""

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
from kssreg._base.options import TestMethod
from kssreg._design.parameters import Parameters
from kssreg._formula.specification import Specification, Term
from kssreg._inference.coefficients.linear_functions import Coefficients, Labelled
from kssreg._inference.restrictions import restricted
from kssreg._inference.restrictions.hypothesis import Hypothesis
from kssreg._inference.restrictions.wald import RestrictionTest, run_test
from kssreg.errors import KSSError


class ByTerm(Labelled):
    """Inference on the params of a formula, from a fit or from its saved covariance."""

    @property
    @abstractmethod
    def spec(self) -> Specification:
        """The formula's terms and variables."""

    @property
    @abstractmethod
    def spans(self) -> dict[Term, range]:
        """The positions in `params` of each term that is not absorbed."""

    @abstractmethod
    def of_term(self, term: Term) -> tuple[Sparse, Array]:
        """A term's coefficients as functions, and which of them the data identify."""

    @abstractmethod
    def term_labels(self, term: Term) -> list[str]:
        """The labels of a term's params."""

    @abstractmethod
    def variances(self, functions: Sparse, identified: Array) -> Array:
        """Each function's variance; NaN if it is unidentified."""

    @abstractmethod
    def test_terms(self, terms: list[Term], method: TestMethod, use_f: bool) -> RestrictionTest:
        """The test that all the coefficients of these terms are zero."""

    @abstractmethod
    def test_formula(
        self, formula: str, scope: Mapping[str, Any], method: TestMethod, use_f: bool
    ) -> RestrictionTest:
        """The test that a smaller `formula` suffices. `scope` has the caller's names for it."""

    @abstractmethod
    def overall(self) -> RestrictionTest:
        """The test that all coefficients but the constant are zero."""

    @cached
    def params(self) -> pd.Series:
        values = [self.values(*self.of_term(term)) for term in self.spans]
        return pd.Series(np.concatenate([[], *values]), self.labels.all_labels(), float)

    @cached
    def bse(self) -> tuple[pd.Series, list[str]]:
        """The standard errors, and the reason for each kind of NaN."""
        # A model from arrays has no `names`, and a term for each column: do all at once.
        if self.spec.names is None:
            functions, identified = self.functions(csr(sparse.identity(self.labels.count)))
            parts = [self.errors(functions, identified, "the coefficients")]
        else:
            parts = [self.errors(*self.of_term(term), term.label) for term in self.spans]
        errors = np.concatenate([[], *(part_errors for part_errors, _ in parts)])
        notes = [note for _, part_notes in parts for note in part_notes]
        return pd.Series(errors, self.params.index, float), notes

    def test_each_term(
        self,
        skip_single: bool,
        extra: Sequence[tuple[str, Any]],
        combined: Sequence[str],
        method: TestMethod,
        use_f: bool,
    ) -> pd.DataFrame:
        """The table of `wald_test_terms`. A term that has no test shows why, under "method".

        `skip_single` leaves out terms of one column. Each of `combined` adds a joint test of all
        terms that have it in their label, and each (name, r_matrix) in `extra` adds its own test.
        """
        require_choice("method", method, ("auto", "wald", "leave_out"))
        spec, spans = self.spec, self.spans
        terms = [*spans, *(term for term in spec.terms if term not in spans and term.factors)]
        groups = {
            term.label: [term]
            for term in terms
            if not (skip_single and term in spans and len(spans[term]) == 1)
        }
        for fragment in combined:
            matching = [term for term in terms if fragment in term.label]
            name = f"{fragment} (combined)" if fragment in groups else fragment
            groups[name] = matching or restricted.find_terms(spec, fragment)
        rows = {}
        for name, group in groups.items():
            try:
                rows[name] = _table_row(self.test_terms(group, method, use_f))
            except KSSError as error:
                rows[name] = [np.nan, np.nan, 0, str(error)]
        for name, r_matrix in extra:
            rows[name] = _table_row(self.wald_test(r_matrix, method, use_f))
        columns = ["statistic", "pvalue", "df_constraint", "method"]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
        if use_f:
            table.insert(columns.index("method"), "df_denom", self.df_resid)
        return table


@dataclass(frozen=True, eq=False)
class TermCoefficients(Coefficients, ByTerm):
    """Inference on the params of a formula whose normal equations are at hand."""

    labels: Parameters  # the names of params, and each term's functions

    @property
    def spec(self) -> Specification:
        return self.estimation.design.spec

    @property
    def spans(self) -> dict[Term, range]:
        return self.labels.coding.spans

    def term_labels(self, term: Term) -> list[str]:
        return self.labels.coding.labels(term)

    def of_term(self, term: Term) -> tuple[Sparse, Array]:
        functions, missing = self.labels.functions(term)  # nonzero if a coefficient does not exist
        return functions, (missing == 0) & self.estimation.system.identifies(functions)

    def _run(
        self, hypothesis: Hypothesis, text: str, method: TestMethod, use_f: bool
    ) -> RestrictionTest:
        return run_test(self.estimation, self.covariance, hypothesis, text, method, use_f)

    def test_terms(self, terms: list[Term], method: TestMethod, use_f: bool) -> RestrictionTest:
        design = self.estimation.design
        text = " and ".join(f"{term.label} = 0" for term in terms)
        # A smaller model, where one says the same, needs no matrix of restrictions.
        # `roles.spanned` has the terms whose columns lie within another term's.
        if restricted.owns_its_columns(design.spec, terms, design.roles.spanned):
            return self._run(restricted.without_terms(self.estimation, terms), text, method, use_f)
        if any(term.absorbed for term in terms):
            raise KSSError("Another term spans this one. Test them together, or use restricted=.")
        if any(term not in self.spans for term in terms):  # an effect that `params` leaves out
            return replace(self, labels=Parameters(design)).test_terms(terms, method, use_f)
        positions = np.concatenate([np.asarray(self.spans[term], int) for term in terms])
        return self.wald_test(selection(positions, self.labels.count), method, use_f, text=text)

    def test_formula(
        self, formula: str, scope: Mapping[str, Any], method: TestMethod, use_f: bool
    ) -> RestrictionTest:
        hypothesis = restricted.from_restricted(self.estimation, formula, scope)
        return self._run(hypothesis, f"{formula} suffices", method, use_f)

    @memoized
    def overall(self) -> RestrictionTest:
        # `Term(())` is the intercept. `nested` is the hypothesis that the smaller model suffices.
        constant = (Term(()),) if self.estimation.system.spans_constant else ()
        smaller = replace(self.estimation.design.spec, terms=constant)
        hypothesis = restricted.nested(self.estimation, smaller)
        return self._run(hypothesis, "no slopes", method="auto", use_f=True)


def _table_row(test: RestrictionTest) -> list[Any]:
    return [test.statistic, test.pvalue, test.rank, test.method]


class TermTests(WaldTestResults):
    """statsmodels' table of tests, under our own headings: not every statistic is chi-squared."""

    def summary_frame(self) -> pd.DataFrame:
        return self.table
