"""Error variances as a product of factors: of leverages, pay, the firm, weight and length."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from kssreg._base.arrays import Array, scale_rows
from kssreg._base.caching import Frozen, remembered
from kssreg._components.fit import Fit
from kssreg._inference.variance.leave_out_matrix import LeaveOutMatrix
from kssreg._leaveout.collapsed_rows import CollapsedRule
from kssreg._leaveout.error_variances import OutcomeVectors
from kssreg._leaveout.stayers import StayerRule
from kssreg._leaveout.units import ClusterUnits
from kssreg._linalg.regressors import LinearPredictor

_BINS, _FINE_BINS, _ROUNDS = 6, 10, 4
# Units for each bin. Features that depend on y need more, as they meet their own errors.
_PER_CELL, _PER_BIN, _PER_PAY_BIN, _PER_TAIL_BIN = 50, 40, 150, 300
_ENOUGH = 50_000  # values, to place the edges of bins

Tail = Literal["", "top", "both"]


def quantile_bins(values: Array, count: int, tails: Tail = "") -> Array:
    """With tails, the outermost bins are cut again and again."""
    bins = np.zeros(len(values), np.int8)
    if count > 1:
        some = values
        if len(values) > 2 * _ENOUGH:
            some = values[np.random.default_rng(0).integers(len(values), size=_ENOUGH)]
        tail = np.array([1 / 3, 1 / 9, 1 / 27]) / count
        tail = tail[tail * len(values) >= _PER_TAIL_BIN]
        outer = {"": tail[:0], "top": 1 - tail, "both": np.append(tail, 1 - tail)}[tails]
        edges = np.quantile(some, np.append(np.arange(1, count) / count, outer), method="lower")
        # Values that are equal but for rounding must share a bin.
        for edge in np.unique(edges + 1e-7 * np.abs(edges) + 1e-10 * np.abs(some).mean()):
            bins += values > edge
    return bins


@dataclass(frozen=True, eq=False)
class Grid:
    """Each unit's cell in a grid of quantiles of P and B; stayers have a grid of their own."""

    cells: Array
    mover: Array

    @classmethod
    def of(cls, kernel: LeaveOutMatrix, moving: Array | None) -> "Grid":
        units = kernel.hat.solved_units
        features = units.sums(kernel.hat.leverage), kernel.rule.traces(kernel.blocks)
        mover = np.zeros(units.count, bool) if moving is None else units.sums(moving * 1.0) > 0
        cells = np.zeros(units.count, np.int64)
        for members in (mover, ~mover):
            count = int(np.clip(np.sqrt(members.sum() / _PER_CELL), 1, _BINS))
            p, b = (quantile_bins(feature[members], count) for feature in features)
            cells[members] = _BINS * p + b
        return cls(2 * cells + mover, mover)


def _row_counts(fit: Fit) -> Array:
    return fit.rule.length if isinstance(fit.rule, CollapsedRule) else np.ones(fit.system.n)


def pay_of(fit: Fit) -> Array:
    """For each row, its worker's mean fitted value."""
    regressors, count = fit.system.regressors, _row_counts(fit)
    pay = fit.y - regressors.unweigh(fit.residual)
    if not regressors.blocks:
        return pay
    worker = regressors.blocks[0].codes
    return (np.bincount(worker, count * pay) / np.maximum(np.bincount(worker, count), 1))[worker]


def _firm_squares(fit: Fit) -> Array:
    """Each row's squared firm effect, shrunk so that noise alone does not make it large."""
    system, elimination = fit.system, fit.system.elimination
    firm = system.values(LinearPredictor(((1, 0),)), fit.coefficients)
    squares = (firm - np.average(firm, weights=fit.weights)) ** 2
    if not elimination.n_eliminated or system.regressors.solved < 2:
        return squares
    columns = system.regressors.columns(1, 0)
    diagonal = elimination.schur[system.pattern.upper.indptr[:-1]][
        columns - elimination.n_eliminated
    ]
    # A firm's own movers overstate its precision, as the other firms' effects are noisy too.
    signal = squares.mean() * diagonal.clip(0) / 8
    noise = fit.scale * system.basis.diagonal()[columns] ** 2
    shrinkage = np.divide(signal, signal + noise, out=np.ones(len(signal)), where=noise > 0)
    return squares * shrinkage[system.regressors.blocks[1].codes] ** 2


def _trusted_pay(fit: Fit, mover: Array, variance: Array) -> Array:
    """Pay less its mean. A mover's is shrunk by its noise, or at a noisy firm his bin would follow
    his own error. `variance` is each unit's, from a model without pay."""
    regressors, units, count = fit.system.regressors, fit.hat.solved_units, _row_counts(fit)
    pay = pay_of(fit) - fit.mean
    if not (mover.any() and pay.any()):
        return pay
    worker, squares = regressors.blocks[0].codes, regressors.unweigh(count) ** 2
    periods = np.maximum(np.bincount(worker, count), 1)
    noise = np.bincount(worker, squares * units.spread(variance * mover)) / periods**2
    return pay / (1 + noise / np.average(pay**2, weights=count))[worker]


def _margins(fit: Fit, mover: Array, squares: Array, size: Array) -> list[Array]:
    """The bins of each feature, movers apart. A small sample has fewer, or none."""
    units, count, blocks = fit.hat.solved_units, _row_counts(fit), fit.system.regressors.blocks
    rows, length = units.sums(np.ones(fit.system.n)), units.sums(count) * 1.0
    kinds = np.flatnonzero(mover), np.flatnonzero(~mover)

    def binned(
        values: Array, most: int, each: int, tails: tuple[Tail, Tail] = ("", "")
    ) -> list[Array]:
        bins = np.zeros(units.count, np.int8)
        for own, ends in zip(kinds, tails, strict=True):
            bins[own] = quantile_bins(values[own], min(len(own) // each, most), ends)
        return [2 * bins + mover] if bins.any() else []

    design = binned(units.sums(fit.hat.leverage), _FINE_BINS, _PER_BIN)
    design += binned(length, _BINS, _PER_BIN)
    if fit.weights is not None:
        design += binned(units.sums(fit.weights) / length, _FINE_BINS, _PER_BIN)
    firms, plain = [], [mover.astype(np.int8)]
    if mover.any() and len(blocks) > 1:
        own, worker = _firm_squares(fit), blocks[0].codes
        summed = np.bincount(worker, count * own)[worker]
        # The movers of a few extreme firms can carry much of the noise, so they get a tail.
        firms += binned(units.sums(own) / rows, _BINS, _PER_PAY_BIN, ("top", ""))
        firms += binned(units.sums(summed) / rows, _BINS, _PER_PAY_BIN)
    pay = _trusted_pay(fit, mover, _rake(squares, size, design + firms or plain))
    earners = binned(units.sums(pay) / rows, _FINE_BINS, _PER_PAY_BIN, ("both", "both"))
    return design + earners + firms or plain


def _rake(squares: Array, size: Array, margins: list[Array]) -> Array:
    """A product of one factor for each margin that, times `size`, has the sums of `squares`."""
    shape, codes = np.ones(len(size)), [margin.astype(np.intp) for margin in margins]
    sums = [np.bincount(margin, squares) for margin in codes]
    for _ in range(_ROUNDS if len(margins) > 1 else 1):
        for margin, wanted in zip(codes, sums, strict=True):
            fitted = np.bincount(margin, shape * size)
            shape *= np.divide(wanted, fitted, out=np.ones(len(fitted)), where=fitted > 0)[margin]
    return shape


def _direction(fit: Fit) -> Array | None:
    """That of each cluster's mean, if it has a variance of its own."""
    solved_units = fit.hat.solved_units
    return (
        solved_units.mean_direction
        if isinstance(solved_units, ClusterUnits) and fit.rule.unknown is None
        else None
    )


def residual_products(fit: Fit, other: Fit) -> list[Array]:
    """For each unit, one fit's residuals times the other's leave-out residuals: across its mean,
    and then along it if that has a variance of its own."""
    return _products(fit, OutcomeVectors(fit.residual, other.residual, other.leave_out_residual))


def _products(fit: Fit, outcome: OutcomeVectors) -> list[Array]:
    hat, rule, sums, d = fit.hat, fit.rule, fit.hat.solved_units.sums, _direction(fit)
    if hat.left_out is None:
        return [rule.row_variances(outcome)]
    y, out = hat.within(outcome.y), outcome.leave_out
    if d is None:  # the variance in the directions that move the coefficients
        return [sums(y * (out - outcome.residual))]
    along = sums(d * y) * sums(d * out)
    return [
        sums(y * out) - along,
        along + rule.along_means(outcome) if isinstance(rule, StayerRule) else along,
    ]


def _sizes(fit: Fit) -> list[Array]:
    """How many variances each of `_products` adds up."""
    hat, sums = fit.hat, fit.hat.solved_units.sums
    if hat.left_out is None:
        return [np.ones(fit.system.n)]
    if _direction(fit) is None:
        nested_basis = np.bincount(
            hat.left_out.nested_basis.indices, hat.left_out.nested_basis.data**2, fit.system.n
        )
        return [np.maximum(sums(hat.leverage - nested_basis), 0)]
    return [sums(np.ones(fit.system.n)) - 1, np.ones(hat.solved_units.count)]


def _shapes(fit: Fit, mover: Array) -> list[tuple[Array, Array, Array]]:
    """What all components share. Squared residuals are precise, and give a shape; the unbiased
    estimates will give its level."""
    sizes, squares = _sizes(fit), [np.abs(own) for own in residual_products(fit, fit)]
    margins = _margins(fit, mover, squares[-1], sizes[-1])
    shapes = [_rake(own, size, margins) for own, size in zip(squares, sizes, strict=True)]
    return list(zip(shapes, sizes, _products(fit, fit.vectors), strict=True))


class ErrorModel(Frozen):
    """A smoothed covariance of the errors: one variance across each unit's mean, one along it."""

    def __init__(self, fit: Fit, grid: Grid) -> None:
        self.units, self.direction, cells = fit.hat.solved_units, _direction(fit), grid.cells
        variances, replaced = [], False
        for shape, size, unbiased in remembered(fit, "shapes", lambda: _shapes(fit, grid.mover)):
            total = np.bincount(cells, shape * size)
            levels = np.bincount(cells, unbiased) / np.maximum(total, 1e-300)
            replaced |= bool(((levels <= 0) & (np.bincount(cells, size) > 1e-9)).any())
            variances.append(shape * np.where((levels > 0) & (total > 0), levels, 1)[cells])
        self.variances, self.replaced = variances, replaced
        self._roots = [self.units.spread(np.sqrt(own)) for own in variances]

    @property
    def of_rows(self) -> Array:
        """The variance of each row's own error."""
        across, along = self._roots[0] ** 2, self._roots[-1] ** 2
        return across if self.direction is None else across + (along - across) * self.direction**2

    def root_times(self, values: Array) -> Array:
        return self.scaled(self._roots, values)

    def scaled(self, factors: list[Array], values: Array) -> Array:
        """Multiply by a factor for each row: across its unit's mean, and along it."""
        out = scale_rows(factors[0], values)
        if self.direction is not None:
            means = self.units.spread(self.units.sums(scale_rows(self.direction, values)))
            out += scale_rows((factors[1] - factors[0]) * self.direction, means)
        return out
