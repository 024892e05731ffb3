"""Correct the covariance of two groups' effects for the clusters that have rows in both.

Each group g has its own fit, with regressors X_g, S_g = X_g'X_g and outcome y_g. Over the levels
that both have, the plug-in covariance of their effects is y_1'By_2, for an n_1 x n_2 matrix B. If
a cluster c has rows in both groups, it is too large by tr(B_cc Σ_c'), where Σ_c is the covariance
between its errors in the two. With u_g the leave-out residuals, y_1c u_2c' and u_1c y_2c' are both
unbiased for Σ_c, as in KSS, Remark 3; the correction takes their mean.

B is a sum over *directions* z of the levels, of (X_1 S_1⁻¹ z)(X_2 S_2⁻¹ z)', each at a solve in
both fits. There is one for each level if that is affordable, and else they are random *probes*.
Vectors over rows are times the root of any weights.

A *level* is one value of the effect, such as one firm. A group's `influence(z)` is X_g S_g⁻¹ z, and
its `effects_of` fits the common levels' effects to other outcomes. `fit.centered` is y_g, less its
mean if the fit centres it. `clusters.sums` adds rows up by cluster. An *error proxy* is a cluster's
residuals, inflated to the size of its errors: `clusters.scores` weighs them by a gradient, and
`clusters.draws` gives them random signs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kssreg._base.arrays import Array, column_blocks, row_dots
from kssreg._components.estimator import simulation_error
from kssreg._components.quadratic import centred_signs
from kssreg._inference.comparisons.shared_clusters import SharedClusters
from kssreg._inference.comparisons.slope_errors import Group
from kssreg._inference.variance.smooth import less_noise

_AFFORDABLE = 1e8  # rows times directions, which take some seconds
_FEWEST_PROBES = 32  # enough to measure the simulation error, which the standard errors include
_NOISE_DRAWS = 128  # at most, for the terms that are quadratic in the errors


@dataclass(frozen=True, eq=False)
class SharedNoise:
    """What the shared clusters add to the covariance of the two groups' effects."""

    clusters: SharedClusters
    groups: Sequence[Group]
    shares: Array  # (levels,) the weights of the common levels, which sum to one
    bias: float  # the leave-out estimate of what they add
    mc_error: float  # its simulation error; 0 if every level had its direction
    gradients: list[Array]  # for each group, the derivative of `bias` in its outcome, (rows,)

    @classmethod
    def of(
        cls, clusters: SharedClusters, groups: Sequence[Group], shares: Array, seed: int
    ) -> "SharedNoise":
        """Estimate the bias. The `groups` are those of the two fits in `clusters`."""
        fits = clusters.fits
        n_rows = sum(fit.system.n for fit in fits)
        n_probes = max(int(_AFFORDABLE / n_rows), _FEWEST_PROBES)
        is_exact = len(shares) <= n_probes
        # For each group: B_cc times the other's outcome, and times the other's leave-out residuals.
        products = [np.zeros((2, fit.system.n)) for fit in fits]
        sums = [
            [clusters.sums(g, values) for values in (fit.centered, fit.leave_out_residual)]
            for g, fit in enumerate(fits)
        ]
        by_direction = []
        for directions in _directions(shares, None if is_exact else n_probes, n_rows, seed):
            images = [group.influence(directions) for group in groups]
            by_cluster = [[matrix @ images[g] for matrix in sums[g]] for g in range(2)]
            (y_1, u_1), (y_2, u_2) = by_cluster
            by_direction.append((y_1 * u_2 + u_1 * y_2).sum(axis=0) / 2)
            for g, codes in enumerate(clusters.codes):
                products[g] += [row_dots(images[g], other[codes]) for other in by_cluster[1 - g]]
        terms = np.concatenate(by_direction)
        # The bias depends on y_g directly, and through u_g, whose map from y_g is transposed here.
        # `residual` applies M, the identity less the hat matrix, and `leave_out` each M_cc⁻¹.
        # `within` projects off the levels that lie wholly inside a cluster.
        gradients = [
            (of_residuals + fit.system.residual(fit.hat.leave_out(fit.hat.within(of_outcome)))) / 2
            for fit, (of_outcome, of_residuals) in zip(fits, products, strict=True)
        ]
        mc_error = 0.0 if is_exact else simulation_error(terms * len(terms))
        return cls(clusters, groups, shares, float(terms.sum()), mc_error, gradients)

    def moment_covariance(self, effects: Array, seed: int) -> Array:
        """The 3 x 3 covariance of the corrected covariance and the two groups' variances.

        `effects`, (2, levels), are centred. Both terms come from the clusters' error proxies.
        """
        clusters, shares = self.clusters, self.shares
        scores = np.zeros((clusters.count, 3))
        # Group g's errors move moment 0, the covariance, and moment g + 1, its own variance.
        for g, group in enumerate(self.groups):
            of_covariance = group.influence(shares * effects[1 - g]) - self.gradients[g]
            # The group's leave-out variance of the effects is y'Cy, and this is its gradient 2Cy.
            of_variance = group.variance.sampling_variance.c_matrix.gradient(clusters.fits[g])
            scores[:, [0, g + 1]] += clusters.scores(g, np.c_[of_covariance, of_variance])
        # A sign's square is 1, so the terms within a cluster are constant, as if left out.
        n_rows = sum(map(len, clusters.codes))
        n_draws = int(np.clip(_AFFORDABLE / n_rows, _FEWEST_PROBES, _NOISE_DRAWS))
        moments = []
        for errors in clusters.draws(seed, n_draws):
            noises = (group.effects_of(e) for group, e in zip(self.groups, errors, strict=True))
            first, second = (noise - shares @ noise for noise in noises)
            moments.append([shares @ (first * second), shares @ first**2, shares @ second**2])
        noise = np.cov(np.concatenate(moments, axis=1))
        simulation = [self.mc_error**2, *(group.variance.mc_error**2 for group in self.groups)]
        # The delta-method covariance has `noise` in it twice, so it is taken off once.
        return less_noise(scores.T @ scores, noise, np.sqrt(np.diag(noise))) + np.diag(simulation)


def _directions(shares: Array, n_probes: int | None, n_rows: int, seed: int) -> Iterator[Array]:
    """Columns z, (levels, some), for which the sum of (z'a)(z'b) is the covariance of a and b under
    `shares`: exactly if `n_probes` is None, and else on average."""
    rng = np.random.default_rng(seed)
    for some in column_blocks(n_probes or len(shares), n_rows):
        count = some.stop - some.start
        if n_probes:
            yield centred_signs(rng, shares, count) / np.sqrt(n_probes)
        else:
            yield (np.eye(len(shares), count, -some.start) - shares[:, None]) * np.sqrt(
                shares[some]
            )
