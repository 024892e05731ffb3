"""The leave-out test of many linear restrictions (KSS, Remark 6 and equations 11-12).

P and P̃ are the hat matrices of the model and of the restricted model, M = I - P, M̃ = I - P̃, and
e = My. With B = P - P̃, the hypothesis is that θ = μ'Bμ is zero, where μ = E[y]. A *unit* c is the
row or cluster that is left out at a time, and L is block diagonal, with the blocks B_cc M_cc⁻¹.
The leave-out estimate of θ is y'By - y'Le = y'Cy, for C = B - (LM + ML') / 2.

The statistic is that estimate over its standard error under the null. Here the code departs from
the paper, which splits the sample and refers to the normal. With W = ML' - LM, the variance is

    Σ (Wy)_i² s_i + Σ (2 C_il² - W_il²) s_i s_l,

where the error variances s_i come from the restricted residuals, or in small models from leaving
three rows out (Anatolyev and Sølvsten). The statistic is referred to a standardised F. JLA is the
approximation of leverages by random projections, whose draws come in independent *batches*.

A `Hat` holds the blocks P_cc, and `hat.inflation` the M_cc⁻¹. `hat.within` projects off the levels
that lie wholly inside a cluster, and so are left out with it. `hat.units` multiplies by such
blocks, sums rows by unit, and spreads a unit's value over its rows. The *border* is the dense and
small controls, which the blocks of a large sample may omit. A *probe* is a vector of random signs
that estimates the double sum. `spilled` may move an array to disk.

A `Hypothesis` holds its `rank`, and the `restricted` model's normal equations or `functions` F with
B = XS⁻¹F'FS⁻¹X', where X is the regressors and S = X'X. A system's `residual` applies its M, and
its `border` has a column for each such control. `fit.center` is a flag: whether y is taken less its
mean. `hat.leave_out` applies each M_cc⁻¹, and `hat.jla` is None if the leverages are exact.

F is whitened: FS⁻¹F' = I. Up to the rank `FEW`, B is always made of F. `units.inflate` multiplies
by the blocks that `units.inverse_of_complement` gives, which are negative powers of I - blocks.
"""

from dataclasses import dataclass

import numpy as np

from kssreg._base.arrays import Array, dot, scale_rows
from kssreg._base.caching import Frozen
from kssreg._base.memory import release_memory
from kssreg._base.spill import spilled
from kssreg._components.estimation import Estimation
from kssreg._components.estimator import simulation_error
from kssreg._inference.intervals.distributions import mixture_tail
from kssreg._inference.restrictions.hypothesis import FEW, Hypothesis
from kssreg._inference.variance.leave_out_matrix import column_squares, estimate_trace
from kssreg._inference.variance.leave_three_out import ThreeOut
from kssreg._leaveout.hat import Hat
from kssreg.errors import KSSError

# Models with no effects get the leave-three-out variance up to here: it takes n³ steps.
_THREE_OUT_ROWS = 300
_NOISY_RANK = 5  # but not up to this rank, where its noise makes the test over-reject
# With so many restrictions to a control, in a large sample, the controls' part in the clusters'
# blocks is too small to matter to the variance. The estimate itself still has it.
_RANK_PER_CONTROL = 100
_STREAM = 4  # joins the seed, so that the probes here are independent of other draws


@dataclass(frozen=True)
class TestOutcome:
    """What a test found, be it this one or a Wald test."""

    statistic: float  # the estimate over its standard error; or chi-squared, or F
    pvalue: float  # from the upper tail
    variance: str  # the name of the variance estimator, for the user
    notes: list[str]  # each fallback that was taken, for the user


class RemovedBlocks(Frozen):
    """The diagonal blocks of B = P - P̃, the part of the fit that a hypothesis removes.

    Attributes
    ----------
    blocks
        The blocks B_cc in one flat array: (n,) if units are rows.
    hat
        The diagonal blocks of P, and the units.
    directions
        (n, rank) an orthonormal basis of B's range, if the blocks were made of that; else None.
    smaller
        The diagonal blocks of P̃, if the blocks were made as a difference; else None.
    """

    def __init__(self, estimation: Estimation, hypothesis: Hypothesis, hat: Hat) -> None:
        system = hat.system
        directions: Array | None = None
        smaller: Hat | None = None
        if hypothesis.rank <= FEW or hypothesis.restricted is None:
            functions = hypothesis.with_functions().functions
            assert functions is not None
            directions = system.x.times(system.solve(functions.T))
            self.blocks = hat.units.outer(directions, directions)
        else:
            smaller = estimation.restricted_hat(hypothesis.restricted, hat.left_out)
            n_border = max(system.border.shape[1], smaller.system.border.shape[1])
            if hat.clustered and hypothesis.rank > _RANK_PER_CONTROL * n_border:
                # In a large sample, this hat's blocks omit the border.
                hat = hat.for_standard_errors()
                smaller = smaller if hat.includes_border else smaller.without_border_blocks()
            self.blocks = hat.blocks - smaller.blocks_in(hat.units)
        self.hat = hat
        self.directions = directions
        self.smaller = smaller

    def batches(self, centered: Array, residual: Array) -> dict[str, Array]:
        """For each model that uses JLA, how each batch alone would move the correction y'Le.

        `centered` is that y. Where B is a difference of two hats, the correction is
        Σ y_c' M̃_cc M_cc⁻¹ e_c less a constant, so both models' leverages move it.
        """
        hat, smaller, units = self.hat, self.smaller, self.hat.units
        if hat.jla is None:
            return {}
        multiplier = units.times(self.blocks, centered)  # of M_cc⁻¹ e_c
        if smaller is not None:
            multiplier += centered - units.times(hat.blocks, centered)
        # `totals` is how each batch alone would change the sum of left_c' M_cc⁻¹ right_c, for two
        # vectors. `by_jla_cell` first merges the rows that share one estimated leverage.
        batches = {"projections": hat.jla.totals(*hat.by_jla_cell(multiplier, residual))}
        if smaller is not None and smaller.jla is not None:
            # M̃ moves by -M̃ (the change of its inverse) M̃, so both vectors are taken times M̃_cc.
            vectors = (centered, hat.leave_out(residual))
            left, right = (v - units.times(hat.blocks - self.blocks, v) for v in vectors)
            batches["restricted projections"] = smaller.jla.totals(
                *smaller.by_jla_cell(left, right)
            )
        return batches


class LeaveOutTest(Frozen):
    """The test of one hypothesis on one design, for any outcome.

    Attributes
    ----------
    hat
        The diagonal blocks of P, and the units.
    hypothesis
        The restrictions.
    seed
        The seed of the random probes that estimate the double sum.
    blocks, correction_weights
        The diagonal blocks of B and of L, each in one flat array: (n,) if units are rows.
    directions
        (n, rank) an orthonormal basis of B's range; None if the restricted model gives B.
    """

    def __init__(self, estimation: Estimation, hypothesis: Hypothesis, hat: Hat) -> None:
        self._removed_blocks = RemovedBlocks(estimation, hypothesis, hat)
        self.hat = hat = self._removed_blocks.hat
        system, units = hat.system, hat.units
        self.hypothesis = hypothesis
        self.seed = estimation.options.seed
        self.blocks = self._removed_blocks.blocks
        self.directions = self._removed_blocks.directions
        self.correction_weights = units.product(self.blocks, hat.inflation)
        # M̃_cc to the power -1/2, which gives restricted residuals the size of errors.
        self._standardiser = units.inverse_of_complement(hat.blocks - self.blocks, 0.5)
        self._is_centred = system.spans_constant and hypothesis.fit.center
        self._three_out = _three_out_if_suited(estimation, hypothesis, hat)

    def _centre(self, y: Array) -> Array:
        """The weighted outcome less its mean, if the fit centres it."""
        if not self._is_centred:
            return y
        root_weight = self.hat.system.regressors.weigh(np.ones(len(y)))
        return y - root_weight * (dot(root_weight, y) / dot(root_weight, root_weight))

    def _b_times(self, values: Array, residual: Array) -> Array:
        """B times `values`, given their `residual`, which is M times them."""
        if self.directions is not None:
            return self.directions @ (self.directions.T @ values)
        assert self.hypothesis.restricted is not None
        restricted_residual = self.hypothesis.restricted.residual(values)
        return np.subtract(restricted_residual, residual, out=restricted_residual)

    def c_and_w_times(self, values: Array) -> tuple[Array, Array]:
        """C times a vector or columns, and W times them. Under the null, Wμ = -2Cμ."""
        # C = B - (LM + ML') / 2 and W = ML' - LM. The steps are in place, as the arrays are long.
        system, units = self.hat.system, self.hat.units
        residual = system.residual(values)
        c_times = self._b_times(values, residual)
        lm_times = units.times(self.correction_weights, residual)
        del residual
        c_times -= lm_times
        w_times = system.residual(units.times(self.correction_weights, values, transposed=True))
        w_times -= lm_times
        c_times -= np.multiply(w_times, 0.5, out=lm_times)
        release_memory(system.n)
        return c_times, w_times

    def run(self, y: Array) -> TestOutcome:
        """Test the hypothesis on the outcome y, (n,), which is times the root of any weights."""
        hat, units, rank = self.hat, self.hat.units, self.hypothesis.rank
        residual = spilled(hat.system.residual(y))
        removed = self._b_times(y, residual)
        centered = spilled(hat.within(self._centre(y)))
        estimate = dot(removed, removed) - self._correction(centered, residual)
        # Under the null, the outer product of a unit's `error_proxy` is on average its errors'
        # covariance. Otherwise the restricted residuals also hold the signal, of which `estimate`
        # is the sum of squares. Scaling it out keeps the power, and gives the F test if balanced.
        plug_in = float(removed @ removed)
        restricted_ssr = plug_in + float(residual @ residual)
        noise_share = 1 - min(estimate, plug_in) / (restricted_ssr or 1)
        error_proxy = np.sqrt(noise_share) * units.inflate(self._standardiser, residual + removed)
        error_proxy = spilled(error_proxy)

        del removed
        release_memory(hat.system.n)
        variance, variance_name, notes = self._null_variance(centered, residual, error_proxy)
        by_model = self._removed_blocks.batches(centered, residual)
        variance += sum(simulation_error(batches) ** 2 for batches in by_model.values())
        if not variance > 0:
            raise KSSError(
                "The restricted model fits exactly, so there is nothing to test against."
            )

        # The weights of the chi-squares in y'By: equal, unless its directions are at hand.
        weights = np.full(1, 1.0 / rank)
        if self.directions is not None:
            scores = units.sums(scale_rows(error_proxy, self.directions))
            weights = np.maximum(np.linalg.eigvalsh(scores.T @ scores), 0)
            weights /= weights.sum()
        statistic = float(estimate / np.sqrt(variance))
        pvalue = tail(statistic, np.broadcast_to(weights, rank), self.hypothesis.fit.df_resid)
        return TestOutcome(statistic, pvalue, variance_name, notes)

    def _correction(self, centered: Array, residual: Array) -> float:
        """The bias correction y'Le, which is the sum of y_c' (P_cc - P̃_cc) M_cc⁻¹ e_c."""
        hat, smaller = self.hat, self._removed_blocks.smaller
        if hat.includes_border or smaller is None:
            return dot(centered, hat.units.times(self.correction_weights, residual))
        leave_out = hat.leave_out(residual)  # P_cc times it is itself less the residual
        return dot(centered, leave_out - residual) - smaller.block_product(centered, leave_out)

    def _null_variance(
        self, centered: Array, residual: Array, error_proxy: Array
    ) -> tuple[float, str, list[str]]:
        """The estimate's variance under the null, the name of its estimator, and any notes."""
        notes = []
        if self._three_out is not None:
            c, w = self.c_and_w_times(np.eye(len(centered)))
            variance, conservative_rows = self._three_out.estimate(
                centered, residual, w, 2 * c * c - w * w
            )
            if variance > 0 and not conservative_rows:
                return variance, "leave-three-out", []
            why = "It was negative"
            if conservative_rows:
                why = "Some triples of rows cannot be left out"
            notes.append(f"{why}, so the leave-three-out variance was not used.")
        variance, residual_notes = self._variance_from_residuals(centered, error_proxy)
        return variance, "restricted residuals", notes + residual_notes

    def _variance_from_residuals(
        self, centered: Array, error_proxy: Array
    ) -> tuple[float, list[str]]:
        """The variance with s_i = error_proxy_i², and a note if its term in W_il² had to go."""
        units = self.hat.units

        def scores(values: Array) -> Array:
            return units.sums(scale_rows(error_proxy, values))

        dominant = np.empty((units.count, 0))  # directions that the probes need not estimate
        if self.directions is not None and self.hypothesis.rank <= FEW:
            dominant = np.linalg.qr(scores(self.directions))[0]
        linear = float(np.sum(scores(self.c_and_w_times(centered)[1]) ** 2))

        def double_sum(w_factor: float) -> float:
            """Σ (2 C_il² - w_factor W_il²) s_i s_l, from random signs on the units."""

            def quadratic_form(signs: Array) -> Array:
                c, w = self.c_and_w_times(scale_rows(error_proxy, units.spread(signs)))
                return 2 * column_squares(scores(c)) - w_factor * column_squares(scores(w))

            rng = np.random.default_rng([self.seed, _STREAM])
            return estimate_trace(quadratic_form, units.count, rng, linear, dominant)

        variance = linear + double_sum(w_factor=1)
        if variance <= 0:
            note = "The variance was negative, so its upward-biased form was used."
            return linear + double_sum(w_factor=0), [note]
        return variance, []


def _three_out_if_suited(
    estimation: Estimation, hypothesis: Hypothesis, hat: Hat
) -> ThreeOut | None:
    """The leave-three-out estimator, if it applies to this test and is the better choice."""
    if hat.system.n > _THREE_OUT_ROWS or hypothesis.rank <= _NOISY_RANK:
        return None
    if estimation.design.effects or hat.clustered or hat.draws is not None:
        return None
    three_out = ThreeOut(hat)
    return three_out if three_out.pairs_can_be_left_out else None


def tail(statistic: float, weights: Array, df: float) -> float:
    """The p-value of a statistic that is a standardised F, with `df` residual degrees of freedom
    and a numerator of chi-squares whose `weights`, (rank,), sum to one."""
    sd = np.sqrt(2 * weights @ weights + 2 / df)  # of that F, to first order; its mean is about 1
    return mixture_tail(float(1 + statistic * sd), weights, df)
