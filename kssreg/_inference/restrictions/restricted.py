"""Hypotheses given as terms to drop, or as a smaller formula."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kssreg._base.caller import warn
from kssreg._base.checks import first_few, suggest
from kssreg._components.estimation import Estimation
from kssreg._design.layout import lay_out
from kssreg._formula.formula import specify
from kssreg._formula.specification import Specification, Term
from kssreg._formula.syntax import parse
from kssreg._inference.restrictions.hypothesis import Hypothesis, from_nested
from kssreg._linalg.system import System
from kssreg._sample.roles import assign_roles
from kssreg.errors import KSSError


def find_terms(spec: Specification, names: str | Sequence[str]) -> list[Term]:
    terms = []
    for name in [names] if isinstance(names, str) else names:
        term = spec.find(name)
        if term is None:
            known = [term.label for term in spec.terms]
            raise KSSError(f"The formula has no term {name!r}. {suggest(name, known)}")
        terms.append(term)
    if not terms:
        raise KSSError("terms= is empty. Name a term of the formula, such as 'C(firm)'.")
    return terms


def owns_its_columns(spec: Specification, terms: list[Term], spanned: Sequence[Term]) -> bool:
    """Whether setting the terms' params to zero is the same as taking them out of the formula.

    It is not where a term that stays would take over their part, as C(a):C(b) does of C(a).
    """
    for term in terms:
        for other in spec.terms:
            if other in terms or set(spec.numerics(term)) != set(spec.numerics(other)):
                continue
            common = set(term.factors) & set(other.factors)
            if common == set(term.factors) and term in spanned:
                return False
            if not any(set(t.factors) == common for t in spec.terms):
                return False
    return True


def without_terms(estimation: Estimation, terms: list[Term]) -> Hypothesis:
    spec = estimation.design.spec
    return nested(estimation, replace(spec, terms=tuple(t for t in spec.terms if t not in terms)))


def from_restricted(
    estimation: Estimation, text: str | None, scope: Mapping[str, Any]
) -> Hypothesis:
    sample, spec = estimation.sample, estimation.design.spec
    if not isinstance(text, str) or spec.names is None:
        raise KSSError(
            "restricted= takes a formula, and a model that came from one. Use terms= or r_matrix=."
        )
    has_outcome = "~" in text and bool(text.partition("~")[0].strip())
    parsed = parse(text, sample.frame.names, 1 if has_outcome else None)
    (outcome,) = parsed.outcomes or spec.outcome.labels
    if outcome.replace(" ", "") != spec.outcome.labels[0].replace(" ", ""):
        raise KSSError(
            f"The restricted formula is not nested: its outcome is {outcome!r}, not "
            f"{spec.outcome.labels[0]!r}. To impose values on coefficients, use r_matrix=."
        )
    evaluator = sample.evaluator(scope, spec.variables)
    smaller = specify(parsed, spec.outcome, evaluator)
    warn(*smaller.notes)
    for name, variable in smaller.variables.items():
        if variable.missing.any():
            raise KSSError(
                f"The restricted formula is not nested: {name} is missing in rows "
                f"{first_few(sample.frame.index[np.flatnonzero(variable.missing)])} of the sample."
            )
    return nested(estimation, smaller)


def nested(estimation: Estimation, smaller: Specification) -> Hypothesis:
    return from_nested(estimation.joint, smaller_system(estimation, smaller))


def smaller_system(estimation: Estimation, smaller: Specification) -> System:
    design = estimation.design
    labels = [term.label for term in design.roles.effects if smaller.find(term.label)]
    if not any(term.factors for term in smaller.terms):
        smaller = replace(smaller, variables={})
    roles = assign_roles(smaller, labels)
    method = "auto" if estimation.options.method == "jla" else "exact"
    return lay_out(smaller, roles, design.weights, design.grouping, method, estimation.system)[1]
