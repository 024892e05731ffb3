"""Error variances as a product of factors: of leverages, pay, the firm, weight and length."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, scale_rows
from .._components.fit import Fit
from .._linalg.collapsed import CollapsedRule
from .._linalg.regressors import Side
from .._linalg.stayers import StayerRule
from .._linalg.units import Clusters, SingleRows
from .._linalg.variance_rule import Outcome
from .._values import Frozen, remembered
from .kernel import Kernel

_BINS, _FINE_BINS, _ROUNDS = 6, 10, 4
# Units for each bin. Features that depend on y need more, as they meet their own errors.
_PER_CELL, _PER_BIN, _PER_PAY_BIN = 50, 40, 150


def _quantile_bins(values: Array, count: int) -> Array:
    if count < 2:
        return np.zeros(len(values), np.int64)
    edges = np.quantile(values, np.arange(1, count) / count, method="lower")
    # Values that are equal but for rounding must share a bin.
    return np.searchsorted(edges + 1e-7 * np.abs(edges) + 1e-10 * np.abs(values).mean(), values)


@dataclass(frozen=True, eq=False)
class Grid:
    """Each unit's cell in a grid of quantiles of P and B; stayers have a grid of their own."""

    cells: Array
    mover: Array

    @classmethod
    def of(cls, kernel: Kernel, moving: Array | None) -> "Grid":
        units = kernel.hat.units
        features = units.traces(kernel.hat.blocks), kernel.rule.traces(kernel.blocks)
        mover = np.zeros(units.count, bool) if moving is None else units.sums(moving * 1.0) > 0
        cells = np.zeros(units.count, np.int64)
        for members in (mover, ~mover):
            count = int(np.clip(np.sqrt(members.sum() / _PER_CELL), 1, _BINS))
            p, b = (_quantile_bins(feature[members], count) for feature in features)
            cells[members] = _BINS * p + b
        return cls(2 * cells + mover, mover)


def _margins(fit: Fit, mover: Array) -> list[Array]:
    """The bins of each further feature, movers apart. A small sample has fewer, or none."""
    system, units = fit.system, fit.hat.units
    regressors, rows = system.regressors, units.sums(np.ones(system.n))
    length = fit.rule.length if isinstance(fit.rule, CollapsedRule) else rows
    known = [(units.traces(fit.hat.blocks), _FINE_BINS), (length * 1.0, _BINS)]
    if fit.weights is not None:
        known.append((units.sums(fit.weights) / length, _FINE_BINS))
    pay, seen = fit.y - fit.mean - regressors.unweigh(fit.residual), []
    if regressors.blocks:
        worker = regressors.blocks[0].codes
        count = length if isinstance(fit.rule, CollapsedRule) else np.ones(system.n)
        pay = (np.bincount(worker, count * pay) / np.maximum(np.bincount(worker, count), 1))[worker]
        if mover.any() and len(regressors.blocks) > 1:
            firm = system.values(Side(((1, 0),)), fit.coefficients)
            square = (firm - np.average(firm, weights=fit.weights)) ** 2
            seen = [(square, _BINS), (np.bincount(worker, count * square)[worker], _BINS)]
    features = [(values, most, _PER_BIN) for values, most in known]
    features += [
        (units.sums(v) / rows, most, _PER_PAY_BIN) for v, most in [(pay, _FINE_BINS), *seen]
    ]
    margins = []
    for values, most, each in features:
        bins = np.zeros(units.count, np.int8)
        for members in (mover, ~mover):
            bins[members] = _quantile_bins(values[members], min(members.sum() // each, most))
        if bins.any():
            margins.append(2 * bins + mover)
    return margins


def _rake(squares: Array, size: Array, margins: list[Array]) -> Array:
    """A product of one factor for each margin that, times `size`, has the sums of `squares`."""
    shape = np.ones(len(size))
    sums = [np.bincount(margin, squares) for margin in margins]
    for _ in range(_ROUNDS if len(margins) > 1 else 1):
        for margin, wanted in zip(margins, sums, strict=True):
            fitted = np.bincount(margin, shape * size)
            shape *= np.divide(wanted, fitted, out=np.ones(len(fitted)), where=fitted > 0)[margin]
    return shape


class ErrorModel(Frozen):
    """A smoothed covariance of the errors: one variance along each unit's mean, one across it."""

    def __init__(self, fit: Fit, grid: Grid) -> None:
        hat, cells, replaced = fit.hat, grid.cells, []
        margins = [*remembered(fit, "margins", lambda: _margins(fit, grid.mover)), cells]
        self.units: SingleRows = hat.units
        direction: Array | None = None
        sums, y, e, out = (
            hat.units.sums,
            hat.within(fit.centered),
            fit.residual,
            fit.leave_out_residual,
        )

        def smooth(unbiased: Array, positive: Array, size: Array) -> Array:
            """Squared residuals are precise, and give the shape. The unbiased sums, the level."""
            shape = _rake(np.abs(positive), size, margins)
            total = np.bincount(cells, shape * size)
            levels = np.bincount(cells, unbiased) / np.maximum(total, 1e-300)
            replaced.append(((levels <= 0) & (np.bincount(cells, size) > 1e-9)).any())
            return hat.units.spread(shape * np.where((levels > 0) & (total > 0), levels, 1)[cells])

        if not isinstance(hat.units, Clusters):
            positive = fit.rule.row_variances(Outcome(e, e, out))
            self.across = smooth(fit.error_variance, positive, np.ones(len(y)))
        elif fit.rule.unknown is not None:
            # The variance in the directions that move the coefficients.
            size = np.maximum(hat.units.traces(hat.blocks), 0)
            self.across = smooth(sums(y * (out - e)), sums(e * (out - e)), size)
        else:
            direction = d = hat.units.mean_direction
            along = sums(d * y) * sums(d * out), sums(d * e) * sums(d * out)
            whole = along
            if isinstance(fit.rule, StayerRule):
                squares = sums(d * d * e * e / (1 - hat.leverage) * fit.rule.staying)
                whole = along[0] + fit.rule.along_means(fit.vectors), along[1] + squares
            self.along = smooth(*whole, np.ones(len(cells)))
            size = sums(np.ones(len(y))) - 1
            self.across = smooth(sums(y * out) - along[0], sums(e * out) - along[1], size)
        self.direction, self.replaced = direction, any(replaced)

    def root_times(self, values: Array) -> Array:
        out = scale_rows(np.sqrt(self.across), values)
        if self.direction is not None:
            means = self.units.spread(self.units.sums(scale_rows(self.direction, values)))
            out += scale_rows((np.sqrt(self.along) - np.sqrt(self.across)) * self.direction, means)
        return out
