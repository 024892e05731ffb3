"""Covariances of effects across outcomes that share a design, such as cov(firm[wage], firm[hours]).

An *effect* is a categorical term that has rows in the variance decomposition, such as worker or
firm. With β₁ and β₂ the k coefficients of two outcomes, the covariance over rows of one effect of
the first with one of the second is β₁'Aβ₂. The paper treats one outcome; this module extends its
estimator (KSS, equation 1). Each estimate has three values: plug-in, homoscedastic and leave-out.

A is not symmetric if the two effects differ, so β₁'Aβ₂ is estimated in two parts:

- The symmetric part is a quarter of the ordinary component of y₁ + y₂ less that of y₁ - y₂ (the
  polarisation identity), which the code for one outcome gives.
- The skew part is (β₁'Aβ₂ - β₂'Aβ₁) / 2. With S = X'X and B = X S⁻¹ A S⁻¹ X', its plug-in estimate
  is biased only within clusters, where neither B nor the covariance between the two outcomes'
  errors need be symmetric.

The solver has S⁻¹ = S₀⁻¹ + KK'. S₀⁻¹ is the inverse for the sparse, *solved* columns alone, and K,
the *border*, adds the other columns. A *probe* is a random vector that estimates a trace.

A `ComponentSet` holds a finished fit (`estimation`) and its table of moments (`decomposition`).
`estimation.main` is the fit behind the components: that of the whole design, or under
controls="partial" that of the effects alone. A fit's *hat* has its leverages, its `solved_units`
are the rows or clusters that are left out at a time, and its *rule* estimates the errors'
covariance. The *factor* is the Cholesky factor behind S₀⁻¹. A level is *nested* in a cluster that
has all its rows.

`hat.within` projects off the nested levels. A `WholeWorkerRule` applies if each cluster lies within
one worker, and some hold the whole worker. A fit's `center` says whether its rule takes y less its
mean. `raw` gives a moment whether or not it is identified, with `values` of shape (groups of rows,
3), here one group; `qualified` adds the NaNs and caveats. `averager.shares` is each row's share of
the weight. A `CrossPart` is the moment of two fits, from which standard errors are made.

`fit.centered` is the weighted y, less its mean if `center`. A block's `codes` are each row's level
of an effect, and `levels` is their number.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kssreg._base.arrays import Array, column_blocks, csr, dot, group_sums
from kssreg._base.caching import memoized
from kssreg._base.checks import suggest
from kssreg._base.memory import has_room
from kssreg._base.parallel import together
from kssreg._components.decomposition import Decomposition, NamedPredictors
from kssreg._components.fit import Fit
from kssreg._components.pooled import PooledPredictor, cost_of_solves
from kssreg._components.quadratic import DirectedMoment, Moment, centred_signs
from kssreg._components.statistic import Pair
from kssreg._inference.components.bilinear import CrossEstimate, CrossPart
from kssreg._inference.components.component_set import ComponentSet, parts_of
from kssreg._inference.components.derived import correlation
from kssreg._inference.components.estimate import Linearization
from kssreg._leaveout.units import ClusterUnits
from kssreg._leaveout.whole_workers import WholeWorkerRule
from kssreg._linalg.regressors import RowMatrix
from kssreg._tables.group_mean_traces import AFFORDABLE
from kssreg.errors import KSSError

EffectOfOutcome = tuple[str, str]  # the two names; firm[hours] is ("firm", "hours")

_SKEW_PROBES = 64  # for the skew part's bias; their spread is reported as simulation error
_PROBE_STREAM = 11  # sets these draws apart from others that have the same seed
_PARALLEL_BYTES_PER_ROW = 1000.0  # the free memory asked for before two fits are made at once
_OPERATIONS_PER_CLUSTER = 100.0  # the cost assumed for each level of the exact skew bias


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The fits of several outcomes on one design, and the components across them.

    Attributes
    ----------
    component_sets : mapping of str to ComponentSet
        Each outcome's own components, by its name. Components across outcomes use the factor and
        the leverages of the first.
    """

    component_sets: Mapping[str, ComponentSet]

    @property
    def _first(self) -> ComponentSet:
        return next(iter(self.component_sets.values()))

    @property
    def effects(self) -> list[str]:
        """The names of the effects."""
        return list(self._first.estimation.predictors.effects)

    def named(self, name: str) -> CrossEstimate:
        """The component with a name such as "cov(worker[y], firm[hours])", in any spacing."""
        by_label = {f"{e}[{o}]": (e, o) for e in self.effects for o in self.component_sets}
        by_compact_label = {re.sub(r"\s", "", label): pair for label, pair in by_label.items()}
        kind, fragments = parts_of(name)  # the text in the brackets, cut at every comma
        # An outcome's name may have a comma in it, so each cut is tried.
        for cut in range(1, len(fragments) + 1):
            first, second = ",".join(fragments[:cut]), ",".join(fragments[cut:])
            if kind == "var":
                if cut < len(fragments):
                    continue
                second = first
            if first in by_compact_label and second in by_compact_label:
                if kind in ("var", "cov"):
                    return self.covariance(by_compact_label[first], by_compact_label[second])
                if kind == "corr":
                    return self.correlation(by_compact_label[first], by_compact_label[second])
        labels = list(by_label)
        unknown = next((text for text in fragments if text not in by_compact_label), "")
        raise KSSError(
            f"There is no component {name!r}. Write it like 'cov({labels[0]}, {labels[-1]})', or "
            f"with var or corr. {suggest(unknown, by_label)}"
        )

    @memoized
    def correlation(self, first: EffectOfOutcome, second: EffectOfOutcome) -> CrossEstimate:
        """The correlation over rows of one outcome's effect with another's."""
        covariance = self.covariance(first, second)
        variances = [self.covariance(effect, effect) for effect in (first, second)]
        outcome_variances = [
            self.component_sets[outcome].decomposition.total for _, outcome in (first, second)
        ]
        name = "corr({}[{}], {}[{}])".format(*first, *second)
        estimate = correlation(name, [covariance, *variances], outcome_variances)
        assert isinstance(estimate, CrossEstimate)
        return estimate

    @memoized
    def covariance(self, first: EffectOfOutcome, second: EffectOfOutcome) -> CrossEstimate:
        """The covariance over rows of one outcome's effect with another's, or with its own."""
        a, outcome_a = first
        b, outcome_b = second
        name = f"cov({a}[{outcome_a}], {b}[{outcome_b}])"
        if first == second:
            name = f"var({a}[{outcome_a}])"
        if self.effects.index(a) > self.effects.index(b):
            return replace(self.covariance(second, first), name=name)
        if outcome_a == outcome_b:
            decomposition = self.component_sets[outcome_a].decomposition
            raw = decomposition.raw((a,), (b,))
            values = raw.values[0]
            batches = {_draws_key(decomposition): decomposition.batches(raw)}
        else:
            values, batches = self._across_outcomes(first, second)
        component_set = self._first
        part = CrossPart.of(component_set.part((a, b)), self._fit(outcome_a), self._fit(outcome_b))
        estimate = CrossEstimate(
            name=name,
            values=values,
            batches=batches,
            reasons=(),
            estimation=component_set.estimation,
            shared_inference=component_set.shared_inference,
            # As for a ratio, the interval is the normal one, with no weakly identified direction.
            linearize=partial(Linearization, [(1.0, part)], is_ratio=True),
        )
        unidentified = [
            e
            for e in (a, b)
            if np.isnan(component_set.decomposition.moment_of((e,), (e,)).values[0, 0])
        ]
        qualified = component_set.qualified(estimate, a, b, unidentified)
        assert isinstance(qualified, CrossEstimate)
        # Stayers' persistent errors raise a variance, but can move a covariance either way.
        return replace(qualified, is_bound=qualified.is_bound and outcome_a == outcome_b)

    @memoized
    def _fit(self, outcome: str) -> Fit:
        """An outcome's fit on the first outcome's factor and leverages."""
        first_fit = self._first.estimation.main
        fit = self.component_sets[outcome].estimation.main
        return fit if fit is first_fit else Fit(first_fit.rule, fit.y, first_fit.center)

    @memoized
    def _polarised(
        self, outcome_1: str, outcome_2: str
    ) -> tuple[float, Decomposition, Decomposition]:
        """A scale, and the decompositions of the sum and of the difference of two outcomes. The
        scale times the first's moment less the second's is the symmetric part across outcomes.

        The outcomes are standardised first, so that the smaller one keeps its digits.
        """
        template = self._first.decomposition
        fits = [self._fit(outcome_1), self._fit(outcome_2)]
        deviations = [float(np.std(fit.y)) or 1.0 for fit in fits]
        y1, y2 = (fit.y / deviation for fit, deviation in zip(fits, deviations, strict=True))
        effects_only = NamedPredictors(self._first.estimation.predictors.effects, {}, None)

        def decompose(y: Array) -> Decomposition:
            fit = Fit(template.fit.rule, y, template.fit.center)
            return Decomposition(fit, effects_only, y, template.averager)

        hat = template.fit.hat
        n = len(y1)
        # If one derivative of the factor serves every outcome, only passes over the rows are left,
        # and those can run side by side.
        in_parallel = (
            not hat.draws
            and hat.inverse.shares_derivative
            and has_room(_PARALLEL_BYTES_PER_ROW * n)
        )
        of_sum, of_difference = together(
            lambda: decompose(y1 + y2), lambda: decompose(y1 - y2), n if in_parallel else 0
        )
        return deviations[0] * deviations[1] / 4, of_sum, of_difference

    def _across_outcomes(
        self, first: EffectOfOutcome, second: EffectOfOutcome
    ) -> tuple[Array, dict[str, Array]]:
        """The three values of β₁'Aβ₂ for two different outcomes; and, for each kind of random draw,
        the leave-out value by batch of draws, whose spread is the simulation error."""
        a, outcome_a = first
        b, outcome_b = second
        scale, of_sum, of_difference = self._polarised(*sorted((outcome_a, outcome_b)))
        plus, minus = of_sum.raw((a,), (b,)), of_difference.raw((a,), (b,))
        values = scale * (plus.values - minus.values)[0]
        by_batch = scale * (of_sum.batches(plus) - of_difference.batches(minus))
        batches = {_draws_key(self._first.decomposition): by_batch}
        if a == b:  # A is symmetric
            return values, batches
        fit_1, fit_2 = self._fit(outcome_a), self._fit(outcome_b)
        # The quadratic form of cov(a, b): its `a` and `b` take coefficients to the rows' effects.
        moment = self._first.part((a, b)).quadratic
        assert isinstance(moment, Moment)
        directed = DirectedMoment(moment.system, moment.a, moment.b, moment.shares)
        beta_1, beta_2 = fit_1.coefficients, fit_2.coefficients
        values += (dot(beta_1, directed.times(beta_2)) - dot(beta_2, directed.times(beta_1))) / 2
        skew_bias = self._skew_bias(directed, (a, b), fit_1, fit_2)
        values[2] -= skew_bias.mean()  # the leave-out value
        if len(skew_bias) > 1:
            batches["probes"] = skew_bias
        return values, batches

    def _skew_bias(self, directed: DirectedMoment, effects: Pair, fit_1: Fit, fit_2: Fit) -> Array:
        """The leave-out estimate of the bias in the skew part: one value if it is exact, or else
        one for each probe. `directed` is the unsymmetric A."""
        hat, system = fit_1.hat, fit_1.system
        # If single rows are left out, the skew part has no bias.
        if not isinstance(hat.solved_units, ClusterUnits):
            return np.zeros(1)
        clusters = hat.solved_units.left_out

        def cluster_sums(values: Array) -> RowMatrix:
            """The sum of value_i x_i' over each cluster's rows, of shape (clusters, k)."""
            return system.x.premultiplied(clusters.weighted_sums(values))

        # Within a cluster, the errors' covariance is estimated by the mean of two outer products:
        # each outcome with the other's leave-out residual. Along levels nested in the cluster, the
        # outcome counts twice or not at all, as in the rule for one outcome.
        rule = fit_1.rule
        multiplier = rule.multiplier if isinstance(rule, WholeWorkerRule) else hat.within
        products = [
            (cluster_sums(multiplier(fit_1.centered)), cluster_sums(fit_2.leave_out_residual)),
            (cluster_sums(fit_1.leave_out_residual), cluster_sums(multiplier(fit_2.centered))),
        ]

        def bias(u: Array, v: Array) -> Array:
            """For each pair of columns, the bias if S⁻¹ A S⁻¹ were u v'."""
            total = np.zeros(u.shape[1])
            for of_first, of_second in products:
                total += np.einsum("ij,ij->j", of_first.times(u), of_second.times(v))
                total -= np.einsum("ij,ij->j", of_first.times(v), of_second.times(u))
            return total / 4

        factors = self._exact_factors(directed, effects, hat.solved_units)
        if factors is not None:
            return np.array([sum(bias(u, v).sum() for u, v in factors)], float)
        rng = np.random.default_rng([self._first.shared_inference.seed, _PROBE_STREAM])
        by_probe = []
        for block in column_blocks(_SKEW_PROBES, system.n):
            signs = centred_signs(rng, directed.shares, block.stop - block.start)
            by_probe.append(
                bias(
                    system.solve(directed.a.transposed_times(signs)),
                    system.solve(directed.b.transposed_times(signs)),
                )
            )
        return np.concatenate(by_probe)

    def _exact_factors(
        self, directed: DirectedMoment, effects: Pair, solved_units: ClusterUnits
    ) -> Iterator[tuple[Array, Array]] | None:
        """Pairs of matrices (u, v), each with k rows, whose products u v' add up to all of
        S⁻¹ A S⁻¹ that has a skew bias; None if they would cost too much."""
        # If the solved columns have rank 1 or less in every cluster, their part of B is symmetric
        # there, and only the border's part counts. `layout.is_diagonal` says whether they have.
        system, estimation = directed.system, self._first.estimation
        counts_workers = isinstance(estimation.main.rule, WholeWorkerRule)  # a further direction
        if solved_units.layout.is_diagonal and not counts_workers:
            return _border_factors(directed)
        design = estimation.design
        # A is a sum over the levels of the second effect: the share-weighted sum of the first
        # effect's rows in the level, times the level's own row less the mean row.
        block = design.family_of(design.effects[effects[1]]).block
        shares = self._first.decomposition.averager.shares
        a, b = (system.predictor_matrix(estimation.predictors.effects[name]) for name in effects)
        level_sums = csr(group_sums(block.codes, block.levels, np.array(shares)))
        level_share = np.bincount(block.codes, shares)
        sums_of_a = a.premultiplied(level_sums).joined()
        means_of_b = b.premultiplied(level_sums.multiply(1 / level_share[:, None])).joined()
        cost = (
            cost_of_solves(system, [PooledPredictor.of_groups(means_of_b)])
            + _OPERATIONS_PER_CLUSTER * block.levels * solved_units.count
        )
        if cost > AFFORDABLE:
            return None
        mean_row = level_share @ means_of_b
        return (
            (
                system.solve(sums_of_a[levels].toarray().T),
                system.solve((means_of_b[levels].toarray() - mean_row).T),
            )
            for levels in column_blocks(block.levels, max(system.width, solved_units.count))
        )


def _border_factors(directed: DirectedMoment) -> Iterator[tuple[Array, Array]]:
    """Pairs (u, v) whose products u v' add up to the border's part of S⁻¹ A S⁻¹, which is
    S⁻¹ A S⁻¹ - S₀⁻¹ A S₀⁻¹ = K (S⁻¹ A'K)' + (S₀⁻¹ A K) K'."""
    system = directed.system
    transposed = DirectedMoment(system, directed.b, directed.a, directed.shares)
    for columns in column_blocks(system.border.shape[1], system.n):
        border = system.border[:, columns]
        yield border, system.solve(transposed.times(border))
        solved = np.zeros(border.shape)
        solved[: system.n_solved] = system.solve_without_border(
            directed.times(border)[: system.n_solved]
        )
        yield solved, border


def _draws_key(decomposition: Decomposition) -> str:
    """A name for the random projections behind a decomposition. Fits with the same settings share
    their draws, so their simulation errors are combined batch by batch under one name."""
    jla = decomposition.fit.hat.jla
    return repr(None if jla is None else jla.jla_settings)
