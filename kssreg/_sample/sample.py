"""The rows that pruning keeps, and the model on them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kssreg._base.arrays import Array, renumber
from kssreg._base.caching import cached
from kssreg._base.checks import first_few
from kssreg._data.frame import Frame
from kssreg._data.levels import pair_codes
from kssreg._formula.coding import Coding
from kssreg._formula.evaluator import Evaluator
from kssreg._formula.specification import Specification
from kssreg._formula.variables import Categorical, Numeric, Variable
from kssreg._sample.drop_reasons import DropReasons, movers
from kssreg._sample.losses import loss_notes
from kssreg._sample.model_data import PRUNING_LEVEL, ModelData
from kssreg._sample.roles import Roles, assign_roles, cells
from kssreg.errors import KSSError


@dataclass(frozen=True, eq=False)
class Sample:
    """`rows` are positions in `data`. The frame, specification and weights are on those rows."""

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
        return (*self.role_notes, *loss_notes(self.data, self.drops, self.spec))

    @cached
    def coding(self) -> Coding:
        return Coding(self.spec)

    def evaluator(self, scope: Mapping[str, Any], known: Mapping[str, Variable]) -> Evaluator:
        """Evaluates further formulas on the kept rows."""
        return Evaluator(self.frame, {**self.data.scope, **scope}, known=known)

    def with_outcome(self, outcome: Numeric) -> "Sample":
        data = replace(self.data, spec=replace(self.data.spec, outcome=outcome))
        evaluator = Evaluator(self.frame, data.scope, checked=False)
        own = replace(data.spec, variables={}).take(self.rows, evaluator).outcome
        return replace(self, data=data, spec=replace(self.spec, outcome=own))

    def role_codes(self) -> list[Array]:
        """The codes of the worker and the firm, as far as there are any."""
        return [cells(self.spec, term.factors)[0] for term in self.roles.effects[:2]]

    @property
    def by_match(self) -> bool:
        return self.data.leave_out == "match"

    def match_codes(self) -> list[Array]:
        """The codes of the worker and of the firm, which under firm:year is still the firm."""
        assert self.data.employer is not None
        return [self.role_codes()[0], self.data.employer[self.rows]]

    @cached
    def moving(self) -> Array | None:
        """Which rows are movers', if there is a worker and a firm."""
        if len(self.roles.effects) < 2:
            return None
        worker, firm = self.match_codes() if self.by_match else self.role_codes()
        return movers(worker, firm)[worker]

    @cached
    def cluster_column(self) -> Categorical | None:
        """The caller's clusters, if they came as a column."""
        return self.data.clusters and self.data.clusters.take(self.rows)

    @cached
    def clusters(self) -> Array | None:
        """The codes of what is left out at a time, unless that is a row."""
        if self.cluster_column is not None:
            return self.cluster_column.codes
        if self.data.leave_out == "observation":
            return None
        if not self.by_match:
            return self.role_codes()[0]
        return pair_codes(*self.match_codes())

    def describe_units(self, units: Array) -> str:
        """Name rows or clusters, for an error message."""
        if self.clusters is None:
            return f"rows {first_few(self.frame.index[units])}"
        if self.cluster_column is not None:
            return f"{self.data.leave_out} {first_few(self.cluster_column.levels[units])}"
        names = []
        for unit in units[:5]:
            row = int(np.argmax(self.clusters == unit))
            parts = [self.spec.categorical(f) for t in self.roles.effects[:2] for f in t.factors]
            names.append(", ".join(f"{v.name} {v.levels[v.codes[row]]}" for v in parts))
        more = f" and {len(units) - 5:,} more" if len(units) > 5 else ""
        return f"the {self.data.leave_out} of {'; '.join(names)}{more}"


def prune(data: ModelData) -> Sample:
    """All the pruning that needs no factorisation."""
    return _on_rows(data, data.complete, [term.label for term in data.effects], data.notes, None)


def without(sample: Sample, rows: Array, step: str) -> Sample:
    """Drop some of a sample's rows, and prune again."""
    drops = sample.drops.drop(sample.rows[rows], step)
    drops.require_rows()
    effects = [term.label for term in sample.roles.effects]
    return _on_rows(sample.data, drops, effects, sample.role_notes, sample)


def _on_rows(
    data: ModelData,
    drops: DropReasons,
    effects: list[str],
    notes: tuple[str, ...],
    larger: Sample | None,
) -> Sample:
    if data.stayers == "drop":
        assert data.employer is not None
        rows, (worker, _) = drops.rows, next(iter(data.effects.values()))
        drops = drops.drop(
            rows[~movers(worker[rows], data.employer[rows])[worker[rows]]], "stayers"
        )
        drops.require_rows()
    if data.prune in PRUNING_LEVEL and data.effects:
        coded = list(data.effects.values())[: 1 + data.has_graph]
        drops = drops.prune(coded, PRUNING_LEVEL[data.prune])
        drops.require_rows()
    rows = drops.rows
    frame, whole = data.frame.take(rows), len(rows) == len(data.frame)
    evaluator = None if whole else Evaluator(frame, data.scope, checked=False)
    if larger is None:
        spec = data.spec.take(rows, evaluator)
        # Any further pruning starts from these rows, so the covariates of all rows can go.
        variables = {
            name: v.take(rows[:0]) if isinstance(v, Numeric) else v
            for name, v in data.spec.variables.items()
        }
        data = replace(data, spec=replace(data.spec, variables=variables))
    else:
        spec = larger.spec.take(np.searchsorted(larger.rows, rows), evaluator)
    roles = assign_roles(spec, effects)
    needed = 0 if data.clusters else {"match": 2, "worker": 1}.get(data.leave_out, 0)
    if len(roles.effects) < needed:
        raise KSSError(
            f"leave_out={data.leave_out!r} needs a worker and a firm effect, and the model has "
            f"{len(roles.effects)}. Add them, or name a column of clusters."
        )
    notes += (*roles.notes, *_contrast_notes(spec))
    weights = None if data.weights is None else data.weights[rows]
    rows = rows.astype(np.int32)
    return Sample(
        data,
        drops,
        rows,
        replace(frame, rows=rows) if data.frame.rows is None else frame,
        spec,
        roles,
        weights,
        tuple(dict.fromkeys(notes)),
    )


def _contrast_notes(spec: Specification) -> Iterator[str]:
    """Pruning can take a base level away. The components do without it."""
    for variable in spec.variables.values():
        try:
            if isinstance(variable, Categorical):
                variable.contrast()
        except KSSError as error:
            yield f"There will be no params. {error}"


def stayers_apart(matches: Array, moving: Array) -> Array:
    """The codes of matches, with each stayer's row a cluster of its own."""
    own, used = renumber(matches[moving], int(matches.max()) + 1)
    codes = np.cumsum(~moving, dtype=np.int32) + np.int32(len(used) - 1)
    codes[moving] = own
    return codes
