"""The sample of a model with instruments: the rows on which its first stage can leave a unit out.

The *first stage* regresses the treatment on the controls and the instruments. A *unit* is the row
or cluster that is left out at a time. Rows of leverage 1 are dropped as in any model (KSS, Lemma
1), but no connected set is chosen: judges are compared within each court, however many there are.

A level of a categorical term is *confined* if all its rows are in one cluster. A confined level of
a control is left out with its cluster, and its rows stay, if the term is the largest control or has
no other kind of level. Any other confined level, such as a judge who sat on one day only, cannot
be predicted from the other clusters. Its rows are dropped, which saves the rest of their cluster.

A `Sample` is the rows that are kept, with the formula's terms and variables as `spec`. `prune`
drops rows that cannot be left out. `settle` factors the normal equations, and drops whatever more
they show cannot be. The *effects* are here the largest categorical control and the largest
categorical instrument. A term's *factors* are its variables, and `cells` codes each row's
combination of their levels.

A `FactoredDesign` is a final sample with its factored normal equations. `sample.clusters` has each
row's cluster, and is None if units are rows. `drop_and_prune` drops rows by position, records the
named reason, and prunes again. `remembered` computes a value once and keeps it on the object.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.caching import remembered, without_caches
from kssreg._data.frame import Frame
from kssreg._design.fit_options import FitOptions
from kssreg._design.problem import FactoredDesign, settle
from kssreg._formula.instruments import InstrumentTerms, first_stage_of
from kssreg._formula.scope import Scope
from kssreg._formula.specification import Specification, Term
from kssreg._sample.model_data import ModelOptions, read_model
from kssreg._sample.roles import cells
from kssreg._sample.sample import Sample, drop_and_prune, prune
from kssreg.errors import KSSError


@dataclass(frozen=True, eq=False)
class InstrumentProblem:
    """A model with instruments on its complete rows. The final sample is found on request.

    Attributes
    ----------
    complete : Sample
        The outcome on the terms of the first stage, on the rows that have all their values.
    terms : InstrumentTerms
        Which terms are controls, and which are instruments.
    """

    complete: Sample
    terms: InstrumentTerms

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)

    @classmethod
    def of(
        cls, formula: str, frame: Frame, scope: Scope, options: ModelOptions
    ) -> "InstrumentProblem":
        """Evaluate the formula, and read the weights and clusters that `options` name."""
        spec, terms = first_stage_of(formula, frame, scope)
        leave_out = options.leave_out
        if isinstance(leave_out, str) and leave_out in ("match", "worker"):
            frame.column(leave_out)  # with no workers and firms, these can only be columns
        # The control comes first, as the first effect's confined levels leave with their clusters.
        effects = [*_largest(spec, terms.controls), *_largest(spec, terms.instruments)]
        data = read_model(spec, frame, scope, replace(options, effects=effects, prune="leverage"))
        if data.clusters is None and data.leave_out != "observation":
            raise KSSError(f"With instruments, pass the column itself: data[{leave_out!r}].")
        return cls(prune(data), terms)

    def factored(self, options: FitOptions) -> FactoredDesign:
        """The final sample and its factored first stage, with the solver that `options` call for.

        Every method finds the same sample, so the options of the first call serve all.
        """
        settled = remembered(self, "settled", lambda: self._settle(options))
        return settled.solved_by(options.method)

    def without_missing(self, sample: Sample, is_missing: Array) -> "InstrumentProblem":
        """The problem on the rows of `sample` at which a further outcome is not missing."""
        return replace(self, complete=drop_and_prune(sample, np.flatnonzero(is_missing), "missing"))

    def _settle(self, options: FitOptions) -> FactoredDesign:
        """Drop confined levels, and whatever else cannot be left out, until nothing is left."""
        sample = self.complete
        while True:
            while (is_confined := self._rows_of_confined_levels(sample)).any():
                sample = drop_and_prune(sample, np.flatnonzero(is_confined), "clusters")
            factored = settle(sample, options)
            if (
                factored.sample is sample
                or not self._rows_of_confined_levels(factored.sample).any()
            ):
                return factored
            sample = factored.sample

    def _rows_of_confined_levels(self, sample: Sample) -> Array:
        """A mask, (n,), of the rows of the confined levels that must be dropped."""
        spec, clusters = sample.spec, sample.clusters
        to_drop = np.zeros(sample.n, bool)
        if clusters is None:
            return to_drop
        first_effect = [set(term.factors) for term in sample.roles.effects[:1]]
        for term in spec.terms:
            if not (factors := spec.categoricals(term)):
                continue
            is_confined = _in_one_cluster(cells(spec, factors)[0], clusters)
            if term in self.terms.controls and (set(factors) in first_effect or is_confined.all()):
                continue
            if is_confined.all() and sample is self.complete:
                raise KSSError(
                    f"Each level of {spec.name(term)} lies within one {sample.data.leave_out}, so "
                    "no other cluster can predict it. For leave_out=, use the groups of cases that "
                    "were assigned together, which are smaller."
                )
            to_drop |= is_confined
        return to_drop


def _largest(spec: Specification, terms: tuple[Term, ...]) -> list[str]:
    """The label of the categorical term with the most levels, in a list that may be empty."""
    categorical = [term for term in terms if term.factors and not spec.numerics(term)]
    categorical.sort(key=lambda term: -np.prod([float(len(v.levels)) for v in spec.factors(term)]))
    return [term.label for term in categorical[:1]]


def _in_one_cluster(codes: Array, clusters: Array) -> Array:
    """Whether all rows of each row's level are in one cluster. All three arrays are (n,)."""
    some_cluster = np.zeros(codes.max() + 1, clusters.dtype)
    some_cluster[codes] = clusters
    is_shared = np.zeros(len(some_cluster), bool)
    is_shared[codes[some_cluster[codes] != clusters]] = True
    return ~is_shared[codes]
