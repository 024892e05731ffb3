"""A specification on the kept rows, as regressors."""

import itertools
from dataclasses import dataclass

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.caching import cached
from kssreg._base.checks import first_few
from kssreg._base.memory import require_memory
from kssreg._formula.specification import Specification, Term
from kssreg._linalg.regressors import Block, LinearPredictor, Regressors
from kssreg._sample.roles import Roles

Slot = tuple[tuple[str, int], ...]  # a product of (numeric factor, its column); () is ones


@dataclass(frozen=True, eq=False)
class Grouping:
    """The clusters that are left out, and whether they are matches."""

    clusters: Array | None = None
    by_match: bool = False


@dataclass(frozen=True)
class Family:
    """The intercepts and slopes of one combination of categorical factors: a block."""

    factors: tuple[str, ...]
    members: list[Array]  # each cell's level of each factor; with no factor there is one cell
    slots: tuple[Slot, ...]
    block: Block
    terms: tuple[Term, ...]  # the one that each slot comes from


@dataclass(frozen=True)
class Column:
    """A dense column: a slot. In files of format version 1, also the dummy of a `level`."""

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
    grouping: Grouping
    families: tuple[Family, ...]
    columns: list[Column]
    means: Array
    transform: Array
    absorbed: tuple[Column, ...]
    regressors: Regressors
    references: tuple[str, ...]  # a note for each control that is measured from its reference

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
        return [note] * bool(self.absorbed) + list(self.references)

    def family_of(self, predictor: LinearPredictor) -> Family:
        return self.families[predictor.slots[0][0]]

    def block_of(self, term: Term) -> int:
        return next(b for b, family in enumerate(self.families) if term in family.terms)

    @cached
    def effects(self) -> dict[str, LinearPredictor]:
        """The effects by name, in formula order."""
        terms = sorted(self.roles.effects, key=self.spec.terms.index)
        return {
            self.spec.name(t): LinearPredictor(((self.block_of(t), 0),), bare=True) for t in terms
        }

    @cached
    def slopes(self) -> dict[str, dict[str, LinearPredictor]]:
        """For each effect, the slopes on it by name."""
        out = {}
        for name, predictor in self.effects.items():
            block = predictor.slots[0][0]
            out[name] = {
                f"{name}:{slot_label(self.spec, slot)}": LinearPredictor(((block, s),), bare=True)
                for s, slot in enumerate(self.families[block].slots)
                if s
            }
        return out

    @cached
    def controls(self) -> LinearPredictor | None:
        """All of the fit that is not an effect's intercepts, if there is any."""
        taken = {predictor.slots[0] for predictor in self.effects.values()}
        slots = tuple(slot for slot in self.regressors.everything.slots if slot not in taken)
        ungrouped = self.regressors.width > self.regressors.offsets[-3]
        return LinearPredictor(slots, ungrouped) if slots or ungrouped else None
