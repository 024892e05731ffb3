"""A model as the caller stated it, and the way from there to a factored design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, renumber
from .._checks import first_few, require_choice
from .._linalg.hat import Hat
from .._linalg.system import System
from .._progress import Progress
from ..errors import KSSError, _warn
from .design import Builder, Design
from .evaluator import Evaluator
from .levels import cross, encode, is_constant_within
from .roles import assign_roles, cells
from .sample import Sample, movers
from .specification import Specification
from .table import Table, as_numbers
from .variables import Numeric, Variable

_LEVEL = {"leave_one_out": 1, "leave_two_out": 2}


@dataclass(frozen=True)
class Options:
    effects: Sequence[str] | str | None = None
    weights: Any = None
    leave_out: Any = "observation"
    prune: str | None = "leave_one_out"
    missing: str = "drop"


def read_weights(table: Table, given: Any, role: str = "weights") -> Array:
    """Weights as floats, with NaN for missing ones."""
    column = table.aligned(given, role)
    weights = as_numbers(column)
    if weights is None:
        raise KSSError(f"The weights {column.name!r} are not numeric. Convert them to numbers.")
    bad = np.flatnonzero((weights < 0) | np.isinf(weights))
    if len(bad):
        raise KSSError(
            f"The weights {column.name!r} are negative or infinite in rows "
            f"{first_few(table.index[bad])}. Correct them, or set them to 0 to drop those rows."
        )
    return weights.copy()


class Problem:
    """Prunes the mobility graph at once, and what takes a factorisation only when asked.

    A `quiet` problem is one of our own making: it keeps its notes but does not warn.
    """

    def __init__(
        self,
        spec: Specification,
        table: Table,
        scope: Mapping[str, Any],
        options: Options,
        quiet: bool = False,
    ) -> None:
        require_choice("prune", options.prune, (*_LEVEL, "leverage", None))
        require_choice("missing", options.missing, ("drop", "raise", "none"))
        self._input, self._input_table, self.scope = spec, table, scope
        self.prune, self._quiet = options.prune, quiet
        self.notes: list[str] = []
        self._resolved: tuple[Design, System] | None = None
        self._method = "auto"
        self.exact_hat: Hat | None = None
        self.sample = Sample.of(len(table))
        self._weights = None if options.weights is None else read_weights(table, options.weights)
        self._read_clusters(options.leave_out)
        self._drop_incomplete(options.missing)

        rows = self.sample.rows
        complete = spec if len(rows) == len(table) else spec.take(rows)
        self.roles = assign_roles(complete, options.effects)
        self._effects = {}
        for term in self.roles.effects:
            codes, members = cells(complete, term.factors)
            if complete is not spec:
                codes, known = np.zeros(len(table), np.int32), codes
                codes[rows] = known
            self._effects[spec.name(term)] = (codes, len(members[0]))
        self._prune()

    def _read_clusters(self, given: Any) -> None:
        self._cluster_codes: Array | None = None
        self.cluster_labels = pd.Index([])
        self.leave_out = given if isinstance(given, str) else "cluster"
        if isinstance(given, str) and given in ("observation", "match"):
            return
        if isinstance(given, str) and given == "worker" and given not in self._input_table:
            return
        column = self._input_table.aligned(given, "leave_out")
        self._cluster_codes, self.cluster_labels = encode(column)

    def _drop_incomplete(self, missing: str) -> None:
        spec, index = self._input, self._input_table.index
        variables = {spec.outcome.labels[0]: spec.outcome, **spec.variables}
        gaps = {getattr(v, "name", name): v.missing for name, v in variables.items()}
        if self._weights is not None:
            gaps["the weights"] = np.isnan(self._weights)
        if self._cluster_codes is not None:
            gaps[self.leave_out] = self._cluster_codes < 0
        self.sample.steps.append("missing")
        for name, gap in gaps.items():
            if not gap.any():
                continue
            if missing != "drop":
                raise KSSError(
                    f"{name} is missing in rows {first_few(index[gap])}. "
                    "Fill them in, or pass missing='drop'."
                )
            if gap.all():
                raise KSSError(f"{name} is missing in every row, so no rows are left. Check it.")
            self.sample.drop(gap, "missing")
        if self._weights is not None:
            self.sample.drop(self._weights == 0, "zero weight")
        for name, variable in variables.items():
            if isinstance(variable, Numeric):
                bad = variable.infinite & (self.sample.fate == 0)
                if bad.any():
                    raise KSSError(
                        f"{name} is infinite in rows {first_few(index[bad])}. Correct them, or "
                        "set them to NaN to drop them; the log of zero is a common cause."
                    )
        self._require_rows()

    def _require_rows(self) -> None:
        if not (self.sample.fate == 0).any():
            losses = "; ".join(f"{n:,} {why}" for why, n in self.sample.losses().items())
            advice = "Check the data and subset=."
            if "connected" in self.sample.steps:
                advice = "A firm needs at least two movers: use more periods or coarser firms."
            elif self.sample.steps[-1] in ("singletons", "leverage"):
                advice = "Every coefficient needs at least two rows: use a smaller model."
            raise KSSError(f"No rows are left after pruning ({losses or 'no data'}). {advice}")

    def _prune(self) -> None:
        if self.prune in _LEVEL and self._effects:
            self.sample.prune(list(self._effects.values()), _LEVEL[self.prune])
            self._require_rows()
        self.rows = self.sample.rows
        self.table = self._input_table.take(self.rows)
        evaluator = Evaluator(self.table, self.scope, checked=False)
        whole = len(self.rows) == len(self.sample.fate)
        self.spec = self._input.take(self.rows, None if whole else evaluator)
        self.roles = assign_roles(self.spec, [term.label for term in self.roles.effects])
        self.weights = None if self._weights is None else self._weights[self.rows]
        vars(self).pop("moving", None)
        self._set_clusters()
        for note in self.roles.notes:
            self._note(note)
        if 2 * len(self.rows) < len(self.sample.fate):
            self._note(
                "More than half of the rows were dropped, so the sample may not stand for the "
                "data. model.sample shows each step, and model.dropped each row's reason."
            )

    def evaluator(self, scope: Mapping[str, Any], known: Mapping[str, Variable]) -> Evaluator:
        """Evaluates further formulas on the kept rows."""
        return Evaluator(self.table, {**self.scope, **scope}, known=known)

    def _note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)
            if not self._quiet:
                _warn(note)

    def role_codes(self) -> list[Array]:
        """The codes of the worker and the firm on the kept rows, as far as there are any."""
        return [cells(self.spec, term.factors)[0] for term in self.roles.effects[:2]]

    @cached_property
    def moving(self) -> Array | None:
        """Which kept rows are movers', if there is a worker and a firm."""
        roles = self.role_codes()
        return movers(*roles)[roles[0]] if len(roles) == 2 else None

    def _set_clusters(self) -> None:
        self.clusters: Array | None = None
        self.by_worker = False
        if self.leave_out == "observation":
            return
        roles = self.role_codes()
        if self._cluster_codes is not None:
            codes = self._cluster_codes[self.rows]
            self.clusters, self._cluster_of = renumber(codes, len(self.cluster_labels))
        elif len(roles) < (2 if self.leave_out == "match" else 1):
            raise KSSError(
                f"leave_out={self.leave_out!r} needs a worker and a firm effect, and the model has "
                f"{len(roles)}. Add them, or name a column of clusters."
            )
        elif self.leave_out == "match":
            (worker, firm), moving = roles, self.moving
            assert moving is not None
            matches = cross([(worker[moving], worker.max() + 1), (firm[moving], firm.max() + 1)])
            self.clusters = np.cumsum(~moving, dtype=np.int32) + np.int32(len(matches[1][0]) - 1)
            self.clusters[moving] = matches[0]
            return
        else:
            self.clusters = roles[0]
        self.by_worker = bool(roles) and (
            is_constant_within(roles[0], self.clusters)
            and is_constant_within(self.clusters, roles[0])
        )

    def cluster_column(self) -> pd.Categorical | None:
        """The caller's clusters on the kept rows, if they came as a column."""
        if self._cluster_codes is None:
            return None
        return pd.Categorical.from_codes(self._cluster_codes[self.rows], self.cluster_labels)

    def describe_units(self, units: Array) -> str:
        """Name rows or clusters, for an error message."""
        if self.clusters is None:
            return f"rows {first_few(self.table.index[units])}"
        if self._cluster_codes is not None:
            return f"{self.leave_out} {first_few(self.cluster_labels[self._cluster_of[units]])}"
        names = []
        for unit in units[:5]:
            row = int(np.argmax(self.clusters == unit))
            parts = [self.spec.categorical(f) for t in self.roles.effects[:2] for f in t.factors]
            names.append(", ".join(f"{v.name} {v.levels[v.codes[row]]}" for v in parts))
        more = f" and {len(units) - 5:,} more" if len(units) > 5 else ""
        return f"the {self.leave_out} of {'; '.join(names)}{more}"

    def resolve(self, method: str = "auto", progress: Progress = False) -> tuple[Design, System]:
        """The final design, with the rows of leverage 1 gone, and its factorisation."""
        if self._resolved is not None:
            design, system = self._resolved
            if not system.factored and method not in ("jla", self._method):
                system = System.build(design.regressors, method, progress, self.clusters)
                self._resolved, self._method = (design, system), method
            return design, system
        while True:
            builder = Builder(self.spec, self.roles, self.weights, self.clusters)
            design, system = builder.build(method, progress)
            if system.rank == 0:
                raise KSSError("The model has no regressors. Add a term or an intercept.")
            stuck = self._saturated(design, system, method)
            if len(stuck) and self.prune is None:
                raise KSSError(
                    f"Rows {first_few(self.table.index[stuck])} have a leverage of 1, so they "
                    "cannot be left out. Use prune='leverage' or 'leave_one_out' to drop them."
                )
            if self.prune is not None:
                self.sample.drop(self.rows[stuck], "leverage")
            if not len(stuck):
                break
            self._require_rows()
            del design, system, builder
            self._prune()
        if design.absorbed:
            labels = first_few(list(dict.fromkeys(map(design.label, design.absorbed))), 10)
            self._note(
                f"Absorbed by the effects or collinear with earlier columns: {labels}. "
                "The coefficient is NaN, and the rest is the fit without it."
            )
        self._resolved, self._method = (design, system), method
        return design, system

    def _saturated(self, design: Design, system: System, method: str) -> Array:
        """The rows of leverage 1. The pruned graph rules them out if two effects are all."""
        self.exact_hat = None
        if self.prune in _LEVEL and len(design.effects) <= 2 and design.controls is None:
            return self.rows[:0]
        # Further blocks often bring such rows, and a solve finds them for less than an inverse.
        likely_final = len(design.families) <= 2
        if system.factored and method != "jla" and self.clusters is None and likely_final:
            self.exact_hat = Hat(system, None)  # the fit needs these leverages anyway
            return np.flatnonzero(self.exact_hat.leverage > 1 - 1e-9)
        return np.flatnonzero(system.saturated())

    def settle(self) -> None:
        """Make the sample final, without a factorisation where the graph is enough."""
        terms = {term for term in self.spec.terms if term.factors}
        if self.prune in _LEVEL and 0 < len(terms) <= 2 and terms == set(self.roles.effects):
            self.sample.drop(self.rows[:0], "leverage")
        elif self._resolved is None:
            self.resolve(progress="auto")

    @cached_property
    def sample_table(self) -> pd.DataFrame:
        self.settle()
        complete = self.sample.complete  # only these rows have codes
        effects, y = list(self._effects.items()), self._input.outcome.values[:, 0]

        def describe(rows: Array) -> dict[str, Any]:
            line: dict[str, Any] = {"rows": len(rows)}
            coded = rows[complete[rows]]
            for name, (codes, size) in effects:
                line[name] = np.count_nonzero(np.bincount(codes[coded], minlength=size))
            if len(effects) > 1:
                line["movers"] = int(movers(*(codes[coded] for _, (codes, _) in effects[:2])).sum())
            weights = None if self._weights is None else self._weights[coded]
            line["mean y"] = mean = np.average(y[coded], weights=weights)
            line["var y"] = np.average((y[coded] - mean) ** 2, weights=weights)
            return line

        return self.sample.table(describe)

    @cached_property
    def losses(self) -> dict[str, int]:
        self.settle()
        return self.sample.losses()

    @cached_property
    def dropped(self) -> pd.Series:
        self.settle()
        return self.sample.reasons(self._input_table.index)
