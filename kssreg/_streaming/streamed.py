"""A model on a source: fitted a block at a time where it can be, and else read into memory."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from kssreg._base.caching import remembered, without_caches
from kssreg._base.caller import warn
from kssreg._base.memory import require_memory
from kssreg._components.estimation import Estimation
from kssreg._data.frame import Frame
from kssreg._data.sources.source import Source
from kssreg._design.fit_options import FitOptions
from kssreg._design.problem import FactoredDesign, Problem, pose
from kssreg._formula.formula import from_formula
from kssreg._formula.scope import Scope
from kssreg._sample.model_data import ModelOptions, require_options
from kssreg._streaming.collapsed import Collapsed, estimate, reduce
from kssreg._streaming.plan import NeedsRows, Plan, columns_used, first_rows, make_plan
from kssreg.errors import KSSError

_BYTES = 400  # for each row, at the peak of a fit in memory


@dataclass(frozen=True, eq=False)
class Streamed:
    """`plan` is the reason why there can be none, if so."""

    formula: str
    source: Source
    scope: Scope
    options: ModelOptions
    spill: str | None
    columns: list[str]
    outcome: str
    plan: Plan | str

    @classmethod
    def of(
        cls, formula: str, source: Source, scope: Scope, options: ModelOptions, spill: Any
    ) -> "Streamed":
        require_options(options)
        columns = columns_used(formula, source.names, options)
        frame = first_rows(source, columns)
        spec = from_formula(formula, frame, scope)
        warn(*spec.notes)
        for name in {options.weights, options.leave_out} - {None, "observation", "match", "worker"}:
            frame.column(name)
        plan: Plan | str
        try:
            plan = make_plan(spec, source, frame, scope, options)
        except NeedsRows as reason:
            plan = str(reason)
        spill = None if spill is None else str(spill)
        return cls(formula, source, scope, options, spill, columns, spec.outcome.labels[0], plan)

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)

    def reduced(self, options: FitOptions) -> tuple[Collapsed, FactoredDesign] | str:
        """The matches and their factor, or why the model needs its rows."""

        def run() -> tuple[Collapsed, FactoredDesign] | str:
            try:
                return (
                    self.plan
                    if isinstance(self.plan, str)
                    else reduce(self.source, self.plan, self.spill, options)
                )
            except NeedsRows as reason:
                return str(reason)

        return remembered(self, f"reduced, center={bool(options.center)}", run)

    def fit(self, options: FitOptions, must_be_joint: bool) -> tuple[Collapsed, Estimation] | str:
        """The matches and the fit on them, or why the model needs its rows."""
        has_controls = isinstance(self.plan, str) or bool(self.plan.recipe.spec.variables)
        if must_be_joint and has_controls:
            return "controls='joint' was asked for"
        found = self.reduced(options)
        if isinstance(found, str):
            return found
        options = replace(options, controls="partial")
        return found[0], estimate(found[0], found[1].solved_by(options.method), options)

    def collected(self, reason: str) -> Problem:
        """In memory, with the columns in use. Others are fetched when they are asked for."""
        return remembered(self, "in memory", partial(self._collect, reason))

    def _collect(self, reason: str) -> Problem:
        frame = read_whole(self.source, self.columns, reason)
        return pose(from_formula(self.formula, frame, self.scope), frame, self.scope, self.options)


def read_whole(source: Source, columns: list[str], reason: str) -> Frame:
    rows = source.count()
    require_memory(
        float(rows) * (_BYTES + 8 * len(columns)),
        f"This model must hold its {rows:,} rows in memory, as {reason}. That",
        "Only worker and firm effects with controls='partial' are read a block at a time.",
    )
    data = source.read(columns)
    return replace(Frame.of(data), names=source.names, fetch=partial(_fetch, source, data))


def _fetch(source: Source, held: pd.DataFrame, name: str) -> pd.Series:
    again = source.read([*held.columns, name])
    if not again[held.columns].equals(held):
        raise KSSError(
            f"Column {name!r} cannot be matched to the fit: the data has changed, or its rows come "
            "in another order each time. Sort the query, or fit a DataFrame."
        )
    return again[name]
