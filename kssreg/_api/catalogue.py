"""Find a fit's variance components by name, and tabulate them."""

import re
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .._checks import suggest
from .._components.decomposition import ESTIMATORS, Decomposition, Line, Pair
from .._components.estimation import Estimation
from .._design.levels import encode
from .._design.problem import read_weights
from .._inference.sampling import Shared
from ..errors import KSSError
from .component import SMOOTH_NOTE, Definition, VarianceComponent


class Catalogue:
    """The components of one decomposition. They share B_ii, which is the costly part."""

    def __init__(
        self, estimation: Estimation, table: Decomposition, shared: Shared | None = None
    ) -> None:
        self.estimation, self.table, self._shared = estimation, table, shared
        self._components: dict[tuple[str, bool, int], VarianceComponent] = {}
        self._parts: dict[tuple[Pair, int], Any] = {}

    @cached_property
    def shared(self) -> Shared:
        if self._shared is not None:
            return self._shared
        estimation, moving = self.estimation, self.estimation.problem.moving
        return Shared(estimation.main.hat, moving, estimation.settings.seed, estimation.progress)

    def regrouped(self, by: Any, weights: Any) -> tuple["Catalogue", pd.Index | None]:
        """The moments within groups or under other weights, and the groups' labels."""
        table = self.estimation.problem.table
        shares, groups, labels = self.estimation.design.weights, None, None
        if weights is not None:
            shares = read_weights(table, weights)
            if np.isnan(shares).any() or not shares.any():
                raise KSSError("weights= is missing in the sample, or zero throughout. Fill it in.")
        if by is not None:
            if not self.estimation.design.effects:
                raise KSSError("by= splits the moments of effects, and this model has none.")
            column = table.aligned(by, "by")
            groups, labels = encode(column)
            if (groups < 0).any():  # those rows are a group of their own, not dropped
                groups = np.where(groups < 0, len(labels), groups).astype(np.int32)
                labels = labels.append(pd.Index([np.nan]))
            labels = labels.rename(column.name)
        return Catalogue(
            self.estimation, self.estimation.decompose(shares, groups), self.shared
        ), labels

    def resolve(self, name: str) -> str:
        """The table's spelling of a name, whatever its spacing and the order of a pair."""

        def key(text: str) -> list[str]:
            kind, _, inside = re.sub(r"\s", "", text).removesuffix(")").partition("(")
            return [kind, *sorted(inside.split(","))]

        for known in self.table.lines:
            if key(known) == key(str(name)):
                return known
        raise KSSError(f"There is no component {name!r}. {suggest(name, self.table.lines)}")

    def line(self, name: str, shares: bool) -> Line:
        line = self.table.lines[name]
        return line.share(self.table.total) if shares else line

    def component(self, name: str, shares: bool = False, group: int = 0) -> VarianceComponent:
        name = self.resolve(name)
        shares = shares and not self.table.lines[name].is_ratio
        if (name, shares, group) not in self._components:
            line = self.line(name, shares)
            self._components[name, shares, group] = VarianceComponent(
                f"{name} / var(y)" if shares else name,
                line.values[group],
                self.table.simulation_error(line, group),
                line.reasons,
                self.estimation,
                self.shared,
                partial(self._define, line, group),
            )
        return self._components[name, shares, group]

    def _define(self, line: Line, group: int) -> Definition:
        gradient, of_total = line.derivatives(group)
        parts = [(factor, *self._part(pair, group)) for pair, factor in gradient.items()]
        obstacle = ""
        if self.table.involves_known(line):
            obstacle = "controls='partial' takes the controls as known. Use controls='joint'."
        elif of_total and self.table is not self.estimation.decomposition:
            obstacle = "under by= or weights=, only those that do not involve var(y) have one."
        elif of_total and self.estimation.sides.known is not None:
            obstacle = "it involves var(y), and controls='partial' changed y. Use controls='joint'."
        elif all(part.vanishes() for _, part, _ in parts):
            obstacle = "it is zero by design, whatever the outcome."
        return Definition(parts, of_total, line.is_ratio, obstacle)

    def _part(self, pair: Pair, group: int) -> Any:
        if (pair, group) not in self._parts:
            moment = self.table.moment(pair, group)
            blocks = cache(partial(moment.blocks, self.shared.hat, self.shared.seed))
            self._parts[pair, group] = (moment, blocks)
        return self._parts[pair, group]

    def frame(self, shares: bool, se: bool, alpha: float, labels: pd.Index | None) -> pd.DataFrame:
        names, groups = list(self.table.lines), self.table.averager.count
        values = np.stack([self.line(name, shares).values for name in names], axis=1)
        index = pd.Index(names)
        if labels is not None:
            index = pd.MultiIndex.from_product([labels, names], names=[labels.name, None])
        frame = pd.DataFrame(values.reshape(-1, 3), index, ESTIMATORS)
        notes = self.table.notes()
        if se:
            rows = []
            for group in range(groups):
                rows += [self._inference(name, shares, group, alpha, notes) for name in names]
                if labels is not None:  # each holds arrays as long as the data
                    self._components.clear()
                    self._parts.clear()
            frame[["se", "lower", "upper", "q"]] = np.array(rows, float)
            notes += [SMOOTH_NOTE, "Intervals for ratios use the delta method, and so q = 0."]
        frame.attrs["notes"] = list(dict.fromkeys(notes))
        return frame

    def _inference(
        self, name: str, shares: bool, group: int, alpha: float, notes: list[str]
    ) -> list[float]:
        component = self.component(name, shares, group)
        if np.isnan(component.kss):
            return [np.nan] * 4
        obstacle = component._definition.obstacle
        if obstacle:
            notes.append(f"{name} has no standard error: {obstacle}")
            return [np.nan] * 4
        row = [component.se(), *component.conf_int(alpha), component._choose_q("auto")]
        notes += component.notes
        if shares:  # a share is as weakly identified as its numerator
            self.component(name, False, group)._choose_q("auto")
            notes += self.component(name, False, group).notes
        return row
