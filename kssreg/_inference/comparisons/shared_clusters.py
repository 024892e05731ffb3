"""The covariance between two fits' estimates, when some clusters have rows in both.

A *cluster* is a group of rows whose errors may be correlated, such as a firm in a year. If it has
both women and men, the two groups' estimated effects share its shock. This goes beyond KSS.

With e the residuals and M_cc a cluster's block of the identity less the hat matrix, a fit's *error
proxy* is M_cc^(-1/2) e_c, which is about as large as the cluster's errors. A *draw* multiplies each
cluster's proxy by a random sign, the same in both fits, and so keeps whatever they share.

An estimate is a quadratic form in the outcomes. As for one fit, its variance is `linear` - `noise`:
the delta-method variance at the estimated coefficients, less that of the terms that are quadratic
in the errors, which the former has twice. Vectors over rows are times the root of any weights.

A fit's `hat.blocks` are the clusters' diagonal blocks of its hat matrix. A `c_matrix` applies the
matrix C of an estimate y'Cy, and its `gradient` is 2Cy. A sample's `roles.effects` are the worker
term and then the firm term, and a *match* is a worker's rows at one firm.

An estimation's `main` is the fit that gives its components. A `Categorical` has each row's `codes`,
which are positions in its distinct values, the `levels`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kssreg._base.arrays import (
    Array,
    Sparse,
    column_blocks,
    csr,
    group_sums,
    rademacher,
    scale_rows,
)
from kssreg._base.caching import cached
from kssreg._components.estimation import Estimation
from kssreg._components.fit import Fit
from kssreg._formula.variables import Categorical
from kssreg._inference.components.estimate import ComponentEstimate
from kssreg._inference.variance.smooth import less_noise
from kssreg._sample import careers
from kssreg._sample.sample import Sample

_NOISE_PROBES = 16  # for the second-order term of a correlation, which need only be rough
_STREAM = 13  # joins the seed, so that these draws are independent of the package's others


@dataclass(frozen=True, eq=False)
class SharedClusters:
    """Two fits whose clusters are numbered alike."""

    fits: tuple[Fit, Fit]
    codes: tuple[Array, Array]  # for each fit, its rows' clusters
    count: int  # the number of clusters in either fit
    n_shared: int  # and in both

    @classmethod
    def of(cls, first: Estimation, second: Estimation) -> "SharedClusters | None":
        """None unless both fits leave out clusters of one kind, and have some in common."""
        keys = [_cluster_ids(estimation.sample) for estimation in (first, second)]
        names = [[variable.name for variable in ids] for ids in keys]
        if not keys[0] or names[0] != names[1]:
            return None
        codes = np.zeros(first.sample.n + second.sample.n, np.int64)
        for a, b in zip(*keys, strict=True):
            # `codes_of` gives the second fit's rows the first's codes, and -1 for ids that it
            # lacks.
            in_first = a.codes_of(b)  # the second's other ids follow the first's
            both = np.append(a.codes, np.where(in_first < 0, len(a.levels) + b.codes, in_first))
            codes = pd.factorize(codes * (len(a.levels) + len(b.levels)) + both, sort=True)[0]
        of_first, of_second = np.split(codes, [first.sample.n])
        count = int(codes.max()) + 1
        is_shared = np.bincount(of_first, None, count) * np.bincount(of_second, None, count) > 0
        if not is_shared.any():
            return None
        return cls((first.main, second.main), (of_first, of_second), count, int(is_shared.sum()))

    def sums(self, fit: int, values: Array) -> Sparse:
        """The (count, rows) matrix that adds one fit's rows up by cluster, each times its value."""
        return csr(group_sums(self.codes[fit], self.count, values))

    @cached
    def proxies(self) -> list[Array]:
        """Each fit's error proxies, (rows,)."""
        proxies = []
        for fit in self.fits:
            units = fit.hat.units
            # The blocks M_cc^(-1/2), by which `inflate` multiplies the residuals.
            standardiser = units.inverse_of_complement(fit.hat.blocks, 0.5)
            proxies.append(units.inflate(standardiser, fit.residual))
        return proxies

    def scores(self, fit: int, gradients: Array) -> Array:
        """Each cluster's part in the error of some estimates, (count, estimates), through one fit.

        `gradients`, (rows, estimates), are their derivatives in that fit's outcome.
        """
        return self.sums(fit, self.proxies[fit]) @ gradients

    def draws(self, seed: int, count: int) -> Iterator[list[Array]]:
        """`count` draws of both fits' errors, some at a time, as a (rows, some) array for each."""
        rng = np.random.default_rng([seed, _STREAM])
        for some in column_blocks(count, sum(map(len, self.codes))):
            signs = rademacher(rng, self.count, some.stop - some.start)
            yield [
                scale_rows(proxy, signs[codes])
                for proxy, codes in zip(self.proxies, self.codes, strict=True)
            ]

    def correlation(self, estimates: Sequence[ComponentEstimate]) -> float:
        """The correlation between a component of the first fit and one of the second."""
        c_matrices = [estimate.sampling_variance.c_matrix for estimate in estimates]
        scores = np.array(
            [self.scores(j, c.gradient(self.fits[j])) for j, c in enumerate(c_matrices)]
        )
        noise = np.zeros((2, 2))
        for errors in self.draws(estimates[0].shared_inference.seed, _NOISE_PROBES):
            images = np.array(
                [self.scores(j, c.times(errors[j])).ravel() for j, c in enumerate(c_matrices)]
            )
            noise += 2 * images @ images.T / _NOISE_PROBES
        # linear - noise, raised where it would fall below `noise`.
        covariance = less_noise(scores @ scores.T, noise, np.linalg.norm(scores, axis=1))
        return float(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]))


def _cluster_ids(sample: Sample) -> list[Categorical]:
    """The variables whose values name a row's cluster; none if rows are left out."""
    if sample.cluster_column is not None:
        return [sample.cluster_column]
    if sample.clusters is None:
        return []
    # With no column of the user's, a cluster is a worker, or if `by_match` a match.
    ids = list(sample.spec.factors(sample.roles.effects[0]))
    if sample.by_match:
        firm_factors = sample.spec.factors(sample.roles.effects[1])
        # The variables that name the employer, such as firm in firm:year, given each row's worker.
        ids += careers.employer(firm_factors, sample.role_codes()[0])
    return ids
