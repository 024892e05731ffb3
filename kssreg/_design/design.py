"""Turn a specification on the kept rows into regressors, and factor them."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import EPS, Array
from .._checks import first_few, require_memory
from .._linalg.orthogonal import orthonormalizer
from .._linalg.products import dense_times
from .._linalg.regressors import Block, Regressors, Side
from .._linalg.system import System
from .._values import cached
from .levels import is_constant_within
from .roles import Roles, cells
from .specification import Specification, Term

Slot = tuple[tuple[str, int], ...]  # a product of (numeric factor, its column); () is ones
_FEW_LEVELS, _MOST_DENSE = 50, 4e8  # dummies of a control are dense columns within these


@dataclass(frozen=True)
class Family:
    """The intercepts and slopes of one combination of categorical factors: a block."""

    factors: tuple[str, ...]
    members: list[Array]  # each cell's level of each factor
    slots: tuple[Slot, ...]
    block: Block


@dataclass(frozen=True)
class Column:
    """A dense column: a slot, or else the dummy of one level of a term."""

    term: Term
    slot: Slot = ()
    level: int | None = None


def slots_of(spec: Specification, term: Term) -> list[Slot]:
    factors = sorted(spec.numerics(term))
    ranges = (range(len(spec.numeric(factor).labels)) for factor in factors)
    return [tuple(zip(factors, picks, strict=True)) for picks in itertools.product(*ranges)]


def slot_values(spec: Specification, slot: Slot) -> Array | None:
    values = None
    for factor, position in slot:
        column = spec.numeric(factor).values[:, position]
        values = column if values is None else values * column
    return values


def slot_label(spec: Specification, slot: Slot) -> str:
    return ":".join(spec.numeric(factor).labels[position] for factor, position in slot)


def raw_columns(spec: Specification, columns: list[Column], n: int) -> Array:
    require_memory(
        32.0 * n * len(columns),
        f"Fitting {len(columns):,} dense columns on {n:,} rows",
        "Write dummies as C(column), or pass exog as a scipy.sparse matrix.",
    )
    raw = np.empty((len(columns), n))
    for out, column in zip(raw, columns, strict=True):
        if column.level is not None:
            out[:] = spec.categorical(column.term.factors[0]).codes == column.level
        else:
            out[:] = slot_values(spec, column.slot) if column.slot else 1.0
    return raw.T


@dataclass(frozen=True)
class Design:
    """A model on its sample. The dense regressors are (raw columns - `means`) @ `transform`.

    `absorbed` are covariates that the other columns span. They are out of the model.
    """

    spec: Specification
    roles: Roles
    weights: Array | None
    clusters: Array | None
    families: tuple[Family, ...]
    columns: list[Column]
    means: Array
    transform: Array
    absorbed: tuple[Column, ...]
    regressors: Regressors

    @cached
    def y(self) -> Array:
        return np.ascontiguousarray(self.spec.outcome.values[:, 0])

    def label(self, column: Column) -> str:
        return slot_label(self.spec, column.slot) or self.spec.name(column.term)

    @property
    def notes(self) -> list[str]:
        labels = first_few(list(dict.fromkeys(map(self.label, self.absorbed))), 10)
        note = (
            f"Absorbed by the effects or collinear with earlier columns: {labels}. "
            "The coefficient is NaN, and the rest is the fit without it."
        )
        return [note] if self.absorbed else []

    def family_of(self, side: Side) -> Family:
        return self.families[side.slots[0][0]]

    def block_of(self, term: Term) -> int:
        factors = set(self.spec.categoricals(term))
        return next(b for b, family in enumerate(self.families) if set(family.factors) == factors)

    @cached
    def effects(self) -> dict[str, Side]:
        """The effects by name, in formula order."""
        terms = sorted(self.roles.effects, key=self.spec.terms.index)
        return {self.spec.name(t): Side(((self.block_of(t), 0),), bare=True) for t in terms}

    @cached
    def slopes(self) -> dict[str, dict[str, Side]]:
        """For each effect, the slopes on it by name."""
        out = {}
        for name, side in self.effects.items():
            block = side.slots[0][0]
            out[name] = {
                f"{name}:{slot_label(self.spec, slot)}": Side(((block, s),), bare=True)
                for s, slot in enumerate(self.families[block].slots)
                if s
            }
        return out

    @cached
    def controls(self) -> Side | None:
        """All of the fit that is not an effect's intercepts, if there is any."""
        taken = {side.slots[0] for side in self.effects.values()}
        slots = tuple(slot for slot in self.regressors.everything.slots if slot not in taken)
        rest = self.regressors.width > self.regressors.offsets[-3]
        return Side(slots, rest) if slots or rest else None


def lay_out(
    spec: Specification,
    roles: Roles,
    weights: Array | None,
    clusters: Array | None,
    method: str,
    like: System | None = None,
) -> tuple[Design, System]:
    return _Builder(spec, roles, weights, clusters).build(method, like)


class _Builder:
    """Lays a specification out, and learns on the way which dense columns cannot stay."""

    def __init__(
        self, spec: Specification, roles: Roles, weights: Array | None, clusters: Array | None
    ) -> None:
        self.spec, self.roles, self.weights, self.clusters = spec, roles, weights, clusters
        self.n = len(spec.outcome.values)
        self.root = None if weights is None else np.sqrt(weights)
        out = (*roles.dropped, *roles.spanned)
        self.terms = [term for term in spec.terms if term.factors and term not in out]
        self.has_intercept = any(not term.factors for term in spec.terms)
        self._dummies = [term for term in self.terms if self._can_be_dense(term)]
        self._absorbed: list[Column] = []

    def build(self, method: str, like: System | None = None) -> tuple[Design, System]:
        families = self._families()
        while True:
            design, noise, lost = self._lay_out(families)
            if not lost:
                like = System.build(design.regressors, method, self.clusters, like, noise)
                lost = [design.columns[j] for j in np.flatnonzero(~like.kept)]
            if not lost:
                assert like is not None
                return replace(design, regressors=like.regressors), like
            # Dropping one of several dummies would make the effects depend on which it was.
            # As a block they are all kept, and what they leave unidentified shows as such.
            shared = {c.term for c in lost if c.level is not None and self._levels(c.term) > 2}
            if shared:
                self._dummies = [term for term in self._dummies if term not in shared]
                families = self._families()
            else:
                self._absorbed += lost

    def _levels(self, term: Term) -> int:
        return len(self.spec.categorical(term.factors[0]).levels)

    def _can_be_dense(self, term: Term) -> bool:
        spec = self.spec
        return (
            self.has_intercept
            and len(term.factors) == 1
            and term not in self.roles.effects
            and bool(spec.categoricals(term))
            and [spec.categoricals(other) for other in self.terms].count(term.factors) == 1
            and self._levels(term) <= min(_FEW_LEVELS, _MOST_DENSE / self.n)
        )

    def _families(self) -> tuple[Family, ...]:
        spec = self.spec
        grouped: dict[frozenset[str], list[Term]] = {}
        for term in self.terms:
            if spec.categoricals(term) and term not in self._dummies:
                grouped.setdefault(frozenset(spec.categoricals(term)), []).append(term)
        families = []
        for terms in grouped.values():
            terms.sort(key=lambda term: bool(spec.numerics(term)))
            factors = spec.categoricals(terms[0])
            codes, members = cells(spec, factors)
            slots = tuple(slot for term in terms for slot in slots_of(spec, term))
            block = Block(codes, len(members[0]), tuple(slot_values(spec, s) for s in slots))
            families.append(Family(factors, members, slots, block))

        def priority(family: Family) -> tuple[bool, int]:
            """The first block is eliminated, which needs each cluster within one of its levels."""
            clusters = self.clusters
            fits = clusters is None or is_constant_within(family.block.codes, clusters)
            return not fits, -family.block.size

        return tuple(sorted(families, key=priority))

    def _lay_out(self, families: tuple[Family, ...]) -> tuple[Design, Array, list[Column]]:
        """The design, its dense columns' rounding, and any that the earlier ones span."""
        spec, extra = self.spec, self.spec.sparse_columns
        constant_is_spanned = any(family.block.has_intercept for family in families)
        columns = [Column(Term(()))] if self.has_intercept and not constant_is_spanned else []
        for term in sorted(self._dummies, key=lambda term: self._levels(term) <= 2):
            columns += [Column(term, level=level) for level in range(1, self._levels(term))]
        for term in self.terms:
            if extra is None and not spec.categoricals(term):
                columns += [Column(term, slot) for slot in slots_of(spec, term)]
        columns = [column for column in columns if column not in self._absorbed]

        # Centred and orthonormal, a raw cubic in calendar year is as harmless as any column.
        raw = raw_columns(spec, columns, self.n)
        blocks = tuple(family.block for family in families)
        regressors = Regressors(blocks, extra, raw, self.root)
        weighted = regressors.weigh(raw)
        rounding = 100 * EPS * np.sqrt(np.einsum("ij,ij->j", weighted, weighted))
        means = np.zeros(len(columns))
        if columns and (self.has_intercept or constant_is_spanned):
            means = np.average(raw, axis=0, weights=self.weights)
            means[[not column.term.factors for column in columns]] = 0
            raw -= means
        keep, transform = orthonormalizer(regressors.weigh(raw), rounding)
        regressors = replace(regressors, dense=dense_times(raw, transform))
        design = Design(
            *(spec, self.roles, self.weights, self.clusters, families, columns, means, transform),
            absorbed=tuple(self._absorbed),
            regressors=regressors,
        )
        return design, rounding @ np.abs(transform), [columns[j] for j in np.flatnonzero(~keep)]
