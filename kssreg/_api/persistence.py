"""Write a fit to a file, and read it again."""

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

Path = str | os.PathLike[str] | IO[bytes]


@dataclass(frozen=True, eq=False)
class Contents:
    """Of a file."""

    state: FitState
    formula: str | None
    use_t: bool | None


def write(contents: Contents, target: Path) -> None:
    state, source = contents.state, contents.state.source
    tree = {
        "settings": asdict(source.options),
        "cov_type": state.cov_type,
        "use_t": contents.use_t,
        "formula": contents.formula,
        "scope": saved.scope_state(state.scope, state.facts.nobs),
        "report": saved.record_state(state.record),
        "problem": None,
    }
    if isinstance(source, InMemoryAnalysis):
        tree["problem"] = saved.problem_state(source.problem)
    elif isinstance(source, StreamedAnalysis):
        tree["collapsed"] = collapsed.collapsed_state(source.collapsed)
        tree["path"] = None if source.source is None else source.source.path
        tree["middles"] = {**source.meats, state.cov_type: source.meat(state.cov_type)}
    else:
        forecaster = state.forecaster
        if isinstance(forecaster, StreamedForecaster):
            tree["recipe_predictor"] = collapsed.streamed_forecaster_state(forecaster)
        else:
            tree["predictor"] = saved.forecaster_state(forecaster)
        tree |= {"params": state.params, "bse": state.bse[0]}
    archive.write(tree, target)


def read(origin: Path, pickled: Mapping[str, Any] | None = None) -> Contents:
    """The formula's constants come from the file, and its functions from the caller."""
    tree = migrate(*archive.read(origin))
    options, record = FitOptions(**tree["settings"]), saved.restore_record(tree["report"])
    columns = tree["problem"]["data"] if tree["problem"] else ()
    callers = caller_scope(tree["formula"], columns=columns) if pickled is None else pickled
    scope = Scope({**callers, **tree["scope"]})
    source: Analysis | FitRemains
    if tree["problem"]:
        source = InMemoryAnalysis(
            saved.restore_problem(tree["problem"], record.sample, scope), options
        )
    elif "collapsed" in tree:
        matches = collapsed.restore_collapsed(tree["collapsed"], record.sample, scope)
        source = StreamedAnalysis(
            matches, as_source(tree["path"]), None, options, meats=tree["middles"]
        )
    elif "recipe_predictor" in tree:
        by_recipe = collapsed.restore_streamed_forecaster(tree["recipe_predictor"], scope)
        source = FitRemains(options, tree["params"], tree["bse"], by_recipe)
    else:
        forecaster = saved.restore_forecaster(tree["predictor"])
        source = FitRemains(options, tree["params"], tree["bse"], forecaster)
    state = FitState(source, tree["cov_type"], scope, record)
    return Contents(state, tree["formula"], tree["use_t"])


def _from_bytes(kind: Any, content: bytes) -> Any:
    """Pickles of format version 1 name this function."""
    return kind.load(io.BytesIO(content))
