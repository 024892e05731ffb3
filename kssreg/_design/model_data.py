"""A model as the caller stated it, on all the rows that were given."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .._checks import first_few, require_choice
from ..errors import KSSError
from .fates import Effect, Fates
from .frame import Frame, read_weights
from .levels import encode
from .roles import assign_roles, cells
from .scope import Scope
from .specification import Specification, Term
from .variables import Categorical, Numeric

PRUNING_LEVEL = {"leave_one_out": 1, "leave_two_out": 2}


@dataclass(frozen=True, eq=False)
class ModelOptions:
    """The arguments of `KSSModel.from_formula`, as they were given."""

    effects: Sequence[str] | str | None = None
    weights: Any = None
    leave_out: Any = "observation"
    prune: str | None = "leave_one_out"
    missing: str = "drop"


@dataclass(frozen=True, eq=False)
class ModelData:
    """`clusters` is the caller's column of them, if there is one, and `leave_out` then its name.

    `effects` are in order of role. `complete` drops the rows that lack a value or a weight.
    """

    spec: Specification
    frame: Frame
    scope: Scope
    weights: Array | None
    leave_out: str
    clusters: Categorical | None
    prune: str | None
    effects: dict[Term, Effect]
    complete: Fates


def read_model(spec: Specification, frame: Frame, scope: Scope, options: ModelOptions) -> ModelData:
    require_choice("prune", options.prune, (*PRUNING_LEVEL, "leverage", None))
    require_choice("missing", options.missing, ("drop", "raise", "none"))
    weights = None if options.weights is None else read_weights(frame, options.weights)
    leave_out, clusters = _read_clusters(frame, options.leave_out)
    complete = _complete_rows(spec, frame, weights, clusters, options.missing)
    effects = _code_effects(spec, complete, options.effects)
    return ModelData(
        spec, frame, scope, weights, leave_out, clusters, options.prune, effects, complete
    )


def _read_clusters(frame: Frame, given: Any) -> tuple[str, Categorical | None]:
    name = given if isinstance(given, str) else "cluster"
    if name in ("observation", "match") or (name == "worker" and name not in frame):
        return name, None
    return name, Categorical(name, *encode(frame.aligned(given, "leave_out")))


def _complete_rows(
    spec: Specification,
    frame: Frame,
    weights: Array | None,
    clusters: Categorical | None,
    missing: str,
) -> Fates:
    variables = {spec.outcome.labels[0]: spec.outcome, **spec.variables}
    gaps = {getattr(v, "name", name): v.missing for name, v in variables.items()}
    if weights is not None:
        gaps["the weights"] = np.isnan(weights)
    if clusters is not None:
        gaps[clusters.name] = clusters.missing
    fates = Fates.of(len(frame)).ran("missing")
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
        fates = fates.drop(gap, "missing")
    if weights is not None:
        fates = fates.drop(weights == 0, "zero weight")
    for name, variable in variables.items():
        if isinstance(variable, Numeric) and (bad := variable.infinite & (fates.fate == 0)).any():
            raise KSSError(
                f"{name} is infinite in rows {first_few(frame.index[bad])}. Correct them, or "
                "set them to NaN to drop them; the log of zero is a common cause."
            )
    fates.require_rows()
    return fates


def _code_effects(
    spec: Specification, complete: Fates, wanted: Sequence[str] | str | None
) -> dict[Term, Effect]:
    rows = complete.rows if complete.fate.any() else None
    spec = spec if rows is None else spec.take(rows)
    effects = {}
    for term in assign_roles(spec, wanted).effects:
        codes, members = cells(spec, term.factors)
        if rows is not None:
            codes, known = np.zeros(len(complete.fate), np.int32), codes
            codes[rows] = known
        effects[term] = (codes, len(members[0]))
    return effects
