"""An estimate that is a smooth function of moments, with its gradient."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kssreg._base.arrays import Array

Pair = tuple[str, str]


@dataclass(frozen=True, eq=False)
class Statistic:
    """One row of a table, as groups x (PI, HO, KSS).

    To first order, its KSS value moves as `gradient` times the moments, plus `of_total`
    times var(y). Both are arrays over groups.
    """

    values: Array
    gradient: dict[Pair, Array | float]
    of_total: Array | float = 0.0
    is_ratio: bool = False
    reasons: tuple[str, ...] = ()
    is_bound: bool = False  # an upper one, if errors persist

    def derivatives(self, group: int) -> tuple[dict[Pair, float], float]:
        """`gradient` and `of_total` in one group."""

        def own(value: Array | float) -> float:
            return float(np.broadcast_to(value, len(self.values))[group])

        return {pair: own(factor) for pair, factor in self.gradient.items()}, own(self.of_total)

    def share(self, total: Array) -> "Statistic":
        """This row over var(y)."""
        if self.is_ratio:
            return self
        with np.errstate(divide="ignore", invalid="ignore"):
            gradient: dict[Pair, Array | float] = {p: g / total for p, g in self.gradient.items()}
            of_total = (self.of_total - self.values[:, 2] / total) / total
            return Statistic(
                self.values / total[:, None], gradient, of_total, True, self.reasons, self.is_bound
            )


def correlation_of(
    both: Array, first: Array, second: Array, totals: Sequence[Array]
) -> tuple[Array, list[Array], tuple[str, ...]]:
    """Its values, the derivatives of the KSS one, and why any is NaN. `totals` are var(y) for
    each."""
    is_flat = (first <= 1e-13 * np.nanmax(totals[0])) | (second <= 1e-13 * np.nanmax(totals[1]))
    x, y = (np.where(is_flat, np.nan, variance) for variance in (first, second))
    values = both / np.sqrt(x * y)
    factors = [own[..., 2] for own in (1 / np.sqrt(x * y), -values / x / 2, -values / y / 2)]
    note = "A correlation is NaN where one of its variances is not positive."
    return values, factors, (note,) * bool(is_flat.any())
