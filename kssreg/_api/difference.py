"""`Difference`: one variance component in two groups or two fits, and the test that it is equal.

A *component*, such as var(firm), has a plug-in (PI), a homoscedastic (HO) and a leave-out (KSS)
estimate, and a *component set* finds the components of one group or fit by name. Two groups of one
fit share its effects, so their difference is a component itself, with its own standard error. Two
separate fits have their standard errors combined, with the correlation that shared clusters give.

A component is *weakly identified* if a few contrasts of the effects, q in number, carry much of
its noise, as behind a bottleneck in the mobility network. Its estimate is then not normal (KSS,
section 5). The paper has no test of differences.

A `ComponentEstimate` has the `values` PI, HO and KSS, the `reasons` for any NaN, and the fit that
it comes from (`estimation`). Its `weaknesses` gives q first, or 0 if the weak contrasts hardly
change the interval. `mc_error` is the noise from the random projections that approximate a large
fit. A *cluster* is a group of rows that a fit leaves out together.

The argument "auto" asks an estimate for the default variance estimator or choice of q.
`SMOOTH_NOTE` is a text that says that standard errors rest on a model of the error variances.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from kssreg._base.checks import first_few, require_alpha, suggest
from kssreg._components.estimator import ESTIMATORS
from kssreg._inference.comparisons.shared_clusters import SharedClusters
from kssreg._inference.comparisons.shared_errors import share_errors
from kssreg._inference.components.component_set import ComponentSet
from kssreg._inference.components.derived import combination
from kssreg._inference.components.estimate import SMOOTH_NOTE, ComponentEstimate
from kssreg._report.tables import ShownAsSummary, Summary, TextTable, number, numbers
from kssreg.errors import KSSError

_SHARED_ERRORS_NOTE = (
    "The two fits have rows in common, or workers under different leave_out=, so the standard "
    "error is the sum of theirs: an upper bound. For groups of one fit, use KSSResults.difference; "
    "for outcomes, compare_outcomes."
)
_SHARED_CLUSTERS_NOTE = (
    "{:,} clusters have rows in both fits. The standard error allows for the correlation of {:.2f} "
    "that they give the two estimates."
)
# Nearer to 1, the variance of the difference would be lost in the errors of the two variances.
_MOST_CORRELATION = 0.9
_CURVED_NOTE = (
    "The p-value is that of the z test, which does not allow for this. Where it and the interval "
    "disagree, trust the interval."
)
_SIMULATION_NOTE = (
    "Approximated by random projections. Simulation error of the difference: {:.1e}, which the "
    "standard error includes."
)


class Difference(ShownAsSummary):
    """A component in one group or fit less that in another, and the test that they are equal.

    Get one from `KSSResults.difference` or `Comparison.difference`.

    Attributes
    ----------
    name : str
        The component, such as "var(firm)".
    estimates : DataFrame
        PI, HO and KSS of the two, and of their `difference`.
    kss, se : float
        The KSS difference and its standard error.
    mc_error : float
        The standard deviation of `kss` over seeds, which `se` includes; 0 if the fits are exact.
    statistic, pvalue : float
        The statistic and p-value of the two-sided z test.
    notes : list of str
        The caveats of the estimates and of the test.
    """

    def __init__(
        self,
        both: dict[Any, ComponentEstimate],
        se: float,
        mc_error: float,
        interval: Callable[[float], tuple[float, float]],
        notes: list[str],
        label: Any = None,
    ) -> None:
        """`both` has the two estimates by group or fit, and `label` names those keys. `interval`
        takes a significance level to the lower and upper end for the difference."""
        first, second = both.values()
        self.name = first.name
        self.kss = first.kss - second.kss
        self.se = se
        self._interval = interval
        values = [first.values, second.values, first.values - second.values]
        self.estimates = pd.DataFrame(
            values, pd.Index([*both, "difference"], name=label), ESTIMATORS
        )
        self.statistic = self.kss / se
        self.pvalue = float(2 * stats.norm.sf(abs(self.statistic)))
        self.mc_error = mc_error
        if mc_error:
            notes = [*notes, _SIMULATION_NOTE.format(mc_error)]
        self.notes = list(dict.fromkeys([*first.reasons, *second.reasons, *notes, SMOOTH_NOTE]))

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Compute a confidence interval for the difference.

        Parameters
        ----------
        alpha : float
            The significance level.

        Returns
        -------
        lower, upper : float
        """
        require_alpha(alpha)
        return self._interval(alpha)

    def summary(self) -> Summary:
        """Tabulate the estimates, the 95% interval and the test.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        cells = numbers(self.estimates, 6)
        lower, upper = self.conf_int()
        rows = [
            ["Standard error", number(self.se, 6)],
            ["95% interval", f"[{number(lower, 6)}, {number(upper, 6)}]"],
            ["z", f"{self.statistic:.3f}"],
            ["p-value", f"{self.pvalue:.4g}"],
        ]
        return Summary([TextTable.of(cells, self.name), TextTable(rows)], self.notes)


def choose_two(candidates: Mapping[Any, Any], first: Any, second: Any) -> list[Any]:
    """The two keys of `candidates` to compare: the two that were named, or the only two."""
    if first is None and second is None and len(candidates) == 2:
        return list(candidates)
    if first is None or second is None or first == second:
        raise KSSError(f"Name two of {first_few(list(candidates), 12)} as first= and second=.")
    for label in (first, second):
        if label not in candidates:
            raise KSSError(f"The sample has no {label!r}. {suggest(label, candidates)}")
    return [first, second]


def difference_of_groups(name: str, groups: dict[Any, ComponentSet]) -> Difference:
    """The component `name` in the first of two groups of one fit, less that in the second."""
    estimates = {label: component_set.component(name) for label, component_set in groups.items()}
    first, second = estimates.values()
    # A new component, 1 * first - 1 * second, with inference of its own.
    gap = combination(f"The difference in {first.name}", [(1.0, first), (-1.0, second)])
    # An Index of all the fit's groups, for its name.
    labels = next(iter(groups.values())).labels
    assert labels is not None
    # q is 0, and the interval agrees with the z test, unless a bottleneck bends the interval.
    q, _ = gap.weaknesses("auto")
    return Difference(
        estimates,
        se=gap.se("auto"),
        mc_error=gap.mc_error,
        interval=partial(gap.interval, q=q, method="auto"),
        notes=[*gap.identification_notes("auto"), *([_CURVED_NOTE] if q else [])],
        label=labels.name,
    )


def difference_of_fits(
    name: str, fits: dict[Any, ComponentSet], independent: bool | None
) -> Difference:
    """The component `name` in the first of two fits, less that in the second.

    If `independent` is None, the fits are independent unless they share a row or a cluster.
    """
    estimates = {label: component_set.component(name) for label, component_set in fits.items()}
    first, second = estimates.values()
    correlation, notes = _correlation(first, second, independent)
    errors = np.array([first.se("auto"), second.se("auto")])
    se = float(np.sqrt(errors @ errors - 2 * correlation * errors.prod()))
    for label, estimate in estimates.items():
        q, _ = estimate.weaknesses("auto")
        if q:
            notes.append(
                f"{estimate.name} of {label} is weakly identified, so this interval and test are "
                "unreliable."
            )
    interval = partial(_normal_interval, first.kss - second.kss, se)
    return Difference(
        estimates, se, float(np.hypot(first.mc_error, second.mc_error)), interval, notes
    )


def _correlation(
    first: ComponentEstimate, second: ComponentEstimate, independent: bool | None
) -> tuple[float, list[str]]:
    """The correlation to assume between the estimates of two fits, and a note unless it is 0.

    Where it is not known, -1 gives a bound on the standard error.
    """
    # `of` gives None unless the fits have left-out clusters in common.
    if independent is None and (clusters := SharedClusters.of(first.estimation, second.estimation)):
        correlation = min(clusters.correlation([first, second]), _MOST_CORRELATION)
        return correlation, [_SHARED_CLUSTERS_NOTE.format(clusters.n_shared, correlation)]
    if independent is None:
        independent = not share_errors(first.estimation, second.estimation)
    return (0.0, []) if independent else (-1.0, [_SHARED_ERRORS_NOTE])


def _normal_interval(centre: float, se: float, alpha: float) -> tuple[float, float]:
    half_width = float(stats.norm.isf(alpha / 2)) * se
    return centre - half_width, centre + half_width
