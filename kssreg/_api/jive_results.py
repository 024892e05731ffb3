"""`JIVEResults`: the effect of a treatment by the leave-out instrumental-variables estimator UJIVE.

The results are a handle on a *record*, the plain numbers that are printed and saved. While the data
is at hand they also hold the *first stage*: the sample, factorisations and leverages, which further
outcomes share. The *robust* test and interval stay valid if the first stage is weak.

The first stage regresses the treatment on the instruments and controls. Its *strength* is the
leave-out estimate of the variation in the treatment that the instruments explain, over its standard
error: about 0 if they are irrelevant. "jla" approximates its leverages by random projections.

`stage.factored.sample` is the estimation sample. Its `data` has all the input rows, and its `rows`
are the positions of those that were kept.

`effective_f` is the variation that the instruments fit over the part of it that is noise: about 1
if they are irrelevant. `partial_r2` is the share of the treatment's variance, net of the controls,
that they truly explain. A record's `warnings` and `remarks` are both notes for the user; only the
first are also issued as warnings.
"""

import os
from collections.abc import Iterator, Sequence
from typing import IO, Any, Literal

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from kssreg._base.arrays import Array
from kssreg._base.caller import warn
from kssreg._base.checks import require_choice
from kssreg._base.running import running
from kssreg._formula.scope import caller_scope
from kssreg._inference.coefficients.linear_functions import intervals, pvalues
from kssreg._inference.restrictions.constraints import read_restrictions
from kssreg._instruments.estimator import estimate
from kssreg._instruments.first_stage import FirstStage
from kssreg._instruments.outcomes import columns_of, could_be_codes, stage_for
from kssreg._report.instruments import InstrumentRecord, instrument_summary
from kssreg._report.tables import ShownAsSummary, Summary
from kssreg._storage import archive
from kssreg.errors import KSSError

IntervalMethod = Literal["auto", "normal", "robust"]
_FILE_KEY = "instruments"  # the entry of a saved file that has the record


class JIVEResults(ShownAsSummary):
    """The effect of a treatment by UJIVE. Get one from `JIVEModel.fit`.

    Attributes
    ----------
    model : JIVEModel or None
        The model; None after `load`, `remove_data` or `with_outcome`.
    nobs : int
        The number of rows in the estimation sample.
    method : {"exact", "jla"}
        How the leverages were found.
    draws : int or None
        The number of random projections.
    mc_error : float
        The standard error that those give the estimate; 0 if the fit is exact.
    is_robust : bool
        Whether `conf_int` gives the robust interval: if the first stage is weak, or if there are so
        many instruments that `bse` is too large.
    is_weak : bool
        Whether the first stage's strength is under 4.
    notes : list of str
        What was dropped, approximated or is in doubt.
    """

    def __init__(self, record: InstrumentRecord, model: Any, stage: FirstStage | None) -> None:
        self._record = record
        self._stage = stage
        self.model = model
        self.nobs = record.nobs
        self.method = "exact" if record.draws is None else "jla"
        self.draws = record.draws
        self.mc_error = record.estimates.mc_error
        self.is_weak = record.estimates.is_weak
        self.is_robust = record.estimates.needs_robust
        self.notes = [*record.warnings, *record.remarks]

    def _labelled(self, value: float) -> pd.Series:
        return pd.Series([value], [self._record.treatment])

    @property
    def params(self) -> pd.Series:
        """The effect of the treatment, under its name."""
        return self._labelled(self._record.estimates.ujive.coef)

    @property
    def bse(self) -> pd.Series:
        """Its standard error, which allows for effects that differ between people."""
        return self._labelled(self._record.estimates.ujive.se)

    @property
    def bse_homogeneous(self) -> pd.Series:
        """Its standard error if the effect is the same for all, and the instruments are strong."""
        return self._labelled(self._record.estimates.ujive.se_homogeneous)

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided normal p-value of no effect. See also `robust_pvalue`."""
        return pvalues(self.tvalues, stats.norm())

    @property
    def estimates(self) -> pd.DataFrame:
        """OLS, 2SLS and UJIVE as rows, with the columns coef, se and se_homogeneous."""
        return self._record.table

    @property
    def first_stage(self) -> pd.Series:
        """The first stage's `strength`, `effective_f` and `partial_r2`, and the numbers of
        independent `instruments` and `controls`."""
        record, estimates = self._record, self._record.estimates
        return pd.Series(
            {
                "strength": estimates.strength,
                "effective_f": estimates.effective_f,
                "partial_r2": estimates.partial_r2,
                "instruments": record.n_instruments,
                "controls": record.n_controls,
            }
        )

    def cov_params(self) -> pd.DataFrame:
        """The square of `bse`, as a matrix of one entry."""
        return (self.bse**2).to_frame(self._record.treatment)

    def conf_int(self, alpha: float = 0.05, *, method: IntervalMethod = "auto") -> pd.DataFrame:
        """Compute a confidence interval for the effect.

        Parameters
        ----------
        alpha : float
            The significance level.
        method : {"auto", "normal", "robust"}
            "normal" is `params` plus or minus a multiple of `bse`. "robust" is the shortest
            interval around `robust_set`, and may be the whole line. "auto" follows `is_robust`.

        Returns
        -------
        DataFrame
            The ends, in the columns 0 and 1.
        """
        require_choice("method", method, ("auto", "normal", "robust"))
        if method == "normal" or (method == "auto" and not self.is_robust):
            return intervals(self.params, self.bse, stats.norm(), alpha)
        # From the lower end of the first interval to the upper end of the last.
        pieces = self.robust_set(alpha)
        return pd.DataFrame({0: self._labelled(pieces[0][0]), 1: self._labelled(pieces[-1][1])})

    def robust_set(self, alpha: float = 0.05) -> list[tuple[float, float]]:
        """Find the effects that `robust_pvalue` does not reject at the level `alpha`.

        Returns
        -------
        list of (lower, upper)
            One interval, which may be the whole line, or two rays.
        """
        return self._record.estimates.robust.accepted(alpha)

    def robust_pvalue(self, value: float = 0.0) -> float:
        """Test that the effect is `value`, validly however weak the first stage is."""
        if not np.isfinite(value):
            raise KSSError(f"value={value!r} must be a finite number.")
        return self._record.estimates.robust.pvalue(value)

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test restrictions on the effect, such as "treated = 1", by `bse` and the normal.

        Parameters
        ----------
        r_matrix : str, array_like or (R, q)
            As in `KSSResults.t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        # R and q of R params = q, for one parameter: the treatment, at position 0.
        weights, target, _ = read_restrictions(r_matrix, 1, lambda _: {self._record.treatment: 0})
        if self.is_weak:
            warn("The first stage is weak, so this test may reject too often. Use robust_pvalue.")
        effect, sd = weights @ self.params.to_numpy(), abs(weights) @ self.bse.to_numpy()
        return ContrastResults(
            statistic=(effect - target) / sd, distribution="norm", effect=effect, sd=sd
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """Set OLS, 2SLS and UJIVE side by side, with the first stage and the robust interval.

        Parameters
        ----------
        alpha : float
            The significance level of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return instrument_summary(self._record, alpha)

    def with_outcome(self, outcome: str, *, eval_env: Any = 0) -> "JIVEResults":
        """Fit another outcome, with this fit's options, rows and factorisations.

        Parameters
        ----------
        outcome : str
            A column, or an expression such as "np.log(wage)". If it is missing in some rows of the
            sample, the first stage is fitted again without them.
        eval_env : int or mapping
            Where the expression's functions come from, as in `KSSModel.from_formula`.

        Returns
        -------
        JIVEResults
        """
        columns = list(self._columns(outcome, eval_env))
        if len(columns) != 1:
            raise KSSError(f"{outcome!r} is not one numeric column. For several, use balance.")
        results = self._refit(*columns[0])
        warn(*results._record.warnings)  # noqa: SLF001
        return results

    def balance(
        self, covariates: str | Sequence[str], alpha: float = 0.05, *, eval_env: Any = 0
    ) -> pd.DataFrame:
        """Test that the instruments do not predict what was settled before the assignment.

        Each covariate is taken for the outcome, and its true "effect" is zero.

        Parameters
        ----------
        covariates : str or list of str
            Such as "age + C(race)" or ["age", "np.log(income)"]. They must not be controls. A
            category gets a row for each level.
        alpha : float
            The significance level of the intervals.
        eval_env : int or mapping
            Where the expression's functions come from, as in `KSSModel.from_formula`.

        Returns
        -------
        DataFrame
            The columns are coef, se, pvalue, lower, upper and nobs. Where `is_robust` holds,
            the p-value and the interval are the robust ones.
        """
        rows = {}
        frame = first_stage_behind(self).factored.sample.data.frame
        for text in [covariates] if isinstance(covariates, str) else covariates:
            for label, column in self._columns(text, eval_env):
                fit = self._refit(label, column)
                if label in frame and could_be_codes(column):
                    name = label if label.isidentifier() else f"`{label}`"
                    warn(
                        f"{label} has a few whole values, and only their mean is tested. If they "
                        f"are the codes of a category, write C({name}); if not, I({name})."
                    )
                pvalue = fit.robust_pvalue() if fit.is_robust else fit.pvalues.item()
                ends = fit.conf_int(alpha).iloc[0]
                rows[label] = (fit.params.item(), fit.bse.item(), pvalue, *ends, fit.nobs)
        names = ["coef", "se", "pvalue", "lower", "upper", "nobs"]
        return pd.DataFrame(list(rows.values()), list(rows), names)

    def _columns(self, text: str, eval_env: Any) -> Iterator[tuple[str, Array]]:
        """The label and the values, on all input rows, of each column that `text` stands for."""
        data = first_stage_behind(self).factored.sample.data
        return columns_of(text, data, caller_scope(text, eval_env, data.frame))

    def _refit(self, label: str, column: Array) -> "JIVEResults":
        """The results for an outcome that is given on all input rows."""
        shared = first_stage_behind(self)
        with running("auto", spill=shared.factored.sample.frame.spill):
            # `shared` itself, unless the column has missing values: then a refit without those
            # rows.
            stage = stage_for(shared, label, column)
        # The outcome, with its residuals on the controls and on controls and instruments together.
        y = stage.residuals(column[stage.factored.sample.rows], label)
        # `center` is a flag: whether to take the outcome and the treatment less their means.
        estimates = estimate(stage, y, stage.options.center)
        return JIVEResults(InstrumentRecord.of(stage, label, y, estimates), None, stage)

    def remove_data(self) -> None:
        """Free the rows and factorisations. All but `balance` and `with_outcome` still works."""
        self.model = self._stage = None

    def save(self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Save the numbers to a small .npz file, which holds no row and no id.

        Parameters
        ----------
        fname : path or binary file
            Where to write.
        remove_data : bool
            Also call `remove_data` on these results, as in statsmodels.
        """
        archive.write({_FILE_KEY: self._record.state()}, fname)
        if remove_data:
            self.remove_data()

    @classmethod
    def load(cls, fname: str | os.PathLike[str] | IO[bytes]) -> "JIVEResults":
        """Load what `save` wrote. No code from the file is run.

        Parameters
        ----------
        fname : path or binary file

        Returns
        -------
        JIVEResults
            As after `remove_data`.
        """
        tree, _ = archive.read(fname)
        if _FILE_KEY not in tree:
            raise KSSError("The file holds the results of a KSSModel. Use KSSResults.load.")
        return cls(InstrumentRecord.restored(tree[_FILE_KEY]), None, None)


def first_stage_behind(results: JIVEResults) -> FirstStage:
    """The first stage of results, for the package's own use. It raises if they have no rows."""
    stage = results._stage  # noqa: SLF001
    if stage is None:
        raise KSSError(
            "This needs the rows, which results lack after load or remove_data. Fit them again."
        )
    return stage
