"""Forms whose entries can be read, exactly or from random projections, and their batches."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, Sparse, column_blocks, csr, dot, group_sums
from .._checks import give_back
from .._running import bar
from .forms import Form
from .products import times
from .projected import Projections
from .sketch import Batch, Sketch
from .system import System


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

    def blocks(self, batch: int) -> Array:
        """Those of the change of Σ̂."""
        return self.projections.layout.outer(self.y[:, None], self.leave_out(batch)[:, None])

    def entries(self, batch: int) -> Array:
        """Those of the change of X'Σ̂X."""
        drawn, change = self.projections, self.leave_out(batch)
        layout, pattern, x = drawn.layout, drawn.system.pattern, drawn.rows()
        if layout.is_diagonal:
            return pattern.outer(x, x, self.y * change)
        a, b = (csr(group_sums(layout.owner, len(layout.rank), v)) @ x for v in (self.y, change))
        return pattern.outer(a, b)

    def against(self, blocks: Array) -> Array:
        """The change of tr(blocks Σ̂) in each batch."""
        pushed = self.projections.layout.times(blocks, self.y)
        return np.array(
            [dot(pushed, self.leave_out(b)) for b in range(len(self.projections.shifts))]
        )

    def paired(self, first: Array, second: Array) -> Array:
        """The change of tr(first' Σ̂ second) in each batch, for columns in that basis."""
        return self.against(self.projections.layout.outer(first, second))


@dataclass(frozen=True, eq=False)
class Batches:
    """What each batch of draws for the `covariance` found: the `columns` of `trace_batches`."""

    covariance: Form
    shifts: Shifts
    columns: list[tuple[Array, Array]]

    @property
    def system(self) -> System:
        return self.covariance.system

    def traces(self, entries: Array) -> Array:
        """tr(A V) as each batch alone would have it, up to a constant, for A on the pattern."""
        elimination, pattern, shifts = self.system.elimination, self.system.pattern, self.shifts
        drawn, form = shifts.projections, self.covariance
        assert form.cross is not None and form.drawn is not None
        head, cross, rest = elimination.reduce(entries)
        del entries
        through = pattern.symmetric(2 * elimination.pairs.outer(cross, form.cross))
        middle = pattern.symmetric(rest)
        out = np.array(
            [dot(u, times(middle, v) + times(through, u)) / u.shape[1] for u, v in self.columns]
        )
        on_top = drawn.sketch.on_top(middle)
        del through, middle, rest
        # What was not drawn has the leverages' noise alone.
        out += shifts.against(
            drawn.own_blocks(elimination.expand(head, cross, form.drawn[0], on_top))
        )
        if shifts.imputed is not None:
            out += [
                dot(head[:, 0, 0], shifts.imputed(shifts.leave_out(b))) for b in range(len(out))
            ]
        return out

    def of_remainder(self, left: Sparse, right: Sparse) -> Array:
        """The same for A = left' right. It is solved for, but has the leverages' noise too."""
        out, shifts = np.zeros(len(self.columns)), self.shifts
        for block in column_blocks(left.shape[0], self.system.n):
            first = self._image(left[block])
            is_square = not (left[block] + right[block]).nnz
            out += shifts.paired(first, -first if is_square else self._image(right[block]))
        return out

    def of_columns(self, u: Array, v: Array) -> Array:
        """The leverages' noise for G A G = u v'."""
        gather, x = self.shifts.projections.gather, self.system.x
        first = gather @ x.times(u)
        return self.shifts.paired(first, first if v is u else gather @ x.times(v))

    def of_border(self, partner: Array) -> Array:
        """The same for the part K Y' + Y K' of G A G, which has the leverages' noise alone."""
        system, out = self.system, np.zeros(len(self.columns))
        for own in column_blocks(partner.shape[1], system.n):
            out += 2 * self.of_columns(system.border[:, own], partner[:, own])
        return out

    def _image(self, functions: Sparse) -> Array:
        give_back(self.system.n)
        solved = self.system.solve(functions.toarray().T, 1e-4)  # it serves an error alone
        return self.shifts.projections.gather @ self.system.x.times(solved)


@dataclass(frozen=True, eq=False)
class Sandwiches:
    """The inverse of X'X and the leave-out covariance, with entries that can be read."""

    inverse: Form
    covariance: Form
    batches: Batches | None = None  # if the entries were drawn


def _draw(form: Form, drawn: Projections, shifts: Shifts | None) -> Iterator[tuple[Array, Array]]:
    """Each batch's columns.

    A batch of draws for the traces also takes the leverages of one batch alone. The batches' mean
    is unbiased all the same, and their spread has both kinds of noise.
    """
    groups = drawn.drawing.tasks

    def changes(group: list[Batch]) -> list[Array] | None:
        return None if shifts is None else [shifts.blocks(b).astype(np.float32) for b, _ in group]

    tasks = ((group, form.middle, changes(group)) for group in groups)
    with bar(len(groups), "Projecting traces") as advance, drawn.workers() as workers:
        for group, found in zip(groups, workers.map(Sketch.trace_batches, tasks), strict=True):
            cuts = np.cumsum([size for _, size in group])[:-1]
            yield from zip(np.hsplit(found[0], cuts), np.hsplit(found[1], cuts), strict=True)
            advance(1)


def draw_sandwiches(inverse: Form, covariance: Form, shifts: Shifts) -> Sandwiches:
    drawn, sketch, columns = shifts.projections, shifts.projections.sketch, []
    z = sketch.outer(sketch.top, sketch.top)
    middle = sketch.on_top(covariance.system.pattern.symmetric(covariance.middle))
    for u, v in _draw(covariance, drawn, shifts):
        z += sketch.outer(u, u / drawn.drawing.draws)
        middle += sketch.outer(u, v / drawn.drawing.draws)
        # Only the batches' spread is wanted of these, so single precision will do.
        columns.append((u.astype(np.float32), v.astype(np.float32)))
    covariance = replace(covariance, drawn=(z, middle))
    return Sandwiches(
        replace(inverse, drawn=(z, z)), covariance, Batches(covariance, shifts, columns)
    )


def batch_forms(
    form: Form, drawn: Projections, shifts: Shifts | None
) -> Iterator[tuple[float, Form]]:
    """Each batch's share of the draws, and the form as that batch alone would have it."""
    system, sketch = form.system, drawn.sketch
    known = sketch.outer(sketch.top, sketch.top)
    for number, (u, v) in enumerate(_draw(form, drawn, shifts)):
        own, size = form, u.shape[1]
        if shifts is not None and form.cross is not None:
            head, cross, middle = system.elimination.reduce(shifts.entries(number))
            if shifts.imputed is not None:
                head[:, 0, 0] += shifts.imputed(shifts.leave_out(number))
            own = replace(
                form, head=form.head + head, cross=form.cross + cross, middle=form.middle + middle
            )
        z = middle = known + sketch.outer(u, u / size)
        if form.cross is not None:
            middle = sketch.on_top(system.pattern.symmetric(own.middle)) + sketch.outer(u, v / size)
        yield size / drawn.drawing.draws, replace(own, drawn=(z, middle))
