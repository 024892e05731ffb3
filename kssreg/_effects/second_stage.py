"""A regression with estimated effects on the right, corrected for their noise.

The model is z = Gγ + Wδ + v, over the rows of the fit and under its weights. G has each row's true
effect for d effects, and W the p controls. Least squares on the estimates Ĝ is attenuated by their
noise, and is biased further if v is correlated with the error of the row's y. With M the projection
off W, both sides of the normal equations (G'MG) γ = G'Mz are corrected:

- G'MG is a matrix of quadratic forms, and gets their leave-out estimates (KSS, equation 1).
- In G'Mz, each row takes its effect from the fit without its *unit*, the row or cluster that is
  left out at a time. That effect is independent of the unit's errors.

This goes beyond the paper. A *stayer* is a worker with one firm.

An *effect* is a categorical term such as firm, and y is the outcome of the fit that estimated it,
`estimation.joint`. An `Effect` has each row's level (`codes`), the levels' `estimates`, and the
matrix `functions` that takes the fit's coefficients to them. `Observables` is the formula's columns
and their *labels*, on the `rows` that have them all.

An effect's `why_no_estimates` and `why_no_variance` are lists of reasons, empty if all is well.
`LeftOut` has the `units` and their errors of prediction (`residual`). `Equations` holds both sides
of the normal equations, with the corrected G'MG as `moments`. In a `Parsed` formula, a term is a
product of `factors`, and `names` are the factors that are plain names. `hat.draws` is the number of
random projections, or None if the fit is exact.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import EPS, Array, csr, renumber
from kssreg._base.checks import first_few, suggest
from kssreg._base.groups import look_up, totals
from kssreg._base.memory import require_dense
from kssreg._components.estimation import Estimation
from kssreg._effects.effect import Effect, moment_of, net_bias
from kssreg._effects.left_out import holds_a_level, without_units
from kssreg._effects.observables import Observables
from kssreg._effects.row_groups import RowGroups
from kssreg._effects.stage_equations import Equations, LeftOut
from kssreg._effects.stage_errors import covariance_of
from kssreg._formula.syntax import Parsed, parse
from kssreg._formula.variables import Categorical, Numeric
from kssreg._linalg.orthogonal import orthonormalizer_by_rows
from kssreg._linalg.products import dense_times, times
from kssreg.errors import KSSError

_COLLINEAR = 1000 * EPS  # of a column's norm; if the others leave less of it, that is rounding
_SPANNED = 1e-7  # the same for the constant and the effects, which have been through a solve
_CHUNK_ROWS = 2**16  # of the design are made dense at a time


@dataclass(frozen=True, eq=False)
class SecondStageEstimate:
    """A fitted second stage. The Series and the covariance are in the order of the labels."""

    outcome: str  # its name
    effects: tuple[str, ...]  # the labels of the effects
    params: pd.Series  # the corrected coefficients
    naive: pd.Series  # those of least squares on the estimated effects
    covariance: Array  # (labels, labels) of `params`
    freedom: Array  # (labels,) the degrees of freedom of their variances; infinite if many
    # For each effect's label, the 2 x 2 covariance of its coefficient and of the relative error in
    # the variance that the coefficient divides by; None if that variance is not positive.
    ratios: dict[str, Array | None]
    nobs: int  # the rows that have every column
    clusters: str  # what the new outcome's errors are clustered by
    warnings: tuple[str, ...]  # on rows that are left out, and why anything is NaN
    remarks: tuple[str, ...]  # what is assumed or approximated


def second_stage(
    estimation: Estimation, formula: str, cluster: Any, scope: Mapping[str, Any]
) -> SecondStageEstimate:
    """Fit `formula`, whose other names are in `scope`. `cluster` is a column, values, or None."""
    sample, fit = estimation.sample, estimation.joint
    names = {f"{name}_effect": name for name in estimation.design.effects}
    parsed = parse(formula, sample.frame.names)
    effects = {label: Effect.of(estimation, names[label]) for label in _used(parsed, names)}
    by_row = {
        label: Numeric(np.nan_to_num(effect.estimates.to_numpy())[effect.codes, None], [label])
        for label, effect in effects.items()
    }
    data = Observables.of(sample, parsed, scope, by_row)
    del by_row
    warnings = [*data.notes, *(note for e in effects.values() for note in e.why_no_variance)]
    if incomplete := sample.n - len(data.rows):
        warnings.append(f"{incomplete:,} rows with a missing value are left out of the regression.")
    if hidden := [label for label in effects if label in sample.frame]:
        warnings.append(f"{first_few(hidden)} is the estimated effect, not the data's column.")
    left_out = LeftOut.of(estimation, any(holds_a_level(e).any() for e in effects.values()))
    cluster_name, clusters = _clusters(estimation, cluster, data.rows, left_out.units)

    count = len(data.labels)
    params, naive = np.full((2, count), np.nan)
    covariance = np.full((count, count), np.nan)
    freedom = np.full(count, np.inf)
    ratios: dict[str, Array | None] = {}
    remarks = list(left_out.remarks)
    if not any(effect.why_no_estimates for effect in effects.values()):
        equations, transform = _equations(data, effects, left_out)
        naive = transform @ equations.naive()
        if any(effect.why_no_variance for effect in effects.values()):
            pass  # the warnings say why
        elif np.linalg.eigvalsh(equations.moments)[0] <= 0:  # the corrected G'MG
            ratios = dict.fromkeys(effects)
            warnings.append(
                f"The KSS variance of {' and '.join(effects)}, net of the other regressors, is not "
                "positive. So the coefficients are NaN, and the effects' intervals are unbounded."
            )
        else:
            errors = covariance_of(
                equations, left_out, clusters, transform, estimation.options.seed
            )
            params = transform @ equations.corrected()
            covariance, freedom = errors.covariance, errors.freedom
            ratios = dict(zip(effects, errors.ratios, strict=True))
            warnings += errors.notes
    if fit.hat.draws is not None:
        remarks.append(f"The corrections are approximated by {fit.hat.draws} random projections.")
    return SecondStageEstimate(
        outcome=parsed.outcomes[0],
        effects=tuple(effects),
        params=pd.Series(params, data.labels),
        naive=pd.Series(naive, data.labels),
        covariance=covariance,
        freedom=freedom,
        ratios=ratios,
        nobs=len(data.rows),
        clusters=cluster_name,
        warnings=tuple(dict.fromkeys(warnings)),
        remarks=tuple(remarks),
    )


def _used(parsed: Parsed, names: Mapping[str, str]) -> list[str]:
    """Those of the effects' `names` that are terms of the formula. Any other use is refused."""
    used = [t.factors[0] for t in parsed.terms if len(t.factors) == 1 and t.factors[0] in names]
    others = [f for t in parsed.terms for f in t.factors if len(t.factors) > 1 or f not in names]
    for text in [*parsed.outcomes, *others]:
        for name in names:
            if name in text and (text == name or text not in parsed.names):
                raise KSSError(
                    f"{name} must be a term of its own on the right, as only then is its noise "
                    "corrected for. For one group's slope, make the outcome NaN in the others. "
                    "For an effect on the left, use project()."
                )
    if not used:
        nearest = next((factor for factor in others if "effect" in factor), "")
        raise KSSError(f"The formula has no effect on its right. {suggest(nearest, names)}")
    return used


def _clusters(
    estimation: Estimation, cluster: Any, rows: Array, units: RowGroups
) -> tuple[str, RowGroups]:
    """The name and the groups of the new outcome's clusters; by default the fit's own. Only the
    `rows` of the regression need have one."""
    sample = estimation.sample
    if cluster is None:
        groups = units if sample.clusters is None else RowGroups(sample.clusters)
        return str(sample.data.leave_out), groups
    values = sample.frame.aligned(cluster, "cluster")
    variable: Categorical = sample.evaluator({}, {}).categorical(str(values.name), values.array, {})
    if variable.missing[rows].any():
        raise KSSError(
            f"cluster={variable.name!r} is missing in {variable.missing[rows].sum():,} rows of the "
            "regression. Fill it in, or make the outcome NaN there."
        )
    codes = np.zeros(sample.n, np.int32)  # the other rows weigh nothing, and may join any cluster
    codes[rows], present = renumber(variable.codes[rows], len(variable.levels))
    if len(present) < 2:
        raise KSSError(f"cluster={variable.name!r} has one value. Give a column with many.")
    return variable.name, RowGroups(codes)


def _equations(
    data: Observables, by_label: Mapping[str, Effect], left_out: LeftOut
) -> tuple[Equations, Array]:
    """The normal equations; and the matrix that takes their coefficients to the labels'."""
    effects = list(by_label.values())
    fit, d = effects[0].fit, len(effects)
    root = np.zeros(fit.system.n)
    root[data.rows] = fit.system.regressors.weigh(np.ones(len(root)))[data.rows]
    root /= np.linalg.norm(root)
    # The first d columns are filled below with M times the leave-out effects.
    instruments, transform = _orthonormal_controls(data, list(by_label), root)

    def net(values: Array) -> tuple[Array, Array]:
        """The coefficients of weighted `values` on the controls, and M times `values`."""
        coefficients = instruments.T @ values
        coefficients[:d] = 0
        return coefficients[d:], values - instruments @ coefficients

    if np.linalg.norm(net(root)[1]) > _SPANNED:
        raise KSSError(
            "Effects are known only up to a constant, so the formula needs an intercept."
        )
    outcome = np.zeros(len(root))
    outcome[data.rows] = data.outcome
    outcome_on_controls, outcome = net(root * outcome)
    weighted = np.column_stack([look_up(e.estimates.to_numpy(), e.codes, root) for e in effects])
    effects_on_controls, estimates = net(weighted)
    plug_in = dense_times(estimates, estimates, transposed=True)
    if np.linalg.eigvalsh(plug_in)[0] <= (_SPANNED * np.linalg.norm(weighted)) ** 2:
        raise KSSError(
            f"The other regressors leave no variation in {' or '.join(by_label)}. Leave out the "
            "controls that are as fine as the effect."
        )
    for j, effect in enumerate(effects):
        instruments[:, j] = net(root * without_units(effect, left_out.units, left_out.residual))[1]

    shares = root**2
    by_level = [totals(e.codes, len(e.shares), instruments, root) for e in effects]
    loadings = []  # of each effect's covariances with the controls
    for effect, sums in zip(effects, by_level, strict=True):
        centred = sums[:, d:] - np.outer(np.bincount(effect.codes, shares), sums[:, d:].sum(axis=0))
        loadings.append(csr(centred.T) @ effect.functions)
    forms = {}
    bias, simulation_error = np.zeros((2, d, d))
    for a, b in combinations_with_replacement(range(d), 2):
        forms[a, b] = moment_of(effects[a], effects[b], shares)
        bias[a, b], simulation_error[a, b] = net_bias(fit, forms[a, b], loadings[a], loadings[b])
        bias[b, a], simulation_error[b, a] = bias[a, b], simulation_error[a, b]
    equations = Equations(
        effects=effects,
        root=root,
        instruments=instruments,
        by_level=by_level,
        estimates=estimates,
        outcome=outcome,
        effects_on_controls=effects_on_controls,
        outcome_on_controls=outcome_on_controls,
        forms=forms,
        moments=plug_in - bias,
        simulation_error=simulation_error,
    )
    return equations, transform


def _orthonormal_controls(
    data: Observables, effect_labels: list[str], root: Array
) -> tuple[Array, Array]:
    """An (n, d + p) array with room for the effects, and then an orthonormal basis of the controls
    times `root`; and the matrix that takes coefficients in that order to the labels'."""
    d, count = len(effect_labels), len(data.labels)
    require_dense(len(root), count, "The second stage's design", "Use fewer columns.")
    places = [j for j, label in enumerate(data.labels) if label not in effect_labels]
    weighted = data.columns[:, places]
    entries = np.zeros(len(root) + 1, np.int32)  # the rows that lack a column get none
    entries[data.rows + 1] = np.diff(weighted.indptr)
    weighted = csr((weighted.data, weighted.indices, entries.cumsum()), (len(root), len(places)))
    weighted.data *= np.repeat(root, np.diff(weighted.indptr))
    norms = np.sqrt(np.bincount(weighted.indices, weighted.data**2, len(places)))

    def chunks() -> Iterator[Array]:
        return (
            weighted[lo : lo + _CHUNK_ROWS].toarray() for lo in range(0, len(root), _CHUNK_ROWS)
        )

    is_kept, on_controls = orthonormalizer_by_rows(chunks, _COLLINEAR * norms)
    if not is_kept.all():
        collinear = [data.labels[places[j]] for j in np.flatnonzero(~is_kept)]
        raise KSSError(
            f"In the second stage, {first_few(collinear)} is collinear with earlier columns. "
            "Leave it out."
        )
    transform = np.zeros((count, count))
    transform[[data.labels.index(label) for label in effect_labels], np.arange(d)] = 1
    transform[places, d:] = on_controls
    return times(weighted, transform[places]), transform
