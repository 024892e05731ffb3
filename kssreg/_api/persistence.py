"""Save, load and strip the results of a fit."""

import io
import os
from collections.abc import Mapping
from dataclasses import asdict
from typing import IO, Any, ClassVar

from .._components.estimation import Settings
from .._design.formula import caller_scope
from .._report import summary as report
from .._storage import archive, saved

Path = str | os.PathLike[str] | IO[bytes]
_KEPT = ("params", "bse", "_facts", "_report", "_predictor")  # by remove_data


class Persistence:
    """A part of `KSSResults`."""

    _model_class: ClassVar[Any]  # set by the model's module, which imports this one
    model: Any
    cov_type: str
    use_t: bool
    params: Any
    bse: Any
    _settings: Settings
    _report: Any
    _predictor: Any

    def remove_data(self) -> None:
        """Drop everything that is as long as the data.

        `params`, `bse`, the fit statistics, `predict`, `variance_components()` and `summary()`
        remain. Tests, intervals of components and row-level series then raise an error.
        """
        if self.model._has_data:
            kept = {name: getattr(self, name) for name in _KEPT}
            again: Any = type(self)
            bare = again(self.model._without_data(), self._settings, self.cov_type, self.use_t)
            vars(self).clear()
            vars(self).update(vars(bare), **kept)

    def save(self, fname: Path, remove_data: bool = False) -> None:
        """Save to a file of plain arrays, which later releases can open.

        A save that fails leaves an existing file whole.

        Parameters
        ----------
        fname : str, path or binary file
        remove_data : bool
            Leave the rows out of the file, as `remove_data` would. This object keeps them.
        """
        archive.write(self._state(remove_data), fname)

    def _state(self, remove_data: bool = False) -> dict[str, Any]:
        model, stripped = self.model, remove_data or not self.model._has_data
        return {
            "settings": asdict(self._settings),
            "cov_type": self.cov_type,
            "use_t": self.use_t,
            "formula": model.formula,
            "report": dict(
                vars(self._report), component_notes=self._report.components.attrs["notes"]
            ),
            "problem": None if stripped else saved.problem_state(model._problem),
            "predictor": saved.predictor_state(self._predictor) if stripped else None,
            "params": self.params if stripped else None,
            "bse": self.bse if stripped else None,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any], scope: Mapping[str, Any]) -> Any:
        fields = dict(state["report"])
        fields["components"].attrs["notes"] = fields.pop("component_notes")
        shown = report.Report(**fields)
        problem = state["problem"] and saved.restore_problem(state["problem"], shown.sample, scope)
        model = cls._model_class._restore(problem, state["formula"], scope, shown.sample)
        make: Any = cls
        results = make(model, Settings(**state["settings"]), state["cov_type"], state["use_t"])
        results._report, results._facts = shown, shown.facts
        if problem is None:
            results._predictor = saved.restore_predictor(state["predictor"])
            results.params, results.bse = state["params"], state["bse"]
            model._names = (shown.facts["outcome"], list(results.params.index))
        return results

    def __reduce__(self) -> tuple[Any, ...]:
        file = io.BytesIO()
        self.save(file)
        return _from_bytes, (type(self), file.getvalue())

    @classmethod
    def load(cls, fname: Path) -> Any:
        """Open a file that `save` wrote. No code in it is run.

        Parameters
        ----------
        fname : str, path or binary file

        Returns
        -------
        KSSResults
        """
        state = archive.read(fname)
        return cls._from_state(state, caller_scope(state["formula"]))


def _from_bytes(kind: type[Persistence], content: bytes) -> Any:
    return kind.load(io.BytesIO(content))
