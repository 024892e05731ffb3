"""The covariances between periods of an effect such as firm:year, for `KSSResults.across`.

An *effect* is a categorical term that has rows in the variance decomposition. Here it is an
interaction, and each *level* is a pair of a *period* (the factor that the caller names) and a
*firm* (all the other factors). The entry for periods s and t is the covariance between a firm's
effects in s and in t, over the firms that have both, weighted by their rows in the two periods.

Each entry is a quadratic form β'Aβ in the k coefficients, with a plug-in (PI), a homoscedastic (HO)
and a leave-out (KSS, equation 1) estimate. The table itself is not in the paper. The corrections
need the entry of (X'X)⁻¹ for each firm's two levels. That is at hand if it lies on the *pattern*,
where X'X can be nonzero, as when a worker is at the firm in both periods. Otherwise it costs a
solve, or is estimated by random probes.

A `ComponentSet` holds a finished fit (`estimation`) and its table of moments (`decomposition`). Its
`qualified` gives a raw estimate its NaNs and caveats. `estimation.main` is the fit behind the
components: that of the whole design, or under controls="partial" that of the effects alone. A
*probe* is a random vector that estimates a trace.

An estimate's `values` are (3,): plug-in, homoscedastic and leave-out. A `PooledPredictor` is a
matrix from coefficients to values, as a local part plus `spread` times groups' means.
`pooled_moments` estimates the covariances of pairs of those. A `RowMatrix` is a matrix held as its
`sparse` and `dense` columns.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from kssreg._base.arrays import Array, csr, selection
from kssreg._base.caching import cached, memoized
from kssreg._base.checks import suggest
from kssreg._base.options import Method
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

_MOST_PERIODS = 100  # the number of entries grows with their square
_TABLE_BUDGET = 10 * AFFORDABLE  # operations on exact traces, which all the entries share
_TOO_FEW = "An entry is NaN where fewer than two levels have both periods."


class _Levels(NamedTuple):
    """The effect, level by level."""

    rows: RowMatrix  # (levels, k): takes the coefficients to each level's effect
    weight: Array  # (levels,): the total weight of each level's rows
    # (directions, levels): random changes of the effect that leave the fitted values as they are.
    # A moment is not identified if they vary over its levels.
    null_changes: Array


@dataclass(frozen=True, eq=False)
class Periods:
    """An effect laid out by period and firm, whose covariances are estimated on request.

    Attributes
    ----------
    component_set : ComponentSet
        The fit, and the work that its components share.
    effect : str
        The effect's name.
    labels : Index
        The periods.
    cells : ndarray of shape (periods, firms)
        The effect's level for each period and firm; -1 where the firm has no rows in that period.
    method : {"auto", "exact", "jla"}
        Whether entries off the pattern come from solves or from random probes.
    """

    component_set: ComponentSet
    effect: str
    labels: pd.Index
    cells: Array
    method: Method

    @classmethod
    def of(
        cls, component_set: ComponentSet, factor: str, effect: str | None, method: Method
    ) -> "Periods":
        """Lay an effect out by its `factor`. With effect=None, it is the one with that factor."""
        design = component_set.estimation.design
        candidates = list(design.effects) if effect is None else [find_effect(design, effect)[0]]
        factors_of = {
            name: [design.spec.categorical(f) for f in design.family_of(predictor).factors]
            for name, predictor in design.effects.items()
            if name in candidates
        }
        interactions = {name: factors for name, factors in factors_of.items() if len(factors) > 1}
        matching = [
            name for name, factors in interactions.items() if factor in [f.name for f in factors]
        ]
        if not matching:
            factor_names = [f.name for factors in interactions.values() for f in factors]
            hint = suggest(factor, factor_names) if factor_names else ""
            raise KSSError(
                f"across needs an effect that is interacted with {factor!r}, as in "
                f"'y ~ 1 | worker + firm:{factor}'. " + hint
            )
        if len(matching) > 1:
            raise KSSError(f"{' and '.join(matching)} both have {factor}. Name one as effect=.")
        (name,) = matching
        # A family is the terms that share an effect's categorical factors.
        members = design.family_of(design.effects[name]).members
        # For each factor: its code in each level of the effect, and its labels.
        by_factor = {
            f.name: (codes, f.levels) for f, codes in zip(interactions[name], members, strict=True)
        }
        period, labels = by_factor.pop(factor)
        if len(labels) > _MOST_PERIODS:
            raise KSSError(
                f"{factor} has {len(labels):,} levels, too many for a table of their pairs. Name "
                "the factor with few, such as the year."
            )
        firm = cross([(codes, len(levels)) for codes, levels in by_factor.values()])[0]
        cells = np.full((len(labels), firm.max() + 1), -1)
        cells[period, firm] = np.arange(len(firm))
        return cls(component_set, name, labels.rename(factor), cells, method)

    @property
    def counts(self) -> Array:
        """The number of firms that have both of two periods, of shape (periods, periods)."""
        is_present = (self.cells >= 0).astype(float)
        return (is_present @ is_present.T).astype(np.int64)

    @cached
    def _levels(self) -> _Levels:
        estimation = self.component_set.estimation
        design, system = estimation.design, estimation.main.system
        codes = design.family_of(design.effects[self.effect]).block.codes  # each row's level
        example_row = np.empty(codes.max() + 1, np.intp)  # any one row of each level
        example_row[codes] = np.arange(len(codes))
        predictor = estimation.predictors.effects[self.effect]
        rows = system.predictor_matrix(predictor).take(example_row)
        null_changes = self.component_set.decomposition.null_directions((self.effect,))[
            :, example_row
        ]
        return _Levels(rows, np.bincount(codes, design.weights), null_changes)

    @memoized
    def entry(self, s: int, t: int) -> tuple[ComponentEstimate, ComponentEstimate]:
        """The covariance and the correlation between the periods at positions s and t."""
        if s > t:
            return self.entry(t, s)
        component_set = self.component_set
        levels = self._levels
        arguments = f"({self.effect}[{self.labels[s]}], {self.effect}[{self.labels[t]}])"
        has_both = (self.cells[[s, t]] >= 0).all(axis=0)
        levels_s, levels_t = self.cells[[s, t]][:, has_both]
        if len(levels_s) < 2:
            blank = replace(
                zero("", component_set.total), values=np.full(3, np.nan), reasons=(_TOO_FEW,)
            )
            return replace(blank, name=f"cov{arguments}"), replace(blank, name=f"corr{arguments}")

        rows_s, rows_t = levels.rows.take(levels_s), levels.rows.take(levels_t)
        if s < t:
            off_pattern = np.flatnonzero(~self._on_pattern(rows_s, rows_t))
            pairs = [("s", "t"), ("s", "s"), ("t", "t")]
        else:
            off_pattern = np.empty(0, int)
            pairs = [("s", "s")]
        predictors = {"s": _pooled(rows_s, off_pattern), "t": _pooled(rows_t, off_pattern)}
        averager = Averager(len(levels_s), levels.weight[levels_s] + levels.weight[levels_t])
        budget = _TABLE_BUDGET / len(self.labels) ** 2
        raw_moments = pooled_moments(
            component_set, predictors, pairs, averager.shares, self.method, budget
        )
        is_unidentified = any(
            varies(levels.null_changes[:, in_period], averager).any()
            for in_period in (levels_s, levels_t)
        )
        unidentified = [self.effect] if is_unidentified else []
        moments = [
            component_set.qualified(raw, self.effect, self.effect, unidentified)
            for raw in raw_moments.values()
        ]
        covariance = replace(moments[0], name=f"cov{arguments}")
        if s < t:
            return covariance, correlation(f"corr{arguments}", moments)
        # A period's correlation with itself is 1 or NaN, and has no sampling error.
        # `correlation` takes a covariance and two variances, which are here all the same.
        unity = correlation(f"corr{arguments}", moments * 3)
        return covariance, replace(zero("", unity), name=unity.name, values=unity.values)

    def _on_pattern(self, a: RowMatrix, b: RowMatrix) -> Array:
        """For each row, whether the coefficient that it has in `a` and the one in `b` meet on the
        pattern. All are False unless every row has a single coefficient."""
        if any((np.diff(matrix.sparse.indptr) != 1).any() for matrix in (a, b)):
            return np.zeros(a.sparse.shape[0], bool)
        row, column = np.sort([a.sparse.indices, b.sparse.indices], axis=0)
        return self.component_set.estimation.main.system.pattern.locate(row, column) >= 0


def _pooled(rows: RowMatrix, off_pattern: Array) -> PooledPredictor:
    """`rows` as a pooled predictor, in which each row at a position in `off_pattern` is the mean of
    a group of one. Groups' means are reached by solves or probes, not read off the pattern."""
    count = rows.sparse.shape[0]
    is_local = np.ones(count)
    is_local[off_pattern] = 0
    local = rows.premultiplied(sparse.diags(is_local))
    local.sparse.eliminate_zeros()
    spread = csr(selection(off_pattern, count).T)
    return PooledPredictor.of(local, spread, rows.take(off_pattern).joined())
