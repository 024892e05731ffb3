"""Leave-out variance components, standard errors and tests (Kline, Saggio and Sølvsten).

In a linear model with many coefficients, such as worker and firm effects, the variance of the
estimated effects overstates that of the true ones. The leave-out (KSS) estimator removes that bias
without assuming that the errors have one variance. Start with
`KSSModel.from_formula("y ~ x | worker + firm", data).fit().summary()`.

This module only lists the public names. Each is imported when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from kssreg.errors import KSSError, KSSWarning

if TYPE_CHECKING:
    from kssreg import plots, simulate
    from kssreg._api.across import Autocovariances
    from kssreg._api.compare import Comparison, compare
    from kssreg._api.component import VarianceComponent
    from kssreg._api.convert import from_statsmodels
    from kssreg._api.difference import Difference
    from kssreg._api.gap import EffectGap
    from kssreg._api.groups import EffectComparison, compare_effects
    from kssreg._api.jive_model import JIVEModel
    from kssreg._api.jive_results import JIVEResults
    from kssreg._api.mobility import EventStudy, LimitedMobility
    from kssreg._api.model import KSSModel
    from kssreg._api.move_slope import MoveSlope
    from kssreg._api.outcomes import OutcomeComparison, compare_outcomes
    from kssreg._api.projection import Projection
    from kssreg._api.results import KSSResults
    from kssreg._api.second_stage import SecondStage
    from kssreg._api.sensitivity import Sensitivity
    from kssreg._api.shrinkage import ShrunkenEffects
    from kssreg._api.tables import ComponentTable
    from kssreg._data.reader.data_files import DataFiles, read
    from kssreg._inference.components.estimate import Diagnostics
    from kssreg._inference.intervals.distributions import critical_value
    from kssreg._inference.restrictions.wald import RestrictionTest
    from kssreg._sample.drop_reasons import leave_out_set

__version__ = "0.3.0"

__all__ = [
    "Autocovariances",
    "Comparison",
    "ComponentTable",
    "DataFiles",
    "Diagnostics",
    "Difference",
    "EffectComparison",
    "EffectGap",
    "EventStudy",
    "JIVEModel",
    "JIVEResults",
    "KSSError",
    "KSSModel",
    "KSSResults",
    "KSSWarning",
    "LimitedMobility",
    "MoveSlope",
    "OutcomeComparison",
    "Projection",
    "RestrictionTest",
    "SecondStage",
    "Sensitivity",
    "ShrunkenEffects",
    "VarianceComponent",
    "compare",
    "compare_effects",
    "compare_outcomes",
    "critical_value",
    "from_statsmodels",
    "leave_out_set",
    "plots",
    "read",
    "simulate",
]

# The module that defines each public name. It is imported on first use, so that the command's help
# need not wait for statsmodels and numba.
_MODULE_OF = {
    "Autocovariances": "._api.across",
    "Comparison": "._api.compare",
    "compare": "._api.compare",
    "VarianceComponent": "._api.component",
    "from_statsmodels": "._api.convert",
    "Difference": "._api.difference",
    "EffectComparison": "._api.groups",
    "compare_effects": "._api.groups",
    "JIVEModel": "._api.jive_model",
    "JIVEResults": "._api.jive_results",
    "EventStudy": "._api.mobility",
    "LimitedMobility": "._api.mobility",
    "MoveSlope": "._api.move_slope",
    "Sensitivity": "._api.sensitivity",
    "KSSModel": "._api.model",
    "OutcomeComparison": "._api.outcomes",
    "compare_outcomes": "._api.outcomes",
    "EffectGap": "._api.gap",
    "SecondStage": "._api.second_stage",
    "ShrunkenEffects": "._api.shrinkage",
    "Projection": "._api.projection",
    "KSSResults": "._api.results",
    "ComponentTable": "._api.tables",
    "DataFiles": "._data.reader.data_files",
    "read": "._data.reader.data_files",
    "leave_out_set": "._sample.drop_reasons",
    "Diagnostics": "._inference.components.estimate",
    "critical_value": "._inference.intervals.distributions",
    "RestrictionTest": "._inference.restrictions.wald",
}


def __getattr__(name: str) -> object:
    """Import a public name on its first use, and keep it so that later uses do not come here."""
    if name in ("plots", "simulate"):
        return import_module(f".{name}", __name__)
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(_MODULE_OF[name], __name__)
    return globals().setdefault(name, getattr(module, name))


def __dir__() -> list[str]:
    """List the public names too that have not been imported yet."""
    return sorted({*globals(), *__all__})
