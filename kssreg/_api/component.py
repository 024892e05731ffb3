"""One variance component: its estimates, standard error, interval and diagnostics."""

from typing import Any

from kssreg._base.options import Progress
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
        self._estimate, self._progress = estimate, progress
        self.name, self.mc_error = estimate.name, estimate.mc_error
        self.pi, self.ho, self.kss = map(float, estimate.values)
        # A log of what was asked of this object. No figure depends on it.
        self.se_method: str | None = None
        self.notes = list(estimate.reasons)

    def __repr__(self) -> str:
        bound = " (an upper bound if errors persist)" * self._estimate.is_bound
        return f"<{self.name}: PI {self.pi:.6g}, HO {self.ho:.6g}, KSS {self.kss:.6g}{bound}>"

    def _log(self, method: str, notes: list[str]) -> None:
        self.se_method = choose_method(method)
        self.notes = list(dict.fromkeys([*self.notes, *notes]))

    def se(self, method: str = "auto") -> float:
        """Estimate the standard error of `kss`.

        Parameters
        ----------
        method : {"auto", "smooth", "split", "leave_three_out"}
            "smooth", which "auto" picks, serves every design. "split" is the paper's, for the
            firm variance of two-period panels and for models of one effect. "leave_three_out"
            is unbiased on small dense designs. `se_method` then says which ran.

        Returns
        -------
        float
            Positive. Under random projections it includes `mc_error`.
        """
        with running(self._progress):
            self._log(method, self._estimate.variance_notes(method, 0))
            return self._estimate.se(method)

    def conf_int(
        self, alpha: float = 0.05, q: int | str = "auto", method: str = "auto"
    ) -> tuple[float, float]:
        """Compute a confidence interval that holds under weak identification too.

        Parameters
        ----------
        alpha : float
            The significance level.
        q : int or "auto"
            The number of weakly identified directions. "auto" counts the eigenvalue shares of
            0.1 or more; 0 gives the estimate plus or minus z standard errors.
        method : str
            As in `se`.

        Returns
        -------
        lower, upper : float
        """
        with running(self._progress):
            interval = self._estimate.interval(alpha, q, method)
            self._log(method, self._estimate.interval_notes(q, method))
        return interval

    def diagnostics(self, method: str = "auto") -> Diagnostics:
        """Report the eigenvalues, Lindeberg statistics and curvature (the paper's Table 5).

        Parameters
        ----------
        method : str
            As in `se`. It decides the curvature and the conservative shares.

        Returns
        -------
        Diagnostics
        """
        with running(self._progress):
            self._log(method, self._estimate.interval_notes("auto", method))
            return self._estimate.diagnostics(method)

    def jackknife(self, kind: str = "observation", time: Any = None) -> float:
        """Compute a jackknife of the plug-in estimate. Each is biased, and is for comparison.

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
        with running(self._progress):
            return self._estimate.jackknife(kind, time)

    def summary(self, alpha: float = 0.05, method: str = "auto") -> Summary:
        """Tabulate the estimates, intervals and diagnostics (the paper's Table 5).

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
        with running(self._progress):
            self._log(method, summary_notes(self._estimate, method))
            return component_summary(self._estimate, alpha, method)


def estimate_of(component: VarianceComponent) -> ComponentEstimate:
    """The way in for the package's own functions."""
    return component._estimate  # noqa: SLF001
