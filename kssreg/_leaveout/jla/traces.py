"""Forms whose entries can be read, exactly or from random projections, and their batches."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from kssreg._base.arrays import Array, Sparse, column_blocks, csr, dot, group_sums
from kssreg._base.memory import release_memory
from kssreg._base.running import bar
from kssreg._leaveout.jla.leverages import JLALeverages
from kssreg._leaveout.jla.sketch import Batch, Sketch
from kssreg._linalg.implicit_matrix import ImplicitMatrix
from kssreg._linalg.products import times
from kssreg._linalg.system import System


@dataclass(frozen=True, eq=False)
class BatchShifts:
    """How each batch's leverages alone would change Σ̂. `y` and `residual` are in the basis of the
    projections. `imputed` takes a change of the leave-out residuals to that of the head's
    diagonal."""

    jla: JLALeverages
    y: Array
    residual: Array
    imputed: Callable[[Array], Array] | None = None

    def leave_out(self, batch: int) -> Array:
        return self.jla.shifted(batch, self.residual)

    def blocks(self, batch: int) -> Array:
        """Those of the change of Σ̂."""
        return self.jla.layout.outer(self.y[:, None], self.leave_out(batch)[:, None])

    def entries(self, batch: int) -> Array:
        """Those of the change of X'Σ̂X."""
        jla, change = self.jla, self.leave_out(batch)
        layout, pattern, x = jla.layout, jla.system.pattern, jla.rows()
        if layout.is_diagonal:
            return pattern.outer(x, x, self.y * change)
        a, b = (csr(group_sums(layout.owner, len(layout.rank), v)) @ x for v in (self.y, change))
        return pattern.outer(a, b)

    def against(self, blocks: Array) -> Array:
        """The change of tr(blocks Σ̂) in each batch."""
        pushed = self.jla.layout.times(blocks, self.y)
        return np.array([dot(pushed, self.leave_out(b)) for b in range(len(self.jla.shifts))])

    def paired(self, first: Array, second: Array) -> Array:
        """The change of tr(first' Σ̂ second) in each batch, for columns in that basis."""
        return self.against(self.jla.layout.outer(first, second))


@dataclass(frozen=True, eq=False)
class TraceBatches:
    """What each batch of draws for the `covariance` found: the `columns` of `trace_batches`."""

    covariance: ImplicitMatrix
    shifts: BatchShifts
    columns: list[tuple[Array, Array]]

    @property
    def system(self) -> System:
        return self.covariance.system

    def traces(self, entries: Array) -> Array:
        """tr(A V) as each batch alone would have it, up to a constant, for A on the pattern."""
        elimination, pattern, shifts = self.system.elimination, self.system.pattern, self.shifts
        jla, form = shifts.jla, self.covariance
        assert form.cross is not None and form.jla_entries is not None
        eliminated, cross, remaining = elimination.reduce(entries)
        del entries
        through = pattern.symmetric(2 * elimination.pairs.outer(cross, form.cross))
        meat = pattern.symmetric(remaining)
        out = np.array(
            [dot(u, times(meat, v) + times(through, u)) / u.shape[1] for u, v in self.columns]
        )
        on_top = jla.sketch.on_top(meat)
        del through, meat, remaining
        # What was not drawn has the leverages' noise alone.
        out += shifts.against(
            jla.own_blocks(elimination.expand(eliminated, cross, form.jla_entries[0], on_top))
        )
        if shifts.imputed is not None:
            out += [
                dot(eliminated[:, 0, 0], shifts.imputed(shifts.leave_out(b)))
                for b in range(len(out))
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
        gather, x = self.shifts.jla.gather, self.system.x
        first = gather @ x.times(u)
        return self.shifts.paired(first, first if v is u else gather @ x.times(v))

    def of_border(self, partner: Array) -> Array:
        """The same for the part K Y' + Y K' of G A G, which has the leverages' noise alone."""
        system, out = self.system, np.zeros(len(self.columns))
        for own in column_blocks(partner.shape[1], system.n):
            out += 2 * self.of_columns(system.border[:, own], partner[:, own])
        return out

    def _image(self, functions: Sparse) -> Array:
        release_memory(self.system.n)
        solved = self.system.solve(functions.toarray().T, 1e-4)  # it serves an error alone
        return self.shifts.jla.gather @ self.system.x.times(solved)


@dataclass(frozen=True, eq=False)
class Sandwiches:
    """The inverse of X'X and the leave-out covariance, with entries that can be read."""

    inverse: ImplicitMatrix
    covariance: ImplicitMatrix
    batches: TraceBatches | None = None  # if the entries were drawn


def _draw(
    form: ImplicitMatrix, jla: JLALeverages, shifts: BatchShifts | None
) -> Iterator[tuple[Array, Array]]:
    """Each batch's columns.

    A batch of draws for the traces also takes the leverages of one batch alone. The batches' mean
    is unbiased all the same, and their spread has both kinds of noise.
    """
    groups = jla.jla_settings.tasks

    def changes(group: list[Batch]) -> list[Array] | None:
        return None if shifts is None else [shifts.blocks(b).astype(np.float32) for b, _ in group]

    tasks = ((group, form.meat, changes(group)) for group in groups)
    with bar(len(groups), "Projecting traces") as advance, jla.workers() as workers:
        for group, found in zip(groups, workers.map(Sketch.trace_batches, tasks), strict=True):
            cuts = np.cumsum([size for _, size in group])[:-1]
            yield from zip(np.hsplit(found[0], cuts), np.hsplit(found[1], cuts), strict=True)
            advance(1)


def draw_sandwiches(
    inverse: ImplicitMatrix, covariance: ImplicitMatrix, shifts: BatchShifts
) -> Sandwiches:
    jla, sketch, columns = shifts.jla, shifts.jla.sketch, []
    z = sketch.outer(sketch.top, sketch.top)
    meat = sketch.on_top(covariance.system.pattern.symmetric(covariance.meat))
    for u, v in _draw(covariance, jla, shifts):
        z += sketch.outer(u, u / jla.jla_settings.draws)
        meat += sketch.outer(u, v / jla.jla_settings.draws)
        # Only the batches' spread is wanted of these, so single precision will do.
        columns.append((u.astype(np.float32), v.astype(np.float32)))
    covariance = replace(covariance, jla_entries=(z, meat))
    return Sandwiches(
        replace(inverse, jla_entries=(z, z)), covariance, TraceBatches(covariance, shifts, columns)
    )


def batch_forms(
    form: ImplicitMatrix, jla: JLALeverages, shifts: BatchShifts | None
) -> Iterator[tuple[float, ImplicitMatrix]]:
    """Each batch's share of the draws, and the form as that batch alone would have it."""
    system, sketch = form.system, jla.sketch
    known = sketch.outer(sketch.top, sketch.top)
    for number, (u, v) in enumerate(_draw(form, jla, shifts)):
        own, size = form, u.shape[1]
        if shifts is not None and form.cross is not None:
            eliminated, cross, meat = system.elimination.reduce(shifts.entries(number))
            if shifts.imputed is not None:
                eliminated[:, 0, 0] += shifts.imputed(shifts.leave_out(number))
            own = replace(
                form,
                eliminated=form.eliminated + eliminated,
                cross=form.cross + cross,
                meat=form.meat + meat,
            )
        z = meat = known + sketch.outer(u, u / size)
        if form.cross is not None:
            meat = sketch.on_top(system.pattern.symmetric(own.meat)) + sketch.outer(u, v / size)
        yield size / jla.jla_settings.draws, replace(own, jla_entries=(z, meat))
