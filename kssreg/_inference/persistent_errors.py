"""Test whether errors persist within matches when rows are left out, and say what that costs.

A *match* is the rows of one worker at one firm. Leaving out rows assumes that their errors are
uncorrelated (KSS, Remark 3). For a match m, let d be its root weights scaled to unit length, P the
hat matrix, H_m = d'Pd, e the residuals and σ̂_i² the leave-out error variances. The match's
*excess* is its squared mean residual, less what uncorrelated errors would give:

    (d'e)² - (1 - H_m) Σ d_i² σ̂_i².

With two effects, the excesses sum to zero on average under any heteroscedasticity; under other
terms, nearly so. The test is one-sided, and clustered by worker. It is not in the paper.

The figures for leaving out matches take no further solve. Each component's tr(A S⁻¹), the sum of
the weights B_ii in its bias, is known from its homoscedastic correction. That sum is shared among
the matches as their leverage on the firm effects is, which makes the figures approximate.

S = X'X for the regressors X, and a *component* is β'Aβ, such as the variance of the firm effects;
its plug-in bias is Σ B_ii σ_i². A *mover* has several matches, and a *stayer* one. With matches
left out, the variance of a stayer's mean error may be *imputed* from movers. `estimation.main` is
the fit that gives the components, and `estimation.decomposition` is their table, whose `total[0]`
is var(y).
"""

from dataclasses import dataclass

import numpy as np

from kssreg._base.arrays import Array, is_constant_within, rademacher
from kssreg._base.caching import remembered
from kssreg._base.groups import pair_codes
from kssreg._components.estimation import Estimation
from kssreg._components.fit import Fit
from kssreg._linalg.conjugate_gradients import ROUGH_TOLERANCE

_CRITICAL = 2.33  # for a level of 1%, as a warning that is often false would be ignored
_MATTERS = 0.01  # a component that would move by less than this share of itself earns no warning
_SMALL_COMPONENT = 0.02  # of var(y); smaller ones count as this, or a zero would always matter
_MOST_ROWS = 400_000  # are examined, in whole careers: enough to see any persistence that matters
_FEWEST_MOVERS = 20  # with a long match, for the normal approximation
_LEAST_ROOM = 0.1  # 1 - H_m counts as at least this share of its value without the firm effects
_STREAM = 12  # joins the seed, so that the probe is independent of other draws


@dataclass(frozen=True)
class Persistence:
    """The outcome of the test."""

    statistic: float  # standard normal if errors are uncorrelated, and large if they persist
    by_rows: dict[str, float]  # the main components' KSS estimates, by name
    by_matches: dict[str, float]  # about what they would be with matches left out
    imputed: float  # and the variance of the worker effects, with stayers imputed too
    matters: bool  # whether the test rejects, and a component would move notably


@dataclass(frozen=True, eq=False)
class _Matches:
    """Sums over the rows of each match that is examined. Every field is (matches,)."""

    worker: Array  # the worker's code
    weight: Array  # the total weight
    of_career: Array  # its share of the worker's weight, which is the worker effect's part of H_m
    pairs: Array  # what a variance of 1 that is common to the match adds along d
    variance: Array  # Σ d_i² σ̂_i²
    square: Array  # (d'e)²
    room: Array  # 1 - H_m
    firm_leverage: Array  # the sum of the leverages, less the worker effect's part

    @property
    def excess(self) -> Array:
        return self.square - self.room * self.variance


def persistence(estimation: Estimation) -> Persistence | None:
    """The test for a fit that leaves out rows; None if too few movers have a match of several."""
    return remembered(estimation, "persistence", lambda: _test(estimation))


def _test(estimation: Estimation) -> Persistence | None:
    data = estimation.sample.data
    # `has_graph` says that workers move between the second effect's levels, as between firms.
    if data.leave_out != "observation" or data.clusters is not None or not data.has_graph:
        return None
    if len(estimation.design.effects) < 2 or estimation.main.is_perfect:
        return None
    matches = _matches(estimation)
    is_mover = np.bincount(matches.worker)[matches.worker] > 1
    movers = matches.worker[is_mover]
    if np.count_nonzero(np.bincount(movers, matches.pairs[is_mover])) < _FEWEST_MOVERS:
        return None
    excess = matches.excess[is_mover]
    by_worker = np.bincount(movers, excess)[np.bincount(movers) > 0]
    statistic = float(by_worker.mean() / by_worker.std(ddof=1) * np.sqrt(len(by_worker)))

    # The variance that is common to a match, and the excess variance along d that the bias weighs.
    room, leverage = matches.room[is_mover], matches.firm_leverage[is_mover]
    common = excess.sum() / (room @ matches.pairs[is_mover])
    most_room = 1 - matches.of_career[is_mover]
    weights = leverage / np.maximum(most_room - leverage, _LEAST_ROOM * most_room)
    through_firms = weights @ excess / (weights @ room)
    # A worker's effect also takes up the mean of the worker's own errors.
    through_worker = common * matches.of_career * matches.pairs / matches.weight.sum()

    by_rows, by_matches = _components(estimation, through_firms)
    worker_variance = next(iter(by_matches))
    by_matches[worker_variance] -= float(through_worker[is_mover].sum())
    imputed = by_matches[worker_variance] - float(through_worker[~is_mover].sum())
    floor = _SMALL_COMPONENT * estimation.decomposition.total[0]
    moves_notably = any(
        abs(value - by_rows[name]) > _MATTERS * max(abs(by_rows[name]), floor)
        for name, value in [*by_matches.items(), (worker_variance, imputed)]
    )
    return Persistence(
        statistic=statistic,
        by_rows=by_rows,
        by_matches=by_matches,
        imputed=imputed,
        matters=bool(statistic > _CRITICAL and moves_notably),
    )


def _components(
    estimation: Estimation, added_variance: float
) -> tuple[dict[str, float], dict[str, float]]:
    """The KSS variances of the worker and firm effects and their covariance, in that order; and
    the same if the errors that move the firm effects had so much more variance."""
    design, fit = estimation.design, estimation.main
    worker, firm = (design.spec.name(term) for term in design.roles.effects[:2])
    pair = ", ".join(name for name in design.effects if name in (worker, firm))
    total_weight = fit.system.n if design.weights is None else design.weights.sum()
    # The part of var(worker)'s trace that comes from averaging each worker's own errors.
    of_own_means = (design.family_of(design.effects[worker]).block.levels - 1) / total_weight
    by_rows, changed = {}, {}
    for name in (f"var({worker})", f"var({firm})", f"cov({pair})"):
        plug_in, homoscedastic, kss = estimation.decomposition.statistics[name].values[0]
        # The homoscedastic correction is the trace times `scale`, the residual variance.
        trace = (plug_in - homoscedastic) / fit.scale - of_own_means * (name == f"var({worker})")
        by_rows[name], changed[name] = float(kss), float(kss - trace * added_variance)
    return by_rows, changed


def _matches(estimation: Estimation) -> _Matches:
    """The matches of all workers, or in a large sample those of evenly spaced workers."""
    sample, design, fit = estimation.sample, estimation.design, estimation.main
    assert sample.data.employer is not None
    # The worker effect's columns: `codes` has each row's worker, and `levels` their number.
    workers = design.families[design.block_of(design.roles.effects[0])].block
    stride = sample.n // _MOST_ROWS + 1
    rows: Array | slice = slice(None)
    if stride > 1:
        rows = np.flatnonzero((np.arange(workers.levels) % stride == 0).take(workers.codes))
    worker = workers.codes[rows] // stride
    # `employer` has the firm of each input row, and `sample.rows` finds the kept rows among those.
    match = pair_codes(worker, sample.data.employer[sample.rows[rows]]).astype(np.intp)
    worker_of_match = np.empty(match.max() + 1, np.intp)
    worker_of_match[match] = worker
    row_weight = np.ones(len(match)) if design.weights is None else design.weights[rows]
    root = np.sqrt(row_weight)

    weight = np.bincount(match, row_weight)
    career_weight = np.bincount(worker_of_match, weight)[worker_of_match]
    of_career = weight / career_weight
    length = np.bincount(match)
    # The controls' leverages sum to their number, and hardly concern a match's mean. `border` has a
    # column for each control that is dense or has few levels.
    of_controls = length * fit.system.border.shape[1] / sample.n
    firm_leverage = np.bincount(match, fit.hat.leverage[rows]) - of_career - of_controls
    of_others = firm_leverage
    if not _is_constant_within_matches(fit, rows, match):
        # H_m is then less than the sum of the leverages. One probe estimates it for every match.
        signs = rademacher(np.random.default_rng([estimation.options.seed, _STREAM]), sample.n, 1)
        fitted = fit.system.x.times(fit.system.coefficients(signs, ROUGH_TOLERANCE))[rows, 0]
        means = np.bincount(match, root * fitted) / weight
        career_means = np.bincount(worker_of_match, weight * means)[worker_of_match] / career_weight
        of_others = weight * (means - career_means) ** 2
    # σ̂_i²: the centred outcome times the residual from a fit without row i.
    variances = root * (fit.y[rows] - fit.mean) * fit.leave_out_residual[rows]
    return _Matches(
        worker=worker_of_match,
        weight=weight,
        of_career=of_career,
        pairs=(weight - np.bincount(match, row_weight**2) / weight) * (length > 1),
        variance=np.bincount(match, row_weight * variances) / weight,
        square=np.bincount(match, root * fit.residual[rows]) ** 2 / weight,
        room=1 - of_career - of_others,
        firm_leverage=np.maximum(firm_leverage, 0),
    )


def _is_constant_within_matches(fit: Fit, rows: Array | slice, match: Array) -> bool:
    """Whether the columns of all large terms are constant within the matches of these rows.

    A block is the columns of one categorical term, and the first `solved` blocks are the large
    ones. A block's `slots` are its intercept and any slopes, and its `codes` the rows' levels.
    """
    regressors = fit.system.regressors
    return all(
        len(block.slots) == 1
        and block.has_intercept
        and is_constant_within(block.codes[rows], match)
        for block in regressors.blocks[: regressors.solved]
    )
