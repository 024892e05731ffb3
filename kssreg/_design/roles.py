"""Decide which terms are effects, which is the worker, and which others they make redundant."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._arrays import Array
from .._checks import suggest
from ..errors import KSSError
from .levels import cross, is_constant_within
from .misread import are_workers_and_firms
from .specification import Specification, Term


@dataclass(frozen=True)
class Roles:
    """`effects` are in order of role: the worker, the firm, then any others.

    `dropped` terms are out of the model. `spanned` ones lie within another term's columns by
    their very form, as C(a) does in C(a):C(b): they keep their `params`, but need no columns.
    """

    effects: tuple[Term, ...]
    dropped: tuple[Term, ...]
    spanned: tuple[Term, ...]
    notes: tuple[str, ...]


def cells(spec: Specification, factors: Sequence[str]) -> tuple[Array, list[Array]]:
    """Codes for the combinations of levels that occur, and each one's level of each factor."""
    variables = [spec.categorical(factor) for factor in factors]
    return cross([(variable.codes, len(variable.levels)) for variable in variables])


def assign_roles(spec: Specification, wanted: Sequence[str] | str | None) -> Roles:
    named = _named_effects(spec, wanted)
    notes, spanned = [], []
    for term in spec.terms if spec.names is not None else ():
        wider = _spanning_term(spec, term)
        if wider is not None:
            spanned.append(term)
        if wider is not None and term.factors and not spec.numerics(term):
            notes.append(
                f"{spec.name(term)} is nested in {spec.name(wider)}, so it is not identified as "
                "an effect of its own and is dropped from the decomposition."
            )
    candidates = [t for t in spec.terms if t.factors and not spec.numerics(t) and t not in spanned]
    coded = {term: cells(spec, term.factors) for term in candidates}
    # Of two terms with the same cells, a named or else an earlier one stays.
    candidates.sort(key=lambda term: (-len(coded[term][1][0]), term not in (named or ())))
    kept: list[Term] = []
    dropped = []
    for term in candidates:
        finer = [t for t in kept if is_constant_within(coded[term][0], coded[t][0])]
        if not finer:
            kept.append(term)
            continue
        fine, coarse = spec.name(finer[0]), spec.name(term)
        if are_workers_and_firms(fine, coarse) and (named is None or term in named):
            raise KSSError(
                f"There are no movers: every {fine} has a single {coarse}, so the two effects "
                f"cannot be told apart. Use data in which some change {coarse}, or drop a term."
            )
        dropped.append(term)
        notes.append(
            f"{coarse} is nested in {fine}: with no movers between its levels it is absorbed and "
            "not identified. It is dropped, and its coefficients are NaN."
        )
    if named is None:
        plain = [t for t in kept if not all(spec.categorical(f).flag for f in t.factors)]
        named = [term for term in plain if len(coded[term][1][0]) > 1][:2]
    effects = tuple(term for term in named if term in kept)
    return Roles(effects, tuple(dropped), tuple(spanned), tuple(notes))


def _spanning_term(spec: Specification, term: Term) -> Term | None:
    for other in spec.terms:
        same_numbers = set(spec.numerics(term)) == set(spec.numerics(other))
        if same_numbers and set(term.factors) < set(other.factors):
            return other
    return None


def _named_effects(spec: Specification, wanted: Sequence[str] | str | None) -> list[Term] | None:
    if wanted is None:
        return None
    known = [term for term in spec.terms if term.factors and not spec.numerics(term)]
    terms = []
    for name in [wanted] if isinstance(wanted, str) else wanted:
        term = spec.find(str(name))
        if term is not None and spec.categoricals(term) and spec.numerics(term):
            name = ":".join(spec.categoricals(term))  # slopes come with their effect
            term = spec.find(name)
        if term is None or term not in known:
            raise KSSError(
                f"effects= names {name!r}, which is not a categorical term of the formula. "
                + suggest(name, map(spec.name, known))
            )
        terms.append(term)
    return list(dict.fromkeys(terms))
