"""A model's terms and their factors' values, wherever they came from."""

import re
from dataclasses import dataclass, replace
from typing import Any

from scipy import sparse

from kssreg._base.arrays import Array
from kssreg._formula.evaluator import Evaluator
from kssreg._formula.term import Term as Term
from kssreg._formula.variables import Categorical, Numeric, Variable
from kssreg.errors import KSSError


@dataclass(frozen=True)
class Specification:
    """The outcome, the terms in formula order, and their factors' values.

    `names` lists the factors that are bare column names, as opposed to expressions. It is
    None for a model that came from arrays. `notes` say where the formula may not mean what its
    writer meant.
    """

    outcome: Numeric
    terms: tuple[Term, ...]
    variables: dict[str, Variable]
    names: list[str] | None
    notes: tuple[str, ...] = ()

    def categoricals(self, term: Term) -> tuple[str, ...]:
        return tuple(f for f in term.factors if isinstance(self.variables[f], Categorical))

    def numerics(self, term: Term) -> tuple[str, ...]:
        return tuple(f for f in term.factors if isinstance(self.variables[f], Numeric))

    def categorical(self, factor: str) -> Categorical:
        variable = self.variables[factor]
        assert isinstance(variable, Categorical)
        return variable

    def factors(self, term: Term) -> list[Categorical]:
        return [self.categorical(factor) for factor in self.categoricals(term)]

    def numeric(self, factor: str) -> Numeric:
        variable = self.variables[factor]
        assert isinstance(variable, Numeric)
        return variable

    @property
    def sparse_columns(self) -> Any:
        """The caller's sparse `exog`, or None."""
        values = getattr(self.variables.get("exog"), "values", None)
        return values if sparse.issparse(values) else None

    def name(self, term: Term) -> str:
        """`firm:year` for C(firm):C(year), and `school:ses` for the slopes C(school):ses."""
        names = [self.categorical(factor).name for factor in self.categoricals(term)]
        return ":".join([*names, *self.numerics(term)]) or term.label

    def find(self, text: str) -> Term | None:
        """The term with this label or name, whatever its spacing and the order of its factors."""

        def key(words: str) -> list[str]:
            return sorted(re.sub(r"[\s`]", "", words).replace('"', "'").split(":"))

        for spell in (lambda term: term.label, self.name):
            for term in self.terms:
                if key(spell(term)) == key(text):
                    return term
        wrapped = re.fullmatch(r"\s*C\(([^(),]+)\)\s*", text)
        return self.find(wrapped[1]) if wrapped else None

    def take(self, rows: Array, evaluator: Evaluator | None = None) -> "Specification":
        """On some rows. With an evaluator on those rows, splines and scalings are fitted anew."""

        def part(factor: str, variable: Any) -> Any:
            if evaluator is not None and any(variable.state.values()):
                try:
                    fresh = evaluator.factor(factor, False)
                    if not fresh.missing.any():
                        return fresh
                except KSSError:
                    pass  # it needs the other rows, as a lag does
            return variable.take(rows)

        variables = {factor: part(factor, variable) for factor, variable in self.variables.items()}
        return replace(
            self, outcome=part(self.outcome.labels[0], self.outcome), variables=variables
        )
