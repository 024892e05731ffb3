"""What a fit on a source must read its rows again for."""

from collections.abc import Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array
from kssreg._base.caching import cached
from kssreg._base.checks import suggest
from kssreg._base.memory import require_memory
from kssreg._components.estimation import Estimation
from kssreg._data.frame import Frame
from kssreg._data.levels import encode_groups
from kssreg._data.sources.source import Source
from kssreg._inference.coefficients.effects import estimated_effects
from kssreg._inference.coefficients.projection import RowGroups
from kssreg._inference.components.component_set import ComponentSet
from kssreg._streaming import passes
from kssreg._streaming.collapsed import Collapsed
from kssreg._streaming.matches import Visit, opened, revisit
from kssreg._streaming.plan import columns_in
from kssreg.errors import KSSError


@dataclass(frozen=True, eq=False)
class Revisits:
    """A loaded result has no `source` unless that was a path."""

    source: Source | None
    spill: str | None
    collapsed: Collapsed
    estimation: Estimation

    @property
    def _source(self) -> Source:
        if self.source is None:
            raise KSSError(
                "This must read the rows again, and a saved result can do that only from a path. "
                "Fit the model again."
            )
        return self.source

    @contextmanager
    def _visit(self, columns: list[str]) -> Iterator[Visit]:
        for name in columns:
            if not isinstance(name, str) or name not in self._source.names:
                raise KSSError(
                    "With data that is not in memory, give the name of one of its columns. "
                    + suggest(name if isinstance(name, str) else "", self._source.names)
                )
        with opened(self._source, self.collapsed.plan, self.spill, columns) as blocks:
            yield revisit(blocks, self.collapsed.matches)

    @cached
    def _fit(self) -> Array:
        """Of each match, on the blocks' own scale of y and the controls."""
        fit, collapsed = self.estimation.main, self.collapsed
        shift = collapsed.level - collapsed.plan.centre
        return fit.y - fit.system.regressors.unweigh(fit.residual) + shift

    def _told(self, visit: Visit, number: int, leverage: Array) -> tuple[Any, ...]:
        slopes, own = self.collapsed.slopes, visit.places[number]
        fitted = passes.Fitted(
            self._fit[own], leverage[own], slopes.values, slopes.on_firms[visit.firms[number]]
        )
        return visit.keep[number], self.collapsed.plan.recipe, fitted

    def meat(self, cov_type: str) -> Array:
        plan, matches, hat = self.collapsed.plan, self.collapsed.matches, self.estimation.main.hat
        mean = (
            np.average(matches.mean, weights=matches.weight)
            if self.collapsed.center
            else -plan.centre
        )
        leverage = hat.blocks if cov_type == "KSS" and plan.by_match else hat.leverage
        common = (self.collapsed.slopes.transform, mean, cov_type, plan.by_match)
        with self._visit([]) as visit:
            parts = visit.blocks.map(
                "Standard errors",
                passes.meat_of,
                lambda b: (*self._told(visit, b, leverage), *common),
            )
            return np.sum(list(parts), axis=0)

    def rows(self, more: list[str]) -> Generator[pd.DataFrame, None, None]:
        plan, estimation = self.collapsed.plan, self.estimation
        design, leverage, effects = estimation.design, estimation.main.hat.leverage, {}
        for name, predictor in design.effects.items():
            values = estimated_effects(design, estimation.main, predictor).to_numpy()
            effects[f"{name}_effect"] = (
                values * np.nan if name in estimation.predictors.unidentified else values,
                design.family_of(predictor).block.codes,
            )

        def told(visit: Visit, number: int) -> tuple[Any, ...]:
            own = {
                name: values[codes[visit.places[number]]]
                for name, (values, codes) in effects.items()
            }
            return *self._told(visit, number, leverage), own

        with self._visit(list(dict.fromkeys([*plan.columns, *more]))) as visit:
            yield from visit.blocks.map("Writing rows", passes.rows_of, lambda b: told(visit, b))

    def _pieces(self, columns: list[str], weights: str | None) -> pd.DataFrame:
        found: list[pd.DataFrame] = []
        count = len(self.collapsed.matches.length)
        with self._visit(columns if weights is None else [*columns, weights]) as visit:
            parts = visit.blocks.map(
                "Reading", passes.split_cells, lambda b: (visit.keep[b], columns, weights)
            )
            for part, places in zip(parts, visit.places, strict=True):
                if not found:
                    size = 200.0 * len(part) * visit.blocks.count
                    require_memory(
                        size,
                        f"Cutting {count:,} matches by {columns}",
                        "Use columns with fewer values.",
                    )
                found.append(part.assign(cell=np.asarray(places)[part["cell"]]))
        return pd.concat([part for part in found if len(part)], ignore_index=True)

    def observables(self, formula: str) -> RowGroups:
        return self.pieces(columns_in(str(formula).rpartition("~")[2], self._source.names))

    def pieces(self, columns: list[str]) -> RowGroups:
        pieces = self._pieces(columns, None)
        frame = Frame.of(pieces[list(range(len(columns)))].set_axis(columns, axis=1))
        cell, count, weight, square = (
            pieces[name].to_numpy() for name in ("cell", "rows", "weight", "square")
        )
        y = pieces["y"].to_numpy() / weight + self.collapsed.plan.centre
        return RowGroups(frame, cell, count, weight, square / weight**2, y)

    def regrouped(
        self, component_set: ComponentSet, by: Any, weights: Any
    ) -> Iterator[ComponentSet]:
        """One catalogue of all groups if each match lies in one, and else one for each."""
        pieces = self._pieces([] if by is None else [by], weights)
        cell, weight, count = (
            pieces["cell"].to_numpy(),
            pieces["weight"].to_numpy(),
            self.estimation.system.n,
        )
        groups, labels = np.zeros(len(cell), np.int32), None
        if by is not None:
            groups, labels = encode_groups(pieces[0].rename(by))
        totals = np.maximum(np.bincount(groups, weight), 1e-300)
        variance = (
            np.bincount(groups, pieces["yy"]) / totals
            - (np.bincount(groups, pieces["y"]) / totals) ** 2
        )
        decompose, whole = self.estimation.decompose, np.zeros(count, np.int32)
        if labels is None:
            # The controls' variance within matches is not at hand, so as a group it has none.
            own = whole if len(self.collapsed.slopes.values) else None
            yield replace(
                component_set,
                decomposition=decompose(np.bincount(cell, weight, count), own, variance),
            )
        elif len(cell) == count:
            order = np.argsort(cell)
            yield replace(
                component_set,
                decomposition=decompose(weight[order], groups[order], variance),
                labels=labels,
            )
        else:
            for g in range(len(labels)):
                table = decompose(
                    np.bincount(cell, weight * (groups == g), count), whole, variance[[g]]
                )
                yield replace(component_set, decomposition=table, labels=labels[[g]])
