"""A model as the caller stated it, on all the rows that were given."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.checks import first_few, require_choice
from kssreg._data.frame import Frame, read_weights
from kssreg._data.levels import cross, encode
from kssreg._formula.scope import Scope
from kssreg._formula.specification import Specification, Term
from kssreg._formula.variables import Categorical, Numeric
from kssreg._sample import careers
from kssreg._sample.drop_reasons import DropReasons, Effect
from kssreg._sample.roles import assign_roles, cells
from kssreg.errors import KSSError

PRUNING_LEVEL = {"leave_one_out": 1, "leave_two_out": 2}


@dataclass(frozen=True, eq=False)
class ModelOptions:
    """The arguments of `KSSModel.from_formula`, as they were given."""

    effects: Sequence[str] | str | None = None
    weights: Any = None
    leave_out: Any = "observation"
    prune: str | None = "leave_one_out"
    missing: str = "drop"
    stayers: str = "rows"


@dataclass(frozen=True, eq=False)
class ModelData:
    """`clusters` is the caller's column of them, if there is one, and `leave_out` then its name.

    `effects` are in order of role. `complete` drops the rows that lack a value or a weight.
    `employer` has the codes of the firm in a match, and `has_graph` says whether workers move
    between the levels of the second effect.
    """

    spec: Specification
    frame: Frame
    scope: Scope
    weights: Array | None
    leave_out: str
    clusters: Categorical | None
    prune: str | None
    effects: dict[Term, Effect]
    complete: DropReasons
    stayers: str
    employer: Array | None
    has_graph: bool
    notes: tuple[str, ...]


def require_options(options: ModelOptions) -> None:
    require_choice("prune", options.prune, (*PRUNING_LEVEL, "leverage", None))
    require_choice("missing", options.missing, ("drop", "raise", "none"))
    require_choice("stayers", options.stayers, ("rows", "impute", "drop"))
    if options.stayers == "impute" and not (
        isinstance(options.leave_out, str) and options.leave_out == "match"
    ):
        raise KSSError("stayers='impute' borrows from movers' matches. Pass leave_out='match'.")


def read_model(spec: Specification, frame: Frame, scope: Scope, options: ModelOptions) -> ModelData:
    require_options(options)
    for variable in spec.variables.values():
        if isinstance(variable, Categorical):
            variable.contrast()  # so that a mistake in it shows now
    weights = None if options.weights is None else read_weights(frame, options.weights)
    leave_out, clusters = _read_clusters(frame, options.leave_out)
    complete = complete_rows(spec, frame, weights, clusters, options.missing)
    rows = complete.rows if complete.dropped_at.any() else None
    known = spec if rows is None else spec.take(rows)
    roles = assign_roles(known, options.effects)

    def on_all_rows(codes: Array, members: list[Array]) -> Effect:
        if rows is not None:
            codes, own = np.zeros(len(frame), np.int32), codes
            codes[rows] = own
        return codes, len(members[0])

    coded = {term: cells(known, term.factors) for term in roles.effects}
    employer, has_graph = None, False
    if len(roles.effects) > 1:
        worker, factors = coded[roles.effects[0]][0], known.factors(roles.effects[1])
        has_graph = options.prune == "leave_two_out" or bool(
            careers.moving_factors(factors, worker)
        )
        parts = [(f.codes, len(f.levels)) for f in careers.employer(factors, worker)]
        employer = on_all_rows(*cross(parts))[0]
    if options.stayers == "drop" and employer is None:
        raise KSSError(
            "stayers='drop' needs a worker and a firm effect. Add them, or leave it out."
        )
    effects = {term: on_all_rows(*found) for term, found in coded.items()}
    return ModelData(
        *(spec, frame, scope, weights, leave_out, clusters, options.prune, effects, complete),
        stayers=options.stayers,
        employer=employer,
        has_graph=has_graph,
        notes=(*spec.notes, *roles.notes),
    )


def _read_clusters(frame: Frame, given: Any) -> tuple[str, Categorical | None]:
    name = given if isinstance(given, str) else "cluster"
    if name in ("observation", "match") or (name == "worker" and name not in frame):
        return name, None
    return name, Categorical(name, *encode(frame.aligned(given, "leave_out")))


def complete_rows(
    spec: Specification,
    frame: Frame,
    weights: Array | None,
    clusters: Categorical | None,
    missing: str,
) -> DropReasons:
    variables = {spec.outcome.labels[0]: spec.outcome, **spec.variables}
    gaps = {getattr(v, "name", name): v.missing for name, v in variables.items()}
    if weights is not None:
        gaps["the weights"] = np.isnan(weights)
    if clusters is not None:
        gaps[clusters.name] = clusters.missing
    drops = DropReasons.of(len(frame)).ran("missing")
    for name, gap in gaps.items():
        if not gap.any():
            continue
        if missing != "drop":
            raise KSSError(
                f"{name} is missing in rows {first_few(frame.index[gap])}. "
                "Fill them in, or pass missing='drop'."
            )
        if gap.all():
            raise KSSError(f"{name} is missing in every row, so no rows are left. Check it.")
        drops = drops.drop(gap, "missing")
    if weights is not None:
        drops = drops.drop(weights == 0, "zero weight")
    for name, variable in variables.items():
        if (
            isinstance(variable, Numeric)
            and (bad := variable.infinite & (drops.dropped_at == 0)).any()
        ):
            raise KSSError(
                f"{name} is infinite in rows {first_few(frame.index[bad])}. Correct them, or "
                "set them to NaN to drop them; the log of zero is a common cause."
            )
    drops.require_rows()
    return drops
