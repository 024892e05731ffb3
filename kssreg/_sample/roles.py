"""Decide which terms are effects, which is the worker, and which others they make redundant."""

from collections.abc import Sequence
from dataclasses import dataclass

from kssreg._base.arrays import Array, is_constant_within
from kssreg._base.checks import suggest
from kssreg._data.column_names import are_workers_and_firms
from kssreg._data.levels import cross
from kssreg._formula.specification import Specification, Term
from kssreg._sample.careers import is_profile
from kssreg.errors import KSSError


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
    named = named_effects(spec, wanted)
    coded = {t: cells(spec, t.factors) for t in spec.terms if t.factors and not spec.numerics(t)}
    sizes = {term: len(members[0]) for term, (_, members) in coded.items()}
    profiles = _profiles(spec, named, coded)

    def can_absorb(fine: Term, coarse: Term) -> bool:
        """An effect that was asked for keeps its place beside a profile, which gives way."""
        return fine not in profiles or not (
            coarse in named if named is not None else coarse.absorbed
        )

    wider = {term: _spanning_terms(spec, term) for term in spec.terms if spec.names is not None}
    candidates = [t for t in coded if not any(can_absorb(w, t) for w in wider.get(t, ()))]
    # Of two terms with the same cells, a named or else an earlier one stays.
    candidates.sort(key=lambda term: (-sizes[term], term not in (named or ())))
    kept: list[Term] = []
    dropped, notes = [], []
    for term in candidates:
        finer = [
            t
            for t in kept
            if can_absorb(t, term) and is_constant_within(coded[term][0], coded[t][0])
        ]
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
    plain = [t for t in kept if not all(spec.categorical(f).flag for f in t.factors)]
    default = [term for term in plain if sizes[term] > 1 and term not in profiles][:2]
    effects = tuple(term for term in (default if named is None else named) if term in kept)
    spanned = [t for t, others in wider.items() if others and t not in (*effects, *dropped)]
    first = [
        f"{spec.name(term)} is nested in {spec.name(effect)}, so it is not identified as "
        "an effect of its own and is dropped from the decomposition."
        for term in spanned
        for effect in [w for w in wider[term] if w in effects or term in (named or ())][:1]
        if term in coded
    ]
    if named is None:
        notes += _displacement(spec, effects, [t for t in coded if t not in dropped])
    return Roles(effects, tuple(dropped), tuple(spanned), (*first, *notes))


def _profiles(
    spec: Specification, named: list[Term] | None, coded: dict[Term, tuple[Array, list[Array]]]
) -> list[Term]:
    """The interactions that are controls by default, however many levels they have."""
    if not coded or named == []:
        return []
    barred = [term for term in coded if term.absorbed]
    worker = named[0] if named else max(barred or coded, key=lambda t: len(coded[t][1][0]))
    return [
        term
        for term in coded
        if len(term.factors) > 1
        and term not in (named or [worker])
        and is_profile(spec.factors(term), coded[worker][0], bool(barred) and not term.absorbed)
    ]


def _displacement(spec: Specification, effects: tuple[Term, ...], terms: list[Term]) -> list[str]:
    left = [spec.name(term) for term in effects if not term.absorbed]
    barred = [term for term in terms if term.absorbed]
    displaced = [spec.name(term) for term in barred if term not in effects]
    if not (left and displaced):
        return []
    return [
        f"{' and '.join(left)}, left of the bar, has more levels than {displaced[0]}, and takes "
        "its place as an effect. If that is not meant, pass "
        f"effects={list(map(spec.name, barred))[:2]}."
    ]


def _spanning_terms(spec: Specification, term: Term) -> list[Term]:
    return [
        other
        for other in spec.terms
        if set(spec.numerics(term)) == set(spec.numerics(other))
        and set(term.factors) < set(other.factors)
    ]


def named_effects(spec: Specification, wanted: Sequence[str] | str | None) -> list[Term] | None:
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
