"""The controls' coefficients of a fit on a source, whose covariance is small enough to hold."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array, Sparse, csr, selection
from kssreg._base.caching import Frozen, cached
from kssreg._base.checks import needs_rows
from kssreg._base.options import CovType, TestMethod
from kssreg._formula.specification import Specification, Term
from kssreg._formula.variables import Categorical
from kssreg._inference.coefficients.projection import LabelledFunctions
from kssreg._inference.coefficients.terms import ByTerm
from kssreg._inference.covariance import NEGATIVE_VARIANCE, root
from kssreg._inference.restrictions.wald import (
    HypothesisSummary,
    RestrictionTest,
    no_test,
    wald_test,
)
from kssreg._streaming.collapsed import Collapsed
from kssreg.errors import KSSError


class SlopeCoefficients(Frozen, ByTerm):
    """Functions are rows over the recipe's columns. `meat` gives K'Σ̂K, which takes a pass."""

    def __init__(
        self,
        collapsed: Collapsed,
        cov_type: CovType,
        df_resid: int,
        scale: float,
        meat: Callable[[], Array],
    ) -> None:
        self._slopes, self._plan, self._middle = collapsed.slopes, collapsed.plan, meat
        self._facts, self._coding = (cov_type, df_resid, scale), collapsed.plan.recipe.coding
        names, count = collapsed.plan.recipe.labels, self._coding.count
        self.labels = LabelledFunctions(
            names, selection(np.arange(count - len(names), count), count)
        )

    @property
    def cov_type(self) -> CovType:
        return self._facts[0]

    @property
    def df_resid(self) -> int:
        return self._facts[1]

    @property
    def scale(self) -> float:
        return self._facts[2]

    @cached
    def _spec(self) -> Specification:
        own, effects = self._plan.recipe.spec, self._plan.in_order
        terms = [
            replace(t, absorbed=True) if t in self._plan.recipe.absorbed else t for t in own.terms
        ]
        empty = np.empty(0, np.int32)
        names = dict(zip(self._plan.effects, (self._plan.worker, self._plan.firm), strict=True))
        variables = {t.factors[0]: Categorical(names[t], empty, pd.Index([])) for t in effects}
        terms += [replace(term, absorbed=True) for term in effects]
        return replace(own, terms=tuple(terms), variables={**own.variables, **variables})

    @property
    def spec(self) -> Specification:
        return self._spec

    @property
    def spans(self) -> dict[Term, range]:
        absorbed = self._coding.count - self.labels.count
        spans = self._coding.spans.items()
        return {
            t: range(s.start - absorbed, s.stop - absorbed)
            for t, s in spans
            if t not in self._plan.recipe.absorbed
        }

    def term_labels(self, term: Term) -> list[str]:
        return self._coding.labels(term)

    def of_term(self, term: Term) -> tuple[Sparse, Array]:
        return self.functions(selection(self.spans[term], self.labels.count))

    def functions(self, weights: Sparse) -> tuple[Sparse, Array]:
        functions, null = self.labels.combine(weights)[0], self._slopes.null
        moved = np.abs(functions @ null) > 1e-6 * (abs(functions) @ np.abs(null))
        return functions, ~moved.any(axis=1) & (abs(functions) @ self._slopes.dropped == 0)

    def values(self, functions: Sparse, identified: Array) -> Array:
        return np.where(identified, functions @ self._slopes.values, np.nan)

    def _matrix(self, functions: Sparse) -> Array:
        image = functions @ self._slopes.transform
        if self.cov_type == "nonrobust" or not image.size or np.isnan(self.scale):
            return self.scale * image @ image.T
        return image @ self._middle() @ image.T

    def variances(self, functions: Sparse, identified: Array) -> Array:
        return np.where(identified, np.diag(self._matrix(functions)), np.nan)

    def errors(self, functions: Sparse, identified: Array, what: str) -> tuple[Array, list[str]]:
        variances = self.variances(functions, identified)
        return root(variances), [NEGATIVE_VARIANCE.format(what)] * bool((variances < 0).any())

    def _test(
        self, functions: Sparse, target: Array, text: str, method: TestMethod, use_f: bool
    ) -> RestrictionTest:
        if method == "leave_out":
            raise needs_rows("The leave-out test")
        image, gap = functions @ self._slopes.transform, functions @ self._slopes.values - target
        size = np.maximum(np.linalg.norm(image, axis=1), 1e-300)
        left, singular, _ = np.linalg.svd(image / size[:, None], full_matrices=False)
        left, singular = left[:, singular > 1e-10], singular[singular > 1e-10]
        if (
            not len(singular)
            or np.abs(gap / size - left @ (left.T @ (gap / size))).max()
            > 1e-6 * np.abs(gap / size).max()
        ):
            raise KSSError("The restrictions are empty, or contradict each other. Correct them.")
        mix = (left / singular).T / size
        gap, matrix = mix @ gap, self._matrix(csr(mix @ functions))
        if np.isnan(self.scale):
            return no_test(HypothesisSummary(text, len(gap), self.df_resid), self.cov_type, use_f)
        if np.linalg.eigvalsh(matrix)[0] <= 0:
            raise KSSError(
                f"The {self.cov_type} covariance of these restrictions is not positive definite, "
                "so there is no Wald test. Use cov_type='HC3', or fit a DataFrame."
            )
        posed = HypothesisSummary(
            text, len(gap), self.df_resid, float(gap @ gap / len(gap) / self.scale)
        )
        return wald_test(posed, float(gap @ np.linalg.solve(matrix, gap)), self.cov_type, use_f)

    def test_terms(self, terms: list[Term], method: TestMethod, use_f: bool) -> RestrictionTest:
        if any(term.absorbed for term in terms):
            raise needs_rows("A test of effects")
        picks = selection(
            np.concatenate([np.asarray(self.spans[t], int) for t in terms]), self.labels.count
        )
        estimated = abs(self.functions(picks)[0]) @ self._slopes.dropped == 0
        text = " and ".join(f"{term.label} = 0" for term in terms)
        if not estimated.any():
            raise KSSError(f"{text} restricts nothing that the data identify. Test another term.")
        return self.wald_test(picks[estimated], method, use_f, text=text)

    def test_formula(
        self, formula: str, scope: Mapping[str, Any], method: TestMethod, use_f: bool
    ) -> RestrictionTest:
        raise needs_rows("A test against a restricted formula")

    def overall(self) -> RestrictionTest:
        raise needs_rows("The test of all coefficients")
