"""The covariances of an effect such as firm:year between the levels of one of its factors."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from kssreg._base.arrays import Array, csr, selection
from kssreg._base.caching import cached, memoized
from kssreg._base.checks import suggest
from kssreg._components.decomposition import varies
from kssreg._components.moments import Averager
from kssreg._components.pooled import PooledPredictor
from kssreg._data.levels import cross
from kssreg._inference.coefficients.effects import find_effect
from kssreg._inference.components.component_set import ComponentSet
from kssreg._inference.components.derived import correlation, zero
from kssreg._inference.components.estimate import ComponentEstimate
from kssreg._linalg.regressors import RowMatrix
from kssreg._tables.group_mean_traces import AFFORDABLE, pooled_moments
from kssreg.errors import KSSError

_MOST_PERIODS = 100
_TOO_FEW = "An entry is NaN where fewer than two levels have both periods."


@dataclass(frozen=True, eq=False)
class Periods:
    """`cells` has the effect's level for each period and firm, or -1."""

    component_set: ComponentSet
    effect: str
    labels: pd.Index
    cells: Array
    method: str

    @classmethod
    def of(
        cls, component_set: ComponentSet, factor: str, effect: str | None, method: str
    ) -> "Periods":
        design = component_set.estimation.design
        names = list(design.effects) if effect is None else [find_effect(design, effect)[0]]
        factors = {
            name: [design.spec.categorical(f) for f in design.family_of(predictor).factors]
            for name, predictor in design.effects.items()
            if name in names
        }
        factors = {name: own for name, own in factors.items() if len(own) > 1}
        having = [name for name, own in factors.items() if factor in [v.name for v in own]]
        if not having:
            known = [v.name for own in factors.values() for v in own]
            raise KSSError(
                f"across needs an effect that is interacted with {factor!r}, as in "
                f"'y ~ 1 | worker + firm:{factor}'. " + suggest(factor, known) * bool(known)
            )
        if len(having) > 1:
            raise KSSError(f"{' and '.join(having)} both have {factor}. Name one as effect=.")
        members = design.family_of(design.effects[having[0]]).members
        parts = {v.name: (m, v.levels) for v, m in zip(factors[having[0]], members, strict=True)}
        period, labels = parts.pop(factor)
        if len(labels) > _MOST_PERIODS:
            raise KSSError(
                f"{factor} has {len(labels):,} levels, too many for a table of their pairs. Name "
                "the factor with few, such as the year."
            )
        firm = cross([(codes, len(levels)) for codes, levels in parts.values()])[0]
        cells = np.full((len(labels), firm.max() + 1), -1)
        cells[period, firm] = np.arange(len(firm))
        return cls(component_set, having[0], labels.rename(factor), cells, method)

    @property
    def counts(self) -> Array:
        """How many firms have both periods."""
        has = (self.cells >= 0) * 1.0
        return (has @ has.T).astype(np.int64)

    @cached
    def _levels(self) -> tuple[RowMatrix, Array, Array]:
        """Each level's value, its weight, and how it could change with the same fit."""
        estimation = self.component_set.estimation
        design, system = estimation.design, estimation.main.system
        codes = design.family_of(design.effects[self.effect]).block.codes
        first = np.empty(codes.max() + 1, np.intp)
        first[codes] = np.arange(len(codes))
        rows = system.predictor_matrix(estimation.predictors.effects[self.effect]).take(first)
        changes = self.component_set.table.null_directions((self.effect,))[:, first]
        return rows, np.bincount(codes, design.weights), changes

    @memoized
    def entry(self, s: int, t: int) -> tuple[ComponentEstimate, ComponentEstimate]:
        """The covariance and the correlation."""
        if s > t:
            return self.entry(t, s)
        component_set, (rows, weight, changes) = self.component_set, self._levels
        pair = f"({self.effect}[{self.labels[s]}], {self.effect}[{self.labels[t]}])"
        first, second = self.cells[[s, t]][:, (self.cells[[s, t]] >= 0).all(axis=0)]
        if len(first) < 2:
            none = replace(
                zero("", component_set.total), values=np.full(3, np.nan), reasons=(_TOO_FEW,)
            )
            return replace(none, name=f"cov{pair}"), replace(none, name=f"corr{pair}")
        a, b = rows.take(first), rows.take(second)
        apart = np.flatnonzero(~self._on_pattern(a, b)) if s < t else first[:0]
        predictors = {"a": _pooled(a, apart), "b": _pooled(b, apart)}
        pairs = [("a", "b"), ("a", "a"), ("b", "b")] if s < t else [("a", "a")]
        averager = Averager(len(first), weight[first] + weight[second])
        budget = 10 * AFFORDABLE / len(self.labels) ** 2
        found = pooled_moments(
            component_set, predictors, pairs, averager.shares, self.method, budget
        )
        is_open = [self.effect] * any(
            varies(changes[:, own], averager).any() for own in (first, second)
        )
        moments = [
            component_set.qualified(own, self.effect, self.effect, is_open)
            for own in found.values()
        ]
        covariance = replace(moments[0], name=f"cov{pair}")
        corr = correlation(f"corr{pair}", moments if s < t else moments * 3)
        return covariance, corr if s < t else replace(
            zero("", corr), name=corr.name, values=corr.values
        )

    def _on_pattern(self, a: RowMatrix, b: RowMatrix) -> Array:
        if any((np.diff(own.sparse.indptr) != 1).any() for own in (a, b)):
            return np.zeros(a.sparse.shape[0], bool)
        ends = np.sort([a.sparse.indices, b.sparse.indices], axis=0)
        return self.component_set.estimation.main.system.pattern.locate(*ends) >= 0


def _pooled(rows: RowMatrix, apart: Array) -> PooledPredictor:
    """With some rows as groups of their own."""
    count = rows.sparse.shape[0]
    keep = np.ones(count)
    keep[apart] = 0
    local = rows.mixed(sparse.diags(keep))
    local.sparse.eliminate_zeros()
    return PooledPredictor.of(local, csr(selection(apart, count).T), rows.take(apart).joined())
