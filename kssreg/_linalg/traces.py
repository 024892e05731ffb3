"""Forms whose entries can be read, exactly or from random projections, and their batches."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array, Sparse, column_blocks, csr, group_sums
from .._parallel import in_threads
from .._running import bar
from .forms import Form
from .projected import Projections
from .sketch import Sketch
from .system import System

Reduced = tuple[Array, Array, Array]  # head, cross and middle, on the part that has draws


@dataclass(frozen=True, eq=False)
class Shifts:
    """How each batch's leverages alone would change Σ̂. `y` and `residual` are in the basis of the
    projections. `imputed` takes a change of the leave-out residuals to that of the head's
    diagonal."""

    projections: Projections
    y: Array
    residual: Array
    imputed: Callable[[Array], Array] | None = None

    def leave_out(self, batch: int) -> Array:
        return self.projections.shifted(batch, self.residual)

    def reduced(self, batch: int) -> Reduced:
        drawn, change = self.projections, self.leave_out(batch)
        layout, part = drawn.layout, drawn.part
        if layout.is_diagonal:
            return part.reduce(part.pattern.outer(drawn.x, drawn.x, self.y * change))
        a, b = (
            csr(group_sums(layout.owner, len(layout.rank), v)) @ drawn.x for v in (self.y, change)
        )
        return part.reduce(part.pattern.outer(a, b))

    def paired(self, first: Array, second: Array) -> Array:
        """The change of tr(first' Σ̂ second) in each batch, for columns in that basis."""
        layout = self.projections.layout
        pushed = layout.times(layout.outer(first, second), self.y)
        return np.array([pushed @ self.leave_out(b) for b in range(len(self.projections.shifts))])


@dataclass(frozen=True, eq=False)
class Batches:
    """Each batch's entries of the covariance, on the part of the system that has draws."""

    system: System
    shifts: Shifts
    entries: list[Array]

    def traces(self, entries: Array, left: Sparse, right: Sparse) -> Array:
        """tr(A V) as each batch of draws alone would have it, up to a constant.

        A is given as its entries on the pattern, and a remainder left' right.
        """
        shifts, drawn = self.shifts, self.shifts.projections
        head, cross, rest = self.system.elimination.reduce(entries)
        own = drawn.part.pattern.doubled(head[drawn.groups], cross[drawn.positions], rest)
        out = np.array([np.einsum("i,i", own, batch, dtype=float) for batch in self.entries])
        if shifts.imputed is not None:
            out += [head[:, 0, 0] @ shifts.imputed(shifts.leave_out(b)) for b in range(len(out))]
        # The remainder is solved for, not drawn, but it has the leverages' noise too.
        for block in column_blocks(left.shape[0], self.system.n):
            first = self._image(left[block])
            is_square = not (left[block] + right[block]).nnz
            out += shifts.paired(first, -first if is_square else self._image(right[block]))
        return out

    def of_border(self, partner: Array) -> Array:
        """The same for the part K Y' + Y K' of G A G, which has the leverages' noise alone."""
        system, gather = self.system, self.shifts.projections.gather
        out = np.zeros(len(self.entries))
        for own in column_blocks(partner.shape[1], system.n):
            images = (gather @ system.x.times(m[:, own]) for m in (system.border, partner))
            out += 2 * self.shifts.paired(*images)
        return out

    def _image(self, functions: Sparse) -> Array:
        solved = self.system.solve(functions.toarray().T)
        return self.shifts.projections.gather @ self.system.x.times(solved)


@dataclass(frozen=True, eq=False)
class Sandwiches:
    """The inverse of X'X and the leave-out covariance, with entries that can be read."""

    inverse: Form
    covariance: Form
    batches: Batches | None = None  # if the entries were drawn


def _draw(
    form: Form, drawn: Projections, shifts: Shifts | None
) -> Iterator[tuple[float, Reduced | None, Array, Array]]:
    """Each batch's share of the draws, its change of the form, and its Z and Z middle Z.

    A batch of draws for the traces also takes the leverages of one batch alone. The batches' mean
    is unbiased all the same, and their spread has both kinds of noise.
    """
    groups, changes = drawn.drawing.tasks, list[Reduced | None]()

    def tasks() -> Iterator[tuple[Any, ...]]:
        for group in groups:
            numbers = [number for number, _ in group]
            own = (
                in_threads(shifts.reduced, numbers, drawn.x.shape[0])
                if shifts
                else [None] * len(group)
            )
            changes.extend(own)
            yield group, [form.middle if c is None else form.middle + c[2] for c in own]

    with bar(len(groups), "Projecting traces") as advance, drawn.workers() as workers:
        for group, found in zip(groups, workers.map(Sketch.trace_batches, tasks()), strict=True):
            for (_, size), own in zip(group, found, strict=True):
                yield size / drawn.drawing.draws, changes.pop(0), *own
            advance(1)


def draw_sandwiches(inverse: Form, covariance: Form, shifts: Shifts) -> Sandwiches:
    drawn, part = shifts.projections, shifts.projections.part
    assert covariance.cross is not None
    pooled, entries = covariance.cross[drawn.positions], []
    z, middle = np.zeros((2, len(covariance.middle)))
    for share, change, own_z, own_middle in _draw(covariance, drawn, shifts):
        assert change is not None
        z += share * own_z
        middle += share * own_middle
        through = part.pairs.masked_product(pooled + change[1], own_z)
        # Only their spread is used, so single precision will do.
        entries.append(np.concatenate([change[0].ravel(), through, own_middle], dtype=np.float32))
    return Sandwiches(
        replace(inverse, drawn=(z, z)),
        replace(covariance, drawn=(z, middle)),
        Batches(covariance.system, shifts, entries),
    )


def batch_forms(
    form: Form, drawn: Projections, shifts: Shifts | None
) -> Iterator[tuple[float, Form]]:
    """Each batch's share of the draws, and the form as that batch alone would have it."""
    for number, (share, change, z, middle) in enumerate(_draw(form, drawn, shifts)):
        own = replace(form, drawn=(z, z if form.cross is None else middle))
        if change is not None and shifts is not None and form.cross is not None:
            head, cross = form.head.copy(), form.cross.copy()
            head[drawn.groups] += change[0]
            cross[drawn.positions] += change[1]
            if shifts.imputed is not None:
                head[:, 0, 0] += shifts.imputed(shifts.leave_out(number))
            own = replace(own, head=head, cross=cross, middle=form.middle + change[2])
        yield share, own
