"""Sums of a fit's residuals, with a covariance that allows any dependence within a worker.

The checks of the two-way model ask whether some weighted sum of residuals is zero. With M the
identity less the hat matrix and ε the errors, the residuals are e = Mε, so a sum c'e is (Mc)'ε. Its
mean is zero under the model, whatever the rows that c picks, and its variance is the sum over
workers w of the variance of (Mc)_w'ε_w. Each of those is estimated by the product of the same sum
of the residuals and of the *leave-out residuals*: y less its prediction from a fit without the
worker. The residuals are those of the model under test, so a large sum raises its own standard
error. Its tails are then lighter than the normal's, to which it is referred, and not Student's.

Vectors over the rows are times the root of any weights.

The hat's `solved_units` are here the workers: `sums` adds rows up by worker, and `spread` gives
each row its worker's value. Its `singular_units` are the workers who cannot be left out.
`hat.system.residual` multiplies by M.

An `Estimation` is a finished fit, and a *hat* has its leverages. `hat.within` projects off the
levels that have all their rows in one worker, above all the worker's own effect, and
`hat.leave_out` multiplies each worker's rows by the inverse of their block of M.
`sample.cluster_column` is any column by which the fit leaves rows out, and `role_codes()[0]` each
row's worker.
"""

from dataclasses import dataclass

import numpy as np

from kssreg._base.arrays import Array, is_constant_within, scale_rows
from kssreg._base.caching import cached
from kssreg._components.estimation import Estimation
from kssreg._design.other_units import design_leaving_out
from kssreg._leaveout.hat import Hat


def clustering_notes(estimation: Estimation) -> list[str]:
    """A note if the fit allows errors to be shared between workers, as these checks do not."""
    sample = estimation.sample
    if sample.cluster_column is None or is_constant_within(
        sample.role_codes()[0], sample.cluster_column.codes
    ):
        return []
    return [
        f"Errors that workers share within a {sample.data.leave_out} are not allowed for here, so "
        "the tests may reject too often."
    ]


@dataclass(frozen=True, eq=False)
class WorkerResiduals:
    """The residuals of a fit, with each whole worker left out, whatever the fit leaves out."""

    hat: Hat  # the whole design's leverages, with workers as the clusters
    residual: Array  # (n,) e
    is_predicted: Array  # (n,) whether the other workers can predict the row

    @classmethod
    def of(cls, estimation: Estimation) -> "WorkerResiduals":
        """The residuals of a model that has a worker effect."""
        factored = design_leaving_out(estimation.factored, "worker", estimation.options.method)
        hat = factored.hat(estimation.options.jla_settings(factored.system))
        is_predicted = np.ones(hat.solved_units.count, bool)
        is_predicted[hat.singular_units] = False
        return cls(hat, estimation.residual, hat.solved_units.spread(is_predicted))

    def inflated(self, values: Array) -> Array:
        """What takes residuals to leave-out residuals, applied to `values`, (n,).

        A worker who cannot be left out keeps the values, less their part along the worker's effect.
        """
        values = self.hat.within(values)
        return np.where(self.is_predicted, self.hat.leave_out(values * self.is_predicted), values)

    @cached
    def leave_out(self) -> Array:
        """The leave-out residuals, (n,)."""
        return self.inflated(self.residual)

    def scores(self, contrasts: Array) -> tuple[Array, Array]:
        """For the sums `contrasts`' e, each worker's part in their error, in two versions whose
        product estimates its variance. `contrasts` is (n, sums), and the parts (workers, sums)."""
        sums = self.hat.solved_units.sums
        loadings = self.hat.system.residual(contrasts)
        return sums(scale_rows(self.residual, loadings)), sums(scale_rows(self.leave_out, loadings))
