"""The controls of a fit that was saved as matches: their tests, and predictions for new rows.

The file's *recipe* has the controls' terms and levels. Their columns are in statsmodels' coding,
those right of the formula's bar first, and the others are `params`. Its *slopes* have

- "values": the columns' coefficients, (p,), which are zero where "dropped" marks a column;
- "null": a column for each change of them that leaves the fit as it is;
- "transform": T, (p, rank), that makes the controls orthonormal once the effects are taken off.

Their covariance is TΩT', for the saved *meat* Ω, (rank, rank). `functions` is a sparse matrix with
a linear function of the p coefficients in each row.

Release 0.2 saved such fits, with one record for each *match* (the rows of one worker at one firm)
and no rows. The *controls* are the terms other than the worker and firm *effects*. `state` is that
file's entry "collapsed", with the "recipe", the "slopes", and the effects' terms ("in_order").
`Coding` lays terms out as columns, and its `spans` has each term's positions. `ByTerm` is the
interface behind `params`, `bse` and tests, and supplies `wald_test`. `identified` marks the
functions that the data determine.

`self.labels` is not text: it has `params` as named functions of the p coefficients. Its `count` is
their number, and its `combine` forms linear combinations of them. `_coding.count` is p. `selection`
gives rows of the identity matrix. The recipe's "hidden" are the terms right of the bar, and the
method "leave_out" is the KSS test of many restrictions, which needs the rows.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array, Sparse, csr, selection
from kssreg._base.options import CovType, TestMethod
from kssreg._design.design import slots_of
from kssreg._design.prediction import FamilyLayout, Forecaster
from kssreg._formula.coding import Coding
from kssreg._formula.specification import Specification, Term
from kssreg._formula.variables import Categorical, Numeric, Variable
from kssreg._inference.coefficients.projection import LabelledFunctions
from kssreg._inference.coefficients.terms import ByTerm
from kssreg._inference.covariance import NEGATIVE_VARIANCE, root
from kssreg._inference.restrictions.restricted import find_terms
from kssreg._inference.restrictions.wald import HypothesisSummary, RestrictionTest, wald_test
from kssreg._report.record import FitStatistics
from kssreg._storage.matches.components import effect_variables
from kssreg._storage.saved import State, restore_spec
from kssreg.errors import KSSError

_NULL_TOLERANCE = 1e-6  # a null vector moves an identified function by no more than this share
_SINGULAR = 1e-12  # of a correlation matrix's largest eigenvalue; a smaller one is rounding


class SavedControls(ByTerm):
    """Inference on the controls from their saved covariance.

    `on_rows` gives the inference of a refit on the rows, for the tests that need those. `facts`
    has the fit's residual sum of squares (`ssr`) and degrees of freedom. In a test, `use_f` asks
    for F in place of chi-squared. In `errors`, `what` names the estimates in a warning.
    """

    def __init__(
        self,
        state: State,
        meat: Array,
        cov_type: CovType,
        facts: FitStatistics,
        on_rows: Callable[[], ByTerm],
    ) -> None:
        self._state, self._slopes = state, state["slopes"]
        self._meat, self._cov_type, self._facts, self._on_rows = meat, cov_type, facts, on_rows
        self._coding = Coding(restore_spec(state["recipe"]["spec"]))
        self._absorbed = [Term(*term) for term in state["recipe"]["hidden"]]
        listed = [term for term in self._coding.spans if term not in self._absorbed]
        names = [label for term in listed for label in self._coding.labels(term)]
        count = self._coding.count
        self.labels = LabelledFunctions(names, selection(range(count - len(names), count), count))

    @property
    def cov_type(self) -> CovType:
        return self._cov_type

    @property
    def df_resid(self) -> int:
        return self._facts.df_resid

    @property
    def scale(self) -> float:
        return self._facts.ssr / self.df_resid

    @property
    def spec(self) -> Specification:
        spec = self._coding.spec
        terms = (*spec.terms, *(Term(*term) for term in self._state["in_order"]))
        return replace(spec, terms=terms, variables=spec.variables | effect_variables(self._state))

    @property
    def spans(self) -> dict[Term, range]:
        first = self._coding.count - self.labels.count
        return {
            term: range(span.start - first, span.stop - first)
            for term, span in self._coding.spans.items()
            if term not in self._absorbed
        }

    def term_labels(self, term: Term) -> list[str]:
        return self._coding.labels(term)

    def of_term(self, term: Term) -> tuple[Sparse, Array]:
        return self.functions(selection(self.spans[term], self.labels.count))

    def functions(self, weights: Sparse) -> tuple[Sparse, Array]:
        """Linear functions of `params`, a row of `weights` each, as functions of all p
        coefficients; and which of them are identified."""
        functions, null = self.labels.combine(weights)[0], self._slopes["null"]
        is_moved = np.abs(functions @ null) > _NULL_TOLERANCE * (abs(functions) @ np.abs(null))
        return functions, ~is_moved.any(axis=1) & (abs(functions) @ self._slopes["dropped"] == 0)

    def values(self, functions: Sparse, identified: Array) -> Array:
        return np.where(identified, functions @ self._slopes["values"], np.nan)

    def _matrix(self, functions: Sparse) -> Array:
        """The covariance matrix of the functions' estimates."""
        image = functions @ self._slopes["transform"]
        if self.cov_type == "nonrobust" or not image.size:
            return self.scale * image @ image.T
        return image @ self._meat @ image.T

    def variances(self, functions: Sparse, identified: Array) -> Array:
        return np.where(identified, np.diag(self._matrix(functions)), np.nan)

    def errors(self, functions: Sparse, identified: Array, what: str) -> tuple[Array, list[str]]:
        variances = self.variances(functions, identified)
        return root(variances), [NEGATIVE_VARIANCE.format(what)] if (variances < 0).any() else []

    def _test(
        self, functions: Sparse, target: Array, text: str, method: TestMethod, use_f: bool
    ) -> RestrictionTest:
        """The Wald test that the functions equal `target`. `text` is the hypothesis in words."""
        image = functions @ self._slopes["transform"]
        sizes = np.maximum(np.linalg.norm(image, axis=1), np.finfo(float).tiny)
        gap = (functions @ self._slopes["values"] - target) / sizes
        # `mix` makes the restrictions independent, and orthonormal under errors of one variance.
        squares, vectors = np.linalg.eigh(image @ image.T / np.outer(sizes, sizes))
        is_kept = squares > _SINGULAR * squares[-1]
        mix = (vectors[:, is_kept] / np.sqrt(squares[is_kept])).T
        matrix = self._matrix(csr(mix / sizes @ functions))
        contradiction = np.abs(gap @ vectors[:, ~is_kept]).sum()
        if (
            method == "leave_out"
            or not is_kept.any()
            or contradiction > _NULL_TOLERANCE * np.abs(gap).max()
            or np.linalg.eigvalsh(matrix)[0] <= 0
        ):  # there is no Wald test, and the rows give another test or the reason
            weights = csr(functions[:, self._coding.count - self.labels.count :])
            return self._on_rows().wald_test((weights, target), method, use_f, text=text)
        gap = mix @ gap
        classical_f = float(gap @ gap / len(gap) / self.scale)
        summary = HypothesisSummary(text, len(gap), self.df_resid, classical_f)
        return wald_test(summary, float(gap @ np.linalg.solve(matrix, gap)), self.cov_type, use_f)

    def test_terms(self, terms: list[Term], method: TestMethod, use_f: bool) -> RestrictionTest:
        if any(term not in self.spans for term in terms):
            on_rows, labels = self._on_rows(), [term.label for term in terms]
            return on_rows.test_terms(find_terms(on_rows.spec, labels), method, use_f)
        picks = selection([j for term in terms for j in self.spans[term]], self.labels.count)
        is_estimated = abs(self.functions(picks)[0]) @ self._slopes["dropped"] == 0
        text = " and ".join(f"{term.label} = 0" for term in terms)
        if not is_estimated.any():
            raise KSSError(f"{text} restricts nothing that the data identify. Test another term.")
        return self.wald_test(picks[is_estimated], method, use_f, text=text)

    def test_formula(
        self, formula: str, scope: Mapping[str, Any], method: TestMethod, use_f: bool
    ) -> RestrictionTest:
        return self._on_rows().test_formula(formula, scope, method, use_f)

    def overall(self) -> RestrictionTest:
        return self._on_rows().overall()


def centring(recipe: State, coefficients: Array) -> float:
    """What the recipe's "centres", which were taken off some columns, took off the fit."""
    spans = Coding(restore_spec(recipe["spec"])).spans
    return sum(
        float(np.sum(recipe["centres"].get(term.label, 0.0) * coefficients[span.start : span.stop]))
        for term, span in spans.items()
    )


def forecaster(recipe: State, coefficients: Array, effects: dict[str, pd.Series]) -> Forecaster:
    """A forecaster from the `coefficients` of the controls' uncentred columns, and the `effects`
    of each level by the name of their column.

    A forecaster has a coefficient for each *cell*, a combination of the levels of a term's
    categorical factors, and each *slot*, a product of its numeric columns. That is the term's fit
    on a row of that cell with the slot at 1. A *family* is a term's factors, cells and slots.
    """
    spec = restore_spec(recipe["spec"])
    families: list[FamilyLayout] = []
    estimates = []
    for term, span in Coding(spec).spans.items():
        factors, slots = spec.categoricals(term), tuple(slots_of(spec, term))
        sizes = [len(spec.categorical(factor).levels) for factor in factors]
        *codes, slot_of_row = np.indices([*sizes, len(slots)]).reshape(len(sizes) + 1, -1)
        n = len(slot_of_row)
        variables: dict[str, Variable] = {}
        for factor, variable in spec.variables.items():
            if isinstance(variable, Numeric):
                # A slot is pairs (numeric factor, which of its columns); the empty slot is the
                # intercept.
                picks = np.array([dict(slot).get(factor, 0) for slot in slots])[slot_of_row]
                variables[factor] = replace(variable, values=np.eye(len(variable.labels))[picks])
            else:
                levels = codes[factors.index(factor)] if factor in factors else np.zeros(n, int)
                variables[factor] = replace(variable, codes=levels)
        columns = Coding(replace(spec, variables=variables)).matrix(n)[:, span.start : span.stop]
        families.append((factors, [levels[:: len(slots)] for levels in codes], slots))
        estimates.append(columns @ coefficients[span.start : span.stop])
    ids: dict[str, Variable] = {}
    for name, values in effects.items():
        ids[name] = Categorical(name, np.empty(0, np.int32), values.index)
        families.append(((name,), [np.arange(len(values))], ((),)))
        estimates.append(values.to_numpy())
    stacked = np.concatenate(estimates)
    # `columns`, `means` and `transform` are for regressors outside the families, and here there are
    # none. Further columns of `coefficients` would be changes that leave the fit as it is.
    return Forecaster(
        spec=replace(spec, variables=spec.variables | ids, names=[*(spec.names or ()), *ids]),
        families=families,
        columns=[],
        means=np.empty(0),
        transform=np.empty((0, 0)),
        coefficients=np.column_stack([stacked, np.zeros(len(stacked))]),  # with no null vector
    )
