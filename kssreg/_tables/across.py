"""The covariances of an effect such as firm:year between the levels of one of its factors."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from .._arrays import Array, csr, selection
from .._checks import suggest
from .._components.decomposition import varies
from .._components.moments import Averager
from .._components.pooled import Pooled
from .._design.levels import cross
from .._inference.catalogue import Catalogue
from .._inference.component import ComponentEstimate
from .._inference.derived import correlation, zero
from .._inference.effects import find_effect
from .._linalg.regressors import Rows
from .._values import cached, memoized
from ..errors import KSSError
from .distant import AFFORDABLE, pooled_moments

_MOST_PERIODS = 100
_TOO_FEW = "An entry is NaN where fewer than two levels have both periods."


@dataclass(frozen=True, eq=False)
class Periods:
    """`cells` has the effect's level for each period and firm, or -1."""

    catalogue: Catalogue
    effect: str
    labels: pd.Index
    cells: Array
    method: str

    @classmethod
    def of(cls, catalogue: Catalogue, factor: str, effect: str | None, method: str) -> "Periods":
        design = catalogue.estimation.design
        names = list(design.effects) if effect is None else [find_effect(design, effect)[0]]
        factors = {
            name: [design.spec.categorical(f) for f in design.family_of(side).factors]
            for name, side in design.effects.items()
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
        return cls(catalogue, having[0], labels.rename(factor), cells, method)

    @property
    def counts(self) -> Array:
        """How many firms have both periods."""
        has = (self.cells >= 0) * 1.0
        return (has @ has.T).astype(np.int64)

    @cached
    def _levels(self) -> tuple[Rows, Array, Array]:
        """Each level's value, its weight, and how it could change with the same fit."""
        estimation = self.catalogue.estimation
        design, system = estimation.design, estimation.main.system
        codes = design.family_of(design.effects[self.effect]).block.codes
        first = np.empty(codes.max() + 1, np.intp)
        first[codes] = np.arange(len(codes))
        rows = system.side(estimation.sides.effects[self.effect]).take(first)
        changes = self.catalogue.table.freedom((self.effect,))[:, first]
        return rows, np.bincount(codes, design.weights), changes

    @memoized
    def entry(self, s: int, t: int) -> tuple[ComponentEstimate, ComponentEstimate]:
        """The covariance and the correlation."""
        if s > t:
            return self.entry(t, s)
        catalogue, (rows, weight, changes) = self.catalogue, self._levels
        pair = f"({self.effect}[{self.labels[s]}], {self.effect}[{self.labels[t]}])"
        first, second = self.cells[[s, t]][:, (self.cells[[s, t]] >= 0).all(axis=0)]
        if len(first) < 2:
            none = replace(
                zero("", catalogue.total), values=np.full(3, np.nan), reasons=(_TOO_FEW,)
            )
            return replace(none, name=f"cov{pair}"), replace(none, name=f"corr{pair}")
        a, b = rows.take(first), rows.take(second)
        apart = np.flatnonzero(~self._on_pattern(a, b)) if s < t else first[:0]
        sides = {"a": _pooled(a, apart), "b": _pooled(b, apart)}
        pairs = [("a", "b"), ("a", "a"), ("b", "b")] if s < t else [("a", "a")]
        averager = Averager(len(first), weight[first] + weight[second])
        budget = 10 * AFFORDABLE / len(self.labels) ** 2
        found = pooled_moments(catalogue, sides, pairs, averager.shares, self.method, budget)
        is_open = [self.effect] * any(
            varies(changes[:, own], averager).any() for own in (first, second)
        )
        moments = [
            catalogue.qualified(own, self.effect, self.effect, is_open) for own in found.values()
        ]
        covariance = replace(moments[0], name=f"cov{pair}")
        corr = correlation(f"corr{pair}", moments if s < t else moments * 3)
        return covariance, corr if s < t else replace(
            zero("", corr), name=corr.name, values=corr.values
        )

    def _on_pattern(self, a: Rows, b: Rows) -> Array:
        if any((np.diff(own.sparse.indptr) != 1).any() for own in (a, b)):
            return np.zeros(a.sparse.shape[0], bool)
        ends = np.sort([a.sparse.indices, b.sparse.indices], axis=0)
        return self.catalogue.estimation.main.system.pattern.locate(*ends) >= 0


def _pooled(rows: Rows, apart: Array) -> Pooled:
    """With some rows as groups of their own."""
    count = rows.sparse.shape[0]
    keep = np.ones(count)
    keep[apart] = 0
    local = rows.mixed(sparse.diags(keep))
    local.sparse.eliminate_zeros()
    return Pooled.of(local, csr(selection(apart, count).T), rows.take(apart).joined())
