"""Decide which terms are effects, which is the worker, and which others they make redundant.

A *term* of the formula is a product of *factors*. It is *categorical* if all of them are, and its
*cells* are then the combinations of their levels that occur. An *effect* is a categorical term
whose variance is reported. The first effect plays the worker and the second the firm of the two-way
model (KSS, Example 4). The user can name them with effects=; by default they are the two terms with
the most cells.

A coarse term is *nested* in a fine one if each fine cell lies within one coarse cell, as industry
is in firm; it is then not identified. A *profile* is an interaction such as year:female, which is a
control by default. A term is `absorbed` if it stands right of the bar in "y ~ x | worker + firm".

In `spec`, `categoricals(term)` and `numerics(term)` are the texts of a term's factors of each kind,
and `factors(term)` the values of the categorical ones. `name(term)` is firm for C(firm), and `find`
looks a term up by such a text. `is_constant_within(a, b)` says that each group of b has one value
of a. `params` is the results' vector of coefficients.
"""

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
    """The terms that are more, or less, than ordinary controls.

    Attributes
    ----------
    effects : tuple of Term
        The worker, the firm, then any other effects.
    dropped : tuple of Term
        Terms that the data show to be nested in another. They are out of the model.
    spanned : tuple of Term
        Terms that lie within another's columns whatever the data, as C(a) does in C(a):C(b). They
        keep their coefficients in `params`, but need no columns.
    notes : tuple of str
        Messages that tell the user of these decisions.
    """

    effects: tuple[Term, ...]
    dropped: tuple[Term, ...]
    spanned: tuple[Term, ...]
    notes: tuple[str, ...]


def cells(spec: Specification, factors: Sequence[str]) -> tuple[Array, list[Array]]:
    """Each row's cell as a code, (n,), and for each factor its level in each cell, (cells,)."""
    variables = [spec.categorical(factor) for factor in factors]
    return cross([(variable.codes, len(variable.levels)) for variable in variables])


def assign_roles(spec: Specification, wanted: Sequence[str] | str | None) -> Roles:
    """The roles of the terms, on rows without missing values. `wanted` is the user's effects=."""
    named = named_effects(spec, wanted)
    codes: dict[Term, Array] = {}
    n_cells: dict[Term, int] = {}
    for term in _categorical_terms(spec):
        codes[term], cell_levels = cells(spec, term.factors)
        n_cells[term] = len(cell_levels[0])
    profiles = _profiles(spec, named, codes, n_cells)

    def can_absorb(fine: Term, coarse: Term) -> bool:
        """Whether `fine` may replace `coarse`. A profile never replaces a requested effect."""
        is_requested = coarse.absorbed if named is None else coarse in named
        return not (fine in profiles and is_requested)

    is_formula = spec.names is not None  # and not a model from arrays
    spanning = {term: _spanning_terms(spec, term) for term in spec.terms} if is_formula else {}
    candidates = [
        term for term in codes if not any(can_absorb(fine, term) for fine in spanning.get(term, ()))
    ]
    # Finest first. Of two terms with the same cells, a named or else an earlier one stays.
    candidates.sort(key=lambda term: (-n_cells[term], term not in (named or ())))
    kept: list[Term] = []
    dropped, notes = [], []
    for term in candidates:
        finer = [
            other
            for other in kept
            if can_absorb(other, term) and is_constant_within(codes[term], codes[other])
        ]
        if not finer:
            kept.append(term)
            continue
        fine, coarse = spec.name(finer[0]), spec.name(term)
        # Going by the columns' names, this is a two-way model, which needs both terms.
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

    non_boolean = [t for t in kept if not all(spec.categorical(f).is_boolean for f in t.factors)]
    default = [term for term in non_boolean if n_cells[term] > 1 and term not in profiles][:2]
    effects = tuple(term for term in (default if named is None else named) if term in kept)
    spanned = [t for t, wider in spanning.items() if wider and t not in (*effects, *dropped)]
    spanned_notes = []
    for term in spanned:
        # Worth a note only if the term was asked for, or lies within an effect.
        wider = [other for other in spanning[term] if other in effects or term in (named or ())]
        if wider and term in codes:
            spanned_notes.append(
                f"{spec.name(term)} is nested in {spec.name(wider[0])}, so it is not identified as "
                "an effect of its own and is dropped from the decomposition."
            )
    if named is None:
        notes += _displacement_note(spec, effects, [t for t in codes if t not in dropped])
    return Roles(
        effects=effects,
        dropped=tuple(dropped),
        spanned=tuple(spanned),
        notes=(*spanned_notes, *notes),
    )


def _categorical_terms(spec: Specification) -> list[Term]:
    return [term for term in spec.terms if term.factors and not spec.numerics(term)]


def _profiles(
    spec: Specification,
    named: list[Term] | None,
    codes: dict[Term, Array],
    n_cells: dict[Term, int],
) -> list[Term]:
    """The interactions that are controls by default, however many cells they have.

    `codes` and `n_cells` have the rows' cells and their number, for each categorical term.
    """
    if not codes or named == []:
        return []
    absorbed = [term for term in codes if term.absorbed]
    worker = named[0] if named else max(absorbed or codes, key=lambda term: n_cells[term])
    return [
        term
        for term in codes
        if len(term.factors) > 1
        and term not in (named or [worker])
        and is_profile(
            spec.factors(term), codes[worker], is_control=bool(absorbed) and not term.absorbed
        )
    ]


def _displacement_note(
    spec: Specification, effects: tuple[Term, ...], terms: list[Term]
) -> list[str]:
    """A note if a term left of the bar became an effect in place of one of `terms` right of it."""
    promoted = [spec.name(term) for term in effects if not term.absorbed]
    absorbed = [term for term in terms if term.absorbed]
    displaced = [spec.name(term) for term in absorbed if term not in effects]
    if not (promoted and displaced):
        return []
    return [
        f"{' and '.join(promoted)}, left of the bar, has more levels than {displaced[0]}, and "
        "takes its place as an effect. If that is not meant, pass "
        f"effects={list(map(spec.name, absorbed))[:2]}."
    ]


def _spanning_terms(spec: Specification, term: Term) -> list[Term]:
    """The terms that are `term` times further categorical factors, and so span its columns."""
    return [
        other
        for other in spec.terms
        if set(spec.numerics(term)) == set(spec.numerics(other))
        and set(term.factors) < set(other.factors)
    ]


def named_effects(spec: Specification, wanted: Sequence[str] | str | None) -> list[Term] | None:
    """The terms that the user's effects= names, in that order; None if it was not given."""
    if wanted is None:
        return None
    categorical = _categorical_terms(spec)
    names = [wanted] if isinstance(wanted, str) else wanted
    terms = []
    for name in names:
        term = spec.find(str(name))
        if term is not None and spec.categoricals(term) and spec.numerics(term):
            name = ":".join(spec.categoricals(term))  # slopes come with their effect
            term = spec.find(name)
        if term is None or term not in categorical:
            raise KSSError(
                f"effects= names {name!r}, which is not a categorical term of the formula. "
                + suggest(name, map(spec.name, categorical))
            )
        terms.append(term)
    return list(dict.fromkeys(terms))
