"""From a model and its data to the final estimation sample, with its design and factored X'X.

The leave-out estimator needs every coefficient that a *unit* uses to stay identified without that
unit: the row or cluster that is left out at a time. For rows, that is a leverage P_ii below 1 (KSS,
equation 3 and Lemma 1). Rows are dropped in two stages to get there:

1. `pose` prunes the worker-firm graph (KSS, Algorithms 1 and 2). That needs no linear algebra, and
   is enough for a model with no terms but those effects.
2. `settle` factors the design and drops whatever still cannot be left out, until nothing is left to
   drop. This stage goes beyond the paper. It is costly, so a `Problem` runs it only on request.

A `Hat` has the diagonal blocks of the hat matrix P, one for each unit. They are exact, or estimated
by JLA: the approximation by random projections.

A hat's `singular_units` cannot be left out, and `system.saturated()` marks the rows of leverage 1.
An *effect* is a categorical term whose variance is reported, and a *match* the rows of one worker
at one firm. `sample.data` has the model's options: `prune` is in `PRUNING_LEVEL` if it asks for a
leave-out connected set, `has_graph` says that workers move between the second effect's levels, and
`clusters` is the caller's own column of them, if any.

`sample.clusters`, in contrast, has each row's cluster code for any kind of cluster, and is None if
single rows are left out. `singular_units` has such codes, or else rows' positions. A *family* is
the terms that share their categorical factors, and `design.families` starts with those that the
solver factors. An effect may be measured where a covariate is zero; the *centring notes* say so, as
`far` if that zero is far from the data and as `near` if not. `remembered` caches a result on an
object, and `latest` does so for the last argument only.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.caching import cached, latest, memoized, remembered, without_caches
from kssreg._base.checks import first_few
from kssreg._base.options import Method
from kssreg._data.frame import Frame
from kssreg._design.design import Clustering, Design
from kssreg._design.fit_options import FitOptions
from kssreg._design.identified import unidentified_rows
from kssreg._design.layout import lay_out
from kssreg._design.overlaps import CentringNotes, centring_notes, joint_overlap_notes
from kssreg._formula.scope import Scope
from kssreg._formula.specification import Specification
from kssreg._formula.variables import Numeric
from kssreg._leaveout.clusters import LeaveOutClusters
from kssreg._leaveout.hat import Hat
from kssreg._leaveout.jla.leverages import JLASettings
from kssreg._linalg.system import System
from kssreg._sample.attrition import Attrition, attrition
from kssreg._sample.model_data import PRUNING_LEVEL, ModelOptions, read_model
from kssreg._sample.sample import Sample, drop_and_prune, prune
from kssreg.errors import KSSError

_DropStep = Literal["leverage", "identified", "clusters"]  # names in the account of dropped rows


@dataclass(frozen=True, eq=False)
class FactoredDesign:
    """A sample with its design and factored normal equations: all of a fit that precedes y.

    Attributes
    ----------
    sample : Sample
        The rows, and the model on them.
    design : Design
        The regressors, and the terms that they stand for.
    system : System
        The normal equations and their solver.
    hat_source : FactoredDesign or None
        The same design under another outcome, whose hats are used so that none is computed twice.
    """

    sample: Sample
    design: Design
    system: System
    hat_source: "FactoredDesign | None" = None

    @cached
    def _exact_hat(self) -> Hat:
        return Hat.of(self.system, self.left_out)

    @cached
    def left_out(self) -> LeaveOutClusters | None:
        """The clusters that are left out at a time; None if single rows are."""
        clusters = self.sample.clusters
        return None if clusters is None else LeaveOutClusters.of(self.system, clusters)

    def hat(self, jla_settings: JLASettings | None) -> Hat:
        """The hat under these JLA settings, or the exact hat for None. A hat is large, so only the
        latest JLA one is kept."""
        if self.hat_source is not None:
            return self.hat_source.hat(jla_settings)
        if jla_settings is None:
            return self._exact_hat
        return latest(
            self, "jla_hat", jla_settings, lambda: Hat.of(self.system, self.left_out, jla_settings)
        )

    @memoized
    def _with_other_solver(self, method: Method) -> "FactoredDesign | None":
        """A copy with the solver for `method`; None if this one has it, as caching `self` would
        make a cycle of references."""
        system = self.system.solved_by(method)
        return None if system is self.system else replace(self, system=system, hat_source=None)

    def solved_by(self, method: Method) -> "FactoredDesign":
        """This design with the kind of solver, direct or iterative, that `method` calls for."""
        return self._with_other_solver(method) or self

    @cached
    def _centring_notes(self) -> CentringNotes:
        return centring_notes(self.design)

    @cached
    def notes(self) -> tuple[str, ...]:
        """The notes on the sample and the design that deserve a warning."""
        design_notes = [
            *self.design.notes,
            *joint_overlap_notes(self.design, self.system),
            *self._centring_notes.far,
        ]
        return tuple(dict.fromkeys([*self.sample.notes, *design_notes]))

    @property
    def remarks(self) -> list[str]:
        """The notes that the summary prints without a warning."""
        return self._centring_notes.near


@dataclass(frozen=True, eq=False)
class Problem:
    """A model after the pruning of its graph. Whatever takes a factorisation is found on request.

    Attributes
    ----------
    pruned : Sample
        The rows that the graph's pruning keeps.
    saved_attrition : Attrition or None
        The account of the dropped rows, for a loaded result, which has only its final sample.
    prefactored : FactoredDesign or None
        The result of `settle`, if it was taken over from another outcome. It is not pickled.
    """

    pruned: Sample
    saved_attrition: Attrition | None = None
    prefactored: FactoredDesign | None = None

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self) | {"prefactored": None}

    def _settled(self, options: FitOptions | None = None) -> FactoredDesign:
        """The result of `settle`. Every method finds the same sample and design, so the options of
        the first call serve all."""
        return self.prefactored or remembered(
            self, "settled", lambda: settle(self.pruned, options or FitOptions())
        )

    def factored(self, options: FitOptions | None = None) -> FactoredDesign:
        """The final sample and its design, with the solver that the options call for."""
        return self._settled(options).solved_by((options or FitOptions()).method)

    def with_outcome(self, outcome: Numeric, options: FitOptions) -> "Problem":
        """The problem of another outcome, which shares this one's rows, factor and hats.
        `outcome` has a value for every input row, dropped or not."""
        factored = self.factored(options)
        sample = factored.sample.with_outcome(outcome)
        design = replace(factored.design, spec=sample.spec)
        pruned = sample if factored.sample is self.pruned else self.pruned.with_outcome(outcome)
        shared = FactoredDesign(sample, design, factored.system, hat_source=factored)
        return Problem(pruned, prefactored=shared)

    @property
    def sample(self) -> Sample:
        """The estimation sample. The design is factored only if that could drop further rows."""
        return self.pruned if _graph_is_enough(self.pruned) else self._settled().sample

    def factorisation_notes(self, factored: FactoredDesign | None = None) -> list[str]:
        """The warnings that only the factorisation brings to light, beyond those of `pruned`."""
        if factored is None and _graph_is_enough(self.pruned):
            return []
        notes = (factored or self._settled()).notes
        return [note for note in notes if note not in self.pruned.notes]

    @cached
    def attrition(self) -> Attrition:
        """The account of the rows that each step dropped."""
        if self.saved_attrition is not None:
            return self.saved_attrition
        data, drops = self.sample.data, self.sample.drops
        # With any pruning, the step for leverages of 1 is listed even if it dropped no row.
        return attrition(data, drops if data.prune is None else drops.ran("leverage"))


def pose(spec: Specification, frame: Frame, scope: Scope, options: ModelOptions) -> Problem:
    """Read a model's weights, clusters and roles, and prune its graph."""
    return Problem(prune(read_model(spec, frame, scope, options)))


def settle(sample: Sample, options: FitOptions) -> FactoredDesign:
    """Factor the design, and drop what cannot be left out until nothing is left to drop."""
    while True:
        clustering = Clustering(sample.clusters, sample.by_match, sample.data.shares_cells)
        design, system = lay_out(
            sample.spec, sample.roles, sample.weights, clustering, options.method
        )
        if system.rank == 0:
            raise KSSError("The model has no regressors. Add a term or an intercept.")
        factored = FactoredDesign(sample, design, system)
        to_drop = _rows_to_drop(factored, options)
        if to_drop is None:
            return factored
        del design, system, factored  # free this factor before the next is made
        rows, step = to_drop
        sample = drop_and_prune(sample, rows, step)


def _graph_is_enough(sample: Sample) -> bool:
    """Whether the graph's pruning leaves nothing to drop. In a pruned model of one or two effects
    alone, any row, match or worker can be left out; the caller's own clusters may not be."""
    data = sample.data
    terms = {term for term in sample.spec.terms if term.factors}
    n_pruned_effects = 2 if data.has_graph else 1
    has_only_effects = len(terms) == n_pruned_effects and terms == set(sample.roles.effects)
    return data.prune in PRUNING_LEVEL and has_only_effects and data.clusters is None


def _solves_only_graph(factored: FactoredDesign) -> bool:
    """Whether the factored columns are just the two effects whose graph was pruned. Only controls
    can then bring a leverage of 1, and the hat sees their part exactly, also under projections."""
    sample, design = factored.sample, factored.design
    solved = {term for family in design.families[:2] for term in family.terms}
    is_pruned = sample.data.prune in PRUNING_LEVEL and sample.data.has_graph
    # `is_laplacian`: without the workers, the normal equations are those of a graph of firms.
    is_plain = factored.system.elimination.is_laplacian and sample.data.clusters is None
    return is_pruned and is_plain and solved == set(sample.roles.effects[:2])


def _rows_to_drop(factored: FactoredDesign, options: FitOptions) -> tuple[Array, _DropStep] | None:
    """The positions of the next rows to drop and the step that drops them; None if all can stay.

    With prune=None, rows that cannot be left out raise an error instead.
    """
    sample, system = factored.sample, factored.system
    if _graph_is_enough(sample):
        return None
    jla_settings = options.jla_settings(system)

    # A third factored block often brings rows of leverage 1. A few solves find them for less than
    # the leverages cost, which would have to be computed again once the rows are dropped.
    # `regressors.solved` counts those blocks, each the dummies and slopes of a categorical term.
    if jla_settings is None and sample.clusters is None and system.regressors.solved <= 2:
        saturated = factored.hat(None).singular_units  # the fit needs these leverages anyway
    elif _solves_only_graph(factored) and not len(factored.hat(jla_settings).singular_units):
        saturated = np.empty(0, int)
    else:
        saturated = np.flatnonzero(system.saturated())
    if len(saturated):
        if sample.data.prune is None:
            raise KSSError(
                f"Rows {first_few(sample.frame.index[saturated])} have a leverage of 1, so they "
                "cannot be left out. Use prune='leverage' or 'leave_one_out' to drop them."
            )
        return saturated, "leverage"

    if sample.data.prune in PRUNING_LEVEL:
        unidentified = unidentified_rows(factored.design, system, options.method)
        if len(unidentified):
            return unidentified, "identified"

    if sample.clusters is None:
        return None
    singular_clusters = factored.hat(jla_settings).singular_units
    if not len(singular_clusters):
        return None
    if sample.data.prune is None:
        raise cannot_leave_out(sample, singular_clusters)
    return np.flatnonzero(np.isin(sample.clusters, singular_clusters)), "clusters"


def cannot_leave_out(sample: Sample, units: Array) -> KSSError:
    """The error for rows or clusters, given by their codes, that cannot be left out."""
    return KSSError(
        f"Cannot leave out {sample.describe_units(units)}: without it, a coefficient that it needs "
        "is not identified. Use prune='leave_one_out' or 'leverage' to drop those rows, or smaller "
        "clusters, or drop the terms that only one cluster informs."
    )
