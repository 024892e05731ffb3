"""The table of variance components: its rows, their values, and why some are NaN.

A *linear predictor* is one value for each row that is linear in the coefficients: the row's worker
effect, its firm effect, a slope on one of them, or its fitted controls. A *moment* is the
covariance over rows of two predictors (KSS, Example 4). Each is estimated three ways: plug-in
(PI), corrected for homoscedastic errors (HO), and leave-out (KSS). The table's rows are moments,
or functions of them, over all rows of the data or within each of some *groups* of them.

A *raw* moment is the number as computed. It is then *qualified*. It is NaN if a predictor is
*unidentified*, so that it could vary while the fit stays the same. Its KSS value is NaN if it
needs the variance of a cluster's mean error, which is lost with a *nested level*: one with all its
rows in a cluster that is left out. And it has a caveat if it rests on the error variance of
*stayers*, whose only match cannot be left out.

A predictor lists its coefficients as `slots`, each (block, slot): a categorical term, of which the
workers' is block 0, and its intercept or one of its slopes. A *bare* predictor is the
coefficient itself, not multiplied by its variable.

n is the number of rows. `fit.system` is the normal equations; its `null` has random changes of the
coefficients that leave the fit as it is. `fit.rule` is how the errors' covariance is estimated. A
*match* is the rows of one worker at one firm. A `Statistic` is a row of the table: its `values`,
(groups, 3), and the derivatives of its KSS value by each moment (`gradient`) and by var(y)
(`of_total`). A *batch* is a group of a fit's random projections; the spread between batches is the
simulation error.

The rule's `unestimable` is a mask of the nested levels' coefficients, or None; `imputes` says that
stayers' error variances are borrowed from movers. It is a `WholeWorkerRule` if each cluster lies
within one worker and some hold the whole worker, unless matches are left out. An `Averager` takes
weighted means within the groups; its `shares` are each row's share of its group's weight.
"""

import itertools
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.caching import Frozen, cached, memoized
from kssreg._base.groups import pair_codes
from kssreg._base.memory import release_memory
from kssreg._components.estimator import PI_COLUMN, estimate, simulation_error
from kssreg._components.fit import Fit
from kssreg._components.moments import Averager, Moments
from kssreg._components.quadratic import Moment
from kssreg._components.statistic import ZERO_VARIANCE, Gradient, Pair, Statistic, correlation_of
from kssreg._design.design import Design
from kssreg._leaveout.error_variances import ErrorVarianceRule
from kssreg._leaveout.whole_workers import WholeWorkerRule
from kssreg._linalg.regressors import LinearPredictor
from kssreg._linalg.system import System
from kssreg.errors import KSSError

# The names of two predictors. An effect may be called "controls" or "fitted", but no column has
# these names.
CONTROLS = ""
FITTED = " "
Sum = tuple[str, ...]  # the names of linear predictors that are added up

_MANY_ROWS = 20_000  # beyond this it pays to merge the rows that a moment cannot tell apart
_CANCELLING = 1e3  # parts this many times var(y) lose too many digits when they are added up
_CONSTANT = 1e-14  # of y's mean: a standard deviation under this is rounding
_ZERO_CHANGE = 1e-6  # a predictor that a null vector of size 1 moves by less is identified

# The gap that rounding may leave in `require_adding_up`.
_GAP_OF_TOTAL = 1e-5  # as a share of var(y)
_GAP_OF_PARTS = 1e-6  # further, as a share of the parts, which may be large and cancel
_MEAN_ROUNDING = 1e-16  # of y's squared mean, added to var(y) so that a constant y passes

UPPER_BOUND = (
    "A stayer's match cannot be left out, so stayers' rows go one at a time for their own effects. "
    "If errors persist within matches, var({}) is an upper bound, and any variance that has it as "
    "a part. sensitivity() shows how much rests on that; stayers='impute' assumes that stayers' "
    "errors are like movers', and 'drop' describes movers alone."
)
NESTED_LEVELS = (
    "A level that lies wholly inside a cluster, as a worker does with the whole worker left out, "
    "cannot be told from its mean error. KSS components that need that error's variance are NaN. "
    "Smaller clusters give them, but only by assuming more of the errors. If only some levels lie "
    "so, as teachers with one class do, drop them with subset=."
)
SEVERAL_WORKERS = (
    "Covariances with such levels are NaN too, as they are corrected only where no cluster has "
    "more than one worker."
)
WORKER_MEANS = (
    "Covariances with the worker effects hold under any dependence within a cluster. Their "
    "standard errors also assume that errors fade geometrically from job to job, in the order of "
    "the model's periods, or else of the rows."
)
NEGATIVE = (
    "Negative estimate of {}: the correction is unbiased, so it can overshoot when the truth is "
    "small beside the noise. It is shown as it is."
)
IMPUTED = (
    "The variance of a stayer's mean error is taken from movers' matches of like length, firm size "
    "and pay. var({}) and var(fitted) rest on that, and on errors that are independent across "
    "jobs; their intervals do not cover a failure of either. sensitivity() shows how much rests "
    "on it."
)


@dataclass(frozen=True)
class NamedPredictors:
    """The linear predictors of a fit, by the names that the table shows.

    Attributes
    ----------
    effects : dict
        Each effect's predictor.
    slopes : dict
        For each effect, the predictors of the slopes on it.
    controls : LinearPredictor or None
        All of the fit that is not an effect's intercepts, if there is any.
    partialled_controls : (n,) array or None
        A further part of the controls, which was fitted beforehand and is treated as known.
    joint : (System, NamedPredictors) or None
        The whole model that fitted `partialled_controls`. It decides what is identified.
    has_slopes : bool
        Whether any term of the model has a numeric variable.
    """

    effects: dict[str, LinearPredictor]
    slopes: dict[str, dict[str, LinearPredictor]]
    controls: LinearPredictor | None
    partialled_controls: Array | None = None
    joint: "tuple[System, NamedPredictors] | None" = None
    has_slopes: bool = False

    @classmethod
    def of(cls, design: Design) -> "NamedPredictors":
        """The predictors of a design whose controls are fitted with its effects."""
        has_slopes = any(design.spec.numerics(term) for term in design.spec.terms)
        return cls(design.effects, design.slopes, design.controls, has_slopes=has_slopes)

    def named(self, with_controls: bool) -> dict[str, LinearPredictor]:
        """The effects, any controls if asked for, and the slopes, in one dict."""
        predictors = dict(self.effects)
        if with_controls and self.controls is not None:
            predictors[CONTROLS] = self.controls
        for slopes in self.slopes.values():
            predictors |= slopes
        return predictors


class Decomposition(Frozen):
    """The table of one fit. Within groups, it has no rows for the controls or the whole fit.

    `y` is the outcome, (n,). It serves only for var(y), unless that is passed as `total`.

    Attributes
    ----------
    fit : Fit
        The coefficients and their leave-out covariance.
    averager : Averager
        The weights and groups of the rows.
    total : (groups,) array
        var(y). It is NaN in a group with no weight.
    predictors : dict
        The table's linear predictors by name, with `FITTED` for the fitted values.
    """

    def __init__(
        self,
        fit: Fit,
        predictors: NamedPredictors,
        y: Array,
        averager: Averager,
        total: Array | None = None,
    ) -> None:
        self.fit = fit
        self.averager = averager
        self._model = predictors
        total = averager.variance(y) if total is None else total
        total = np.where(total <= (_CONSTANT * fit.mean) ** 2, 0, total)
        self.total = np.where(averager.empty, np.nan, total)
        self._rounding = ZERO_VARIANCE * np.nanmax(self.total)
        named = predictors.named(with_controls=averager.groups is None)
        self.predictors = named | {FITTED: fit.system.regressors.everything}

        # The effects and the controls add up to the fit, so their moments add up to var(fitted).
        additive = [name for name in named if name in predictors.effects or name == CONTROLS]
        pairs = list(itertools.combinations_with_replacement(additive, 2))
        self._weights_in_fitted = {(a, b): 1.0 if a == b else 2.0 for a, b in pairs}
        for name, slopes in predictors.slopes.items():
            # The first pair is the effect's own variance, which is there already.
            pairs += list(itertools.combinations_with_replacement([name, *slopes], 2))[1:]
        self._raw = self._estimate(pairs)
        release_memory(fit.system.n)

    def _estimate(self, pairs: list[Pair]) -> dict[Pair, Array]:
        """The raw moment of each pair, as (groups, 3) for PI, HO and KSS."""
        names = list(dict.fromkeys(name for pair in pairs for name in pair))
        with_controls = (CONTROLS, FITTED)
        moments = Moments(
            system=self.fit.system,
            predictors=[self.predictors[name] for name in names],
            offsets=[
                self._model.partialled_controls if name in with_controls else None for name in names
            ],
            pairs=[(names.index(a), names.index(b)) for a, b in pairs],
            averager=self.averager,
        )
        return dict(zip(pairs, estimate(self.fit, moments), strict=True))

    @cached
    def _raw_fitted(self) -> Statistic:
        """var(fitted), as the sum of its raw parts: what is unidentified in them cancels.

        If the parts are too large to add up, it is estimated as a moment of its own.
        """
        weights = self._weights_in_fitted
        parts = np.array([weight * self._raw[pair] for pair, weight in weights.items()])
        if np.abs(parts).sum(axis=0).max() <= _CANCELLING * self.total[0] or not self.total[0]:
            return Statistic(parts.sum(axis=0), dict(weights))
        whole = (FITTED, FITTED)
        return Statistic(self._estimate([whole])[whole], {whole: 1.0})

    def require_adding_up(self) -> None:
        """Raise if rounding has spoilt the fit.

        The plug-in parts must add up to the variance of the fitted values, and those must be
        uncorrelated with the residuals. The three are computed in different ways.
        """
        fit, averager, weights = self.fit, self.averager, self._weights_in_fitted
        parts = np.array(
            [weight * self._raw[pair][0, PI_COLUMN] for pair, weight in weights.items()]
        )
        # The fit's residuals are times the root of the weights, which `unweigh` takes off.
        residual = fit.system.regressors.unweigh(fit.residual)
        system_fit = fit.y - residual
        partialled_controls = self._model.partialled_controls
        fitted = system_fit if partialled_controls is None else system_fit + partialled_controls
        variance = averager.variance(fitted)[0]
        orthogonal = averager.deviations(fitted)
        overlap = averager.product(orthogonal, residual)[0] if fit.system.spans_constant else 0.0
        size = self.total[0] + _MEAN_ROUNDING * averager.mean(fit.y)[0] ** 2
        gap = max(abs(parts.sum() - variance) - _GAP_OF_PARTS * np.abs(parts).sum(), abs(overlap))
        if not gap <= _GAP_OF_TOTAL * size:
            raise KSSError(
                f"The plug-in components miss the fit by {gap / size:.1e} of var(y), so rounding "
                "has spoilt them. Centre the variables in slopes and polynomials, as in "
                "I(year - 2000), or drop terms that are nearly collinear."
            )

    @cached
    def statistics(self) -> dict[str, Statistic]:
        """The table's rows by label, such as "var(firm)", in the order in which they are shown."""
        effects = list(self._model.effects)
        effect_pairs = list(itertools.combinations(effects, 2))
        table = self._moment_rows([(name, name) for name in effects] + effect_pairs)
        table |= {f"corr({a}, {b})": self.correlation((a,), (b,)) for a, b in effect_pairs}
        if effects and CONTROLS in self.predictors:
            table |= self._moment_rows([(name, CONTROLS) for name in [CONTROLS, *effects]])
        for name, slopes in self._model.slopes.items():
            table |= self._moment_rows([(slope, slope) for slope in slopes])
            table |= self._moment_rows(list(itertools.combinations([name, *slopes], 2)))
        if self.averager.groups is None:
            table |= self._whole_fit_rows()
        return table

    def _moment_rows(self, pairs: list[Pair]) -> dict[str, Statistic]:
        """The qualified moment of each pair, by its label."""
        rows = {}
        for a, b in pairs:
            label = f"var({_shown(a)})" if a == b else f"cov({_shown(a)}, {_shown(b)})"
            rows[label] = self.moment_of((a,), (b,))
        return rows

    def raw(self, first: Sum, second: Sum) -> Statistic:
        """The covariance of two sums of predictors, whether or not the data identify it."""
        pairs = [
            (a, b) if (a, b) in self._raw else (b, a) for a, b in itertools.product(first, second)
        ]
        gradient: Gradient = {pair: float(pairs.count(pair)) for pair in pairs}
        return Statistic(np.sum([self._raw[pair] for pair in pairs], axis=0), gradient)

    def moment_of(self, first: Sum, second: Sum) -> Statistic:
        """The covariance of two sums of predictors, with its NaNs and caveats."""
        unknown = {names: self._unidentified(names) for names in (first, second)}
        return self.qualified(self.raw(first, second), first, second, unknown)

    def qualified(
        self,
        raw: Statistic,
        first: Sum,
        second: Sum,
        unknown: dict[Sum, Array],
        squares_levels: bool = True,
    ) -> Statistic:
        """`raw`, a covariance of the sums `first` and `second`, with its NaNs and caveats.

        For each sum, `unknown` has a (groups,) mask of the groups in which it is unidentified.
        Without `squares_levels`, the covariance never multiplies a level's effect by itself, as
        that of a worker and the coworkers does not.
        """
        values = raw.values.copy()
        values[self.averager.empty] = np.nan
        reasons = []
        for names, groups in unknown.items():
            if groups.any():
                values[groups] = np.nan
                listed = " + ".join("the controls" if name == CONTROLS else name for name in names)
                reasons.append(
                    f"The data do not identify {listed} apart from the other "
                    "terms (several connected sets, collinear terms, or a level with no "
                    "variation), so those components are NaN."
                )
        moment = replace(raw, values=values, reasons=tuple(reasons))
        for name in first:
            if squares_levels and name in second:  # the moment contains this predictor's variance
                moment = self._with_stayers_caveat(moment, self.predictors[name])
        return self._nan_if_nested(moment, first, second, squares_levels)

    def _involves_nested_levels(self, names: Sum) -> bool:
        """Whether a sum has the effect of a level whose mean error has no estimated variance."""
        unestimable, regressors = self.fit.rule.unestimable, self.fit.system.regressors
        return unestimable is not None and any(
            unestimable[regressors.columns(block, slot)].any()
            for name in names
            for block, slot in self.predictors[name].slots
        )

    def _nan_if_nested(
        self, statistic: Statistic, first: Sum, second: Sum, squares_levels: bool = True
    ) -> Statistic:
        """`statistic`, a covariance of two sums, with NaN for its KSS value if the rule cannot
        correct it for the errors along nested levels."""
        is_nested = [self._involves_nested_levels(names) for names in (first, second)]
        if not any(is_nested):
            return statistic
        reasons: tuple[str, ...] = (NESTED_LEVELS,)
        if not (squares_levels and all(is_nested)):
            # With one worker in each cluster, a covariance can still be corrected.
            if isinstance(self.fit.rule, WholeWorkerRule):
                return replace(statistic, reasons=(*statistic.reasons, WORKER_MEANS))
            reasons = (NESTED_LEVELS, SEVERAL_WORKERS)
        values = statistic.values * [1, 1, np.nan]  # PI and HO leave nothing out, and stay
        return replace(statistic, values=values, reasons=(*statistic.reasons, *reasons))

    def _with_stayers_caveat(self, statistic: Statistic, predictor: LinearPredictor) -> Statistic:
        """`statistic`, with a caveat if `predictor`, whose variance it contains, involves the
        effects of stayers."""
        rule = self.fit.rule
        if not (rule.has_stayers and any(block == 0 for block, _ in predictor.slots)):
            return statistic
        effects = self._model.effects
        worker = next(name for name, effect in effects.items() if effect.slots[0][0] == 0)
        caveat = stayers_caveat(rule, worker)
        return replace(statistic, reasons=(*statistic.reasons, caveat), is_bound=not rule.imputes)

    def null_directions(self, names: Sum) -> Array:
        """Random changes of a sum's values that leave the fit as it is, (changes, n).

        There are none if the design allows a change by a constant at most.
        """
        system, predictors = self._model.joint or (self.fit.system, self._model)
        parts = [
            null_directions(system, predictors.named(with_controls=True)[name]) for name in names
        ]
        return np.sum(parts, axis=0)

    @memoized
    def _unidentified(self, names: Sum) -> Array:
        """Whether a sum is unidentified in each group, (groups,)."""
        return varies(self.null_directions(names), self.averager)

    def correlation(self, a: Sum, b: Sum) -> Statistic:
        """The correlation of two sums of predictors, with its gradient by the chain rule."""
        var_a, var_b, covariance = self.moment_of(a, a), self.moment_of(b, b), self.moment_of(a, b)
        values, derivatives, notes = correlation_of(
            covariance.values, var_a.values, var_b.values, [self.total, self.total]
        )
        gradient: Gradient = {}
        for moment, derivative in zip((covariance, var_a, var_b), derivatives, strict=True):
            for pair, count in moment.gradient.items():
                gradient[pair] = gradient.get(pair, 0) + count * derivative
        reasons = tuple(dict.fromkeys(covariance.reasons + var_a.reasons + var_b.reasons + notes))
        return Statistic(values, gradient, is_ratio=True, reasons=reasons)

    def _whole_fit_rows(self) -> dict[str, Statistic]:
        """The rows for var(fitted), var(residual) and R² (KSS, Example 1)."""
        predictor = self.predictors[FITTED]
        fitted = self._with_stayers_caveat(self._raw_fitted, predictor)
        fitted = self._nan_if_nested(fitted, (FITTED,), (FITTED,))
        residual = Statistic(
            values=self.total[:, None] - fitted.values,
            gradient={pair: -derivative for pair, derivative in fitted.gradient.items()},
            of_total=1.0,
            reasons=fitted.reasons,
        )
        return {"var(fitted)": fitted, "var(residual)": residual, "R2": fitted.share(self.total)}

    def moment(self, pair: Pair, group: int) -> Moment:
        """One moment in one group, as a quadratic form for inference.

        It holds matrices as long as the data, so it is not cached here.
        """
        system, groups = self.fit.system, self.averager.groups
        shares = self.averager.shares
        if groups is not None:
            shares = shares * (groups == group)
        predictors = {name: self.predictors[name] for name in pair}
        kept_rows = None  # all of them
        if system.n > _MANY_ROWS and all(predictor.bare for predictor in predictors.values()):
            # These predictors depend on a row's levels alone, so one row of each cell of equal
            # levels stands for them all, with their total share.
            codes = [
                system.regressors.blocks[predictor.slots[0][0]].codes
                for predictor in predictors.values()
            ]
            cells: Array = reduce(pair_codes, codes)
            kept_rows = np.empty(cells.max() + 1, np.int32)
            kept_rows[cells] = np.arange(len(cells), dtype=np.int32)
            shares = np.asarray(np.bincount(cells, shares), float)
        matrices = {
            name: system.predictor_matrix(predictor, kept_rows)
            for name, predictor in predictors.items()
        }
        return Moment(system, matrices[pair[0]], matrices[pair[1]], shares)

    def involves_known(self, statistic: Statistic) -> bool:
        """Whether a row depends on controls that were fitted beforehand and treated as known."""
        return self._model.partialled_controls is not None and any(
            {CONTROLS, FITTED} & set(pair) for pair in statistic.gradient
        )

    @memoized
    def _moment_batches(self, pair: Pair, group: int) -> Array:
        """`batches` for a single moment."""
        release_memory(self.fit.system.n)
        return self.moment(pair, group).batches(self.fit)

    def batches(self, statistic: Statistic, group: int = 0) -> Array:
        """A row's bias correction as each batch of random projections alone would have it.

        It is (batches,), to first order and up to a constant; and empty if the fit is exact.
        """
        if self.fit.hat.draws is None:  # the leverages are exact
            return np.empty(0)
        gradient, _ = statistic.derivatives(group)
        parts = [
            derivative * self._moment_batches(pair, group) for pair, derivative in gradient.items()
        ]
        return np.sum(parts, axis=0)

    def simulation_error(self, statistic: Statistic) -> float:
        """The standard deviation of a row's KSS value over seeds; 0 if the fit is exact."""
        return simulation_error(self.batches(statistic))

    def notes(self) -> list[str]:
        """The notes for the user: each row's reasons, and any variances too large or negative."""
        notes = [reason for row in self.statistics.values() for reason in row.reasons]
        huge = self._variances_above_total()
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

    def _variances_above_total(self) -> list[str]:
        """The labels of the effects' and controls' variances whose plug-in value exceeds var(y).

        They are sought only over all rows, and only if a numeric variable could be the cause.
        """
        limit = self.total[0] + self._rounding
        y_varies = limit > self._rounding
        if not (self._model.has_slopes and self.averager.groups is None and y_varies):
            return []
        labels = [
            f"var({_shown(name)})"
            for name in self.predictors
            if name in (*self._model.effects, CONTROLS)
        ]
        return [
            label
            for label in labels
            if label in self.statistics and self.statistics[label].values[0, PI_COLUMN] > limit
        ]


def _shown(name: str) -> str:
    """A predictor's name as the table's labels show it."""
    return "controls" if name == CONTROLS else name


def stayers_caveat(rule: ErrorVarianceRule, worker: str) -> str:
    """The note on what the variance of the effect named `worker` rests on, under this rule."""
    return (IMPUTED if rule.imputes else UPPER_BOUND).format(worker)


def null_directions(system: System, predictor: LinearPredictor) -> Array:
    """Random changes of a predictor's values that leave the fit as it is, (changes, n).

    They are of size 1 or so. There are none if the design allows a change by a constant at most.
    """
    if system.only_constants_unidentified:
        return np.empty((0, system.n))
    regressors = system.regressors
    # A bare predictor is a coefficient itself, and so is in that coefficient's units.
    # `system.scale` is, for each coefficient, the change that moves y by about 1.
    size = system.scale[regressors.columns(*predictor.slots[0])[0]] if predictor.bare else 1.0
    return np.array([regressors.values(predictor, change) for change in system.null.T]) / size


def varies(changes: Array, averager: Averager) -> Array:
    """For each group, whether any row of `changes`, (changes, n), varies within it."""
    if not len(changes):
        return np.zeros(averager.count, bool)
    largest = np.abs([averager.deviations(change) for change in changes]).max(axis=0)
    return averager.mean(largest > _ZERO_CHANGE) > 0


def unidentified(system: System, predictor: LinearPredictor, averager: Averager) -> Array:
    """For each group, whether the predictor can vary within it while the fit stays as it is."""
    return varies(null_directions(system, predictor), averager)
