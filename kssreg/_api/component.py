"""One variance component: its estimates, standard error, interval and diagnostics."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from .._checks import require_choice, require_level
from .._components import jackknife
from .._components.estimation import Estimation
from .._components.quadratic import Quadratic
from .._design.levels import encode
from .._inference.distributions import critical_value
from .._inference.interval import curvature
from .._inference.kernel import Kernel
from .._inference.sampling import Sampling, Shared
from .._inference.smooth import Estimate
from .._linalg.hat import Hat
from .._linalg.projected import ProjectedHat
from .._report.tables import Summary, Table, number
from ..errors import KSSError

_LINDEBERG = 0.1  # an effective sample of fewer than ten rows


@dataclass(frozen=True)
class Diagnostics:
    """How well the normal approximation suits a component. Also readable as a mapping.

    Attributes
    ----------
    eigenvalues : ndarray
        The leading eigenvalues of A relative to X'X, by size.
    eigenvalue_shares : ndarray
        Each one's square over the sum of all squares. One of 0.1 or more is weakly identified.
    lindeberg : ndarray
        The largest squared weight of a row in each direction: one over its effective sample.
    curvature : float
        Kappa at the chosen q; 0 if q is 0.
    q : int
        The number of weakly identified directions.
    conservative_rows, conservative_pairs : float
        The shares of rows and of pairs of rows whose part in the variance is biased upwards.
    sum_squared_eigenvalues : float
        It must be small for the estimate to be consistent.
    method : str
        The variance estimator that ran.
    """

    eigenvalues: Array
    eigenvalue_shares: Array
    lindeberg: Array
    curvature: float
    q: int
    conservative_rows: float
    conservative_pairs: float
    sum_squared_eigenvalues: float
    method: str

    def keys(self) -> list[str]:
        """List the names of the fields."""
        return [field.name for field in fields(self)]

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __contains__(self, name: str) -> bool:
        return name in vars(self)


@dataclass(frozen=True)
class Definition:
    """A component to first order: a sum of quadratics, and a multiple of var(y)."""

    parts: list[tuple[float, Quadratic, Callable[[], Array]]]  # each with its B_ii
    of_total: float = 0.0
    is_ratio: bool = False
    obstacle: str = ""  # why there can be no inference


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

    def __init__(
        self,
        name: str,
        values: Array,
        mc_error: float,
        reasons: list[str],
        estimation: Estimation,
        shared: Shared,
        define: Callable[[], Definition],
    ) -> None:
        self.name, self.mc_error, self.notes = name, float(mc_error), list(reasons)
        self.pi, self.ho, self.kss = map(float, values)
        self.se_method: str | None = None
        self._estimation, self._shared, self._define = estimation, shared, define
        self._estimates: dict[tuple[str, int], Estimate] = {}

    def __repr__(self) -> str:
        return f"<{self.name}: PI {self.pi:.6g}, HO {self.ho:.6g}, KSS {self.kss:.6g}>"

    @cached_property
    def _definition(self) -> Definition:
        return self._define()

    @cached_property
    def _sampling(self) -> Sampling:
        if np.isnan(self.kss):
            raise KSSError(f"{self.name} is NaN, so it has no inference. {' '.join(self.notes)}")
        definition = self._definition
        if definition.obstacle:
            raise KSSError(f"{self.name} has no standard error: {definition.obstacle}")
        parts = [(factor, part) for factor, part, _ in definition.parts]
        blocks = np.asarray(sum(factor * find() for factor, _, find in definition.parts))
        return Sampling(self._shared, Kernel(self._shared.hat, parts, blocks, definition.of_total))

    def _note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def _estimate(self, method: str, q: int) -> Estimate:
        method = Sampling.choose_method(method)
        if (method, q) not in self._estimates:
            self._estimates[method, q] = self._sampling.estimate(self._estimation.main, method, q)
        self.se_method = method
        for note in self._estimates[method, q].notes:
            self._note(f"{self.name}: {note}")
        return self._estimates[method, q]

    def _choose_q(self, q: int | str) -> int:
        sampling, definition = self._sampling, self._definition
        if definition.is_ratio or definition.of_total:
            if q not in ("auto", 0):
                raise KSSError(f"{self.name} has a delta-method interval, which has q=0 only.")
            return 0
        chosen = sampling.choose_q(q)
        if q == "auto" and chosen:
            found = sampling.spectrum()
            self._note(
                f"{self.name} is weakly identified: {found.shares[:chosen].sum():.0%} of its noise "
                f"comes from {chosen} contrast{'s' * (chosen > 1)} of the coefficients, as behind "
                f"a bottleneck. Use its interval (q = {chosen}), not 1.96 standard errors."
            )
        largest = np.square(sampling.leading(chosen)[1]).max(initial=0)
        if largest > _LINDEBERG:
            self._note(
                f"The q = {chosen} interval of {self.name} leans on about {1 / largest:.0f} rows "
                f"(Lindeberg statistic {largest:.2f}), too few for the normal approximation."
            )
        return chosen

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
        return float(np.sqrt(self._estimate(method, 0).covariance[0, 0] + self.mc_error**2))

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
        require_level(alpha)
        chosen, fit = self._choose_q(q), self._estimation.main
        estimate = self._estimate(method, chosen)
        covariance = estimate.covariance.copy()
        covariance[-1, -1] += self.mc_error**2
        lower, upper = self._sampling.interval(fit, self.kss, covariance, alpha)
        bias = self._sampling.projection_bias(fit)
        return lower - bias, upper + bias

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
        q, found = self._choose_q("auto"), self._sampling.spectrum()
        estimate, shown = self._estimate(method, q), max(q + 1, 3)
        return Diagnostics(
            eigenvalues=found.values[:shown].copy(),
            eigenvalue_shares=found.shares[:shown],
            lindeberg=np.square(found.vectors[:, :shown]).max(axis=0),
            curvature=curvature(found.values[:q], estimate.covariance),
            q=q,
            conservative_rows=estimate.conservative_rows,
            conservative_pairs=estimate.conservative_pairs,
            sum_squared_eigenvalues=found.total,
            method=Sampling.choose_method(method),
        )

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
        require_choice("kind", kind, ("observation", "panel", "split_panel"))
        if np.isnan(self.pi):
            raise KSSError(f"{self.name} is NaN, so it has no jackknife. {' '.join(self.notes)}")
        definition, fit = self._definition, self._estimation.main
        if definition.is_ratio or definition.of_total or definition.obstacle:
            raise KSSError(f"{self.name} is not a quadratic form. Jackknife its parts instead.")
        if kind == "observation":
            hat = fit.hat
            if hat.clustered and isinstance(hat, ProjectedHat):
                raise KSSError("The row jackknife of a clustered fit needs method='exact'.")
            rows = Hat(fit.system, None) if hat.clustered else hat
            return sum(
                factor * jackknife.by_observation(fit, part, part.blocks(rows, self._shared.seed))
                for factor, part, _ in definition.parts
            )
        if time is None:
            raise KSSError(f"kind={kind!r} needs time=, the column of periods.")
        codes, periods = encode(self._estimation.problem.table.aligned(time, "time"))
        if (codes < 0).any():
            raise KSSError("time= has missing values in the estimation sample. Fill them in.")
        return sum(
            factor * jackknife.by_period(fit, part, codes, periods, kind == "split_panel")
            for factor, part, _ in definition.parts
        )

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
        found, definition = self.diagnostics(method), self._definition
        lines = {name: number(getattr(self, name.lower()), 6) for name in ("PI", "HO", "KSS")}
        lines[f"Standard error ({found.method})"] = number(self.se(method), 6)
        if self.mc_error:
            lines["Simulation error"] = number(self.mc_error, 6)
        plain = definition.is_ratio or definition.of_total
        most = 0 if plain else min(max(2, found.q), len(found.eigenvalues))
        for q in sorted({*range(min(most, 2) + 1), found.q}):
            label = f"{100 * (1 - alpha):g}% interval, q = {q}" + " (chosen)" * (q == found.q)
            lower, upper = self.conf_int(alpha, q, method)
            lines[label] = f"[{number(lower, 6)}, {number(upper, 6)}]"
            if q:
                kappa = curvature(found.eigenvalues[:q], self._estimate(method, q).covariance)
                z = critical_value(kappa, q, alpha)
                lines[f"Curvature and critical value, q = {q}"] = f"{number(kappa)}, {z:.4f}"
        lines["Top eigenvalue shares"] = ", ".join(map(number, found.eigenvalue_shares[:3]))
        lines["Lindeberg statistics"] = ", ".join(map(number, found.lindeberg[:3]))
        lines["Sum of squared eigenvalues"] = f"{found.sum_squared_eigenvalues:.3g}"
        lines["Rows treated conservatively"] = f"{found.conservative_rows:.2%}"
        lines["Pairs treated conservatively"] = f"{found.conservative_pairs:.2%}"
        notes = [*self.notes, *[SMOOTH_NOTE] * (found.method == "smooth")]
        return Summary([Table([list(line) for line in lines.items()], None, self.name)], notes)


SMOOTH_NOTE = (
    "Standard errors of components use error variances smoothed on leverages ('smooth'), "
    "and are as good as that smoothing."
)
