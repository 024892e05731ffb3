"""Leave-out error variances where each row of the system stands for several rows of the data.

Release 0.2 *collapsed* the data of a file: the T rows of a *match*, one worker at one firm,
became one row with their total weight and mean outcome. Only the variance of their mean error
reaches the effects. With y, e and P the collapsed row's weighted outcome, residual and leverage,
these estimates give what the data's own rows would (they are not in KSS):

- rows of one weight left out one at a time: (y e + their sum of squares about the mean) / (T - P);
- the match of a *mover*, who has several, left out whole: y e / (1 - P);
- the only match of a *stayer*, which cannot be left out: an estimate from its rows, made while they
  were read. *Imputation* replaces it by the variance of similar movers' matches.

Every array is (n,), one value for each collapsed row. `blocks` is the diagonal of an n x n matrix:
the hat matrix, or the B for which a component's bias correction is Σ B_ii σ̂_i².

A `Hat` has the `leverage` P, and in `blocks` the same, adjusted if it is estimated. Its `jla` is
None unless it is estimated, by random projections, which are drawn in *batches*; the spread over
batches gives the simulation error. `OutcomeVectors` has y, and in `leave_out` what the method
`leave_out` makes of e. An `Imputation` has *cells* of similar matches: `replaced` is the part of a
row's own estimate that goes, `borrowed` gives stayers their cell's movers' variances, and `lent` is
its transpose.
"""

from dataclasses import dataclass, replace

import numpy as np

from kssreg._base.arrays import Array
from kssreg._leaveout.error_variances import CorrectionWeights, ErrorVarianceRule, OutcomeVectors
from kssreg._leaveout.hat import Hat
from kssreg._leaveout.jla.traces import BatchShifts
from kssreg._leaveout.stayers import Imputation

_LEAST_SHARE = 1e-12  # guards a division by zero


class CollapsedRule(ErrorVarianceRule):
    """The rule that makes the error variances σ̂_i² of collapsed rows.

    `within` is each row's sum of squares or, with matches left out, the stayers' estimates from
    their rows.

    Attributes
    ----------
    length : (n,) array
        T, the number of the data's rows in each row.
    is_mover : (n,) bool array or None
        With matches left out, which are movers'. None if the data's rows go one at a time.
    imputation : Imputation or None
        The cells of similar matches, if stayers' variances are imputed.
    """

    def __init__(
        self,
        hat: Hat,
        length: Array,
        within: Array,
        is_mover: Array | None,
        imputation: Imputation | None,
    ) -> None:
        super().__init__(hat)
        self.length = length
        self.is_mover = is_mover
        self.imputation = imputation
        self._within = within

    @property
    def imputes(self) -> bool:
        return self.imputation is not None

    @property
    def has_stayers(self) -> bool:
        return self.is_mover is not None and not self.is_mover.all()

    @property
    def _inflation(self) -> Array:
        """The factor of y e in σ̂_i²: 1 / (T - P); or 1 / (1 - P) for movers and 0 for stayers."""
        adjusted, leverage = self.hat.blocks, self.hat.leverage
        if self.is_mover is not None:
            return np.divide(1, 1 - adjusted, out=np.zeros(len(adjusted)), where=self.is_mover)
        # Leverages from random projections are adjusted for the bias of 1 / (1 - P). The bias of
        # 1 / (T - P) is less, and takes only this fraction of the adjustment.
        fraction = (1 - leverage) / (self.length - leverage)
        return 1 / (self.length - leverage - fraction * (adjusted - leverage))

    @property
    def from_within(self) -> Array:
        """The part of each σ̂_i² that comes from the variation within the row, and not from y e."""
        return self._within if self.is_mover is not None else self._within * self._inflation

    @property
    def share(self) -> Array:
        """The expectation of `from_within`, over the variance of one error."""
        return (
            1.0 - self.is_mover
            if self.is_mover is not None
            else (self.length - 1) * self._inflation
        )

    def leave_out(self, residual: Array) -> Array:
        """The factor of y in each σ̂_i², given the residuals e."""
        return residual * self._inflation

    def weights(self, blocks: Array) -> Array:
        """The weight of each row's unimputed σ̂_i² in a bias correction, given the B_ii."""
        if self.imputation is None:
            return blocks
        return blocks * (1 - self.imputation.replaced) + self.imputation.lent(blocks)

    def correction_weights(self, blocks: Array) -> CorrectionWeights:
        """The weights of the products y e in a bias correction. `from_within` is apart."""
        # The diagonal matrix L of the correction y'Le. `units` says that single rows are left out.
        return CorrectionWeights(self.hat.units, self.weights(blocks) * self._inflation)

    def row_variances(self, outcome: OutcomeVectors) -> Array:
        """The σ̂_i², after any imputation."""
        unimputed = outcome.y * outcome.leave_out + self.from_within
        if self.imputation is None:
            return unimputed
        return unimputed * (1 - self.imputation.replaced) + self.imputation.borrowed(unimputed)

    def added_variance(self, blocks: Array, cells: Array) -> float:
        """What the sums of squares within rows add to the sampling variance of a component.

        They enter its bias correction, and are taken as those of normal errors whose variance is
        the same throughout each of the `cells`, which are codes.
        """
        shares = np.maximum(np.bincount(cells, self.share), _LEAST_SHARE)
        variance = np.maximum(np.bincount(cells, self.from_within) / shares, 0)
        terms = self.weights(blocks) * self.share * variance[cells]
        return float(2 * np.sum(terms**2 / np.maximum(self.length - 1, 1)))

    def shifts(self, outcome: OutcomeVectors) -> BatchShifts:
        """How the σ̂_i² would change if the leverages came from one batch alone."""
        jla = self.hat.jla
        assert jla is not None
        rows = jla.estimated_units  # those whose leverage is estimated
        # A batch shifts 1 / (1 - P). The derivative of σ̂_i² by that stands for y, with e = 1.
        derivative = self.row_variances(outcome)[rows] * self._inflation[rows]
        derivative *= (1 - self.hat.blocks[rows]) ** 2
        shifts = BatchShifts(jla, y=derivative, residual=np.broadcast_to(1.0, len(rows)))
        if self.imputation is None:
            return shifts
        return replace(shifts, imputed=_ImputedChange(self, derivative))


@dataclass(frozen=True, eq=False)
class _ImputedChange:
    """Carries the noise of leverages from random projections on to the imputed variances."""

    rule: CollapsedRule  # a rule that imputes
    derivative: Array  # of σ̂_i² by 1 / (1 - P), for each row whose leverage is estimated

    def __call__(self, change: Array) -> Array:
        """The change of each worker's imputed variance for a `change` of those 1 / (1 - P)."""
        rule, jla = self.rule, self.rule.hat.jla
        assert rule.imputation is not None and jla is not None
        workers = rule.system.regressors.blocks[0]  # the worker effect: each row's `codes`
        # `jla.basis` picks the rows whose leverage is estimated, so its transpose puts them back
        # among all n. `workers.levels` is the number of workers.
        borrowed = rule.imputation.borrowed(jla.basis.T @ (self.derivative * change))
        return np.bincount(workers.codes, borrowed, workers.levels)
