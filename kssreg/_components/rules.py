"""Choose how the errors' covariance is estimated, from what the sample leaves out.

A *match* is the rows of one worker at one firm, and a *stayer* has one match. A level of an effect
is *nested* if all its rows are in one cluster, so that it is left out with that cluster.

A *rule* makes that covariance from the outcome and its leave-out residuals. The plain one estimates
nothing along nested levels. `StayerRule` does so for stayers, from their single rows or from
similar movers' matches. `WholeWorkerRule` corrects covariances with the worker effects when whole
workers are left out. The *hat* has the leverages of the *units*, the rows or clusters that are left
out at a time. A *clock* is a categorical factor that tells the time.

`hat.left_out` is the clusters, with each row's as `codes`; or None if single rows are left out.
"""

import numpy as np

from kssreg._base.arrays import Array, is_constant_within
from kssreg._components.similar_matches import similar_matches
from kssreg._formula.variables import Categorical
from kssreg._leaveout.error_variances import ErrorVarianceRule
from kssreg._leaveout.hat import Hat
from kssreg._leaveout.stayers import StayerRule
from kssreg._leaveout.whole_workers import WholeWorkerRule
from kssreg._sample.careers import is_clock
from kssreg._sample.sample import Sample


def choose_rule(sample: Sample, hat: Hat, y: Array) -> ErrorVarianceRule:
    """The rule that estimates as much of the errors' covariance as the hat's units allow."""
    clusters = hat.left_out
    if clusters is None or not clusters.has_nested_levels:
        return ErrorVarianceRule(hat)
    # Matches are the clusters, so the nested levels are stayers' own effects.
    if sample.by_match:
        imputes = sample.data.stayers == "impute"
        return StayerRule(hat, similar_matches(sample, clusters, y) if imputes else None)
    # A cluster of several workers pairs each with the others' firms, which no sparse matrix holds.
    # So the rule below needs one worker in each cluster, and the workers to be the term that the
    # solver eliminates in closed form, which is the first.
    # `blocks[0].codes` is each row's level of that term, `n_eliminated` is 0 if no term is
    # eliminated, and `role_codes()` has each row's worker and then its firm.
    eliminated = hat.system.regressors.blocks[0].codes
    if (
        hat.system.pattern.n_eliminated
        and is_constant_within(eliminated, clusters.codes)
        and any(np.array_equal(eliminated, worker) for worker in sample.role_codes()[:1])
    ):
        return WholeWorkerRule(hat, _period(sample, eliminated))
    return ErrorVarianceRule(hat)


def _period(sample: Sample, worker: Array) -> Array | None:
    """The codes of the model's finest clock, such as the year, (n,); None if it has none."""
    clocks = [
        variable
        for variable in sample.spec.variables.values()
        if isinstance(variable, Categorical) and is_clock(variable, worker)
    ]
    return max(clocks, key=lambda clock: len(clock.levels)).codes if clocks else None
