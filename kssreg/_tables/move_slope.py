"""Movers' changes in the outcome against the changes in firm effects, estimated without them.

This is the check of `KSSResults.move_slope`; it is not in the paper. A *spell* is a worker's
successive rows at one firm, and a *move* goes from one spell to the next. For each move,

- the *forecast* is the change in the firm effect, from the fit without that worker;
- the *change* is that in the spells' mean outcomes, less the model's other terms.

Under the model, the change is the true forecast plus noise: a line through zero, of slope one.
Noise in the forecast flattens the plain slope. So the forecast is instrumented by the change in the
mean pay of the two firms' *stayers*, the workers with one firm, whose errors are in no firm effect.
Dividing by a leave-out variance instead would test nothing, as the covariance of change and
forecast is itself the leave-out estimate of that variance.

The *surprise*, change less forecast, is a difference of leave-out residuals. Both tests are of sums
of surprises, with a covariance that allows any dependence within a worker.

A `Timeline` lists the n rows by worker and time (`order`). `WorkerResiduals` has the residuals, and
those with each whole worker left out, both times the root weight, which `unweigh` takes off. Its
`inflated` is the map from the first to the second. `estimation.joint` is the fit of the whole
design, and `estimation.degeneracy` is empty unless it fits y perfectly.

`residuals.is_predicted` marks the rows of workers who can be left out. `sample.match_codes()` is
each row's worker and firm. `roles.effects[1]` is the firm's term, and
`family_of(predictor).block.codes` each row's level of it.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from kssreg._base.arrays import Array, Sparse, csr, group_sums
from kssreg._components.estimation import Estimation
from kssreg._inference.coefficients.effects import estimated_effects
from kssreg._sample.drop_reasons import movers
from kssreg._tables.timeline import Timeline
from kssreg._tables.worker_residuals import WorkerResiduals, clustering_notes
from kssreg.errors import KSSError

_FEWEST_MOVES = 10  # for a line with two coefficients and their clustered covariance
_WEAK_F = 10  # the usual rule for a first stage, under which the corrected slope is unreliable
_ROUNDING = 1e-9  # of a size: what is left of a variation or a variance that is zero by design
_NO_INSTRUMENT = (
    "The corrected slope is NaN: it needs stayers whose pay differs between firms. Keep the "
    "stayers in the sample."
)


@dataclass(frozen=True, eq=False)
class MoveLine:
    """The line of changes on forecasts, and its tests."""

    moves: pd.DataFrame  # for each move: its "forecast", "change" and "weight"
    rows: Array  # (moves, 2) in the sample: the last row at the old firm, the first at the new
    plain_slope: float  # by weighted least squares
    # For "slope" and for "gain", the mean surprise: "estimate", "se", "null" and "pvalue".
    table: pd.DataFrame
    pvalue: float  # of both together
    notes: list[str]  # how to read it, and what was left out


def move_line(estimation: Estimation, time: pd.Series) -> MoveLine:
    """Fit the line over all moves of a fit's sample. `time` orders each worker's rows."""
    sample, design = estimation.sample, estimation.design
    if sample.data.employer is None:
        raise KSSError("move_slope needs a worker and a firm effect. Add them to the formula.")
    name = design.spec.name(design.roles.effects[1])
    predictor = design.effects[name]
    effects = estimated_effects(design, estimation.joint, predictor).to_numpy()
    if np.isnan(effects).any():
        raise KSSError(
            f"The data do not identify the effects of {name}. Use prune='leave_one_out'."
        )
    worker, firm = sample.match_codes()
    row_weight = np.ones(sample.n) if sample.weights is None else sample.weights
    timeline = Timeline.of(worker, time)
    residuals = WorkerResiduals.of(estimation)
    differences, weight, rows, n_lost = _moves(timeline, firm, row_weight, residuals.is_predicted)
    if len(weight) < _FEWEST_MOVES:
        raise KSSError(
            f"There are only {len(weight)} moves, too few for a line. Check that time= names the "
            "period, and that a worker has one row in each."
        )
    unweigh = design.regressors.unweigh
    row_effect = effects[design.family_of(predictor).block.codes]
    change = differences @ (row_effect + unweigh(residuals.residual))
    surprise = differences @ unweigh(residuals.leave_out)
    forecast = change - surprise
    shares = weight / weight.sum()

    def covariance(a: Array, b: Array) -> float:
        return float(shares @ ((a - shares @ a) * b))

    instrument = differences @ _stayers_pay(worker, firm, design.y, row_weight)
    strength = covariance(instrument, forecast)
    notes = [
        f"Each move's forecast is the change in the {name} effect, estimated without the worker. "
        "The corrected slope instruments it by the pay of the two firms' stayers, and the gain is "
        "the mean change less forecast. Standard errors are clustered by worker.",
        "The effects are fitted to such moves, so the slope leaves 1 mainly where moves run one "
        "way and bring a gain that the model misses. A trend that it lacks shows as a gain too.",
        *clustering_notes(estimation),
        *timeline.notes,
    ]
    if n_lost:
        notes.append(f"{n_lost:,} moves are left out, as the other workers cannot forecast them.")
    on_moves = {"gain": shares}  # each estimate, less its null, is these times the surprises
    if abs(strength) > _ROUNDING * covariance(forecast, forecast):
        on_moves["slope"] = shares * (instrument - shares @ instrument) / strength
        explained = strength**2 / covariance(instrument, instrument)
        if len(weight) * explained < _WEAK_F * (covariance(forecast, forecast) - explained):
            notes.append("Stayers' pay says little of the forecasts, so the slope is imprecise.")
    else:
        notes.append(_NO_INSTRUMENT)
    contrasts = [residuals.inflated(unweigh(differences.T @ on)) for on in on_moves.values()]
    gaps = pd.Series({label: on @ surprise for label, on in on_moves.items()})
    table, pvalue = _tests(gaps, residuals, np.column_stack(contrasts), bool(estimation.degeneracy))
    return MoveLine(
        moves=pd.DataFrame({"forecast": forecast, "change": change, "weight": weight}),
        rows=rows,
        plain_slope=covariance(forecast, change) / (covariance(forecast, forecast) or np.nan),
        table=table,
        pvalue=pvalue,
        notes=[*notes, *estimation.degeneracy],
    )


def _moves(
    timeline: Timeline, firm: Array, row_weight: Array, is_predicted: Array
) -> tuple[Sparse, Array, Array, int]:
    """The (moves, n) matrix that takes the rows' values to the new spell's mean less the old one's;
    each move's weight; its rows on either side; and the number of moves that are lost, as their
    rows are not predicted."""
    order = timeline.order
    is_move = timeline.same_worker & (np.diff(firm[order]) != 0)
    spell = np.append(0, np.cumsum(is_move | ~timeline.same_worker))[: len(order)]
    spell_weight = np.bincount(spell, row_weight[order])
    shares = row_weight[order] / spell_weight[spell]
    means = csr((shares, (spell, order)), (len(spell_weight), len(firm)))
    is_kept = is_move & is_predicted[order[:-1]]
    old = spell[:-1][is_kept]
    # The precision of the change, so that a move counts here as it does in the fit.
    weight = 1 / (1 / spell_weight[old] + 1 / spell_weight[old + 1])
    rows = np.column_stack([order[:-1][is_kept], order[1:][is_kept]])
    return csr(means[old + 1] - means[old]), weight, rows, int(is_move.sum() - is_kept.sum())


def _stayers_pay(worker: Array, firm: Array, y: Array, row_weight: Array) -> Array:
    """For each row, the mean outcome of its firm's stayers less that of all stayers, (n,).

    The mean is taken as if the firm had one more stayer of average pay, so it is zero with none.
    """
    is_stayer = ~movers(worker, firm)[worker]
    if not is_stayer.any():
        return np.zeros(len(y))
    weight = row_weight * is_stayer
    one_stayer = weight.sum() / np.count_nonzero(np.bincount(worker, is_stayer))
    sums = group_sums(firm, firm.max() + 1, weight)
    deviations = y - np.average(y, weights=weight)
    return (sums @ deviations / (sums @ np.ones(len(y)) + one_stayer))[firm]


def _tests(
    gaps: pd.Series, residuals: WorkerResiduals, contrasts: Array, is_exact_fit: bool
) -> tuple[pd.DataFrame, float]:
    """`MoveLine.table` and the joint p-value. `gaps` are the estimates less their nulls, and equal
    `contrasts`, (n, estimates), times the residuals."""
    # Two versions of each worker's part in the errors, whose product is their covariance.
    first, second = residuals.scores(contrasts)
    covariance = (first.T @ second + second.T @ first) / 2
    variances = np.diag(covariance)
    errors = np.sqrt(np.where((variances > 0) & (not is_exact_fit), variances, np.nan))
    statistics = gaps.to_numpy() / errors
    null = pd.Series({"slope": 1.0, "gain": 0.0})
    table = pd.DataFrame({"estimate": gaps + null[gaps.index], "se": errors})
    table["pvalue"] = 2 * stats.norm.sf(np.abs(statistics))
    table = table.reindex(null.index).assign(null=null)[["estimate", "se", "null", "pvalue"]]
    if np.isnan(statistics).any():
        return table, np.nan
    # In a panel of two periods the two tests can be all but one, and then count once.
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    is_kept = eigenvalues > _ROUNDING
    chi2 = np.sum((statistics @ vectors[:, is_kept]) ** 2 / eigenvalues[is_kept])
    return table, float(stats.chi2.sf(chi2, is_kept.sum()))
