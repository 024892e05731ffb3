"""Hypotheses that are given as terms to drop, or as a smaller formula.

Either way the restricted model is laid out on the rows of the fit and factored, so that no matrix
of restrictions is needed, however many coefficients are dropped. A `Specification` is a formula's
terms with the values of their variables; a term's *factors* are the variables that it multiplies.

*Params* are the coefficients in statsmodels' coding, and `spec.numerics` gives a term's numeric
factors. An `Estimation` is a finished fit, and `joint` is its least squares on all terms.
`roles.effects` are its worker, firm and like terms. `lay_out` builds a model's regressors and its
`System`, the factored normal equations.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kssreg._base.caller import warn
from kssreg._base.checks import first_few, suggest
from kssreg._base.options import Method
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
    """The formula's terms with one or more names, in any spelling."""
    if isinstance(names, str):
        names = [names]
    terms = []
    for name in names:
        term = spec.find(name)
        if term is None:
            labels = [other.label for other in spec.terms]
            raise KSSError(f"The formula has no term {name!r}. {suggest(name, labels)}")
        terms.append(term)
    if not terms:
        raise KSSError("terms= is empty. Name a term of the formula, such as 'C(firm)'.")
    return terms


def owns_its_columns(spec: Specification, terms: list[Term], spanned: Sequence[Term]) -> bool:
    """Whether setting the terms' params to zero is the same as taking them out of the formula.

    It is not where a term that stays would take over their part, as C(a):C(b) does of C(a).
    `spanned` has the terms that lie within another term's columns.
    """
    for term in terms:
        for other in spec.terms:
            if other in terms or set(spec.numerics(term)) != set(spec.numerics(other)):
                continue
            common = set(term.factors) & set(other.factors)
            if common == set(term.factors) and term in spanned:
                return False
            # With no term of its own, what the two share may be coded among the dropped params.
            if not any(set(candidate.factors) == common for candidate in spec.terms):
                return False
    return True


def without_terms(estimation: Estimation, terms: list[Term]) -> Hypothesis:
    """The hypothesis that the model without `terms` suffices."""
    spec = estimation.design.spec
    kept = tuple(term for term in spec.terms if term not in terms)
    return nested(estimation, replace(spec, terms=kept))


def from_restricted(
    estimation: Estimation, text: str | None, scope: Mapping[str, Any]
) -> Hypothesis:
    """The hypothesis that the formula `text` suffices. It may leave out the outcome.

    `scope` has the caller's names, for those in the formula that are not columns.
    """
    sample, spec = estimation.sample, estimation.design.spec
    # `names` is None for a model that was built from arrays.
    if not isinstance(text, str) or spec.names is None:
        raise KSSError(
            "restricted= takes a formula, and a model that came from one. Use terms= or r_matrix=."
        )
    has_outcome = "~" in text and bool(text.partition("~")[0].strip())
    # With 1, the formula must have one outcome; with None, any left side is ignored.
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
    incomplete = next((name for name, v in smaller.variables.items() if v.missing.any()), None)
    if incomplete is not None:
        rows = np.flatnonzero(smaller.variables[incomplete].missing)
        raise KSSError(
            f"The restricted formula is not nested: {incomplete} is missing in rows "
            f"{first_few(sample.frame.index[rows])} of the sample."
        )
    return nested(estimation, smaller)


def nested(estimation: Estimation, smaller: Specification) -> Hypothesis:
    """The hypothesis that `smaller` suffices. It raises unless the model spans `smaller`."""
    return from_nested(estimation.joint, smaller_system(estimation, smaller))


def smaller_system(estimation: Estimation, smaller: Specification) -> System:
    """The normal equations of `smaller`, with the rows, weights and clusters of the fit."""
    design = estimation.design
    effects = [term.label for term in design.roles.effects if smaller.find(term.label)]
    if not any(term.factors for term in smaller.terms):  # at most a constant is left
        smaller = replace(smaller, variables={})
    # Says which of its terms are effects, and which are redundant.
    roles = assign_roles(smaller, effects)
    # The smaller model may be cheap to factor even if the fit needed random projections.
    method: Method = "auto" if estimation.options.method == "jla" else "exact"
    _, system = lay_out(
        smaller, roles, design.weights, design.clustering, method, estimation.system
    )
    return system
