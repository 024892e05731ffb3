"""A smooth model of the error variances, on which the default standard errors rest.

Single leave-out variances σ̂_i² are unbiased but very noisy, and may be negative. The paper splits
the sample instead; this model goes beyond it, in two steps.

1. Squared residuals, which are precise, give *relative variances*: a product of one factor for
   each *margin*, which is a feature cut into bins. The features are the leverage P_ii, the number
   of rows, the weight, the squared firm effect, and *pay*: the worker's mean fitted value.
2. In each cell of a `Grid` over P_ii and B_ii, these are scaled to the sum of the unbiased σ̂_i².
   B_ii is row i's weight in the bias of the component at hand.

A *unit* is the row or cluster that is left out at a time. A row has one variance. A cluster has
two: *across* its mean, for errors that cancel within it, and *along* its mean. But if levels that
are nested in a cluster are left out with it and their errors are not estimated, it has one. These
one or two are the *parts* below. A *mover* is a worker with several firms, and a *stayer* has one.
The largest block of effects is taken as the workers', and the next as the firms'.

A *block* is the columns of one categorical term, whose `codes` have each row's level. A fit's `hat`
holds the leverages, and `hat.left_out` is None if units are rows. `hat.solved_units` are the units:
`sums` adds rows up by unit, and `spread` gives each row its unit's value. `hat.within` projects off
the *nested* levels, which lie wholly inside a cluster. The fit's `rule` makes the σ̂_i²; its
`unestimable` is None unless the errors of some nested levels are not estimated.

A `StayerRule` is the rule when a worker's rows at one firm are a cluster and some workers are
stayers. `OutcomeVectors` are a `y`, a `residual` and a `leave_out` residual, all times the root of
any weights, which `unweigh` takes off. `fit.vectors` are the fit's own, and `residual_products`
puts residuals in the place of y.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from kssreg._base.arrays import Array, scale_rows
from kssreg._base.caching import Frozen, remembered
from kssreg._components.fit import Fit
from kssreg._inference.variance.leave_out_matrix import LeaveOutMatrix
from kssreg._leaveout.error_variances import OutcomeVectors
from kssreg._leaveout.stayers import StayerRule
from kssreg._leaveout.units import ClusterUnits
from kssreg._linalg.regressors import LinearPredictor

_BINS = 6  # at most, on each axis of the grid, and of the length and the firm effect
_FINE_BINS = 10  # at most, of the leverage, the weight and pay
_TAIL_CUTS = (1 / 3, 1 / 9, 1 / 27)  # shares of an outermost bin, at which it is cut again
_RAKING_ROUNDS = 4  # of proportional fitting; the grid sets the level afterwards

# The least number of units in a bin, so that its variance is not mostly noise.
_PER_CELL = 50  # of the grid
_PER_BIN = 40  # of a feature of the design
_PER_OUTCOME_BIN = 150  # of a feature that depends on y, and so on the very errors in the bin
_PER_TAIL_BIN = 300  # in a tail of such a feature

_EDGE_SAMPLE = 50_000  # values are enough to place the edges of bins
# Values that are equal but for rounding must share a bin, so each edge is raised by these shares.
_TIE_OF_EDGE = 1e-7  # of its own size
_TIE_OF_MEAN = 1e-10  # of the values' mean size, for an edge at zero

# A firm's own movers overstate its precision, as the other firms' effects are noisy too.
_PRECISION_DISCOUNT = 8
_EMPTY_CELL = 1e-9  # a cell with fewer variances in it than this has none, but for rounding
TINY = 1e-300  # guards a division by zero

Tails = Literal["none", "top", "both"]
"""Which outermost bins are cut finer."""
_ZERO_WEIGHT = 1e-10  # of the largest B_ii; a smaller one is rounding


def quantile_bins(values: Array, count: int, tails: Tails = "none") -> Array:
    """Each value's bin among `count` of equal size, with more in the `tails`; ties share a bin."""
    bins = np.zeros(len(values), np.int8)
    if count <= 1:
        return bins
    sample = values
    if len(values) > 2 * _EDGE_SAMPLE:
        sample = values[np.random.default_rng(0).integers(len(values), size=_EDGE_SAMPLE)]
    cuts = np.array(_TAIL_CUTS) / count
    cuts = cuts[cuts * len(values) >= _PER_TAIL_BIN]
    tail_quantiles = {"none": cuts[:0], "top": 1 - cuts, "both": np.append(cuts, 1 - cuts)}[tails]
    quantiles = np.append(np.arange(1, count) / count, tail_quantiles)
    edges = np.quantile(sample, quantiles, method="lower")
    edges = edges + _TIE_OF_EDGE * np.abs(edges) + _TIE_OF_MEAN * np.abs(sample).mean()
    for edge in np.unique(edges):
        bins += values > edge
    return bins


@dataclass(frozen=True, eq=False)
class Grid:
    """Quantile bins of the units' sums of P_ii, crossed with bins of their sums of B_ii."""

    cells: Array  # (units,) each unit's cell; movers and stayers share none
    mover: Array  # (units,) whether the unit has rows of a mover

    @classmethod
    def of(cls, c_matrix: LeaveOutMatrix, is_mover: Array | None) -> "Grid":
        """The grid of the component with this leave-out matrix. `is_mover` marks movers' rows."""
        units = c_matrix.hat.solved_units
        leverage = units.sums(c_matrix.hat.leverage)
        # Each unit's sum of B_ii.
        bias_weight = c_matrix.rule.traces(c_matrix.blocks)
        # Stayers' weights may be zero but for rounding, which must not decide their bins.
        bias_weight = bias_weight * (np.abs(bias_weight) > _ZERO_WEIGHT * np.abs(bias_weight).max())
        mover = np.zeros(units.count, bool) if is_mover is None else units.sums(is_mover * 1.0) > 0
        cells = np.zeros(units.count, np.int64)
        for members in (mover, ~mover):
            count = int(np.clip(np.sqrt(members.sum() / _PER_CELL), 1, _BINS))
            p_bin = quantile_bins(leverage[members], count)
            b_bin = quantile_bins(bias_weight[members], count)
            cells[members] = _BINS * p_bin + b_bin
        return cls(2 * cells + mover, mover)


def pay_of(fit: Fit) -> Array:
    """For each row, its worker's mean fitted value; its own fitted value if there is no worker."""
    regressors = fit.system.regressors
    fitted = fit.y - regressors.unweigh(fit.residual)
    if not regressors.blocks:
        return fitted
    worker = regressors.blocks[0].codes
    means = np.bincount(worker, fitted) / np.maximum(np.bincount(worker), 1)
    return means[worker]


def _firm_squares(fit: Fit) -> Array:
    """Each row's squared firm effect, shrunk so that noise alone does not make it large."""
    system, elimination = fit.system, fit.system.elimination
    # Block 1 is the firms', and slot 0 is its intercept.
    firm_effect = system.values(LinearPredictor(((1, 0),)), fit.coefficients)
    squares = (firm_effect - np.average(firm_effect, weights=fit.weights)) ** 2
    if not elimination.n_eliminated or system.regressors.solved < 2:
        return squares
    columns = system.regressors.columns(1, 0)
    # With the workers eliminated, the diagonal of the Schur complement is each firm's precision
    # if all other firms' effects were known. Signal and noise are both multiplied by it.
    precision = elimination.schur_diagonal[columns - elimination.n_eliminated]
    signal = squares.mean() * precision.clip(0) / _PRECISION_DISCOUNT
    # `scale` is the residual variance, and `basis` takes the solver's coefficients to the effects.
    noise = fit.scale * system.basis.diagonal()[columns] ** 2
    shrinkage = np.divide(signal, signal + noise, out=np.ones(len(signal)), where=noise > 0)
    return squares * shrinkage[system.regressors.blocks[1].codes] ** 2


def _shrunken_pay(fit: Fit, mover: Array, variance: Array) -> Array:
    """Each row's pay less the mean, with a mover's shrunk by its noise.

    Unshrunk, a mover's bin at a noisy firm would follow the mover's own error. `variance`,
    (units,), is from a model without pay.
    """
    regressors, units = fit.system.regressors, fit.hat.solved_units
    pay = pay_of(fit) - fit.mean
    if not (mover.any() and pay.any()):
        return pay
    worker = regressors.blocks[0].codes
    squared_loadings = regressors.unweigh(np.ones(len(pay))) ** 2  # of each error in a total
    periods = np.maximum(np.bincount(worker), 1)
    noise = np.bincount(worker, squared_loadings * units.spread(variance * mover)) / periods**2
    return pay / (1 + noise / np.mean(pay**2))[worker]


def _margins(fit: Fit, mover: Array, squares: Array, size: Array) -> list[Array]:
    """For each feature, every unit's bin, with movers apart. A small sample has fewer features.

    `squares` and `size`, as in `_rake`, serve a first fit without pay, which gives pay's noise.
    """
    units, blocks = fit.hat.solved_units, fit.system.regressors.blocks
    length = units.sums(np.ones(fit.system.n))
    movers, stayers = np.flatnonzero(mover), np.flatnonzero(~mover)

    def margin(
        values: Array,
        most_bins: int,
        per_bin: int,
        mover_tails: Tails = "none",
        stayer_tails: Tails = "none",
    ) -> list[Array]:
        """A list of the feature's margin, which is empty if all units would share a bin."""
        bins = np.zeros(units.count, np.int8)
        for members, tails in ((movers, mover_tails), (stayers, stayer_tails)):
            count = min(len(members) // per_bin, most_bins)
            bins[members] = quantile_bins(values[members], count, tails)
        return [2 * bins + mover] if bins.any() else []

    by_design = margin(units.sums(fit.hat.leverage), _FINE_BINS, _PER_BIN)
    by_design += margin(length, _BINS, _PER_BIN)
    if fit.weights is not None:
        by_design += margin(units.sums(fit.weights) / length, _FINE_BINS, _PER_BIN)
    by_firm = []
    if mover.any() and len(blocks) > 1:
        firm_squares = _firm_squares(fit)
        worker = blocks[0].codes
        worker_sums = np.bincount(worker, firm_squares)[worker]
        # The movers of a few extreme firms can carry much of the noise, so they get a tail.
        by_firm += margin(
            units.sums(firm_squares) / length, _BINS, _PER_OUTCOME_BIN, mover_tails="top"
        )
        by_firm += margin(units.sums(worker_sums) / length, _BINS, _PER_OUTCOME_BIN)
    by_mobility = [mover.astype(np.int8)]  # stands in if no feature has bins
    pay = _shrunken_pay(fit, mover, _rake(squares, size, (by_design + by_firm) or by_mobility))
    by_pay = margin(
        units.sums(pay) / length,
        _FINE_BINS,
        _PER_OUTCOME_BIN,
        mover_tails="both",
        stayer_tails="both",
    )
    return (by_design + by_pay + by_firm) or by_mobility


def _rake(squares: Array, size: Array, margins: list[Array]) -> Array:
    """Each unit's variance as a product of one factor for each margin, by proportional fitting.

    A unit's `squares` adds up `size` variances. In every bin, the sum of size times the result is
    brought to the sum of `squares`. All arrays are (units,).
    """
    variance = np.ones(len(size))
    codes = [margin.astype(np.intp) for margin in margins]
    targets = [np.bincount(bins, squares) for bins in codes]
    for _ in range(_RAKING_ROUNDS if len(margins) > 1 else 1):
        for bins, target in zip(codes, targets, strict=True):
            fitted = np.bincount(bins, variance * size)
            variance *= np.divide(target, fitted, out=np.ones(len(fitted)), where=fitted > 0)[bins]
    return variance


def _mean_direction(fit: Fit) -> Array | None:
    """The unit vector along each cluster's mean, in one (n,) array; None if there is one part."""
    units = fit.hat.solved_units
    if isinstance(units, ClusterUnits) and fit.rule.unestimable is None:
        return units.mean_direction
    return None


def residual_products(fit: Fit, other: Fit) -> list[Array]:
    """For each part, the units' sums of one fit's residuals times the other's leave-out ones."""
    return _products(fit, OutcomeVectors(fit.residual, other.residual, other.leave_out_residual))


def _products(fit: Fit, outcome: OutcomeVectors) -> list[Array]:
    """For each part, the units' sums of `outcome.y` times the leave-out residual, (units,)."""
    hat, rule, sums = fit.hat, fit.rule, fit.hat.solved_units.sums
    direction = _mean_direction(fit)
    if hat.left_out is None:
        return [rule.row_variances(outcome)]
    y, leave_out = hat.within(outcome.y), outcome.leave_out
    if direction is None:  # the variance in the directions that move the coefficients
        return [sums(y * (leave_out - outcome.residual))]
    along = sums(direction * y) * sums(direction * leave_out)
    across = sums(y * leave_out) - along
    # A stayer's mean error is left out with the worker effect, so the rule supplies its variance.
    if isinstance(rule, StayerRule):
        along = along + rule.along_means(outcome)
    return [across, along]


def _sizes(fit: Fit) -> list[Array]:
    """For each part, how many variances a unit's entry in `_products` adds up, (units,)."""
    hat, sums = fit.hat, fit.hat.solved_units.sums
    if hat.left_out is None:
        return [np.ones(fit.system.n)]
    if _mean_direction(fit) is None:
        # The part of each P_ii that is due to the nested levels.
        nested_leverage = hat.left_out.nested_leverage
        return [np.maximum(sums(hat.leverage - nested_leverage), 0)]
    return [sums(np.ones(fit.system.n)) - 1, np.ones(hat.solved_units.count)]


class _Part(NamedTuple):
    """Step 1 for one part. All components of a fit share it."""

    relative: Array  # (units,) the relative variance
    size: Array  # (units,) how many variances the unit has in this part
    unbiased: Array  # (units,) the leave-out estimate of their sum


def _parts(fit: Fit, mover: Array) -> list[_Part]:
    """The relative variances of each part, on margins that all the parts share."""
    sizes = _sizes(fit)
    squares = [np.abs(products) for products in residual_products(fit, fit)]
    margins = _margins(fit, mover, squares[-1], sizes[-1])
    relative = [_rake(square, size, margins) for square, size in zip(squares, sizes, strict=True)]
    return list(map(_Part, relative, sizes, _products(fit, fit.vectors)))


class ErrorModel(Frozen):
    """The smoothed, block-diagonal covariance of a fit's errors, times the root of any weights.

    Attributes
    ----------
    units
        The rows or clusters that are left out.
    direction
        (n,) the unit vector along each cluster's mean; None if there is one part.
    variances
        For each part, the variance of each unit, (units,).
    has_unscaled_cells
        Whether some cell's sum of σ̂² was not positive, so that it keeps its relative variances.
    """

    def __init__(self, fit: Fit, grid: Grid) -> None:
        self.units = fit.hat.solved_units
        self.direction = _mean_direction(fit)
        cells = grid.cells
        variances = []
        has_unscaled_cells = False
        for part in remembered(fit, "variance_parts", lambda: _parts(fit, grid.mover)):
            total = np.bincount(cells, part.relative * part.size)
            factor = np.bincount(cells, part.unbiased) / np.maximum(total, TINY)
            is_occupied = np.bincount(cells, part.size) > _EMPTY_CELL
            has_unscaled_cells |= bool(((factor <= 0) & is_occupied).any())
            variances.append(part.relative * np.where((factor > 0) & (total > 0), factor, 1)[cells])
        self.variances = variances
        self.has_unscaled_cells = has_unscaled_cells
        self._roots = [self.units.spread(np.sqrt(variance)) for variance in variances]

    @property
    def row_variances(self) -> Array:
        """The variance of each row's error, (n,): the diagonal of the covariance."""
        across, along = self._roots[0] ** 2, self._roots[-1] ** 2
        return across if self.direction is None else across + (along - across) * self.direction**2

    def root_times(self, values: Array) -> Array:
        """The symmetric root of the covariance times a vector (n,) or columns."""
        return self.scale_parts(self._roots, values)

    def scale_parts(self, factors: list[Array], values: Array) -> Array:
        """`values` with each part times its factors, which are (n,) and constant within units."""
        scaled = scale_rows(factors[0], values)
        if self.direction is not None:
            along = self.units.spread(self.units.sums(scale_rows(self.direction, values)))
            scaled += scale_rows((factors[1] - factors[0]) * self.direction, along)
        return scaled
