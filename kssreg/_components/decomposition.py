"""The table of variance components: its rows, their values, and why some are NaN."""

import itertools
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.caching import Frozen, cached, memoized
from kssreg._base.memory import release_memory
from kssreg._components.estimator import estimate, simulation_error
from kssreg._components.fit import Fit
from kssreg._components.moments import Averager, Moments
from kssreg._components.quadratic import Moment
from kssreg._components.statistic import Pair, Statistic, correlation_of
from kssreg._data.levels import pair_codes
from kssreg._design.design import Design
from kssreg._leaveout.error_variances import ErrorVarianceRule
from kssreg._linalg.regressors import LinearPredictor
from kssreg._linalg.system import System
from kssreg.errors import KSSError

# An effect may be called "controls" or "fitted", but no column has these names.
CONTROLS, FITTED = "", " "
Sum = tuple[str, ...]  # of sides
_MANY_ROWS = 20_000
_CANCELLING = 1e3  # parts this many times var(y) are too large to be added up
UPPER_BOUND = (
    "A stayer's match cannot be left out, so stayers' rows go one at a time for their own effects. "
    "If errors persist within matches, var({}) is an upper bound, and any variance that has it as "
    "a part; "
    "stayers='impute' or 'drop' removes that bias."
)
NESTED_LEVELS = (
    "A level that lies wholly inside a cluster, as a worker does with the whole worker left out, "
    "cannot be estimated without it. KSS components that involve such levels are NaN; "
    "leave_out='match' gives them."
)
NEGATIVE = (
    "Negative estimate of {}: the correction is unbiased, so it can overshoot when the truth is "
    "small beside the noise. It is shown as it is."
)
IMPUTED = (
    "The variance of a stayer's mean error is taken from movers' matches of like length, firm size "
    "and pay. var({}) and var(fitted) rest on that."
)


@dataclass(frozen=True)
class NamedPredictors:
    """The named sides of a fit. `known` is a part of the controls that was fitted beforehand, in
    the `joint` system, which then decides what is identified."""

    effects: dict[str, LinearPredictor]
    slopes: dict[str, dict[str, LinearPredictor]]
    controls: LinearPredictor | None
    known_controls: Array | None = None
    joint: "tuple[System, NamedPredictors] | None" = None
    has_slopes: bool = False  # among the controls
    # Where rows are collapsed: the sides that the controls leave open, and their hidden variance.
    unidentified: frozenset[str] = frozenset()
    within_variance: float = 0.0

    @classmethod
    def of(cls, design: Design) -> "NamedPredictors":
        has_slopes = any(design.spec.numerics(term) for term in design.spec.terms)
        return cls(design.effects, design.slopes, design.controls, has_slopes=has_slopes)

    def named(self, with_controls: bool) -> dict[str, LinearPredictor]:
        predictors = dict(self.effects)
        if with_controls and self.controls is not None:
            predictors[CONTROLS] = self.controls
        return predictors | {
            name: predictor for own in self.slopes.values() for name, predictor in own.items()
        }


class Decomposition(Frozen):
    """Moments of the effects over rows. Within groups, only the effects' own are given."""

    def __init__(
        self,
        fit: Fit,
        predictors: NamedPredictors,
        y: Array,
        averager: Averager,
        total: Array | None = None,
    ) -> None:
        self.fit, self.averager, self._given = fit, averager, predictors
        total = averager.variance(y) if total is None else total
        total = np.where(total <= (1e-14 * fit.mean) ** 2, 0, total)  # a constant, but for rounding
        self.total = np.where(averager.empty, np.nan, total)
        self._rounding = 1e-13 * np.nanmax(self.total)  # what is left of an exact zero
        named = predictors.named(with_controls=averager.groups is None)
        self.predictors = named | {FITTED: fit.system.regressors.everything}
        additive = [name for name in named if name in predictors.effects or name == CONTROLS]
        pairs = list(itertools.combinations_with_replacement(additive, 2))
        self._additive = {(a, b): 1.0 + (a != b) for a, b in pairs}
        for name, slopes in predictors.slopes.items():
            pairs += list(itertools.combinations_with_replacement([name, *slopes], 2))[1:]
        self._raw = self._estimate(pairs)
        release_memory(fit.system.n)

    def _estimate(self, pairs: list[Pair]) -> dict[Pair, Array]:
        names = list(dict.fromkeys(name for pair in pairs for name in pair))
        moments = Moments(
            self.fit.system,
            [self.predictors[name] for name in names],
            [self._given.known_controls if name in (CONTROLS, FITTED) else None for name in names],
            [(names.index(a), names.index(b)) for a, b in pairs],
            self.averager,
        )
        hidden = [
            self._given.within_variance * (a == b and a in (CONTROLS, FITTED)) for a, b in pairs
        ]
        values = estimate(self.fit, moments) + np.array(hidden)[:, None, None]
        return dict(zip(pairs, values, strict=True))

    @cached
    def _fitted(self) -> Statistic:
        """Summed before any part is set to NaN: what the parts leave open cancels in the whole."""
        parts = np.array([weight * self._raw[pair] for pair, weight in self._additive.items()])
        if np.abs(parts).sum(axis=0).max() <= _CANCELLING * self.total[0] or not self.total[0]:
            return Statistic(parts.sum(axis=0), dict(self._additive))
        whole = (FITTED, FITTED)
        return Statistic(self._estimate([whole])[whole], {whole: 1.0})

    def require_adding_up(self) -> None:
        """The plug-in parts, the fit and the residuals come by three roads, and must agree."""
        fit, averager = self.fit, self.averager
        parts = np.array(
            [weight * self._raw[pair][0, 0] for pair, weight in self._additive.items()]
        )
        residual = fit.system.regressors.unweigh(fit.residual)
        own = fit.y - residual
        fitted = own if self._given.known_controls is None else own + self._given.known_controls
        variance = averager.variance(fitted)[0] + self._given.within_variance
        # Collapsed rows have lost the residual within them, which the controls meet too.
        orthogonal = averager.deviations(own if fit.rule.is_collapsed else fitted)
        overlap = averager.product(orthogonal, residual)[0] * fit.system.spans_constant
        size = self.total[0] + 1e-16 * averager.mean(fit.y)[0] ** 2
        gap = max(abs(parts.sum() - variance) - 1e-6 * np.abs(parts).sum(), abs(overlap))
        if not gap <= 1e-5 * size:
            raise KSSError(
                f"The plug-in components miss the fit by {gap / size:.1e} of var(y), so rounding "
                "has spoilt them. Centre the variables in slopes and polynomials, as in "
                "I(year - 2000), or drop terms that are nearly collinear."
            )

    @cached
    def statistics(self) -> dict[str, Statistic]:
        effects = list(self._given.effects)
        couples = list(itertools.combinations(effects, 2))
        table = self._moments([(name, name) for name in effects] + couples)
        table |= {f"corr({a}, {b})": self.correlation((a,), (b,)) for a, b in couples}
        if effects and CONTROLS in self.predictors:
            table |= self._moments([(name, CONTROLS) for name in [CONTROLS, *effects]])
        for name, slopes in self._given.slopes.items():
            table |= self._moments([(slope, slope) for slope in slopes])
            table |= self._moments(list(itertools.combinations([name, *slopes], 2)))
        return table | self._of_the_fit() if self.averager.groups is None else table

    def _moments(self, pairs: list[Pair]) -> dict[str, Statistic]:
        names = [(a or "controls", b or "controls") for a, b in pairs]
        return {
            f"var({first})" if a == b else f"cov({first}, {second})": self.moment_of((a,), (b,))
            for (a, b), (first, second) in zip(pairs, names, strict=True)
        }

    def raw(self, first: Sum, second: Sum) -> Statistic:
        """The covariance of two sums of sides, whether or not the data identify it."""
        pairs = [p if p in self._raw else p[::-1] for p in itertools.product(first, second)]
        gradient: dict[Pair, Array | float] = {pair: pairs.count(pair) * 1.0 for pair in pairs}
        return Statistic(np.sum([self._raw[pair] for pair in pairs], axis=0), gradient)

    def moment_of(self, first: Sum, second: Sum) -> Statistic:
        unknown = {own: self._unidentified(own) for own in (first, second)}
        return self.qualified(self.raw(first, second), first, second, unknown)

    def qualified(
        self, raw: Statistic, first: Sum, second: Sum, unknown: dict[Sum, Array]
    ) -> Statistic:
        """A moment of these sides with its NaNs and caveats. `unknown` marks the groups in which
        the data leave a sum open."""
        values, reasons = raw.values.copy(), []
        values[self.averager.empty] = np.nan
        for names, groups in unknown.items():
            if groups.any():
                values[groups] = np.nan
                listed = " + ".join(name or "the controls" for name in names)
                reasons.append(
                    f"The data do not identify {listed} apart from the other "
                    "terms (several connected sets, collinear terms, or a level with no "
                    "variation), so those components are NaN."
                )
        moment = replace(raw, values=values, reasons=tuple(reasons))
        for name in (name for name in first if name in second):
            moment = self._with_stayers(moment, self.predictors[name])
        return self._unless_left_out(moment, *(self.predictors[name] for name in (*first, *second)))

    def _unless_left_out(self, statistic: Statistic, *predictors: LinearPredictor) -> Statistic:
        rule, regressors = self.fit.rule, self.fit.system.regressors
        if rule.unknown is None or not any(
            rule.unknown[regressors.columns(*slot)].any()
            for predictor in predictors
            for slot in predictor.slots
        ):
            return statistic
        values = statistic.values * [1, 1, np.nan]
        return replace(statistic, values=values, reasons=(*statistic.reasons, NESTED_LEVELS))

    def _with_stayers(self, statistic: Statistic, predictor: LinearPredictor) -> Statistic:
        """The caveat of a variance that loads on stayers' own effects."""
        rule = self.fit.rule
        if not (rule.has_stayers and any(block == 0 for block, _ in predictor.slots)):
            return statistic
        worker = next(name for name, own in self._given.effects.items() if own.slots[0][0] == 0)
        caveat = stayers_caveat(rule, worker)
        return replace(statistic, reasons=(*statistic.reasons, caveat), is_bound=not rule.imputes)

    def null_directions(self, names: Sum) -> Array:
        """Random ways in which a sum's values could change while the fit stays as it is: a row for
        each, and none if they can change by a constant at most."""
        if self._given.unidentified.intersection(names):
            return np.random.default_rng(0).random((1, self.fit.system.n))
        system, predictors = self._given.joint or (self.fit.system, self._given)
        parts = [
            null_directions(system, predictors.named(with_controls=True)[name]) for name in names
        ]
        return np.sum(parts, axis=0)

    @memoized
    def _unidentified(self, names: Sum) -> Array:
        return varies(self.null_directions(names), self.averager)

    def correlation(self, a: Sum, b: Sum) -> Statistic:
        first, second, both = self.moment_of(a, a), self.moment_of(b, b), self.moment_of(a, b)
        values, factors, notes = correlation_of(
            both.values, first.values, second.values, [self.total] * 2
        )
        gradient: dict[Pair, Array | float] = {}
        for own, factor in zip((both, first, second), factors, strict=True):
            for pair, count in own.gradient.items():
                gradient[pair] = gradient.get(pair, 0) + count * factor
        reasons = tuple(dict.fromkeys(both.reasons + first.reasons + second.reasons + notes))
        return Statistic(values, gradient, is_ratio=True, reasons=reasons)

    def _of_the_fit(self) -> dict[str, Statistic]:
        everything = self.predictors[FITTED]
        fitted = self._unless_left_out(self._with_stayers(self._fitted, everything), everything)
        opposite: dict[Pair, Array | float] = {p: -g for p, g in fitted.gradient.items()}
        left = self.total[:, None] - fitted.values
        return {
            "var(fitted)": fitted,
            "var(residual)": Statistic(left, opposite, 1.0, reasons=fitted.reasons),
            "R2": fitted.share(self.total),
        }

    def moment(self, pair: Pair, group: int) -> Moment:
        """It holds matrices as long as the data, so it is for the caller to keep or not."""
        system, shares, groups = self.fit.system, self.averager.shares, self.averager.groups
        shares = shares if groups is None else shares * (groups == group)
        predictors, first = {name: self.predictors[name] for name in pair}, None
        if system.n > _MANY_ROWS and all(predictor.bare for predictor in predictors.values()):
            # Rows with the same levels are one row, with their total share.
            codes = [
                system.regressors.blocks[predictor.slots[0][0]].codes
                for predictor in predictors.values()
            ]
            cells: Array = reduce(pair_codes, codes)
            first = np.empty(cells.max() + 1, np.int32)
            first[cells] = np.arange(len(cells), dtype=np.int32)
            shares = np.asarray(np.bincount(cells, shares), float)
        rows = {
            name: system.predictor_matrix(predictor, first)
            for name, predictor in predictors.items()
        }
        return Moment(system, rows[pair[0]], rows[pair[1]], shares)

    def involves_known(self, statistic: Statistic) -> bool:
        return self._given.known_controls is not None and any(
            {CONTROLS, FITTED} & set(pair) for pair in statistic.gradient
        )

    @memoized
    def _batches(self, pair: Pair, group: int) -> Array:
        release_memory(self.fit.system.n)
        return self.moment(pair, group).batches(self.fit)

    def batches(self, statistic: Statistic, group: int = 0) -> Array:
        """A row's KSS value as each batch of draws would have it, up to a constant."""
        if self.fit.hat.draws is None:
            return np.empty(0)
        gradient = statistic.derivatives(group)[0]
        return np.sum([f * self._batches(pair, group) for pair, f in gradient.items()], axis=0)

    def simulation_error(self, statistic: Statistic) -> float:
        """The standard deviation of a row's KSS value over seeds; 0 if nothing was drawn."""
        return simulation_error(self.batches(statistic))

    def notes(self) -> list[str]:
        notes = [reason for row in self.statistics.values() for reason in row.reasons]
        variances = [
            f"var({name or 'controls'})"
            for name in self.predictors
            if name in (*self._given.effects, CONTROLS)
        ]
        huge = [
            name
            for name in variances
            if self._given.has_slopes
            and self.averager.groups is None
            and name in self.statistics
            and self.statistics[name].values[0, 0] > self.total[0] + self._rounding > self._rounding
        ]
        if huge:
            notes.append(
                f"The plug-in {', '.join(huge)} exceeds var(y), because the parts offset each "
                "other. The usual cause is a polynomial or trend that is centred far from the "
                "data. Centre it, as in I((age - 40)**2) or I(year - 2000)."
            )
        negative = [
            name
            for name, row in self.statistics.items()
            if name.startswith("var(") and name not in huge and (row.values < -self._rounding).any()
        ]
        if negative:
            notes.append(NEGATIVE.format(", ".join(negative)))
        return list(dict.fromkeys(notes))


def stayers_caveat(rule: ErrorVarianceRule, worker: str) -> str:
    return (IMPUTED if rule.imputes else UPPER_BOUND).format(worker)


def null_directions(system: System, predictor: LinearPredictor) -> Array:
    if system.only_levels_are_free:
        return np.empty((0, system.n))
    size = (
        system.scale[system.regressors.columns(*predictor.slots[0])[0]] if predictor.bare else 1.0
    )
    return (
        np.array([system.regressors.values(predictor, change) for change in system.null.T]) / size
    )


def varies(changes: Array, averager: Averager) -> Array:
    """For each group, whether any row of `changes` varies within it."""
    if not len(changes):
        return np.zeros(averager.count, bool)
    moved = np.abs([averager.deviations(change) for change in changes]).max(axis=0)
    return averager.mean(moved > 1e-6) > 0


def unidentified(system: System, predictor: LinearPredictor, averager: Averager) -> Array:
    """For each group, whether the side can vary within it while the fit stays as it is."""
    return varies(null_directions(system, predictor), averager)
