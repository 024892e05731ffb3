"""The corrected normal equations of a second stage, z = Gγ + Wδ + v, and the units behind them.

G has each row's true effect for d effects, Ĝ their estimates, and W the p controls, which are made
orthonormal. M is the projection off W. A *unit* is the row or cluster that the fit leaves out at a
time, and the *leave-out effects* are each row's effects from the fit without its unit. A *stayer*
is a worker with one firm.

z is the new outcome and v its error; γ and δ are the coefficients. An *effect* is a categorical
term such as firm, and a *match* the rows of one worker at one firm. `fit.hat` has the leverages:
`leverage` by row, and `blocks`, the hat matrix's diagonal blocks, by unit.

`fit.rule.has_stayers` says that matches are left out and some workers are stayers. `stayers_apart`
makes each of their rows a unit of its own. `hat.for_standard_errors()` is the hat, in a large
sample without the controls' small part in its blocks. `units.inflate(blocks, values)` multiplies
each unit's values by its block.
"""

from dataclasses import dataclass

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.caching import cached
from kssreg._components.estimation import Estimation
from kssreg._components.fit import Fit
from kssreg._components.quadratic import Moment
from kssreg._effects.effect import Effect
from kssreg._effects.row_groups import RowGroups
from kssreg._sample.sample import stayers_apart

_STAYERS_BY_ROWS = (
    "A stayer's own effect cannot be had without the stayer's match, so it leaves out one row. "
    "That assumes that a stayer's errors do not persist."
)


@dataclass(frozen=True, eq=False)
class Equations:
    """Both sides of the equations. All that has n rows is multiplied by `root`."""

    effects: list[Effect]  # the d effects
    root: Array  # (n,) the root of each row's share of the weight; 0 if it lacks a column
    instruments: Array  # (n, d + p) M times the leave-out effects, and then W
    by_level: list[Array]  # for each effect, (levels, d + p): its sums of `root` times those
    estimates: Array  # (n, d) MĜ
    outcome: Array  # (n,) Mz
    effects_on_controls: Array  # (p, d) W'Ĝ
    outcome_on_controls: Array  # (p,) W'z
    forms: dict[tuple[int, int], Moment]  # the covariance of effects a ≤ b, as a quadratic form
    moments: Array  # (d, d) the leave-out estimate of G'MG
    simulation_error: Array  # (d, d) of `moments`; zeros if the fit is exact

    def _with_controls(self, slopes: Array) -> Array:
        """γ, (d,), followed by the δ that goes with it."""
        return np.append(slopes, self.outcome_on_controls - self.effects_on_controls @ slopes)

    def naive(self) -> Array:
        """γ and δ by least squares on the estimated effects, (d + p,)."""
        gram = self.estimates.T @ self.estimates
        return self._with_controls(np.linalg.solve(gram, self.estimates.T @ self.outcome))

    def corrected(self) -> Array:
        """The corrected γ and δ, (d + p,)."""
        products = self.instruments[:, : len(self.effects)].T @ self.outcome
        return self._with_controls(np.linalg.solve(self.moments, products))


@dataclass(frozen=True, eq=False)
class LeftOut:
    """The units that the leave-out effects are without. Make them with `of`."""

    fit: Fit  # that estimated the effects
    units: RowGroups  # the fit's own, but for the rows in `apart`
    apart: Array | None  # a mask, (n,), of stayers' rows, if each is a unit of its own

    @classmethod
    def of(cls, estimation: Estimation, needs_stayers: bool) -> "LeftOut":
        """The units of a fit. If `needs_stayers`, stayers' own effects are among those wanted."""
        fit, sample = estimation.joint, estimation.sample
        if not (needs_stayers and fit.rule.has_stayers):
            return cls(fit, RowGroups.of(sample.clusters, sample.n), None)
        assert sample.clusters is not None and sample.is_mover is not None
        units = RowGroups(stayers_apart(sample.clusters, sample.is_mover))
        return cls(fit, units, ~sample.is_mover)

    @property
    def remarks(self) -> list[str]:
        return [] if self.apart is None else [_STAYERS_BY_ROWS]

    @property
    def residual(self) -> Array:
        """Each unit's error of prediction from the other units, (n,) (KSS, equation 3)."""
        fit = self.fit
        if self.apart is None:
            return fit.leave_out_residual
        return np.where(self.apart, fit.residual / (1 - fit.hat.leverage), fit.leave_out_residual)

    @cached
    def _inverse_roots(self) -> Array:
        hat = self.fit.hat.for_standard_errors()
        # For each unit's block P, the inverse root of I - P.
        return hat.units.inverse_of_complement(hat.blocks, 0.5)

    def restored(self, values: Array) -> Array:
        """`values`, (n,), over the root of one less each unit's leverage.

        As in the HC2 covariance, that gives the fit's residuals the size of the errors.
        """
        hat = self.fit.hat
        restored = hat.for_standard_errors().units.inflate(self._inverse_roots, values)
        if self.apart is None:
            return restored
        return np.where(self.apart, values / np.sqrt(1 - hat.leverage), restored)
