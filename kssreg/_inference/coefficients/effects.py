"""The estimated effects of one term of a fit, level by level, with their standard errors.

An *effect* is a categorical term such as firm, and a *level* is one of its values. The effect's
intercepts, and each slope on it, are a *linear predictor*: one coefficient for each level, and so
one value for each row. They are identified up to a constant at best, so they are reported less
their mean over rows.

A predictor's `slots[0]` is the pair (term, intercept or slope) that `regressors.columns` turns into
its levels' positions in `fit.design_coefficients`. Its *family* is the terms on the same
categorical `factors`: `block.codes` has each row's level, and `members` has each level's code in
each factor. `Averager.shares` are the rows' weights, scaled to sum to one. A *stayer* is a worker
with one firm, and a *match* is a worker's rows at one firm.
"""

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array, selection
from kssreg._base.checks import suggest
from kssreg._components.decomposition import unidentified
from kssreg._components.fit import Fit
from kssreg._components.moments import Averager
from kssreg._design.design import Design
from kssreg._inference.covariance import Covariance, root
from kssreg._linalg.regressors import LinearPredictor
from kssreg.errors import KSSError


def find_effect(design: Design, name: str) -> tuple[str, LinearPredictor]:
    """The standard name and the linear predictor of an effect or a slope, from any spelling."""
    predictors = dict(design.effects)
    for slopes in design.slopes.values():
        predictors.update(slopes)
    if name not in predictors and (term := design.spec.find(str(name))) is not None:
        name = design.spec.name(term)
    if name not in predictors:
        raise KSSError(
            f"{name!r} is not an effect; effects= names them. {suggest(name, predictors)}"
        )
    return name, predictors[name]


def estimated_effects(design: Design, fit: Fit, predictor: LinearPredictor) -> pd.Series:
    """Each level's centred effect, by the caller's labels; all NaN if they are not identified."""
    family = design.family_of(predictor)
    all_rows = Averager(fit.system.n, fit.weights)
    variables = [design.spec.categorical(factor) for factor in family.factors]
    labels = [
        variable.levels[members].rename(variable.name)
        for variable, members in zip(variables, family.members, strict=True)
    ]
    index = labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels)
    if unidentified(fit.system, predictor, all_rows).any():
        return pd.Series(np.nan, index, name="effect")
    values = fit.design_coefficients[design.regressors.columns(*predictor.slots[0])]
    shares = np.bincount(family.block.codes, all_rows.shares)
    return pd.Series(values - shares @ values, index, name="effect")


def unidentified_note(name: str) -> str:
    return f"The data do not identify the effects of {name} up to one constant: all are NaN."


def _rests_on_stayers_rows(fit: Fit, columns: Array) -> bool:
    """Whether some of these coefficients lie within a match whose rows go one at a time."""
    # With matches left out, a stayer's rows go one at a time unless the rule `imputes` from workers
    # who move. `unestimable` marks the coefficients of levels that lie inside a cluster.
    if not fit.rule.has_stayers or fit.rule.imputes or fit.hat.left_out is None:
        return False
    return bool(fit.hat.left_out.unestimable[columns].any())


def effect_table(
    design: Design, covariance: Covariance, name: str
) -> tuple[pd.DataFrame, list[str]]:
    """Each level's "effect", "se" and "nobs" in a table; and the notes to warn of.

    Under random projections, "mc_error" is the simulation error of "se".
    """
    name, predictor = find_effect(design, name)
    fit = covariance.fit
    codes = design.family_of(predictor).block.codes
    table = estimated_effects(design, fit, predictor).to_frame()
    table = table.assign(se=np.nan, nobs=np.bincount(codes).astype(np.int64))
    if table["effect"].isna().any():
        return table, [unidentified_note(name)]
    columns = design.regressors.columns(*predictor.slots[0])
    levels = selection(columns, fit.system.width)
    shares = np.bincount(codes, Averager(fit.system.n, fit.weights).shares)
    variances, simulation_errors = covariance.deviation_variances(levels, shares)
    notes = covariance.explain(variances, levels, f"the effects of {name}", allows_jla=True)
    if covariance.cov_type == "KSS" and _rests_on_stayers_rows(fit, columns):
        notes.append(
            f"If errors persist within matches, the standard errors of stayers' {name} effects are "
            "far too small. stayers='impute' allows for that, by taking them to be like movers'."
        )
    table["se"] = errors = root(variances)
    if simulation_errors is not None:
        # The delta method takes the error of a variance to the error of its root.
        table["mc_error"] = simulation_errors / np.where(errors > 0, 2 * errors, np.nan)
        table.attrs["notes"] = [
            "The standard errors come from random projections. mc_error is the simulation error of "
            f"each, typically {(table['mc_error'] / errors).median():.0%} of it; more draws lower "
            "it."
        ]
    return table, notes
