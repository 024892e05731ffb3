"""The fit's sparse columns again, weighted by precision, with one effect drawn towards zero.

The effect ψ has J levels, and a prior of variance τ². The sparse columns X₀ are the *blocks* of
categorical terms that the solver factors, each with *slots* for its intercept and slopes. D has the
inverses of the rows' smoothed error variances. The posterior precision of the coefficients is

    H = X₀'DX₀ + (the identity on ψ) / τ².

That is X'X for a design with J further *prior rows*, each of which observes one level's effect as
zero with the weight 1 / τ². So the fit's own solver serves. G is ψ's J x J block of H⁻¹.

Where clusters are left out, a cluster has one error variance *along* its mean and one *across* it.
If X₀ is constant within clusters, as in matches, only the first matters. Otherwise the excess is a
*shock* that the cluster's rows share: one more block, with prior rows of its own.

A *cell* here is the rows on which X₀ is the same. `errors.variances` has, for each *unit* (the row
or cluster that is left out at a time), the variance across and then along, or only one of them. In
`Regressors`, `extra` is sparse columns in no block, and `root` the root of the weights. A `System`
is their normal equations, whose `basis` takes its *internal* coefficients to the regressors' own.

A `Block` has each row's level as `codes`. Its `slots` are the variables that the levels' dummies
multiply, with None for the intercept's ones. Its `anchor` is any means that are taken off those
variables for precision; it is dropped here. The first `regressors.solved` blocks are X₀'s. `weigh`
multiplies rows by `root`, and `unweigh` divides. `units.codes` is each row's cluster, or None if
units are rows, and `units.spread` gives each row its unit's value.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, column_blocks, csr, is_constant_within, rademacher
from kssreg._base.groups import example_rows, pair_codes
from kssreg._effects.effect import Effect
from kssreg._inference.variance.error_model import ErrorModel
from kssreg._linalg.conjugate_gradients import LANES, ROUGH_TOLERANCE
from kssreg._linalg.implicit_matrix import inverse
from kssreg._linalg.regressors import Block, Regressors
from kssreg._linalg.system import System

LEAST_VARIANCE = 1e-4  # of the mean variance, so that rows that fit exactly get a finite weight
_TOLERANCE = 1e-8  # of an iterative solve; far below the simulation error of such a fit
_FEWEST_PROBES = 32  # for G's diagonal; with fewer, some standard errors would be a quarter off
_STREAM = 21  # joins the seed, so that these probes are independent of other draws


@dataclass(frozen=True, eq=False)
class Ridge:
    """The normal equations with the matrix H. Make them with `of`."""

    system: System  # on the data's rows, merged where X₀ is the same, and the prior rows
    functions: Sparse  # (J, width) takes the system's internal coefficients to ψ
    effects: Array  # (J,) the posterior mean of ψ under a prior mean of zero
    precision: Array  # (J,) H's diagonal at ψ

    @classmethod
    def of(cls, effect: Effect, variance: float, errors: ErrorModel) -> "Ridge":
        """The equations for an effect whose prior has the `variance` τ²."""
        fit = effect.fit
        regressors = fit.system.regressors
        blocks = [replace(block, anchor=None) for block in regressors.blocks[: regressors.solved]]
        has_slopes = any(slot is not None for block in blocks for slot in block.slots)
        if has_slopes or regressors.extra is not None:
            cells = np.arange(regressors.n)
        else:
            cells = reduce(pair_codes, [block.codes for block in blocks])
        weights = regressors.weigh(regressors.weigh(np.ones(regressors.n)))
        row_variances, shock_variances = _variances(errors, cells, weights)
        # Each prior is the number of a block, a slot, and the variance of each level.
        priors = [(effect.block, effect.slot, np.full(len(effect.shares), variance))]
        if shock_variances is not None:
            assert errors.units.codes is not None
            priors.append((len(blocks), 0, shock_variances))
            blocks.append(Block(errors.units.codes, len(shock_variances)))
            cells = pair_codes(cells, errors.units.codes)

        # The unknowns are the changes from least squares, so the data's outcome is the residual.
        weights /= row_variances
        cell_weights = np.bincount(cells, weights)
        residual = np.bincount(cells, weights * regressors.unweigh(fit.residual)) / cell_weights
        rows = example_rows(cells, len(cell_weights))
        merged = Regressors(
            blocks=tuple(block.take(rows) for block in blocks),
            extra=None if regressors.extra is None else regressors.extra[rows],
            dense=np.empty((len(rows), 0)),
            root=np.sqrt(cell_weights),
        )
        design = reduce(lambda design, prior: _with_prior(design, *prior), priors, merged)
        system = System.build(design, "exact" if fit.hat.draws is None else "jla")
        estimates = effect.estimates.to_numpy()
        outcome = np.zeros(design.n)
        outcome[: len(rows) + len(estimates)] = np.append(residual, -estimates)
        functions = csr(system.basis[effect.columns])
        change = functions @ system.coefficients(design.weigh(outcome), _TOLERANCE)
        block = design.blocks[effect.block]
        slot = block.slots[effect.slot]
        column = design.weigh(np.ones(design.n) if slot is None else slot)
        return cls(system, functions, estimates + change, np.bincount(block.codes, column**2))

    def times(self, columns: Array, tolerance: float = _TOLERANCE) -> Array:
        """G times `columns`, (J, any)."""
        product = np.empty(columns.shape)
        for some in column_blocks(columns.shape[1], self.system.width, 2 * LANES):
            right = self.functions.T @ columns[:, some]
            product[:, some] = self.functions @ self.system.solve(right, tolerance)
        return product

    def variances(self, shares: Array, draws: int | None, seed: int) -> tuple[Array, Array | None]:
        """Under G, the variance of each level less the levels' mean under `shares`, (J,); and its
        simulation error, which is None if H has a factor.

        Without one, a diagonal entry of a matrix T is the mean of r_j (Tr)_j over at least `draws`
        vectors r of random signs. Only the levels' correlations make that noisy, and they are low.
        """
        if self.system.factored:
            with_mean = self.times(shares[:, None])[:, 0]
            diagonal = inverse(self.system).variances(self.functions)
            return diagonal - 2 * with_mean + shares @ with_mean, None
        rng = np.random.default_rng([seed, _STREAM])
        count = max(draws or 0, _FEWEST_PROBES)
        scale = np.sqrt(self.precision)[:, None]  # lest a small level's noise swamp a large one
        total, squares = np.zeros((2, len(scale)))
        for some in column_blocks(count, len(scale)):
            signs = rademacher(rng, len(scale), some.stop - some.start)
            probes = signs * scale
            images = self.times(probes - np.outer(shares, probes.sum(axis=0)), ROUGH_TOLERANCE)
            products = signs / scale * (images - shares @ images)
            total += products.sum(axis=1)
            squares += (products**2).sum(axis=1)
        mean = total / count
        error = np.sqrt(np.maximum(squares / count - mean**2, 0) / (count - 1))
        least = (1 - shares) ** 2 / self.precision  # the variance if all else were known
        return np.maximum(mean, least), error


def _variances(errors: ErrorModel, cells: Array, weights: Array) -> tuple[Array, Array | None]:
    """Each row's weighted error variance, (n,); and that of each cluster's shock, if it needs one.

    `cells`, (n,), has one code for the rows on which X₀ is the same.
    """
    units = errors.units
    least = LEAST_VARIANCE * errors.variances[-1].mean()
    across, along = (np.maximum(errors.variances[part], least) for part in (0, -1))
    if len(errors.variances) == 1 or units.codes is None or is_constant_within(cells, units.codes):
        return units.spread(along), None
    across = np.minimum(across, along)
    return units.spread(across), np.maximum(along - across, least) / units.sums(weights)


def _with_prior(design: Regressors, number: int, slot: int, variances: Array) -> Regressors:
    """The design with a prior row for each level of block `number`, in its `slot`.

    A prior row has the levels of one of the design's rows, so that it links no new pair of columns,
    but it is zero in every other slot.
    """
    assert design.root is not None
    copied = example_rows(design.blocks[number].codes, len(variances))
    blocks = []
    for b, block in enumerate(design.blocks):
        slots: list[Array | None] = []
        for s, values in enumerate(block.slots):
            is_observed = (b, s) == (number, slot)
            if values is None and is_observed:
                slots.append(None)
            else:
                values = np.ones(design.n) if values is None else values
                slots.append(np.append(values, np.full(len(copied), float(is_observed))))
        codes = np.append(block.codes, block.codes[copied])
        blocks.append(replace(block, codes=codes, slots=tuple(slots)))
    extra = design.extra
    if extra is not None:
        extra = csr(sparse.vstack([extra, csr((len(copied), extra.shape[1]))]))
    root = np.append(design.root, variances**-0.5)
    return Regressors(tuple(blocks), extra, np.empty((len(root), 0)), root)
