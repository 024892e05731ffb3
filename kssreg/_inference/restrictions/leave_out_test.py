"""The leave-out test of many restrictions: θ = y'Cy with B = P - P̃, against its null variance."""

from dataclasses import dataclass

import numpy as np

from kssreg._base.arrays import Array, scale_rows
from kssreg._base.caching import Frozen
from kssreg._components.estimation import Estimation
from kssreg._components.estimator import simulation_error
from kssreg._inference.intervals.distributions import mixture_tail
from kssreg._inference.restrictions.hypothesis import FEW, Hypothesis
from kssreg._inference.variance.leave_out_matrix import column_squares, mean_square
from kssreg._inference.variance.leave_three_out import ThreeOut
from kssreg._leaveout.hat import Hat
from kssreg.errors import KSSError

SMALL = 300  # dense designs up to this many rows get the leave-three-out variance
_TOO_NOISY = 5  # but not up to this rank, where its noise makes the test over-reject


@dataclass(frozen=True)
class TestOutcome:
    statistic: float
    pvalue: float
    variance: str
    notes: list[str]


class RemovedBlocks(Frozen):
    """The blocks of B = P - P̃: from its few `directions`, or from the `smaller` model's hat."""

    def __init__(self, estimation: Estimation, hypothesis: Hypothesis, hat: Hat) -> None:
        system, units = hat.system, hat.units
        directions: Array | None = None
        smaller: Hat | None = None
        if hypothesis.rank <= FEW or hypothesis.restricted is None:
            functions = hypothesis.with_functions().functions
            assert functions is not None
            directions = system.x.times(system.solve(functions.T))
            self.blocks = units.outer(directions, directions)
        else:
            smaller = estimation.restricted_hat(hypothesis.restricted, hat.left_out)
            self.blocks = hat.blocks - smaller.blocks_in(units)
        self.hat, self.directions, self.smaller = hat, directions, smaller

    def batches(self, centered: Array, residual: Array) -> dict[str, Array]:
        """How simulated leverages move the correction, y' B M⁻¹ e. Where B is a difference of
        two hats, that is y' M̃ M⁻¹ e less a constant."""
        hat, smaller, units = self.hat, self.smaller, self.hat.units
        if hat.jla is None:
            return {}
        left = units.times(self.blocks, centered)
        if smaller is not None:
            left += centered - units.times(hat.blocks, centered)
        found = {"projections": hat.jla.totals(left, residual)}
        if smaller is not None and smaller.jla is not None:
            # M̃ moves by -M̃ (the change of its inverse) M̃.
            ends = (centered, hat.leave_out(residual))
            pair = [v - units.times(hat.blocks - self.blocks, v) for v in ends]
            found["restricted projections"] = smaller.jla.totals(*pair)
        return found


class LeaveOutTest(Frozen):
    """What depends on the design and the restrictions alone, so that it serves any outcome."""

    def __init__(self, estimation: Estimation, hypothesis: Hypothesis, hat: Hat) -> None:
        self.hat = hat
        self.hypothesis, self.seed = hypothesis, estimation.options.seed
        system, units = hat.system, hat.units
        self._part = RemovedBlocks(estimation, hypothesis, hat)
        self.blocks, self.directions = self._part.blocks, self._part.directions
        self.ratio = units.product(self.blocks, hat.inflation)
        self._root = units.inverse_of_complement(hat.blocks - self.blocks, 0.5)
        ones = system.regressors.weigh(np.ones(system.n))
        centered = system.spans_constant and hypothesis.fit.center
        self._constant = ones / np.linalg.norm(ones) * centered
        small = system.n <= SMALL and hypothesis.rank > _TOO_NOISY and not estimation.design.effects
        three = ThreeOut(hat) if small and not hat.clustered and hat.draws is None else None
        self._three = three if three and three.pairs_can_be_left_out else None

    def _removed(self, values: Array, fitted: Array) -> Array:
        """B values, given P values."""
        if self.directions is not None:
            return self.directions @ (self.directions.T @ values)
        assert self.hypothesis.restricted is not None
        return self.hypothesis.restricted.residual(values) - (values - fitted)

    def kernels(self, values: Array) -> tuple[Array, Array]:
        """C values and W values, where W = M L' - L M has C's mean part: W μ = -2 C μ."""
        system, units = self.hat.system, self.hat.units
        fitted = system.project(values)
        after = units.times(self.ratio, values - fitted)
        before = units.times(self.ratio, values, transposed=True)
        before -= system.project(before)
        return self._removed(values, fitted) - (before + after) / 2, before - after

    def run(self, y: Array) -> TestOutcome:
        hat, units, rank = self.hat, self.hat.units, self.hypothesis.rank
        residual = hat.system.residual(y)
        removed = self._removed(y, y - residual)
        centered = hat.within(y - self._constant * (self._constant @ y))
        corrections = centered * units.times(self.ratio, residual)
        estimate = float(removed @ removed - corrections.sum())
        # Under the null, unit c's errors have the covariance t_c t_c' on average.
        # Otherwise the restricted residuals also hold the signal, of which `estimate` is the
        # sum of squares. Scaling it out keeps the power, and gives the F test if balanced.
        explained = float(removed @ removed)
        noise = 1 - min(estimate, explained) / (explained + float(residual @ residual) or 1)
        roots = np.sqrt(noise) * units.inflate(self._root, residual + removed)

        notes, name, variance = [], "restricted residuals", 0.0
        if self._three is not None:
            c, w = self.kernels(np.eye(len(y)))
            variance, lost = self._three.estimate(centered, residual, w, 2 * c * c - w * w)
            if variance > 0 and not lost:
                name = "leave-three-out"
            else:
                why = "Some triples of rows cannot be left out" if lost else "It was negative"
                notes.append(f"{why}, so the leave-three-out variance was not used.")
        if name != "leave-three-out":
            variance = self._from_residuals(centered, roots, notes)
        batches = self._part.batches(centered, residual).values()
        variance += sum(simulation_error(own) ** 2 for own in batches)
        if not variance > 0:
            raise KSSError(
                "The restricted model fits exactly, so there is nothing to test against."
            )

        weights = np.full(1, 1.0 / rank)
        if self.directions is not None:
            scores = units.sums(scale_rows(roots, self.directions))
            weights = np.maximum(np.linalg.eigvalsh(scores.T @ scores), 0)
            weights /= weights.sum()
        statistic = float(estimate / np.sqrt(variance))
        pvalue = tail(statistic, np.broadcast_to(weights, rank), self.hypothesis.fit.df_resid)
        return TestOutcome(statistic, pvalue, name, notes)

    def _from_residuals(self, centered: Array, roots: Array, notes: list[str]) -> float:
        units = self.hat.units

        def scores(values: Array) -> Array:
            return units.sums(scale_rows(roots, values))

        def traces(of_w: float) -> float:
            def squares(signs: Array) -> Array:
                c, w = self.kernels(scale_rows(roots, units.spread(signs)))
                return 2 * column_squares(scores(c)) - of_w * column_squares(scores(w))

            rng = np.random.default_rng([self.seed, 4])
            return mean_square(squares, units.count, rng, linear, top)

        top = np.empty((units.count, 0))
        if self.directions is not None and self.hypothesis.rank <= FEW:
            top = np.linalg.qr(scores(self.directions))[0]
        linear = float(np.sum(scores(self.kernels(centered)[1]) ** 2))
        variance = linear + traces(1)
        if variance <= 0:
            notes.append("The variance was negative, so its upward-biased form was used.")
            variance = linear + traces(0)
        return variance


def tail(statistic: float, weights: Array, df: float) -> float:
    """The p-value of a statistic that is a standardised mixture of F's."""
    return mixture_tail(float(1 + statistic * np.sqrt(2 * weights @ weights + 2 / df)), weights, df)
