"""The difference of one component between two groups, or between two fits."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from kssreg._base.checks import first_few, require_level, suggest
from kssreg._components.estimator import ESTIMATORS
from kssreg._inference.comparisons.shared_errors import share_errors
from kssreg._inference.components.component_set import ComponentSet
from kssreg._inference.components.derived import combination
from kssreg._inference.components.estimate import SMOOTH_NOTE, ComponentEstimate
from kssreg._report.tables import ShownAsSummary, Summary, TextTable, number, numbers
from kssreg.errors import KSSError

_SHARED = (
    "The two fits have rows or clusters in common, so the standard error is the sum of theirs: an "
    "upper bound. For groups of one fit, use KSSResults.difference; for outcomes, compare_outcomes."
)


class Difference(ShownAsSummary):
    """A component in one group or fit less that in another, and the test that they are equal.

    Get one from `KSSResults.difference` or `Comparison.difference`.

    Attributes
    ----------
    name : str
    estimates : DataFrame
        PI, HO and KSS of the two, and of their `difference`.
    kss, se : float
        The KSS difference and its standard error.
    statistic, pvalue : float
        Of the two-sided z test.
    notes : list of str
    """

    def __init__(
        self,
        both: dict[Any, ComponentEstimate],
        se: float,
        interval: Callable[[float], tuple[float, float]],
        notes: list[str],
        label: Any = None,
    ) -> None:
        first, second = both.values()
        self.name, self.kss, self.se, self._interval = (
            first.name,
            first.kss - second.kss,
            se,
            interval,
        )
        values = [first.values, second.values, first.values - second.values]
        self.estimates = pd.DataFrame(
            values, pd.Index([*both, "difference"], name=label), ESTIMATORS
        )
        self.statistic = self.kss / se
        self.pvalue = float(2 * stats.norm.sf(abs(self.statistic)))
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
        require_level(alpha)
        return self._interval(alpha)

    def summary(self) -> Summary:
        """Tabulate the estimates, the 95% interval and the test.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        cells = numbers(self.estimates, 6)
        rows = [
            ["Standard error", number(self.se, 6)],
            ["95% interval", "[{}, {}]".format(*(number(end, 6) for end in self.conf_int()))],
            ["z", f"{self.statistic:.3f}"],
            ["p-value", f"{self.pvalue:.4g}"],
        ]
        return Summary([TextTable.of(cells, self.name), TextTable(rows)], self.notes)


def two_of(known: Mapping[Any, Any], first: Any, second: Any) -> list[Any]:
    """The two that were named, or the only two."""
    if first is None and second is None and len(known) == 2:
        return list(known)
    if first is None or second is None or first == second:
        raise KSSError(f"Name two of {first_few(list(known), 12)} as first= and second=.")
    for label in (first, second):
        if label not in known:
            raise KSSError(f"The sample has no {label!r}. {suggest(label, known)}")
    return [first, second]


def of_groups(name: str, groups: dict[Any, ComponentSet]) -> Difference:
    both = {label: component_set.component(name) for label, component_set in groups.items()}
    first, second = both.values()
    gap = combination(f"The difference in {first.name}", [(1.0, first), (-1.0, second)])
    labels = next(iter(groups.values())).labels
    assert labels is not None
    # The interval agrees with the z test, unless a bottleneck bends it.
    interval = partial(gap.interval, q=gap.weaknesses("auto")[0], method="auto")
    return Difference(both, gap.se("auto"), interval, gap.identification_notes("auto"), labels.name)


def of_fits(name: str, fits: dict[Any, ComponentSet], independent: bool | None) -> Difference:
    both = {label: component_set.component(name) for label, component_set in fits.items()}
    first, second = both.values()
    is_shared = (
        share_errors(first.estimation, second.estimation)
        if independent is None
        else not independent
    )
    se = float(np.linalg.norm([first.se("auto"), second.se("auto")], 1 if is_shared else 2))
    notes = [_SHARED] * is_shared + [
        f"{own.name} of {label} is weakly identified, so this interval and test are unreliable."
        for label, own in both.items()
        if own.weaknesses("auto")[0]
    ]
    return Difference(both, se, partial(_normal_interval, first.kss - second.kss, se), notes)


def _normal_interval(centre: float, se: float, alpha: float) -> tuple[float, float]:
    half = float(stats.norm.isf(alpha / 2)) * se
    return centre - half, centre + half
