"""The same model on the same rows, with other units left out.

A *unit* is the row or cluster that is left out at a time: an observation, a *match* (the rows of
one worker at one firm) or a whole worker. The factor of X'X does not depend on it, so long as each
cluster lies within one level of the *eliminated block*, the effect that the solver takes out in
closed form. That is nearly always the worker's, and the factor is then reused.

A `FactoredDesign` is a sample with its regressors and their normal equations (a `System`). A block
`leaves_with_cluster` if a level with all its rows in one cluster is left out with that cluster.

A *block* is the columns of one categorical term, and `roles.effects[0]` is the worker.
`pattern.n_eliminated` counts the eliminated columns, and is 0 if there are none. `data.clusters` is
the caller's own column of clusters; `sample.clusters` has the code of each row's unit, or is None
for single rows. `stayers` is the option for workers who have one firm. `lay_out` builds a design
and its system anew, whereas `like=` offers a factor for reuse.
"""

from dataclasses import replace
from typing import Literal

from kssreg._base.options import Method, Stayers
from kssreg._design.design import Clustering
from kssreg._design.layout import lay_out
from kssreg._design.problem import FactoredDesign
from kssreg._linalg.system import System
from kssreg._sample.sample import Sample

Unit = Literal["observation", "match", "worker"]


def sample_leaving_out(sample: Sample, unit: Unit, stayers: Stayers = "rows") -> Sample:
    """The sample as if the model had been given these options."""
    return replace(
        sample, data=replace(sample.data, leave_out=unit, clusters=None, stayers=stayers)
    )


def design_leaving_out(factored: FactoredDesign, unit: Unit, method: Method) -> FactoredDesign:
    """The design `factored`, with `unit` left out and a solver for `method`.

    No row is dropped, so some of the units may turn out to be impossible to leave out.
    """
    sample = sample_leaving_out(factored.sample, unit)
    design, system = factored.design, factored.system
    clustering = Clustering(sample.clusters, sample.by_match)
    # Unless the workers are the eliminated block, which is the first, start afresh.
    if design.block_of(sample.roles.effects[0]) > 0 or not system.pattern.n_eliminated:
        return FactoredDesign(
            sample, *lay_out(sample.spec, sample.roles, sample.weights, clustering, method)
        )
    blocks = tuple(
        replace(block, leaves_with_cluster=number == 0 and unit != "observation")
        for number, block in enumerate(system.regressors.blocks)
    )
    regressors = replace(system.regressors, blocks=blocks)
    system = System.build(regressors, method, sample.clusters, like=system)
    design = replace(design, clustering=clustering, regressors=system.regressors)
    return FactoredDesign(sample, design, system)
