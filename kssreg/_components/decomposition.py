"""The table of variance components: its rows, their values, and why some are NaN."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np

from .._arrays import Array
from .._design.design import Design
from .._linalg.regressors import Rows, Side
from .fit import Fit
from .moments import Averager, covariances
from .quadratic import Moment

ESTIMATORS = ["PI", "HO", "KSS"]
Pair = tuple[str, str]


@dataclass(frozen=True)
class Sides:
    """The named sides of a fit. `known` is a part of the controls that was fitted beforehand."""

    effects: dict[str, Side]
    slopes: dict[str, dict[str, Side]]
    controls: Side | None
    known: Array | None = None

    @classmethod
    def of(cls, design: Design) -> "Sides":
        return cls(design.effects, design.slopes, design.controls)


@dataclass
class Line:
    """One row of the table, as groups x (PI, HO, KSS).

    To first order, its KSS value moves as `gradient` times the moments, plus `of_total`
    times var(y). Both are arrays over groups.
    """

    values: Array
    gradient: dict[Pair, Array | float]
    of_total: Array | float = 0.0
    is_ratio: bool = False
    reasons: list[str] = field(default_factory=list)

    def derivatives(self, group: int) -> tuple[dict[Pair, float], float]:
        """`gradient` and `of_total` in one group."""

        def own(value: Array | float) -> float:
            return float(np.broadcast_to(value, len(self.values))[group])

        return {pair: own(factor) for pair, factor in self.gradient.items()}, own(self.of_total)

    def share(self, total: Array) -> "Line":
        """This row over var(y)."""
        if self.is_ratio:
            return self
        with np.errstate(divide="ignore", invalid="ignore"):
            gradient: dict[Pair, Array | float] = {p: g / total for p, g in self.gradient.items()}
            of_total = (self.of_total - self.values[:, 2] / total) / total
            return Line(self.values / total[:, None], gradient, of_total, True, self.reasons)


class Decomposition:
    """Moments of the effects over rows. Within groups, only the effects' own are given."""

    def __init__(self, fit: Fit, sides: Sides, y: Array, averager: Averager) -> None:
        self.fit, self.averager, self._known = fit, averager, sides.known
        self.total = np.where(averager.empty, np.nan, averager.variance(y))
        self._rounding = 1e-13 * np.nanmax(self.total)  # what is left of an exact zero
        effects = list(sides.effects)
        whole = averager.groups is None
        self.sides = dict(sides.effects)
        # An effect may be called "controls", so the controls' key is one that no column has.
        additive = [*effects, ""] if whole and sides.controls is not None else effects
        if "" in additive and sides.controls is not None:
            self.sides[""] = sides.controls
        self._pairs = list(itertools.combinations_with_replacement(additive, 2))
        self._additive = {(a, b): 1.0 + (a != b) for a, b in self._pairs}
        for name, slopes in sides.slopes.items():
            self.sides.update(slopes)
            self._pairs += list(itertools.combinations_with_replacement([name, *slopes], 2))[1:]
        self._rows: WeakValueDictionary[str, Rows] = WeakValueDictionary()
        names = list(self.sides)
        known = [0.0 if name or sides.known is None else sides.known for name in names]
        pairs = [(names.index(a), names.index(b)) for a, b in self._pairs]
        values = covariances(fit, map(self.rows, names), known, pairs, averager)
        self._raw = dict(zip(self._pairs, values, strict=True))

        self._batches: dict[tuple[Pair, int], Array] = {}
        self.lines: dict[str, Line] = {}
        couples = list(itertools.combinations(effects, 2))
        self._add_moments([(name, name) for name in effects] + couples)
        for a, b in couples:
            self.lines[f"corr({a}, {b})"] = self._correlation(a, b)
        if effects and "" in additive:
            self._add_moments([("", ""), *((name, "") for name in effects)])
        for name, slopes in sides.slopes.items():
            self._add_moments([(slope, slope) for slope in slopes])
            self._add_moments(list(itertools.combinations([name, *slopes], 2)))
        if whole:
            self._add_fit()

    def _add_moments(self, pairs: list[Pair]) -> None:
        for a, b in pairs:
            first, second = a or "controls", b or "controls"
            self.lines[f"var({first})" if a == b else f"cov({first}, {second})"] = self._moment(
                a, b
            )

    def _moment(self, a: str, b: str) -> Line:
        line = Line(self._raw[a, b].copy(), {(a, b): 1.0})
        line.values[self.averager.empty] = np.nan
        for name in dict.fromkeys((a, b)):
            if self._unidentified[name].any():
                line.values[self._unidentified[name]] = np.nan
                line.reasons.append(
                    f"The data do not identify {name or 'the controls'} apart from the other "
                    "terms (several connected sets, collinear terms, or a level with no "
                    "variation), so those components are NaN."
                )
            self._mark_demeaned(line, self.sides[name])
        return line

    def _mark_demeaned(self, line: Line, side: Side) -> None:
        if self.fit.hat.demeaned and any(block == 0 for block, _ in side.slots):
            line.values[:, 2] = np.nan
            line.reasons.append(
                "A worker's effect cannot be estimated with the whole worker left out, so KSS "
                "components that involve it are NaN. leave_out='match' gives them."
            )

    @cached_property
    def _unidentified(self) -> dict[str, Array]:
        return {name: unidentified(self.fit, s, self.averager) for name, s in self.sides.items()}

    def _correlation(self, a: str, b: str) -> Line:
        first, second, both = self._moment(a, a), self._moment(b, b), self._moment(a, b)
        positive = np.minimum(first.values, second.values) > self._rounding
        x, y = (np.where(positive, line.values, np.nan) for line in (first, second))
        values = both.values / np.sqrt(x * y)
        gradient: dict[Pair, Array | float] = {
            (a, b): 1 / np.sqrt(x * y)[:, 2],
            (a, a): -(values / x)[:, 2] / 2,
            (b, b): -(values / y)[:, 2] / 2,
        }
        line = Line(values, gradient, is_ratio=True, reasons=both.reasons)
        if (np.minimum(first.values, second.values) <= self._rounding).any():
            line.reasons.append("A correlation is NaN where one of its variances is not positive.")
        return line

    def _add_fit(self) -> None:
        # Summed before any is set to NaN: what the parts leave open cancels in the whole.
        values = np.sum([weight * self._raw[pair] for pair, weight in self._additive.items()], 0)
        fitted = Line(values, dict(self._additive))
        self._mark_demeaned(fitted, self.fit.system.regressors.everything)
        self.lines["var(fitted)"] = fitted
        opposite: dict[Pair, Array | float] = {p: -g for p, g in self._additive.items()}
        residual = Line(self.total[:, None] - values, opposite, 1.0, reasons=fitted.reasons)
        self.lines["var(residual)"] = residual
        self.lines["R2"] = fitted.share(self.total)

    def rows(self, name: str) -> Rows:
        """A side's matrix. It is as long as the data, so it is kept only while in use."""
        rows = self._rows.get(name)
        if rows is None:
            rows = self._rows[name] = self.fit.system.side(self.sides[name])
        return rows

    def shares(self, group: int) -> Array:
        """The rows' weights in one group's moments."""
        shares, groups = self.averager.shares, self.averager.groups
        return shares if groups is None else shares * (groups == group)

    def moment(self, pair: Pair, group: int) -> Moment:
        return Moment(self.fit.system, self.rows(pair[0]), self.rows(pair[1]), self.shares(group))

    def involves_known(self, line: Line) -> bool:
        return self._known is not None and any("" in pair for pair in line.gradient)

    def simulation_error(self, line: Line, group: int = 0) -> float:
        """The standard deviation of a row's KSS value over seeds; 0 if nothing was drawn."""
        replicates, batches = self.fit.leave_out[1], []
        if replicates is None:
            return 0.0
        for pair, factor in line.derivatives(group)[0].items():
            if (pair, group) not in self._batches:
                moment = self.moment(pair, group)
                self._batches[pair, group] = replicates(moment.entries, *moment.remainder())
            batches.append(factor * self._batches[pair, group])
        return batch_error(np.sum(batches, axis=0))

    def notes(self) -> list[str]:
        notes = [reason for line in self.lines.values() for reason in line.reasons]
        variances = {n: line for n, line in self.lines.items() if n.startswith("var(")}
        negative = [
            name for name, line in variances.items() if (line.values < -self._rounding).any()
        ]
        if negative:
            notes.append(
                f"Negative estimate of {', '.join(negative)}: the correction is unbiased, so it "
                "can overshoot when the truth is small beside the noise. It is shown as it is."
            )
        return list(dict.fromkeys(notes))


def batch_error(batches: Array) -> float:
    """The standard error of the mean of independent batches."""
    return float(np.std(batches, ddof=1) / np.sqrt(len(batches)))


def unidentified(fit: Fit, side: Side, averager: Averager) -> Array:
    """For each group, whether the side can vary within it while the fit stays as it is."""
    system = fit.system
    if system.only_levels_are_free:
        return np.zeros(averager.count, bool)
    values = system.regressors.rows(side).times(system.null)
    size = system.scale[system.regressors.columns(*side.slots[0])[0]] if side.bare else 1.0
    moved = np.abs([averager.deviations(column) for column in values.T]).max(axis=0)
    return averager.mean(moved > 1e-6 * size) > 0
