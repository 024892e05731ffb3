"""Each row's effect from the fit without that row's unit, with no refit.

A *unit* c is the row or cluster that is left out at a time. X is the n x k weighted regressors,
S = X'X, and u_c is the unit's error of prediction from the other units (KSS, equation 3). Without
the unit, the coefficients are β̂ - S⁻¹ X_c' u_c. A row needs only its own level's entry of that.

S⁻¹ is known on the *pattern*, the pairs of sparse columns that one unit touches, which is enough.
The other columns add KK' to it, where K is the *border*. Under random projections, u and the
entries on the pattern are estimates.

An *effect* is a categorical term such as firm. An `Effect` has each row's level (`codes`), the
levels' `shares` of the weight, and the (levels, k) matrix `functions` that takes β̂ to their
effects.

`fit.system` has X as `x` and K as `border`, and `solve` multiplies by S⁻¹.
`pattern.row_products(entries, a, b)` is a_i'Hb_i for each row i, where H has those entries.
`hat.left_out` is the clusters, or None if rows are left out; its `unestimable` marks the
coefficients of levels that lie within one cluster. `RowGroups` has each row's unit as `codes`, and
`in_runs` calls a function on some units at a time.
"""

import numpy as np

from kssreg._base.arrays import Array, Sparse, row_dots
from kssreg._base.groups import example_rows, look_up, pair_codes
from kssreg._components.estimation import Estimation
from kssreg._effects.effect import Effect
from kssreg._effects.row_groups import RowGroups


def leave_out_effects(estimation: Estimation, name: str) -> tuple[str, Array, list[str]]:
    """The effect's standard name; the leave-out effect of each row's level, (n,); and the reason
    for any NaN."""
    effect, sample = Effect.of(estimation, name), estimation.sample
    fit, notes = effect.fit, effect.why_no_estimates
    values = without_units(effect, RowGroups.of(sample.clusters, sample.n), fit.leave_out_residual)
    is_lost = holds_a_level(effect)
    if is_lost.any() and not notes:
        notes.append(
            f"The leave-out effects of {effect.name} are NaN in {is_lost.sum():,} rows. Their "
            f"cluster has all the rows of some {effect.name}, so the fit without it lacks a level."
        )
    values[is_lost] = np.nan
    return effect.name, values, notes


def holds_a_level(effect: Effect) -> Array:
    """A mask, (n,), of the rows whose cluster has all the rows of some level of the effect."""
    left_out = effect.fit.hat.left_out
    if left_out is None:
        return np.zeros(len(effect.codes), bool)
    is_nested = left_out.unestimable[effect.columns][effect.codes]
    return (np.bincount(left_out.codes, is_nested) > 0)[left_out.codes]


def without_units(effect: Effect, units: RowGroups, residual: Array) -> Array:
    """Each row's effect without its unit, (n,), centred with the whole sample's weights.

    `residual`, (n,), has the `units`' weighted errors of prediction u.
    """
    system = effect.fit.system
    # A *piece* is the rows of one level in one unit. Pieces are numbered unit by unit.
    pieces = pair_codes(units.codes, effect.codes)
    rows = example_rows(pieces, int(pieces.max()) + 1)
    unit_of_piece, level_of_piece = units.codes[rows], effect.codes[rows]
    entries = effect.fit.sandwiches.inverse.entries
    solved_mean = system.solve(effect.functions.T @ effect.shares)
    # The border's part and the centring are of low rank: `by_level` times `low_rank` transposed.
    low_rank = np.column_stack([system.border, solved_mean])
    by_level = np.column_stack([effect.functions @ system.border, -np.ones(len(effect.shares))])

    def changes(run: slice, sums: Sparse) -> Array:
        """The change for each piece in a `run` of units. `sums` adds rows up by unit, times u."""
        some = slice(*np.searchsorted(unit_of_piece, np.array([run.start, run.stop], np.int32)))
        unit, level = unit_of_piece[some] - run.start, level_of_piece[some]
        scores = system.x.premultiplied(sums)  # X_c' u_c, as a row for each unit
        on_pattern = system.pattern.row_products(
            entries, effect.functions[level], scores.sparse[unit]
        )
        return on_pattern + row_dots(by_level[level], scores.times(low_rank)[unit])

    change = np.concatenate(units.in_runs(changes, residual))
    return look_up(effect.estimates.to_numpy()[level_of_piece] - change, pieces)
