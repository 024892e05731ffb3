"""Find a fit's variance components by name, and tabulate them."""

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
    ZERO,
    ComponentEstimate,
    Linearization,
    QuadraticPart,
)
from kssreg._inference.variance.sampling_variance import SharedInference
from kssreg.errors import KSSError


@dataclass(frozen=True, eq=False)
class ComponentSet:
    """The components of one decomposition. `labels` name its groups, if it has any, and single
    components are those of one `group`."""

    estimation: Estimation
    table: Decomposition
    shared_inference: SharedInference
    labels: pd.Index | None = None
    group: int = 0

    @classmethod
    def of(cls, estimation: Estimation) -> "ComponentSet":
        rule, moving = estimation.main.rule, estimation.sample.moving
        shared_inference = SharedInference(rule, moving, estimation.options.seed)
        return cls(estimation, estimation.decomposition, shared_inference)

    def regrouped(self, by: Any, weights: Any) -> "ComponentSet":
        """The moments within groups or under other weights."""
        frame = self.estimation.sample.frame
        shares, groups, labels = self.estimation.design.weights, None, None
        if weights is not None:
            shares = read_weights(frame, weights)
            if np.isnan(shares).any() or not shares.any():
                raise KSSError("weights= is missing in the sample, or zero throughout. Fill it in.")
        if by is not None:
            if not self.estimation.design.effects:
                raise KSSError("by= splits the moments of effects, and this model has none.")
            groups, labels = encode_groups(frame.aligned(by, "by"))
        return replace(self, table=self.estimation.decompose(shares, groups), labels=labels)

    def resolve(self, name: str) -> str:
        """The table's spelling of a name, whatever its spacing and the order of a pair."""
        for known in self.table.statistics:
            if name_key(known) == name_key(name):
                return known
        kind, sums = self._sums(name)
        listed = (" + ".join(predictor or "controls" for predictor in own) for own in sums)
        return f"{kind}({', '.join(listed)})"

    def _sums(self, name: str) -> tuple[str, list[Sum]]:
        """The parts of a name such as var(worker + firm)."""
        kind, inside = parts_of(name)
        predictors = {"controls": CONTROLS} if CONTROLS in self.table.predictors else {}
        predictors |= {re.sub(r"\s", "", own): own for own in self.estimation.predictors.effects}
        terms = [own.split("+") for own in inside]
        if len(terms) != {"var": 1, "cov": 2, "corr": 2}.get(kind) or not all(
            term in predictors for own in terms for term in own
        ):
            raise KSSError(
                f"There is no component {name!r}. {suggest(name, self.table.statistics)}"
            )
        return kind, [tuple(predictors[term] for term in own) for own in terms]

    def _statistic(self, name: str, shares: bool) -> Statistic:
        statistic = self.table.statistics.get(name)
        if statistic is None:
            kind, sums = self._sums(name)
            find = self.table.correlation if kind == "corr" else self.table.moment_of
            statistic = find(sums[0], sums[-1])
        return statistic.share(self.table.total) if shares else statistic

    def component(self, name: str, shares: bool = False) -> ComponentEstimate:
        name = self.resolve(name)
        return self._component(name, bool(shares) and not self._statistic(name, False).is_ratio)

    @memoized
    def _component(self, name: str, shares: bool) -> ComponentEstimate:
        found = self.estimate_of(name, self._statistic(name, shares))
        if not shares:
            return found
        return replace(found, name=f"{name} / var(y)", numerator=self._component(name, False))

    def estimate_of(self, name: str, statistic: Statistic) -> ComponentEstimate:
        batches = self.table.batches(statistic, self.group)
        return ComponentEstimate(
            name,
            statistic.values[self.group],
            {"projections": batches} if statistic.gradient else {},
            statistic.reasons,
            self.estimation,
            self.shared_inference,
            partial(self._define, statistic),
            statistic.is_bound,
        )

    @property
    def total(self) -> ComponentEstimate:
        return self.estimate_of(
            "var(y)", Statistic(np.repeat(self.table.total[:, None], 3, 1), {}, 1.0)
        )

    def qualified(
        self, raw: ComponentEstimate, a: str, b: str, is_open: Container[str]
    ) -> ComponentEstimate:
        """Any moment of two effects, with their NaNs and caveats."""
        unknown: dict[Sum, Array] = {(name,): np.array([name in is_open]) for name in (a, b)}
        found = self.table.qualified(Statistic(raw.values[None], {}), (a,), (b,), unknown)
        return replace(
            raw,
            values=found.values[0],
            reasons=raw.reasons + found.reasons,
            is_bound=found.is_bound,
        )

    def _define(self, statistic: Statistic) -> Linearization:
        gradient, of_total = statistic.derivatives(self.group)
        parts = [(factor, self.part(pair)) for pair, factor in gradient.items()]
        obstacle = ""
        if self.table.involves_known(statistic):
            obstacle = "controls='partial' takes the controls as known. Use controls='joint'."
        elif of_total and self.table is not self.estimation.decomposition:
            obstacle = "under by= or weights=, only those that do not involve var(y) have one."
        elif of_total and self.estimation.predictors.known_controls is not None:
            obstacle = "it involves var(y), and controls='partial' changed y. Use controls='joint'."
        elif of_total and self.estimation.main.rule.is_collapsed:
            obstacle = "it involves var(y), which needs all rows in memory. Fit a DataFrame."
        elif not of_total and all(part.quadratic.vanishes() for _, part in parts):
            obstacle = ZERO
        return Linearization(parts, of_total, statistic.is_ratio, obstacle)

    @memoized
    def part(self, pair: Pair) -> QuadraticPart:
        return QuadraticPart(self.table.moment(pair, self.group), self.shared_inference)

    def frame(self, shares: bool = False, se: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        names, labels = list(self.table.statistics), self.labels
        values = np.stack([self._statistic(name, shares).values for name in names], axis=1)
        index = pd.Index(names)
        if labels is not None:
            index = pd.MultiIndex.from_product([labels, names], names=[labels.name, None])
        frame = pd.DataFrame(values.reshape(-1, 3), index, ESTIMATORS)
        notes = self.table.notes()
        if se:
            found = (own.component(name, shares) for own in self.each_group() for name in names)
            frame[INFERENCE], more = inference(found, alpha)
            notes += more
        frame.attrs["notes"] = list(dict.fromkeys(notes))
        return frame

    def each_group(self) -> Iterator["ComponentSet"]:
        """A group's catalogue holds arrays as long as the data, so each has its turn."""
        for group in range(self.table.averager.count):
            yield self if self.labels is None else replace(self, group=group)


def parts_of(name: str) -> tuple[str, list[str]]:
    """The kind and the arguments of a name such as cov(a, b), without spaces."""
    kind, _, inside = re.sub(r"\s", "", str(name)).removesuffix(")").partition("(")
    return kind, inside.split(",")


def name_key(name: str) -> list[str]:
    kind, inside = parts_of(name)
    return [kind, *sorted(inside)]
