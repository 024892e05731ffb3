"""Write a fit to a file and read it again, for `KSSResults.save`, `load` and pickles.

The file holds a *tree*: nested dicts of plain values and arrays, which `kssreg._storage` encodes.
Its keys are part of the file format, and never change. Every tree has:

- "settings", "cov_type", "use_t" and "formula": the options of the fit;
- "scope": the constants that the formula takes from its caller;
- "report": the numbers that `summary` prints.

A fit with its data also has "problem", the estimation sample, and "from_source", which says whether
the data was a path or a lazy frame. After `remove_data`, "problem" is None, and the tree has
"params", "bse" and the "predictor" of new rows instead. A fit that release 0.2 saved from a source
has "matches" in place of either.

No factorisation is saved. A loaded fit computes it again when it first needs it.

A fit's `state.source` is where its numbers come from, one class for each of those three cases: an
`Analysis` has the rows, `FitRemains` has none, and `SavedMatches` has one entry for each worker at
each firm. This is not the data's source of "from_source". The `record` is the "report", and the
`forecaster` the "predictor". *Attrition* is the account of the dropped rows. `options.draws` is set
if random projections approximated the fit: its saved variance components then stand, as a refit
might draw others.
"""

import io
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import IO, Any

from kssreg._api.analysis import Analysis
from kssreg._api.saved_matches import SavedMatches
from kssreg._api.state import FitRemains, FitState
from kssreg._design.fit_options import FitOptions
from kssreg._design.presentation import Presentation
from kssreg._formula.scope import Scope, caller_scope
from kssreg._storage import archive, saved
from kssreg._storage.migration import migrate
from kssreg.errors import KSSError

PathOrFile = str | os.PathLike[str] | IO[bytes]


@dataclass(frozen=True, eq=False)
class SavedFit:
    """All that a file holds, and that `KSSResults` are rebuilt from.

    Attributes
    ----------
    state : FitState
        The fit, with or without its data.
    formula : str or None
        None for a model from arrays.
    use_t : bool or None
        Whether tests use Student's distribution; None leaves that to `cov_type`.
    """

    state: FitState
    formula: str | None
    use_t: bool | None


def write(fit: SavedFit, target: PathOrFile, inputs: Sequence[str] = ()) -> None:
    """Write a fit's tree to a file, which must be none of the `inputs` that the fit read."""
    state, source = fit.state, fit.state.source
    tree: dict[str, Any] = {
        "settings": asdict(source.options),
        "cov_type": state.cov_type,
        "use_t": fit.use_t,
        "formula": fit.formula,
        "scope": saved.scope_state(state.scope, state.statistics.nobs),
        "report": saved.record_state(state.record),
        "problem": None,
    }
    if isinstance(source, FitRemains):
        tree["predictor"] = saved.forecaster_state(source.forecaster)
        tree |= {"params": source.params, "bse": source.bse}
    elif isinstance(source, SavedMatches):
        tree["matches"] = source.state
    else:
        # Raises unless a copy of the columns at hand would fit in memory.
        source.require_room("Saving the rows", arrays=len(source.problem.pruned.frame.in_memory))
        attrition = source.presentation.attrition(source.problem)
        tree["problem"] = saved.problem_state(source.problem.sample, attrition)
        tree["from_source"] = source.presentation.from_source
    archive.write(tree, target, inputs)


def read(origin: PathOrFile, pickled_scope: Mapping[str, Any] | None = None) -> SavedFit:
    """Read a file of this or any earlier format.

    The formula's constants come from the file. Its functions are code, which no file holds: they
    come from `pickled_scope` if a pickle is being loaded, and otherwise from the caller.
    """
    tree, version = archive.read(origin)
    if "instruments" in tree:
        raise KSSError("The file holds the results of a JIVEModel. Use JIVEResults.load.")
    tree = migrate(tree, version)
    options = FitOptions(**tree["settings"])
    record = saved.restore_record(tree["report"])
    # The saved table, for its column names: they are not looked up among the caller's variables.
    columns = tree["problem"]["data"] if tree["problem"] else ()
    outer_scope = pickled_scope
    if outer_scope is None:
        outer_scope = caller_scope(tree["formula"], columns=columns)
    scope = Scope({**outer_scope, **tree["scope"]})
    source: Analysis | FitRemains
    if tree["problem"]:
        # `record.sample` is the table of the sample's size after each step that dropped rows.
        problem = saved.restore_problem(tree["problem"], record.sample, scope)
        projected = record.components if options.draws else None
        source = Analysis(
            problem, options, Presentation(tree["from_source"]), saved_components=projected
        )
    elif "matches" in tree:
        source = SavedMatches(tree["matches"], tree["formula"], scope, options, record)
    else:
        forecaster = saved.restore_forecaster(tree["predictor"])
        source = FitRemains(options, tree["params"], tree["bse"], forecaster)
    state = FitState(source, tree["cov_type"], scope, record)
    return SavedFit(state, tree["formula"], tree["use_t"])


def _from_bytes(results_class: Any, content: bytes) -> Any:
    """Load results from a file's bytes. Pickles of format 1 name this function, so it must stay."""
    return results_class.load(io.BytesIO(content))
