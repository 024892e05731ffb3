"""The estimated effects of one term of a fit."""

import numpy as np
import pandas as pd

from .._arrays import selection
from .._checks import suggest
from .._components.decomposition import unidentified
from .._components.moments import Averager
from .._design.formula import caller_scope
from .._linalg.regressors import Side
from ..errors import KSSError, _warn
from .coefficients import Coefficients
from .projection import Projection


class Effects(Coefficients):
    """A part of `KSSResults`."""

    def _side(self, name: str) -> tuple[str, Side]:
        design = self._estimation.design
        sides = dict(design.effects)
        for slopes in design.slopes.values():
            sides.update(slopes)
        term = None if name in sides else design.spec.find(str(name))
        name = name if term is None else design.spec.name(term)
        if name not in sides:
            raise KSSError(
                f"{name!r} is not an effect; effects= names them. {suggest(name, sides)}"
            )
        return name, sides[name]

    def effects(self, name: str) -> pd.DataFrame:
        """Tabulate the estimated effects of one term.

        Parameters
        ----------
        name : str
            An effect, such as "firm", or its slopes, such as "school:ses".

        Returns
        -------
        DataFrame
            On the caller's labels: `effect`, with a row-weighted mean of zero; its `se` under
            `cov_type`; and `nobs`.
        """
        return self._effects(name, with_errors=True)

    def _effects(self, name: str, with_errors: bool) -> pd.DataFrame:
        name, side = self._side(name)
        design, covariance = self._estimation.design, self._covariance
        family, fit = design.families[side.slots[0][0]], covariance.fit
        parts = [design.spec.categorical(factor) for factor in family.factors]
        labels = [v.levels[m].rename(v.name) for v, m in zip(parts, family.members, strict=True)]
        index = labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels)
        table = pd.DataFrame({"effect": np.nan, "se": np.nan}, index)
        table["nobs"] = np.bincount(family.block.codes)
        everyone = Averager(fit.system.n, fit.weights)
        if unidentified(fit, side, everyone).any():
            _warn(
                f"The data do not identify the effects of {name} up to one constant: all are NaN."
            )
            return table
        columns = design.regressors.columns(*side.slots[0])
        shares = np.bincount(family.block.codes, everyone.shares)
        table["effect"] = (
            fit.design_coefficients[columns] - shares @ fit.design_coefficients[columns]
        )
        if with_errors:
            levels = selection(columns, fit.system.width)
            variances = covariance.of_deviations(levels, shares)
            table["se"] = self._explained_roots(variances, levels, f"the effects of {name}")
        return table

    def project(self, name: str, formula: str) -> Projection:
        """Regress an effect on observables, over rows, with valid standard errors.

        Parameters
        ----------
        name : str
            The effect, such as "firm".
        formula : str
            The right-hand side, such as "np.log(size) * older".

        Returns
        -------
        Projection
        """
        estimation, scope = self._estimation, caller_scope(formula)
        return Projection(
            estimation, self._covariance, self.use_t, self._side(name), formula, scope
        )
