"""What statsmodels' `anova_lm` looks for in a model and its results."""

from collections.abc import Callable
from dataclasses import replace
from functools import update_wrapper
from typing import Any

import numpy as np
import patsy

from kssreg._base.arrays import Array, dot
from kssreg._components.estimation import Estimation
from kssreg._formula.coding import Coding
from kssreg._formula.specification import Term
from kssreg._inference.restrictions.restricted import smaller_system


class TermLayout:
    """The part of patsy's DesignInfo that places terms among the columns."""

    def __init__(self, coding: Coding) -> None:
        self._coding = coding
        self.terms = [patsy.Term(list(map(patsy.LookupFactor, t.factors))) for t in coding.spans]
        self.term_names = [term.label for term in coding.spans]

    @property
    def design_info(self) -> "TermLayout":
        """statsmodels unwraps whatever is not of patsy's own class."""
        return self

    @property
    def column_names(self) -> list[str]:
        return self._coding.all_labels()

    def slice(self, term: Any) -> Any:
        known = self.term_names if isinstance(term, str) else self.terms
        span = list(self._coding.spans.values())[known.index(term)]
        return slice(span.start, span.stop)

    get_slice = slice


def sequential_squares(estimation: Estimation) -> Array:
    """What each term adds to those before it and right of the bar, in its first column."""
    estimation.require_rows("anova_lm")
    spec, coding = estimation.design.spec, estimation.sample.coding
    y, out = estimation.system.regressors.weigh(estimation.design.y), np.zeros(coding.count)

    def squares(terms: list[Term]) -> float:
        left = (
            smaller_system(estimation, replace(spec, terms=tuple(terms))).residual(y)
            if terms
            else y
        )
        return dot(left, left)

    terms = [term for term in spec.terms if term.absorbed]
    before = squares(terms)
    for term, span in coding.spans.items():
        after = squares(terms := [*terms, term])
        out[span.start : span.stop][:1], before = before - after, after
    return out


class with_squares:
    """Decorates the method `KSSResults.effects`, so that it also serves `anova_lm`.

    statsmodels keeps Q'y under the name `effects`, and `anova_lm` computes `effects**2`. Here that
    power gives the sequential sums of squares, while a call still runs the method.
    `estimation_of` takes the results to their `Estimation`.
    """

    def __init__(
        self,
        method: Callable[..., Any],
        estimation_of: Callable[[Any], Estimation],
        owner: Any = None,
    ) -> None:
        self._method, self._estimation_of, self._owner = method, estimation_of, owner
        update_wrapper(self, method if owner is None else method.__get__(owner))

    def __get__(self, owner: Any, kind: type) -> Any:
        if owner is None:
            return self._method
        return with_squares(self._method, self._estimation_of, owner)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._method(self._owner, *args, **kwargs)

    def __pow__(self, power: int) -> Array:
        return sequential_squares(self._estimation_of(self._owner)) ** (power // 2)
