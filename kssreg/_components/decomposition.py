"""The table of variance components: its rows, their values, and why some are NaN."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .._design.design import Design
from .._linalg.regressors import Side
from .._values import Frozen, cached, memoized
from .estimator import estimate, simulation_error
from .fit import Fit
from .moments import Averager, Moments
from .quadratic import Moment
from .statistic import Pair, Statistic

CONTROLS = ""  # an effect may be called "controls", but no column has this name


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


class Decomposition(Frozen):
    """Moments of the effects over rows. Within groups, only the effects' own are given."""

    def __init__(self, fit: Fit, sides: Sides, y: Array, averager: Averager) -> None:
        self.fit, self.averager, self._given = fit, averager, sides
        self.total = np.where(averager.empty, np.nan, averager.variance(y))
        self._rounding = 1e-13 * np.nanmax(self.total)  # what is left of an exact zero
        self.sides = dict(sides.effects)
        if averager.groups is None and sides.controls is not None:
            self.sides[CONTROLS] = sides.controls
        pairs = list(itertools.combinations_with_replacement(self.sides, 2))
        self._additive = {(a, b): 1.0 + (a != b) for a, b in pairs}
        for name, slopes in sides.slopes.items():
            self.sides.update(slopes)
            pairs += list(itertools.combinations_with_replacement([name, *slopes], 2))[1:]
        names = list(self.sides)
        moments = Moments(
            fit.system,
            list(self.sides.values()),
            [sides.known if name == CONTROLS else None for name in names],
            [(names.index(a), names.index(b)) for a, b in pairs],
            averager,
        )
        self._raw = dict(zip(pairs, estimate(fit, moments), strict=True))

    @cached
    def statistics(self) -> dict[str, Statistic]:
        effects = list(self._given.effects)
        couples = list(itertools.combinations(effects, 2))
        table = self._moments([(name, name) for name in effects] + couples)
        table |= {f"corr({a}, {b})": self._correlation(a, b) for a, b in couples}
        if effects and CONTROLS in self.sides:
            table |= self._moments([(name, CONTROLS) for name in [CONTROLS, *effects]])
        for name, slopes in self._given.slopes.items():
            table |= self._moments([(slope, slope) for slope in slopes])
            table |= self._moments(list(itertools.combinations([name, *slopes], 2)))
        return table | self._of_the_fit() if self.averager.groups is None else table

    def _moments(self, pairs: list[Pair]) -> dict[str, Statistic]:
        names = [(a or "controls", b or "controls") for a, b in pairs]
        return {
            f"var({first})" if a == b else f"cov({first}, {second})": self._moment(a, b)
            for (a, b), (first, second) in zip(pairs, names, strict=True)
        }

    def _moment(self, a: str, b: str) -> Statistic:
        values, reasons = self._raw[a, b].copy(), []
        values[self.averager.empty] = np.nan
        for name in dict.fromkeys((a, b)):
            if self._unidentified(name).any():
                values[self._unidentified(name)] = np.nan
                reasons.append(
                    f"The data do not identify {name or 'the controls'} apart from the other "
                    "terms (several connected sets, collinear terms, or a level with no "
                    "variation), so those components are NaN."
                )
        moment = Statistic(values, {(a, b): 1.0}, reasons=tuple(reasons))
        return self._unless_left_out(moment, self.sides[a], self.sides[b])

    def _unless_left_out(self, statistic: Statistic, *sides: Side) -> Statistic:
        if not (self.fit.hat.demeaned and any(b == 0 for side in sides for b, _ in side.slots)):
            return statistic
        reason = (
            "A worker's effect cannot be estimated with the whole worker left out, so KSS "
            "components that involve it are NaN. leave_out='match' gives them."
        )
        values = statistic.values * [1, 1, np.nan]
        return replace(statistic, values=values, reasons=(*statistic.reasons, reason))

    @memoized
    def _unidentified(self, name: str) -> Array:
        return unidentified(self.fit, self.sides[name], self.averager)

    def _correlation(self, a: str, b: str) -> Statistic:
        first, second, both = self._moment(a, a), self._moment(b, b), self._moment(a, b)
        least, reasons = np.minimum(first.values, second.values), both.reasons
        x, y = (np.where(least > self._rounding, s.values, np.nan) for s in (first, second))
        values = both.values / np.sqrt(x * y)
        gradient: dict[Pair, Array | float] = {
            (a, b): 1 / np.sqrt(x * y)[:, 2],
            (a, a): -(values / x)[:, 2] / 2,
            (b, b): -(values / y)[:, 2] / 2,
        }
        if (least <= self._rounding).any():
            reasons += ("A correlation is NaN where one of its variances is not positive.",)
        return Statistic(values, gradient, is_ratio=True, reasons=reasons)

    def _of_the_fit(self) -> dict[str, Statistic]:
        # Summed before any is set to NaN: what the parts leave open cancels in the whole.
        values = np.sum([weight * self._raw[pair] for pair, weight in self._additive.items()], 0)
        everything = self.fit.system.regressors.everything
        fitted = self._unless_left_out(Statistic(values, dict(self._additive)), everything)
        opposite: dict[Pair, Array | float] = {p: -g for p, g in self._additive.items()}
        left = self.total[:, None] - fitted.values
        return {
            "var(fitted)": fitted,
            "var(residual)": Statistic(left, opposite, 1.0, reasons=fitted.reasons),
            "R2": fitted.share(self.total),
        }

    def moment(self, pair: Pair, group: int) -> Moment:
        """It holds matrices as long as the data, so it is for the caller to keep or not."""
        system, shares, groups = self.fit.system, self.averager.shares, self.averager.groups
        rows = {name: system.side(self.sides[name]) for name in set(pair)}
        shares = shares if groups is None else shares * (groups == group)
        return Moment(system, rows[pair[0]], rows[pair[1]], shares)

    def involves_known(self, statistic: Statistic) -> bool:
        return self._given.known is not None and any(CONTROLS in p for p in statistic.gradient)

    @memoized
    def _batches(self, pair: Pair, group: int) -> Array:
        return self.moment(pair, group).batches(self.fit)

    def simulation_error(self, statistic: Statistic, group: int = 0) -> float:
        """The standard deviation of a row's KSS value over seeds; 0 if nothing was drawn."""
        if self.fit.hat.draws is None:
            return 0.0
        gradient = statistic.derivatives(group)[0]
        batches = [factor * self._batches(pair, group) for pair, factor in gradient.items()]
        return simulation_error(np.sum(batches, axis=0))

    def notes(self) -> list[str]:
        notes = [reason for row in self.statistics.values() for reason in row.reasons]
        negative = [
            name
            for name, row in self.statistics.items()
            if name.startswith("var(") and (row.values < -self._rounding).any()
        ]
        if negative:
            notes.append(
                f"Negative estimate of {', '.join(negative)}: the correction is unbiased, so it "
                "can overshoot when the truth is small beside the noise. It is shown as it is."
            )
        return list(dict.fromkeys(notes))


def unidentified(fit: Fit, side: Side, averager: Averager) -> Array:
    """For each group, whether the side can vary within it while the fit stays as it is."""
    system = fit.system
    if system.only_levels_are_free:
        return np.zeros(averager.count, bool)
    values = system.regressors.rows(side).times(system.null)
    size = system.scale[system.regressors.columns(*side.slots[0])[0]] if side.bare else 1.0
    moved = np.abs([averager.deviations(column) for column in values.T]).max(axis=0)
    return averager.mean(moved > 1e-6 * size) > 0
