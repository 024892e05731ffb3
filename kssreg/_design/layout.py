"""Lay a specification out as regressors, and factor them."""

from dataclasses import dataclass, replace

import numpy as np

from kssreg._base.arrays import EPS, Array, dot, is_constant_within
from kssreg._design.design import (
    Column,
    Design,
    Family,
    Grouping,
    raw_columns,
    slot_values,
    slots_of,
)
from kssreg._design.overlaps import is_left_open
from kssreg._design.references import with_references, without_constant
from kssreg._formula.specification import Specification, Term
from kssreg._linalg.orthogonal import orthonormalizer
from kssreg._linalg.products import dense_times
from kssreg._linalg.regressors import Anchor, Block, Regressors
from kssreg._linalg.system import ABSORBED, System, can_be_eliminated
from kssreg._sample.roles import Roles, cells

_NEARLY = 1e-2  # a column with less of its length outside an effect's span is anchored on it
_ROUNDING = 1e-11
# Small blocks of controls are bordered, up to so many columns; more under clusters, whose
# projections cost more for every solved column that varies within them.
_BORDER, _CLUSTERED_BORDER, _BORDER_ENTRIES = 64, 256, 2.5e8


def lay_out(
    spec: Specification,
    roles: Roles,
    weights: Array | None,
    grouping: Grouping,
    method: str,
    like: System | None = None,
) -> tuple[Design, System]:
    terms = [t for t in spec.terms if t.factors and t not in (*roles.dropped, *roles.spanned)]
    families = _families(spec, terms)
    effects = {spec.name(t): next(f for f in families if t in f.terms) for t in roles.effects}
    found = [with_references(spec, family, effects) for family in families]
    references = tuple(note for _, notes in found for note in notes)
    families, bordered = _arrange(spec, [family for family, _ in found], roles, grouping)
    anchors = [b for b, f in enumerate(families) if f.terms[0] in roles.effects]
    families = [_anchored(family, families, anchors) for family in families]

    numeric = [t for t in terms if spec.sparse_columns is None and not spec.categoricals(t)]
    columns = [Column(term, slot) for term in numeric for slot in slots_of(spec, term)]
    columns, absorbed, nearly = _sort_columns(spec, columns, families, anchors)
    root = None if weights is None else np.sqrt(weights)
    blocks = tuple(family.block for family in (*families, *nearly))
    empty = np.empty((len(spec.outcome.values), 0))
    regressors = Regressors(blocks, spec.sparse_columns, empty, root, True, bordered + len(nearly))
    has_intercept = any(not term.factors for term in spec.terms)
    is_spanned = any(block.spans_constant for block in blocks)
    columns = [Column(Term(()))] * (has_intercept and not is_spanned) + columns
    while True:
        dense = _Dense.of(spec, columns, regressors, weights, has_intercept or is_spanned)
        lost = [columns[j] for j in np.flatnonzero(~dense.kept)]
        if not lost:
            whole = replace(regressors, dense=dense.values)
            like = System.build(whole, method, grouping.clusters, like, dense.noise)
            design = Design(
                *(spec, roles, weights, grouping, (*families, *nearly), columns),
                *(dense.means, dense.transform, tuple(absorbed), like.regressors, references),
            )
            spanned = np.flatnonzero(~like.live[whole.offsets[-2] :])
            lost = [columns[j] for j in spanned if not is_left_open(design, like, int(j))]
            if not lost:
                return design, like
        absorbed += lost
        columns = [column for column in columns if column not in lost]


def _families(spec: Specification, terms: list[Term]) -> list[Family]:
    grouped: dict[frozenset[str], list[Term]] = {}
    for term in terms:
        if spec.categoricals(term):
            grouped.setdefault(frozenset(spec.categoricals(term)), []).append(term)
    families = []
    for own in grouped.values():
        own.sort(key=lambda term: bool(spec.numerics(term)))
        factors = spec.categoricals(own[0])
        codes, members = cells(spec, factors)
        sources, slots = zip(*((t, slot) for t in own for slot in slots_of(spec, t)), strict=True)
        block = Block(codes, len(members[0]), tuple(slot_values(spec, slot) for slot in slots))
        families.append(Family(factors, members, slots, block, sources))
    return families


def _arrange(
    spec: Specification, families: list[Family], roles: Roles, grouping: Grouping
) -> tuple[list[Family], int]:
    """Put the block to eliminate first and those to border last; and count the latter."""
    clusters = grouping.clusters

    def is_worker(family: Family) -> bool:
        return family.terms[0] in roles.effects[:1]

    def leaves_with_cluster(family: Family) -> bool:
        if clusters is None or is_worker(family) or grouping.by_match:
            return clusters is not None and is_worker(family)
        return is_constant_within(clusters, family.block.codes)

    def priority(family: Family) -> tuple[bool, bool, int]:
        fits = clusters is None or can_be_eliminated(family.block.codes, clusters)
        return not fits, not (grouping.by_match and is_worker(family)), -family.block.size

    families = sorted(families, key=priority)
    families = [
        replace(f, block=replace(f.block, leaves_with_cluster=leaves_with_cluster(f)))
        for f in families
    ]
    width = sum(family.block.size for family in families)
    room = (
        _BORDER
        if clusters is None
        else np.clip(_BORDER_ENTRIES / max(width, 1), _BORDER, _CLUSTERED_BORDER)
    )
    small: list[int] = []
    for b in sorted(range(1, len(families)), key=lambda b: families[b].block.size):
        family = families[b]
        if (
            not (family.terms[0] in roles.effects or family.block.leaves_with_cluster)
            and family.block.size <= room
        ):
            small.append(b)
            room -= family.block.size
    solved = [family for b, family in enumerate(families) if b not in small]
    bordered = [families[b] for b in small]
    if any(family.block.spans_constant for family in solved):
        bordered = [
            without_constant(spec, f) if f.block.spans_constant and len(f.slots) == 1 else f
            for f in bordered
        ]
    return solved + bordered, len(bordered)


def _outside(values: Array, effect: Block, length: float) -> float:
    """The share of `length` that a column has outside an effect's span, or at least `_NEARLY`."""
    for rows in (np.flatnonzero(effect.codes <= effect.levels // 50), slice(None)):
        codes, own = effect.codes[rows], values[rows]  # a few levels usually settle it
        left = own - _level_means(own, codes)[codes]
        if (share := np.sqrt(dot(left, left)) / (length or 1)) >= _NEARLY:
            break
    return float(share)


def _level_means(values: Array, codes: Array) -> Array:
    return np.bincount(codes, values) / np.maximum(np.bincount(codes), 1)


def _anchor(block: Block, number: int, effect: Block) -> Block:
    means = np.column_stack([_level_means(s, effect.codes) for s in block.slots if s is not None])
    owner = np.zeros(effect.levels, np.int64)
    owner[effect.codes] = block.codes
    return replace(block, anchor=Anchor(number, means, owner))


def _anchored(family: Family, families: list[Family], effects: list[int]) -> Family:
    """Slopes such as C(educ):year, whose levels' means lie in an effect and dwarf the rest."""
    block = family.block
    for b in effects if not block.has_intercept and block.pinned is None else ():
        effect = families[b].block
        if is_constant_within(block.codes, effect.codes):
            slots = [slot for slot in block.slots if slot is not None]
            if any(_outside(slot, effect, np.sqrt(dot(slot, slot))) < _NEARLY for slot in slots):
                return replace(family, block=_anchor(block, b, effect))
    return family


def _sort_columns(
    spec: Specification, columns: list[Column], families: list[Family], effects: list[int]
) -> tuple[list[Column], list[Column], list[Family]]:
    """Those that stay dense; those that an effect absorbs; and, in a block anchored on it, those
    that it nearly absorbs, as it does female:year."""
    dense, absorbed, nearly = [], [], {b: list[Column]() for b in effects}
    for column in columns:
        values = slot_values(spec, column.slot)
        assert values is not None
        spread = float(np.std(values) * np.sqrt(len(values))) if effects else 0.0
        shares = [_outside(values, families[b].block, spread) for b in effects]
        if not spread or min(shares) >= _NEARLY:
            dense.append(column)
        elif min(shares) < (ABSORBED if len(column.slot) == 1 else _ROUNDING):
            absorbed.append(column)
        else:
            nearly[effects[int(np.argmin(shares))]].append(column)
    anchored = []
    for b, own in nearly.items():
        if own:
            effect, slots = families[b].block, tuple(column.slot for column in own)
            block = Block(
                np.zeros_like(effect.codes), 1, tuple(slot_values(spec, s) for s in slots)
            )
            terms = tuple(column.term for column in own)
            anchored.append(Family((), [], slots, _anchor(block, b, effect), terms))
    return dense, absorbed, anchored


@dataclass(frozen=True, eq=False)
class _Dense:
    """Centred and orthonormal, a raw cubic in calendar year is as harmless as any column.

    `noise` is the rounding of each, and `kept` says which add to the span of those before.
    """

    values: Array
    means: Array
    transform: Array
    noise: Array
    kept: Array

    @classmethod
    def of(
        cls,
        spec: Specification,
        columns: list[Column],
        regressors: Regressors,
        weights: Array | None,
        centred: bool,
    ) -> "_Dense":
        raw = raw_columns(spec, columns, regressors.n)
        weighted = regressors.weigh(raw)
        rounding = 100 * EPS * np.sqrt(np.einsum("ij,ij->j", weighted, weighted))
        means = np.zeros(len(columns))
        if columns and centred:
            means = np.average(raw, axis=0, weights=weights)
            means[[not column.term.factors for column in columns]] = 0
            raw -= means
        kept, transform = orthonormalizer(regressors.weigh(raw), rounding)
        return cls(
            dense_times(raw, transform), means, transform, rounding @ np.abs(transform), kept
        )
