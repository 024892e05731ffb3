"""Set reference cells to zero in a control that overlaps an effect, as the design is laid out.

An *effect* is a categorical term that has rows in the variance decomposition, such as worker; other
terms are controls. A *family* is the terms that share their categorical factors. Its *block* has a
coefficient for each *cell* (a combination of those factors' levels) and *slot* (the intercept or a
slope). A *pinned* coefficient is zero by convention.

In C(year):C(educ), the dummies of all the years of one education add up to a sum of worker dummies,
so the mean of that education could go to either term. Such a set of cells, whose columns add up to
a function of the effect's level, is a *tied set*. One cell of each is pinned, by preference one at
the factors' reference levels, which gives the shared part to the effect.

A block's `codes` are each row's cell, its `levels` the number of cells, and its `slots` each slot's
values by row, with None for the intercept. A family's `members` has each factor's level in each
cell.

A block's `pinned` is a mask, (cells, slots). A factor's `reference` is the code of its contrast's
base level, by default its first. Unlike a block's, a factor's `levels` are the values themselves. A
*kernel* is a function that numba compiles, as `@compiled` asks.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from kssreg._base.arrays import Array
from kssreg._base.jit import compiled, compiled_inline
from kssreg._design.design import Family
from kssreg._formula.specification import Specification
from kssreg._linalg.regressors import Block

_INTERCEPT_VALUES = np.empty(0)  # tells the kernel that the slot is all ones
_CELLS_SHOWN = 3  # in a note, which counts the other pinned cells


def with_references(
    spec: Specification, family: Family, effects: dict[str, Family]
) -> tuple[Family, list[str]]:
    """The family with a cell of each tied set pinned, and a note for each term that has any.

    `effects` has the effects' families by name. An effect's own intercepts are never pinned.
    """
    block = family.block
    is_effect = any(family is effect for effect in effects.values())
    pinned = np.zeros((block.levels, len(block.slots)), bool)
    notes = []
    for s, slot in enumerate(block.slots):
        is_intercept = slot is None
        if is_effect and is_intercept:
            continue
        ties = {
            name: _tied_sets(block, slot, effect.block)
            for name, effect in effects.items()
            if effect is not family
        }
        harmless_sets = 1 if is_intercept else 0  # a shared constant is no overlap
        ties = {name: sets for name, sets in ties.items() if sets.max() > harmless_sets}
        if not ties:
            continue
        # `_cells_to_pin` can serve two effects, so those with the most sets are taken.
        names = sorted(ties, key=lambda name: -ties[name].max())[:2]
        cells = _cells_to_pin([ties[name] for name in names], _preferred_cells(spec, family))
        if is_effect and len(cells) > 1:
            continue  # the variance of the effect's slopes would rest on the convention
        pinned[cells, s] = True
        notes.append(
            f"{family.terms[s].label} overlaps the effects of {' and '.join(names)} by itself, so "
            "it is measured from its reference: it is zero where "
            f"{_describe_cells(spec, family, cells)}, and those coefficients are NaN. "
            f"{', '.join(f'var({name})' for name in names)}, var(controls) and their covariances "
            "depend on that choice."
        )
    if not notes:
        return family, []
    return replace(family, block=replace(block, pinned=pinned)), list(dict.fromkeys(notes))


def without_constant(spec: Specification, family: Family) -> Family:
    """A family of dummies with one cell pinned, for when another block spans the constant."""
    pinned = np.zeros((family.block.levels, 1), bool)
    pinned[_preferred_cells(spec, family)[0]] = True
    return replace(family, block=replace(family.block, pinned=pinned))


def _at_reference(spec: Specification, family: Family) -> list[Array]:
    """For each factor, whether each cell is at that factor's reference level."""
    pairs = zip(family.factors, family.members, strict=True)
    return [members == spec.categorical(factor).reference for factor, members in pairs]


def _preferred_cells(spec: Specification, family: Family) -> Array:
    """All the cells, those with the most factors at their reference level first."""
    return np.argsort(-np.sum(_at_reference(spec, family), axis=0), kind="stable")


def _cells_to_pin(ties: Sequence[Array], preferred: Array) -> Array:
    """The fewest cells whose pinning removes every overlap, taken early from `preferred`.

    `ties` has the result of `_tied_sets` for one effect or two. Take the tied sets as the nodes of
    a graph, with node 0 for "in no set", and each cell as an edge between its sets under the two
    effects. The cells to pin are a spanning forest.
    """
    first_node = ties[0][preferred]
    second_set = ties[1][preferred] if len(ties) > 1 else np.zeros_like(first_node)
    second_node = np.where(second_set > 0, second_set + first_node.max(), 0)
    n_nodes = int(max(first_node.max(), second_node.max())) + 1
    # Of parallel edges only the most preferred counts, and loops do not count at all.
    ranks = np.unique(first_node.astype(np.int64) * n_nodes + second_node, return_index=True)[1]
    ranks = ranks[first_node[ranks] != second_node[ranks]]
    # An edge weighs its rank in `preferred` plus one, as SciPy reads a zero as no edge.
    ends = first_node[ranks], second_node[ranks]
    graph = sparse.csr_matrix((ranks + 1.0, ends), (n_nodes, n_nodes))
    return np.sort(preferred[minimum_spanning_tree(graph).data.astype(int) - 1])


def _describe_cells(spec: Specification, family: Family, cells: Array) -> str:
    """Cells in words: "year = 2001" if they hold all of that reference level, else one by one."""
    factors = [spec.categorical(factor) for factor in family.factors]
    is_pinned = np.isin(np.arange(family.block.levels), cells)
    is_undescribed = is_pinned.copy()
    phrases = []
    for factor, is_reference in zip(factors, _at_reference(spec, family), strict=True):
        if is_reference.any() and is_pinned[is_reference].all():
            phrases.append(f"{factor.name} = {factor.levels[factor.reference]}")
            is_undescribed &= ~is_reference
    single_cells = np.flatnonzero(is_undescribed)
    for cell in single_cells[:_CELLS_SHOWN]:
        pairs = zip(factors, family.members, strict=True)
        phrases.append(" and ".join(f"{f.name} = {f.levels[codes[cell]]}" for f, codes in pairs))
    n_unshown = len(single_cells) - _CELLS_SHOWN
    ending = f", and in {n_unshown:,} more cells" if n_unshown > 0 else ""
    return " or ".join(phrases) + ending


def _tied_sets(block: Block, slot: Array | None, effect: Block) -> Array:
    """The number, from 1, of each cell's tied set under an effect; 0 for a cell that is in none.

    `slot` has the slope's value in each row, or is None for the intercept.
    """
    n_cells = block.levels
    ground = n_cells  # an extra node, which the cells that can be in no tied set are joined to
    parent = np.arange(n_cells + 1)
    values = _INTERCEPT_VALUES if slot is None else np.ascontiguousarray(slot)
    first_cell = np.full(effect.levels, -1)
    first_value = np.full(effect.levels, np.nan)
    is_nonzero = np.zeros(n_cells, bool)
    _join_cells(block.codes, effect.codes, values, first_cell, first_value, is_nonzero, parent)
    while not np.array_equal(parent, parent[parent]):  # point every node at its root
        parent = parent[parent]
    is_tied = is_nonzero & (parent[:n_cells] != parent[ground])
    sets = np.zeros(n_cells, np.int64)
    sets[is_tied] = np.unique(parent[:n_cells][is_tied], return_inverse=True)[1] + 1
    return sets


@compiled
def _join_cells(
    cell: Array,
    level: Array,
    values: Array,
    first_cell: Array,
    first_value: Array,
    is_nonzero: Array,
    parent: Array,
) -> None:
    """Join, in the union-find forest `parent`, the cells that share a level of the effect.

    A level within which the slot's value varies joins its cells to the ground instead. `cell`,
    `level` and `values` are by row. `first_cell` and `first_value` are scratch space by level,
    filled with -1 and NaN. `is_nonzero` is set for the cells whose column is not all zero.
    """
    ground = len(is_nonzero)
    for i in range(len(values)):
        if first_value[level[i]] != first_value[level[i]]:  # NaN: the level's first row
            first_value[level[i]] = values[i]
        elif first_value[level[i]] != values[i]:
            first_cell[level[i]] = ground
    for i in range(len(cell)):
        if len(values) and values[i] == 0:
            continue
        row_cell = np.int64(cell[i])
        is_nonzero[row_cell] = True
        if first_cell[level[i]] < 0:
            first_cell[level[i]] = row_cell
        elif parent[first_cell[level[i]]] != parent[row_cell]:
            parent[_root(parent, row_cell)] = _root(parent, first_cell[level[i]])


@compiled_inline
def _root(parent: Array, node: int) -> int:
    """The root of a node's tree. The path to it is halved on the way."""
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node
