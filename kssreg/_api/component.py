"""`VarianceComponent`: one component's estimates, standard error, interval and diagnostics.

A component is a quadratic form θ = β'Aβ in the coefficients β, such as the variance of the firm
effects, or a ratio of such forms. It has three estimates: the plug-in β̂'Aβ̂ (PI), that less a bias
for errors of one variance (HO; KSS, equation 4), and the leave-out one (KSS, equation 1).

The *eigenvalues* are those of A relative to X'X, for regressors X. A direction whose squared
eigenvalue is a large share of the sum of all squares is *weakly identified*: it makes the estimate
non-normal. q is the number of such directions (KSS, section 5).

The public class is a handle on a frozen `ComponentEstimate`, which does the work.

A large fit may be approximated by *random projections*, so that `kss` depends on a seed. A *stayer*
is a worker with one firm; `is_bound` says that `kss` is only an upper bound if stayers' errors
persist. The *curvature* says how far the weak directions bend the interval from the normal one, and
a *Lindeberg statistic* how much of an estimate rests on a single row.
"""

from contextlib import AbstractContextManager
from typing import Any

from kssreg._base.options import JackknifeKind, Progress, SEMethod, WeakDirections
from kssreg._base.running import running
from kssreg._inference.components.estimate import ComponentEstimate, Diagnostics
from kssreg._inference.variance.sampling_variance import choose_method
from kssreg._report.component import component_summary, summary_notes
from kssreg._report.tables import Summary


class VarianceComponent:
    """A variance, covariance or other quadratic form in the coefficients.

    Get one from `KSSResults.component` or `KSSResults.quadratic_form`.

    Attributes
    ----------
    name : str
        The component's label, such as "var(firm)".
    pi, ho, kss : float
        The plug-in, homoscedastic and leave-out estimates.
    mc_error : float
        The standard deviation of `kss` over seeds; 0 if the fit was exact.
    se_method : str or None
        The variance estimator behind the latest standard error or interval.
    notes : list of str
        Why an estimate is NaN, and any caveat of the inference so far.
    """

    def __init__(self, estimate: ComponentEstimate, progress: Progress = False) -> None:
        self._estimate = estimate
        self._progress = progress
        self.name = estimate.name
        # `mc_error` is the Monte Carlo error of the random projections, not a sampling error.
        self.mc_error = estimate.mc_error
        self.pi, self.ho, self.kss = map(float, estimate.values)
        # A log of what was asked of this object. No figure depends on it.
        self.se_method: SEMethod | None = None
        self.notes = list(estimate.reasons)

    def __repr__(self) -> str:
        bound = " (an upper bound if errors persist)" if self._estimate.is_bound else ""
        return f"<{self.name}: PI {self.pi:.6g}, HO {self.ho:.6g}, KSS {self.kss:.6g}{bound}>"

    def _running(self) -> AbstractContextManager[None]:
        """The context of inference: its progress bars, and the data's place on disk."""
        return running(self._progress, spill=self._estimate.estimation.sample.frame.spill)

    def _log(self, method: SEMethod, notes: list[str]) -> None:
        """Record which variance estimator ran, and add the notes that are new."""
        # "auto" becomes "smooth"; any other name stays.
        self.se_method = choose_method(method)
        self.notes = list(dict.fromkeys([*self.notes, *notes]))

    def se(self, method: SEMethod = "auto") -> float:
        """Estimate the standard error of `kss`.

        Parameters
        ----------
        method : {"auto", "smooth", "split", "leave_three_out"}
            "smooth", which "auto" picks, models the error variances and serves every design.
            "split" is the paper's (KSS, section 4.2), for the firm variance of two-period panels
            and for models of one effect. "leave_three_out" is unbiased on small dense designs.
            `se_method` then says which ran.

        Returns
        -------
        float
            The standard error, which is positive. Under random projections it includes `mc_error`.
        """
        with self._running():
            q = 0  # the variance of the whole estimate, with no weak direction set apart
            self._log(method, self._estimate.variance_notes(method, q))
            return self._estimate.se(method)

    def conf_int(
        self, alpha: float = 0.05, q: WeakDirections = "auto", method: SEMethod = "auto"
    ) -> tuple[float, float]:
        """Compute a confidence interval that holds under weak identification too.

        The interval is that of KSS, Lemma 7, but shorter: each end takes its critical value from
        the curvature near it, where the paper takes the largest curvature.

        Parameters
        ----------
        alpha : float
            The significance level.
        q : int or "auto"
            The number of weakly identified directions. "auto" counts the eigenvalue shares of
            0.1 or more (KSS, section 6.2); 0 gives the estimate plus or minus z standard errors.
        method : str
            As in `se`.

        Returns
        -------
        lower, upper : float
        """
        with self._running():
            interval = self._estimate.interval(alpha, q, method)
            self._log(method, self._estimate.interval_notes(q, method))
        return interval

    def diagnostics(self, method: SEMethod = "auto") -> Diagnostics:
        """Report the eigenvalues, Lindeberg statistics and curvature (KSS, Table 5).

        Parameters
        ----------
        method : str
            As in `se`. The method decides the curvature and the conservative shares.

        Returns
        -------
        Diagnostics
        """
        with self._running():
            self._log(method, self._estimate.interval_notes("auto", method))
            return self._estimate.diagnostics(method)

    def jackknife(self, kind: JackknifeKind = "observation", time: Any = None) -> float:
        """Compute a jackknife of the plug-in estimate (KSS, section 1.3).

        Each kind is biased, and is for comparison only.

        Parameters
        ----------
        kind : {"observation", "panel", "split_panel"}
            Leave out each row, or each period, or fit each half of the periods.
        time : str or array_like
            The column of periods, for the two panel jackknives.

        Returns
        -------
        float

        Raises
        ------
        KSSError
            If a sub-panel does not identify the component.
        """
        with self._running():
            return self._estimate.jackknife(kind, time)

    def summary(self, alpha: float = 0.05, method: SEMethod = "auto") -> Summary:
        """Tabulate the estimates, intervals and diagnostics (KSS, Table 5).

        Parameters
        ----------
        alpha : float
            The significance level.
        method : str
            As in `se`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        with self._running():
            self._log(method, summary_notes(self._estimate, method))
            return component_summary(self._estimate, alpha, method)


def estimate_of(component: VarianceComponent) -> ComponentEstimate:
    """The frozen estimate behind a component, for the package's own functions."""
    return component._estimate  # noqa: SLF001
