"""The controls' coefficients from sums of squares, under the same rule for overlaps as in
memory."""

from dataclasses import dataclass

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.checks import first_few
from kssreg._components.decomposition import CONTROLS
from kssreg._design.overlaps import joint_note
from kssreg._linalg.system import ABSORBED, System
from kssreg._streaming.matches import Matches, Visit
from kssreg._streaming.passes import Products, products_of
from kssreg._streaming.plan import Plan, require_centred
from kssreg._streaming.recipe import Recipe

_INFLATED = 1e5  # a variance inflation beyond which the next power would be lost in rounding
_SPANNED = 100 * ABSORBED**2  # of a column's sum of squares, which has lost half its digits


@dataclass(frozen=True, eq=False)
class Slopes:
    """`values` are zero for columns that are out of the model. `null` has a column for each change
    that leaves the fit as it is, and `unidentified` names the sides that those move.

    `on_firms` is the controls' fit on the firms, `transform` makes what is left of them
    orthonormal, and `mean` is that of their fitted part.
    """

    values: Array
    dropped: Array
    null: Array
    unidentified: frozenset[str]
    on_firms: Array
    transform: Array
    mean: float
    notes: tuple[str, ...]

    @classmethod
    def none(cls, firms: int) -> "Slopes":
        empty = np.empty((0, 0))
        return cls(
            np.empty(0), np.empty(0, bool), empty, frozenset(), np.empty((firms, 0)), empty, 0.0, ()
        )


def add_up(visit: Visit, recipe: Recipe, firms: int) -> Products:
    size = recipe.coding.count + 1
    (gram, within), (by_firm, across) = np.zeros((2, size, size)), np.zeros((2, firms + 1, size))
    seen: dict[str, Array] = {}
    parts = visit.blocks.map("Summing the controls", products_of, lambda b: (visit.keep[b], recipe))
    for own, part in zip(visit.firms, parts, strict=True):
        if part is not None:
            gram += part.gram
            within += part.within
            by_firm[own] += part.by_firm  # pruned firms land in the spare last row
            across[own] += part.across
            seen = {factor: found | seen.get(factor, False) for factor, found in part.seen.items()}
    return Products(gram, within, by_firm[:-1], across[:-1], seen)


def _greedy(gram: Array, order: Array, size: Array) -> tuple[list[int], Array, dict[int, Array]]:
    """The columns that add to the span of those before, T that makes them orthonormal, and the
    combination that is zero for each of the others."""
    kept, null, transform = [], {}, np.zeros((len(gram), 0))
    for j in order.tolist():
        mix = np.eye(1, len(gram), j)[0]
        for _ in range(2):
            mix -= transform @ (transform.T @ (gram @ mix))
        square = mix @ gram @ mix
        if square > _SPANNED * size[j] + 1e-13 * (mix**2 @ size):
            kept.append(j)
            transform = np.column_stack([transform, mix / np.sqrt(square)])
        else:
            null[j] = mix * (np.abs(mix) * np.sqrt(size) >= 1e-5 * np.sqrt(size[j]))
    return kept, transform, null


def solve(sums: Products, plan: Plan, recipe: Recipe, matches: Matches, system: System) -> Slopes:
    coding, totals = recipe.coding, np.bincount(matches.firm.codes, matches.weight)
    means = sums.by_firm.sum(axis=0) / totals.sum()
    centred = (sums.gram - totals.sum() * np.outer(means, means))[:-1, :-1]
    size, labels = np.diag(sums.gram)[:-1], np.array(coding.all_labels(), object)
    outside = {
        plan.worker: sums.within[:-1, :-1],
        plan.firm: (sums.gram - sums.by_firm.T @ (sums.by_firm / totals[:, None]))[:-1, :-1],
    }

    dropped, notes, order = size == 0, [], []
    for term, span in sorted(
        coding.spans.items(), key=lambda item: not recipe.spec.categoricals(item[0])
    ):
        columns = span.start + np.argsort(recipe.references(term), kind="stable")
        for name, gram in outside.items():
            pinned = list(_greedy(gram, columns[~dropped[columns]], size)[2])
            dropped[pinned] = True
            if pinned:
                notes.append(
                    f"{term.label} overlaps the effects of {name} by itself, so it is measured "
                    f"from its reference: {first_few(labels[pinned], 3)} is zero, and NaN in "
                    f"params. var({name}), var(controls) and their covariances depend on that "
                    "choice."
                )
        order += [j for j in span if not dropped[j]]

    scale = system.elimination.basis.diagonal()[system.pattern.n_eliminated :, None]
    on_firms = scale * system.solver.solve(scale * sums.across, 1e-9)
    left = sums.within - sums.across.T @ on_firms
    left = (left + left.T) / 2
    kept, transform, null = _greedy(left[:-1, :-1], np.array(order, int), size)
    if (np.diag(transform[kept]) ** 2 * np.diag(left)[kept] > _INFLATED).any():
        raw = size + totals.sum() * recipe.offsets * (2 * means[:-1] + recipe.offsets)
        require_centred(recipe, raw, np.diag(outside[plan.worker]))
    owner = [term for term, span in coding.spans.items() for _ in span]
    predictors: set[str] = set()
    for j, mix in list(null.items()):
        limit = 1e-9 * (mix**2 @ size)
        if mix @ centred @ mix > limit:
            moved = [name for name, gram in outside.items() if mix @ gram @ mix <= limit] or list(
                outside
            )
            terms = list(dict.fromkeys(owner[i] for i in np.flatnonzero(mix)))
            notes.append(joint_note(moved, terms))
            predictors |= {*moved, CONTROLS}
        elif not recipe.spec.categoricals(owner[j]):
            dropped[j] = True
            del null[j]
            notes.append(
                f"{labels[j]} is collinear with earlier columns. The coefficient is NaN, and the "
                "rest is the fit without it."
            )
    values = transform @ (transform.T @ left[:-1, -1])
    changes = np.array(list(null.values())).reshape(len(null), len(size)).T
    return Slopes(
        values,
        dropped,
        changes,
        frozenset(predictors),
        on_firms[:, :-1],
        transform,
        float(means[:-1] @ values),
        tuple(dict.fromkeys(notes)),
    )
