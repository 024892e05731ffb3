"""One effect of a fit as linear functions of its coefficients, and the noise in its moments.

An *effect* is a categorical term such as firm, or a slope on one, and a *level* is one of its J
values. The fit has n rows and k *internal* coefficients, those that the solver works in. V is their
leave-out covariance (KSS, Remark 1). Effects are identified up to a constant at best, so they are
always *centred*: taken less their mean over the rows, under the model's weights.

A *moment* is the covariance over rows of two effects, a quadratic form β'Aβ whose bias is tr(A V).
A *function* is a row of k weights on the coefficients; `system.basis` has one for each regressor's
own coefficient. `fit.rule.unestimable` marks the coefficients whose noise cannot be estimated.

An `Estimation` is a finished model, and its `joint` is the `Fit` of all its terms together.
`predictor.slots[0]` is an effect's (block, slot). In `Moment(system, a, b, shares)`, a and b take
the coefficients to one value for each row, or for each set of rows with equal levels; `traces`
gives tr(A T), and `batches` the bias under each group of random projections.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array, Sparse, csr
from kssreg._base.caching import cached
from kssreg._base.groups import example_rows, pair_codes
from kssreg._components.estimation import Estimation
from kssreg._components.estimator import simulation_error
from kssreg._components.fit import Fit
from kssreg._components.quadratic import Moment
from kssreg._inference.coefficients.effects import estimated_effects, find_effect, unidentified_note
from kssreg._linalg.regressors import RowMatrix


@dataclass(frozen=True, eq=False)
class Effect:
    """One effect of a fit. Make one with `of`."""

    name: str  # in the model's own spelling
    fit: Fit  # of the whole design, controls included
    block: int  # the number of its categorical term among the fit's regressors
    slot: int  # 0 for that term's intercepts, or the number of a slope
    estimates: pd.Series  # (J,) centred, by the caller's labels; all NaN if not identified

    @classmethod
    def of(cls, estimation: Estimation, name: str) -> "Effect":
        """The effect that `name` spells."""
        name, predictor = find_effect(estimation.design, name)
        estimates = estimated_effects(estimation.design, estimation.joint, predictor)
        return cls(name, estimation.joint, *predictor.slots[0], estimates)

    @property
    def codes(self) -> Array:
        """Each row's level, (n,)."""
        return self.fit.system.regressors.blocks[self.block].codes

    @property
    def columns(self) -> Array:
        """The positions of the levels' coefficients, (J,)."""
        return self.fit.system.regressors.columns(self.block, self.slot)

    @cached
    def shares(self) -> Array:
        """Each level's share of the rows' total weight, (J,)."""
        totals = np.bincount(self.codes, self.fit.weights)
        return totals / totals.sum()

    @cached
    def functions(self) -> Sparse:
        """The (J, k) matrix that takes internal coefficients to the effects, not yet centred."""
        return csr(self.fit.system.basis[self.columns])

    def centred(self, values: Array) -> Array:
        """`values` by level, (J,) or (J, any), less their mean over the rows."""
        return values - self.shares @ values

    def combined(self, loadings: Array) -> Array:
        """The functions, (k, any), that sum the centred effects times `loadings`, (J, any)."""
        return self.functions.T @ (loadings - np.outer(self.shares, loadings.sum(axis=0)))

    @property
    def why_no_estimates(self) -> list[str]:
        """The reason why the estimates are NaN, if they are."""
        return [unidentified_note(self.name)] if self.estimates.isna().any() else []

    @property
    def why_no_variance(self) -> list[str]:
        """The reason why the effects have no leave-out variance, if they have none."""
        unestimable = self.fit.rule.unestimable
        if self.why_no_estimates or unestimable is None or not unestimable[self.columns].any():
            return self.why_no_estimates
        return [
            f"The noise in the effects of {self.name} is not identified, since some of its levels "
            "lie wholly inside a cluster that is left out. What needs it is NaN. If only some do, "
            "as teachers with one class, drop them with subset=. If all do, leave out smaller "
            "clusters, such as matches."
        ]


def moment_of(first: Effect, second: Effect, shares: Array) -> Moment:
    """The covariance of two effects over the rows, which weigh as `shares`, (n,)."""
    if first is second:
        return variance_of(first, np.bincount(first.codes, shares))
    system = first.fit.system
    pairs = pair_codes(first.codes, second.codes)
    pair_shares = np.bincount(pairs, shares)
    rows = example_rows(pairs, len(pair_shares))
    a, b = (RowMatrix(e.functions[e.codes[rows]], None, system.width) for e in (first, second))
    return Moment(system, a, b, pair_shares)


def variance_of(effect: Effect, shares: Array) -> Moment:
    """The variance of an effect over its levels, which weigh as `shares`, (J,)."""
    levels = RowMatrix(effect.functions, None, effect.fit.system.width)
    return Moment(effect.fit.system, levels, levels, shares)


def net_bias(fit: Fit, moment: Moment, first: Sparse, second: Sparse) -> tuple[float, float]:
    """The leave-out estimate of the bias in a plug-in `moment` of effects that are taken net of
    some regressors (KSS, equation 1); and its simulation error, 0 if the fit is exact.

    Row r of `first` and of `second`, (regressors, k), is the function that gives each effect's
    covariance with regressor r. The regressors must be uncorrelated, and of variance 1.
    """
    # `sandwiches.covariance` is V, and `paired` gives a'Vb for each pair of rows a and b.
    bias = moment.traces([fit.sandwiches.covariance])[0]
    if first.shape[0]:
        bias -= fit.covariance.paired(first, None if second is first else second).sum()
    return float(bias), simulation_error(moment.batches(fit))
