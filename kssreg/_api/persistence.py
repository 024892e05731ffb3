"""Write a fit to a file and read it again, for `KSSResults.save`, `load` and pickles.

The file holds a *tree*: nested dicts of plain values and arrays, which `kssreg._storage` encodes.
Its keys are part of the file format, and never change. Every tree has:

- "settings", "cov_type", "use_t" and "formula": the options of the fit;
- "scope": the constants that the formula takes from its caller;
- "report": the numbers that `summary` prints.

The other keys depend on the kind of fit:

- in memory: "problem", the estimation sample. It is None for the other kinds;
- streamed, or read a block at a time: "collapsed", the sums by worker-firm match; "path", where
  the rows are; and "middles", the meats of the controls' sandwich covariance, by `cov_type`;
- stripped by `remove_data`: "params", "bse", and what predicts new rows, which is "predictor", or
  "recipe_predictor" if the fit was streamed.

No factorisation is saved. A loaded fit computes it again when it first needs it.
"""

import io
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import IO, Any

from kssreg._api.analysis import Analysis, InMemoryAnalysis
from kssreg._api.state import FitRemains, FitState
from kssreg._api.streamed import StreamedAnalysis
from kssreg._data.sources.opening import as_source
from kssreg._design.fit_options import FitOptions
from kssreg._formula.scope import Scope, caller_scope
from kssreg._storage import archive, collapsed, saved
from kssreg._storage.migration import migrate
from kssreg._streaming.prediction import StreamedForecaster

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


def write(fit: SavedFit, target: PathOrFile) -> None:
    """Write a fit's tree to a file."""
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
    if isinstance(source, InMemoryAnalysis):
        tree["problem"] = saved.problem_state(source.problem)
    elif isinstance(source, StreamedAnalysis):
        tree["collapsed"] = collapsed.collapsed_state(source.collapsed)
        tree["path"] = None if source.source is None else source.source.path
        tree["middles"] = {**source.saved_meats, state.cov_type: source.meat(state.cov_type)}
    else:
        forecaster = state.forecaster
        if isinstance(forecaster, StreamedForecaster):
            tree["recipe_predictor"] = collapsed.streamed_forecaster_state(forecaster)
        else:
            tree["predictor"] = saved.forecaster_state(forecaster)
        bse, _ = state.bse_and_notes
        tree |= {"params": state.params, "bse": bse}
    archive.write(tree, target)


def read(origin: PathOrFile, pickled_scope: Mapping[str, Any] | None = None) -> SavedFit:
    """Read a file of this or any earlier format.

    The formula's constants come from the file. Its functions are code, which no file holds: they
    come from `pickled_scope` if a pickle is being loaded, and otherwise from the caller.
    """
    tree = migrate(*archive.read(origin))
    options = FitOptions(**tree["settings"])
    record = saved.restore_record(tree["report"])
    columns = tree["problem"]["data"] if tree["problem"] else ()
    outer_scope = pickled_scope
    if outer_scope is None:
        outer_scope = caller_scope(tree["formula"], columns=columns)
    scope = Scope({**outer_scope, **tree["scope"]})
    source: Analysis | FitRemains
    if tree["problem"]:
        problem = saved.restore_problem(tree["problem"], record.sample, scope)
        source = InMemoryAnalysis(problem, options)
    elif "collapsed" in tree:
        source = StreamedAnalysis(
            collapsed=collapsed.restore_collapsed(tree["collapsed"], record.sample, scope),
            source=as_source(tree["path"]),
            spill=None,
            options=options,
            saved_meats=tree["middles"],
        )
    elif "recipe_predictor" in tree:
        streamed_forecaster = collapsed.restore_streamed_forecaster(tree["recipe_predictor"], scope)
        source = FitRemains(options, tree["params"], tree["bse"], streamed_forecaster)
    else:
        forecaster = saved.restore_forecaster(tree["predictor"])
        source = FitRemains(options, tree["params"], tree["bse"], forecaster)
    state = FitState(source, tree["cov_type"], scope, record)
    return SavedFit(state, tree["formula"], tree["use_t"])


def _from_bytes(results_class: Any, content: bytes) -> Any:
    """Load results from a file's bytes. Pickles of format 1 name this function, so it must stay."""
    return results_class.load(io.BytesIO(content))
