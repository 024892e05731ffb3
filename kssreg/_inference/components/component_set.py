"""Find a fit's variance components by name, and tabulate them.

A `Decomposition` holds the numbers: the plug-in (PI), homoscedastic (HO) and leave-out (KSS) values
of each row of the table, as a `Statistic`. This module turns a row into a `ComponentEstimate`,
which can also give standard errors and intervals.

A *linear predictor* has one value for each row, such as the row's firm effect, and a *moment* is
the covariance over rows of two of them. A name is var, cov or corr of predictors or of their sums,
as in "cov(worker, firm)" or "var(worker + firm)". With `shares`, a component is over var(y).

A statistic's `values` are (groups, 3): PI, HO and KSS in each group of rows, of which there is one
unless `by=` is given. Its `gradient` is its derivative in each moment, and `of_total` that in
var(y), the decomposition's `total`. Under random projections, `batches` has its KSS value by each
independent group of draws. `partialled_controls` are the fitted controls that controls="partial"
took off y, and are otherwise None.

A `Sum` is a tuple of the names of predictors that are added up, and a `Pair` names the two sides of
a moment. A `Linearization` is a component's first-order form, whose `QuadraticPart`s are moments.
`is_ratio` marks a correlation or a share, and `is_bound` a KSS value that may be only an upper
bound. `reasons` are notes for the user. `averager.count` is the number of groups.
"""

import re
from collections.abc import Container, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array
from kssreg._base.caching import memoized
from kssreg._base.checks import suggest
from kssreg._components.decomposition import CONTROLS, Decomposition, Sum
from kssreg._components.estimation import Estimation
from kssreg._components.estimator import ESTIMATORS
from kssreg._components.statistic import Pair, Statistic
from kssreg._data.frame import read_weights
from kssreg._data.levels import encode_groups
from kssreg._inference.components.derived import INFERENCE, inference
from kssreg._inference.components.estimate import (
    ComponentEstimate,
    Linearization,
    NoStandardError,
    QuadraticPart,
)
from kssreg._inference.variance.sampling_variance import SharedInference
from kssreg.errors import KSSError

_ARGUMENT_COUNTS = {"var": 1, "cov": 2, "corr": 2}


@dataclass(frozen=True, eq=False)
class ComponentSet:
    """The components of one decomposition, each made once."""

    estimation: Estimation  # the fit
    decomposition: (
        Decomposition  # the fit's own moments, or its moments by group or under other weights
    )
    shared_inference: SharedInference  # the work that the components' variances share
    labels: pd.Index | None = None  # (groups,) the names of the table's groups, if it has any
    group: int = 0  # the group that single components are taken from
    saved: pd.DataFrame | None = None  # a loaded fit's PI, HO and KSS, which stand as they were

    @classmethod
    def of(cls, estimation: Estimation) -> "ComponentSet":
        """The components over all rows, under the model's own weights."""
        shared_inference = SharedInference(
            estimation.main.rule, estimation.sample.is_mover, estimation.options.seed
        )
        return cls(estimation, estimation.decomposition, shared_inference)

    def regrouped(self, by: Any, weights: Any) -> "ComponentSet":
        """The components within the groups `by`, or with rows averaged under other `weights`.

        Each is a column, its name, or None. The fit stays as it is.
        """
        frame = self.estimation.sample.frame
        row_weights = self.estimation.design.weights
        if weights is not None:
            row_weights = read_weights(frame, weights)
            if np.isnan(row_weights).any() or not row_weights.any():
                raise KSSError("weights= is missing in the sample, or zero throughout. Fill it in.")
        groups, labels = None, None
        if by is not None:
            if not self.estimation.design.effects:
                raise KSSError("by= splits the moments of effects, and this model has none.")
            groups, labels = encode_groups(frame.aligned(by, "by"))
        decomposition = self.estimation.decompose(row_weights, groups)
        return replace(self, decomposition=decomposition, labels=labels, saved=None)

    def resolve(self, name: str) -> str:
        """The table's spelling of a name, whatever its spacing and the order of a pair."""
        for row_name in self.decomposition.statistics:
            if name_key(row_name) == name_key(name):
                return row_name
        kind, sums = self._parse(name)
        arguments = (" + ".join(predictor or "controls" for predictor in terms) for terms in sums)
        return f"{kind}({', '.join(arguments)})"

    def _parse(self, name: str) -> tuple[str, list[Sum]]:
        """The kind of a name (var, cov or corr), and the predictors that each argument adds up."""
        kind, arguments = parts_of(name)
        # `CONTROLS` is the key of the controls' predictor, the empty string.
        predictors = {"controls": CONTROLS} if CONTROLS in self.decomposition.predictors else {}
        for effect in self.estimation.predictors.effects:
            predictors[re.sub(r"\s", "", effect)] = effect
        sums = [argument.split("+") for argument in arguments]
        all_exist = all(term in predictors for terms in sums for term in terms)
        if len(sums) != _ARGUMENT_COUNTS.get(kind) or not all_exist:
            raise KSSError(
                f"There is no component {name!r}. {suggest(name, self.decomposition.statistics)}"
            )
        return kind, [tuple(predictors[term] for term in terms) for terms in sums]

    def _statistic(self, name: str, shares: bool) -> Statistic:
        """A row of the table, or one that is made of its moments, for all groups."""
        statistic = self.decomposition.statistics.get(name)
        if statistic is None:
            kind, sums = self._parse(name)
            compute = (
                self.decomposition.correlation if kind == "corr" else self.decomposition.moment_of
            )
            statistic = compute(sums[0], sums[-1])
        if self.saved is not None and name in self.saved.index:
            statistic = replace(statistic, values=self.saved.loc[[name]].to_numpy())
        return statistic.share(self.decomposition.total) if shares else statistic

    def component(self, name: str, shares: bool = False) -> ComponentEstimate:
        """The component of this name. `shares` leaves a ratio, such as a correlation, as it is."""
        name = self.resolve(name)
        return self._component(name, bool(shares) and not self._statistic(name, False).is_ratio)

    @memoized
    def _component(self, name: str, shares: bool) -> ComponentEstimate:
        component = self.estimate_of(name, self._statistic(name, shares))
        if not shares:
            return component
        return replace(component, name=f"{name} / var(y)", numerator=self._component(name, False))

    def estimate_of(self, name: str, statistic: Statistic) -> ComponentEstimate:
        """Any statistic of the table's moments, in `group`, as a component."""
        batches = self.decomposition.batches(statistic, self.group)
        return ComponentEstimate(
            name=name,
            values=statistic.values[self.group],
            batches={"projections": batches} if statistic.gradient else {},
            reasons=statistic.reasons,
            estimation=self.estimation,
            shared_inference=self.shared_inference,
            linearize=partial(self._linearize, statistic),
            is_bound=statistic.is_bound,
        )

    @property
    def total(self) -> ComponentEstimate:
        """var(y) as a component, whose three estimates are the same."""
        values = np.repeat(self.decomposition.total[:, None], len(ESTIMATORS), 1)
        return self.estimate_of("var(y)", Statistic(values, {}, 1.0))

    def qualified(
        self, raw: ComponentEstimate, a: str, b: str, unidentified: Container[str]
    ) -> ComponentEstimate:
        """`raw`, any moment of the effects a and b, with the NaNs and caveats that these call for.

        `unidentified` has the effects that the data do not identify for this moment.
        """
        masks: dict[Sum, Array] = {(name,): np.array([name in unidentified]) for name in (a, b)}
        statistic = self.decomposition.qualified(Statistic(raw.values[None], {}), (a,), (b,), masks)
        return replace(
            raw,
            values=statistic.values[0],
            reasons=raw.reasons + statistic.reasons,
            is_bound=statistic.is_bound,
        )

    def _linearize(self, statistic: Statistic) -> Linearization:
        """A statistic to first order, if it can have a standard error."""
        gradient, of_total = statistic.derivatives(self.group)  # in the moments, and in var(y)
        parts = [(factor, self.part(pair)) for pair, factor in gradient.items()]
        if self.decomposition.involves_known(statistic):
            raise NoStandardError(
                "controls='partial' takes the controls as known. Use controls='joint'."
            )
        if of_total and self.decomposition is not self.estimation.decomposition:
            raise NoStandardError(
                "under by= or weights=, only those that do not involve var(y) have one."
            )
        if of_total and self.estimation.predictors.partialled_controls is not None:
            raise NoStandardError(
                "it involves var(y), and controls='partial' changed y. Use controls='joint'."
            )
        # No parts then marks a component that is zero whatever the outcome.
        if not of_total and all(part.quadratic.vanishes() for _, part in parts):
            parts = []
        return Linearization(parts, of_total, statistic.is_ratio)

    @memoized
    def part(self, pair: Pair) -> QuadraticPart:
        """The moment of a pair of predictors in `group`, shared by all components that have it."""
        return QuadraticPart(self.decomposition.moment(pair, self.group), self.shared_inference)

    def frame(self, shares: bool = False, se: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """The table of PI, HO and KSS for every group, with its notes in `attrs`.

        With `se`, it also has standard errors and intervals at the level 1 - alpha.
        """
        names = list(self.decomposition.statistics)
        values = np.stack([self._statistic(name, shares).values for name in names], axis=1)
        index = pd.Index(names)
        if self.labels is not None:
            index = pd.MultiIndex.from_product([self.labels, names], names=[self.labels.name, None])
        frame = pd.DataFrame(values.reshape(-1, len(ESTIMATORS)), index, ESTIMATORS)
        notes = self.decomposition.notes()
        if se:
            components = (
                group.component(name, shares) for group in self.each_group() for name in names
            )
            frame[INFERENCE], inference_notes = inference(components, alpha)
            notes += inference_notes
        frame.attrs["notes"] = list(dict.fromkeys(notes))
        return frame

    def each_group(self) -> Iterator["ComponentSet"]:
        """Each group's component set, one at a time, as each keeps arrays as long as the data."""
        for group in range(self.decomposition.averager.count):
            yield self if self.labels is None else replace(self, group=group)


def parts_of(name: str) -> tuple[str, list[str]]:
    """The kind and the arguments of a name such as cov(a, b), without spaces."""
    kind, _, arguments = re.sub(r"\s", "", str(name)).removesuffix(")").partition("(")
    return kind, arguments.split(",")


def name_key(name: str) -> list[str]:
    """A key that is equal for names that differ only in spacing or in the order of a pair."""
    kind, arguments = parts_of(name)
    return [kind, *sorted(arguments)]
