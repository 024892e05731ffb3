"""Adapters that let statsmodels' `anova_lm` read a `KSSModel` and its results.

`anova_lm` looks for two things: patsy's DesignInfo, which says which columns belong to which term
of the formula; and `results.effects**2`, which it sums over each term's columns to get sequential
(type I) sums of squares. A term right of the formula's bar, as in "y ~ x | worker", is *absorbed*:
it is fitted, but has no columns in `params`.

An `Analysis` holds a fit with its data, and its `estimation` is the least-squares fit. A `spec`
lists the formula's terms. A `Coding` lays out the columns of `params`: its `spans` has the range of
columns of each term that is not absorbed. `smaller_system` gives the normal equations of fewer
terms on the same rows, and `weigh` multiplies each row by the root of its weight.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import update_wrapper
from typing import Any

import numpy as np
import patsy

from kssreg._api.analysis import Analysis
from kssreg._base.arrays import Array, dot
from kssreg._formula.coding import Coding
from kssreg._formula.specification import Term
from kssreg._inference.restrictions.restricted import smaller_system


class TermLayout:
    """The part of patsy's DesignInfo that places terms among the columns of `params`.

    Attributes
    ----------
    terms : list of patsy.Term
        The terms that have columns, in the order of their columns.
    term_names : list of str
        The labels of `terms`.
    """

    def __init__(self, coding: Coding) -> None:
        self._coding = coding
        self.terms = [
            patsy.Term([patsy.LookupFactor(factor) for factor in term.factors])
            for term in coding.spans
        ]
        self.term_names = [term.label for term in coding.spans]

    def __reduce__(self) -> tuple[Any, ...]:
        """patsy's terms refuse to be pickled, so they are made again."""
        return type(self), (self._coding,)

    @property
    def design_info(self) -> "TermLayout":
        """The layout itself: statsmodels unwraps whatever is not of patsy's own class."""
        return self

    @property
    def column_names(self) -> list[str]:
        """The labels of `params`."""
        return self._coding.all_labels()

    def slice(self, term: str | patsy.Term) -> Any:
        """The slice of columns that belong to a term, given as its label or as one of `terms`."""
        candidates = self.term_names if isinstance(term, str) else self.terms
        span = list(self._coding.spans.values())[candidates.index(term)]
        return slice(span.start, span.stop)

    get_slice = slice


def sequential_squares(analysis: Analysis) -> Array:
    """Each term's sequential sum of squares, in the term's first column; shape (len(params),).

    That is the fall in the residual sum of squares when the term joins the absorbed terms and the
    terms before it. Each term costs a fit. A term's other columns hold 0.
    """
    estimation, coding = analysis.estimation, analysis.parameters.coding
    spec = estimation.design.spec
    weighted_y = estimation.system.regressors.weigh(estimation.design.y)
    squares = np.zeros(coding.count)

    def residual_squares(terms: list[Term]) -> float:
        if not terms:
            return dot(weighted_y, weighted_y)
        smaller_spec = replace(spec, terms=tuple(terms))
        residual = smaller_system(estimation, smaller_spec).residual(weighted_y)
        return dot(residual, residual)

    # Start from the absorbed terms, which have no span.
    included = [term for term in spec.terms if term not in coding.spans]
    ssr_before = residual_squares(included)
    for term, span in coding.spans.items():
        included.append(term)
        ssr_after = residual_squares(included)
        if span:  # a term may have no columns
            squares[span.start] = ssr_before - ssr_after
        ssr_before = ssr_after
    return squares


class with_squares:
    """Decorates the method `KSSResults.effects`, so that it also serves `anova_lm`.

    Under the name `effects`, statsmodels keeps y rotated by the QR factorisation of the design,
    and `anova_lm` computes `effects**2`. Here that power gives the sequential sums of squares,
    while a call still runs the method.

    Parameters
    ----------
    method : callable
        The method to decorate.
    analysis_of : callable
        Takes the results to their `Analysis`.
    results : KSSResults, optional
        The results that this copy is bound to. The copy on the class has None.
    """

    def __init__(
        self,
        method: Callable[..., Any],
        analysis_of: Callable[[Any], Analysis],
        results: Any = None,
    ) -> None:
        self._method = method
        self._analysis_of = analysis_of
        self._results = results
        update_wrapper(self, method if results is None else method.__get__(results))

    def __get__(self, results: Any, results_class: type) -> Any:
        if results is None:
            return self._method
        return with_squares(self._method, self._analysis_of, results)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._method(self._results, *args, **kwargs)

    def __pow__(self, power: int) -> Array:
        analysis = self._analysis_of(self._results)
        with analysis.running():  # with the fit's progress bars, and its place on disk
            # These are squares already, so `effects**2` returns them as they are.
            return sequential_squares(analysis) ** (power // 2)
