"""The error variance along a stayer's own effect, when whole matches are left out.

A *match* is the rows of one worker at one firm. A *stayer* has one match, and a *mover* several.
Leaving out a stayer's match leaves out the worker's effect too, so the rule for clusters estimates
only Q Σ Q there. Σ is the errors' covariance, Q = I - NN', and N is an orthonormal basis of the
stayers' columns. This module supplies the missing part of the estimate Σ̂, which goes beyond KSS:

- *By rows.* D is the diagonal matrix of the stayers' σ̂_i² = y_i e_i / (1 - P_ii), with residuals e
  and leverages P_ii, and Σ̂ gains D - QDQ. That is right if a match's errors are uncorrelated.
- *Imputation* then replaces the variance of a stayer's mean error by that of similar movers.

A match's variance *along its mean* is d'Σd, where d is its root weights scaled to unit length. It
is the match's total weight times the variance of its mean error. A component's bias correction is
tr(B Σ̂) = y'Le, where B is the n x n matrix of its plug-in estimate y'By and L is block diagonal.

A *rule* is a recipe for Σ̂; the base class's is the symmetric part of (Q y)_c u_c' for each match
c, where u is the leave-out residual, `outcome.leave_out`. In `matches`, `mean_direction` is every
match's d in one (n,) vector, `sums` adds rows up by match, and `spread` gives each row its match's
value. `hat.units` does arithmetic on the matches' diagonal blocks, which lie in a flat array.

Of the `Hat`, `leverage` is P_ii and `inverse` is (X'X)⁻¹, for the weighted regressors X. That is an
`ImplicitMatrix`, a matrix H that is never formed: `diagonal(rows)` is r'Hr for each of some rows r,
and `row_diagonal(H)` is the diagonal of XHX'. `left_out.weighted_sums(d)` has a row d' for each
match, and `x.premultiplied(A)` is AX. A *batch* is a group of the random vectors that estimate
leverages.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kssreg._base.arrays import Array, row_dots, scale_rows
from kssreg._base.caching import cached
from kssreg._leaveout.error_variances import CorrectionWeights, ErrorVarianceRule, OutcomeVectors
from kssreg._leaveout.hat import Hat
from kssreg._leaveout.jla.traces import BatchShifts
from kssreg._leaveout.units import ClusterUnits, row_diagonal
from kssreg._linalg.implicit_matrix import ImplicitMatrix


@dataclass(frozen=True, eq=False)
class Imputation:
    """Cells of similar matches, in which stayers borrow from the movers' matches, the *donors*.

    A stayer's variance along the mean becomes `borrowed`, plus 1 - `replaced` times the stayer's
    own estimate by rows. A *cell* here is a group of matches, and not of rows. Every array, in and
    out, is (matches,).
    """

    cells: Array  # the cell of each match
    donor: Array  # whether the match is a mover's
    length: Array  # its number of rows
    weight: Array  # the total weight of its rows

    def _cell_means(self, values: Array) -> Array:
        """For each stayer, the mean of `values` over the cell's donors; zero for donors."""
        means = np.bincount(self.cells, values * self.donor) / np.bincount(self.cells, self.donor)
        return means[self.cells] * ~self.donor

    def borrowed(self, variances: Array) -> Array:
        """The stayers' variances along their means, from the donors' `variances` along theirs."""
        return self.weight * self._cell_means(variances / self.weight)

    def lent(self, weights: Array) -> Array:
        """The transpose of `borrowed`: takes weights on stayers' variances to those on donors'."""
        totals = np.bincount(self.cells, weights * self.weight * ~self.donor)
        return (totals / np.bincount(self.cells, self.donor))[self.cells] * self.donor / self.weight

    @cached
    def replaced(self) -> Array:
        """The multiple of a stayer's variance by rows that the borrowed variance already contains.

        It is 1 if the donors' matches are as long as the stayer's, and 0 for donors. Shorter
        matches have more transitory noise in their mean, and the stayer's own rows say how much.
        """
        return self.length * self._cell_means(1 / self.length)


class StayerRule(ErrorVarianceRule):
    """The rule for Σ̂ when matches are left out and some are stayers'.

    What it needs of B, its `blocks`, is up to three arrays joined into one: the matches' diagonal
    blocks of QBQ; each row's B_ii; and, only under imputation, each match's d'Bd.

    Attributes
    ----------
    imputation : Imputation or None
        The cells to borrow from, or None if stayers' variances are by rows alone.
    matches : ClusterUnits
        The matches, as the units that are left out.
    left_out : LeaveOutClusters
        The matches' rows, and N.
    staying : (n,) bool array
        Whether each row is a stayer's.
    """

    def __init__(self, hat: Hat, imputation: Imputation | None = None) -> None:
        super().__init__(hat)
        assert isinstance(hat.solved_units, ClusterUnits)
        self.imputation = imputation
        self.matches = hat.solved_units
        self.left_out = hat.solved_units.left_out
        # A match that holds all rows of a level, which here is a worker, is a stayer's.
        self.staying = self.left_out.nests_a_level[self.left_out.codes]

    def on(self, hat: Hat) -> "StayerRule":
        return self if hat is self.hat else StayerRule(hat, self.imputation)

    @property
    def unestimable(self) -> None:
        """None, as this rule estimates every coefficient's part of Σ."""
        return None

    @property
    def imputes(self) -> bool:
        return self.imputation is not None

    @property
    def has_stayers(self) -> bool:
        return True

    def _along_mean(self, values: Array) -> Array:
        """d' values for each match, where `values` is (n,) or (n, columns)."""
        return self.matches.sums(scale_rows(self.matches.mean_direction, values))

    def blocks(self, matrix: ImplicitMatrix) -> Array:
        """This rule's `blocks` of B = X `matrix` X', where X is the weighted regressors."""
        parts = [super().blocks(matrix), row_diagonal(matrix)]
        if self.imputation is not None:
            sums = self.left_out.weighted_sums(self.matches.mean_direction)
            parts.append(matrix.diagonal(self.system.x.premultiplied(sums)))
        return np.concatenate(parts)

    def outer(self, first: Array, second: Array) -> Array:
        """This rule's `blocks` of the symmetric part of first @ second', both (n, columns)."""
        parts = [super().outer(first, second), row_dots(first, second)]
        if self.imputation is not None:
            parts.append(row_dots(self._along_mean(first), self._along_mean(second)))
        return np.concatenate(parts)

    def blocks_of_difference(self, match_blocks: Array, smaller: Hat | None) -> Array:
        """This rule's `blocks` of B = P - P̃, given the matches' diagonal blocks of QBQ.

        P is the hat matrix, and P̃ is that of the `smaller` model. Pass None if that model has the
        stayers' effects too, as B is then zero along them.
        """
        b_diagonal = self.hat.units.diagonal(match_blocks)
        b_along_mean = np.zeros(self.matches.count)
        if smaller is not None:
            b_diagonal = np.where(
                self.staying, self.hat.leverage - row_diagonal(smaller.inverse), b_diagonal
            )
            if self.imputes:  # a stayer's d'Pd is 1
                sums = self.left_out.weighted_sums(self.matches.mean_direction)
                b_along_mean = 1 - smaller.inverse.diagonal(smaller.system.x.premultiplied(sums))
        parts = [match_blocks, b_diagonal]
        if self.imputes:
            parts.append(b_along_mean)
        return np.concatenate(parts)

    def _split(self, blocks: Array) -> list[Array]:
        """The three parts of `blocks`. The last is empty without imputation."""
        size = len(self.hat.blocks)
        return np.split(blocks, [size, size + self.system.n])

    def traces(self, blocks: Array) -> Array:
        """The sum of B_ii over each match's rows, (matches,)."""
        _, b_diagonal, _ = self._split(blocks)
        return self.matches.sums(b_diagonal)

    def correction_weights(self, blocks: Array) -> CorrectionWeights:
        """The L for which tr(B Σ̂) is y'Le, from B's `blocks`."""
        match_blocks, b_diagonal, b_along_mean = self._split(blocks)
        units = self.hat.units
        weights = b_diagonal - units.diagonal(match_blocks)  # on D's diagonal, in tr(B (D - QDQ))
        direction = self.matches.mean_direction
        if self.imputation is not None:
            lent = units.spread(self.imputation.lent(b_along_mean)) * direction
            match_blocks = match_blocks + units.outer(lent[:, None], direction[:, None])
            weights -= units.spread(b_along_mean * self.imputation.replaced) * direction**2
        diagonal = weights * self.staying / (1 - self.hat.leverage)
        return replace(super().correction_weights(match_blocks), diagonal=diagonal)

    def _by_rows(self, y: Array, residual: Array) -> Array:
        """The diagonal of D, (n,), which is zero for movers. It is built in one array."""
        out = 1 - self.hat.leverage
        np.divide(y, out, out=out)
        out *= residual
        out *= self.staying
        return out

    def row_variances(self, outcome: OutcomeVectors) -> Array:
        """Each row's error variance, (n,): D's for stayers, and y_i u_i for movers."""
        by_rows = self._by_rows(outcome.y, outcome.residual)
        return np.where(self.staying, by_rows, outcome.y * outcome.leave_out)

    def _added_by_imputation(self, outcome: OutcomeVectors, by_rows: Array) -> Array:
        """What imputation adds to each match's variance along its mean, given D's diagonal."""
        assert self.imputation is not None
        borrowed = self.imputation.borrowed(
            self._along_mean(outcome.y) * self._along_mean(outcome.leave_out)
        )
        unimputed = self._along_mean(self.matches.mean_direction * by_rows)
        return borrowed - self.imputation.replaced * unimputed

    def imputed_by_row(self, outcome: OutcomeVectors) -> Array:
        """What imputation adds to the diagonal of Σ̂, (n,). `row_variances` does not include it."""
        added = self._added_by_imputation(outcome, self._by_rows(outcome.y, outcome.residual))
        return self.matches.spread(added) * self.matches.mean_direction**2

    def along_means(self, outcome: OutcomeVectors) -> Array:
        """d'Σ̂d for each stayer's match, and zero for movers', (matches,)."""
        by_rows = self._by_rows(outcome.y, outcome.residual)
        unimputed = self._along_mean(self.matches.mean_direction * by_rows)
        if self.imputation is None:
            return unimputed
        return unimputed + self._added_by_imputation(outcome, by_rows)

    def _pairs(self, outcome: OutcomeVectors) -> Iterator[tuple[Array, Array]]:
        """Pairs of (n,) vectors a and b. Σ̂_cc is the sum of the symmetric parts of a_c b_c'.

        D - QDQ is such a sum over the columns a of N, with b = 2Da - NN'Da. Stayers share no rows,
        so one pair serves all their intercepts, and one more each of their slopes.
        """
        yield from super()._pairs(outcome)
        # `basis` is N' on sets of equal rows; `cells` carries vectors between them and the rows.
        basis, cells = self.left_out.cell_basis, self.left_out.cells
        n_slots = self.system.elimination.m  # a worker's intercept and slopes
        for slot in range(n_slots):
            b = self._by_rows(outcome.y, outcome.residual)  # D's diagonal, made into b in place
            added = self._added_by_imputation(outcome, b) if slot == 0 and self.imputes else None
            # N's columns run stayer by stayer, with the intercept in slot 0. Sum this slot's.
            a = cells.to_rows(basis.T @ (np.arange(basis.shape[0]) % n_slots == slot).astype(float))
            b *= a
            coordinates = basis @ cells.to_cells(b)  # N'Da
            b *= 2
            cells.to_rows(basis.T @ -coordinates, out=b)
            if added is not None:
                b += self.matches.spread(added) * a  # the intercept's a is d
            yield a, b

    def shifts(self, outcome: OutcomeVectors) -> BatchShifts:
        """How Σ̂ would change if its leverages came from one batch of random projections alone."""
        shifts = super().shifts(outcome)
        if self.imputation is None:
            return shifts
        return replace(shifts, imputed=_ImputedChange(self, self._along_mean(outcome.y)))


@dataclass(frozen=True, eq=False)
class _ImputedChange:
    """Carries the noise of leverages from random projections on to the imputed variances."""

    rule: StayerRule  # a rule that imputes
    y_along_mean: Array  # (matches,): d'y

    def __call__(self, change: Array) -> Array:
        """The change of each worker's imputed variance, (workers,), for a `change` of the
        leave-out residuals that is given in the matches' basis."""
        matches, imputation = self.rule.matches, self.rule.imputation
        assert imputation is not None
        change_along_mean = matches.sums(matches.mean_direction * matches.combination(change))
        members = matches.left_out.members
        workers = self.rule.system.regressors.blocks[0]  # the first categorical term
        # `members`, (matches, n), marks each match's rows. Read the worker of the first.
        worker_of_match = workers.codes[members.indices[members.indptr[:-1]]]
        borrowed = imputation.borrowed(self.y_along_mean * change_along_mean)
        return np.bincount(worker_of_match, borrowed, workers.levels)
