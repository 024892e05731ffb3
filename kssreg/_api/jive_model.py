"""`JIVEModel`: the effect of a treatment that many instruments move, as in a judge design.

The *first stage* regresses the treatment on the instruments and the controls. With many of them its
fit has each case's own error in it, which biases two-stage least squares. The unbiased jackknife
estimator, UJIVE, leaves that error out. The class only wires `kssreg._instruments` together.

An `InstrumentProblem` is the model before any fit. Its `complete` is the sample of rows with no
missing value, and `factored(...).sample` is what remains once those that cannot be left out are
dropped. A *record* is the plain numbers that the results print and save. `running` sets the
progress bars, and the *spill*: where the columns of a large file wait on disk. "jla" approximates
the leverages by random projections.
"""

import os
from typing import Any

import pandas as pd

from kssreg._api.inputs import read_inputs
from kssreg._api.jive_results import JIVEResults
from kssreg._base.caller import warn
from kssreg._base.options import Method, Missing, Progress
from kssreg._base.running import running
from kssreg._design.fit_options import FitOptions
from kssreg._instruments.estimator import fit_to_tolerance
from kssreg._instruments.problem import InstrumentProblem
from kssreg._report.instruments import InstrumentRecord
from kssreg._sample.attrition import attrition
from kssreg._sample.model_data import ModelOptions
from kssreg._sample.sample import Sample
from kssreg.errors import KSSError


class JIVEModel:
    """One treatment with any number of instruments and controls. Use `from_formula`.

    Attributes
    ----------
    formula : str
        The formula as it was given.

    Examples
    --------
    >>> from kssreg import JIVEModel, simulate
    >>> cases = simulate.cases(judges=50, cases_per_judge=40)
    >>> res = JIVEModel.from_formula("y ~ x + C(cell) + [treated ~ C(judge)]", cases).fit()
    >>> list(res.estimates.index)
    ['OLS', '2SLS', 'UJIVE']
    """

    def __init__(self, formula: str, problem: InstrumentProblem) -> None:
        if not isinstance(problem, InstrumentProblem):
            raise KSSError("JIVEModel takes no arrays. Use JIVEModel.from_formula(formula, data).")
        self.formula = formula
        self._problem = problem

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        weights: Any = None,
        leave_out: Any = "observation",
        missing: Missing = "drop",
        eval_env: Any = 0,
        spill: str | os.PathLike[str] | None = None,
    ) -> "JIVEModel":
        """Build a model from a formula and data.

        Parameters
        ----------
        formula : str
            "y ~ x + C(cell) + [treated ~ C(judge)]", or "y ~ x | cell | treated ~ judge". In the
            second form, an instrument that is a column of whole numbers is a category.
        data : DataFrame, path or lazy frame
            Whatever `KSSModel.from_formula` takes.
        subset, missing, eval_env, spill
            As in `KSSModel.from_formula`.
        weights : str or array_like, optional
            The weights of both stages.
        leave_out : str or array_like
            "observation", or a column of clusters: cases that were assigned together, or whose
            errors are correlated. They are left out whole, and the standard errors are clustered.

        Returns
        -------
        JIVEModel
        """
        options = ModelOptions(weights=weights, leave_out=leave_out, missing=missing)
        with running("auto"):
            inputs = read_inputs(
                formula, data, options, subset=subset, eval_env=eval_env, spill=spill
            )
        with running("auto", spill=inputs.frame.spill):
            problem = InstrumentProblem.of(formula, inputs.frame, inputs.scope, inputs.options)
        # Warnings that the formula may not mean what its writer meant.
        warn(*problem.complete.data.spec.notes)
        return cls(formula, problem)

    def fit(
        self,
        center: bool = False,
        *,
        method: Method = "auto",
        draws: int | None = None,
        seed: int = 0,
        executor: Any = None,
        progress: Progress = "auto",
    ) -> JIVEResults:
        """Estimate the effect of the treatment by UJIVE, and for comparison by OLS and 2SLS.

        Parameters
        ----------
        center : bool
            Take the outcome and the treatment less their means, so that a constant added to either
            changes nothing. False is the published estimator.
        method : {"auto", "exact", "jla"}
            How the leverages are found, as in `KSSModel.fit`.
        draws : int, optional
            The number of random projections. By default, enough that the simulation error is under
            a tenth of the standard error.
        seed, executor, progress
            As in `KSSModel.fit`.

        Returns
        -------
        JIVEResults
        """
        if center not in (True, False):
            raise KSSError(
                f"center={center!r} must be True or False. For clusters, use leave_out=."
            )
        options = FitOptions(method=method, center=bool(center), draws=draws, seed=seed)
        with running(progress, executor, self._problem.complete.frame.spill):
            # The first stage, the outcome with its residuals, and the three estimates. Unless
            # `draws` is given, the projections grow in number until their error is negligible.
            stage, y, estimates = fit_to_tolerance(self._problem, options)
        record = InstrumentRecord.of(stage, self.endog_names, y, estimates)
        warn(*record.warnings)
        return JIVEResults(record, self, stage)

    @property
    def _sample(self) -> Sample:
        """The estimation sample. Finding rows of leverage 1 takes a factorisation."""
        with running("auto", spill=self._problem.complete.frame.spill):
            return self._problem.factored(FitOptions()).sample

    @property
    def endog_names(self) -> str:
        """The name of the outcome."""
        return self._problem.complete.spec.outcome.labels[0]

    @property
    def exog_names(self) -> list[str]:
        """The name of the treatment, in a list: the labels of `params`, for `summary_col`."""
        return [self._problem.terms.treatment]

    @property
    def nobs(self) -> int:
        """The number of rows in the estimation sample."""
        return self._sample.n

    @property
    def sample(self) -> pd.DataFrame:
        """The rows, the levels of the largest terms, and y's mean and variance after each step."""
        sample = self._sample
        # `drops` has the step that dropped each input row. `ran` makes the table list the step
        # "leverage" even if it dropped none.
        steps = attrition(sample.data, sample.drops.ran("leverage")).steps
        return steps.drop(columns="movers", errors="ignore")

    @property
    def dropped(self) -> pd.Series:
        """The reason for each dropped row, on the caller's index."""
        sample = self._sample
        return sample.drops.reasons(sample.data.frame.index)
