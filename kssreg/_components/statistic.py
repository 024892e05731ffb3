"""A row of the table of components: a smooth function of moments, with its gradient.

A *moment* is the covariance over rows of two linear predictors, such as the worker and the firm
effect, and is known by the `Pair` of their names. Each is estimated three ways: plug-in (PI),
corrected for homoscedastic errors (HO), and leave-out (KSS). Sums, shares and correlations are
functions of moments, and their gradients give standard errors by the delta method. A table is
over all rows, which are then one *group*, or within each of several groups of rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kssreg._base.arrays import Array
from kssreg._components.estimator import KSS_COLUMN

Pair = tuple[str, str]  # the names of a moment's two linear predictors
Gradient = dict[Pair, Array | float]  # a derivative by each moment: (groups,), or one for all

ZERO_VARIANCE = 1e-13  # of var(y): what rounding leaves of a variance that is exactly zero


@dataclass(frozen=True, eq=False)
class Statistic:
    """One row of the table, in every group.

    Attributes
    ----------
    values : (groups, 3) array
        The PI, HO and KSS estimates.
    gradient : dict
        The derivative of the KSS value by each moment.
    of_total : (groups,) array or float
        The derivative of the KSS value by var(y).
    is_ratio : bool
        Whether the row is a share or a correlation, and so has no unit.
    reasons : tuple of str
        Notes for the user: why a value is NaN, or what it rests on.
    is_bound : bool
        Whether the KSS value is only an upper bound, should errors persist within matches.
    """

    values: Array
    gradient: Gradient
    of_total: Array | float = 0.0
    is_ratio: bool = False
    reasons: tuple[str, ...] = ()
    is_bound: bool = False

    def derivatives(self, group: int) -> tuple[dict[Pair, float], float]:
        """`gradient` and `of_total` in one group."""

        def in_group(value: Array | float) -> float:
            return float(np.broadcast_to(value, len(self.values))[group])

        gradient = {pair: in_group(derivative) for pair, derivative in self.gradient.items()}
        return gradient, in_group(self.of_total)

    def share(self, total: Array) -> "Statistic":
        """This row over `total`, which is var(y) in each group. A ratio is returned as it is."""
        if self.is_ratio:
            return self
        with np.errstate(divide="ignore", invalid="ignore"):
            return Statistic(
                values=self.values / total[:, None],
                gradient={pair: derivative / total for pair, derivative in self.gradient.items()},
                of_total=(self.of_total - self.values[:, KSS_COLUMN] / total) / total,
                is_ratio=True,
                reasons=self.reasons,
                is_bound=self.is_bound,
            )


def correlation_of(
    both: Array, first: Array, second: Array, totals: Sequence[Array]
) -> tuple[Array, list[Array], tuple[str, ...]]:
    """The correlation from a covariance, `both`, and two variances, each (..., 3).

    `totals` has the var(y) against which each variance is judged to be zero. Returns the values;
    the derivatives of the KSS value by `both`, `first` and `second`; and a note if any is NaN.
    """
    first_zero, second_zero = (ZERO_VARIANCE * np.nanmax(total) for total in totals)
    is_undefined = (first <= first_zero) | (second <= second_zero)
    x, y = (np.where(is_undefined, np.nan, variance) for variance in (first, second))
    values = both / np.sqrt(x * y)
    derivatives = (1 / np.sqrt(x * y), -values / x / 2, -values / y / 2)
    note = "A correlation is NaN where one of its variances is not positive."
    notes = (note,) if is_undefined.any() else ()
    return values, [derivative[..., KSS_COLUMN] for derivative in derivatives], notes
