"""A model's outcome, its terms and their values, whether from a formula or from arrays.

A *term* is a product of *factors*, and a factor is known by its text, such as "x" or "C(firm)". Its
values on the rows are a *variable*: `Numeric` columns, or `Categorical` codes with their levels.
This is what the formula stage hands to pruning and to the design.

*Pruning* drops the rows that cannot be left out, and the *design* is the matrix of regressors. A
variable's `state` is what transforms such as center(x) fitted, and an `Evaluator` computes a
factor's variable from the data. `spilled` moves a long array to a memory-mapped file.

A `Numeric` has `values`, (n, columns), and their `labels`. A `Categorical` has a `name` without
C(), its distinct `levels`, and each row's position in them, `codes`; its `take` drops the levels
that no longer occur. A term's `label` is its factors' texts, joined by colons.
"""

import re
from dataclasses import dataclass, replace
from typing import Any

from scipy import sparse

from kssreg._base.arrays import Array, Sparse
from kssreg._base.memory import release_memory
from kssreg._base.spill import spilled
from kssreg._formula.evaluator import Evaluator
from kssreg._formula.term import Term as Term
from kssreg._formula.variables import Categorical, Numeric, Variable
from kssreg.errors import KSSError


@dataclass(frozen=True)
class Specification:
    """The outcome and the terms of a model, with their values on n rows.

    Attributes
    ----------
    outcome : Numeric
        The outcome, whose values are (n, 1).
    terms : tuple of Term
        The terms, in the formula's order.
    variables : dict
        The variable of each factor.
    names : list of str or None
        The factors that are bare names, as opposed to expressions. None marks a model that came
        from arrays.
    notes : tuple of str
        Warnings that the formula may not mean what its writer meant.
    """

    outcome: Numeric
    terms: tuple[Term, ...]
    variables: dict[str, Variable]
    names: list[str] | None
    notes: tuple[str, ...] = ()

    def categoricals(self, term: Term) -> tuple[str, ...]:
        """The texts of a term's categorical factors."""
        return tuple(f for f in term.factors if isinstance(self.variables[f], Categorical))

    def numerics(self, term: Term) -> tuple[str, ...]:
        """The texts of a term's numeric factors."""
        return tuple(f for f in term.factors if isinstance(self.variables[f], Numeric))

    def categorical(self, factor: str) -> Categorical:
        """The variable of a factor that is known to be categorical."""
        variable = self.variables[factor]
        assert isinstance(variable, Categorical)
        return variable

    def factors(self, term: Term) -> list[Categorical]:
        """The variables of a term's categorical factors."""
        return [self.categorical(factor) for factor in self.categoricals(term)]

    def numeric(self, factor: str) -> Numeric:
        """The variable of a factor that is known to be numeric."""
        variable = self.variables[factor]
        assert isinstance(variable, Numeric)
        return variable

    @property
    def sparse_columns(self) -> Sparse:
        """The user's sparse `exog`, (n, k), or None if the model was not given as one."""
        values = getattr(self.variables.get("exog"), "values", None)
        return values if sparse.issparse(values) else None

    def name(self, term: Term) -> str:
        """A term's name in output: firm:year for C(firm):C(year), school:ses for C(school):ses."""
        names = [self.categorical(factor).name for factor in self.categoricals(term)]
        return ":".join([*names, *self.numerics(term)]) or term.label

    def find(self, text: str) -> Term | None:
        """The term whose label or name is `text`, or None.

        Spacing, quoting, the order of the factors and an outer C() make no difference.
        """

        def key(spelling: str) -> list[str]:
            return sorted(re.sub(r"[\s`]", "", spelling).replace('"', "'").split(":"))

        for spelling_of in (lambda term: term.label, self.name):
            for term in self.terms:
                if key(spelling_of(term)) == key(text):
                    return term
        wrapped = re.fullmatch(r"\s*C\(([^(),]+)\)\s*", text)
        return self.find(wrapped[1]) if wrapped else None

    def take(self, rows: Array, evaluator: Evaluator | None = None) -> "Specification":
        """The specification on the rows at these positions.

        With an `evaluator` on those rows, transforms that are fitted to the data, such as splines
        and scalings, are fitted anew.
        """

        def on_rows(factor: str, variable: Any) -> Any:
            if evaluator is not None and any(variable.state.values()):
                try:
                    refitted = evaluator.factor(factor, False)
                    if not refitted.missing.any():
                        return on_disk(refitted)
                except KSSError:
                    pass  # it needs the other rows, as a lag does
            return on_disk(variable.take(rows))

        variables = {
            factor: on_rows(factor, variable) for factor, variable in self.variables.items()
        }
        return replace(
            self, outcome=on_rows(self.outcome.labels[0], self.outcome), variables=variables
        )


def on_disk(variable: Any) -> Any:
    """The variable with its long array spilled to disk, if the data's own columns are there."""
    if isinstance(variable, Categorical):
        variable = replace(variable, codes=spilled(variable.codes))
    elif not sparse.issparse(variable.values):
        variable = replace(variable, values=spilled(variable.values))
    release_memory(
        len(variable.codes) if isinstance(variable, Categorical) else variable.values.shape[0]
    )
    return variable
