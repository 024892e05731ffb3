"""OLS, 2SLS and UJIVE for one outcome, with their standard errors and the first stage's strength.

Y is the outcome and D the treatment. M_W takes residuals on the controls, M on the controls and the
instruments, and H = M_W - M. Each estimator is z'Y / z'D, with z = A D for a matrix of its own:
M_W for OLS, H for 2SLS, and for Kolesár's UJIVE the leave-out G, which is H with no diagonal
blocks. A *unit* is the row or cluster that is left out at a time.

With u = Y - βD, the estimate's error is z'u / z'D. The variance of z'u is estimated by the sum of
the squares of the units' *scores*. Row by row, those are

    z ∘ M_W u                if the effect is the same for all;
    z ∘ M_W u + M D ∘ A'u    if it is not, so that the instruments predict u.

Vectors have a value for each of the n rows, times the root of any weights.

∘ is the entrywise product. A variable v comes as `Residuals`: its `values` are v, `on_controls` is
M_W v, `on_all` is M v, and `explained` is H v. The `FirstStage` has UJIVE's z as `instrument`, and
the number of instruments as `rank`. Its `transposed_times` gives G'v, and `own_part` gives (H -
G)v. `restored(v)` and `treatment_errors` are M_W v and M D, inflated to the size of errors.
`solved_units.sums` adds rows up by unit. Large models approximate the leverages by `draws` random
projections.

`center` is a flag: whether Y and D are taken less their means. `y.less(b, d)` is Y - bD with its
residuals. `stage.hat` and `stage.controls_hat` hold the leverages behind M and M_W, and their
`system` the normal equations. The 2 x 2 matrices below are in the order (u, D).
"""

from dataclasses import dataclass, replace

import numpy as np

from kssreg._base.arrays import Array, dot, positive_part
from kssreg._design.fit_options import FitOptions
from kssreg._instruments.first_stage import FirstStage, Residuals, centred
from kssreg._instruments.problem import InstrumentProblem
from kssreg._instruments.weak import WEAK_STRENGTH, RobustTest
from kssreg.errors import KSSError

NEGLIGIBLE_SIMULATION = 0.1  # of the standard error; it then adds under 1% to the variance
_MUCH_NOISE = 0.15  # of UJIVE's variance; counted twice, it makes a 95% interval cover 96.6%
_DRAW_GROWTH = 4  # halves the simulation error
_MOST_DRAWS = 4096  # where the search stops, and leaves a note
_NO_FIRST_STAGE = 1e-12  # z'D under this share of the treatment's residual variance is rounding


@dataclass(frozen=True)
class Estimate:
    """One estimator's effect of the treatment."""

    coef: float  # β̂
    se: float  # its standard error, if the effect may differ between people
    se_homogeneous: float  # and if it may not


@dataclass(frozen=True, eq=False)
class Estimates:
    """All the numbers of one outcome's fit.

    Attributes
    ----------
    ols, tsls, ujive : Estimate
        The three estimators.
    robust : RobustTest
        UJIVE's test for a weak first stage.
    strength : float
        z'D over its standard error. It is about 0 if the instruments are irrelevant.
    effective_f : float
        D'HD over the part of it that is noise. It is about 1 if they are.
    partial_r2 : float
        z'D / D'M_W D: the share of D's variance, net of the controls, that they truly explain.
    counted_twice : float
        The noise that UJIVE's squared scores count twice, in the units of its variance.
    mc_error : float
        The standard error that random projections give UJIVE; 0 if the fit is exact.
    """

    ols: Estimate
    tsls: Estimate
    ujive: Estimate
    robust: RobustTest
    strength: float
    effective_f: float
    partial_r2: float
    counted_twice: float
    mc_error: float

    @property
    def is_weak(self) -> bool:
        """Whether the first stage is too weak for UJIVE to be about normal."""
        return not self.strength >= WEAK_STRENGTH

    @property
    def needs_robust(self) -> bool:
        """Whether the normal interval is off: the first stage is weak, or its noise is so large a
        part of the standard error that the interval is too wide."""
        return self.is_weak or self.counted_twice > _MUCH_NOISE * self.ujive.se**2


def fit_to_tolerance(
    problem: InstrumentProblem, options: FitOptions
) -> tuple[FirstStage, Residuals, Estimates]:
    """The first stage, and the residuals and estimates of the model's outcome. Unless the caller
    fixed them, the draws of any random projections rise until their error is negligible."""
    fixed_draws = options.draws is not None
    while True:
        stage = FirstStage.of(problem, options)
        outcome = stage.factored.sample.spec.outcome
        y = stage.residuals(outcome.values[:, 0], outcome.labels[0])
        estimates = estimate(stage, y, options.center)
        draws = stage.draws or _MOST_DRAWS
        is_negligible = estimates.mc_error <= NEGLIGIBLE_SIMULATION * estimates.ujive.se
        if fixed_draws or is_negligible or draws >= _MOST_DRAWS:
            return stage, y, estimates
        options = replace(options, draws=min(_DRAW_GROWTH * draws, _MOST_DRAWS))
        del stage, y  # free these projections before the next are made


def estimate(stage: FirstStage, y: Residuals, center: bool) -> Estimates:
    """The three estimates for the outcome `y`, and the measures of the first stage."""
    y, d = _variables(stage, y, center)
    ols, tsls = _ols(stage, y, d), _tsls(stage, y, d)
    ujive, u = _ujive(stage, y, d)
    noise = _noise_per_instrument(stage, u, d)
    squares, products = _squared_scores(stage, u, d), _product_covariance(noise)
    covariance = _robust_covariance(squares, products, stage.rank)
    of_first_stage = _robust_covariance(squares[1:, 1:], products[1:, 1:], stage.rank).item()
    explained = dot(stage.instrument, d.values)
    with np.errstate(divide="ignore"):  # the instruments may determine the treatment
        effective_f = dot(d.explained, d.on_controls) / (stage.rank * noise[1, 1])
    return Estimates(
        ols=ols,
        tsls=tsls,
        ujive=ujive,
        robust=RobustTest(ujive.coef, covariance / explained**2),
        strength=float(explained / np.sqrt(of_first_stage)),
        effective_f=float(effective_f),
        partial_r2=explained / dot(d.on_controls, d.on_controls),
        counted_twice=float(stage.rank * products[0, 0] / explained**2),
        mc_error=stage.simulation_error(u.values) / abs(explained),
    )


def centred_se(stage: FirstStage, y: Residuals) -> float:
    """The standard error that UJIVE has with center=True."""
    return _ujive(stage, *_variables(stage, y, center=True))[0].se


def _variables(stage: FirstStage, y: Residuals, center: bool) -> list[Residuals]:
    """Y and D; with `center`, less their means.

    UJIVE's z is orthogonal to the controls only on average, so a constant in Y or D adds noise.
    """
    variables = [y, stage.treatment]
    if not center:
        return variables
    if not stage.controls_hat.system.spans_constant:
        raise KSSError("center=True needs an intercept among the controls. Add one.")
    return [replace(v, values=centred(v.values, stage.hat.system)) for v in variables]


def _ujive(stage: FirstStage, y: Residuals, d: Residuals) -> tuple[Estimate, Residuals]:
    """UJIVE, and u at its estimate."""
    z = stage.instrument
    explained = dot(z, d.values)
    if abs(explained) <= _NO_FIRST_STAGE * dot(d.on_controls, d.on_controls):
        raise KSSError(
            "The instruments explain none of the treatment, so there is no estimate. Use others."
        )
    coef = dot(z, y.values) / explained
    u = y.less(coef, d)
    further = d.on_all * stage.transposed_times(u)
    return _with_errors(stage, coef, explained, z * u.on_controls, further), u


def _ols(stage: FirstStage, y: Residuals, d: Residuals) -> Estimate:
    z = d.on_controls
    coef = dot(z, y.on_controls) / dot(z, z)
    return _with_errors(stage, coef, dot(z, z), z * (y.on_controls - coef * z), 0.0)


def _tsls(stage: FirstStage, y: Residuals, d: Residuals) -> Estimate:
    z = d.explained
    coef = dot(z, y.on_controls) / dot(z, z)
    u = y.less(coef, d)
    return _with_errors(stage, coef, dot(z, z), z * u.on_controls, d.on_all * u.explained)


def _with_errors(
    stage: FirstStage, coef: float, denominator: float, scores: Array, further: Array | float
) -> Estimate:
    """An estimate from its rows' `scores`, and the `further` ones of effects that differ."""
    sums = stage.hat.solved_units.sums
    se, se_homogeneous = (
        float(np.linalg.norm(sums(rows)) / abs(denominator)) for rows in (scores + further, scores)
    )
    return Estimate(coef, se, se_homogeneous)


def _noise_per_instrument(stage: FirstStage, *variables: Residuals) -> Array:
    """The covariance matrix of the errors that one instrument's fit of the `variables` picks up."""
    own_parts = map(stage.own_part, variables)
    products = np.array([[dot(v.on_all, part) for v in variables] for part in own_parts])
    # Under clusters or random projections, the products need not be a covariance exactly.
    return positive_part((products + products.T) / (2 * stage.rank))


def _squared_scores(stage: FirstStage, u: Residuals, d: Residuals) -> Array:
    """The sums of squares and products, (2, 2), of the scores of z'u and z'D. They undo the
    shrinking of the residuals by the fit."""
    sums, z = stage.hat.solved_units.sums, stage.instrument
    errors = stage.treatment_errors
    scores = [sums(errors * stage.transposed_times(v) + z * stage.restored(v)) for v in (u, d)]
    return np.array([[dot(a, b) for a in scores] for b in scores])


def _robust_covariance(squares: Array, products: Array, n_instruments: int) -> Array:
    """The covariance of z'u and z'D, or of one of them, from the `squares` of their scores.

    It has a part that is linear in the errors, and each instrument adds `products`. Squared scores
    count those twice. So they are taken out, and put back once, with one more: with two or three
    instruments, the scores can all be near zero by chance.
    """
    # At unit diagonal, so that the units of Y and D do not decide what is clipped.
    root = np.sqrt(np.maximum(np.diag(squares), np.finfo(float).tiny))
    scale = np.outer(root, root)
    linear = scale * positive_part((squares - 2 * n_instruments * products) / scale)
    return linear + (n_instruments + 1) * products


def _product_covariance(noise: Array) -> Array:
    """What one instrument adds to the covariance of z'u and z'D, from its `noise` in u and D."""
    return noise[1, 1] * noise + np.outer(noise[1], noise[1])
