"""The estimated effects of one term of a fit."""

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
    """An effect or its slopes, by any spelling: its own name, and its side."""
    predictors = dict(design.effects)
    for slopes in design.slopes.values():
        predictors.update(slopes)
    term = None if name in predictors else design.spec.find(str(name))
    name = name if term is None else design.spec.name(term)
    if name not in predictors:
        raise KSSError(
            f"{name!r} is not an effect; effects= names them. {suggest(name, predictors)}"
        )
    return name, predictors[name]


def estimated_effects(design: Design, fit: Fit, predictor: LinearPredictor) -> pd.Series:
    """On the caller's labels, with a row-weighted mean of zero; NaN if they are not identified."""
    family, everyone = design.family_of(predictor), Averager(fit.system.n, fit.weights)
    parts = [design.spec.categorical(factor) for factor in family.factors]
    labels = [v.levels[m].rename(v.name) for v, m in zip(parts, family.members, strict=True)]
    index = labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels)
    if unidentified(fit.system, predictor, everyone).any():
        return pd.Series(np.nan, index, name="effect")
    values = fit.design_coefficients[design.regressors.columns(*predictor.slots[0])]
    shares = np.bincount(family.block.codes, everyone.shares)
    return pd.Series(values - shares @ values, index, name="effect")


def unidentified_note(name: str) -> str:
    return f"The data do not identify the effects of {name} up to one constant: all are NaN."


def effect_table(
    design: Design, covariance: Covariance, name: str, length: Array | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """Effects, standard errors and counts, and the reason for each kind of NaN."""
    (name, predictor), fit = find_effect(design, name), covariance.fit
    codes = design.family_of(predictor).block.codes
    table = estimated_effects(design, fit, predictor).to_frame()
    table = table.assign(se=np.nan, nobs=np.bincount(codes, length).astype(np.int64))
    if table["effect"].isna().any():
        return table, [unidentified_note(name)]
    levels = selection(design.regressors.columns(*predictor.slots[0]), fit.system.width)
    shares = np.bincount(codes, Averager(fit.system.n, fit.weights).shares)
    variances, noise = covariance.of_deviations(levels, shares)
    notes = covariance.explain(variances, levels, f"the effects of {name}", drawn=True)
    table["se"] = errors = root(variances)
    if noise is not None:
        table["mc_error"] = noise / np.where(errors > 0, 2 * errors, np.nan)
        table.attrs["notes"] = [
            "The standard errors come from random projections. mc_error is the simulation error of "
            f"each, typically {(table['mc_error'] / errors).median():.0%} of it; more draws lower "
            "it."
        ]
    return table, notes
