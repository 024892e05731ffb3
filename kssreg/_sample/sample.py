"""The estimation sample: the rows that pruning keeps, and the model's values on them.

*Pruning* drops rows until each of the others can be left out, as the estimator needs (KSS, Lemma
1). `prune` does what the graph of workers and firms can tell. If the factored design then shows
more rows that cannot be left out, `drop_and_prune` drops them and prunes again.

The *effects* are the categorical terms whose variances are reported: the worker, the firm, and any
others. A *match* is the rows of one worker at one firm; a *mover* has several firms, and a *stayer*
one. A *unit* is the row or cluster that is left out at a time. *Codes* number levels from 0, and
have the shape (n,), for the n kept rows.

The *design* is the regressors, and it is *factored* once its normal equations can be solved.
`data.has_graph` says that workers move between the second effect's levels. `spilled` may move a
long array to disk, and changes no value.

`data.clusters` is the user's own column of clusters, if any, and `data.employer` has each input
row's firm. `data.effects` maps each effect to its codes on the input rows and its number of levels.
`data.complete` is a `DropReasons` that drops only rows with a missing value or a zero weight.
`PRUNING_LEVEL` maps prune= to the number of workers, 1 or 2, that the graph must be able to lose. A
frame's `rows` are its positions in the user's table, or None for all.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kssreg._base.arrays import Array, renumber
from kssreg._base.caching import cached
from kssreg._base.checks import first_few
from kssreg._base.groups import pair_codes
from kssreg._base.spill import spilled
from kssreg._data.frame import Frame
from kssreg._formula.coding import Coding
from kssreg._formula.evaluator import Evaluator
from kssreg._formula.specification import Specification
from kssreg._formula.variables import Categorical, Numeric, Variable
from kssreg._sample.drop_reasons import DropReasons, Step, movers
from kssreg._sample.losses import loss_notes
from kssreg._sample.model_data import PRUNING_LEVEL, ModelData
from kssreg._sample.roles import Roles, assign_roles, cells
from kssreg.errors import KSSError

_EFFECTS_NEEDED = {"match": 2, "worker": 1}  # to tell which rows each leave_out= groups
_UNITS_NAMED = 5  # in an error message, so that it stays short


@dataclass(frozen=True, eq=False)
class Sample:
    """A model on the n rows that are kept.

    Attributes
    ----------
    data : ModelData
        The model and its options on all the input rows.
    drops : DropReasons
        The step that dropped each input row.
    rows : ndarray of int32, (n,)
        The positions of the kept rows among the input rows, ascending.
    frame : Frame
        The user's data on the kept rows.
    spec : Specification
        The outcome, the terms and their values on the kept rows, with only the levels that occur.
    roles : Roles
        Which terms are effects, and which are redundant on these rows.
    weights : ndarray, (n,), or None
        The weights of the kept rows.
    role_notes : tuple of str
        Messages for the user about the formula, the roles and the contrasts.
    """

    data: ModelData
    drops: DropReasons
    rows: Array
    frame: Frame
    spec: Specification
    roles: Roles
    weights: Array | None
    role_notes: tuple[str, ...]

    @property
    def n(self) -> int:
        return len(self.rows)

    @cached
    def notes(self) -> tuple[str, ...]:
        """All messages for the user: `role_notes`, and those on what pruning lost."""
        return (*self.role_notes, *loss_notes(self.data, self.drops, self.spec))

    @cached
    def coding(self) -> Coding:
        """The coefficients that statsmodels would give the formula on these rows."""
        return Coding(self.spec)

    def evaluator(self, scope: Mapping[str, Any], evaluated: Mapping[str, Variable]) -> Evaluator:
        """An evaluator of further formulas on the kept rows.

        `scope` adds to the model's own names, and the `evaluated` factors are reused as they are.
        """
        return Evaluator(self.frame, {**self.data.scope, **scope}, evaluated=evaluated)

    def with_outcome(self, outcome: Numeric) -> "Sample":
        """The same rows and regressors with another outcome, which is given on all input rows."""
        data = replace(self.data, spec=replace(self.data.spec, outcome=outcome))
        evaluator = Evaluator(self.frame, data.scope, check_input=False)
        kept_outcome = replace(data.spec, variables={}).take(self.rows, evaluator).outcome
        return replace(self, data=data, spec=replace(self.spec, outcome=kept_outcome))

    def role_codes(self) -> list[Array]:
        """The codes of the worker and the firm effect; fewer if the model has fewer effects."""
        return [cells(self.spec, term.factors)[0] for term in self.roles.effects[:2]]

    @property
    def by_match(self) -> bool:
        """Whether a match is left out at a time."""
        return self.data.leave_out == "match"

    def match_codes(self) -> list[Array]:
        """The codes of the worker and the employer, which under firm:year is the firm alone."""
        assert self.data.employer is not None
        return [self.role_codes()[0], self.data.employer[self.rows]]

    @cached
    def is_mover(self) -> Array | None:
        """A mask of the movers' rows, (n,); None without both a worker and a firm effect."""
        if len(self.roles.effects) < 2:
            return None
        worker, firm = self.match_codes() if self.by_match else self.role_codes()
        return movers(worker, firm)[worker]  # `movers` gives a mask by worker, not by row

    @cached
    def cluster_column(self) -> Categorical | None:
        """The user's column of clusters on the kept rows, if one was given."""
        return None if self.data.clusters is None else self.data.clusters.take(self.rows)

    @cached
    def clusters(self) -> Array | None:
        """The code of each row's cluster (KSS, Remark 3); None if single rows are left out."""
        if self.cluster_column is not None:
            return self.cluster_column.codes
        if self.data.leave_out == "observation":
            return None
        if not self.by_match:  # by worker
            return self.role_codes()[0]
        return spilled(pair_codes(*self.match_codes()))

    def describe_units(self, units: Array) -> str:
        """Name units for an error message, given as rows' positions or as clusters' codes."""
        if self.clusters is None:
            return f"rows {first_few(self.frame.index[units])}"
        if self.cluster_column is not None:
            return f"{self.data.leave_out} {first_few(self.cluster_column.levels[units])}"
        names = []
        for unit in units[:_UNITS_NAMED]:
            row = int(np.argmax(self.clusters == unit))
            ids = [self.spec.categorical(f) for t in self.roles.effects[:2] for f in t.factors]
            names.append(", ".join(f"{v.name} {v.levels[v.codes[row]]}" for v in ids))
        more = f" and {len(units) - _UNITS_NAMED:,} more" if len(units) > _UNITS_NAMED else ""
        return f"the {self.data.leave_out} of {'; '.join(names)}{more}"


def prune(data: ModelData) -> Sample:
    """The sample after all the pruning that needs no factorisation of the design."""
    effects = [term.label for term in data.effects]
    return _pruned_sample(data, data.complete, effects, data.notes, previous=None)


def drop_and_prune(sample: Sample, rows: Array, step: Step) -> Sample:
    """Drop the rows at these positions in the sample, under the name of `step`; prune again."""
    drops = sample.drops.drop(sample.rows[rows], step)
    drops.require_rows()
    effects = [term.label for term in sample.roles.effects]
    return _pruned_sample(sample.data, drops, effects, sample.role_notes, previous=sample)


def _pruned_sample(
    data: ModelData,
    drops: DropReasons,
    effects: list[str],
    notes: tuple[str, ...],
    previous: Sample | None,
) -> Sample:
    """Prune the rows that `drops` keeps, and restrict the model to those that remain.

    `effects` are the labels of the effects, and `notes` the messages so far. The variables are cut
    from the `previous`, larger sample if there is one, and otherwise from `data`.
    """
    if data.stayers == "drop":
        drops = _drop_stayers(data, drops)
        drops.require_rows()
    if data.prune in PRUNING_LEVEL and data.effects:
        pruned_effects = list(data.effects.values())[: 2 if data.has_graph else 1]
        drops = drops.prune(pruned_effects, PRUNING_LEVEL[data.prune])
        drops.require_rows()
    rows = drops.rows
    frame = data.frame.take(rows)
    # If rows were lost, splines and scalings are fitted again on those that remain.
    keeps_all = len(rows) == len(data.frame)
    evaluator = None if keeps_all else Evaluator(frame, data.scope, check_input=False)
    if previous is None:
        spec = data.spec.take(rows, evaluator)
        # Any further pruning starts from these rows, so the covariates of all rows can go.
        variables = {
            name: v.take(rows[:0]) if isinstance(v, Numeric) else v
            for name, v in data.spec.variables.items()
        }
        data = replace(data, spec=replace(data.spec, variables=variables))
    else:
        spec = previous.spec.take(np.searchsorted(previous.rows, rows), evaluator)
    roles = assign_roles(spec, effects)
    if data.clusters is None and len(roles.effects) < _EFFECTS_NEEDED.get(data.leave_out, 0):
        raise KSSError(
            f"leave_out={data.leave_out!r} needs a worker and a firm effect, and the model has "
            f"{len(roles.effects)}. Add them, or name a column of clusters."
        )
    notes += (*roles.notes, *_contrast_notes(spec))
    weights = None if data.weights is None else spilled(data.weights[rows])
    rows = spilled(rows.astype(np.int32))
    if data.frame.rows is None:
        frame = replace(frame, rows=rows)  # share the narrower array, and free the wide one
    return Sample(
        data=data,
        drops=drops,
        rows=rows,
        frame=frame,
        spec=spec,
        roles=roles,
        weights=weights,
        role_notes=tuple(dict.fromkeys(notes)),
    )


def _drop_stayers(data: ModelData, drops: DropReasons) -> DropReasons:
    """Drop the workers who have a single employer on the rows that are still kept."""
    assert data.employer is not None
    rows = drops.rows
    worker, _ = next(iter(data.effects.values()))
    is_mover = movers(worker[rows], data.employer[rows])
    return drops.drop(rows[~is_mover[worker[rows]]], "stayers")


def _contrast_notes(spec: Specification) -> Iterator[str]:
    """A note for each contrast that fails on these rows, as when its base level was pruned.

    This is no error, since only `params` needs contrasts and the variance components do not.
    """
    for variable in spec.variables.values():
        try:
            if isinstance(variable, Categorical):
                variable.contrast()
        except KSSError as error:
            yield f"There will be no params. {error}"


def stayers_apart(matches: Array, is_mover: Array) -> Array:
    """Cluster codes in which a mover's match is one cluster, and each row of a stayer another.

    `matches` has each row's match as a code, and `is_mover` marks the movers' rows; both are (n,).
    """
    mover_codes, mover_matches = renumber(matches[is_mover], int(matches.max()) + 1)
    codes = np.cumsum(~is_mover, dtype=np.int32) + np.int32(len(mover_matches) - 1)
    codes[is_mover] = mover_codes
    return codes
