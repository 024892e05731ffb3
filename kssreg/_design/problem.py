"""From the pruned graph to the final sample, with its design and factor."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.caching import cached, latest, memoized, remembered, without_caches
from kssreg._base.checks import first_few
from kssreg._data.frame import Frame
from kssreg._design.design import Design, Grouping
from kssreg._design.fit_options import FitOptions
from kssreg._design.identified import unidentified_rows
from kssreg._design.layout import lay_out
from kssreg._design.overlaps import centring_notes, open_notes
from kssreg._formula.scope import Scope
from kssreg._formula.specification import Specification
from kssreg._formula.variables import Numeric
from kssreg._leaveout.clusters import LeaveOutClusters
from kssreg._leaveout.hat import Hat
from kssreg._leaveout.jla.leverages import JLASettings
from kssreg._linalg.system import System
from kssreg._sample.attrition import Attrition, attrition
from kssreg._sample.model_data import PRUNING_LEVEL, ModelOptions, read_model
from kssreg._sample.sample import Sample, prune, without
from kssreg.errors import KSSError


@dataclass(frozen=True, eq=False)
class FactoredDesign:
    """A sample, its design and their factorisation; which may be those `like` another outcome's."""

    sample: Sample
    design: Design
    system: System
    like: "FactoredDesign | None" = None

    @cached
    def _exact_hat(self) -> Hat:
        return Hat.of(self.system, self.left_out)

    @cached
    def left_out(self) -> LeaveOutClusters | None:
        clusters = self.sample.clusters
        return None if clusters is None else LeaveOutClusters.of(self.system, clusters)

    def hat(self, jla_settings: JLASettings | None) -> Hat:
        if self.like is not None:
            return self.like.hat(jla_settings)
        if jla_settings is None:
            return self._exact_hat
        return latest(
            self, "drawn", jla_settings, lambda: Hat.of(self.system, self.left_out, jla_settings)
        )

    @memoized
    def _with_other_solver(self, method: str) -> "FactoredDesign | None":
        system = self.system.solved_by(method)
        return None if system is self.system else replace(self, system=system, like=None)

    def solved_by(self, method: str) -> "FactoredDesign":
        return self._with_other_solver(method) or self

    @cached
    def _centring(self) -> tuple[list[str], list[str]]:
        return centring_notes(self.design)

    @cached
    def notes(self) -> tuple[str, ...]:
        """Those that deserve a warning."""
        later = [*self.design.notes, *open_notes(self.design, self.system), *self._centring[0]]
        return tuple(dict.fromkeys([*self.sample.notes, *later]))

    @property
    def remarks(self) -> list[str]:
        """Those that do not."""
        return self._centring[1]


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, pruned as far as the graph goes. What takes a factorisation is found on request.

    A loaded result has its final sample alone, so the account of the other rows is `recorded`.
    """

    pruned: Sample
    recorded: Attrition | None = None
    known: FactoredDesign | None = None

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self) | {"known": None}

    def _settled(self, options: FitOptions | None = None) -> FactoredDesign:
        """Every method finds the same sample and design, so the first to be asked serves all."""
        return self.known or remembered(
            self, "settled", lambda: settle(self.pruned, options or FitOptions())
        )

    def factored(self, options: FitOptions | None = None) -> FactoredDesign:
        return self._settled(options).solved_by((options or FitOptions()).method)

    def with_outcome(self, outcome: Numeric, options: FitOptions) -> "Problem":
        """On the same rows and factor. `outcome` is on all the rows that were given."""
        factored = self.factored(options)
        sample = factored.sample.with_outcome(outcome)
        design = replace(factored.design, spec=sample.spec)
        pruned = sample if factored.sample is self.pruned else self.pruned.with_outcome(outcome)
        return Problem(pruned, None, FactoredDesign(sample, design, factored.system, factored))

    @property
    def _graph_is_enough(self) -> bool:
        return _graph_is_enough(self.pruned)

    @property
    def sample(self) -> Sample:
        """The estimation sample."""
        return self.pruned if self._graph_is_enough else self._settled().sample

    def later_notes(self, factored: FactoredDesign | None = None) -> list[str]:
        """Those that only the factorisation brings to light."""
        if factored is None and self._graph_is_enough:
            return []
        notes = (factored or self._settled()).notes
        return [note for note in notes if note not in self.pruned.notes]

    @cached
    def attrition(self) -> Attrition:
        if self.recorded is not None:
            return self.recorded
        data, drops = self.sample.data, self.sample.drops
        return attrition(data, drops if data.prune is None else drops.ran("leverage"))


def pose(spec: Specification, frame: Frame, scope: Scope, options: ModelOptions) -> Problem:
    return Problem(prune(read_model(spec, frame, scope, options)))


def settle(sample: Sample, options: FitOptions) -> FactoredDesign:
    """Factor the design, and drop what cannot be left out until nothing is left to drop."""
    while True:
        grouping = Grouping(sample.clusters, sample.by_match)
        layout = lay_out(sample.spec, sample.roles, sample.weights, grouping, options.method)
        factored = FactoredDesign(sample, *layout)
        if factored.system.rank == 0:
            raise KSSError("The model has no regressors. Add a term or an intercept.")
        rows, step = _to_drop(factored, options)
        if not len(rows):
            return factored
        del layout, factored
        sample = without(sample, rows, step)


def _graph_is_enough(sample: Sample) -> bool:
    """In the pruned graph of two effects alone, any row, match or worker can be left out."""
    data, terms = sample.data, {term for term in sample.spec.terms if term.factors}
    only_effects = len(terms) == 1 + data.has_graph and terms == set(sample.roles.effects)
    return data.prune in PRUNING_LEVEL and only_effects and data.clusters is None


def _to_drop(factored: FactoredDesign, options: FitOptions) -> tuple[Array, str]:
    sample, system = factored.sample, factored.system
    if _graph_is_enough(sample):
        return sample.rows[:0], ""
    jla_settings = options.jla_settings(system)
    # Further blocks often bring rows of leverage 1, and a solve finds them for less than an
    # inverse.
    if jla_settings is None and sample.clusters is None and system.regressors.solved <= 2:
        rows = factored.hat(None).singular_units  # the fit needs these leverages anyway
    else:
        rows = np.flatnonzero(system.saturated())
    if len(rows) and sample.data.prune is None:
        raise KSSError(
            f"Rows {first_few(sample.frame.index[rows])} have a leverage of 1, so they "
            "cannot be left out. Use prune='leverage' or 'leave_one_out' to drop them."
        )
    if len(rows):
        return rows, "leverage"
    if sample.data.prune in PRUNING_LEVEL:
        rows = unidentified_rows(factored.design, system, options.method)
    if len(rows) or sample.clusters is None:
        return rows, "identified"
    singular_units = factored.hat(jla_settings).singular_units
    if len(singular_units) and sample.data.prune is None:
        raise cannot_leave_out(sample, singular_units)
    return np.flatnonzero(np.isin(sample.clusters, singular_units)) if len(
        singular_units
    ) else singular_units, "clusters"


def cannot_leave_out(sample: Sample, units: Array) -> KSSError:
    return KSSError(
        f"Cannot leave out {sample.describe_units(units)}: without it, a coefficient that it needs "
        "is not identified. Use prune='leave_one_out' or 'leverage' to drop those rows, or smaller "
        "clusters, or drop the terms that only one cluster informs."
    )
