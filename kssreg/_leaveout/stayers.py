"""The part of Σ that lies along a stayer's own effect, which his match cannot show.

By rows, it is that of D, the diagonal matrix of the rows' leave-out variances: Σ̂ gains D - QDQ.
Imputation then replaces the variance of the mean error by that of similar movers' matches.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kssreg._base.arrays import Array, row_dots, scale_rows
from kssreg._base.caching import cached
from kssreg._leaveout.error_variances import CorrectionWeights, ErrorVarianceRule, OutcomeVectors
from kssreg._leaveout.hat import Hat
from kssreg._leaveout.jla.traces import BatchShifts
from kssreg._leaveout.units import ClusterUnits
from kssreg._linalg.implicit_matrix import ImplicitMatrix
from kssreg._linalg.products import add_transposed


@dataclass(frozen=True, eq=False)
class Imputation:
    """Each match's cell of similar ones, whether it is a mover's, its rows and their weight."""

    cells: Array
    donor: Array
    length: Array
    weight: Array

    def _cell_means(self, values: Array) -> Array:
        """Over the donors, given to each stayer."""
        means = np.bincount(self.cells, values * self.donor) / np.bincount(self.cells, self.donor)
        return means[self.cells] * ~self.donor

    def borrowed(self, along: Array) -> Array:
        """Stayers' variances along their means, from those of the donors."""
        return self.weight * self._cell_means(along / self.weight)

    def lent(self, weights: Array) -> Array:
        """The transpose of `borrowed`."""
        totals = np.bincount(self.cells, weights * self.weight * ~self.donor)
        return (totals / np.bincount(self.cells, self.donor))[self.cells] * self.donor / self.weight

    @cached
    def replaced(self) -> Array:
        """The multiple of a stayer's variance by rows that the borrowed one already has in it.

        It is 1 if the donors' matches are as long. Shorter ones have more passing noise in their
        mean, and the stayer's own rows say how much.
        """
        return self.length * self._cell_means(1 / self.length)


class StayerRule(ErrorVarianceRule):
    """Its blocks are the clusters', then each row's B_ii, then each cluster's along its mean."""

    def __init__(self, hat: Hat, imputation: Imputation | None = None) -> None:
        super().__init__(hat)
        assert isinstance(hat.solved_units, ClusterUnits)
        self.imputation, self.matches, self.left_out = (
            imputation,
            hat.solved_units,
            hat.solved_units.left_out,
        )
        self.staying = self.left_out.has_nested_level[self.left_out.codes]

    def on(self, hat: Hat) -> "StayerRule":
        return self if hat is self.hat else StayerRule(hat, self.imputation)

    @property
    def unknown(self) -> None:
        return None

    @property
    def imputes(self) -> bool:
        return self.imputation is not None

    @property
    def has_stayers(self) -> bool:
        return True

    def _along(self, values: Array) -> Array:
        return self.matches.sums(scale_rows(self.matches.mean_direction, values))

    def blocks(self, form: ImplicitMatrix) -> Array:
        x, direction = self.system.x, self.matches.mean_direction
        parts = [super().blocks(form), form.diagonal(x)]
        if self.imputation is not None:
            parts.append(form.diagonal(x.mixed(self.left_out.weighted_sums(direction))))
        return np.concatenate(parts)

    def outer(self, first: Array, second: Array) -> Array:
        parts = [super().outer(first, second), row_dots(first, second)]
        if self.imputation is not None:
            parts.append(row_dots(self._along(first), self._along(second)))
        return np.concatenate(parts)

    def of_removed(self, own: Array, smaller: Hat | None) -> Array:
        """Those of P less the P̃ of a `smaller` model, given the clusters' `own`. There is none if
        that model has the stayers' effects too."""
        rows, along = self.hat.units.diagonal(own), np.zeros(self.matches.count)
        if smaller is not None:
            x, sums = smaller.system.x, self.left_out.weighted_sums(self.matches.mean_direction)
            rows = np.where(self.staying, self.hat.leverage - smaller.inverse.diagonal(x), rows)
            along = 1 - smaller.inverse.diagonal(x.mixed(sums))
        return np.concatenate([own, rows, along][: 2 + self.imputes])

    def _split(self, blocks: Array) -> list[Array]:
        size = len(self.hat.blocks)
        return np.split(blocks, [size, size + self.system.n])

    def traces(self, blocks: Array) -> Array:
        return self.matches.sums(self._split(blocks)[1])

    def ratio(self, blocks: Array) -> CorrectionWeights:
        (own, rows, along), units = self._split(blocks), self.hat.units
        weights, direction = rows - units.diagonal(own), self.matches.mean_direction
        if self.imputation is not None:
            lent = units.spread(self.imputation.lent(along)) * direction
            own = own + units.outer(lent[:, None], direction[:, None])
            weights -= units.spread(along * self.imputation.replaced) * direction**2
        diagonal = weights * self.staying / (1 - self.hat.leverage)
        return replace(super().ratio(own), diagonal=diagonal)

    def _by_rows(self, y: Array, residual: Array) -> Array:
        """The diagonal of D, which is zero for movers."""
        out = 1 - self.hat.leverage
        np.divide(y, out, out=out)
        out *= residual
        out *= self.staying
        return out

    def row_variances(self, outcome: OutcomeVectors) -> Array:
        by_rows = self._by_rows(outcome.y, outcome.residual)
        return np.where(self.staying, by_rows, outcome.y * outcome.leave_out)

    def _added(self, outcome: OutcomeVectors, by_rows: Array) -> Array:
        """What imputation adds to each stayer's variance along his mean."""
        assert self.imputation is not None
        borrowed = self.imputation.borrowed(self._along(outcome.y) * self._along(outcome.leave_out))
        own = self._along(self.matches.mean_direction * by_rows)
        return borrowed - self.imputation.replaced * own

    def imputed_by_row(self, outcome: OutcomeVectors) -> Array:
        """What imputation adds to `row_variances`."""
        added = self._added(outcome, self._by_rows(outcome.y, outcome.residual))
        return self.matches.spread(added) * self.matches.mean_direction**2

    def along_means(self, outcome: OutcomeVectors) -> Array:
        """Σ̂ along the mean of each stayer's match."""
        by_rows = self._by_rows(outcome.y, outcome.residual)
        own = self._along(self.matches.mean_direction * by_rows)
        return own if self.imputation is None else own + self._added(outcome, by_rows)

    def _pairs(self, outcome: OutcomeVectors) -> Iterator[tuple[Array, Array]]:
        """D - QDQ is the symmetric part of Σ n (2Dn - NN'Dn)', over the columns n of N."""
        yield from super()._pairs(outcome)
        nested_basis, m = self.left_out.nested_basis, self.system.elimination.m
        for slot in range(m):
            image = self._by_rows(outcome.y, outcome.residual)
            added = self._added(outcome, image) if slot == 0 and self.imputes else None
            column = nested_basis.T @ (np.arange(nested_basis.shape[0]) % m == slot).astype(float)
            image *= column
            along = nested_basis @ image
            image *= 2
            add_transposed(nested_basis, -along[:, None], image[:, None])
            if added is not None:
                image += self.matches.spread(added) * column
            yield column, image

    def shifts(self, outcome: OutcomeVectors) -> BatchShifts:
        shifts = super().shifts(outcome)
        if self.imputation is None:
            return shifts
        return replace(shifts, imputed=_Imputed(self, self._along(outcome.y)))


@dataclass(frozen=True, eq=False)
class _Imputed:
    """Takes a change of the leave-out residuals to that of each worker's imputed variance."""

    rule: StayerRule
    along: Array

    def __call__(self, change: Array) -> Array:
        matches, imputation = self.rule.matches, self.rule.imputation
        assert imputation is not None
        moved = matches.sums(matches.mean_direction * (matches.basis.T @ change))
        members, worker = matches.left_out.members, self.rule.system.regressors.blocks[0]
        owner = worker.codes[members.indices[members.indptr[:-1]]]
        return np.bincount(owner, imputation.borrowed(self.along * moved), worker.levels)
