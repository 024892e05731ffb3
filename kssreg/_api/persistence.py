"""Write a fit to a file, and read it again."""

import io
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import IO, Any

from .._design.fit_options import FitOptions
from .._design.scope import Scope, caller_scope
from .._sources.opening import as_source
from .._sources.prediction import RecipePredictor
from .._storage import archive, collapsed, saved
from .._storage.migration import migrate
from .analysis import Analysis, HeldAnalysis
from .state import FitRemains, FitState
from .streamed import StreamedAnalysis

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
    if isinstance(source, HeldAnalysis):
        tree["problem"] = saved.problem_state(source.problem)
    elif isinstance(source, StreamedAnalysis):
        tree["collapsed"] = collapsed.collapsed_state(source.collapsed)
        tree["path"] = None if source.source is None else source.source.path
        tree["middles"] = {**source.middles, state.cov_type: source.middle(state.cov_type)}
    else:
        predictor = state.predictor
        if isinstance(predictor, RecipePredictor):
            tree["recipe_predictor"] = collapsed.recipe_predictor_state(predictor)
        else:
            tree["predictor"] = saved.predictor_state(predictor)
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
        source = HeldAnalysis(saved.restore_problem(tree["problem"], record.sample, scope), options)
    elif "collapsed" in tree:
        matches = collapsed.restore_collapsed(tree["collapsed"], record.sample, scope)
        source = StreamedAnalysis(
            matches, as_source(tree["path"]), None, options, middles=tree["middles"]
        )
    elif "recipe_predictor" in tree:
        by_recipe = collapsed.restore_recipe_predictor(tree["recipe_predictor"], scope)
        source = FitRemains(options, tree["params"], tree["bse"], by_recipe)
    else:
        predictor = saved.restore_predictor(tree["predictor"])
        source = FitRemains(options, tree["params"], tree["bse"], predictor)
    state = FitState(source, tree["cov_type"], scope, record)
    return Contents(state, tree["formula"], tree["use_t"])


def _from_bytes(kind: Any, content: bytes) -> Any:
    """Pickles of format version 1 name this function."""
    return kind.load(io.BytesIO(content))
