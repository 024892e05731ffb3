"""The design: a model's terms on the estimation sample, as columns of the regressor matrix X.

`layout.lay_out` builds a `Design`, which tells later stages the coefficients of each term.

A *term* of the formula is a product of *factors*, each categorical or numeric. A *cell* is a
combination of levels of a term's categorical factors that occurs in the data. A *slot* is what the
cell's dummy is multiplied by: 1 for an intercept, or a product of numeric columns for a slope. A
*block* has one coefficient for each cell and slot, with no base level left out. Terms with no
categorical factor are usually *dense columns*.

An *effect* is a categorical term that has rows in the variance decomposition, such as the firm in
the two-way model (KSS, equation 6); all else is a *control*. A *linear predictor* is one value for
each row that is linear in the coefficients, such as the row's firm effect. n is the number of rows.

A `LinearPredictor` is given by its `slots`, each the numbers (block, slot). A `bare` one is the
coefficient itself, not times its variable. Only in `shares_cells` is a cell the solver's: a set of
rows that are stored as one. `regressors.offsets` has the first column of each block, of the
caller's sparse matrix and of the dense columns, and then the number of columns.

Slot 0 of an effect's block is its intercept. `regressors.everything` is the predictor of the whole
fitted value, and `regressors.width` the number of columns. In `spec`, `numerics(term)` has the
texts of a term's numeric factors, and `numeric(factor)` has one's `values`, (n, columns), and their
`labels`. A *reference cell* is one whose coefficient is zero by convention.
"""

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

# A product of numeric columns, each as (factor, position among its columns). () is all ones.
Slot = tuple[tuple[str, int], ...]

_BYTES_PER_DENSE_ENTRY = 32.0  # room for four copies, as the columns are weighted and transformed


@dataclass(frozen=True, eq=False)
class Clustering:
    """How rows are grouped into the clusters that are left out at a time (KSS, Remark 3).

    Attributes
    ----------
    clusters : ndarray of shape (n,), or None
        Each row's cluster code; None if single rows are left out.
    by_match : bool
        Whether each cluster is a match: the rows of one worker at one firm.
    shares_cells : bool
        Whether single rows that are equal in the effects may be stored as one.
    """

    clusters: Array | None = None
    by_match: bool = False
    shares_cells: bool = True


@dataclass(frozen=True)
class Family:
    """The terms that share their categorical factors, as C(a) and C(a):x do, and their one block.

    Attributes
    ----------
    factors : tuple of str
        The categorical factors. With none, all rows are in one cell.
    members : list of ndarray of shape (cells,)
        For each factor, the code of its level in each cell.
    slots : tuple of Slot
        The intercept first, if there is one, and then the slopes.
    block : Block
        Each row's cell, and the values of the slots. The block's `levels` are the cells.
    terms : tuple of Term
        The term that each slot comes from.
    """

    factors: tuple[str, ...]
    members: list[Array]
    slots: tuple[Slot, ...]
    block: Block
    terms: tuple[Term, ...]


@dataclass(frozen=True)
class Column:
    """The description of one dense column.

    Attributes
    ----------
    term : Term
        The term that the column comes from.
    slot : Slot
        The numeric columns whose product it is; () for the constant.
    level : int or None
        Only in fits saved in format version 1: the column is the dummy of this level of the term.
    """

    term: Term
    slot: Slot = ()
    level: int | None = None


def slots_of(spec: Specification, term: Term) -> list[Slot]:
    """A term's slots: one for each way to pick a column from each of its numeric factors."""
    factors = sorted(spec.numerics(term))
    ranges = (range(len(spec.numeric(factor).labels)) for factor in factors)
    return [tuple(zip(factors, picks, strict=True)) for picks in itertools.product(*ranges)]


def slot_values(spec: Specification, slot: Slot) -> Array | None:
    """A slot's value in each row, of shape (n,); None stands for all ones."""
    values = None
    for factor, position in slot:
        column = spec.numeric(factor).values[:, position]
        values = column if values is None else values * column
    return values


def slot_label(spec: Specification, slot: Slot) -> str:
    """A label such as "age:tenure"; empty for an intercept."""
    return ":".join(spec.numeric(factor).labels[position] for factor, position in slot)


def raw_columns(spec: Specification, columns: list[Column], n: int) -> Array:
    """The dense columns' values before any centring or scaling, of shape (n, len(columns))."""
    require_memory(
        _BYTES_PER_DENSE_ENTRY * n * len(columns),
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
    """A model on its estimation sample: the regressors, and the terms that they stand for.

    Attributes
    ----------
    spec : Specification
        The outcome, the terms and their factors' values.
    roles : Roles
        Which terms are effects, and which are dropped or need no columns.
    weights : ndarray of shape (n,), or None
        The regression weights.
    clustering : Clustering
        What is left out at a time.
    families : tuple of Family
        One for each block of `regressors`, in the same order.
    columns : list of Column
        The p dense columns that are in the model.
    means : ndarray of shape (p,)
        What is subtracted from each raw dense column.
    transform : ndarray of shape (p, p)
        The dense regressors are (raw columns - `means`) @ `transform`, which is orthonormal
        under the weights.
    absorbed : tuple of Column
        The covariates that are out of the model because the other columns span them.
    regressors : Regressors
        X: the blocks, then any sparse matrix of the caller's, then the dense regressors.
    references : tuple of str
        A note for each control that overlaps an effect, and so is set to zero in reference cells.
    """

    spec: Specification
    roles: Roles
    weights: Array | None
    clustering: Clustering
    families: tuple[Family, ...]
    columns: list[Column]
    means: Array
    transform: Array
    absorbed: tuple[Column, ...]
    regressors: Regressors
    references: tuple[str, ...]

    @cached
    def y(self) -> Array:
        """The outcome, unweighted, of shape (n,)."""
        return np.ascontiguousarray(self.spec.outcome.values[:, 0])

    def label(self, column: Column) -> str:
        """A dense column's name in messages."""
        return slot_label(self.spec, column.slot) or self.spec.name(column.term)

    @property
    def notes(self) -> list[str]:
        """The warnings about absorbed covariates, and about controls with reference cells."""
        if not self.absorbed:
            return list(self.references)
        labels = first_few(list(dict.fromkeys(map(self.label, self.absorbed))), 10)
        note = (
            f"Absorbed by the effects or collinear with earlier columns: {labels}. "
            "The coefficient is NaN, and the rest is the fit without it."
        )
        return [note, *self.references]

    def family_of(self, predictor: LinearPredictor) -> Family:
        """The family that an effect, or a slope on it, belongs to."""
        block, _ = predictor.slots[0]
        return self.families[block]

    def block_of(self, term: Term) -> int:
        """The position of a term's block, in `families` and in `regressors.blocks`."""
        return next(b for b, family in enumerate(self.families) if term in family.terms)

    @cached
    def effects(self) -> dict[str, LinearPredictor]:
        """Each effect by name, in formula order, as the intercept of each row's cell."""
        terms = sorted(self.roles.effects, key=self.spec.terms.index)
        return {
            self.spec.name(term): LinearPredictor(((self.block_of(term), 0),), bare=True)
            for term in terms
        }

    @cached
    def slopes(self) -> dict[str, dict[str, LinearPredictor]]:
        """For each effect, its slopes by name. A row's value is its cell's slope coefficient,
        not multiplied by the covariate (KSS, Example 3)."""
        slopes = {}
        for name, predictor in self.effects.items():
            block, _ = predictor.slots[0]
            slopes[name] = {
                f"{name}:{slot_label(self.spec, slot)}": LinearPredictor(((block, s),), bare=True)
                for s, slot in enumerate(self.families[block].slots)
                if s > 0
            }
        return slopes

    @cached
    def controls(self) -> LinearPredictor | None:
        """The fitted value less the effects' intercepts; None if the model has nothing else."""
        effect_slots = {predictor.slots[0] for predictor in self.effects.values()}
        slots = tuple(slot for slot in self.regressors.everything.slots if slot not in effect_slots)
        # The ungrouped columns, which follow the blocks, are the caller's sparse and the dense.
        end_of_blocks = self.regressors.extra_start  # the number of columns in all the blocks
        has_ungrouped = self.regressors.width > end_of_blocks
        return LinearPredictor(slots, has_ungrouped) if slots or has_ungrouped else None
