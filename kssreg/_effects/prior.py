"""The prior of an effect: its J levels are independent, with the mean Wγ and the variance τ².

`shrinkage.py` draws the estimated effects towards this prior, and estimates γ as it does so.

W has a constant and the level's *observables*: its means of the columns of the user's formula. With
R the projection off W's q columns, τ² is the leave-out estimate of ψ'Rψ / (J - q) for the effects ψ
(KSS, equation 1). Each level counts once in it, whatever its size.

A *stayer* is a worker with one firm. Stayers' errors do not enter the estimated firm effects, so
their mean pay is further evidence on a firm.

An *effect* is a categorical term such as firm. An `Effect` has each row's level (`codes`), the
levels' `estimates` and `shares` of the weight, and the matrix `functions` that takes the fit's
coefficients to ψ. In a formula, `NOBS` names a level's number of rows, and `STAYERS_PAY` its
stayers' pay. `sample.roles.effects` lists the worker's term, the firm's, and then any others. An
effect's `block` numbers its term's coefficients in the design, and `slot` 0 is their intercept.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array, csr, group_sums
from kssreg._base.checks import first_few
from kssreg._base.memory import require_dense
from kssreg._base.options import NOBS, STAYERS_PAY
from kssreg._components.estimation import Estimation
from kssreg._effects.effect import Effect, net_bias, variance_of
from kssreg._effects.observables import Observables
from kssreg._formula.syntax import parse
from kssreg._formula.variables import Numeric
from kssreg._linalg.orthogonal import orthonormalizer
from kssreg.errors import KSSError

# The mean pay of so many stayers gets half the weight that very many would get. One stayer's pay is
# mostly that worker's own effect. Forecasts change little with this number.
_HALF_WEIGHT_STAYERS = 2
_COLLINEAR = 1e-10  # of a column's norm; the means within levels leave less than this by rounding


@dataclass(frozen=True, eq=False)
class PriorMean:
    """The columns W of the prior's mean. Make them with `of`."""

    labels: list[str]  # of W's q columns; the constant is the first
    basis: Array  # (J, q) an orthonormal basis of W, whose first column is constant
    transform: Array  # (q, q) takes coefficients on `basis` to those on W
    notes: tuple[str, ...]  # on missing and collinear observables, for the user

    @classmethod
    def of(
        cls, estimation: Estimation, effect: Effect, formula: str, scope: Mapping[str, Any]
    ) -> "PriorMean":
        """Average the columns of `formula` within levels. `scope` has the caller's names."""
        observables = _observables(estimation, effect, formula, scope)
        count, weights, rows = len(effect.shares), effect.fit.weights, observables.rows
        require_dense(count, len(observables.labels), "The prior", "Use fewer columns.")
        sums = group_sums(effect.codes[rows], count, None if weights is None else weights[rows])
        totals = sums @ np.ones(len(rows))
        is_unseen = totals == 0
        means = (csr(sums) @ observables.columns).toarray() / (totals + is_unseen)[:, None]
        is_listed = [label != "Intercept" for label in observables.labels]
        labels = np.array(["Intercept", "(missing)", *np.array(observables.labels)[is_listed]])
        columns = np.column_stack([np.ones(count), is_unseen, means[:, is_listed]])
        # `is_kept` marks the columns that add to the span of the earlier ones, and `columns @
        # transform` is orthonormal.
        is_kept, transform = orthonormalizer(columns, _COLLINEAR * np.linalg.norm(columns, axis=0))
        if is_kept.sum() >= count:
            raise KSSError(
                f"The prior {formula!r} fits each of the {count:,} levels of {effect.name} "
                "exactly, which leaves nothing to shrink. Use fewer columns."
            )
        notes = list(observables.notes)
        if is_unseen.any():
            notes.append(
                f"{is_unseen.sum():,} levels have no row with all the prior's columns. They share "
                "one prior mean."
            )
        # Columns 0 and 1 are the constant and the mark of levels with no complete row.
        if not is_kept[2:].all():
            notes.append(
                f"Left out of the prior, as collinear once averaged within {effect.name}: "
                f"{first_few(labels[2:][~is_kept[2:]].tolist())}."
            )
        return cls(labels[is_kept].tolist(), columns @ transform, transform[is_kept], tuple(notes))


def prior_variance(effect: Effect, mean: PriorMean) -> tuple[float, float, float]:
    """τ², which may be negative; a rough standard error, which takes the levels' squared estimates
    as independent; and its simulation error, 0 if the fit is exact."""
    count, rank = mean.basis.shape
    estimates = effect.estimates.to_numpy()
    residual = estimates - mean.basis @ (mean.basis.T @ estimates)
    # Each row takes the coefficients to ψ's covariance with one standardised column of W.
    loadings = csr(mean.basis[:, 1:].T / np.sqrt(count)) @ effect.functions
    moment = variance_of(effect, np.full(count, 1 / count))
    # The bias of the estimates' variance net of W, and its simulation error.
    bias, error = net_bias(effect.fit, moment, loadings, loadings)
    freedom = count - rank
    variance = float(residual @ residual - count * bias) / freedom
    return variance, float(np.std(residual**2) / np.sqrt(freedom)), count * error / freedom


def _observables(
    estimation: Estimation, effect: Effect, formula: str, scope: Mapping[str, Any]
) -> Observables:
    """The formula on the rows. It may use `NOBS` and `STAYERS_PAY`, unless columns have those
    names."""
    sample = estimation.sample
    parsed = parse(formula, sample.frame.names, None)
    words = set(re.findall(r"\w+", formula)) - set(sample.frame.names)
    computed = {}
    if NOBS in words:
        sizes = np.bincount(effect.codes).astype(float)[effect.codes]
        scope = {**scope, NOBS: pd.Series(sizes, sample.frame.index)}
    if STAYERS_PAY in words:
        if STAYERS_PAY not in parsed.names:
            raise KSSError(f"{STAYERS_PAY} cannot stand inside an expression. Write it as a term.")
        labels = [STAYERS_PAY, "stayers_weight"]
        computed[STAYERS_PAY] = Numeric(_stayers_pay(estimation, effect)[effect.codes], labels)
    return Observables.of(sample, parsed, scope, computed)


def _stayers_pay(estimation: Estimation, effect: Effect) -> Array:
    """Two columns by level, (J, 2): a weight times the stayers' mean pay; and that weight, which
    is 0 without stayers and rises to 1. Pay is net of the controls, and of all stayers' mean."""
    sample, design, fit = estimation.sample, estimation.design, effect.fit
    roles = [design.block_of(term) for term in sample.roles.effects]
    if sample.is_mover is None or (effect.block, effect.slot) != (roles[1], 0):
        raise KSSError(
            f"{STAYERS_PAY} is for the firm effect of a model with workers and firms, and "
            f"{effect.name} is not that. Leave it out of the prior."
        )
    rows = np.flatnonzero(~sample.is_mover)
    if not len(rows):
        raise KSSError(f"The sample has no stayers. Leave {STAYERS_PAY} out of the prior.")
    pay = fit.y[rows]
    if design.controls is not None:
        pay = pay - fit.system.values(design.controls, fit.coefficients)[rows]
    weights = np.ones(len(rows)) if fit.weights is None else fit.weights[rows]
    pay = pay - np.average(pay, weights=weights)
    count, firm = len(effect.shares), effect.codes[rows]
    worker = design.regressors.blocks[roles[0]].codes[rows]
    stayers = np.bincount(firm, 1 / np.bincount(worker)[worker], count)
    totals = np.bincount(firm, weights, count)
    means = np.bincount(firm, weights * pay, count) / (totals + (totals == 0))
    weight = stayers / (stayers + _HALF_WEIGHT_STAYERS)
    return np.column_stack([weight * means, weight])
