"""Measure a control that overlaps an effect by itself from its reference level.

The education means inside C(year):C(educ) are also worker effects. Each such overlap is a set of
the control's cells that the effect's levels tie together. One cell of each is pinned at zero,
which gives the shared part to the effect.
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

_ONES = np.empty(0)


def with_references(
    spec: Specification, family: Family, effects: dict[str, Family]
) -> tuple[Family, list[str]]:
    """The family with its overlaps pinned, and a note for each term that has any."""
    block, is_effect = family.block, any(family is effect for effect in effects.values())
    pinned, notes = np.zeros((block.levels, len(block.slots)), bool), []
    for s, slot in enumerate(block.slots):
        if is_effect and slot is None:
            continue
        ties = {n: _ties(block, slot, e.block) for n, e in effects.items() if e is not family}
        least = 1 if slot is None else 0  # a shared constant is no overlap
        ties = {name: tie for name, tie in ties.items() if tie.max() > least}
        if not ties:
            continue
        names = sorted(ties, key=lambda name: -ties[name].max())[:2]
        cells = _one_of_each([ties[name] for name in names], _preference(spec, family))
        if is_effect and len(cells) > 1:
            continue  # the variance of those slopes would rest on the convention
        pinned[cells, s] = True
        notes.append(
            f"{family.terms[s].label} overlaps the effects of {' and '.join(names)} by itself, so "
            "it is measured from its reference: it is zero where "
            f"{_describe(spec, family, cells)}, and those coefficients are NaN. "
            f"{', '.join(f'var({name})' for name in names)}, var(controls) and their covariances "
            "depend on that choice."
        )
    if not notes:
        return family, []
    return replace(family, block=replace(block, pinned=pinned)), list(dict.fromkeys(notes))


def without_constant(spec: Specification, family: Family) -> Family:
    """Pin one cell of a set of dummies, whose sum another block has."""
    pinned = np.zeros((family.block.levels, 1), bool)
    pinned[_preference(spec, family)[0]] = True
    return replace(family, block=replace(family.block, pinned=pinned))


def _at_reference(spec: Specification, family: Family) -> list[Array]:
    pairs = zip(family.factors, family.members, strict=True)
    return [members == spec.categorical(factor).reference for factor, members in pairs]


def _preference(spec: Specification, family: Family) -> Array:
    """The cells, those with the most factors at their reference first."""
    return np.argsort(-np.sum(_at_reference(spec, family), axis=0), kind="stable")


def _one_of_each(ties: Sequence[Array], preference: Array) -> Array:
    """As many cells as there are independent sets, such that pinning them leaves none free.

    A cell is an edge between its sets under the two effects, with 0 for none: a spanning forest.
    """
    first = ties[0][preference]
    second = ties[-1][preference] * (len(ties) > 1)
    second = np.where(second > 0, second + first.max(), 0)
    size = int(max(first.max(), second.max())) + 1
    best = np.unique(first.astype(np.int64) * size + second, return_index=True)[1]
    best = best[first[best] != second[best]]
    graph = sparse.csr_matrix((best + 1.0, (first[best], second[best])), (size, size))
    return np.sort(preference[minimum_spanning_tree(graph).data.astype(int) - 1])


def _describe(spec: Specification, family: Family, cells: Array) -> str:
    factors, parts = [spec.categorical(factor) for factor in family.factors], []
    left = np.isin(np.arange(family.block.levels), cells)
    pinned = left.copy()
    for factor, is_reference in zip(factors, _at_reference(spec, family), strict=True):
        if is_reference.any() and pinned[is_reference].all():
            parts.append(f"{factor.name} = {factor.levels[factor.reference]}")
            left &= ~is_reference
    rest = np.flatnonzero(left)
    shown = [
        " and ".join(
            f"{f.name} = {f.levels[m[cell]]}" for f, m in zip(factors, family.members, strict=True)
        )
        for cell in rest[:3]
    ]
    more = f", and in {len(rest) - 3:,} more cells" if len(rest) > 3 else ""
    return " or ".join(parts + shown) + more


def _ties(block: Block, slot: Array | None, effect: Block) -> Array:
    """Number the sets of cells whose columns add up to a function of the effect's level.

    A cell that is in none gets 0.
    """
    ground = block.levels
    parent = np.arange(ground + 1)
    values = _ONES if slot is None else np.ascontiguousarray(slot)
    first, value = np.full(effect.levels, -1), np.full(effect.levels, np.nan)
    used = np.zeros(ground, bool)
    _join_cells(block.codes, effect.codes, values, first, value, used, parent)
    while not np.array_equal(parent, parent[parent]):
        parent = parent[parent]
    is_tied = used & (parent[:ground] != parent[ground])
    ties = np.zeros(ground, np.int64)
    ties[is_tied] = np.unique(parent[:ground][is_tied], return_inverse=True)[1] + 1
    return ties


@compiled
def _join_cells(
    cell: Array, level: Array, values: Array, first: Array, value: Array, used: Array, parent: Array
) -> None:
    """Join the cells that share a level. One whose value varies ties its cells to the ground."""
    ground = len(used)
    for i in range(len(values)):
        if value[level[i]] != value[level[i]]:
            value[level[i]] = values[i]
        elif value[level[i]] != values[i]:
            first[level[i]] = ground
    for i in range(len(cell)):
        if len(values) and values[i] == 0:
            continue
        own = np.int64(cell[i])
        used[own] = True
        if first[level[i]] < 0:
            first[level[i]] = own
        elif parent[first[level[i]]] != parent[own]:
            parent[_root(parent, own)] = _root(parent, first[level[i]])


@compiled_inline
def _root(parent: Array, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node
