"""From the pruned graph to the final sample, with its design and factor."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._checks import first_few
from .._linalg.hat import Hat
from .._linalg.system import System
from .._values import cached, memoized, remembered, without_caches
from ..errors import KSSError
from .attrition import Attrition, attrition
from .design import Design, lay_out
from .frame import Frame
from .model_data import PRUNING_LEVEL, ModelOptions, read_model
from .sample import Sample, prune, without
from .scope import Scope
from .specification import Specification


@dataclass(frozen=True, eq=False)
class Factored:
    """A sample, its design and their factorisation."""

    sample: Sample
    design: Design
    system: System

    @cached
    def exact_hat(self) -> Hat:
        return Hat(self.system, self.sample.clusters, self.sample.by_worker)

    @memoized
    def _with_other_solver(self, method: str) -> "Factored | None":
        system = self.system.solved_by(method)
        return None if system is self.system else replace(self, system=system)

    def solved_by(self, method: str) -> "Factored":
        return self._with_other_solver(method) or self

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.sample.notes, *self.design.notes]))


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, pruned as far as the graph goes. What takes a factorisation is found on request.

    A loaded result has its final sample alone, so the account of the other rows is `recorded`.
    """

    pruned: Sample
    recorded: Attrition | None = None

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)

    def _settled(self, method: str) -> Factored:
        """Every method finds the same sample and design, so the first to be asked serves all."""
        return remembered(self, "settled", lambda: settle(self.pruned, method))

    def factored(self, method: str = "auto") -> Factored:
        return self._settled(method).solved_by(method)

    @property
    def _graph_is_enough(self) -> bool:
        """The pruned graph rules out a leverage of 1 if two effects are all the terms."""
        sample = self.pruned
        terms = {term for term in sample.spec.terms if term.factors}
        only_effects = 0 < len(terms) <= 2 and terms == set(sample.roles.effects)
        return sample.data.prune in PRUNING_LEVEL and only_effects

    @property
    def sample(self) -> Sample:
        """The estimation sample."""
        return self.pruned if self._graph_is_enough else self._settled("auto").sample

    def later_notes(self, factored: Factored | None = None) -> list[str]:
        """Those that only the factorisation brings to light."""
        if factored is None and self._graph_is_enough:
            return []
        notes = (factored or self._settled("auto")).notes
        return [note for note in notes if note not in self.pruned.notes]

    @cached
    def attrition(self) -> Attrition:
        if self.recorded is not None:
            return self.recorded
        data, fates = self.sample.data, self.sample.fates
        return attrition(data, fates if data.prune is None else fates.ran("leverage"))


def pose(spec: Specification, frame: Frame, scope: Scope, options: ModelOptions) -> Problem:
    return Problem(prune(read_model(spec, frame, scope, options)))


def settle(sample: Sample, method: str) -> Factored:
    """Factor the design, and drop the rows of leverage 1 until none is left."""
    while True:
        layout = lay_out(sample.spec, sample.roles, sample.weights, sample.clusters, method)
        factored = Factored(sample, *layout)
        if factored.system.rank == 0:
            raise KSSError("The model has no regressors. Add a term or an intercept.")
        stuck = _saturated(factored, method)
        if not len(stuck):
            return factored
        if sample.data.prune is None:
            raise KSSError(
                f"Rows {first_few(sample.frame.index[stuck])} have a leverage of 1, so they "
                "cannot be left out. Use prune='leverage' or 'leave_one_out' to drop them."
            )
        del layout, factored
        sample = without(sample, stuck, "leverage")


def _saturated(factored: Factored, method: str) -> Array:
    sample, design, system = factored.sample, factored.design, factored.system
    if sample.data.prune in PRUNING_LEVEL and len(design.effects) <= 2 and not design.controls:
        return sample.rows[:0]
    # Further blocks often bring such rows, and a solve finds them for less than an inverse.
    likely_final = len(design.families) <= 2
    if system.factored and method != "jla" and sample.clusters is None and likely_final:
        return np.flatnonzero(factored.exact_hat.leverage > 1 - 1e-9)  # the fit needs them anyway
    return np.flatnonzero(system.saturated())
