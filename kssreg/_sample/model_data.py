"""A model as the user stated it, on all the input rows: the stage before pruning.

`read_model` joins an evaluated formula to its weights and clusters, marks the rows with missing
values, and decides which terms are the *effects*: the categorical terms whose variances are
reported, of which the first is the worker and the second the firm. A *match* is the rows of one
worker at one firm; a *stayer* has one firm, and a *mover* several. A *cluster* is a group of rows
that is left out together (KSS, Remark 3). *Codes* number a term's levels from 0.

A `DropReasons` records the step that dropped each input row in `dropped_at`, with 0 for a kept row.
A term's *cells* are the combinations of its factors' levels that occur, which `cross` numbers.

`cells` and `cross` give each row's cell, and for each factor its level in each cell. In `spec`, a
*variable* is a factor's values, `Numeric` or `Categorical`; its `missing` and `infinite` are masks
of rows. `careers.moving_factors` keeps the factors that are neither times, such as year, nor fixed
for a worker, such as sex.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.checks import first_few, require_choice
from kssreg._base.options import Missing, Prune, Stayers
from kssreg._data.frame import Frame, read_weights
from kssreg._data.levels import cross, encode
from kssreg._formula.scope import Scope
from kssreg._formula.specification import Specification, Term
from kssreg._formula.variables import Categorical, Numeric
from kssreg._sample import careers
from kssreg._sample.drop_reasons import DropReasons, Effect
from kssreg._sample.roles import assign_roles, cells
from kssreg.errors import KSSError

# For each prune= that works on the graph of workers and firms: how many workers it must be able to
# lose and stay connected.
PRUNING_LEVEL = {"leave_one_out": 1, "leave_two_out": 2}


@dataclass(frozen=True, eq=False)
class ModelOptions:
    """The arguments of `KSSModel.from_formula`, as they were given.

    Attributes
    ----------
    effects : str, sequence of str or None
        The terms that are effects, the worker first. None chooses them by their numbers of levels.
    weights : str, array-like or None
        A column's name, or a weight for each row.
    leave_out : str or array-like
        What is left out at a time: "observation", "match", "worker", or clusters, as a column's
        name or a value for each row.
    prune : str or None
        Which rows are dropped so that the others can be left out.
    missing : str
        Whether rows with missing values are dropped or refused.
    stayers : str
        Whether stayers' rows are left out singly, borrow a variance from movers, or are dropped.
    """

    effects: Sequence[str] | str | None = None
    weights: Any = None
    leave_out: Any = "observation"
    prune: Prune = "leave_one_out"
    missing: Missing = "drop"
    stayers: Stayers = "rows"


@dataclass(frozen=True, eq=False)
class ModelData:
    """The values and options of a model, on all n input rows.

    Attributes
    ----------
    spec : Specification
        The outcome, the terms and their values. Pruning empties the numeric covariates here, to
        save memory: the pruned sample has them.
    frame : Frame
        The user's data.
    scope : Scope
        The user's variables and functions that the formula names.
    weights : ndarray, (n,), or None
        The rows' weights, NaN where missing.
    leave_out : str
        "observation", "match" or "worker"; or with `clusters`, their column's name or "cluster".
    clusters : Categorical or None
        The user's column of clusters, if one was given.
    prune : str or None
        The option prune=.
    effects : dict
        For each effect, the worker first: its codes, (n,), and its number of levels. A row that
        `complete` drops has the code 0.
    complete : DropReasons
        The record that drops only the rows with a missing value or a zero weight.
    stayers : str
        The option stayers=.
    employer : ndarray of int, (n,), or None
        The codes of the firm of a match, which under a firm:year effect is the firm alone. None
        with fewer than two effects.
    has_graph : bool
        Whether the second effect is pruned as a graph: it is if workers move between its levels,
        as between firms but not years, or if prune="leave_two_out" insists.
    notes : tuple of str
        Messages for the user about the formula and the choice of effects.
    shares_cells : bool
        Whether rows that are equal in the effects may be stored as one. False for a projected fit
        that an earlier release saved, as its random signs were drawn row by row.
    """

    spec: Specification
    frame: Frame
    scope: Scope
    weights: Array | None
    leave_out: str
    clusters: Categorical | None
    prune: Prune
    effects: dict[Term, Effect]
    complete: DropReasons
    stayers: Stayers
    employer: Array | None
    has_graph: bool
    notes: tuple[str, ...]
    shares_cells: bool = True


def require_options(options: ModelOptions) -> None:
    """Refuse unknown options, and options that contradict each other."""
    require_choice("prune", options.prune, (*PRUNING_LEVEL, "leverage", None))
    require_choice("missing", options.missing, ("drop", "raise", "none"))
    require_choice("stayers", options.stayers, ("rows", "impute", "drop"))
    if options.stayers == "impute" and not (
        isinstance(options.leave_out, str) and options.leave_out == "match"
    ):
        raise KSSError("stayers='impute' borrows from movers' matches. Pass leave_out='match'.")


def read_model(spec: Specification, frame: Frame, scope: Scope, options: ModelOptions) -> ModelData:
    """Read the weights and clusters, find the complete rows, and choose and code the effects."""
    require_options(options)
    for variable in spec.variables.values():
        if isinstance(variable, Categorical):
            variable.contrast()  # so that a mistake in it shows now
    weights = None if options.weights is None else read_weights(frame, options.weights)
    leave_out, clusters = _read_clusters(frame, options.leave_out)
    complete = complete_rows(spec, frame, weights, clusters, options.missing)
    rows = complete.rows if complete.dropped_at.any() else None  # None saves copies
    complete_spec = spec if rows is None else spec.take(rows)
    roles = assign_roles(complete_spec, options.effects)

    def on_all_rows(codes: Array, cell_levels: list[Array]) -> Effect:
        """An effect on the input rows, from what `cross` gives on the complete rows."""
        n_levels = len(cell_levels[0])
        if rows is None:
            return codes, n_levels
        all_codes = np.zeros(len(frame), np.int32)
        all_codes[rows] = codes
        return all_codes, n_levels

    cells_of = {term: cells(complete_spec, term.factors) for term in roles.effects}
    employer = None
    has_graph = False
    if len(roles.effects) > 1:
        worker, _ = cells_of[roles.effects[0]]
        firm_factors = complete_spec.factors(roles.effects[1])
        has_graph = options.prune == "leave_two_out" or bool(
            careers.moving_factors(firm_factors, worker)
        )
        parts = [(f.codes, len(f.levels)) for f in careers.employer(firm_factors, worker)]
        employer, _ = on_all_rows(*cross(parts))
    if options.stayers == "drop" and employer is None:
        raise KSSError(
            "stayers='drop' needs a worker and a firm effect. Add them, or leave it out."
        )
    return ModelData(
        spec=spec,
        frame=frame,
        scope=scope,
        weights=weights,
        leave_out=leave_out,
        clusters=clusters,
        prune=options.prune,
        effects={term: on_all_rows(*cells_of[term]) for term in cells_of},
        complete=complete,
        stayers=options.stayers,
        employer=employer,
        has_graph=has_graph,
        notes=(*spec.notes, *roles.notes),
    )


def _read_clusters(frame: Frame, leave_out: Any) -> tuple[str, Categorical | None]:
    """The name of what leave_out= leaves out, and its column of clusters if it is one."""
    name = leave_out if isinstance(leave_out, str) else "cluster"
    if name in ("observation", "match") or (name == "worker" and name not in frame):
        return name, None
    codes, levels = encode(frame.aligned(leave_out, "leave_out"))
    return name, Categorical(name, codes, levels)


def complete_rows(
    spec: Specification,
    frame: Frame,
    weights: Array | None,
    clusters: Categorical | None,
    missing: Missing,
) -> DropReasons:
    """The record that drops the rows with a missing value or a zero weight.

    Missing values raise unless `missing` is "drop". An infinite value in a kept row always does.
    """
    variables = {spec.outcome.labels[0]: spec.outcome, **spec.variables}
    missing_masks = {getattr(v, "name", name): v.missing for name, v in variables.items()}
    if weights is not None:
        missing_masks["the weights"] = np.isnan(weights)
    if clusters is not None:
        missing_masks[clusters.name] = clusters.missing
    drops = DropReasons.of(len(frame)).ran("missing")
    for name, is_missing in missing_masks.items():
        if not is_missing.any():
            continue
        if missing != "drop":
            raise KSSError(
                f"{name} is missing in rows {first_few(frame.index[is_missing])}. "
                "Fill them in, or pass missing='drop'."
            )
        if is_missing.all():
            raise KSSError(f"{name} is missing in every row, so no rows are left. Check it.")
        drops = drops.drop(is_missing, "missing")
    if weights is not None:
        drops = drops.drop(weights == 0, "zero weight")
    for name, variable in variables.items():
        if not isinstance(variable, Numeric):
            continue
        is_infinite = variable.infinite & (drops.dropped_at == 0)
        if is_infinite.any():
            raise KSSError(
                f"{name} is infinite in rows {first_few(frame.index[is_infinite])}. Correct them, "
                "or set them to NaN to drop them; the log of zero is a common cause."
            )
    drops.require_rows()
    return drops
