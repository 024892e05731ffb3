"""The errors' covariance when a worker's effect is left out with the worker's cluster.

A level of an effect is *nested* if all its rows are in one cluster, as every worker is when whole
workers are left out. N is an orthonormal basis of such levels' columns, Q = I - NN', and Σ is the
errors' covariance. With u_c the leave-out residual of cluster c, y_c u_c' is unbiased for Σ_c Q.
Only N'ΣN, the variance of a worker's mean error, is then out of reach, and the symmetric part of

    (2I - Q) y_c u_c'

is unbiased for all the rest of Σ_c, under any dependence within the cluster. This goes beyond KSS.

This rule applies when clusters other than matches are left out, each cluster lies within one
worker, at least one level is nested, and the workers are the effect that the solver eliminates. The
usual case is one cluster for each worker. Matches have `StayerRule`, and clusters of several
workers the base rule.

A component's plug-in estimate is y'By. It needs N'ΣN only if N'BN is not zero, that is, if it
multiplies a worker's effect by itself: var(worker) does, and cov(worker, firm) does not. Its bias
correction is y'Le, for the residuals e = My and the block-diagonal L_c = (2I - Q) B_cc M_cc⁺.

M is the identity less the hat matrix, and M_cc⁺ the pseudo-inverse of its block for cluster c. A
*rule* is a recipe for the estimate Σ̂; this one overrides that for clusters, which is the
symmetric part of (Q y)_c u_c'. Of its `hat`, `left_out` is the clusters, `within` applies Q, and
`inflation` is the blocks that take residuals to u. A `ClusterUnits` does arithmetic on diagonal
blocks, which lie in one flat array; its `inflate` multiplies by `inflation`. `outcome.leave_out` is
u. `hat.includes_border` is a flag: whether the blocks cover the controls as well as the effects.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from kssreg._base.arrays import Array
from kssreg._base.caching import cached
from kssreg._leaveout.error_variances import CorrectionWeights, ErrorVarianceRule, OutcomeVectors
from kssreg._leaveout.hat import Hat
from kssreg._leaveout.units import ClusterUnits
from kssreg._linalg.implicit_matrix import ImplicitMatrix


class WholeWorkerRule(ErrorVarianceRule):
    """The rule for Σ̂ when each cluster lies within one worker, and some hold the whole worker.

    What it needs of B, its `blocks`, is the clusters' diagonal blocks B_cc, not projected by Q.

    Attributes
    ----------
    period : (n,) int array or None
        Each row's period, if the model tells the time. Only standard errors use it.
    """

    def __init__(self, hat: Hat, period: Array | None = None) -> None:
        super().__init__(hat)
        self.period = period

    def on(self, hat: Hat) -> "WholeWorkerRule":
        """The rule on another hat for the same rows."""
        return self if hat is self.hat else WholeWorkerRule(hat, self.period)

    @cached
    def _unprojected_units(self) -> ClusterUnits:
        """The clusters as if no level were nested, so that their blocks keep the part along N."""
        clusters = self.hat.left_out
        assert clusters is not None
        none_nested = replace(clusters, cell_basis=clusters.cell_basis[:0])  # an empty N
        return ClusterUnits(self.system, none_nested, border=self.hat.includes_border)

    def multiplier(self, values: Array) -> Array:
        """(2I - Q) times `values`, (n,) or (n, columns)."""
        return 2 * values - self.hat.within(values)

    def blocks(self, matrix: ImplicitMatrix) -> Array:
        """The blocks B_cc of B = X `matrix` X', where X is the weighted regressors."""
        return self._unprojected_units.blocks(matrix)

    def outer(self, first: Array, second: Array) -> Array:
        """The blocks of the symmetric part of first @ second', for two (n, columns) arrays."""
        return self._unprojected_units.outer(first, second)

    def traces(self, blocks: Array) -> Array:
        """tr(B_cc) for each cluster."""
        return self._unprojected_units.traces(blocks)

    def correction_weights(self, blocks: Array) -> CorrectionWeights:
        """L, from B's `blocks`."""
        return _WholeWorkerWeights(self._unprojected_units, blocks, rule=self)

    def _pairs(self, outcome: OutcomeVectors) -> Iterator[tuple[Array, Array]]:
        """Pairs of (n,) vectors a and b. Σ̂_cc is the sum of the symmetric parts of a_c b_c'."""
        yield from super()._pairs(outcome)  # Qy, which has no part on the workers' columns
        yield 2 * (outcome.y - self.hat.within(outcome.y)), outcome.leave_out


@dataclass(frozen=True, eq=False)
class _WholeWorkerWeights(CorrectionWeights):
    """L as the product of its three factors. The inherited `blocks` are B_cc."""

    rule: WholeWorkerRule = field(kw_only=True)  # supplies 2I - Q and M_cc⁺

    def times(self, values: Array, transposed: bool = False) -> Array:
        hat = self.rule.hat

        def pseudo_inverse_times(values: Array) -> Array:
            return hat.units.inflate(hat.inflation, hat.within(values))

        if transposed:
            return pseudo_inverse_times(self.units.times(self.blocks, self.rule.multiplier(values)))
        return self.rule.multiplier(self.units.times(self.blocks, pseudo_inverse_times(values)))
