"""Leave-out variance components, standard errors and tests (Kline, Saggio and Sølvsten)."""

from importlib import import_module
from typing import TYPE_CHECKING

from .errors import KSSError, KSSWarning

if TYPE_CHECKING:
    from . import plots, simulate
    from ._api.across import Autocovariances
    from ._api.compare import Comparison, compare
    from ._api.component import VarianceComponent
    from ._api.convert import from_statsmodels
    from ._api.difference import Difference
    from ._api.groups import EffectComparison, compare_effects
    from ._api.mobility import EventStudy, LimitedMobility
    from ._api.model import KSSModel
    from ._api.outcomes import OutcomeComparison, compare_outcomes
    from ._api.projection import Projection
    from ._api.results import KSSResults
    from ._api.tables import ComponentTable
    from ._design.fates import leave_out_set
    from ._inference.component import Diagnostics
    from ._inference.distributions import critical_value
    from ._inference.wald import RestrictionTest

__version__ = "0.2.0"

__all__ = [
    "Autocovariances",
    "Comparison",
    "ComponentTable",
    "Diagnostics",
    "Difference",
    "EffectComparison",
    "EventStudy",
    "KSSError",
    "KSSModel",
    "KSSResults",
    "KSSWarning",
    "LimitedMobility",
    "OutcomeComparison",
    "Projection",
    "RestrictionTest",
    "VarianceComponent",
    "compare",
    "compare_effects",
    "compare_outcomes",
    "critical_value",
    "from_statsmodels",
    "leave_out_set",
    "plots",
    "simulate",
]

# Loaded on first use, so that the command's help need not wait for statsmodels and numba.
_HOMES = {
    "Autocovariances": "._api.across",
    "Comparison": "._api.compare",
    "compare": "._api.compare",
    "VarianceComponent": "._api.component",
    "from_statsmodels": "._api.convert",
    "Difference": "._api.difference",
    "EffectComparison": "._api.groups",
    "compare_effects": "._api.groups",
    "EventStudy": "._api.mobility",
    "LimitedMobility": "._api.mobility",
    "KSSModel": "._api.model",
    "OutcomeComparison": "._api.outcomes",
    "compare_outcomes": "._api.outcomes",
    "Projection": "._api.projection",
    "KSSResults": "._api.results",
    "ComponentTable": "._api.tables",
    "leave_out_set": "._design.fates",
    "Diagnostics": "._inference.component",
    "critical_value": "._inference.distributions",
    "RestrictionTest": "._inference.wald",
}


def __getattr__(name: str) -> object:
    if name in ("plots", "simulate"):
        return import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals().setdefault(name, getattr(import_module(_HOMES[name], __name__), name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
