"""The leave-out first stage: the instrument that UJIVE makes of many, from two hat matrices.

W is the controls, and X the controls with the instruments. M_W and M take residuals on them, and
H = M_W - M projects on what the instruments add. 2SLS instruments the treatment D by HD, which has
each case's own error in it. A *unit* c is the row or cluster that is left out at a time. With L the
block-diagonal matrix of the H_cc M_cc⁺, UJIVE's instrument is

    z = G D,    G = H - L M.

G has zero diagonal blocks, and acts as H on the columns of X. So z'Y is the leave-out estimate of
the variance that the instruments explain, taken across D and Y (KSS, section 1.1 and its footnote
on JIVE). Since H_cc = M_W,cc - M_cc, L needs only the leave-out residuals of X and the blocks of W.

Vectors have a value for each of the n rows, times the root of any weights. JLA is the
approximation of the blocks by random projections, whose draws come in independent *batches*.

Y is the outcome, and ⁺ marks a pseudo-inverse. A `System` is the normal equations of W or X. A
`Hat` holds the diagonal `blocks` of its hat matrix, and its `units` multiply by such blocks.
`hat.leave_out` applies each M_cc⁺, and `hat.within` projects off the levels of categorical terms
that lie wholly inside a cluster. `singular_units` are those that cannot be left out.

`inverse_of_complement(blocks, p)` gives each (I - block) to the power -p, and `inflate` multiplies
by those. A hat's `jla` and `draws` are None if it is exact. `weigh` multiplies rows by the root of
any weights. `factored.left_out` is the clusters, or None if units are rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from kssreg._base.arrays import Array, dot
from kssreg._base.caching import cached
from kssreg._base.options import Method
from kssreg._components.estimator import simulation_error
from kssreg._design.fit_options import FitOptions
from kssreg._design.layout import lay_out
from kssreg._design.problem import FactoredDesign, cannot_leave_out
from kssreg._formula.specification import Term
from kssreg._instruments.problem import InstrumentProblem
from kssreg._leaveout.hat import Hat
from kssreg._linalg.system import System
from kssreg._sample.roles import assign_roles
from kssreg.errors import KSSError

_CONTROLS_SEED = 2**64  # added to the seed, so that the draws for W are independent of those for X
# A residual sum of squares is rounding alone within these shares of the variable's sum of squares.
_SOLVE_ROUNDING = 1e-16  # of the sum about the mean, for the error of the solve
_LEVEL_ROUNDING = 1e-28  # of the sum about zero, for the digits that a large mean takes


@dataclass(frozen=True, eq=False)
class Residuals:
    """A variable v with its two residuals. Each is (n,)."""

    values: Array  # v
    on_controls: Array  # M_W v
    on_all: Array  # M v

    @classmethod
    def of(cls, column: Array, name: str, controls: System, system: System) -> "Residuals":
        """Fit an unweighted `column` on W and on X. It raises if W leaves no residual."""
        values = system.regressors.weigh(np.ascontiguousarray(column))
        on_controls = controls.residual(values)
        deviations = centred(values, system)
        rounding = _SOLVE_ROUNDING * dot(deviations, deviations)
        if dot(on_controls, on_controls) <= rounding + _LEVEL_ROUNDING * dot(values, values):
            raise KSSError(
                f"{name} does not vary once the controls are held fixed, so there is nothing to "
                "estimate. Take it, or what determines it, out of the controls."
            )
        return cls(values, on_controls, system.residual(on_controls))

    @property
    def explained(self) -> Array:
        """H v."""
        return self.on_controls - self.on_all

    def less(self, slope: float, other: "Residuals") -> "Residuals":
        """The same for v less `slope` times another variable."""
        return Residuals(
            self.values - slope * other.values,
            self.on_controls - slope * other.on_controls,
            self.on_all - slope * other.on_all,
        )


@dataclass(frozen=True, eq=False)
class FirstStage:
    """All of a fit that precedes the outcome, and that further outcomes share.

    Attributes
    ----------
    problem : InstrumentProblem
        The model.
    options : FitOptions
        The method, draws and seed, as they were asked for.
    factored : FactoredDesign
        The final sample, and the normal equations of X.
    hat, controls_hat : Hat
        The diagonal blocks of the hat matrices of X and of W, for the same units.
    treatment : Residuals
        D.
    """

    problem: InstrumentProblem
    options: FitOptions
    factored: FactoredDesign
    hat: Hat
    controls_hat: Hat
    treatment: Residuals

    @classmethod
    def of(cls, problem: InstrumentProblem, options: FitOptions) -> "FirstStage":
        """Find the sample, factor X and W, and fit the treatment."""
        factored = problem.factored(options)
        sample, system = factored.sample, factored.system
        controls = _controls_system(factored, problem.terms.controls, options.method)
        if system.rank == controls.rank:
            names = ", ".join(map(sample.spec.name, problem.terms.instruments))
            raise KSSError(
                f"The controls span the instruments ({names}), as when each cell has one judge. "
                "Use coarser controls, or other instruments."
            )
        hat = factored.hat(options.jla_settings(system))
        if len(hat.singular_units):
            raise cannot_leave_out(sample, hat.singular_units)
        # The controls alone are often cheap to factor even if X is not, and are then exact.
        independent = replace(options, method="auto", seed=int(options.seed) + _CONTROLS_SEED)
        controls_hat = Hat.of(controls, factored.left_out, independent.jla_settings(controls))
        name = problem.terms.treatment
        treatment = Residuals.of(sample.spec.numeric(name).values[:, 0], name, controls, system)
        return cls(problem, options, factored, hat, controls_hat, treatment)

    def __reduce__(self) -> tuple[object, ...]:
        return FirstStage.of, (self.problem, self.options)  # factors are made anew, not pickled

    @property
    def rank(self) -> int:
        """The number of instruments that add to the controls: the rank of H."""
        return self.hat.system.rank - self.controls_hat.system.rank

    @property
    def draws(self) -> int | None:
        """The number of random projections, or None if both hats are exact."""
        return self.hat.draws or self.controls_hat.draws

    def residuals(self, column: Array, name: str) -> Residuals:
        """The residuals of the unweighted variable `name`."""
        return Residuals.of(column, name, self.controls_hat.system, self.hat.system)

    def _controls_blocks_times(self, values: Array) -> Array:
        """The block-diagonal matrix of the M_W,cc, times `values`."""
        hat = self.controls_hat
        # Under JLA, `blocks` are adjusted for the sake of their inverse, and `leverage` is not.
        blocks = hat.blocks if hat.clustered else hat.leverage
        return hat.within(values) - hat.units.times(blocks, values)

    def own_part(self, variable: Residuals) -> Array:
        """L M v: the part of H v that comes from each unit's own errors."""
        return self._controls_blocks_times(self.hat.leave_out(variable.on_all)) - variable.on_all

    @cached
    def instrument(self) -> Array:
        """z = G D."""
        return self.treatment.explained - self.own_part(self.treatment)

    def transposed_times(self, variable: Residuals) -> Array:
        """G'v = H v - M L'v, which is M_W v - M (L + I)'v."""
        inflated = self.hat.leave_out(self._controls_blocks_times(variable.values))
        return variable.on_controls - self.hat.system.residual(inflated)

    def restored(self, variable: Residuals) -> Array:
        """M_W v, times each M_W,cc to the power -1/2, which gives it back the size of an error."""
        return self.controls_hat.units.inflate(self._restoring_blocks, variable.on_controls)

    @cached
    def treatment_errors(self) -> Array:
        """M D, restored likewise by the blocks of M."""
        units = self.hat.units
        blocks = units.inverse_of_complement(self.hat.blocks, 0.5)
        return units.inflate(blocks, self.treatment.on_all)

    @cached
    def _restoring_blocks(self) -> Array:
        return self.controls_hat.units.inverse_of_complement(self.controls_hat.blocks, 0.5)

    @cached
    def controls_leverage(self) -> float:
        """The mean share of a unit's error along z that fitting the controls takes away."""
        z = self.controls_hat.within(self.instrument)
        return 1 - dot(z, self._controls_blocks_times(z)) / dot(z, z)

    def simulation_error(self, values: Array) -> float:
        """The standard error that JLA gives z'`values`; 0 if both hats are exact."""
        if self.draws is None:
            return 0.0
        left, residual = self._controls_blocks_times(values), self.treatment.on_all
        # M_W,cc moves by -M_W,cc (the change of its inverse) M_W,cc.
        for_controls = self._controls_blocks_times(self.hat.leave_out(residual))
        # `totals` is how each batch alone would change the sum of left_c' M_cc⁻¹ right_c, in that
        # hat's M. `by_jla_cell` first merges the rows that share one estimated leverage.
        errors = [
            simulation_error(hat.jla.totals(*hat.by_jla_cell(left, right)))
            for hat, right in ((self.hat, residual), (self.controls_hat, for_controls))
            if hat.jla is not None
        ]
        return float(np.linalg.norm(errors))


def centred(values: Array, system: System) -> Array:
    """`values` less their mean under the weights of `system`."""
    root = system.regressors.weigh(np.ones(len(values)))
    return values - root * (dot(root, values) / dot(root, root))


def _controls_system(factored: FactoredDesign, terms: tuple[Term, ...], method: Method) -> System:
    """The normal equations of W, with the rows, weights and clusters of the first stage."""
    design = factored.design
    spec = replace(design.spec, terms=terms)
    roles = assign_roles(spec, [term.label for term in design.roles.effects if term in terms])
    method = "exact" if method == "exact" else "auto"
    return lay_out(spec, roles, design.weights, design.clustering, method, factored.system)[1]
