"""The results of a fit: the statsmodels face, which delegates."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.base.model import LikelihoodModelResults

from .._arrays import Array, Sparse, csr
from .._checks import require_choice, require_level
from .._components.estimation import Estimation, Settings
from .._design.parameters import Parameters
from .._design.prediction import Predictor
from .._inference.covariance import COV_TYPES, Covariance
from .._report import summary as report
from ..errors import KSSError
from . import own_form, reporting
from .catalogue import Catalogue
from .component import VarianceComponent
from .effects import Effects
from .joint_tests import JointTests
from .persistence import Persistence
from .statistics import FitStatistics
from .summaries import Summaries


class KSSResults(
    FitStatistics, Effects, JointTests, Summaries, Persistence, LikelihoodModelResults
):
    """The results of `KSSModel.fit`.

    Attributes
    ----------
    model : KSSModel
    cov_type : str
        The covariance behind `bse` and the tests. It never affects the components.
    use_t : bool
        Whether p-values and intervals use Student's distribution.
    """

    def __init__(
        self,
        model: Any,
        settings: Settings,
        cov_type: str,
        use_t: bool | None,
        estimation: Estimation | None = None,
    ) -> None:
        require_choice("cov_type", cov_type, COV_TYPES)
        self.model, self._settings, self.cov_type = model, settings, cov_type
        self.use_t = cov_type == "nonrobust" if use_t is None else bool(use_t)
        if estimation is not None:
            self._estimation = estimation

    @cached_property
    def _estimation(self) -> Estimation:
        """A loaded result factors its design again, when first it needs to."""
        return Estimation(self.model._problem, self._settings)

    @cached_property
    def _covariance(self) -> Covariance:
        return Covariance(self._estimation.joint, self.cov_type)

    @cached_property
    def _parameters(self) -> Parameters:
        return Parameters(self._estimation.design)

    @cached_property
    def _catalogue(self) -> Catalogue:
        return Catalogue(self._estimation, self._estimation.decomposition)

    @cached_property
    def _facts(self) -> dict[str, Any]:
        return reporting.fit_facts(self._estimation)

    @property
    def _count(self) -> int:
        return self._parameters.count

    def _positions_in(self, text: str) -> Mapping[str, int]:
        return self._parameters.positions_in(text)

    def _combine(self, weights: Sparse) -> tuple[Sparse, Array]:
        return self._parameters.combine(weights)

    @property
    def method(self) -> str:
        """Which ran: "exact" or "jla"."""
        return self._settings.method

    @property
    def backend(self) -> str:
        """What ordered the factor, "cholmod" or "numba"; or "cg" if there was no factor."""
        return str(self._facts["backend"])

    @property
    def draws(self) -> int | None:
        """The number of random projections, or None if the fit is exact."""
        return self._settings.draws

    @property
    def notes(self) -> list[str]:
        """The notes under the summary: what was dropped, approximated or is NaN, and why."""
        return list(self._report.notes)

    def _term_functions(self, term: Any) -> tuple[Sparse, Array]:
        functions, missing = self._parameters.functions(term)
        return functions, (missing == 0) & self._estimation.system.identifies(functions)

    @cached_property
    def params(self) -> pd.Series:
        """The coefficients, under statsmodels' labels; NaN where they are not identified."""
        coding = self._parameters.coding
        values = [self._values(*self._term_functions(term)) for term in coding.pieces]
        return pd.Series(np.concatenate([[], *values]), coding.all_labels(), float)

    @cached_property
    def bse(self) -> pd.Series:
        """Standard errors under `cov_type`; NaN where a KSS variance is negative."""
        terms = self._parameters.coding.pieces
        if self._estimation.design.spec.names is None:  # a column each, so better all at once
            found = self._functions(csr(sparse.identity(self._count)))
            return pd.Series(self._errors(*found, "the coefficients"), self.params.index)
        errors = [self._errors(*self._term_functions(term), term.label) for term in terms]
        return pd.Series(np.concatenate([[], *errors]), self.params.index, float)

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The inverse of X'X over params."""
        return self.get_robustcov_results("nonrobust").cov_params(scale=1.0)

    def _by_row(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self.model._problem.table.index, name=name, copy=True)

    @property
    def wresid(self) -> pd.Series:
        """The residuals times the root of the weights."""
        return self._by_row(self._estimation.residual, "wresid")

    @property
    def resid(self) -> pd.Series:
        """The residuals, on the caller's index."""
        estimation = self._estimation
        return self._by_row(estimation.system.regressors.unweigh(estimation.residual), "resid")

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted values, on the caller's index."""
        return self._by_row(self._estimation.design.y - self.resid.to_numpy(), "fittedvalues")

    @property
    def leverage(self) -> pd.Series:
        """P_ii. Under `controls="partial"`, that of the effects alone."""
        return self._by_row(self._estimation.main.hat.leverage, "leverage")

    @property
    def sigma2(self) -> pd.Series:
        """The leave-out error variances, of errors times the root weight. Single ones are noisy."""
        return self._by_row(self._estimation.main.error_variance, "sigma2")

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None
    ) -> "KSSResults":
        """Switch to another covariance, without a refit.

        Parameters
        ----------
        cov_type : {"KSS", "nonrobust", "HC0", "HC1", "HC2", "HC3"}
            For clusters, refit with `leave_out=`.
        use_t : bool, optional
            By default True for "nonrobust" only, as in `fit`.

        Returns
        -------
        KSSResults
        """
        other = KSSResults(self.model, self._settings, cov_type, use_t, self._estimation)
        other._parameters, other._catalogue = self._parameters, self._catalogue
        return other

    def variance_components(
        self,
        shares: bool = False,
        se: bool = False,
        alpha: float = 0.05,
        *,
        by: Any = None,
        weights: Any = None,
    ) -> pd.DataFrame:
        """Decompose the variance of y.

        Parameters
        ----------
        shares : bool
            Divide by var(y).
        se : bool
            Add the columns `se`, `lower`, `upper` and `q` for the KSS estimates.
        alpha : float
            The significance level of the intervals.
        by : str or array_like, optional
            Give the effects' moments within each group, from the one pooled fit.
        weights : str or array_like, optional
            Weights of the moments alone, in place of the model's.

        Returns
        -------
        DataFrame
            Columns `PI`, `HO` and `KSS`. `attrs["notes"]` says why any entry is NaN.
        """
        require_level(alpha)
        plain = by is None and weights is None
        if plain and not se and "_report" in vars(self):
            table = self._report.components.copy()
            if shares:
                table[~report.is_ratio(table.index)] /= self._facts["var_y"] or np.nan
            return table
        catalogue, labels = (
            (self._catalogue, None) if plain else self._catalogue.regrouped(by, weights)
        )
        return catalogue.frame(shares, se, alpha, labels)

    def component(self, name: str) -> VarianceComponent:
        """Get one row of the decomposition, for its standard error, interval and diagnostics.

        Parameters
        ----------
        name : str
            Such as "var(firm)" or "cov(worker, firm)".

        Returns
        -------
        VarianceComponent
        """
        return self._catalogue.component(name)

    def quadratic_form(self, A: Any) -> VarianceComponent:
        """Estimate params' A params for a matrix of your own.

        Parameters
        ----------
        A : array_like, sparse, DataFrame or (A1, A2)
            Square over `params`; a DataFrame may hold just some labels. A pair stands for the
            symmetric part of A1' A2.

        Returns
        -------
        VarianceComponent
        """
        return own_form.quadratic_form(self._catalogue, A, self._parameters)

    @cached_property
    def _predictor(self) -> Predictor:
        estimation = self._estimation
        columns = [estimation.joint.design_coefficients, estimation.system.null]
        return Predictor.of(estimation.design, np.column_stack(columns))

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Predict y.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows; by default the estimation sample. A level that the sample lacks gives NaN
            and a warning.
        transform : bool
            If False, `exog` is a design matrix with a column for each of `params`.

        Returns
        -------
        Series or ndarray
        """
        if exog is None:
            return self.fittedvalues
        if not transform:
            return self.model.predict(self.params, exog)
        return self._predictor.predict(exog, self.model._scope)

    def __repr__(self) -> str:
        return f"<KSSResults of {self._facts['outcome']} on {self.nobs:,} rows; see summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def initialize(self, *args: Any, **kwargs: Any) -> None:
        """Not available: results come from `KSSModel.fit`."""
        raise KSSError("KSSResults cannot be initialised by hand. Use KSSModel.fit().")

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> None:
        """Not available: use `t_test` on the pairs of interest."""
        raise KSSError(
            "t_test_pairwise would test every pair of levels. Use t_test('C(a)[T.1] = C(a)[T.2]') "
            "for the pairs of interest, or wald_test(terms=...) for all at once."
        )
