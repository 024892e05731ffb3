"""Lay a model's terms out as the columns of X, and factor X'X. The entry point is `lay_out`.

Terms with the same categorical factors form a *family*, whose coefficients are a *block*: one for
each level and *slot*, which is the intercept or a slope. An *effect* is a categorical term that has
rows in the variance decomposition, such as worker or firm; other terms are controls. Terms with
numbers alone become *dense columns*. n is the number of rows.

The solver treats the columns in three ways, so their order matters. The first block is *eliminated*
in closed form. The next ones are factored as a sparse matrix; these two kinds are the *solved*
columns. Small blocks of controls and the dense columns are the *border*, which is added to the
inverse as a term of low rank.

Columns that others span, or nearly span, are handled here too:

- a *pinned* coefficient is zero by convention, as a reference level is;
- an *absorbed* covariate is spanned by the other columns, and leaves the model;
- an *anchored* column lies almost in an effect's span, as female:year does in the workers'. The
  solver gets it less its mean in each level of that effect, so that no digits cancel.

`spec` has the terms and their values. `roles` says which are effects, the worker first, and which
need no columns (`dropped`, `spanned`). A *cluster* is rows that are left out together, such as a
*match*: those of one worker at one firm. In a block's `slots`, None stands for the intercept.

A `Block` has each row's level as `codes`, their number as `levels`, and its number of coefficients
as `size`. It `spans_constant` if it has intercepts and none is pinned. A family's `members` has
each factor's code in each level of its block. A `Column` describes a dense column by its term and
its `slot`, the numeric columns whose product it is. `Regressors` is X: the blocks, of which the
last `bordered` are in the border; any sparse `exog` of the caller's (`spec.sparse_columns`); and
the dense columns. Its `weigh` multiplies rows by the root weights. `spilled` returns the same
array, perhaps on disk.
"""

from dataclasses import dataclass, replace

import numpy as np

from kssreg._base.arrays import EPS, Array, dot, is_constant_within
from kssreg._base.memory import release_memory
from kssreg._base.options import Method
from kssreg._base.spill import spilled
from kssreg._design.design import (
    Clustering,
    Column,
    Design,
    Family,
    raw_columns,
    slot_values,
    slots_of,
)
from kssreg._design.overlaps import stays_unidentified
from kssreg._design.references import with_references, without_constant
from kssreg._formula.specification import Specification, Term
from kssreg._linalg.orthogonal import orthonormalizer
from kssreg._linalg.products import dense_times
from kssreg._linalg.regressors import Anchor, Block, Regressors
from kssreg._linalg.system import ABSORBED, System, can_be_eliminated
from kssreg._sample.roles import Roles, cells

_NEARLY_SPANNED = 1e-2  # a column with less of its length outside an effect's span is anchored
# A product of covariates can have very little of its length outside an effect's span and still be
# identified. So it is absorbed only below this share, which is rounding, and not below `ABSORBED`.
_ABSORBED_PRODUCT = 1e-11
_BORDER_COLUMNS = 64  # in all, of small blocks of controls; a column of the border is dense
# Under clusters the border may be wider, as random projections cost more for every solved column
# that varies within a cluster.
_CLUSTERED_BORDER_COLUMNS = 256
_BORDER_ENTRIES = 2.5e8  # coefficients x columns: the wider border stays within 2 GB
_TRIAL_ONE_LEVEL_IN = 50  # so few of an effect's levels usually show that a column is not spanned
_COLUMN_ROUNDING = 100 * EPS  # the rounding allowed for in a raw column, relative to its length


def lay_out(
    spec: Specification,
    roles: Roles,
    weights: Array | None,
    clustering: Clustering,
    method: Method,
    like: System | None = None,
) -> tuple[Design, System]:
    """The design of a model, and its normal equations with the solver that `method` calls for.

    The factor of `like` is reused if that system has the same solved columns.
    """
    terms = [t for t in spec.terms if t.factors and t not in (*roles.dropped, *roles.spanned)]
    families, references = _pin_overlaps(spec, roles, _families(spec, terms))
    families, n_bordered = _arrange(spec, families, roles, clustering)
    effect_blocks = [b for b, family in enumerate(families) if family.terms[0] in roles.effects]
    families = [_anchor_slopes(family, families, effect_blocks) for family in families]

    numeric_terms = [t for t in terms if spec.sparse_columns is None and not spec.categoricals(t)]
    covariates = [Column(term, slot) for term in numeric_terms for slot in slots_of(spec, term)]
    columns, absorbed, anchored = _classify_covariates(spec, covariates, families, effect_blocks)
    root_weights = None if weights is None else spilled(np.sqrt(weights))
    blocks = tuple(family.block for family in (*families, *anchored))
    no_dense = np.empty((len(spec.outcome.values), 0))
    sparse_regressors = Regressors(
        blocks, spec.sparse_columns, no_dense, root_weights, bordered=n_bordered + len(anchored)
    )
    has_intercept = any(not term.factors for term in spec.terms)
    blocks_span_constant = any(block.spans_constant for block in blocks)
    if has_intercept and not blocks_span_constant:
        columns = [Column(Term(())), *columns]
    centred = has_intercept or blocks_span_constant

    # Drop the dense columns that others span until none is left. The passes share one factor.
    system, clusters = like, clustering.clusters
    if clusters is None and not clustering.shares_cells:
        clusters = np.arange(sparse_regressors.n, dtype=np.int32)  # so that no rows are merged
    while True:
        dense = _DenseColumns.of(spec, columns, sparse_regressors, weights, centred)
        redundant = [columns[j] for j in np.flatnonzero(~dense.is_independent)]
        release_memory(sparse_regressors.n)
        if not redundant:
            regressors = replace(sparse_regressors, dense=dense.values)
            system = System.build(regressors, method, clusters, system, dense.rounding)
            design = Design(
                spec=spec,
                roles=roles,
                weights=weights,
                clustering=clustering,
                families=(*families, *anchored),
                columns=columns,
                means=dense.means,
                transform=dense.transform,
                absorbed=tuple(absorbed),
                regressors=system.regressors,
                references=references,
            )
            first_dense = regressors.dense_start
            # The dense columns come last. Those that are not `live` are collinear with others.
            spanned = np.flatnonzero(~system.live[first_dense:])
            # One stays if dropping it would silently decide how an effect and controls split.
            redundant = [
                columns[j] for j in spanned if not stays_unidentified(design, system, int(j))
            ]
            if not redundant:
                return design, system
        absorbed += redundant
        columns = [column for column in columns if column not in redundant]


def _families(spec: Specification, terms: list[Term]) -> list[Family]:
    """One family for each set of categorical factors among the terms, with its intercept first."""
    terms_by_factors: dict[frozenset[str], list[Term]] = {}
    for term in terms:
        if spec.categoricals(term):
            terms_by_factors.setdefault(frozenset(spec.categoricals(term)), []).append(term)
    families = []
    for family_terms in terms_by_factors.values():
        family_terms.sort(key=lambda term: bool(spec.numerics(term)))
        factors = spec.categoricals(family_terms[0])
        codes, members = cells(spec, factors)
        pairs = [(term, slot) for term in family_terms for slot in slots_of(spec, term)]
        slot_terms, slots = zip(*pairs, strict=True)
        block = Block(codes, len(members[0]), tuple(slot_values(spec, slot) for slot in slots))
        families.append(Family(factors, members, slots, block, slot_terms))
    return families


def _pin_overlaps(
    spec: Specification, roles: Roles, families: list[Family]
) -> tuple[list[Family], tuple[str, ...]]:
    """The families with references pinned wherever one overlaps an effect, and the notes on it."""
    effects = {
        spec.name(term): next(family for family in families if term in family.terms)
        for term in roles.effects
    }
    pinned = [with_references(spec, family, effects) for family in families]
    return [family for family, _ in pinned], tuple(note for _, notes in pinned for note in notes)


def _arrange(
    spec: Specification, families: list[Family], roles: Roles, clustering: Clustering
) -> tuple[list[Family], int]:
    """The families with the one to eliminate first and the bordered ones last, and the number of
    bordered ones."""
    clusters = clustering.clusters

    def is_worker(family: Family) -> bool:
        return family.terms[0] in roles.effects[:1]

    def leaves_with_cluster(family: Family) -> bool:
        """Whether a level with all its rows in one cluster is left out with that cluster."""
        if clusters is None:
            return False
        if is_worker(family):
            return True
        # `is_constant_within(a, b)`: each group of b has one value of a.
        return not clustering.by_match and is_constant_within(clusters, family.block.codes)

    def priority(family: Family) -> tuple[bool, bool, int]:
        """A sort key: blocks that can be eliminated, then a match's worker, then the largest."""
        can_eliminate = clusters is None or can_be_eliminated(family.block.codes, clusters)
        return (
            not can_eliminate,
            not (clustering.by_match and is_worker(family)),
            -family.block.size,
        )

    families = sorted(families, key=priority)
    families = [
        replace(f, block=replace(f.block, leaves_with_cluster=leaves_with_cluster(f)))
        for f in families
    ]
    spare_columns: float = _BORDER_COLUMNS
    if clusters is not None:
        width = sum(family.block.size for family in families)
        affordable = _BORDER_ENTRIES / max(width, 1)
        spare_columns = np.clip(affordable, _BORDER_COLUMNS, _CLUSTERED_BORDER_COLUMNS)
    to_border: list[int] = []
    for b in sorted(range(1, len(families)), key=lambda b: families[b].block.size):
        family = families[b]
        must_be_solved = family.terms[0] in roles.effects or family.block.leaves_with_cluster
        if not must_be_solved and family.block.size <= spare_columns:
            to_border.append(b)
            spare_columns -= family.block.size
    solved = [family for b, family in enumerate(families) if b not in to_border]
    bordered = [families[b] for b in to_border]
    if any(family.block.spans_constant for family in solved):
        bordered = [
            without_constant(spec, f) if f.block.spans_constant and len(f.slots) == 1 else f
            for f in bordered
        ]
    return solved + bordered, len(bordered)


def _share_outside(values: Array, effect: Block, length: float) -> float:
    """The norm of a column's deviations from its means by level of an effect, over `length`.

    A result of `_NEARLY_SPANNED` or more may be only a lower bound, from some of the levels.
    """
    last_trial_level = effect.levels // _TRIAL_ONE_LEVEL_IN
    for rows in (np.flatnonzero(effect.codes <= last_trial_level), slice(None)):
        codes, row_values = effect.codes[rows], values[rows]
        deviations = row_values - _level_means(row_values, codes)[codes]
        share = np.sqrt(dot(deviations, deviations)) / (length or 1)
        if share >= _NEARLY_SPANNED:
            break
    return float(share)


def _level_means(values: Array, codes: Array) -> Array:
    return np.bincount(codes, values) / np.maximum(np.bincount(codes), 1)


def _with_anchor(block: Block, effect_position: int, effect: Block) -> Block:
    """A block of slopes, anchored on an effect whose levels each lie within one of the block's."""
    means = np.column_stack([_level_means(s, effect.codes) for s in block.slots if s is not None])
    enclosing_level = np.zeros(effect.levels, np.int64)
    enclosing_level[effect.codes] = block.codes
    # The anchor names the effect's block by position. For each of that effect's levels, it has the
    # mean of each slope's variable, and the level of `block` that it lies in.
    return replace(block, anchor=Anchor(effect_position, means, enclosing_level))


def _anchor_slopes(family: Family, families: list[Family], effect_blocks: list[int]) -> Family:
    """The family, anchored if it has slopes alone and an effect nearly spans one of them.

    C(educ):year is such a family: each worker's mean year dwarfs the deviations from that mean.
    """
    block = family.block
    if block.has_intercept or block.pinned is not None:
        return family
    for b in effect_blocks:
        effect = families[b].block
        if is_constant_within(block.codes, effect.codes):
            slots = [slot for slot in block.slots if slot is not None]
            shares = (_share_outside(slot, effect, np.sqrt(dot(slot, slot))) for slot in slots)
            if any(share < _NEARLY_SPANNED for share in shares):
                return replace(family, block=_with_anchor(block, b, effect))
    return family


def _classify_covariates(
    spec: Specification, covariates: list[Column], families: list[Family], effect_blocks: list[int]
) -> tuple[list[Column], list[Column], list[Family]]:
    """The covariates that stay dense; those that an effect absorbs; and those that an effect nearly
    absorbs, as one anchored family, with a single level, for each such effect."""
    dense, absorbed = [], []
    nearly_absorbed: dict[int, list[Column]] = {b: [] for b in effect_blocks}
    for column in covariates:
        values = slot_values(spec, column.slot)
        assert values is not None
        centred_length = float(np.std(values) * np.sqrt(len(values))) if effect_blocks else 0.0
        shares = [_share_outside(values, families[b].block, centred_length) for b in effect_blocks]
        if not centred_length or min(shares) >= _NEARLY_SPANNED:
            dense.append(column)
        elif min(shares) < (ABSORBED if len(column.slot) == 1 else _ABSORBED_PRODUCT):
            absorbed.append(column)
        else:
            nearly_absorbed[effect_blocks[int(np.argmin(shares))]].append(column)
    anchored = []
    for b, columns in nearly_absorbed.items():
        if columns:
            effect = families[b].block
            slots = tuple(column.slot for column in columns)
            block = Block(
                np.zeros_like(effect.codes), 1, tuple(slot_values(spec, s) for s in slots)
            )
            family = Family(
                factors=(),
                members=[],
                slots=slots,
                block=_with_anchor(block, b, effect),
                terms=tuple(column.term for column in columns),
            )
            anchored.append(family)
    return dense, absorbed, anchored


@dataclass(frozen=True, eq=False)
class _DenseColumns:
    """An orthonormal basis of p raw dense columns of rank r. In it, even a cubic in calendar year
    is well conditioned.

    Attributes
    ----------
    values : ndarray of shape (n, r)
        (raw columns - `means`) @ `transform`: unweighted, and orthonormal under the weights.
    means : ndarray of shape (p,)
        The weighted means; zero for the constant, and throughout if the model spans no constant.
    transform : ndarray of shape (p, r)
        Takes the centred columns to the basis.
    rounding : ndarray of shape (r,)
        A bound on the norm of the rounding error in each column of the basis.
    is_independent : ndarray of bool, of shape (p,)
        Whether each raw column adds to the span of those before it.
    """

    values: Array
    means: Array
    transform: Array
    rounding: Array
    is_independent: Array

    @classmethod
    def of(
        cls,
        spec: Specification,
        columns: list[Column],
        regressors: Regressors,
        weights: Array | None,
        centred: bool,
    ) -> "_DenseColumns":
        """Evaluate and orthonormalise `columns`. `regressors` gives n and the root weights."""
        raw = raw_columns(spec, columns, regressors.n)
        weighted = regressors.weigh(raw)
        raw_rounding = _COLUMN_ROUNDING * np.sqrt(np.einsum("ij,ij->j", weighted, weighted))
        means = np.zeros(len(columns))
        if columns and centred:
            means = np.average(raw, axis=0, weights=weights)
            is_constant = [not column.term.factors for column in columns]
            means[is_constant] = 0
            raw -= means
        is_independent, transform = orthonormalizer(regressors.weigh(raw), raw_rounding)
        return cls(
            values=spilled(dense_times(raw, transform)),
            means=means,
            transform=transform,
            rounding=raw_rounding @ np.abs(transform),
            is_independent=is_independent,
        )
