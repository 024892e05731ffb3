"""Σ̂ where each row of the system stands for several with the same effects.

Such a row has their total weight and their mean outcome. Only the variance of their mean error
reaches the effects. With T rows of one weight, left out one at a time, its estimate is
(y e + their sum of squares) / (T - P); with the whole match left out, it is y e / (1 - P).
"""

from dataclasses import replace

import numpy as np

from kssreg._base.arrays import Array
from kssreg._leaveout.error_variances import CorrectionWeights, ErrorVarianceRule, OutcomeVectors
from kssreg._leaveout.hat import Hat
from kssreg._leaveout.jla.traces import BatchShifts
from kssreg._leaveout.stayers import Imputation


class CollapsedRule(ErrorVarianceRule):
    """`length` counts each row's own rows. With matches left out, `moving` marks the movers, and
    `within` is the stayers' variance by rows; otherwise it is the sum of squares."""

    def __init__(
        self,
        hat: Hat,
        length: Array,
        within: Array,
        squares: float,
        moving: Array | None,
        imputation: Imputation | None,
    ) -> None:
        super().__init__(hat)
        self.length, self._within, self._squares = length, within, squares
        self.moving, self.imputation = moving, imputation

    @property
    def collapsed_rows(self) -> int:
        return int(self.length.sum()) - len(self.length)

    @property
    def collapsed_ssr(self) -> float:
        return self._squares

    @property
    def imputes(self) -> bool:
        return self.imputation is not None

    @property
    def has_stayers(self) -> bool:
        return self.moving is not None and not self.moving.all()

    @property
    def _inflation(self) -> Array:
        blocks, leverage = self.hat.blocks, self.hat.leverage
        if self.moving is not None:
            return np.divide(1, 1 - blocks, out=np.zeros(len(blocks)), where=self.moving)
        # Drawn leverages are corrected for the bias of 1 / (1 - P); that of 1 / (T - P) is less.
        share = (1 - leverage) / (self.length - leverage)
        return 1 / (self.length - leverage - share * (blocks - leverage))

    @property
    def given(self) -> Array:
        """The part of each variance that comes from within the row."""
        return self._within if self.moving is not None else self._within * self._inflation

    @property
    def share(self) -> Array:
        """The mean of `given` over the variance of one error."""
        return 1.0 - self.moving if self.moving is not None else (self.length - 1) * self._inflation

    def leave_out(self, residual: Array) -> Array:
        return residual * self._inflation

    def weights(self, blocks: Array) -> Array:
        """Those of each row's own estimate in the correction of a component."""
        if self.imputation is None:
            return blocks
        return blocks * (1 - self.imputation.replaced) + self.imputation.lent(blocks)

    def ratio(self, blocks: Array) -> CorrectionWeights:
        return CorrectionWeights(self.hat.units, self.weights(blocks) * self._inflation)

    def row_variances(self, outcome: OutcomeVectors) -> Array:
        own = outcome.y * outcome.leave_out + self.given
        if self.imputation is None:
            return own
        return own * (1 - self.imputation.replaced) + self.imputation.borrowed(own)

    def shifts(self, outcome: OutcomeVectors) -> BatchShifts:
        jla = self.hat.jla
        assert jla is not None
        rows = jla.units
        change = self.row_variances(outcome)[rows] * self._inflation[rows]
        change *= (1 - self.hat.blocks[rows]) ** 2
        shifts = BatchShifts(jla, change, np.broadcast_to(1.0, len(rows)))
        return (
            shifts if self.imputation is None else replace(shifts, imputed=_Imputed(self, change))
        )


class _Imputed:
    """Takes a change of 1 / (1 - P) to that of each worker's imputed variance."""

    def __init__(self, rule: CollapsedRule, scale: Array) -> None:
        self.rule, self.scale = rule, scale

    def __call__(self, change: Array) -> Array:
        rule, jla = self.rule, self.rule.hat.jla
        assert rule.imputation is not None and jla is not None
        worker = rule.system.regressors.blocks[0]
        moved = rule.imputation.borrowed(jla.gather.T @ (self.scale * change))
        return np.bincount(worker.codes, moved, worker.levels)
