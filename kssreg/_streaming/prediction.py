"""Fitted values for new rows, from a fit on a source."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array
from kssreg._base.caller import warn
from kssreg._data.levels import encode
from kssreg._design.prediction import new_rows
from kssreg._formula.scope import Scope
from kssreg._formula.variables import Categorical
from kssreg._streaming.recipe import Recipe


@dataclass(frozen=True, eq=False)
class StreamedForecaster:
    """`coefficients` are those of the controls, and the `effects` hold the constant."""

    recipe: Recipe
    coefficients: Array
    effects: dict[str, pd.Series]

    def predict(self, data: Any, scope: Mapping[str, Any]) -> pd.Series:
        frame, recipe = new_rows(data), replace(self.recipe, scope=Scope(scope))
        variables = recipe.in_levels(recipe.evaluate(frame))
        known = ~np.any(
            [np.zeros(len(frame), bool), *(v.missing for v in variables.values())], axis=0
        )
        rows, fitted = np.flatnonzero(known), np.full(len(frame), np.nan)
        kept = {
            f: replace(v, codes=v.codes[rows]) if isinstance(v, Categorical) else v.take(rows)
            for f, v in variables.items()
        }
        fitted[rows] = recipe.matrix(kept, np.zeros(len(rows))) @ np.append(self.coefficients, 0)
        for name, values in self.effects.items():
            codes, levels = encode(frame.column(name))
            fitted += np.append(values.reindex(levels).to_numpy(), np.nan)[codes]
        if lost := int(np.isnan(fitted).sum()):
            warn(
                f"{lost:,} predictions are NaN, for a missing value or a level unseen in the "
                "sample."
            )
        return pd.Series(fitted, frame.index)
