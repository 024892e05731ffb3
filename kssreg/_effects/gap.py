"""The gap between two groups' mean effects, split into sorting and pay setting.

This is the split of Card, Cardoso and Kline (2016), "Bargaining, sorting, and the gender wage gap".
Each group has its own fit. Over the levels that both have, ψ_g is group g's effects and s_g its
shares of rows, under any weights. Then

    gap = s₁'ψ₁ - s₂'ψ₂,    sorting = (s₁ - s₂)'ψ₁,    pay setting = s₂'(ψ₁ - ψ₂).

Each ψ_g is known only up to its own constant, which sorting does not need. The other two need some
*zero levels*, over whose rows each group's mean effect is zero. With the shares taken as given, all
three are linear in the fits' coefficients (KSS, equation 7). The groups' variances add up, unless
some clusters have rows of both: each cluster's two parts in the error are then added first.

An *effect* is a categorical term such as firm, and a *level* one of its values. An `Effect` has the
`estimates`, the `shares` and the coefficients' positions (`columns`), each by level. A *function*
is a row of weights on a fit's coefficients.

A `Covariance` is that of one fit's coefficients: `variances` gives those of some functions,
`explain` the reasons for their NaNs, and `internal` rewrites them for the solver's own
coefficients. Its `system` has the weighted regressors X as `x`, and `solve` multiplies by (X'X)⁻¹.
`root` is a square root that is NaN for a negative variance. `degeneracy` is empty unless a fit is
perfect.
"""

from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array, csr, selection
from kssreg._base.checks import first_few
from kssreg._base.options import CovType
from kssreg._components.estimation import Estimation
from kssreg._effects.effect import Effect
from kssreg._inference.comparisons.shared_clusters import SharedClusters
from kssreg._inference.covariance import Covariance, root
from kssreg.errors import KSSError

PARTS = ["gap", "sorting", "pay setting"]
_NO_ZERO = (
    "Each group's effects are known only up to a constant, so the gap and pay setting are NaN. "
    "List in zero= the levels whose mean effect is 0 in both groups."
)


def gap(
    name: str, estimations: list[Estimation], zero: Any, cov_type: CovType
) -> tuple[pd.DataFrame, list[str]]:
    """The "estimate" and "se" of each of `PARTS`, for the effect `name` in two groups' fits; and
    the reason for each NaN. `zero` lists the zero levels, or is None."""
    effects = [Effect.of(estimation, name) for estimation in estimations]
    common = effects[0].estimates.index.intersection(effects[1].estimates.index)
    places = [effect.estimates.index.get_indexer(common) for effect in effects]
    shares = [_normalised(e.shares[place]) for e, place in zip(effects, places, strict=True)]
    is_zero, notes = (True, [_NO_ZERO]) if zero is None else _zero_levels(name, common, zero)
    (s1, s2), (zero1, zero2) = shares, (_normalised(share * is_zero) for share in shares)
    # Each level's weight in each part, (common, parts), for the first group and the second.
    loadings = [
        np.column_stack([s1 - zero1, s1 - s2, s2 - zero1]),
        np.column_stack([zero2 - s2, np.zeros(len(common)), zero2 - s2]),
    ]
    estimates = np.zeros(len(PARTS))
    terms = []  # for each group: its coefficients' covariance, and its functions of them
    for effect, place, loading in zip(effects, places, loadings, strict=True):
        estimates += effect.estimates.to_numpy()[place] @ loading
        functions = csr(loading.T) @ selection(effect.columns[place], effect.fit.system.width)
        terms.append((Covariance(effect.fit, cov_type), functions))
        notes += effect.why_no_estimates
    variances = np.sum([covariance.variances(functions) for covariance, functions in terms], axis=0)
    shared = SharedClusters.of(*estimations)  # None if no cluster has rows of both groups
    if shared is not None:
        scores = np.zeros((shared.count, len(PARTS)))
        for group, (covariance, functions) in enumerate(terms):
            solved = covariance.system.solve(covariance.internal(functions).toarray().T)
            scores += shared.scores(group, covariance.system.x.times(solved))
        variances = np.where(np.isnan(variances), np.nan, (scores**2).sum(axis=0))
    if zero is None:
        is_unidentified = np.array(PARTS) != "sorting"
        estimates[is_unidentified] = np.nan
    variances[np.isnan(estimates)] = np.nan
    for covariance, functions in terms:
        notes += covariance.explain(variances, functions, "the parts of the gap")
    notes += [note for estimation in estimations for note in estimation.degeneracy]
    table = pd.DataFrame({"estimate": estimates, "se": root(variances)}, PARTS)
    return table, list(dict.fromkeys(notes))


def _normalised(weights: Array) -> Array:
    return weights / weights.sum()


def _zero_levels(name: str, common: pd.Index, zero: Any) -> tuple[Array, list[str]]:
    """A mask of the `common` levels that `zero` lists; and a note on those that are not common."""
    listed = list(dict.fromkeys(zero)) if pd.api.types.is_list_like(zero) else [zero]
    if common.dtype != bool and any(isinstance(level, bool | np.bool_) for level in listed):
        raise KSSError(f"zero= takes levels of {name}, not a mask. Give the labels that it marks.")
    is_zero = common.isin(listed)
    if not is_zero.any():
        raise KSSError(
            f"zero= lists no {name} that both groups have, such as {first_few(common, 3)}. "
            "Take the levels from the index of effects."
        )
    ignored = len(listed) - int(is_zero.sum())
    note = f"{ignored:,} of the levels in zero= are not in both groups' samples, and do not count."
    return is_zero, [note] if ignored else []
